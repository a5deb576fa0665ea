"""The base class of tuning constraints, and their verification on a finished design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

import numpy as np

from mulcon.analysis.nyquist.margins import ExactLociMargins, compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import Indices, Mask, Real
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE
from mulcon.synthesis.tuning.evaluation import TrialLoop

if TYPE_CHECKING:
    from mulcon.analysis.uncertainty.metrics import WorstCaseMetric

#: The kind of a numeric value, which decides the units that a command accepts for it.
type Quantity = Literal["number", "ratio", "angle", "frequency", "time", "percent"]

#: The relative error within which an exact margin is met.
EXACT_TOLERANCE = DISPLAY_TOLERANCE
#: A constraint is active if its value is within this fraction of its bound.
ACTIVE_TOLERANCE = 0.01
#: The error of an exact margin whose crossing does not exist.
_MISSING_CROSSING_ERROR = 10.0
_MAX_MAGNITUDE = 1e30
_NO_FREQUENCIES: Real = np.zeros(0)


class NumericOption:
    """A keyword of `tune` and `design` that takes a number."""

    keyword: ClassVar[str]
    #: Its argument's name in the usage line.
    placeholder: ClassVar[str]
    #: The value's name in messages, such as "a gain margin".
    noun: ClassVar[str]
    quantity: ClassVar[Quantity] = "number"
    #: Whether it takes one value for each loop.
    is_per_loop: ClassVar[bool] = False
    #: The open interval of valid values, and that interval as text.
    valid_range: ClassVar[tuple[float, float]] = (0, math.inf)
    valid_range_text: ClassVar[str] = "above zero"

    @classmethod
    def validate_value(cls, value: float) -> float:
        """Return `value`, or raise MulconError if it is outside the valid range."""
        low, high = cls.valid_range
        if not low < value < high:
            raise MulconError(f"{cls.noun} must be {cls.valid_range_text}, not {value:g}")
        if value and not 1 / _MAX_MAGNITUDE < abs(value) < _MAX_MAGNITUDE:
            raise MulconError(f"{cls.noun} must be from 1e-30 to 1e30, not {value:g}")
        return value


class IntegralAction(NamedTuple):
    """The integral action that a tuning request leads to."""

    #: For each loop, whether it integrates.
    loops: Mask
    #: Whether every loop integrates and the plant's steady-state gain allows that.
    is_complete: bool


class ConstraintRows(NamedTuple):
    """Inequalities `violations <= 0`. Their number does not depend on the controller's parameters."""

    violations: Real
    #: Indexed [row, parameter].
    jacobian: Real
    #: The frequency of each row, around which the grid is refined. Empty for rows without one.
    frequencies: Real = _NO_FREQUENCIES
    #: Maps a multiplier for each row to a positive semidefinite part of the Hessian of their weighted sum.
    compute_hessian: Callable[[Real], Real] | None = None

    @property
    def active_frequencies(self) -> Real:
        """The frequencies of the rows that are active, or nearly so."""
        return self.frequencies[self.violations[: len(self.frequencies)] > -2 * ACTIVE_TOLERANCE]

    @staticmethod
    def from_ratios(ratios: Real, derivatives: Real, frequencies: Real = _NO_FREQUENCIES) -> ConstraintRows:
        """Return the rows for `ratios` of values to their bounds: `ratio - 1` up to 1, `log(ratio)` above.

        The logarithm alone would make a value near zero appear to allow almost no step.
        """
        clipped = np.maximum(ratios, 1)
        violations = np.minimum(ratios, 1) - 1 + np.log(clipped)
        return ConstraintRows(violations, derivatives / clipped[:, None], frequencies)


class ConstraintMeasurement(NamedTuple):
    """The value of a constrained quantity in one design."""

    #: None if the locus has no such crossing, or the response never settles.
    value: float | None
    #: In the units of the constraint's rows. Positive if the constraint is violated.
    violation: float
    frequency: float | None = None


@dataclass(frozen=True)
class Constraint(NumericOption, ABC):
    """A bound on one quantity, of one loop or of the whole system.

    A subclass that is listed in `registry.CONSTRAINTS` is parsed, validated, optimized, verified, reported
    and saved without further code.
    """

    bound: float
    loop: int = 0
    #: Added by the tuner to keep the problem well posed. Its violation is not a failure.
    is_implied: bool = False

    is_per_loop: ClassVar[bool] = True
    is_lower_bound: ClassVar[bool] = False
    #: Requested by its keyword alone, with a fixed bound.
    is_flag: ClassVar[bool] = False
    #: Options that modify this constraint, and follow it in the usage line.
    related_options: ClassVar[tuple[type[NumericOption], ...]] = ()

    #: Replaces the default `ms` and disk margin of `design`.
    specifies_robustness: ClassVar[bool] = False
    #: Keeps the loci away from -1, so that no implied bound on the peak sensitivity is needed.
    bounds_sensitivity: ClassVar[bool] = False
    #: Restricts how strongly a full-matrix controller couples the loops.
    bounds_coupling: ClassVar[bool] = False
    #: Restricts the high-frequency gain, which gives the derivative filter an optimal value.
    bounds_control_effort: ClassVar[bool] = False
    #: Applies to a set-point step response, and so depends on set-point weights and filters.
    is_time_domain: ClassVar[bool] = False

    #: The violation up to which the constraint is still satisfied.
    tolerance: ClassVar[float] = 0.0
    #: The approximate time of `evaluate` in microseconds, for deterministic search budgets.
    evaluation_cost: ClassVar[float] = 300.0

    #: The value that is reported when the measurement has none.
    value_if_missing: ClassVar[float | None] = math.inf
    #: Its name in a conflict if it is implied. The format field `label` is the keyword with the bound.
    implied_label: ClassVar[str] = "stability"

    @classmethod
    def from_request(cls, request: TuningRequest, bound: float, loop: int = 0) -> Self:
        """Return the constraint with `bound` on `loop`, and any related options of `request`."""
        return cls(bound, loop)

    def validate(self, design: DesignState, integral_action: IntegralAction) -> None:
        """Raise MulconError if no controller with `integral_action` can satisfy this for `design`."""

    @abstractmethod
    def evaluate(self, trial: TrialLoop) -> ConstraintRows:
        """Return the inequalities on the grid of `trial`, with their exact Jacobian."""

    @abstractmethod
    def measure(self, design: DesignState) -> ConstraintMeasurement:
        """Measure the quantity in the stable `design`, by the analysis that the user's commands run."""

    def bind(self, typical: DesignState) -> Self:
        """Return this constraint for the structure of `typical`. Raise MulconError if that cannot meet it."""
        return self

    def list_frequencies(self, design: DesignState) -> Real:
        """Return increasing frequencies that a grid for `design` must resolve, besides those of its loop."""
        return _NO_FREQUENCIES

    def relax_crossover_cap(self, design: DesignState, cap: float) -> float:
        """Return the default `cap` on the crossovers of `design`, raised so that it cannot conflict."""
        return cap

    def get_worst_case_metric(self) -> WorstCaseMetric | None:
        """Return the metric by which `worst` finds the worst family member, or None if it has none."""
        return None

    @property
    def min_locus_magnitude(self) -> float:
        """The magnitude of a locus below which dead-time ripple cannot affect this constraint."""
        return 0.7

    @property
    def active_warning(self) -> str | None:
        """The warning if it is active, with the format fields `loops`, `bounds`, `frequency` and `unit`."""
        return None

    def compute_target_error(self, value: float | None) -> float:
        """Return the logarithmic error of `value` when the bound is an exact target."""
        return math.log(value / self.bound) if value else _MISSING_CROSSING_ERROR

    def compare(self, value: float, frequency: float | None = None) -> ConstraintMeasurement:
        """Return the measurement of `value` at `frequency`, with a violation from its ratio to the bound."""
        ratio = self.bound / value if self.is_lower_bound else value / self.bound
        return ConstraintMeasurement(value, convert_ratio_to_violation(ratio), frequency)


class ConstraintCheck(NamedTuple):
    """A constraint and its measurement on the plant where it is violated most."""

    constraint: Constraint
    measurement: ConstraintMeasurement
    #: Whether the bound is a target to be met exactly.
    is_exact: bool = False

    @property
    def value(self) -> float | None:
        """The measured value, or the constraint's `value_if_missing` if there is none."""
        value = self.measurement.value
        return self.constraint.value_if_missing if value is None else value

    @property
    def error(self) -> float:
        """The signed error of an exact target; otherwise the violation, or zero if there is none."""
        constraint = self.constraint
        if self.is_exact and not constraint.is_flag:
            return constraint.compute_target_error(self.measurement.value)
        return 0.0 if constraint.is_implied else max(self.measurement.violation - constraint.tolerance, 0)

    @property
    def is_met(self) -> bool:
        """Whether the bound holds or, for an exact target, the error is within `EXACT_TOLERANCE`."""
        return abs(self.error) <= (EXACT_TOLERANCE if self.is_exact else 0)

    @property
    def is_active(self) -> bool:
        """Whether the value is within `ACTIVE_TOLERANCE` of the bound, or beyond it."""
        return self.measurement.violation > -ACTIVE_TOLERANCE


def convert_ratio_to_violation(ratio: float) -> float:
    """Return the violation for one `ratio` of a value to its bound, as `ConstraintRows.from_ratios` does."""
    return math.log(ratio) if ratio > 1 else ratio - 1


def find_band_peak_indices(values: Real, band_count: int) -> Indices:
    """Return the argmax of `values` in each of `band_count` equal slices.

    A row for each slice keeps a constraint smooth where two peaks are equally high.
    """
    width = -(-len(values) // band_count)
    indices = np.minimum(np.arange(band_count * width), len(values) - 1).reshape(band_count, width)
    return np.asarray(indices[np.arange(band_count), values[indices].argmax(axis=1)])


def get_verified_margins(design: DesignState) -> ExactLociMargins:
    """Return the margins of `design`, which `measure_constraints` has found to exist."""
    margins = compute_margins(design.loop)
    assert margins is not None
    return margins


def measure_constraints(
    design: DesignState, constraints: Sequence[Constraint]
) -> list[ConstraintMeasurement] | None:
    """Measure `constraints` in `design`. Return None unless its modelled loop is stable and has margins."""
    if not assess_stability(design.loop).is_stable or compute_margins(design.loop) is None:
        return None
    return [constraint.measure(design) for constraint in constraints]


def check_constraints(
    design: DesignState, constraints: Sequence[Constraint], is_exact: bool, extra_plants: Iterable[Plant] = ()
) -> list[ConstraintCheck] | None:
    """Check `constraints` for the controller of `design`, on its plant and on `extra_plants`.

    Return None unless every one of those loops is stable.
    """
    by_plant = []
    for member in (design, *(replace(design, plant=plant) for plant in extra_plants)):
        if (measurements := measure_constraints(member, constraints)) is None:
            return None
        by_plant.append(measurements)
    return [
        ConstraintCheck(constraint, max(candidates, key=lambda measurement: measurement.violation), is_exact)
        for constraint, candidates in zip(constraints, zip(*by_plant))
    ]


def compute_total_violation(checks: Iterable[ConstraintCheck]) -> float:
    """Return the Euclidean norm of the errors of `checks`."""
    return math.hypot(*(check.error for check in checks))
