"""Plants given as `N/d`, where d is the characteristic polynomial and so declares the order.

Rounded coefficients leave residues that are only nearly of low rank. Taken literally they repeat each pole,
and no controller of a reasonable gain can move the copies. So the plant is refitted with the roots of d as
its poles, and with the relative degree of each entry preserved. That changes its response. The change is
measured here, and a verdict stands only if the original response has the same encirclements.

The refit adjusts B and C with A fixed, so its errors are bilinear. Each Gauss-Newton step is followed by
solving for B alone, which is linear: that is variable projection (Golub and Pereyra 1973), and it converges
from much further away. A plant with more than about 6 inputs, 6 outputs and 15 poles has its residues
truncated but is not refitted, so its stable poles are more likely to keep their copies.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mulcon.model.expressions.expression import Expression, ExpressionMatrix
from mulcon.model.realization import Realization
from mulcon.model.systems.laurent import MatrixPole
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import (
    compute_growth_rate,
    convert_operator_to_s,
    convert_s_to_operator,
    convert_s_to_w,
)
from mulcon.numerics.arrays import Array, Complex, Mask, Real, replace_zeros
from mulcon.numerics.polynomials import Polynomial
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF
from mulcon.progress import checkpoint

#: No refit may change an entry by more than this fraction. Beyond it, d is only a common denominator.
MAX_REFIT_CHANGE = 0.1
#: For a change up to each fraction, the multiple of the rounding bound that it may be. With the poles fixed,
#: N must compensate for the error in d, which takes more than the bound if the poles are close together.
_ROUNDING_MULTIPLES = {1e-3: 50, 0.01: 4, MAX_REFIT_CHANGE: 1}
#: An entry that was given as zero may become this fraction of the rounding error in its row and column.
_ZERO_ENTRY_TOLERANCE = 1e-5
_POINTS_PER_OCTAVE = 4

#: Shorter numbers are assumed to have lost trailing zeros. Longer ones were computed, and end in round-off.
_MIN_DIGITS, _MAX_DIGITS = 3, 10
#: The relative step of a numerical derivative. A root nearer than this to the axis is on it.
_DERIVATIVE_STEP = 1e-7

#: The weight that makes a least-squares condition act as an equality constraint.
_CONSTRAINT_WEIGHT = 1e6
_MAX_REFIT_ITERATIONS = 30
#: The refit stops when an iteration changes the residual by less than this fraction.
_REFIT_TOLERANCE = 1e-3
#: An iteration costs rows times unknowns squared. Beyond this, a refit would delay loading by seconds.
_MAX_REFIT_COST = 3e8


@dataclass(frozen=True, eq=False)
class RoundedFraction:
    """`N/d` as it was written. Each number may be wrong by half a unit in its last digit."""

    numerators: ExpressionMatrix
    denominator: Expression
    period: float

    @cached_property
    def digits(self) -> int:
        """The median number of significant digits in the inexact coefficients."""
        polynomials = (self.denominator, *(entry for row in self.numerators for entry in row))
        numbers = (c for polynomial in polynomials for factor in _list_factors(polynomial) for c in factor)
        counts = [len(_format_significand(number)) for number in numbers if not _is_exact(number)]
        return min(max(int(np.quantile(counts or [0], 0.5, method="lower")), _MIN_DIGITS), _MAX_DIGITS)

    def estimate_relative_error(self, s: Complex) -> Real:
        """Return a first-order bound on the relative error that rounding causes in each entry at `s`."""
        errors = np.array(
            [[self._estimate_polynomial_error(entry, s) for entry in row] for row in self.numerators]
        )
        errors += self._estimate_polynomial_error(self.denominator, s)
        return np.moveaxis(errors, -1, 0) + 0.5 * 10.0**-self.digits

    def is_root_near_axis(self, root: complex) -> bool:
        """Return whether rounding may have moved the denominator's s-plane `root` off the imaginary axis.

        A change e in a factor f moves a simple root by `-e/f'`, of which only the real part matters.
        """
        step = _DERIVATIVE_STEP * (abs(root) + (1 / self.period if self.period else 0))
        if abs(root.real) <= step:
            return True
        x, shifted_x = self._convert_to_variable(self.denominator.variable, np.array([root, root + step]))
        for factor in _list_factors(self.denominator):
            value = np.polyval(factor, x)
            if abs(value) < abs(change := np.polyval(factor, shifted_x) - value) / 100:
                sensitivities = x ** np.arange(len(factor))[::-1] * step / change
                return bool(
                    abs(root.real) <= self._bound_coefficient_errors(factor) @ np.abs(sensitivities.real)
                )
        return False

    def _estimate_polynomial_error(self, polynomial: Expression, s: Complex) -> Real:
        """Return a first-order bound on the relative rounding error of `polynomial` at each point `s`."""
        x, errors = self._convert_to_variable(polynomial.variable, s), np.zeros(len(s))
        for factor in _list_factors(polynomial):
            errors += np.polyval(self._bound_coefficient_errors(factor), np.abs(x)) / np.abs(
                np.polyval(factor, x)
            )
        return errors

    def _bound_coefficient_errors(self, factor: Polynomial) -> Real:
        """Return half a unit in the last digit of each coefficient of `factor`, or zero for an exact one."""

        def bound_error(number: float) -> float:
            """Return half a unit in the last digit of `number`, padded to `self.digits` digits."""
            digits = min(max(len(_format_significand(number)), self.digits), _MAX_DIGITS)
            return float(5 * 10.0 ** (np.floor(np.log10(abs(number))) - digits))

        return np.array([0 if _is_exact(c) else bound_error(c) for c in factor])

    def _convert_to_variable(self, variable: str, s: Complex) -> Complex:
        """Return the value of `variable`, which is z, w or s, at each point `s`."""
        if variable == "z":
            return np.exp(s * self.period)
        return convert_s_to_w(s, self.period) if variable == "w" else s


def _list_factors(polynomial: Expression) -> list[Polynomial]:
    """Return the factors in which `polynomial` was written, with each gain as a factor of degree zero."""
    return [factor for _, rational in polynomial.terms for factor in ((rational.gain,), *rational.numerator)]


def _is_exact(number: float) -> bool:
    """Return whether `number` is zero or a power of ten, such as a change of units, and so is not rounded."""
    return _format_significand(number) in ("", "1")


def _format_significand(number: float) -> str:
    """Return the significant decimal digits of `number`, without trailing zeros."""
    return f"{abs(number):.14e}".partition("e")[0].replace(".", "").rstrip("0")


class RefittedSystem(StateSpace):
    """A plant with the declared order, together with the `original` that it approximates."""

    def __init__(self, matrices: Realization, original: System, entry_delays: Real | None = None) -> None:
        super().__init__(matrices, original.period, entry_delays)
        #: It keeps its surplus poles, except those on the axis, which no Nyquist contour could pass.
        self.original = original


class DeclaredOrderModel(NamedTuple):
    """The system that represents `N/d`, and how far it is from the given coefficients."""

    system: System
    #: The largest change in an entry's frequency response, relative to that entry's peak within an octave.
    relative_change: float = 0.0
    #: How many more poles the system has than d declares.
    surplus_pole_count: int = 0


def realize_declared_order(
    entries: TransferMatrix, reciprocal: TransferMatrix, fraction: RoundedFraction
) -> DeclaredOrderModel:
    """Realise `entries` with one state for each root of their common denominator d, if the response allows.

    `reciprocal` is the scalar system `1/d`, and `fraction` has the coefficients as written. The copies of a
    stable pole affect no verdict, so they are dropped only if rounding explains the change. Those of other
    poles are dropped if the change is at most `MAX_REFIT_CHANGE`. Otherwise `entries` are used unchanged.
    """
    reducer, period = _OrderReducer(entries, reciprocal, fraction), reciprocal.period
    repeated = [pole for pole in entries.distinct_poles if reducer.has_surplus_states(pole)]
    on_axis = [pole for pole in repeated if reducer.is_near_axis(pole)]
    not_stable = [pole for pole in repeated if pole in on_axis or compute_growth_rate(pole.value, period) > 0]

    def build_original(reduced_poles: list[MatrixPole]) -> System:
        """Return the plant with its cancelled modes, and with only `reduced_poles` reduced in degree."""
        if reduced_poles or reducer.cancelled_modes:
            return StateSpace(reducer.refit(reduced_poles), period)
        return entries

    if not repeated:
        return DeclaredOrderModel(build_original([]))
    reduced, refitted = repeated, reducer.refit(repeated)
    if len(not_stable) < len(repeated) and not reducer.is_within_rounding(refitted):
        reduced, refitted = not_stable, reducer.refit(not_stable)
    if not reduced or not (change := reducer.measure_change(refitted)) <= MAX_REFIT_CHANGE:
        return DeclaredOrderModel(build_original([]), surplus_pole_count=reducer.count_surplus(repeated))
    surplus_count = reducer.count_surplus(repeated) - reducer.count_surplus(reduced)
    return DeclaredOrderModel(RefittedSystem(refitted, build_original(on_axis)), change, surplus_count)


@dataclass(frozen=True, eq=False)
class _OrderReducer:
    """Reduces chosen poles of `entries` to their multiplicity in `reciprocal`, and measures the change."""

    entries: TransferMatrix
    reciprocal: TransferMatrix
    fraction: RoundedFraction

    def has_surplus_states(self, pole: MatrixPole) -> bool:
        """Return whether the McMillan degree of `pole` exceeds, or may exceed, its multiplicity in d."""
        return pole.degree + pole.is_doubtful > self._get_declared_degree(pole)

    def is_near_axis(self, pole: MatrixPole) -> bool:
        """Return whether rounding may have moved `pole` off the stability boundary."""
        s = convert_operator_to_s(np.array([pole.value]), self.reciprocal.period)
        return self.fraction.is_root_near_axis(complex(s[0]))

    def count_surplus(self, poles: list[MatrixPole]) -> int:
        """Return the number of states that `poles` and their conjugates have beyond those that d declares."""
        return sum(
            (pole.degree - self._get_declared_degree(pole)) * (2 if pole.value.imag else 1) for pole in poles
        )

    def refit(self, reduced_poles: list[MatrixPole]) -> Realization:
        """Realise the plant with the residues of `reduced_poles` cut to the declared rank, and refit it."""
        summands = [
            replace(pole, is_rounded=True).realize(self._get_declared_degree(pole))
            if pole in reduced_poles
            else pole.realize(pole.degree)
            for pole in self.entries.distinct_poles
        ]
        feedthroughs = [
            Realization.from_gain(part.realization.d) for part in self.entries.realize_delayed_parts()
        ]
        system = Realization.from_sum(feedthroughs + summands, self.entries.shape)
        if reduced_poles:
            stride = max(1, len(self._s) // (2 * len(self.reciprocal.poles.values) + 16))
            rows = np.isin(self._s.imag, self._resonances) | (np.arange(len(self._s)) % stride == 0)
            x = convert_s_to_operator(self._s[rows], self.reciprocal.period)
            system = _refit_b_and_c(
                system, x, self._values[rows], self._rounding_errors[rows], self._relative_degrees
            )
        return Realization.from_sum([system, *self.cancelled_modes])

    def is_within_rounding(self, refitted: Realization) -> bool:
        """Return whether coefficient rounding explains the difference of `refitted` from the plant."""
        errors = self._rounding_errors
        bounds = _compute_octave_maxima(np.where(self._values != 0, errors, errors / _ZERO_ENTRY_TOLERANCE))
        ratio, change = (self._compute_errors(refitted) / bounds).max(), self.measure_change(refitted)
        return any(change <= limit and ratio <= multiple for limit, multiple in _ROUNDING_MULTIPLES.items())

    def measure_change(self, refitted: Realization) -> float:
        """Return the largest error of `refitted` relative to the entry's peak within an octave.

        Using the peak prevents a notch from inflating the result.
        """
        scales = _fill_zero_entries(_compute_octave_maxima(np.abs(self._values)), 1)
        return float((self._compute_errors(refitted) / scales).max())

    @cached_property
    def cancelled_modes(self) -> list[Realization]:
        """A disconnected mode for each denominator root that the numerator cancels and that is not stable.

        It is still a mode.
        """
        (output_count, input_count), modes = self.entries.shape, []
        for root in self.reciprocal.distinct_poles:
            if compute_growth_rate(p := root.value, self.reciprocal.period) >= 0:
                poles = (
                    pole
                    for pole in self.entries.distinct_poles
                    if root.match_roots(np.array([pole.value]))[0]
                )
                a = np.array([[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]])
                b, c = np.zeros((len(a), input_count)), np.zeros((output_count, len(a)))
                modes += [Realization(a, b, c, c @ b)] * (root.degree - sum(pole.degree for pole in poles))
        return modes

    def _get_declared_degree(self, pole: MatrixPole) -> int:
        """Return the multiplicity of the common denominator's root that is nearest to `pole`."""
        return min(self.reciprocal.distinct_poles, key=lambda root: abs(root.value - pole.value)).degree

    def _compute_errors(self, refitted: Realization) -> Real:
        """Return the absolute error of each entry of `refitted` at each comparison point."""
        return np.abs(
            refitted.evaluate(convert_s_to_operator(self._s, self.reciprocal.period)) - self._values
        )

    @property
    def _relative_degrees(self) -> Real:
        """The relative degree of each entry. Zero for an entry that is zero."""
        degrees = np.full(self.entries.shape, np.inf)
        for i, j, _, zpk in self.entries.terms:
            degrees[i, j] = min(degrees[i, j], zpk.relative_degree)
        return np.where(np.isfinite(degrees), degrees, 0)

    @property
    def _resonances(self) -> Real:
        """A frequency just below that of each complex pole, so that an undamped pole is not hit."""
        frequencies = self.reciprocal.poles.values.imag
        return 0.9987 * frequencies[frequencies > 0]

    @cached_property
    def _s(self) -> Complex:
        """The imaginary comparison points, from below the slowest root to well above the fastest pole."""
        period = self.reciprocal.period
        fastest = np.pi / period if period else np.abs(self.reciprocal.poles.values).max() or 1.0
        corners = np.abs(self.entries.corner_roots)
        low = corners[corners > EQUALITY_TOLERANCE * fastest].min(initial=fastest) / 10.3
        high = fastest * (0.987 if period else 10.7)
        w = np.geomspace(low, high, int(_POINTS_PER_OCTAVE * np.log2(high / low)))
        return 1j * np.union1d(w, self._resonances)

    @cached_property
    def _values(self) -> Complex:
        """The given response at the comparison points."""
        return self.entries.evaluate(self._s)

    @cached_property
    def _rounding_errors(self) -> Real:
        """A positive bound on the absolute rounding error of each entry at the comparison points."""
        errors = np.abs(self._values) * self.fraction.estimate_relative_error(self._s)
        return _fill_zero_entries(errors, _ZERO_ENTRY_TOLERANCE)


def _compute_octave_maxima(magnitudes: Real) -> Real:
    """Return the moving maximum of `magnitudes`, as [frequency, row, column], over a window of one octave."""
    half_width = _POINTS_PER_OCTAVE // 2
    padded = np.pad(magnitudes, ((half_width, half_width), (0, 0), (0, 0)), "edge")
    return np.asarray(sliding_window_view(padded, 2 * half_width + 1, axis=0).max(axis=-1))


def _fill_zero_entries(magnitudes: Real, fraction: float) -> Real:
    """Replace each zero in `magnitudes` by `fraction` of the magnitude typical of its row and column."""
    maxima = magnitudes.max(axis=(1, 2), keepdims=True)
    typical = magnitudes.max(axis=2, keepdims=True) / maxima * magnitudes.max(axis=1, keepdims=True)
    return replace_zeros(magnitudes, fraction * replace_zeros(typical, maxima))


@dataclass(frozen=True, eq=False)
class _BilinearProblem:
    """The weighted least-squares conditions `C kernels[k] B = targets[k]`, entry by entry."""

    kernels: Array
    targets: Array
    weights: Real

    def compute_residuals(self, system: Realization) -> Real:
        """Return the real and imaginary parts of the weighted errors of `system`."""
        errors = (self.weights * (system.c @ self.kernels @ system.b - self.targets))[self.weights > 0]
        return np.concatenate([errors.real, errors.imag])

    def compute_jacobian(self, system: Realization) -> Real:
        """Return the derivatives of the residuals of `system` by the entries of B, and then of C."""
        k, i, j = np.nonzero(self.weights)
        rows = np.arange(len(k))
        by_b, by_c = (np.zeros((len(k), *matrix.shape), complex) for matrix in (system.b, system.c))
        by_b[rows, :, j] = (system.c @ self.kernels)[k, i]
        by_c[rows, i] = (self.kernels @ system.b)[k, :, j]
        jacobian = self.weights[k, i, j, None] * np.hstack(
            [by_b.reshape(len(k), -1), by_c.reshape(len(k), -1)]
        )
        return np.concatenate([jacobian.real, jacobian.imag])

    def solve(self, system: Realization, use_projection: bool) -> Realization:
        """Return the best iterate from `system`. With `use_projection`, each iteration first solves for B."""
        is_b = np.arange(system.b.size + system.c.size) < system.b.size
        best, best_norm, norm = system, np.inf, np.inf
        for _ in range(_MAX_REFIT_ITERATIONS):
            system = self._apply_gauss_newton_step(system, is_b) if use_projection else system
            previous_norm, norm = norm, float(np.linalg.norm(self.compute_residuals(system)))
            if norm < best_norm:
                best, best_norm = system, norm
            if not abs(previous_norm - norm) > _REFIT_TOLERANCE * norm:
                break
            system = self._apply_gauss_newton_step(system, np.ones_like(is_b))
        return best

    def _apply_gauss_newton_step(self, system: Realization, is_free: Mask) -> Realization:
        """Return `system` after one Gauss-Newton step in the entries of B and C marked in `is_free`."""
        checkpoint()
        jacobian, residuals = self.compute_jacobian(system)[:, is_free], self.compute_residuals(system)
        norms = np.linalg.norm(jacobian, axis=0)
        if not (np.isfinite(norms).all() and np.isfinite(residuals).all()):
            return system
        norms, step = replace_zeros(norms), np.zeros(len(is_free))
        step[is_free] = np.linalg.lstsq(jacobian / norms, -residuals, rcond=ROUND_OFF)[0] / norms
        b_step, c_step = np.split(step, [system.b.size])
        return replace(
            system, b=system.b + b_step.reshape(system.b.shape), c=system.c + c_step.reshape(system.c.shape)
        )


def _refit_b_and_c(
    system: Realization, x: Complex, values: Complex, uncertainties: Real, relative_degrees: Real
) -> Realization:
    """Fit B and C of `system` to `values` at `x`, by least squares in units of `uncertainties`.

    The minimum is only local, so the caller must measure the result. Each entry keeps its value in
    `relative_degrees`: truncating a residue leaves small Markov parameters `C A^k B` where there were none,
    which are distant zeros, in either half plane, and would give gain margins that the plant does not have.
    """
    if 2 * values.size * (system.b.size + system.c.size) ** 2 > _MAX_REFIT_COST:
        return system
    resolvents = np.linalg.inv(x[:, None, None] * np.eye(system.order) - system.a)
    problem = _BilinearProblem(resolvents, values - system.d, 1 / uncertainties)
    system = problem.solve(system, use_projection=True)
    if relative_degrees.max() < 2:
        return system
    must_vanish = np.arange(1, int(relative_degrees.max()))[:, None, None] < relative_degrees
    powers = np.array([np.linalg.matrix_power(system.a, k) for k in range(len(must_vanish))])
    magnitudes = replace_zeros(np.abs(system.c) @ np.abs(powers) @ np.abs(system.b), np.inf)
    weights = must_vanish * _CONSTRAINT_WEIGHT * (np.abs(values) / uncertainties).max() / magnitudes
    constrained = _BilinearProblem(
        np.concatenate([problem.kernels, powers]),
        np.concatenate([problem.targets, np.zeros(must_vanish.shape)]),
        np.concatenate([problem.weights, weights]),
    )
    return constrained.solve(
        system, use_projection=False
    )  # B alone could meet the constraints only by vanishing
