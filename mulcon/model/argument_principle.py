"""Counting and locating the zeros of an analytic function in a region, by the argument principle.

The zeros in a box are counted from the winding of the function along its edge. The box is bisected until each
part contains one zero, which the secant method then locates. This is the root finder for dead time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Mask, Real
from mulcon.numerics.complex_roots import compute_log_product, merge_repeated_roots
from mulcon.numerics.grids import MAX_GRID_POINTS, compute_log_increments, refine_grid, sum_phase_changes
from mulcon.numerics.linear_algebra import compute_log_determinant
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF, remove_round_off

#: A box at the origin is not bisected below this size, for a dead time of one.
_MIN_BOX_SIZE = 1e-14
#: The relative distance from a zero at which the function must be far larger.
_ZERO_TEST_OFFSET = 1e-7
#: A root within this relative distance of the Nyquist frequency lies on it.
_NYQUIST_ROOT_TOLERANCE = 1e-7
_MAX_SECANT_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class CharacteristicFunction:
    """`det M(s)` times a factor for each of the `poles` of M, which leaves a function with zeros only."""

    matrix: Callable[[Complex], Complex]
    poles: Complex
    period: float
    #: The maximum phase that dead time adds to the determinant, in radians for each unit of frequency.
    total_delay: float

    def evaluate_log(self, s: Complex) -> Complex:
        """Return the complex logarithm at each point `s`. Its imaginary part is known only modulo 2 pi."""
        x, poles = (convert_s_to_operator(points, self.period) for points in (s, self.poles))
        return compute_log_determinant(self.matrix(s)) + compute_log_product(x, poles)


class SearchBox(NamedTuple):
    """A rectangle of the s-plane."""

    left: float
    right: float
    bottom: float
    top: float

    @property
    def corners(self) -> Complex:
        """The corners, anticlockwise from the bottom left."""
        real_parts = np.array([self.left, self.right, self.right, self.left])
        return real_parts + 1j * np.array([self.bottom, self.bottom, self.top, self.top])

    def contains(self, s: complex) -> bool:
        """Return whether the point `s` is inside the box or on its edge."""
        return self.left <= s.real <= self.right and self.bottom <= s.imag <= self.top

    def bisect(self, fraction: float) -> tuple[SearchBox, SearchBox]:
        """Split the box across its longer side, at `fraction` of that side's length."""
        if self.right - self.left > self.top - self.bottom:
            cut = self.left + fraction * (self.right - self.left)
            return self._replace(right=cut), self._replace(left=cut)
        cut = self.bottom + fraction * (self.top - self.bottom)
        return self._replace(top=cut), self._replace(bottom=cut)


class ZerosInBox(NamedTuple):
    """All the zeros in `region` and in its mirror image in the real axis."""

    values: Complex
    #: How far round-off may have moved a repeated zero. Zero for a simple one.
    errors: Real
    #: For each zero, whether it could not be separated from its neighbours.
    is_doubtful: Mask
    region: SearchBox
    #: False if round-off may hide further zeros.
    is_complete: bool


class _LogSamples(NamedTuple):
    logs: Complex


def count_zeros_in_polygon(function: CharacteristicFunction, corners: Complex) -> int | None:
    """Count the zeros of `function` in the polygon with the anticlockwise `corners`.

    Return None if a zero lies on the edge, if round-off hides the phase, or if the edge needs too many
    points.
    """
    path = np.append(corners, corners[0])
    arc_lengths = np.append(0, np.cumsum(np.abs(np.diff(path))))
    nearby_pole_count = (np.abs(function.poles - corners.mean()) < arc_lengths[-1]).sum()
    point_counts = 8 + 2 * nearby_pole_count + np.abs(np.diff(path).imag) * function.total_delay
    if point_counts.sum() > MAX_GRID_POINTS / 4:
        return None
    edges = [
        np.linspace(start, stop, int(count), endpoint=False)
        for start, stop, count in zip(arc_lengths, arc_lengths[1:], point_counts)
    ]
    max_point_count = 30 * point_counts.sum() + 2000  # further refinement would only follow round-off

    def sample_path(t: Real) -> _LogSamples:
        """Return the logarithm of `function` at the arc lengths `t` along the polygon."""
        return _LogSamples(function.evaluate_log(np.interp(t, arc_lengths, path).astype(complex))[:, None])

    def is_unresolved(t: Real, samples: _LogSamples) -> Mask:
        """Mark the intervals of `t` where the phase in `samples` may slip a turn, within the point limit."""
        return compute_log_increments(t, samples.logs).is_unresolved[:, 0] & (len(t) < max_point_count)

    t, (logs,) = refine_grid(sample_path, np.concatenate([*edges, arc_lengths[-1:]]), is_unresolved)
    if compute_log_increments(t, logs).is_unresolved.any():
        return None
    return round(sum_phase_changes(logs.imag)[0] / (2 * np.pi))


def count_zeros_in_box(function: CharacteristicFunction, box: SearchBox) -> tuple[SearchBox, int] | None:
    """Count the zeros of `function` in `box`, moving its left and top edges out if a zero lies on them.

    Return the box that was used and its count, or None if no count succeeded.
    """
    for factor in (1.0, 1.013, 1.047):
        widened = box._replace(left=box.left * factor, top=box.top * factor)
        if (count := count_zeros_in_polygon(function, widened.corners)) is not None:
            return widened, count
    return None


def count_zeros_in_upper_box(
    function: CharacteristicFunction, box: SearchBox
) -> tuple[SearchBox, int] | None:
    """Count the zeros of `function` in `box`, which rests on the real axis, as `count_zeros_in_box` does.

    The box is extended just past the real axis and the Nyquist frequency, since roots often lie on those
    lines.
    """
    top = min(box.top, 1.0037 * np.pi / function.period) if function.period else box.top
    return count_zeros_in_box(function, box._replace(bottom=-0.00731 * top, top=top))


def find_conjugate_zeros(function: CharacteristicFunction, box: SearchBox) -> ZerosInBox | None:
    """Find the zeros of `function` in `box`, which rests on the real axis, together with their conjugates.

    Return None if they cannot be counted.
    """
    if (counted := count_zeros_in_upper_box(function, box)) is None:
        return None
    (region, count), clearance = counted, 0.5 / function.total_delay
    zeros = np.array(locate_counted_zeros(function, region, count), complex)
    zeros, errors = merge_repeated_roots(function.evaluate_log, zeros, np.ones(len(zeros), bool), clearance)
    is_confirmed = np.array(
        [is_function_zero(function, zero, clearance / 100) for zero in zeros.tolist()], bool
    )
    is_doubtful, errors = ~is_confirmed & (errors > clearance), np.where(errors < clearance, errors, 0)
    zeros = remove_round_off(zeros, errors + EQUALITY_TOLERANCE * np.abs(zeros) + ROUND_OFF / 10 * box.top)
    nyquist = np.pi / function.period if function.period else np.inf
    is_at_nyquist = np.abs(zeros.imag / nyquist - 1) < _NYQUIST_ROOT_TOLERANCE
    zeros = np.where(is_at_nyquist, zeros.real + 1j * min(nyquist, box.top), zeros)
    is_upper = (zeros.imag >= 0) & (zeros.imag <= nyquist)
    has_conjugate = (zeros.imag > 0) & (zeros.imag < nyquist)
    # The region extends a little below the real axis, where it must hold just the conjugates of those above.
    is_complete = (zeros.imag < 0).sum() == (has_conjugate & (zeros.imag < -region.bottom)).sum()
    indices = np.append(np.flatnonzero(is_upper), np.flatnonzero(has_conjugate))
    values = np.concatenate([zeros[is_upper], zeros[has_conjugate].conj()])
    return ZerosInBox(values, errors[indices], is_doubtful[indices], region, bool(is_complete))


def locate_counted_zeros(function: CharacteristicFunction, box: SearchBox, count: int) -> list[complex]:
    """Locate the `count` zeros of `function` in `box`, by bisecting the box and then by the secant method.

    Zeros that round-off prevents from being separated are returned as copies of the centre of their last box.
    """
    if count <= 0:
        return []
    if count == 1 and (zero := _locate_zero_by_secant(function, box)) is not None:
        return [zero]
    centre = complex(box.corners.mean())
    if abs(box.corners[0] - centre) > EQUALITY_TOLERANCE * abs(centre) + _MIN_BOX_SIZE / (
        function.total_delay or 1
    ):
        for fraction in (0.4871, 0.5613, 0.3907):  # off centre, since zeros often lie at round numbers
            first, second = box.bisect(fraction)
            first_count = count_zeros_in_polygon(function, first.corners)
            if first_count is not None and 0 <= first_count <= count:
                first_zeros = locate_counted_zeros(function, first, first_count)
                return first_zeros + locate_counted_zeros(function, second, count - first_count)
    return [centre] * count


def _locate_zero_by_secant(function: CharacteristicFunction, box: SearchBox) -> complex | None:
    """Return the zero of `function` in `box`, or None if the iteration leaves the box or does not converge.

    The step uses only the ratio of two values, from their logarithms, since the values may overflow.
    """
    centre = complex(box.corners.mean())
    radius = abs(box.corners[0] - centre)
    previous, current = centre + radius / 100, centre
    previous_log, current_log = function.evaluate_log(np.array([previous, current]))
    for _ in range(_MAX_SECANT_ITERATIONS):
        step = (current - previous) / (np.exp(previous_log - current_log) - 1)
        previous, current = current, complex(current + step)
        if not box.contains(current):
            return None
        previous_log, current_log = current_log, function.evaluate_log(np.array([current]))[0]
        if current_log.real == -np.inf or abs(step) < ROUND_OFF * max(abs(current), radius / 1000):
            return current if is_function_zero(function, current, radius) else None
    return None


def is_function_zero(function: CharacteristicFunction, point: complex, length_scale: float) -> bool:
    """Return whether `function` is far smaller at `point` than a tiny fraction of `length_scale` away."""
    offset = _ZERO_TEST_OFFSET * max(length_scale, abs(point))
    log_at_point, log_nearby = function.evaluate_log(np.array([point, point + offset])).real
    return not log_at_point > log_nearby - 3
