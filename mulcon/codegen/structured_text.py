"""A controller as an IEC 61131-3 function block, with the behaviour of the C code.

Its inputs `manual` and `manual_output` stand for the reset function. The first scan starts without a bump
from the operating point.
"""

import math
from collections.abc import Iterable, Iterator
from typing import override

from mulcon.codegen.plc import (
    DeployedController,
    StatementWriter,
    build_identifier,
    indent_lines,
    sanitize_comment,
)

_FUNCTION_BLOCK = """\
{banner}
FUNCTION_BLOCK FB_{name}
VAR_INPUT
{inputs}
    manual : BOOL;  (* While TRUE, output follows manual_output. The return to FALSE is bumpless. *)
    manual_output : {output_type};
END_VAR
VAR_OUTPUT
    output : {output_type} := [{operating_points}];
END_VAR
VAR
{persistent}
    is_initialized : BOOL := FALSE;
    (* Temporaries. sp, pv, dv and mv are the deviations of a set point, measurement, load and output. *)
{temporaries}
END_VAR

{body}
END_FUNCTION_BLOCK
"""


def generate_structured_text(controller: DeployedController, stem: str) -> str:
    """Return the function block `FB_stem` for `controller`."""
    return _StructuredTextWriter(controller).format_function_block(build_identifier(stem))


class _StructuredTextWriter(StatementWriter):
    def __init__(self, controller: DeployedController) -> None:
        super().__init__(controller)
        self._real = "LREAL" if controller.is_double else "REAL"
        #: The type of each temporary variable that the statements have used so far.
        self._temporaries: dict[str, str] = {}

    def format_function_block(self, name: str) -> str:
        """Return the Structured Text source of the whole function block called `name`."""
        controller, body = self.controller, "\n".join(indent_lines(self._iter_body(), 0))
        inputs = [
            f"{array} : {self._format_type(length)};"
            for array in ("setpoint", "measurement", "load")
            if (length := controller.count_elements(array))
        ]
        persistent = [
            f"{variable} : {self._format_type(length)};  {self.format_comment(description)}"
            for variable, length, description in self.iter_persistent_variables()
        ]
        banner = [*controller.summary, "", *self.iter_interface_lines()]
        return _FUNCTION_BLOCK.format(
            name=name,
            banner="\n".join(["(*", *(f"   {sanitize_comment(line)}".rstrip() for line in banner), "*)"]),
            inputs="\n".join(indent_lines(inputs)),
            output_type=self._format_type(len(controller.outputs)),
            operating_points=", ".join(
                self.format_number(port.operating_point) for port in controller.outputs
            ),
            persistent="\n".join(
                indent_lines([*persistent, *(f"{index} : DINT;" for index in self.index_variables)])
            ),
            temporaries="\n".join(
                indent_lines(f"{variable} : {kind};" for variable, kind in self._temporaries.items())
            ),
            body=body,
        )

    def _iter_body(self) -> Iterator[str]:
        """Yield the statements of one scan: manual mode, input checks, initialisation and the update."""
        outputs, inputs = self.controller.outputs, self.controller.read_inputs
        yield "IF manual THEN"
        for port in outputs:
            given = f"manual_{port.element}"
            yield f"    IF {self._format_all_finite([given])} THEN"
            yield f"        {port.element} := {given};\n    END_IF;"
        yield "    is_initialized := FALSE;\nEND_IF;\n"
        yield "(* Hold the output while an input is not finite. *)"
        yield self._format_guard(port.element for port in inputs)
        yield from self.iter_deviations(inputs)
        yield "\nIF NOT is_initialized THEN"
        yield from indent_lines(
            [*self.iter_deviations(outputs), *self.iter_reset(), "is_initialized := TRUE;"]
        )
        yield "END_IF;\nIF manual THEN\n    RETURN;\nEND_IF;\n"
        yield from self.iter_assignments()
        yield "\n" + self._format_guard(self.checked_results)
        yield "(* Compensated (Kahan) sums carry an increment that is below the resolution of its state. *)"
        yield from self.iter_updates()

    def _format_type(self, length: int) -> str:
        """Return the type of a real array of `length` elements, or of a real scalar if `length` is zero."""
        return f"ARRAY[0..{length - 1}] OF {self._real}" if length else self._real

    def _format_all_finite(self, variables: Iterable[str]) -> str:
        """Return a condition that all `variables` are finite. A comparison with NaN is false."""
        return (
            "\n    AND ".join(f"ABS({name}) <= {self.format_number(math.inf)}" for name in variables)
            or "TRUE"
        )

    def _format_guard(self, variables: Iterable[str]) -> str:
        """Return a statement that exits the function block unless all `variables` are finite."""
        return f"IF NOT ({self._format_all_finite(variables)}) THEN\n    RETURN;\nEND_IF;"

    @override
    def format_comment(self, text: str) -> str:
        return f"(* {sanitize_comment(text)} *)"

    @override
    def format_literal(self, digits: str) -> str:
        return digits.upper()

    @override
    def format_persistent(self, name: str) -> str:
        return name

    @override
    def format_temporary(self, name: str, value: str) -> str:
        self._temporaries[name] = self._real
        return self.format_store(name, value)

    @override
    def format_store(self, target: str, value: str) -> str:
        return f"{target} := {value};"

    @override
    def format_modulo(self, dividend: str, divisor: int) -> str:
        return f"{dividend} MOD {divisor}"

    @override
    def format_clip(self, value: str, low: str, high: str) -> str:
        return f"LIMIT({low}, {value}, {high})"

    @override
    def format_fill(self, array: str, length: int, value: str) -> list[str]:
        self._temporaries["position"] = "DINT"
        return [f"FOR position := 0 TO {length - 1} DO\n    {array}[position] := {value};\nEND_FOR;"]

    @override
    def format_accumulation(self, state: str, increment: str) -> list[str]:
        return [
            self.format_temporary("corrected", f"{increment} + {state}_error"),
            self.format_temporary("total", f"{state} + corrected"),
            self.format_store(f"{state}_error", f"corrected - (total - {state})"),
            self.format_store(state, "total"),
        ]
