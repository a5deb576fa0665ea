"""The methods of `Design` for frequency-dependent specifications."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self, overload

from mulcon.api import arguments
from mulcon.api.arguments import MatrixLike
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError
from mulcon.model.weighting import WEIGHT_KINDS, Weighting
from mulcon.reports.base import build_result_report

if TYPE_CHECKING:
    from mulcon.reports.mu import MuAnalysis
    from mulcon.reports.weighting import WeightList


class WeightingMethods(DesignBase):
    """The methods of `Design` for frequency-dependent specifications."""

    @overload
    def weighting(self) -> WeightList: ...

    @overload
    def weighting(self, kind: str, weight: MatrixLike | None = None) -> Self: ...

    def weighting(self, kind: str | None = None, weight: MatrixLike | None = None) -> Self | WeightList:
        """Set the `weight` of `kind`: "s", "ks" or "t" for performance, "input" or "output" for uncertainty.

        `weight` is one stable, proper function of s for all channels, or a list or diagonal matrix with one
        for each. It may have integrators. The `weight` "off" removes one kind, and the `kind` "off" removes
        all. Without arguments, return the `weights`.
        """
        from mulcon.reports.weighting import WeightList

        state = self._state
        if kind is None and weight is None:
            return WeightList.from_design(state)
        if kind is None or weight is not None or str(kind).lower() != "off":
            name = arguments.validate_choice(kind, "the kind of weight", WEIGHT_KINDS)
            if weight is None:
                raise MulconError(f"no weight is given for '{name}'", "Give an expression in s, or 'off'.")
            is_removed = isinstance(weight, str) and weight.lower() == "off"
            matrix = arguments.convert_matrix(state, 0 if is_removed else weight, "a weight")
            weighting = state.settings.weighting.with_weight(name, matrix, state.plant.g.shape)
        else:
            weighting = Weighting()
        state = state.with_settings(weighting=weighting)
        return self._make_successor(state, build_result_report(WeightList.from_design(state)))

    def mu(self) -> MuAnalysis:
        """Return the peaks of `nominal_performance`, `robust_stability` and `robust_performance`.

        Each is an upper bound on μ for the weights of `weighting`, and is met below 1. `peaks` adds lower
        bounds, frequencies and perturbations. They are None unless the loop is stable.
        """
        from mulcon.analysis.robustness.trusted_margins import TrustedMargins
        from mulcon.reports.mu import MuAnalysis
        from mulcon.reports.stability import format_model_warnings

        if not (state := self._state).settings.weighting:
            raise MulconError(
                "'mu' needs a weight, and there is none",
                "Set one first, as in 'weighting s (s/2+0.1)/s'. See 'help weighting'.",
            )
        return MuAnalysis.from_design(state, format_model_warnings(TrustedMargins(state)))
