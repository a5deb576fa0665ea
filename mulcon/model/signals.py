"""The engineering unit, instrument span and operating point of each signal of a plant.

Models and controllers work in deviations from the operating point, so none of this affects an analysis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from mulcon.errors import MulconError, suggest_closest

type SignalRole = Literal["output", "input", "load"]

MAX_UNIT_LENGTH = 40
#: The range of a nonzero value. It keeps every ratio of spans finite, and fits a 32-bit float.
_MIN_MAGNITUDE, _MAX_MAGNITUDE = 1e-30, 1e30


def is_valid_unit(unit: str) -> bool:
    """Return whether `unit` is one printable line of at most `MAX_UNIT_LENGTH`, and is not YAML's null."""
    return unit.isprintable() and len(unit) <= MAX_UNIT_LENGTH and unit not in ("~", "null")


@dataclass(frozen=True)
class SignalInfo:
    """One output, input or load. Construction raises MulconError for inconsistent values."""

    name: str
    role: SignalRole
    #: Arbitrary printable text; empty if unknown. It is a label, and is never converted.
    unit: str = ""
    #: The absolute values at 0% and at 100% of the instrument's range.
    span: tuple[float, float] | None = None
    #: The absolute value at which the deviation is zero.
    operating_point: float | None = None

    def __post_init__(self) -> None:
        if not is_valid_unit(self.unit):
            raise MulconError(
                f"{self.unit[: MAX_UNIT_LENGTH + 1]!r} cannot be the unit of {self.name}",
                f"Give one line of up to {MAX_UNIT_LENGTH} characters, such as kg/h.",
            )
        for value in (*(self.span or ()), self.operating_point):
            if value and not _MIN_MAGNITUDE <= abs(value) <= _MAX_MAGNITUDE:
                raise MulconError(
                    f"the span and operating point of {self.name} must be zero or from "
                    f"{_MIN_MAGNITUDE:g} to {_MAX_MAGNITUDE:g} in magnitude, not {value:g}"
                )
        if self.span is None:
            return
        low, high = self.span
        span_text = f"{low:.10g} to {high:.10g}"
        if not low < high:
            raise MulconError(f"the span of {self.name} must run from low to high, not from {span_text}")
        if self.operating_point is not None and not low <= self.operating_point <= high:
            raise MulconError(
                f"the operating point of {self.name}, {self.operating_point:.10g}, "
                f"is outside its span, {span_text}",
                "Both are absolute values, not deviations. One 'signal' command can change both.",
            )

    @property
    def span_width(self) -> float | None:
        """The change that corresponds to 100% of span; None if the span is unknown."""
        return self.span[1] - self.span[0] if self.span else None

    def serialize(self) -> dict[str, Any]:
        """Return the known values by their file keys: `unit`, `span` and `at`."""
        fields = {
            "unit": self.unit or None,
            "span": self.span and list(self.span),
            "at": self.operating_point,
        }
        return {key: value for key, value in fields.items() if value is not None}


@dataclass(frozen=True)
class PlantSignals:
    """A `SignalInfo` for every signal of a plant, in the plant's order."""

    outputs: tuple[SignalInfo, ...]
    inputs: tuple[SignalInfo, ...]
    loads: tuple[SignalInfo, ...]

    @staticmethod
    def from_names(outputs: Sequence[str], inputs: Sequence[str], loads: Sequence[str]) -> PlantSignals:
        """Return the signals named `outputs`, `inputs` and `loads`, with nothing else known."""
        return PlantSignals(
            tuple(SignalInfo(name, "output") for name in outputs),
            tuple(SignalInfo(name, "input") for name in inputs),
            tuple(SignalInfo(name, "load") for name in loads),
        )

    def __iter__(self) -> Iterator[SignalInfo]:
        return iter((*self.outputs, *self.inputs, *self.loads))

    def index_by_key(self) -> dict[str, SignalInfo]:
        """Return the signals by unique key: the name or, if two signals share it, as in "input.flow"."""
        names = [signal.name.lower() for signal in self]
        return {
            signal.name if names.count(signal.name.lower()) == 1 else f"{signal.role}.{signal.name}": signal
            for signal in self
        }

    def get_signal_info(self, key: str) -> SignalInfo:
        """Return the signal whose name or qualified name is `key`, in any case, or raise MulconError."""
        signals = self.index_by_key()
        for candidate, signal in signals.items():
            if key.lower() in (candidate.lower(), f"{signal.role}.{signal.name.lower()}"):
                return signal
        if keys := [candidate for candidate, signal in signals.items() if signal.name.lower() == key.lower()]:
            raise MulconError(f"more than one signal is called {key!r}", f"Write {' or '.join(keys)}.")
        remedy = suggest_closest(key, signals, f"The signals are {', '.join(signals)}.")
        raise MulconError(f"there is no signal called {key!r:.40}", remedy)

    def with_signal(self, signal: SignalInfo) -> PlantSignals:
        """Return the signals with `signal` replacing the one of the same role and name."""
        group = f"{signal.role}s"
        members = tuple(signal if member.name == signal.name else member for member in getattr(self, group))
        return replace(self, **{group: members})

    def serialize(self) -> dict[str, dict[str, Any]]:
        """Return the value of the `signals` key of a file. A signal with only a name is omitted."""
        return {key: fields for key, signal in self.index_by_key().items() if (fields := signal.serialize())}
