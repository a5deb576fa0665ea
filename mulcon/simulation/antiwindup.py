"""The anti-windup block AW, which feeds the excess `q = u - demand` back to the demand.

Let column j of D be the direction in which loop j moves the inputs, and Ti_j its integral time. Then

    I + AW = D diag(1 + 1/(Ti_j s)) D'

with each input scaled so that its row of D has unit length. For single loops that is back-calculation
with a tracking time of Ti. For PI loops with a constant K1 it is the conditioning technique: the controller
acts on the realisable set points that are nearest, by least squares in percent of span, or in the outputs'
units unless all have spans. The unsaturated inputs therefore preserve the direction of the move, which
clipping alone would change. For a full matrix or a dynamic K1, the directions come from the integral gains.
Spare inputs compensate for one that saturates.

`I + AW` is positive real for any K. So, unlike the inverse of K, it cannot diverge in saturation, and it
works for a full matrix, for dead time or right-half-plane zeros in K, and for a non-square plant. It acts
only along directions that the controller integrates, so it leaves no bias. It holds one integrator per loop.

In a cascade, AW protects the secondary, and AWC makes the primary's integrator track the secondary's
realisable set point. In sustained saturation that integrator settles at the secondary's measurement, as with
external reset feedback. Its tracking time is its Ti, or longer if the small-gain theorem requires that.

A digital controller has the same law in explicit form: see `program_compiler`. There it also holds multiple
integrators, with all n poles of the tracking dynamics at `-1/(n Ti)`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mulcon.analysis.low_frequency import LowFrequencyAsymptote, compute_laurent_radius
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.control.cascade import list_cascade_pairs, trace_cascade
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Real, get_diagonals
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO

#: The weights of directions in which no loop moves the inputs. With more inputs than loops the spare
#: ones compensate for one that saturates; otherwise those directions belong to open loops, and are avoided.
_SPARE_DIRECTION_WEIGHT, _UNUSED_DIRECTION_WEIGHT = 1e6, 1e-3
#: The tracking time of a pure integral controller, times the loop's highest corner frequency.
_MIN_TRACKING_TIME = 0.5
#: The bound on the gain around a primary's tracking loop, and the most doublings of its tracking time.
_MAX_TRACKING_LOOP_GAIN, _MAX_DOUBLINGS = 0.8, 40


class AntiWindup(NamedTuple):
    """`AW = direct + integral/s`."""

    direct: Real
    integral: Real
    #: For each order of integration, the gain from `u - demand` to the rates of the integrators.
    tracking_gains: tuple[Real, ...]
    #: For each loop, the gain from `u - demand` to the rate of its integrator if it is a primary; else zeros.
    primary_tracking_gains: Real
    #: `AWC = primary_integral/s`, which is the same law for the excess of the implicit form.
    primary_integral: Real

    @property
    def redistribution(self) -> Real:
        """The matrix whose column i is the change of all inputs when a limit changes input i by one."""
        coupling = np.eye(len(self.direct)) + self.direct
        return coupling / coupling.diagonal()

    @property
    def systems(self) -> dict[str, System]:
        """The continuous blocks AW and AWC, by their names in the diagram."""
        return {
            "AW": _build_pi_matrix(self.direct, self.integral),
            "AWC": _build_pi_matrix(0 * self.primary_integral, self.primary_integral),
        }


def _build_pi_matrix(direct: Real, integral: Real) -> TransferMatrix:
    """Return the system `direct + integral/s`."""
    s = Expression.from_variable("s")
    return TransferMatrix(
        tuple(
            tuple(Expression.from_number(a) + Expression.from_number(b) / s for a, b in zip(*rows))
            for rows in zip(direct.tolist(), integral.tolist())
        )
    )


def design_antiwindup(design: DesignState) -> AntiWindup | None:
    """Return the block AW for `design`; None if it has no limits, or its anti-windup is off."""
    if not (design.controller.limits and design.controller.has_antiwindup):
        return None
    design = design.with_controller(predictor=None)
    loop = design.true_loop
    orders, coefficients = _find_column_asymptotes(loop)
    reset_rates = np.array(
        [1 / _estimate_integral_time(design, j) if order < 0 else 0 for j, order in enumerate(orders)]
    )
    input_count, pairs = len(design.plant.inputs), list_cascade_pairs(loop.cascade)
    widths = [signal.span_width or 0.0 for signal in design.signals.outputs]
    spans = np.abs(widths) if all(widths) else np.ones(loop.size)
    directions = (coefficients * spans / np.where(reset_rates > 0, reset_rates, 1))[:input_count]
    row_norms = np.linalg.norm(directions, axis=1)
    scales = np.where(row_norms > 0, row_norms, 1)
    d, identity = directions / scales[:, None], np.eye(len(scales))
    has_spare_inputs = input_count > loop.size - len(pairs)
    weights = np.where(
        row_norms > 0, _SPARE_DIRECTION_WEIGHT if has_spare_inputs else _UNUSED_DIRECTION_WEIGHT, 1
    )
    pseudoinverse = np.linalg.pinv(d, DISPLAY_TOLERANCE)
    null_projector = _zero_tiny_entries(identity - d @ pseudoinverse)
    direct = _zero_tiny_entries(d @ d.T + weights[:, None] * null_projector - identity)
    unit_ratios = scales[:, None] / scales
    counts = (np.maximum(-orders, 0) * directions.any(axis=0)).astype(int)
    tracking_gains = []
    for order in range(1, counts.max() + 1):
        binomials = np.array([math.comb(count, order) for count in counts])
        rates = binomials * (reset_rates / np.maximum(counts, 1)) ** order
        tracking_gains.append(
            unit_ratios * rates.max() * _zero_tiny_entries((d * rates / rates.max()) @ pseudoinverse)
        )
    to_set_points = spans[:, None] * pseudoinverse / scales
    tracking = _design_primary_tracking(loop, to_set_points, coefficients[input_count:], reset_rates)
    return AntiWindup(
        unit_ratios * direct,
        unit_ratios * ((d * reset_rates) @ d.T),
        tuple(tracking_gains),
        tracking @ to_set_points,
        (tracking * spans) @ d.T / scales,
    )


def _design_primary_tracking(loop: Loop, to_set_points: Real, coefficients: Real, reset_rates: Real) -> Real:
    """Return the gains from the shifts of the realisable set points of `loop` to its primaries' integrators.

    `to_set_points` maps a change of the inputs to those shifts. The diagonal of `coefficients` has each
    primary's low-frequency gain, and `reset_rates` has each loop's `1/Ti`.

    In saturation, a primary's tracking loop is `1 + N/(T s)`, where N is its secondary's controller over
    the PI that AW assumes. N is 1 for a PI, but not with a derivative, a filter or dead time. The tracking
    time T is doubled until `|N - 1| < |T s + 1|`, so that this loop is stable by the small-gain theorem.
    """
    gains = np.zeros((loop.size, loop.size))
    if not loop.cascade:
        return gains
    slowest, fastest = get_corner_frequencies(loop)
    s = 1j * build_log_grid(slowest / 100, min(100 * fastest, 0.99 * loop.nyquist_frequency), 40)
    x = convert_s_to_operator(s, loop.period)[:, None]
    to_inputs, primaries = np.split(_evaluate_controllers(loop, s), [to_set_points.shape[1]], axis=1)
    mismatches, shifts = get_diagonals(to_set_points @ to_inputs) / (1 + reset_rates / x), np.eye(loop.size)
    pairs = sorted(
        list_cascade_pairs(loop.cascade), key=lambda pair: len(trace_cascade(loop.cascade, pair[0]))
    )
    for primary, secondary in pairs:
        mismatch, rate = mismatches[:, secondary], reset_rates[primary]
        for _ in range(_MAX_DOUBLINGS if rate and mismatch.any() else 0):
            if not (np.abs(mismatch - 1) > _MAX_TRACKING_LOOP_GAIN * np.abs(x[:, 0] / rate + 1)).any():
                break
            rate /= 2
        gains[primary] = rate * shifts[secondary]
        # The primary may itself be a secondary.
        kp = coefficients[primary, primary] / (rate or 1) or np.inf
        shifts[primary] = shifts[secondary] / kp
        mismatches[:, primary] = (
            mismatch * primaries[:, primary, primary] / kp / (1 + mismatch * rate / x[:, 0])
        )
    return gains


def has_unprotected_modes(loop: Loop) -> bool:
    """Return whether the controller of `loop` has a mode that anti-windup cannot hold.

    That is an unstable or undamped mode or, in continuous time or in a primary, a second integrator.
    """
    poles = np.concatenate([block.poles.snap_to_axes() for block in _list_dynamic_blocks(loop)])
    if ((poles.real >= 0) & (poles != 0)).any():
        return True
    is_checked = loop.is_primary | (not loop.period)
    return bool(is_checked.any() and (_find_column_asymptotes(loop)[0][is_checked] < -1).any())


def _list_dynamic_blocks(loop: Loop) -> list[System]:
    """Return those of K1, K2 and H that `loop` has."""
    return [loop.get_block_system(name) for name in loop.diagram.block_names if name in ("K1", "K2", "H")]


def _zero_tiny_entries(matrix: Real) -> Real:
    """Return `matrix` with zero for each entry of magnitude up to `NEGLIGIBLE_RATIO` squared."""
    return np.where(np.abs(matrix) > NEGLIGIBLE_RATIO**2, matrix, 0)


def _compute_expansion_radius(loop: Loop) -> float:
    """Return a radius about s = 0 within which the controller of `loop` follows its Laurent series."""
    blocks = _list_dynamic_blocks(loop)
    delay = sum(max(block.delays, default=0) for block in blocks)
    return compute_laurent_radius(
        np.concatenate([block.corner_roots for block in blocks]), delay, loop.period
    )


def _evaluate_controllers(loop: Loop, s: Complex) -> Complex:
    """Return the total feedback of `loop` at `s` without any cascade, above a row for each primary's output.

    The feedback excludes a predictor, which reads the limited u and so cannot wind up.
    """
    feedback = replace(loop, cascade=None, predictor=None).evaluate_control_law(s).feedback
    primaries = np.diag(loop.post * loop.is_primary)
    return np.concatenate([feedback, primaries * loop.evaluate_k2(s)[:, None, :]], axis=1)


def _find_column_asymptotes(loop: Loop) -> tuple[Real, Real]:
    """Return the lowest power of s in each column of `_evaluate_controllers(loop)`, and its coefficients."""
    asymptote = LowFrequencyAsymptote.from_response(
        lambda s: _evaluate_controllers(loop, s), _compute_expansion_radius(loop)
    )
    orders = asymptote.orders.min(axis=0)
    return orders, np.where(asymptote.orders == orders, asymptote.coefficients, 0)


def _estimate_integral_time(design: DesignState, j: int) -> float:
    """Return the ti of loop `j` of `design`, or else `|KP| / |KI|` of its column; at least one period."""
    loop = design.true_loop
    if ti := design.controller.k2[j].ti:
        return max(ti, loop.period)
    w = DISPLAY_TOLERANCE * _compute_expansion_radius(loop)
    gains = 1j * w * _evaluate_controllers(loop, np.array([1j * w]))[0, :, j]  # KI + j w KP
    ratio = float(np.linalg.norm(gains.imag) / w / np.linalg.norm(gains.real))
    min_time = _MIN_TRACKING_TIME / get_corner_frequencies(loop).fastest
    return max(ratio if ratio < 1 / w else 0.0, min_time, loop.period)
