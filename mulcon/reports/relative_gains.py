"""The relative gain array and the interaction quotient: at one frequency, and against frequency."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import override

import numpy as np

from mulcon.analysis.interaction import AnalyzedPlant, InteractionMeasures
from mulcon.analysis.loci.dominance import find_frequency_ranges
from mulcon.numerics.arrays import Array, Complex, Real
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF, remove_round_off
from mulcon.render.figure import Curve, Figure, Marker, Plane, Window, build_heat_map
from mulcon.render.result import Block, Cell, Note, Result, Table
from mulcon.reports.array_layout import ArrayOptions, PlaneArray, format_path_labels, get_input_names
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.formatting import (
    capitalize_first,
    format_frequency,
    format_frequency_ranges,
    format_frequency_unit,
    format_loop_label,
    format_number,
    format_subscript,
)
from mulcon.reports.plot_windows import compute_bounding_window

#: With fewer loops, a table is shorter than a heat map and as clear.
MIN_HEAT_MAP_SIZE = 3
#: A heat map with more columns may be too wide for the terminal, so a table is given too.
_MAX_HEAT_MAP_COLUMNS = 8
#: Larger relative gains make a plant hard to control, however it is paired.
_LARGE_RELATIVE_GAIN = 10
_PLUS_ONE_MARKER = Marker(1, "critical", "+1")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelativeGains(AnalysisResult):
    """Bristol's relative gain array, in the steady state or at one frequency."""

    #: A row for each output and a column for each input. Real in the steady state, and otherwise complex.
    rga: Array
    #: Always of the steady state. NaN if the matrix is not square or has a zero on its diagonal.
    niederlinski: float
    #: The largest singular value over the smallest, which depends on the signals' units.
    condition_number: float
    _measures: InteractionMeasures

    @override
    def _build_report(self) -> Result:
        measures = self._measures
        title = f"Relative gains of {measures.plant.symbol} {format_frequency_phrase(measures)}"
        blocks = (
            *_format_rga(measures.plant, title, self.rga),
            format_indices(measures),
            *format_rga_notes(measures),
        )
        return Result(data=collect_json_fields(self), blocks=blocks, is_text_primary=True)


def format_frequency_phrase(measures: InteractionMeasures) -> str:
    """Return the frequency of `measures` as a phrase, such as "at 0.3 rad/min"."""
    if not measures.w:
        return "in the steady state"
    return f"at {format_frequency(measures.plant.design, measures.w)}"


def format_ratio(ratio: complex, digits: int = 4) -> str:
    """Format `ratio`, whose natural scale is one, to so many `digits`, with round-off shown as zero."""
    return format_number(complex(remove_round_off(np.asarray(ratio), ROUND_OFF)), digits)


def get_column_names(plant: AnalyzedPlant) -> tuple[str, ...]:
    """Return the names of the inputs of `plant`, or of the loops if K1 mixes the inputs."""
    return get_input_names(plant.design, plant.name) or tuple(f"loop {j + 1}" for j in range(plant.shape[1]))


def tabulate_relative_gains(plant: AnalyzedPlant, title: str, gains: Array) -> Table:
    """Return a table of `gains` by output and input of `plant`, with the paired entries highlighted."""
    names, digits = get_column_names(plant), 3 if np.iscomplexobj(gains) else 4

    def format_cell(i: int, j: int) -> Cell:
        """Return the cell for output `i` and input `j`, highlighted on the diagonal of a square plant."""
        text = format_ratio(gains[i, j], digits)
        if i != j or not plant.is_square:
            return text
        return Note(text, "heading" if gains[i, j].real > 0 else "caution")

    outputs = enumerate(plant.design.plant.outputs)
    rows = tuple((output, *(format_cell(i, j) for j in range(len(names)))) for i, output in outputs)
    return Table(("", *names), rows, title)


def draw_plant_heat_map(
    plant: AnalyzedPlant, title: str, label: str, values: Array, full_scale: float
) -> Figure:
    """Return a heat map of `values` by output and input of `plant`, which is darkest from `full_scale`."""
    outputs = plant.design.plant.outputs
    return Figure(title, (build_heat_map(label, outputs, get_column_names(plant), values, full_scale),))


def _format_rga(plant: AnalyzedPlant, title: str, gains: Array) -> list[Block]:
    """Return `gains` of `plant` as a table, as a heat map, or as both if the map cannot hold the numbers."""
    table = tabulate_relative_gains(plant, title, gains)
    if min(gains.shape) < MIN_HEAT_MAP_SIZE:
        return [table]
    full_scale = float(np.clip(np.abs(gains).max(), 1, _LARGE_RELATIVE_GAIN))
    if np.iscomplexobj(gains):
        return [table, draw_plant_heat_map(plant, title, "magnitudes", np.abs(gains), full_scale)]
    heat_map = draw_plant_heat_map(plant, title, "outputs by inputs", gains, full_scale)
    return [heat_map] if gains.shape[1] <= _MAX_HEAT_MAP_COLUMNS else [table, heat_map]


def format_indices(measures: InteractionMeasures) -> Note:
    """Return the condition number of `measures` and, in the steady state, Niederlinski's index."""
    units = " in these units" if math.isfinite(measures.condition_number) else ""
    text = f"condition number {format_number(measures.condition_number)}{units}."
    if measures.w or math.isnan(measures.niederlinski):
        return Note(capitalize_first(text))
    return Note(f"Niederlinski index {format_number(measures.niederlinski)}; {text}")


def format_rga_notes(measures: InteractionMeasures) -> Iterator[Note]:
    """Yield notes on the integrators, shape, signs and magnitudes behind the relative gains of `measures`."""
    plant, gains = measures.plant, measures.rga
    if not measures.w and plant.low_frequency.has_integrator:
        yield Note(
            f"{plant.symbol} integrates, so these are the limits as the frequency tends to zero.", "quiet"
        )
    if not plant.is_square:
        yield _format_nonsquare_note(plant, gains)
        return
    if not measures.w and (note := _format_sign_note(plant, gains.diagonal(), measures.niederlinski)):
        yield note
    if np.abs(gains).max() > _LARGE_RELATIVE_GAIN:
        text = "Relative gains this large make the loops sensitive to errors in the model or the actuators."
        yield Note(text, "caution")


def _format_nonsquare_note(plant: AnalyzedPlant, gains: Array) -> Note:
    """Return the sums of `gains` along the longer side of `plant`, which show the signal to leave out."""
    signals, is_tall = plant.design.plant, plant.shape[0] > plant.shape[1]
    side, names = ("output", signals.outputs) if is_tall else ("input", signals.inputs)
    totals = gains.real.sum(axis=1 if is_tall else 0)
    sums = ", ".join(f"{name} {format_ratio(total, 2)}" for name, total in zip(names, totals))
    return Note(
        f"G is not square, so its pseudo-inverse is used, and the {side}s' units matter. "
        f"An {side} with a small sum is the one to leave out: {sums}.",
        "quiet",
    )


def _format_sign_note(plant: AnalyzedPlant, diagonal: Array, niederlinski: float) -> Note | None:
    """Return a note if the paired relative gains `diagonal` or the index `niederlinski` are not positive."""
    if (np.abs(diagonal) < ROUND_OFF).any():
        loop = np.abs(diagonal).argmin() + 1
        return Note(
            f"Loop {loop} has a steady relative gain of zero: it, or the rest, cannot work alone.", "caution"
        )
    if niederlinski > 0 and (diagonal > 0).all():
        return None
    if plant.poles.is_unstable.any():
        return Note(f"{plant.symbol} is unstable, so negative signs need not be a fault.", "quiet")
    if niederlinski < 0:
        text = "The index is negative, so integral action that suits each loop alone is unstable in all."
        return Note(text, "bad")
    loop = diagonal.argmin() + 1
    return Note(
        f"The gain of loop {loop} changes sign as the others close, so it lacks integrity.", "caution"
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DynamicRelativeGains(AnalysisResult):
    """The relative gain array against frequency."""

    #: Increasing frequencies. With dead time, an automatic range ends at 720 degrees of the longest.
    w: Real
    #: By output, input and frequency.
    values: Complex
    #: The largest magnitude of each entry.
    peak: Real
    _plant: AnalyzedPlant
    _options: ArrayOptions

    @override
    def _build_report(self) -> Result:
        plant = self._plant

        def build_plane(i: int, j: int, window: Window) -> Plane:
            """Return the polar plot of relative gain (`i`, `j`) in `window`, with a marker at +1."""
            curves = (Curve(self.values[i, j], self.w, series=int(i != j)),)
            labels = format_path_labels(plant.design, plant.name, i, j)
            return Plane(
                "gain " + format_subscript(i, j), curves, window, markers=(_PLUS_ONE_MARKER,), remarks=labels
            )

        title = f"Relative dynamic gain array of {plant.symbol}"
        array = PlaneArray(
            "rdga", title, plant.shape, build_plane, lambda i, j: _drop_outliers(self.values[i, j])
        )
        figure = array.build_figure(plant.design, self._options)
        blocks = (figure, self._tabulate_diagonal()) if plant.is_square else (figure,)
        return Result(data={"peak": self.peak}, blocks=blocks)

    def _tabulate_diagonal(self) -> Table:
        """Return each loop's range of magnitudes, and the frequencies at which its real part is negative."""
        design = self._plant.design
        rows: list[tuple[str | Note, ...]] = []
        for i in range(design.size):
            gains, sign = self.values[i, i], Note("nowhere", "good")
            if negative_ranges := find_frequency_ranges(self.w, gains.real < -EQUALITY_TOLERANCE):
                sign = Note(format_frequency_ranges(design, negative_ranges), "caution")
            extremes = (format_ratio(extreme.reduce(np.abs(gains)), 3) for extreme in (np.fmin, np.fmax))
            rows.append((format_loop_label(design, i), sign, *extremes))
        return Table(("loop", "real part negative", "min magnitude", "max"), tuple(rows), text_column_count=2)


def _drop_outliers(locus: Complex) -> Complex:
    """Return +1 and the points of `locus`, without those near a frequency at which it is unbounded."""
    locus = np.append(locus[np.isfinite(locus)], 1)
    return locus[np.abs(locus) <= max(10 * np.median(np.abs(locus)), 2 * abs(locus[0]), 4)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InteractionQuotients(AnalysisResult):
    """Rijnsdorp's interaction quotient of each loop."""

    #: At the requested frequency. Real in the steady state, and otherwise complex.
    quotient: Array
    #: Frequencies as in `DynamicRelativeGains`, and a row of quotients for each loop.
    w: Real
    values: Complex
    _measures: InteractionMeasures

    @override
    def _build_report(self) -> Result:
        plant, design = self._measures.plant, self._measures.plant.design
        names = [f"loop {format_loop_label(design, i)}" for i in range(design.size)]
        names = ["both loops"] if design.size == 2 else names
        window = compute_bounding_window(np.concatenate([[-1, 1j, -1j], *map(_drop_outliers, self.values)]))
        planes = tuple(
            Plane(name, (Curve(locus, self.w),), window, None, (_PLUS_ONE_MARKER,), True)
            for name, locus in zip(names, self.values)
        )
        title = f"Interaction quotient of {plant.symbol}"
        figure = Figure(title, planes, None, format_frequency_unit(design), "use 'rga'")
        peaks = np.fmax.reduce(np.abs(self.values), axis=1)
        rows = tuple(zip(names, map(format_ratio, self.quotient), map(format_ratio, peaks)))
        table = Table(("", format_frequency_phrase(self._measures), "max magnitude"), rows)
        return Result(data={"quotient": self.quotient}, blocks=(figure, table))
