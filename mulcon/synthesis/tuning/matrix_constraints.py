"""Constraints on all loops at once: singular-value peaks, the joint disk margin, and Perron roots."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import TYPE_CHECKING, override

import numpy as np

from mulcon.analysis.loci.dominance import compute_comparison_ratios, compute_dominance
from mulcon.analysis.nyquist.model_error import compute_error_gain, get_error_bound
from mulcon.analysis.robustness.disk_margins import RobustnessAnalysis
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.numerics.arrays import Mask, Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import compute_spectral_radius
from mulcon.numerics.root_bracketing import refine_column_maxima
from mulcon.numerics.schatten import compute_spectral_norm
from mulcon.synthesis.tuning.band_peaks import evaluate_band_peaks
from mulcon.synthesis.tuning.constraints import (
    Constraint,
    ConstraintMeasurement,
    ConstraintRows,
    IntegralAction,
    convert_ratio_to_violation,
    find_band_peak_indices,
    get_verified_margins,
)
from mulcon.synthesis.tuning.differentiation import DifferentiableMatrix
from mulcon.synthesis.tuning.evaluation import (
    TrialLoop,
    TuningGrid,
    evaluate_steady_state_plant,
)
from mulcon.synthesis.tuning.loop_constraints import INACTIVE_MAGNITUDE, CrossoverCap

if TYPE_CHECKING:
    from mulcon.analysis.uncertainty.metrics import WorstCaseMetric

_BAND_COUNT = 32
#: The greatest number of evenly spaced frequencies at which dead-time ripple in K S is measured.
_MAX_RIPPLE_POINTS = 3000
#: The trace of this power of a nonnegative matrix ranks its Perron root, at a fifth of the cost.
_RANKING_POWER = 16
#: The bound on the Perron root for `dominant`.
DOMINANCE_BOUND = 0.99
#: With this error gain the loop tolerates twice the model error, which at most doubles the sensitivity.
_DEFAULT_ERROR_GAIN = 0.5
#: The bound where the error bound covers the plant's whole gain, and the greatest bound anywhere.
_MAX_ERROR_GAIN = 0.9


class _SingularValueConstraint(Constraint):
    """An upper bound on the peak of the greatest singular value of a closed-loop transfer matrix."""

    quantity, is_per_loop, evaluation_cost = "ratio", False, 600.0

    @abstractmethod
    def _get_matrix(self, trial: TrialLoop) -> DifferentiableMatrix:
        """Return the constrained transfer matrix of `trial`."""

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        return evaluate_band_peaks(trial, self._get_matrix(trial), self.bound).build_rows()


class SensitivityNormConstraint(_SingularValueConstraint):
    """An upper bound on the peak of S."""

    keyword, placeholder, noun = "smax", "S", "the peak of S"
    valid_range, valid_range_text = (1, math.inf), "above 1, or 0dB"
    specifies_robustness = bounds_sensitivity = bounds_coupling = True

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return (1 - 1 / self.bound) / 2

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        return self.compare(*_analyze_modelled_loop(design).peak_s)

    @override
    def get_worst_case_metric(self) -> WorstCaseMetric:
        from mulcon.analysis.uncertainty.metrics import PEAK_S

        return PEAK_S

    @override
    def _get_matrix(self, trial: TrialLoop) -> DifferentiableMatrix:
        return trial.sensitivity


class ComplementaryNormConstraint(_SingularValueConstraint):
    """An upper bound on the peak of T."""

    keyword, placeholder, noun = "tmax", "T", "the peak of T"
    specifies_robustness = bounds_sensitivity = bounds_coupling = True

    @override
    def validate(self, design: DesignState, integral_action: IntegralAction) -> None:
        if integral_action.loops.any() and self.bound <= 1:
            raise MulconError(
                f"integral action makes T tend to 1 at low frequency, so 'tmax {self.bound:g}' is infeasible",
                "Give a 'tmax' above 1.",
            )

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        return self.compare(*_analyze_modelled_loop(design).peak_t)

    @override
    def get_worst_case_metric(self) -> WorstCaseMetric:
        from mulcon.analysis.uncertainty.metrics import PEAK_T

        return PEAK_T

    @override
    def _get_matrix(self, trial: TrialLoop) -> DifferentiableMatrix:
        return trial.complementary_sensitivity


class ControlNormConstraint(_SingularValueConstraint):
    """An upper bound on the peak of K S."""

    keyword, placeholder, noun = "ksmax", "KS", "the peak of K S"
    bounds_control_effort = True

    @property
    @override
    def min_locus_magnitude(self) -> float:
        """The locus magnitude down to which dead-time ripple must be resolved for the peak of K S.

        K may peak where the loci are small, and their ripple then determines the peak of K S.
        """
        return 0.15

    @override
    def validate(self, design: DesignState, integral_action: IntegralAction) -> None:
        if not integral_action.is_complete:
            return
        gain = np.nan_to_num(evaluate_steady_state_plant(design)[1][0])
        if self.bound <= (inverse_norm := 1 / np.linalg.svdvals(gain)[-1]):
            raise MulconError(
                f"with integral action, K S tends to the inverse of G(0), whose norm is {inverse_norm:#.4g}",
                f"Give a 'ksmax' above that, not {self.bound:g}.",
            )

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        analysis = _analyze_modelled_loop(design)
        w, contour = analysis.loci.w, analysis.loci.contour
        if design.loop.max_delay:
            w = np.union1d(
                w, contour.build_delay_grid(0, min(_MAX_RIPPLE_POINTS / contour.delay_density, w[-1]))
            )

        def compute_norms(frequencies: Real) -> Real:
            """Return the greatest singular value of K S at each of `frequencies`, as a column."""
            return compute_spectral_norm(analysis.evaluate_sensitivity(frequencies).control_sensitivity)[
                :, None
            ]

        values, frequencies = refine_column_maxima(compute_norms, w, compute_norms(w))
        return self.compare(float(values[0]), float(frequencies[0]))

    @override
    def get_worst_case_metric(self) -> WorstCaseMetric:
        from mulcon.analysis.uncertainty.metrics import PEAK_KS

        return PEAK_KS

    @override
    def _get_matrix(self, trial: TrialLoop) -> DifferentiableMatrix:
        return trial.control_sensitivity


class DiskMarginConstraint(Constraint):
    """A lower bound on the joint disk margin, the reciprocal of the peak of mu of the joint `S - I/2`."""

    keyword, placeholder, noun = "disk", "ALPHA", "a disk margin"
    valid_range, valid_range_text = (0, 2), "between 0 and 2"
    is_per_loop, is_lower_bound, evaluation_cost = False, True, 8000.0
    specifies_robustness = bounds_sensitivity = bounds_coupling = True

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return self.bound / 2

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        size = len(trial.joint_sensitivity.values[0])
        balanced = trial.joint_sensitivity + np.eye(size) / -2
        return evaluate_band_peaks(trial, balanced, 1 / self.bound, size, self.keyword).build_rows()

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        return self.compare(*_analyze_modelled_loop(design).joint_disk)

    @override
    def get_worst_case_metric(self) -> WorstCaseMetric:
        from mulcon.analysis.uncertainty.metrics import JOINT_DISK

        return JOINT_DISK


class DominanceConstraint(Constraint):
    """An upper bound on the Perron root of `|f_ij| / |f_ii|`, over the range of `freq` if one is set."""

    keyword, noun = "dominant", "a Perron root"
    is_per_loop, is_flag, tolerance = False, True, -math.log(DOMINANCE_BOUND)

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        return_difference, grid = trial.return_difference, trial.grid
        included = grid.on_axis
        if span := grid.design.settings.frequencies:
            included = included & (grid.w >= 0.9 * span.low) & (grid.w <= 1.1 * span.high)
        indices = np.flatnonzero(included) if included.any() else grid.axis_indices
        ratios = np.nan_to_num(compute_comparison_ratios(return_difference.values[indices]), posinf=0)
        roots = compute_spectral_radius(ratios)
        peak_indices = find_band_peak_indices(roots, _BAND_COUNT // 4)
        indices, ratios, roots = indices[peak_indices], ratios[peak_indices], roots[peak_indices]
        by_log_entry = ratios * _compute_perron_derivatives(ratios)
        by_log_entry -= np.eye(ratios.shape[1]) * by_log_entry.sum(axis=2)[:, :, None]
        weights = np.where(by_log_entry != 0, by_log_entry / return_difference.values[indices], 0)
        derivatives = return_difference.differentiate_sum(indices, weights)
        return ConstraintRows.from_ratios(roots / self.bound, derivatives / self.bound, grid.w[indices])

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        return self.compare(compute_dominance(design).peaks.perron)


class DirectionalCrossoverConstraint(CrossoverCap):
    """A cap on the crossover in every direction: above it, the Perron root of `|L|` is at most 1.

    That bounds every characteristic locus, whatever the phases and units. The exact loci of an
    ill-conditioned plant show only its weak direction, and the strong one may be a hundred times as fast.
    """

    is_per_loop = False

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        """Return rows for the Perron root at the cap and at its highest peak above the cap."""
        above, fraction = trial.grid.locate(self.bound)
        magnitudes = np.nan_to_num(np.abs(trial.open_loop[above - 1 :]), posinf=0)
        if magnitudes.sum(axis=2).max() < INACTIVE_MAGNITUDE:  # The usual case needs no eigenvalues.
            return ConstraintRows(np.full(2, INACTIVE_MAGNITUDE - 1), np.zeros((2, trial.parameter_count)))
        estimates = np.linalg.matrix_power(magnitudes[1:], _RANKING_POWER).trace(axis1=1, axis2=2)
        offsets = np.array([0, 1, 1 + estimates.argmax()])
        roots = compute_spectral_radius(magnitudes[offsets])
        by_log_entry = magnitudes[offsets] * _compute_perron_derivatives(magnitudes[offsets])
        indices = above - 1 + offsets
        weights = np.where(by_log_entry > 0, by_log_entry / trial.open_loop[indices], 0)
        derivatives = trial.return_difference.differentiate_sum(indices, weights)
        interpolation = np.array([[1 - fraction, fraction, 0], [0, 0, 1]])
        return ConstraintRows.from_ratios(
            interpolation @ roots, interpolation @ derivatives, np.full(2, self.bound)
        )

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        """Measure the greatest Perron root of `|L|` in `design` from the cap upward."""
        w = get_verified_margins(design).loci.w
        magnitudes = np.abs(design.loop.evaluate(1j * np.append(self.bound, w[w > self.bound])))
        root = float(compute_spectral_radius(np.nan_to_num(magnitudes, posinf=0)).max())
        return ConstraintMeasurement(root, convert_ratio_to_violation(root), self.bound)


class ErrorGainConstraint(Constraint):
    """The implied bound on the error gain, which keeps every plant within the model's error bound stable.

    `bound` applies up to the last measured frequency.
    """

    keyword, noun, is_per_loop = "error", "the error gain", False

    @staticmethod
    @suppress_fp_warnings
    def from_design(design: DesignState) -> ErrorGainConstraint | None:
        """Return the constraint for `design`, or None if no plant of its family has an error bound.

        With integral action, K S tends to the inverse of G, so no controller has an error gain below the
        Perron root of `R |G^-1|` at low frequency. The bound is halfway from that root to 1.
        """
        relative_errors = []
        for plant in (design.plant, *(other.plant for other in design.family.plants)):
            if error_bound := plant.g.error_bound:
                w = error_bound.frequencies[0] * np.geomspace(1, 10, 20)
                inverse = np.linalg.pinv(np.nan_to_num(plant.g.evaluate(1j * w)))
                roots = compute_spectral_radius(error_bound.evaluate(w) @ np.abs(inverse))
                relative_errors.append(float(roots.max()))
        if not relative_errors:
            return None
        bound = min(_DEFAULT_ERROR_GAIN + max(relative_errors) / 2, _MAX_ERROR_GAIN)
        return ErrorGainConstraint(bound, is_implied=True)

    @property
    @override
    def active_warning(self) -> str:
        return (
            "the bound on the model's error near {frequency} {unit} limits the gain. "
            "A closer fit, or data with less noise or a wider range, would allow more."
        )

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        grid, identity = trial.grid, np.eye(trial.grid.design.size)
        radii, is_measured = _compute_grid_radii(grid)
        mask = is_measured[:, None, None]
        matrix = trial.feedback @ (trial.sensitivity @ (mask * identity) + ~mask * identity)
        radii = radii / np.where(mask, self.bound, _MAX_ERROR_GAIN)
        products = np.nan_to_num(radii @ np.abs(matrix.values))[grid.axis_indices]
        ratios = compute_spectral_radius(products)
        peak_indices = find_band_peak_indices(ratios, _BAND_COUNT // 2)
        indices = grid.axis_indices[peak_indices]
        by_magnitude = radii[indices].mT @ _compute_perron_derivatives(products[peak_indices])
        weights = by_magnitude * np.exp(-1j * np.angle(matrix.values[indices]))
        derivatives = matrix.differentiate_sum(indices, weights)
        return ConstraintRows.from_ratios(ratios[peak_indices], derivatives, grid.w[indices])

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        """Measure the peak in `design`, with the gains beyond the data scaled to the same bound."""
        if (error_gain := compute_error_gain(design.loop)) is None:
            return self.compare(0.0)
        scales = np.where(error_gain.w <= error_gain.max_frequency, 1, self.bound / _MAX_ERROR_GAIN)
        scaled = error_gain._replace(gains=error_gain.gains * scales)
        return self.compare(scaled.peak, scaled.peak_frequency)


def _analyze_modelled_loop(design: DesignState) -> RobustnessAnalysis:
    """Return the robustness of `design` in its chosen model of sampling, which its margins use too."""
    return RobustnessAnalysis(get_verified_margins(design).loci)


@lru_cache(maxsize=32)
def _compute_grid_radii(grid: TuningGrid) -> tuple[Real, Mask]:
    """Return the greatest error radii in the cell of each point of `grid`, and whether it was measured.

    The grid follows the model, so a resonance that only the error bound has may lie between its points.
    """
    bound, period = get_error_bound(grid.design.loop)
    if bound is None:
        return np.zeros(grid.plant.shape), np.ones(len(grid.w), bool)
    radii, breakpoints = bound.evaluate(grid.w, period), bound.get_breakpoints(period)
    is_measured = grid.w <= bound.max_frequency
    cells = np.searchsorted((grid.w[1:] + grid.w[:-1]) / 2, breakpoints)
    same_side = is_measured[cells] == (breakpoints <= bound.max_frequency)
    np.maximum.at(radii, cells[same_side], bound.evaluate(breakpoints[same_side], period))
    return radii, is_measured


def _compute_perron_derivatives(matrices: Real) -> Real:
    """Return the derivatives of the Perron root of each of `matrices` by its entries: `l_i r_j / l' r`.

    Here l and r are its left and right eigenvectors. The result is not finite where the root is defective.
    """
    left, right = _compute_perron_vectors(matrices.mT), _compute_perron_vectors(matrices)
    return np.asarray(left[:, :, None] * right[:, None] / (left * right).sum(axis=1)[:, None, None])


def _compute_perron_vectors(matrices: Real) -> Real:
    """Return the nonnegative right eigenvector for the Perron root of each of `matrices`."""
    values, vectors = np.linalg.eig(matrices)
    return np.abs(vectors[np.arange(len(matrices)), :, values.real.argmax(axis=1)])
