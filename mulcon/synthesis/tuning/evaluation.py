"""A trial controller's closed loop on a frequency grid, with exact derivatives by the tuned parameters.

The transfer matrices come from the design's block diagram, with the tuned blocks in place of its own. A grid
proves nothing, so the result of every search is verified independently.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopMatrices, FeedbackMatrices
from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.low_frequency import estimate_roll_off
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.control.blocks import FORWARD_BLOCK_NAMES, build_block_diagram
from mulcon.model.control.diagram import RETURN_SIGNAL, BlockDiagram
from mulcon.model.control.evaluation import DiagonalValues
from mulcon.model.design import DesignState
from mulcon.model.timebase import convert_s_to_w
from mulcon.numerics.arrays import Complex, Indices, Mask, Real
from mulcon.numerics.grids import sum_phase_changes
from mulcon.numerics.linear_algebra import compute_log_determinant
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO
from mulcon.simulation.filon import FilonStepTransform, evaluate_load_model
from mulcon.synthesis.tuning.differentiation import IDENTITY, DifferentiableAlgebra, DifferentiableMatrix

#: A Schatten norm of this order exceeds the spectral norm by 0.07% where two singular values are equal.
FINAL_NORM_ORDER = 1024
#: As a fraction of the slowest corner, a frequency at which only integrators still change the gain.
_STEADY_STATE_FRACTION = 1e-6
#: With only these blocks, the loop at the plant's outputs is the loop at the controllers' inputs, scaled.
_SERIES_BLOCKS = {"P", "K1", "K2", "G", "GL", "F"}


@dataclass(frozen=True, eq=False)
class TuningGrid:
    """Points of the Nyquist contour for one plant, and all values there that tuning does not change."""

    #: Its tuned parameters have typical values.
    design: DesignState
    w: Real
    s: Complex
    #: The diagram names of the tuned blocks.
    tuned_names: tuple[str, ...]
    #: The factors of K2 that are not tuned, indexed [point, loop].
    fixed_k2: Complex
    unstable_pole_count: int
    _blocks: dict[str, DifferentiableMatrix] = field(default_factory=dict)
    _transforms: dict[tuple[int, float], FilonStepTransform] = field(default_factory=dict)

    @cached_property
    def on_axis(self) -> Mask:
        """A mask of the points that are on the imaginary axis, and not on an indentation."""
        return self.s.real == 0

    @cached_property
    def axis_indices(self) -> Indices:
        """The indices of the points on the positive imaginary axis."""
        return np.flatnonzero(self.on_axis & (self.w > 0))

    @cached_property
    def controller_variable(self) -> Complex:
        """The controller's value of s at each point: by Tustin's rule, if it is sampled."""
        return convert_s_to_w(self.s, self.design.loop.period)

    @property
    def post(self) -> Real:
        """The diagonal of the postcompensator P."""
        return self.design.loop.post

    @cached_property
    def q(self) -> Complex:
        """The plant Q that K2 sees at each point, with typical values of any tuned K1 and H."""
        return self.design.loop.evaluate_q(self.s)

    @cached_property
    def plant(self) -> Complex:
        """The plant G at each point, without any inner loop."""
        return self.design.loop.plant.evaluate(self.s)

    @cached_property
    def driven_plant(self) -> Complex:
        """The system that K1 drives at each point: G with any typical inner loop closed, or `G + M`."""
        return self.design.loop.g.evaluate(self.s)

    @cached_property
    def loads(self) -> Complex:
        """The load model GL at each point. Without loads, each input counts as one."""
        return evaluate_load_model(self.design, self.s)

    @cached_property
    def diagram(self) -> BlockDiagram:
        """The block diagram of the feedback blocks, and of the feedforward if that is tuned."""
        fixed = [name for name in self.design.loop.diagram.block_names if name not in FORWARD_BLOCK_NAMES]
        return build_block_diagram(*fixed, *(name for name in self.tuned_names if name not in ("W", "R")))

    @cached_property
    def open_loop_diagram(self) -> BlockDiagram:
        """The diagram broken at the inputs of K2, in which G is the `driven_plant`."""
        return self.diagram.close_inner_loop().break_loop_at("p")

    @cached_property
    def controller_diagram(self) -> BlockDiagram:
        """The diagram without the plant."""
        return self.diagram.cut_at("y")

    @cached_property
    def is_series(self) -> bool:
        """Whether all feedback passes once through each of P, K2 and K1."""
        return _SERIES_BLOCKS.issuperset(self.diagram.block_names)

    def get_fixed_block(self, name: str) -> DifferentiableMatrix:
        """Return the block `name` of the typical design at each point. For K2, return its fixed factors."""
        if name not in self._blocks:
            if name == "K2":
                is_unit = (self.fixed_k2 == 1).all()
                block = IDENTITY if is_unit else DifferentiableMatrix(DiagonalValues(self.fixed_k2))
            elif name in self.design.loop.diagram.block_names:
                block = DifferentiableMatrix(self.design.loop.evaluate_block(name, self.s))
            else:
                block = DifferentiableMatrix(np.zeros(self.design.loop.k1.shape)) if name == "H" else IDENTITY
            self._blocks[name] = block
        return self._blocks[name]

    def locate(self, frequency: float) -> tuple[int, float]:
        """Return the index of the point above `frequency`, and the fraction of that interval below it."""
        w = self.w
        above = min(max(int(w.searchsorted(frequency)), 1), len(w) - 1)
        return above, (frequency - w[above - 1]) / (w[above] - w[above - 1])

    def get_step_transform(self, times_per_decade: int, start: float = 0.0) -> FilonStepTransform:
        """Return the transform from the axis points to `times_per_decade` times, from `start` on."""
        if (key := (times_per_decade, start)) not in self._transforms:
            self._transforms[key] = FilonStepTransform(self.design.loop, self.w[self.axis_indices], *key)
        return self._transforms[key]


@dataclass(frozen=True, eq=False)
class TrialLoop:
    """The closed loop of one plant with one parameter vector. Each matrix is computed on first use."""

    grid: TuningGrid
    #: By diagram name. K2 lacks its fixed factors, and W acts on the set points before R.
    tuned_blocks: Mapping[str, DifferentiableMatrix]
    parameter_count: int
    #: The phase at each point of the polynomial of the tuned poles, less that with typical parameters.
    pole_phases: Real | float = 0.0
    #: The order of the Schatten norms that stand for spectral norms.
    norm_order: float = FINAL_NORM_ORDER

    def get_block(self, name: str) -> DifferentiableMatrix:
        """Return the block `name` at each point, tuned or not. G is the plant with any inner loop closed."""
        if name == "G":
            plant = DifferentiableMatrix(self.grid.driven_plant)
            return self._inner_return_difference.invert() @ plant if "H" in self.tuned_blocks else plant
        if name == "K2" and name in self.tuned_blocks:
            return self.grid.get_fixed_block(name) @ self.tuned_blocks[name]
        return self.tuned_blocks.get(name) or self.grid.get_fixed_block(name)

    @cached_property
    def _inner_return_difference(self) -> DifferentiableMatrix:
        """The return difference of the change in H from its typical value, around the driven plant."""
        return IDENTITY + self.grid.driven_plant @ (self.tuned_blocks["H"] + -self.grid.get_fixed_block("H"))

    @cached_property
    def loop_gain(self) -> DifferentiableMatrix:
        """The open loop `L = Q K2` at each point, with its derivatives."""
        if self.tuned_blocks.keys().isdisjoint(("K1", "H")):
            return self.grid.q @ self.get_block("K2")
        algebra = DifferentiableAlgebra(self.get_block)
        return self.grid.open_loop_diagram.compute_transfer("p", RETURN_SIGNAL, algebra)

    @property
    def open_loop(self) -> Complex:
        """The values of the open loop `L = Q K2` at each point."""
        return self.loop_gain.values

    @cached_property
    def matrices(self) -> ClosedLoopMatrices:
        """The closed loop at the controllers' inputs, without derivatives."""
        return ClosedLoopMatrices(self.open_loop)

    @cached_property
    def _margin_matrices(self) -> ClosedLoopMatrices:
        """The closed loop whose loci give the margins. With a predictor, it is broken at the plant."""
        return self._plant_matrices if self.grid.design.loop.predictor else self.matrices

    @cached_property
    def _plant_matrices(self) -> FeedbackMatrices:
        """The closed loop at the plant's outputs, without derivatives."""
        return FeedbackMatrices(self.grid.plant, self.feedback.values)

    @property
    def characteristic_phases(self) -> Real:
        """The phase at each point of the characteristic function, over the typical open loop's."""
        phases = self.matrices.log_det.imag + self.pole_phases
        if "H" in self.tuned_blocks:
            phases += compute_log_determinant(self._inner_return_difference.values).imag
        return phases

    @property
    def is_stable(self) -> bool:
        """Whether the Nyquist criterion finds the loop stable, as far as the grid resolves det F."""
        half_turns = sum_phase_changes(self.characteristic_phases) / np.pi
        return bool(np.rint(half_turns) == self.grid.unstable_pole_count)

    @property
    def loop_sensitivities(self) -> Complex:
        """Each loop's sensitivity `1/(1 + k_i h_i)` with the others closed, indexed [point, loop]."""
        return self._margin_matrices.sensitivity_diagonal

    @property
    def loci(self) -> Complex:
        """Each loop's exact locus `k_i h_i` with the others closed, indexed [point, loop]."""
        return self._margin_matrices.loci

    @cached_property
    def feedback(self) -> DifferentiableMatrix:
        """The whole controller K at each point, from -y to u, with any inner feedback or predictor."""
        return -self._compute_controller_transfer("y")

    @cached_property
    def return_difference(self) -> DifferentiableMatrix:
        """The return difference `F = I + Q K2` at each point."""
        return DifferentiableMatrix(self.matrices.return_difference, self.loop_gain.pull_back)

    @cached_property
    def _loop_sensitivity(self) -> DifferentiableMatrix:
        """The inverse of the return difference at each point."""
        return self.return_difference.invert(self.matrices.sensitivity)

    @cached_property
    def sensitivity(self) -> DifferentiableMatrix:
        """`S = (I + G K)^-1` at the plant's outputs, where K is the whole `feedback`."""
        if not self.grid.is_series:
            values = self._plant_matrices.sensitivity
            return self.feedback.propagate(values, -values @ self.grid.plant, values)
        if (post := self.grid.get_fixed_block("P")) is IDENTITY:
            return self._loop_sensitivity
        return DifferentiableMatrix(DiagonalValues(1 / self.grid.post)) @ self._loop_sensitivity @ post

    @cached_property
    def complementary_sensitivity(self) -> DifferentiableMatrix:
        """The complementary sensitivity `T = I - S` at each point."""
        return IDENTITY + -self.sensitivity

    @cached_property
    def control_sensitivity(self) -> DifferentiableMatrix:
        """The control sensitivity `K S` at each point."""
        return self.feedback @ self.sensitivity

    @cached_property
    def joint_sensitivity(self) -> DifferentiableMatrix:
        """The sensitivity of the loop broken at the plant's inputs and outputs, inputs first."""
        joint, input_count = self._plant_matrices.joint_sensitivity, self.grid.plant.shape[2]
        return self.feedback.propagate(joint, -joint[:, :, :input_count], joint[:, input_count:])

    @cached_property
    def set_point_error(self) -> DifferentiableMatrix:
        """The transfer from r to r - y, with any set-point weights and filters."""
        filters = self.get_block("R")
        if self.grid.is_series and filters is IDENTITY and "W" not in self.tuned_blocks:
            return self.sensitivity
        to_inputs = self._compute_controller_transfer("r") @ filters
        if "W" in self.tuned_blocks:
            to_inputs += self._compute_controller_transfer("u") @ self.tuned_blocks["W"]
        return IDENTITY + -(self.sensitivity @ self.grid.plant @ to_inputs)

    @cached_property
    def load_error(self) -> DifferentiableMatrix:
        """The transfer from d to y. It includes the feedforward only if that is tuned."""
        return self.compensated_loads[0] if "F" in self.tuned_blocks else self.sensitivity @ self.grid.loads

    @cached_property
    def compensated_loads(self) -> tuple[DifferentiableMatrix, DifferentiableMatrix]:
        """The transfers from d to y and to u, with any feedforward, which bypasses a predictor."""
        if "F" not in (names := (*self.tuned_blocks, *self.grid.design.loop.diagram.block_names)):
            return self.load_error, -(self.feedback @ self.load_error)
        moves = self.get_block("F")
        if "FC" in names:
            moves += self._compute_controller_transfer("v") @ self.get_block("FC")
        outputs = self.sensitivity @ (self.grid.plant @ moves + self.grid.loads)
        return outputs, moves + -(self.feedback @ outputs)

    def differentiate_log_sensitivity(self, indices: Indices, loop: int) -> Complex:
        """Return the derivatives of `log S_ii` of `loop` at each of the point `indices`."""
        matrix = self.sensitivity if self.grid.design.loop.predictor else self._loop_sensitivity
        return matrix.differentiate_entry(indices, loop, loop) / matrix.values[indices, loop, loop, None]

    def differentiate_log_locus(self, indices: Indices, loop: int) -> Complex:
        """Return the derivatives of `log(k h)` of `loop` at each of the point `indices`."""
        complementary = self._margin_matrices.complementary_diagonal[indices, loop, None]
        return self.differentiate_log_sensitivity(indices, loop) / -complementary

    def _compute_controller_transfer(self, source: str) -> DifferentiableMatrix:
        """Return the transfer of the controller alone, from the signal `source` to u."""
        algebra = DifferentiableAlgebra(self.get_block)
        return self.grid.controller_diagram.compute_transfer(source, "u", algebra)


def find_integrating_loops(design: DesignState) -> Mask:
    """Return, for each loop of `design`, whether its controller with its column of K1 has integral action.

    In a cascade only the primary's controller removes an offset, so its answer stands for the secondary too.
    """
    loop = design.loop
    s = _STEADY_STATE_FRACTION * get_corner_frequencies(loop).slowest * np.array([1, 10], complex)
    columns = np.abs(loop.k1.evaluate(s)).max(axis=1) + loop.is_primary
    return estimate_roll_off(columns * np.abs(loop.evaluate_k2(s)))[loop.outermost_loops] > 0


def evaluate_steady_state_plant(design: DesignState) -> tuple[Complex, Complex]:
    """Return two points a decade apart, far below every corner of `design`, and its plant's values there."""
    loop = get_loop_or_placeholder(design)
    s = 1j * NEGLIGIBLE_RATIO * get_corner_frequencies(loop).slowest * np.array([1, 10])
    return s, loop.plant.evaluate(s)
