"""Sampling a feedforward or a decoupler whose dead times are not multiples of the period."""

import json

import numpy as np
import pytest
from scipy import signal

import mulcon
from mulcon import Session

COLUMN_LOOPS = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"


def test_decoupler_is_independent_of_sampling_order():
    sampled_first, sampled_last = Session(), Session()
    sampled_first.run(f"{COLUMN_LOOPS}; sample 0.7; k1 decouple")
    continuous = sampled_last.run(f"{COLUMN_LOOPS}; k1 decouple").data["k1"]
    sampled_last.run("sample 3; sample 0.7")
    assert sampled_last.run("show").data == sampled_first.run("show").data
    assert sampled_last.run("sample off; show").data["k1"] == continuous


def test_block_replaced_after_rounding_is_retained():
    commands = f"{COLUMN_LOOPS}; feedforward [exp(-1.3s); 0]; sample 1; feedforward [2; 0]; sample off; show"
    assert Session().run(commands).data["feedforward"] == [[2], [0]]


def test_long_dead_times_become_sample_lags():
    """The entry has two dead times, of 250 and 330 periods, and each is above the limit on the degree."""
    commands = "load wood-berry; k2 0 0; feedforward [exp(-2.503s)/(s+1)+2exp(-3.298s); 0]; sample 0.01; show"
    equations = Session().run(commands).data["difference_equations"]
    signals = {equation["signal"]: np.zeros(800) for equation in equations}
    signals["d1"] = np.append(np.ones(400), np.zeros(400))
    for k in range(400):
        for equation in equations:
            terms = (t["coefficient"] * signals[t["signal"]][k - t["lag"]] for t in equation["terms"])
            signals[equation["signal"]][k] = sum(terms)
    lag = signal.lfilter(*signal.bilinear([1], [1, 1], 100), np.arange(400) >= 250)
    assert signals["u1"][:400] == pytest.approx(lag + 2 * (np.arange(400) >= 330), abs=1e-9)


@pytest.mark.parametrize("k1", ["(1-exp(-0.3s))/s", "1/(s+2-exp(-0.3s))"])
def test_dead_time_affecting_poles_is_not_rounded(k1):
    with pytest.raises(mulcon.MulconError, match="no multiple of the period"):
        Session().run(f"plant 1/(s+1); k1 {k1}; sample 1")


def test_decoupler_increasing_interaction_is_rejected():
    """The period of 2 is too long for the decoupler's dead time of 1.05."""
    plant = "plant [1/(0.1s+1), 0.5exp(-1.05s)/(s+1); 0, 1/(s+1)]"
    assert Session().run(f"{plant}; sample 0.05; k1 decouple").data["interaction"] < 0.05
    with pytest.raises(mulcon.MulconError, match="no decoupler was found that helps"):
        Session().run(f"{plant}; sample 2; k1 decouple")


def test_saturation_offset_is_reported_in_small_units():
    plant = {"G": [["1e5/(s+1)", "0"], ["0", "0.01/(s+1)"]], "GL": [["1e5/(s+1)"], ["0.01/(s+1)"]]}
    design = mulcon.plant(json.dumps(plant)).loop(1, "pi", 1e-5, 1).loop(2, "pi", 100, 1)
    response = design.limit(2, -0.7, 1).step_load(1)
    assert response.final == pytest.approx([0, 0.003], rel=0.01)
    assert "u2 stays at a limit" in response.warnings[0]
