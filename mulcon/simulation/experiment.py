"""A step experiment, and its response on a uniform time grid with exact dead times.

Each signal is replaced by its mean over each interval. Every block maps such an input to the means of its
output exactly, by matrix exponentials and for any dead time, so the only error comes from averaging the
signals between blocks. That error is of second order, preserves the area of every jump, and does not grow
with stiffness. The discretised loop is a system in z, whose step response is one inverse FFT.

A digital loop needs no averaging, as its control moves are constant between samples. Its outputs are exact
values at the edges of the intervals, each taken before u changes at that edge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache, reduce
from typing import Literal, NamedTuple

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.errors import MulconError
from mulcon.model.control.blocks import build_block_diagram
from mulcon.model.control.diagram import BlockDiagram
from mulcon.model.control.evaluation import BlockValues, PointwiseAlgebra, to_full_matrices
from mulcon.model.control.loop import BlockEvaluator
from mulcon.model.control.subsystems import PredictorSystem
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import multiply_matrices
from mulcon.model.realization import Realization
from mulcon.model.systems.quotient_matrix import ExpressionSystem, QuotientMatrix, build_expression_system
from mulcon.model.systems.sampling import discretize_each_part
from mulcon.model.systems.series import SeriesSystem
from mulcon.model.systems.system import DelayedPart, System
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Indices, Real, compute_delay_factors
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, EQUALITY_TOLERANCE, NEAR_AXIS_DIRECTION, ROUND_OFF
from mulcon.progress import checkpoint

type StepSource = Literal["set point", "load", "input"]

#: The scale of a signal that is identically zero, which avoids a division by zero.
MIN_SIGNAL_PEAK = 1e-300
#: Times a frequency, a point of the s-plane that misses any pole on either axis.
GENERIC_DIRECTION = 0.1 + 1.1j
#: For each source, its signal in the block diagram, and the order in which to solve for y and u.
#: In this order the second is a product with the first, and no large terms cancel.
_SOURCE_SIGNALS = {"set point": ("r", "uy"), "load": ("d", "yu"), "input": ("u", "uy")}
#: The number of time constants after which a mode has decayed.
_MODE_LIFETIME = 7
#: A resonance below this fraction of a block's gain is not visible in a plot.
_MIN_RESONANCE_FRACTION = 1e-3
#: The residual of a load under feedforward is measured against at least this fraction of the load's effect.
_RESIDUAL_SCALE_FRACTION = 0.1
#: Outputs whose gains differ by more than this factor are assumed to be in different units.
_UNITS_RATIO = 100
#: The fraction of the response that wraps around the periodic FFT. Undoing the damping costs six digits.
_ALIASING_FRACTION = 1e-8
#: The maximum number of points times loops squared that is evaluated at once.
_CHUNK_SIZE = 200_000
#: Above this length, a large prime factor would make the FFT the slowest part of a simulation.
_LONG_FFT_LENGTH = 2**16


def evaluate_exactly(system: System, s: Complex) -> Complex:
    """Return the exact response of `system` at `s`."""
    return system.evaluate(s)


@dataclass(frozen=True)
class StepExperiment:
    """A unit step at time zero in each of `columns` of the set points, loads or open-loop inputs in turn."""

    design: DesignState
    source: StepSource
    columns: tuple[int, ...]

    @staticmethod
    def from_all_signals(design: DesignState, source: StepSource) -> StepExperiment:
        """Return the experiment that steps every signal of the kind `source` in `design`."""
        return StepExperiment(design, source, tuple(range(len(get_source_names(design, source)))))

    @property
    def signal_names(self) -> list[str]:
        """The name of the signal of each step."""
        return [get_source_names(self.design, self.source)[column] for column in self.columns]

    @cached_property
    def has_impulses(self) -> bool:
        """Whether K1 or K2 has a derivative without a filter. Then only y is simulated, and not u."""
        if self.source == "input":
            return False
        return not all(block.is_proper for block in (self.design.true_loop.k1, *self.design.true_loop.shapes))

    @cached_property
    def _diagram(self) -> BlockDiagram:
        """The blocks that the steps pass through. A derivative is joined to the plant, which absorbs it."""
        if self.source == "input":
            return build_block_diagram().cut_at("u")
        loop, signal = self.design.true_loop, _SOURCE_SIGNALS[self.source][0]
        diagram = loop.diagram.select_paths(signal, "y", "u")
        is_minor_improper = loop.inner is not None and not loop.inner.minor.is_proper
        if not self.has_impulses:
            return diagram.move_takeoff_upstream("H") if is_minor_improper else diagram
        if loop.predictor or loop.cascade or np.isfinite(loop.pole_search_depth):
            reason = "in a cascade" if loop.cascade else "with dead time in a feedback path"
            raise MulconError(
                f"a derivative without a filter cannot be simulated {reason}",
                "Give the derivative a filter: a tf above zero, or another pole in K1.",
            )
        for name in ("H", "K1", "K2", "W") if is_minor_improper else ("K1", "K2", "W"):
            while name in diagram.block_names:  # a block that is joined to a wire retains its name
                diagram = diagram.move_sum_downstream(name)
        return diagram.select_paths(signal, "y")

    @cached_property
    def _plant_blocks(self) -> dict[str, System]:
        """The plant blocks on the steps' paths, by name: G, GL and their products with derivatives."""
        names = self._diagram.select_paths(_SOURCE_SIGNALS[self.source][0], "y", "u").block_names
        return {name: build_named_system(self.design, name) for name in names if is_plant_block(name)}

    @cached_property
    def systems(self) -> list[System]:
        """The systems that the steps pass through, other than the constants P and K0."""
        systems = list(self._plant_blocks.values())
        for name in self._diagram.block_names:
            if name == "K2":
                systems += self.design.true_loop.shapes
            elif name not in ("P", "K0") and not is_plant_block(name):
                systems.append(build_named_system(self.design, name))
        return systems

    @property
    def period(self) -> float:
        """The sampling period of the digital systems among `systems`; zero if there is none."""
        return self.design.plant.g.period if self.source == "input" else self.design.true_loop.period

    @property
    def delays(self) -> list[float]:
        """The positive dead times of `systems`, in increasing order."""
        return sorted({delay for system in self.systems for delay in system.delays} - {0.0})

    def compute_signal_scales(self, values: Real) -> Real:
        """Return the peaks of `values` as [signal, step], floored at a fraction of the largest y, or u."""
        fraction = ROUND_OFF if self.source == "input" else DISPLAY_TOLERANCE  # only feedback can decouple
        y_peaks, u_peaks = np.split(np.abs(values).max(axis=0), [self.design.plant.g.shape[0]])
        y_reference, u_reference = y_peaks.max(axis=0, initial=0), u_peaks.max(axis=0, initial=0)
        if self.source == "set point":  # a smaller response to a unit step may be only round-off
            y_peaks = np.maximum(y_peaks, EQUALITY_TOLERANCE)
        elif self.source == "load":
            y_peaks = np.maximum(y_peaks, self._load_scale_floor)
            y_reference = self._compute_output_references(y_peaks, u_peaks)
        return np.vstack(
            [
                np.maximum(y_peaks, fraction * y_reference + MIN_SIGNAL_PEAK),
                np.maximum(u_peaks, fraction * u_reference + MIN_SIGNAL_PEAK),
            ]
        )

    def _compute_output_references(self, output_peaks: Real, move_peaks: Real) -> Real:
        """Return the largest of `output_peaks` for each output, or less for one that is in small units.

        Such an output is small because its gains are, and not because the loads and `move_peaks` cancel.
        """
        largest, (input_gains, load_gains) = output_peaks.max(axis=0), self._low_frequency_gains
        uncancelled = load_gains + input_gains @ move_peaks if len(move_peaks) else largest
        return np.clip(_UNITS_RATIO * uncancelled, EQUALITY_TOLERANCE * largest, largest)

    @cached_property
    def _low_frequency_gains(self) -> tuple[Real, Real]:
        """The magnitudes of G, and of the stepped columns of GL, at the slowest corner frequency."""
        frequency = get_corner_frequencies(self.design.true_loop).slowest
        input_gains, load_gains = evaluate_plant_gains(self.design, frequency)
        return input_gains, load_gains[:, list(self.columns)]

    @cached_property
    def _load_scale_floor(self) -> Real:
        """The minimum error scale of each output for each stepped load, as [output, step]."""
        return compute_load_scale_floor(self.design)[:, list(self.columns)]

    def get_max_interval(self, start: float) -> float:
        """Return the widest interval that resolves every resonance and spike still active at time `start`."""
        return min((0.5 / speed for speed, end in self._fast_modes if end > start), default=np.inf)

    @cached_property
    def _fast_modes(self) -> list[tuple[float, float]]:
        """The speed of each mode at which a block's gain rises, and the time until which it is active.

        Such a mode rings or causes a spike. Either has little area, so coarse grids agree without it.
        """
        modes = []
        for system in (system for system in self.systems if not system.period):
            poles = system.poles.snap_to_axes()
            poles = poles[(poles.imag >= 0) & (poles != 0)]
            above, below = (
                system.evaluate_split(1j * np.abs(poles) * ratio).magnitude_bound for ratio in (1.01, 0.13)
            )
            is_visible = above > _MIN_RESONANCE_FRACTION * below.max(axis=0, initial=0)
            is_rising = ((above > 1.5 * below) & is_visible).any(axis=(1, 2))
            # A controller's spike recurs only through a dead time in K1.
            is_plant = system in (self.design.delayed_plant, self.design.plant.gl)
            downstream = system if is_plant else self.design.true_loop.k1
            delay = 3 * max([*system.delays, *downstream.delays], default=0)
            modes += [
                (abs(pole), delay + (_MODE_LIFETIME / -pole.real if pole.real < 0 else np.inf))
                for pole in poles[is_rising]
            ]
        return modes

    def evaluate_transfer(self, s: Complex, evaluator: BlockEvaluator = evaluate_exactly) -> Complex:
        """Return the transfer from the steps to y above u, at `s` by `evaluator`. Impulses in u omit u."""
        return self._evaluate_diagram(self._diagram, s, evaluator, include_moves=not self.has_impulses)

    def evaluate_exact_transfer(self, s: Complex) -> Complex:
        """Return the exact transfer from the steps to y above u at `s`, which exists even with impulses."""
        diagram = self.design.true_loop.diagram if self.has_impulses else self._diagram
        return self._evaluate_diagram(diagram, s, evaluate_exactly, include_moves=True)

    def _evaluate_diagram(
        self, diagram: BlockDiagram, s: Complex, evaluator: BlockEvaluator, include_moves: bool
    ) -> Complex:
        """Return the transfer of `diagram` at `s` as [point, signal, step], with blocks by `evaluator`."""

        def evaluate_block(name: str) -> BlockValues:
            """Return the values at `s` of the diagram's block `name`, by `evaluator`."""
            system = self.design.delayed_plant if name == "G" else self._plant_blocks.get(name)
            return (
                evaluator(system, s) if system else self.design.true_loop.evaluate_block(name, s, evaluator)
            )

        source, solve_order = _SOURCE_SIGNALS[self.source]
        targets = solve_order if include_moves else "y"
        transfers = dict(
            zip(targets, diagram.compute_transfers(source, targets, PointwiseAlgebra(evaluate_block)))
        )
        matrices = [
            to_full_matrices(transfers[signal], size)[..., list(self.columns)]
            for signal, size in zip("yu", self.design.plant.g.shape)
            if signal in transfers
        ]
        return np.concatenate(
            [np.broadcast_to(matrix, (len(s), *matrix.shape[-2:])) for matrix in matrices], axis=1
        )


def get_source_names(design: DesignState, source: StepSource) -> tuple[str, ...]:
    """Return the names of the signals of the kind `source` in `design`."""
    return {"set point": design.plant.outputs, "load": design.plant.loads, "input": design.plant.inputs}[
        source
    ]


def is_plant_block(name: str) -> bool:
    """Return whether the diagram block `name` is G or GL, or a product that includes one."""
    return not {"G", "GL"}.isdisjoint(name.split())


def build_named_system(design: DesignState, name: str) -> System:
    """Return the block `name` of `design` as implemented; or a product such as "H GL" or "G K1 K2"."""
    models = {"G": design.delayed_plant, "GL": design.plant.gl or design.plant.g}
    first, *rest = (
        models.get(factor) or design.true_loop.get_block_system(factor) for factor in name.split()
    )
    return SeriesSystem(first, reduce(_multiply_systems, rest)) if rest else first


def _multiply_systems(after: System, first: System) -> System:
    """Return the product `after first` of two matrices of expressions."""
    assert isinstance(after, ExpressionSystem) and isinstance(first, ExpressionSystem)
    return build_expression_system(multiply_matrices(after.entries, first.entries))


def evaluate_plant_gains(design: DesignState, frequency: float) -> tuple[Real, Real]:
    """Return `|G|` and `|GL|` of `design` near `frequency`."""
    s = np.array([GENERIC_DIRECTION * frequency])
    return np.abs(design.plant.g.evaluate(s)[0]), np.abs(design.require_load_model().evaluate(s)[0])


def compute_load_scale_floor(design: DesignState) -> Real:
    """Return the minimum error scale of `design` as [output, load], since a feedforward may cancel a load."""
    if design.plant.gl is None or design.controller.feedforward is None:
        return np.zeros((design.plant.g.shape[0], len(design.plant.loads)))
    slowest, fastest = get_corner_frequencies(design.true_loop)
    response = design.plant.gl.evaluate(np.array([NEAR_AXIS_DIRECTION * np.sqrt(slowest * fastest)]))
    return _RESIDUAL_SCALE_FRACTION * np.abs(response[0])


class CompactPart(NamedTuple):
    """A delayed realisation from the `columns` of a block to its `rows`; the other entries are zero."""

    delay: float
    rows: Indices
    columns: Indices
    realization: Realization

    @staticmethod
    def from_delayed_part(part: DelayedPart) -> CompactPart:
        """Return `part` without its zero rows and columns."""
        full = part.realization
        rows, columns = full.nonzero_outputs, full.nonzero_inputs
        compact = Realization(full.a, full.b[:, columns], full.c[rows], full.d[np.ix_(rows, columns)])
        return CompactPart(part.delay, rows, columns, compact)


class BlockDiscretizer:
    """A `BlockEvaluator` for inputs that are held over intervals of `width`.

    The outputs are interval means if `gives_means`, and otherwise values at the edges. `plant` is the block,
    if any, whose outputs are read at an edge before its inputs are written.
    """

    def __init__(self, width: float, gives_means: bool, plant: System | None = None) -> None:
        self._width, self._gives_means, self._plant = width, gives_means, plant
        self._parts: dict[System, list[CompactPart]] = {}
        #: The last points, and the delta operator there. Every block is evaluated at the same points.
        self._s = self._delta = np.zeros(0, complex)

    def __call__(self, system: System, s: Complex) -> Complex:
        has_dynamics = len(system.corner_roots) or any(system.delays) or len(system.poles.values)
        if system.period or not (has_dynamics or system is self._plant):
            return system.evaluate(s)
        if isinstance(system, PredictorSystem):
            return self(system.undelayed, s) - self(system.model, s)
        if isinstance(system, QuotientMatrix):
            return self._evaluate_quotient(system, s)
        if system not in self._parts:
            self._parts[system] = self._discretize(system)
        if s is not self._s:
            self._s, self._delta = s, convert_s_to_operator(s, self._width)
        parts, delta = self._parts[system], self._delta
        factors = {0.0: delta if self._gives_means else np.ones(len(s))}
        total = np.zeros((*system.shape, len(s)), complex)  # in this order each part adds to whole rows
        for delay, rows, columns, realization in parts:
            if delay not in factors:
                factors[delay] = compute_delay_factors(s, np.array(delay)) * factors[0.0]
            values = realization.evaluate(delta, force_schur=True)
            total[rows[:, None], columns] += values.transpose(1, 2, 0) * factors[delay]
        return np.ascontiguousarray(total.transpose(2, 0, 1))

    def _evaluate_quotient(self, system: QuotientMatrix, s: Complex) -> Complex:
        """Return `system` at `s`, closing each of its internal loops on the grid like the design's loops."""
        total = np.zeros((len(s), *system.shape), complex)
        for row, columns, forward, feedback in system.feedback_rows:
            terms = self(forward, s)[:, 0] / (1 + self(feedback, s).sum(axis=2) if feedback else 1)
            total[:, row] += terms @ np.eye(system.shape[1])[columns]
        return total

    def _discretize(self, system: System) -> list[CompactPart]:
        """Return the parts of `system` behind a zero-order hold, in the delta operator."""
        parts = _split_into_compact_parts(system, self._gives_means)
        delayed = [DelayedPart(part.delay, part.realization) for part in parts]
        return [
            CompactPart(delay, part.rows, part.columns, realization)
            for part, pair in zip(
                parts, discretize_each_part(delayed, self._width, system is not self._plant)
            )
            for delay, realization in filter(None, pair)
        ]


@lru_cache(maxsize=32)
def _split_into_compact_parts(system: System, integrate: bool) -> list[CompactPart]:
    """Return the nonzero parts of `system`. If `integrate`, each ends in 1/s, whose increments give means."""
    parts = []
    for part in map(CompactPart.from_delayed_part, system.realize_delayed_parts()):
        if len(part.rows) and len(part.columns):
            identity = np.eye(len(part.rows))
            integrator = Realization(0 * identity, identity, identity, 0 * identity)
            parts.append(part._replace(realization=integrator @ part.realization) if integrate else part)
    return parts


def compute_interval_means(experiment: StepExperiment, width: float, count: int, growth_rate: float) -> Real:
    """Return the means of y above u over `count` intervals of `width`, as [interval, signal, step].

    No mode of `experiment` may grow faster than `exp(growth_rate t)`.
    """
    discretizer = BlockDiscretizer(width, gives_means=True)
    return _invert_step_transform(
        lambda s: experiment.evaluate_transfer(s, discretizer),
        width,
        count,
        _choose_fft_length(count),
        growth_rate,
        experiment.design.size,
    )


def compute_intersample_response(
    experiment: StepExperiment, subdivisions: int, count: int, growth_rate: float
) -> Real:
    """Return y above u of the digital `experiment` at `count` times, with `subdivisions` in each period."""
    g, gl, period = experiment.design.delayed_plant, experiment.design.plant.gl, experiment.period
    at_samples = BlockDiscretizer(period, gives_means=False, plant=g)
    between_samples = BlockDiscretizer(period / subdivisions, gives_means=False, plant=g)

    length = _choose_fft_length(count, subdivisions)

    def evaluate_transfer(s: Complex) -> Complex:
        """Return the transfer from the steps to y above u at `s`, with y on the subdivided time grid."""
        # The sampled loop is periodic in frequency, so points that alias to one another share its value.
        aliases = np.rint(s.imag * period / (2 * np.pi) * length).astype(int) % length
        _, distinct, inverse = np.unique(aliases, return_index=True, return_inverse=True)
        values = experiment.evaluate_transfer(s[distinct], at_samples)[inverse]
        if subdivisions > 1:  # a step that is held for whole periods is a step on the finer grid too
            outputs, moves = np.split(values, [g.shape[0]], axis=1)
            outputs[:] = between_samples(g, s) @ moves
            if gl and experiment.source == "load":
                outputs += between_samples(gl, s)[:, :, list(experiment.columns)]
        return values

    return _invert_step_transform(
        evaluate_transfer, period / subdivisions, count, length, growth_rate, experiment.design.size
    )


def _invert_step_transform(
    transfer: Callable[[Complex], Complex],
    width: float,
    count: int,
    length: int,
    growth_rate: float,
    loop_count: int,
) -> Real:
    """Return `count` samples of the step response of `transfer`, a discrete system with the period `width`.

    It is the running sum of the inverse z-transform, an FFT of `length` on a circle outside all poles, whose
    real parts in the s-plane are at most `growth_rate`. `loop_count` sets the size of the chunks.
    """
    damping = growth_rate * width - math.log(_ALIASING_FRACTION) / length
    s = np.asarray(damping + 2j * np.pi * np.arange(length // 2 + 1) / length, complex) / width
    chunks = []
    for points in np.array_split(s, math.ceil(len(s) * loop_count**2 / _CHUNK_SIZE)):
        checkpoint("simulating")
        chunks.append(np.ascontiguousarray(transfer(points).T))
    # Time is the contiguous axis, along which both the FFT and the later reductions are several times faster.
    impulses = np.fft.irfft(np.concatenate(chunks, axis=-1), length)[..., :count]
    return np.asarray((impulses * np.exp(damping * np.arange(count))).cumsum(axis=-1).T)


def _choose_fft_length(count: int, factor: int = 1) -> int:
    """Return an FFT length of at least 1.4 times `count`.

    A long one is an even multiple of `factor`, and has no other prime factor above 13.
    """
    if (length := 128 * math.ceil(1.4 * count / 128)) <= _LONG_FFT_LENGTH:
        return length
    unit = factor * 2 ** max((length // factor).bit_length() - 4, 1)
    return unit * math.ceil(length / unit)


def choose_interval_width(experiment: StepExperiment, span: float, count: int) -> float:
    """Return a width that divides `span` into about `count` intervals.

    If possible it divides the dead times of `experiment`, so that jumps fall on the edges of the intervals.
    """
    growth_rate = max(float(system.poles.values.real.max(initial=0)) for system in experiment.systems)
    width = span / min(max(count, 4 * growth_rate * span), 50 * count)
    unit = find_common_time_step(experiment.delays)
    return unit / math.ceil(unit / width) if unit >= width / 1.5 else width


def choose_subdivision_count(experiment: StepExperiment, minimum: float) -> int:
    """Return at least `minimum` subdivisions of a period, aligned with the dead times of `experiment`."""
    unit = find_common_time_step([experiment.period, *experiment.delays])
    multiple = round(experiment.period / unit) if unit * minimum >= experiment.period / 2 else 1
    return multiple * math.ceil(minimum / multiple)


def find_common_time_step(times: list[float]) -> float:
    """Return the greatest common divisor of `times`, to one part in 1e9; zero if there is none."""
    ratios = [Fraction(time / times[0]).limit_denominator(1000) for time in times]
    if not times or not all(
        math.isclose(ratio * times[0], time, rel_tol=EQUALITY_TOLERANCE) for ratio, time in zip(ratios, times)
    ):
        return 0.0
    return times[0] / math.lcm(*(ratio.denominator for ratio in ratios))
