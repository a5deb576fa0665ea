"""Live tuning of filters and free parameters."""

import pytest

from mulcon.commands.adjustment import AdjustableParameter, build_adjustment_command, list_parameter_rows
from tests.support.sessions import run_for_state

DESIGN = (
    "load wood-berry; sample 1; freq unit mHz; filter 2 lowpass 3; filter 2 notch 5mHz; "
    "free a 0.5 0 0.6; free b 0.1 -1 1; loop 1 = a + 0.01/s"
)


def test_rows_follow_loops_filters_and_free_parameters():
    rows = [(row.label, list(row.values)) for row in list_parameter_rows(run_for_state(DESIGN))]
    assert rows == [
        ("1 top", []),
        ("2 bottom", ["kp"]),
        ("2 lowpass", ["at"]),
        ("2 notch", ["at", "depth", "width"]),
        ("free", ["a", "b"]),
    ]


@pytest.mark.parametrize(
    ("row_index", "name", "step_count", "expected"),
    [
        (2, "at", 50, "filter 2 lowpass 8.25mHz"),
        (3, "at", 1, "filter 2 notch 5.1mHz depth 0.1 width 0.5 replacing 2"),
        (3, "depth", 500, "filter 2 notch 5mHz depth 1 width 0.5 replacing 2"),
        (4, "a", 50, "free a 0.6"),
        (4, "b", -15, "free b -0.05"),
    ],
)
def test_adjustment_is_a_valid_command_within_bounds(row_index, name, step_count, expected):
    state = run_for_state(DESIGN)
    assert build_adjustment_command(state, AdjustableParameter(row_index, name), step_count) == expected
    adjusted = run_for_state(f"{DESIGN}; {expected}")
    assert adjusted.controller != state.controller
    assert len(adjusted.controller.loop_filters[1]) == 2
