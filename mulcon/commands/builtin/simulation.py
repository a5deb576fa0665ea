"""The commands for time responses."""

from mulcon.commands.interpreter import CommandContext
from mulcon.commands.registry import CommandEffect, command
from mulcon.reports.base import AnalysisResult


@command("step load [LOAD] [size X] [until END]", CommandEffect.VIEW, "step load feed size 0.3")
def show_load_step(
    context: CommandContext, load: int | None = None, x: float = 1.0, end: float | None = None
) -> AnalysisResult:
    """Step one load, or each in turn, with the loops closed and any feedforward."""
    return context.design.step_loads(x, end) if load is None else context.design.step_load(load, x, end)


@command(
    "step open [INPUT] [size X] [until END]", CommandEffect.VIEW, "step open", "step open steam until 2h"
)
def show_open_loop_step(
    context: CommandContext, input: int | None = None, x: float = 1.0, end: float | None = None
) -> AnalysisResult:
    """Step one of the plant's inputs, or each in turn, with no controller."""
    return context.design.step_inputs(x, end) if input is None else context.design.step_open(input, x, end)


@command("step [I] [size X] [until END]", CommandEffect.VIEW, "step", "step top size 0.1 until 60")
def show_set_point_step(
    context: CommandContext, i: int | None = None, x: float = 1.0, end: float | None = None
) -> AnalysisResult:
    """Step one set point, or each in turn, and plot the outputs and the control moves.

    Dead times are exact. A sampled design is simulated as it is implemented, between the samples
    too. Without `until`, the run lasts until every signal is within 0.1% of its final value.

    Rise time is from 10% to 90% of the final value, and settling time is to within 2% of it. IAE is
    the integral of the absolute error over the run. Offset is the steady-state error, and interaction
    is the peak of any other output. Undershoot is the peak of an inverse response, and the peak time
    is that of the overshoot; each is shown if some loop has one.

    A derivative without a filter puts an impulse in the control moves, so only the outputs are plotted.

    Set-point weights, filters and any `limit` apply. With limits, the size of the step matters.
    """
    return context.design.steps(x, end) if i is None else context.design.step(i, x, end)


@command("simulate FILE [until END]", CommandEffect.VIEW, "simulate upset.csv")
def show_schedule_response(context: CommandContext, file: str, end: float | None = None) -> AnalysisResult:
    """Plot the response to a table of set points and loads, with the IAE of each output.

    The header names the time, `t`, and any of `r1`, `r2`, ... and `d1`, `d2`, ...; or the outputs and
    loads themselves. Each value is held until the next row. The plant is at rest before the first
    row, and the run ends at the last row unless `until` is given. Dead times are exact.
    """
    return context.design.simulate(_get_table_path(context, file), until=end)


def _get_table_path(context: CommandContext, file: str) -> str:
    """Return `file`; or, on a redraw, the path to which it first resolved, which may be beside a script."""
    trail = context.interpreter.history.current.trail if context.is_redrawn else ()
    return str(
        next((entry.path for entry in reversed(trail) if entry.text == context.text and entry.path), file)
    )
