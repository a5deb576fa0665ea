"""H-infinity synthesis in continuous-time state space, and the reduction of its controllers.

A generalized plant maps `[w; u]` to `[z; e]`, and the controller closes `u = K e`. The results are starting
points for the tuner, which verifies them on the exact plant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from mulcon.model.realization import Realization
from mulcon.model.state_reduction import (
    balance_by_gramians,
    factor_gramian,
)
from mulcon.numerics.arrays import Real
from mulcon.numerics.linear_algebra import compute_similarity_scales
from mulcon.progress import checkpoint

#: An eigenvalue of a Hamiltonian is on the imaginary axis if its damping ratio is below this.
_MIN_DAMPING = 1e-6
#: The search for a feasible norm multiplies it by this factor, at most this many times.
_BRACKET_FACTOR, _MAX_BRACKET_STEPS = 4.0, 14


@dataclass(frozen=True, eq=False)
class GeneralizedPlant:
    """A `system` whose last `input_count` inputs are u and whose last `output_count` outputs are e."""

    system: Realization
    input_count: int
    output_count: int

    def close_loop(self, controller: Realization) -> Realization:
        """Return the map from w to z under `controller`, whose states come last."""
        a, b, c, d = self.system.a, self.system.b, self.system.c, self.system.d
        m, p = self.input_count, self.output_count
        k = _close_static_loop(controller, d[-p:, -m:])
        b2, c2, d12, d21 = b[:, -m:], c[-p:], d[:-p, -m:], d[-p:, :-m]
        return Realization(
            np.block([[a + b2 @ k.d @ c2, b2 @ k.c], [k.b @ c2, k.a]]),
            np.vstack([b[:, :-m] + b2 @ k.d @ d21, k.b @ d21]),
            np.hstack([c[:-p] + d12 @ k.d @ c2, d12 @ k.c]),
            d[:-p, :-m] + d12 @ k.d @ d21,
        )

    def is_stabilized_by(self, controller: Realization) -> bool:
        """Return whether every closed-loop pole under `controller` is in the open left half plane."""
        return bool((np.linalg.eigvals(self.close_loop(controller).a).real < 0).all())

    def synthesize_controller(self, guess: float, tolerance: float) -> Realization | None:
        """Return a controller whose closed-loop norm is within `tolerance` of the least.

        The method is bisection on the logarithm of the norm, from `guess`. Return None if no norm is
        feasible: an unstable mode is hidden, or a channel to z or from w has a zero on the imaginary axis.
        """
        best, low, high, level = None, 0.0, np.inf, guess
        step = min(1 + 8 * tolerance, _BRACKET_FACTOR)
        for _ in range(3 * _MAX_BRACKET_STEPS):
            checkpoint()
            if controller := self._compute_central_controller(level):
                best, high = controller, level
            else:
                low = level
            if high < low * (1 + tolerance) or not abs(np.log(level / guess)) < _MAX_BRACKET_STEPS:
                break
            level = low * step if best is None else float(np.sqrt(low * high)) if low else high / step
            step = min(step**3, _BRACKET_FACTOR**2)
        return best

    def balance_controller(self, retained: Realization, reducible: Realization) -> Realization:
        """Return `reducible` with its states in falling order of their effect on the closed loop.

        The controller `retained + reducible` must be stabilizing. The states are balanced by their blocks of
        the closed loop's Gramians (Ceton, Wortelboer and Bosgra 1993), which exist also if they are unstable.
        """
        if not reducible.order:
            return reducible
        closed, rows = (
            self.close_loop(Realization.from_sum([retained, reducible])),
            slice(-reducible.order, None),
        )
        factors = factor_gramian(closed.a, closed.b)[rows], factor_gramian(closed.a.T, closed.c.T)[rows]
        return balance_by_gramians(reducible, *factors)[0]

    @cached_property
    def _normalized(self) -> tuple[Realization, Real, Real]:
        """The system with `D12 = [0; I]`, `D21 = [0 I]` and `D22 = 0`, and the scalings of u and e."""
        system, m, p = self.system, self.input_count, self.output_count
        z_basis, u_scaling = _normalize_columns(system.d[:-p, -m:])
        w_basis, e_scaling = _normalize_columns(system.d[-p:, :-m].T)
        normalized = system.transform_signals(
            linalg.block_diag(z_basis.T, e_scaling.T), linalg.block_diag(w_basis, u_scaling)
        )
        normalized.d[-p:, -m:] = 0
        return normalized, u_scaling, e_scaling.T

    def _compute_central_controller(self, level: float) -> Realization | None:
        """Return the central controller for the closed-loop norm `level`, or None if that is infeasible.

        The formulas are those of Glover and Doyle (1988) for any D11. Given both Riccati solutions, their
        conditions of sign and coupling are equivalent to closed-loop stability, which needs no tolerance.
        """
        (system, u_scaling, e_scaling), m, p = self._normalized, self.input_count, self.output_count
        a, b, c, d = system.a, system.b, system.c, system.d
        top, bottom = d[: -p - m, :-m], d[-p - m : -p, :-m]
        if max(np.linalg.svdvals(block).max(initial=0) for block in (top, d[:-p, : -m - p])) >= level:
            return None
        try:
            x, f = _solve_riccati(a, b, c[:-p], d[:-p], m, level)
            y, h = _solve_riccati(a.T, c.T, b[:, :-m].T, d[:, :-m].T, p, level)
            corner = top[:, :-p]
            parrott = np.linalg.solve(level**2 * np.eye(len(top)) - corner @ corner.T, top[:, -p:])
            gain = -bottom[:, :-p] @ corner.T @ parrott - bottom[:, -p:]
            innovation = c[-p:] + f[-m - p : -m]
            injection = (b[:, -m:] + h[-p - m : -p].T) @ gain - h[-p:].T
            injection = np.linalg.solve(np.eye(len(a)) - y @ x / level**2, injection)
            central = Realization(
                a + b @ f - injection @ innovation, injection, f[-m:] - gain @ innovation, gain
            )
            controller = _close_static_loop(
                central.transform_signals(u_scaling, e_scaling), -self.system.d[-p:, -m:]
            )
            return controller if self.is_stabilized_by(controller) else None
        except np.linalg.LinAlgError:
            return None


def _close_static_loop(system: Realization, gain: Real) -> Realization:
    """Return `system` with `gain` times its output added to its input."""
    inverse = np.linalg.inv(np.eye(len(gain)) - gain @ system.d)
    b, d = system.b @ inverse, system.d @ inverse
    return Realization(system.a + b @ gain @ system.c, b, system.c + d @ gain @ system.c, d)


def _normalize_columns(matrix: Real) -> tuple[Real, Real]:
    """Return an orthogonal Q and a square R with `Q' matrix R = [0; I]`, for `matrix` of full column rank."""
    basis, triangle = np.linalg.qr(matrix, mode="complete")
    count = matrix.shape[1]
    return np.roll(basis, -count, axis=1), np.linalg.inv(triangle[:count])


def _solve_riccati(a: Real, b: Real, c: Real, d: Real, control_count: int, level: float) -> tuple[Real, Real]:
    """Return the stabilizing solution X and the feedback F of the full-information problem at `level`.

    The last `control_count` inputs of `a`, `b`, `c` and `d` are controls, and the rest are disturbances. The
    method is Laub's ordered Schur form of the balanced Hamiltonian. Raise LinAlgError if there is no
    solution.
    """
    order, disturbance_count = len(a), b.shape[1] - control_count
    weight = d.T @ d - np.diag(level**2 * (np.arange(b.shape[1]) < disturbance_count))
    gains = np.linalg.solve(weight, np.hstack([d.T @ c, b.T]))
    hamiltonian = np.block([[a, 0 * a], [-c.T @ c, -a.T]]) - np.vstack([b, -c.T @ d]) @ gains
    if not np.isfinite(hamiltonian).all():
        raise np.linalg.LinAlgError("the Hamiltonian is not finite")
    scales = compute_similarity_scales(hamiltonian)
    triangle, basis, stable_count = linalg.schur(hamiltonian * scales / scales[:, None], sort="lhp")
    squared_frequencies = -triangle.diagonal(1) * triangle.diagonal(-1)
    if stable_count != order or (triangle.diagonal()[1:] ** 2 < _MIN_DAMPING**2 * squared_frequencies).any():
        raise np.linalg.LinAlgError("the Hamiltonian has an eigenvalue on the imaginary axis")
    subspace = scales[:, None] * basis[:, :order]
    solution = np.linalg.solve(subspace[:order].T, subspace[order:].T).T
    return solution, -gains[:, :order] - gains[:, order:] @ solution
