"""The Nyquist contour: up the imaginary axis, indented to the right of each pole on it.

Next to an open-loop pole, round-off hides det F, so an indentation cannot always shrink past a slow
closed-loop pole. Such a pole is "trapped", and `count_trapped_poles` decides on which side of the axis it is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import (
    MAX_DETERMINANT_ERROR,
    ClosedLoopMatrices,
    build_characteristic_function,
    estimate_determinant_error,
)
from mulcon.model.argument_principle import count_zeros_in_polygon
from mulcon.model.control.loop import Loop
from mulcon.model.spectrum import compute_axis_tolerance
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings
from mulcon.numerics.grids import build_log_grid, deduplicate_grid
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO, SUM_ROUND_OFF

#: The minimum radius of an indentation, relative to its frequency.
_MIN_RADIUS = 1e-11
#: The minimum radius at zero frequency, relative to the slowest corner.
_MIN_RADIUS_AT_ZERO = 1e-13
#: The relative width that is sampled around a pole or zero on the axis.
_NOTCH_WIDTH = 1e-3
#: The FFT nodes of a Taylor series, on the unit circle.
_TAYLOR_NODES = np.exp(2j * np.pi * np.arange(64) / 64)
#: The radii at which a Taylor series is fitted, relative to the distance to the next pole or zero.
_TAYLOR_RADII = (0.43, 0.11, 0.02, 2e-3)


class CornerFrequencies(NamedTuple):
    """The lowest and highest corner frequencies of a loop."""

    slowest: float
    fastest: float


def get_corner_frequencies(loop: Loop) -> CornerFrequencies:
    """Return the extreme corner frequencies of `loop`: root magnitudes and reciprocals of dead times."""
    corners = [magnitude for magnitude in np.abs(loop.corner_roots).tolist() if magnitude > 0]
    corners += [1 / delay for delay in loop.delays.tolist()]
    corners = corners or [loop.nyquist_frequency if loop.period else 1.0]
    return CornerFrequencies(min(*corners, loop.nyquist_frequency), min(max(corners), loop.nyquist_frequency))


def compute_root_clearance(loop: Loop, frequency: float, excluded_radius: float) -> float:
    """Return the distance from `j frequency` to the nearest root of `loop` beyond `excluded_radius`.

    It is capped by the reciprocals of the dead times and by the Nyquist frequency.
    """
    distances = np.abs(loop.corner_roots - 1j * frequency)
    nearest = min([*distances[distances > excluded_radius], *(1 / loop.delays), loop.nyquist_frequency])
    return float(nearest) if np.isfinite(nearest) else frequency or 1.0


class Indentation(NamedTuple):
    """A detour to the right of `j frequency`, along half of a diamond."""

    frequency: float
    radius: float
    #: The number of closed-loop poles in the whole diamond. None if round-off prevents the count.
    trapped_count: int | None

    @staticmethod
    @suppress_fp_warnings
    def from_pole_count(loop: Loop, frequency: float, radius: float) -> Indentation:
        """Return the indentation of `radius` at `frequency`, counting the poles of `loop` inside it."""
        diamond = 1j * frequency + radius * np.array([1, 1j, -1, -1j])
        # The safety factor allows for the sides, which pass nearer to the centre than the vertices do.
        is_accurate = estimate_determinant_error(loop, diamond).max() < MAX_DETERMINANT_ERROR / 10
        count = count_zeros_in_polygon(build_characteristic_function(loop), diamond) if is_accurate else None
        return Indentation(frequency, radius, count)


@dataclass(frozen=True, eq=False)
class NyquistContour:
    """The upper half of the contour, parameterized by frequency. The lower half is its mirror image."""

    loop: Loop
    indentations: tuple[Indentation, ...]

    @staticmethod
    @suppress_fp_warnings
    def from_loop(loop: Loop) -> NyquistContour:
        """Return the contour with an indentation at each open-loop pole of `loop` on the axis."""
        return NyquistContour(loop, tuple(_fit_indentation(loop, *pole) for pole in _group_axis_poles(loop)))

    @cached_property
    def corners(self) -> CornerFrequencies:
        """The loop's lowest and highest corner frequencies."""
        return get_corner_frequencies(self.loop)

    @property
    def has_trapped_pole(self) -> bool:
        """Whether an indentation contains a closed-loop pole."""
        return any(indentation.trapped_count for indentation in self.indentations)

    @cached_property
    def enclosed_pole_count(self) -> int:
        """The number of open-loop poles to the right of the contour."""
        unstable = self.loop.poles.values[self.loop.poles.is_unstable]
        return int((unstable.real > self.get_offsets(np.abs(unstable.imag))).sum())

    @property
    def last_indentation_frequency(self) -> float:
        """The frequency at which the highest indentation ends; zero if there is none."""
        return max((frequency + radius for frequency, radius, _ in self.indentations), default=0.0)

    @cached_property
    def delay_density(self) -> float:
        """The grid points per unit of frequency that dead time needs. Poles near z = 0 count as dead time."""
        loop = self.loop
        period_count = (loop.poles.values.real * loop.period < -1).sum() + 2
        return loop.max_delay * max(2, loop.size / 2.5) + period_count * loop.period

    def get_offsets(self, w: Real) -> Real:
        """Return the real part of the contour at the frequencies `w`."""
        offsets = np.zeros(len(w))
        for frequency, radius, _ in self.indentations:
            offsets = np.maximum(offsets, radius - np.abs(w - frequency))
        return offsets

    def get_points(self, w: Real) -> Complex:
        """Return the points s of the contour at the frequencies `w`."""
        return self.get_offsets(w) + 1j * w

    def to_log_scale(self, w: Real) -> Real:
        """Map the frequencies `w` to a scale that is logarithmic, except near zero where it is linear."""
        return np.arcsinh(w / self._min_frequency)

    def build_initial_grid(self, high: float) -> Real:
        """Return frequencies from zero to `high` that resolve every pole and zero, but not dead time."""
        dense_end = min(high, 30 * self.corners.fastest)
        grids = [build_log_grid(self._min_frequency, dense_end, 12), build_log_grid(dense_end, high, 2)]
        for centre, width in self._resonances:
            offsets = np.append(build_log_grid(width, 0.3 * centre, 3), [0, 0.25 * width, 0.6 * width])
            grids += [centre - offsets, centre + offsets]
        w = np.concatenate([[0, high], *grids, self.loop.g.grid_frequencies])
        return deduplicate_grid(w[(w >= 0) & (w <= high)])

    def build_delay_grid(self, low: float, high: float, delay_ratio: float = 1.0) -> Real:
        """Return a uniform grid from `low` to `high` that resolves `delay_ratio` times the longest dead time.

        That dead time turns det F by less than pi in each step.
        """
        return np.linspace(low, high, int((high - low) * self.delay_density * delay_ratio) + 2)

    @cached_property
    def _min_frequency(self) -> float:
        """The lowest nonzero frequency of the initial grid."""
        radii_at_origin = [radius for frequency, radius, _ in self.indentations if not frequency]
        return min([self.corners.slowest / 30, *radii_at_origin])

    @property
    def _resonances(self) -> set[tuple[float, float]]:
        """The centre frequency and width of each sharp peak, notch and indentation."""
        underdamped = [s for s in self.loop.corner_roots.tolist() if abs(s.real) < 0.3 * abs(s.imag)]
        resonances = {(abs(s.imag), abs(s.real) or _NOTCH_WIDTH * abs(s.imag)) for s in underdamped}
        return resonances | {(frequency, radius) for frequency, radius, _ in self.indentations}


def _group_axis_poles(loop: Loop) -> list[tuple[float, float]]:
    """Return the frequency of each cluster of axis poles of `loop`, and the least radius that encloses it."""
    poles, slowest = loop.poles, get_corner_frequencies(loop).slowest
    if not poles.is_on_axis.any():
        return []
    frequencies = np.abs(poles.snap_to_axes().imag)[poles.is_on_axis]
    groups: list[tuple[float, float]] = []
    for frequency, error in sorted(zip(frequencies, poles.errors[poles.is_on_axis])):
        radius = max(10 * error, _MIN_RADIUS * frequency, _MIN_RADIUS_AT_ZERO * slowest)
        if groups and frequency - groups[-1][0] < 2 * (radius + groups[-1][1]):
            groups[-1] = (groups[-1][0], max(groups[-1][1], frequency - groups[-1][0] + radius))
        else:
            groups.append((float(frequency), float(radius)))
    return groups


def _fit_indentation(loop: Loop, frequency: float, min_radius: float) -> Indentation:
    """Shrink the indentation at `frequency` until it traps no pole of `loop`, or reaches `min_radius`."""
    radius = max(min_radius, 0.047 * compute_root_clearance(loop, frequency, min_radius))
    indentation = Indentation.from_pole_count(loop, frequency, radius)
    if indentation.trapped_count is None and not frequency and (wider := _widen_indentation(loop, radius)):
        return wider
    while indentation.trapped_count != 0 and radius > min_radius:
        radius = max(min_radius, radius / 23)
        if (smaller := Indentation.from_pole_count(loop, frequency, radius)).trapped_count is not None:
            indentation = smaller
    if indentation.trapped_count != 0:
        return indentation
    # Shrink it further if round-off allows, so that the loci follow the axis almost to the pole.
    radii = np.maximum(indentation.radius / np.array([300, 17, 1]), min_radius)
    is_accurate = estimate_determinant_error(loop, radii + 1j * frequency) < NEGLIGIBLE_RATIO
    return Indentation(frequency, float(radii[is_accurate.argmax() if is_accurate.any() else -1]), 0)


class TrappedPoleCount(NamedTuple):
    """The numbers of trapped closed-loop poles to the right of the imaginary axis, and on it."""

    unstable: int
    on_axis: int


def count_trapped_poles(contour: NyquistContour) -> TrappedPoleCount | None:
    """Count the closed-loop poles in the indentations of both halves of `contour`, by side of the axis.

    The characteristic function has no pole in an indentation. Its Taylor polynomial, from an FFT of accurate
    values on a wider circle, has the same roots; by Rouche's theorem they stay on their sides of the axis
    wherever the polynomial exceeds its error on the axis. Return None if round-off hides the side of a pole.
    """
    loop, unstable, on_axis = contour.loop, 0, 0
    for indentation in (indentation for indentation in contour.indentations if indentation.trapped_count):
        if (count := _count_in_indentation(loop, indentation)) is None:
            return None
        is_real = not indentation.radius < indentation.frequency < loop.nyquist_frequency - indentation.radius
        copies = 1 if is_real else 2
        unstable, on_axis = unstable + copies * count.unstable, on_axis + copies * count.on_axis
    return TrappedPoleCount(unstable, on_axis)


def _count_in_indentation(loop: Loop, indentation: Indentation) -> TrappedPoleCount | None:
    """Count the poles of `loop` in `indentation`, from the circle that leaves fewest on the axis."""
    scale = compute_root_clearance(loop, indentation.frequency, indentation.radius)
    if indentation.radius <= EQUALITY_TOLERANCE * (indentation.frequency or scale):
        return TrappedPoleCount(0, indentation.trapped_count or 0)
    radii = [ratio * scale for ratio in _TAYLOR_RADII if ratio * scale > 2 * indentation.radius]
    counts = [_count_by_taylor_series(loop, indentation, radius, scale) for radius in radii]
    return min(filter(None, counts), key=lambda count: count.on_axis, default=None)


@suppress_fp_warnings
def _count_by_taylor_series(
    loop: Loop, indentation: Indentation, radius: float, scale: float
) -> TrappedPoleCount | None:
    """Count the poles of `loop` in `indentation` from a Taylor series fitted on a circle of `radius`.

    A pole counts as on the axis only if it is located to a small fraction of `scale`.
    """
    if (series := _fit_taylor_series(loop, indentation.frequency, radius)) is None:
        return None
    polynomial, error = series
    roots = polynomial.roots().astype(complex)
    roots = roots[np.abs(roots.real) + np.abs(roots.imag) < indentation.radius / radius]
    if len(roots) != indentation.trapped_count:
        return None
    is_on_axis = np.abs(polynomial(1j * roots.imag)) <= error
    is_on_axis |= np.abs(roots.real) * radius <= EQUALITY_TOLERANCE * indentation.frequency
    tolerance = compute_axis_tolerance(int(is_on_axis.sum())) * max(scale, indentation.frequency) / radius
    if (np.abs(polynomial(1j * roots.imag + tolerance)) <= error)[is_on_axis].any():
        return None
    return TrappedPoleCount(int((roots.real > 0)[~is_on_axis].sum()), int(is_on_axis.sum()))


def _fit_taylor_series(
    loop: Loop, frequency: float, radius: float
) -> tuple[np.polynomial.Polynomial, float] | None:
    """Return the characteristic function of `loop` in powers of `(s - j frequency)/radius`, and its error.

    The error is absolute. The upper half of the FFT vanishes for an analytic function, and so measures
    truncation and noise.
    """
    from mulcon.model.spectrum import evaluate_log_pole_polynomial

    s = 1j * frequency + radius * _TAYLOR_NODES
    x = convert_s_to_operator(s, loop.period)
    logs, relative_errors = evaluate_log_pole_polynomial(x, loop.poles, loop.period)
    logs = logs + ClosedLoopMatrices(loop.evaluate(s)).log_det
    relative_errors = relative_errors + estimate_determinant_error(loop, s) + SUM_ROUND_OFF * np.abs(logs)
    values = np.exp(logs - logs.real.max())
    coefficients, remainder = np.split(np.fft.fft(values) / len(values), 2)
    error = float((np.abs(values) * relative_errors).max() + 4 * np.abs(remainder).sum())
    if not error < 1:
        return None
    return np.polynomial.Polynomial(coefficients).trim(np.abs(remainder).max()), error


def _widen_indentation(loop: Loop, radius: float) -> Indentation | None:
    """Return an indentation at zero, wider than `radius`, that is far from every pole of the rational `loop`.

    Where several outputs share integrators, L is huge and nearly singular, and round-off hides det F even
    beyond the slowest corner. Return None if it does so up to the closed-loop poles.
    """
    widest = None
    while loop.factor_realizations and (radius := 3 * radius) < get_corner_frequencies(loop).fastest / 20:
        if Indentation.from_pole_count(loop, 0.0, 20 * radius).trapped_count:
            break
        if (indentation := Indentation.from_pole_count(loop, 0.0, radius)).trapped_count == 0:
            widest = indentation
            # Loci with more noise than this have many false crossings, which are slow to refine.
            if estimate_determinant_error(loop, np.array([1j * radius]))[0] < NEGLIGIBLE_RATIO / 10:
                break
    return widest
