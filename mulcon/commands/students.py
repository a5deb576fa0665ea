"""A student's name, and the values of a plant's parameters that are drawn from it."""

import unicodedata
from collections.abc import Sequence

from mulcon.commands.history import HistoryEntry
from mulcon.commands.language.script import Script, get_command_name

MAX_NAME_LENGTH = 60
#: A range has 10**_STEP_DIGITS to 10**(_STEP_DIGITS + 1) steps, whose size is a power of ten.
_STEP_DIGITS = 2


def sanitize_name(text: str) -> str:
    """Return `text` as one line of at most `MAX_NAME_LENGTH` printable characters."""
    return "".join(filter(str.isprintable, " ".join(text.split())))[:MAX_NAME_LENGTH].strip()


def normalize_name(name: str) -> str:
    """Return `name` in a form that ignores case, spacing and Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def build_student_command(name: str) -> Script:
    """Return the command that records `name`, or an empty script if `name` is blank."""
    return Script(f"student {sanitized}" if (sanitized := sanitize_name(name)) else "")


def find_student(trail: Sequence[HistoryEntry]) -> str:
    """Return the name that the first `student` command in `trail` records, or an empty string."""
    texts = (entry.text for entry in trail if get_command_name(entry.text) == "student")
    return sanitize_name(next(texts, "").removeprefix("student"))


def has_drawn_parameters(script: Script) -> bool:
    """Return whether `script` gives each student different parameter values."""
    return any(get_command_name(statement.content) == "draw" for statement in script.iter_statements())


def draw_value(student: str, parameter: str, low: float, high: float) -> float:
    """Return a value from `low` to `high`, selected by the SHA-256 digest of `student` and `parameter`.

    The arithmetic is decimal and exact, so the result is the same on every machine. It must never change,
    or work that was done in one release would be marked on other values in the next.
    """
    from decimal import Decimal
    from hashlib import sha256

    start = Decimal(repr(low))
    width = Decimal(repr(high)) - start
    step = Decimal(1).scaleb(width.adjusted() - _STEP_DIGITS)
    digest = sha256(f"{normalize_name(student)}\n{parameter}".encode()).digest()
    return float(start + step * (int.from_bytes(digest, "big") % (int(width / step) + 1)))
