"""Saving and loading designs, including files in the released format."""

from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.model.expressions.notation import serialize_expression, serialize_matrix
from mulcon.model.settings import FrequencyRange, LoopSpecification, MarginTarget
from mulcon.model.timebase import Sampling
from tests.support.running import run_for_error


def run_commands(commands, directory):
    interpreter = Interpreter()
    result = interpreter.run_or_raise(Script(commands, directory=directory))
    return interpreter.design, result.data


@pytest.mark.parametrize(
    "commands",
    [
        "load wood-berry; col 2 += (1/3)exp(-s)/(7s+1)*col 1; tune gm 3 _ pm _ 60; post 1/3 2",
        "load evaporator; sample 64s hold; loop 1 pid 1/7 3 0.1; loop 2 = -2(s+1)/(3s+1); loop 3 open",
        "load reactor; freq 1e-3 pi 50",
        "plant [0.1/(z-0.9), 1/3; 0, 1e-7/z] dt 0.1; sample 0.1 w; loop 1 = 0.3z/(z-1)",
        "plant [1/(s+1), 2/(s+3)]",
    ],
)
def test_round_trip_is_exact(commands, tmp_path):
    saved, values = run_commands(f"{commands}; save d.yaml; response 0.3", tmp_path)
    reloaded, reloaded_values = run_commands("load d.yaml; save e.yaml; response 0.3", tmp_path)
    assert replace(reloaded, plant=saved.plant) == saved
    assert reloaded_values == values
    assert (tmp_path / "e.yaml").read_text() == (tmp_path / "d.yaml").read_text()


def test_failed_save_leaves_no_file(tmp_path):
    (tmp_path / "taken.yaml").mkdir()
    assert "cannot write" in run_for_error(f"load reactor; save '{tmp_path}/taken.yaml'")
    assert "cannot write" in run_for_error(f"load reactor; save '{tmp_path}/no/d.yaml'")
    assert "must end in" in run_for_error(f"load reactor; save '{tmp_path}/d.txt'")
    assert [path.name for path in tmp_path.iterdir()] == ["taken.yaml"]


def test_format_1_loads(tmp_path):
    """The format_1 files are never to be rewritten: they stand for those that users have."""
    path = Path(__file__).with_name("format_1.yaml")
    design, _ = run_commands(f"load '{path}'", tmp_path)
    first, second = design.controller.k2
    assert (first.ti, first.td, first.tf, second.is_open) == (10, 1, 0.1, True)
    assert (serialize_expression(second.shape), serialize_matrix(design.controller.k1)) == (
        "(4s+1)/(2s+1)",
        "[1, 0.2/(3s+1); 0, 1]",
    )
    assert (design.controller.post, design.sampling, design.settings.frequencies) == (
        (2, 1),
        Sampling(0.5, "hold"),
        FrequencyRange(0.01, 2, 100),
    )
    assert design.settings.targets == (MarginTarget("gm", 3), MarginTarget("gm", 4))
    assert [first.kp, second.kp] == [loop["kp"] for loop in yaml.safe_load(path.read_text())["controllers"]]


def test_format_1_inner_loops_load(tmp_path):
    path = Path(__file__).with_name("format_1_inner.yaml")
    design, data = run_commands(f"load '{path}'; show", tmp_path)
    assert (data["minor"], data["offset"]) == ([[0.2, 0], [0, 0]], [[0, 0.1], [0, 0]])
    assert design.settings.targets == (
        LoopSpecification("leadlag", gm=4, pm=60),
        LoopSpecification("pid", pm=60, wc=0.5, ratio=5),
    )
    for controller, stored in zip(design.controller.k2, yaml.safe_load(path.read_text())["controllers"]):
        assert all(getattr(controller, key) == stored[key] for key in stored.keys() - {"target"})


def test_format_1_measured_data_loads(tmp_path):
    path = Path(__file__).with_name("format_1_measured.yaml")
    design, _ = run_commands(f"load '{path}'", tmp_path)
    assert (design.plant.g.measured_band, design.controller.k2[0].kp) == ((0.01, 100), 0.5)
    assert design.plant.g.values[4, 0, 0] == 0.2 - 0.4j


def test_mixed_controller_kinds_are_rejected(tmp_path):
    (tmp_path / "d.yaml").write_text(
        "format: 1\nplant: {G: 1/s}\ncontrollers: [{kp: 1, ti: 2, t_lead: 3, t_lag: 1}]"
    )
    assert "lead-lag cannot also" in run_for_error(f"load '{tmp_path}/d.yaml'")
