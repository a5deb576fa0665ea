"""Verdicts and margins of loops with dead time in a feedback path, against a spectral method.

python -m tests.benchmarks.delayed_feedback [CASES OF EACH KIND]
"""

import sys
import time
from collections import Counter

import numpy as np

from tests.support.delay_equations import RecycleLoop, SmithLoop, verify_case


def measure_margins_time(case):
    """Return the CPU seconds to build `case` and compute its margins."""
    start = time.process_time()
    case.build_design().margins()
    return time.process_time() - start


def main(count):
    """Verify `count` loops of each kind, and print the outcomes."""
    for kind in (RecycleLoop, SmithLoop):
        counts, seconds = Counter(), []
        for seed in range(count):
            case = kind(np.random.default_rng(seed))
            seconds.append(measure_margins_time(case))
            verdict, is_correct, margins = verify_case(case)
            counts.update({verdict: 1, "wrong verdicts": int(not is_correct), "margins": len(margins)})
            counts["wrong margins"] += margins.count(False)
            if not (is_correct and all(margins)) or verdict not in ("stable", "unstable"):
                print(kind.__name__, seed, verdict, is_correct, margins)
        print(kind.__name__, dict(counts), f"median {np.median(seconds):.3f} s, maximum {max(seconds):.2f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
