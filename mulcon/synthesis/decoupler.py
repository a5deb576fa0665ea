"""The classical dynamic decoupler of a design: exact where that is of low order, and otherwise fitted."""

from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder, get_plot_range
from mulcon.analysis.roots import find_transmission_zeros
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ZERO, Expression, Term
from mulcon.model.expressions.rational import Rational
from mulcon.model.systems.system import System
from mulcon.model.timebase import count_whole_periods
from mulcon.numerics.arrays import Complex, Real, get_diagonals, get_off_diagonal, suppress_fp_warnings
from mulcon.numerics.linear_algebra import is_singular
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, TINY
from mulcon.synthesis.compensators import compute_steady_gain_or_rate, evaluate_uncompensated_plant
from mulcon.synthesis.decoupler_columns import (
    ColumnFactors,
    DecouplerColumn,
    build_entry_expression,
    compute_exact_columns,
    fit_columns,
    make_column_realizable,
)
from mulcon.synthesis.pairing import rank_pairings

#: Less interaction is acceptable. A fit that leaves more is repeated on half the band.
_ACCEPTABLE_INTERACTION = 0.2
_BAND_POINT_COUNT, _MAX_FITS = 60, 4
#: The band ends where a paired entry has this phase lag, or this fraction of its final phase lag.
_USABLE_PHASE_LAG, _FINAL_LAG_FRACTION = 0.75 * np.pi, 0.9
#: The lowest frequency of the band, relative to the highest.
_BAND_RATIO = 3e-3
#: Relative distances from a pole, a decade apart. The growth of Q between them gives the pole's order.
_POLE_DISTANCES = np.array([1e-4, 1e-5])
_UNSTABLE_PLANT_MEND = "Stabilise it with 'minor' first, or use a constant K1 from 'k1 align W'."


class Decoupler(NamedTuple):
    """A design with a decoupling K1, and the interaction that remains."""

    design: DesignState
    #: The input of each loop.
    inputs: tuple[int, ...]
    column_factors: tuple[ColumnFactors, ...]
    is_fitted: bool
    #: Whether a dead time was rounded to whole periods.
    has_rounded_delays: bool
    #: The peak, up to `frequency`, of a loop's effect on another output relative to that on its own.
    interaction: float
    #: The same with only the pairing.
    interaction_before: float
    frequency: float

    @property
    def is_acceptable(self) -> bool:
        """Whether the interaction is below 20%."""
        return self.interaction < _ACCEPTABLE_INTERACTION

    @property
    def unstable_plant_zeros(self) -> Complex:
        """The right-half-plane zeros of a square plant model, which no decoupler removes; slowest first."""
        g = self.design.plant.g
        zeros = None if g.measured_band or g.shape[0] != g.shape[1] else find_transmission_zeros(g)
        return np.array(
            [] if zeros is None else sorted(zeros.values[zeros.values.real > 0], key=abs), complex
        )


@suppress_fp_warnings
def design_decoupler(design: DesignState) -> Decoupler:
    """Return the K1 that makes Q of `design` diagonal, with unit gain from each loop to its own input.

    A sampled design gets the decoupler of its continuous plant, with dead times rounded to whole periods.
    Unless the user has set the frequency range, the band of a fit is halved, up to three times, while the
    interaction is above 20%. Raises `MulconError` if the plant is tall or singular, or if decoupling would
    cancel a pole that is not stable.
    """
    inputs, scales = _choose_inputs(design)
    w = _choose_band(design, inputs)
    if is_singular(evaluate_uncompensated_plant(design, 1j * w)[:, :, inputs]).all():
        raise MulconError("the plant is singular, so no K1 can move its outputs one at a time")
    if exact_columns := compute_exact_columns(_get_decoupled_plant(design), inputs, w[-1]):
        return _build_decoupler(design, inputs, scales, w, exact_columns)
    for _ in range(1 if design.settings.frequencies else _MAX_FITS):
        decoupler = _build_decoupler(design, inputs, scales, w, None)
        if decoupler.is_acceptable:
            break
        w = np.geomspace(w[0], w[-1] / 2, _BAND_POINT_COUNT)
    return decoupler


def require_improvement(decoupler: Decoupler) -> None:
    """Raise `MulconError` if `decoupler` leaves more interaction than 20% and than the pairing alone."""
    if decoupler.interaction > max(decoupler.interaction_before, _ACCEPTABLE_INTERACTION):
        unit = f"rad/{decoupler.design.plant.time_unit or 'time'}"
        remedy = "sample faster" if decoupler.has_rounded_delays else "try a constant K1 from 'k1 align W'"
        raise MulconError(
            f"no decoupler was found that helps: up to {decoupler.frequency:.2g} {unit} the best leaves an "
            f"interaction of {decoupler.interaction:.1%}, against {decoupler.interaction_before:.1%} with "
            "the pairing alone",
            f"Narrow the band with 'freq', or {remedy}.",
        )


def _get_decoupled_plant(design: DesignState) -> System:
    """Return the plant of `design`, with its inner loop closed if it has one."""
    return design.true_inner_plant if design.controller.has_inner_loop else design.plant.g


def _build_decoupler(
    design: DesignState,
    inputs: tuple[int, ...],
    scales: list[float],
    w: Real,
    exact_columns: list[DecouplerColumn] | None,
) -> Decoupler:
    """Return the decoupler of `design` from `exact_columns`, or else from a fit at the frequencies `w`.

    Column j drives the plant's `inputs`, and is multiplied by `scales[j]`.
    """
    responses, g = evaluate_uncompensated_plant(design, 1j * w), _get_decoupled_plant(design)
    ideal = exact_columns or fit_columns(w, responses[:, :, inputs], _require_steady_gain(design, inputs))
    columns, factors = zip(*(make_column_realizable(column, w[-1]) for column in ideal))
    period = design.period
    is_in_w = bool(exact_columns and g.period)
    k1 = [[ZERO] * len(inputs) for _ in responses.T]
    for j, column in enumerate(columns):
        for i, terms in zip(inputs, column):
            if period:
                terms = [term._replace(delay=round(term.delay / period) * period) for term in terms]
            entry = build_entry_expression(terms) * Expression.from_number(scales[j])
            k1[i][j] = _convert_w_to_z(entry, period) if is_in_w else entry
    decoupled = design.with_k1(tuple(map(tuple, k1))).validate()
    if g.poles.is_unstable.any() and not exact_columns:
        cause = (
            "the plant is unstable, and its decoupler has to be fitted, which may nearly cancel such a pole"
        )
        raise MulconError(cause, _UNSTABLE_PLANT_MEND)
    _require_no_unstable_cancellation(decoupled, g, w[-1])
    delays = [term.delay for column in columns for terms in column for term in terms]
    return Decoupler(
        decoupled,
        inputs,
        tuple(_convert_factors_to_z(column, period) for column in factors) if is_in_w else factors,
        not exact_columns,
        bool(period) and any(count_whole_periods(delay, period) is None for delay in delays),
        _measure_interaction(decoupled.true_loop.evaluate_q(1j * w), responses),
        _measure_interaction(responses[:, :, inputs], responses),
        float(w[-1]),
    )


def _choose_inputs(design: DesignState) -> tuple[tuple[int, ...], list[float]]:
    """Return each loop's input and its gain: those of K1 of `design` if it is a scaled pairing.

    Otherwise they are the diagonal pairing or, with spare inputs, the best pairing.
    """
    output_count, input_count = design.plant.g.shape
    if input_count < output_count:
        raise MulconError(
            f"{output_count} outputs cannot be moved one at a time with fewer inputs",
            "'k1 inverse' gives the least-squares compensator.",
        )
    k1 = design.controller.k1 or ()
    driven = [[i for i, entry in enumerate(column) if entry.terms] for column in zip(*k1)]
    if all(len(rows) == 1 for rows in driven) and len({rows[0] for rows in driven}) == output_count:
        return tuple(i for (i,) in driven), [k1[i][j].constant or 1.0 for j, (i,) in enumerate(driven)]
    inputs = tuple(range(output_count)) if input_count == output_count else rank_pairings(design)[0].inputs
    return inputs, [1.0] * output_count


def _choose_band(design: DesignState, inputs: tuple[int, ...]) -> Real:
    """Return the user's frequency range in `design`, or a band up to where the paired `inputs` lag 135°."""
    plot_range = get_plot_range(design)
    if design.settings.frequencies:
        return np.geomspace(plot_range.low, plot_range.high, _BAND_POINT_COUNT)
    w = np.geomspace(plot_range.low, plot_range.high, 10 * _BAND_POINT_COUNT)
    paired_entries = evaluate_uncompensated_plant(design, 1j * w)[:, range(len(inputs)), inputs]
    phases = np.unwrap(np.nan_to_num(np.angle(paired_entries)), axis=0)
    lags = np.abs(phases - phases[0])
    is_beyond = lags >= np.minimum(_USABLE_PHASE_LAG, _FINAL_LAG_FRACTION * lags.max(axis=0))
    bandwidths = w[is_beyond.argmax(axis=0)][lags.max(axis=0) > NEGLIGIBLE_RATIO]
    high = float(np.exp(np.log(bandwidths).mean())) if len(bandwidths) else float(np.median(w))
    low = max(_BAND_RATIO * high, (design.plant.g.measured_band or (0,))[0])
    return np.geomspace(low, high, _BAND_POINT_COUNT)


def _require_steady_gain(design: DesignState, inputs: tuple[int, ...]) -> Real:
    """Return the steady gain or rate of `design` from `inputs`. Raises `MulconError` if it is singular."""
    if is_singular(gain := compute_steady_gain_or_rate(design).real[:, inputs]):
        raise MulconError(
            "this plant's decoupler has to be fitted, and a fit needs a steady gain that is not singular",
            "Try a constant K1, as from 'k1 align W' or 'k1 dominant'.",
        )
    return gain


def _convert_w_to_z(entry: Expression, period: float) -> Expression:
    """Return `entry`, a function of w for this `period`, in z with monic factors and delays as powers."""
    terms = []
    for delay, rational in entry.terms:
        in_z = rational.substitute_variable((2 / period, -2 / period), (1.0, 1.0))
        numerator, denominator = (
            [tuple(c / factor[0] for c in factor) for factor in factors]
            for factors in (in_z.numerator, in_z.denominator)
        )
        shift = Rational.from_factors(1.0, [], [(1.0, 0.0)] * round(delay / period))
        terms.append(Term(0.0, Rational.from_factors(in_z.zpk.gain, numerator, denominator) * shift))
    return Expression.from_terms(terms, "z")


def _convert_factors_to_z(factors: ColumnFactors, period: float) -> ColumnFactors:
    """Return `factors` with its zeros in z. The all-pass factor of `w = 2/T` is one `period` of delay."""
    scaled = factors.zeros * period / 2
    is_delay = np.abs(scaled - 1) < NEGLIGIBLE_RATIO
    zeros = (1 + scaled[~is_delay]) / (1 - scaled[~is_delay])
    return ColumnFactors(factors.delay + period * is_delay.sum(), factors.lags, zeros)


def _require_no_unstable_cancellation(design: DesignState, g: System, bandwidth: float) -> None:
    """Raise `MulconError` if K1 of `design` cancels a pole of `g` that is not stable.

    No K2 could then stabilise the loop. `bandwidth` sets the scale for a pole at the origin.
    """
    poles = g.poles.snap_to_axes()[g.poles.is_not_stable]
    is_sampled_continuous = design.sampling and not g.period
    loop = (
        design.with_controller(sampling=None).loop
        if is_sampled_continuous
        else get_loop_or_placeholder(design)
    )
    for pole in poles:
        scale = abs(pole) or _BAND_RATIO * bandwidth
        far, near = np.abs(get_diagonals(loop.evaluate_q(pole + scale * _POLE_DISTANCES)))
        orders = np.maximum(np.rint(np.log10(near / (far + TINY) + TINY)), 0)
        if orders.sum() < (np.abs(poles - pole) <= NEGLIGIBLE_RATIO * scale).sum():
            raise MulconError(
                f"a decoupler would cancel the plant's pole at s = {pole if pole.imag else pole.real:.4g}, "
                "which its outputs share, and no controller could then stabilise the loop",
                _UNSTABLE_PLANT_MEND,
            )


def _measure_interaction(q: Complex, g: Complex) -> float:
    """Return the peak ratio of an off-diagonal entry of `q` to the diagonal entry of its column.

    Each output is scaled by its largest gain in the plant responses `g`, at their middle frequency.
    """
    magnitudes = np.abs(q) / np.abs(g[len(g) // 2]).max(axis=1, keepdims=True)
    ratios = get_off_diagonal(magnitudes).max(axis=1) / get_diagonals(magnitudes)
    peak = float(np.fmax.reduce(ratios, axis=None))
    return peak if peak > NEGLIGIBLE_RATIO else 0.0
