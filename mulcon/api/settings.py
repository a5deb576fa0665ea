"""The methods of `Design` for engineering units and the settings sheet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self, overload

from mulcon.api import arguments
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError
from mulcon.model.signals import SignalInfo
from mulcon.reports.base import build_result_report

if TYPE_CHECKING:
    from mulcon.reports.settings_sheet import SettingsSheet
    from mulcon.reports.signals import SignalList


class SettingsMethods(DesignBase):
    """The methods of `Design` for engineering units and the settings sheet."""

    @overload
    def signal(self) -> SignalList: ...

    @overload
    def signal(
        self,
        name: str,
        unit: str | None = None,
        span: Sequence[float] | None = None,
        at: float | None = None,
        *,
        off: bool = False,
    ) -> Self: ...

    def signal(
        self,
        name: str | None = None,
        unit: str | None = None,
        span: Sequence[float] | None = None,
        at: float | None = None,
        *,
        off: bool = False,
    ) -> Self | SignalList:
        """Give the output, input or load `name` its `unit`, instrument `span` and operating point `at`.

        `span` is a pair of absolute values, low and high. A value that is not given stays as it was, unless
        `off` clears it. Without arguments, return the list of `signals`.
        """
        from mulcon.reports.signals import SignalList

        signals, is_cleared = self._state.signals, arguments.validate_flag(off, "off")
        if name is None and unit is None and span is None and at is None and not is_cleared:
            return SignalList(tuple(signals))
        if not isinstance(name, str):
            raise MulconError(f"name must be that of an output, input or load, not {name!r:.40}")
        if not isinstance(unit, str | None):
            raise MulconError(f"a unit must be a string, not {unit!r:.40}")
        signal = signals.get_signal_info(name)
        signal = SignalInfo(signal.name, signal.role) if is_cleared else signal
        signal = replace(
            signal,
            unit=signal.unit if unit is None else unit.strip(),
            span=signal.span if span is None else _validate_span(span),
            operating_point=signal.operating_point
            if at is None
            else arguments.validate_number(at, "an operating point"),
        )
        state = self._state.with_signals(signals.with_signal(signal))
        return self._make_successor(state, build_result_report(SignalList(tuple(state.signals))))

    def settings(self, form: Literal["ideal", "parallel", "series"] = "ideal") -> SettingsSheet:
        """Return the settings to enter in a DCS whose PID blocks have this `form`: `loops` and `paths`.

        Gains are in percent of span over percent of span where both spans are known. A PID without such a
        `form`, as one with complex zeros has no series form, is refused.
        """
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.analysis.pid_settings import PID_FORMS, compute_controller_settings
        from mulcon.model.design import get_block_warnings
        from mulcon.reports.settings_sheet import SettingsSheet, list_settings_warnings
        from mulcon.reports.stability import warn_unless_stable

        state, form = self._state, arguments.validate_choice(form, "the form", PID_FORMS)
        loops, paths = compute_controller_settings(state, form)
        warnings = (
            *warn_unless_stable(state),
            *get_block_warnings(state),
            *list_settings_warnings(state, form, loops),
        )
        period, delay = (state.sampling.period, state.sampling.delay) if state.sampling else (None, None)
        verdict, unit = assess_stability(state.true_loop).kind, state.plant.time_unit
        return SettingsSheet(form, loops, paths, period, delay, unit, verdict, state, warnings=warnings)


def _validate_span(value: object) -> tuple[float, float]:
    """Return `value` as a pair of finite numbers."""
    if len(bounds := arguments.flatten_arguments([value])) != 2:
        raise MulconError(f"a span must be two numbers, low and high, not {value!r:.40}")
    low, high = (arguments.validate_number(bound, "each end of a span") for bound in bounds)
    return low, high
