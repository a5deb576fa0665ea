"""The constant compensators that automatic design tries. One or two commands reproduce each of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.errors import MulconError
from mulcon.model.control.loop_filters import Notch
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ONE
from mulcon.numerics.arrays import Real
from mulcon.numerics.tolerances import round_significant
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.compensators import (
    ScaleColumn,
    apply_column_operation,
    apply_constant_compensator,
    apply_pairing,
    choose_column_signs,
    compute_align_compensator,
    compute_balanced_compensator,
    compute_inverse_compensator,
)
from mulcon.synthesis.pairing import Pairing, rank_pairings

type CompensatorKind = Literal["pair", "inverse", "align", "balanced", "full"]

_DECOUPLERS = {
    "inverse": compute_inverse_compensator,
    "align": compute_align_compensator,
    "balanced": compute_balanced_compensator,
}
#: The `required_error_ratio` of a full K1, and of a pairing whose relative gains are not the best.
DECOUPLER_ERROR_RATIO, _PAIRING_ERROR_RATIO = 0.8, 0.9


@dataclass(frozen=True)
class CompensatorCandidate:
    """A design with one choice of K1. The kind "full" has none, as tuning finds the whole matrix."""

    kind: CompensatorKind
    design: DesignState
    pairing: Pairing | None = None
    #: The zero-based columns whose sign is changed after pairing.
    negated_columns: tuple[int, ...] = ()
    frequency: float = 0.0
    #: It is preferred to the best-ranked pairing only if its error is below this fraction of that one's.
    required_error_ratio: float = DECOUPLER_ERROR_RATIO
    #: Its position among the pairings by relative gains, from zero.
    pairing_rank: int = 0
    #: The notches that have been added to `design`, each with its loop.
    notches: tuple[tuple[int, Notch], ...] = ()


def list_pairing_candidates(design: DesignState) -> list[CompensatorCandidate]:
    """Return the best few pairings of `design`, with the column signs that suit positive gains."""
    candidates = []
    for rank, pairing in enumerate(rank_pairings(design)):
        signs = choose_column_signs(design, np.eye(design.g.shape[1])[:, pairing.inputs])
        paired, negated = apply_pairing(design, pairing.inputs), tuple(np.flatnonzero(signs < 0).tolist())
        for column in negated:
            paired = apply_column_operation(paired, ScaleColumn(column, -ONE))
        ratio = _PAIRING_ERROR_RATIO if rank else 1
        candidates.append(
            CompensatorCandidate(
                "pair", paired, pairing, negated, required_error_ratio=ratio, pairing_rank=rank
            )
        )
    return candidates


def iter_decoupler_candidates(
    design: DesignState, bandwidth_factors: tuple[float, ...]
) -> Iterator[CompensatorCandidate]:
    """Yield distinct constant decouplers of `design` at `bandwidth_factors` times its usable bandwidth."""
    loop, known_directions = get_loop_or_placeholder(design), list[Real]()
    output_count, input_count = loop.g.shape
    for factor in bandwidth_factors:
        w = round_significant(min(factor * estimate_usable_bandwidth(loop.g), loop.nyquist_frequency / 2), 3)
        # In the other cases, the signals' units only scale the columns of K1, which the loops' gains undo.
        is_least_squares = output_count != input_count or (w > 0 and output_count > 2)
        is_balanced = is_least_squares and min(loop.g.shape) > 1
        kind: CompensatorKind = "balanced" if is_balanced else "align" if w else "inverse"
        try:
            k1 = _DECOUPLERS[kind](design, w)
        except MulconError:  # The gain is singular there.
            continue
        directions = k1 / np.abs(k1).max(axis=0)
        is_duplicate = any(np.allclose(directions, known, 1e-3, 0) for known in known_directions)
        if np.isfinite(directions).all() and not is_duplicate:
            known_directions.append(directions)
            yield CompensatorCandidate(kind, apply_constant_compensator(design, k1), frequency=w)
