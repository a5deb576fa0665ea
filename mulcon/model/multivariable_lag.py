"""Multivariable lags of order k: plants whose inverse is a polynomial, `A0 s^k + ... + Ak`."""

from dataclasses import dataclass

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.plant import require_model
from mulcon.model.realization import Realization, reduce_to_minimal
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Real
from mulcon.numerics.linear_algebra import is_nearly_singular
from mulcon.numerics.tolerances import snap_to_decimals

#: A Markov parameter below this fraction of its terms is zero.
_CANCELLATION_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class MultivariableLag:
    """A plant with `G^-1 = A0 s^k + ... + Ak`, where A0 is nonsingular."""

    #: A0 first.
    coefficients: Real

    @property
    def order(self) -> int:
        """The degree k of the matrix polynomial `G^-1 = A0 s^k + ... + Ak`."""
        return len(self.coefficients) - 1

    @property
    def size(self) -> int:
        """The number of outputs, which equals the number of inputs."""
        return self.coefficients.shape[1]

    @property
    def realization(self) -> Realization:
        """A minimal realisation, whose states are y and its first k - 1 derivatives."""
        m, n = self.size, self.size * self.order
        a, b = np.eye(n, k=m), np.zeros((n, m))
        a[-m:] = -np.linalg.solve(self.coefficients[0], np.hstack(list(self.coefficients[:0:-1])))
        b[-m:] = np.linalg.inv(self.coefficients[0])
        return Realization(a, b, np.eye(m, n), np.zeros((m, m)))

    @staticmethod
    def from_system(g: System) -> MultivariableLag:
        """Return the plant `g` as a lag. Raise MulconError, with the reason, if it is not one.

        If the first nonzero Markov parameter is the kth, M, and there are km states, then y and its
        derivatives are states, and `y^(k) = X (y, ..., y^(k-1)) + M u` gives the coefficients.
        """
        system = _realize_square_plant(g)
        markov, output_maps, magnitudes = _find_first_markov_parameter(system)
        order = len(output_maps) - 1
        if is_nearly_singular(markov):
            raise _build_lag_error(
                "its outputs do not all lag its inputs by the same order, so A0 does not exist"
            )
        if zero_count := system.order - order * len(markov):
            zeros = f"{zero_count} {'zeros' if zero_count > 1 else 'zero'}"
            raise _build_lag_error(f"it has {zeros}, so its inverse is not a polynomial")
        to_states, a0 = np.linalg.inv(np.vstack(output_maps[:-1])), np.linalg.inv(markov)
        others = snap_to_decimals(
            -a0 @ output_maps[-1] @ to_states, np.abs(a0) @ magnitudes @ np.abs(to_states)
        )
        leading = snap_to_decimals(a0, np.abs(a0) @ np.abs(markov) @ np.abs(a0))
        return MultivariableLag(np.array([leading, *np.hsplit(others, order)[::-1]]))


def _realize_square_plant(g: System) -> Realization:
    """Return a minimal realisation of `g`, which must be square, continuous, rational and strictly proper."""
    require_model(g, "the theory of lags")
    if g.shape[0] != g.shape[1]:
        raise _build_lag_error("it is not square")
    if g.period or any(g.delays):
        raise _build_lag_error("it is discrete" if g.period else "it has dead time")
    if g.realization is None:
        raise MulconError("the plant cannot be put in state space accurately", "Give it as A, B and C.")
    if g.realization.d.any():
        raise _build_lag_error("it has direct feedthrough")
    return reduce_to_minimal(g.realization)


def _find_first_markov_parameter(system: Realization) -> tuple[Real, list[Real], Real]:
    """Return the first nonzero `C A^(k-1) B` of `system`, `[C, CA, ..., CA^k]`, and `|C| |A|^k`."""
    output_maps, magnitudes = [system.c], np.abs(system.c)
    for _ in range(system.order):
        markov = output_maps[-1] @ system.b
        markov = np.where(
            np.abs(markov) > _CANCELLATION_TOLERANCE * (magnitudes @ np.abs(system.b)), markov, 0
        )
        output_maps, magnitudes = [*output_maps, output_maps[-1] @ system.a], magnitudes @ np.abs(system.a)
        if markov.any():
            return markov, output_maps, magnitudes
    raise _build_lag_error("it is zero")


def _build_lag_error(reason: str) -> MulconError:
    """Return the error for a plant that is not a lag for `reason`."""
    return MulconError(
        f"the plant is not a lag: {reason}",
        "A lag of order k has G^-1 = A0 s^k + ... + Ak, with A0 nonsingular.",
    )
