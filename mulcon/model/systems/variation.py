"""A system with the gain, dead time and time scale of each entry varied, as for a member of a family."""

from functools import cached_property, lru_cache
from typing import NamedTuple, TypeGuard, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.expressions.expression import Expression, Term, map_matrix_entries
from mulcon.model.expressions.rational import Rational
from mulcon.model.realization import Realization
from mulcon.model.systems.declared_order import RefittedSystem
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.quotient_matrix import ExpressionSystem, build_expression_system
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.polynomials import Polynomial

#: The maximum number of grid frequencies that an added dead time contributes to a measured plant.
_MAX_DELAY_GRID_POINTS = 400


class Variation(NamedTuple):
    """Entry ij, `r(s) exp(-t s)`, becomes `outputs_i gains_ij inputs_j r(lags_ij s) exp(-t' s)`.

    Its new dead time t' is `delays_ij t + input_delay_j`. Each array may have a first axis for members. The
    dead times and time scales in a denominator change by the same factors.
    """

    inputs: Real
    outputs: Real
    gains: Real
    delays: Real
    lags: Real
    input_delay: Real

    @staticmethod
    def create_nominal(shape: tuple[int, int], *member_shape: int) -> Variation:
        """Return the identity variation for a system of `shape`, with leading axes of `member_shape`."""
        outputs, inputs = (np.ones((*member_shape, size)) for size in shape)
        gains, delays, lags = np.ones((3, *member_shape, *shape))
        return Variation(inputs, outputs, gains, delays, lags, np.zeros_like(inputs))

    @property
    def is_io_only(self) -> bool:
        """Whether it only scales and delays whole inputs and outputs, which leaves every pole unchanged."""
        return bool((np.array([self.gains, self.delays, self.lags]) == 1).all() and self.total_gains.all())

    @property
    def total_gains(self) -> Real:
        """The product of the output, entry and input gains, for each entry."""
        return self.outputs[..., :, None] * self.gains * self.inputs[..., None, :]


def build_varied_system(system: System, variation: Variation) -> System:
    """Return `system` changed by `variation`.

    Dead times and time scales may vary only in a continuous model.
    """
    if all(map(np.array_equal, variation, Variation.create_nominal(system.shape))):
        return system
    if isinstance(system, MeasuredSystem):
        return _VariedMeasuredSystem(system, variation.total_gains, variation.input_delay)
    if isinstance(system, StateSpace):
        delays = system.entry_delays * variation.delays + variation.input_delay
        return StateSpace(_vary_realization(system.matrices, variation), system.period, delays)
    fields = variation.total_gains, variation.delays, variation.lags, variation.input_delay
    rows = zip(_require_expression_system(system).entries, np.dstack(np.broadcast_arrays(*fields)).tolist())
    entries = tuple(tuple(_vary_expression(entry, *factors) for entry, factors in zip(*row)) for row in rows)
    varied = build_expression_system(entries, system.period)
    if isinstance(varied, TransferMatrix) and variation.is_io_only:
        varied.poles = system.poles  # fills the cached property, since shared poles are slow to count
    return varied


@lru_cache(maxsize=16)
def add_input_delay(system: System, delay: float) -> System:
    """Return the plant `system` with the dead time `delay` at every input, and with the same error bound.

    If `system` is discrete, `delay` must be a whole number of its periods.
    """
    delayed: System
    if isinstance(system, RefittedSystem):
        original = add_input_delay(system.original, delay)
        delayed = RefittedSystem(system.matrices, original, system.entry_delays + delay)
    elif isinstance(system, TransferMatrix) and (period := system.period):
        shift = Rational.from_factors(1.0, [], [(period, 1.0)] * round(delay / period))
        factor = Expression.from_terms([Term(0.0, shift)], "s")
        delayed = TransferMatrix(map_matrix_entries(lambda entry: entry * factor, system.entries), period)
    else:
        variation = Variation.create_nominal(system.shape)
        delayed = build_varied_system(system, variation._replace(input_delay=variation.input_delay + delay))
    delayed.error_bound = system.error_bound
    return delayed


def extract_entry_system(system: System, i: int, j: int) -> System:
    """Return the scalar system from input `j` to output `i` of the model `system`."""
    if not isinstance(system, StateSpace):
        return build_expression_system(((_require_expression_system(system).entries[i][j],),), system.period)
    outputs, inputs = (np.eye(size) for size in system.shape)
    matrices = system.matrices.transform_signals(outputs[[i]], inputs[:, [j]])
    return StateSpace(matrices, system.period, system.entry_delays[[i]][:, [j]])


def is_directly_scalable(system: System) -> TypeGuard[TransferMatrix]:
    """Return whether `evaluate_scaled` gives the varied responses of `system`, so that none need be built."""
    return (
        isinstance(system, TransferMatrix) and not system.period and not len(system.removable_singularities)
    )


def _require_expression_system(system: System) -> ExpressionSystem:
    """Return `system`. Raise MulconError unless it is given entry by entry, and so can be varied that way."""
    if not isinstance(system, ExpressionSystem):
        raise MulconError(
            "this kind of model cannot be varied entry by entry", "Give it parameters, and vary those."
        )
    return system


def _vary_expression(
    entry: Expression, gain: float, delay_scale: float, time_scale: float, added_delay: float
) -> Expression:
    """Return `gain entry(time_scale s)`, with each dead time t replaced by `delay_scale t + added_delay`."""

    def scale_variable(factors: tuple[Polynomial, ...]) -> list[Polynomial]:
        """Return `p(time_scale s)` for each polynomial p in `factors`."""
        return [tuple(c * time_scale ** (len(p) - 1 - k) for k, c in enumerate(p)) for p in factors]

    terms = (
        Term(
            delay_scale * delay + added_delay,
            Rational.from_factors(gain * r.gain, scale_variable(r.numerator), scale_variable(r.denominator)),
        )
        for delay, r in entry.numerator
    )
    denominators = (
        _vary_expression(divisor, 1, delay_scale, time_scale, 0) for divisor in entry.denominators
    )
    return Expression.from_terms(terms, entry.variable or "s").with_denominators(denominators)


def _vary_realization(matrices: Realization, variation: Variation) -> Realization:
    """Return `matrices` with the gains and time scales of `variation`.

    Entries that vary independently cannot share states, so the states are repeated as often as needed.
    """
    gains, (outputs, inputs) = variation.total_gains, (np.eye(size) for size in matrices.d.shape)
    if (variation.lags != 1).any():
        summands = []
        for (i, j), time_scale in np.ndenumerate(variation.lags):
            entry = matrices.transform_signals(np.diag(outputs[i] * gains[i, j]), np.diag(inputs[j]))
            summands.append(Realization(entry.a / time_scale, entry.b / time_scale, entry.c, entry.d))
        return Realization.from_sum(summands)
    if len(outputs) == 1:
        return matrices.transform_signals(outputs, np.diag(gains[0]))
    if (variation.gains == 1).all() and (variation.delays == 1).all():
        return matrices.transform_signals(np.diag(variation.outputs), np.diag(variation.inputs))
    return Realization.from_sum(
        [
            matrices.transform_signals(np.diag(column), np.diag(selector))
            for column, selector in zip(gains.T, inputs)
        ]
    )


class _VariedMeasuredSystem(MeasuredSystem):
    """Measured data with scaled gains, and exact input delays that add no interpolation error."""

    def __init__(self, data: MeasuredSystem, gains: Real, input_delays: Real) -> None:
        super().__init__(data.w, data.values * gains, data.unstable_pole_count, data.period)
        self._input_delays: Real = input_delays
        self._data_frequencies = data.grid_frequencies
        if isinstance(data, _VariedMeasuredSystem):  # its `values` exclude its own delays
            self._input_delays = input_delays + data._input_delays
        #: The highest frequency at which the delays change the phase.
        self._max_frequency = np.pi / data.period if data.period else data.measured_band[1]

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the delayed response at `s`.

        Above the data any phase is allowed, so the delays add no more. A discrete response is delayed up to
        the Nyquist frequency, where it must be real.
        """
        high = self._max_frequency
        clipped = s * (high / np.maximum(np.abs(s), high))
        return super().evaluate(s) * np.exp(-clipped[:, None, None] * self._input_delays)

    @cached_property
    @override
    def grid_frequencies(self) -> Real:
        """The grid frequencies of the data, and one for each half radian of the longest delay."""
        max_delay = self._input_delays.max()
        count = min(int(2 * self._max_frequency * max_delay), _MAX_DELAY_GRID_POINTS)
        return np.union1d(self._data_frequencies, np.arange(1, count + 1) / 2 / (max_delay or 1))
