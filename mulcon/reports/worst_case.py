"""The worst cases of a design over its family, as a result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, override

import numpy as np

from mulcon.analysis.nyquist.stability import VerdictKind
from mulcon.analysis.uncertainty.weighted import WeightedVerdict, assess_weighted_uncertainty
from mulcon.analysis.uncertainty.worst_case import (
    UncertaintyCost,
    WorstCaseAnalysis,
    WorstLoopMargins,
    analyze_worst_case,
)
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import get_uncertain_plants
from mulcon.numerics.arrays import Real
from mulcon.render.figure import Chart, Figure, build_bar_chart, build_histogram
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import describe_family_size, describe_member, get_factor_names
from mulcon.reports.formatting import format_compact, format_frequency, format_loop_label, format_number
from mulcon.reports.margins import MARGIN_HEADINGS
from mulcon.reports.mu import build_mu_peak, describe_instability
from mulcon.reports.stability import VERDICT_TONES, format_verdict_note


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(AnalysisResult):
    """The worst cases found in a family. Each value is a real member's, so the true worst is no better."""

    verdict: VerdictKind
    #: Whether a bound proves every member stable. The margins come from a search in either case.
    proved: bool
    loops: tuple[WorstLoopMargins, ...]
    peak_s: float
    #: The values of a member that is not stable, or else of the one with the highest peak of S.
    at: dict[str, float | str]
    #: The few values that alone raise the peak of S most, the worst first.
    costs: tuple[UncertaintyCost, ...]
    #: The worst upper bound on μ for a weighted uncertainty. None without one, or if a member is not stable.
    robust_stability: float | None
    #: The analysis itself is not stored, because it cannot be pickled.
    _design: DesignState

    @override
    def _list_repr_attributes(self) -> list[str]:
        return ["verdict", "proved", "peak_s"]

    @override
    def _build_report(self) -> Result:
        data = {
            "verdict": self.verdict,
            "proved": self.proved,
            "loops": [_replace_nan(loop._asdict() | {"gm_low": loop.gm_low or None}) for loop in self.loops],
            "peak_s": self.peak_s,
            "at": self.at,
            "costs": [_replace_nan(cost._asdict()) for cost in self.costs],
            "robust_stability": self.robust_stability,
        }
        blocks = tuple(_iter_worst_case_blocks(analyze_worst_case(self._design), self.proved))
        return Result(data=_replace_nan(data), blocks=blocks, is_text_primary=True)


def _replace_nan(data: dict[str, Any]) -> dict[str, Any]:
    """Return `data` with None for each value that is NaN."""
    return {key: None if isinstance(x, float) and math.isnan(x) else x for key, x in data.items()}


def _iter_worst_case_blocks(analysis: WorstCaseAnalysis, is_proved: bool) -> Iterator[Block]:
    """Yield the margins and costs of `analysis`, and then the verdict, which `is_proved` or was searched."""
    verdict, location = analysis.verdict, describe_member(analysis.peak.member)
    if verdict == "stable":
        yield _format_worst_margins(analysis)
    charts = [_build_cost_chart(analysis)] if len(analysis.costs) > 1 else []
    if analysis.margin_distribution:
        charts.append(_build_margin_histogram(*analysis.margin_distribution))
    if charts:
        yield Figure("What uncertainty costs", tuple(charts))
    if verdict != "stable":
        lead = "NOT KNOWN to be stable" if verdict == "unknown" else verdict.upper()
        detail = format_verdict_note(analysis.peak_margins.verdict).text
        yield Note(f"{lead} {location}. {detail}", VERDICT_TONES[verdict])
        return
    worst, nominal = format_number(analysis.peak.value), format_number(analysis.nominal_peak)
    yield Note(f"The peak of S is at worst {worst} (nominal {nominal}), {location}.")
    if (bound := analysis.peak_within_error_bound) is not None:
        conclusion = f"that loop is stable and its peak at most {format_number(bound)}"
        yield Note(f"With any error within the model's bound, {conclusion}.")
    if weighted := assess_weighted_uncertainty(analysis.design):
        yield Note("These figures leave out the weighted uncertainty, which the verdict includes.", "quiet")
        yield _format_weighted_verdict(analysis.design, weighted, is_proved)
    else:
        yield _format_proof_note(analysis)


def _format_weighted_verdict(design: DesignState, weighted: WeightedVerdict, is_proved: bool) -> Note:
    """Return the `weighted` verdict on `design`, and whether stability `is_proved`."""
    location = f" {describe_member(weighted.member)}" if design.family else ""
    if weighted.analysis is None:
        return Note(f"NOT KNOWN to be stable with the weighted uncertainty{location}.", "caution")
    peak = build_mu_peak(design, weighted.analysis)
    bound = (
        f"μ reaches {format_number(peak.upper)} at {format_frequency(design, peak.frequency, 3)}{location}"
    )
    if weighted.kind == "unstable":
        return Note(
            f"UNSTABLE within the weighted uncertainty: {bound}. {describe_instability(peak)}".strip(), "bad"
        )
    if weighted.kind == "unknown":
        lower = f"but its lower bound is {format_number(peak.lower)}"
        return Note(f"NOT KNOWN to be stable within the weighted uncertainty: {bound}, {lower}.", "caution")
    if is_proved:
        return Note(f"Stable for every plant within the weighted uncertainty: {bound}.", "good")
    reason = "no bound covers the weighted uncertainty together with the ranges or the model's error"
    return Note(f"No unstable plant was found: {bound}. That is a search, not a proof: {reason}.", "caution")


def _format_proof_note(analysis: WorstCaseAnalysis) -> Note:
    """Return a note on whether the stability that `analysis` found is proved."""
    if not analysis.proof.holds:
        text = f"No unstable member was found. That is a search, not a proof: {analysis.proof.reason}."
        return Note(text, "caution")
    if not analysis.has_ranges:
        return Note("Every member is stable: each was checked.", "good")
    method = "proved by a bound on the structured singular value. The margins come from a search"
    return Note(f"Every member is stable: {method}.", "good")


def _format_worst_margins(analysis: WorstCaseAnalysis) -> Table:
    """Return a table of each loop's worst and nominal margins in `analysis`."""
    design, names = analysis.design, analysis.margin_names
    rows = tuple(
        (
            format_loop_label(design, i),
            *(format_number(getattr(loop, name) or None) for name in names for loop in pair),
        )
        for i, pair in enumerate(zip(analysis.loops, analysis.nominal.loops))
    )
    headings = (heading for name in names for heading in (f"worst {MARGIN_HEADINGS[name]}", "nominal"))
    return Table(("loop", *headings), rows, f"Over {describe_family_size(design)}:")


def _build_cost_chart(analysis: WorstCaseAnalysis) -> Chart:
    """Return a bar chart of the costs in `analysis`. The bar of a member that is not stable is unbounded."""
    costs, factor_names = analysis.costs, get_factor_names(get_uncertain_plants(analysis.design)[0])

    def format_cost(cost: UncertaintyCost) -> str:
        """Return the bar label for `cost`: its peak of S or its verdict, and any value that causes it."""
        peak = format_number(cost.peak_s) if cost.verdict == "stable" else cost.verdict
        if cost.value is None:
            return peak
        return f"{peak} at {'×' if cost.name in factor_names else ''}{format_compact(cost.value)}"

    peaks = [math.inf if cost.verdict in ("unstable", "marginal") else cost.peak_s for cost in costs]
    return build_bar_chart(
        "peak of S, each varied alone",
        [*(cost.name for cost in costs), "nominal"],
        [*peaks, analysis.nominal_peak],
        texts=[*map(format_cost, costs), format_number(analysis.nominal_peak)],
        series=[1] * len(costs) + [0],
    )


def _build_margin_histogram(name: str, margins: Real) -> Chart:
    """Return a histogram of the members' `margins` of kind `name`. NaN counts as not stable."""
    chart = build_histogram(f"least {MARGIN_HEADINGS[name]}, estimated", margins[~np.isnan(margins)])
    not_stable = [f"{count} not stable"] if (count := np.isnan(margins).sum()) else []
    return replace(chart, remarks=(*not_stable, *chart.remarks, f"{len(margins)} members"))
