"""The settings sheet: what to enter in a DCS to implement a design."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, override

from mulcon.analysis.pid_settings import (
    PERCENT_OF_SPAN,
    CompensatorPath,
    LoopSettings,
    PidForm,
    is_listed_as_paths,
)
from mulcon.errors import SourceSpan
from mulcon.model.control.block_base import ControllerBlock
from mulcon.model.control.blocks import DiagonalController, Postcompensator, Precompensator
from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import parse_expression, serialize_expression
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.blocks import build_block_data, format_blocks
from mulcon.reports.formatting import (
    MISSING_VALUE,
    append_unit,
    format_compact,
    format_list,
    format_loop_list,
)
from mulcon.reports.signals import LEVEL_DIGITS, build_signal_data, format_known_signals

_FORMULAS: dict[PidForm, str] = {
    "ideal": "gain (1 + 1/(ti s) + td s/(tf s + 1))",
    "parallel": "gain + ki/s + kd s/(tf s + 1)",
    "series": "gain (1 + 1/(ti s)) (td s + 1)/(tf s + 1)",
}
#: By block, the label of a path and the format of its source.
_PATH_LABELS = {
    "decoupler": ("decoupler", "{} controller"),
    "minor": ("minor loop", "{}"),
    "offset": ("offset", "{} error"),
}
#: The blocks that the loops' settings and the decoupler already include.
_FACTORED_BLOCK_TYPES = (Postcompensator, Precompensator, DiagonalController)
_TRANSFER_DIGITS = 5
_MAX_LISTED_NAMES = 6


@dataclass(frozen=True, eq=False, repr=False)
class SettingsSheet(AnalysisResult):
    """The settings of each controller block, and the other paths to the plant's inputs."""

    #: "ideal", "parallel" or "series".
    form: PidForm
    #: One for each loop; for a full PID matrix, one for each of its entries.
    loops: tuple[LoopSettings, ...]
    #: The entries of any decoupler, offset, minor loop and feedforward.
    paths: tuple[CompensatorPath, ...]
    #: The scan period and the computation delay. None if control is continuous.
    period: float | None
    delay: float | None
    #: The unit of the period and of every time; empty if the plant names none.
    time_unit: str
    #: The nominal closed loop's: "stable", "unstable", "marginal" or "unknown".
    verdict: str
    _state: DesignState

    @override
    def _build_report(self) -> Result:
        design, other_types = self._state, _list_other_block_types(self._state)
        omitted = () if self.form == "parallel" else ("ki", "kd")
        data: dict[str, Any] = {
            "form": self.form,
            "loops": [
                {key: value for key, value in loop._asdict().items() if key not in omitted}
                for loop in self.loops
            ],
            "paths": [path._asdict() for path in self.paths],
            "period": self.period,
            "delay": self.delay,
            "time_unit": self.time_unit,
            "verdict": self.verdict,
            "signals": build_signal_data(design.signals),
            **build_block_data(design, *other_types),
        }
        blocks = (
            Note(f"{self.form.title()} form: {_FORMULAS[self.form]}", "heading"),
            self._build_loop_table(),
            *self._iter_custom_controllers(),
            _format_scan_period(design),
            Note(" ".join(self._iter_legends()), "quiet"),
            *_format_paths(self.paths),
            *format_blocks(design, *other_types),
            *_iter_block_legends(design),
            *_format_absolute_limits(design),
            *format_known_signals(design.signals),
        )
        return Result(data=data, blocks=blocks, is_text_primary=True)

    def _build_loop_table(self) -> Table:
        """Return the table of `loops`, without the columns that have no values."""
        unit = self.time_unit or "time"
        if self.form == "parallel":
            headings = {"ki": f"ki (1/{unit})", "kd": f"kd ({unit})", "tf": f"tf ({unit})"}
        else:
            headings = {
                name: f"{name} ({self.time_unit})" if self.time_unit else name for name in ("ti", "td", "tf")
            }
        text_columns: dict[str, list[str | None]] = {
            "output": [loop.output for loop in self.loops],
            "input": [loop.input for loop in self.loops],
            "type": [loop.kind.upper() if loop.action else loop.kind for loop in self.loops],
            "action": [loop.action for loop in self.loops],
            "gain unit": [loop.gain_unit for loop in self.loops],
        }
        number_columns = {
            heading: [getattr(loop, name) for loop in self.loops]
            for name, heading in {"gain": "gain", "proportional_band": "PB (%)", **headings}.items()
            if name not in ("ki", "kd") or any(getattr(loop, name) for loop in self.loops)
        }
        return _build_table(text_columns, number_columns)

    def _iter_custom_controllers(self) -> Iterator[Note]:
        """Yield the transfer function of each controller that is not a PID."""
        for loop in self.loops:
            if loop.transfer:
                yield Note(
                    f"From the error in {loop.output} to {loop.input}: {_round_transfer(loop.transfer)}"
                )

    def _iter_legends(self) -> Iterator[str]:
        """Yield the sentences that explain the table of `loops`."""
        yield "With reverse action, the controller's output falls when the measurement rises."
        tuned = [loop for loop in self.loops if loop.kind != "open"]
        if any(loop.gain_unit == PERCENT_OF_SPAN for loop in tuned):
            yield "%/% is percent of span over percent of span, and PB is the proportional band."
        if any(loop.gain_unit not in (PERCENT_OF_SPAN, None) for loop in tuned):
            yield "A gain in %/% and a proportional band need both spans: 'signal NAME span LO HI'."
        if len({loop.output for loop in tuned}) < len(tuned) or len({loop.input for loop in tuned}) < len(
            tuned
        ):
            yield "Each row is a separate controller, and those of one input are summed."
        if len(tuned) < len(self.loops):
            yield "An open loop stays in manual."
        if not self._state.controller.weights and any(loop.tf is not None for loop in tuned):
            yield "The derivative acts on the error."


def list_settings_warnings(design: DesignState, form: PidForm, loops: Sequence[LoopSettings]) -> list[str]:
    """Return warnings of whatever in `loops`, the settings of `design` in `form`, a PID block cannot take."""

    def format_pairs(selected: Sequence[LoopSettings]) -> str:
        """Format the `selected` loops as a list of "output to input" pairs."""
        return format_list(
            [f"{loop.output} to {loop.input}" for loop in selected], max_items=_MAX_LISTED_NAMES
        )

    warnings = []
    proportional = {loop.output for loop in loops if loop.kind == "p"}
    controllers = enumerate(zip(design.plant.outputs, design.controller.k2))
    if untuned := [j for j, (name, k2) in controllers if name in proportional and not k2.is_chosen]:
        warnings.append(
            f"K2 still has its initial unit gain in {format_loop_list(untuned)}. See 'design' and 'tune'."
        )
    if custom := [loop for loop in loops if loop.transfer]:
        warnings.append(
            f"the controller from {format_pairs(custom)} is not a PID, so a standard block cannot implement "
            "it. Its transfer function is in engineering units."
        )
    if negative := [loop for loop in loops if min(x or 0 for x in (loop.ti, loop.td, loop.ki, loop.kd)) < 0]:
        warnings.append(
            f"the controller from {format_pairs(negative)} has a negative setting, because its terms differ "
            "in sign. Keep the sign: if the DCS rejects it, use a block for each term, or a lead-lag."
        )
    weights = zip(design.plant.outputs, design.controller.weights or ())
    weighted = {name for name, weight in weights if weight is not None}
    if form == "series" and any(loop.tf is not None and loop.output in weighted for loop in loops):
        warnings.append(
            "the set-point weights apply to the terms of the ideal form. In a series block they give the "
            "same feedback, but a different set-point response."
        )
    return warnings


def _list_other_block_types(design: DesignState) -> list[type[ControllerBlock[Any]]]:
    """Return the types of the blocks of `design` that neither the loops nor the paths include."""
    return [
        type(block)
        for block in design.controller.blocks
        if not (isinstance(block, _FACTORED_BLOCK_TYPES) or is_listed_as_paths(block))
    ]


def _build_table(
    text_columns: Mapping[str, Sequence[str | None]],
    number_columns: Mapping[str, Sequence[float | None]],
    digits: int = 4,
) -> Table:
    """Return a table of `text_columns`, and `number_columns` to `digits`, without columns of only None."""
    texts = {
        heading: [cell or MISSING_VALUE for cell in cells]
        for heading, cells in text_columns.items()
        if any(cells)
    }
    numbers = {
        heading: [MISSING_VALUE if cell is None else format_compact(cell, digits) for cell in cells]
        for heading, cells in number_columns.items()
        if any(cell is not None for cell in cells)
    }
    return Table(
        (*texts, *numbers), tuple(zip(*texts.values(), *numbers.values())), text_column_count=len(texts)
    )


def _round_transfer(transfer: str) -> str:
    """Return the exact expression `transfer` with the digits that are displayed."""
    return serialize_expression(parse_expression(SourceSpan.from_text(transfer)), _TRANSFER_DIGITS)


def _format_scan_period(design: DesignState) -> Note:
    """Return the scan period of `design`, or a note that none has been analysed."""
    if (sampling := design.sampling) is None:
        return Note("Scan period: none, as the design is continuous. 'sample T' checks it at a period.")
    period = append_unit(format_compact(sampling.period), design.plant.time_unit)
    text = f"Scan period: {period}, with Tustin's rule."
    if sampling.delay:
        delay = append_unit(format_compact(sampling.delay), design.plant.time_unit)
        text += f" The analysis includes a computation delay of {delay}."
    if sampling.rule == "matched":
        text += " The settings are adjusted so that this rule gives the design's pole-zero mapping."
    return Note(text)


def _format_paths(paths: Sequence[CompensatorPath]) -> list[Block]:
    """Return a table of `paths` with its explanation; nothing if there are none."""
    if not paths:
        return []
    labels = [_PATH_LABELS.get(path.block, (path.block, "{}")) for path in paths]
    text_columns = {
        "block": [label for label, _ in labels],
        "from": [source.format(path.source) for (_, source), path in zip(labels, paths)],
        "to": [path.input for path in paths],
        "transfer function": [_round_transfer(path.transfer) for path in paths],
    }
    gains = {"gain": [path.gain for path in paths], "gain (%/%)": [path.span_gain for path in paths]}
    legend = (
        "Each path acts on a deviation from the operating point, in engineering units, and is added to its "
        "input. The gains are at steady state."
    )
    if any(path.block == "decoupler" for path in paths):
        legend += " A controller with decoupler paths reaches the inputs only through them."
    return [_build_table(text_columns, gains), Note(legend, "quiet")]


def _iter_block_legends(design: DesignState) -> Iterator[Note]:
    """Yield how a DCS must apply any set-point weights and filters, cascade and predictor of `design`."""
    controller, unit = design.controller, design.plant.time_unit or "the plant's time unit"
    legends = {
        "With a weight b, the P term acts on b r - y, and the D term on -y alone.": controller.weights,
        "The offset acts on b r - y too.": controller.weights and controller.offset,
        f"A set-point filter is 1/(T s + 1), with T in {unit}.": controller.filters,
        "A primary's output is its secondary's remote set point, and has the span of that measurement. "
        "Let it track that measurement in manual, and use external reset feedback. "
        "A path to a secondary is added to its set point.": controller.cascade,
        "The filters are in series with the controller of their output: a notch is (s^2 + 2 depth width W s "
        "+ W^2)/(s^2 + 2 width W s + W^2), and a lowpass is Butterworth.": controller.loop_filters,
        "Discretise each filter so that it keeps its frequency W.": controller.loop_filters
        and design.sampling,
        "The settings are valid only with the predictor.": controller.predictor,
        "Limits are deviations from the operating point.": controller.limits,
    }
    if text := " ".join(legend for legend, applies in legends.items() if applies):
        yield Note(text, "quiet")


def _format_absolute_limits(design: DesignState) -> list[Block]:
    """Return a table of the magnitude limits of those inputs of `design` that have an operating point."""
    names, units, rows = list[str](), list[str](), list[list[float | None]]()
    for signal, limit in zip(design.signals.inputs, design.actuator_limits):
        if signal.operating_point is None or (math.isinf(limit.low) and math.isinf(limit.high)):
            continue
        bounds = [signal.operating_point + x if math.isfinite(x) else None for x in (limit.low, limit.high)]
        low, high = signal.span or (0.0, 0.0)
        percentages = [
            round(100 * (x - low) / (high - low), 2) if x is not None and signal.span else None
            for x in bounds
        ]
        names.append(signal.name)
        units.append(signal.unit)
        rows.append([*bounds, *percentages])
    columns = dict(zip(("low", "high", "low (% of span)", "high (% of span)"), zip(*rows)))
    return [_build_table({"absolute limits of": names, "unit": units}, columns, LEVEL_DIGITS)] if rows else []
