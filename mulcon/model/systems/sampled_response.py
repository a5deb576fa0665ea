"""A measured frequency response behind a zero-order hold and a sampler.

The sampled response is a sum over the aliases `v = w + 2 pi k/T` of each frequency w:

    G*(w) = sum over k of G(jv) (1 - exp(-jwT))/(jvT)

The error discs of the data are summed in the same way, so an alias whose phase is unknown, as above the data,
only enlarges the radius.
"""

import math
from functools import cached_property
from typing import override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.error_bound import ALIAS_COUNT
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.measured import ErrorDiscs, MeasuredSystem, NonparametricSystem
from mulcon.model.timebase import fold_below_nyquist
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.grids import deduplicate_grid
from mulcon.numerics.tolerances import TINY

#: The bound on the far aliases ends this factor above the data. With a constant gain their sum diverges
#: logarithmically; at this factor it is about twice the error that feedthrough causes.
_TAIL_RATIO = 30
#: The number of frequency bands per decade, in each of which the far aliases share one bound on the gain.
_BANDS_PER_DECADE = 20


class SampledResponse(NonparametricSystem):
    """The continuous measured response `data`, from inputs held for `period` to sampled outputs."""

    def __init__(self, data: MeasuredSystem, period: float) -> None:
        """Sample `data` at `period`. Raise MulconError if they are too high in frequency for it.

        That is so if `data` begins too late, or has an undamped mode too fast for `period`.
        """
        self.data, self.shape, self.period = data, data.shape, period
        self._nyquist_frequency = nyquist = math.pi / period
        if (fourth := data.w[3]) > nyquist:
            raise MulconError(
                f"fewer than 4 of the measured frequencies are below the Nyquist frequency, {nyquist:.4g}",
                f"Use a period below {math.pi / fourth:.3g}, or measure at lower frequencies.",
            )
        if (fastest := data.undamped_poles.imag.max(initial=0)) >= nyquist:
            raise MulconError(
                f"the data have an undamped resonance at {fastest:.4g}, which is not below the Nyquist "
                f"frequency, {nyquist:.4g}, so its alias has no bound",
                f"Use a period below {math.pi / fastest:.3g}, or 'fit' a model first.",
            )
        self._alias_count = min(math.ceil(data.measured_band[1] / (2 * nyquist)), ALIAS_COUNT)
        #: These aliases are symmetric about zero at the Nyquist frequency, so the response is real there.
        self._alias_offsets = 2 * nyquist * np.arange(-self._alias_count, self._alias_count)[:, None]

    @property
    @override
    def measured_band(self) -> tuple[float, float]:
        """The band of the data, up to the Nyquist frequency."""
        low, high = self.data.measured_band
        return low, min(high, self._nyquist_frequency)

    @cached_property
    def w(self) -> Real:
        """The positive aliases of the measured frequencies. The error discs are smooth between them."""
        w = self._fold_frequencies(
            self.data.w[self.data.w <= 2 * self._alias_count * self._nyquist_frequency]
        )
        return deduplicate_grid(np.append(w[w >= self.data.w[0]], self._nyquist_frequency))

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the sum over the aliases of each point `s` of the interpolated data times the hold."""
        aliases, holds = self._compute_aliases(s)
        return _sum_aliases(holds, self.data.evaluate(aliases))

    def compute_error_discs(self, w: Real) -> ErrorDiscs:
        """Return the discs that contain the true sampled response at the frequencies `w`."""
        w = np.minimum(w, self._nyquist_frequency)
        aliases, holds = self._compute_aliases(1j * w)
        centres, radii = self.data.compute_error_discs(np.abs(aliases.imag))
        centres = np.where(aliases.imag[:, None, None] < 0, centres.conj(), centres)
        tail = np.sin(w * self.period / 2)[:, None, None] * self._far_alias_bound
        return ErrorDiscs(_sum_aliases(holds, centres), _sum_aliases(np.abs(holds), radii) + tail)

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """The integrators, the declared unstable poles and the undamped modes of the data."""
        return self.data.poles

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        """The corners and resonances of the data, folded to below the Nyquist frequency."""
        roots = fold_below_nyquist(self.data.corner_roots, self.period)
        return roots.real + 1j * np.abs(roots.imag)

    @cached_property
    @override
    def grid_frequencies(self) -> Real:
        """The grid frequencies of the data and their aliases."""
        w = self.data.grid_frequencies
        return np.unique(self._fold_frequencies(w[w <= 2 * self._alias_count * self._nyquist_frequency]))

    def _fold_frequencies(self, w: Real) -> Real:
        """Return the alias of each of `w` from zero to the Nyquist frequency."""
        return np.abs(fold_below_nyquist(1j * w, self.period).imag)

    def _compute_aliases(self, s: Complex) -> tuple[Complex, Complex]:
        """Return the flattened aliases of the points `s`, and the hold's gain at each as [alias, point]."""
        s = fold_below_nyquist(s, self.period)
        aliases = s + 1j * self._alias_offsets
        exponents = np.where(aliases == 0, TINY, aliases * self.period)
        return aliases.ravel(), -np.expm1(-exponents[self._alias_count]) / exponents

    @cached_property
    def _far_alias_bound(self) -> Real:
        """A bound on the sum over the aliases that `evaluate` omits, without the factor `sin(w T/2)`.

        One alias lies between m and m + 1 times the Nyquist frequency for each m. The hold's gain there is at
        most `2 sin(w T/2)/(pi m)`.
        """
        first, measured = 2 * self._alias_count, self.data.w
        last = _TAIL_RATIO * max(first, measured[-1] / self._nyquist_frequency)
        band_count = round(_BANDS_PER_DECADE * math.log10(last / first))
        edges = np.unique(np.rint(np.geomspace(first, last, band_count)))
        edge_frequencies = edges * self._nyquist_frequency
        # The gain peaks at the data, between them where the phase is unknown, and at resonances.
        candidates = np.concatenate(
            [measured, np.sqrt(measured[1:] * measured[:-1]), self.data.corner_roots.imag]
        )
        w = np.union1d(edge_frequencies, candidates[candidates > edge_frequencies[0]])
        centres, radii = self.data.compute_error_discs(w)
        gains, starts = np.abs(centres) + radii, np.searchsorted(w, edge_frequencies)
        peaks = np.maximum(np.maximum.reduceat(gains, starts)[:-1], gains[starts[1:]])
        return np.tensordot(
            2 / np.pi * np.diff(np.log(edges - 0.5)), peaks, 1
        )  # the integral bounds sum(1/m)


def _sum_aliases[Values: (Real, Complex)](weights: Values, values: Values) -> Values:
    """Return the sum over aliases of `weights` [alias, point] times the flattened matrices `values`."""
    return np.einsum("ap,apij->pij", weights, values.reshape(*weights.shape, *values.shape[1:]))
