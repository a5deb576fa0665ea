"""The display of the free parameters and their formulas."""

from dataclasses import dataclass, field, replace
from typing import override

from mulcon.model.control.free_parameters import FreeParameters
from mulcon.model.design import DesignState
from mulcon.render.result import Note, Result
from mulcon.reports.base import AnalysisResult
from mulcon.reports.blocks import build_block_data, format_blocks
from mulcon.reports.formatting import format_list


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FreeParameterList(AnalysisResult):
    """The free parameters of a design, and the formulas that use them."""

    #: The value of each parameter, by name.
    parameters: dict[str, float]
    #: The lower and upper bound of each, which may be infinite.
    bounds: dict[str, list[float]]
    #: The text of each formula, by its command: "k1", "loop 1", "minor" or "feedforward".
    formulas: dict[str, str]
    _design: DesignState = field(repr=False)

    @override
    def _build_report(self) -> Result:
        return report_free_parameters(self._design)


def report_free_parameters(design: DesignState) -> Result:
    """Return the formulas and the table of free parameters of `design`."""
    blocks = format_blocks(design, FreeParameters) or [
        Note("There are no free parameters. 'free NAME VALUE' declares one.")
    ]
    return Result(data=build_block_data(design, FreeParameters)["free"], blocks=tuple(blocks))


def add_formula_changes(
    report: Result, previous: DesignState, changed: DesignState, final: DesignState
) -> Result:
    """Return `report`, of the step from `previous` to `changed`, with what that did to the formulas.

    A new formula is shown. One that is missing from `final`, which has no stale formulas, gets a warning.
    """
    formulas = final.controller.free.formulas
    if any(formula not in previous.controller.free.formulas for formula in formulas):
        report = replace(report, blocks=(*report.blocks, *format_blocks(final, FreeParameters)))
    if labels := [formula.label for formula in changed.controller.free.formulas if formula not in formulas]:
        verb = "depends" if len(labels) == 1 else "depend"
        return report.with_warnings([f"{format_list(labels)} no longer {verb} on the free parameters."])
    return report
