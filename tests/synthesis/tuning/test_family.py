"""Tuning for a family, verified on members that the tests construct."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import mulcon
from mulcon import Session
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.settings import LoopSpecification, MarginTarget, TuningRequest
from mulcon.synthesis.tuning.tuner import TuningOutcome, tune_design
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.following import follow_advice, join_advice
from tests.support.running import list_values, run_for_data, run_for_error
from tests.support.tuning_references import DELAYED_COLUMN, build_input_gain_corners

S = 1j * np.geomspace(1e-3, 30, 3000)
LAG = "plant exp(-s)/(5s+1)"
PI, PID = LoopSpecification("pi"), LoopSpecification("pid")


def evaluate_pi(controller):
    return controller["kp"] * (1 + 1 / (controller["ti"] * S))


def test_constraint_is_active_on_member_grid():
    result = run_for_data("load first-order; tune pi ms 1.5")
    members = product(np.linspace(2, 3, 5), repeat=3)
    loci = (
        k * np.exp(-theta * S) / (tau * S + 1) * evaluate_pi(result["controllers"][0])
        for k, theta, tau in members
    )
    worst = max(np.abs(1 / (1 + locus)).max() for locus in loci)
    assert 1.49 < worst <= 1.5
    assert result["limits"][0]["value"] == pytest.approx(worst, rel=1e-3)
    assert result["loops"][0]["ms"] < 1.4 and result["family"]["uncertain_values"] == 3


def test_exact_margin_becomes_lower_bound():
    session = Session()
    result = session.run("plant 1/(s+1)^3; vary inputs 20%; tune gm 4")
    assert result.data["controllers"][0]["kp"] == pytest.approx(8 / 4 / 1.2, rel=3e-3)
    assert session.run("vary").data["inputs"] == 0.2
    assert "no family can have" in run_for_error("tune gm 3 once", session)
    assert session.run("vary off; tune").data["controllers"][0]["kp"] == pytest.approx(2, rel=1e-3)


def test_overshoot_holds_for_worst_member():
    tuned = mulcon.plant("exp(-s)/(5s+1)").vary("inputs", 0.3).tune("pi", ms=2, overshoot=5)
    (controller,) = tuned.controllers
    worst = f"{LAG}; loop 1 pi {1.3 * controller.kp} {controller.ti}"
    assert 4.5 < run_for_data(f"{worst}; step 1")["overshoot"] <= 5.01
    assert tuned.margins().loops[0].gm == pytest.approx(
        1.3 * run_for_data(f"{worst}; margins")["loops"][0]["gm"]
    )


def test_infeasible_request_reports_worst_case_values():
    commands = "plant exp(-0.2s)/(s-1); vary delays 50%; tune pi ms 1.3"
    assert "over the whole family" in run_for_error(commands)
    session = Session()
    result = session.run(f"{commands} nearest").data
    assert not result["met"]
    assert list_values(result, "value", "limits") == pytest.approx(
        list_values(session.run("worst").data, "ms"), rel=1e-3
    )


def test_unstable_family_with_narrow_gain_range():
    result = run_for_data("plant exp(-s)/(s-0.5); vary gains 35%; tune p ms 20")
    assert 0.5 / 0.65 < result["controllers"][0]["kp"] < 1.268 / 1.35


def test_determinant_sign_change_is_reported():
    assert "the other sign at gain" in run_for_error("load wood-berry; vary gains 30%; tune pi ms 1.5")


def test_next_retunes_for_family():
    session = Session()
    session.run(f"{LAG}; tune pi ms 1.5; vary input delay 0 4")
    advice = follow_advice(session)
    assert [advice[0]["command"], advice[-2]["command"]] == ["tune pi ms 1.5", "worst"]
    assert "for load" in join_advice(advice[-1])
    assert session.run("worst").data["loops"][0]["ms"] <= 1.5


@pytest.mark.parametrize(
    ("plant", "form", "bounds", "reference"),
    [
        (WOOD_BERRY, PID, {"smax": 1.4, "tmax": 1.4, "ksmax": 0.738}, 4.22),
        (DELAYED_COLUMN, PI, {"smax": 2.0, "tmax": 2.0}, 8.02),
    ],
)
def test_constraints_hold_at_input_gain_corners(plant, form, bounds, reference):
    design, s = make_design(plant), 1j * np.geomspace(1e-3, 30, 1500)
    request = TuningRequest(
        (form, form), tuple(bounds.items()), "integral", full=True, tf=0.3 if form is PID else None
    )
    result = tune_design(design, request, extra_plants=(corners := build_input_gain_corners(design.plant)))
    assert result.outcome is TuningOutcome.MET and result.objective_value < 1.01 * reference
    kp, ki, kd, tf = result.matrix
    k = kp + ki / s[:, None, None] + kd * (s / ((tf or 0) * s + 1))[:, None, None]
    for corner in corners:
        assert assess_stability(replace(result.design, plant=corner).loop).is_stable
        sensitivity = np.linalg.inv(np.eye(2) + corner.g.evaluate(s) @ k)
        for name, values in {
            "smax": sensitivity,
            "tmax": np.eye(2) - sensitivity,
            "ksmax": k @ sensitivity,
        }.items():
            assert np.linalg.norm(values, 2, axis=(1, 2)).max() <= bounds.get(name, np.inf)


def test_exact_margin_is_lower_bound_on_extra_plants():
    design = make_design("1/(s+1)^3")
    result = tune_design(
        design,
        request := TuningRequest((MarginTarget("gm", 4),)),
        extra_plants=build_input_gain_corners(design.plant),
    )
    assert result.design.controller.k2[0].kp == pytest.approx(8 / 4 / 1.2, rel=1e-3)
    assert result.design.settings.request == request
