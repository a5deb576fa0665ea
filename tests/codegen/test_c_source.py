"""The generated C, compiled and run against an independently simulated plant."""

import shutil

import numpy as np
import pytest

import mulcon
from mulcon import MulconError
from tests.support.deployed_controllers import (
    COLUMN,
    DEPLOYED_DESIGNS,
    build_deployed_design,
    compare_with_simulation,
    compile_controllers,
    generate_random_design,
    run_c_program,
    simulate_closed_loop,
)

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.mark.parametrize("name", DEPLOYED_DESIGNS)
def test_code_matches_simulation(name, tmp_path):
    single_error, double_error = compare_with_simulation(*build_deployed_design(name), tmp_path)
    assert double_error < 1e-9
    assert single_error < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_random_code_matches_simulation(seed, tmp_path):
    single_error, double_error = compare_with_simulation(*generate_random_design(seed), tmp_path)
    assert double_error < 1e-9
    assert single_error < 1e-3


@pytest.mark.parametrize(
    "name",
    [
        "double integrator",
        "predictor, feedforward and limit",
        "dynamic decoupler",
        "full pid",
        "ill-conditioned",
        "spare input",
    ],
)
def test_float_code_recovers_after_a_million_saturated_scans(name, tmp_path):
    """With the measurement stuck, the state must reach an equilibrium from which the loop recovers."""
    plant, design = build_deployed_design(name)
    for number in range(1, len(design.inputs) + 1):
        design = design.limit(number, -0.6, 0.6)
    controller, _ = compile_controllers(design, tmp_path)
    zeros, loads = np.zeros(len(design.outputs)), np.zeros(len(design.loads))
    controller.reset(zeros, zeros, loads, np.zeros(len(design.inputs)))
    unreachable = 50 * (-1.0) ** np.arange(len(zeros))
    controller.repeat_step(20_000, unreachable, zeros, loads)
    equilibrium = controller.state.copy()
    output = controller.repeat_step(1_000_000, unreachable, zeros, loads)
    assert np.abs(output).max() == pytest.approx(0.6)
    assert controller.state == pytest.approx(equilibrium, rel=1e-3, abs=1e-3, nan_ok=True)
    setpoints = np.full((len(zeros), 700), 0.4)
    y, _ = simulate_closed_loop(plant, design.period, controller.step, setpoints, np.zeros((len(loads), 700)))
    assert y[:, -1] == pytest.approx(0.4, abs=0.004)


def test_fast_sampling_keeps_integral_action_in_float(tmp_path):
    """Each increment is below half the resolution of an output of 45, so a plain sum would not move."""
    design = mulcon.plant("2.22exp(-2.5s)/((36s+1)(25s+1))").loop(1, "pid", 0.558, 24.96, 5).sample(1 / 120)
    controller, _ = compile_controllers(design, tmp_path)
    controller.reset([0.005], [0], None, [45])
    (output,) = controller.repeat_step(120_001, [0.005], [0], None)
    assert output - 45 == pytest.approx(0.005 * 0.558 / 24.96 * 1000, rel=1e-3)


@pytest.fixture(scope="module")
def column_controller(tmp_path_factory):
    """A double controller with every kind of state, operating points and a span."""
    design = COLUMN.build_design().k1("decouple").loop(1, "pid", 0.2, 10, 0.5).loop(2, "pi", -0.04, 15)
    design = design.feedforward("static").setpoint(weight=0.5, filter=2).smith().limit(1, rate=0.5).sample(1)
    design = (
        design.signal("y1", at=96).signal("u1", at=2).signal("u2", span=(1, 2.5), at=1.7).signal("d1", at=3)
    )
    return compile_controllers(design, tmp_path_factory.mktemp("column"))[1]


def test_reset_is_bumpless_and_holds_without_an_error(column_controller):
    column_controller.reset([97, 1], [95, 0.5], [3.3], [2.4, 1.2])
    assert column_controller.step([97, 1], [95, 0.5], [3.3]) == pytest.approx([2.4, 1.2], abs=1e-12)
    column_controller.reset([97, 1], [97, 1], [3.3], [2.4, 1.2])
    assert column_controller.repeat_step(500, [97, 1], [97, 1], [3.3]) == pytest.approx([2.4, 1.2], abs=1e-9)


def test_output_stays_within_its_span(column_controller):
    for setpoint, end in ((-100, 2.5), (100, 1)):
        column_controller.reset([96, 0], [96, 0], [3], [2, 1.7])
        assert column_controller.repeat_step(300, [96, setpoint], [96, 0], [3])[1] == end


@pytest.mark.parametrize(
    "inputs",
    [
        ([np.nan, 1], [95, 0], [3]),
        ([97, 1], [95, np.inf], [3]),
        ([97, 1], [95, 0], [-np.inf]),
        ([97, 1], [95, 0], None),
    ],
)
def test_bad_input_holds_output_and_state(column_controller, inputs):
    column_controller.reset([96, 0], [96, 0], [3], [2, 1.7])
    last_output = column_controller.repeat_step(9, [97, 1], [95, 0], [3])
    state = column_controller.state.tobytes()
    assert column_controller.step(*inputs).tolist() == last_output.tolist()
    assert column_controller.state.tobytes() == state


def test_reset_with_bad_measurement_is_completed_later(column_controller):
    column_controller.reset([97, 1], [np.nan, 0], [3], [2.4, 1.2])
    assert column_controller.step([97, 1], [np.nan, 0], [3]).tolist() == [2.4, 1.2]
    assert column_controller.step([97, 1], [95, 0], [3]) == pytest.approx([2.4, 1.2], abs=1e-12)


@pytest.mark.parametrize(
    ("name", "is_double"),
    [
        ("p", False),
        ("matrix predictor", False),
        ("long dead time in a denominator", False),
        ("full pid", True),
    ],
)
def test_generated_test_passes_and_detects_a_wrong_controller(name, is_double, tmp_path):
    design = build_deployed_design(name)[1].signal("y1", at=96).signal("u1", at=45)
    design.export(tmp_path / "loop.c", double=is_double)
    assert run_c_program(tmp_path, "loop.c", "loop_test.c", flags=["-O2"]).returncode == 0
    (tmp_path / "loop_test.c").rename(tmp_path / "vectors.c")
    design.k2(1.01 * design.gains).export(tmp_path / "loop.c", double=is_double)
    assert run_c_program(tmp_path, "loop.c", "vectors.c").returncode == 1


def test_user_text_stays_in_comments(tmp_path):
    text = "*/ #error x /* ??/"
    design = mulcon.plant("1/(s+1)", name=f"{text}\n#error y\\", outputs=["int"]).sample(0.1)
    design.signal("int", unit=f"°C {text}").export(tmp_path / "2nd loop-a.c")
    assert run_c_program(tmp_path, "2nd loop-a.c", "2nd loop-a_test.c").returncode == 0
    assert "void controller_2nd_loop_a_step(" in (tmp_path / "2nd loop-a.h").read_text("utf-8")
    with pytest.raises(MulconError, match="cannot be the name of a C header"):
        design.export(tmp_path / 'a"b.c')
