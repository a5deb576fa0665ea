"""The plant and the controller's blocks as code: as formulas where that is accurate, else as matrices."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mulcon.codegen.dialect import ScriptDialect, format_code_sum
from mulcon.model.control.elements import LoopController, convert_to_delta, map_entries
from mulcon.model.expressions.expression import Expression, ExpressionMatrix, Term
from mulcon.model.expressions.notation import serialize_matrix, serialize_number
from mulcon.model.expressions.rational import Rational
from mulcon.model.systems.dead_time import (
    DelayedRealization,
    apply_pade_to_expression,
    discretize_with_io_delays,
    realize_with_delay_states,
    realize_with_io_delays,
)
from mulcon.model.systems.quotient_matrix import QuotientMatrix
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import compute_growth_rate, count_whole_periods, rewrite_in_operator
from mulcon.numerics.arrays import Real
from mulcon.numerics.polynomials import build_real_factors
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

#: Beyond these, control libraries lose accuracy when they expand a transfer function and realise it.
_MAX_FORMULA_DEGREE, _MIN_FORMULA_GAIN = 12, 1e-12
#: The maximum number of characters of a formula that is quoted in a comment.
_MAX_QUOTED_LENGTH = 600


@dataclass
class SystemWriter:
    """Generates the lines that define each system of a script, and records what it approximates."""

    dialect: ScriptDialect
    #: Zero for continuous control.
    period: float
    pade_order: int
    #: The filter time constant for a pure derivative, which state space cannot represent.
    filter_time: float
    #: The systems that were given such a filter.
    filtered_names: list[str] = field(default_factory=list)
    #: The systems with a Pade approximation in their coefficients, whose order the script cannot change.
    fixed_pade_names: list[str] = field(default_factory=list)

    def write_plant(
        self, name: str, system: System, source: ExpressionMatrix | None, is_load: bool = False
    ) -> list[str]:
        """Return the lines that assign the plant model `system` to `name`, behind a hold if it is sampled.

        `source` holds the expressions from which `system` was built, if any. `is_load` is true for GL.
        """
        if isinstance(system, QuotientMatrix):
            source = map_entries(partial(self._remove_denominator_delays, name), system.entries)
            system = TransferMatrix(source)
        if self._has_feedthrough_at_sample(system, is_load):
            comment = (
                f"Outputs are read before inputs are written, so {name}'s feedthrough acts a period later."
            )
            return [self.dialect.format_comment(comment), *self._write_state_space(name, system, source)]
        if source and isinstance(system, TransferMatrix) and _is_accurate_as_formulas(system):
            return self._write_formulas(name, source, is_held=not system.period)
        return self._write_state_space(name, system, source, is_load)

    def write_block(self, name: str, matrix: ExpressionMatrix) -> list[str]:
        """Return the lines that assign the controller block `matrix` to `name`."""
        dialect = self.dialect
        if not any(entry.variable for row in matrix for entry in row):
            values = np.array([[entry.constant for entry in row] for row in matrix], float)
            return [
                dialect.format_assignment(name, dialect.format_static_gain(dialect.format_numbers(values)))
            ]
        matrix = map_entries(
            lambda entry: self._make_proper(name, self._remove_denominator_delays(name, entry)), matrix
        )
        system = self._build_system(matrix)
        if _is_accurate_as_formulas(system, may_repeat_poles=name in self.filtered_names):
            return self._write_formulas(name, matrix)
        return self._write_state_space(name, system, matrix)

    def write_loop_controllers(self, controllers: tuple[LoopController, ...]) -> list[str]:
        """Return the lines that define K2 as the diagonal matrix of `controllers`."""
        lines, entries = [], []
        for number, controller in enumerate(controllers, 1):
            element = self._remove_denominator_delays("K2", controller.transfer_function)
            proper = self._make_proper("K2", element)
            if not _is_accurate_as_formulas(system := self._build_system(((proper,),))):
                lines += self._write_state_space(f"k{number}", system, ((proper,),))
                entries.append(f"k{number}")
            elif controller.kind.startswith("p") and element.variable and not count_excess_zeros(element):
                pid = _format_ideal_pid(controller)
                entries.append(f"tustin({pid})" if self.period else pid)
            else:
                entries.append(self._format_entry(proper))
        return [*lines, self.dialect.format_assignment("K2", self.dialect.format_diagonal(entries))]

    def _has_feedthrough_at_sample(self, system: System, is_load: bool) -> bool:
        """Return whether `system` has feedthrough exactly at a sample, which `c2d` would not delay."""
        if is_load or system.period or not self.period:
            return False
        return any(
            part.d.any() and count_whole_periods(delay, self.period) is not None
            for delay, part in system.realize_delayed_parts()
        )

    def _build_system(self, matrix: ExpressionMatrix) -> TransferMatrix:
        """Return the controller block `matrix` as a system, digital if there is a period."""
        if not self.period:
            return TransferMatrix(matrix)
        return TransferMatrix(map_entries(partial(convert_to_delta, period=self.period), matrix), self.period)

    def _remove_denominator_delays(self, name: str, entry: Expression) -> Expression:
        """Return `entry` of the system `name` with rational denominators: exact in z, or else by Pade."""
        if not entry.denominators:
            return entry
        if not self.period:
            if name not in self.fixed_pade_names:
                self.fixed_pade_names.append(name)
            return apply_pade_to_expression(entry, self.pade_order)
        delta_in_z = ((1 / self.period, -1 / self.period), (1.0,))
        terms = rewrite_in_operator(entry, self.period, True).terms
        return Expression.from_terms(
            (Term(0.0, term.rational.substitute_variable(*delta_in_z)) for term in terms), "z"
        )

    def _make_proper(self, name: str, entry: Expression) -> Expression:
        """Return `entry` of the system `name` with a filter for each excess zero, unless sampled."""
        if self.period or not (excess_count := count_excess_zeros(entry)):
            return entry
        if name not in self.filtered_names:
            self.filtered_names.append(name)
        lags = Rational.from_factors(1.0, [], [(self.filter_time, 1.0)] * excess_count)
        return entry * Expression((Term(0.0, lags),), "s")

    def _write_formulas(self, name: str, matrix: ExpressionMatrix, is_held: bool = False) -> list[str]:
        """Return the line that assigns `matrix` to `name` entry by entry, behind a hold if `is_held`."""
        rows = [[self._format_entry(entry, is_held) for entry in row] for row in matrix]
        return [self.dialect.format_assignment(name, self.dialect.format_system(rows))]

    def _format_entry(self, entry: Expression, is_held: bool = False) -> str:
        """Return the code for `entry`, discretised by a hold if `is_held`, and otherwise by Tustin's rule."""
        return format_code_sum(
            [
                self._format_term(delay, _cancel_common_roots(rational), entry.variable, is_held)
                for delay, rational in entry.terms
            ]
        )

    def _format_term(self, delay: float, rational: Rational, variable: str, is_held: bool) -> str:
        """Return the code for `rational`, a function of `variable`, times the dead time `delay`."""
        code = self.dialect.format_rational(rational, "z" if variable == "z" else "s")
        if self.period and is_held:
            return f"held({code}, {serialize_number(delay)})"
        if self.period and variable != "z" and not rational.is_constant:
            if rational.zpk.relative_degree >= 0:
                code = f"tustin({code})"
            else:  # `c2d` rejects an improper function
                in_z = rational.substitute_variable((2 / self.period, -2 / self.period), (1.0, 1.0))
                code = self.dialect.format_rational(in_z, "z")
        return self._format_delayed(code, delay)

    def _format_delayed(self, code: str, delay: float) -> str:
        """Return the system `code` times the dead time `delay`: a shift if sampled, else a Pade factor."""
        if not delay:
            return code
        if self.period:
            return f"shifted({code}, {count_whole_periods(delay, self.period)})"
        return f"pade_delayed({code}, {serialize_number(delay, 15)})"

    def _write_state_space(
        self, name: str, system: System, source: ExpressionMatrix | None, is_load: bool = False
    ) -> list[str]:
        """Return the lines that assign `system` to `name` as A, B, C and D, quoting `source` in a comment."""
        dialect, lines = self.dialect, []
        core, period, input_delays, output_delays = self._realize(name, system, is_load)
        if source:
            formula = serialize_matrix(source)
            subject = f"{name} = {formula}" if len(formula) < _MAX_QUOTED_LENGTH else name
            lines.append(
                dialect.format_comment(
                    f"{subject} is given as matrices, to keep its true order and its accuracy."
                )
            )
        if core.order:
            matrices = map(dialect.format_numbers, (core.a, core.b, core.c, core.d))
            lines += map(dialect.format_assignment, "ABCD", matrices)
            code = dialect.library_prefix + ("ss(A, B, C, D, Ts)" if period else "ss(A, B, C, D)")
            if self.period and not period:
                code = f"{dialect.library_prefix}c2d({code}, Ts, 'zoh')"
        else:
            code = dialect.format_static_gain(dialect.format_numbers(core.d))
        factors = [*self._format_delay_factor(output_delays), code, *self._format_delay_factor(input_delays)]
        return [*lines, dialect.format_assignment(name, " * ".join(factors))]

    def _realize(self, name: str, system: System, is_load: bool) -> DelayedRealization:
        """Return `system`, called `name`, in state space with delays that a script can express."""
        if (realization := realize_with_io_delays(system)) is None:
            assert isinstance(system, TransferMatrix)  # a state-space system has only input and output delays
            if any(system.delays) and not self.period:
                self.fixed_pade_names.append(name)
            return realize_with_delay_states(system, self.period, self.pade_order, is_load)
        delays = np.append(realization.input_delays, realization.output_delays).tolist()
        are_whole = not self.period or all(
            count_whole_periods(delay, self.period) is not None for delay in delays
        )
        if are_whole and not self._has_feedthrough_at_sample(system, is_load):
            return realization
        return discretize_with_io_delays(realization, self.period, is_load)

    def _format_delay_factor(self, delays: Real) -> list[str]:
        """Return the code for the diagonal system of `delays`, in a list that is empty if all are zero."""
        entries = [self._format_delayed("1", delay) for delay in delays.tolist()]
        return [self.dialect.format_diagonal(entries)] if delays.any() else []


def count_excess_zeros(entry: Expression) -> int:
    """Return the maximum number by which a term of `entry` has more zeros than poles; zero if it is proper.

    For a quotient, each denominator is represented by its first term.
    """
    denominator_degree = sum(factor.terms[0].rational.zpk.relative_degree for factor in entry.denominators)
    return max([0, *(denominator_degree - term.rational.zpk.relative_degree for term in entry.numerator)])


def _is_accurate_as_formulas(system: TransferMatrix, may_repeat_poles: bool = False) -> bool:
    """Return whether `system` can be written entry by entry, which duplicates any pole that entries share.

    A duplicate must be stable, and either unavoidable or allowed by `may_repeat_poles`. Poles at z = 0 are
    only delays, and do not count.
    """
    degrees = np.zeros(system.shape, int)  # the script expands each entry's sum
    for row, column, _, zpk in system.terms:
        degrees[row, column] += (np.abs(1 + zpk.poles * system.period) >= EQUALITY_TOLERANCE).sum()
        if degrees[row, column] > _MAX_FORMULA_DEGREE or (
            len(zpk.zeros) and abs(zpk.gain) < _MIN_FORMULA_GAIN
        ):
            return False
    shared = [
        pole.value
        for pole in system.distinct_poles
        if pole.degree < sum(pole.orders) and abs(1 + pole.value * system.period) >= EQUALITY_TOLERANCE
    ]
    if any(compute_growth_rate(pole, system.period) >= -EQUALITY_TOLERANCE * abs(pole) for pole in shared):
        return False
    return not shared or may_repeat_poles or system.realization is None


def _cancel_common_roots(rational: Rational) -> Rational:
    """Return `rational` without roots common to its numerator and denominator, which would become modes."""
    zpk = rational.zpk
    if len(zpk.poles) == sum(len(factor) - 1 for factor in rational.denominator):
        return rational
    return Rational.from_factors(zpk.gain, build_real_factors(zpk.zeros), build_real_factors(zpk.poles))


def _format_ideal_pid(controller: LoopController) -> str:
    """Return `controller` as `kp * (1 + 1 / (ti*s) + td*s / (tf*s + 1))`, without absent terms."""
    terms = ["1"]
    if controller.ti:
        terms.append(f"1 / ({serialize_number(controller.ti)}*s)")
    if controller.td:
        terms.append(f"{serialize_number(controller.td)}*s / ({serialize_number(controller.tf or 0)}*s + 1)")
    return f"{serialize_number(controller.kp)} * ({format_code_sum(terms)})"
