"""The reports of changes to K1: by hand, by pairing, to a computed constant, or to a dynamic decoupler."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder, get_plot_range
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.block_base import build_matrix_data
from mulcon.model.design import DesignState
from mulcon.numerics.tolerances import ROUND_OFF
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.blocks import format_k1
from mulcon.reports.command_text import format_pair_command
from mulcon.reports.family import format_nominal_only_notes
from mulcon.reports.formatting import (
    MISSING_VALUE,
    build_numeric_matrix_block,
    format_conjugate_pair,
    format_duration,
    format_frequency,
    format_frequency_band,
    format_list,
    format_loop_label,
    format_loop_list,
    format_number,
)
from mulcon.reports.formulas import FormulaFormatter
from mulcon.synthesis.compensators import get_constant_compensator, is_compensator_singular

if TYPE_CHECKING:
    from mulcon.synthesis.decoupler import Decoupler
    from mulcon.synthesis.pairing import Pairing


def report_k1(design: DesignState) -> Result:
    """Report K1 of `design`, with a warning if it is singular."""
    warnings = (
        ("K1 is singular, so the loops cannot act independently.",) if is_compensator_singular(design) else ()
    )
    return Result(
        data={"k1": build_matrix_data(design.controller.k1)}, warnings=warnings, blocks=(format_k1(design),)
    )


def report_k1_with_inverse(design: DesignState) -> Result:
    """Report K1 of `design`, and its inverse if it is constant, square and nonsingular."""
    report, k1 = report_k1(design), get_constant_compensator(design)
    if report.warnings or k1 is None or len(k1) != design.size:
        return report
    inverse = np.linalg.inv(k1) + 0.0  # no negative zeros
    blocks = (build_numeric_matrix_block("K1^-1", inverse), *report.blocks)
    return replace(report, data=report.data | {"k1_inverse": inverse}, blocks=blocks)


def _report_replaced_k1(
    previous: DesignState, design: DesignState, data: dict[str, Any], *details: Block
) -> Result:
    """Report K1 of `design` with `data` and `details`, and warn of what is lost with that of `previous`."""
    report, has_k1 = report_k1(design), previous.controller.k1 is not None
    warnings = list(report.warnings)
    was_tuned = has_k1 and previous.has_chosen_gains and assess_stability(previous.true_loop).is_stable
    if was_tuned and not assess_stability(design.true_loop).is_stable:
        warnings.append("the gains suited the old K1, and the loop is no longer stable: tune it again.")
    if has_k1 and get_constant_compensator(previous) is None:
        warnings.append("this replaces a dynamic K1; 'undo' brings it back.")
    return Result(data=report.data | data, warnings=tuple(warnings), blocks=(*report.blocks, *details))


def report_constant_compensator(
    previous: DesignState, design: DesignState, perron_before: float | None, perron: float
) -> Result:
    """Report the K1 of `design`, with the peak `perron` root of Q against `perron_before` of `previous`."""
    plot_range = get_plot_range(design)
    band = f"from {format_frequency_band(design, plot_range.low, plot_range.high)}"
    peaks = f"its Perron root peaks at {format_number(round(perron, 7), 3)}"
    if perron_before is not None:
        peaks += f", against {format_number(round(perron_before, 7), 3)} before"
    note = (
        Note(f"Q is dominant {band}: {peaks}.", "good")
        if perron < 1
        else Note(f"Q is not dominant {band}: {peaks}. 'dominance q' shows where.", "caution")
    )
    data = {"perron_before": perron_before, "perron": perron, "dominant": perron < 1}
    return _report_replaced_k1(previous, design, data, note)


def report_decoupler(previous: DesignState, decoupler: Decoupler) -> Result:
    """Report `decoupler`, which replaces K1 of `previous`: its added factors and remaining interaction."""
    data = {
        "pairing": [i + 1 for i in decoupler.inputs],
        "columns": [factors._asdict() for factors in decoupler.column_factors],
        "fitted": decoupler.is_fitted,
        "interaction": decoupler.interaction,
        "interaction_before": decoupler.interaction_before,
        "frequency": decoupler.frequency,
    }
    details = (
        *_format_compromises(decoupler),
        *_format_decoupling(decoupler),
        *format_nominal_only_notes(decoupler.design),
    )
    return _report_replaced_k1(previous, decoupler.design, data, *details)


def _format_compromises(decoupler: Decoupler) -> Iterator[Block]:
    """Yield the ways in which `decoupler` departs from the ideal one."""
    design = decoupler.design
    if rows := tuple(
        (
            format_loop_label(design, j),
            format_duration(design, factors.delay) if factors.delay else MISSING_VALUE,
            format_list([format_duration(design, lag) for lag in factors.lags]) or MISSING_VALUE,
            format_list([format_conjugate_pair(zero) for zero in factors.zeros if zero.imag >= 0])
            or MISSING_VALUE,
        )
        for j, factors in enumerate(decoupler.column_factors)
        if not factors.is_unity
    ):
        columns = ("loop", "added dead time", "added lags", "unstable zeros kept")
        yield Table(columns, rows, "Added so that K1 is causal, proper and stable")
    if decoupler.is_fitted:
        reason = (
            "needs a model"
            if design.plant.g.measured_band
            else "is too large, or has dead time in a denominator"
        )
        yield Note(f"The exact decoupler {reason}, so lead-lags were fitted to it.")
    if decoupler.has_rounded_delays:
        yield Note("Its dead times are rounded to whole periods.")
    if len(decoupler.inputs) < len(design.plant.inputs):
        inputs = format_list([design.plant.inputs[i] for i in decoupler.inputs])
        yield Note(f"It uses {inputs}. To use other inputs, 'pair' them first.")


def _format_decoupling(decoupler: Decoupler) -> Iterator[Note]:
    """Yield notes on the interaction that `decoupler` leaves, and on the plant's unstable zeros."""
    design = decoupler.design
    if decoupler.interaction:
        after, before = (
            format_number(100 * x, 3) for x in (decoupler.interaction, decoupler.interaction_before)
        )
        yield Note(
            f"Up to {format_frequency(design, decoupler.frequency, 2)}, a loop moves "
            f"another output by at most {after}% as much as its own, against {before}% without it.",
            "good" if decoupler.is_acceptable else "caution",
        )
    else:
        is_ideal = all(factors.is_unity for factors in decoupler.column_factors)
        detail = ", and K1 needed no added dead time or lag" if is_ideal else ""
        yield Note(f"Q is diagonal at every frequency{detail}.", "good")
    if len(zeros := decoupler.unstable_plant_zeros):
        formatter = (
            FormulaFormatter.from_design(design) if design.plant.g.period else FormulaFormatter("s", 0.0)
        )
        roots = [
            format_conjugate_pair(root)
            for root in formatter.convert_s_points(zeros).tolist()
            if root.imag >= 0
        ]
        location = f"{formatter.variable} = {format_list(roots, max_items=3)}"
        yield Note(f"The plant's own unstable zeros stay ({location}), as a rule in every loop.", "caution")


def report_pairing(design: DesignState, inputs: tuple[int, ...]) -> Result:
    """Report the K1 of `design`, by which loop i drives the plant's input `inputs[i]`."""
    report, plant = report_k1(design), design.plant
    table = Table(
        ("output", "input"), tuple(zip(plant.outputs, (plant.inputs[j] for j in inputs))), text_column_count=2
    )
    return replace(
        report, data={"pairing": [j + 1 for j in inputs]} | report.data, blocks=(table, *report.blocks)
    )


def report_ranked_pairings(design: DesignState, best: Pairing, alternatives: list[Pairing]) -> Result:
    """Report why `design` has the pairing `best`, and the next best `alternatives`."""
    report = report_k1(design)
    if not best.has_valid_signs:
        warning = (
            "this pairing suits the high gains that an unstable plant needs, but its steady signs show that "
            "the loops will depend on one another for stability: check with 'integrity'."
            if get_loop_or_placeholder(design).g.poles.is_unstable.any()
            else "no pairing was found with the right steady signs, so with integral action this one is "
            "unstable, or becomes so when a loop opens. 'k1 inverse' may do better."
        )
        report = report.with_warnings([warning])
    data = (
        report.data
        | _build_pairing_data(best)
        | {"alternatives": list(map(_build_pairing_data, alternatives))}
    )
    return replace(
        report, data=data, blocks=(_tabulate_pairing(design, best), *_explain_pairing(best, alternatives))
    )


def _build_pairing_data(pairing: Pairing) -> dict[str, Any]:
    """Return the JSON data of `pairing`, with inputs counted from 1."""
    return {
        "pairing": [j + 1 for j in pairing.inputs],
        "relative_gains": pairing.relative_gains,
        "niederlinski": pairing.niederlinski,
        "frequency": pairing.frequency,
    }


def _tabulate_pairing(design: DesignState, pairing: Pairing) -> Table:
    """Return each loop's signals in `design` under `pairing`, with its steady and dynamic relative gains."""
    columns = {
        "output": list(design.plant.outputs),
        "input": [design.plant.inputs[j] for j in pairing.inputs],
    }
    if not pairing.frequency:
        columns["steady"] = list(map(format_number, pairing.relative_gains))
    heading = f"at {format_frequency(design, pairing.bandwidth, 2)}"
    columns[heading] = [format_number(gain, 3) for gain in pairing.bandwidth_relative_gains]
    title = f"{format_pair_command(pairing.inputs)}, with these relative gains"
    return Table(tuple(columns), tuple(zip(*columns.values())), title, text_column_count=2)


def _explain_pairing(best: Pairing, alternatives: list[Pairing]) -> Iterator[Note]:
    """Yield the reasons for choosing `best`, and the `alternatives`."""
    if any(map(math.isnan, best.relative_gains)):
        yield Note(
            "The plant is singular and has no relative gains, so the strongest paths decided.", "caution"
        )
        return
    if best.frequency:
        yield Note("The steady gain is singular, so the relative gains at the usable bandwidth decided.")
    else:
        text = "No other has a path in every loop."
        if alternatives:
            text = "No pairing has better relative gains, over both frequencies."
        if best.niederlinski is not None:
            text += f" Its Niederlinski index is {format_number(best.niederlinski)}."
        if best.has_valid_signs and min(*best.relative_gains, best.niederlinski or 0) < 0:
            text += " The plant's unstable poles require the negative signs."
        yield Note(text)
    if dependent_loops := [i for i, gain in enumerate(best.relative_gains) if abs(gain) <= ROUND_OFF]:
        yield Note(
            f"The steady relative gain is zero in {format_loop_list(dependent_loops)}, so some loop needs "
            "the others closed: check with 'integrity'.",
            "caution",
        )
    if commands := [
        format_pair_command(pairing.inputs) + ("" if pairing.has_valid_signs else " (wrong steady signs)")
        for pairing in alternatives
    ]:
        yield Note(f"Next best: {'; '.join(commands)}.", "quiet")
