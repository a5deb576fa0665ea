"""An instructor's own lab: files, restrictions, drawn parameters, handouts and marks."""

import csv
import io
import shutil
from hashlib import sha256
from pathlib import Path

import pytest

from mulcon import MulconError
from mulcon.commands.adjustment import AdjustableParameter
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.commands.students import draw_value
from mulcon.io.access import FileAccess, list_bundled_files
from mulcon.labs import marking
from mulcon.labs.handout import write_handout
from mulcon.labs.isolation import ResourceLimits
from mulcon.labs.rubric import Rubric
from mulcon.ui.cli import main
from tests.support.running import run_for_data, run_for_error
from tests.support.students import Student, assess_file

RELEASED = Path(__file__).parents[1] / "released"
PLANT = "parameters: {k: {value: 2, range: [1, 3]}, lambda: 1}\nG: [[k/(lambda s+1)^3]]\n"
LAB = """\
# The limit is 8/k.
load lag.yaml; draw parameters
task 1 With k = ${k}, what is the highest stable gain?
forbid margins
solution
echo Three equal lags divide by eight.
answer ${8/k}
check
expect answer = ${8/k} within 1% hint "Where is the phase -180?"
k2 0.1
task 2 Give the loop a GM of 2.
forbid tune
weight 3
question Why does it ring?
solution
k2 ${4/k}
explain It is near its limit.
check
expect gm = 2 within 1% hint "Take half of the limit."
"""


@pytest.fixture(autouse=True)
def _run_jobs_in_process(monkeypatch):
    """Replace the worker processes, which are slow to start and have their own tests."""
    monkeypatch.setattr(marking, "run_isolated", lambda work, jobs, limits: list(map(work, jobs)))


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for directory in ("course", "in"):
        Path(directory).mkdir()
    Path("course/lag.yaml").write_text(PLANT)
    Path("course/lab.mul").write_text(LAB)
    return Script.read(tmp_path / "course/lab.mul")


def compute_gain_limit(name):
    """Return the ultimate gain of the plant that is drawn for the student `name`."""
    return 8 / draw_value(name, "k", 1, 3)


def start_student(lab, name="Ada"):
    """Return the student `name` at the start of `lab`."""
    (interpreter := Interpreter()).run_or_raise(Script(f"student {name}"))
    return Student(lab, interpreter.history)


def advance_to_task_2(lab, name="Ada", *before):
    """Return the student `name` at task 2 of `lab`, having typed `before` just before it."""
    student = start_student(lab, name)
    student.enter("", f"answer {compute_gain_limit(name):.4f}", "", "", *before, "")
    assert student.task == "2"
    return student


def solve_and_save(lab, name, path):
    """Solve `lab` as the student `name`, save it to `path`, and return the script."""
    student = advance_to_task_2(lab, name)
    student.enter(
        "k2 0.2", "", "", "undo", f"k2 {compute_gain_limit(name) / 2:.4f}", "", "explain =1+1; it's (near", ""
    )
    student.enter(f"save {path}")
    return Path(path).read_text()


def check_paths(lab, *paths):
    """Grade `paths` by `lab`. Return the report, and the CSV rows by submission."""
    result, table = marking.check_submissions(lab, [Path(path) for path in paths], ResourceLimits(), None)
    return result, {row["submission"]: row for row in csv.DictReader(io.StringIO(table.decode("utf-8-sig")))}


def test_draw_matches_documented_formula():
    number = int(sha256(b"ada lovelace\nk").hexdigest(), 16)
    assert draw_value(" ADA  Lovelace", "k", 1.0, 3.0) == round(1 + number % 201 / 100, 2)
    assert draw_value("Zoe\u0308", "k", 1.0, 3.0) == draw_value("zoë", "k", 1.0, 3.0)
    drawn = [draw_value(f"s{n}", "k", -0.3, 0.7) for n in range(2000)]
    assert (min(drawn), max(drawn), len(set(drawn))) == (-0.3, 0.7, 101)


def test_students_are_graded_on_their_parameters_and_lab_plant(lab):
    ada = solve_and_save(lab, "Ada", "in/ada.mul")
    solve_and_save(lab, "Bo", "in/bo.mul")
    Path("in/cy.mul").write_text(ada.replace("Ada", "Cy").replace("../course/", "C:\\Users\\cy\\"))
    Path("in/lag.yaml").write_text(PLANT.replace("^3", "^2"))
    Path("in/other.yaml").write_text("G: 1/s")
    result, rows = check_paths(lab, "in")
    assert [(row["student"], row["mark"], row["out of"]) for row in rows.values()] == [
        ("Ada", "4", "4"),
        ("Bo", "4", "4"),
        ("Cy", "0", "4"),
    ]
    assert list(rows["ada.mul"].items())[8:] == [
        *{"student": "Ada", "mark": "4", "out of": "4", "attempts 1": "1"}.items(),
        *{
            "answer 1": f"{compute_gain_limit('Ada'):.4f}",
            "attempts 2": "2",
            "explanation 2": "'=1+1; it's (near",
        }.items(),
    ]
    assert (rows["ada.mul"]["remarks"], rows["bo.mul"]["remarks"]) == (
        "its work is identical to that of cy.mul",
        "",
    )
    assert result.warnings == ("not checked, being a plant with no design: other.yaml.",)
    assert result.figure.panels[0].content.counts.sum() == 3


def test_server_directory_is_graded(lab):
    for directory, name in (("a1", "Ada"), ("b2", "Bo"), ("c3", "Cy")):
        for subdirectory in ("files", "state"):
            Path("in", directory, subdirectory).mkdir(parents=True)
        Path("in", directory, "name.txt").write_text(name)
        Path("in", directory, "state/journal.json").write_text("{}")
        shutil.copy("course/lag.yaml", f"in/{directory}/files")
    Path("in/b2/files/work.mul").write_text(solve_and_save(lab, "Ada", "in/a1/files/work.mul"))
    result, rows = check_paths(lab, "in")
    assert [row["student"] for row in rows.values()] == ["Ada", "Bo"]
    assert "it names Ada, but is in the directory of Bo" in rows["b2/files/work.mul"]["remarks"]
    assert result.warnings == ("no submission was saved by Cy.",)


def test_visitors_are_sorted_by_name_and_exports_ignored(lab):
    directories = {"Bo": "0" * 20, "ada": "f" * 20}
    for name, directory in directories.items():
        for subdirectory in ("files", "state"):
            Path("in", directory, subdirectory).mkdir(parents=True)
        Path("in", directory, "name.txt").write_text(name)
        Path("in", directory, "files/report.html").touch()
    with pytest.raises(MulconError, match="No submission was saved by ada and Bo"):
        check_paths(lab, "in")
    for directory in directories.values():
        Path("in", directory, "files/work.mul").write_text("plant 1/s")
    result, rows = check_paths(lab, "in")
    assert list(rows) == [f"{directories[name]}/files/work.mul" for name in ("ada", "Bo")]
    remarks, marks = result.blocks[1:3]
    assert [row[0] for row in marks.rows] == ["ffffff/work.mul", "000000/work.mul"]
    assert remarks.rows[0][1].endswith("identical to that of 000000/work.mul")
    assert not result.warnings


@pytest.mark.parametrize(
    "command",
    [
        "tun gm 2",
        "design gm 2",
        "source tuned.mul",
        "load tuned.yaml",
        "recall early",
        "expect next.step = 1",
        "task 3 Mine.",
        "student Bo",
    ],
)
def test_task_rejects_direct_and_indirect_violations(lab, command):
    Path("tuned.mul").write_text("tune gm 2")
    student = advance_to_task_2(lab, "Ada", "tune gm 2", "mark early", "save tuned.yaml")
    before = student.interpreter.history
    assert before.current.design.controller.k2[0].gain == 0.1  # the head start was taken back
    student.enter(command)
    assert len(student.errors) == 1
    assert student.interpreter.history.current == before.current


def test_forbidden_view_is_rejected_in_expect_and_formula(lab):
    student = start_student(lab)
    student.enter("", "expect margins.gm > 0", "answer ${margins.gm.1}", "next")
    assert ["forbids" in error for error in student.errors] == [True, True]
    assert f"With k = {8 / compute_gain_limit('Ada'):g}, what" in student.output


def test_adjustment_keys_obey_forbid():
    student = Student(Script("plant 1/s\ntask 1 Do.\nforbid k2 loop\ncheck\nexpect stable"))
    student.enter("")
    with pytest.raises(MulconError, match="forbids"):
        student.interpreter.apply_adjustment(student.interpreter.history, AdjustableParameter(0, "kp"), 1)


def test_manual_marks_can_be_recalled(lab):
    student = advance_to_task_2(lab, "Ada", "mark early")
    student.enter("k2 1; mark late; recall early; recall late")
    assert not student.errors


@pytest.mark.parametrize(
    ("before", "during", "remark"),
    [
        ("", "TUNE gm 2", "it uses 'tune', which task 2 forbids"),
        ("", "source tuned.mul", "it uses 'tune', which task 2 forbids"),
        ("tune gm 2; mark m; k2 1", "recall m", "it uses the mark m, made with 'tune'"),
        ("", "load tuned.yaml", "it uses a saved design"),
    ],
)
def test_grading_fails_task_with_forbidden_command(lab, before, during, remark):
    Path("in/tuned.mul").write_text("tune gm 2")
    run_for_data("load course/lag.yaml; draw parameters; k2 2; save in/tuned.yaml")
    text = f"load lag; draw parameters; {before}\ntask 2 Do.\nforbid tune\n{during}\ncheck"
    Path("in/me.mul").write_text(text)
    result = assess_file(Rubric.parse(lab), Path("in/me.mul")).results[1]
    assert (result.status, result.message[: len(remark)]) == ("fail", remark)
    Path("in/me.mul").write_text(text.replace("task 2 Do.\nforbid tune", ""))
    assert assess_file(Rubric.parse(lab), Path("in/me.mul")).results[1].status == "fail"


def test_copied_solution_is_reported(lab):
    Path("in/lab.mul").write_text("student Bo\n" + LAB.replace("solution\n", ""))
    student = start_student(lab)
    student.enter("", "skip", "", "", "skip", "save in/skipped.mul")
    Path("in/edited.mul").write_text(Path("in/skipped.mul").read_text().replace("solution\n", ""))
    rows = check_paths(lab, "in")[1]
    assert {
        name: ("identical to the worked solution in tasks 1 and 2" in row["remarks"], row["mark"])
        for name, row in rows.items()
    } == {
        "edited.mul": (True, "4"),
        "lab.mul": (True, "4"),
        "skipped.mul": (False, "0"),
    }


def test_only_skipped_task_may_load_solution_design(lab):
    run_for_data("load course/lag.yaml; k2 2; save course/best.yaml")
    text = "load lag.yaml\ntask 1 Do.\nsolution\nload best.yaml\ncheck\nexpect gm = 2"
    rubric = Rubric.parse(Script(text, "lab.mul", lab.directory))
    for work, outcome in ((text, ("skipped", False)), (text.replace("solution", ""), ("missing", True))):
        Path("in/me.mul").write_text(work)
        assessment = assess_file(rubric, Path("in/me.mul"))
        assert (assessment.results[0].status, bool(assessment.error)) == outcome


@pytest.mark.parametrize("has_checks", [True, False])
def test_handout_omits_solutions_and_is_gradable(lab, has_checks):
    result = write_handout(lab, Path("out"), has_checks, FileAccess())
    shutil.move("out", "home")
    text = Path("home/lab.mul").read_text()
    assert not any(secret in text for secret in ("solution", "by eight", "4/k", "near its", "The limit is"))
    assert ("8/k" in text) == has_checks == ("or its formula, in tasks 1 and 2" in str(result.data))
    student = advance_to_task_2(Script.read(Path("home/lab.mul").resolve()))
    student.enter(f"k2 {compute_gain_limit('Ada') / 2}", "explain So.", "", "save in/me.mul")
    assert check_paths(lab, "in")[1]["me.mul"]["mark"] == "4"


def test_handout_cannot_overwrite_lab(lab):
    with pytest.raises(MulconError, match="the lab itself"):
        write_handout(lab, Path("course"), True, FileAccess())


def test_lab_plays_at_plain_prompt(lab, monkeypatch, capsys):
    monkeypatch.setattr(
        "sys.stdin",
        io.StringIO(f"\n\nanswer {compute_gain_limit('Ada')}\n\n\n\ntune gm 2\nskip\nsave in/me.mul\n"),
    )
    assert main(["play", "course/lab.mul", "--plain", "--student", "Ada"]) == 0
    out, errors = capsys.readouterr()
    assert all(text in out for text in ("Hint: Where", "task 1> answer", "✓ Task 1 is solved.", "> k2 0.1"))
    assert "which task 2 forbids" in errors
    assert check_paths(lab, "in")[1]["me.mul"]["mark"] == "1"


@pytest.mark.parametrize(
    ("formula", "value"),
    [("-k^2/4 + sqrt(9)", 1.4375), ("margins.gm.1*0 + max(tau, 1e1)", 10), ("cos(pi)", -1)],
)
def test_formula_is_substituted(formula, value):
    assert run_for_data(f"load first-order; k2 0.1; answer ${{{formula}}}")["answer"] == [value]


@pytest.mark.parametrize(
    "formula", ["2k", "1/0", "9^9^9", "x", "open(1)", "[1]", "'a'", "margins.loops", "sqrt()"]
)
def test_invalid_formula_is_rejected(formula):
    assert run_for_error(f"load first-order; answer ${{{formula}}}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("forbid tune\ntask 1 Do.\nexpect stable", "belongs to a task"),
        ("task 1 Do.\nforbid tuen\nexpect stable", "unknown command"),
        ("task 1 Do.\nweight -1\nexpect stable", "negative"),
        ("task 1 Do.\ncheck", "no checks"),
        ("load wood-berry; draw parameters; expect stable", "has a range"),
        ("load first-order; expect gm > ${kk}", "unknown name"),
    ],
)
def test_invalid_lab_raises_before_grading(text, cause):
    with pytest.raises(MulconError, match=cause):
        Rubric.parse(Script(text))


def test_released_submissions_keep_grades():
    released = assess_file(Rubric.parse(Script.read(RELEASED / "lab.mul")), RELEASED / "lab-work.mul")
    assert ([result.status for result in released.results], released.error) == (["pass", "pass"], "")
    loci = assess_file(
        Rubric.parse(Script.read(list_bundled_files("sessions")["lab-loci"])), RELEASED / "loci-with-tune.mul"
    )
    assert [result.status for result in loci.results[:4]] == ["pass", "skipped", "fail", "missing"]
    assert "'tune', which task 3.3 forbids" in loci.results[2].message
    assert "an earlier version of the lab" in loci.results[2].message
