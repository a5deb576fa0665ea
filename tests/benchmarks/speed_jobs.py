"""The jobs of `speed`: searches and large problems, and then every other command, on seeded plants."""

import json
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.support.plant_tests import (
    format_record_csv,
    generate_ar1_noise,
    generate_binary_inputs,
    simulate_outputs,
)

ROOT = Path(__file__).parents[2]
ENTRY_FORMAT = "{:.3f}exp(-{:.2f}s)/({:.1f}s+1)"
ENTRY_RANGES = "vary gains 10%; vary delays 10%"
INPUT_RANGES = "vary inputs 10%; vary input delay 0 0.3"
FULL_PID = "tune pid full smax 1.4 tmax 1.4 ksmax 10 tf 0.3 for integral"
#: The sizes at which each of `COMMANDS` is timed.
COMMAND_SIZES = (2, 10)


def call(name, *arguments, **keywords):
    """Return the JSON form of a call of the method `name` of `Design`."""
    return name, arguments, keywords


#: Commands whose method has the same name and takes no argument.
PLAIN_COMMANDS = (
    "show poles zeros pzmap smith stability nel margins bode sensitivity nichols sigma gainspace integrity "
    "robustness sector dna ina cl dominance rga rdga adga quotient interaction next settings"
)
#: Each command with its method, if it has one, and any commands that must precede it.
COMMANDS = [
    *((name, call(name)) for name in PLAIN_COMMANDS.split()),
    *((f"{name} pade 1", call(name, pade=1)) for name in ("srd", "rlocus", "asymptotes")),
    *((f"show {name} pade 1", call(f"show_{name}", pade=1)) for name in ("closed", "h")),
    *((f"interaction {name}", call(f"interaction_{name}")) for name in ("tung", "transient", "integral")),
    *((f"k1 {name}", call("k1", name)) for name in ("inverse", "dominant", "decouple")),
    *((f"{name} {path}", call(name, path)) for name, path in (("save", "d.yaml"), ("report", "d.html"))),
    ("export d.py", call("export", "d.py")),
    ("export d.c", call("export", "d.c"), "sample 0.5"),
    ("freq 0.01 10", call("freq", 0.01, 10)),
    ("response 0.1", call("response", 0.1)),
    ("sample 0.5", call("sample", 0.5)),
    ("poles closed", call("poles", True)),
    ("bode closed", call("bode_closed")),
    ("col 1 *= 0.9", call("col", 1, "*=", 0.9)),
    ("row 1 *= 0.9", call("row", 1, "*=", 0.9)),
    ("swap 1 2", call("swap", 1, 2)),
    ("pair auto", call("pair", "auto")),
    ("k2 0.1", call("k2", 0.1)),
    ("loop 1 pi 0.1 10", call("loop", 1, "pi", 0.1, 10)),
    *((f"{name} off", call(name, None)) for name in ("post", "minor", "offset")),
    ("setpoint weight 0.5", call("setpoint", weight=0.5)),
    ("weighting input 0.2", call("weighting", "input", 0.2)),
    ("limit 1 -1 1", call("limit", 1, -1, 1)),
    ("antiwindup off", call("antiwindup", False), "limit 1 -1 1"),
    ("filter 1 notch 3", call("filter", 1, "notch", 3)),
    ("cascade 1 2", call("cascade", 1, 2)),
    ("free a 0.5", call("free", "a", 0.5)),
    ("vary inputs 10%", call("vary", "inputs", 0.1)),
    ("worst", call("worst"), "vary inputs 10%"),
    ("mu", call("mu"), "weighting s (s/2+0.02)/s; weighting input 0.2"),
    ("tune pm 60", call("tune", pm=60)),
    ("tune pi ms 1.5", call("tune", "pi", ms=1.5)),
    ("feedforward static", call("feedforward", "static")),
    ("step 1", call("step", 1)),
    ("step load 1", call("step_load", 1)),
    ("step open 1", call("step_open", 1)),
    ("step 1 size 2", call("step", 1, 2), "limit 1 -1 1"),
    ("transfer perron", call("transfer", "perron")),
    ("transmittance 1", call("transmittance", 1)),
    ("signal y1 unit K", call("signal", "y1", unit="K")),
    ("compare", None, "mark a; k2 0.1"),
    ("recall a", None, "mark a; k2 0.1"),
    *((text, None) for text in ("load lags.yaml", "mark a", "undo", "history", "expect stable", "help")),
]


class Job(NamedTuple):
    """One row. `build(seed)` writes any files to the working directory, and returns the setup commands."""

    name: str
    build: Callable[[int], str]
    command: str
    #: The name, arguments and keywords of the equivalent method of `Design`, if it is to be timed too.
    method: tuple | None = None
    #: False if `build` ignores its seed.
    is_seeded: bool = True


def write_lag_plant(size, seed, then="", controller="pi"):
    """Write a plant of `size` lags with dead time and two loads. Return the commands that load it.

    Each loop gets a cautious `controller`, which is "p", "pi" or None, and the commands `then` follow.
    """
    rng, shape = np.random.default_rng([32, size, seed]), (size, size + 2)
    gains = np.where(np.eye(*shape), rng.uniform(1, 3, shape), rng.uniform(-1, 1, shape) / size**0.5)
    gains[:, size:] *= size**0.5
    lags, delays = rng.uniform(4, 25, shape), rng.uniform(0.5, 4, shape)
    rows = [list(map(ENTRY_FORMAT.format, *row)) for row in zip(gains, delays, lags)]
    document = {"G": [row[:size] for row in rows], "GL": [row[size:] for row in rows]}
    Path("lags.yaml").write_text(json.dumps(document))
    settings = enumerate(zip(np.diag(0.25 * lags / (gains * (delays + 1))), np.diag(lags)), 1)
    loops = [
        f"loop {i} {controller} {kp:.4g} {f'{ti:.3g}' * (controller == 'pi')}" for i, (kp, ti) in settings
    ]
    return "; ".join(["load lags.yaml", *(loops if controller else []), then])


def format_coupled_plant(seed):
    """Return the command for ten lags with so much coupling that `tune gm 3` is often nearly fragile."""
    rng, shape = np.random.default_rng([33, seed]), (10, 10)
    gains = np.where(np.eye(10), rng.uniform(2, 4, shape), rng.uniform(-0.8, 0.8, shape))
    rows = zip(gains, rng.uniform(1, 4, shape), rng.uniform(5, 20, shape))
    return f"plant [{'; '.join(', '.join(map(ENTRY_FORMAT.format, *row)) for row in rows)}]"


def write_state_space_plant(order, delay, seed):
    """Write a dense, stable 4x4 plant of `order` with the input `delay`. Return the commands that load it."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(order, order)) / order**0.5 - 1.2 * np.eye(order)
    b = rng.normal(size=(order, 4)) / order**0.5
    document = {"A": a.round(5).tolist(), "B": b.round(5).tolist(), "C": b.T.round(5).tolist()}
    Path("states.yaml").write_text(json.dumps(document | ({"input_delays": [delay] * 4} if delay else {})))
    return "load states.yaml; k2 1 1 1 1"


def write_schedule(row_count, then, seed):
    """Write `row_count` rows that each change both set points and a load. Return a limited 2x2 design."""
    values = np.random.default_rng(seed).normal(size=(row_count, 3))
    table = np.column_stack([np.arange(row_count), values])
    np.savetxt("schedule.csv", table, "%.6g", ",", header="t,r1,r2,d1", comments="")
    return write_lag_plant(2, seed, f"limit 1 -0.5 0.5; {then}")


def write_script(line_count, seed):
    """Write a script of `line_count` changes to a 2x2 design. Return no commands."""
    gains = np.random.default_rng(seed).uniform(0.01, 0.1, line_count - 1)
    lines = [write_lag_plant(2, seed, controller=None), *(f"k2 {gain:.4f} {gain:.4f}" for gain in gains)]
    Path("long.mul").write_text("\n".join(lines))
    return ""


def write_record(size, row_count, seed):
    """Write `row_count` rows of a noisy test of a plant of `size`. Return no commands."""
    rng, t = np.random.default_rng([size, seed]), np.arange(row_count) * 1.0

    def draw_entry():
        lag = rng.uniform(8, 50)
        lags = (lag,) if rng.random() < 0.5 else (lag, lag * rng.uniform(0.1, 0.8))
        return rng.choice([-1, 1]) * rng.uniform(0.5, 3), lags, rng.uniform(0, 15) * (rng.random() > 0.25)

    plant = [[draw_entry() for _ in range(size)] for _ in range(size)]
    u = generate_binary_inputs(rng, size, row_count, 50)
    y = simulate_outputs(plant, t, u) + 0.1 * generate_ar1_noise(rng, u.shape, 0.8)
    Path("record.csv").write_text(format_record_csv(t, u, y, ""))
    return ""


def iter_search_jobs():
    """Yield the jobs that users wait for."""

    def create_job(name, size, command, then="", controller="pi"):
        return Job(
            f"{name} {size}x{size}", partial(write_lag_plant, size, then=then, controller=controller), command
        )

    for size in (2, 10):
        yield create_job("design", size, "design", controller=None)
    for name, setup in {
        "wood-berry": f"load '{ROOT}/plants/wood-berry.yaml'; vary inputs 20%; vary input delay 0 1",
        "shell-uncertain": f"load '{ROOT}/plants/shell-uncertain.yaml'",
        "column-test": f"fit '{ROOT}/sessions/column-test.csv' inputs reflux steam outputs top bottom",
    }.items():
        yield Job(f"design family {name}", lambda _, setup=setup: setup, "design", is_seeded=False)
    yield create_job("tune family", 4, "tune pi ms 1.5", INPUT_RANGES, None)
    yield create_job("tune full", 4, FULL_PID, controller=None)
    yield create_job("tune gm", 10, "tune gm 3", controller=None)
    yield Job("tune gm coupled 10x10", format_coupled_plant, "tune gm 3")
    yield create_job("worst entries", 6, "worst", ENTRY_RANGES)
    for size in (6, 20):
        yield create_job("worst inputs", size, "worst", INPUT_RANGES)
    yield create_job("sector", 6, "sector")
    yield create_job("feedforward auto", 6, "feedforward auto")
    for count in (1000, 10_000):
        for kind, then in (("continuous", ""), ("sampled", "sample 0.5")):
            yield Job(
                f"simulate {kind} {count}", partial(write_schedule, count, then), "simulate schedule.csv"
            )
        yield Job(f"source and save {count}", partial(write_script, count), "source long.mul; save saved.mul")
    for size, count in ((2, 3000), (2, 30_000), (6, 3000)):
        inputs, outputs = (" ".join(map(str, range(first, first + size))) for first in (2, size + 2))
        command = f"fit record.csv time 1 inputs {inputs} outputs {outputs}"
        yield Job(f"fit {size}x{size} {count}", partial(write_record, size, count), command)
    yield create_job("tune full", 6, FULL_PID, controller=None)
    yield create_job("margins", 30, "margins", controller="p")
    for name, delay in (("", 0), (" with dead time", 0.5)):
        yield Job(f"margins 500 states{name}", partial(write_state_space_plant, 500, delay), "margins")


def list_jobs():
    """Return the searches, whose names begin with "search", and then every command at each size."""
    jobs = [job._replace(name=f"search {job.name}") for job in iter_search_jobs()]
    for size, (command, method, *setup) in product(COMMAND_SIZES, COMMANDS):
        build = partial(write_lag_plant, size, then="".join(setup))
        jobs.append(Job(f"command {size}x{size} {command}", build, command, method))
    return jobs
