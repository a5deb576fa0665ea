"""Closed-loop interaction: one output's response split by kind of path (Jensen 2.3, 2.4), and its peak."""

from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_return_difference_at
from mulcon.analysis.frequencies import evaluate_at_frequency, sample_plot_range
from mulcon.analysis.inner_loop import require_no_predictor
from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.model.control.cascade import require_no_cascade
from mulcon.model.design import DesignState
from mulcon.model.systems.sampling import apply_sampling
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import compute_log_determinant, invert_or_nan

#: A coefficient below this fraction of the largest is the round-off of the FFT.
_FFT_ERROR = 1e-14
#: Above this peak of `|T_ij|`, a step in one set point moves another output by about as much.
_STRONG_INTERACTION = 1.5
_MAX_PEAK_FREQUENCIES = 300


class Transmittances(NamedTuple):
    """The closed-loop responses at one output, by kind of path. Any leading axis runs over points s."""

    #: The index of the output.
    output: int
    #: From its own set point: `k_i q_ii / det F`, and the remainder.
    direct: Complex
    parallel: Complex
    #: [order - 1, set point]: the terms with minors of that order. Zero for its own set point.
    orders: Complex
    #: [set point]: the path through an offset K0, which the thesis does not have.
    offset: Complex
    #: [load].
    disturbance: Complex

    @property
    def interaction(self) -> Complex:
        """The response to each other set point: the sum of all the orders."""
        return self.orders.sum(axis=-2)

    @property
    def closed_loop(self) -> Complex:
        """The total response to each set point, which is a row of the closed-loop matrix."""
        total = self.interaction + self.offset
        total[..., self.output] += self.direct + self.parallel
        return total


class TransmittancePath(NamedTuple):
    """One kind of path from a set point or a load to the output."""

    #: "set point" or "load", and the name of that signal.
    source_kind: str
    source_name: str
    #: "total", "direct", "parallel", "1st order", "2nd order", "higher orders" or "offset".
    kind: str
    values: Complex

    @property
    def source(self) -> str:
        """The kind and the name of the source, such as "load feed"."""
        return f"{self.source_kind} {self.source_name}"

    @property
    def peak(self) -> float:
        """The largest magnitude among its values."""
        return float(np.fmax.reduce(np.abs(self.values)))


class TransmittanceAnalysis(NamedTuple):
    """The paths to one output over the plot range, and their values at the frequency w."""

    grid: Real
    paths: list[TransmittancePath]
    w: float
    #: The value of each of `paths` at w.
    path_values: Complex
    at_w: Transmittances
    #: The sums at w. At a pole, the limit of a sum can be finite where those of its terms are not.
    interaction: Complex
    closed_loop: Complex


class PeakInteraction(NamedTuple):
    """The largest off-diagonal `|T_ij(jw)|`, from set point j to output i."""

    output: int
    set_point: int
    peak: float


@suppress_fp_warnings
def compute_transmittances(design: DesignState, output: int, s: Complex) -> Transmittances:
    """Return the transmittances of `design` to `output` at the points `s`, in the outputs' own units."""
    require_no_predictor(design, "the loops do not act on the outputs themselves, as transmittances assume")
    require_no_cascade(
        design.controller.cascade, "a set point depends on another loop, unlike in transmittances"
    )
    loop = design.loop
    open_loop = loop.evaluate(s) * loop.post / loop.post[:, None]
    f = np.eye(loop.size) + open_loop
    sensitivity, log_det = invert_or_nan(f)[:, output, None], compute_log_determinant(f)
    direct = open_loop[:, output, output] * np.exp(-log_det)
    parallel = (sensitivity @ open_loop)[:, 0, output] - direct
    loads, offset = _evaluate_load_model(design, s), np.zeros(open_loop.shape, complex)
    if loop.inner:
        inner_plant = loop.g.evaluate(s)
        loads = loads - inner_plant @ loop.inner.total.evaluate(s) @ loads
        offset = inner_plant @ loop.inner.offset
    orders = _split_interaction_by_order(open_loop, log_det, output)
    return Transmittances(
        output, direct, parallel, orders, (sensitivity @ offset)[:, 0], (sensitivity @ loads)[:, 0]
    )


def _split_interaction_by_order(open_loop: Complex, log_det: Complex, output: int) -> Complex:
    """Return the interaction transmittances of each order to `output`, given L and `log det F`.

    Off the diagonal, `R det F = -adj(I + L)`, and its minors of order k multiply t^k in `adj(I + t L)`.
    So the orders are the coefficients of a polynomial, which an FFT finds from as many values as there
    are loops, where the sum over minors (2.4) would need 2^m. A term below 1e-14 of the largest is lost.
    """
    size = open_loop.shape[1]
    t = np.exp(2j * np.pi * (np.arange(size) + 0.3183) / size)  # rotated, so that no t is 1 or -1
    values = []
    for factor in t:
        f = np.eye(size) + factor * open_loop
        values.append(-invert_or_nan(f)[:, output] * np.exp(compute_log_determinant(f) - log_det)[:, None])
    series = np.fft.fft(np.stack(values, axis=1), axis=1) / size / t[0] ** np.arange(size)[:, None]
    series[np.abs(series) < _FFT_ERROR * np.abs(series).max(axis=1, keepdims=True)] = 0
    series[:, :, output] = 0
    return series[:, 1:]


def _evaluate_load_model(design: DesignState, s: Complex) -> Complex:
    """Return GL of `design` at the points `s`. In an exact sampled model, loads are held for each period."""
    if (gl := design.plant.gl) is None:
        return np.zeros((len(s), design.size, 0), complex)
    return apply_sampling(gl, design.sampling if design.loop.period else None, is_load=True).evaluate(s)


@suppress_fp_warnings
def analyze_transmittances(design: DesignState, output: int, w: float) -> TransmittanceAnalysis:
    """Return the paths to `output` of `design` over the plot range, and at the frequency `w`."""

    def evaluate_paths(s: Complex) -> Complex:
        """Return the response of each path to `output` at the points `s`, as [point, path]."""
        return np.column_stack([path.values for path in _list_paths(design, output, s)])

    def evaluate_field(name: str) -> Complex:
        """Return the field `name` of the transmittances at the frequency `w`, or its limit at a pole."""

        def evaluate(s: Complex) -> Complex:
            """Return the field `name` of the transmittances at the points `s`."""
            return np.asarray(getattr(compute_transmittances(design, output, s), name))

        # A single loop has no orders, and a plant may have no loads.
        value = evaluate(np.array([1j * w]))[0]
        return evaluate_at_frequency(evaluate, w, design.loop) if value.size else value

    grid, curves = sample_plot_range(design, evaluate_paths)
    labelled = _list_paths(design, output, 1j * grid[:1])
    paths = [path._replace(values=curve) for path, curve in zip(labelled, curves.T)]
    at_w = Transmittances(output, *map(evaluate_field, Transmittances._fields[1:]))
    path_values = evaluate_at_frequency(evaluate_paths, w, design.loop)
    return TransmittanceAnalysis(
        grid, paths, w, path_values, at_w, *map(evaluate_field, ("interaction", "closed_loop"))
    )


def _list_paths(design: DesignState, output: int, s: Complex) -> list[TransmittancePath]:
    """Return the total from each source to `output` at the points `s`, with its terms if it has several."""
    transmittances, paths = compute_transmittances(design, output, s), []
    totals = transmittances.closed_loop
    for j in sorted(range(design.size), key=lambda j: j != output):
        terms = {"direct": transmittances.direct, "parallel": transmittances.parallel}
        if j != output:
            orders = transmittances.orders[:, :, j]
            terms = dict(zip(("1st order", "2nd order"), orders.T))
            if design.size > 3:
                terms["higher orders"] = orders[:, 2:].sum(axis=1)
        if design.controller.offset:
            terms["offset"] = transmittances.offset[:, j]
        terms = {"total": totals[:, j], **(terms if len(terms) > 1 else {})}
        paths += [TransmittancePath("set point", design.plant.outputs[j], *term) for term in terms.items()]
    loads = zip(design.plant.loads, transmittances.disturbance.T)
    return paths + [TransmittancePath("load", name, "total", values) for name, values in loads]


@suppress_fp_warnings
def find_strong_interaction(
    design: DesignState, level: float = _STRONG_INTERACTION
) -> PeakInteraction | None:
    """Return the peak closed-loop interaction of `design`, in the outputs' units, if it is above `level`."""
    if design.size == 1 or (margins := compute_margins(design.loop)) is None:
        return None
    w, contour = margins.loci.w, margins.loci.contour
    w = w[contour.get_offsets(w) == 0]
    s = contour.get_points(w[:: 1 + len(w) // _MAX_PEAK_FREQUENCIES])
    # Off the diagonal, T = I - S is -S. Undoing the postcompensator gives the outputs' own units.
    magnitudes = np.nan_to_num(np.abs(invert_or_nan(evaluate_return_difference_at(design.loop, s))), posinf=0)
    post = np.abs(design.controller.post or np.ones(design.size))
    peaks = magnitudes.max(axis=0, initial=0) * (1 - np.eye(design.size)) * post / post[:, None]
    is_secondary = design.loop.is_secondary  # which is meant to move, and has no set point of its own
    peaks[is_secondary] = peaks[:, is_secondary] = 0
    output, set_point = divmod(int(peaks.argmax()), design.size)
    return PeakInteraction(output, set_point, float(peaks.max())) if peaks.max() > level else None
