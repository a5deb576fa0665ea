"""Transfer matrices with dead time in some denominators, as from a recycle stream or a predictor.

Each entry is `N / Q`, for a sum N of delayed rational terms and a product Q of quasi-polynomials. It has
infinitely many poles, of which `poles` has all that lie right of `-pole_search_depth`.
"""

import math
from collections import defaultdict
from functools import cached_property, reduce
from operator import mul
from typing import NamedTuple, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.expressions.expression import ONE, PADE_ADVICE, Expression, ExpressionMatrix, Term
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.quasi_polynomial import (
    QuasiPolynomial,
    Singularity,
    find_rightmost_roots,
    find_singularities,
)
from mulcon.model.systems.system import DelayedPart, DelaySplit, System, evaluate_across_singularities
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Indices, suppress_fp_warnings

#: Poles left of this divided by the longest of `delays` change a response no faster than that dead time does.
_SMOOTH_DEPTH = 0.48

type _Denominator = tuple[QuasiPolynomial, ...]


class FeedbackRow(NamedTuple):
    """The entries of one row that share a denominator, as the loop `x = forward u - feedback x`.

    x adds to that row's output. Both matrices are rows of single terms, and are proper if the entries are.
    """

    row: int
    #: The input of each term of `forward`.
    columns: Indices
    forward: TransferMatrix
    feedback: TransferMatrix | None


class QuotientMatrix(System):
    """A matrix of expressions in s, some with denominators.

    Construction raises MulconError unless all the poles near or right of the imaginary axis can be found.
    """

    def __init__(self, entries: ExpressionMatrix) -> None:
        self.entries, self.shape = entries, (len(entries), len(entries[0]))
        fractions = [[_clear_denominator_poles(entry) for entry in row] for row in entries]
        self._numerators = TransferMatrix(
            tuple(tuple(numerator for numerator, _ in row) for row in fractions)
        )
        self._denominators = {(i, j): fractions[i][j][1] for i, j in np.ndindex(self.shape)}
        self._roots = {q: find_rightmost_roots(q) for factors in self._denominators.values() for q in factors}
        self.pole_search_depth = min(roots.depth for roots in self._roots.values())

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return `N / Q` at each point `s`, or its limit where both vanish."""
        return evaluate_across_singularities(self, self._evaluate_quotients, s)

    def _evaluate_quotients(self, s: Complex) -> Complex:
        """Return `N / Q` at each point `s`, with no treatment of removable singularities."""
        values, divisors = self._numerators.evaluate(s), {q: q.evaluate(s) for q in self._roots}
        for (i, j), factors in self._denominators.items():
            for q in factors:
                values[:, i, j] /= divisors[q]
        return values

    @suppress_fp_warnings
    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the undelayed response at `s`, and a bound on the delayed rest.

        Each `1/Q` is treated as `1/p0` in feedback with the delayed terms.
        """
        undelayed, bound = self._numerators.evaluate_split(s)
        reciprocals = {q: _split_reciprocal(q, s) for q in self._roots}
        for (i, j), factors in self._denominators.items():
            entry = np.s_[:, i : i + 1, j : j + 1]
            for q in factors:
                undelayed[entry], bound[entry] = DelaySplit(undelayed[entry], bound[entry]) @ reciprocals[q]
        return DelaySplit(undelayed, bound)

    @cached_property
    def _singularities(self) -> list[Singularity]:
        """The poles of N and the roots of Q, each with its McMillan degree in `N / Q`."""
        certain = {(i, j): self._compute_numerator_poles(i, [j]) for i, j in self._denominators}
        candidates = {
            index: Spectrum.concatenate([certain[index], *(self._roots[q].roots for q in factors)])
            for index, factors in self._denominators.items()
        }
        max_delay = max(self._numerators.delays, default=0) + self._loop_delay
        return find_singularities(
            self._evaluate_quotients, candidates, certain, max_delay, self.pole_search_depth
        )

    def _compute_numerator_poles(self, row: int, columns: list[int]) -> Spectrum:
        """Return the poles of the part of N in `row` and `columns`."""
        return TransferMatrix((tuple(self._numerators.entries[row][j] for j in columns),)).poles

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """The poles right of `-pole_search_depth`, each repeated by its McMillan degree."""
        poles = [point for point in self._singularities for _ in range(point.degree)]
        return Spectrum(
            np.array([pole.value for pole in poles], complex), np.array([pole.error for pole in poles])
        )

    @cached_property
    @override
    def removable_singularities(self) -> Complex:
        """The roots of Q that N cancels, as in `s/(s + 1 - exp(-s))`."""
        return np.array([point.value for point in self._singularities if not point.degree], complex)

    @property
    def _loop_delay(self) -> float:
        """The longest dead time in any entry's Q."""
        return max(sum(q.longest_delay for q in factors) for factors in self._denominators.values())

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The path dead times, with enough passes through the denominators to represent the unlisted poles.

        At least two are positive, so that this is never mistaken for a system behind one dead time.
        """
        pass_count = math.ceil(_SMOOTH_DEPTH / (self.pole_search_depth * self._loop_delay))
        longest = max(self._numerators.delays, default=0)
        loop_delays = {delay for q in self._roots for delay, _ in q.expression.terms if delay}
        delays = self._numerators.delays | {
            longest + delay for delay in (*loop_delays, pass_count * self._loop_delay)
        }
        return delays if len(delays - {0.0}) > 1 else delays | {2 * self._loop_delay}

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        """The poles, the poles and zeros of N's terms, and the poles of the part without dead time."""
        leading_roots = (q.leading_roots for q in self._roots)
        return np.concatenate([self.poles.snap_to_axes(), self._numerators.corner_roots, *leading_roots])

    @cached_property
    @override
    def is_proper(self) -> bool:
        """Whether no term of N grows faster than Q."""
        return all(loop.forward.is_proper for loop in self.feedback_rows)

    @cached_property
    def feedback_rows(self) -> list[FeedbackRow]:
        """The system as a sum of feedback loops, which is the form that is simulated."""
        groups: defaultdict[tuple[int, _Denominator], list[tuple[int, Term]]] = defaultdict(list)
        for (i, j), factors in self._denominators.items():
            for term in self._numerators.entries[i][j].terms:
                groups[i, factors].append((j, term))
        return [_build_feedback_row(i, factors, terms) for (i, factors), terms in groups.items()]

    @property
    def repeats_unstable_modes(self) -> bool:
        """Whether `feedback_rows` has more unstable modes than the system.

        No feedback could stabilize those.
        """
        mode_count = 0
        for loop in self.feedback_rows:
            columns = list(dict.fromkeys(loop.columns.tolist()))
            loop_poles = (self._roots[q].roots for q in self._denominators[loop.row, columns[0]])
            modes = Spectrum.concatenate([self._compute_numerator_poles(loop.row, columns), *loop_poles])
            mode_count += int(modes.is_unstable.sum())
        return bool(mode_count > self.poles.is_unstable.sum())

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        """Raise MulconError, since dead time in a feedback path has no finite sum of delayed parts."""
        raise MulconError(
            "this needs a finite state-space model, which does not exist with dead time in a denominator",
            PADE_ADVICE,
        )


#: A system that is given entry by entry. It is a union, and not a `type` alias, so that `isinstance` accepts
#: it.
ExpressionSystem = TransferMatrix | QuotientMatrix


def build_expression_system(entries: ExpressionMatrix, period: float = 0.0) -> ExpressionSystem:
    """Return the system with `entries`, which are in s or, given a `period`, in the delta operator."""
    if any(entry.denominators for row in entries for entry in row):
        return QuotientMatrix(entries)
    return TransferMatrix(entries, period)


def get_continuous_entries(system: System) -> ExpressionMatrix | None:
    """Return the expressions of `system` if it is continuous and given entry by entry; otherwise None."""
    return system.entries if isinstance(system, ExpressionSystem) and not system.period else None


def _clear_denominator_poles(entry: Expression) -> tuple[Expression, _Denominator]:
    """Return N and the factors of Q for `entry`, by multiplying each denominator by its pole polynomial."""
    numerator, factors = entry.numerator_sum, []
    for denominator in entry.denominators:
        pole_polynomial = denominator.compute_pole_polynomial()
        numerator = numerator * pole_polynomial
        factors.append(QuasiPolynomial((denominator * pole_polynomial).combine_terms()))
    return numerator, tuple(factors)


def _split_reciprocal(q: QuasiPolynomial, s: Complex) -> DelaySplit:
    """Return the undelayed part of `1/q` at the imaginary points `s`, and a bound on the delayed rest."""
    polynomials = q.evaluate_polynomials(s)[:, :, None, None]
    forward = 1 / polynomials[:, 0]
    loop_gain = np.abs(polynomials[:, 1:] * forward[:, None]).sum(axis=1)
    return DelaySplit(forward, np.zeros(loop_gain.shape)).close_loop(DelaySplit(0 * forward, loop_gain))


def _build_feedback_row(row: int, factors: _Denominator, terms: list[tuple[int, Term]]) -> FeedbackRow:
    """Return the loop that divides the `terms` of `row`, each with its column, by all `factors`."""
    (_, p0), *delayed_terms = reduce(mul, (q.expression for q in factors), ONE).combine_terms().terms

    def divide_by_p0(terms: list[Term]) -> TransferMatrix:
        """Return `terms` as a one-row matrix, each divided by the denominator's undelayed polynomial `p0`."""
        return TransferMatrix(
            (tuple(Expression.from_terms([Term(delay, r / p0)], "s") for delay, r in terms),)
        )

    columns, forward = np.array([column for column, _ in terms]), divide_by_p0([term for _, term in terms])
    return FeedbackRow(row, columns, forward, divide_by_p0(delayed_terms) if delayed_terms else None)
