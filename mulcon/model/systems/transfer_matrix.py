"""Systems given entry by entry as expressions, and their realisation.

A matrix keeps the form in which it was typed. Terms with different poles stay separate, in the response and
in the realisation, and a product is realised as a cascade of first- and second-order sections. No polynomial
above the second degree is formed, so the factors keep their accuracy at any order.
"""

from collections import defaultdict
from functools import cached_property, reduce
from itertools import zip_longest
from operator import matmul
from typing import NamedTuple, override

import numpy as np

from mulcon.model.expressions.expression import Expression, ExpressionMatrix, Term, map_matrix_entries
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.realization import Realization
from mulcon.model.spectrum import Spectrum, append_conjugates
from mulcon.model.systems.laurent import EntryTerm, MatrixPole, find_distinct_poles
from mulcon.model.systems.system import (
    DelayedPart,
    DelayedSum,
    DelayedSumSystem,
    System,
    evaluate_across_singularities,
)
from mulcon.model.timebase import convert_operator_to_s, convert_s_to_operator
from mulcon.numerics.arrays import (
    EPS,
    Array,
    Complex,
    Indices,
    Mask,
    Real,
    compute_delay_factors,
    replace_zeros,
)
from mulcon.numerics.tolerances import OFF_AXIS_DIRECTION, ROUND_OFF, TINY

#: Dead times that differ by less than this fraction of the longest are equal.
_DELAY_TOLERANCE = 1e-10
#: A realisation must match each entry to the first fraction of its value plus the second of its peak.
_REALIZATION_RTOL, _REALIZATION_PEAK_RTOL = 1e-7, 1e-11

_ZERO_FUNCTION = ZeroPoleGain(0.0, np.zeros(0, complex), np.zeros(0, complex))


class TransferMatrix(DelayedSumSystem):
    """A matrix of plain sums in s or, given a period, in the delta operator. It may be improper."""

    def __init__(self, entries: ExpressionMatrix, period: float = 0.0) -> None:
        self.entries, self.period = entries, period
        self.shape = (len(entries), len(entries[0]))
        self.terms = [
            EntryTerm(i, j, term.delay, term.rational.zpk)
            for i, row in enumerate(entries)
            for j, entry in enumerate(row)
            for term in entry.terms
        ]
        self._table = _TermTable(self.terms, self.shape)
        self._delayed_sum = DelayedSum(self._table.delays)

    @property
    @override
    def is_proper(self) -> bool:
        """Whether no term has more zeros than poles."""
        return all(term.zpk.relative_degree >= 0 for term in self.terms)

    @cached_property
    @override
    def constant(self) -> Complex | None:
        """The read-only value if every entry is a constant, and otherwise None."""
        value = np.zeros(self.shape, complex)
        for row, column, delay, zpk in self.terms:
            if delay or len(zpk.zeros) or len(zpk.poles):
                return None
            value[row, column] += zpk.gain
        value.flags.writeable = False
        return value

    @override
    def evaluate(self, s: Complex) -> Complex:
        """Return the sum of the terms at each point `s`, or its limit where their poles cancel."""
        return evaluate_across_singularities(self, super().evaluate, s)

    @override
    def _evaluate_rational_terms(self, s: Complex) -> Complex:
        """Return the terms at `s` without their dead times, each evaluated factor by factor."""
        return self._table.evaluate(convert_s_to_operator(s, self.period))

    def evaluate_scaled(self, s: Complex, time_scales: Real, delay_scales: Real) -> Complex:
        """Return `r(a s) exp(-b t s)` for each entry `r(s) exp(-t s)`, as [member, point, row, column].

        `time_scales` a and `delay_scales` b are indexed [member, row, column]. The matrix must be continuous,
        and have no removable singularity.
        """
        count, table = len(time_scales), self._table
        x = s[:, None, None] * time_scales.reshape(count, -1)[:, table.entry_indices]
        values = table.evaluate(x.reshape(len(s) * count, -1)).reshape(len(s), count, *table.delays.shape)
        values *= compute_delay_factors(s, delay_scales[:, None] * table.delays)
        return np.ascontiguousarray(values.sum(axis=2).swapaxes(0, 1))

    def evaluate_with_errors(self, x: Complex) -> tuple[Complex, Real]:
        """Return the response without dead times at the operator values `x`, and a bound on its round-off."""
        return self._table.evaluate(x).sum(axis=1), self._table.estimate_errors(x).sum(axis=1)

    @cached_property
    def distinct_poles(self) -> list[MatrixPole]:
        """Each pole once, in the operator, and only one of each conjugate pair."""
        return find_distinct_poles(self.terms, self.shape)

    @cached_property
    @override
    def poles(self) -> Spectrum:
        """Each pole in the s-plane, repeated by its McMillan degree."""
        upper = [pole.value for pole in self.distinct_poles for _ in range(pole.degree)]
        values = append_conjugates(np.array(upper, complex))
        return Spectrum(values, ROUND_OFF * np.abs(values)).convert_to_s_plane(self.period)

    @cached_property
    @override
    def removable_singularities(self) -> Complex:
        """The poles of terms that cancel in their sum, as in `(1 - exp(-s))/s`."""
        # Without a sum nothing cancels, and the ranks at shared poles need not be computed.
        has_sums = any(len(entry.terms) > 1 for row in self.entries for entry in row)
        upper = [pole.value for pole in self.distinct_poles if not pole.degree] if has_sums else []
        return convert_operator_to_s(append_conjugates(np.array(upper, complex)), self.period)

    @cached_property
    @override
    def delays(self) -> frozenset[float]:
        """The dead times of the terms."""
        return frozenset(term.delay for term in self.terms)

    @cached_property
    @override
    def corner_roots(self) -> Complex:
        """The zeros and poles of every term, in the s-plane."""
        return convert_operator_to_s(self._table.roots, self.period)

    @cached_property
    @override
    def delay_free(self) -> System | None:
        """The matrix without dead times, if each is the sum of an input's and an output's; else None."""
        if not any(self.delays):
            return self
        outputs, inputs = (np.eye(size) for size in self.shape)
        incidence = np.array([np.append(outputs[term.row], inputs[term.column]) for term in self.terms])
        delays = np.array([term.delay for term in self.terms])
        residuals = incidence @ np.linalg.lstsq(incidence, delays)[0] - delays
        if np.abs(residuals).max() > _DELAY_TOLERANCE * delays.max():
            return None
        return self.extract_rational_part(self.delays)

    def extract_rational_part(self, delays: frozenset[float]) -> TransferMatrix:
        """Return the matrix of the terms whose dead time is in `delays`, with those dead times removed."""

        def extract_terms(entry: Expression) -> Expression:
            """Return the terms of `entry` whose dead time is in `delays`, with that dead time removed."""
            terms = (Term(0.0, rational) for delay, rational in entry.terms if delay in delays)
            return Expression.from_terms(terms, entry.variable)

        return TransferMatrix(map_matrix_entries(extract_terms, self.entries), self.period)

    @cached_property
    @override
    def realization(self) -> Realization | None:
        """A minimal realisation, in which a pole that terms share is realised once.

        None with dead time, if improper, or if cancellation makes the realisation inaccurate.
        """
        if any(self.delays) or not self.is_proper:
            return None
        shared = [pole for pole in self.distinct_poles if pole.degree < sum(pole.orders)]
        summands = [self._realize_term(term, shared) for term in self.terms]
        total = Realization.from_sum(summands + [pole.realize(pole.degree) for pole in shared], self.shape)
        return total if self._is_accurate(total) else None

    @override
    def realize_delayed_parts(self) -> list[DelayedPart]:
        """Return a realisation of each term, with its dead time."""
        return [DelayedPart(term.delay, self._realize_term(term, [])) for term in self.terms]

    def _realize_term(self, term: EntryTerm, excluded_poles: list[MatrixPole]) -> Realization:
        """Realise `term` in its entry of the matrix, without its partial fractions at `excluded_poles`."""
        poles = term.zpk.poles
        is_excluded = np.zeros(len(poles), bool)
        for pole in excluded_poles:
            is_excluded |= pole.match_roots(poles) | pole.match_roots(poles.conj())
        scalar = (
            _realize_partial_fractions(term.zpk, ~is_excluded)
            if is_excluded.any()
            else realize_in_sections(term.zpk)
        )
        outputs, inputs = (np.eye(size) for size in self.shape)
        return scalar.transform_signals(outputs[:, [term.row]], inputs[[term.column]])

    def _is_accurate(self, realization: Realization) -> bool:
        """Return whether `realization` matches this matrix at points across the range of its poles."""
        moduli = [abs(pole.value) for pole in self.distinct_poles if pole.value] or [1.0]
        x = np.geomspace(min(moduli) / 2, max(moduli) * 2, 7) * OFF_AXIS_DIRECTION
        expected, round_off = self.evaluate_with_errors(x)
        peaks = np.abs(expected).max(axis=0)
        tolerances = _REALIZATION_RTOL * np.abs(expected) + _REALIZATION_PEAK_RTOL * replace_zeros(
            peaks, peaks.max()
        )
        # Where large terms cancel, the matrix itself is known no better than its round-off.
        return bool((np.abs(realization.evaluate(x) - expected) <= tolerances + round_off).all())


class _LinearFactors(NamedTuple):
    """One factor `slope x + offset` for each term: `x - root`, or 1 as padding."""

    slopes: Real
    offsets: Complex

    def evaluate(self, x: Complex) -> Complex:
        """Return the factors at `x`, which has one value for each point or each [point, term]."""
        factors: Complex = np.multiply(x if x.ndim > 1 else x[:, None], self.slopes, dtype=complex)
        factors += self.offsets
        return factors


def _tabulate_factors(roots_by_term: list[Complex]) -> list[_LinearFactors]:
    """Return the first factor of every term in `roots_by_term`, then the second of every term, and so on."""
    shape = (max(map(len, roots_by_term)), len(roots_by_term))
    slopes, offsets = np.zeros(shape), np.ones(shape, complex)
    for index, roots in enumerate(roots_by_term):
        slopes[: len(roots), index], offsets[: len(roots), index] = 1, -roots
    return list(map(_LinearFactors, slopes, offsets))


class _TermTable:
    """The gains and roots of a matrix's terms in arrays, so that all are evaluated at once.

    Values are indexed as [point, k, row, column]: the sum of that entry's terms with its kth dead time.
    """

    def __init__(self, terms: list[EntryTerm], shape: tuple[int, int]) -> None:
        entries: defaultdict[tuple[int, int], dict[float, list[ZeroPoleGain]]] = defaultdict(dict)
        for row, column, delay, zpk in terms:
            entries[row, column].setdefault(delay, []).append(zpk)
        #: As [k, row, column].
        self.delays = np.zeros((max(map(len, entries.values()), default=1), *shape))
        groups = {index: [_ZERO_FUNCTION] for index in np.ndindex(self.delays.shape)}
        for (row, column), entry in entries.items():
            for k, (delay, group) in enumerate(entry.items()):
                self.delays[k, row, column], groups[k, row, column] = delay, group
        functions = [zpk for group in groups.values() for zpk in group]
        self._group_starts = np.cumsum([0, *map(len, groups.values())])[:-1]
        self._gains = np.array([zpk.gain for zpk in functions], complex)
        self._zeros = _tabulate_factors([zpk.zeros for zpk in functions])
        self._poles = _tabulate_factors([zpk.poles for zpk in functions])

    @cached_property
    def entry_indices(self) -> Indices:
        """The flat index of each term's entry in the matrix."""
        sizes = np.diff(self._group_starts, append=len(self._gains))
        return np.repeat(np.arange(self.delays.size) % self.delays[0].size, sizes)

    @property
    def roots(self) -> Complex:
        """The zeros and poles of every term."""
        roots = (-factors.offsets[factors.slopes != 0] for factors in self._zeros + self._poles)
        return np.concatenate([np.zeros(0, complex), *roots])

    def evaluate(self, x: Complex) -> Complex:
        """Return the sum of each group of terms at the operator values `x`."""
        return self._sum_groups(self._evaluate_terms(x))

    def estimate_errors(self, x: Complex) -> Real:
        """Return a bound on the round-off in `evaluate(x)`, including that of the poles and zeros."""
        condition_numbers = np.ones((len(x), len(self._gains)))
        for factors in self._zeros + self._poles:
            condition_numbers += factors.slopes * (1 + np.abs(factors.offsets / factors.evaluate(x)))
        return self._sum_groups(2 * EPS * condition_numbers * np.abs(self._evaluate_terms(x)))

    def _evaluate_terms(self, x: Complex) -> Complex:
        """Return every term at each of `x`, as [point, term]."""
        values = self._gains[None].repeat(len(x), axis=0)
        for zero_factors, pole_factors in zip_longest(
            self._zeros, self._poles
        ):  # alternating avoids overflow
            if zero_factors:
                values *= zero_factors.evaluate(x)
            if pole_factors:
                values /= pole_factors.evaluate(x)
        return values

    def _sum_groups(self, values: Array) -> Array:
        """Add the columns of `values` that share an entry and a dead time, and reshape them to matrices."""
        if values.shape[1] > self.delays.size:
            values = np.add.reduceat(values, self._group_starts, axis=1)
        return values.reshape(len(values), *self.delays.shape)


class _Section(NamedTuple):
    """The roots of one first- or second-order section."""

    zeros: list[complex]
    poles: list[complex]

    @property
    def free_zero_count(self) -> int:
        """The number of zeros that can still be added before the section becomes improper."""
        return len(self.poles) - len(self.zeros)


def realize_in_sections(zpk: ZeroPoleGain) -> Realization:
    """Realise the proper function `zpk` as a cascade of sections, each with the zeros nearest its poles."""
    cascade = reduce(matmul, list_cascade_sections(zpk), Realization.from_gain(np.eye(1)))
    return cascade.transform_signals(np.array([[zpk.gain]]), np.eye(1))


def list_cascade_sections(zpk: ZeroPoleGain) -> list[Realization]:
    """Return the first- and second-order sections whose product is the proper `zpk` without its gain."""
    return list(map(_realize_section, _assign_sections(zpk)))


def _realize_partial_fractions(zpk: ZeroPoleGain, is_included: Mask) -> Realization:
    """Realise the feedthrough of `zpk` and its partial fractions at the poles marked in `is_included`.

    The fractions are never formed. If (A, b, c) realises a function h, then `(A, b, c f(A))` has the poles
    and residues of `f h`. Here h has the included poles and the zeros nearest to them, and f is the rest.
    """
    poles = zpk.poles[is_included]
    feedthrough = np.array([[zpk.gain if zpk.relative_degree == 0 else 0.0]])
    if not len(poles):
        return Realization.from_gain(feedthrough)
    near_zeros, far_zeros = _partition_zeros(zpk.zeros, poles)
    cascade = realize_in_sections(ZeroPoleGain(zpk.gain, near_zeros, poles))
    c, identity = cascade.c.astype(complex), np.eye(cascade.order)
    for zero in far_zeros:
        c = c @ (cascade.a - zero * identity)
    for pole in zpk.poles[~is_included]:
        c = np.linalg.solve((cascade.a - pole * identity).T, c.T).T
    return Realization(cascade.a, cascade.b, c.real, feedthrough)


def _partition_zeros(zeros: Complex, poles: Complex) -> tuple[Complex, Complex]:
    """Split `zeros` into those nearest to `poles`, at most as many as the poles, and the rest."""
    near: list[complex] = []
    far: list[complex] = []
    for zero in sorted(
        zeros[zeros.imag >= 0].tolist(), key=lambda zero: _measure_distance(zero, poles.tolist())
    ):
        pair = _with_conjugate(zero)
        (near if len(near + pair) <= len(poles) else far).extend(pair)
    return np.array(near, complex), np.array(far, complex)


def _assign_sections(zpk: ZeroPoleGain) -> list[_Section]:
    """Distribute the roots of `zpk` over sections, slowest first. Complex zeros are assigned first."""
    upper_poles = sorted(zpk.poles[zpk.poles.imag >= 0].tolist(), key=abs)
    sections = [_Section([], _with_conjugate(pole)) for pole in upper_poles]
    for zero in sorted(zpk.zeros[zpk.zeros.imag >= 0].tolist(), key=lambda zero: not zero.imag):
        pair = _with_conjugate(zero)
        candidates = [section for section in sections if section.free_zero_count > 0]
        candidates.sort(key=lambda section: _measure_distance(zero, section.poles))
        target = next((section for section in candidates if section.free_zero_count >= len(pair)), None)
        if target is None:  # a complex pair of zeros needs two real poles in one section
            target, absorbed = candidates[:2]
            sections = [section for section in sections if section is not absorbed]
            target.poles.extend(absorbed.poles)
        target.zeros.extend(pair)
    return sections


def _with_conjugate(root: complex) -> list[complex]:
    """Return a list of `root` and, if it is complex, its conjugate."""
    return [root, root.conjugate()] if root.imag else [root]


def _measure_distance(zero: complex, poles: list[complex]) -> float:
    """Return the distance from `zero` to the nearest of `poles`, relative to the smaller modulus."""
    return min(abs(zero - pole) / (min(abs(pole), abs(zero)) or TINY) for pole in poles)


def _realize_section(section: _Section) -> Realization:
    """Realise `prod(x - zero) / prod(x - pole)` for `section`. A is triangular if the poles are real."""
    if (pole := section.poles[0]).imag:
        a = np.array([[pole.real, abs(pole)], [-(pole.imag**2) / abs(pole), pole.real]])
        gain = 1 / abs(pole)
    else:
        a, gain = np.diag(np.real(section.poles)) + np.eye(len(section.poles), k=1), 1.0
    identity = np.eye(len(a))
    c = gain * identity[:1].astype(complex)
    for zero in section.zeros:
        c = c @ (a - zero * identity)
    return Realization(a, identity[:, -1:], c.real, np.array([[0.0 if section.free_zero_count else 1.0]]))
