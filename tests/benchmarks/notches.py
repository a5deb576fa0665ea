"""The integral gain that a tuned notch allows, and how much it depends on the notch that was typed.

python -m tests.benchmarks.notches [PLANT_COUNT]
"""

import sys
import time

import numpy as np

import mulcon

TWO_MASS = "(1/s^2 - 1/(s^2+12s+90000))exp(-0.001s)"
#: The integral gains of a direct search on `TWO_MASS` without a notch, and with one.
TWO_MASS_REFERENCES = (42_400, 162_000)


def measure_tuning(design, ksmax):
    """Return the largest integral gain found for `design` within `ksmax`, and the CPU seconds taken."""
    start = time.process_time()
    tuned = design.tune(
        "pid", ms=2, ksmax=ksmax, objective="integral", with_filters=bool(design.loop_filters)
    )
    (pid,) = tuned.controllers
    return pid.kp / pid.ti, time.process_time() - start


def generate_two_mass_plant(seed):
    """Return a design for a random two-mass plant, its resonant frequency, and a bound on K S."""
    rng = np.random.default_rng(seed)
    w, damping, lag = (10 ** rng.uniform(*bounds) for bounds in ((0, 4), (-2.3, -1.3), (-1.3, -0.3)))
    residue = rng.choice((-1, -0.5, 0.5, 1))
    text = f"(1/s^2 + ({residue})/(s^2+{2 * damping * w}*s+{w * w}))*exp(-{lag / w}*s)"
    return mulcon.plant(text), w, w * w


def main(plant_count=10):
    two_mass = mulcon.plant(TWO_MASS)
    for design, reference in zip((two_mass, two_mass.filter(1, "notch", 300)), TWO_MASS_REFERENCES):
        gain, seconds = measure_tuning(design, 1e5)
        print(f"two-mass, {len(design.loop_filters)} notches: {gain:.0f} of {reference}, {seconds:.2f} s")
    for seed in range(plant_count):
        design, w, ksmax = generate_two_mass_plant(seed)
        plain, _ = measure_tuning(design, ksmax)
        gains, times = zip(*(measure_tuning(design.filter(1, "notch", x * w), ksmax) for x in (1, 1.5)))
        print(
            f"seed {seed}: a notch typed on the resonance multiplies the gain by {gains[0] / plain:.2f}, "
            f"and one typed 50% above it by {gains[1] / plain:.2f}; at most {max(times):.2f} s"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
