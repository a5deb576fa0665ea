"""The weighted closed loop N, whose mu measures performance and robustness.

N maps the perturbations' outputs, and a disturbance w at the plant's outputs, to the perturbations' inputs
and the weighted errors. Each entry is a weight times an entry of the joint sensitivity J, less a constant:

                        input   output   w
    input: W u          -T_I    -K S     -K S
    output: W G u        S G    -T       -T
    s: W1 y              S G     S        S
    ks: W2 u            -T_I    -K S     -K S
    t: W3 (y - w)        S G     S       -T

Closing the perturbations around it leaves `[W1 S; -W2 K S; -W3 T]` of the perturbed plant.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, build_zero_matrix
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.weighting import (
    INPUT_KINDS,
    PERFORMANCE_KINDS,
    UNCERTAINTY_KINDS,
    WeightKind,
    list_corner_frequencies,
)
from mulcon.numerics.arrays import Complex, Indices, Real

type MeasureName = Literal["nominal_performance", "robust_stability", "robust_performance"]

#: The weights that each measure includes.
MEASURE_KINDS: dict[MeasureName, tuple[WeightKind, ...]] = {
    "nominal_performance": PERFORMANCE_KINDS,
    "robust_stability": UNCERTAINTY_KINDS,
    "robust_performance": (*UNCERTAINTY_KINDS, *PERFORMANCE_KINDS),
}


class WeightedChannel(NamedTuple):
    """One row of N: the `weight` of `kind` on the plant's input or output number `signal`, from zero."""

    kind: WeightKind
    signal: int
    weight: Expression


@dataclass(frozen=True, eq=False)
class Interconnection:
    """The structure of N for the `channels`, the uncertain ones first, around a plant of `shape`."""

    channels: tuple[WeightedChannel, ...]
    shape: tuple[int, int]

    @cached_property
    def uncertain_count(self) -> int:
        """The number of scalar perturbations."""
        return sum(channel.kind in UNCERTAINTY_KINDS for channel in self.channels)

    @property
    def block_count(self) -> int:
        """The number of blocks for mu: the scalars, and a full block for any performance."""
        return min(self.uncertain_count + 1, len(self.channels))

    @property
    def has_integrator(self) -> bool:
        """Whether a weight is unbounded at zero frequency."""
        return bool(self._weight_loop.poles.is_on_axis.any())

    @cached_property
    def corner_frequencies(self) -> Real:
        """The corner frequencies of the weights."""
        return np.array(list_corner_frequencies(channel.weight for channel in self.channels))

    def build_grid(self, high: float) -> Real:
        """Return frequencies from zero to `high` that resolve the weights' poles and zeros."""
        return NyquistContour(self._weight_loop, ()).build_initial_grid(high)

    def evaluate_weights(self, w: Real) -> Complex:
        """Return the weights at the frequencies `w`, indexed [frequency, channel]."""
        return self._weight_loop.g.evaluate(1j * w)[:, 0]

    def assemble(self, joint: Complex, weights: Complex) -> Complex:
        """Return N from the `joint` sensitivity and the `weights`, whose leading axes are broadcast."""
        rows, columns, constants = self._layout
        return weights[..., None] * (joint[..., rows[:, None], columns] - constants)

    @cached_property
    def selectors(self) -> tuple[Real, Real]:
        """The matrices of zeros and ones for which `dN = W left dJ right`, with the weights W."""
        (rows, columns, _), identity = self._layout, np.eye(sum(self.shape))
        return identity[rows], identity[:, columns]

    @cached_property
    def _layout(self) -> tuple[Indices, Indices, Real]:
        """The row and column of J for each of those of N, and the constants to subtract."""
        (output_count, input_count), count = self.shape, self.uncertain_count
        kinds = np.array([channel.kind for channel in self.channels])[:, None]
        rows = np.array(
            [signal + input_count * (kind not in INPUT_KINDS) for kind, signal, _ in self.channels]
        )
        disturbances = input_count + np.arange(output_count if count < len(rows) else 0)
        columns = np.append(rows[:count], disturbances)
        is_direct = (kinds == "s") | ((kinds == "t") & (np.arange(len(columns)) < count))
        return rows, columns, ((rows[:, None] == columns) & ~is_direct).astype(float)

    @cached_property
    def _weight_loop(self) -> Loop:
        """An open loop whose plant is the row of weights, and so has their roots."""
        row = tuple(channel.weight for channel in self.channels)
        return Loop.from_feedback(TransferMatrix((row,)), TransferMatrix(build_zero_matrix(len(row), 1)))


def get_interconnection(design: DesignState, name: MeasureName) -> Interconnection | None:
    """Return the structure of N for the measure `name` of `design`; None if it has no weights for that."""
    channels = tuple(channel for kind in MEASURE_KINDS[name] for channel in list_channels(design, kind))
    return _create_interconnection(channels, design.plant.g.shape) if channels else None


def list_channels(design: DesignState, kind: WeightKind) -> list[WeightedChannel]:
    """Return the channels of `design` that have a nonzero weight of `kind`.

    A single weight on S or T omits the secondaries of a cascade, which have no set points of their own.
    """
    row, count = getattr(design.settings.weighting, kind), design.plant.g.shape[kind in INPUT_KINDS]
    omitted = design.controller.cascade or () if len(row) == 1 and kind in ("s", "t") else ()
    return [
        WeightedChannel(kind, signal, weight)
        for signal, weight in enumerate(row * count if len(row) == 1 else row)
        if weight.numerator and signal not in omitted
    ]


#: Designs with equal weights share one instance, and so its cached values.
_create_interconnection = lru_cache(maxsize=32)(Interconnection)
