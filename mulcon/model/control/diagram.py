"""Block diagrams, and their reduction to the transfer matrix between two signals.

A diagram holds only names. A `BlockAlgebra` gives them values: frequency responses, responses on a time
grid, expressions, or source code.

Reduction applies the series, parallel and feedback rules. Where these suffice, each block occurs once in
the formula. Otherwise signals are eliminated as in Gaussian elimination and a block may occur twice, which
duplicates its states but not its evaluation.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, Protocol

#: Signals that `BlockDiagram.with_limiter` adds: the input before the limits, and u minus that demand.
DEMAND, EXCESS = "c", "q"
#: Signals that `BlockDiagram.with_feedforward_signal` adds: `F d`, and `u - F d`.
FEEDFORWARD_MOVE, FEEDBACK_MOVE = "l", "b"
#: The signal that `BlockDiagram.break_loop_at` adds: the negative of what returns to the break.
RETURN_SIGNAL = "returned"
#: Reserved signal names for the two ends of a formula.
_INPUT, _OUTPUT = "<input>", "<output>"


class BlockAlgebra[Value](Protocol):
    """The values of a diagram's blocks, and the operations that combine them."""

    def get_block(self, name: str) -> Value:
        """Return the value of the block `name`. The empty name is the identity."""

    def negate(self, value: Value) -> Value:
        """Return `-value`."""

    def join_in_series(self, after: Value, first: Value) -> Value:
        """Return the product `after first`."""

    def join_in_parallel(self, one: Value, other: Value) -> Value:
        """Return `one + other`."""

    def close_feedback(self, forward: Value, back: Value) -> Value:
        """Return `forward (I + back forward)^-1`."""


class Connection(NamedTuple):
    """An edge that adds `sign * name * source` to the signal `target`."""

    #: The block's name. Empty for a plain wire; "H G" for blocks in series that are evaluated as one.
    name: str
    source: str
    target: str
    sign: int = 1
    #: Whether the block is replaced by a wire when it is absent, as opposed to being disconnected.
    is_in_series: bool = False


class BlockDiagram(NamedTuple):
    """An immutable graph of signals, each of which is the sum of the connections that enter it."""

    connections: tuple[Connection, ...]

    @property
    def block_names(self) -> list[str]:
        """The names of the connections that are not plain wires."""
        return [edge.name for edge in self.connections if edge.name]

    def compute_transfer[Value](self, source: str, target: str, algebra: BlockAlgebra[Value]) -> Value:
        """Return the transfer matrix from an injection at `source` to `target`, which a path must join."""
        return self.compute_transfers(source, (target,), algebra)[0]

    def compute_transfers[Value](
        self, source: str, targets: Sequence[str], algebra: BlockAlgebra[Value]
    ) -> list[Value]:
        """Return the transfer matrix from `source` to each of `targets`, evaluated in `algebra`.

        Each target is expressed in terms of the earlier ones, so that a loop is solved only once.
        """
        cache: dict[_Formula, Value] = {}
        return [formula.evaluate(algebra, cache) for formula in _reduce_diagram(self, source, tuple(targets))]

    def list_series_blocks(self, source: str) -> list[str]:
        """Return the block names on the path from `source`, last block first, ignoring signs.

        The path must not branch, which holds for an open loop.
        """
        outgoing, names = {edge.source: edge for edge in self.connections}, []
        while edge := outgoing.pop(source, None):
            source = edge.target
            names.append(edge.name)
        return [name for name in reversed(names) if name]

    def select_paths(self, source: str, *targets: str) -> BlockDiagram:
        """Return the subgraph of the paths from `source` to any of `targets`."""
        arcs = [(edge.source, edge.target) for edge in self.connections]
        downstream = _find_reachable_signals([source], arcs)
        upstream = _find_reachable_signals(targets, [(end, start) for start, end in arcs])
        return BlockDiagram(
            tuple(edge for edge in self.connections if edge.source in downstream and edge.target in upstream)
        )

    def cut_at(self, *signals: str) -> BlockDiagram:
        """Return the diagram without the connections that enter `signals`, which become inputs."""
        return BlockDiagram(tuple(edge for edge in self.connections if edge.target not in signals))

    def isolate_controller(self) -> BlockDiagram:
        """Return the diagram without the plant, and without the wires that form e from f and y."""
        return BlockDiagram(
            tuple(edge for edge in self.cut_at("y").connections if edge.name or edge.target != "e")
        )

    def break_loop_at(self, signal: str) -> BlockDiagram:
        """Return the diagram in which the open loop L is the transfer from `signal` to `RETURN_SIGNAL`."""
        entering = [edge for edge in self.connections if edge.target == signal]
        return self._replace_connections(
            entering, [edge._replace(target=RETURN_SIGNAL, sign=-edge.sign) for edge in entering]
        )

    def merge_blocks(self, name: str, source: str, target: str, subgraph: BlockDiagram) -> BlockDiagram:
        """Replace the paths of `subgraph` from `source` to `target` by one block called `name`."""
        merged = subgraph.select_paths(source, target).connections
        return self._replace_connections(merged, [Connection(name, source, target)])

    def move_takeoff_upstream(self, name: str) -> BlockDiagram:
        """Join the block `name` to each block that feeds it, so that H becomes "H G" and "H GL"."""
        moved = self._get_connection(name)
        joined = [_join_in_series(moved, edge) for edge in self.connections if edge.target == moved.source]
        return self._replace_connections([moved], joined)

    def move_sum_downstream(self, name: str) -> BlockDiagram:
        """Join the block `name` to each block that it feeds, so that K becomes "G K".

        The block then no longer contributes to its former target signal.
        """
        moved = self._get_connection(name)
        joined = [_join_in_series(edge, moved) for edge in self.connections if edge.source == moved.target]
        return self._replace_connections([moved], joined)

    def close_inner_loop(self) -> BlockDiagram:
        """Return the diagram from r to y in which G stands for `(I + G (H + K0))^-1 G`, or for `G + M`.

        That G includes the feedback through H and K0, so only f still passes through K0.
        """
        absorbed = [
            edge
            for edge in self.connections
            if edge.name in ("H", "K0", "M", "GL", "F")
            or {edge.source, edge.target} & {FEEDFORWARD_MOVE, FEEDBACK_MOVE}
        ]
        return self._replace_connections(
            absorbed, [edge._replace(source="f") for edge in absorbed if edge.name == "K0"]
        )

    def with_feedforward_signal(self) -> BlockDiagram:
        """Return the diagram with the feedforward output as a signal, excluded from the predictor's input.

        The load cancels the effect of F d on y. A predictor that read F d would predict that effect
        without the load's, and the feedback would then oppose the feedforward.
        """
        if any(edge.source == FEEDFORWARD_MOVE for edge in self.connections):
            return self
        connections = [Connection("", FEEDFORWARD_MOVE, "u")]
        for edge in self.connections:
            if edge.name == "F":
                connections.append(edge._replace(target=FEEDFORWARD_MOVE))
            elif edge.name == "M":
                connections += [
                    Connection("", "u", FEEDBACK_MOVE),
                    Connection("", FEEDFORWARD_MOVE, FEEDBACK_MOVE, -1),
                    edge._replace(source=FEEDBACK_MOVE),
                ]
            else:
                connections.append(edge)
        return BlockDiagram(tuple(connections))

    def with_limiter(self, has_antiwindup: bool) -> BlockDiagram:
        """Return the diagram cut at the actuator limits: the controller outputs `DEMAND`, and u is an input.

        If `has_antiwindup`, the block AW feeds `EXCESS` back to the demand and, with a cascade, the block
        AWC feeds it back to the primary controllers' outputs.
        """
        connections = [
            edge._replace(target=DEMAND) if edge.target == "u" else edge for edge in self.connections
        ]
        if has_antiwindup:
            connections += [
                Connection("", "u", EXCESS),
                Connection("", DEMAND, EXCESS, -1),
                Connection("AW", EXCESS, DEMAND),
                *([Connection("AWC", EXCESS, "v")] if "C" in self.block_names else []),
            ]
        return BlockDiagram(tuple(connections))

    def _get_connection(self, name: str) -> Connection:
        """Return the first connection whose block is called `name`."""
        return next(edge for edge in self.connections if edge.name == name)

    def _replace_connections(self, removed: Collection[Connection], added: list[Connection]) -> BlockDiagram:
        """Return the diagram without the connections `removed`, and with `added` at the end."""
        return BlockDiagram((*(edge for edge in self.connections if edge not in removed), *added))


def _join_in_series(after: Connection, first: Connection) -> Connection:
    """Return the single connection that is equivalent to `first` followed by `after`."""
    name = f"{after.name} {first.name}".strip()
    return Connection(name, first.source, after.target, after.sign * first.sign)


@dataclass(frozen=True, eq=False)
class _Formula:
    """A node of an expression tree: a named block, or a `BlockAlgebra` operation on other nodes."""

    operation: Literal["get_block", "negate", "join_in_series", "join_in_parallel", "close_feedback"]
    operands: tuple[_Formula, ...] = ()
    name: str = ""

    def evaluate[Value](self, algebra: BlockAlgebra[Value], cache: dict[_Formula, Value]) -> Value:
        """Return the value of the formula in `algebra`. `cache` holds the values of shared subtrees."""
        if self not in cache:
            values = [operand.evaluate(algebra, cache) for operand in self.operands]
            cache[self] = getattr(algebra, self.operation)(*(values or (self.name,)))
        return cache[self]

    def __neg__(self) -> _Formula:
        return self.operands[0] if self.operation == "negate" else _Formula("negate", (self,))

    def __matmul__(self, first: _Formula) -> _Formula:
        """Return the product with `first`. Signs move to the front, where they cancel or enter a feedback."""
        if self.operation == "negate":
            return -(-self @ first)
        if first.operation == "negate":
            return -(self @ -first)
        if _IDENTITY in (self, first):
            return first if self is _IDENTITY else self
        return _Formula("join_in_series", (self, first))

    def __add__(self, other: _Formula) -> _Formula:
        if self.operation == other.operation == "negate":
            return -(-self + -other)
        return _Formula("join_in_parallel", (self, other))


_IDENTITY = _Formula("get_block")

#: The source signal, the target signal, and the formula between them.
type _Edge = tuple[str, str, _Formula]


@lru_cache(maxsize=256)
def _reduce_diagram(diagram: BlockDiagram, source: str, targets: tuple[str, ...]) -> list[_Formula]:
    """Return the formula of `diagram` from `source` to each of `targets`, in terms of the earlier ones."""
    edges: list[_Edge] = [(_INPUT, source, _IDENTITY)]
    for edge in diagram.connections:
        block = _Formula("get_block", name=edge.name) if edge.name else _IDENTITY
        edges.append((edge.source, edge.target, block if edge.sign > 0 else -block))
    formulas = []
    for target in targets:
        formulas.append(_SignalFlowGraph([*edges, (target, _OUTPUT, _IDENTITY)]).reduce())
        edges = [*(edge for edge in edges if edge[1] != target), (_INPUT, target, formulas[-1])]
    return formulas


def _find_reachable_signals(starts: Iterable[str], arcs: Sequence[tuple[str, str]]) -> list[str]:
    """Return `starts` and the signals that `arcs` lead to from them, in breadth-first order."""
    visited = list(starts)
    for signal in visited:
        visited += dict.fromkeys(end for start, end in arcs if start == signal and end not in visited)
    return visited


class _SignalFlowGraph:
    """A mutable graph of formulas, restricted to the paths from `_INPUT` to `_OUTPUT`."""

    def __init__(self, edges: list[_Edge]) -> None:
        driven = _find_reachable_signals([_INPUT], [(start, end) for start, end, _ in edges])
        observed = _find_reachable_signals([_OUTPUT], [(end, start) for start, end, _ in edges])
        self._signals = [name for name in observed if name in driven and name not in (_INPUT, _OUTPUT)]
        self._edges: dict[tuple[str, str], _Formula] = {}
        for start, end, formula in edges:
            if start in driven and end in observed:
                self._connect(start, end, formula)

    def reduce(self) -> _Formula:
        """Eliminate every internal signal, and return the formula from `_INPUT` to `_OUTPUT`.

        The signal with the fewest paths through it goes first; on a tie, the one nearest to the output.
        """
        while self._signals:
            self._close_simple_loops()
            signal = min(
                self._signals, key=lambda name: len(self._list_sources(name)) * len(self._list_targets(name))
            )
            self._eliminate(signal)
            self._signals.remove(signal)
        return self._edges[_INPUT, _OUTPUT]

    def _close_simple_loops(self) -> None:
        """Apply the feedback rule to each loop whose forward path no other edge joins or leaves."""
        edges = self._edges
        for start, end in list(edges):
            is_loop = start != end and (end, start) in edges
            if is_loop and self._list_targets(start) == [end] and self._list_sources(end) == [start]:
                edges[start, end] = _Formula("close_feedback", (edges[start, end], -edges.pop((end, start))))

    def _eliminate(self, signal: str) -> None:
        """Remove `signal`, and connect each of its sources directly to each of its targets."""
        self_loop = self._edges.pop((signal, signal), None)
        closed = _Formula("close_feedback", (_IDENTITY, -self_loop)) if self_loop else _IDENTITY
        incoming = {start: closed @ self._edges.pop((start, signal)) for start in self._list_sources(signal)}
        for end in self._list_targets(signal):
            outgoing = self._edges.pop((signal, end))
            for start, formula in incoming.items():
                self._connect(start, end, outgoing @ formula)

    def _connect(self, start: str, end: str, formula: _Formula) -> None:
        """Add `formula` in parallel with any existing edge from `start` to `end`."""
        existing = self._edges.get((start, end))
        self._edges[start, end] = formula + existing if existing else formula

    def _list_sources(self, signal: str) -> list[str]:
        """Return the signals that have an edge to `signal`."""
        return [start for start, end in self._edges if end == signal]

    def _list_targets(self, signal: str) -> list[str]:
        """Return the signals that have an edge from `signal`."""
        return [end for start, end in self._edges if start == signal]
