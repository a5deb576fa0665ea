"""Generated controller code, compiled and closed around a plant that is simulated with SciPy alone."""

import ctypes
import subprocess
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import mulcon

C_FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wconversion", "-Wdouble-promotion"]
_REPEATER = """
typedef void step_function(void *, void *, void *, void *, void *);
void repeat(step_function *step, long *count, void *state, void *r, void *y, void *d, void *u)
{
    for (long k = 0; k < *count; k++) step(state, r, y, d, u);
}
"""


class Entry(NamedTuple):
    """A strictly proper transfer function with dead time."""

    numerator: tuple
    denominator: tuple
    delay: float = 0.0

    def format_text(self):
        top, bottom = (
            "+".join(f"({value!r})*s^{power}" for power, value in enumerate(reversed(polynomial)))
            for polynomial in self[:2]
        )
        return f"({top})*exp(-{self.delay!r}*s)/({bottom})"


def build_lag(gain, time_constant, delay=0.0):
    return Entry((gain,), (time_constant, 1), delay)


class ReferencePlant(NamedTuple):
    """Rows of entries, from the inputs and from the loads."""

    g: list
    gl: list | None = None
    #: The time from reading the outputs to writing the inputs.
    computation_delay: float = 0.0

    def build_design(self):
        g, gl = ([[entry.format_text() for entry in row] for row in rows or ()] for rows in self[:2])
        return mulcon.plant(g, GL=gl) if gl else mulcon.plant(g)


class SampledEntry:
    """An `Entry` behind a zero-order hold, exact for any dead time."""

    def __init__(self, entry, period, extra_delay=0.0):
        a, b, self._c, _ = signal.tf2ss(entry.numerator, entry.denominator)
        lag, fraction = divmod(entry.delay + extra_delay + 1e-12, period)
        generator, order = np.block([[a, b], [np.zeros((1, len(a) + 1))]]), len(a)
        early, late = (linalg.expm(generator * time)[:order] for time in (fraction, period - fraction))
        self._transition = np.hstack([late[:, :order] @ early, late[:, order:]])
        self._state, self._inputs = np.zeros(order), deque([0.0] * (int(lag) + 2), int(lag) + 2)

    def read_output(self):
        return (self._c @ self._state).item()

    def advance(self, value):
        self._inputs.append(value)
        self._state = self._transition @ [*self._state, self._inputs[0], self._inputs[1]]


def simulate_closed_loop(plant, period, compute_moves, setpoints, loads):
    """Return y and u at each sample, a row for each signal, under the controller `compute_moves(r, y, d)`."""
    rows = [
        [SampledEntry(entry, period, plant.computation_delay) for entry in row]
        + [SampledEntry(entry, period) for entry in load_row]
        for row, load_row in zip(plant.g, plant.gl or [[]] * len(plant.g))
    ]
    outputs, moves = [], []
    for r, d in zip(setpoints.T, loads.T):
        outputs.append(np.array([sum(entry.read_output() for entry in row) for row in rows]))
        moves.append(compute_moves(r, outputs[-1], d))
        for row in rows:
            for entry, value in zip(row, [*moves[-1], *d]):
                entry.advance(value)
    return np.transpose(outputs), np.transpose(moves)


class CompiledController:
    """The functions NAME_reset and NAME_step of a shared library, with one state."""

    def __init__(self, library, name, real_type, output_count):
        self._reset, self._step = library[f"{name}_reset"], library[f"{name}_step"]
        self._library = library
        self._real_type, self._output_count = real_type, output_count
        #: More than any state needs, and filled with NaN so that a member which is not reset shows.
        self.state = np.full(20_000, np.nan, real_type)

    def reset(self, setpoint, measurement, load, output):
        self._call(self._reset, setpoint, measurement, load, output)

    def step(self, setpoint, measurement, load=None):
        return self._call(self._step, setpoint, measurement, load, np.zeros(self._output_count))

    def repeat_step(self, count, setpoint, measurement, load):
        """Execute `count` scans with constant inputs."""
        repeat = partial(self._library["repeat"], self._step, ctypes.byref(ctypes.c_long(count)))
        return self._call(repeat, setpoint, measurement, load, np.zeros(self._output_count))

    def _call(self, function, *values):
        arrays = [None if value is None else np.array(value, self._real_type) for value in values]
        function(
            *(
                array if array is None else ctypes.c_void_p(array.ctypes.data)
                for array in (self.state, *arrays)
            )
        )
        return arrays[-1].astype(float)


def compile_controllers(design, directory):
    """Export `design` to `directory` in both precisions. Return the float and the double controller."""
    design.export(directory / "single.c")
    design.export(directory / "wide.c", double=True)
    (directory / "repeater.c").write_text(f'#include "wide.c"{_REPEATER}')
    sources = ["single.c", "repeater.c"]
    subprocess.run(["cc", *C_FLAGS, "-shared", "-fPIC", *sources, "-o", "code.so"], cwd=directory, check=True)
    library = ctypes.CDLL(str(directory / "code.so"))
    return [
        CompiledController(library, name, real_type, len(design.inputs))
        for name, real_type in (("single", np.float32), ("wide", np.float64))
    ]


def run_c_program(directory, *sources, flags=()):
    """Compile `sources` in `directory`, run the program, and return the completed process."""
    subprocess.run(["cc", *C_FLAGS, *flags, *sources, "-o", "program"], cwd=directory, check=True)
    return subprocess.run([directory / "program"], capture_output=True, text=True)


def compare_with_simulation(plant, design, directory, sample_count=120):
    """Return the largest errors of the float and the double code from `simulate`, for unit steps.

    The set points step up and reverse, and the loads step in between.
    """
    period, loop_count, load_count = design.period, len(design.outputs), len(design.loads)
    changes = np.array([0, sample_count // 3, 2 * sample_count // 3, sample_count])
    setpoints = np.outer(1 / np.arange(1, loop_count + 1), [1, 1, -0.5, -0.5])
    loads = np.outer(np.ones(load_count), [0, 0.5, 0.5, 0.5])
    run = design.simulate(changes * period, r=setpoints, d=loads if load_count else None)
    samples = np.arange(sample_count)
    expected_outputs = np.array([np.interp(period * samples, run.t, row) for row in run.y])
    expected_moves = run.u[:, np.searchsorted(run.t, period * (samples + 0.999)) - 1]
    rows, errors = np.searchsorted(changes, samples, "right") - 1, []
    for controller in compile_controllers(design, directory):
        controller.reset(
            np.zeros(loop_count), np.zeros(loop_count), np.zeros(load_count), np.zeros(len(design.inputs))
        )
        y, u = simulate_closed_loop(plant, period, controller.step, setpoints[:, rows], loads[:, rows])
        errors.append(
            max(
                np.abs(y - expected_outputs).max(), np.abs(u - expected_moves).max() / max(np.abs(u).max(), 1)
            )
        )
    return errors


COLUMN = ReferencePlant(
    [
        [build_lag(12.8, 16.7, 1), build_lag(-18.9, 21, 3)],
        [build_lag(6.6, 10.9, 7), build_lag(-19.4, 14.4, 3)],
    ],
    [[build_lag(3.8, 14.9, 8.1)], [build_lag(4.9, 13.2, 3.4)]],
)
LAG = ReferencePlant([[build_lag(2, 5, 1.3)]], [[build_lag(1, 3, 2)]])
_ILL_CONDITIONED = ReferencePlant(
    [[build_lag(gain, 75) for gain in row] for row in ((87.8, -86.4), (108.2, -109.6))]
)
_HEATER_PATHS = [Entry((2,), (30, 17, 1), 3.3), build_lag(1, 2, 0.3)]
HEATER = ReferencePlant(
    [[path] for path in _HEATER_PATHS],
    [[_HEATER_PATHS[0], build_lag(2, 15, 3)], [_HEATER_PATHS[1], build_lag(1e-3, 1)]],
)
_WIDE = ReferencePlant([[build_lag(1, 4, 0.5), build_lag(2, 9, 1)]])
_TALL = ReferencePlant([[build_lag(1, 4, 0.5)], [build_lag(2, 9, 1)]])
_INTEGRATOR = ReferencePlant([[Entry((0.5,), (1, 0), 0.4)]])
_UNSTABLE = ReferencePlant([[Entry((1,), (1, -1), 0.05)]])
_RESONANT = ReferencePlant([[Entry((9,), tuple(np.polymul((1, 0.06, 9), (2, 1)).tolist()))]])


def _tune_column(design):
    return design.loop(1, "pi", 0.375, 8.29).loop(2, "pi", -0.075, 23.6)


def _limit_column(design):
    return design.limit(1, -0.15, 0.15, rate=0.05).limit(2, -0.05, 0.08)


def _tune_lag(design):
    return design.loop(1, "pi", 0.6, 5)


def tune_heater(design):
    return design.cascade(1, 2).loop(1, "pi", 0.795, 9.81).loop(2, "pi", 2.497, 1.107)


def _invert_column(design):
    return design.k1("inverse").loop(1, "pi", 30, 75).loop(2, "pi", 30, 75)


_FULL_PID = "[0.2+0.03/s+0.1s/(0.3s+1), -0.05-0.012/s; 0.03+0.009/s, -0.07-0.008/s-0.05s/(0.3s+1)]"
#: By name: the plant, the period, and the function that designs the controller.
DEPLOYED_DESIGNS = {
    "p": (LAG, 0.5, lambda d: d.k2(0.8)),
    "pi": (LAG, 0.5, _tune_lag),
    "pd": (LAG, 0.5, lambda d: d.loop(1, "pd", 0.7, 0.5)),
    "pid": (LAG, 0.2, lambda d: d.loop(1, "pid", 0.8, 5, 0.5)),
    "pid with complex zeros": (LAG, 0.2, lambda d: d.loop(1, "pid", 0.4, 2, 1.5)),
    "lead-lag": (LAG, 0.5, lambda d: d.loop(1, "leadlag", 0.7, 2, 1)),
    "pure integrator": (LAG, 0.5, lambda d: d.loop(1, "0.05/s").limit(1, -0.3, 0.3)),
    "double integrator": (LAG, 0.5, lambda d: d.loop(1, "0.5(s+0.2)(s+0.02)/s^2").limit(1, -0.4, 0.4)),
    "written in z": (LAG, 0.5, lambda d: d.sample(0.5).loop(1, "0.5(z-0.9)/((z-1)z^2)")),
    "pole-zero mapping": (LAG, 0.5, lambda d: d.loop(1, "pid", 0.6, 5, 0.5).sample(0.5, rule="matched")),
    "hold model": (LAG, 0.5, lambda d: _tune_lag(d).sample(0.5, "hold")),
    "dead time in a denominator": (LAG, 0.5, lambda d: d.loop(1, "0.3(5s+1)/(2s+1-exp(-1.5s))")),
    "long dead time in a denominator": (LAG, 0.1, lambda d: d.loop(1, "0.3(5s+1)/(2s+1-exp(-5s))")),
    "moving sum": (LAG, 0.5, lambda d: d.loop(1, "0.2(1-exp(-2s))/s")),
    "filters, weight and limit": (
        _RESONANT,
        0.2,
        lambda d: (
            d.loop(1, "pid", 0.4, 2, 0.2)
            .filter(1, "notch", 3, 0.02)
            .filter(1, "lowpass", 8)
            .setpoint(weight=0.5)
            .limit(1, -0.5, 0.5)
        ),
    ),
    "notch": (_RESONANT, 0.2, lambda d: d.loop(1, "0.4(2s+1)/(2s)*(s^2+0.06s+9)/(s^2+3s+9)")),
    "high order": (LAG, 0.2, lambda d: d.loop(1, "0.1(5s+1)/(s(0.1s+1)^4(0.01s^2+0.15s+1))")),
    "range limit": (LAG, 0.5, lambda d: _tune_lag(d).limit(1, -0.3, 0.4)),
    "rate limit": (LAG, 0.5, lambda d: _tune_lag(d).limit(1, rate=0.05)),
    "one-sided limit": (LAG, 0.5, lambda d: _tune_lag(d).limit(1, None, 0.4)),
    "no anti-windup": (LAG, 0.5, lambda d: _tune_lag(d).limit(1, -0.6, 0.45).antiwindup(False)),
    "weight and filter": (LAG, 0.2, lambda d: d.loop(1, "pid", 0.8, 5, 0.5).setpoint(weight=0.4, filter=2)),
    "feedforward": (LAG, 0.5, lambda d: _tune_lag(d).feedforward("-0.5(5s+1)exp(-0.7s)/(3s+1)")),
    "predictor": (LAG, 0.4, lambda d: d.loop(1, "pi", 1.5, 5).smith()),
    "predictor, feedforward and limit": (
        LAG,
        0.4,
        lambda d: _tune_lag(d).smith().feedforward("static").limit(1, -0.5, 0.45),
    ),
    "minor loop": (
        _INTEGRATOR,
        0.2,
        lambda d: d.minor("0.8+0.1s/(0.1s+1)").loop(1, "pi", 0.3, 2).limit(1, -0.3, 0.3),
    ),
    "integrating plant": (_INTEGRATOR, 0.2, lambda d: d.loop(1, "pi", 1, 6).limit(1, -0.4, 0.4)),
    "unstable plant": (_UNSTABLE, 0.05, lambda d: d.loop(1, "pi", 3, 2)),
    "computation delay": (
        LAG._replace(computation_delay=0.2),
        0.5,
        lambda d: _tune_lag(d).smith().limit(1, -0.3, 0.45),
    ),
    "two loops": (COLUMN, 0.7, _tune_column),
    "two limited loops": (COLUMN, 0.7, lambda d: _limit_column(_tune_column(d))),
    "an open loop": (COLUMN, 1, lambda d: _limit_column(_tune_column(d)).loop(2, "open")),
    "postcompensator and offset": (
        COLUMN,
        1,
        lambda d: _tune_column(d).post(0.8, 1.2).offset("[0 0.01; 0.005 0]"),
    ),
    "dynamic decoupler": (COLUMN, 1, lambda d: _limit_column(_tune_column(d).k1("decouple"))),
    "full pid": (COLUMN, 0.5, lambda d: _limit_column(d.k1(_FULL_PID).k2(1)).setpoint(weight=0.7)),
    "matrix predictor": (
        COLUMN,
        0.7,
        lambda d: _limit_column(d.loop(1, "pi", 0.2, 10).loop(2, "pi", -0.05, 15).smith()),
    ),
    "ill-conditioned": (
        _ILL_CONDITIONED,
        1,
        lambda d: _invert_column(d).limit(1, -1, 1).limit(2, -1, 1, rate=0.3),
    ),
    "cascade": (
        HEATER,
        0.25,
        lambda d: (
            tune_heater(d)
            .setpoint(weight=[0.5, None], filter=1)
            .feedforward("[-0.5, 0; 0, -(4s+1)exp(-0.5s)/(2s+1)]")
            .limit(1, -0.8, 0.8)
        ),
    ),
    "spare input": (_WIDE, 0.5, lambda d: d.k1("[1; 0.5]").loop(1, "pi", 0.7, 5).limit(1, -0.2, 0.2)),
    "too few inputs": (
        _TALL,
        0.5,
        lambda d: d.k1("[1 0.3]").loop(1, "pi", 0.8, 4).k2([None, 0.5]).limit(1, -0.7, 0.7),
    ),
}


def build_deployed_design(name):
    """Return the reference plant and the sampled design of `DEPLOYED_DESIGNS[name]`."""
    plant, period, design_controller = DEPLOYED_DESIGNS[name]
    design = design_controller(plant.build_design())
    return plant, design if design.period else design.sample(period, delay=plant.computation_delay)


def generate_random_design(seed):
    """Return a random plant of one to three loops, and a stable sampled design with random blocks."""
    random = np.random.default_rng(seed)
    size, period = int(random.integers(1, 4)), float(random.choice([0.1, 0.25, 0.7]))

    def draw_lag(gain):
        return build_lag(*np.round([gain, random.uniform(2, 10), random.uniform(0.2, 2)], 2).tolist())

    gains = np.eye(size) * random.uniform(1, 2, size) + random.uniform(-0.3, 0.3, (size, size))
    plant = ReferencePlant(
        [list(map(draw_lag, row)) for row in gains], [[draw_lag(0.7)] for _ in range(size)]
    )
    design = plant.build_design().k1(str(random.choice(["identity", "inverse"])))
    for loop in range(1, size + 1):
        constants = [random.uniform(0.2, 0.4), random.uniform(4, 10), random.uniform(0.1, 0.6)]
        design = (
            design.loop(loop, "pid", *constants)
            if random.random() < 0.5
            else design.loop(loop, "pi", *constants[:2])
        )
        if random.random() < 0.7:
            design = design.limit(
                loop, -random.uniform(0.2, 1), random.uniform(0.2, 1), rate=random.uniform(0.1, 2)
            )
    optional_blocks = [
        lambda d: d.setpoint(weight=random.uniform(0, 1), filter=random.uniform(0.5, 3)),
        lambda d: d.feedforward([["-0.3(4s+1)exp(-s)/(2s+1)"]] * size),
        lambda d: d.smith(),
    ]
    for add_block in optional_blocks:
        design = add_block(design) if random.random() < 0.4 else design
    delay = round(period * float(random.choice([0, 0.3, 1])), 3)
    return plant._replace(computation_delay=delay), design.sample(period, delay=delay)
