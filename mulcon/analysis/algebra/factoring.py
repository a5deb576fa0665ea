"""The entries of a system in zero-pole-gain form. Roots are never taken of an expanded polynomial.

Roots are in the operator: s, or the delta operator `(z - 1)/T` for a sampled system.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mulcon.analysis.algebra.pencil_zeros import compute_sorted_pencil_zeros, merge_repeated_zeros
from mulcon.errors import MulconError
from mulcon.model.expressions.expression import ZERO, Expression, ExpressionMatrix, Term, multiply_matrices
from mulcon.model.expressions.rational import Rational, ZeroPoleGain
from mulcon.model.realization import Realization, compute_invariant_zeros, reduce_to_minimal
from mulcon.model.spectrum import Spectrum, compute_spectrum
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import EPS, Complex, Real
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.numerics.polynomials import Polynomial, build_real_factor
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO, OFF_AXIS_DIRECTION, ROUND_OFF
from mulcon.progress import checkpoint

NO_ROOTS = np.zeros(0, complex)
ZERO_FUNCTION = ZeroPoleGain(0.0, NO_ROOTS, NO_ROOTS)
#: The relative error, beyond round-off, at which a factored form is accepted at once; and at worst.
_TARGET_FIT_ERROR, _MAX_FIT_ERROR = 1e-7, 1e-4
#: A zero and a pole within this relative distance cancel.
_CANCELLATION_TOLERANCE = 1e-8


class IllConditionedFactors(ZeroPoleGain):
    """A function with accurate values, whose roots round-off may have moved in the displayed digits."""


class _ResponseSamples(NamedTuple):
    """The values of a system at the points x, and their round-off errors to first order."""

    x: Complex
    values: Complex
    errors: Real


def compute_modes(system: Realization, period: float = 0.0) -> Spectrum:
    """Return the eigenvalues of the A matrix of `system`, which is sampled if `period` is nonzero.

    Repeated ones are merged, unless that changes the characteristic polynomial by more than round-off.
    """
    term_magnitudes = abs(system).a + (np.eye(system.order) / period if period else 0)
    merged = compute_spectrum(system.a, term_magnitudes)
    unmerged, x = np.asarray(np.linalg.eigvals(system.a), complex), _choose_test_points(merged.values)
    change = np.abs(evaluate_factored(ZeroPoleGain(1.0, merged.snap_to_axes(), unmerged), x) - 1)
    if (change <= _TARGET_FIT_ERROR + _estimate_product_error(x)).all():
        return merged
    return Spectrum(unmerged, np.full(len(unmerged), 1000 * EPS * np.abs(unmerged).max()))


def evaluate_factored(function: ZeroPoleGain, x: Complex) -> Complex:
    """Return `function` at the points `x`, by sums of logarithms so that no partial product overflows."""
    log_numerator, log_denominator = (
        np.log(x[:, None] - roots).sum(axis=1) for roots in (function.zeros, function.poles)
    )
    return function.gain * np.exp(log_numerator - log_denominator)


def cancel_common_roots(zeros: Complex, poles: Complex, tolerance: float) -> tuple[Complex, Complex]:
    """Return `zeros` and `poles` without the pairs that are within the relative distance `tolerance`."""
    remaining_zeros, remaining_poles = zeros.tolist(), []
    for pole in poles.tolist():
        if matches := [zero for zero in remaining_zeros if abs(zero - pole) <= tolerance * abs(pole)]:
            remaining_zeros.remove(min(matches, key=lambda zero: abs(zero - pole)))
        else:
            remaining_poles.append(pole)
    return np.array(remaining_zeros, complex), np.array(remaining_poles, complex)


class EntryFactorizer:
    """Reduces the entries of one realisation to zero-pole-gain form in lowest terms."""

    def __init__(self, system: Realization, period: float = 0.0) -> None:
        self._system = system
        self.modes = compute_modes(system, period)
        self._samples = _sample_response(system, _choose_test_points(self.modes.snap_to_axes()))

    def factor_entry(self, i: int, j: int) -> ZeroPoleGain:
        """Return the entry in row `i` and column `j`, from the poles and zeros of its minimal realisation.

        Each candidate is checked against the realisation, and `MulconError` is raised if none has four
        correct digits. One whose values have them but whose roots may not is an `IllConditionedFactors`.
        """
        checkpoint("factoring")
        x, values, errors = self._samples
        samples = _ResponseSamples(x, values[:, i, j], errors[:, i, j])
        if (np.abs(samples.values) <= 100 * samples.errors).all():
            return ZERO_FUNCTION
        best, error_to_beat = None, _MAX_FIT_ERROR
        for zeros, poles in self._iter_candidate_roots(i, j):
            function, fit_error = _fit_gain(zeros, poles, samples)
            if fit_error < _TARGET_FIT_ERROR:
                best = function
                break
            if fit_error < error_to_beat:
                best, error_to_beat = function, fit_error / 2
        if best is None:
            raise MulconError(
                f"round-off does not let entry ({i + 1}, {j + 1}) be factored",
                "The model is too stiff or of too high an order. 'nel' and 'response' need no factors.",
            )
        if self.has_ill_conditioned_roots(i, j, best):
            return IllConditionedFactors(best.gain, best.zeros, best.poles)
        return best

    def has_ill_conditioned_roots(self, i: int, j: int, function: ZeroPoleGain) -> bool:
        """Return whether round-off may have moved the displayed roots of `function`, entry (`i`, `j`).

        A cluster of roots can match the response at every frequency as well as the repeated root that it
        came from. So the response is tested next to each simple root, where the two differ completely.
        """
        roots, counts = np.unique(np.append(function.zeros, function.poles), return_counts=True)
        # Next to a repeated mode the response is round-off, even if this entry has that pole only once.
        is_mode = np.isclose(roots[:, None], self.modes.values, rtol=_CANCELLATION_TOLERANCE, atol=0)
        is_simple = (counts == 1) & (is_mode.sum(axis=1) < 2) & (roots != 0)
        x = roots[is_simple] * (1 + DISPLAY_TOLERANCE * OFF_AXIS_DIRECTION)
        if not len(x):
            return False
        values, errors = (array[:, 0, 0] for array in self._select_entry(i, j).evaluate_with_errors(x))
        return bool((np.abs(values - evaluate_factored(function, x)) + errors > np.abs(values)).any())

    def _select_entry(self, i: int, j: int) -> Realization:
        """Return the realisation from input `j` to output `i`, with all the states."""
        rows, columns = (np.eye(size) for size in self._system.d.shape)
        return self._system.transform_signals(rows[[i]], columns[:, [j]])

    def _iter_candidate_roots(self, i: int, j: int) -> Iterator[tuple[Complex, Complex]]:
        """Yield candidate `(zeros, poles)` for entry (`i`, `j`), the most likely first.

        Deflation counts the finite zeros, but round-off can mislead it, so nearby counts are tried too.
        """
        full = self._select_entry(i, j)
        min_corner, max_corner = np.abs(self._samples.x[[0, -1]])
        minimal = reduce_to_minimal(full)
        for system, tolerance in (
            (minimal, _CANCELLATION_TOLERANCE),
            (full, _CANCELLATION_TOLERANCE),
            (full, 0.0),
        ):
            poles, zeros = self._match_poles_to_modes(system), compute_sorted_pencil_zeros(system)
            expected_count = len(compute_invariant_zeros(system))
            for count in sorted(range(len(zeros) + 1), key=lambda n: abs(n - expected_count + 0.1))[:7]:
                merged = merge_repeated_zeros(zeros[:count], min_corner, max_corner)
                yield cancel_common_roots(merged, poles, tolerance)

    def _match_poles_to_modes(self, subsystem: Realization) -> Complex:
        """Return the mode nearest to each pole of `subsystem`, so that entries share identical poles."""
        unmatched = self.modes.snap_to_axes().tolist()
        if subsystem.order == len(unmatched):
            return np.array(unmatched, complex)
        poles = [
            unmatched.pop(int(np.abs(np.array(unmatched) - pole).argmin()))
            for pole in np.linalg.eigvals(subsystem.a).tolist()
        ]
        return np.array(poles, complex)


def _choose_test_points(poles: Complex) -> Complex:
    """Return nine points that span the magnitudes of `poles`, away from both axes."""
    magnitudes = np.abs(poles)
    corners = magnitudes[magnitudes > ROUND_OFF * magnitudes.max(initial=0)] if poles.any() else np.ones(1)
    return np.asarray(np.geomspace(corners.min() / 3, corners.max() * 3, 9) * OFF_AXIS_DIRECTION, complex)


def _estimate_product_error(x: Complex) -> Real:
    """Return the relative error of a product of factors at the test points `x`.

    The absolute error of a small root is proportional to the magnitude of the largest.
    """
    return np.asarray(100 * EPS * abs(x[-1]) / np.abs(x))


def _sample_response(system: Realization, x: Complex) -> _ResponseSamples:
    """Evaluate `system` at the points `x`, with a bound on the round-off error of each entry."""
    resolvent, magnitudes = invert_or_nan(x[:, None, None] * np.eye(system.order) - system.a), abs(system)
    left, right = system.c @ resolvent, resolvent @ system.b
    terms = (np.abs(left) @ magnitudes.a + magnitudes.c) @ np.abs(right)
    terms = terms + np.abs(left) @ magnitudes.b + magnitudes.d
    return _ResponseSamples(x, np.asarray(left @ system.b + system.d, complex), 20 * EPS * terms)


def _fit_gain(zeros: Complex, poles: Complex, samples: _ResponseSamples) -> tuple[ZeroPoleGain, float]:
    """Return the function with `zeros` and `poles` through the most accurate of `samples`, and its error.

    The error is relative, beyond round-off, and infinite if the roots are not in conjugate pairs.
    """
    if any(np.sum(roots.imag > 0) != np.sum(roots.imag < 0) for roots in (zeros, poles)):
        return ZERO_FUNCTION, np.inf
    x, values, errors = samples
    monic = evaluate_factored(ZeroPoleGain(1.0, zeros, poles), x)
    tolerances = 100 * errors / np.abs(values) + _estimate_product_error(x)
    gain = float((values / monic)[tolerances.argmin()].real)
    return ZeroPoleGain(gain, zeros, poles), float((np.abs(gain * monic / values - 1) - tolerances).max())


def multiply_systems(g: System, k1: System) -> System:
    """Return the product of `g` and `k1`, without the modes that cancel."""
    if g.realization and k1.realization:
        return StateSpace(reduce_to_minimal(g.realization @ k1.realization), g.period)
    return TransferMatrix(multiply_matrices(*map(compute_entry_expressions, (g, k1))), g.period)


def compute_entry_expressions(system: System) -> ExpressionMatrix:
    """Return the entries of `system` as expressions in its operator, with exact dead times.

    Raises `MulconError` if a denominator has dead time.
    """
    if isinstance(system, TransferMatrix):
        return system.entries
    try:
        delayed_parts = system.realize_delayed_parts()
    except NotImplementedError:
        raise MulconError(
            "with dead time inside a feedback path, the entries are not sums of rational terms",
            "'zeros' alone gives those of the plant, which feedback does not move.",
        ) from None
    rows = [[ZERO] * system.shape[1] for _ in range(system.shape[0])]
    for delay, part in delayed_parts:
        factorizer = EntryFactorizer(part, system.period) if part.order else None
        for i, j in np.ndindex(system.shape):
            entry = (
                factorizer.factor_entry(i, j)
                if factorizer
                else replace(ZERO_FUNCTION, gain=part.d.item(i, j))
            )
            numerator, denominator = (
                [build_real_factor(root) for root in roots.tolist() if root.imag >= 0]
                for roots in (entry.zeros, entry.poles)
            )
            rational = Rational.from_factors(float(entry.gain), numerator, denominator)
            rows[i][j] += Expression.from_terms([Term(delay, rational)], "s")
    return tuple(map(tuple, rows))


def compute_rational_entries(system: System) -> list[list[ZeroPoleGain]]:
    """Return the entries of `system`, which is sampled or has no dead time, in zero-pole-gain form."""

    def convert_term(term: Term) -> Rational:
        """Return `term` as a rational function, with its dead time as a power of `1/z` in delta."""
        if not term.delay:
            return term.rational
        shift_factors: list[Polynomial] = [(system.period, 1.0)] * round(term.delay / system.period)
        return term.rational * Rational.from_factors(1.0, [], shift_factors)

    def convert_entry(entry: Expression) -> ZeroPoleGain:
        """Return the zeros, poles and gain of the sum of the terms of `entry`."""
        if not (terms := list(map(convert_term, entry.terms))):
            return ZERO_FUNCTION
        return (Rational.from_sum(terms) if len(terms) > 1 else terms[0]).zpk

    return [list(map(convert_entry, row)) for row in compute_entry_expressions(system)]


def compute_common_poles(system: System, entries: list[list[ZeroPoleGain]]) -> Complex:
    """Return the modes of `system` or, with dead time, the poles of the common denominator of `entries`."""
    realization = system.realization
    poles = compute_modes(realization, system.period).snap_to_axes() if realization else NO_ROOTS
    for entry in (entry for row in entries for entry in row):
        poles = np.append(poles, cancel_common_roots(entry.poles, poles, NEGLIGIBLE_RATIO)[0])
    return poles


def extend_to_poles(function: ZeroPoleGain, poles: Complex) -> ZeroPoleGain:
    """Return `function` over the denominator with the roots `poles`, which include its own poles."""
    extra_poles = cancel_common_roots(poles, function.poles, NEGLIGIBLE_RATIO)[0]
    return ZeroPoleGain(function.gain, np.append(function.zeros, extra_poles), poles)
