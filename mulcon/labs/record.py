"""The record of a student's progress through a lab, and how it is shown.

The record is append-only and lies outside the design's history, so no command can change it. It is stored
in the journal, in the same atomic write as the commands that it describes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any, NamedTuple

from mulcon.commands.language.script import Script
from mulcon.labs.grading import TaskStatus
from mulcon.labs.tasks import Task
from mulcon.render.result import Block, Note, Table
from mulcon.reports.formatting import format_count

STATUS_SYMBOLS: dict[TaskStatus, Note] = {
    "pass": Note("✓", "good"),
    "fail": Note("✗", "bad"),
    "skipped": Note("s", "caution"),
    "missing": Note("-", "quiet"),
}
_STATUS_NAMES = {"pass": "solved", "fail": "failed", "skipped": "skipped", "missing": "not done"}


class TaskRecord(NamedTuple):
    """A task that is closed."""

    name: str
    status: TaskStatus
    attempt_count: int = 0
    #: The design that was handed in, as the text of a saved design; empty if there was none.
    design_text: str = ""


@dataclass(frozen=True)
class LabRecord:
    """The closed tasks, and the student's position in the lab."""

    #: From `hash_lab`. The statuses and `step_count` hold only for a lab with this digest.
    lab_digest: str
    tasks: tuple[TaskRecord, ...] = ()
    #: The number of steps that have been played.
    step_count: int = 0
    #: How often the open task has been checked.
    attempt_count: int = 0
    #: True from a `skip` until the worked solution has run to its end.
    is_solution_pending: bool = False

    def append(self, task: TaskRecord) -> LabRecord:
        """Return this record with `task` closed."""
        return replace(self, tasks=(*self.tasks, task), attempt_count=0)

    def get_task(self, name: str) -> TaskRecord | None:
        """Return the record of the task `name`, or None if it is not closed."""
        return next((task for task in self.tasks if task.name == name), None)

    def serialize(self) -> dict[str, Any]:
        """Return the value that the journal stores."""
        return vars(self) | {"tasks": [task._asdict() for task in self.tasks]}

    @staticmethod
    def deserialize(data: Any) -> LabRecord | None:
        """Return the record that `serialize` stored as `data`, or None if `data` is absent or malformed."""
        try:
            return LabRecord(**data | {"tasks": tuple(TaskRecord(**task) for task in data["tasks"])})
        except TypeError, KeyError:
            return None


def hash_lab(lab: Script) -> str:
    """Return a digest of the text of `lab`."""
    return sha256(lab.text.encode(errors="replace")).hexdigest()


class LabProgress(NamedTuple):
    """The results of a lab's `tasks` according to `record`."""

    tasks: Sequence[Task]
    record: LabRecord

    @property
    def statuses(self) -> list[TaskStatus]:
        """The status of each task."""
        records = (self.record.get_task(task.name) for task in self.tasks)
        return [record.status if record else "missing" for record in records]

    @property
    def mark(self) -> float:
        """The sum of the weights of the solved tasks."""
        return sum(task.weight for task, status in zip(self.tasks, self.statuses) if status == "pass")

    @property
    def is_mark_known(self) -> bool:
        """Whether the tasks have the checks to compute a mark, which a handout may lack."""
        is_complete = all(task.expects or task.has_question for task in self.tasks)
        return is_complete and any(task.expects for task in self.tasks)

    def format_mark(self) -> str:
        """Return the mark so far, as in "Mark 3 of 9"."""
        if self.is_mark_known:
            return f"Mark {self.mark:g} of {sum(task.weight for task in self.tasks):g}"
        return f"Handed in {self.statuses.count('pass')} of {len(self.tasks)}"

    def format_counts(self) -> str:
        """Return the number of closed tasks, as in "4 of 9 tasks (3 solved, 1 skipped)"."""
        statuses = [status for status in self.statuses if status != "missing"]
        counts = (f"{statuses.count(status)} {self._format_status(status)}" for status in sorted({*statuses}))
        total = f"{len(statuses)} of {format_count(len(self.tasks), 'task')}"
        return f"{total} ({', '.join(counts)})" if statuses else total

    def build_summary(self) -> list[Block]:
        """Return a table of the tasks, and the mark."""
        rows: list[tuple[str | Note, ...]] = []
        for task, status in zip(self.tasks, self.statuses):
            record = self.record.get_task(task.name)
            mark = f"{task.weight if status == 'pass' else 0:g}/{task.weight:g}"
            result = Note(self._format_status(status), STATUS_SYMBOLS[status].tone)
            attempts = str(record.attempt_count) if record else ""
            rows.append((task.name, result, attempts, *([mark] if self.is_mark_known else [])))
        headings = ("task", "result", "attempts", *(["mark"] if self.is_mark_known else []))
        total = Note(f"{self.format_mark()}, with {self.format_counts()} done.", "heading")
        return [Table(headings, tuple(rows), text_column_count=2), total]

    def _format_status(self, status: TaskStatus) -> str:
        """Return the word for `status` that students see."""
        return "handed in" if status == "pass" and not self.is_mark_known else _STATUS_NAMES[status]
