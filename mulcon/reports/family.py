"""The uncertainty of a design's plant as JSON data and text: its family, error bound and measured band."""

from dataclasses import dataclass
from typing import Any, override

import numpy as np

from mulcon.model.design import DesignState
from mulcon.model.family import RELATIVE_UNCERTAINTY_KINDS
from mulcon.model.plant import ValueRange
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.uncertain_plant import FamilyMember, UncertainPlant, get_uncertain_plants
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.formatting import (
    append_unit,
    format_compact,
    format_count,
    format_frequency,
    format_frequency_band,
    format_list,
)

#: The legend label of the members that a figure draws faintly.
FAMILY_CURVE_LABEL = "family"
_UNCERTAINTY_LABELS = {
    "inputs": "each input's gain",
    "outputs": "each output's gain",
    "gains": "each entry's gain",
    "delays": "each entry's dead time",
    "lags": "each entry's time scale",
}
#: This is enough for a model that was fitted to three loops and a load.
_MAX_LISTED_PARAMETERS = 36
_MAX_LISTED_MEMBER_VALUES = 12
#: The number of frequencies over which the median of an error bound is taken.
_SUMMARY_POINT_COUNT = 101


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyDescription(AnalysisResult):
    """How far the real plant may differ from the nominal one."""

    #: The relative error in each input's and each output's gain.
    inputs: float
    outputs: float
    #: The relative error in each entry's gain, dead time and time scale.
    gains: float
    delays: float
    lags: float
    #: The range `[low, high]` of the dead time that is added to each input, if any.
    input_delay: list[float] | None
    #: For each parameter of the plant: its nominal "value", and its "range" or None.
    parameters: dict[str, dict[str, Any]]
    #: The names of the other operating points.
    plants: list[str]
    #: The number of values that vary independently in the nominal operating point.
    uncertain_values: int
    #: The "w", "radii" and "max_frequency" of the model's error bound, if it has one.
    error_bound: dict[str, Any] | None = None
    _design: DesignState

    @override
    def _list_repr_attributes(self) -> list[str]:
        return [*RELATIVE_UNCERTAINTY_KINDS, "input_delay", "plants", "uncertain_values"]

    @override
    def _build_report(self) -> Result:
        return report_family(self._design)


def report_family(design: DesignState) -> Result:
    """Return the report of `vary`: what varies in the plant of `design`, and by how much."""
    blocks = format_family_table(design)
    if design.family:
        blocks.append(Note(f"The family has {describe_family_size(design)}. 'worst' searches it.", "quiet"))
    else:
        text = "Nothing varies: the design is for the nominal plant alone."
        if design.plant.g.error_bound:
            text = "Nothing else varies. The error bound is part of the model."
        blocks += [Note(text), *format_parameter_notes(design)]
    return Result(data=build_family_data(design), blocks=tuple(blocks))


def report_parameter_change(design: DesignState, name: str, old_value: float, new_value: float) -> Result:
    """Return the report of `set`, after parameter `name` of `design` changed from `old_value`."""
    note = Note(f"{name} = {format_compact(new_value, 6)}; it was {format_compact(old_value, 6)}.")
    return Result(data=build_family_data(design), blocks=(note,))


def has_family_data(design: DesignState) -> bool:
    """Return whether `design` has a family, parameters or an error bound to report."""
    return bool(design.family or design.plant.parameters or design.plant.g.error_bound)


def build_family_data(design: DesignState) -> dict[str, Any]:
    """Return the JSON data of `vary` for `design`."""
    family, ranges = design.family, dict(design.family.parameters)
    data: dict[str, Any] = {
        **{str(kind): getattr(family, kind) for kind in RELATIVE_UNCERTAINTY_KINDS},
        "input_delay": family.input_delay and list(family.input_delay),
        "parameters": {
            name: {"value": value, "range": list(ranges[name]) if name in ranges else None}
            for name, value, _ in design.plant.parameters
        },
        "plants": [other.plant.name for other in family.plants],
    }
    if bound := design.plant.g.error_bound:
        w, radii = bound.frequencies.copy(), bound.radii.copy()
        data["error_bound"] = {"w": w, "radii": radii, "max_frequency": bound.max_frequency}
    return data | {"uncertain_values": len(get_uncertain_plants(design)[0].values)}


def describe_family_size(design: DesignState) -> str:
    """Return a phrase for the family of `design`, such as "4 uncertain values and 1 other plant"."""
    counts = {
        "uncertain value": len(get_uncertain_plants(design)[0].values),
        "other plant": len(design.family.plants),
    }
    phrases = [format_count(count, noun) for noun, count in counts.items() if count]
    return format_list(phrases) or "only the nominal plant"


def format_family_table(design: DesignState) -> list[Block]:
    """Return a table of what varies in `design`; nothing if it has neither a family nor an error bound."""
    family, plant = design.family, design.plant
    if not (family or plant.g.error_bound):
        return []
    rows = [
        (_UNCERTAINTY_LABELS[kind], f"±{format_compact(100 * error)}%")
        for kind, error in family.relative_uncertainties.items()
    ]
    if family.input_delay:
        rows.append(
            ("each input's added dead time", append_unit(_format_range(family.input_delay), plant.time_unit))
        )
    nominal = {parameter.name: parameter.value for parameter in plant.parameters}
    for name, span in family.parameters[:_MAX_LISTED_PARAMETERS]:
        if name in nominal:
            rows.append((f"{name} = {format_compact(nominal[name])}", _format_range(span)))
    if omitted := family.parameters[_MAX_LISTED_PARAMETERS:]:
        rows.append((f"{len(omitted)} more parameters", ""))
    if family.plants:
        rows.append(("other plants", format_list([other.plant.name for other in family.plants])))
    if plant.g.error_bound:
        rows.append(("the model's error", describe_error_bound(design)))
    return [Table(("what varies", "range"), tuple(rows), text_column_count=2)]


def _format_range(span: ValueRange) -> str:
    """Format `span` as "low to high"."""
    return f"{format_compact(span.low)} to {format_compact(span.high)}"


@suppress_fp_warnings
def describe_error_bound(design: DesignState) -> str:
    """Return the median and the peak of the error bound in `design`, relative to the model, as a phrase."""
    g, bound = design.plant.g, design.plant.g.error_bound
    assert bound
    low, high = bound.frequencies[0], max(bound.max_frequency, bound.frequencies[0])
    w = np.append(np.geomspace(low, high, _SUMMARY_POINT_COUNT), bound.frequencies[bound.frequencies <= high])
    ratios = np.linalg.norm(bound.evaluate(w), axis=(1, 2)) / np.linalg.norm(g.evaluate(1j * w), axis=(1, 2))
    peak_index = np.nan_to_num(ratios).argmax()
    median, peak = (
        format_compact(100 * x, 2) for x in (np.median(ratios[:_SUMMARY_POINT_COUNT]), ratios[peak_index])
    )
    location = format_frequency(design, w[peak_index], 3)
    return f"typically {median}%, up to {peak}% at {location}"


def describe_measured_data(design: DesignState) -> str:
    """Return a phrase for the measurements of the plant of `design`; empty for a model."""
    if not isinstance(g := design.plant.g, MeasuredSystem):
        return ""
    return f"measured at {len(g.w)} frequencies from {format_measured_band(design, g)}"


def format_measured_band(design: DesignState, g: MeasuredSystem) -> str:
    """Format the frequency range of `g` in the unit of `design`."""
    return format_frequency_band(design, *g.measured_band, 3)


def format_parameter_notes(design: DesignState) -> list[Block]:
    """Return a note with the nominal parameter values of `design`; nothing if it has none."""
    values = [f"{name} = {format_compact(value, 6)}" for name, value, _ in design.plant.parameters]
    return (
        [Note(f"Parameters: {format_list(values, max_items=2 * _MAX_LISTED_PARAMETERS)}.")] if values else []
    )


def format_nominal_only_notes(design: DesignState, reference: str = "'worst' searches") -> list[Block]:
    """Return a note that a result omits the family of `design`, with a `reference` to what covers it."""
    if not design.family:
        return []
    size = describe_family_size(design)
    return [Note(f"This is for the nominal plant. {reference} its family of {size}.", "caution")]


def describe_member(member: FamilyMember) -> str:
    """Return a phrase for `member`, such as "at k = 3 and lag 1,2 × 1.2".

    It omits nominal values, and those that only the load model uses.
    """
    uncertain = member.uncertain_plant
    factor_names = get_factor_names(uncertain)
    values = [
        f"{name} {'×' if name in factor_names else '='} {format_compact(value)}"
        for name, value in member.perturbed_values.items()
        if uncertain.is_in_g(name)
    ]
    plant = "for the nominal plant" if uncertain.is_nominal else f"for {uncertain.plant.name}"
    if not values:
        return plant
    location = f"at {format_list(values, max_items=_MAX_LISTED_MEMBER_VALUES)}"
    return location if uncertain.is_nominal else f"{plant} {location}"


def get_factor_names(uncertain: UncertainPlant) -> set[str]:
    """Return the names of the values of `uncertain` that multiply a gain or a time."""
    return {value.name for value in uncertain.values if value.kind in RELATIVE_UNCERTAINTY_KINDS}
