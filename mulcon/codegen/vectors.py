"""Test vectors for generated code, computed by the interpreter that the simulation uses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mulcon.codegen.plc import DeployedController
from mulcon.errors import MulconError
from mulcon.numerics.arrays import Real
from mulcon.simulation.program import ProgramInterpreter, SinglePrecisionInterpreter

#: The number of scans for which the inputs keep one level, unless a delay line needs more.
_MIN_SEGMENT_LENGTH = 20
_MAX_SEGMENT_LENGTH = 2000
#: The amplitude of each segment's inputs. 1 is about that at which the first actuator saturates.
_AMPLITUDES = (0.05, 0.1, 0.1, 5.0, -5.0, 0.1, 0.1, 0.1)
#: The segments that start with a manual scan, and the one that starts with a bad measurement.
_MANUAL_SEGMENTS, _BAD_SEGMENT = (0, 6), 2
#: The vectors end if an unstable controller's output grows beyond this multiple of its typical size.
_MAX_GROWTH = 1e3
#: The tolerance relative to each output's largest deviation, in single and in double precision.
_RELATIVE_TOLERANCES = {False: 1e-4, True: 1e-10}
#: The share of the tolerance that the estimated round-off may take, since a compiler rounds differently.
_ROUND_OFF_SHARE = 0.3
#: The relative error of a rate limit. The test vectors are too short to show it.
_RATE_TOLERANCE = 0.01


class Scan(NamedTuple):
    """Absolute values for one scan. `output` is given if `is_manual`, and otherwise expected."""

    is_manual: bool
    setpoint: Sequence[float]
    measurement: Sequence[float]
    load: Sequence[float]
    output: Sequence[float]


class VectorSet(NamedTuple):
    scans: list[Scan]
    #: The absolute tolerance of each output.
    tolerances: list[float]


def generate_test_vectors(controller: DeployedController) -> VectorSet:
    """Return scans of `controller` with a bumpless start, saturation, a bad value and manual mode.

    Raises MulconError if `controller` is in single precision, and round-off would exceed the tolerances.
    """
    input_scales, output_scales = _estimate_scales(controller)
    scans = _run_scans(controller, ProgramInterpreter(controller.program), input_scales, output_scales)
    output_points = np.array([port.operating_point for port in controller.outputs])
    expected = np.array([scan.output for scan in scans])
    peaks = np.maximum(np.abs(expected - output_points).max(axis=0), output_scales)
    tolerances = _RELATIVE_TOLERANCES[controller.is_double] * peaks
    if not controller.is_double:
        _check_rate_limits(controller, peaks)
        rounded = _run_scans(
            controller, SinglePrecisionInterpreter(controller.program), input_scales, output_scales
        )
        errors = np.abs([scan.output - row for scan, row in zip(rounded, expected)]).max(axis=0)
        if not (errors <= _ROUND_OFF_SHARE * tolerances).all():
            ratio = (errors / peaks).max()
            cause = f"round-off in 32-bit floats would reach {ratio:.2g} of the output's size"
            raise MulconError(
                cause if math.isfinite(ratio) else "a signal of the controller overflows a 32-bit float",
                "Add the word 'double', or rescale or simplify the controller.",
            )
    resolutions = 4 * np.finfo(controller.real_type).eps * np.abs(output_points)
    return VectorSet(scans, (tolerances + resolutions).tolist())


def _check_rate_limits(controller: DeployedController, peaks: Real) -> None:
    """Refuse a rate limit of `controller` whose step in one scan a 32-bit output cannot resolve.

    An output is assumed to reach the ends of its range or, without one, its entry of `peaks`.
    """
    bounds_by_signal = {assignment.signal: assignment.bounds for assignment in controller.program.assignments}
    for port, peak in zip(controller.outputs, peaks.tolist()):
        if bounds := bounds_by_signal.get(port.signal):
            open_end = max(peak, abs(port.operating_point))
            size = max(abs(end) if math.isfinite(end) else open_end for end in (bounds.low, bounds.high))
            if np.spacing(np.float32(size)) / 2 > _RATE_TOLERANCE * bounds.step:
                raise MulconError(
                    f"the rate limit of {port.name} allows {bounds.step:.3g} in each scan, which a 32-bit "
                    f"float near {size:.3g} cannot add to within {_RATE_TOLERANCE:.0%}",
                    "Add the word 'double', or use a longer period.",
                )


def _run_scans(
    controller: DeployedController, interpreter: ProgramInterpreter, input_scales: Real, output_scales: Real
) -> list[Scan]:
    """Return the scans of `interpreter` for seeded inputs of `controller` of about the sizes `input_scales`.

    They end early if an output grows far beyond its typical size in `output_scales`.
    """
    random, real_type = np.random.default_rng(0), controller.real_type
    input_points, output_points = (
        np.array([port.operating_point for port in ports])
        for ports in (controller.inputs, controller.outputs)
    )
    max_lag = max(controller.program.history_lengths.values(), default=0)
    segment_length = min(max(max_lag // 4, _MIN_SEGMENT_LENGTH), _MAX_SEGMENT_LENGTH)
    loop_count, scans, outputs = controller.count_elements("measurement"), [], output_points
    for k in range(segment_length * len(_AMPLITUDES)):
        segment, offset = divmod(k, segment_length)
        if not offset:
            levels = _AMPLITUDES[segment] * random.uniform(-1, 1, len(input_points))
        noise = 0.01 * random.uniform(-1, 1, len(input_points))
        inputs = (input_points + input_scales * (levels + noise)).astype(real_type).astype(float)
        deviations = (inputs - input_points.astype(real_type)).tolist()
        if is_manual := not offset and segment in _MANUAL_SEGMENTS:
            interpreter.reset(deviations, (outputs - output_points).tolist())
        elif not offset and segment == _BAD_SEGMENT and controller.read_inputs:
            inputs[controller.inputs.index(controller.read_inputs[-1])] = math.nan
        else:
            outputs = output_points + interpreter.compute_outputs(deviations)
            interpreter.advance_states()
        if (np.abs(outputs - output_points) > _MAX_GROWTH * output_scales).any():
            break
        values = inputs.tolist()
        setpoint, measurement = values[:loop_count], values[loop_count : 2 * loop_count]
        scans.append(Scan(is_manual, setpoint, measurement, values[2 * loop_count :], outputs.tolist()))
    return scans


def _estimate_scales(controller: DeployedController) -> tuple[Real, Real]:
    """Return a typical size for each input and each output of `controller`.

    An input's size is the step that takes some output to its nearest limit, or to 1 if there is none.
    """
    program = controller.program
    ranges = [
        bound
        for assignment in program.assignments
        if assignment.bounds
        for bound in (
            -assignment.bounds.low,
            assignment.bounds.high,
            _MIN_SEGMENT_LENGTH * assignment.bounds.step,
        )
        if 0 < bound < math.inf
    ]
    target, probe = min(ranges, default=1.0), 1e-9
    gains = np.zeros((len(program.inputs), len(program.outputs)))
    for row, step in zip(gains, (probe * np.eye(len(program.inputs))).tolist()):
        interpreter = ProgramInterpreter(program)
        for _ in range(_MIN_SEGMENT_LENGTH):
            row[:] = np.maximum(row, np.abs(interpreter.compute_outputs(step)) / probe)
            interpreter.advance_states()
        interpreter.reset(step, [0.0] * len(row))  # the integral term then cancels the steady response
        row[:] = np.maximum(row, np.abs(list(map(interpreter.get_integral, program.outputs))) / probe)
    largest_gains = gains.max(axis=1)
    input_scales = target / np.where(largest_gains > 0, largest_gains, target)
    output_scales = input_scales @ gains
    return input_scales, np.where(output_scales > 0, output_scales, target)
