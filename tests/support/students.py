"""A scripted student, and grading without worker processes."""

from unittest.mock import patch

from mulcon.commands.interpreter import CommandListener, Interpreter
from mulcon.commands.journal import Journal, load_journal
from mulcon.commands.language.parsing import find_forms
from mulcon.commands.language.script import Script
from mulcon.commands.registry import CommandEffect
from mulcon.labs import marking
from mulcon.labs.assessment import assess_submission
from mulcon.labs.isolation import ResourceLimits
from mulcon.labs.player import Player, PlayOptions
from mulcon.labs.rubric import Rubric
from mulcon.labs.submissions import Submission, VisitorStore, open_lab_directory
from mulcon.render.figure import Figure
from mulcon.render.result import Result


def assess_file(rubric, path):
    """Grade the submission at `path` by `rubric`, in this process."""
    return assess_submission(rubric, Submission(path.name, path))


def run_check(lab, *paths):
    """Return the report of `mulcon check` on `paths` for `lab`, without worker processes."""
    with patch.object(marking, "run_isolated", lambda work, jobs, limits: list(map(work, jobs))):
        return marking.check_submissions(lab, list(paths), ResourceLimits(), None)[0]


def list_marks(lab, *paths):
    """Return the student and the mark of each row that `run_check` gives."""
    return [(row["student"], row["mark"]) for row in run_check(lab, *paths).data["submissions"]]


class ViewlessInterpreter(Interpreter):
    """Omits the commands that only display something, to save time."""

    WARNS_OF_STABILITY_LOSS = False

    def run_statement(self, statement, script):
        forms = find_forms(statement.content)
        is_view = forms and all(form.effect is CommandEffect.VIEW for form in forms)
        return Result() if is_view else super().run_statement(statement, script)


class Student(CommandListener):
    """Plays a lab through `Player`, and collects its output and errors."""

    def __init__(self, lab, history=None, interpreter_class=ViewlessInterpreter, options=None):
        self.lab, self.interpreter, self.lines, self.errors = lab, interpreter_class(self), [], []
        self.interpreter.history = history or self.interpreter.history
        self.player = Player(self.interpreter, lab, options or PlayOptions(confirms_skip=False))
        self.player.start()

    def on_start(self, command):
        if self.player.is_stepping:
            self.lines.append(f"> {command}")

    def on_result(self, result):
        self.lines += [
            block.title if isinstance(block, Figure) else getattr(block, "text", None) or str(block)
            for block in result.blocks
        ]

    def on_error(self, command, error):
        self.errors.append(str(error))

    @property
    def output(self):
        """What the last line of input printed."""
        return "\n".join(self.lines)

    @property
    def task(self):
        return self.player.task_view and self.player.task_view.name

    @property
    def statuses(self):
        return self.player.progress.statuses

    def enter(self, *lines):
        """Type `lines`, of which an empty one is Enter. Return the output of the last."""
        for line in lines:
            self.lines = []
            self.player.run_typed(Script(line, is_interactive=True)) if line else self.player.advance()
        return self.output

    def advance_to_task(self):
        while self.player.has_steps and not self.task:
            self.enter("")

    def save_and_grade(self, path):
        """Save the work to `path`, and return the status of each task as `mulcon check` grades it."""
        self.enter(f"save '{path}'")
        assessment = assess_file(Rubric.parse(self.lab), path)
        assert not assessment.error
        return [result.status for result in assessment.results]


class ServedStudent(Student):
    """Journals as a visitor's process does, and resumes from any journal in `store`."""

    def __init__(self, lab, store, name=""):
        self.store, self.journal = store, Journal(path=store.journal_path)
        if path := store.find_journal():
            history, _, record = load_journal(path)
        else:
            (interpreter := Interpreter()).run_or_raise(Script(f"student {name}" if name else ""))
            history, record = interpreter.history, None
        super().__init__(lab, history, options=PlayOptions(record, is_served=True))

    def on_result(self, result):
        super().on_result(result)
        if self.interpreter.depth == 0:
            self.on_commit()

    def on_commit(self):
        assert self.player.write_journal(self.journal) is None


def create_store(root, lab, name, directory_name=None):
    """Create the directory of the visitor `name` to `lab` under `root`."""
    root.mkdir(exist_ok=True)
    store = VisitorStore(open_lab_directory(root, lab) / (directory_name or name))
    for directory in (store.files_directory, store.state_directory):
        directory.mkdir(parents=True, exist_ok=True)
    store.write_name(name)
    return store
