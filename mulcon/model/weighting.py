"""Frequency-dependent weights on performance and on multiplicative uncertainty.

A weight is a rational function of s. It is evaluated at `s = jw`, also in a sampled design.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from mulcon.errors import MulconError
from mulcon.model.expressions.expression import Expression, ExpressionMatrix
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.systems.transfer_matrix import TransferMatrix

type WeightKind = Literal["s", "ks", "t", "input", "output"]
PERFORMANCE_KINDS: tuple[WeightKind, ...] = ("s", "ks", "t")
UNCERTAINTY_KINDS: tuple[WeightKind, ...] = ("input", "output")
WEIGHT_KINDS = (*PERFORMANCE_KINDS, *UNCERTAINTY_KINDS)
#: These have a channel for each input of the plant. The others have one for each output.
INPUT_KINDS: tuple[WeightKind, ...] = ("ks", "input")

#: One weight for all channels, or one for each. Empty if there is none.
type WeightRow = tuple[Expression, ...]


@dataclass(frozen=True)
class Weighting:
    """The weights of a design, by kind. It is false if there are none."""

    #: W1, W2 and W3 in `[W1 S; W2 K S; W3 T]`.
    s: WeightRow = ()
    ks: WeightRow = ()
    t: WeightRow = ()
    #: W in `G (I + W Δ)` and in `(I + W Δ) G`, where Δ is complex and diagonal.
    input: WeightRow = ()
    output: WeightRow = ()

    def __bool__(self) -> bool:
        return bool(self.rows)

    @property
    def rows(self) -> Mapping[WeightKind, WeightRow]:
        """The weights that are set, by kind."""
        return {kind: row for kind in WEIGHT_KINDS if (row := getattr(self, kind))}

    @property
    def has_uncertainty(self) -> bool:
        """Whether the inputs or outputs have a weighted uncertainty."""
        return bool(self.input or self.output)

    @property
    def corner_frequencies(self) -> list[float]:
        """The frequencies at which any weight changes its slope, or an integrating one passes 1."""
        return list_corner_frequencies(weight for row in self.rows.values() for weight in row)

    def with_weight(self, kind: WeightKind, matrix: ExpressionMatrix, shape: tuple[int, int]) -> Weighting:
        """Return the weighting with `matrix` as the weight of `kind`, for a plant of `shape`.

        Zeros for all channels remove the weight. Raise MulconError if it is invalid.
        """
        signal, count = ("input", shape[1]) if kind in INPUT_KINDS else ("output", shape[0])
        if len(matrix) == len(matrix[0]) == count and _is_diagonal(matrix):
            matrix = (tuple(matrix[i][i] for i in range(count)),)
        row = tuple(entry for entries in matrix for entry in entries)
        if 1 not in (len(matrix), len(matrix[0])) or len(row) not in (1, count):
            raise MulconError(
                f"the weight '{kind}' is {len(matrix)}×{len(matrix[0])}, but must be one expression"
                + (f" or a row of {count}, or be diagonal" if count > 1 else ""),
                f"Give one weight for all the plant's {signal}s, or one for each, as in [1, 2/(s+1)].",
            )
        for weight in row:
            _validate_weight(weight)
        changes: dict[str, Any] = {kind: row if any(weight.numerator for weight in row) else ()}
        return replace(self, **changes)

    def serialize(self) -> dict[str, list[str]] | None:
        """Return the weights for a design file, exact to the last bit; None if there are none."""
        return {kind: list(map(serialize_expression, row)) for kind, row in self.rows.items()} or None


def list_corner_frequencies(weights: Iterable[Expression]) -> list[float]:
    """Return the magnitudes of the nonzero roots of `weights`, and where a pure integrator's gain is 1."""
    corners = []
    for zpk in (term.rational.zpk for weight in weights for term in weight.terms):
        roots = [abs(root) for root in (*zpk.zeros, *zpk.poles) if root]
        corners += roots or [abs(zpk.gain) ** (1 / zpk.relative_degree)] if len(zpk.poles) else []
    return list(map(float, corners))


def _is_diagonal(matrix: ExpressionMatrix) -> bool:
    """Return whether every entry of `matrix` off its diagonal is zero."""
    return not any(entry.numerator for i, row in enumerate(matrix) for entry in (*row[:i], *row[i + 1 :]))


def _validate_weight(weight: Expression) -> None:
    """Raise MulconError unless `weight` is rational in s, proper, and stable except for integrators."""
    subject = f"the weight {serialize_expression(weight, 4):.60}"
    if weight.variable not in ("s", ""):
        raise MulconError(
            f"{subject} is a function of {weight.variable}",
            "Write it in s. A sampled design evaluates it at s = jω, up to the Nyquist frequency.",
        )
    if weight.denominators or any(term.delay for term in weight.terms):
        raise MulconError(f"{subject} has dead time", "Give a rational weight: only its magnitude matters.")
    if not (system := TransferMatrix(((weight,),))).is_proper:
        raise MulconError(
            f"{subject} is improper, so it is unbounded at high frequency",
            "Add a fast pole for each excess zero, as in (s+1)/(0.001s+1).",
        )
    poles = system.poles.snap_to_axes()
    if len(unstable := poles[poles.real > 0]):
        raise MulconError(
            f"{subject} is unstable: a pole has the real part {unstable[0].real:.4g}",
            "Mirror that pole into the left half-plane, which leaves the magnitude unchanged.",
        )
    if len(undamped := poles[(poles.real == 0) & (poles.imag > 0)]):
        raise MulconError(
            f"{subject} is not stable: it has undamped poles at ±{undamped[0].imag:.4g}j",
            "Give them some damping. Only an integrator may lie on the imaginary axis.",
        )
