"""Lags of order k: the paper's values, and its results on random lags."""

import numpy as np
import pytest

from mulcon import Session
from tests.support.running import list_values, parse_complex_pairs, run_for_data, run_for_error


def run_for_intercepts(commands):
    return parse_complex_pairs(
        list_values(run_for_data(f"{commands}; asymptotes"), "intercept", "asymptotes")
    )


def format_matrix(matrix):
    return "[" + "; ".join(" ".join(map(repr, row)) for row in matrix.tolist()) + "]"


def write_random_lag(directory, seed, order, size):
    """Write a random lag to `directory`; return commands that load it, its coefficients and its K1."""
    rng = np.random.default_rng(seed)
    coefficients, k1 = rng.normal(size=(order + 1, size, size)), rng.normal(size=(size, size))
    (directory / "lag.yaml").write_text(f"lag: {coefficients.tolist()}")
    return f"load '{directory}/lag.yaml'; k1 {format_matrix(k1)}", coefficients, k1


def compute_determinant_roots(coefficients):
    """Return the roots of the determinant of the matrix polynomial with these `coefficients`."""
    size = len(coefficients[0])
    companion = np.eye(size * (len(coefficients) - 1), k=-size)
    companion[:size] = -np.linalg.solve(coefficients[0], np.hstack(list(coefficients[1:])))
    return np.linalg.eigvals(companion)


@pytest.mark.parametrize("plant", ["load lag-unstable", "plant 1/(s^2-1) * [-1, s-2; s, 2s-1]"])
def test_lag_is_recognized_in_any_form(plant):
    data = run_for_data(f"{plant}; lag")
    assert data == {"order": 1, "coefficients": [[[-2, 1], [1, 0]], [[1, -2], [0, 1]]]}


def test_lag_is_recognized_in_any_state_basis(tmp_path):
    rng = np.random.default_rng(0)
    coefficients, basis = rng.normal(size=(4, 2, 2)), rng.normal(size=(6, 6))
    a, b = np.eye(6, k=2), np.vstack([np.zeros((4, 2)), np.linalg.inv(coefficients[0])])
    a[4:] = -b[4:] @ np.hstack(list(coefficients[:0:-1]))
    a, b, c = basis @ a @ np.linalg.inv(basis), basis @ b, np.linalg.inv(basis)[:2]
    (tmp_path / "p.yaml").write_text(f"A: {a.tolist()}\nB: {b.tolist()}\nC: {c.tolist()}")
    assert np.array(run_for_data(f"load '{tmp_path}/p.yaml'; lag")["coefficients"]) == pytest.approx(
        coefficients
    )


def test_section_4_1():
    session = Session()
    assert session.run("load lag-unstable; lag decouple [s+1, s+1]").data["minor"] == [[-3, 3], [1, -1]]
    assert session.run("k2 3 4; show closed").data["closed"] == [["3/(s+4)", "0"], ["0", "4/(s+5)"]]


def test_section_4_3():
    data = run_for_data("load lag-unstable; k2 -2 1; asymptotes")
    assert parse_complex_pairs(list_values(data, "direction", "asymptotes")) == pytest.approx(
        [-1 - 1j, -1 + 1j]
    )
    assert parse_complex_pairs(list_values(data, "intercept", "asymptotes")) == pytest.approx([-0.5j, 0.5j])
    assert data["stable_at_high_gain"]


@pytest.mark.parametrize("e", [0.3, 1e-8])
def test_section_3_3(e):
    design = f"load lag-twin; k1 [1 {e}; {e} 1]"
    assert run_for_intercepts("load lag-twin") == pytest.approx([-1, -2])
    assert run_for_intercepts(design) == pytest.approx([-1.5, -1.5])
    assert run_for_intercepts(f"{design}; offset [0 0; 0 1]") == pytest.approx([-2, -2])


def test_close_eigenvalues_warn_only_if_misleading():
    session = Session()
    result = session.run("load lag-twin; k1 [1 0.01; 0.01 1]; asymptotes")
    assert "close but distinct" in result.warnings[0]
    assert parse_complex_pairs(result.data["apparent_intercepts"]) == pytest.approx([-1, -2], rel=1e-3)
    assert not session.run("offset [0 0; 0 1]; asymptotes").warnings


def test_section_5_1():
    session = Session()
    data = session.run("load lag-masses; lag decouple [s^2+3s+2, (s+1)(s+2)]").data
    assert data["minor"] == [["(2s+1)", "s"], ["s", "(5s+3)"]]
    assert session.run("show closed").data["closed"] == [["1/(s^2+3s+3)", "0"], ["0", "1/(s^2+3s+3)"]]


def test_section_5_3():
    session = Session()
    data = session.run("load lag-damped; lag dyadic [1 2] [59.5, 50.5(s+2)/(s+10)]").data
    assert data["offset"] == [[0.5, -2.5], [-0.5, -2.5]]
    pair = [1, 11, 60.5]
    expected = np.polymul([1, 2], np.polymul(pair, pair))
    assert session.run("show closed").data["characteristic"] == pytest.approx(expected)
    assert session.run("undo; show").data["offset"] is None


def test_pi_design_assigns_poles(tmp_path):
    design, _, _ = write_random_lag(tmp_path, 0, 1, 3)
    session = Session()
    poles = parse_complex_pairs(session.run(f"{design}; lag pi 8 0.5; poles closed").data["poles"])
    assert poles == pytest.approx([-0.5] * 3 + [-8] * 3)
    assert session.run("step 2").data["final"] == pytest.approx([0, 1, 0], abs=1e-9)


def test_dyadic_design_with_complex_modes_and_minor_loop(tmp_path):
    (tmp_path / "p.yaml").write_text('lag: ["[2 0; 0 1]", "[6 -4; 1 3]", "[1 2; 3 4]"]')
    design = f"load '{tmp_path}/p.yaml'; minor [1, 0; s+2, 0]"  # the modes are 3 +- 2j
    expected = np.polymul([1, 3 + 2j, 7], [1, 3 - 2j, 7]).real
    assert run_for_data(f"{design}; lag dyadic 2 5; show closed")["characteristic"] == pytest.approx(expected)
    assert "conjugates" in run_for_error(f"{design}; lag dyadic [1 2] 5")


@pytest.mark.parametrize(("seed", "order", "size"), [(0, 1, 4), (1, 2, 3), (2, 3, 2)])
def test_poles_approach_asymptotes(tmp_path, seed, order, size):
    design, coefficients, k1 = write_random_lag(tmp_path, seed, order, size)
    asymptotes = run_for_data(f"{design}; asymptotes")["asymptotes"]
    assert len(asymptotes) == order * size
    for root in (1e3, 1e4):
        poles = compute_determinant_roots([*coefficients[:-1], coefficients[-1] + root**order * k1])
        for asymptote in asymptotes:
            point = root * complex(*asymptote["direction"]) + complex(*asymptote["intercept"])
            assert np.abs(poles - point).min() < 100 / root


@pytest.mark.parametrize("method", ["minor", "dyadic", "constant"])
@pytest.mark.parametrize(("seed", "order", "size"), [(3, 1, 3), (4, 2, 2)])
def test_assigned_intercepts_are_attained(tmp_path, method, seed, order, size):
    design, coefficients, k1 = write_random_lag(tmp_path, seed, order, size)
    values = np.linalg.eigvals(np.linalg.solve(coefficients[0], k1))
    values = values[np.lexsort((-values.imag, -values.real))]
    expected = -2 * values
    expected += (-np.trace(np.linalg.solve(*coefficients[:2])) / order - expected.sum().real) / size
    entries = ", ".join(f"{a.real!r}{a.imag:+.17g}j" for a in (expected + 0j).tolist())
    commands = f"{design}; lag intercepts [{entries}] by {method}; k2 {1e5**order}; poles closed"
    poles = parse_complex_pairs(run_for_data(commands)["poles"])
    for value, intercept in zip(values, expected):
        assert np.abs(poles - (1e5 * complex(-value) ** (1 / order) + intercept)).min() < 0.05


def test_repeated_eigenvalue_intercepts_with_pi():
    design = "load lag-twin; loop 1 pi 1 2; post 1 2; k2 _ 0.5"
    assert run_for_intercepts(f"{design}; lag intercepts -3 -4 by minor") == pytest.approx([-3, -4])


def test_lag_file_round_trip(tmp_path):
    saved = run_for_data(
        f"load lag-masses; save '{tmp_path}/d.yaml'; load '{tmp_path}/d.yaml'; show plant; lag"
    )
    assert saved == run_for_data("load lag-masses; lag")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lag: [[[1, 1], [1, 1]], [[1, 0], [0, 1]]]", "A0 is singular"),
        ("lag: [[[1, 0], [0, 1]], [[1, 0]]]", "A1 has 1 rows"),
        ("lag: [1]", "from 2 to 11"),
        ("lag: [1, 2]\ndt: 1", "continuous"),
    ],
)
def test_invalid_lag_file(tmp_path, text, cause):
    (tmp_path / "p.yaml").write_text(text)
    assert cause in run_for_error(f"load '{tmp_path}/p.yaml'")


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("load wood-berry; lag", "dead time"),
        ("load rosenbrock; lag", "1 zero"),
        ("plant [1/s, 0; 0, 1/s^2]; lag", "same order"),
        ("plant [1/s, 1/s]; lag", "not square"),
        ("plant (s+1)/(s+2); lag", "direct feedthrough"),
        ("load lag-masses; lag decouple s+1", "degree 2"),
        ("load lag-masses; lag decouple [s^2, s^2, s^2]", "3 values given for 2 loops"),
        ("load lag-masses; lag pi 10 1", "order 1"),
        ("load lag-twin; lag dyadic 1 1", "order 2"),
        ("load lag-masses; minor [1/s, 0; 0, 0]; lag dyadic 1 1", "H1 s + H2"),
        ("load lag-twin; loop 1 open; lag intercepts -1", "nonsingular"),
        ("load lag-twin; k1 [1 1; 0 1]; lag intercepts -1", "eigenvectors"),
        ("load lag-twin; k2 2 1; lag intercepts [-1 -1] by constant", "add up to -3"),
        (
            "load lag-twin; loop 1 pi 2 1; lag intercepts [-1 -2] by constant",
            "requires P controllers; loop 1 is PI",
        ),
        ("load lag-twin; k2 2 1; lag intercepts [-1+j, -1-j]", "must be real"),
        ("load lag-unstable; k2 -2 1; lag intercepts [-1 -2]", "conjugates"),
        ("plant [1/(s+1), 0; 0, 1/(s+1)]; k2 2 1; lag intercepts [0 -2] by constant", "multiple of I"),
    ],
)
def test_failed_precondition_is_named(commands, cause):
    assert cause in run_for_error(commands)
