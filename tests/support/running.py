"""Running commands in tests, and comparing their data with printed values."""

from decimal import Decimal

import numpy as np
import pytest

from mulcon import MulconError, Session
from mulcon.commands.journal import find_journal, load_journal
from mulcon.commands.registry import get_commands
from mulcon.errors import InternalError

EXAMPLES = {example for forms in get_commands().values() for form in forms for example in form.examples}


def run_for_data(commands):
    """Run `commands` in a new session, and return the data of the last."""
    return Session().run(commands).data


def run_for_error(commands, session=None):
    """Run `commands`, which must raise an error other than `InternalError`, and return its message."""
    with pytest.raises(MulconError) as caught:
        (session or Session()).run(commands)
    assert not isinstance(caught.value, InternalError), caught.value
    return str(caught.value)


def resume_journal(number=None, access=None):
    """Return the history and the view in the journal with `number`, or in the last one."""
    return load_journal(find_journal(number), access)[:2]


def approx_printed(text):
    """Return a matcher of the number `text` to within one unit in its last digit, or None for "none"."""
    if text == "none":
        return None
    return pytest.approx(float(text), abs=1.0001 * 10.0 ** Decimal(text).as_tuple().exponent)


def approx_all_printed(texts):
    """Return `approx_printed` of each word in `texts`."""
    return [approx_printed(text) for text in texts.split()]


def list_values(data, key, list_key="loops"):
    """Return the value of `key` in each item of `data[list_key]`."""
    return [item[key] for item in data[list_key]]


def parse_complex_pairs(pairs):
    """Convert the nested JSON `pairs` of real and imaginary parts to a complex array."""
    return np.array(pairs, float).reshape(*np.shape(pairs)[:-1], 2) @ [1, 1j] if pairs else np.zeros(0)


def evaluate_equations(equations, z, inputs):
    """Return the gain at `z` of each signal of the JSON `equations`, for the gains `inputs` by signal."""
    names = [*inputs, *(equation["signal"] for equation in equations)]
    matrix = np.eye(len(names), dtype=complex)
    for row, equation in enumerate(equations, len(inputs)):
        for term in equation["terms"]:
            matrix[row, names.index(term["signal"])] -= term["coefficient"] / z ** term["lag"]
    return dict(zip(names, np.linalg.solve(matrix, [*inputs.values(), *[0] * len(equations)])))
