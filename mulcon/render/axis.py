"""Axes: the mapping from data values to positions, the choice of ticks, and the formatting of numbers."""

import math
from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from typing import Literal, NamedTuple

import numpy as np

from mulcon.numerics.arrays import Real

type Scale = Literal["linear", "degrees", "log"]

#: Braille dots per terminal cell. A cell is about twice as high as it is wide, so a dot is square.
DOTS_PER_COLUMN, DOTS_PER_ROW = 2, 4

#: Ranges are clamped to this magnitude and are wider than its reciprocal, so that zooming cannot overflow.
_MAX_MAGNITUDE = 1e150
#: A range of less than this relative width is widened to at least `_MIN_RELATIVE_HALF_WIDTH` on each side.
_MIN_RELATIVE_SPREAD = 1e-8
_MIN_RELATIVE_HALF_WIDTH = 1e-3
_ANGLE_STEPS = (15, 30, 45, 90, 180, 360, 720)
_MIN_BIN_COUNT, _MAX_BIN_COUNT = 6, 20
#: The relative round-off that is allowed when a tick step is compared with its minimum.
_STEP_TOLERANCE = 1e-9
#: A log axis that spans fewer decades has no ticks.
_MIN_DECADES = 1e-12


class Axis(NamedTuple):
    """A mapping from data values to positions, in braille dots or in pixels."""

    #: The values at positions 0 and `size`; on a log axis, their base-10 logarithms.
    start: float
    end: float
    size: int
    scale: Scale = "linear"
    #: If not empty, these label the values 0.5, 1.5, ... and replace the numeric ticks.
    categories: tuple[str, ...] = ()
    #: For example 1 on an axis of counts.
    min_tick_step: float = 0.0

    @property
    def dots_per_unit(self) -> float:
        """The scale factor, per decade on a log axis. It is negative on a decreasing axis."""
        return self.size / (self.end - self.start)

    def project[T: (float, Real)](self, values: T) -> T:
        """Return the positions of `values`."""
        return ((np.log10(values) if self.scale == "log" else values) - self.start) * self.dots_per_unit

    def unproject(self, position: float) -> float:
        """Return the data value at `position`."""
        value = self.start + position / self.dots_per_unit
        return 10 ** min(max(value, -300), 300) if self.scale == "log" else value

    def zoom(self, offset: float, width: float) -> Axis:
        """Return the axis of the subrange with `offset` and `width`, both fractions of this range."""
        span = self.end - self.start
        start = self.start + offset * span
        return self._replace(start=start, end=start + width * span)

    def reverse(self) -> Axis:
        """Return this axis with its ends swapped."""
        return self._replace(start=self.end, end=self.start)


class Tick(NamedTuple):
    """A tick label, and the index of its column or row in the panel."""

    cell: int
    label: str


def compute_range(
    values: Iterable[float], scale: Scale = "linear", default_width: float = 2
) -> tuple[float, float]:
    """Return the minimum and maximum of the finite `values`, as logarithms if `scale` is "log".

    If they coincide, return a range of about `default_width` around them.
    """
    if scale == "log":
        values = [math.log10(value) for value in values if value > 0]
    finite = [min(max(float(x), -_MAX_MAGNITUDE), _MAX_MAGNITUDE) for x in values if math.isfinite(x)]
    low, high = min(finite, default=0.0), max(finite, default=0.0)
    if high - low > max(_MIN_RELATIVE_SPREAD * abs(high), 1 / _MAX_MAGNITUDE):
        return low, high
    half_width = max(default_width / 2, _MIN_RELATIVE_HALF_WIDTH * abs(high))
    return low - half_width, high + half_width


def format_tick(value: float, digits: int = 3) -> str:
    """Format `value` compactly with `digits` significant digits, such as 0.001, 2500, 1e-4 or 2e6."""
    if not math.isfinite(value):
        return f"{value}"
    mantissa, _, exponent = f"{value + 0.0:.{digits - 1}e}".partition("e")
    if -4 < int(exponent) < 5:
        return f"{float(f'{mantissa}e{exponent}'):.15g}"
    return f"{float(mantissa):.15g}e{int(exponent)}"


def format_value_label(value: float, digits: int = 3) -> str:
    """Format `value` as `format_tick` does, with "∞" for infinity and a dash for NaN."""
    return "–" if math.isnan(value) else format_tick(value, digits).replace("inf", "∞")


def iter_round_steps(min_step: float, scale: Scale = "linear") -> Iterator[float]:
    """Yield an endless increasing sequence of 1-2-5 steps from `min_step`, or round angles for `scale`."""
    if scale == "degrees" and min_step > 10:
        yield from (angle for angle in _ANGLE_STEPS if angle >= min_step)
        yield from (360 * turn_count for turn_count in iter_round_steps(max(min_step / 360, 5)))
    for exponent in count(math.floor(math.log10(min_step))):
        yield from (step for digit in (1, 2, 5) if (step := digit * 10.0**exponent) >= min_step)


def compute_min_row_gap(row_count: int) -> int:
    """Return the minimum distance in rows between the ticks of a vertical axis with `row_count` rows."""
    return min(max(round(row_count / 8), 2 if row_count > 5 else 1), 5)


def compute_bin_edges(values: Real, threshold: float | None) -> Real:
    """Return round histogram bin edges that cover `values` and `threshold`, by Rice's rule."""
    extremes = [float(values.min()), float(values.max())] if len(values) else []
    low, high = compute_range(extremes if threshold is None else [*extremes, threshold])
    bin_count = min(max(2 * len(values) ** (1 / 3), _MIN_BIN_COUNT), _MAX_BIN_COUNT)
    step = next(iter_round_steps((high - low) / (1.5 * bin_count)))
    multiples = range(math.floor(low / step), math.floor(high / step) + 2)
    # Edges are rounded to decimal, so that 0.3 falls in the bin that starts at 0.3.
    edges = np.array([float(format_tick(step * multiple, 12)) for multiple in multiples])
    return edges[:-1] if edges[-2] >= high else edges


def choose_x_ticks(axis: Axis) -> tuple[Tick, ...]:
    """Return the densest round ticks of the horizontal `axis` whose labels do not touch."""
    if axis.categories:
        return _build_category_ticks(axis, DOTS_PER_COLUMN)
    min_gap = min(max(axis.size // DOTS_PER_COLUMN / 9, 5), 10)
    for ticks in _iter_tick_candidates(axis, DOTS_PER_COLUMN, min_gap):
        if all(b.cell - a.cell >= (len(a.label) + len(b.label)) / 2 + 2 for a, b in pairwise(ticks)):
            return ticks
    return ()


def choose_y_ticks(axis: Axis) -> tuple[Tick, ...]:
    """Return the densest round ticks of the vertical `axis` that look evenly spaced."""
    if axis.categories:
        return _build_category_ticks(axis, DOTS_PER_ROW)
    for ticks in _iter_tick_candidates(axis, DOTS_PER_ROW, compute_min_row_gap(axis.size // DOTS_PER_ROW)):
        # Equal steps can round to gaps of one row and of two, which looks like an error.
        gaps = {b.cell - a.cell for a, b in pairwise(ticks)}
        if min(gaps, default=2) >= 2 or gaps == {1}:
            return ticks
    return ()


def _build_category_ticks(axis: Axis, dots_per_cell: int) -> tuple[Tick, ...]:
    """Return a tick in the central cell of each category of `axis`, or in the first of two central cells."""
    centres = axis.project(np.arange(len(axis.categories)) + 0.5)
    cells = np.ceil(centres / dots_per_cell - 1.25).astype(int).tolist()
    return tuple(Tick(max(cell, 0), name) for cell, name in zip(cells, axis.categories))


def _iter_tick_candidates(axis: Axis, dots_per_cell: int, min_gap: float) -> Iterator[tuple[Tick, ...]]:
    """Yield increasingly sparse sets of ticks for `axis`, the first at least `min_gap` cells apart."""
    low, high = sorted((axis.start, axis.end))
    min_step = (1 - _STEP_TOLERANCE) * min_gap * dots_per_cell / abs(axis.dots_per_unit)
    min_step = max(min_step, axis.min_tick_step)
    if axis.scale == "log":
        candidates = _iter_log_tick_values(max(low, -300), min(high, 300), min_step)
    else:
        candidates = (_list_multiples(step, low, high) for step in iter_round_steps(min_step, axis.scale))
    for values in candidates:
        cells = (axis.project(np.array(values)) // dots_per_cell).tolist()
        ticks = (Tick(int(cell), format_tick(value, 12)) for cell, value in zip(cells, values))
        yield tuple(sorted(tick for tick in ticks if 0 <= tick.cell < axis.size // dots_per_cell))


def _list_multiples(step: float, low: float, high: float) -> list[float]:
    """Return the integer multiples of `step` from `low` to `high`."""
    return [step * multiple for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _iter_log_tick_values(low: float, high: float, min_step: float) -> Iterator[list[float]]:
    """Yield increasingly sparse tick values from 10**`low` to 10**`high`, `min_step` decades apart."""
    if not high - low > _MIN_DECADES:
        return
    if high - low < 0.8:  # nearly linear, and possibly without a power of ten
        min_linear_step = 10**high * (1 - 10**-min_step)
        yield from (_list_multiples(step, 10**low, 10**high) for step in iter_round_steps(min_linear_step))
    for mantissas, smallest_gap in ((1, 2, 5), 0.3), ((1, 3), 0.47):
        if smallest_gap >= min_step and high - low < 2.5:
            decades = range(math.floor(low), math.floor(high) + 1)
            yield [mantissa * 10.0**decade for decade in decades for mantissa in mantissas]
    for step in count(math.ceil(min_step)):
        yield [10.0**decade for decade in _list_multiples(step, low, high)]
