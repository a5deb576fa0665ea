"""Descriptions of the fundamental limitations that a plant imposes on every controller."""

import numpy as np

from mulcon.analysis.interaction import compute_rga
from mulcon.analysis.low_frequency import LowFrequencyAsymptote
from mulcon.model.design import DesignState
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Complex
from mulcon.numerics.linear_algebra import is_singular
from mulcon.reports.blocks import describe_hidden_modes
from mulcon.reports.formatting import (
    capitalize_first,
    format_conjugate_pair,
    format_frequency,
    format_list,
    format_number,
)
from mulcon.synthesis.limitations import PlantLimitations, find_unactuated_mode

#: A relative gain from which a plant counts as ill-conditioned.
_LARGE_RELATIVE_GAIN = 10
#: The smallest bound on the peak of T that is reported.
_MIN_REPORTED_PEAK = 1.2
#: The exponential of much more than this would overflow.
_MAX_EXPONENT = 700
_UNSETTLED_DATA_REMEDY = "Measure at lower frequencies, or let 'fit' extrapolate with a model."


def describe_plant_limitations(limitations: PlantLimitations) -> list[str]:
    """Return a sentence for each of the `limitations` that a plant imposes on every controller."""
    design = limitations.design
    g, unsettled = design.plant.g, _describe_unsettled_data(design)
    sentences = [
        capitalize_first(describe_hidden_modes(design)),
        unsettled and f"{capitalize_first(unsettled)}. {_UNSETTLED_DATA_REMEDY}",
        "" if design.controller.cascade else _describe_steady_state_limitation(g),
        _describe_zero_limitation(design, limitations.zeros),
        _describe_pole_limitation(design),
        _describe_dead_time_limitation(g),
    ]
    return list(filter(None, sentences))


def describe_unstabilizable_plant(design: DesignState) -> tuple[str, str] | None:
    """Return the cause and remedy if no controller can be shown to stabilize the plant of `design`."""
    if cause := describe_hidden_modes(design):
        return cause.rstrip("."), "It needs another actuator or sensor."
    if isinstance(g := design.plant.g, MeasuredSystem) and g.has_unknown_steady_gain.any(axis=0).all():
        return _describe_unsettled_data(design), _UNSETTLED_DATA_REMEDY
    return None


def describe_unactuated_mode(design: DesignState) -> tuple[str, str] | None:
    """Return the cause and remedy if the K1 of `design` leaves a mode that is not stable without an input."""
    if (mode := find_unactuated_mode(design)) is None:
        return None
    pole, inputs = mode
    names = format_list([design.plant.inputs[index] for index in inputs])
    return (
        f"the mode at s = {format_conjugate_pair(pole)} is moved only by {names}, which K1 does not use",
        "Change K1, or let 'design' choose it.",
    )


def suggest_fitting_data(design: DesignState) -> str:
    """Return advice for a search that found no stable controller, if `design` has measured data."""
    if not design.plant.g.measured_band:
        return ""
    return (
        "Measured data give no verdict where they are sparse or noisy, and 'stability' says where. "
        "Measure more points there, or 'fit' a model first."
    )


def _describe_unsettled_data(design: DesignState) -> str:
    """Return a clause if the measured response of `design` does not determine a steady gain; else ""."""
    if not (isinstance(g := design.plant.g, MeasuredSystem) and g.has_unknown_steady_gain.any()):
        return ""
    start = format_frequency(design, g.measured_band[0], 3)
    return f"the response has not settled at {start}, where the data begin, so they cannot decide stability"


def describe_underactuation(limitations: PlantLimitations) -> str:
    """Return a clause that names the underactuated outputs in `limitations`, if any."""
    if (underactuated := limitations.underactuation) is None:
        return ""
    design = limitations.design
    outputs = format_list(
        [design.plant.outputs[i] for i in underactuated[0]], "and" if underactuated[1] else "or"
    )
    if not underactuated[1]:
        return f"no input has any effect on {outputs}"
    inputs = format_list([design.plant.inputs[j] for j in underactuated[1]])
    return f"{outputs} are moved only by {inputs}, so they cannot be controlled independently"


def _describe_steady_state_limitation(g: System) -> str:
    """Return a sentence if the steady-state gain of `g` is rank-deficient or ill-conditioned; else ""."""
    output_count, input_count = g.shape
    if input_count < output_count:
        return f"With fewer inputs than outputs, not all {output_count} set points can be reached."
    asymptote = LowFrequencyAsymptote.from_system(g)
    if not asymptote.has_integrator and not asymptote.value.any():
        return "The steady gain is zero, so no controller can hold an output at its set point."
    gain = asymptote.steady_gain
    if gain is None or is_singular(gain) or (not asymptote.has_integrator and is_singular(asymptote.value)):
        return "The steady gain is singular, so some set points cannot be reached even with integral action."
    if (max_relative_gain := float(np.abs(compute_rga(gain)).max())) > _LARGE_RELATIVE_GAIN:
        return (
            f"The plant is ill-conditioned, with a relative gain of "
            f"{format_number(max_relative_gain, 3)}: one direction has a low gain, and a K1 that inverts the "
            "plant is sensitive to model errors."
        )
    return ""


def _describe_zero_limitation(design: DesignState, zeros: Complex) -> str:
    """Return the bandwidth limit of `design` due to the slowest of the right-half-plane `zeros`; else ""."""
    if not len(zeros):
        return ""
    slowest = zeros[np.abs(zeros).argmin()]
    return (
        f"The plant has a right-half-plane zero at {format_conjugate_pair(slowest, 3)}: in some "
        "direction it has an inverse response, and the bandwidth cannot be much above "
        f"{format_frequency(design, abs(slowest) / 2, 2)}."
    )


def _describe_pole_limitation(design: DesignState) -> str:
    """Return the minimum bandwidth that the unstable poles of the plant of `design` require; else ""."""
    g = design.plant.g
    poles = g.poles.snap_to_axes()[g.poles.is_unstable]
    if not len(poles):
        return ""
    if g.measured_band:
        return "The plant is unstable, so the loop gain has a lower limit as well as an upper one."
    pole_list = format_list([format_conjugate_pair(pole, 3) for pole in poles[poles.imag >= 0]], max_items=4)
    return (
        f"The plant is unstable, at {pole_list}: the bandwidth must be above about "
        f"{format_frequency(design, 2 * np.abs(poles).max(), 2)}, and the loop gain has a lower limit."
    )


def _describe_dead_time_limitation(g: System) -> str:
    """Return the minimum peak of T due to the dead time and unstable poles of `g`; "" if it is small.

    T is one at an unstable pole p, so by the maximum modulus principle its peak is at least
    `exp(Re p * delay)`, for the shortest dead time, which every path has.
    """
    growth_rate = float(g.poles.values[g.poles.is_unstable].real.max(initial=0))
    exponent = growth_rate * min(g.delays, default=0)
    if g.measured_band or exponent < np.log(_MIN_REPORTED_PEAK):
        return ""
    peak = float(np.exp(min(exponent, _MAX_EXPONENT)))
    return (
        "Its dead time delays the correction while the unstable mode grows: with any controller, the "
        f"closed loop's response peaks at {format_number(peak, 3)} or more."
    )
