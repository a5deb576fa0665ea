"""The constraints, objectives and numeric options that tuning accepts.

The grammar of `tune` and `design`, their Python methods, saved requests and reports are all driven by these
tables. This module imports no structure and no search, so that parsing and loading stay fast.
"""

from mulcon.model.settings import TuningRequest
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO
from mulcon.synthesis.tuning.constraints import Constraint, NumericOption
from mulcon.synthesis.tuning.load_steps import DeviationConstraint, TravelObjective
from mulcon.synthesis.tuning.loop_constraints import (
    CrossoverConstraint,
    CrossoverTarget,
    GainMarginConstraint,
    PeakSensitivityConstraint,
    PhaseMarginConstraint,
)
from mulcon.synthesis.tuning.matrix_constraints import (
    DOMINANCE_BOUND,
    ComplementaryNormConstraint,
    ControlNormConstraint,
    DiskMarginConstraint,
    DominanceConstraint,
    SensitivityNormConstraint,
)
from mulcon.synthesis.tuning.objectives import (
    IntegralGainObjective,
    LoadObjective,
    SetPointObjective,
    TuningObjective,
)
from mulcon.synthesis.tuning.step_constraints import (
    InteractionConstraint,
    OvershootConstraint,
    SettlingConstraint,
)
from mulcon.synthesis.tuning.weighted_norms import HinfConstraint, HinfObjective, MuConstraint, MuObjective


class FilterTimeOption(NumericOption):
    """A fixed time constant for the derivative filter."""

    keyword, placeholder, noun, quantity = "tf", "TF", "a filter time", "time"


class TimeRatioOption(NumericOption):
    """A fixed ratio of the integral time to the derivative time."""

    keyword, placeholder, noun = "ratio", "R", "the ratio ti/td"
    valid_range, valid_range_text = (0.01 - NEGLIGIBLE_RATIO, 1e4 + NEGLIGIBLE_RATIO), "from 0.01 to 10000"


_CONSTRAINT_CLASSES: tuple[type[Constraint], ...] = (
    GainMarginConstraint,
    PhaseMarginConstraint,
    CrossoverConstraint,
    PeakSensitivityConstraint,
    SensitivityNormConstraint,
    ComplementaryNormConstraint,
    ControlNormConstraint,
    DiskMarginConstraint,
    OvershootConstraint,
    SettlingConstraint,
    InteractionConstraint,
    DeviationConstraint,
    HinfConstraint,
    MuConstraint,
)
_OBJECTIVE_CLASSES: tuple[type[TuningObjective], ...] = (
    SetPointObjective,
    LoadObjective,
    IntegralGainObjective,
    TravelObjective,
    HinfObjective,
    MuObjective,
)

#: By keyword, in the order of usage lines and reports.
CONSTRAINTS = {constraint.keyword: constraint for constraint in _CONSTRAINT_CLASSES}
OBJECTIVES = {objective.keyword: objective for objective in _OBJECTIVE_CLASSES}
_NUMERIC_OPTION_CLASSES: list[type[NumericOption]] = [
    *(option for constraint in _CONSTRAINT_CLASSES for option in (constraint, *constraint.related_options)),
    FilterTimeOption,
    TimeRatioOption,
]
#: Every keyword that takes numbers, the constraints included.
NUMERIC_OPTIONS = {option.keyword: option for option in _NUMERIC_OPTION_CLASSES}


def get_objective_class(request: TuningRequest) -> type[TuningObjective]:
    """Return the objective that `request` names, or the default."""
    return OBJECTIVES[request.objective] if request.objective else SetPointObjective


def build_constraints(request: TuningRequest) -> list[Constraint]:
    """Return the constraints of `request`: those on each loop, and then those on all loops."""
    classes = CONSTRAINTS | {"wc": CrossoverTarget} if request.is_exact else CONSTRAINTS
    constraints: list[Constraint] = [
        constraint_class.from_request(request, bounds[keyword], loop)
        for loop, bounds in ((loop, request.get_loop_bounds(loop)) for loop in request.tuned_loops)
        for keyword, constraint_class in classes.items()
        if keyword in bounds
    ]
    constraints += [
        classes[keyword].from_request(request, bound)
        for keyword, bound in request.constraints
        if not isinstance(bound, tuple)
    ]
    return [*constraints, DominanceConstraint(DOMINANCE_BOUND)] if request.dominant else constraints


def is_filter_tuned(request: TuningRequest) -> bool:
    """Return whether `request` leaves the derivative filter free and gives it an optimal value."""
    classes = [
        get_objective_class(request).limit_class,
        *(CONSTRAINTS[name] for name, _ in request.constraints),
    ]
    return not request.tf and any(limit and limit.bounds_control_effort for limit in classes)
