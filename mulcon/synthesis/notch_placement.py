"""The resonances that each loop sees, and notches that attenuate them.

Resonances are peaks of the frequency response, so one method serves models, measured data and sampled plants,
where a resonance above the Nyquist frequency appears at its alias. The notches are starts for tuning.
"""

import math
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.model.control.loop import Loop
from mulcon.model.control.loop_filters import MAX_FILTERS_PER_LOOP, LoopFilters, Notch
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import get_initial_members
from mulcon.numerics.arrays import Real, suppress_fp_warnings
from mulcon.numerics.tolerances import TINY, round_significant
from mulcon.progress import checkpoint

#: A model without a complex pole below this damping ratio has no resonance.
_MAX_DAMPING = 0.3
_POINTS_PER_OCTAVE = 200
#: The least ratio of a resonance's peak to the median gain within an octave of it.
_MIN_PROMINENCE = 1.8
#: Peaks within this many octaves share a notch. In a family, a resonance may move by the second.
_MERGING_OCTAVES, _MAX_SHIFT_OCTAVES = 0.15, 0.75
_MAX_MEMBER_COUNT = 12
#: A notch stays below this fraction of the Nyquist frequency.
MAX_NYQUIST_FRACTION = 0.95
#: A resonance is negligible if the loop gain there is below this, or this fraction of the largest such gain.
_MIN_LOOP_GAIN = 0.05
#: The width of a notch for a fixed resonance, and the width added for each unit of its relative movement.
_BASE_WIDTH, _WIDTH_PER_SPREAD = 0.4, 2.0
_MIN_DEPTH, _MAX_DEPTH = 0.03, 0.5


class Resonance(NamedTuple):
    """A peak in the response that one loop's controller sees."""

    loop: int
    #: The least and the greatest frequency of the peak in the family.
    low: float
    high: float
    #: The gain at the peak, and its ratio to the surrounding gain; the largest in the family.
    gain: float
    prominence: float

    @property
    def frequency(self) -> float:
        """The geometric mean of `low` and `high`."""
        return math.sqrt(self.low * self.high)

    def build_notch(self) -> Notch:
        """Return a notch, with three digits, that flattens the peak and is wider if the peak moves."""
        depth = min(max(1 / self.prominence, _MIN_DEPTH), _MAX_DEPTH)
        width = _BASE_WIDTH + _WIDTH_PER_SPREAD * math.log(self.high / self.frequency)
        return Notch(*(round_significant(value, 3) for value in (self.frequency, depth, width)))


@suppress_fp_warnings
def find_resonances(design: DesignState) -> list[Resonance]:
    """Return the resonances of each loop of `design` in its family, the highest gain first.

    Each peak of a member extends the range of the nearest peak of the plants before it. A peak that is
    narrower than the spacing of measured points, or that a larger one nearby hides, is missed.
    """
    bare = design.exactly_sampled.without_controllers().with_controller(loop_filters=None, predictor=None)
    members = get_initial_members(design)[:_MAX_MEMBER_COUNT] if design.family else []
    resonances: list[Resonance] = []
    for member in (bare, *(member.substitute_into(bare) for member in members)):
        checkpoint("looking for resonances")
        unmatched = set(range(len(resonances)))
        for peak in _find_peaks(get_loop_or_placeholder(member)):
            distances = {
                index: _count_octaves(resonances[index].frequency, peak.low)
                for index in unmatched
                if resonances[index].loop == peak.loop
            }
            if min(distances.values(), default=math.inf) > _MAX_SHIFT_OCTAVES:
                resonances.append(peak)
                continue
            unmatched.remove(index := min(distances, key=distances.__getitem__))
            _, low, *others = resonances[index]
            resonances[index] = Resonance(peak.loop, min(low, peak.low), *map(max, others, peak[2:]))
    return sorted(resonances, key=lambda resonance: -resonance.gain)


@suppress_fp_warnings
def propose_notches(design: DesignState) -> list[tuple[int, Notch]]:
    """Return a loop index and a notch for each resonance of `design` that has none, the most needed first.

    The need is the loop gain at the peak, through the present controller and filters.
    """
    block, needs = design.controller.get_block(LoopFilters), dict[Resonance, float]()
    for resonance in find_resonances(design):
        filters = block.get_filters(resonance.loop)
        notches = (item.frequency for item in filters if isinstance(item, Notch))
        is_notched = any(_count_octaves(w, resonance.frequency) < _MERGING_OCTAVES for w in notches)
        if not is_notched and len(filters) < MAX_FILTERS_PER_LOOP:
            k2 = get_loop_or_placeholder(design).evaluate_k2(1j * np.array([resonance.low, resonance.high]))
            needs[resonance] = resonance.gain * float(np.abs(k2[:, resonance.loop]).max())
    threshold = _MIN_LOOP_GAIN * (1 if design.has_chosen_gains else max(needs.values(), default=0))
    return [
        (resonance.loop, resonance.build_notch())
        for resonance in sorted(needs, key=lambda resonance: -needs[resonance])
        if needs[resonance] > threshold
    ]


def add_notch(design: DesignState, loop: int, notch: Notch) -> DesignState:
    """Return `design` with `notch` in the zero-based `loop`, as the command `filter` adds it."""
    return design.with_block(
        design.controller.get_block(LoopFilters).with_added_filter(loop, notch, design.size)
    )


def _count_octaves(first: float, second: float) -> float:
    """Return the distance in octaves between the frequencies `first` and `second`."""
    return abs(math.log2(first / second))


def _find_peaks(loop: Loop) -> list[Resonance]:
    """Return the prominent peaks of Q in `loop`, the highest first.

    The gain of loop j is `sqrt(sum_i |q_ij q_ji|)`, which includes the paths through other loops and does not
    depend on the outputs' units. The surrounding gain is a running median, which follows any slope.
    """
    if not len(w := _build_search_grid(loop)):
        return []
    q = np.abs(loop.evaluate_q(1j * w))
    gains = np.sqrt(np.nan_to_num(q * q.swapaxes(1, 2)).sum(axis=1))
    peaks, merging_count = list[Resonance](), round(_MERGING_OCTAVES * _POINTS_PER_OCTAVE)
    for j, gain in enumerate(gains.T):
        is_maximum = (gain[1:-1] > gain[:-2]) & (gain[1:-1] >= gain[2:])
        for index in (np.flatnonzero(is_maximum) + 1).tolist():
            if gain[index] < gain[max(index - merging_count, 0) : index + merging_count + 1].max():
                continue
            reach = min(_POINTS_PER_OCTAVE, index, len(w) - 1 - index)
            prominence = float(gain[index] / (np.median(gain[index - reach : index + reach + 1]) + TINY))
            if prominence > _MIN_PROMINENCE and w[index] < MAX_NYQUIST_FRACTION * loop.nyquist_frequency:
                peaks.append(Resonance(j, float(w[index]), float(w[index]), float(gain[index]), prominence))
    return sorted(peaks, key=lambda peak: -peak.gain)


def _build_search_grid(loop: Loop) -> Real:
    """Return a logarithmic grid over the measured band of `loop`, or around its lightly damped poles."""
    if not (band := loop.plant.measured_band):
        poles = loop.g.poles.snap_to_axes()
        frequencies = np.abs(poles[np.abs(poles.real) < _MAX_DAMPING * np.abs(poles)].imag)
        if loop.period:
            frequencies = np.abs(np.angle(np.exp(1j * frequencies * loop.period))) / loop.period
        if not len(frequencies := frequencies[frequencies > 0]):
            return frequencies
        band = frequencies.min() / 2.1, frequencies.max() * 2.1
    low, high = band[0], min(band[1], loop.nyquist_frequency)
    return np.geomspace(low, high, max(round(_POINTS_PER_OCTAVE * math.log2(high / low)), 0))
