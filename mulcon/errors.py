"""The exceptions that users see, and the source locations that they point to."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, override


class SourceSpan(NamedTuple):
    """A range of characters in `text`, which starts at line `first_line` of the file `origin`."""

    text: str
    start: int = 0
    length: int = 1
    origin: str = ""
    first_line: int = 1

    @classmethod
    def from_text(cls, text: str) -> SourceSpan:
        """Return the span that covers all of `text`."""
        return cls(text, 0, len(text))

    @property
    def line_number(self) -> int:
        """The line of `origin` on which the span starts."""
        return self.first_line + self.text.count("\n", 0, self.start)

    @property
    def location(self) -> str:
        """`origin` and the line number, as in "lab.mul:3"; empty if the text is not from a file."""
        return f"{self.origin}:{self.line_number}" if self.origin else ""

    @property
    def stop(self) -> int:
        """The offset just past the span."""
        return self.start + self.length

    @property
    def content(self) -> str:
        """The characters in the span."""
        return self.text[self.start : self.stop]

    def slice_text(self, start: int, stop: int) -> SourceSpan:
        """Return the span of the same text between the absolute offsets `start` and `stop`."""
        return SourceSpan(self.text, start, stop - start, self.origin, self.first_line)

    def format_excerpt(self, width: int = 74) -> str:
        """Return the span's first line, clipped to `width` characters, with carets under the span."""
        line_start = self.text.rfind("\n", 0, self.start) + 1
        line = self.text[line_start:].partition("\n")[0].replace("\t", " ")
        column = self.start - line_start
        offset = max(0, min(column - width // 2, len(line) - width))
        excerpt, column = line[offset : offset + width], column - offset
        carets = "^" * max(1, min(self.length, len(excerpt) - column))
        return f"  {excerpt}\n  {' ' * column}{carets}"


class MulconError(Exception):
    """A command or method failed, and left the design unchanged.

    `cause` states the problem and `mend` suggests a remedy. `str()` returns both, with the source excerpt.
    """

    def __init__(self, cause: str, mend: str = "", span: SourceSpan | None = None) -> None:
        super().__init__(cause)
        self.cause, self.mend, self.span = cause, mend, span

    @override
    def __reduce__(self) -> tuple[object, ...]:
        """Support pickling without a call of `__init__`, whose parameters differ between subclasses."""
        return Exception.__new__, (type(self), *self.args), vars(self)

    @override
    def __str__(self) -> str:
        location = self.span.location if self.span else ""
        headline = f"{location}: {self.cause}" if location else self.cause
        excerpt = self.span.format_excerpt() if self.span else ""
        return "\n".join(filter(None, (headline, excerpt, self.mend)))


class InternalError(MulconError):
    """An unexpected exception, wrapped so that the session reports it and continues."""

    def __init__(self, exception: Exception) -> None:
        super().__init__(
            f"internal error ({type(exception).__name__}: {str(exception)[:200]})",
            "This is a bug in MULCON. Your design is unchanged; please report it, with 'history'.",
        )


@contextmanager
def attach_span(span: SourceSpan) -> Iterator[None]:
    """Attach `span` to any `MulconError` that is raised in the block without one."""
    try:
        yield
    except MulconError as error:
        error.span = error.span or span
        raise


def suggest_closest(word: str, choices: Iterable[str], default: str = "") -> str:
    """Return "Did you mean ...?" with the member of `choices` closest to `word`, or else `default`."""
    from difflib import get_close_matches

    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word.lower()[:60], by_lower_case, n=1, cutoff=0.65)
    return f"Did you mean '{by_lower_case[matches[0]]}'?" if matches else default
