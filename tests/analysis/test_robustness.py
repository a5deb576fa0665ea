"""Bounds on mu, disk margins and integrity."""

import control
import numpy as np
import pytest
from scipy.optimize import minimize

from mulcon import Session
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.analysis.robustness.mu import (
    compute_rough_mu_bound,
    compute_tight_mu_bound,
)
from mulcon.numerics.schatten import compute_schatten_norm, compute_spectral_norm
from tests.support.running import list_values, run_for_data
from tests.support.sessions import run_for_state

PLANT = "plant [2/(s+1)^2, 1/(2s+1), 0; -1/(s+3), 1/(s+1)^3, 0.5/(s+2); 0.3/(s+1), -1/(s+4), 3/(s+2)^2]"
COLUMN = "load lv-column; k1 inverse; loop 1 pi 52 75; loop 2 pi 52 75"
BLT = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"


def test_mu_bound_is_minimal_in_any_units():
    rng = np.random.default_rng(0)
    stack, units = rng.normal(size=(3, 3, 3, 2)) @ [1, 1j], np.array([1e-4, 1, 1e3])

    def compute_scaled_norm(x, m):
        return np.linalg.norm(m * np.exp(x[:, None] - x), 2)

    minima = [minimize(compute_scaled_norm, np.zeros(3), (m,), "Nelder-Mead").fun for m in stack]
    assert compute_tight_mu_bound(stack * units[:, None] / units) == pytest.approx(minima, rel=1e-3)
    assert (compute_rough_mu_bound(stack) >= compute_tight_mu_bound(stack)).all()
    assert compute_tight_mu_bound(np.triu(stack)) == pytest.approx(
        np.abs(stack.diagonal(0, 1, 2)).max(axis=1)
    )


def test_disk_margins_match_python_control():
    k1 = np.array([[1, -0.4, 0], [0.3, 1, 0], [0, 0.2, 1]])
    result = analyze_robustness(
        run_for_state(f"{PLANT}; k1 [1 -0.4 0; 0.3 1 0; 0 0.2 1]; post 2 1 0.5; k2 0.5 1.5 4")
    )
    realization = result.loci.contour.loop.g.realization
    g, k = (
        control.ss(realization.a, realization.b, realization.c, realization.d),
        control.ss([], [], [], k1 * [1, 1.5, 2]),
    )
    for disk, open_loop in ((result.input_disk, k * g), (result.output_disk, g * k)):
        w = np.sort(np.append(np.geomspace(0.05, 20, 30), disk.frequency * np.array([0.99, 1, 1.01])))
        alpha, gm_db, pm = control.disk_margins(open_loop, w)
        assert [disk.alpha, disk.gm, disk.pm] == pytest.approx([alpha, 10 ** (gm_db / 20), pm], rel=1e-3)


def test_peaks_and_loop_disk_match_dense_grid():
    result, w = run_for_data(f"{BLT}; robustness"), np.geomspace(0.01, 10, 5000)
    s = np.linalg.inv(np.eye(2) + run_for_state(BLT).loop.evaluate(1j * w))
    peaks = [np.linalg.norm(m, 2, axis=(1, 2)).max() for m in (s, np.eye(2) - s)]
    assert [result["peak_s"]["value"], result["peak_t"]["value"]] == pytest.approx(peaks, rel=1e-4)
    assert 1 / result["loop_disk"]["alpha"] == pytest.approx(
        np.abs(s.diagonal(0, 1, 2) - 0.5).max(), rel=1e-4
    )
    assert not result["fragile"]


def test_inverted_column_is_fragile():
    result = run_for_data(f"{COLUMN}; robustness")
    assert [
        result[f"{break_point}_disk"]["alpha"] for break_point in ("loop", "input", "output")
    ] == pytest.approx([2] * 3)
    assert result["fragile"]
    # The margin is tight: some errors slightly larger than it give an unstable pole.
    gain, directions = np.array([[87.8, -86.4], [108.2, -109.6]]), np.array([1j, -1j])
    sizes = np.array([0.95, 1.2]) * result["joint_disk"]["alpha"]
    rates = []
    for size in sizes:
        errors = [
            np.diag((2 + size * direction) / (2 - size * direction))
            for direction in (directions, directions / 1j, -directions, -directions / 1j)
        ]
        open_loops = [a @ gain @ b @ np.linalg.inv(gain) for a in errors for b in errors]
        rates.append(np.linalg.eigvals(open_loops).real.min())
    assert rates[0] > 0 > rates[1]


def test_inner_loop_is_part_of_controller():
    split = run_for_data("plant 1/(s+1)^3; minor 0.5; offset 1; k2 1.5; robustness")
    assert split["input_disk"] == pytest.approx(
        run_for_data("plant 1/(s+1)^3; k2 3; robustness")["input_disk"], rel=1e-3
    )


def test_unstable_loop_has_no_disk_margins():
    result = run_for_data("load wood-berry; robustness")
    assert (result["stable"], result["input_disk"], result["peak_s"]) == (False, None, None)


def test_integrity_matches_verdicts_with_open_loops():
    design = "load reactor; k1 [-100 0; -1.6 1]; k2 0.15 0.15"
    result = run_for_data(f"{design}; integrity")
    assert list_values(result, "open", "cases") == [[], [1], [2], [1, 2]]
    for case in result["cases"]:
        opened = "".join(f"loop {i} open; " for i in case["open"])
        assert case["verdict"] == run_for_data(f"{design}; {opened}stability")["verdict"]
    assert (result["has_integrity"], result["complete"]) == (False, True)


def test_actuator_cases_require_shared_actuators():
    assert run_for_data(f"{BLT}; integrity")["actuator_cases"] is None
    # With the first actuator still, det F is 1 + (3 - 6)/(s+1).
    result = run_for_data("plant [1/(s+1), -3/(s+1); 0, 1/(s+1)]; k1 [9 0; 2 3]; integrity")
    assert result["has_integrity"]
    assert list_values(result, "verdict", "actuator_cases") == ["stable", "unstable", "stable", "stable"]


def test_failed_actuator_disables_minor_loop():
    result = run_for_data("plant exp(-s)/(5s-1); minor 2; k2 0.5; integrity")
    assert list_values(result, "verdict", "cases") == ["stable", "stable"]
    assert list_values(result, "verdict", "actuator_cases") == ["stable", "unstable"]


def test_large_design_reports_partial_integrity():
    rows = (" ".join("1" if i == j else "0" for j in range(10)) for i in range(10))
    result = Session().run(f"plant [{'; '.join(rows)}]; integrity")
    assert (result.data["complete"], result.data["has_integrity"]) == (False, None)
    assert "of the 1024 sets" in result.blocks[-1].text


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 2), (4, 2), (2, 5), (3, 3), (6, 4)])
def test_spectral_norms_match_lapack(shape):
    rng = np.random.default_rng(shape)
    stack = (rng.normal(size=(60, *shape, 2)) @ [1, 1j]) * np.geomspace(1e-30, 1e30, 60)[:, None, None]
    stack[0], stack[1] = 0, np.eye(*shape)
    expected = np.linalg.norm(stack, 2, axis=(1, 2))
    assert compute_spectral_norm(stack) == pytest.approx(expected, rel=1e-13, abs=0)
    schatten_norms = np.linalg.norm(np.linalg.svdvals(stack[1:]), 8, axis=1)
    assert compute_schatten_norm(stack[1:], 8) == pytest.approx(schatten_norms, rel=1e-13, abs=0)
    stack[2, 0, 0] = np.inf
    assert np.isnan(compute_spectral_norm(stack)[2]) and np.isnan(compute_schatten_norm(stack, 8)[2])


def test_mu_search_stops_at_target_with_valid_bound():
    stack = np.random.default_rng(0).normal(size=(4, 6, 6, 2)) @ [1, 1j]
    rough, tight = compute_rough_mu_bound(stack), compute_tight_mu_bound(stack)
    assert compute_tight_mu_bound(stack, 1.01 * rough.max()) == pytest.approx(rough)
    target = (rough.max() + tight.max()) / 2
    truncated = compute_tight_mu_bound(stack, target)
    assert (tight <= truncated).all() and tight.max() < truncated.max() < target


@pytest.mark.parametrize(("coupling", "expected"), [(0.955, False), (0.96, True)])
def test_fragility_matches_definition_near_threshold(coupling, expected):
    plant = f"plant [1 {coupling}; {coupling} 1]/(s+1); k1 inverse; loop 1 pi 1 1; loop 2 pi 1 1"
    analysis = analyze_robustness(run_for_state(plant))
    assert analysis.is_fragile is expected
    assert analysis.joint_disk.alpha == pytest.approx(0.2, rel=0.1)
    assert (analysis.joint_disk.alpha < min(0.2, analysis.loop_disk.alpha / 4)) is expected
