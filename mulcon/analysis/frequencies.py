"""Frequency responses for display: the plot range, values at one frequency, bandwidths and singular values.

Verdicts and margins never depend on the plot range.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import (
    ClosedLoopMatrices,
    FeedbackMatrices,
    evaluate_closed_loop_at,
    evaluate_exact_loci_at,
    evaluate_limit,
)
from mulcon.analysis.nyquist.contour import NyquistContour, compute_root_clearance, get_corner_frequencies
from mulcon.errors import MulconError
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import build_constant_matrix
from mulcon.model.settings import FrequencyRange
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.numerics.arrays import Complex, Mask, Real, get_diagonals, suppress_fp_warnings
from mulcon.numerics.grids import build_log_grid, deduplicate_grid, refine_grid
from mulcon.numerics.root_bracketing import find_bracketed_roots, refine_column_maxima
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, round_significant

if TYPE_CHECKING:
    from mulcon.analysis.nyquist.crossings import ContourLoci

#: The plant G, or the closed-loop map S, T or K S.
type MapName = Literal["g", "s", "t", "ks"]

_DEFAULT_POINT_COUNT = 300
_MAX_ADDED_POINTS = 4000
#: The relative frequency step below which a plot shows no difference.
_MIN_RELATIVE_STEP = 1e-5
#: Crossovers are searched for up to this factor beyond the corner frequencies.
_CROSSOVER_SEARCH_FACTOR = 1e9
#: The radius of the circle on which a limit is taken, relative to the distance to the next pole.
_LIMIT_RADIUS = 1e-3


class FrequencySamples(NamedTuple):
    """Frequencies, and a function's value at each."""

    w: Real
    values: Complex


def get_loop_or_placeholder(design: DesignState) -> Loop:
    """Return the loop of `design`, with a K1 of ones if its plant is not square and has no K1 yet.

    It is valid for whatever a constant K1 does not change, such as the plant and the corner frequencies.
    """
    if design.controller.k1 is None:
        design = design.with_controller(
            k1=build_constant_matrix(np.ones(design.plant.g.shape).T), cascade=None
        )
    return design.loop


def get_plot_range(design: DesignState) -> FrequencyRange:
    """Return the user's frequency range for `design`, or else one around its corners and crossovers.

    It is clipped to the measured band, or at the Nyquist frequency.
    """
    loop = get_loop_or_placeholder(design)
    requested = design.settings.frequencies or _choose_plot_range(loop)
    if not design.settings.frequencies and isinstance(g := design.plant.g, MeasuredSystem):
        requested = replace(
            requested, high=max(requested.high, round_significant(3 * g.last_rise_frequency, 1))
        )
    min_frequency, max_frequency = loop.g.measured_band or (0, loop.nyquist_frequency)
    high = min(requested.high, max_frequency) if requested.high > min_frequency else max_frequency
    low = max(requested.low if requested.low < high else high / 1000, min_frequency)
    return replace(requested, low=low, high=high)


@lru_cache(maxsize=8)
@suppress_fp_warnings
def _choose_plot_range(loop: Loop) -> FrequencyRange:
    """Return a range that extends beyond the corner and crossover frequencies of `loop`."""
    slowest, fastest = get_corner_frequencies(loop)
    search_end = min(fastest * _CROSSOVER_SEARCH_FACTOR, loop.nyquist_frequency)
    w = build_log_grid(slowest / _CROSSOVER_SEARCH_FACTOR, search_end, 2)
    # The level is not 1, because a steady gain of exactly 1 would appear to cross it at any frequency.
    is_large = ~(loop.evaluate_split(1j * w).magnitude_bound.max(axis=1) < 0.987)
    crossovers = w[np.flatnonzero((is_large[1:] != is_large[:-1]).any(axis=1))]
    low = min(slowest / 100, float(crossovers.min(initial=np.inf)) / 10)
    high = max(fastest * 10, float(crossovers.max(initial=0)) * 20)
    return FrequencyRange(round_significant(low, 1), round_significant(high, 1))


@suppress_fp_warnings
def sample_plot_range(design: DesignState, function: Callable[[Complex], Complex]) -> FrequencySamples:
    """Sample `function` of s over the plot range of `design`, densely enough to draw as lines.

    The value is NaN at an open-loop pole on the axis.
    """
    loop = get_loop_or_placeholder(design)
    grid = _build_plot_grid(loop, get_plot_range(design))

    def is_rough(w: Real, samples: FrequencySamples) -> Mask:
        """Mark the intervals of `w` where `samples` change by over 25%."""
        values = samples.values.reshape(len(w), -1)
        magnitudes = np.abs(np.where(np.isfinite(values), values, 0))
        floor = 0.03 * np.minimum(magnitudes.max(axis=0), 1)
        scales = np.maximum(np.maximum(magnitudes[1:], magnitudes[:-1]), floor)
        rough = (np.abs(np.diff(values, axis=0)) > 0.25 * scales).any(axis=1)
        return rough & (np.diff(w) > _MIN_RELATIVE_STEP * w[1:])

    w, (_, values) = refine_grid(
        lambda w: FrequencySamples(w, function(1j * w)), grid, is_rough, _MAX_ADDED_POINTS
    )
    for pole in loop.poles.values[loop.poles.is_on_axis]:
        values[np.abs(w - pole.imag) <= EQUALITY_TOLERANCE * w] = np.nan
    return FrequencySamples(w, values)


def _build_plot_grid(loop: Loop, span: FrequencyRange) -> Real:
    """Return a log grid over `span`, denser at the resonances and first dead-time turns of `loop`."""
    grids = [
        np.geomspace(span.low, span.high, span.points or _DEFAULT_POINT_COUNT),
        NyquistContour(loop, ()).build_initial_grid(span.high),
    ]
    if loop.max_delay:
        grids.append(np.arange(1, 600) / (1.5 * loop.max_delay))
    w = np.concatenate(grids)
    return deduplicate_grid(w[(w >= span.low) & (w <= span.high)])


@lru_cache(maxsize=4)
def sample_loop_over_plot_range(design: DesignState) -> tuple[Real, Complex, Complex]:
    """Return frequencies over the plot range of `design`, with F and the exact loci at each.

    They share one grid, because live tuning draws both at once.
    """
    loop = design.loop

    def evaluate(s: Complex) -> Complex:
        """Return the return difference at each point `s`, with the exact loci appended as a last row."""
        matrices = ClosedLoopMatrices(loop.evaluate(s))
        loci = evaluate_exact_loci_at(loop.margin_loop, s) if loop.predictor else matrices.loci
        return np.concatenate([matrices.return_difference, loci[:, None]], axis=1)

    w, values = sample_plot_range(design, evaluate)
    return w, values[:, :-1], values[:, -1]


def evaluate_at_frequency(function: Callable[[Complex], Complex], frequency: float, loop: Loop) -> Complex:
    """Return `function` at `s = j frequency`. At a pole of `loop`, return each entry's limit or infinity."""
    s, tolerance = 1j * frequency, EQUALITY_TOLERANCE * frequency + float(loop.poles.errors.max(initial=0))
    values = function(np.array([s]))[0]
    if np.isfinite(values).all() and not (np.abs(loop.poles.values - s) <= tolerance).any():
        return values
    return evaluate_limit(function, s, _LIMIT_RADIUS * compute_root_clearance(loop, frequency, tolerance))


def evaluate_diagonal_tracking(loop: Loop, s: Complex) -> Complex:
    """Return the response of `loop` from each set point to its own output, at the points `s`.

    It differs from `T_ii` if there is an inner loop, a predictor, or a set-point weight or filter. The
    secondary of a cascade has no set point of its own, so its response is always `T_ii`.
    """
    if not (loop.inner or loop.forward_systems or loop.predictor):
        return evaluate_closed_loop_at(loop, s).t
    tracking = get_diagonals(loop.evaluate_tracking(s)).copy()
    return (
        np.where(loop.is_secondary, evaluate_closed_loop_at(loop, s).t, tracking)
        if loop.cascade
        else tracking
    )


class Bandwidth(NamedTuple):
    """The steady gain, peak and bandwidth of the closed loop from a set point to its own output."""

    steady_gain: float
    peak: float
    #: The first frequency at which the gain is 3 dB below its steady value, if any.
    frequency: float | None
    #: The same for 6 dB.
    half_frequency: float | None
    #: Whether the gain rises above the 3 dB level again.
    rises_again: bool


def compute_bandwidths(loop: Loop, loci: ContourLoci) -> list[Bandwidth]:
    """Return the bandwidth of each set-point response of the stable `loop`, on the grid of `loci`."""

    def evaluate_gains(w: Real) -> Real:
        """Return the gain from each set point to its own output at the frequencies `w`."""
        return np.abs(evaluate_diagonal_tracking(loop, loci.contour.get_points(w)))

    gains = evaluate_gains(loci.w)
    steady_gains = np.abs(evaluate_at_frequency(lambda s: evaluate_diagonal_tracking(loop, s), 0, loop))
    steady_gains = np.where(np.isfinite(steady_gains), steady_gains, gains[0])
    peaks = np.maximum(refine_column_maxima(evaluate_gains, loci.w, gains)[0], steady_gains)

    def find_crossings(levels: Real) -> list[list[float]]:
        """Return, for each loop, the frequencies at which its gain crosses its entry of `levels`."""
        w, columns = find_bracketed_roots(lambda w: evaluate_gains(w) - levels, loci.w, gains - levels)
        return [w[columns == i].tolist() for i in range(len(levels))]

    crossings = zip(find_crossings(steady_gains / np.sqrt(2)), find_crossings(steady_gains / 2))
    return [
        Bandwidth(gain, peak, min(at_3_db, default=None), min(at_6_db, default=None), len(at_3_db) > 1)
        for gain, peak, (at_3_db, at_6_db) in zip(steady_gains.tolist(), peaks.tolist(), crossings)
    ]


class SingularValueSamples(NamedTuple):
    """Singular values over the plot range, with the peak of the largest."""

    w: Real
    #: Indexed [frequency, rank], the largest first. NaN at a pole.
    values: Real
    peak: float
    peak_frequency: float


@suppress_fp_warnings
def sample_singular_values(design: DesignState, name: MapName) -> SingularValueSamples:
    """Return the singular values of the map `name` of `design` over its plot range.

    S, T and K S are those of the true loop, broken at the plant's outputs. The peak is infinite at a pole
    of G. Raise MulconError if the map exists at no frequency.
    """

    def evaluate(s: Complex) -> Complex:
        """Return the matrix that `name` selects (G, S, T or K S) at the points `s`."""
        if name == "g":
            return design.g.evaluate(s)
        matrices = FeedbackMatrices.from_loop(design.true_loop, s)
        if name == "s":
            return matrices.sensitivity
        return matrices.complementary_sensitivity if name == "t" else matrices.control_sensitivity

    # The range of a closed-loop map ends at the Nyquist frequency, even if the model is continuous.
    is_resampled = name != "g" and design.is_approximate
    plotted = design.exactly_sampled if is_resampled else design
    w, stack = sample_plot_range(plotted, evaluate)
    if not np.isfinite(values := _compute_singular_values(stack)).any():
        raise MulconError(f"{name.upper()} does not exist at any frequency", "'stability' gives the reason.")
    if name == "g" and len(gaps := w[np.isnan(values[:, 0])]):
        poles = design.g.poles
        if np.isclose(poles.values[poles.is_on_axis].imag, gaps[0]).any():  # not a pole of the controller
            return SingularValueSamples(w, values, np.inf, float(gaps[0]))
    (peak,), (frequency,) = refine_column_maxima(
        lambda w: _compute_singular_values(evaluate(1j * w))[:, :1], w, values[:, :1]
    )
    return SingularValueSamples(w, values, float(peak), float(frequency))


def _compute_singular_values(stack: Complex) -> Real:
    """Return a row of singular values for each matrix of `stack`; NaN for one that is not finite."""
    values = np.full((len(stack), min(stack.shape[1:])), np.nan)
    is_finite = np.isfinite(stack).all(axis=(1, 2))
    values[is_finite] = np.linalg.svdvals(stack[is_finite])
    return values
