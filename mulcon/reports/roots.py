"""Lists and maps of poles and zeros."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, override

import numpy as np

from mulcon.analysis.nyquist.stability import Verdict
from mulcon.analysis.roots import RootSet
from mulcon.errors import MulconError
from mulcon.model.argument_principle import SearchBox
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Array, Complex, Mask
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE
from mulcon.render.figure import Figure, RootMarkers, RootPlane, Window
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.formatting import (
    format_compact,
    format_conjugate_pair,
    format_count,
    format_list,
    format_number,
)
from mulcon.reports.formulas import FormulaFormatter
from mulcon.reports.plot_windows import compute_bounding_window
from mulcon.reports.stability import format_verdict_note

_MAX_TABLE_ROWS = 30
#: A value of `|Re s| T` at which z is effectively infinite or zero.
_INFINITE_EXPONENT = 100
#: A zero within this distance of z = -1 lies at infinity in w.
_NYQUIST_ZERO_TOLERANCE = 1e-7
#: Roots that are this many times nearer to zero frequency than the furthest root get a second panel.
_ZOOM_RATIO = 12


@dataclass(frozen=True, eq=False, repr=False)
class RootList(AnalysisResult):
    """Poles or zeros, the least stable first. It can be indexed, and used as an array."""

    values: Complex
    #: "s", "z" or "w".
    variable: str
    #: For each root, whether round-off leaves it with fewer than four correct digits.
    doubtful: Mask
    #: "poles" or "zeros".
    _kind: str
    _table: tuple[Block, ...]
    #: Notes on the search region and on omitted roots, which a map of these roots also displays.
    _notes: tuple[Note, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[complex]:
        return iter(self.values.tolist())

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    @override
    def _list_repr_attributes(self) -> list[str]:
        return ["values", "variable"]

    @override
    def _build_report(self) -> Result:
        data = {self._kind: self.values, "variable": self.variable, "doubtful": self.doubtful}
        return Result(data=data, blocks=(*self._table, *self._notes))


def report_poles(
    system: System, poles: RootSet, hidden_modes: Complex, formatter: FormulaFormatter
) -> RootList:
    """List the `poles` of `system` in the variable of `formatter`, with a warning of any `hidden_modes`."""
    warnings = []
    if len(hidden_modes):
        values = format_list(list(map(format_number, formatter.convert_s_points(hidden_modes))), max_items=8)
        modes = format_count(len(hidden_modes), "hidden mode")
        warnings.append(f"the model also has {modes} ({values}), which no controller can move.")
    notes = [Note("Dead time adds poles at z = 0.", "quiet")] if system.period and any(system.delays) else []
    return _build_root_list("poles", poles, formatter, warnings, notes)


def report_closed_loop_poles(poles: RootSet, verdict: Verdict, formatter: FormulaFormatter) -> RootList:
    """List closed-loop `poles` with `formatter`, warning if `verdict` counts other unstable ones."""
    is_count_different = poles.region and verdict.unstable_poles != (poles.values.real > 0).sum()
    warnings = (
        ["there may be unstable poles outside the region that was searched."] if is_count_different else []
    )
    return _build_root_list("poles", poles, formatter, warnings, [format_verdict_note(verdict)])


def report_zeros(zeros: RootSet, formatter: FormulaFormatter) -> RootList:
    """List `zeros` in the variable of `formatter`.

    In w, z = ∞ is at 2/T, and z = -1 is omitted as infinite.
    """
    if formatter.variable == "w":
        period, count = formatter.period, zeros.infinite_count
        is_finite = np.abs(np.exp(zeros.values * period) + 1) > _NYQUIST_ZERO_TOLERANCE
        zeros = zeros._replace(
            values=np.append(zeros.values[is_finite], np.full(count, _INFINITE_EXPONENT / period)),
            is_doubtful=np.append(zeros.is_doubtful[is_finite], np.zeros(count, bool)),
        )
    warnings = ["there may be more zeros outside the region that was searched."] if zeros.region else []
    return _build_root_list("zeros", zeros, formatter, warnings)


def _build_root_list(
    kind: str,
    roots: RootSet,
    formatter: FormulaFormatter,
    warnings: Sequence[str],
    notes: Sequence[Note] = (),
) -> RootList:
    """Tabulate `roots`, which are of `kind`, rightmost first and with one row for each conjugate pair."""
    order = np.lexsort((-roots.values.imag, np.abs(roots.values.imag), -roots.values.real))
    s, is_doubtful = roots.values[order], roots.is_doubtful[order]
    values = formatter.convert_s_points(s)
    rows = tuple(
        _format_root_row(value, point, formatter, doubtful)
        for value, point, doubtful in zip(values.tolist(), s.tolist(), is_doubtful)
        if value.imag >= 0
    )
    table: list[Block] = [Note(f"There are no {kind}{' in the region searched' if roots.region else ''}.")]
    if rows:
        columns = (
            f"{kind} in {formatter.variable}",
            "side",
            formatter.frequency_unit.label("frequency"),
            "damping",
        )
        table = [Table(columns, rows[:_MAX_TABLE_ROWS], text_column_count=2)]
    if len(rows) > _MAX_TABLE_ROWS:
        table.append(Note(f"These are the rightmost of {len(s)}; --json gives all.", "quiet"))
    if is_doubtful.any():
        warnings = [
            *warnings,
            f"round-off leaves {is_doubtful.sum()} of the {kind} with fewer than four correct digits. "
            f"'{kind}' marks them 'doubtful'; do not rely on them.",
        ]
    if not roots.is_complete:
        warnings = [*warnings, f"round-off may hide further {kind}."]
    if roots.region:
        notes = [Note(_describe_search_region(kind, roots.region), "quiet"), *notes]
    return RootList(
        values, formatter.variable, is_doubtful, kind, tuple(table), tuple(notes), warnings=tuple(warnings)
    )


def _describe_search_region(kind: str, region: SearchBox) -> str:
    """Return a sentence that states the `region` in which roots of `kind` were sought."""
    left = format_compact(region.left, 2)
    if np.isinf(region.top):
        return f"These are all the {kind} with Re s > {left}; infinitely many more lie to the left."
    right, top = format_compact(region.right, 2), format_compact(region.top, 2)
    return f"Searched for {kind} where {left} < Re s < {right} and |Im s| < {top}."


def _format_root_row(
    value: complex, s: complex, formatter: FormulaFormatter, is_doubtful: bool
) -> tuple[str | Note, ...]:
    """Return the cells for the root `value`, which is `s` in the s-plane: value, side, frequency, damping."""
    side = Note("unstable", "bad") if s.real > 0 else "stable" if s.real < 0 else Note("boundary", "caution")
    is_finite = abs(s.real) * formatter.period < _INFINITE_EXPONENT / 4
    return (
        format_conjugate_pair(value),
        Note("doubtful", "caution") if is_doubtful else side,
        format_number(abs(s) * formatter.frequency_unit.scale if is_finite else None),
        format_number(-s.real / abs(s) if s and is_finite else None, 3),
    )


@dataclass(frozen=True, eq=False, repr=False)
class PoleZeroMap(AnalysisResult):
    """The poles of the plant or of the closed loop, with the plant's transmission zeros."""

    #: The least stable first.
    poles: Complex
    #: None if they could not be located.
    zeros: Complex | None
    #: "s", "z" or "w".
    variable: str
    #: Whether the poles are the closed loop's.
    closed: bool
    _notes: tuple[Note, ...]

    @override
    def _build_report(self) -> Result:
        # The counts are stated too, since a root near the stability boundary may be drawn on it.
        counts = [self._describe_roots(self.poles, "closed-loop pole" if self.closed else "pole")]
        if self.zeros is not None:
            counts.append(self._describe_roots(self.zeros, "transmission zero"))
        data = {"poles": self.poles, "zeros": self.zeros, "variable": self.variable, "closed": self.closed}
        return Result(
            data=data, blocks=(self._build_figure(), Note(f"Shown: {'; '.join(counts)}."), *self._notes)
        )

    def _describe_roots(self, roots: Complex, noun: str) -> str:
        """Describe the number of `roots`, each a `noun`, and how many are unstable or marginal."""
        if self.variable == "z":
            unstable_count, region = (np.abs(roots) > 1 + EQUALITY_TOLERANCE).sum(), "outside the unit circle"
            boundary_count = (np.abs(np.abs(roots) - 1) <= EQUALITY_TOLERANCE).sum()
        else:
            unstable_count, region = (roots.real > 0).sum(), "in the right half-plane"
            boundary_count = (roots.real == 0).sum()
        boundary = f" and {boundary_count} on the boundary" if boundary_count else ""
        return format_count(len(roots), noun) + (
            f", {unstable_count or 'none'} {region}{boundary}" if len(roots) else ""
        )

    def _build_figure(self) -> Figure:
        """Return the figure of the finite poles and zeros."""
        poles = self.poles[np.isfinite(self.poles)]
        zeros = poles[:0] if self.zeros is None else self.zeros[np.isfinite(self.zeros)]
        markers = (
            RootMarkers("zero", zeros, "the plant's zeros" if self.closed else "transmission zeros", 1),
            RootMarkers("pole", poles, "closed-loop poles" if self.closed else "poles", 0),
        )
        planes = tuple(
            RootPlane(title, (), window, has_unit_circle=self.variable == "z", roots=markers)
            for title, window in _choose_windows(np.append(poles, zeros), self.variable).items()
        )
        return Figure("Poles of the closed loop" if self.closed else "Poles and zeros of the plant", planes)


def report_pole_zero_map(poles: RootList, zeros: RootList | MulconError, closed: bool) -> PoleZeroMap:
    """Map `poles`, which are the closed loop's if `closed`, with `zeros` or the error that prevented them."""
    values, notes, warnings = None, poles._notes, poles.warnings
    if isinstance(zeros, MulconError):
        warnings += (f"{zeros.cause}, so none are drawn. {zeros.mend}",)
    elif zeros.variable != poles.variable:
        notes = (Note(f"The plant's zeros are in {zeros.variable}: 'pzmap' draws them.", "quiet"), *notes)
    else:
        values, notes, warnings = zeros.values, zeros._notes + notes, warnings + zeros.warnings
    return PoleZeroMap(poles.values, values, poles.variable, closed, notes, warnings=warnings)


def _choose_windows(roots: Complex, variable: str) -> dict[str, Window]:
    """Return, by title, a window on all `roots` in `variable`, and one on a cluster at zero frequency."""
    centre, unit_circle = (1, [-1, 1, 1j, -1j]) if variable == "z" else (0, [])
    points = np.append(roots, unit_circle)
    windows = {f"{variable} plane": _build_padded_window(points, 0)}
    cluster = roots[np.abs(roots - centre) < np.abs(points - centre).max(initial=0) / _ZOOM_RATIO]
    if (cluster != centre).any():
        windows[f"near {variable} = {centre}"] = _build_padded_window(cluster, centre)
    return windows


def _build_padded_window(points: Complex, centre: float) -> Window:
    """Return a window that contains `points` and `centre`, with no point on its edge."""
    left, right, _, top = compute_bounding_window(1.12 * (points - centre))
    top = max(top, 0.25 * (right - left))
    return Window(centre + left, centre + right + 0.08 * (right - left), -top, top)
