"""The choice of an input for each output, by relative gains and Niederlinski's index.

Each pair of an output and an input has a cost, which grows as its relative gain departs from one, in the
steady state and near the usable bandwidth. Murty's method lists the cheapest assignments, at most 40, and
each is then scored with its Niederlinski index. The result does not depend on the signs or units of the
signals, and the order of the inputs only breaks exact ties.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice, permutations

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.interaction import compute_niederlinski_index, compute_rga
from mulcon.analysis.low_frequency import LowFrequencyAsymptote
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_driving_loops
from mulcon.model.design import DesignState
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Array, Complex, Indices, Mask, Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import compute_unit_free_factors
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEAR_AXIS_DIRECTION, NEGLIGIBLE_RATIO
from mulcon.progress import checkpoint
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth

#: The costs of a sign that rules out integral action or integrity, and of a loop with no path.
_WRONG_SIGN_COST, _NO_PATH_COST = 30.0, 1e6
#: An unstable plant runs at high gain and seldom survives an open loop, so its steady gain has this weight.
_UNSTABLE_STEADY_WEIGHT = 0.04
_MAX_SCORED_PAIRINGS = 40
#: Up to this many assignments are enumerated, which avoids the slow import of `scipy.optimize`.
_MAX_ENUMERATED = 24
#: A loop with a smaller relative gain at the bandwidth cannot cross over there.
_MIN_BANDWIDTH_RGA = 0.1
#: Costs are rounded, so that round-off, which changes with the units, cannot break a tie.
_COST_DECIMALS = 9
#: In balanced units, a smaller gain is no path.
_MIN_PATH_GAIN = 1e-13
#: The plant is evaluated at this relative distance below and above an unstable pole.
_POLE_OFFSET = 1e-4
#: The weight of a change of phase, which only breaks ties.
_PHASE_WEIGHT = 1e-4
#: Unstable poles within this relative distance count as one.
_POLE_MERGE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Pairing:
    """A choice of one input for each output, with its measures of interaction."""

    #: Loop i drives the plant's input `inputs[i]`, from zero.
    inputs: tuple[int, ...]
    #: Of each loop, among the chosen inputs, at `frequency`. Real parts; NaN if the plant is singular.
    relative_gains: tuple[float, ...]
    #: None unless `frequency` is zero.
    niederlinski: float | None
    #: Zero, or `bandwidth` if the steady gain is singular.
    frequency: float
    #: Whether the steady-state signs allow integral action and integrity. True if there are none.
    has_valid_signs: bool
    #: The plant's usable bandwidth, and each loop's relative gain there.
    bandwidth: float
    bandwidth_relative_gains: tuple[complex, ...]


@suppress_fp_warnings
def rank_pairings(design: DesignState, max_count: int = 4) -> list[Pairing]:
    """Return the best `max_count` pairings of `design`, best first.

    One that leaves a loop with no path is returned only if all do. A cascade is paired by its secondary,
    whose input and relative gains its primary repeats.
    """
    driving_loops = list_driving_loops(design.controller.cascade, design.size)
    outputs, rows = np.unique(driving_loops, return_inverse=True)
    output_count, input_count = len(outputs), design.g.shape[1]
    if input_count < output_count:
        raise MulconError(
            f"{output_count} outputs cannot each have their own input, as the plant has only {input_count}",
            "'k1 inverse' gives the least-squares compensator.",
        )
    gains = _PairingGains.from_system(get_loop_or_placeholder(design).g, outputs)
    scored: list[tuple[float, Pairing]] = []
    for cost, inputs in islice(iter_assignments_by_cost(gains.compute_costs()), _MAX_SCORED_PAIRINGS):
        if scored and (cost >= _NO_PATH_COST or sum(score <= cost for score, _ in scored) >= max_count):
            break  # a score is at least its cost, and the costs only increase
        score, pairing = gains.select_inputs(inputs).score_diagonal_pairing()
        pairing = replace(
            pairing,
            inputs=tuple(inputs[rows].tolist()),
            relative_gains=tuple(pairing.relative_gains[row] for row in rows),
            bandwidth_relative_gains=tuple(pairing.bandwidth_relative_gains[row] for row in rows),
        )
        scored.append((round(max(cost, score), _COST_DECIMALS), pairing))
    return [pairing for _, pairing in sorted(scored, key=lambda entry: entry[0])[:max_count]]


@suppress_fp_warnings
def assess_diagonal_pairing(design: DesignState) -> Pairing:
    """Return the pairing of each output of the square `design` with the input of the same index."""
    return _PairingGains.from_system(get_loop_or_placeholder(design).g).score_diagonal_pairing()[1]


@suppress_fp_warnings
def find_underactuated_outputs(design: DesignState) -> tuple[list[int], list[int]] | None:
    """Return outputs of `design` that fewer inputs affect than their number, and those inputs; or None.

    By Hall's theorem they exist if and only if the plant is structurally singular. A plant with too few
    inputs always has some, so for it only outputs that no input affects are returned.
    """
    loop = get_loop_or_placeholder(design)
    w = np.geomspace(*get_corner_frequencies(loop), 4)
    has_path = (loop.g.evaluate(w * (NEGLIGIBLE_RATIO + 1.1j)) != 0).any(axis=0)
    if unaffected := np.flatnonzero(~has_path.any(axis=1)).tolist():
        return unaffected, []
    if has_path.shape[0] > has_path.shape[1] or design.controller.cascade or has_path.diagonal().all():
        return None
    inputs = next(iter_assignments_by_cost(1.0 - has_path))[1]
    is_underactuated = ~has_path[np.arange(len(inputs)), inputs]
    if not is_underactuated.any():
        return None
    for _ in inputs:  # add the outputs that were assigned an input which affects an underactuated output
        is_underactuated = is_underactuated | has_path[is_underactuated].any(axis=0)[inputs]
    shared_inputs = has_path[is_underactuated].any(axis=0)
    return np.flatnonzero(is_underactuated).tolist(), np.flatnonzero(shared_inputs).tolist()


@dataclass(frozen=True, eq=False)
class _PairingGains:
    """The gain matrices from which pairings are scored, in balanced units."""

    steady: Real
    bandwidth: float
    #: At the bandwidth, an octave below it, and an octave above.
    dynamic: Complex
    #: Just below and just above each real unstable pole.
    around_poles: Real
    steady_weight: float

    @staticmethod
    def from_system(g: System, outputs: Indices | slice = slice(None)) -> _PairingGains:
        """Evaluate the rows `outputs` of the plant `g` at the points that the costs need."""
        asymptote, bandwidth = LowFrequencyAsymptote.from_system(g), estimate_usable_bandwidth(g)
        steady = LowFrequencyAsymptote(asymptote.coefficients[outputs], asymptote.orders[outputs]).steady_gain
        unstable_poles = g.poles.snap_to_axes()[g.poles.is_unstable]
        real_poles = np.sort(unstable_poles[unstable_poles.imag == 0].real)
        distinct_poles = real_poles[np.diff(real_poles, prepend=0) > _POLE_MERGE_TOLERANCE * real_poles]
        around_poles = np.outer(distinct_poles, [1 - _POLE_OFFSET, 1 + _POLE_OFFSET]).ravel() + 0j
        return _PairingGains(
            _remove_units(np.zeros(g.shape)[outputs] if steady is None else steady),
            bandwidth,
            _remove_units(g.evaluate(bandwidth * NEAR_AXIS_DIRECTION * np.array([1, 0.5, 2]))[:, outputs]),
            _remove_units(g.evaluate(around_poles)[:, outputs].real),
            _UNSTABLE_STEADY_WEIGHT if len(unstable_poles) else 1.0,
        )

    def select_inputs(self, inputs: Indices) -> _PairingGains:
        """Return the gains of the plant with only the columns `inputs`, in that order."""
        return replace(
            self,
            steady=self.steady[:, inputs],
            dynamic=self.dynamic[..., inputs],
            around_poles=self.around_poles[..., inputs],
        )

    @cached_property
    def steady_rga(self) -> Real:
        return compute_rga(self.steady)

    @cached_property
    def dynamic_rga(self) -> Complex:
        return compute_rga(self.dynamic)

    @property
    def is_steady_singular(self) -> bool:
        return bool(np.isnan(self.steady_rga).all())

    def compute_costs(self) -> Real:
        """Return the cost of each pair of an output and an input: zero for a relative gain of one.

        At the bandwidth this is the pair's term in the RGA number (Skogestad and Postlethwaite), which
        cannot tell 1 from 100, nor 0.3 from 0.001. So the logarithm of its magnitude is added, with a large
        weight if it is tiny. Ties go to the stronger path, and then to the one whose phase changes least.
        """
        rga, magnitudes = np.nan_to_num(self.dynamic_rga), np.abs(self.dynamic).mean(axis=0)
        costs = (np.abs(rga - 1) - np.abs(rga) + 1 + 0.3 * _measure_log_deviation(rga)).mean(axis=0)
        costs += 3 * _measure_log_deviation(np.clip(np.abs(rga) / _MIN_BANDWIDTH_RGA, 0.01, 1)).mean(axis=0)
        costs += 0.01 * _measure_log_deviation(magnitudes) + _NO_PATH_COST * (magnitudes < _MIN_PATH_GAIN)
        costs += _PHASE_WEIGHT * np.abs(np.angle(self.dynamic[0] * self.dynamic[1].conj() + 0.0))
        if not self.is_steady_singular:
            steady = _measure_log_deviation(self.steady_rga) + _WRONG_SIGN_COST * self.has_wrong_sign
            costs += self.steady_weight * steady
        return costs.round(_COST_DECIMALS)

    @cached_property
    def has_wrong_sign(self) -> Mask:
        """For each pair, whether the sign of its steady relative gain rules out integrity."""
        required_signs = _compute_required_sign(compute_rga(self.around_poles))
        return self.steady_rga * required_signs < -EQUALITY_TOLERANCE

    def score_diagonal_pairing(self) -> tuple[float, Pairing]:
        """Return the score of the diagonal pairing, lower being better, and the pairing."""
        inputs, cost = tuple(range(len(self.steady))), float(self.compute_costs().diagonal().sum())
        dynamic = tuple(self.dynamic_rga[0].diagonal().tolist())
        if self.is_steady_singular:
            real_parts = tuple(gain.real for gain in dynamic)
            pairing = Pairing(inputs, real_parts, None, self.bandwidth, True, self.bandwidth, dynamic)
            return cost + self.steady_weight * _WRONG_SIGN_COST * len(inputs), pairing
        index = compute_niederlinski_index(self.steady)
        required_sign = _compute_required_sign(
            np.array(list(map(compute_niederlinski_index, self.around_poles)))
        )
        has_wrong_index = bool(index * required_sign < 0)
        pairing = Pairing(
            inputs,
            tuple(self.steady_rga.diagonal().tolist()),
            None if np.isnan(index) else index,
            0.0,
            not has_wrong_index and not self.has_wrong_sign.diagonal().any(),
            self.bandwidth,
            dynamic,
        )
        # A wrong index costs more than a wrong relative gain, as no integral action is then stable.
        return cost + self.steady_weight * 1.5 * _WRONG_SIGN_COST * has_wrong_index, pairing


def _compute_required_sign(around_poles: Real) -> Real:
    """Return the sign that a steady relative gain or index needs, from its values `around_poles`.

    Hovd and Skogestad (1994) count the unstable poles in the plant, its entries and its minors. Only the
    parity of the count matters, and an odd count shows as a change of sign across the pole.
    """
    return np.where(around_poles[::2] * around_poles[1::2] < 0, -1.0, 1.0).prod(axis=0)


def _measure_log_deviation(values: Array) -> Real:
    """Return `|log |values||`, limited to four decades."""
    return np.abs(np.log(np.clip(np.abs(values), 1e-4, 1e4)))


def _remove_units(matrices: Array) -> Array:
    """Return each of `matrices` balanced, to the same result from any units."""
    if not matrices.size:
        return matrices
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    row_factors, column_factors = compute_unit_free_factors(matrices)
    return row_factors * matrices * column_factors


def iter_assignments_by_cost(costs: Real) -> Iterator[tuple[float, Indices]]:
    """Yield the total and the columns of each assignment of distinct columns of `costs`, cheapest first.

    This is Murty's method (1968): the assignments other than the best are partitioned by the first row in
    which they differ from it, and each subset is again an assignment problem. So each result costs n more
    solutions. There may be more columns than rows.
    """
    if math.perm(costs.shape[1], len(costs)) <= _MAX_ENUMERATED:
        assignments = np.array(list(permutations(range(costs.shape[1]), len(costs))))
        totals = costs[np.arange(len(costs)), assignments].sum(axis=1)
        yield from (
            (float(totals[k]), assignments[k]) for k in totals.argsort(stable=True) if totals[k] < np.inf
        )
        return
    from scipy.optimize import linear_sum_assignment

    heap: list[tuple[float, int, Indices, Real]] = []
    insertion_order = count()

    def push_solution(subproblem: Real) -> None:
        """Push the cheapest assignment for the cost matrix `subproblem` onto the heap, if it has one."""
        try:
            rows, columns = linear_sum_assignment(subproblem)
        except ValueError:  # infeasible
            return
        heapq.heappush(
            heap, (float(subproblem[rows, columns].sum()), next(insertion_order), columns, subproblem)
        )

    push_solution(costs)
    while heap:
        checkpoint("ranking pairings")
        total, _, columns, subproblem = heapq.heappop(heap)
        yield total, columns
        agreeing = subproblem.copy()
        for row, column in enumerate(columns):
            differing = agreeing.copy()
            differing[row, column] = np.inf
            push_solution(differing)
            agreeing[row, np.arange(costs.shape[1]) != column] = np.inf
