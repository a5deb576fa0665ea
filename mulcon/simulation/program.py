"""A digital controller as an explicit program, and an interpreter for it.

The printed equations, the sampled simulation, the C code and the Structured Text all come from one
`ControllerProgram`. At each sample it reads the set points r, measurements y and loads d, executes its
assignments in order, writes the outputs u, and then adds an increment to each state. All signals are
deviations from the operating point, named as in the block diagram and numbered from 1.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, override

from mulcon.model.control.diagram import DEMAND

#: The prefix of the state that is added to each output.
INTEGRAL = "i"


class LaggedTerm(NamedTuple):
    """`coefficient signal[k - lag]`."""

    coefficient: float
    signal: str
    lag: int = 0


class SignalBounds(NamedTuple):
    """The range of an actuator, and its maximum change `step` from the previous value of `output`."""

    low: float
    high: float
    step: float
    output: str


class Assignment(NamedTuple):
    """`signal[k] = sum(terms)`, clipped to any `bounds`."""

    signal: str
    terms: tuple[LaggedTerm, ...]
    description: str = ""
    bounds: SignalBounds | None = None

    @property
    def operands(self) -> tuple[LaggedTerm, ...]:
        """The terms that the assignment reads, including the previous output if it has a rate limit."""
        if self.bounds and math.isfinite(self.bounds.step):
            return (*self.terms, LaggedTerm(1.0, self.bounds.output, 1))
        return self.terms


class StateUpdate(NamedTuple):
    """`signal[k + 1] = signal[k] + sum(increment)`. A reset sets the state to `sum(initial)`.

    The increment is kept apart from the state so that generated code can use compensated summation.
    """

    signal: str
    increment: tuple[LaggedTerm, ...]
    initial: tuple[LaggedTerm, ...]
    description: str


@dataclass(frozen=True, eq=False)
class ControllerProgram:
    """The assignments and states of a controller. `from_equations` orders them and drops unused ones."""

    period: float
    #: The names of r, y and d, in that order. Not all of them need be read.
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    assignments: tuple[Assignment, ...]
    states: tuple[StateUpdate, ...]

    @staticmethod
    def from_equations(
        period: float,
        inputs: Sequence[str],
        outputs: Sequence[str],
        assignments: Iterable[Assignment],
        states: Iterable[StateUpdate],
    ) -> ControllerProgram:
        """Return the program of those `assignments` and `states` on which `outputs` depend.

        Raises `AlgebraicLoopError` if a signal depends on itself within one sample.
        """
        assignment_by_signal = {assignment.signal: assignment for assignment in assignments}
        state_by_signal = {state.signal: state for state in states}
        used = dict.fromkeys(outputs)
        for signal in (pending := list(outputs)):
            operands = assignment_by_signal[signal].operands if signal in assignment_by_signal else ()
            if state := state_by_signal.get(signal):
                operands = state.increment
            pending += dict.fromkeys(term.signal for term in operands if term.signal not in used)
            used |= dict.fromkeys(term.signal for term in operands)
        ordered = _sort_assignments(
            assignment_by_signal, [name for name in assignment_by_signal if name in used]
        )
        used_states = (state for state in state_by_signal.values() if state.signal in used)
        return ControllerProgram(period, tuple(inputs), tuple(outputs), ordered, tuple(used_states))

    @cached_property
    def operands(self) -> list[LaggedTerm]:
        """Every term that is read during a sample."""
        return [
            *(term for assignment in self.assignments for term in assignment.operands),
            *(term for state in self.states for term in state.increment),
        ]

    @cached_property
    def history_lengths(self) -> dict[str, int]:
        """The largest lag of each signal whose past values are read."""
        lengths: dict[str, int] = {}
        for _, signal, lag in self.operands:
            if lag > lengths.get(signal, 0):
                lengths[signal] = lag
        return lengths

    @cached_property
    def reset_assignments(self) -> tuple[Assignment, ...]:
        """The steady-state value of every state and delayed signal, in terms of the inputs and outputs."""
        equations = {assignment.signal: assignment.terms for assignment in self.assignments}
        equations |= {state.signal: state.initial for state in self.states}
        steady = {
            signal: Assignment(signal, tuple(term._replace(lag=0) for term in terms))
            for signal, terms in equations.items()
            if signal not in self.outputs
        }
        return _sort_assignments(steady, [*(state.signal for state in self.states), *self.history_lengths])


class AlgebraicLoopError(Exception):
    """A signal depends on its own value in the same sample."""


def _sort_assignments(
    assignments: Mapping[str, Assignment], targets: Iterable[str]
) -> tuple[Assignment, ...]:
    """Return the `assignments` that `targets` need, each after those that it reads in the same sample.

    Unlike `graphlib`, this depth-first order keeps the equations of one filter together.
    """
    ordered: dict[str, Assignment] = {}

    def visit_signal(signal: str, path: frozenset[str]) -> None:
        """Add the assignment of `signal` after its dependencies. If it is in `path`, raise an error."""
        if signal in path:
            raise AlgebraicLoopError(signal)
        if signal in assignments and signal not in ordered:
            for term in assignments[signal].terms:
                if not term.lag:
                    visit_signal(term.signal, path | {signal})
            ordered[signal] = assignments[signal]

    for target in targets:
        visit_signal(target, frozenset())
    return tuple(ordered.values())


class ProgramInterpreter:
    """Executes a `ControllerProgram` in double precision. It starts at rest."""

    def __init__(self, program: ControllerProgram) -> None:
        self._program = program
        #: The value of each signal in this sample, by name; and of each lagged term, by name and lag.
        self._values: dict[str | tuple[str, int], float] = {}
        self._lagged = list(dict.fromkeys((signal, lag) for _, signal, lag in program.operands if lag))
        self._assignments = [
            (item.signal, *_split_terms(item.terms), item.bounds) for item in program.assignments
        ]
        self._increments = [(state.signal, *_split_terms(state.increment)) for state in program.states]
        self._histories: dict[str, deque[float]] = {}
        self._bounds = {item.signal: item.bounds for item in program.assignments if item.bounds}
        self.reset([0.0] * len(program.inputs), [0.0] * len(program.outputs))

    def reset(self, inputs: Iterable[float], outputs: Iterable[float]) -> None:
        """Set the states so that the next sample with the same `inputs` gives `outputs`."""
        program, values = self._program, self._values
        values.update(zip((*program.inputs, *program.outputs), (*inputs, *outputs), strict=True))
        for assignment in program.reset_assignments:
            values[assignment.signal] = self._evaluate_sum(*_split_terms(assignment.terms))
        for signal, length in program.history_lengths.items():
            self._histories[signal] = deque([values[signal]] * length, length)

    def compute_outputs(self, inputs: Iterable[float]) -> list[float]:
        """Execute the assignments for `inputs`, and return the outputs. The states are not changed."""
        values = self._values
        values.update(zip(self._program.inputs, inputs, strict=True))
        for signal, lag in self._lagged:
            values[signal, lag] = self._histories[signal][-lag]
        for signal, coefficients, keys, bounds in self._assignments:
            value = self._evaluate_sum(coefficients, keys)
            values[signal] = value if bounds is None else self._clip_value(value, bounds)
        return [values[signal] for signal in self._program.outputs]

    def advance_states(self) -> None:
        """End the sample that `compute_outputs` last evaluated."""
        values = self._values
        increments = [self._evaluate_sum(coefficients, keys) for _, coefficients, keys in self._increments]
        for signal, history in self._histories.items():
            history.append(values[signal])
        for state, increment in zip(self._program.states, increments):
            values[state.signal] += increment

    def get_integral(self, output: str) -> float:
        """Return the state that holds the integral term and bias of `output`."""
        return self._values[INTEGRAL + output[1:]]

    def get_demand(self, output: str) -> float:
        """Return the value of `output` before the actuator limits, in the current sample."""
        return self._values.get(DEMAND + output[1:], self._values[output])

    def get_active_bound(self, output: str) -> int:
        """Return -1 if `output` is held at a lower bound in the current sample, 1 at an upper one, else 0."""
        value, bounds = self._values[output], self._bounds.get(output)
        if bounds is None or value == self.get_demand(output):
            return 0
        return (value >= self._clip_value(math.inf, bounds)) - (value <= self._clip_value(-math.inf, bounds))

    def _evaluate_sum(self, coefficients: list[float], keys: list[str | tuple[str, int]]) -> float:
        """Return the sum of the stored values at `keys`, weighted by `coefficients`."""
        return math.sumprod(coefficients, map(self._values.__getitem__, keys))

    def _clip_value(self, value: float, bounds: SignalBounds) -> float:
        """Return `value` within the rate limit of `bounds`, and then within its range."""
        if math.isfinite(bounds.step):
            previous = self._values[bounds.output, 1]
            value = min(max(value, previous - bounds.step), previous + bounds.step)
        return min(max(value, bounds.low), bounds.high)


class SinglePrecisionInterpreter(ProgramInterpreter):
    """Rounds every coefficient and operand to a 32-bit float, to estimate the round-off of generated code."""

    @override
    def _evaluate_sum(self, coefficients: list[float], keys: list[str | tuple[str, int]]) -> float:
        return math.sumprod(array("f", coefficients), array("f", map(self._values.__getitem__, keys)))


def _split_terms(terms: Sequence[LaggedTerm]) -> tuple[list[float], list[str | tuple[str, int]]]:
    """Return the coefficients of `terms`, and the keys of their values in the interpreter."""
    return [term.coefficient for term in terms], [
        (signal, lag) if lag else signal for _, signal, lag in terms
    ]
