"""The computed constant compensators."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from mulcon import Session
from mulcon.synthesis.compensators import (
    compute_align_compensator,
    compute_inverse_compensator,
    compute_pseudodiagonal_compensator,
)
from mulcon.synthesis.dominance import compute_perron_objective
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.running import parse_complex_pairs, run_for_data, run_for_error

WIDE = "[1/(s+1), exp(-s)/(s+2), 3/(4s+1); 1/(s+3), 2/(s+1), -1/(s+4)]"


@pytest.mark.parametrize("plant", ["load wood-berry; post 2 -1", f"plant {WIDE}", "load reactor; sample 0.1"])
def test_steady_inverse_makes_q_identity(plant):
    assert parse_complex_pairs(run_for_data(f"{plant}; k1 inverse; response 0")["Q"]) == pytest.approx(
        np.eye(2)
    )


def test_integrating_outputs_are_decoupled_by_rates():
    k1 = compute_inverse_compensator(make_design("[1/s, 2/(s(s+1)); 3/(s+1), 4/(s+1)]"))
    assert k1 == pytest.approx(np.linalg.inv([[1, 2], [3, 4]]))


@pytest.mark.parametrize("command", ["k1 inverse 2", "k1 align 2", "k1 pseudo 0.1 2", "k1 dominant"])
def test_constant_decoupling_has_positive_signs(command):
    plant = "plant [exp(-s)/(s+1), -2exp(-s)/(s+1); 300/(5s+1), 100/(5s+1)]"
    q = parse_complex_pairs(run_for_data(f"{plant}; {command}; response 0")["Q"]).real
    assert q / q.diagonal() == pytest.approx(np.eye(2), abs=1e-5)
    assert (q.diagonal() > 0).all()


def test_align_minimizes_distance_from_unit_diagonal():
    design = make_design(WOOD_BERRY)
    g, k1 = design.g.evaluate(np.array([0.2j]))[0], compute_align_compensator(design, 0.2)

    def compute_distance(column, j):
        return ((np.abs(g @ column) - np.eye(2)[j]) ** 2).sum()

    for j in range(2):
        assert compute_distance(k1[:, j], j) == pytest.approx(
            minimize(compute_distance, [0.1, 0.1], (j,)).fun, rel=1e-6
        )


def test_pseudodiagonalization_is_unit_invariant():
    scaled = make_design("[100/(s+1), exp(-s)/(s+2), -0.03/(4s+1); 100/(s+3), 2/(s+1), 0.01/(s+4)]")
    unscaled = compute_pseudodiagonal_compensator(make_design(WIDE), [0, 0.5, 2])
    assert compute_pseudodiagonal_compensator(scaled, [0, 0.5, 2]) * [[100], [1], [-0.01]] == pytest.approx(
        unscaled
    )


def test_dominant_compensator_beats_grid_search():
    session = Session()
    session.run("load wood-berry; freq 0.01 0.3")
    others = [
        session.run(f"k1 {method}").data["perron"] for method in ("inverse", "align 0.1", "pseudo 0.01 0.3")
    ]
    result = session.run("k1 dominant").data["perron"]
    assert result == session.run("dominance q").data["peak"]["perron"] < min(others)
    angles = np.linspace(0, np.pi, 300)
    q = make_design(WOOD_BERRY).g.evaluate(1j * np.geomspace(0.01, 0.3, 60)) @ [
        np.cos(angles),
        np.sin(angles),
    ]
    ratios = np.abs(q[:, 1] / q[:, 0])
    assert result < np.sqrt((ratios[:, :, None] / ratios[:, None]).max(axis=0).min()) + 1e-4


def test_dominant_compensator_stays_nonsingular():
    result = run_for_data("plant [1, 2exp(-s); -2exp(-3s), exp(-0.3s)]; freq 0.1 10; k1 dominant")
    k1 = np.array(result["k1"])
    assert result["perron"] <= result["perron_before"]
    assert np.linalg.cond(k1 / np.linalg.norm(k1, axis=0)) < 100


def test_perron_objective_gradient():
    rng = np.random.default_rng(0)
    gains, x = rng.normal(size=(5, 3, 4, 2)) @ [1, 1j], 1 + 0.05 * rng.normal(size=12)
    gradient = approx_fprime(x, lambda x: compute_perron_objective(x, gains, 10, True)[0])
    assert compute_perron_objective(x, gains, 10, True)[1] == pytest.approx(gradient, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("plant [1/(s+1), 1/(2s+1); 1/(3s+1), 1/(s+1)]; k1 inverse", "steady gain is singular"),
        ("plant [1/s, 1/s; 1/s, 1/s]; k1 dominant", "singular at every frequency"),
        ("plant 1/(s^2+1); k1 align 1", "has a pole"),
        ("load wood-berry; sample 1; k1 pseudo 0.1 4", "Nyquist"),
        ("load wood-berry; k1 pseudo -1", "negative"),
    ],
)
def test_invalid_compensator_commands(commands, cause):
    assert cause in run_for_error(commands)
