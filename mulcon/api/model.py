"""The methods of `Design` for the plant's model and roots, the plot range and sampling."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Frequency, Index, Time
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError
from mulcon.model.control.cascade import require_no_cascade
from mulcon.model.design import DesignState
from mulcon.model.plant import require_model
from mulcon.model.settings import FrequencyRange
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import DiscretizationRule, Sampling, SamplingApproach
from mulcon.model.units import check_display_unit
from mulcon.numerics.linear_algebra import is_singular

if TYPE_CHECKING:
    from mulcon.reports.formulas import FormulaFormatter
    from mulcon.reports.plant import DesignDescription, FrequencyResponse, PlotRange
    from mulcon.reports.roots import PoleZeroMap, RootList


class ModelMethods(DesignBase):
    """The methods of `Design` for the plant's model and roots, the plot range and sampling."""

    @property
    def period(self) -> float | None:
        """The sampling period. None if control is continuous."""
        return self._state.period or None

    def show(self, part: Literal["design", "plant", "k1", "k2"] = "design") -> DesignDescription:
        """Describe the whole design, or one `part` of it.

        A sampled design includes its difference equations.
        """
        from mulcon.reports.plant import DesignDescription
        from mulcon.reports.stability import warn_unless_stable

        part = arguments.validate_choice(part, "the part", ("design", "plant", "k1", "k2"))
        warnings = () if part == "plant" else tuple(warn_unless_stable(self._state))
        return DesignDescription(part, self._state, warnings=warnings)

    def show_freq(self) -> PlotRange:
        """Return the range of frequencies that plots and `dominance` use."""
        return _describe_plot_range(self._state)

    def freq(
        self,
        low: Frequency | None = None,
        high: Frequency | None = None,
        points: int | None = None,
        *,
        unit: str | None = None,
    ) -> Self:
        """Set the range of plots and `dominance` to `points` frequencies from `low` to `high`.

        More points are added wherever a curve bends. With no arguments, the range follows the design.
        `unit`, such as "Hz", is that of tables and figures, and "rad" restores radians per time unit.
        """
        from mulcon.reports.base import build_result_report

        state = self._state
        if unit is not None:
            state = state.with_settings(frequency_unit=check_display_unit(str(unit), state.plant.time_unit))
        elif low is None and high is None:
            state = state.with_settings(frequencies=None)
        if low is not None or high is not None:
            start, stop = (arguments.convert_to_radians(state, end) for end in (low, high))
            count = (
                None if points is None else int(arguments.validate_positive(points, "the number of points"))
            )
            state = state.with_frequencies(FrequencyRange(start, stop, count))
        return self._make_successor(state, build_result_report(_describe_plot_range(state)))

    def response(self, w: Frequency) -> FrequencyResponse:
        """Return `G`, `Q`, `F` and each loop's `h` at the frequency `w`.

        At a pole, each entry is its limit.
        """
        from mulcon.analysis.closed_loop import evaluate_exact_transfer_functions
        from mulcon.analysis.frequencies import evaluate_at_frequency, get_loop_or_placeholder
        from mulcon.analysis.loci.dominance import get_matrix_function
        from mulcon.reports.formatting import format_alias_warnings
        from mulcon.reports.plant import FrequencyResponse

        state = self._state
        w, loop = arguments.validate_frequency(state, w), get_loop_or_placeholder(state)
        functions = [get_matrix_function(state, "g")]
        if state.controller.k1 is not None:
            functions += [get_matrix_function(state, name) for name in "qf"]
            functions.append(partial(evaluate_exact_transfer_functions, loop))
        values = (evaluate_at_frequency(function, w, loop) for function in functions)
        return FrequencyResponse(*values, warnings=tuple(format_alias_warnings(loop, w)))

    def sample(
        self,
        period: Time | None,
        approach: SamplingApproach = "z",
        rule: DiscretizationRule = "tustin",
        *,
        delay: Time = 0.0,
    ) -> Self:
        """Make the controller digital with the sampling `period`, or continuous if that is None.

        `approach` is how the plant is modelled: "z" and "w" are exact, and "hold" and "ignore" approximate.
        Controllers in s are discretised by `rule`: "tustin", or "matched" for pole-zero mapping. Dead times
        in the controller are rounded to whole periods. Notches and resonances keep their frequencies.

        `delay` is the time from reading the outputs to writing the inputs, from 0 to 50 periods. It acts as a
        dead time at every plant input. For a discrete plant it must be a whole number of periods.
        """
        from mulcon.reports.plant import report_sampling

        rule = arguments.validate_choice(rule, "the rule", ("tustin", "matched"))
        approach = arguments.validate_choice(approach, "the approach", ("z", "w", "hold", "ignore"))
        delay = arguments.validate_time(self._state, delay, "the delay", arguments.validate_nonnegative)
        sampling = None
        if period is not None:
            period = arguments.validate_time(self._state, period, "a period")
            sampling = Sampling(period, approach, rule, delay)
        elif delay:
            raise MulconError(f"a computation delay of {delay:g} needs a sampling period")
        unrounded = self._state.with_sampling(sampling)
        state = replace(unrounded, controller=unrounded.controller.round_dead_times()).validate()
        return self._make_successor(state, report_sampling(state, unrounded.controller))

    def poles(self, closed: bool | Literal["closed"] = False) -> RootList:
        """List the poles of the minimal plant or, if `closed`, of the closed loop.

        If dead time gives infinitely many, the list has the rightmost ones. A warning names any hidden modes.
        """
        from mulcon.analysis.nyquist.stability import assess_stability
        from mulcon.analysis.roots import find_closed_loop_poles, find_open_loop_poles
        from mulcon.reports.roots import report_closed_loop_poles, report_poles
        from mulcon.reports.stability import format_verdict_note

        state, is_closed = self._state, arguments.validate_flag(closed, "closed", "closed")
        require_model(state.plant.g, "finding poles")
        if not is_closed:
            system = _get_exact_plant(state)
            return report_poles(
                system, *find_open_loop_poles(system), _create_formatter(state, system.period)
            )
        loop = state.true_loop
        poles, verdict = find_closed_loop_poles(loop), assess_stability(loop)
        if poles is None:
            raise MulconError(
                "the closed loop's poles could not be located", format_verdict_note(verdict).text
            )
        return report_closed_loop_poles(poles, verdict, _create_formatter(state, loop.period))

    def zeros(self, i: Index | None = None, j: Index | None = None, of: Literal["g", "q"] = "g") -> RootList:
        """List the transmission zeros `of` the plant or of Q, or those of its entry (`i`, `j`)."""
        from mulcon.analysis.roots import find_transmission_zeros
        from mulcon.reports.roots import report_zeros

        if isinstance(i, str) and i == "q" and j is None:  # the command's word order
            i, of = None, "q"
        state, entry, of = self._state, None, arguments.validate_choice(of, "of", ("g", "q"))
        if (i is None) != (j is None):
            raise MulconError("give both the row and the column of an entry, or neither")
        if i is not None and j is not None:
            column = (
                arguments.resolve_index(j, self.inputs, "input")
                if of == "g"
                else arguments.resolve_loop(state, j)
            )
            entry = arguments.resolve_loop(state, i), column
        require_model(state.plant.g, "finding zeros")
        system = _select_zero_system(state, of, entry)
        if (zeros := find_transmission_zeros(system)) is None:
            raise MulconError(
                "the zeros could not be located",
                "With dead times that differ from path to path, the plant must be square, and not singular.",
            )
        return report_zeros(zeros, _create_formatter(state, system.period))

    def pzmap(self, closed: bool | Literal["closed"] = False) -> PoleZeroMap:
        """Map the plant's zeros with its poles or, if `closed`, with the poles of the closed loop."""
        from mulcon.reports.roots import report_pole_zero_map

        is_closed = arguments.validate_flag(closed, "closed", "closed")
        poles = self.poles(is_closed)
        try:
            return report_pole_zero_map(poles, self.zeros(), is_closed)
        except MulconError as error:
            return report_pole_zero_map(poles, error, is_closed)


def _describe_plot_range(state: DesignState) -> PlotRange:
    """Return the frequency range of plots for `state`."""
    from mulcon.analysis.frequencies import get_loop_or_placeholder, get_plot_range
    from mulcon.reports.plant import PlotRange

    span, nyquist_frequency = get_plot_range(state), get_loop_or_placeholder(state).nyquist_frequency
    return PlotRange(span.low, span.high, state, nyquist_frequency)


def _get_exact_plant(state: DesignState) -> System:
    """Return the plant of `state`: sampled if that model is exact, and otherwise without the hold."""
    return state.g if state.g.period else state.plant.g


def _create_formatter(state: DesignState, period: float) -> FormulaFormatter:
    """Return the formatter for roots of a system with `period`: in the z or w of `state`, or in s if zero."""
    from mulcon.reports.formulas import FormulaFormatter

    return FormulaFormatter.from_design(state if period else state.with_controller(sampling=None))


def _select_zero_system(state: DesignState, of: str, entry: tuple[int, int] | None) -> System:
    """Return the system that has the zeros `of` G or Q in `state`, or those of one `entry` of that matrix."""
    from mulcon.analysis.algebra.factoring import compute_entry_expressions, multiply_systems
    from mulcon.reports.formatting import format_subscript

    if of == "g":
        system = _get_exact_plant(state)
    else:
        loop = (state.with_controller(sampling=None) if state.is_approximate else state).loop
        require_no_cascade(loop.cascade, "Q is not the plant times K1, and its zeros are not found")
        g, k1 = loop.g, loop.k1
        # A constant, invertible K1 moves no transmission zero.
        is_invertible = (
            k1.is_static and k1.shape[0] == k1.shape[1] and not is_singular(k1.evaluate(np.ones(1) + 0j))
        )
        system = g if entry is None and is_invertible else multiply_systems(g, k1)
    if entry is None:
        return system
    if not (expression := compute_entry_expressions(system)[entry[0]][entry[1]]).terms:
        raise MulconError(f"{of}{format_subscript(*entry)} is zero at every frequency")
    return TransferMatrix(((expression,),), system.period)
