"""Poles with error estimates, and their classification against the imaginary axis."""

from dataclasses import dataclass

import numpy as np

from mulcon.model.timebase import convert_operator_to_s, convert_s_to_operator
from mulcon.numerics.arrays import EPS, Complex, Mask, Real, find_strong_components
from mulcon.numerics.linear_algebra import compute_similarity_scales
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, OFF_AXIS_DIRECTION, ROUND_OFF

#: The relative error assumed in a matrix, from forming it and from reducing it.
_MATRIX_ERROR = 20 * EPS
#: An error above this fraction of the largest pole belongs to a cluster that round-off has scattered.
_SCATTERED_ERROR_RATIO = 1e-2
#: The error of a cluster's mean, as a fraction of the error of its members.
_MEAN_ERROR_RATIO = 1e-3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Poles, repeated by multiplicity. Each true pole lies within its entry of `errors` of its value."""

    values: Complex
    errors: Real

    @staticmethod
    def concatenate(spectra: list[Spectrum]) -> Spectrum:
        """Return one spectrum with the poles of all `spectra`."""
        return Spectrum(
            np.concatenate([np.zeros(0, complex), *(spectrum.values for spectrum in spectra)]),
            np.concatenate([np.zeros(0), *(spectrum.errors for spectrum in spectra)]),
        )

    @property
    def is_unstable(self) -> Mask:
        """For each pole, whether it lies right of the imaginary axis by more than its error."""
        return self.values.real > self.errors

    @property
    def is_on_axis(self) -> Mask:
        """For each pole, whether it lies within its error of the imaginary axis."""
        return np.abs(self.values.real) <= self.errors

    @property
    def is_not_stable(self) -> Mask:
        """For each pole, whether it is unstable or on the axis."""
        return self.is_unstable | self.is_on_axis

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether some poles count as on the axis only because round-off has scattered their cluster widely.

        A cluster's mean is far more accurate than its members, so a cluster on the axis has its mean there.
        """
        is_scattered = self.errors > _SCATTERED_ERROR_RATIO * np.abs(self.values).max(initial=0)
        is_mean_off_axis = np.abs(self.values.real) > _MEAN_ERROR_RATIO * self.errors
        return bool((self.is_on_axis & is_scattered & is_mean_off_axis).any())

    @property
    def unstable_count(self) -> int | None:
        """The number of unstable poles.

        None if a pole counts as on the axis only because its error is large.
        """
        moduli = np.abs(self.snap_to_axes())
        min_modulus = moduli[moduli > 0].min(initial=np.inf)
        for pole, error in zip(self.values[self.is_on_axis], self.errors[self.is_on_axis]):
            multiplicity = int((np.abs(self.values - pole) <= error).sum())
            if error > compute_axis_tolerance(multiplicity) * max(abs(pole), min_modulus):
                return None
        return int(self.is_unstable.sum())

    def convert_to_s_plane(self, period: float) -> Spectrum:
        """Convert these values of the delta operator of `period` to s. A `period` of zero changes nothing."""
        z_moduli = np.abs(1 + self.values * period)
        return Spectrum(convert_operator_to_s(self.values, period), self.errors / np.maximum(z_moduli, 0.5))

    def snap_to_axes(self) -> Complex:
        """Return the values, with zero for each real or imaginary part that is within the error."""
        imaginary = np.where(np.abs(self.values.imag) <= self.errors, 0, self.values.imag)
        return np.where(self.is_on_axis, 0, self.values.real) + 1j * imaginary


def append_conjugates(upper_roots: Complex) -> Complex:
    """Return `upper_roots`, followed by the conjugate of each that lies above the real axis."""
    return np.concatenate([upper_roots, upper_roots[upper_roots.imag > 0].conj()])


def compute_axis_tolerance(multiplicity: int) -> float:
    """Return the maximum relative error with which a pole of `multiplicity` counts as on the axis.

    Round-off splits an m-fold root by the mth root of its own size.
    """
    return max(NEGLIGIBLE_RATIO, float(ROUND_OFF ** (1 / max(multiplicity, 1))))


def compute_spectrum(a: Real, term_magnitudes: Real | None = None) -> Spectrum:
    """Return the eigenvalues of `a` with errors, if its entries are sums of terms of `term_magnitudes`.

    Each irreducible diagonal block is balanced and solved separately, so that a fast subsystem cannot blur a
    slow one that it only drives. An error is `eps |A| / |y* x|` for unit left and right eigenvectors
    (Wilkinson), which is a first-order estimate and not a bound. Eigenvalues within each other's errors are
    one repeated eigenvalue that round-off has split, and are replaced by their mean.
    """
    magnitudes = np.abs(a) if term_magnitudes is None else term_magnitudes
    blocks = [np.ix_(block, block) for block in find_strong_components(magnitudes > 0)]
    return Spectrum.concatenate([_compute_block_spectrum(a[block], magnitudes[block]) for block in blocks])


def _compute_block_spectrum(a: Real, magnitudes: Real) -> Spectrum:
    """Return the spectrum of the irreducible matrix `a`, whose entries have round-off on `magnitudes`."""
    if len(a) == 1:
        return Spectrum(a[0].astype(complex), _MATRIX_ERROR * magnitudes[0])
    from scipy import linalg

    scales = compute_similarity_scales(magnitudes)
    a, norm = a * scales / scales[:, None], float(np.linalg.norm(magnitudes * scales / scales[:, None], 1))
    values, left, right = linalg.eig(a, left=True)
    distances = np.abs(values[:, None] - values)
    nearest = np.partition(distances, 1, axis=1)[:, 1]
    errors = _MATRIX_ERROR * norm / np.maximum(np.abs((left.conj() * right).sum(axis=0)), EPS)
    # The first-order estimate is infinite for an exactly repeated eigenvalue.
    errors = np.minimum(errors, np.maximum(100 * nearest, np.sqrt(_MATRIX_ERROR) * norm))
    for cluster in find_strong_components(distances <= 2 * np.minimum(errors[:, None], errors)):
        if len(cluster) > 1:
            centre = values[cluster].mean()
            spread = np.abs(values[cluster] - centre).max()
            min_radius = 2 * spread + min(errors[cluster].min(), 100 * _MATRIX_ERROR * norm)
            errors[cluster] = _estimate_pseudospectral_radius(a, centre, min_radius, EPS * norm / 4)
            values[cluster] = centre
    return Spectrum(values, errors)


def _estimate_pseudospectral_radius(
    a: Real, centre: complex, min_radius: float, perturbation: float
) -> float:
    """Estimate how far a `perturbation` of that norm can move the repeated eigenvalue `centre` of `a`.

    The result is at least `min_radius`. A point x is an eigenvalue of a perturbed matrix if the smallest
    singular value of `xI - A` is below the norm (Trefethen and Embree 2005). The spread of the computed
    copies cannot show this if the QR algorithm has dropped a tiny entry, such as the one that closes a long
    chain of equal lags.
    """
    radius = min_radius
    while np.linalg.svdvals((centre + radius * OFF_AXIS_DIRECTION) * np.eye(len(a)) - a)[-1] < perturbation:
        radius *= 4
    return radius


def evaluate_log_pole_polynomial(x: Complex, poles: Spectrum, period: float) -> tuple[Complex, Real]:
    """Return the log of the monic polynomial with the s-plane `poles`, and its relative error, at `x`.

    `x` are values of the operator of `period`. Only a repeated pole has a large error, and there the errors
    of the copies cancel to first order.
    """
    differences = x[:, None] - convert_s_to_operator(poles.values, period)
    return np.log(differences).sum(axis=1), (np.abs(poles.errors / differences) ** 2).sum(axis=1)
