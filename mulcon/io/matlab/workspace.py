"""Finding the plant among the variables of a script or of a saved workspace.

It may be a model object, or plain variables: A, B and C; num and den; z, p and k; or a frequency response.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.io.document import INTERPRETATION_NOTE, ParsedModel
from mulcon.io.matlab.models import (
    MAX_ANGLE_PER_SAMPLE,
    UNSPECIFIED_PERIOD,
    FrdModel,
    MatlabModel,
    MatlabValue,
    SsModel,
    TfModel,
    UnreadModelError,
    build_frd_model,
    build_ss_model,
    build_tf_model,
    build_zpk_model,
    require_matrix,
    require_real_matrix,
    require_sampling_period,
    set_model_property,
)
from mulcon.numerics.arrays import Array

SAVE_INSTRUCTIONS = (
    "In MATLAB, for a model sys: [num,den,Ts] = tfdata(sys); IODelay = totaldelay(sys); "
    "save plant num den Ts IODelay. For state space: [A,B,C,D,Ts] = ssdata(sys); InputDelay = "
    "sys.InputDelay; "
    "OutputDelay = sys.OutputDelay; save plant A B C D Ts InputDelay OutputDelay."
)
#: Conventional names of a plant, the likeliest first.
_RANKED_PLANT_NAMES = ("plant", "G", "Gp", "P", "Gs", "sys", "g", "model")
_CONTROLLER_NAME = re.compile(
    r"(?:[CK]|[CKG]_?[cC]|[CK][sz])\d*|(?i:\w*(?:controller|ctrl|compensator|pid)\w*)"
)
#: Starts the name of the candidate that is in a workspace's plain variables.
_PLAIN_LABEL = "the model in "
#: The ranks that follow those of _RANKED_PLANT_NAMES; a structure's field with such a name follows the first.
_PLAIN_RANK, _NO_RANK = len(_RANKED_PLANT_NAMES), 3 * len(_RANKED_PLANT_NAMES)
_MAX_STRUCTURE_DEPTH = 40

_FORMS = (("a", "b", "c"), ("num", "den"), ("numerator", "denominator"), ("z", "p", "k"))
_FREQUENCY_NAMES = ("w", "omega", "wout", "f", "f_hz")
_DELAY_NAMES = ("inputdelay", "outputdelay", "iodelay", "input_delays", "output_delays")
#: Names that may mean a dead time or a sampling period, but too often mean something else.
_OTHER_DELAY_NAMES = (
    "delay",
    "delays",
    "deadtime",
    "dead_time",
    "time_delay",
    "timedelay",
    "theta",
    "td",
    "l",
)
_OTHER_PERIOD_NAMES = ("t", "h", "period", "sample_time", "sampletime", "tsample", "t_s")
#: How far outside the unit circle round-off may put a discrete integrator.
_CIRCLE_TOLERANCE = 1e-6
#: A discrete model's poles are expected within this radius.
_MAX_DISCRETE_RADIUS = 2.0


@dataclass(frozen=True)
class Workspace:
    """Variables by name. Only a script has `sources`: the variables from which each was computed."""

    variables: dict[str, MatlabValue]
    sources: dict[str, set[str]] | None = None


def find_workspace_plant(workspace: Workspace, origin: str, period: float | None = None) -> ParsedModel:
    """Return the plant in `workspace`, which was read from `origin`. `period` is for a model without one."""
    candidates = _find_candidates(workspace)
    if not candidates:
        errors = [value for value in workspace.variables.values() if isinstance(value, MulconError)]
        if errors and workspace.sources is not None:
            raise errors[0]
        cause = f"{origin} has no model: no tf, zpk or ss, no matrices A, B and C, and no num and den"
        raise MulconError(cause, SAVE_INSTRUCTIONS if workspace.sources is None else "See 'help files'.")
    name = _choose_plant(candidates, workspace, origin)
    model, used_names, warnings = candidates[name]
    if isinstance(model, MulconError):
        raise model
    parts = {name, *(workspace.sources or {}).get(name, ())}
    if _get_rank(name) == _NO_RANK:
        _require_no_unread_plant(name, parts, workspace)
    if _is_controller_name(name):
        _require_only_variable(name, {*parts, *used_names}, workspace, origin)
    if name.lower() != "plant" and (others := [other for other in candidates if other not in parts]):
        warnings += (
            f"{name} was taken to be the plant, and not {_join_names(others, 'or')}. "
            "To take another, keep only that one, or call it plant.",
        )
    notes = () if used_names == ("ans",) else (f"Took {_join_names(list(used_names), 'and')} from {origin}.",)
    result = convert_model_to_fields(model, period)
    return ParsedModel(result.fields, notes or result.notes, warnings + result.warnings)


def convert_model_to_fields(model: MatlabModel, period: float | None) -> ParsedModel:
    """Return `model` in the keys of a plant's file. `period` is for a model without one."""
    warnings: tuple[str, ...] = ()
    if period and model.period > 0 and period != model.period:
        raise MulconError(
            f"dt is {period:g}, but the model's own period is {model.period:g}", "Leave dt out."
        )
    if model.period == UNSPECIFIED_PERIOD:
        model = replace(model, period=period or 1.0)
        warnings = (
            ()
            if period
            else ("the model has no sampling period, so time is counted in samples. Give it a Ts.",)
        )
    fields = model.labels | model.build_fields()
    if period or model.period:
        fields["dt"] = period or model.period
    return ParsedModel(fields, (INTERPRETATION_NOTE,), warnings)


def _find_candidates(workspace: Workspace) -> dict[str, PlantCandidate]:
    """Return the models in `workspace` by name, with any in plain variables that no other model uses."""
    frequencies = _find_frequencies(workspace.variables, "")
    candidates = {
        path: candidate
        for name, value in workspace.variables.items()
        for path, candidate in _iter_candidates(name, value, frequencies, 0)
    }
    if any(_get_rank(name) < _PLAIN_RANK for name in candidates):
        candidates.pop("ans", None)
    if not (plain := _find_plain_model(workspace.variables, "", frequencies)):
        return candidates
    is_used = any(
        plain.names[0] in (workspace.sources or {}).get(name, ()) or _has_same_states(model, plain.model)
        for name, (model, _, _) in candidates.items()
    )
    plants = [candidate.model for name, candidate in candidates.items() if not _is_controller_name(name)]
    if isinstance(plain.model, MulconError):
        is_eligible = not plants
    else:
        is_eligible = plain.names[0] in ("A", "a") or all(isinstance(model, MulconError) for model in plants)
    if is_used or not is_eligible:
        return candidates
    return candidates | {_PLAIN_LABEL + ", ".join(plain.names[:3]): plain}


def _iter_candidates(
    name: str, value: MatlabValue, frequencies: FrequencyVector | None, depth: int
) -> Iterator[tuple[str, PlantCandidate]]:
    """Yield each model in the variable `name`, at any depth of structures and cells, with its full name."""
    if isinstance(value, MatlabModel | UnreadModelError) or (
        name == "plant" and isinstance(value, MulconError)
    ):
        yield name, PlantCandidate(value, (name,))
    elif isinstance(value, dict) and depth < _MAX_STRUCTURE_DEPTH:
        frequencies = _find_frequencies(value, f"{name}.") or frequencies
        for field_name, member in value.items():
            yield from _iter_candidates(f"{name}.{field_name}", member, frequencies, depth + 1)
        if candidate := _find_plain_model(value, f"{name}.", frequencies):
            yield name, candidate
    elif isinstance(value, list) and depth < _MAX_STRUCTURE_DEPTH:
        cells = [cell for column in zip(*value) for cell in column]
        for index, cell in enumerate(cells, 1):
            yield from _iter_candidates(f"{name}{{{index}}}", cell, frequencies, depth + 1)


def _has_same_states(a: object, b: object) -> bool:
    """Return whether `a` and `b` are state-space models with equal A, B and C."""
    return (
        isinstance(a, SsModel)
        and isinstance(b, SsModel)
        and all(map(np.array_equal, (a.a, a.b, a.c), (b.a, b.b, b.c)))
    )


def _is_controller_name(name: str) -> bool:
    """Return whether `name`, or a structure on its path, is called what a controller usually is."""
    parts = [] if name.startswith(_PLAIN_LABEL) else re.findall(r"[A-Za-z]\w*", name)
    return any(map(_CONTROLLER_NAME.fullmatch, parts)) and "plant" not in name.lower()


def _get_rank(name: str) -> int:
    """Return how likely the candidate `name` is to be the plant; the lowest rank is the likeliest."""
    if name.startswith(_PLAIN_LABEL):
        return _PLAIN_RANK
    parts = ["plant" if part.lower() == "plant" else part for part in re.findall(r"[A-Za-z]\w*", name)]
    ranks = [_RANKED_PLANT_NAMES.index(part) for part in parts if part in _RANKED_PLANT_NAMES]
    if not ranks or _is_controller_name(name):
        return _NO_RANK
    return min(ranks) + (0 if name.isidentifier() else _PLAIN_RANK + 1)


def _choose_plant(candidates: dict[str, PlantCandidate], workspace: Workspace, origin: str) -> str:
    """Return the name of the lowest-ranked of `candidates`, or of the one built from the others.

    If several remain, raise MulconError, which names the `origin` of `workspace`.
    """
    ranks = {name: _get_rank(name) for name in candidates}
    delayed = [name for name in candidates if _has_delays(candidates[name].model)]
    if min(ranks.values()) == _PLAIN_RANK and not any(name.startswith(_PLAIN_LABEL) for name in delayed):
        ranks |= dict.fromkeys(delayed, _PLAIN_RANK)  # it may be the same plant, with its dead time
    lowest_rank = min(ranks.values())
    names = [name for name, rank in ranks.items() if rank == lowest_rank]
    parts = set[str]().union(*((workspace.sources or {}).get(name, ()) for name in names))
    if len(names := [name for name in names if name not in parts] or names) > 1:
        remedy = f"Say which is the plant: plant = {names[0]};"
        raise MulconError(
            f"{origin} has several models: {_join_names(names, 'and')}",
            remedy + (" save plant plant" if workspace.sources is None else ""),
        )
    return names[0]


def _has_delays(model: MatlabModel | MulconError) -> bool:
    """Return whether `model`, or the unreadable model that this error stands for, has any dead time."""
    if isinstance(model, MatlabModel):
        return bool(model.path_delays.any())
    return isinstance(model, UnreadModelError) and model.has_delays


def _require_no_unread_plant(name: str, parts: set[str], workspace: Workspace) -> None:
    """Refuse `name` if a variable with a plant's name, unrelated to its `parts`, could not be read."""
    has_matrices = workspace.variables.keys() >= {*"ABC"} and "A" not in parts
    for other in (*_RANKED_PLANT_NAMES, *("ABCD" if has_matrices else ())):
        is_related = other in parts or not parts.isdisjoint((workspace.sources or {}).get(other, ()))
        if isinstance(error := workspace.variables.get(other), MulconError) and not is_related:
            remedy = f"{error.mend} If the plant is {name}, and not in {other}, call it plant."
            raise MulconError(error.cause, remedy.strip(), error.span)


def _require_only_variable(name: str, parts: set[str], workspace: Workspace, origin: str) -> None:
    """Refuse the controller-like `name` if a variable other than its `parts` could hold the plant."""

    def iter_unused(prefix: str, variables: dict[str, MatlabValue], depth: int) -> Iterator[str]:
        """Yield the full name of each non-scalar among `variables` that the controller does not use."""
        for field_name, value in variables.items():
            if (path := prefix + field_name) in parts or isinstance(value, str):
                continue
            if isinstance(value, dict) and depth < _MAX_STRUCTURE_DEPTH:
                yield from iter_unused(f"{path}.", value, depth + 1)
            elif getattr(value, "size", 2) > 1:
                yield path

    if unused := list(iter_unused("", workspace.variables, 0)):
        raise MulconError(
            f"the model in {origin} is {name}, which is a controller's name, "
            f"and the plant may be in {_join_names(unused, 'or')}",
            "Give the plant as a tf, zpk or ss that is called plant.",
        )


def _join_names(names: list[str], conjunction: str) -> str:
    """Join `names` with commas and a final `conjunction`. More than eight are abbreviated."""
    shown = names if len(names) <= 8 else [*names[:7], f"{len(names) - 7} more"]
    return f"{', '.join(shown[:-1])} {conjunction} {shown[-1]}" if len(shown) > 1 else shown[0]


class PlantCandidate(NamedTuple):
    """A model that may be the plant, or the reason why it cannot be read."""

    model: MatlabModel | MulconError
    #: The variables that hold it.
    names: tuple[str, ...]
    warnings: tuple[str, ...] = ()


class FrequencyVector(NamedTuple):
    """A vector of frequencies, and the full name of its variable."""

    name: str
    values: Array


def _find_frequencies(variables: dict[str, MatlabValue], prefix: str) -> FrequencyVector | None:
    """Return the frequency vector among `variables`, whose full names start with `prefix`."""
    names = _index_by_lower_case(variables)
    name = next((names[key] for key in _FREQUENCY_NAMES if key in names), "")
    if isinstance(w := variables.get(name), np.ndarray) and w.dtype.kind in "iuf" and w.size > 1:
        return FrequencyVector(prefix + name, w)
    return None


def _find_plain_model(
    variables: dict[str, MatlabValue], prefix: str, frequencies: FrequencyVector | None
) -> PlantCandidate | None:
    """Return the model in `variables`, if they hold one.

    `prefix` is the name of their structure; without one they are a whole workspace, in which a name may
    mean something else. `frequencies` are those of this structure or of one that contains it.
    """
    names = _index_by_lower_case(variables)
    builder = _ModelBuilder(variables, names, prefix)
    keys = next((keys for keys in _FORMS if set(keys) <= names.keys()), None)
    responses = [name for name, value in variables.items() if _is_response(value, frequencies)]
    try:
        if keys:
            model: MatlabModel | MulconError = builder.build_parametric(keys)
        elif frequencies and responses:
            model = builder.build_response(frequencies, responses)
        else:
            return None
    except MulconError as error:
        model = error
    return PlantCandidate(model, tuple(builder.used_names), tuple(builder.warnings))


def _index_by_lower_case(variables: dict[str, MatlabValue]) -> dict[str, str]:
    """Return the names in `variables` by their lower case. Of A and a, the capital is kept."""
    return {name.lower(): name for name in sorted(variables, reverse=True)}


def _is_response(value: MatlabValue, frequencies: FrequencyVector | None) -> bool:
    """Return whether `value` is a complex array with an entry or a matrix for each of `frequencies`."""
    return bool(
        frequencies
        and isinstance(value, np.ndarray)
        and value.dtype.kind == "c"
        and value.real.any()
        and (value.size == (count := frequencies.values.size) or value.shape[2:] == (count,))
    )


@dataclass
class _ModelBuilder:
    """Builds a model from plain variables, and records which it uses and what it assumes."""

    variables: dict[str, MatlabValue]
    #: The variables' names, by their lower case.
    names: dict[str, str]
    prefix: str
    used_names: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def build_parametric(self, keys: tuple[str, ...]) -> MatlabModel:
        """Return the ss, zpk or tf model in the variables `keys`, which is an entry of `_FORMS`."""
        data = [self._use_variable(key) for key in keys]
        if keys[0] == "a":
            data.append(self._read_feedthrough())

        def build(period: float) -> MatlabModel:
            """Return the ss, zpk or tf model of `data`, with the sampling `period`."""
            if keys[0] == "a":
                return build_ss_model(data[0], data[1], data[2], data[3], period)
            if keys[0] == "z":
                return build_zpk_model(data[0], data[1], data[2], period)
            return build_tf_model(data[0], data[1], period)

        model = build(self._read_period(build(0.0)))
        if isinstance(model, SsModel) and "bl" in self.names:
            loads = require_real_matrix(self._use_variable("bl"), "BL")
            model = replace(model, loads=loads.T if loads.shape == (1, len(model.a)) else loads)
        return self._warn_of_unused_times(self._add_delays(model))

    def _warn_of_unused_times(self, model: MatlabModel) -> MatlabModel:
        """Return `model`, after a warning for each unused variable that may be its dead time or period."""
        suspects = {} if model.path_delays.any() else dict.fromkeys(_OTHER_DELAY_NAMES, "IODelay")
        has_period_name = not self.names.keys().isdisjoint(_OTHER_PERIOD_NAMES)
        if has_period_name and not model.period and (_compute_poles(model).real > 0).any():
            suspects |= dict.fromkeys(_OTHER_PERIOD_NAMES, "Ts")
        for key, known_name in suspects.items():
            value = self.variables[self.names[key]] if key in self.names else None
            if isinstance(value, np.ndarray) and value.any() and (known_name != "Ts" or value.size == 1):
                noun = "sampling period" if known_name == "Ts" else "dead time"
                self.warnings.append(
                    f"{self.names[key]} is not used. If it is the {noun}, call it {known_name}."
                )
        return model

    def build_response(self, frequencies: FrequencyVector, responses: list[str]) -> MatlabModel:
        """Return the response at `frequencies`. `responses` names the arrays of the right size."""
        self.used_names += [frequencies.name, *(self.prefix + name for name in responses)]
        if len(responses) > 1:
            raise MulconError(
                f"there are several responses at {frequencies.name}: {', '.join(self.used_names[1:9])}",
                "Save only the plant's, with its frequencies.",
            )
        is_hertz = frequencies.name.rpartition(".")[2].lower().startswith("f")
        w = 2 * np.pi * frequencies.values if is_hertz else frequencies.values
        unit, other_name = ("Hz", "w") if is_hertz else ("radians", "f")
        self.warnings.append(
            f"{frequencies.name} was taken to be the frequencies of {self.used_names[1]}, in {unit}. "
            f"If not, call it {other_name}."
        )
        model = build_frd_model(self.variables[responses[0]], w)
        labels = {"time_unit": "s"} if is_hertz else {}
        return self._add_delays(replace(model, period=self._read_period(model), labels=labels))

    def _use_variable(self, key: str) -> MatlabValue:
        """Return the variable whose lower-case name is `key`, and add its full name to `used_names`."""
        self.used_names.append(self.prefix + self.names[key])
        return self.variables[self.names[key]]

    def _add_delays(self, model: MatlabModel) -> MatlabModel:
        """Return `model` with the delays that the variables give."""
        for key in _DELAY_NAMES:
            if (
                key in self.names
                and (times := require_real_matrix(self._use_variable(key), self.names[key])).any()
            ):
                # MATLAB counts a discrete model's delays in samples; a plant's file gives them as times.
                if model.period > 0 and ("_" in key or (times != times.round()).any()):
                    times = (times / model.period).round(9)
                model = set_model_property(model, key.replace("_", "").removesuffix("s"), times)
        return model

    def _read_feedthrough(self) -> MatlabValue:
        """Return D, which is in the same case as A. A descriptor model is refused."""
        a = self.names["a"]
        d, e = "DE" if a == "A" else "de"
        shape = require_real_matrix(self.variables[a], a).shape
        if (
            getattr(self.variables.get(e), "shape", None) == shape
            and (require_matrix(self.variables[e], e) != np.eye(*shape)).any()
        ):
            raise MulconError(
                f"this is a descriptor model, with a matrix {e}", "Multiply A and B by its inverse."
            )
        if d in self.variables:
            self.used_names.append(self.prefix + d)
        elif "d" in self.names:
            self.warnings.append(
                f"{self.names['d']} was not taken to be the matrix {d}. If it is, rename it."
            )
        return self.variables.get(d, np.zeros(0))

    def _read_period(self, model: MatlabModel) -> float:
        """Return the sampling period in Ts or dt; zero if there is none, or if `model` contradicts it."""
        key = next((key for key in ("ts", "dt") if key in self.names), None)
        if key is None or (not self.prefix and getattr(self.variables[self.names[key]], "size", 1) != 1):
            return 0.0
        name = self.names[key]
        period = require_sampling_period(self.variables[name])
        if period and isinstance(model, FrdModel) and period * model.w.max() > MAX_ANGLE_PER_SAMPLE:
            evidence = "the frequencies go beyond its Nyquist frequency"
        elif period and not self.prefix and not self._is_discrete(model, name):
            evidence = "the poles look continuous"
        else:
            return require_sampling_period(self._use_variable(key))
        self.warnings.append(
            f"{name} was not taken to be a sampling period, as {evidence}. "
            "If it is discrete, save it as an ss, a tf or an frd."
        )
        return 0.0

    def _is_discrete(self, model: MatlabModel, period_name: str) -> bool:
        """Return whether the poles of `model` show that the variable `period_name` is its sampling period.

        It is not if a pole is in the left half-plane and outside the unit circle. It is if a pole is in the
        right half-plane and all are within a radius of 2, or if the model was exported with its delays.
        Any other model is ambiguous, and is refused.
        """
        poles = _compute_poles(model)
        is_outside = np.abs(poles) > 1 + _CIRCLE_TOLERANCE
        if (is_outside & (poles.real <= 0)).any():
            return False
        # The commands in SAVE_INSTRUCTIONS write these delays, beside the model's own Ts.
        is_exported = "iodelay" in self.names or {"inputdelay", "outputdelay"} <= self.names.keys()
        is_typical = (poles.real > 0).any() and np.abs(poles).max() < _MAX_DISCRETE_RADIUS
        if poles.size and not (is_typical or is_exported):
            raise MulconError(
                f"{period_name} may be this model's sampling period, but its poles may be continuous",
                f"If the model is continuous, leave {period_name} out. If it is discrete, give it as an ss "
                f"or a tf, or put its variables and {period_name} in one structure.",
            )
        if is_outside.any() or not poles.size:
            self.warnings.append(
                f"{period_name} was taken to be the sampling period. "
                f"If the model is continuous, leave {period_name} out."
            )
        return True


def _compute_poles(model: MatlabModel) -> Array:
    """Return the poles of `model`, with repetitions; none for a frequency response."""
    if isinstance(model, SsModel):
        return np.linalg.eigvals(model.a)
    entries = [entry for row in model.entries for entry in row] if isinstance(model, TfModel) else []
    return np.array(
        [pole for entry in entries for term in entry.numerator for pole in term.rational.zpk.poles],
        complex,
    )
