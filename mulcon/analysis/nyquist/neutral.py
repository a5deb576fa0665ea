"""Neutral loops: those with so much gain behind dead time that the bound in `tail` proves nothing.

Write `L = L0 + sum(L_k exp(-s t_k))` and `M_k = (I + L0)^-1 L_k`. Dead time cannot change the winding of
det F wherever `sum(M_k exp(j p_k))` has a spectral radius below one for all phases p. At infinite frequency
that is the condition for strong stability of a neutral system: stability that survives small changes of
the dead times (Hale and Verduyn Lunel). Entries with the same dead time share a phase.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopMatrices, evaluate_exact_loci
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.tail import MIN_UNBOUNDED_GAIN, Discs, HighFrequencyTail, InfiniteArc
from mulcon.model.control.delayed_terms import DelayedTerms
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import EPS, Complex, Real, get_off_diagonal, suppress_fp_warnings
from mulcon.numerics.linear_algebra import compute_spectral_radius, invert_or_nan, is_perron_root_below
from mulcon.progress import checkpoint

#: A spectral radius within this of one counts as one.
UNIT_RADIUS_TOLERANCE = 1e-9
#: The budget of a proof, in matrix entries: about a tenth of a second.
_PROOF_BUDGET = 250_000
#: With more entries than this in all the terms, that budget would prove nothing.
_MAX_TERM_ENTRIES = 2500
#: The subdivisions of each tail interval, on which the terms' deviation from a line is measured.
_SUBDIVISION_COUNT = 4
#: Within this fraction of their limits, sensitivities converge monotonically, as 1/w.
_SETTLING_TOLERANCE = 0.03
#: A pole of the limit system is unstable if it grows by this fraction in the shortest dead time.
_MIN_GROWTH = 1e-6
_SCAN_POINT_COUNT, _NEWTON_START_COUNT, _NEWTON_STEP_COUNT = 3000, 48, 14
#: Newton's method has converged when a step turns the longest dead time by fewer radians than this.
_NEWTON_TOLERANCE = 1e-3
_PHASE_SAMPLE_COUNT = 256
_BALANCING_STEP_COUNT = 40
#: An eigenvector basis is rejected if transforming to it can amplify an error by this factor.
_MAX_BASIS_CONDITION = 1e3


@dataclass(frozen=True, eq=False)
class NeutralLoop:
    """A loop as a sum of delayed rational terms, with their limits at infinite frequency."""

    terms: DelayedTerms
    #: L0 and each L_k, at infinite frequency.
    limit: Complex

    @cached_property
    @suppress_fp_warnings
    def radius(self) -> float:
        """The largest spectral radius found at infinite frequency. For one dead time it is exact."""
        return _estimate_max_spectral_radius(_normalize_terms(self.limit), self.terms.delay_multiples)

    @property
    def has_one_delay(self) -> bool:
        """Whether all the delayed terms share one dead time."""
        return len(self.terms.delays) == 1

    @cached_property
    @suppress_fp_warnings
    def has_unstable_chain(self) -> bool:
        """Whether infinitely many poles are shown to be unstable, with the dead times exactly as given.

        Chains of poles tend to the zeros of `det(I + sum(M_k exp(-s t_k)))`. That is almost periodic, so
        one zero implies a whole chain. For one dead time their real parts are `log|eigenvalue|/t`.
        """
        if self.has_one_delay or not self.radius > 1:
            return self.radius > 1 + UNIT_RADIUS_TOLERANCE
        return _has_unstable_zero(_normalize_terms(self.limit), self.terms.delays)

    @suppress_fp_warnings
    def find_proved_frequency(self, tail: HighFrequencyTail, min_frequency: float) -> float:
        """Return the frequency of `tail` above which the spectral radius is proved to be below one.

        Ranges are tried from the top down to `min_frequency`, and one that fails is halved. The result is
        infinite if no range is proved.
        """
        if not self.radius < 1 - UNIT_RADIUS_TOLERANCE:
            return np.inf
        last = len(tail.w) - 1
        positions = np.arange(_SUBDIVISION_COUNT * last + 1) / _SUBDIVISION_COUNT
        w = np.exp(np.interp(positions, np.arange(last + 1), np.log(tail.w)))
        terms = _normalize_terms(self.terms.evaluate(1j * w))
        first = max(0, int(tail.w.searchsorted(min_frequency)) - 1)
        top, length, max_boxes = last, last - first, _PROOF_BUDGET // terms[0].size
        while top > first and length and max_boxes > 0:
            bottom = max(first, top - length)
            rows = slice(_SUBDIVISION_COUNT * bottom, _SUBDIVISION_COUNT * top + 1)
            holds, box_count = False, 0
            if np.isfinite(terms[rows]).all():
                sums = _enclose_terms(w[rows], terms[rows], self.terms.delay_multiples)
                holds, box_count = prove_radius_below_one(sums, max(0.9, (1 + self.radius) / 2), max_boxes)
            top, length = (bottom, length) if holds else (top, (top - bottom) // 2)
            max_boxes -= box_count
        return float(tail.w[top]) if top < last else np.inf

    @suppress_fp_warnings
    def find_settling_frequency(self, tail: HighFrequencyTail, contour: NyquistContour) -> float:
        """Return the frequency of `tail` above which the loci are near their limiting curves.

        The loop must have one dead time. The result is also well above the corners of `contour`.
        """
        actual, limiting = (
            ClosedLoopMatrices(_sample_delay_phase(terms, 24)).sensitivity_diagonal
            for terms in (self.terms.evaluate(1j * tail.w), self.limit[None])
        )
        deviations = np.abs(actual / limiting - 1).max(axis=(1, 2))
        unsettled = tail.w[1:][~(deviations[:-1] < _SETTLING_TOLERANCE)]
        return max(contour.corners.fastest / _SETTLING_TOLERANCE, float(unsettled.max(initial=0)))


@lru_cache(maxsize=8)
@suppress_fp_warnings
def build_neutral_loop(loop: Loop) -> NeutralLoop | None:
    """Return the high-frequency limit of `loop`, term by term.

    Return None if the loop is not a sum of delayed rational terms, is too large, or grows with frequency.
    """
    terms = DelayedTerms.from_loop(loop)
    if terms is None or not 0 < len(terms.delays) * loop.size**2 <= _MAX_TERM_ENTRIES:
        return None
    arc_radius = InfiniteArc.from_contour(NyquistContour(loop, ())).frequency
    at_arc, beyond_arc = terms.evaluate(np.array([1j, 1e3j]) * arc_radius)
    # A term that grows is large this far out. Growth of a small one is round-off.
    is_growing = (np.abs(beyond_arc) > 2 * np.abs(at_arc)) & (np.abs(beyond_arc) > MIN_UNBOUNDED_GAIN)
    limit = np.where(np.abs(beyond_arc) < np.abs(at_arc) / 2, 0, beyond_arc.real) + 0j
    if is_growing.any() or not np.isfinite(_normalize_terms(limit)).all():
        return None
    return NeutralLoop(terms, limit)


@dataclass(frozen=True, eq=False)
class SettledTail(HighFrequencyTail):
    """The tail of a loop with one dead time, in which the loci only drift towards their limiting curves.

    The turns before it and one turn far out therefore contain the worst of every crossing and peak.
    """

    limit: Complex
    is_settled = True

    @cached_property
    @override
    def loci(self) -> Discs:
        """The smallest discs around the origin that contain the limiting curves."""
        radii = np.abs(evaluate_exact_loci(_sample_delay_phase(self.limit[None], 4096)[0])).max(axis=0)
        return Discs(np.zeros((len(self.w), len(radii)), complex), np.tile(radii, (len(self.w), 1)))


def _normalize_terms(terms: Complex) -> Complex:
    """Return each `M_k = (I + L0)^-1 L_k`, from `terms` that hold L0 and then the L_k."""
    undelayed, delayed = terms[..., :1, :, :], terms[..., 1:, :, :]
    return ClosedLoopMatrices(undelayed).sensitivity @ delayed


def _sample_delay_phase(terms: Complex, count: int) -> Complex:
    """Return `L0 + z L_1` for each pair in `terms` at `count` points z of the unit circle, as [pair, z]."""
    z = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    return np.asarray(terms[:, :1] + z * terms[:, 1:])


def _has_unstable_zero(terms: Complex, delays: Real) -> bool:
    """Search for a right-half-plane zero of `det(I + sum(terms[k] exp(-s delays[k])))`.

    Newton's method starts from the points of a scan near the axis at which the determinant is smallest.
    """

    def sum_terms(s: Complex, weights: Real | float = 1.0) -> Complex:
        """Return `sum(weights[k] terms[k] exp(-s delays[k]))` at each point `s`."""
        return np.tensordot(weights * np.exp(-s[:, None] * delays), terms, 1)

    # Frequencies over many decades give the dead times every relative phase that they can have.
    frequencies = np.geomspace(0.1 / delays[-1], 1e5 / delays[-1] + 10 / delays[0], _SCAN_POINT_COUNT)
    s = np.resize([0.02, 0.1, 0.5, 2.5], _SCAN_POINT_COUNT) / delays[-1] + 1j * frequencies
    s = s[np.argsort(ClosedLoopMatrices(sum_terms(s)).log_det.real)[:_NEWTON_START_COUNT]]
    for _ in range(_NEWTON_STEP_COUNT):
        slopes = np.einsum("kij,kji->k", ClosedLoopMatrices(sum_terms(s)).sensitivity, sum_terms(s, -delays))
        steps = np.abs(1 / slopes)
        # Near a zero, the step is at least the distance to it divided by its multiplicity.
        has_converged = steps * delays[-1] < _NEWTON_TOLERANCE
        if (has_converged & (s.real > 1e3 * steps + _MIN_GROWTH / delays[0])).any():
            return True
        s = s - 1 / slopes
        s = s[np.isfinite(s) & (s.real * delays[-1] > -1)]
    return False


class PhasorSums(NamedTuple):
    """A set of sums `sum(M_k exp(j p_k))`, with phases `p = multiples @ angles` for any angles.

    The M_k lie anywhere on the segment between the two sets in `endpoints`, and each entry of the sum has
    an error of up to that entry of `error`.
    """

    endpoints: Complex
    error: Real
    multiples: Real


class RadiusProof(NamedTuple):
    """Whether the spectral radius was proved to be below one, and the number of boxes that were tried."""

    holds: bool
    box_count: int


def _enclose_terms(w: Real, terms: Complex, multiples: Real) -> PhasorSums:
    """Return the phasor sums that enclose `terms` over the frequencies `w`, with phases from `multiples`.

    At high frequency a rational term is nearly linear in 1/w. The error has a margin for unsampled points.
    """
    fractions = ((1 / w - 1 / w[0]) / (1 / w[-1] - 1 / w[0]))[:, None, None, None]
    deviations = np.abs(terms - terms[0] - fractions * (terms[-1] - terms[0]))
    return PhasorSums(terms[[0, -1]], 1.5 * deviations.sum(axis=1).max(axis=0), multiples)


def _estimate_max_spectral_radius(terms: Complex, multiples: Real) -> float:
    """Return a lower bound on the peak spectral radius of the phasor sums of `terms`, by random search."""
    half_widths = _get_angle_half_widths(multiples)
    shape = (_PHASE_SAMPLE_COUNT if half_widths.any() else 1, len(half_widths))
    offsets = np.random.default_rng(0).uniform(-1, 1, shape) * half_widths
    offsets[0] = 0
    best = offsets[0]
    for scale in (1, 0.3, 0.1, 0.03):
        angles = best + scale * offsets
        radii = compute_spectral_radius(np.tensordot(np.exp(1j * angles @ multiples.T), terms, 1))
        best = angles[radii.argmax()]
    return float(radii.max())


@suppress_fp_warnings
def prove_radius_below_one(sums: PhasorSums, abort_level: float, max_boxes: int) -> RadiusProof:
    """Try to prove, by branch and bound on the angles, that all of `sums` have a spectral radius below one.

    In any basis, the spectral radius is at most the Perron root of the entries' largest magnitudes. Each box
    uses the eigenvectors at its centre, where that bound is exact; the excess is quadratic in the box's
    width. The cost is exponential in the number of angles.

    Dead times at inputs and outputs only rotate whole columns and rows, which keeps the singular values.
    The largest of those then bounds all phases at once, and is tried first.

    The search stops after `max_boxes`, or if the bound exceeds `abort_level` for a box of zero width.
    A failed proof does not show the opposite.
    """
    if _has_row_and_column_phases(sums) and _compute_balanced_norm(sums) < 1 - UNIT_RADIUS_TOLERANCE:
        return RadiusProof(True, 1)
    half_widths = _get_angle_half_widths(sums.multiples)[None]
    centres, box_count = 0 * half_widths, 0
    while len(centres):
        checkpoint()
        if (box_count := box_count + len(centres)) > max_boxes:
            return RadiusProof(False, box_count)
        terms, error = _transform_to_eigenbases(sums, centres)
        if not is_perron_root_below(np.abs(terms.sum(axis=2)).max(axis=1) + error, abort_level).all():
            return RadiusProof(False, box_count)
        bound = _bound_sum_magnitudes(terms, half_widths @ np.abs(sums.multiples).T).max(axis=1) + error
        is_unproved = ~is_perron_root_below(bound, 1 - UNIT_RADIUS_TOLERANCE)
        weights = _estimate_term_influence(terms[is_unproved]) @ np.abs(sums.multiples)
        centres, half_widths = _bisect_boxes(centres[is_unproved], half_widths[is_unproved], weights)
    return RadiusProof(True, box_count)


def _has_row_and_column_phases(sums: PhasorSums) -> bool:
    """Return whether each entry of `sums` has one term, whose phase is a row's phase plus a column's."""
    is_nonzero = sums.endpoints.any(axis=0)
    if (is_nonzero.sum(axis=0) > 1).any():
        return False
    terms, rows, columns = np.nonzero(is_nonzero)
    identity, phases = np.eye(len(sums.error)), sums.multiples[terms]
    incidence = np.hstack([identity[rows], identity[columns]])
    return np.allclose(incidence @ np.linalg.lstsq(incidence, phases)[0], phases)


def _compute_balanced_norm(sums: PhasorSums) -> float:
    """Bound the 2-norm of `D M D^-1` over `sums`, with D from Osborne's balancing. Any D is valid."""
    matrices = sums.endpoints.sum(axis=1)
    squares = get_off_diagonal(np.abs(matrices).max(axis=0) + sums.error) ** 2
    scales = np.ones(len(sums.error))
    for _ in range(_BALANCING_STEP_COUNT):
        rows, columns = squares @ scales**-2, scales**2 @ squares
        # Half a step, since all scales move at once. One-way coupling is scaled towards zero.
        factors = np.nan_to_num((columns / rows) ** 0.25 / scales, nan=1).clip(1e-2, 1e2)
        scales = scales * np.sqrt(factors)
    norms = np.linalg.svdvals(np.array([*matrices, sums.error]) * scales[:, None] / scales)[:, 0]
    return float(norms[:-1].max() + norms[-1])


def _get_angle_half_widths(multiples: Real) -> Real:
    """Return half the search range of each angle of the phases `multiples @ angles`.

    A common rotation of all terms keeps the spectral radius. If the angles can make one, the first is fixed.
    """
    half_widths = np.full(multiples.shape[1], np.pi)
    if (multiples.sum(axis=1) == 1).all():
        half_widths[0] = 0
    return half_widths


def _transform_to_eigenbases(sums: PhasorSums, centres: Real) -> tuple[Complex, Real]:
    """Return the terms of `sums` in the eigenbasis at each of `centres`, and their error with round-off.

    The terms are indexed [box, endpoint, dead time, row, column].
    """
    rotated = np.exp(1j * centres @ sums.multiples.T)[:, None, :, None, None] * sums.endpoints
    bases = np.linalg.eig(rotated.sum(axis=(1, 2))).eigenvectors
    # A repeated eigenvalue may lack eigenvectors. The Schur basis then makes the matrix triangular.
    is_defective = ~is_perron_root_below(np.abs(invert_or_nan(bases)) @ np.abs(bases), _MAX_BASIS_CONDITION)
    bases[is_defective] = np.linalg.qr(bases[is_defective]).Q
    inverses = invert_or_nan(bases)
    error = sums.error + 20 * EPS * np.abs(sums.endpoints).sum(axis=(0, 1))
    return inverses[:, None, None] @ rotated @ bases[:, None, None], np.abs(inverses) @ error @ np.abs(bases)


def _bound_sum_magnitudes(terms: Complex, max_angles: Real) -> Real:
    """Bound each entry of the sum of `terms`, when each term rotates by up to its `max_angles` either way.

    A rotation multiplies a term by `1 - radial + a + jb`, with `|a| <= radial` and `|b| <= tangential`.
    The squared magnitude of the sum is expanded around `a = b = 0`.
    """
    max_angles = max_angles[:, None, :, None, None]
    radial = (1 - np.cos(np.minimum(max_angles, np.pi))) / 2
    tangential = np.sin(np.minimum(max_angles, np.pi / 2))
    centre = ((1 - radial) * terms).sum(axis=2)
    products = centre.conj()[:, :, None] * terms
    linear = (radial * np.abs(products.real) + tangential * np.abs(products.imag)).sum(axis=2)
    displacement = (np.hypot(radial, tangential) * np.abs(terms)).sum(axis=2)
    expansion = np.sqrt(np.abs(centre) ** 2 + 2 * linear + displacement**2)
    return np.asarray(np.minimum(expansion, np.abs(terms).sum(axis=2)))


def _estimate_term_influence(terms: Complex) -> Real:
    """Estimate how far each of `terms` can move an eigenvalue, independently of the scaling of the basis."""
    magnitudes = np.abs(terms).max(axis=1)
    return np.asarray(np.sqrt(magnitudes * magnitudes.sum(axis=1, keepdims=True).mT).sum(axis=(2, 3)) ** 2)


def _bisect_boxes(centres: Real, half_widths: Real, weights: Real) -> tuple[Real, Real]:
    """Split each box of `centres` and `half_widths` across the angle of largest `weights * half_widths^2`."""
    is_split = np.arange(half_widths.shape[1]) == (half_widths**2 * weights).argmax(axis=1)[:, None]
    step = np.where(is_split, half_widths / 2, 0)
    return np.vstack([centres - step, centres + step]), np.vstack([half_widths - step] * 2)
