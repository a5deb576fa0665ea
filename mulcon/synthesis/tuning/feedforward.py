"""Tuning the feedforward, load by load, for the least IAE in the worst member of any family.

Each entry is `(kick T s + gain)/(T s + 1) exp(-delay s)`, which is stable and causal for all parameters. The
kick is its initial value. Both it and the gain enter linearly, so either may pass through zero. The cost is
the sum of the outputs' IAEs, each divided by its output scale so that the signals' units do not enter.

The search works on frequency responses. Simulation then chooses among its result, the static feedforward and
none, so the result is never worse than either of those.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mulcon.model.control.blocks import Feedforward
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ONE, Expression, ExpressionMatrix, build_constant_matrix
from mulcon.model.timebase import convert_s_to_w
from mulcon.model.uncertain_plant import get_initial_members
from mulcon.numerics.arrays import Complex, Mask, Real, compute_delay_factors
from mulcon.numerics.least_absolute import minimize_absolute_residuals
from mulcon.numerics.sqp import MAX_PENALTY, SqpSolver
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, TINY, round_significant
from mulcon.progress import checkpoint
from mulcon.simulation.filon import LoadResponseEstimator, LoadTransfers
from mulcon.simulation.load_members import LoadMemberSearch
from mulcon.simulation.measures import simulate_load_effects
from mulcon.synthesis.feedforward import compute_static_feedforward

_S = Expression.from_variable("s")
#: The rows of a parameter matrix, which has a column for each input.
_GAIN, _KICK, _LOG_LAG, _DELAY = range(4)
#: The greatest gain or kick, as a multiple of the greatest input that the load causes without feedforward.
_MAX_GAIN_RATIO = 5.0
#: This fraction of the IAE without feedforward is added to the cost, which keeps its logarithm finite.
_COST_FLOOR = 0.01
#: An entry is simplified if the cost rises by less than this, and a soft constraint may be exceeded by it.
_COST_SLACK = 0.01
#: The relative improvement at which an unconstrained fit ends, and the limit on its weighted repetitions.
_FIT_TOLERANCE, _MAX_REWEIGHTINGS = 2e-3, 3
_TOLERANCE, _MAX_STAGES, _MAX_EXCHANGE_ROUNDS = 2e-4, 8, 6
#: The shortest lag, as a fraction of the time at which the load's effect peaks.
_MIN_LAG_FRACTION = 0.01
#: A response begins when it reaches this fraction of its peak.
_ONSET_FRACTION = 0.05
#: Parameters are rounded as they are displayed, so that typing them gives the same feedforward.
_SIGNIFICANT_DIGITS = 4


def _remove_lead(gain: float, kick: float, log_lag: float, delay: float) -> tuple[float, ...]:
    """Return the entry's parameters with its lead replaced by an equal reduction of `delay`."""
    return gain, 0.0, log_lag, max(delay - (kick / gain * math.exp(log_lag) if gain else 0), 0.0)


#: The rows that each simplification fixes, and its result: zero, no lead-lag, no lead, and no dead time.
_SIMPLIFICATIONS: list[tuple[list[int], Callable[[float, float, float, float], tuple[float, ...]]]] = [
    ([_GAIN, _KICK, _LOG_LAG, _DELAY], lambda gain, kick, log_lag, delay: (0.0, 0.0, log_lag, 0.0)),
    ([_KICK, _LOG_LAG, _GAIN], lambda gain, kick, log_lag, delay: (gain, gain, log_lag, delay)),
    ([_KICK], _remove_lead),
    ([_DELAY], lambda gain, kick, log_lag, delay: (gain, kick, log_lag, 0.0)),
]


class _FeedforwardPoint(NamedTuple):
    parameters: Real
    #: An upper bound on the logarithm of every member's cost. Minimizing it tunes for the worst member.
    cost: float
    gradient: Real
    #: A row for each member's cost, and then those of any soft constraints.
    violations: Real
    jacobian: Real

    def compute_hessian(self, multipliers: Real) -> float:
        """Return zero for any `multipliers`, as no part of the Hessian is known."""
        return 0.0

    @property
    def merit(self) -> float:
        """The cost plus a penalty on the greatest constraint violation. Lower is better."""
        return self.cost + MAX_PENALTY * max(float(self.violations.max()) - _COST_SLACK, 0)


class _SoftConstraint(NamedTuple):
    """Bounds on a measure of each output, which are dropped if they are infeasible."""

    bounds: Real
    #: Added to a bound, it gives the scale of a violation.
    floor: float


class _ColumnSearch:
    """The search for the feedforward from one load, on several members of which the first is nominal."""

    def __init__(
        self,
        estimator: LoadResponseEstimator,
        members: LoadTransfers,
        load: int,
        static_gains: Real,
        period: float,
    ) -> None:
        self._estimator, self._static_gains, self._period = estimator, static_gains, period
        scales = estimator.output_scales[:, load]
        #: The transfers to the outputs, indexed [frequency, member, output] and [..., input].
        self._from_load = members.loads[..., load].swapaxes(0, 1) / scales
        self._from_inputs = members.inputs.swapaxes(0, 1) / scales[:, None]
        #: The same as [input, member and output, frequency].
        self._by_input = self._from_inputs.reshape(len(estimator.s), -1, len(static_gains)).T.copy()
        self._variable = convert_s_to_w(estimator.s, period)[:, None]
        self._onset_time, self._peak_time = self._estimate_timing(self._from_load[:, 0])
        iae_without, iae_static = (
            estimator.compute_iae(self._from_load + self._from_inputs @ gains)[0].max(axis=0)
            for gains in (0 * static_gains, static_gains)
        )
        self._cost_floor = _COST_FLOOR * float(iae_without.sum()) + TINY
        moves = estimator.move_sizes[:, load]
        input_iae = estimator.compute_iae(self._from_inputs[:, 0])[0].max(axis=0)
        is_effective = input_iae * moves > DISPLAY_TOLERANCE * iae_without.sum()
        self._gain_scales = np.where(is_effective, moves, np.abs(static_gains))
        peaks = estimator.compute_extremes(self._from_load)[0].max(axis=(0, 1))
        #: On the IAEs and on the peaks. A search uses both, the first, or neither.
        self._soft_constraints = (
            _SoftConstraint(np.minimum(iae_without, iae_static), self._cost_floor),
            _SoftConstraint(peaks, _COST_FLOOR * float(peaks.max()) + TINY),
        )
        # With spare inputs the static gain is the minimum-norm steady input, which the IAE does not reflect.
        # For a square plant it is the only gain that removes an offset which the feedback leaves.
        member_count, output_count, input_count = self._from_inputs.shape[1:]
        has_offset = np.abs(self._from_load[0, 0].real).sum() * estimator.horizon > self._cost_floor
        removes_offset = input_count == output_count and has_offset and member_count == 1
        self._is_free = np.tile(self._gain_scales > 0, (4, 1))
        self._is_free[_GAIN] &= not (input_count > output_count or removes_offset)

    def solve(self, start: Real | None) -> Real:
        """Return the best parameters from `start`, or from the default starts.

        If possible, no peak rises, and no output's IAE exceeds that with the static feedforward or none.
        """
        starts = self._fit_starts() if start is None else [start]
        for constraints in (self._soft_constraints, self._soft_constraints[:1], ()):
            first, *others = sorted(starts, key=self._compute_cost)
            best = self._impose_constraints(first, constraints)
            for other in others:
                if self._compute_cost(other) < best.merit - _COST_SLACK:  # constraints can only raise it
                    rival = self._impose_constraints(other, constraints)
                    best = min(best, rival, key=attrgetter("merit"))
            if best.violations.max() < _COST_SLACK:
                break
            starts = [best.parameters]
        parameters, is_free = self._simplify(best.parameters, constraints)
        if period := self._period:
            parameters[_DELAY], is_free[_DELAY] = period * np.rint(parameters[_DELAY] / period), False
        return self._descend(parameters, is_free, constraints).parameters if is_free.any() else parameters

    def evaluate_column(self, parameters: Real) -> tuple[Complex, Complex]:
        """Return the column for `parameters` as [frequency, input], and its derivatives by each row."""
        gain, kick, log_lag, delay = parameters
        s, lag = self._estimator.s[:, None], 1 / (np.exp(log_lag) * self._variable + 1)
        dead_time = compute_delay_factors(self._estimator.s, delay)
        values, by_kick = (kick + (gain - kick) * lag) * dead_time, (1 - lag) * dead_time
        return values, np.array([lag * dead_time, by_kick, (kick - gain) * lag * by_kick, -s * values])

    def _estimate_timing(self, responses: Complex) -> tuple[float, float]:
        """Return the times at which the greatest of the step `responses` begins and nearly peaks."""
        magnitudes, t = (
            np.abs(self._estimator.compute_steps(responses)).max(axis=1),
            self._estimator.transform.t,
        )
        onset, peak = (
            float(t[(magnitudes >= fraction * magnitudes.max()).argmax()])
            for fraction in (_ONSET_FRACTION, 1 - _ONSET_FRACTION)
        )
        return onset, max(peak, self._period, _MIN_LAG_FRACTION * self._estimator.horizon)

    def _iter_starts(self) -> Iterator[Real]:
        """Yield three starting parameter sets: the static gains, with ever longer dead times."""
        input_onsets = [
            self._estimate_timing(column)[0] for column in np.moveaxis(self._from_inputs[:, 0], 2, 0)
        ]
        leads = np.maximum(self._onset_time - np.array(input_onsets), 0)
        for fraction, delays in ((2.0, leads), (0.5, 0 * leads), (0.2, leads + self._onset_time / 2)):
            log_lags = np.full(len(leads), math.log(max(fraction * self._peak_time, self._period)))
            yield np.array([self._static_gains, self._static_gains, log_lags, delays])

    def _fit_starts(self) -> list[Real]:
        """Return the unconstrained fit from each default start, and from a combination of their entries.

        Each entry has local minima of its own, as with a fast lead or a slow lag.
        """
        # The fit of the linear parameters is convex, and keeps the others from collapsing to their bounds.
        is_linear = self._is_free & np.isin(np.arange(4), (_GAIN, _KICK))[:, None]
        starts = (
            self._fit_unconstrained(start, is_linear, rtol=_COST_SLACK * 3) for start in self._iter_starts()
        )
        fits = [self._fit_unconstrained(start, self._is_free) for start in starts]
        combined = best = min(fits, key=self._compute_cost)
        for is_input in np.eye(best.shape[1], dtype=bool):
            combined = min(
                [combined, *(np.where(is_input, fit, combined) for fit in fits if fit is not best)],
                key=self._compute_cost,
            )
        return fits if combined is best else [*fits, self._fit_unconstrained(combined, self._is_free)]

    def _compute_cost(self, parameters: Real) -> float:
        """Return the logarithm of the worst member's cost for `parameters`."""
        iae = self._estimator.compute_iae(self._compute_responses(self.evaluate_column(parameters)[0]))[0]
        return math.log(iae.sum(axis=1).max() + self._cost_floor)

    def _impose_constraints(
        self, parameters: Real, constraints: Sequence[_SoftConstraint]
    ) -> _FeedforwardPoint:
        """Return the minimum under `constraints` near `parameters`.

        SQP would leave the valley of the minimum to remove a large violation, so the fit is first repeated
        with more weight on each output whose IAE is too large.
        """
        weights = np.ones(self._from_load.shape[1:])
        for _ in range(_MAX_REWEIGHTINGS if constraints else 0):
            violations = self._evaluate(parameters, constraints[:1]).violations[len(weights) :]
            if violations.max() < _COST_SLACK:
                break
            weights = weights * np.where(violations > 0, 2, 1).reshape(weights.shape)
            parameters = self._fit_unconstrained(parameters, self._is_free, weights)
        return self._descend(parameters, self._is_free, constraints)

    def _fit_unconstrained(
        self, start: Real, is_free: Mask, weights: Real | float = 1.0, rtol: float = _FIT_TOLERANCE
    ) -> Real:
        """Return `start` with those that are `is_free` fitted for the least IAE, summed over the members.

        `weights` multiply the outputs, and `rtol` ends the fit. It takes far fewer steps than SQP.
        """
        transform = self._estimator.transform
        if not is_free.any():
            return start
        scales, minima, maxima = (values[is_free] for values in self._get_ranges())
        times, from_inputs = (
            slice(None, None, 2),
            (self._from_inputs * np.expand_dims(weights, -1))[:, :, :, None],
        )
        durations = np.gradient(transform.t[times])[:, None]

        def unpack(x: Real) -> Real:
            """Return the parameters whose free ones are `x` times their scales."""
            parameters = start.copy()
            parameters[is_free] = x * scales
            return parameters

        def weigh_errors(values: Complex) -> Real:
            """Return the terms whose magnitudes sum to the IAE of each column of `values`."""
            offsets = self._estimator.horizon * values[0].real
            return np.vstack([durations * transform.compute_transients(values, times), offsets])

        def compute_residuals(x: Real) -> Real:
            """Return the terms of the IAE for `x`, of all members and outputs."""
            responses = self._compute_responses(self.evaluate_column(unpack(x))[0]) * weights
            return weigh_errors(responses.reshape(len(responses), -1)).ravel()

        def compute_jacobian(x: Real) -> Real:
            """Return the derivatives of `compute_residuals` at `x`."""
            derivatives = self.evaluate_column(unpack(x))[1].swapaxes(0, 1)
            values = from_inputs * derivatives[:, None, None]
            return (
                weigh_errors(values.reshape(len(values), -1)).reshape(-1, *start.shape)[:, is_free] * scales
            )

        bounds = minima / scales, maxima / scales
        initial = np.clip(start[is_free] / scales, *bounds)
        return unpack(minimize_absolute_residuals(compute_residuals, compute_jacobian, initial, bounds, rtol))

    def _get_ranges(self) -> tuple[Real, Real, Real]:
        """Return the scale, the minimum and the maximum of each parameter."""
        ones, horizon = np.ones(len(self._gain_scales)), self._estimator.horizon
        # By Tustin's rule, a lag below half a period would oscillate.
        min_lag = max(_MIN_LAG_FRACTION * self._peak_time, self._period / 2)
        max_gains = _MAX_GAIN_RATIO * self._gain_scales
        return (
            np.array([self._gain_scales, self._gain_scales, ones, self._peak_time / 3 * ones]),
            np.array([-max_gains, -max_gains, math.log(min_lag) * ones, 0 * ones]),
            np.array([max_gains, max_gains, math.log(horizon) * ones, horizon * ones]),
        )

    def _compute_responses(self, column: Complex) -> Complex:
        """Return the load transfers with the feedforward `column`, as [frequency, member, output]."""
        return self._from_load + (self._by_input * column.T[:, None]).sum(axis=0).T.reshape(
            self._from_load.shape
        )

    def _simplify(self, parameters: Real, constraints: Sequence[_SoftConstraint]) -> tuple[Real, Mask]:
        """Return `parameters` without the terms that barely reduce the cost, and a mask of the free ones."""

        def compute_loss(trial: Real) -> float:
            """Return the cost plus the greatest constraint violation for the parameters `trial`."""
            point = self._evaluate(trial, constraints)
            return point.cost + float(point.violations.max())

        max_loss, is_free = compute_loss(parameters) + _COST_SLACK, self._is_free.copy()
        for column in np.flatnonzero(is_free[_KICK]):
            for fixed_rows, simplify in _SIMPLIFICATIONS:
                trial = parameters.copy()
                trial[:, column] = simplify(*parameters[:, column])
                if is_free[fixed_rows[0], column] and compute_loss(trial) < max_loss:
                    parameters, is_free[fixed_rows, column] = trial, False
        return parameters, is_free

    def _descend(
        self, parameters: Real, is_free: Mask, constraints: Sequence[_SoftConstraint]
    ) -> _FeedforwardPoint:
        """Run stages from `parameters`, over those that are `is_free`, until the merit stagnates."""
        solver, point = SqpSolver(int(is_free.sum()) + 1), self._evaluate(parameters, constraints)
        for _ in range(_MAX_STAGES):
            previous, point = (
                point,
                self._evaluate(self._run_stage(solver, point, is_free, constraints), constraints),
            )
            if previous.merit - point.merit < _COST_SLACK / 5:
                break
        return point

    def _run_stage(
        self,
        solver: SqpSolver,
        center: _FeedforwardPoint,
        is_free: Mask,
        constraints: Sequence[_SoftConstraint],
    ) -> Real:
        """Return the best parameters within one scale of `center`. The last variable is the cost bound."""
        scales, minima, maxima = (values[is_free] for values in self._get_ranges())
        lower = np.append(np.clip((minima - center.parameters[is_free]) / scales, -1, 0), -1)
        upper = np.append(np.clip((maxima - center.parameters[is_free]) / scales, 0, 1), 1)

        def evaluate_step(step: Real) -> _FeedforwardPoint:
            """Return the point after `step`, whose last element changes the bound on the cost."""
            parameters = center.parameters.copy()
            parameters[is_free] += scales * step[:-1]
            point = self._evaluate(parameters, constraints, center.cost + step[-1])
            is_cost_row = np.arange(len(point.violations)) < self._from_load.shape[1]
            jacobian = np.column_stack([point.jacobian[:, is_free] * scales, -1.0 * is_cost_row])
            return point._replace(gradient=np.eye(len(step))[-1], jacobian=jacobian)

        return solver.minimize(evaluate_step, evaluate_step(0 * lower), lower, upper, _TOLERANCE)[
            0
        ].parameters

    def _evaluate(
        self, parameters: Real, constraints: Sequence[_SoftConstraint], cost_bound: float | None = None
    ) -> _FeedforwardPoint:
        """Return the point at `parameters`, with its Jacobian indexed [row, parameter row, input].

        By default `cost_bound` is the worst member's cost.
        """
        values, derivatives = self.evaluate_column(parameters)
        responses = self._compute_responses(values)
        # In this view a real dot product is the real part of a complex one.
        by_parameter = np.ascontiguousarray(derivatives.conj().transpose(2, 0, 1)).view(float).mT

        def differentiate(weights: Complex) -> Real:
            """Return the gradient of `Re sum(weights * responses)`, summed over frequency."""
            rows = np.ascontiguousarray(weights.reshape(len(weights), -1).T).reshape(
                -1, *self._by_input.shape[1:]
            )
            products = (self._by_input[:, None] * rows).reshape(len(by_parameter), -1, len(weights))
            return np.moveaxis(products.view(float) @ by_parameter, 0, -1).reshape(
                *weights.shape[1:], *parameters.shape
            )

        iae, iae_weights = self._estimator.compute_iae(responses)
        costs = iae.sum(axis=1) + self._cost_floor
        cost_bound = math.log(costs.max()) if cost_bound is None else cost_bound
        violations = [np.log(costs) - cost_bound]
        measures = [(iae, differentiate(iae_weights))]
        jacobians = [measures[0][1].sum(axis=1) / costs[:, None, None]]
        if len(constraints) > 1:
            extremes, weights = self._estimator.compute_extremes(responses)
            measures.append((extremes, differentiate(weights)))
        for (bounds, floor), (measure, gradients) in zip(constraints, measures):
            violations.append(((measure - bounds) / (bounds + floor)).ravel())
            jacobians.append((gradients / (bounds + floor)[..., None, None]).reshape(-1, *parameters.shape))
        return _FeedforwardPoint(
            parameters, cost_bound, np.zeros(0), np.concatenate(violations), np.vstack(jacobians)
        )


def tune_feedforward(design: DesignState) -> ExpressionMatrix:
    """Return the feedforward for `design`, whose loop must be stable throughout any family.

    Raise MulconError where `compute_static_feedforward` does.
    """
    static_gains = compute_static_feedforward(design, balance_outputs=True)
    bare, static = design.with_controller(feedforward=None), build_constant_matrix(static_gains.tolist())
    estimator = LoadResponseEstimator(
        bare.with_block(Feedforward(static)), simulate_load_effects([bare.nominal])[1]
    )
    family, loads = LoadMemberSearch(bare, estimator), range(static_gains.shape[1])
    columns = [_tune_column(bare, estimator, family, load, static_gains[:, load]) for load in loads]
    candidates = [build_constant_matrix((0 * static_gains).tolist()), static, tuple(zip(*columns))]
    designs = [bare.with_block(Feedforward(candidate)) for candidate in candidates]
    members = dict.fromkeys(
        family.find_worst(estimator.evaluate_feedforward(variant), load)
        for variant in designs
        for load in loads
    )
    # Without a family the designs themselves are simulated, so that the report reuses their responses.
    effects, _ = simulate_load_effects(
        [
            member.substitute_into(variant) if design.family else variant
            for variant in designs
            for member in members
        ]
    )
    costs = np.array([(effect.iae / estimator.output_scales).sum(axis=0) for effect in effects])
    best = costs.reshape(len(designs), len(members), -1).max(axis=1).argmin(axis=0)
    return tuple(tuple(candidates[best[load]][row][load] for load in loads) for row in range(len(static)))


def _tune_column(
    design: DesignState,
    estimator: LoadResponseEstimator,
    family: LoadMemberSearch,
    load: int,
    static_gains: Real,
) -> list[Expression]:
    """Return the column for `load` by the exchange method: tune, add the worst member, and repeat."""
    feedforward, period = estimator.evaluate_feedforward(design), design.true_loop.period
    members = list(dict.fromkeys([*get_initial_members(design), family.find_worst(feedforward, load)]))
    parameters = None
    for _ in range(_MAX_EXCHANGE_ROUNDS):
        checkpoint(f"tuning the feedforward from {design.plant.loads[load]}")
        search = _ColumnSearch(estimator, estimator.evaluate_members(members), load, static_gains, period)
        parameters = search.solve(parameters)
        feedforward[:, :, load] = search.evaluate_column(parameters)[0]
        if (worst := family.find_worst(feedforward, load)) in members:
            break
        members.append(worst)
    assert parameters is not None
    return [_build_entry(*column, is_sampled=bool(period)) for column in parameters.T.tolist()]


def _build_entry(gain: float, kick: float, log_lag: float, delay: float, *, is_sampled: bool) -> Expression:
    """Return the entry with rounded parameters. If `is_sampled`, `delay` stays a multiple of the period."""

    def round_number(value: float) -> Expression:
        """Return `value` as a constant expression, rounded to `_SIGNIFICANT_DIGITS` digits."""
        return Expression.from_number(round_significant(value, _SIGNIFICANT_DIGITS))

    dead_time = (-(Expression.from_number(delay) if is_sampled else round_number(delay)) * _S).exp()
    if kick == gain:
        return round_number(gain) * dead_time
    lag = math.exp(log_lag)
    if gain:
        numerator = round_number(gain) * (round_number(kick * lag / gain) * _S + ONE)
    else:
        numerator = round_number(kick * lag) * _S
    return numerator / (round_number(lag) * _S + ONE) * dead_time
