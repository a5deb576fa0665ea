"""A minor loop and an offset, against equivalent designs without them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import lambertw

from mulcon import Session
from mulcon.analysis.inner_loop import with_inner_loop
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.expression import Expression, build_constant_matrix
from tests.support.random_plants import create_random_loop
from tests.support.running import evaluate_equations, parse_complex_pairs, run_for_data, run_for_error

TWO_LOOP_PLANT = "plant [1/(s^2+s+1), 1/(s^2+3s+1); 0, 2/(s^2+2s+3)]"


def split_feedback(case, seed):
    """Return the design of `case` with derivative action in H and part of the proportional action in K0."""
    shares = np.random.default_rng(seed).uniform(-0.5, 0.95, case.size)
    outer = tuple(
        LoopController(c.kp * (1 - share), c.ti and c.ti * (1 - share))
        for c, share in zip(case.controllers, shares)
    )
    derivatives = [replace(c, ti=None).shape - Expression.from_number(1) for c in case.controllers]
    forward = case.k1 * [c.kp for c in case.controllers]
    minor = tuple(
        tuple(Expression.from_number(k) * derivative for k, derivative in zip(row, derivatives))
        for row in forward
    )
    design = case.build_design().with_controller(k2=outer)
    return with_inner_loop(design, minor, build_constant_matrix(forward * shares))


@pytest.mark.parametrize(("delayed", "sampled"), [(False, False), (False, True), (True, False), (True, True)])
def test_verdict_is_invariant_to_feedback_split(delayed, sampled):
    for seed in (1, 2):
        case = create_random_loop(seed, size=2, delayed=delayed, sampled=sampled)
        assert (
            assess_stability(split_feedback(case, seed).true_loop).unstable_poles
            == case.count_unstable_poles()
        )


@pytest.mark.parametrize(
    ("commands", "kind"),
    [
        ("plant 1/(s-1); minor 3(s-1)/(s+1); k2 0", "unstable"),  # H cancels the plant's pole
        ("plant (s-1)/(s+1)^2; minor 1/(s-1); k2 0.1", "unstable"),  # and the plant H's
        ("plant 1/(s+0.3); offset -0.1; minor -0.2; loop 1 open", "marginal"),
        ("plant 1/s^2; minor s", "stable"),
        ("plant exp(-s)/s; minor 1; offset -1", "stable"),
        ("plant 1/s^2; minor s*exp(-0.2s)", "stable"),
        ("plant 1/s^2; minor s*exp(-2s)", "unstable"),
        ("plant exp(-s)/s; offset 1; k2 0.55", "stable"),  # the limit is pi/2
        ("plant exp(-s)/s; offset 1; k2 0.59", "unstable"),
        ("plant exp(-s)/s; offset 3; k2 -2", "stable"),  # though the inner loop is not
        ("plant [exp(-s)/s, 0; 0, exp(-s)/s]; offset [1 0; 0 0]; k2 0.2 0", "marginal"),
        ("plant 1/(s+1); sample 1 ignore; minor 2; k2 0.2", "unstable"),  # the limit is coth(1/2)
    ],
)
def test_verdict_is_internal_stability(commands, kind):
    assert run_for_data(f"{commands}; stability")["verdict"] == kind


def test_tuning_uses_outer_gain():
    data = run_for_data("plant exp(-s)/s; minor 0.5; tune gm 4")
    assert 0.5 + 4 * data["controllers"][0]["kp"] == pytest.approx(np.pi / 2, rel=1e-3)


def test_delayed_closed_loop_poles():
    poles = parse_complex_pairs(run_for_data("plant exp(-s)/s; minor 0.5; poles closed")["poles"])
    assert poles[:6:2] == pytest.approx(lambertw(-1.5, np.arange(3)))


def test_step_with_improper_minor_loop():
    data = run_for_data("plant 1/s^2; minor 3s; offset 0.5; k2 1.5; step 1")
    t = np.array(data["t"])
    assert data["y"][0] == pytest.approx(1 - 2 * np.exp(-t) + np.exp(-2 * t), abs=1e-3)
    assert data["u"][0] == pytest.approx(4 * np.exp(-2 * t) - 2 * np.exp(-t), abs=3e-3)


def test_load_step_matches_equivalent_pd(tmp_path):
    (tmp_path / "p.yaml").write_text("G: exp(-s)/(s+1)^2\nGL: 1/(s+1)^2")
    controllers = "minor 0.5s", "loop 1 pd 1 0.5 0.001"
    split, combined = (
        run_for_data(f"load '{tmp_path}/p.yaml'; {k}; step load 1 until 10") for k in controllers
    )
    for signal in "yu":
        expected = np.interp(split["t"], combined["t"], combined[signal][0])
        assert split[signal][0] == pytest.approx(expected, abs=3e-3)


def test_high_frequency_bound_does_not_imply_instability():
    """The poles are those of `0.4 exp(-s) - 1`, which are all stable."""
    assert run_for_data("plant 1; minor 0.4exp(-s); k2 -2; stability")["verdict"] in ("stable", "unknown")


def test_set_point_passes_through_offset_only():
    gains = [
        run_for_data(f"plant 1/(s+1); {command} 2; bode closed")["loops"][0]
        for command in ("offset", "minor")
    ]
    assert [loop["steady_gain"] for loop in gains] == pytest.approx([3 / 4, 1 / 4])


def test_control_law_matches_tracking():
    session = Session()
    session.run(f"{TWO_LOOP_PLANT}; post 2 1; loop 1 pi 1 3; minor [s, 1; 0, 2s]; offset [0 1; 2 0]")
    design, s = session._interpreter.design, np.array([0.3 + 1j])
    law, g = design.loop.evaluate_control_law(s), design.g.evaluate(s)
    assert law.from_error[0] == pytest.approx(np.array([[2 + 2 / (3 * s[0]), 1], [2, 1]]))
    closed = np.linalg.solve(np.eye(2) + g @ law.feedback, g @ law.from_error)
    assert design.loop.evaluate_tracking(s) == pytest.approx(closed)


def test_show_save_and_undo(tmp_path):
    session, path = Session(), tmp_path / "design.yaml"
    before = session.run(
        f"{TWO_LOOP_PLANT}; minor [s/3, 1; 0, 2s]; offset [0 0.1; 2 0]; save '{path}'; show"
    ).data
    assert before["offset"] == [[0, 0.1], [2, 0]]
    assert run_for_data(f"load '{path}'; show") == before
    assert session.run("undo; show").data == {**before, "offset": None}
    assert session.run("minor off; show").data["minor"] is None


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        (f"{TWO_LOOP_PLANT}; minor [1 2]", "must be 2×2"),
        ("plant 1/(s+1); offset s", "must be constant"),
        ("plant 1/(s+1); minor s^2", "H G must be proper"),
        ("plant 1/(s+1); minor -s", "ill-posed"),
        ("plant 1/(s+1); minor exp(s)", "negative dead time"),
        ("plant exp(-s)/(s+1); minor 2s", "cannot all be found"),
        ("plant exp(-s)/(s+1); minor 0.001s^2", "cannot all be found"),
    ],
)
def test_invalid_inner_loop_is_rejected(commands, cause):
    assert cause in run_for_error(commands)


def test_difference_equations_include_inner_loop():
    equations = run_for_data("plant 1/(s+1); sample 0.5; minor 3+z^-1; offset 2; show")[
        "difference_equations"
    ]
    z = 1.7 + 0.4j
    gains = [evaluate_equations(equations, z, {"e1": e, "y1": 1 - e})["u1"] for e in (1, 0)]
    assert gains == pytest.approx([1 + 2, -(3 + 1 / z)])
