"""A continuous plant behind a zero-order hold and a sampler: the four approaches of Jensen's table 4.1.

At each sample the controller reads y and then writes u. A sample of y is therefore the limit from the left
with respect to u: feedthrough that would arrive exactly at a sample is read one period later. That is the
limit of a computation delay that tends to zero. A nonzero one is a dead time at every input.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.realization import Realization, stack_scalar_systems
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.system import DelayedPart, DelaySplit, System, evaluate_across_singularities
from mulcon.model.timebase import Sampling, convert_s_to_operator, count_whole_periods, fold_below_nyquist
from mulcon.numerics.arrays import Complex, Indices, Real, compute_delay_factors
from mulcon.numerics.linear_algebra import compute_expm1_and_mean, factor_by_columns
from mulcon.numerics.tolerances import TINY

#: The logarithm of the maximum growth of a mode in one period. More would leave the other modes no digits.
_MAX_LOG_GROWTH = 25


@lru_cache(maxsize=16)  # systems are compared by identity, so every cache keyed on a loop depends on this one
def apply_sampling(plant: System, sampling: Sampling | None, is_load: bool = False) -> System:
    """Return the model of `plant` under `sampling`, which may be `plant` itself.

    If `is_load`, the computation delay is omitted; see also `SampledSystem`.
    """
    if not is_load:
        plant = apply_computation_delay(plant, sampling)
    if sampling is None or plant.period:
        return plant
    if plant.measured_band:
        return _sample_measured_response(plant, sampling)
    if sampling.approach == "ignore":
        return plant
    if math.isfinite(plant.pole_search_depth):
        raise MulconError(
            "a plant with dead time in a denominator has no exact sampled model of finite order",
            "Design in continuous time, with a dead time of half the period in K1 to represent the hold.",
        )
    if sampling.is_exact:
        return SampledSystem(plant, sampling.period, is_load)
    return HoldApproximation(plant, sampling.period)


def _sample_measured_response(plant: System, sampling: Sampling) -> System:
    """Return the measured `plant` under `sampling`. Raise MulconError if that is an approximate model."""
    from mulcon.model.systems.measured import MeasuredSystem
    from mulcon.model.systems.sampled_response import SampledResponse

    assert isinstance(plant, MeasuredSystem)
    if not sampling.is_exact:
        raise MulconError(
            f"the '{sampling.approach}' approach omits aliasing, which adds to the error of measured data",
            "Use 'sample T' alone, or 'fit' a model first.",
        )
    return SampledResponse(plant, sampling.period)


def apply_computation_delay(plant: System, sampling: Sampling | None) -> System:
    """Return `plant` with the computation delay of `sampling` at every input; `plant` itself without one."""
    if sampling is None or not sampling.delay:
        return plant
    from mulcon.model.systems.variation import add_input_delay

    return add_input_delay(plant, sampling.delay)


class HoldApproximation(System):
    """`G(s) (1 - exp(-sT))/(sT)`: the lag of the hold without the aliasing of the sampler."""

    def __init__(self, plant: System, period: float) -> None:
        self.plant, self.shape, self._hold_period = plant, plant.shape, period

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the plant's response times the hold's, at each point `s`."""
        exponent = np.where(s == 0, TINY, s * self._hold_period)
        return self.plant.evaluate(s) * (-np.expm1(-exponent) / exponent)[:, None, None]

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return a zero undelayed part at `s`, and a bound on the whole response, which counts as delayed."""
        hold_bound = 2 / np.maximum(np.abs(s) * self._hold_period, 2)
        plant_bound = self.plant.evaluate_split(s).magnitude_bound
        return DelaySplit(np.zeros(plant_bound.shape, complex), plant_bound * hold_bound[:, None, None])

    @property
    @override
    def poles(self) -> Spectrum:
        """The plant's poles, since the hold has none."""
        return self.plant.poles

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The plant's dead times, each increased by half a period and by a whole period."""
        return frozenset(delay + self._hold_period * k for delay in self.plant.delays for k in (0.5, 1))

    @property
    @override
    def corner_roots(self) -> Complex:
        """The plant's poles and zeros."""
        return self.plant.corner_roots


class SampledSystem(System):
    """The exact model from held inputs to sampled outputs, for any dead times.

    A dead time `kT - m`, with `0 <= m < T`, is k whole periods after reading the output a time m into a
    period: `y = C exp(Am) x + (C Gamma(m) + D) u`. This is the modified z-transform.

    The inputs are written after the outputs are read, unless `is_load`: a load changes before the read.
    """

    def __init__(self, plant: System, period: float, is_load: bool = False) -> None:
        if (growth_rate := plant.poles.values.real.max(initial=0)) * period > _MAX_LOG_GROWTH:
            raise MulconError(
                f"the plant's unstable mode grows more than 1e10-fold in one period of {period:g}",
                f"Use a period well below its time constant, {1 / growth_rate:.3g}.",
            )
        self.plant, self.shape, self.period, self.is_load = plant, plant.shape, period, is_load
        continuous = (
            [DelayedPart(0.0, plant.realization)] if plant.realization else plant.realize_delayed_parts()
        )
        self._parts = discretize_delayed_parts(continuous, period, is_load)
        #: The number of states at z = 0 that delay the feedthrough. Zero if the plant has dead time.
        self.register_count = _count_states(self._parts) - _count_states(continuous)

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the pulse transfer matrix at `z = exp(s period)`, for each point `s`."""
        return evaluate_across_singularities(self, self._evaluate_parts, s)

    def _evaluate_parts(self, s: Complex) -> Complex:
        """Return the sum of the delayed parts at `s`, with no treatment of removable singularities."""
        delta, total = convert_s_to_operator(s, self.period), np.zeros((len(s), *self.shape), complex)
        for delays, entries, evaluate in self._part_groups:
            total[:, *entries] += evaluate(delta) * compute_delay_factors(s, delays)
        return total

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the sum of the undelayed parts at `s`, and the summed magnitudes of the others."""
        delta = convert_s_to_operator(s, self.period)
        undelayed, bound = np.zeros((len(s), *self.shape), complex), np.zeros((len(s), *self.shape))
        for delays, entries, evaluate in self._part_groups:
            values = evaluate(delta)
            bound[:, *entries] += np.where(delays, np.abs(values), 0)
            undelayed[:, *entries] += np.where(delays, 0, values)
        return DelaySplit(undelayed, bound)

    @cached_property
    def _part_groups(self) -> list[_PartGroup]:
        """The parts, grouped for evaluation."""
        return _group_parts(self._parts)

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """All the plant's modes, including any that sampling hides, followed by those of the registers."""
        registers = np.full(self.register_count, complex(math.log(TINY) / self.period))
        return Spectrum(
            np.append(fold_below_nyquist(self.plant.poles.values, self.period), registers),
            np.append(self.plant.poles.errors, np.zeros(self.register_count)),
        )

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The dead times of the parts, each a whole number of periods."""
        return frozenset(part.delay for part in self._parts)

    @property
    @override
    def corner_roots(self) -> Complex:
        """The plant's poles and zeros, folded to below the Nyquist frequency."""
        return fold_below_nyquist(self.plant.corner_roots, self.period)

    @cached_property
    @override
    def removable_singularities(self) -> Complex:
        """The plant's removable singularities, folded to below the Nyquist frequency."""
        return fold_below_nyquist(self.plant.removable_singularities, self.period)

    @cached_property
    @override
    def realization(self) -> Realization | None:
        """The sampled matrices, in the delta operator. None if the plant has dead time."""
        return (
            Realization.from_sum([part.realization for part in self._parts])
            if self.plant.realization
            else None
        )

    @cached_property
    @override
    def delay_free(self) -> System | None:
        """The system without dead times, if they are whole periods at its inputs and outputs; else None."""
        plant = self.plant.delay_free
        if plant is None or any(
            count_whole_periods(delay, self.period) is None for delay in self.plant.delays
        ):
            return None
        return self if plant is self.plant else SampledSystem(plant, self.period, self.is_load)

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        """Return realisations in the delta operator, each delayed by a whole number of periods."""
        return self._parts


def _count_states(parts: list[DelayedPart]) -> int:
    """Return the total order of `parts`."""
    return sum(part.realization.order for part in parts)


class _PartGroup(NamedTuple):
    """Parts that are evaluated together. `delays` broadcasts to the `entries` that they add to."""

    delays: Real
    entries: tuple[Indices | slice, Indices | slice]
    #: Maps values of the delta operator to those entries, without the delays.
    evaluate: Callable[[Complex], Complex]


def _group_parts(parts: list[DelayedPart]) -> list[_PartGroup]:
    """Return `parts` cropped to the entries that they affect, with the scalar ones of low order stacked.

    A transfer matrix has a part for each term, which would take far longer to evaluate one by one.
    """
    groups, term_counts = [], Counter[tuple[int, int]]()
    stacks = defaultdict[tuple[int, int], list[tuple[float, int, int, Realization]]](list)
    for delay, full in parts:
        rows, columns = map(_build_covering_slice, (full.nonzero_outputs, full.nonzero_inputs))
        cropped = Realization(full.a, full.b[:, columns], full.c[rows], full.d[rows, columns])
        if cropped.d.size == 1 and cropped.order in (1, 2):
            entry = rows.start or 0, columns.start or 0
            term_counts[entry] += 1  # no entry may occur twice in a stack
            stacks[cropped.order, term_counts[entry]].append((delay, *entry, cropped))
        else:
            groups.append(_PartGroup(np.array([[delay]]), (rows, columns), cropped.evaluate))
    for stack in stacks.values():
        delays, row_indices, column_indices, scalars = zip(*stack)
        entries = np.array(row_indices), np.array(column_indices)
        groups.append(_PartGroup(np.array(delays), entries, stack_scalar_systems(scalars)))
    return groups


def _build_covering_slice(indices: Indices) -> slice:
    """Return the slice from the first to the last of the sorted `indices`; everything if there are none."""
    return slice(indices[0], indices[-1] + 1) if len(indices) else slice(None)


def discretize_delayed_parts(
    parts: list[DelayedPart], period: float, is_load: bool = False
) -> list[DelayedPart]:
    """Discretise `parts` with a zero-order hold of `period`, reading outputs before inputs are updated.

    Feedthrough behind a whole number of periods is read one period later, unless `is_load`. If no part has
    dead time, that period is a shift register of minimal order, so that the sum has a realisation.
    """
    pairs = discretize_each_part(parts, period, is_load)
    sampled, feedthroughs = [part for part, _ in pairs if part], [part for _, part in pairs if part]
    if not feedthroughs or any(part.delay for part in parts):
        return sampled + feedthroughs
    c, b = factor_by_columns(np.sum([part.realization.d for part in feedthroughs], axis=0))
    return [*sampled, DelayedPart(0.0, Realization(-np.eye(len(b)) / period, b / period, c, 0 * (c @ b)))]


def discretize_each_part(
    parts: list[DelayedPart], period: float, is_load: bool
) -> list[tuple[DelayedPart | None, DelayedPart | None]]:
    """Return each of `parts` behind a hold of `period`, and any feedthrough that is read a period later.

    That is the feedthrough behind a whole number of periods, unless `is_load`.
    """
    pairs: list[tuple[DelayedPart | None, DelayedPart | None]] = []
    for part, (delay, matrices) in zip(parts, _hold_parts(parts, period)):
        if is_load or _round_delay_up(part.delay, period)[1] or not matrices.d.any():
            pairs.append((DelayedPart(delay, matrices), None))
        else:
            dynamics = DelayedPart(delay, replace(matrices, d=0 * matrices.d)) if matrices.order else None
            pairs.append((dynamics, DelayedPart(delay + period, Realization.from_gain(matrices.d))))
    return pairs


def _round_delay_up(delay: float, period: float) -> tuple[int, float]:
    """Return `(count, lead)` such that `delay = count period - lead`, with `0 <= lead < period`."""
    count = count_whole_periods(delay, period)
    if count is not None and (count or not delay):
        return count, 0.0
    count = math.ceil(delay / period)
    return count, count * period - delay


def apply_zero_order_hold(part: DelayedPart, period: float) -> DelayedPart:
    """Return `part` behind a zero-order hold of `period`, as `_hold_parts` does."""
    return _hold_parts([part], period)[0]


def _hold_parts(parts: list[DelayedPart], period: float) -> list[DelayedPart]:
    """Return `parts` behind a zero-order hold of `period`, in the delta operator, with delays rounded up.

    `A' = (exp(A T) - I)/T`, and `B'` is the mean of `exp(A t) B` over a period (Middleton and Goodwin). C and
    D read the output early, to compensate for the rounding of the delay. The output at a sample includes
    feedthrough that arrives at that instant, which `discretize_each_part` delays. The exponentials of all the
    parts of one order are computed together.
    """
    held = list(parts)
    for order in {part.realization.order for part in parts}:
        indices = [k for k, part in enumerate(parts) if part.realization.order == order]
        counts, leads = zip(*(_round_delay_up(parts[k].delay, period) for k in indices))
        a = np.array([parts[k].realization.a for k in indices])
        expm1, mean = compute_expm1_and_mean(a, np.array([[period] * len(leads), leads]))
        for row, k in enumerate(indices):
            b, c, d = parts[k].realization.b, parts[k].realization.c, parts[k].realization.d
            early_c, early_d = c + c @ expm1[1, row], d + leads[row] * c @ mean[1, row] @ b
            sampled = Realization(expm1[0, row] / period, mean[0, row] @ b, early_c, early_d)
            held[k] = DelayedPart(counts[row] * period, sampled)
    return held
