"""The files in `released/` were written by the first release. They are never regenerated."""

import json

import numpy as np
import pytest

from tests.support.released_keys import KEYS, RELEASED_DIRECTORY
from tests.support.running import EXAMPLES, run_for_data

MARGINS = json.loads((RELEASED_DIRECTORY / "margins.json").read_text())


@pytest.mark.parametrize("name", MARGINS)
def test_released_design_keeps_margins_and_file(name, tmp_path):
    loops = run_for_data(f"load '{RELEASED_DIRECTORY / name}.yaml'; save '{tmp_path}/again.yaml'; margins")[
        "loops"
    ]
    margins = np.array([[loop[key] for key in ("gm", "pm", "ms")] for loop in loops], float)
    # The reactor is printed to three digits, and the release's refit of those moved its response more.
    tolerance = 2e-3 if name == "unstable" else 1e-5
    assert margins == pytest.approx(np.array(MARGINS[name], float), rel=tolerance, nan_ok=True)
    assert (tmp_path / "again.yaml").read_text() == (RELEASED_DIRECTORY / f"{name}.yaml").read_text()


def test_released_commands_remain_examples():
    """test_declarations.py checks that each example gives every key that it gave."""
    assert KEYS.keys() <= set(EXAMPLES)
