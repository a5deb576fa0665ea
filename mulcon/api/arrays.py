"""The methods of `Design` for Nyquist arrays, dominance and characteristic loci."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Frequency, Index, PerLoop
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import build_identity_matrix
from mulcon.numerics.arrays import Complex

if TYPE_CHECKING:
    from mulcon.analysis.loci.dominance import BandRule
    from mulcon.reports.array_layout import ArrayOptions
    from mulcon.reports.arrays import InverseNyquistArray, NyquistArray, TransferredMagnitudes
    from mulcon.reports.dominance import CharacteristicLociResult, CharacteristicValues, DominanceTest

type TransferMethod = Literal["row", "col", "perron"]


def validate_array_options(
    state: DesignState, shape: tuple[int, int], apart: object, cell: object
) -> ArrayOptions:
    """Return the flag `apart` and the zero-based `cell`, or None, of an array of this `shape` for `state`."""
    from mulcon.reports.array_layout import ArrayOptions

    is_apart, plant = arguments.validate_flag(apart, "apart"), state.plant
    if cell is None:
        return ArrayOptions(is_apart)
    if len(indices := arguments.flatten_arguments([cell])) != 2:
        raise MulconError(f"a cell must be a row and a column, not {cell!r:.40}")
    row = arguments.resolve_loop(state, indices[0])
    column = arguments.find_index(indices[1], max(plant.g.shape), "column", plant.inputs, plant.outputs)
    if column is None or column >= shape[1]:
        raise MulconError(f"this array has no column {indices[1]!r:.40}")
    return ArrayOptions(is_apart, (row, column))


class ArrayMethods(DesignBase):
    """The methods of `Design` for Nyquist arrays, dominance and characteristic loci."""

    def dna(
        self,
        of: Literal["g", "q", "qk"] | None = None,
        bands: Literal["row", "col"] | None = None,
        *,
        apart: bool = False,
        cell: tuple[Index, Index] | None = None,
    ) -> NyquistArray:
        """Return the direct Nyquist array `of` G, Q or Q K2, with Gershgorin `bands` by rows or columns.

        The default is Q, or G if there is no K1 yet. In the figure, `apart` gives each cell its own scale,
        and `cell` selects one by its row and column.
        """
        from mulcon.analysis.loci.bands import compute_guaranteed_gain_ranges, sample_direct_array
        from mulcon.analysis.loci.dominance import BandRule
        from mulcon.reports.arrays import GainGuarantee, build_nyquist_array

        state, controller = self._state, self._state.controller
        name = arguments.validate_choice(of, "of", ("g", "q", "qk", None)) or ("q" if controller.k1 else "g")
        side = arguments.validate_choice(bands, "bands", ("row", "col", None))
        shape = state.g.shape if name == "g" else (state.size, state.size)
        if side and shape[0] != shape[1]:
            cause = f"only a square array has bands, and G is {shape[0]}×{shape[1]}"
            raise MulconError(cause, "Draw them on Q, after squaring the plant up with K1.")
        options = validate_array_options(state, shape, apart, cell)
        rule, guarantee = BandRule("row" if side == "row" else "col") if side else None, None
        # The bands of G guarantee nothing if the controllers act on another matrix.
        is_compensated = controller.k1 != build_identity_matrix(state.size) or controller.post
        if rule and not (name == "g" and is_compensated):
            guarantee = GainGuarantee(state, compute_guaranteed_gain_ranges(state.loop, rule))
        return build_nyquist_array(state, sample_direct_array(state, name, rule), guarantee, options)

    def transfer(self, method: TransferMethod, *weights: PerLoop | None) -> NyquistArray:
        """Return the array of Q after transfer of dominance by `method`, with its narrowed bands.

        "row" and "col" take `weights`, which default to 1; a larger weight gives a narrower band. "perron"
        gives Kantor and Andres's minimal bands. The design does not change.
        """
        from mulcon.analysis.loci.bands import compute_guaranteed_gain_ranges, sample_direct_array
        from mulcon.analysis.loci.dominance import compute_dominance, find_frequency_ranges
        from mulcon.reports.array_layout import ArrayOptions
        from mulcon.reports.arrays import GainGuarantee, build_nyquist_array

        state, rule, failures = self._state, self._validate_transfer(method, weights), None
        guarantee = GainGuarantee(state, compute_guaranteed_gain_ranges(state.loop, rule))
        if rule.weights:
            measures = compute_dominance(state, "q")
            failures = find_frequency_ranges(measures.w, measures.perron >= 1)
        return build_nyquist_array(
            state, sample_direct_array(state, "q", rule), guarantee, ArrayOptions(), failures
        )

    def transfer_at(
        self, w: Frequency, method: TransferMethod, *weights: PerLoop | None
    ) -> TransferredMagnitudes:
        """Return the magnitudes of Q at the frequency `w`, after `transfer(method, *weights)`."""
        from mulcon.reports.arrays import TransferredMagnitudes

        rule = self._validate_transfer(method, weights)
        w = arguments.validate_frequency(self._state, w)
        magnitudes = np.abs(self._evaluate_finite(self._state.loop.evaluate_q, "Q", w))[None]
        is_dominant = (rule.compute_radii(magnitudes)[0] < np.diag(magnitudes[0])).all()
        warnings = (
            () if is_dominant else ("Q is not dominant at this frequency, and no transfer can make it so.",)
        )
        return TransferredMagnitudes(magnitudes=rule.transfer_dominance(magnitudes)[0], warnings=warnings)

    def _validate_transfer(self, method: object, weights: tuple[PerLoop | None, ...]) -> BandRule:
        """Return the rule for transfer of dominance by `method`, with `weights`."""
        from mulcon.analysis.loci.dominance import BandRule

        name = arguments.validate_choice(method, "the method", ("row", "col", "perron"))
        if name == "perron":
            if weights:
                raise MulconError("the method 'perron' takes no weights")
            return BandRule("row", is_minimal=True)
        values = arguments.validate_per_loop(
            self._state, weights or (1.0,), "a weight", arguments.validate_positive
        )
        return BandRule("row" if name == "row" else "col", tuple(weight or 1.0 for weight in values))

    def _evaluate_finite(self, evaluate: Callable[[Complex], Complex], symbol: str, w: float) -> Complex:
        """Return `evaluate`, the matrix `symbol`, at the frequency `w`. Raises `MulconError` at a pole."""
        from mulcon.analysis.frequencies import evaluate_at_frequency

        if not np.isfinite(matrix := evaluate_at_frequency(evaluate, w, self._state.loop)).all():
            raise MulconError(
                f"{symbol} has a pole at a frequency of {w:g}", "Choose one slightly away from it."
            )
        return matrix

    def ina(
        self,
        side: Literal["row", "col"] = "row",
        *,
        bands: bool = False,
        ostrowski: bool = False,
        apart: bool = False,
        cell: tuple[Index, Index] | None = None,
    ) -> InverseNyquistArray:
        """Return the inverse Nyquist array, and the conclusion of Rosenbrock's stability theorem.

        `bands` adds Gershgorin bands by `side`, and the gains that they guarantee. `ostrowski` draws the
        narrower bands that contain the inverse exact loci. `apart` and `cell` are as in `dna`.
        """
        from mulcon.analysis.loci import inverse_array
        from mulcon.reports.arrays import GainGuarantee, build_inverse_nyquist_array

        state, side = self._state, arguments.validate_choice(side, "side", ("row", "col"))
        bands, ostrowski = (
            arguments.validate_flag(bands, "bands"),
            arguments.validate_flag(ostrowski, "ostrowski"),
        )
        options = validate_array_options(state, (state.size, state.size), apart, cell)
        self._require_invertible_q()
        band_side = side if bands or ostrowski else None
        guarantee = (
            GainGuarantee(state, inverse_array.compute_inverse_gain_ranges(state.loop, side))
            if bands
            else None
        )
        samples = inverse_array.sample_inverse_array(state, band_side, ostrowski)
        theorem = inverse_array.apply_inverse_theorem(state.loop)
        return build_inverse_nyquist_array(state, samples, band_side, guarantee, theorem, options)

    def _require_invertible_q(self) -> None:
        """Raise `MulconError` if Q is singular at every frequency."""
        from mulcon.analysis.interaction import AnalyzedPlant

        if AnalyzedPlant(self._state, "q").is_singular:
            raise MulconError(
                "Q is singular at every frequency, so it has no inverse", "'dna' and 'cl' do not need one."
            )

    def dominance(
        self, of: Literal["f", "g", "q", "inverse"] = "f", side: Literal["row", "col"] | None = None
    ) -> DominanceTest:
        """Return the three levels of dominance `of` F, G, Q or the inverse of Q, over the plot range.

        With a `side`, the figure has only the measures of the rows or of the columns.
        """
        from mulcon.analysis.loci.dominance import compute_dominance
        from mulcon.reports.dominance import build_dominance_test

        state, name = self._state, arguments.validate_choice(of, "of", ("f", "g", "q", "inverse"))
        side = arguments.validate_choice(side, "side", ("row", "col", None))
        if name == "g" and state.g.shape[0] != state.g.shape[1]:
            cause = f"only a square matrix can be dominant, and G is {state.g.shape[0]}×{state.g.shape[1]}"
            raise MulconError(cause, "Test Q, after squaring the plant up with K1.")
        if name == "inverse":
            self._require_invertible_q()
        return build_dominance_test(state, name, compute_dominance(state, name), side)

    def cl(self, view: Literal["near", "whole", "bode"] = "near") -> CharacteristicLociResult:
        """Return the characteristic loci, which are the eigenvalues of Q K2, and their encirclements of -1.

        `view` selects the figure: the plane near -1, the whole loci, or their magnitudes.
        """
        from mulcon.analysis.loci.characteristic import CharacteristicLoci
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.reports.dominance import build_characteristic_loci

        view = arguments.validate_choice(view, "view", ("near", "whole", "bode"))
        return build_characteristic_loci(
            CharacteristicLoci(self._state), assess_stability(self._state.true_loop), view
        )

    def cl_at(self, w: Frequency) -> CharacteristicValues:
        """Return the eigenvalues of Q K2 at the frequency `w`, and each loop's misalignment angle."""
        from mulcon.analysis.loci.characteristic import compute_misalignment_angles
        from mulcon.reports.dominance import CharacteristicValues
        from mulcon.reports.formatting import format_alias_warnings

        w = arguments.validate_frequency(self._state, w)
        matrix = self._evaluate_finite(self._state.loop.evaluate, "Q K2", w)
        return CharacteristicValues(
            eigenvalues=np.array(sorted(np.linalg.eigvals(matrix).tolist(), key=abs)[::-1], complex),
            misalignment=compute_misalignment_angles(matrix[None])[0],
            warnings=tuple(format_alias_warnings(self._state.loop, w)),
            _design=self._state,
            _w=w,
        )
