"""Real polynomials as tuples of coefficients in descending powers: arithmetic, factors and roots."""

import math
from collections.abc import Iterable
from decimal import Decimal, localcontext
from functools import lru_cache, partial, reduce
from itertools import dropwhile, zip_longest
from operator import add, not_
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.numerics.arrays import (
    EPS,
    Array,
    Complex,
    Mask,
    Real,
    find_strong_components,
    suppress_fp_warnings,
)
from mulcon.numerics.complex_roots import compute_log_product, find_roots_from_values, refine_polynomial_roots
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, ROUND_OFF, SUM_ROUND_OFF, remove_round_off

type Polynomial = tuple[float, ...]
#: A gain, and the factors that it multiplies.
type _Product = tuple[float, list[Polynomial]]

#: Up to this degree, expanding a product of factors costs few digits.
_MAX_EXPANDED_DEGREE = 8
#: Roots with a smaller relative error may replace the sum from whose values they were found.
_MAX_ROOT_ERROR = 1e-8
#: A root within this relative distance of the imaginary axis is moved onto it if the polynomial vanishes
#: there.
_AXIS_TOLERANCE = 1e-7
#: Complex roots form a pair if they are conjugate to this relative tolerance.
_CONJUGATE_TOLERANCE = 1e-9


def multiply_polynomials(factors: Iterable[Polynomial]) -> Real:
    """Return the coefficients of the product of `factors`."""
    first, *others = [*factors] or [(1.0,)]
    return reduce(np.convolve, others, np.array(first, float))


def add_polynomials(summands: list[Real]) -> Polynomial:
    """Return the sum of `summands`. A coefficient that cancels to round-off is exactly zero."""
    sums = []
    for terms in zip_longest(*(summand[::-1].tolist() for summand in summands), fillvalue=0.0):
        total = reduce(add, terms)
        is_round_off = math.isfinite(total) and abs(total) <= SUM_ROUND_OFF * sum(map(abs, terms))
        sums.append(0.0 if is_round_off else total)
    return tuple(dropwhile(not_, reversed(sums)))


def build_real_factor(root: complex) -> Polynomial:
    """Return the monic real polynomial with `root` and, if that is complex, its conjugate."""
    return (1.0, -2 * root.real, root.real**2 + root.imag**2) if root.imag else (1.0, -root.real)


def build_conjugate_factors(roots: Iterable[complex]) -> list[Polynomial]:
    """Return a monic real factor for each real root and conjugate pair in the exactly symmetric `roots`."""
    return [build_real_factor(root) for root in roots if root.imag >= 0]


def build_real_factors(roots: Array) -> list[Polynomial]:
    """Return the monic real factors with `roots`. Raise MulconError if a complex root has no conjugate."""
    unpaired, factors = np.asarray(roots, complex).tolist(), []
    while unpaired:
        root = unpaired.pop(0)
        tolerance = _CONJUGATE_TOLERANCE * abs(root)
        partner = min(unpaired, key=lambda other: abs(other - root.conjugate()), default=np.inf)
        if abs(root.imag) <= tolerance:
            root = complex(root.real)
        elif abs(partner - root.conjugate()) <= tolerance:
            unpaired.remove(partner)
        else:
            raise MulconError(
                f"complex zeros and poles must come in conjugate pairs, and {root:g} has no conjugate",
                "A plant with real signals has real coefficients.",
            )
        factors.append(build_real_factor(root))
    return factors


def factor_sum_of_products(products: list[_Product]) -> list[Polynomial]:
    """Return polynomial factors of the sum of `gain * prod(factors)` over `products`.

    A sum of low degree is expanded. One of high degree would lose the digits that fix its roots, so those are
    found from the values of the products, unless round-off prevents that too.
    """
    # A power of x only shifts the coefficients, so it costs no digits.
    degrees = [[len(p) - 1 for p in factors if any(p[1:])] for _, factors in products]
    is_high_degree = any(len(row) > 1 and sum(row) > _MAX_EXPANDED_DEGREE for row in degrees)
    if is_high_degree and (factors := _factor_sum_from_values(products)):
        return factors
    return [add_polynomials([gain * multiply_polynomials(factors) for gain, factors in products])]


@suppress_fp_warnings
def _factor_sum_from_values(products: list[_Product]) -> list[Polynomial] | None:
    """Factor the sum of `products` without expanding it. Return None if its roots are not accurate."""
    distinct = list({p for _, factors in products for p in factors})
    powers = np.array([[factors.count(p) for _, factors in products] for p in distinct], float)
    factor_roots = np.concatenate([compute_polynomial_roots(p) for p in distinct])
    multiplicities = np.repeat(powers, [len(p) - 1 for p in distinct], axis=0)
    log_gains = np.log([complex(gain) for gain, _ in products])
    log_gains += np.log([complex(p[0]) for p in distinct]) @ powers

    def evaluate_log_sum(x: Complex) -> tuple[Complex, Real]:
        """Return the logarithm of the sum of `products` at the points `x`, and the sum's relative error."""
        logs = log_gains + np.log(x[:, None] - factor_roots) @ multiplicities
        log_scales = logs.real.max(axis=1, keepdims=True)
        summands = np.exp(logs - log_scales)
        errors = 4 * EPS * (np.abs(summands) * (np.abs(logs) + multiplicities.sum(axis=0))).sum(axis=1)
        return np.log(summands.sum(axis=1)) + log_scales[:, 0], errors / np.abs(summands.sum(axis=1))

    roots = find_roots_from_values(evaluate_log_sum, np.abs(factor_roots))
    if (
        roots is None
        or roots.origin_count < 0
        or (roots.errors > _MAX_ROOT_ERROR * np.abs(roots.values)).any()
    ):
        return None
    values = np.append(np.zeros(roots.origin_count), remove_round_off(roots.values, roots.errors))
    x = np.array([1.7 * np.abs(factor_roots).max() * np.exp(0.6j) or 1j])
    log_sum, log_product = (
        evaluate_log_sum(x)[0].item(),
        compute_log_product(x, values.astype(complex)).item(),
    )
    leading = float(np.exp(log_sum - log_product).real)
    first, *others = build_conjugate_factors(values.tolist()) or [(1.0,)]
    return [tuple(leading * c for c in first), *others]


def substitute_fraction(p: Polynomial, numerator: Polynomial, denominator: Polynomial) -> list[Polynomial]:
    """Return factors of `p(numerator/denominator) denominator^n`, where n is the degree of `p`.

    A polynomial of high degree is factored first.
    """
    if (degree := len(p) - 1) > _MAX_EXPANDED_DEGREE:
        factors = build_conjugate_factors(compute_polynomial_roots(p))
        return [
            p[:1],
            *(q for factor in factors for q in substitute_fraction(factor, numerator, denominator)),
        ]
    summands = [
        c * multiply_polynomials([numerator] * (degree - k) + [denominator] * k) for k, c in enumerate(p)
    ]
    return [add_polynomials(summands)]


@lru_cache(maxsize=4096)  # every change of a gain builds new functions from the same factors
@suppress_fp_warnings
def compute_polynomial_roots(p: Polynomial) -> tuple[complex, ...]:
    """Return the roots of `p`: the eigenvalues of its companion matrix, corrected for round-off.

    A root of multiplicity k is computed as a ring of radius `eps^(1/k)`, and a root on the imaginary axis, or
    at 1, falls to either side. Each is restored if `p` vanishes at the restored value to within round-off, so
    distinct roots that are closer than such a ring are merged too. If other roots are too ill-conditioned for
    eigenvalues, all are refined in extended precision, on the decimal digits of the coefficients.
    """
    if len(p) == 2:
        return (complex(-p[1] / p[0] + 0.0),)
    coefficients, estimates = np.array(p), np.roots(p).astype(complex)
    roots = _merge_root_clusters(coefficients, estimates)
    if len(p) > 3 and not _are_simple_roots_accurate(coefficients, roots[roots == estimates]):
        guesses = estimates * (1 + NEGLIGIBLE_RATIO * np.exp(2.4j * np.arange(len(estimates))))
        refined, _ = refine_polynomial_roots(partial(_evaluate_log_in_decimal, p), guesses)
        roots = _merge_root_clusters(coefficients, refined)
    is_near_axis = np.abs(roots.real) < _AXIS_TOLERANCE * np.abs(roots)
    is_on_axis = is_near_axis & _is_zero_within_round_off(coefficients, 1j * roots.imag)
    is_one = (np.abs(roots - 1) < ROUND_OFF) & _is_zero_within_round_off(coefficients, np.ones(1))
    return tuple(np.where(is_one, 1, np.where(is_on_axis, 1j * roots.imag, roots)).tolist())


def _merge_root_clusters(p: Real, roots: Complex) -> Complex:
    """Return `roots` with each cluster that is one repeated root of `p` replaced by that root."""
    roots, is_near = roots.copy(), np.abs(roots[:, None] - roots) < 0.5 * np.abs(roots)
    for cluster in find_strong_components(
        is_near & _is_zero_within_round_off(p, (roots[:, None] + roots) / 2)
    ):
        if len(cluster) > 1:
            roots[cluster] = _merge_cluster(p, roots[cluster])
    return roots


def _merge_cluster(p: Real, cluster: Complex) -> Complex:
    """Return copies of the centre of `cluster` if that is a repeated root of `p`; else `cluster`."""
    derivatives = [np.polyder(p, order) for order in range(len(cluster) + 1)]
    centre: Any = cluster.mean()  # a complex or a real scalar
    if abs(centre.imag) <= np.abs(cluster - centre).max():
        centre = centre.real
    if slope := np.polyval(derivatives[-1], centre):
        centre -= np.polyval(derivatives[-2], centre) / slope
    if all(
        _is_zero_within_round_off(derivative, centre, safety_factor=100) for derivative in derivatives[:-1]
    ):
        return np.full(len(cluster), centre, dtype=complex)
    return cluster


def _is_zero_within_round_off(p: Real, x: Array, safety_factor: float = 1) -> Mask:
    """Return whether `|p(x)|` is at most `safety_factor` times the round-off of its evaluation."""
    return np.abs(np.polyval(p, x)) <= safety_factor * 8 * len(p) * EPS * np.polyval(np.abs(p), np.abs(x))


def _are_simple_roots_accurate(p: Real, roots: Complex) -> bool:
    """Return whether the Newton step of `p` from each of `roots`, including round-off, is negligible."""
    residuals = np.abs(np.polyval(p, roots)) + EPS * np.polyval(np.abs(p), np.abs(roots))
    return bool((residuals <= ROUND_OFF * np.abs(roots * np.polyval(np.polyder(p), roots))).all())


def _evaluate_log_in_decimal(p: Polynomial, x: Complex) -> tuple[Complex, Real]:
    """Return `log(p(x) / p[0])` and its relative error, by Horner's rule in extended decimal precision."""
    coefficients, logs = [Decimal(repr(float(c))) for c in p], []
    with localcontext(prec=40 + 2 * len(p)):
        for point in x.tolist():
            a, b, real, imaginary = +Decimal(point.real), +Decimal(point.imag), Decimal(0), Decimal(0)
            for c in coefficients:
                real, imaginary = real * a - imaginary * b + c, real * b + imaginary * a
            exponent = max(abs(real), abs(imaginary)).adjusted()
            mantissa = complex(real.scaleb(-exponent), imaginary.scaleb(-exponent))
            logs.append(np.log(mantissa) + exponent * np.log(10))
    return np.array(logs, complex) - np.log(complex(p[0])), np.full(len(x), EPS)
