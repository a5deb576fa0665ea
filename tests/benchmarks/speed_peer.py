"""The rows of `speed` that compare with python-control and slycot, or that measure a whole process."""

import gc
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks import peer
from tests.benchmarks.peer import LagPlant
from tests.benchmarks.speed_jobs import write_lag_plant, write_script, write_state_space_plant
from tests.benchmarks.speed_worker import time_job
from tests.support.terminal import Terminal

SIZES = (2, 4, 10)
#: The relative difference between the two tools' answers that is allowed.
RELATIVE_TOLERANCE = 2e-3
#: Linux hands a parent's peak memory on to its child, so a small process starts and measures each run.
MEASURING_SCRIPT = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
"""


def measure_cpu_time(job):
    """Return the CPU seconds that `job()` takes, and its result."""
    gc.collect()
    start = time.process_time()
    answer = job()
    return time.process_time() - start, answer


def time_command(setup, command):
    """Return the CPU seconds and the data of `command` after `setup`, with every cache emptied."""
    reply = time_job(setup, command)
    return reply["seconds"], reply["data"]


def format_setup(plant):
    return f"{plant.command}; k2 {' '.join(map(str, plant.conservative_gains))}"


def time_mulcon_margins(plant):
    seconds, data = time_command(format_setup(plant), "margins")
    assert data["stable"]
    return seconds, [[loop[key] or np.inf for key in ("gm", "pm", "ms")] for loop in data["loops"]]


def time_mulcon_tuning(plant):
    seconds, data = time_command(plant.command, "tune gm 3")
    assert data["met"]
    return seconds, [controller["kp"] for controller in data["controllers"]]


def time_peer_margins(plant, model_kind):
    return measure_cpu_time(partial(peer.compute_margins, model_kind(plant), plant.conservative_gains))


def time_peer_tuning(plant, model_kind):
    return measure_cpu_time(partial(peer.tune_gains, model_kind(plant), plant.conservative_gains, 3))


def select_faster_model(size):
    """Return python-control's faster kind of model for `size` loops. At ten, Pade polynomials overflow."""
    plant = LagPlant.generate(size, 0)
    model_kinds = list(peer.MODEL_BUILDERS) if size < 10 else ["frequency data"]
    return min(
        model_kinds,
        key=lambda name: min(time_peer_margins(plant, peer.MODEL_BUILDERS[name])[0] for _ in range(2)),
    )


def compare_speed(job, time_mulcon, time_peer, plant_count):
    """Print the times of `time_mulcon` and `time_peer`, alternated so that load affects both."""
    print(f"\n{job:10} MULCON, ms  slowest  python-control  times faster  least  difference  model")
    for size in SIZES:
        model_kind, rows = select_faster_model(size), []
        time_mulcon(LagPlant.generate(size, plant_count))  # imports are timed under start-up
        for plant in (LagPlant.generate(size, seed) for seed in range(plant_count)):
            (before, answer), (peer_time, peer_answer) = (
                time_mulcon(plant),
                time_peer(plant, peer.MODEL_BUILDERS[model_kind]),
            )
            difference = np.nan_to_num(np.abs(np.log(np.divide(answer, peer_answer))), posinf=np.inf).max()
            assert difference < RELATIVE_TOLERANCE, (answer, peer_answer)
            mean = (before + time_mulcon(plant)[0]) / 2
            rows.append((1000 * mean, 1000 * peer_time, peer_time / mean, difference))
        (mulcon_time, peer_time, ratio, _), (slowest, *_, worst) = np.median(rows, 0), np.max(rows, 0)
        times = (
            f"{mulcon_time:10.1f} {slowest:8.1f} {peer_time:15.0f} {ratio:13.1f} {np.min(rows, 0)[2]:6.1f}"
        )
        print(f"{f'{size}x{size}':10} {times} {worst:11.0e}  {model_kind}", flush=True)


def measure_process(*arguments):
    """Return the CPU seconds, peak megabytes and output lines of Python run with `arguments`."""
    command = [sys.executable, "-c", MEASURING_SCRIPT, sys.executable, *arguments]
    *lines, last = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    status, seconds, megabytes = map(float, last.split())
    assert status == 0, lines
    return seconds, megabytes, lines


def time_first_screen(directory):
    """Return the seconds until the application, with its state in `directory`, shows its first screen."""
    start = time.perf_counter()
    with Terminal(XDG_STATE_HOME=directory) as terminal:
        output = b""
        while b"guided example" not in output:
            output += terminal.receive(1)
            assert time.perf_counter() < start + 60
        return time.perf_counter() - start


def measure_start_up():
    design = ("-m", "mulcon", "-c", "load wood-berry; tune gm 3 4; nel")
    rounds = [
        (
            measure_process(*design)[0],
            measure_process("-c", "import control")[0],
            time_first_screen(str(Path.cwd())),
        )
        for _ in range(6)
    ]
    mulcon_time, peer_time, screen = 1000 * np.median(rounds[1:], axis=0)  # the first writes the bytecode
    ratio = mulcon_time / peer_time
    print(f"\nLoad, tune and draw, as a whole process {mulcon_time:6.0f}, or {ratio:.2f} of the next")
    print(f"import control {peer_time:31.0f}\nThe first screen, by the clock {screen:15.0f}")


def measure_memory():
    print("\nWhole process                       seconds    MB")
    for name, build in {
        "margins, 30x30": lambda: write_lag_plant(30, 0, "margins", "p"),
        "margins, 500 states": lambda: write_state_space_plant(500, 0.5, 0) + "; margins",
        "source and save, 10,000 lines": lambda: write_script(10_000, 0) + "source long.mul; save whole.mul",
    }.items():
        seconds, megabytes, _ = measure_process("-m", "mulcon", "--json", "-c", build())
        print(f"{name:34} {seconds:8.2f} {megabytes:5.0f}", flush=True)


def list_peer_rows(plant_count):
    """Return the function that prints each row, by name. A sample has `plant_count` plants."""
    return {
        "peer margins": partial(
            compare_speed, "margins", time_mulcon_margins, time_peer_margins, plant_count
        ),
        "peer tuning": partial(compare_speed, "tune gm 3", time_mulcon_tuning, time_peer_tuning, plant_count),
        "process start-up": measure_start_up,
        "process memory": measure_memory,
    }
