"""Margins as results, tables and JSON data, with warnings of the weaknesses that they do not show."""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, override

import numpy as np

from mulcon.analysis.nyquist.crossings import LocusCrossing
from mulcon.analysis.nyquist.margins import LocusMargins, compute_phase_from_critical
from mulcon.analysis.nyquist.stability import VerdictKind
from mulcon.analysis.robustness.common_margins import compute_common_delay_margin
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.analysis.robustness.integrity import find_critical_loops
from mulcon.analysis.robustness.trusted_margins import (
    LoopMargins,
    TrustedMargins,
    find_multiloop_weaknesses,
    find_oscillatory_loops,
    find_steady_state_offsets,
    find_worst_weakness,
)
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Real
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.base import AnalysisResult
from mulcon.reports.blocks import PREDICTOR_MARGINS_NOTE
from mulcon.reports.family import format_nominal_only_notes
from mulcon.reports.formatting import (
    capitalize_first,
    format_compact,
    format_conjugate_pair,
    format_duration,
    format_list,
    format_loop_label,
    format_loop_list,
    format_number,
    get_frequency_display,
)
from mulcon.reports.stability import format_model_warnings, format_verdict_note

#: The column heading of each field of `LoopMargins`.
MARGIN_HEADINGS = {
    "gm": "GM",
    "w_pc": "at ω",
    "gm_low": "GM low",
    "pm": "PM°",
    "w_gc": "at ω",
    "ms": "Ms",
    "delay_margin": "delay",
}
_FREQUENCY_KEYS = ("w_pc", "w_gc")
_MAX_LISTED_CROSSINGS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Margins(AnalysisResult):
    """Each loop's margins with the others closed, and the margins for changes in all loops at once."""

    verdict: VerdictKind
    loops: tuple[LoopMargins, ...]
    #: The smallest dead time that makes the loop unstable when added to all the plant's inputs.
    common_delay_margin: float
    #: Whether small errors in all actuators and sensors at once may cause instability. None without margins.
    fragile: bool | None
    _report: MarginReport

    @property
    def gm(self) -> Real:
        """Every loop's gain margin."""
        return np.array([loop.gm for loop in self.loops])

    @property
    def pm(self) -> Real:
        """Every loop's phase margin, in degrees."""
        return np.array([loop.pm for loop in self.loops])

    @property
    def ms(self) -> Real:
        """Every loop's peak sensitivity."""
        return np.array([loop.ms for loop in self.loops])

    @override
    def _list_repr_attributes(self) -> list[str]:
        return ["verdict", "gm", "pm", "ms"]

    @override
    def _build_report(self) -> Result:
        notes = format_nominal_only_notes(self._report.design)
        return Result(data=self._report.full_data, blocks=(*self._report.full_blocks, *notes))


@dataclass(frozen=True, eq=False, repr=False)
class GainSensitivity(AnalysisResult):
    """The effect of each gain on each exact locus, at the crossing that sets its margin."""

    #: Row i, column j is `d|k_i h_i| / dk_j`. The row of a locus with no crossing is NaN.
    matrix: Real
    _design: DesignState

    @override
    def _build_report(self) -> Result:
        rows = tuple(
            (format_loop_label(self._design, i), *map(format_number, row))
            for i, row in enumerate(self.matrix.tolist())
        )
        blocks: list[Block] = [Table(("locus", *(f"by k{j + 1}" for j in range(len(rows)))), rows)]
        if np.isnan(self.matrix).any():
            blocks.append(Note("A locus with no crossing has no row.", "quiet"))
        return Result(data={"matrix": self.matrix}, blocks=tuple(blocks))


class MarginReport(TrustedMargins):
    """The margins as JSON data, tables and warnings, for every result that includes them."""

    @cached_property
    def loops_data(self) -> list[dict[str, Any]]:
        """The JSON data of each loop. An unlimited margin is infinite, and a nonexistent one is None."""
        loci = self.locus_margins.loops if self.locus_margins else [LocusMargins([], [], 0)] * len(self.loops)
        return [
            _serialize_margins(loop) | _serialize_crossings(locus) for loop, locus in zip(self.loops, loci)
        ]

    @property
    def data(self) -> dict[str, Any]:
        """The JSON data of the verdict and of the single loops."""
        stable = None if self.verdict.kind == "unknown" else self.verdict.is_stable
        return {"stable": stable, "verdict": self.verdict.kind, "loops": self.loops_data}

    @property
    def full_data(self) -> dict[str, Any]:
        """The JSON data of the verdict and single loops, with the common delay margin and fragility."""
        common = None if math.isnan(self.common_delay_margin) else self.common_delay_margin
        return {**self.data, "common_delay_margin": common, "fragile": self.is_fragile}

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The table of margins, or else of crossings, and the verdict."""
        verdict = format_verdict_note(self.verdict)
        if self.has_margins:
            notes = [PREDICTOR_MARGINS_NOTE] if self.design.controller.predictor else []
            return (self._format_margins_table(), *notes, verdict)
        if self.locus_margins is None:
            reason = (
                ": the loci cannot be resolved where they are nearest to -1" if self.verdict.is_stable else ""
            )
            return (verdict, Note(f"No margins can be given{reason}."))
        return (self._format_crossings_table(), verdict, *self._format_ultimate_notes())

    @property
    def full_blocks(self) -> tuple[Block, ...]:
        """The margins table and verdict, with the common delay margin unless it is that of the only loop."""
        design, margin = self.design, self.common_delay_margin
        if not self.has_margins or (
            design.size == 1 and not design.controller.has_inner_loop and not design.sampling
        ):
            return self.blocks
        amount = "not known" if math.isnan(margin) else format_duration(design, margin)
        *margin_blocks, verdict = self.blocks
        return (*margin_blocks, Note(f"Common delay margin, for all inputs at once: {amount}."), verdict)

    @property
    def warnings(self) -> list[str]:
        """Warnings that the margins rest on measured data, a refit, an error bound or an approximation."""
        return format_model_warnings(self)

    @property
    def multiloop_warnings(self) -> list[str]:
        """Warnings of the weaknesses that the margins of single loops do not show."""
        if not self.has_margins:
            return []
        fragility = (
            "this design is fragile: each loop's margins look safe, but small errors in all actuators and "
            "sensors at once may make it unstable. 'robustness' says how small."
        )
        is_fragile = find_multiloop_weaknesses(self.design).is_fragile
        return [*([fragility] if is_fragile else []), *_format_common_margin_warnings(self.design)]

    def _format_ultimate_notes(self) -> list[Note]:
        """Return a note for each loop that is at its ultimate gain."""
        return [
            Note(
                f"Loop {i} is at its ultimate gain, {format_compact(loop.ultimate_gain)}, and oscillates "
                f"with a period of {format_duration(self.design, loop.ultimate_period)}."
            )
            for i, loop in enumerate(self.loops, 1)
            if loop.ultimate_gain and loop.ultimate_period
        ]

    def _format_margins_table(self) -> Table:
        """Return a table with each loop's gain and margins."""
        keys = [key for key in MARGIN_HEADINGS if key != "gm_low" or any(loop.gm_low for loop in self.loops)]
        unit = get_frequency_display(self.design)
        headings = MARGIN_HEADINGS | dict.fromkeys(_FREQUENCY_KEYS, unit.location_heading)
        rows = tuple(
            (
                format_loop_label(self.design, i),
                format_compact(controller.gain),
                *(
                    format_number(loop[key] and loop[key] * (unit.scale if key in _FREQUENCY_KEYS else 1))
                    for key in keys
                ),
            )
            for i, (controller, loop) in enumerate(zip(self.design.controller.k2, self.loops_data))
        )
        return Table(("loop", "kp", *(headings[key] for key in keys)), rows)

    def _format_crossings_table(self) -> Table:
        """Return a table with each loop's crossings nearest to -1, for a design without margins."""
        unit_name, scale = get_frequency_display(self.design)

        def format_cell(crossings: list[dict[str, float]], key: str, unit: str) -> str:
            """Return a line for each of `crossings`, with its value of `key` in `unit` and its frequency."""
            lines = (
                f"{crossing[key]:+.1f}{unit} at {format_number(crossing['w'] * scale)}"
                for crossing in crossings
            )
            return "\n".join(lines) or "none"

        rows = tuple(
            (
                format_loop_label(self.design, i),
                format_cell(loop["phase_crossings"], "gain_db", " dB"),
                format_cell(loop["gain_crossings"], "phase", "°"),
            )
            for i, loop in enumerate(self.loops_data)
        )
        lead = "No margins can be given" if self.verdict.kind == "unknown" else "No margins exist"
        title = f"{lead}. The crossings nearest to -1, with {'ω' if scale == 1 else 'f'} in {unit_name}:"
        return Table(
            ("loop", "gain at -180°", "angle from -1 at unit gain"), rows, title, text_column_count=3
        )


def _serialize_margins(loop: LoopMargins) -> dict[str, Any]:
    """Return the JSON data of `loop`, without the keys that do not apply to its plant."""
    data = {
        key: None if math.isnan(value) else value for key, value in vars(loop).items() if value is not None
    }
    return data | {"gm_low": data["gm_low"] or None}


def _serialize_crossings(locus: LocusMargins) -> dict[str, Any]:
    """Return the JSON data of the crossings of `locus` that are nearest to -1."""

    def select_nearest(crossings: list[LocusCrossing]) -> list[LocusCrossing]:
        """Return the few `crossings` that are nearest to -1, in order of frequency."""
        by_distance = sorted(crossings, key=lambda c: abs(c.value + 1) / math.sqrt(abs(c.value)))
        return sorted(by_distance[:_MAX_LISTED_CROSSINGS], key=attrgetter("frequency"))

    # Crossings much smaller than the deciding one are not all found, so none of them is listed.
    threshold = abs(locus.upper_crossing.value) / 3 if locus.upper_crossing else 0
    on_axis = select_nearest([c for c in locus.phase_crossings if abs(c.value) > threshold])
    on_circle = select_nearest(locus.gain_crossings)
    return {
        "phase_crossings": [{"w": w, "gain_db": 20 * math.log10(abs(value))} for w, value in on_axis],
        "gain_crossings": [{"w": c.frequency, "phase": compute_phase_from_critical(c)} for c in on_circle],
    }


def describe_design_weaknesses(design: DesignState) -> list[str]:
    """Return a sentence for each weakness of the stable `design`, the most serious first."""
    sentences = []
    if peaks := find_oscillatory_loops(design):
        condition = "barely stable" if max(peaks.values()) > 5 else "poorly damped"
        values = format_list([format_number(peak, 3) for peak in peaks.values()])
        location = f"{values} in {format_loop_list(peaks)}"
        sentences.append(f"It is {condition}: the peak sensitivity is {location}, where under 2 is usual.")
    if find_worst_weakness(design):
        sentences.append(f"It {describe_worst_weakness(design)}.")
    sentences += map(capitalize_first, _format_common_margin_warnings(design))
    if offsets := find_steady_state_offsets(design):
        values = format_list([f"{offset:.0%}" for offset in offsets.values()])
        sentences.append(f"It has a steady-state offset of {values} in {format_loop_list(offsets)}.")
    return sentences


def describe_slow_secondaries(margins: MarginReport) -> list[str]:
    """Return a warning for each secondary in `margins` whose crossover is not twice its primary's."""
    loops, names = margins.loops, margins.design.plant.outputs
    return [
        f"the loop of {names[j]} is less than twice as fast as its primary, so that cascade gains little."
        for i, j in list_cascade_pairs(margins.design.controller.cascade)
        if loops[j].w_gc < 2 * loops[i].w_gc
    ]


def describe_worst_weakness(design: DesignState) -> str:
    """Return a phrase to follow "this design", on how `design` is fragile or lacks integrity."""
    if find_worst_weakness(design) == "no integrity":
        loops = format_list([str(i + 1) for i in find_critical_loops(design)], "or")
        return f"becomes unstable if loop {loops} opens ('integrity')"
    gain_error = analyze_robustness(design).joint_disk.gm - 1
    errors = f"errors of {100 * gain_error:.2g}% in all inputs and outputs at once"
    return f"is fragile: {errors} may make it unstable ('robustness')"


def _format_common_margin_warnings(design: DesignState) -> list[str]:
    """Return warnings if the common delay or gain margin of `design` is far below those of single loops."""
    weaknesses, warnings = find_multiloop_weaknesses(design), []
    single = weaknesses.loop_delay_margin
    if single and (common := compute_common_delay_margin(design.true_loop)) is not None:
        added = f"a dead time of {format_duration(design, common, 3)}" if common else "any dead time"
        tolerated = format_duration(design, single, 3) if single < math.inf else "any"
        warnings.append(
            f"{added} in all inputs at once makes this design unstable, though one loop alone "
            f"can take {tolerated}."
        )
    if weaknesses.gain_margins:
        common, single = weaknesses.gain_margins
        tolerated = f"a factor of {format_number(single, 3)}" if single < math.inf else "any factor"
        warnings.append(
            f"all gains together times {format_number(common, 3)} make this design unstable, though one loop "
            f"alone can take {tolerated}.{_describe_limiting_zero(design)}"
        )
    return warnings


def _describe_limiting_zero(design: DesignState) -> str:
    """Return a sentence on the slowest right-half-plane zero of the plant of `design`, if it has one.

    High gain in all loops moves a closed-loop pole towards each zero of the plant.
    """
    from mulcon.analysis.roots import find_transmission_zeros

    g = design.plant.g
    if g.delay_free is None or (zeros := find_transmission_zeros(g)) is None:
        return ""
    unstable = [
        zero for zero in zeros.values[~zeros.is_doubtful].tolist() if zero.real > 0 and zero.imag >= 0
    ]
    if not unstable:
        return ""
    slowest = format_conjugate_pair(min(unstable, key=abs), 3)
    return f" The plant's right-half-plane zero at {slowest} limits the gains."
