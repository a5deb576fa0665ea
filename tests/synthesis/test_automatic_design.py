"""`design`: its choice of compensator, its default robustness, and its review of the result."""

import numpy as np
import pytest
from scipy.optimize import brentq

from mulcon import Session
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.synthesis.automatic_design import DesignScope, design_automatically
from mulcon.synthesis.bandwidth import find_limiting_zeros
from tests.support.designs import WOOD_BERRY, make_design
from tests.support.running import list_values, run_for_data, run_for_error
from tests.support.scrambled_plants import build_scrambled_design

PI = LoopSpecification("pi", ms=1.5)


@pytest.fixture(scope="module")
def column_report():
    return Session().run("load lv-column; design")


def test_ill_conditioned_plant_gets_direction_cap_and_disk_margin(column_report):
    result, s = column_report.data, 10j / 75
    k = np.diag([controller["kp"] * (1 + 1 / (controller["ti"] * s)) for controller in result["controllers"]])
    loop = np.array([[87.8, 86.4], [108.2, 109.6]]) / (75 * s + 1) @ k
    assert np.abs(np.linalg.eigvals(loop)).max() == pytest.approx(1, abs=0.01)
    assert result["met"] and result["common_delay_margin"] > 4 and result["joint_disk"] >= 0.3
    replayed = run_for_data("; ".join(["load lv-column", *result["commands"]]))
    assert replayed["controllers"] == result["controllers"]


def test_ill_conditioned_plant_is_not_inverted(column_report):
    assert np.count_nonzero(column_report.data["k1"]) == 2
    assert any("'k1 inverse'" in warning and "fragile" in warning for warning in column_report.warnings)


@pytest.mark.parametrize("start", ["load wood-berry; k2 0.3 -0.1", "load rosenbrock"])
def test_printed_commands_reproduce_design(start):
    result = run_for_data(f"{start}; design")
    replayed = run_for_data("; ".join([start, *result["commands"], "show"]))
    assert (replayed["k1"], replayed["controllers"]) == (result["k1"], result["controllers"])
    assert result["stable"] and result["met"] and max(list_values(result, "ms")) <= 1.5
    assert any("right-half-plane zero at 1.00" in limit for limit in result["limits"]) == (
        "rosenbrock" in start
    )


def test_constraints_and_commands_with_ksmax():
    result = run_for_data("plant exp(-s)/s; design pid ksmax 3 for load")
    assert result["limits"] == [] and list_values(result, "name", "tuning_limits") == ["ms", "ksmax"]
    replayed = run_for_data("; ".join(["plant exp(-s)/s", *result["commands"]]))
    assert replayed["controllers"] == result["controllers"]


def test_singular_gain_falls_back_to_p():
    result = Session().run("plant [1 1; 2 2]/((s+1)(2s+1)); design multiloop")
    assert result.data["stable"] and not result.data["met"]
    assert list_values(result.data, "kind", "controllers") == ["p", "p"]
    assert "singular" in result.data["limits"][0] and "tune pi ms 1.5" in result.warnings[0]


@pytest.mark.parametrize("name", ["vinante-luyben", "quadruple-tank"])
def test_invariance_to_input_order_signs_and_units(name):
    first, second = (
        design_automatically(
            build_scrambled_design(name, seed), TuningRequest((PI, PI)), DesignScope(True)
        ).chosen
        for seed in (0, 1)
    )
    assert first.is_met and second.is_met and assess_stability(first.result.design.loop).is_stable
    assert first.error == pytest.approx(second.error, rel=0.01)


def test_slow_load_rejection_warning():
    result = Session().run("plant exp(-2s)/(100s+1); design")
    assert "rejects loads slowly" in result.warnings[0]
    (alternative,) = result.data["alternatives"]
    assert alternative["commands"] == ["tune pi ms 1.5 for load"]
    assert alternative["share"] == pytest.approx(0.676 / 4.5, rel=0.1)
    assert not Session().run("plant exp(-2s)/(3s+1); design").warnings


def test_interaction_and_decoupler_estimates():
    session = Session()
    result = session.run("plant [exp(-s)/(4s+1), 0; 9exp(-s)/(s+1), exp(-s)/(4s+1)]; design")
    (warning,) = [text for text in result.warnings if "disturbs y2 by" in text]
    assert float(warning.split("by ")[1].split(",")[0]) == pytest.approx(
        session.run("step 1").data["peak_interaction"], rel=0.02
    )
    (alternative,) = result.data["alternatives"]
    objective = session.run("; ".join(alternative["commands"])).data["objective"]
    assert alternative["share"] == pytest.approx(objective / result.data["objective"], rel=0.03)


def test_right_half_plane_zero_with_unequal_dead_times():
    expected = brentq(lambda s: np.exp(-2 * s) - 2 * np.exp(-7 * s), 0, 1)
    result = find_limiting_zeros(make_design("[exp(-s), 2exp(-3s); exp(-4s), exp(-s)]/(5s+1)").plant.g)
    assert min(result, key=abs) == pytest.approx(expected)
    assert not len(find_limiting_zeros(make_design(WOOD_BERRY).plant.g))


def test_plant_with_one_input_meets_gain_margins_behind_first_equivalent_compensator():
    result = run_for_data("plant [exp(-s)/(s+1); 1/(s+2)]; design p gm 3")
    assert result["met"] and result["commands"][0] == "k1 inverse"
    assert [loop["kp"] for loop in result["controllers"]] == pytest.approx([0.70079, -1.98269], rel=1e-4)


def compute_joint_disk_margin(plant, controller):
    """Return the joint disk margin of one loop, from the closed form of mu for two scalars."""
    s = 1j * np.geomspace(1e-3, 1e3, 6000)
    kp, ti, td, tf = (controller[name] or 0 for name in ("kp", "ti", "td", "tf"))
    loop = plant(s) * kp * (1 + 1 / (ti * s) + td * s / (tf * s + 1))
    diagonal, coupling = 1 / (1 + loop) - 0.5, np.sqrt(loop) / (1 + loop)
    balanced = np.moveaxis([[diagonal, -coupling], [coupling, diagonal]], 2, 0)
    return 1 / np.linalg.norm(balanced, 2, axis=(1, 2)).max()


def test_fragile_pi_escalates_to_disk_margin_and_derivative_action():
    plant = "plant exp(-0.35s)/(s-1)"
    result = run_for_data(f"{plant}; design")
    assert result["robust"] and list_values(result, "name", "added") == ["disk", "derivative"]
    assert all(added["reason"] in result["reasons"][-1] for added in result["added"])
    margin = compute_joint_disk_margin(lambda s: np.exp(-0.35 * s) / (s - 1), result["controllers"][0])
    assert margin == pytest.approx(0.3, abs=2e-3)
    assert run_for_data("; ".join([plant, *result["commands"]]))["controllers"] == result["controllers"]


def test_named_form_is_kept_and_its_fragility_is_reported_first():
    result = Session().run("plant exp(-0.35s)/(s-1); design pi")
    (controller,) = result.data["controllers"]
    assert controller["kind"] == "pi" and not result.data["robust"]
    assert compute_joint_disk_margin(lambda s: np.exp(-0.35 * s) / (s - 1), controller) < 0.25
    assert result.warnings[0].startswith("no robust design") and "No robust design" in result.blocks[0].text


def test_named_form_that_cannot_be_stable_is_refused():
    assert "Without a named form" in run_for_error("plant s/(s+1)^2; design pi")


def test_notch_is_added_only_where_it_reduces_the_objective():
    plant = "plant (1/s^2 - 1/(s^2+12s+90000))exp(-0.001s)"
    result = run_for_data(f"{plant}; design pid ms 2 ksmax 1e5 for integral with filters")
    assert list_values(result, "name", "added") == ["notches"]
    assert result["objective"] == pytest.approx(1 / 162_000, rel=0.02)
    assert result["commands"][1].startswith("filter 1 notch")
    assert run_for_data("plant exp(-s)/(s+1); design with filters")["commands"][-1] == "tune pi ms 1.5"


def test_stated_objective_gets_no_default_limit():
    weights = "weighting s (s/1.5+10)/(s+0.001); weighting ks 1"
    result = run_for_data(f"plant 200/((10s+1)(0.05s+1)^2); {weights}; design for hinf")
    assert result["commands"][-1] == "tune pi for hinf" and not result["added"]


def test_family_design_is_replayed_exactly():
    plant = "plant [2exp(-s)/(5s+1), exp(-2s)/(6s+1); exp(-2s)/(4s+1), 2exp(-s)/(7s+1)]; vary inputs 20%"
    result = run_for_data(f"{plant}; design")
    assert run_for_data("; ".join([plant, *result["commands"]]))["controllers"] == result["controllers"]
