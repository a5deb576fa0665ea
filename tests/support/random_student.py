"""A student who acts at random, and whose process is cancelled, killed and restarted at random."""

import random
import re
from contextlib import chdir

from mulcon.commands.adjustment import AdjustableParameter
from mulcon.commands.language.script import Script
from mulcon.commands.students import draw_value
from mulcon.errors import MulconError
from mulcon.progress import use_progress_listener
from tests.support.students import ServedStudent, create_store, list_marks

#: The weights are powers of two, so equal marks mean the same solved tasks.
LAB_TEXT = """\
load lag.yaml; draw parameters
task 1 Give k.
solution
answer ${k}
check
expect answer = ${k}
k2 0.1
task 2 Raise the gain, by hand.
forbid loop
weight 2
question Why?
solution
k2 3
check
expect kp > 2
plant 1/(s-1)
echo This one is unstable.
task 3 Stabilise it.
weight 4
solution
k2 5
check
expect stable
task 4 Lower the gain.
weight 8
solution
k2 1.5
check
expect kp < 2
expect kp > 1
echo The end.
"""
K = draw_value("Ada", "k", 1, 3)
SOLUTIONS = {"1": f"answer {K}", "2": "k2 2.5; explain So.", "3": "k2 3", "4": "k2 1.25", None: ""}
COMMANDS = [
    *(
        "",
        "",
        "",
        "check",
        "skip",
        "skip; skip",
        "undo",
        "undo",
        "redo",
        "answer 1",
        "explain Hm.",
        "nonsense",
    ),
    *("k2 0.5", "k2 1.5", "k2 3", "loop 1 p 4", "plant 2/s", "load lag.yaml", "sample 2", "history"),
    *(
        "mark a",
        "mark b",
        "recall a",
        "recall a",
        "recall b",
        "recall a.2",
        "save mine.yaml",
        "load mine.yaml",
    ),
    *("source mine.mul", "source lab-pairing", "save copy.mul", "source copy.mul", "solution", "attempts 0"),
    *("task 4 Mine.", "student Bo"),
]


class ProcessKilled(BaseException):
    pass


class KillableStudent(ServedStudent):
    """Dies just before or just after one of its journal writes."""

    events_until_kill = None
    screen_mark = 0

    def on_commit(self):
        self.count_event()
        super().on_commit()
        self.count_event()

    def count_event(self):
        if self.events_until_kill is not None:
            self.events_until_kill -= 1
            if self.events_until_kill < 0:
                raise ProcessKilled

    def on_result(self, result):
        super().on_result(result)
        if marks := re.findall(r"Mark (\d+) of 15", self.output):
            self.screen_mark = int(marks[-1])


def raise_interrupt(message):
    raise KeyboardInterrupt


def perform_random_action(student, rng):
    """Apply an action drawn from `rng`. Return `student`, or a new one if the process has ended."""
    line = (
        f"{SOLUTIONS[student.task]}; check" if student.task and rng.random() < 0.12 else rng.choice(COMMANDS)
    )
    event = rng.choices(["type", "turn", "cancel", "kill", "restart", "delete"], [30, 1, 2, 3, 2, 1])[0]
    student.events_until_kill = rng.randrange(6) if event == "kill" else None
    try:
        if event == "turn":
            student.interpreter.apply_adjustment(
                student.interpreter.history, AdjustableParameter(0, "kp"), rng.choice((-5, 5))
            )
        elif event == "delete":
            (student.store.files_directory / "mine.yaml").unlink(missing_ok=True)
        elif event == "cancel":
            with use_progress_listener(raise_interrupt):
                student.enter(line)
        elif event != "restart":
            student.enter(line)
    except KeyboardInterrupt, MulconError, ProcessKilled:
        pass
    return KillableStudent(student.lab, student.store, "Ada") if event in ("kill", "restart") else student


def check_random_session(directory, seed, action_count):
    """Assert that the screen and `mulcon check` agree throughout one session. Return the final statuses."""
    plant = "parameters: {k: {value: 2, range: [1, 3]}}\nG: [[k/(s+1)]]\n"
    (directory / "lag.yaml").write_text(plant)
    (directory / "lab.mul").write_text(LAB_TEXT)
    lab, rng = Script.read(directory / "lab.mul"), random.Random(seed)
    store = create_store(directory / "work", lab, "Ada")
    (store.files_directory / "lag.yaml").write_text(plant)
    (store.files_directory / "mine.mul").write_text("undo; k2 2.5; mark b")
    with chdir(store.files_directory):
        student, closed_tasks = KillableStudent(lab, store, "Ada"), ()
        for index in range(action_count):
            student = perform_random_action(student, rng)
            progress = student.player.progress
            assert progress.record.tasks[: len(closed_tasks)] == closed_tasks
            assert student.screen_mark == progress.mark
            assert not any("internal error" in error for error in student.errors), student.errors
            if progress.record.tasks != closed_tasks or index % 10 == 0:
                assert list_marks(lab, directory / "work") == [("Ada", student.screen_mark)]
            closed_tasks = progress.record.tasks
        student.events_until_kill = None
        student.enter("save final.mul")
        for path in (directory / "work", store.files_directory / "final.mul"):
            assert list_marks(lab, path) == [("Ada", student.screen_mark)]
    return student.statuses
