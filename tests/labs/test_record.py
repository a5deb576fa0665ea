"""A closed task stays closed, and the screen agrees with `mulcon check`."""

import io
import json
from pathlib import Path

import pytest

from mulcon import MulconError
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.commands.registry import get_commands
from mulcon.commands.students import draw_value
from mulcon.io.access import list_bundled_files
from mulcon.labs import marking
from mulcon.labs.assessment import assess_submission
from mulcon.labs.isolation import JobFailure, ResourceLimits
from mulcon.labs.player import PlayOptions
from mulcon.labs.rubric import LabFiles
from mulcon.labs.submissions import open_lab_directory
from mulcon.labs.tasks import parse_tasks
from mulcon.ui.cli import main
from tests.support.running import run_for_error
from tests.support.students import ServedStudent, Student, create_store, list_marks, run_check

LAB_TEXT = """\
plant 1/(s+1)^3
task 1 Give it a GM of 2.
solution
k2 4
check
expect gm = 2
plant 1/(s-1)
task 2 Stabilise it.
question Why?
weight 2
solution
k2 3.125
check
expect stable
echo The end.
"""
SOLVE_FIRST, SOLVE_SECOND = ("", "k2 4", ""), ("", "", "k2 2", "explain Gain.", "")
COURSE = Path(__file__).parents[1] / "released/course"


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    return write_lab(tmp_path / "lab.mul", LAB_TEXT)


def write_lab(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return Script.read(path)


def serve_student(lab, name="Ada"):
    return ServedStudent(lab, create_store(Path("work").resolve(), lab, name), name)


def test_recall_between_tasks_keeps_solved_tasks():
    student = Student(pairing := Script.read(list_bundled_files("sessions")["lab-pairing"]))
    for task in parse_tasks(pairing)[:6]:
        student.advance_to_task()
        student.enter(*[statement.content for statement in task.solution.iter_statements()][1:])
        student.enter("mark mine; check" if task.name == "1.2" else "check")
    output = student.enter("recall mine; save in/me.mul")
    assert student.interpreter.design.plant.name == "wood-berry"
    assert "It contains 6 of 9 tasks (6 solved). Mark 6 of 9." in output
    assert list_marks(pairing, Path("in")) == [(None, 6)]


@pytest.mark.parametrize("name", ["lab-pairing", "x"])
@pytest.mark.parametrize("lines", [(), ("",), SOLVE_FIRST, (*SOLVE_FIRST, *SOLVE_SECOND, "")])
def test_sourcing_lab_is_rejected_before_output(lab, name, lines):
    Path("x.mul").write_text("source lab.mul")
    (student := Student(lab)).enter(*lines)
    statuses = student.statuses
    assert student.enter(f"source {name}") == ""
    assert "cannot be sourced during a lab" in student.errors[0]
    assert student.save_and_grade(Path("me.mul").resolve()).count("skipped") == 0
    assert student.statuses == statuses


def test_no_command_reveals_solution(lab):
    student = Student(lab, interpreter_class=Interpreter)
    for name in get_commands().keys() - {"echo", "explain", "student"}:
        shown = student.enter(f"{name} lab-sampling") + "".join(student.errors)
        assert "The closed loop's pole is at" not in shown, name


def test_lab_load_cannot_be_undone(lab):
    (student := Student(lab)).enter(*SOLVE_FIRST, "", "undo")
    assert student.errors[0].startswith("there is nothing to undo")
    assert "Task 2 is solved" in student.enter(*SOLVE_SECOND[1:])


@pytest.mark.parametrize("command", ["load reactor", "recall first"])
def test_task_restores_its_plant(lab, command):
    (student := Student(lab)).enter("mark first", *SOLVE_FIRST, "", command)
    assert "the lab continues with its own plant" in student.enter("")
    assert "Task 2 is solved" in student.enter(*SOLVE_SECOND[2:])


def test_missing_explanation_earns_no_mark(lab):
    student = Student(lab)
    assert "only the written answer is missing" in student.enter(*SOLVE_FIRST, "", "", "k2 2", "")
    assert "Mark 1 of 3" in student.enter("save in/me.mul")
    assert list_marks(lab, Path("in")) == [(None, 1)]


def test_save_submits_passing_open_task(lab):
    assert "1 of 2 tasks (1 solved)" in Student(lab).enter("", "k2 4", "save in/me.mul")
    assert list_marks(lab, Path("in")) == [(None, 1)]


@pytest.mark.parametrize(
    ("command", "name"),
    [("save", "lab-Ada-Lovelace.mul"), ("save Ada Lovelace.mul", "Ada Lovelace.mul"), ("save me", "me.mul")],
)
def test_save_has_default_name_and_design_adds_no_row(lab, monkeypatch, command, name):
    monkeypatch.chdir("in")
    Student(lab).enter("student Ada Lovelace", *SOLVE_FIRST, "save design.yaml", command)
    result = run_check(lab, Path())
    assert [(row["name"], row["mark"]) for row in result.data["submissions"]] == [(name, 1)]
    assert "design.yaml" in result.warnings[0]


def test_design_alone_is_a_submission(lab):
    Student(lab).enter("student Ada", *SOLVE_FIRST, "save in/ada.mul")
    Student(lab).enter("student Bo", *SOLVE_FIRST, "save in/bo.yaml")
    assert list_marks(lab, Path("in")) == [("Ada", 1), ("Bo", 1)]


def test_renamed_loaded_mark_replays(lab):
    student = Student(lab)
    student.enter("", "k2 4; mark a; save in/d.yaml; k2 1; mark a; load in/d.yaml; recall a.2", "")
    assert "It loads d.yaml" in student.enter("save in/me.mul")
    assert list_marks(lab, Path("in")) == [(None, 1)]


def test_skip_needs_confirmation(lab):
    (student := Student(lab, options=PlayOptions())).enter(*SOLVE_FIRST, "", "")
    for _ in range(2):
        warning = student.enter("k2 0.5", "skip")
        assert "forfeits its 2 marks" in warning and "3.125" not in warning
        assert student.task == "2"
    assert "> k2 3.125" in student.enter("skip")
    assert "Mark 1 of 3, with 2 of 2 tasks (1 solved, 1 skipped) done." in student.enter("")


def test_served_lab_has_one_row_per_student(lab):
    ada, bo, _ = (serve_student(lab, name) for name in ("Ada", "Bo", "Cy"))
    ada.enter(*SOLVE_FIRST, f"save '{ada.store.files_directory}/a.mul'", *SOLVE_SECOND)
    bo.enter(*SOLVE_FIRST, f"save '{bo.store.files_directory}/b.yaml'", *SOLVE_SECOND[:-1])
    (bo.store.files_directory / "copied.mul").write_text(LAB_TEXT.replace("solution\n", "explain So.\n"))
    ServedStudent(lab, create_store(Path("work").resolve(), lab, "ADA", "second"), "ADA")
    assert list_marks(lab, Path("work")) == [("Ada", 3), ("Bo", 1), ("Cy", 0)]
    assert (
        "lab/second has the same name" in run_check(lab, Path("work")).data["submissions"][0]["remarks"][-1]
    )


def test_record_is_verified_by_replay(lab):
    (student := serve_student(lab)).enter(*SOLVE_FIRST)
    path = student.store.journal_path
    path.write_text(path.read_text().replace('"k2 4"', '"k2 5"'))
    assert list_marks(lab, Path("work")) == [("Ada", 0)]


def test_served_mark_survives_deleted_files(lab):
    (student := serve_student(lab)).enter("", "k2 4; save mine.yaml; k2 1; load mine.yaml")
    Path("other.yaml").write_text("G: 1.1/(s+1)^3")
    student.enter("vary plants other.yaml", "")
    Path("mine.yaml").unlink()
    assert (student.errors, list_marks(lab, Path("work"))) == ([], [("Ada", 1)])


def test_served_mark_survives_replay_timeout(lab, monkeypatch):
    def run_jobs(work, jobs, limits):
        return [JobFailure("it took too long") if work.func is assess_submission else work(j) for j in jobs]

    serve_student(lab).enter(*SOLVE_FIRST, *SOLVE_SECOND)
    monkeypatch.setattr(marking, "run_isolated", run_jobs)
    [row] = marking.check_submissions(lab, [Path("work")], ResourceLimits(), None)[0].data["submissions"]
    assert (row["mark"], row["status"], "recorded designs" in row["remarks"][0]) == (3, "pass", True)


@pytest.mark.parametrize(
    ("path", "text"),
    [
        ("second.mul", LAB_TEXT.replace("gm = 2", "gm = 4")),
        ("week2/lab.mul", LAB_TEXT.replace("(s+1)^3", "(s+2)^3").replace("(s-1)", "(s-0.5)")),
        ("lab.mul", LAB_TEXT.replace("1/(s", "2/(s")),
    ],
)
def test_labs_with_same_task_names_are_separate(lab, tmp_path, path, text):
    serve_student(lab).enter(*SOLVE_FIRST, *SOLVE_SECOND)
    student = serve_student(second := write_lab(tmp_path / path, text))
    student.enter("")
    assert (student.task, list_marks(second, Path("work"))) == ("1", [("Ada", 0)])
    assert list_marks(lab, Path("work")) == [("Ada", 3)]


@pytest.mark.parametrize(
    ("path", "text"),
    [
        ("renamed.mul", LAB_TEXT),
        ("moved/lab.mul", "echo Welcome.\npause\n" + LAB_TEXT.replace("expect gm = 2", "expect gm >= 2")),
        ("lab.mul", LAB_TEXT.replace("Give it", "Give the loop").replace("Stabilise", "Stabilize")),
    ],
)
def test_revised_or_moved_lab_keeps_work(lab, tmp_path, path, text):
    serve_student(lab).enter(*SOLVE_FIRST, "", "")
    directory = open_lab_directory(Path("work"), lab)
    student = serve_student(revised := write_lab(tmp_path / path, text))
    assert open_lab_directory(Path("work"), revised) == directory
    assert "Mark 3 of 3" in student.enter(*SOLVE_SECOND[2:])


def test_resume_regrades_against_stricter_check(lab, tmp_path):
    serve_student(lab).enter(*SOLVE_FIRST)
    stricter = write_lab(tmp_path / "lab.mul", LAB_TEXT.replace("gm = 2", "gm = 3"))
    assert serve_student(stricter).statuses == ["fail", "missing"]
    assert list_marks(stricter, Path("work")) == [("Ada", 0)]


def test_resume_selects_lab_and_student(lab, tmp_path, monkeypatch, capsys):
    def play(name, student, keys, *options):
        monkeypatch.setattr("sys.stdin", io.StringIO(keys))
        main(["play", name, "--plain", "--student", student, *options])
        return capsys.readouterr().out

    write_lab(tmp_path / "second.mul", LAB_TEXT.replace("1/(s", "2/(s"))
    play("lab.mul", "Ada", "\nk2 4\n\n")
    play("lab.mul", "Bo", "\nskip\n")
    play("second.mul", "Ada", "\n")
    assert "Resumed after task 1. Mark 1 of 3." in play("lab.mul", "Ada", "", "--resume")
    with pytest.raises(SystemExit):
        play("second.mul", "Bo", "", "--resume")
    assert "no earlier work on 'second.mul' by Bo" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("checks", "message"),
    [
        ("response 0; expect response.h 1 = 1", "the gain h1 is "),
        ("step 1; expect step.overshoot < 0", "the overshoot of loop 1 is "),
        ("expect gm bottom > 100", "the gain margin of loop 2 is "),
        ("expect rga.rga 1 2 > 0", "the relative gain in row 1, column 2 is -1.009"),
        ("expect robustness.input_disk.gm > 100", "the gain margin for all inputs is "),
        ("expect integrity.cases 2 verdict = unstable", "the verdict of integrity case 2 is stable"),
        ("answer 1 2; expect answer 2 = 3", "value 2 of the answer is 2.000"),
        ("answer 1 2; expect answer = 3", "the answer is 1.000 and 2.000"),
        ("expect show.sampling.period = 1", "the sampling period is undefined"),
    ],
)
def test_failed_check_names_quantity(checks, message):
    assert f"the check failed: {message}" in run_for_error(f"load wood-berry; k2 0.5 -0.08; {checks}")


@pytest.mark.parametrize("separator", ["; ", "\n", "\necho Now yours.\npause\n"])
def test_student_sees_only_drawn_values(separator):
    text = (COURSE / "lab.mul").read_text().replace("; draw", f"{separator}draw")
    (interpreter := Interpreter()).run_or_raise(Script("student Ada"))
    output = Student(Script(text, "lab.mul", COURSE), interpreter.history).output
    assert f"k = {draw_value('Ada', 'k', 1, 3)}" in output and "k = 2" not in output


def test_grade_table_has_no_formula_syntax():
    result = run_check(Script.read(COURSE / "lab.mul"), COURSE / "submissions")
    assert "${" not in json.dumps(result.data) + str(result.blocks)
    assert result.data["checks"][0]["text"].startswith("With k = (the student's k),")


def test_fitted_records_are_given_to_students(tmp_path):
    for name in ("a.csv", "b.csv"):
        Path(name).touch()
    lab = write_lab(tmp_path / "fit.mul", "fit a.csv b.csv inputs u outputs y")
    assert {path.name for path in LabFiles.collect(lab).given} == {"a.csv", "b.csv"}


def test_submission_does_not_need_checked_record(lab):
    Path("in/me.mul").write_text("plant 1/(s+1)^3\ntask 1 Do.\nfit check mine.csv\nk2 4\ncheck")
    assert list_marks(lab, Path("in")) == [(None, 1)]


def test_lab_without_plant_can_be_saved():
    lab = Script("task 1 What is 1 + 1?\ncheck\nexpect answer = 2")
    Student(lab).enter("answer 2", "", "save in/me.mul")
    assert list_marks(lab, Path("in")) == [(None, 1)]
    with pytest.raises(MulconError):
        Interpreter().run_or_raise(Script("save empty.mul"))
