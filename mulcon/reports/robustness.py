"""Results for multiloop robustness: disk margins, singular values, and sensor and actuator failures."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.closed_loop import BreakPoint
from mulcon.analysis.frequencies import get_plot_range
from mulcon.analysis.nyquist.stability import VerdictKind, assess_stability
from mulcon.analysis.robustness.disk_margins import (
    DiskMargin,
    FrequencyPeak,
    RobustnessAnalysis,
    analyze_robustness,
    compute_s_and_t_norms,
)
from mulcon.analysis.robustness.integrity import FailureSet, FailureVerdicts
from mulcon.analysis.robustness.mu import compute_tight_mu_bound
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE
from mulcon.render.figure import Chart, Curve, Figure, Marker, Window
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import format_nominal_only_notes
from mulcon.reports.formatting import (
    MISSING_VALUE,
    format_frequency,
    format_frequency_unit,
    format_list,
    format_loop_label,
    format_number,
    get_frequency_display,
)
from mulcon.reports.plot_windows import build_row_curves, compute_chart_window
from mulcon.reports.stability import VERDICT_TONES, format_verdict_note

_DISK_LABELS = {
    "loop_disk": "any one loop",
    "input_disk": "all inputs",
    "output_disk": "all outputs",
    "joint_disk": "inputs and outputs",
}
_BREAK_POINTS: tuple[BreakPoint, ...] = ("input", "output", "joint")
_MAP_TITLES = {"g": "the plant G", "s": "S = (I + G K)^-1", "t": "T = I - S", "ks": "K S"}
#: In dB: the minimum height of a singular-value chart, and its depth below the peak of its lowest curve.
_MIN_CHART_HEIGHT, _CHART_DEPTH = 12, 50
#: Singular values this many dB below the largest are round-off.
_DYNAMIC_RANGE = 200
_MAX_FAILURE_ROWS = 16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustnessMargins(AnalysisResult):
    """Disk margins and peak sensitivities of the loop as it really runs. All are None unless it is stable.

    A disk has `alpha`, the `frequency` at which that is smallest, and the `gm` and `pm` that it allows.
    A peak has a `value` and a `frequency`.
    """

    #: None if the verdict is unknown.
    stable: bool | None
    #: The smallest margin of a single loop, with the others unchanged.
    loop_disk: DiskMargin | None = field(default=None, repr=False)
    #: For changes at all the plant's inputs at once, at all its outputs, and at both.
    input_disk: DiskMargin | None = field(default=None, repr=False)
    output_disk: DiskMargin | None = field(default=None, repr=False)
    joint_disk: DiskMargin | None = None
    #: The peaks of the largest singular values of S and T, at the plant's outputs.
    peak_s: FrequencyPeak | None = None
    peak_t: FrequencyPeak | None = None
    #: Whether the joint margin is small, and far smaller than that of a single loop.
    fragile: bool | None = None
    _design: DesignState

    @override
    def _build_report(self) -> Result:
        design, disks = self._design, {key: getattr(self, key) for key in _DISK_LABELS}
        data = {
            "stable": self.stable,
            **{key: disk and {**disk._asdict(), "gm": disk.gm, "pm": disk.pm} for key, disk in disks.items()},
            "peak_s": self.peak_s and self.peak_s._asdict(),
            "peak_t": self.peak_t and self.peak_t._asdict(),
            "fragile": self.fragile,
        }
        if not self.stable:
            verdict = format_verdict_note(assess_stability(design.true_loop))
            return Result(data=data, blocks=(verdict, Note("Only a stable loop has margins.")))
        analysis = analyze_robustness(design)
        unit = get_frequency_display(design)
        rows = tuple(
            (_DISK_LABELS[key], *_format_disk_margin(disk, unit.scale)) for key, disk in disks.items()
        )
        blocks = (
            _build_robustness_figure(design, analysis),
            Table(("changes in", "disk", "GM", "PM°", unit.location_heading), rows),
            _summarize_joint_margin(analysis),
            *format_nominal_only_notes(design),
        )
        return Result(data=data, blocks=blocks, is_text_primary=True)


def _format_disk_margin(disk: DiskMargin, scale: float) -> list[str]:
    """Return table cells for the alpha, GM and PM of `disk`, and its frequency times `scale`."""
    # A margin of 2 is attained at both ends of the contour, and often at every frequency.
    is_ideal = math.isclose(disk.alpha, 2, rel_tol=DISPLAY_TOLERANCE)
    frequency = MISSING_VALUE if is_ideal else format_number(disk.frequency * scale, 3)
    return [*(format_number(value, 3) for value in (disk.alpha, disk.gm, disk.pm)), frequency]


def _summarize_joint_margin(analysis: RobustnessAnalysis) -> Note:
    """Return a sentence on the joint disk margin of `analysis`."""
    joint = analysis.joint_disk
    limit = f"a factor of {format_number(joint.gm, 3)} in gain or {format_number(joint.pm, 2)}° in phase"
    if analysis.is_fragile:
        errors = f"errors in all actuators and sensors at once are safe only up to {limit}"
        return Note(f"Fragile: single loops look safe, but {errors}.", "caution")
    return Note(f"Stable with errors of up to {limit} in every actuator and sensor at once.")


def _build_robustness_figure(design: DesignState, analysis: RobustnessAnalysis) -> Figure:
    """Return charts of S, T and the disk margins of `analysis`, over the plot range of `design`."""
    span = get_plot_range(design)
    extrema = (
        analysis.input_disk,
        analysis.output_disk,
        analysis.joint_disk,
        analysis.peak_s,
        analysis.peak_t,
    )
    w = np.geomspace(span.low, span.high, 100 if design.size < 7 else 50)
    w = np.union1d(w, [frequency for _, frequency in extrema if span.low < frequency < span.high])
    matrices = analysis.evaluate_sensitivity(w)
    gains = 20 * np.log10(compute_s_and_t_norms(matrices).T)
    alphas = 1 / np.array(
        [compute_tight_mu_bound(matrices.get_balanced_sensitivity(p)) for p in _BREAK_POINTS]
    )
    peak_s, peak_t = (format_number(peak.value, 3) for peak in (analysis.peak_s, analysis.peak_t))
    charts = (
        Chart(
            "singular values, dB",
            build_row_curves(w, gains, ["S", "T"], 0),
            compute_chart_window(w, gains, (-10, 3), (-20, 100)),
            (0,),
            remarks=(f"peak S {peak_s}", f"T {peak_t}"),
        ),
        Chart(
            "disk margins",
            build_row_curves(w, alphas, ["inputs", "outputs", "both"], 2),
            compute_chart_window(w, alphas, (0, 1), (0, 2.5)),
        ),
    )
    return Figure("Robustness", charts, unit=format_frequency_unit(design))


@dataclass(frozen=True, eq=False, repr=False)
class SingularValues(AnalysisResult):
    """The singular values of a transfer matrix against frequency."""

    #: "g", "s", "t" or "ks".
    of: str
    #: The frequencies of the plot range.
    w: Real
    #: A row for each singular value, the largest first. They are ratios, not dB, and NaN at a pole.
    values: Real
    #: The `value` and `frequency` of the largest within the plot range. Infinite at a pole.
    peak: FrequencyPeak
    #: The reciprocal magnitude at `w` of each weight on this map, by its label.
    bounds: dict[str, Real]
    _design: DesignState

    @override
    def _build_report(self) -> Result:
        data = {
            "of": self.of,
            "w": self.w,
            "values": self.values,
            "peak": self.peak._asdict(),
            "bounds": self.bounds,
        }
        unit = format_frequency_unit(self._design)
        figure = Figure(f"Singular values of {_MAP_TITLES[self.of]}", (self._build_chart(),), unit=unit)
        notes = (self._describe_peak(), *format_nominal_only_notes(self._design))
        return Result(data=data, blocks=(figure, *notes))

    @property
    def _has_interior_peak(self) -> bool:
        """Whether the peak is finite, and above the values at both ends of the range."""
        return bool((1 + DISPLAY_TOLERANCE) * self.values[0, [0, -1]].max() < self.peak.value < np.inf)

    def _build_chart(self) -> Chart:
        """Return a chart of the singular values in dB, with a marker on an interior peak."""
        gains, (peak, frequency) = 20 * np.log10(self.values), self.peak
        styles = [("greatest", 0), *[("between", 2)] * (len(gains) - 2), ("least", 1)]
        curves = tuple(
            Curve(self.w + 1j * row, self.w, *style)
            for row, style in zip(gains, styles if len(gains) > 1 else [("", 0)])
        )
        bounds = 20 * np.log10(np.reshape(list(self.bounds.values()), (-1, len(self.w))))
        curves += build_row_curves(self.w, bounds, list(self.bounds), 3)
        point = complex(frequency, 20 * np.log10(peak))
        markers = (Marker(point, "gain", "peak"),) if self._has_interior_peak else ()
        window = _choose_singular_value_window(self.w, gains)
        for row in bounds:  # Each bound is shown where it is nearest to the curves.
            top = min(row.max(), max(window.top, row.min()) + _MIN_CHART_HEIGHT)
            window = window.union(window._replace(bottom=float(row.max()) - 1, top=float(top)))
        return Chart("dB", curves, window, (0,), markers)

    def _describe_peak(self) -> Note:
        """Return a sentence on the peak, with its frequency."""
        value, location = self.peak.value, f"at {format_frequency(self._design, self.peak.frequency, 3)}"
        if not value:
            return Note("They are zero at every frequency.")
        if np.isinf(value):
            return Note(f"The greatest is unbounded {location}, where there is a pole.")
        gain = f"{format_number(value)} ({round(20 * np.log10(value), 2) + 0:.2f} dB)"
        subject = "The peak" if self._has_interior_peak else "The greatest within the plot range"
        return Note(f"{subject} is {gain}, {location}.")


def _choose_singular_value_window(w: Real, gains: Real) -> Window:
    """Return a window over `w` with the peak of each row of `gains`, but not its whole roll-off."""
    gains = np.where(np.isfinite(gains), gains, -np.inf)
    top = float(gains.max()) if np.isfinite(gains).any() else 0.0
    visible = gains[gains.max(axis=1) > top - _DYNAMIC_RANGE]
    lowest_peak = min(float(visible.max(axis=1).min(initial=top)), 0 if top < _DYNAMIC_RANGE else top)
    bottom = max(float(visible[np.isfinite(visible)].min(initial=top)), lowest_peak - _CHART_DEPTH)
    padding = max(_MIN_CHART_HEIGHT - (top - bottom), 0) / 2
    return Window(float(w[0]), float(w[-1]), bottom - padding, top + padding)


class SensorFailureCase(NamedTuple):
    """The verdict with the loops `open`, which count from 1."""

    open: tuple[int, ...]
    verdict: VerdictKind
    #: None if the number is infinite or was not counted.
    unstable_poles: int | None


class ActuatorFailureCase(NamedTuple):
    """The verdict with the plant inputs `failed`, which count from 1, held constant."""

    failed: tuple[int, ...]
    verdict: VerdictKind
    #: None if the number is infinite or was not counted.
    unstable_poles: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Integrity(AnalysisResult):
    """The closed loop's stability with each set of loops open, and with each set of actuators failed."""

    #: Whether it is stable with any loops open. None if no case is known to fail, but not all are known.
    has_integrity: bool | None
    #: Whether every set was checked. With more than eight loops, only the smallest and the largest are.
    complete: bool
    cases: tuple[SensorFailureCase, ...]
    #: None if each actuator belongs to one loop, so that its failure only opens that loop.
    actuator_cases: tuple[ActuatorFailureCase, ...] | None
    _sensors: FailureVerdicts
    _actuators: FailureVerdicts | None
    _design: DesignState

    @override
    def _build_report(self) -> Result:
        design = self._design
        data = {
            "cases": [case._asdict() for case in self.cases],
            "actuator_cases": self.actuator_cases and [case._asdict() for case in self.actuator_cases],
            "complete": self.complete,
            "has_integrity": self.has_integrity,
        }
        blocks = list(_format_failures(self._sensors, "loops open", lambda i: format_loop_label(design, i)))
        if design.controller.has_inner_loop:
            blocks.append(Note("The minor loop and the offset stay closed when a loop opens.", "quiet"))
        if self._actuators:
            blocks += _format_failures(self._actuators, "actuators failed", lambda j: design.plant.inputs[j])
            if any(verdict.kind == "marginal" for verdict in self._actuators.cases.values()):
                text = "Integrators that outnumber the working actuators are marginal: they wind up."
                blocks.append(Note(text, "quiet"))
        return Result(data=data, blocks=(*blocks, *format_nominal_only_notes(design)))


def _format_failures(
    failures: FailureVerdicts, label: str, get_name: Callable[[int], str]
) -> Iterator[Block]:
    """Yield a table and a summary of `failures`. A long table lists only the cases that are not stable."""
    cases = failures.cases
    not_stable = [failed for failed, verdict in cases.items() if not verdict.is_stable]

    def format_row(failed: FailureSet) -> tuple[str, Note]:
        """Return the names of the `failed` channels, and the stability verdict without them."""
        kind = cases[failed].kind
        return ", ".join(map(get_name, failed)) or "none", Note(kind, VERDICT_TONES[kind])

    if listed := list(cases) if len(cases) <= _MAX_FAILURE_ROWS else not_stable[:_MAX_FAILURE_ROWS]:
        yield Table((label, "closed loop"), tuple(map(format_row, listed)), text_column_count=2)
    if not_stable:
        suffix = f" The first {_MAX_FAILURE_ROWS} are shown." if len(not_stable) > _MAX_FAILURE_ROWS else ""
        kinds = format_list(sorted({cases[failed].kind for failed in not_stable}, reverse=True), "or")
        count = f"{len(not_stable)} {'is' if len(not_stable) == 1 else 'are'}"
        yield Note(f"Of {len(cases)} sets of {label}, {count} {kinds}.{suffix}", "caution")
    else:
        yield Note(f"Stable with {'any' if failures.is_complete else 'each checked'} set of {label}.", "good")
    if not failures.is_complete:
        sizes = format_list([str(size) for size in sorted(set(map(len, cases)))], "or")
        coverage = f"{len(cases)} of the {failures.set_count} sets"
        yield Note(f"Only {coverage} were checked: those with {sizes} {label}.", "caution")
