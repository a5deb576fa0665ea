"""Weighted measures over a family, and the verdict on a weighted uncertainty.

If a member's loop is stable, it stays so for every weighted perturbation exactly when mu for robust stability
is below one at all frequencies (Doyle 1982). The upper bound proves that, and the lower bound disproves it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.stability import VerdictKind
from mulcon.analysis.robustness.interconnection import Interconnection, get_interconnection
from mulcon.analysis.robustness.mu import compute_rough_mu_bound
from mulcon.analysis.robustness.weighted_peaks import WeightedAnalysis, analyze_weighted_loop
from mulcon.analysis.uncertainty.metrics import SeverityEstimates, WorstCaseMetric
from mulcon.analysis.uncertainty.responses import MemberClosedLoops
from mulcon.analysis.uncertainty.worst_case import FamilySearch, MemberValue
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import FamilyMember


class WeightedVerdict(NamedTuple):
    """Robust stability in the `member` where it is worst. Without an `analysis`, that member has none."""

    member: FamilyMember
    analysis: WeightedAnalysis | None

    @property
    def kind(self) -> VerdictKind:
        """The verdict for all perturbations: "unknown" if the bounds on mu are on both sides of 1."""
        return self.analysis.verdict if self.analysis else "unknown"


def assess_weighted_uncertainty(design: DesignState) -> WeightedVerdict | None:
    """Search the family of `design` for the least robust stability; None without a weighted uncertainty."""
    if (interconnection := get_interconnection(design, "robust_stability")) is None:
        return None
    value, member = find_worst_weighted_peak(design, interconnection)
    loop = member.substitute_into(design).true_loop
    return WeightedVerdict(
        member, None if math.isnan(value) else analyze_weighted_loop(loop, interconnection)
    )


def find_worst_weighted_peak(design: DesignState, interconnection: Interconnection) -> MemberValue:
    """Return the member of `design` with the highest peak of `interconnection`, or one that is not stable."""
    return search_weighted_family(design, interconnection).find_worst(get_weighted_metric(interconnection))


@lru_cache(maxsize=4)
def search_weighted_family(design: DesignState, interconnection: Interconnection) -> FamilySearch:
    """Return the search of the family of `design` for `interconnection`, which its callers then share."""
    return FamilySearch(design, [get_weighted_metric(interconnection)])


@lru_cache(maxsize=32)
def get_weighted_metric(interconnection: Interconnection) -> WorstCaseMetric:
    """Return the metric whose value is the peak of the upper bound on mu for `interconnection`."""

    def estimate(loops: MemberClosedLoops) -> SeverityEstimates:
        """Estimate each member's peak by the rough bound at the points of `loops`."""
        weights = interconnection.evaluate_weights(np.abs(loops.s))
        stack = interconnection.assemble(loops.joint_sensitivity, weights)
        bounds = np.nan_to_num(compute_rough_mu_bound(stack, interconnection.block_count))
        return SeverityEstimates(bounds.max(axis=1), bounds.argmax(axis=1))

    return WorstCaseMetric(
        "mu",
        estimate,
        lambda margins: analyze_weighted_loop(margins.design.true_loop, interconnection).peak.value,
    )
