"""Step responses and their IAE directly from a frequency response, by Filon quadrature.

The result is linear in the frequency response, so it gives a search exact gradients, and it needs no model.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_closed_loop_at
from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.model.control.diagram import FEEDFORWARD_MOVE
from mulcon.model.control.evaluation import (
    BlockValues,
    PointwiseAlgebra,
    compute_sensitivity,
    to_full_matrices,
)
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.systems.sampling import apply_sampling
from mulcon.model.uncertain_plant import FamilyMember
from mulcon.numerics.arrays import Array, Complex, Indices, Real
from mulcon.numerics.grids import build_log_grid, deduplicate_grid
from mulcon.numerics.tolerances import ROUND_OFF, TINY
from mulcon.simulation.experiment import evaluate_plant_gains

#: Frequencies and times per decade that suffice to rank designs.
_COARSE_DENSITY = 24
#: Frequencies and times per decade for a result that is displayed.
_FINE_FREQUENCY_DENSITY, _FINE_TIME_DENSITY = 150, 50
#: Frequencies and times per decade for load responses; and times for a peak, which may be a sharp corner.
_LOAD_FREQUENCY_DENSITY, _LOAD_TIME_DENSITY, _PEAK_TIME_DENSITY = 80, 40, 200
#: A dense grid ends at this multiple of the highest corner frequency.
_MAX_CORNER_MULTIPLE = 30
#: For load responses: the lowest frequency times the horizon, and the maximum ratio of the grid's ends.
_MIN_LOAD_FREQUENCY, _MAX_LOAD_RANGE = 0.03, 1e7
#: The maximum number of frequencies that are taken from the grid of the margins.
_MAX_MARGIN_FREQUENCIES = 1000
#: The relative deviation up to which S counts as proportional to w.
_LINEAR_TOLERANCE = 0.02
#: On the sparse times, a local peak of this fraction of the largest may prove to be the largest.
_RIVAL_PEAK_RATIO = 0.85
#: The first time of the grid, times the highest corner frequency.
_FIRST_TIME = 2e-3
#: This fraction of the first time stands for the instant after the step.
_INITIAL_INSTANT = 1e-3


class FilonStepTransform:
    """`y(t) - y(inf) = 2/pi int Re Y(jw) cos(wt) dw` with `Y = (H - H(0))/s`, at logarithmic times.

    Re Y is interpolated linearly between the frequencies, and each interval is integrated exactly, so both
    grids may span many decades. If sampled, `(1 - 1/z)/T` replaces s and the times are whole periods. With
    24 points of each per decade it is accurate to 1% or 2%, provided that H is stable, and that no mode is
    slower than the lowest frequency or rings for more than a few cycles.
    """

    def __init__(self, loop: Loop, w: Real, per_decade: int, start: float = 0.0) -> None:
        """Map the frequencies `w` of `loop` to `per_decade` times per decade, from `start` if it is given."""
        period, first = (
            loop.period,
            start or min(_FIRST_TIME / get_corner_frequencies(loop).fastest, 1 / w[0]),
        )
        t = build_log_grid(first, max(3 / w[0], 10 * first), per_decade)
        if period:
            t = np.unique(np.floor(np.append(start, t) / period)) * period
        self.t: Real = t if period or start else np.append(_INITIAL_INSTANT * first, t)
        self._durations = (
            np.diff(self.t, prepend=self.t[0] - period) + np.diff(self.t, append=self.t[-1])
        ) / 2
        self._step = period / -np.expm1(-1j * w * period) if period else 1 / (1j * w)
        self._matrix = _compute_filon_weights(w, self.t)

    def compute_transients(self, values: Complex, times: Indices | slice = slice(None)) -> Real:
        """Return `y(t) - y(inf)` as [time, column] at `times`, for H = `values` [frequency, column]."""
        matrix = self._matrix if isinstance(times, slice) and times == slice(None) else self._rows[times]
        return np.asarray(matrix @ ((values - values[0].real) * self._step[:, None]).real.copy())

    @cached_property
    def _rows(self) -> Real:
        """The weights with contiguous rows, from which times are selected quickly."""
        return np.ascontiguousarray(self._matrix)

    def compute_steps(self, values: Complex, times: Indices | slice = slice(None)) -> Real:
        """Return the step responses [time, ...] at `times`, for H = `values` [frequency, ...]."""
        transients = self.compute_transients(values.reshape(len(values), -1), times)
        return np.asarray(values[0].real + transients.reshape(-1, *values.shape[1:]))

    def compute_step_weights(self, times: Indices) -> Complex:
        """Return weights [..., frequency] for which the step response at `times` is `Re sum(weights H)`."""
        weights: Complex = self._rows[times] * self._step
        weights[..., 0] += 1 - weights.real.sum(axis=-1)
        return weights

    def compute_iae(self, values: Complex) -> tuple[Real, Complex]:
        """Return the IAE of each H in `values` [frequency, ...], and weights: `dIAE = Re sum(weights dH)`."""
        errors = self.compute_transients(values.reshape(len(values), -1))
        weights: Array = ((self._durations * np.sign(errors.T)) @ self._matrix * self._step).T
        weights[0] -= weights.sum(axis=0).real
        return (self._durations @ np.abs(errors)).reshape(values.shape[1:]), weights.reshape(values.shape)


def _compute_filon_weights(w: Real, t: Real) -> Real:
    """Return the matrix [time, frequency] of the cosine transform from the frequencies `w` to the times `t`.

    Each weight is a second divided difference of `(1 - cos(wt)) / t^2`, which is computed as
    `2 (sin(wt/2) / t)^2` to avoid cancellation.
    """
    is_zero = t == 0
    divisors = np.where(is_zero, 1, t)
    # The work is in place, and on whole rows: allocating these arrays would take as long as filling them.
    squares = np.outer(w / 2, t)
    slopes = np.empty((len(w) + 1, len(t)))
    np.square(np.tan(squares, out=squares), out=squares)  # Unlike the sine, the tangent is vectorized.
    squares /= np.add(squares, 1, out=slopes[1:])
    squares[:, is_zero] = (w[:, None] / 2) ** 2
    np.subtract(squares[1:], squares[:-1], out=slopes[1:-1])
    slopes[1:-1] *= 2 / np.maximum(np.diff(w), ROUND_OFF * w[1:])[:, None]
    slopes[0], slopes[-1] = 0, np.where(is_zero, w[-1], np.sin(w[-1] * t) * t)
    weights = np.subtract(slopes[1:], slopes[:-1], out=squares)
    weights *= np.where(is_zero, 1, 2) / (
        np.pi * divisors**2
    )  # a cosine series counts its first sample twice
    return weights.T


def evaluate_load_model(design: DesignState, s: Complex) -> Complex:
    """Return the GL of `design` at `s`, in its model of sampling. Without loads, each input is a load."""
    if (gl := design.plant.gl) is None:
        return get_loop_or_placeholder(design).plant.evaluate(s)
    # An approximate hold delays the inputs, not the loads.
    return (gl if design.is_approximate else apply_sampling(gl, design.sampling, is_load=True)).evaluate(s)


def estimate_set_point_iae(loop: Loop) -> Real:
    """Estimate the IAE of each output of `loop` after a step in its set point. It needs integral action."""
    if compute_margins(loop) is None:
        return np.full(loop.size, np.inf)
    w = _build_frequency_grid(loop, _COARSE_DENSITY)
    return FilonStepTransform(loop, w, _COARSE_DENSITY).compute_iae(evaluate_closed_loop_at(loop, 1j * w).s)[
        0
    ]


def compute_tracking_iae(loop: Loop) -> Real:
    """Return the IAE of each output of `loop` after a step in its set point, to 0.1%, including K0."""
    w = _build_frequency_grid(loop, _FINE_FREQUENCY_DENSITY)
    errors = 1 - loop.evaluate_tracking(1j * w).diagonal(0, 1, 2)
    return FilonStepTransform(loop, w, _FINE_TIME_DENSITY).compute_iae(errors)[0]


def compute_load_iae(design: DesignState, with_feedforward: bool = False) -> Real:
    """Return the IAE of each output of `design`, summed over unit load steps, `with_feedforward` or not."""
    transform, outputs, _ = _close_load_paths(design, with_feedforward)
    return np.asarray(transform.compute_iae(outputs)[0].sum(axis=1))


def estimate_load_steps(design: DesignState) -> tuple[Real, Real]:
    """Return y and u of `design`, with any feedforward, as [time, signal, load] after unit load steps."""
    transform, outputs, inputs = _close_load_paths(design, with_feedforward=True)
    return transform.compute_steps(outputs), transform.compute_steps(inputs)


def _close_load_paths(
    design: DesignState, with_feedforward: bool
) -> tuple[FilonStepTransform, Complex, Complex]:
    """Return a fine transform for `design`, and the transfers from d to y and to u at its frequencies."""
    loop = design.loop
    corners = np.abs((design.plant.gl or design.plant.g).corner_roots)
    w = _build_frequency_grid(loop, _FINE_FREQUENCY_DENSITY, corners[corners > 0].min(initial=np.inf))
    s = 1j * w
    plant, feedback = loop.plant.evaluate(s), loop.evaluate_control_law(s).feedback
    loads = evaluate_load_model(design, s)
    moves = np.zeros((len(s), plant.shape[2], loads.shape[2]), complex)
    if with_feedforward and design.controller.feedforward:
        moves = loop.evaluate_feedforward(s)
    outputs = compute_sensitivity(plant @ feedback) @ (loads + plant @ moves)
    return FilonStepTransform(loop, w, _FINE_TIME_DENSITY), outputs, moves - feedback @ outputs


def estimate_set_point_step(loop: Loop, i: int) -> tuple[Real, Real]:
    """Return times, and the outputs of `loop` as [time, output] after a unit step in the set point `i`."""
    w = _build_frequency_grid(loop, _FINE_FREQUENCY_DENSITY)
    transform, tracking = (
        FilonStepTransform(loop, w, _FINE_TIME_DENSITY),
        loop.evaluate_tracking(1j * w)[:, :, i],
    )
    return transform.t, tracking[0].real + transform.compute_transients(tracking)


def _build_frequency_grid(loop: Loop, per_decade: int, slowest_load: float = np.inf) -> Real:
    """Return frequencies that resolve the loci of `loop`, which must have margins, and `per_decade` more.

    Those are not needed where S is still proportional to w, if that is far below the corner `slowest_load`.
    """
    margins = compute_margins(loop)
    assert margins is not None
    w, contour = margins.loci.w, margins.loci.contour
    is_on_axis = (contour.get_offsets(w) == 0) & (w > 0)
    w, slopes = w[is_on_axis], margins.loci.closed_loop.s[is_on_axis] / w[is_on_axis, None]
    is_linear = (np.abs(slopes / slopes[0] - 1) < _LINEAR_TOLERANCE).all(axis=1)
    lowest = max(w[0], min(w[max(int(is_linear.argmin()) - 1, 0)], _LINEAR_TOLERANCE * slowest_load))
    w = np.union1d(w[:: 1 + len(w) // _MAX_MARGIN_FREQUENCIES], build_log_grid(w[0], w[-1], _COARSE_DENSITY))
    if per_decade > _COARSE_DENSITY:
        highest = min(w[-1], _MAX_CORNER_MULTIPLE * contour.corners.fastest)
        w = deduplicate_grid(np.append(w, build_log_grid(lowest, highest, per_decade)))
    return w[contour.get_offsets(w) == 0]


class LoadTransfers(NamedTuple):
    """Closed loops without feedforward, as [..., frequency, to, from], so that `y = (loads + inputs F) d`."""

    #: From d to y.
    loads: Complex
    #: From the feedforward's move, which bypasses any predictor, to y.
    inputs: Complex
    #: From d to u.
    moves: Complex


class LoadResponseEstimator:
    """Estimates the load responses of a stable design, and of its family's members, on one grid."""

    def __init__(self, design: DesignState, horizon: float) -> None:
        """Build the frequency grid for the load responses of `design`, which must settle by `horizon`.

        A steady-state offset counts in the IAE until `horizon`.
        The feedforward of `design` affects only `move_sizes` and `output_scales`.
        """
        self._design = DesignState(design.plant, design.controller.exactly_sampled)
        self.horizon, loop, gl = horizon, design.true_loop, design.require_load_model()
        corners = np.concatenate([np.abs(gl.corner_roots), [1 / delay for delay in gl.delays if delay]])
        fastest = corners.max(initial=max(get_corner_frequencies(loop).fastest, 1 / horizon))
        lowest = _MIN_LOAD_FREQUENCY / horizon
        highest = (
            loop.nyquist_frequency
            if loop.period
            else min(_MAX_CORNER_MULTIPLE * fastest, _MAX_LOAD_RANGE * lowest)
        )
        self.s: Complex = 1j * build_log_grid(lowest, highest, _LOAD_FREQUENCY_DENSITY)
        self.transform = FilonStepTransform(loop, self.s.imag, _LOAD_TIME_DENSITY)
        self._member_transfers: dict[FamilyMember, LoadTransfers] = {}

    def evaluate_members(self, members: Iterable[FamilyMember]) -> LoadTransfers:
        """Return the closed-loop load transfers of the family `members`, stacked along the first axis."""
        return LoadTransfers(*map(np.array, zip(*map(self._get_member_transfers, members))))

    def evaluate_feedforward(self, design: DesignState) -> Complex:
        """Return the feedforward F of `design` on the frequency grid; zeros if it has none.

        Here and in `LoadTransfers`, the outputs of any primaries count as further inputs.
        """
        loop, plant = design.true_loop, design.plant
        if design.controller.feedforward is None:
            return np.zeros(
                (len(self.s), len(plant.inputs) + loop.is_primary.sum(), len(plant.loads)), complex
            )
        rows = [loop.get_block_system("FC").evaluate(self.s)[:, loop.is_primary]] if loop.cascade else []
        return np.hstack([loop.get_block_system("F").evaluate(self.s), *rows])

    @cached_property
    def move_sizes(self) -> Real:
        """The largest nominal move that the feedforward, or the feedback alone, makes, as [input, load]."""
        moves = (self._nominal_transfers.moves, self.evaluate_feedforward(self._design))
        return np.asarray(
            np.max([np.abs(self.compute_steps(values)).max(axis=0) for values in moves], axis=0)
        )

    @cached_property
    def output_scales(self) -> Real:
        """The scales `|GL| + |G| move_sizes` that make load responses dimensionless, as [output, load].

        The gains are taken at the reciprocal duration (IAE over peak) of the slowest response to a load
        without feedforward, so that a lag far slower than the closed loop does not inflate them.
        """
        loads = self._nominal_transfers.loads
        iae, peaks = self.compute_iae(loads)[0], np.abs(self.compute_steps(loads)).max(axis=0)
        is_excited = peaks > ROUND_OFF * peaks.max(axis=0)
        duration = (iae[is_excited] / peaks[is_excited]).max(initial=0) or self.horizon
        frequency = min(1 / duration, self._design.loop.nyquist_frequency / 2)
        input_gains, load_gains = evaluate_plant_gains(self._design, frequency)
        scales = load_gains + input_gains @ self.move_sizes[: input_gains.shape[1]]
        scales = np.maximum(scales, ROUND_OFF * scales.max(axis=0) + TINY)
        is_ignored = self._design.loop.is_secondary[:, None]
        return np.where(is_ignored, scales / ROUND_OFF, scales)

    def compute_iae(self, values: Complex) -> tuple[Real, Complex]:
        """Return the step IAE of each transfer in `values`, with any offset, and its gradient weights."""
        transient_iae, weights = self.transform.compute_iae(values)
        weights[0] += self.horizon * np.sign(values[0].real)
        return transient_iae + self.horizon * np.abs(values[0].real), weights

    def compute_steps(self, values: Complex) -> Real:
        """Return the step responses [time, ...] of `values` [frequency, ...] at the times of `transform`."""
        return self.transform.compute_steps(values)

    def compute_extremes(self, values: Complex) -> tuple[Real, Complex]:
        """Return the maximum and negated minimum of each step response of `values`, and gradient weights.

        The dense times are used only around each extreme, and each rival of the largest, on the sparse ones.
        """
        sparse = self.transform.compute_steps(values.reshape(len(values), -1))
        magnitudes = np.abs(sparse)
        is_peak = magnitudes >= _RIVAL_PEAK_RATIO * magnitudes.max(axis=0)
        is_peak[1:-1] &= (magnitudes[1:-1] > magnitudes[:-2]) & (magnitudes[1:-1] >= magnitudes[2:])
        is_peak[sparse.argmax(axis=0), 0] = is_peak[sparse.argmin(axis=0), 0] = True
        is_sparse_near = is_peak.any(axis=1)
        after = self.transform.t.searchsorted(self._peak_transform.t).clip(1, len(sparse) - 1)
        times = np.flatnonzero(is_sparse_near[after] | is_sparse_near[after - 1])
        y = self._peak_transform.compute_steps(values, times)
        highest, lowest = times[y.argmax(axis=0)], times[y.argmin(axis=0)]
        compute_weights = self._peak_transform.compute_step_weights
        weights = np.array([compute_weights(highest), -compute_weights(lowest)])
        return np.array([y.max(axis=0), -y.min(axis=0)]), np.moveaxis(weights, -1, 0)

    def compute_scaled_iae(self, feedforward: Complex, member: FamilyMember) -> Real:
        """Return the IAE of `member` over `output_scales`, where F has the values `feedforward`."""
        transfers = self._get_member_transfers(member)
        return self.compute_iae(transfers.loads + transfers.inputs @ feedforward)[0] / self.output_scales

    def compute_peaks(self, feedforward: Complex, member: FamilyMember) -> Real:
        """Return the peak of each load response of `member`, where F has the values `feedforward`."""
        transfers = self._get_member_transfers(member)
        return self.compute_extremes(transfers.loads + transfers.inputs @ feedforward)[0].max(axis=0)

    @cached_property
    def _peak_transform(self) -> FilonStepTransform:
        """The transform from frequency responses to step responses, at the times used to find peaks."""
        return FilonStepTransform(self._design.loop, self.s.imag, _PEAK_TIME_DENSITY)

    @cached_property
    def _nominal_transfers(self) -> LoadTransfers:
        """The closed-loop load transfers of the nominal plant, without feedforward."""
        return self._evaluate_transfers(self._design)

    def _get_member_transfers(self, member: FamilyMember) -> LoadTransfers:
        """Return the transfers of `member`, which are evaluated on first use."""
        if member not in self._member_transfers:
            self._member_transfers[member] = self._evaluate_transfers(member.substitute_into(self._design))
        return self._member_transfers[member]

    def _evaluate_transfers(self, design: DesignState) -> LoadTransfers:
        """Return the closed loops of `design` without its feedforward."""
        design = design.with_controller(feedforward=None)

        def evaluate_block(name: str) -> BlockValues:
            """Return the values of the diagram's block `name` on the frequency grid."""
            if name == "GL":
                return evaluate_load_model(design, self.s)
            return (
                design.loop.plant.evaluate(self.s)
                if name == "G"
                else design.loop.evaluate_block(name, self.s)
            )

        diagram, algebra = design.loop.diagram, PointwiseAlgebra(evaluate_block)
        loads, moves = diagram.compute_transfers("d", "yu", algebra)
        inputs = diagram.with_feedforward_signal().compute_transfer(FEEDFORWARD_MOVE, "y", algebra)
        if (is_primary := design.loop.is_primary).any():
            from_v, to_v = (
                to_full_matrices(diagram.compute_transfer(a, b, algebra)) for a, b in [("v", "y"), ("d", "v")]
            )
            inputs = np.concatenate([to_full_matrices(inputs), from_v[:, :, is_primary]], axis=2)
            moves = np.concatenate([to_full_matrices(moves), to_v[:, is_primary]], axis=1)
        return LoadTransfers(*(np.nan_to_num(to_full_matrices(values)) for values in (loads, inputs, moves)))
