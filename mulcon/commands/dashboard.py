"""The summary of a design that a full-screen front end always displays, as plain data."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mulcon.analysis.loci.dominance import is_dominant
from mulcon.analysis.robustness.trusted_margins import LoopMargins, TrustedMargins, find_multiloop_weaknesses
from mulcon.commands.adjustment import ParameterRow, list_parameter_rows
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.design import DesignState
from mulcon.render.result import Block, Note
from mulcon.reports.blocks import format_inner_loop, format_k1
from mulcon.reports.formatting import (
    MISSING_VALUE,
    format_compact,
    format_count,
    format_number,
)
from mulcon.reports.stability import VERDICT_TONES

if TYPE_CHECKING:
    from mulcon.analysis.uncertainty.worst_case import WorstLoopMargins


@dataclass(frozen=True)
class LoopRow:
    """The formatted parameters and margins of one loop. A row of other parameters has no margins."""

    label: str
    #: "open" or "custom" for such a controller, and otherwise empty.
    remark: str
    parameters: dict[str, str]
    margins: dict[str, str]
    #: The worst margins over the family, or dashes until they are computed. Empty without a family.
    worst_margins: dict[str, str] = field(default_factory=dict)

    @property
    def margins_with_worst(self) -> dict[str, str]:
        """The margin cells by heading, as nominal/worst ("5.19/2.00") where a worst case is known.

        A dash is padded to a number's width, so that no column moves.
        """
        return self.margins | {
            name: f"{self.margins[name]}/{text:4}" for name, text in self.worst_margins.items()
        }


@dataclass(frozen=True)
class Dashboard:
    """The contents of the status bar, the loop table and the matrix pane."""

    name: str
    facts: tuple[str, ...]
    badges: tuple[Note, ...]
    #: In the order of `list_parameter_rows`.
    loops: tuple[LoopRow, ...]
    #: K1, followed by the matrices and control law of any inner loops.
    matrices: tuple[Block, ...]


def build_dashboard(design: DesignState, include_margins: bool) -> Dashboard:
    """Return the dashboard of `design`. Without `include_margins` it has no verdict, and is instant."""
    plant, sampling = design.plant, design.sampling
    facts = ["{}×{}".format(*plant.g.shape), plant.time_unit]
    facts += [f"T = {format_compact(sampling.period)} ({sampling.approach})"] if sampling else []
    facts += [f"delay {format_compact(sampling.delay)}"] if sampling and sampling.delay else []
    facts += ["family"] if design.family else []
    facts += ["Smith predictor"] if design.controller.predictor else []
    pairs = list_cascade_pairs(design.controller.cascade)
    facts += [f"cascade {primary + 1} to {secondary + 1}" for primary, secondary in pairs]
    badges: tuple[Note, ...] = (Note("NEEDS K1", "caution"),)
    rows: tuple[LoopRow, ...] = ()
    if design.controller.k1 is not None:
        margins = TrustedMargins(design.nominal) if include_margins else None
        badges = _build_badges(margins) if margins else (Note("no verdict", "caution"),)
        loops = margins.loops if margins else (LoopMargins(),) * design.size
        parameter_rows = list_parameter_rows(design)
        rows = (
            *(_build_loop_row(design, i, loop, parameter_rows[i]) for i, loop in enumerate(loops)),
            *(LoopRow(row.label, "", row.values, {}) for row in parameter_rows[design.size :]),
        )
    matrices = (format_k1(design), *format_inner_loop(design))
    return Dashboard(plant.name, tuple(filter(None, facts)), badges, rows, matrices)


def with_worst_cases(dashboard: Dashboard, design: DesignState) -> Dashboard:
    """Return `dashboard` with the worst margins over the family of `design`. It needs a slow search."""
    from mulcon.analysis.uncertainty.worst_case import analyze_worst_case

    if not design.family or design.controller.k1 is None:
        return dashboard
    analysis = analyze_worst_case(design)
    if analysis.verdict != "stable":
        badge = Note(f"a member is {analysis.verdict.upper()}", VERDICT_TONES[analysis.verdict])
        return replace(dashboard, badges=(badge, *dashboard.badges))
    pairs = zip(dashboard.loops, analysis.loops)
    rows = (replace(row, worst_margins=_format_margins(loop)) for row, loop in pairs)
    return replace(dashboard, loops=(*rows, *dashboard.loops[design.size :]))


def _build_badges(margins: TrustedMargins) -> tuple[Note, ...]:
    """Return the status badges for `margins`: caveats, the verdict, and dominance."""
    design, kind, pole_count = margins.design, margins.verdict.kind, margins.verdict.unstable_poles
    badges = [Note("approximate margins", "caution")] if design.is_approximate else []
    if margins.has_margins:
        weaknesses = find_multiloop_weaknesses(design)
        labels = {
            "fragile": weaknesses.is_fragile,
            "low common GM": weaknesses.gain_margins,
            "low common delay margin": weaknesses.loop_delay_margin,
        }
        # The bar has space for only the most serious; `margins` reports them all.
        badges += [Note(label, "caution") for label, applies in labels.items() if applies][:1]
    suffix = f": {format_count(pole_count, 'pole')}" if pole_count else ""
    badges.append(Note(kind.upper() + suffix, VERDICT_TONES[kind]))
    if design.size > 1 and not design.controller.cascade:  # Dominance is no goal for a cascade.
        badges.append(
            Note("F dominant", "good") if is_dominant(design) else Note("F not dominant", "caution")
        )
    return tuple(badges)


def _build_loop_row(design: DesignState, i: int, loop: LoopMargins, parameters: ParameterRow) -> LoopRow:
    """Return the row for loop `i` of `design`, with the margins `loop` and its `parameters`."""
    controller, margins = design.controller.k2[i], _format_margins(loop)
    worst_margins = dict.fromkeys(margins, MISSING_VALUE) if design.family else {}
    if loop.gm_low > 0:
        margins["GM low"] = format_number(loop.gm_low, 3)
    remark = controller.kind if controller.kind in ("open", "custom") else ""
    return LoopRow(parameters.label, remark, parameters.values, margins, worst_margins)


def _format_margins(loop: LoopMargins | WorstLoopMargins) -> dict[str, str]:
    """Return the GM, PM and Ms of `loop` as cells, by heading."""
    return {"GM": format_number(loop.gm, 3), "PM": format_number(loop.pm, 3), "Ms": format_number(loop.ms, 3)}
