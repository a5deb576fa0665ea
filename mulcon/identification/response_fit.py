"""A transfer matrix with dead times for a measured frequency response, and a bound on its error."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.ndimage import maximum_filter1d

from mulcon.identification.estimate import RANGE_DEVIATIONS, EntryEstimate, build_model_document
from mulcon.identification.response_model import (
    NO_ROOTS,
    EntryData,
    PoleZeroModel,
    compute_covariance_root,
    count_conjugate_roots,
)
from mulcon.identification.response_selection import ModelSelection
from mulcon.model.error_bound import ErrorBound
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.system import System
from mulcon.numerics.arrays import Complex, Indices, Mask, Real
from mulcon.numerics.grids import build_log_grid, evaluate_in_chunks
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE, NEGLIGIBLE_RATIO, TINY

#: The standard deviations in the error bound, which must hold at all frequencies at once.
_BOUND_DEVIATIONS = 4.0
#: A pole pair with less damping than this is a resonance.
RESONANT_DAMPING = 0.2
#: The most by which a poorly determined damping multiplies the uncertainty of a resonance's peak.
_MAX_PEAK_FACTOR = 10.0
_MAX_ORDER_WITH_RANGES = 10
#: The significant digits that reproduce a float exactly.
_ALL_DIGITS = 17
#: Fractions of the lowest frequency, a decade apart, between which the slope counts an entry's integrators.
_SLOPE_FREQUENCIES = np.array([0.01, 0.001])

type EntryIndex = tuple[int, int]
type FitMatrix = list[list[EntryFit]]

#: Unstable poles of different entries are copies if they are within this relative distance.
_CLUSTER_RADIUS = 0.15

#: The factors on the residuals' envelope, and on every radius to allow for peaks between grid points.
_RESIDUAL_FACTOR, _GRID_FACTOR = 1.2, 1.03
#: The envelope at a point is the greatest residual within this fraction of all the points on either side.
_ENVELOPE_FRACTION = 1 / 200
#: Grid points around a pole, as multiples of its real part.
_POLE_OFFSETS = np.sinh(np.linspace(-4, 4, 33))
_POINTS_PER_DECADE = 50
#: The table extends to this multiple of the highest measured frequency.
_EXTRAPOLATION_RATIO = 1e3
#: Breakpoints are added until the interpolation error in log radius is below this, or they are so many.
_LOG_TOLERANCE, _MAX_BREAKPOINTS = 0.15, 300
#: The least relative distance between two frequencies of the table.
_MIN_SPACING = 1e-8


@dataclass(frozen=True, eq=False)
class ResponseFit:
    """A model with the data that it was fitted to. In both, the unit of frequency is `frequency_scale`."""

    model: PoleZeroModel
    data: EntryData
    frequency_scale: float

    @property
    def poles(self) -> Complex:
        """One pole of each conjugate pair, and the real poles, in the plant's unit of frequency."""
        return self.model.poles * self.frequency_scale

    def evaluate(self, w: Real) -> Complex:
        """Return the response at the frequencies `w`."""
        return self.model.evaluate(1j * w / self.frequency_scale)

    def compute_uncertainty(self, w: Real, deviations: float = _BOUND_DEVIATIONS) -> Real:
        """Return the error that noise may have left at the frequencies `w`, as `deviations` times its RMS.

        A peak is the reciprocal of its damping, so the linear estimate is divided by `1 - d` where the
        factor of a resonance has the relative error d.
        """
        if not self.model.gain:
            return np.zeros(len(w))
        sections, s, root = self.model.sections, 1j * w / self.frequency_scale, self._covariance_root
        response, factors = sections.evaluate(sections.parameters, s)
        jacobian = sections.differentiate(sections.parameters, s, response, factors)
        variances = ((root.T @ jacobian.view(float)) ** 2).sum(axis=0).reshape(-1, 2).sum(axis=1)
        a, b = sections.split(sections.parameters)
        resonances = np.flatnonzero((sections.exponents < 0) & (a**2 < 4 * RESONANT_DAMPING**2 * b))
        damping_errors = deviations * np.linalg.norm(root[2 + resonances], axis=1)
        relative_errors = (damping_errors[:, None] * np.abs(s / factors[resonances])).max(axis=0, initial=0)
        return np.asarray(
            deviations * np.sqrt(variances) / np.maximum(1 - relative_errors, 1 / _MAX_PEAK_FACTOR)
        )

    def create_estimate(self) -> EntryEstimate:
        """Return the model in the plant's units, with the 99% ranges of its gain and its dead time."""
        model, scale = self.model, self.frequency_scale
        if not model.gain:
            return EntryEstimate(0.0, (), 0.0, (0.0, 0.0), (0.0, 0.0))
        gain_error, delay_error = RANGE_DEVIATIONS * np.linalg.norm(self._covariance_root[:2], axis=1)
        gain, delay = model.gain * scale**model.integrators, model.delay / scale
        gain_error = max(float(gain_error / abs(model.gain)), 10 * DISPLAY_TOLERANCE) * abs(gain)
        delay_error = float(min(delay_error, np.pi / self.data.w[0])) / scale
        is_delay_fixed = delay_error * scale * self.data.w[-1] < 10 * DISPLAY_TOLERANCE
        return EntryEstimate(
            gain,
            _get_time_constants(self.poles),
            delay,
            (gain - gain_error, gain + gain_error),
            (delay, delay) if is_delay_fixed else (max(delay - delay_error, 0.0), delay + delay_error),
            integrators=model.integrators,
            leads=_get_time_constants(model.zeros * scale),
        )

    def create_family_estimate(self) -> EntryEstimate:
        """Return the estimate, with the gain's range no wider than the uncertainty at the lowest frequency.

        The steady gain is uncertain if a corner lies below the data, but only together with that corner. A
        member that scaled the whole response by as much would contradict the data. A model of high
        order has no ranges, because each member would be parsed anew; its error bound covers them.
        """
        estimate, w = self.create_estimate(), self.data.w[:1] * self.frequency_scale
        if self.model.order > _MAX_ORDER_WITH_RANGES:
            return replace(estimate, gain_range=(estimate.gain,) * 2, delay_range=(estimate.delay,) * 2)
        relative_error = self.compute_uncertainty(w, RANGE_DEVIATIONS) / (np.abs(self.evaluate(w)) + TINY)
        error = max(relative_error.item(), 10 * DISPLAY_TOLERANCE) * abs(estimate.gain)
        low, high = np.clip(estimate.gain_range, estimate.gain - error, estimate.gain + error).tolist()
        return replace(estimate, gain_range=(low, high))

    @cached_property
    def _covariance_root(self) -> Real:
        """A matrix C for which `C C'` is the covariance of the model's parameters."""
        return compute_covariance_root(self.data, self.model)


@dataclass(frozen=True)
class EntryFit:
    """The fit of one entry. The two models differ only if an order was given, or poles are shared."""

    chosen: ResponseFit
    #: The model that the data support, which shows the peaks between the measured frequencies.
    reference: ResponseFit
    #: Whether `chosen` shares a pole with other entries, which rounding or a range would undo.
    has_shared_pole: bool = False


def fit_response(g: MeasuredSystem, order: int | None = None) -> FitMatrix:
    """Return a fit for each entry of the continuous `g`, with `order` poles or as few as suffice."""
    scale = float(np.sqrt(g.w[0] * g.w[-1]))
    magnitudes = np.abs(g.evaluate(1j * g.w[0] * _SLOPE_FREQUENCIES)) + TINY
    integrators = np.rint(np.log10(magnitudes[1] / magnitudes[0])).astype(int)

    def fit_entry(i: int, j: int) -> EntryFit:
        """Return the fit of the entry from input `j` to output `i`."""
        if not (values := g.values[:, i, j]).any():
            data = EntryData.create(g.w / scale, values + 1)
            zero = ResponseFit(PoleZeroModel(0.0, NO_ROOTS, NO_ROOTS, 0.0), data, scale)
            return EntryFit(zero, zero)
        selection = ModelSelection(
            EntryData.create(g.w / scale, values), int(integrators[i, j]), g.unstable_pole_count
        )
        reference = ResponseFit(selection.select_model(), selection.data, scale)
        if order is None or order == reference.model.order:
            return EntryFit(reference, reference)
        return EntryFit(
            ResponseFit(selection.select_with_order(reference.model, order), selection.data, scale), reference
        )

    fits = {entry: fit_entry(*entry) for entry in np.ndindex(g.shape)}
    models = {entry: fit.chosen.model for entry, fit in fits.items()}
    for entry, model in _share_poles(
        models, g.unstable_pole_count, g.integrator_count, g.w[0] / scale
    ).items():
        fits[entry] = EntryFit(replace(fits[entry].chosen, model=model), fits[entry].reference, True)
    return [[fits[i, j] for j in range(g.shape[1])] for i in range(g.shape[0])]


def build_response_document(fits: FitMatrix) -> dict[str, Any]:
    """Return the plant file's fields for `fits`. With a shared pole, G is exact and has no parameters."""
    if any(fit.has_shared_pole for row in fits for fit in row):
        return {
            "G": [
                [fit.chosen.create_estimate().format_expression(_ALL_DIGITS) for fit in row] for row in fits
            ]
        }
    return build_model_document(
        [[fit.chosen.create_family_estimate() for fit in row] for row in fits], len(fits[0])
    )


def _get_time_constants(roots: Complex) -> tuple[complex, ...]:
    """Return each T of the factors `T s + 1` for `roots` and their conjugates, the longest first."""
    times = (-1 / np.append(roots, roots[roots.imag != 0].conj())).tolist()
    return tuple(sorted((time if time.imag else time.real for time in times), key=abs, reverse=True))


def _share_poles(
    models: dict[EntryIndex, PoleZeroModel], unstable_count: int, integrator_count: int, min_frequency: float
) -> dict[EntryIndex, PoleZeroModel]:
    """Return corrected entries of `models` that share their unstable poles and their integrators.

    It has `unstable_count` unstable poles and `integrator_count` integrators. `min_frequency` is the lowest
    frequency of the data, in the models' unit.

    Entries are fitted separately, so each has its own copy of a pole that is not stable, and no controller
    can stabilize them all. A pole counts once if all entries have it at the same point, with a residue matrix
    of rank one. So the copies are moved to their median, and each entry outside the pivot's row and column is
    multiplied by a factor near 1 that gives the residues that rank. A double integrator also needs this of
    the next Laurent coefficient.
    """
    poles: list[complex] = []
    if (
        sum(count_conjugate_roots(model.poles[model.poles.real > 0]) for model in models.values())
        > unstable_count
    ):
        models, poles = _align_unstable_poles(models)
    # For each entry: points, orders of derivatives, and the values that its factor must have there.
    conditions: dict[EntryIndex, list[tuple[complex, int, complex]]] = {entry: [] for entry in models}
    for pole in poles if count_conjugate_roots(np.array(poles)) >= unstable_count else []:
        logs = {
            entry: _compute_log_residue(model, pole) for entry, model in models.items() if pole in model.poles
        }
        for entry, defect in _compute_defects(logs).items():
            conditions[entry].append((pole, 0, np.exp(defect)))
    integrating = {entry: model for entry, model in models.items() if model.integrators > 0}
    if 0 < integrator_count <= 2 and {model.integrators for model in integrating.values()} == {
        integrator_count
    }:
        gain_defects = _compute_defects({entry: np.log(m.gain + 0j) for entry, m in integrating.items()})
        slope_defects = _compute_defects({entry: _compute_log_slope(m) for entry, m in integrating.items()})
        for entry, defect in gain_defects.items():
            values = [np.exp(defect), np.exp(defect) * slope_defects[entry]][:integrator_count]
            conditions[entry] += [(0j, order, value) for order, value in enumerate(values)]
    corner = max([min_frequency, *map(abs, poles)])
    shared = [pole for pole in poles if sum(pole in model.poles for model in models.values()) > 1]
    return {
        entry: _apply_correction_factor(model, conditions[entry], corner)
        for entry, model in models.items()
        if conditions[entry] or np.isin(shared, model.poles).any()
    }


def _align_unstable_poles(
    models: dict[EntryIndex, PoleZeroModel],
) -> tuple[dict[EntryIndex, PoleZeroModel], list[complex]]:
    """Return `models` with the copies of each unstable pole at one point, and those points."""
    remaining = np.concatenate([model.poles[model.poles.real > 0] for model in models.values()])
    centres = []
    while len(remaining):
        copies = remaining[_is_copy(remaining, remaining[0])]
        centres.append(complex(np.median(copies.real), np.median(copies.imag)))
        remaining = remaining[~np.isin(remaining, copies)]
        models = {
            entry: replace(model, poles=np.where(np.isin(model.poles, copies), centres[-1], model.poles))
            for entry, model in models.items()
        }
    return models, centres


def _is_copy(poles: Complex, pole: complex) -> Mask:
    """Return which of `poles` are copies of `pole`: near to it, and likewise real or complex."""
    return np.asarray(
        (np.abs(poles - pole) < _CLUSTER_RADIUS * abs(pole)) & ((poles.imag == 0) == (pole.imag == 0))
    )


def _compute_log_residue(model: PoleZeroModel, pole: complex) -> complex:
    """Return the logarithm of the residue of `model` at `pole`, up to a term common to all entries."""
    zeros, poles = (np.append(roots, roots[roots.imag != 0].conj()) for roots in (model.zeros, model.poles))
    factors = np.log(1 - pole / zeros).sum() - np.log(1 - pole / poles[poles != pole]).sum()
    return complex(np.log(model.gain / pole**model.integrators) - model.delay * pole + factors)


def _compute_log_slope(model: PoleZeroModel) -> complex:
    """Return the derivative at the origin of the logarithm of `model` without its integrators."""
    leads, lags = ((-1 / roots).real @ np.where(roots.imag, 2, 1) for roots in (model.zeros, model.poles))
    return complex(leads - lags - model.delay)


def _compute_defects(values: dict[EntryIndex, complex]) -> dict[EntryIndex, complex]:
    """Return the corrections that give `exp(values)` rank one, with the first entry as the pivot."""
    row, column = next(iter(values))
    return {
        (i, j): values[i, column] + values[row, j] - values[row, column] - value
        for (i, j), value in values.items()
        if i != row and j != column and (i, column) in values and (row, j) in values
    }


def _apply_correction_factor(
    model: PoleZeroModel, conditions: list[tuple[complex, int, complex]], corner: float
) -> PoleZeroModel:
    """Return `model` times the factor `N(s) / (1 + s/corner)^n` of least order that meets `conditions`."""
    if not conditions:
        return model
    size = sum(2 if point.imag else 1 for point, _, _ in conditions)
    denominator = Polynomial([1, 1 / corner]) ** (size - 1)
    rows, factor_at_origin = [], next((value for point, _, value in conditions if point == 0), 1)
    for point, order, value in conditions:
        target = value + factor_at_origin * denominator.deriv()(0) if order else value * denominator(point)
        row = np.array([*(Polynomial.basis(power).deriv(order)(point) for power in range(size)), target])
        rows += [row.real, row.imag] if point.imag else [row.real]
    numerator = Polynomial(np.linalg.solve(np.array(rows)[:, :-1], np.array(rows)[:, -1]))
    zeros = numerator.roots().astype(complex)
    return replace(
        model,
        gain=model.gain * float(numerator(0)),
        zeros=np.append(model.zeros, zeros[zeros.imag >= 0]),
        poles=np.append(model.poles, [-corner] * (size - 1)),
    )


def compute_error_bound(data: MeasuredSystem, fits: FitMatrix, model: System) -> ErrorBound:
    """Return a bound on the error of `model`, which is `fits` to `data` with its digits rounded.

    For each entry, the radius is the sum of three terms: the distance from the model to the reference fit,
    the envelope of that fit's residuals, and the uncertainty that noise leaves in it. By the triangle
    inequality it holds every measured value. Above the data the phase is unknown, and the radius is the
    greater of the model's gain and the data's ceiling.

    The bound assumes what a verdict on the data does: the count of unstable poles is right, no corner lies
    below the data, and no resonance lies between two points. A resonance that shows at only one frequency is
    an outlier: the bound covers that value, but the true peak may be higher.
    """
    low, high = data.measured_band
    poles = np.concatenate(
        [part.poles for row in fits for fit in row for part in (fit.chosen, fit.reference)]
    )
    near_poles = (poles.imag[:, None] + poles.real[:, None] * _POLE_OFFSETS).ravel()
    w = np.concatenate(
        [data.w, near_poles, build_log_grid(low, high * _EXTRAPOLATION_RATIO, _POINTS_PER_DECADE)]
    )
    w = np.unique(w[(w >= low) & (w <= high * _EXTRAPOLATION_RATIO)])
    inside = w[w <= high]
    outside = np.append(high * (1 + NEGLIGIBLE_RATIO), w[w > high * (1 + 2 * NEGLIGIBLE_RATIO)])
    response = model.evaluate(1j * inside)
    radii = np.empty(response.shape)
    for i, j in np.ndindex(data.shape):
        radii[:, i, j] = _compute_radii(fits[i][j].reference, data.w, data.values[:, i, j], inside)
        radii[:, i, j] += np.abs(response[:, i, j] - fits[i][j].reference.evaluate(inside))
    radii += NEGLIGIBLE_RATIO * np.abs(response)
    ceilings = np.maximum(data.compute_error_discs(outside).radii, np.abs(model.evaluate(1j * outside)))
    frequencies, tables = zip(
        _simplify_radii(inside, _GRID_FACTOR * radii), _simplify_radii(outside, ceilings)
    )
    return ErrorBound(np.concatenate(frequencies), np.concatenate(tables), high)


def _compute_radii(fit: ResponseFit, measured_w: Real, values: Complex, w: Real) -> Real:
    """Return a bound at the frequencies `w` on the error of `fit` to the `values` at `measured_w`."""
    residuals = np.abs(values - fit.evaluate(measured_w))
    envelope = maximum_filter1d(residuals, 3 + 2 * int(_ENVELOPE_FRACTION * len(residuals)), mode="nearest")
    uncertainty = evaluate_in_chunks(
        lambda rows: fit.compute_uncertainty(w[rows]), len(w), 1 + fit.model.order
    )
    return _RESIDUAL_FACTOR * np.interp(w, measured_w, envelope) + uncertainty


def _simplify_radii(w: Real, radii: Real) -> tuple[Real, Real]:
    """Return a subset of `w`, and radii there whose interpolant is nowhere below `radii`.

    Each segment is split at its worst point, as in the Douglas-Peucker algorithm. Each breakpoint is then
    raised by the greatest remaining deficit of its two segments.
    """
    x, y = np.log(w), np.log(radii.reshape(len(w), -1) + TINY)
    breakpoints = np.array([0, len(w) - 1])
    while True:
        deficits = y - np.column_stack([np.interp(x, x[breakpoints], column[breakpoints]) for column in y.T])
        added = _find_worst_points(np.abs(deficits).max(axis=1), breakpoints)
        gaps = np.abs(x[added, None] - x[breakpoints]).min(axis=1, initial=np.inf)
        if not len(added := added[gaps > _MIN_SPACING]) or len(breakpoints) >= _MAX_BREAKPOINTS:
            break
        breakpoints = np.union1d(breakpoints, added)
    lifts = np.pad(np.maximum.reduceat(deficits, breakpoints[:-1]), ((1, 1), (0, 0)))
    raised = radii[breakpoints] * np.exp(np.maximum(lifts[1:], lifts[:-1])).reshape(-1, *radii.shape[1:])
    return w[breakpoints], np.where(raised > TINY, raised, 0)


def _find_worst_points(errors: Real, breakpoints: Indices) -> Indices:
    """Return the index of the greatest of `errors` in each segment where that exceeds the tolerance."""
    worst = [start + errors[start:stop].argmax() for start, stop in pairwise(breakpoints)]
    return np.array([index for index in worst if errors[index] > _LOG_TOLERANCE], int)
