"""The cautious stable start that `next` proposes."""

from itertools import islice

import numpy as np
import pytest

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.settings import MarginTarget
from mulcon.model.timebase import Sampling
from mulcon.synthesis.tuning.sampled_loci import LociSampler
from mulcon.synthesis.tuning.stable_gains import StableGainSearch, find_stable_start
from tests.support.designs import WOOD_BERRY, make_design


@pytest.mark.parametrize(
    ("plant", "signs"),
    [
        (WOOD_BERRY, [1, -1]),
        ("[-1e6/(s+1), 1; 0, 1e-6/(s(s+1))]", [-1, 1]),
        ("1/(s-1)", [1]),
        ("[-2/(s-1), 1/(s+1); 0.2/(s+1), 1/(s-3)]", [-1, 1]),
    ],
)
def test_start_has_negative_feedback_and_low_sensitivity(plant, signs):
    start = find_stable_start(make_design(plant))
    assert assess_stability(start.loop).is_stable
    assert np.sign(start.loop.gains).tolist() == signs
    assert compute_margins(start.loop).peak_sensitivities.max() < 2


def test_negative_relative_gain_reverses_one_sign():
    plant = "[exp(-s)/(s+1), 2exp(-s)/(s+1); exp(-s)/(s+1), exp(-s)/(s+1)]"
    start = find_stable_start(make_design(plant, controllers=(LoopController(ti=5, is_open=True),) * 2))
    assert assess_stability(start.loop).is_stable
    assert start.loop.gains.prod() < 0
    assert [controller.kind for controller in start.controller.k2] == ["pi", "pi"]


def test_start_is_stable_in_exact_sampled_loop():
    start = find_stable_start(make_design("1/(s+1)", sampling=Sampling(50.0, "ignore")))
    assert assess_stability(start.true_loop).is_stable


@pytest.mark.parametrize("plant", ["1/s^2", "(s-1)/((s-2)(s+1)^3)"])
def test_no_start_without_stabilizing_gain(plant):
    assert find_stable_start(make_design(plant)) is None


@pytest.mark.usefixtures("ignore_fp_warnings")
def test_starts_of_rank_deficient_loop_do_not_depend_on_round_off():
    def list_scaled_starts(k1):
        design = make_design("[exp(-s)/(s+1); 1/(s+2)]", [1, 1], k1=parse_matrix(str(k1)))
        targets = dict.fromkeys(range(2), MarginTarget("gm", 3))
        attempts = StableGainSearch(LociSampler(design.loop), targets, np.zeros(2, bool)).iter_attempts()
        return np.array([loci.gains * k1 for loci in islice(attempts, 16) if loci])

    expected = list_scaled_starts([1, 1])
    assert np.abs(expected).max() < 1e4
    for k1 in ([0.8, 0.4], [0.7, 0.3], [1.1, 0.9]):
        assert list_scaled_starts(k1) == pytest.approx(expected, rel=1e-6)
