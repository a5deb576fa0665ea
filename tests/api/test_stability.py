"""The typed stability methods, and the warnings of every command that makes the loop less stable."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from tests.support.running import run_for_data
from tests.support.sessions import run_for_warnings

#: By the Routh criterion this loop is stable for gains from -1 to 8, and marginal at 8.
CUBIC = "plant 1/(s+1)^3; k2 4"


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        "k2 9",
        "k1 3",
        "col 1 *= -1",
        "post 3",
        "loop 1 pi 4 0.1",
        "minor 5",
        "offset 5",
        "sample 3",
        "k2 9; mark high; k2 4; recall high",
        "k2 9; k2 4; undo",
        "k2 9; undo; redo",
    ],
)
def test_change_reports_loss_of_stability(change):
    warnings = run_for_warnings(f"{CUBIC}; {change}")
    assert "the closed loop is unstable" in warnings
    assert "Before this change it was stable." in warnings


@pytest.mark.parametrize("commands", ["k2 7; vary inputs 20%", "vary inputs 20%; k2 7"])
def test_unstable_corner_of_a_family_is_reported(commands):
    assert "unstable at input 1 gain × 1.2" in run_for_warnings(f"{CUBIC}; {commands}")
    assert "unstable at input 1 gain × 1.2" in run_for_warnings(f"{CUBIC}; {commands}; export u.m")
    assert run_for_warnings(f"{CUBIC}; {commands}; k2 6.5; show") == ""


def test_marginal_loop_is_reported():
    assert "the closed loop is marginal" in run_for_warnings(f"{CUBIC}; k2 8")


@pytest.mark.parametrize("commands", [f"{CUBIC}; k2 7", f"{CUBIC}; k2 9; k2 10", f"{CUBIC}; plant 9/(s+1)^3"])
def test_no_warning_without_a_loss(commands):
    assert run_for_warnings(commands) == ""


def test_loading_an_unstable_design_states_the_verdict():
    assert "is unstable" in run_for_warnings(f"{CUBIC}; k2 9; save d.yaml; load d.yaml")
    assert "is unstable" in " ".join(mulcon.load("d.yaml").warnings)


def test_sampling_show_and_export_state_instability():
    session = Session()
    session.run("load wood-berry; tune pi ms 1.5; nel")
    assert not session.run("show").warnings
    for command in ("sample 8", "show", "show k2", "export u.py", "export u.m", "export u.csv"):
        assert "the closed loop is unstable" in " ".join(session.run(command).warnings), command
    assert Path("u.py").read_text().startswith("# WARNING: the closed loop is unstable")
    assert Path("u.m").read_text().startswith("% WARNING: the closed loop is unstable")


def test_library_reports_loss_of_stability():
    design = mulcon.plant("1/(s+1)^3").k2(4)
    assert design.warnings == ()
    assert "Before this change it was stable." in design.k2(9).warnings[0]
    assert "is unstable" in design.k2(9).export("u.py")[0]


def test_gainspace_method_counts_loops_from_one():
    """By Routh's criterion the first loop is stable from -1 to 8, and the second from -1 to 4."""
    design = mulcon.plant("[1/(s+1)^3, 0; 0, 1/(s+1)^4]", outputs=["flow", "level"]).k2(2, 3)
    result = design.gainspace("level", 1)
    assert (result.loops, result.gains.tolist(), result.verdict) == ((2, 1), [3, 2], "stable")
    assert np.array(result.ranges) == pytest.approx(np.array([[[-1, 4]], [[-1, 8]]]), rel=1e-5)
    assert pickle.loads(pickle.dumps(result)).region == result.region
    with pytest.raises(MulconError, match="both are loop 2"):
        design.gainspace(2, "level")


def test_sensitivity_method_gives_locus_derivative():
    """At its phase crossover, 1/(s+1)^3 has a gain of 1/8."""
    design = mulcon.plant("1/(s+1)^3")
    assert design.k2(4).sensitivity().matrix == pytest.approx(np.array([[1 / 8]]))
    with pytest.raises(MulconError, match="only a stable closed loop has margins"):
        design.k2(9).sensitivity()


def test_bode_closed_method_matches_command():
    (loop,) = mulcon.plant("1/s").k2(2).bode_closed().loops
    assert (loop.steady_gain, loop.peak, loop.bandwidth) == pytest.approx((1, 1, 2))
    (data,) = run_for_data("plant 1/s; k2 2; bode closed")["loops"]
    assert (data["estimated"], data["simulated"]) == (loop.estimated._asdict(), loop.simulated._asdict())
