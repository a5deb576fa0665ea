"""Continuous and sampled time in one notation, and the discretisation of controllers.

A sampled system is stored in the delta operator, `(z - 1)/T`, which tends to s as the period T tends to zero
and, unlike z, stays accurate when sampling is fast (Middleton and Goodwin). "The operator" is delta, or s if
the period is zero, which means continuous time. Every system is evaluated at points s, with `z = exp(sT)`, so
frequencies are not warped and the left half plane is the stable side throughout.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.expressions.expression import Expression, Term
from mulcon.model.expressions.rational import MONOMIAL_X, Rational
from mulcon.numerics.arrays import Complex
from mulcon.numerics.polynomials import Polynomial
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, TINY

#: How the plant is modelled: exactly, in z or w; with the lag of the hold only; or unchanged.
SamplingApproach = Literal["z", "w", "hold", "ignore"]
#: How controllers in s become digital: by Tustin's rule, or by pole-zero mapping.
DiscretizationRule = Literal["tustin", "matched"]
#: The maximum computation delay, in sampling periods.
MAX_DELAY_PERIODS = 50


@dataclass(frozen=True)
class Sampling:
    """The period of a digital controller, and how the plant and the controller are discretised."""

    period: float
    approach: SamplingApproach = "z"
    rule: DiscretizationRule = "tustin"
    #: The computation delay, from reading the outputs to writing the inputs. It does not delay the loads.
    delay: float = 0.0

    @property
    def is_exact(self) -> bool:
        """Whether sampling is modelled exactly, as by the approaches "z" and "w", and not approximated."""
        return self.approach in ("z", "w")


def convert_s_to_operator(s: Complex, period: float) -> Complex:
    """Return the operator at each point `s`: `(exp(s period) - 1)/period`, or `s` if `period` is zero."""
    return np.expm1(s * period) / period if period else s


def convert_operator_to_s(delta: Complex, period: float) -> Complex:
    """Return the point s for each operator value in `delta`, at the sampling `period`.

    The point z = 0 maps to a finite point far to the left.
    """
    if not period:
        return delta
    step = delta * period
    z = 1 + step
    log_radius_near_one = 0.5 * np.log1p(np.maximum(2 * step.real + np.abs(step) ** 2, -0.75))
    log_radius = np.where(np.abs(z) > 0.5, log_radius_near_one, np.log(np.maximum(np.abs(z), TINY)))
    return (log_radius + 1j * np.angle(z)) / period


def convert_s_to_w(s: Complex, period: float) -> Complex:
    """Return Tustin's variable at each point `s`: `2/period tanh(s period/2)`, or `s` if `period` is zero."""
    return np.asarray(2 / period * np.tanh(s * period / 2), complex) if period else s


def fold_below_nyquist(s: Complex, period: float) -> Complex:
    """Return the alias of each point `s` whose frequency is at most the Nyquist frequency of `period`."""
    sampling_frequency = 2 * np.pi / period
    return s - 1j * sampling_frequency * np.round(s.imag / sampling_frequency)


def compute_growth_rate(pole: complex, period: float) -> float:
    """Return `(|z|^2 - 1)/period` for `pole`, given in the operator: positive exactly if it is unstable."""
    return 2 * pole.real + period * abs(pole) ** 2


def count_whole_periods(time: float, period: float) -> int | None:
    """Return `time / period` if that is an integer to within round-off, and otherwise None."""
    count = round(time / period)
    return count if abs(time / period - count) <= EQUALITY_TOLERANCE * max(count, 1) else None


def rewrite_in_operator(expression: Expression, period: float, sampled: bool) -> Expression:
    """Rewrite `expression` in the delta operator of `period` if `sampled`, and otherwise in s.

    Tustin's rule identifies s with w. The result's variable is named s in both cases. Raise MulconError if a
    dead time is not a multiple of `period`, or if `expression` is in z or w and `period` is zero.
    """
    if expression.variable in ("z", "w") and not period:
        raise MulconError(
            f"an expression in {expression.variable} needs a sampling period",
            "Give a plant one with 'dt T'. For a controller use 'sample T', or write it in s, "
            "as it must be before 'sample off'.",
        )
    fraction: tuple[tuple[float, ...], tuple[float, ...]]
    if expression.variable == "z":
        fraction = ((period, 1.0), (1.0,)) if sampled else ((period / 2, 1.0), (-period / 2, 1.0))
    elif sampled:
        fraction = MONOMIAL_X, (period / 2, 1.0)
    else:
        return expression
    return expression.rationalize(
        lambda term: term.rational.substitute_variable(*fraction) * _build_delay_in_delta(term.delay, period),
        "s",
    )


def _build_delay_in_delta(delay: float, period: float) -> Rational:
    """Return `z^(-delay/period)` in the delta operator.

    Raise MulconError if the exponent is not an integer.
    """
    if (count := count_whole_periods(delay, period)) is None:
        raise MulconError(
            f"a dead time of {delay:g} in a digital element is no multiple of the period, {period:g}",
            "Round it to a whole number of periods.",
        )
    # The cap bounds memory. A count that reaches it is refused for its degree anyway.
    return Rational.from_factors(1.0, [], [(period, 1.0)] * min(count, 1000))


@lru_cache(maxsize=256)  # K1 and the other loops are mapped again whenever one gain changes
def map_poles_and_zeros(expression: Expression, period: float) -> Expression:
    """Return the expression whose Tustin transform is the pole-zero mapping of `expression` at `period`.

    Each root r maps to `z = exp(rT)`, which is `w = (2/T) tanh(rT/2)`, and the low-frequency gain is
    preserved. Zeros at infinity map to z = -1. Poles at infinity, as of a pure derivative, map to z = 0,
    where they do not ring. An expression that is not in s is returned unchanged.
    """
    if expression.variable != "s":
        return expression
    terms = []
    for delay, rational in expression.combine_terms().terms:
        zpk = rational.zpk
        numerator, numerator_gain = _map_roots_to_w(zpk.zeros, period)
        denominator, denominator_gain = _map_roots_to_w(zpk.poles, period)
        denominator += [(period / 2, 1.0)] * max(-zpk.relative_degree, 0)
        gain = zpk.gain * numerator_gain / denominator_gain
        terms.append(Term(delay, Rational.from_factors(gain, numerator, denominator)))
    return Expression.from_terms(terms, "s")


def _map_roots_to_w(roots: Complex, period: float) -> tuple[list[Polynomial], float]:
    """Return the factors `1 - w/W` for the images W of `roots`, and the gain `prod(-root)` that they omit.

    A root at the origin gives the factor w, and no gain.
    """
    factors: list[Polynomial] = []
    for root in roots[roots.imag >= 0].tolist():
        if root:
            time = complex(period / 2 / np.tanh(root * period / 2))
            factors.append((abs(time) ** 2, -2 * time.real, 1.0) if root.imag else (-time.real, 1.0))
        else:
            factors.append(MONOMIAL_X)
    return factors, float((-roots[roots != 0]).prod().real)
