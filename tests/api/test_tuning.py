"""`tune`, through the command and through `Design.tune`."""

import math

import control
import numpy as np
import pytest

from mulcon import Design, MulconError, Session, TuningMissed
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.progress import use_progress_listener
from mulcon.synthesis.tuning.tuner import tune_design
from tests.support.blt import BLT, compute_blt_iae_ratio, simulate_mean_iae
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.measuring import MEASUREMENT_FREQUENCIES, to_measured_design
from tests.support.running import approx_all_printed, list_values, run_for_data, run_for_error
from tests.support.tuning_references import REFERENCES

COLUMN = "load wood-berry; k1 [1 0; 0 -1]; "
LAG = "plant 2/((s+1)(3s+1)(0.2s+1)); "


@pytest.mark.parametrize(
    ("margins", "kp", "ti"),
    [
        ("gm 3 3 pm 60 60", "0.6619 0.04328", "11.43 2.919"),
        ("gm 4 3 pm 60 60", "0.4994 0.04563", "14.20 3.179"),
    ],
)
def test_reference_pi_designs(margins, kp, ti):
    result = run_for_data(f"{COLUMN}tune pi {margins}")
    assert list_values(result, "kp", "controllers") == approx_all_printed(kp)
    assert list_values(result, "ti", "controllers") == approx_all_printed(ti)


def test_infeasible_request_changes_nothing_and_names_nearest():
    session = Session()
    session.run("plant exp(-s)/(s+1)")
    message = run_for_error("tune pi gm 10 pm 20", session)
    assert list_values(session.run("show").data, "kind", "controllers") == ["p"]
    nearest = run_for_data(
        "plant exp(-s)/(s+1); " + message.split("found is '")[1].split("'")[0] + "; margins"
    )
    accepted = session.run("tune pi gm 10 pm 20 nearest")
    assert not accepted.data["met"] and "nearest" in accepted.warnings[0]
    assert list_values(accepted.data, "pm") == pytest.approx(list_values(nearest, "pm"), rel=1e-2)


@pytest.mark.parametrize("form", ["pi", "pd", "pid", "leadlag"])
def test_margin_and_crossover_match_python_control(form):
    pm, wc = (50, 0.7) if form in ("pi", "pid") else (60, 2)
    controller, s = run_for_data(f"{LAG}tune {form} pm {pm} wc {wc}")["controllers"][0], control.tf("s")
    shape = (
        1
        + (1 / (controller["ti"] * s) if controller["ti"] else 0)
        + (controller["td"] * s / (controller["tf"] * s + 1) if controller["td"] else 0)
    )
    if form == "leadlag":
        shape = (controller["t_lead"] * s + 1) / (controller["t_lag"] * s + 1)
        assert math.sqrt(controller["t_lead"] * controller["t_lag"]) * wc == pytest.approx(1, rel=2e-3)
    _, actual_pm, _, actual_wc = control.margin(
        controller["kp"] * shape * 2 / ((s + 1) * (3 * s + 1) * (0.2 * s + 1))
    )
    assert (actual_pm, actual_wc) == pytest.approx((pm, wc), rel=2e-4)
    assert form != "pid" or (controller["td"], controller["tf"]) == pytest.approx(
        (controller["ti"] / 4, controller["ti"] / 40)
    )


def test_mostly_integral_action_warning():
    result = Session().run("plant exp(-s); tune pi gm 3 pm 61")
    controller, loop = result.data["controllers"][0], result.data["loops"][0]
    assert controller["ti"] * loop["w_gc"] < 0.15 and "almost all integral action" in result.warnings[0]


def test_weak_integral_action_warning():
    pm = run_for_data("plant exp(-s)/(10s+1); tune gm 3")["loops"][0]["pm"]
    result = Session().run(f"plant exp(-s)/(10s+1); tune pi gm 3 pm {pm - 0.3}")
    assert result.data["controllers"][0]["ti"] > 100 and "almost no integral action" in result.warnings[0]


def test_lead_lag_is_centred_on_crossover():
    result = run_for_data(f"{COLUMN}tune leadlag gm 3 pm 60")
    assert list_values(result, "gm") + list_values(result, "pm") == pytest.approx([3, 3, 60, 60], rel=1e-4)
    for controller, w in zip(result["controllers"], list_values(result, "w_gc")):
        assert math.sqrt(controller["t_lead"] * controller["t_lag"]) * w == pytest.approx(1, rel=2e-3)


def test_mixed_forms_and_untuned_loop():
    mixed = run_for_data(f"{COLUMN}tune pid p gm 3 4 pm 60 _ ratio 8")
    first, second = mixed["controllers"]
    assert (first["kind"], second["kind"], first["ti"] / first["td"]) == ("pid", "p", pytest.approx(8))
    assert list_values(mixed, "gm") == pytest.approx([3, 4], rel=1e-4)
    partial = run_for_data(f"{COLUMN}loop 2 pd 0.05 1; tune pi ms 1.4 _")
    assert (partial["controllers"][1]["kp"], partial["controllers"][1]["td"]) == (0.05, 1)
    assert 1.39 < partial["loops"][0]["ms"] <= 1.4


def test_pi_iae_is_below_blt():
    ratios = [compute_blt_iae_ratio(plant) for plant in BLT]
    assert np.all(np.array(ratios) < np.array([0.53, 0.80, 0.45]) + 0.01)


def test_derivative_action_reduces_iae():
    sessions = [Session(), Session()]
    for session, form in zip(sessions, ("pi", "pid")):
        session.run(f"{LAG}tune {form} ms 1.4")
    assert simulate_mean_iae(sessions[1]) < 0.7 * simulate_mean_iae(sessions[0])


@pytest.mark.parametrize(("option", "cap"), [("", 5), ("wc 0.3", 0.3)])
def test_active_crossover_cap_warning(option, cap):
    result = Session().run(f"plant 1/(2s+1); tune pi ms 1.5 {option}")
    assert 0.98 * cap < result.data["loops"][0]["w_gc"] <= cap
    assert "cap on the crossover" in result.warnings[0]


@pytest.mark.parametrize("arguments", ["gm 1.5", "pi ms 2"])
def test_dominant_keeps_f_dominant(arguments):
    plant = "plant [exp(-s)/(4s+1), 0.9/(2s+1); -0.9/(3s+1), exp(-2s)/(5s+1)]; "
    assert not run_for_data(f"{plant}tune {arguments}; dominance")["m_matrix"]
    assert 0.9 < run_for_data(f"{plant}tune {arguments} dominant nearest; dominance")["peak"]["perron"] < 1


def test_request_is_saved_and_repeated(tmp_path):
    saved = run_for_data(f"{COLUMN}tune leadlag pi pm 60 wc 0.5 0.1; save '{tmp_path}/d.yaml'; show")
    assert run_for_data(f"load '{tmp_path}/d.yaml'; show") == saved
    repeated = run_for_data(f"load '{tmp_path}/d.yaml'; k2 0.3 _; tune")
    assert list_values(repeated, "w_gc") == pytest.approx([0.5, 0.1], rel=1e-4)
    assert (
        run_for_data(f"load '{tmp_path}/d.yaml'; k2 0.3 _; next")["command"]
        == "tune leadlag pi pm 60 wc 0.5 0.1"
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("tune pi gm 3", "two figures"),
        ("tune pi gm 3 wc 1", "gm with pm"),
        ("tune pd ms 1.5 for load", "offset"),
        ("tune pi p ms 1.5 for integral", "none in loop 2"),
        ("tune pi for load", "no limit"),
        ("tune pi pid full smax 2", "one form"),
        ("tune pi ms 1.5 tf 1", "only a PD or PID"),
        ("tune pi ms 1.5 within 5%", "band of 'settling'"),
        ("tune pi tmax 0.9", "'tmax' above 1"),
        ("tune pi ksmax 0.2", "0.2460"),
        ("tune pi disk 2", "between 0 and 2"),
        ("design full multiloop", "forbids"),
        ("plant 1/(s+1); tune pi interaction 0.1", "only one"),
        ("plant [1/(s+1); 1/(s+2)]; tune pi full smax 2", "singular"),
        ("tune pi ms 1", "above 1"),
        ("tune pi ms 1.5 once", "'once'"),
        ("tune pi ms 1.5 ratio 4", "only a PID"),
        ("sample 1; tune pi pm 60 wc 4", "Nyquist"),
        ("design ms 1.5 _", "every loop"),
        ("k1 [1 2; 1 2]; tune pi ms 1.5", "singular"),
        ("plant 1/s^2; tune pi ms 1.5", "no stable"),
    ],
)
def test_invalid_request_error(command, message):
    assert message in run_for_error(COLUMN + command)


def test_disconnected_loop_warning():
    warnings = Session().run("plant [1/(s+1), 1/(s+2); 0, 0]; tune p ms 1.5").warnings
    assert any("zeros for loop 2," in warning for warning in warnings)


@pytest.mark.parametrize(("start", "has_warning"), [("", True), ("k2 5 5;", True), ("k2 0.3 -0.01;", False)])
def test_sign_change_warning(start, has_warning):
    warnings = Session().run(f"load wood-berry; {start} tune gm 3 4").warnings
    assert ("kp changed sign in loop 2." in warnings) is has_warning


@pytest.mark.parametrize(("plant", "command", "reference"), [REFERENCES[k] for k in (1, 4, 5, 6)])
def test_reference_designs(plant, command, reference):
    result = run_for_data(f"{plant}; {command}")
    assert 0.98 * reference < result["objective"] < 1.01 * reference
    assert all(
        0.99 * entry["limit"] < entry["value"] <= entry["limit"] and entry["binds"]
        for entry in result["limits"]
    )


def test_boyd_matrix_matches_reference_and_is_saved(tmp_path):
    session, (plant, command, reference) = Session(), REFERENCES[0]
    result = session.run(f"{plant}; {command}").data
    ki = np.array(result["matrix"]["ki"])
    assert ki == pytest.approx(np.array([[0.0913, -0.0345], [0.0402, -0.0328]]), abs=1e-3)
    norm = np.linalg.norm(np.linalg.inv([[12.8, -18.9], [6.6, -19.4]] @ ki), 2)
    assert result["objective"] == pytest.approx(norm) == pytest.approx(reference, rel=0.01)
    session.run(f"save '{tmp_path}/d.yaml'")
    gm = result["loops"][0]["gm"]
    assert session.run(f"k2 {0.99 * gm} _; stability").data["verdict"] == "stable"
    assert session.run(f"k2 {1.01 * gm} _; stability").data["verdict"] == "unstable"
    repeated = run_for_data(f"load '{tmp_path}/d.yaml'; k2 0.9 1; tune")
    assert repeated["objective"] == pytest.approx(norm, rel=2e-3) and repeated["matrix"]["tf"] == 0.3
    diagonal = session.run("tune pi ms 1.5")
    assert "is I again" in diagonal.warnings[0] and diagonal.data["met"]


def test_wide_plant_full_matrix():
    result = run_for_data("plant [exp(-s)/(s+1), -2/(4s+1)^2]; tune pi full smax 1.4 ksmax 2 for integral")
    assert np.shape(result["matrix"]["kp"]) == (2, 1) and result["stable"] and result["met"]
    assert result["objective"] == pytest.approx(1 / (np.array([1, -2]) @ result["matrix"]["ki"])[0])


def test_time_domain_values_match_step():
    session = Session()
    result = session.run(
        "load vinante-luyben; tune ms 1.8 pi overshoot 3% settling 15 within 2 interaction 0.4 _"
    ).data
    keys = {"settling": "settling_time", "interaction": "peak_interaction"}
    steps = session.run("step").data["responses"]
    for entry in (entry for entry in result["limits"] if entry["name"] != "ms"):
        simulated = steps[entry["loop"] - 1][keys.get(entry["name"], entry["name"])]
        assert (
            np.max(simulated) == pytest.approx(entry["value"], rel=5e-3, abs=1e-3)
            and entry["value"] <= entry["limit"]
        )
    assert any(entry["binds"] for entry in result["limits"] if entry["name"] != "ms")


def test_margin_bounds_with_load_objective():
    session = Session()
    result = session.run("load wood-berry; tune pi for load pm 50 gm 4").data
    assert min(list_values(result, "gm")) >= 4 and min(list_values(result, "pm")) >= 50
    errors = session.run("step load until 600").data["iae"]
    assert result["objective"] == pytest.approx(np.sqrt(np.prod(errors)), rel=3e-3)


def test_conflict_omits_inactive_constraints():
    message = run_for_error("plant exp(-s)/(5s+1); tune pi ms 1.1 settling 4 ksmax 50")
    cause = message.partition("nearest stable")[0].partition("\n")[0]
    assert "'ms 1.1'" in cause and "'settling 4'" in cause and "ksmax" not in cause


def test_measured_plant_matches_model():
    model = make_design(WOOD_BERRY)
    first, second = (
        Design(state).tune("pi", smax=1.6, overshoot=[5, None])
        for state in (model, to_measured_design(model, MEASUREMENT_FREQUENCIES))
    )
    assert second._report.data["objective"] == pytest.approx(first._report.data["objective"], rel=0.01)


def test_tuning_missed_has_nearest_design():
    design = Design(make_design("exp(-s)/(s-0.5)"))
    with pytest.raises(TuningMissed) as caught:
        design.tune("p", ms=1.2)
    assert caught.value.nearest._state == design.tune(["p"], ms=np.array([1.2]), nearest=True)._state


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ms": 1}, "above 1"),
        ({"ms": float("nan")}, "ms must be a finite number"),
        ({"ms": [2, 2, 2]}, "3 values given for 2 loops"),
        ({"smax": [2, 2]}, "smax must be a finite number"),
        ({"gm": "3"}, "gm must be a finite number"),
        ({"smx": 2}, "'smax'"),
        ({"ms": 2, "objective": "speed"}, "'travel', 'hinf' or 'mu', not 'speed'"),
        ({"ms": 2, "forms": "pix"}, "a form must be"),
    ],
)
def test_invalid_python_argument_error(arguments, message):
    with pytest.raises(MulconError, match=message):
        Design(make_design(WOOD_BERRY)).tune(**arguments)


@pytest.mark.parametrize("target", [LoopSpecification("pi", ms=1.5), LoopSpecification("pi", 3, 60)])
def test_listener_can_cancel(target):
    def cancel_tuning(message):
        if message.startswith("tuning"):
            raise KeyboardInterrupt

    with use_progress_listener(cancel_tuning), pytest.raises(KeyboardInterrupt):
        tune_design(make_design(WOOD_BERRY), TuningRequest((target, target)))
