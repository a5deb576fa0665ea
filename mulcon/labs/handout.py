"""`mulcon handout`: a lab without its worked solutions, in a directory with the files that it needs."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mulcon.commands.language.script import Script, get_command_name
from mulcon.errors import MulconError
from mulcon.io.access import FileAccess, read_bytes
from mulcon.io.output import check_replaceable, write_output
from mulcon.labs.grading import build_reference, is_same_plant
from mulcon.labs.rubric import LabFiles, compute_relative_paths
from mulcon.labs.tasks import Task, parse_tasks
from mulcon.render.result import Note, Result
from mulcon.reports.formatting import format_count, format_list, pluralize


def write_handout(lab: Script, directory: Path, has_checks: bool, access: FileAccess) -> Result:
    """Write `lab` to `directory`, with its checks if `has_checks`. Report what it still reveals."""
    if not (tasks := parse_tasks(lab)):
        raise MulconError(f"'{lab.origin}' has no tasks", "A handout is made from a lab: see 'help task'.")
    unchecked = _find_tasks_set_up_by_solutions(lab, tasks) if has_checks else tasks
    files, source = LabFiles.collect(lab), (lab.directory / lab.origin).resolve()
    access.read_paths.update(files.paths)
    names = compute_relative_paths([source, *sorted(files.given | files.sourced)], source.parent)
    targets = {path: access.resolve_output_path(str(name), directory) for path, name in names.items()}
    if any(target == path for path, target in targets.items()):
        raise MulconError(f"'{directory}' holds the lab itself", "Give the handout a directory of its own.")
    for target in targets.values():
        check_replaceable(target, access)
    warnings = []
    for path, target in targets.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        content = _strip_solutions(lab, tasks, unchecked) if path == source else read_bytes(path)
        warnings += write_output(target, content, access)
    if has_checks and unchecked:
        warnings.append(
            f"a worked solution gives the plant or the frequencies for {_format_task_names(unchecked)}, "
            "so the handout takes any work there, and only 'mulcon check' judges it. "
            "Give them before 'solution'."
        )
    written = [name.as_posix() for name in names.values()]
    reveals = list(_iter_disclosures(lab, [task for task in tasks if task not in unchecked], written[1:]))
    task_count = format_count(len(tasks), "task")
    notes = (
        Note(f"Wrote {format_list(written)} to {directory}: {task_count} without solutions."),
        Note("A student can still read:", "caution"),
        *(Note(f"- {text}") for text in reveals),
        Note("Mark the work with your own lab, whose checks may be stricter.", "quiet"),
    )
    return Result("handout", {"files": written, "reveals": reveals}, tuple(warnings), notes)


def _strip_solutions(lab: Script, tasks: list[Task], unchecked: list[Task]) -> str:
    """Return the text of `lab` without comments, the solutions of `tasks`, or the checks of `unchecked`.

    Commands that share a line still do, since a line is a step.
    """
    hidden = [*(task.solution.extent for task in tasks), *(task.checks.extent for task in unchecked)]
    bare_checks = {task.checks.extent.start for task in unchecked}
    text, end = "", 0
    for statement in lab.iter_statements():
        gap, end = lab.text[end : statement.start], statement.stop
        if statement.start in bare_checks:
            text += "\ncheck"
        elif not any(statement.start in span for span in hidden):
            starts_line = "\n" in gap or get_command_name(statement.content) in ("check", "expect")
            text += ("\n\n" if "\n\n" in gap else "\n" if starts_line else "; ") + statement.content
    return text.lstrip("; \n") + "\n"


def _find_tasks_set_up_by_solutions(lab: Script, tasks: list[Task]) -> list[Task]:
    """Return the `tasks` whose plant or frequencies would change without the solutions."""
    bare = parse_tasks(replace(lab, text=_strip_solutions(lab, tasks, [])))

    def has_same_setup(task: Task, other: Task) -> bool:
        """Return whether `task` and `other` set up the same plant and frequencies."""
        a, b = (build_reference(version).design for version in (task, other))
        if a is None or b is None:
            return a is b
        return is_same_plant(a.plant, b.plant) and a.settings.frequencies == b.settings.frequencies

    return [task for task, other in zip(tasks, bare) if not has_same_setup(task, other)]


def _iter_disclosures(lab: Script, checked: list[Task], files: list[str]) -> Iterator[str]:
    """Yield what students can read in a handout that has the checks of `checked` and the named `files`."""
    if checked:
        yield "Every check, with its limit and its hint. A handout made with --no-checks has none."
    if exact := [task for task in checked if task.needs_answer or any(map(_is_equality, task.conditions))]:
        yield f"The exact expected value, or its formula, in {_format_task_names(exact)}."
    yield "All the narration, and the commands between tasks, which may start from an earlier task's answer."
    if files:
        yield f"All of {format_list(files)}, with any comments."


def _is_equality(condition: str) -> bool:
    """Return whether the `expect` `condition` tests equality, and so reveals the expected value."""
    return any("=" in word and not {*word} & {*"<>!"} for word in condition.split())


def _format_task_names(tasks: list[Task]) -> str:
    """Format the names of `tasks`, as in "tasks 1 and 2"."""
    return f"{pluralize('task', len(tasks))} {format_list([task.name for task in tasks])}"
