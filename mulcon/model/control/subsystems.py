"""Systems that stand for several blocks: a closed inner loop, a Smith predictor, and the total feedback.

With a minor loop H and an offset K0, K1 drives `(I + G (H + K0))^-1 G`. With a Smith predictor M, it drives
`G + M`. Each is an ordinary `System`, so the analysis of the outer loops applies unchanged. Each keeps every
mode of its components, including those that cancel, as internal stability requires.
"""

import math
from functools import cached_property, reduce
from itertools import product
from operator import matmul
from typing import override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.cascade import Secondaries, trace_cascade
from mulcon.model.control.elements import map_entries
from mulcon.model.control.evaluation import compute_return_difference
from mulcon.model.expressions.expression import ZERO, Expression, ExpressionMatrix, Term
from mulcon.model.expressions.rational import Rational
from mulcon.model.realization import Realization, connect_feedback
from mulcon.model.spectrum import Spectrum, compute_spectrum
from mulcon.model.systems.quotient_matrix import ExpressionSystem, build_expression_system
from mulcon.model.systems.series import premultiply_realization
from mulcon.model.systems.system import (
    DelayedPart,
    DelaySplit,
    StateSpace,
    System,
    evaluate_across_singularities,
)
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.linear_algebra import solve_or_nan
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE


class RationalInnerLoop(StateSpace):
    """An inner loop without dead time, closed in state space."""

    def __init__(self, plant: System, feedback: TransferMatrix) -> None:
        """Close `u = -feedback y` around `plant`. Raises MulconError if that is improper or ill-posed."""
        if plant.realization is None or (feedback.is_proper and feedback.realization is None):
            raise MulconError(
                "a minor loop or an offset needs G and H in state space, and one of them has no such model",
                "Give the plant as A, B and C.",
            )
        if (return_path := premultiply_realization(feedback, plant.realization)) is None:
            raise MulconError(
                "the derivative order of H exceeds the plant's relative degree",
                "H G must be proper: lower the degree of H, or give it a filter.",
            )
        if (closed_loop := connect_feedback(plant.realization, return_path)) is None:
            raise MulconError(
                "the inner loop is ill-posed: I + G (H + K0) is singular at infinite frequency",
                "Change the leading coefficients of H, or K0.",
            )
        super().__init__(closed_loop, plant.period)
        self._open_loop_roots = np.concatenate([plant.corner_roots, feedback.corner_roots])

    @cached_property
    @override
    def poles(self) -> Spectrum:
        a = self.matrices.a
        magnitudes = abs(self.matrices).a + (np.eye(len(a)) / self.period if self.period else 0)
        return compute_spectrum(a, magnitudes).convert_to_s_plane(self.period)

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        return np.concatenate([self.poles.snap_to_axes(), self._open_loop_roots])


class DelayedInnerLoop(System):
    """An inner loop with dead time. Of its infinitely many poles, `poles` has the rightmost."""

    def __init__(self, plant: System, feedback: System, rightmost_poles: Spectrum) -> None:
        """Close `feedback` around `plant`. `rightmost_poles` needs every pole near or right of the axis."""
        self._plant, self._feedback, self._rightmost_poles = plant, feedback, rightmost_poles
        self.shape, self.period = plant.shape, plant.period

    @override
    def evaluate(self, s: Complex) -> Complex:
        return evaluate_across_singularities(self, self._evaluate_directly, s)

    def _evaluate_directly(self, s: Complex) -> Complex:
        """Return `(I + G H)^-1 G` at `s`, which is not finite at the poles of G and H."""
        g = self._plant.evaluate(s)
        return solve_or_nan(compute_return_difference(g @ self._feedback.evaluate(s)), g)

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        g = self._plant.evaluate_split(s)
        return g.close_loop(g @ self._feedback.evaluate_split(s))

    @property
    @override
    def poles(self) -> Spectrum:
        return self._rightmost_poles

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The plant's dead times, and that of one more pass around the loop; later passes appear as poles.

        At least two are positive, so that this is never treated as a system behind a single dead time.
        """
        plant_delay = max(self._plant.delays, default=0)
        shift_pole_count = int((self._feedback.poles.values.real * self.period < -1).sum())
        loop_delay = plant_delay + max(self._feedback.delays, default=0) + shift_pole_count * self.period
        return self._plant.delays | {plant_delay or 2 * loop_delay, plant_delay + loop_delay}

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        return np.concatenate(
            [self.poles.snap_to_axes(), self._plant.corner_roots, self._feedback.corner_roots]
        )

    @cached_property
    @override
    def removable_singularities(self) -> Complex:
        """The poles of G and H on or right of the imaginary axis, where the direct formula fails."""
        poles = Spectrum.concatenate([self._plant.poles, self._feedback.poles]).snap_to_axes()
        return np.unique(poles[poles.real >= 0])


class PredictorSystem(System):
    """The Smith predictor `M = Gm0 - Gm`, where Gm0 is the model Gm without each entry's dead time.

    See Smith (1957), and Ogunnaike and Ray (1979) for several loops. M has the modes of both Gm0 and Gm, as
    when it is implemented. So an integrator of the model counts, although `(1 - exp(-s))/s` has no pole.
    """

    def __init__(self, undelayed: System, model: System, dead_times: Real, poles: Spectrum) -> None:
        """Store the predictor `undelayed - model`, where `model` is `undelayed` with `dead_times` added."""
        self.undelayed, self.model, self.dead_times, self._poles = undelayed, model, dead_times, poles
        self.shape, self.period, self.pole_search_depth = model.shape, model.period, model.pole_search_depth

    @staticmethod
    def from_model(model: System) -> PredictorSystem:
        """Return the predictor for `model`. Its `dead_times` are all zero if `model` has no dead time."""
        if isinstance(model, ExpressionSystem):
            return _build_predictor_from_entries(model.entries, model.period)
        assert isinstance(model, StateSpace)
        dead_times = model.entry_delays
        # With unequal input delays, the states are needed twice: with those delays and without.
        shares_states = (dead_times == dead_times[:, :1]).all()
        poles = model.poles if shares_states else Spectrum.concatenate([model.poles] * 2)
        return PredictorSystem(model.delay_free, model, dead_times, poles)

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return `Gm0 (1 - exp(-s t))` entry by entry, which avoids cancellation at small `s`."""
        return self.undelayed.evaluate(s) * -np.expm1(-s[:, None, None] * self.dead_times)

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        split, is_delayed = self.undelayed.evaluate_split(s), self.dead_times > 0
        return DelaySplit(
            split.undelayed * is_delayed, (split.delayed_bound + split.magnitude_bound) * is_delayed
        )

    @property
    @override
    def poles(self) -> Spectrum:
        return self._poles

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        return self.undelayed.delays | self.model.delays | set(self.dead_times.ravel().tolist())

    @property
    @override
    def corner_roots(self) -> Complex:
        return self.undelayed.corner_roots

    @property
    @override
    def removable_singularities(self) -> Complex:
        return self.undelayed.removable_singularities

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        negated = (
            DelayedPart(delay, Realization(part.a, part.b, -part.c, -part.d))
            for delay, part in self.model.realize_delayed_parts()
        )
        return [*self.undelayed.realize_delayed_parts(), *negated]


def _build_predictor_from_entries(entries: ExpressionMatrix, period: float) -> PredictorSystem:
    """Return the predictor for the model `entries`. An entry without dead time contributes no modes."""
    delayed = map_entries(lambda entry: entry if _get_dead_time(entry, period) else ZERO, entries)
    advanced = map_entries(lambda entry: _remove_dead_time(entry, period), delayed)
    dead_times = np.array([[_get_dead_time(entry, period) for entry in row] for row in entries])
    undelayed, model, stacked = (
        build_expression_system(matrix, period) for matrix in (advanced, delayed, advanced + delayed)
    )
    return PredictorSystem(undelayed, model, dead_times, stacked.poles)


def _get_dead_time(entry: Expression, period: float) -> float:
    """Return the dead time of `entry`, which is in the delta operator if `period` is nonzero.

    In z it is the number of poles at zero, less any needed to retain the one-period delay of a hold.
    """
    if not period:
        return entry.dead_time
    shift_counts = (
        min(int((np.abs(1 + zpk.poles * period) < EQUALITY_TOLERANCE).sum()), zpk.relative_degree - 1)
        for zpk in (term.rational.zpk for term in entry.terms)
    )
    return max(min(shift_counts, default=0), 0) * period


def _remove_dead_time(entry: Expression, period: float) -> Expression:
    """Return `entry` advanced by `_get_dead_time(entry, period)`."""
    if not (dead_time := _get_dead_time(entry, period)):
        return entry
    if not period:
        return entry.add_delay(-dead_time)
    advance = Rational(1.0, ((period, 1.0),) * round(dead_time / period))
    return entry * Expression.from_terms([Term(0.0, advance)], "s")


class PredictedPlant(System):
    """`G + M`: the plant in parallel with a Smith predictor."""

    def __init__(self, plant: System, predictor: System) -> None:
        self._plant, self._predictor = plant, predictor
        self.shape, self.period = plant.shape, plant.period
        self.pole_search_depth = min(plant.pole_search_depth, predictor.pole_search_depth)

    @override
    def evaluate(self, s: Complex) -> Complex:
        return self._plant.evaluate(s) + self._predictor.evaluate(s)

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        g, m = self._plant.evaluate_split(s), self._predictor.evaluate_split(s)
        return DelaySplit(g.undelayed + m.undelayed, g.delayed_bound + m.delayed_bound)

    @cached_property
    @override
    def poles(self) -> Spectrum:
        return Spectrum.concatenate([self._plant.poles, self._predictor.poles])

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The dead times of the plant and the predictor, with a second positive one if they have only one.

        The extra one keeps cancelling terms from being treated as one delayed path.
        """
        delays = self._plant.delays | self._predictor.delays
        return delays | {max(delays) / 2} if len(delays - {0.0}) == 1 else delays

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        return np.concatenate([self._plant.corner_roots, self._predictor.corner_roots])

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        return [*self._plant.realize_delayed_parts(), *self._predictor.realize_delayed_parts()]


class TotalFeedback(System):
    """`K1 (I - K2 P C)^-1 K2 P + H + K0`: all feedback from -y to u, as one system."""

    def __init__(
        self, k1: System, shapes: list[System], gains: Real, inner: System, cascade: Secondaries | None = None
    ) -> None:
        """Store the blocks, where `diag(gains * shapes)` is `K2 P` and `inner` is `H + K0`."""
        self._k1, self._inner = k1, inner
        chains = (trace_cascade(cascade, i) for i in range(len(gains)))
        #: The index of an output, the column of K1 that it drives, and the gain and shapes between them.
        self._paths = [
            (chain[0], chain[-1], gains[chain].prod(), [shapes[i] for i in chain])
            for chain in chains
            if gains[chain].all()
        ]
        self._components = [k1, inner, *(shapes[i] for i in np.flatnonzero(gains))]
        self.shape, self.period = k1.shape, k1.period
        self.pole_search_depth = min(component.pole_search_depth for component in self._components)

    @override
    def evaluate(self, s: Complex) -> Complex:
        k1, total = self._k1.evaluate(s), self._inner.evaluate(s)
        for i, j, gain, shapes in self._paths:
            total[:, :, i] += gain * k1[:, :, j] * math.prod(shape.evaluate(s)[:, 0] for shape in shapes)
        return total

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        k1, (undelayed, delayed_bound) = self._k1.evaluate_split(s), self._inner.evaluate_split(s)
        for i, j, gain, shapes in self._paths:
            column = DelaySplit(k1.undelayed[:, :, [j]], k1.delayed_bound[:, :, [j]])
            column = reduce(matmul, (shape.evaluate_split(s) for shape in shapes), column)
            undelayed[:, :, [i]] += gain * column.undelayed
            delayed_bound[:, :, [i]] += abs(gain) * column.delayed_bound
        return DelaySplit(undelayed, delayed_bound)

    @cached_property
    @override
    def poles(self) -> Spectrum:
        return Spectrum.concatenate([component.poles for component in self._components])

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        return self._inner.delays | {
            sum(delays)
            for *_, shapes in self._paths
            for delays in product(self._k1.delays, *(shape.delays for shape in shapes))
        }

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        return np.concatenate([component.corner_roots for component in self._components])
