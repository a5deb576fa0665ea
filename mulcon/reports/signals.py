"""The table of the signals' units, spans and operating points."""

from dataclasses import asdict, dataclass
from typing import Any, override

from mulcon.model.signals import PlantSignals, SignalInfo
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.formatting import MISSING_VALUE, append_unit, format_compact

#: An absolute value needs more digits than a gain, since its deviations may be a small part of it.
LEVEL_DIGITS = 8


@dataclass(frozen=True, eq=False, repr=False)
class SignalList(AnalysisResult):
    """The plant's outputs, inputs and loads, in that order."""

    #: Each has `name`, `role`, `unit`, `span` and `operating_point`.
    signals: tuple[SignalInfo, ...]

    @override
    def _build_report(self) -> Result:
        blocks: list[Block] = [_build_signal_table(self.signals)]
        if not any(signal.serialize() for signal in self.signals):
            blocks.append(Note("Set them as in 'signal NAME unit kg/h span 0 500 at 320'.", "quiet"))
        return Result(data={"signals": list(map(asdict, self.signals))}, blocks=tuple(blocks))


def build_signal_data(signals: PlantSignals) -> list[dict[str, Any]]:
    """Return the JSON data of each of `signals`."""
    return list(map(asdict, signals))


def format_known_signals(signals: PlantSignals) -> list[Block]:
    """Return a table of those `signals` that have a unit, span or operating point; nothing if none has."""
    known = tuple(signal for signal in signals if signal.serialize())
    return [_build_signal_table(known)] if known else []


def format_operating_point(signals: PlantSignals) -> list[Block]:
    """Return one line with the operating points of `signals`; nothing if none is known."""
    levels = [
        f"{signal.name} {append_unit(_format_level(signal.operating_point), signal.unit)}"
        for signal in signals
        if signal.operating_point is not None
    ]
    return [Note(f"Operating point: {', '.join(levels)}.")] if levels else []


def _build_signal_table(signals: tuple[SignalInfo, ...]) -> Table:
    """Return a table with a row for each of `signals`."""
    rows = tuple(
        (
            signal.name,
            signal.role,
            signal.unit or MISSING_VALUE,
            " to ".join(map(_format_level, signal.span)) if signal.span else MISSING_VALUE,
            MISSING_VALUE if signal.operating_point is None else _format_level(signal.operating_point),
        )
        for signal in signals
    )
    return Table(("signal", "role", "unit", "span", "operating point"), rows, text_column_count=3)


def _format_level(value: float) -> str:
    """Format `value`, an absolute signal level, to `LEVEL_DIGITS` significant digits."""
    return format_compact(value, LEVEL_DIGITS)
