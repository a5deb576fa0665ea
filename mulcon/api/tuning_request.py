"""Validation of the arguments of `tune` and `design`, and their conversion to a `TuningRequest`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from mulcon.api.arguments import (
    broadcast_to_loops,
    convert_to_radians,
    validate_choice,
    validate_flag,
    validate_integer,
    validate_number,
    validate_time,
)
from mulcon.errors import MulconError, suggest_closest
from mulcon.model.control.blocks import Feedforward
from mulcon.model.control.cascade import require_no_cascade
from mulcon.model.control.loop_filters import LoopFilters
from mulcon.model.design import DesignState
from mulcon.model.free_values import get_tuned_formulas
from mulcon.model.settings import (
    CONTROLLER_FORMS,
    DEFAULT_PEAK_SENSITIVITY,
    INTEGRATING_FORMS,
    LOOP_BOUND_KEYWORDS,
    MAX_CONTROLLER_ORDER,
    ControllerForm,
    LoopSpecification,
    MarginTarget,
    PerLoopBounds,
    TuningRequest,
)
from mulcon.reports.formatting import format_list, format_loop_list
from mulcon.synthesis.tuning.constraints import IntegralAction
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.evaluation import find_integrating_loops
from mulcon.synthesis.tuning.free_structure import build_free_structure
from mulcon.synthesis.tuning.integral_action import count_integrators
from mulcon.synthesis.tuning.load_steps import DeviationConstraint
from mulcon.synthesis.tuning.registry import (
    CONSTRAINTS,
    NUMERIC_OPTIONS,
    OBJECTIVES,
    build_constraints,
    get_objective_class,
)
from mulcon.synthesis.tuning.tuner import has_too_many_integrators


@dataclass(frozen=True)
class TuningArguments:
    """The arguments of `tune` or `design`, each valid by itself."""

    #: A form or None for each loop. None in place of the tuple keeps every controller's dynamics.
    forms: tuple[ControllerForm | None, ...] | None = None
    #: By keyword: one bound for all loops together, or a bound or None for each loop.
    constraints: Mapping[str, float | PerLoopBounds] = field(default_factory=dict)
    objective: str | None = None
    full: bool = False
    ratio: float | None = None
    tf: float | None = None
    within: float | None = None
    dominant: bool = False
    with_weights: bool = False
    with_filters: bool = False
    free: bool = False
    order: int | None = None

    @property
    def specifies_robustness(self) -> bool:
        """Whether the objective or any of the requested constraints specifies robustness."""
        if self.objective and OBJECTIVES[self.objective].specifies_robustness:
            return True
        return any(CONSTRAINTS[keyword].specifies_robustness for keyword in self.constraints)

    @property
    def is_static_matrix(self) -> bool:
        """Whether the controller is a constant matrix, for which stabilization alone is a valid request."""
        return self.full and set(self.forms or ()) == {"p"}

    def get_loop_bounds(self, loop: int) -> dict[str, float]:
        """Return the bounds that apply to `loop`, by keyword, including those on all loops together."""
        return {
            keyword: value
            for keyword, bound in self.constraints.items()
            if (value := bound[loop] if isinstance(bound, tuple) else bound) is not None
        }


def validate_tuning_arguments(
    design: DesignState,
    forms: object,
    objective: object,
    order: object,
    numbers: Mapping[str, object],
    **flags: object,
) -> TuningArguments:
    """Validate `forms`, `objective`, `order`, `numbers` and `flags`. A number that is None is omitted."""
    if unknown := [keyword for keyword in numbers if keyword not in NUMERIC_OPTIONS]:
        default = f"The limits are {format_list(list(CONSTRAINTS))}."
        mend = suggest_closest(unknown[0], list(NUMERIC_OPTIONS), default)
        raise MulconError(f"there is no limit called '{unknown[0]}'", mend)
    values: dict[str, Any] = {
        keyword: _validate_option(keyword, numbers[keyword], design)
        for keyword in NUMERIC_OPTIONS
        if numbers.get(keyword) is not None
    }
    values |= {name: validate_flag(value, name) for name, value in flags.items()}
    named = {
        "a form such as 'pi'": forms is not None,
        "'free'": values["free"],
        "'order'": order is not None,
        "'full'": values["full"] and forms is None,
    }
    if len(structures := [name for name, is_given in named.items() if is_given]) > 1:
        raise MulconError(f"{format_list(structures)} each name a controller structure", "Give one of them.")
    if order is not None:
        values["order"] = validate_integer(order, "the order", 0, MAX_CONTROLLER_ORDER) or None
        if not values["order"]:
            forms, values["full"] = "p", True
    by_loop = () if forms is None else broadcast_to_loops([forms], "a form", design.size)
    return TuningArguments(
        tuple(None if form is None else validate_choice(form, "a form", CONTROLLER_FORMS) for form in by_loop)
        or None,
        {keyword: value for keyword, value in values.items() if keyword in CONSTRAINTS},
        None if objective is None else validate_choice(objective, "the objective", list(OBJECTIVES)),
        **{keyword: value for keyword, value in values.items() if keyword not in CONSTRAINTS},
    )


def build_tuning_request(design: DesignState, arguments: TuningArguments) -> TuningRequest:
    """Return the request of `tune`. Without a structure or bounds, `arguments` modify the last request."""
    last = design.settings.request
    names_structure = arguments.forms or arguments.free or arguments.order
    if last.targets and not (names_structure or arguments.constraints or arguments.ratio):
        names = ("objective", "full", "tf", "within", "dominant", "with_weights", "with_filters")
        request = replace(last, **{name: value for name in names if (value := getattr(arguments, name))})
    elif (request := _build_request(design, arguments)).is_exact and not request.tunes_dynamics:
        for form, target, controller in zip(arguments.forms or (), request.targets, design.controller.k2):
            if target and form not in ("p", controller.kind):
                raise _build_underdetermined_error(str(form))
    _validate_request(design, request)
    filters = design.controller.get_block(LoopFilters)
    if arguments.with_filters and not any(map(filters.get_filters, request.tuned_loops)):
        raise MulconError(
            "'with filters' tunes notches and low-pass filters, but no tuned loop has one",
            "Add one, as in 'filter 1 notch W', or let 'design with filters' place them.",
        )
    return request


def build_design_request(design: DesignState, arguments: TuningArguments) -> TuningRequest:
    """Return the request of `design` for `arguments`: by default `pi ms 1.5`, and P for one margin a loop."""
    if arguments.free:
        raise MulconError("'design' chooses the structure, which 'free' fixes", "Use 'tune free' instead.")
    if not (arguments.specifies_robustness or arguments.is_static_matrix):
        default = {"ms": (DEFAULT_PEAK_SENSITIVITY,) * design.size}
        arguments = replace(arguments, constraints={**arguments.constraints, **default})
    keywords = [set(arguments.get_loop_bounds(loop)) for loop in range(design.size)]
    if (any(keywords) and not all(keywords)) or None in (arguments.forms or ()):
        raise MulconError(
            "'design' sets every loop, so each needs a form and a limit", "'tune' can leave a loop unchanged."
        )
    is_optimized = arguments.objective or arguments.full or arguments.with_filters
    has_one_margin = all(map(_is_single_margin, keywords)) and not is_optimized
    default_form: ControllerForm = "p" if has_one_margin else "pi"
    forms = arguments.forms or (default_form,) * design.size
    request = _build_request(design, replace(arguments, forms=None if arguments.order else forms))
    for form, target in zip(forms, request.targets):
        if form != "p" and isinstance(target, MarginTarget):
            raise _build_underdetermined_error(str(form))
    _validate_request(design.without_controllers().with_controller(k1=None), request)
    return request


def _validate_option(keyword: str, value: object, design: DesignState) -> float | PerLoopBounds:
    """Return the valid `value` of the option `keyword`; one for each loop of `design` if it is per loop."""
    option = NUMERIC_OPTIONS[keyword]

    def validate(number: object) -> float:
        """Return `number`, which may be a string with a unit, as a float in the range of the option."""
        if option.quantity == "frequency":
            number = convert_to_radians(design, number, keyword, validate_number)
        elif option.quantity == "time":
            number = validate_time(design, number, keyword, validate_number)
        return option.validate_value(validate_number(number, keyword))

    if not option.is_per_loop:
        return validate(value)
    return tuple(
        None if item is None else validate(item) for item in broadcast_to_loops([value], keyword, design.size)
    )


def _build_request(design: DesignState, arguments: TuningArguments) -> TuningRequest:
    """Return the request for `arguments`. A loop of `design` is tuned if it has a bound and a form."""
    if arguments.ratio and ("pid" not in (arguments.forms or ()) or arguments.full):
        raise MulconError("'ratio' is ti/td, which only a PID controller of a single loop has")
    forms: Sequence[ControllerForm | Literal["gain"] | None] = arguments.forms or ["gain"] * design.size
    structure = "free" if arguments.free else arguments.order and f"order {arguments.order}"
    if arguments.constraints:
        tunes_all_loops = bool(arguments.full or structure)
    elif arguments.free and get_tuned_formulas(design).keys() <= {Feedforward.key}:
        tunes_all_loops = True  # The feedback does not change, so no limit is needed.
    else:
        tunes_all_loops = arguments.specifies_robustness or arguments.is_static_matrix
    tuned = {
        loop: form
        for loop, form in enumerate(forms)
        if form and (tunes_all_loops or arguments.get_loop_bounds(loop))
    }
    if not tuned and (arguments.objective or structure):
        objective = f" for {arguments.objective}" if arguments.objective else ""
        mend = f"Try 'tune {structure or 'pi'} ms 1.5{objective}'."
        raise MulconError("no limit is given, so nothing would keep the design robust", mend)
    if not tuned:
        examples = (
            "'tune pi ms 1.5' or 'tune pi gm 3 pm 60'" if arguments.forms else "'tune gm 3' or 'tune pm 60'"
        )
        raise MulconError("no margin is given", f"Try {examples}.")
    targets: list[LoopSpecification | None] = [None] * design.size
    for loop, form in tuned.items():
        bounds = {
            key: value for key, value in arguments.get_loop_bounds(loop).items() if key in LOOP_BOUND_KEYWORDS
        }
        targets[loop] = LoopSpecification(form, **bounds, ratio=arguments.ratio if form == "pid" else None)
    tunes_only_feedforward = arguments.free and get_tuned_formulas(design).keys() == {Feedforward.key}
    request = TuningRequest(
        tuple(targets),
        tuple(item for item in arguments.constraints.items() if item[0] not in LOOP_BOUND_KEYWORDS),
        arguments.objective or ("load" if tunes_only_feedforward else None),
        arguments.full,
        arguments.tf,
        arguments.within,
        arguments.dominant,
        arguments.with_weights,
        arguments.with_filters,
        arguments.free,
        arguments.order,
    )
    if not request.is_exact:
        return request
    if not arguments.forms and (loops := [loop for loop in tuned if len(request.get_loop_bounds(loop)) > 1]):
        raise MulconError(
            f"one gain cannot set two margins, as is requested for {format_loop_list(loops)}",
            "Give each loop one of them, and _ for the other: 'tune gm 3 _ pm _ 45'. 'tune pi' can set both.",
        )
    exact = (target and _convert_to_exact_target(loop, target) for loop, target in enumerate(targets))
    return replace(request, targets=tuple(exact))


def _convert_to_exact_target(loop: int, target: LoopSpecification) -> MarginTarget | LoopSpecification:
    """Return `target` of `loop` with as many bounds as parameters. One margin tunes only the gain."""
    bounds = target.bounds
    if _is_single_margin(set(bounds)):
        return MarginTarget("gm", bounds["gm"]) if "gm" in bounds else MarginTarget("pm", bounds["pm"])
    has_one_parameter = target.form in ("p", "gain")
    if has_one_parameter or set(bounds) not in ({"gm", "pm"}, {"pm", "wc"}):
        allowed = "gm, pm or ms" if has_one_parameter else "gm with pm, pm with wc, or ms"
        controller = "a gain alone" if target.form == "gain" else f"'{target.form}'"
        raise MulconError(
            f"loop {loop + 1} is given {' and '.join(bounds)}, which {controller} cannot meet exactly",
            f"Give it {allowed}. With 'for setpoint', margins are limits, and can be combined freely.",
        )
    return target


def _is_single_margin(keywords: set[str]) -> bool:
    """Return whether `keywords` holds only "gm" or only "pm"."""
    return keywords in ({"gm"}, {"pm"})


def _build_underdetermined_error(form: str) -> MulconError:
    """Return the error for one exact margin with a `form` that has several parameters."""
    return MulconError(
        f"one margin cannot fix the parameters of a {form.upper()} controller",
        f"Give two figures, as in 'tune {form} gm 3 pm 60' or 'tune {form} pm 60 wc 0.2'. "
        "With 'for setpoint', the margin is a limit.",
    )


def _validate_request(design: DesignState, request: TuningRequest) -> None:
    """Raise MulconError unless the parts of `request` are consistent with one another and with `design`."""
    forms, constraints = {target and target.form for target in request.targets}, build_constraints(request)
    if request.replaces_k1:
        require_no_cascade(design.controller.cascade, "a full matrix cannot replace the loops' controllers")
    if request.full and forms not in ({"p"}, {"pi"}, {"pid"}):
        raise MulconError(
            "'full' needs one form for all the loops: p, pi or pid", "Try 'tune pi full smax 1.5'."
        )
    if request.free and (request.with_weights or request.with_filters):
        keyword = "weights" if request.with_weights else "filters"
        raise MulconError(
            f"'free' tunes the free parameters and nothing else, so it excludes 'with {keyword}'"
        )
    if request.tf and not forms & {"pd", "pid"}:
        raise MulconError("'tf' is the derivative's filter, which only a PD or PID controller has")
    if request.within and "settling" not in dict(request.constraints):
        raise MulconError("'within' is the band of 'settling'", "Give both, as in 'settling 40 within 5%'.")
    shaped = [
        key for key, kind in CONSTRAINTS.items() if kind.is_time_domain and kind is not DeviationConstraint
    ]
    if request.with_weights and not any(constraint.keyword in shaped for constraint in constraints):
        keywords = [f"'{keyword}'" for keyword in shaped]
        raise MulconError(
            "weights and filters change no margin, so 'with weights' needs a time-domain limit",
            f"Add {format_list(keywords, 'or')}.",
        )
    integral_action = _find_integral_action(design, request)
    objective = get_objective_class(request)
    required = {"tuned": request.tuned_loops, "all": range(design.size), None: ()}[
        objective.needs_integral_action
    ]
    if missing := [loop for loop in required if not integral_action.loops[loop]]:
        cause, mend = objective.integral_action_error
        raise MulconError(cause.format(loops=format_loop_list(missing)), mend)
    if integral_action.is_complete:
        objective.validate(design)
    for constraint in constraints:
        constraint.validate_value(constraint.bound)  # A saved request has not been validated yet.
        constraint.validate(design, integral_action)


def _find_integral_action(design: DesignState, request: TuningRequest) -> IntegralAction:
    """Return which loops of `design` integrate after `request`. For exact margins, only its forms count."""
    loops = np.array([bool(target and target.form in INTEGRATING_FORMS) for target in request.targets])
    if request.is_exact:
        return IntegralAction(loops, False)
    if request.order:
        loops = count_integrators(design, request) > 0
    elif request.free:
        loops = find_integrating_loops(build_free_structure(design, request).typical_design)
    elif design.controller.k1 and not request.full and not loops.all():
        loops = find_integrating_loops(DiagonalForms(design, request).structure.typical_design)
    return IntegralAction(loops, bool(loops.all()) and not has_too_many_integrators(design, request))
