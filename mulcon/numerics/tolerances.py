"""Shared tolerances, and the removal of digits that are only round-off.

All tolerances but `TINY` and `HUGE` are relative. A constant that belongs to one method, such as a step
length, is defined in that method's module.
"""

from typing import Any, overload

import numpy as np

from mulcon.numerics.arrays import EPS, Array, Real

#: The error of one sum of products, relative to the magnitude of its terms: its last three bits.
SUM_ROUND_OFF = 8 * EPS
#: The error of a short chain of floating-point operations. Anything smaller counts as zero.
ROUND_OFF = 1e-12
#: Two times, frequencies or roots that differ by less than this are equal.
EQUALITY_TOLERANCE = 1e-9
#: A contribution this small has no effect on any displayed number.
NEGLIGIBLE_RATIO = 1e-6
#: The accuracy of a number that is displayed to four digits.
DISPLAY_TOLERANCE = 1e-4
#: Multiplied by a frequency, a point just right of the imaginary axis, which avoids any pole on the axis.
NEAR_AXIS_DIRECTION = NEGLIGIBLE_RATIO + 1j
#: A direction in the complex plane that avoids both axes, where roots often lie.
OFF_AXIS_DIRECTION = complex(np.exp(1.1j))
#: Substitutes for zero and infinity whose squares and logarithms are still finite.
TINY, HUGE = 1e-100, 1e100

#: The relative error of an entry of a few matrix products: about a hundred units in the last place.
_PRODUCT_ROUND_OFF = 2e-14


@overload
def remove_round_off(values: complex, error: float = ...) -> complex: ...
@overload
def remove_round_off(values: Array, error: Real | float = ...) -> Array: ...
def remove_round_off(values: Any, error: Real | float = ROUND_OFF) -> Any:
    """Return `values` with zero for each real or imaginary part whose magnitude is at most `error`.

    `error` is absolute, so the default suits values of order one. NaN is preserved.
    """
    if np.iscomplexobj(values):
        return remove_round_off(values.real, error) + 1j * remove_round_off(values.imag, error)
    return np.where(np.abs(values) <= error, 0.0, values)[()]


def snap_to_decimals(values: Real, term_magnitudes: Real | float) -> Real:
    """Replace each of `values` by zero or an eight-digit decimal, if it is within round-off of that.

    `term_magnitudes` are the sums of the magnitudes of the terms from which each value was computed.
    """
    rounded = np.reshape([round_significant(value, 8) for value in values.ravel().tolist()], values.shape)
    error = _PRODUCT_ROUND_OFF * np.maximum(term_magnitudes, np.abs(values))
    return np.select([np.abs(values) <= error, np.abs(rounded - values) <= error], [0.0, rounded], values)


def round_significant(value: float, digits: int) -> float:
    """Round `value` to `digits` significant digits."""
    return float(format(value, f".{digits}g"))
