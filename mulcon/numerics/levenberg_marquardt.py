"""The Levenberg-Marquardt method in the logarithms of the parameters, and the local minima of its runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mulcon.numerics.arrays import Real
from mulcon.progress import checkpoint

#: The greatest change in the logarithm of a parameter in one step.
_MAX_STEP = 1.5
#: A run ends if the error has not fallen by a fifth in this many unrelaxed steps.
_STAGNATION_WINDOW = 6
#: A run ends if a parameter has grown by this factor, as its residual then only tends to zero.
_DIVERGENCE_FACTOR = 1e12
#: Damping values, relative to the square of the Jacobian's greatest singular value.
_DAMPINGS = np.append(1e-18, np.geomspace(1e-10, 1e4, 57))[:, None]
#: End points whose parameters all agree within this relative tolerance are the same local minimum.
_SAME_MINIMUM = 0.15


@dataclass(frozen=True, eq=False)
class LeastSquaresIterate:
    """Feasible parameters, their residuals, and the residuals' Jacobian by the parameters' logarithms."""

    parameters: Real
    residuals: Real
    jacobian: Real
    #: Whether a residual only stands in for one that is undefined here. A small error is then unreliable.
    is_surrogate: bool

    @cached_property
    def error(self) -> float:
        """The Euclidean norm of the residuals."""
        return math.hypot(*self.residuals.tolist())

    @property
    def penalized_error(self) -> float:
        """The norm of the residuals, plus a fixed penalty if `is_surrogate`."""
        return self.error + (0.25 if self.is_surrogate else 0)


@dataclass(frozen=True)
class LevenbergMarquardt[Iterate: LeastSquaresIterate]:
    """A solver whose steps are `-(J'J + d I)^-1 J' r`, times `relax`. A path is a list of iterates.

    The undamped step is tried first. A run stalls where the residuals have a local minimum or a jump.
    """

    #: Returns None for parameters outside the feasible region, which no path then leaves.
    evaluate: Callable[[Real], Iterate | None]
    tolerance: float
    relax: float = 1.0

    def run(self, start: Iterate, max_steps: int = 40) -> list[Iterate]:
        """Iterate from `start` until the error is within the tolerance or stagnates, and return the path.

        A relaxed step counts as a fraction of one of the `max_steps`.
        """
        path, step_factor = [start], 1 if self.relax == 1 else 4 / self.relax
        window = round(_STAGNATION_WINDOW / self.relax)
        while len(path) <= max_steps * step_factor and path[-1].error > self.tolerance:
            checkpoint(f"tuning: step {len(path)}, error {path[-1].error:.2g}")
            if len(path) > window and path[-1].error > 0.8 * path[-1 - window].error:
                break
            if (np.abs(path[-1].parameters) > _DIVERGENCE_FACTOR * np.abs(start.parameters)).any():
                break
            if not (steps := self._descend(path[-1], allow_uphill=True)):
                break
            path += steps
        return path

    def resume(self, path: list[Iterate], max_steps: int = 40) -> list[Iterate]:
        """Continue another solver's `path`. Return an empty path if its end is infeasible for this one."""
        end = self.evaluate(path[-1].parameters)
        return [*path[:-1], *self.run(end, max_steps)] if end else []

    def polish(self, path: list[Iterate], max_steps: int) -> list[Iterate]:
        """Continue another solver's nearly converged `path`, without re-evaluating its end if possible."""
        if (last := path[-1]).error > self.tolerance / 10 and (end := self._try_step(last, _MAX_STEP, last)):
            return [*path, *self.run(end, max_steps)]
        return self.resume(path, max_steps)

    def step_once(self, start: Iterate) -> list[Iterate]:
        """Return the path of one step from `start`, or `[start]` if no step reduces the error."""
        checkpoint(f"tuning: step 1, error {start.error:.2g}")
        return [start, *self._descend(start, allow_uphill=False)]

    def _descend(self, current: Iterate, allow_uphill: bool) -> list[Iterate]:
        """Return one step that reduces the error of `current`, or none.

        With `allow_uphill`, two steps that reduce it together also count, as in a curved valley.
        """
        for step in _iter_damped_steps(current, _MAX_STEP):
            if (trial := self._apply_step(current, step)) is None:
                continue
            if trial.error < current.error:
                return [trial]
            if allow_uphill and (second := self._try_step(trial, np.abs(step).max() * 0.7, current)):
                return [trial, second]
            allow_uphill = False
        return []

    def _try_step(self, current: Iterate, max_length: float, reference: Iterate) -> Iterate | None:
        """Take the least damped step from `current`. Return None unless it improves on `reference`."""
        step = next(_iter_damped_steps(current, max_length), None)
        trial = None if step is None else self._apply_step(current, step)
        return trial if trial and trial.error < reference.error else None

    def _apply_step(self, current: Iterate, step: Real) -> Iterate | None:
        """Evaluate `current` with `relax * step` added to its log parameters; None if that is infeasible."""
        return self.evaluate(current.parameters * np.exp(self.relax * step))


def _iter_damped_steps(current: LeastSquaresIterate, max_length: float) -> Iterator[Real]:
    """Yield up to four steps from `current`, with rising damping and no entry above `max_length`."""
    u, singular_values, vh = np.linalg.svd(current.jacobian, full_matrices=False)
    if not singular_values[0] > 0:
        return
    dampings = _DAMPINGS * singular_values[0] ** 2
    steps = -(singular_values * (u.T @ current.residuals) / (singular_values**2 + dampings)) @ vh
    lengths = np.abs(steps).max(axis=1)
    for _ in range(4):
        index = int((lengths <= max_length).argmax())
        if not 0 < lengths[index] <= max_length:
            return
        yield steps[index]
        max_length = lengths[index] / 2.5


class LocalMinima[Iterate: LeastSquaresIterate]:
    """The best path to each distinct end point of a multistart search."""

    def __init__(self) -> None:
        self.paths: list[list[Iterate]] = []
        self._visit_counts: list[int] = []

    @property
    def min_error(self) -> float:
        """The smallest penalized error at the end of any path; infinity if there are no paths."""
        return min((path[-1].penalized_error for path in self.paths), default=math.inf)

    def is_new(self, end: Iterate) -> bool:
        """Return whether no path has ended near `end`, except with at least three times its error."""
        return (index := self._find_index(end)) is None or end.error < self.paths[index][-1].error / 3

    def add(self, path: list[Iterate]) -> None:
        """Count a visit to the end of `path`, and keep `path` if it is the best one to that minimum."""
        if (index := self._find_index(path[-1])) is None:
            self.paths.append(path)
            self._visit_counts.append(1)
        else:
            self.paths[index] = min(self.paths[index], path, key=lambda candidate: candidate[-1].error)
            self._visit_counts[index] += 1

    def select_restart(self) -> Iterate | None:
        """Return an end point with a small error and few visits, and count a visit to it."""
        if not self.paths:
            return None
        errors = np.array([path[-1].penalized_error for path in self.paths])
        index = int(((errors + 0.003) * np.array(self._visit_counts) ** 1.5).argmin())
        self._visit_counts[index] += 1
        return self.paths[index][-1]

    def _find_index(self, end: Iterate) -> int | None:
        """Return the index of the path that ends near `end`, or None."""
        for index, path in enumerate(self.paths):
            if (np.abs(path[-1].parameters - end.parameters) <= _SAME_MINIMUM * np.abs(end.parameters)).all():
                return index
        return None
