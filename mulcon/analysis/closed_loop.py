"""The closed loop at points of the s-plane.

With `F = I + L` and `S = F^-1`, one inversion gives every exact locus: `k_i h_i = (S L)_ii / S_ii`.
Every analysis and the tuner evaluate the closed loop through `ClosedLoopMatrices`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from mulcon.model.argument_principle import CharacteristicFunction
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import Complex, Real, get_diagonals
from mulcon.numerics.grids import evaluate_in_chunks
from mulcon.numerics.linear_algebra import compute_log_determinant, invert_or_nan
from mulcon.numerics.tolerances import HUGE, NEGLIGIBLE_RATIO, SUM_ROUND_OFF, TINY

#: Where the loop is broken: at the plant's inputs, at its outputs, or at both.
type BreakPoint = Literal["input", "output", "joint"]

#: The relative error in det F above which its phase is unreliable.
MAX_DETERMINANT_ERROR = 1e-3
#: An entry below this fraction of the largest entry is round-off.
_DECOUPLED_RATIO = 1e-11
_COFACTOR_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


class ClosedLoopMatrices:
    """The closed-loop matrices for values of the open loop L, each computed on first use.

    `open_loop` is indexed [..., row, column], with any leading axes. Results are NaN at a closed-loop pole.
    T is `S L` and the loci are `T_ii / S_ii`, because `I - S` and `1/S_ii - 1` cancel at low gain.
    """

    def __init__(self, open_loop: Complex) -> None:
        self.open_loop = open_loop

    @cached_property
    def return_difference(self) -> Complex:
        """The return difference `F = I + L`, where L is the open loop."""
        return np.eye(self.open_loop.shape[-1]) + self.open_loop

    @cached_property
    def log_det(self) -> Complex:
        """The complex logarithm of the return difference's determinant, with the phase wrapped."""
        if (determinant := self._explicit_determinant) is None:
            return compute_log_determinant(self.return_difference)
        return np.log(np.abs(determinant)) + 1j * np.angle(determinant)

    @cached_property
    def sensitivity(self) -> Complex:
        """The sensitivity `S = (I + L)^-1`."""
        if (determinant := self._explicit_determinant) is None:
            return invert_or_nan(self.return_difference)
        return self.return_difference[..., ::-1, ::-1].mT * _COFACTOR_SIGNS / determinant[..., None, None]

    @cached_property
    def _explicit_determinant(self) -> Complex | None:
        """det F of two loops by formula. None for other sizes, or if it may have overflowed or vanished.

        LAPACK's overhead for each matrix would otherwise dominate sweeps and worst-case searches.
        """
        if (f := self.return_difference).shape[-1] != 2:
            return None
        determinant = f[..., 0, 0] * f[..., 1, 1] - f[..., 0, 1] * f[..., 1, 0]
        magnitudes = np.abs(determinant)
        return determinant if ((magnitudes > TINY**2) & (magnitudes < HUGE**2)).all() else None

    @cached_property
    def complementary_sensitivity(self) -> Complex:
        """The complementary sensitivity `T = (I + L)^-1 L`."""
        return self.sensitivity @ self.open_loop

    @property
    def sensitivity_diagonal(self) -> Complex:
        """The diagonal of the sensitivity, `S_ii = 1/(1 + k_i h_i)`, indexed [..., loop]."""
        return get_diagonals(self.sensitivity)

    @cached_property
    def complementary_diagonal(self) -> Complex:
        """The diagonal of the complementary sensitivity T, indexed [..., loop]."""
        return np.asarray(np.einsum("...ij,...ji->...i", self.sensitivity, self.open_loop))

    @cached_property
    def loci(self) -> Complex:
        """The exact loci `k_i h_i`, indexed [..., loop]."""
        if self.sensitivity_diagonal.shape[-1] == 1:  # L itself, which also exists at a closed-loop pole
            return self.open_loop[..., 0]
        return self.complementary_diagonal / self.sensitivity_diagonal

    def estimate_determinant_error(self, magnitudes: Real) -> Real:
        """Return the relative error in det F if the round-off in L is proportional to `magnitudes`.

        It is the first-order bound `sum |S_ij| |dF_ji|`, and is infinite where S does not exist.
        """
        scales = np.eye(magnitudes.shape[-1]) + magnitudes
        error = SUM_ROUND_OFF * np.einsum("...ij,...ji->...", np.abs(self.sensitivity), scales)
        return np.asarray(np.fmin(error, np.inf))


class FeedbackMatrices(ClosedLoopMatrices):
    """The closed-loop matrices for values of a plant `g` and of the total feedback `k`, from -y to u.

    The inherited matrices are those of `L = G K`, at the plant's outputs. Leading axes are broadcast.
    """

    def __init__(self, g: Complex, k: Complex) -> None:
        super().__init__(g @ k)
        self.g, self.k = g, k

    @classmethod
    def from_loop(cls, loop: Loop, s: Complex) -> Self:
        """Evaluate the bare plant and the total feedback of `loop` at the points `s`."""
        return cls(loop.plant.evaluate(s), loop.evaluate_control_law(s).feedback)

    @cached_property
    def control_sensitivity(self) -> Complex:
        """The control sensitivity `K S = K (I + G K)^-1`."""
        return self.k @ self.sensitivity

    @cached_property
    def input_sensitivity(self) -> Complex:
        """`(I + K G)^-1`, formed as `I - K S G`. Its error is absolute, not relative."""
        return np.eye(self.g.shape[-1]) - self.control_sensitivity @ self.g

    @cached_property
    def joint_sensitivity(self) -> Complex:
        """`(I + [0 K; -G 0])^-1`, for the loop broken at the plant's inputs and outputs, inputs first."""
        return np.block(
            [
                [self.input_sensitivity, -self.control_sensitivity],
                [self.sensitivity @ self.g, self.sensitivity],
            ]
        )

    def get_balanced_sensitivity(self, break_point: BreakPoint) -> Complex:
        """Return `(S - T)/2 = S - I/2` for the loop broken at `break_point`."""
        match break_point:
            case "input":
                sensitivity = self.input_sensitivity
            case "output":
                sensitivity = self.sensitivity
            case "joint":
                sensitivity = self.joint_sensitivity
        return sensitivity - np.eye(sensitivity.shape[-1]) / 2


class ClosedLoopResponse(NamedTuple):
    """The part of `ClosedLoopMatrices` that a frequency sweep stores, with a row for each point."""

    log_det: Complex
    #: The relative error in det F due to round-off in L.
    determinant_error: Real
    #: The diagonals of S, T and F.
    s: Complex
    t: Complex
    f: Complex

    @property
    def loci(self) -> Complex:
        """The exact loci `k_i h_i`."""
        return self.t / self.s


def evaluate_closed_loop(open_loop: Complex) -> ClosedLoopResponse:
    """Return the closed-loop response for the values `open_loop` of L. It is NaN at a closed-loop pole."""
    matrices = ClosedLoopMatrices(open_loop)
    return ClosedLoopResponse(
        matrices.log_det,
        matrices.estimate_determinant_error(np.abs(open_loop)),
        matrices.sensitivity_diagonal.copy(),  # a view would keep the whole matrices in memory
        matrices.complementary_diagonal,
        get_diagonals(matrices.return_difference).copy(),
    )


def evaluate_closed_loop_at(loop: Loop, s: Complex) -> ClosedLoopResponse:
    """Return the closed-loop response of `loop` at the points `s`."""
    return evaluate_in_chunks(lambda rows: evaluate_closed_loop(loop.evaluate(s[rows])), len(s), loop.size**2)


def evaluate_exact_loci(open_loop: Complex) -> Complex:
    """Return the exact loci `k_i h_i` for the values `open_loop` of L, indexed [..., loop]."""
    return ClosedLoopMatrices(open_loop).loci


def evaluate_exact_loci_at(loop: Loop, s: Complex) -> Complex:
    """Return the exact loci of `loop` at the points `s`, indexed [point, loop]."""
    return evaluate_in_chunks(lambda rows: evaluate_exact_loci(loop.evaluate(s[rows])), len(s), loop.size**2)


def evaluate_return_difference_at(loop: Loop, s: Complex) -> Complex:
    """Return `F = I + L` of `loop` at the points `s`."""
    return ClosedLoopMatrices(loop.evaluate(s)).return_difference


def estimate_determinant_error(loop: Loop, s: Complex) -> Real:
    """Return the relative error in det F of `loop` at the points `s`, including round-off in forming L.

    That matters next to a pole on the axis: a K1 that is singular except for round-off would otherwise
    appear to move an integrator that it cannot reach.
    """
    return ClosedLoopMatrices(loop.evaluate(s)).estimate_determinant_error(loop.evaluate_magnitude_bound(s))


def build_characteristic_function(loop: Loop) -> CharacteristicFunction:
    """Return the function whose zeros are the closed-loop poles of `loop`, hidden modes included."""
    return CharacteristicFunction(
        lambda s: evaluate_return_difference_at(loop, s),
        loop.poles.values,
        loop.period,
        loop.size * loop.max_delay,
    )


def evaluate_exact_transfer_functions(loop: Loop, s: Complex) -> Complex:
    """Return each h_i of `loop` at the points `s`: entry (i, i) of Q with only loop i open."""
    q, k2 = loop.evaluate_q(s), loop.evaluate_k2(s)
    values = np.empty((len(s), loop.size), complex)
    for i in range(loop.size):  # not from the full S, which does not exist at a closed-loop pole
        other_controllers = np.where(np.arange(loop.size) == i, 0, k2)
        sensitivity = ClosedLoopMatrices(q * other_controllers[:, None, :]).sensitivity
        values[:, i] = (sensitivity[:, i] * q[:, :, i]).sum(axis=1)
    return values


def evaluate_limit(
    function: Callable[[Complex], Complex], s: complex, radius: float, scales: Real | float = 0.0
) -> Complex:
    """Return the limit of `function` at `s`, as its mean on a circle of the given `radius`.

    An entry that has a pole at `s` is infinite. No other pole may lie within a few radii. `scales` has each
    entry's magnitude elsewhere, beside which a small pole is round-off.
    """
    circle = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
    values = function(s + radius * circle)
    laurent_series = np.fft.fft(values, axis=0) / len(circle)
    magnitudes = np.abs(values).max(axis=0)
    # An entry that is only round-off, such as a decoupled one, has no pole however noisy it is.
    threshold = np.maximum(
        NEGLIGIBLE_RATIO * np.maximum(magnitudes, scales), _DECOUPLED_RATIO * magnitudes.max()
    )
    has_pole = np.abs(laurent_series[8:]).max(axis=0) > threshold
    return np.where(has_pole, np.inf, laurent_series[0])


def compute_locus_gain_derivatives(open_loop: Complex) -> Complex:
    """Return `d log(k_i h_i) / d log k_j` for the values `open_loop` of L, indexed [..., i, j].

    It is `-T_ij T_ji / (S_ii T_ii)`, and 1 on the diagonal.
    """
    matrices = ClosedLoopMatrices(open_loop)
    t = matrices.complementary_sensitivity
    off_diagonal = -t * t.mT / (matrices.sensitivity_diagonal * get_diagonals(t))[..., None]
    return np.where(np.eye(open_loop.shape[-1]), 1, off_diagonal)
