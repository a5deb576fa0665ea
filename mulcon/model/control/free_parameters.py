"""The controller block that holds the free parameters, and the formulas in which other blocks use them.

The other blocks stay numeric, so no analysis depends on this one. `model.free_values` keeps them consistent.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, override

from mulcon.errors import MulconError, SourceSpan
from mulcon.model.control.block_base import (
    BlockContext,
    BlockTable,
    BlockText,
    BlockView,
    ControllerBlock,
    format_block_number,
)
from mulcon.model.expressions.formula import FormulaMatrix
from mulcon.model.expressions.notation import parse_formula_matrix
from mulcon.model.expressions.rational import check_magnitudes
from mulcon.model.expressions.tokens import PARAMETER_NAME_PATTERN

#: A block's key, or the index of a loop.
type FormulaTarget = str | int

#: The symbol of each matrix block that may have a formula, by its key.
MATRIX_TARGET_LABELS = {"k1": "K1", "minor": "H", "feedforward": "FF"}
#: The names that expressions use, and the keywords that may stand where a formula does.
_RESERVED_NAMES = re.compile(
    "s|z|w|e|(?i:exp|pi|dt|off|open|auto|static|identity|balanced|inverse|align|pseudo|dominant|decouple|_+)"
)


@dataclass(frozen=True)
class FreeParameter:
    """A named number that `tune free` may vary from `low` to `high`. Equal bounds hold it fixed."""

    name: str
    value: float
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        if not PARAMETER_NAME_PATTERN.fullmatch(self.name):
            raise MulconError(
                f"{self.name!r:.40} cannot name a parameter", "Use a letter, then letters, digits or _."
            )
        if _RESERVED_NAMES.fullmatch(self.name):
            raise MulconError(
                f"'{self.name}' is a reserved word in a controller's formula", f"Try {self.name}1."
            )
        check_magnitudes(*(x for x in (self.value, self.low, self.high) if x and math.isfinite(x)))
        if self.low > self.high:
            raise MulconError(
                f"the lower bound of {self.name}, {self.low:g}, is above the upper one, {self.high:g}"
            )
        if not self.low <= self.value <= self.high:
            raise MulconError(
                f"{self.name} = {self.value:g} is outside its bounds, {self.low:g} to {self.high:g}",
                "Give new bounds after the value; _ stands for no bound.",
            )


class BlockFormula(NamedTuple):
    """The formula of one matrix block, or of one loop's controller as a 1x1 matrix."""

    target: FormulaTarget
    #: As it was typed.
    text: str
    entries: FormulaMatrix

    @property
    def key(self) -> str:
        """The name of its target in a design file and in JSON data, which is also that of its command."""
        return format_target_key(self.target)

    @property
    def label(self) -> str:
        """The name of its target in messages."""
        return MATRIX_TARGET_LABELS.get(self.key, self.key)

    @property
    def parameter_names(self) -> set[str]:
        """The names of the parameters that it uses."""
        return {name for row in self.entries for entry in row for name in entry.parameter_names}


@dataclass(frozen=True)
class Parameterization:
    """The free parameters in order of declaration, and the formulas that use them. False if it is empty."""

    parameters: tuple[FreeParameter, ...] = ()
    formulas: tuple[BlockFormula, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.parameters)

    @property
    def values(self) -> dict[str, float]:
        """The value of each parameter, by name."""
        return {parameter.name: parameter.value for parameter in self.parameters}

    def with_parameter(self, parameter: FreeParameter) -> Parameterization:
        """Return these declarations with `parameter` added, or replacing the one of its name.

        Raise MulconError if a new name would change how the text of an existing formula parses.
        """
        by_name = {old.name: old for old in self.parameters}
        is_new, by_name[parameter.name] = parameter.name not in by_name, parameter
        for formula in self.formulas if is_new else ():
            if parse_formula_matrix(SourceSpan.from_text(formula.text), by_name) != formula.entries:
                raise MulconError(
                    f"'{parameter.name}' has another meaning in the formula of {formula.label}",
                    "Choose another name.",
                )
        return replace(self, parameters=tuple(by_name.values()))

    def with_values(self, values: Mapping[str, float]) -> Parameterization:
        """Return these declarations with the `values` by name. Raise MulconError for one out of bounds."""
        updated = (replace(old, value=float(values.get(old.name, old.value))) for old in self.parameters)
        return replace(self, parameters=tuple(updated))

    def with_formula(self, target: FormulaTarget, source: SourceSpan | None) -> Parameterization:
        """Return these declarations with `source` last, as the formula of `target`; None removes that."""
        formulas = [formula for formula in self.formulas if formula.target != target]
        if source:
            entries = parse_formula_matrix(source, self.values)
            if isinstance(target, int) and (len(entries), len(entries[0])) != (1, 1):
                raise MulconError("the controller must be one transfer function, not a matrix", span=source)
            formulas.append(BlockFormula(target, source.content.strip(), entries))
        return replace(self, formulas=tuple(formulas))


class FreeParameters(ControllerBlock[Parameterization]):
    """The free parameters and their formulas. `io.design_file` reads it, after the other blocks."""

    key = file_key = data_key = label = "free"

    @classmethod
    @override
    def create_default(cls, input_count: int, output_count: int) -> FreeParameters:
        return cls(Parameterization())

    @override
    def serialize(self) -> Any:
        parameters = {
            parameter.name: {
                key: number
                for key in ("value", "low", "high")
                if math.isfinite(number := getattr(parameter, key))
            }
            for parameter in self.value.parameters
        }
        formulas = {formula.key: formula.text for formula in self.value.formulas}
        return {"parameters": parameters, **formulas} if parameters else None

    @override
    def build_data(self, context: BlockContext) -> Any:
        return {
            "parameters": self.value.values,
            "bounds": {
                parameter.name: [parameter.low, parameter.high] for parameter in self.value.parameters
            },
            "formulas": {formula.key: formula.text for formula in self.value.formulas},
        }

    @override
    def describe(self, context: BlockContext) -> list[BlockView]:
        parameters, formulas = self.value.parameters, self.value.formulas
        users = [
            ", ".join(formula.label for formula in formulas if parameter.name in formula.parameter_names)
            or "unused"
            for parameter in parameters
        ]
        numbers = {
            key: [getattr(parameter, key) for parameter in parameters] for key in ("value", "low", "high")
        }
        return [
            *(BlockText(f"{formula.label} = {formula.text}") for formula in formulas),
            BlockTable("parameter", {"in": users, **numbers}, list(self.value.values)),
        ]

    @override
    def summarize(self, context: BlockContext) -> str:
        return ", ".join(f"{name} {format_block_number(value)}" for name, value in self.value.values.items())


def format_target_key(target: FormulaTarget) -> str:
    """Return the name of `target` in a design file: its block's key, or "loop 1" for the index 0."""
    return f"loop {target + 1}" if isinstance(target, int) else target
