"""Features in combination with one another, and with measured and sampled plants."""

import control
import numpy as np
import pytest

import mulcon
from mulcon import MulconError
from mulcon.simulation.filon import estimate_load_steps
from tests.support.running import run_for_data


def measure_stage(lowest):
    """Return the design of a stage with modes at 10 and 1300 rad/s, measured from the frequency `lowest`."""
    s = control.tf("s")
    stage = 2000 / (s**2 + 12 * s + 100) - 1400 / (s**2 + 40 * s + 1300**2)
    return mulcon.plant(control.frd(stage, np.geomspace(lowest, 2e4, 400)))


def test_deviation_counts_the_feedforward_to_a_secondary():
    heater = (
        mulcon.load("steam-heater").cascade(1, 2).loop(1, "pi", kp=0.8, ti=10).loop(2, "pi", kp=2.5, ti=1.1)
    )
    design = heater.feedforward("static")
    peak = np.abs(design.step_load("feed").y[0]).max()
    assert np.abs(estimate_load_steps(design._state)[0][:, 0]).max() == pytest.approx(peak, rel=0.01)

    tuned = design.tune(ms=2, deviation=0.1, objective="travel")
    assert np.abs(tuned.step_load("feed").y[0]).max() == pytest.approx(0.1, rel=0.01)


def test_sampled_cascade_with_dead_time_has_a_closed_loop():
    setup = "load steam-heater; cascade 1 2; loop 1 pi 0.8 10; loop 2 pi 1 2; sample 1"
    assert run_for_data(f"{setup}; show closed")


def test_weight_may_be_a_diagonal_matrix():
    design = mulcon.load("wood-berry").k2([0.3, -0.05])
    peaks = [design.weighting("s", weight).mu().nominal_performance for weight in (np.diag([1, 2]), [1, 2])]
    assert peaks[0] == peaks[1]
    with pytest.raises(MulconError, match="be diagonal"):
        design.weighting("s", [[1, 1], [0, 2]])


def test_filter_off_clears_every_loop():
    design = mulcon.load("wood-berry").filter(1, "notch", 2).filter(2, "lowpass", 3)
    assert design.filter(kind="off").loop_filters == ()
    assert run_for_data("load wood-berry; filter 1 notch 2; filter off; show")["loop_filters"] == []


def test_unsettled_response_is_refused_before_any_search():
    design = measure_stage(12)
    for search in (design.design, lambda: design.tune("pid", ms=2)):
        with pytest.raises(MulconError, match="has not settled at 12"):
            search()


def test_plots_of_a_measured_response_include_its_resonances():
    assert measure_stage(0.5).freq().bode().w.max() > 2 * 1300


def test_tuning_warns_of_a_slow_secondary():
    design = mulcon.plant("[1/((s+1)(4s+1)); 1/(4s+1)]").cascade(1, 2).loop(1, "pi", kp=1, ti=5)
    warnings = design.loop(2, "pi", kp=0.5, ti=4).tune(pm=[40, None]).warnings
    assert any("less than twice as fast" in warning for warning in warnings)


def test_free_dead_time_is_rounded_with_a_warning_when_sampled():
    design = mulcon.load("wood-berry").k2([0.3, -0.05]).free("L", 2).free("a", 0.5)
    design = design.k1("[1, a exp(-L s)/(s+1); 0, 1]").minor("[0.01a, 0; 0, 0]").sample(1)
    assert design.free("L", 2.2).warnings == ("the dead times in K1 are rounded to whole periods.",)
    assert (
        design.free("L", 3).warnings == design.free("a", 0.3).warnings == design.free("a", 0).warnings == ()
    )


def test_unstable_loop_with_a_predictor_is_not_called_stable():
    guidance = mulcon.plant("exp(-s)/(s+1)").smith().k2(-5).next()
    assert "is unstable" in guidance.advice[0]
    assert guidance.command == "design"


def test_advice_skips_a_tuning_that_the_uncertainty_rules_out():
    design = mulcon.plant("exp(-s)/(s+1)").weighting("input", 1.5).tune(gm=8)
    assert design.next().name == "judge"
