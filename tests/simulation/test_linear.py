"""Linear step responses, against methods that share no code with MULCON's."""

import re

import control
import numpy as np
import pytest
from pytest import approx
from scipy import signal

from mulcon import Session
from tests.support.running import list_values, run_for_data, run_for_error


def simulate_pi_loops(gain, lag, delay, kp, ti, end, dt=0.01):
    """Simulate PI loops around first-order lags in steps of `dt`, delaying the integral of each move."""
    n, steps = len(kp), round(end / dt)
    x, integral, move_integrals = np.zeros((n, n)), np.zeros(n), np.zeros((steps + 2, n))
    r, decay, columns = np.eye(n)[0], np.exp(-dt / lag), np.arange(n)
    y, u, before = [np.zeros(n)], [kp * r], np.zeros((n, n))
    for k in range(1, steps + 1):
        quotient, remainder = np.divmod(np.maximum(k - delay / dt, 0), 1)
        rows = quotient.astype(int)
        now = move_integrals[rows, columns] * (1 - remainder) + move_integrals[rows + 1, columns] * remainder
        x, before = decay * x + gain * (1 - decay) * (now - before) / dt, now
        y.append(x.sum(axis=1))
        integral += dt * (r - (y[-1] + y[-2]) / 2)
        u.append(kp * (r - y[-1] + integral / ti))
        move_integrals[k] = move_integrals[k - 1] + dt * (u[-1] + u[-2]) / 2
    return np.arange(steps + 1) * dt, np.hstack([y, u]).T


def assert_close(data, t, expected, tolerance=1e-3):
    for actual, reference in zip(data["y"] + data["u"], expected):
        assert (
            np.abs(np.interp(t, data["t"], actual) - reference).max() <= tolerance * np.abs(reference).max()
        )


@pytest.mark.parametrize("seed", range(6))
def test_random_plant_with_incommensurate_delays(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    gain = rng.uniform(-1, 1, (n, n)) + 2.5 * np.eye(n)
    lag, delay = rng.uniform(2, 12, (n, n)), rng.uniform(0.3, 4, (n, n))
    kp, ti = np.diag(lag / gain / delay) * rng.uniform(0.1, 0.4, n), np.diag(lag)
    rows = (", ".join(f"{g}exp(-{d}s)/({t}s+1)" for g, t, d in zip(*row)) for row in zip(gain, lag, delay))
    loops = "; ".join(f"loop {i + 1} pi {kp[i]} {ti[i]}" for i in range(n))
    assert_close(
        run_for_data(f"plant [{'; '.join(rows)}]; {loops}; step 1 until 40"),
        *simulate_pi_loops(gain, lag, delay, kp, ti, 40),
    )


S = control.tf("s")


def format_transfer_function(system):
    def format_polynomial(coefficients):
        return "+".join(f"({c})s^{k}" for k, c in enumerate(coefficients[::-1]))

    return f"({format_polynomial(system.num[0][0])})/({format_polynomial(system.den[0][0])})"


def compute_exact_step(system, t):
    residues, poles, _ = signal.residue(system.num[0][0], np.append(system.den[0][0], 0), tol=1e-9)
    return (residues * np.exp(poles * t[:, None])).sum(axis=1).real


@pytest.mark.parametrize(
    ("g", "k"),
    [
        (1 / ((1e-6 * S + 1) * (100 * S + 1)), 1000 + 0.5 / S),
        (1 / (S * (S + 1)), 0.5 + 0 * S),
        (1 / (S - 1), 4 + 1 / S),
        ((2 * S + 1) / (S + 3), 1 + 2 / S),
        ((1 - S) / (S**2 + 0.1 * S + 1), 0.05 + 0 * S),
        (1 / (S + 1) ** 3, 20 + 0 * S),
        (1 / S**2, 1 + 0 * S),
    ],
    ids=["stiff", "integrating", "unstable plant", "biproper", "lightly damped", "unstable loop", "marginal"],
)
def test_rational_loop_matches_partial_fractions(g, k):
    data = run_for_data(f"plant {format_transfer_function(g)}; loop 1 = {format_transfer_function(k)}; step")
    t = np.union1d(np.linspace(0, data["t"][-1], 3000), data["t"])
    assert_close(
        data,
        t,
        [compute_exact_step(control.feedback(g * k), t), compute_exact_step(control.feedback(k, g), t)],
    )


def test_pure_dead_time_gives_staircase():
    data = run_for_data("plant exp(-s); k2 0.9; step until 10")
    levels = 0.9 / 1.9 * (1 - (-0.9) ** np.arange(10))
    for offset in (0.02, 0.98):
        assert np.interp(np.arange(10) + offset, data["t"], data["y"][0]) == approx(levels, abs=1e-6)


def test_second_order_measures():
    data = run_for_data("plant 1/(s(s+1)); step size -2")
    info = control.step_info(control.feedback(1 / (S * (S + 1))), np.linspace(0, 20, 20_001))
    actual = [data[key] for key in ("rise_time", "overshoot", "settling_time")]
    assert actual == approx([info["RiseTime"], info["Overshoot"], info["SettlingTime"]], rel=2e-3)
    assert (data["final"], data["steady_state_error"]) == ([-2], [0])


@pytest.mark.parametrize("sampling", ["", "sample 0.7;"])
def test_final_values_match_dc_gain(sampling):
    design = f"load wood-berry; k1 [1 0.2; 0 -1]; post 2 0.5; k2 0.25 0.15; {sampling}"
    g, gl = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([3.8, 4.9])
    loop = g @ [[1, 0.2], [0, -1]] @ np.diag([0.5, 0.075])
    s = np.linalg.inv(np.eye(2) + loop)
    for data, final in zip(
        [
            *run_for_data(design + "step")["responses"],
            run_for_data(design + "step load feed"),
            run_for_data(design + "step open steam"),
        ],
        [*(s @ loop).T, s @ gl, g[:, 1]],
    ):
        assert data["final"] == approx(final)
        assert [y[-1] for y in data["y"]] == approx(final, abs=1.5e-3 * np.abs(data["y"]).max())


def test_load_through_unstable_mode(tmp_path):
    (tmp_path / "p.yaml").write_text("A: 1\nB: 1\nC: 1\nBL: 2")
    data = run_for_data(f"load '{tmp_path}/p.yaml'; k2 3; step load")
    assert data["y"][0] == approx(1 - np.exp(-2 * np.array(data["t"])), abs=1e-3)
    (tmp_path / "p.yaml").write_text("G: 1/(s+1)\nGL: 1/(s-1)")
    data = run_for_data(f"load '{tmp_path}/p.yaml'; step load")
    assert not data["settles"]
    assert data["y"][0] == approx(
        compute_exact_step((S + 1) / ((S + 2) * (S - 1)), np.array(data["t"])), abs=0.01
    )


def test_unstable_loop_has_no_measures():
    result = Session().run("load wood-berry; step 1")
    assert result.figure.title.endswith("UNSTABLE")
    assert [result.data[key] for key in ("iae", "rise_time", "overshoot", "settling_time")] == [None] * 4
    assert np.abs(result.data["y"]).max() > 10


@pytest.mark.parametrize("approach", ["z", "w", "hold", "ignore"])
def test_intersample_response_matches_equations(approach):
    """Periods of 0.6 and a dead time of 0.5, so that one fine step of 0.1 is exact for both."""
    design = (
        f"plant 2exp(-0.5s)/(3s+1); sample 0.6 {approach}; loop 1 pid 0.6 3 0.3; k1 (s+1)/(2s+1); post 1.5; "
    )
    equations = run_for_data(design + "show")["difference_equations"]
    signals, moves, y = {"e1": []}, [0.0] * 5, [0.0]
    for _ in range(30):
        signals["e1"].append(1 - y[-1])
        for equation in equations:
            past = signals.setdefault(equation["signal"], [])
            past.append(0.0)
            available_terms = (term for term in equation["terms"] if term["lag"] < len(past))
            past[-1] = sum(
                term["coefficient"] * signals[term["signal"]][-1 - term["lag"]] for term in available_terms
            )
        for _ in range(6):
            moves.append(signals["u1"][-1])
            y.append(np.exp(-0.1 / 3) * y[-1] + 2 * (1 - np.exp(-0.1 / 3)) * moves[-6])
    data = run_for_data(design + "step until 18")
    assert np.interp(np.arange(181) * 0.1, data["t"], data["y"][0]) == approx(y, abs=2e-4)
    assert np.interp(np.arange(30) * 0.6 + 0.3, data["t"], data["u"][0]) == approx(signals["u1"], abs=1e-6)


def test_pi_equations_use_tustin():
    result = Session().run("plant 1/(s+1); sample 0.5; loop 1 pi 2 4; show k2")
    assert result.blocks[-2].text.split("\n") == [
        "  v1_p[k] = 2.125*e1[k]",
        "  i1[k] = i1[k-1] + 0.25*e1[k-1]",
        "  u1[k] = v1_p[k] + i1[k]",
    ]


def test_discrete_plant_step():
    data = run_for_data("plant 0.2/(z-0.9) dt 0.5; step until 5")
    assert data["t"] == approx(np.arange(11) * 0.5)
    assert data["y"][0] == approx(2 / 3 * (1 - 0.7 ** np.arange(11)), abs=1e-6)


def test_margins_agree_in_z_and_w():
    """With T = 1, (0.2z + 0.1)/(z^2 - 1.2z + 0.4) is this in w."""
    in_w = "(0.3-0.1w-0.025w^2)/(0.2+0.6w+0.65w^2)"
    [expected] = run_for_data(f"plant {in_w.replace('w', 's')}; k2 2; margins")["loops"]
    for plant in (
        "(0.2z+0.1)/(z^2-1.2z+0.4) dt 1",
        "(0.2z+0.1)/(z^2-1.2z+0.4) dt 1; sample 1 w",
        f"{in_w} dt 1",
    ):
        [data] = run_for_data(f"plant {plant}; k2 2; margins")["loops"]
        assert [data[key] for key in ("gm", "pm", "ms")] == approx(
            [expected[key] for key in ("gm", "pm", "ms")]
        )
        assert 2 * np.tan(data["w_gc"] / 2) == approx(expected["w_gc"])


def test_horowitz_estimates_are_withheld():
    result = Session().run("load wood-berry; tune gm 3 4; bode closed")
    assert list_values(result.data, "estimated")[1] is None
    assert "do not apply to loop 2: its steady gain is far from 1" in result.blocks[-1].text
    [loop] = run_for_data("plant 1/(s(s+1)); bode closed")["loops"]
    assert loop["estimated"]["overshoot"] == approx(loop["simulated"]["overshoot"], rel=0.3)


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("plant 1/(s+1); step load", "has no loads"),
        ("plant (s+2)/(s+1); loop 1 pd 1 1 0; step", "Give the derivative a filter"),
        ("plant 1/(s-2); step until 1e4", "would grow beyond"),
        ("plant 1/(1e4s+1); sample 1e-3; step until 900", "samples"),
    ],
)
def test_invalid_simulation_is_rejected(commands, cause):
    assert cause in run_for_error(commands)


@pytest.mark.parametrize("sampling", ["", "sample 64s;"])
def test_unexcited_outputs_do_not_extend_horizon(sampling):
    data = run_for_data(f"load evaporator; {sampling} k2 3 -2 -4; step holdup2")
    assert data["final"] == approx([0, 0, 1])
    assert data["t"][-1] < 3 * data["settling_time"]


@pytest.mark.parametrize(
    "g",
    [1 / (1000 * S + 1) + 20000 / (S**2 + 0.2 * S + 10000), 1 / (S**2 + 0.004 * S + 1)],
    ids=["fast", "long"],
)
def test_resonance_is_resolved(g):
    data = run_for_data(f"plant {format_transfer_function(g)}; step open")
    t = np.random.default_rng(0).uniform(0, 1, 5000) ** 4 * data["t"][-1]
    assert_close(data, t, [compute_exact_step(g, t)])


def test_delayed_spike_is_resolved_or_warned():
    spike = "plant 1/({}s+1)+0.1s*exp(-3s)/((0.01s+1)(0.02s+1)); step open"
    assert run_for_data(spike.format(10))["peak"] == approx([2.5 + 1 - np.exp(-0.3014)], rel=2e-3)
    assert (
        "too quick"
        in Session().run(spike.format(10).replace("0.01s", "1e-8s").replace("0.02s", "2e-8s")).warnings[0]
    )


def test_unexcited_unstable_mode_is_ignored():
    data = run_for_data("plant [1/(100s+1), 1/(s-5); 0, 1/s]; step open 1 until 30")
    assert (data["settles"], data["y"][0][-1]) == (True, approx(1 - np.exp(-0.3), rel=1e-4))


def test_small_output_is_scaled_separately():
    data = run_for_data("plant [1e5/(s+1); 1e-5/(100s+1)]; step open")
    assert [data["final"][1], data["y"][1][-1]] == approx([1e-5, 1e-5], rel=2e-3)


@pytest.mark.parametrize(
    "design", ["exp(-s)/(10s+1); loop 1 pi 5 10", "1/(s^2+0.4s+39.48); sample 1; loop 1 pi 5 1"]
)
def test_long_horizon_preserves_measures(design):
    default_run, long_run = (run_for_data(f"plant {design}; step {until}") for until in ("", "until 1e8"))
    keys = ("rise_time", "overshoot", "settling_time")
    assert long_run["t"][-1] == 1e8
    assert [*long_run["iae"], *map(long_run.get, keys)] == approx(
        [*default_run["iae"], *map(default_run.get, keys)], rel=1e-2
    )


def test_slow_sampling_resolves_intersample():
    data = run_for_data("plant 1/(s+1); sample 100; loop 1 pi 0.2 100; step until 300")
    assert np.interp(3, data["t"], data["y"][0]) == approx(0.3 * (1 - np.exp(-3)), rel=1e-3)


def test_printed_equations_preserve_integrator():
    lines = (
        Session().run("plant 1/(s+1); sample 0.01; loop 1 = (s+1)^2/(s(10s+1)(5s+1)); show").blocks[-2].text
    )
    signals = {"e1": np.ones(20_001)}
    for line in lines.split("\n"):
        target, drive, denominator = line.split("[")[0].strip(), np.zeros(20_001), [1.0, 0.0]
        for sign, size, name, lag in re.findall(
            r"(-?) ?(?:([\d.e-]+)\*)?(\w+)\[k-?(\d*)]", line.split("= ")[1]
        ):
            coefficient = float(sign + (size or "1"))
            if name == target:
                denominator[int(lag)] -= coefficient
            else:
                drive += coefficient * np.pad(signals[name], (int(lag or 0), 0))[:20_001]
        signals[target] = signal.lfilter([1], denominator, drive)
    assert signals["u1"][-1] == approx(200 + 2 - 15, abs=0.01)


def test_decoupled_output_differs_from_small_units():
    decoupled = Session().run("load lag-unstable; lag decouple [s+1, s+2]; k2 3 4; step 1")
    assert decoupled.data["peak_interaction"] == 0
    small = Session().run("plant [1/(s+1), 0; 1e-13/(s+1), 1e-13/(s+1)]; k2 1 1e13; step 1")
    assert 1e-14 < small.data["peak_interaction"] < 1e-13


def test_undershoot_and_peak_time():
    ringing = run_for_data("plant 1/(s(s+1)); step size -2")
    assert (ringing["peak_time"], ringing["undershoot"]) == (approx(2 * np.pi / np.sqrt(3), rel=2e-4), 0)
    result = Session().run("plant (1-s)/(s+1)^2; step open")  # y = 1 - (1 + 2t) exp(-t)
    assert result.data["undershoot"] == approx(100 * (2 * np.exp(-0.5) - 1), rel=1e-3)
    assert result.data["peak_time"] is None
    assert {"rise", "undershoot %", "settling"} <= set(result.blocks[-1].columns)


@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        ("loop 1 = 10+3s", (10 + 3 * S) / (S**2 + 5 * S + 10)),
        ("k1 10+3s; post 2; k2 0.5", (10 + 3 * S) / (S**2 + 5 * S + 10)),
        ("k1 2; loop 1 = 4+s; minor 3s; offset 2", (10 + 2 * S) / (S**2 + 7 * S + 10)),
    ],
)
def test_pure_derivative_omits_u(commands, expected):
    result = Session().run(f"plant 1/(s^2+2s); {commands}; step 1")
    assert result.data["y"][0] == approx(compute_exact_step(expected, np.array(result.data["t"])), abs=5e-4)
    assert set(result.data["u"][0]) == {None}
    assert "impulse" in result.warnings[0]
    assert len(result.figure.panels) == 1


@pytest.mark.parametrize("step", ["step 1", "step load"])
def test_pure_derivative_is_limit_of_filter(step):
    plant = "plant [exp(-s)/(2s+1)^2, 0.3exp(-2s)/(s+1)^2; 0.2/(s+1)^2, 1/(3s+1)^2]; k1 [1 -0.2; 0 1]"
    plant = "load wood-berry; k1 [1 0; 0 -0.1]" if step == "step load" else plant
    pure, filtered = (
        run_for_data(f"{plant}; loop 1 pid 0.3 8 0.5 {tf}; loop 2 pi 0.5 9; {step} until 30")
        for tf in (0, 1e-3)
    )
    for actual, reference in zip(pure["y"], filtered["y"]):
        assert np.interp(filtered["t"], pure["t"], actual) == approx(
            reference, abs=0.01 * np.abs(reference).max()
        )


def test_step_responses_are_indexable():
    session = Session()
    session.run("load wood-berry; loop 1 pi 0.3 10; loop 2 pi -0.05 20")
    steps = session.design.steps(size=2)
    assert np.array([step.final for step in steps]) == approx(2 * np.eye(2))
    assert steps[steps[1].name] is steps[1]
    assert steps[1].y.shape == steps[1].u.shape == (2, len(steps[1].t))
    assert f"Step of 2 in set point {steps[1].name}" in str(steps[1])


@pytest.mark.parametrize(
    ("entry", "setup"), [("1/(s+2)", "loop 2 open"), ("1/(s+2)", "k1 [1 0; 0 0]"), ("0", "k2 _ 1")]
)
def test_set_point_without_effect_does_not_disturb_the_other_steps(entry, setup):
    single = "exp(-s)/((5s+1)(s+1))"
    expected = run_for_data(f"plant {single}; loop 1 pi 1 5; step 1")
    design = f"plant [{single}, 0; 1/(s+1), {entry}]; loop 1 pi 1 5; {setup}"
    first, second = run_for_data(f"{design}; step")["responses"]
    for key in ("rise_time", "overshoot", "settling_time"):
        assert first[key] == approx(expected[key], rel=0.01)
    assert [*second["peak"], *run_for_data(f"{design}; step 2")["final"]] == approx([0] * 4, abs=1e-12)


def test_response_that_returns_to_zero_through_several_integrators_settles():
    cascade = "plant [1/(s(s+1)); 1/(s+1)]; cascade 1 2; loop 2 pi 2 1; loop 1 pi 0.3 10"
    assert run_for_data(f"{cascade}; step 2")["final"] == approx([0, 0], abs=1e-6)
