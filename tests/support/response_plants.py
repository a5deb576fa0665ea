"""Random plants with noisy frequency responses, evaluated in NumPy alone as independent truth."""

from dataclasses import dataclass

import numpy as np

import mulcon
from tests.support import measuring


@dataclass
class TruePlant:
    """`exp(-delay s)` times the sum of `numerator / denominator` over `terms`, and its measurement."""

    terms: list
    delay: float
    w: np.ndarray
    relative_noise: float
    #: The RMS of the additive noise.
    noise_floor: float = 0.0

    def evaluate(self, w):
        s = 1j * w
        return np.exp(-self.delay * s) * sum(np.polyval(n, s) / np.polyval(d, s) for n, d in self.terms)

    def measure(self, rng):
        relative, additive = (rng.normal(size=(2, len(self.w), 2)) @ [1, 1j]) / np.sqrt(2)
        return self.evaluate(self.w) * (1 + self.relative_noise * relative) + self.noise_floor * additive

    @property
    def poles(self):
        return np.concatenate([np.roots(denominator) for _, denominator in self.terms])

    @property
    def expression(self):
        def format_polynomial(coefficients):
            return "+".join(f"({c!r})*s^{k}" for k, c in enumerate(map(float, coefficients[::-1])) if c)

        terms = "+".join(f"({format_polynomial(n)})/({format_polynomial(d)})" for n, d in self.terms)
        return f"exp(-{float(self.delay)!r}*s)*({terms})"


def create_structure(rng, mode_count):
    """Return a flexible structure with `mode_count` modes, whose damping ratios are 0.002 to 0.05."""
    scale = 10 ** rng.uniform(-1, 4)
    steps = rng.uniform(0.4, 1.6, mode_count) * min(0.5, 3.5 / mode_count)
    frequencies = scale * np.exp(np.cumsum(steps))
    dampings = 10 ** rng.uniform(-2.7, -1.3, mode_count)
    gains = rng.uniform(0.2, 1, mode_count) * (rng.choice([-1, 1], mode_count) if rng.random() < 0.6 else 1)
    terms = [([k * scale**2], [1, 2 * z * w, w * w]) for k, z, w in zip(gains, dampings, frequencies)]
    if rng.random() < 0.5:
        terms.append(([scale**2], [1, 0, 0]))
    w = np.geomspace(scale / 30, 2 * frequencies[-1], rng.choice([800, 1500]))
    delay = rng.uniform(0.5, 10) / w[-1] if rng.random() < 0.6 else 0.0
    plant = TruePlant(terms, delay, w, rng.choice([0.002, 0.01, 0.03]))
    if rng.random() < 0.3:
        plant.noise_floor = 0.1 * np.abs(plant.evaluate(w[-20:])).mean()
    return plant


def create_process(rng):
    """Return one to three lags with dead time, and possibly a zero of either sign or an integrator."""
    scale = 10 ** rng.uniform(-1, 3)
    lags = scale / np.cumprod([1, *rng.uniform(1, 6, rng.integers(3))])
    numerator, denominator = (
        [rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)],
        np.poly(-1 / lags) * lags.prod(),
    )
    if len(lags) > 1 and rng.random() < 0.4:
        numerator = numerator[0] * np.array([scale * rng.choice([-0.5, 2.5]) * rng.uniform(0.7, 1.4), 1])
    if rng.random() < 0.25:
        denominator = np.append(denominator, 0)
    w = np.geomspace(0.02 / scale, rng.uniform(20, 60) / scale, rng.choice([40, 120, 400]))
    delay = scale * 10 ** rng.uniform(-1.3, 0) if rng.random() < 0.85 else 0.0
    plant = TruePlant([(numerator, denominator)], delay, w, rng.choice([0, 0.005, 0.02, 0.05]))
    if rng.random() < 0.3:
        plant.noise_floor = 0.003 * np.abs(plant.evaluate(np.array([1 / scale]))).item()
    return plant


def create_design(w, values, unstable_poles=0):
    """Return a design whose plant is the response `values`, as [frequency, output, input], at `w`."""
    return mulcon.plant({"data": measuring.format_response_csv(w, values), "unstable_poles": unstable_poles})


def create_measured_design(plant, rng):
    return create_design(plant.w, plant.measure(rng)[:, None, None])


def compute_fit_error(model, plant):
    """Return the RMS error of `model` from the true `plant`, in units of the noise (at least 0.1%)."""
    expected = plant.evaluate(plant.w)
    noise = np.hypot(max(plant.relative_noise, 1e-3) * abs(expected), plant.noise_floor)
    errors = model._state.plant.g.evaluate(1j * plant.w)[:, 0, 0] - expected
    return float(np.sqrt(np.mean(abs(errors / noise) ** 2)))


def count_matched_modes(poles, plant):
    """Return how many modes of `plant` have one of `poles` within half their distance from the axis."""
    modes = plant.poles[plant.poles.imag > 0]
    return int((abs(modes[:, None] - poles).min(axis=1, initial=np.inf) < -modes.real / 2).sum())


def assess_true_stability(design, plant, gain_factors=(1,)):
    """Return whether the continuous controller of `design`, times each of `gain_factors`, stabilizes `plant`.

    The phase of `1 + L` starts at -90 degrees for each integrator, and ends at zero if the loop is stable.
    """
    modes = plant.poles[plant.poles.imag > 0]
    near_modes = modes.imag[:, None] + modes.real[:, None] * np.sinh(np.linspace(-4, 4, 201))
    w = np.concatenate([np.geomspace(1e-7 * plant.w[0], 300 * plant.w[-1], 30_000), near_modes.ravel()])
    w = np.sort(w[w > 0])
    loop_gain = plant.evaluate(w) * design._state.loop.evaluate_control_law(1j * w).feedback[:, 0, 0]
    integrator_count = round(np.log(abs(loop_gain[0] / loop_gain[1])) / np.log(w[1] / w[0]))
    phases = np.unwrap(np.angle(1 + np.outer(gain_factors, loop_gain)))
    return (abs(phases[:, -1] - phases[:, 0] - integrator_count * np.pi / 2) < np.pi / 2).tolist()
