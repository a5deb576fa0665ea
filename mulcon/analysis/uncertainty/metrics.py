"""The metrics of a worst-case search. Each has a fast estimate for many members, and an exact value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mulcon.analysis.nyquist.crossings import MIN_LOCUS_MAGNITUDE
from mulcon.analysis.robustness.disk_margins import analyze_robustness
from mulcon.analysis.robustness.mu import compute_rough_mu_bound
from mulcon.analysis.robustness.trusted_margins import TrustedMargins
from mulcon.analysis.uncertainty.responses import MemberClosedLoops
from mulcon.numerics.arrays import Complex, Indices, Real, compute_complex_log
from mulcon.numerics.grids import select_samples, wrap_angle
from mulcon.numerics.schatten import compute_norms_near_peak
from mulcon.numerics.tolerances import TINY

#: An interpolating parabola may fall to no less than this fraction of the lowest sample.
_MIN_VERTEX_RATIO = 0.1
#: Each local maximum whose sample is at least this fraction of the highest is interpolated.
_RIVAL_PEAK_RATIO = 0.99
#: If that raises a lower one by more than this fraction, it is an unresolved ripple of the tail.
_MAX_RIVAL_EXCESS = 2e-3


class SeverityEstimates(NamedTuple):
    """For each member: the estimated severity, and the index of the frequency that determines it."""

    severity: Real
    frequency_indices: Indices


@dataclass(frozen=True, eq=False)
class WorstCaseMetric:
    """A positive measure of a stable loop. Its severity is its value or, for a margin, the reciprocal."""

    name: str
    estimate: Callable[[MemberClosedLoops], SeverityEstimates]
    compute_exact: Callable[[TrustedMargins], float]
    is_margin: bool = False
    #: Single-loop margins use the chosen model of sampling. All other metrics use the true loop.
    uses_sampling_model: bool = False
    #: Returns a conservative value where measured data do not determine the exact one; NaN if there is none.
    get_guaranteed: Callable[[TrustedMargins], float] = lambda margins: np.nan

    def to_severity(self, value: float) -> float:
        """Map `value` to a scale on which higher is worse. The map is its own inverse."""
        return 1 / max(value, TINY) if self.is_margin else value


@cache
def get_loop_metric(name: str, i: int) -> WorstCaseMetric:
    """Return the metric `name` of loop `i`: "gm", "gm_low", "pm" or "ms"."""
    return WorstCaseMetric(
        name,
        lambda loops: select_samples(_estimate_all_loops(loops, name), slice(i, None, loops.loop.size)),
        lambda margins: float(getattr(margins.loops[i], name)),
        is_margin=name in ("gm", "pm"),
        uses_sampling_model=True,
        get_guaranteed=lambda margins: (margins.loops[i].gm_least if name == "gm" else None) or np.nan,
    )


PEAK_S = WorstCaseMetric(
    "peak_s",
    lambda loops: _estimate_peak_norm(loops, loops.sensitivity),
    lambda margins: analyze_robustness(margins.design).peak_s.value,
)
PEAK_T = WorstCaseMetric(
    "peak_t",
    lambda loops: _estimate_peak_norm(loops, loops.complementary_sensitivity),
    lambda margins: analyze_robustness(margins.design).peak_t.value,
)
PEAK_KS = WorstCaseMetric(
    "peak_ks",
    lambda loops: _estimate_peak_norm(loops, loops.control_sensitivity),
    lambda margins: (
        analyze_robustness(margins.design).find_peak_norm(attrgetter("control_sensitivity")).value
    ),
)
JOINT_DISK = WorstCaseMetric(
    "disk",
    lambda loops: _interpolate_peaks(loops, compute_rough_mu_bound(loops.get_balanced_sensitivity("joint"))),
    lambda margins: analyze_robustness(margins.design).joint_disk.alpha,
    is_margin=True,
)


def _estimate_peak_norm(loops: MemberClosedLoops, stack: Complex) -> SeverityEstimates:
    """Estimate each member's peak spectral norm of `stack`, which is sampled at the points of `loops`."""
    return _interpolate_peaks(loops, compute_norms_near_peak(stack, _RIVAL_PEAK_RATIO))


@lru_cache(maxsize=4)
def _estimate_all_loops(loops: MemberClosedLoops, name: str) -> SeverityEstimates:
    """Estimate the metric `name` of every loop in each of `loops`, with a row for each (member, loop).

    That costs little more than one loop does, so the cache lets the metrics of all the loops share it.
    """
    values = loops.at_controllers.sensitivity_diagonal if name == "ms" else -loops.at_controllers.loci
    rows = values.mT.reshape(-1, len(loops.s))
    if name == "ms":
        return _interpolate_peaks(loops, np.abs(rows))
    if name == "pm":
        members, indices, start, step = _bracket_sign_changes(loops, rows, np.abs(rows) - 1)
        angles = wrap_angle(start.imag - start.real / step.real * step.imag)
        severity = 1 / np.maximum(np.degrees(np.abs(angles)), TINY)
    else:
        members, indices, gains = _interpolate_phase_crossovers(loops, rows)
        is_upper = (gains < 1) & (gains > MIN_LOCUS_MAGNITUDE)
        severity = np.where(is_upper, gains, 0) if name == "gm" else np.where(gains > 1, 1 / gains, 0)
    return _select_member_maxima(len(rows), members, indices, severity)


def _interpolate_peaks(loops: MemberClosedLoops, magnitudes: Real) -> SeverityEstimates:
    """Estimate the peak of each row of `magnitudes`, which is sampled at the points of `loops`.

    A parabola interpolates `1/magnitude^2`, which is nearly quadratic next to a pole, however sharp the peak.
    """
    magnitudes, w = np.nan_to_num(magnitudes), loops.s.imag
    highest = magnitudes.max(axis=1)
    is_peak = magnitudes >= _RIVAL_PEAK_RATIO * highest[:, None]
    is_rising = magnitudes[:, 1:] > magnitudes[:, :-1]
    is_peak[:, 1:] &= is_rising
    is_peak[:, :-1] &= ~is_rising
    rows, peak_indices = is_peak.nonzero()
    stencils = np.clip(peak_indices, 1, len(w) - 2)[:, None] + [-1, 0, 1]
    (x0, x1, x2), (y0, y1, y2) = w[stencils].T, magnitudes[rows[:, None], stencils].T ** -2
    left_slope, right_slope = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    curvature = (right_slope - left_slope) / (x2 - x0)
    vertex = y1 - (left_slope + curvature * (x1 - x0)) ** 2 / (4 * curvature)
    is_interior = (peak_indices == stencils[:, 1]) & (curvature > 0) & np.isfinite(vertex)
    interpolated = np.maximum(vertex, _MIN_VERTEX_RATIO * y1) ** -0.5
    samples = magnitudes[rows, peak_indices]
    is_reliable = (samples == highest[rows]) | (interpolated < (1 + _MAX_RIVAL_EXCESS) * samples)
    peaks = np.where(is_interior & is_reliable, interpolated, samples)
    return _select_member_maxima(len(magnitudes), rows, peak_indices, peaks)


def _interpolate_phase_crossovers(loops: MemberClosedLoops, locus: Complex) -> tuple[Indices, Indices, Real]:
    """Return the row, frequency index and gain of each phase crossover of the negated `locus` of `loops`."""
    members, indices, start, step = _bracket_sign_changes(loops, locus, locus.imag)
    fractions = -start.imag / step.imag
    gains = np.where((fractions >= 0) & (fractions <= 1), np.exp(start.real + fractions * step.real), np.nan)
    # At zero and at the Nyquist frequency a locus is real, and meets its mirror image.
    ends = np.flatnonzero((loops.s == 0) | (loops.s.imag == loops.loop.nyquist_frequency))
    end_members, end_columns = np.nonzero(locus[:, ends].real > 0)
    gains = np.append(gains, locus[end_members, ends[end_columns]].real)
    return np.append(members, end_members), np.append(indices, ends[end_columns]), gains


def _bracket_sign_changes(
    loops: MemberClosedLoops, locus: Complex, levels: Real
) -> tuple[Indices, Indices, Complex, Complex]:
    """Return the member and interval of each sign change in `levels`, and `log(locus)` there as a line.

    The line is given by its start and its step. Intervals on an indentation of `loops` are skipped.
    """
    is_positive, is_on_axis = levels > 0, loops.s.real == 0
    members, indices = np.nonzero(
        (is_positive[:, 1:] != is_positive[:, :-1]) & is_on_axis[1:] & is_on_axis[:-1]
    )
    first, last = locus[members, indices], locus[members, indices + 1]
    return members, indices, compute_complex_log(first), compute_complex_log(last / first)


def _select_member_maxima(
    member_count: int, members: Indices, indices: Indices, severity: Real
) -> SeverityEstimates:
    """Return the largest `severity` of each of `member_count` members with its index, or else zero."""
    estimates = SeverityEstimates(np.zeros(member_count), np.zeros(member_count, int))
    severity = np.nan_to_num(severity)
    order = np.argsort(severity)  # the last assignment to a member is then its largest
    estimates.severity[members[order]] = severity[order]
    estimates.frequency_indices[members[order]] = indices[order]
    return estimates
