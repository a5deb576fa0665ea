"""Small-gain tests of a loop against the error in its plant: measurement error, or a model's error bound.

Let the real plant be `G + E` with `|E| <= R` entry by entry. Where the Perron root of `R |K S|`, the error
gain, is below 1, `det(I + (G + t E) K)` is nonzero for every t from 0 to 1. If that holds at all frequencies,
the real loop has the encirclements of the model's, and so its verdict if their unstable poles are as many.
Where R bounds the whole gain, the disc is centred on zero, and K takes the place of K S.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import FeedbackMatrices
from mulcon.analysis.nyquist.sweep import NyquistSweep, sweep_contour
from mulcon.model.control.loop import Loop
from mulcon.model.error_bound import ErrorBound
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.sampled_response import SampledResponse
from mulcon.model.systems.sampling import HoldApproximation, SampledSystem
from mulcon.numerics.arrays import Real, suppress_fp_warnings
from mulcon.numerics.grids import evaluate_in_chunks
from mulcon.numerics.linear_algebra import compute_spectral_radius, invert_or_nan, is_perron_root_below
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: The density of the logarithmic grid that supplements the breakpoints of the bound and the loop's grid.
_POINTS_PER_DECADE = 40
_GAIN_STEP = 1.15


@dataclass(frozen=True, eq=False)
class DataUncertainty:
    """The effect of the measurement errors of `plant` on `loop`, checked at the frequencies `w`."""

    loop: Loop
    plant: MeasuredSystem | SampledResponse
    w: Real

    @cached_property
    @suppress_fp_warnings
    def gap(self) -> tuple[Literal["low", "within", "high"], float] | None:
        """The region and frequency at which the data cannot decide stability; None if they decide it.

        A failure within the measured band has priority, then one above it.
        """
        matrices, radii = self._evaluate_discs(self.w)
        failing = self.w[~is_perron_root_below(radii @ np.abs(matrices.control_sensitivity), 1)]
        if not len(failing):
            return None
        low, high = self.plant.measured_band
        if len(within := failing[(failing >= low) & (failing <= high)]):
            return "within", float(within[0])
        return ("high", high) if failing[-1] > high else ("low", low)

    @cached_property
    @suppress_fp_warnings
    def min_gain_margins(self) -> Real:
        """A lower bound on each loop's gain margin at the frequencies where its phase is unknown."""
        magnitudes, errors = self._estimate_locus_errors(self.w)
        upper_bounds = np.where((errors > magnitudes / 2) & (magnitudes < 1), magnitudes + errors, 0)
        return 1 / np.minimum(np.nan_to_num(upper_bounds).max(axis=0), 1)

    @suppress_fp_warnings
    def estimate_relative_error(self, i: int, frequency: float) -> float:
        """Return the first-order relative error of exact locus `i` at `frequency`."""
        magnitudes, errors = self._estimate_locus_errors(np.array([max(frequency, self.w[0])]))
        return float(errors[0, i] / magnitudes[0, i])

    def _estimate_locus_errors(self, w: Real) -> tuple[Real, Real]:
        """Return the magnitudes of the exact loci at `w`, and their first-order errors.

        They follow from `dS = -S dG K S` and `k h = 1/S_ii - 1`.
        """
        matrices, radii = self._evaluate_discs(w)
        if (loop := self.loop).cascade:  # its loci are broken at the controllers: `L = (G K1 - C) K2 P`
            controllers = (loop.evaluate_k2(1j * w) * loop.post)[:, None, :]
            matrices = FeedbackMatrices(matrices.g, loop.k1.evaluate(1j * w) * controllers)
            matrices.open_loop -= loop.cascade_matrix * controllers
        left, right = np.abs(matrices.sensitivity) @ radii, np.abs(matrices.control_sensitivity)
        errors = np.einsum("kij,kji->ki", left, right) / np.abs(matrices.sensitivity_diagonal) ** 2
        return np.abs(matrices.loci), errors

    def _evaluate_discs(self, w: Real) -> tuple[FeedbackMatrices, Real]:
        """Return the closed loop for the centres of the error discs at `w`, and the radii."""
        centres, radii = self.plant.compute_error_discs(w)
        return FeedbackMatrices(centres, self.loop.evaluate_control_law(1j * w).feedback), radii


@lru_cache(maxsize=4)
def assess_data_uncertainty(loop: Loop) -> DataUncertainty | None:
    """Return the uncertainty that measured data leave in `loop`, or None if its plant is a model."""
    if not isinstance(plant := loop.g, MeasuredSystem | SampledResponse):
        return None
    outside_band = np.array(plant.measured_band) * [1 - EQUALITY_TOLERANCE, 1 + EQUALITY_TOLERANCE]
    w = np.append(np.sqrt(plant.w[1:] * plant.w[:-1]), outside_band)
    if isinstance(sweep := sweep_contour(loop), NyquistSweep):
        w = np.append(w, sweep.axis_frequencies)
    return DataUncertainty(loop, plant, np.sort(np.minimum(w, loop.nyquist_frequency)))


class ErrorGain(NamedTuple):
    """The error gain of one loop on a grid of frequencies."""

    w: Real
    gains: Real
    #: That of the error bound. Above it, only the plant's gain is bounded.
    max_frequency: float

    @property
    def peak(self) -> float:
        """The largest Perron root of `R |K S|` for the plant's error radii R. Below 1, the verdict holds."""
        return float(self.gains.max())

    @property
    def peak_frequency(self) -> float:
        """The frequency of the largest error gain."""
        return float(self.w[self.gains.argmax()])


def get_error_bound(loop: Loop) -> tuple[ErrorBound | None, float]:
    """Return the error bound of the plant in `loop`, and the sampling period that aliases it, or zero."""
    plant = loop.plant
    if isinstance(plant, SampledSystem | HoldApproximation):
        return plant.plant.error_bound, plant.period
    return plant.error_bound, 0.0


@lru_cache(maxsize=32)
@suppress_fp_warnings
def compute_error_gain(loop: Loop) -> ErrorGain | None:
    """Return the Perron root of `R |K S|` of `loop` by frequency; None if its plant has no error bound R."""
    bound, period = get_error_bound(loop)
    if bound is None:
        return None
    high = min(bound.frequencies[-1], loop.nyquist_frequency)
    low = min(bound.frequencies[0], high / 10)
    grids = [
        bound.get_breakpoints(period),
        np.geomspace(low, high, round(_POINTS_PER_DECADE * np.log10(high / low))),
    ]
    if isinstance(sweep := sweep_contour(loop), NyquistSweep):
        w = sweep.axis_frequencies
        grids += [w, (w[1:] + w[:-1]) / 2]
    w = np.unique(np.concatenate(grids))
    w = w[w <= high]

    def evaluate(rows: slice) -> Real:
        """Return the Perron root of `R |K S|` at the frequencies `w[rows]`."""
        return compute_spectral_radius(_compute_error_products(*_evaluate_bound_discs(loop, w[rows])))

    return ErrorGain(w, evaluate_in_chunks(evaluate, len(w), sum(loop.plant.shape) ** 2), bound.max_frequency)


@suppress_fp_warnings
def bound_peak_sensitivity(loop: Loop, error_gain: ErrorGain) -> float:
    """Return an upper bound on the peak of S of `loop` within the error bound, for an `error_gain` below 1.

    The real S is `S (I + E K S)^-1`, and the Neumann series bounds that factor by `(I - R |K S|)^-1`.
    """
    matrices, radii = _evaluate_bound_discs(loop, error_gain.w)
    neumann_sum = invert_or_nan(np.eye(loop.size) - _compute_error_products(matrices, radii))
    norms = np.linalg.matrix_norm([np.nan_to_num(matrices.sensitivity), neumann_sum], ord=2)
    return float(norms.prod(axis=0).max())


@suppress_fp_warnings
def find_assured_gain_factor(loop: Loop, error_gain: ErrorGain, max_factor: float) -> float | None:
    """Return the factor on the controller of `loop` up to which the error gain stays below 1, within 15%.

    Return None if it is at least `max_factor`. The frequencies are those of `error_gain`.
    """
    matrices, radii = _evaluate_bound_discs(loop, error_gain.w)
    assured = 1.0
    while (factor := assured * _GAIN_STEP) < max_factor:
        products = _compute_error_products(FeedbackMatrices(matrices.g, factor * matrices.k), radii)
        if not is_perron_root_below(products, 1).all():
            return assured
        assured = factor
    return None


def _compute_error_products(matrices: FeedbackMatrices, radii: Real) -> Real:
    """Return `R |K S|` for the closed-loop `matrices` and the error `radii`."""
    # A grid point on a pole of G or K gives NaN. Its neighbours bound the limit there.
    return np.nan_to_num(radii @ np.abs(matrices.control_sensitivity))


def _evaluate_bound_discs(loop: Loop, w: Real) -> tuple[FeedbackMatrices, Real]:
    """Return `loop` closed around the centres of its error bound's discs at `w`, and the radii."""
    bound, period = get_error_bound(loop)
    assert bound
    centres = np.where(w[:, None, None] <= bound.max_frequency, loop.plant.evaluate(1j * w), 0)
    return FeedbackMatrices(centres, loop.evaluate_control_law(1j * w).feedback), bound.evaluate(w, period)
