"""The designs that following `next` produces, assessed by simulated steps."""

from functools import cache

import numpy as np
import pytest

from mulcon import Session
from tests.support.following import follow_advice, join_advice
from tests.support.running import list_values, run_for_data, run_for_error

#: A sample of the bundled plants. `tests.benchmarks.following` takes all of them.
PLANTS = [
    "aircraft",
    "lag-unstable",
    "lv-column",
    "quadruple-tank",
    "reactor",
    "rosenbrock",
]
DIFFICULT_STARTS = [
    "plant 1/(s+1)",
    "plant 1/s",
    "plant exp(-s)/s",
    "plant 1/s^2",
    "plant 1/(s^2+1)",
    "plant 1/((s-1)(s-2))",
    "plant exp(-0.5s)/(s-1); tune gm 2",
    "plant [exp(-s)/(s+1), 2/(s+3), 1/(s+2); 1/(s+1), exp(-2s)/(s+1), -1/(s+5)]",
    "plant [0, exp(-s)/(s+1); exp(-s)/(2s+1), 0]",
    "load wood-berry; k2 9 9",
    "load wood-berry; sample 1; loop 1 pi 1 10",
]
FRAGILE = "load lv-column; k1 inverse; loop 1 pi 52 75; loop 2 pi 52 75"
#: The text that the final advice must contain.
EXPECTED_LIMITATIONS = {
    "load rosenbrock": "right-half-plane zero at 1.00",
    "load quadruple-tank": "right-half-plane zero",
    "load lv-column": "ill-conditioned",
    "load reactor": "The plant is unstable",
    "plant exp(-0.5s)/(s-1); tune gm 2": f"peaks at {np.exp(0.5):.2f} or more",
}


@cache
def follow_to_end(start):
    """Return the session after following `next` from `start`, and the last advice. Do not modify them."""
    session = Session()
    session.run(start)
    return session, follow_advice(session)[-1]


@cache
def simulate_steps(session):
    """Return the data of a step in each set point of `session`."""
    size = len(session.run("show").data["controllers"])
    return [session.run(f"step {i + 1}").data for i in range(size)]


@pytest.mark.parametrize("start", [f"load {name}" for name in PLANTS] + DIFFICULT_STARTS)
def test_advice_ends_in_good_design_or_limitation(start):
    session, final_advice = follow_to_end(start)
    assert final_advice["step"] == 8
    assert session.run("stability").data["verdict"] == "stable"
    assert EXPECTED_LIMITATIONS.get(start, "") in join_advice(final_advice)
    reports_limitation = "that was tried does clearly better" in join_advice(final_advice)
    if max(list_values(session.run("margins").data, "ms")) > 2.2:
        assert "poorly damped" in join_advice(final_advice) and reports_limitation
    for i, step in enumerate(simulate_steps(session)):
        assert abs(step["steady_state_error"][i]) < 0.01
        if (step["peak_interaction"] or 0) > 1.5:
            assert "The loops interact" in join_advice(final_advice) and reports_limitation


@pytest.mark.parametrize(
    ("plant", "limitation"),
    [
        ("s/(s+1)^2", "steady gain is zero"),
        ("[1/(s+1); 2/(s+3)]", "fewer inputs than outputs"),
        ("[1 1; 2 2]/(s+1)", "steady gain is singular"),
        ("[s/(s+1)^2, 0; 1/(s+2), 1/(s+1)]", "steady gain is singular"),
    ],
)
def test_unavoidable_offset_is_explained(plant, limitation):
    final_advice = join_advice(follow_to_end(f"plant {plant}")[1])
    assert "steady-state offset of" in final_advice and limitation in final_advice


def test_aircraft_advice_is_comparable_to_design():
    designed = Session()
    designed.run("load aircraft; design")
    sessions = (follow_to_end("load aircraft")[0], designed)
    errors = [np.sum([step["iae"] for step in simulate_steps(session)]) for session in sessions]
    assert errors[0] < 2 * errors[1]


def test_offset_is_removed_with_relaxed_peak_sensitivity():
    session, _ = follow_to_end(
        "plant [0.29exp(-0.2s)/((2s-1)(0.27s+1)), -0.13exp(-0.2s)/((2s-1)(0.18s+1));"
        "1.97exp(-0.7s)/(12.9s+1), -5.84exp(-1.8s)/(13.7s+1)]"
    )
    assert abs(session.run("step 1").data["steady_state_error"][0]) < 0.01


def test_nearly_open_loop_is_reported_as_slow():
    start = "plant 1/(s+1)^3; loop 1 pi 1e-6 1; nel; tune pi pm 89.99 wc 1e-4; dominance"
    advice = run_for_data(f"{start}; next")
    assert "far slower" in join_advice(advice) and advice["command"] == "design"


def test_fragility_is_reported_until_removed():
    session = Session()
    for commands in (FRAGILE, "nel", "tune pi ms 1.5 wc 0.7", "dominance"):
        session.run(commands)
        assert "fragile" in join_advice(session.run("next").data)
    assert "is fragile" not in join_advice(follow_advice(session)[-1])
    assert "fragile" in join_advice(
        run_for_data("load lv-column; k1 inverse; col 1 *= 50; col 2 *= 50; next")
    )


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ("0", "no input has any effect on y1"),
        ("[1/(s+1), 1/(s+2); 0, 0]", "no input has any effect on y2"),
        ("[1/(s+1); 0]", "no input has any effect on y2"),
        ("[1/(s+1), 0; 1/(s+2), 0]", "y1 and y2 are moved only by u1"),
        ("[1 2 3; 0 0 1; 0 0 2]/(s+1)", "y2 and y3 are moved only by u3"),
        ("[0 1 0 0; 1 1 1 1; 0 3 0 0]exp(-s)/(s+1)", "y1 and y3 are moved only by u2"),
    ],
)
def test_underactuated_plant_is_rejected(plant, cause):
    assert cause in run_for_error(f"plant {plant}; design")
    advice = run_for_data(f"plant {plant}; next")
    assert cause in join_advice(advice) and advice["command"] is None
