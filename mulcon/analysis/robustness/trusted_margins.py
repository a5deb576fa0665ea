"""The margins of a design that may be reported, and the weaknesses that single-loop margins do not show.

Crossings are margins only if the loop is stable, both as it runs and as it is modelled. For a measured
plant, a margin is withheld where the data do not determine the locus. Every reported margin comes from here.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, override

import numpy as np

from mulcon.analysis.nyquist.margins import ExactLociMargins, LocusMargins, compute_margins
from mulcon.analysis.nyquist.model_error import DataUncertainty, assess_data_uncertainty
from mulcon.analysis.nyquist.stability import Verdict, assess_stability
from mulcon.analysis.nyquist.sweep import InconclusiveReason
from mulcon.analysis.robustness.common_margins import (
    CommonMargin,
    compute_common_delay_margin,
    find_common_delay_below,
    find_common_delay_limit,
    find_common_gain_limit,
    get_min_loop_delay_margin,
)
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.analysis.robustness.integrity import find_critical_loops
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.systems.declared_order import RefittedSystem
from mulcon.model.uncertain_plant import FamilyMember, get_typical_members
from mulcon.progress import checkpoint

type Weakness = Literal["fragile", "no integrity"]

#: The relative error in a measured locus at which the margin read from it is withheld.
_MAX_DATA_ERROR = 0.25
#: A gain margin is reported if the data guarantee this fraction of it.
_MIN_GUARANTEED_FRACTION = 0.99
#: The peak sensitivity above which a loop is oscillatory.
_OSCILLATORY_PEAK = 2.2
#: The steady-state error, as a fraction of a set-point step, above which it is reported.
_MIN_REPORTED_OFFSET = 0.01
#: A common margin is low if it is below this fraction of the smallest single-loop margin.
_LOW_MARGIN_RATIO = 1 / 3
#: A common gain margin above this is never low.
_AMPLE_GAIN_MARGIN = 10
#: A refit that changes a margin by this fraction has a warning, unless the gain at -180° is below the second.
_REFIT_TOLERANCE, _MIN_CROSSOVER_GAIN = 0.05, 0.01
#: An approximate model of sampling has a warning if it changes a margin by this fraction.
_SAMPLING_TOLERANCE = 0.15
#: The members of a family that are checked after each change. `worst` searches the whole family.
_MAX_CHECKED_MEMBERS = 8


@dataclass(frozen=True)
class LoopMargins:
    """The margins of one loop, with the others closed.

    An unlimited margin is infinite, and `gm_low` is then zero. A margin that does not exist, as in an
    unstable loop, or that measured data do not determine, is NaN, so that every comparison with it is false.
    """

    #: The smallest factor above 1 on this loop's gain alone that causes instability.
    gm: float = math.nan
    #: The frequency of that phase crossover.
    w_pc: float = math.nan
    #: The largest such factor below 1.
    gm_low: float = math.nan
    #: The smallest rotation, in degrees and in either direction, that puts a gain crossover on -1.
    pm: float = math.nan
    #: The frequency of that gain crossover.
    w_gc: float = math.nan
    #: The peak of this loop's sensitivity.
    ms: float = math.nan
    #: The smallest dead time that causes instability when added to this loop alone.
    delay_margin: float = math.nan
    #: For a measured plant: the relative error of the locus at its crossings.
    data_error: float | None = field(default=None, repr=False)
    #: For a measured plant whose data do not determine `gm`: the gain margin that they guarantee.
    gm_least: float | None = field(default=None, repr=False)
    #: For a marginal loop whose locus passes through -1: the values for Ziegler and Nichols's rules.
    ultimate_gain: float | None = field(default=None, repr=False)
    ultimate_period: float | None = field(default=None, repr=False)

    @override
    def __repr__(self) -> str:
        items = (f"{item.name}={getattr(self, item.name):.4g}" for item in fields(self) if item.repr)
        return f"LoopMargins({', '.join(items)})"


@dataclass(frozen=True)
class TrustedMargins:
    """The verdict and reportable margins of `design`, each computed on first use."""

    design: DesignState

    @cached_property
    def verdict(self) -> Verdict:
        """The stability verdict on the implemented loop, with exact sampling."""
        return assess_stability(self.design.true_loop)

    @cached_property
    def locus_margins(self) -> ExactLociMargins | None:
        """The crossings of the exact loci. None if they cannot be found, or the data are insufficient."""
        if self.verdict.basis is InconclusiveReason.INSUFFICIENT_DATA:
            return None
        return compute_margins(self.design.loop)

    @cached_property
    def has_margins(self) -> bool:
        """Whether the implemented and modelled loops are stable, and the loci's crossings were found."""
        is_stable = self.verdict.is_stable and assess_stability(self.design.loop).is_stable
        return is_stable and self.locus_margins is not None

    @cached_property
    def loops(self) -> tuple[LoopMargins, ...]:
        """The margins of each loop."""
        if (margins := self.locus_margins) is None:
            return (LoopMargins(),) * self.design.size
        if not self.has_margins:
            return tuple(self._get_ultimate_values(i, locus) for i, locus in enumerate(margins.loops))
        loops = tuple(map(_convert_locus_margins, margins.loops, margins.peak_sensitivities.tolist()))
        if (data := assess_data_uncertainty(self.design.loop)) is None:
            return loops
        return tuple(_apply_data_uncertainty(data, i, loop) for i, loop in enumerate(loops))

    @cached_property
    def common_delay_margin(self) -> float:
        """The delay margin for all plant inputs at once. Infinite if it is unlimited, and NaN if unknown.

        For a measured plant it is unknown if its crossing is above the data, or they are too uncertain there.
        """
        if not self.has_margins:
            return math.nan
        loop = self.design.true_loop
        data = assess_data_uncertainty(loop)
        if data and (limit := find_common_delay_limit(loop)) and (w := limit.frequency):
            errors = (data.estimate_relative_error(i, w) for i in range(loop.size))
            if w > data.plant.measured_band[1] or not all(error < _MAX_DATA_ERROR for error in errors):
                return math.nan
        return math.nan if (margin := compute_common_delay_margin(loop)) is None else margin

    @property
    def is_fragile(self) -> bool | None:
        """Whether small errors in all channels at once may cause instability. None without margins."""
        is_known = self.has_margins and compute_margins(self.design.true_loop) is not None
        return bool(find_multiloop_weaknesses(self.design).is_fragile) if is_known else None

    def _get_ultimate_values(self, i: int, locus: LocusMargins) -> LoopMargins:
        """Return NaN margins for loop `i`, with its ultimate gain and period if `locus` passes through -1."""
        controller = self.design.controller
        if self.verdict.kind != "marginal" or controller.predictor or (w := locus.ultimate_frequency) is None:
            return LoopMargins()
        return LoopMargins(ultimate_gain=controller.k2[i].gain, ultimate_period=2 * math.pi / w)


def _convert_locus_margins(locus: LocusMargins, peak_sensitivity: float) -> LoopMargins:
    """Return the margins of `locus`, with infinity for those that are unlimited."""
    return LoopMargins(
        gm=locus.gm or math.inf,
        w_pc=locus.upper_crossing.frequency if locus.upper_crossing else math.nan,
        gm_low=locus.gm_low or 0.0,
        pm=math.inf if locus.pm is None else locus.pm,
        w_gc=locus.gain_crossover.frequency if locus.gain_crossover else math.nan,
        ms=peak_sensitivity,
        delay_margin=math.inf if locus.delay_margin is None else locus.delay_margin,
    )


def _apply_data_uncertainty(data: DataUncertainty, i: int, margins: LoopMargins) -> LoopMargins:
    """Return the `margins` of loop `i` with their error from `data`, and NaN for undetermined ones.

    Where only a lower bound on the gain margin is known, it becomes `gm_least`.
    """
    gm_error, pm_error = errors = [
        0.0 if math.isnan(w) else data.estimate_relative_error(i, w) for w in (margins.w_pc, margins.w_gc)
    ]
    masked = replace(margins, data_error=max((e for e in errors if e < _MAX_DATA_ERROR), default=0.0))
    if not gm_error < _MAX_DATA_ERROR:
        masked = replace(masked, gm=math.nan, w_pc=math.nan)
    if not pm_error < _MAX_DATA_ERROR:
        masked = replace(masked, pm=math.nan, w_gc=math.nan, delay_margin=math.nan)
    if (min_gm := float(data.min_gain_margins[i])) < _MIN_GUARANTEED_FRACTION * margins.gm:
        masked = replace(masked, gm=math.nan, w_pc=math.nan, gm_least=min_gm)
    return masked


class MultiloopWeaknesses(NamedTuple):
    """Weaknesses to changes in all loops at once, which the margins of single loops do not show."""

    is_fragile: bool = False
    #: The smallest single-loop delay margin, if the common one is far below it.
    loop_delay_margin: float | None = None
    #: The common gain margin and the smallest single-loop one, if the first is far below the second.
    gain_margins: tuple[float, float] | None = None


@lru_cache(maxsize=16)
def find_multiloop_weaknesses(design: DesignState) -> MultiloopWeaknesses:
    """Return where `design` is far less robust to changes in all loops at once than in a single loop.

    The result is empty if the true loop has no margins.
    """
    loop = design.true_loop
    if not assess_stability(loop).is_stable or (margins := compute_margins(loop)) is None:
        return MultiloopWeaknesses()
    if loop.size == 1 and not loop.inner:  # its margins are the common ones
        return MultiloopWeaknesses(loop.plant.shape[1] > 1 and analyze_robustness(design).is_fragile)
    data = assess_data_uncertainty(loop)

    def is_established(limit: CommonMargin) -> bool:
        """Return whether `limit` has a frequency, and that is not above any measured data."""
        return limit.frequency is not None and (not data or limit.frequency <= data.plant.measured_band[1])

    loop_delay, loop_gm = (
        get_min_loop_delay_margin(loop),
        min(locus.gm or math.inf for locus in margins.loops),
    )
    delay = find_common_delay_below(loop, _LOW_MARGIN_RATIO * loop_delay)
    gain = find_common_gain_limit(loop, min(_LOW_MARGIN_RATIO * loop_gm, _AMPLE_GAIN_MARGIN))
    return MultiloopWeaknesses(
        analyze_robustness(design).is_fragile,
        loop_delay if delay and is_established(delay) else None,
        (gain.value, loop_gm) if gain and is_established(gain) else None,
    )


@lru_cache(maxsize=16)
def find_worst_weakness(design: DesignState) -> Weakness | None:
    """Return "fragile" if `design` is, or else "no integrity" if opening one loop makes it unstable."""
    if design.size == 1:
        return None
    if analyze_robustness(design).is_fragile:
        return "fragile"
    return "no integrity" if find_critical_loops(design) else None


def find_oscillatory_loops(design: DesignState) -> dict[int, float]:
    """Return the peak sensitivity of each loop of `design` in which it is high enough to cause ringing."""
    peaks = margins.peak_sensitivities.tolist() if (margins := compute_margins(design.loop)) else []
    return {i: peak for i, peak in enumerate(peaks) if peak > _OSCILLATORY_PEAK}


def find_steady_state_offsets(design: DesignState) -> dict[int, float]:
    """Return each closed loop's steady-state error in `design`, if above 1% of a set-point step."""
    margins = compute_margins(design.loop)
    errors = np.abs(margins.loci.closed_loop.s[0]).tolist() if margins else []
    return {
        i: error for i, error in enumerate(errors) if error > _MIN_REPORTED_OFFSET and design.loop.gains[i]
    }


def find_unstable_typical_member(design: DesignState) -> FamilyMember | None:
    """Return the first of a few typical members of the family of `design` that is unstable, if any."""
    for member in get_typical_members(design, _MAX_CHECKED_MEMBERS):
        checkpoint("checking the family's corners")
        with suppress(MulconError):  # `worst` reports a member whose loop cannot be formed
            if assess_stability(member.substitute_into(design).true_loop).kind == "unstable":
                return member
    return None


def find_sampling_discrepancies(margins: TrustedMargins) -> dict[str, list[float]]:
    """Return the true loop's "gm" or "pm" of every loop, if any differs much from the modelled `margins`."""
    modelled = margins.locus_margins
    if not (modelled and margins.has_margins and (true := compute_margins(margins.design.true_loop))):
        return {}
    discrepancies = {}
    for key in ("gm", "pm"):
        approximate, exact = ([getattr(locus, key) for locus in result.loops] for result in (modelled, true))
        if any(map(_is_margin_different, approximate, exact)):
            discrepancies[key] = [value or math.inf for value in exact]
    return discrepancies


def _is_margin_different(approximate: float | None, exact: float | None) -> bool:
    """Return whether the `approximate` margin is outside the tolerance of `exact`. None means unlimited."""
    if approximate is None or exact is None:
        return approximate != exact
    return not math.isclose(approximate, exact, rel_tol=_SAMPLING_TOLERANCE)


def find_refit_discrepancies(design: DesignState) -> list[tuple[int, str, float]] | None:
    """Return the loop number, label and value of each margin of N/d as entered that a refit has changed.

    The list is empty unless the plant of the stable `design` was refitted. Return None if either loop has no
    margins to compare.
    """
    if not isinstance(g := design.plant.g, RefittedSystem):
        return []
    try:
        original = compute_margins(design.with_model(g.original).loop)
    except MulconError:  # an inner loop cannot be closed around every transfer matrix
        return None
    if original is None or (refitted := compute_margins(design.loop)) is None:
        return None
    return [
        (i, label, value)
        for (i, label, value, atol), (_, _, reported, _) in zip(
            _iter_margins(original), _iter_margins(refitted)
        )
        if not math.isclose(value, reported, rel_tol=_REFIT_TOLERANCE, abs_tol=atol)
    ]


def _iter_margins(margins: ExactLociMargins) -> Iterator[tuple[int, str, float, float]]:
    """Yield the loop number, label, value and absolute tolerance of each margin in `margins`."""
    for i, (locus, peak) in enumerate(zip(margins.loops, margins.peak_sensitivities.tolist()), 1):
        yield i, "GM", locus.gm if locus.gm and locus.gm < 1 / _MIN_CROSSOVER_GAIN else math.inf, 0
        yield i, "GM low", locus.gm_low or 0, _MIN_CROSSOVER_GAIN
        yield i, "PM", math.inf if locus.pm is None else locus.pm, 1
        yield i, "Ms", peak, 0
