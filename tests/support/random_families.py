"""Random families of plants under PI control, and their members' margins by plain NumPy.

Each entry is `k (1 + lead s) exp(-theta s) / (1 + a s + b s^2)`. Nothing here uses MULCON's numerics.
"""

from dataclasses import dataclass

import numpy as np

import mulcon

UNCERTAINTY_KINDS = ("inputs", "outputs", "gains", "delays", "lags", "input delay", "parameters")
PARAMETER_NAMES = ("k", "theta", "a")


@dataclass
class RandomFamily:
    """The parameters of a plant and of its PI controllers, with the amount of each uncertainty."""

    k: np.ndarray
    lead: np.ndarray
    theta: np.ndarray
    a: np.ndarray
    b: np.ndarray
    kp: np.ndarray
    ti: np.ndarray
    #: By kind: the relative error or, for the input delay, the maximum.
    amounts: dict

    @staticmethod
    def from_seed(seed, size=None, kinds=None):
        """Return a family from `seed`. `size` and the `kinds` of uncertainty are random unless given."""
        rng = np.random.default_rng([16, seed])
        size = size or rng.choice([1, 2, 3], p=[0.3, 0.6, 0.1])
        shape = (size, size)
        k = rng.uniform(-1, 1, shape) / size
        np.fill_diagonal(k, rng.uniform(1, 2, size))
        lag, theta = rng.uniform(2, 20, shape), rng.uniform(0.3, 4, shape)
        damping = np.where(rng.random(shape) < 0.25, rng.uniform(0.15, 0.7, shape), 0)
        a, b = np.where(damping, damping * lag / 2, lag), np.where(damping, (lag / 4) ** 2, 0)
        lead = np.where(rng.random(shape) < 0.25, rng.uniform(-0.2, 0.3, shape) * a, 0)
        kp = rng.uniform(0.15, 0.5, size) * np.diag(a / k / (theta + np.abs(lead) + np.sqrt(b) + 0.5))
        kinds = kinds or rng.choice(UNCERTAINTY_KINDS, rng.integers(1, 4), replace=False).tolist()
        max_amounts = {"input delay": 3, "delays": 0.8}
        amounts = {kind: round(rng.uniform(0.05, max_amounts.get(kind, 0.3)), 3) for kind in kinds}
        return RandomFamily(k, lead, theta, a, b, kp, np.diag(a) * rng.uniform(0.7, 1.5, size), amounts)

    def build_design(self):
        """Return the product's design for this family."""
        loops, fraction = range(len(self.k)), self.amounts.get("parameters", 0)
        parameters = {
            f"{name}{i + 1}{j + 1}": {"value": x, "range": sorted([x * (1 - fraction), x * (1 + fraction)])}
            if fraction
            else x
            for name in PARAMETER_NAMES
            for (i, j), x in np.ndenumerate(getattr(self, name))
        }
        entry = "k{0}(1+({1})s)exp(-theta{0} s)/(1+a{0} s+{2}s^2)"
        rows = [
            [entry.format(f"{i + 1}{j + 1}", self.lead[i, j], self.b[i, j]) for j in loops] for i in loops
        ]
        design = mulcon.plant({"G": rows, "parameters": parameters})
        for i in loops:
            design = design.loop(i + 1, "pi", self.kp[i], self.ti[i])
        for kind, amount in self.amounts.items():
            if kind != "parameters":
                design = design.vary(kind, *((0, amount) if kind == "input delay" else (amount,)))
        return design

    def draw_members(self, count, seed=0):
        """Return `count` members as [member, value, row, column], from -1 to 1. Half favour the ends."""
        values = np.random.default_rng(seed).uniform(-1, 1, (count, 9, *self.k.shape))
        values[::2] = np.clip(3 * values[::2], -1, 1)
        return values

    def to_draw(self, named_values):
        """Convert the `named_values` of a result of `worst` to the form of `draw_members`."""
        draw = np.zeros((9, *self.k.shape))
        for name, value in named_values.items():
            index = [int(digit) - 1 for digit in name if digit.isdigit()]
            words = " ".join(word for word in "".join(filter(lambda c: c not in "123456789,", name)).split())
            if words == "input delay":
                draw[5, 0, *index] = 2 * value / self.amounts[words] - 1
            elif words in PARAMETER_NAMES:
                fraction = value / getattr(self, words)[*index] - 1
                draw[6 + PARAMETER_NAMES.index(words), *index] = fraction / self.amounts["parameters"]
            else:
                kind = words.split()[0] + "s"
                draw[UNCERTAINTY_KINDS.index(kind), *([0, *index][-2:])] = (value - 1) / self.amounts[kind]
        return draw[None]

    def compute_severities(self, draws, point_count, dtype=np.complex128):
        """Return whether each of `draws` is stable, and its 1/gm, 1/pm and ms by loop and its peak of S."""
        w, size = np.geomspace(2e-3, 6, point_count), len(self.k)
        f = np.eye(size, dtype=dtype) + self._evaluate_open_loop(draws, w, dtype)
        if size == 2:
            determinant = f[..., 0, 0] * f[..., 1, 1] - f[..., 0, 1] * f[..., 1, 0]
            diagonal = f[..., [1, 0], [1, 0]] / determinant[..., None]
            total = (np.abs(f) ** 2).sum(axis=(2, 3)) / np.abs(determinant) ** 2
            peak = np.sqrt((total + np.sqrt(np.abs(total**2 - 4 / np.abs(determinant) ** 2))) / 2)
        elif size == 1:
            determinant, diagonal = f[..., 0, 0], 1 / f[..., 0]
            peak = np.abs(diagonal[..., 0])
        else:
            determinant, s = np.linalg.det(f), np.linalg.inv(f)
            diagonal, peak = np.einsum("...ii->...i", s), _bound_spectral_norms(s)
        # Without the integrators, a stable loop's determinant turns from angle 0 to `size * pi/2`.
        normalized = determinant * (1j * w) ** size
        angle = np.angle(normalized[:, 0]) + np.angle(normalized[:, 1:] / normalized[:, :-1]).sum(axis=1)
        is_stable = np.abs(angle - size * np.pi / 2) < np.pi / 2
        return is_stable, np.column_stack(
            [
                *_interpolate_margin_severities(1 / diagonal - 1),
                np.abs(diagonal).max(axis=1),
                peak.max(axis=1),
            ]
        )

    def _evaluate_open_loop(self, draws, w, dtype):
        """Return L for each of `draws` at the frequencies `w`."""
        real = np.zeros(0, dtype).real.dtype
        amounts = [self.amounts.get(name, 0) for name in (*UNCERTAINTY_KINDS, "parameters", "parameters")]
        inputs, outputs, gains, delays, lags, added, k, theta, a = (
            1 + amount * draws[:, n, None] for n, amount in enumerate(amounts)
        )
        added = amounts[5] * (draws[:, 5, None, :1] + 1) / 2
        gain = (self.k * k * gains * inputs[:, :, :1] * outputs[:, :, 0, :, None]).astype(real)
        w = w[:, None, None].astype(real)
        x, phase = lags.astype(real) * w, (self.theta * theta * delays + added).astype(real) * w
        numerator = gain * (np.cos(phase) - 1j * np.sin(phase)) * (1 + 1j * self.lead.astype(real) * x)
        denominator = 1 - self.b.astype(real) * x * x + 1j * (self.a * a).astype(real) * x
        return numerator / denominator * (self.kp * (1 + 1 / (1j * w * self.ti))).astype(dtype)


def _bound_spectral_norms(s):
    """Return the spectral norms of `s` where they may be a member's peak, and lower bounds elsewhere."""
    norms, lower_bounds = np.linalg.norm(s, axis=(2, 3)), np.linalg.norm(s, axis=2).max(axis=2)
    is_candidate = np.sqrt(np.abs(s).sum(axis=2).max(axis=2) * np.abs(s).sum(axis=3).max(axis=2))
    is_candidate = np.minimum(norms, is_candidate) >= lower_bounds.max(axis=1, keepdims=True)
    lower_bounds[is_candidate] = np.sqrt(
        np.linalg.eigvalsh(s[is_candidate] @ s[is_candidate].conj().mT)[:, -1]
    )
    return lower_bounds


def _interpolate_margin_severities(loci):
    """Return 1/gm and 1/pm by linear interpolation of `loci`, indexed [member, frequency, loop]."""
    severities = np.zeros((2, len(loci), loci.shape[2]))
    for n, level in enumerate((loci.imag, np.abs(loci) - 1)):
        m, k, i = np.nonzero(level[:, 1:] * level[:, :-1] < 0)
        fraction = level[m, k, i] / (level[m, k, i] - level[m, k + 1, i])
        crossing = -(loci[m, k, i] * (1 - fraction) + loci[m, k + 1, i] * fraction)
        severity = (
            1 / np.abs(np.angle(crossing, deg=True)) if n else np.where(crossing.real < 1, crossing.real, 0)
        )
        np.maximum.at(severities[n], (m, i), severity)
    return severities


def get_worst_severities(worst):
    """Return the severities in the result `worst`, in the order of `RandomFamily.compute_severities`."""
    gm, pm, ms, _ = np.array(worst.loops).T
    return np.concatenate([1 / gm, 1 / pm, ms, [worst.peak_s]])


def compute_max_severities(family, count):
    """Return the largest severities among `count` members of `family`, or None if one is unstable."""
    draws = family.draw_members(count)
    chunks = [
        family.compute_severities(chunk, 240, np.complex64)
        for chunk in np.array_split(draws, -(-count // 100))
    ]
    is_stable, coarse = map(np.concatenate, zip(*chunks))
    suspects = np.unique(np.append(np.argsort(-coarse, axis=0)[:4], np.flatnonzero(~is_stable)[:20]))
    is_stable, fine = family.compute_severities(draws[suspects], 4000)
    return fine.max(axis=0) if is_stable.all() else None
