"""Tasks, and the bundled labs as a student would work through them."""

import cmath
import math
from itertools import product

import pytest
from scipy import signal

from mulcon import MulconError
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.io.access import list_bundled_files
from mulcon.labs.tasks import parse_tasks
from mulcon.progress import use_progress_listener
from tests.support.running import run_for_data, run_for_error
from tests.support.students import Student

LAB = """\
plant 1/(s+1)^3
task a Give it a GM of 2; no more. # all of this is its text
solution
k2 4
check
expect gm = 2 hint "Eight is the limit."
plant 1/(s+2)
task b Where is the pole?
solution
answer -2
check
expect answer = -2 hint "Read the denominator."
echo The end.
"""


@pytest.mark.parametrize("name", [name for name in list_bundled_files("sessions") if name.startswith("lab-")])
def test_bundled_task_fails_with_hint_until_solved(name):
    script = Script.read(list_bundled_files("sessions")[name])
    student = Student(script, interpreter_class=Interpreter)
    for task in parse_tasks(script):
        while not student.task:
            student.enter("")
        assert "Hint: " in student.enter(""), task.name
        assert student.task == task.name
        student.enter(*[statement.content for statement in task.solution.iter_statements()][1:])
        assert student.enter("").startswith(f"✓ Task {task.name} is solved.")
    while student.player.has_steps:
        student.enter("")
    assert not student.errors


def test_bundled_answers_are_correct():
    def approx_answer(lab, name):
        [task] = [
            task
            for task in parse_tasks(Script.read(list_bundled_files("sessions")[lab]))
            if task.name == name
        ]
        [line] = [
            statement.content
            for statement in task.solution.iter_statements()
            if statement.content[:6] == "answer"
        ]
        return pytest.approx(run_for_data(line)["answer"], rel=0.01)

    def compute_gm(commands, loop):
        return run_for_data(f"{commands}; margins")["loops"][loop]["gm"]

    reactor, column = "load reactor; loop 2 pi 2 2; loop 1 pi", "load wood-berry; k2 1 -0.1"
    assert [run_for_data(f"{column}; rga")["rga"][0][0]] == approx_answer("lab-pairing", "1.1")
    assert run_for_data("load gagnepain-seborg; rga 0.089")["rga"][0][0][0] == pytest.approx(0.5, abs=0.005)
    q = [[math.hypot(*entry) for entry in row] for row in run_for_data(f"{column}; response 0.1")["Q"]]
    assert [q[1][0] / q[0][0], q[0][1] / q[1][1]] == approx_answer("lab-dominance", "2.1")
    assert [1, compute_gm("load rosenbrock; k1 inverse", 0)] == approx_answer("lab-dominance", "2.7")
    valves = "load lv-column; k1 [0.47930 -0.37784; 0.31545 -0.25598]; loop 1 pi 52.5 75; loop 2 pi 52.5 75"
    assert [run_for_data(f"{valves}; step 1")["peak_interaction"]] == approx_answer("lab-dominance", "2.8")
    ultimate = [compute_gm(f"{column}; loop 2 open", 0), 0.1 * compute_gm(f"{column}; loop 1 open", 1)]
    assert ultimate == approx_answer("lab-loci", "3.1")
    assert [2 * compute_gm("plant 1/(s-1); k2 2; sample 0.5", 0)] == approx_answer("lab-sampling", "4.2")
    first = run_for_data(f"{reactor} -50 3; margins")["loops"][0]
    predicted = [first["pm"] - math.degrees(first["w_gc"] * 0.025), 2 * first["delay_margin"]]
    assert predicted == approx_answer("lab-sampling", "4.6")
    numerator, _ = signal.bilinear([2 * 2, 2], [2, 0], fs=1 / 0.05)
    assert list(numerator) == approx_answer("lab-sampling", "4.8")
    single_loop = run_for_data(f"{reactor} -22 5; sample 50s; loop 2 open; margins")["loops"][0]
    assert [2, single_loop["gm_low"]] == approx_answer("lab-sampling", "4.9")
    corners = {
        (k, theta, tau): compute_gm(f"plant {k}exp(-{theta}s)/({tau}s+1); k2 0.5", 0)
        for k, theta, tau in product((2, 3), repeat=3)
    }
    assert list(min(corners, key=corners.get)) == approx_answer("lab-robustness", "5.1")
    resonance = run_for_data("plant 1/(s^2+0.2s+1); k2 0.5; margins")["loops"][0]
    assert [resonance["delay_margin"]] == approx_answer("lab-robustness", "5.4")
    high_gain = run_for_data(
        "load lv-column; k1 [1.2 0; 0 -1.2]; loop 1 pi 0.2 15; loop 2 pi 0.2 15; margins"
    )
    assert [high_gain["common_delay_margin"]] == approx_answer("lab-robustness", "5.9")
    errors = [abs(1.2 * cmath.exp(-1j * w) - 1) for w in (0, math.pi)]
    assert errors == approx_answer("lab-weights", "6.4")
    inverse = "load lv-column; k1 inverse; loop 1 pi 52.5 75; loop 2 pi 52.5 75; weighting s (s/2+0.05)/s"
    at_inputs, at_outputs = (
        run_for_data(f"{inverse}; weighting {kind} (s+0.2)/(0.5s+1); mu")["robust_performance"]
        for kind in ("input", "output")
    )
    assert [20 / at_inputs] == approx_answer("lab-weights", "6.7")
    assert [at_outputs] == approx_answer("lab-weights", "6.8")


def test_checks_use_the_weights_of_the_lab():
    lab = "plant 1/s; k2 1; weighting s 2/s\ntask a Meet it.\ncheck\nexpect mu.nominal_performance < 1\n"
    student = Student(Script(lab))
    while not student.task:
        student.enter("")
    assert "Not yet" in student.enter("weighting s 0.1/s", "")
    assert "is solved" in student.enter("k2 3", "")


def test_failed_check_hides_expected_value():
    student = Student(Script(LAB))
    assert (
        student.enter("", "", "")
        == "✗ Not yet: the gain margin of loop 1 is 8.000.\nHint: Eight is the limit."
    )
    assert student.player.task_view.text.endswith("# all of this is its text")
    assert "is solved" in student.enter("k2 4; check")
    assert "no answer yet" in student.enter("", "", "")
    assert "answer is 2.000" in student.enter("answer 2", "")
    assert "is solved" in student.enter("answer -2", "k2 3", "")


def test_bare_number_and_hint_get_advice():
    student = Student(Script(LAB), interpreter_class=Interpreter)
    assert student.enter("", "Hint") == "For a hint, press Enter on an empty line."
    student.enter("4")  # this task wants a design, so 'answer' would be no help
    assert student.enter("k2 4", "", "", "", "-2.0") == "To give that as your answer, type 'answer -2.0'."
    assert [error.splitlines()[0] for error in student.errors] == ["unknown command '4'"]


def test_saved_script_records_skipped_tasks(tmp_path):
    student, path = Student(Script(LAB)), tmp_path / "me.mul"
    student.enter("", "k2 9")
    assert student.save_and_grade(path) == ["fail", "missing"]
    student.enter("undo", "undo", "k2 4", "", "undo", "solution", "", "check", "", "skip")
    assert [error.splitlines()[0] for error in student.errors] == ["there is nothing to undo"] * 2
    assert student.save_and_grade(path) == ["pass", "skipped"]


def test_skip_runs_solution_from_task_start():
    student = Student(Script(LAB))
    student.enter("", "plant 5/s", "loop 1 pi 1 1", "sk")
    assert not student.task
    assert student.interpreter.run_view("margins", student.interpreter.design).data["loops"][0][
        "gm"
    ] == pytest.approx(2)


def test_only_equivalent_plant_passes():
    student = Student(Script(LAB))
    assert "not the one that was set" in student.enter("", "plant 4/(s+1)^3", "")
    assert "is solved" in student.enter("plant 2/(2s^3+6s^2+6s+2)", "k2 4", "")


def test_resume_continues_at_open_task():
    student = Student(Script(LAB))
    student.enter("", "k2 4")
    assert Student(Script(LAB), student.interpreter.history).task == "a"
    student.enter("")
    later = Student(Script(LAB), student.interpreter.history)
    assert (later.task, later.enter("", "") and later.task) == (None, "b")


def test_cancelled_solution_stays_skipped(tmp_path):
    student = Student(Script(LAB))
    student.enter("", "k2 3")

    def cancel(message):
        raise KeyboardInterrupt

    with use_progress_listener(cancel), pytest.raises(KeyboardInterrupt):
        student.enter("skip")
    student.enter("k2 4")
    assert student.statuses == student.save_and_grade(tmp_path / "me.mul") == ["skipped", "missing"]
    assert "> k2 4" in student.enter("")


def test_answer_is_scoped_to_its_task():
    assert "no answer yet" in run_for_error("answer 1\ntask 2 Next.\nexpect answer = 1")
    assert "another value" in run_for_error("answer 1; expect answer 2 = 1")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("task 1 Do.\nk2 1", "no checks"),
        ("task 1\nexpect stable", "a text"),
        ("task 1 Do.\nexpect stable\n" * 2, "already"),
    ],
)
def test_malformed_task_is_rejected(text, cause):
    with pytest.raises(MulconError, match=cause):
        parse_tasks(Script(text))
