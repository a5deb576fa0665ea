"""Automatic differentiation for the tuner: forward through formulas, and backward through matrix algebra.

A search needs derivatives at only a few frequencies, and of only a few combinations of entries. So a
`DifferentiableMatrix` stores no Jacobian, and applies the chain rule when a derivative is requested.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.model.control.diagram import BlockAlgebra
from mulcon.model.control.elements import convert_to_s
from mulcon.model.control.evaluation import BlockValues, DiagonalValues, PointwiseAlgebra, to_full_matrices
from mulcon.model.expressions.expression import Expression
from mulcon.model.expressions.formula import Formula
from mulcon.numerics.arrays import Array, Complex, Indices, Real
from mulcon.numerics.linear_algebra import invert_or_nan

#: The nonzero entries of a block, by row and column.
type FormulaEntries = Mapping[tuple[int, int], Formula]
#: Maps point indices, `left` and `right` to the derivatives of `trace(left X right)`, as [point, parameter].
type _PullBack = Callable[[Indices | slice, BlockValues, BlockValues], Complex]

#: More consecutive points than this are selected by a slice, which copies nothing.
_MIN_SLICE_LENGTH = 70
_POINTWISE = PointwiseAlgebra(dict[str, BlockValues]().__getitem__)
_UNIT = _POINTWISE.get_block("")
_multiply = _POINTWISE.join_in_series


class DualNumber:
    """A number or array, with its partial derivatives by variable index. Absent ones are zero."""

    __slots__ = ("partials", "value")

    def __init__(self, value: Any, partials: dict[int, Any] | None = None) -> None:
        self.value, self.partials = value, partials or {}

    def __add__(self, other: DualNumber) -> DualNumber:
        return DualNumber(self.value + other.value, _add_partials(dict(self.partials), other.partials))

    def __mul__(self, other: DualNumber) -> DualNumber:
        partials = _add_partials(self._scale_partials(other.value), other._scale_partials(self.value))
        return DualNumber(self.value * other.value, partials)

    def __truediv__(self, other: DualNumber) -> DualNumber:
        return self * other**-1

    def __pow__(self, exponent: float) -> DualNumber:
        value = 1 / self.value if exponent == -1 else self.value**exponent
        if not self.partials:
            return DualNumber(value)
        slope = -value * value if exponent == -1 else exponent * self.value ** (exponent - 1)
        return DualNumber(value, self._scale_partials(slope))

    def exp(self) -> DualNumber:
        """Return the exponential of this number."""
        value = np.exp(self.value)
        return DualNumber(value, self._scale_partials(value))

    def _scale_partials(self, factor: Any) -> dict[int, Any]:
        """Return the partial derivatives multiplied by `factor`."""
        return {index: partial * factor for index, partial in self.partials.items()}


def _add_partials(total: dict[int, Any], partials: dict[int, Any]) -> dict[int, Any]:
    """Add `partials` into `total`, and return `total`."""
    for index, partial in partials.items():
        total[index] = total[index] + partial if index in total else partial
    return total


@dataclass(frozen=True, eq=False)
class DifferentiableMatrix:
    """A transfer matrix X at each point of a grid, with derivatives by the tuned parameters."""

    block: BlockValues
    #: None if X does not depend on the parameters.
    pull_back: _PullBack | None = None

    #: Makes NumPy defer to the reflected operators.
    __array_ufunc__ = None

    @cached_property
    def values(self) -> Complex:
        """X, indexed [point, row, column]."""
        return to_full_matrices(self.block)

    @property
    def diagonal(self) -> Complex:
        """The entries of a diagonal block, indexed [point, loop]."""
        assert isinstance(self.block, DiagonalValues)
        return self.block.entries

    def differentiate(self, indices: Indices, left: BlockValues, right: BlockValues) -> Complex:
        """Return the derivatives of `trace(left X right)` at the point `indices`, as [point, parameter]."""
        assert self.pull_back is not None
        is_range = len(indices) > _MIN_SLICE_LENGTH and (indices[1:] - indices[:-1] == 1).all()
        return self.pull_back(slice(indices[0], indices[-1] + 1) if is_range else indices, left, right)

    def differentiate_sum(self, indices: Indices, weights: Complex) -> Real:
        """Return the gradient of `Re sum(weights * X)` at each of the point `indices`."""
        return self.differentiate(indices, weights.mT, _UNIT).real

    def differentiate_entry(self, indices: Indices, row: int, column: int) -> Complex:
        """Return the derivatives of the entry in `row` and `column` at each of the point `indices`."""
        row_count, column_count = self.values.shape[-2:]
        return self.differentiate(indices, np.eye(1, row_count, row), np.eye(column_count, 1, -column))

    def differentiate_entries(
        self, indices: Indices, left: Array | None = None, right: Array | None = None
    ) -> Complex:
        """Return the derivatives of `left X right` at `indices`, as [point, parameter, row, column].

        `left` and `right` have a square matrix for each of those points, and default to the identity.
        """
        shape = len(indices), *self.values.shape[-2:]
        points, rows, columns = np.indices(shape).reshape(3, -1)
        left_rows = np.eye(shape[1])[rows] if left is None else left[points, rows]
        right_columns = np.eye(shape[2])[columns] if right is None else right[points, :, columns]
        derivatives = self.differentiate(indices[points], left_rows[:, None], right_columns[..., None])
        return np.moveaxis(derivatives.reshape(*shape, -1), -1, 1)

    def propagate(self, values: BlockValues, left: BlockValues, right: BlockValues) -> DifferentiableMatrix:
        """Return the matrix that has `values`, and whose differential is `left dX right`."""
        if (pull_back := self.pull_back) is None:
            return DifferentiableMatrix(values)
        return DifferentiableMatrix(
            values,
            lambda indices, outer_left, outer_right: pull_back(
                indices,
                _multiply(outer_left, _select_points(left, indices)),
                _multiply(_select_points(right, indices), outer_right),
            ),
        )

    def invert(self, inverse: Complex | None = None) -> DifferentiableMatrix:
        """Return the inverse of X, whose values are `inverse` if they are already known."""
        inverse = invert_or_nan(self.values) if inverse is None else inverse
        return DifferentiableMatrix(inverse, self._negated_pull_back).propagate(inverse, inverse, inverse)

    def __neg__(self) -> DifferentiableMatrix:
        return DifferentiableMatrix(_POINTWISE.negate(self.block), self._negated_pull_back)

    @property
    def _negated_pull_back(self) -> _PullBack | None:
        """The `pull_back` of -X."""
        pull_back = self.pull_back
        return pull_back and (lambda *arguments: -pull_back(*arguments))

    def __add__(self, other: DifferentiableMatrix | BlockValues) -> DifferentiableMatrix:
        other = _convert_to_matrix(other)
        return self._add_derivatives(_POINTWISE.join_in_parallel(self.block, other.block), other)

    def __matmul__(self, other: DifferentiableMatrix | BlockValues) -> DifferentiableMatrix:
        other = _convert_to_matrix(other)
        product = _multiply(self.block, other.block)
        by_first, by_second = (
            self.propagate(product, _UNIT, other.block),
            other.propagate(product, self.block, _UNIT),
        )
        return by_first._add_derivatives(product, by_second)

    def __rmatmul__(self, other: Array) -> DifferentiableMatrix:
        return DifferentiableMatrix(other) @ self

    def _add_derivatives(self, values: BlockValues, other: DifferentiableMatrix) -> DifferentiableMatrix:
        """Return the matrix that has `values`, and the derivatives of this one plus those of `other`."""
        first, second = self.pull_back, other.pull_back
        if first is None or second is None:
            return DifferentiableMatrix(values, first or second)
        return DifferentiableMatrix(values, lambda *arguments: first(*arguments) + second(*arguments))


IDENTITY = DifferentiableMatrix(_UNIT)


def _convert_to_matrix(values: DifferentiableMatrix | BlockValues) -> DifferentiableMatrix:
    return values if isinstance(values, DifferentiableMatrix) else DifferentiableMatrix(values)


def _select_points(values: BlockValues, indices: Indices | slice) -> BlockValues:
    """Return `values` at the point `indices`; unchanged if they are the same at every point."""
    if isinstance(values, DiagonalValues):
        return DiagonalValues(values.entries[indices]) if values.entries.ndim == 2 else values
    return values[indices] if values.ndim == 3 else values


class DifferentiableAlgebra(BlockAlgebra[DifferentiableMatrix]):
    """The algebra in which a block diagram reduces to a differentiable transfer matrix."""

    def __init__(self, get_block: Callable[[str], DifferentiableMatrix]) -> None:
        self._get_block = get_block

    @override
    def get_block(self, name: str) -> DifferentiableMatrix:
        return self._get_block(name) if name else IDENTITY

    @override
    def negate(self, value: DifferentiableMatrix) -> DifferentiableMatrix:
        return -value

    @override
    def join_in_series(
        self, after: DifferentiableMatrix, first: DifferentiableMatrix
    ) -> DifferentiableMatrix:
        return after @ first

    @override
    def join_in_parallel(
        self, one: DifferentiableMatrix, other: DifferentiableMatrix
    ) -> DifferentiableMatrix:
        return one + other

    @override
    def close_feedback(
        self, forward: DifferentiableMatrix, back: DifferentiableMatrix
    ) -> DifferentiableMatrix:
        return forward @ (IDENTITY + back @ forward).invert()


class _EntryGroup(NamedTuple):
    """Entries whose formulas differ only in their leaves, and are therefore evaluated together."""

    #: The common formula, in which the name of each leaf is its slot number.
    template: Formula
    rows: Indices
    columns: Indices
    #: By slot: each entry's parameter index, or each entry's fixed expression in s.
    parameter_slots: dict[int, Indices]
    fixed_slots: dict[int, list[Expression]]


class CompiledBlock:
    """The formulas of one controller block, prepared for repeated evaluation with derivatives."""

    def __init__(
        self, entries: FormulaEntries, shape: tuple[int, ...], indices: Mapping[str, int], period: float
    ) -> None:
        """Group `entries` by the form of their formulas.

        A diagonal block has a `shape` of one dimension. `indices` gives each parameter's position in a
        vector of values, and `period` converts expressions in z or w.
        """
        self._shape = shape
        members: defaultdict[Any, list[tuple[tuple[int, int], list[Formula]]]] = defaultdict(list)
        for position, formula in entries.items():
            leaves = list(dict.fromkeys(node for node in formula.iter_nodes() if not node.operands))
            slots = {leaf: Formula.from_parameter(str(slot)) for slot, leaf in enumerate(leaves)}
            key = formula.evaluate(slots.__getitem__), tuple(leaf.is_fixed for leaf in leaves)
            members[key].append((position, leaves))
        self._groups = []
        for (template, _), group in members.items():
            positions, leaf_lists = zip(*group)
            by_slot = list(enumerate(zip(*leaf_lists)))
            parameter_slots = {
                slot: np.array([indices[leaf.name] for leaf in column])
                for slot, column in by_slot
                if column[0].name
            }
            fixed_slots = {
                slot: [convert_to_s(leaf.expression, period) for leaf in column]
                for slot, column in by_slot
                if column[0].is_fixed
            }
            rows, columns = np.array(positions).T
            self._groups.append(_EntryGroup(template, rows, columns, parameter_slots, fixed_slots))
        #: The row, column and parameter index of each partial derivative.
        self._rows, self._columns, self._parameter_indices = np.hstack(
            [
                np.zeros((3, 0), int),
                *(
                    [group.rows, group.columns, slot_indices]
                    for group in self._groups
                    for slot_indices in group.parameter_slots.values()
                ),
            ]
        )

    def evaluate_fixed_leaves(self, s: Complex, variable: Complex) -> list[dict[int, DualNumber]]:
        """Return each group's fixed leaves at the points `s`, where the controller's s is `variable`."""

        def evaluate_slot(expressions: list[Expression]) -> DualNumber:
            """Return the values of one slot's `expressions`, broadcastable to [entry, point]."""
            values = {leaf: evaluate_expression(leaf, s, variable) for leaf in set(expressions)}
            if len(values) == 1:
                return DualNumber(values[expressions[0]])
            return DualNumber(np.vstack(np.broadcast_arrays(*map(values.__getitem__, expressions))))

        return [
            {slot: evaluate_slot(expressions) for slot, expressions in group.fixed_slots.items()}
            for group in self._groups
        ]

    def evaluate(
        self, values: Real, jacobian: Real | None, fixed_leaves: list[dict[int, DualNumber]], point_count: int
    ) -> DifferentiableMatrix:
        """Return the block for the parameter `values`, at the `point_count` points of `fixed_leaves`.

        `jacobian` holds the derivatives of `values` by a search's step. Without it nothing is differentiated.
        """
        block = np.zeros((point_count, *self._shape), complex)
        partials, start = np.empty((len(self._rows), point_count), complex), 0
        for group, fixed in zip(self._groups, fixed_leaves):
            leaves = fixed | {
                slot: DualNumber(values[indices, None], None if jacobian is None else {slot: 1.0})
                for slot, indices in group.parameter_slots.items()
            }
            result = group.template.evaluate(lambda leaf: leaves[int(leaf.name)])  # noqa: B023
            block.T[(group.columns, group.rows)[: len(self._shape)]] = result.value
            for slot in group.parameter_slots if result.partials else ():
                partials[start : (start := start + len(group.rows))] = result.partials[slot]
        matrices = DiagonalValues(block) if block.ndim == 2 else block
        if jacobian is None:
            return DifferentiableMatrix(matrices)
        by_step = jacobian[self._parameter_indices]

        def pull_back(indices: Indices | slice, left: BlockValues, right: BlockValues) -> Complex:
            """Return the derivatives of `trace(left block right)` at the point `indices`."""
            if block.ndim == 2 and isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
                weights = np.einsum("...ik,...ki->...i", right, left)[..., self._rows]
            else:
                product = to_full_matrices(_multiply(right, left), self._shape[0])
                weights = product[..., self._columns, self._rows]
            return np.asarray((weights * partials.T[indices]) @ by_step)

        return DifferentiableMatrix(matrices, pull_back)


def evaluate_expression(expression: Expression, s: Array, variable: Array) -> Any:
    """Return `expression` with its dead times at `s`, and its rational functions at `variable`."""
    if (constant := expression.constant) is not None:
        return constant
    numerator = sum(
        rational.gain
        * prod(np.polyval(factor, variable) for factor in rational.numerator)
        / prod(np.polyval(factor, variable) for factor in rational.denominator)
        * (np.exp(-delay * s) if delay else 1)
        for delay, rational in expression.numerator
    )
    return numerator / prod(evaluate_expression(divisor, s, variable) for divisor in expression.denominators)


def evaluate_formula(formula: Formula, values: Mapping[str, Any], s: Array | None = None) -> Any:
    """Return `formula` for the parameter `values` at the points `s`, which a constant does not need.

    Values and points may be arrays that broadcast together.
    """
    points = np.zeros(()) if s is None else s
    return formula.evaluate(
        lambda leaf: DualNumber(
            values[leaf.name] if leaf.name else evaluate_expression(leaf.expression, points, points)
        )
    ).value
