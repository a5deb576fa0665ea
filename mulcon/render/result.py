"""The result of a command: data for programs, and blocks for display. No string in it is markup."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mulcon.render.figure import Figure

type Tone = Literal["plain", "heading", "good", "bad", "caution", "quiet", "command", "narration"]


@dataclass(frozen=True)
class Note:
    """A paragraph, which is wrapped to the screen. Its line breaks and indents are preserved."""

    text: str
    tone: Tone = "plain"


Cell = str | Note


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers under a header."""

    #: The column headings; empty for a table without a header.
    columns: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]
    title: str = ""
    #: The number of leading columns that are left-aligned and may wrap. The others hold numbers.
    text_column_count: int = 1


@dataclass(frozen=True)
class MatrixBlock:
    """A matrix of formatted entries, displayed as `name = [...]`."""

    name: str
    rows: tuple[tuple[str, ...], ...]


Block = Note | Table | MatrixBlock | Figure


@dataclass(frozen=True)
class Result:
    """The output of one command."""

    command: str = ""
    #: What `--json` prints. It contains only numbers, strings, booleans, None, lists and dictionaries.
    data: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    blocks: tuple[Block, ...] = field(default=(), repr=False)
    #: Whether the text matters as much as the figure or the state change, so that the log grows for it.
    is_text_primary: bool = field(default=False, repr=False)

    def with_warnings(self, warnings: Iterable[str]) -> Result:
        """Return this result with `warnings` prepended, and duplicates removed."""
        merged = tuple(dict.fromkeys((*warnings, *self.warnings)))
        return self if merged == self.warnings else replace(self, warnings=merged)

    @property
    def figure(self) -> Figure | None:
        """The first figure among the blocks, if any."""
        return next((block for block in self.blocks if isinstance(block, Figure)), None)
