"""The interface of a controller block: a new class reaches the loop, the display and the generated code."""

from dataclasses import replace

import numpy as np
import pytest

import mulcon
from mulcon.codegen.python import PythonDialect
from mulcon.codegen.script import generate_script
from mulcon.model.control.block_base import BlockMatrix, ControllerBlock
from mulcon.model.control.blocks import BLOCK_TYPES, DiagonalController, SetPointWeights
from mulcon.model.control.prewarping import prewarp_element
from mulcon.model.expressions.expression import multiply_matrices
from mulcon.model.expressions.notation import parse_expression, parse_matrix, serialize_expression
from mulcon.reports.blocks import build_block_data, format_blocks
from mulcon.reports.equations import build_equations_data
from mulcon.simulation.experiment import StepExperiment
from mulcon.simulation.linear import simulate_steps

NOTCH = "(s^2+0.1s+4)/(s^2+2s+4)"
PI_DESIGN = mulcon.plant("exp(-0.5s)/(s+1)").loop(1, "pi", 0.5, 2).sample(0.25)


class OutputFilter(ControllerBlock):
    """A filter between K2 and K1, which folds itself into K1."""

    key = file_key = data_key = label = "notch"

    def add_transfer_matrices(self, matrices, period):
        matrices["K1"] = multiply_matrices(matrices["K1"], parse_matrix(self.value))

    def list_elements(self):
        return [parse_expression(self.value)]

    def prewarp(self, period):
        return OutputFilter(serialize_expression(prewarp_element(parse_expression(self.value), period)))

    def describe(self, context):
        return [BlockMatrix("N", parse_matrix(self.value))]


def test_new_block_class_acts_everywhere():
    controller = PI_DESIGN._state.controller
    state = replace(
        PI_DESIGN._state, controller=replace(controller, blocks=(*controller.blocks, OutputFilter(NOTCH)))
    )
    expected, s = PI_DESIGN.k1(NOTCH)._state, np.array([0.3j, 2j])
    assert state.loop.evaluate(s) == pytest.approx(expected.loop.evaluate(s))
    actual_step, expected_step = (
        simulate_steps(StepExperiment(design, "set point", (0,)), 10) for design in (state, expected)
    )
    assert actual_step.values == pytest.approx(expected_step.values)
    assert build_equations_data(state) == build_equations_data(expected)
    assert generate_script(state, PythonDialect()) == generate_script(expected, PythonDialect())
    assert build_block_data(state)["notch"] == NOTCH
    assert format_blocks(state)[-1] == format_blocks(state, OutputFilter)[0]


@pytest.mark.parametrize("attribute", ["key", "file_key", "data_key", "label"])
def test_block_identifiers_are_unique(attribute):
    assert len({getattr(block_type, attribute) for block_type in BLOCK_TYPES}) == len(BLOCK_TYPES)


def test_parameter_update_skips_none():
    state = (
        mulcon.load("wood-berry").loop(1, "pi", 0.3, 8).loop(2, "pi", -0.1, 20).setpoint(weight=0.5)._state
    )
    state = state.with_block_parameter(DiagonalController, "ti", [None, 15])
    state = state.with_block_parameter(SetPointWeights, "weight", [0.7, None])
    assert [(loop.kp, loop.ti) for loop in state.controller.k2] == [(0.3, 8), (-0.1, 15)]
    assert state.controller.weights == (0.7, 0.5)
