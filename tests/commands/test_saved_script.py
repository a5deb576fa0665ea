"""Saved scripts replay to the present design, and saved designs keep their marks."""

from pathlib import Path

import pytest
import yaml

from mulcon import Session
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.script import Script
from mulcon.io.access import FileAccess
from tests.support.running import resume_journal, run_for_data, run_for_error

LAG = "plant 1/(s+1)"


@pytest.fixture(autouse=True)
def _save_design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Session().run("load wood-berry; k2 0.1 0.2; mark a; k2 0.3 0.4; save q.yaml")


def run_for_gains(commands):
    return [controller["kp"] for controller in run_for_data(f"{commands}; show")["controllers"]]


@pytest.mark.parametrize(
    "commands",
    [
        "swap 1 2; save q.yaml; save q.mul",
        "swap 1 2; save q.mul; save q.yaml",
        "swap 1 2; save q.yaml; save q.mul; col 1 *= 2; save q.yaml; save q.mul",
        "swap 1 2; save q.yaml; undo; col 1 *= 2; save q.mul",
        "mark b; load reactor; save q.yaml; recall b; save q.mul",
        "swap 1 2; compare a; recall a; col 1 *= 2; mark a; save q.yaml; save q.mul",
        "load reactor; recall a; save q.mul",
        "undo; recall a; swap 1 2; save q.mul",
        "k2 5 6; mark a; load q.yaml; recall a; save q.mul",
        "k2 5 6; mark a; load q.yaml; recall a.2; save q.mul",
        "k2 5 6; mark a; undo; recall a; save q.mul",
    ],
)
def test_script_replays_to_current_design(commands):
    session = Session()
    for _ in range(2):
        expected = session.run(f"load q.yaml; {commands}; show").data
        assert run_for_data("source q.mul; show") == expected
    assert not list(Path().glob("*.bak"))


def test_script_loads_unchanged_file_directly():
    Session().run("load q.yaml; swap 1 2; save q.mul")
    assert Path("q.mul").read_text() == "load q.yaml\nswap 1 2\n"
    assert not Path("q.start.yaml").exists()


def test_edited_script_is_not_updated():
    (session := Session()).run("load q.yaml; swap 1 2; save q.mul")
    Path("q.mul").write_text("mine")
    assert "was not updated" in session.run("save q.yaml").warnings[0]
    assert Path("q.mul").read_text() == "mine"


def test_resumed_session_protects_files_it_read():
    Path("p.yaml").write_text("G: 1/(s+3)")
    Path("s.mul").write_text("load p.yaml; k2 2")
    first = Interpreter()
    expected = first.run_or_raise(Script("source s.mul; response 1")).data
    Journal(first.access.read_paths).write(first.history)
    Path("p.yaml").write_text("G: 1/(s+4)")
    second = Interpreter(access=FileAccess())
    second.history = resume_journal(access=second.access)[0]
    assert not second.run(Script("save s.mul"))
    second.run_or_raise(Script("save t.mul"))
    assert run_for_data("source t.mul; response 1") == expected


def test_marks_are_saved_with_their_plants():
    names = "mark null; k2 3; mark 1e3; load reactor; mark c"
    Session().run(f"{LAG}; k2 2; {names}; load q.yaml; save d.yaml")
    assert run_for_data("load d.yaml; save e.yaml; mark")["marks"] == ["null", "1e3", "c", "a"]
    assert Path("e.yaml").read_text() == Path("d.yaml").read_text()
    assert Path("d.yaml").read_text().count("1/(s+1)") == 1
    assert [run_for_gains(f"load d.yaml; recall {name}") for name in ("null", "1e3", "a")] == [
        [2],
        [3],
        [0.1, 0.2],
    ]
    assert run_for_data("load d.yaml; recall c; show") == run_for_data("load reactor; show")
    assert run_for_gains("load d.yaml") == [0.3, 0.4]


def test_design_without_marks_omits_key():
    Session().run(f"{LAG}; save d.yaml")
    assert list(yaml.safe_load(Path("d.yaml").read_text())) == ["format", "plant", "k1", "controllers"]


def test_load_renames_conflicting_mark():
    session = Session()
    assert "now a.2" in session.run(f"{LAG}; k2 7; mark A; load q.yaml").warnings[-1]
    assert session.run("load q.yaml; mark").data["marks"] == ["A", "a.2"]
    assert session.run("recall a").data["controllers"][0]["kp"] == 7
    assert session.run("recall a.2").data["controllers"][0]["kp"] == 0.1


@pytest.mark.parametrize(
    ("marks", "cause"),
    [
        ("[a]", "must consist of names"),
        ("{'a; quit': {controllers: [{kp: 1}]}}", "one word"),
        ("{now: {controllers: [{kp: 1}]}}", "something else"),
        ("{a: {controllers: [{kp: 1}]}, A: {controllers: [{kp: 1}]}}", "given twice"),
        ("{a: {k1: [[1]]}}", "needs 'controllers'"),
        ("{a: {plant_of: mark b, controllers: [{kp: 1}]}}", "no mark called 'b'"),
    ],
)
def test_invalid_marks_are_rejected(marks, cause):
    Path("d.yaml").write_text(f"format: 1\nplant: {{G: 1/s}}\ncontrollers: [{{kp: 1}}]\nmarks: {marks}")
    assert cause in run_for_error("load d.yaml")
