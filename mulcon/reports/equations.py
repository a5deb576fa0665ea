"""The program of a digital controller as difference equations, in text and in JSON."""

import math
from collections.abc import Iterator
from typing import Any

from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import serialize_number
from mulcon.render.result import Block, Note
from mulcon.simulation.program import Assignment, ControllerProgram, LaggedTerm

_COEFFICIENT_DIGITS = 15


def format_difference_equations(design: DesignState) -> list[Block]:
    """Return the listing of the digital controller of `design`; nothing if control is continuous."""
    if not (equations := _list_equations(design)):
        return []
    defines_errors = any(equation.signal.startswith("e") for equation in equations)
    heading = "At each sample k:" if defines_errors else "At each sample k, with the errors e = r - y:"
    return [
        Note(heading, "heading"),
        Note("\n".join(map(_format_equation, equations))),
        Note(
            "Signals are deviations. 'export FILE.c' and 'export FILE.st' write this as code for a plant.",
            "quiet",
        ),
    ]


def build_equations_data(design: DesignState) -> list[dict[str, Any]]:
    """Return the JSON data of the difference equations of `design`, in execution order."""
    records = []
    for signal, terms, _, bounds in _list_equations(design):
        record: dict[str, Any] = {"signal": signal, "terms": [term._asdict() for term in terms]}
        if bounds:
            record |= {
                "low": bounds.low,
                "high": bounds.high,
                "step": bounds.step,
                "step_from": bounds.output,
            }
        records.append(record)
    return records


def _list_equations(design: DesignState) -> list[Assignment]:
    """Return the equations of `design`, without `e = r - y`; none if it is continuous or has no K1."""
    if design.sampling is None or design.controller.k1 is None:
        return []
    from mulcon.simulation.program_compiler import compile_controller

    equations = list(_iter_equations(compile_controller(design)))
    errors = [equation for equation in equations if equation.signal.startswith("e")]
    are_plain = all([term.signal[0] for term in error.terms] == ["r", "y"] for error in errors)
    return [equation for equation in equations if not (are_plain and equation in errors)]


def _iter_equations(program: ControllerProgram) -> Iterator[Assignment]:
    """Yield the assignments of `program`, each after the updates of the states that it is first to read.

    A state with no increment is the bias of a bumpless start, which is zero from rest and is left out.
    """
    biases = {state.signal for state in program.states if not state.increment}
    pending = {state.signal: state for state in program.states if state.increment}

    def iter_state_updates(terms: tuple[LaggedTerm, ...]) -> Iterator[Assignment]:
        """Yield the update of each pending state that `terms` read, after the updates that it depends on."""
        for _, signal, _ in terms:
            if state := pending.pop(signal, None):
                yield from iter_state_updates(state.increment)
                update = [
                    LaggedTerm(1.0, signal, 1),
                    *(term._replace(lag=term.lag + 1) for term in state.increment),
                ]
                if LaggedTerm(-1.0, signal, 1) in update:  # a pole at z = 0
                    update = [term for term in update if term.signal != signal]
                yield Assignment(signal, tuple(update))

    for assignment in program.assignments:
        yield from iter_state_updates(assignment.terms)
        yield assignment._replace(terms=tuple(term for term in assignment.terms if term.signal not in biases))


def _format_equation(equation: Assignment) -> str:
    """Return `equation` as one line, such as "  i1[k] = i1[k-1] + 0.25*e1[k-1]"."""
    tokens = []
    for coefficient, source, lag in equation.terms:
        magnitude = serialize_number(abs(coefficient), _COEFFICIENT_DIGITS)
        factor = "" if magnitude == "1" else f"{magnitude}*"
        tokens += ["-" if coefficient < 0 else "+", f"{factor}{source}[{f'k-{lag}' if lag else 'k'}]"]
    value = tokens[0].strip("+") + " ".join(tokens[1:]) if tokens else "0"
    if bounds := equation.bounds:
        if math.isfinite(bounds.step):
            step = serialize_number(bounds.step, _COEFFICIENT_DIGITS)
            value = f"clip({value}, {bounds.output}[k-1] - {step}, {bounds.output}[k-1] + {step})"
        if math.isfinite(bounds.high):
            value = f"min({value}, {serialize_number(bounds.high)})"
        if math.isfinite(bounds.low):
            value = f"max({value}, {serialize_number(bounds.low)})"
    return f"  {equation.signal}[k] = {value}"
