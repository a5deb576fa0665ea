"""The keywords of `fit` and `fit check` that select files, columns and times, in commands and in Python."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import mulcon
from mulcon import MulconError, Session
from tests.support.running import run_for_data, run_for_error

START = datetime(2025, 3, 17, 9)
T = np.arange(120.0)


def compute_step(step_time):
    """Return the response of 2 exp(-3s)/(10s+1) to a unit step at `step_time`."""
    return 2 * (1 - np.exp(-np.maximum(T - step_time - 3, 0) / 10))


U = 1.0 * (T >= 10) - (T >= 70)
NOISE = 0.005 * np.random.default_rng(0).standard_normal(len(T))
Y = 20 + compute_step(10) - compute_step(70) + NOISE


def write_csv(path, header, *columns):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in zip(*columns))]))


def assert_is_lag(entry):
    entry = (
        entry if isinstance(entry, dict) else {key: getattr(entry, key) for key in ("gain", "lags", "delay")}
    )
    assert [entry["gain"], *entry["lags"], entry["delay"]] == pytest.approx([2, 10, 3], rel=0.03)


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_csv(tmp_path / "a.csv", "t,u,y", T, U, Y)
    return tmp_path


def test_time_ranges_exclude_upsets(directory):
    times = [START + timedelta(seconds=t) for t in T]
    upset = Y + 5 * ((T < 4) | ((T >= 40) & (T <= 45)) | ((T >= 80) & (T <= 82)) | (T > 110))
    write_csv(directory / "h.csv", "time,Tag,Value", times * 2, ["OP"] * 120 + ["PV"] * 120, [*U, *upset])
    ranges = "from 2025-03-17 09:00:04 skip 09:00:40 09:00:45 to '09:01:50' skip 9:01:20 am 82s"
    session = Session()
    assert_is_lag(session.run(f"fit h.csv inputs OP outputs PV {ranges} order 1").data["entries"][0][0])
    assert session.run(f"fit check h.csv {ranges}").data["rms"] == pytest.approx([0.005], rel=0.3)
    frame = pd.DataFrame({"OP": U, "PV": upset}, index=pd.DatetimeIndex(times))
    skips = [(times[40], np.datetime64(times[45])), ("09:01:20", timedelta(seconds=82))]
    result = session.design.fit_check(frame, from_=frame.index[4], to=times[110].time(), skip=skips)
    assert result.rms == pytest.approx([0.005], rel=0.3)


def test_step_replaces_the_input_column(directory):
    write_csv(directory / "y.csv", "time,y", T[:70] + 30, Y[:70])
    session = Session()
    assert_is_lag(session.run("fit y.csv outputs y step 1 at 40 order 1").data["entries"][0][0])
    assert session.run("fit check y.csv step 1 at 40").data["fit"][0] > 98
    assert_is_lag(mulcon.fit({"t": T[10:70], "y": 3 * Y[10:70]}, outputs="y", step=3, order=1).entries[0][0])


def test_quantities_with_units_in_commands_and_library():
    session = Session()
    session.run("plant 2exp(-3s)/(10s+1)")
    columns = "inputs u outputs y"
    rms = session.run(f"fit check a.csv {columns} dt 1000e-3 from 1e-5 to 1.1e2").data["rms"]
    keywords = {"inputs": "u", "outputs": "y", "dt": "1 s", "from_": "1e-5", "to": "110000 ms"}
    assert session.design.fit_check("a.csv", **keywords).rms == pytest.approx(rms, rel=1e-12)
    assert rms == pytest.approx([0.005], rel=0.3)


def test_column_named_as_keyword(directory):
    write_csv(directory / "k.csv", "t,u,step,y", T, U, 1.0 * (T > 50), Y)
    assert run_for_data("fit k.csv inputs u step outputs y order 1")["inputs"] == ["u", "step"]


def test_saved_script_replays_several_records(directory):
    write_csv(
        directory / "second test.csv", "t,u,y", T, 2.0 * (T >= 20), 7 + 2 * compute_step(20) + NOISE[::-1]
    )
    (directory / "work").mkdir()
    session = Session()
    result = session.run("fit a.csv 'second test.csv' inputs u outputs y order 1")
    assert_is_lag(result.data["entries"][0][0])
    session.run("save work/a.mul")
    script = (directory / "work/a.mul").read_text()
    assert script == 'fit ../a.csv "../second test.csv" inputs u outputs y order 1\n'
    expected = session.run("response 0.1").data["G"]
    assert run_for_data("source work/a.mul; response 0.1")["G"] == expected
    assert_is_lag(mulcon.fit(["a.csv", "second test.csv"], inputs="u", outputs="y", order=1).entries[0][0])
    (directory / "second test.csv").write_text("changed")
    session.run("save work/b.mul")
    assert run_for_data("source work/b.mul; response 0.1")["G"] == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inptus u outputs y", "Did you mean 'inputs'?"),
        ("b.csv inputs u outputs y", "no file called"),
        ("inputs u outputs y skip 5", "a time of the record"),
        ("inputs u outputs y skip 9 5", "first time of 'skip'"),
        ("inputs u outputs y order two", "a whole number or 'integrating'"),
        ("inputs u outputs y setpoints u", "given twice"),
        ("outputs y step 0", "must not be zero"),
        ("outputs y", "'step SIZE'"),
    ],
)
def test_command_refusals(arguments, message):
    assert message in run_for_error(f"fit a.csv {arguments}")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"skip": 5}, "pair of times"),
        ({"at": 5}, "requires 'step'"),
        ({"order": 1.5}, "whole number"),
        ({"order": "two"}, "whole number"),
        ({"dt": "soon"}, "dt must be a finite number"),
        ({"imputs": 1}, "Did you mean 'inputs'"),
    ],
)
def test_library_refusals(keywords, message):
    with pytest.raises(MulconError, match=message):
        mulcon.fit("a.csv", inputs="u", outputs="y", **keywords)
