"""Seeded sampled loops, each around a model and around a measured response of that model."""

import numpy as np

from mulcon.model.control.elements import LoopController
from mulcon.model.timebase import Sampling
from tests.support.designs import make_design
from tests.support.measuring import to_measured_design


def create_sampled_loop_pair(seed):
    """Return a random sampled design from `seed`, and the same design around measurements of its plant.

    The data end between 0.1 and 100 times the Nyquist frequency, but above any resonance.
    """
    rng = np.random.default_rng(seed)

    def draw(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def draw_entry(kind, gain):
        lag, w = draw(1, 10), draw(1, 8)
        dynamics = {
            "lag": f"1/({lag}s+1)",
            "lags": f"1/({lag}s+1)/({draw(0.3, 2)}s+1)",
            "resonance": f"{w * w}/({lag}s+1)/(s^2+{2 * draw(0.02, 0.3) * w}s+{w * w})",
            "feedthrough": f"({lag * draw(0.1, 0.6)}s+1)/({lag}s+1)",
            "integrator": f"0.2/s/({draw(0.3, 2)}s+1)",
            "unstable": f"1/({3 * lag}s-1)",
        }[kind]
        return f"{gain}*exp(-{draw(0.05, 2) * rng.integers(2)}s)*{dynamics}"

    size, stable_kinds = int(rng.integers(1, 3)), ["lag", "lags", "resonance", "feedthrough"]
    kinds = rng.choice(stable_kinds, (size, size)).tolist()
    kinds[0][0] = rng.choice([*stable_kinds, "integrator", "unstable"])
    rows = (
        ", ".join(draw_entry(kind, 1 if i == j else rng.uniform(-0.7, 0.7)) for j, kind in enumerate(row))
        for i, row in enumerate(kinds)
    )
    plant = f"[{'; '.join(rows)}]"
    controllers = tuple(LoopController(draw(0.3, 8), draw(2, 20)) for _ in range(size))
    period = draw(0.03, 2)
    sampling = Sampling(period, delay=period * rng.uniform(0, 1.5) * int(rng.integers(2)))
    design = make_design(plant, controllers=controllers).with_sampling(sampling)
    high = max(np.pi / period * draw(0.1, 100), 25 if "s^2" in plant else 1)
    w = np.geomspace(1e-3, high, round(draw(30, 100) * np.log10(high / 1e-3)))
    return design, to_measured_design(design, w, noise=rng.choice([0, 0.001, 0.01]), seed=seed)
