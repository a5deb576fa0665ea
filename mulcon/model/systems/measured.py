"""A plant known only by its measured frequency response, and the error of interpolating that.

Each entry has a disc in which its true value is assumed to lie. Within the data, the radius comes from how
well each point is predicted by its neighbours. Beyond the data, or where a dead time turns the phase too fast
for the points, any phase is allowed. A narrow resonance that leaves no trace in the points is missed.
"""

from functools import cached_property
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.local_models import (
    MAX_HIDDEN_PEAK_RATIO,
    IntegratorModel,
    LocalModel,
    ResonanceModel,
    estimate_spline_errors,
    fit_integrator_model,
    fit_resonance_models,
)
from mulcon.model.systems.system import DelaySplit, System
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Mask, Real

#: A frequency within this relative distance of the Nyquist frequency is a rounded copy of it.
NYQUIST_TOLERANCE = 1e-3
#: The phase between adjacent points is unknown if their phases differ by more than this, in radians.
_MAX_PHASE_STEP = 2.0
#: It is also unknown above a relative error that falls as the ratio of their frequencies rises.
_FREQUENCY_RATIOS, _MAX_INTERVAL_ERRORS = (1.3, 1.6, 2.5, 2.51), (0.5, 0.06, 0.03, -1)
#: The radians by which an entry at the lowest frequency may differ from a real multiple of a power of s.
_MAX_ASYMPTOTE_ERROR = 0.5
#: The same limit, for an entry that differs less an octave higher.
_MAX_DIVERGING_ERROR = 0.1
_MIN_SPLINE_POINTS = 20
#: Replaces a magnitude of zero, whose logarithm is needed.
_MIN_MAGNITUDE = 1e-150
#: The relative error of an entry that may have any value.
_UNBOUNDED_ERROR = 1e30
#: An entry's changes are measured against at least this fraction of its median magnitude.
_MIN_CHANGE_SCALE = 1e-3


class ErrorDiscs(NamedTuple):
    """A disc for each frequency and entry, assumed to contain both the true and the interpolated response."""

    centres: Complex
    radii: Real


class _LowFrequencyFit(NamedTuple):
    """The model `gains * s^orders * (1 + time_constants * s)` below the data, through the first point."""

    gains: Real
    orders: Real
    time_constants: Real
    #: How far the data are from a real multiple of `s^orders`, in radians.
    errors: Real


class NonparametricSystem(System):
    """A system that is known only by its frequency response, so that any dead time in it is unknown."""

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the whole response at `s` as undelayed."""
        return DelaySplit(self.evaluate(s), np.zeros((len(s), *self.shape)))

    @property
    @override
    def delays(self) -> frozenset[float]:
        """The known dead times: only zero."""
        return frozenset({0.0})

    @property
    @override
    def delay_free(self) -> None:
        """The system without dead time: always None, since dead time cannot be removed from the data."""
        return None


class MeasuredSystem(NonparametricSystem):
    """A frequency response whose log magnitude and phase are interpolated in log frequency.

    The interpolants are monotone cubics (SciPy's PCHIP). Outside the data the response is extrapolated only
    so that the Nyquist contour can be closed: `compute_error_discs` states what is really assumed there. Off
    the axis it is analytic only near zero. Where precise data determine an integrator or a sharp resonance, a
    `LocalModel` is used instead.
    """

    def __init__(self, w: Real, values: Complex, unstable_pole_count: int = 0, period: float = 0.0) -> None:
        """Store a matrix in `values` for each of `w`, which is at least four increasing positive frequencies.

        With a `period`, they are those of a sampled plant, and `w` ends at or below the Nyquist frequency.
        """
        self.w, self.values, self.unstable_pole_count, self.period = w, values, unstable_pole_count, period
        self._nyquist_frequency = np.pi / period if period else np.inf
        #: Above this a sampled plant's imaginary part is tapered, as it is zero at the Nyquist frequency.
        self._taper_start = min(w[-1], (1 - NYQUIST_TOLERANCE) * self._nyquist_frequency)
        self.shape = values.shape[1], values.shape[2]
        self._is_zero = ~values.any(axis=0)
        self._magnitudes = np.maximum(np.abs(values), _MIN_MAGNITUDE)
        self._logs = np.log(self._magnitudes) + 1j * np.unwrap(np.angle(values), axis=0)

    @property
    @override
    def measured_band(self) -> tuple[float, float]:
        """The lowest and highest measured frequency."""
        return float(self.w[0]), float(self.w[-1])

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the interpolated response at `s`: a power of s below the data, and `1/w^2` above them."""
        low, high = self.measured_band
        moduli, fit = np.abs(s), self._low_frequency_fit
        log_magnitudes, phases = np.moveaxis(self._interpolant(np.log(np.clip(moduli, low, high))), -1, 0)
        # Off the axis, the phase is proportional to the angle of s, so that it is real on the real axis.
        real_axis_phases = np.pi * np.rint((self._logs[0].imag - fit.orders * np.pi / 2) / np.pi)
        rotations = (phases - real_axis_phases) * (np.angle(s) / (np.pi / 2))[:, None, None]
        roll_off = (high / np.maximum(moduli, high))[:, None, None] ** 2
        values = roll_off * np.exp(log_magnitudes + 1j * (real_axis_phases + rotations))
        low_s = s[moduli < low, None, None]
        values[moduli < low] = fit.gains * low_s**fit.orders * (1 + fit.time_constants * low_s)
        for model in self._local_models:
            if (is_upper := model.contains(s)).any():
                values[is_upper] = model.evaluate(s[is_upper])
            if (is_lower := model.contains(s.conj()) & ~is_upper).any():
                values[is_lower] = model.evaluate(s[is_lower].conj()).conj()
        if self.period:
            taper = np.interp(np.abs(s.imag), [self._taper_start, self._nyquist_frequency], [0, 1])
            values -= 1j * taper[:, None, None] * values.imag
        return np.where(self._is_zero, 0, values)

    @cached_property
    def integrator_count(self) -> int:
        """The number of poles at zero.

        Unless the data determine their rank, they are counted by whole rows or by whole columns, whichever
        gives fewer.
        """
        if self._integrator_model:
            return len(self._integrator_model.poles)
        counts = np.maximum(-self._low_frequency_fit.orders, 0)
        return int(min(counts.max(axis=0).sum(), counts.max(axis=1).sum()))

    @cached_property
    def undamped_poles(self) -> Complex:
        """The poles that the data place on the positive imaginary axis."""
        poles = np.concatenate([np.zeros(0, complex), *(model.poles for model in self._resonance_models)])
        return poles[poles.real == 0]

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """The integrators, the declared unstable poles and the undamped modes.

        Only the number of unstable poles is known, so they are placed at a typical corner frequency.
        """
        real_poles = [0] * self.integrator_count + [-self.corner_roots[1]] * self.unstable_pole_count
        values = np.concatenate(
            [np.array(real_poles, complex), self.undamped_poles, self.undamped_poles.conj()]
        )
        return Spectrum(values, np.zeros(len(values)))

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        """Real roots at three corner frequencies, followed by two points for each modelled resonance.

        The corners are the first frequency, that at which a typical entry's phase has changed by 45°, and
        that at which every entry's has changed by 135°. The points are the pole, and one beside it that keeps
        contour indentations within its model.
        """
        phase_changes = np.abs(self._logs.imag - self._logs[0].imag)
        low, high = self.measured_band

        def find_first_frequency(angle: float) -> Real:
            """Return the first frequency at which each phase change exceeds `angle`, or else `high / 10`."""
            is_beyond = phase_changes > angle
            return np.where(is_beyond.any(axis=0), self.w[is_beyond.argmax(axis=0)], high / 10)

        corners = [np.median(find_first_frequency(np.pi / 4)), find_first_frequency(3 * np.pi / 4).max()]
        resonances = [
            pole - offset
            for model in self._resonance_models
            for pole in model.poles
            for offset in (0, min(pole.imag - model.low, model.high - pole.imag))
        ]
        return np.append(-np.append(low, np.clip(corners, low, max(high / 10, low))) + 0j, resonances)

    @cached_property
    def last_rise_frequency(self) -> float:
        """The highest frequency with twice the gain of a lower one, as at a resonance; otherwise zero."""
        gains = self._magnitudes.max(axis=(1, 2))
        gains = np.median([gains[:-2], gains[1:-1], gains[2:]], axis=0)  # This removes single outliers.
        return float(self.w[1:-1][gains > 2 * np.minimum.accumulate(gains)].max(initial=0))

    @cached_property
    @override
    def grid_frequencies(self) -> Real:
        """Enough of the measured frequencies that no entry changes by more than 20% between adjacent ones."""
        scales = np.maximum(
            self._interval_magnitudes, _MIN_CHANGE_SCALE * np.median(self._magnitudes, axis=0)
        )
        changes = (np.abs(np.diff(self.values, axis=0)) / scales).max(axis=(1, 2))
        completes_step = np.diff(np.floor(np.cumsum(changes) / 0.1), prepend=0) > 0
        return self.w[np.append(True, completes_step) | np.append(changes > 0.1, True)]

    @property
    def has_low_frequency_asymptote(self) -> Mask:
        """For each entry, whether the data begin low enough to show its behaviour at zero frequency."""
        is_power_of_s = self._low_frequency_fit.errors < _MAX_ASYMPTOTE_ERROR
        return is_power_of_s | self._is_zero | (self._integrator_model is not None)

    @property
    def has_unknown_steady_gain(self) -> Mask:
        """For each entry, whether it may have any value below the data, which leaves stability undecided."""
        return ~(self.has_low_frequency_asymptote | self._may_be_noise)

    def compute_error_discs(self, w: Real) -> ErrorDiscs:
        """Return the discs that contain the true response at the frequencies `w`.

        Above the data any phase is allowed, at a gain that falls as 1/w if the data fall that fast, and is
        otherwise constant; if sampled, it falls as 1/|z - 1|. Below the data, an entry with an asymptote has
        a relative error of about the square of its distance from that. Any other entry may have any value
        there, unless it is as small as noise.
        """
        w = np.minimum(w, self._nyquist_frequency)
        centres, (low, high) = self.evaluate(1j * w), self.measured_band
        intervals = np.searchsorted(self.w[1:-1], w)
        is_phase_unknown, radii = self._interval_errors[0][intervals], self._interval_errors[1][intervals]
        max_gains, roll_off_orders = self._high_frequency_bound
        decay = self._compute_operator_modulus(high) / self._compute_operator_modulus(w[w > high, None, None])
        radii[w > high], is_phase_unknown[w > high] = max_gains * decay**roll_off_orders, True
        relative_errors = np.select(
            [self.has_low_frequency_asymptote, self._may_be_noise],
            [1.2 * self._low_frequency_fit.errors**2, MAX_HIDDEN_PEAK_RATIO],
            _UNBOUNDED_ERROR,
        )
        radii[w < low] = relative_errors * np.abs(centres[w < low])
        is_phase_unknown[w < low] = ~self.has_low_frequency_asymptote
        for model in self._local_models:
            is_inside = model.contains(1j * w)
            radii[is_inside] = np.where(self._is_zero, 0, model.estimate_errors(w[is_inside]))
            is_phase_unknown[is_inside] = False
        if self.period:
            radii[(w > self._taper_start) & (w <= high)] += np.abs(self.values[-1].imag)
        return ErrorDiscs(np.where(is_phase_unknown, 0, centres), radii)

    def _compute_operator_modulus(self, w: Any) -> Real:
        """Return |s| at the frequencies `w`; if sampled, |z - 1| / period."""
        return np.abs(convert_s_to_operator(1j * w, self.period))

    @property
    def _local_models(self) -> list[LocalModel]:
        """The integrator model, if there is one, and the resonance models."""
        return [model for model in (self._integrator_model, *self._resonance_models) if model]

    @cached_property
    def _integrator_model(self) -> IntegratorModel | None:
        """The Laurent series fitted to the lowest frequencies; None if the data show no pole at zero."""
        return fit_integrator_model(self.w, self.values)

    @cached_property
    def _resonance_models(self) -> list[ResonanceModel]:
        """The resonance models; none if they have more unstable poles than declared, which would miscount."""
        models = fit_resonance_models(self.w, self.values)
        unstable_count = sum(2 * (model.poles.real > 0).sum() for model in models)
        return models if unstable_count <= self.unstable_pole_count else []

    @property
    def _interval_magnitudes(self) -> Real:
        """For each interval and entry, the larger of the magnitudes at its ends."""
        return np.maximum(self._magnitudes[1:], self._magnitudes[:-1])

    @property
    def _may_be_noise(self) -> Mask:
        """For each entry, whether it starts below 1% of both its row's and its column's largest."""
        first = self._magnitudes[0]
        return np.asarray(first < 0.01 * np.minimum(first.max(axis=0), first.max(axis=1, keepdims=True)))

    @cached_property
    def _interpolant(self) -> Any:
        """The map from log frequency to log magnitude and phase, which are its last axis."""
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(np.log(self.w), np.stack([self._logs.real, self._logs.imag], axis=-1))

    def _fit_log_slopes(self, is_included: Mask) -> Real:
        """Return each entry's least-squares log-log slope of magnitude, over the `is_included` points."""
        x = np.log(self.w[is_included]) - np.log(self.w[is_included]).mean()
        return np.tensordot(x / (x @ x), self._logs.real[is_included], 1)

    @cached_property
    def _low_frequency_fit(self) -> _LowFrequencyFit:
        """The asymptote of each entry, from the lowest octave of the data."""
        in_octave = self.w <= max(2.01 * self.w[0], self.w[1])
        w, slopes = self.w[0], self._fit_log_slopes(in_octave)
        orders = np.clip(np.rint(slopes), -3, 2)
        gains = self.values[0] / (1j * w) ** orders
        angles = np.arctan2(np.abs(gains.imag), np.abs(gains.real))
        # Just above its corner a lag resembles an integrator, except that its slope is too shallow.
        errors = np.maximum(
            angles, np.abs(slopes - orders) * np.where((orders < 0) & (slopes > orders), 8, 1)
        )
        # A phase that diverges from the asymptote as the frequency falls shows a corner below the data.
        octave_error = np.abs(np.sin(np.angle(self.values[in_octave.sum() - 1] / 1j**orders)))
        is_diverging = np.sin(angles) > np.maximum(_MAX_DIVERGING_ERROR, 1.5 * octave_error)
        errors = np.where(is_diverging, np.maximum(errors, _MAX_ASYMPTOTE_ERROR), errors)
        # An entry that is only noise must not be taken for an integrator.
        orders = np.where(errors < _MAX_ASYMPTOTE_ERROR, orders, 0)
        gains = self.values[0] / (1j * w) ** orders
        real_gains = np.where(gains.real != 0, gains.real, _MIN_MAGNITUDE)
        return _LowFrequencyFit(real_gains, orders, gains.imag / real_gains / w, errors)

    @cached_property
    def _high_frequency_bound(self) -> tuple[Real, Real]:
        """A bound on each entry's gain at the last frequency, and its order of roll-off above that."""
        in_octave = self.w >= min(self.w[-1] / 2, self.w[-2])
        orders = (self._fit_log_slopes(in_octave) < -0.8).astype(float)
        extrapolated = self._magnitudes[in_octave] * (self.w[in_octave, None, None] / self.w[-1]) ** orders
        return extrapolated.max(axis=0), orders

    @cached_property
    def _interval_errors(self) -> tuple[Mask, Real]:
        """For each interval and entry: whether its phase is unknown, and the radius of its disc."""
        w = self.w[:, None, None]
        magnitude_errors = _estimate_interpolation_errors(np.log(w), self._logs.real)
        errors = np.hypot(magnitude_errors, _estimate_interpolation_errors(w, self._logs.imag)) / 2
        # Unwrapping the phase steps themselves shows where a dead time turns too fast for the points.
        step_sizes, ratios = np.abs(np.unwrap(self._compute_phase_steps(), axis=0)), w[1:] / w[:-1]
        max_errors = np.interp(ratios, _FREQUENCY_RATIOS, _MAX_INTERVAL_ERRORS)
        is_phase_unknown = (step_sizes > _MAX_PHASE_STEP) | (errors > max_errors)
        # Between points that are far apart, a resonance may leave its only trace in the phase.
        is_sparse = (ratios > _FREQUENCY_RATIOS[0]) & (step_sizes <= _MAX_PHASE_STEP)
        peak_evidence = np.where(is_sparse, 2 * errors, magnitude_errors)
        peak_ratios = np.exp(np.minimum(6 * peak_evidence, np.log(MAX_HIDDEN_PEAK_RATIO)))
        errors = np.minimum(errors, self._estimate_errors_by_spline())
        return is_phase_unknown, self._interval_magnitudes * np.where(is_phase_unknown, peak_ratios, errors)

    def _compute_phase_steps(self) -> Real:
        """Return the change of phase in each interval, without the half turns at modelled resonances."""
        steps = np.diff(self._logs.imag, axis=0)
        for model in self._resonance_models:
            rows = np.flatnonzero(model.contains(1j * self.w[1:]))
            neighbours = np.clip(rows[:, None] + np.arange(-3, 4), 0, len(steps) - 1)
            steps[rows] = np.median(steps[neighbours], axis=1)
        return steps

    def _estimate_errors_by_spline(self) -> Real | float:
        """Return a relative error for each interval if the data are dense, and otherwise infinity.

        It is twice the interpolant's distance from a cubic spline, plus twice that spline's error.
        """
        from scipy.interpolate import CubicSpline

        if len(self.w) < _MIN_SPLINE_POINTS or (self.w[1:] / self.w[:-1]).max() > _FREQUENCY_RATIOS[0]:
            return np.inf
        x = np.log(self.w)
        interior = x[:-1] + np.diff(x) * np.array([[0.25], [0.5], [0.75]])
        distances = np.abs(self._interpolant(interior) @ [1, 1j] - CubicSpline(x, self._logs)(interior))
        return 2 * (distances.max(axis=0) + estimate_spline_errors(x, self._logs))


def limit_to_nyquist(w: Real, period: float) -> Real:
    """Return the increasing frequencies `w` up to the Nyquist frequency of `period`; all if that is zero."""
    if not period:
        return w
    errors = np.abs(w * period / np.pi - 1)
    if errors.min() <= NYQUIST_TOLERANCE:
        return np.append(w[: errors.argmin()], np.pi / period)
    return w[w * period < np.pi]


def _estimate_interpolation_errors(x: Real, values: Real) -> Real:
    """Return each interval's larger distance of its end `values` from their neighbours' chord over `x`."""
    fractions = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    distances = np.abs(values[1:-1] - values[:-2] - fractions * (values[2:] - values[:-2]))
    distances = np.concatenate([distances[:1], distances, distances[-1:]])
    return np.maximum(distances[1:], distances[:-1])
