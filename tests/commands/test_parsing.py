"""Statements, arguments, syntax errors and completion."""

import pytest
from pytest import approx

from mulcon import Session
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.parsing import list_completions
from mulcon.commands.language.script import Script
from tests.support.running import list_values, run_for_data, run_for_error

COLUMN = "load wood-berry; "


def run_for_gains(commands):
    """Return each loop's kp after `commands` on the Wood-Berry column."""
    return list_values(run_for_data(f"{COLUMN}{commands}; show"), "kp", list_key="controllers")


def run_interactively(*lines):
    """Run `lines` as if typed at a prompt, and return the interpreter."""
    interpreter = Interpreter()
    for line in lines:
        interpreter.run_or_raise(Script(line, is_interactive=True))
    return interpreter


@pytest.mark.parametrize(
    ("text", "statements"),
    [
        ("a 1; b 2\n\n c", ["a 1", "b 2", "c"]),
        ("k1 [1 0; 0 1]; nel # a comment; still one\nbode", ["k1 [1 0; 0 1]", "nel", "bode"]),
        ("k1 [1 0 # top [\n 0 1]\nnel", ["k1 [1 0        \n 0 1]", "nel"]),
        ("nel; ECHO a; b # [c\nbode", ["nel", "ECHO a; b # [c", "bode"]),
        ('load "a;b#c.yaml"; nel', ['load "a;b#c.yaml"', "nel"]),
        ("k1 [1 0\nnel", ["k1 [1 0", "nel"]),
        (" ;; # nothing\n", []),
    ],
)
def test_script_splits_into_statements(text, statements):
    assert [statement.content for statement in Script(text).iter_statements()] == statements


def test_only_open_bracket_continues_line():
    assert [Script(t).is_unfinished for t in ("k1 [1 0", "k1 [1 0]", "echo [", "nel # (")] == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        ("k2 0.5", [0.5, 0.5]),
        ("k2 0.5 _", [0.5, 1]),
        ("K2 1/4 -2e-1", [0.25, -0.2]),
        ("loop bottom P 3", [1, 3]),
        ("pair 2 1; loop reflux p 3", [1, 3]),
        ("loop 1 open", [0, 1]),
        ("loop 1 = 2(s+1)/s; k2 _ 3", [2, 3]),
    ],
)
def test_per_loop_values(commands, expected):
    assert run_for_gains(commands) == approx(expected)


def test_k2_keeps_times_and_times_accept_units():
    first = run_for_data(COLUMN + "loop 1 pid 1 600s 2; k2 5; show")["controllers"][0]
    assert [first[key] for key in ("kp", "ti", "td", "tf")] == approx([5, 10, 2, 0.2])


def test_decibels_and_mixed_margins():
    data = run_for_data(COLUMN + "tune pm _ 60 gm 6dB _")
    assert (data["loops"][0]["gm"], data["loops"][1]["pm"]) == approx((10**0.3, 60), rel=1e-4)


@pytest.mark.parametrize(
    ("commands", "k1"),
    [
        ("col 2+=0.5col 1", [[1, 0.5], [0, 1]]),
        ("col top -= col bottom", [[1, 0], [-1, 1]]),
        ("col 2 /= 4; swap 1 2", [[0, 1], [0.25, 0]]),
        ("pair steam reflux", [[0, 1], [1, 0]]),
        ("k1 2[1 0\n 0 -1]", [[2, 0], [0, -2]]),
        ("col 2 += 1/(s+1)*col 1", [["1", "1/(s+1)"], ["0", "1"]]),
        ("swap 1 2; k1 identity", [[1, 0], [0, 1]]),
    ],
)
def test_compensator_syntax(commands, k1):
    assert run_for_data(f"{COLUMN}{commands}; show")["k1"] == k1


def test_quoted_name_is_not_keyword(tmp_path):
    (tmp_path / "p.yaml").write_text("outputs: [closed, level two]\nG: '[1/(s+1), 0; 0, 1/(s+2)]'")
    session = Session()
    assert len(session.run(f"load '{tmp_path}/p.yaml'; bode closed").figure.panels) == 2
    assert session.run("bode 'closed'").figure.title == "Exact loci"
    assert session.run('loop "level two" p 7').data["controllers"][1]["kp"] == 7


@pytest.mark.parametrize(
    ("command", "cause", "underlined"),
    [
        ("marg", "A script needs the full name: 'margins'", "marg"),
        ("nell", "Did you mean 'nel'?", "nell"),
        ("margins 1", "unexpected argument '1'", "1"),
        ("nel 3", "there is no loop 3", "3"),
        ("nel botom", "Did you mean 'bottom'?", "botom"),
        ("k2 1 2 3", "3 values given for 2 loops", "1 2 3"),
        ("k1 [1 2 3]", "K1 must be 2×2, not 1×3", "k1 [1 2 3]"),
        ("k1 identty", "Did you mean 'identity'?", "identty"),
        ("col 2 += 1/2s*col 1", "Add brackets", "s"),
        ("col 2 += 2*col 2", "must differ", "col 2 += 2*col 2"),
        ("tune gm 0.5", "above 1", "0.5"),
        ("tune gm 3 pm 45", "one gain cannot set two margins", "tune gm 3 pm 45"),
        ("sample 3furlongs", "unknown time unit", "3furlongs"),
        ("loop 1 pi 1 0", "above zero", "0"),
        ("loop 1 = 1/(z-1)", "needs a sampling period", "loop 1 = 1/(z-1)"),
        ("freq 2 1", "above the first", "freq 2 1"),
        ("pair 1 1", "only one output", "pair 1 1"),
        ("plant s+1", "more zeros than poles", "plant s+1"),
        ("load wood-bery", "Did you mean 'wood-berry'?", "load wood-bery"),
    ],
)
def test_error_has_cause_and_span_and_keeps_design(command, cause, underlined):
    session = Session()
    before = session.run(COLUMN + "k2 0.5 -0.08; show").data
    message = run_for_error(command, session)
    line, carets = message.split("\n")[1:3]
    assert cause in message
    assert "".join(c for c, mark in zip(line, carets) if mark == "^") == underlined
    assert session.run("show").data == before


def test_missing_plant_suggests_load():
    assert "load wood-berry" in run_for_error("k2 1")


def test_prefixes_are_expanded_in_history():
    history = run_interactively("loa wood-berry", "MARG", "dn b c").history.current.trail
    assert [entry.text for entry in history] == ["load wood-berry", "margins", "dna bands col"]


def test_ambiguous_prefix_lists_candidates():
    with pytest.raises(Exception, match="could be margins or mark"):
        run_interactively("mar")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("ma", ["margins", "mark"]),
        ("load wo", ["wood-berry"]),
        ("nel; dna bands r", ["row"]),
        ("nel ", ["top", "bottom"]),
        ("loop 1 p", ["p", "pi", "pd", "pid"]),
        ("tune gm 3 4 tr", ["trace"]),
        ("margins ", []),
        ("nel 7 ", []),
    ],
)
def test_completions(line, expected):
    assert list_completions(line, run_interactively(COLUMN).design)[1] == expected


def test_path_completion(tmp_path):
    for name in ("mine.yaml", "minutes.pdf"):
        (tmp_path / name).touch()
    assert list_completions(f"load {tmp_path}/mi", None)[1] == [f"{tmp_path}/mine.yaml"]
