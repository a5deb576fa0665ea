"""Messages and advice for plants that are unstable, tall, measured or uncertain."""

import itertools
import re

import numpy as np
import pytest

import mulcon
from mulcon import Session
from mulcon.reports.base import render_plain_text
from mulcon.simulation.filon import LoadResponseEstimator
from mulcon.simulation.load_members import LoadMemberSearch
from tests.support.running import run_for_data, run_for_error


def run_for_text(commands):
    """Run `commands` and return the last one's text on one line, including warnings."""
    return " ".join(render_plain_text(Session().run(commands)).split())


def test_feedforward_symbol_differs_from_return_difference():
    design = "load wood-berry; k2 0.3 -0.05; feedforward [0.1; 0.3]"
    assert "without FF → with FF" in run_for_text(design)
    assert "FF =" in (text := run_for_text(f"{design}; smith; show")) and "+ FF d" in text


def write_measured_plant(path, model):
    """Write the response of `model` to `path`, and return the command that loads it."""
    w = np.geomspace(0.01, 10, 30)
    g = model(1j * w)
    np.savetxt(path, np.c_[w, g.real, g.imag], delimiter=",", header="w,re,im", comments="")
    return f"load '{path}'"


@pytest.mark.parametrize("view", ["stability", "robustness", "integrity", "sector", "sigma s", "k1 decouple"])
def test_nominal_only_results_are_labelled(view):
    plant = "plant [1/(s+1), 0.2/(s+2); 0, 1/(s+1)]"
    assert "for the nominal plant" in run_for_text(f"{plant}; vary inputs 20%; {view}")
    assert "nominal" not in run_for_text(f"{plant}; {view}")


def test_exported_script_notes_omitted_family(tmp_path):
    (approximation,) = run_for_data(f"plant 1/(s+1); vary gains 9%; export '{tmp_path / 'a.py'}'")[
        "approximations"
    ]
    assert "nominal" in approximation


def test_worst_case_distinguishes_factor_from_delay():
    text = run_for_text("plant 1/(s+1)^3; vary gains 20%; vary input delay 0 0.1; worst")
    assert "gain 1,1 × 1.2 and input 1 delay = 0.1" in text


def test_suggested_sector_lower_bound_is_stable():
    design = "plant 1/(s-1); k2 1.5"  # stable above 2/3 of its gain
    advice = re.search("'(sector from .*)'", run_for_error(f"{design}; sector"))[1]
    assert run_for_data(f"{design}; {advice}")["lower"] > 2 / 3
    assert "Tune it first" in run_for_error("plant 1/(s-1); k2 0.5; sector")


def test_sector_is_not_suggested_for_rate_limit():
    assert "'sector'" not in run_for_text("plant 1/(s+1); limit 1 rate 1; step 1 until 2")
    assert "'sector'" in run_for_text("plant 1/(s+1); limit 1 -0.6 0.6; step 1 until 2")


def test_full_matrix_is_not_suggested_for_tall_plant():
    assert "design full" not in run_for_text("plant [exp(-s)/(s+1); 1/(s+2)]; design p gm 3")


def test_response_fit_preserves_family(tmp_path):
    load = write_measured_plant(tmp_path / "g.csv", lambda s: 2 / (s + 1))
    family = run_for_data(f"{load}; vary inputs 20%; fit order 1; vary")
    assert family["inputs"] == 0.2 and family["parameters"]
    assert "no loads" in run_for_error(f"{load}; feedforward static")


def test_poor_fit_does_not_suggest_design(tmp_path):
    text = run_for_text(write_measured_plant(tmp_path / "g.csv", lambda s: 2 / (s - 1)) + "; fit order 1")
    assert "'design'" not in text and "unstable_poles" in text


def test_pzmap_reports_marginal_and_omitted_poles():
    assert "none in the right half-plane and 1 on the boundary" in run_for_text("plant 1/(s(s+1)); pzmap")
    assert "infinitely many more" in run_for_text("plant 1/(2s+1-0.5exp(-3s)); pzmap")


def test_round_off_is_not_interaction():
    plant = "plant [0.2/(z-0.9), 0.05/(z-0.92); 0.08/(z-0.85), 0.3/(z-0.8)] dt 0.5"
    assert run_for_data(f"{plant}; k1 decouple; step 1")["peak_interaction"] == 0


def test_string_is_rejected_as_flag():
    with pytest.raises(mulcon.MulconError, match="multiloop must be True or False"):
        mulcon.plant("1/(s+1)").design(multiloop="no")


def test_peak_error_includes_final_sample():
    result = mulcon.plant("1/(s-1)").k2(-1).simulate([0, 1], r=[1, 1])
    assert result.peak_error == pytest.approx([(np.exp(2) + 1) / 2], rel=1e-4)


TALL = "plant [2/(5s+1), -1/(6s+1); 1/(4s+1), 1.5/(3s+1); 1/(2s+1), 1/(4s+1); 1/(s+1), 2/(s+1)]"


def test_tall_plant_error_states_integrator_limit():
    assert "at most 2 loops can have integral action" in run_for_error(
        f"{TALL}; k1 inverse; tune pi pi pi p ms 1.5"
    )


def test_design_of_tall_plant_tracks_first_output():
    session = Session()
    session.run("plant [exp(-s)/(2s+1); 2/(s+1)]; design")
    assert session.design.step(1).y[0, -1] == pytest.approx(1, abs=0.02)


def test_feedforward_members_include_highest_peaks(tmp_path):
    (path := tmp_path / "mixer.yaml").write_text(
        "G: [[2exp(-s)/(5s+1), -exp(-2s)/(6s+1)], [0.8exp(-1.5s)/(4s+1), 1.5exp(-0.5s)/(3s+1)]]\n"
        "GL: [[1.2exp(-3s)/(8s+1)], [0.4exp(-2s)/(5s+1)]]\n"
    )
    session = Session()
    session.run(
        f"load '{path}'; loop 1 pi 0.82 6.3; loop 2 pi 0.87 3.6; vary gains 15%; vary input delay 0 0.5"
    )
    design = session.design._state
    estimator = LoadResponseEstimator(design, 80)
    zero_feedforward = estimator.evaluate_feedforward(design)
    members = LoadMemberSearch(design, estimator).find_extreme_members(zero_feedforward)
    ends = itertools.product(*zip(members[0].uncertain_plant.low, members[0].uncertain_plant.high))
    corners = map(members[0].uncertain_plant.get_member, ends)
    actual, expected = (
        np.max([estimator.compute_peaks(zero_feedforward, m) for m in group], axis=0)
        for group in (members, corners)
    )
    assert actual == pytest.approx(expected, rel=0.01)


def test_tuned_feedforward_holds_spare_inputs_at_the_minimum_norm_move(tmp_path):
    (path := tmp_path / "wide.yaml").write_text("G: [[exp(-2s)/(8s+1), 0.3/(s+1)]]\nGL: [[1/(2s+1)]]\n")
    session = Session()
    session.run(f"load '{path}'; k1 [1; 0]; loop 1 pi 1 8; feedforward auto")
    final_moves = session.design.step_load(1, until=150).u[:, -1]
    assert final_moves == pytest.approx(np.array([-1, -0.3]) / 1.09, rel=0.01)
