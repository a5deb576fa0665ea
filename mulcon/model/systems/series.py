"""Series connections in which one factor is improper, and the other rolls off enough for a realisation."""

from functools import cached_property
from typing import override

import numpy as np

from mulcon.model.realization import (
    Realization,
    RealizationWithRoundOff,
    connect_series,
    transpose_realization,
)
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.system import DelayedPart, DelaySplit, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Real

#: A sum below this fraction of its terms is zero. Realisations from partial fractions are no more accurate.
_CANCELLATION_TOLERANCE = 1e-11


def premultiply_realization(element: TransferMatrix, upstream: Realization) -> Realization | None:
    """Realise `element @ upstream`, with the states of `upstream` last. Return None if that is improper.

    `element`, which has no dead time, is a polynomial plus a strictly proper remainder. The polynomial needs
    no states, since `s^k C (sI - A)^-1 B` is `C A^k (sI - A)^-1 B` plus Markov parameters.
    """
    if element.is_proper:
        return element.realization and connect_series(element.realization, upstream)
    polynomial = extract_polynomial_part(element)
    c, product_polynomial = _multiply_by_polynomial(polynomial, upstream)
    c_magnitudes, magnitudes = _multiply_by_polynomial(np.abs(polynomial), abs(upstream))
    product_polynomial[np.abs(product_polynomial) <= _CANCELLATION_TOLERANCE * magnitudes] = 0
    if product_polynomial[1:].any():
        return None
    principal_parts = [pole.realize(pole.degree) for pole in element.distinct_poles]
    remainder = connect_series(Realization.from_sum(principal_parts, element.shape), upstream)
    return RealizationWithRoundOff.from_terms(
        _add_output_terms(remainder, c, product_polynomial[0]),
        _add_output_terms(abs(remainder), c_magnitudes, magnitudes[0]),
    )


def postmultiply_realization(downstream: Realization, element: TransferMatrix) -> Realization | None:
    """Realise `downstream @ element`, where `element` may be improper. Return None if the product is."""
    if element.is_proper:
        return element.realization and connect_series(downstream, element.realization)
    dual = premultiply_realization(
        TransferMatrix(tuple(zip(*element.entries))), transpose_realization(downstream)
    )
    return dual and transpose_realization(dual)


def extract_polynomial_part(element: TransferMatrix) -> Real:
    """Return the polynomial part of `element`, as a matrix for each power of s in ascending order."""
    degree = max(-term.zpk.relative_degree for term in element.terms)
    coefficients = np.zeros((degree + 1, *element.shape))
    for row, column, _, zpk in element.terms:
        if zpk.relative_degree <= 0:
            numerator, denominator = (np.atleast_1d(np.poly(roots)).real for roots in (zpk.zeros, zpk.poles))
            quotient = zpk.gain * np.polydiv(numerator, denominator)[0]
            coefficients[: len(quotient), row, column] += quotient[::-1]
    return coefficients


def _multiply_by_polynomial(polynomial: Real, system: Realization) -> tuple[Real, Real]:
    """Return the output matrix and the polynomial part of `polynomial @ system`, by Horner's rule."""
    c, coefficients = np.zeros((polynomial.shape[1], system.order)), []
    for matrix in polynomial[::-1]:
        coefficients.append(c @ system.b + matrix @ system.d)
        c = c @ system.a + matrix @ system.c
    return c, np.array(coefficients[::-1])


def _add_output_terms(system: Realization, c: Real, d: Real) -> Realization:
    """Return the strictly proper `system` with `c` added to the last columns of C, and D = `d`."""
    return Realization(system.a, system.b, system.c + np.pad(c, ((0, 0), (system.order - c.shape[1], 0))), d)


class SeriesSystem(System):
    """`downstream @ upstream` in continuous time. Both may have dead times, and one may be improper."""

    def __init__(self, downstream: System, upstream: System) -> None:
        self._downstream, self._upstream = downstream, upstream
        self.shape = (downstream.shape[0], upstream.shape[1])

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the product of the factors' responses at each point `s`."""
        return self._downstream.evaluate(s) @ self._upstream.evaluate(s)

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the product's undelayed response at each point `s`, and a bound on the delayed rest."""
        return self._downstream.evaluate_split(s) @ self._upstream.evaluate_split(s)

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """The poles of both factors, with no cancellation."""
        return Spectrum.concatenate([self._downstream.poles, self._upstream.poles])

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """Every sum of a dead time from each factor."""
        return frozenset(a + b for a in self._downstream.delays for b in self._upstream.delays)

    @property
    @override
    def corner_roots(self) -> Complex:
        """The corner roots of both factors."""
        return np.concatenate([self._downstream.corner_roots, self._upstream.corner_roots])

    @property
    @override
    def removable_singularities(self) -> Complex:
        """The removable singularities of both factors."""
        return np.concatenate(
            [self._downstream.removable_singularities, self._upstream.removable_singularities]
        )

    @property
    @override
    def is_proper(self) -> bool:
        """Whether the product has a realisation for each of its dead times."""
        return all(realization for _, realization in self._products)

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        """Return the realisations of the products that are proper, each with its dead time."""
        return [DelayedPart(delay, realization) for delay, realization in self._products if realization]

    @cached_property
    def _products(self) -> list[tuple[float, Realization | None]]:
        """For each pair of the factors' dead times: their sum, and the product's realisation or None."""
        is_upstream_improper = not self._upstream.is_proper
        element, other = (
            (self._upstream, self._downstream) if is_upstream_improper else (self._downstream, self._upstream)
        )
        if not isinstance(element, TransferMatrix) or not other.is_proper:
            return [(0.0, None)]
        summands = {delay: element.extract_rational_part(frozenset({delay})) for delay in element.delays}
        parts, products = other.realize_delayed_parts(), []
        for delay in {part.delay for part in parts}:
            proper = Realization.from_sum([part.realization for part in parts if part.delay == delay])
            for element_delay, summand in summands.items():
                if is_upstream_improper:
                    products.append((element_delay + delay, postmultiply_realization(proper, summand)))
                else:
                    products.append((element_delay + delay, premultiply_realization(summand, proper)))
        return products
