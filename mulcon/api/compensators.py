"""The methods of `Design` for the compensator K1 and the pairing."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Frequency, Index, MatrixLike
from mulcon.api.base import DesignBase
from mulcon.api.free_parameters import bind_formula
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_driving_loops
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ONE, build_identity_matrix
from mulcon.numerics.arrays import Array, Real

if TYPE_CHECKING:
    from mulcon.synthesis.compensators import ColumnOperation

type ElementaryOperator = Literal["*=", "/=", "+=", "-="]


class CompensatorMethods(DesignBase):
    """The methods of `Design` for the compensator K1 and the pairing."""

    @property
    def compensator(self) -> Array:
        """K1: numbers if it is constant, and otherwise the texts of its entries."""
        from mulcon.model.control.block_base import build_matrix_data

        return np.array(build_matrix_data(self._state.require_k1()))

    def k1(self, matrix: MatrixLike, *w: Frequency) -> Self:
        """Set the compensator K1 to `matrix`, with a row for each plant input and a column for each loop.

        `matrix` may instead name a method that computes it, with the frequencies `w` that it takes:
        "identity", "inverse" (at zero, or at one frequency), "align" (at one), "pseudo" (over several),
        "balanced" (at zero, or at one), "dominant" or "decouple".
        """
        state, matrix = bind_formula(self._state, "k1", matrix)
        if not (isinstance(matrix, str) and matrix.isalpha() and len(matrix) > 2):
            if w:
                raise MulconError("a matrix takes no frequency")
            return self._set_k1(state.with_k1(arguments.convert_matrix(state, matrix, "K1")))
        from mulcon.synthesis import compensators

        apply = self._set_constant_k1
        methods: dict[str, Callable[..., Self]] = {
            "identity": lambda: self._set_k1(state.with_k1(build_identity_matrix(state.size))),
            "inverse": lambda w=0.0: apply(compensators.compute_inverse_compensator(state, w)),
            "align": lambda w: apply(compensators.compute_align_compensator(state, w)),
            "balanced": lambda w=0.0: apply(compensators.compute_balanced_compensator(state, w)),
            "pseudo": lambda w, *more: apply(
                compensators.compute_pseudodiagonal_compensator(state, (w, *more))
            ),
            "dominant": self._set_dominant_k1,
            "decouple": self._set_decoupler,
        }
        frequencies = [arguments.validate_frequency(state, value) for value in arguments.flatten_arguments(w)]
        method = arguments.select_option(methods, matrix, "compensator")
        arguments.bind_arguments(method, f"k1({matrix!r})", *frequencies)
        return method(*frequencies)

    def _set_k1(self, state: DesignState) -> Self:
        """Return the design that has `state`, with its new K1 validated and reported."""
        from mulcon.reports.compensators import report_k1

        return self._make_successor(state, report_k1(_validate_k1(state)))

    def _set_constant_k1(self, k1: Real) -> Self:
        """Return the design with the computed matrix `k1`, and report its effect on the dominance of Q."""
        from mulcon.analysis.loci.dominance import compute_dominance
        from mulcon.reports.compensators import report_constant_compensator
        from mulcon.synthesis.compensators import apply_constant_compensator

        previous, state = self._state, apply_constant_compensator(self._state, k1).validate()
        before = None if previous.controller.k1 is None else compute_dominance(previous, "q").peaks.perron
        after = compute_dominance(state, "q").peaks.perron
        return self._make_successor(state, report_constant_compensator(previous, state, before, after))

    def _set_dominant_k1(self) -> Self:
        """Return the design with the constant K1 that makes Q most dominant."""
        from mulcon.synthesis.dominance import find_dominant_compensator

        return self._set_constant_k1(find_dominant_compensator(self._state))

    def _set_decoupler(self) -> Self:
        """Return the design with a dynamic decoupler as its K1."""
        from mulcon.reports.compensators import report_decoupler
        from mulcon.synthesis.decoupler import design_decoupler, require_improvement

        require_improvement(decoupler := design_decoupler(self._state))
        return self._make_successor(_validate_k1(decoupler.design), report_decoupler(self._state, decoupler))

    def col(
        self, i: Index, operation: ElementaryOperator, factor: MatrixLike, j: Index | None = None
    ) -> Self:
        """Apply `operation` with `factor` to column `i` of K1, and so of Q.

        `col(2, "*=", -1)` scales a column. `col(2, "+=", 0.73, 1)` adds 0.73 times column `j` = 1 to it.
        """
        from mulcon.synthesis.compensators import apply_column_operation

        return self._set_k1(
            apply_column_operation(self._state, self._parse_operation("col", i, operation, factor, j))
        )

    def row(
        self, i: Index, operation: ElementaryOperator, factor: MatrixLike, j: Index | None = None
    ) -> Self:
        """Apply `operation` with `factor` to row `i` of the inverse of K1, and so of the inverse array.

        The arguments are as in `col`. K1 gets the equivalent column operation, so it may be dynamic or not
        square: `row(1, "+=", 0.5, 2)` is `col(2, "-=", 0.5, 1)`.
        """
        from mulcon.reports.compensators import report_k1_with_inverse
        from mulcon.synthesis.compensators import apply_column_operation

        state = apply_column_operation(self._state, self._parse_operation("row", i, operation, factor, j))
        return self._make_successor(state, report_k1_with_inverse(_validate_k1(state)))

    def _parse_operation(
        self, command: Literal["col", "row"], i: Index, operator: str, factor: MatrixLike, j: Index | None
    ) -> ColumnOperation:
        """Validate the arguments of `command`, and return the equivalent operation on the columns of K1."""
        from mulcon.synthesis.compensators import AddColumn, ScaleColumn

        target, is_row = arguments.resolve_loop(self._state, i), command == "row"
        multiple = arguments.convert_expression(self._state, factor, "the factor")
        operator = arguments.validate_choice(operator, "the operation", ("*=", "/=", "+=", "-="))
        noun = "row" if is_row else "column"
        if (operator in ("*=", "/=")) != (j is None):
            raise MulconError(f"give '*=' or '/=' and a factor; or '+=' or '-=', a factor and another {noun}")
        if j is None:
            if not multiple.numerator:
                mend = f"To open its loop, use 'loop {target + 1} open'."
                raise MulconError(f"a factor of zero would lose the {noun}", mend)
            return ScaleColumn(target, ONE / multiple if (operator == "/=") != is_row else multiple)
        if (source := arguments.resolve_loop(self._state, j)) == target:
            mend = f"To scale one, use '{command} {target + 1} *= FACTOR'."
            raise MulconError(f"the two {noun}s must differ, and both are {target + 1}", mend)
        multiple = -multiple if operator == "-=" else multiple
        return AddColumn(source, target, -multiple) if is_row else AddColumn(target, source, multiple)

    def swap(self, i: Index, j: Index) -> Self:
        """Exchange columns `i` and `j` of K1."""
        from mulcon.synthesis.compensators import SwapColumns, apply_column_operation

        first, second = arguments.resolve_loop(self._state, i), arguments.resolve_loop(self._state, j)
        if first == second:
            raise MulconError(f"the two columns must differ, and both are {first + 1}")
        return self._set_k1(apply_column_operation(self._state, SwapColumns(first, second)))

    def pair(self, *inputs: Any) -> Self:
        """Drive each output by the corresponding one of `inputs`, as in `pair(2, 1)`.

        `pair("auto")` chooses them by relative gains and Niederlinski's index.
        """
        from mulcon.reports.compensators import report_pairing, report_ranked_pairings
        from mulcon.synthesis.compensators import apply_pairing

        state, values = self._state, arguments.flatten_arguments(inputs)
        if not values or (len(values) == 1 and str(values[0]).lower() == "auto"):
            from mulcon.synthesis.pairing import rank_pairings

            best, *alternatives = rank_pairings(state)
            state = apply_pairing(state, best.inputs).validate()
            return self._make_successor(state, report_ranked_pairings(state, best, alternatives))
        if len(values) != state.size:
            raise MulconError(f"{len(values)} inputs given for {state.size} loops", "Give an input for each.")
        indices = tuple(arguments.resolve_index(value, state.plant.inputs, "input") for value in values)
        driving_loops = list_driving_loops(state.controller.cascade, state.size)
        if any(indices[j] != index for j, index in zip(driving_loops, indices)):
            raise MulconError(
                "the loops of a cascade share one input", "Give the same input for each of them."
            )
        driven = [indices[j] for j in set(driving_loops)]
        if repeated := [state.plant.inputs[j] for j in driven if driven.count(j) > 1]:
            cause = f"an input can drive only one output, and {repeated[0]} is repeated"
            raise MulconError(cause, "Name each at most once.")
        state = apply_pairing(state, indices).validate()
        return self._make_successor(state, report_pairing(state, indices))


def _validate_k1(state: DesignState) -> DesignState:
    """Return `state`, after checking that it is consistent and that its K1 is causal."""
    if (delay := min(entry.dead_time for row in state.validate().require_k1() for entry in row)) < 0:
        raise MulconError(f"K1 would have a negative dead time, {delay:g}", "A compensator must be causal.")
    return state
