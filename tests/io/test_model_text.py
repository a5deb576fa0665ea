"""Plants in MATLAB's notation, in LaTeX and from PDFs, against their values worked out in Python."""

import random

import numpy as np
import pytest

from mulcon import MulconError, Session
from mulcon.io.loader import load_design, parse_plant

S = 0.3j
Z = np.exp(0.5 * S)
LAG = 10 / ((S + 1) * (0.1 * S + 1))
DELAYED_LAG = 2 * np.exp(-3 * S) / (10 * S + 1)

SCRIPT = """%{
G = tf(1, 1)
%}
clear all; close all
s = tf('s');  % it's the variable
p.gain = 2; tau = [10 -1]';
G(1,1) = p.gain*exp(-3*s) ...
    / (tau(1)*s + 1);
G(2,2) = zpk([], [-1, -10], 100);
G(2,2).InputDelay = 1;
for k = 1:3, figure(k); step(G), title('Continuous-time model.'), end
peak = getPeakGain(G);
"""
PRINTED = """G =

  From input "fuel" to output...
                    2
   hot:  exp(-3*s) * --------
                 10 s + 1

   cold:  0

  From input "air" to output...
         -s + 1
   hot:  ------
         s + 1

   cold:  4

Continuous-time transfer function.
"""
PRINTED_STATES = """sys =
  A =
        x1
   x1   -1
   x2   10

        x2
   x1    0
   x2  -10
  B =
       u1
   x1  10
   x2   0
  C =
       x1  x2
   y1   0   1
  D =
       u1
   y1   0

  Input delays (seconds): 2

Continuous-time state-space model.
"""
UNAMBIGUOUS_MODELS = [
    ("1.2×10−3/(2.5·10-1s+2*10-19)", 0.0012 / (0.25 * S + 1)),
    ("tf(10, conv([1 1], [.1 1]))", LAG),
    ("tf(2, [10 1], 'inputdelay', 1, OutputDelay=2)", DELAYED_LAG),
    ("zpk(-2, [-1+2i -1-2i], 3)", 3 * (S + 2) / (S**2 + 2 * S + 5)),
    ("ss([-1 0\n 10 -10], [10 0]', [0 1], 0, 'IODelay', 2)", LAG * np.exp(-2 * S)),
    ("s = tf('s'); H = 2*ss(-1, 1, 1, 1)*exp(-s)", 2 * (1 / (S + 1) + 1) * np.exp(-S)),
    ("tf({1, [1 0]}, {[1 1], [1 2]}, 'IODelay', [1 0])", [[np.exp(-S) / (S + 1), S / (S + 2)]]),
    ("tf(1, [1 -0.5], 0.5, 'InputDelay', 3)", Z**-3 / (Z - 0.5)),
    ("ss(0.5, 1, 1, 0, 0.5, 'OutputDelay', 3)", Z**-3 / (Z - 0.5)),
    ("tf(1, [1 -0.5], 0.5, 'Variable', 'z^-1')", 1 / (1 - 0.5 / Z)),
    ("z = tf('z', 0.5); G = z^-2/(z - .5)", Z**-2 / (Z - 0.5)),
    ("G = tf(2, [10 1], 'InputDelay', 1); set(G, 'InputDelay', 3)", DELAYED_LAG),
    ("a = 2; G = [a - 1 -a^2, 2^-1 2^3^2]/(s + 1)", np.array([[1, -4, 0.5, 64]]) / (S + 1)),
    ("num = 10; den = [0.1 1.1 1];", LAG),
    ("A = zeros(2); A(1,1) = -1; A(2,:) = [10 -10]; B = [10; 0]; C = [0 1];", LAG),
    ("H = feedback(tf(1, [1 0]), 2); F = series(H, tf(3));", 3 / (S + 2)),
    (SCRIPT, [[DELAYED_LAG, 0], [0, LAG * np.exp(-S)]]),
    (PRINTED, [[DELAYED_LAG, (1 - S) / (S + 1)], [0, 4]]),
    (PRINTED_STATES, LAG * np.exp(-2 * S)),
    ("ans =\n\n     100\n  ------------\n  (s+1) (s+10)\n\nContinuous-time zero/pole/gain model.", LAG),
    ("          1\n  z^(-3) * -------\n    z - 0.5\n\nSample time: 0.5 seconds\n", Z**-3 / (Z - 0.5)),
    ("Transfer function 'G' from input 'u1' to output ...\n\n      1\n y1:  -\n      s\n", 1 / S),
    ("   10\n-------\n 0.1 s^2 + 1.1 s\n\n     + 1\n", LAG),
    ("G: |\n        10\n  -------------------\n  0.1 s^2 + 1.1 s + 1\n", LAG),
    ("name: p\nG: tf(2, [10 1], 'InputDelay', 3)", DELAYED_LAG),
    ("% eq. 4\n\\begin{equation}\nG_p(s) = \\frac{2e^{-3s}}{10s+1}.\n\\end{equation}", DELAYED_LAG),
    ("A: [-1 0; 10 -10]\nB: [10; 0]\nC: 0 1\ninput_delays: [2]", LAG * np.exp(-2 * S)),
    ("A: [[-1, 0], [0, -2]]\nB: [1, 1]\nC: [1 -1]", 1 / (S + 1) - 1 / (S + 2)),
    ("G: [1/s, 2\n    3, 4]", [[1 / S, 2], [3, 4]]),
    ("G: '[1/s 2\n    3 4]'", [[1 / S, 2], [3, 4]]),
    ("G:\n - [2 exp(-3 s)/(10 s + 1)]\n - ['1 -1/s']", [[DELAYED_LAG], [1 - 1 / S]]),
    ("G: 1/(2e−3s + 1)", 1 / (0.002 * S + 1)),
]


def evaluate_plant(plant):
    return plant.g.evaluate(np.array([S]))[0]


@pytest.mark.parametrize(("text", "expected"), UNAMBIGUOUS_MODELS, ids=range(len(UNAMBIGUOUS_MODELS)))
def test_unambiguous_notation_has_no_warning(tmp_path, text, expected):
    (path := tmp_path / "any.name").write_text(text, encoding="utf-8")
    for plant in (parse_plant(text), load_design(path).plant):
        np.testing.assert_allclose(evaluate_plant(plant), np.atleast_2d(expected), rtol=1e-12)
        assert not plant.warnings


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        ("2e−3s/(10s + 1)", DELAYED_LAG, "lost their superscripts"),
        ("G: 2/(10s + 1) e-3.0 s", DELAYED_LAG, "lost their superscripts"),
        ("G: [[2 e−3s/(10s + 1)]]", DELAYED_LAG, "lost their superscripts"),
        ("2e-3s/(10s + 1)", 0.002 * S / (10 * S + 1), "small number times s"),
        ("10/(0.1s2 + 1.1s + 1)", LAG, "Write s^2"),
        ("G:\n - [1/s -2/(s+1)]", [[1 / S, -2 / (S + 1)]], "spaces were taken"),
        ("G:\n - [1,5/s, 2]", [[1, 5 / S, 2]], "decimal comma"),
        ("G = tf(1, [1 0]); C = tf(2, 1); T = feedback(G*C, 1);", 1 / S, "and not C or T"),
        ("num = 1; den = [1 0]; delay = 3;", 1 / S, "delay is not used"),
        ("A = 0.9; B = 1; C = 1; T = 0.1;", 1 / (S - 0.9), "T is not used"),
        ("tf(1, [1 -0.5], -1)", 1 / (np.exp(S) - 0.5), "no sampling period"),
    ],
)
def test_ambiguous_notation_warns(text, expected, message):
    plant = parse_plant(text)
    np.testing.assert_allclose(evaluate_plant(plant), np.atleast_2d(expected), rtol=1e-12)
    assert message in plant.warnings[0] and plant.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k = 1;\nk = system('ls');\nG = tf(k, [1 1]);", "p.m:2: the function 'system' is not read"),
        ("k = 1;\nif x\n k = 2;\nend\nG = tf(k, [1 1]);", "p.m:3: an assignment in a loop"),
        ("G = tf(1, [1 1]);\nG = c2d(G, 1);", "use 'sample'"),
        ("K = tf(1, [1 1]);\nG = identified(3);", "p.m:2: the function 'identified'"),
        ("G = tf(1, [1 1]);\nG.num = 2;", "p.m:2: the property 'num'"),
        ("k = 1;\nk += 1;\nG = tf(k, [1 1]);", "p.m:2: this kind of assignment"),
        ("G = exp(-s)*tf(1, [1 1]); G.InputDelay = 2;", "replaces the model's dead time or adds"),
        ("G = tf(1, [1 1], 1) + tf(1, [1 1], 2);", "different sampling periods"),
        ("H = tf(1, [1 1]); F = tf(1, [1 2]);", "several models: H and F"),
        ("G = zpk([], [1i 2], 1);", "conjugate pairs"),
        ("G = tf(1, [1 1]\n", "p.m:1: this bracket is never closed"),
        (PRINTED.replace("   cold:  4\n", ""), "the same outputs"),
        (PRINTED + "and more", "p.m:18: this line"),
        (PRINTED_STATES + "Internal delays (seconds): 1", "internal delays"),
        ("x = [1 2]*[1 2]; G = tf(x);", "incompatible operands for '*': 1×2 matrix, 1×2 matrix"),
        ("G = tf(1, 1e999);", "too large or too small"),
        ("G = tf(1, [1 1])^1e9;", "at most 200"),
        ("G = tf(zeros(1e9));", "at most 1000"),
        ("G = tf(1, 1:1e12);", "at most 1000"),
        ("G(1e9, 1) = tf(1);", "from 1 to 1000"),
        ("x = 1;" + "x = [x x; x x];" * 40 + "G = tf(x);", "at most 1000"),
        ("x = ones(1000);" + "x = x + x;" * 100 + "G = tf(x(1,1));", "computes more than 50,000,000"),
        ("G = tf(" + "(" * 900 + "1" + ")" * 900 + ");", "nested more than"),
    ],
    ids=lambda value: value[-24:],
)
def test_unreadable_model_is_refused(tmp_path, text, message):
    (path := tmp_path / "p.m").write_text(text)
    with pytest.raises(MulconError) as error:
        load_design(path)
    assert message in str(error.value)


def test_printed_model_round_trip(tmp_path):
    (tmp_path / "p.txt").write_text(PRINTED)
    first = Session().run(f"load '{tmp_path}/p.txt'; save '{tmp_path}/d.yaml'; load '{tmp_path}/d.yaml'")
    assert (first.data["inputs"], first.data["outputs"]) == (["fuel", "air"], ["hot", "cold"])
    assert load_design(tmp_path / "d.yaml").plant.document["G"][0][0] == "2exp(-3s)/(10s+1)"


def test_matlab_at_the_prompt():
    result = Session().run("plant [tf(2, [10 1], 'InputDelay', 3); zpk([], 0, 1)]; response 0.3")
    assert result.data == Session().run("plant [2exp(-3s)/(10s+1); 1/s]; response 0.3").data


MUTATION_FRAGMENTS = [
    *"[](){}:,;=-'\"*^/\\%\n .e0sz&",
    "1e999",
    "...",
    "tf(",
    "end",
    "[]",
    "{}",
    "'a'",
    "1i",
    "G",
    "\\frac",
]


def measure_refusal_rate(seed, count):
    """Return the fraction of `count` mutated inputs that is refused. Any other exception propagates."""
    rng, refusal_count = random.Random(seed), 0
    for _ in range(count):
        text = rng.choice(UNAMBIGUOUS_MODELS)[0]
        for _ in range(rng.randint(1, 3)):
            offset = rng.randrange(len(text) + 1)
            text = (
                text[:offset]
                + rng.choice([*MUTATION_FRAGMENTS, ""])
                + text[offset + rng.choice([0, 0, 1, 3, 9]) :]
            )
        try:
            parse_plant(text)
        except MulconError:
            refusal_count += 1
    return refusal_count / count


def test_mutated_texts_are_read_or_refused():
    assert 0.5 < measure_refusal_rate(0, 500) < 0.98
