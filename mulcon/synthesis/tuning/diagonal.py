"""The diagonal structure: a P, PI, PD, PID or lead-lag controller for each loop, or only its gain."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.model_error import get_error_bound
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.cascade import list_cascade_pairs, list_driving_loops
from mulcon.model.control.elements import LoopController, get_default_filter_time
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.formula import LAPLACE_VARIABLE, Formula
from mulcon.model.settings import LoopSpecification, MarginTarget, TuningRequest
from mulcon.numerics.arrays import Complex, Mask, Real, get_diagonals, suppress_fp_warnings
from mulcon.numerics.grids import build_log_grid
from mulcon.progress import checkpoint
from mulcon.synthesis.tuning.differentiation import evaluate_formula
from mulcon.synthesis.tuning.load_steps import estimate_travel_crossovers
from mulcon.synthesis.tuning.registry import is_filter_tuned
from mulcon.synthesis.tuning.sampled_loci import LociSampler
from mulcon.synthesis.tuning.stable_gains import MarginTargets, StableGainSearch
from mulcon.synthesis.tuning.structures import (
    ControllerStructure,
    ParameterValues,
    TunedParameter,
    compute_time_range,
)

_TIME_CONSTANTS = {
    "pi": ("ti",),
    "pd": ("td", "tf"),
    "pid": ("ti", "td", "tf"),
    "leadlag": ("t_lead", "t_lag"),
}
#: The initial guess of each time constant, multiplied by the crossover frequency.
_NORMALIZED_TIMES = {"ti": 4.0, "td": 0.2, "tf": 0.05, "t_lead": 1.3, "t_lag": 1 / 1.3}
_DEFAULT_TI_OVER_TD = 4.0
#: Factors on the estimated crossovers, from which successive starts guess their time constants.
_CROSSOVER_FACTORS = (1, 0.2, 5, 0.03, 30)
#: For a double integrator, the estimate over the frequency at which the plant's phase has turned.
_RIGID_BODY_FRACTION = 0.025
#: Factors on the gains of a start, tried in turn until it is stable within the model's error bound.
_ERROR_BOUND_FACTORS = 0.3 ** np.arange(8)
#: The least ratio of the plant's gain at a likely crossover to the error radii above that frequency.
_CROSSOVER_GAIN_RATIO = 10.0
#: The gain margin of a start, if the request has none.
_START_GAIN_MARGIN = 5.0


class DiagonalForms:
    """The controller forms that a request names: their `structure`, and starting values for it.

    The parameters are each tuned loop's kp and free time constants. Steps are in their logarithms.
    """

    def __init__(self, design: DesignState, request: TuningRequest) -> None:
        self.design, self.request, self.loops = design, request, request.tuned_loops
        self._targets = {loop: target for loop, target in enumerate(request.targets) if target}
        #: The loop and name of each parameter.
        self.parameter_names: list[tuple[int, str]] = []
        #: Each tuned loop's constants, by their names in `LoopController`.
        self._constants = {
            loop: self._declare_constants(loop, target) for loop, target in self._targets.items()
        }
        self.parameter_loops = np.array([loop for loop, _ in self.parameter_names])
        self.is_time = np.array([name != "kp" for _, name in self.parameter_names])
        self._keys = [f"{name} {loop}" for loop, name in self.parameter_names]

    def _declare_constants(self, loop: int, target: MarginTarget | LoopSpecification) -> dict[str, Formula]:
        """Return the constants of `loop` for `target`, and append its parameters to `parameter_names`.

        Exact margins fix two parameters, so td then follows ti.
        """
        request, ratio = self.request, target.ratio if isinstance(target, LoopSpecification) else None
        constants: dict[str, Formula] = {}
        for name in ("kp", *_TIME_CONSTANTS.get(target.form, ())):
            if name == "td" and target.form == "pid" and (ratio or request.is_exact):
                constants[name] = constants["ti"] * (1 / (ratio or _DEFAULT_TI_OVER_TD))
            elif name == "tf" and request.tf:
                constants[name] = Formula.from_number(request.tf)
            elif name == "tf" and not is_filter_tuned(request):
                constants[name] = constants["td"] * get_default_filter_time(1)
            else:
                constants[name] = Formula.from_parameter(f"{name} {loop}")
                self.parameter_names.append((loop, name))
        return constants

    @cached_property
    def structure(self) -> ControllerStructure:
        """The formulas and parameters of the tuned loops."""
        base = self.design
        for loop, target in self._targets.items():
            fixed = base.controller.k2[loop].with_gain(1) if target.form == "gain" else LoopController()
            base = base.with_loop_controller(loop, fixed)
        parameters = [
            TunedParameter(key, typical, *self.time_range, is_logarithmic=True)
            if is_time
            else TunedParameter(key, typical, is_logarithmic=True, is_gain=True)
            for key, typical, is_time in zip(self._keys, self.typical_parameters.tolist(), self.is_time)
        ]
        entries = {(loop, loop): _build_controller(constants) for loop, constants in self._constants.items()}
        return ControllerStructure(
            base, self.loops, parameters, {"K2": entries}, self._apply_values, self._iter_starts
        )

    @cached_property
    def typical_parameters(self) -> Real:
        """Unit gains, with time constants that suit the tuned loops' likely crossover frequencies."""
        return self._guess_parameters(self._crossovers) if self.is_time.any() else np.ones(len(self.loops))

    @cached_property
    def time_range(self) -> tuple[float, float]:
        """The bounds on the time constants."""
        return compute_time_range(self._apply_values(dict(zip(self._keys, self.typical_parameters.tolist()))))

    @cached_property
    def initial_parameters(self) -> Real | None:
        """The design's present parameters, or None unless the user has chosen all of them."""
        k2 = self.design.controller.k2
        values = [getattr(k2[loop], "gain" if name == "kp" else name) for loop, name in self.parameter_names]
        is_chosen = all(values) and all(k2[loop].is_chosen for loop in self.loops)
        return np.array(values, float) if is_chosen else None

    @cached_property
    def has_chosen_gain(self) -> Mask:
        """For each loop, whether the user chose a nonzero gain.

        If a form replaces a custom controller, its kp does not count, since the sign may be in the shape.
        """
        replaced = [loop for loop, target in self._targets.items() if target.form != "gain"]
        return np.array(
            [
                controller.is_chosen and controller.gain != 0 and not (controller.custom and loop in replaced)
                for loop, controller in enumerate(self.design.controller.k2)
            ]
        )

    @cached_property
    def keeps_sign(self) -> Mask:
        """For each loop, whether its sign is kept: the user chose it, and the present loop is stable."""
        is_chosen = self.has_chosen_gain
        return is_chosen & bool(is_chosen[self.loops].any() and assess_stability(self.design.loop).is_stable)

    @property
    def start_targets(self) -> MarginTargets:
        """The margin for which each tuned loop's starting gain is estimated."""
        return {
            loop: target
            if isinstance(target, MarginTarget)
            else MarginTarget("gm", target.gm or _START_GAIN_MARGIN)
            for loop, target in self._targets.items()
        }

    def _apply_values(self, values: ParameterValues) -> DesignState:
        """Return the design whose tuned loops have the parameter `values`."""
        controllers = list(self.design.controller.k2)
        for loop, formulas in self._constants.items():
            constants: dict[str, Any] = {
                name: evaluate_formula(formula, values) for name, formula in formulas.items()
            }
            if "tf" in constants and not (self.request.tf or is_filter_tuned(self.request)):
                # Only the exact default is recognized as such, and omitted from commands.
                constants["tf"] = get_default_filter_time(constants["td"])
            if self._targets[loop].form == "gain":
                controllers[loop] = controllers[loop].with_gain(constants["kp"])
            else:
                controllers[loop] = LoopController(**constants)
        return self.design.with_controller(k2=tuple(controllers)).with_settings(request=self.request)

    def evaluate_controller_scan(
        self, parameters: Real, index: int, times: Real, variable: Complex
    ) -> Complex:
        """Return a loop's controller, indexed [point, time], with parameter `index` at each of `times`."""
        loop, values = int(self.parameter_loops[index]), dict(zip(self._keys, parameters))
        formula = self.structure.formulas["K2"][loop, loop]
        return np.asarray(evaluate_formula(formula, values | {self._keys[index]: times}, variable[:, None]))

    def replace_gains(self, parameters: Real, gains: Real | float) -> Real:
        """Return `parameters` with the tuned loops' gains set to `gains`."""
        replaced = parameters.copy()
        replaced[~self.is_time] = gains
        return replaced

    def _iter_starts(self) -> Iterator[Real | None]:
        """Yield the present parameters if the user chose them, and then new starts."""
        if self.initial_parameters is not None:
            yield self.initial_parameters
        yield from self.iter_new_starts()

    def iter_new_starts(self) -> Iterator[Real | None]:
        """Yield starts endlessly: time constants for a likely crossover, with stabilizing gains or None."""
        rng = np.random.default_rng(0)
        for attempt in count():
            checkpoint("looking for a stable start")
            cycle, index = divmod(attempt, len(_CROSSOVER_FACTORS))
            scatter = np.exp(rng.normal(0, 1, len(self.loops)) * bool(cycle))
            guess = self._guess_parameters(self._crossovers * _CROSSOVER_FACTORS[index] * scatter)
            start = self._stabilize(guess, first_attempt=2 * cycle)
            yield start if start is None or cycle else self._scale_into_error_bound(start)

    def with_signs(self, parameters: Real) -> Real:
        """Return `parameters` with unit gains, negative where the present negative sign is kept."""
        signs = np.sign([self.design.controller.k2[loop].kp for loop in self.loops])
        return self.replace_gains(parameters, np.where(self.keeps_sign[self.loops], signs, 1))

    def _stabilize(self, parameters: Real, first_attempt: int) -> Real | None:
        """Return `parameters` with stabilizing gains, searching from `first_attempt`; None on failure."""
        sampler = LociSampler(self.structure.build_design(self.with_signs(parameters)).loop)
        gains = StableGainSearch(sampler, self.start_targets, self.keeps_sign).find_gains(first_attempt, 6)
        return None if gains is None else self.replace_gains(parameters, gains)

    def _scale_into_error_bound(self, parameters: Real) -> Real | None:
        """Return `parameters` with gains low enough for the model's error bound, or None if none are stable.

        The error gain saturates where the loop gain is high, so a search cannot descend from there.
        """
        if get_error_bound(self.design.loop)[0] is None:
            return parameters
        starts = (self.structure.scale_gains(parameters, factor) for factor in _ERROR_BOUND_FACTORS)
        return next(
            (
                start
                for start in starts
                if assess_stability(self.structure.build_design(start).loop).is_stable
            ),
            None,
        )

    def _guess_parameters(self, crossovers: Real) -> Real:
        """Return unit gains, and time constants that suit the tuned loops' `crossovers`."""
        frequencies = dict(zip(self.loops, crossovers))
        for loop, target in self._targets.items():
            if target.form == "pid" and (loop, "td") not in self.parameter_names:
                frequencies[loop] *= 2  # Otherwise the td that follows ti would be far too long.
        names = self.parameter_names
        return np.array(
            [1.0 if name == "kp" else _NORMALIZED_TIMES[name] / frequencies[i] for i, name in names]
        )

    @cached_property
    def _crossovers(self) -> Real:
        """For each tuned loop, where its diagonal element lags by 120 degrees, or else the fastest corner.

        The element of a primary is its output over its secondary's, behind a lag for the closed secondary.
        """
        loop = self.design.without_controllers().loop
        slowest, fastest = get_corner_frequencies(loop)
        w = build_log_grid(slowest / 10.1, fastest, 12)
        paths = get_diagonals(loop.evaluate_q(1j * w)[:, :, list_driving_loops(loop.cascade, loop.size)])
        estimates = _find_lag_frequencies(w, paths, fastest)
        for primary, secondary in list_cascade_pairs(loop.cascade):
            element = paths[:, primary] / paths[:, secondary] / (1 + 1j * w / estimates[secondary])
            estimates[primary] = _find_lag_frequencies(w, element[:, None], estimates[secondary])[0]
        for index, target in self._targets.items():
            if target.form in ("pd", "pid") and not self.request.is_exact:
                estimates[index] = min(estimates[index], _find_rigid_body_frequency(w, paths[:, index]))
        estimates = np.minimum(estimates, estimate_travel_crossovers(self.design, self.request))
        estimates = np.minimum(estimates, estimate_max_crossovers(loop))[self.loops]
        requested = np.array([target.bounds.get("wc", np.nan) for target in self._targets.values()])
        if self.request.is_exact:
            return np.where(np.isnan(requested), estimates, requested)
        return np.fmin(requested, estimates)


def _find_rigid_body_frequency(w: Real, path: Complex) -> float:
    """Return the frequency from which to guess a PID for `path` at `w`; infinity unless it integrates twice.

    Such a loop needs phase lead at its crossover, which lies below any resonance or other change of phase.
    """
    if not np.log(np.abs(path[0] / path[1])) > 1.5 * np.log(w[1] / w[0]):
        return np.inf
    has_turned = np.abs(np.angle(path / path[0])) > np.pi / 6
    return _RIGID_BODY_FRACTION * float(w[has_turned.argmax() if has_turned.any() else -1])


def _find_lag_frequencies(w: Real, elements: Complex, default: float) -> Real:
    """Return the first of `w` at which each column of `elements` lags by 120 degrees, or else `default`."""
    slopes = np.log(np.abs(elements[0] / elements[1])) / np.log(w[1] / w[0])
    integrator_counts = np.clip(np.nan_to_num(np.rint(slopes)), 0, 1)
    phases = np.unwrap(np.angle(elements), axis=0)
    has_lagged = phases[0] - phases + integrator_counts * np.pi / 2 > 2 * np.pi / 3
    return np.where(has_lagged.any(axis=0), w[has_lagged.argmax(axis=0)], default)


@suppress_fp_warnings
def estimate_max_crossovers(loop: Loop) -> Real:
    """Return the highest crossover that the error bound is likely to allow in each loop of `loop`.

    Above the crossover, K S is a few times the reciprocal of the gain there. So that gain must exceed every
    radius from two octaves up. A result is infinite where the bound sets no such limit.
    """
    bound, period = get_error_bound(loop)
    if bound is None:
        return np.full(loop.size, np.inf)
    w = bound.get_breakpoints(period)
    w = np.union1d(w, build_log_grid(w[0], w[-1], 12))
    columns = list_driving_loops(loop.cascade, loop.size)
    k1 = loop.k1.evaluate(1j * w)[:, :, columns]
    radii = np.abs(loop.post) * get_diagonals(bound.evaluate(w, period) @ np.abs(k1))
    two_octaves_up = np.searchsorted(w, 4 * w).clip(max=len(w) - 1)
    max_radii = np.maximum.accumulate(radii[::-1])[::-1][two_octaves_up]
    is_limited = _CROSSOVER_GAIN_RATIO * max_radii > np.abs(
        get_diagonals(loop.evaluate_q(1j * w)[:, :, columns])
    )
    # Without an integrator, a lower crossover helps no more than a lower gain does.
    is_useful = ~is_limited[0] | loop.g.poles.is_on_axis.any()
    return np.where(is_limited.any(axis=0) & is_useful, w[is_limited.argmax(axis=0)], np.inf)


def _build_controller(constants: dict[str, Formula]) -> Formula:
    """Return the controller with `constants`: a lead-lag, or `kp (1 + 1/(ti s) + td s/(tf s + 1))`."""
    kp, s = constants["kp"], LAPLACE_VARIABLE
    if "t_lead" in constants:
        return kp * (constants["t_lead"] * s + 1) / (constants["t_lag"] * s + 1)
    controller = kp + kp / constants["ti"] * (1 / s) if "ti" in constants else kp
    if "td" in constants:
        controller += kp * constants["td"] * (s / (constants["tf"] * s + 1))
    return controller
