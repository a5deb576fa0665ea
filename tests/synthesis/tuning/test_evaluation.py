"""A structure's closed loop and its derivatives, with parameters in every kind of block."""

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.closed_loop import FeedbackMatrices
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.api.tuning_request import TuningArguments, build_tuning_request
from mulcon.synthesis.tuning.grids import GridFactory
from mulcon.synthesis.tuning.tuner import build_structure

pytestmark = pytest.mark.usefixtures("ignore_fp_warnings")

PLANT = "load wood-berry; free a 0.3; free b 8; free c 0.02; "
LOOPS = "loop 1 = a(1+1/(b s)); loop 2 = -3c(1+1/(b s)); "


def build_free_structure(commands):
    session = Session()
    session.run(commands)
    design = session.design._state
    arguments = TuningArguments(None, {"smax": 3}, free=True)
    return build_structure(design, build_tuning_request(design, arguments))


def evaluate_transfers(design, s):
    loop = design.loop
    matrices = FeedbackMatrices.from_loop(loop, s)
    loads = design.plant.gl.evaluate(s)
    if design.controller.feedforward:
        loads = loads + matrices.g @ loop.get_block_system("F").evaluate(s)
    return {
        "loop_gain": loop.evaluate(s),
        "sensitivity": matrices.sensitivity,
        "control_sensitivity": matrices.control_sensitivity,
        "joint_sensitivity": matrices.joint_sensitivity,
        "set_point_error": np.eye(2) - loop.evaluate_tracking(s),
        "load_error": matrices.sensitivity @ loads,
    }


@pytest.mark.parametrize(
    "commands",
    [
        LOOPS + "k1 [1, a/(b s+1); c, 1]; post 2 0.5",
        LOOPS + "minor [c/(b s+1), 0; 0, -c]; offset [0.01 0; 0 0]; setpoint filter 2 1",
        LOOPS + "feedforward [a*exp(-b*s); c*(b*s+1)/(s+1)]",
        LOOPS + "smith; k1 [1, c; 0, 1]",
    ],
)
def test_transfers_and_derivatives_match_built_design(commands):
    structure = build_free_structure(PLANT + commands)
    parameters = structure.typical_parameters * [1.2, 0.9, 1.1]
    grid = GridFactory(structure.base.plant, structure, 1).select_grid(parameters)
    indices = np.flatnonzero(grid.on_axis & (grid.w > 0.01) & (grid.w < 2))[::8]
    step = 1e-6 * np.random.default_rng(0).normal(size=3) * np.where(structure.is_logarithmic, 1, parameters)
    expected, forward, backward = (
        evaluate_transfers(
            structure.build_design(structure.apply_step(parameters, sign * step)), grid.s[indices]
        )
        for sign in (0, 1, -1)
    )
    trial = structure.close_loop(parameters, grid)
    for name, values in expected.items():
        matrix, changes = getattr(trial, name), (forward[name] - backward[name]) / 2
        assert matrix.values[indices] == pytest.approx(values, abs=1e-9), name
        for row, column in np.ndindex(values.shape[1:]):
            predicted = matrix.differentiate_entry(indices, row, column) @ step
            assert predicted == pytest.approx(changes[:, row, column], rel=1e-4, abs=1e-12), name


@pytest.mark.parametrize(
    ("commands", "values"),
    [
        # The inner loop alone is stable only for h above 1, and the whole loop for h above 0.5.
        ("plant 1/((s-1)(0.1s+1)); free h 3 -5 5; minor h; k2 0.5", [3, 0.8, 0.2]),
        # The controller's pole crosses the axis at h = 0, and a closed-loop pole at h = -1.
        ("plant 1/(s+2); free h 1 -5 5; loop 1 = 2/(s+h)", [1, -0.5, -1.5]),
    ],
)
def test_stability_follows_tuned_poles(commands, values):
    structure = build_free_structure(commands)
    factory = GridFactory(structure.base.plant, structure, 1)
    for value, expected in zip(values, [True, True, False]):
        parameters = np.array([float(value)])
        assert assess_stability(structure.build_design(parameters).loop).is_stable == expected
        assert structure.close_loop(parameters, factory.select_grid(parameters)).is_stable == expected
