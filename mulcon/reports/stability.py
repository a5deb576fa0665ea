"""The stability verdict as a result, and the warnings that qualify a verdict or a margin."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, override

from mulcon.analysis.inner_loop import has_algebraic_loop
from mulcon.analysis.nyquist.model_error import (
    DataUncertainty,
    assess_data_uncertainty,
    compute_error_gain,
    find_assured_gain_factor,
)
from mulcon.analysis.nyquist.stability import Verdict, VerdictKind, assess_stability
from mulcon.analysis.nyquist.sweep import InconclusiveReason
from mulcon.analysis.robustness.trusted_margins import (
    LoopMargins,
    TrustedMargins,
    find_refit_discrepancies,
    find_sampling_discrepancies,
    find_unstable_typical_member,
)
from mulcon.model.design import DesignState, get_block_warnings
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.render.result import Block, Note, Result, Table, Tone
from mulcon.reports.base import AnalysisResult
from mulcon.reports.family import describe_member, format_measured_band, format_nominal_only_notes
from mulcon.reports.formatting import (
    format_count,
    format_frequency,
    format_list,
    format_number,
)

if TYPE_CHECKING:
    from mulcon.analysis.nyquist.theorems import DominanceTheorems, EncirclementCounts

VERDICT_TONES: dict[str, Tone] = {
    "stable": "good",
    "unstable": "bad",
    "marginal": "caution",
    "unknown": "caution",
}
_REASON_TEXTS = {
    InconclusiveReason.ILL_POSED: "det F vanishes at infinite frequency, so the loop is ill-posed",
    InconclusiveReason.GAIN_AT_INFINITY: "paths with dead time have too much gain at infinite frequency",
    InconclusiveReason.DELAY_SENSITIVE: "no unstable pole was found, but the slightest change of one dead "
    "time can make it unstable",
    InconclusiveReason.TOO_MANY_TURNS: "the gain is so high that dead time gives the loci too many turns "
    "to resolve",
    InconclusiveReason.ROUND_OFF: "round-off hides the phase of det F",
    InconclusiveReason.INSUFFICIENT_DATA: "the data are too sparse or too short to decide",
    InconclusiveReason.UNDECLARED_POLES: "the plant must have more unstable poles than 'unstable_poles' says",
    InconclusiveReason.REFIT: "it depends on the rounding in N/d. Give more digits, or the plant in state "
    "space",
    InconclusiveReason.MODEL_ERROR: "the model's loop is stable, but a plant within its error bound may be "
    "unstable",
    InconclusiveReason.AMBIGUOUS_ORDER: "entries share a pole that is not stable, and only digits beyond the "
    "eighth say whether it counts once or twice. Give the plant as N over d, or in state space",
}
_METHOD_TEXTS = {
    "eigenvalues": "the closed loop's eigenvalues",
    "winding": "the winding of det F, with exact dead times",
    "data": "the winding of det F, on the measured response",
}
_SEVERITIES: dict[VerdictKind, int] = {"stable": 0, "unknown": 2, "marginal": 3, "unstable": 4}
#: A stable nominal loop with an unstable member ranks between stable and unknown.
_MEMBER_SEVERITY = 1
#: The relative error in a measured locus above which its margins have a warning.
_DATA_ERROR_THRESHOLD = 0.03
#: The error gain above which a stable loop's margins have a warning.
_LARGE_ERROR_GAIN = 0.3
#: An error bound that assures this gain margin, or half of the model's, needs no warning.
_AMPLE_GAIN_MARGIN = 20.0


@dataclass(frozen=True, eq=False, repr=False)
class Stability(AnalysisResult):
    """Whether the closed loop is internally stable."""

    #: "stable", "unstable", "marginal" or "unknown".
    verdict: VerdictKind
    #: The number of unstable closed-loop poles. None if it is infinite or uncertain.
    unstable_poles: int | None
    open_loop_unstable_poles: int | None
    _design: DesignState

    def __bool__(self) -> bool:
        """Return True only if the loop is stable, so that `if design.stability():` cannot mislead."""
        return self.verdict == "stable"

    @override
    def _build_report(self) -> Result:
        from mulcon.analysis.nyquist.theorems import evaluate_dominance_theorems

        design, verdict = self._design, assess_stability(self._design.true_loop)
        details = "Round-off hides the number of unstable poles of the open loop."
        if self.open_loop_unstable_poles is not None:
            details = f"The open loop has {format_count(self.open_loop_unstable_poles, 'unstable pole')}."
        if isinstance(verdict.basis, str):
            method = _METHOD_TEXTS["data" if design.plant.g.measured_band else verdict.basis]
            details = f"Decided by {method}. {details}"
        blocks: list[Block] = [format_verdict_note(verdict), Note(details)]
        data: dict[str, Any] = {
            "verdict": self.verdict,
            "unstable_poles": self.unstable_poles,
            "open_loop_unstable_poles": self.open_loop_unstable_poles,
            "theorems": None,
        }
        if self.verdict != "unknown" and (theorems := evaluate_dominance_theorems(design.loop)):
            data["theorems"] = {
                "apply": theorems.are_applicable,
                "array": theorems.diagonal_counts,
                "exact_loci": theorems.exact_locus_counts,
            }
            blocks += _format_theorems(theorems, design.is_approximate)
        return Result(data=data, blocks=(*blocks, *format_nominal_only_notes(design)))


def format_verdict_note(verdict: Verdict) -> Note:
    """Return `verdict` as a sentence, with the reason if the unstable poles could not be counted."""
    detail = ""
    if isinstance(verdict.basis, InconclusiveReason):
        detail = f": {_REASON_TEXTS[verdict.basis]}"
    elif verdict.kind == "unstable":
        detail = f", with {format_count(verdict.unstable_poles or 0, 'unstable pole')}"
    elif verdict.kind == "marginal":
        detail = ": it has a pole on the stability boundary"
    subject = "The closed loop's stability is" if verdict.kind == "unknown" else "The closed loop is"
    return Note(f"{subject} {verdict.kind}{detail}.", VERDICT_TONES[verdict.kind])


def _format_theorems(theorems: DominanceTheorems, is_approximate: bool) -> list[Block]:
    """Return a table of the counts and conclusions of `theorems`, and a note on whether they apply."""

    def format_row(name: str, counts: EncirclementCounts) -> tuple[str, str, Note]:
        """Return the row for the theorem `name`: its encirclement `counts` and its conclusion."""
        kind = theorems.infer_verdict(counts)
        conclusion = Note(kind, VERDICT_TONES[kind]) if kind else Note("none", "quiet")
        return name, " ".join("?" if count is None else str(count) for count in counts), conclusion

    rows = (
        format_row("3.2, diagonal of Q K2", theorems.diagonal_counts),
        format_row("4.1, exact loci", theorems.exact_locus_counts),
    )
    heading = "conclusion for the approximate model" if is_approximate else "conclusion"
    condition = "The theorems need F to be dominant on the whole contour, and it is not shown to be."
    if theorems.are_applicable:
        total = theorems.required_encirclements
        condition = f"F is dominant on the whole contour, so stability needs a sum of {total}."
    return [
        Table(("theorem", "encirclements of -1", heading), rows, text_column_count=3),
        Note(f"Encirclements count anticlockwise, loop by loop. {condition}", "quiet"),
    ]


def check_claim(design: DesignState, claim: str, is_negated: bool) -> tuple[bool, str]:
    """Return whether `claim` holds for `design`, and a phrase for the finding.

    `claim` is a kind of verdict, or "dominant". An unknown verdict fails both a claim and its negation.
    """
    if claim == "dominant":
        from mulcon.analysis.loci.dominance import compute_dominance, is_dominant

        peak = compute_dominance(design).peaks.perron
        return is_dominant(design) != is_negated, f"the Perron root of F peaks at {format_number(peak)}"
    verdict = assess_stability(design.true_loop)
    holds = verdict.kind != "unknown" and (verdict.kind == claim) != is_negated
    return holds, _format_verdict_warning(verdict).removesuffix(".")


def _format_verdict_warning(verdict: Verdict) -> str:
    """Return the sentence for `verdict` with a lower-case first letter, as a warning has."""
    return format_verdict_note(verdict).text.replace("The", "the", 1)


class _Assessment(NamedTuple):
    severity: int
    #: A phrase that completes "it was".
    summary: str
    #: Empty for a stable loop.
    warnings: list[str]


def warn_unless_stable(design: DesignState) -> list[str]:
    """Return a warning that states the verdict on `design`, or nothing if it is stable or has no loop."""
    return [] if design.controller.k1 is None else _assess_design(design).warnings


def warn_of_stability_loss(previous: DesignState | None, current: DesignState) -> list[str]:
    """Return a warning if the verdict on `current` is worse than that on `previous`.

    `previous` is None if `current` has just been loaded. A plant with its initial unit gains is not yet a
    design, and gets no warning; a saved design gets one unless it is stable.
    """
    if previous is None or previous.controller.k1 is None:
        return warn_unless_stable(current) if current.has_chosen_gains else []
    if current.controller.k1 is None or not (after := _assess_design(current)).warnings:
        return []
    if after.severity <= (before := _assess_design(previous)).severity:
        return []
    return [f"{warning} Before this change it was {before.summary}." for warning in after.warnings]


def _assess_design(design: DesignState) -> _Assessment:
    """Assess the nominal loop of `design` and, if that is stable, its family's corners."""
    if not (verdict := assess_stability(design.true_loop)).is_stable:
        return _Assessment(_SEVERITIES[verdict.kind], verdict.kind, [_format_verdict_warning(verdict)])
    if design.has_chosen_gains and (member := find_unstable_typical_member(design)):
        warning = f"the closed loop is unstable {describe_member(member)}, a member of the family."
        return _Assessment(_MEMBER_SEVERITY, "stable for the nominal plant", [warning])
    return _Assessment(0, "stable", [])


def format_model_warnings(margins: TrustedMargins) -> list[str]:
    """Return warnings that `margins` rest on measured data, a refit, an error bound or an approximation."""
    design = margins.design
    if data := assess_data_uncertainty(design.loop):
        gaps = _iter_data_warnings(margins.loops) if margins.has_margins else _format_data_gap(design, data)
        return [*gaps, *get_block_warnings(design), *format_data_assumptions(design)]
    warnings = [*get_block_warnings(design), *_format_error_bound_warnings(margins)]
    if design.is_approximate:
        return [*warnings, *_format_sampling_warnings(margins)]
    warnings += _format_refit_warnings(design) if margins.has_margins else []
    if has_algebraic_loop(design):
        warnings.append(
            "the plant in z and the controller both have feedthrough, so this loop is algebraic and no "
            "computer can execute it. Give the continuous plant and 'sample T', or multiply K1 by 1/z."
        )
    if margins.verdict.needs_equal_delays:
        warnings.append(
            "this verdict needs paths with equal dead times to stay exactly equal. The loop has so much gain "
            "at high frequency that any difference between them may make it unstable."
        )
    return warnings


def _format_error_bound_warnings(margins: TrustedMargins) -> list[str]:
    """Return a warning if the model's error bound prevents a verdict, or leaves little of `margins`."""
    loop, is_undecided = margins.design.true_loop, margins.verdict.basis is InconclusiveReason.MODEL_ERROR
    if not (is_undecided or margins.verdict.is_stable) or not (error_gain := compute_error_gain(loop)):
        return []
    location = format_frequency(margins.design, error_gain.peak_frequency, 3)
    if error_gain.peak_frequency > error_gain.max_frequency:
        location += ", beyond the data,"
    if is_undecided:
        return [
            f"near {location} the model's error may be {format_number(error_gain.peak, 2)} times what the "
            "loop tolerates. Lower the gain there, or fit more closely."
        ]
    caveats = []
    if (peak := error_gain.peak) >= _LARGE_ERROR_GAIN:
        caveats.append(f"Near {location} its error may take {peak:.0%} of the distance to instability.")
    max_factor = min([_AMPLE_GAIN_MARGIN, *(loop_margins.gm / 2 for loop_margins in margins.loops)])
    if factor := find_assured_gain_factor(loop, error_gain, max_factor):
        caveats.append(f"Its error bound assures a gain margin of only {format_number(factor, 2)}.")
    return [" ".join(["these are the model's margins.", *caveats])] if caveats else []


def _format_sampling_warnings(margins: TrustedMargins) -> list[str]:
    """Return a warning if the approximate model behind `margins` differs much from the true sampled loop."""
    design, true_kind = margins.design, margins.verdict.kind
    model = f"the '{design.sampling and design.sampling.approach}' model"
    advice = "'sample T' alone gives the exact one."
    if (model_kind := assess_stability(design.loop).kind) != true_kind:
        return [f"{model} is {model_kind}, but the true sampled loop is {true_kind}. {advice}"]
    labels = {"gm": "gain margins", "pm": "phase margins"}
    differences = [
        f"{labels[key]} of {format_list([format_number(value, 3) for value in values])}"
        for key, values in find_sampling_discrepancies(margins).items()
    ]
    if not differences:
        return []
    return [f"{model} misleads here: the true sampled loop has {format_list(differences)}. {advice}"]


def format_data_assumptions(design: DesignState) -> list[str]:
    """Return a warning with the assumptions behind every result for a measured plant in `design`."""
    if not isinstance(g := design.plant.g, MeasuredSystem):
        return []
    unstable = format_count(g.unstable_pole_count, "unstable pole")
    poles = f"{unstable} and {format_count(g.integrator_count, 'integrator')}"
    if len(g.undamped_poles):
        poles = f"{format_count(len(g.undamped_poles), 'undamped resonance')}, {poles}"
    return [
        f"this assumes that the plant has {poles}, that its response is smooth between the data, and that "
        f"outside {format_measured_band(design, g)} it has no new corner below and no rise in gain above."
    ]


def _format_data_gap(design: DesignState, data: DataUncertainty) -> list[str]:
    """Return a warning with the frequency at which `data` cannot decide stability, and what to measure."""
    if data.gap is None:
        return []
    region, w = data.gap[0], format_frequency(design, data.gap[1], 3)
    warnings = {
        "low": f"at {w}, where the data begin, they do not fix the steady gain. Measure lower.",
        "within": f"near {w} the data are too sparse or noisy for these gains. Measure more finely.",
        "high": f"at {w}, where the data end, the loop has too much gain. Lower it, or measure higher.",
    }
    if region != "low" and design.sampling and not design.plant.g.period:
        return [f"{warnings[region]} Aliases add to the uncertainty; faster sampling or 'fit' may decide it."]
    return [warnings[region]]


def _iter_data_warnings(loops: tuple[LoopMargins, ...]) -> Iterator[str]:
    """Yield a warning for each margin in `loops` that measured data determine poorly or not at all."""
    for i, loop in enumerate(loops, 1):
        if math.isnan(loop.gm):
            bound = (
                "" if loop.gm_least is None else f", only that it is above {format_number(loop.gm_least, 2)}"
            )
            yield f"the data do not show loop {i}'s gain margin{bound}."
        if math.isnan(loop.pm):
            yield f"the data do not show loop {i}'s phase margin."
        if (loop.data_error or 0) > _DATA_ERROR_THRESHOLD:
            yield f"the data fix loop {i}'s locus only to about {loop.data_error:.0%} at its crossings."


def _format_refit_warnings(design: DesignState) -> list[str]:
    """Return a warning if the margins of the stable `design` differ from those of N/d as it was entered."""
    if (discrepancies := find_refit_discrepancies(design)) is None:
        return ["these margins are of the refitted plant, and could not be checked against N/d as given."]
    differences = [f"{label} {format_number(value, 3)} in loop {i}" for i, label, value in discrepancies]
    if not differences:
        return []
    return [f"these margins are of the refitted plant. N/d as given has {format_list(differences)}."]
