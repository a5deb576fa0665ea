"""Machine-readable output: JSON lines, and CSV in which text cannot become a formula."""

import cmath
import csv
import io
import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.render.result import Result

#: Control characters, lone surrogates, line separators and bidirectional overrides.
UNPRINTABLE_PATTERN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")
#: Some spreadsheets also split cells at semicolons or tabs.
_FORMULA_START = re.compile(r"""(^|[;\t])(?=[\s"]*[-+=@])""")


def to_json_value(value: Any) -> Any:
    """Convert `value` to JSON types: arrays to lists, complex numbers to pairs, and inf and NaN to None."""
    match value:
        case float() | complex() if not cmath.isfinite(value):
            return None
        case np.ndarray() if np.isrealobj(value) and np.isfinite(value).all():
            return value.tolist()  # time responses are too long to convert element by element
        case np.ndarray() | np.generic():
            return to_json_value(value.tolist())
        case complex():
            return [value.real + 0.0, value.imag + 0.0]
        case dict():
            return {key: to_json_value(item) for key, item in value.items()}
        case list() | tuple():
            return [to_json_value(item) for item in value]
    return value


def format_success_json(result: Result) -> str:
    """Return the line that `--json` prints for `result`."""
    return json.dumps(
        {"command": result.command, "ok": True, "data": result.data, "warnings": result.warnings}
    )


def format_failure_json(command: str, error: MulconError) -> str:
    """Return the line that `--json` prints when `command` raises `error`."""
    return json.dumps({"command": command, "ok": False, "error": str(error)})


def replace_unprintable(text: str) -> str:
    """Replace line breaks, control characters and non-characters in `text` with spaces."""
    return UNPRINTABLE_PATTERN.sub(" ", text).replace("\ufffe", " ").replace("\uffff", " ")


def format_csv(rows: Iterable[Iterable[str | float]]) -> str:
    """Return `rows` as CSV, with an apostrophe before text that a spreadsheet would run as a formula."""
    csv.writer(stream := io.StringIO(), lineterminator="\n").writerows(
        [
            _FORMULA_START.sub(r"\1'", replace_unprintable(cell)) if isinstance(cell, str) else cell
            for cell in row
        ]
        for row in rows
    )
    text = stream.getvalue()
    return text if text.isascii() else "\ufeff" + text  # Excel misreads UTF-8 without a byte-order mark
