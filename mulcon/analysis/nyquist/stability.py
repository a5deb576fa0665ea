"""The verdict on internal stability.

The verdict on the model must also hold for the plant as it was entered. The two can differ in three ways:
`N/d` may have been refitted to the order of d; a pole that entries share may have been counted once,
although they differ by more than round-off; and the model may have an error bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import matmul
from typing import Literal

import numpy as np

from mulcon.analysis.closed_loop import (
    build_characteristic_function,
    estimate_determinant_error,
    evaluate_return_difference_at,
)
from mulcon.analysis.nyquist.contour import NyquistContour, count_trapped_poles, get_corner_frequencies
from mulcon.analysis.nyquist.model_error import assess_data_uncertainty, compute_error_gain
from mulcon.analysis.nyquist.neutral import UNIT_RADIUS_TOLERANCE, build_neutral_loop
from mulcon.analysis.nyquist.sweep import InconclusiveReason, NyquistSweep, sweep_for_winding_count
from mulcon.analysis.nyquist.tail import InfiniteArc
from mulcon.model.argument_principle import SearchBox, count_zeros_in_box
from mulcon.model.control.loop import Loop
from mulcon.model.spectrum import Spectrum, compute_spectrum
from mulcon.model.systems.declared_order import RefittedSystem
from mulcon.model.systems.laurent import POLE_RANK_TOLERANCE
from mulcon.model.systems.sampling import SampledSystem, apply_sampling
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import Sampling, compute_growth_rate, convert_operator_to_s, convert_s_to_operator
from mulcon.numerics.arrays import EPS, Complex, Real, suppress_fp_warnings
from mulcon.numerics.complex_roots import MAX_EVALUATION_ERROR, find_roots_from_values
from mulcon.numerics.linear_algebra import (
    compute_log_determinant_with_error,
    compute_spectral_radius,
    invert_or_nan,
)
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO

type VerdictKind = Literal["stable", "unstable", "marginal", "unknown"]
type _CountingMethod = Literal["eigenvalues", "winding"]

#: The maximum distance of a winding number from an integer.
_WINDING_TOLERANCE = 0.01


@dataclass(frozen=True)
class Verdict:
    """Whether a closed loop is internally stable, with the method that decided it or the reason none did."""

    kind: VerdictKind
    #: The number of strictly unstable closed-loop poles. None if it is infinite or uncertain.
    unstable_poles: int | None
    basis: _CountingMethod | InconclusiveReason
    #: For a stable loop: whether the proof requires nominally equal dead times to be exactly equal.
    needs_equal_delays: bool = False

    @property
    def is_stable(self) -> bool:
        """Whether stability is proved. False if the verdict is marginal or unknown."""
        return self.kind == "stable"


@lru_cache(maxsize=32)
@suppress_fp_warnings
def assess_stability(loop: Loop) -> Verdict:
    """Return the verdict on the internal stability of `loop`.

    It is `unknown` if the model's verdict may not hold for the plant as it was entered.
    """
    verdict = _classify_model(loop)
    if reason := _check_model_sensitivity(loop, verdict):
        return Verdict("unknown", None, reason)
    if verdict.unstable_poles and _has_ambiguous_order(loop):
        return Verdict("unstable", None, InconclusiveReason.AMBIGUOUS_ORDER)
    return verdict


def _classify_model(loop: Loop) -> Verdict:
    """Classify `loop` by its eigenvalues if it has a realisation, and otherwise by the winding of det F.

    An eigenvalue within its error of the axis is rechecked by the winding, which resolves the slow poles of
    a stiff loop far better. If that fails too, the roots of det F are computed.
    """
    poles = compute_closed_loop_spectrum(loop)
    if poles is None:
        return classify_by_winding(loop)
    if poles.is_on_axis.any() and (winding_verdict := classify_by_winding(loop)).kind != "unknown":
        return winding_verdict
    if poles.is_on_axis.any() and (roots := find_characteristic_roots(loop)):
        if len(roots.values) == len(poles.values) and not roots.is_on_axis.any():
            poles = roots
        elif roots.is_unstable.any():
            return Verdict("unstable", None, InconclusiveReason.ROUND_OFF)
    if poles.is_ill_conditioned or (count := poles.unstable_count) is None:
        kind: VerdictKind = "unstable" if poles.is_unstable.any() else "unknown"
        return Verdict(kind, None, InconclusiveReason.ROUND_OFF)
    return _classify_by_count(count, bool(poles.is_on_axis.any()), "eigenvalues")


def _classify_by_count(unstable_count: int, has_axis_pole: bool, method: _CountingMethod) -> Verdict:
    """Return the verdict for `unstable_count` unstable poles, as counted by `method`."""
    kind: VerdictKind = "unstable" if unstable_count else "marginal" if has_axis_pole else "stable"
    return Verdict(kind, unstable_count, method)


@lru_cache(maxsize=8)
def compute_closed_loop_spectrum(loop: Loop) -> Spectrum | None:
    """Return the eigenvalues of `A - B (I + D)^-1 C` for `loop`, in the s-plane.

    Return None if it has no well-posed realisation.
    """
    if (factors := loop.factor_realizations) is None:
        return None
    system, absolute = reduce(matmul, factors), reduce(matmul, map(abs, factors))
    feedback = invert_or_nan(np.eye(loop.size) + system.d)
    gains = np.abs(feedback)
    # This is laxer than the test in block algebra, because the eigenvalues carry their own error bounds.
    if not compute_spectral_radius(gains @ absolute.d) < MAX_EVALUATION_ERROR / EPS:
        return None
    magnitudes = absolute.a + absolute.b @ (gains + gains @ absolute.d @ gains) @ absolute.c
    if loop.period:
        magnitudes = magnitudes + np.eye(system.order) / loop.period
    spectrum = compute_spectrum(system.a - system.b @ feedback @ system.c, magnitudes)
    return spectrum.convert_to_s_plane(loop.period)


def find_characteristic_roots(loop: Loop) -> Spectrum | None:
    """Return the roots of `det(I + L)` times the open-loop pole polynomial of `loop`, in the s-plane.

    They are the closed-loop poles of a loop without dead time, computed without a realisation.
    Return None if round-off prevents counting them.
    """
    from mulcon.model.spectrum import evaluate_log_pole_polynomial

    loop = loop.broken_at_plant

    def evaluate_log_polynomial(x: Complex) -> tuple[Complex, Real]:
        """Return the log of the characteristic polynomial at the operator values `x`, and its error."""
        s = convert_operator_to_s(x, loop.period)
        errors = 16 * EPS * (np.eye(loop.size) + loop.evaluate_magnitude_bound(s))
        log_det, det_error = compute_log_determinant_with_error(
            evaluate_return_difference_at(loop, s), errors
        )
        log_poles, pole_error = evaluate_log_pole_polynomial(x, loop.poles, loop.period)
        return log_det + log_poles, det_error + pole_error

    scales = np.abs(convert_s_to_operator(loop.corner_roots, loop.period))
    roots = find_roots_from_values(evaluate_log_polynomial, scales)
    return roots and Spectrum(*roots.include_origin_roots()).convert_to_s_plane(loop.period)


@suppress_fp_warnings
def classify_by_winding(loop: Loop) -> Verdict:
    """Classify `loop` by the Nyquist criterion.

    It has `Z = P - N` unstable poles, for P enclosed open-loop poles and N anticlockwise encirclements.
    """
    sweep, data = sweep_for_winding_count(loop), assess_data_uncertainty(loop)
    if data and (data.gap or not isinstance(sweep, NyquistSweep)):
        return Verdict("unknown", None, InconclusiveReason.INSUFFICIENT_DATA)
    if not isinstance(sweep, NyquistSweep):
        return _classify_without_winding(loop, sweep)
    count = sweep.contour.enclosed_pole_count - sweep.encirclements
    if data and count < -0.5:
        return Verdict("unknown", None, InconclusiveReason.UNDECLARED_POLES)
    if not (count > -_WINDING_TOLERANCE and abs(count - round(count)) < _WINDING_TOLERANCE):
        return Verdict("unknown", None, InconclusiveReason.ROUND_OFF)
    trapped = count_trapped_poles(sweep.contour)
    if trapped is None or (sweep.contour.has_trapped_pole and loop.poles.is_ill_conditioned):
        return Verdict("unstable" if round(count) else "unknown", None, InconclusiveReason.ROUND_OFF)
    verdict = _classify_by_count(round(count) + trapped.unstable, trapped.on_axis > 0, "winding")
    if (
        verdict.is_stable
        and (arc := sweep.infinite_arc)
        and arc.gain_at_infinity >= 1 - UNIT_RADIUS_TOLERANCE
    ):
        return replace(verdict, needs_equal_delays=True)
    return verdict


def _classify_without_winding(loop: Loop, reason: InconclusiveReason) -> Verdict:
    """Classify `loop` by a right-half-plane pole search, when `reason` prevents a winding number."""
    if reason in (InconclusiveReason.ILL_POSED, InconclusiveReason.ROUND_OFF):
        return Verdict("unstable" if reason is InconclusiveReason.ILL_POSED else "unknown", None, reason)
    is_neutral = reason is InconclusiveReason.GAIN_AT_INFINITY
    if (is_neutral and _has_unstable_chain(loop)) or _has_unstable_pole(loop):
        return Verdict("unstable", None, reason)
    if is_neutral and (neutral := build_neutral_loop(loop)):
        has_unit_radius = abs(neutral.radius - 1) <= UNIT_RADIUS_TOLERANCE
        if neutral.has_one_delay and has_unit_radius and _is_on_stability_boundary(loop):
            return Verdict("marginal", 0, reason)
        if neutral.radius > 1 + UNIT_RADIUS_TOLERANCE:
            return Verdict("unknown", None, InconclusiveReason.DELAY_SENSITIVE)
    return Verdict("unknown", None, reason)


def _has_unstable_chain(loop: Loop) -> bool:
    """Return whether `loop` is shown to have an infinite chain of unstable poles."""
    if neutral := build_neutral_loop(loop):
        return neutral.has_unstable_chain
    if loop.size > 1 or len(loop.delays) != 1:
        return False
    # The poles of one loop with one dead time tend to the line Re s = log(gain)/delay, or beyond any line.
    return InfiniteArc.from_contour(NyquistContour(loop, ())).gain_at_infinity > 1 + UNIT_RADIUS_TOLERANCE


def _is_on_stability_boundary(loop: Loop) -> bool:
    """Return whether a tiny change of gain makes `loop` stable, so that no pole is well right of the axis."""
    neighbours = (loop.with_gains(loop.gains * (1 + sign * NEGLIGIBLE_RATIO)) for sign in (-1, 1))
    return any(
        isinstance(sweep_for_winding_count(neighbour), NyquistSweep)
        and classify_by_winding(neighbour).is_stable
        for neighbour in neighbours
    )


def _has_unstable_pole(loop: Loop) -> bool:
    """Return whether the argument principle finds a pole of `loop` in a right-half-plane search box."""
    function = build_characteristic_function(loop)
    results = (count_zeros_in_box(function, box) for box in _iter_pole_search_boxes(loop))
    return any(result and result[1] > 0 for result in results)


def _iter_pole_search_boxes(loop: Loop) -> Iterator[SearchBox]:
    """Yield a right-half-plane box at low frequency, and one among the high-frequency poles of `loop`.

    At a huge gain, only some paths remain far to the right, and det F may be round-off there. Tracking that
    would take minutes and prove nothing, so each box ends before it.
    """
    delay, fastest = loop.max_delay, get_corner_frequencies(loop).fastest
    width = max(60 / loop.delays[0], 3 * loop.poles.values.real.max(initial=0))
    real_parts = np.geomspace(1 / delay, width, 60)
    for bottom in (-0.37 / delay, min(1e3 * fastest, 1e8 / delay)):
        top = bottom + 200 / delay
        errors = np.maximum(*(estimate_determinant_error(loop, real_parts + 1j * w) for w in (bottom, top)))
        if len(accurate := real_parts[np.logical_and.accumulate(errors < 0.1)]):
            yield SearchBox(NEGLIGIBLE_RATIO / delay, float(accurate[-1]), bottom, top)


def _check_model_sensitivity(loop: Loop, verdict: Verdict) -> InconclusiveReason | None:
    """Return the reason why `verdict` on the model of `loop` may not hold for the real plant, or None."""
    if verdict.kind == "unknown":
        return None
    if verdict.kind != "unstable" and _has_ambiguous_order(loop):
        return InconclusiveReason.AMBIGUOUS_ORDER
    if verdict.is_stable and (error_gain := compute_error_gain(loop)) and error_gain.peak >= 1:
        return InconclusiveReason.MODEL_ERROR
    if not isinstance(model := _get_unsampled_plant(loop), RefittedSystem):
        return None
    original = apply_sampling(model.original, Sampling(loop.period) if loop.period else None)
    extra_pole_count = int(original.poles.is_unstable.sum() - loop.plant.poles.is_unstable.sum())
    original_verdict = _classify_model(replace(loop.broken_at_plant, g=original))
    return None if _is_same_verdict(verdict, original_verdict, extra_pole_count) else InconclusiveReason.REFIT


def _is_same_verdict(refitted: Verdict, original: Verdict, extra_pole_count: int) -> bool:
    """Return whether the `original` response, with the declared poles, has the `refitted` plant's verdict.

    The encirclements are `N = P - Z`. The original plant has `extra_pole_count` more unstable poles P, so
    with the same N its closed loop has that many more unstable poles Z.
    """
    if original.unstable_poles is None:
        return original.kind == refitted.kind
    if refitted.kind == "unstable":
        return original.unstable_poles > extra_pole_count
    is_count_equal = original.unstable_poles == extra_pole_count
    return is_count_equal and (extra_pole_count > 0 or original.kind == refitted.kind)


def _get_unsampled_plant(loop: Loop) -> System:
    """Return the plant of `loop` without any sampler and hold."""
    return loop.plant.plant if isinstance(loop.plant, SampledSystem) else loop.plant


def _has_ambiguous_order(loop: Loop) -> bool:
    """Return whether a transfer matrix in `loop` may have an uncounted pole that is not stable."""
    systems = (_get_unsampled_plant(loop), loop.k1, loop.inner and loop.inner.total)
    return any(map(_has_ambiguous_pole, systems))


def _has_ambiguous_pole(system: System | None) -> bool:
    """Return whether `system` has a pole of uncertain multiplicity that is not stable.

    No controller of a practical gain could move the extra copy.
    """
    if not isinstance(system, TransferMatrix) or system.is_static:
        return False
    poles = system.poles.values
    if not system.period and (poles.real < -POLE_RANK_TOLERANCE * np.abs(poles)).all():
        return False  # the usual case, which needs no rank tests
    return any(
        compute_growth_rate(pole.value, system.period) >= -POLE_RANK_TOLERANCE * abs(pole.value)
        and pole.is_doubtful
        for pole in system.distinct_poles
    )
