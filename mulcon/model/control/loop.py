"""The open loop `L = Q K2` with `Q = P G K1`, which is all that analysis needs of a design.

With a minor loop or an offset, G here is the plant with that inner loop closed. With a Smith predictor M
it is `G + M`. With a cascade C, `Q = P (G K1 - C)`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.blocks import build_block_diagram
from mulcon.model.control.cascade import Secondaries, build_cascade_matrix, list_cascade_pairs
from mulcon.model.control.diagram import RETURN_SIGNAL, BlockDiagram
from mulcon.model.control.evaluation import (
    BlockValues,
    DiagonalValues,
    PointwiseAlgebra,
    multiply_block_values,
    to_full_matrices,
)
from mulcon.model.control.subsystems import DelayedInnerLoop, TotalFeedback
from mulcon.model.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    build_constant_matrix,
    build_diagonal_matrix,
    build_zero_matrix,
)
from mulcon.model.realization import Realization, RealizationWithRoundOff, transpose_realization
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.quotient_matrix import ExpressionSystem, build_expression_system
from mulcon.model.systems.system import DelaySplit, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Mask, Real
from mulcon.numerics.grids import deduplicate_grid

#: Evaluates a system at points of the s-plane: exactly, or as discretised on a time grid.
type BlockEvaluator = Callable[[System, Complex], Complex]
#: Returns the rightmost closed-loop poles of a loop with dead time. The analysis layer supplies it.
type PoleFinder = Callable[[Loop], Spectrum]


class ControlLaw(NamedTuple):
    """`u = from_error e - from_output y`, with a matrix for each point."""

    from_error: Complex
    from_output: Complex

    @property
    def feedback(self) -> Complex:
        """The total transfer from -y to u. The loop broken at the plant is G times this."""
        return self.from_error + self.from_output


class InnerLoopParts(NamedTuple):
    """The components of a closed inner loop, after sampling."""

    plant: System
    minor: TransferMatrix
    offset: Real
    #: `minor + offset`.
    total: TransferMatrix


class PredictorParts(NamedTuple):
    """The components of a `PredictedPlant`, after sampling."""

    plant: System
    block: System
    find_poles: PoleFinder

    def close_around(self, feedback: System, internal_loop: Loop) -> System:
        """Return the whole controller `(I + K M)^-1 K`, where K is `feedback`.

        Its poles are those of `internal_loop`, which K forms with M alone. Raises MulconError if they
        cannot be found.
        """
        if not internal_loop.max_delay:
            return feedback
        try:
            return DelayedInnerLoop(feedback, self.block, self.find_poles(internal_loop))
        except MulconError as error:
            raise MulconError(
                "the controller has so much high-frequency gain with the predictor's dead time that its "
                "poles cannot all be found, so the loop cannot be broken at the plant",
                "Lower its gain at high frequency. At present it tolerates little error in the dead time.",
            ) from error


@dataclass(frozen=True, eq=False)
class Loop:
    """The systems for the blocks of the diagram, and the open loop that they form.

    K2 is `gains` times `shapes`, the controllers at unit gain, so that gain tuning changes only `gains`.

    Each factor retains its modes. A pole that another factor cancels is therefore still a pole of the
    closed loop, as internal stability requires.
    """

    post: Real
    g: System
    k1: System
    shapes: tuple[ExpressionSystem, ...]
    gains: Real
    #: The components of `g`, if it includes an inner loop.
    inner: InnerLoopParts | None = None
    #: The blocks outside the feedback loop, by their names in the diagram.
    forward_systems: Mapping[str, ExpressionSystem] = field(default_factory=dict)
    #: The components of `g`, if it includes a predictor.
    predictor: PredictorParts | None = None
    #: With a cascade, `(I + L)^-1` maps the set points to the controllers' errors, `r - y + C v`.
    cascade: Secondaries | None = None

    @staticmethod
    def from_feedback(plant: System, feedback: System) -> Loop:
        """Return the loop that `u = -feedback y` closes around `plant`."""
        ones, unit = np.ones(plant.shape[0]), TransferMatrix(((ONE,),), plant.period)
        return Loop(ones, plant, feedback, (unit,) * len(ones), ones)

    @property
    def size(self) -> int:
        """The number of loops."""
        return len(self.gains)

    @property
    def period(self) -> float:
        """The sampling period; zero in continuous time."""
        return self.g.period

    @property
    def nyquist_frequency(self) -> float:
        """`pi / T`; infinite in continuous time."""
        return np.pi / self.period if self.period else np.inf

    @property
    def plant(self) -> System:
        """G itself, without any inner loop or predictor."""
        return parts.plant if (parts := self.inner or self.predictor) else self.g

    def with_gains(self, gains: Real) -> Loop:
        """Return the loop with `gains` in K2, without the forward blocks, since W depends on the gains."""
        return replace(self, gains=gains, forward_systems={})

    @cached_property
    def diagram(self) -> BlockDiagram:
        """The block diagram, without the blocks that are zero or the identity."""
        has_post = self.post.tolist() != [1] * self.size
        optional = {"P": has_post, "K1": self._has_k1, "K0": self.inner, "H": self.inner, "M": self.predictor}
        names = (name for name, block in (optional | {"C": self.cascade}).items() if block)
        return build_block_diagram("K2", *names, *self.forward_systems)

    @cached_property
    def cascade_matrix(self) -> Real:
        """The wire C from the outputs of K2 to the errors; zeros without a cascade."""
        return build_cascade_matrix(self.cascade or (None,) * self.size)

    @property
    def outermost_loops(self) -> list[int]:
        """For each loop, the closed primary at the top of its cascade, or else the loop itself."""
        outermost = list(range(self.size))
        for _ in self.cascade or ():
            for primary, secondary in list_cascade_pairs(self.cascade):
                outermost[secondary] = outermost[primary] if self.gains[primary] else secondary
        return outermost

    @property
    def is_primary(self) -> Mask:
        """For each loop, whether it sets the set point of another."""
        return np.asarray(self.cascade_matrix.any(axis=0))

    @property
    def is_secondary(self) -> Mask:
        """For each loop, whether a closed primary loop sets its set point."""
        return np.asarray(self.cascade_matrix[:, self.gains != 0].any(axis=1))

    @cached_property
    def open_loop_diagram(self) -> BlockDiagram:
        """The diagram broken at the inputs of K2. Its block G is `g`."""
        return _break_at_controller(self.diagram)

    def get_block_system(self, name: str) -> System:
        """Return the controller block `name` as a system."""
        if name == "K2":
            return self.build_k2_system(range(self.size))
        if name == "P":
            return TransferMatrix(build_constant_matrix(np.diag(self.post)), self.period)
        if name == "C":
            return TransferMatrix(build_constant_matrix(self.cascade_matrix), self.period)
        if name == "K0" and self.inner:
            return TransferMatrix(build_constant_matrix(self.inner.offset), self.period)
        if name == "H" and self.inner:
            return self.inner.minor
        if name == "M" and self.predictor:
            return self.predictor.block
        return self.k1 if name == "K1" else self.forward_systems[name]

    def build_k2_system(self, closed: Iterable[int]) -> ExpressionSystem:
        """Return K2 as a system, with zeros for all loops except the indices `closed`."""
        entries = {i: Expression.from_number(self.gains[i]) * self.shapes[i].entries[0][0] for i in closed}
        diagonal = build_diagonal_matrix([entries.get(i, ZERO) for i in range(self.size)])
        return build_expression_system(diagonal, self.period)

    def evaluate_block(self, name: str, s: Complex, evaluator: BlockEvaluator | None = None) -> BlockValues:
        """Return the controller block `name` at `s`: exactly, or by `evaluator` if one is given."""
        if name == "P":
            return DiagonalValues(self.post)
        if name == "C":
            return self.cascade_matrix
        if name == "K2" and evaluator:
            shapes = np.column_stack([evaluator(shape, s)[:, 0, 0] for shape in self.shapes])
            return DiagonalValues(shapes * self.gains)
        if name == "K2":
            return DiagonalValues(self.gains if self._shape_row is None else self.evaluate_k2(s))
        if name == "K1" and self.k1.constant is not None:
            return self.k1.constant
        if name == "K0" and self.inner:
            return self.inner.offset
        system = self.get_block_system(name)
        return evaluator(system, s) if evaluator else system.evaluate(s)

    def _build_algebra(self, s: Complex, g: System) -> PointwiseAlgebra:
        """Return the algebra of the blocks at `s`, with the system `g` as the block G."""
        return PointwiseAlgebra(lambda name: g.evaluate(s) if name == "G" else self.evaluate_block(name, s))

    def evaluate(self, s: Complex) -> Complex:
        """Return `L = Q K2` at each point of `s`."""
        if self.cascade:
            return self.evaluate_q(s) * self.evaluate_k2(s)[:, None, :]
        factors = [
            self.g.evaluate(s) if name == "G" else self.evaluate_block(name, s) for name in self._factor_names
        ]
        return to_full_matrices(reduce(multiply_block_values, factors))

    def evaluate_q(self, s: Complex) -> Complex:
        """Return `Q = P (G K1 - C)` at each point of `s`."""
        algebra = self._build_algebra(s, self.g)
        return to_full_matrices(self.open_loop_diagram.compute_transfer("v", RETURN_SIGNAL, algebra))

    def evaluate_shapes(self, s: Complex) -> Complex:
        """Return the loop controllers at unit gain, with a row for each point of `s`."""
        if self._shape_row is None:
            return np.ones((len(s), self.size), complex)
        return self._shape_row.evaluate(s)[:, 0]

    def evaluate_k2(self, s: Complex) -> Complex:
        """Return the diagonal of K2, with a row for each point of `s`."""
        return np.where(self.gains != 0, self.gains * self.evaluate_shapes(s), 0)

    def evaluate_control_law(self, s: Complex) -> ControlLaw:
        """Return the controller's transfers from e and from -y to u, at each point of `s`."""
        diagram, algebra = self.diagram.isolate_controller(), self._build_algebra(s, self.plant)
        zeros = np.zeros((len(s), *self.k1.shape), complex)
        from_error = zeros + to_full_matrices(diagram.compute_transfer("e", "u", algebra))
        from_output = -to_full_matrices(diagram.compute_transfer("y", "u", algebra)) if self.inner else zeros
        return ControlLaw(from_error, from_output)

    def evaluate_feedforward(self, s: Complex) -> Complex:
        """Return the controller's transfer from d to u at `s`, through any secondary's set point too."""
        algebra = self._build_algebra(s, self.plant)
        return to_full_matrices(self.diagram.cut_at("y").compute_transfer("d", "u", algebra))

    def evaluate_tracking(self, s: Complex) -> Complex:
        """Return the closed loop from r to y at each point of `s`, with set-point weights and filters."""
        diagram, g = (
            (self.diagram, self.plant) if self.predictor else (self.diagram.close_inner_loop(), self.g)
        )
        return to_full_matrices(diagram.compute_transfer("r", "y", self._build_algebra(s, g)))

    def evaluate_magnitude_bound(self, s: Complex) -> Real:
        """Return `|P G| |K1| |K2|` at each point of `s`, which is the scale of the round-off in L."""
        q = np.abs(self.post[:, None] * self.g.evaluate(s)) @ np.abs(self.k1.evaluate(s))
        if self.cascade:
            q += np.abs(self.post)[:, None] * self.cascade_matrix
        return q * np.abs(self.evaluate_k2(s))[:, None, :]

    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the delay-free part of L at each point of `s`, and a bound on the remainder."""
        if (k1 := self.k1.constant) is None:
            undelayed, bound = self.g.evaluate_split(s) @ self.k1.evaluate_split(s)
        else:
            undelayed, bound = (
                self.g.evaluate_split_product(s, k1) if self._has_k1 else self.g.evaluate_split(s)
            )
        if self.cascade:
            undelayed = undelayed - self.cascade_matrix
        if self._shape_row is not None:
            k2 = self._shape_row.evaluate_split(s)
            bound = bound * k2.magnitude_bound + np.abs(undelayed) * k2.delayed_bound
            undelayed = undelayed * k2.undelayed
        scale = self.post[:, None] * self.gains
        return DelaySplit(undelayed * scale, bound * np.abs(scale))

    @cached_property
    def broken_at_plant(self) -> Loop:
        """The same closed loop, broken at y, with the whole controller as one block that has no realisation.

        With a predictor, raises MulconError if the poles of that block cannot be found.
        """
        if not (self.predictor or self.inner or self.cascade):
            return self
        inner = (
            self.inner.total if self.inner else TransferMatrix(build_zero_matrix(*self.k1.shape), self.period)
        )
        gains = self.gains * self.post
        feedback: System = TotalFeedback(self.k1, list(self.shapes), gains, inner, self.cascade)
        if predictor := self.predictor:
            internal_loop = replace(self, g=predictor.block, forward_systems={}, predictor=None)
            feedback = predictor.close_around(feedback, internal_loop)
        return Loop.from_feedback(self.plant, feedback)

    @property
    def margin_loop(self) -> Loop:
        """The loop on which margins are measured: `broken_at_plant` if a predictor hides the dead time."""
        return self.broken_at_plant if self.predictor else self

    @cached_property
    def poles(self) -> Spectrum:
        """Every mode of every factor of L."""
        return Spectrum.concatenate([factor.poles for factor in self._dynamic_factors])

    @property
    def pole_search_depth(self) -> float:
        """The distance left of the imaginary axis up to which `poles` is complete."""
        return min(factor.pole_search_depth for factor in self._dynamic_factors)

    @cached_property
    def corner_roots(self) -> Complex:
        """The points of the s-plane near which L changes quickly."""
        return np.concatenate([factor.corner_roots for factor in self._dynamic_factors])

    @cached_property
    def delays(self) -> Real:
        """The positive dead times that one pass around the loop may have, in increasing order."""
        controller_delays = {
            a + b for shape in self._active_shapes for a in shape.delays for b in self.k1.delays
        }
        delays = {a + b for b in controller_delays for a in self.g.delays}
        if self.cascade:
            delays.update(*(shape.delays for shape in self._active_shapes))
        return deduplicate_grid(np.array(list(delays - {0.0})))

    @cached_property
    def max_delay(self) -> float:
        """The maximum of `delays`, or zero."""
        return float(self.delays[-1]) if len(self.delays) else 0.0

    @cached_property
    def factor_realizations(self) -> list[Realization] | None:
        """The realisations of P, G, K1 and K2; None unless each has one.

        With a cascade, the middle two are `[G, -C]` and `[K1; I]`.
        """
        if (g := self.g.realization) is None or (k1 := self.k1.realization) is None:
            return None
        identity = np.eye(self.size)
        controllers = [Realization.from_gain(0 * identity)]
        for i in np.flatnonzero(self.gains):
            if (shape := self.shapes[i].realization) is None:
                return None
            controllers.append(shape.transform_signals(self.gains[i] * identity[:, [i]], identity[[i]]))
        post = Realization.from_gain(np.diag(self.post))
        if self.cascade:
            g = _append_direct_inputs(g, -self.cascade_matrix)
            k1 = transpose_realization(_append_direct_inputs(transpose_realization(k1), identity))
        return [post, g, k1, Realization.from_sum(controllers)]

    @cached_property
    def _factor_names(self) -> list[str]:
        """The blocks whose product is L. Searches evaluate L often, so it bypasses the general algebra."""
        return self.open_loop_diagram.list_series_blocks("p")

    @property
    def _active_shapes(self) -> list[System]:
        """The unit-gain controllers of the closed loops. An open loop contributes no controller modes."""
        return [shape for shape, gain in zip(self.shapes, self.gains) if gain]

    @property
    def _dynamic_factors(self) -> list[System]:
        """The factors of L that can have modes."""
        return [self.g, *(factor for factor in (self.k1, *self._active_shapes) if not factor.is_static)]

    @cached_property
    def _shape_row(self) -> System | None:
        """The unit-gain loop controllers as a system with one row; None if all of them are 1."""
        return _stack_shapes(self.shapes)

    @cached_property
    def _has_k1(self) -> bool:
        """Whether K1 differs from the identity."""
        return self.k1.constant is None or not np.array_equal(self.k1.constant, np.eye(self.size))


def _append_direct_inputs(system: Realization, gain: Real) -> Realization:
    """Return the realisation of `[system, gain]`, tracking round-off."""
    sums, magnitudes = (
        Realization(part.a, np.pad(part.b, ((0, 0), (0, d.shape[1]))), part.c, np.hstack([part.d, d]))
        for part, d in ((system, gain), (abs(system), np.abs(gain)))
    )
    return RealizationWithRoundOff.from_terms(sums, magnitudes)


@lru_cache(maxsize=16)
def _break_at_controller(diagram: BlockDiagram) -> BlockDiagram:
    """Return `diagram` with its inner loop closed, broken at the inputs of K2."""
    return diagram.close_inner_loop().break_loop_at("p")


@lru_cache(maxsize=64)
def _stack_shapes(shapes: tuple[ExpressionSystem, ...]) -> System | None:
    """Return `shapes` as one row, so that a single call evaluates them all; None if every shape is 1."""
    row = tuple(shape.entries[0][0] for shape in shapes)
    return None if all(entry == ONE for entry in row) else build_expression_system((row,), shapes[0].period)
