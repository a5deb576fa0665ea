"""`weighting` and `mu`, against SLICOT, closed forms and directly perturbed plants."""

import math

import numpy as np
import pytest

import mulcon
from mulcon.analysis.robustness.interconnection import MEASURE_KINDS
from mulcon.analysis.robustness.mu import find_worst_perturbations, optimize_mu_scaling
from tests.support.running import run_for_data, run_for_error
from tests.support.weighted_references import RandomWeightedLoop, compute_slicot_mu

INVERSE = "load lv-column; k1 inverse; loop 1 pi 52.5 75; loop 2 pi 52.5 75"


@pytest.mark.parametrize(("shape", "block_count"), [((4, 4), 3), ((7, 4), 3), ((3, 4), 2), ((6, 6), 5)])
def test_block_bounds_match_slicot_and_perturbation_is_singular(shape, block_count):
    random = np.random.default_rng(block_count)
    stack = random.normal(size=(5, *shape, 2)) @ [1, 1j] * 10 ** random.uniform(-1, 1, (5, *shape))
    upper, scaled = optimize_mu_scaling(stack, block_count=block_count)
    lower, perturbations = find_worst_perturbations(scaled, block_count)
    assert upper == pytest.approx([compute_slicot_mu(m, block_count - 1) for m in stack], rel=1e-3)
    assert (lower <= upper * (1 + 1e-9)).all()
    assert lower == pytest.approx(upper, rel=1e-3 if block_count <= 3 else 0.05)
    assert np.linalg.matrix_norm(perturbations, ord=2) == pytest.approx(1 / lower)
    assert np.abs(np.linalg.eigvals(stack @ perturbations) - 1).min(axis=1).max() < 1e-8


def test_inverse_based_controller_has_textbook_peaks():
    data = run_for_data(f"{INVERSE}; weighting s (s/2+0.05)/s; weighting input (s+0.2)/(0.5s+1); mu")
    assert [data[name] for name in MEASURE_KINDS] == pytest.approx([0.5, 0.526, 5.781], rel=5e-4)
    assert data["peaks"]["robust_performance"]["lower"] == pytest.approx(5.781, rel=5e-4)


def test_peaks_of_wide_plant_with_all_weights_match_slicot():
    loop = RandomWeightedLoop(3)
    result = loop.design.mu()
    for name, kinds in MEASURE_KINDS.items():
        peak = result.peaks[name]
        assert peak.upper == pytest.approx(loop.compute_mu(peak.frequency, kinds), rel=1e-3)
        assert max(loop.compute_mu(w, kinds) for w in np.geomspace(1e-3, 30, 8)) <= peak.upper * 1.001


def test_reported_perturbations_attain_the_lower_bounds():
    loop = RandomWeightedLoop(2, ("input", "output", "s", "t"))

    def perturb(peak):
        g, k, weights = loop.evaluate(peak.frequency)
        inputs, outputs = np.split(np.array([channel.factor for channel in peak.perturbation]), [g.shape[1]])
        return np.eye(len(g)) + outputs[:, None] * g * inputs @ k, weights

    peaks = loop.design.mu().peaks
    singular_values = np.linalg.svdvals(perturb(peaks["robust_stability"])[0])
    assert singular_values[-1] < 1e-3 * singular_values[0]
    return_difference, weights = perturb(peaks["robust_performance"])
    s = np.linalg.inv(return_difference)
    weighted = np.vstack([weights["s"][:, None] * s, weights["t"][:, None] * (np.eye(len(s)) - s)])
    assert np.linalg.norm(weighted, 2) == pytest.approx(peaks["robust_performance"].lower, rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "weight", "upper", "frequency"),
    [
        ("1/s", "(s/2+3)/s", 3, 0),
        ("1/s", "(2s+0.1)/s", 2, math.inf),
        ("1/(s+1)", "1/s", math.inf, 0),
        ("1/(s+1)", "1e-8/(s+1e-9)", 5, 0),
        ("1/s", "(s+1)/s*0.2s/(s^2+2e-4s+900)", 1000, 30),
        ("1/(z-1) dt 1", "0.5", 1, math.pi),
    ],
)
def test_limits_and_sharp_peaks_match_closed_forms(plant, weight, upper, frequency):
    session = mulcon.Session()
    session.run(f"plant {plant}; k2 1")
    peak = session.design.weighting("s", weight).mu().peaks["nominal_performance"]
    assert (peak.upper, peak.frequency) == pytest.approx((upper, frequency), rel=1e-5)


def test_weight_finds_dead_time_ripple_far_above_the_crossover():
    design = mulcon.plant("exp(-10s)/(0.01s+1)").k2(0.1).weighting("s", "s/((s/30+1)(s/30+1))")
    s = 1j * np.linspace(20, 45, 50_000)
    expected = np.abs(s / (s / 30 + 1) ** 2 / (1 + 0.1 * np.exp(-10 * s) / (0.01 * s + 1))).max()
    assert design.mu().nominal_performance == pytest.approx(expected, rel=1e-4)


def test_unstable_loop_has_no_figures():
    result = mulcon.plant("1/(s-1)").k2(0.5).weighting("s", 0.5).mu()
    assert (result.stable, result.robust_performance, result.peaks) == (False, None, {})
    assert "Only a stable loop" in str(result)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("weighting s s+1", "improper"),
        ("weighting t 1/(s-2)", "real part 2"),
        ("weighting s 1/(s^2+4)", "±2j"),
        ("weighting input exp(-s)", "dead time"),
        ("weighting ks 1/z", "function of z"),
        ("weighting s [1, 2, 3]", "a row of 2"),
        ("mu", "needs a weight"),
    ],
)
def test_invalid_weight_is_refused(command, message):
    assert message in run_for_error(f"load wood-berry; {command}")


def test_weights_are_saved_removed_and_cleared_by_load(tmp_path):
    design = mulcon.load("wood-berry").weighting("s", ["(s/3+0.1)/s", 0]).weighting("input", 0.2)
    design.save(tmp_path / "weighted.yaml")
    assert mulcon.load(tmp_path / "weighted.yaml").weighting().weights == design.weighting().weights
    assert list(design.weighting("s", "off").weighting().weights) == ["input"]
    assert not design.weighting("off").weighting().weights
    assert not run_for_data("load wood-berry; weighting t 1; load wood-berry; weighting")["weights"]


def test_sigma_has_inverse_of_weights_on_its_map():
    design = mulcon.plant("1/s").k2(1).weighting("s", "2/s").weighting("input", 0.25)
    sensitivity = design.sigma("s")
    assert sensitivity.bounds["1/W1"] == pytest.approx(sensitivity.w / 2)
    assert design.sigma("t").bounds["1/WI"] == pytest.approx(4)
    assert not design.sigma("ks").bounds


@pytest.mark.parametrize(
    ("gain", "error", "verdict", "is_proved"),
    [
        (3, 0, "stable", True),
        (1.9, 0, "unstable", False),
        (3, 20, "stable", False),
        (3, 40, "unstable", False),
    ],
)
def test_worst_counts_weighted_uncertainty(gain, error, verdict, is_proved):
    data = run_for_data(f"plant 1/(s-1); k2 {gain}; weighting input 0.5; vary inputs {error}%; worst")
    min_gain = gain * (1 - error / 100)
    assert (data["verdict"], data["proved"]) == (verdict, is_proved)
    assert data["robust_stability"] == pytest.approx(0.5 * min_gain / (min_gain - 1), rel=1e-4)
