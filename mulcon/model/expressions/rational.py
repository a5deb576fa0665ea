"""Rational functions of one variable, stored as the factors in which they were written."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import and_, or_

import numpy as np

from mulcon.errors import MulconError
from mulcon.numerics.arrays import Complex
from mulcon.numerics.polynomials import (
    Polynomial,
    compute_polynomial_roots,
    factor_sum_of_products,
    substitute_fraction,
)

MAX_DEGREE = 200
MONOMIAL_X: Polynomial = (1.0, 0.0)

#: A zero and a pole within this relative distance cancel.
ROOT_CANCELLATION_TOLERANCE = 1e-10
#: The product of two numbers of this magnitude is still finite.
_MAX_MAGNITUDE = 1e150


@dataclass(frozen=True, eq=False)
class ZeroPoleGain:
    """`gain (x - z1)(x - z2)... / ((x - p1)(x - p2)...)`, in which no zero equals a pole."""

    gain: float
    zeros: Complex
    poles: Complex

    @property
    def relative_degree(self) -> int:
        """The number of poles minus the number of zeros: negative if the function is improper."""
        return len(self.poles) - len(self.zeros)


@dataclass(frozen=True)
class Rational:
    """`gain * prod(numerator) / prod(denominator)`, for tuples of polynomial factors.

    Factors are expanded only when a sum requires it, so that `(s+1)^8` keeps its exact roots and every number
    that was typed can be serialized unchanged.
    """

    gain: float
    numerator: tuple[Polynomial, ...] = ()
    denominator: tuple[Polynomial, ...] = ()

    @staticmethod
    def from_factors(gain: float, numerator: list[Polynomial], denominator: list[Polynomial]) -> Rational:
        """Return `gain * prod(numerator) / prod(denominator)` in normal form.

        Constant factors move into the gain, and equal factors cancel. Raise MulconError for a zero
        denominator, or for a degree or coefficient that is out of range.
        """
        numerator_gain, numerator_counts = _normalize_factors(numerator)
        denominator_gain, denominator_counts = _normalize_factors(denominator)
        if denominator_gain == 0:
            raise MulconError("this divides by zero")
        if gain == 0 or numerator_gain == 0:
            return Rational(0.0)
        result = Rational(
            gain * numerator_gain / denominator_gain,
            _subtract_factors(numerator_counts, denominator_counts),
            _subtract_factors(denominator_counts, numerator_counts),
        )
        if (degree := max(_sum_degrees(result.numerator), _sum_degrees(result.denominator))) > MAX_DEGREE:
            raise MulconError(
                f"the degree is above {MAX_DEGREE}: it is {degree}", "Give a model this large in state space."
            )
        check_magnitudes(result.gain, *(c for p in result.numerator + result.denominator for c in p if c))
        return result

    @staticmethod
    def from_sum(summands: list[Rational]) -> Rational:
        """Return the sum of `summands` over their least common denominator, keeping shared factors."""
        if not any(summand.denominator for summand in summands) and not all(
            summand.numerator for summand in summands
        ):  # No factor is shared, as in `2s + 1`.
            factors = factor_sum_of_products([(summand.gain, [*summand.numerator]) for summand in summands])
            return Rational.from_factors(1.0, factors, [])
        denominator = reduce(or_, (Counter(summand.denominator) for summand in summands))
        common = reduce(and_, (Counter(summand.numerator) for summand in summands))
        products = []
        for summand in summands:
            counts = (Counter(summand.numerator) - common) + (denominator - Counter(summand.denominator))
            products.append((summand.gain, list(counts.elements())))
        numerator = [*common.elements(), *factor_sum_of_products(products)]
        return Rational.from_factors(1.0, numerator, list(denominator.elements()))

    @property
    def is_constant(self) -> bool:
        """Whether the function has no factors, and so equals its gain."""
        return not self.numerator and not self.denominator

    @property
    def relative_degree(self) -> int:
        """The degree of the denominator minus that of the numerator."""
        return _sum_degrees(self.denominator) - _sum_degrees(self.numerator)

    def __mul__(self, other: Rational) -> Rational:
        return Rational.from_factors(
            self.gain * other.gain,
            [*self.numerator, *other.numerator],
            [*self.denominator, *other.denominator],
        )

    def __truediv__(self, other: Rational) -> Rational:
        return Rational.from_factors(
            self.gain,
            [*self.numerator, *other.denominator],
            [(other.gain,), *self.denominator, *other.numerator],
        )

    def substitute_variable(self, numerator: Polynomial, denominator: Polynomial) -> Rational:
        """Return the function of y that results from substituting `x = numerator(y) / denominator(y)`."""
        new_numerator, new_denominator = (
            [new for factor in factors for new in substitute_fraction(factor, numerator, denominator)]
            for factors in (self.numerator, self.denominator)
        )
        return Rational.from_factors(
            self.gain,
            new_numerator + [denominator] * self.relative_degree,
            new_denominator + [denominator] * -self.relative_degree,
        )

    @cached_property
    def zpk(self) -> ZeroPoleGain:
        """The zeros, poles and gain, from each factor's roots. Coincident zeros and poles cancel."""
        zeros = [root for factor in self.numerator for root in compute_polynomial_roots(factor)]
        poles = []
        for pole in (root for factor in self.denominator for root in compute_polynomial_roots(factor)):
            if matches := [
                zero for zero in zeros if abs(zero - pole) <= ROOT_CANCELLATION_TOLERANCE * abs(pole)
            ]:
                zeros.remove(matches[0])
            else:
                poles.append(pole)
        gain = self.gain * math.prod([p[0] for p in self.numerator] + [1 / p[0] for p in self.denominator])
        if self.gain:
            check_magnitudes(gain, *(abs(root) for root in zeros + poles if root))
        return ZeroPoleGain(gain, np.array(zeros, dtype=complex), np.array(poles, dtype=complex))


def check_magnitudes(*numbers: float) -> None:
    """Raise MulconError if any of `numbers` is so large or small that products are out of range."""
    for number in numbers:
        if not 1 / _MAX_MAGNITUDE < abs(number) < _MAX_MAGNITUDE:
            value = f" ({number:.3g})" if number and math.isfinite(number) else ""
            raise MulconError(
                f"a number here is too large or too small to compute with{value}",
                "Choose units that keep numbers between 1e-150 and 1e150.",
            )


def _sum_degrees(factors: tuple[Polynomial, ...]) -> int:
    """Return the degree of the product of `factors`."""
    return sum(len(factor) - 1 for factor in factors)


def _subtract_factors(
    counts: dict[Polynomial, int], removed: dict[Polynomial, int]
) -> tuple[Polynomial, ...]:
    """Return each factor, repeated by the excess of its count in `counts` over that in `removed`."""
    return tuple(factor for factor, count in counts.items() for _ in range(count - removed.get(factor, 0)))


def _normalize_factors(factors: list[Polynomial]) -> tuple[float, dict[Polynomial, int]]:
    """Split `factors` into a gain and counts of the non-constant factors, with powers of x separated."""
    gain, counts = 1.0, defaultdict[Polynomial, int](int)
    for factor in factors:
        while len(factor) > 1 and factor[0] == 0:
            factor = factor[1:]
        while len(factor) > 1 and factor[-1] == 0:
            factor = factor[:-1]
            counts[MONOMIAL_X] += 1
        if len(factor) > 1:
            counts[factor] += 1
        else:
            gain *= factor[0] if factor else 0.0
    return gain, counts
