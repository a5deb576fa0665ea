"""The CPU time of every search and command, beside that of another checkout and of python-control.

python -m tests.benchmarks.speed [CHECKOUT] [--rows REGEX] [--plants 3] [--timeout 120] [--list]

Each checkout runs in a process of its own, with its modules imported and its caches emptied. They take turns,
so that other load on the machine affects both.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # then CPU time is also clock time

import argparse
import json
import re
import subprocess
import sys
import warnings
from contextlib import ExitStack, chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.benchmarks.frames import describe_machine_speed
from tests.benchmarks.speed_jobs import ROOT, list_jobs

HEADING = (
    f"{'ms':44}  median slowest  method   other slowest  faster   least\n"
    "A row ends with its longest time without a progress checkpoint, if that is over a second."
)


def start_worker(checkout, timeout):
    """Start a process that times jobs with the MULCON in `checkout`, each for up to `timeout` seconds."""
    command = [sys.executable, "-P", ROOT / "tests/benchmarks/speed_worker.py", str(timeout)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    )


def request_timing(worker, setup, action):
    """Return the reply of `worker` for `action` after `setup`. Any file that it writes is removed."""
    existing = set(Path().iterdir())
    print(json.dumps([setup, action]), file=worker.stdin, flush=True)
    reply = json.loads(worker.stdout.readline())
    for path in set(Path().iterdir()) - existing:
        path.unlink()
    return reply


def print_row(job, workers, plant_count):
    """Time `job` on `plant_count` plants with each of `workers`, of which the first has this checkout."""
    requests = [
        (workers[0], job.command),
        (workers[0], job.method),
        (workers[-1], workers[1:] and job.command),
    ]
    replies = []
    for seed in range(plant_count if job.is_seeded else 1):
        setup = job.build(seed)
        replies.append(
            [request_timing(worker, setup, action) if action else {} for worker, action in requests]
        )
    command, method, other = (
        1000 * np.array([[reply.get("seconds", np.nan) for reply in row] for row in replies]).T
    )
    times = (np.median(command), command.max(), np.median(method), np.median(other), other.max())
    cells = [
        *(f"{time:.0f}" for time in times),
        f"{np.median(other / command):.1f}",
        f"{(other / command).min():.1f}",
    ]
    interval = max(row[0].get("interval", 0) for row in replies)
    notes = [f"{interval:.1f} s"] * (interval > 1)
    notes += {reply["error"][:60] for row in replies for reply in row if "error" in reply}
    print(f"{job.name:44}" + "".join(f"{cell.replace('nan', '-'):>8}" for cell in cells), *notes, flush=True)


def main():
    from tests.benchmarks.speed_peer import list_peer_rows

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", nargs="?", type=lambda text: Path(text).resolve(), help="to compare with")
    parser.add_argument("--rows", type=re.compile, default="", help="a pattern for the names of the rows")
    parser.add_argument("--plants", type=int, default=3, help="in each sample")
    parser.add_argument("--timeout", type=float, default=120, help="in seconds, for each job")
    parser.add_argument("--list", action="store_true", help="only print the names of the rows")
    options = parser.parse_args()
    jobs = [job for job in list_jobs() if options.rows.search(job.name)]
    peer_rows = {
        name: row for name, row in list_peer_rows(options.plants).items() if options.rows.search(name)
    }
    if options.list:
        print(*(job.name for job in jobs), *peer_rows, sep="\n")
        return
    print(describe_machine_speed().partition(" Medians")[0])
    with TemporaryDirectory() as directory, chdir(directory), ExitStack() as stack:
        # Both tools start from bytecode, as they do once installed.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPATH"] = str(ROOT)
        checkouts = filter(None, [ROOT, options.checkout] if jobs else [])
        workers = [stack.enter_context(start_worker(checkout, options.timeout)) for checkout in checkouts]
        print(HEADING if jobs else "")
        for job in jobs:
            print_row(job, workers, options.plants)
        for print_peer_row in peer_rows.values():
            print_peer_row()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
