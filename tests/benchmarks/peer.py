"""Random plants of lags with dead time, and their margins and tuning computed with python-control."""

from dataclasses import dataclass

import control
import numpy as np
from scipy import optimize

#: Enough for margins that are right to about four digits.
FREQUENCIES = np.geomspace(1e-3, 10, 400)
PADE_ORDER = 4


@dataclass(frozen=True)
class LagPlant:
    """Each entry is `gain exp(-delay s) / (lag s + 1)`."""

    gains: np.ndarray
    lags: np.ndarray
    delays: np.ndarray

    @staticmethod
    def generate(size, seed):
        """Return a `size` by `size` plant for `seed`, with distinct dead times and dominant rows."""
        rng, shape = np.random.default_rng([size, seed]), (size, size)
        gains = rng.uniform(-1, 1, shape) * 3 / size
        np.fill_diagonal(gains, rng.uniform(2, 4, size))
        return LagPlant(gains, rng.uniform(5, 20, shape), rng.uniform(1, 4, shape))

    @property
    def command(self):
        rows = zip(self.gains.tolist(), self.delays.tolist(), self.lags.tolist())
        entries = (", ".join(f"{k}exp(-{d}s)/({t}s+1)" for k, d, t in zip(*row)) for row in rows)
        return f"plant [{'; '.join(entries)}]"

    @property
    def conservative_gains(self):
        """About a quarter of each diagonal entry's ultimate gain."""
        return np.diag(0.4 * self.lags / (self.gains * self.delays))

    def to_frequency_data(self):
        s = 1j * FREQUENCIES
        values = self.gains[..., None] * np.exp(-self.delays[..., None] * s) / (self.lags[..., None] * s + 1)
        return control.frd(values, FREQUENCIES)

    def to_pade_model(self):
        def build_entry(gain, lag, delay):
            return control.tf(gain, [lag, 1]) * control.tf(*control.pade(delay, PADE_ORDER))

        rows = zip(self.gains, self.lags, self.delays)
        return control.ss(control.combine_tf([list(map(build_entry, *row)) for row in rows]))


MODEL_BUILDERS = {"frequency data": LagPlant.to_frequency_data, "Padé": LagPlant.to_pade_model}


def compute_margins(plant, gains):
    """Return the GM, PM and Ms of each loop of `plant` under `gains`, with the others closed."""
    rows = []
    for i, gain in enumerate(gains):
        others = np.diag(np.where(np.arange(len(gains)) == i, 0, gains))
        gm, pm, distance = control.stability_margins(gain * control.feedback(plant, others)[i, i])[:3]
        rows.append((gm, abs(pm), 1 / distance))
    return np.array(rows)


def tune_gains(plant, start, gain_margin):
    """Return the gains that give each loop of `plant` the `gain_margin`, searching from `start`."""

    def compute_residuals(log_scales):
        return np.log(compute_margins(plant, start * np.exp(log_scales))[:, 0] / gain_margin)

    return start * np.exp(optimize.fsolve(compute_residuals, np.zeros(len(start)), xtol=1e-5))
