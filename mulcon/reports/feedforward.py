"""The report of a feedforward: the load responses without and with it, and those that it makes worse."""

from dataclasses import dataclass, field
from typing import Any, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.block_base import build_matrix_data
from mulcon.model.control.cascade import Cascade
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real
from mulcon.numerics.tolerances import TINY
from mulcon.render.result import Cell, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.blocks import format_blocks
from mulcon.reports.formatting import (
    FEEDFORWARD_SYMBOL,
    MISSING_VALUE,
    build_expression_matrix_block,
    format_compact,
    format_list,
    format_number,
)
from mulcon.synthesis.feedforward import DEGRADATION_TOLERANCE, FeedforwardAssessment, LoadComparison

#: The name of each field of `LoadEffects` in warnings.
_EFFECT_NAMES = ("peak", "IAE", "offset")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeedforwardEffects(AnalysisResult):
    """The effect of a unit step in each load on each output, without and with the feedforward."""

    #: The rows of FF as numbers or strings; None without a feedforward.
    feedforward: Any
    #: For each load and output: `load`, `output`, and the `peak`, `iae` and `final` `without` and `with` FF.
    #: None without a feedforward or a stable loop.
    effects: list[dict[str, Any]] | None = field(repr=False)
    #: The end of the simulation, and whether the loops were "closed" or "open". None without `effects`.
    until: float | None
    loops: str | None
    #: For a stable family, the `effects` of the worst members and their `until`; otherwise None.
    worst: dict[str, Any] | None = field(repr=False)
    _report: Result = field(repr=False)

    @staticmethod
    def from_assessment(assessment: FeedforwardAssessment) -> FeedforwardEffects:
        """Return the result for `assessment`."""
        report = build_feedforward_report(assessment)
        values: dict[str, Any] = {"until": None, "loops": None, "worst": None, **report.data}
        return FeedforwardEffects(**values, warnings=report.warnings, _report=report)

    @override
    def _build_report(self) -> Result:
        return self._report


def build_feedforward_report(assessment: FeedforwardAssessment) -> Result:
    """Return FF and the load responses of `assessment`, with a warning for each that FF makes worse."""
    design, matrix = assessment.design, assessment.design.controller.feedforward
    data: dict[str, Any] = {"feedforward": build_matrix_data(matrix), "effects": None}
    if matrix is None:
        return Result(data=data, blocks=(Note("There is no feedforward."),))
    matrix_block = build_expression_matrix_block(FEEDFORWARD_SYMBOL, matrix)
    try:
        nominal = assessment.nominal
    except MulconError as error:
        return Result(
            data=data, blocks=(matrix_block, Note(f"Its effect is not known: {error.cause}.", "caution"))
        )
    effects, loops = _build_effects_data(design, nominal), "closed" if assessment.is_closed_loop else "open"
    unlimited = ", without the limits" if design.controller.limits else ""
    title = f"A unit step in each load, with the loops {loops}{unlimited}: without FF → with FF"
    degradations = _describe_degradations(design, nominal, assessment.output_scales)
    family = _build_family_report(assessment, set(degradations)) if design.family else Result()
    return Result(
        data={**data, "effects": effects, "until": nominal.horizon, "loops": loops, **family.data},
        warnings=(*degradations.values(), *family.warnings),
        blocks=(
            matrix_block,
            *format_blocks(design, Cascade),
            _build_effects_table(effects, title, nominal.horizon),
            *family.blocks,
        ),
    )


def require_stable_family(assessment: FeedforwardAssessment) -> None:
    """Raise MulconError naming the unstable member of `assessment`, if there is one."""
    if member := assessment.unstable_member:
        from mulcon.reports.family import describe_member

        raise MulconError(
            f"the loop is not stable {describe_member(member)}",
            "No feedforward can stabilize it. Tune the loops for the family first.",
        )


def _build_family_report(assessment: FeedforwardAssessment, reported: set[tuple[int, int]]) -> Result:
    """Return the worst cases in `assessment`, with warnings for the outputs and loads not yet `reported`."""
    from mulcon.reports.family import describe_member

    try:
        require_stable_family(assessment)
        by_member, worst = assessment.by_member, assessment.worst
    except MulconError as error:
        return Result(data={"worst": None}, warnings=(f"its worst-case effect is not known: {error.cause}.",))
    candidates: dict[tuple[int, int], list[tuple[float, str]]] = {}
    for member, comparison in by_member.items():
        for key, text in _describe_degradations(
            assessment.design, comparison, assessment.output_scales
        ).items():
            ratio = comparison.after.iae[key] / (comparison.before.iae[key] + TINY)
            candidates.setdefault(key, []).append((ratio, f"{describe_member(member)}, {text}"))
    keys = sorted(candidates.keys() - reported)
    effects = _build_effects_data(assessment.design, worst)
    title = "The worst values found in the family: without FF → with FF"
    return Result(
        data={"worst": {"effects": effects, "until": worst.horizon}},
        warnings=tuple(max(candidates[key], key=lambda candidate: candidate[0])[1] for key in keys),
        blocks=(_build_effects_table(effects, title, worst.horizon),),
    )


def _build_effects_data(design: DesignState, comparison: LoadComparison) -> list[dict[str, Any]]:
    """Return a JSON row of `comparison` for each load and output of `design`, except secondaries."""
    return [
        {
            "load": load,
            "output": output,
            "without": {key: float(values[i, k]) for key, values in comparison.before._asdict().items()},
            "with": {key: float(values[i, k]) for key, values in comparison.after._asdict().items()},
        }
        for k, load in enumerate(design.plant.loads)
        for i, output in enumerate(design.plant.outputs)
        if i not in (design.controller.cascade or ())
    ]


def _build_effects_table(effects: list[dict[str, Any]], title: str, horizon: float) -> Table:
    """Return the table of the JSON rows `effects` up to `horizon`, with a column of offsets if any exist."""
    headings = {"peak": "peak", "final": "offset", "iae": f"IAE to {format_compact(horizon, 3)}"}
    if not any(row[case]["final"] for row in effects for case in ("without", "with")):
        del headings["final"]
    rows = tuple(
        (
            row["load"],
            row["output"],
            *(
                f"{format_number(row['without'][key], 3)} → {format_number(row['with'][key], 3)}"
                for key in headings
            ),
            _format_relative_change(row["without"]["iae"], row["with"]["iae"]),
        )
        for row in effects
    )
    return Table(("load", "output", *headings.values(), "change"), rows, title, text_column_count=2)


def _format_relative_change(before: float, after: float) -> Cell:
    """Format the change from `before` to `after` in percent, toned by its direction."""
    if not before:
        return MISSING_VALUE
    change = after / before - 1
    if abs(change) <= DEGRADATION_TOLERANCE:
        return Note(f"{change:+.0%}")
    return Note(f"{change:+.0%}", "bad" if change > 0 else "good")


def _describe_degradations(
    design: DesignState, comparison: LoadComparison, output_scales: Real
) -> dict[tuple[int, int], str]:
    """Return a warning for each (output, load) of `design` that is worse with FF in `comparison`."""
    is_degraded, warnings = comparison.find_degraded(output_scales), {}
    for k, i in np.argwhere(is_degraded.any(axis=0).T).tolist():
        increases = [
            f"{name} from {format_number(abs(before[i, k]), 3)} to {format_number(abs(after[i, k]), 3)}"
            for name, before, after, mask in zip(
                _EFFECT_NAMES, comparison.before, comparison.after, is_degraded
            )
            if mask[i, k]
        ]
        response = f"{design.plant.outputs[i]} after a step in {design.plant.loads[k]}"
        warnings[i, k] = f"the feedforward harms {response}: it raises the {format_list(increases)}."
    return warnings
