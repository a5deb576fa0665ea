"""The feedback loop of a controller structure as two finite models: its tuned blocks, and all the rest."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mulcon.model.control.blocks import FORWARD_BLOCK_NAMES, build_block_diagram
from mulcon.model.control.elements import convert_to_s
from mulcon.model.expressions.formula import ONE_FORMULA, Formula
from mulcon.model.plant import Plant
from mulcon.model.realization import Realization
from mulcon.model.state_reduction import (
    balance_stable_system,
    residualize_states,
    split_modes,
)
from mulcon.model.systems.companion import PolynomialFraction, realize_fractions
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Mask, Real
from mulcon.numerics.linear_algebra import compute_equilibration
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, OFF_AXIS_DIRECTION
from mulcon.synthesis.rational_model import build_rational_model, compute_signal_scales
from mulcon.synthesis.stabilization import close_positive_feedback
from mulcon.synthesis.tuning.differentiation import DifferentiableMatrix
from mulcon.synthesis.tuning.structures import ControllerStructure

#: The greatest order of a rational block that is not reduced.
_MAX_ORDER = 50
#: In a reduction, a mode with a lower damping ratio than this is kept exactly.
_MIN_DAMPING = 1e-4
#: A block gain so small that closing any loop needs no pivoting, which would spoil exact zeros.
_PATTERN_GAIN = 1e-3
#: The signal between the tuned and the fixed factors of K2.
_TUNED_K2_OUTPUT = "tuned"


class OpenedLoop:
    """The feedback loop of a structure, split into its tuned blocks, as one block diagonal, and the rest."""

    def __init__(self, structure: ControllerStructure, bandwidth: float) -> None:
        """Split the loop of `structure`. A block without a small exact model is fitted at `bandwidth`."""
        self.structure, self.bandwidth = structure, bandwidth
        loop = structure.typical_design.true_loop
        self.period, self._sizes = loop.period, loop.k1.shape
        names = [
            name
            for name in (*loop.diagram.block_names, *structure.formulas)
            if name not in FORWARD_BLOCK_NAMES
        ]
        edges = build_block_diagram(*names).select_paths("u", "u").connections
        self._fixed = [edge for edge in edges if edge.name not in structure.formulas]
        self._tuned = [edge for edge in edges if edge.name in structure.formulas]
        for index, edge in enumerate(self._tuned):
            if edge.name == "K2":
                self._tuned[index] = edge._replace(target=_TUNED_K2_OUTPUT)
                self._fixed.append(edge._replace(source=_TUNED_K2_OUTPUT))
        #: The rows and columns of each tuned block in the block diagonal.
        self.slices: dict[str, tuple[slice, slice]] = {}
        self.formulas: dict[tuple[int, int], Formula] = {}
        row = column = 0
        for name, source, target, *_ in self._tuned:
            identity = {(i, i): ONE_FORMULA for i in range(loop.size) if name == "K2"}
            entries = {**identity, **structure.formulas[name]}
            self.formulas |= {(row + i, column + j): formula for (i, j), formula in entries.items()}
            self.slices[name] = (
                slice(row, row := row + self._get_size(target)),
                slice(column, column := column + self._get_size(source)),
            )
        self.shape = row, column
        nodes = [node for formula in self.formulas.values() for node in formula.iter_nodes()]
        self._is_constant = all(node.expression.constant is not None for node in nodes)
        self._fixed_leaves = {
            expression: PolynomialFraction.from_expression(convert_to_s(expression, self.period))
            for expression in {node.expression for node in nodes}
        }
        self.evaluation_cost = 400 if self._is_constant else 1500 + 25 * len(nodes)
        self._last_key, self._last_blocks = (b"", 0j), dict[str, DifferentiableMatrix]()

    def _get_size(self, signal: str) -> int:
        """Return the number of components of the diagram's `signal`."""
        return self._sizes[signal != "u"]

    def build_model(self, plant: Plant) -> Realization:
        """Return the system that the tuned blocks see around `plant`, with every mode of the other blocks."""
        return self._connect_fixed_blocks(plant, self._build_block_model)

    def compute_signal_scales(self, model: Realization, frequency: float) -> tuple[Real, Real, Mask]:
        """Return the scales of the inputs and outputs in which `model` has unit gain at `frequency`.

        The scaled model does not depend on the signals' units. The third result marks the entries of the
        tuned blocks that can affect the loop.
        """
        values, errors = model.evaluate_with_errors(np.array([frequency * OFF_AXIS_DIRECTION]))
        magnitudes = np.abs(values[0]) * (self._has_path & (np.abs(values[0]) > errors[0]))
        outputs, divisors = compute_equilibration(magnitudes, remove_units=True)
        norm = np.linalg.norm(magnitudes / divisors / outputs[:, None], 2) or 1.0
        return 1 / (divisors * norm), outputs, np.outer(magnitudes.any(axis=0), magnitudes.any(axis=1))

    @cached_property
    def _has_path(self) -> Mask:
        """The entries of the nominal model that are not zero by structure, whatever its errors."""

        def build_pattern(system: System) -> Realization:
            """Return a small gain for each entry of `system` that has a path."""
            pattern = system.evaluate(np.array([self.bandwidth * OFF_AXIS_DIRECTION]))[0] != 0
            if exact := system.realization:
                paths = np.linalg.matrix_power(np.eye(exact.order, dtype=bool) | (exact.a != 0), exact.order)
                pattern = ((exact.c != 0) @ paths @ (exact.b != 0)) | (exact.d != 0)
            return Realization.from_gain(_PATTERN_GAIN * pattern)

        return np.asarray(
            self._connect_fixed_blocks(self.structure.typical_design.plant, build_pattern).d != 0
        )

    def _build_block_model(self, system: System) -> Realization:
        """Return a model of `system`. If it is rational and large, its stable part is reduced."""
        model = build_rational_model(system, self.bandwidth, sys.maxsize)
        if model.order <= _MAX_ORDER:
            return model
        retained, stable = split_modes(
            model, lambda pole: pole.real > -_MIN_DAMPING * abs(pole) - NEGLIGIBLE_RATIO * self.bandwidth
        )
        if not stable.order:
            return model
        balanced, hankel_values = balance_stable_system(
            stable, *compute_signal_scales(system, self.bandwidth)
        )
        order = min(int((hankel_values > NEGLIGIBLE_RATIO).sum()), _MAX_ORDER)
        return Realization.from_sum([retained, residualize_states(balanced, order)])

    def _connect_fixed_blocks(self, plant: Plant, realize: Callable[[System], Realization]) -> Realization:
        """Connect `plant` and the blocks that are not tuned, each as `realize` returns it."""
        loop = replace(self.structure.typical_design, plant=plant).true_loop
        signals = list(dict.fromkeys(edge.target for edge in (*self._fixed, *self._tuned)))
        stops = np.cumsum(list(map(self._get_size, signals)))
        selectors = dict(zip(signals, np.split(np.eye(stops[-1]), stops[:-1])))
        summands = []
        for name, source, target, sign, _ in self._fixed:
            block = Realization.from_gain(np.eye(self._get_size(source)))
            if name:
                owner = self.structure.base.true_loop if name in self.slices else loop
                system = loop.plant if name == "G" else owner.get_block_system(name)
                block = realize(system)
            summands.append(block.transform_signals(sign * selectors[target].T, selectors[source]))
        closed = close_positive_feedback(Realization.from_sum(summands))
        return closed.transform_signals(
            np.vstack([selectors[edge.source] for edge in self._tuned]),
            np.hstack([edge.sign * selectors[edge.target].T for edge in self._tuned]),
        )

    def evaluate_blocks(self, parameters: Real, s: complex) -> dict[str, DifferentiableMatrix]:
        """Return each tuned block with `parameters`, at the value `s` of the controller's variable."""
        if (key := (parameters.tobytes(), 0j if self._is_constant else s)) != self._last_key:
            point, blocks = np.array([s]), self.structure.compiled_blocks
            values, jacobian = self.structure.evaluate_values(parameters)
            self._last_key, self._last_blocks = (
                key,
                {
                    name: blocks[name].evaluate(
                        values, jacobian, blocks[name].evaluate_fixed_leaves(point, point), 1
                    )
                    for name in self.slices
                },
            )
        return self._last_blocks

    def realize(self, parameters: Real) -> Realization | None:
        """Realise the tuned blocks with `parameters`. Return None if they are not proper."""
        if self._is_constant:
            gain = np.zeros(self.shape)
            for name, block in self.evaluate_blocks(parameters, 0j).items():
                gain[self.slices[name]] = block.values[0].real
            return Realization.from_gain(gain)
        values = self.structure.get_values(parameters)

        def evaluate_leaf(leaf: Formula) -> PolynomialFraction:
            """Return the value of the parameter or fixed expression `leaf`."""
            if leaf.name:
                return PolynomialFraction(np.array([values[leaf.name]]))
            return self._fixed_leaves[leaf.expression]

        entries = np.full(self.shape, PolynomialFraction(np.zeros(1)), object)
        for position, formula in self.formulas.items():
            entries[position] = formula.evaluate(evaluate_leaf)
        return realize_fractions(entries.tolist())
