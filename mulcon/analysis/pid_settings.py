"""The controller as a DCS holds it: PID blocks from outputs to inputs, and compensators between signals.

`K1 K2 P` is factored column by column. A column of K1 that integrates behind a constant gain is a column of a
full PID matrix, and each of its entries is a PID block. Any other column has one block, which is K2 times P
times the steady-state gain of one entry of the column; the column divided by that gain is the decoupler.
Set-point weights make the same distinction, so they apply to these blocks as they are listed.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.block_base import ControllerBlock, MatrixControllerBlock
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.control.elements import convert_to_s, extract_pid_terms
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ONE, Expression, ExpressionMatrix
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.signals import SignalInfo
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, round_significant

type PidForm = Literal["ideal", "parallel", "series"]

PID_FORMS: tuple[PidForm, ...] = ("ideal", "parallel", "series")
#: The `gain_unit` of a dimensionless gain: percent of span over percent of span.
PERCENT_OF_SPAN = "%/%"
#: Rounding to these digits removes the round-off of a conversion through zeros and poles.
_SETTING_DIGITS = 12
#: The assignment costs of a zero entry of K1, and of a gain other than ±1. Both exceed any gain's logarithm.
_ZERO_ENTRY_COST, _NON_UNIT_ENTRY_COST = 1e8, 1e4
_S = Expression.from_variable("s")


class LoopSettings(NamedTuple):
    """The settings of one controller block. A value that does not apply is None."""

    #: The names of the measurement and of the manipulated input. A loop that K1 leaves unused has no input.
    #: For the primary of a cascade, the input is the measurement whose set point it sets.
    output: str
    input: str | None
    #: "p", "i", "d", "pi", "pd", "id" or "pid"; "custom" for any other transfer function; or "open".
    kind: str
    #: "reverse" if the controller's output falls when the measurement rises.
    action: Literal["reverse", "direct"] | None = None
    #: The magnitude of the gain, in `gain_unit`.
    gain: float | None = None
    #: "%/%" if both spans are known, and otherwise the input's unit per the output's.
    gain_unit: str | None = None
    #: In percent. It exists only for a gain in "%/%".
    proportional_band: float | None = None
    #: In the plant's time unit.
    ti: float | None = None
    td: float | None = None
    tf: float | None = None
    #: The other gains of the parallel form, in `gain_unit` per time and times time.
    ki: float | None = None
    kd: float | None = None
    #: The signed transfer function of a custom controller, from the error to the input in engineering units.
    transfer: str | None = None


class CompensatorPath(NamedTuple):
    """A transfer function whose output is added to a plant input. It acts on deviations."""

    #: "decoupler", or the block's key: "feedforward", "minor" or "offset".
    block: str
    #: The load or output that drives it. For a decoupler, the output whose controller drives it.
    source: str
    #: For a feedforward, this may be the secondary of a cascade, to whose set point the path is added.
    input: str
    #: In engineering units, including the sign with which it is added.
    transfer: str
    #: The steady-state gain in engineering units, and in percent of span if both spans are known.
    gain: float | None
    span_gain: float | None


class ControllerSettings(NamedTuple):
    """The controller blocks of a design, and its linear paths to the plant's inputs."""

    loops: tuple[LoopSettings, ...]
    paths: tuple[CompensatorPath, ...]


class _ParallelPid(NamedTuple):
    """The signed constants of `kp + ki/s + kd s/(tf s + 1)`."""

    kp: float
    ki: float
    kd: float
    tf: float


def compute_controller_settings(design: DesignState, form: PidForm) -> ControllerSettings:
    """Return the settings of `design` in `form`. Raise MulconError if a PID block has no such form.

    For a sampled design, they are the settings that Tustin's rule takes to its digital controller.
    """
    design.require_k1()
    design = design.with_controller(loop_filters=None)  # they are listed apart from the PID blocks
    design, period = design.tustin_equivalent, design.period
    matrices, signals = design.controller.get_block_matrices(), design.signals
    loops, paths = list[LoopSettings](), list[CompensatorPath]()
    for j, i in enumerate(_select_driven_inputs(matrices["K1"], period)):
        output, column = signals.outputs[j], [row[j] for row in matrices["K1"]]
        k2 = matrices["K2"][j][j] * (matrices["P"][j][j] if "P" in matrices else ONE)
        if (secondary := (design.controller.cascade or [None] * design.size)[j]) is not None:
            target = signals.outputs[secondary]
            loops.append(
                _compute_loop_settings(k2, output, target, form, period)
                if k2.numerator
                else LoopSettings(output.name, target.name, "open")
            )
        elif not (k2.numerator and column[i].numerator):
            loops.append(
                LoopSettings(output.name, signals.inputs[i].name if column[i].numerator else None, "open")
            )
        elif k2.constant is not None and _is_pid_column(column, period):
            loops += (
                _compute_loop_settings(entry * k2, output, target, form, period)
                for entry, target in zip(column, signals.inputs)
                if entry.numerator
            )
        else:
            scale = Expression.from_number(_compute_steady_state_gain(column[i], period) or 1.0)
            loops.append(_compute_loop_settings(scale * k2, output, signals.inputs[i], form, period))
            if [entry for entry in column if entry.numerator] != [scale]:
                paths += (
                    _build_path("decoupler", output.name, entry / scale, signals.inputs[i], target, period)
                    for entry, target in zip(column, signals.inputs)
                    if entry.numerator
                )
    return ControllerSettings(tuple(loops), (*paths, *_iter_block_paths(design, period)))


def _select_driven_inputs(k1: ExpressionMatrix, period: float) -> list[int]:
    """Return, for each column of `k1`, the row of the input to which that loop's controller is assigned.

    Any nonzero entry would give the same controller. The rows are distinct where possible; steady-state
    gains of ±1 come first, as a decoupler's direct paths have them, and then the largest product of gains.
    """
    costs = np.array([[_compute_assignment_cost(entry, period) for entry in row] for row in k1])
    rows: list[int] = costs.argmin(axis=0).tolist()
    if len(set(rows)) < len(rows):
        from scipy.optimize import linear_sum_assignment

        for i, j in zip(*linear_sum_assignment(costs)):
            if k1[i][j].numerator:
                rows[j] = int(i)
    return rows


def _compute_assignment_cost(entry: Expression, period: float) -> float:
    """Return the cost of assigning a loop's controller to the input of the K1 `entry`."""
    if not entry.numerator:
        return _ZERO_ENTRY_COST
    magnitude = abs(_compute_steady_state_gain(entry, period) or 0.0)
    if math.isclose(magnitude, 1):
        return float(entry.constant is None)
    return _NON_UNIT_ENTRY_COST - math.log(magnitude or 1.0)


def _is_pid_column(column: Sequence[Expression], period: float) -> bool:
    """Return whether every entry of `column` is a PID, and at least one has integral action."""
    pids = [_extract_parallel_pid(entry, period) for entry in column]
    return None not in pids and any(pid and pid.ki for pid in pids)


def _compute_steady_state_gain(entry: Expression, period: float) -> float | None:
    """Return the controller element `entry` at s = 0; None if a term or a denominator has a pole there."""
    entry, values = convert_to_s(entry, period), []
    for plain_sum in (entry.numerator_sum, *entry.denominators):
        factored = [term.rational.zpk for term in plain_sum.terms]
        if not all(zpk.poles.all() for zpk in factored):
            return None
        gains = [zpk.gain * float((np.prod(-zpk.zeros) / np.prod(-zpk.poles)).real) for zpk in factored]
        values.append(total if abs(total := sum(gains)) > EQUALITY_TOLERANCE * sum(map(abs, gains)) else 0.0)
    return values[0] / math.prod(values[1:]) if all(values[1:]) else None


def _extract_parallel_pid(controller: Expression, period: float) -> _ParallelPid | None:
    """Return the constants of `controller`, which may be in z with `period`; None if it is not a PID."""
    in_s = convert_to_s(controller, period)
    if in_s.denominators or (terms := extract_pid_terms(in_s)) is None:
        return None
    ki = _compute_steady_state_gain(in_s.combine_terms() * _S, period) or 0.0
    return _ParallelPid(terms.kp, ki, terms.kd, terms.tf if terms.kd else 0.0)


def _compute_span_ratio(source: SignalInfo, target: SignalInfo) -> float | None:
    """Return the factor that takes a gain from `source` to `target` to %/%; None without both spans."""
    return source.span_width / target.span_width if source.span_width and target.span_width else None


def _compute_loop_settings(
    controller: Expression, output: SignalInfo, target: SignalInfo, form: PidForm, period: float
) -> LoopSettings:
    """Return `controller`, from the error in `output` to the input `target`, as settings in `form`."""
    if (pid := _extract_parallel_pid(controller, period)) is None:
        return LoopSettings(output.name, target.name, "custom", transfer=serialize_expression(controller))
    label = f"the controller from {output.name} to {target.name}"
    gain, ti, td = _convert_to_series(pid, label) if form == "series" else _convert_to_ideal(pid, label, form)
    sign = math.copysign(1.0, gain or pid.ki or pid.kd)
    span_ratio = _compute_span_ratio(output, target)
    scale = sign * (span_ratio or 1.0)
    numbers = {
        "gain": scale * gain,
        "proportional_band": 100 / (scale * gain) if span_ratio and gain else None,
        "ti": ti,
        "td": td,
        "tf": pid.tf if pid.kd else None,
        **({"ki": scale * pid.ki, "kd": scale * pid.kd} if form == "parallel" else {}),
    }
    return LoopSettings(
        output.name,
        target.name,
        "".join(term for term, constant in zip("pid", pid) if constant),
        "reverse" if sign > 0 else "direct",
        gain_unit=PERCENT_OF_SPAN
        if span_ratio
        else f"{target.unit or target.name} per {output.unit or output.name}",
    )._replace(**_round_settings(numbers))


def _round_settings(numbers: Mapping[str, float | None]) -> dict[str, Any]:
    """Return `numbers` without round-off and negative zeros."""
    return {
        name: None if value is None else round_significant(value, _SETTING_DIGITS) + 0.0
        for name, value in numbers.items()
    }


def _convert_to_ideal(
    pid: _ParallelPid, label: str, form: PidForm
) -> tuple[float, float | None, float | None]:
    """Return the signed gain, ti and td of `pid` in the ideal form. Errors call it `label`.

    Without a proportional term there are no such times, which only the parallel `form` allows.
    """
    if pid.kp:
        return pid.kp, pid.kp / pid.ki if pid.ki else None, pid.kd / pid.kp if pid.kd else None
    if form != "parallel":
        raise MulconError(
            f"{label} has no proportional term, so it has no ideal form", "Use 'settings parallel'."
        )
    return 0.0, None, None


def _convert_to_series(pid: _ParallelPid, label: str) -> tuple[float, float | None, float | None]:
    """Return the signed gain, ti and td with which the series form equals `pid`. Errors call it `label`.

    Over `s (tf s + 1)`, the numerator is `a s^2 + b s + ki = ki (ti s + 1)(td s + 1)`. Either zero could be
    the integral time; the longer one is, as is conventional.
    """
    a, b = pid.kd + pid.kp * pid.tf, pid.kp + pid.ki * pid.tf
    a, b = (0.0 if abs(x) <= EQUALITY_TOLERANCE * abs(y) else x for x, y in ((a, pid.kd), (b, pid.kp)))
    discriminant = b * b - 4 * a * pid.ki
    if discriminant < -EQUALITY_TOLERANCE * b * b:
        raise MulconError(
            f"{label} has complex zeros, with a damping ratio of {abs(b) / math.sqrt(4 * a * pid.ki):.6g}, "
            "so it has no series form",
            "Use 'settings ideal' or 'settings parallel', or retune with ti at least 4 (td + tf).",
        )
    # The root of greater magnitude of `x^2 - b x + a ki`, in the form that has no cancellation.
    gain = (b + math.copysign(math.sqrt(max(discriminant, 0.0)), b)) / 2
    if not gain:
        raise MulconError(
            f"{label} is only a filtered integrator or derivative, so it has no series form",
            "Use 'settings parallel'.",
        )
    if a * pid.ki < 0 and gain * pid.ki < 0:  # of two zeros with opposite signs, the positive one is ti
        gain = a * pid.ki / gain
    return gain, gain / pid.ki if pid.ki else None, a / gain if pid.kd else None


def _build_path(
    block: str, source_name: str, entry: Expression, source: SignalInfo, target: SignalInfo, period: float
) -> CompensatorPath:
    """Return the path `entry` of `block` to the input `target`. `source` has the span of its input signal."""
    gain, span_ratio = _compute_steady_state_gain(entry, period), _compute_span_ratio(source, target)
    gains = {"gain": gain, "span_gain": gain * span_ratio if gain is not None and span_ratio else None}
    return CompensatorPath(
        block, source_name, target.name, serialize_expression(entry), **_round_settings(gains)
    )


def is_listed_as_paths(block: ControllerBlock[Any]) -> bool:
    """Return whether `block` is a transfer matrix from loads, outputs or errors to the plant's inputs."""
    edge = block.connection
    return bool(
        isinstance(block, MatrixControllerBlock) and edge and edge.target == "u" and edge.source in "dye"
    )


def _iter_block_paths(design: DesignState, period: float) -> Iterator[CompensatorPath]:
    """Yield the nonzero entries of each block of `design` that `is_listed_as_paths`."""
    signals = design.signals
    secondaries = [signals.outputs[j] for _, j in list_cascade_pairs(design.controller.cascade)]
    for block in filter(is_listed_as_paths, design.controller.blocks):
        assert block.connection
        sources = signals.loads if block.connection.source == "d" else signals.outputs
        for source, column in zip(sources, zip(*block.value or ())):
            for target, entry in zip((*signals.inputs, *secondaries), column):
                if entry.numerator:
                    signed = entry if block.connection.sign > 0 else -entry
                    yield _build_path(block.key, source.name, signed, source, target, period)
