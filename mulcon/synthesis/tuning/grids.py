"""The frequency grids on which a search evaluates a controller structure."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mulcon.model.plant import Plant
from mulcon.model.systems.system import DelaySplit
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.grids import deduplicate_grid
from mulcon.synthesis.tuning.constraints import Constraint
from mulcon.synthesis.tuning.evaluation import TrialLoop, TuningGrid
from mulcon.synthesis.tuning.sampled_loci import DelayGridRule, DelayRipple, LociSampler
from mulcon.synthesis.tuning.structures import ControllerStructure

_DELAY_GRID = DelayGridRule(0.35, (0, 30, 60, 120, 240, 480, 960, 1920))
#: Around an active constraint, this many intervals on each side are each divided into this many parts.
_REFINED_INTERVALS, _REFINEMENT_FACTOR = 2, 6
#: The factor by which the gains may rise before a grid stops resolving dead time.
_GAIN_HEADROOM = 1.5
#: The ratio of the slowest corner to the frequency below which the open loop follows its asymptote.
_ASYMPTOTE_RATIO = 100.0


class GridFactory:
    """Builds and caches grids for one plant and structure, for parameters within decades of the typical."""

    def __init__(
        self,
        plant: Plant,
        structure: ControllerStructure,
        min_magnitude: float,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        """Prepare grids for `plant` and `structure` that resolve the loci down to `min_magnitude`.

        They also resolve any frequencies that `constraints` list.
        """
        self._structure, self._min_magnitude = structure, min_magnitude
        self._design = replace(structure.typical_design, plant=plant)
        listed = [constraint.list_frequencies(self._design) for constraint in constraints]
        self._sampler = LociSampler(
            self._design.loop, max_radius=min(map(min, filter(len, listed)), default=np.inf)
        )
        #: Below this frequency the open loop follows its asymptote, and intervals are not subdivided.
        self._asymptote_frequency = self._sampler.contour.corners.slowest / _ASYMPTOTE_RATIO
        self._base_frequencies = self._subdivide_grid(self._sampler.base_frequencies, 2)
        for frequencies in listed:
            self._base_frequencies = _fill_gaps(self._base_frequencies, frequencies)
        self._grids: dict[tuple[int, int], TuningGrid] = {}

    def select_grid(self, parameters: Real, subdivisions: int = 1) -> TuningGrid:
        """Return a grid that resolves dead time for `parameters`, with `subdivisions` of each interval."""
        if not (delay := self._design.loop.max_delay):
            return self._get_grid(0, subdivisions)
        base = self._get_grid(0, 1)
        split = self._split_open_loop(self._structure.close_loop(parameters, base, differentiate=False))
        headroom = np.full(self._design.size, _GAIN_HEADROOM)
        cutoff = DelayRipple.from_split(base.w, split).find_cutoff(headroom, self._min_magnitude)
        return self._get_grid(_DELAY_GRID.select_point_count(delay, cutoff), subdivisions)

    def refine_grid(self, grid: TuningGrid, frequencies: Real) -> TuningGrid:
        """Return `grid` with more points around `frequencies`. A point on one could hide a crossing."""
        w, half_width = grid.w, _REFINED_INTERVALS * _REFINEMENT_FACTOR
        offsets = np.arange(-half_width, half_width + 1) / _REFINEMENT_FACTOR
        positions = np.searchsorted(w, frequencies)[:, None] + offsets
        added = np.interp(positions.ravel(), np.arange(len(w)), w)
        return self._build_grid(deduplicate_grid(np.append(w, added)))

    def _get_grid(self, point_count: int, subdivisions: int) -> TuningGrid:
        """Return the grid with `point_count` dead-time points and `subdivisions` of each interval."""
        if (key := (point_count, subdivisions)) not in self._grids:
            w = _DELAY_GRID.extend_grid(self._base_frequencies, self._design.loop.max_delay, point_count)
            self._grids[key] = self._build_grid(self._subdivide_grid(w, subdivisions))
        return self._grids[key]

    def _subdivide_grid(self, w: Real, subdivisions: int) -> Real:
        """Return `w` with each interval above the asymptote divided evenly into `subdivisions`."""
        first = int(np.searchsorted(w, self._asymptote_frequency))
        positions = np.arange(first * subdivisions, (len(w) - 1) * subdivisions + 1) / subdivisions
        return np.append(w[:first], np.interp(positions, np.arange(len(w)), w))

    def _build_grid(self, w: Real) -> TuningGrid:
        """Return the grid of the Nyquist contour's points at the frequencies `w`."""
        contour = self._sampler.contour
        return self._structure.build_grid(self._design, w, contour.get_points(w), contour.enclosed_pole_count)

    def _split_open_loop(self, trial: TrialLoop) -> DelaySplit:
        """Split the open loop of `trial` on the base grid: its undelayed part, and a bound on the rest."""
        forward = (trial.get_block("K1") @ trial.get_block("K2")).values
        delayed, bound = self._delayed_plant
        return DelaySplit(trial.open_loop - delayed @ forward, bound @ np.abs(forward))

    @cached_property
    def _delayed_plant(self) -> tuple[Complex, Real]:
        """The part of `P G` that has dead time on the base grid, and a smooth bound on its magnitudes.

        If the controller has dead times too, all of it counts as delayed.
        """
        loop, base = self._design.loop, self._get_grid(0, 1)
        split, post = loop.g.evaluate_split(base.s), loop.post[:, None]
        if loop.predictor or any(any(system.delays) for system in (loop.k1, *loop.shapes)):
            return post * base.driven_plant, np.abs(post) * split.magnitude_bound
        return post * (base.driven_plant - split.undelayed), np.abs(post) * split.delayed_bound


def _fill_gaps(w: Real, candidates: Real) -> Real:
    """Return the grid `w` with those `candidates` that lie where it is sparser than they are."""
    if len(candidates) < 2:
        return w
    widths = np.append(np.diff(w), np.inf)[np.searchsorted(w, candidates) - 1]
    return deduplicate_grid(np.append(w, candidates[widths > 1.5 * np.gradient(candidates)]))
