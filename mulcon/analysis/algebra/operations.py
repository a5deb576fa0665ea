"""A design as rational functions: Mayne's operations and sequential return difference, in state space.

Mayne (1974) keeps `G = N/p`, with p the characteristic polynomial, so that feedback raises the degree only
by the controller's order. A realisation does the same, with the roots of p as the eigenvalues of A. It
avoids his division by p, which is exact only in exact arithmetic.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mulcon.analysis.algebra.factoring import (
    NO_ROOTS,
    EntryFactorizer,
    cancel_common_roots,
    compute_common_poles,
    compute_rational_entries,
)
from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.inner_loop import require_no_predictor
from mulcon.analysis.roots import MAX_ALGEBRA_STATES, realize_with_shift_registers
from mulcon.errors import MulconError
from mulcon.model.control.diagram import RETURN_SIGNAL, BlockDiagram, Connection
from mulcon.model.control.evaluation import (
    DiagramBlockModel,
    realize_diagram,
    require_proper_product,
    require_well_posed,
)
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import build_constant_matrix
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.plant import require_model
from mulcon.model.realization import Realization, RealizationWithRoundOff, connect_feedback, reduce_to_minimal
from mulcon.model.spectrum import Spectrum
from mulcon.model.systems.dead_time import (
    apply_pade_to_expression,
    apply_pade_to_matrix,
    apply_pade_to_system,
)
from mulcon.model.systems.series import premultiply_realization
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Complex
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE

_LONG_DELAY_MEND = "Sample more slowly; or use 'sample off' and a Pade order."


class RationalModel(NamedTuple):
    """A design, and the Pade order that was requested for its continuous dead times."""

    original: DesignState
    requested_order: int | None

    @property
    def pade(self) -> int | None:
        """The Pade order that is used: None if there is no continuous dead time."""
        return self.requested_order if has_dead_time(self.original) else None

    @property
    def design(self) -> DesignState:
        """The design with only rational blocks."""
        return build_rational_design(self.original, self.pade)


class ClosingStage(NamedTuple):
    """The closing of one loop. Roots are in the operator."""

    loop_index: int
    #: From the loop's input to its output, with the earlier loops closed and the others open.
    effective_plant: ZeroPoleGain
    #: `1 + k g`, for that plant g. The product over all the stages is det F.
    return_difference: ZeroPoleGain
    #: The roots of the characteristic polynomial after this stage.
    modes: Spectrum


class SequentialClosing(NamedTuple):
    """The stages of closing some loops in turn, and the effective plants of the other loops."""

    open_loop_modes: Spectrum
    stages: list[ClosingStage]
    #: For each loop that was not closed, its effective plant if it were closed next.
    remaining_plants: dict[int, ZeroPoleGain]


def has_dead_time(design: DesignState) -> bool:
    """Return whether `design` has continuous dead time. In a sampled loop, dead time is a power of z."""
    return design.sampling is None and design.loop.broken_at_plant.max_delay > 0


@lru_cache(maxsize=4)
def build_rational_design(design: DesignState, pade: int | None) -> DesignState:
    """Return `design` with exact sampling, or with continuous dead times approximated to order `pade`."""
    require_model(design.plant.g, "algebra")
    require_no_predictor(design, "there is no algebra of the loop", "'nel' and 'poles closed' are exact.")
    if design.sampling:
        approach = design.sampling.approach if design.sampling.is_exact else "z"
        sampling = replace(design.sampling, approach=approach)
        return _convert_delays_to_states(design.with_controller(sampling=sampling))
    if pade is None:
        return design
    controller = design.controller
    minor = controller.minor and apply_pade_to_matrix(controller.minor, pade)
    return design.with_model(apply_pade_to_system(design.plant.g, pade)).with_controller(
        k1=apply_pade_to_matrix(design.require_k1(), pade),
        k2=tuple(
            replace(k, custom=k.custom and apply_pade_to_expression(k.custom, pade)) for k in controller.k2
        ),
        minor=minor,
    )


def _convert_delays_to_states(design: DesignState) -> DesignState:
    """Return the sampled `design` with the plant's dead times realised as shift registers."""
    loop = get_loop_or_placeholder(design)
    blocks = [loop.k1, *loop.shapes, *([loop.inner.minor] if loop.inner else [])]
    if delay := max((delay for block in blocks for delay in block.delays), default=0):
        cause = f"the controller's dead time of {round(delay / loop.period)} periods is too long for algebra"
        raise MulconError(cause, _LONG_DELAY_MEND)
    if not any(design.g.delays):
        return design
    if (realization := realize_with_shift_registers(design.g)) is None:
        cause = f"the dead times are too many periods long: they would take over {MAX_ALGEBRA_STATES} states"
        raise MulconError(cause, _LONG_DELAY_MEND)
    assert design.sampling is not None
    model = StateSpace(_reduce_with_round_off(realization), design.g.period)  # includes the computation delay
    return design.with_model(model).with_controller(sampling=replace(design.sampling, delay=0.0))


def _reduce_with_round_off(system: Realization) -> Realization:
    """Return a minimal realisation of `system` that records the round-off of the reduction.

    Reduction replaces exact zeros by round-off, which would otherwise look like a path with less delay.
    """
    if (minimal := reduce_to_minimal(system)) is system:
        return system
    a, b, c = np.abs(minimal.a), np.abs(minimal.b), np.abs(minimal.c)
    magnitudes = Realization(
        a + a.max(initial=0), b + b.max(0, initial=0), c + c.max(1, initial=0)[:, None], np.abs(minimal.d)
    )
    return RealizationWithRoundOff.from_terms(minimal, magnitudes)


def realize_open_loop(loop: Loop) -> Realization:
    """Return a realisation of `L = Q K2` for the rational `loop`."""
    return _realize_path(loop, loop.open_loop_diagram, "p", RETURN_SIGNAL)


def realize_closed_loop(loop: Loop) -> Realization:
    """Return a realisation of the rational `loop` from set points to outputs, with all its modes."""
    diagram = loop.diagram.close_inner_loop()
    if not loop.cascade:
        return _realize_path(loop, diagram, "r", "y")
    # Every loop must pass through the target, which is therefore y above v.
    y_rows, v_rows = np.split(np.eye(2 * loop.size), 2)
    selectors = {"y in": y_rows.T, "v in": v_rows.T, "y out": y_rows, "v out": v_rows}
    edges = [
        *(
            edge._replace(source=f"{edge.source} out") if edge.source in "yv" else edge
            for edge in diagram.connections
        ),
        *(Connection(f"{signal} in", signal, "both") for signal in "yv"),
        *(Connection(f"{signal} out", "both", f"{signal} out") for signal in "yv"),
    ]
    stacked = realize_diagram(
        BlockDiagram(tuple(edges)),
        "r",
        "both",
        2 * loop.size,
        lambda name: selectors[name] if name in selectors else _get_block_model(loop, name),
    )
    return stacked.transform_signals(y_rows, np.eye(loop.size))


def _realize_path(loop: Loop, diagram: BlockDiagram, source: str, target: str) -> Realization:
    """Return a realisation from the signal `source` to `target` of `diagram`, with the blocks of `loop`."""
    return realize_diagram(diagram, source, target, loop.size, partial(_get_block_model, loop))


def _get_block_model(loop: Loop, name: str) -> DiagramBlockModel:
    """Return the model of the block `name` of `loop`."""
    if name == "G":
        return _require_plant_realization(loop)
    if name == "K2":
        return _as_transfer_matrix(loop.build_k2_system(range(loop.size)))
    if name == "K0" and loop.inner:
        return loop.inner.offset
    if name == "C":
        return loop.cascade_matrix
    return np.diag(loop.post) if name == "P" else _as_transfer_matrix(loop.get_block_system(name))


def _as_transfer_matrix(block: System) -> TransferMatrix:
    """Return `block`, asserting that it is a `TransferMatrix`."""
    assert isinstance(block, TransferMatrix)  # true of every controller block of a rational design
    return block


def _require_plant_realization(loop: Loop) -> Realization:
    """Return the realisation of the plant of `loop`. Raises `MulconError` if it is missing or too large."""
    if (realization := loop.g.realization) is None:
        raise MulconError(
            "the plant's poles lie too close together for it to be put in state space accurately",
            "Give it as A, B and C; or lower the Pade order, if there is one.",
        )
    if realization.order > MAX_ALGEBRA_STATES:
        raise MulconError(
            f"the plant has {realization.order} states, and algebra stops at {MAX_ALGEBRA_STATES}",
            "'nel' and 'poles closed' have no such limit.",
        )
    return realization


def isolate_plant(design: DesignState) -> DesignState:
    """Return the plant and sampling of `design` with a placeholder controller, whatever its shape."""
    bare = DesignState.from_plant(design.plant).with_sampling(design.sampling)
    return bare.with_k1(build_constant_matrix(np.ones(design.plant.g.shape).T))


def factor_plant(model: RationalModel) -> tuple[list[list[ZeroPoleGain]], Complex]:
    """Return the entries of the plant of `model`, behind its hold if sampled, and their common poles."""
    g = model.original.true_inner_plant if model.original.sampling else model.design.g
    entries = compute_rational_entries(g)
    return entries, compute_common_poles(g, entries)


def factor_closed_loop(loop: Loop) -> tuple[list[list[ZeroPoleGain]], Spectrum]:
    """Return the entries of the rational `loop` from set points to outputs, and its closed-loop modes."""
    factorizer, indices = EntryFactorizer(realize_closed_loop(loop), loop.period), range(loop.size)
    return [[factorizer.factor_entry(i, j) for j in indices] for i in indices], factorizer.modes


def factor_exact_loci(loop: Loop) -> list[ZeroPoleGain]:
    """Return each h_i of the rational `loop`: the effective plant of loop i with all the others closed."""
    q, indices = _realize_q(loop), range(loop.size)
    return [_close_loops(loop, q, [j for j in indices if j != i]).factor_entry(i, i) for i in indices]


def close_loops_sequentially(loop: Loop, sequence: Sequence[int]) -> SequentialClosing:
    """Close the loops of the rational `loop` one at a time, in the order of the indices in `sequence`.

    Each stage starts again from Q, so that round-off does not accumulate.
    """
    q = _realize_q(loop)
    all_open = before = _close_loops(loop, q, ())
    stages = []
    for count, i in enumerate(sequence, 1):
        plant, after = before.factor_entry(i, i), _close_loops(loop, q, sequence[:count])
        return_difference = _factor_return_difference(loop, i, plant, before.modes, after.modes)
        stages.append(ClosingStage(i, plant, return_difference, after.modes))
        before = after
    remaining_plants = {i: before.factor_entry(i, i) for i in range(loop.size) if i not in sequence}
    return SequentialClosing(all_open.modes, stages, remaining_plants)


def _realize_q(loop: Loop) -> Realization:
    """Return a realisation of `Q = P G K1` for the rational `loop`."""
    return _realize_path(loop, loop.open_loop_diagram, "v", RETURN_SIGNAL)


def _close_loops(loop: Loop, q: Realization, closed: Iterable[int]) -> EntryFactorizer:
    """Return the factorizer of `(I + q K)^-1 q`, where K has only the `closed` controllers of `loop`."""
    k2_q = require_proper_product(
        premultiply_realization(_as_transfer_matrix(loop.build_k2_system(closed)), q)
    )
    return EntryFactorizer(require_well_posed(connect_feedback(q, k2_q)), loop.period)


def _factor_return_difference(
    loop: Loop, i: int, plant: ZeroPoleGain, modes_before: Spectrum, modes_after: Spectrum
) -> ZeroPoleGain:
    """Return `1 + k plant` for controller `i` of `loop`, from the modes before and after it is closed.

    Closing a loop with `a/b` turns p into `p' = b p + a n`, so the return difference is `p'/(b p)`.
    """
    if not loop.gains[i] or not plant.gain:
        return ZeroPoleGain(1.0, NO_ROOTS, NO_ROOTS)
    shape = loop.shapes[i].entries[0][0].combine_terms().terms[0].rational.zpk
    is_biproper = shape.relative_degree + plant.relative_degree == 0
    feedthrough = loop.gains[i] * shape.gain * plant.gain if is_biproper else 0
    poles = np.concatenate([modes_before.snap_to_axes(), shape.poles])
    roots = cancel_common_roots(modes_after.snap_to_axes(), poles, EQUALITY_TOLERANCE)
    return ZeroPoleGain(float(1 + feedthrough), *roots)
