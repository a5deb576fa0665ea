"""Random designs, each with reference poles that share no numerical code with the product.

The reference is the eigenvalues of a closed loop assembled here from SciPy's realisations. Dead time
is a chain of Pade sections or, in a sampled loop, a shift register.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal

from mulcon.model.control.elements import LoopController
from mulcon.model.expressions.expression import build_constant_matrix
from mulcon.model.realization import Realization
from mulcon.model.systems.system import StateSpace
from mulcon.model.timebase import Sampling
from tests.support.designs import make_design

PLANT_FAMILIES = ("plain", "resonant", "integrating", "unstable", "stiff")
PLANT_FORMS = ("states", "entries", "common")


class ReferenceSystem(NamedTuple):
    """A state-space model."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def connect_series(self, second):
        """Return this system followed by `second`."""
        a = np.block([[self.a, np.zeros((len(self.a), len(second.a)))], [second.b @ self.c, second.a]])
        b, c = np.vstack([self.b, second.b @ self.d]), np.hstack([second.d @ self.c, second.c])
        return ReferenceSystem(a, b, c, second.d @ self.d)

    def evaluate(self, x):
        """Return the transfer matrix at the points `x`."""
        return self.c @ np.linalg.solve(np.multiply.outer(x, np.eye(len(self.a))) - self.a, self.b) + self.d


def create_static_system(d):
    """Return the system with no states and the feedthrough `d`."""
    d = np.atleast_2d(d)
    return ReferenceSystem(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)


def stack_block_diagonal(systems):
    """Return the uncoupled combination of `systems`."""
    return ReferenceSystem(*map(_build_block_diagonal, zip(*systems)))


def _build_block_diagonal(blocks):
    """Return `linalg.block_diag(*blocks)`, whose dispatch takes longer than the eigenvalues of a loop."""
    stops = np.cumsum([block.shape for block in blocks], axis=0)
    matrix = np.zeros(stops[-1], np.result_type(*blocks))
    for block, (row, column) in zip(blocks, stops.tolist()):
        matrix[row - block.shape[0] : row, column - block.shape[1] : column] = block
    return matrix


def realize_ratio(numerator, denominator):
    """Return `numerator/denominator` in companion form. SciPy's version drops small leading coefficients."""
    n, numerator, denominator = (
        len(denominator) - 1,
        np.divide(numerator, denominator[0]),
        np.divide(denominator, denominator[0]),
    )
    if not n:
        return create_static_system(numerator[-1])
    numerator = np.append(np.zeros(n + 1 - len(numerator)), numerator)
    return ReferenceSystem(
        linalg.companion(denominator),
        np.eye(n, 1),
        (numerator - numerator[0] * denominator)[None, 1:],
        numerator[None, :1],
    )


@cache
def _realize_unit_pade(order=8):
    """Return the Pade approximation of exp(-s) of `order`, as second-order all-pass sections."""
    denominator = [math.comb(order, k) / math.perm(2 * order, k) for k in range(order, -1, -1)]
    chain = create_static_system(1.0)
    for root in (root for root in np.roots(denominator) if root.imag > 0):
        radius, b = abs(root), np.array([[2 * math.sqrt(-root.real)], [0]])
        chain = chain.connect_series(
            ReferenceSystem(np.array([[2 * root.real, -radius], [radius, 0]]), b, -b.T, np.eye(1))
        )
    return chain


def realize_pade(delay, max_frequency):
    """Return `delay` as a chain of Pade sections, each exact to 1e-9 up to `max_frequency`."""
    chain, count, unit = create_static_system(1.0), math.ceil(delay * max_frequency / 4), _realize_unit_pade()
    for _ in range(count):
        chain = chain.connect_series(unit._replace(a=unit.a * count / delay, b=unit.b * count / delay))
    return chain


@dataclass(frozen=True, eq=False)
class RandomLoop:
    """A design and its reference model. Input k of `core` is plant input `sources[k]` after `delays[k]`."""

    #: The plant as the product receives it: a system, or a matrix as text.
    plant: object
    core: ReferenceSystem
    sources: np.ndarray
    delays: np.ndarray
    k1: np.ndarray
    controllers: tuple
    period: float = 0.0

    @property
    def size(self):
        return len(self.controllers)

    def build_design(self, approach="z"):
        """Return the product's design state, with the sampling `approach`."""
        sampling = Sampling(self.period, approach) if self.period else None
        k1 = build_constant_matrix(self.k1)
        return make_design(self.plant, k1=k1, controllers=self.controllers, sampling=sampling)

    def scale_gains(self, factors):
        """Return the loop with its gains multiplied by `factors`."""
        pairs = zip(self.controllers, np.broadcast_to(factors, self.size))
        return replace(self, controllers=tuple(c.with_gain(c.kp * factor) for c, factor in pairs))

    def evaluate_open_loop(self, w):
        """Return L at the frequencies `w`, with exact dead times."""
        if self.period:
            return self._realize_sampled_loop().evaluate(np.exp(1j * w * self.period))
        lags = np.exp(-1j * np.multiply.outer(w, self.delays))[:, None, :]
        return (self.core.evaluate(1j * w) * lags) @ self._realize_controller_path().evaluate(1j * w)

    def compute_poles(self, rotation=1.0, extra_delay=0.0):
        """Return the closed-loop poles in the s-plane, or None if the dead times need too many states.

        Each loop's error is multiplied by its `rotation` and, if continuous, delayed by its `extra_delay`.
        """
        open_loop = (
            self._realize_sampled_loop() if self.period else self._realize_continuous_loop(extra_delay)
        )
        if open_loop is None:
            return None
        a, b, c, d = create_static_system(np.eye(self.size) * rotation).connect_series(open_loop)
        values = linalg.eigvals(a - b @ np.linalg.solve(np.eye(self.size) + d, c))
        return np.log(values + 1e-300) / self.period if self.period else values

    def count_unstable_poles(self, **changes):
        """Count the unstable poles after `changes`. Return None if one is too near the axis to classify."""
        poles = self.compute_poles(**changes)
        if poles is None:
            return None
        scale = 1 / self.period if self.period else np.abs(poles).max()
        is_resolved = np.abs(poles.real) > 1e-11 * scale + 1e-8 * np.abs(poles.imag)
        return int((poles.real > 0).sum()) if is_resolved.all() else None

    def _realize_controller_path(self):
        """Return the system from the errors to the inputs of `core`, without the dead times."""
        controllers = [_realize_controller(controller, self.period) for controller in self.controllers]
        return stack_block_diagonal(controllers).connect_series(create_static_system(self.k1[self.sources]))

    def _realize_continuous_loop(self, extra_delay):
        """Return L with Pade sections, and `extra_delay` in each loop; None if that needs too many states."""
        extra = np.broadcast_to(extra_delay, self.size)
        total = self.delays.sum() + extra.sum()
        max_frequency = self._estimate_bandwidth() if total else 0
        if total * max_frequency > 200:
            return None
        first, second = (
            stack_block_diagonal([realize_pade(t, max_frequency) for t in times])
            for times in (extra, self.delays)
        )
        return (
            first.connect_series(self._realize_controller_path())
            .connect_series(second)
            .connect_series(self.core)
        )

    def _estimate_bandwidth(self):
        """Return a frequency above which the loop gain is too small for a dead time's phase to matter."""
        modes = linalg.eigvals(self.core.a)
        w = np.append(np.geomspace(1e-6, 1e7, 130), np.abs(modes.imag[modes.imag > 0]) * (1 + 1e-9))
        magnitudes = np.abs(self.core.evaluate(1j * w)) @ np.abs(
            self._realize_controller_path().evaluate(1j * w)
        )
        significant = w[np.abs(np.linalg.eigvals(magnitudes)).max(axis=1) > 0.9]
        return 2 * max(significant.max(initial=1e-6), np.abs(modes[modes.real > 0]).max(initial=0))

    def _realize_sampled_loop(self):
        """Return L by Astrom and Wittenmark's model, in which each input has two values in a period."""
        a, b, c, d = self.core
        n, period = len(a), self.period
        _, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
        a, b, c = a * scale / scale[:, None], b / scale[:, None], c * scale

        def integrate_hold(time):
            exponential = linalg.expm(np.block([[a, np.eye(n)], [np.zeros((n, 2 * n))]]) * time)
            return exponential[:n, :n], exponential[:n, n:] @ b

        registers, columns, direct = [], [], []
        for k, delay in enumerate(self.delays):
            count = math.floor(delay / period + 1e-9)
            remainder = max(0.0, delay - count * period)
            newer = integrate_hold(period - remainder)[1][:, k]
            columns += [newer, integrate_hold(period)[1][:, k] - newer]
            direct += [0 * d[:, k], d[:, k]]  # the outputs are read before the newer value arrives
            taps = np.eye(count + 2)[count:]
            registers.append(
                ReferenceSystem(np.eye(count + 1, k=-1), np.eye(count + 1, 1), taps[:, 1:], taps[:, :1])
            )
        plant = ReferenceSystem(integrate_hold(period)[0], np.transpose(columns), c, np.transpose(direct))
        return (
            self._realize_controller_path()
            .connect_series(stack_block_diagonal(registers))
            .connect_series(plant)
        )


def _realize_controller(controller, period):
    """Return the PID `controller` in state space, by Tustin's rule if `period` is nonzero."""
    numerator, denominator = np.ones(1), np.ones(1)
    terms = [([1], [controller.ti, 0])] * (controller.ti is not None)
    terms += [([controller.td, 0], [controller.tf, 1])] * (controller.td is not None)
    for term_numerator, term_denominator in terms:
        numerator, denominator = (
            np.polyadd(np.polymul(numerator, term_denominator), np.polymul(term_numerator, denominator)),
            np.polymul(denominator, term_denominator),
        )
    system = realize_ratio(numerator, denominator)
    if period and terms:
        system = ReferenceSystem(*signal.cont2discrete(system, period, "bilinear")[:4])
    return system.connect_series(create_static_system(controller.gain))


def create_random_loop(seed, family=None, form=None, size=None, delayed=False, sampled=False):
    """Return a design from `seed` that is stable about half of the time. Unset options are random."""
    rng = np.random.default_rng(seed)
    family, form = family or rng.choice(PLANT_FAMILIES), form or rng.choice(PLANT_FORMS)
    size = size or int(rng.integers(1, 4 if delayed else 7))
    sampler = _ParameterSampler(rng, family, speed=10 ** rng.uniform(-3, 3), delayed=delayed)
    units = 10 ** (rng.uniform(-4, 4, (2, size)) * (rng.random() < 0.4))
    plant, core, sources, delays = (_draw_transfer_matrix if form == "entries" else _draw_state_space)(
        sampler, size, units, form
    )
    period = sampler.draw_log_uniform(0.03, 2) / sampler.speed if sampled else 0.0
    uncontrolled = RandomLoop(plant, core, sources, delays, np.eye(size), (LoopController(),) * size)
    gains = uncontrolled.evaluate_open_loop(np.array([sampler.speed * sampler.draw_log_uniform(0.03, 1)]))[
        0
    ] / np.outer(*units)
    gains = np.abs(gains) * np.sign(gains.real + (family == "integrating") * -gains.imag)
    k1 = np.linalg.pinv(gains, 1e-3) if rng.random() < 0.6 else np.diag(1 / _replace_zeros(np.diag(gains)))
    controllers = tuple(sampler.draw_controller() for _ in range(size))
    return replace(uncontrolled, k1=k1 / units[1][:, None] / units[0], controllers=controllers, period=period)


def create_stable_loop(seed, **options):
    """Return the random loop for `seed` with its gains scaled until it is stable, or None."""
    case = create_random_loop(seed, **options)
    trials = (case.scale_gains(factor) for factor in (1, 0.3, 3, 0.05, -0.3, 20))
    return next((trial for trial in trials if trial.count_unstable_poles() == 0), None)


def _replace_zeros(values):
    return np.where(values != 0, values, 1)


@dataclass
class _ParameterSampler:
    """Draws the parameters of a plant of `family`, with corner frequencies around `speed`."""

    rng: np.random.Generator
    family: str
    speed: float
    delayed: bool

    def draw_log_uniform(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def draw_factor(self, is_special):
        """Return a monic polynomial of degree 1 or 2, which is typical of the family if `is_special`."""
        kind = self.family if is_special else "plain"
        w = self.speed * (
            self.draw_log_uniform(1e-3, 1e3) if kind == "stiff" else self.draw_log_uniform(0.2, 5)
        )
        if kind == "resonant":
            return [1, 2 * w * self.draw_log_uniform(1e-5, 0.05) * (self.rng.random() < 0.85), w * w]
        if kind == "integrating":
            return [1, 0, 0] if self.rng.random() < 0.15 else [1, 0]
        w *= -0.2 if kind == "unstable" else 1
        return [1, w] if self.rng.random() < 0.7 else [1, 2 * w * self.rng.uniform(0.2, 0.95), w * w]

    def draw_delay(self):
        return (
            self.draw_log_uniform(0.02, 3) / self.speed if self.delayed and self.rng.random() < 0.8 else 0.0
        )

    def draw_controller(self):
        kind, kp = self.rng.choice(["p", "p", "pi", "pi", "pd", "pid"]), self.draw_log_uniform(0.05, 4)
        ti, td = self.draw_log_uniform(1, 50) / self.speed, self.draw_log_uniform(0.05, 0.5) / self.speed
        return LoopController(kp, ti if "i" in kind else None, *((td, td / 10) if "d" in kind else ()))


def _format_polynomial(polynomial):
    powers = ["", "s", *(f"s^{k}" for k in range(2, len(polynomial)))]
    return "(" + "+".join(f"{float(c)!r}{power}" for c, power in zip(polynomial[::-1], powers) if c) + ")"


def _format_matrix(rows):
    return "[" + "; ".join(", ".join(row) for row in rows) + "]"


def _draw_transfer_matrix(sampler, size, units, _):
    """Return a plant whose entries have separate poles, with a shared pole in some rows."""
    rng, texts, paths, shared, delays = sampler.rng, [], [], [], []
    for i in range(size):
        common = sampler.draw_factor(True) if rng.random() < 0.5 else [1]
        shared.append(realize_ratio([sampler.speed ** (len(common) - 1)], common))
        texts.append([])
        for j in range(size):
            is_special = sampler.family in ("resonant", "stiff") and rng.random() < 0.4
            denominator = np.polymul(
                sampler.draw_factor(is_special), sampler.draw_factor(False) if rng.random() < 0.4 else [1]
            )
            has_zero = rng.random() < (0.3 if len(denominator) > 2 else 0.1)
            numerator = (
                np.array([rng.normal(0.3) / sampler.speed, 1] if has_zero else [1.0]) * denominator[-1]
            )
            numerator *= units[0][i] * units[1][j] * (1 if i == j else rng.normal(0, 0.7 / size))
            paths.append(realize_ratio(numerator, denominator))
            delays.append(sampler.draw_delay())
            gain = sampler.speed ** (len(common) - 1)
            denominator_text = (
                _format_polynomial(np.polymul(denominator, common))
                if j % 2
                else f"({_format_polynomial(denominator)}{_format_polynomial(common)})"
            )
            texts[-1].append(
                f"{_format_polynomial(numerator * gain)}exp(-{delays[-1]!r}s)/{denominator_text}"
            )
    sums = create_static_system(np.kron(np.eye(size), np.ones(size)))
    core = stack_block_diagonal(paths).connect_series(sums).connect_series(stack_block_diagonal(shared))
    return _format_matrix(texts), core, np.tile(np.arange(size), size), np.array(delays)


def _draw_state_space(sampler, size, units, form):
    """Return a plant whose modes all inputs and outputs share, as dense matrices or as text by `form`."""
    rng = sampler.rng
    factors = [
        sampler.draw_factor(k == 0 or rng.random() < 0.3 * (k < size)) for k in range(size + rng.integers(3))
    ]
    if sampler.family == "integrating":  # more integrators than loops would be uncontrollable
        factors = [sampler.draw_factor(False) if k >= size else f for k, f in enumerate(factors)]
    modes = stack_block_diagonal(
        [realize_ratio([f[-1] or sampler.speed ** (len(f) - 1)], f) for f in factors]
    )
    input_map = rng.normal(size=(len(factors), size))
    output_map = input_map.T + rng.normal(0, 0.4, input_map.T.shape)
    input_map, output_map = input_map * units[1], output_map * units[0][:, None]
    direct = rng.normal(0, 0.1, (size, size)) * np.outer(*units) * (rng.random() < 0.15)
    core = ReferenceSystem(modes.a, modes.b @ input_map, output_map @ modes.c, direct)
    delays = np.array([sampler.draw_delay() for _ in range(size)])
    if form == "common":
        return (
            _format_partial_fractions(factors, input_map, output_map, direct, delays, sampler.speed),
            core,
            np.arange(size),
            delays,
        )
    _, (scale, _) = linalg.matrix_balance(core.a, permute=False, separate=True)
    rotation = np.linalg.qr(rng.normal(size=core.a.shape))[0]
    state_units = 10 ** rng.uniform(-3, 3, len(scale))
    transform, inverse = state_units[:, None] * rotation / scale, scale[:, None] * rotation.T / state_units
    dense = Realization(transform @ core.a @ inverse, transform @ core.b, core.c @ inverse, direct)
    return StateSpace(dense, entry_delays=np.tile(delays, (size, 1))), core, np.arange(size), delays


def _format_partial_fractions(factors, input_map, output_map, direct, delays, speed):
    """Return a transfer matrix as text, each entry a sum over the denominators `factors`."""

    def format_entry(i, j):
        gains = [
            (f[-1] or speed ** (len(f) - 1)) * output_map[i, k] * input_map[k, j]
            for k, f in enumerate(factors)
        ]
        terms = [f"{float(gain)!r}/{_format_polynomial(f)}" for gain, f in zip(gains, factors)]
        return f"({'+'.join(terms)}+{float(direct[i, j])!r})exp(-{float(delays[j])!r}s)"

    return _format_matrix([[format_entry(i, j) for j in range(len(delays))] for i in range(len(delays))])


def find_incorrect_margins(case, margins, i, step=2e-3):
    """Return the names of the `margins` of loop `i` that are not stability limits of `case`, within `step`.

    A margin that is reported as unlimited must leave the loop stable over a wide range.
    """
    locus, is_selected = margins.loops[i], np.arange(case.size) == i

    def count_with_gain(factor):
        return case.scale_gains(np.where(is_selected, factor, 1)).count_unstable_poles()

    def count_with_rotation(degrees):
        """Count the unstable poles at `degrees`. Negative frequencies cover the opposite rotation."""
        return case.count_unstable_poles(rotation=np.exp(1j * np.radians(degrees) * is_selected))

    def count_with_delay(time):
        return case.count_unstable_poles(extra_delay=time * is_selected)

    trials = {
        "gm": (count_with_gain, locus.gm, 1, 30),
        "gm_low": (lambda factor: count_with_gain(1 / factor), locus.gm_low and 1 / locus.gm_low, 1, 30),
        "pm": (count_with_rotation, locus.pm, 0, 180),
    }
    if not case.period and locus.delay_margin:
        trials["delay_margin"] = (count_with_delay, locus.delay_margin, 0, None)
    return [name for name, trial in trials.items() if not _is_stability_limit(*trial, step)]


def _is_stability_limit(count_unstable, limit, start, max_value, step):
    """Return whether `count_unstable` is zero from `start` to `limit`, and nonzero just beyond it.

    A count of None, for a pole too near the axis, contradicts neither.
    """
    end = max(start, limit * (1 - step)) if limit else max_value
    if any(count_unstable(start + (end - start) * fraction) for fraction in (1, 0.6, 0.1)):
        return False
    return not limit or any(
        count_unstable(limit * (1 + step * fraction)) != 0 for fraction in (1, 1e-2, 1e-4)
    )


def compute_dense_peak_sensitivities(case):
    """Return the peak of each |S_ii| of `case`, on a dense grid with more points at each resonance."""
    poles = case.compute_poles()
    magnitudes = np.abs(poles)
    high = np.pi / case.period if case.period else 1e4 * magnitudes.max()
    resonant = poles[poles.imag > np.abs(poles.real)]
    nearby = (resonant.imag[:, None] + resonant.real[:, None] * np.linspace(-3, 3, 41)).ravel()
    w = np.append(
        np.geomspace(min(high, magnitudes.min()) / 1e3, high, 800), nearby[(nearby > 0) & (nearby < high)]
    )
    return np.abs(np.diagonal(np.linalg.inv(np.eye(case.size) + case.evaluate_open_loop(w)), 0, 1, 2)).max(
        axis=0
    )


def compute_root_mismatch(actual, expected):
    """Return the worst distance between paired roots of `actual` and `expected`, relative to their scale."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    if len(actual) != len(expected):
        return np.inf
    distances = np.abs(actual[:, None] - expected)
    return distances[optimize.linear_sum_assignment(distances)].max(initial=0) / (
        np.abs(expected).max(initial=0) or 1
    )
