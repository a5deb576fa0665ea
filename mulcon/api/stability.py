"""The methods of `Design` for stability, margins, exact loci and robustness."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Index
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError

if TYPE_CHECKING:
    from mulcon.analysis.nyquist.margins import ExactLociMargins
    from mulcon.analysis.nyquist.stability import VerdictKind
    from mulcon.analysis.robustness.integrity import FailureVerdicts
    from mulcon.numerics.arrays import Complex, Real
    from mulcon.reports.bandwidth import ClosedLoopBode
    from mulcon.reports.exact_loci import ExactLoci, NicholsLoci
    from mulcon.reports.gain_space import GainSpace
    from mulcon.reports.margins import GainSensitivity, MarginReport, Margins
    from mulcon.reports.robustness import Integrity, RobustnessMargins, SingularValues
    from mulcon.reports.sector import Sector
    from mulcon.reports.stability import Stability


class StabilityMethods(DesignBase):
    """The methods of `Design` for stability, margins, exact loci and robustness."""

    def stability(self) -> Stability:
        """Return the `verdict` on internal stability: "stable", "unstable", "marginal" or "unknown".

        A sampled loop is assessed as it really runs. The result is true only if the loop is stable.
        """
        from mulcon.analysis.robustness.trusted_margins import TrustedMargins
        from mulcon.reports.stability import Stability, format_model_warnings

        margins = TrustedMargins(state := self._state)
        verdict, open_loop_count = margins.verdict, state.true_loop.poles.unstable_count
        warnings = tuple(format_model_warnings(margins))
        return Stability(verdict.kind, verdict.unstable_poles, open_loop_count, state, warnings=warnings)

    def margins(self) -> Margins:
        """Return each loop's margins with the others closed, as in `margins().loops[0].gm`.

        An unlimited margin is infinite. One that does not exist, as in an unstable loop, is NaN.
        """
        from mulcon.reports.margins import MarginReport, Margins

        report = MarginReport(self._state)
        return Margins(
            report.verdict.kind,
            report.loops,
            report.common_delay_margin,
            report.is_fragile,
            report,
            warnings=(*report.warnings, *report.multiloop_warnings),
        )

    def nel(self, i: Index | None = None) -> ExactLoci:
        """Return the Nyquist exact locus of loop `i`, or of all the loops, over the plot range."""
        from mulcon.reports.exact_loci import ExactLoci, build_nyquist_figure

        w, loci, report, indices = self._sample_exact_loci(i)
        return ExactLoci(w, loci, report, indices, build_nyquist_figure, warnings=tuple(report.warnings))

    def bode(self, i: Index | None = None) -> ExactLoci:
        """Return the exact locus of loop `i`, or of all the loops, displayed as gain and phase."""
        from mulcon.reports.exact_loci import ExactLoci, build_bode_figure

        w, loci, report, indices = self._sample_exact_loci(i)
        return ExactLoci(w, loci, report, indices, build_bode_figure, warnings=tuple(report.warnings))

    def nichols(self, i: Index | None = None) -> NicholsLoci:
        """Return the exact locus of loop `i`, or of all, as gain against phase, with the peaks `mp`."""
        from mulcon.reports.exact_loci import NicholsLoci, to_gains_and_phases

        w, loci, report, indices = self._sample_exact_loci(i)
        (gains,), (phases,) = to_gains_and_phases(loci.T[None])
        peaks = np.full(len(indices), np.nan)
        if report.locus_margins and report.has_margins:
            peaks = report.locus_margins.compute_complementary_peaks()[list(indices)]
        return NicholsLoci(w, gains.T, phases.T, peaks, report, indices, warnings=tuple(report.warnings))

    def bode_closed(self) -> ClosedLoopBode:
        """Return each loop's bandwidth and peak from set point to output, as `bode closed` does.

        Each of `loops` also has the `estimated` and `simulated` step response. The loop must be stable.
        """
        from mulcon.analysis.frequencies import compute_bandwidths
        from mulcon.reports.bandwidth import ClosedLoopBode, LoopBandwidth
        from mulcon.simulation.measures import (
            HorowitzExclusion,
            TransientMeasures,
            estimate_horowitz_transient,
            simulate_set_point_transients,
        )

        state = self._state
        margins, warnings = self._require_stable_margins("a frequency response")
        try:
            transients = simulate_set_point_transients(state)
        except MulconError as error:
            transients = [TransientMeasures()] * state.size
            warnings.append(f"there are no simulated values: {error.cause}.")
        if state.controller.limits:
            warnings.append("these figures are for steps too small to reach the limits.")
        loops, exclusions = [], {}
        for i, (band, simulated) in enumerate(zip(compute_bandwidths(state.loop, margins.loci), transients)):
            if isinstance(estimate := estimate_horowitz_transient(band), HorowitzExclusion):
                exclusions[i] = estimate
            estimated = estimate if isinstance(estimate, TransientMeasures) else None
            loops.append(LoopBandwidth(band.steady_gain, band.peak, band.frequency, estimated, simulated))
        return ClosedLoopBode(tuple(loops), exclusions, state, warnings=tuple(warnings))

    def sensitivity(self) -> GainSensitivity:
        """Return the `matrix` of `d|k_i h_i| / dk_j`, at the crossing that sets each loop's margin.

        This is not the sensitivity function S, which `sigma("s")` gives. The loop must be stable.
        """
        from mulcon.analysis.inner_loop import require_no_predictor
        from mulcon.analysis.nyquist.margins import compute_gain_sensitivities
        from mulcon.reports.margins import GainSensitivity

        reason = "the loci at the plant do not scale with the gains"
        require_no_predictor(self._state, reason, "Try 'k2', then 'margins'.")
        margins, warnings = self._require_stable_margins("margins")
        return GainSensitivity(compute_gain_sensitivities(margins), self._state, warnings=tuple(warnings))

    def sigma(self, of: Literal["g", "s", "t", "ks"] = "g") -> SingularValues:
        """Return the singular values against frequency `of` the plant, or of S, T or K S.

        `bounds` has the inverse of each weight on that map.
        """
        from mulcon.analysis.frequencies import MapName, sample_singular_values
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.analysis.robustness.disk_margins import FrequencyPeak
        from mulcon.reports.robustness import SingularValues
        from mulcon.reports.stability import format_verdict_note
        from mulcon.reports.weighting import compute_inverse_weights

        names: tuple[MapName, ...] = ("g", "s", "t", "ks")
        state, name = self._state, arguments.validate_choice(of, "the map for singular values", names)
        w, values, *peak = sample_singular_values(state, name)
        warnings = () if name == "g" else self._get_true_loop_warnings()
        if name != "g" and not (verdict := assess_stability(state.true_loop)).is_stable:
            text = format_verdict_note(verdict).text
            warnings = (f"these are gains only if the closed loop is stable. {text}", *warnings)
        bounds = compute_inverse_weights(state, name, w)
        return SingularValues(
            name, w, values.T.copy(), FrequencyPeak(*peak), bounds, state, warnings=warnings
        )

    def robustness(self) -> RobustnessMargins:
        """Return the disk margins for changes in all loops at once, and the peaks of S and T.

        They are None unless the loop is stable.
        """
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.analysis.robustness.disk_margins import analyze_robustness
        from mulcon.reports.robustness import RobustnessMargins

        state = self._state
        if not (verdict := assess_stability(state.true_loop)).is_stable:
            return RobustnessMargins(stable=None if verdict.kind == "unknown" else False, _design=state)
        analysis = analyze_robustness(state)
        return RobustnessMargins(
            stable=True,
            loop_disk=analysis.loop_disk,
            input_disk=analysis.input_disk,
            output_disk=analysis.output_disk,
            joint_disk=analysis.joint_disk,
            peak_s=analysis.peak_s,
            peak_t=analysis.peak_t,
            fragile=analysis.is_fragile,
            warnings=self._get_true_loop_warnings(),
            _design=state,
        )

    def integrity(self) -> Integrity:
        """Return the verdict with each set of loops open, and with each set of actuators failed."""
        from mulcon.analysis.robustness.integrity import assess_actuator_failures, assess_sensor_failures
        from mulcon.reports.robustness import ActuatorFailureCase, Integrity, SensorFailureCase

        sensors, actuators = assess_sensor_failures(self._state), assess_actuator_failures(self._state)
        return Integrity(
            has_integrity=sensors.is_always_stable,
            complete=sensors.is_complete and (actuators is None or actuators.is_complete),
            cases=tuple(map(SensorFailureCase._make, _list_failure_cases(sensors))),
            actuator_cases=tuple(map(ActuatorFailureCase._make, _list_failure_cases(actuators)))
            if actuators
            else None,
            _sensors=sensors,
            _actuators=actuators,
            _design=self._state,
        )

    def gainspace(self, i: Index = 1, j: Index = 2) -> GainSpace:
        """Return the stable region of the gains of loops `i` and `j`, with all other parameters fixed.

        `ranges` has each gain's stable ranges with the other fixed, and `guaranteed` those from the bands.
        """
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.analysis.robustness.gain_space import compute_stable_region, find_guaranteed_boxes
        from mulcon.reports.gain_space import GainSpace

        if (state := self._state).size < 2:
            raise MulconError(
                "a plane of gains needs two loops", "'margins' gives the limits of a single gain."
            )
        first, second = arguments.resolve_loop(state, i), arguments.resolve_loop(state, j)
        if first == second:
            raise MulconError(f"the two loops must differ, but both are loop {first + 1}")
        loop = state.true_loop
        region = compute_stable_region(loop, first, second)
        return GainSpace(
            loops=(first + 1, second + 1),
            gains=loop.gains[[first, second]],
            verdict=assess_stability(loop).kind,
            ranges=region.single_gain_ranges,
            guaranteed=find_guaranteed_boxes(loop, first, second) if region.is_stable.any() else {},
            _grid=region,
            _design=state,
        )

    def sector(self, lower: float | None = None) -> Sector:
        """Return the largest gains, `circle` and `popov`, of input nonlinearities that are proved stable.

        The sector begins at `lower`. By default that is zero, or slightly above it for an integrating loop.
        """
        from mulcon.analysis.sector import analyze_sectors
        from mulcon.reports.formatting import format_compact
        from mulcon.reports.sector import Sector
        from mulcon.reports.stability import format_data_assumptions

        state, edge = (
            self._state,
            None if lower is None else arguments.validate_nonnegative(lower, "the lower edge"),
        )
        analysis, warnings = analyze_sectors(state.true_loop, edge), format_data_assumptions(state)
        if edge is None and analysis.system.lower:
            warnings.append(
                "the open loop has integrators or undamped modes, and is not stable at zero gain, so the "
                f"sector begins at {format_compact(analysis.system.lower)}. 'sector from LOWER' chooses "
                "another edge."
            )
        circle, popov = map(analysis.get_upper_edge, (analysis.circle, analysis.popov))
        return Sector(
            lower=analysis.system.lower,
            circle=circle,
            popov=circle if state.sampling else popov,
            tsypkin=popov if state.sampling else None,
            warnings=(*warnings, *self._get_true_loop_warnings()),
            _analysis=analysis,
            _design=state,
        )

    def _sample_exact_loci(self, i: Index | None) -> tuple[Real, Complex, MarginReport, tuple[int, ...]]:
        """Return the frequencies, loci, margins and zero-based indices for loop `i`, or for all if None."""
        from mulcon.analysis.frequencies import sample_loop_over_plot_range
        from mulcon.reports.margins import MarginReport

        state = self._state
        indices = tuple(range(state.size)) if i is None else (arguments.resolve_loop(state, i),)
        w, _, loci = sample_loop_over_plot_range(state)
        return w.copy(), loci.T[list(indices)], MarginReport(state), indices

    def _require_stable_margins(self, subject: str) -> tuple[ExactLociMargins, list[str]]:
        """Return the margins and their warnings. Raise MulconError that only a stable loop has `subject`."""
        from mulcon.reports.margins import MarginReport
        from mulcon.reports.stability import format_verdict_note

        report = MarginReport(self._state)
        if report.locus_margins is None or not report.has_margins:
            mend = f"{format_verdict_note(report.verdict).text} 'next' suggests what to do."
            raise MulconError(f"only a stable closed loop has {subject}", mend)
        return report.locus_margins, report.warnings

    def _get_true_loop_warnings(self) -> tuple[str, ...]:
        """Return a warning that a result is for the true sampled loop, if the model is approximate."""
        from mulcon.reports.formatting import TRUE_LOOP_WARNING

        return (TRUE_LOOP_WARNING,) if self._state.is_approximate else ()


def _list_failure_cases(failures: FailureVerdicts) -> list[tuple[tuple[int, ...], VerdictKind, int | None]]:
    """Return the one-based channels, verdict and unstable pole count of each case in `failures`."""
    return [
        (tuple(i + 1 for i in failed), verdict.kind, verdict.unstable_poles)
        for failed, verdict in failures.cases.items()
    ]
