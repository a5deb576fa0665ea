"""Loops inside the main loop: a minor loop or offset, a Smith predictor, and an algebraic loop.

With dead time, the poles of the first two need a stability analysis, which the model layer cannot import.
`with_feedback_block` therefore passes `find_inner_loop_poles` to the controller.
"""

from typing import Any

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.roots import find_poles_right_of
from mulcon.errors import MulconError
from mulcon.model.control.block_base import ControllerBlock
from mulcon.model.control.blocks import MinorLoop, Offset
from mulcon.model.control.loop import Loop
from mulcon.model.control.subsystems import PredictorSystem
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.linear_algebra import compute_spectral_radius
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF

#: The search depth times the dead time. Poles further left vary the response no faster than the dead time.
_SEARCH_DEPTH = 0.431
#: The error of a pole near zero, relative to the lowest corner frequency.
_ORIGIN_ERROR = 1e-10
#: Feedthrough below this fraction of an entry's minimum gain comes from rounded coefficients. By Jensen's
#: formula that entry has a zero outside the unit circle, which bounds the gain as a delay does.
_MIN_FEEDTHROUGH_FRACTION = 0.1
#: The values of `wT` at which that minimum gain is sought.
_PROBE_ANGLES = np.linspace(0.1, np.pi, 16)
#: A value of `sT` at which `1/z` is below round-off.
_LARGE_EXPONENT = 50


def with_feedback_block(design: DesignState, block: ControllerBlock[Any]) -> DesignState:
    """Return `design` with the validated `block`, which may close an inner loop with dead time."""
    return design.with_block(block).with_controller(find_poles=find_inner_loop_poles)


def with_inner_loop(
    design: DesignState, minor: ExpressionMatrix | None, offset: ExpressionMatrix | None
) -> DesignState:
    """Return `design` with H = `minor` and K0 = `offset`. None or a zero matrix removes that block."""
    return with_feedback_block(design.with_block(MinorLoop(minor)), Offset(offset))


def find_inner_loop_poles(inner: Loop) -> Spectrum:
    """Return the closed-loop poles of `inner`, a loop with dead time, near or right of the imaginary axis.

    Every verdict on the outer loops depends on them, so they must agree with the Nyquist winding count of
    `inner`. Raises MulconError if they do not, or if there are infinitely many.
    """
    roots, verdict = find_poles_right_of(inner, _SEARCH_DEPTH / inner.max_delay), assess_stability(inner)
    if roots is not None:
        poles = _attach_error_bounds(roots, inner)
        if poles.is_unstable.sum() == verdict.unstable_poles and (
            verdict.kind == "unstable" or poles.is_on_axis.any() == (verdict.kind == "marginal")
        ):
            return poles
    raise MulconError(
        "the inner loop has so much high-frequency gain with dead time that its poles cannot all be found",
        "Make H + K0 smaller at high frequency, for example with a filter on H.",
    )


def _attach_error_bounds(roots: Complex, inner: Loop) -> Spectrum:
    """Return `roots` with error bounds, snapping each to a matching open-loop axis pole of `inner`."""
    errors = EQUALITY_TOLERANCE * np.abs(roots) + _ORIGIN_ERROR * get_corner_frequencies(inner).slowest
    for pole in inner.poles.snap_to_axes()[inner.poles.is_on_axis]:
        roots = np.where(np.abs(roots - pole) <= errors, pole, roots)
    return Spectrum(roots, errors)


def require_stable_predictor(predictor: PredictorSystem) -> None:
    """Raise MulconError if `predictor` has a mode that does not decay.

    The model runs beside the plant with the same input, so such a mode is uncontrollable in their
    difference. That includes a pole that cancels between the terms of an entry, as in `(1 - exp(-s))/s`.
    """
    cancelled = predictor.removable_singularities[predictor.removable_singularities.real >= 0]
    modes = np.append(predictor.poles.snap_to_axes()[predictor.poles.is_not_stable], cancelled)
    if not len(modes):
        return
    pole = complex(modes[modes.real.argmax()])
    kind = "an unstable pole" if pole.real > 0 else "an undamped pole" if pole else "an integrator"
    variable, root = ("z", np.exp(pole * predictor.period)) if predictor.period else ("s", pole)
    imaginary = f" ± {abs(root.imag):.4g}j" if abs(root.imag) > EQUALITY_TOLERANCE else ""
    raise MulconError(
        f"a Smith predictor needs a stable plant, and this one has {kind} at "
        f"{variable} = {root.real + 0.0:.4g}{imaginary}. The predictor's copy of that mode is "
        "uncontrollable, so the loop could not be internally stable",
        "Use ordinary feedback: 'tune' and 'design' treat the dead time exactly.",
    )


def require_no_predictor(design: DesignState, reason: str, mend: str = "'smith off' removes it.") -> None:
    """Raise MulconError with `reason` and the advice `mend` if `design` has a Smith predictor."""
    if design.controller.predictor:
        raise MulconError(f"with a Smith predictor, {reason}", mend)


def compute_feedthrough(plant: System) -> Real:
    """Return the magnitudes in `plant` at `z = inf`; zeros unless it is a model that was given in z.

    A sampled continuous plant has no feedthrough, as its outputs are read before its inputs are written.
    """
    if not plant.period or plant.measured_band:
        return np.zeros(plant.shape)
    undelayed = [part.d for delay, part in plant.realize_delayed_parts() if not delay]
    magnitudes = np.abs(sum(undelayed, np.zeros(plant.shape)))
    min_gains = np.fmin.reduce(np.abs(plant.evaluate(1j * _PROBE_ANGLES / plant.period)))
    return np.where(magnitudes > _MIN_FEEDTHROUGH_FRACTION * min_gains, magnitudes, 0)


def has_algebraic_loop(design: DesignState) -> bool:
    """Return whether some input of `design` depends on itself, through the plant, within one sample."""
    if not (feedthrough := compute_feedthrough(design.delayed_plant)).any():
        return False
    s = np.array([_LARGE_EXPONENT / design.plant.g.period], complex)
    gains = feedthrough @ np.abs(design.loop.evaluate_control_law(s).feedback)
    return bool(compute_spectral_radius(gains)[0] > ROUND_OFF)
