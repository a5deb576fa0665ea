"""Identification from records: coverage of the ranges, scores on public records, and speed.

python -m tests.benchmarks.fitting sweep [--cases N] [--first SEED] [--design]
python -m tests.benchmarks.fitting public DIRECTORY
python -m tests.benchmarks.fitting speed
"""

import argparse
import time
from collections import Counter
from itertools import product
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from tempfile import TemporaryDirectory

import numpy as np

import mulcon
from tests.support.plant_tests import format_record_csv, generate_ar1_noise, generate_binary_inputs
from tests.support.seeded_records import (
    NOISE_KINDS,
    TEST_KINDS,
    fit_arrays,
    generate_entry,
    generate_record,
    simulate_closed_loop,
    simulate_open_loop,
)

#: DaISy records: input columns, output columns, training rows, and the score of N4SID in SIPPY 1.0.1.
PUBLIC_RECORDS = {
    "dryer": ([1], [2], 500, 91.3),
    "heating_system": ([2], [3], 400, 82.9),
    "exchanger": ([2], [3], 3000, 67.6),
    "robot_arm": ([1], [2], 512, 91.0),
    "glassfurnace": ([2, 3, 4], [5, 6, 7, 8, 9, 10], 831, 46.8),
}
COUNTS = (
    "records",
    "refused",
    "entries",
    "gain in range",
    "delay in range",
    "wrong sign",
    "all gains",
    "stable",
)


def is_stable_on_truth(design, plant):
    """Whether the controller that `design` finds stabilizes `plant`."""
    truth = mulcon.plant("[" + "; ".join(", ".join(entry.expression for entry in row) for row in plant) + "]")
    try:
        return design.design().vary("off").vary("plants", truth).worst().verdict == "stable"
    except mulcon.MulconError:
        return False


def run_case(seed, test_kind, noise_kind, with_design):
    """Return the counts for one record, and the relative half-width and error of each gain."""
    plant, _, u, y = generate_record(seed, test_kind, noise_kind, size=2 if seed[-1] % 3 == 0 else 1)
    try:
        result = fit_arrays(u, y)
    except mulcon.MulconError:
        return Counter(records=1, refused=1), []
    counts, gain_errors = Counter(records=1), []
    for truth, entry in (pair for rows in zip(plant, result.entries) for pair in zip(*rows)):
        low, high = entry.gain_range
        counts["entries"] += 1
        counts["gain in range"] += low <= truth.gain <= high and not entry.integrating
        counts["delay in range"] += entry.delay_range[0] <= truth.delay <= entry.delay_range[1]
        counts["wrong sign"] += max(low / truth.gain, high / truth.gain) <= 0
        gain_errors.append(((high - low) / 2 / abs(truth.gain), abs(entry.gain / truth.gain - 1)))
    counts["all gains"] = int(counts["gain in range"] == counts["entries"])
    counts["stable"] = int(with_design and is_stable_on_truth(result.design, plant))
    if not counts["all gains"] or (with_design and not counts["stable"]):
        print(f"  seed {seed}: {dict(counts)}")
    return counts, gain_errors


def run_sweep(case_count, first_seed, with_design):
    names = COUNTS if with_design else COUNTS[:-1]
    print(f"{'':24}" + "  ".join(names) + "  median half-width, error")
    totals = Counter()
    for (i, test_kind), (j, noise_kind) in product(enumerate(TEST_KINDS), enumerate(NOISE_KINDS)):
        seeds = range(first_seed, first_seed + case_count)
        cases = [run_case([i, j, seed], test_kind, noise_kind, with_design) for seed in seeds]
        counts = sum((counts for counts, _ in cases), Counter())
        totals += counts
        gain_errors = [pair for _, pairs in cases for pair in pairs]
        medians = "  {:.1%}, {:.1%}".format(*np.median(gain_errors, axis=0)) if gain_errors else ""
        cells = "  ".join(f"{counts[name]:{len(name)}}" for name in names)
        print(f"{test_kind:12}{noise_kind:12}{cells}{medians}", flush=True)
    print(f"{'all':24}" + "  ".join(f"{totals[name]:{len(name)}}" for name in names))


def score_public_records(directory):
    """Fit the first rows, simulate the whole record from rest, and score the other rows about their mean."""
    for name, (inputs, outputs, training_rows, peer_score) in PUBLIC_RECORDS.items():
        table, columns = (
            np.loadtxt(directory / f"{name}.dat"),
            {"inputs": inputs, "outputs": outputs, "dt": 1},
        )
        start = time.process_time()
        result = mulcon.fit(table[:training_rows], **columns)
        seconds = time.process_time() - start
        check = result.design.fit_check(table, rest=table[0, np.subtract(inputs, 1)].tolist(), **columns)
        spreads = table[training_rows:, np.subtract(outputs, 1)].std(axis=0)
        score = np.mean(100 * (1 - check.residuals[:, training_rows:].std(axis=1) / spreads))
        print(f"{name:16}{score:6.1f}, N4SID {peer_score:.1f}; {seconds:.1f} s", flush=True)


def measure_speed():
    """Time fits from a CSV file to a design, without the time to import."""
    for size, row_count, has_feedback in (
        (2, 3000, False),
        (2, 3000, True),
        (2, 30_000, False),
        (4, 100_000, False),
    ):
        rng = np.random.default_rng(size)
        plant = [[generate_entry(rng, gain) for gain in row] for row in 0.5 + 1.5 * np.eye(size)]
        disturbances = 0.1 * generate_ar1_noise(rng, (size, row_count), 0.8)
        u = generate_binary_inputs(rng, size, row_count, 250 if has_feedback else 50)
        y = simulate_open_loop(plant, u) + disturbances
        if has_feedback:
            u, y = simulate_closed_loop(plant, 0.3, 30, u, disturbances)
        with TemporaryDirectory() as directory:
            (path := Path(directory) / "test.csv").write_text(format_record_csv(range(row_count), u, y, ""))
            start = time.process_time()
            mulcon.fit(path, time=1, inputs=range(2, size + 2), outputs=range(size + 2, 2 * size + 2))
        seconds, megabytes = time.process_time() - start, getrusage(RUSAGE_SELF).ru_maxrss / 1000
        loop = "closed" if has_feedback else "open"
        print(
            f"{size}×{size}, {row_count:,} rows, {loop} loop: {seconds:.2f} s, {megabytes:.0f} MB", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("benchmark", choices=["sweep", "public", "speed"], nargs="?", default="sweep")
    parser.add_argument("directory", type=Path, nargs="?", default=Path())
    parser.add_argument("--cases", type=int, default=15)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--design", action="store_true")
    arguments = parser.parse_args()
    mulcon.fit("column-test", inputs="reflux", outputs="top")  # imports what the timed fits need
    if arguments.benchmark == "sweep":
        run_sweep(arguments.cases, arguments.first, arguments.design)
    elif arguments.benchmark == "public":
        score_public_records(arguments.directory)
    else:
        measure_speed()
