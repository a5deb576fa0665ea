"""The integrators that a request needs in an unstructured controller."""

import numpy as np

from mulcon.analysis.low_frequency import estimate_roll_off
from mulcon.analysis.robustness.interconnection import list_channels
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import Indices
from mulcon.numerics.linear_algebra import invert_or_nan, is_singular
from mulcon.numerics.tolerances import OFF_AXIS_DIRECTION, TINY
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.tuning.evaluation import evaluate_steady_state_plant
from mulcon.synthesis.tuning.registry import build_constraints, get_objective_class

WEIGHTED_KEYWORDS = {"hinf", "mu"}


def count_integrators(design: DesignState, request: TuningRequest) -> Indices:
    """Return how many of the states that `request` names must integrate each loop's error in `design`.

    An objective or limit in the time domain needs one for each loop, as far as the states and the plant
    allow. A weight on S needs as many as it has, less those that the plant supplies. Raise MulconError
    if more are required than the order or the plant allows.
    """
    assert request.order
    counts = np.zeros(design.size, int)
    if WEIGHTED_KEYWORDS & request.keywords:
        for _, signal, weight in list_channels(design, "s"):
            counts[signal] = (weight.combine_terms().terms[0].rational.zpk.poles == 0).sum()
        counts = np.maximum(counts - _count_plant_integrators(design), 0) if counts.any() else counts
    if counts.sum() > request.order:
        raise MulconError(
            f"the weight on S has integrators that need {counts.sum()} states, not {request.order}",
            f"Tune 'order {counts.sum()}' or more, or give the weight a finite gain at zero frequency.",
        )
    if np.count_nonzero(counts) > (max_loop_count := _count_integrable_loops(design)):
        raise MulconError(
            f"the weight on S integrates in {np.count_nonzero(counts)} loops, but the plant's "
            f"steady-state gain lets at most {max_loop_count} be free of offset",
            "Give the weight a finite gain at zero frequency, as in 1/(s+0.001).",
        )
    if get_objective_class(request).needs_integral_action and request.order < design.size:
        raise MulconError(
            f"'for {request.objective}' needs an integrator in each of {design.size} loops, but the order is "
            f"{request.order}",
            f"Tune 'order {design.size}' or more.",
        )
    is_time_domain = any(constraint.is_time_domain for constraint in build_constraints(request))
    if is_time_domain or request.objective not in WEIGHTED_KEYWORDS:
        spare_count = min(request.order - counts.sum(), max_loop_count - np.count_nonzero(counts))
        counts[np.flatnonzero(counts == 0)[: max(spare_count, 0)]] = 1
    return counts


def _count_integrable_loops(design: DesignState) -> int:
    """Return an upper bound on the rank of G(0) in `design`. A further integrator could not be stabilized."""
    g = design.g
    return min(g.shape) - int(
        not g.poles.is_on_axis.any() and is_singular(g.evaluate(np.zeros(1, complex)))[0]
    )


def _count_plant_integrators(design: DesignState) -> Indices:
    """Return the order of the zero at s = 0 of each row of S, for `design` under a constant gain."""
    point = np.array([estimate_usable_bandwidth(design.g) * OFF_AXIS_DIRECTION])
    open_loop = evaluate_steady_state_plant(design)[1] @ np.linalg.pinv(design.g.evaluate(point)[0], rcond=0)
    return -estimate_roll_off(
        np.abs(invert_or_nan(np.eye(design.size) + open_loop)).max(axis=2) + TINY
    ).astype(int)
