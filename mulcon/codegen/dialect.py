"""The interface of a script language, and the formatting of formulas, which the languages nearly share."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from textwrap import wrap

from mulcon.model.expressions.notation import serialize_number
from mulcon.model.expressions.rational import MONOMIAL_X, Rational
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.polynomials import Polynomial

#: A matrix of code fragments.
type CodeRows = Sequence[Sequence[str]]

#: A list or matrix shorter than this many characters is written on one line.
MAX_INLINE_LENGTH = 50
_COMMENT_WIDTH = 98


class ScriptDialect(ABC):
    """The syntax of one language. User text enters a script only by `format_string` and `format_comment`."""

    name: str
    preamble: str
    epilogue = ""
    comment_prefix: str
    statement_terminator: str
    power_operator: str
    #: The prefix of the control library's functions.
    library_prefix: str
    #: The definitions of helper functions, by name. A script includes those that it calls, in this order.
    functions: Mapping[str, str]
    #: Code templates by name, for `str.format`.
    snippets: Mapping[str, str]

    @abstractmethod
    def format_string(self, text: str) -> str:
        """Return `text` as a string literal."""

    @abstractmethod
    def format_string_list(self, texts: Sequence[str]) -> str:
        """Return `texts` as a list of string literals."""

    @abstractmethod
    def format_array(self, rows: CodeRows) -> str:
        """Return the numeric matrix whose entries are `rows`."""

    @abstractmethod
    def format_system(self, rows: CodeRows) -> str:
        """Return one state-space system from `rows`, whose entries are systems or numbers."""

    @abstractmethod
    def format_diagonal(self, entries: Sequence[str]) -> str:
        """Return the diagonal system of `entries`, which are systems or numbers."""

    @abstractmethod
    def format_static_gain(self, array: str) -> str:
        """Return the system without states whose gain is the matrix `array`."""

    @abstractmethod
    def check_file_name(self, stem: str, script: str) -> str | None:
        """Return a warning if saving `script` under the file name `stem` causes a problem; else None."""

    def format_comment(self, text: str) -> str:
        """Return `text` as wrapped comment lines."""
        return "\n".join(
            f"{self.comment_prefix} {line}" for line in wrap(replace_unprintable(text), _COMMENT_WIDTH)
        )

    def format_assignment(self, name: str, value: str) -> str:
        """Return the statement that assigns the code `value` to the variable `name`."""
        return f"{name} = {value}{self.statement_terminator}"

    def format_numbers(self, values: Real | Complex) -> str:
        """Return the matrix `values` to full precision."""
        return self.format_array([list(map(_format_complex, row)) for row in values.tolist()])

    def format_rational(self, rational: Rational, variable: str) -> str:
        """Return `rational` as a function of `variable`, in the factors in which it was written."""
        numerator, denominator = (
            self._format_factors(side, variable) for side in (rational.numerator, rational.denominator)
        )
        code = _format_product(rational.gain, " * ".join(numerator), " * ")
        if len(denominator) > 1:
            return f"{code} / ({' * '.join(denominator)})"
        return f"{code} / {denominator[0]}" if denominator else code

    def _format_factors(self, factors: tuple[Polynomial, ...], variable: str) -> list[str]:
        """Return each distinct polynomial of `factors` in `variable`, raised to its multiplicity."""

        def format_polynomial(coefficients: Polynomial) -> str:
            """Return the code for the polynomial with `coefficients`, in descending powers, as a factor."""
            terms = [
                _format_product(coefficient, self._format_power(variable, len(coefficients) - 1 - k), "*")
                for k, coefficient in enumerate(coefficients)
                if coefficient
            ]
            return variable if coefficients == MONOMIAL_X else f"({format_code_sum(terms)})"

        return [
            self._format_power(format_polynomial(factor), count) for factor, count in Counter(factors).items()
        ]

    def _format_power(self, base: str, exponent: int) -> str:
        """Return `base` to the power `exponent`; the empty string for an exponent of zero."""
        return "" if exponent == 0 else base if exponent == 1 else f"{base}{self.power_operator}{exponent}"


def format_code_sum(terms: Sequence[str]) -> str:
    """Return the code for the sum of `terms`."""
    return " + ".join(terms).replace("+ -", "- ") or "0"


def replace_unprintable(text: str) -> str:
    """Return `text` with a space for each line break or control character, which could end a comment."""
    return "".join(character if character.isprintable() else " " for character in text)


def _format_product(coefficient: float, factor: str, operator: str) -> str:
    """Return `coefficient` and `factor` joined by `operator`, omitting either if it is 1 or empty."""
    number = serialize_number(coefficient)
    if not factor:
        return number
    return number[:-1] + factor if number in ("1", "-1") else number + operator + factor


def _format_complex(value: complex) -> str:
    """Return `value` as a literal to full precision, without an imaginary part if that is zero."""
    if not value.imag:
        return serialize_number(value.real)
    return (
        f"{serialize_number(value.real)}{'-' if value.imag < 0 else '+'}{serialize_number(abs(value.imag))}j"
    )
