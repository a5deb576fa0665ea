"""The shortcuts of the worst-case search, against direct evaluation of each member."""

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.uncertainty.metrics import get_loop_metric
from mulcon.analysis.uncertainty.responses import MemberClosedLoops, MemberResponses, UpdatedClosedLoops
from mulcon.analysis.uncertainty.worst_case import FamilySearch
from mulcon.model.uncertain_plant import get_initial_members, get_uncertain_plants
from mulcon.numerics.arrays import compute_delay_factors
from mulcon.numerics.coordinate_search import build_single_moves
from mulcon.numerics.schatten import compute_norms_near_peak

WIDE_DESIGN = (
    "plant [exp(-s)/(s+1), (s+3)exp(-2s)/(s^2+s+1), 0; 1/(s+2)+exp(-s)/(s+5), 2exp(-s)/(3s+1), 1/(s+4)];"
    "k1 [1 0; 0.1 1; 0.2 0.3]; loop 1 pi 0.2 2; loop 2 pi 0.3 3; vary inputs 20%; vary outputs 10%;"
    "vary gains 10%; vary delays 30%; vary lags 20%; vary input delay 0 0.5"
)


def build_state(commands):
    session = Session()
    session.run(commands)
    return session.design._state


def test_rank_one_updates_match_the_inverse_for_each_member():
    design, s = build_state(WIDE_DESIGN), np.array([0.01, 0.1j, 0.7j, 3j])
    (uncertain,) = get_uncertain_plants(design)
    start = uncertain.interpolate_ranges(np.array(0.3))
    levels = list(enumerate(np.column_stack([uncertain.low, uncertain.high])))
    values = np.vstack([start, build_single_moves(start, levels)[0]])
    moves = MemberResponses(uncertain, None, s).evaluate_moves(values, np.arange(len(s)))
    k = design.loop.evaluate_control_law(s).feedback
    base = MemberClosedLoops(design.loop, s, moves.g, k)
    updated = UpdatedClosedLoops(base, *moves.factor_changes(slice(None)))
    g = np.array([uncertain.get_member(row).plant.g.evaluate(s) for row in values])
    expected = np.linalg.inv(np.eye(2) + g @ k)
    assert updated.g == pytest.approx(g)
    assert updated.sensitivity == pytest.approx(expected)
    assert updated.loci == pytest.approx(1 / expected.diagonal(0, -2, -1) - 1)
    assert np.exp(-updated.log_det) == pytest.approx(np.linalg.det(expected))


@pytest.mark.parametrize("name", ["gm", "pm", "ms"])
def test_refined_margin_equals_the_exact_margin_of_its_member(name):
    design = build_state(
        "load wood-berry; loop 1 pi 0.3 9; loop 2 pi -0.06 20; vary gains 10%; vary delays 20%"
    )
    search = FamilySearch(design, [metric := get_loop_metric(name, 1)])
    value, member = search.find_worst(metric)
    assert member not in get_initial_members(design)
    assert value == pytest.approx(search.evaluate_member(member, metric), rel=2e-6)


@pytest.mark.parametrize("scale", [1e-120, 1, 1e120])
def test_norms_are_exact_near_the_peak_and_lower_bounds_elsewhere(scale):
    rng = np.random.default_rng(0)
    stack = scale * (rng.normal(size=(3, 40, 5, 4)) + 1j * rng.normal(size=(3, 40, 5, 4)))
    stack[1, 7] = 0
    expected, norms = np.linalg.norm(stack, 2, axis=(2, 3)), compute_norms_near_peak(stack, 0.9)
    is_near = expected >= 0.9 * expected.max(axis=1, keepdims=True)
    assert norms[is_near] == pytest.approx(expected[is_near], rel=1e-12, abs=0)
    assert (norms <= expected * (1 + 1e-12)).all()


def test_delay_factors_match_the_complex_exponential():
    s, delays = np.array([0, np.pi * 1j, -np.pi * 1j, 1e7j, 0.3 + 2j, -2 + 1e-9j]), np.array([0, 1, 2.5])
    assert compute_delay_factors(s, delays) == pytest.approx(np.exp(-np.outer(s, delays)), rel=2e-15, abs=0)
