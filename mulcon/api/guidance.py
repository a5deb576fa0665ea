"""The methods of `Design` for advice on the next step, and for comparing designs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal

from mulcon.api import arguments
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError
from mulcon.model.design import DesignState

if TYPE_CHECKING:
    from mulcon.render.result import Result
    from mulcon.reports.comparison import DesignComparison
    from mulcon.reports.guidance import Guidance

#: The number of colours for curves.
_MAX_COMPARED_DESIGNS = 8


def advise_without_plant() -> Guidance:
    """Return the advice of `next` for a session that has no design yet."""
    from mulcon.reports.guidance import build_initial_guidance

    return build_initial_guidance()


def describe_recalled_design(name: str, state: DesignState) -> Result:
    """Return the report of `recall` for the design `state`, which was marked as `name`."""
    from mulcon.reports.comparison import report_recalled_design

    return report_recalled_design(name, state)


class GuidanceMethods(DesignBase):
    """The methods of `Design` for advice on the next step, and for comparing designs."""

    def next(self, *completed: str | Iterable[str]) -> Guidance:
        """Return this design's step in the NEL procedure, the reasons, and the command to type next.

        `completed` names the commands whose results have been seen for this design. "nel" or "bode",
        "dominance" and "worst" each complete a step.
        """
        from mulcon.analysis.uncertainty.worst_case import analyze_worst_case
        from mulcon.reports.guidance import build_family_guidance, build_guidance
        from mulcon.synthesis.nel_procedure import find_next_step, try_redesign

        state, names = self._state, arguments.flatten_arguments(completed)
        if invalid := [name for name in names if not isinstance(name, str)]:
            raise MulconError(f"a completed command must be a name such as 'nel', not {invalid[0]!r:.40}")
        next_step = find_next_step(state, names)
        if not (state.family and next_step.is_final):
            return build_guidance(state, next_step)
        worst = analyze_worst_case(state) if "worst" in names else None
        redesign = try_redesign(state) if worst and worst.verdict != "stable" else None
        return build_family_guidance(state, next_step, worst, redesign)

    def compare(
        self,
        others: Mapping[str, DesignBase],
        *,
        name: str = "now",
        figure: Literal["both", "nel", "step", "bars"] = "both",
    ) -> DesignComparison:
        """Compare this design, called `name`, with `others` by name: margins, step responses and loci.

        `figure` selects the exact loci, the step responses, both, or bar charts.
        """
        from mulcon.analysis.robustness.disk_margins import analyze_robustness
        from mulcon.analysis.robustness.weighted_peaks import find_weighted_peak
        from mulcon.analysis.uncertainty.worst_case import analyze_worst_case
        from mulcon.reports.comparison import ComparedDesign, build_design_comparison
        from mulcon.reports.margins import MarginReport
        from mulcon.simulation.comparison import compare_step_responses

        figure = arguments.validate_choice(figure, "figure", ("both", "nel", "step", "bars"))
        states, compared = self._validate_compared(str(name), others), []
        for label, state in states.items():
            margins = MarginReport(state)
            robustness = analyze_robustness(state) if margins.has_margins else None
            worst = analyze_worst_case(state) if state.family else None
            compared.append(
                ComparedDesign(label, state, margins, robustness, worst, find_weighted_peak(state))
            )
        return build_design_comparison(compared, compare_step_responses(states), figure)

    def _validate_compared(self, name: str, others: object) -> dict[str, DesignState]:
        """Return the states of this design, called `name`, and of `others`, which must be comparable."""
        if not (
            isinstance(others, Mapping) and all(isinstance(other, DesignBase) for other in others.values())
        ):
            raise MulconError(f"others must be a dictionary of designs by name, not {others!r:.40}")
        if name in others:
            raise MulconError(f"two designs are called {name!r:.40}", "Give this one another name.")
        states = {name: self._state} | {str(label): other._state for label, other in others.items()}
        if len(states) > _MAX_COMPARED_DESIGNS:
            cause = f"at most {_MAX_COMPARED_DESIGNS} designs can be compared, not {len(states)}"
            raise MulconError(cause, "Name those to compare.")
        for label, state in states.items():
            if state.controller.k1 is None:
                raise MulconError(f"{label} has no K1 to square its plant up, and so no loops to compare")
            if state.size != self._state.size:
                cause = f"{name} and {label} have {self._state.size} and {state.size} loops"
                raise MulconError(cause, "Name designs with the same number of loops.")
        return states
