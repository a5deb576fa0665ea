"""The complex roots of a real polynomial that is known only by its values, with error bounds.

Expanding a product or a sum of modes into coefficients can lose every digit of its roots, whereas its value
at a point can be computed almost exactly from the factored form. So every method here works on values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mulcon.numerics.arrays import (
    EPS,
    Complex,
    Mask,
    Real,
    compute_complex_log,
    find_strong_components,
    get_off_diagonal,
    suppress_fp_warnings,
)
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE
from mulcon.progress import checkpoint

#: Maps points to the complex logarithm of a function, and to the relative error of the function.
type LogFunction = Callable[[Complex], tuple[Complex, Real]]

#: A value with a greater relative error than this is not used to count roots.
MAX_EVALUATION_ERROR = 1e-3
#: The search extends by this factor beyond the magnitudes at which the function is known to change.
_SEARCH_RANGE_FACTOR = 1e12
#: A slope this near to an integer is a count of roots.
_INTEGER_TOLERANCE = 0.05
#: The product of the factors must match the function to this relative tolerance, beyond the errors of both.
_FIT_TOLERANCE = 1e-7
#: The relative offsets that are tried, in order, at a point where the function is zero or infinite.
_POINT_OFFSETS = (4 * EPS, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
#: The relative distances within which roots are tested, in order, for being one repeated root.
_CLUSTER_RADII = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3)
#: A power sum of roots that exceeds the noise by this factor shows that they are distinct.
_MIN_SIGNAL_TO_NOISE = 1e4
_MAX_ITERATIONS = 400


def build_unit_circle(point_count: int) -> Complex:
    """Return `point_count` equally spaced points on the unit circle, offset by half a step from 1."""
    return np.exp(2j * np.pi * (np.arange(point_count) + 0.5) / point_count)


_UPPER_SEMICIRCLE = build_unit_circle(8)[:4]
_CIRCLE = build_unit_circle(128)


class AnnulusRoots(NamedTuple):
    """All the roots whose modulus is between `inner_radius` and `outer_radius`, with error bounds."""

    values: Complex
    errors: Real
    #: The number of roots within `inner_radius`, minus the order of any pole at the origin.
    origin_count: int
    inner_radius: float
    outer_radius: float
    #: False if these roots do not account for the function's values, as when round-off hides others.
    is_complete: bool = True

    def include_origin_roots(self) -> tuple[Complex, Real]:
        """Return the values and errors of all roots, with those within `inner_radius` at zero."""
        count = max(self.origin_count, 0)
        return np.pad(self.values, (0, count)), np.append(self.errors, np.full(count, self.inner_radius))


def compute_log_product(x: Complex, roots: Complex) -> Complex:
    """Return the complex logarithm of `prod(x - roots)` at each point of `x`, without overflow."""
    return compute_complex_log(x[:, None] - roots).sum(axis=1)


@suppress_fp_warnings
def find_roots_from_values(function: LogFunction, corner_magnitudes: Real) -> AnnulusRoots | None:
    """Find the roots of `function`, a real polynomial that may be divided by a power of its variable.

    `corner_magnitudes` are the moduli at which it is known to change, such as those of a system's poles. The
    roots are counted by Jensen's formula: the mean of `log|f|` on a circle, as a function of the log radius,
    has the number of enclosed roots as its slope. A root so large that the function is only round-off there
    counts as infinite, and likewise at the origin. Return None if round-off leaves no circle on which to
    count, as when the function is zero.
    """
    radii, logs, errors = _sample_circles(function, corner_magnitudes)
    is_accurate = (errors < MAX_EVALUATION_ERROR).all(axis=1) & np.isfinite(logs).all(axis=1)
    means = np.where(is_accurate, logs.real.mean(axis=1), np.nan)
    slopes = np.diff(means) / np.log(2)
    counts = np.rint(slopes)
    is_integer = np.abs(slopes - counts) < _INTEGER_TOLERANCE
    plateaus = np.flatnonzero(is_integer[1:] & is_integer[:-1] & (counts[1:] == counts[:-1])) + 1
    if not len(plateaus):
        return None
    first, last = plateaus[0], plateaus[-1]
    origin_count, degree = int(counts[first]), int(counts[last])
    if degree < origin_count:
        return None
    leading_phase = function(radii[[last]].astype(complex))[0][0].imag
    log_leading = means[last] - degree * np.log(radii[last]) + 1j * leading_phase

    def evaluate_monic(x: Complex) -> tuple[Complex, Real]:
        """Return the log of `function` at `x`, made monic and without its origin roots, and its error."""
        logs, errors = function(x)
        return logs - log_leading - origin_count * np.log(x), errors

    guesses = _build_initial_guesses(radii[first : last + 1], slopes[first : last + 1] - origin_count)
    annulus = float(radii[first]), float(radii[last])
    roots = AnnulusRoots(*refine_polynomial_roots(evaluate_monic, guesses, *annulus), origin_count, *annulus)
    x = np.outer(radii[is_accurate], _UPPER_SEMICIRCLE).ravel()
    is_complete = _matches_function_values(roots, x, logs[is_accurate].ravel(), errors[is_accurate].ravel())
    return roots._replace(is_complete=is_complete)


def _sample_circles(function: LogFunction, corner_magnitudes: Real) -> tuple[Real, Complex, Real]:
    """Return radii that double across `corner_magnitudes`, and `function` on each, as [radius, angle]."""
    corners = corner_magnitudes[(corner_magnitudes > 0) & np.isfinite(corner_magnitudes)]
    low, high = np.log2([corners.min(), corners.max()]) if len(corners) else (0.0, 0.0)
    margin = np.log2(_SEARCH_RANGE_FACTOR)
    radii = np.exp2(np.arange(low - margin, high + margin) + 0.2371)
    logs, errors = function(np.outer(radii, _UPPER_SEMICIRCLE).ravel())
    return radii, logs.reshape(len(radii), -1), errors.reshape(len(radii), -1)


def _build_initial_guesses(radii: Real, counts: Real) -> Complex:
    """Return points distributed as the root `counts` within `radii`, at asymmetric angles (Bini 1996)."""
    is_known, indices = np.isfinite(counts), np.arange(round(counts[-1]))
    log_moduli = np.interp(indices + 0.5, np.maximum.accumulate(counts[is_known]), np.log(radii[is_known]))
    return np.asarray(np.exp(log_moduli) * np.exp(1j * (0.7 + 2.39996 * indices)), complex)


def _matches_function_values(roots: AnnulusRoots, x: Complex, logs: Complex, errors: Real) -> bool:
    """Return whether a constant times the factors of `roots` has the `logs` at `x`, within `errors`.

    A missed root r leaves the factor `1 - x/r`, which shows where the values are accurate even if they are
    only round-off at r. A root whose error is as large as its modulus may not exist, so it also fails the
    test.
    """
    log_gains = logs - compute_log_product(x, roots.values) - roots.origin_count * np.log(x)
    root_effects = (roots.errors / np.abs(x[:, None] - roots.values)).sum(axis=1)
    tolerances = _FIT_TOLERANCE + 100 * errors + 4 * root_effects
    best = tolerances.argmin()
    is_match = np.abs(np.expm1(log_gains - log_gains[best])) <= tolerances + tolerances[best]
    return bool(is_match.all() and (roots.errors < np.abs(roots.values)).all())


@suppress_fp_warnings
def refine_polynomial_roots(
    monic: LogFunction, guesses: Complex, min_modulus: float = 0.0, max_modulus: float = np.inf
) -> tuple[Complex, Real]:
    """Return all roots of the real polynomial `monic`, and their errors, from as many distinct `guesses`.

    With the Weierstrass corrections `W_i = f(x_i) / prod(x_i - x_j)`, each step is
    `x_i -= W_i / (1 + sum(W_j / (x_i - x_j)))`, which is Aberth's method without a derivative (Börsch-Supan
    1963). Iterates stay between `min_modulus` and `max_modulus`. Discs of radius `n |W_i|` contain all n
    roots, and k overlapping discs contain k (Carstensen 1991), so the errors are bounds even without
    convergence.
    """
    x, is_active = guesses.copy(), np.ones(len(guesses), bool)
    logs, noise = np.zeros(len(x), complex), np.zeros(len(x))
    for iteration in range(_MAX_ITERATIONS + 1):
        if is_active.any():
            x[is_active], logs[is_active], noise[is_active] = _evaluate_off_singularities(monic, x[is_active])
        differences = x[:, None] - x + np.eye(len(x))
        corrections = np.exp(logs - compute_complex_log(differences).sum(axis=1))
        steps = corrections / (1 + get_off_diagonal(corrections / differences).sum(axis=1))
        is_active = (noise < 1) & (np.abs(steps) > 8 * EPS * np.abs(x))
        if not is_active.any() or iteration == _MAX_ITERATIONS:
            break
        checkpoint("finding roots")
        moved = np.where(is_active & np.isfinite(steps), x - steps, x)
        x = np.where(
            is_active, moved * np.clip(1, min_modulus / np.abs(moved), max_modulus / np.abs(moved)), x
        )
    residuals = np.nan_to_num(np.abs(corrections) * (1 + noise), nan=np.inf, posinf=np.inf)
    return _enforce_conjugate_symmetry(*_bound_root_errors(monic, x, residuals))


def _evaluate_off_singularities(function: LogFunction, x: Complex) -> tuple[Complex, Complex, Real]:
    """Return `x` and `function(x)`, after slightly moving each point that is exactly a root or a pole."""
    logs, noise = function(x)
    for offset in _POINT_OFFSETS:
        if not (is_singular := ~np.isfinite(logs) | ~np.isfinite(noise)).any():
            break
        x[is_singular] *= 1 + offset * np.exp(1j * np.flatnonzero(is_singular))
        logs[is_singular], noise[is_singular] = function(x[is_singular])
    return x, logs, noise


def _bound_root_errors(function: LogFunction, x: Complex, corrections: Real) -> tuple[Complex, Real]:
    """Return the roots `x` of `function` and their error bounds, from the Weierstrass `corrections`.

    Roots whose inclusion discs overlap cannot be separated, and are tested for being one repeated root.
    """
    errors, distances = 2 * corrections + 16 * EPS * np.abs(x), np.abs(x[:, None] - x)
    radii = len(x) * errors
    for cluster in find_strong_components(distances <= radii[:, None] + radii):
        errors[cluster] *= len(cluster)
    is_clustered = (distances <= errors[:, None] + errors).sum(axis=1) > 1
    x, merged_errors = merge_repeated_roots(lambda points: function(points)[0], x, is_clustered)
    return x, np.fmin(errors, merged_errors)


def merge_repeated_roots(
    evaluate_log: Callable[[Complex], Complex], roots: Complex, may_repeat: Mask, clearance: float = np.inf
) -> tuple[Complex, Real]:
    """Merge each cluster of `roots` that round-off has split from one repeated root. Return roots and errors.

    The error is infinite for a root that was not merged. Only roots marked in `may_repeat` are tested. The
    function, whose logarithm is `evaluate_log`, must have no other root within `clearance` of any of `roots`.
    """
    roots, errors = roots.copy(), np.full(len(roots), np.inf)
    candidates = np.flatnonzero(may_repeat)
    for relative_radius in _CLUSTER_RADII:
        radii = relative_radius * (np.abs(roots[candidates]) + (clearance / 100 if clearance < np.inf else 0))
        for component in find_strong_components(np.abs(roots[candidates, None] - roots[candidates]) <= radii):
            cluster = candidates[component]
            if len(cluster) > 1 and (np.isinf(errors[cluster]).any() or np.ptp(roots[cluster])):
                centre = complex(roots[cluster].mean())
                gap = np.abs(np.delete(roots, cluster) - centre).min(initial=clearance)
                radius = min(gap / 2, abs(centre) / 2 if clearance == np.inf else clearance)
                attempts = (
                    _locate_repeated_root(evaluate_log, centre, r, len(cluster))
                    for r in (radius, radius / 20)
                )
                if merged := next(filter(None, attempts), None):
                    roots[cluster], errors[cluster] = merged
    return roots, errors


def _locate_repeated_root(
    evaluate_log: Callable[[Complex], Complex], centre: complex, radius: float, multiplicity: int
) -> tuple[complex, float] | None:
    """Return the one root of `multiplicity` within `radius` of `centre`, and its error; else None.

    On the circle, `log f - multiplicity log(x - centre)` has the Fourier coefficient `-p_k / k` at `-k`,
    where p_k is the sum of the kth powers of the roots, in units of the radius from the centre (Delves and
    Lyness 1967). The roots coincide if all these vanish about their mean, to within the noise in the highest
    coefficients. That mean is far more accurate than each root.
    """
    for _ in range(2):
        logs = evaluate_log(centre + radius * _CIRCLE) - multiplicity * np.log(_CIRCLE)
        phases = np.unwrap(np.append(logs.imag, logs.imag[0]))
        if not np.isfinite(logs).all() or abs(phases[-1] - phases[0]) > 1:
            return None
        series = np.fft.ifft(logs.real + 1j * phases[:-1])
        centre -= radius * series[1] * _CIRCLE[0] / multiplicity
    noise = max(float(np.abs(series[56:72]).max()), EPS * multiplicity)
    spread = np.abs(series[2 : min(multiplicity, 50) + 1]).max()
    if noise > MAX_EVALUATION_ERROR or spread > _MIN_SIGNAL_TO_NOISE * noise:
        return None
    return centre, 100 * noise * radius + 16 * EPS * abs(centre)


def widen_repeated_root_errors(function: LogFunction, roots: AnnulusRoots) -> AnnulusRoots:
    """Widen the error of each repeated root in `roots` to the smallest circle shown to contain every copy.

    Round-off cannot distinguish k equal roots of `function` from a ring of radius `eps^(1/k)`. They are
    otherwise taken as equal, which is unsafe if something is known to split them, as sampling does to zeros.
    """
    errors = roots.errors.copy()
    for root, multiplicity in zip(*np.unique(roots.values, return_counts=True)):
        if multiplicity > 1:
            radii = abs(root) * np.exp2(np.arange(np.log2(EQUALITY_TOLERANCE), -1))
            logs, noise = function(root + np.outer(radii, _CIRCLE[::16]).ravel())
            counts = np.diff(logs.real.reshape(len(radii), -1).mean(axis=1)) / np.log(2)
            is_accurate = (noise.reshape(len(radii), -1)[:-1] < 1).all(axis=1)
            contains_all = (np.abs(counts - multiplicity) < _INTEGER_TOLERANCE) & is_accurate
            is_copy = roots.values == root
            errors[is_copy] = np.maximum(errors[is_copy], radii[:-1][contains_all].min(initial=radii[-1]))
    return roots._replace(errors=errors)


def _enforce_conjugate_symmetry(roots: Complex, errors: Real) -> tuple[Complex, Real]:
    """Make each of `roots` real or the exact conjugate of its nearest partner, widening `errors`."""
    roots, errors, unpaired = roots.copy(), errors.copy(), np.argsort(errors).tolist()
    while unpaired:
        i = unpaired[0]
        j = unpaired[int(np.abs(roots[unpaired] - roots[i].conjugate()).argmin())]
        if i == j or abs(roots[i].imag) <= errors[i]:
            roots[i], errors[i] = roots[i].real, max(errors[i], abs(roots[i].imag))
        else:
            errors[[i, j]] = max(errors[i], abs(roots[j] - roots[i].conjugate()) - errors[j])
            roots[j] = roots[i].conjugate()
            unpaired.remove(j)
        unpaired.remove(i)
    return roots, errors
