"""Uncertain plants, the members that their values select, and the validation of a family."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, product, zip_longest
from typing import Any

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.family import Family, RelativeUncertaintyKind
from mulcon.model.plant import Plant, ValueRange, have_same_time_unit, require_model
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.variation import Variation, build_varied_system, extract_entry_system
from mulcon.numerics.arrays import Array, Mask, Real, suppress_fp_warnings
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, NEGLIGIBLE_RATIO

#: By the number of uncertain values: the levels of each value whose combinations are the typical members.
_TYPICAL_LEVEL_COUNTS = {0: 1, 1: 7, 2: 3, 3: 2, 4: 2}
#: With more values, this many corners are the typical members.
_TYPICAL_CORNER_COUNT = 12
#: With more parameters than this, their ranges are checked all together and not one at a time.
_MAX_SEPARATE_CHECKS = 12
#: The limit on the order of a member whose entries each need their own copy of the states.
_MAX_MEMBER_ORDER = 600
#: A fraction of a range that gives no round number.
_INTERIOR_FRACTION = 0.381966


@dataclass(frozen=True)
class UncertainValue:
    """A parameter, a factor or an added dead time, with its range."""

    name: str
    #: "parameter", or the name of a field of `Variation`.
    kind: str
    #: The index into that field.
    index: tuple[int, ...]
    nominal: float
    range: ValueRange


class UncertainPlant:
    """One operating point of a family. A vector with a number for each of `values` selects a member."""

    def __init__(self, plant: Plant, family: Family, is_nominal: bool = True) -> None:
        self.plant, self.family, self.is_nominal = plant, family, is_nominal
        self.values = tuple(_iter_uncertain_values(plant, family))
        self.low, self.high = np.array([value.range for value in self.values], float).reshape(-1, 2).T
        #: The nominal values, clipped to their ranges.
        self.start: Real = np.clip([value.nominal for value in self.values], self.low, self.high)

    def get_member(self, values: Iterable[float]) -> FamilyMember:
        """Return the member with these `values`. Its model is built on first use."""
        return FamilyMember(self, tuple(map(float, values)))

    def interpolate_ranges(self, fractions: Real) -> Real:
        """Return the values at these `fractions` of their ranges, from 0 at the low end to 1 at the high."""
        return self.low * (1 - fractions) + self.high * fractions

    def build_variation(self, values: Real) -> Variation:
        """Return the changes in gains, dead times and time scales for `values`, or for each of its rows."""
        variation = Variation.create_nominal(self.plant.g.shape, *values.shape[:-1])
        for k, value in enumerate(self.values):
            if value.kind != "parameter":
                getattr(variation, value.kind)[..., *value.index] = values[..., k]
        return variation

    def get_parameters(self, values: Iterable[float]) -> dict[str, float]:
        """Return those of `values` that are parameters, by name."""
        return {value.name: float(x) for value, x in zip(self.values, values) if value.kind == "parameter"}

    def is_in_g(self, name: str) -> bool:
        """Return whether G depends on the value `name`. A parameter may appear only in the load model."""
        template = self.plant.template
        if template is None or name not in self.get_parameters(self.start):
            return True
        entry_names = (template.get_entry_parameters(i, j) for i, j in np.ndindex(self.plant.g.shape))
        return any(names is None or name in names for names in entry_names)

    def with_parameters(self, values: Iterable[float]) -> Plant:
        """Return the plant with the parameters in `values` substituted, and nothing else changed."""
        parameters, template = self.get_parameters(values), self.plant.template
        return template.build_plant(parameters) if parameters and template else self.plant

    @cached_property
    def initial_members(self) -> tuple[FamilyMember, ...]:
        """The nominal member, the one with the most gain and dead time and least lag, and its opposite."""
        hardest = np.array([value.kind != "lags" for value in self.values], float)
        rows = (self.start, self.interpolate_ranges(hardest), self.interpolate_ranges(1 - hardest))
        return tuple(dict.fromkeys(map(self.get_member, rows)))

    @cached_property
    def typical_members(self) -> tuple[FamilyMember, ...]:
        """Up to 16 members that show the spread, whatever the controller. The most different come first."""
        count, rng = len(self.values), np.random.default_rng(0)
        fractions: Array
        if count in _TYPICAL_LEVEL_COUNTS:
            fractions = np.array(list(product(np.linspace(0, 1, _TYPICAL_LEVEL_COUNTS[count]), repeat=count)))
        else:
            fractions = rng.integers(0, 2, (_TYPICAL_CORNER_COUNT - 2, count)).astype(float)
        others = map(self.get_member, self.interpolate_ranges(rng.permutation(fractions)))
        return tuple(dict.fromkeys([*self.initial_members[1:], *others]))


@dataclass(frozen=True)
class FamilyMember:
    """One plant of a family."""

    uncertain_plant: UncertainPlant
    values: tuple[float, ...]

    @property
    def named_values(self) -> dict[str, float]:
        """All the uncertain values, by name."""
        return {value.name: x for value, x in zip(self.uncertain_plant.values, self.values)}

    @property
    def perturbed_values(self) -> dict[str, float]:
        """The uncertain values that are not nominal, by name."""
        return {
            value.name: x for value, x in zip(self.uncertain_plant.values, self.values) if x != value.nominal
        }

    @cached_property
    def plant(self) -> Plant:
        """The plant with this member's values. An output's gain, its sensor's, also scales the load model."""
        try:
            plant = self.uncertain_plant.with_parameters(self.values)
        except MulconError as error:
            raise create_missing_model_error(
                self.uncertain_plant.get_parameters(self.values), error
            ) from error
        variation = self.uncertain_plant.build_variation(np.array(self.values))
        g, gl = build_varied_system(plant.g, variation), plant.gl
        if gl:
            gl = build_varied_system(
                gl, Variation.create_nominal(gl.shape)._replace(outputs=variation.outputs)
            )
        if g is not plant.g and plant.g.error_bound:
            g.error_bound = plant.g.error_bound.scale(variation.total_gains, variation.lags)
        return replace(plant, g=g, gl=gl, template=None)

    def substitute_into(self, design: DesignState) -> DesignState:
        """Return `design` with this member as its plant, and no family."""
        if design.controller.has_inner_loop:
            require_model(self.plant.g, f"an inner loop around {self.plant.name}")
        return replace(design, plant=self.plant, family=Family())


def create_missing_model_error(parameters: dict[str, float], error: MulconError) -> MulconError:
    """Return the error for `parameters` at which building the plant raised `error`."""
    location = ", ".join(f"{name} = {value:.4g}" for name, value in list(parameters.items())[:6])
    return MulconError(f"the plant has no model at {location}: {error.cause}", "Narrow the range.")


def get_uncertain_plants(design: DesignState) -> tuple[UncertainPlant, ...]:
    """Return the operating points of the family of `design`, the nominal one first."""
    return _build_uncertain_plants(design.plant, design.family)


def get_initial_members(design: DesignState) -> list[FamilyMember]:
    """Return a few widely different members of the family of `design`, from which a search starts."""
    return _interleave_members(uncertain.initial_members for uncertain in get_uncertain_plants(design))


def get_typical_members(design: DesignState, max_count: int) -> list[FamilyMember]:
    """Return up to `max_count` members that show the spread of the family of `design`.

    They do not depend on the controller, and need not include the worst.
    """
    plants = get_uncertain_plants(design) if design.family else ()
    groups = (
        uncertain.typical_members for uncertain in plants if uncertain.values or not uncertain.is_nominal
    )
    return _interleave_members(groups)[:max_count]


def _interleave_members(groups: Iterable[Iterable[FamilyMember]]) -> list[FamilyMember]:
    """Return the first member of each of `groups`, then the second of each, and so on."""
    return [member for member in chain(*zip_longest(*groups)) if member]


@lru_cache(maxsize=8)
def _build_uncertain_plants(plant: Plant, family: Family) -> tuple[UncertainPlant, ...]:
    """Return the operating points of `family` around `plant`. The cache keeps their members comparable."""
    others = (
        UncertainPlant(
            other.plant, replace(family, parameters=Family.from_plant(other.plant).parameters), False
        )
        for other in family.plants
    )
    return (UncertainPlant(plant, family), *others)


def _iter_uncertain_values(plant: Plant, family: Family) -> Iterator[UncertainValue]:
    """Yield the parameters, then the factors, then the input delays of `plant` that vary in `family`."""
    ranges = dict(family.parameters)
    for name, value, _ in plant.parameters:
        if name in ranges:
            yield UncertainValue(name, "parameter", (), value, ranges[name])
    for kind, error in family.relative_uncertainties.items():
        noun, span = kind.removesuffix("s"), ValueRange(1 - error, 1 + error)
        if kind in ("inputs", "outputs"):
            for k in range(len(getattr(plant, kind))):
                yield UncertainValue(f"{noun} {k + 1} gain", kind, (k,), 1.0, span)
            continue
        for i, j in np.ndindex(plant.g.shape):
            if _can_entry_vary(plant, family, kind, i, j):
                yield UncertainValue(f"{noun} {i + 1},{j + 1}", kind, (i, j), 1.0, span)
    if family.input_delay:
        for j in range(len(plant.inputs)):
            yield UncertainValue(f"input {j + 1} delay", "input_delay", (j,), 0.0, family.input_delay)


def _can_entry_vary(plant: Plant, family: Family, kind: str, i: int, j: int) -> bool:
    """Return whether scaling the `kind` (gains, delays or lags) of entry (`i`, `j`) of `plant` changes it."""
    if plant.g.measured_band or family.parameters:
        return True
    entry = extract_entry_system(plant.g, i, j)
    return {"gains": bool(entry.delays), "delays": any(entry.delays), "lags": len(entry.corner_roots) > 0}[
        kind
    ]


def validate_parameter_range(span: ValueRange, name: str) -> ValueRange:
    """Return `span`, the range of `name`. Raise MulconError if its ends are reversed."""
    if span.low > span.high:
        raise MulconError(
            f"the range of {name} is backwards", f"Give {span.high:g} first, then {span.low:g}."
        )
    return span


def validate_family(plant: Plant, family: Family) -> None:
    """Raise MulconError unless `family` is valid for `plant`. `check_parameter_ranges` checks parameters."""
    for kind, error in family.relative_uncertainties.items():
        _validate_relative_error(kind, error)
    if (
        family.input_delay
        and (low := validate_parameter_range(family.input_delay, "the input delay").low) < 0
    ):
        cause = f"an added dead time cannot be negative, and is {low:g}"
        raise MulconError(cause, "To shorten the plant's dead times, use 'vary delays'.")
    for other in family.plants:
        _validate_compatible_plants(plant, other.plant)
    for point in (plant, *(other.plant for other in family.plants)):
        _validate_model_kind(point, family)
        for kind in ("gains", "delays", "lags"):
            if error := getattr(family, kind):
                _validate_shared_poles(point, kind, error)


def _validate_relative_error(kind: RelativeUncertaintyKind, error: float) -> None:
    """Raise MulconError if the relative `error` is negative, or could change the sign of a `kind`."""
    percentage = f"{100 * error:g}%"
    if error < 0:
        cause = f"a percentage cannot be negative, and is {percentage}"
        raise MulconError(cause, "It applies in both directions: 20% is from 0.8 to 1.2.")
    if kind == "delays" and error > 1:
        raise MulconError(f"{percentage} would make a dead time negative", "Try 'vary input delay'.")
    if kind != "delays" and error >= 1:
        subject = "a time constant" if kind == "lags" else "a gain"
        raise MulconError(f"{percentage} would take {subject} through zero", "Give less than 100%.")


def _validate_compatible_plants(nominal: Plant, other: Plant) -> None:
    """Raise MulconError unless `other` has the shape, sampling period and time unit of `nominal`."""
    if other.g.shape != nominal.g.shape:
        shape, nominal_shape = ("{}×{}".format(*plant.g.shape) for plant in (other, nominal))
        raise MulconError(f"{other.name} is {shape}, but the nominal plant is {nominal_shape}")
    if abs(other.g.period - nominal.g.period) > EQUALITY_TOLERANCE * nominal.g.period:
        raise MulconError(f"{other.name} and the nominal plant must both be continuous, or have one period")
    if nominal.time_unit and other.time_unit and not have_same_time_unit(nominal, other):
        raise MulconError(
            f"{other.name} has its time in {other.time_unit}, but the nominal plant in {nominal.time_unit}"
        )


def _validate_model_kind(plant: Plant, family: Family) -> None:
    """Raise MulconError if the kind of model in `plant` cannot represent the members of `family`."""
    g = plant.g
    if family.delays or family.lags:
        require_model(g, "varying each entry's dead time or time scale")
    if g.period and (family.delays or family.lags or family.input_delay):
        raise MulconError(
            "the dead times and time scales of a discrete model cannot vary between its samples",
            "Load the continuous model and use 'sample'; or vary gains or parameters.",
        )
    if family.gains and g.measured_band and min(g.shape) > 1 and _count_not_stable_poles(g):
        raise MulconError(
            f"the data of {plant.name} do not show which entries share its poles that are not stable",
            "Use 'vary inputs' and 'vary outputs', which keep the number of those poles.",
        )
    copies = len(plant.inputs) * (len(plant.outputs) if family.lags else bool(family.gains or family.delays))
    if isinstance(g, StateSpace) and (order := copies * g.matrices.order) > _MAX_MEMBER_ORDER:
        raise MulconError(
            f"entries that vary independently cannot share states, so a member would need {order} states, "
            f"over the limit of {_MAX_MEMBER_ORDER}",
            "Use 'vary inputs', 'vary outputs', 'vary input delay' or parameters.",
        )


def _validate_shared_poles(plant: Plant, kind: str, error: float) -> None:
    """Raise MulconError if a relative `error` in each entry's `kind` splits a pole that is not stable.

    Entries that vary independently no longer share a pole, which is harmless only if it is stable.
    """
    if not (nominal_count := _count_not_stable_poles(plant.g)):
        return
    fields: dict[str, Any] = {kind: error}
    uncertain = UncertainPlant(plant, Family(**fields))
    values = uncertain.interpolate_ranges(np.random.default_rng(0).uniform(size=len(uncertain.values)))
    if _count_not_stable_poles(uncertain.get_member(values).plant.g) != nominal_count:
        raise MulconError(
            f"entries of {plant.name} share poles that are not stable: if their {kind} varied independently, "
            "each would have its own, and a member would have more of them than the plant has",
            "Use 'vary inputs', 'vary outputs', 'vary input delay' or parameters, which keep them shared.",
        )


def _count_not_stable_poles(g: System) -> int:
    """Count the poles of `g` on or to the right of the imaginary axis."""
    return int(g.poles.is_not_stable.sum())


@suppress_fp_warnings
def check_parameter_ranges(plant: Plant, ranges: dict[str, ValueRange]) -> list[str]:
    """Return warnings about the parameter `ranges` of `plant`. Raise MulconError if an end has no model."""
    warnings = [
        f"the nominal {name}, {value:g}, is outside its range, so the nominal plant is not in the family."
        for name, value, _ in plant.parameters
        if name in ranges and not ranges[name].low <= value <= ranges[name].high
    ]
    first_warnings: dict[str, str] = {}
    for location, member in _iter_range_probes(plant, ranges):
        if member.g.period != plant.g.period:
            raise MulconError("a parameter that sets dt cannot have a range")
        count, nominal_count = _count_not_stable_poles(member.g), _count_not_stable_poles(plant.g)
        if count != nominal_count:
            message = f"{location}, the number of poles that are not stable is {count}, not {nominal_count}."
            first_warnings.setdefault("poles", message)
        elif len(entries := np.argwhere(_find_sign_changes(plant.g, member.g)) + 1):
            row, column = entries[0]
            message = f"{location}, the gain of entry ({row}, {column}) has reached or passed zero."
            first_warnings.setdefault("gain", message)
    return [*warnings, *first_warnings.values()]


def _iter_range_probes(plant: Plant, ranges: dict[str, ValueRange]) -> Iterator[tuple[str, Plant]]:
    """Yield `plant` at the ends and in the interior of `ranges`, each with a phrase for its location."""
    is_separate = len(ranges) <= _MAX_SEPARATE_CHECKS
    for names in [[name] for name in ranges] if is_separate else [list(ranges)]:
        uncertain = UncertainPlant(plant, Family(parameters=tuple((name, ranges[name]) for name in names)))
        for fraction, label in ((0.0, "low ends"), (1.0, "high ends"), (_INTERIOR_FRACTION, "inside")):
            member = uncertain.get_member(uncertain.interpolate_ranges(np.array(fraction)))
            location = f"{names[0]} = {member.values[0]:.4g}" if is_separate else f"the {label} of the ranges"
            try:
                yield f"at {location}", member.plant
            except MulconError:
                for name in () if is_separate else names:  # raises an error that names the faulty parameter
                    list(_iter_range_probes(plant, {name: ranges[name]}))
                raise


def _find_sign_changes(nominal: System, member: System) -> Mask:
    """Mark the entries whose low-frequency gain in `member` has lost the sign that it has in `nominal`."""
    corners = np.abs(np.concatenate([nominal.corner_roots, member.corner_roots]))
    s = np.array([NEGLIGIBLE_RATIO * corners[corners > 0].min(initial=1)], complex)
    before, after = (np.sign(g.evaluate(s)[0].real) for g in (nominal, member))
    return np.asarray((before != 0) & (after != before))
