"""Quasi-polynomials `Q = p0(s) + sum(pk(s) exp(-tk s))`: rightmost roots, and their McMillan degrees.

Q is retarded if p0 has the highest degree, neutral if some pk has the same degree, and advanced if one has a
higher degree (Bellman and Cooke 1963). At a root, `sum(|pk exp(-tk s) / p0|)` is at least one. That sum is
subharmonic away from the roots of p0, so if it is below one on the edge of a region without those, it is
below one inside. This confines the roots right of a line to a box, in which the argument principle counts
them. A second count, on a larger box, must agree.

The McMillan degree of a matrix at such a root comes from its values alone. The means of `G(s) (s - p)^k` on a
circle about p are its Laurent coefficients, and the rank of their block Hankel matrix is the degree (Beyn
2012). The coefficients of high order, which must vanish, measure the round-off. Whatever exceeds that counts,
so a pole is dropped only if it cancels to round-off, and one that rounded coefficients have split counts
twice.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.argument_principle import (
    CharacteristicFunction,
    SearchBox,
    count_zeros_in_polygon,
    find_conjugate_zeros,
)
from mulcon.model.expressions.expression import PADE_ADVICE, Expression
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.spectrum import Spectrum
from mulcon.numerics.arrays import EPS, Complex, Real, find_strong_components, suppress_fp_warnings
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.linear_algebra import build_block_hankel, compute_equilibration
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF, remove_round_off

#: Each search is a depth left of the axis, for a dead time of one, and the maximum height of its box in turns
#: of that dead time. The first that fits is used. The depths avoid round numbers, where roots often lie.
_SEARCH_SCHEDULE = ((4.73, 6), (1.53, 12), (0.481, 32), (0.119, 32), (0.0297, 32), (0.00743, 256))
#: The factor by which a box grows, and by which it clears the roots of p0.
_BOX_GROWTH = 1.47
_EDGE_POINTS_PER_DECADE = 12
#: The edge above a box is sampled up to this multiple of its height.
_EDGE_EXTENT = 1e7

_MOMENT_NODES = np.exp(2j * np.pi * np.arange(64) / 64)
#: The orders whose moments are only round-off, since the radius is a quarter of the distance to a pole.
_NOISE_ORDERS = slice(24, 33)
#: A moment or singular value counts if it exceeds the round-off by this factor.
_MIN_SIGNAL_TO_NOISE = 30
#: With more relative round-off than this, the degree cannot be determined.
_MAX_RELATIVE_NOISE = 1e-5
#: A dead time that attenuates a term by more than exp of this, at an unstable pole, may hide it in round-off.
_MAX_LOG_ATTENUATION = 18

#: For each row and column, poles of that entry.
type PolesByEntry = Mapping[tuple[int, int], Spectrum]


class RightmostRoots(NamedTuple):
    """All the roots with `Re s > -depth`, each repeated by its multiplicity."""

    roots: Spectrum
    depth: float


class Singularity(NamedTuple):
    """A pole with its McMillan degree or, if that is zero, a removable singularity."""

    value: complex
    error: float
    degree: int


@dataclass(frozen=True)
class QuasiPolynomial:
    """An `expression` with one polynomial for each dead time, the first of which is zero."""

    expression: Expression

    @cached_property
    def _polynomials(self) -> dict[float, ZeroPoleGain]:
        """The polynomial of each dead time, in ascending order of dead time."""
        return {delay: rational.zpk for delay, rational in self.expression.terms}

    @property
    def longest_delay(self) -> float:
        """The longest dead time of any term."""
        return max(self._polynomials)

    @property
    def leading_roots(self) -> Complex:
        """The roots of p0, the polynomial of the term without dead time."""
        return self._polynomials[0].zeros

    def evaluate_polynomials(self, s: Complex) -> Complex:
        """Return each term's polynomial, without its dead time, at the points `s`, as [point, term]."""
        return np.column_stack(
            [p.gain * (s[:, None] - p.zeros).prod(axis=1) for p in self._polynomials.values()]
        )

    def evaluate_terms(self, s: Complex) -> Complex:
        """Return each term `pk(s) exp(-tk s)` at the points `s`, as [point, term], by rising dead time."""
        return self.evaluate_polynomials(s) * np.exp(-np.outer(s, list(self._polynomials)))

    def evaluate(self, s: Complex) -> Complex:
        """Return the value of the quasi-polynomial at each point `s`."""
        return self.evaluate_terms(s).sum(axis=1)

    def compute_gain_at_infinity(self, depth: float = 0.0) -> float:
        """Return the limit of `sum(|pk exp(-tk s) / p0|)` along `Re s = -depth`; infinite if advanced."""
        (_, p0), *delayed = self._polynomials.items()
        if any(len(p.zeros) > len(p0.zeros) for _, p in delayed):
            return np.inf
        neutral = ((delay, p) for delay, p in delayed if len(p.zeros) == len(p0.zeros))
        return float(sum(abs(p.gain / p0.gain) * np.exp(depth * delay) for delay, p in neutral))

    def find_root_box(self, depth: float, max_turns: float) -> SearchBox | None:
        """Return a box that contains the upper roots right of `-depth`; None if higher than `max_turns`."""
        max_gain = max(0.8, (1 + self.compute_gain_at_infinity(depth)) / 2)
        nearby = self.leading_roots[self.leading_roots.real > -_BOX_GROWTH * depth]
        top = _BOX_GROWTH * max(float(nearby.imag.max(initial=0)), 1 / self.longest_delay)
        while max_gain < 1 and top * self.longest_delay < 2 * np.pi * max_turns:
            box = SearchBox(-depth, max(top, _BOX_GROWTH * float(nearby.real.max(initial=0))), 0, top)
            magnitudes = np.abs(self.evaluate_terms(self._sample_exterior_boundary(box)))
            if (magnitudes[:, 1:].sum(axis=1) < max_gain * magnitudes[:, 0]).all():
                return box
            top *= _BOX_GROWTH
        return None

    def _sample_exterior_boundary(self, box: SearchBox) -> Complex:
        """Return points on the boundary of the quarter plane outside `box`, some beside p0's roots."""
        roots, density = self.leading_roots, _EDGE_POINTS_PER_DECADE
        extent = _EDGE_EXTENT * max(box.top, np.abs(roots).max(initial=0))
        left_edge: Real = np.append(
            build_log_grid(box.top, extent, density), roots.imag[roots.imag > box.top]
        )
        top_edge = np.append(
            build_log_grid(-box.left / 2, box.right - box.left, density) + box.left, roots.real
        )
        top_edge = top_edge[(top_edge > box.left) & (top_edge <= box.right)]
        right_edge = np.append(np.linspace(0, box.top, 2 * density), roots.imag[np.abs(roots.imag) < box.top])
        return np.concatenate(
            [box.left + 1j * left_edge, top_edge + 1j * box.top, box.right + 1j * right_edge]
        )


@lru_cache(maxsize=256)  # the entries of a matrix, and the members of a family, share denominators
@suppress_fp_warnings
def find_rightmost_roots(q: QuasiPolynomial) -> RightmostRoots:
    """Find all roots of `q` right of a line in the left half plane.

    Raise MulconError if infinitely many lie near the axis or right of it, or if two counts of them differ.
    """
    _require_finite_root_count(q)
    delay = q.longest_delay
    function = CharacteristicFunction(
        lambda s: q.evaluate(s)[:, None, None], np.zeros(0, complex), 0.0, delay
    )
    for depth, max_turns in _SEARCH_SCHEDULE:
        box = q.find_root_box(depth / delay, max_turns)
        zeros = box and find_conjugate_zeros(function, box)
        if zeros and zeros.is_complete and not zeros.is_doubtful.any():
            left, right, _, top = zeros.region
            larger_box = SearchBox(left, _BOX_GROWTH * right, -_BOX_GROWTH * top, _BOX_GROWTH * top)
            if count_zeros_in_polygon(function, larger_box.corners) == len(zeros.values):
                errors = zeros.errors + EQUALITY_TOLERANCE * np.abs(zeros.values) + ROUND_OFF / delay
                return RightmostRoots(Spectrum(zeros.values, errors), -left)
    raise MulconError(
        f"{_describe_denominator(q)} has too many roots near the imaginary axis to find them all", PADE_ADVICE
    )


def _require_finite_root_count(q: QuasiPolynomial) -> None:
    """Raise MulconError if `q` is advanced, or is neutral and not strongly stable."""
    if (gain := q.compute_gain_at_infinity()) == np.inf:
        raise MulconError(
            f"{_describe_denominator(q)} is of advanced type, so it has infinitely many unstable roots, "
            "which no controller can move",
            "Its term without dead time must have the highest power of s.",
        )
    if gain >= 1:
        raise MulconError(
            f"{_describe_denominator(q)} is of neutral type with a high-frequency gain of {gain:.4g} "
            "through its dead time, so infinitely many roots lie on or right of the imaginary axis, or will "
            "after an arbitrarily small change of a dead time",
            "Give the delayed terms a lag, or a gain below 1.",
        )


def _describe_denominator(q: QuasiPolynomial) -> str:
    """Return a noun phrase that identifies `q` in an error message."""
    return f"the denominator {serialize_expression(q.expression, 4)}"


@suppress_fp_warnings
def find_singularities(
    function: Callable[[Complex], Complex],
    candidate_poles: PolesByEntry,
    certain_poles: PolesByEntry,
    max_delay: float,
    depth: float,
) -> list[Singularity]:
    """Return the distinct `candidate_poles` right of `-depth`, with their degrees in the matrix `function`.

    `certain_poles` are candidates that cannot cancel, and `max_delay` is the longest dead time in `function`.
    Raise MulconError if round-off hides the degree of a pole that is not stable.
    """
    candidates = Spectrum.concatenate(list(candidate_poles.values()))
    values, first_indices = np.unique(candidates.snap_to_axes(), return_index=True)
    errors, singularities = candidates.errors[first_indices], []
    for cluster in find_strong_components(np.abs(values[:, None] - values) <= errors[:, None] + errors):
        members = values[cluster]
        error = float(np.abs(members - members.mean()).max() + errors[cluster].max())
        centre = remove_round_off(complex(members.mean()), error)
        if centre.imag < 0 or centre.real <= -depth:
            continue
        clearance = np.abs(np.delete(values, cluster) - centre).min(
            initial=min(1 / max_delay, centre.real + depth)
        )
        max_orders = _count_orders(candidate_poles, members)
        degree = max(_count_orders(certain_poles, members).values())
        if sum(max_orders.values()) > degree:
            samples = function(centre + clearance / 4 * _MOMENT_NODES)
            degree = max(degree, _compute_degree_from_moments(samples, max_orders, centre, max_delay))
        singularities += [Singularity(point, error, degree) for point in {centre, centre.conjugate()}]
    return singularities


def _count_orders(poles: PolesByEntry, members: Complex) -> dict[tuple[int, int], int]:
    """Return, for each entry, how many of its `poles` are among the cluster's `members`."""
    return {index: int(np.isin(spectrum.snap_to_axes(), members).sum()) for index, spectrum in poles.items()}


def _compute_degree_from_moments(
    samples: Complex, max_orders: dict[tuple[int, int], int], centre: complex, max_delay: float
) -> int:
    """Return the McMillan degree at `centre`, from `samples` on a circle and each entry's `max_orders`.

    Raise MulconError if the pole is not stable, and round-off or attenuation by `max_delay` may hide a copy.
    """
    moments, magnitudes = np.fft.ifft(samples, axis=0), np.abs(samples).max(axis=0)
    noise = np.abs(moments[_NOISE_ORDERS]).max(axis=0) + 4 * EPS * magnitudes
    coefficients = np.zeros((max(max_orders.values()), *magnitudes.shape), complex)
    for (i, j), order in max_orders.items():
        coefficients[:order, i, j] = moments[1 : order + 1, i, j]
    coefficients[~(np.abs(coefficients) > _MIN_SIGNAL_TO_NOISE * noise)] = 0
    degree, max_degree = _compute_hankel_rank(coefficients, noise), sum(max_orders.values())
    is_accurate = (
        noise <= _MAX_RELATIVE_NOISE * magnitudes
    ).all() and centre.real * max_delay <= _MAX_LOG_ATTENUATION
    if not is_accurate and centre.real >= 0 and degree < max_degree:
        raise MulconError(
            f"round-off hides the multiplicity of the pole at {centre.real:.4g}{centre.imag:+.4g}j",
            "That pole is not stable, so every verdict depends on it. Cancel common factors by hand.",
        )
    return min(degree, max_degree)


def _compute_hankel_rank(coefficients: Complex, noise: Real) -> int:
    """Return the rank above `noise` of the equilibrated block Hankel matrix of the Laurent `coefficients`.

    The result is at least the highest order of the pole in any entry.
    """
    if not (max_entry_order := len(np.trim_zeros(coefficients.any(axis=(1, 2)), "b"))):
        return 0
    hankel, errors = build_block_hankel(coefficients), build_block_hankel(noise * (coefficients != 0))
    rows, columns = compute_equilibration(np.abs(hankel))
    threshold = _MIN_SIGNAL_TO_NOISE * np.linalg.norm(errors / rows[:, None] / columns)
    return max(int((np.linalg.svdvals(hankel / rows[:, None] / columns) > threshold).sum()), max_entry_order)
