"""Coordinates for a search's steps, in which each affects the closed loop about equally.

A logarithmic step already does. A linear one is scaled by its measured effect. Unbounded parameters are also
rotated so that their effects are orthogonal, whatever the plant's units and conditioning.
"""

from typing import NamedTuple

import numpy as np

from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.linear_algebra import compute_unit_free_factors
from mulcon.numerics.tolerances import TINY
from mulcon.synthesis.tuning.evaluation import TrialLoop, TuningGrid
from mulcon.synthesis.tuning.structures import ControllerStructure
from mulcon.synthesis.tuning.weighted_norms import list_weighted_loops

#: Added to the eigenvalues of the parameters' correlation matrix, to bound steps that have no effect.
_REGULARIZATION = 1e-5
#: The peak effect of a unit step in a bounded linear parameter.
_LINEAR_EFFECT = 0.5
#: The least effect that is assumed for a rotated direction, and for a unit step in a logarithm.
_MIN_DIRECTION_EFFECT, _MIN_LOGARITHM_EFFECT = 0.1, 0.5
_MAX_POINT_COUNT = 100


class TrustRegion(NamedTuple):
    """The steps `basis @ z` for z within the bounds."""

    basis: Real
    lower: Real
    upper: Real


def build_trust_region(
    structure: ControllerStructure, parameters: Real, grid: TuningGrid, radius: float
) -> TrustRegion:
    """Return the region of `radius` around the `parameters` of `structure`, by their effects on `grid`."""
    is_logarithmic = structure.is_logarithmic
    ratios = np.sort(np.maximum(structure.bounds / parameters, 0), axis=0)
    lower, upper = np.where(is_logarithmic, np.log(ratios), structure.bounds - parameters)
    basis, extent = np.eye(len(parameters)), radius
    if not is_logarithmic.all():
        indices = grid.axis_indices[:: 1 + len(grid.axis_indices) // _MAX_POINT_COUNT]
        effects = np.nan_to_num(_compute_effects(structure.close_loop(parameters, grid), indices))
        is_unbounded = np.isinf(lower) & np.isinf(upper)
        is_rotated = is_unbounded & (is_unbounded & ~is_logarithmic).any()
        extent = radius / 2 if is_rotated.any() else radius
        linear_scales = np.minimum(_LINEAR_EFFECT / (_get_peaks(effects) + TINY), upper - lower)
        scales = np.where(is_logarithmic, 1, linear_scales) * radius / extent
        basis, lower, upper = np.diag(scales), lower / scales, upper / scales
        if is_rotated.any():
            max_steps = np.array([parameter.max_step for parameter in structure.parameters])
            min_norms = np.where(is_logarithmic, _MIN_LOGARITHM_EFFECT, 1 / max_steps)
            basis[np.ix_(is_rotated, is_rotated)] = _orthogonalize_effects(
                effects[:, :, is_rotated], grid.w[indices], min_norms[is_rotated]
            )
    return TrustRegion(basis, np.clip(lower, -extent, 0), np.clip(upper, 0, extent))


def _orthogonalize_effects(effects: Complex, w: Real, min_norms: Real) -> Real:
    """Return directions whose `effects` at the frequencies `w` are orthogonal, and peak at about 1.

    A parameter counts as having at least the effect in `min_norms`, which limits its step.
    """
    columns = (np.sqrt(np.gradient(np.log(w)))[:, None, None] * effects).reshape(-1, effects.shape[2])
    gram = (columns.conj().T @ columns).real + np.diag(min_norms**2)
    norms = np.sqrt(np.diag(gram)) + TINY
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    directions = (vectors / np.sqrt(np.abs(values) + _REGULARIZATION)) @ vectors.T / norms[:, None]
    peaks = np.maximum(_get_peaks(effects @ directions), np.abs(min_norms[:, None] * directions).max(axis=0))
    return np.asarray(directions / np.maximum(peaks, _MIN_DIRECTION_EFFECT))


def _get_peaks(effects: Complex) -> Real:
    """Return the greatest norm over frequency of each parameter's `effects`."""
    return np.asarray(np.linalg.norm(effects, axis=1).max(axis=0))


def _compute_effects(trial: TrialLoop, indices: Indices) -> Complex:
    """Return the dimensionless effect of each parameter at the point `indices`, as [point, entry, parameter].

    The entries are those of `F^-1 dF`, and the changes in any weighted closed loop and in any response that a
    tuned forward block shapes.
    """
    scales = _compute_output_scales(trial)
    left, right = np.diag(1 / scales), np.diag(scales)
    relative = (left @ trial.matrices.sensitivity) @ trial.return_difference @ right
    matrices = [relative, *list_weighted_loops(trial)] if relative.pull_back else []
    if not trial.tuned_blocks.keys().isdisjoint(("W", "R")):
        matrices.append(left @ trial.set_point_error @ right)
    if "F" in trial.tuned_blocks:
        loads = left @ trial.sensitivity.values @ trial.grid.loads
        peaks = np.abs(loads[trial.grid.axis_indices]).max(axis=(0, 1)) + TINY
        matrices.append(left @ trial.load_error @ np.diag(1 / peaks))
    effects = (matrix.differentiate_entries(indices) for matrix in matrices)
    return np.hstack([effect.reshape(len(indices), trial.parameter_count, -1).mT for effect in effects])


def _compute_output_scales(trial: TrialLoop) -> Real:
    """Return output scales that balance the plant's rows near the crossover of `trial`."""
    grid, axis = trial.grid, trial.grid.axis_indices
    crossover_distances = np.abs(np.log(np.abs(trial.loop_sensitivities[axis]).mean(axis=1) / 0.7))
    gain = np.nan_to_num(grid.post[:, None] * grid.driven_plant[axis[crossover_distances.argmin()]])
    scales = 1 / compute_unit_free_factors(gain)[0][:, 0]
    return np.asarray(scales / np.exp(np.log(scales).mean()))
