"""The limits and objectives `hinf` and `mu`: peaks over frequency of the weighted closed loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar, Self, override

import numpy as np

from mulcon.analysis.closed_loop import FeedbackMatrices
from mulcon.analysis.low_frequency import estimate_roll_off
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.robustness.interconnection import Interconnection, MeasureName, get_interconnection
from mulcon.analysis.robustness.mu import (
    balance_blocks,
    compute_tight_mu_bound,
    expand_scales,
    scale_blocks,
)
from mulcon.analysis.robustness.weighted_peaks import analyze_weighted_loop, is_growing_toward
from mulcon.errors import MulconError
from mulcon.model.control.evaluation import DiagonalValues
from mulcon.model.design import DesignState
from mulcon.model.uncertain_plant import FamilyMember
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.numerics.schatten import compute_spectral_norm
from mulcon.numerics.tolerances import TINY
from mulcon.synthesis.tuning.band_peaks import SWEEP_COUNT, BandPeaks, evaluate_band_peaks
from mulcon.synthesis.tuning.constraints import (
    ACTIVE_TOLERANCE,
    Constraint,
    ConstraintMeasurement,
    ConstraintRows,
)
from mulcon.synthesis.tuning.differentiation import DifferentiableMatrix
from mulcon.synthesis.tuning.evaluation import FINAL_NORM_ORDER, TrialLoop, TuningGrid
from mulcon.synthesis.tuning.objectives import PeakCost, TuningObjective

if TYPE_CHECKING:
    from mulcon.analysis.uncertainty.metrics import WorstCaseMetric

#: A minimax optimum is flat, so its logarithm is scaled up to tighten the search's tolerances.
_COST_SCALE = 4.0
#: The crossover cap is this factor above the weights' corners, and that again if K S has a weight.
_CAP_FACTOR = 100
#: A cap that is raised stays below this fraction of the Nyquist frequency.
_MAX_NYQUIST_FRACTION = 0.9
#: The grid is dense from the slowest corner to the fastest, multiplied by these.
_GRID_FACTORS, _POINTS_PER_DECADE = (1 / 30, 1000), 12
#: As fractions of the slowest corner, where an unbounded measure must grow. A low gain could mimic that at
#: the first, and round-off at the second.
_ZERO_FRACTIONS = (1e-4, 1e-9)
#: A weight may peak where the loci are this small, and their dead-time ripple then decides the peak.
_MIN_LOCUS_MAGNITUDE = 0.15
#: The implied bound on robust stability.
_ROBUST_STABILITY_BOUND = 0.9
#: A member is added to a search if its objective exceeds those of the others by this fraction.
_MEMBER_TOLERANCE = 0.005


@dataclass(frozen=True)
class _WeightedPeakConstraint(Constraint):
    """An upper bound on the peak of one measure of the weighted closed loop."""

    #: Set by `bind`.
    interconnection: Interconnection | None = None

    measure_name: ClassVar[MeasureName]
    is_per_loop = False
    specifies_robustness = bounds_sensitivity = bounds_coupling = bounds_control_effort = True

    @property
    @override
    def min_locus_magnitude(self) -> float:
        return _MIN_LOCUS_MAGNITUDE

    @override
    def bind(self, typical: DesignState) -> Self:
        interconnection = self.require_interconnection(typical)
        slowest = min(
            get_corner_frequencies(typical.loop).slowest, *interconnection.corner_frequencies, math.inf
        )
        if interconnection.has_integrator and all(
            is_growing_toward(typical.loop, interconnection, fraction * slowest, 10)
            for fraction in _ZERO_FRACTIONS
        ):
            raise MulconError(
                f"{self.noun} is infinite for every controller of this structure: a weight integrates, and "
                "what it multiplies does not vanish at zero frequency",
                "An integrator in the weight on S needs one in each weighted loop, as 'pi' and 'pid' have. "
                "Otherwise give the weight a slow pole instead, as in 1/(s+0.001).",
            )
        floor, reason = _find_floor(typical, interconnection)
        return replace(self, bound=self._fit_bound(floor, reason), interconnection=interconnection)

    def _fit_bound(self, floor: float, reason: str) -> float:
        """Return the bound to impose, where no controller does better than `floor` for `reason`."""
        if self.bound <= floor:
            raise MulconError(
                f"'{self.keyword} {self.bound:g}' is infeasible: {reason}, "
                f"where the weights give {floor:#.4g}",
                "Raise the limit, or lower the weights there.",
            )
        return self.bound

    @override
    def list_frequencies(self, design: DesignState) -> Real:
        corners = [
            *get_corner_frequencies(design.loop),
            *self.require_interconnection(design).corner_frequencies,
        ]
        low, high = np.multiply(_GRID_FACTORS, (min(corners), max(corners)))
        return build_log_grid(low, min(high, design.loop.nyquist_frequency), _POINTS_PER_DECADE)

    @override
    def relax_crossover_cap(self, design: DesignState, cap: float) -> float:
        corners = self.require_interconnection(design).corner_frequencies
        cap = max([cap, *(_CAP_FACTOR * corners)]) * (_CAP_FACTOR if design.settings.weighting.ks else 1)
        return min(cap, _MAX_NYQUIST_FRACTION * design.loop.nyquist_frequency)

    @override
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        interconnection = self.interconnection or self.require_interconnection(trial.grid.design)
        return _evaluate_weighted_peaks(trial, interconnection, self.bound).build_rows()

    @override
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        analysis = analyze_weighted_loop(design.loop, self.require_interconnection(design))
        return self.compare(analysis.peak.value, analysis.peak_sample_frequency)

    @override
    def get_worst_case_metric(self) -> WorstCaseMetric | None:
        from mulcon.analysis.uncertainty.weighted import get_weighted_metric

        return get_weighted_metric(self.interconnection) if self.interconnection else None

    @classmethod
    def require_interconnection(cls, design: DesignState) -> Interconnection:
        """Return the weighted closed loop of `design`. Raise MulconError if it has no weights for that."""
        if (interconnection := get_interconnection(design, cls.measure_name)) is None:
            raise MulconError(
                f"'{cls.keyword}' needs a weight on S, K S or T, and there is none",
                "Set one first, as in 'weighting s (s/2+0.1)/s'. See 'help weighting'.",
            )
        return interconnection


class HinfConstraint(_WeightedPeakConstraint):
    """An upper bound on nominal performance, the H-infinity norm of `[W1 S; W2 K S; W3 T]`."""

    keyword, placeholder, noun = "hinf", "GAMMA", "the H∞ norm"
    measure_name, evaluation_cost = "nominal_performance", 1200.0


class MuConstraint(_WeightedPeakConstraint):
    """An upper bound on the peak of mu for robust performance."""

    keyword, placeholder, noun = "mu", "PEAK", "the peak of μ"
    measure_name, evaluation_cost = "robust_performance", 4000.0


class RobustStabilityConstraint(_WeightedPeakConstraint):
    """The implied bound on mu for a weighted uncertainty, which keeps every perturbed plant stable."""

    keyword, noun, implied_label = "uncertainty", "μ for robust stability", "the weighted uncertainty"
    measure_name, evaluation_cost = "robust_stability", 1200.0

    @staticmethod
    def from_design(design: DesignState, requested: Sequence[Constraint]) -> list[Constraint]:
        """Return the constraint if `design` has a weighted uncertainty, unless mu is among `requested`."""
        is_covered = any(isinstance(constraint, MuConstraint) for constraint in requested)
        is_needed = design.settings.weighting.has_uncertainty and not is_covered
        return [RobustStabilityConstraint(_ROBUST_STABILITY_BOUND, is_implied=True)] if is_needed else []

    @property
    @override
    def active_warning(self) -> str:
        return (
            "the weighted uncertainty near {frequency} {unit} limits the design, since μ for robust "
            "stability is kept below {bounds}. See 'mu'."
        )

    @override
    def _fit_bound(self, floor: float, reason: str) -> float:
        if floor >= 1:
            raise MulconError(
                f"no controller of this structure is robustly stable: {reason}, where the weighted "
                f"uncertainty is {floor:.0%}",
                "Lower that weight below 1 at low frequency, or tune without integral action.",
            )
        return max(self.bound, (1 + floor) / 2)


class _WeightedPeakObjective(TuningObjective):
    """The quantity that `limit_class` bounds. For a family, it is that of the worst member."""

    limit_class: ClassVar[type[_WeightedPeakConstraint]]
    specifies_robustness, min_locus_magnitude = True, _MIN_LOCUS_MAGNITUDE
    norm_orders = (16, 128, FINAL_NORM_ORDER)

    def __init__(self, design: DesignState, loops: Sequence[int]) -> None:
        super().__init__(design, loops)
        self._limit = self.limit_class(math.inf).bind(design)
        self._interconnection = self._limit.require_interconnection(design)
        needs_feedback = design.settings.request.constraints or design.plant.g.poles.is_not_stable.any()
        if not (design.settings.weighting.s or needs_feedback):
            raise MulconError(
                f"without a weight on S, a stable plant has its least {self.label} with no feedback",
                "Say what the feedback must achieve, as in 'weighting s (s/2+0.1)/s'.",
            )

    @override
    def evaluate(self, trial: TrialLoop) -> tuple[float, Real]:
        return 0.0, np.zeros(trial.parameter_count)

    @override
    def evaluate_peak(self, trial: TrialLoop) -> PeakCost:
        """Return the logarithm of the norm of the band peaks of `trial`, in its `norm_order`."""
        peaks, norm_order = _evaluate_weighted_peaks(trial, self._interconnection), trial.norm_order
        ratios = peaks.values / (peak := peaks.values.max())
        shares = ratios**norm_order / (total := (ratios**norm_order).sum())
        slopes = peaks.derivatives / peaks.values[:, None]
        gradient = shares @ slopes

        def compute_hessian() -> Real:
            """Return the curvature within the bands, plus that from the exchange of shares among them."""
            covariance = ((slopes - gradient).T * shares) @ (slopes - gradient)
            return _COST_SCALE * (
                peaks.compute_hessian(shares / peaks.values) + (norm_order - 1) * covariance
            )

        cost = _COST_SCALE * float(np.log(peak) + np.log(total) / norm_order)
        active = peaks.frequencies[ratios > 1 - ACTIVE_TOLERANCE / 2]
        return PeakCost(cost, _COST_SCALE * gradient, compute_hessian, active)

    @override
    def measure(self, design: DesignState) -> float | None:
        nominal = self.estimate(design)
        if not design.family:
            return nominal
        from mulcon.analysis.uncertainty.weighted import find_worst_weighted_peak

        return max(nominal, find_worst_weighted_peak(design, self._interconnection).value)

    @override
    def estimate(self, design: DesignState) -> float:
        return analyze_weighted_loop(design.loop, self._interconnection).peak.value

    @override
    def list_worse_members(self, design: DesignState, known: Sequence[FamilyMember]) -> list[FamilyMember]:
        from mulcon.analysis.uncertainty.weighted import get_weighted_metric, search_weighted_family

        search, metric = (
            search_weighted_family(design, self._interconnection),
            get_weighted_metric(self._interconnection),
        )
        highest = max([self.estimate(design), *(search.evaluate_member(member, metric) for member in known)])
        value, worst = search.find_worst(metric)
        return [] if worst in known or value <= (1 + _MEMBER_TOLERANCE) * highest else [worst]


class HinfObjective(_WeightedPeakObjective):
    """Nominal performance."""

    keyword, label, limit_class = "hinf", "H∞ norm", HinfConstraint


class MuObjective(_WeightedPeakObjective):
    """The upper bound on mu for robust performance."""

    keyword, label, limit_class = "mu", "peak of μ", MuConstraint


def list_weighted_loops(trial: TrialLoop) -> list[DifferentiableMatrix]:
    """Return the normalized weighted closed loops of `trial` that its request limits or minimizes.

    A step that barely changes the return difference may change these greatly, as through a weight on K S.
    """
    design = trial.grid.design
    return [
        _normalize_weighted_loop(trial, limit.require_interconnection(design))
        for limit in (HinfConstraint, MuConstraint)
        if limit.keyword in design.settings.request.keywords
    ]


def _assemble_weighted_loop(trial: TrialLoop, interconnection: Interconnection) -> DifferentiableMatrix:
    """Return N of `interconnection` for `trial`."""
    joint, (left, right) = trial.joint_sensitivity, interconnection.selectors
    weights = _evaluate_grid_weights(trial.grid, interconnection)
    return joint.propagate(interconnection.assemble(joint.values, weights), weights[:, :, None] * left, right)


@lru_cache(maxsize=32)
def _evaluate_grid_weights(grid: TuningGrid, interconnection: Interconnection) -> Complex:
    """Return the weights of `interconnection` at the frequencies of `grid`."""
    return interconnection.evaluate_weights(grid.w)


def _evaluate_weighted_peaks(
    trial: TrialLoop, interconnection: Interconnection, bound: float = math.inf
) -> BandPeaks:
    """Return the peak of mu of `interconnection` for `trial` in each band, to be kept below `bound`."""
    matrix = _assemble_weighted_loop(trial, interconnection)
    return evaluate_band_peaks(trial, matrix, bound, interconnection.block_count, interconnection)


def _normalize_weighted_loop(trial: TrialLoop, interconnection: Interconnection) -> DifferentiableMatrix:
    """Return N of `interconnection` for `trial`, with its blocks balanced and its peak scaled to about 1."""
    matrix = _assemble_weighted_loop(trial, interconnection)
    stack = np.nan_to_num(matrix.values, posinf=0, neginf=0)
    scales = balance_blocks(stack, interconnection.block_count, SWEEP_COUNT)
    scaled, (rows, columns) = scale_blocks(stack, scales), expand_scales(scales, stack.shape[1:])
    peak = compute_spectral_norm(scaled[trial.grid.axis_indices]).max() + TINY
    return matrix.propagate(scaled / peak, DiagonalValues(rows / peak), DiagonalValues(1 / columns))


def _find_floor(typical: DesignState, interconnection: Interconnection) -> tuple[float, str]:
    """Return a value of `interconnection` that no controller like that of `typical` avoids, and the reason.

    S is I at infinite frequency if the loop is strictly proper. With integral action in all loops of a
    square plant, S is 0 at zero frequency, and K S is the plant's inverse.
    """
    loop, (output_count, input_count) = typical.loop, interconnection.shape
    corners = [*get_corner_frequencies(loop), *interconnection.corner_frequencies]
    limits = []
    w = 1e6 * max(corners) * np.array([1, 10])
    gains = loop.evaluate_split(1j * w).magnitude_bound.max(axis=(1, 2))
    if not loop.period and estimate_roll_off(gains) > 0:
        limits.append(
            (np.eye(output_count + input_count, dtype=complex), w[0], "S tends to I at high frequency")
        )
    w = 1e-6 * min(corners) * np.array([1, 10])
    matrices = FeedbackMatrices.from_loop(loop, 1j * w)
    if input_count == output_count and estimate_roll_off(np.abs(matrices.sensitivity).max(axis=(1, 2))) < 0:
        joint = np.zeros((2 * input_count, 2 * input_count), complex)
        joint[:input_count, input_count:] = -np.nan_to_num(invert_or_nan(matrices.g[0]))
        limits.append((joint, w[0], "integral action makes T tend to I at low frequency"))
    floors = [(0.0, "")]
    for joint, frequency, reason in limits:
        stack = interconnection.assemble(joint, interconnection.evaluate_weights(np.array([frequency])))
        floors.append(
            (float(compute_tight_mu_bound(stack, block_count=interconnection.block_count)[0]), reason)
        )
    return max(floors)
