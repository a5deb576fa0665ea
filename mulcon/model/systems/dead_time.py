"""Finite state-space models of systems with dead time, for simulation and for export to other programs.

A dead time stays at an input or output, becomes a shift register, or is replaced by a Padé approximant.

A transfer matrix that is realised entry by entry repeats a pole that its entries share. No feedback reaches
the copies, so if that pole is not stable, a stable loop would appear unstable. Such copies are removed here.
"""

import math
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.expressions.expression import Expression, ExpressionMatrix, map_matrix_entries
from mulcon.model.expressions.rational import Rational
from mulcon.model.realization import Realization
from mulcon.model.state_reduction import remove_repeated_modes
from mulcon.model.systems.quotient_matrix import ExpressionSystem
from mulcon.model.systems.sampling import apply_zero_order_hold, discretize_delayed_parts
from mulcon.model.systems.system import DelayedPart, StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix, realize_in_sections
from mulcon.model.timebase import count_whole_periods
from mulcon.numerics.arrays import Mask, Real, suppress_fp_warnings
from mulcon.numerics.polynomials import build_real_factor, compute_polynomial_roots
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, OFF_AXIS_DIRECTION, ROUND_OFF

MAX_PADE_ORDER = 10
#: The maximum order of a system whose dead times are expanded into states.
MAX_EXPANDED_STATES = 1000


class DelayedRealization(NamedTuple):
    """A `core` between input and output delays. It is in z if there is a `period`, and otherwise in s."""

    core: Realization
    period: float
    input_delays: Real
    output_delays: Real


def build_pade_approximant(delay: float, order: int) -> Rational:
    """Return the Padé approximant of `exp(-delay s)` whose numerator and denominator have degree `order`.

    It is `q(-delay s)/q(delay s)`, where `q(x) = sum C(n, k) (2n - k)!/(2n)! x^k` for n = `order`. Its gain
    is one, and its phase is accurate to about a degree up to the frequency `(1.7 n - 1.3)/delay`.
    """
    if not delay:
        return Rational(1.0)
    q = tuple(math.comb(order, k) / math.perm(2 * order, k) for k in range(order, -1, -1))
    poles = [root / delay for root in compute_polynomial_roots(q) if root.imag >= 0]
    numerator, denominator = ([build_real_factor(sign * pole) for pole in poles] for sign in (-1, 1))
    return Rational.from_factors((-1.0) ** order, numerator, denominator)


def apply_pade_to_expression(expression: Expression, order: int) -> Expression:
    """Replace each dead time in `expression` by its Padé approximant of `order`."""
    return expression.rationalize(
        lambda term: term.rational * build_pade_approximant(term.delay, order), expression.variable
    )


def apply_pade_to_matrix(matrix: ExpressionMatrix, order: int) -> ExpressionMatrix:
    """Replace each dead time in `matrix` by its Padé approximant of `order`."""
    return map_matrix_entries(lambda entry: apply_pade_to_expression(entry, order), matrix)


def apply_pade_to_system(system: System, order: int) -> System:
    """Replace each dead time in `system` by its Padé approximant of `order`.

    A transfer matrix is converted entry by entry, and state space at its inputs and outputs. Any other system
    is returned unchanged.
    """
    if isinstance(system, ExpressionSystem):
        return TransferMatrix(apply_pade_to_matrix(system.entries, order))
    core = system.delay_free.realization if system.delay_free else None
    if core is None or not any(system.delays):
        return system
    output_side, input_side = (
        Realization.from_diagonal([_realize_delay(delay, 0.0, order) for delay in delays.tolist()])
        for delays in extract_io_delays(system)
    )
    return StateSpace(output_side @ core @ input_side)


def extract_io_delays(system: System) -> tuple[Real, Real]:
    """Return the output delays and the input delays of `system`, which must have no other dead times."""
    entry_delays = np.full(system.shape, np.nan)
    for delay, realization in system.realize_delayed_parts():
        entry_delays[np.ix_(realization.nonzero_outputs, realization.nonzero_inputs)] = delay
    input_delays = np.fmin.reduce(entry_delays, axis=0)
    return np.nan_to_num(np.fmax.reduce(entry_delays - input_delays, axis=1)), np.nan_to_num(input_delays)


def realize_with_io_delays(system: System) -> DelayedRealization | None:
    """Realise `system` between input and output delays. Return None if it has any other dead time."""
    if (core := system.delay_free.realization if system.delay_free else None) is None:
        return None
    if isinstance(system, TransferMatrix):
        core = _balance_states(core)
    if not any(system.delays):
        return _wrap_without_delays(core, system.period)
    output_delays, input_delays = extract_io_delays(system)
    for row, column, delay, _ in system.terms if isinstance(system, TransferMatrix) else ():
        if not np.isclose(output_delays[row] + input_delays[column], delay, EQUALITY_TOLERANCE, 0):
            return None
    return DelayedRealization(core.convert_to_z(system.period), system.period, input_delays, output_delays)


def discretize_with_io_delays(
    system: DelayedRealization, period: float, is_load: Mask | bool = False
) -> DelayedRealization:
    """Sample the continuous `system` exactly at `period`, leaving only whole periods in its delays.

    An input that is late by f, less than a period, keeps its previous value as a state, which drives the
    plant for the time f. An output that is late by `T - m` is read a time m into the previous period (Astrom
    and Wittenmark's sampling of a system with time delay, applied at both ends).

    The outputs are read before the inputs are written, so an input with feedthrough may also keep its
    previous value. `is_load` marks the inputs that change before the read.
    """
    core = system.core
    input_periods, input_lags = _divide_into_periods(system.input_delays, period)
    output_periods, output_lags = _divide_into_periods(system.output_delays, period)
    read_times = (period - output_lags) * (output_lags > 0)
    tolerances = np.where(is_load, EQUALITY_TOLERANCE, -EQUALITY_TOLERANCE) * period
    has_arrived = input_lags <= read_times[:, None] + tolerances
    stored = np.flatnonzero((input_lags > 0) | (core.d * ~has_arrived).any(axis=0))

    def compute_state_map(time: float) -> Real:
        """Return the map from the state, stored inputs and current inputs to the state at `time`."""
        transition, total_effect = _compute_transition(core, time)
        current_effect = np.column_stack(
            [_compute_transition(core, max(time - lag, 0))[1][:, j] for j, lag in enumerate(input_lags)]
        )
        return np.hstack([transition, (total_effect - current_effect)[:, stored], current_effect])

    order = core.order + len(stored)
    update = np.vstack([compute_state_map(period), np.eye(order + len(input_lags))[order + stored]])
    readout = np.array([row @ compute_state_map(time) for row, time in zip(core.c, read_times)])
    readout[:, core.order :] += np.hstack([(core.d * ~has_arrived)[:, stored], core.d * has_arrived])
    sampled = Realization(update[:, :order], update[:, order:], readout[:, :order], readout[:, order:])
    return DelayedRealization(
        sampled, period, input_periods * period, (output_periods + (output_lags > 0)) * period
    )


def realize_with_delay_states(
    system: TransferMatrix, period: float, pade_order: int, is_load: bool = False
) -> DelayedRealization:
    """Realise `system` with its dead times as states: exactly if there is a `period`, else to `pade_order`.

    `is_load` is as for `discretize_delayed_parts`. Raise MulconError above `MAX_EXPANDED_STATES` states.
    """
    summands = []
    for term, part in zip(system.terms, system.realize_delayed_parts()):
        column = np.eye(system.shape[1])[:, [term.column]]
        parts = discretize_delayed_parts([part], period, is_load) if period and not system.period else [part]
        for delay, realization in parts:
            if delay:
                realization @= _realize_delay(delay, period, pade_order).transform_signals(column, column.T)
            summands.append(realization)
        _check_state_count(sum(summand.order for summand in summands))
    total = _balance_states(Realization.from_sum(summands, system.shape))
    return _wrap_without_delays(
        remove_repeated_modes(total, int(system.poles.is_not_stable.sum()), period), period
    )


def _wrap_without_delays(core: Realization, period: float) -> DelayedRealization:
    """Return `core`, which is in the operator of `period`, as a realisation in s or z with zero delays."""
    return DelayedRealization(
        core.convert_to_z(period), period, np.zeros(core.d.shape[1]), np.zeros(len(core.d))
    )


@suppress_fp_warnings
def _balance_states(system: Realization) -> Realization:
    """Scale each state of `system` to be as controllable as it is observable, for other programs."""
    if not system.order:
        return system
    moduli = np.abs(np.linalg.eigvals(system.a))
    moduli = moduli[moduli > ROUND_OFF * moduli.max()] if moduli.any() else np.ones(1)
    input_gains, output_gains = np.zeros((2, system.order))
    for x in np.geomspace(moduli.min(), moduli.max(), 3) * OFF_AXIS_DIRECTION:
        resolvent = abs(x) * np.linalg.inv(x * np.eye(system.order) - system.a)
        input_gains += np.abs(resolvent @ system.b).max(axis=1)
        output_gains += np.abs(system.c @ resolvent).max(axis=0)
    exponents = np.nan_to_num(np.log2(input_gains / output_gains) / 2, posinf=0, neginf=0)
    return system.scale_states(np.exp2(np.rint(exponents)))


def _divide_into_periods(delays: Real, period: float) -> tuple[Real, Real]:
    """Return the quotients and remainders of `delays` by `period`, ignoring round-off."""
    is_whole = np.array([count_whole_periods(delay, period) is not None for delay in delays.tolist()])
    counts = np.where(is_whole, np.rint(delays / period), delays // period)
    return counts, np.where(is_whole, 0, delays - counts * period)


def _compute_transition(core: Realization, time: float) -> tuple[Real, Real]:
    """Return `exp(A time)` for `core`, and the integral of `exp(A t) B` from zero to `time`."""
    if not time:
        return np.eye(core.order), np.zeros(core.b.shape)
    sampled = apply_zero_order_hold(DelayedPart(0.0, core), time).realization.convert_to_z(time)
    return sampled.a, sampled.b


def _realize_delay(delay: float, period: float, pade_order: int) -> Realization:
    """Realise a scalar `delay`: as a shift register in delta if there is a `period`, else to `pade_order`."""
    if not period:
        return realize_in_sections(build_pade_approximant(delay, pade_order).zpk)
    _check_state_count(count := round(delay / period))
    identity = np.eye(count)
    a = (np.eye(count, k=-1) - identity) / period
    return Realization(a, identity[:, :1] / period, identity[-1:], np.zeros((1, 1)))


def _check_state_count(state_count: int) -> None:
    """Raise MulconError if `state_count` exceeds `MAX_EXPANDED_STATES`."""
    if state_count > MAX_EXPANDED_STATES:
        raise MulconError(
            f"with its dead times as states, this system needs more than {MAX_EXPANDED_STATES} states: "
            f"at least {state_count}",
            "Sample more slowly, or ask for a lower Pade order.",
        )
