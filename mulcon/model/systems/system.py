"""`System`, the one interface through which analysis sees every kind of model, and its state-space form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, override

import numpy as np

from mulcon.model.error_bound import ErrorBound
from mulcon.model.realization import Realization
from mulcon.model.spectrum import Spectrum, compute_spectrum
from mulcon.model.timebase import convert_s_to_operator
from mulcon.numerics.arrays import Complex, Real, compute_delay_factors, suppress_fp_warnings
from mulcon.numerics.complex_roots import build_unit_circle
from mulcon.numerics.linear_algebra import invert_or_nan, solve_or_nan
from mulcon.numerics.tolerances import TINY

#: Represents the absence of a bound. Unlike infinity, it vanishes when multiplied by the gain of an open
#: loop.
_UNBOUNDED = 1e60
_INTERPOLATION_NODES = build_unit_circle(24)


class DelaySplit(NamedTuple):
    """A response as its part without dead time, and a bound on the magnitude of each entry of the rest.

    Unlike the response, both vary smoothly along the imaginary axis, however high the frequency.
    """

    undelayed: Complex
    delayed_bound: Real

    def __matmul__(self, upstream: DelaySplit) -> DelaySplit:
        """Return the split of the series connection in which `upstream` drives this system."""
        bound = (
            self.delayed_bound @ upstream.magnitude_bound + np.abs(self.undelayed) @ upstream.delayed_bound
        )
        return DelaySplit(self.undelayed @ upstream.undelayed, bound)

    @property
    def magnitude_bound(self) -> Real:
        """A bound on the magnitude of each entry of the whole response."""
        return np.abs(self.undelayed) + self.delayed_bound

    def close_loop(self, open_loop: DelaySplit) -> DelaySplit:
        """Return the split of `(I + L)^-1 G`, where G is this response and L is `open_loop`.

        That is `X0 + X`, where X0 has no dead time and `(I + L) X = Gd - Ld X0`. The Neumann series bounds X
        wherever the Perron root of `|S0| |Ld|` is below one.
        """
        point_count, size, _ = open_loop.undelayed.shape
        s0 = invert_or_nan(np.eye(size) + open_loop.undelayed)
        undelayed, gains = s0 @ self.undelayed, np.abs(s0) @ open_loop.delayed_bound
        forcing = np.abs(s0) @ self.delayed_bound + gains @ np.abs(undelayed)
        # The extra column of ones gives the row sums of the inverse, which test the Perron root.
        right_side = np.concatenate([forcing, np.ones((point_count, size, 1))], axis=-1)
        solution = solve_or_nan(np.eye(size) - gains, right_side)
        is_bounded = solution[:, :, -1].min(axis=1) > 0
        return DelaySplit(
            undelayed, np.where(is_bounded[:, None, None], np.abs(solution[:, :, :-1]), _UNBOUNDED)
        )


class DelayedPart(NamedTuple):
    """One summand `exp(-delay s) (C (sI - A)^-1 B + D)` of a system."""

    delay: float
    realization: Realization


class System(ABC):
    """A linear, time-invariant system. It is immutable, so whatever is derived from it may be cached."""

    #: The numbers of outputs and inputs.
    shape: tuple[int, int]
    #: The sampling period; zero in continuous time.
    period: float = 0.0
    #: Dead time in a feedback path gives infinitely many poles. `poles` has all with
    #: `Re s > -pole_search_depth`.
    pole_search_depth: float = np.inf
    #: How far the real plant may be from this model. Set only when a plant's G is created.
    error_bound: ErrorBound | None = None

    @abstractmethod
    def evaluate(self, s: Complex) -> Complex:
        """Return the transfer matrix at each point `s`; if sampled, at `z = exp(s period)`."""

    @abstractmethod
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the undelayed response at the imaginary points `s`, and a bound on the delayed rest."""

    def evaluate_split_product(self, s: Complex, input_matrix: Complex) -> DelaySplit:
        """Return the split of `G @ input_matrix` at `s`. Subclasses tighten the bound where terms cancel."""
        return self.evaluate_split(s) @ DelaySplit(input_matrix, np.zeros(input_matrix.shape))

    @property
    @abstractmethod
    def poles(self) -> Spectrum:
        """Every mode, as a point in the s-plane. Those of a transfer matrix count by McMillan degree."""

    @property
    @abstractmethod
    def delays(self) -> frozenset[float]:
        """The dead times of the paths through the system, including zero if a path has none."""

    @property
    def is_proper(self) -> bool:
        """Whether the response stays bounded as the frequency rises."""
        return True

    @property
    def constant(self) -> Complex | None:
        """The transfer matrix if it is known to be constant, and otherwise None."""
        return None

    @property
    def is_static(self) -> bool:
        """Whether the transfer matrix is known to be constant."""
        return self.constant is not None

    @property
    def realization(self) -> Realization | None:
        """State-space matrices whose eigenvalues are `poles`. None with dead time, or if improper."""
        return None

    @property
    def delay_free(self) -> System | None:
        """The system without its dead times. None unless they all lie at its inputs and outputs."""
        return None if any(self.delays) else self

    @property
    def corner_roots(self) -> Complex:
        """Points of the s-plane near which the response changes quickly: the poles, and any known zeros."""
        return self.poles.snap_to_axes()

    @property
    def removable_singularities(self) -> Complex:
        """Points of the s-plane at which terms have poles but their sum has none."""
        return np.zeros(0, complex)

    @property
    def measured_band(self) -> tuple[float, float] | None:
        """The lowest and highest frequency of a measured response. None for a model."""
        return None

    @property
    def grid_frequencies(self) -> Real:
        """Frequencies that a grid must include, because `corner_roots` do not describe the response there."""
        return np.zeros(0)

    def realize_delayed_parts(self) -> list[DelayedPart]:
        """Return delayed realisations, not necessarily minimal, whose sum is the system.

        Raise NotImplementedError if the system has no such form.
        """
        if self.realization is None:
            raise NotImplementedError
        return [DelayedPart(0.0, self.realization)]


class DelayedSum:
    """Evaluates `sum(values[:, k] exp(-delays[k] s))`, for `values` as [point, k, output, input]."""

    def __init__(self, delays: Real) -> None:
        """Store `delays`, as [k, output, input]."""
        self._delays, self._is_delayed, self._is_undelayed = delays, delays > 0, delays == 0
        self._has_delay = bool(self._is_delayed.any())
        by_row = np.sort(np.hstack(list(delays)), axis=1)
        repeated = set(by_row[:, 1:][by_row[:, 1:] == by_row[:, :-1]].tolist()) - {0.0}
        #: A mask of the terms with each dead time that occurs twice in some row.
        self._delay_groups = [delays == delay for delay in sorted(repeated)]
        self._is_ungrouped = self._is_delayed & ~np.any(self._delay_groups, axis=0)

    def evaluate(self, values: Complex, s: Complex) -> Complex:
        """Return the sum at each point `s`, from the `values` of the terms without their dead times."""
        if self._has_delay:
            values = values * compute_delay_factors(s, self._delays)
        return values[:, 0] if len(self._delays) == 1 else values.sum(axis=1)

    def evaluate_split(self, values: Complex) -> DelaySplit:
        """Return the sum of the undelayed `values`, and the sum of the magnitudes of the delayed ones."""
        return DelaySplit(
            np.where(self._is_undelayed, values, 0).sum(axis=1),
            np.where(self._is_delayed, np.abs(values), 0).sum(axis=1),
        )

    def evaluate_split_product(self, values: Complex, input_matrix: Complex) -> DelaySplit:
        """Return the split of the sum of `values` times `input_matrix`, where equal dead times may cancel."""
        bound = np.abs(values).sum(axis=1, where=self._is_ungrouped) @ np.abs(input_matrix)
        for group in self._delay_groups:
            bound += np.abs(values.sum(axis=1, where=group) @ input_matrix)
        return DelaySplit(values.sum(axis=1, where=self._is_undelayed) @ input_matrix, bound)


class DelayedSumSystem(System):
    """A system whose entries are sums of rational terms, each with its own dead time."""

    _delayed_sum: DelayedSum

    @abstractmethod
    def _evaluate_rational_terms(self, s: Complex) -> Complex:
        """Return the terms at `s` without their dead times, as [point, k, output, input]."""

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the sum of the delayed terms at each point `s`."""
        return self._delayed_sum.evaluate(self._evaluate_rational_terms(s), s)

    @override
    def evaluate_split(self, s: Complex) -> DelaySplit:
        """Return the sum of the undelayed terms at `s`, and the summed magnitudes of the others."""
        return self._delayed_sum.evaluate_split(self._evaluate_rational_terms(s))

    @override
    def evaluate_split_product(self, s: Complex, input_matrix: Complex) -> DelaySplit:
        """Return the split of `G @ input_matrix` at `s`, in which terms with equal dead times may cancel."""
        return self._delayed_sum.evaluate_split_product(self._evaluate_rational_terms(s), input_matrix)


class StateSpace(DelayedSumSystem):
    """`C (xI - A)^-1 B + D` in the operator x, with dead times at its inputs and outputs.

    Every state counts as a mode, so an unstable one that is uncontrollable or unobservable makes every closed
    loop unstable.
    """

    def __init__(self, matrices: Realization, period: float = 0.0, entry_delays: Real | None = None) -> None:
        """Store `matrices`. `entry_delays[i, j]` is the dead time of output i plus that of input j."""
        self.matrices, self.period = matrices, period
        self.shape = (matrices.d.shape[0], matrices.d.shape[1])
        self.entry_delays = np.zeros(self.shape) if entry_delays is None else entry_delays
        self._delayed_sum = DelayedSum(self.entry_delays[None])

    @override
    def _evaluate_rational_terms(self, s: Complex) -> Complex:
        """Return the transfer matrix at `s` without dead time, as the only term."""
        return self.matrices.evaluate(convert_s_to_operator(s, self.period))[:, None]

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """The eigenvalues of A, in the s-plane."""
        a = self.matrices.a
        # A sampled A was given as I + T A, and is only as accurate as that.
        magnitudes = np.abs(a) + (np.eye(len(a)) / self.period if self.period else 0)
        return compute_spectrum(a, magnitudes).convert_to_s_plane(self.period)

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The dead times of the entries."""
        return frozenset(self.entry_delays.ravel().tolist())

    @property
    @override
    def realization(self) -> Realization | None:
        """The matrices, or None with dead time."""
        return None if any(self.delays) else self.matrices

    @cached_property
    @override
    def delay_free(self) -> System:
        """The same matrices without dead times."""
        return StateSpace(self.matrices, self.period) if any(self.delays) else self

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        """Return a copy of the matrices for each block of outputs and inputs that share a dead time."""
        parts = []
        for row_delays in np.unique(self.entry_delays, axis=0):
            outputs = np.diag((self.entry_delays == row_delays).all(axis=1).astype(float))
            for delay in np.unique(row_delays):
                inputs = np.diag((row_delays == delay).astype(float))
                parts.append(DelayedPart(float(delay), self.matrices.transform_signals(outputs, inputs)))
        return parts


@suppress_fp_warnings
def evaluate_across_singularities(
    system: System, evaluate: Callable[[Complex], Complex], s: Complex
) -> Complex:
    """Return `evaluate(s)`, but interpolated near the removable singularities of `system`.

    Near such a point, as s = 0 in `(1 - exp(-s))/s`, the terms cancel and leave no digits, but their sum is
    analytic. So the barycentric formula on a circle, `sum(c f / (x - c)) / sum(c / (x - c))`, is exact to
    round-off (Berrut and Trefethen 2004). The radius is a quarter of the distance to the next pole. A pole
    that cancels only in part is evaluated directly.
    """
    values = evaluate(s)
    for centre in system.removable_singularities.tolist():
        distances = np.abs(np.concatenate([system.poles.values, system.removable_singularities]) - centre)
        radius = distances[distances > 0].min(initial=1 / max(*system.delays, system.period, TINY)) / 4
        is_near = np.abs(s - centre) < radius / 2
        if is_near.any() and not (system.poles.values == centre).any():
            weights = _INTERPOLATION_NODES / ((s[is_near, None] - centre) / radius - _INTERPOLATION_NODES)
            weights /= weights.sum(axis=1, keepdims=True)
            values[is_near] = np.tensordot(weights, evaluate(centre + radius * _INTERPOLATION_NODES), 1)
    return values
