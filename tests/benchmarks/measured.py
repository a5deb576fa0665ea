"""Verdicts from measured data, of every density and range, against those from the model itself.

python -m tests.benchmarks.measured [CASES]
"""

import sys
from collections import Counter

import numpy as np

from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.analysis.nyquist.stability import assess_stability
from tests.support.measuring import to_measured_design
from tests.support.random_plants import PLANT_FAMILIES, create_random_loop

#: Points per decade, decades beyond the corners at each end, and noise.
QUALITIES = {"good": (100, 2, 0), "noisy": (50, 1.5, 0.02), "sparse": (4, 2, 0), "short": (60, 0, 0)}


def classify_measured_verdict(seed, quality):
    """Return "right", "wrong" or "unknown" for the verdict on data of `quality` from the loop for `seed`."""
    design = create_random_loop(
        seed, PLANT_FAMILIES[seed % len(PLANT_FAMILIES)], delayed=seed % 2 == 0
    ).build_design()
    density, extra_decades, noise = QUALITIES[quality]
    low, high = np.log10(get_corner_frequencies(design.without_controllers().loop)) + np.array(
        [-extra_decades - 0.03, extra_decades + 0.5]
    )
    data = to_measured_design(design, np.logspace(low, high, int((high - low) * density) + 4), noise, seed)
    expected, actual = assess_stability(design.loop), assess_stability(data.loop)
    return "unknown" if actual.kind == "unknown" else "right" if actual.kind == expected.kind else "wrong"


def main():
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    for quality in QUALITIES:
        outcomes = {seed: classify_measured_verdict(seed, quality) for seed in seeds}
        wrong = [seed for seed, actual in outcomes.items() if actual == "wrong"]
        print(f"{quality:8}{dict(Counter(outcomes.values()))}", *wrong, flush=True)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
