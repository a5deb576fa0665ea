"""The grid values and derivatives of every constraint and objective."""

import numpy as np
import pytest

from mulcon.analysis.inner_loop import with_inner_loop
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.settings import LoopSpecification, MarginTarget, TuningRequest
from mulcon.model.timebase import Sampling
from mulcon.model.weighting import Weighting
from mulcon.simulation.experiment import StepExperiment
from mulcon.simulation.filon import compute_tracking_iae, estimate_set_point_iae
from mulcon.simulation.linear import simulate_steps
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.full_matrix import build_matrix_structure
from mulcon.synthesis.tuning.grids import GridFactory
from mulcon.synthesis.tuning.matrix_constraints import DirectionalCrossoverConstraint, DominanceConstraint
from mulcon.synthesis.tuning.registry import CONSTRAINTS, OBJECTIVES
from tests.support.designs import WOOD_BERRY, make_design

PI, PID = LoopSpecification("pi"), LoopSpecification("pid")
BOUNDS = {
    **{"gm": 3, "pm": 50, "wc": 0.4, "ms": 1.5, "smax": 1.5, "tmax": 1.2, "ksmax": 1, "disk": 0.4},
    **{"overshoot": 5, "settling": 15, "interaction": 0.2, "deviation": 0.5, "hinf": 1.5, "mu": 1.5},
}
MATRIX = [0.17, -0.05, -0.07, -0.07, 0.09, -0.035, 0.04, -0.033, 0.16, -0.01, 0.02, -0.17]
WEIGHTING = Weighting(s=parse_matrix("(s/2+0.05)/(s+0.001)")[0], input=parse_matrix("(s+0.2)/(0.5s+1)")[0])


def make_inner_loop_design():
    design = make_design(WOOD_BERRY, post=(1.2, 0.8), k1=parse_matrix("[1, 0.1/(s+1); 0, 1]"))
    design = design.with_settings(weighting=WEIGHTING)
    return with_inner_loop(design, parse_matrix("[0.03/(s+1), 0; 0, -0.01]"), parse_matrix("[0.02 0; 0 0]"))


def make_diagonal_case():
    structure = DiagonalForms(make_inner_loop_design(), TuningRequest((PID, PI), (("ksmax", 1.0),))).structure
    return structure, np.array([0.4, 6, 1, 0.3, -0.05, 5])


def make_sampled_matrix_case():
    design = make_design(WOOD_BERRY, sampling=Sampling(0.5)).with_settings(weighting=WEIGHTING)
    return build_matrix_structure(design, TuningRequest((PID, PID), full=True)), np.array(MATRIX)


@pytest.mark.parametrize("make_case", [make_diagonal_case, make_sampled_matrix_case])
@np.errstate(all="ignore")
def test_grid_values_match_measurements_and_finite_differences(make_case):
    structure, parameters = make_case()
    design = structure.build_design(parameters)
    factory = GridFactory(design.plant, structure, 0.1)
    grid, direction = (
        factory.select_grid(parameters, 2),
        np.random.default_rng(0).normal(size=len(parameters)),
    )
    if not structure.is_logarithmic.any():
        direction *= parameters
    center, forward, backward = (
        structure.close_loop(structure.apply_step(parameters, step * direction), grid, 128)
        for step in (0, 1e-6, -1e-6)
    )
    high_gain = structure.scale_gains(parameters, 20)
    assert center.is_stable and not structure.close_loop(high_gain, factory.select_grid(high_gain)).is_stable
    constraints = [constraint_class(BOUNDS[keyword]) for keyword, constraint_class in CONSTRAINTS.items()]
    for constraint in [*constraints, DominanceConstraint(0.99), DirectionalCrossoverConstraint(0.3)]:
        violations, jacobian, *_ = constraint.evaluate(center)
        row = violations.argmax()
        slope = (
            constraint.evaluate(forward).violations[row] - constraint.evaluate(backward).violations[row]
        ) / 2e-6
        assert jacobian[row] @ direction == pytest.approx(slope, rel=0.02, abs=1e-4), constraint
        assert violations[row] == pytest.approx(constraint.measure(design).violation, abs=0.015), constraint
    for keyword, objective_class in OBJECTIVES.items():
        objective = objective_class(structure.typical_design, structure.loops)
        evaluate = objective.evaluate_peak if objective.limit_class else objective.evaluate
        gradient = evaluate(center)[1]
        slope = (evaluate(forward)[0] - evaluate(backward)[0]) / 2e-6
        assert gradient @ direction == pytest.approx(slope, rel=1e-3), keyword


@np.errstate(all="ignore")
def test_lead_lag_and_gain_only_sensitivity_derivatives():
    request = TuningRequest((LoopSpecification("leadlag", 3, 60), MarginTarget("gm", 3)))
    structure, parameters = (
        DiagonalForms(make_design(WOOD_BERRY), request).structure,
        np.array([0.3, 2, 1, -0.05]),
    )
    grid = GridFactory(structure.base.plant, structure, 1).select_grid(parameters)
    sensitivity, indices = structure.close_loop(parameters, grid).sensitivity, grid.axis_indices[:100]

    def compute_sensitivity(values):
        return np.linalg.inv(np.eye(2) + structure.build_design(values).loop.evaluate(grid.s[indices]))

    expected = compute_sensitivity(parameters)
    assert sensitivity.values[indices] == pytest.approx(expected)
    for column, step in enumerate(1e-7 * np.eye(4)):
        slope = (compute_sensitivity(parameters * np.exp(step)) - expected)[:, 0, 1] / 1e-7
        assert sensitivity.differentiate_entry(indices, 0, 1)[:, column] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize(
    ("plant", "sampling"),
    [(WOOD_BERRY, None), (WOOD_BERRY, Sampling(1.0)), ("[1/s, 0.1/(s+1); 0.2/(9s+1), -2/(0.01s+1)]", None)],
)
@np.errstate(all="ignore")
def test_frequency_domain_iae_matches_simulation(plant, sampling):
    design = DiagonalForms(
        make_design(plant, sampling=sampling), TuningRequest((PI, PI))
    ).structure.build_design(np.array([0.5, 9, -0.05, 4]))
    run = simulate_steps(StepExperiment(design, "set point", (0, 1)))
    errors = np.abs(1 - np.diagonal(run.values[:, :2], axis1=1, axis2=2))
    # The sum over samples counts half a period more than the integral between them.
    expected = np.trapezoid(errors, run.t, axis=0) + design.loop.period / 2
    assert estimate_set_point_iae(design.loop) == pytest.approx(expected, rel=0.02)
    if period := design.loop.period:
        expected = period * errors[np.isclose(run.t / period, np.rint(run.t / period), rtol=0)].sum(axis=0)
    assert compute_tracking_iae(design.loop) == pytest.approx(expected, rel=0.005)


@np.errstate(all="ignore")
def test_load_cost_rises_as_the_gain_of_a_loop_collapses():
    """The true IAE is inversely proportional to so low a gain, whose mode is slower than any grid point."""
    structure = DiagonalForms(make_design(WOOD_BERRY), TuningRequest((PI, PI))).structure
    objective = OBJECTIVES["load"](structure.typical_design, structure.loops)
    usual, collapsed = np.array([[0.4, 8, -0.07, 20], [0.4, 8, -1e-12, 20]])
    grid = GridFactory(structure.base.plant, structure, 1).select_grid(usual)
    costs = [objective.evaluate(structure.close_loop(values, grid))[0] for values in (usual, collapsed)]
    assert costs[1] > costs[0] + np.log(100)
