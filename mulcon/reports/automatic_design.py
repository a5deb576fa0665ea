"""The report of `design`: the commands that reproduce its result, its reasons, and its alternatives."""

import math
from typing import Any, NamedTuple

from mulcon.analysis.robustness.trusted_margins import find_worst_weakness
from mulcon.model.control.block_base import build_matrix_data
from mulcon.model.design import DesignState
from mulcon.model.settings import MarginTarget
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.blocks import format_k1
from mulcon.reports.command_text import format_filter_command, format_pair_command, format_tune_command
from mulcon.reports.formatting import (
    MISSING_VALUE,
    capitalize_first,
    format_compact,
    format_frequency,
    format_list,
    format_number,
)
from mulcon.reports.limitations import describe_plant_limitations, suggest_fitting_data
from mulcon.reports.margins import describe_worst_weakness
from mulcon.reports.tuning import TuningReport, describe_gain_reversal, describe_unstable_family
from mulcon.synthesis.automatic_design import (
    MIN_DISK_MARGIN,
    Addition,
    DesignProposal,
    DesignScope,
    get_min_disk_margin,
)
from mulcon.synthesis.compensator_candidates import DECOUPLER_ERROR_RATIO, CompensatorCandidate
from mulcon.synthesis.compensator_selection import CompensatorChoice, DesignTrial, ScreenedCandidate
from mulcon.synthesis.design_review import DecouplerBenefit, DesignReview
from mulcon.synthesis.limitations import PlantLimitations
from mulcon.synthesis.tuning.evaluation import find_integrating_loops
from mulcon.synthesis.tuning.objectives import SetPointObjective
from mulcon.synthesis.tuning.registry import get_objective_class

_ADDITION_LABELS: dict[Addition, str] = {
    "ms": "a lower peak sensitivity",
    "disk": "a disk-margin limit",
    "derivative": "derivative action",
    "full": "a full matrix",
    "notches": "notches",
}


class _DesignStep(NamedTuple):
    command: str
    reason: str


def build_design_report(plant: PlantLimitations, proposal: DesignProposal, review: DesignReview) -> Result:
    """Return the report of the chosen trial of `proposal` for `plant`, with its `review`."""
    initial, chosen, choice = plant.design, proposal.chosen, proposal.choice
    design, tuning = chosen.result.design, TuningReport(chosen.result)
    limitations, remarks = describe_plant_limitations(plant), _format_review(chosen, review)
    added = {addition: _justify_addition(addition, proposal) for addition in proposal.additions}
    steps = [
        *(
            _DesignStep(f"loop {loop + 1} open", "The design starts with all loops open.")
            for loop, controller in enumerate(initial.controller.k2)
            if controller.is_chosen and controller.gain
        ),
        *_list_compensator_steps(chosen, choice),
        *(
            _DesignStep(
                format_filter_command(loop, notch),
                f"The resonance near {format_frequency(design, notch.frequency, 3)} limits the gain.",
            )
            for loop, notch in chosen.compensator.notches
        ),
        _build_tuning_step(chosen, list(added.values())),
    ]
    data = {
        "k1": build_matrix_data(design.controller.k1),
        **tuning.data,
        "met": chosen.is_met and not proposal.is_fallback,
        "robust": proposal.is_robust,
        "added": [{"name": name, "reason": reason} for name, reason in added.items()],
        "commands": [step.command for step in steps],
        "reasons": [step.reason for step in steps],
        "limits": limitations,
        "tuning_limits": tuning.data["limits"],
        **remarks.data,
    }
    fragility = [] if proposal.is_robust else [_describe_fragility(proposal)]
    warnings = [*fragility, *([_describe_fallback(initial, proposal)] if proposal.is_fallback else [])]
    warnings += [*tuning.warnings, *_describe_weaknesses(chosen, choice), *remarks.warnings]
    headline = ["No robust design was found: see the first warning."] if fragility else []
    blocks: list[Block] = [Note(text, "caution") for text in (*headline, *limitations)]
    if len(choice.candidates) > 1:
        blocks.append(_build_trials_table(chosen, choice))
    rows = tuple((Note(command, "command"), reason) for command, reason in steps)
    blocks.append(Table(("command", "why"), rows, text_column_count=2))
    *details, verdict = tuning.blocks if chosen.request.replaces_k1 else [format_k1(design), *tuning.blocks]
    blocks += [*details, *remarks.blocks, verdict]
    return Result(data=data, warnings=tuple(warnings), blocks=tuple(blocks), is_text_primary=True)


def describe_design_failure(plant: PlantLimitations, proposal: DesignProposal) -> tuple[str, str]:
    """Return the error's cause and remedy when `proposal` has no stable design for `plant`."""
    initial = plant.design
    if proposal.unstable_members:
        return describe_unstable_family(initial, proposal.unstable_members[0])
    sentences = [
        *describe_plant_limitations(plant),
        suggest_fitting_data(initial)
        or _suggest_wider_scope(proposal.scope)
        or "It may need a dynamic K1, or a controller of higher 'order'.",
    ]
    if initial.plant.g.error_bound:
        sentences.append("It must also be stable within the model's error bound, which 'vary' shows.")
    return "no stable design was found", " ".join(sentences)


def _suggest_wider_scope(scope: DesignScope) -> str:
    """Return a sentence on what the user's `scope` has ruled out; empty if nothing."""
    if scope.is_form_named:
        return "Without a named form, 'design' tries other controllers too."
    return "Without 'multiloop', 'design' may couple the loops." if scope.is_multiloop else ""


def _describe_fragility(proposal: DesignProposal) -> str:
    """Return the warning that the design of `proposal` is not robust, with what else was tried."""
    disk, minimum = proposal.chosen.joint_disk, get_min_disk_margin(proposal.chosen.result.design)
    alpha, gm, pm = (format_number(value, 3) for value in (disk.alpha, disk.gm, disk.pm))
    tried = [
        label
        for addition, label in _ADDITION_LABELS.items()
        if any(addition in attempt.additions for attempt in proposal.attempts)
    ]
    sentences = [
        f"no robust design was found. This one has a joint disk margin of {alpha}, below {minimum}: "
        f"it is only sure to tolerate a gain of {gm} or {pm}° in all inputs and outputs at once.",
        capitalize_first(f"{format_list(tried)} did not suffice.") if tried else "",
        _suggest_wider_scope(proposal.scope),
    ]
    return " ".join(filter(None, sentences))


def _justify_addition(addition: Addition, proposal: DesignProposal) -> str:
    """Return the reason for `addition` in `proposal`: how near the attempts without it came."""
    label = _ADDITION_LABELS[addition]
    margins = [attempt.disk_margin for attempt in proposal.attempts if addition not in attempt.additions]
    if addition == "notches" and proposal.request.with_filters:
        error = min(other.error for other in proposal.choice.candidates if not other.compensator.notches)
        if error == math.inf:
            return "Without notches, the limits were not met."
        return f"Without notches, it is {format_number(error / proposal.chosen.error, 2)} times as large."
    if not margins:
        return "No diagonal controller can have integral action in every loop."
    if all(margin == 0 for margin in margins):
        return f"Without {label}, nothing stable was found."
    if proposal.scope.specifies_robustness and "disk" not in proposal.additions:
        return f"Without {label}, the limits were not met."
    margin = margins[-1] if addition in ("ms", "disk") else max(filter(None, margins), default=0)
    if margin and margin >= MIN_DISK_MARGIN:
        return f"Without {label}, that margin at least doubles the error."
    return f"Without {label}, the joint disk margin reached only {format_number(margin, 2)}."


def _describe_fallback(initial: DesignState, proposal: DesignProposal) -> str:
    """Return the warning that the request of `proposal` had no stable design for `initial`, and why."""
    scope = " for the whole family" if initial.family else ""
    command = format_tune_command(initial, proposal.request)
    quality = "robust" if any(attempt.disk_margin for attempt in proposal.attempts[:1]) else "stable"
    warning = f"'{command}' finds nothing {quality}{scope}, so another kind of controller was chosen."
    for member in proposal.unstable_members:
        if reason := describe_gain_reversal(initial, member):
            return f"{warning} {reason} Narrow the ranges with 'vary', if you can."
    return warning


def _format_compensator_command(compensator: CompensatorCandidate) -> str:
    """Return the `pair` or `k1` command that sets `compensator`, apart from its signs."""
    if compensator.pairing:
        return format_pair_command(compensator.pairing.inputs)
    frequency = f" {format_compact(compensator.frequency)}" if compensator.frequency else ""
    return f"k1 {compensator.kind}{frequency}"


def _list_compensator_steps(chosen: DesignTrial, choice: CompensatorChoice) -> list[_DesignStep]:
    """Return the steps that set the K1 of `chosen`, justified by the other candidates of `choice`."""
    compensator, plant = chosen.compensator, chosen.compensator.design.plant
    if compensator.kind == "full":
        return []
    command = _format_compensator_command(compensator)
    if (pairing := compensator.pairing) is None:
        return [_DesignStep(command, _justify_decoupler(chosen, choice))]
    gains = [format_number(gain, 3) for gain in pairing.relative_gains]
    if compensator.design.controller.cascade:
        reason = "A cascade acts through its secondary's input, so its primary repeats that."
    elif MISSING_VALUE in gains:
        reason = "A singular plant has no relative gains, so this pairs the strongest paths."
    elif compensator.pairing_rank == 0:
        reason = f"The best pairing by its relative gains, {format_list(gains)}."
    else:
        reason = f"Its relative gains, {format_list(gains)}, are not the best, but it does best when tuned."
    decouplers = [other for other in choice.candidates if not other.compensator.pairing]
    if not (choice.rejected or all(other.violation for other in decouplers)):
        reason += f" No K1 that was tried reduces the error by {1 - DECOUPLER_ERROR_RATIO:.0%}."
    return [
        _DesignStep(command, reason if len(plant.outputs) > 1 else "The input for the one loop."),
        *(
            _DesignStep(
                f"col {i + 1} *= -1", f"More {plant.inputs[pairing.inputs[i]]} lowers {plant.outputs[i]}."
            )
            for i in compensator.negated_columns
        ),
    ]


def _justify_decoupler(chosen: DesignTrial, choice: CompensatorChoice) -> str:
    """Return the reason for the constant decoupler of `chosen`, against the pairings in `choice`."""
    w, design = chosen.compensator.frequency, chosen.compensator.design
    band = f"near {format_frequency(design, w, 3)}" if w else "in the steady state"
    if design.size > len(design.plant.inputs):
        return f"It allocates the inputs to the outputs, by least squares {band}."
    error = min((other.error for other in choice.candidates if other.compensator.pairing), default=math.inf)
    if not chosen.is_met or error == math.inf:
        return f"It decouples the plant {band}. No pairing alone came as near to the specification."
    return (
        f"It decouples the plant {band}, and leaves {chosen.error / error:.0%} of the best pairing's "
        "error. It depends more on the model and on every actuator: 'design multiloop' avoids that."
    )


def _build_tuning_step(chosen: DesignTrial, justifications: list[str]) -> _DesignStep:
    """Return the `tune` command of `chosen`, and its reason with the `justifications` of what was added."""
    request, design, objective = chosen.request, chosen.result.design, chosen.result.objective
    command = format_tune_command(design, request)
    if all(isinstance(target, MarginTarget) for target in request.targets):
        command = command.replace("tune", "tune p", 1)
    if not chosen.is_met:
        command, reason = f"{command} nearest", "As near to the specification as was found."
    elif objective is None:
        reason = "All the parameters at once, to these margins on the exact loci."
    elif not chosen.result.requested_checks and not request.objective:
        reason = "A constant matrix that stabilizes the plant."
    else:
        is_minimized = find_integrating_loops(design) | bool(request.objective)
        goals = (f"least {objective.label}" if mask else "highest gains" for mask in is_minimized)
        scope = " within these limits" if chosen.result.requested_checks else ""
        reason = f"The {format_list(list(dict.fromkeys(goals)))}{scope}."
    return _DesignStep(command, " ".join([reason, *justifications]))


def _build_trials_table(chosen: DesignTrial, choice: CompensatorChoice) -> Table:
    """Return a row for each candidate of `choice`, with its error in the objective of `chosen`."""

    def format_row(candidate: ScreenedCandidate) -> tuple[str, Note, str]:
        """Return the command of `candidate`, its outcome such as "chosen" or "not met", and its error."""
        compensator, estimate = candidate.compensator, candidate.estimate
        label = _format_compensator_command(compensator)
        if count := len(compensator.notches):
            label += f", {count} notch{'es' * (count > 1)}"
        if compensator is chosen.compensator:
            return label, Note("chosen", "good"), format_number(chosen.error, 3)
        if estimate is None or estimate.is_pruned:
            return label, Note("no better" if estimate else "nothing stable", "quiet"), MISSING_VALUE
        status = Note("met" if estimate.is_feasible else "not met", "quiet")
        for design in (design for other, design in choice.rejected if other is compensator):
            status = Note(str(find_worst_weakness(design)), "caution")
        return label, status, format_number(estimate.error, 3)

    objective = get_objective_class(chosen.request)
    heading = objective.label
    if objective is SetPointObjective:
        heading = "IAE (geometric mean)" if chosen.has_integral_action else "slow |S|"
    return Table(("tried", "", heading), tuple(map(format_row, choice.candidates)), text_column_count=2)


def _describe_weaknesses(chosen: DesignTrial, choice: CompensatorChoice) -> list[str]:
    """Return a warning for a weakness of `chosen`, or else for the best design that `choice` rejected."""
    if (weakness := find_worst_weakness(chosen.result.design)) == "fragile":  # The margins warn of that.
        return []
    if weakness:
        return [
            f"each loop's margins look safe, but this design {describe_worst_weakness(chosen.result.design)}."
        ]
    return [
        f"'{_format_compensator_command(compensator)}' was not taken, as it "
        f"{describe_worst_weakness(design)}."
        for compensator, design in choice.rejected[:1]
    ]


def _format_review(chosen: DesignTrial, review: DesignReview) -> Result:
    """Return the joint disk margin of `chosen`, and the warnings, notes and alternatives of its `review`."""
    design, disk = chosen.result.design, chosen.joint_disk
    warnings, notes, alternatives = [], [], list[dict[str, Any]]()
    if interaction := review.interaction:
        stepped, disturbed = (design.plant.outputs[i] for i in (interaction.set_point, interaction.output))
        warnings.append(
            f"a unit step in the set point of {stepped} disturbs {disturbed} by "
            f"{format_number(interaction.peak, 3)}, in the plant's units. "
            "If that is too much, limit it with 'interaction'."
        )
    if loads := review.load_retuning:
        command = format_tune_command(design, loads.request)
        alternatives.append({"commands": [command], "objective": "load", "share": loads.after / loads.before})
        warnings.append(
            f"this design is for set points, and rejects loads slowly: '{command}' reduces the load IAE from "
            f"{format_number(loads.before, 3)} to about {format_number(loads.after, 2)}."
        )
    if design.size > 1:
        scope = " of the nominal plant" if design.family else ""
        alpha, gm, pm = (format_number(value, 3) for value in (disk.alpha, disk.gm, disk.pm))
        notes.append(
            f"Joint disk margin{scope}, for all inputs and outputs at once: "
            f"{alpha}, or a gain of {gm} or {pm}°."
        )
    decoupling = "A dynamic K1 may do better:"
    if review.has_weak_interaction:
        decoupling = "The relative gains are near 1, so a dynamic decoupler would hardly reduce the error."
    if benefit := review.decoupler:
        commands = ["k1 decouple", format_tune_command(design, chosen.request)]
        objective = get_objective_class(chosen.request).keyword
        alternatives.append({"commands": commands, "objective": objective, "share": benefit.error_ratio})
        decoupling = _describe_decoupler_benefit(benefit)
    if review.can_couple:
        notes.append(f"{decoupling} 'design full smax 1.5' tunes whole PI matrices.")
    data = {"joint_disk": disk.alpha, "alternatives": alternatives}
    return Result(data=data, warnings=tuple(warnings), blocks=tuple(map(Note, notes)))


def _describe_decoupler_benefit(benefit: DecouplerBenefit) -> str:
    """Return a sentence on the `benefit` of a dynamic decoupler."""
    error_ratio, weakness = benefit
    if error_ratio > DECOUPLER_ERROR_RATIO:
        return (
            "A dynamic decoupler is not worthwhile: behind 'k1 decouple', the same tuning gives "
            f"{format_number(error_ratio, 2)} times this error."
        )
    caveats = {"fragile": ", but is fragile", "no integrity": ", but needs every loop closed", None: ""}
    return (
        "A dynamic decoupler does better: behind 'k1 decouple', the same tuning leaves "
        f"{error_ratio:.0%} of this error{caveats[weakness]}."
    )
