"""Lags of order k, and the reports of their analytic designs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import override

from mulcon.analysis.algebra.asymptotes import Eigenspace
from mulcon.analysis.algebra.root_locus import RootLocus
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.block_base import build_matrix_data
from mulcon.model.control.blocks import MinorLoop, Offset
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, build_constant_matrix
from mulcon.model.expressions.notation import serialize_expression
from mulcon.numerics.arrays import Real
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.blocks import (
    build_block_data,
    build_controllers_data,
    build_controllers_table,
    format_inner_loop,
    format_k1,
)
from mulcon.reports.formatting import build_expression_matrix_block, format_compact, format_number
from mulcon.reports.formulas import FormulaFormatter
from mulcon.reports.root_locus import format_asymptotes, format_cluster_warnings
from mulcon.reports.stability import format_verdict_note

_DESIGNS_BY_ORDER = {1: ", 'lag intercepts' and 'lag pi'", 2: ", 'lag intercepts' and 'lag dyadic'"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LagForm(AnalysisResult):
    """A plant whose inverse is the matrix polynomial `A0 s^k + ... + Ak`."""

    #: The degree k.
    order: int
    #: The matrices A0 to Ak.
    coefficients: Real

    @override
    def _build_report(self) -> Result:
        powers = ["", " s", *(f" s^{k}" for k in range(2, self.order + 1))][::-1]
        inverse = " + ".join(f"A{k}{power}" for k, power in enumerate(powers))
        designs = _DESIGNS_BY_ORDER.get(self.order, " and 'lag intercepts'")
        blocks: tuple[Block, ...] = (
            Note(f"The plant is a lag of order {self.order}: G^-1 = {inverse}."),
            *(
                build_expression_matrix_block(f"A{k}", build_constant_matrix(a))
                for k, a in enumerate(self.coefficients)
            ),
            Note(f"Its analytic designs are 'lag decouple'{designs}.", "quiet"),
        )
        return Result(data=collect_json_fields(self), blocks=blocks)


def report_lag_design(previous: DesignState, design: DesignState, *details: Block) -> Result:
    """Report the blocks of `design` that differ from `previous`, then `details`, then the verdict."""
    verdict, blocks = assess_stability(design.true_loop), list[Block]()
    if design.controller.k1 != previous.controller.k1:
        blocks.append(format_k1(design))
    if design.controller.k2 != previous.controller.k2 and not details:
        blocks.append(build_controllers_table(design))
    note = format_verdict_note(verdict)
    note = replace(note, text=f"At its present gains {note.text[0].lower()}{note.text[1:]}")
    data = {
        "k1": build_matrix_data(design.controller.k1),
        "controllers": build_controllers_data(design),
        **build_block_data(design, MinorLoop, Offset),
        "stable": verdict.is_stable,
    }
    warnings = (
        ("this design is for continuous control, and sampling will degrade it.",) if design.sampling else ()
    )
    return Result(data=data, warnings=warnings, blocks=(*blocks, *format_inner_loop(design), *details, note))


def report_intercept_design(
    previous: DesignState, design: DesignState, locus: RootLocus, has_spread_eigenvalues: bool
) -> Result:
    """Report the change from `previous` to `design`, with the asymptotes of its continuous `locus`."""
    warnings = format_cluster_warnings(locus)
    if has_spread_eigenvalues:
        warnings.insert(0, "a constant K1 needs distinct eigenvalues, so they were spread by factors of two.")
    report = report_lag_design(previous, design, *format_asymptotes(locus, FormulaFormatter("s", 0.0)))
    intercepts = [pattern.intercept for pattern in locus.high_gain.patterns]
    return replace(report, data=report.data | {"intercepts": intercepts}).with_warnings(warnings)


def tabulate_dyadic_modes(
    modes: Sequence[Eigenspace], omegas: Sequence[float], controllers: Sequence[Expression]
) -> Table:
    """Return a table of the single loops that `modes` form with their `omegas` and `controllers`."""
    rows = tuple(
        (str(number), serialize_expression(controller, 5), format_number(mode.value), format_compact(omega))
        for number, (mode, omega, controller) in enumerate(zip(modes, omegas, controllers), 1)
    )
    title = "Each mode is the single loop k/(s^2 + g s + omega)"
    return Table(("mode", "k", "g", "omega"), rows, title, text_column_count=2)
