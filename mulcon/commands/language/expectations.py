"""The operands of `expect`: selecting values in a command's data, comparing them, and naming them."""

import cmath
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mulcon.api.arguments import find_index
from mulcon.commands.language import values
from mulcon.commands.language.grammar import Scanner, Token
from mulcon.errors import MulconError, suggest_closest
from mulcon.model.design import DesignState
from mulcon.reports.formatting import format_list, format_number

#: The keys and the zero-based indices that lead to a value.
type DataPath = tuple[str | int, ...]
#: A scalar in a command's data, after its path.
type DataLeaf = tuple[DataPath, Any]

ORDER_OPERATORS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
EQUALITY_OPERATORS = ("=", "==", "!=")
_FREQUENCY_SUFFIX = re.compile(r"[0-9.](?:[kmg]?hz|rpm|[a-z]{3,}/[a-zµ]+)$")
_LITERALS = {"true": True, "false": False, "null": None, "none": None, "inf": math.inf, "-inf": -math.inf}
_MAX_DESCRIBED_LEAVES = 4
#: By `COMMAND.KEY`, or else by `KEY`. `{}` takes the indices as a subscript.
_QUANTITY_NAMES = {
    "gm": "gain margin",
    "gm_low": "lower gain margin (GM low)",
    "pm": "phase margin",
    "ms": "peak sensitivity Ms",
    "w_pc": "phase crossover frequency",
    "w_gc": "gain crossover frequency",
    "kp": "gain kp",
    "ti": "integral time ti",
    "td": "derivative time td",
    "tf": "filter time tf",
    "t_lead": "lead time constant",
    "t_lag": "lag time constant",
    "alpha": "disk margin",
    "peak_s": "peak of S",
    "peak_t": "peak of T",
    "mp": "resonant peak Mp",
    "perron": "Perron root",
    "niederlinski": "Niederlinski index",
    "rga": "relative gain",
    "iae": "IAE",
    "final": "final value",
    "steady_state_error": "offset",
    "peak_interaction": "interaction",
    "has_integrity": "integrity test",
    "stable": "stability test",
    "settles": "settling test",
    "period": "sampling period",
    "approach": "sampling model",
    "unstable_poles": "number of unstable poles",
    "open_loop_unstable_poles": "number of unstable open-loop poles",
    "k1": "compensator K1",
    "t": "time",
    "w": "frequency",
    "y": "response",
    "u": "control action",
    "response.G": "gain g{}",
    "response.Q": "gain q{}",
    "response.F": "return difference f{}",
    "response.h": "gain h{}",
    "vary.gains": "relative uncertainty of the gains",
    "vary.delays": "relative uncertainty of the dead times",
    "vary.lags": "relative uncertainty of the lags",
    "vary.inputs": "relative uncertainty of the inputs",
    "vary.outputs": "relative uncertainty of the outputs",
}
#: Keys that qualify the quantity inside them.
_QUALIFIERS = {
    "loop_disk": "for one loop at a time",
    "input_disk": "for all inputs",
    "output_disk": "for all outputs",
    "joint_disk": "for inputs and outputs",
    "peak": "at its peak",
}
#: What the first index counts, by a key on the path to the value.
_INDEX_NOUNS = {
    **dict.fromkeys(("loops", "controllers", "responses", "loop_disk"), "loop"),
    **dict.fromkeys(("iae", "final", "peak", "steady_state_error", "y"), "output"),
    "u": "input",
    "cases": "integrity case",
    "actuator_cases": "actuator case",
    "answer": "value",
}


class CheckFailed(MulconError):
    """An `expect` was evaluated and did not hold. `message` states the actual values."""

    def __init__(self, message: str, hint: str) -> None:
        super().__init__(f"the check failed: {message}", hint)
        self.message = message


class Tolerance(NamedTuple):
    """The allowed difference in a test of equality."""

    amount: float = 1e-3
    is_relative: bool = True


class ExpectedValue(NamedTuple):
    """A literal in `expect` or `answer`, and its text as typed."""

    value: complex | bool | str | None
    text: str


def parse_expected_value(scanner: Scanner, token: Token) -> ExpectedValue:
    """Parse `token` as a boolean, null, real or complex number, ratio in dB or frequency; else as text."""
    text = token.text.lower()
    if text in _LITERALS and not token.is_quoted:
        return ExpectedValue(_LITERALS[text], token.text)
    if re.fullmatch(r"[-+0-9.e]*[0-9.]j", text):
        try:
            return ExpectedValue(complex(text), token.text)
        except ValueError:
            raise MulconError(f"a complex number is written as in 1.5-2j, not {text:.40}") from None
    is_frequency = _FREQUENCY_SUFFIX.search(text)
    number = (values.parse_frequency if is_frequency else values.parse_ratio)(scanner, token)
    return ExpectedValue(token.text if number is None else number, token.text)


def parse_tolerance(scanner: Scanner, token: Token) -> Tolerance | None:
    """Parse `token` as an absolute tolerance, or as a relative one in percent."""
    if (quantity := values.parse_quantity(scanner, token)) is None:
        return None
    amount, unit = quantity
    if amount < 0 or unit not in ("", "%"):
        raise MulconError(f"a tolerance must be a nonnegative number or percentage, not {token.text:.40}")
    return Tolerance(amount / 100) if unit else Tolerance(amount, is_relative=False)


def evaluate_relation(actual: Any, relation: str, expected: ExpectedValue, tolerance: Tolerance) -> bool:
    """Return whether `actual` has `relation` to `expected`. Complex numbers are ordered by real part."""
    value = expected.value
    if relation in EQUALITY_OPERATORS:
        return _is_equal(actual, value, tolerance) != (relation == "!=")
    if not isinstance(value, float) or isinstance(actual, str | bool):
        raise MulconError(f"'{relation}' compares numbers", "Use = or != for anything else.")
    if actual is None:
        return False
    # A margin that was tuned to 3 satisfies both >= 3 and <= 3, despite round-off.
    is_at_bound = "=" in relation and math.isclose(actual.real, value, rel_tol=1e-5)
    return is_at_bound or ORDER_OPERATORS[relation](actual.real, value)


def _is_equal(actual: Any, expected: Any, tolerance: Tolerance) -> bool:
    """Return whether `actual` is within `tolerance` of `expected`. Null equals any non-finite number."""
    if expected is None:
        return actual is None or (isinstance(actual, float | complex) and not cmath.isfinite(actual))
    if actual is None or isinstance(actual, str | bool) or isinstance(expected, str | bool):
        return str(actual).lower() == str(expected).lower()
    max_error = max(tolerance.amount * abs(expected), 1e-12) if tolerance.is_relative else tolerance.amount
    return bool(actual == expected or (cmath.isfinite(expected) and abs(actual - expected) <= max_error))


def iter_leaves(
    state: DesignState | None, node: Any, keys: list[str], indices: list[Token], path: DataPath = ()
) -> Iterator[DataLeaf]:
    """Yield the scalars that `keys` and `indices` select in `node`, which is at `path` in a command's data.

    A dictionary consumes one of `keys`, or else of `indices`. A list consumes one of `indices`, which may
    name a signal of `state`, or else yields from every item.
    """
    node = node.tolist() if isinstance(node, np.ndarray | np.generic) else node
    if isinstance(node, complex) and indices:
        node = [node.real, node.imag]
    if isinstance(node, dict):
        if not keys and not indices:
            name = ".".join(key for key in path if isinstance(key, str))
            raise MulconError(f"'{name}' requires a key: {format_list(list(node), 'or')}")
        key, keys, indices = (keys[0], keys[1:], indices) if keys else (indices[0].text, [], indices[1:])
        child_path, child = _get_child(node, key)
        yield from iter_leaves(state, child, keys, indices, (*path, *child_path))
    elif isinstance(node, list | tuple):
        for index in [_resolve_item_index(state, indices[0], len(node))] if indices else range(len(node)):
            yield from iter_leaves(state, node[index], keys, indices[1:], (*path, index))
    elif (keys or indices) and node is not None:
        raise MulconError(f"a single value has no key or index '{keys[0] if keys else indices[0].text}'")
    else:
        yield (*path, *keys), node


def _get_child(node: dict[str, Any], key: str) -> DataLeaf:
    """Return the keys that lead to `key` in `node`, and its value.

    A key of the items of a list, such as gm, may be given without the list's key.
    """
    names = [key] if key in node else [name for name in node if name.lower() == key.lower()]
    if names:
        return (names[0],), node[names[0]]
    for name, child in node.items():
        if isinstance(child, list) and child and isinstance(child[0], dict) and key in child[0]:
            return (name, key), [item[key] for item in child]
    mend = suggest_closest(key, node, f"The keys are {format_list(list(node))}.")
    raise MulconError(f"there is no key '{key}'", mend)


def _resolve_item_index(state: DesignState | None, token: Token, count: int) -> int:
    """Return the zero-based index, below `count`, for `token`: a number or the name of a signal."""
    name_lists = (state.plant.outputs, state.plant.inputs) if state else ()
    index = find_index(values.parse_index(token), count, "entry", *name_lists)
    if index is None or index >= count:
        raise MulconError(
            f"'{token.text}' is not an index here", "Use a number or a signal's name.", token.span
        )
    return index


def describe_values(command: str, leaves: Sequence[DataLeaf], stepped_loop: int | None = None) -> str:
    """Return a clause that gives the textbook name and the value of each of `leaves`.

    `leaves` are from the data of `command`. `stepped_loop` is the index of the loop whose set point was
    stepped, if that is what the data describe.
    """
    clauses = [
        f"{_name_quantity(command, path, stepped_loop)} is {_format_leaf(value)}" for path, value in leaves
    ]
    return format_list(clauses, max_items=_MAX_DESCRIBED_LEAVES)


def _name_quantity(command: str, path: DataPath, stepped_loop: int | None) -> str:
    """Return a noun phrase for `path` in the data of `command`, such as "the gain margin of loop 1"."""
    keys = [step for step in path if isinstance(step, str)]
    numbers = [str(step + 1) for step in path if isinstance(step, int)]
    if len(keys) > 1 and keys[-1] == "value":
        keys.pop()
    name = (
        _QUANTITY_NAMES.get(f"{command}.{keys[-1]}")
        or _QUANTITY_NAMES.get(keys[-1])
        or keys[-1].replace("_", " ")
    )
    words = ["the worst" if command == "worst" else "the", name.replace("{}", "".join(numbers))]
    index_noun = next((_INDEX_NOUNS[key] for key in keys if key in _INDEX_NOUNS), "entry")
    if "{}" in name:
        pass
    elif len(numbers) == 2 and index_noun == "entry":
        words.append(f"in row {numbers[0]}, column {numbers[1]}")
    elif numbers and index_noun == "value":
        words.insert(0, f"value {numbers[0]} of")
    elif numbers:
        words.append(f"of {index_noun} {', entry '.join(numbers)}")
    elif stepped_loop is not None:
        words.append(f"of loop {stepped_loop + 1}")
    return " ".join([*words, *(_QUALIFIERS[key] for key in keys[:-1] if key in _QUALIFIERS)])


def _format_leaf(value: Any) -> str:
    """Format `value` to follow "is" in the message of a failed check."""
    if isinstance(value, bool):
        return "passed" if value else "not passed"
    if isinstance(value, float | complex):
        return format_number(value)
    return "undefined" if value is None else str(value)
