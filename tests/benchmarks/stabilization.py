"""The success rate, joint disk margin and CPU time of stabilizing plants that a constant gain stabilizes.

python -m tests.benchmarks.stabilization [DIRECTORY] [--command "design"] [--cases 20] [--kinds delayed]

DIRECTORY holds plants as .npz files of A, B and C, such as COMPleib's. Without it the plants are random.
Stability is checked by the eigenvalues of python-control's closed loop.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.optimize  # noqa: F401  # so that its import is not timed

import mulcon
from tests.support.stabilizable_plants import KINDS, StabilizablePlant, generate_stabilizable_plant

COMMANDS = {
    "design": lambda design: design.design(),
    "p full": lambda design: design.tune("p", full=True),
    "p full ms": lambda design: design.tune("p", full=True, ms=2, nearest=True),
    "pi full": lambda design: design.tune("pi", full=True, ms=2, nearest=True),
    "pid full": lambda design: design.tune("pid", full=True, ms=2, nearest=True),
    "p": lambda design: design.tune("p", ms=2, nearest=True),
}


def run_case(name, plant, design, options):
    """Return the CPU time of the command, with its report, and the joint disk margin or NaN on failure."""
    start = time.process_time()
    try:
        tuned = COMMANDS[options.command](design)
        str(tuned)
    except mulcon.MulconError as error:
        print(f"  {name}: {error.cause} ({time.process_time() - start:.1f} s)", flush=True)
        return time.process_time() - start, np.nan
    seconds = time.process_time() - start
    assert plant.compute_growth_rate(tuned.controller_system()) < 0, name
    margin = tuned.robustness().joint_disk.alpha
    if seconds > options.slow:
        print(f"  {name}: {seconds:.1f} s, joint disk margin {margin:.2g}", flush=True)
    return seconds, margin


def print_summary(label, results):
    seconds, margins = np.array(results).T
    print(
        f"{label:12} {np.isfinite(margins).sum()} of {len(results)} stable; "
        f"median {np.median(seconds):.2f} s, worst {seconds.max():.2f} s; "
        f"median joint disk margin {np.nanmedian(margins):.2f}"
    )


def benchmark_directory(options):
    results = []
    for path in sorted(options.directory.glob(f"{options.pattern}.npz")):
        with np.load(path) as file:
            plant = StabilizablePlant((file["A"], file["B"], file["C"], 0))
        results.append(run_case(path.stem, plant, mulcon.load(path), options))
    print_summary(options.directory.name, results)


def benchmark_random_plants(options):
    shape = {"is_wide": options.command.startswith("pi"), "is_diagonal": options.command == "p"}
    for kind in options.kinds:
        seeds = range(options.first, options.first + options.cases)
        plants = {seed: generate_stabilizable_plant(kind, seed, **shape) for seed in seeds}
        print_summary(
            kind, [run_case(f"seed {seed}", plant, plant.load(), options) for seed, plant in plants.items()]
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", nargs="?", type=Path)
    parser.add_argument("--pattern", default="*", help="of the file names in the directory")
    parser.add_argument("--command", choices=COMMANDS, default="design")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--cases", type=int, default=20, help="for each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--slow", type=float, default=3.0, help="the time above which a case is listed")
    options = parser.parse_args()
    (benchmark_directory if options.directory else benchmark_random_plants)(options)


if __name__ == "__main__":
    main()
