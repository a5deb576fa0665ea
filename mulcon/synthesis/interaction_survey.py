"""All the measures of interaction of a plant, and the pairing that each would choose alone."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from mulcon.analysis.interaction import (
    AnalyzedPlant,
    InteractionMeasures,
    compute_niederlinski_index,
    compute_rga,
)
from mulcon.analysis.step_interaction import compute_average_gains
from mulcon.errors import MulconError
from mulcon.numerics.arrays import Array, Real, suppress_fp_warnings
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEAR_AXIS_DIRECTION, round_significant
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.pairing import Pairing, iter_assignments_by_cost, rank_pairings

type MeasureName = Literal["rga", "rdga", "adga", "dna"]

#: The costs of a negative relative gain, and of a loop with no path.
_NEGATIVE_GAIN_COST, _NO_PATH_COST = 30.0, 1e3


class PreferredPairing(NamedTuple):
    """The pairing that one measure prefers."""

    #: Loop i drives the plant's input `inputs[i]`, from zero.
    inputs: tuple[int, ...]
    #: Of the steady gain with this pairing. NaN if there is none.
    niederlinski: float


class InteractionSurvey(NamedTuple):
    """The measures of G or Q in the steady state and at one frequency, and the pairings of G."""

    steady: InteractionMeasures
    dynamic: InteractionMeasures
    #: The arrays "rga", "rdga" and "adga" that exist, and the reason for each that does not.
    arrays: dict[MeasureName, Array]
    failures: dict[MeasureName, str]
    #: The pairing of `rank_pairings`. None if the plant leaves no choice, or is singular.
    recommended: Pairing | None
    preferred: dict[MeasureName, PreferredPairing]


@suppress_fp_warnings
def survey_interaction(plant: AnalyzedPlant, w: float | None) -> InteractionSurvey:
    """Return the measures of `plant`, with the dynamic ones at `w` or else at the usable bandwidth."""
    design = plant.design
    w = w or round_significant(estimate_usable_bandwidth(design.g), 2)
    steady, dynamic = InteractionMeasures(plant), InteractionMeasures(plant, w)
    measures: dict[MeasureName, Callable[[], Array]] = {
        "rga": steady.require_rga,
        "rdga": dynamic.require_rga,
        "adga": lambda: compute_average_gains(plant).rga,
    }
    arrays, failures = {}, {}
    for name, compute_array in measures.items():
        try:
            arrays[name] = compute_array()
        except MulconError as error:
            failures[name] = error.cause
    g = AnalyzedPlant(design, "g")
    if g.shape[1] < max(g.shape[0], 2) or g.is_singular:
        return InteractionSurvey(steady, dynamic, arrays, failures, None, {})
    best = rank_pairings(design, 1)[0]
    return InteractionSurvey(
        steady, dynamic, arrays, failures, best, _find_preferred_pairings(g, w, best.inputs)
    )


def _find_preferred_pairings(
    plant: AnalyzedPlant, w: float, default_inputs: tuple[int, ...]
) -> dict[MeasureName, PreferredPairing]:
    """Return the pairing of `plant` that each measure prefers, at `w` if dynamic. `default_inputs` wins ties.

    Relative gains should be positive and near one (Bristol). The direct Nyquist array should have the
    largest product of magnitudes on its diagonal (Jensen's remark 6), which does not depend on units.
    """
    steady, dynamic = plant.low_frequency.steady_gain, plant.evaluate(np.array([w * NEAR_AXIS_DIRECTION]))[0]
    costs: dict[MeasureName, Real] = {}
    if steady is not None:
        costs["rga"] = _compute_rga_costs(compute_rga(steady))
    costs["rdga"] = _compute_rga_costs(compute_rga(dynamic))
    with suppress(MulconError):
        costs["adga"] = _compute_rga_costs(compute_average_gains(plant).rga)
    costs["dna"] = np.minimum(-np.log(np.abs(dynamic)), _NO_PATH_COST)
    pairings = {}
    for name, matrix in costs.items():
        if np.isfinite(matrix).all():
            matrix[np.arange(len(matrix)), default_inputs] -= EQUALITY_TOLERANCE
            inputs = next(iter_assignments_by_cost(matrix))[1]
            index = np.nan if steady is None else compute_niederlinski_index(steady[:, inputs])
            pairings[name] = PreferredPairing(tuple(inputs.tolist()), index)
    return pairings


def _compute_rga_costs(rga: Array) -> Real:
    """Return the logarithmic distance from one of each entry of `rga`, plus a penalty if it is negative."""
    return np.minimum(np.abs(np.log(rga + 0j)), _NO_PATH_COST) + _NEGATIVE_GAIN_COST * (rga.real < 0)
