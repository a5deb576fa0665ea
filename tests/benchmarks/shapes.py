"""The success rate, quality and CPU time of tuning all parameters, and of automatic design.

python -m tests.benchmarks.shapes [trips] [blt] [design] [--cases 100] [--families lags] [--form pi] [--wc]
"""

import argparse
import time

import numpy as np
import scipy.optimize  # noqa: F401  # so that its import is not timed

from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.io.access import list_bundled_files
from mulcon.io.loader import load_design
from mulcon.model.settings import LoopSpecification, TuningRequest
from mulcon.synthesis.automatic_design import design_automatically
from mulcon.synthesis.tuning.tuner import TuningOutcome, tune_design
from tests.benchmarks.round_trips import print_summary
from tests.support.blt import BLT, compute_blt_iae_ratio
from tests.support.round_trips import FAMILIES, generate_shape_round_trip
from tests.support.scrambled_plants import build_scrambled_design

#: Random integral times hardly ever stabilise several unstable loops at once, and "pi" would repeat "lags".
SHAPE_FAMILIES = [family for family in FAMILIES if family not in ("unstable", "pi")]


def run_case(case):
    start = time.process_time()
    result = tune_design(case.bare, TuningRequest(case.targets))
    seconds, is_met = time.process_time() - start, result.outcome is TuningOutcome.MET
    assert not is_met or case.is_met_by(result.design)
    return is_met, seconds


def benchmark_round_trips(options):
    print(f"{'':20}met       median     90%   worst  (seconds)")
    seeds = range(options.first, options.first + options.cases)
    for family in options.families:
        results = {
            seed: run_case(generate_shape_round_trip(family, options.form, seed, options.wc))
            for seed in seeds
        }
        print_summary(
            family, results.values(), " ".join(f"missed {s}" for s, (met, _) in results.items() if not met)
        )
        for size in (2, 6):
            if of_size := [result for seed, result in results.items() if seed % 5 == size - 2]:
                print_summary(f"  {size} loops", of_size)


def benchmark_blt(options):
    ratios = {plant: compute_blt_iae_ratio(plant) for plant in BLT}
    for name, value in {**ratios, "geometric mean": np.exp(np.log(list(ratios.values())).mean())}.items():
        print(f"{name:20}{value:.3f}")


def benchmark_design(options):
    for name, path in list_bundled_files("plants").items():
        if (loaded := load_design(path)).plant.parameters:
            continue  # scrambling would change the nominal plant, and not its family
        cells = []
        for bare in (loaded, build_scrambled_design(name, 0)):
            start = time.process_time()
            chosen = design_automatically(
                bare, TuningRequest((LoopSpecification("pi", ms=1.5),) * bare.size), False
            ).chosen
            assert assess_stability(chosen.result.design.true_loop).is_stable
            outcome = f"{chosen.request.targets[0].form} {'met' if chosen.is_met else 'nearest'}"
            cells.append(f"{time.process_time() - start:5.1f} s {outcome:12} IAE {chosen.error:<9.3g}")
        print(f"{name:20}{bare.size} loops {cells[0]} scrambled {cells[1]}", flush=True)


def main():
    benchmarks = {"trips": benchmark_round_trips, "blt": benchmark_blt, "design": benchmark_design}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmarks", nargs="*", default=list(benchmarks), help=", ".join(benchmarks))
    parser.add_argument("--cases", type=int, default=100, help="for each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--families", nargs="+", choices=SHAPE_FAMILIES, default=["lags"])
    parser.add_argument("--form", choices=("pi", "pd", "pid"), default="pi")
    parser.add_argument("--wc", action="store_true", help="ask for the crossover, not the gain margin")
    options = parser.parse_args()
    for name in options.benchmarks:
        benchmarks[name](options)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
