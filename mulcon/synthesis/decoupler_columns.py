"""The columns of a dynamic decoupler: exact from cofactors, or fitted; and made stable, proper and causal.

Any multiple of a column decouples as well as the column itself. So a factor that cannot be realised is
multiplied out of the whole column, and appears in its loop instead. The exact columns of a discrete plant
are in `w = (2/T)(z - 1)/(z + 1)`, which has the same stability region as s.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mulcon.analysis.algebra.factoring import (
    NO_ROOTS,
    ZERO_FUNCTION,
    cancel_common_roots,
    compute_modes,
    evaluate_factored,
)
from mulcon.analysis.algebra.pencil_zeros import compute_pencil_zeros, merge_repeated_zeros
from mulcon.model.expressions.expression import ONE, ZERO, Expression, Term
from mulcon.model.expressions.rational import Rational, ZeroPoleGain
from mulcon.model.realization import Realization
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.linear_algebra import invert_or_nan, is_singular
from mulcon.numerics.polynomials import Polynomial
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO, TINY, round_significant
from mulcon.progress import checkpoint

#: The significant digits of the coefficients of K1.
_COEFFICIENT_DIGITS = 13
#: A lag that makes a column proper is this fraction of its shortest lead, like a derivative filter.
_FILTER_RATIO = 0.1
#: The limits of an exact decoupler: loops of a transfer matrix, states of a plant, and the order of a term.
_MAX_EXACT_LOOPS, _MAX_EXACT_STATES, _MAX_TERM_ORDER = 3, 40, 8
#: Points at which a plant is unlikely to have a pole or a zero, as multiples of its bandwidth.
_GENERIC_POINTS = np.array([0.3183 + 0.5772j, 1.618 + 2.718j, 0.0577 + 0.1414j])
#: A fit with a smaller relative error is accepted; and a higher order must reduce the error to this ratio.
_TARGET_FIT_ERROR, _MAX_ERROR_RATIO = 0.01, 0.6
#: A fitted dead time has a phase of at most this many radians at the highest frequency, of either sign.
_MAX_DELAY_PHASE = 4.0
#: The weight of a radian of dead time, and of a gain at infinite frequency, relative to the fit error.
_REGULARIZATION = 0.004
#: A loop's own input is the pivot of its fitted column unless its relative steady effect is below this.
_MIN_PIVOT_EFFECT = 0.02
#: A fit ends when a step lowers the cost by less than this fraction, or after this many evaluations.
_FIT_TOLERANCE, _MAX_FIT_EVALUATIONS = 1e-4, 30


class DelayedZpk(NamedTuple):
    """`function * exp(-delay s)`. The delay may be negative."""

    delay: float
    function: ZeroPoleGain

    def multiply(self, other: DelayedZpk) -> DelayedZpk:
        """Return the product with `other`, in lowest terms."""
        first, second = self.function, other.function
        zeros, poles = np.append(first.zeros, second.zeros), np.append(first.poles, second.poles)
        product = ZeroPoleGain(first.gain * second.gain, *cancel_common_roots(zeros, poles, NEGLIGIBLE_RATIO))
        delay = self.delay + other.delay
        return DelayedZpk(0.0 if abs(delay) < EQUALITY_TOLERANCE * abs(self.delay) else delay, product)

    @property
    def reciprocal(self) -> DelayedZpk:
        """One over the function, with the opposite delay."""
        function = self.function
        return DelayedZpk(-self.delay, ZeroPoleGain(1 / function.gain, function.poles, function.zeros))


#: For each input, the terms whose sum is its entry.
type DecouplerColumn = list[list[DelayedZpk]]
#: Returns the cofactor of an output and of the nth selected input, or None if round-off spoils it.
type _CofactorFunction = Callable[[int, int], list[DelayedZpk] | None]


class ColumnFactors(NamedTuple):
    """The factors by which a column was multiplied to make it realisable. Its loop has them too."""

    delay: float
    lags: tuple[float, ...]
    #: The poles of the ideal column that were not stable, and are now zeros of its loop.
    zeros: Complex

    @property
    def is_unity(self) -> bool:
        """Whether the ideal column was realisable as it was."""
        return not (self.delay or self.lags or len(self.zeros))


def _multiply_column(column: DecouplerColumn, factor: DelayedZpk) -> DecouplerColumn:
    """Return `column` with every term of every entry multiplied by `factor`."""
    return [[term.multiply(factor) for term in entry] for entry in column]


def make_column_realizable(
    column: DecouplerColumn, bandwidth: float
) -> tuple[DecouplerColumn, ColumnFactors]:
    """Multiply `column` by the least dead time, all-pass factors and lags that make it realisable.

    An unstable pole p is reflected by `(p - s)/(p* + s)`, which changes no magnitude. One on the imaginary
    axis is moved to the negative real axis at its own frequency or, from the origin, at `bandwidth`.
    """
    zeros = NO_ROOTS
    for term in (term for entry in column for term in entry):
        poles = term.function.poles
        not_stable = poles[poles.real >= -EQUALITY_TOLERANCE * np.abs(poles)]
        zeros = np.append(zeros, cancel_common_roots(not_stable, zeros, NEGLIGIBLE_RATIO)[0])
    is_on_axis = zeros.real <= EQUALITY_TOLERANCE * np.abs(zeros)
    poles = np.where(is_on_axis, np.where(zeros == 0, -bandwidth, -np.abs(zeros)), -zeros.conj()) + 0j
    sign = (-1.0) ** np.count_nonzero(~is_on_axis)
    column = _multiply_column(column, DelayedZpk(0.0, ZeroPoleGain(sign, zeros, poles)))

    terms = [term for entry in column for term in entry]
    improper = [term.function for term in terms if term.function.relative_degree < 0]
    lag_count = max((-function.relative_degree for function in improper), default=0)
    fastest_zero = max((np.abs(function.zeros).max() for function in improper), default=0) or bandwidth
    lag = round_significant(_FILTER_RATIO / fastest_zero, 2)
    delay = max(0.0, -min(term.delay for term in terms))
    lags = ZeroPoleGain(lag**-lag_count, NO_ROOTS, np.full(lag_count, -1 / lag + 0j))
    return _multiply_column(column, DelayedZpk(delay, lags)), ColumnFactors(delay, (lag,) * lag_count, zeros)


def build_entry_expression(terms: list[DelayedZpk]) -> Expression:
    """Return the sum of `terms` as an expression in s, with factors in time-constant form, as `(5s+1)`."""
    converted = []
    for delay, function in terms:
        numerator, numerator_scale = _build_time_constant_factors(function.zeros)
        denominator, denominator_scale = _build_time_constant_factors(function.poles)
        gain = round_significant(function.gain * numerator_scale / denominator_scale, _COEFFICIENT_DIGITS)
        rational = Rational.from_factors(gain, numerator, denominator)
        converted.append(Term(round_significant(delay, _COEFFICIENT_DIGITS), rational))
    return Expression.from_terms(converted, "s")


def _build_time_constant_factors(roots: Complex) -> tuple[list[Polynomial], float]:
    """Return real factors with these `roots`, each one at s = 0 or else s; and the scale divided out."""
    factors, scale = [], 1.0
    for root in roots[roots.imag >= -EQUALITY_TOLERANCE * np.abs(roots)].tolist():
        is_complex = root.imag > EQUALITY_TOLERANCE * abs(root)
        monic = (1.0, -2 * root.real, abs(root) ** 2) if is_complex else (1.0, -root.real)
        constant_term = monic[-1] or 1.0
        factors.append(tuple(round_significant(c / constant_term, _COEFFICIENT_DIGITS) + 0.0 for c in monic))
        scale *= constant_term
    return factors, scale


def compute_exact_columns(g: System, inputs: Sequence[int], bandwidth: float) -> list[DecouplerColumn] | None:
    """Return each loop's exact column for the `inputs` of the plant `g`, or None if it would be too large.

    A column of the adjugate is divided by the cofactor of its loop's own input. If that is a sum with dead
    times, which cannot be a denominator, it is divided by the earliest term. `bandwidth` sets the scale of s.
    """
    if (compute_cofactor := _select_cofactor_method(g, inputs, bandwidth)) is None:
        return None
    columns = []
    for j in range(len(inputs)):
        checkpoint("decoupling")
        cofactors = [compute_cofactor(j, i) for i in range(len(inputs))]
        column = [
            [_convert_delta_to_w(term, g.period) for term in entry]
            for entry in cofactors
            if entry is not None
        ]
        if len(column) < len(cofactors) or not any(column):
            return None
        column = _multiply_column(column, (column[j] or next(filter(None, column)))[0].reciprocal)
        if any(len(term.function.poles) > _MAX_TERM_ORDER for entry in column for term in entry):
            return None
        columns.append(column)
    return columns


def _select_cofactor_method(g: System, inputs: Sequence[int], bandwidth: float) -> _CofactorFunction | None:
    """Return the function for the cofactors of the `inputs` of `g`, or None if no exact method applies.

    A small transfer matrix is expanded. A plant with dead times only at its inputs and outputs uses pencils.
    """
    if isinstance(g, TransferMatrix) and len(inputs) <= _MAX_EXACT_LOOPS:
        return lambda j, i: _expand_cofactor([[row[k] for k in inputs] for row in g.entries], j, i)
    realization = g.delay_free.realization if g.delay_free else None
    if realization is None or realization.order > _MAX_EXACT_STATES:
        return None
    square = realization.transform_signals(np.eye(g.shape[0]), np.eye(g.shape[1])[:, inputs])
    delays = _fit_input_delays(g)

    def compute_cofactor(j: int, i: int) -> list[DelayedZpk] | None:
        """Return the terms of the numerator of cofactor (`j`, `i`), or None if it is inaccurate."""
        if (numerator := _compute_cofactor_numerator(square, j, i, bandwidth)) is None:
            return None
        return [DelayedZpk(-delays[inputs[i]], numerator)] if numerator.gain else []

    return compute_cofactor


def _expand_cofactor(rows: list[list[Expression]], j: int, i: int) -> list[DelayedZpk]:
    """Return the terms of the cofactor of row `j` and column `i` of the matrix `rows`."""
    minor = _expand_determinant([row[:i] + row[i + 1 :] for row in rows[:j] + rows[j + 1 :]])
    cofactor = -minor if (i + j) % 2 else minor
    return [DelayedZpk(delay, rational.zpk) for delay, rational in cofactor.combine_terms().terms]


def _expand_determinant(rows: list[list[Expression]]) -> Expression:
    """Return the determinant of the matrix `rows`, by Laplace expansion along the first row."""
    total = ZERO if rows else ONE
    for k, entry in enumerate(rows[0] if rows else ()):
        product = entry * _expand_determinant([row[:k] + row[k + 1 :] for row in rows[1:]])
        total = total - product if k % 2 else total + product
    return total


def _fit_input_delays(g: System) -> list[float]:
    """Return the input dead times of `g`, whose paths have only input and output delays, up to a constant."""
    outputs, inputs = (np.eye(size) for size in g.shape)
    paths = [
        (np.append(outputs[row], inputs[column]), delay)
        for delay, part in g.realize_delayed_parts()
        for row, column in np.argwhere(part.nonzero_entries)
    ]
    delays = np.linalg.lstsq(np.array([incidence for incidence, _ in paths]), [delay for _, delay in paths])[
        0
    ]
    return list(delays[len(outputs) :].tolist())


def _compute_cofactor_numerator(system: Realization, j: int, i: int, bandwidth: float) -> ZeroPoleGain | None:
    """Return cofactor (`j`, `i`) of `system` times its characteristic polynomial, or None if inaccurate.

    Its roots are those of the system pencil of the minor. It is checked at points near `bandwidth`.
    """
    identity, x = np.eye(len(system.d)), bandwidth * _GENERIC_POINTS
    minor = system.transform_signals(np.delete(identity, j, 0), np.delete(identity, i, 1))
    values = minor.evaluate(x)
    if values.size and is_singular(values).all():
        return ZERO_FUNCTION
    poles = compute_modes(system).snap_to_axes()
    max_corner = np.abs(poles).max(initial=bandwidth) * EQUALITY_TOLERANCE / NEGLIGIBLE_RATIO
    zeros = merge_repeated_zeros(compute_pencil_zeros(minor), bandwidth, max_corner)
    gains = (-1) ** (i + j) * np.linalg.det(values) / evaluate_factored(ZeroPoleGain(1.0, zeros, poles), x)
    is_accurate = np.abs(gains / gains[0].real - 1).max() < NEGLIGIBLE_RATIO
    return ZeroPoleGain(float(gains[0].real), zeros, NO_ROOTS) if is_accurate else None


def _convert_delta_to_w(term: DelayedZpk, period: float) -> DelayedZpk:
    """Return `term` in w if `period` is nonzero, by `delta - r = ((1 + r T/2) w - r) / (1 - w T/2)`."""
    if not period:
        return term

    def convert_roots(roots: Complex) -> tuple[complex, Complex]:
        """Return the gain and the finite roots in w of the monic polynomial in delta with `roots`."""
        slopes = 1 + roots * period / 2
        is_finite = np.abs(slopes) > EQUALITY_TOLERANCE
        return np.where(is_finite, slopes, -roots).prod(), roots[is_finite] / slopes[is_finite]

    function, degree = term.function, term.function.relative_degree
    (numerator_scale, zeros), (denominator_scale, poles) = map(
        convert_roots, (function.zeros, function.poles)
    )
    zeros = np.append(zeros, np.full(max(degree, 0), 2 / period))
    poles = np.append(poles, np.full(max(-degree, 0), 2 / period))
    gain = function.gain * (numerator_scale / denominator_scale).real * (-period / 2) ** degree
    return DelayedZpk(term.delay, ZeroPoleGain(gain, zeros, poles))


def fit_columns(w: Real, g: Complex, steady_gain: Real) -> list[DecouplerColumn]:
    """Return a column of lead-lags for each loop, fitted to the inverse of the responses `g` at `w`.

    The columns are exact for `steady_gain`, which holds the rates of outputs that integrate. Each error is
    weighted by the interaction that it causes, relative to the loop's own response. Delays may be negative.
    """
    row_scales = np.abs(g).max(axis=(0, 2))[:, None]
    g = g / row_scales
    input_effects, inverse = np.linalg.norm(g, axis=1), invert_or_nan(g)
    steady_inverse = np.linalg.inv(steady_gain / row_scales)
    columns = []
    for j in range(len(steady_gain)):
        effects = np.abs(steady_inverse[:, j]) * input_effects[0]
        pivot = j if effects[j] > _MIN_PIVOT_EFFECT * effects.max() else int(effects.argmax())
        targets = inverse[:, :, j] / inverse[:, [pivot], j]
        weights = input_effects * np.abs(inverse[:, [pivot], j])
        gains = steady_inverse[:, j] / steady_inverse[pivot, j]
        columns.append([_fit_entry(w, *problem) for problem in zip(targets.T, weights.T, gains)])
    return columns


def _fit_entry(w: Real, target: Complex, weights: Real, gain: float) -> list[DelayedZpk]:
    """Fit `target` at `w`, with `weights` and the steady `gain`, by the lowest adequate order up to two."""
    checkpoint("fitting the decoupler")
    norm = np.linalg.norm(weights * target)
    if norm < NEGLIGIBLE_RATIO:
        return []
    best = DelayedZpk(0.0, ZeroPoleGain(float(gain), NO_ROOTS, NO_ROOTS))
    best_error = float(np.linalg.norm(weights * (target - gain)) / norm)
    for order in (1, 2):
        if best_error > _TARGET_FIT_ERROR:
            term, error = _fit_lead_lag(w, target, weights / norm, gain, order)
            if error < _MAX_ERROR_RATIO * best_error:
                best, best_error = term, error
    return [best] if best.function.gain else []


def _fit_lead_lag(
    w: Real, target: Complex, weights: Real, gain: float, order: int
) -> tuple[DelayedZpk, float]:
    """Fit `exp(-delay s) (gain + b1 s + ...)/(1 + a1 s + ...)` of this `order` to `target` at `w`.

    Returns the term and its error under `weights`. The method is variable projection: the b are linear
    least squares. The nonlinear parameters x are the delay and the logarithms of a time constant and a
    damping ratio, which keep the poles stable. They start from the best point of a coarse grid.
    """
    from scipy import optimize

    s, peak = 1j * w / w[-1], np.abs(target).max() + TINY
    powers = s[:, None] ** np.arange(1, order + 1)

    def compute_denominator(x: Real) -> Real:
        """Return the denominator coefficients a1, ... for the nonlinear parameters `x`."""
        return np.exp(x[1:]) if order == 1 else np.array([2 * np.exp(x[1] + x[2]), np.exp(2 * x[1])])

    def solve_numerator(x: Real) -> tuple[Real, Real]:
        """Return the least-squares coefficients b1, ... and residuals for the nonlinear parameters `x`."""
        a = compute_denominator(x)
        weighted_lag = weights * np.exp(-s * x[0]) / (1 + powers @ a)
        basis, remainder = weighted_lag[:, None] * powers, weights * target - gain * weighted_lag
        feedthrough_penalty = _REGULARIZATION / (a[-1] * peak) * np.eye(order)[-1:]
        matrix = np.vstack([basis.real, basis.imag, feedthrough_penalty])
        right_side = np.r_[remainder.real, remainder.imag, 0]
        b = np.linalg.solve(matrix.T @ matrix, matrix.T @ right_side)
        return b, np.append(matrix @ b - right_side, _REGULARIZATION * x[0])

    lower = np.array([-_MAX_DELAY_PHASE, np.log(0.1), np.log(0.3)])[: order + 1]
    upper = np.array([_MAX_DELAY_PHASE, np.log(w[-1] / w[0]), np.log(10)])[: order + 1]
    starts = [
        np.array([delay, log_lag, 0.0][: order + 1])
        for delay in np.linspace(lower[0], upper[0], 11)[1:-1]
        for log_lag in np.linspace(lower[1], upper[1], 7)[1:-1]
    ]
    x = optimize.least_squares(
        lambda x: solve_numerator(x)[1],
        min(starts, key=lambda x: float(np.linalg.norm(solve_numerator(x)[1]))),
        bounds=(lower, upper),
        ftol=_FIT_TOLERANCE,
        max_nfev=_MAX_FIT_EVALUATIONS,
    ).x
    (b, residuals), a = solve_numerator(x), compute_denominator(x)
    zeros, poles = (np.roots(rising[::-1]) * w[-1] + 0j for rising in (np.append(gain, b), np.append(1, a)))
    delay = round_significant(round(float(x[0]), 2) / w[-1], 3)
    return DelayedZpk(delay, ZeroPoleGain(float(b[-1] / a[-1]), zeros, poles)), float(
        np.linalg.norm(residuals)
    )
