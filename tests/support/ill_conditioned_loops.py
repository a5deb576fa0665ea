"""Seeded ill-conditioned loops, with their poles and zeros in exact arithmetic.

A plant is `sum(u_k f_k(s) v_k')`, for scalar functions f_k and vectors with short decimal entries.
The expected roots are computed with FLINT's rational polynomials, from the exact digits of the plant's
text. A sampled plant comes from a matrix exponential of 1,500 bits.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from functools import cached_property, reduce
from operator import add, mul

import flint
import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from mulcon.analysis import roots
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.elements import LoopController
from mulcon.model.realization import Realization
from mulcon.model.systems.system import StateSpace
from mulcon.model.timebase import Sampling, convert_s_to_operator
from tests.support.designs import make_design

X, ONE = fmpq_poly([0, 1]), fmpq_poly([1])


def round_to_rational(value, digits=3):
    """Return `value`, rounded to `digits` significant digits, as an exact rational."""
    return fmpq(*Decimal(f"{value:.{digits}g}").as_integer_ratio())


def format_decimal(number):
    """Return the exact decimal text of the rational `number`."""
    with localcontext(prec=200):
        return f"{Decimal(int(number.p)) / int(number.q):e}"


def format_polynomial(p):
    """Return the polynomial `p` in the notation of the parser."""
    powers = ["", "s", *(f"s^{k}" for k in range(2, p.length()))]
    terms = [
        power if c == 1 and power else format_decimal(c) + power for c, power in zip(p.coeffs(), powers) if c
    ]
    return f"({'+'.join(reversed(terms))})"


def format_product(factors):
    """Return the product of `factors` in the notation of the parser."""
    counts = Counter(map(format_polynomial, factors))
    return "".join(text if count == 1 else f"{text}^{count}" for text, count in counts.items())


@dataclass(frozen=True)
class ExactFunction:
    """A product of monic factors over another."""

    numerator_factors: tuple
    denominator_factors: tuple

    @property
    def numerator(self):
        return reduce(mul, self.numerator_factors, ONE)

    @property
    def denominator(self):
        return reduce(mul, self.denominator_factors, ONE)

    @property
    def text(self):
        """As it is typed after a gain."""
        return f"{format_product(self.numerator_factors)}/({format_product(self.denominator_factors)})"

    def build_companion_form(self):
        """Return A, b and c in companion form, as lists of rows."""
        d, n = self.denominator.coeffs()[:-1], self.numerator.coeffs()
        a = [[fmpq(int(j == i + 1)) for j in range(len(d))] for i in range(len(d) - 1)] + [[-c for c in d]]
        return a, [[fmpq(int(i == len(d) - 1))] for i in range(len(d))], [n + [fmpq(0)] * (len(d) - len(n))]

    def discretize(self, period):
        """Return the numerator and denominator in `(z - 1)/period`, behind a zero-order hold."""
        a, b, c = self.build_companion_form()
        n = len(a)
        with flint.ctx.workprec(1500):
            block = fmpq_mat([row + end for row, end in zip(a, b)] + [[0] * (n + 1)]) * period
            transition = flint.arb_mat(block).exp()
            step = flint.arb_mat(
                [[(transition[i, j] - int(i == j)) / period for j in range(n)] for i in range(n)]
            )
            drive = flint.arb_mat([[transition[i, n] / period] for i in range(n)])
            denominator_factors = step.charpoly()
            numerator_factors = (step - drive * flint.arb_mat(fmpq_mat(c))).charpoly() - denominator_factors
            return tuple(
                fmpq_poly([_convert_ball(x) for x in p.coeffs()])
                for p in (numerator_factors, denominator_factors)
            )


def _convert_ball(ball):
    """Return the centre of `ball` as a rational of 400 bits; zero if `ball` contains zero."""
    if ball.contains(0):
        return fmpq(0)
    with flint.ctx.workprec(400):
        mantissa, exponent = (+ball.mid()).mid().man_exp()
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def compute_determinant(rows):
    """Return the determinant of the polynomial matrix `rows`, by cofactors."""
    if len(rows) == 1:
        return rows[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return reduce(
        add, ((-1) ** j * rows[0][j] * compute_determinant(minor) for j, minor in enumerate(minors))
    )


def compute_roots(p):
    """Return the roots of the rational polynomial `p`, repeated by multiplicity."""
    with flint.ctx.workprec(80):
        return np.array([complex(root) for root, times in p.complex_roots() for _ in range(times)], complex)


def build_pade(delay, order):
    """Return the numerator and denominator of the Padé approximant of `delay` of `order`."""
    q = [fmpq(math.comb(order, k), math.perm(2 * order, k)) * delay**k for k in range(order + 1)]
    return fmpq_poly([c * (-1) ** k for k, c in enumerate(q)]), fmpq_poly(q)


@dataclass(frozen=True)
class IllConditionedLoop:
    """Each term is `(u, f, v)`. Loop i has the controller `gains[i] (1 + 1/(ti s))`."""

    terms: tuple
    gains: tuple = ()
    ti: fmpq | None = None
    period: fmpq | None = None
    #: Of every input; a whole number of periods if sampled.
    delay: fmpq | None = None
    is_state_space: bool = False

    @property
    def size(self):
        return len(self.terms[0][0])

    @property
    def text(self):
        def format_entry(i, j):
            total = "+".join(f"{format_decimal(u[i] * v[j])}{f.text}" for u, f, v in self.terms)
            return f"({total})*exp(-{format_decimal(self.delay)}*s)" if self.delay else total

        rows = (", ".join(format_entry(i, j) for j in range(self.size)) for i in range(self.size))
        return f"[{'; '.join(rows)}]"

    def build_realization(self):
        def convert_to_floats(rows):
            return np.array([[float(x) for x in row] for row in rows])

        parts = [
            (
                convert_to_floats([u]).T,
                *map(convert_to_floats, f.build_companion_form()),
                convert_to_floats([v]),
            )
            for u, f, v in self.terms
        ]
        a = linalg.block_diag(*(part[1] for part in parts))
        b, c = np.vstack([b @ v for _, _, b, _, v in parts]), np.hstack([u @ c for u, _, _, c, _ in parts])
        return Realization(a, b, c, np.zeros((self.size, self.size)))

    @cached_property
    def design(self):
        delays = np.full((self.size, self.size), float(self.delay or 0))
        plant = StateSpace(self.build_realization(), 0.0, delays) if self.is_state_space else self.text
        sampling = self.period and Sampling(float(self.period))
        return make_design(plant, controllers=self.controllers, sampling=sampling)

    @property
    def controllers(self):
        return tuple(LoopController(float(k), self.ti and float(self.ti)) for k in self.gains)

    def perturb_gains(self, rng):
        """Return this loop with each gain scaled by up to 30 and sometimes negated, using `rng`."""
        factors = 10 ** rng.uniform(-1.5, 1.5, self.size) * rng.choice([1, 1, 1, -1], self.size)
        other = replace(
            self, gains=tuple(gain * round_to_rational(factor) for gain, factor in zip(self.gains, factors))
        )
        design = self.design.with_controller(k2=other.controllers)
        vars(other).update(design=design, fraction=self.fraction, exact_poles=self.exact_poles)
        return other

    @cached_property
    def fraction(self):
        """N and the characteristic polynomial d, in s or the delta operator, without dead time."""
        parts = [
            f.discretize(self.period) if self.period else (f.numerator, f.denominator)
            for _, f, _ in self.terms
        ]
        d, loops = reduce(mul, (denominator_factors for _, denominator_factors in parts)), range(self.size)
        terms = [
            (u, numerator_factors * (d / denominator_factors), v)
            for (u, _, v), (numerator_factors, denominator_factors) in zip(self.terms, parts)
        ]
        return [[reduce(add, (u[i] * v[j] * n for u, n, v in terms)) for j in loops] for i in loops], d

    @cached_property
    def exact_poles(self):
        return compute_roots(self.fraction[1])

    def compute_exact_zeros(self):
        n, d = self.fraction
        return compute_roots(compute_determinant(n) / d ** (self.size - 1))

    def compute_exact_closed_loop_poles(self, pade_order=10):
        (n, d), numerator_factors, denominator_factors = self.fraction, ONE, ONE
        if self.ti:
            numerator_factors, denominator_factors = self.ti * X + 1 + (self.period or 0) * X / 2, self.ti * X
        if self.delay and self.period:
            denominator_factors *= (1 + self.period * X) ** int(self.delay / self.period)
        elif self.delay:
            numerator_factors, denominator_factors = (
                a * b
                for a, b in zip((numerator_factors, denominator_factors), build_pade(self.delay, pade_order))
            )
        loops = range(self.size)
        f = [
            [
                n[i][j] * self.gains[j] * numerator_factors + int(i == j) * d * denominator_factors
                for j in loops
            ]
            for i in loops
        ]
        return compute_roots(compute_determinant(f) / d ** (self.size - 1))


def build_lag(rate):
    return X + round_to_rational(rate)


def build_mode(frequency, damping):
    return X**2 + round_to_rational(2 * damping * frequency) * X + round_to_rational(frequency**2, 6)


def draw_factor(rng, size, is_unstable=False):
    """Draw a lag or a mode whose roots have the modulus `size`."""
    sign = -1 if is_unstable else 1
    return (
        build_lag(sign * size)
        if rng.random() < 0.5
        else build_mode(size, sign * 10 ** rng.uniform(-2.5, -0.1))
    )


def build_strictly_proper(numerator_factors, denominator_factors):
    """Return the quotient of the factors, dropping `numerator_factors` until it is strictly proper."""
    numerator_factors = [factor for factor in numerator_factors if factor not in denominator_factors]
    while sum(p.degree() for p in numerator_factors) >= sum(p.degree() for p in denominator_factors):
        numerator_factors.pop()
    return ExactFunction(tuple(numerator_factors), tuple(denominator_factors))


def draw_modes(rng, size, frequency_scale):
    """Draw more than `size` lightly damped modes near `frequency_scale`."""
    count = size + int(rng.integers(1, 25 if rng.random() < 0.25 else 6))
    spacing = rng.choice([0.005, 0.05, 1.0])
    frequencies = frequency_scale * (1 + spacing * (np.arange(count) + rng.uniform(0, 0.5, count)))
    return [ExactFunction((), (build_mode(w, 10 ** rng.uniform(-3.5, -1.5)),)) for w in frequencies]


def draw_lag_chains(rng, size, frequency_scale):
    """Draw `size` chains of lags, each of high relative degree."""

    def draw_chain(k):
        rates = (
            frequency_scale * 1.7**k * (10 ** rng.uniform(-1, 1, 30) if rng.random() < 0.5 else np.ones(30))
        )
        return ExactFunction((), tuple(map(build_lag, rates[: rng.integers(4, 31 if size == 1 else 9)])))

    return [draw_chain(k) for k in range(size)]


def draw_repeated_roots(rng, size, frequency_scale):
    """Draw `size` functions with repeated poles and zeros."""

    def draw_powers(count, unstable):
        sizes = frequency_scale * 10 ** rng.uniform(-1, 1, count)
        factors = (draw_factor(rng, modulus, rng.random() < unstable) for modulus in sizes)
        return [factor for factor in factors for _ in range(rng.integers(1, 6 if size == 1 else 4))]

    integrators = [X] * int(rng.integers(3))
    return [
        build_strictly_proper(draw_powers(1, 0.3), draw_powers(2, 0.1) + integrators * (not k))
        for k in range(size)
    ]


def draw_wide_products(rng, size, frequency_scale):
    """Draw `size` functions whose roots span four decades."""

    def draw_factors(count, unstable):
        return [
            draw_factor(rng, frequency_scale * 10 ** rng.uniform(-2, 2), rng.random() < unstable)
            for _ in range(count)
        ]

    count = int(rng.integers(2, 9 if size == 1 else 4))
    return [build_strictly_proper(draw_factors(count, 0.2), draw_factors(count, 0.05)) for _ in range(size)]


def draw_expanded_functions(rng, size, frequency_scale):
    """Draw `size` expanded functions, of orders low enough for their digits to fit in a float."""
    functions = (
        rng.choice([draw_repeated_roots, draw_wide_products])(rng, 2, frequency_scale)[0] for _ in range(99)
    )
    short = [f for f in functions if f.denominator.degree() <= 7][:size]
    return [ExactFunction((f.numerator,), (f.denominator,)) for f in short]


def draw_simple_functions(rng, size, frequency_scale):
    """Draw at least `size` well-conditioned functions of low order."""

    def draw_function():
        sizes = frequency_scale * 10 ** rng.uniform(-1, 1, rng.integers(1, 4))
        denominator_factors = [draw_factor(rng, modulus, rng.random() < 0.1) for modulus in sizes]
        return build_strictly_proper(
            [build_lag(frequency_scale * rng.uniform(-3, 8))] * int(rng.integers(2)), denominator_factors
        )

    return [draw_function() for _ in range(size + rng.integers(2))]


ILL_CONDITIONED_FAMILIES = {
    "sums of modes": draw_modes,
    "high relative degree": draw_lag_chains,
    "repeated roots": draw_repeated_roots,
    "wide products": draw_wide_products,
    "multiplied out": draw_expanded_functions,
    "fast sampling": draw_simple_functions,
    "units over 16 decades": draw_simple_functions,
}


def generate_ill_conditioned_loop(family, seed):
    """Return the loop of `family` for `seed`, redrawn until it is nonsingular with no shared pole."""
    rng = np.random.default_rng([list(ILL_CONDITIONED_FAMILIES).index(family), seed])
    while True:
        loop = _draw_loop(rng, family)
        denominator_factors = [f.denominator for _, f, _ in loop.terms]
        are_coprime = all(
            p.gcd(q) == 1 for k, p in enumerate(denominator_factors) for q in denominator_factors[:k]
        )
        if are_coprime and compute_determinant(replace(loop, period=None).fraction[0]):
            return loop


def _draw_loop(rng, family):
    """Draw one loop of `family` from `rng`."""
    size, is_scaled = int(rng.choice([1, 1, 2, 2, 3])), family.startswith("units") or rng.random() < 0.2
    frequency_scale = 10 ** rng.uniform(-3, 3) if is_scaled else 1.0
    functions = ILL_CONDITIONED_FAMILIES[family](rng, size, frequency_scale)
    outputs, inputs = ([fmpq(10) ** int(n * is_scaled) for n in rng.integers(-8, 9, size)] for _ in "yu")

    def draw_vector(units, scale=1.0):
        return [
            round_to_rational(scale, 1)
            * round_to_rational(rng.choice([-1, 1]) * rng.uniform(0.2, 2), 2)
            * unit
            for unit in units
        ]

    def compute_gain(f):
        return abs(
            np.polyval(_list_coefficients(f.numerator), x) / np.polyval(_list_coefficients(f.denominator), x)
        )

    x = frequency_scale * (0.3 + 1j)
    terms = tuple((draw_vector(outputs, 1 / compute_gain(f)), f, draw_vector(inputs)) for f in functions)
    level = 10 ** rng.uniform(-5 if family == "sums of modes" else -3, 0.5)
    gains = tuple(round_to_rational(level * rng.uniform(-0.5, 1)) / (y * u) for y, u in zip(outputs, inputs))
    order = max(f.denominator.degree() for f in functions)
    fastest = max(
        np.abs(np.roots(_list_coefficients(p))).max() for f in functions for p in f.denominator_factors
    )
    is_sampled = family == "fast sampling" or (order <= 10 and len(functions) < 8 and rng.random() < 0.2)
    period = round_to_rational(10 ** rng.uniform(-6, 0) / fastest, 1) if is_sampled else None
    delay = (
        period * int(rng.integers(1, 4)) if period else round_to_rational(rng.uniform(0.02, 0.5) / fastest, 1)
    )
    return IllConditionedLoop(
        terms,
        gains,
        round_to_rational(10 ** rng.uniform(0, 2) / frequency_scale, 2) if rng.random() < 0.4 else None,
        period,
        delay if rng.random() < 0.3 else None,
        order <= 6 and rng.random() < 0.4,
    )


def _list_coefficients(p):
    return [float(c) for c in reversed(p.coeffs())]


def check_verdict_against_exact(loop, pade_orders=(10, 14)):
    """Compare the verdict of `loop` with its exact poles. Return None if the `pade_orders` disagree.

    A pole next to the axis may be taken to lie on it. 'Marginal' then counts as 'unknown'.
    """
    period, counts = float(loop.period or 0), set()
    slowest = np.abs(loop.exact_poles[loop.exact_poles != 0]).min()
    for order in pade_orders if loop.delay and not period else (0,):
        poles = loop.compute_exact_closed_loop_poles(order)
        growth = poles.real + period * np.abs(poles) ** 2 / 2
        is_near = (np.abs(growth) <= 1e-9 * np.abs(poles)) | (np.abs(poles) < 1e-5 * slowest)
        counts.add((int((growth > 0).sum()), int((growth > 0)[~is_near].sum()), bool(is_near.any())))
    if len(counts) > 1:
        return None
    result, ((unstable, clear_count, is_marginal),) = assess_stability(loop.design.true_loop), counts
    if result.kind == "unknown" or (result.kind == "marginal" and is_marginal and not clear_count):
        return "unknown"
    is_counted = result.unstable_poles is None or clear_count <= result.unstable_poles <= unstable
    if not is_counted and pade_orders[0] < 20:  # both orders may miss the fastest unstable poles
        return check_verdict_against_exact(loop, (20, 30))
    return "right" if is_counted and result.kind == ("unstable" if unstable else "stable") else "WRONG"


def compare_roots(result, expected, period):
    """Return 'right' if `result` has each `expected` root to four digits; 'flagged' if it warns."""
    if result is None or not result.is_complete:
        return "flagged"
    actual = convert_s_to_operator(result.values, period)
    # One that is listed at the origin is judged by the size of the next.
    sizes = np.where(actual, np.abs(actual), np.abs(actual[actual != 0]).min() if actual.any() else 1)
    errors = np.abs(actual[:, None] - expected) / sizes[:, None]
    rows, columns = linear_sum_assignment(np.log1p(1e4 * errors) * ~result.is_doubtful[:, None])
    if len(actual) != len(expected) or (errors[rows, columns] > 1e-4)[~result.is_doubtful[rows]].any():
        return "WRONG"
    return "flagged" if result.is_doubtful.any() else "right"


def check_loop_against_exact(loop):
    """Return the outcome of the verdict of `loop`, and of each finite list of its roots."""
    return {"verdict": check_verdict_against_exact(loop), **check_roots_against_exact(loop)}


def check_roots_against_exact(loop):
    """Return the outcome of each finite list of poles and zeros of `loop`."""
    design, period = loop.design, float(loop.period or 0)
    result = {
        "poles": compare_roots(roots.find_open_loop_poles(design.g)[0], loop.exact_poles, period),
        "zeros": compare_roots(roots.find_transmission_zeros(design.g), loop.compute_exact_zeros(), period),
    }
    if not loop.delay:
        closed = roots.find_closed_loop_poles(design.true_loop)
        result["closed-loop poles"] = compare_roots(closed, loop.compute_exact_closed_loop_poles(), period)
    return result
