"""The dialect of MATLAB with its Control System Toolbox, and of Octave with its control package.

Helper functions are anonymous, since Octave needs named ones before their use and MATLAB after it.
"""

import re
from collections.abc import Sequence
from typing import override

from mulcon.codegen.dialect import MAX_INLINE_LENGTH, CodeRows, ScriptDialect, replace_unprintable

_IDENTIFIER_PATTERN = re.compile(r"(?<![\w.])[A-Za-z]\w*", re.ASCII)
#: A quote directly after a value is a transpose, and does not start a string.
_STRING_OR_COMMENT_PATTERN = re.compile(r"(?<![\w.)\]])'(?:[^'\n]|'')*'|%.*")
#: The targets of assignments, and the parameters of an anonymous function.
_BINDING_PATTERN = re.compile(r"\b\w+ = |\[[\w, ]+\] = |@\([\w, ]*\)")

_FUNCTIONS = {
    "pade_delayed": """
% An approximation of g exp(-dead_time s).
[num, den] = padecoef(2 * pade_order, pade_order);  % poles of magnitude near 1
normalized = ss(tf(num, den));
time_scaled = @(g, speed) ss(speed * g.a, speed * g.b, g.c, g.d);
pade_delayed = @(g, dead_time) ss(g) * time_scaled(normalized, 2 * pade_order / dead_time);
""",
    "shifted": """
% g, delayed by a whole number of periods.
shifted = @(g, periods) ss(g) * ss(tf(1, [1, zeros(1, periods)], Ts));
""",
    "held": """
% g exp(-dead_time s) behind a zero-order hold. This is exact: the modified z-transform.
flow = @(g, time) expm([g.a, g.b; zeros(1, size(g.a, 1) + 1)] * time);
unpacked = @(m) ss(m(1:end-1, 1:end-1), m(1:end-1, end), m(end, 1:end-1), m(end, end), Ts);
read_at = @(g, time) unpacked([eye(size(g.a) + [0, 1]) * flow(g, Ts); [g.c, g.d] * flow(g, time)]);
periods_in = @(time) ceil(time / Ts - 1e-9);
held = @(g, dead_time) shifted(read_at(ss(g), periods_in(dead_time) * Ts - dead_time), periods_in(dead_time));
""",
    "tustin": """
tustin = @(g) c2d(ss(g), Ts, 'tustin');
""",
}

_SNIPPETS = {
    "s": "s = tf('s');",
    "z": "z = tf('z', Ts);",
    "measured_plant": """
w = real(data(:, 1));
G = frd(permute(reshape(data(:, 2:end), [], numel(inputs), numel(outputs)), [3, 2, 1]), w);
""",
    "to_data": "frd(freqresp({}, w), w)",
    "derivative_feedback": """
gains = {{{}}};
R = 0;
for k = 1:numel(gains), R = R + gains{{k}} * G.c * G.a^(k - 1); end
E = inv(eye(numel(inputs)) + R * G.b);
G_damped = ss(G.a - G.b * E * R * G.a, G.b * E, G.c - G.d * E * R * G.a, G.d * E);
""",
    "infinity": "Inf",
    "identity": "eye(numel(outputs))",
    "check": """
difference = max(abs(diag({}).' - expected));
fprintf('At w = %g the closed loop differs from MULCON''s by %.2g.\\n', w_check, difference);
""",
    **dict.fromkeys(("value_in_s", "value_in_z", "value_in_data"), "freqresp(closed_loop, w_check)"),
    "poles_in_s": "fprintf('Maximum real part of a pole: %g\\n', max([-Inf; real(pole(closed_loop))]));",
    "poles_in_z": "fprintf('Maximum modulus of a pole: %g\\n', max([0; abs(pole(closed_loop))]));",
    "print": "disp({});",
    "hint": "Try sigma(L), or with a model step(closed_loop).",
    "exact_delays": """
if ~exist('OCTAVE_VERSION', 'builtin')  % only MATLAB can hold a dead time exactly
    delayed = @(g, dead_time) ss(g) * ss(tf(1, 1, 'InputDelay', dead_time));
    G_exact = {};
end
""",
}


class MatlabDialect(ScriptDialect):
    """The syntax of a script that runs in both MATLAB and Octave."""

    name, comment_prefix, statement_terminator, power_operator, library_prefix = (
        "MATLAB or Octave",
        "%",
        ";",
        "^",
        "",
    )
    preamble = "if exist('OCTAVE_VERSION', 'builtin'), pkg('load', 'control'); end"
    functions, snippets = _FUNCTIONS, _SNIPPETS

    @override
    def format_string(self, text: str) -> str:
        return "'" + replace_unprintable(text).replace("'", "''") + "'"

    @override
    def format_string_list(self, texts: Sequence[str]) -> str:
        return "{" + ", ".join(map(self.format_string, texts)) + "}"

    @override
    def format_array(self, rows: CodeRows) -> str:
        lines = [", ".join(row) for row in rows]
        line = "; ".join(lines)
        return (
            f"[{line}]"
            if len(line) < MAX_INLINE_LENGTH
            else "[\n" + "".join(f"    {row}\n" for row in lines) + "]"
        )

    @override
    def format_system(self, rows: CodeRows) -> str:
        return self.format_array([[_convert_to_state_space(entry) for entry in row] for row in rows])

    @override
    def format_diagonal(self, entries: Sequence[str]) -> str:
        parts = [_convert_to_state_space(entry) for entry in entries]
        if sum(map(len, parts)) < 60 or len(parts) == 1:
            return parts[0] if len(parts) == 1 else f"append({', '.join(parts)})"
        return "append( ...\n    " + ", ...\n    ".join(parts) + ")"

    @override
    def format_static_gain(self, array: str) -> str:
        return f"ss({array})"

    @override
    def check_file_name(self, stem: str, script: str) -> str | None:
        """Warn if `stem` is not an identifier, or would shadow a function that `script` calls."""
        if not _IDENTIFIER_PATTERN.fullmatch(stem):
            return "MATLAB runs a script only if its name is a letter, then letters, digits and _."
        if stem in _find_function_names(script) or f" {stem}(" in _SNIPPETS["hint"]:
            return (
                f"MATLAB will call this file in place of its own {stem}, which the script needs. Rename it."
            )
        return None


def _find_function_names(script: str) -> set[str]:
    """Return every identifier in `script` that is not a variable or a field."""
    code = _STRING_OR_COMMENT_PATTERN.sub("", script)
    return set(_IDENTIFIER_PATTERN.findall(code)) - set(
        _IDENTIFIER_PATTERN.findall(" ".join(_BINDING_PATTERN.findall(code)))
    )


def _convert_to_state_space(entry: str) -> str:
    """Return the code `entry` in state space, since concatenating transfer functions loses accuracy."""
    return entry if entry.startswith(tuple(_FUNCTIONS)) else f"ss({entry})"
