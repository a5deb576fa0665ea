"""The hidden modes of a system, and the transmission zeros of a rational matrix from its values and poles.

If the matrix has normal rank r, each minor of order r times the pole polynomial is a polynomial, and the
zeros are the roots that all of these share (MacFarlane and Karcanias 1976). The polynomials are only
evaluated, each value with a bound on its round-off, so the result says which zeros are inaccurate.
`compute_invariant_zeros` is faster, but has no error bounds and loses the zeros of stiff or fast-sampled
systems.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from mulcon.model.realization import Realization, reduce_to_minimal
from mulcon.model.spectrum import Spectrum, evaluate_log_pole_polynomial
from mulcon.model.systems.sampling import SampledSystem, discretize_delayed_parts
from mulcon.model.systems.system import DelayedPart, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import EPS, Complex, Mask, Real, replace_zeros
from mulcon.numerics.complex_roots import (
    MAX_EVALUATION_ERROR,
    AnnulusRoots,
    LogFunction,
    find_roots_from_values,
    widen_repeated_root_errors,
)
from mulcon.numerics.linear_algebra import compute_log_determinant_with_error
from mulcon.numerics.tolerances import (
    DISPLAY_TOLERANCE,
    EQUALITY_TOLERANCE,
    NEGLIGIBLE_RATIO,
    OFF_AXIS_DIRECTION,
    remove_round_off,
)

#: Maps points to matrices, and to a bound on the round-off in each entry.
type _MatrixFunction = Callable[[Complex], tuple[Complex, Real]]

#: The largest modulus in z at which a sampling zero is expected.
_MAX_SAMPLING_ZERO = 1e9
#: The relative distance from an apparently hidden mode at which the responses are compared.
_MODE_TEST_OFFSET = 0.02
#: An entry that should be zero may be this fraction of the others in its row and column.
_LEAKAGE_TOLERANCE = 1e-10
#: A Markov parameter below this fraction of its terms is zero.
_MARKOV_TOLERANCE = 200 * EPS

#: The least radius on which a matrix is scaled, over that on which the order of a common root is measured.
_SCALING_RADIUS_RATIO = 1e3


class TransmissionZeros(NamedTuple):
    """The finite zeros of a system, with their errors."""

    #: In the s-plane.
    zeros: Spectrum
    #: The number of zeros at infinity, if the matrix is square and nonsingular.
    infinite_count: int
    #: False if round-off ended the search within the range of the poles, so that zeros may be missing.
    is_complete: bool

    @property
    def is_accurate(self) -> bool:
        """Whether all zeros were found, each to more digits than are displayed."""
        return self.is_complete and bool(
            (self.zeros.errors <= NEGLIGIBLE_RATIO * np.abs(self.zeros.values)).all()
        )


def find_hidden_modes(system: System) -> Mask:
    """Return, for each pole of `system`, whether that mode is uncontrollable or unobservable.

    In a stiff system the staircase method can drop a mode that matters, so modes count as hidden only if the
    response near each is the same without them.
    """
    if isinstance(system, SampledSystem) and not _has_aliased_poles(system):
        return np.append(find_hidden_modes(system.plant), np.zeros(system.register_count, bool))
    modes = convert_s_to_operator(system.poles.snap_to_axes(), system.period)
    none_hidden = np.zeros(len(modes), bool)
    is_minimal = isinstance(system, TransferMatrix)
    full = system.delay_free.realization if system.delay_free and not is_minimal else None
    if full is None or full.order != len(modes) or (reduced := reduce_to_minimal(full)) is full:
        return none_hidden
    is_hidden, moduli = ~none_hidden, np.abs(modes)
    for pole in np.linalg.eigvals(reduced.a):
        is_hidden[np.where(is_hidden, np.abs(modes - pole), np.inf).argmin()] = False
    if np.sign(remove_round_off(modes, EQUALITY_TOLERANCE * moduli)[is_hidden].imag).sum():
        return none_hidden  # half of a complex pair, so the rank was misjudged
    x = (modes + _MODE_TEST_OFFSET * OFF_AXIS_DIRECTION * replace_zeros(moduli, moduli.max() or 1))[is_hidden]
    (expected, errors), (actual, reduced_errors) = (
        full.evaluate_with_errors(x),
        reduced.evaluate_with_errors(x),
    )
    magnitudes = np.abs(expected)
    scales = replace_zeros(
        np.minimum(magnitudes.max(axis=1, keepdims=True), magnitudes.max(axis=2, keepdims=True))
    )
    tolerances = (
        NEGLIGIBLE_RATIO * magnitudes + 1000 * (errors + reduced_errors) + _LEAKAGE_TOLERANCE * scales
    )
    return is_hidden & bool((np.abs(expected - actual) <= tolerances).all())


def _has_aliased_poles(system: SampledSystem) -> bool:
    """Return whether distinct poles of `system` have one image in z. Only then can sampling hide a mode."""
    poles = system.plant.poles.snap_to_axes()
    images = system.poles.values[: len(poles)]
    are_distinct = np.abs(poles.imag[:, None] - poles.imag) * system.period > 1
    distances = np.abs(np.expm1((images[:, None] - images)[are_distinct] * system.period))
    return bool((distances < EQUALITY_TOLERANCE).any())


def find_rational_zeros(system: System) -> TransmissionZeros | None:
    """Find the zeros of the minimal part of `system`, which must be sampled or have no dead time.

    It may have any shape and rank. Return None if round-off prevents the zeros from being counted.
    """
    is_visible = ~find_hidden_modes(system)
    poles = Spectrum(system.poles.snap_to_axes()[is_visible], system.poles.errors[is_visible])
    search = _ZeroSearch(
        poles, system.period, np.abs(convert_s_to_operator(system.corner_roots, system.period))
    )
    if isinstance(system, TransferMatrix) and not any(system.delays):
        return search.find_in_operator(system.evaluate_with_errors)
    if not isinstance(system, SampledSystem):
        return search.find_for_parts(system.realize_delayed_parts())
    # Term by term, each keeps its exact relative degree, on which the sampling zeros depend.
    parts = system.plant.realize_delayed_parts() or [DelayedPart(0.0, Realization.from_sum([], system.shape))]
    first = search.find_after_sampling(parts)
    if (first and first.is_accurate) or len(system.plant.delays) > 1:
        return first
    total = Realization.from_sum([part.realization for part in parts])
    separated = _separate_relative_degrees(total)
    if search.compute_normal_rank(separated) < search.compute_normal_rank(total):
        return first  # round-off has removed a whole row
    second = search.find_after_sampling([DelayedPart(parts[0].delay, separated)])
    return second if second and (second.is_accurate or not (first and first.is_complete)) else first


@dataclass(frozen=True)
class _ZeroSearch:
    """A search for the zeros of a system with `poles`, whose response changes at `corner_magnitudes`.

    Its methods return None if the roots cannot be counted.
    """

    poles: Spectrum
    period: float
    corner_magnitudes: Real
    #: The modulus of the operator up to which values must be accurate for no zero to be missed.
    required_radius: float = 0.0

    def compute_normal_rank(self, system: Realization) -> int:
        """Return the normal rank of `system`, as far as round-off reveals it."""
        return len(_find_nonsingular_minor(*system.evaluate_with_errors(self._test_points))[0])

    def find_after_sampling(self, parts: list[DelayedPart]) -> TransmissionZeros | None:
        """Find the zeros of the sum of the continuous `parts` behind a zero-order hold.

        Sampling brings the zeros at infinity in, to as far out as `z = -2^n` for relative degree n.
        """
        corners = np.append(self.corner_magnitudes, 1 / self.period)
        search = replace(self, corner_magnitudes=corners, required_radius=_MAX_SAMPLING_ZERO / self.period)
        return search.find_for_parts(discretize_delayed_parts(parts, self.period))

    def find_for_parts(self, parts: list[DelayedPart]) -> TransmissionZeros | None:
        """Find the zeros of the sum of `parts`. A dead time that all of them share has no zeros."""
        min_delay = min(part.delay for part in parts)
        if all(part.delay == min_delay for part in parts):
            return self.find_in_operator(
                Realization.from_sum([part for _, part in parts]).evaluate_with_errors
            )
        return self._find_in_z([(round((delay - min_delay) / self.period), part) for delay, part in parts])

    def find_in_operator(self, matrix: _MatrixFunction) -> TransmissionZeros | None:
        """Find the zeros of `matrix`, which is rational in s or in the delta operator."""
        result = _find_common_roots(
            matrix, self._evaluate_pole_polynomial, self._test_points, self.corner_magnitudes, self.period
        )
        return result and self._build_result(*result, len(self.poles.values))

    def _find_in_z(self, parts: list[tuple[int, Realization]]) -> TransmissionZeros | None:
        """Find the zeros of the sum of `parts`, each paired with its delay in periods.

        The delays add poles at z = 0: as many as the most that any minor has.
        """
        from scipy.optimize import linear_sum_assignment

        delays = np.max([count * part.nonzero_entries for count, part in parts], axis=0)
        register_count, period = int(delays[linear_sum_assignment(delays, maximize=True)].sum()), self.period

        def evaluate_matrix(z: Complex) -> tuple[Complex, Real]:
            """Return the sum of the delayed `parts` at the points `z`, and a bound on its round-off."""
            terms = [
                (z[:, None, None] ** -k, *part.evaluate_with_errors((z - 1) / period)) for k, part in parts
            ]
            total = np.sum([shift * values for shift, values, _ in terms], axis=0)
            return total, np.sum([np.abs(shift) * errors for shift, _, errors in terms], axis=0)

        def evaluate_pole_polynomial(z: Complex) -> tuple[Complex, Real]:
            """Return the log of the pole polynomial at `z`, shift registers included, and its error."""
            logs, errors = self._evaluate_pole_polynomial((z - 1) / period)
            return logs + register_count * np.log(z), errors

        points = 1 + period * self._test_points
        if not (
            result := _find_common_roots(
                evaluate_matrix, evaluate_pole_polynomial, points, np.ones(1), period
            )
        ):
            return None
        roots, is_invertible = result
        z, errors = roots.include_origin_roots()
        in_delta = AnnulusRoots(
            (z - 1) / period, errors / period, 0, 0.0, (roots.outer_radius - 1) / period, roots.is_complete
        )
        return self._build_result(in_delta, is_invertible, len(self.poles.values) + register_count)

    def _build_result(self, roots: AnnulusRoots, is_invertible: bool, order: int) -> TransmissionZeros:
        """Convert `roots`, in the operator, to the s-plane zeros of a system with `order` poles."""
        (values, errors), period = roots.include_origin_roots(), self.period
        required_radius = np.abs(convert_s_to_operator(self.poles.values, period)).max(
            initial=self.required_radius
        )
        if period:  # a zero within its error of z = 0 is there
            values = np.where(np.abs(1 + period * values) <= period * errors, -1 / period, values)
        is_complete = (
            roots.is_complete and roots.origin_count >= 0 and bool(roots.outer_radius > required_radius)
        )
        infinite_count = order - len(values) if is_invertible else 0
        return TransmissionZeros(
            Spectrum(values, errors).convert_to_s_plane(period), infinite_count, is_complete
        )

    def _evaluate_pole_polynomial(self, x: Complex) -> tuple[Complex, Real]:
        """Return the log of the pole polynomial at the operator values `x`, and its relative error."""
        return evaluate_log_pole_polynomial(x, self.poles, self.period)

    @property
    def _test_points(self) -> Complex:
        """Operator values across the corners, at which the rank is tested."""
        corners = (
            self.corner_magnitudes[self.corner_magnitudes > 0] if self.corner_magnitudes.any() else np.ones(1)
        )
        return np.asarray(np.geomspace(corners.min() / 3, corners.max() * 3, 7) * OFF_AXIS_DIRECTION, complex)


def _find_common_roots(
    matrix: _MatrixFunction, pole_polynomial: LogFunction, test_points: Complex, corners: Real, period: float
) -> tuple[AnnulusRoots, bool] | None:
    """Find the roots that all largest minors of `matrix`, times `pole_polynomial`, have in common.

    Also return whether `matrix` is square and nonsingular at `test_points`. Return None if the count fails.
    """
    values, errors = matrix(test_points)
    rows, columns = _find_nonsingular_minor(values, errors)
    if not rows:
        return AnnulusRoots(np.zeros(0, complex), np.zeros(0), 0, 0.0, np.inf), False
    outputs, inputs = (np.eye(size) for size in values.shape[1:])
    is_invertible = len(outputs) == len(inputs) == len(rows)
    polynomial = _build_minor_polynomial(matrix, pole_polynomial, outputs[rows], inputs[:, columns])
    if not (roots := find_roots_from_values(polynomial, corners)):
        return None
    if period:
        roots = widen_repeated_root_errors(polynomial, roots)
    if not is_invertible:
        roots = _select_common_roots(
            roots,
            lambda centre, radius: _count_common_roots(matrix, pole_polynomial, len(rows), centre, radius),
        )
    return roots, is_invertible


def _build_minor_polynomial(
    matrix: _MatrixFunction, pole_polynomial: LogFunction, left: Real, right: Real
) -> LogFunction:
    """Return the function `det(left @ matrix @ right)` times `pole_polynomial`, in logarithmic form."""

    def evaluate(x: Complex) -> tuple[Complex, Real]:
        """Return the log of the minor times the pole polynomial at `x`, and its relative error."""
        (values, errors), (pole_logs, pole_errors) = matrix(x), pole_polynomial(x)
        logs, relative_errors = compute_log_determinant_with_error(
            left @ values @ right, abs(left) @ errors @ abs(right)
        )
        return pole_logs + logs, pole_errors + relative_errors

    return evaluate


def _find_nonsingular_minor(values: Complex, errors: Real) -> tuple[list[int], list[int]]:
    """Return the rows and columns of a largest minor that exceeds its `errors` in some matrix of `values`."""

    def compute_minor_error(rows: list[int], columns: list[int]) -> float:
        """Return the smallest relative error over `values` of the minor with `rows` and `columns`."""
        minor, minor_errors = values[:, rows][:, :, columns], errors[:, rows][:, :, columns]
        return float(np.fmin.reduce(compute_log_determinant_with_error(minor, minor_errors)[1]))

    free_rows, free_columns = (list(range(size)) for size in values.shape[1:])
    if free_rows == free_columns and compute_minor_error(free_rows, free_columns) < MAX_EVALUATION_ERROR:
        return free_rows, free_columns
    rows: list[int] = []
    columns: list[int] = []
    while free_rows and free_columns:
        pivots = product(free_rows, free_columns)
        error, i, j = min((compute_minor_error([*rows, i], [*columns, j]), i, j) for i, j in pivots)
        if not error < MAX_EVALUATION_ERROR:
            break
        rows, columns = [*rows, i], [*columns, j]
        free_rows.remove(i)
        free_columns.remove(j)
    return rows, columns


def _select_common_roots(roots: AnnulusRoots, count_near: Callable[[complex, float], int]) -> AnnulusRoots:
    """Keep as many copies of each of `roots` as `count_near(root, radius)` finds in every minor."""
    is_common = np.zeros(len(roots.values), bool)
    for root in set(roots.values[roots.values.imag >= 0].tolist()):
        copies, conjugates = (np.flatnonzero(roots.values == point) for point in (root, root.conjugate()))
        # The error of a root that falls exactly on a pole is far overestimated.
        error = min(roots.errors[copies[0]], DISPLAY_TOLERANCE * abs(root) or np.inf)
        count = count_near(root, max(10 * error, EQUALITY_TOLERANCE * abs(root)))
        is_common[copies[:count]] = is_common[conjugates[:count]] = True
    origin_count = roots.origin_count and min(roots.origin_count, count_near(0j, roots.inner_radius))
    return roots._replace(
        values=roots.values[is_common], errors=roots.errors[is_common], origin_count=origin_count
    )


def _count_common_roots(
    matrix: _MatrixFunction, pole_polynomial: LogFunction, rank: int, centre: complex, min_radius: float
) -> int:
    """Count the roots near `centre` that all minors of `matrix` of order `rank` have in common.

    By the Cauchy-Binet formula, the determinant of a random projection is a random combination of all the
    minors. The circle grows from `min_radius` until the values on it exceed round-off. Rows and columns
    are scaled on a wider circle, or a minor with a root would weigh as much as one without.
    """
    circle, rng = np.exp(1j * np.array([0.4, 2.5, 4.6])), np.random.default_rng(0)
    for radius in min_radius * 10.0 ** np.arange(12):
        scaling_radius = max(_SCALING_RADIUS_RATIO * radius, abs(centre) / 3)
        magnitudes = np.abs(matrix(centre + scaling_radius * circle)[0]).max(axis=0)
        row_scales = np.where(magnitudes.any(axis=1), magnitudes.max(axis=1), 1)
        column_scales = np.where(magnitudes.any(axis=0), (magnitudes / row_scales[:, None]).max(axis=0), 1)
        left, right = (
            rng.normal(size=(rank, len(scales))) / scales for scales in (row_scales, column_scales)
        )
        polynomial = _build_minor_polynomial(matrix, pole_polynomial, left, right.T)
        logs, errors = polynomial(centre + radius * np.concatenate([circle, 2 * circle]))
        if (errors < 30 * MAX_EVALUATION_ERROR).all():
            return max(0, round((logs[3:].real.mean() - logs[:3].real.mean()) / np.log(2)))
    return 0


def _separate_relative_degrees(system: Realization) -> Realization:
    """Realise `L system`, for a constant L of determinant one, with its relative degrees in the structure.

    It has the same zeros however it is sampled. Gaussian elimination on the Markov parameters D, CB, CAB, ...
    gives each row the highest possible relative degree. A row c whose first k parameters vanish is then
    realised as `c (A + r I)^k (sI - A)^-1 B` followed by k lags `1/(s + r)`, so that they vanish exactly.
    Fast sampling needs this, since it would make their round-off far larger than the first true parameter.
    Rows of different relative degrees whose leading parameters are dependent are left unchanged.
    """
    a, b, order = system.a, system.b, system.order
    rate = float(np.abs(np.linalg.eigvals(a)).max(initial=0)) or 1.0
    # Each row holds its output matrix, and then its Markov parameter of the current order.
    rows, lag_counts = np.hstack([system.c, system.d]), np.zeros(len(system.c), int)
    magnitudes, pending = np.abs(rows), list(range(len(rows)))
    advance = np.hstack([a + rate * np.eye(order), b]) / rate
    for _ in range(order + 1):
        if not (pending := _eliminate_markov_parameters(rows, magnitudes, pending, order)):
            break
        rows[pending] = rows[pending, :order] @ advance
        magnitudes[pending] = magnitudes[pending, :order] @ np.abs(advance)
        lag_counts[pending] += 1
    rows[pending], lag_counts[pending] = 0, 0
    lags = Realization.from_diagonal([_realize_lag_chain(count, rate) for count in lag_counts.tolist()])
    return lags @ Realization(a, b, *np.hsplit(rows, [order]))


def _eliminate_markov_parameters(rows: Real, magnitudes: Real, pending: list[int], order: int) -> list[int]:
    """Zero the columns after `order` in as many `pending` `rows` as possible, in place. Return those rows."""
    remaining = list(pending)
    while remaining:
        ratios = np.abs(rows[remaining, order:]) / replace_zeros(magnitudes[remaining, order:])
        if ratios.max() <= _MARKOV_TOLERANCE:
            break
        i, j = np.unravel_index(ratios.argmax(), ratios.shape)
        pivot = remaining.pop(i)
        rows[remaining] -= rows[remaining, order + j, None] / rows[pivot, order + j] * rows[pivot]
        magnitudes[remaining] += (
            magnitudes[remaining, order + j, None] / abs(rows[pivot, order + j]) * magnitudes[pivot]
        )
    return remaining


def _realize_lag_chain(count: int, rate: float) -> Realization:
    """Realise `(rate/(s + rate))^count`."""
    if not count:
        return Realization.from_gain(np.eye(1))
    identity = np.eye(count)
    return Realization(
        rate * (np.eye(count, k=1) - identity), rate * identity[:, -1:], identity[:1], np.zeros((1, 1))
    )
