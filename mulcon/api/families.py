"""The methods of `Design` for families of plants."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, Self

from mulcon.api import arguments
from mulcon.api.base import DesignBase, get_file_context
from mulcon.errors import MulconError, suggest_closest
from mulcon.model.design import DesignState
from mulcon.model.family import RELATIVE_UNCERTAINTY_KINDS, Family, OperatingPoint
from mulcon.model.plant import Plant, PlantParameter, ValueRange
from mulcon.model.uncertain_plant import (
    check_parameter_ranges,
    get_initial_members,
    get_uncertain_plants,
    validate_family,
    validate_parameter_range,
)
from mulcon.reports.family import FamilyDescription, build_family_data, report_family, report_parameter_change
from mulcon.reports.formatting import format_list

if TYPE_CHECKING:
    from mulcon.reports.worst_case import WorstCase

_VARY_KEYWORDS = (*RELATIVE_UNCERTAINTY_KINDS, "input delay", "plants", "off")
_NO_EFFECT_WARNINGS = {
    "delays": "no entry has a dead time to vary. 'vary input delay' adds some.",
    "lags": "no entry has a time scale to vary.",
}


class FamilyMethods(DesignBase):
    """The methods of `Design` for families of plants."""

    @property
    def parameters(self) -> dict[str, float]:
        """The nominal values of the parameters in the plant's file."""
        return {parameter.name: parameter.value for parameter in self._state.plant.parameters}

    def family(self) -> FamilyDescription:
        """Return what varies in the plant and by how much, as the command `vary` alone does."""
        return FamilyDescription(**build_family_data(self._state), _design=self._state)

    def vary(self, what: str, *values: Any) -> Self:
        """Let `what` differ from the nominal plant by `values`. The calls accumulate.

        `vary("inputs", 0.2)` or `vary("inputs", "20%")`, and so for "outputs", "gains", "delays" and "lags";
        `vary("input delay", 0, 1)`; for a parameter, `vary("k", 10, 15)` or `vary("k", "10%")`;
        `vary("plants", other, ...)`, with designs, bundled names or files; and `vary("off")`.
        """
        state, names = self._state, list(self.parameters)
        is_parameter = str(what).lower() in map(str.lower, names)
        match str(what).lower().replace("_", " "), arguments.flatten_arguments(values):
            case _, [error] if is_parameter:
                parameter = find_plant_parameter(state, what)
                return self._vary_parameter(
                    parameter.name, _get_relative_range(parameter, _parse_fraction(error))
                )
            case _, [low, high] if is_parameter:
                ends = (arguments.validate_number(end, "the end of a range") for end in (low, high))
                return self._vary_parameter(find_plant_parameter(state, what).name, ValueRange(*ends))
            case kind, [error] if kind in RELATIVE_UNCERTAINTY_KINDS:
                return self._vary_relative_error(kind, _parse_fraction(error))
            case "input delay", [low, high]:
                ends = (
                    arguments.validate_time(state, end, "a dead time", arguments.validate_number)
                    for end in (low, high)
                )
                return self._vary_input_delay(ValueRange(*ends))
            case "plants", [_, *_] as sources:
                return self._add_operating_points([_resolve_plant(source) for source in sources])
            case "off", []:
                return self._adopt_family(replace(state, family=Family()))
            case keyword, _ if is_parameter or keyword in _VARY_KEYWORDS:
                raise MulconError(f"these arguments do not fit vary({what!r})", "See help(Design.vary).")
        default = f"Give one of {', '.join(_VARY_KEYWORDS)}, or a parameter."
        mend = suggest_closest(str(what), (*_VARY_KEYWORDS, *names), default)
        raise MulconError(f"there is nothing called {what!r:.40} to vary", mend)

    def set(self, name: str, value: float) -> Self:
        """Set the nominal `value` of the plant's parameter `name`. The controller and the ranges stay."""
        state, value = self._state, arguments.validate_number(value, "the value")
        name, old_value, _ = find_plant_parameter(state, str(name))
        assert state.plant.template
        try:
            plant = state.plant.template.with_nominal(name, value)
        except MulconError as error:
            raise MulconError(f"with {name} = {value:g}, {error.cause}", error.mend) from error
        if plant.g.period != state.plant.g.period:
            raise MulconError(f"{name} sets dt, which the controller depends on", "Change it in the file.")
        validate_family(plant, state.family)
        warnings = (*plant.warnings, *check_parameter_ranges(plant, dict(state.family.parameters)))
        changed = replace(state, plant=plant)
        report = report_parameter_change(changed, name, old_value, value)
        return self._make_successor(changed, report.with_warnings(warnings))

    def worst(self) -> WorstCase:
        """Search the family for its worst members: `verdict`, `proved`, `loops`, `peak_s`, `at` and `costs`.

        Without a family, the nominal plant is the only member. The verdict includes any weighted uncertainty,
        for which `robust_stability` is the worst peak of μ.
        """
        from mulcon.analysis.uncertainty.weighted import assess_weighted_uncertainty
        from mulcon.analysis.uncertainty.worst_case import WorstLoopMargins, analyze_worst_case
        from mulcon.reports.stability import format_model_warnings
        from mulcon.reports.worst_case import WorstCase

        analysis = analyze_worst_case(state := self._state)
        (peak, member), warnings = analysis.peak, format_model_warnings(analysis.peak_margins)
        if not (state.family or state.plant.g.error_bound or state.settings.weighting.has_uncertainty):
            warnings.insert(0, "nothing varies, so this is the nominal plant. See 'help vary'.")
        verdict, is_proved, loops, mu = analysis.verdict, analysis.proof.holds, analysis.loops, None
        if verdict == "stable" and (weighted := assess_weighted_uncertainty(state)):
            verdict, mu = weighted.kind, weighted.analysis.peak.value if weighted.analysis else None
            is_proved = (
                is_proved and verdict == "stable" and not (analysis.has_ranges or state.plant.g.error_bound)
            )
            if verdict != "stable":
                peak, member = math.nan, weighted.member
                loops = (WorstLoopMargins(math.nan, math.nan, math.nan),) * state.size
        plant = {} if member.uncertain_plant.is_nominal else {"plant": member.uncertain_plant.plant.name}
        at: dict[str, float | str] = {**plant, **member.named_values}
        return WorstCase(
            verdict, is_proved, loops, peak, at, analysis.costs, mu, state, warnings=tuple(warnings)
        )

    def _vary_relative_error(self, kind: str, error: float) -> Self:
        """Give each value of `kind` a relative `error`. Zero removes it."""
        state = _update_family(self._state, **{kind: error})
        has_effect = any(
            value.kind == kind for plant in get_uncertain_plants(state) for value in plant.values
        )
        is_ineffective = error and not has_effect and kind in _NO_EFFECT_WARNINGS
        return self._adopt_family(state, [_NO_EFFECT_WARNINGS[kind]] if is_ineffective else [])

    def _vary_input_delay(self, span: ValueRange) -> Self:
        """Add a dead time within `span` to each input. A range of 0 to 0 removes it."""
        state = _update_family(self._state, input_delay=span if any(span) else None)
        warning = "every member has more dead time than the nominal plant, so that is not in the family."
        return self._adopt_family(state, [warning] if span.low else [])

    def _vary_parameter(self, name: str, span: ValueRange | None) -> Self:
        """Give the parameter `name` the range `span`. None fixes it at its nominal value."""
        state = self._state
        warnings = check_parameter_ranges(
            state.plant, {name: validate_parameter_range(span, name)} if span else {}
        )
        ranges = {**dict(state.family.parameters), name: span}
        ordered = tuple((key, ranges[key]) for key in self.parameters if ranges.get(key))
        return self._adopt_family(_update_family(state, parameters=ordered), warnings)

    def _add_operating_points(self, plants: list[Plant]) -> Self:
        """Add `plants` to the family. One that is already there counts once."""
        for plant in plants:
            _validate_signal_order(self._state.plant, plant)
        added = dict.fromkeys(map(OperatingPoint, plants))
        existing = (other for other in self._state.family.plants if other not in added)
        warnings = [f"{plant.name}: {warning}" for plant in plants for warning in plant.warnings]
        return self._adopt_family(_update_family(self._state, plants=(*existing, *added)), warnings)

    def _adopt_family(self, state: DesignState, warnings: Iterable[str] = ()) -> Self:
        """Return the design for `state`, whose report describes its family and has `warnings`."""
        return self._make_successor(state, report_family(state).with_warnings(warnings))


def find_plant_parameter(state: DesignState, name: str) -> PlantParameter:
    """Return the parameter `name` of the plant of `state`. Case matters only between names like M and m."""
    parameters = state.plant.parameters
    matches = [parameter for parameter in parameters if parameter.name.lower() == name.lower()]
    if len(matches := [parameter for parameter in matches if parameter.name == name] or matches) == 1:
        return matches[0]
    if not parameters:
        raise MulconError("this plant has no parameters", "Its file can give them: see 'help files'.")
    names = [parameter.name for parameter in parameters]
    mend = suggest_closest(name, names, f"They are {format_list(names, max_items=12)}.")
    raise MulconError(f"there is no parameter called '{name[:40]}'", mend)


def _update_family(state: DesignState, **fields: Any) -> DesignState:
    """Return `state` with these `fields` of its family replaced. Raise MulconError if that is invalid."""
    changed = replace(state, family=replace(state.family, **fields))
    validate_family(changed.plant, changed.family)
    for member in get_initial_members(changed):
        member.substitute_into(changed).validate()
    return changed


def _get_relative_range(parameter: PlantParameter, error: float) -> ValueRange | None:
    """Return the range within the relative `error` of the value of `parameter`; None if `error` is zero."""
    name, value, _ = parameter
    mend = f"Give its range, as in 'vary {name} -1 1'."
    if error and not value:
        raise MulconError(f"{name} is zero, so a percentage of it is too", mend)
    if error < 0:
        raise MulconError(f"a percentage cannot be negative, and is {100 * error:g}%", mend)
    return ValueRange(value - abs(value) * error, value + abs(value) * error) if error else None


def _parse_fraction(value: object) -> float:
    """Return `value`, a number such as 0.2 or a string such as "20%", as a fraction."""
    if isinstance(value, str) and value.endswith("%") and value[:-1].strip().replace(".", "", 1).isdecimal():
        return float(value[:-1]) / 100
    return arguments.validate_number(value, "a relative error, unless written as in '20%',")


def _resolve_plant(source: object) -> Plant:
    """Return the plant of `source`: a design, a bundled name or a path."""
    from mulcon.io.loader import load_design

    if isinstance(source, DesignBase):
        return source._state.plant
    if not isinstance(source, str | PathLike):
        raise MulconError(f"another plant must be a design, a bundled name or a file, not {source!r:.40}")
    files = get_file_context()
    return load_design(files.find_plant_file(fspath(source)), files.access).plant


def _validate_signal_order(nominal: Plant, other: Plant) -> None:
    """Raise MulconError if a signal of `other` has the name of a signal of `nominal` at another index."""
    for kind in ("inputs", "outputs", "loads"):
        expected = [name.lower() for name in getattr(nominal, kind)]
        for index, name in enumerate(getattr(other, kind)):
            if name.lower() in expected and (expected_index := expected.index(name.lower())) != index:
                raise MulconError(
                    f"'{name}' is {kind[:-1]} {index + 1} of {other.name}, "
                    f"but {kind[:-1]} {expected_index + 1} of the nominal plant",
                    f"Reorder the {kind} of {other.name}, in its model and in its names.",
                )
