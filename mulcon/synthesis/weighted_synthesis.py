"""Mixed-sensitivity synthesis and D-K iteration for a rational plant with diagonal weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mulcon.analysis.robustness.mu import compute_rough_mu_bound
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.realization import Realization
from mulcon.model.systems.transfer_matrix import realize_in_sections
from mulcon.model.weighting import UNCERTAINTY_KINDS, WeightKind
from mulcon.numerics.arrays import Complex, Real
from mulcon.synthesis.hinf_synthesis import GeneralizedPlant

#: The number of lead-lag factors in each scaling D.
_SCALING_ORDER = 3
#: The order of the norm over frequency that the scalings minimize, and the evaluations allowed for that.
_SCALING_NORM_ORDER, _MAX_SCALING_EVALUATIONS = 8, 30


class RationalWeight(NamedTuple):
    """The stable `function` that weights the input or output number `signal`, as a weight of `kind`."""

    kind: WeightKind
    signal: int
    function: ZeroPoleGain


@dataclass(frozen=True, eq=False)
class WeightedProblem:
    """The loop `u = K e` around `plant`, where `e = r - y` and `y = G (u + a) + b`.

    An uncertainty weight closes a scalar perturbation from u to a, or from `G (u + a)` to b. Performance is
    the norm from r and a to the other weighted signals.
    """

    plant: Realization
    #: Those of the uncertainty come first.
    weights: Sequence[RationalWeight]
    #: The magnitudes of the disturbances at each r and at each a.
    set_point_gains: Real
    load_gains: Real
    #: The frequencies at which scalings are fitted and norms are compared.
    w: Real

    @cached_property
    def uncertain_count(self) -> int:
        """The number of scalar perturbations."""
        return sum(weight.kind in UNCERTAINTY_KINDS for weight in self.weights)

    @cached_property
    def unscaled(self) -> GeneralizedPlant:
        """The generalized plant with unit scalings."""
        p, m = self.plant.d.shape
        a, b, r, u = np.vsplit(np.eye(2 * (m + p)), [m, m + p, m + 2 * p])
        # Each signal is a combination of the inputs [a; b; r; u], plus a multiple of G (u + a).
        signals = {"input": (u, 0), "ks": (u, 0), "output": (0 * b, 1), "t": (b, 1), "s": (r - b, -1)}
        rows = [(kind, signal) for kind, signal, _ in self.weights] + [("s", signal) for signal in range(p)]
        direct = np.array([signals[kind][0][signal] for kind, signal in rows])
        through_plant = np.array(
            [signals[kind][1] * (np.arange(p) == signal) for kind, signal in rows], float
        )
        system = Realization.from_sum(
            [self.plant.transform_signals(through_plant, u + a), Realization.from_gain(direct)]
        )
        perturbed = [(a if kind == "input" else b)[signal] for kind, signal in rows[: self.uncertain_count]]
        loads = (self.load_gains[:, None] * a)[self.load_gains != 0]
        columns = np.vstack([*perturbed, loads, self.set_point_gains[:, None] * r, u]).T
        weights = _build_padded_diagonal([weight.function for weight in self.weights], len(rows))
        return GeneralizedPlant(weights @ system.transform_signals(np.eye(len(rows)), columns), m, p)

    def iter_controllers(self, tolerance: float) -> Iterator[tuple[GeneralizedPlant, Realization]]:
        """Yield scaled plants and their H-infinity controllers, within `tolerance`, by D-K iteration.

        Without uncertainty there is one. Otherwise the iteration ends only if a synthesis fails. It
        converges slowly, and not to a local minimum of mu, so only its first steps are worth their time.
        """
        plant, level, scalings = self.unscaled, 1.0, None
        while controller := plant.synthesize_controller(level, tolerance):
            yield plant, controller
            if not self.uncertain_count:
                return
            scalings, level = self._optimize_scalings(controller, scalings)
            gains, zeros, poles = (
                np.exp(scalings[:, 0]).tolist(),
                *np.hsplit(-np.exp(scalings[:, 1:]) + 0j, 2),
            )
            system = self.unscaled.system
            left = _build_padded_diagonal(list(map(ZeroPoleGain, gains, zeros, poles)), len(system.d))
            inverses = list(map(ZeroPoleGain, np.reciprocal(gains), poles, zeros))
            plant = replace(plant, system=left @ system @ _build_padded_diagonal(inverses, system.d.shape[1]))

    def estimate_peak(self, controller: Realization) -> float:
        """Return a rough upper bound on the peak of mu under `controller`; infinity if it is unstable."""
        if not self.unscaled.is_stabilized_by(controller):
            return np.inf
        return float(
            compute_rough_mu_bound(self._evaluate_closed_loop(controller), self.uncertain_count + 1).max()
        )

    def _evaluate_closed_loop(self, controller: Realization) -> Complex:
        """Return the unscaled closed loop under `controller` at each frequency."""
        return self.unscaled.close_loop(controller).evaluate(1j * self.w, force_schur=True)

    def _optimize_scalings(self, controller: Realization, start: Real | None) -> tuple[Real, float]:
        """Return scalings, found from any `start`, and the peak of the scaled closed loop under `controller`.

        A row of the scalings has the logarithms of one D's gain, zeros and poles. They minimize a norm over
        frequency, by L-BFGS, which makes a separate fit to the pointwise optimal scalings unnecessary.
        """
        closed = self._evaluate_closed_loop(controller)
        count, signs = self.uncertain_count, np.repeat([1, -1], _SCALING_ORDER)
        peaks: list[float] = []

        def compute_cost(vector: Real) -> tuple[float, Real]:
            """Return the logarithm of the norm for the flattened scalings `vector`, and its gradient."""
            logs, scaled = vector.reshape(count, -1), closed.copy()
            squares = np.exp(2 * logs[:, 1:])
            sums = self.w[:, None, None] ** 2 + squares
            d = np.exp(logs[:, 0] + np.log(sums) @ signs / 2)
            scaled[:, :count] *= d[:, :, None]
            scaled[:, :, :count] /= d[:, None, :]
            u, values, vh = np.linalg.svd(scaled, full_matrices=False)
            peaks.append(float(values.max()))
            powers = (values[:, :1] / peaks[-1]) ** _SCALING_NORM_ORDER
            by_log = (np.abs(u[:, :count, 0]) ** 2 - np.abs(vh[:, 0, :count]) ** 2) * powers / powers.sum()
            by_root = (by_log[:, :, None] * signs * squares / sums).sum(axis=0)
            cost = np.log(peaks[-1]) + np.log(powers.sum()) / _SCALING_NORM_ORDER
            return float(cost), np.column_stack([by_log.sum(axis=0), by_root]).ravel()

        low, high = np.log(self.w[[0, -1]])
        if start is None:
            corners = np.linspace(low, high, _SCALING_ORDER + 2)[1:-1]
            start = np.tile([0, *corners, *corners], (count, 1))
        bounds = [(-30.0, 30.0), *[(low, high)] * 2 * _SCALING_ORDER] * count
        options = {"maxfun": _MAX_SCALING_EVALUATIONS}
        result = optimize.minimize(compute_cost, start.ravel(), jac=True, bounds=bounds, options=options)
        return result.x.reshape(count, -1), min(peaks)


def _build_padded_diagonal(diagonal: list[ZeroPoleGain], size: int) -> Realization:
    """Return the diagonal system of `size` whose entries are `diagonal` and then ones."""
    ones = [Realization.from_gain(np.eye(1))] * (size - len(diagonal))
    return Realization.from_diagonal([*map(realize_in_sections, diagonal), *ones])
