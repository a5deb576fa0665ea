"""Frequencies that are typed with a unit, and that are displayed in one."""

import math

import pytest

import mulcon
from mulcon import Session
from mulcon.render.result import Table
from tests.support.running import run_for_data, run_for_error

TUNED = "load wood-berry; k2 0.56 -0.085"


@pytest.mark.parametrize(
    ("text", "radians_per_minute"),
    [
        ("0.5", 0.5),
        ("0.5hz", 60 * math.pi),
        ("1e-3kHz", 120 * math.pi),
        ("2mHz", 0.24 * math.pi),
        ("1e-6MHz", 120 * math.pi),
        ("3rpm", 6 * math.pi),
        ("2rad/s", 120),
        ("30cycles/h", math.pi),
    ],
)
def test_typed_unit_is_converted(text, radians_per_minute):
    assert run_for_data(f"load wood-berry; freq {text} 1e4")["low"] == pytest.approx(radians_per_minute)
    design = mulcon.load("wood-berry")
    assert pytest.approx(design.response(radians_per_minute).G) == design.response(text).G


def test_expectation_takes_a_unit():
    assert "the check failed" in str(run_for_error("load wood-berry; freq 1mHz 1Hz; expect freq.low > 2mHz"))
    assert run_for_data("load wood-berry; freq 1mHz 1Hz; expect freq.high = 60rpm; freq")["low"] > 0.37


def test_tuning_limit_takes_a_unit():
    design = mulcon.plant("1/(s+1)", time_unit="s").tune("pi", pm=60, wc="0.5 Hz")
    assert design.margins().loops[0].w_gc == pytest.approx(math.pi, rel=1e-3)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("load wood-berry; rga 3mhz", "ambiguous"),
        ("load wood-berry; rga 3rad/week", "unknown frequency unit"),
        ("plant 1/(s+1); freq unit Hz", "names no time unit"),
    ],
)
def test_unconvertible_unit_is_refused(commands, message):
    assert message in str(run_for_error(commands))


def test_display_unit_scales_tables_and_figures_but_not_json(tmp_path):
    path, scale = tmp_path / "design.yaml", 1 / (120 * math.pi)
    plain = Session().run(f"{TUNED}; bode")
    converted = Session().run(f"{TUNED}; freq unit hz; save '{path}'; load '{path}'; bode")
    assert converted.data["loops"] == plain.data["loops"]
    assert converted.figure.unit == "Hz"
    before, after = plain.figure.panels[0], converted.figure.panels[0]
    assert after.curves[0].points.real == pytest.approx(scale * before.curves[0].points.real)
    assert after.markers[0].point.real == pytest.approx(scale * before.markers[0].point.real)
    assert after.window.right == pytest.approx(scale * before.window.right)
    table = next(block for block in converted.blocks if isinstance(block, Table))
    shown = float(table.rows[0][table.columns.index("at Hz")])
    assert shown == pytest.approx(scale * plain.data["loops"][0]["w_pc"], rel=1e-3)
