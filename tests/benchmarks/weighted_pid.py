"""`mu` on random loops with dead time, and PID designs for `hinf` and `mu`, both checked with SLICOT.

python -m tests.benchmarks.weighted_pid [LOOP_COUNT]
"""

import sys
import time

import numpy as np

from mulcon.analysis.robustness.interconnection import MEASURE_KINDS
from tests.support.weighted_problems import AIRCRAFT, COLUMN, NONMINIMUM_PHASE, SERVO
from tests.support.weighted_references import RandomWeightedLoop

DESIGNS = {
    "column, diagonal": (COLUMN, False, "mu"),
    "column, full": (COLUMN, True, "mu"),
    "servo": (SERVO, False, "hinf"),
    "nonminimum phase, full": (NONMINIMUM_PHASE, True, "hinf"),
    "aircraft, full": (AIRCRAFT, True, "hinf"),
}


def compare_random_loops(loop_count):
    """Print the worst relative errors of the peaks of `loop_count` random loops."""
    errors = []
    for seed in range(loop_count):
        loop = RandomWeightedLoop(seed)
        for name, peak in loop.design.mu().peaks.items():
            kinds = MEASURE_KINDS[name]
            highest = max(loop.compute_mu(w, kinds) for w in np.geomspace(1e-3, 100, 40))
            at_peak = loop.compute_mu(peak.frequency, kinds)
            errors.append(
                np.array([abs(at_peak - peak.upper), highest - peak.upper, peak.upper - peak.lower])
                / peak.upper
            )
    at_peak, missed, gap = np.max(errors, axis=0)
    print(f"{len(errors)} peaks: error {at_peak:.1e}, exceeded elsewhere by {missed:.1e}, gap {gap:.1e}")


def tune_designs():
    """Print the peak of each tuned PID design, the independent value, and the CPU time."""
    for name, (problem, is_full, objective) in DESIGNS.items():
        design, start = problem.build_design(), time.process_time()
        tuned = design.tune("pid", full=is_full, objective=objective)
        seconds = time.process_time() - start
        reference = problem.measure_peak(tuned.controller_system(), np.geomspace(1e-5, 1e5, 600))
        print(f"{name}: {tuned.mu().robust_performance:.4f}, SLICOT {reference:.4f}, in {seconds:.1f} s")


if __name__ == "__main__":
    compare_random_loops(int(sys.argv[1]) if len(sys.argv) > 1 else 12)
    tune_designs()
