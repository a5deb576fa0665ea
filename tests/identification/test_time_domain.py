"""Identification from records with feedback, drift, feedthrough and spikes, against known plants."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import mulcon
from mulcon import MulconError, Session
from mulcon.io.access import list_bundled_files
from tests.support.bundled_record import generate_heater_history
from tests.support.plant_tests import generate_ar1_noise, generate_binary_inputs, simulate_outputs
from tests.support.seeded_records import (
    TrueEntry,
    fit_arrays,
    generate_record,
    simulate_closed_loop,
    simulate_open_loop,
)

LAG = TrueEntry((2,), (10, 1), 3)
SLOW_LAG = TrueEntry((2,), (20, 1), 5)
ROWS = np.arange(400)
SETPOINT_STEPS = np.repeat([[0.0, 1, 0, -1]], 100, axis=1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_matches(entry, truth, tolerance):
    """Assert that `entry` has about the frequency response of `truth`, and its gain within range."""
    for w in (0.003, 0.03, 0.1):
        s = 1j * w
        expected = (
            np.polyval(truth.numerator, s) / np.polyval(truth.denominator, s) * np.exp(-truth.delay * s)
        )
        assert pytest.approx(expected, rel=tolerance) == mulcon.plant(entry.model).response(w).G
    assert entry.gain_range[0] <= truth.gain <= entry.gain_range[1]


def generate_load_steps(rng):
    """Return an unmeasured disturbance: steps through a lag, and a little measurement noise."""
    steps = np.repeat([[0, 1, -0.5, 0.8, 0]], 80, axis=1)
    return lfilter([0.1], [1, -0.9], steps) + 0.003 * generate_ar1_noise(rng, steps.shape)


@pytest.mark.parametrize("integral_time", [np.inf, 20])
@pytest.mark.parametrize("logging_noise", [0, 0.05])
def test_unexcited_feedback_is_refused_with_step_test(rng, integral_time, logging_noise):
    u, y = simulate_closed_loop(
        [[SLOW_LAG]], 1.0, integral_time, 0 * SETPOINT_STEPS, generate_load_steps(rng)
    )
    with pytest.raises(MulconError, match="feedback") as error:
        fit_arrays(u.round(3), (y + logging_noise * generate_ar1_noise(rng, y.shape)).round(3))
    assert "Step the set point of y1 by " in error.value.mend and "hold each step for " in error.value.mend


def simulate_nonlinear_loop(rng, control_law, disturbance_size, row_count=700):
    """Return `(u, y)` for `SLOW_LAG` at a constant set point, with `u = control_law(error, last_input)`."""
    disturbance = (
        disturbance_size
        * (generate_ar1_noise(rng, (1, row_count), 0.98) + 0.06 * generate_ar1_noise(rng, (1, row_count)))[0]
    )
    u, y, state, decay = np.zeros(row_count), np.zeros(row_count), 0.0, np.exp(-1 / 20)
    for k in range(row_count):
        y[k] = state + disturbance[k]
        u[k] = control_law(-y[k], u[k - 1])
        state = decay * state + 2 * (1 - decay) * (u[k - 5] if k >= 5 else 0)
    return u[None], y[None]


def switch_relay(error, last_input):
    return np.sign(error) if abs(error) > 0.1 else last_input or 1


@pytest.mark.parametrize(
    ("control_law", "logging_noise"),
    [
        (lambda error, _: np.round(1.5 * error), 0),
        (switch_relay, 0),
        (lambda error, _: 0.9 * error * (abs(error) > 0.3), 0),
        (lambda error, _: 0.9 * error, 0.15),
    ],
    ids=["coarse input", "relay", "dead band", "noise in both columns"],
)
def test_nonlinear_or_noisy_feedback_without_excitation_is_refused(rng, control_law, logging_noise):
    signals = simulate_nonlinear_loop(rng, control_law, 0.5)
    with pytest.raises(MulconError, match="feedback"):
        fit_arrays(*(x + logging_noise * generate_ar1_noise(rng, x.shape) for x in signals))


def test_relay_test_with_small_disturbances_identifies_the_plant(rng):
    assert_matches(fit_arrays(*simulate_nonlinear_loop(rng, switch_relay, 0.01)).entries[0][0], SLOW_LAG, 0.1)


def test_refusal_names_the_set_point_that_did_not_move(rng):
    plant = [[SLOW_LAG, TrueEntry((0.5,), (15, 1), 2)], [TrueEntry((0.4,), (12, 1), 4), LAG]]
    r = np.vstack([SETPOINT_STEPS, 0 * SETPOINT_STEPS])
    u, y = simulate_closed_loop(plant, 0.5, 20, r, 0.02 * generate_ar1_noise(rng, r.shape, 0.8))
    table = dict(zip(("SP1", "SP2", "OP1", "OP2", "PV1", "PV2"), np.vstack([r, u, y])))
    with pytest.raises(MulconError, match="OP2 follows PV2") as error:
        mulcon.fit(table, dt=1, inputs=["OP1", "OP2"], outputs=["PV1", "PV2"], setpoints=["SP1", "SP2"])
    assert "set point SP2" in error.value.mend and "SP1" not in error.value.mend


def test_set_point_steps_identify_the_plant_under_unmeasured_loads(rng):
    u, y = simulate_closed_loop([[SLOW_LAG]], 1.0, 20, SETPOINT_STEPS, 0.3 * generate_load_steps(rng))
    result = fit_arrays(u, y)
    assert result.feedback == ("u1",)
    assert_matches(result.entries[0][0], SLOW_LAG, 0.15)


@pytest.mark.parametrize("order", [None, 1])
def test_unstable_plant_is_identified_under_feedback(rng, order):
    truth = TrueEntry((1,), (20, -1), 0)
    u, y = simulate_closed_loop([[truth]], 4.0, 100, SETPOINT_STEPS, 0.01 * generate_ar1_noise(rng, (1, 400)))
    result = fit_arrays(u, y, order=order)
    assert_matches(result.entries[0][0], truth, 0.02)
    assert result.entries[0][0].lags == pytest.approx([-20], rel=0.02)
    assert result.design.loop(1, "pi", 4, 100).worst().verdict == "stable"


def test_outputs_that_share_an_unstable_pole_are_refused(rng):
    u, y = simulate_closed_loop(
        [[TrueEntry((1,), (20, -1), 0)]], 4.0, 100, SETPOINT_STEPS, 0.01 * generate_ar1_noise(rng, (1, 400))
    )
    with pytest.raises(MulconError, match="y1 and y2 both respond unstably"):
        fit_arrays(u[:, :200], np.vstack([y, 2 * y + 0.02 * generate_ar1_noise(rng, y.shape)])[:, :200])


def test_random_walk_does_not_bias_a_weak_input(rng):
    plant = [[TrueEntry((1,), (12, 1), 3), TrueEntry((0.25,), (15, 1), 6)]]
    u = generate_binary_inputs(rng, 2, 900, 45)
    result = fit_arrays(u, simulate_open_loop(plant, u) + 0.015 * generate_ar1_noise(rng, (1, 900)).cumsum())
    for entry, truth in zip(result.entries[0], plant[0]):
        assert_matches(entry, truth, 0.25)
        assert len(entry.lags) == 1 and not entry.integrating and entry.gain_range[0] > 0
    assert not any("explains little" in warning for warning in result.warnings)


def test_load_with_direct_feedthrough(rng):
    u = np.array([-20.0 * (ROWS > 80), 60.0 * ((ROWS >= 80) & (ROWS < 100))])
    y = (
        simulate_open_loop([[TrueEntry((1,), (4, 1), 2)]], u)
        + u[1]
        + 0.05 * generate_ar1_noise(rng, (1, 400))
    )
    result = fit_arrays(u, y, inputs=1, loads=2)
    entry, load = result.entries[0][0], result.load_entries[0][0]
    assert (entry.gain, *entry.lags, entry.delay) == pytest.approx((1, 4, 2), rel=0.02)
    assert (load.gain, load.lags, load.delay) == (pytest.approx(1, rel=0.01), (), 0)


def test_feedthrough_is_not_detected_as_feedback(rng):
    u = generate_ar1_noise(rng, (1, 400))
    y = (
        0.5 * u
        + simulate_open_loop([[TrueEntry((2,), (5, 1), 0)]], u)
        + 0.02 * generate_ar1_noise(rng, u.shape)
    )
    result = fit_arrays(u, y)
    assert not result.feedback
    assert_matches(result.entries[0][0], TrueEntry((2.5, 2.5), (5, 1), 0), 0.03)


@pytest.mark.parametrize(
    "truth",
    [
        TrueEntry((-12, 2), np.polymul((15, 1), (4, 1)), 1.5),
        TrueEntry((1,), np.polymul((20, 1), np.polymul((9, 1), (4, 1))), 0.6),
        TrueEntry((2, 0.1, 1), np.polymul((9, 0.12, 1), (1, 0.06, 1)), 0),
    ],
    ids=["inverse response", "third order", "two resonances"],
)
def test_higher_orders_and_zeros_are_identified(rng, truth):
    u = generate_binary_inputs(rng, 1, 400, 2 if len(truth.numerator) > 2 else 12)
    entry = fit_arrays(
        u, simulate_open_loop([[truth]], u) + 0.002 * generate_ar1_noise(rng, u.shape)
    ).entries[0][0]
    assert len(entry.lags) == len(truth.denominator) - 1
    assert_matches(entry, truth, 0.02)


def test_ranges_of_imposed_order_cover_its_bias(rng):
    truth, u = TrueEntry((2,), np.polymul((20, 1), (12, 1)), 2), generate_binary_inputs(rng, 1, 400, 20)
    result = fit_arrays(
        u, simulate_open_loop([[truth]], u) + 0.02 * generate_ar1_noise(rng, u.shape), order=1
    )
    entry = result.entries[0][0]
    assert len(entry.lags) == 1 and entry.gain_range[0] < 2 < entry.gain_range[1]
    assert entry.delay_range[0] < 2 < entry.delay and not result.residual_tests[0].inputs[0].passed
    with pytest.raises(MulconError, match="1 to 8"):
        fit_arrays(u, u, order=9)


def test_noise_free_nonlinearity_keeps_gain():
    u = np.repeat([[0.0, 1, 0, 1, 0]], 80, axis=1)
    u[0, 300:306] = 2
    result = fit_arrays(u, simulate_open_loop([[TrueEntry((1,), (30, 4.4, 1), 0)]], u + 0.15 * u**3))
    entry = result.entries[0][0]
    assert entry.gain == pytest.approx(1.15, rel=0.08) and entry.gain_range[0] < 1.15 < entry.gain_range[1]
    assert not any("spike" in warning for warning in result.warnings)


def test_spike_is_excluded_and_located(rng, tmp_path):
    u = generate_binary_inputs(rng, 1, 160, 25)
    y = simulate_open_loop([[LAG]], u) + 0.01 * generate_ar1_noise(rng, u.shape)
    y[0, 80] += 2
    np.savetxt(
        path := tmp_path / "test.csv", np.vstack([30 + ROWS[:160], u, y]).T, "%g", ",", header="time,u,y"
    )
    result = mulcon.fit(path, inputs="u", outputs="y")
    assert result.warnings == ("y has a spike at time 110, line 82, which the fit leaves out.",)
    assert_matches(result.entries[0][0], LAG, 0.01)


def test_several_records_share_one_model_with_separate_offsets(rng):
    plant, step = [[LAG, TrueEntry((-1,), (6, 1), 1.4)]], 1.0 * (ROWS[:80] > 10)
    records = []
    for u, level in ((np.array([step, 0 * step]), 50), (np.array([0 * step, step]), 20)):
        y = level + simulate_open_loop(plant, u)[0] + 0.01 * generate_ar1_noise(rng, (1, 80))[0]
        records.append({"t": ROWS[:80], "a": u[0], "b": u[1] + level, "y": y})
    result = mulcon.fit(records, inputs=["a", "b"], outputs="y")
    for entry, truth in zip(result.entries[0], plant[0]):
        assert_matches(entry, truth, 0.02)
    assert result.y.shape == (1, 160) and result.rms == pytest.approx([0.01], rel=0.2)


def test_check_estimates_the_initial_state_unless_the_record_starts_at_rest(rng):
    u = generate_binary_inputs(rng, 1, 260, 20)
    y = simulate_open_loop([[TrueEntry((2,), (40, 1), 0)]], u) + 0.01 * generate_ar1_noise(rng, u.shape)
    table, options = {"u1": u[0, 130:], "y1": y[0, 130:]}, {"dt": 1}
    truth = mulcon.plant("2/(40s+1)")
    assert truth.fit_check(table, **options).rms == pytest.approx([0.01], rel=0.2)
    assert truth.fit_check(table, rest=u[0, 130], **options).rms > 0.05
    # A free response would hide most of a wrong gain after a single step.
    step = 1.0 * (ROWS[None, :130] > 10)
    y = simulate_outputs([[(1, (40,), 0)]], ROWS[:130], step) + 0.01 * generate_ar1_noise(rng, step.shape)
    assert truth.fit_check({"u1": step[0], "y1": y[0]}, **options).fit < 10


def test_check_finds_an_initial_state_at_a_turning_point(rng):
    u = np.repeat([[0.0, 1, -1, 1, 0]], [5, 60, 24, 60, 60], axis=1)
    y = simulate_open_loop([[TrueEntry((1,), np.polymul((40, 1), (30, 1)), 0)]], u)[0]
    start = int(y[:89].argmax()) - 5
    table = {"u1": u[0, start:], "y1": y[start:] + 0.03 * generate_ar1_noise(rng, (1, len(y) - start))[0]}
    assert mulcon.plant("1/((40s+1)(30s+1))").fit_check(table, dt=1).rms == pytest.approx([0.03], rel=0.2)


def test_residual_tests_reject_wrong_dead_time(rng):
    u = generate_binary_inputs(rng, 1, 400, 10)
    table = {
        "u1": u[0],
        "y1": (simulate_open_loop([[LAG]], u) + 0.05 * generate_ar1_noise(rng, u.shape, 0.8))[0],
    }
    true, wrong = (mulcon.plant(f"2exp(-{delay}s)/(10s+1)").fit_check(table, dt=1) for delay in (3, 4))
    assert true.residual_tests[0].inputs[0].passed and true.residual_tests[0].autocorrelation.passed
    assert not wrong.residual_tests[0].inputs[0].passed and "misses part of the effect of u1" in str(wrong)


@pytest.mark.parametrize(("test_kind", "noise_kind"), [("steps", "random walk"), ("dither", "coloured")])
def test_slice_of_the_seeded_sweep(test_kind, noise_kind):
    plant, _, u, y = generate_record(0, test_kind, noise_kind, 1)
    low, high = fit_arrays(u, y).entries[0][0].gain_range
    assert low < plant[0][0].gain < high and low * high > 0


def test_bundled_export_matches_its_generator_and_data_has_residual_tests():
    assert Path(list_bundled_files("records")["heater-history"]).read_text() == generate_heater_history()
    data = Session().run("fit heater-history inputs TC1.OP outputs TC1.PV to 09:00").data
    assert list(data["feedback"]) == ["TC1.OP"]
    assert set(data["residual_tests"][0]["autocorrelation"]) == {"by_lag", "correlation", "limit", "passed"}
