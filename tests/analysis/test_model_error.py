"""A model's error bound in verdicts, tuning, families, sampling and saved designs."""

import numpy as np
import pytest
from scipy import signal

import mulcon
from mulcon import MulconError
from mulcon.analysis.nyquist.model_error import bound_peak_sensitivity, compute_error_gain
from mulcon.model.error_bound import ErrorBound
from mulcon.reports.base import render_plain_text
from tests.support.response_plants import TruePlant, assess_true_stability, create_measured_design

#: A lag with a resonance at 30 that destabilizes a proportional gain above about 1.
RESONANT = TruePlant([([1], [1, 1]), ([18], [1, 0.6, 900])], 0.05, np.geomspace(0.01, 300, 600), 0.005)


@pytest.fixture(scope="module")
def first_order():
    """The fit that leaves out the resonance."""
    return create_measured_design(RESONANT, np.random.default_rng(0)).fit(order=1)


def create_bounded_plant(text, table, max_frequency=1e4):
    """Return the plant `text` with the error bound in `table`."""
    return mulcon.plant({"G": text, "error_bound": {"max_frequency": max_frequency, "table": table}})


@pytest.mark.parametrize(("gain", "expected"), [(3.9, "stable"), (4.1, "unknown"), (-2, "unstable")])
def test_verdict_changes_at_unit_error_gain(gain, expected):
    """For 1/(s+1), |K S| rises to the gain."""
    design = create_bounded_plant("1/(s+1)", "0.001, 0.25\n1000, 0.25").k2(gain)
    assert design.stability().verdict == expected


def test_peak_sensitivity_bound_matches_worst_disc():
    loop = create_bounded_plant("1/(s+1)", "0.001, 0.25\n1000, 0.25").k2(2)._state.loop
    assert bound_peak_sensitivity(loop, compute_error_gain(loop)) == pytest.approx(
        1 / (1 - 2 * 0.25), rel=1e-3
    )


def test_multivariable_error_gain_is_perron_root():
    design = create_bounded_plant("[1/(s+1), 0; 0, 1/(s+1)]", "0.001, 0, 0.1, 0.4, 0\n1000, 0, 0.1, 0.4, 0")
    assert compute_error_gain(design.k2(2, 2)._state.loop).peak == pytest.approx(2 * 0.2, rel=1e-3)


def test_unfitted_resonance_prevents_stable_verdict(first_order, tmp_path):
    design = first_order.k2(2)
    assert assess_true_stability(design, RESONANT, [0.25, 1]) == [True, False]
    design.save(tmp_path / "d.yaml")
    variants = [design, mulcon.load(tmp_path / "d.yaml"), design.vary("inputs", 0.1), design.sample(0.01)]
    for variant in (*variants, design.vary("off")):
        assert variant.stability().verdict == variant.worst().verdict == "unknown"
        assert variant.k2(0.5).stability().verdict == "stable"
    assert np.isnan(design.margins().loops[0].gm)
    assert "near 30" in " ".join(design.stability().warnings)


def test_members_scale_error_bound():
    design = create_bounded_plant("1/(s+1)", "0.001, 0.25\n1000, 0.25").k2(3.5)
    assert design.vary("inputs", 0.1).worst().verdict == "stable"
    assert design.vary("inputs", 0.2).worst().verdict == "unknown"


def test_tuning_avoids_unfitted_resonance(first_order):
    design = first_order.vary("off").tune("pi", ms=1.5)
    assert assess_true_stability(design, RESONANT, [1, 1.8]) == [True, True]
    assert compute_error_gain(design._state.loop).peak == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("period", [0.02, 0.3, 20])
def test_sampled_bound_covers_aliased_resonance(period):
    """The zero-order-hold equivalent of the error is exact, from SciPy."""
    w = np.geomspace(1e-3, 1e4, 20_000)
    bound = ErrorBound(w, abs(18 / (900 - w * w + 0.6j * w))[:, None, None], w[-1])
    numerator, denominator, _ = signal.cont2discrete(([18], [1, 0.6, 900]), period)
    probes = np.linspace(0.01, 1, 200) * np.pi / period
    z = np.exp(1j * probes * period)
    errors = abs(np.polyval(numerator[0], z) / np.polyval(denominator, z))
    radii = bound.evaluate(probes, period)[:, 0, 0]
    assert (errors <= 1.001 * radii).all() and radii.max() < 3 * errors.max() + 0.1


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("1, 2\n3", "equally many"),
        ("1, 2, 3", "3 columns, but needs 2"),
        ("1, -2", "negative"),
        ("1, nan", "not finite"),
        ("2, 1\n1, 1", "increasing"),
    ],
)
def test_malformed_bound_is_rejected(table, cause):
    with pytest.raises(MulconError, match=cause):
        create_bounded_plant("1/(s+1)", table)


def test_bound_is_reported_with_family(first_order, tmp_path):
    first_order.save(tmp_path / "d.yaml")
    session = mulcon.Session()
    for command in (f"load '{tmp_path / 'd.yaml'}'", "vary", "vary off", "show"):
        assert "the model's error" in render_plain_text(session.run(command))
    assert session.run("vary").data["error_bound"]["max_frequency"] == pytest.approx(300)


def test_unassured_gain_margin_has_warning():
    """The error gain is 0.05 times the gain, while the model's gain margin is infinite."""
    design = create_bounded_plant("1/(s+1)", "0.001, 0.05\n1000, 0.05").k2(2)
    assert "gain margin of only 9.4" in " ".join(design.margins().warnings)
    assert not design.k2(0.5).margins().warnings


def test_operating_point_with_swapped_signals_is_rejected():
    nominal = mulcon.plant({"G": "[1/(s+1), 2/(s+1)]", "inputs": ["steam", "reflux"]})
    swapped = mulcon.plant({"G": "[2/(s+1), 1/(s+1)]", "inputs": ["Reflux", "steam"]})
    with pytest.raises(MulconError, match=r"'Reflux' is input 1 of .*, but input 2"):
        nominal.vary("plants", swapped)
