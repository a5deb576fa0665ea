"""`sample T delay D` against the plant typed with `exp(-D s)`, and against a SciPy simulation."""

import runpy

import numpy as np
import pytest
from scipy import linalg

import mulcon
from mulcon import Session
from mulcon.errors import MulconError
from mulcon.model.error_bound import ErrorBound
from mulcon.model.realization import Realization
from mulcon.model.systems.declared_order import RefittedSystem
from mulcon.model.systems.system import StateSpace
from mulcon.model.systems.variation import add_input_delay
from tests.support.running import run_for_data, run_for_error

COUPLED = "[(s+2)/(s+1), 0.2/(s+1); 0.3exp(-s)/(2s+1), 1/(s+3)]"
#: By name: a design with a computation delay, the same one with that delay in the plant, and a controller.
EQUIVALENT_DESIGNS = {
    "fraction": ("1/(s-0.2); sample 0.5 delay 0.13", "exp(-0.13s)/(s-0.2); sample 0.5", "loop 1 pi 1 5"),
    "hold": ("1/(s+1); sample 0.5 delay 0.7 hold", "exp(-0.7s)/(s+1); sample 0.5 hold", "loop 1 pi 0.5 1"),
    "feedthrough": (
        f"{COUPLED}; sample 0.5 delay 0.5",
        f"exp(-0.5s)*{COUPLED}; sample 0.5",
        "loop 1 pi 0.1 1; loop 2 pi 0.5 1",
    ),
    "discrete": ("0.2z/(z-0.8) dt 1; sample 1 delay 2", "0.2/z/(z-0.8) dt 1", "loop 1 pi 0.5 4"),
    "predictor": (
        "exp(-2s)/(s+1); sample 0.5 delay 0.7",
        "exp(-2.7s)/(s+1); sample 0.5",
        "smith; loop 1 pi 0.5 1",
    ),
}


@pytest.mark.parametrize("name", EQUIVALENT_DESIGNS)
def test_margins_match_typed_dead_time(name):
    *plants, controller = EQUIVALENT_DESIGNS[name]
    margins = []
    for plant in plants:
        (session := Session()).run(f"plant {plant}; {controller}")
        margins.append([(loop.gm, loop.pm, loop.ms) for loop in session.design.margins().loops])
    np.testing.assert_allclose(*margins, rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize("name", ["fraction", "feedthrough", "discrete", "predictor"])
def test_script_matches_typed_dead_time(name, tmp_path):
    *plants, controller = EQUIVALENT_DESIGNS[name]
    responses = []
    for index, plant in enumerate(plants):
        path = tmp_path / f"design{index}.py"
        Session().run(f"plant {plant}; {controller}; export '{path}'")
        script = runpy.run_path(str(path))
        assert script["difference"] < 1e-8
        responses.append(script["closed_loop"](np.exp(0.3j)))
    assert responses[0] == pytest.approx(responses[1])


def test_python_control_plant_has_modified_z_transform():
    z, pole, late_pole = np.exp(0.4j), np.exp(-1.0), np.exp(-0.7)
    expected = ((1 - late_pole) * z + late_pole - pole) / (z * (z - pole))
    assert mulcon.plant("1/(s+1)").sample(1, delay=0.3).plant_system()(z) == pytest.approx(expected)


def test_delay_changes_verdict():
    """With one period of delay, `z (z - 1) + k T` has unstable roots above `k T = 1`."""
    commands = "plant 1/s; k2 {}; sample 1 delay 1; expect {}"
    for gain, verdict in ((0.99, "stable"), (1.01, "unstable")):
        Session().run(commands.format(gain, verdict))
    poles = mulcon.plant("1/s").k2(0.5).sample(1, delay=1).poles(closed=True)
    assert np.sort_complex(poles.values) == pytest.approx([0.5 - 0.5j, 0.5 + 0.5j])


def simulate_with_scipy(delay, set_point, load, limit, count):
    """Return `count` samples of `y = (u + d)/(s + 1)` under `u = 1.5 e`, sampled every 0.5 with `delay`."""
    whole, fraction = divmod(delay, 0.5)
    early, late = (linalg.expm(np.array([[-1, 1], [0, 0]]) * t)[0] for t in (fraction, 0.5 - fraction))
    y, moves = [0.0], [0.0] * (int(whole) + 1)
    for k in range(count - 1):
        moves.append(np.clip(1.5 * (set_point - y[-1]), -limit, limit))
        y.append(late @ [early @ [y[-1], moves[k] + load], moves[k + 1] + load])
    return y


@pytest.mark.parametrize("delay", [0.2, 0.8])
@pytest.mark.parametrize("limit", [np.inf, 0.7])
def test_steps_match_scipy(delay, limit):
    design = mulcon.plant({"G": "1/(s+1)", "GL": "1/(s+1)"}).k2(1.5).sample(0.5, delay=delay)
    design = design.limit(1, -limit, limit) if limit < np.inf else design
    for response, set_point, load in ((design.step(until=5), 1, 0), (design.step_load(until=5), 0, 1)):
        samples = np.interp(np.arange(11) * 0.5, response.t, np.ravel(response.y))
        assert samples == pytest.approx(simulate_with_scipy(delay, set_point, load, limit, 11), abs=1e-6)


def test_delayed_plant_retains_error_bound_and_original():
    matrices = Realization(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1)))
    plant = RefittedSystem(matrices, StateSpace(matrices))
    plant.error_bound = ErrorBound(np.ones(1), np.ones((1, 1, 1)), 1.0)
    delayed = add_input_delay(plant, 0.3)
    assert delayed.error_bound is plant.error_bound
    assert delayed.delays == delayed.original.delays == {0.3}


def test_delay_is_saved_only_if_nonzero(tmp_path):
    path, session = tmp_path / "design.yaml", Session()
    session.run(f"load wood-berry; sample 1; save '{path}'")
    assert "delay:" not in path.read_text()
    assert session.run("sample 1 delay 15s").data["delay"] == 0.25
    session.run(f"save '{path}'")
    assert run_for_data(f"load '{path}'; show")["sampling"]["delay"] == 0.25
    path.write_text(path.read_text().replace("delay: 0.25", "delay: -1"))
    assert "delay cannot be negative, and is -1" in run_for_error(f"load '{path}'")


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("plant 1/s; sample 1 delay -1", "negative"),
        ("plant 1/s; sample 1 delay 51", "at most 50 periods"),
        ("plant 1/(z-0.5) dt 1; sample 1 delay 0.5", "multiple of its period, 1, not 0.5"),
    ],
)
def test_invalid_delay_is_rejected(commands, message):
    assert message in run_for_error(commands)


def test_delay_requires_period():
    with pytest.raises(MulconError, match="needs a sampling period"):
        mulcon.plant("1/s").sample(None, delay=1)
