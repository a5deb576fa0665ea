"""The zeros of a realisation as generalised eigenvalues of its system pencil, with round-off checks."""

from typing import NamedTuple

import numpy as np

from mulcon.model.realization import Realization, compute_invariant_zeros, transpose_realization
from mulcon.model.spectrum import Spectrum, compute_spectrum, evaluate_log_pole_polynomial
from mulcon.numerics.arrays import Complex, Real, find_strong_components, match_nearest_pairs
from mulcon.numerics.complex_roots import find_roots_from_values
from mulcon.numerics.grids import wrap_angle
from mulcon.numerics.linear_algebra import compute_log_determinant, compute_log_determinant_with_error
from mulcon.numerics.tolerances import (
    DISPLAY_TOLERANCE,
    EQUALITY_TOLERANCE,
    OFF_AXIS_DIRECTION,
    remove_round_off,
)

#: A zero this many times larger than every pole is an infinite zero that round-off has made finite.
_INFINITE_ZERO_RATIO = 1e9
#: The relative distances within which zeros are tested, in turn, for being one repeated zero.
_CLUSTER_RADII = (1e-7, 1e-4, 1e-2, 1e-1)
#: The relative error of a computed zero, or of a coefficient of the polynomial of several.
_ZERO_ERROR = 1e-10
#: A determinant with a larger relative round-off error cannot verify the zeros.
_MAX_DETERMINANT_ERROR = 1e-5


class LocusZeros(NamedTuple):
    """The finite points that the branches of a root locus approach at high gain."""

    zeros: Complex
    #: False if round-off may have changed their number, or their displayed digits.
    are_reliable: bool


def compute_pencil_zeros(system: Realization) -> Complex:
    """Return the finite zeros of the square `system` by QZ, which never divides by a small coefficient."""
    from scipy import linalg

    matrix, mass = _build_pencil(system)
    zeros = linalg.eigvals(linalg.matrix_balance(matrix, permute=False)[0], mass)
    return np.asarray(zeros[np.isfinite(zeros)], complex)


def compute_sorted_pencil_zeros(system: Realization) -> Complex:
    """Return the finite zeros of the square `system` by increasing magnitude, in exact conjugate pairs."""
    zeros = compute_pencil_zeros(system)
    zeros = np.concatenate([zeros[zeros.imag >= 0], zeros[zeros.imag > 0].conj()])
    return np.asarray(zeros[np.argsort(np.abs(zeros))], complex)


def merge_repeated_zeros(zeros: Complex, min_corner: float, max_corner: float) -> Complex:
    """Return `zeros` with each cluster that round-off split from a repeated zero replaced by its mean.

    `min_corner` and `max_corner` bound the magnitudes of the poles. They set the scales at which a zero
    is taken to be at the origin or at infinity; infinite zeros are dropped.
    """
    zeros = zeros[np.abs(zeros) < _INFINITE_ZERO_RATIO * max_corner]
    for relative_radius in _CLUSTER_RADII:
        radii = relative_radius * (np.abs(zeros) + min_corner)
        is_near = np.abs(zeros[:, None] - zeros) <= np.minimum(radii[:, None], radii)
        for cluster in find_strong_components(is_near):
            if len(cluster) > 1 and _is_repeated_root(zeros[cluster], min_corner):
                zeros[cluster] = zeros[cluster].mean()
    return remove_round_off(zeros, _ZERO_ERROR * (np.abs(zeros) + min_corner))


def _is_repeated_root(cluster: Complex, min_corner: float) -> bool:
    """Return whether the polynomial with the roots `cluster` is a power of one factor, to round-off."""
    offsets = (cluster - cluster.mean()) / (abs(cluster.mean()) + min_corner)
    return bool(
        abs((offsets**2).sum()) < _ZERO_ERROR and np.abs(np.poly(offsets)[1:]).max() < _ZERO_ERROR / 10
    )


def compute_locus_zeros(
    system: Realization, max_count: int, min_corner: float, max_corner: float
) -> LocusZeros:
    """Return the finite zeros of the square `system`, and whether they passed verification.

    Its asymptotes leave room for `max_count` zeros.
    The magnitudes of its poles lie from `min_corner` to `max_corner`. The zeros are the roots of
    `det[xI - A, -B; C, D]`, so the ratio of that determinant to their product must be constant. This test
    misses a repeated zero that round-off has split, but the transposed system splits it differently.
    A singular system has no such determinant, and gets only the second test. If the tests fail, the
    zeros are found from values of the determinant, which is slower.
    """
    transposed = transpose_realization(system)
    deflated, deflated_again = (
        merge_repeated_zeros(compute_invariant_zeros(form), min_corner, max_corner)
        for form in (system, transposed)
    )
    x = np.geomspace(min_corner / 3, 3 * np.abs(deflated).max(initial=max_corner), 7) * OFF_AXIS_DIRECTION
    log_determinants = _evaluate_log_determinant(system, x)
    # At a high relative degree the determinant underflows at large x. A singular system keeps no point.
    perturbed = _evaluate_log_determinant(transposed, x * (1 + EQUALITY_TOLERANCE))
    is_accurate = _measure_log_distance(log_determinants - perturbed) < _MAX_DETERMINANT_ERROR
    x, log_determinants = x[is_accurate], log_determinants[is_accurate]

    def matches_determinant(zeros: Complex) -> bool:
        """Return whether the determinant is a constant times `prod(x - zeros)` at the test points `x`."""
        log_gains = log_determinants - np.log(x[:, None] - zeros).sum(axis=1)
        return bool((_measure_log_distance(log_gains - log_gains[:1]) < DISPLAY_TOLERANCE).all())

    if matches_determinant(deflated) and _are_same_zeros(deflated, deflated_again, min_corner):
        return LocusZeros(deflated, True)
    # At a high relative degree, deflation can miscount the infinite zeros, but the asymptotes count them.
    smallest, smallest_again = (
        merge_repeated_zeros(compute_sorted_pencil_zeros(form)[: max(max_count, 0)], min_corner, max_corner)
        for form in (system, transposed)
    )
    if len(x) > 1 and matches_determinant(smallest) and _are_same_zeros(smallest, smallest_again, min_corner):
        return LocusZeros(smallest, True)
    if (from_values := _find_zeros_from_values(system)) is not None and len(from_values) <= max_count:
        return LocusZeros(from_values, True)
    is_plausible = matches_determinant(deflated) or len(deflated) <= max_count
    return LocusZeros(deflated if is_plausible else smallest, False)


def _find_zeros_from_values(system: Realization) -> Complex | None:
    """Return the roots of the determinant of `system` times its pole polynomial, or None if inaccurate."""
    poles = compute_spectrum(system.a)

    def evaluate_log_numerator(x: Complex) -> tuple[Complex, Real]:
        """Return the log of the determinant times the pole polynomial at `x`, and its relative error."""
        log_determinants, errors = compute_log_determinant_with_error(*system.evaluate_with_errors(x))
        log_denominators, denominator_errors = evaluate_log_pole_polynomial(x, poles, 0.0)
        return log_determinants + log_denominators, errors + denominator_errors

    roots = find_roots_from_values(evaluate_log_numerator, np.abs(poles.values))
    if roots is None or not roots.is_complete:
        return None
    if (roots.errors > DISPLAY_TOLERANCE * np.abs(roots.values)).any():
        return None
    return Spectrum(*roots.include_origin_roots()).snap_to_axes()


def _build_pencil(system: Realization) -> tuple[Real, Real]:
    """Return the matrices M and E of the pencil `x E - M` of `system`."""
    mass = np.diag([1.0] * system.order + [0.0] * len(system.d))
    return np.block([[system.a, system.b], [system.c, system.d]]), mass


def _evaluate_log_determinant(system: Realization, x: Complex) -> Complex:
    """Return the logarithm of the determinant of the pencil of `system` at the points `x`."""
    matrix, mass = _build_pencil(system)
    return compute_log_determinant(x[:, None, None] * mass - matrix)


def _measure_log_distance(logs: Complex) -> Real:
    """Return the magnitudes of the complex logarithms `logs`, with their phases taken modulo 2 pi."""
    return np.hypot(logs.real, wrap_angle(logs.imag))


def _are_same_zeros(zeros: Complex, others: Complex, min_corner: float) -> bool:
    """Return whether `zeros` and `others` match one to one in the displayed digits."""
    if len(zeros) != len(others):
        return False
    distances = np.abs(zeros[:, None] - others)
    matched = distances[np.arange(len(zeros)), match_nearest_pairs(distances[None])[0]]
    return bool((matched <= DISPLAY_TOLERANCE * (np.abs(zeros) + min_corner)).all())
