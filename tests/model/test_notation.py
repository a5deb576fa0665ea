"""The language of expressions, checked against Python's own arithmetic."""

import cmath

import numpy as np
import pytest
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st

from mulcon.errors import MulconError
from mulcon.model.expressions.notation import (
    parse_expression,
    parse_matrix,
    serialize_expression,
    serialize_matrix,
)
from mulcon.model.systems.transfer_matrix import TransferMatrix

S = 0.3 + 0.7j
FUZZ = settings(
    max_examples=80, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)


def evaluate_text(text):
    return TransferMatrix(parse_matrix(text)).evaluate(np.array([S]))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("12.8*exp(-s)/(16.7*s+1)", 12.8 * cmath.exp(-S) / (16.7 * S + 1)),
        ("12.8e^(-s)/(16.7s+1)", 12.8 * cmath.exp(-S) / (16.7 * S + 1)),
        ("12.8e^-2s/(16.7s+1)", 12.8 * cmath.exp(-2 * S) / (16.7 * S + 1)),
        ("12.8/(16.7s+1) exp(-s)", 12.8 * cmath.exp(-S) / (16.7 * S + 1)),
        ("2/((s+1)(s+2))", 2 / ((S + 1) * (S + 2))),
        ("s**2", S**2),
        ("-s^2", -(S**2)),
        ("2^3^2", 512),
        ("s^-2", S**-2),
        ("2e-3s", 0.002 * S),
        ("s^3(s+1)", S**3 * (S + 1)),
        ("s^2s", S**3),
        ("1/s/(s+1)", 1 / S / (S + 1)),
        ("1/2*s", S / 2),
        ("1 - s - 2", -1 - S),
        ("exp(-s)/(s+1) - 2exp(-3s)/s", cmath.exp(-S) / (S + 1) - 2 * cmath.exp(-3 * S) / S),
        ("exp(-2(s+1))", cmath.exp(-2 * (S + 1))),
        ("exp(-s/4)^2", cmath.exp(-S / 2)),
        ("EXP(-S)/(2PI S+1)", cmath.exp(-S) / (2 * cmath.pi * S + 1)),
        ("se^{−2s}", S * cmath.exp(-2 * S)),
        ("2e⁻³ˢ/(s²+1)", 2 * cmath.exp(-3 * S) / (S**2 + 1)),
        ("se⁻⁰·⁵ˢ + e⁻ˢ", S * cmath.exp(-0.5 * S) + cmath.exp(-S)),
        ("2 e^-3 s/(s + 1)", 2 * cmath.exp(-3 * S) / (S + 1)),
        (
            r"-\dfrac{1{,}5\,\mathrm{e}^{-2s}}{s\left(s^{2}+1\right)}",
            -1.5 * cmath.exp(-2 * S) / S / (S**2 + 1),
        ),
        (r"\frac{1}{s}\frac{2}{s+1} \cdot 10^{-3}", 2e-3 / S / (S + 1)),
        (
            "\\left[\\begin{array}{c} 2 s\n - 1 \\\\[2mm] s + 1 \\\\ \\end{array}\\right]",
            [[2 * S - 1], [S + 1]],
        ),
        (r"\frac{1}{s}\begin{pmatrix} 1 & -2 \\ 3 & 4 \end{pmatrix}", np.array([[1, -2], [3, 4]]) / S),
        ("[1 0; 0 -1]", [[1, 0], [0, -1]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 3]", [[-1, 3]]),
        ("[1/(s + 1) 2]", [[1 / (S + 1), 2]]),
        ("[1 2\n 3 4]", [[1, 2], [3, 4]]),
        ("2[1 s]/(s+1)", [[2 / (S + 1), 2 * S / (S + 1)]]),
        ("1/(s+1) [1; 2]", [[1 / (S + 1)], [2 / (S + 1)]]),
    ],
)
def test_valid_notation_has_expected_value(text, expected):
    np.testing.assert_allclose(evaluate_text(text), np.atleast_2d(expected), rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/2s", "Add brackets"),
        ("1/(s+1)(s+2)", "Add brackets"),
        (r"\frac12", "two arguments in braces"),
        (r"\sqrt{s}", "unknown name"),
        ("[1 - 2]", "ambiguous"),
        ("[1 2; 3]", "row 2 has 1 entries"),
        ("exp(2s)", "negative dead time"),
        ("exp(-s^2)", "only a dead time"),
        ("1/(exp(-s)+exp(-2s))", "negative dead time"),
        ("1/(s-s)", "divides by zero"),
        ("s+z", "mixes s and z"),
        ("s^0.5", "whole number"),
        ("(s+1", "never closed"),
        ("0,5", "Decimals take a point"),
        ("", "unexpected end"),
        ("1e999", "too large or too small"),
        ("exp(-1e140s*1e9)^200", "too large or too small"),
        ("9^9^9^9", "too large or too small"),
        ("((s+1)^200)^200", "degree is above"),
        ("(1+exp(-s)+exp(-pi s))^200", "different dead times"),
        ("(" * 5000 + "s", "nested"),
        ("__import__('os')", "unknown name"),
    ],
)
def test_invalid_notation_has_specific_error(text, message):
    with pytest.raises(MulconError, match=message):
        parse_matrix(text)


def _build_compound_texts(operands):
    pairs = st.tuples(operands, st.sampled_from("+-*/"), operands).map(lambda p: "({}){}({})".format(*p))
    return pairs | st.tuples(operands, st.integers(-2, 3)).map(lambda p: "({})**{}".format(*p))


_numbers = st.floats(0.01, 100).map(repr)
_leaves = _numbers | st.just("s") | _numbers.map("(s+{})".format) | st.floats(0, 5).map("exp(-{!r}*s)".format)
_texts = st.recursive(_leaves, _build_compound_texts, max_leaves=8)


@FUZZ
@given(_texts)
def test_value_matches_python_arithmetic(text):
    try:
        actual = evaluate_text(text)[0, 0]
    except MulconError:
        reject()
    assert actual == pytest.approx(eval(text, {"s": S, "exp": cmath.exp}), rel=1e-7, abs=1e-9)


@FUZZ
@given(_texts, _texts)
def test_serialization_round_trips_exactly(first, second):
    try:
        matrix = ((parse_expression(first), parse_expression(second)),)
    except MulconError:
        reject()
    assert parse_expression(serialize_expression(matrix[0][0])) == matrix[0][0]
    assert parse_matrix(serialize_matrix(matrix)) == matrix


#: The default alphabet, all that UTF-8 can encode. Deriving it from the codec takes seconds.
_any_text = st.text(st.characters(exclude_categories=["Cs"]), max_size=20)
_WORDS = [
    *"sszwe()()[]+-*/^,; \n.0129",
    "exp(",
    "exp(-s)",
    "**",
    "pi",
    "1e149",
    "1e-149",
    "200",
    "(s+1)",
    "İ",
    "²",
]


@FUZZ
@given(st.lists(st.sampled_from(_WORDS), max_size=14).map("".join) | _any_text)
def test_arbitrary_text_raises_only_mulcon_error(text):
    try:
        poles = TransferMatrix(parse_matrix(text)).poles
    except MulconError as error:
        assert str(error)
    else:
        assert np.isfinite(poles.values).all()
