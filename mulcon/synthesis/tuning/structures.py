"""A controller structure: formulas with named parameters, in any blocks of the diagram.

This is all that a search knows of a controller. PID forms, full matrices, set-point weights, filters and the
user's own formulas are functions that build one.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.design import DesignState
from mulcon.model.expressions.formula import ONE_FORMULA, Formula
from mulcon.numerics.arrays import Complex, Mask, Real
from mulcon.synthesis.tuning.differentiation import CompiledBlock, DualNumber, FormulaEntries
from mulcon.synthesis.tuning.evaluation import FINAL_NORM_ORDER, TrialLoop, TuningGrid

#: The value of each parameter, by name.
type ParameterValues = Mapping[str, float]

#: The name under which `pole_factors` are compiled, as a diagonal block.
_POLE_FACTORS = "poles"


class PidMatrix(NamedTuple):
    """`K = kp + ki/s + kd s/(tf s + 1)`, with a row for each input of the plant. A PI matrix has no `tf`."""

    kp: Real
    ki: Real
    kd: Real
    tf: float | None


class TunedParameter(NamedTuple):
    name: str
    #: A value of about the right magnitude, which need not give a stable loop.
    typical: float
    lower: float = -math.inf
    upper: float = math.inf
    #: Whether a search steps its logarithm, so that it keeps its sign.
    is_logarithmic: bool = False
    #: Whether it is one of the parameters that, scaled together, scale the controller.
    is_gain: bool = False
    #: For a linear parameter that multiplies others, the step beyond which its effect is far from linear.
    max_step: float = math.inf


class DerivedParameter(NamedTuple):
    """A value that depends on many parameters, and that many formulas use."""

    name: str
    formula: Formula
    minimum: float = -math.inf


class SearchBudget(NamedTuple):
    """The limits that a structure sets on its search, besides the usual one on effort."""

    #: The greatest number of starts from which a search descends, if that is less than usual.
    max_run_count: int | None = None
    #: The number of descents, within `max_run_count`, before which the limit on effort does not apply.
    min_run_count: int = 1
    #: The number of iterations after which a descent ends, even if it has not converged.
    max_iteration_count: float = math.inf


@dataclass(frozen=True, eq=False)
class ControllerStructure:
    """A set of controllers indexed by a parameter vector. Derivatives are by the step of `apply_step`."""

    #: The design whose K2 holds the factors that are not tuned. It is used only if K2 has formulas.
    base: DesignState
    #: The loops whose controllers are tuned.
    loops: list[int]
    parameters: Sequence[TunedParameter]
    #: By diagram name. Those of K2 multiply the K2 of `base`, and the others replace their blocks. A missing
    #: entry is 1 in K2 and R, and otherwise 0. W acts on the set points before R.
    formulas: Mapping[str, FormulaEntries]
    #: Returns the design whose controller has the given values.
    apply_values: Callable[[ParameterValues], DesignState]
    #: Yields parameters that are probably stable, the most natural first, or None for a failed attempt.
    iter_starts: Callable[[], Iterator[Real | None]]
    #: Polynomials in s whose roots are the tuned poles that may cross the imaginary axis.
    pole_factors: Sequence[Formula] = ()
    derived: Sequence[DerivedParameter] = ()
    #: The loops whose set-point filters are tuned, which an objective may ignore.
    shaped_loops: Sequence[int] = ()
    #: For a full matrix, returns the whole controller with the given values.
    build_matrix: Callable[[ParameterValues], PidMatrix] | None = None
    budget: SearchBudget = field(default_factory=SearchBudget)
    _fixed_leaves: WeakKeyDictionary[TuningGrid, dict[str, list[dict[int, DualNumber]]]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    @cached_property
    def typical_parameters(self) -> Real:
        """The typical value of each parameter."""
        return np.array([parameter.typical for parameter in self.parameters])

    @cached_property
    def typical_design(self) -> DesignState:
        """The design whose controller has the `typical_parameters`."""
        return self.build_design(self.typical_parameters)

    @cached_property
    def bounds(self) -> Real:
        """The lower and the upper bounds of the parameters, as two rows."""
        return np.array([(parameter.lower, parameter.upper) for parameter in self.parameters]).T

    @cached_property
    def is_logarithmic(self) -> Mask:
        """For each parameter, whether a search steps its logarithm."""
        return np.array([parameter.is_logarithmic for parameter in self.parameters])

    def get_values(self, parameters: Real) -> dict[str, float]:
        """Return the vector `parameters`, and the values derived from it, by name."""
        return dict(zip(self._indices, self.evaluate_values(parameters)[0].tolist()))

    def build_design(self, parameters: Real) -> DesignState:
        """Return the design whose controller has `parameters`."""
        return self.apply_values(self.get_values(parameters))

    def apply_step(self, parameters: Real, step: Real) -> Real:
        """Return `parameters` after a search's `step`."""
        is_logarithmic = self.is_logarithmic
        return np.where(is_logarithmic, parameters * np.exp(step * is_logarithmic), parameters + step)

    def scale_gains(self, parameters: Real, factor: float) -> Real:
        """Return the parameters of `factor` times the controller with `parameters`, within their bounds."""
        is_gain = [parameter.is_gain for parameter in self.parameters]
        return np.where(is_gain, np.clip(factor * parameters, *self.bounds), parameters)

    def extend(
        self,
        parameters: Sequence[TunedParameter],
        formulas: Mapping[str, FormulaEntries],
        apply_values: Callable[[DesignState, ParameterValues], DesignState],
    ) -> ControllerStructure:
        """Return this structure with further `parameters`, which start from their typical values.

        `formulas` replaces those of its blocks. `apply_values` writes the new values into a design.
        """
        added = [parameter.typical for parameter in parameters]
        return replace(
            self,
            parameters=[*self.parameters, *parameters],
            formulas={**self.formulas, **formulas},
            apply_values=lambda values: apply_values(self.apply_values(values), values),
            iter_starts=lambda: (
                None if start is None else np.append(start, added) for start in self.iter_starts()
            ),
        )

    def build_grid(self, design: DesignState, w: Real, s: Complex, unstable_pole_count: int) -> TuningGrid:
        """Return the grid of the points `s` at the frequencies `w`, for a typical `design` on any plant."""
        fixed_k2 = (self.base if "K2" in self.formulas else design).loop.evaluate_k2(s)
        return TuningGrid(design, w, s, tuple(self.formulas), fixed_k2, unstable_pole_count)

    def close_loop(
        self,
        parameters: Real,
        grid: TuningGrid,
        norm_order: float = FINAL_NORM_ORDER,
        *,
        differentiate: bool = True,
    ) -> TrialLoop:
        """Return the closed loop with `parameters` on `grid`, whose norms are smoothed with `norm_order`.

        It has no derivatives unless `differentiate`.
        """
        if grid not in self._fixed_leaves:
            self._fixed_leaves[grid] = {
                name: block.evaluate_fixed_leaves(grid.s, grid.controller_variable)
                for name, block in self.compiled_blocks.items()
            }
        leaves, (values, jacobian) = self._fixed_leaves[grid], self.evaluate_values(parameters)
        blocks = {
            name: self.compiled_blocks[name].evaluate(
                values, jacobian if differentiate else None, leaves[name], len(grid.s)
            )
            for name in self.formulas
        }
        if not self.pole_factors:
            return TrialLoop(grid, blocks, len(parameters), 0.0, norm_order)
        present, typical = (
            self.compiled_blocks[_POLE_FACTORS].evaluate(vector, None, leaves[_POLE_FACTORS], len(grid.s))
            for vector in (values, self.evaluate_values(self.typical_parameters)[0])
        )
        phases = np.angle(present.diagonal / typical.diagonal).sum(axis=1)
        return TrialLoop(grid, blocks, len(parameters), phases, norm_order)

    @cached_property
    def compiled_blocks(self) -> dict[str, CompiledBlock]:
        """The formulas of each tuned block, and any `pole_factors`, prepared for evaluation."""
        design, blocks = self.base, {}
        period = design.period
        for name, entries in self.formulas.items():
            shape: tuple[int, ...]
            if name in ("K2", "R"):
                identity = {(loop, loop): ONE_FORMULA for loop in range(design.size)}
                shape, entries = (design.size,), {**identity, **entries}
            else:
                shape = len(design.plant.inputs), len(design.plant.loads) if name == "F" else design.size
            blocks[name] = CompiledBlock(entries, shape, self._indices, period)
        if factors := {(index, index): factor for index, factor in enumerate(self.pole_factors)}:
            blocks[_POLE_FACTORS] = CompiledBlock(factors, (len(factors),), self._indices, period)
        return blocks

    @cached_property
    def _indices(self) -> dict[str, int]:
        """The position of each parameter, and then of each derived one, in a vector of values."""
        names = [parameter.name for parameter in self.parameters] + [value.name for value in self.derived]
        return {name: index for index, name in enumerate(names)}

    def evaluate_values(self, parameters: Real) -> tuple[Real, Real]:
        """Return `parameters` followed by the derived values, and their Jacobian by a search's step."""
        slopes = np.where(self.is_logarithmic, parameters, 1)
        values, jacobian = parameters, np.diag(slopes)

        def evaluate_leaf(leaf: Formula) -> DualNumber:
            """Return the parameter or constant `leaf`, with its derivative."""
            if leaf.is_fixed:
                return DualNumber(leaf.expression.constant)
            return DualNumber(parameters[(index := self._indices[leaf.name])], {index: slopes[index]})

        for _, formula, minimum in self.derived:
            result, gradient = formula.evaluate(evaluate_leaf), np.zeros(len(parameters))
            if result.value > minimum:
                gradient[list(result.partials)] = list(result.partials.values())
            values = np.append(values, np.fmax(result.value, minimum))
            jacobian = np.vstack([jacobian, gradient])
        return values, jacobian


def compute_time_range(design: DesignState) -> tuple[float, float]:
    """Return the bounds on time constants in `design`. Beyond them one has no gradient to bring it back."""
    corners = [*get_corner_frequencies(design.loop), *design.settings.weighting.corner_frequencies]
    return 1 / (100 * max(corners)), 300 / min(corners)
