"""A frequency-dependent bound on the difference between a model and the real plant."""

from dataclasses import dataclass, replace

import numpy as np

from mulcon.numerics.arrays import Real
from mulcon.numerics.tolerances import TINY

#: Aliases on each side of a frequency that are summed term by term. One term bounds all the others.
ALIAS_COUNT = 16


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """A radius for each entry of G, interpolated linearly in log radius against log frequency.

    Up to `max_frequency`, `|real - model| <= radius`. Above it the phase is unknown, and the radius bounds
    the gains of both the real plant and the model. The radii are constant outside `frequencies`.
    """

    #: Strictly increasing and positive.
    frequencies: Real
    #: As [frequency, output, input].
    radii: Real
    max_frequency: float

    def evaluate(self, w: Real, period: float = 0.0) -> Real:
        """Return the radii at the frequencies `w`, as [frequency, output, input].

        With a sampling `period`, they are those of the plant between a zero-order hold and a sampler: the
        sum over all aliases of the radius times the gain of the hold. That series converges only if the
        plant rolls off, so an alias above `max_frequency` is attenuated by a further `max_frequency / w`.
        """
        if not period:
            return self._interpolate(w)
        sampling_frequency = 2 * np.pi / period
        orders = np.arange(-ALIAS_COUNT, ALIAS_COUNT + 1)[:, None]
        aliases = np.abs(w + sampling_frequency * orders)
        weights = np.abs(np.sinc(aliases / sampling_frequency))
        # Where the phase of an alias is unknown, the error is at most the sum of two gains.
        is_unmeasured = (aliases > self.max_frequency) & (orders != 0)
        weights[is_unmeasured] *= 2 * self.max_frequency / aliases[is_unmeasured]
        radii = self._interpolate(aliases.ravel()).reshape(*aliases.shape, *self.radii.shape[1:])
        remainder = np.abs(np.sin(w * period / 2))[:, None, None] * self._sum_far_aliases(sampling_frequency)
        return np.asarray(np.einsum("af,afij->fij", weights, radii) + remainder)

    def get_breakpoints(self, period: float = 0.0) -> Real:
        """Return the frequencies at which the radii may peak, aliased for any sampling `period`."""
        if not period:
            return self.frequencies
        nyquist_frequency = np.pi / period
        folded = np.abs((self.frequencies + nyquist_frequency) % (2 * nyquist_frequency) - nyquist_frequency)
        return np.unique(np.append(folded[folded > 0], nyquist_frequency))

    def scale(self, gains: Real, time_scales: Real) -> ErrorBound:
        """Return the bound for a plant whose entry ij is `gains[i, j] G_ij(time_scales[i, j] s)`."""
        if (time_scales == 1).all():
            return replace(self, radii=self.radii * np.abs(gains))
        frequencies = np.unique(self.frequencies[:, None] / np.unique(time_scales))
        radii = np.empty((len(frequencies), *gains.shape))
        for i, j in np.ndindex(gains.shape):
            radii[:, i, j] = self._interpolate_entry(frequencies * time_scales[i, j], i, j)
        return ErrorBound(frequencies, radii * np.abs(gains), self.max_frequency / float(time_scales.max()))

    def _sum_far_aliases(self, sampling_frequency: float) -> Real:
        """Bound the summed radii at the aliases beyond `ALIAS_COUNT` multiples of `sampling_frequency`.

        The bound omits the hold's factor `|sin(w T / 2)|`.
        A sum of evenly spaced samples is at most the integral over the spacing, plus the total variation.
        """
        cutoff = ALIAS_COUNT * sampling_frequency
        ends = max(cutoff, self.frequencies[-1]) * np.geomspace(1, 1e4, 20)
        w = np.unique(np.concatenate([[cutoff], self.frequencies[self.frequencies > cutoff], ends]))
        attenuations = np.where(w > self.max_frequency, 2 * self.max_frequency / w, 1)
        radii = self._interpolate(w) * attenuations[:, None, None]
        variation = np.abs(np.diff(radii * (sampling_frequency / w)[:, None, None], axis=0)).sum(axis=0)
        return np.asarray(2 / np.pi * (np.trapezoid(radii, np.log(w), axis=0) + variation))

    def _interpolate(self, w: Real) -> Real:
        """Interpolate the radii at the frequencies `w`, as [frequency, output, input]."""
        entries = [self._interpolate_entry(w, i, j) for i, j in np.ndindex(self.radii.shape[1:])]
        return np.stack(entries, axis=1).reshape(len(w), *self.radii.shape[1:])

    def _interpolate_entry(self, w: Real, i: int, j: int) -> Real:
        """Interpolate the radius of entry (`i`, `j`) at the frequencies `w`, linearly on log-log axes."""
        log_radii = np.log(self.radii[:, i, j] + TINY)
        return np.asarray(np.exp(np.interp(np.log(w + TINY), np.log(self.frequencies), log_radii)))
