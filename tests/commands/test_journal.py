"""Writing, listing and resuming journals."""

import io
import os
from unittest.mock import MagicMock, Mock

import pytest

from mulcon import MulconError
from mulcon.commands.interpreter import CommandListener, Interpreter
from mulcon.commands.journal import Journal, report_journals
from mulcon.commands.language.script import Script
from mulcon.io.design_file import serialize_design
from mulcon.ui.cli import main
from mulcon.ui.prompt import run_prompt
from tests.support.running import resume_journal


def run_and_journal(commands):
    """Run and journal `commands`. Return the history, the open journal and any warning."""
    interpreter, journal = Interpreter(), Journal()
    interpreter.run_or_raise(Script(commands))
    return interpreter.history, journal, journal.write(interpreter.history, "nel 1")


def summarize_history(history):
    """Return the contents of `history` as comparable values."""
    states = (*history.undo_stack, history.current, *history.redo_stack)
    return len(history.undo_stack), [
        (s.design and serialize_design(s.design), s.trail, s.last_change) for s in states
    ]


def test_resume_needs_no_source_files(tmp_path):
    (tmp_path / "p.yaml").write_text("G: exp(-s)/(3s+1)")
    commands = f"load reactor; poles; load '{tmp_path}/p.yaml'; tune gm 3; sample 0.1; k2 2; undo; undo; nel"
    history, _, warning = run_and_journal(commands)
    (tmp_path / "p.yaml").unlink()
    restored, view = resume_journal()
    assert (summarize_history(restored), view, warning) == (summarize_history(history), "nel 1", None)


def test_ended_session_is_preferred_to_running_one():
    run_and_journal("load reactor")[1].close()
    running = run_and_journal("load evaporator")[1]
    run_and_journal("help")[1].close()
    assert resume_journal()[0].current.design.plant.name == "reactor"
    running.close()
    assert resume_journal()[0].current.design.plant.name == "evaporator"


def test_missing_or_damaged_journal_raises(state_directory):
    with pytest.raises(MulconError, match="no earlier work"):
        resume_journal()
    run_and_journal("load reactor")[1].close()
    next(state_directory.glob("journals/*.json")).write_text('{"format": 1, "states": [')
    with pytest.raises(MulconError, match="damaged"):
        resume_journal()


def test_unwritable_directory_warns_once(state_directory):
    state_directory.write_text("a file is in the way")
    history, journal, warning = run_and_journal("load reactor")
    assert "'save' it" in warning
    assert journal.write(history) is None


def test_journals_are_listed_and_selectable(state_directory):
    run_and_journal("load reactor; k2 2; k2 3; undo")[1].close()
    run_and_journal("load evaporator")[1].close()
    running = run_and_journal("load wood-berry")[1]
    (state_directory / "journals" / "damaged.json").write_text("[")
    os.utime(state_directory / "journals" / "damaged.json", (0, 0))
    rows = [(w["plant"], w["last"], w["running"], w["default"]) for w in report_journals().data["work"]]
    assert rows == [
        ("wood-berry", "load wood-berry", True, False),
        ("evaporator", "load evaporator", False, True),
        ("reactor", "k2 2", False, False),
        (None, None, False, False),
    ]
    assert resume_journal(3)[0].current.last_change == "k2 2"
    for number in (0, 5):
        with pytest.raises(MulconError, match="no earlier work with the number"):
            resume_journal(number)
    running.close()


@pytest.mark.parametrize(
    ("arguments", "work", "words"),
    [
        ("--resume", "last", []),
        ("--resume 2 --plain", "2", []),
        ("--resume play lab", "last", ["play", "lab"]),
        ("play --resume lab", "last", ["play", "lab"]),
        ("play --resume 2", "last", ["play", "2"]),
        ("play lab --resume", "last", ["play", "lab"]),
        ("play lab --resume 2", "2", ["play", "lab"]),
    ],
)
def test_resume_flag_consumes_only_a_journal_number(arguments, work, words, monkeypatch):
    monkeypatch.setattr("mulcon.ui.cli._dispatch", dispatch := Mock())
    main(arguments.split())
    assert (dispatch.call_args[0][0].resume, dispatch.call_args[0][0].words) == (work, words)


def test_prompt_journals_each_command_before_its_result(monkeypatch):
    journalled = []

    class RecordingListener(CommandListener):
        def on_result(self, result):
            if result.command.startswith("k2"):
                journalled.append(resume_journal()[0].current.last_change)

    monkeypatch.setattr("mulcon.ui.prompt.PromptSession", MagicMock())
    monkeypatch.setattr("mulcon.ui.prompt._read_command", lambda *_: "load reactor; k2 1; k2 2; k2 3; quit")
    run_prompt(Interpreter(RecordingListener()), is_persistent=True)
    assert journalled == ["k2 1", "k2 2", "k2 3"]


def test_piped_commands_follow_resume(monkeypatch, capsys):
    run_and_journal("load wood-berry; k2 0.25 -0.05")[1].close()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"history")))
    assert main(["--resume"]) == 0
    assert "k2 0.25 -0.05" in capsys.readouterr().out
