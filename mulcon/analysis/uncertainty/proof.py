"""The proof, by the structured singular value, that every member of a family is stable.

At each frequency, every possible value of an input, an output or an entry lies in a disc around its value in
the central member. If that member is stable and mu for those discs is below one everywhere, `det(I + G K)`
vanishes for no member, so all have its encirclements (Doyle 1982). They also have its unstable poles,
because `validate_family` rejects any family that would change their number.

The discs contain more than the family does, so a stable family may have no proof.
"""

from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import FeedbackMatrices
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import NyquistSweep, sweep_contour
from mulcon.analysis.robustness.mu import compute_rough_mu_bound, compute_tight_mu_bound
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.uncertain_plant import UncertainPlant, get_uncertain_plants
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import is_perron_root_below
from mulcon.numerics.root_bracketing import refine_column_maxima

#: A bound below this needs no refinement, on a grid that shows its peaks to within a tenth.
_SAFE_SAMPLED_BOUND = 0.85
#: Any other must be below this at its refined peaks.
_MAX_PEAK_BOUND = 0.99
_MAX_CHANNEL_COUNT = 120


class FamilyProof(NamedTuple):
    """Whether every member is proved stable and, if not, the reason."""

    holds: bool
    reason: str = ""


@suppress_fp_warnings
def prove_family_stability(design: DesignState) -> FamilyProof:
    """Try to prove that `design` is stable for every member of its family, at every operating point."""
    reasons = (_check_operating_point(design, uncertain) for uncertain in get_uncertain_plants(design))
    reason = next(filter(None, reasons), "")
    return FamilyProof(not reason, reason)


def _check_operating_point(design: DesignState, uncertain: UncertainPlant) -> str | None:
    """Return the reason why `design` is not proved stable for all of `uncertain`, or None if it is."""
    kinds, g = {value.kind for value in uncertain.values}, uncertain.plant.g
    if "parameter" in kinds:
        return "no bound covers parameters"
    if kinds and g.measured_band:
        return "no bound covers measured data"
    if kinds and g.error_bound:
        return "no bound covers the model's error and the ranges together"
    if design.sampling and kinds & {"delays", "lags", "input_delay"}:
        return "no bound covers dead times and lags in a sampled loop"
    if kinds & {"delays", "lags"} and not isinstance(g, TransferMatrix):
        return "no bound covers each entry's dead time and lag in this kind of model"
    if len(uncertain.values) > _MAX_CHANNEL_COUNT:
        return f"the bound covers at most {_MAX_CHANNEL_COUNT} uncertain values, not {len(uncertain.values)}"
    loop = uncertain.get_member(uncertain.interpolate_ranges(np.array(0.5))).substitute_into(design).true_loop
    if not assess_stability(loop).is_stable:
        return "a member is not stable"
    if kinds and loop.predictor and compute_margins(loop) is None:
        return "the poles of the controller with its predictor cannot all be found"
    if kinds and not _is_mu_below_one(loop.broken_at_plant, uncertain):
        return "the bound on the structured singular value is not below 1"
    return None


def _is_mu_below_one(loop: Loop, uncertain: UncertainPlant) -> bool:
    """Return whether mu of `loop` for the discs of `uncertain` is below one, with small gain in its tail."""
    if not isinstance(sweep := sweep_contour(loop), NyquistSweep):
        return False
    if sweep.tail and not _has_small_gain(loop, uncertain, sweep.contour.get_points(sweep.tail.w)):
        return False

    def evaluate(w: Real) -> Complex:
        """Return M of the uncertainty loop `M Delta` at the frequencies `w` of the contour."""
        return _build_interconnection(loop, uncertain, sweep.contour.get_points(w))

    w = np.union1d(sweep.w, (sweep.w[1:] + sweep.w[:-1]) / 2)
    if not np.isfinite(stack := evaluate(w)).all():
        return False
    bounds = compute_rough_mu_bound(stack)
    if not (is_large := bounds > _SAFE_SAMPLED_BOUND).any():
        return True
    if compute_tight_mu_bound(stack[[bounds.argmax()]])[0] > _MAX_PEAK_BOUND:  # the usual failure, and cheap
        return False
    bounds[is_large] = compute_tight_mu_bound(stack[is_large])
    peaks, _ = refine_column_maxima(
        lambda w: compute_tight_mu_bound(evaluate(w))[:, None], w, bounds[:, None]
    )
    return bool(peaks[0] < _MAX_PEAK_BOUND)


def _has_small_gain(loop: Loop, uncertain: UncertainPlant, s: Complex) -> bool:
    """Return whether the Perron root of `|G| |K|` at `s` is safely below one for all of `uncertain`."""
    family = uncertain.family
    g = loop.g.evaluate_split(s).magnitude_bound + _compute_entry_radii(loop, uncertain, s)
    g = g * (1 + family.inputs) * (1 + family.outputs)
    shapes = np.column_stack([shape.evaluate_split(s).magnitude_bound[:, 0, 0] for shape in loop.shapes])
    k = loop.k1.evaluate_split(s).magnitude_bound * (shapes * np.abs(loop.gains * loop.post))[:, None]
    return bool(is_perron_root_below(g @ k, _SAFE_SAMPLED_BOUND).all())


def _build_interconnection(loop: Loop, uncertain: UncertainPlant, s: Complex) -> Complex:
    """Return M of the loop `M Delta` at `s`, where Delta has a unit disc for each channel of `uncertain`."""
    family, (output_count, input_count) = uncertain.family, loop.g.shape
    entry_radii = _compute_entry_radii(loop, uncertain, s)
    # Each channel is its source signal, its target signal and its radius. Inputs precede outputs.
    entries = np.argwhere(entry_radii.any(axis=0)).tolist()
    channels = [(j, input_count + i, entry_radii[:, i, j]) for i, j in entries]
    if family.inputs or family.input_delay:
        low, high = family.input_delay or (0, 0)
        radius = _compute_factor_radius(family.inputs, (high - low) / 2, s)
        channels += [(j, j, radius) for j in range(input_count)]
    if family.outputs:
        outputs = range(input_count, input_count + output_count)
        channels += [(i, i, np.full(len(s), family.outputs)) for i in outputs]
    if not channels:
        return np.zeros((len(s), 1, 1), complex)
    sources, targets, radii = map(np.array, zip(*channels))
    # A multiplicative channel reads its signal before its own addition to it.
    m = FeedbackMatrices.from_loop(loop, s).joint_sensitivity[:, sources][:, :, targets]
    return np.asarray((m - np.diag(sources == targets)) * radii.T[:, None, :])


def _compute_factor_radius(gain_error: float, max_delay: float, s: Complex) -> Real:
    """Return the maximum of `|a exp(-t s) - 1|` for `|a - 1| <= gain_error` and `|t| <= max_delay`."""
    return np.abs((1 + gain_error) * np.exp(1j * np.minimum(max_delay * np.abs(s), np.pi)) - 1)


def _compute_entry_radii(loop: Loop, uncertain: UncertainPlant, s: Complex) -> Real:
    """Bound the distance of each entry of `uncertain` from its central value in `loop`, at the points `s`.

    A time scale of `1 + e` multiplies the factor `s - r` by `1 + e s/(s - r)`, which bounds its effect.
    """
    family, g = uncertain.family, uncertain.plant.g
    if not (family.delays or family.lags) or not isinstance(g, TransferMatrix):
        return family.gains * loop.g.evaluate_split(s).magnitude_bound
    radii, shift = np.zeros((len(s), *g.shape)), family.lags * np.abs(s)[:, None]
    for row, column, delay, zpk in g.terms:
        zeros, poles = (np.abs(s[:, None] - roots) for roots in (zpk.zeros, zpk.poles))
        nominal = abs(zpk.gain) * zeros.prod(axis=1) / poles.prod(axis=1)
        largest = abs(zpk.gain) * (zeros + shift).prod(axis=1) / np.maximum(poles - shift, 0).prod(axis=1)
        factor_radius = _compute_factor_radius(family.gains, family.delays * delay, s)
        radii[:, row, column] += largest * (1 + factor_radius) - nominal
    return radii
