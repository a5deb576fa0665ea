"""A controller as C99: a header, a source file with no allocation or dependency, and a test program."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import override

from mulcon.codegen.plc import (
    DeployedController,
    Port,
    StatementWriter,
    build_identifier,
    indent_lines,
    sanitize_comment,
)
from mulcon.codegen.vectors import VectorSet
from mulcon.errors import MulconError

_HEADER = """\
{banner}

#ifndef {name}_H_INCLUDED
#define {name}_H_INCLUDED

#ifdef __cplusplus
extern "C" {{
#endif

#define {name}_PERIOD {period}  /* in the plant's unit of time */
#define {name}_MEASUREMENT_COUNT {measurement_count}
#define {name}_LOAD_COUNT {load_count}
#define {name}_OUTPUT_COUNT {output_count}

typedef {real} {name}_real;

typedef struct {{
{members}
}} {name}_state;

/* Start from `output` without a bump. Call it before the first step, and in every scan of manual mode.
   If an input is not finite, the start is completed by the first step whose inputs are. */
{reset_signature};

/* Execute one scan. If an input or a result is not finite, repeat the last output
   and leave `state` unchanged. */
{step_signature};

#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """\
/* See {stem}.h for the interface. Local variables are deviations from the operating point:
   sp is a set point, pv a measurement, dv a load and mv an output. */

#include "{stem}.h"

#include <float.h>

#ifdef __FAST_MATH__
#error "Compile without -ffast-math, which removes the compensated sums and the checks for bad measurements."
#endif

{helpers}
{reset_signature}
{{
{reset_body}
}}

static void update({name}_state *state, const {name}_real *setpoint, const {name}_real *measurement,
    const {name}_real *load)
{{
{update_body}
}}

{step_signature}
{{
    if (are_inputs_valid(setpoint, measurement, load)) {{
        if (!state->is_initialized) {{
            {name}_reset(state, setpoint, measurement, load, state->output);
        }}
        update(state, setpoint, measurement, load);
    }}
    for (int n = 0; n < {name}_OUTPUT_COUNT; n++) {{
        output[n] = state->output[n];
    }}
}}
"""
_VALIDATION = """\
static int is_finite({name}_real value)
{{
    return value >= -{maximum} && value <= {maximum};
}}

static int are_inputs_valid(const {name}_real *setpoint, const {name}_real *measurement,
    const {name}_real *load)
{{
{validation_body}
}}
"""
#: These two are included only if they are called, since an unused function is a warning.
_CLIP = """\
static {name}_real clip({name}_real value, {name}_real low, {name}_real high)
{{
    return value < low ? low : value > high ? high : value;
}}
"""
_ACCUMULATE = """\
/* Compensated (Kahan) summation: an increment below the resolution of `sum` is carried in `error`. */
static void accumulate({name}_real *sum, {name}_real *error, {name}_real increment)
{{
    const {name}_real corrected = increment + *error;
    const {name}_real total = *sum + corrected;
    *error = corrected - (total - *sum);
    *sum = total;
}}
"""
_TEST = """\
/* Replays test vectors that MULCON computed in double precision. Exits with 0 if all outputs match.

       cc -std=c99 -Wall -Wextra -Werror {stem}.c {stem}_test.c && ./a.out */

#include "{stem}.h"

#include <math.h>
#include <stdio.h>

/* A manual scan passes `output` to the reset function. Any other scan must compute it. */
static const struct {{
    int is_manual;
    {name}_real setpoint[{measurement_count}], measurement[{measurement_count}];
    {name}_real load[{load_size}], output[{output_count}];
}} scans[] = {{
{rows}
}};

static const {name}_real tolerances[] = {tolerances};

int main(void)
{{
    static {name}_state state;
    const int scan_count = (int)(sizeof scans / sizeof scans[0]);
    for (int k = 0; k < scan_count; k++) {{
        {name}_real output[{name}_OUTPUT_COUNT];
        if (scans[k].is_manual) {{
            {name}_reset(&state, scans[k].setpoint, scans[k].measurement, scans[k].load, scans[k].output);
            continue;
        }}
        {name}_step(&state, scans[k].setpoint, scans[k].measurement, scans[k].load, output);
        for (int n = 0; n < {name}_OUTPUT_COUNT; n++) {{
            const {name}_real error = output[n] - scans[k].output[n];
            if (!(error >= -tolerances[n] && error <= tolerances[n])) {{
                printf("scan %d, output %d: got %.9g, expected %.9g\\n", k, n,
                    (double)output[n], (double)scans[k].output[n]);
                return 1;
            }}
        }}
    }}
    printf("All %d scans match.\\n", scan_count);
    return 0;
}}
"""
_INPUT_ARRAYS = ("setpoint", "measurement", "load")


def generate_c_files(controller: DeployedController, vectors: VectorSet, stem: str) -> dict[str, str]:
    """Return the text of `stem`.c, `stem`.h and `stem`_test.c for `controller` and `vectors`, by name."""
    if not re.fullmatch(r"[\w .+-]+", stem):
        raise MulconError(
            f"{stem!r:.40} cannot be the name of a C header", "Use letters, digits, spaces and _ . + - only."
        )
    writer = _CWriter(controller, stem)
    return {
        f"{stem}.c": writer.format_source(),
        f"{stem}.h": writer.format_header(),
        f"{stem}_test.c": writer.format_test(vectors),
    }


class _CWriter(StatementWriter):
    def __init__(self, controller: DeployedController, stem: str) -> None:
        super().__init__(controller)
        self._name = name = build_identifier(stem)
        parameters = (
            f"{name}_state *state, const {name}_real *setpoint, const {name}_real *measurement,\n"
            f"    const {name}_real *load"
        )
        #: The fields that the templates share.
        self._fields = {
            "name": name,
            "stem": stem,
            "reset_signature": f"void {name}_reset({parameters}, const {name}_real *output)",
            "step_signature": f"void {name}_step({parameters}, {name}_real *output)",
            **{
                f"{array}_count": controller.count_elements(array)
                for array in ("measurement", "load", "output")
            },
        }

    def format_header(self) -> str:
        """Return the text of the .h file, which declares the controller's state and interface."""
        real = f"{self._name}_real"
        members = [
            f"{real} {name}{f'[{length}]' if length else ''};  {self.format_comment(description)}"
            for name, length, description in self.iter_persistent_variables()
        ]
        members += [f"unsigned long {name};" for name in self.index_variables]
        members += [
            f"{real} output[{self._name}_OUTPUT_COUNT];  /* the last output */",
            "int is_initialized;",
        ]
        banner = [*self.controller.summary, "", *self.iter_interface_lines()]
        return _HEADER.format(
            banner="\n".join(["/*", *(f" * {sanitize_comment(line)}".rstrip() for line in banner), " */"]),
            period=self.format_number(self.program.period),
            real="double" if self.controller.is_double else "float",
            members="\n".join(indent_lines(members)),
            **self._fields,
        )

    def format_source(self) -> str:
        """Return the text of the .c file, which defines the reset and update functions."""
        bodies = {"reset_body": self._iter_reset_body(), "update_body": self._iter_update_body()}
        texts = {key: "\n".join(indent_lines(lines)) for key, lines in bodies.items()}
        ports = self.controller.read_inputs
        conditions = ["load != 0"] * any(port.array == "load" for port in ports)
        conditions += [f"is_finite({port.element})" for port in ports]
        validation = [*_discard_unused_arrays(ports), f"return {_join_conditions(conditions)};"]
        has_limits = any(assignment.bounds for assignment in self.program.assignments)
        has_increments = any(state.increment for state in self.program.states)
        templates = [_VALIDATION, *[_CLIP] * has_limits, *[_ACCUMULATE] * has_increments]
        helpers = "\n".join(templates).format(
            maximum="DBL_MAX" if self.controller.is_double else "FLT_MAX",
            validation_body="\n".join(indent_lines(validation)),
            **self._fields,
        )
        return _SOURCE.format(helpers=helpers, **texts, **self._fields)

    def format_test(self, vectors: VectorSet) -> str:
        """Return the text of a C program that checks the controller against the test `vectors`."""
        rows = [
            f"    {{{int(scan.is_manual)}, {', '.join(map(self._format_array, scan[1:]))}}},"
            for scan in vectors.scans
        ]
        return _TEST.format(
            rows="\n".join(rows),
            tolerances=self._format_array(vectors.tolerances),
            load_size=self.controller.count_elements("load") or 1,
            **self._fields,
        )

    def _iter_reset_body(self) -> Iterator[str]:
        """Yield the C statements of the reset function, which initialises the state for a bumpless start."""
        for port in self.controller.outputs:
            given, last, nominal = (
                port.element,
                f"state->{port.element}",
                self.format_number(port.operating_point),
            )
            yield f"{last} = is_finite({given}) ? {given} : is_finite({last}) ? {last} : {nominal};"
        yield "state->is_initialized = are_inputs_valid(setpoint, measurement, load);"
        yield "if (!state->is_initialized) {\n    return;\n}"
        yield from self.iter_deviations(
            port for port in self.controller.inputs if port.signal in self.reset_signals
        )
        yield from self.iter_deviations(self.controller.outputs, is_persistent=True)
        yield from self.iter_reset()

    def _iter_update_body(self) -> Iterator[str]:
        """Yield the C statements that compute one scan, and store its results only if they are finite."""
        yield from _discard_unused_arrays(self.controller.read_inputs)
        yield from self.iter_deviations(self.controller.read_inputs)
        yield ""
        yield from self.iter_assignments()
        are_finite = _join_conditions(f"is_finite({name})" for name in self.checked_results)
        yield f"\nif (!({are_finite})) {{\n    return;\n}}"
        yield from self.iter_updates()

    def _format_array(self, values: Sequence[float]) -> str:
        """Return `values` as a C array initialiser; a single zero if `values` is empty."""
        literals = ("NAN" if value != value else self.format_number(value) for value in values or [0.0])
        return "{" + ", ".join(literals) + "}"

    @override
    def format_comment(self, text: str) -> str:
        return f"/* {sanitize_comment(text)} */"

    @override
    def format_literal(self, digits: str) -> str:
        return digits if self.controller.is_double else f"{digits}f"

    @override
    def format_persistent(self, name: str) -> str:
        return f"state->{name}"

    @override
    def format_temporary(self, name: str, value: str) -> str:
        return f"const {self._name}_real {name} = {value};"

    @override
    def format_store(self, target: str, value: str) -> str:
        return f"{target} = {value};"

    @override
    def format_modulo(self, dividend: str, divisor: int) -> str:
        return f"{dividend} % {divisor}"

    @override
    def format_clip(self, value: str, low: str, high: str) -> str:
        return f"clip({value}, {low}, {high})"

    @override
    def format_fill(self, array: str, length: int, value: str) -> list[str]:
        return [f"for (long n = 0; n < {length}; n++) {{\n    {array}[n] = {value};\n}}"]

    @override
    def format_accumulation(self, state: str, increment: str) -> list[str]:
        return [f"accumulate(&{state}, &{state}_error, {increment});"]


def _discard_unused_arrays(ports: Sequence[Port]) -> list[str]:
    """Return a cast to void for each input array that none of `ports` belongs to."""
    return [f"(void){array};" for array in _INPUT_ARRAYS if all(port.array != array for port in ports)]


def _join_conditions(conditions: Iterable[str]) -> str:
    """Return the C conjunction of `conditions`, one on each line; "1" if there are none."""
    return "\n    && ".join(conditions) or "1"
