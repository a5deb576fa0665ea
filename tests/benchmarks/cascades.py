"""Tunes cascades with `pi ms 1.5 for load`, and compares each with a direct search in SciPy.

    python -m tests.benchmarks.cascades [COUNT]

The first plant is the bundled steam heater. The others are random, in random units and signs, and every
third has an integrating primary stage. The search starts from SIMC settings and uses none of MULCON.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import optimize

import mulcon

_PEAK_SENSITIVITY, _SAMPLE_COUNT = 1.5, 8192


class Stage(NamedTuple):
    """`gain exp(-delay s)/(lag s + leak)`, which integrates if `leak` is zero."""

    gain: float
    lag: float
    delay: float
    leak: float = 1.0

    def evaluate(self, s):
        return self.gain * np.exp(-self.delay * s) / (self.lag * s + self.leak)

    def format_text(self):
        return f"({self.gain!r}*exp(-{self.delay!r}*s)/({self.lag!r}*s+{self.leak!r}))"


def generate_stages(seed):
    """Return the primary and the secondary stage for `seed`."""
    if not seed:
        return Stage(2, 15, 3), Stage(1, 2, 0.3)
    rng = np.random.default_rng(seed)
    gains = (rng.choice([-1, 1], 2) * 10 ** rng.uniform(-2, 2, 2)).tolist()
    lag, speed_ratio, outer_ratio, inner_ratio = (
        10 ** rng.uniform([-1, 0.3, -1.2, -1.2], [3, 1.2, 0, 0])
    ).tolist()
    inner_lag = lag / speed_ratio
    return Stage(gains[0], lag, lag * outer_ratio, float(seed % 3 > 0)), Stage(
        gains[1], inner_lag, inner_lag * inner_ratio
    )


def evaluate_loops(stages, constants, s):
    """Return the inner return difference, the total one and the load responses for PI `constants` at `s`."""
    outer, inner = (stage.evaluate(s) for stage in stages)
    primary, secondary = (kp * (1 + 1 / (ti * s)) for kp, ti in np.reshape(constants, (2, 2)))
    inner_difference = 1 + inner * secondary
    total = inner_difference + outer * inner * primary * secondary
    return inner_difference, total, np.array([outer * inner, outer * inner_difference]) / total


def measure_cascade(stages, constants):
    """Return the primary's IAE for both loads, by an inverse FFT, and each loop's Ms in 20 bands."""
    horizon = 60 * (stages[0].lag / 3 + sum(stage.delay for stage in stages) + stages[1].lag)
    s = (6 + 2j * np.pi * np.arange(_SAMPLE_COUNT + 1)) / horizon
    growth = np.exp(6 * np.arange(_SAMPLE_COUNT) / (2 * _SAMPLE_COUNT))
    responses = np.fft.irfft(evaluate_loops(stages, constants, s)[2] / s)[:, :_SAMPLE_COUNT] * growth
    w = np.geomspace(0.01 / horizon, 30 / stages[1].delay, 3000)
    inner_difference, total, _ = evaluate_loops(stages, constants, 1j * w)
    peaks = np.abs([inner_difference / total, 1 / total]).reshape(2, 20, -1).max(axis=2)
    return np.abs(responses).sum(), peaks.ravel()


def search_directly(stages):
    """Return the least IAE that SLSQP finds for `stages` within the bound on Ms, or NaN."""
    (outer, inner), start = stages, []
    for gain, lag, delay, leak in (outer._replace(delay=outer.delay + 3 * inner.delay), inner):
        start += [lag / (3 * gain * delay), min(lag, 12 * delay) if leak else 12 * delay]
    result = optimize.minimize(
        lambda x: np.log(measure_cascade(stages, start * np.exp(x))[0]),
        np.zeros(4),
        method="SLSQP",
        bounds=[(-2, 2)] * 4,
        constraints={
            "type": "ineq",
            "fun": lambda x: _PEAK_SENSITIVITY - measure_cascade(stages, start * np.exp(x))[1],
        },
        options={"ftol": 1e-5},
    )
    return np.exp(result.fun) if result.success else np.nan


def main(count=13):
    """Print the results for `count` plants."""
    print("seed  IAE         over direct  Ms      CPU s")
    for seed in range(count):
        stages = generate_stages(seed)
        outer, inner = (stage.format_text() for stage in stages)
        plant = mulcon.plant([[f"{outer}*{inner}"], [inner]], GL=[[f"{outer}*{inner}", outer], [inner, "0"]])
        started = time.process_time()
        design = plant.cascade(1, 2).tune("pi", ms=_PEAK_SENSITIVITY, objective="load")
        duration = time.process_time() - started
        iae, peaks = measure_cascade(stages, [(loop.kp, loop.ti) for loop in design.controllers])
        ratio = iae / search_directly(stages)
        print(f"{seed:4}  {iae:<10.4g}  {ratio:<11.4f}  {peaks.max():.4f}  {duration:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
