"""What a user of MATLAB or python-control types."""

import re
from pathlib import Path

import numpy as np
import pytest

from mulcon import MulconError, Session
from mulcon.commands.help_text import (
    EQUIVALENT_SECTIONS,
    EQUIVALENTS,
    FIRST_COMMANDS,
    NO_VARIABLES_ADVICE,
    convert_markdown_to_text,
)
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.parsing import find_forms
from mulcon.commands.language.script import Script
from mulcon.commands.manual import format_matlab_page
from mulcon.commands.registry import get_commands
from mulcon.render.screen import Screen
from mulcon.render.terminal import render_result
from tests.support.measuring import format_response_csv
from tests.support.plant_tests import format_record_csv, generate_column_test
from tests.support.running import EXAMPLES, parse_complex_pairs, run_for_data, run_for_error

ROWS = [row for rows in EQUIVALENT_SECTIONS.values() for row in rows]
ADVICE = " ".join([NO_VARIABLES_ADVICE, *(row.advice for row in ROWS)])
#: The commands' own examples are left out, as test_declarations.py runs them on the same design.
SUGGESTED = sorted({*re.findall(r"`([^`]*)`", ADVICE), *FIRST_COMMANDS} - EXAMPLES)
RELEASED_COMMANDS = """plants sessions load plant save
show freq response sample poles zeros k1 col swap pair post k2
loop dna transfer ina row cl dominance rga rdga adga quotient interaction transmittance nel margins bode
sensitivity stability gainspace integrity robustness tune design srd minor offset rlocus asymptotes lag step
next mark recall compare undo redo history source echo pause quit export report expect task answer check skip
solution help"""
COLUMN_DATA = Session().run("load wood-berry; k2 0.5 -0.08; show").data


def run_at_prompt(line, setup="load wood-berry; k2 0.5 -0.08"):
    """Run `setup` and then the prompt's `line`. Return the interpreter, and the result or the error."""
    interpreter = Interpreter()
    interpreter.run_or_raise(Script(setup))
    try:
        return interpreter, interpreter.run_or_raise(Script(line, is_interactive=True))
    except MulconError as error:
        return interpreter, error


def get_response(interpreter, key="G"):
    """Return the matrix `key` of the design in `interpreter` at 1 rad/s."""
    return parse_complex_pairs(interpreter.run_or_raise(Script("response 1")).data[key])


@pytest.mark.parametrize("command", SUGGESTED)
def test_suggested_command_runs(command, tmp_path):
    (tmp_path / "model.m").write_text("G = tf(1, [1 1]);")
    (tmp_path / "upset.csv").write_text("t,r1\n0,1\n20,0\n")
    if "response.csv" in command:
        (tmp_path / "response.csv").write_text(format_response_csv())
    if "test.csv" in command:
        (tmp_path / "test.csv").write_text(format_record_csv(*generate_column_test()))
    script = Script(f"load wood-berry; k2 0.5 -0.08; {command}", directory=tmp_path)
    assert command.endswith(Interpreter().run_or_raise(script).command)


def test_equivalent_names_are_unique():
    assert sum(len(row.names.split()) for row in ROWS) == len(EQUIVALENTS) > 200


@pytest.mark.parametrize(
    "template", ["{}", "{}(G);", "ct.{}(sys)", "[a, b] = {}(L, 2)", "x, y = control.{}(L)"]
)
def test_matlab_function_name_suggests_command(template):
    for name, row in EQUIVALENTS.items():
        if name.isidentifier() and (template == "{}" or name not in ("g", "sys", "s", "z", "pi", "exit")):
            interpreter, outcome = run_at_prompt(line := template.format(name), setup="")
            if isinstance(outcome, MulconError) and outcome.mend == convert_markdown_to_text(row.advice):
                continue
            assert interpreter.design is None
            if forms := find_forms(line):
                assert name in get_commands() or name in ("g", "z") or f"`{forms[0].name}" in row.advice, line
            elif name in ("tf", "ss", "zpk"):
                assert outcome.mend == convert_markdown_to_text(NO_VARIABLES_ADVICE)
            elif name not in ("load", "doc", "man", "exit"):
                assert outcome.data["text"] == row.advice, line


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("clc; clear all; close all; s = tf('s'); G = 1/(s+1); % the plant", [[1 / (1j + 1)]]),
        (">> sys = tf(2, [10 1], 'InputDelay', 3)", [[2 * np.exp(-3j) / (10j + 1)]]),
        ("plant = zpk([], [-1 -2], 4)", [[4 / (1j + 1) / (1j + 2)]]),
        ("import control as ct; s = ct.tf('s'); P = 1/(s**2 + s + 3)", [[1 / (2 + 1j)]]),
        ("sys = control.ss([[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], 0)", [[1 / (1 + 3j)]]),
        ("G = ct.tf([1], [1, -0.5], dt=0.1)", [[1 / (np.exp(0.1j) - 0.5)]]),
        (
            "G = ct.tf([[[1], [2]], [[3], [4]]], [[[1, 1], [1, 2]], [[1, 3], [1, 5]]])",
            [[1 / (1j + 1), 2 / (1j + 2)], [3 / (1j + 3), 4 / (1j + 5)]],
        ),
    ],
)
def test_model_assigned_to_plant_variable_becomes_plant(line, expected):
    interpreter, _ = run_at_prompt(line)
    assert interpreter.history.current.trail[-1].text.startswith("plant ")
    assert get_response(interpreter) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("line", "gain"),
    [
        ("C = pid(2, 0.5)", 2 + 0.5 / 1j),
        ("C = pid(2, 0.5, 3, 0.1);", 2 + 0.5 / 1j + 3j / (0.1j + 1)),
        ("C = pid(2, 0, 3)", 2 + 3j),
        ("C = pidstd(2, 4, 1, 10)", 2 * (1 + 1 / 4j + 1j / (0.1j + 1))),
        ("K = tf([1 2], [1 0])", (1j + 2) / 1j),
        ("K = 3", 3),
        ("k2 = 3", 3),
        ("H = 1/(s+4)", 1 / (1j + 4)),
    ],
)
def test_controller_assignment_suggests_command(line, gain):
    interpreter, error = run_at_prompt(line, "plant 1/(s+1)^2")
    assert len(interpreter.history.current.trail) == 1
    interpreter.run_or_raise(Script(error.mend.rpartition(": ")[2]))
    assert get_response(interpreter, "F")[0, 0] == pytest.approx(1 + gain / (1j + 1) ** 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sys = feedback(tf(1, [1 1]), 1)", "always closed"),
        ("G = G*exp(-s)", "no variables"),
        ("G = tf(num, den)", "load model.m"),
        ("G = 5", "no variables"),
        ("C = [1 0]", "no variables"),
        ("G.InputDelay = 3", "Dead time"),
        ("G", "show plant"),
        ("G.poles()", "poles closed"),
        ("step G", "step open"),
        ("bode (L)", "bode closed"),
        ("nel(1)", "no brackets"),
        ("ct.frobnicate(G)", "help matlab"),
        ("load('x.mat')", "no file or bundled plant called 'x.mat'"),
    ],
)
def test_unsupported_statement_explains_and_keeps_design(line, message):
    interpreter, error = run_at_prompt(line)
    assert message in str(error)
    assert interpreter.run_or_raise(Script("show")).data == COLUMN_DATA


def test_script_accepts_only_exit():
    assert Session().run("load wood-berry; exit; nonsense").command == "quit"
    assert "Write: plant tf(1, [1 1])" in run_for_error("G = tf(1, [1 1])")
    assert "nothing to import" in run_for_error("import control")


def test_released_abbreviations_are_stable():
    names = RELEASED_COMMANDS.split()
    for name in names:
        for prefix in (name[:length] for length in range(1, len(name))):
            if sum(other.startswith(prefix) for other in names) == 1:
                assert [form.name for form in find_forms(prefix)][:1] == [name], prefix


def test_help_covers_equivalents_and_fits_screen():
    assert run_for_data("help ct.bode_plot")["text"] == EQUIVALENTS["bode"].advice
    assert all(row.names in run_for_data("help matlab")["text"] for row in ROWS[::9])
    lines = [line.plain for line in render_result(Session().run("help"), Screen(80, 24))]
    assert len(lines) < 24
    assert set(get_commands()) <= set(" ".join(lines).split())


def test_matlab_page_is_up_to_date():
    assert (Path(__file__).parents[2] / "docs/from-matlab.md").read_text(
        encoding="utf-8"
    ) == format_matlab_page()
