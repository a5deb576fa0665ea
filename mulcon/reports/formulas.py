"""Formatting of rational functions, polynomials and roots in a design's variable: s, z or w."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, Term
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.expressions.rational import Rational, ZeroPoleGain
from mulcon.model.spectrum import Spectrum
from mulcon.model.units import STORED_UNIT, DisplayUnit
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.polynomials import Polynomial, build_conjugate_factors, multiply_polynomials
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, SUM_ROUND_OFF, remove_round_off, round_significant
from mulcon.reports.formatting import (
    format_compact,
    format_conjugate_pair,
    get_frequency_display,
)

_DISPLAY_DIGITS, _DATA_DIGITS = 4, 13
_MAX_LINE_LENGTH = 66
#: The round-off that forming z leaves in its modulus, and in its angle.
_ORIGIN_TOLERANCE, _REAL_AXIS_TOLERANCE = 1e-13, 1e-14


@dataclass(frozen=True)
class FormulaFormatter:
    """Formats functions in `variable`. It takes their roots in the operator: s, or `(z - 1)/period`."""

    variable: str
    period: float
    #: The unit in which the natural frequencies of roots are listed.
    frequency_unit: DisplayUnit = STORED_UNIT

    @staticmethod
    def from_design(design: DesignState) -> FormulaFormatter:
        """Return the formatter for `design`: in s if it is continuous, and otherwise in z or w."""
        unit = get_frequency_display(design)
        if design.sampling is None:
            return FormulaFormatter("s", 0.0, unit)
        return FormulaFormatter("w" if design.sampling.approach == "w" else "z", design.sampling.period, unit)

    def convert_operator_points(self, roots: Complex) -> Complex:
        """Convert `roots` from the operator to the variable. A root at z = -1 is infinite in w."""
        z = 1 + self.period * roots
        if self.variable == "z":
            return np.where(np.abs(z) < _ORIGIN_TOLERANCE, 0, z)
        if self.variable == "w":
            return np.where(np.abs(z + 1) < EQUALITY_TOLERANCE, np.inf, 2 * roots / (z + 1))
        return roots

    def convert_s_points(self, s: Complex) -> Complex:
        """Convert the points `s` to the variable. One on the negative real axis of z becomes exactly real."""
        if not self.period:
            return s
        z = np.exp(s * self.period)
        roots = np.expm1(s * self.period) / self.period
        return self.convert_operator_points(
            np.where(np.abs(z.imag) < _REAL_AXIS_TOLERANCE * np.abs(z), roots.real, roots)
        )

    def convert_roots(self, roots: Complex) -> Complex:
        """Convert `roots` from the operator to the variable, slowest first, omitting infinite ones."""
        points = self.convert_operator_points(roots[np.lexsort((-roots.imag, np.abs(roots)))])
        return points[np.isfinite(points)]

    def convert_zpk(self, function: ZeroPoleGain) -> ZeroPoleGain:
        """Convert `function` from the operator to the variable.

        A factor `x - r` is `(z - Z)/T`, or `(1 + T r/2)(w - W)/(1 - T w/2)`, for the images Z and W of r.
        """
        zeros, poles = self.convert_roots(function.zeros), self.convert_roots(function.poles)
        if self.variable != "w":
            return ZeroPoleGain(
                function.gain * (self.period or 1.0) ** function.relative_degree, zeros, poles
            )
        numerator_gain, denominator_gain = (
            np.prod(
                np.where(
                    np.isfinite(self.convert_operator_points(roots)), 1 + self.period * roots / 2, -roots
                )
            )
            for roots in (function.zeros, function.poles)
        )
        gain = (
            function.gain
            * (numerator_gain / denominator_gain).real
            * (-self.period / 2) ** function.relative_degree
        )
        return ZeroPoleGain(
            float(gain), np.append(zeros, [2 / self.period] * function.relative_degree), poles
        )

    def format_factored(self, function: ZeroPoleGain, digits: int | None = None) -> str:
        """Format `function` in factors, to `digits` or else to enough digits to distinguish its roots."""
        converted = self.convert_zpk(function)
        digits = digits or self._choose_digits(np.append(converted.zeros, converted.poles))
        numerator, denominator = (
            _build_rounded_factors(roots, digits) for roots in (converted.zeros, converted.poles)
        )
        rational = Rational(converted.gain, tuple(numerator), tuple(denominator))
        return serialize_expression(Expression.from_terms([Term(0.0, rational)], self.variable), digits)

    def format_wrapped(self, function: ZeroPoleGain) -> str:
        """Format `function`; if it is long, with spaces between factors and the denominator on a new line."""
        if len(text := self.format_factored(function)) <= _MAX_LINE_LENGTH:
            return text
        numerator, _, denominator = re.sub(r"(?<=[^(/])\(", " (", text).partition("/")
        return f"{numerator}\n/ {denominator}" if denominator else numerator

    def format_full_precision(self, function: ZeroPoleGain) -> str:
        """Format `function` with all its accurate digits, for programs to read."""
        return self.format_factored(function, _DATA_DIGITS)

    def build_coefficient_data(self, function: ZeroPoleGain) -> dict[str, Any]:
        """Return the gain, roots and coefficients of `function` in the variable, by their JSON keys."""
        converted = self.convert_zpk(function)
        return {
            "gain": converted.gain,
            "zeros": converted.zeros,
            "poles": converted.poles,
            "numerator": converted.gain * _expand_monic_polynomial(converted.zeros),
            "denominator": _expand_monic_polynomial(converted.poles),
        }

    def build_function_data(self, function: ZeroPoleGain) -> dict[str, Any]:
        """Return the full-precision text, gain, roots and coefficients of `function`, by their JSON keys."""
        return {"text": self.format_full_precision(function), **self.build_coefficient_data(function)}

    def compute_coefficients(self, modes: Spectrum) -> Real:
        """Return the monic polynomial in the variable whose roots are `modes`, in descending powers."""
        return _expand_monic_polynomial(self.convert_roots(modes.snap_to_axes()))

    def format_pole_polynomial(self, modes: Spectrum) -> str:
        """Format the expanded monic polynomial whose roots are `modes`."""
        return self.format_polynomial(self.compute_coefficients(modes), modes.snap_to_axes())

    def format_polynomial(self, coefficients: Real, poles: Complex) -> str:
        """Format `coefficients`, in descending powers, with the digits that a system with `poles` needs."""
        digits, text = self._choose_digits(self.convert_roots(poles)), ""
        for power, c in reversed(list(enumerate(coefficients[::-1].tolist()))):
            monomial = {0: "", 1: self.variable}.get(power, f"{self.variable}^{power}")
            magnitude = format_compact(abs(c), digits + 1)
            if c:
                text += (
                    f" {'-' if c < 0 else '+'} {'' if monomial and magnitude == '1' else magnitude}{monomial}"
                )
        return re.sub(r"^ - ", "-", text.removeprefix(" + ")) or "0"

    def format_roots(self, roots: Complex) -> list[str]:
        """Format `roots` in the variable, with one item for each conjugate pair."""
        return [format_conjugate_pair(root) for root in self.convert_roots(roots).tolist() if root.imag >= 0]

    def _choose_digits(self, points: Complex) -> int:
        """Return the digits needed to distinguish `points`, which fast sampling clusters around z = 1."""
        if self.variable != "z":
            return _DISPLAY_DIGITS
        distances = np.abs(points[points != 1] - 1) ** np.where(points[points != 1].imag, 2, 1)
        return min(_DISPLAY_DIGITS + int(-np.log10(distances.min(initial=1))), _DATA_DIGITS)


def _build_rounded_factors(roots: Complex, digits: int) -> list[Polynomial]:
    """Return the real factors with `roots`, rounded to `digits` so that equal ones print as a power."""
    factors = build_conjugate_factors(sorted(roots.tolist(), key=bool))
    return [tuple(round_significant(c, digits) + 0.0 for c in factor) for factor in factors]


def _expand_monic_polynomial(roots: Complex) -> Real:
    """Return the coefficients of the monic polynomial with `roots`, with round-off removed."""
    factors = build_conjugate_factors(roots.tolist())
    magnitudes = multiply_polynomials(tuple(map(abs, factor)) for factor in factors)
    return remove_round_off(multiply_polynomials(factors), SUM_ROUND_OFF * magnitudes)
