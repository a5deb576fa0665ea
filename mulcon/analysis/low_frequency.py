"""The low-frequency asymptote of a transfer matrix, whose entries may integrate or differentiate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings

#: The length of the FFT, and the number of its lowest powers that measure round-off.
_FFT_LENGTH, _NOISE_TERM_COUNT = 64, 8
#: A term of an entry's series below this fraction of its largest is round-off.
_SERIES_TOLERANCE = 1e-9
#: The value of s that approximates the limit for a wide matrix. The error is its square.
_SMALL_S = 1e-5


@dataclass(frozen=True, eq=False)
class LowFrequencyAsymptote:
    """As s tends to zero, each entry tends to `coefficient * s^order`. A zero entry has an infinite order."""

    coefficients: Real
    orders: Real

    @staticmethod
    def from_system(system: System) -> LowFrequencyAsymptote:
        """Return the asymptote of the response of `system`."""
        radius = compute_laurent_radius(system.corner_roots, max(system.delays, default=0), system.period)
        return LowFrequencyAsymptote.from_response(system.evaluate, radius)

    @staticmethod
    @suppress_fp_warnings
    def from_response(response: Callable[[Complex], Complex], radius: float) -> LowFrequencyAsymptote:
        """Return the asymptote of `response`, whose only pole within `radius` of the origin is the origin.

        The Laurent series is the FFT of the values on that circle. This fails beyond 24 integrators in one
        entry, and takes a zero within 1e-9 radii to be at the origin.
        """
        powers = np.arange(_FFT_LENGTH) - _FFT_LENGTH // 2
        circle = radius * np.exp(2j * np.pi * np.arange(_FFT_LENGTH) / _FFT_LENGTH).astype(complex)
        series = np.fft.fftshift(np.fft.fft(response(circle), axis=0), axes=0).real / _FFT_LENGTH
        magnitudes = np.abs(series)
        # The lowest powers hold only round-off, and so measure it. A decoupled entry is all round-off.
        noise = np.maximum(
            _SERIES_TOLERANCE * magnitudes.max(axis=0), 100 * magnitudes[:_NOISE_TERM_COUNT].max(axis=0)
        )
        is_significant = magnitudes > noise
        first, is_nonzero = is_significant.argmax(axis=0), is_significant.any(axis=0)
        orders = np.where(is_nonzero, powers[first], 0).astype(float)
        leading = np.take_along_axis(series, first[None], axis=0)[0] / radius**orders
        return LowFrequencyAsymptote(np.where(is_nonzero, leading, 0), np.where(is_nonzero, orders, np.inf))

    @property
    def has_integrator(self) -> bool:
        """Whether any entry has a pole at the origin."""
        return bool((self.orders < 0).any())

    @property
    def value(self) -> Real:
        """The matrix at s = 0, with infinity for an entry that integrates."""
        return np.where(self.orders < 0, np.inf, np.where(self.orders == 0, self.coefficients, 0))

    @property
    def leading_term(self) -> Real:
        """The coefficient matrix of the lowest power, to which the whole matrix becomes proportional."""
        return np.where(self.orders == self.orders.min(), self.coefficients, 0)

    @cached_property
    def steady_gain(self) -> Real | None:
        """The finite limit of `diag(s^-a) G diag(s^-b)` in which some pairing has no zero entry, if any.

        That is G(0) unless rows or columns integrate or differentiate, and it may be singular. Relative
        gains are invariant to such factors (Arkun and Downs 1990 treat the usual cases). If G is not
        square they depend on those of its longer side, which are therefore kept, at a small s.
        """
        row_count, column_count = self.orders.shape
        if row_count > column_count:
            gain = LowFrequencyAsymptote(self.coefficients.T, self.orders.T).steady_gain
            return None if gain is None else gain.T
        padded = np.vstack([self.orders, np.zeros((column_count - row_count, column_count))])
        if (powers := solve_assignment_dual(padded)) is None:
            return None
        row_powers, column_powers = powers
        gain = np.where(self.orders == row_powers[:row_count, None] + column_powers, self.coefficients, 0)
        return gain if row_count == column_count else gain * _SMALL_S ** (column_powers - column_powers.max())


@suppress_fp_warnings
def estimate_roll_off(magnitudes: Real) -> Real:
    """Return the whole n for which each gain is proportional to `1/w^n`; zero if it is undefined.

    The two rows of `magnitudes` are the gains at w and at 10 w, beyond every corner. At low frequency, n is
    the number of integrators.
    """
    return np.asarray(np.nan_to_num(np.rint(np.log10(magnitudes[0] / magnitudes[1]))))


def compute_laurent_radius(roots: Complex, delay: float, period: float) -> float:
    """Return a quarter of the smallest nonzero value among `|roots|`, `1/delay` and `1/period`."""
    magnitudes = np.abs(roots)
    scales = [*magnitudes[magnitudes > 0], *(1 / time for time in (delay, period) if time)]
    return float(min(scales, default=1.0)) / 4


def solve_assignment_dual(costs: Real) -> tuple[Real, Real] | None:
    """Return vectors a and b with `a_i + b_j <= costs[i, j]`, and equality along an optimal assignment.

    Returns None if every assignment of rows to columns has an infinite cost.
    """
    row_duals, column_duals = costs.min(axis=1), np.zeros(len(costs))
    if not np.isfinite(row_duals).all():
        return None
    if (costs.diagonal() == row_duals).all():
        return row_duals, column_duals
    from scipy.optimize import linear_sum_assignment

    try:
        rows, columns = linear_sum_assignment(costs)
    except ValueError:  # infeasible
        return None
    for _ in rows:  # Bellman-Ford relaxation
        row_duals = costs[rows, columns] - column_duals[columns]
        column_duals = (costs - row_duals[:, None]).min(axis=0)
    return costs[rows, columns] - column_duals[columns], column_duals
