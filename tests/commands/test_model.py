"""The commands for poles, zeros, sampled transfer functions and the plot range."""

import runpy

import numpy as np
import pytest
from pytest import approx
from scipy import signal

import mulcon
from mulcon import Session
from tests.support.running import evaluate_equations, parse_complex_pairs, run_for_data, run_for_error


def test_fractional_delay_zeros_match_pulse_response():
    """The zeros are those of the sampled pulse response times the denominator."""
    step = signal.step(([1], np.poly([-0.1] * 3) * 1000), T=np.arange(40) * 0.05)[1][1::2]
    numerator = np.convolve(np.diff(step, prepend=0), np.poly([np.exp(-0.01)] * 3))[:4]
    zeros = parse_complex_pairs(run_for_data("plant exp(-1.05s)/(10s+1)^3; sample 0.1; zeros")["zeros"])
    assert sorted(zeros.real) == approx(sorted(np.roots(numerator)), rel=1e-5)


@pytest.mark.parametrize("plant", ["1/(s+1)", "1/s^2"])
def test_hold_adds_zero_at_two_over_period_in_w(plant):
    assert parse_complex_pairs(run_for_data(f"plant {plant}; sample 0.5 w; zeros")["zeros"]) == approx([4])


def test_zeros_with_unequal_delays_annul_determinant():
    s = parse_complex_pairs(run_for_data("load wood-berry; zeros")["zeros"])
    direct = 12.8 * 19.4 * np.exp(-4 * s) / (16.7 * s + 1) / (14.4 * s + 1)
    assert len(s) > 4
    assert 18.9 * 6.6 * np.exp(-10 * s) / (21 * s + 1) / (10.9 * s + 1) == approx(direct)


def test_pole_at_minus_one_is_listed_as_infinite_in_w():
    result = Session().run("plant 1/(z+1) dt 1; sample 1 w; poles")
    assert result.blocks[0].rows[0][0] == "∞"


def test_zeros_in_w_are_independent_of_signal_units():
    zeros = run_for_data("plant [1e-8/(s+1), 0; 0, 1e8/(s+2)]; sample 0.1 w; zeros")["zeros"]
    assert parse_complex_pairs(zeros) == approx([20, 20])


#: Jensen's tables 5.1 and 5.2, in rising powers, as far as they are legible.
TABLE_5_1 = {
    (1, 0): [0.0080, -0.015, -0.0068, 0.025, -0.012],
    (1, 1): [-0.032, 0.17, -0.33, 0.27, -0.082],
    (2, 0): [0.0093, -0.017, -0.0079, 0.029, -0.014],
    (2, 1): [0.033, -0.18, 0.34, -0.28, 0.085],
    (2, 2): [-0.016, 0.085, -0.16, 0.13, -0.041],
}
TABLE_5_2 = {
    (0, 0): [0.00007, 0.0023, -0.0039, -0.0011],
    (0, 1): [-0.00005, -0.0026, -0.0067, 0.022],
    (1, 1): [-0.00015, -0.0050, -0.012, 0.041],
    (2, 1): [0.00016, 0.0051, 0.012, -0.042],
}


def test_jensen_table_5_1():
    result = run_for_data("load evaporator; sample 64s; show g")
    assert result["denominator"] == pytest.approx([1, -4.32, 7.35, -6.13, 2.49, -0.39], abs=0.005)
    for (i, j), published in TABLE_5_1.items():
        assert result["numerators"][i][j][::-1] == pytest.approx(published, rel=0.04)


def test_jensen_table_5_2_with_rescaled_w():
    result, scales = run_for_data("load evaporator; sample 64s w; show g"), (32 / 60) ** (2 * np.arange(4))
    assert result["denominator"][:4] * scales == pytest.approx([1, 0.24, 0.0070, 0.00005], rel=0.03)
    for (i, j), published in TABLE_5_2.items():
        assert (result["numerators"][i][j][:4] * scales)[::-1] == pytest.approx(published, rel=0.07)


def test_dead_time_is_power_of_z():
    result, pole = run_for_data("plant [exp(-2.5s)/(s+1), 0]; sample 1; show g"), np.exp(-1)
    assert result["denominator"] == pytest.approx([1, -pole, 0, 0, 0])
    assert result["numerators"] == [[pytest.approx([1 - pole**0.5, pole**0.5 - pole]), [0]]]
    assert "pade" in run_for_error("load wood-berry; show g")


def test_matched_rule_is_consistent_across_outputs(tmp_path):
    base = mulcon.plant("1/(s+1)").k1("(s+3)/(s^2+2s+5)").loop(1, "pi", 2, 0.8)
    base.sample(0.5, rule="matched").save(tmp_path / "d.yaml")
    design, z = mulcon.load(tmp_path / "d.yaml"), np.exp(0.5j * 1.3)
    zeros, poles = np.append(np.exp([-1.5, -0.5 / 0.8]), -1), np.exp([-0.5 + 1j, -0.5 - 1j])
    shape = np.prod((z - zeros) / (1 - zeros)) / np.prod((z - poles) / (1 - poles))
    k, g = 3 / 5 * 2 / 0.8 * 0.5 / (z - 1) * shape, (1 - np.exp(-0.5)) / (z - np.exp(-0.5))
    assert design.response(1.3).F[0, 0] == pytest.approx(1 + g * k)
    assert design.controller_system()(z) == pytest.approx(k)

    equations = run_for_data(f"load '{tmp_path}/d.yaml'; show")["difference_equations"]
    assert evaluate_equations(equations, z, {"e1": 1})["u1"] == pytest.approx(k)

    design.export(tmp_path / "d.py")
    script = runpy.run_path(str(tmp_path / "d.py"))
    assert script["K1"](z) * script["K2"](z) == pytest.approx(k)
    assert design.step(1).u[0, 0] == pytest.approx(design.controller_system().D[0, 0])
    assert design.sample(0.5, "hold", "matched")._state.true_loop is design._state.true_loop


def test_matched_derivative_is_difference_and_default_rule_is_not_saved(tmp_path):
    equations = run_for_data("plant 1/s; loop 1 = 2s; sample 0.5 matched; show")["difference_equations"]
    for z in (0.3, 2j, -5):
        assert evaluate_equations(equations, z, {"e1": 1})["u1"] == pytest.approx(4 - 4 / z)
    mulcon.plant("1/s").sample(0.5).save(tmp_path / "d.yaml")
    assert "rule" not in (tmp_path / "d.yaml").read_text()


@pytest.mark.parametrize(
    ("commands", "zeros"),
    [
        ("plant [1/(s+1), 0.5/(s+3)]; k1 [1; -3]; zeros q", [3]),
        ("plant [(s-2)exp(-s)/(s+1)^2, 1; 0, 1]; zeros 1 1", [2]),
        ("load rosenbrock; k1 [1 2; 0 1]; zeros q", [1]),
        ("load rosenbrock; k1 [1 1; 0 -1]; zeros q 1 2", [1]),
        ("plant exp(-s)/(s+1); k1 (s+1)(s+4)/(s+2)^2; zeros q", [-4]),
        ("plant exp(-0.5s)/s; sample 1; zeros q 1 1", [-1]),
    ],
)
def test_zeros_of_q_and_of_entries(commands, zeros):
    assert parse_complex_pairs(run_for_data(commands)["zeros"]) == pytest.approx(zeros)


def test_library_zeros_match_python_control():
    design = mulcon.load("evaporator")
    system = design.plant_system()
    assert design.zeros("concentration", "steam").values == pytest.approx(
        [min(system[0, 0].zeros(), key=lambda z: z.real)], rel=1e-6
    )
    assert list(design.zeros("q")) == list(design.zeros(of="q")) == list(design.zeros())
    assert "zero at every frequency" in run_for_error("load evaporator; zeros 1 3")


@pytest.mark.parametrize("part", ["plant", "k1", "k2"])
def test_show_method_matches_command(part):
    shown, result = mulcon.load("wood-berry").show(part), Session().run(f"load wood-berry; show {part}")
    assert (shown.part, shown.data["name"], shown.warnings) == (part, "wood-berry", tuple(result.warnings))
    assert bool(shown.warnings) == (part != "plant")


def test_show_freq_returns_plot_range():
    plot_range = mulcon.load("wood-berry").freq(0.01, 2).show_freq()
    assert (plot_range.low, plot_range.high) == (0.01, 2)
    assert "Nyquist frequency" in str(mulcon.load("wood-berry").sample(1).show_freq())
