"""Random loops around plants given as N over d to a few digits, with their true verdicts.

python -m tests.support.rounded_plants [LOOPS [FIRST_SEED]]
"""

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import mpmath
import numpy as np
from scipy import linalg

from mulcon import Session

#: A closed-loop pole this near to the axis, relative to the largest, gives no expected verdict.
AXIS_TOLERANCE = 1e-7
#: The verdict is robust if the loop would keep it with this many times the rounding.
SAFETY_FACTOR = 2


class RoundedCase(NamedTuple):
    #: The plant's file, as a dictionary.
    document: dict
    #: What to run after loading it. The last command is `stability`.
    commands: str
    #: "stable" or "unstable"; None where the rounding leaves it open.
    expected_verdict: str | None


def generate_rounded_case(rng):
    """Draw a rounded plant, its gains and its expected verdict from `rng`."""
    size, order, digits = rng.integers(2, 4), rng.integers(2, 7), rng.choice([3, 4, 6, 8])
    kind = rng.choice(["stable", "unstable", "integrating"], p=[0.4, 0.4, 0.2])
    a, b, c, integrator_count = _generate_plant(rng, size, order, kind)
    exact_n, exact_d = _compute_fraction(a, b, c, integrator_count)
    n, d = _round_array(exact_n, digits), _round_array(exact_d, digits)
    gains = _choose_gains(rng, a, b, c)
    if kind == "stable" and np.roots(d).real.max() < 0:
        expected = _compute_literal_verdict(n, d, gains)
    else:
        poles = linalg.eigvals(a - b * gains @ c)
        expected = _classify_poles(poles) if _is_robust(exact_n, exact_d, gains, digits, poles) else None
    document = {"N": [[_format_polynomial(entry) for entry in row] for row in n], "d": _format_polynomial(d)}
    return RoundedCase(document, f"k2 {' '.join(map(str, gains))}; stability", expected)


def run_rounded_case(case, directory):
    """Return the verdict that MULCON gives for `case`, whose file is written in `directory`."""
    (path := Path(directory) / "rounded.json").write_text(json.dumps(case.document))
    return Session().run(f"load '{path}'; {case.commands}").data["verdict"]


def classify_rounded_case(case, directory):
    """Return a label that says whether the verdict for `case` is right, wrong or unknown."""
    verdict = run_rounded_case(case, directory)
    if case.expected_verdict is None:
        return f"left open by the rounding: called {verdict}"
    return (
        "unknown"
        if verdict == "unknown"
        else f"{'right' if verdict == case.expected_verdict else 'WRONG'}: {verdict}"
    )


def _generate_plant(rng, size, order, kind):
    """Return A, B and C of `size`, `order` and `kind`, and the length of their integrator chain."""
    integrator_count = min(order - 1, rng.choice([1, 1, 1, 2])) if kind == "integrating" else 0
    a = rng.normal(size=(order - integrator_count,) * 2) * 10 ** rng.uniform(-0.3, 0.5)
    rightmost = rng.uniform(0.05, 1.5) if kind == "unstable" else -(10 ** rng.uniform(-1, 0.7))
    a += (rightmost - linalg.eigvals(a).real.max()) * np.eye(len(a))
    if kind == "unstable" and rng.random() < 0.3:  # every pole is unstable, and they may lie close
        a = (2 * rightmost * rng.uniform(0.6, 2)) * np.eye(len(a)) - a
    a = linalg.block_diag(a, np.eye(integrator_count, k=1))
    return a, rng.normal(size=(order, size)), rng.normal(size=(size, order)), integrator_count


def _compute_fraction(a, b, c, integrator_count):
    """Return `c adj(sI - a) b` and `det(sI - a)` as coefficients, by Faddeev's recurrence."""
    d, adjugate = np.poly(a), [np.eye(len(a))]
    d[len(d) - integrator_count :] = 0
    for coefficient in d[1:-1]:
        adjugate.append(a @ adjugate[-1] + coefficient * np.eye(len(a)))
    return np.moveaxis(c @ np.array(adjugate) @ b, 0, -1), d


def _round_array(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def _format_polynomial(polynomial):
    return "".join(f"{c:+}*s^{power}" for power, c in reversed(list(enumerate(polynomial[::-1]))) if c)


def _choose_gains(rng, a, b, c):
    """Return gains for `a`, `b`, `c`: random half the time, else the most stabilising of sixty."""
    shape = (1 if rng.random() < 0.5 else 60, len(c))
    candidates = _round_array(rng.choice([-1, 1], shape) * 10 ** rng.uniform(-1.3, 1, shape), 3)
    rightmost = np.linalg.eigvals(a - (b * candidates[:, None]) @ c).real.max(axis=1)
    return candidates[np.maximum(rightmost, 0).argmin()]


def _compute_literal_verdict(n, d, gains):
    """Return the verdict for `n`, `d` and `gains` by Routh's test of `det(d I + N K)`, to 60 digits."""
    with mpmath.workdps(60):
        n, d, gains = (np.vectorize(lambda x: mpmath.mpf(str(x)), "O")(x) for x in (n, d, gains))
        rows = [
            [np.polyadd(entry * gain, d * (i == j)) for j, (entry, gain) in enumerate(zip(row, gains))]
            for i, row in enumerate(n)
        ]
        return _apply_routh_test(_compute_determinant(rows))


def _compute_determinant(rows):
    """Return the determinant of the polynomial matrix `rows`, by cofactors."""
    if len(rows) == 1:
        return rows[0][0]
    minors = (_compute_determinant([row[:j] + row[j + 1 :] for row in rows[1:]]) for j in range(len(rows)))
    return sum((-1) ** j * np.convolve(rows[0][j], minor) for j, minor in enumerate(minors))


def _apply_routh_test(polynomial):
    """Classify `polynomial` by its Routh array; None if the array ends early."""
    upper, lower, column = list(polynomial[::2]), list(polynomial[1::2]), [polynomial[0]]
    while lower and lower[0]:
        column.append(lower[0])
        upper, lower = lower, [x - upper[0] / lower[0] * y for x, y in zip(upper[1:], [*lower[1:], 0])]
    if min(column) < 0:
        return "unstable"
    return "stable" if len(column) == len(polynomial) else None


def _classify_poles(poles):
    """Return the verdict for the closed-loop `poles`; None if one is too near the axis."""
    if np.abs(poles.real).min() < AXIS_TOLERANCE * np.abs(poles).max():
        return None
    return "unstable" if poles.real.max() > 0 else "stable"


def _is_robust(n, d, gains, digits, poles):
    """Return whether no rounding of `n` and `d` to `digits` makes `d I + N K` singular on the contour.

    That holds where the Perron root of `|(d I + N K)^-1| E` is below one, for E the bound on its
    errors. The contour keeps clear of the origin if there are integrators.
    """
    radius = 0 if d[-1] else np.abs(poles).min() / 3
    w = np.concatenate([np.geomspace(1e-4, 1e3, 300), np.abs(poles.imag)])
    s = np.sqrt(np.maximum(radius**2 - w**2, 0)) + 1j * w

    def evaluate_matrix(n, d, gains, s):
        powers = s[:, None] ** np.arange(len(d))[::-1]
        return np.einsum("ijp,kp->kij", n, powers[:, 1:]) * gains + (powers @ d)[:, None, None] * np.eye(
            len(n)
        )

    def bound_rounding_errors(values):
        return (values != 0) * 5 * 10.0 ** (np.floor(np.log10(np.abs(values) + 1e-300)) - digits)

    errors = evaluate_matrix(
        bound_rounding_errors(n), bound_rounding_errors(d) * (np.arange(len(d)) > 0), np.abs(gains), np.abs(s)
    )
    error_gains = np.abs(np.linalg.inv(evaluate_matrix(n, d, gains, s))) @ errors
    return SAFETY_FACTOR * np.abs(np.linalg.eigvals(error_gains)).max() < 1


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), 0][:2] if sys.argv[1:] else (3000, 0)
    with tempfile.TemporaryDirectory() as directory:
        cases = (generate_rounded_case(np.random.default_rng(seed)) for seed in range(first, first + count))
        counts = Counter(classify_rounded_case(case, directory) for case in cases)
    for name, cases in counts.most_common():
        print(f"{cases:6} {name}")
