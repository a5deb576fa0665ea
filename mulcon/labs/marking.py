"""`mulcon check`: assessing all submissions, and reporting a row for each as tables, JSON and CSV."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mulcon.commands.language.script import Script
from mulcon.commands.students import normalize_name
from mulcon.errors import MulconError
from mulcon.io.access import FileAccess
from mulcon.labs.assessment import SubmissionAssessment, assess_recorded_designs, assess_submission
from mulcon.labs.grading import TaskResult
from mulcon.labs.isolation import JobFailure, ResourceLimits, run_isolated
from mulcon.labs.record import STATUS_SYMBOLS
from mulcon.labs.rubric import Rubric
from mulcon.labs.submissions import Inventory, Submission, find_submissions
from mulcon.numerics.tolerances import round_significant
from mulcon.render.figure import Figure, build_histogram
from mulcon.render.result import Block, Cell, Note, Result, Table
from mulcon.render.serialization import format_csv
from mulcon.reports.formatting import format_count, format_list, pluralize

_MIN_HISTOGRAM_COUNT = 3
#: A visitor's directory, whose first digits are enough to find it by.
_VISITOR_DIRECTORY = re.compile(r"\b([0-9a-f]{6})[0-9a-f]{14}\b(?:/files(?=/))?")


class GradeRow(NamedTuple):
    """One submission's row in the table."""

    name: str
    student: str
    assessment: SubmissionAssessment
    #: The sum of the weights of the checks that it passed.
    mark: float
    remarks: tuple[str, ...]

    @property
    def pass_count(self) -> int:
        """The number of results whose status is "pass"."""
        return sum(result.status == "pass" for result in self.assessment.results)

    @property
    def status(self) -> str:
        """The submission's overall outcome: "pass", "fail", "error" or "stopped"."""
        if self.assessment.error:
            return "stopped" if self.assessment.is_stopped else "error"
        return "pass" if self.pass_count == len(self.assessment.results) else "fail"


def build_grade_report(rubric: Rubric, rows: list[GradeRow], warnings: tuple[str, ...]) -> Result:
    """Return the tables and the histogram of `rows`, with the data that --json prints instead."""
    data = {
        "checks": [column._asdict() for column in rubric.columns],
        "submissions": list(map(_serialize_row, rows)),
        "out_of": rubric.full_mark,
        "all_passed": all(row.status == "pass" for row in rows),
    }
    return Result("check", data, warnings, tuple(_iter_blocks(rubric, rows)))


def encode_csv(rubric: Rubric, rows: list[GradeRow]) -> bytes:
    """Return `rows`, graded by `rubric`, as a CSV file.

    New columns go at the right, so that a spreadsheet's references stay valid.
    """
    columns, has_students = rubric.columns, any(row.student for row in rows)
    checks = (f"task {column.name}" if rubric.is_lab else column.text for column in columns)
    extras = [dict(_iter_extra_cells(rubric, row, has_students)) for row in rows]
    lines: list[list[Any]] = [
        ["submission", "status", "passed", "of", *checks, "plant", "remarks", *extras[0]]
    ]
    for row, extra in zip(rows, extras):
        statuses = (result.status for result in row.assessment.results)
        cells = [row.name, row.status, row.pass_count, len(columns), *statuses, row.assessment.plant]
        lines.append([*cells, "; ".join(row.remarks), *extra.values()])
    return format_csv(lines).encode(errors="replace")


def _iter_extra_cells(rubric: Rubric, row: GradeRow, has_students: bool) -> Iterator[tuple[str, str | float]]:
    """Yield the heading and value of each CSV cell of `row` that follows the remarks."""
    if rubric.is_lab or has_students:
        yield "student", row.student
    if not rubric.is_lab:
        return
    yield "mark", _round_mark(row.mark)
    yield "out of", _round_mark(rubric.full_mark)
    for task, result in zip(rubric.tasks, row.assessment.results):
        yield f"attempts {task.name}", "" if result.attempt_count is None else result.attempt_count
        if task.needs_answer:
            yield f"answer {task.name}", result.answer
        if task.has_question:
            yield f"explanation {task.name}", result.explanation


def _round_mark(mark: float) -> float:
    """Return `mark` without round-off: 3 for 3.0, and 0.3 for 0.1 + 0.2."""
    return int(mark) if mark == int(mark) else round_significant(mark, 12)


def _iter_blocks(rubric: Rubric, rows: list[GradeRow]) -> Iterator[Block]:
    """Yield the tables, histogram and notes on `rows`, graded by `rubric`."""
    yield _build_checks_table(rubric, rows)
    remarks = tuple((_shorten_paths(r.name), _shorten_paths("\n".join(r.remarks))) for r in rows if r.remarks)
    if remarks:
        yield Table(("submission", "remarks"), remarks, text_column_count=2)
    yield _build_marks_table(rubric, rows)
    yield Note("✓ passed   ✗ failed   s skipped   - not reached", "quiet")
    if len(rows) >= _MIN_HISTOGRAM_COUNT:
        panel = build_histogram(
            "submissions", [row.mark for row in rows], x_label=f"mark, out of {rubric.full_mark:g}"
        )
        yield Figure("The class's marks", (panel,))
    if count := sum(bool(result.explanation) for row in rows for result in row.assessment.results):
        yield Note(f"Written answers to read: {count}. --csv and --json hold them.")
    pass_count = sum(row.status == "pass" for row in rows)
    yield Note(
        f"{pass_count} of {len(rows)} passed every check.", "good" if pass_count == len(rows) else "plain"
    )


def _shorten_paths(text: str) -> str:
    """Return `text` with each visitor's directory name abbreviated."""
    return _VISITOR_DIRECTORY.sub(r"\1", text)


def _build_marks_table(rubric: Rubric, rows: list[GradeRow]) -> Table:
    """Return the table of `rows`, with a column for each check of `rubric`."""
    names = [column.name for column in rubric.columns]
    is_weighted = any(column.weight != 1 for column in rubric.columns)
    labels = {"submission": [_shorten_paths(row.name) for row in rows]}
    if any(row.student for row in rows):
        labels["student"] = [row.student for row in rows]
    if not rubric.has_plants:
        labels["plant"] = [row.assessment.plant for row in rows]

    def iter_cells(row: GradeRow) -> Iterator[Cell]:
        """Yield the status of `row`, a symbol for each check, the pass count, and any weighted mark."""
        yield Note(row.status, "good" if row.status == "pass" else "bad")
        yield from (STATUS_SYMBOLS[result.status] for result in row.assessment.results)
        yield f"{row.pass_count}/{len(names)}"
        if is_weighted:
            yield f"{row.mark:g}/{rubric.full_mark:g}"

    headings = (*labels, "status", *names, "passed", *(["mark"] if is_weighted else []))
    lines = tuple((*texts, *iter_cells(row)) for row, texts in zip(rows, zip(*labels.values())))
    return Table(headings, lines, text_column_count=len(labels) + 1)


def _build_checks_table(rubric: Rubric, rows: list[GradeRow]) -> Table:
    """Return the table of the checks of `rubric`, with the number of `rows` that pass each."""
    by_column = zip(*(row.assessment.results for row in rows))
    counts = (sum(result.status == "pass" for result in results) for results in by_column)
    lines = tuple((c.name, c.text, f"{count}/{len(rows)}") for c, count in zip(rubric.columns, counts))
    return Table(("", "task" if rubric.is_lab else "check", "passed"), lines, text_column_count=2)


def _serialize_row(row: GradeRow) -> dict[str, Any]:
    """Return the JSON data of `row`."""
    checks = [
        {
            "result": result.status,
            "found": result.message or None,
            "answer": result.answer or None,
            "explanation": result.explanation or None,
            "attempts": result.attempt_count,
        }
        for result in row.assessment.results
    ]
    return {
        "name": row.name,
        "status": row.status,
        "passed": row.pass_count,
        "checks": checks,
        "plant": row.assessment.plant or None,
        "remarks": list(row.remarks),
        "student": row.student or None,
        "mark": _round_mark(row.mark),
    }


type Assessments = dict[Submission, SubmissionAssessment]

_MAX_NAMES_IN_WARNING = 8
_MAX_NAMES_IN_REMARK = 3


def check_submissions(
    checks: Script,
    paths: list[Path],
    limits: ResourceLimits,
    csv_path: Path | None,
    access: FileAccess | None = None,
) -> tuple[Result, bytes]:
    """Grade the submissions in `paths` by `checks`. Return the table, and the contents for `csv_path`.

    Each submission runs within `limits`. `access` learns of every file that is read.
    """
    access = access or FileAccess()
    rubric = Rubric.parse(checks, access)
    if csv_path and (csv_path.suffix.lower() != ".csv" or not csv_path.parent.is_dir()):
        raise MulconError(
            f"cannot write '{csv_path}'", "The name must end in .csv, and its directory must exist."
        )
    excluded = [path for path in (checks.directory / checks.origin, csv_path, *rubric.files.paths) if path]
    inventory = find_submissions(rubric, paths, excluded)
    assessments = _assess_all(rubric, inventory.submissions, limits)
    access.read_paths.update(
        (s.path for s in inventory.submissions), *(a.read_paths for a in assessments.values())
    )
    active = {submission.store for submission in assessments}
    idle = [store.read_name() or store.path.name for store in inventory.visitors if store not in active]
    idle.sort(key=normalize_name)
    if not assessments:
        remedy = f"No submission was saved by {format_list(idle)}." if idle else ""
        raise MulconError(
            "there is nothing to check", remedy or "Submissions are .mul scripts and .yaml designs."
        )
    companions = _find_companion_designs(assessments) if rubric.is_lab else []
    rows = _build_rows(rubric, {key: value for key, value in assessments.items() if key not in companions})
    warnings = tuple(_iter_warnings(rubric, inventory, assessments, companions, idle))
    return build_grade_report(rubric, rows, warnings), encode_csv(rubric, rows)


def _assess_all(rubric: Rubric, submissions: list[Submission], limits: ResourceLimits) -> Assessments:
    """Assess `submissions` by `rubric` in worker processes, each within `limits`.

    A journal whose replay exceeds `limits` is graded on its recorded designs instead.
    """
    outcomes = dict(zip(submissions, run_isolated(partial(assess_submission, rubric), submissions, limits)))
    failures = {key: value for key, value in outcomes.items() if isinstance(value, JobFailure)}
    journals = [submission for submission in failures if submission.is_journal]
    retries = dict(zip(journals, run_isolated(partial(assess_recorded_designs, rubric), journals, limits)))
    assessments: Assessments = {}
    for submission, outcome in outcomes.items():
        if isinstance(retry := retries.get(submission), SubmissionAssessment):
            assessments[submission] = retry._replace(replay_error=failures[submission].reason)
        elif isinstance(outcome, JobFailure):
            results = (TaskResult("missing"),) * len(rubric.columns)
            assessments[submission] = SubmissionAssessment(results, error=outcome.reason, is_stopped=True)
        elif outcome:
            assessments[submission] = outcome
    return assessments


def _find_companion_designs(assessments: Assessments) -> list[Submission]:
    """Return the designs in `assessments` that a student's script loads, or that were saved with it."""

    def get_owner(submission: Submission) -> str | Path:
        """Return the normalized name of the student of `submission`, or else its directory."""
        return normalize_name(assessments[submission].student) or submission.path.parent

    scripts = [key for key, assessment in assessments.items() if assessment.has_tasks]
    owners = set(map(get_owner, scripts))
    loaded = {path for script in scripts for path in assessments[script].read_paths}
    return [
        key
        for key, assessment in assessments.items()
        if key.store is None
        and key.path.suffix.lower() != ".mul"
        and (key.path.resolve() in loaded or (assessment.is_lab_design and get_owner(key) in owners))
    ]


def _build_rows(rubric: Rubric, assessments: Assessments) -> list[GradeRow]:
    """Return a row for each of `assessments`; if `rubric` is a lab, only each visitor's best."""

    def rank_submission(submission: Submission) -> tuple[float, bool, int, bool]:
        """Return the sort key of `submission`: greatest for the best mark, and then the most progress."""
        results, has_tasks = assessments[submission].results, assessments[submission].has_tasks
        reached_count = sum(result.status != "missing" for result in results)
        return rubric.compute_mark(results), has_tasks, reached_count, not submission.is_journal

    groups: dict[object, list[Submission]] = {}
    for submission in assessments:
        is_merged = rubric.is_lab and submission.store
        key = (normalize_name(submission.visitor) or submission.store) if is_merged else submission
        groups.setdefault(key, []).append(submission)
    selected = {max(group, key=rank_submission): group for group in groups.values()}
    shown = {submission: assessments[submission] for submission in selected}
    rows = []
    for submission, assessment in shown.items():
        namesakes = (other for other in selected[submission] if other.store != submission.store)
        remarks = (
            *_iter_work_remarks(rubric, assessment),
            *([] if assessment.is_stopped else _iter_name_remarks(rubric, submission, assessment.student)),
            *_iter_similarity_remarks(submission, shown),
            *(
                f"{other.name} has the same name, and a mark of {rank_submission(other)[0]:g}"
                for other in namesakes
            ),
        )
        student, mark = submission.visitor or assessment.student, rubric.compute_mark(assessment.results)
        rows.append(GradeRow(submission.name, student, assessment, mark, remarks))
    return rows


def _iter_work_remarks(rubric: Rubric, assessment: SubmissionAssessment) -> Iterator[str]:
    """Yield remarks on the errors, failed checks, imports and copied solutions in `assessment`.

    Checks that failed for the same reason share a remark.
    """
    failures: dict[str, list[str]] = {}
    for column, result in zip(rubric.columns, assessment.results):
        if result.status != "pass" and result.message:
            failures.setdefault(result.message, []).append(column.name)
    if assessment.error:
        yield assessment.error
    if assessment.replay_error:
        yield f"it was judged on its recorded designs, since the replay failed: {assessment.replay_error}"
    yield from (f"{', '.join(names)}: {message}" for message, names in failures.items())
    yield from (f"it uses '{command}'" for command in assessment.imports)
    if copied := assessment.copied_tasks:
        task_names = f"{pluralize('task', len(copied))} {format_list(copied)}"
        yield f"its commands are identical to the worked solution in {task_names}"


def _iter_name_remarks(rubric: Rubric, submission: Submission, student: str) -> Iterator[str]:
    """Yield remarks if `student` is missing for `rubric`, or is not the visitor of `submission`."""
    visitor = submission.visitor
    if rubric.has_drawn_parameters and not student:
        yield "it names no student, so it was judged on the nominal numbers"
    if student and visitor and normalize_name(student) != normalize_name(visitor):
        if submission.is_journal:
            yield f"it was begun under the name {student}"
        else:
            yield f"it names {student}, but is in the directory of {visitor}"


def _iter_similarity_remarks(submission: Submission, assessments: Assessments) -> Iterator[str]:
    """Yield remarks if another of `assessments` has the same work or student as `submission`."""
    fingerprint, student = (
        assessments[submission].fingerprint,
        normalize_name(assessments[submission].student),
    )
    others = {key.name: assessment for key, assessment in assessments.items() if key != submission}
    if names := [name for name, other in others.items() if fingerprint and other.fingerprint == fingerprint]:
        yield f"its work is identical to that of {format_list(names, max_items=_MAX_NAMES_IN_REMARK)}"
    if names := [
        name for name, other in others.items() if student and normalize_name(other.student) == student
    ]:
        yield f"it names the same student as {format_list(names, max_items=_MAX_NAMES_IN_REMARK)}"


def _iter_warnings(
    rubric: Rubric,
    inventory: Inventory,
    assessments: Assessments,
    companions: Sequence[Submission],
    idle_visitors: Sequence[str],
) -> Iterator[str]:
    """Yield warnings about a `rubric` without a plant, and about files and visitors that were not graded."""
    if not rubric.has_plants:
        yield (
            "the checks name no plant, so each submission was judged on its own, which the table shows. "
            "Begin the checks with 'load' to require yours."
        )
    given = {path.name for path in rubric.files.paths}
    plants = [file for file in inventory.submissions if not file.store and file not in assessments]
    for reason, files in (
        ("neither .mul nor .yaml", inventory.other_files),
        ("a plant with no design", plants),
        ("a design that belongs to a student's script", companions),
    ):
        if names := [file.name for file in files if file.path.name not in given]:
            yield f"not checked, being {reason}: {format_list(names, max_items=_MAX_NAMES_IN_WARNING)}."
    if inventory.other_visitor_count:
        others = format_count(inventory.other_visitor_count, "visitor")
        yield f"not checked, being on another lab: the work of {others}."
    if idle_visitors:
        yield f"no submission was saved by {format_list(idle_visitors)}."
