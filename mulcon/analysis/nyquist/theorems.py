"""Jensen's two stability theorems. They are reported for teaching; the verdict does not depend on them.

If F is dominant on the whole contour, the loop is stable if and only if the anticlockwise encirclements
of -1 add up to the number of unstable open-loop poles: those by the diagonal of `Q K2` (theorem 3.2),
or those by the exact loci (theorem 4.1).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mulcon.analysis.closed_loop import evaluate_return_difference_at
from mulcon.analysis.loci.dominance import compute_comparison_ratios, measure_dominance
from mulcon.analysis.nyquist.contour import NyquistContour
from mulcon.analysis.nyquist.stability import VerdictKind
from mulcon.analysis.nyquist.sweep import NyquistSweep, sweep_contour
from mulcon.model.control.loop import Loop
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings
from mulcon.numerics.grids import wrap_angle
from mulcon.numerics.linear_algebra import is_perron_root_below

#: One count for each loop; None where the locus passes through -1 or infinity.
type EncirclementCounts = list[int | None]


@dataclass(frozen=True, eq=False)
class DominanceTheorems:
    """The encirclement counts of the two theorems, and whether the theorems apply."""

    sweep: NyquistSweep

    @property
    def required_encirclements(self) -> int:
        """The total of anticlockwise encirclements that stability requires: the unstable open-loop poles."""
        return self.sweep.contour.enclosed_pole_count

    @cached_property
    def diagonal_counts(self) -> EncirclementCounts:
        """The encirclements of -1 by each diagonal entry of `Q K2` (theorem 3.2)."""
        return count_column_encirclements(self.sweep.full_contour_response.f, self.sweep.contour)

    @cached_property
    @suppress_fp_warnings
    def exact_locus_counts(self) -> EncirclementCounts:
        """The encirclements of -1 by each exact locus (theorem 4.1)."""
        return count_column_encirclements(1 / self.sweep.full_contour_response.s, self.sweep.contour)

    @cached_property
    @suppress_fp_warnings
    def are_applicable(self) -> bool:
        """Whether F is shown to be dominant on the whole contour, with no closed-loop pole on it."""
        contour, w = self.sweep.contour, self.sweep.w

        def evaluate(w: Real) -> Complex:
            """Return the return difference F at the frequencies `w` of the contour."""
            return evaluate_return_difference_at(contour.loop, contour.get_points(w))

        if contour.has_trapped_pole or not self._is_tail_dominant():
            return False
        return measure_dominance(w, evaluate(w), evaluate).peaks.perron < 1

    def infer_verdict(self, counts: EncirclementCounts) -> VerdictKind | None:
        """Return the conclusion from one theorem's `counts`; None if it does not apply, or one is unknown."""
        if not self.are_applicable or None in counts:
            return None
        return "stable" if sum(filter(None, counts)) == self.required_encirclements else "unstable"

    def _is_tail_dominant(self) -> bool:
        """Return whether F is dominant throughout the tail, whatever the phases of the dead times."""
        if (tail := self.sweep.tail) is None:
            return True
        identity, (undelayed, delayed) = np.eye(tail.loop.size), tail.loop.evaluate_split(1j * tail.w)
        worst_case = np.abs(identity + undelayed) + (1 - 2 * identity) * delayed
        return bool(is_perron_root_below(compute_comparison_ratios(np.maximum(worst_case, 0)), 1).all())


def evaluate_dominance_theorems(loop: Loop) -> DominanceTheorems | None:
    """Return the conditions and encirclement counts of Jensen's dominance stability theorems for `loop`.

    Return None if its contour cannot be traced, or a locus may encircle -1 infinitely often.
    """
    sweep = sweep_contour(loop)
    if not isinstance(sweep, NyquistSweep) or (sweep.tail and sweep.tail.is_settled):
        return None
    return DominanceTheorems(sweep)


@suppress_fp_warnings
def count_column_encirclements(values: Complex, contour: NyquistContour) -> EncirclementCounts:
    """Count the anticlockwise encirclements of the origin by each column of `values` and its mirror image.

    A column that passes through zero or infinity has None. All have None if `contour` traps a closed-loop
    pole, because the side of its indentation would decide the count.
    """
    if contour.has_trapped_pole:
        return [None] * values.shape[1]
    changes = wrap_angle(np.diff(np.angle(values), axis=0))
    is_continuous = np.abs(changes).max(axis=0) < 2.8
    # On the real axis a column meets its mirror image, which hides the other half of a jump.
    for end, neighbour in (values[:2], values[:-3:-1])[: 2 if contour.loop.period else 1]:
        is_continuous &= np.abs(np.log(end / neighbour)) < 1.4
    totals = changes.sum(axis=0)
    return [round(total / np.pi) if is_valid else None for total, is_valid in zip(totals, is_continuous)]
