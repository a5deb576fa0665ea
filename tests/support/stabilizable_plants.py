"""Random unstable plants that a constant gain stabilizes by construction, with an independent check."""

from typing import NamedTuple

import control
import numpy as np

import mulcon

KINDS = ("continuous", "feedthrough", "discrete", "delayed", "sampled")
PADE_ORDER = 10


class StabilizablePlant(NamedTuple):
    matrices: tuple
    #: The period of a discrete plant, or of the controller of a continuous one.
    period: float = 0.0
    input_delays: tuple = ()
    is_discrete: bool = False

    def load(self):
        if self.is_discrete:
            return mulcon.plant(self.matrices, dt=self.period)
        delays = {"input_delays": list(self.input_delays)} if self.input_delays else {}
        design = mulcon.plant(self.matrices, **delays)
        return design.sample(self.period) if self.period else design

    def compute_growth_rate(self, controller):
        """Return the spectral abscissa, or the log spectral radius, with the python-control `controller`."""
        g = control.ss(*self.matrices, self.period if self.is_discrete else 0)
        if self.period and not self.is_discrete:
            g = g.sample(self.period)
        if self.input_delays:  # Each is realised with unit delay and then scaled, which keeps it accurate.
            a, b, c, d = control.ssdata(control.tf(*control.pade(1, PADE_ORDER)))
            g = g * control.append(*(control.ss(a / t, b / t, c, d) for t in self.input_delays))
        k = control.ss(controller)
        a, b, c, d = control.ssdata(control.ss(*control.ssdata(g)) * control.ss(*control.ssdata(k)))
        poles = np.linalg.eigvals(a - b @ np.linalg.solve(np.eye(len(d)) + d, c))
        return np.log(np.abs(poles).max()) if self.period else poles.real.max()


def generate_stabilizable_plant(kind, seed, *, is_wide=False, is_diagonal=False):
    """Return a plant of `kind` in random units: a stable system with a random constant gain removed.

    With `is_wide` it has no more outputs than inputs. With `is_diagonal` the gain is square and diagonal.
    """
    rng = np.random.default_rng([KINDS.index(kind), seed])
    while True:
        order, (output_count, input_count) = rng.integers(3, 13), rng.integers(1, 5, 2).clip(max=4)
        input_count = output_count if is_diagonal else max(input_count, is_wide * output_count)
        order = max(order, output_count, input_count)
        a, b, c = (
            rng.normal(size=shape) for shape in [(order, order), (order, input_count), (output_count, order)]
        )
        gain = rng.normal(size=(input_count, output_count)) * (np.eye(input_count) if is_diagonal else 1)
        poles, gain = np.linalg.eigvals(a), gain * rng.uniform(0.2, 1)
        if kind == "discrete":
            a, gain = a * rng.uniform(0.7, 0.98) / np.abs(poles).max(), gain / order
        else:
            a -= (poles.real.max() + rng.uniform(0.05, 0.6)) * np.eye(order)
        d = rng.normal(0, 0.3, gain.T.shape) * (kind == "feedthrough")
        a = a + b @ np.linalg.solve(np.eye(input_count) + gain @ d, gain) @ c
        poles = np.linalg.eigvals(a)
        if (np.abs(poles).max() > 1.01) if kind == "discrete" else (poles.real.max() > 0.02):
            break
    inputs, outputs = (10 ** rng.uniform(-2, 2, count) for count in (input_count, output_count))
    rate = 1.0 if kind == "discrete" else 10 ** rng.uniform(-2, 2)
    plant = StabilizablePlant(
        (rate * a, rate * b * inputs, outputs[:, None] * c, outputs[:, None] * d * inputs)
    )
    if kind == "discrete":
        return plant._replace(period=0.1, is_discrete=True)
    if kind not in ("delayed", "sampled"):
        return plant
    fractions, known = (
        rng.uniform(0.3, 1, input_count),
        control.ss([], [], [], gain / inputs[:, None] / outputs),
    )

    def add_lag(time):
        return plant._replace(
            **{"period": time} if kind == "sampled" else {"input_delays": (*time * fractions,)}
        )

    times = 0.7 ** np.arange(40) / rate
    return add_lag(
        0.7 * next(t for t in times if all(add_lag(x).compute_growth_rate(known) < 0 for x in (t, 0.7 * t)))
    )
