"""The direct Nyquist array, and the ranges of gain for which its Gershgorin bands guarantee stability.

While each point `-1/kp` stays outside its loop's band, F is dominant on the whole contour, so by
theorem 3.2 the number of unstable poles cannot change. The bands therefore divide the real axis into
gaps, and only the gaps with the most anticlockwise encirclements can be stable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import sample_plot_range
from mulcon.analysis.loci.dominance import BandRule, get_matrix_function
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.tail import Discs, find_contour_end_frequency
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import (
    Complex,
    Mask,
    Real,
    find_true_runs,
    get_diagonals,
    get_off_diagonal,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import (
    concatenate_samples,
    deduplicate_grid,
    merge_samples,
    refine_grid,
    select_samples,
    sum_phase_changes,
    wrap_angle,
)
from mulcon.numerics.root_bracketing import find_bracketed_roots
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO

#: The phase of dead time is resolved for this many revolutions. Beyond them a wider band bounds any phase.
_RESOLVED_REVOLUTIONS = 60
_MAX_POINTS = 30_000
#: An extremum of a band is resolved once its neighbours are within this relative distance.
_EXTREMUM_TOLERANCE = 1e-5


class GainRange(NamedTuple):
    """An open interval of gain. Either end may be infinite."""

    low: float
    high: float

    def contains(self, gain: float) -> bool:
        """Return whether `gain` is strictly inside."""
        return self.low < gain < self.high

    def choose_interior_gain(self, sign: float) -> float:
        """Return a gain well inside, with the sign of `sign` if the interval has both signs."""
        if self.contains(0):
            half = GainRange(0, self.high) if sign >= 0 else GainRange(self.low, 0)
            return half.choose_interior_gain(sign)
        near, far = sorted([abs(self.low), abs(self.high)])
        magnitude = (2 * near or 1.0) if far == math.inf else math.sqrt(near * far) or far / 2
        return magnitude if self.high > 0 else -magnitude


class DirectArraySamples(NamedTuple):
    """G, Q or Q K2 over the plot range, with the bands of its diagonal."""

    #: "g", "q" or "qk".
    name: str
    rule: BandRule | None
    w: Real
    #: After any transfer of dominance, which rescales the off-diagonal entries.
    values: Complex
    #: By frequency and loop. Zero without a rule.
    radii: Real


@suppress_fp_warnings
def sample_direct_array(design: DesignState, name: str, rule: BandRule | None) -> DirectArraySamples:
    """Return the matrix `name` of `design` over the plot range, with the bands of `rule` if there is one."""
    w, values = sample_plot_range(design, get_matrix_function(design, name))
    magnitudes = np.abs(values)
    if rule is None:
        return DirectArraySamples(name, None, w, values, 0 * get_diagonals(magnitudes))
    transferred = rule.transfer_dominance(magnitudes) * np.exp(1j * np.angle(values))
    values = values - get_off_diagonal(values) + get_off_diagonal(transferred)
    return DirectArraySamples(name, rule, w, values, rule.compute_radii(magnitudes))


@suppress_fp_warnings
def compute_guaranteed_gain_ranges(loop: Loop, rule: BandRule) -> list[GainRange] | None:
    """Return a range for each gain of `loop`, in which the bands of `rule` prove stability; or None.

    The loop is stable for every combination of gains from the ranges.
    """
    contour = NyquistContour.from_loop(loop.with_gains(np.ones(loop.size)))
    return find_stable_gaps(loop, contour, *_sample_direct_bands(contour, rule))


@suppress_fp_warnings
def find_stable_gaps(loop: Loop, contour: NyquistContour, w: Real, bands: Discs) -> list[GainRange] | None:
    """Return the stable gains of `loop` that keep each `-1/kp` outside `bands`; or None if there are none.

    `bands` are for unit gains, at the frequencies `w` of `contour`.
    """
    ranges = []
    for i, gain in enumerate(loop.gains):
        band = Discs(bands.centres[:, i], bands.radii[:, i])
        if not (gaps := _find_gain_gaps(_find_covered_intervals(band, w, contour))):
            return None
        ranges.append(max(gaps, key=lambda gap: _rank_gap(gap, band.centres, gain)))
    return ranges if _verify_ranges(loop, ranges) else None


def _verify_ranges(loop: Loop, ranges: list[GainRange]) -> bool:
    """Return whether `loop` is stable well inside `ranges` and, as a safeguard, not unstable at the ends."""
    interior = np.array([span.choose_interior_gain(gain) for span, gain in zip(ranges, loop.gains)])
    if not assess_stability(loop.with_gains(interior)).is_stable:
        return False
    ends = np.array(ranges).T
    near_ends = np.where(
        np.isfinite(ends), 0.99 * ends + 0.01 * interior, np.sign(ends) * 100 * np.abs(interior)
    )
    return all(assess_stability(loop.with_gains(gains)).kind != "unstable" for gains in near_ends)


def _rank_gap(gap: GainRange, locus: Complex, gain: float) -> tuple[int, bool, bool]:
    """Return the sort key of `gap`: encirclements by `locus`, then containing `gain`, then its sign."""
    interior = gap.choose_interior_gain(gain)
    encirclements = round(float(sum_phase_changes(np.angle(1 + interior * locus))) / np.pi)
    return encirclements, gap.contains(gain), interior * gain > 0


def _sample_direct_bands(contour: NyquistContour, rule: BandRule) -> tuple[Real, Discs]:
    """Return frequencies along the whole `contour`, and the bands of `rule` there at unit gain."""
    loop, end_frequency = contour.loop, find_contour_end_frequency(contour)
    resolved_end = find_last_resolved_frequency(contour, end_frequency)

    def build_discs(s: Complex, values: Complex, magnitudes: Real) -> Discs:
        """Return discs on the diagonal of `values` at `s`, with the radii of `rule` for `magnitudes`."""
        shapes = np.abs(loop.evaluate_shapes(s))
        return Discs(get_diagonals(values), shapes * rule.compute_radii(magnitudes / shapes[:, None, :]))

    def evaluate_bands(w: Real) -> Discs:
        """Return each loop's Gershgorin disc at the frequencies `w` of `contour`."""
        values = loop.evaluate(s := contour.get_points(w))
        return build_discs(s, values, np.abs(values))

    w, bands = sample_bands(contour, evaluate_bands, resolved_end)
    grid = contour.build_initial_grid(end_frequency)
    s = np.concatenate([1j * grid[grid > resolved_end], build_closing_arc(loop, end_frequency, 9)])
    split = loop.evaluate_split(s)
    bound = build_discs(s, split.undelayed, split.magnitude_bound)
    bound = Discs(bound.centres, bound.radii + get_diagonals(split.delayed_bound))
    w, bands = np.concatenate([w, np.minimum(np.abs(s), end_frequency)]), concatenate_samples([bands, bound])
    is_finite = np.isfinite(bands.centres + bands.radii).all(axis=1)
    return w[is_finite], select_samples(bands, is_finite)


def build_closing_arc(loop: Loop, radius: float, point_count: int) -> Complex:
    """Return `point_count` points from `j radius` to the real axis, where a biproper locus of `loop` ends.

    The arc is empty for a sampled loop, whose loci are already real at the Nyquist frequency.
    """
    return np.asarray(radius * np.exp(1j * np.linspace(np.pi / 2, 0, 0 if loop.period else point_count)))


def find_last_resolved_frequency(contour: NyquistContour, max_frequency: float) -> float:
    """Return the frequency, at most `max_frequency`, up to which dead time on `contour` is resolved."""
    loop = contour.loop
    if not loop.max_delay or loop.period:
        return max_frequency
    delay_limit = 2 * np.pi * _RESOLVED_REVOLUTIONS / loop.max_delay
    return min(max_frequency, max(delay_limit, 2 * contour.last_indentation_frequency))


@suppress_fp_warnings
def sample_bands(
    contour: NyquistContour, evaluate: Callable[[Real], Discs], end: float
) -> tuple[Real, Discs]:
    """Return frequencies of `contour` up to `end` and `evaluate` of them, with every real-axis crossing."""
    delay_grid = np.linspace(0, end, min(_MAX_POINTS, int(4 * end * contour.delay_density) + 2))
    grid = deduplicate_grid(np.concatenate([contour.build_initial_grid(end), delay_grid]))
    w, bands = refine_grid(evaluate, grid, lambda w, bands: _needs_refinement(contour.to_log_scale(w), bands))

    def compute_phase_sines(discs: Discs) -> Real:
        """Return the sine of the phase of each centre of `discs`, which is zero on the real axis."""
        return discs.centres.imag / np.abs(discs.centres)

    crossings = find_bracketed_roots(
        lambda w: compute_phase_sines(evaluate(w)), w, compute_phase_sines(bands)
    )[0]
    return merge_samples(w, bands, crossings, evaluate(crossings))


def _intersect_real_axis(bands: Discs) -> tuple[Real, Real]:
    """Return the left and right intersections of each circle of `bands` with the real axis, or NaN."""
    height = np.maximum(np.abs(bands.centres.imag) - EQUALITY_TOLERANCE * np.abs(bands.centres), 0)
    half_chord = np.sqrt(bands.radii**2 - height**2)
    return bands.centres.real - half_chord, bands.centres.real + half_chord


def _needs_refinement(x: Real, bands: Discs) -> Mask:
    """Return the intervals of the grid `x` where `bands` change phase fast, or have an unresolved extremum.

    The extrema are the ends of a band on the real axis, and its closest approaches to that axis.
    """
    bands = Discs(bands.centres.T.copy(), bands.radii.T.copy())  # NumPy is slow along a short last axis
    phase_steps = wrap_angle(np.diff(np.angle(bands.centres)))
    left, right = _intersect_real_axis(bands)
    overlap = (bands.radii - np.abs(bands.centres.imag)) / np.abs(bands.centres)
    extents = np.vstack([-left, right, np.where((overlap < 0) & (overlap > -0.2), overlap, np.nan)])
    padded = np.full((len(extents), len(x) + 2), -np.inf)
    np.fmax(extents, -np.inf, out=padded[:, 1:-1])
    rises = extents - padded[:, :-2], extents - padded[:, 2:]
    is_peak = (np.minimum(*rises) >= 0) & (np.maximum(*rises) > _EXTREMUM_TOLERANCE * np.abs(extents))
    is_maximum = is_peak.any(axis=0)
    is_unresolved = (np.abs(phase_steps) > 0.25).any(axis=0) | is_maximum[1:] | is_maximum[:-1]
    return is_unresolved & (np.diff(x) > NEGLIGIBLE_RATIO) & (len(x) < _MAX_POINTS)


def _find_covered_intervals(band: Discs, w: Real, contour: NyquistContour) -> list[tuple[float, float]]:
    """Return the intervals of the real axis that `band`, at the frequencies `w` of `contour`, covers.

    Values on an indentation represent infinity. So do those at the end of the contour if the band is
    still growing there; if it is still shrinking, they represent zero.
    """
    is_infinite, zero_level = contour.get_offsets(w) > 0, 0.0
    if not contour.loop.period:
        earlier, last = (np.abs(band.centres) + band.radii)[[np.searchsorted(w, w[-1] / 30), -1]]
        is_infinite |= (w > 0.999 * w[-1]) & (last > 2 * earlier)
        zero_level = 10 * last * (last < earlier / 2)
    left, right = (
        end * np.where(is_infinite, np.inf, np.abs(end) > zero_level) for end in _intersect_real_axis(band)
    )
    return [(left[a : b + 1].min(), right[a : b + 1].max()) for a, b in find_true_runs(~np.isnan(left))]


def _find_gain_gaps(covered: list[tuple[float, float]]) -> list[GainRange]:
    """Return the ranges of kp for which `-1/kp` lies in none of the `covered` intervals."""
    gaps, edge = [], -math.inf
    for low, high in sorted([*covered, (0.0, 0.0), (math.inf, math.inf)]):
        if low > edge:
            gaps.append(GainRange(-1 / edge if edge else -math.inf, -1 / low if low else math.inf))
        edge = max(edge, high)
    if len(gaps) > 1 and gaps[0].low == gaps[-1].high == 0 and not np.isinf(covered).any():
        gaps = [GainRange(gaps[-1].low, gaps[0].high), *gaps[1:-1]]  # one gap, through infinity
    return [GainRange(float(low) + 0.0, float(high) + 0.0) for low, high in gaps]
