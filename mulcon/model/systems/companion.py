"""A fast realisation of a small matrix of formulas, for searches that need one at every step.

`Formula.substitute` and `TransferMatrix.realization` keep every factor accurate, and take ten times as long.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul, or_

import numpy as np

from mulcon.model.expressions.expression import Expression
from mulcon.model.expressions.rational import MONOMIAL_X, Rational
from mulcon.model.realization import Realization
from mulcon.model.systems.dead_time import apply_pade_to_expression, build_pade_approximant
from mulcon.numerics.arrays import Real
from mulcon.numerics.polynomials import Polynomial

_PADE_ORDER = 4


class PolynomialFraction:
    """An expanded `numerator` over monic `factors`, in which a formula can be evaluated.

    A sum shares the factors that are exactly equal. Dead time is replaced by a Padé approximant.
    """

    def __init__(self, numerator: Real, factors: Counter[Polynomial] | None = None) -> None:
        self.numerator, self.factors = numerator, factors or Counter[Polynomial]()

    @staticmethod
    def from_expression(expression: Expression) -> PolynomialFraction:
        """Return the fraction for `expression`, which is in s."""
        terms = apply_pade_to_expression(expression, _PADE_ORDER).terms
        return reduce(
            add, (_convert_rational(term.rational) for term in terms), PolynomialFraction(np.zeros(1))
        )

    def get_numerator_over(self, factors: Counter[Polynomial]) -> Real:
        """Return the numerator of this fraction over `factors`, which include its own."""
        return _multiply_polynomials(self.numerator, (factors - self.factors).elements())

    def __add__(self, other: PolynomialFraction) -> PolynomialFraction:
        factors = self.factors | other.factors
        shorter, longer = sorted(
            (self.get_numerator_over(factors), other.get_numerator_over(factors)), key=len
        )
        return PolynomialFraction(longer + np.append(np.zeros(len(longer) - len(shorter)), shorter), factors)

    def __mul__(self, other: PolynomialFraction) -> PolynomialFraction:
        numerator, factors = np.convolve(self.numerator, other.numerator), self.factors + other.factors
        while factors[MONOMIAL_X] and len(numerator) > 1 and not numerator[-1]:
            numerator, factors = numerator[:-1], factors - Counter([MONOMIAL_X])
        return PolynomialFraction(numerator, factors)

    def __truediv__(self, other: PolynomialFraction) -> PolynomialFraction:
        nonzero = np.flatnonzero(other.numerator)
        first, last = nonzero[[0, -1]] if len(nonzero) else (0, 0)
        factors, leading = Counter([MONOMIAL_X] * (len(other.numerator) - 1 - last)), other.numerator[first]
        if last > first:
            factors[tuple((other.numerator[first : last + 1] / leading).tolist())] += 1
        reciprocal = _multiply_polynomials(np.array([1 / leading]), (other.factors - self.factors).elements())
        return PolynomialFraction(self.numerator, self.factors - other.factors) * PolynomialFraction(
            reciprocal, factors
        )

    def __pow__(self, exponent: float) -> PolynomialFraction:
        if len(self.numerator) == 1 and not self.factors:
            return PolynomialFraction(self.numerator**exponent)
        power = reduce(mul, [self] * round(abs(exponent)), _ONE)
        return power if exponent > 0 else _ONE / power

    def exp(self) -> PolynomialFraction:
        """Return the exponential of this fraction, which must be `c - delay s`."""
        *_, slope, constant = 0.0, *self.numerator
        return PolynomialFraction(np.exp([constant])) * _convert_rational(
            build_pade_approximant(-slope, _PADE_ORDER)
        )


_ONE = PolynomialFraction(np.ones(1))


def _multiply_polynomials(first: Real, others: Iterable[Polynomial]) -> Real:
    """Return the product of the coefficients `first` and each of `others`."""
    return reduce(np.convolve, others, first)


def _convert_rational(rational: Rational) -> PolynomialFraction:
    """Return the fraction for `rational`, with a factor for each of its denominator's."""
    fraction = PolynomialFraction(_multiply_polynomials(np.array([rational.gain]), rational.numerator))
    for factor in rational.denominator:
        fraction /= PolynomialFraction(np.array(factor))
    return fraction


def realize_fractions(rows: Sequence[Sequence[PolynomialFraction]]) -> Realization | None:
    """Realise the matrix that has `rows`. Return None if it is improper.

    Each column, or each row if that needs fewer states, has one companion matrix for the least common
    multiple of its denominators. That is minimal for diagonal controllers and PID matrices. Otherwise it may
    repeat a pole.
    """
    by_row, by_column = (
        [(line, reduce(or_, (entry.factors for entry in line))) for line in lines]
        for lines in (rows, zip(*rows))
    )
    lines = min(by_column, by_row, key=lambda lines: sum(factors.total() for _, factors in lines))
    summands = []
    for selector, (line, factors) in zip(np.eye(len(lines)), lines):
        denominator = _multiply_polynomials(np.ones(1), factors.elements())
        numerators = np.zeros((len(line), len(denominator)))
        for numerator, entry in zip(numerators, line):
            coefficients = entry.get_numerator_over(factors)
            if coefficients[: -len(numerator)].any():
                return None
            numerator[-len(coefficients) :] = coefficients[-len(numerator) :]
        b, d = np.eye(len(denominator) - 1, 1), numerators[:, :1]
        a = np.eye(len(b), k=-1) - b * denominator[1:]
        summands.append(Realization(a, b * selector, numerators[:, 1:] - d * denominator[1:], d * selector))
    total = Realization.from_sum(summands)
    return total if lines is by_column else total.transpose()
