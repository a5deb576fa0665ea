"""Time from a key press to the redrawn frame, measured from outside, through a pseudo-terminal.

python -m tests.benchmarks.frames
"""

import tempfile
import time
import timeit

import numpy as np

from tests.support.terminal import ENTER, F3, LEFT, RIGHT, SHIFT_RIGHT, Terminal

PRESS_COUNT = 20
STEP_COUNTS = {RIGHT: 1, LEFT: -1, SHIFT_RIGHT: 5}


def describe_machine_speed():
    """Return a line with the time of a fixed loop, for comparing results between machines."""
    milliseconds = min(timeit.repeat("sum(range(100_000))", number=10, repeat=5)) * 100
    return f"Machine speed: sum(range(100_000)) takes {milliseconds:.1f} ms. Medians, in ms:"


def build_lag_plant_command(size):
    """Return the command for a `size` by `size` plant of lags with incommensurate dead times."""
    rng = np.random.default_rng(1)

    def format_entry(i, j):
        gain = rng.uniform(2, 4) if i == j else rng.uniform(-0.3, 0.3)
        return f"{gain:.2f}exp(-{rng.uniform(1, 4):.6f}s)/({rng.uniform(5, 20):.1f}s+1)"

    return f"plant [{'; '.join(', '.join(format_entry(i, j) for j in range(size)) for i in range(size))}]"


def measure_frame_latency(terminal, step_count):
    """Return the milliseconds until `terminal` has received the frame for `step_count` steps."""
    start, output, gain = time.perf_counter(), b"", f"{0.3 * 1.02**step_count:#.4g}".encode()
    while b"kp " not in output or gain not in output.partition(b"kp ")[2]:
        output += terminal.receive(1)
        assert time.perf_counter() < start + 30
    end = time.perf_counter()
    while chunk := terminal.receive(0.003):
        output, end = output + chunk, time.perf_counter()
    return 1000 * (end - start)


def measure_latencies(commands, size):
    """Return the latencies after `commands` on a terminal of `size`: with pauses, without, and held."""
    with (
        tempfile.TemporaryDirectory() as directory,
        Terminal(size=size, XDG_STATE_HOME=directory) as terminal,
    ):
        terminal.wait_for("guided example")
        terminal.send(f"{commands}{ENTER}")
        terminal.wait_for("kp 0.3000")
        terminal.send(F3)
        terminal.wait_for("Enter done")
        step_count, medians = 0, []
        # The shorter pause is that of fast typing.
        for pause, keys in ((0.2, [SHIFT_RIGHT, LEFT, LEFT, RIGHT]), (0.025, [SHIFT_RIGHT, LEFT])):
            delays = []
            for key in keys * (PRESS_COUNT // len(keys)):
                while terminal.receive(pause):
                    pass
                terminal.send(key)
                delays.append(measure_frame_latency(terminal, step_count := step_count + STEP_COUNTS[key]))
            medians.append(np.median(delays))
        for _ in range(3 * PRESS_COUNT):
            deadline = time.perf_counter() + 1 / 30
            while (remaining := deadline - time.perf_counter()) > 0:
                terminal.receive(remaining)
            terminal.send(LEFT)
        return *medians, measure_frame_latency(terminal, step_count - 3 * PRESS_COUNT)


if __name__ == "__main__":
    print(describe_machine_speed())
    print("plant       screen   after a pause  with no pause  end of a held key")
    for name, commands in (
        ("wood-berry", "load wood-berry; k2 0.3 -0.08"),
        ("4x4 lags", f"{build_lag_plant_command(4)}; k2 0.3 0.25 0.25 0.25"),
    ):
        for size in ((80, 24), (120, 40), (200, 60)):
            after_pause, without_pause, held = measure_latencies(commands, size)
            print(
                f"{name:11} {size[0]:3}x{size[1]}   {after_pause:13.0f} {without_pause:14.0f} {held:18.0f}",
                flush=True,
            )
