"""Performance measures of set-point and load steps, from a simulation or by Horowitz's rules of thumb."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import Bandwidth
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Indices, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO
from mulcon.progress import checkpoint
from mulcon.simulation.experiment import StepExperiment, compute_load_scale_floor
from mulcon.simulation.linear import StepSimulation, simulate_steps

_SETTLING_BAND = 0.02


class TransientMeasures(NamedTuple):
    """Rise time from 10% to 90%, overshoot in percent, and settling time to within 2% of the final value."""

    rise_time: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None


def measure_transient(t: Real, y: Real, final: float) -> TransientMeasures:
    """Return the measures of the step response `y` at the times `t`, whose final value is `final`.

    A measure is None if `t` ends too soon for it. All are None if `final` is negligible.
    """
    if abs(final) <= NEGLIGIBLE_RATIO * np.abs(y).max():
        return TransientMeasures()
    normalized = y / final
    start, end = (
        _interpolate_crossing(t, normalized - level, np.flatnonzero(normalized >= level)[:1])
        for level in (0.1, 0.9)
    )
    band_excess = np.abs(normalized - 1) - _SETTLING_BAND
    outside = np.flatnonzero(band_excess > 0)
    settling_time = _interpolate_crossing(t, band_excess, outside[-1:] + 1) if len(outside) else 0.0
    overshoot = float(normalized.max()) - 1
    rise_time = None if start is None or end is None else end - start
    has_peaked = settling_time is not None or normalized[-1] - 1 < overshoot > 0
    return TransientMeasures(rise_time, _to_percent(overshoot) if has_peaked else None, settling_time)


def _to_percent(fraction: float) -> float:
    """Return `fraction` in percent; zero if it is within the error of a simulation."""
    return 100 * float(fraction) if fraction > DISPLAY_TOLERANCE else 0.0


def _interpolate_crossing(t: Real, values: Real, indices: Indices) -> float | None:
    """Return the time at which `values` crosses zero just before `indices[0]`; None if that is not in `t`."""
    if not len(indices) or (k := int(indices[0])) >= len(t):
        return None
    return float(t[k] - (t[k] - t[k - 1]) * values[k] / (values[k] - values[k - 1])) if k else 0.0


def integrate_absolute_error(t: Real, errors: Real, is_discrete: bool) -> Real:
    """Return the IAE of each column of `errors` over `t`. If `is_discrete`, each is held between samples."""
    return np.diff(t) @ np.abs(errors[:-1]) if is_discrete else np.trapezoid(np.abs(errors), t, axis=0)


class StepMeasures(NamedTuple):
    """The measures of one step. Arrays have an entry for each output. A measure that is undefined is None."""

    peak: Real
    final: Real | None = None
    iae: Real | None = None
    steady_state_error: Real | None = None
    rise_time: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    undershoot: float | None = None
    peak_time: float | None = None
    peak_interaction: float | None = None


def measure_step(
    experiment: StepExperiment, simulation: StepSimulation, step: int, size: float
) -> StepMeasures:
    """Return the measures of the step with the index `step` in `simulation`, scaled to `size`.

    Times and percentages refer to the output whose set point `experiment` steps, or else to the only
    output. A response that does not settle has only its peaks.
    """
    output_count, is_discrete = simulation.output_count, bool(experiment.design.plant.g.period)
    t, y = simulation.t, simulation.values[:, :output_count, step]
    measures = StepMeasures(abs(size) * np.abs(y).max(axis=0))
    if simulation.final is None:
        return measures
    is_stepped = (np.arange(output_count) == experiment.columns[step]) & (experiment.source == "set point")
    set_points, final = is_stepped.astype(float), simulation.final[:output_count, step]
    tolerances = EQUALITY_TOLERANCE * experiment.compute_signal_scales(simulation.values)[:output_count, step]
    offsets = np.where(np.abs(set_points - final) > tolerances, set_points - final, 0)
    measures = measures._replace(final=size * (set_points - offsets) + 0.0)
    if experiment.source != "input":
        iae = integrate_absolute_error(t, set_points - y, is_discrete)
        measures = measures._replace(iae=abs(size) * iae, steady_state_error=size * offsets + 0.0)
    if is_stepped.any():
        is_other = ~is_stepped & ~experiment.design.true_loop.is_secondary
        measures = measures._replace(peak_interaction=float(measures.peak[is_other].max(initial=0)))
    elif output_count > 1:
        return measures
    response, final_value = y[:, is_stepped.argmax()], final[is_stepped.argmax()]
    if abs(final_value) <= NEGLIGIBLE_RATIO * np.abs(response).max():
        return measures
    transient = measure_transient(t, response, final_value)
    return measures._replace(
        **transient._asdict(),
        undershoot=_to_percent(-(response / final_value).min()),
        peak_time=_find_peak_time(t, response / final_value, is_discrete) if transient.overshoot else None,
    )


def _find_peak_time(t: Real, y: Real, is_discrete: bool) -> float:
    """Return the first time in `t` at which `y` peaks, refined by a parabola unless `is_discrete`."""
    k = int(np.argmax(y >= y.max() * (1 - EQUALITY_TOLERANCE)))
    if is_discrete or not 0 < k < len(t) - 1:
        return float(t[k])
    rising, falling = np.diff(y[k - 1 : k + 2]) / np.diff(t[k - 1 : k + 2])
    return float(np.interp(0, [falling, rising], (t[k] + t[[k + 1, k - 1]]) / 2))


def simulate_set_point_transients(design: DesignState) -> list[TransientMeasures]:
    """Return the measures of each output of `design` after a step in its set point, ignoring limits."""
    simulation = simulate_steps(StepExperiment.from_all_signals(design, "set point"))
    if simulation.final is None:
        return [TransientMeasures()] * design.size
    return [
        measure_transient(simulation.t, simulation.values[:, i, i], simulation.final[i, i])
        for i in range(design.size)
    ]


class LoadEffects(NamedTuple):
    """The measures of a unit step in each load, as [output, load]."""

    peak: Real
    iae: Real
    final: Real


def measure_load_effects(
    design: DesignState, simulation: StepSimulation, horizon: float
) -> LoadEffects | None:
    """Return the measures of the load steps `simulation` of `design`; None unless they settle.

    A steady-state offset counts towards the IAE until `horizon`.
    """
    if simulation.final is None:
        return None
    y, final = simulation.values[:, : simulation.output_count], simulation.final[: simulation.output_count]
    peak = np.abs(y).max(axis=0)
    scale = max(peak.max(), compute_load_scale_floor(design).max())
    final = np.where(np.abs(final) > EQUALITY_TOLERANCE * scale, final, 0) * (peak > 0)
    iae = integrate_absolute_error(simulation.t, y.reshape(len(y), -1), bool(design.plant.g.period))
    return LoadEffects(peak, iae.reshape(peak.shape) + np.abs(final) * (horizon - simulation.t[-1]), final)


def simulate_load_effects(designs: Sequence[DesignState]) -> tuple[list[LoadEffects], float]:
    """Return the load effects of `designs` without limits, and the common horizon by which all settle.

    Raises MulconError if one does not settle.
    """
    simulations = []
    for design in designs:
        checkpoint()
        simulations.append(simulate_steps(StepExperiment.from_all_signals(design, "load")))
    horizon = max(float(simulation.t[-1]) for simulation in simulations)
    effects = [
        effect for pair in zip(designs, simulations) if (effect := measure_load_effects(*pair, horizon))
    ]
    if len(effects) < len(designs):
        raise MulconError("the response to a load does not settle")
    return effects, horizon


class HorowitzExclusion(Enum):
    """Why Horowitz's rules, which are fitted to low-pass loops that track their set points, do not apply."""

    OFFSET = auto()
    NO_ROLL_OFF = auto()
    SEVERAL_BANDS = auto()
    RESONANT = auto()


def estimate_horowitz_transient(band: Bandwidth) -> TransientMeasures | HorowitzExclusion:
    """Estimate the step measures from the closed-loop gain `band`, to 15% to 30% at best.

    These are Jensen's equations 4.12 to 4.14, with the first and the last corrected. With M the peak, w_b
    the bandwidth and w_x the frequency of half the steady gain: the overshoot is `58 M w_b/w_x - 39`, the
    settling time `pi (7 M w_b/w_x - 3) / w_x`, and the rise time `K 2 pi / w_b`. He gives K as 0.3 to 0.45;
    in his table 5.5 it increases with the overshoot.
    """
    if not 0.8 < band.steady_gain < 1.25:
        return HorowitzExclusion.OFFSET
    if band.frequency is None or band.half_frequency is None:
        return HorowitzExclusion.NO_ROLL_OFF
    if band.rises_again:
        return HorowitzExclusion.SEVERAL_BANDS
    if (peak := band.peak / band.steady_gain) > 2:
        return HorowitzExclusion.RESONANT
    if (sharpness := peak * band.frequency / band.half_frequency) < 0.5:
        return HorowitzExclusion.NO_ROLL_OFF
    settling_time = math.pi * (7 * sharpness - 3) / band.half_frequency
    overshoot = max(58 * sharpness - 39, 0)
    k = float(np.interp(overshoot, [5, 10], [0.3, 0.45]))
    return TransientMeasures(k * 2 * math.pi / band.frequency, overshoot, settling_time)
