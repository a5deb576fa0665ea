"""Starting points for an unstructured controller: H-infinity designs, the present controller and PI matrices.

Each is a state-space model of the whole controller, which is reduced or padded to the requested order.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, tee
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.robustness.interconnection import MEASURE_KINDS, list_channels
from mulcon.model.design import DesignState
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.realization import Realization
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.model.state_reduction import residualize_states, split_modes, truncate_states
from mulcon.model.weighting import UNCERTAINTY_KINDS
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.grids import build_log_grid
from mulcon.numerics.tolerances import OFF_AXIS_DIRECTION
from mulcon.progress import checkpoint
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.hinf_synthesis import GeneralizedPlant
from mulcon.synthesis.rational_model import build_rational_model, compute_signal_scales
from mulcon.synthesis.tuning.full_matrix import build_matrix_structure
from mulcon.synthesis.tuning.integral_action import WEIGHTED_KEYWORDS, count_integrators
from mulcon.synthesis.tuning.modal_sections import SectionLayout
from mulcon.synthesis.tuning.structures import TunedParameter
from mulcon.synthesis.weighted_synthesis import RationalWeight, WeightedProblem

type Start = list[TunedParameter]
#: Returns the unverified result of a short search for a request; None without a stable start.
type BriefSolver = Callable[[TuningRequest], DesignState | None]

#: The pole that replaces an integrator in a weight, as a fraction of the slowest corner frequency.
_LEAK_RATIO = 1e-4
#: The added weights on the scaled inputs, from one that only makes a problem regular to a cautious one.
_EFFORT_WEIGHTS = (1e-3, 0.03, 0.3)
#: Without weights, the factors on the plant's usable bandwidth for which controllers are designed.
_BANDWIDTH_FACTORS = (1, 0.2, 3)
#: The relative distances from the optimal norm. The looser designs have no very fast poles.
_TIGHT_TOLERANCE, _LOOSE_TOLERANCE = 0.002, 0.02
_DK_ITERATIONS = 2
#: The states for each loop from which a higher order is grown: without weights, and with an uncertainty.
_LOWER_ORDERS_PER_LOOP = (2, 4)
#: The relative rise in the norm that is accepted to free one more state for padding, with and without
#: uncertainty. D-K iteration never finds derivative action, which a search develops from a fast padded state.
_STATE_PRICES = {True: 0.03, False: 0.001}
#: The relative gains that are tried for the states that pad a controller, until its norm rises by little.
_PADDING_GAINS, _MAX_PADDING_LOSS = 0.02 * 0.2 ** np.arange(8), 0.005
#: The highest and lowest frequency of such states over the bandwidth, and the greatest ratio between two.
_PADDING_FACTORS, _MAX_PADDING_RATIO = (30.0, 0.3), 2.3
#: With an uncertainty they are this much faster, since a search would take long to make a derivative of them.
_DERIVATIVE_FACTOR = 10.0


class _Candidate(NamedTuple):
    """The controller `slow + modes`, where the poles of `slow` stand for integrators."""

    #: Its norm on the model, with a price on each state. Lower is better.
    cost: float
    slow: Realization
    modes: Realization


_get_cost = attrgetter("cost")


class StartGenerator:
    """The starts for `request` on `design`. Each is computed once, when it is first needed."""

    def __init__(self, design: DesignState, request: TuningRequest, solve_briefly: BriefSolver) -> None:
        """Prepare the starts. `solve_briefly` tunes a lower order, from which a higher one is grown."""
        self._solve_briefly = solve_briefly
        assert request.order
        self._design, self._request, self.shape = design, request, (len(design.plant.inputs), design.size)
        self._loop = get_loop_or_placeholder(design.without_controllers())
        keywords = request.keywords
        kinds = MEASURE_KINDS["robust_performance" if "mu" in keywords else "nominal_performance"]
        self._weights = [
            RationalWeight(kind, signal, weight.combine_terms().terms[0].rational.zpk)
            for kind in (kinds if keywords & WEIGHTED_KEYWORDS else ())
            for _, signal, weight in list_channels(design, kind)
        ]
        self._bandwidth = self._estimate_bandwidth()
        self._output_scales, self._input_scales = compute_signal_scales(self._loop.g, self._bandwidth)
        self._integrator_counts = count_integrators(design, request)
        error_scales = np.abs(self._loop.post) * self._output_scales
        self.layout = SectionLayout(
            request.order, self._integrator_counts, self.shape[0], error_scales, self._bandwidth
        )
        self._starts = tee(map(self._convert_candidate, self._iter_candidates()), 1)[0]

    def iter_starts(self) -> Iterator[Start]:
        """Yield the parameters of each start, as their typical values, the most promising first."""
        return tee(self._starts, 1)[0]

    def build_placeholder(self) -> Start:
        """Return parameters of the right magnitudes, for a plant that no start stabilizes."""
        gain = np.eye(*self.shape) / np.outer(self._input_scales, self._output_scales)
        integral_gains = [gain * self._bandwidth ** (k + 1) for k in range(self._integrator_counts.max())]
        modes = Realization.from_gain(gain)
        padding = self._build_padding(modes, self.layout.mode_count, _PADDING_GAINS[0])
        return self.layout.convert_to_parameters(integral_gains, Realization.from_sum([modes, padding]))

    def _iter_candidates(self) -> Iterator[_Candidate]:
        """Yield controllers that stabilize the model. With weights, the best by their norm comes first."""
        present = self._reduce_design(self._design) if self._has_controller else []
        matrices = chain.from_iterable(map(self._reduce_design, self._iter_matrix_designs()))
        if self._weights:
            optimal = self._synthesize_candidates(self._reference_problem, _TIGHT_TOLERANCE)
            grown = self._tune_lower_order(_LOWER_ORDERS_PER_LOOP[1]) if self._has_uncertainty else []
            yield from sorted([*optimal[:1], *present, *grown], key=_get_cost)
            yield from optimal[1:]
            problems = (self._pose_problem(1, effort) for effort in _EFFORT_WEIGHTS[1:])
        else:
            yield from present
            yield from self._tune_lower_order(_LOWER_ORDERS_PER_LOOP[0])
            yield from islice(matrices, 1)
            problems = (self._pose_problem(factor, _EFFORT_WEIGHTS[-1]) for factor in _BANDWIDTH_FACTORS)
        for problem in problems:
            yield from self._synthesize_candidates(problem, _LOOSE_TOLERANCE)[:1]
        yield from matrices

    def _tune_lower_order(self, states_per_loop: int) -> list[_Candidate]:
        """Return any controller tuned with `states_per_loop`, if that is fewer states than are requested.

        A search converges slowly with many parameters, so it must start near its end.
        """
        order = max(states_per_loop * self._design.size, int(self._integrator_counts.sum()))
        tuned = (
            self._solve_briefly(replace(self._request, order=order)) if order < self.layout.order else None
        )
        return self._reduce_design(tuned) if tuned else []

    @property
    def _has_controller(self) -> bool:
        """Whether the design has a controller that the user or an earlier tuning chose."""
        return bool(self._design.controller.k1 and self._design.has_chosen_gains)

    def _iter_matrix_designs(self) -> Iterator[DesignState]:
        """Yield the starts of a full PI matrix, or of a constant one if there are too few states."""
        is_dynamic = self._integrator_counts.any() or self.layout.order >= self._design.size
        targets = (LoopSpecification("pi" if is_dynamic else "p"),) * self._design.size
        request = TuningRequest(targets, objective="setpoint", full=True)
        structure = build_matrix_structure(self._design.without_controllers(), request)
        for start in structure.iter_starts():
            if start is not None:
                yield structure.build_design(start)

    @cached_property
    def _model(self) -> Realization:
        """A rational model of the plant that K1 drives."""
        return build_rational_model(self._loop.g, self._bandwidth)

    @cached_property
    def _reference_problem(self) -> WeightedProblem:
        """The problem on which candidates are compared."""
        return self._pose_problem(1, _EFFORT_WEIGHTS[0 if self._weights else -1])

    @cached_property
    def _leak(self) -> float:
        """The frequency of the poles that replace integrators."""
        roots = [self._loop.g.corner_roots, *(np.append(f.zeros, f.poles) for _, _, f in self._weights)]
        corners = np.abs(np.concatenate(roots))
        return _LEAK_RATIO * float(corners[corners > 0].min(initial=self._bandwidth))

    def _estimate_bandwidth(self) -> float:
        """Return the frequency at which the weights on S fall through one, or else the plant's bandwidth."""
        usable = estimate_usable_bandwidth(self._loop.g)
        w = build_log_grid(1e-5 * usable, min(1e3 * usable, self._loop.nyquist_frequency / 3), 4)
        gains = [_evaluate_gain(function, w) for kind, _, function in self._weights if kind == "s"]
        crossings = np.flatnonzero(np.diff(np.max(gains, axis=0) > 1) if gains else [])
        return float(w[crossings[-1] + 1]) if len(crossings) else usable

    def _pose_problem(self, bandwidth_factor: float, effort: float) -> WeightedProblem:
        """Return a regular problem from the design's weights, with the weight `effort` on the scaled inputs.

        Without weights it asks for `bandwidth_factor` times the usable bandwidth. A disturbance at the inputs
        makes the poles of an integrating plant controllable, and discourages the cancellation of slow ones.
        """
        bandwidth, empty = bandwidth_factor * self._bandwidth, np.zeros(0, complex)
        singular_values, is_weighted = (
            np.linalg.svdvals(self._evaluate_scaled_plant(bandwidth)),
            bool(self._weights),
        )
        set_point_gains = np.ones(self.shape[1]) if is_weighted else self._output_scales
        error_scale = float((set_point_gains / self._output_scales).max())
        weights = list(self._weights)
        for signal, count in enumerate(self._integrator_counts.tolist()):
            functions = [function for kind, index, function in weights if (kind, index) == ("s", signal)]
            if not is_weighted or count > sum((function.poles == 0).sum() for function in functions):
                gain = (0.05 if is_weighted else 0.5) / set_point_gains[signal]
                function = ZeroPoleGain(gain, np.full(count, -2 * bandwidth + 0j), np.zeros(count, complex))
                weights.append(RationalWeight("s", signal, function))
        for signal, scale in enumerate(self._input_scales.tolist()):
            gain = effort * scale * max(singular_values[-1], 1e-3 * singular_values[0]) / error_scale
            weights.append(RationalWeight("ks", signal, ZeroPoleGain(gain, empty, empty)))
        load = effort * (self._loop.g.poles.is_on_axis.any() or not is_weighted) / singular_values[0]
        return WeightedProblem(
            self._model,
            [weight._replace(function=self._move_integrators(weight.function)) for weight in weights],
            set_point_gains,
            load * float((set_point_gains / self._output_scales).min()) / self._input_scales,
            build_log_grid(bandwidth / 100, bandwidth * 1000, 10),
        )

    def _evaluate_scaled_plant(self, frequency: float) -> Complex:
        """Return the model with scaled signals, at a point of modulus `frequency` that avoids its roots."""
        values = self._model.evaluate(np.array([frequency * OFF_AXIS_DIRECTION]))[0]
        return np.asarray(values / np.outer(self._output_scales, self._input_scales))

    def _move_integrators(self, function: ZeroPoleGain) -> ZeroPoleGain:
        """Return `function` with each pole at zero moved just into the left half plane."""
        return replace(function, poles=np.where(function.poles == 0, -self._leak, function.poles))

    def _synthesize_candidates(self, problem: WeightedProblem, tolerance: float) -> list[_Candidate]:
        """Return the best stable reduction to each order of the controllers of `problem`, the best first.

        Those controllers are within `tolerance` of optimal.
        """
        checkpoint("tuning: solving the Riccati equations")
        candidates = []
        with suppress(np.linalg.LinAlgError):
            for plant, controller in islice(problem.iter_controllers(tolerance), _DK_ITERATIONS):
                candidates += self._reduce_controller(plant, controller, min(self.shape))
        by_order = {candidate.modes.order: candidate for candidate in sorted(candidates, key=_get_cost)[::-1]}
        return sorted(by_order.values(), key=_get_cost)

    def _reduce_design(self, design: DesignState) -> list[_Candidate]:
        """Return the controller of `design` within the requested order; nothing if it is unstable."""
        loop = design.loop
        with suppress(np.linalg.LinAlgError):
            k1, k2 = (
                build_rational_model(block, self._bandwidth)
                for block in (loop.k1, loop.get_block_system("K2"))
            )
            controller = k1 @ k2 @ Realization.from_gain(np.diag(loop.post))
            candidates = self._reduce_controller(self._reference_problem.unscaled, controller, 0)
            return sorted(candidates, key=_get_cost)[:1]
        return []

    def _reduce_controller(
        self, plant: GeneralizedPlant, controller: Realization, max_spare_count: int
    ) -> list[_Candidate]:
        """Return the reductions of `controller` that stabilize `plant`. Its slowest poles will integrate.

        They have up to `max_spare_count` fewer states than they could.
        """
        if controller.order < (count := self._integrator_counts.sum()) or not plant.is_stabilized_by(
            controller
        ):
            return []
        moduli = np.sort(np.append(np.abs(np.linalg.eigvals(controller.a)), np.inf))
        threshold = float(min((moduli[count - 1] + moduli[count]) / 2, 2 * moduli[count - 1] + self._leak))
        slow, rest = split_modes(controller, lambda pole: bool(count > 0 and abs(pole) < threshold))
        if slow.order != count:
            return []
        balanced = plant.balance_controller(slow, rest)
        max_order, price = min(self.layout.mode_count, balanced.order), _STATE_PRICES[self._has_uncertainty]
        candidates = [
            _Candidate(self._estimate_peak(slow, modes) * (1 + price) ** order, slow, modes)
            for order in range(max(max_order - max_spare_count, 0), max_order + 1)
            for modes in (residualize_states(balanced, order), truncate_states(balanced, order))
        ]
        return [candidate for candidate in candidates if candidate.cost < np.inf]

    @property
    def _has_uncertainty(self) -> bool:
        """Whether the weights that count include an uncertainty."""
        return any(weight.kind in UNCERTAINTY_KINDS for weight in self._weights)

    def _estimate_peak(self, *summands: Realization) -> float:
        """Return the peak of the reference problem under the sum of `summands`; infinity if unstable."""
        return self._reference_problem.estimate_peak(Realization.from_sum(list(summands)))

    def _convert_candidate(self, candidate: _Candidate) -> Start:
        """Return the parameters of K1 for `candidate`, with states added up to the requested order."""
        _, slow, modes = candidate
        if (np.abs(np.linalg.eigvals(modes.a)) < self._leak / 2).any():  # An integrator is not required.
            modes = replace(modes, a=modes.a - self._leak * np.eye(modes.order))
        max_peak = (1 + _MAX_PADDING_LOSS) * self._estimate_peak(slow, modes)
        controller, count = Realization.from_sum([slow, modes]), self.layout.mode_count - modes.order
        for gain in _PADDING_GAINS:
            if (
                self._estimate_peak(controller, padding := self._build_padding(controller, count, gain))
                <= max_peak
            ):
                break
        inverse_post = np.diag(1 / self._loop.post)
        integral_gains = [
            slow.c @ np.linalg.matrix_power(slow.a, power) @ slow.b @ inverse_post
            for power in range(self._integrator_counts.max())
        ]
        modes = Realization.from_sum([modes, padding]).transform_signals(np.eye(self.shape[0]), inverse_post)
        return self.layout.convert_to_parameters(integral_gains, modes)

    def _build_padding(self, controller: Realization, count: int, gain: float) -> Realization:
        """Return `count` lags, each of which changes `controller` by about the fraction `gain`.

        They take turns in the plant's singular directions, from the strongest, at falling frequencies.
        """
        highest, lowest = self._bandwidth * np.array(_PADDING_FACTORS)
        highest *= _DERIVATIVE_FACTOR if self._has_uncertainty else 1
        highest, scales, lags = min(highest, self._loop.nyquist_frequency / 2), self._output_scales, []
        ratio = min(_MAX_PADDING_RATIO ** (1 / len(scales)), (highest / lowest) ** (1 / max(count, 1)))
        for index in range(count):
            pole = highest / ratio**index
            row = np.linalg.svd(self._evaluate_scaled_plant(pole).real)[0][:, index % len(scales)]
            column = gain * controller.evaluate(np.array([pole + 0j]))[0].real @ (scales * row)
            lags.append(
                Realization(-pole * np.eye(1), pole * (row / scales)[None], column[:, None], 0 * controller.d)
            )
        return Realization.from_sum(lags, self.shape)


def _evaluate_gain(function: ZeroPoleGain, w: Real) -> Real:
    """Return the magnitude of `function` at the frequencies `w`."""
    zeros, poles = (
        np.abs(1j * w[:, None] - roots).prod(axis=1) for roots in (function.zeros, function.poles)
    )
    return np.asarray(abs(function.gain) * zeros / poles)
