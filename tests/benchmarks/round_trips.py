"""The success rate and CPU time of recovering the margins of random stable designs by tuning the gains.

python -m tests.benchmarks.round_trips [--cases 100] [--first 0] [--families lags pi] [--kinds gm]
"""

import argparse
import time

import numpy as np

from mulcon.model.settings import TuningRequest
from mulcon.synthesis.tuning.tuner import TuningOutcome, tune_design
from tests.support.round_trips import FAMILIES, KINDS, generate_gain_round_trip


def run_case(case):
    """Return whether tuning meets the targets of `case`, and its CPU time in seconds."""
    start = time.process_time()
    result = tune_design(case.bare, TuningRequest(case.targets))
    seconds = time.process_time() - start
    is_met = bool(result.path) and case.is_met_by(result.design)
    assert is_met or result.outcome is not TuningOutcome.MET
    return is_met, seconds


def print_summary(name, results, note=""):
    """Print the success count and time percentiles of `results` in a row called `name`."""
    met, seconds = zip(*results)
    times = "".join(f"{value:8.3f}" for value in np.percentile(seconds, [50, 90, 100]))
    print(f"{name:18}{sum(met):5}/{len(met):<5}{times}  {note}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=100, help="for each family and kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    seeds, all_results = range(options.first, options.first + options.cases), []
    print(f"{'':20}met       median     90%   worst  (seconds)")
    for family in options.families:
        for kind in options.kinds:
            results = [run_case(generate_gain_round_trip(family, kind, seed)) for seed in seeds]
            missed = [str(seed) for seed, (is_met, _) in zip(seeds, results) if not is_met]
            print_summary(f"{family} {kind}", results, "missed: " * bool(missed) + " ".join(missed))
            all_results += results
    print_summary("all", all_results)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
