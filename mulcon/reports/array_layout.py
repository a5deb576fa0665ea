"""The layout of an array of polar plots: the windows that its cells share, and the labels of the cells."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mulcon.analysis.loci.dominance import BandSide
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex
from mulcon.render.figure import Figure, Plane, Window
from mulcon.reports.formatting import format_frequency_unit
from mulcon.reports.plot_windows import compute_bounding_window, compute_fill_fraction, mark_constant_loci

#: A row and a column, counted from zero.
type CellIndex = tuple[int, int]
#: Maps the cells that share a window to the same number.
type _Grouping = Callable[[CellIndex], int]

#: Cells share a window only if each locus keeps this fraction of the size that it has in its own.
_MIN_SIZE_RATIO = 0.45
#: A cell this much smaller than another in its row, and another in its column, holds only round-off.
_ZERO_CELL_RATIO = 1e-10


class ArrayOptions(NamedTuple):
    """The user's choices for drawing an array."""

    #: Whether every cell gets its own window.
    apart: bool = False
    #: The only cell to draw, or None for all.
    cell: CellIndex | None = None


class PlaneArray(NamedTuple):
    """A matrix of polar plots, defined by functions of the row and the column."""

    command: str
    title: str
    shape: tuple[int, ...]
    build_plane: Callable[[int, int, Window], Plane]
    #: Returns the points that the window of a cell must contain.
    select_visible_points: Callable[[int, int], Complex]
    #: Bands compare the cells along this side, so sharing a window along it is tried first.
    side: BandSide = "row"

    def build_figure(self, design: DesignState, options: ArrayOptions) -> Figure:
        """Return the figure for `design`. Unless `options` forbid it, cells share windows where legible."""
        row_count, column_count = self.shape
        points = {
            (i, j): self.select_visible_points(i, j) for i in range(row_count) for j in range(column_count)
        }
        zero_cells = _find_zero_cells(points, self.shape)
        by_side = (itemgetter(0), itemgetter(1)) if self.side == "row" else (itemgetter(1), itemgetter(0))
        groupings: tuple[_Grouping, ...] = () if options.apart or options.cell else (lambda _: 0, *by_side)
        windows = _choose_windows(points, zero_cells, groupings)

        def build_panel(cell: CellIndex) -> Plane:
            """Return the plot of `cell` in its window, with a remark if its locus is zero."""
            plane = self.build_plane(*cell, windows[cell])
            return (
                replace(plane, remarks=("zero", *plane.remarks))
                if cell in zero_cells
                else mark_constant_loci(plane)
            )

        panels = tuple(map(build_panel, [options.cell] if options.cell else points))
        hint = f"draw one cell, as in '{self.command} 1 1'"
        return Figure(
            self.title, panels, 1 if options.cell else column_count, format_frequency_unit(design), hint
        )


def _choose_windows(
    points: dict[CellIndex, Complex], zero_cells: set[CellIndex], groupings: tuple[_Grouping, ...]
) -> dict[CellIndex, Window]:
    """Return windows for `points` from the first of `groupings` that keeps all legible, or one for each."""
    separate = {cell: compute_bounding_window(locus) for cell, locus in points.items()}
    loci = {cell: np.append(locus, 0) for cell, locus in points.items() if cell not in zero_cells}
    min_fills = {
        cell: _MIN_SIZE_RATIO * compute_fill_fraction(locus, separate[cell]) for cell, locus in loci.items()
    }
    for get_group in groupings:
        groups = defaultdict[int, list[Complex]](list)
        for cell, locus in points.items():
            groups[get_group(cell)].append(locus)
        shared = {key: compute_bounding_window(np.concatenate(group)) for key, group in groups.items()}
        windows = {cell: shared[get_group(cell)] for cell in points}
        if all(
            compute_fill_fraction(locus, windows[cell]) >= min_fills[cell] for cell, locus in loci.items()
        ):
            return windows
    for row, column in zero_cells:  # round-off must not be magnified into a locus
        row_scale = max(_find_max_magnitude(locus) for (i, _), locus in points.items() if i == row)
        separate[row, column] = compute_bounding_window(np.array([-1, 1], complex) * row_scale)
    return separate


def _find_max_magnitude(points: Complex) -> float:
    """Return the largest finite magnitude among `points`, or zero."""
    return float(np.abs(points[np.isfinite(points)]).max(initial=0))


def _find_zero_cells(points: dict[CellIndex, Complex], shape: tuple[int, ...]) -> set[CellIndex]:
    """Return the cells of an array of this `shape` whose `points` are only round-off."""
    magnitudes = np.reshape(list(map(_find_max_magnitude, points.values())), shape)
    scales = np.minimum(magnitudes.max(axis=0), magnitudes.max(axis=1, keepdims=True))
    is_zero = magnitudes <= _ZERO_CELL_RATIO * scales
    return {cell for cell, locus in points.items() if is_zero[cell] and np.isfinite(locus).any()}


def get_input_names(design: DesignState, name: str) -> tuple[str, ...] | None:
    """Return the plant input behind each column of the matrix `name` of `design`; None if K1 mixes them."""
    inputs = design.plant.inputs
    if name == "g":
        return inputs
    columns = zip(*design.require_k1())
    driven = [[row for row, entry in enumerate(column) if entry.numerator] for column in columns]
    return tuple(inputs[rows[0]] for rows in driven) if all(len(rows) == 1 for rows in driven) else None


def format_path_labels(design: DesignState, name: str, i: int, j: int) -> tuple[str, ...]:
    """Return the names of output `i` and, if it has one, of input `j` of the matrix `name` of `design`."""
    output, inputs = design.plant.outputs[i], get_input_names(design, name)
    return (output, f"from {inputs[j]}") if inputs else (output,)
