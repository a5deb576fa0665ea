"""MATLAB scripts give the plant that Octave would, or are refused with the line that is not understood."""

import numpy as np
import pytest

from mulcon import MulconError
from mulcon.io.loader import load_design

S = 0.3j
#: The statements between `K = 1;` and `G = tf(K, [5 1]);`, and the value of K that they leave.
EXECUTED = [
    ("for n=1:3 K=K*2; end", 8),
    ("for (n=1:3) K=K*2; end", 8),
    ("for (n = 1:3)\n K = K*2;\nendfor", 8),
    ("for K = [2 3 4], end", 4),
    ("for a=1:2, for b=1:3 K=K+a*b; end, end", 19),
    ("for n=1:9, if n==2, continue, elseif n>3, break, end, K=K+n; end", 5),
    ("for n=1:0, K=2; end", 1),
    ("while K < 20 K = 3*K; end", 27),
    ("while true, K = K + 1; if K >= 4 break; end, end", 4),
    ("if K > 0 K = 2; else K = 3; end", 2),
    ("if (K ~= 1) K = 2; else if K K = 5; end, end", 5),
    ("fast = false; if ~fast && K == 1 || K > 5, K = 6; end", 6),
    ("unit = 'min'; switch unit, case 's', K = 2; case {'h', 'min'} K = 60; otherwise K = 0; end", 60),
    ("switch K + 1\n case 1\n  K = 7;\n otherwise\n  K = 8;\nend", 8),
    ("if strcmp('a', 'b'), K = 2; end", 1),
    ("if K < 0, return, end", 1),
    ("%{\n%{\nK = 2;\n%}\nK = 3;\n%}\nK = K + 3;", 4),
    ("%{ not a block\nK = 2;\n%}", 2),
    ("K = 1 + ... K = 5\n 2;", 3),
    ("K = K - -1;", 2),
    ("function y = twice(x)\n K = 9; y = 2*x;\nend\ntwice(K); K = 3;", 3),
    ("v = [1 2]; v(2) = 7; p.k = v(2); K = p.k;", 7),
    ("v = [5 5 5]; w = 1; clear v*; v(2) = 4; K = length(v);", 2),
    ("v = [5 5 5]; clearvars -except K; v(2) = 4; K = length(v);", 2),
    ("v = [5 5 5]; clear('v'); v(2) = 4; K = length(v);", 2),
    ("disp K=2", 1),
    ("clc; close all; format long; hold on; figure; tic; disp('K = 2'); fprintf('%d', K); K", 1),
    ("x = rand(3); if x(1) > 2, error('no'); end; [m, n] = size(x); for q = 1:m, plot(x(q, :)); end", 1),
    ("try, pkg load control; catch failure, disp(failure.message); end", 1),
    ("if ~exist('tf'), disp('no toolbox'); return; end", 1),
    ("x = zeros(1000); for a = 1:1000, for b = 1:1000, x(a, b) = a; end, end", 1),
    ("data = load('identified.mat');", 1),
    ("load identified.mat tau", 1),
    ("load identified; K = 2;", 2),
    ("global K; K = 2; disp(K)", 2),
]
#: Each may change K in a way that is not followed.
INVALIDATING = [
    "load identified",
    "load('identified.mat')",
    "load identified.mat K",
    "load identified -regexp ^K",
    "parameters",
    "parameters();",
    "run parameters.m",
    "run('parameters.m')",
    "source parameters.m",
    "eval('K = 2');",
    "text = evalc('K = 2');",
    "feval('eval', 'K = 2');",
    "assignin('base', 'K', 2)",
    "set_gain(2)",
    "set_gain 2",
    "global K",
    "global K; K = 1; x = bump(1);",
    "syms K",
    "K++",
    "++K;",
    "--K;",
    "K(1)--;",
    "x = K++ + 1;",
    "K *= 2;",
    "K .*= 2;",
    "K |= 0;",
    "x = K = 2;",
    "x = 1 + (K = 2);",
    "disp(K = 2)",
    "[x, K] = deal(1, 2);",
    "[K(1) x] = deal(2, 2);",
    "K(end) = 2;",
    "K.('a') = 2;",
    "if unknown K = 2; end",
    "if unknown(1), disp(1), else K = 2; end",
    "if unknown, parameters, end",
    "if unknown, clear K, end",
    "if (K = 2), end",
    "for K = unknown, end",
    "for (K = unknown) disp(1), end",
    "for n = 1:3, if unknown, break, end, K = K + 1; end",
    "while unknown, K = 2; end",
    "while true, K = K + 1; end",
    "do K = K + 1; until K > 3",
    "switch unknown, case 1 K = 2; end",
    "try K = 2; catch, end",
    "try, unknown(1, 2), catch K, end",
    "unwind_protect K = 2; unwind_protect_cleanup disp(1); end_unwind_protect",
    "function y = bump(x), assignin('caller', 'K', x); y = x; end, y = bump(2);",
    "bump = @() evalin('base', 'K = 2;'); K = 1; x = bump();",
    "function y = sqrt(x), y = 9; end, K = sqrt(4);",
    "2; log(5); K = ans;",
]
SCRIPTS = [
    ("G = tf(1, [1 1]); if true, return; end; G = tf(2, [1 1]);", 1 / (S + 1)),
    ("G = tf(1, [1 1]); for n = 1:3, G = 2*G; if n == 2, return; end, end; G = 0*G;", 4 / (S + 1)),
    ("G = minreal(tf([1 -1.000000001], conv([1 -1], [1 2])));", 1 / (S + 2)),
    ("G = minreal(tf([1 -2 5.000000001], conv([1 -2 5], [1 2])));", 1 / (S + 2)),
    ("G = minreal(tf([1 -1.001], [1 1 -2]));", (S - 1.001) / (S**2 + S - 2)),
    ("G = tf(1, [1 1]); plot_results(G); step(G); grid on; sim('loop');", 1 / (S + 1)),
    ("tf(1, [1 1])\nstep(ans); grid on", 1 / (S + 1)),
    ("function out = build\nG = tf(1, [1 1]);\nout = 2*G;\nfunction helper\nout = 0;", 2 / (S + 1)),
    ("function G = build()\nG = tf(1, [1 1]);\nend\nfunction G = other()\nG = tf(2);\nend", 1 / (S + 1)),
    ("H = tf(1, [1 1]); [y] = step(H*s); [A, B, C, D] = ssdata(H);", 1 / (S + 1)),
    ("%{\n1/(s+3)\n%}\n1/(s+1)", 1 / (S + 1)),
    ("num = 1; den = [1 1]; C = tf([1 2], [1 0]);", 1 / (S + 1)),
    (
        "k = [1 2; 3 4]; for i = 1:2, for j = 1:2, G(i,j) = tf(k(i,j), [i 1], 'InputDelay', j); end, end",
        np.array([[1, 2], [3, 4]]) * np.exp([-S, -2 * S]) / np.array([[S + 1], [2 * S + 1]]),
    ),
]
#: In each, line 2 keeps the plant from being known.
REFUSED_SCRIPTS = [
    "G = tf(1, [1 1]);\nload identified",
    "G = tf(1, [1 1]);\nadd_delay",
    "G = tf(1, [1 1]);\nif unknown, return; end\nG = tf(2, [1 1]);",
    "G = tf(1, [1 1]);\nif unknown, set(G, 'InputDelay', 2); end",
    "G = tf(1, [1 1]);\nG.set('InputDelay', 2);",
    "p.G = tf(1, [1 1]); G = p.G;\nset(G(1), 'InputDelay', 2);",
    "x = 1;\nload identified\nG(1, 2) = tf(1, [1 1]);",
    "x = 1;\nload identified\nG = tf(e, [1 1]);",
    "% A function\nfunction G = build(e)\nG = tf(e, [1 1]);",
    "function G = build\nK = 1; bump; G = tf(K, [1 1]);\nfunction bump\nK = 2;\nend\nend",
    "x = 1;\nP = identify(x);\nW = tf(1, [1 1]);",
    "A = -1; B = 1; C = 1;\nif unknown, D = 2; end",
    "x = 1;\nG = minreal(tf([1 -1.000001], [1 1 -2]));",
    "v = [2 3];\nG = tf(v([true true]), [1 1]);",
]


def load_script(directory, text):
    (path := directory / "p.m").write_text(text)
    return load_design(path).plant


def assert_response(plant, expected):
    np.testing.assert_allclose(plant.g.evaluate(np.array([S]))[0], np.atleast_2d(expected), rtol=1e-12)


@pytest.mark.parametrize(("statements", "expected_gain"), EXECUTED)
def test_understood_statements_leave_the_right_value(tmp_path, statements, expected_gain):
    plant = load_script(tmp_path, f"K = 1;\n{statements}\nG = tf(K, [5 1]);")
    assert_response(plant, expected_gain / (5 * S + 1))
    assert not plant.warnings


@pytest.mark.parametrize("statements", INVALIDATING)
def test_unknown_statement_invalidates_its_targets(tmp_path, statements):
    with pytest.raises(MulconError, match=r"^p\.m:2: "):
        load_script(tmp_path, f"K = 1;\n{statements}\nG = tf(K, [5 1]);")


@pytest.mark.parametrize(("text", "expected"), SCRIPTS)
def test_script_gives_the_expected_plant(tmp_path, text, expected):
    assert_response(load_script(tmp_path, text), expected)


@pytest.mark.parametrize("text", REFUSED_SCRIPTS)
def test_refusal_names_the_line(tmp_path, text):
    with pytest.raises(MulconError, match=r"^p\.m:2: "):
        load_script(tmp_path, text)


def test_controller_does_not_replace_unread_plant(tmp_path):
    with pytest.raises(MulconError, match="C, which is a controller's name"):
        load_script(tmp_path, "load identified\nC = tf([1 2], [1 0]);")


def test_deeply_nested_blocks_are_refused(tmp_path):
    with pytest.raises(MulconError, match="nested more than"):
        load_script(tmp_path, "if 1, " * 900 + "G = tf(1);")
