"""The operating point of a fitted model: a steady state that is consistent with its record.

The inputs and loads are at their values before the first record. Each output is at the level to which the
model settles with those values, which differs from its first sample if the record starts in a transient, and
from its mean if the inputs moved.

An integrating output has a steady state only where its inputs balance, and its fitted drift is the imbalance.
The inputs are therefore shifted until that drift vanishes, and the other outputs follow by their gains.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mulcon.errors import MulconError
from mulcon.identification.record import Record
from mulcon.identification.time_domain import OutputModel
from mulcon.model.signals import PlantSignals, SignalInfo, is_valid_unit
from mulcon.numerics.arrays import Real

#: An estimated level is rounded to this many decimal digits below the range of its signal in the record.
_RESOLUTION_DIGITS = 4


def estimate_signals(
    records: Sequence[Record], models: Sequence[OutputModel], has_levels: bool
) -> PlantSignals:
    """Return the signals of `records` with their units, and the operating point of the fitted `models`.

    Unless `has_levels`, the input is a step of known size only, and so gets no operating point.
    """
    record = records[0]
    signals = PlantSignals.from_names(record.outputs, record.inputs, record.loads)
    y, u = _compute_steady_state(records, models)
    for signal, level in zip(signals, [*y, *u], strict=True):
        is_known = math.isfinite(level) and (has_levels or signal.role != "input")
        heading_unit = record.units.get(signal.name, "")
        unit = heading_unit if is_valid_unit(heading_unit) else ""
        with suppress(MulconError):  # a level that is out of range does not invalidate the model
            signals = signals.with_signal(
                SignalInfo(signal.name, signal.role, unit, None, level if is_known else None)
            )
    return signals


def _compute_steady_state(
    records: Sequence[Record], models: Sequence[OutputModel]
) -> tuple[list[float], list[float]]:
    """Return the levels of the outputs, and of the inputs and loads, at which `models` are at rest."""
    u_rest, input_count = records[0].u_rest, len(records[0].inputs)
    gains, rates = (
        np.array([[entry.gain * (entry.integrators == count) for entry in model.entries] for model in models])
        for count in (0, 1)
    )
    u_ranges = np.ptp(np.hstack([np.zeros((len(u_rest), 1)), *(record.u for record in records)]), axis=1)
    # A model's drift is the mean over the records, and so belongs to the mean of their rest values.
    mean_rest = np.mean([record.u_rest for record in records], axis=0)
    drifts = np.array([model.drift for model in models]) + rates @ (u_rest - mean_rest)
    shifts = np.zeros(len(u_rest))
    shifts[:input_count] = _compute_balancing_shifts(rates[:, :input_count], drifts, u_ranges[:input_count])
    y = np.array([model.rest_level for model in models]) + gains @ shifts
    all_y = np.hstack([record.y for record in records])
    y_ranges = np.nanmax(all_y, axis=1) - np.nanmin(all_y, axis=1)
    return list(map(_round_level, y, y_ranges)), [
        _round_level(rest + shift, extent) if shift else float(rest)
        for rest, shift, extent in zip(u_rest, shifts, u_ranges)
    ]


def _compute_balancing_shifts(rates: Real, drifts: Real, input_ranges: Real) -> Real:
    """Return the input shifts that cancel the `drifts` of the outputs that have nonzero integrator `rates`.

    They are the smallest in units of `input_ranges`, or the least-squares solution if no shifts cancel all.
    """
    scaled_rates = rates * input_ranges
    norms = np.linalg.norm(scaled_rates, axis=1)
    rows = norms > 0
    solution = np.linalg.lstsq(scaled_rates[rows] / norms[rows, None], -drifts[rows] / norms[rows])[0]
    return np.asarray(solution * input_ranges)


def _round_level(level: float, signal_range: float) -> float:
    """Round `level` to the resolution that suits a signal that varies by `signal_range`."""
    return round(float(level), _RESOLUTION_DIGITS - 1 - math.floor(math.log10(signal_range))) + 0.0
