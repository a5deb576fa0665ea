"""The common delay and gain margins, against their definitions as stability limits."""

import math
from dataclasses import replace

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.closed_loop import FeedbackMatrices
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.common_margins import compute_common_delay_margin, find_common_gain_limit
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.analysis.robustness.eigenloci import compute_spectral_bounds, sample_eigenloci
from mulcon.analysis.robustness.mu import compute_mu_lower_bound, compute_tight_mu_bound
from mulcon.commands.dashboard import build_dashboard
from mulcon.reports.margins import MarginReport
from tests.support.measuring import MEASUREMENT_FREQUENCIES, to_measured_design
from tests.support.random_plants import create_stable_loop
from tests.support.running import run_for_data, run_for_error
from tests.support.sessions import run_for_state, run_for_warnings

COLUMN = "load lv-column; col 2 *= -1; loop 1 pi 1.0702 19.983; loop 2 pi 0.85732 19.983"
INVERTED = "load lv-column; k1 inverse; loop 1 pi 52 75; loop 2 pi 52 75"
ROSENBROCK = "load rosenbrock; k2 2 2; tune pi ms 1.5; loop 1 pi 3.526 1.442; loop 2 pi 3.526 1.442"
BLT = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"
LOOP_OPTIONS = [{}, {"delayed": True}, {"sampled": True}, {"sampled": True, "delayed": True}]
RELATIVE_STEP = 2e-3


def list_stable_cases(seeds, **kind):
    """Return each random loop from `seeds` that has margins, with its design."""
    cases = filter(None, (create_stable_loop(seed, **kind) for seed in seeds))
    return [(case, design) for case in cases if MarginReport(design := case.build_design()).has_margins]


def is_delay_limit(case, margin):
    """Return whether `case` is stable up to the dead time `margin`, and unstable just beyond it.

    A reference count of None, for a pole too near the axis or too many states, contradicts neither.
    """

    def count_unstable_poles(delay):
        if case.period:
            return (
                replace(case, delays=case.delays + delay).count_unstable_poles()
                if delay < 30 * case.period
                else None
            )
        return case.count_unstable_poles(extra_delay=delay)

    if margin == math.inf:
        scale = case.period or 1 / np.abs(case.compute_poles()).max()
        return not any(count_unstable_poles(scale * factor) for factor in (0.3, 1, 7))
    if margin and any(count_unstable_poles(margin * fraction) for fraction in (1 - RELATIVE_STEP, 0.6, 0.1)):
        return False
    beyond = (
        [margin * (1 + RELATIVE_STEP * fraction) for fraction in (1, 1e-1, 1e-2)]
        if margin
        else [1e-3 * (case.period or 1)]
    )
    return any(count_unstable_poles(delay) != 0 for delay in beyond)


def is_gain_limit(case, factor, max_factor=10):
    """Return whether `case` is stable up to `factor` or `max_factor`, and unstable just beyond `factor`."""
    inside = min(factor, max_factor) * (1 - RELATIVE_STEP)
    if any(case.scale_gains(max(inside, 1) ** power).count_unstable_poles() for power in (1, 0.6, 0.2)):
        return False
    beyond = (case.scale_gains(factor * (1 + RELATIVE_STEP * fraction)) for fraction in (1, 1e-2))
    return factor == math.inf or any(trial.count_unstable_poles() != 0 for trial in beyond)


def is_fragile_by_definition(analysis):
    return analysis.joint_disk.alpha < min(0.2, analysis.loop_disk.alpha / 4)


@pytest.mark.parametrize("kind", LOOP_OPTIONS, ids=lambda kind: "+".join(kind) or "rational")
def test_random_common_margins_are_stability_limits(kind):
    cases = list_stable_cases(range(4), size=2, **kind) + list_stable_cases([4, 5], size=3, **kind)
    assert len(cases) >= 3
    for case, design in cases:
        assert is_delay_limit(case, compute_common_delay_margin(design.loop))
        assert is_gain_limit(case, find_common_gain_limit(design.loop, 10).value)
        assert analyze_robustness(design).is_fragile == is_fragile_by_definition(analyze_robustness(design))


def test_narrow_unstable_delay_range_is_detected():
    ((case, design),) = list_stable_cases([42], sampled=True, delayed=True)
    assert (margin := compute_common_delay_margin(design.loop)) < 0.03 * case.period
    assert is_delay_limit(case, margin)


@pytest.mark.parametrize("commands", [BLT, COLUMN, INVERTED, ROSENBROCK, f"{BLT}; minor [0.1 0; 0.02 0]"])
def test_spectral_bounds_exceed_exact_values(commands):
    loop = run_for_state(commands).loop.broken_at_plant
    loci = sample_eigenloci(loop, 1)
    s = loci.contour.get_points(loci.sweep.w)
    joint = FeedbackMatrices.from_loop(loop, s).get_balanced_sensitivity("joint")
    values = np.linalg.eigvals(loop.evaluate(s))
    exact = (
        np.abs(values).max(axis=1),
        np.abs(1 / (1 + values) - 0.5).max(axis=1),
        compute_mu_lower_bound(joint),
    )
    bounds = np.array(compute_spectral_bounds(loop, s))
    assert (bounds >= np.array(exact) * (1 - 1e-6) - 1e-7).all()  # the square root of round-off
    assert (compute_mu_lower_bound(joint) <= compute_tight_mu_bound(joint) * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("plant", "rest"),
    [
        ("[1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]", "k2 2 2"),
        ("[1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]", "k2 3 0"),
        ("[1/(s+1), 0.5/(s+2), 1/(s+3); 0.2/(s+1), 1/(s+1), -1/(s+2)]", "k1 inverse; k2 3 4"),
        ("[1/(s+1), 0.5exp(-2s)/(s+2); 0.2exp(-s)/(s+1), 1/(s+1)]", "k2 30 40"),
        ("[1/(s(s+1))]", "minor 4s/(0.1s+1); k2 3"),
        ("[1/(s-1), 0.3/(s+2); 0.1/(s+1), 1/s]", "offset [3 0; 0 1]; k2 1 2"),
        ("[1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]", "sample 0.2; k2 2 2"),
        ("[1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]", "sample 0.2 hold; k2 2 2"),
        ("[1/(s(s+1))]", "sample 0.1; minor 4s/(0.1s+1); k2 3"),
        ("[1/s]", "sample 1; k2 1.5"),
    ],
)
def test_verdict_changes_at_common_delay_margin(plant, rest):
    margin = run_for_data(f"plant {plant}; {rest}; margins")["common_delay_margin"]
    for ratio, kind in ((1 - RELATIVE_STEP, "stable"), (1 + RELATIVE_STEP, "unstable")):
        assert run_for_data(f"plant {plant}exp(-{margin * ratio!r}s); {rest}; stability")["verdict"] == kind


@pytest.mark.parametrize(
    ("commands", "margin"),
    [
        ("plant 1/s; k2 2", math.pi / 4),
        ("plant [1/s, 0; 0, 1/s]; k2 2 2", math.pi / 4),
        ("plant [1 1; -1 1]/s; k2 1 1", math.pi / 4 / math.sqrt(2)),
        ("plant [1 0.2; 0.2 1]/(s+1); k2 0.5 0.5", math.inf),
        ("load wood-berry; k2 0 0", math.inf),
        ("plant [0.6 0.6; 0.6 0.6](s+2)/(s+1); k2 1 1", 0),
        ("plant 0.7+0.5exp(-s); k2 1", 0),
    ],
)
def test_known_common_delay_margins(commands, margin):
    assert MarginReport(run_for_state(commands)).common_delay_margin == pytest.approx(margin, rel=1e-6)


def test_measured_data_give_model_margin():
    design = run_for_state(BLT)
    report = MarginReport(to_measured_design(design, MEASUREMENT_FREQUENCIES))
    assert report.common_delay_margin == pytest.approx(compute_common_delay_margin(design.loop), rel=1e-3)
    assert report.full_data["fragile"] is False


def test_low_common_delay_margin_has_warning():
    result = Session().run(f"{COLUMN}; margins")
    assert result.data["common_delay_margin"] == pytest.approx(0.625, abs=1e-3)
    assert result.data["fragile"] is False
    for command in ("margins", "tune pm 119.9"):
        assert "in all inputs at once makes this design unstable" in run_for_warnings(f"{COLUMN}; {command}")


def test_inverted_column_is_fragile_in_margins_and_tune():
    assert (
        run_for_data(f"{INVERTED}; margins")["fragile"]
        is run_for_data(f"{INVERTED}; robustness")["fragile"]
        is True
    )
    for command in ("margins", "tune pm 90"):
        assert "fragile" in run_for_warnings(f"{INVERTED}; {command}")


def test_low_common_gain_margin_names_zero():
    warning_text = run_for_warnings(f"{ROSENBROCK}; margins")
    assert (
        "times 1.88" in warning_text
        and "25.5" in warning_text
        and "right-half-plane zero at 1.00" in warning_text
    )
    loop = run_for_state(ROSENBROCK).loop
    assert [assess_stability(loop.with_gains(loop.gains * k)).kind for k in (1.87, 1.89)] == [
        "stable",
        "unstable",
    ]
    assert "times 1.88" in " ".join(run_for_data(f"{ROSENBROCK}; dominance; next")["advice"])


@pytest.mark.parametrize(
    ("commands", "badges"),
    [
        (INVERTED, ["fragile"]),
        (COLUMN, ["low common delay margin"]),
        (ROSENBROCK, ["low common GM"]),
        (BLT, []),
    ],
)
def test_dashboard_shows_multiloop_weakness(commands, badges):
    assert [badge.text for badge in build_dashboard(run_for_state(commands), True).badges[:-2]] == badges


def test_robust_design_has_no_warning():
    assert run_for_warnings(f"{BLT}; margins") == ""


@pytest.mark.parametrize(
    ("commands", "gain", "w"),
    [
        ("plant 6/(s^3+6s^2+11s+6); k2 10", 10, math.sqrt(11)),
        (f"plant exp(-s)/s; k2 {math.pi / 2!r}", math.pi / 2, math.pi / 2),
        ("plant [1/(s+1)^3, 0.1/(s+1); 0, 1/(s+1)]; k2 8 1", 8, math.sqrt(3)),
        ("plant 1/s; sample 1; k2 2", 2, math.pi),
    ],
)
def test_marginal_loop_has_ultimate_gain_and_period(commands, gain, w):
    first, *others = run_for_data(f"{commands}; margins")["loops"]
    assert first["phase_crossings"][0] == pytest.approx({"w": w, "gain_db": 0}, abs=1e-6)
    assert (first["ultimate_gain"], first["ultimate_period"]) == pytest.approx((gain, 2 * math.pi / w))
    assert not any("ultimate_gain" in loop for loop in others)


def test_expect_on_open_loop_has_warning():
    half_open = "load wood-berry; k2 0.2 0"
    assert "loop 2 is open" in run_for_warnings(f"{half_open}; expect gm > 3")
    assert "loop 2 is open" in run_for_warnings(f"{half_open}; expect pm bottom > 30")
    assert (
        run_for_warnings(f"{half_open}; expect gm 1 > 3")
        == run_for_warnings(f"{half_open}; expect kp 2 = 0")
        == ""
    )


def test_unstable_loop_has_no_common_delay_margin():
    data = run_for_data("load wood-berry; k2 9 9; margins")
    assert data["common_delay_margin"] is data["fragile"] is None
    assert "no margins" in run_for_error("load wood-berry; k2 9 9; expect common_delay_margin > 1")
