"""Root loci of the whole design, and their asymptotes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.analysis.algebra.asymptotes import AsymptotePattern
from mulcon.analysis.algebra.operations import RationalModel
from mulcon.analysis.algebra.root_locus import RootLocus, StabilityBoundary
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.timebase import convert_operator_to_s
from mulcon.numerics.arrays import Complex, Real
from mulcon.render.figure import Curve, Figure, Marker, RootMarkers, RootPlane, Window
from mulcon.render.result import Block, Cell, Note, Result, Table
from mulcon.reports.formatting import (
    format_compact,
    format_conjugate_pair,
    format_count,
    format_list,
    format_number,
    get_frequency_display,
)
from mulcon.reports.formulas import FormulaFormatter
from mulcon.reports.rational import RationalResult, format_rational_warnings

_MAX_LISTED_VALUES = 8
#: Stable roots beyond a gap of this ratio in magnitude are left out of the window.
_OUTLIER_RATIO = 12
#: The smallest visible move of a pole, as a fraction of the window.
_PLOT_RESOLUTION = 3e-3


class Asymptote(NamedTuple):
    """The line `p^(1/order) direction + intercept` that a closed-loop pole approaches; in z if sampled."""

    direction: complex
    #: None if the eigenvalue behind it is defective.
    intercept: complex | None
    order: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RootLocusAsymptotes(RationalResult):
    """The limits of the closed-loop poles as all the gains are multiplied by a growing p."""

    asymptotes: list[Asymptote]
    #: The intercepts that poles of close but distinct eigenvalues follow at practical gains.
    apparent_intercepts: list[complex]
    #: The limits of the poles that stay finite.
    zeros: Complex
    stable_at_high_gain: bool
    #: "s", "z" or "w".
    variable: str
    _locus: RootLocus

    @override
    def _build_report(self) -> Result:
        return self._assemble_report(format_asymptotes(self._locus, self._formatter))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RootLoci(RootLocusAsymptotes):
    """The closed-loop poles as all the gains are multiplied by p. The design is at p = 1."""

    #: Increasing gains, and a row of poles for each branch.
    p: Real
    branches: Complex
    #: The poles at p = 0.
    poles: Complex
    #: The ranges of p that are stable. The last may end at infinity.
    stable_ranges: list[tuple[float, float]]
    #: The largest p that was traced.
    searched_to: float
    _pmax: float | None

    @override
    def _build_report(self) -> Result:
        model, ranges = self._model, self._locus.stable_ranges
        # Beyond the corners of the true loop, the roots are those of the Pade approximation.
        max_radius = (
            3 * get_corner_frequencies(model.original.loop.broken_at_plant).fastest if self.pade else np.inf
        )
        plane = _draw_root_plane(self._locus, self._formatter, self._pmax, max_radius)
        text = f"The closed loop is {_format_stable_ranges(ranges)}. The design is at p = 1."
        if ranges and ranges[-1][1] == self.searched_to:
            text += " The last limit is only where the search ended: at high gain the loop is not stable."
        summary = Note(text, "good" if any(low < 1 < high for low, high in ranges) else "bad")
        limits = map(self._format_limit, self._locus.stability_limits)
        return self._assemble_report((Figure(self._format_title("Root loci"), (plane,)), summary, *limits))

    def _format_limit(self, boundary: StabilityBoundary) -> Note:
        """Return a note on how the poles cross at `boundary`."""
        if not np.isfinite(boundary.pole):
            event = "a pole passes through infinity"
        elif w := abs(convert_operator_to_s(np.array([boundary.pole]), self._locus.loop.period)[0].imag):
            unit, scale = get_frequency_display(self._model.original)
            event = f"poles cross at {format_number(w * scale)} {unit}"
        else:
            event = "a real pole crosses"
        return Note(f"At p = {format_number(boundary.p)} {event}.", "quiet")


def _collect_high_gain_fields(model: RationalModel, locus: RootLocus) -> dict[str, Any]:
    """Return the fields of `RootLocusAsymptotes` for the `locus` of `model`."""
    formatter, high_gain = FormulaFormatter.from_design(model.design), locus.high_gain
    clusters = [] if formatter.period else high_gain.clusters
    warnings = [*format_rational_warnings(model), *format_cluster_warnings(locus)]
    if not high_gain.are_zeros_reliable:
        warnings.append("round-off may have moved the zeros or changed their number: do not rely on them.")
    return {
        "asymptotes": [
            Asymptote(direction, pattern.intercept, pattern.order)
            for pattern in high_gain.patterns
            for direction in pattern.directions.tolist()
        ],
        "apparent_intercepts": [
            value for cluster in clusters for value in cluster.apparent_intercepts.tolist()
        ],
        "zeros": formatter.convert_roots(high_gain.zeros),
        "stable_at_high_gain": locus.is_stable_at_high_gain,
        "variable": formatter.variable,
        "pade": model.pade,
        "warnings": tuple(warnings),
        "_model": model,
        "_locus": locus,
    }


def build_root_locus_asymptotes(model: RationalModel, locus: RootLocus) -> RootLocusAsymptotes:
    """Return the result for the asymptotes of the `locus` of `model`."""
    return RootLocusAsymptotes(**_collect_high_gain_fields(model, locus))


def build_root_loci(model: RationalModel, locus: RootLocus, pmax: float | None) -> RootLoci:
    """Return the result for the `locus` of `model`, with its branches up to the gain `pmax`."""
    formatter, (p, poles) = FormulaFormatter.from_design(model.design), locus.truncate_branches(pmax)
    return RootLoci(
        p=p.copy(),
        branches=formatter.convert_operator_points(poles).T.copy(),
        poles=formatter.convert_roots(locus.open_loop_poles),
        stable_ranges=list(locus.stable_ranges),
        searched_to=locus.gain_range[1],
        _pmax=pmax,
        **_collect_high_gain_fields(model, locus),
    )


def format_cluster_warnings(locus: RootLocus) -> list[str]:
    """Return a warning for each cluster of eigenvalues that makes the asymptotes of `locus` misleading.

    A sampled loop gets none, as it is unstable long before that matters.
    """

    def format_values(values: Complex, digits: int = 4) -> str:
        """Format the first few `values` to `digits` significant digits, as in "a, b and c"."""
        return format_list(
            [format_number(value, digits) for value in values.tolist()], max_items=_MAX_LISTED_VALUES
        )

    return [
        f"the eigenvalues {format_values(cluster.eigenvalues, 6)} are close but distinct. Up to about "
        f"p = {format_compact(cluster.separation_gain, 2)} the poles follow the apparent intercepts "
        f"{format_values(cluster.apparent_intercepts)}, not the true {format_values(cluster.intercepts)}."
        for cluster in locus.high_gain.clusters
        if cluster.is_misleading and not locus.loop.period
    ]


def format_asymptotes(locus: RootLocus, formatter: FormulaFormatter) -> Iterator[Block]:
    """Yield a table of the asymptotes of `locus`, notes on the other poles, and the verdict at high gain."""
    high_gain, is_sampled = locus.high_gain, bool(formatter.period)
    if rows := tuple(_format_pattern_row(pattern, is_sampled) for pattern in high_gain.patterns):
        columns = ("order", "eigenvalue", "directions", "intercept", "ends")
        yield Table(columns, rows, "Asymptotes in z" if is_sampled else "", text_column_count=5)
    else:
        yield Note("No asymptotes were found." if high_gain.unexplained_count else "There are no asymptotes.")
    if len(high_gain.zeros):
        zeros = format_list(formatter.format_roots(high_gain.zeros), max_items=_MAX_LISTED_VALUES)
        yield Note(f"Poles that stay finite end at {zeros}.")
    if any(pattern.intercept is None for pattern in high_gain.patterns):
        yield Note("A repeated eigenvalue lacks eigenvectors, so it has no intercept.", "caution")
    if high_gain.unexplained_count:
        reasons = "the loop is singular, round-off hides them, or their rate of growth is no whole root of p"
        yield Note(
            f"This leaves {format_count(high_gain.unexplained_count, 'pole')} out: {reasons}.", "caution"
        )
    is_stable, method = locus.is_stable_at_high_gain, ""
    if locus.asymptotic_stability is None:
        extent = f" up to p = {format_compact(locus.gain_range[1], 1)}" if is_stable else ""
        method = f", by its poles{extent}: the asymptotes do not decide"
    text = f"The closed loop is {'stable' if is_stable else 'not stable'} at high gain{method}."
    yield Note(text, "good" if is_stable else "bad")


def _format_pattern_row(pattern: AsymptotePattern, is_sampled: bool) -> tuple[Cell, ...]:
    """Return the table row for `pattern`. If the loop `is_sampled`, every asymptote is unstable."""
    directions = pattern.directions.tolist()
    if pattern.eigenvalue.imag:
        texts = list(map(format_number, directions))
    else:
        texts = [format_conjugate_pair(direction) for direction in directions if direction.imag >= 0]
    if len(texts) > _MAX_LISTED_VALUES:
        magnitude, spacing = format_number(abs(directions[0])), format_compact(360 / pattern.order)
        texts = [f"{pattern.order} of magnitude {magnitude}, {spacing}° apart"]
    verdicts = {
        True: Note("stable", "good"),
        False: Note("unstable", "bad"),
        None: Note("undecided", "caution"),
    }
    verdict = verdicts[False if is_sampled else pattern.is_stable]
    return (
        str(pattern.order),
        format_number(pattern.eigenvalue),
        ", ".join(texts),
        format_number(pattern.intercept),
        verdict,
    )


def _format_stable_ranges(ranges: list[tuple[float, float]]) -> str:
    """Return the stable `ranges` of p as a phrase, such as "stable for 0 < p < 6.000"."""

    def format_range(low: float, high: float) -> str:
        """Format the range of the gain p from `low` to `high`, which may be infinite, as an inequality."""
        if high == np.inf:
            return f"p > {format_number(low)}" if low else "all p > 0"
        return f"{format_number(low)} < p < {format_number(high)}"

    return f"stable for {format_list([format_range(*ends) for ends in ranges]) or 'no p > 0'}"


def _draw_root_plane(
    locus: RootLocus, formatter: FormulaFormatter, pmax: float | None, max_radius: float
) -> RootPlane:
    """Draw `locus` up to `pmax`, or until it leaves a window that ends at `max_radius` if it can."""
    convert = formatter.convert_operator_points
    p, poles = locus.truncate_branches(pmax)
    branches, design_poles = convert(poles), convert(locus.compute_poles(1.0))
    crossings = convert(
        np.array([limit.pole for limit in locus.stability_limits if limit.p <= p[-1]], complex)
    )
    crossings = np.append(crossings, crossings.conj())
    zeros, open_loop_poles = map(formatter.convert_roots, (locus.high_gain.zeros, locus.open_loop_poles))
    is_real = branches.imag == 0
    break_points = branches[1:][is_real[1:] != is_real[:-1]]
    points = np.concatenate([zeros, open_loop_poles, break_points, design_poles, crossings])
    points, is_in_z = points[np.isfinite(points)], formatter.variable == "z"
    if is_in_z:
        window = _enclose_points(np.append(points[np.abs(points) < 2], [-1, 1, 1j, -1j]), 0.05)
    else:
        window = _choose_window(points, design_poles, crossings, max_radius)
    if pmax:
        centre, corner = (window.left + window.right) / 2, (window.right - window.left) / 2 + 1j * window.top
        unpadded_corners = centre + np.array([corner, -corner]) / 1.2
        window = _enclose_points(np.concatenate([unpadded_corners, branches[-1]]))
    else:
        p, branches = _trim_to_visible_gains(p, branches, window)
    markers = (
        *(Marker(point, "phase", "at p = 1") for point in design_poles.tolist() if p[-1] >= 1),
        *(Marker(point, "gain", "limit") for point in crossings.tolist()),
    )
    radius = max(abs(window.left), abs(window.right), window.top)
    curves = (
        *(() if formatter.period else _draw_asymptotes(locus, 20 * radius, p)),
        *(
            Curve(_break_at_infinity(branch, radius), p)
            for branch in branches[:, np.argsort(-branches[-1].real)].T
        ),
    )
    roots = RootMarkers("zero", zeros), RootMarkers("pole", open_loop_poles)
    remarks = (_format_stable_ranges(locus.stable_ranges),)
    return RootPlane(
        f"{formatter.variable} plane", curves, window, None, markers, is_in_z, remarks, roots=roots
    )


def _choose_window(points: Complex, design_poles: Complex, crossings: Complex, max_radius: float) -> Window:
    """Return a window for `points`, without outliers or those beyond `max_radius`.

    It always contains the `crossings`, and the unstable and the slowest of `design_poles`.
    """
    is_stable = design_poles.real < 0
    slowest = np.sort(np.abs(design_poles[is_stable]))[:1]
    required = np.concatenate(
        [crossings[np.isfinite(crossings)], design_poles[design_poles.real >= 0], slowest]
    )
    min_radius, radii = np.abs(required).max(initial=0), np.unique(np.abs(points[points != 0]))
    is_gap = (
        (radii[1:] > _OUTLIER_RATIO * radii[:-1])
        & (radii[:-1] >= min_radius)
        & (np.arange(1, len(radii)) > 3)
    )
    radius = min(radii[:-1][is_gap].min(initial=np.inf), max(max_radius, min_radius))
    return _enclose_points(np.append(points[np.abs(points) <= radius], 0))


def _enclose_points(points: Complex, relative_padding: float = 0.1) -> Window:
    """Return a window around the finite `points` with `relative_padding`, symmetric about the real axis."""
    points = points[np.isfinite(points)]
    padding = relative_padding * max(np.ptp(points.real), np.ptp(points.imag)) or 1.0
    top = float(max(np.abs(points.imag).max(), 0.2 * np.ptp(points.real)) + padding)
    return Window(float(points.real.min() - padding), float(points.real.max() + padding), -top, top)


def _trim_to_visible_gains(p: Real, branches: Complex, window: Window) -> tuple[Real, Complex]:
    """Return the gains `p` and `branches` over which a pole moves visibly in or near `window`."""
    size = max(window.right - window.left, 2 * window.top)
    has_started = (np.abs(branches - branches[0]) > _PLOT_RESOLUTION * size).any(axis=1)
    is_moving = (np.abs(branches - branches[-1]) > _PLOT_RESOLUTION * size) & (np.abs(branches) < 5 * size)
    first = max(np.flatnonzero(has_started | (p >= 0.5))[0] - 1, 0)
    last = np.flatnonzero(is_moving.any(axis=1) | (p <= 2))[-1] + 2
    return p[first:last], branches[first:last]


def _break_at_infinity(branch: Complex, window_radius: float) -> Complex:
    """Return `branch` with NaN where it passes through infinity, far outside `window_radius`."""
    is_jump = (np.abs(np.diff(branch)) > 10 * window_radius) & ((branch[1:] * branch[:-1].conj()).real < 0)
    return np.where(np.append(False, is_jump), np.nan, branch)


def _draw_asymptotes(locus: RootLocus, length: float, p: Real) -> Iterator[Curve]:
    """Yield each asymptote of `locus` with this `length`, except real ones, which look like branches."""
    for pattern in locus.high_gain.patterns:
        for direction in pattern.directions.tolist():
            if pattern.intercept is not None and direction.imag:
                ends = pattern.intercept + np.array([0, length * direction / abs(direction)])
                yield Curve(ends, p[[0, -1]], "asymptotes", is_faint=True)
