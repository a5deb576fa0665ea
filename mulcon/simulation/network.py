"""A design's block diagram as one linear system, cut at the actuator limits and at every dead time.

    x' = dynamics v      (y, u, demand, z) = observation v      v = (x, w, u, r, d)      w(t) = z(t - delays)

Blocks may form any loops, with or without dead time. So a new block needs only its connection in the diagram
and a `System` with `realize_delayed_parts`. Each unstable mode is realised exactly once, because a duplicate
would be uncontrollable and would grow from round-off.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.diagram import DEMAND, EXCESS, FEEDBACK_MOVE, FEEDFORWARD_MOVE, BlockDiagram
from mulcon.model.control.subsystems import PredictorSystem
from mulcon.model.design import DesignState
from mulcon.model.realization import Realization
from mulcon.model.systems.dead_time import (
    DelayedRealization,
    discretize_with_io_delays,
    extract_io_delays,
    realize_with_io_delays,
)
from mulcon.model.systems.quotient_matrix import ExpressionSystem, QuotientMatrix, build_expression_system
from mulcon.model.systems.sampling import discretize_delayed_parts
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Indices, Mask, Real
from mulcon.numerics.linear_algebra import invert_or_nan
from mulcon.simulation.antiwindup import design_antiwindup
from mulcon.simulation.experiment import CompactPart, build_named_system, is_plant_block


@dataclass(frozen=True, eq=False)
class LoopNetwork:
    """The matrices of the module's equations.

    In a digital loop, x' is each state's increment over one step, divided by the step's length.
    """

    dynamics: Real
    observation: Real
    delays: Real
    #: The segments of v. `exogenous` is r above d.
    x: slice
    w: slice
    u: slice
    exogenous: slice
    #: The rows of `observation`.
    outputs: slice
    moves: slice
    demands: slice
    z: slice


class _Link(NamedTuple):
    """A block between the scalar signals `sources` and `targets`. A plain wire has no system."""

    system: System | None
    sources: Indices
    targets: Indices
    sign: int = 1


class StateSpacePart(NamedTuple):
    """A realisation between input and output delays, from some `columns` of its block to some `rows`."""

    #: In s; or, with a period, in the delta operator.
    core: Realization
    period: float
    rows: Indices
    columns: Indices
    output_delays: Real
    input_delays: Real


@lru_cache(maxsize=8)
def build_loop_network(design: DesignState, has_loads: bool, hold: float = 0.0) -> LoopNetwork:
    """Return the network of `design`, with the paths from the loads if `has_loads`.

    For a digital loop, `hold` is the interval at which the plant is discretised. The network is then the
    plant alone, since the controller is a `ControllerProgram`.
    """
    loop = design.true_loop
    edges = [edge for edge in loop.diagram.connections if has_loads or edge.source != "d"]
    diagram = BlockDiagram(tuple(edge for edge in edges if not hold or is_plant_block(edge.name)))
    if not hold and loop.inner and not loop.inner.minor.is_proper:  # the plant absorbs the derivative
        diagram = diagram.move_takeoff_upstream("H")
    antiwindup = None if hold else design_antiwindup(design)
    diagram = diagram.with_limiter(antiwindup is not None)
    tracking = antiwindup.systems if antiwindup else {}
    systems = {name: tracking.get(name) or build_named_system(design, name) for name in diagram.block_names}
    if not all(system.is_proper for system in systems.values()):
        raise MulconError(
            "a derivative without a filter puts impulses in u, which cannot be integrated in time",
            "Give the derivative a filter: a tf above zero, or another pole in K1.",
        )
    builder = _NetworkBuilder(_get_signal_sizes(design, diagram))
    for link in _build_links(diagram, systems, builder.signal_indices):
        builder.add_link(link, hold)
    return builder.build()


def _get_signal_sizes(design: DesignState, diagram: BlockDiagram) -> dict[str, int]:
    """Return the number of entries of each signal of `diagram`, the diagram of `design`, by name."""
    input_count = design.plant.g.shape[1]
    sizes = {
        "u": input_count,
        "r": design.size,
        "d": len(design.plant.loads),
        DEMAND: input_count,
        EXCESS: input_count,
    }
    return {
        edge.target: input_count if edge.target in (FEEDFORWARD_MOVE, FEEDBACK_MOVE) else design.size
        for edge in diagram.connections
    } | sizes


def _build_links(
    diagram: BlockDiagram, systems: dict[str, System], indices: dict[str, Indices]
) -> list[_Link]:
    """Return a link for each connection of `diagram`, from its `systems` and its signals' `indices`.

    G and GL become one link if both are unstable, since they then share those modes.
    """
    links = {
        edge: _Link(
            systems.get(edge.name),
            indices[edge.source],
            indices[edge.target],
            edge.sign,
        )
        for edge in diagram.connections
    }
    plant_edges = [edge for edge in links if edge.name in ("G", "GL")]
    are_unstable = len(plant_edges) == 2 and all(
        systems[edge.name].poles.is_unstable.any() for edge in plant_edges
    )
    if are_unstable and (joined := _join_columns(systems["G"], systems["GL"])):
        others = [link for edge, link in links.items() if edge not in plant_edges]
        return [*others, _Link(joined, np.append(indices["u"], indices["d"]), indices["y"])]
    return list(links.values())


def _join_columns(left: System, right: System) -> System | None:
    """Return `[left, right]` as one system with shared modes; None if their representations differ."""
    if isinstance(left, ExpressionSystem) and isinstance(right, ExpressionSystem):
        return build_expression_system(tuple(a + b for a, b in zip(left.entries, right.entries)), left.period)
    if not (isinstance(left, StateSpace) and isinstance(right, StateSpace)):
        return None
    first, second = left.matrices, right.matrices
    if not (np.array_equal(first.a, second.a) and np.array_equal(first.c, second.c)):
        return None
    delays = np.hstack([np.add.outer(*extract_io_delays(system)) for system in (left, right)])
    joined = Realization(first.a, np.hstack([first.b, second.b]), first.c, np.hstack([first.d, second.d]))
    return StateSpace(joined, left.period, delays)


class _NetworkBuilder:
    """Assembles `signals = C x + D signals` and `x' = A x + B signals`, one link at a time."""

    def __init__(self, signal_sizes: dict[str, int]) -> None:
        segments = _build_slices(list(signal_sizes.values()))
        self.signal_indices = {
            name: np.arange(segment.start, segment.stop) for name, segment in zip(signal_sizes, segments)
        }
        self._signal_count = sum(signal_sizes.values())
        #: Each part, with the signals that it reads and those that it adds to.
        self._parts: list[tuple[StateSpacePart, _Link]] = []
        #: The source, target and sign of each wire.
        self._wires: list[tuple[int, int, int]] = []
        #: The input z, the output w and the length of each dead time.
        self._delay_lines: list[tuple[int, int, float]] = []

    def add_link(self, link: _Link, hold: float) -> None:
        """Add `link`, discretised at the interval `hold` if that is nonzero."""
        if link.system is None:
            self._wires += [
                (source, target, link.sign)
                for source, target in zip(link.sources.tolist(), link.targets.tolist())
            ]
        elif isinstance(link.system, PredictorSystem):
            self.add_link(link._replace(system=link.system.undelayed), hold)
            self.add_link(link._replace(system=link.system.model, sign=-link.sign), hold)
        elif isinstance(link.system, QuotientMatrix):
            self._add_quotient(link.system, link)
        else:
            self._add_parts(link.system, link, hold)

    def _add_quotient(self, system: QuotientMatrix, link: _Link) -> None:
        """Add `system` at `link`, with each internal loop as one row so that its paths share their poles."""
        if system.repeats_unstable_modes:
            raise MulconError(
                "this system cannot be integrated in time, as its unstable mode would have to be repeated",
                "'step' without limits does not have this restriction.",
            )
        for row, columns, forward, feedback in system.feedback_rows:
            output, negated = (
                self._allocate_signal(),
                tuple(-term for term in feedback.entries[0]) if feedback else (),
            )
            sources = np.append(link.sources[columns], np.full(len(negated), output))
            row_system = TransferMatrix((forward.entries[0] + negated,))
            self._add_parts(
                row_system, link._replace(sources=sources, targets=np.array([output]), sign=1), 0.0
            )
            self._wires.append((output, link.targets[row], link.sign))

    def _add_parts(self, system: System, link: _Link, hold: float) -> None:
        """Add the state-space parts of `system` at `link`, with a delay line for each dead time."""
        for part in split_into_state_space_parts(
            system, hold, np.isin(link.sources, self.signal_indices["d"])
        ):
            sources = np.fromiter(
                map(self._add_delay_after, link.sources[part.columns], part.input_delays), int
            )
            targets = np.fromiter(
                map(self._add_delay_before, link.targets[part.rows], part.output_delays), int
            )
            self._parts.append((part, link._replace(sources=sources, targets=targets)))

    def _add_delay_after(self, signal: int, delay: float) -> int:
        """Return the index of a signal that is `signal` after `delay`."""
        if delay <= 0:
            return signal
        self._delay_lines.append((signal, delayed := self._allocate_signal(), delay))
        return delayed

    def _add_delay_before(self, signal: int, delay: float) -> int:
        """Return the index of a signal that is added to `signal` after `delay`."""
        if delay <= 0:
            return signal
        undelayed = self._allocate_signal()
        self._wires.append((self._add_delay_after(undelayed, delay), signal, 1))
        return undelayed

    def _allocate_signal(self) -> int:
        """Add one scalar signal to the network, and return its index."""
        self._signal_count += 1
        return self._signal_count - 1

    def build(self) -> LoopNetwork:
        """Return the network, with each signal solved for in states and inputs to close delay-free loops."""
        indices, orders = self.signal_indices, [part.core.order for part, _ in self._parts]
        a, b, c, d = self._assemble_matrices(orders)
        z, w = (np.array([line[end] for line in self._delay_lines], int) for end in (0, 1))
        inputs = [w, indices["u"], np.append(indices["r"], indices["d"])]
        identity = np.eye(self._signal_count)
        signals = invert_or_nan(identity - d) @ np.hstack([c, identity[:, np.concatenate(inputs)]])
        if not np.isfinite(signals).all():
            raise MulconError("the loop is ill-posed: its signals have no unique solution", "Change a gain.")
        dynamics = b @ signals
        dynamics[:, : len(a)] += a
        observed = [indices["y"], indices["u"], indices[DEMAND], z]
        return LoopNetwork(
            dynamics,
            signals[np.concatenate(observed)],
            np.array([delay for _, _, delay in self._delay_lines], float),
            *_build_slices([len(a), *map(len, inputs)]),
            *_build_slices(list(map(len, observed))),
        )

    def _assemble_matrices(self, orders: list[int]) -> tuple[Real, Real, Real, Real]:
        """Return A, B, C and D, where the parts have the state counts `orders`."""
        n, m = sum(orders), self._signal_count
        a, b, c, d = np.zeros((n, n)), np.zeros((n, m)), np.zeros((m, n)), np.zeros((m, m))
        for (part, link), states in zip(self._parts, _build_slices(orders)):
            core = part.core
            a[states, states], b[states, link.sources], c[link.targets, states] = (
                core.a,
                core.b,
                link.sign * core.c,
            )
            d[np.ix_(link.targets, link.sources)] += link.sign * core.d
        for source, target, sign in self._wires:
            d[target, source] += sign
        return a, b, c, d


def _build_slices(sizes: list[int]) -> list[slice]:
    """Return consecutive slices of the lengths `sizes`, starting at zero."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def split_into_state_space_parts(system: System, hold: float, is_load: Mask) -> list[StateSpacePart]:
    """Return parts whose sum is `system`, and which have each unstable mode exactly once.

    If `hold` is nonzero, a continuous system is discretised exactly, and its dead times become multiples of
    it. `is_load` marks the inputs that change before the outputs are read; the others are written afterwards.
    """
    hold = 0.0 if system.period else hold
    rows, columns = map(np.arange, system.shape)
    unstable_count = int(system.poles.is_unstable.sum())
    prefers_one_part = unstable_count or isinstance(system, StateSpace) or not any(system.delays)
    if prefers_one_part and (realization := realize_with_io_delays(system)):
        return [_build_part(realization, rows, columns, hold, is_load)]
    if not unstable_count:  # dead times go at the outputs, where the signals are smoothest
        delayed_parts = system.realize_delayed_parts()
        if hold:  # only unstable blocks mix loads with other inputs
            delayed_parts = discretize_delayed_parts(delayed_parts, hold, bool(is_load.all()))
        return [
            StateSpacePart(
                core, system.period or hold, rows, columns, np.full(len(rows), delay), np.zeros(len(columns))
            )
            for delay, rows, columns, core in map(CompactPart.from_delayed_part, delayed_parts)
        ]
    if isinstance(system, TransferMatrix):
        for groups in ([(rows[[i]], columns) for i in rows], [(rows, columns[[j]]) for j in columns]):
            if parts := _realize_submatrices(system, groups, hold, is_load):
                return parts
    raise MulconError(
        "this plant cannot be integrated in time, as its unstable mode would have to be repeated",
        "Give it as A, B and C with dead times at its ends, and give any derivative in H a filter.",
    )


def _realize_submatrices(
    system: TransferMatrix, groups: list[tuple[Indices, Indices]], hold: float, is_load: Mask
) -> list[StateSpacePart]:
    """Return a part of `system` for each (rows, columns) of `groups`; none if an unstable mode repeats."""
    parts, remaining_unstable = [], int(system.poles.is_unstable.sum())
    for rows, columns in groups:
        submatrix = TransferMatrix(
            tuple(tuple(system.entries[i][j] for j in columns) for i in rows), system.period
        )
        remaining_unstable -= int(submatrix.poles.is_unstable.sum())
        if remaining_unstable < 0 or (realization := realize_with_io_delays(submatrix)) is None:
            return []
        parts.append(_build_part(realization, rows, columns, hold, is_load))
    return parts


def _build_part(
    system: DelayedRealization, rows: Indices, columns: Indices, hold: float, is_load: Mask
) -> StateSpacePart:
    """Return `system` as the part from `columns` to `rows`, discretised at `hold` if that is nonzero."""
    core, period, input_delays, output_delays = (
        discretize_with_io_delays(system, hold, is_load[columns]) if hold else system
    )
    if period:
        core = Realization((core.a - np.eye(core.order)) / period, core.b / period, core.c, core.d)
    return StateSpacePart(core, period, rows, columns, output_delays, input_delays)
