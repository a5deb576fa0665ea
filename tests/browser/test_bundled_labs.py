"""Each bundled lab, played to its end with mistakes.

With MULCON_SCREENSHOTS=1, screenshots are left in pytest's temporary directory.
"""

import pytest

from mulcon.commands.language.script import Script, get_command_name
from mulcon.io.access import list_bundled_files
from mulcon.labs.tasks import Task, parse_tasks, split_steps
from tests.browser.tabs import Tab, read_marks
from tests.support.server import run_server

SKIPPED_INDEX = 3


def attempt_task(tab, task, is_skipped, directory):
    """Fail `task` in `tab` and ask for a hint; then skip it if `is_skipped`, or else solve it."""
    tab.enter("", "Not yet")
    tab.enter("hint", "For a hint, press Enter")
    tab.enter("answer 99" if task.needs_answer else "loop 1 p 1e-3")
    tab.enter("", "Not yet")
    tab.save_screenshot(directory / f"{task.name}-hint.png")
    if not task.needs_answer:
        tab.page.keyboard.press("Control+z")
        tab.wait_for("Undone: loop 1 p")
    if is_skipped:
        tab.enter("skip", "You cannot return to it")
        tab.save_screenshot(directory / f"{task.name}-warning.png")
        tab.enter("skip", f"Task {task.name} is skipped")
        tab.save_screenshot(directory / f"{task.name}-solution.png")
        return
    for statement in task.solution.iter_statements():
        if get_command_name(statement.content) not in ("solution", "echo"):
            tab.enter(statement.content)
    tab.enter("", f"Task {task.name} is solved")


@pytest.mark.parametrize("name", [name for name in list_bundled_files("sessions") if name.startswith("lab-")])
def test_bundled_lab_mark_matches_screen(name, tmp_path, create_profile):
    lab = Script.read(list_bundled_files("sessions")[name])
    steps, tasks = split_steps(lab), parse_tasks(lab)
    with run_server(tmp_path, name, "--ask-name") as server:
        (tab := Tab(create_profile(), server.address)).submit_name("Zoë Ng")
        for number, step in enumerate(steps, 1):
            if number > 1:
                tab.enter("")
            if isinstance(step, Task):
                tab.wait_for(f"Your turn: task {step.name}")
                attempt_task(tab, step, tasks.index(step) == SKIPPED_INDEX, tmp_path)
                tab.enter(
                    {0: "mark mine", 5: "recall mine", 6: f"source {name}"}.get(tasks.index(step), "history")
                )
                if tasks.index(step) == 4:
                    tab.reload(f"Enter goes on ({number} of")
            elif number < len(steps):
                tab.wait_for(f"Enter goes on ({number} of")
                tab.save_screenshot(tmp_path / f"step-{number:02}.png")
                tab.page.keyboard.press("Control+z")
        full_mark = sum(task.weight for task in tasks)
        mark = full_mark - tasks[SKIPPED_INDEX].weight
        tab.wait_for(f"Mark {mark:g} of {full_mark:g}, with 9 of 9 tasks (8 solved, 1 skipped)")
        tab.save_screenshot(tmp_path / "summary.png")
    assert read_marks(name, tmp_path / "visitors") == [("Zoë Ng", mark)]
