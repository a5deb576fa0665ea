"""Resonances are found where the plants have them, and a tuned notch reaches an independent optimum."""

from pathlib import Path

import numpy as np
import pytest

import mulcon
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.synthesis.notch_placement import find_resonances, propose_notches
from mulcon.synthesis.tuning.tuner import build_structure
from tests.support.bundled_response import MODES, generate_stage_response

STAGE_RESPONSE = Path(__file__).parents[2] / "sessions/stage-response.csv"


def test_noisy_data_give_their_two_resonances():
    assert STAGE_RESPONSE.read_text() == generate_stage_response()
    design = mulcon.load(STAGE_RESPONSE)
    frequencies = [notch.frequency / (2 * np.pi) for _, notch in propose_notches(design._state)]
    assert frequencies == pytest.approx([mode[0] for mode in MODES], rel=0.01)
    ((_, remaining),) = propose_notches(design.filter(1, "notch", "180 Hz")._state)
    assert remaining.frequency == pytest.approx(2 * np.pi * 520, rel=0.01)


def test_family_gives_the_range_of_a_resonance(tmp_path):
    path = tmp_path / "plant.yaml"
    path.write_text("parameters: {p: {value: 30, range: [25, 36]}}\nG: 1/(s (s^2 + 0.02 p s + p^2))\n")
    design = mulcon.load(path)
    (resonance,) = find_resonances(design._state)
    assert (resonance.low, resonance.high) == pytest.approx((25, 36), rel=0.01)
    assert resonance.build_notch().width > find_resonances(design._state.nominal)[0].build_notch().width


def test_resonance_belongs_to_its_loop_and_aliases():
    design = mulcon.plant("[1/(s+1), 0; 0, 6400/((s+1)(s^2+0.2s+6400))]").sample(0.05)
    (resonance,) = find_resonances(design._state)
    assert (resonance.loop, resonance.frequency) == pytest.approx((1, 2 * np.pi / 0.05 - 80), rel=0.01)
    assert propose_notches(mulcon.load("wood-berry")._state) == []


def test_tuned_notch_reaches_the_optimum_from_a_wrong_frequency():
    """A direct search with code that is independent of the tuner gives an integral gain of 162,000."""
    design = mulcon.plant("(1/s^2 - 1/(s^2+12s+90000))exp(-0.001s)").filter(1, "notch", 500)
    tuned = design.tune("pid", ms=2, ksmax=1e5, objective="integral", with_filters=True)
    (pid,), ((_, _, w, depth, width),) = tuned.controllers, tuned.loop_filters
    assert pid.kp / pid.ti == pytest.approx(162_000, rel=0.02)
    s = 1j * np.geomspace(1, 1e5, 20_000)
    k = pid.kp * (1 + 1 / (pid.ti * s) + pid.td * s / (pid.tf * s + 1))
    k *= (s**2 + 2 * depth * width * w * s + w**2) / (s**2 + 2 * width * w * s + w**2)
    sensitivity = 1 / (1 + k * (1 / s**2 - 1 / (s**2 + 12 * s + 9e4)) * np.exp(-0.001 * s))
    assert np.abs(sensitivity).max() < 2.002
    assert np.abs(k * sensitivity).max() < 1.001e5


@pytest.mark.parametrize("is_full", [False, True])
def test_tuner_evaluates_the_sampled_design_that_it_writes(is_full):
    design = mulcon.load("wood-berry").sample(1).filter(1, "notch", 2).filter(2, "lowpass", 1.5)
    state = design.setpoint(weight=0.5)._state
    request = TuningRequest((LoopSpecification("pi", ms=2),) * 2, full=is_full, with_filters=True)
    structure, w = build_structure(state, request), np.geomspace(0.01, 3, 12)
    parameters = 1.3 * structure.typical_parameters
    trial = structure.close_loop(parameters, structure.build_grid(structure.typical_design, w, 1j * w, 0))
    tracking = structure.build_design(parameters).loop.evaluate_tracking(1j * w)
    assert trial.set_point_error.values == pytest.approx(np.eye(2) - tracking, abs=1e-5)
