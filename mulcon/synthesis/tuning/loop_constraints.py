"""Constraints on one exact locus: its peak sensitivity, its margins and its gain crossover."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, override

import numpy as np

from mulcon.analysis.closed_loop import evaluate_exact_loci_at
from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.inner_loop import compute_feedthrough
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.grids import wrap_angle
from mulcon.synthesis.tuning.constraints import (
    Constraint,
    ConstraintMeasurement,
    ConstraintRows,
    IntegralAction,
    convert_ratio_to_violation,
    find_band_peak_indices,
    get_verified_margins,
)
from mulcon.synthesis.tuning.evaluation import TrialLoop
from mulcon.synthesis.tuning.sampled_loci import SampledLocus, TargetPoint, TrackingRule

if TYPE_CHECKING:
    from mulcon.analysis.uncertainty.metrics import WorstCaseMetric

_BAND_COUNT = 24
#: A margin has rows for this many of its worst crossings, and for as many near-crossings.
_CROSSING_COUNT = 3
#: The distance kept from a new crossing that would violate a margin, to cover the grid's error.
_CLEARANCE = 0.01
#: The greatest gain at the crossover cap with the other loops open. On a nearly singular plant, those loops
#: hide any amount of gain from the exact locus.
_MAX_SINGLE_LOOP_GAIN = 10.0
#: The cap, as a fraction of the Nyquist frequency, for a discrete plant with feedthrough. Nothing else bounds
#: its gain, and at this crossover one period of computation delay costs 36 degrees.
_MAX_NYQUIST_FRACTION = 0.2
#: The relative error in the dead time that a predictor tolerates, unless the family states one.
_DEFAULT_DELAY_ERROR = 0.2
#: A magnitude at the cap that no single search step can raise to 1.
INACTIVE_MAGNITUDE = 0.2


class _RobustnessConstraint(Constraint):
    """A constraint on one of the figures that `margins` and `worst` report for each loop."""

    specifies_robustness = True

    @override
    def get_worst_case_metric(self) -> WorstCaseMetric:
        from mulcon.analysis.uncertainty.metrics import get_loop_metric

        return get_loop_metric(self.keyword, self.loop)


class PeakSensitivityConstraint(_RobustnessConstraint):
    """An upper bound on `|1/(1 + k h)|`."""

    keyword, placeholder, noun, quantity = "ms", "PEAKS", "a peak sensitivity", "ratio"
    valid_range, valid_range_text = (1, math.inf), "above 1, or 0dB"
    bounds_sensitivity = True

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return 1 - 1 / self.bound

    @property
    @override
    def active_warning(self) -> str | None:
        warning = "these limits leave {loops} close to instability. Add 'ms' or 'smax'."
        return warning if self.is_implied else None

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        axis = trial.grid.axis_indices
        ratios = np.abs(trial.loop_sensitivities[axis, self.loop]) / self.bound
        peaks = find_band_peak_indices(ratios, _BAND_COUNT)
        derivatives = ratios[peaks, None] * trial.differentiate_log_sensitivity(axis[peaks], self.loop).real
        return ConstraintRows.from_ratios(ratios[peaks], derivatives, trial.grid.w[axis[peaks]])

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        return self.compare(float(get_verified_margins(design).peak_sensitivities[self.loop]))


class _MarginConstraint(_RobustnessConstraint):
    """A lower bound on a margin. A new crossing would make it jump, so near-crossings have rows too."""

    is_lower_bound = True

    @abstractmethod
    def _find_crossings(self, locus: SampledLocus) -> list[TargetPoint]:
        """Return the worst few crossings of `locus` that give this kind of margin."""

    @abstractmethod
    def _find_near_crossings(self, locus: SampledLocus) -> tuple[Indices, Complex]:
        """Return the indices where `locus` almost has a violating crossing, and its offsets from one.

        An offset is in `log(-k h)`, and is purely real or purely imaginary.
        """

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        locus = SampledLocus(trial.grid.w, trial.loci[:, self.loop], trial.grid.on_axis)
        crossings = self._find_crossings(locus)
        violations, frequencies = np.full(2 * _CROSSING_COUNT, -1.0), np.zeros(2 * _CROSSING_COUNT)
        jacobian = np.zeros((len(violations), trial.parameter_count))
        frequencies[: len(crossings)] = [crossing.frequency for crossing in crossings]
        derivatives = _interpolate_locus_derivatives(trial, self.loop, frequencies[: len(crossings)])
        for row, (crossing, by_parameter, slope) in enumerate(zip(crossings, *derivatives)):
            error, gradient = crossing.linearize(by_parameter, slope)
            sign = -math.copysign(1, crossing.goal.imag) if crossing.rule is TrackingRule.CIRCLE else 1
            violations[row], jacobian[row] = sign * error, sign * gradient

        indices, offsets = self._find_near_crossings(locus)
        nearest = np.argsort(np.abs(offsets))[:_CROSSING_COUNT]
        rows, indices, offsets = _CROSSING_COUNT + np.arange(len(nearest)), indices[nearest], offsets[nearest]
        violations[rows], frequencies[rows] = _CLEARANCE - np.abs(offsets), trial.grid.w[indices]
        directions = np.sign(offsets).conj()[:, None]
        jacobian[rows] = -(directions * trial.differentiate_log_locus(indices, self.loop)).real
        return ConstraintRows(violations, jacobian, frequencies)


class GainMarginConstraint(_MarginConstraint):
    """A lower bound on the upper gain margin."""

    keyword, placeholder, noun, quantity = "gm", "RATIOS", "a gain margin", "ratio"
    valid_range, valid_range_text = (1, math.inf), "above 1, or 0dB"

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return 1 / self.bound

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        margins = get_verified_margins(design).loops[self.loop]
        if margins.upper_crossing is None or margins.gm is None:
            return ConstraintMeasurement(None, -1)
        violation = math.log(self.bound / margins.gm)
        return ConstraintMeasurement(margins.gm, violation, margins.upper_crossing.frequency)

    @override
    def _find_crossings(self, locus: SampledLocus) -> list[TargetPoint]:
        return locus.find_phase_crossovers(self.bound, _CROSSING_COUNT)

    @override
    def _find_near_crossings(self, locus: SampledLocus) -> tuple[Indices, Complex]:
        indices, points = locus.find_near_crossings(np.imag)
        is_violating = (points.real > -math.log(self.bound)) & (points.real < 0)
        return indices[is_violating], 1j * points.imag[is_violating]


class PhaseMarginConstraint(_MarginConstraint):
    """A lower bound on the phase margin, in degrees. Its violation is in radians."""

    keyword, placeholder, noun, quantity = "pm", "DEGREES", "a phase margin", "angle"
    valid_range, valid_range_text = (0, 180), "between 0 and 180 degrees"

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        margins = get_verified_margins(design).loops[self.loop]
        if margins.gain_crossover is None or margins.pm is None:
            return ConstraintMeasurement(None, -1)
        violation = math.radians(self.bound - margins.pm)
        return ConstraintMeasurement(margins.pm, violation, margins.gain_crossover.frequency)

    @override
    def compute_target_error(self, value: float | None) -> float:
        """Return the logarithmic error of `value`. A locus inside the unit circle counts as 180 degrees."""
        return super().compute_target_error(value or 180)

    @override
    def _find_crossings(self, locus: SampledLocus) -> list[TargetPoint]:
        return locus.find_gain_crossovers(self.bound, _CROSSING_COUNT)

    @override
    def _find_near_crossings(self, locus: SampledLocus) -> tuple[Indices, Complex]:
        indices, points = locus.find_near_crossings(np.real)
        is_violating = np.abs(points.imag) < math.radians(self.bound)
        return indices[is_violating], points.real[is_violating] + 0j


class CrossoverCap(Constraint):
    """An upper bound on a crossover frequency. Without dead time or enough lag, only this bounds the gain."""

    keyword, placeholder, noun, quantity = "wc", "CROSSOVERS", "a crossover frequency", "frequency"
    value_if_missing, implied_label = None, "the default cap ({label})"

    @property
    @override
    def active_warning(self) -> str:
        return "the cap on the crossover, {bounds} {unit}, limits the gain in {loops}. 'wc' sets it."


class CrossoverConstraint(CrossoverCap):
    """An upper bound on the gain crossovers of one exact locus."""

    @override
    def validate(self, design: DesignState, integral_action: IntegralAction) -> None:
        if self.bound >= (nyquist := get_loop_or_placeholder(design).nyquist_frequency):
            raise MulconError(
                f"a crossover must be below the Nyquist frequency, {nyquist:.4g}, not {self.bound:g}"
            )
        if (band := design.plant.g.measured_band) and not 0.999 * band[0] < self.bound < 1.001 * band[1]:
            raise MulconError(
                f"the plant was measured only from {band[0]:.4g} to {band[1]:.4g}, not at {self.bound:g}"
            )

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        """Return rows for the locus at the cap, its peak above the cap, and `L_ii` at the cap."""
        loop, (above, fraction) = self.loop, trial.grid.locate(self.bound)
        indices = np.array([above - 1, above, above + np.abs(trial.loci[above:, loop]).argmax()])
        magnitudes, diagonal = np.abs(trial.loci[indices, loop]), trial.open_loop[indices[:2], loop, loop]
        if max(magnitudes.max(), abs(diagonal[0]) / _MAX_SINGLE_LOOP_GAIN) < INACTIVE_MAGNITUDE:
            return ConstraintRows(np.full(3, INACTIVE_MAGNITUDE - 1), np.zeros((3, trial.parameter_count)))
        locus_derivatives = magnitudes[:, None] * trial.differentiate_log_locus(indices, loop).real
        entry_derivatives = trial.return_difference.differentiate_entry(indices[:2], loop, loop)
        diagonal_derivatives = (np.exp(-1j * np.angle(diagonal))[:, None] * entry_derivatives).real
        weights = np.array(
            [[1 - fraction, fraction, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1 - fraction, fraction]]
        )
        weights[2] /= _MAX_SINGLE_LOOP_GAIN
        return ConstraintRows.from_ratios(
            weights @ np.append(magnitudes, np.abs(diagonal)),
            weights @ np.vstack([locus_derivatives, diagonal_derivatives]),
            np.full(3, self.bound),
        )

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        """Measure the highest gain crossover of the locus in `design`."""
        loop, s = self.loop, np.array([1j * self.bound])
        crossings = get_verified_margins(design).loops[loop].gain_crossings
        highest = max((crossing.frequency for crossing in crossings), default=None)
        single_loop_ratio = min(abs(design.loop.evaluate(s)[0, loop, loop]) / _MAX_SINGLE_LOOP_GAIN, 1)
        magnitude = max(abs(evaluate_exact_loci_at(design.loop.margin_loop, s)[0, loop]), single_loop_ratio)
        if highest and highest > self.bound and magnitude <= 1:  # The locus leaves the unit circle again.
            return ConstraintMeasurement(highest, _CLEARANCE, highest)
        return ConstraintMeasurement(highest, convert_ratio_to_violation(magnitude), self.bound)


class CrossoverTarget(CrossoverConstraint):
    """`wc` as an exact target, for the crossover that determines the phase margin."""

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        crossover = get_verified_margins(design).loops[self.loop].gain_crossover
        return self.compare(crossover.frequency) if crossover else ConstraintMeasurement(None, -1)


class DelayErrorConstraint(Constraint):
    """The implied bound that keeps a loop with a Smith predictor stable if its dead time is off by `bound`.

    Its locus may have many crossovers, so that good margins tolerate almost no such error. By the small-gain
    theorem, it is enough that `|T_ii| |exp(jw error) - 1| <= 1` for every error up to the bound.
    """

    keyword, noun = "delay error", "an error in the dead time"
    implied_label = "tolerance of an error in the dead time"

    @staticmethod
    def from_design(design: DesignState, loops: Sequence[int]) -> list[DelayErrorConstraint]:
        """Return the constraints on `loops`, if `design` has a predictor and no uncertain dead time."""
        family, predictor = design.family, design.controller.predictor
        if not predictor or family.delays or family.input_delay or family.parameters or family.plants:
            return []
        return [
            DelayErrorConstraint(_DEFAULT_DELAY_ERROR * float(row[row > 0].min()), loop, is_implied=True)
            for loop in loops
            if (row := predictor.block.dead_times[loop]).any()
        ]

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return 1 / 3

    @property
    @override
    def active_warning(self) -> str:
        return (
            f"the gain in {{loops}} is limited so that the predictor tolerates an error of "
            f"{_DEFAULT_DELAY_ERROR:.0%} in the dead time. 'vary delays' states the real error."
        )

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        axis, matrix = trial.grid.axis_indices, trial.complementary_sensitivity
        values = matrix.values[axis, self.loop, self.loop]
        ratios = np.abs(values) * self._compute_relative_errors(trial.grid.w[axis])
        peaks = find_band_peak_indices(ratios, _BAND_COUNT)
        derivatives = matrix.differentiate_entry(axis[peaks], self.loop, self.loop)
        slopes = (derivatives * (ratios / values)[peaks, None]).real
        return ConstraintRows.from_ratios(ratios[peaks], slopes, trial.grid.w[axis[peaks]])

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        loci = get_verified_margins(design).loci
        ratios = np.nan_to_num(np.abs(loci.closed_loop.t[:, self.loop])) * self._compute_relative_errors(
            loci.w
        )
        violation = convert_ratio_to_violation(float(ratios.max()))
        return ConstraintMeasurement(None, violation, float(loci.w[ratios.argmax()]))

    def _compute_relative_errors(self, w: Real) -> Real:
        """Return the greatest `|exp(jw error) - 1|` at each frequency of `w`."""
        return np.asarray(2 * np.sin(np.minimum(w * self.bound, np.pi) / 2))


def compute_default_crossover_cap(design: DesignState) -> float:
    """Return ten times the fastest corner of Q in `design`, or less for a discrete plant with feedthrough."""
    cap = 10 * get_corner_frequencies(design.without_controllers().loop).fastest
    if compute_feedthrough(design.delayed_plant).any():
        return min(cap, _MAX_NYQUIST_FRACTION * design.loop.nyquist_frequency)
    return cap


def _interpolate_locus_derivatives(trial: TrialLoop, loop: int, frequencies: Real) -> tuple[Complex, Complex]:
    """Return the derivatives of `log(-k h)` of `loop` at `frequencies`, by the parameters and by `log w`.

    The logarithm of the locus is interpolated linearly between the grid points of `trial`.
    """
    w = trial.grid.w
    below = np.clip(np.searchsorted(w, frequencies) - 1, 0, len(w) - 2)
    indices, low, high = np.append(below, below + 1), w[below], w[below + 1]
    low_logs, high_logs = np.split(np.log(-trial.loci[indices, loop]), 2)
    at_low, at_high = np.split(trial.differentiate_log_locus(indices, loop), 2)
    width = np.where(low > 0, np.log(high / low), 1)
    fraction = np.where(low > 0, np.log(frequencies / low) / width, frequencies / high)
    change = high_logs - low_logs
    change.imag = wrap_angle(change.imag)
    return at_low + fraction[:, None] * (at_high - at_low), change / width
