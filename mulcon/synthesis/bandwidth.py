"""The bandwidth that a plant allows, and the right-half-plane zeros that limit it."""

import numpy as np

from mulcon.analysis.roots import find_transmission_zeros
from mulcon.model.argument_principle import (
    CharacteristicFunction,
    SearchBox,
    count_zeros_in_upper_box,
    is_function_zero,
    locate_counted_zeros,
)
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Complex, suppress_fp_warnings
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE

#: A zero beyond this, divided by the median dead time, limits the loops less than the dead times do.
_SEARCH_RADIUS = 4.0
#: For a plant with more outputs, the box grows through these fractions of that radius.
_MAX_SINGLE_BOX_SIZE, _GROWING_RADII = 3, np.array([0.12, 0.35, 1])
#: The distance of the search box from the imaginary axis, relative to its size.
_AXIS_CLEARANCE = 1e-5


def estimate_usable_bandwidth(g: System) -> float:
    """Return a rough crossover frequency for `g`: above its lags and unstable poles, below its dead times."""
    poles = g.poles.snap_to_axes()
    corners = np.abs(g.corner_roots if g.measured_band else poles[poles != 0])
    delays = [delay for delay in g.delays if delay]
    nyquist = np.pi / g.period if g.period else np.inf
    delay_limit = 0.5 / float(np.median(delays)) if delays else np.inf
    target = min(3 * float(np.median(corners)) if len(corners) else np.inf, delay_limit, nyquist / 6)
    fastest_unstable = float(np.abs(poles[g.poles.is_unstable]).max(initial=0))
    return min(max(target if target < np.inf else 1.0, 3 * fastest_unstable), nyquist / 2.1)


@suppress_fp_warnings
def find_limiting_zeros(g: System) -> Complex:
    """Return the certain right-half-plane zeros of `g`, one of each conjugate pair; none for measured data.

    Dead times that differ between paths give infinitely many zeros. Those of det G that are slow enough
    to matter are then counted by the argument principle, and located.
    """
    if g.measured_band:
        return np.zeros(0, complex)
    if g.delay_free is None and not g.period:
        return _find_slow_zeros(g) if g.shape[0] == g.shape[1] else np.zeros(0, complex)
    if (zeros := find_transmission_zeros(g)) is None:
        return np.zeros(0, complex)
    certain = zeros.values[~zeros.is_doubtful]
    return certain[(certain.real > 0) & (certain.imag >= 0)]


def _find_slow_zeros(g: System) -> Complex:
    """Return the slowest zeros of the determinant of `g` in the first quadrant, up to the search radius.

    Locating a zero is slow, so the box grows only until it is sure to hold the slowest one.
    """
    max_radius = _SEARCH_RADIUS / float(np.median([delay for delay in g.delays if delay] or [1]))
    determinant = CharacteristicFunction(g.evaluate, g.poles.values, 0.0, g.shape[0] * max(g.delays))
    for radius in max_radius * (_GROWING_RADII if g.shape[0] > _MAX_SINGLE_BOX_SIZE else np.ones(1)):
        box = SearchBox(_AXIS_CLEARANCE * max_radius, radius, 0, radius)
        counted_box = count_zeros_in_upper_box(determinant, box)
        candidates = locate_counted_zeros(determinant, *counted_box) if counted_box else []
        zeros = np.array(
            [zero for zero in candidates if is_function_zero(determinant, zero, abs(zero))], complex
        )
        if (np.abs(zeros) < radius).any():
            break
    zeros = np.where(np.abs(zeros.imag) < DISPLAY_TOLERANCE * zeros.real, zeros.real, zeros)
    return zeros[zeros.imag >= 0]
