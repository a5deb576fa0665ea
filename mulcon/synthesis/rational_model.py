"""A continuous state-space model of any plant, for the Riccati equations that give the tuner its starts.

A sampled plant is modelled in w, the variable that Tustin's rule identifies with s. Nothing is concluded from
such a model: the tuner and the verdict use the plant itself.
"""

from functools import reduce
from operator import matmul

import numpy as np

from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.realization import Realization
from mulcon.model.state_reduction import (
    balance_stable_system,
    remove_repeated_modes,
    truncate_states,
)
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import realize_in_sections
from mulcon.model.timebase import convert_s_to_w
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.grids import build_log_grid, deduplicate_grid
from mulcon.numerics.linear_algebra import compute_equilibration
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEAR_AXIS_DIRECTION, NEGLIGIBLE_RATIO, ROUND_OFF

#: The order above which the Riccati equations would take longer than the tuning that follows.
_MAX_MODEL_ORDER = 40
_FIT_POLE_COUNT, _FIT_ITERATIONS = 16, 6
#: The fit is relative down to this fraction of the gain at the bandwidth, and absolute below it.
_RELATIVE_GAIN_FLOOR = 0.3
#: States whose Hankel singular values are below this fraction of the gain at the bandwidth are dropped.
_TRUNCATION_TOLERANCE = 3e-3
#: The phase of the longest dead time, in radians, above which the response is faded out of the fit.
_MAX_DELAY_PHASE = 10.0


def compute_signal_scales(g: System, bandwidth: float) -> tuple[Real, Real]:
    """Return the output and input divisors that bring the gains of `g` at `bandwidth` near one."""
    magnitudes = np.abs(g.evaluate(bandwidth * NEAR_AXIS_DIRECTION * np.array([0.7, 1.1, 1.6])))
    return compute_equilibration(np.median(magnitudes, axis=0), remove_units=True)


def build_rational_model(g: System, bandwidth: float, max_order: int = _MAX_MODEL_ORDER) -> Realization:
    """Return a model of `g`: exact if rational within `max_order`, or else fitted around `bandwidth`."""
    if (exact := g.realization) is None or exact.order > max_order:
        return _fit_rational_model(g, bandwidth)
    half_period = g.period / 2  # The delta operator is w/(1 - w T/2).
    if g.period and (np.abs(1 + half_period * np.linalg.eigvals(exact.a)) < NEGLIGIBLE_RATIO).any():
        half_period *= 1 + DISPLAY_TOLERANCE  # A pole at z = -1 would be infinite; it becomes unstable.
    inverse = np.linalg.inv(np.eye(exact.order) + half_period * exact.a)
    b = inverse @ exact.b
    return Realization(inverse @ exact.a, b, exact.c @ inverse, exact.d - half_period * exact.c @ b)


def _fit_rational_model(g: System, bandwidth: float) -> Realization:
    """Fit the response of `g` around `bandwidth`, keeping exactly those of its poles that are not stable.

    Those poles are first cancelled by a scalar factor, so that the fit may be restricted to stable ones.
    """
    slowest = np.abs(g.corner_roots[g.corner_roots != 0]).min(initial=bandwidth)
    low, high = g.measured_band or (slowest / 10, np.inf)
    high = min(high, 100 * bandwidth, 0.95 * np.pi / g.period if g.period else np.inf)
    low = min(max(low, 1e-4 * bandwidth), high / 100)
    w = deduplicate_grid(np.append(build_log_grid(low, high, 30), np.abs(g.corner_roots.imag)))
    s = NEAR_AXIS_DIRECTION * w[(w >= low) & (w <= high)]
    poles = g.poles.snap_to_axes()[g.poles.is_not_stable]
    x, poles = convert_s_to_w(s, g.period), convert_s_to_w(poles, g.period)
    factor = realize_in_sections(ZeroPoleGain(1.0, -np.maximum(np.abs(poles), bandwidth) + 0j, poles))
    output_scales, input_scales = compute_signal_scales(g, bandwidth)
    values = g.evaluate(s) / factor.evaluate(x) / np.outer(output_scales, input_scales)
    fading = 1 + (s.imag * max(g.delays, default=0) / _MAX_DELAY_PHASE) ** 4
    weights = 1 / (np.abs(values).max(axis=(1, 2)) + _RELATIVE_GAIN_FLOOR) / fading**0.5
    stable = _run_matrix_vector_fit(x, values, weights)
    balanced, hankel_values = balance_stable_system(stable)
    reduced = truncate_states(
        balanced, min(int((hankel_values > _TRUNCATION_TOLERANCE).sum()), _MAX_MODEL_ORDER)
    )
    product = reduced @ Realization.from_diagonal([factor] * g.shape[1])
    model = remove_repeated_modes(product, len(poles), 0.0, is_scaled=True)
    return model.transform_signals(np.diag(output_scales), np.diag(input_scales))


def _run_matrix_vector_fit(x: Complex, values: Complex, weights: Real) -> Realization:
    """Return a stable system that fits the matrices `values` at the points `x`, with `weights` on the errors.

    The method is vector fitting (Gustavsen and Semlyen 1999) with poles that all entries share. The basis is
    the states of a cascade of all-pass sections, which stays well conditioned when poles coincide.
    """

    def solve_weighted(matrix: Complex, right_side: Complex) -> Real:
        """Return the real least-squares solution for `matrix` and `right_side`, whose rows are the points."""
        rows, targets = (np.vstack([side.real, side.imag]) for side in (matrix, right_side))
        return np.linalg.lstsq(rows, targets, ROUND_OFF)[0]

    entries = (weights[:, None, None] * values).reshape(len(x), -1)
    poles = -np.geomspace(abs(x[0]), abs(x[-1]), _FIT_POLE_COUNT) + 0j
    for _ in range(_FIT_ITERATIONS):
        a, b = _build_orthonormal_basis(poles)
        states = Realization(a, b, np.eye(len(a)), 0 * b).evaluate(x, force_schur=True)[:, :, 0]
        basis = weights[:, None] * np.column_stack([states, np.ones(len(x))])
        products = np.hstack([entries, (entries[:, None, :] * states[:, :, None]).reshape(len(x), -1)])
        coefficients = solve_weighted(basis, products)
        residuals = (
            (products - basis @ coefficients).reshape(len(x), len(a) + 1, -1).mT.reshape(-1, len(a) + 1)
        )
        zeros = np.linalg.eigvals(a + b @ solve_weighted(residuals[:, 1:], residuals[:, :1]).T)
        poles = -np.abs(zeros.real) + 1j * zeros.imag
    fitted = coefficients[:, : entries.shape[1]].reshape(-1, *values.shape[1:])
    identity = np.eye(values.shape[2])
    return Realization(np.kron(a, identity), np.kron(b, identity), np.hstack(list(fitted[:-1])), fitted[-1])


def _build_orthonormal_basis(poles: Complex) -> tuple[Real, Real]:
    """Return A and B of a cascade of all-pass sections with the stable `poles`. Its Gramian is I."""
    sections = []
    for pole in poles[poles.imag >= 0].tolist():
        a = np.array([[2 * pole.real, abs(pole)], [-abs(pole), 0]] if pole.imag else [[pole.real]])
        b = np.sqrt(-2 * a[0, 0]) * np.eye(len(a), 1)
        sections.append(Realization(a, b, -b.T, np.eye(1)))
    cascade = reduce(matmul, sections)
    return cascade.a, cascade.b
