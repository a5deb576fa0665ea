"""The keywords of `Design.tune` and `Design.design`, from which the commands build their grammar."""

from mulcon.synthesis.tuning.constraints import NumericOption
from mulcon.synthesis.tuning.registry import NUMERIC_OPTIONS, OBJECTIVES

type TuningOption = type[NumericOption]


def list_numeric_options() -> list[TuningOption]:
    """Return the options that take numbers, the constraints included, in the order of usage lines."""
    return list(NUMERIC_OPTIONS.values())


def list_objective_keywords() -> list[str]:
    """Return the values that the argument `objective` accepts."""
    return list(OBJECTIVES)
