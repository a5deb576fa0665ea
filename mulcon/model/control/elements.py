"""The scalar elements of a controller, and their conversion to continuous or digital systems."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.expressions.expression import ONE, Expression, ExpressionMatrix, Term
from mulcon.model.expressions.rational import MAX_DEGREE
from mulcon.model.systems.quotient_matrix import ExpressionSystem, build_expression_system
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import Sampling, count_whole_periods, rewrite_in_operator
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: The fields of `LoopController` that are time constants.
TIME_CONSTANT_NAMES = ("ti", "td", "tf", "t_lead", "t_lag")
#: A dead time of n periods T is the factor `1/(T delta + 1)^n`. These bound n, and the decades in `T^n`.
_MAX_SHIFT_POLES, _MAX_SHIFT_DECADES = MAX_DEGREE - 20, 100
_S = Expression.from_variable("s")


@dataclass(frozen=True)
class LoopController:
    """`kp (1 + 1/(ti s) + td s/(tf s + 1))`, a lead-lag, or kp times a `custom` transfer function."""

    kp: float = 1.0
    ti: float | None = None
    td: float | None = None
    tf: float | None = None
    custom: Expression | None = None
    is_open: bool = False
    #: False for the default unit gain of a newly loaded plant, whose sign carries no information.
    is_chosen: bool = True
    #: Both or neither, for the lead-lag `kp (t_lead s + 1)/(t_lag s + 1)`.
    t_lead: float | None = None
    t_lag: float | None = None

    @staticmethod
    def from_expression(expression: Expression) -> LoopController:
        """Return the controller `expression`, with its leading constant factor as kp."""
        if (combined := expression.combine_terms()).constant is not None:
            return LoopController(combined.constant)
        gain = combined.numerator[0].rational.gain
        return LoopController(gain, custom=expression / Expression.from_number(gain))

    @staticmethod
    def from_pid(kp: float, ti: float | None, td: float, tf: float | None = None) -> LoopController:
        """Return a PID controller, or a PD if `ti` is None. `tf` defaults to `td / 10`."""
        return LoopController(kp, ti, td, get_default_filter_time(td) if tf is None else tf)

    @property
    def has_default_filter(self) -> bool:
        """Whether there is a derivative term and its filter time is the default."""
        return self.td is not None and self.tf == get_default_filter_time(self.td)

    def with_gain(self, kp: float) -> LoopController:
        """Return the controller with the gain `kp` and its loop closed."""
        return replace(self, kp=float(kp), is_open=False, is_chosen=True)

    @property
    def gain(self) -> float:
        """The effective gain: kp, or zero if the loop is open."""
        return 0.0 if self.is_open else self.kp

    @property
    def kind(self) -> str:
        """One of p, pi, pd, pid, leadlag, custom and open."""
        if self.is_open or self.custom:
            return "open" if self.is_open else "custom"
        if self.t_lead is not None:
            return "leadlag"
        return "p" + "".join(term for term, time in (("i", self.ti), ("d", self.td)) if time is not None)

    @cached_property
    def shape(self) -> Expression:
        """The transfer function at unit gain."""
        if self.custom:
            return self.custom
        if self.t_lead is not None:
            return build_first_order_factor(self.t_lead) / build_first_order_factor(self.t_lag or 0)
        shape = ONE
        if self.ti is not None:
            shape += ONE / (Expression.from_number(self.ti) * _S)
        if self.td is not None:
            shape += build_filtered_derivative(self.td, self.tf or 0)
        return shape.combine_terms()

    @cached_property
    def transfer_function(self) -> Expression:
        """The controller's transfer function, including its gain; zero if the loop is open."""
        return Expression.from_number(self.gain) * self.shape


def get_default_filter_time(td: float) -> float:
    """Return the default filter time constant for the derivative time `td`."""
    return td / 10


def build_first_order_factor(time_constant: float) -> Expression:
    """Return `time_constant s + 1`."""
    return Expression.from_number(time_constant) * _S + ONE


def build_filtered_derivative(gain: float, filter_time: float) -> Expression:
    """Return `gain s/(filter_time s + 1)`."""
    return Expression.from_number(gain) * _S / build_first_order_factor(filter_time)


class PidTerms(NamedTuple):
    """The non-integral constants of the parallel form `kp + ki/s + kd s/(tf s + 1)`."""

    kp: float
    kd: float
    tf: float


def extract_pid_terms(controller: Expression) -> PidTerms | None:
    """Return the parallel-form constants of `controller`, a function of s; None if it is not a PID.

    Over the denominator `s (tf s + 1)`, the numerator is `(kd + kp tf) s^2 + (kp + ki tf) s + ki`.
    """
    if not (terms := controller.combine_terms().terms):
        return PidTerms(0.0, 0.0, 0.0)
    zpk = terms[0].rational.zpk
    lag_poles = zpk.poles[zpk.poles != 0]
    integrator_count = len(zpk.poles) - len(lag_poles)
    is_rational = len(terms) == 1 and not terms[0].delay
    if not is_rational or integrator_count > 1 or len(lag_poles) > 1 or (lag_poles.real > 0).any():
        return None
    zeros = np.append(zpk.zeros, np.zeros(1 - integrator_count))
    if len(zeros) > 2:
        return None
    tf = -1 / float(lag_poles[0].real) if len(lag_poles) else 0.0
    numerator = zpk.gain * (tf or 1) * np.atleast_1d(np.poly(zeros)).real
    quadratic, linear, ki = np.pad(numerator, (3 - len(numerator), 0)).tolist()
    kp = _subtract_with_tolerance(linear, ki * tf)
    return PidTerms(kp, _subtract_with_tolerance(quadratic, kp * tf), tf)


def _subtract_with_tolerance(a: float, b: float) -> float:
    """Return `a - b`, or exactly zero if the difference is round-off."""
    return a - b if abs(a - b) > EQUALITY_TOLERANCE * abs(a) else 0.0


@dataclass(frozen=True)
class ActuatorLimit:
    """`low <= u <= high` and `|du/dt| <= rate`, where u is the deviation from the operating point."""

    low: float = -math.inf
    high: float = math.inf
    rate: float = math.inf

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise MulconError(f"the lower limit, {self.low:g}, must be below the upper one, {self.high:g}")
        if not self.low <= 0 <= self.high:
            raise MulconError(
                f"the limits must include zero, the operating point, but are {self.low:g} to {self.high:g}",
                "Give them as deviations: a valve that rests at 30 and runs from 0 to 100 has -30 70.",
            )
        if not self.rate > 0:
            raise MulconError(f"a rate limit must be above zero, not {self.rate:g}")

    @property
    def is_unbounded(self) -> bool:
        """Whether all three bounds are infinite."""
        return self == ActuatorLimit()


def round_dead_times(entry: Expression, period: float) -> Expression:
    """Return `entry` with each dead time rounded to the nearest multiple of `period`.

    An entry is returned unchanged if its poles depend on its dead times: a quotient, or a sum in which a
    pole cancels, such as `(1 - exp(-s))/s`.
    """
    if entry.denominators or _has_whole_dead_times(entry, period):
        return entry
    if (TransferMatrix(((entry,),)).removable_singularities.real >= 0).any():
        return entry
    terms = (Term(round(delay / period) * period, rational) for delay, rational in entry.terms)
    return Expression.from_terms(terms, entry.variable)


def convert_to_delta(entry: Expression, period: float) -> Expression:
    """Return the controller element `entry` in the delta operator for `period`, by Tustin's rule.

    Dead times of too many periods to be poles at z = 0 remain as the delays of the terms. Raises MulconError
    for a fraction of a period.
    """
    period_count = round(max((term.delay for term in entry.numerator), default=0) / period)
    is_long = period_count > _MAX_SHIFT_POLES or period_count * abs(math.log10(period)) > _MAX_SHIFT_DECADES
    if not is_long or entry.denominators or not _has_whole_dead_times(entry, period):
        return rewrite_in_operator(entry, period, True)
    terms = (
        Term(delay, term.rational)
        for delay, rational in entry.terms
        for term in rewrite_in_operator(
            Expression((Term(0.0, rational),), entry.variable), period, True
        ).terms
    )
    return Expression.from_terms(terms, "s")


def _has_whole_dead_times(entry: Expression, period: float) -> bool:
    """Return whether every dead time in `entry` is an integer multiple of `period`."""
    return all(count_whole_periods(term.delay, period) is not None for term in entry.terms)


def convert_to_s(entry: Expression, period: float) -> Expression:
    """Return the function of s that Tustin's rule with `period` maps to the controller element `entry`."""
    converted = rewrite_in_operator(entry, period, False)
    return converted if converted.denominators else Expression.from_terms(converted.terms, "s")


def map_entries(function: Callable[[Expression], Expression], matrix: ExpressionMatrix) -> ExpressionMatrix:
    """Return `matrix` with `function` applied to each entry."""
    return tuple(tuple(map(function, row)) for row in matrix)


@lru_cache(maxsize=256)
def build_block_system(matrix: ExpressionMatrix, sampling: Sampling | None) -> ExpressionSystem:
    """Return the controller block `matrix` as a system: digital if `sampling` is exact, else continuous."""
    if not (sampling and sampling.is_exact):
        period = sampling.period if sampling else 0.0
        return build_expression_system(
            map_entries(lambda entry: rewrite_in_operator(entry, period, False), matrix), 0.0
        )
    entries = map_entries(partial(convert_to_delta, period=sampling.period), matrix)
    if not (system := build_expression_system(entries, sampling.period)).is_proper:
        raise MulconError(
            "this digital controller is not causal: it would need future samples",
            "Its numerator in z may not be of higher degree than its denominator.",
        )
    return system
