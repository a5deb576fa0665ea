"""Transfer functions as users write them: sums of delayed rational functions, quotients, and matrices."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby
from operator import add, mul, or_, truediv
from typing import NamedTuple, override

from mulcon.errors import MulconError
from mulcon.model.expressions.rational import MAX_DEGREE, MONOMIAL_X, Rational, check_magnitudes
from mulcon.numerics.polynomials import Polynomial
from mulcon.numerics.tolerances import round_significant

MAX_DEAD_TIMES, MAX_EXPRESSION_TERMS, MAX_DENOMINATORS = 64, 1000, 8
PADE_ADVICE = "Replace that dead time by a rational approximation, such as (2-Ts)/(2+Ts) for exp(-Ts)."

type ExpressionMatrix = tuple[tuple[Expression, ...], ...]


class Term(NamedTuple):
    """`rational * exp(-delay s)`."""

    delay: float
    rational: Rational


@dataclass(frozen=True)
class Expression:
    """A sum of terms in `variable`, sorted by delay, and divided by any `denominators`.

    Terms with different poles are not combined: over one denominator, a sum of nine lightly damped modes
    would already have lost its roots. An expression without `denominators` is called a plain sum.
    """

    numerator: tuple[Term, ...] = ()
    #: "s", "z" or "w"; empty for a constant.
    variable: str = ""
    #: Plain sums that each have several dead times, the shortest of them zero.
    denominators: tuple[Expression, ...] = ()

    @override
    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash, cached because every lookup that is keyed on a design hashes each entry of K1."""
        return hash((self.numerator, self.denominators))

    @staticmethod
    def from_terms(terms: Iterable[Term], variable: str) -> Expression:
        """Return the sum of `terms` in `variable`, with like terms added and zeros dropped."""
        summands: defaultdict[float, list[Rational]] = defaultdict(list)
        for delay, rational in terms:
            # Delays are rounded so that 0.1 + 0.2 equals 0.3.
            summands[round_significant(delay, 15) if delay else 0.0].append(rational)
        merged = tuple(
            Term(delay, r) for delay in sorted(summands) for r in _merge_like_terms(summands[delay])
        )
        if (count := len(delays := {term.delay for term in merged})) > MAX_DEAD_TIMES:
            raise MulconError(
                f"one expression may have at most {MAX_DEAD_TIMES} different dead times, not {count}"
            )
        if len(merged) > MAX_EXPRESSION_TERMS:
            raise MulconError(
                f"one expression may have at most {MAX_EXPRESSION_TERMS} terms, not {len(merged)}",
                "Give a model this large in state space.",
            )
        check_magnitudes(*filter(None, delays))
        is_constant = not any(delays) and all(term.rational.is_constant for term in merged)
        return Expression(merged, "" if is_constant else variable)

    @staticmethod
    def from_number(value: float) -> Expression:
        """Return the constant `value`."""
        if value == 0:
            return Expression()
        check_magnitudes(value)
        return Expression((Term(0.0, Rational(float(value))),))

    @staticmethod
    def from_variable(variable: str) -> Expression:
        """Return the expression that is just `variable`: s, z or w."""
        return Expression((Term(0.0, Rational(1.0, (MONOMIAL_X,))),), variable)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The delayed rational terms of an expression that has no dead time in a denominator.

        A quotient raises MulconError, so no caller can overlook a denominator.
        """
        if self.denominators:
            raise MulconError("this cannot be done with dead time in a denominator", PADE_ADVICE)
        return self.numerator

    @property
    def numerator_sum(self) -> Expression:
        """The expression without its `denominators`, which are the divisors that contain dead time."""
        return Expression.from_terms(self.numerator, self.variable) if self.denominators else self

    @property
    def dead_time(self) -> float:
        """The shortest delay of any term. Negative if the expression is non-causal."""
        return self.numerator[0].delay if self.numerator else 0.0

    @property
    def constant(self) -> float | None:
        """The value if the expression is a constant, and otherwise None."""
        return None if self.variable else sum((term.rational.gain for term in self.terms), 0.0)

    @property
    def is_combined(self) -> bool:
        """Whether the numerator has only one term for each dead time."""
        return len({term.delay for term in self.numerator}) == len(self.numerator)

    def add_delay(self, delay: float) -> Expression:
        """Return this expression multiplied by `exp(-delay s)`."""
        terms = (Term(term.delay + delay, term.rational) for term in self.numerator)
        return Expression.from_terms(terms, self.variable or "s").with_denominators(self.denominators)

    def with_denominators(self, denominators: Iterable[Expression]) -> Expression:
        """Return this plain sum divided by `denominators`. One that equals the sum cancels it."""
        if not (divisors := list(denominators)) or not self.terms:
            return self
        if self in divisors:
            divisors.remove(self)
            return ONE.with_denominators(divisors)
        if len(divisors) > MAX_DENOMINATORS:
            raise MulconError(
                f"one expression may have at most {MAX_DENOMINATORS} denominators with dead time, "
                f"not {len(divisors)}"
            )
        return Expression(self.terms, get_common_variable([self, *divisors]), tuple(divisors))

    def combine_terms(self) -> Expression:
        """Return this expression with the terms of each dead time over their common denominator."""
        if self.is_combined:
            return self
        groups = groupby(self.numerator, lambda term: term.delay)
        terms = (Term(delay, Rational.from_sum([term.rational for term in group])) for delay, group in groups)
        return Expression.from_terms(terms, self.variable).with_denominators(self.denominators)

    def rationalize(self, convert_term: Callable[[Term], Rational], variable: str) -> Expression:
        """Return the rational expression in `variable` with `convert_term` applied to each term.

        The terms of the denominators are converted too, and are then divided out.
        """
        sums = (
            Expression.from_terms((Term(0.0, convert_term(term)) for term in plain_sum.terms), variable)
            for plain_sum in (self.numerator_sum, *self.denominators)
        )
        return reduce(truediv, sums)

    def compute_pole_polynomial(self) -> Expression:
        """Return the least common denominator of the rational functions in this plain sum."""
        factors = reduce(or_, (Counter(term.rational.denominator) for term in self.terms))
        return Expression.from_terms([Term(0.0, Rational(1.0, tuple(factors.elements())))], self.variable)

    def __add__(self, other: Expression) -> Expression:
        if self.denominators or other.denominators:
            common = Counter(self.denominators) | Counter(other.denominators)
            first, second = (
                reduce(mul, (common - Counter(operand.denominators)).elements(), operand.numerator_sum)
                for operand in (self, other)
            )
            return (first + second).with_denominators(common.elements())
        return Expression.from_terms(self.terms + other.terms, get_common_variable([self, other]))

    def __neg__(self) -> Expression:
        return self * Expression.from_number(-1)

    def __sub__(self, other: Expression) -> Expression:
        return self + -other

    def __mul__(self, other: Expression) -> Expression:
        if self.denominators or other.denominators:
            numerators = [self.numerator_sum, other.numerator_sum]
            return _build_quotient(numerators, [*self.denominators, *other.denominators])
        if not self.is_combined and not other.is_combined:  # a product of sums stays a product
            return self.combine_terms() * other.combine_terms()
        terms = (Term(a.delay + b.delay, a.rational * b.rational) for a in self.terms for b in other.terms)
        return Expression.from_terms(terms, get_common_variable([self, other]))

    def __truediv__(self, other: Expression) -> Expression:
        if other.denominators:
            numerators = [self.numerator_sum, *other.denominators]
            return _build_quotient(numerators, list(self.denominators)) / other.numerator_sum
        if not (divisor := other.combine_terms()).terms:
            raise MulconError("this divides by zero")
        delay, rational = divisor.terms[0]
        if len(divisor.terms) > 1:
            numerator, divisor = (x.add_delay(-delay) if delay else x for x in (self.numerator_sum, divisor))
            return numerator.with_denominators([*self.denominators, divisor])
        terms = (Term(term.delay - delay, term.rational / rational) for term in self.numerator)
        quotient = Expression.from_terms(terms, get_common_variable([self, other]))
        return quotient.with_denominators(self.denominators)

    def __pow__(self, exponent: float) -> Expression:
        if (base := self.constant) is not None and base > 0:
            if abs(exponent * math.log(base)) > 400:  # `**` could overflow, or underflow to zero
                check_magnitudes(math.inf)
            return Expression.from_number(base**exponent)
        if exponent != round(exponent) or abs(exponent) > MAX_DEGREE:
            raise MulconError(f"the exponent must be a whole number, at most {MAX_DEGREE}, not {exponent:g}")
        if exponent < 0 and (self.denominators or len(self.combine_terms().terms) > 1):
            return (ONE / self) ** -exponent  # so that each denominator stays a factor
        factor = self if exponent == 1 else self.combine_terms()
        power = reduce(mul, [factor] * abs(round(exponent)), ONE)
        return power if exponent >= 0 else ONE / power

    def exp(self) -> Expression:
        """Return the exponential of this expression, which must be `b - tau s`: a gain and a dead time."""
        if (value := self.constant) is not None:
            return Expression.from_number(math.e) ** value
        (delay, rational), *other_terms = self.numerator
        is_affine = not rational.denominator and [len(p) for p in rational.numerator] == [2]
        if self.variable != "s" or self.denominators or other_terms or delay or not is_affine:
            raise MulconError("exp takes only a dead time", "Write it as in exp(-2s); in z, as in z^-2.")
        slope, offset = (rational.gain * c for c in rational.numerator[0])
        return ONE.add_delay(-slope) * Expression.from_number(offset).exp()


ZERO = Expression()
ONE = Expression.from_number(1)


def _build_quotient(numerators: list[Expression], denominators: list[Expression]) -> Expression:
    """Return `prod(numerators) / prod(denominators)` of plain sums, cancelling equal ones first."""
    numerator_counts, denominator_counts = Counter(numerators), Counter(denominators)
    product = reduce(mul, (numerator_counts - denominator_counts).elements(), ONE)
    return product.with_denominators((denominator_counts - numerator_counts).elements())


def _merge_like_terms(summands: list[Rational]) -> list[Rational]:
    """Return summands with the same sum as `summands`, none of them zero and no two able to cancel a pole."""
    if len(summands) == 1:
        return summands if summands[0].gain else []
    merged: list[Rational] = []
    seen_factors: set[Polynomial] = set()
    for summand in summands:
        index = len(merged)
        # This test spares a long sum of distinct modes from the quadratic search below.
        may_merge = (
            not summand.denominator or summand.relative_degree < 0 or seen_factors & {*summand.denominator}
        )
        while may_merge and (matches := [k for k, other in enumerate(merged) if _may_cancel(other, summand)]):
            summand, index = Rational.from_sum([merged.pop(matches[0]), summand]), min(index, matches[0])
        if summand.gain:
            merged.insert(index, summand)
            seen_factors.update(summand.denominator)
    return merged


def _may_cancel(first: Rational, second: Rational) -> bool:
    """Return whether one of `first` and `second` has all the poles of the other, or both are improper."""
    if first.relative_degree < 0 and second.relative_degree < 0:
        return True
    if not first.denominator or not second.denominator:
        return first.denominator == second.denominator
    first_counts, second_counts = Counter(first.denominator), Counter(second.denominator)
    return first_counts <= second_counts or second_counts <= first_counts


def get_common_variable(expressions: Iterable[Expression]) -> str:
    """Return the variable of `expressions`, or "" if all are constant. Raise MulconError if they differ."""
    variables = sorted({expression.variable for expression in expressions} - {""})
    if len(variables) > 1:
        raise MulconError(f"this mixes {' and '.join(variables)}", "Write it all in one variable.")
    return variables[0] if variables else ""


def map_matrix_entries[Entry](
    convert: Callable[[Entry], Expression], rows: Iterable[Iterable[Entry]]
) -> ExpressionMatrix:
    """Return the matrix of `convert(entry)` for each entry of `rows`."""
    return tuple(tuple(map(convert, row)) for row in rows)


def build_constant_matrix(rows: Iterable[Iterable[float]]) -> ExpressionMatrix:
    """Return the matrix of expressions whose entries are the numbers in `rows`."""
    return map_matrix_entries(Expression.from_number, rows)


def build_zero_matrix(row_count: int, column_count: int) -> ExpressionMatrix:
    """Return the `row_count` by `column_count` matrix of zeros."""
    return ((ZERO,) * column_count,) * row_count


def build_diagonal_matrix(diagonal: Sequence[Expression]) -> ExpressionMatrix:
    """Return the square matrix with the entries of `diagonal` on its diagonal."""
    indices = range(len(diagonal))
    return tuple(tuple(diagonal[i] if i == j else ZERO for j in indices) for i in indices)


def build_identity_matrix(size: int) -> ExpressionMatrix:
    """Return the `size` by `size` identity matrix."""
    return build_diagonal_matrix([ONE] * size)


def multiply_matrices(left: ExpressionMatrix, right: ExpressionMatrix) -> ExpressionMatrix:
    """Return the matrix product of `left` and `right`."""
    columns = list(zip(*right))
    return tuple(tuple(reduce(add, map(mul, row, column)) for column in columns) for row in left)


def add_matrices(left: ExpressionMatrix, right: ExpressionMatrix) -> ExpressionMatrix:
    """Return the sum of the matrices `left` and `right`."""
    return tuple(tuple(map(add, *rows)) for rows in zip(left, right))
