"""`fit`, against simulated tests whose truth is known."""

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.io.access import FileAccess
from tests.support import measuring
from tests.support.plant_tests import (
    COLUMN,
    format_record_csv,
    generate_ar1_noise,
    generate_binary_inputs,
    generate_column_test,
    generate_pulse_inputs,
    simulate_outputs,
)
from tests.support.running import run_for_data, run_for_error

FIT = "fit test.csv inputs reflux steam outputs top bottom order 1"
T = np.arange(240.0)


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "test.csv").write_text(format_record_csv(*generate_column_test()))
    return tmp_path


def fit_signals(t, u, y, **options):
    columns = np.vstack([t, u, y]).T
    defaults = {"inputs": range(2, len(u) + 2), "outputs": range(len(u) + 2, columns.shape[1] + 1)}
    return mulcon.fit(columns, time=1, **defaults | options)


def is_in_range(bounds, truth):
    return bounds[0] <= truth <= bounds[1]


def test_wood_berry_fit_becomes_plant_and_family():
    session = Session()
    result = session.run(FIT.removesuffix(" order 1")).data
    for row, entries in zip(COLUMN, result["entries"]):
        for (gain, lags, delay), entry in zip(row, entries):
            assert [entry["gain"], *entry["lags"]] == pytest.approx([gain, *lags], rel=0.02)
            assert entry["delay"] == pytest.approx(delay, abs=0.1)
            assert is_in_range(entry["gain_range"], gain) and is_in_range(entry["delay_range"], delay)
            assert np.ptp(entry["gain_range"]) < 0.1 * abs(gain)
    assert result["rms"] == pytest.approx([0.1, 0.1], rel=0.15)
    assert result["fit"] == pytest.approx(100 * (1 - result["rms"] / generate_column_test()[2].std(axis=1)))
    assert pytest.approx(measuring.evaluate_wood_berry([0.2])[0], rel=0.02) == session.design.response(0.2).G
    plant = session.design._state.plant
    assert (plant.time_unit, plant.inputs) == ("min", ("reflux", "steam"))
    ranges = {item.name: item.range for item in plant.parameters}
    assert ranges["theta21"] == pytest.approx(result["entries"][1][0]["delay_range"], rel=1e-4)


PAIR = (6 * np.exp(1.2j), 6 * np.exp(-1.2j))


@pytest.mark.parametrize("lags", [(12.0,), (20.0, 7.0), (None,), (None, 9.0), PAIR], ids=str)
def test_structure_is_identified_from_uneven_times(lags):
    rng = np.random.default_rng(1)
    t, u = np.cumsum(rng.uniform(0.5, 1.5, 240)), generate_binary_inputs(rng, 1, 240, 25)
    entry = fit_signals(t, u, 5 + simulate_outputs([[(-2.0, lags, 4.3)]], t, u)).entries[0][0]
    assert entry.integrating == (lags[0] is None)
    assert entry.lags == pytest.approx([abs(lag) for lag in lags if lag], rel=2e-3)
    assert (entry.gain, entry.delay) == pytest.approx((-2, 4.3), rel=2e-3)
    assert entry.damping == (pytest.approx(np.cos(1.2), rel=2e-3) if lags == PAIR else None)


def test_two_integrating_entries():
    u = generate_binary_inputs(np.random.default_rng(0), 2, 240, 12)
    entries = fit_signals(
        T, u, simulate_outputs([[(0.05, (None,), 4), (-0.03, (None, 6), 2)]], T, u)
    ).entries[0]
    assert [(entry.integrating, round(entry.gain, 4)) for entry in entries] == [(True, 0.05), (True, -0.03)]


def test_drift_bad_values_load_and_zero_entry():
    rng = np.random.default_rng(2)
    u = generate_binary_inputs(rng, 3, 240, 15)
    y = (
        simulate_outputs([[(2, (10,), 3), (0, (1,), 0), (-1, (5,), 8)]], T, u)
        + 0.01 * T
        + 0.03 * generate_ar1_noise(rng, (1, 240))
    )
    y[0, 50:70], y[0, 100] = np.nan, -9999
    result = fit_signals(T, u, y, inputs=[2, 3], loads=4)
    (detected, absent), (load,) = result.entries[0], result.load_entries[0]
    assert (detected.gain, load.gain, load.delay, result.drift[0]) == pytest.approx(
        (2, -1, 8, 0.01), rel=0.03
    )
    assert (absent.gain, absent.lags) == (0, ()) and 0 < absent.gain_range[1] < 0.1
    assert result.design.loads == ("d1",) and "21 of 240 rows" in result.warnings[0]
    checked = result.design.fit_check(
        np.vstack([T, u, y]).T, time=1, inputs=[2, 3], loads=4, outputs=5, drift=True
    )
    assert checked.rms == pytest.approx(result.rms, rel=0.01)


def test_correlated_noise_widens_ranges():
    """Slow signals see the noise's spectrum near zero, which is (1 + r)/(1 - r) = 9 times the white's."""
    t, u = np.arange(2000.0), generate_pulse_inputs(1, 2000)
    y = simulate_outputs([[(1, (60,), 20)]], t, u)
    widths = [
        np.ptp(
            fit_signals(t, u, y + 0.05 * generate_ar1_noise(np.random.default_rng(3), y.shape, r), order=1)
            .entries[0][0]
            .gain_range
        )
        for r in (0, 0.8)
    ]
    assert widths[1] / widths[0] == pytest.approx(3, rel=0.3)


def test_zero_dead_time_has_range_and_rest_applies():
    u = np.where(T < 120, 50.0, 20.0)[None]
    y = simulate_outputs([[(0.6, (40, 8), 0)]], T, u) + 0.05 * generate_ar1_noise(
        np.random.default_rng(4), u.shape
    )
    entry = fit_signals(T, u, y, rest=0).entries[0][0]
    assert entry.gain == pytest.approx(0.6, rel=0.01)
    assert entry.delay_range[0] == 0 and 1 <= entry.delay_range[1] < 4
    assert any("not at rest" in warning for warning in fit_signals(T, u, y).warnings)


def test_short_record_warns_of_undetermined_gain():
    u = (T > 150)[None] * 1.0
    result = fit_signals(
        T,
        u,
        simulate_outputs([[(3, (400,), 5)]], T, u)
        + 0.03 * generate_ar1_noise(np.random.default_rng(5), u.shape),
        order=1,
    )
    assert not result.entries[0][0].fixed and is_in_range(result.entries[0][0].gain_range, 3)
    assert any("does not determine the effect of u1 on y1. Step u1" in warning for warning in result.warnings)


def test_long_record():
    t, u = np.arange(9000.0), generate_binary_inputs(np.random.default_rng(6), 1, 9000, 300)
    y = simulate_outputs([[(2, (50,), 120.4)]], t, u) + 0.1 * generate_ar1_noise(
        np.random.default_rng(6), u.shape
    )
    entry = fit_signals(t, u, y).entries[0][0]
    assert (entry.gain, *entry.lags, entry.delay) == pytest.approx((2, 50, 120.4), rel=0.01)


@pytest.mark.parametrize(
    ("steam", "message"),
    [
        (lambda u: 0 * u + 3, "'steam' never moves"),
        (lambda u: 5 - 2 * u, "'reflux' and 'steam' move together"),
    ],
)
def test_failed_fit_names_inputs_and_keeps_design(directory, steam, message):
    t, u, y = generate_column_test()
    (directory / "test.csv").write_text(format_record_csv(t, [u[0], steam(u[0])], y))
    session = Session()
    session.run("load evaporator")
    assert message in run_for_error(FIT, session)
    assert session.design.name == "evaporator"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit test.csv", "Its columns are 1 time (min), 2 reflux"),
        ("fit test.csv inputs reflx outputs top", "Did you mean 'reflux'?"),
        ("fit test.csv inputs 2 outputs 9", "no column 9"),
        ("fit test.csv inputs 2 outputs 2", "given twice"),
        ("fit test.csv inputs 2 3 outputs 4 rest 0", "'rest' has 1 of the 2"),
        ("fit test.csv inputs 2 outputs 4 time 1 dt 2", "not both"),
        ("fit none.csv inputs 2 outputs 4", "no file called"),
        ("load wood-berry; fit", "a model already"),
        ("load wood-berry; fit check test.csv inputs 2", "has 2 inputs, not 1"),
        ("plant 1/(s-1); fit check test.csv inputs 2 outputs 4", "unstable"),
    ],
)
def test_refusals(command, message):
    assert message in run_for_error(command)


def test_check_residuals_of_true_plant_equal_noise(directory):
    t, u, y = generate_column_test()
    truth = (y - simulate_outputs(COLUMN, t, u)).std(axis=1)
    assert run_for_data("load wood-berry; fit check test.csv")["rms"] == pytest.approx(truth, rel=0.01)
    (directory / "seconds.csv").write_text(format_record_csv(60 * t, u, y, "t [s],reflux,steam,top,bottom"))
    assert mulcon.load("wood-berry").fit_check("seconds.csv").rms == pytest.approx(truth, rel=0.01)


def test_saved_script_survives_changed_record(directory):
    (directory / "work").mkdir()
    session = Session()
    session.run(f"load evaporator; {FIT}; k2 0.3 -0.05; fit check test.csv; save work/a.mul")
    lines = [FIT, "k2 0.3 -0.05", "fit check test.csv"]
    assert (directory / "work/a.mul").read_text() == "\n".join([*lines, ""]).replace(
        "test.csv", "../test.csv"
    )
    assert "read" in run_for_error("export test.csv", session)
    (directory / "test.csv").write_text(format_record_csv(*generate_column_test(seed=1)))
    session.run("save work/b.mul")
    assert (directory / "work/b.mul").read_text().startswith("load b.start.yaml\n")
    assert run_for_data("source work/b.mul; margins") == session.run("margins").data


def test_safe_confines_the_record(directory):
    (inner := directory / "inner").mkdir()
    with pytest.raises(MulconError, match="--safe"):
        Interpreter(access=FileAccess(inner)).run_or_raise(Script(FIT, directory=directory))


def test_fitted_response_supports_step_and_sample(directory):
    (directory / "response.csv").write_text(measuring.format_response_csv())
    session = Session()
    entries = session.run("load response.csv; k2 0.3 -0.05; fit").data["entries"]
    for (gain, lags, delay), entry in zip(sum(COLUMN, []), sum(entries, [])):  # noqa: RUF017
        assert [entry["gain"], *entry["lags"], entry["delay"]] == pytest.approx(
            [gain, *lags, delay], rel=1e-3
        )
    truth = mulcon.load("wood-berry").k2(0.3, -0.05).step(1)
    assert session.design.step(1).y[:, -1] == pytest.approx(truth.y[:, -1], rel=1e-2)
    assert session.run("sample 1; stability").data["verdict"] == "stable"
    session.run("save a.mul")
    assert (directory / "a.mul").read_text().startswith("load response.csv\nk2 0.3 -0.05\nfit\n")


@pytest.mark.parametrize(
    "text",
    ["2(1-3s)exp(-2s)/((10s+1)(s+1))", "exp(-0.5s)/(s(2s+1))", "exp(-0.2s)/(s-1)", "1/(s+1)^3"],
)
def test_noisy_responses_of_other_forms(text):
    truth, w = mulcon.plant(text), np.geomspace(0.003, 20, 120)
    model = mulcon.Design(measuring.to_measured_design(truth._state, w, noise=0.02)).fit()
    for item in (0.01, 0.5, 1, 10):
        assert pytest.approx(truth.response(item).G, rel=0.03) == model.response(item).G
