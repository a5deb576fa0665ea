"""Tuning with set-point weights and filters, fixed or tuned."""

import numpy as np
import pytest

import mulcon
from mulcon import Session
from mulcon.api.tuning_request import TuningArguments, build_tuning_request
from mulcon.reports.command_text import format_tune_command
from mulcon.synthesis.tuning.grids import GridFactory
from mulcon.synthesis.tuning.tuner import build_structure
from tests.support.running import run_for_error

PLANT = "plant [exp(-s)/(4s+1), 0.3/(5s+1); 0.2/(3s+1), 2/(6s+1)^2]; "
SHAPING = "; setpoint weight 0.3 0.6; setpoint filter 2 0.5"


@pytest.mark.parametrize(
    ("commands", "forms", "full", "with_weights"),
    [
        ("k1 [1 0.2; -0.1 1]; post 2 0.5", ("pid", "pi"), False, True),
        ("sample 0.5; loop 2 pid 1 5 1", ("leadlag", None), False, False),
        ("loop 1 pid 1 4 1; loop 2 pi 1 5; offset [0.1 0; 0.05 0.1]", None, False, True),
        ("k1 [1+0.2/s, 0.1; 0.02/s, 1+0.1/s+s/(0.2s+1)]", None, False, True),
        ("post 2 0.5", ("pid", "pid"), True, True),
        ("smith", ("pid", "pi"), False, True),
        ("smith; post 2 0.5", ("pi", "pi"), True, True),
        ("filter 1 notch 2; minor [0.1/(s+1), 0; 0, 0.1]", ("pid", "pi"), False, True),
    ],
)
@np.errstate(all="ignore")
def test_set_point_error_and_derivatives(commands, forms, full, with_weights):
    session = Session()
    session.run(PLANT + commands + SHAPING)
    design = session.design._state
    arguments = TuningArguments(forms, {"overshoot": (5, 5)}, full=full, with_weights=with_weights)
    structure = build_structure(design, build_tuning_request(design, arguments))
    parameters = structure.typical_parameters
    grid = GridFactory(design.plant, structure, 1).select_grid(parameters)
    indices = np.flatnonzero(grid.on_axis & (grid.w > 0.01) & (grid.w < 3))
    error = structure.close_loop(parameters, grid).set_point_error
    expected = np.eye(2) - structure.build_design(parameters).loop.evaluate_tracking(grid.s[indices])
    assert error.values[indices] == pytest.approx(expected, abs=1e-9)

    step = 1e-6 * np.random.default_rng(0).normal(size=len(parameters))
    forward, backward = (
        structure.close_loop(structure.apply_step(parameters, sign * step), grid).set_point_error
        for sign in (1, -1)
    )
    for i, j in np.ndindex(2, 2):
        change = (forward.values - backward.values)[indices, i, j] / 2
        assert error.differentiate_entry(indices, i, j) @ step == pytest.approx(change, rel=1e-4, abs=1e-11)


def test_overshoot_includes_fixed_weight():
    design = mulcon.plant("exp(-s)/s").setpoint(weight=0.2).tune("pi", ms=1.6, overshoot=3, objective="load")
    assert design.step(1).overshoot <= 3
    assert design.setpoint().step(1).overshoot > 20


def test_tuned_weights_remove_overshoot_and_are_saved(tmp_path):
    session, commands = Session(), "plant exp(-s)/(20s+1); tune pi ms 1.6 for load"
    result = session.run(f"{commands} overshoot 2 with weights").data
    assert result["objective"] < 1.05 * Session().run(commands).data["objective"]
    step = session.run("step 1").data
    assert step["overshoot"] <= 2
    assert step["settling_time"] < 25
    session.run(f"save '{tmp_path / 'd.yaml'}'; load '{tmp_path / 'd.yaml'}'")
    design = session.design._state
    assert list(design.controller.weights) == list(result["weights"])
    assert format_tune_command(design, design.settings.request).endswith("with weights")


def test_with_weights_requires_time_domain_constraint():
    assert "time-domain limit" in run_for_error("plant 1/(s+1)^3; tune pi ms 1.5 with weights")
