"""The arrangement of a figure's panels. All have one size, so that equal windows give equal scales."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mulcon.render.axis import DOTS_PER_COLUMN, DOTS_PER_ROW
from mulcon.render.figure import Bars, Figure, HeatMap, Histogram, Panel, Plane, get_panel_content, has_loci
from mulcon.render.projection import compute_plane_window
from mulcon.render.screen import CellBox

#: Sizes are in cells. A smaller panel is illegible.
_MIN_WIDTH, _MIN_HEIGHT = 10, 4
#: A smaller panel takes the space of its tick labels.
_MIN_LABELLED_WIDTH, _MIN_LABELLED_HEIGHT = 18, 8
#: The preferred width of a chart divided by its height, on screen.
_CHART_ASPECT = 2.0
_MAX_CHART_HEIGHT = 36
_UNBOUNDED = 10**6
#: The width and height of one entry of a heat map.
_MIN_ENTRY_SIZE, _MAX_ENTRY_SIZE = (6, 1), (14, 3)
_MAX_BARS_WIDTH, _MAX_HISTOGRAM_SIZE = 90, (90, 8)


class SizeLimits(NamedTuple):
    """The limits on the width and the height of a panel's interior."""

    minimum: tuple[int, int] = (_MIN_WIDTH, _MIN_HEIGHT)
    maximum: tuple[int, int] = (_UNBOUNDED, _UNBOUNDED)
    #: The size is a multiple of this, so that the entries of a heat map fill it evenly.
    step: tuple[int, int] = (1, 1)


@dataclass(frozen=True)
class GridLayout:
    """A grid of panels. Neighbours that share an axis share a border, and only outer ones have labels."""

    bounds: CellBox
    #: The row-major index in the grid of each panel.
    slots: tuple[int, ...]
    column_count: int
    shares_x: bool
    shares_y: bool
    #: The width of the tick labels to the left of a panel; 0 for none.
    gutter: int
    limits: SizeLimits
    #: If False, the labels of the x axis are set into the bottom border.
    has_label_row: bool = True
    #: Small planes with different scales have no ticks. They share all borders, and each states its width.
    is_tickless: bool = False

    @cached_property
    def row_count(self) -> int:
        """The number of rows of panels."""
        return max(self.slots) // self.column_count + 1

    @cached_property
    def panel_width(self) -> int:
        """The width of the interior of a panel."""
        width = min((self.bounds.width - self.compute_width(0)) // self.column_count, self.limits.maximum[0])
        return width - width % self.limits.step[0]

    @cached_property
    def panel_height(self) -> int:
        """The height of the interior of a panel."""
        height = min((self.bounds.height - self.compute_height(0)) // self.row_count, self.limits.maximum[1])
        return height - height % self.limits.step[1]

    @property
    def is_legible(self) -> bool:
        """Whether the panels have at least their minimum size."""
        return not (self.missing_width or self.missing_height)

    @property
    def missing_width(self) -> int:
        """The number of additional columns that legible panels need."""
        return max(self.compute_width(self.limits.minimum[0]) - self.bounds.width, 0)

    @property
    def missing_height(self) -> int:
        """The number of additional rows that legible panels need."""
        return max(self.compute_height(self.limits.minimum[1]) - self.bounds.height, 0)

    def compute_width(self, panel_width: int) -> int:
        """Return the width of the grid, with borders and labels, for panels of `panel_width`."""
        return self.column_count * panel_width + (self.column_count - 1) * self._x_gap + 2 + self.gutter

    def compute_height(self, panel_height: int) -> int:
        """Return the height of the grid, with borders and labels, for panels of `panel_height`."""
        return self.row_count * panel_height + (self.row_count - 1) * self._y_gap + 2 + self.has_label_row

    def get_box(self, index: int) -> CellBox:
        """Return the interior of the panel at `index`."""
        row, column = divmod(self.slots[index], self.column_count)
        x = self.bounds.x + self.gutter + 1 + column * (self.panel_width + self._x_gap)
        y = self.bounds.y + 1 + row * (self.panel_height + self._y_gap)
        return CellBox(x, y, self.panel_width, self.panel_height)

    def has_x_labels(self, index: int) -> bool:
        """Return whether the panel at `index` has tick labels below it."""
        is_bottom = self.slots[index] + self.column_count not in self.slots
        return not self.is_tickless and (not self.shares_x or is_bottom)

    def has_y_labels(self, index: int) -> bool:
        """Return whether the panel at `index` has tick labels to its left."""
        return self.gutter > 0 and (not self.shares_y or self.slots[index] % self.column_count == 0)

    @property
    def _x_gap(self) -> int:
        """The number of columns between the interiors of adjacent panels, for borders and y labels."""
        return self.gutter + 3 if self.gutter and not self.shares_y else 1

    @property
    def _y_gap(self) -> int:
        """The number of rows between the interiors of adjacent panels, for borders and x labels."""
        return 1 if self.shares_x or self.is_tickless else 2 + self.has_label_row


def choose_layout(
    panels: Sequence[Panel], column_count: int | None, bounds: CellBox, gutter: int
) -> GridLayout:
    """Return the layout of `panels` within `bounds` that makes them largest, with `column_count` if given."""
    slots, limits = tuple(range(len(panels))), _combine_size_limits(panels)
    x_keys, y_keys = zip(*map(get_axis_keys, panels))
    plane_count = sum(isinstance(panel, Plane) for panel in panels)

    def build_layout(slots: tuple[int, ...], column_count: int) -> GridLayout:
        """Return the layout with the panels at the row-major indices `slots`, in `column_count` columns."""
        shares_x = _is_constant_in_groups(x_keys, [slot % column_count for slot in slots])
        shares_y = _is_constant_in_groups(y_keys, [slot // column_count for slot in slots])
        layout = GridLayout(bounds, slots, column_count, shares_x, shares_y, gutter, limits)
        return _drop_labels_if_cramped(layout, plane_count == len(panels))

    if not column_count:
        layouts = [build_layout(slots, count) for count in range(1, len(panels) + 1)]
    else:
        layouts = [array := build_layout(slots, min(column_count, len(panels)))]
        # Narrow columns of charts may continue below, as a table's do. An array of planes is a matrix.
        if array.panel_width < _MIN_LABELLED_WIDTH and not plane_count:
            layouts += [
                build_layout(_wrap_slots(array, count), count) for count in range(1, array.column_count)
            ]
    aspect = math.exp(sum(math.log(_compute_aspect(panel)) for panel in panels) / len(panels))

    def score_layout(layout: GridLayout) -> tuple[float, ...]:
        """Return the sort key of `layout`: greatest for the least missing space, then the largest panels."""
        data_height = min(DOTS_PER_COLUMN * layout.panel_width / aspect, DOTS_PER_ROW * layout.panel_height)
        return -layout.missing_width - 2 * layout.missing_height, data_height, layout.panel_width

    return max(layouts, key=score_layout)


def compute_useful_height(panels: Sequence[Panel], layout: GridLayout) -> int:
    """Return the height of `layout` beyond which its width, not its height, limits the size of `panels`."""
    height = (
        math.ceil(DOTS_PER_COLUMN * layout.panel_width / min(map(_compute_aspect, panels)) / DOTS_PER_ROW) + 1
    )
    if not any(isinstance(panel, Plane) for panel in panels):
        height = min(height, _MAX_CHART_HEIGHT)
    (_, min_height), (_, max_height), _ = layout.limits
    height = max(height, _MIN_LABELLED_HEIGHT + 2) if max_height == _UNBOUNDED else max_height
    return replace(layout, has_label_row=True, is_tickless=False).compute_height(max(height, min_height))


def get_axis_keys(panel: Panel) -> tuple[Hashable, Hashable]:
    """Return keys for the x and y axes of `panel`. Panels with an equal key can share that axis."""
    if isinstance(panel, Plane):
        window = compute_plane_window(panel)
        return window, window
    match panel.content:
        case HeatMap(row_names, column_names):
            return column_names, row_names
        case Bars(names):
            return id(panel), names  # the x scale depends on the width of its labels
    return (panel.window[:2], panel.x_scale), (panel.window[2:], panel.y_scale)


def describe_scales(figure: Figure) -> str:
    """Return how the scales differ if `figure` is an array of planes with several scales, or else ""."""
    windows = [compute_plane_window(panel) for panel in figure.panels if isinstance(panel, Plane)]
    if not figure.column_count or len(windows) < len(figure.panels) or len(set(windows)) < 2:
        return ""
    if len(windows) > figure.column_count > 1:
        rows, columns = zip(*(divmod(index, figure.column_count) for index in range(len(windows))))
        if _is_constant_in_groups(windows, rows):
            return "a scale for each row"
        if _is_constant_in_groups(windows, columns):
            return "a scale for each column"
    return "scales differ"


def _wrap_slots(array: GridLayout, column_count: int) -> tuple[int, ...]:
    """Return the slots of `array` when its columns after the first `column_count` continue below."""
    cells = (divmod(slot, array.column_count) for slot in array.slots)
    return tuple(
        (column // column_count * array.row_count + row) * column_count + column % column_count
        for row, column in cells
    )


def _drop_labels_if_cramped(layout: GridLayout, has_only_planes: bool) -> GridLayout:
    """Return `layout` without its label row, gutter or ticks where its panels need the space."""
    without_label_row = replace(layout, has_label_row=False)
    if layout.missing_height or layout.panel_height < min(
        without_label_row.panel_height, _MIN_LABELLED_HEIGHT
    ):
        layout = without_label_row
    if not has_only_planes:
        return layout
    is_matrix = layout.row_count > 1 and layout.column_count > 1
    if is_matrix and not layout.shares_x and layout.panel_height < _MIN_LABELLED_HEIGHT - 1:
        return replace(without_label_row, gutter=0, is_tickless=True)
    # With equal scales, the labels of one axis are enough.
    is_narrow = layout.panel_width < (_MIN_WIDTH if layout.shares_y else _MIN_LABELLED_WIDTH)
    return replace(layout, gutter=0) if is_narrow else layout


def _combine_size_limits(panels: Sequence[Panel]) -> SizeLimits:
    """Return size limits that suit all of `panels`."""
    minima, maxima, steps = zip(*map(_compute_size_limits, panels))
    (min_width, min_height), (max_width, max_height) = map(max, zip(*minima)), map(max, zip(*maxima))
    x_step, y_step = (values[0] if len(set(values)) == 1 else 1 for values in zip(*steps))
    return SizeLimits((min_width, min_height), (max_width, max_height), (x_step, y_step))


def _compute_size_limits(panel: Panel) -> SizeLimits:
    """Return the size limits of `panel`. Bars and heat maps need a row for each name, and little more."""
    match get_panel_content(panel):
        case HeatMap(row_names, column_names):
            columns, rows = max(len(column_names), 1), max(len(row_names), 1)
            minimum, maximum = ((columns * x, rows * y) for x, y in (_MIN_ENTRY_SIZE, _MAX_ENTRY_SIZE))
            return SizeLimits(
                minimum, (max(maximum[0], len(panel.title) + columns + 2), maximum[1]), (columns, rows)
            )
        case Bars(names):
            rows = max(len(names), 1)
            return SizeLimits((_MIN_LABELLED_WIDTH, rows), (_MAX_BARS_WIDTH, rows), (1, rows))
        case Histogram(_, counts):
            return SizeLimits((max(len(counts) + 1, _MIN_WIDTH), _MIN_HEIGHT), _MAX_HISTOGRAM_SIZE)
    return SizeLimits()


def _is_constant_in_groups(keys: Sequence[Hashable], groups: Sequence[int]) -> bool:
    """Return whether all `keys` with the same entry in `groups` are equal."""
    return len(set(zip(groups, keys))) == len(set(groups))


def _compute_aspect(panel: Panel) -> float:
    """Return the preferred ratio of width to height of `panel`."""
    if not isinstance(panel, Plane):
        return 1.0 if has_loci(panel) else _CHART_ASPECT
    left, right, bottom, top = compute_plane_window(panel)
    return min(max((right - left) / (top - bottom), 0.1), 10)
