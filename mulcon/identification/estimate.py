"""An entry of a fitted model with its confidence ranges, and the family that those ranges define.

No controller with integral action in every loop is stable for two stable plants whose det G(0) differ in
sign (Morari 1985). A family takes all its ranges at once, so its corners are far less likely than the end of
any one range. After a short test, a corner often has the other sign although the record all but rules it
out; `preserve_determinant_sign` then shortens the ranges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mulcon.model.expressions.notation import serialize_number
from mulcon.numerics.arrays import Complex, Real

#: The significant digits of each constant in the document: more than a fit determines, but readable.
_DOCUMENT_DIGITS = 5
_MIN_DAMPING = 1e-6

#: A range starts as 99% of a normal distribution, which lies within this many standard deviations.
RANGE_DEVIATIONS = 2.576

type ConfidenceInterval = tuple[float, float]
#: A row for each output, and a column for each input and then each load.
type EstimateMatrix = Sequence[Sequence[EntryEstimate]]

#: The probability of the other sign below which the family excludes it.
_MAX_EXCLUDED_PROBABILITY = 0.025
_SAMPLE_COUNT = 4000
#: A corner with less than this fraction of the nominal determinant counts as singular.
_MIN_DETERMINANT_RATIO = 0.02
#: In each round, the ends that make the worst corner shrink by this factor.
_SHRINK_FACTOR, _MAX_SHRINK_ROUNDS = 0.95, 400


@dataclass(frozen=True)
class EntryEstimate:
    """`gain exp(-delay s) prod(lead s + 1) / (s^integrators prod(lag s + 1))`.

    Lags and leads are real or in conjugate pairs, the longest first.
    """

    gain: float
    lags: tuple[complex, ...]
    delay: float
    gain_range: ConfidenceInterval
    delay_range: ConfidenceInterval
    #: Of the size of the first lag; None if it is not varied.
    lag_range: ConfidenceInterval | None = None
    #: Of the gain over the first lag, where the record fixes that better than the lag.
    rate_range: ConfidenceInterval | None = None
    #: Negative for zeros at the origin.
    integrators: int = 0
    leads: tuple[complex, ...] = ()

    @property
    def has_known_sign(self) -> bool:
        """Whether `gain_range` excludes zero."""
        return self.gain_range[0] > 0 or self.gain_range[1] < 0

    @property
    def is_gain_determined(self) -> bool:
        """Whether the gain's range is no wider than the gain itself."""
        return self.gain_range[1] - self.gain_range[0] <= abs(self.gain)

    @property
    def is_unstable(self) -> bool:
        """Whether a pole is in the right half-plane."""
        return any(lag.real < 0 for lag in self.lags)

    def evaluate(self, s: Complex) -> Complex:
        """Return the transfer function at `s`."""
        numerator, denominator = (
            np.prod(np.multiply.outer(times, s) + 1, axis=0) for times in (self.leads, self.lags)
        )
        return np.asarray(
            self.gain * np.exp(-self.delay * s) * numerator / (s**self.integrators * denominator)
        )

    def format_expression(self, digits: int, gain: str = "", lag: str = "", delay: str = "") -> str:
        """Return an expression in s, with any names in `gain`, `lag` and `delay` instead of those numbers."""
        if not (self.gain or gain):
            return "0"
        origin = ["s" if abs(self.integrators) == 1 else f"s^{abs(self.integrators)}"]
        # An unstable lag is written as `lag s - 1`, which moves its sign to the gain.
        sign = (-1) ** sum(lag.real < 0 and not lag.imag for lag in self.lags)
        numerator = [f"{'-' * (sign < 0)}{gain}" if gain else serialize_number(sign * self.gain, digits)]
        numerator += _format_factors(self.leads, digits)
        numerator += origin if self.integrators < 0 else []
        numerator += (
            [f"exp(-{_format_product(delay or self.delay, 's', digits)})"] if delay or self.delay else []
        )
        factors = [
            *(origin if self.integrators > 0 else []),
            *_format_factors(self.lags, digits, lag, is_denominator=True),
        ]
        denominator = f"({'*'.join(factors)})" if len(factors) > 1 else "".join(factors)
        return "*".join(numerator) + (f"/{denominator}" if factors else "")


def _format_factors(
    times: Sequence[complex], digits: int, first_name: str = "", is_denominator: bool = False
) -> list[str]:
    """Return the factor of each real time constant or complex pair. `first_name` replaces the first size."""
    factors: list[str] = []
    for time in (time for time in times if time.imag >= 0):
        name, size, constant = "" if factors else first_name, abs(time), "+1"
        # A lightly damped resonance is narrow, so its frequency needs more digits.
        pair_digits = (
            digits + int(-np.log10(max(abs(time.real) / size, _MIN_DAMPING))) if time.imag else digits
        )
        if not time.imag:
            terms = [_format_product(name or (size if is_denominator else time.real), "s", digits)]
            constant = "-1" if is_denominator and time.real < 0 else "+1"
        elif name:
            terms = [f"{name}^2*s^2", _format_product(2 * time.real / size, f"{name}*s", digits)]
        else:
            terms = [
                _format_product(size**2, "s^2", pair_digits),
                _format_product(2 * time.real, "s", digits),
            ]
        factors.append(f"({'+'.join(terms)}{constant})".replace("+-", "-"))
    return factors


def _format_product(factor: str | float, rest: str, digits: int) -> str:
    """Format `factor*rest` with `digits` digits, omitting a `factor` of 1 and keeping only the sign of -1."""
    text = factor if isinstance(factor, str) else serialize_number(factor, digits)
    return {"1": rest, "-1": f"-{rest}"}.get(text, f"{text}*{rest}")


def build_model_document(entries: EstimateMatrix, input_count: int) -> dict[str, Any]:
    """Return the plant file's `G`, `GL` and `parameters` for `entries`, of which `input_count` columns are G.

    Entry (1, 2) of G has `k12`, `tau12` and `theta12`; those of GL are `kd12`, `taud12` and `thetad12`.
    Parameters vary independently, so where gain and lag are known only together, the lag is `k12/rate12`.
    The entries of row 1 that share an unstable pole share its `tau1`, so that each member has that pole once.
    Where even the gain's sign is unknown, its range covers what the lag's would add.
    """
    parameters: dict[str, Any] = {}

    def declare_parameter(name: str, value: float, bounds: ConfidenceInterval | None) -> str:
        """Declare the parameter `name` with `value` and `bounds`, and return it; "" if it does not vary."""
        value, low, high = (
            float(serialize_number(x, _DOCUMENT_DIGITS)) for x in (value, *(bounds or (value, value)))
        )
        if low == high:
            return ""
        parameters[name] = {"value": value, "range": [low, high]}
        return name

    def format_entry(entry: EntryEstimate, i: int, j: int) -> str:
        """Return `entry`, at row `i` and column `j`, as an expression in its declared parameters."""
        prefix, column = ("", j + 1) if j < input_count else ("d", j - input_count + 1)
        index = f"{prefix}{i + 1}{column}" if max(i + 1, column) < 10 else f"{prefix}{i + 1}_{column}"
        gain = declare_parameter(f"k{index}", entry.gain, entry.gain_range)
        if entry.is_unstable and sum(other.is_unstable for other in entries[i]) > 1:
            lag = declare_parameter(f"tau{i + 1}", abs(entry.lags[0]), entry.lag_range)
        elif entry.rate_range and gain and entry.has_known_sign:
            rate = declare_parameter(f"rate{index}", entry.gain / abs(entry.lags[0]), entry.rate_range)
            lag = rate and f"{gain}/{rate}"
        elif entry.lags and entry.has_known_sign:
            lag = declare_parameter(f"tau{index}", abs(entry.lags[0]), entry.lag_range)
        else:
            lag = ""
        delay = declare_parameter(f"theta{index}", entry.delay, entry.delay_range) if entry.gain else ""
        return entry.format_expression(_DOCUMENT_DIGITS, gain, lag, delay)

    rows = [[format_entry(entry, i, j) for j, entry in enumerate(row)] for i, row in enumerate(entries)]
    loads = {"GL": [row[input_count:] for row in rows]} if len(rows[0]) > input_count else {}
    return {"parameters": parameters, "G": [row[:input_count] for row in rows], **loads}


class SignPreservation(NamedTuple):
    """The entries for the family, with any loads; and whether the sign of det G(0) is uncertain."""

    entries: EstimateMatrix
    is_sign_uncertain: bool = False


def preserve_determinant_sign(entries: EstimateMatrix, input_count: int) -> SignPreservation:
    """Narrow the gain ranges of `entries` to exclude a sign change of det G(0), if that is improbable.

    The probability is that of independent normal errors, of which the ranges hold 99%. Nothing is shortened
    unless the first `input_count` columns are square, have no integrator and are not singular.
    """
    square, shape = [row[:input_count] for row in entries], (input_count, input_count)
    if len(square) != input_count or any(entry.integrators for row in square for entry in row):
        return SignPreservation(entries)
    box, extents = _GainBox(square), np.ones((2, *shape))
    if not box.sign or box.compute_ratio(box.find_worst_corner(extents)) > _MIN_DETERMINANT_RATIO:
        return SignPreservation(entries)
    samples = np.random.default_rng(0).normal(0, 1 / RANGE_DEVIATIONS, (_SAMPLE_COUNT, *shape))
    if np.mean(box.compute_ratio(samples) <= 0) > _MAX_EXCLUDED_PROBABILITY:
        return SignPreservation(entries, is_sign_uncertain=True)
    for _ in range(_MAX_SHRINK_ROUNDS):
        if box.compute_ratio(corner := box.find_worst_corner(extents)) > _MIN_DETERMINANT_RATIO:
            break
        extents[np.array([corner < 0, corner > 0])] *= _SHRINK_FACTOR
    ends = np.where(extents < 1, [box.compute_gains(-extents[0]), box.compute_gains(extents[1])], box.ends)
    shortened = [
        [replace(entry, gain_range=tuple(ends[:, i, j].tolist())) for j, entry in enumerate(row)]
        for i, row in enumerate(square)
    ]
    return SignPreservation([[*inputs, *row[input_count:]] for inputs, row in zip(shortened, entries)])


class _GainBox:
    """G(0) at any point x, where each entry of x is -1 and 1 at the ends of that gain's range."""

    def __init__(self, entries: EstimateMatrix) -> None:
        self._nominal = np.array([[entry.gain for entry in row] for row in entries])
        self.ends = np.moveaxis(np.array([[entry.gain_range for entry in row] for row in entries]), -1, 0)
        self.sign, self._log_determinant = np.linalg.slogdet(self._nominal)

    def compute_gains(self, x: Real) -> Real:
        """Return G(0) at `x`. A gain of known sign is uncertain by a factor, and any other by an amount."""
        end, has_known_sign = np.where(x < 0, *self.ends), self.ends.prod(axis=0) > 0
        ratio = np.divide(end, self._nominal, out=np.ones_like(end), where=has_known_sign)
        return np.where(
            has_known_sign, self._nominal * ratio ** abs(x), self._nominal + (end - self._nominal) * abs(x)
        )

    def compute_ratio(self, x: Real) -> Real:
        """Return det G(0) at the point `x` of the box, divided by the nominal determinant."""
        sign, log_determinant = np.linalg.slogdet(self.compute_gains(x))
        return np.asarray(sign * self.sign * np.exp(log_determinant - self._log_determinant))

    def find_worst_corner(self, extents: Real) -> Real:
        """Return the point with the smallest determinant ratio, within `extents` below and above.

        A determinant is linear in each entry, so that is a corner. The search moves one entry at a time, from
        each of two opposite corners, and may end in a local minimum.
        """
        minima = []
        for x in (-extents[0], extents[1].copy()):
            for i, j in list(np.ndindex(*x.shape)) * 3:
                candidates = np.array([x, x])
                candidates[:, i, j] = -extents[0, i, j], extents[1, i, j]
                x[i, j] = candidates[self.compute_ratio(candidates).argmin(), i, j]
            minima.append(x)
        return min(minima, key=lambda x: float(self.compute_ratio(x)))
