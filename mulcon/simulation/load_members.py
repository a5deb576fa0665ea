"""The members of a family with the worst load responses under a feedforward. The search proves nothing."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import FamilyMember, get_initial_members, get_typical_members
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.coordinate_search import maximize_by_coordinates
from mulcon.progress import checkpoint
from mulcon.simulation.filon import LoadResponseEstimator

_MAX_TYPICAL_MEMBERS = 16
#: An output's ratio of IAE with and without feedforward adds this fraction of the largest IAE to its divisor.
_IAE_FLOOR = 1e-3


class LoadMemberSearch:
    """Searches the family of `design` with `estimator`. Each result is a starting point for later searches.

    Without a family, the nominal plant is the only member.
    """

    def __init__(self, design: DesignState, estimator: LoadResponseEstimator) -> None:
        self._estimator = estimator
        typical = get_typical_members(design, _MAX_TYPICAL_MEMBERS)
        self._candidates = dict.fromkeys([*get_initial_members(design), *typical])

    def find_worst(self, feedforward: Complex, load: int) -> FamilyMember:
        """Return the member of largest total IAE after a step in `load`, with the values `feedforward`."""
        return self._maximize_severity(
            lambda member: float(self._estimator.compute_scaled_iae(feedforward, member)[:, load].sum())
        )

    def find_extreme_members(self, feedforward: Complex) -> list[FamilyMember]:
        """Return the members that maximize, for each output and load, a measure of the load response.

        The measures are the IAE and the peak, with and without `feedforward`, and the ratio of the two IAEs.
        """
        variants = (0 * feedforward, feedforward)

        @cache
        def compute_measures(member: FamilyMember) -> Real:
            """Return the IAEs of `member` without and with feedforward, their ratio, and the two peaks."""
            before, after = (self._estimator.compute_scaled_iae(values, member) for values in variants)
            peaks = (self._estimator.compute_peaks(values, member) for values in variants)
            return np.array([before, after, after / (before + _IAE_FLOOR * before.max(axis=0)), *peaks])

        def get_measure(index: tuple[int, ...], member: FamilyMember) -> float:
            """Return the measure of `member` at `index`, which is (measure, output, load)."""
            return float(compute_measures(member)[index])

        members = [self.find_worst(values, load) for values in variants for load in range(values.shape[2])]
        indices = np.ndindex(compute_measures(members[0]).shape)
        members += [self._maximize_severity(partial(get_measure, index)) for index in indices]
        return list(dict.fromkeys(members))

    def _maximize_severity(self, compute_severity: Callable[[FamilyMember], float]) -> FamilyMember:
        """Maximize `compute_severity` from the worst candidate, trying each value at both of its ends."""
        start = max(self._candidates, key=compute_severity)
        uncertain = start.uncertain_plant

        def evaluate(rows: Real) -> Real:
            """Return the severity of the family member for each of `rows` of uncertain values."""
            checkpoint("searching the family")
            return np.array([compute_severity(uncertain.get_member(row)) for row in rows])

        ends = np.column_stack([uncertain.low, uncertain.high])
        values, _ = maximize_by_coordinates(
            evaluate, np.array(start.values), compute_severity(start), lambda _: ends
        )
        self._candidates.setdefault(worst := uncertain.get_member(values))
        return worst
