"""Formatting of numbers, units, lists and matrices for reports and messages."""

import cmath
import math
from collections.abc import Iterable, Sequence

import numpy as np

from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.model.expressions.notation import serialize_expression, serialize_number
from mulcon.model.units import DisplayUnit, get_display_unit
from mulcon.numerics.arrays import Array
from mulcon.render.result import MatrixBlock

MISSING_VALUE = "-"
#: The symbol of the block diagram's block "F", since F alone is the return difference.
FEEDFORWARD_SYMBOL = "FF"
#: The warning for values that ignore the approximate sampling model that the user chose.
TRUE_LOOP_WARNING = "these figures are of the true sampled loop, not of the approximate model."
#: The steps of the NEL design procedure, by number.
PROCEDURE_STEPS = {
    1: "model",
    2: "dominance",
    3: "starting gains",
    4: "exact loci",
    5: "choose margins",
    6: "tune",
    7: "check dominance",
    8: "judge",
}
#: A real or imaginary part below this fraction of the modulus is not printed.
_NEGLIGIBLE_FRACTION = 1e-12
_MAX_FREQUENCY_RANGES = 3


def format_number(value: complex | None, digits: int = 4) -> str:
    """Format `value` to `digits` significant digits, keeping trailing zeros to show its precision."""
    if value is None or cmath.isnan(value):
        return MISSING_VALUE
    if cmath.isinf(value):
        return "-∞" if value == -math.inf else "∞"
    if abs(value.imag) > _NEGLIGIBLE_FRACTION * abs(value):
        imaginary = f"{format_number(abs(value.imag), digits)}j"
        if abs(value.real) <= _NEGLIGIBLE_FRACTION * abs(value):
            return f"-{imaginary}" if value.imag < 0 else imaginary
        return f"{format_number(value.real, digits)} {'-' if value.imag < 0 else '+'} {imaginary}"
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value.real:.0f}"
    return f"{value.real:#.{digits}g}".removesuffix(".") if value.real else "0"


def format_compact(value: float, digits: int = 4) -> str:
    """Format `value` to `digits` significant digits without trailing zeros, as a user would type it."""
    return serialize_number(value, digits) if math.isfinite(value) else format_number(value)


def format_list(items: Sequence[str], conjunction: str = "and", max_items: int | None = None) -> str:
    """Join `items` as "a, b and c". Those beyond `max_items` are replaced by their count."""
    if max_items and len(items) > max_items:
        items = [*items[:max_items], f"{len(items) - max_items} more"]
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def format_conjugate_pair(root: complex, digits: int = 4) -> str:
    """Format `root` and its complex conjugate together, as in "-1.000 ± 2.000j"."""
    real, imaginary = format_number(root.real, digits), format_number(abs(root.imag), digits)
    return real if not root.imag else f"{real} ± {imaginary}j" if root.real else f"±{imaginary}j"


def format_count(count: int, noun: str) -> str:
    """Format `count` with `noun`, as in "no poles", "1 pole" or "2 poles"."""
    return f"{count or 'no'} {pluralize(noun, count)}"


def pluralize(noun: str, count: float) -> str:
    """Return `noun`, with an "s" unless `count` is 1."""
    return noun if count == 1 else f"{noun}s"


def format_loop_list(indices: Iterable[int]) -> str:
    """Format the zero-based loop `indices`, as in "loops 1 and 3"."""
    numbers = [str(index + 1) for index in indices]
    return f"{pluralize('loop', len(numbers))} {format_list(numbers)}"


def format_loop_label(design: DesignState, index: int) -> str:
    """Format the zero-based loop `index` of `design` as its number and any output name, as in "1 top"."""
    name = design.plant.outputs[index]
    return str(index + 1) if name == f"y{index + 1}" else f"{index + 1} {name}"


def format_subscript(row: int, column: int) -> str:
    """Format the zero-based `row` and `column` as a matrix subscript, such as "12" or "10,2"."""
    return f"{row + 1}{column + 1}" if max(row, column) < 9 else f"{row + 1},{column + 1}"


def format_duration(design: DesignState, time: float, digits: int = 4) -> str:
    """Format `time` with the time unit of the plant of `design`, if it has one."""
    return append_unit(format_number(time, digits), design.plant.time_unit if math.isfinite(time) else "")


def append_unit(amount: str, unit: str) -> str:
    """Join `amount` and `unit`, as in "5 min". `unit` may be empty."""
    return f"{amount} {unit}".strip()


def format_frequency_unit(design: DesignState) -> str:
    """Return the unit of the stored frequencies of `design`, such as "rad/min".

    Figures are built in it, and `reports.base` converts them. Text uses `format_frequency` instead.
    """
    return get_display_unit("", design.plant.time_unit).name


def get_frequency_display(design: DesignState) -> DisplayUnit:
    """Return the unit in which the frequencies of `design` are displayed."""
    return get_display_unit(design.settings.frequency_unit, design.plant.time_unit)


def format_frequency(design: DesignState, w: float, digits: int = 4) -> str:
    """Format the frequency `w` to `digits` digits in the display unit of `design`, as in "48.6 Hz"."""
    unit = get_frequency_display(design)
    return f"{format_compact(w * unit.scale, digits)} {unit.name}"


def format_frequency_band(design: DesignState, low: float, high: float, digits: int = 4) -> str:
    """Format the frequencies `low` to `high` in the display unit of `design`, as in "1 to 50 Hz"."""
    start = format_compact(low * get_frequency_display(design).scale, digits)
    return f"{start} to {format_frequency(design, high, digits)}"


def format_alias_warnings(loop: Loop, w: float) -> list[str]:
    """Return a warning if the frequency `w` is above the Nyquist frequency of `loop`."""
    if w <= loop.nyquist_frequency * (1 + 1e-9):
        return []
    nyquist = format_number(loop.nyquist_frequency)
    return [f"this is above the Nyquist frequency, {nyquist}, so it is an alias."]


def format_frequency_ranges(design: DesignState, ranges: Sequence[tuple[float, float]]) -> str:
    """Format the frequency `ranges` in the unit of `design`, as in "0.1 to 0.4 and 2 to 3 rad/s"."""
    unit, scale = get_frequency_display(design)
    texts = [
        format_compact(low * scale, 2)
        + ("" if high < 1.05 * low else f" to {format_compact(high * scale, 2)}")
        for low, high in ranges[:_MAX_FREQUENCY_RANGES]
    ]
    remainder = f", and {len(ranges) - len(texts)} more" if len(ranges) > len(texts) else ""
    return f"{format_list(texts)} {unit}{remainder}"


def build_numeric_matrix_block(name: str, values: Array) -> MatrixBlock:
    """Return a block that displays the array `values` as the matrix `name`."""
    return MatrixBlock(name, tuple(tuple(map(format_number, row)) for row in np.atleast_2d(values).tolist()))


def build_expression_matrix_block(name: str, matrix: ExpressionMatrix) -> MatrixBlock:
    """Return a block that displays the transfer `matrix` under `name`, to five significant digits."""
    return MatrixBlock(name, tuple(tuple(serialize_expression(entry, 5) for entry in row) for row in matrix))


def capitalize_first(text: str) -> str:
    """Return `text` with its first letter in upper case and the others unchanged."""
    return text[:1].upper() + text[1:]
