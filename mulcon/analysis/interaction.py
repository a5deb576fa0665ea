"""Open-loop measures of interaction in G or Q: relative gains and related indices (Jensen, chapter 2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mulcon.analysis.frequencies import (
    FrequencySamples,
    evaluate_at_frequency,
    get_loop_or_placeholder,
    get_plot_range,
    sample_plot_range,
)
from mulcon.analysis.loci.dominance import get_matrix_function
from mulcon.analysis.low_frequency import LowFrequencyAsymptote, compute_laurent_radius
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Array, Complex, Real, get_off_diagonal, suppress_fp_warnings
from mulcon.numerics.linear_algebra import balance_matrices, is_singular, solve_or_nan
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, ROUND_OFF, round_significant

#: A direction in the s-plane that is unlikely to meet a pole or a zero.
_GENERIC_DIRECTION = 0.0318 + 0.9772j


def compute_rga(values: Array) -> Array:
    """Return the relative gain array `G * (G^-1)^T` of each matrix of `values` (Bristol 1966; Jensen 2.12).

    A matrix that is not square uses its pseudo-inverse (Chang and Yu 1990), and the result then
    depends on the units of its longer side. All NaN for a matrix that is singular or not finite.
    """
    row_count, column_count = values.shape[-2:]
    if row_count > column_count:
        return compute_rga(values.swapaxes(-2, -1)).swapaxes(-2, -1)
    is_undefined = is_singular(values)[..., None, None]
    invertible = np.where(is_undefined, np.eye(row_count, column_count), values)
    if row_count == column_count:
        scaled = balance_matrices(invertible)
        inverse = np.linalg.inv(scaled)
    else:
        scaled = invertible / np.abs(invertible).max(axis=-1, keepdims=True)
        inverse = np.linalg.pinv(scaled, rcond=0)
    return np.where(is_undefined, np.nan, scaled * inverse.swapaxes(-2, -1)) + 0.0  # no negative zeros


def compute_niederlinski_index(matrix: Real) -> float:
    """Return Niederlinski's index (1971) of the steady-state gain `matrix`: `det G / prod(g_ii)`.

    If it is negative, integral action in every loop of a stable plant is unstable. It is zero if the
    matrix is singular, and NaN if that is not square or has a zero on its diagonal.
    """
    if matrix.shape[0] != matrix.shape[1] or not matrix.diagonal().all():
        return np.nan
    if is_singular(matrix):
        return 0.0
    scaled = balance_matrices(matrix)
    return float(np.linalg.det(scaled / scaled.diagonal()))


@suppress_fp_warnings
def compute_interaction_quotients(values: Array) -> Array:
    """Return each loop's extended interaction quotient (Jensen 2.10), for each square matrix of `values`.

    The sum over cofactors is `g_ir G_rr^-1 g_ri / g_ii`, with r the other loops. It is 1 for a
    singular G, and not finite if g_ii is zero or G_rr is singular.
    """
    scaled, size = balance_matrices(values), values.shape[-1]
    quotients = []
    for i in range(size):
        others = np.delete(np.arange(size), i)
        other_inputs = solve_or_nan(scaled[..., others[:, None], others], scaled[..., others, i, None])[
            ..., 0
        ]
        quotients.append((scaled[..., i, others] * other_inputs).sum(axis=-1) / scaled[..., i, i])
    return np.stack(quotients, axis=-1) + 0.0


def limit_plot_range_by_delay(design: DesignState, min_high: float = 0.0) -> DesignState:
    """Return `design` with an automatic plot range cut at 720 degrees of dead time, or at `min_high`.

    Ratios and angles do not decay with frequency, so later revolutions would overdraw the first two.
    """
    delay, plot_range = max(get_loop_or_placeholder(design).g.delays, default=0), get_plot_range(design)
    if design.settings.frequencies or not delay:
        return design
    high = round_significant(max(4 * np.pi / delay, min_high, 100 * plot_range.low), 2)
    return design.with_settings(frequencies=replace(plot_range, high=min(high, plot_range.high)))


@dataclass(frozen=True)
class AnalyzedPlant:
    """The plant G, or the compensated plant Q, whose interaction is measured."""

    design: DesignState
    name: Literal["g", "q"]

    @property
    def symbol(self) -> str:
        """The name for messages: "G" for the plant, or "Q" for the compensated plant."""
        return self.name.upper()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.design.g.shape if self.name == "g" else (self.design.size, self.design.size)

    @property
    def is_square(self) -> bool:
        """Whether it has as many inputs as outputs."""
        return self.shape[0] == self.shape[1]

    @property
    def _factors(self) -> list[System]:
        """The systems in series that have its dynamics: the plant, and for Q also the compensator K1."""
        return [self.design.g] if self.name == "g" else [self.design.loop.g, self.design.loop.k1]

    @cached_property
    def poles(self) -> Spectrum:
        """The poles of all its factors."""
        return Spectrum.concatenate([factor.poles for factor in self._factors])

    @property
    def max_delay(self) -> float:
        """The sum of the longest dead times of its factors."""
        return sum(max(factor.delays, default=0) for factor in self._factors)

    @property
    def period(self) -> float:
        """The sampling period of the loop's model, or zero."""
        return get_loop_or_placeholder(self.design).period

    @cached_property
    def _corner_roots(self) -> Complex:
        """The points of the s-plane near which the response of any factor changes quickly."""
        return np.concatenate([factor.corner_roots for factor in self._factors])

    @property
    def _laurent_radius(self) -> float:
        """The radius of the circle about s = 0 on which the low-frequency series is computed."""
        return compute_laurent_radius(self._corner_roots, self.max_delay, self.period)

    @cached_property
    def low_frequency(self) -> LowFrequencyAsymptote:
        """Its low-frequency asymptote."""
        return LowFrequencyAsymptote.from_response(self.evaluate, self._laurent_radius)

    @cached_property
    def is_singular(self) -> bool:
        """Whether it lacks full rank at every frequency, as tested at four across its corners."""
        low = 4 * self._laurent_radius
        magnitudes = np.geomspace(low, np.abs(self._corner_roots).max(initial=low), 4)
        return bool(is_singular(self.evaluate(magnitudes * _GENERIC_DIRECTION)).all())

    @suppress_fp_warnings
    def evaluate(self, s: Complex) -> Complex:
        """Return the matrix at each of the points `s`."""
        return get_matrix_function(self.design, self.name)(s)

    def sample_measure(self, measure: Callable[[Array], Array]) -> FrequencySamples:
        """Return `measure` of the matrix over the plot range, as `limit_plot_range_by_delay` cuts it."""
        return sample_plot_range(limit_plot_range_by_delay(self.design), lambda s: measure(self.evaluate(s)))

    def require_full_rank(self) -> None:
        """Raise `MulconError` if the matrix is singular at every frequency."""
        if self.is_singular:
            raise MulconError(
                f"{self.symbol} is singular at every frequency, so it has no relative gains",
                "Its outputs cannot be moved independently. 'dna' shows its paths.",
            )

    def require_invertible_steady_gain(self) -> Real:
        """Return the matrix at s = 0. Raises `MulconError` if that is singular."""
        if is_singular(gain := self.low_frequency.value):
            raise MulconError(
                f"{self.symbol} is singular at zero frequency, so its set points cannot all be met",
                "This measure needs the inverse of the steady gain. 'rdga' does not.",
            )
        return gain


@dataclass(frozen=True)
class InteractionMeasures:
    """The relative gains and related measures at the frequency w. At a pole, each is its limit."""

    plant: AnalyzedPlant
    w: float = 0.0

    @cached_property
    def rga(self) -> Array:
        """The relative gain array. All NaN if the matrix is singular at w."""
        return self._evaluate_measure(compute_rga)

    @cached_property
    def quotients(self) -> Array:
        """Each loop's interaction quotient."""
        return self._evaluate_measure(compute_interaction_quotients)

    @cached_property
    def niederlinski(self) -> float:
        """Niederlinski's index, which is always of the steady state. NaN if there is none."""
        gain = self.plant.low_frequency.steady_gain
        return math.nan if gain is None else compute_niederlinski_index(gain)

    @cached_property
    def condition_number(self) -> float:
        """The largest singular value over the smallest. NaN at a pole other than the origin."""
        matrix = self._evaluate_at_w(self.plant.evaluate) if self.w else self.plant.low_frequency.leading_term
        if not np.isfinite(matrix).all():
            return math.nan
        return math.inf if is_singular(matrix) else float(np.linalg.cond(matrix))

    @cached_property
    def column_ratios(self) -> Real:
        """`|q_ij / q_jj|` off the diagonal: the change in output i per unit change in output j by loop j.

        It is evaluated just to the right of the axis, so that it is finite at a pole.
        """
        magnitudes = np.abs(self.plant.evaluate(np.array([self.w * (NEGLIGIBLE_RATIO + 1j)]))[0])
        diagonal = magnitudes.diagonal()
        return get_off_diagonal(np.where(magnitudes > ROUND_OFF * diagonal, magnitudes / diagonal, 0))

    def require_rga(self) -> Array:
        """Return the relative gain array. Raises `MulconError` if the matrix is singular at w."""
        plant = self.plant
        plant.require_full_rank()
        if not np.isfinite(self.rga).all():
            verb = "becomes" if not self.w and plant.low_frequency.has_integrator else "is"
            unit = f"rad/{plant.design.plant.time_unit or 'time'}"
            location = f"at {self.w:.4g} {unit}" if self.w else "in the steady state"
            raise MulconError(
                f"{plant.symbol} {verb} singular {location}, so it has no relative gains there",
                "Give 'rga' another frequency, or use 'rdga' for all.",
            )
        return self.rga

    def _evaluate_at_w(self, function: Callable[[Complex], Complex]) -> Complex:
        """Return `function` at `s = j w`, or its limit if that point is a pole."""
        return evaluate_at_frequency(function, self.w, get_loop_or_placeholder(self.plant.design))

    def _evaluate_measure(self, measure: Callable[[Array], Array]) -> Array:
        """Return `measure` of the matrix at w, or of its scaled steady gain if w is zero."""
        if self.w:
            return self._evaluate_at_w(lambda s: measure(self.plant.evaluate(s)))
        gain = self.plant.low_frequency.steady_gain
        return measure(np.zeros(self.plant.shape) if gain is None else gain)


def compute_error_integral_coefficients(plant: AnalyzedPlant) -> Real:
    """Return each loop's relative change in error integral due to interaction in `plant`.

    This is Suchanti and Fournier's coefficient (Jensen 2.21), in closed form.
    With integral gains Ki, the integrals of error are `(Q(0) Ki)^-1 r` after steps r in all set points,
    and `r_j / (q_jj ki_j)` for loop j alone. So Ki cancels, and every stable tuning has the same ratio.
    """
    if plant.name == "q" and (plant.design.controller.offset or plant.design.controller.cascade):
        raise MulconError(
            "the coefficient is not defined with an offset K0 or a cascade", "Add 'g' for the plant alone."
        )
    if plant.low_frequency.has_integrator:
        raise MulconError(
            f"{plant.symbol} integrates, so under PI control the integral of error is zero",
            "The coefficient is a ratio of such integrals. Try 'transmittance 1'.",
        )
    gain = plant.require_invertible_steady_gain()
    steps = plant.design.loop.post if plant.name == "q" else np.ones(len(gain))
    return np.where(gain.diagonal() != 0, gain.diagonal() * np.linalg.solve(gain, steps) / steps - 1, np.nan)
