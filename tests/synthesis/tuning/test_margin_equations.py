"""The Jacobian of the exact-margin equations, and pole counts on sampled loci."""

import numpy as np
import pytest

from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.settings import LoopSpecification, MarginTarget, TuningRequest
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.margin_equations import MarginEquations
from mulcon.synthesis.tuning.registry import build_constraints
from mulcon.synthesis.tuning.sampled_loci import LociSampler
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.round_trips import generate_gain_round_trip


@pytest.mark.parametrize("evaluate", [MarginEquations.measure, MarginEquations.estimate])
@pytest.mark.parametrize(
    ("targets", "parameters"),
    [
        ((MarginTarget("gm", 3), MarginTarget("gm", 4)), [0.5, -0.16]),
        ((MarginTarget("pm", 40), MarginTarget("pm", 70)), [0.5, -0.16]),
        ((LoopSpecification("pi", 3, 60), LoopSpecification("pid", pm=60, wc=0.1)), [0.4, 9, -0.06, 8]),
        ((LoopSpecification("leadlag", 3, 60), MarginTarget("gm", 4)), [0.5, 2, 1.5, -0.1]),
    ],
)
@np.errstate(all="ignore")
def test_jacobian_matches_finite_differences(evaluate, targets, parameters):
    request, parameters = TuningRequest(targets), np.array(parameters)
    forms = DiagonalForms(make_design(WOOD_BERRY), request)
    equations = MarginEquations(forms, build_constraints(request))

    def compute_residuals(step):
        return evaluate(equations, parameters * np.exp(step)).residuals

    steps = 1e-4 * np.eye(len(parameters))
    differences = np.transpose(
        [(compute_residuals(step) - compute_residuals(-step)) / 2e-4 for step in steps]
    )
    assert evaluate(equations, parameters).jacobian == pytest.approx(differences, rel=0.03, abs=1e-3)


@pytest.mark.parametrize("family", ["lags", "integrating", "unstable", "sampled", "states"])
@np.errstate(all="ignore")
def test_sampled_pole_count_matches_verdict(family):
    loop = generate_gain_round_trip(family, "gm", 1).original.loop
    trials = [loop.gains * factors for factors in ([1, 1, 1], [-9, 1, 1], [1, 12, 0.1], [0.02, -1, 8])]
    counts = [assess_stability(loop.with_gains(gains)).unstable_poles for gains in trials]
    assert [LociSampler(loop).sample(gains).unstable_pole_count for gains in trials] == counts
    assert any(counts)
