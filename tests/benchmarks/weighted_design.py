"""Fixed-structure H-infinity and mu design, beside python-control's `mixsyn` and checked by SLICOT's AB13MD.

Run `python -m tests.benchmarks.weighted_design [COUNT]`, for COUNT random plants; 50 by default. Every peak
is recomputed from the exported controller without MULCON. Times are CPU seconds, after the imports.
"""

import multiprocessing
import sys
import time

import numpy as np
from pebble import concurrent

from mulcon import MulconError
from tests.support.weighted_problems import (
    AIRCRAFT,
    COLUMN,
    NONMINIMUM_PHASE,
    SERVO,
    generate_weighted_plant,
)

FREQUENCIES = np.geomspace(1e-6, 1e6, 1500)
#: In seconds. SLICOT's bisection does not always end.
MIXSYN_TIMEOUT = 20
#: The greatest accepted ratio to the norm of `mixsyn`.
MAX_RATIO = 1.02


def time_mixsyn(problem):
    """Return the norm and the order of the controller that `mixsyn` gives for `problem`, and its time."""
    start = time.process_time()
    controller, duration = problem.run_mixsyn(), time.process_time() - start
    return problem.measure_peak(controller, FREQUENCIES), controller.nstates, duration


def run_mixsyn(problem):
    """Return `time_mixsyn(problem)` from a child process; NaN for the norm if it fails or times out."""
    in_process = concurrent.process(timeout=MIXSYN_TIMEOUT, context=multiprocessing.get_context("fork"))
    try:
        return in_process(time_mixsyn)(problem).result()
    except TimeoutError, ArithmeticError, ValueError:
        return np.nan, problem.full_order, np.nan


def run_tuner(problem, form=None, **options):
    """Tune `problem` with `form` and `options`. Return the reported peak, the recomputed one and the time."""
    design, start = problem.build_design(), time.process_time()
    try:
        tuned = design.tune(form, objective="mu" if "input" in problem.weights else "hinf", **options)
    except MulconError:
        return np.inf, np.inf, time.process_time() - start
    duration = time.process_time() - start
    return (
        tuned.mu().robust_performance or tuned.mu().nominal_performance,
        problem.measure_peak(tuned.controller_system(), FREQUENCIES),
        duration,
    )


def print_row(label, result, reference):
    reported, recomputed, duration = result
    print(f"{label:32}{reported:10.4f}{recomputed:12.4f}{duration:8.1f}   {reference}", flush=True)


def main(count):
    run_tuner(SERVO, order=1)
    print(f"{'problem':32}{'reported':>10}{'recomputed':>12}{'time':>8}   reference")
    print_row("column, diagonal PID", run_tuner(COLUMN, "pid"), "1.35 by direct search")
    print_row("column, full PID", run_tuner(COLUMN, "pid", full=True), "1.14 by direct search")
    print_row("column, order 4", run_tuner(COLUMN, order=4), "0.994 by direct search")
    print_row("column, order 8", run_tuner(COLUMN, order=8), "0.974 by Skogestad and Postlethwaite")
    print_row("servo, PID", run_tuner(SERVO, "pid"), "1.405 by direct search")
    print_row(
        "zero at 0.5, full PID", run_tuner(NONMINIMUM_PHASE, "pid", full=True), "2.797 by direct search"
    )
    problems = {"servo": SERVO, "zero at 0.5": NONMINIMUM_PHASE, "HiMAT": AIRCRAFT}
    problems |= {f"random {seed}": generate_weighted_plant(seed) for seed in range(count)}
    rows = []
    for name, problem in problems.items():
        norm, order, duration = run_mixsyn(problem)
        result = run_tuner(problem, order=order)
        print_row(f"{name}, order {order}", result, f"{norm:.4f} by mixsyn in {duration:.2f}")
        rows.append((max(result[:2]) / norm, result[2], duration))
    if count:
        ratios, durations, mixsyn_durations = np.transpose(rows[-count:])
        print(f"within 2% of mixsyn: {(ratios <= MAX_RATIO).sum()} of {count}")
        print(f"mixsyn failed on {np.isnan(ratios).sum()}; the greatest ratio is {np.nanmax(ratios):.4f}")
        print(f"time: median {np.median(durations):.1f}, greatest {durations.max():.1f}")
        print(f"time of mixsyn: median {np.nanmedian(mixsyn_durations):.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
