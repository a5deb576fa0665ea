"""An open loop as `sum(L_k(s) exp(-s t_k))`, with one rational matrix L_k for each distinct dead time."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from mulcon.model.control.elements import map_entries
from mulcon.model.control.loop import Loop
from mulcon.model.expressions.expression import Expression, Term
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.tolerances import round_significant

#: Dead times that agree to this many digits differ only by the round-off of their sums.
_DELAY_DIGITS = 13

#: Pairs of a dead time and the delay-free system that it multiplies.
type _DelayedSystems = list[tuple[float, System]]


@dataclass(frozen=True, eq=False)
class DelayedTerms:
    """The matrices L_k. Unlike `DelaySplit`, it preserves the phases of entries that share a dead time."""

    loop: Loop
    _g: _DelayedSystems
    _k1: _DelayedSystems
    _shapes: list[_DelayedSystems]

    @staticmethod
    def from_loop(loop: Loop) -> DelayedTerms | None:
        """Return the terms of `loop`; None if it is sampled or measured, or has a delayed inner loop."""
        g, k1, *shapes = factors = [_split_by_delay(factor) for factor in (loop.g, loop.k1, *loop.shapes)]
        return DelayedTerms(loop, g, k1, shapes) if all(factors) and not loop.period else None

    @cached_property
    def delays(self) -> Real:
        """The positive dead times t_k, in increasing order."""
        k2_delays = {t for terms, gain in zip(self._shapes, self.loop.gains) if gain for t, _ in terms}
        sums = {_round_delay(a + b + c) for (a, _), (b, _), c in product(self._g, self._k1, k2_delays)}
        wire_delays = set(map(_round_delay, k2_delays)) if self.loop.cascade else set()
        return np.array(sorted((sums | wire_delays) - {0.0}))

    def evaluate(self, s: Complex) -> Complex:
        """Return each L_k of `L = L_0 + sum(L_k exp(-s t_k))` at `s`, as [point, k, row, column]."""
        loop, indices = self.loop, {delay: k for k, delay in enumerate([0.0, *self.delays.tolist()])}
        terms = np.zeros((len(s), len(indices), loop.size, loop.size), complex)
        g, k1 = ([(t, system.evaluate(s)) for t, system in factor] for factor in (self._g, self._k1))
        k2 = [
            (i, t, loop.gains[i] * system.evaluate(s)[:, 0])
            for i in np.flatnonzero(loop.gains)
            for t, system in self._shapes[i]
        ]
        for (g_delay, plant), (k1_delay, compensator) in product(g, k1):
            q = loop.post[:, None] * plant @ compensator
            for i, k2_delay, controller in k2:
                terms[:, indices[_round_delay(g_delay + k1_delay + k2_delay)], :, i] += (
                    q[:, :, i] * controller
                )
        for i, k2_delay, controller in k2 if loop.cascade else ():
            terms[:, indices[_round_delay(k2_delay)], :, i] -= (
                loop.post * loop.cascade_matrix[:, i] * controller
            )
        return terms

    @cached_property
    def delay_multiples(self) -> Real:
        """Each of `delays` (a row) as an integer combination of independent dead times (the columns).

        All are independent, except that input and output delays imply `t_ij = t_i1 + t_1j - t_11`.
        """
        delays = self.delays.tolist()
        rows = {0.0: np.zeros(len(delays)), **dict(zip(delays, np.eye(len(delays))))}
        table = self._tabulate_plant_delays()
        border = {0.0, *table[0].tolist(), *table[:, 0].tolist()}
        for i, j in np.ndindex(table.shape):
            entry, left, top, corner = rectangle = table[[i, i, 0, 0], [j, 0, j, 0]].tolist()
            is_sum = math.isclose(entry + corner, left + top, rel_tol=10.0 ** (1 - _DELAY_DIGITS))
            if is_sum and entry not in border and rows.keys() >= set(rectangle):
                rows[entry] = rows[left] + rows[top] - rows[corner]
        multiples = np.array([rows[delay] for delay in delays])
        return multiples[:, multiples.any(axis=0)]

    def _tabulate_plant_delays(self) -> Real:
        """Return one dead time of each entry of G; NaN for an entry that is zero."""
        table, generic_point = np.full(self.loop.g.shape, np.nan), np.array([(0.6 + 0.8j) / self.delays[-1]])
        for delay, system in self._g:
            table[system.evaluate(generic_point)[0] != 0] = _round_delay(delay)
        return table


def _round_delay(delay: float) -> float:
    """Round `delay` to `_DELAY_DIGITS` significant digits, so that equal sums of dead times compare equal."""
    return round_significant(delay, _DELAY_DIGITS)


def _split_by_delay(system: System) -> _DelayedSystems:
    """Return `system` as a sum of delayed rational systems; an empty list if it has no such form."""
    if not any(system.delays):
        return [] if system.measured_band else [(0.0, system)]
    if isinstance(system, TransferMatrix):
        return [
            (delay, TransferMatrix(map_entries(partial(_extract_coefficient, delay=delay), system.entries)))
            for delay in sorted(system.delays)
        ]
    if isinstance(system, StateSpace):
        return [(part.delay, StateSpace(part.realization)) for part in system.realize_delayed_parts()]
    return []


def _extract_coefficient(entry: Expression, delay: float) -> Expression:
    """Return the rational function that multiplies `exp(-s delay)` in `entry`."""
    terms = (Term(0.0, term.rational) for term in entry.terms if term.delay == delay)
    return Expression.from_terms(terms, entry.variable)
