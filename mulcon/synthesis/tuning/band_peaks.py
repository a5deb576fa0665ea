"""The peak of a closed-loop matrix's norm, or of its mu bound, in each band of a tuning grid.

A Schatten norm stands for the spectral norm, since several singular values are usually equal at an optimum.
The bound is a minimum over the blocks' scales, so its derivative is taken with the optimal scales fixed.
"""

from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.robustness.mu import balance_blocks, expand_scales, refine_block_scales, scale_blocks
from mulcon.numerics.arrays import Complex, Indices, Mask, Real
from mulcon.numerics.schatten import SchattenNorms, compute_norms_near_peak
from mulcon.numerics.tolerances import HUGE
from mulcon.synthesis.tuning.constraints import ConstraintRows
from mulcon.synthesis.tuning.differentiation import DifferentiableMatrix
from mulcon.synthesis.tuning.evaluation import TrialLoop, TuningGrid

#: The corrections make up for what these few sweeps of Osborne's iteration leave.
SWEEP_COUNT = 3
#: At an optimum a peak is flat over many frequencies, and a search stalls where two of them share a band.
#: A band of mu costs several times as much as one of a norm.
_NORM_BAND_COUNT, _MU_BAND_COUNT = 96, 48
#: A grid point's share of a band is its step in log frequency, clipped to this range.
_MIN_SHARE, _MAX_SHARE = 0.01, 0.1
#: Further than this factor beyond the corners of the loop, a point has the least share.
_CORNER_RATIO = 100.0
#: Corrections come from this many evaluations. With one, a band's peak would alternate between two points,
#: since the bound is overestimated at every point but the last that was refined.
_REMEMBERED_COUNT = 3
#: A band with less than this fraction of the greatest weight is left out of a Hessian.
_MIN_HESSIAN_WEIGHT = 1e-3
#: Added to the curvature by the logarithms of the scales, relative to the bound, as that may be zero.
_SCALE_DAMPING = 0.01
#: Below this fraction of the highest peak, a band's peak need not be located exactly.
_NEAR_PEAK = 0.9
#: Below this fraction of the highest peak and of any bound, a peak is only estimated, without derivatives.
_HIGH_PEAK = 0.75
#: This fraction of the multipliers is spread over the bands, with this fraction of the order as the power.
_SHARED_MULTIPLIER, _SHARE_POWER = 0.5, 0.3


class BandPeaks(NamedTuple):
    values: Real
    #: Indexed [band, parameter].
    derivatives: Real
    frequencies: Real
    order: float
    bound: float
    #: Maps a weight for each band to the Hessian of the weighted sum of `values`, for a linear matrix.
    compute_hessian: Callable[[Real], Real]

    def build_rows(self) -> ConstraintRows:
        """Return the inequalities that keep every peak below the bound."""
        bound = self.bound

        def compute_hessian(multipliers: Real) -> Real:
            """Return the curvature of the rows for `multipliers`, some of which goes to the highest bands.

            A band that is nearly active has no multiplier, but its curvature limits a step as much.
            """
            shares = (self.values / self.values.max()) ** (_SHARE_POWER * self.order)
            shared = multipliers.sum() * shares / shares.sum()
            weights = multipliers + _SHARED_MULTIPLIER * (shared - multipliers)
            return self.compute_hessian(weights / np.maximum(self.values, bound))

        rows = ConstraintRows.from_ratios(self.values / bound, self.derivatives / bound, self.frequencies)
        return rows._replace(compute_hessian=compute_hessian)


class _BandEvaluator:
    """Evaluates one matrix on one grid, each time from the scales that were last optimal."""

    def __init__(self, grid: TuningGrid, block_count: int) -> None:
        self._block_count, self._log_w = block_count, np.log(grid.w[grid.axis_indices])
        band_count = _MU_BAND_COUNT if block_count > 1 else _NORM_BAND_COUNT
        low, high = np.log(get_corner_frequencies(grid.design.loop)) + np.log(_CORNER_RATIO) * np.array(
            [-1, 1]
        )
        is_asymptote = (self._log_w < low) | (self._log_w > high)
        max_shares = np.where(is_asymptote, _MIN_SHARE, _MAX_SHARE)
        shares = np.cumsum(np.clip(np.gradient(self._log_w), _MIN_SHARE, max_shares))
        edges = np.searchsorted(shares, np.linspace(0, shares[-1], band_count + 1)[:-1])
        ends = np.maximum(np.append(edges[1:], len(shares)), edges + 1)
        #: A row of point indices for each band, padded with its last.
        self._bands: Indices = np.minimum(edges[:, None] + np.arange((ends - edges).max()), ends[:, None] - 1)
        #: At each point, the ratios of the last optimal scales to Osborne's.
        self._corrections: Real | None = None
        #: The indices of the last few sets of peaks, latest first, with the logarithms of those ratios.
        self._refined: deque[tuple[Indices, Real]] = deque(maxlen=_REMEMBERED_COUNT)

    def evaluate(self, trial: TrialLoop, matrix: DifferentiableMatrix, bound: float) -> BandPeaks:
        """Return the band peaks of `matrix` in `trial`. Only those high for `bound` have derivatives."""
        axis, order, scale_count = trial.grid.axis_indices, trial.norm_order, self._block_count - 1
        stack = matrix.values[axis]
        stack = np.where(np.abs(stack) < HUGE, stack, 0)
        if scale_count:
            (peaks, values), scales = self._optimize_scales(stack, order, bound)
        else:
            (peaks, values), scales = self._find_peaks(stack, order), np.ones((len(self._bands), 1))
        frequencies, high = trial.grid.w[axis[peaks]], np.flatnonzero(_is_high(values, bound))
        points, scales = axis[peaks[high]], scales[high]
        factors = scale_blocks(np.ones(stack.shape[1:], complex), scales)
        norms = SchattenNorms.from_matrices(scaled := factors * stack[peaks[high]], order)
        derivatives = np.zeros((len(peaks), trial.parameter_count))
        values[high], derivatives[high] = (
            norms.values,
            matrix.differentiate_sum(points, factors * norms.gradients),
        )

        def compute_hessian(band_weights: Real) -> Real:
            """Return the Gauss-Newton Hessian of `band_weights @ values`, with the scales kept optimal."""
            bands = np.flatnonzero(band_weights[high] >= _MIN_HESSIAN_WEIGHT * band_weights[high].max())
            selected, (rows, columns) = norms.select(bands), expand_scales(scales[bands], stack.shape[1:])
            left, right = selected.u.conj().mT, selected.vh.conj().mT
            directions = matrix.differentiate_entries(
                points[bands], left * rows[:, None], right / columns[..., None]
            )
            if not scale_count:
                return np.tensordot(band_weights[high[bands]], selected.compute_hessians(directions), 1)
            row_count, column_count = stack.shape[1:]
            signs = np.eye(scale_count, row_count)[:, :, None] - np.eye(scale_count, column_count)[:, None]
            by_scale = left[:, None] @ (scaled[bands, None] * signs) @ right[:, None]
            hessians = selected.compute_hessians(np.hstack([by_scale, directions]))
            top, bottom = np.split(hessians, [scale_count], 1)
            damping = _SCALE_DAMPING * selected.values[:, None, None] * np.eye(scale_count)
            shifts = np.linalg.solve(top[..., :scale_count] + damping, top[..., scale_count:])
            reduced = bottom[..., scale_count:] - bottom[..., :scale_count] @ shifts
            return np.tensordot(band_weights[high[bands]], reduced, 1)

        return BandPeaks(values, derivatives, frequencies, order, bound, compute_hessian)

    def _find_peaks(self, stack: Complex, order: float) -> tuple[Indices, Real]:
        """Return the index of the greatest norm of `order` of `stack` in each band, and about that norm."""
        norms = np.nan_to_num(compute_norms_near_peak(stack, _NEAR_PEAK, order))
        peaks = self._bands[np.arange(len(self._bands)), norms[self._bands].argmax(axis=1)]
        return peaks, norms[peaks]

    def _optimize_scales(
        self, stack: Complex, order: float, bound: float
    ) -> tuple[tuple[Indices, Real], Real]:
        """Return `_find_peaks` for mu of `stack` and `order`, and the optimal scales at those peaks.

        After the first time, only the peaks that are high for `bound` get Newton steps. Other points use
        corrections that are interpolated between them.
        """
        balanced = balance_blocks(stack, self._block_count, SWEEP_COUNT)
        for is_warm in (False, True) if self._corrections is None else (True,):
            scales = balanced if self._corrections is None else balanced * self._corrections
            peaks, norms = self._find_peaks(scale_blocks(stack, scales), order)
            optimal, is_high = scales[peaks], _is_high(norms, bound if is_warm else 0)
            optimal[is_high] = refine_block_scales(
                stack[peaks[is_high]], optimal[is_high], order / 2, is_warm
            )
            self._refined.appendleft((peaks, np.log(optimal / balanced[peaks])))
            points, logs = map(np.concatenate, zip(*self._refined))
            points, rows = np.unique(points, return_index=True)
            columns = [
                np.interp(self._log_w, self._log_w[points], column)
                for column in logs[rows].T - logs[rows, -1]
            ]
            self._corrections = np.exp(np.clip(np.column_stack(columns), -3, 3))
        return (peaks, norms), optimal


def _is_high(peaks: Real, bound: float) -> Mask:
    """Return which of `peaks` are near the highest, or are near or above `bound`."""
    return peaks >= _HIGH_PEAK * min(bound, float(peaks.max()))


_evaluators: WeakKeyDictionary[TuningGrid, dict[Hashable, _BandEvaluator]] = WeakKeyDictionary()


def evaluate_band_peaks(
    trial: TrialLoop, matrix: DifferentiableMatrix, bound: float, block_count: int = 1, key: Hashable = None
) -> BandPeaks:
    """Return the peak in each band of the mu bound of `matrix` in `trial`, for `block_count` blocks.

    For one block that is its norm. For more, the scales start from those last found under the same `key`.
    `bound` is the limit on the peaks, and is infinite if they are to be minimized.
    """
    evaluators = _evaluators.setdefault(trial.grid, {})
    if key not in evaluators:
        evaluators[key] = _BandEvaluator(trial.grid, block_count)
    return evaluators[key].evaluate(trial, matrix, bound)
