"""The generated function block, parsed by blark. `tests/benchmarks/structured_text.py` executes it."""

import re

import blark.parse

from tests.support.deployed_controllers import build_deployed_design


def test_function_block_parses_and_declares_its_variables(tmp_path):
    design = build_deployed_design("predictor, feedforward and limit")[1].limit(1, -0.5, 0.45, rate=0.1)
    design.signal("u1", unit="*) END_VAR (* {x}", span=(0, 100), at=45).export(tmp_path / "step.st")
    text = (tmp_path / "step.st").read_text("utf-8")
    (block,) = blark.parse.parse_source_code(text).transform().items
    assert str(block.name) == "FB_step"
    declared = {
        str(variable.name)
        for group in block.declarations
        for item in group.items
        for variable in item.variables
    }
    assigned = {
        str(variable)
        for variable in re.findall(r"^\s*(?:FOR )?(\w+)(?:\[.*?\])? :=", str(block.body), re.MULTILINE)
    }
    assert declared - assigned == {"setpoint", "measurement", "load", "manual", "manual_output"}
    assert assigned <= declared
