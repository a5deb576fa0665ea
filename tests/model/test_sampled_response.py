"""Sampled frequency responses against the sampled models from which they were measured."""

import runpy
from dataclasses import replace

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.sampling import apply_sampling
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import Sampling
from tests.support.measuring import format_response_csv
from tests.support.running import list_values, run_for_data, run_for_error
from tests.support.sampled_data import create_sampled_loop_pair

CONTROLLER = "loop 1 pi 0.3 10; loop 2 pi -0.06 20"


@pytest.fixture
def load_command(tmp_path):
    """The command that loads the measured response of the Wood-Berry column."""
    (path := tmp_path / "column.csv").write_text(format_response_csv())
    return f"load '{path}'"


@pytest.mark.parametrize("high", [1, 10, 2000])
@pytest.mark.parametrize("delay", [0, 0.3])
@pytest.mark.parametrize("text", ["exp(-0.4s)/(3s+1)", "1/s/(s+1)", "(s+0.2)/(s+0.1)"])
def test_error_discs_contain_sampled_model(text, delay, high):
    model, sampling = TransferMatrix(parse_matrix(text)), Sampling(1.0, delay=delay)
    measured, w = np.geomspace(1e-3, high, 300), np.linspace(0.002, np.pi, 80)
    sampled = apply_sampling(MeasuredSystem(measured, model.evaluate(1j * measured)), sampling)
    centres, radii = sampled.compute_error_discs(w)
    for values in (apply_sampling(model, sampling).evaluate(1j * w), sampled.evaluate(1j * w)):
        assert (np.abs(values - centres) <= radii).all()
    assert radii[0] < 0.02 * np.abs(centres[0])


def test_random_verdicts_agree_with_sampled_model():
    pairs = [
        [assess_stability(design.loop).kind for design in create_sampled_loop_pair(seed)]
        for seed in range(16, 24)
    ]
    decided = [(expected, actual) for expected, actual in pairs if actual != "unknown"]
    assert set(decided) == {("stable", "stable"), ("unstable", "unstable")}
    assert len(decided) >= 6


def test_aliased_resonance_is_not_reported_stable():
    """The resonance at 7.2 has an alias at 0.92, which makes the loop unstable."""
    session = Session()
    session.run("plant 0.5/(s+1) - 0.7s/(s^2+0.04s+51.84); loop 1 pi 0.8 1; sample 1; expect unstable")
    design = session.design._state
    w = np.union1d(np.geomspace(0.01, 100, 300), np.linspace(6.9, 7.5, 200))
    data = MeasuredSystem(w, design.plant.g.evaluate(1j * w))
    assert assess_stability(replace(design, plant=replace(design.plant, g=data)).loop).kind == "unstable"


def test_margins_match_sampled_model(load_command):
    actual, expected = (
        run_for_data(f"{load}; {CONTROLLER}; sample 1 delay 0.4; margins")
        for load in (load_command, "load wood-berry")
    )
    assert list_values(actual, "pm") == pytest.approx(list_values(expected, "pm"), abs=0.5)
    assert list_values(actual, "ms") == pytest.approx(list_values(expected, "ms"), rel=0.02)


def test_tuned_controller_meets_limit_on_model(load_command):
    session = Session()
    session.run(f"{load_command}; sample 1 delay 0.4; tune pi ms 1.6")
    loops = session.run("show").data["controllers"]
    controller = "; ".join(f"loop {i} pi {loop['kp']} {loop['ti']}" for i, loop in enumerate(loops, 1))
    margins = run_for_data(f"load wood-berry; {controller}; sample 1 delay 0.4; margins")
    assert max(list_values(margins, "ms")) == pytest.approx(1.6, rel=0.02)


def test_script_has_sampled_response(load_command, tmp_path):
    Session().run(f"{load_command}; {CONTROLLER}; sample 1 delay 0.4; export '{tmp_path}/design.py'")
    assert runpy.run_path(str(tmp_path / "design.py"))["difference"] < 1e-8


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sample 1 hold", "omits aliasing"),
        ("sample 1 ignore", "omits aliasing"),
        ("sample 1e5", "fewer than 4"),
    ],
)
def test_unsuitable_sampling_is_rejected(load_command, command, message):
    assert message in run_for_error(f"{load_command}; {command}")
