"""`worst` against random draws from random families.

python -m tests.benchmarks.worst_cases [FAMILIES [DRAWS [FIRST_SEED]]]
"""

import sys
from collections import Counter

import numpy as np

from tests.support.random_families import RandomFamily, compute_max_severities, get_worst_severities


def classify_search(family, draw_count):
    """Return the outcome of `worst` for `family`, and the largest relative excess of `draw_count` draws."""
    result = family.build_design().worst()
    if result.verdict != "stable":
        is_stable = family.compute_severities(family.to_draw(result.at), 20_000)[0][0]
        return (f"WRONG: a stable member called {result.verdict}" if is_stable else "unstable, confirmed"), -1
    if (drawn := compute_max_severities(family, draw_count)) is None:
        return "WRONG: an unstable member was missed", np.inf
    excess = np.nanmax(drawn / get_worst_severities(result) - 1)
    name = "stable, proved" if result.proved else "stable, by search"
    return ("WRONG: a draw is over 1% worse" if excess > 0.01 else name), excess


if __name__ == "__main__":
    count, draw_count, first = [*map(int, sys.argv[1:]), *(100, 10_000, 0)[len(sys.argv) - 1 :]]
    counts, max_excess = Counter(), -1
    with np.errstate(all="ignore"):
        for seed in range(first, first + count):
            name, excess = classify_search(RandomFamily.from_seed(seed), draw_count)
            counts[name], max_excess = counts[name] + 1, max(max_excess, excess)
            if name.startswith("WRONG"):
                print(f"seed {seed}: {name} ({excess:.1%})", flush=True)
        for name, cases in counts.most_common():
            print(f"{cases:6} {name}")
        print(f"The worst draw is {max_excess:.3%} worse than `worst`.")
