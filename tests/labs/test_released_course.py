"""The files in `released/course` were written by the first release, and are never regenerated.

On its server, Ada solved two tasks but saved after one. Bo solved one, and never saved. Cy solved two, saved,
and then recalled a mark from the first task.
"""

import json
import shutil
from pathlib import Path

import pytest

from mulcon.commands.language.script import Script
from mulcon.labs.submissions import open_lab_directory
from mulcon.ui.server.settings import ServedContent, ServerSettings, VisitorDirectory
from tests.support.students import ServedStudent, Student, list_marks


@pytest.fixture
def lab(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "released/course", tmp_path / "course")
    monkeypatch.chdir(tmp_path / "course")
    return Script.read(Path("lab.mul").resolve())


def open_directory(lab_name, student):
    material, root = ServedContent.from_name(lab_name), Path("visitors").resolve()
    settings = ServerSettings(material, root, "", lab_directory=open_lab_directory(root, material.lab))
    directory = VisitorDirectory(settings, json.loads(Path("cookies.json").read_text())[student])
    directory.create(student)
    return directory


def test_submissions_keep_marks_unless_explanation_missing(lab):
    """The release gave Bo 4, though his screen said that task 2 was not solved."""
    assert list_marks(lab, Path("submissions")) == [("Ada", 6), ("Cy", 3), ("Bo", 1)]


def test_handout_plays_and_is_graded(lab):
    student = Student(Script.read(Path("handout/lab.mul").resolve()))
    assert "No solution is given" in student.enter("", "skip")
    student.enter("", "", "k2 2", "explain So.", "")
    assert student.statuses == ["skipped", "pass", "missing"]
    student.enter("save me.mul")
    assert list_marks(lab, Path("me.mul")) == [(None, 3)]


def test_served_directory_grades_unsaved_work(lab):
    assert list_marks(lab, Path("visitors")) == [("Ada", 4), ("Bo", 1), ("Cy", 4)]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Ada", "Resumed after task 2. Mark 4 of 6."),
        ("Bo", "Resumed at task 2. Mark 1 of 6."),
        ("Cy", "Resumed after task 2. Mark 4 of 6."),
    ],
)
def test_visitor_resumes_and_finishes(lab, name, message):
    student = ServedStudent(lab, open_directory("lab.mul", name).store)
    assert student.output == message
    if student.task:
        assert "> k2" in student.enter("skip", "skip")
    student.enter("", "", "k2 2", "")
    assert not student.errors
    assert (
        dict(list_marks(lab, Path("visitors")))[name]
        == student.player.progress.mark
        == (3 if name == "Bo" else 6)
    )


def test_other_lab_gets_new_directory(lab):
    Path("second.mul").write_text("plant 1/s\ntask 1 Close the loop.\ncheck\nexpect kp = 2\n")
    second = Script.read(Path("second.mul").resolve())
    ServedStudent(second, open_directory("second.mul", "Ada").store, "Ada").enter("", "k2 2", "")
    assert list_marks(second, Path("visitors")) == [("Ada", 1)]
    assert list_marks(lab, Path("visitors")) == [("Ada", 4), ("Bo", 1), ("Cy", 4)]
