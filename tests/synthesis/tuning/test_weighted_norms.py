"""The limits and objectives `hinf` and `mu`, against closed forms, SciPy and python-control."""

import numpy as np
import pytest
from scipy import optimize

import mulcon
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.synthesis.tuning.grids import GridFactory
from mulcon.synthesis.tuning.tuner import pose_problem
from tests.support.running import run_for_data, run_for_error
from tests.support.weighted_problems import SERVO
from tests.support.weighted_references import RandomWeightedLoop

DELAYED = "plant 2exp(-s)/(10s+1); weighting s (s/2+0.1)/s"
S = 1j * np.geomspace(1e-4, 30, 1500)


def compute_single_loop_mu(kp, ti, uncertainty=0.0, gain=1.0):
    """Return the peak of `|W1 S| + |W T|` for PI control of `gain` times the plant `DELAYED`."""
    loop = gain * kp * (1 + 1 / (ti * S)) * 2 * np.exp(-S) / (10 * S + 1)
    return ((np.abs(0.5 + 0.1 / S) + uncertainty * np.abs(loop)) / np.abs(1 + loop)).max()


def get_pi_settings(data):
    return data["controllers"][0]["kp"], data["controllers"][0]["ti"]


@pytest.mark.parametrize("keyword", ["hinf", "mu"])
@suppress_fp_warnings
def test_peak_cost_has_exact_gradient(keyword):
    design = RandomWeightedLoop(2).design._state
    request = TuningRequest((LoopSpecification("pi"),) * 2, objective=keyword)
    structure, _, objective = pose_problem(design, request)
    parameters, step = np.array([0.5, 5, 0.4, 6]), 1e-5 * np.array([1, -2, 0.5, 1.5])
    grid = GridFactory(design.plant, structure, 1).select_grid(parameters)
    *_, centre, above, below = (
        objective.evaluate_peak(structure.close_loop(structure.apply_step(parameters, sign * step), grid, 16))
        for sign in (0, 0, 0, 1, -1)
    )
    assert (above.cost - below.cost) / 2 == pytest.approx(centre.gradient @ step, rel=1e-3)


def test_pid_is_within_one_percent_of_reference_optimum():
    tuned = SERVO.build_design().tune("pid", objective="hinf")
    peak = SERVO.measure_peak(tuned.controller_system(), np.geomspace(1e-5, 1e5, 500))
    assert peak == pytest.approx(tuned.mu().nominal_performance, rel=1e-3)
    assert peak < 1.01 * 1.405


def test_mu_objective_matches_direct_search():
    data = run_for_data(f"{DELAYED}; weighting input 0.3; tune pi for mu")
    reference = optimize.minimize(lambda x: compute_single_loop_mu(*x, 0.3), [1, 10], method="Nelder-Mead")
    assert data["objective"] == pytest.approx(compute_single_loop_mu(*get_pi_settings(data), 0.3), rel=1e-4)
    assert data["objective"] < 1.003 * reference.fun


def test_limit_binds_beside_another_objective():
    data = run_for_data(f"{DELAYED}; tune pi hinf 0.8 for load")
    assert 0.79 < compute_single_loop_mu(*get_pi_settings(data)) <= 0.8
    assert data["limits"][0]["binds"]


def test_objective_of_family_is_that_of_worst_member():
    data = run_for_data(f"{DELAYED}; vary inputs 30%; tune pi for hinf")

    def compute_worst(settings):
        return max(compute_single_loop_mu(*settings, gain=gain) for gain in (0.7, 1.3))

    assert data["objective"] == pytest.approx(compute_worst(get_pi_settings(data)), rel=1e-3)
    assert data["objective"] < 1.01 * optimize.minimize(compute_worst, [1, 10], method="Nelder-Mead").fun


def test_family_is_tuned_without_any_constraint():
    """With a computation delay, this plant needs no implied constraint either."""
    plant = "plant 2/(1.9s+1); sample 0.2 delay 0.2; weighting s (s/2+0.02)/s"
    nominal, worst = (run_for_data(f"{plant}; {text} tune pi for hinf") for text in ("", "vary inputs 10%;"))
    assert nominal["objective"] < worst["objective"] < 1.02 * nominal["objective"]


def test_default_crossover_cap_does_not_bind():
    tuned = mulcon.plant("1/(s+1)").weighting("s", "100/s").weighting("ks", 1e-4).tune("pi", objective="hinf")
    assert tuned.margins().loops[0].w_gc > 100
    assert not any("cap" in warning for warning in tuned.warnings)


def test_weighted_uncertainty_limits_any_tuning():
    design = mulcon.plant("2exp(-s)/(10s+1)").weighting("input", "(10s+0.2)/(s+1)")
    tuned = design.tune("pi", ms=2)
    assert 0.89 < tuned.mu().robust_stability <= 0.9
    assert any("weighted uncertainty" in warning for warning in tuned.warnings)
    assert any("unstable within" in warning for warning in design.tune(gm=2).warnings)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("weighting off; tune pi for mu", "needs a weight"),
        ("tune p for hinf", "infinite for every controller"),
        ("weighting t 1/s; tune pi mu 3", "infinite for every controller"),
        ("tune pi hinf 0.4", "the weights give 0.5000"),
        ("weighting ks 4; tune pi hinf 1.5", "the weights give 2.000"),
        ("tune pi hinf 0.55", "'hinf 0.55' is out of reach"),
        ("weighting s off; weighting t 1; tune pi for hinf", "with no feedback"),
        ("weighting input 1.2; tune pi ms 1.5", "uncertainty is 120%"),
    ],
)
def test_impossible_request_is_refused(commands, message):
    assert message in run_for_error(f"{DELAYED}; {commands}")
