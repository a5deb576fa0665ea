"""Prewarping, by which a controller's notches and resonances keep their frequencies under Tustin's rule.

Tustin's rule moves the frequency w to `(2/T) atan(wT/2)`. So each pair of roots with the natural frequency w
is first multiplied by `tan(wT/2)/(wT/2)`. Its damping ratio and the low-frequency gain are unchanged, and so
is the depth of a notch whose zeros and poles have one natural frequency.
"""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np

from mulcon.model.control.elements import extract_pid_terms
from mulcon.model.expressions.expression import Expression, Term
from mulcon.model.expressions.rational import Rational
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.polynomials import build_conjugate_factors
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: A complex pair below this damping ratio is a notch or a resonance. A Butterworth pair, at 0.707, is not.
_MAX_DAMPING = 0.7 * (1 - EQUALITY_TOLERANCE)
#: Two real roots belong to a notch if their geometric mean is within this fraction of its frequency.
_PAIRING_TOLERANCE = 0.05


@lru_cache(maxsize=256)
def find_resonant_frequencies(element: Expression) -> tuple[float, ...]:
    """Return the natural frequencies of the lightly damped zeros and poles of the controller `element`.

    The result is empty for a PID, whose terms are discretised separately, and for an element in z or w.
    """
    if element.variable != "s":
        return ()
    sums = (element.numerator_sum, *element.denominators)
    zpks = [term.rational.zpk for plain_sum in sums for term in plain_sum.combine_terms().terms]
    frequencies = {
        w for zpk in zpks for roots in (zpk.zeros, zpk.poles) for w in _select_resonances(roots).tolist()
    }
    if frequencies and not element.denominators and extract_pid_terms(element):
        return ()
    return tuple(sorted(frequencies))


def is_below_nyquist(frequency: float, period: float) -> bool:
    """Return whether `frequency` is below the Nyquist frequency of `period` by more than round-off."""
    return frequency * period < math.pi * (1 - EQUALITY_TOLERANCE)


@lru_cache(maxsize=256)  # K1 and the other loops are prewarped again whenever one gain changes
def prewarp_element(element: Expression, period: float) -> Expression:
    """Return the controller `element` with its complex pairs prewarped for Tustin's rule at `period`.

    It is returned unchanged unless it has a notch or resonance below the Nyquist frequency.
    """
    if not any(is_below_nyquist(w, period) for w in find_resonant_frequencies(element)):
        return element
    numerator, *denominators = (
        Expression.from_terms(
            (
                Term(delay, _prewarp_rational(rational, period))
                for delay, rational in plain_sum.combine_terms().terms
            ),
            "s",
        )
        for plain_sum in (element.numerator_sum, *element.denominators)
    )
    return numerator.with_denominators(denominators)


def _prewarp_rational(rational: Rational, period: float) -> Rational:
    """Return `rational` with its roots prewarped for `period`, and with the same low-frequency gain."""
    zpk = rational.zpk
    zero_scales = _compute_root_scales(zpk.zeros, _select_resonances(zpk.poles), period)
    pole_scales = _compute_root_scales(zpk.poles, _select_resonances(zpk.zeros), period)
    return Rational.from_factors(
        zpk.gain * float(pole_scales.prod() / zero_scales.prod()),
        build_conjugate_factors((zpk.zeros * zero_scales).tolist()),
        build_conjugate_factors((zpk.poles * pole_scales).tolist()),
    )


def _select_resonances(roots: Complex) -> Real:
    """Return the natural frequency of each lightly damped pair among `roots`."""
    return np.abs(roots[(roots.imag > 0) & (np.abs(roots.real) < _MAX_DAMPING * np.abs(roots))])


def _compute_root_scales(roots: Complex, opposite_frequencies: Real, period: float) -> Real:
    """Return the factor that prewarps each of `roots` for `period`.

    A complex root is prewarped at its modulus. Each of `opposite_frequencies`, those of the resonances on the
    other side of the fraction, is matched with one pair of `roots`. If that pair is real, as in a wide notch,
    it is prewarped at the resonance's frequency. Other real roots are unchanged.
    """
    frequencies = np.where(roots.imag != 0, np.abs(roots), 0)
    real_indices = np.flatnonzero((roots.imag == 0) & (roots.real < 0)).tolist()
    pairs = [[i] for i in np.flatnonzero(roots.imag > 0).tolist()] + list(
        map(list, combinations(real_indices, 2))
    )
    for w in opposite_frequencies.tolist():
        errors = [abs(np.log(np.abs(roots[pair]) / w).mean()) for pair in pairs]
        if min(errors, default=math.inf) < _PAIRING_TOLERANCE:
            matched = pairs[int(np.argmin(errors))]
            pairs = [pair for pair in pairs if set(pair).isdisjoint(matched)]
            if len(matched) == 2:
                frequencies[matched] = w
    angles = [w * period / 2 if is_below_nyquist(w, period) else 0.0 for w in frequencies.tolist()]
    return np.array([math.tan(angle) / angle if angle else 1.0 for angle in angles])
