"""The measures of interaction that are defined by open-loop step responses (Jensen 2.4.3 to 2.4.6).

They take ratios and inverses of the responses, for which the 0.01% accuracy of a simulation is not enough.
So the responses are evaluated in closed form.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mulcon.analysis.interaction import AnalyzedPlant, compute_rga
from mulcon.analysis.low_frequency import solve_assignment_dual
from mulcon.errors import MulconError
from mulcon.model.plant import require_model
from mulcon.model.realization import Realization
from mulcon.model.systems.system import DelayedPart, System
from mulcon.numerics.arrays import Indices, Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import is_singular
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO, ROUND_OFF, round_significant
from mulcon.progress import checkpoint

#: A pulse response below this fraction of the peak of its step response is round-off.
_PULSE_TOLERANCE = 1e-13
#: The number of samples to aim for; the limit for a default horizon; and the limit for a requested one.
_TARGET_SAMPLES, _MAX_DEFAULT_SAMPLES, _MAX_SAMPLES = 80, 300, 2000
#: A round period may exceed the target period by this factor.
_PERIOD_TOLERANCE = 1.001
#: After this many of its time constants, an unstable mode makes the mean responses numerically rank one.
_MAX_GROWTH_EXPONENT = 20


class AverageGains(NamedTuple):
    """The mean of each step response from the time `start` to `end`."""

    start: float
    end: float
    means: Real

    @property
    def rga(self) -> Real:
        """The relative gain array of the means."""
        return compute_rga(self.means)


class InputContributions(NamedTuple):
    """Tung and Edgar's experiment: the inputs step to their final values for a step in one set point."""

    t: Real
    #: [time, i, j]: the contribution of input j to output i, after a step for output i.
    by_input: Real
    #: [time, i, j]: output i after a step for output j, which is the step response of `G(s) G(0)^-1`.
    outputs: Real


class StepResponseMatrix(NamedTuple):
    """Each output's response to a unit step in each input. A discrete one is held between its samples."""

    parts: list[DelayedPart]
    period: float

    @property
    def delays(self) -> list[float]:
        """The dead times of its parts, in increasing order."""
        return sorted({part.delay for part in self.parts})

    @property
    def order(self) -> int:
        """The highest order of any part."""
        return max(part.realization.order for part in self.parts)

    def evaluate(self, t: Real) -> Real:
        """Return the responses at the times `t`, as [time, output, input]."""
        return self._evaluate_with_integrals(t)[0]

    def compute_mean(self, start: float, end: float) -> Real:
        """Return the mean of each response from the time `start` to `end`."""
        first, last = self._evaluate_with_integrals(np.array([start, end]))[1]
        return (last - first) / (end - start)

    def _evaluate_with_integrals(self, t: Real) -> Real:
        """Return the responses at the times `t` and their integrals, stacked."""
        total = np.zeros((2, len(t), *self.parts[0].realization.d.shape))
        for delay, system in self.parts:
            checkpoint()
            has_started = t >= delay * (1 - ROUND_OFF)
            if has_started.any():
                elapsed = np.maximum(t[has_started] - delay, 0)
                total[:, has_started] += _evaluate_step_and_integral(system, elapsed, self.period)
        return total


def _evaluate_step_and_integral(system: Realization, t: Real, period: float) -> Real:
    """Return the step response of `system` at the times `t` and its integral, stacked.

    Both are blocks of one matrix exponential (Van Loan 1978), or of a matrix power if `period` is nonzero.
    """
    from scipy import linalg

    used = np.flatnonzero(system.b.any(axis=0))
    n, m = system.order, len(used)
    # The states are x, the step that drives it, and the ramp that drives the integral of x.
    a = np.zeros((n + 2 * m, n + 2 * m))
    a[:n, :n], a[:n, n : n + m], a[n : n + m, n + m :] = system.a, system.b[:, used], np.eye(m)
    if period:
        counts = np.floor(t / period + EQUALITY_TOLERANCE).astype(int)
        one_step, sample_times = np.eye(len(a)) + period * a, counts * period
        transitions = np.array([np.linalg.matrix_power(one_step, count) for count in counts.tolist()])
    else:
        transitions, sample_times = linalg.expm(a * t[:, None, None]) if m else a * t[:, None, None], t
    step, integral = np.tile(system.d, (len(t), 1, 1)), system.d * sample_times[:, None, None]
    step[..., used] += system.c @ transitions[:, :n, n : n + m]
    integral[..., used] += system.c @ transitions[:, :n, n + m :]
    return np.array([step, integral + step * (t - sample_times)[:, None, None]])


def _build_step_responses(plant: AnalyzedPlant) -> StepResponseMatrix:
    """Return the step responses of `plant`.

    A continuous plant is not sampled, unless Q includes a digital block with dynamics.
    """
    g = plant.design.delayed_plant
    if plant.name == "g":
        return StepResponseMatrix(_realize_delayed_parts(g), g.period)
    loop = plant.design.true_loop
    if loop.inner or loop.predictor or len(loop.k1.corner_roots) or any(loop.k1.delays):
        g = loop.g
    post = Realization.from_gain(np.diag(loop.post))
    parts = [
        DelayedPart(g_part.delay + k1_part.delay, post @ g_part.realization @ k1_part.realization)
        for g_part in _realize_delayed_parts(g)
        for k1_part in _realize_delayed_parts(loop.k1)
    ]
    if loop.cascade:
        parts.append(DelayedPart(0.0, post @ Realization.from_gain(-loop.cascade_matrix)))
    return StepResponseMatrix(parts, g.period)


def _realize_delayed_parts(system: System) -> list[DelayedPart]:
    """Return `system` as a sum of delayed realisations. Raises `MulconError` if it has no such form."""
    require_model(system, "a time-domain measure")
    if not system.is_proper:
        raise MulconError(
            "K1 is improper, so Q has no step response", "Give K1 more poles, or add 'g' for the plant."
        )
    if system.realization is not None:
        return [DelayedPart(0.0, system.realization)]
    try:
        return system.realize_delayed_parts()
    except NotImplementedError:
        raise MulconError(
            "with dead time inside the minor loop, Q has no step responses in closed form",
            "Add 'g' to measure the plant itself.",
        ) from None


def _estimate_time_scale(plant: AnalyzedPlant, steps: StepResponseMatrix) -> float:
    """Return the largest time constant of `plant`, at least the period of its `steps`.

    If it is unstable, this is the time constant of the fastest unstable mode, which soon dominates.
    Without damped modes, it comes from an undamped mode, the dead time or the period.
    """
    poles = plant.poles.snap_to_axes()
    if (growth_rate := float(poles.real.max(initial=0))) > 0:
        return max(1 / growth_rate, steps.period)
    for rates in (np.abs(poles.real), np.abs(poles)):
        if rates.any():
            return max(1 / float(rates[rates > 0].min()), steps.period)
    return plant.max_delay or plant.period or 1.0


def _estimate_settling_time(plant: AnalyzedPlant, steps: StepResponseMatrix) -> float:
    """Return the longest dead time of `steps` plus four times the time scale of `plant`."""
    return steps.delays[-1] + 4 * _estimate_time_scale(plant, steps)


def compute_average_gains(
    plant: AnalyzedPlant, start: float | None = None, end: float | None = None
) -> AverageGains:
    """Return the mean step responses of `plant` from `start` to `end`, for the ADGA (Jensen 2.18).

    By default Gagnepain and Seborg's interval starts when enough dead times have passed for the responses
    to have full rank, and lasts for the largest time constant. Singular means raise `MulconError`.
    """
    plant.require_full_rank()
    steps = _build_step_responses(plant)
    time_scale = _estimate_time_scale(plant, steps)
    start = _find_full_rank_time(steps, time_scale) if start is None else start
    end = start + time_scale if end is None else end
    if end <= start * (1 + NEGLIGIBLE_RATIO):
        raise MulconError(f"the average must end after it starts, at {start:g}, and not at {end:g}")
    growth_rate = plant.poles.values.real.max(initial=0)
    if growth_rate * (end - steps.delays[0]) > _MAX_GROWTH_EXPONENT:
        raise MulconError(
            f"by a time of {end:.3g} an unstable mode dominates the step responses",
            f"Its time constant is {1 / growth_rate:.2g}. 'rdga' does not need them.",
        )
    means = steps.compute_mean(start, end)
    if is_singular(means):
        raise MulconError(
            f"the mean step responses from {start:.3g} to {end:.3g} are a singular matrix",
            "Choose other times with 'adga from T until T'.",
        )
    return AverageGains(start, end, means)


def _find_full_rank_time(steps: StepResponseMatrix, time_scale: float) -> float:
    """Return the first time from which `steps`, averaged over at most `time_scale`, have full rank.

    The rank can rise only at the end of a dead time, or at one of the first samples after that.
    """
    offsets = np.arange(steps.order + 1) * steps.period
    times = sorted({round_significant(delay + offset, 12) for delay in steps.delays for offset in offsets})
    for time, next_time in pairwise([*times, np.inf]):
        if not is_singular(steps.compute_mean(time, min(next_time, time + time_scale))):
            return time
    raise MulconError("the step responses are a singular matrix at all times")


def compute_input_contributions(plant: AnalyzedPlant, end: float | None = None) -> InputContributions:
    """Return each input's contribution to each output of `plant` up to the time `end` (Tung and Edgar).

    The inputs step to their final values for a step in one set point.
    Each contribution ends at its relative gain, and the outputs end at the identity. Raises `MulconError`
    unless the plant is stable, with a nonsingular steady gain.
    """
    if plant.poles.is_unstable.any() or plant.poles.is_on_axis.any():
        raise MulconError(
            f"{plant.symbol} is not stable, so its step responses do not settle at its steady gain",
            "Tung and Edgar's approach needs that. 'rdga' does not.",
        )
    inverse_gain = np.linalg.inv(plant.require_invertible_steady_gain())
    steps = _build_step_responses(plant)
    end = end or _estimate_settling_time(plant, steps)
    t = np.union1d(end * np.linspace(0, 1, 160) ** 2, [delay for delay in steps.delays if delay < end])
    responses = steps.evaluate(t)
    return InputContributions(t, responses * inverse_gain.T + 0.0, responses @ inverse_gain)


def sample_relative_transients(plant: AnalyzedPlant, end: float | None) -> tuple[Real, Real]:
    """Return times up to `end`, and Jaaksoo's time-domain relative gains of `plant`; NaN where undefined."""
    plant.require_full_rank()
    steps = _build_step_responses(plant)
    horizon = end or _estimate_settling_time(plant, steps)
    period = plant.design.period or _choose_round_period(horizon)
    if end and end / period > _MAX_SAMPLES:
        raise MulconError(
            f"a time of {end:g} is more than {_MAX_SAMPLES} samples", "Shorten it, or sample more slowly."
        )
    count = min(max(round(horizon / period), 2), _MAX_SAMPLES if end else _MAX_DEFAULT_SAMPLES) + 1
    # The last ratios depend on responses up to a few dead times later.
    extra_count = min(2 * math.ceil(steps.delays[-1] / period) + 2 * steps.order + 2, _MAX_SAMPLES)
    t = period * np.arange(count + extra_count)
    ratios = compute_relative_transients(steps.evaluate(t))[:count]
    return t[:count], np.where(np.isfinite(ratios), ratios, np.nan)


def _choose_round_period(horizon: float) -> float:
    """Return the largest period of 1, 2 or 5 times a power of ten that gives 80 samples in `horizon`."""
    decade = 10.0 ** math.floor(math.log10(horizon / _TARGET_SAMPLES))
    return decade * max(k for k in (1, 2, 5) if k * decade <= _PERIOD_TOLERANCE * horizon / _TARGET_SAMPLES)


@suppress_fp_warnings
def compute_relative_transients(steps: Real) -> Real:
    """Return Jaaksoo's time-domain relative gains (Jensen 2.20) of `steps`, as [sample, output, input].

    Each is the response of output i to input j, divided by the same response while the other inputs hold
    the other outputs at zero at every sample. The state-space formula needs those outputs to respond within
    one sample; deconvolution allows dead time. A ratio is NaN if the holding inputs would be noncausal, and
    in the last few samples, which depend on later responses.
    """
    pulses, size = np.diff(steps, axis=0, prepend=0), steps.shape[1]
    pulses[np.abs(pulses) < _PULSE_TOLERANCE * np.abs(steps).max(axis=0)] = 0
    constrained = np.stack(
        [[_compute_constrained_pulse(pulses, i, j) for j in range(size)] for i in range(size)]
    )
    return steps / constrained.cumsum(axis=-1).transpose(2, 0, 1) + 0.0


def _compute_constrained_pulse(pulses: Real, i: int, j: int) -> Real:
    """Return the pulse response from input `j` to output `i` of `pulses`, with the other outputs at zero."""
    checkpoint()
    count, other_outputs = len(pulses), np.delete(pulses, i, axis=1)
    inputs = _deconvolve(np.delete(other_outputs, j, axis=2), -other_outputs[:, :, j])
    if inputs is None:
        return np.full(count, np.nan)
    paths = np.delete(pulses[:, i], j, axis=1)
    return pulses[:, i, j] + sum(np.convolve(path, signal)[:count] for path, signal in zip(paths.T, inputs.T))


def _deconvolve(pulses: Real, target: Real) -> Real | None:
    """Return the inputs whose convolution with `pulses` is `target`, or None if no causal ones exist.

    The delays of rows and columns are factored out, so that the first pulse can be inverted.
    """
    count, size = target.shape
    if not target.any():
        return np.zeros(target.shape)
    delays = solve_assignment_dual(np.where(pulses.any(axis=0), (pulses != 0).argmax(axis=0), np.inf))
    if delays is None:
        return None
    row_delays, column_delays = (side.astype(int) for side in delays)
    lead = int(row_delays.max())  # the recursion starts this early, which is the earliest that any input can
    undelayed = np.nan_to_num(_advance_series(pulses, row_delays[:, None] + column_delays, count))
    if is_singular(undelayed[0]):
        return None
    first_inverse, inputs = np.linalg.inv(undelayed[0]), _advance_series(target, row_delays - lead, count)
    for k in range(count):
        inputs[k] = first_inverse @ (inputs[k] - np.einsum("kij,kj->i", undelayed[k:0:-1], inputs[:k]))
    starts = lead + column_delays
    scale = np.nanmax(np.abs(inputs[: int(starts.max()) + size + 1]), axis=0)
    is_noncausal = (np.arange(count)[:, None] < starts) & (np.abs(inputs) > EQUALITY_TOLERANCE * scale)
    return None if is_noncausal.any() else _advance_series(inputs, starts, count)


def _advance_series(series: Real, shifts: Indices, count: int) -> Real:
    """Return `count` samples of `series`, `shifts` samples earlier: zero before its start, NaN after."""
    indices = np.add.outer(np.arange(count), shifts)
    values = np.take_along_axis(series, indices.clip(0, len(series) - 1), axis=0)
    return np.where(indices < 0, 0, np.where(indices < len(series), values, np.nan))
