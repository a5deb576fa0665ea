"""The result of `mu`: nominal performance, robust stability and robust performance against frequency."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.analysis.frequencies import get_plot_range
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.interconnection import MEASURE_KINDS, MeasureName
from mulcon.analysis.robustness.mu import MAX_EXACT_BLOCKS
from mulcon.analysis.robustness.weighted_peaks import WeightedAnalysis, analyze_measure
from mulcon.model.design import DesignState
from mulcon.model.weighting import WeightKind
from mulcon.numerics.arrays import Real
from mulcon.numerics.grids import build_log_grid
from mulcon.render.figure import Chart, Curve, Figure, Marker, Window
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import format_nominal_only_notes
from mulcon.reports.formatting import (
    TRUE_LOOP_WARNING,
    format_compact,
    format_frequency_band,
    format_frequency_unit,
    format_list,
    format_number,
    get_frequency_display,
)
from mulcon.reports.stability import format_verdict_note
from mulcon.reports.weighting import get_channel_names

_TERM_LABELS: dict[WeightKind, str] = {"s": "W1 S", "ks": "W2 K S", "t": "W3 T"}
#: The lower bound is drawn if it is below this fraction of the upper bound anywhere.
_VISIBLE_GAP = 0.99
#: The plotted points for up to `_SMALL_SIZE` weighted channels, and for more.
_POINT_COUNTS, _SMALL_SIZE = (120, 40), 12


class ChannelPerturbation(NamedTuple):
    """The complex `delta` of one `kind` ("input" or "output") and `signal`, at one frequency."""

    kind: str
    signal: str
    delta: complex
    #: `1 + W delta`, by which the signal is multiplied.
    factor: complex


class MuPeak(NamedTuple):
    """The peak of one measure. The true value lies from `lower` to `upper`."""

    upper: float
    lower: float
    #: Zero or infinite if the peak is a limit.
    frequency: float
    #: Each `delta` has the magnitude `1/lower`. Empty for nominal performance, and for an infinite peak.
    perturbation: tuple[ChannelPerturbation, ...]
    #: For nominal performance, the norm of each weighted term at the peak, by kind.
    terms: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MuAnalysis(AnalysisResult):
    """Upper bounds on the peaks of μ, for the loop as it really runs. Each specification is met below 1.

    All are None unless the loop is stable, and the first two are None without weights of their kind.
    """

    #: None if the verdict is unknown.
    stable: bool | None
    nominal_performance: float | None = None
    robust_stability: float | None = None
    robust_performance: float | None = None
    #: By the same names: `upper`, `lower`, `frequency`, `perturbation` and `terms`.
    peaks: dict[str, MuPeak] = field(default_factory=dict, repr=False)
    _design: DesignState

    @staticmethod
    def from_design(design: DesignState, warnings: Sequence[str]) -> MuAnalysis:
        """Return the peaks of `design`, with the `warnings` on its model if it is stable."""
        if not (verdict := assess_stability(design.true_loop)).is_stable:
            return MuAnalysis(stable=None if verdict.kind == "unknown" else False, _design=design)
        peaks: dict[str, MuPeak] = {
            name: build_mu_peak(design, analysis)
            for name in MEASURE_KINDS
            if (analysis := analyze_measure(design, name))
        }
        uppers: dict[str, Any] = {name: peak.upper for name, peak in peaks.items()}
        caveats = (*warnings, *_iter_peak_warnings(design, peaks))
        return MuAnalysis(stable=True, peaks=peaks, warnings=caveats, _design=design, **uppers)

    @override
    def _build_report(self) -> Result:
        design = self._design
        data: dict[str, Any] = {
            "stable": self.stable,
            **{name: getattr(self, name) for name in MEASURE_KINDS},
            "peaks": {name: _build_peak_data(peak) for name, peak in self.peaks.items()},
        }
        if not self.stable:
            verdict = format_verdict_note(assess_stability(design.true_loop))
            return Result(data=data, blocks=(verdict, Note("Only a stable loop has norms and μ.")))
        # With weights of only one kind, robust performance repeats the other measure.
        names = [name for name in MEASURE_KINDS if name in self.peaks]
        names = names if len(names) == len(MEASURE_KINDS) else names[:1]
        unit = get_frequency_display(design)
        rows = tuple(_format_peak_row(name, self.peaks[name], unit.scale) for name in names)
        blocks: tuple[Block, ...] = (
            _build_figure(design, names),
            Table(("measure", "upper bound", "lower bound", unit.location_heading, ""), rows),
            *(note for name in names for note in _iter_peak_notes(name, self.peaks[name])),
            *format_nominal_only_notes(design),
        )
        return Result(data=data, blocks=blocks, is_text_primary=True)


def build_mu_peak(design: DesignState, analysis: WeightedAnalysis) -> MuPeak:
    """Return the peak of `analysis`, with the signal names of `design`."""
    (upper, frequency), interconnection = analysis.peak, analysis.interconnection
    if math.isinf(upper):
        return MuPeak(upper, upper, frequency, (), {})
    w, channels = np.array([analysis.peak_sample_frequency]), interconnection.channels
    if not interconnection.uncertain_count:
        matrix, kinds = analysis.evaluate(w)[0], np.array([channel.kind for channel in channels])
        terms: dict[str, float] = {
            kind: float(np.linalg.norm(matrix[kinds == kind], 2)) for kind in _TERM_LABELS if kind in kinds
        }
        return MuPeak(upper, upper, frequency, (), terms)
    deltas = np.diag(analysis.at_peak.perturbations[0])[: interconnection.uncertain_count].tolist()
    perturbation = tuple(
        ChannelPerturbation(kind, get_channel_names(design, kind)[signal], delta, 1 + weight * delta)
        for (kind, signal, _), delta, weight in zip(
            channels, deltas, interconnection.evaluate_weights(w)[0].tolist()
        )
        if cmath.isfinite(delta)
    )
    return MuPeak(upper, analysis.lower_bound, frequency, perturbation, {})


def _build_peak_data(peak: MuPeak) -> dict[str, Any]:
    """Return the JSON data of `peak`."""
    return peak._asdict() | {"perturbation": [channel._asdict() for channel in peak.perturbation]}


def _iter_peak_warnings(design: DesignState, peaks: dict[str, MuPeak]) -> Iterator[str]:
    """Yield warnings that `peaks` ignore the sampling model of `design`, or lie beyond its measured data."""
    if design.is_approximate:
        yield TRUE_LOOP_WARNING
    low, high = design.plant.g.measured_band or (0, math.inf)
    if names := [name for name, peak in peaks.items() if not low <= peak.frequency <= high]:
        yield (
            f"the peak of {format_list([name.replace('_', ' ') for name in names])} is outside the measured "
            f"band, {format_frequency_band(design, low, high, 3)}, where the plant is extrapolated."
        )


def _format_peak_row(name: MeasureName, peak: MuPeak, scale: float) -> tuple[str, str, str, str, Note]:
    """Return the table row for the `peak` of the measure `name`, with its frequency times `scale`."""
    status = Note("not met", "bad") if peak.lower >= 1 else Note("undecided", "caution")
    bounds = format_number(peak.upper), format_number(peak.lower), format_number(peak.frequency * scale, 3)
    return name.replace("_", " "), *bounds, Note("met", "good") if peak.upper < 1 else status


def _iter_peak_notes(name: MeasureName, peak: MuPeak) -> Iterator[Note]:
    """Yield any sentence on what limits the measure `name` at its `peak`."""
    label = name.replace("_", " ").capitalize()
    if math.isinf(peak.upper):
        cause = (
            "a derivative of the controller has no filter"
            if peak.frequency
            else "a weight integrates, and what it multiplies does not vanish at zero frequency"
        )
        yield Note(f"{label} is unbounded: {cause}.", "caution")
    elif len(peak.terms) > 1:
        terms = [
            f"{label} {format_number(peak.terms[kind], 3)}"
            for kind, label in _TERM_LABELS.items()
            if kind in peak.terms
        ]
        yield Note(f"At the peak of nominal performance, the norms are {format_list(terms)}.")
    elif peak.perturbation and name == "robust_stability":
        yield Note(describe_instability(peak))
    elif peak.perturbation:
        yield Note(
            f"The weighted norm reaches {format_number(peak.lower, 3)} with {_describe_perturbation(peak)}."
        )


def warn_of_weighted_instability(design: DesignState) -> list[str]:
    """Return a warning unless the nominal loop of `design`, if stable, tolerates its weighted uncertainty."""
    if not (design.settings.weighting.has_uncertainty and assess_stability(design.true_loop).is_stable):
        return []
    if (analysis := analyze_measure(design, "robust_stability")) is None or analysis.verdict == "stable":
        return []
    verdict = "unstable" if analysis.verdict == "unstable" else "not known to be stable"
    return [
        f"this design is {verdict} within the weighted uncertainty: "
        f"μ for robust stability is {format_number(analysis.peak.value, 3)}. See 'mu'."
    ]


def describe_instability(peak: MuPeak) -> str:
    """Return a sentence on the perturbation at the `peak` of robust stability; empty if it has none."""
    return f"The loop reaches instability with {_describe_perturbation(peak)}." if peak.perturbation else ""


def _describe_perturbation(peak: MuPeak) -> str:
    """Return the size of the perturbation at `peak`, and the gain and phase that it gives each signal."""
    factors = [
        f"{kind} {signal} × {format_compact(abs(factor), 3)} at {np.angle(factor, deg=True):z.1f}°"
        for kind, signal, _, factor in peak.perturbation
    ]
    return f"{format_number(1 / peak.lower, 3)} times the uncertainty: {format_list(factors, max_items=6)}"


def _build_figure(design: DesignState, names: Sequence[MeasureName]) -> Figure:
    """Return a chart of the measures `names` of `design` against frequency, with a marker on each peak."""
    analyses = {name: analysis for name in names if (analysis := analyze_measure(design, name))}
    w, curves, markers = _choose_frequencies(design, list(analyses.values())), [], []
    for name, analysis in analyses.items():
        label, series = name.replace("_", " "), 2 - list(MEASURE_KINDS).index(name)
        if analysis.interconnection.block_count > MAX_EXACT_BLOCKS:
            upper, lower, _ = analysis.compute_bounds(w)
        else:
            upper = lower = analysis.compute_upper_bounds(w)
        curves.append(Curve(w + 1j * upper, w, label, series))
        if (lower < _VISIBLE_GAP * upper).any():
            curves.append(Curve(w + 1j * lower, w, "lower bound", series, is_faint=True))
        if w[0] <= analysis.peak.frequency <= w[-1]:
            markers.append(Marker(complex(analysis.peak.frequency, analysis.peak.value), "gain", "peak"))
    highest = max([1, *(analysis.peak.value for analysis in analyses.values())])
    window = Window(float(w[0]), float(w[-1]), 0, 1.05 * highest if highest < math.inf else 5)
    chart = Chart("μ, met below 1", tuple(curves), window, (1,), tuple(markers))
    return Figure("Weighted performance and robustness", (chart,), unit=format_frequency_unit(design))


def _choose_frequencies(design: DesignState, analyses: Sequence[WeightedAnalysis]) -> Real:
    """Return frequencies over the plot range of `design`, widened by default to the peaks of `analyses`."""
    span, loop = get_plot_range(design.exactly_sampled), design.true_loop
    peaks = [analysis.peak.frequency for analysis in analyses if 0 < analysis.peak.frequency < math.inf]
    low, high = span.low, span.high
    if not (design.settings.frequencies or design.plant.g.measured_band):
        low = min([low, *(peak / 10 for peak in peaks)])
        high = min(max([high, *(10 * peak for peak in peaks)]), loop.nyquist_frequency)
    count = _POINT_COUNTS[len(analyses[-1].interconnection.channels) > _SMALL_SIZE]
    resolved = analyses[0].loci.w[(analyses[0].loci.w > low) & (analyses[0].loci.w < high)]
    grid = build_log_grid(low, high, count / math.log10(high / low))
    w = np.concatenate([grid, resolved[:: 1 + len(resolved) // count], peaks])
    return np.unique(w[(w >= low) & (w <= high)])
