"""Feedforward, set-point weights and filters, limits and `simulate`, as commands and in the library."""

import runpy

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from mulcon.analysis.algebra.operations import realize_closed_loop
from tests.support.running import run_for_data, run_for_error

PI = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6; "
ALL_BLOCKS = (
    PI + "feedforward [0.1; 0.3/(2s+1)]; setpoint weight 0.5 _; setpoint filter 0 2; limit 2 _ 0.4 rate 0.1; "
)
S = np.array([0.02j, 0.3j, 2j])


def build_state(commands):
    session = Session()
    session.run(commands)
    return session.design._state


def write_plant_with_loads(tmp_path, g, gl, suffix=""):
    (file := tmp_path / "p.yaml").write_text(f"G: {g}\nGL: {gl}\n{suffix}")
    return f"load '{file}'; "


def test_static_feedforward_effects_and_warning():
    result = Session().run(PI + "feedforward static")
    assert np.ravel(result.data["feedforward"]) == pytest.approx([0.1529, 0.3046], abs=1e-4)
    for case, commands in {"without": PI, "with": PI + "feedforward static; "}.items():
        iae = [effect[case]["iae"] for effect in result.data["effects"]]
        assert iae == pytest.approx(run_for_data(commands + "step load")["iae"], rel=1e-3)
    assert len(result.warnings) == 1
    assert "harms top" in result.warnings[0]


@pytest.mark.parametrize(
    ("g", "gl", "suffix", "expected"),
    [
        ('[["2exp(-s)/s"]]', '[["3/(s(s+1))"]]', "", [-1.5]),
        ('[["1/s", "1/s"], ["1/(s+1)", "2"]]', '[["1/s"], ["3"]]', "", [1, -2]),
        ('[["1/(s+1)", "2/(s+1)"]]', '[["5"]]', "", [-1, -2]),
        ('[["1/(s+1)"], ["2/(s+1)"]]', '[["1"], ["1"]]', "", [-0.6]),
        ('[["0.2/(z-0.9)"]]', '[["0.5/(z-0.5)"]]', "dt: 1", [-0.5]),
    ],
)
def test_static_feedforward_gains(tmp_path, g, gl, suffix, expected):
    data = run_for_data(write_plant_with_loads(tmp_path, g, gl, suffix) + "feedforward static")
    assert np.ravel(data["feedforward"]) == pytest.approx(expected)


def test_feedforward_is_simulated_only_when_its_report_is_read(monkeypatch):
    design = mulcon.load("wood-berry").loop(1, "pi", 0.375, 8.29).loop(2, "pi", -0.075, 23.6)
    with monkeypatch.context() as patch:
        patch.delattr("mulcon.synthesis.feedforward.FeedforwardAssessment")
        design = design.feedforward("[0.15; 0.3]")
    assert design.warnings == Session().run(PI + "feedforward [0.15; 0.3]").warnings != ()


def test_static_feedforward_rejects_integrating_load(tmp_path):
    assert "no constant move" in run_for_error(
        write_plant_with_loads(tmp_path, '[["1/(s+1)"]]', '[["1/s"]]') + "feedforward static"
    )


@pytest.mark.parametrize("suffix", ["", "limit 1 -0.7 0.7; "])
def test_perfect_feedforward_cancels_load(tmp_path, suffix):
    plant = write_plant_with_loads(tmp_path, '[["2exp(-s)/(5s+1)"]]', '[["exp(-3s)/(4s+1)"]]')
    result = Session().run(plant + f"loop 1 pi 1 5; feedforward -0.5(5s+1)exp(-2s)/(4s+1); {suffix}step load")
    assert result.data["peak"] == pytest.approx([0], abs=1e-4)
    assert not result.warnings


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("feedforward [1/(s-1); 0]", "not stable"),
        ("feedforward [1/s; 0]", "not stable"),
        ("feedforward [s+1; 0]", "differentiates"),
        ("sample 1; feedforward [z; 0]", "future samples"),
        ("feedforward [1 2]", "2×1"),
        ("plant 1/s; feedforward static", "no loads"),
        ("setpoint weight -1", "negative"),
        ("loop 1 = 1/(s+1)^2; setpoint weight 0.5", "not P, PI"),
        ("limit 1 1 2", "include zero"),
        ("limit 1 1 -1", "below the upper"),
        ("limit 3 -1 1", "no input 3"),
        ("limit 1 -1 1 rate 0", "above zero"),
        ("loop 1 pid 0.4 8 1 0; limit 1 -1 1; step 1", "filter"),
        ("simulate missing.csv", "no file"),
    ],
)
def test_invalid_block_is_rejected(command, cause):
    assert cause in run_for_error(PI + command)


@pytest.mark.parametrize(
    "controller",
    [
        "loop 1 pid 2 4 0.5 0.1; loop 2 pid 2 4 0.5 0.1; k1 [1 0.5; -0.2 1]",
        "k1 [2+0.5/s+s/(0.1s+1), 1+0.25/s+0.5s/(0.1s+1); -0.4-0.1/s-0.2s/(0.1s+1), 2+0.5/s+s/(0.1s+1)]",
    ],
)
def test_weights_apply_to_whole_controller(controller):
    plant = "plant [1/(s+1)^2, 0.2/(s+2); 0.1/(s+3), 1/(2s+1)]; "
    loop = build_state(plant + f"{controller}; setpoint weight 0.3 0.6; setpoint filter 2 0").loop
    s, k1 = S[:, None, None], np.array([[1, 0.5], [-0.2, 1]])
    g, k = loop.g.evaluate(S), k1 * (2 + 0.5 / s + s / (0.1 * s + 1))
    from_r = k1 * (2 * np.array([0.3, 0.6]) + 0.5 / s) / (np.array([2, 0]) * s + 1)
    expected = np.linalg.solve(np.eye(2) + g @ k, g @ from_r)
    assert loop.evaluate_tracking(S) == pytest.approx(expected)
    assert realize_closed_loop(loop).evaluate(S) == pytest.approx(expected)


def test_filter_affects_tracking_but_not_margins():
    data = run_for_data("plant 1/s; k2 1000; setpoint filter 2; bode closed")["loops"][0]
    assert data["bandwidth"] == pytest.approx(0.5, rel=1e-3)
    assert data["simulated"]["rise_time"] == pytest.approx(2 * np.log(9), rel=1e-3)
    assert run_for_data(ALL_BLOCKS + "margins")["loops"] == run_for_data(PI + "margins")["loops"]


def test_blocks_are_saved_and_cleared(tmp_path):
    file = tmp_path / "d.yaml"
    saved = build_state(ALL_BLOCKS + f"antiwindup off; save '{file}'")
    assert build_state(f"load '{file}'").controller == saved.controller
    assert build_state(ALL_BLOCKS + "load wood-berry").controller == build_state("load wood-berry").controller
    assert (
        build_state(ALL_BLOCKS + "feedforward off; setpoint off; limit off").controller
        == build_state(PI).controller
    )


def test_api_matches_commands():
    design = mulcon.load("wood-berry").loop(1, "pi", 0.375, 8.29).loop(2, "pi", -0.075, 23.6)
    design = design.feedforward("[0.1; 0.3/(2s+1)]").setpoint(weight=[0.5, None], filter=[0, "2 min"])
    design = design.limit("steam", high=0.4, rate=0.1)
    assert design._state.controller == build_state(ALL_BLOCKS).controller
    with pytest.warns(UserWarning, match="feedback alone"):
        design.controller_system()
    with pytest.raises(MulconError, match="must be 2×3"):
        design.simulate([0, 1, 2], r=[1, 1, 1])


def test_exported_script_has_forward_blocks(tmp_path):
    approximations = run_for_data(ALL_BLOCKS + f"sample 1; export '{tmp_path / 'design.py'}'")[
        "approximations"
    ]
    assert "limits" in approximations[0]
    script = runpy.run_path(str(tmp_path / "design.py"))
    assert script["difference"] < 1e-9
    assert np.ravel(script["FF"].dcgain()) == pytest.approx([0.1, 0.3])
    assert script["u_high"].tolist() == [[np.inf, 0.4]]


def test_compare_reports_load_iae():
    without_feedforward, with_feedforward = run_for_data(PI + "mark plain; feedforward static; compare")[
        "designs"
    ]
    assert np.ravel(without_feedforward["load_iae"]) == pytest.approx(
        run_for_data(PI + "step load")["iae"], rel=1e-3
    )
    assert with_feedforward["load_iae"][1][0] < without_feedforward["load_iae"][1][0] / 5


def test_simulate_reads_table_with_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scripts").mkdir()
    (tmp_path / "my table.csv").write_text("time (s);Top;d1;note\n0;0;0;a\n600;1;0;b\n6600;1;0;c\n")
    result = Session().run(PI + "simulate 'my table.csv'")
    assert result.data["iae"] == pytest.approx(run_for_data(PI + "step 1 until 100")["iae"], rel=1e-3)
    assert "'note'" in result.warnings[0]
    session = Session()
    session.run(PI + "simulate 'my table.csv' until 110; save scripts/run.mul")
    assert 'simulate "../my table.csv" until 110' in (tmp_path / "scripts/run.mul").read_text()
    Session().run("source scripts/run.mul; expect simulate.iae 1 > 4")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("a,b\n0,1\n", "no header"),
        ("t,r1\n", "no rows"),
        ("t,r1\n1,1\n0,1\n", "before the one above"),
        ("t,r1,top\n0,1,1\n", "same signal"),
        ("t,r1\n0,1\n1,x\n", "not a finite number"),
    ],
)
def test_invalid_table_is_rejected(tmp_path, table, cause):
    (file := tmp_path / "t.csv").write_text(table)
    assert cause in run_for_error(PI + f"simulate '{file}'")
