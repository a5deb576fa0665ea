"""The robustness, CPU time and independence of units of `design`, on seeded plants of every kind.

python -m tests.benchmarks.automatic_design [--seeds 10 11] [--kinds unstable] [--command "tune pid ms 1.8"]

Each plant is designed twice, the second time with its time, inputs and outputs rescaled.
"""

import argparse
import time
from collections import Counter

import numpy as np

from mulcon import MulconError, Session
from tests.support.scaled_plants import PLANT_KINDS, Units, compare_controllers, run_in_units

#: A controller that changes by more than this fraction is listed.
TOLERANCE = 0.01


def run_case(kind, seed, options):
    """Return the CPU time, the result's data, and the relative change of the controller in other units."""
    start = time.process_time()
    data, response = run_in_units(kind, seed, Units.draw(kind, seed, 0), options.command)
    seconds = time.process_time() - start
    _, rescaled = run_in_units(kind, seed, Units.draw(kind, seed, options.decades), options.command)
    return seconds, data, compare_controllers(response, rescaled)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12])
    parser.add_argument("--kinds", nargs="+", choices=PLANT_KINDS, default=PLANT_KINDS)
    parser.add_argument("--command", default="design")
    parser.add_argument("--decades", type=float, default=5)
    options, results = parser.parse_args(), []
    Session().run("plant exp(-s)/(s+1); design")  # so that no import is timed
    for kind in options.kinds:
        for seed in options.seeds:
            try:
                results.append(result := run_case(kind, seed, options))
            except MulconError as error:
                print(f"  {kind} {seed}: {error.cause}", flush=True)
                continue
            if result[2] > TOLERANCE or result[1].get("robust") is False:
                print(f"  {kind} {seed}: change {result[2]:.2g}, disk margin {result[1].get('joint_disk')}")
    seconds, data, changes = zip(*results)
    additions = Counter(added["name"] for item in data for added in item.get("added", ()))
    print(f"{len(results)} plants: median {np.median(seconds):.2f} s, slowest {max(seconds):.2f} s")
    print(f"robust: {sum(bool(item.get('robust')) for item in data)}; added: {dict(additions)}")
    print(f"change in other units: median {np.median(changes):.1e}, largest {max(changes):.1e}")


if __name__ == "__main__":
    main()
