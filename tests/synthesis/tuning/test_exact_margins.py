"""Tuning to exact margins: gains alone, and together with time constants."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.realization import Realization
from mulcon.model.settings import MarginTarget, TuningRequest
from mulcon.model.systems.system import StateSpace
from mulcon.model.timebase import Sampling
from mulcon.progress import use_progress_listener
from mulcon.synthesis.tuning.margin_equations import MarginEquations
from mulcon.synthesis.tuning.tuner import SearchOptions, TuningOutcome, tune_design
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.round_trips import FAMILIES, KINDS, generate_gain_round_trip, generate_shape_round_trip


def tune_gains(design, targets, **options):
    return tune_design(design, TuningRequest(targets), SearchOptions(**options))


def make_gm_targets(*values):
    return tuple(value and MarginTarget("gm", value) for value in values)


def make_pm_targets(*values):
    return tuple(value and MarginTarget("pm", value) for value in values)


def make_wood_berry(gains=None):
    return make_design(WOOD_BERRY, gains, k1=parse_matrix("[1 0; 0 -1]"))


def make_evaporator(approach):
    document = yaml.safe_load((Path(__file__).parents[3] / "plants/evaporator.yaml").read_text())
    plant = StateSpace(Realization(*(np.array(document[name], float) for name in "ABC"), np.zeros((3, 3))))
    k1 = parse_matrix("[1, -0.73, 0; 0, -1, 0; 0, 0, -1]")
    return make_design(plant, k1=k1, sampling=Sampling(64 / 60, approach))


def get_gains(design):
    return [controller.kp for controller in design.controller.k2]


def assert_met(result, targets):
    assert result.outcome is TuningOutcome.MET
    assert assess_stability(result.design.true_loop).is_stable
    for locus, target in zip(compute_margins(result.design.loop).loops, targets):
        assert target is None or getattr(locus, target.kind) == pytest.approx(target.value, rel=1e-5)


def assert_digits(gains, expected):
    for gain, text in zip(gains, expected.split(), strict=True):
        assert gain == pytest.approx(float(text), abs=10.0 ** -len(text.partition(".")[2]))


@pytest.mark.parametrize(
    ("targets", "expected"),
    [
        (make_gm_targets(2, 2), "0.9939 0.1271"),
        (make_gm_targets(3, 4), "0.6787 0.0664"),
        (make_gm_targets(4, 4), "0.5081 0.0709"),
        (make_gm_targets(3, 2), "0.6610 0.1335"),
        (make_gm_targets(4, 2), "0.4941 0.1429"),
        (make_pm_targets(45, 60), "0.5698 0.1707"),
    ],
)
def test_wood_berry_reference_gains(targets, expected):
    result = tune_gains(make_wood_berry(), targets)
    assert_met(result, targets)
    assert_digits(get_gains(result.design), expected)
    assert result.design.settings.targets == targets
    assert get_gains(result.path[0]) != [1, 1]


def test_default_start_has_negative_feedback():
    result = tune_gains(make_design(WOOD_BERRY), make_gm_targets(3, 4))
    assert_digits(get_gains(result.design), "0.6787 -0.0664")


def test_evaporator_reference_gains_exact_sampling():
    result = tune_gains(make_evaporator("z"), make_gm_targets(2.5, 4, 4))
    assert_met(result, make_gm_targets(2.5, 4, 4))
    assert_digits(get_gains(result.design), "13.73 6.056 12.30")


def test_evaporator_reference_gains_hold_model():
    result = tune_gains(make_evaporator("hold"), make_gm_targets(2.5, 4, 4))
    assert_met(result, make_gm_targets(2.5, 4, 4))
    assert_digits(get_gains(result.design), "12.43 13.53 30.36")


def test_lower_gain_solution_is_preferred():
    result = tune_gains(make_wood_berry([0.56, 0.085]), make_pm_targets(45, 60))
    assert_digits(get_gains(result.design), "0.5698 0.1707")
    assert get_gains(result.path[0]) == [0.56, 0.085]
    high_gain_margins = compute_margins(make_wood_berry([0.95575, 0.17612]).loop)
    assert [locus.pm for locus in high_gain_margins.loops] == pytest.approx([45, 60], abs=0.01)


@pytest.mark.parametrize(
    ("plant", "target", "gain"),
    [
        ("1/(s+1)^3", MarginTarget("gm", 4), 2),
        ("1/(s+1)", MarginTarget("pm", 120), 2),
        ("1/(s^3+13s^2+40s)", MarginTarget("gm", 2), 260),
        ("exp(-s)/s", MarginTarget("pm", 60), np.pi / 6),
        ("-1e-9exp(-1e-4s)/s", MarginTarget("gm", 2), -1e13 * np.pi / 4),
        ("exp(-100s)/(0.1s+1)", MarginTarget("gm", 2), 0.5 * np.hypot(1, 0.1 * np.pi / 100.1)),
        ("(1-s)/(1+s)", MarginTarget("gm", 2), 0.5),
        ("-1/(s-1)", MarginTarget("pm", 60), -2),
    ],
)
def test_single_loop_analytic_gains(plant, target, gain):
    result = tune_gains(make_design(plant), (target,))
    assert result.outcome is TuningOutcome.MET
    assert get_gains(result.design) == pytest.approx([gain], rel=2e-6)


@pytest.mark.parametrize(
    ("plant", "targets"),
    [
        (WOOD_BERRY, (MarginTarget("gm", 3), MarginTarget("pm", 45))),
        (WOOD_BERRY, make_gm_targets(1.01, 1000)),
        ("[0, exp(-s)/(s+1); exp(-s)/(s+2), 0]", make_gm_targets(3, 3)),
        ("[1/(s-1), 1/(s-1); 1/(s-1), 1/(s-1)]", make_pm_targets(60, 60)),
        (
            "[exp(-0.2s)/(s-1), 0.5/(s+1); 0.4/(s+2), -exp(-s)/(3s+1)]",
            (MarginTarget("pm", 30), MarginTarget("gm", 3)),
        ),
    ],
)
def test_mixed_targets_and_degenerate_plants(plant, targets):
    assert_met(tune_gains(make_design(plant), targets), targets)


def test_unstable_plant_with_narrow_gain_range():
    result = tune_gains(make_design("exp(-s)/(s-0.5)"), make_gm_targets(1.5))
    assert get_gains(result.design) == pytest.approx([1.268 / 1.5], abs=1e-3)


@pytest.mark.parametrize("untuned", [LoopController(0.05, ti=20), LoopController(0.05, is_open=True)])
def test_untargeted_loop_is_unchanged(untuned):
    design = make_wood_berry().with_controller(k2=(LoopController(5, is_open=True), untuned))
    result = tune_gains(design, make_gm_targets(3, None))
    assert_met(result, make_gm_targets(3, None))
    assert not result.design.controller.k2[0].is_open
    assert result.design.controller.k2[1] == untuned
    assert all(margins[1] is None for margins in result.estimates)


def test_controller_dynamics_are_retained():
    controllers = (LoopController(ti=8.29, is_chosen=False), LoopController(ti=23.6, is_chosen=False))
    result = tune_gains(make_design(WOOD_BERRY, controllers=controllers), make_gm_targets(5.186, 3.558))
    assert [controller.ti for controller in result.design.controller.k2] == [8.29, 23.6]
    assert get_gains(result.design) == pytest.approx([0.375, -0.075], rel=1e-3)


def test_stable_user_gains_are_the_start():
    result = tune_gains(make_wood_berry([0.3, -0.01]), make_gm_targets(3, 4))
    assert_met(result, make_gm_targets(3, 4))
    assert get_gains(result.path[0]) == [0.3, -0.01]
    assert get_gains(result.design)[1] < 0


def test_single_user_sign_is_retained():
    design = make_wood_berry().with_controller(k2=(LoopController(is_chosen=False), LoopController(-0.01)))
    result = tune_gains(design, make_gm_targets(3, 4))
    assert_met(result, make_gm_targets(3, 4))
    assert get_gains(result.design)[1] < 0


def test_unstable_user_gains_are_discarded():
    result = tune_gains(make_wood_berry([5, -5]), make_gm_targets(3, 4))
    assert_digits(get_gains(result.design), "0.6787 0.0664")
    assert assess_stability(result.path[0].loop).is_stable


def test_solution_is_a_fixed_point():
    tuned = tune_gains(make_wood_berry(), make_pm_targets(45, 60)).design
    repeated = tune_gains(tuned, make_pm_targets(45, 60))
    assert (repeated.outcome, repeated.path) == (TuningOutcome.MET, [tuned])


def test_path_is_stable_and_matches_estimates():
    result = tune_gains(make_wood_berry([0.2, 0.12]), (MarginTarget("gm", 3), MarginTarget("pm", 50)))
    assert len(result.path) > 2
    for step, margins in zip(result.path, result.estimates, strict=True):
        loop = make_wood_berry(get_gains(step)).loop
        first, second = compute_margins(loop).loops
        assert assess_stability(loop).is_stable
        assert margins == pytest.approx((first.gm, second.pm), rel=1e-4)


def test_repeated_once_converges():
    design, outcomes = make_wood_berry([0.1, 0.02]), []
    for _ in range(3):
        result = tune_gains(design, make_gm_targets(3, 4), once=True)
        assert len(result.path) == 2
        design = result.design
        outcomes.append(result.outcome)
    assert outcomes == [TuningOutcome.STEPPED, TuningOutcome.STEPPED, TuningOutcome.MET]
    assert_digits(get_gains(design), "0.6787 0.0664")


def test_relax_scales_steps():
    start = np.array([0.56, 0.085])
    full, relaxed = (
        tune_gains(make_wood_berry(start), make_gm_targets(3, 4), relax=relax) for relax in (1, 0.25)
    )
    assert np.log(get_gains(relaxed.path[1]) / start) == pytest.approx(
        np.log(get_gains(full.path[1]) / start) / 4
    )
    assert get_gains(relaxed.design) == pytest.approx(get_gains(full.design), rel=1e-5)


@pytest.mark.parametrize("plant", ["1/(s+1)", "1/(s+1)^2"])
def test_positive_feedback_is_not_a_solution(plant):
    result = tune_gains(make_design(plant), make_gm_targets(3))
    assert (result.outcome, result.estimates[-1]) == (TuningOutcome.MISSED, (None,))
    assert 0 < get_gains(result.design)[0] < 100


def test_infeasible_target_returns_nearest_design():
    result = tune_gains(make_design("exp(-s)/(s-0.5)"), make_gm_targets(3))
    assert result.outcome is TuningOutcome.MISSED
    assert assess_stability(result.design.loop).is_stable
    assert result.estimates[-1][0] == pytest.approx(1.268 / 0.5, rel=0.01)


def test_no_stable_start():
    result = tune_gains(make_design("exp(-s)/(s-2)"), make_gm_targets(2))
    assert (result.outcome, result.path) == (TuningOutcome.NO_STABLE_START, ())


def test_unstable_when_sampled():
    result = tune_gains(make_evaporator("hold"), make_gm_targets(2, 1.5, 1.5))
    assert result.outcome is TuningOutcome.UNSTABLE_WHEN_SAMPLED
    assert result.estimates[-1] == pytest.approx((2, 1.5, 1.5))


def test_listener_can_cancel_at_a_step():
    messages = []

    def cancel_second_step(message):
        messages.extend([message] if "step" in message else [])
        if len(messages) == 2:
            raise KeyboardInterrupt

    with use_progress_listener(cancel_second_step), pytest.raises(KeyboardInterrupt):
        tune_gains(make_wood_berry(), make_gm_targets(3, 4))


def test_random_starts_are_deterministic():
    first, second = (tune_gains(make_design("1/(s+1)"), make_pm_targets(45)) for _ in range(2))
    assert first.outcome is TuningOutcome.MISSED
    assert get_gains(first.design) == get_gains(second.design)


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_gain_round_trip(seed):
    case = generate_gain_round_trip(FAMILIES[seed], KINDS[(seed + seed // 3) % 3], seed)
    result = tune_gains(case.bare, case.targets)
    assert result.outcome is TuningOutcome.MET
    assert case.is_met_by(result.design)


@pytest.mark.parametrize(
    ("family", "form", "seed", "by_crossover"),
    [
        *(("lags", "pi", seed, False) for seed in range(5)),
        *((family, "pi", 0, False) for family in ("integrating", "unstable", "sampled", "scaled", "states")),
        ("lags", "pi", 1, True),
        ("states", "pi", 125, False),  # The signs differ from those of the steady-state gains.
        ("strong", "pi", 135, False),  # Near instability, one mode determines every margin.
        ("lags", "pid", 0, False),
        ("lags", "pd", 0, True),
    ],
)
def test_shape_round_trip(family, form, seed, by_crossover):
    case = generate_shape_round_trip(family, form, seed, by_crossover)
    result = tune_design(case.bare, TuningRequest(case.targets))
    assert result.outcome is TuningOutcome.MET and case.is_met_by(result.design)


def test_missed_search_does_not_measure_designs_that_cannot_be_nearest(monkeypatch):
    measured, measure = [], MarginEquations.measure

    def record_measurement(equations, parameters):
        measured.append(parameters)
        return measure(equations, parameters)

    monkeypatch.setattr(MarginEquations, "measure", record_measurement)
    design = make_design("[exp(-s)/(s+1); 1/(s+2)]", k1=parse_matrix("[0.8 0.4]"))
    result = tune_gains(design, make_gm_targets(3, 3), budget_scale=0.03)
    assert result.outcome is TuningOutcome.MISSED
    assert len(measured) == 1
