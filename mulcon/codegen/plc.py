"""What the C and Structured Text generators share: the plant interface, and the statements of a program."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.simulation.program import Assignment, ControllerProgram, LaggedTerm

#: The process industry's abbreviations. The diagram's letters clash with `y1` in C and `R1` in IEC 61131-3.
_VARIABLE_PREFIXES = {"r": "sp", "y": "pv", "d": "dv", "u": "mv"}
_MAX_IDENTIFIER_LENGTH = 24
#: A sum of more terms than this has one on each line.
_MAX_INLINE_TERMS = 3


class Port(NamedTuple):
    """An element of one of the interface's arrays, which holds an absolute value."""

    #: The signal of the program, which is the deviation from `operating_point`.
    signal: str
    array: str
    position: int
    #: The user's name for it, and its engineering unit.
    name: str
    unit: str
    operating_point: float
    span: tuple[float, float] | None

    @property
    def element(self) -> str:
        """The code for this port's array element, such as "setpoint[0]"."""
        return f"{self.array}[{self.position}]"


@dataclass(frozen=True)
class DeployedController:
    """A program with the interface through which it runs on a plant."""

    program: ControllerProgram
    #: One for each of the program's inputs, and of its outputs.
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    #: Sentences for the head of each file. They may contain the user's text.
    summary: tuple[str, ...]
    is_double: bool

    @cached_property
    def read_inputs(self) -> list[Port]:
        """The inputs that the program uses. Only these must be finite."""
        signals = {term.signal for term in self.program.operands}
        return [port for port in self.inputs if port.signal in signals]

    @property
    def real_type(self) -> type[np.floating]:
        """The NumPy type of the generated code's numbers."""
        return np.float64 if self.is_double else np.float32

    def count_elements(self, array: str) -> int:
        """Return the length of the interface's `array`."""
        return sum(port.array == array for port in (*self.inputs, *self.outputs))


def build_identifier(text: str) -> str:
    """Return the ASCII letters and digits of `text` as a name that is valid in C and in IEC 61131-3."""
    name = "_".join(re.findall(r"[A-Za-z0-9]+", text))[:_MAX_IDENTIFIER_LENGTH].rstrip("_")
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")


def sanitize_comment(text: str) -> str:
    """Return `text` on one line, unable to open or close a comment, or to form a trigraph or a pragma."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return re.sub(r"[*?/(](?=[*?/)])", r"\g<0> ", printable).translate(str.maketrans("\\{}", "|[]"))


class StatementWriter(ABC):
    """Writes the statements of a `DeployedController`. A subclass supplies the syntax of one language."""

    def __init__(self, controller: DeployedController) -> None:
        self.controller, self.program = controller, controller.program
        self._state_signals = {state.signal for state in self.program.states}

    @abstractmethod
    def format_comment(self, text: str) -> str:
        """Return `text` as a comment."""

    @abstractmethod
    def format_literal(self, digits: str) -> str:
        """Return the real literal for `digits`, which has a decimal point and may have an exponent."""

    @abstractmethod
    def format_persistent(self, name: str) -> str:
        """Return a reference to the variable `name`, which persists between scans."""

    @abstractmethod
    def format_temporary(self, name: str, value: str) -> str:
        """Return the statement that gives the temporary variable `name` its `value`."""

    @abstractmethod
    def format_store(self, target: str, value: str) -> str:
        """Return the statement that assigns `value` to the existing variable `target`."""

    @abstractmethod
    def format_modulo(self, dividend: str, divisor: int) -> str:
        """Return the remainder of the integer expression `dividend`."""

    @abstractmethod
    def format_clip(self, value: str, low: str, high: str) -> str:
        """Return `value` limited to the range from `low` to `high`."""

    @abstractmethod
    def format_fill(self, array: str, length: int, value: str) -> list[str]:
        """Return the statements that set all `length` elements of `array` to `value`."""

    @abstractmethod
    def format_accumulation(self, state: str, increment: str) -> list[str]:
        """Return the statements that add `increment` to the variable `state`, by compensated summation."""

    def format_number(self, value: float) -> str:
        """Return `value` as the shortest literal for the target precision; infinity as the maximum."""
        real_type = self.controller.real_type
        largest = float(np.finfo(real_type).max)
        if math.isfinite(value) and abs(value) > largest:
            raise MulconError(
                f"the coefficient {value:g} overflows a 32-bit float",
                "Rescale the signals, or add the word 'double'.",
            )
        # A hundredth below the maximum, which some compilers reject after their own rounding.
        rounded = real_type(value if math.isfinite(value) else math.copysign(0.99 * largest, value))
        if rounded and not 1e-4 <= abs(value) < 1e7:
            return self.format_literal(np.format_float_scientific(rounded, trim="0"))
        return self.format_literal(np.format_float_positional(rounded, trim="0"))

    def format_variable(self, signal: str) -> str:
        """Return the variable that holds the current value of `signal`."""
        name = _name_variable(signal)
        return self.format_persistent(name) if signal in self._state_signals else name

    def iter_persistent_variables(self) -> Iterator[tuple[str, int, str]]:
        """Yield the name, array length (0 for a scalar) and description of each persistent real variable."""
        for state in self.program.states:
            yield state.signal, 0, state.description
            if state.increment:
                yield f"{state.signal}_error", 0, "its rounding error"
        for signal, length in self.program.history_lengths.items():
            name = _name_variable(signal)
            yield (
                f"{name}_past",
                length if length > 1 else 0,
                f"past values of {name}" if length > 1 else f"previous {name}",
            )

    @property
    def index_variables(self) -> list[str]:
        """The integer variables that point at the oldest element of each delay line."""
        return [
            f"{_name_variable(signal)}_index"
            for signal, length in self.program.history_lengths.items()
            if length > 1
        ]

    def iter_interface_lines(self) -> Iterator[str]:
        """Yield a line of documentation for each element of the interface."""
        for port in (*self.controller.inputs, *self.controller.outputs):
            unit = f" [{port.unit}]" if port.unit else ""
            span = f", span {port.span[0]:g} to {port.span[1]:g}" if port.span else ""
            use = (
                "" if port in self.controller.read_inputs or port in self.controller.outputs else ", not used"
            )
            point = f"operating point {port.operating_point:.10g}"
            yield f"{port.element:16}{port.name}{unit}, {point}{span}{use}"

    def iter_deviations(self, ports: Iterable[Port], is_persistent: bool = False) -> Iterator[str]:
        """Yield the statements that subtract the operating point from each of `ports`."""
        for port in ports:
            element = self.format_persistent(port.element) if is_persistent else port.element
            statement = self.format_temporary(
                _name_variable(port.signal), self._add_constant(element, -port.operating_point)
            )
            label = f"{port.name} [{port.unit}]" if port.unit else port.name
            yield f"{statement}  {self.format_comment(label)}"

    @cached_property
    def reset_signals(self) -> set[str]:
        """The signals that the statements of `iter_reset` read."""
        operands = (term.signal for assignment in self.program.reset_assignments for term in assignment.terms)
        return {*operands, *self.program.history_lengths}

    def iter_reset(self) -> Iterator[str]:
        """Yield the statements that put every state and delay line in the steady state."""
        for assignment in self.program.reset_assignments:
            write = self.format_store if assignment.signal in self._state_signals else self.format_temporary
            yield write(self.format_variable(assignment.signal), self._format_sum(assignment.terms))
        for state in self.program.states:
            if state.increment:
                yield self.format_store(
                    self.format_persistent(f"{state.signal}_error"), self.format_number(0)
                )
        for signal, length in self.program.history_lengths.items():
            history, value = (
                self.format_persistent(f"{_name_variable(signal)}_past"),
                self.format_variable(signal),
            )
            yield from (
                self.format_fill(history, length, value)
                if length > 1
                else [self.format_store(history, value)]
            )
        for index in self.index_variables:
            yield self.format_store(self.format_persistent(index), "0")

    def iter_assignments(self) -> Iterator[str]:
        """Yield the statements that compute the outputs and the increments, and change nothing persistent."""
        for assignment in self.program.assignments:
            yield self.format_comment(assignment.description)
            yield self.format_temporary(_name_variable(assignment.signal), self._format_value(assignment))
        for state in self.program.states:
            if state.increment:
                yield self.format_comment(f"increment: {state.description}")
                yield self.format_temporary(f"{state.signal}_step", self._format_sum(state.increment))

    @property
    def checked_results(self) -> list[str]:
        """The variables that must be finite before `iter_updates` stores anything."""
        increments = (f"{state.signal}_step" for state in self.program.states if state.increment)
        return [*map(_name_variable, self.program.outputs), *increments]

    def iter_updates(self) -> Iterator[str]:
        """Yield the statements that advance the delay lines and states, and store the absolute outputs."""
        for signal, length in self.program.history_lengths.items():
            yield self.format_store(self._format_past_value(signal, length), self.format_variable(signal))
            if length > 1:
                index = self.format_persistent(f"{_name_variable(signal)}_index")
                yield self.format_store(index, self.format_modulo(f"({index} + 1)", length))
        for state in self.program.states:
            if state.increment:
                yield from self.format_accumulation(
                    self.format_persistent(state.signal), f"{state.signal}_step"
                )
        for port in self.controller.outputs:
            value = self._add_constant(_name_variable(port.signal), port.operating_point)
            if port.span:  # the sum may round to just beyond the span
                value = self.format_clip(value, *map(self.format_number, port.span))
            yield self.format_store(self.format_persistent(port.element), value)

    def _format_value(self, assignment: Assignment) -> str:
        """Return the right side of `assignment`, with its rate limit and then its range."""
        value = self._format_sum(assignment.terms)
        if (bounds := assignment.bounds) is None:
            return value
        if math.isfinite(bounds.step):
            previous = self._format_past_value(bounds.output, 1)
            value = self.format_clip(
                value, self._add_constant(previous, -bounds.step), self._add_constant(previous, bounds.step)
            )
        if math.isfinite(bounds.low) or math.isfinite(bounds.high):
            value = self.format_clip(value, self.format_number(bounds.low), self.format_number(bounds.high))
        return value

    def _format_sum(self, terms: Sequence[LaggedTerm]) -> str:
        """Return the code for the sum of `terms`, each a coefficient times a current or past signal."""
        products = []
        for coefficient, signal, lag in terms:
            operand = self._format_past_value(signal, lag) if lag else self.format_variable(signal)
            factor = "" if abs(coefficient) == 1 else f"{self.format_number(abs(coefficient))} * "
            products.append(f"{'-' if coefficient < 0 else '+'} {factor}{operand}")
        text = (" " if len(terms) <= _MAX_INLINE_TERMS else "\n    ").join(products)
        return ("-" + text[2:] if text.startswith("-") else text[2:]) or self.format_number(0)

    def _format_past_value(self, signal: str, lag: int) -> str:
        """Return the variable that holds `signal` as it was `lag` samples ago."""
        name, length = _name_variable(signal), self.program.history_lengths[signal]
        history, index = (self.format_persistent(f"{name}_{suffix}") for suffix in ("past", "index"))
        if length == 1:
            return history
        position = index if lag == length else self.format_modulo(f"({index} + {length - lag})", length)
        return f"{history}[{position}]"

    def _add_constant(self, variable: str, constant: float) -> str:
        """Return the code for `variable` plus `constant`; only `variable` if `constant` is zero."""
        return (
            f"{variable} {'-' if constant < 0 else '+'} {self.format_number(abs(constant))}"
            if constant
            else variable
        )


def indent_lines(statements: Iterable[str], depth: int = 1) -> list[str]:
    """Return the lines of `statements`, indented by `depth` levels."""
    return [("    " * depth + line).rstrip() for statement in statements for line in statement.split("\n")]


def _name_variable(signal: str) -> str:
    """Return the identifier for the program's `signal`."""
    return _VARIABLE_PREFIXES[signal[0]] + signal[1:] if re.fullmatch(r"[rydu]\d+", signal) else signal
