"""Reduction of the order of state-space models, by separating modes and by balancing Gramians."""

from collections.abc import Callable

import numpy as np

from mulcon.model.realization import Realization
from mulcon.model.spectrum import compute_spectrum
from mulcon.model.timebase import compute_growth_rate
from mulcon.numerics.arrays import EPS, Real
from mulcon.numerics.linear_algebra import compute_similarity_scales
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, ROUND_OFF


def split_modes(
    system: Realization, is_selected: Callable[[complex], bool]
) -> tuple[Realization, Realization]:
    """Return two systems whose sum is `system`: one with the poles that satisfy `is_selected`, and the rest.

    The rest has the feedthrough. An ordered Schur form and a Sylvester equation decouple the two, which is
    ill conditioned if they have nearly equal poles.
    """
    from scipy import linalg

    t, basis, n = linalg.schur(system.a, sort=lambda x, y: is_selected(complex(x, y)))
    b, c = basis.T @ system.b, system.c @ basis
    coupling = linalg.solve_sylvester(t[:n, :n], -t[n:, n:], -t[:n, n:]) if 0 < n < len(t) else t[:n, n:]
    return (
        Realization(t[:n, :n], b[:n] - coupling @ b[n:], c[:, :n], 0 * system.d),
        Realization(t[n:, n:], b[n:], c[:, n:] + c[:, :n] @ coupling, system.d),
    )


def factor_gramian(a: Real, b: Real) -> Real:
    """Return R, where `R R^T` is the controllability Gramian of the stable `a` and of `b`."""
    from scipy import linalg

    scales = compute_similarity_scales(a)[:, None]
    a, b = a * scales.T / scales, b / scales
    # Unlike `solve_continuous_lyapunov`, this does not warn of a pole that is negligible beside the others.
    values, vectors = np.linalg.eigh(linalg.solve_sylvester(a, a.T, -b @ b.T))
    return np.asarray(scales * vectors * np.sqrt(np.maximum(values, 0)))


def balance_by_gramians(
    system: Realization, controllability: Real, observability: Real
) -> tuple[Realization, Real]:
    """Return `system` in states that make two Gramians equal and diagonal, and that falling diagonal.

    `controllability` and `observability` are factors of the Gramians, as from `factor_gramian`. The method is
    the square-root algorithm (Tombs and Postlethwaite 1987). States that are only round-off are dropped.
    """
    u, values, v = np.linalg.svd(observability.T @ controllability)
    values = values[: min(system.order, int((values > EPS * values.max(initial=0)).sum()))]
    left, right = (
        side[:, : len(values)] / np.sqrt(values) for side in (observability @ u, controllability @ v.T)
    )
    return Realization(left.T @ system.a @ right, left.T @ system.b, system.c @ right, system.d), values


def balance_stable_system(
    system: Realization, output_scales: Real | float = 1.0, input_scales: Real | float = 1.0
) -> tuple[Realization, Real]:
    """Return the stable `system` in balanced states, and its Hankel singular values.

    The Gramians are those of its signals divided by `output_scales` and `input_scales`.
    """
    controllability = factor_gramian(system.a, system.b / input_scales)
    return balance_by_gramians(
        system, controllability, factor_gramian(system.a.T, system.c.T / output_scales)
    )


def truncate_states(system: Realization, order: int) -> Realization:
    """Return `system` without its states after the first `order`. The feedthrough is unchanged."""
    return Realization(system.a[:order, :order], system.b[:order], system.c[:, :order], system.d)


def residualize_states(system: Realization, order: int) -> Realization:
    """Return `system` with its states after the first `order` at equilibrium, which keeps its static gain."""
    a, b, c, retained = system.a, system.b, system.c, truncate_states(system, order)
    by_state, by_input = np.hsplit(
        np.linalg.solve(a[order:, order:], np.hstack([a[order:, :order], b[order:]])), [retained.order]
    )
    into_states, into_outputs = a[:order, order:], c[:, order:]
    return Realization(
        retained.a - into_states @ by_state,
        retained.b - into_states @ by_input,
        retained.c - into_outputs @ by_state,
        retained.d - into_outputs @ by_input,
    )


def remove_repeated_modes(
    system: Realization, mode_count: int, period: float, *, is_scaled: bool = False
) -> Realization:
    """Reduce the modes of `system` that are not stable, in the operator of `period`, to `mode_count`.

    They are shifted into the left half plane and reduced by balanced truncation. The signals are normalized
    so that units have no effect, unless the system `is_scaled` already. The result is exact for copies of a
    mode. In an approximate model the copies differ by the approximation error, which is discarded.
    """

    def factor_normalized_gramian(a: Real, b: Real) -> Real:
        """Return the factor of the Gramian of `a` and the normalized columns of `b`."""
        norms = np.ones(1) if is_scaled else np.linalg.norm(b, axis=0)
        return factor_gramian(a, b / np.where(norms > ROUND_OFF * norms.max(), norms, np.inf))

    poles = compute_spectrum(system.a).values
    growth_rates = np.array([compute_growth_rate(pole, period) for pole in poles])
    is_stable = growth_rates < -EQUALITY_TOLERANCE * np.abs(poles)
    if (~is_stable).sum() <= mode_count:
        return system
    margin = -growth_rates[is_stable].max() / 2 if is_stable.any() else 1.0
    unstable, stable = split_modes(system, lambda pole: compute_growth_rate(pole, period) > -margin)
    a = unstable.a - (2 * np.abs(poles[~is_stable]).max() + margin) * np.eye(unstable.order)
    factors = factor_normalized_gramian(a, unstable.b), factor_normalized_gramian(a.T, unstable.c.T)
    balanced = balance_by_gramians(unstable, *factors)[0]
    return Realization.from_sum([truncate_states(balanced, mode_count), stable])
