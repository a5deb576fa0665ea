"""The steps and the advice of `next`."""

import pytest

from mulcon import Session
from tests.support.following import follow_advice
from tests.support.running import run_for_data


def test_steps_follow_flowchart_and_loop_back():
    session = Session()
    steps = [advice["step"] for advice in follow_advice(session)]
    assert steps == [1, 3, 4, 5, 7, 8, 7, 8]  # the second round is for integral action
    session.run("tune p gm 3")
    for change, step in (("col 1 *= 0.8", 6), ("col 1 *= 50", 3)):
        assert session.run(f"{change}; next").data["step"] == step


def test_advice_names_rows_frequencies_and_operation():
    session = Session()
    advice = session.run("load reactor; col 1 *= -100; next").data
    assert advice["step"] == 2
    assert "rows 1 and 2" in advice["advice"][0]
    assert "to 0.2" in advice["advice"][0]
    assert session.run(advice["command"] + "; dominance").data["m_matrix"]


def test_pairwise_failure_is_explained_when_dominant():
    advice = " ".join(run_for_data("load evaporator; freq 0.0038 7.73; next")["advice"])
    assert "reaches 1.43" in advice
    assert "'col " in advice


def test_unstabilizable_plant_gets_no_command():
    advice = run_for_data("plant 1/(s-1)^4; next")
    assert advice["command"] is None
    assert "No stable gains" in advice["advice"][1]
    assert "The plant is unstable" in advice["advice"][2]


def test_zero_diagonal_suggests_pairing():
    assert run_for_data("plant [0, 1/(s+1); 1/(s+2), 0]; next")["command"] == "pair auto"


def test_advice_leads_to_pi_control():
    session = Session()
    session.run("load wood-berry; tune gm 3; dominance")
    text = " ".join(session.run("next").data["advice"])
    assert f"{session.run('step 2').data['steady_state_error'][1]:.0%}" in text
    follow_advice(session)
    assert [c["kind"] for c in session.run("show").data["controllers"]] == ["pi", "pi"]
    assert "integral" not in " ".join(session.run("next").data["advice"])


def test_barely_stable_loop_is_not_accepted():
    text = " ".join(run_for_data("plant exp(-s)/(s-0.9); k2 0.95; nel; next")["advice"])
    assert "barely stable" in text and "'save'" not in text


def test_wrong_sign_pairing_is_corrected_before_gains():
    plant = "plant [1/(s+1), 2exp(-s)/(s+1); 3exp(-s)/(s+1), 1/(s+1)]"
    assert run_for_data(f"{plant}; rga")["rga"][0][0] < 0
    assert run_for_data(f"{plant}; next")["command"] == "pair auto"
    assert run_for_data(f"{plant}; k2 0.1 0.1; next")["command"] == "nel"


@pytest.mark.parametrize(
    "plant", ["[1/(s+1); 2/(s+3)]", "[s/(s+1); s/(s+3)]", "[1/s, 2/(s+1), 1; 3/(s+1), 1, 1/(s+2)]"]
)
def test_nonsquare_plant_is_squared_up(plant):
    session = Session()
    session.run(session.run(f"plant {plant}; next").data["command"])
    assert session.run("show").data["k1"]


def test_missing_delay_superscript_warns():
    assert "12.8exp(-3s)" in Session().run("plant 12.8e-3s/(16.7s+1)").warnings[0]
    assert not Session().run("plant (2e-3s+1)/(1e-3s+1)").warnings
