"""The summary of the measures of interaction with advice on pairing, and the closed-loop transmittances."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import override

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.nyquist.stability import Verdict
from mulcon.analysis.transmittance import TransmittanceAnalysis
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Array, Complex
from mulcon.render.figure import Chart, Curve, Figure
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.array_layout import get_input_names
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.command_text import format_pair_command
from mulcon.reports.formatting import (
    MISSING_VALUE,
    capitalize_first,
    format_alias_warnings,
    format_frequency,
    format_frequency_unit,
    format_list,
    format_loop_label,
    format_number,
    get_frequency_display,
)
from mulcon.reports.plot_windows import compute_chart_window
from mulcon.reports.relative_gains import (
    MIN_HEAT_MAP_SIZE,
    draw_plant_heat_map,
    format_frequency_phrase,
    format_indices,
    format_ratio,
    format_rga_notes,
    tabulate_relative_gains,
)
from mulcon.reports.stability import format_verdict_note
from mulcon.synthesis.interaction_survey import InteractionSurvey, MeasureName
from mulcon.synthesis.pairing import Pairing

#: Interaction is one-way if a relative gain is within the first of one, and `|q_ij/q_jj|` above the second.
_UNIT_GAIN_TOLERANCE, _ONE_WAY_RATIO = 0.15, 0.3
#: In the order of their series, so that each has one colour in every chart.
_PATH_KINDS = ("total", "direct", "parallel", "1st order", "2nd order", "higher orders", "offset")
#: A value below this fraction of its path's peak is the round-off of the sums that form it.
_PATH_ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InteractionSummary(AnalysisResult):
    """The measures of interaction side by side, and the pairing that each would choose."""

    #: The relative gains: in the steady state, at `frequency`, and of the mean step responses. Each is None
    #: if it does not exist.
    rga: Array | None
    rdga: Array | None
    adga: Array | None
    #: Both of the steady state.
    niederlinski: float
    condition_number: float
    frequency: float
    #: The input of each output, from 1, that `pair("auto")` would choose. None if there is no choice.
    pairing: list[int] | None
    #: The choice of each of "rga", "rdga", "adga" and "dna" alone, and whether all equal `pairing`.
    pairings: dict[MeasureName, list[int]]
    agree: bool | None
    _survey: InteractionSurvey

    @override
    def _build_report(self) -> Result:
        blocks = (*_format_measures(self._survey), *_format_pairings(self._survey))
        return Result(data=collect_json_fields(self), blocks=blocks, is_text_primary=True)


def build_interaction_summary(survey: InteractionSurvey) -> InteractionSummary:
    """Return the result for `survey`, with inputs counted from 1."""
    pairing = [j + 1 for j in survey.recommended.inputs] if survey.recommended else None
    pairings = {name: [j + 1 for j in preferred.inputs] for name, preferred in survey.preferred.items()}
    loop = get_loop_or_placeholder(survey.steady.plant.design)
    return InteractionSummary(
        rga=survey.arrays.get("rga"),
        rdga=survey.arrays.get("rdga"),
        adga=survey.arrays.get("adga"),
        niederlinski=survey.steady.niederlinski,
        condition_number=survey.steady.condition_number,
        frequency=survey.dynamic.w,
        pairing=pairing,
        pairings=pairings,
        agree=all(choice == pairing for choice in pairings.values()) if pairing else None,
        warnings=tuple(format_alias_warnings(loop, survey.dynamic.w)),
        _survey=survey,
    )


def _format_measures(survey: InteractionSurvey) -> Iterator[Block]:
    """Yield the measures of `survey`, the reasons for those that do not exist, and notes on the rest."""
    plant, arrays = survey.steady.plant, survey.arrays
    if plant.is_square:
        yield from _format_loop_measures(survey)
    elif "rga" in arrays:
        yield tabulate_relative_gains(plant, "Relative gains of G in the steady state", arrays["rga"])
    failures = survey.failures.items()
    reasons = (
        f"{cause}." if plant.is_singular else f"No {name.upper()}: {cause}." for name, cause in failures
    )
    yield from (Note(capitalize_first(reason), "caution") for reason in dict.fromkeys(reasons))
    if "rga" in arrays:
        yield from format_rga_notes(survey.steady)
    if plant.is_square and "rdga" in arrays:
        # Relative gains measure the paths that return to their own loop, and so miss those that do not.
        is_near_one = np.abs(arrays["rdga"].diagonal() - 1) < _UNIT_GAIN_TOLERANCE
        ratios = np.where(is_near_one[:, None], survey.dynamic.column_ratios, 0)
        i, j = np.unravel_index(ratios.argmax(), ratios.shape)
        if ratios[i, j] > _ONE_WAY_RATIO:
            yield Note(
                f"The relative gain of loop {i + 1} is near 1, yet loop {j + 1} moves output {i + 1} by "
                f"{format_number(ratios[i, j], 2)} for each unit of its own. Relative gains miss interaction "
                f"that goes one way: see 'transmittance {i + 1}'.",
                "caution",
            )


def _format_loop_measures(survey: InteractionSurvey) -> Iterator[Block]:
    """Yield each loop's measures in the square `survey`, with a heat map of `|q_ij / q_jj|` if large."""
    plant, ratios, frequency = (
        survey.steady.plant,
        survey.dynamic.column_ratios,
        format_frequency_phrase(survey.dynamic),
    )
    design, arrays = plant.design, [survey.arrays.get(name) for name in ("rga", "rdga", "adga")]
    if design.size >= MIN_HEAT_MAP_SIZE:
        off_diagonal = np.where(np.eye(design.size, dtype=bool), np.nan, ratios)
        title = f"How far each loop moves the other outputs {frequency}"
        yield draw_plant_heat_map(plant, title, "|qij/qjj|", off_diagonal, 1.0)
    inputs = get_input_names(design, plant.name) or (MISSING_VALUE,) * design.size
    rows = tuple(
        (
            format_loop_label(design, i),
            inputs[i],
            *(MISSING_VALUE if gains is None else format_ratio(gains[i, i], 3) for gains in arrays),
            format_number(ratios[i].max(), 3),
        )
        for i in range(design.size)
    )
    title = f"Interaction in {plant.symbol}; RDGA and max |qij/qjj| are {frequency}"
    yield Table(("loop", "input", "RGA", "RDGA", "ADGA", "max |qij/qjj|"), rows, title, text_column_count=2)
    yield format_indices(survey.steady)


def _format_pairings(survey: InteractionSurvey) -> Iterator[Block]:
    """Yield the pairing that each measure of `survey` prefers, why any differs, and the recommendation."""
    design, frequency = survey.steady.plant.design, format_frequency_phrase(survey.dynamic)
    if (best := survey.recommended) is None:
        if design.g.shape[1] < design.g.shape[0]:
            yield Note("There are fewer inputs than outputs, so there is no pairing to advise.")
        return
    bases = {
        "rga": "steady state",
        "rdga": frequency,
        "adga": "mean step responses",
        "dna": f"largest {frequency}",
    }
    rows = tuple(
        (name.upper(), bases[name], format_pair_command(inputs), format_number(niederlinski, 3))
        for name, (inputs, niederlinski) in survey.preferred.items()
    )
    columns = ("measure", "based on", "would choose", "Niederlinski")
    yield Table(columns, rows, "Pairing the plant's inputs", text_column_count=3)
    alternatives: dict[tuple[int, ...], list[MeasureName]] = {}
    for name, preferred in survey.preferred.items():
        if preferred.inputs != best.inputs:
            alternatives.setdefault(preferred.inputs, []).append(name)
    yield from (Note(_explain_disagreement(survey, best, names)) for names in alternatives.values())
    yield _format_recommendation(design, best, bool(alternatives))


def _explain_disagreement(survey: InteractionSurvey, best: Pairing, names: list[MeasureName]) -> str:
    """Return why the measures `names` of `survey` prefer one pairing other than `best`."""
    inputs, niederlinski = survey.preferred[names[0]]
    is_unstable = survey.steady.plant.design.g.poles.is_unstable.any()
    claim = (
        f"The {format_list([name.upper() for name in names])} would choose '{format_pair_command(inputs)}'"
    )
    if set(inputs) != set(best.inputs):
        return f"{claim}: those inputs are the stronger in their present units, which the advice ignores."
    if "rga" in names:
        if is_unstable:
            return f"{claim}, but an unstable plant needs a high bandwidth, and steady signs can mislead."
        if niederlinski < 0:
            return f"{claim} for its relative gains, but its negative index rules out integral action."
        return f"{claim}, which suits slow loops; near the bandwidth its relative gains are further from 1."
    if names == ["dna"]:
        claim += ", as its paths are the strongest; relative gains also count the paths through other loops."
    elif "rga" in survey.preferred:
        claim += ", as its paths respond sooner, while the steady gains favour another."
    else:
        claim += "; the relative gains change with frequency, and there are no steady ones to decide."
    if niederlinski < 0 and not is_unstable:
        claim += " But its Niederlinski index is negative: integral action would make it unstable."
    return claim


def _format_recommendation(design: DesignState, best: Pairing, has_disagreement: bool) -> Note:
    """Return the advice to keep or use the pairing `best` in `design`."""
    inputs = tuple(design.plant.inputs[j] for j in best.inputs)
    is_current = design.controller.k1 is not None and get_input_names(design, "q") == inputs
    advice = f"{'keep' if is_current else 'use'} '{format_pair_command(best.inputs)}'"
    if not best.has_valid_signs:
        return Note(
            f"No pairing was found with the right steady signs: {advice}, or better, try a full K1.",
            "caution",
        )
    if not has_disagreement:
        return Note(f"The measures agree: {advice}.", "good")
    text = f"The measures disagree. On balance, {advice}; a full K1, as from 'k1 dominant', may do better."
    return Note(text, "caution")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransmittanceResult(AnalysisResult):
    """The closed-loop response of one output at the frequency `w`, by kind of path."""

    w: float
    #: From the output's own set point: `k q / det F`, and the paths through other loops.
    direct: complex
    parallel: complex
    #: From each set point. Zero for the output's own.
    interaction: Complex
    #: From each set point, through the offset K0.
    offset: Complex
    #: `interaction` by set point and order: the first order is direct, the second is through a third loop.
    orders: Complex
    #: From each load.
    disturbance: Complex
    #: The total from each set point.
    closed_loop: Complex
    #: For each path, its source in "from", its kind in "part", and its "peak" magnitude in the plot range.
    peaks: list[dict[str, str | float]]
    _design: DesignState
    _analysis: TransmittanceAnalysis

    @override
    def _build_report(self) -> Result:
        blocks = (_draw_paths(self._design, self._analysis), _tabulate_paths(self._design, self._analysis))
        return Result(data=collect_json_fields(self), blocks=blocks)


def build_transmittance_result(
    design: DesignState, analysis: TransmittanceAnalysis, verdict: Verdict
) -> TransmittanceResult:
    """Return the result for the transmittances `analysis` of `design`, whose true loop has this `verdict`."""
    warnings, at_w = format_alias_warnings(design.loop, analysis.w), analysis.at_w
    if not verdict.is_stable:
        warnings.append(
            f"{format_verdict_note(verdict).text} These are not responses that could be measured."
        )
    return TransmittanceResult(
        w=analysis.w,
        direct=complex(at_w.direct),
        parallel=complex(at_w.parallel),
        interaction=analysis.interaction,
        offset=at_w.offset,
        orders=at_w.orders.T,
        disturbance=at_w.disturbance,
        closed_loop=analysis.closed_loop,
        peaks=[{"from": path.source, "part": path.kind, "peak": path.peak} for path in analysis.paths],
        warnings=tuple(warnings),
        _design=design,
        _analysis=analysis,
    )


def _draw_paths(design: DesignState, analysis: TransmittanceAnalysis) -> Figure:
    """Return a chart for each source in `analysis`, of the magnitudes of its paths in dB."""
    w, decibels = analysis.grid, 20 * np.log10(np.abs([path.values for path in analysis.paths]))
    top = float(decibels[np.isfinite(decibels)].max(initial=0))
    window = compute_chart_window(w, decibels.T, (-20, 3), (min(top - 50, -40), 120))
    curves: dict[tuple[str, str], list[Curve]] = {}
    for path, heights in zip(analysis.paths, decibels):
        curve = Curve(w + 1j * heights.clip(-400), w, path.kind, _PATH_KINDS.index(path.kind))
        curves.setdefault((path.source_kind, path.source_name), []).append(curve)
    charts: list[Chart] = []
    for (source_kind, name), source_curves in curves.items():
        role = "disturbance" if source_kind == "load" else "interaction" if charts else "own set point"
        charts.append(
            Chart(role, tuple(source_curves), window, (0,), remarks=(f"from {name}",) if charts else ())
        )
    title = f"Transmittances to output {format_loop_label(design, analysis.at_w.output)}, dB"
    return Figure(title, tuple(charts), None, format_frequency_unit(design), "read the table")


def _tabulate_paths(design: DesignState, analysis: TransmittanceAnalysis) -> Table:
    """Return each path of `analysis` at the requested frequency, with its peak magnitude and frequency."""
    rows, unit = [], get_frequency_display(design)
    for path, value in zip(analysis.paths, analysis.path_values.tolist()):
        shown = 0 if abs(value) < _PATH_ROUND_OFF * path.peak else value if analysis.w else value.real
        peak_frequency = analysis.grid[np.nan_to_num(np.abs(path.values)).argmax()] if path.peak else None
        numbers = (
            format_number(shown),
            format_number(path.peak, 3),
            format_number(peak_frequency and peak_frequency * unit.scale, 2),
        )
        rows.append((path.source if path.kind == "total" else "", path.kind, *numbers))
    heading = f"at {format_frequency(design, analysis.w)}" if analysis.w else "steady"
    return Table(("from", "part", heading, "peak", unit.location_heading), tuple(rows), text_column_count=2)
