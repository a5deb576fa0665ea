"""The methods of `Design` for tuning, automatic design and feedforward."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from mulcon.api.arguments import MatrixLike, convert_optional_matrix, validate_flag, validate_fraction
from mulcon.api.base import DesignBase
from mulcon.api.free_parameters import bind_formula
from mulcon.errors import MulconError
from mulcon.model.control.blocks import Feedforward
from mulcon.model.control.elements import LoopController
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ExpressionMatrix, build_constant_matrix, build_identity_matrix
from mulcon.model.free_values import drop_stale_formulas, get_tuned_formulas
from mulcon.model.plant import require_model
from mulcon.model.settings import INTEGRATING_FORMS, MarginTarget, TuningRequest
from mulcon.render.result import Result
from mulcon.reports.formatting import format_loop_list

if TYPE_CHECKING:
    from mulcon.api.tuning_request import TuningArguments
    from mulcon.reports.feedforward import FeedforwardEffects
    from mulcon.synthesis.tuning.structures import PidMatrix

#: One value for all loops, or one for each, where None leaves a loop out.
type FormsArgument = str | Sequence[str | None] | None
type BoundsArgument = float | str | Sequence[float | str | None] | None


class TuningMissed(MulconError):
    """`tune` could not meet the request. `nearest` is the stable design that came closest."""

    def __init__(self, cause: str, mend: str, nearest: Any) -> None:
        super().__init__(cause, mend)
        self.nearest = nearest


class TuningMethods(DesignBase):
    """The methods of `Design` for tuning, automatic design and feedforward."""

    @property
    def matrix(self) -> PidMatrix | None:
        """`kp`, `ki`, `kd` and `tf`, if the step that produced this design tuned a `full` controller."""
        from mulcon.synthesis.tuning.structures import PidMatrix

        fields = self._step_report.data.get("matrix")
        return None if fields is None else PidMatrix(**deepcopy(fields))

    def tune(
        self,
        forms: FormsArgument = None,
        *,
        full: bool = False,
        free: bool = False,
        order: int | None = None,
        objective: str | None = None,
        dominant: bool = False,
        with_weights: bool = False,
        with_filters: bool = False,
        nearest: bool = False,
        trace: bool = False,
        once: bool = False,
        relax: float | None = None,
        **limits: BoundsArgument,
    ) -> Self:
        """Tune all loops at once: only the gains or, given `forms` such as "pi", all their parameters.

        Of the `limits`, `gm`, `pm`, `wc`, `ms`, `overshoot`, `settling`, `interaction` and `deviation` take
        one number or one for each loop, where None leaves a loop out. `smax`, `tmax`, `ksmax`, `disk`,
        `hinf`, `mu`, `tf`, `within` and `ratio` take one number. `objective` is "setpoint", "load",
        "integral", "travel", "hinf" or "mu". `dominant` keeps F dominant.

        `full` tunes whole P, PI or PID matrices. In place of `forms`, `order` tunes an unstructured
        controller with that many states, and `free` only the free parameters. `with_filters` also
        tunes the loops' filters and, with a time-domain limit, `with_weights` the set-point weights and
        filters. For exact margins, `once` takes one step and `relax` scales each step. `trace` adds the
        iterations to the printed design.

        If the request is not met, raise `TuningMissed` with the nearest design, unless `nearest` accepts it.
        """
        from mulcon.api.tuning_request import build_tuning_request, validate_tuning_arguments
        from mulcon.reports.limitations import describe_unactuated_mode, describe_unstabilizable_plant
        from mulcon.reports.tuning import TuningReport
        from mulcon.synthesis.tuning.tuner import SearchOptions, TuningOutcome, tune_design

        arguments = validate_tuning_arguments(
            self._state,
            forms,
            objective,
            order,
            limits,
            full=full,
            free=free,
            dominant=dominant,
            with_weights=with_weights,
            with_filters=with_filters,
        )
        options = SearchOptions(
            validate_flag(once, "once"), 1.0 if relax is None else validate_fraction(relax, "relax")
        )
        nearest, trace = validate_flag(nearest, "nearest"), validate_flag(trace, "trace")
        state, warnings = _discard_tuned_matrix(self._state, arguments)
        request = build_tuning_request(state, arguments)
        if (once or relax) and not request.is_exact:
            raise MulconError(
                "'once' and 'relax' are for tuning to exact margins, not to limits such as 'ms'"
            )
        if (once or relax) and state.family:
            raise MulconError(
                "'once' and 'relax' are for exact margins, which no family can have", "Try 'vary off'."
            )
        state, form_warnings = _apply_forms(state, arguments, request)

        if reason := describe_unstabilizable_plant(state):
            raise MulconError(*reason)
        if not (request.full or request.free or request.order) and (
            reason := describe_unactuated_mode(state)
        ):
            raise MulconError(*reason)
        result = tune_design(state, request, options)
        report = TuningReport(result)
        if result.outcome is TuningOutcome.MISSED and not nearest:
            cause, mend = report.describe_miss()
            missed = Result(warnings=(f"{cause}. This is the nearest design found.",))
            raise TuningMissed(cause, mend, type(self)(drop_stale_formulas(result.design), missed))
        if not result.is_stable and result.outcome is not TuningOutcome.STEPPED:
            raise MulconError(*report.describe_failure())
        return self._make_successor(result.design, report.build([*warnings, *form_warnings], trace))

    def design(
        self,
        forms: FormsArgument = None,
        *,
        full: bool = False,
        free: bool = False,
        order: int | None = None,
        objective: str | None = None,
        dominant: bool = False,
        with_weights: bool = False,
        with_filters: bool = False,
        multiloop: bool = False,
        **limits: BoundsArgument,
    ) -> Self:
        """Choose the pairing, signs, K1 and tuning for `forms` and `limits`; by default PI with Ms 1.5.

        The arguments are those of `tune`, and `multiloop` restricts K1 to a pairing. A design that is not
        robust gets a disk-margin limit and then, without `forms`, derivative action, a full matrix or
        notches. If the request is not met, return the nearest design with a warning.
        """
        from mulcon.api.tuning_request import build_design_request, validate_tuning_arguments
        from mulcon.reports.automatic_design import build_design_report, describe_design_failure
        from mulcon.reports.limitations import describe_underactuation, describe_unstabilizable_plant
        from mulcon.synthesis.automatic_design import DesignScope, design_automatically
        from mulcon.synthesis.design_review import review_design
        from mulcon.synthesis.limitations import PlantLimitations

        state, multiloop = self._state, validate_flag(multiloop, "multiloop")
        arguments = validate_tuning_arguments(
            state,
            forms,
            objective,
            order,
            limits,
            full=full,
            free=free,
            dominant=dominant,
            with_weights=with_weights,
            with_filters=with_filters,
        )
        limitations = PlantLimitations(state)
        if reason := describe_unstabilizable_plant(state):
            raise MulconError(*reason)
        if not state.plant.g.poles.is_not_stable.any() and (cause := describe_underactuation(limitations)):
            raise MulconError(cause, "Check the plant with 'show plant', or leave an output out of it.")
        if multiloop and (arguments.full or arguments.order):
            keyword = "full" if arguments.full else "order"
            raise MulconError(
                f"'{keyword}' couples all the loops, which 'multiloop' forbids", "Leave one of them out."
            )
        request = build_design_request(state, arguments)

        scope = DesignScope(
            multiloop, bool(arguments.forms or arguments.order), arguments.specifies_robustness
        )
        proposal = design_automatically(state, request, scope)
        if (chosen := proposal.choice.stable_trial) is None:
            raise MulconError(*describe_design_failure(limitations, proposal))
        report = build_design_report(limitations, proposal, review_design(chosen, multiloop))
        return self._make_successor(chosen.result.design, report)

    def feedforward(self, matrix: MatrixLike | None) -> Self:
        """Add FF d to the inputs, where FF is `matrix`, "static" for `-G(0)^-1 GL(0)`, or "auto".

        "auto" tunes gains, lead-lags and dead times for the least IAE, in the worst member of any family.
        None removes the feedforward. Printing the new design shows the load responses without and with it,
        and its `warnings` name any that it makes worse.
        """
        state, matrix = bind_formula(self._state, Feedforward.key, matrix)
        keyword = matrix.lower() if isinstance(matrix, str) else None
        gains: ExpressionMatrix | None
        if keyword == "static":
            gains, warnings = _select_static_feedforward(state)
        elif keyword == "auto":
            gains, warnings = _select_tuned_feedforward(state)
        else:
            gains, warnings = None if keyword == "off" else convert_optional_matrix(state, matrix, "FF"), []
        if gains and len(gains) > len(self.inputs) and Feedforward.key in get_tuned_formulas(state):
            raise MulconError(
                "a feedforward with free parameters cannot have rows for the primaries of cascades"
            )
        state = state.with_block(Feedforward(gains)).validate()
        return self._make_successor(state, partial(_report_feedforward, state, warnings))

    def feedforward_effects(self) -> FeedforwardEffects:
        """Return the feedforward, and each output's response to a step in each load without and with it."""
        from mulcon.reports.feedforward import FeedforwardEffects
        from mulcon.synthesis.feedforward import FeedforwardAssessment

        return FeedforwardEffects.from_assessment(FeedforwardAssessment(self._state))


def _discard_tuned_matrix(state: DesignState, arguments: TuningArguments) -> tuple[DesignState, list[str]]:
    """Return `state` and warnings, resetting a tuned dynamic K1 that the forms in `arguments` replace."""
    from mulcon.analysis.frequencies import get_loop_or_placeholder

    forms, last = arguments.forms, state.settings.request
    if not forms or None in forms or arguments.full or not last.replaces_k1:
        return state, []
    is_on_axis = get_loop_or_placeholder(state).k1.poles.is_on_axis
    adds_integrators = all(form in INTEGRATING_FORMS for form in forms)
    if not (is_on_axis.size if last.order else adds_integrators and is_on_axis.any()):
        return state, []
    if (k1 := DesignState.from_plant(state.plant).controller.k1) is None:
        raise MulconError(
            "K1 is the full matrix of the last tuning, and already has integral action",
            "Set a constant K1 first, as 'pair auto' does, or add 'full' again.",
        )
    warning = "K1 was the full matrix of the last tuning, and is I again. 'undo' restores it."
    return state.without_controllers().with_controller(k1=k1), [warning]


def _apply_forms(
    state: DesignState, arguments: TuningArguments, request: TuningRequest
) -> tuple[DesignState, list[str]]:
    """Return `state` with P control where `arguments` give "p" and one margin, and warnings on `request`."""
    unchanged, warnings = [], []
    for loop, (form, target, old) in enumerate(
        zip(arguments.forms or (), request.targets, state.controller.k2)
    ):
        if isinstance(target, MarginTarget) and form == "p":
            proportional = LoopController(old.kp, is_open=old.is_open, is_chosen=old.is_chosen)
            state = state.with_loop_controller(loop, proportional)
        elif isinstance(target, MarginTarget) and form != old.kind:
            unchanged.append(loop)
    if unchanged:
        warnings.append(f"with one margin, only the gain was tuned in {format_loop_list(unchanged)}.")
    has_compensator = state.controller.k1 not in (None, build_identity_matrix(state.size))
    if request.replaces_k1 and has_compensator and not state.settings.request.replaces_k1:
        warnings.append("the full matrix is the whole controller, so it has replaced K1.")
    return state, warnings


def _report_feedforward(state: DesignState, warnings: list[str]) -> Result:
    """Return the effects of the feedforward of `state`, which takes several simulations, with `warnings`."""
    from mulcon.reports.feedforward import build_feedforward_report
    from mulcon.synthesis.feedforward import FeedforwardAssessment

    return build_feedforward_report(FeedforwardAssessment(state)).with_warnings(warnings)


def _select_static_feedforward(state: DesignState) -> tuple[ExpressionMatrix, list[str]]:
    """Return the static feedforward for `state`, and any warning."""
    from mulcon.synthesis.feedforward import compute_static_feedforward

    state.require_load_model()  # This error comes first, since fitting measured data would not add loads.
    gains, warnings = compute_static_feedforward(state), []
    if not gains.any():
        warnings.append("these loads need no steady-state input, so the static feedforward is zero.")
    elif state.size > len(gains):  # A cascade adds a row, as it adds an output.
        warnings.append("with fewer inputs than outputs no load can be cancelled; this is least squares.")
    return build_constant_matrix(gains.tolist()), warnings


def _select_tuned_feedforward(state: DesignState) -> tuple[ExpressionMatrix, list[str]]:
    """Return the tuned feedforward for `state`, and any warning."""
    from mulcon.reports.feedforward import require_stable_family
    from mulcon.synthesis.feedforward import FeedforwardAssessment
    from mulcon.synthesis.tuning.feedforward import tune_feedforward

    state.require_load_model()
    require_model(state.plant.g, "tuning a feedforward")
    assessment = FeedforwardAssessment(state)
    require_stable_family(assessment)
    matrix, warnings = tune_feedforward(assessment.stable_design), []
    if state.with_block(Feedforward(matrix)).controller.feedforward is None:
        warnings.append("no feedforward was found that reduces the effect of these loads.")
    elif not assessment.is_closed_loop:
        warnings.append("there is no stable loop yet, so this is for the loops open. Repeat it after tuning.")
    return matrix, warnings
