"""Tuning objectives. Each cost is a sum of logarithms, so that it does not depend on the signals' units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple, override

import numpy as np

from mulcon.analysis.closed_loop import evaluate_closed_loop_at
from mulcon.analysis.low_frequency import estimate_roll_off
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.free_values import get_tuned_formulas
from mulcon.model.uncertain_plant import FamilyMember
from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.numerics.schatten import SchattenNorms
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, TINY
from mulcon.simulation.filon import (
    compute_load_iae,
    compute_tracking_iae,
    estimate_set_point_iae,
    evaluate_load_model,
)
from mulcon.synthesis.tuning.constraints import Constraint
from mulcon.synthesis.tuning.differentiation import DifferentiableMatrix
from mulcon.synthesis.tuning.evaluation import (
    FINAL_NORM_ORDER,
    TrialLoop,
    evaluate_steady_state_plant,
    find_integrating_loops,
)

_TIMES_PER_DECADE = 24
#: The error at the lowest frequency of a grid is an offset only beyond this fraction of its peak.
_FREE_OFFSET = 0.01
#: The weight of the integral gain in the set-point cost. Without it, the optimal ti for an integrating plant
#: would be infinite.
_INTEGRAL_GAIN_WEIGHT = 0.02
#: The weight of a cascade's integral gains if the only loads are at the inputs. The secondary rejects
#: those, so their IAE hardly depends on the primary's.
#: Each cost weighs both loops equally, or it would be unbounded as one gain rises and the other falls.
_CASCADE_GAIN_WEIGHT = 0.05
_SHAPING_WEIGHT = 0.2


class PeakCost(NamedTuple):
    """A smoothed peak over frequency. Its curvature changes too fast for a search to estimate it."""

    cost: float
    gradient: Real
    #: Returns a positive semidefinite approximation of the Hessian.
    compute_hessian: Callable[[], Real]
    #: The frequencies that decide the peak.
    active_frequencies: Real


class TuningObjective(ABC):
    """A quantity that tuning minimizes. A subclass needs only an entry in `registry.OBJECTIVES`."""

    #: The word after `for` that selects it.
    keyword: ClassVar[str]
    #: Its name in reports.
    label: ClassVar[str]
    #: The loops that must have integral action.
    needs_integral_action: ClassVar[Literal["tuned", "all"] | None] = None
    #: The cause and mend of the error if some have none, which are the format field `loops`.
    integral_action_error: ClassVar[tuple[str, str]]
    #: The rising orders of the norms by which a search approximates a nonsmooth cost.
    norm_orders: ClassVar[tuple[float, ...]] = (FINAL_NORM_ORDER,)
    #: The magnitude of a locus below which dead-time ripple cannot affect the cost.
    min_locus_magnitude: ClassVar[float] = 1.0
    #: The constraint on the same quantity. The objective then shares its traits, and is the worst plant's.
    limit_class: ClassVar[type[Constraint] | None] = None
    #: Whether it keeps a design robust without any constraint.
    specifies_robustness: ClassVar[bool] = False

    def __init__(self, design: DesignState, loops: Sequence[int]) -> None:
        """Set up the objective for tuning `loops`. `design` has controllers of the final form."""
        integrates = find_integrating_loops(design)
        #: A cascade counts by its primary.
        self.integrating_loops = sorted(
            {design.loop.outermost_loops[loop] for loop in loops if integrates[loop]}
        )
        self.proportional_loops = [loop for loop in loops if not integrates[loop]]

    @classmethod  # noqa: B027
    def validate(cls, design: DesignState) -> None:
        """Raise MulconError if the objective is undefined for `design` with integral action in all loops."""

    @classmethod
    def list_limits(cls, bound: float = math.inf) -> list[Constraint]:
        """Return the constraint that keeps the objective's quantity below `bound`, if there is one."""
        return [cls.limit_class(bound)] if cls.limit_class else []

    @abstractmethod
    def evaluate(self, trial: TrialLoop) -> tuple[float, Real]:
        """Return the cost on the grid of `trial`, and its gradient."""

    def compute_hessian(self, trial: TrialLoop) -> Real | float:
        """Return any positive semidefinite part of the Hessian of `evaluate` at `trial`."""
        return 0.0

    def evaluate_peak(self, trial: TrialLoop) -> PeakCost | None:
        """Return any further cost of `trial` that is a peak over frequency. The worst plant's counts."""
        return None

    @abstractmethod
    def measure(self, design: DesignState) -> float | None:
        """Return the objective's value in the stable `design`, or None if it is undefined."""

    def list_worse_members(self, design: DesignState, known: Sequence[FamilyMember]) -> list[FamilyMember]:
        """Return any member of the family of `design` that counts, and is worse than all the `known` ones."""
        return []

    def estimate(self, design: DesignState) -> float:
        """Return a value by which the stable `design` is ranked against others. Lower is better."""
        return self.measure(design) or 0.0


class SetPointObjective(TuningObjective):
    """The geometric mean of each output's IAE after a step in its set point.

    A loop without integral action has no finite IAE, so its gain is maximized.
    """

    keyword, label = "setpoint", "set-point IAE"

    @override
    def evaluate(self, trial: TrialLoop) -> tuple[float, Real]:
        lowest, loops = trial.grid.axis_indices[:1], self.integrating_loops
        gradient: Real
        cost, gradient = 0.0, np.zeros(trial.parameter_count)
        if not loops and "K1" in trial.tuned_blocks:
            # A full matrix could raise every loop's gain in one direction, so |det F| is maximized.
            gradient = trial.return_difference.differentiate_sum(
                lowest, trial.matrices.sensitivity[lowest].mT
            )[0]
            return -float(trial.matrices.log_det[lowest[0]].real), -gradient
        if self.proportional_loops:
            log_gain, gain_gradient = sum_log_norms(trial.loop_gain, lowest, self.proportional_loops, axis=1)
            cost, gradient = -log_gain, -gain_gradient
        if not loops:
            return cost, gradient
        if secondaries := np.flatnonzero(trial.grid.design.loop.is_secondary).tolist():
            log_gain, gain_gradient = sum_log_norms(trial.loop_gain, lowest, secondaries, axis=1)
            cost, gradient = (
                cost - _INTEGRAL_GAIN_WEIGHT * log_gain,
                gradient - _INTEGRAL_GAIN_WEIGHT * gain_gradient,
            )
        outputs = np.array(loops)
        iae_cost, iae_gradient = sum_log_iae(trial, trial.set_point_error, outputs, outputs[:, None])
        # At low frequency, det S is inversely proportional to the integral gains, whatever the units.
        block, weights = np.ix_(lowest, loops, loops), np.zeros_like(trial.sensitivity.values[lowest])
        weights[0][np.ix_(loops, loops)] = invert_or_nan(trial.sensitivity.values[block])[0].T
        gain_gradient = trial.sensitivity.differentiate_sum(lowest, weights)[0]
        cost += iae_cost + _INTEGRAL_GAIN_WEIGHT * np.linalg.slogdet(trial.sensitivity.values[block])[1][0]
        return cost, gradient + iae_gradient + _INTEGRAL_GAIN_WEIGHT * gain_gradient

    @override
    def measure(self, design: DesignState) -> float | None:
        if not self.integrating_loops:
            return None
        # The sum over samples exceeds the intersample integral, which `step` reports, by half a period.
        excess = 0 if design.plant.g.period else design.loop.period / 2
        return _compute_geometric_mean(compute_tracking_iae(design.loop)[self.integrating_loops] - excess)

    @override
    def estimate(self, design: DesignState) -> float:
        return estimate_tracking_error(design)


class LoadObjective(TuningObjective):
    """The geometric mean, over the outputs, of the IAE summed over unit steps in the loads."""

    keyword, label, needs_integral_action = "load", "load IAE", "tuned"
    integral_action_error = (
        "without integral action in {loops}, a load leaves a steady-state offset and no finite IAE",
        "Tune 'pi' or 'pid', or leave 'for load' out.",
    )

    @classmethod
    @override
    def validate(cls, design: DesignState) -> None:
        s, plant = evaluate_steady_state_plant(design)
        if not (loads := evaluate_load_model(design, s)).any():
            raise MulconError("the loads reach no output, so every design has a load IAE of zero")
        if estimate_roll_off(np.abs(np.linalg.pinv(plant, rcond=0) @ loads).max(axis=(1, 2))) > 0:
            raise MulconError(
                "a load's model integrates where the plant does not, so its offset gives no finite IAE",
                "Tune 'for integral', which minimizes that offset.",
            )

    @override
    def evaluate(self, trial: TrialLoop) -> tuple[float, Real]:
        error, loops = trial.load_error, self.integrating_loops
        cost, gradient = sum_log_iae(trial, error, np.array(loops), np.arange(error.values.shape[2])[None])
        if trial.grid.design.plant.gl is None and (
            pairs := list_cascade_pairs(trial.grid.design.controller.cascade)
        ):
            lowest, cascaded = (
                trial.grid.axis_indices[:1],
                np.intersect1d(pairs, np.flatnonzero(trial.grid.design.loop.gains)).tolist(),
            )
            log_gain, gain_gradient = sum_log_norms(trial.loop_gain, lowest, cascaded, axis=1)
            return cost - _CASCADE_GAIN_WEIGHT * log_gain, gradient - _CASCADE_GAIN_WEIGHT * gain_gradient
        return cost, gradient

    @override
    def measure(self, design: DesignState) -> float:
        is_feedforward_tuned = design.settings.request.free and "feedforward" in get_tuned_formulas(design)
        errors = compute_load_iae(design, is_feedforward_tuned)[self.integrating_loops]
        return _compute_geometric_mean(errors[errors > TINY]) if (errors > TINY).any() else 0.0


class IntegralGainObjective(TuningObjective):
    """`|(G(0) KI)^-1|` (Boyd, Hast and Åström 2016). An integrating row of G counts by its rate.

    Several singular values are equal at the optimum, where a search would stall. It therefore minimizes the
    Schatten norm, `(sum sigma^p)^(1/p)`, for rising p.

    For a cascade, KI is the leading coefficient of its primary's column `C2 C1`. The primary's integral gain
    alone would be unbounded as the secondary's gain tends to zero.
    """

    keyword, label, needs_integral_action = "integral", "‖(G(0) KI)⁻¹‖", "all"
    integral_action_error = (
        "'for integral' needs integral action in all loops, but there is none in {loops}",
        "Tune 'pi' or 'pid' in all the loops.",
    )
    norm_orders = (64, FINAL_NORM_ORDER)

    def __init__(self, design: DesignState, loops: Sequence[int]) -> None:
        super().__init__(design, loops)
        self._low_frequency = NEGLIGIBLE_RATIO * get_corner_frequencies(design.loop).slowest
        values = design.loop.g.evaluate(1j * self._low_frequency * np.array([1, 10]))
        #: For each row of G K.
        self._integrator_counts = 1 + np.maximum(estimate_roll_off(np.abs(values).max(axis=2)), 0)
        #: For each column of K, the integrators after the first.
        self._extra_counts: Real = np.zeros(design.size)
        if design.loop.cascade:
            law = design.loop.evaluate_control_law(1j * self._low_frequency * np.array([1, 10]))
            self._extra_counts = estimate_roll_off(np.abs(law.feedback).max(axis=1)) - 1

    @classmethod
    @override
    def validate(cls, design: DesignState) -> None:
        from mulcon.synthesis.compensators import compute_inverse_compensator

        try:
            compute_inverse_compensator(design)
        except MulconError:
            raise MulconError(
                "one integrator of the plant appears in several outputs, so G(0) KI has no inverse",
                "Tune 'for load'.",
            ) from None

    @override
    def evaluate(self, trial: TrialLoop) -> tuple[float, Real]:
        norm, inverse = self._evaluate_inverse_gain(trial)
        gradient = inverse.differentiate_sum(trial.grid.axis_indices[:1], norm.gradients)[0] / norm.values
        return len(norm.u[0]) * float(np.log(norm.values[0])), len(norm.u[0]) * gradient

    @override
    def compute_hessian(self, trial: TrialLoop) -> Real:
        norm, inverse = self._evaluate_inverse_gain(trial)
        directions = inverse.differentiate_entries(trial.grid.axis_indices[:1], norm.u.mT, norm.vh.mT)
        return len(norm.u[0]) * norm.compute_hessians(directions.real + 0j)[0] / norm.values

    def _evaluate_inverse_gain(self, trial: TrialLoop) -> tuple[SchattenNorms, DifferentiableMatrix]:
        """Return the norm of `(G(0) KI)^-1` in `trial`, and that matrix at the lowest frequency."""
        grid, lowest, loop = trial.grid, trial.grid.axis_indices[0], trial.grid.design.loop
        gain = grid.plant @ trial.feedback if loop.cascade else trial.loop_gain
        left, right = self._compute_gain_factors(grid.w[lowest], loop)
        inverse = np.nan_to_num(invert_or_nan((left @ gain.values[lowest] @ right).real))[None]
        matrix = gain.propagate(inverse, -inverse[0] @ left, right @ inverse[0])
        return SchattenNorms.from_matrices(inverse, trial.norm_order), matrix

    @override
    def measure(self, design: DesignState) -> float:
        w, loop = self._low_frequency, design.loop
        open_loop = (loop.broken_at_plant if loop.cascade else loop).evaluate(np.array([1j * w]))[0]
        left, right = self._compute_gain_factors(w, loop)
        return float(np.linalg.norm(np.nan_to_num(invert_or_nan((left @ open_loop @ right).real)), 2))

    def _compute_gain_factors(self, w: float, loop: Loop) -> tuple[Complex, Complex]:
        """Return the left and right factors that turn L of `loop` at a very low `w` into G(0) KI, without P.

        With a cascade they apply to G K instead, and omit the secondaries.
        """
        post = np.ones(loop.size) if loop.cascade else loop.post
        rows, columns = (1j * w) ** self._integrator_counts / post, (1j * w) ** self._extra_counts * post
        return np.diag(rows)[~loop.is_secondary], np.diag(columns)[:, ~loop.is_secondary]


def evaluate_shaping_cost(trial: TrialLoop, loops: Sequence[int]) -> tuple[float, Real | float]:
    """Return a small cost on the set-point IAE of `loops` in `trial`, and its gradient.

    It is added to every objective where set-point filters are tuned, or nothing may keep their times short.
    """
    if not loops:
        return 0.0, 0.0
    cost, gradient = sum_log_iae(trial, trial.set_point_error, np.array(loops), np.array(loops)[:, None])
    return _SHAPING_WEIGHT * cost, _SHAPING_WEIGHT * gradient


def sum_log_norms(
    matrix: DifferentiableMatrix, point: Indices, selected: Sequence[int], axis: Literal[1, 2]
) -> tuple[float, Real]:
    """Return the summed log norms of `selected` columns or rows of `matrix` at `point`, and the gradient.

    The norms are taken along `axis`: 1 for columns, and 2 for rows.
    """
    values = matrix.values[point]
    squared_norms = (np.abs(values) ** 2).sum(axis=axis, keepdims=True)
    is_selected = np.zeros(squared_norms.shape, bool)
    is_selected.flat[selected] = True
    weights = np.where(is_selected, values.conj() / squared_norms, 0)
    return float(np.log(squared_norms[is_selected]).sum()) / 2, matrix.differentiate_sum(point, weights)[0]


def sum_log_iae(
    trial: TrialLoop, error: DifferentiableMatrix, outputs: Indices, inputs: Indices
) -> tuple[float, Real]:
    """Return the sum over `outputs` of the logarithm of the IAE of `error`, and its gradient.

    Each output's IAE is summed over unit steps in its row of `inputs`.
    """
    axis, transform = trial.grid.axis_indices, trial.grid.get_step_transform(_TIMES_PER_DECADE)
    integrals, by_value = transform.compute_iae(values := error.values[axis][:, outputs[:, None], inputs])
    # A mode that is slower than the grid looks like an offset. Without a cost, a loop's gain could collapse.
    offsets = np.maximum(np.abs(values[0].real) - _FREE_OFFSET * np.abs(values[::8]).max(axis=0), 0)
    integrals += transform.t[-1] * offsets
    by_value[0] += transform.t[-1] * np.sign(offsets * values[0].real)
    totals = integrals.sum(axis=1) + TINY  # An output may be unaffected by every load.
    weights = np.zeros((len(axis), *error.values.shape[1:]), complex)
    weights[:, outputs[:, None], inputs] = by_value / totals[:, None]
    return float(np.log(totals).sum()), error.differentiate_sum(axis, weights).sum(axis=0)


def estimate_tracking_error(design: DesignState) -> float:
    """Return the geometric mean of the set-point IAEs of the stable `design`, approximately.

    Unless all loops integrate, return that of their sensitivities at 3% of the usable bandwidth.
    """
    from mulcon.synthesis.bandwidth import estimate_usable_bandwidth

    loop = design.loop
    if find_integrating_loops(design).all():
        return _compute_geometric_mean(estimate_set_point_iae(loop)[~loop.is_secondary])
    s = np.array([0.03j * estimate_usable_bandwidth(loop.g)])
    return _compute_geometric_mean(np.abs(evaluate_closed_loop_at(loop, s).s[0, ~loop.is_secondary]))


def _compute_geometric_mean(values: Real) -> float:
    return float(np.exp(np.log(values).mean()))
