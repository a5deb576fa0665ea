"""Reports on the plant and the design as a whole: its model, plot range, sampling and frequency response."""

import re
from dataclasses import dataclass, field
from typing import Any, override

from mulcon.model.control.controller import Controller
from mulcon.model.design import DesignState, get_nyquist_warnings
from mulcon.model.expressions.notation import serialize_number
from mulcon.model.plant import Plant
from mulcon.model.systems.quotient_matrix import get_continuous_entries
from mulcon.numerics.arrays import Complex
from mulcon.render.result import Block, MatrixBlock, Note, Result
from mulcon.reports.base import AnalysisResult
from mulcon.reports.blocks import (
    build_controllers_table,
    build_design_data,
    describe_hidden_modes,
    format_design_summary,
    format_k1,
    format_plant_summary,
    format_sampling_note,
)
from mulcon.reports.equations import format_difference_equations
from mulcon.reports.family import format_family_table, format_parameter_notes
from mulcon.reports.formatting import (
    FEEDFORWARD_SYMBOL,
    build_expression_matrix_block,
    build_numeric_matrix_block,
    format_frequency_band,
)
from mulcon.reports.signals import format_known_signals

_MODEL_KEYS = ("G", "N", "d", "GL", "A", "B", "C", "D", "BL", "input_delays", "output_delays")
#: The largest dimension of a matrix that is displayed by `show plant`, and on loading.
_MAX_SHOWN_DIMENSION, _MAX_LOADED_DIMENSION = 30, 8
_LOADED_DIGITS = 6
_LONG_NUMBER = re.compile(r"(?<![\d.])\d+\.\d{6,}(?:e[-+]\d+)?")


@dataclass(frozen=True, eq=False, repr=False)
class DesignDescription(AnalysisResult):
    """A design, or one part of it, as `show` displays it."""

    #: "design", "plant", "k1" or "k2".
    part: str
    _state: DesignState = field(repr=False)

    @property
    def data(self) -> dict[str, Any]:
        """The whole design, by the JSON keys of `show`."""
        return build_design_data(self._state)

    @override
    def _build_report(self) -> Result:
        return Result(data=self.data, blocks=_format_design_part(self._state, self.part))


@dataclass(frozen=True, eq=False, repr=False)
class PlotRange(AnalysisResult):
    """The lowest and highest frequency of plots, in radians for each unit of time."""

    low: float
    high: float
    _design: DesignState
    _nyquist_frequency: float

    @override
    def _build_report(self) -> Result:
        suffix = ", the Nyquist frequency" if self.high == self._nyquist_frequency else ""
        text = f"Plots run from {format_frequency_band(self._design, self.low, self.high)}{suffix}."
        return Result(data={"low": self.low, "high": self.high}, blocks=(Note(text),))


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyResponse(AnalysisResult):
    """The matrices of a design at one frequency. All but G are None if a non-square plant has no K1."""

    G: Complex
    #: `P G K1`.
    Q: Complex | None = None
    #: The return difference, `I + Q K2`.
    F: Complex | None = None
    #: For each loop, the transfer function that its controller sees with the other loops closed.
    h: Complex | None = None

    @override
    def _build_report(self) -> Result:
        data = {"G": self.G, "Q": self.Q, "F": self.F, "h": self.h}
        blocks = (
            build_numeric_matrix_block(name, value) for name, value in data.items() if value is not None
        )
        return Result(data=data, blocks=tuple(blocks))


def report_loaded_design(design: DesignState) -> Result:
    """Report a newly loaded `design`, with any notes and warnings on how its model was interpreted."""
    plant = design.plant
    blocks: list[Block] = [*format_plant_summary(design), *_format_interpreted_model(plant)]
    if design != DesignState.from_plant(plant):
        blocks += format_design_summary(design)
    elif design.controller.k1 is None:
        blocks += [format_k1(design), *format_family_table(design)]
    else:
        blocks += format_family_table(design)
    data = {"name": plant.name, "outputs": plant.outputs, "inputs": plant.inputs, "loads": plant.loads}
    warnings = tuple(filter(None, (*plant.warnings, describe_hidden_modes(design))))
    return Result(data=data, warnings=warnings, blocks=tuple(blocks))


def report_design(design: DesignState, part: str = "design") -> Result:
    """Report `part` of `design`, without warnings. `part` is "design", "plant", "k1" or "k2"."""
    return DesignDescription(part, design)._build_report()


def _format_design_part(design: DesignState, part: str) -> tuple[Block, ...]:
    """Return the blocks that display `part` of `design`."""
    match part:
        case "plant":
            signals = format_known_signals(design.signals)
            return (*format_plant_summary(design), *_format_plant_document(design), *signals)
        case "k1":
            return (format_k1(design),)
        case "k2":
            return (build_controllers_table(design), *format_difference_equations(design))
    return (
        *format_plant_summary(design),
        *format_design_summary(design),
        *format_difference_equations(design),
    )


def _format_plant_document(design: DesignState) -> list[Block]:
    """Return the plant of `design` as written, with its source, parameters and nominal G."""
    plant = design.plant
    sources = [
        Note(f"{key.title()}: {plant.document[key]}", "quiet")
        for key in ("source", "checked")
        if key in plant.document
    ]
    blocks = [*_format_model_matrices(plant, _MAX_SHOWN_DIMENSION), *sources, *format_parameter_notes(design)]
    if plant.parameters and (entries := get_continuous_entries(plant.g)):
        blocks.append(build_expression_matrix_block("nominal G", entries))
    return blocks


def _format_interpreted_model(plant: Plant) -> list[Block]:
    """Return the conversion notes and converted model of `plant`; nothing if it was read as written."""
    if not plant.notes:
        return []
    return [
        *(Note(note, "quiet") for note in plant.notes),
        *_format_model_matrices(plant, _MAX_LOADED_DIMENSION, _LOADED_DIGITS),
        *([Note(f"dt = {plant.g.period:g}")] if plant.g.period else []),
    ]


def _format_model_matrices(plant: Plant, max_dimension: int, digits: int | None = None) -> list[Block]:
    """Format each matrix that `plant` was given as, to `digits`; only its size above `max_dimension`."""
    values = {key: plant.document[key] for key in _MODEL_KEYS if key in plant.document}
    values |= {f"A{k}": matrix for k, matrix in enumerate(plant.document.get("lag", ()))}
    return [_format_document_value(name, value, max_dimension, digits) for name, value in values.items()]


def _format_document_value(name: str, value: Any, max_dimension: int, digits: int | None) -> Block:
    """Format `value` as `name`. A matrix is rounded to `digits`, and omitted above `max_dimension`."""
    if not isinstance(value, list):
        return Note(f"{name} = {value}")
    rows = value if all(isinstance(row, list) for row in value) else [value]
    if max(len(rows), len(rows[0])) > max_dimension:
        return Note(f"{name} is {len(rows)}×{len(rows[0])}")

    def format_entry(entry: Any) -> str:
        """Format `entry`, a number or the text of an expression, with its numbers rounded to any `digits`."""
        if digits is None:
            return str(entry)
        if isinstance(entry, str):
            return _LONG_NUMBER.sub(lambda match: serialize_number(float(match[0]), digits), entry)
        return serialize_number(entry, digits)

    return MatrixBlock(name, tuple(tuple(map(format_entry, row)) for row in rows))


def report_sampling(design: DesignState, unrounded: Controller) -> Result:
    """Report the sampling of `design`, and each block whose dead times differ from those in `unrounded`."""
    sampling, controller = design.sampling, design.controller
    blocks: list[Block] = [format_sampling_note(design)]
    for name, old, new in (
        ("K1", unrounded.k1, controller.k1),
        (FEEDFORWARD_SYMBOL, unrounded.feedforward, controller.feedforward),
    ):
        if new and new != old:
            change = "rounded to whole periods" if controller.sampling else "as they were before sampling"
            blocks += [
                Note(f"The dead times of {name} are now {change}.", "caution"),
                build_expression_matrix_block(name, new),
            ]
    if sampling and sampling.is_exact:
        blocks.append(Note(f"'show g' prints G({sampling.approach}).", "quiet"))
    data = {key: sampling and getattr(sampling, key) for key in ("period", "approach", "rule", "delay")}
    return Result(data=data, blocks=tuple(blocks), warnings=tuple(get_nyquist_warnings(design)))
