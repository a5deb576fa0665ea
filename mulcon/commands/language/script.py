"""Splitting a script into statements, and into the steps in which it is played."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from mulcon.errors import SourceSpan
from mulcon.io.access import read_text

#: Commands of which a front end shows only the output.
NARRATION_COMMANDS = ("echo", "task", "solution", "forbid", "weight", "question", "student")
#: Commands that a front end does not show.
SILENT_COMMANDS = ("pause", "check", "attempts")
#: Commands that always replace the design.
NEW_DESIGN_COMMANDS = ("load", "plant")

#: Whitespace, semicolons and comments.
_SEPARATOR = re.compile(r"(?:[\s;]|#.*)*+")
#: A command that takes the rest of its line verbatim.
_VERBATIM_STATEMENT = re.compile(r"(?:echo|task|question|explain|student)(?![^\s;]).*", re.IGNORECASE)
#: A quoted string, a comment, a bracket or a statement terminator.
_DELIMITER = re.compile(r"""(?<!\S)(?:"[^"\n]*"|'[^'\n]*')|#.*|[][(){};\n]""")


@dataclass(frozen=True)
class Script:
    """The text of some commands, and where it came from."""

    text: str
    #: The file name in error messages. It is empty for text that was typed at a prompt.
    origin: str = ""
    #: The base of its relative paths.
    directory: Path = field(default_factory=Path)
    #: Whether a unique prefix may stand for a keyword.
    is_interactive: bool = False
    #: The offsets of the text to run; None for all of it.
    span: range | None = None

    @staticmethod
    def read(path: Path) -> Script:
        """Read the script in the file `path`."""
        return Script(read_text(path), path.name, path.parent)

    @property
    def extent(self) -> range:
        """The offsets of the text to run."""
        return range(len(self.text)) if self.span is None else self.span

    @property
    def summary(self) -> str:
        """The statements on one line, without the narration."""
        texts = (statement.content for statement in self.iter_statements())
        return "; ".join(text for text in texts if get_command_name(text) not in NARRATION_COMMANDS) or "echo"

    @property
    def is_unfinished(self) -> bool:
        """Whether a bracket is open, so that a prompt should ask for another line."""
        return any(
            not _VERBATIM_STATEMENT.match(self.text, statement.start)
            and _find_statement_end(self.text, statement.start) is None
            for statement in self.iter_statements()
        )

    def iter_statements(self) -> Iterator[SourceSpan]:
        """Yield the span of each statement. Comments inside one are blanked in its copy of the text."""
        start = _skip_separators_and_comments(self.text, self.extent.start)
        while start < self.extent.stop:
            if verbatim := _VERBATIM_STATEMENT.match(self.text, start):
                stop = verbatim.end()
            else:
                stop = _find_statement_end(self.text, start) or _find_line_end(self.text, start)
            text, content = self.text, self.text[start:stop]
            if not verbatim and "#" in content:
                content = _DELIMITER.sub(_blank_comment, content)
                text = text[:start] + content + text[stop:] if "\n" in content else text
            yield SourceSpan(text, start, len(content.rstrip()), self.origin)
            start = _skip_separators_and_comments(self.text, stop)

    def list_steps(self) -> list[Script]:
        """Return the steps for playing: each line, with the narration before it and the checks after it."""
        starts, previous_name, previous_stop = [], "pause", 0
        for statement in self.iter_statements():
            name = get_command_name(statement.content)
            is_same_line = "\n" not in self.text[previous_stop : statement.start]
            continues_step = previous_name == "echo" or name == "expect" or is_same_line
            if name != "pause" and (previous_name == "pause" or not continues_step):
                starts.append(statement.start)
            previous_name, previous_stop = name, statement.stop
        return [self.slice_range(*bounds) for bounds in pairwise([*starts, self.extent.stop])]

    def slice_range(self, start: int, stop: int) -> Script:
        """Return the script that runs only the text between the offsets `start` and `stop`."""
        return replace(self, span=range(start, stop))


def get_command_name(statement: str) -> str:
    """Return the first word of `statement` in lower case, with "quit" for "exit". No prefix is expanded."""
    word = "".join(statement.split(maxsplit=1)[:1]).lower()
    return "quit" if word == "exit" else word


def _blank_comment(delimiter: re.Match[str]) -> str:
    """Return the text of `delimiter`, or as many spaces if it is a comment."""
    return " " * len(delimiter[0]) if delimiter[0].startswith("#") else delimiter[0]


def _skip_separators_and_comments(text: str, offset: int) -> int:
    """Return the offset of the next statement in `text` from `offset` on."""
    match = _SEPARATOR.match(text, offset)
    return match.end() if match else offset


def _find_statement_end(text: str, start: int) -> int | None:
    """Return the end of the statement at `start` in `text`, or None if one of its brackets never closes."""
    depth = 0
    for delimiter in _DELIMITER.finditer(text, start):
        if delimiter[0] in "([{":
            depth += 1
        elif delimiter[0] in ")]}":
            depth -= 1
        elif delimiter[0] in ";\n" and depth <= 0:
            return delimiter.start()
    return len(text) if depth <= 0 else None


def _find_line_end(text: str, offset: int) -> int:
    """Return the end of the line of `text` that contains `offset`."""
    return stop if (stop := text.find("\n", offset)) >= 0 else len(text)
