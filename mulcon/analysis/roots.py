"""Lists of poles and zeros, each counted and checked against the function whose roots they are.

With dead time there may be infinitely many. Closed-loop poles are then sought over 64 turns of the longest
delay, and zeros over about ten, and the result states the region that was searched.
"""

from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import build_characteristic_function
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.stability import compute_closed_loop_spectrum, find_characteristic_roots
from mulcon.analysis.transmission_zeros import find_hidden_modes, find_rational_zeros
from mulcon.model.argument_principle import (
    CharacteristicFunction,
    SearchBox,
    count_zeros_in_upper_box,
    find_conjugate_zeros,
)
from mulcon.model.control.loop import Loop
from mulcon.model.realization import Realization
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.system import System
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Mask, Real, suppress_fp_warnings
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.linear_algebra import compute_spectral_radius
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE

#: The maximum order for algebra, and for dead time expanded into shift registers.
MAX_ALGEBRA_STATES = 200
#: The search for closed-loop poles moves left until it has this many.
_TARGET_POLE_COUNT = 6
_MAX_DELAY_TURNS = 64
#: The successive distances left of the axis that are searched, for a dead time of one. They are not round.
_SEARCH_DEPTHS = (0.0213, 0.107, 0.431, 1.37, 4.19)
#: A predictor with an exact model leaves no chains of poles, so its search continues further.
_PREDICTOR_SEARCH_DEPTHS = (10.9, 21.7)
#: The fraction of a system's `pole_search_depth` that a box may use, since the box may be widened.
_USABLE_DEPTH_FRACTION = 0.9
#: Eigenvalues with smaller relative errors than this need no check by a second method.
_MAX_EIGENVALUE_ERROR = 1e-8
#: Above a box of poles, the loop gain must stay below `_MAX_TAIL_GAIN` up to `_TAIL_EXTENT` times its height.
_MAX_TAIL_GAIN, _TAIL_EXTENT = 0.95, 1e6


class RootSet(NamedTuple):
    """Points of the s-plane. If there is a `region`, they are all that it and its mirror image contain."""

    values: Complex
    #: For each root, whether round-off leaves it with fewer than four correct digits.
    is_doubtful: Mask
    region: SearchBox | None = None
    #: The number of zeros at infinity, if that is known.
    infinite_count: int = 0
    #: False if round-off may hide further roots.
    is_complete: bool = True

    @staticmethod
    def from_spectrum(spectrum: Spectrum, period: float) -> RootSet:
        """Return the roots of `spectrum`, sampled at `period`. Only accurate ones are snapped to an axis."""
        is_doubtful = ~(_compute_relative_errors(spectrum, period) <= DISPLAY_TOLERANCE)
        return RootSet(np.where(is_doubtful, spectrum.values, spectrum.snap_to_axes()), is_doubtful)


def _compute_relative_errors(spectrum: Spectrum, period: float) -> Real:
    """Return each error of `spectrum` over its root's modulus; at the origin, over the smallest other."""
    moduli = np.abs(convert_s_to_operator(spectrum.values, period))
    is_origin = moduli <= spectrum.errors
    min_modulus = moduli[~is_origin].min() if not is_origin.all() else 1.0
    return np.asarray(spectrum.errors / np.where(is_origin, min_modulus, moduli))


@suppress_fp_warnings
def find_open_loop_poles(system: System) -> tuple[RootSet, Complex]:
    """Return the poles of the minimal part of `system`, and its uncontrollable or unobservable modes."""
    modes, is_hidden = RootSet.from_spectrum(system.poles, system.period), find_hidden_modes(system)
    depth = system.pole_search_depth
    region = SearchBox(-depth, np.inf, 0, np.inf) if np.isfinite(depth) else None
    return RootSet(modes.values[~is_hidden], modes.is_doubtful[~is_hidden], region), modes.values[is_hidden]


@suppress_fp_warnings
def find_transmission_zeros(system: System) -> RootSet | None:
    """Find the transmission zeros of `system`. Return None if they cannot be counted, as when det G is zero.

    In continuous time, dead times that cannot be moved to the inputs and outputs give infinite chains of
    zeros. The system must then be square, and the zeros of det G in the first few turns are found.
    """
    rational = system.delay_free or system
    if rational.period * MAX_ALGEBRA_STATES >= np.ptp([*rational.delays] or [0]):
        if (result := find_rational_zeros(rational)) is None:
            return None
        zeros = RootSet.from_spectrum(result.zeros, system.period)
        return zeros._replace(infinite_count=result.infinite_count, is_complete=result.is_complete)
    if system.shape[0] != system.shape[1]:
        return None
    delay = system.shape[0] * max(system.delays)
    depth = min(8 / delay, _USABLE_DEPTH_FRACTION * system.pole_search_depth)
    extent = 3 * np.abs(system.corner_roots).max(initial=0) or 1.0
    box = SearchBox(-depth, min(max(extent, 20 / delay), 400 / delay), 0, 60 / delay)
    return _find_roots_in_box(
        CharacteristicFunction(system.evaluate, system.poles.values, system.period, delay), box
    )


def realize_with_shift_registers(system: System, common_delay: float = 0.0) -> Realization | None:
    """Realise the sampled `system` with a state for each period of dead time beyond `common_delay`.

    Return None if it is continuous, or would need more than `MAX_ALGEBRA_STATES` registers.
    """
    if not (period := system.period):
        return None
    parts, identity = system.realize_delayed_parts(), np.eye(system.shape[1])
    counts = [round((part.delay - common_delay) / period) for part in parts]
    if max(counts) * len(identity) > MAX_ALGEBRA_STATES:
        return None
    shift = Realization(-identity / period, identity / period, identity, 0 * identity)
    total = Realization.from_gain(np.zeros(system.shape))
    for count in range(max(counts), -1, -1):  # by Horner's rule, so that parts share their registers
        summands = [part.realization for part, part_count in zip(parts, counts) if part_count == count]
        total = Realization.from_sum([total @ shift if total.order or total.d.any() else total, *summands])
    return total


@suppress_fp_warnings
def find_closed_loop_poles(loop: Loop) -> RootSet | None:
    """Find the closed-loop poles of `loop`; with dead time, the rightmost few. Return None on failure."""
    outer = loop.broken_at_plant if loop.inner else loop  # an inner loop may know only its rightmost poles
    if not outer.max_delay:
        return _find_rational_closed_loop_poles(loop)
    function = build_characteristic_function(outer)
    for depth in (*_SEARCH_DEPTHS, *_PREDICTOR_SEARCH_DEPTHS) if outer.predictor else _SEARCH_DEPTHS:
        box = _build_pole_box(
            outer, min(depth / outer.max_delay, _USABLE_DEPTH_FRACTION * outer.pole_search_depth)
        )
        counted = count_zeros_in_upper_box(function, box)
        if counted and counted[1] >= (1 if depth >= _SEARCH_DEPTHS[-1] else _TARGET_POLE_COUNT):
            break
    return _find_roots_in_box(function, box)


def _find_rational_closed_loop_poles(loop: Loop) -> RootSet | None:
    """Find the closed-loop poles of `loop`, which has no dead time, by the more accurate of two methods.

    Eigenvalues are tried first. The roots of `det(I + L)` times the pole polynomial also serve an improper
    controller, and in a stiff loop they resolve slow poles far better.
    """

    def compute_max_error(spectrum: Spectrum) -> float:
        """Return the largest relative error of any pole in `spectrum`."""
        return float(_compute_relative_errors(spectrum, loop.period).max(initial=0))

    poles = compute_closed_loop_spectrum(loop)
    if poles is None or compute_max_error(poles) > _MAX_EIGENVALUE_ERROR:
        roots = find_characteristic_roots(loop)
        if poles is None or (roots and len(roots.values) == len(poles.values)):
            poles = min(filter(None, (poles, roots)), key=compute_max_error, default=None)
    return RootSet.from_spectrum(poles, loop.period) if poles else None


@suppress_fp_warnings
def find_poles_right_of(loop: Loop, depth: float) -> Complex | None:
    """Find all closed-loop poles of the delayed `loop` right of `-depth`; None if they may be infinite."""
    box = _build_pole_box(loop, depth)
    if box.top < loop.nyquist_frequency:
        high = min(_TAIL_EXTENT * max(box.top, get_corner_frequencies(loop).fastest), loop.nyquist_frequency)
        resonances = loop.corner_roots.imag
        w = np.append(build_log_grid(box.top, high, 10), resonances[resonances > box.top])
        if not _estimate_max_loop_gain(loop, w, depth).max() < _MAX_TAIL_GAIN:
            return None
    poles = _find_roots_in_box(build_characteristic_function(loop), box)
    return None if poles is None else poles.values


def _estimate_max_loop_gain(loop: Loop, w: Real, depth: float) -> Real:
    """Estimate the largest gain of `loop` at each frequency `w`, anywhere right of `-depth`."""
    return compute_spectral_radius(loop.evaluate_split(1j * w).magnitude_bound) * np.exp(
        depth * loop.max_delay
    )


def _build_pole_box(loop: Loop, depth: float) -> SearchBox:
    """Return a box with every closed-loop pole of `loop` right of `-depth`, up to `_MAX_DELAY_TURNS` turns.

    A pole needs a loop gain of one, so the box ends above the last frequency where the gain can approach
    that.
    """
    turn, poles = 2 * np.pi / loop.max_delay, loop.poles.values
    w = build_log_grid(turn / 100, min(_MAX_DELAY_TURNS * turn, loop.nyquist_frequency), 20)
    bandwidth = w[_estimate_max_loop_gain(loop, w, depth) > 0.8].max(initial=0)
    max_frequency = max(bandwidth, poles[poles.real > -2 * depth].imag.max(initial=0))
    top = min(1.3 * max_frequency + 3 * depth, _MAX_DELAY_TURNS * turn)
    return SearchBox(-depth, max(top, turn, 2 * float(poles.real.max(initial=0))), 0, top)


def _find_roots_in_box(function: CharacteristicFunction, box: SearchBox) -> RootSet | None:
    """Find the zeros of `function` in `box` and its mirror image. Return None if they cannot be counted."""
    zeros = find_conjugate_zeros(function, box)
    return zeros and RootSet(zeros.values, zeros.is_doubtful, zeros.region, is_complete=zeros.is_complete)
