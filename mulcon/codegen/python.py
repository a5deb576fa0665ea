"""The dialect of Python with python-control. The scripts do not need Slycot."""

import site
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder
from typing import override

from mulcon.codegen.dialect import MAX_INLINE_LENGTH, CodeRows, ScriptDialect

#: The libraries that a script's user has, whether or not they are installed beside MULCON.
_REQUIRED_LIBRARIES = ("control", "numpy", "scipy", "matplotlib")

_PREAMBLE = """
import sys

script_directory = sys.path.pop(0)  # until the last line, so that this file cannot shadow a library
import control as ct
import numpy as np
import scipy.linalg
"""
#: The path is restored last, since python-control also imports modules when its functions are called.
_EPILOGUE = "sys.path.insert(0, script_directory)"

_FUNCTIONS = {
    "realised": '''
def realised(g):
    """Numbers, or a system, in state space. A transfer function's states are scaled, for accuracy."""
    if not isinstance(g, ct.TransferFunction):
        return g if isinstance(g, ct.StateSpace) else ct.ss([], [], [], g)
    g = ct.tf2ss(g, method="scipy")
    m, _ = scipy.linalg.matrix_balance(np.block([[g.A, g.B], [g.C, g.D]]), permute=False)
    return ct.ss(m[:-1, :-1], m[:-1, -1:], m[-1:, :-1], g.D, g.dt)
''',
    "diagonal": """
def diagonal(*entries):
    return ct.append(*map(realised, entries))
""",
    "matrix": '''
def matrix(*rows):
    """One system in state space, from its entries."""
    gather = np.kron(np.eye(len(rows)), np.ones(len(rows[0])))
    spread = np.tile(np.eye(len(rows[0])), (len(rows), 1))
    return realised(gather) * diagonal(*(g for row in rows for g in row)) * realised(spread)
''',
    "pade_delayed": '''
def pade_delayed(g, dead_time):
    """An approximation of g exp(-dead_time s)."""
    normalized = realised(ct.tf(*ct.pade(2 * pade_order, pade_order)))  # poles of magnitude near 1
    speed = 2 * pade_order / dead_time
    return realised(g) * ct.ss(speed * normalized.A, speed * normalized.B, normalized.C, normalized.D)
''',
    "shifted": '''
def shifted(g, periods):
    """g, delayed by a whole number of periods."""
    one = np.eye(periods)
    return realised(g) * (ct.ss(np.eye(periods, k=-1), one[:, :1], one[-1:], 0, Ts) if periods else 1)
''',
    "held": '''
def held(g, dead_time):
    """g exp(-dead_time s) behind a zero-order hold. This is exact: the modified z-transform."""
    g, periods = realised(g), int(np.ceil(dead_time / Ts - 1e-9))
    rates = np.block([[g.A, g.B], [np.zeros((1, g.nstates + 1))]])
    state = scipy.linalg.expm(rates * Ts)[:-1]
    output = np.hstack([g.C, g.D]) @ scipy.linalg.expm(rates * (periods * Ts - dead_time))
    return shifted(ct.ss(state[:, :-1], state[:, -1:], output[:, :-1], output[:, -1:], Ts), periods)
''',
    "tustin": """
def tustin(g):
    return ct.c2d(realised(g), Ts, "tustin")
""",
}

_SNIPPETS = {
    "s": 's = ct.tf("s")',
    "z": "z = ct.tf([1, 0], [1], Ts)",
    "measured_plant": """
w = data[:, 0].real
G = ct.frd(data[:, 1:].T.reshape(len(outputs), len(inputs), -1), w)
""",
    "to_data": "ct.frd(ct.frd({}, w).frdata, w)",
    "derivative_feedback": """
R = sum(gain @ G.C @ np.linalg.matrix_power(G.A, k) for k, gain in enumerate([{}]))
E = np.linalg.inv(np.eye(len(inputs)) + R @ G.B)
G_damped = ct.ss(G.A - G.B @ E @ R @ G.A, G.B @ E, G.C - G.D @ E @ R @ G.A, G.D @ E)
""",
    "infinity": "np.inf",
    "identity": "np.eye(len(outputs))",
    "check": """
difference = abs(np.diag({}) - expected).max()
print(f"At w = {{w_check:g}} the closed loop differs from MULCON's by {{difference:.2g}}.")
""",
    "value_in_s": "closed_loop(1j * w_check, squeeze=False)",
    "value_in_z": "closed_loop(np.exp(1j * w_check * Ts), squeeze=False)",
    "value_in_data": "closed_loop.eval(w_check, squeeze=False)",
    "poles_in_s": 'print("Maximum real part of a pole:", closed_loop.poles().real.max(initial=-np.inf))',
    "poles_in_z": 'print("Maximum modulus of a pole:", abs(closed_loop.poles()).max(initial=0))',
    "print": "print({})",
    "hint": "Try ct.singular_values_plot(L), or with a model ct.step_response(closed_loop).plot().",
}


class PythonDialect(ScriptDialect):
    """The syntax of a script for python-control."""

    name, comment_prefix, statement_terminator, power_operator, library_prefix = (
        "python-control",
        "#",
        "",
        "**",
        "ct.",
    )
    preamble, epilogue, functions, snippets = _PREAMBLE, _EPILOGUE, _FUNCTIONS, _SNIPPETS

    @override
    def format_string(self, text: str) -> str:
        return repr(text)

    @override
    def format_string_list(self, texts: Sequence[str]) -> str:
        return repr(list(texts))

    @override
    def format_array(self, rows: CodeRows) -> str:
        return f"np.array([{_format_items([_format_row(row) for row in rows])}])"

    @override
    def format_system(self, rows: CodeRows) -> str:
        return f"matrix({_format_items([_format_row(row) for row in rows])})"

    @override
    def format_diagonal(self, entries: Sequence[str]) -> str:
        return f"diagonal({_format_items(entries)})"

    @override
    def format_static_gain(self, array: str) -> str:
        return f"realised({array})"

    @override
    def check_file_name(self, stem: str, script: str) -> str | None:
        """Warn if `stem` would shadow a module for other programs in its directory, though `script` runs."""
        is_installed = stem.isidentifier() and PathFinder.find_spec(stem, site.getsitepackages())
        if is_installed or stem in sys.stdlib_module_names or stem in _REQUIRED_LIBRARIES:
            return (
                f"other Python programs in this directory will import this file in place of the library "
                f"{stem}. Rename it."
            )
        return None


def _format_row(entries: Sequence[str]) -> str:
    """Return `entries` as a Python list literal on one line."""
    return f"[{', '.join(entries)}]"


def _format_items(items: Sequence[str]) -> str:
    """Return `items` separated by commas: on one line if they are short, and otherwise one per line."""
    line = ", ".join(items)
    return line if len(line) < MAX_INLINE_LENGTH else "\n" + "".join(f"    {item},\n" for item in items)
