"""Margins against their definitions, and against known values."""

import math

import numpy as np
import pytest

from mulcon.analysis.closed_loop import evaluate_closed_loop_at
from mulcon.analysis.nyquist.margins import compute_gain_sensitivities, compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import sweep_contour
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_expression
from mulcon.model.timebase import Sampling
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.random_plants import (
    PLANT_FAMILIES,
    PLANT_FORMS,
    compute_dense_peak_sensitivities,
    create_stable_loop,
    find_incorrect_margins,
)
from tests.support.round_trips import generate_gain_round_trip
from tests.support.sessions import run_for_state


@pytest.mark.parametrize("sampled", [False, True], ids=["continuous", "sampled"])
@pytest.mark.parametrize("delayed", [False, True], ids=["undelayed", "delayed"])
@pytest.mark.parametrize("family", PLANT_FAMILIES)
def test_random_margins_are_stability_limits(family, delayed, sampled):
    options = {"family": family, "delayed": delayed, "sampled": sampled}
    for size in (1, 2):
        seeds = ([k, size, PLANT_FAMILIES.index(family)] for k in range(20))
        case = next(
            filter(
                None,
                (create_stable_loop(s, form=PLANT_FORMS[sum(s) % 3], size=size, **options) for s in seeds),
            )
        )
        margins, dense = compute_margins(case.build_design().loop), compute_dense_peak_sensitivities(case)
        assert find_incorrect_margins(case, margins, size - 1) == []
        assert (margins.peak_sensitivities > dense * (1 - 1e-4)).all()
        assert margins.peak_sensitivities == pytest.approx(dense, rel=0.01)


@pytest.mark.parametrize("angle", [0.02, 0.05, 0.1, 0.2])
def test_crossing_near_nyquist_frequency_is_detected(angle):
    """At three times this gain the closed loop is `z^2 + 2 cos(angle) z + 1`, with roots on the circle.

    The plant, which is read before it is written, is `1/z`.
    """
    coefficient = 2 * math.cos(angle) / 3
    design = make_design(
        "1",
        controllers=(LoopController.from_expression(parse_expression(f"({coefficient}z+1/3)/z")),),
        sampling=Sampling(1),
    )
    locus_margins = compute_margins(design.loop).loops[0]
    assert (locus_margins.gm, locus_margins.upper_crossing.frequency) == pytest.approx(
        (3, math.pi - angle), rel=1e-7
    )


def test_sampled_loop_has_no_crossings_above_nyquist_frequency():
    """The first locus has the size `0.4/sin(w/2)`. An alias would have less delay to spare."""
    locus_margins = compute_margins(make_design("0.8exp(-s)/s", sampling=Sampling(1)).loop).loops[0]
    assert locus_margins.delay_margin == pytest.approx(math.pi / 4 / math.asin(0.4) - 1.5)
    locus_margins = compute_margins(make_design("0.5exp(-39.5s)", sampling=Sampling(1)).loop).loops[0]
    assert max(c.frequency for c in locus_margins.phase_crossings) < math.pi


def test_crossing_near_zero_frequency_is_detected():
    """At twice this gain the closed loop is `(s + 3)(s^2 + 0.0004)`."""
    locus_margins = compute_margins(make_design("(-1.4998s-0.4994)/(s+1)^3").loop).loops[0]
    assert (locus_margins.gm, locus_margins.upper_crossing.frequency) == pytest.approx((2, 0.02), rel=1e-6)


def test_wood_berry_with_jensen_gains():
    margins = compute_margins(make_design(WOOD_BERRY, [0.56, -0.085]).loop)
    first, second = margins.loops
    assert (first.gm, first.upper_crossing.frequency) == pytest.approx((3.608, 1.601), abs=1e-3)
    assert (second.gm, second.upper_crossing.frequency) == pytest.approx((3.255, 0.4891), rel=2e-4)
    assert (first.pm, first.gain_crossover.frequency) == pytest.approx((63.82, 0.4142), rel=2e-4)
    assert second.pm is None
    assert compute_gain_sensitivities(margins) == pytest.approx(
        np.array([[0.4949, -0.1013], [0.1611, -3.615]]), rel=1e-3
    )


def test_wood_berry_with_luyben_settings():
    margins = compute_margins(
        make_design(WOOD_BERRY, controllers=(LoopController(0.375, 8.29), LoopController(-0.075, 23.6))).loop
    )
    assert [locus_margins.gm for locus_margins in margins.loops] == pytest.approx([5.186, 3.558], abs=1e-3)
    assert [locus_margins.pm for locus_margins in margins.loops] == pytest.approx([52.00, 113.06], abs=1e-2)
    assert margins.peak_sensitivities == pytest.approx([1.351, 1.502], abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "period", "expected"),
    [
        ("1/(s^3+13s^2+40s)", 0, {"gm": 520, "gm_low": None, "pm": 89.53}),
        ("2/(s^3+3s^2+2s)", 0.05, {"gm": 2.793, "pm": 31.54}),
        ("exp(-s)/s", 0, {"gm": math.pi / 2, "pm": 90 - 180 / math.pi, "delay_margin": math.pi / 2 - 1}),
        ("0.8exp(-s)/(s-0.5)", 0, {"gm": 1.2683 / 0.8, "gm_low": 0.5 / 0.8}),
        # Crossings at zero, at the Nyquist frequency and at infinity.
        ("-0.25/(s+1)", 0, {"gm": 4, "pm": None}),
        ("1/s", 1, {"gm": 2, "pm": 60}),
        ("0.25(1-s)/(s+2)", 0, {"gm": 4}),
        ("(1-exp(-s))/s", 0.3, {"gm": 5}),
        # Loops that keep their gain at infinite frequency.
        ("0.9exp(-s)", 0, {"gm": 1 / 0.9, "pm": None, "delay_margin": None}),
        ("0.5(s+0.5)exp(-s)/(s+1)", 0, {"gm": 2}),
        ("0.3+0.5exp(-s)", 0, {"gm": 5}),
        ("2(s+2)/(s+1)", 0, {"gm": None, "delay_margin": 0}),
        # A crossover far beyond where dead time can be followed.
        ("[1e9/(s+1), 0; 0, exp(-s)/(s+1)]", 0, {"pm": 90, "delay_margin": math.pi / 2e9}),
    ],
)
def test_known_margins(plant, period, expected):
    locus_margins = compute_margins(
        make_design(plant, sampling=Sampling(period) if period else None).loop
    ).loops[0]
    for name, value in expected.items():
        assert getattr(locus_margins, name) == (value and pytest.approx(value, rel=2e-4, abs=0)), name


@pytest.mark.parametrize("damping", [0.01, 0.35])
def test_worst_crossing_on_distant_resonance_is_detected(damping):
    gain = 0.5 * 2 * damping * math.sqrt(1 - damping**2)
    margins = compute_margins(make_design(f"exp(-1e5s)/(s^2+{2 * damping}s+1)", [gain]).loop)
    assert margins.loops[0].gm == pytest.approx(2, rel=2e-5)
    assert margins.peak_sensitivities[0] == pytest.approx(2, rel=2e-5)


def test_distant_resonance_of_each_loop_is_detected():
    def format_entry(i, j):
        return f"{0.02 / (2 + i)}exp(-1e4s)/((s/{3**i})^2+0.02s/{3**i}+1)" if i == j else "0"

    plant = "[" + "; ".join(", ".join(format_entry(i, j) for j in range(7)) for i in range(7)) + "]"
    assert [
        locus_margins.gm for locus_margins in compute_margins(make_design(plant).loop).loops
    ] == pytest.approx(range(2, 9), rel=1e-3)


def test_pure_dead_time_needs_few_samples():
    margins = compute_margins(make_design("0.9exp(-s)").loop)
    assert margins.peak_sensitivities[0] == pytest.approx(10, rel=1e-6)
    assert len(margins.loci.w) < 1000


def test_hold_model_matches_analytic_locus():
    """`(1 - exp(-s))/s^2` has the phase -180 degrees at a frequency of pi, and there the size 2/pi^2."""
    locus_margins = compute_margins(make_design("1/s", sampling=Sampling(1, "hold")).loop).loops[0]
    assert (locus_margins.gm, locus_margins.upper_crossing.frequency) == pytest.approx(
        (math.pi**2 / 2, math.pi)
    )
    w = locus_margins.gain_crossover.frequency
    assert (2 * math.sin(w / 2) / w**2, locus_margins.pm) == pytest.approx((1, 90 - math.degrees(w / 2)))


def test_hold_model_gain_margins_are_stability_limits():
    """The reference is the same model, entered as sums of terms with dead times."""
    gains = np.array([0.4, -0.06])
    margins = compute_margins(make_design(WOOD_BERRY, gains, sampling=Sampling(2, "hold")).loop)
    for locus_margins, is_selected in zip(margins.loops, np.eye(2, dtype=bool)):
        for factor, kind in ((0.999, "stable"), (1.001, "unstable")):
            typed = make_design(
                f"{WOOD_BERRY}(1-exp(-2s))/(2s)", gains * np.where(is_selected, locus_margins.gm * factor, 1)
            )
            assert assess_stability(typed.loop).kind == kind


def test_grazing_gain_crossover_is_detected():
    design = generate_gain_round_trip("resonant", "pm", 1020).original
    locus = evaluate_closed_loop_at(design.loop, 1j * np.linspace(0.17, 0.22, 50_001)).loci[:, 1]
    crossings = locus[np.flatnonzero(np.diff(np.abs(locus) > 1))]
    min_angle = np.degrees(np.abs(np.angle(-crossings))).min()
    assert compute_margins(design.loop).loops[1].pm == pytest.approx(min_angle, abs=0.01)


@pytest.mark.parametrize("size", [1e-4, 1e-5])
def test_small_delayed_feedthrough_sets_gain_margin(size):
    assert compute_margins(make_design(f"1/(s+1)+{size}exp(-s)").loop).loops[0].gm == pytest.approx(
        1 / size, rel=1e-3
    )


def test_chunked_evaluation_preserves_margins():
    """Evaluations of 30 loops are split into chunks, and those of 4 are not. Both begin with the column."""

    def compute_column_margins(size):
        entries = np.where(np.eye(size), "0.1/(s+1)", "0").astype(object)
        entries[:2, :2] = [row.split(", ") for row in WOOD_BERRY.strip("[]").split("; ")]
        plant = "[" + "; ".join(map(", ".join, entries)) + "]"
        margins = compute_margins(make_design(plant, [0.5, -0.16, *[1] * (size - 2)]).loop)
        first, second = margins.loops[:2]
        return [first.gm, second.gm, first.pm, second.pm, *margins.peak_sensitivities[:2]]

    assert compute_column_margins(30) == pytest.approx(compute_column_margins(4), rel=1e-10)


@pytest.mark.parametrize("other", ["exp(-s)/(s+1)", "0.5exp(-s)"])
def test_dead_time_in_other_loop_hides_no_crossing(other):
    def compute_first_locus(entry):
        return compute_margins(make_design(f"[{entry}, 0; 0, {other}]").loop).loops[0]

    assert compute_first_locus("-0.5(s+0.1)/(s+1)").gm == pytest.approx(2)
    assert compute_first_locus("-1.25(s+8)/(s+1)").gm_low == pytest.approx(0.8)
    assert compute_first_locus("1e9/(s+1)").pm == pytest.approx(90)


def test_short_dead_time_is_resolved_beside_long_one():
    """The second locus peaks at 0.5, a hundred radians of its own dead time from zero."""
    plant = "[0.04exp(-1e4s)/(s+1), 0; 0, 0.005exp(-0.1s)/(1e-6s^2+1e-5s+1)]"
    s = 1j * np.linspace(950, 1050, 100_001)
    locus = 0.005 * np.exp(-0.1 * s) / (1e-6 * s**2 + 1e-5 * s + 1)
    crossings = locus[np.flatnonzero(np.diff(locus.imag > 0))].real
    margins = compute_margins(make_design(plant).loop)
    assert margins.loops[1].gm == pytest.approx(-1 / crossings.min(), rel=1e-3)
    assert margins.peak_sensitivities[1] == pytest.approx(1 / np.abs(1 + locus).min(), rel=1e-6)


@pytest.mark.parametrize("plant", ["0.005exp(-1e12s)/(s^2+0.01s+1)", "1/(s^2+1e-13s+1)"])
def test_margins_hidden_by_round_off_are_withheld(plant):
    """A gain margin of 2 on a peak where the phase is blurred; a phase margin of 1e-13 radians."""
    loop = make_design(plant).loop
    assert assess_stability(loop).is_stable
    assert compute_margins(loop) is None


def test_integrator_beside_large_locus_has_no_zero_crossing():
    margins = compute_margins(make_design("[0.1exp(-s)/s, 0; 0, 1e6(s+1)^2/s^3]").loop)
    assert margins.loops[0].gm == pytest.approx(5 * math.pi)


def test_tail_search_stops_where_bound_decides():
    """One locus passes close to the origin at every turn, and never crosses the negative real axis."""
    plant = "[87.8/(75s+1), -86.4exp(-s)/(75s+1); 108.2/(75s+1), -109.6exp(-s)/(75s+1)]"
    margins = compute_margins(
        run_for_state(f"plant {plant}; k1 inverse; loop 1 pi 52 75; loop 2 pi 52 75").loop
    )
    assert [locus_margins.gm is None for locus_margins in margins.loops].count(True) == 1
    assert 1000 < margins.loci.resolved_frequency < 4000


def test_loci_extend_to_end_of_contour():
    loop = make_design("[2exp(-s)/(9s+1)]").loop
    sweep = sweep_contour(loop)
    assert sweep.w[-1] < 100 < compute_margins(loop).loci.w[-1] == sweep.tail.w[-1]
