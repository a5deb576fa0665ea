"""The methods of `Design` for the measures of interaction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Frequency, Index, Time
from mulcon.api.arrays import validate_array_options
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError

if TYPE_CHECKING:
    from mulcon.analysis.interaction import AnalyzedPlant
    from mulcon.reports.interaction import InteractionSummary, TransmittanceResult
    from mulcon.reports.relative_gains import DynamicRelativeGains, InteractionQuotients, RelativeGains
    from mulcon.reports.step_interaction import (
        AverageDynamicGains,
        ErrorIntegralCoefficients,
        RelativeTransients,
        TungEdgarResponses,
    )

#: The matrix that is measured. None stands for Q, or for G if there is no K1 yet.
type MeasuredMatrix = Literal["g", "q"] | None

_MAX_TIME = 1e30


def validate_start_time(value: object, label: str) -> float:
    """Return `value` as a float from zero up to 1e30."""
    if (time := arguments.validate_nonnegative(value, label)) >= _MAX_TIME:
        raise MulconError(f"{label} must be below {_MAX_TIME:g}, not {time:g}")
    return time


class InteractionMethods(DesignBase):
    """The methods of `Design` for the measures of interaction."""

    def _select_plant(self, of: object, square_measure: str = "") -> AnalyzedPlant:
        """Return the matrix that `of` names. It must be square if a `square_measure` is named."""
        from mulcon.analysis.interaction import AnalyzedPlant

        name = arguments.validate_choice(of, "of", ("g", "q", None))
        is_g = name == "g" or (name is None and self._state.controller.k1 is None)
        plant = AnalyzedPlant(self._state, "g" if is_g else "q")
        if square_measure and not plant.is_square:
            cause = f"only a square matrix has {square_measure}, and G is {plant.shape[0]}×{plant.shape[1]}"
            raise MulconError(cause, "Choose inputs with 'pair', or square the plant up with K1.")
        return plant

    def _validate_until(self, until: Time | None) -> float | None:
        """Return the end time `until` in the plant's time unit, or None if it is None."""
        return (
            None
            if until is None
            else arguments.validate_time(self._state, until, "until", arguments.validate_end_time)
        )

    def _format_alias_warnings(self, w: float) -> tuple[str, ...]:
        """Return a warning if the frequency `w` is above the design's Nyquist frequency."""
        from mulcon.analysis.frequencies import get_loop_or_placeholder
        from mulcon.reports.formatting import format_alias_warnings

        return tuple(format_alias_warnings(get_loop_or_placeholder(self._state), w))

    def rga(self, w: Frequency = 0.0, of: MeasuredMatrix = None) -> RelativeGains:
        """Return the relative gain array `of` Q or G at the frequency `w`, where zero is the steady state."""
        from mulcon.analysis.interaction import InteractionMeasures
        from mulcon.reports.relative_gains import RelativeGains

        measures = InteractionMeasures(self._select_plant(of), arguments.validate_frequency(self._state, w))
        return RelativeGains(
            rga=measures.require_rga(),
            niederlinski=measures.niederlinski,
            condition_number=measures.condition_number,
            warnings=self._format_alias_warnings(measures.w),
            _measures=measures,
        )

    def rdga(
        self, of: MeasuredMatrix = None, *, apart: bool = False, cell: tuple[Index, Index] | None = None
    ) -> DynamicRelativeGains:
        """Return the relative gains `of` Q or G over the plot range. `apart` and `cell` are as in `dna`."""
        from mulcon.analysis.interaction import compute_rga
        from mulcon.reports.relative_gains import DynamicRelativeGains

        plant = self._select_plant(of)
        options = validate_array_options(self._state, plant.shape, apart, cell)
        plant.require_full_rank()
        w, gains = plant.sample_measure(compute_rga)
        peak = np.fmax.reduce(np.abs(gains))
        return DynamicRelativeGains(
            w=w.copy(), values=gains.transpose(1, 2, 0), peak=peak, _plant=plant, _options=options
        )

    def adga(
        self, of: MeasuredMatrix = None, *, from_: Time | None = None, until: Time | None = None
    ) -> AverageDynamicGains:
        """Return the relative gains of the step responses `of` Q or G, averaged from `from_` to `until`.

        By default the mean starts when the responses have full rank, and lasts for the largest time constant.
        """
        from mulcon.analysis.step_interaction import compute_average_gains
        from mulcon.reports.step_interaction import AverageDynamicGains

        plant = self._select_plant(of)
        start = (
            None
            if from_ is None
            else arguments.validate_time(self._state, from_, "from_", validate_start_time)
        )
        gains = compute_average_gains(plant, start, self._validate_until(until))
        return AverageDynamicGains(
            adga=gains.rga, means=gains.means, from_=gains.start, until=gains.end, _plant=plant
        )

    def quotient(self, w: Frequency = 0.0, of: MeasuredMatrix = None) -> InteractionQuotients:
        """Return Rijnsdorp's quotients `of` Q or G: at the frequency `w`, and over the plot range."""
        from mulcon.analysis.interaction import InteractionMeasures, compute_interaction_quotients
        from mulcon.reports.relative_gains import InteractionQuotients

        plant = self._select_plant(of, "an interaction quotient")
        measures = InteractionMeasures(plant, arguments.validate_frequency(self._state, w))
        grid, quotients = plant.sample_measure(compute_interaction_quotients)
        if not np.isfinite(quotients).any():
            cause = "a loop, or the rest without it, has no path, so the quotient is infinite"
            raise MulconError(cause, "'pair auto' may find a pairing that has paths.")
        warnings = self._format_alias_warnings(measures.w)
        return InteractionQuotients(
            quotient=measures.quotients,
            w=grid.copy(),
            values=quotients.T,
            warnings=warnings,
            _measures=measures,
        )

    def interaction(self, w: Frequency | None = None, of: MeasuredMatrix = None) -> InteractionSummary:
        """Return the main measures `of` Q or G side by side, with advice on pairing.

        The dynamic measures are at the frequency `w`, or else at the plant's usable bandwidth.
        """
        from mulcon.reports.interaction import build_interaction_summary
        from mulcon.synthesis.interaction_survey import survey_interaction

        if w is not None and not (w := arguments.validate_frequency(self._state, w)):
            cause = "the frequency must be above zero, as the steady state is always shown"
            raise MulconError(cause, "Give a frequency near the intended crossover.")
        return build_interaction_summary(survey_interaction(self._select_plant(of), w))

    def interaction_tung(self, of: MeasuredMatrix = None, *, until: Time | None = None) -> TungEdgarResponses:
        """Return Tung and Edgar's step responses `of` Q or G, through its inverse steady gain, to `until`."""
        from mulcon.analysis.step_interaction import compute_input_contributions
        from mulcon.reports.step_interaction import TungEdgarResponses

        plant = self._select_plant(of, "an inverse")
        t, by_input, outputs = compute_input_contributions(plant, self._validate_until(until))
        largest = np.trapezoid(np.abs(by_input), t, axis=0).argmax(axis=1) + 1
        return TungEdgarResponses(
            t=t,
            parts=by_input.transpose(1, 2, 0),
            y=outputs.transpose(1, 2, 0),
            largest=largest,
            _plant=plant,
        )

    def interaction_transient(
        self, of: MeasuredMatrix = None, *, until: Time | None = None
    ) -> RelativeTransients:
        """Return Jaaksoo's relative transient responses `of` Q or G, up to the time `until`.

        They diverge if holding the other outputs at every sample needs an unstable input.
        """
        from mulcon.analysis.interaction import InteractionMeasures
        from mulcon.analysis.step_interaction import sample_relative_transients
        from mulcon.reports.step_interaction import RelativeTransients

        plant = self._select_plant(of, "relative transient responses")
        t, ratios = sample_relative_transients(plant, self._validate_until(until))
        first = np.take_along_axis(ratios, np.isfinite(ratios).argmax(axis=0)[None], axis=0)[0]
        rga = InteractionMeasures(plant).rga
        return RelativeTransients(
            t=t, ratios=ratios.transpose(1, 2, 0), first=first, last=ratios[-1], _plant=plant, _rga=rga
        )

    def interaction_integral(self, of: MeasuredMatrix = None) -> ErrorIntegralCoefficients:
        """Return Suchanti and Fournier's coefficients `of` Q or G, from the error integrals of PI loops."""
        from mulcon.analysis.interaction import compute_error_integral_coefficients
        from mulcon.reports.step_interaction import ErrorIntegralCoefficients

        plant = self._select_plant(of, "these coefficients")
        return ErrorIntegralCoefficients(
            coefficients=compute_error_integral_coefficients(plant), _plant=plant
        )

    def transmittance(self, i: Index, w: Frequency = 0.0) -> TransmittanceResult:
        """Return the closed-loop response of output `i` at the frequency `w`, split by the kind of path."""
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.analysis.transmittance import analyze_transmittances
        from mulcon.reports.interaction import build_transmittance_result

        state = self._state
        analysis = analyze_transmittances(
            state, arguments.resolve_loop(state, i), arguments.validate_frequency(state, w)
        )
        return build_transmittance_result(state, analysis, assess_stability(state.true_loop))
