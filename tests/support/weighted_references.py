"""The weighted closed loop from its signal equations, with mu from SLICOT, and random loops to compare on."""

import numpy as np
import slycot
from scipy import linalg

import mulcon


def solve_weighted_loop(g, k, weights):
    """Return N, and its number of scalar blocks, for the matrices `g` and `k` and the vectors `weights`."""
    outputs, inputs = g.shape
    input_error, output_error, disturbance = np.split(
        np.eye(inputs + 2 * outputs), [inputs, inputs + outputs]
    )
    y = np.linalg.solve(np.eye(outputs) + g @ k, g @ input_error + output_error + disturbance)
    u = -k @ y
    signals = {"input": u, "output": g @ (u + input_error), "s": y, "ks": u, "t": y - disturbance}
    sources = [rows for kind, rows in (("input", input_error), ("output", output_error)) if kind in weights]
    has_performance = weights.keys() & {"s", "ks", "t"}
    columns = np.vstack([*sources, disturbance] if has_performance else sources).T
    rows = [weights[kind][:, None] * signal for kind, signal in signals.items() if kind in weights]
    return np.vstack(rows) @ columns, sum(map(len, sources))


def compute_slicot_mu(matrix, scalar_count):
    """Return AB13MD's bound for `matrix`, with `scalar_count` scalar blocks and then a full one."""
    size = max(matrix.shape)
    square = linalg.block_diag(matrix, np.zeros(np.subtract(size, matrix.shape)))
    blocks = np.array([1] * scalar_count + [size - scalar_count] * (size > scalar_count))
    return slycot.ab13md(square, blocks, np.full(len(blocks), 2))[0]


class RandomWeightedLoop:
    """PI control of lags with dead times for `seed`, with random weights of each kind in `kinds`.

    The plant has one or two outputs, and as many inputs or one more.
    """

    def __init__(self, seed, kinds=("input", "output", "s", "ks", "t")):
        random = np.random.default_rng([6, seed])
        outputs = 1 + (seed % 3 > 0)
        shape = (outputs, outputs + seed % 2)
        self._gains = (2 * np.eye(*shape) + random.uniform(-1, 1, shape)).round(2)
        self._lags, self._delays = random.uniform(2, 10, shape).round(1), random.uniform(0, 2, shape).round(1)
        self._k1 = np.linalg.pinv(self._gains).round(3)
        self._kp, self._ti = random.uniform([0.2, 3], [1, 8]).round(2).tolist()
        #: For each kind, the rows a, b and c of the weights `(a s + b)/(s + c)`.
        self._weights = {
            kind: (10 ** random.uniform(-1.5, 0, (3, shape[kind in ("ks", "input")]))).round(3)
            * np.array([1, 0.3, kind != "s"])[:, None]
            for kind in kinds
        }
        entries = np.stack([self._gains, self._delays, self._lags], axis=2)
        design = mulcon.plant([[f"{k}exp(-{d}s)/({t}s+1)" for k, d, t in row] for row in entries]).k1(
            self._k1
        )
        for loop in range(outputs):
            design = design.loop(loop + 1, f"{self._kp}(1+1/({self._ti}s))")
        for kind, rows in self._weights.items():
            design = design.weighting(kind, [f"({a}s+{b})/(s+{c})" for a, b, c in rows.T])
        self.design = design

    def evaluate(self, w):
        """Return the plant, the controller and the weights at the frequency `w`."""
        s = 1j * np.clip(w, 1e-6, 1e7)
        g = self._gains * np.exp(-self._delays * s) / (self._lags * s + 1)
        weights = {kind: (a * s + b) / (s + c) for kind, (a, b, c) in self._weights.items()}
        return g, self._k1 * self._kp * (1 + 1 / (self._ti * s)), weights

    def compute_mu(self, w, kinds):
        """Return SLICOT's bound at the frequency `w`, for the weights of `kinds`."""
        g, k, weights = self.evaluate(w)
        return compute_slicot_mu(*solve_weighted_loop(g, k, {x: weights[x] for x in kinds if x in weights}))
