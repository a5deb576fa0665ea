"""The advice of `next`: a design's step in the NEL procedure, the reasons, and the command to type."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, override

from mulcon.analysis.loci.dominance import is_dominant
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.robustness.weighted_peaks import find_weighted_peak
from mulcon.analysis.uncertainty.worst_case import WorstCaseAnalysis
from mulcon.model.design import DesignState
from mulcon.model.expressions.notation import serialize_matrix
from mulcon.model.settings import DEFAULT_PEAK_SENSITIVITY, LoopSpecification
from mulcon.render.result import Note, Result
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.command_text import format_gains_command, format_operation_command, format_tune_command
from mulcon.reports.family import describe_member
from mulcon.reports.formatting import (
    PROCEDURE_STEPS,
    append_unit,
    capitalize_first,
    format_compact,
    format_frequency_ranges,
    format_list,
    format_loop_list,
    format_number,
    format_subscript,
    get_frequency_display,
)
from mulcon.reports.limitations import (
    describe_plant_limitations,
    describe_underactuation,
    describe_unstabilizable_plant,
)
from mulcon.reports.margins import (
    MarginReport,
    describe_design_weaknesses,
    describe_slow_secondaries,
    describe_worst_weakness,
)
from mulcon.reports.stability import format_verdict_note
from mulcon.synthesis.compensator_selection import DesignTrial
from mulcon.synthesis.dominance import ColumnAdvice
from mulcon.synthesis.nel_procedure import MAX_REDESIGN_LOOPS, NextStep, ProcedureStep, assess_design

_PAIRING_FAULTS = {
    "no path": "Some loop's input has no effect on its own output. Another pairing gives each a direct path.",
    "wrong signs": "This pairing has a negative relative gain or index ('rga'), so with integral action it "
    "is unstable, or becomes so when a loop opens. Another pairing avoids that.",
    "weak": "This pairing has a relative gain near zero ('rga'), so that loop would work mostly through "
    "the others. Another pairing is more direct.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Guidance(AnalysisResult):
    """A design's step in the eight-step NEL procedure, and what to do next."""

    #: From 1 to 8, and the name of that step.
    step: int
    name: str
    #: Paragraphs that explain the step.
    advice: list[str]
    #: The command to type. None or empty if the next move is the engineer's choice.
    command: str | None

    @override
    def _build_report(self) -> Result:
        heading = Note(f"Step {self.step} of {len(PROCEDURE_STEPS)}: {self.name}", "heading")
        prompts = [Note(f"Type: {self.command}", "command")] if self.command else []
        return Result(data=collect_json_fields(self), blocks=(heading, *map(Note, self.advice), *prompts))


class _Advice(NamedTuple):
    paragraphs: list[str]
    command: str | None = None


def _build_result(step: ProcedureStep, advice: _Advice) -> Guidance:
    """Return the `Guidance` that gives `advice` at this `step` of the design procedure."""
    return Guidance(
        step=int(step), name=PROCEDURE_STEPS[step], advice=advice.paragraphs, command=advice.command
    )


def build_initial_guidance() -> Guidance:
    """Return the advice for a session that has no plant yet."""
    text = "Load a plant ('plants' lists those bundled), or type one in with 'plant'."
    return _build_result(ProcedureStep.MODEL, _Advice([text], "load wood-berry"))


def build_guidance(design: DesignState, next_step: NextStep) -> Guidance:
    """Return the advice that explains `next_step` for the nominal plant of `design`."""
    step = next_step.step
    if cause := describe_underactuation(assess_design(design).limitations):
        advice = _Advice([f"No design is possible: {cause}. Check the plant, or leave an output out of it."])
    elif design.controller.predictor and step is not ProcedureStep.MODEL:
        advice = _advise_predictor(design, step)
    elif design.controller.cascade and step is not ProcedureStep.LOCI:
        advice = _advise_cascade(design, step)
    elif design.settings.weighting.s and step is ProcedureStep.JUDGE:
        advice = _advise_weights(design)
    else:
        advice = _STEP_FORMATTERS[step](design, next_step)
    return _build_result(step, advice)


def build_family_guidance(
    design: DesignState, next_step: NextStep, worst: WorstCaseAnalysis | None, redesign: DesignTrial | None
) -> Guidance:
    """Return the advice at the final `next_step` for the family of `design`.

    `worst` is None until the user has run that command. `redesign` is proposed if the family is not stable.
    """
    paragraphs = _describe_stable_design(design)
    if worst is None:
        advice = _Advice([*paragraphs, "That is the nominal plant. Now check the whole family."], "worst")
    elif worst.verdict == "stable":
        first, *rest = build_guidance(design, next_step).advice
        peak = format_number(worst.peak.value, 3)
        advice = _Advice(
            [first, f"No member was found unstable, and the peak of S is at worst {peak}.", *rest]
        )
    else:
        paragraphs.append(f"But it is not stable, or not known to be, {describe_member(worst.peak.member)}.")
        fallback = _Advice([*paragraphs, "'design' and 'tune' look for a controller for the whole family."])
        advice = _advise_redesign(paragraphs, redesign) if redesign else fallback
    return _build_result(next_step.step, advice)


def _advise_predictor(design: DesignState, step: ProcedureStep) -> _Advice:
    """Advise on `step` for `design`, which has a Smith predictor."""
    text = (
        "With a Smith predictor, the margins show how wrong the model may be. State that with 'vary', as in "
        "'vary delays 20%', and 'tune pi ms 1.5' keeps the limit for the whole family."
    )
    if step is ProcedureStep.TUNE:
        return _Advice([format_verdict_note(assess_stability(design.true_loop)).text, text], "design")
    return _Advice([*_describe_stable_design(design), text], "nel" if step is ProcedureStep.LOCI else "")


def _advise_cascade(design: DesignState, step: ProcedureStep) -> _Advice:
    """Advise on `step` for `design`, which has a cascade."""
    if step is ProcedureStep.MODEL:
        return _Advice(["There are still more loops than inputs. Add another 'cascade', or give a K1."])
    if step is ProcedureStep.TUNE:
        text = "Tune all the loops at once. Each keeps its own margins, and only a primary's error counts."
        return _Advice([text], "design")
    closing = (
        "See 'step', 'step load' and 'integrity', and if they are good enough, 'save' the design. A cascade "
        "is for rejecting loads, so try 'tune pi ms 1.5 for load'."
    )
    slow = map(capitalize_first, describe_slow_secondaries(MarginReport(design)))
    return _Advice([*_describe_stable_design(design), *slow, closing])


def _advise_weights(design: DesignState) -> _Advice:
    """Advise on the stable `design`, whose specification is its weights."""
    paragraphs, is_robust = _describe_stable_design(design), design.settings.weighting.has_uncertainty
    noun, objective = ("peak of μ", "mu") if is_robust else ("H∞ norm", "hinf")
    if (peak := find_weighted_peak(design)) is None:
        return _Advice([*paragraphs, f"The {noun} for the weights cannot be determined; 'mu' says why."])
    if peak <= 1:
        closing = (
            "so the weights are met. See 'mu' and 'step', and if they are good enough, 'save' the design."
        )
    else:
        closing = (
            f"so the weights are not met; 'mu' shows where. 'tune pid for {objective}' minimizes it, and "
            "'pid full' or 'order N' in place of 'pid' can go lower. Otherwise relax a weight."
        )
    return _Advice([*paragraphs, f"The {noun} is {format_number(peak, 3)}, {closing}"])


def _advise_squaring_up(design: DesignState, next_step: NextStep) -> _Advice:
    """Advise a K1 for the non-square plant of `design` (step 1)."""
    output_count, input_count = design.plant.g.shape
    text = f"The plant is {output_count}×{input_count}, so K1 must square it up."
    if input_count > output_count:
        return _Advice([f"{text} Relative gains can choose an input for each output."], "pair auto")
    text += " If one output responds early to what later moves another, see 'help cascade'."
    text += " Not every output can be controlled"
    if next_step.proposal:
        command = f"k1 {serialize_matrix(next_step.proposal.require_k1())}"
        return _Advice([f"{text}; this K1 gives each input to one of the first outputs."], command)
    return _Advice([f"{text}; this K1 fits them by least squares in the steady state."], "k1 inverse")


def _advise_compensation(design: DesignState, next_step: NextStep) -> _Advice:
    """Advise the pairing, column operation or redesign of `next_step` for `design` (step 2)."""
    paragraphs = _describe_untuned_design(design)
    if reason := describe_unstabilizable_plant(design):
        return _Advice([*paragraphs, f"{capitalize_first(reason[0])}. {reason[1]}"])
    if next_step.pairing_fault:
        return _Advice([_PAIRING_FAULTS[next_step.pairing_fault], *_describe_weakness(design)], "pair auto")
    if advice := next_step.column_advice:
        paragraphs += [
            _describe_operation(design, advice),
            "Lower gains may make F dominant too: see 'dna bands'.",
        ]
        return _Advice(paragraphs, format_operation_command(advice.operation))
    paragraphs.append(
        "No stable gains were found for these controllers, and no single column operation helps."
    )
    if next_step.redesign:
        return _advise_redesign(paragraphs, next_step.redesign)
    return _Advice([*paragraphs, *_describe_limitations(design, "is stable")])


def _advise_starting_gains(design: DesignState, next_step: NextStep) -> _Advice:
    """Advise the stable gains that `next_step` proposes for `design` (step 3)."""
    paragraphs, start = _describe_untuned_design(design), next_step.proposal or design
    if next_step.column_advice:
        paragraphs.append(f"{_describe_operation(design, next_step.column_advice)} That is optional.")
    dominance = ", with F dominant" if design.size > 1 and is_dominant(start) else ""
    paragraphs.append(
        f"{'Go back to' if design.has_chosen_gains else 'Start from'} cautious gains: these give a stable "
        f"loop{dominance}. 'dna bands' shows the ranges of gain that the bands guarantee."
    )
    if not design.has_chosen_gains:
        paragraphs.append("Or let 'design' take all the steps, as far as PI control.")
    return _Advice(paragraphs, format_gains_command(start, 17))


def _advise_viewing_loci(design: DesignState, next_step: NextStep) -> _Advice:
    """Advise drawing the exact loci of `design` (step 4)."""
    paragraphs = _describe_stable_design(design)
    if design.settings.targets:
        command = format_tune_command(design, design.settings.request)
        paragraphs.append(f"'{command}' is not easily met from here; choose new margins.")
    return _Advice([*paragraphs, "See how near each exact locus comes to -1."], "nel")


def _advise_tuning(design: DesignState, next_step: NextStep) -> _Advice:
    """Advise tuning `design` for the new request of `next_step` (step 5), or for its last one (step 6)."""
    if next_step.step is ProcedureStep.SPECIFY:
        text = (
            "Choose a gain or a phase margin for each loop: smaller for tight control, larger for damped "
            "and robust control. 'tune' then finds all the gains at once (step 6). The suggested margins "
            "can be met."
        )
    else:
        scope = ", for some member of the family" if design.family else ""
        text = f"The margins are not those last asked for{scope}."
    command = format_tune_command(design, next_step.request or design.settings.request)
    return _Advice([*_describe_stable_design(design), text], command)


def _advise_dominance_check(design: DesignState, next_step: NextStep) -> _Advice:
    """Advise testing the tuned `design` for dominance (step 7)."""
    text = "The margins are met. The gains have changed F, so see whether it is dominant now."
    return _Advice([text, *describe_design_weaknesses(design)], "dominance")


def _advise_final_review(design: DesignState, next_step: NextStep) -> _Advice:
    """Describe the performance of `design`, with any improvement that `next_step` proposes (step 8)."""
    paragraphs, assessment = _describe_stable_design(design), assess_design(design)
    if errors := assessment.slow_loops:
        loops = format_loop_list(errors)
        times = append_unit(
            format_list([format_compact(iae, 2) for iae in errors.values()]), design.plant.time_unit
        )
        paragraphs.append(f"It is far slower than the plant: the set-point IAE is {times} in {loops}.")
    if interaction := assessment.interaction:
        outputs = design.plant.outputs
        paragraphs.append(
            f"The loops interact: at the worst frequency, the set point of {outputs[interaction.set_point]} "
            f"moves {outputs[interaction.output]} by {format_number(interaction.peak, 3)} times its own "
            "size, in the plant's units. 'interaction' limits that."
        )
    if next_step.request:
        paragraphs.append("If that is acceptable, 'save' it. Otherwise integral action removes the offset.")
        return _Advice(paragraphs, format_tune_command(design, next_step.request))
    if next_step.redesign:
        return _advise_redesign(paragraphs, next_step.redesign)
    if not is_dominant(design):
        paragraphs.append("F is not dominant, so the theorems do not apply. The verdict does not need them.")
    if next_step.column_advice:
        paragraphs.append(
            f"You could go back to step 2: {_describe_operation(design, next_step.column_advice)}"
        )
    options = _describe_tuning_options(design)
    if assessment.penalty:
        return _Advice([*paragraphs, *_describe_limitations(design, "does clearly better"), options])
    closing = (
        "See 'step' and 'robustness', and if they are good enough, 'save' the design. If not, ask "
        f"'tune' for more (step 5), or improve K1 (step 2). {options}"
    )
    if not design.settings.targets:
        closing = f"The loci keep far from -1, so choose the gains for the speed you need. {closing}"
    return _Advice([*paragraphs, *describe_plant_limitations(assessment.limitations), closing])


_STEP_FORMATTERS: dict[ProcedureStep, Callable[[DesignState, NextStep], _Advice]] = {
    ProcedureStep.MODEL: _advise_squaring_up,
    ProcedureStep.DOMINANCE: _advise_compensation,
    ProcedureStep.START: _advise_starting_gains,
    ProcedureStep.LOCI: _advise_viewing_loci,
    ProcedureStep.SPECIFY: _advise_tuning,
    ProcedureStep.TUNE: _advise_tuning,
    ProcedureStep.CHECK: _advise_dominance_check,
    ProcedureStep.JUDGE: _advise_final_review,
}


def _advise_redesign(paragraphs: list[str], redesign: DesignTrial) -> _Advice:
    """Return `paragraphs` followed by a description of `redesign`, with the command that produces it."""
    design, target = redesign.result.design, redesign.request.targets[0]
    structure = f"{design.controller.k2[0].kind.upper()} control"
    if design.plant.g.shape != (1, 1):
        structure += " of the best pairing" if redesign.compensator.pairing else " with a K1 that decouples"
    text = (
        f"A fresh start does better: {structure} was tried, and is stable{_format_margins(design)}. It "
        "replaces K1 and the controllers, which 'undo' brings back."
    )
    command = "design"
    if isinstance(target, LoopSpecification) and target != LoopSpecification(
        "pi", ms=DEFAULT_PEAK_SENSITIVITY
    ):
        command += f" {target.form} ms {format_compact(target.bounds['ms'])}"
    return _Advice([*paragraphs, text], command)


def _describe_tuning_options(design: DesignState) -> str:
    """Return the options of `tune` beyond margins that suit `design`, and how to declare a family."""
    text = (
        "'for load' rejects disturbances, 'overshoot' and 'settling' shape the step, 'ksmax' limits the moves"
    )
    if design.size > 1:
        text += ", 'smax' and 'interaction' bind all loops at once, and 'full' tunes whole matrices"
    return f"{text}." if design.family else f"{text}. 'vary' declares the model's uncertainty."


def _describe_limitations(design: DesignState, goal: str) -> list[str]:
    """Explain why no alternative to `design` meets `goal`, a predicate such as "is stable"."""
    limitations = describe_plant_limitations(assess_design(design).limitations)
    if design.size > MAX_REDESIGN_LOOPS:
        return [
            *limitations,
            "With so many loops, other pairings and compensators were not tried. 'design' does.",
        ]
    alternatives = "controller" if design.plant.g.shape == (1, 1) else "controller, pairing or constant K1"
    text = f"No other {alternatives} that was tried {goal}."
    if not limitations:
        text += " What limits it may be the controller's simple form: a dynamic K1 is the next thing to try."
    return [*limitations, text]


def _describe_stable_design(design: DesignState) -> list[str]:
    """Return the margins and the weaknesses of the stable `design`."""
    return [f"The closed loop is stable{_format_margins(design)}.", *describe_design_weaknesses(design)]


def _describe_untuned_design(design: DesignState) -> list[str]:
    """Return the verdict of `design` unless it is stable, its dominance, and any serious weakness."""
    verdict = assess_stability(design.true_loop)
    paragraphs = [] if verdict.is_stable else [format_verdict_note(verdict).text]
    if design.size > 1:
        paragraphs.append(_describe_dominance(design))
    return [*paragraphs, *_describe_weakness(design)]


def _describe_weakness(design: DesignState) -> list[str]:
    """Return a sentence if `design` is stable but fragile or lacks integrity; otherwise nothing.

    Oscillation and offset are omitted, as they are expected before tuning.
    """
    weakness = assess_design(design).weakness
    return [f"As it stands, this design {describe_worst_weakness(design)}."] if weakness else []


def _format_margins(design: DesignState) -> str:
    """Return the gain and phase margins of `design` in parentheses, or nothing if it has none."""
    margins = MarginReport(design)
    if not margins.has_margins:
        return ""
    gm = format_list([format_number(loop.gm, 3) for loop in margins.loops])
    pm = format_list([format_number(loop.pm, 3) for loop in margins.loops])
    return f" (GM {gm}; PM {pm})"


def _describe_dominance(design: DesignState) -> str:
    """Return whether F of `design` is dominant, and where it fails Jensen's pairwise test."""
    if (failure := assess_design(design).dominance_failure) is None:
        return "F is dominant."
    (i, j), opening, test = failure.rows, "F is not dominant:", "Jensen's pairwise test"
    if is_dominant(design):
        opening, test = "F is dominant, as the theorems need; but", "Jensen's stricter pairwise test"
    peak_frequency = failure.peak_frequency * get_frequency_display(design).scale
    frequencies = format_frequency_ranges(design, failure.frequency_ranges)
    return (
        f"{opening} rows {i + 1} and {j + 1} fail {test} at {frequencies}. "
        f"N{format_subscript(i, j)} reaches {format_number(failure.peak, 3)} at "
        f"{format_compact(peak_frequency, 2)}, and should be under 1."
    )


def _describe_operation(design: DesignState, advice: ColumnAdvice) -> str:
    """Return the effect of the column operation of `advice` on the dominance of `design`."""
    measure = "N" if is_dominant(design) else "the Perron root"
    change = f"from {format_number(advice.peak_before, 3)} to {format_number(advice.peak_after, 3)}"
    return f"'{format_operation_command(advice.operation)}' would lower the peak of {measure} {change}."
