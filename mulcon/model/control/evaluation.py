"""Evaluation of a block diagram: at points of the s-plane, as expressions, or in state space."""

from collections.abc import Callable, Mapping
from graphlib import TopologicalSorter
from typing import NamedTuple, override

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.diagram import BlockAlgebra, BlockDiagram, Connection
from mulcon.model.expressions.expression import (
    ZERO,
    ExpressionMatrix,
    add_matrices,
    build_constant_matrix,
    build_identity_matrix,
    multiply_matrices,
)
from mulcon.model.realization import Realization, connect_feedback, connect_series, project_signals
from mulcon.model.systems.series import postmultiply_realization
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Array, Complex, Real
from mulcon.numerics.linear_algebra import invert_or_nan


class DiagonalValues(NamedTuple):
    """Diagonal matrices, stored as their entries along the last axis."""

    entries: Array


#: A matrix for each point, one matrix for all points, or diagonal matrices.
type BlockValues = Array | DiagonalValues
#: A constant matrix; a transfer matrix, which may be improper; or the plant, which every path must cross.
type DiagramBlockModel = Real | TransferMatrix | Realization
#: For each signal, the matrix through which it enters the inputs of a partly assembled realisation.
type _Ports = dict[str, Real]

_IDENTITY = DiagonalValues(np.ones(1))


def compute_return_difference(open_loop: Complex) -> Complex:
    """Return `F = I + L` for each matrix L of `open_loop`."""
    return np.eye(open_loop.shape[-1]) + open_loop


def compute_sensitivity(open_loop: Complex) -> Complex:
    """Return `S = (I + L)^-1` for each matrix L of `open_loop`; NaN at a closed-loop pole."""
    return invert_or_nan(compute_return_difference(open_loop))


def to_full_matrices(values: BlockValues, size: int = 1) -> Array:
    """Return `values` as dense matrices. `size` is needed only to expand the identity."""
    if isinstance(values, DiagonalValues):
        return values.entries[..., None, :] * np.eye(max(size, values.entries.shape[-1]))
    return values


def multiply_block_values(after: BlockValues, first: BlockValues) -> BlockValues:
    """Return the matrix product `after first` at each point."""
    if isinstance(first, DiagonalValues):
        if isinstance(after, DiagonalValues):
            return DiagonalValues(after.entries * first.entries)
        return after * first.entries[..., None, :]
    if isinstance(after, DiagonalValues):
        return after.entries[..., None] * first
    return after @ first


class PointwiseAlgebra(BlockAlgebra[BlockValues]):
    """The algebra of block responses at a set of points."""

    def __init__(self, evaluate_block: Callable[[str], BlockValues]) -> None:
        self._evaluate_block = evaluate_block

    @override
    def get_block(self, name: str) -> BlockValues:
        return self._evaluate_block(name) if name else _IDENTITY

    @override
    def negate(self, value: BlockValues) -> BlockValues:
        return DiagonalValues(-value.entries) if isinstance(value, DiagonalValues) else -value

    @override
    def join_in_series(self, after: BlockValues, first: BlockValues) -> BlockValues:
        if after is _IDENTITY or first is _IDENTITY:
            return first if after is _IDENTITY else after
        return multiply_block_values(after, first)

    @override
    def join_in_parallel(self, one: BlockValues, other: BlockValues) -> BlockValues:
        size = max(
            (value.entries if isinstance(value, DiagonalValues) else value).shape[-1]
            for value in (one, other)
        )
        return to_full_matrices(one, size) + to_full_matrices(other, size)

    @override
    def close_feedback(self, forward: BlockValues, back: BlockValues) -> BlockValues:
        sensitivity = compute_sensitivity(to_full_matrices(self.join_in_series(back, forward)))
        closed = to_full_matrices(self.join_in_series(forward, sensitivity))
        # An input that `forward` ignores, as in an open loop, would otherwise get a response of round-off.
        is_used = to_full_matrices(forward).any(axis=-2, keepdims=True)
        return closed if is_used.all() else np.where(is_used, closed, 0)


class ExpressionMatrixAlgebra(BlockAlgebra[ExpressionMatrix]):
    """The algebra of expression matrices in one variable, for paths whose only feedback is a cascade."""

    def __init__(self, matrices: Mapping[str, ExpressionMatrix], wire_size: int) -> None:
        self._matrices, self._wire_size = matrices, wire_size

    @override
    def get_block(self, name: str) -> ExpressionMatrix:
        return self._matrices[name] if name else build_identity_matrix(self._wire_size)

    @override
    def negate(self, value: ExpressionMatrix) -> ExpressionMatrix:
        return tuple(tuple(-entry for entry in row) for row in value)

    @override
    def join_in_series(self, after: ExpressionMatrix, first: ExpressionMatrix) -> ExpressionMatrix:
        return multiply_matrices(after, first)

    @override
    def join_in_parallel(self, one: ExpressionMatrix, other: ExpressionMatrix) -> ExpressionMatrix:
        return add_matrices(one, other)

    @override
    def close_feedback(self, forward: ExpressionMatrix, back: ExpressionMatrix) -> ExpressionMatrix:
        """Return `forward (I + back forward)^-1` by its Neumann series, which is finite for a cascade."""
        step, term, total = self.negate(multiply_matrices(back, forward)), forward, forward
        for _ in step:
            term = multiply_matrices(term, step)
            if not any(entry.numerator for row in term for entry in row):
                return total
            total = add_matrices(total, term)
        raise NotImplementedError("a feedback loop has no entry-by-entry formula")


def realize_diagram(
    diagram: BlockDiagram, source: str, target: str, size: int, get_model: Callable[[str], DiagramBlockModel]
) -> Realization:
    """Realise the transfer of `diagram` from `source` to `target`, with each block's states exactly once.

    `target` has `size` entries, and every loop must pass through it. `get_model` maps a block's name to its
    model. Blocks are attached from the target backwards, so that a derivative is absorbed by the strictly
    proper plant and needs no states. The loops are closed last, all at once. Raises MulconError if the
    result is improper or ill-posed.
    """
    connections, identity = _sort_from_target(diagram.select_paths(source, target), target), np.eye(size)
    system = Realization.from_gain(identity)
    ports: _Ports = {target: identity}
    for index, edge in enumerate(connections):
        is_shared = any(later.target == edge.target for later in connections[index + 1 :])
        port: Real = edge.sign * (ports[edge.target] if is_shared else ports.pop(edge.target))
        model = get_model(edge.name) if edge.name else np.eye(port.shape[1])
        if isinstance(model, np.ndarray):
            port = port @ model
        else:
            system, port, ports = _attach_block(system, model, port, ports)
        ports[edge.source] = ports.get(edge.source, 0) + port
    if target not in ports:
        return project_signals(system, identity, ports[source])
    open_loop = project_signals(system, identity, np.hstack([ports[target], ports[source]]))
    inputs = np.eye(open_loop.d.shape[1])
    return_path = project_signals(open_loop, -inputs[:, :size], inputs)
    closed_loop = require_well_posed(connect_feedback(open_loop, return_path))
    return project_signals(closed_loop, identity, inputs[:, size:])


def _sort_from_target(diagram: BlockDiagram, target: str) -> list[Connection]:
    """Return the connections of `diagram` in reverse topological order, starting at `target`."""
    sorter: TopologicalSorter[str] = TopologicalSorter({target: ()})
    for edge in diagram.connections:
        if edge.source != target:
            sorter.add(edge.source, edge.target)
    return [edge for signal in sorter.static_order() for edge in diagram.connections if edge.target == signal]


def _attach_block(
    system: Realization, model: TransferMatrix | Realization, port: Real, other_ports: _Ports
) -> tuple[Realization, Real, _Ports]:
    """Connect `model` in front of `port` of `system`, leaving `other_ports` accessible.

    Returns the new system, the port of the model's input, and the updated other ports.
    """
    expanded = project_signals(system, np.eye(len(system.d)), np.hstack([port, *other_ports.values()]))
    widths = [other.shape[1] for other in other_ports.values()]
    if isinstance(model, Realization):
        if width := sum(widths):  # the other ports bypass the model
            feedthrough = np.pad(model.d, (0, width))
            feedthrough[-width:, -width:] = np.eye(width)
            b, c = np.pad(model.b, ((0, 0), (0, width))), np.pad(model.c, ((0, width), (0, 0)))
            model = Realization(model.a, b, c, feedthrough)
        system = connect_series(expanded, model)
    else:
        padded = _append_identity(model, sum(widths))
        system = require_proper_product(postmultiply_realization(expanded, padded))
    input_count = system.d.shape[1]
    model_port, *rest = np.hsplit(np.eye(input_count), np.cumsum([input_count - sum(widths), *widths])[:-1])
    return system, model_port, dict(zip(other_ports, rest))


def _append_identity(matrix: TransferMatrix, size: int) -> TransferMatrix:
    """Return the block diagonal of `matrix` and the identity of order `size`."""
    if not size:
        return matrix
    upper = tuple(row + (ZERO,) * size for row in matrix.entries)
    lower = tuple((ZERO,) * matrix.shape[1] + row for row in build_constant_matrix(np.eye(size)))
    return TransferMatrix(upper + lower, matrix.period)


def require_proper_product(product: Realization | None) -> Realization:
    """Return `product`, a plant times a controller; raise MulconError if it is None, meaning improper."""
    if product is None:
        raise MulconError(
            "the controller's derivative order exceeds the plant's relative degree, so the loop is improper",
            "Give the derivative a filter: a tf above zero, or another pole in K1.",
        )
    return product


def require_well_posed(closed_loop: Realization | None) -> Realization:
    """Return `closed_loop`; raise MulconError if it is None, meaning ill-posed."""
    if closed_loop is None:
        raise MulconError(
            "the loop is ill-posed: its return difference vanishes at infinite frequency", "Change a gain."
        )
    return closed_loop
