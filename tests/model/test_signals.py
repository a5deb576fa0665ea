"""Units, spans and operating points: the command, the file key, and their persistence."""

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from mulcon.commands.journal import _deserialize_snapshots, _serialize_history
from mulcon.model.signals import SignalInfo
from mulcon.reports.base import render_plain_text
from tests.support.measuring import format_response_csv
from tests.support.running import run_for_data, run_for_error

TOP = SignalInfo("top", "output", "mol%", (90, 100), 96)
DECLARED = "load wood-berry; signal top unit mol% span 90 100 at 96"
PLANT_FILE = "G: k/(s+1)\nparameters: {k: 2}\noutputs: [top]\nsignals: %s\n"
TOP_ENTRY = "{top: {unit: mol%, span: [90, 100], at: 96}}"


def run_for_signals(commands):
    """Return the signals of the design that `commands` produce."""
    session = Session()
    session.run(commands)
    return session.design.signal().signals


def test_commands_merge_and_are_undone():
    commands = "load wood-berry; signal TOP at 96; signal top span 90 100 unit mol%"
    assert run_for_signals(commands)[0] == TOP
    assert run_for_signals(f"{commands}; undo")[0] == SignalInfo("top", "output", operating_point=96)
    assert run_for_signals(f"{commands}; signal top off")[0] == SignalInfo("top", "output")


def test_list_and_show():
    signals = run_for_data(f"{DECLARED}; signal feed at 0; signal")["signals"]
    assert signals[0] == {
        "name": "top",
        "role": "output",
        "unit": "mol%",
        "span": [90, 100],
        "operating_point": 96,
    }
    assert [signal["operating_point"] for signal in signals] == [96, None, None, None, 0]
    for command in ("show", "show plant"):
        assert "mol% 90 to 100 96" in " ".join(
            render_plain_text(Session().run(f"{DECLARED}; {command}")).split()
        )


@pytest.mark.parametrize("unit", ["%", "°C", "kg/h", "1e3", "010", "no", "[bold]a; b # c", "{x}: 'y'"])
def test_unit_stays_text_in_every_file(unit, tmp_path):
    typed = f'"{unit}"' if " " in unit else unit
    session = Session()
    result = session.run(f"plant 1/(s+1); signal u1 unit {typed} at 0.1")
    assert unit in render_plain_text(result)
    session.run(f"mark a; save '{tmp_path}/d.yaml'; save '{tmp_path}/d.mul'; signal u1 off")
    expected = SignalInfo("u1", "input", unit, None, 0.1)
    assert run_for_signals(f"load '{tmp_path}/d.yaml'")[1] == expected
    assert run_for_signals(f"load '{tmp_path}/d.yaml'; signal u1 off; recall a")[1] == expected
    assert run_for_signals(f"source '{tmp_path}/d.mul'")[1] == expected


def test_journal_restores_signals():
    session = Session()
    session.run(DECLARED)
    snapshots = _deserialize_snapshots(_serialize_history(session._interpreter.history))
    assert snapshots[-1].design.signals.outputs[0] == TOP


def test_design_without_signals_has_no_key(tmp_path):
    mulcon.load("wood-berry").signal("top", "mol%").signal("top", off=True).save(tmp_path / "d.yaml")
    assert "signals" not in (tmp_path / "d.yaml").read_text()


def test_plant_file_signals_survive_changes_and_can_be_cleared(tmp_path):
    (tmp_path / "p.yaml").write_text(PLANT_FILE % TOP_ENTRY)
    load = f"load '{tmp_path}/p.yaml'"
    outputs, inputs = run_for_signals(f"{load}; signal u1 at 3; set k 3; vary gains 9%; sample 0.1; vary off")
    assert (outputs, inputs.operating_point) == (TOP, 3)
    cleared = run_for_signals(f"{load}; signal top off; save '{tmp_path}/d.yaml'; load '{tmp_path}/d.yaml'")
    assert cleared[0] == SignalInfo("top", "output")


def test_predictor_model_omits_signals(tmp_path):
    design = mulcon.plant("exp(-s)/(s+1)", outputs=["top"], signals={"top": {"span": (0, 2)}})
    design.smith().save(tmp_path / "d.yaml")
    assert mulcon.load(tmp_path / "d.yaml").signal().signals[0].span == (0, 2)


def test_fitting_a_response_keeps_signals(tmp_path):
    (tmp_path / "g.csv").write_text(
        format_response_csv(w := np.geomspace(0.01, 10, 20), 2 / (1j * w + 1)[:, None, None])
    )
    (tmp_path / "p.yaml").write_text("data: g.csv\nsignals: {y1: {unit: K}}\n")
    mulcon.load(tmp_path / "p.yaml").signal("u1", at=4).fit(1).save(tmp_path / "d.yaml")
    signals = {signal.name: signal for signal in mulcon.load(tmp_path / "d.yaml").signal().signals}
    assert (signals["y1"].unit, signals["u1"].operating_point) == ("K", 4)


def test_shared_name_needs_its_role(tmp_path):
    design = mulcon.plant("1/(s+1)", inputs=["flow"], outputs=["Flow"])
    with pytest.raises(MulconError, match=r"output\.Flow or input\.flow"):
        design.signal("flow", "%")
    design.signal("input.flow", "%").save(tmp_path / "d.yaml")
    assert [signal.unit for signal in mulcon.load(tmp_path / "d.yaml").signal().signals] == ["", "%"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("signal tpo at 1", "Did you mean 'top'?"),
        ("signal top span 5 5", "not from 5 to 5"),
        ("signal top at 101", "101, is outside its span, 90 to 100"),
        ("signal top span 0 50", "96, is outside its span, 0 to 50"),
        ("signal top span 0 1e40", "not 1e+40"),
        ("signal top span 90", "the high end of the span"),
        (f"signal top unit {'x' * 41}", "up to 40 characters"),
    ],
)
def test_invalid_command(command, message):
    assert message in run_for_error(f"{DECLARED}; {command}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": 1}, "not 1"),
        ({"unit": "K"}, "not None"),
        ({"name": "y1", "unit": 3}, "must be a string"),
        ({"name": "y1", "unit": "a\nb"}, "one line"),
        ({"name": "y1", "span": 5}, "two numbers"),
        ({"name": "y1", "span": (0, float("inf"))}, "finite number"),
        ({"name": "y1", "at": float("nan")}, "finite number"),
    ],
)
def test_invalid_arguments(arguments, message):
    with pytest.raises(MulconError, match=message):
        mulcon.plant("1/(s+1)").signal(**arguments)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("[top]", "signals must consist of names"),
        ("{level: {at: 1}}", "no signal called 'level'"),
        ("{top: {units: K}}", "Did you mean 'unit'?"),
        ("{top: {span: [1, 2, 3]}}", "must be two numbers"),
        ("{top: {span: [1, 2], at: 3}}", "outside its span"),
        ("{top: {at: 1}, TOP: {at: 2}}", "given twice"),
    ],
)
def test_invalid_file_names_its_line(entry, message, tmp_path):
    (tmp_path / "p.yaml").write_text(PLANT_FILE % entry)
    error = run_for_error(f"load '{tmp_path}/p.yaml'")
    assert message in error and f"signals: {entry}" in error
