"""Marking, recalling and comparing designs."""

import pytest

from mulcon import Session
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.script import Script
from tests.support.running import approx_all_printed, list_values, resume_journal, run_for_data, run_for_error

LAG = "plant 1/(s+1)"


def run_for_gain(commands):
    return run_for_data(f"{commands}; show")["controllers"][0]["kp"]


def test_marks_survive_undo_and_load():
    assert run_for_gain(f"{LAG}; k2 3; mark a; undo; recall a") == 3
    assert run_for_gain(f"{LAG}; k2 3; mark a; load wood-berry; recall A") == 3
    assert run_for_gain(f"{LAG}; k2 3; mark a; k2 4; recall a; undo") == 4
    assert run_for_gain(f"{LAG}; k2 3; mark a; k2 4; mark a; k2 5; recall a") == 4
    assert run_for_data(f"{LAG}; mark a; mark b; undo; redo; mark")["marks"] == ["a", "b"]


@pytest.mark.parametrize(
    "commands",
    [
        "k2 3; mark a; k2 4; mark b; compare a b; recall a",
        "k2 3; mark a; undo; k2 4; compare a; recall a; k1 2",
        "k2 3; mark a; plant 1/s; k2 4; mark b; recall a; compare a b; recall b",
        "k2 3; mark a; k2 4; mark a; undo; recall a",
        "k2 3; mark a; k2 4; mark b; undo; recall a; mark b; k2 7; recall b",
    ],
)
def test_saved_script_replays_marks(commands, tmp_path):
    expected = run_for_data(f"{LAG}; {commands}; save '{tmp_path}/work.mul'; show")
    assert run_for_data(f"source '{tmp_path}/work.mul'; show") == expected


def test_failed_script_discards_its_marks(tmp_path):
    session = Session()
    (tmp_path / "good.mul").write_text("mark a")
    (tmp_path / "bad.mul").write_text("k2 5; mark a; mark b; recall c")
    session.run(f"{LAG}; source '{tmp_path}/good.mul'")
    assert "nothing is marked as 'c'" in run_for_error(f"source '{tmp_path}/bad.mul'", session)
    assert session.run("mark").data["marks"] == ["a"]
    assert session.run("recall a").data["controllers"][0]["kp"] == 1


def test_marks_are_resumed():
    interpreter = Interpreter()
    interpreter.run_or_raise(Script(f"{LAG}; k2 3; mark a; undo; plant 2/s; mark b; k2 5; undo"))
    Journal().write(interpreter.history)
    saved_history, interpreter.history = interpreter.history, resume_journal()[0]
    assert [(m.name, m.trail) for m in interpreter.history.marks] == [
        (m.name, m.trail) for m in saved_history.marks
    ]
    assert interpreter.run_or_raise(Script("redo; show")).data["controllers"][0]["kp"] == 5
    assert interpreter.run_or_raise(Script("recall a")).data["controllers"][0]["kp"] == 3


def test_comparison_has_measures_and_curves_per_design():
    blt = "loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"
    result = Session().run(f"load wood-berry; mark bare; {blt}; compare bare")
    bare, now = result.data["designs"]
    assert (bare["verdict"], list_values(bare, "iae"), list_values(bare, "gm")) == (
        "unstable",
        [None] * 2,
        [None] * 2,
    )
    assert (now["name"], list_values(now, "gm")) == ("now", approx_all_printed("5.186 3.558"))
    labels = [[curve.label for curve in panel.curves] for panel in result.figure.panels]
    assert labels == [["now"]] * 2 + [["bare", "now"]] * 2


def test_comparison_uses_common_iae_horizon():
    data = run_for_data(f"{LAG}; k2 9; mark quick; loop 1 pi 0.1 1; mark slow; compare quick slow")
    expected = [0.09 + 0.1 * data["until"], 10]
    assert [design["loops"][0]["iae"] for design in data["designs"]] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("mark a", "no plant"),
        (f"{LAG}; compare", "nothing is marked yet"),
        (f"{LAG}; mark gentle; recall gentel", "Did you mean 'gentle'"),
        (f"{LAG}; mark now", "something else"),
        (f"{LAG}; mark a; load wood-berry; compare a", "1 and 2 loops"),
        ("plant [1/s, 1/(s+1)]; mark a; compare a", "no K1"),
    ],
)
def test_invalid_mark_commands(commands, cause):
    assert cause in run_for_error(commands)


def test_next_and_compare_give_the_weighted_peak():
    """For `L = k/s` and the weight `2/s`, the peak of `|W S|` is `2/k`."""
    setup = "plant 1/s; weighting s 2/s; k2 1; mark slow; k2 -1; mark unstable; k2 4"
    designs = run_for_data(f"{setup}; compare")["designs"]
    peaks = {design["name"]: design["weighted_peak"] for design in designs}
    assert peaks == {"slow": pytest.approx(2), "unstable": None, "now": pytest.approx(0.5)}
    assert "is 0.500, so the weights are met" in run_for_data(f"{setup}; next")["advice"][-1]
    assert "is 2.00, so the weights are not met" in run_for_data(f"{setup}; k2 1; next")["advice"][-1]
