"""Fits to the noisy frequency responses of random plants, and designs on them, against the true plants.

Usage: python -m tests.benchmarks.response_fitting [structures|processes] [COUNT [FIRST_SEED]]
"""

import sys
import time

import numpy as np

from mulcon import MulconError
from tests.support.response_plants import (
    assess_true_stability,
    compute_fit_error,
    count_matched_modes,
    create_measured_design,
    create_process,
    create_structure,
)

#: Each design is also judged with its gain multiplied by these, to cross the boundary of stability.
GAIN_FACTORS = np.geomspace(1.3, 10, 8)


def evaluate_designs(model, plant):
    """Return counts for `design` on `model`, and for that design at higher gains, against `plant`."""
    try:
        design = model.design("pid", ms=2)
    except MulconError:
        return {"designs refused": 1}
    is_stable, *truths = assess_true_stability(design, plant, [1, *GAIN_FACTORS])
    counts = {"designs": 1, "designs unstable on the true plant": int(not is_stable)}
    gain = design._state.controller.k2[0].kp
    for factor, is_truly_stable in zip(GAIN_FACTORS, truths):
        scaled, truth = design.k2(gain * factor), "stable" if is_truly_stable else "unstable"
        key = f"higher gains: {scaled.stability().verdict}, truly {truth}"
        counts[key] = counts.get(key, 0) + 1
    return counts


def run_case(kind, seed):
    """Return the fit's error and CPU time, and the counts of outcomes, for one random plant."""
    rng = np.random.default_rng(seed)
    plant = create_structure(rng, 1 + seed % 25) if kind == "structures" else create_process(rng)
    measured = create_measured_design(plant, rng)
    start = time.process_time()
    model = measured.fit()
    seconds = time.process_time() - start
    poles = model._state.plant.g.poles.values
    counts = {
        "modes": int((plant.poles.imag > 1e-3 * abs(plant.poles)).sum()) if kind == "structures" else 0,
        "modes matched": count_matched_modes(poles, plant) if kind == "structures" else 0,
        f"order {('lower', 'exact', 'higher')[1 + np.sign(len(poles) - len(plant.poles))]}": 1,
        **{f"default order, {key}": count for key, count in evaluate_designs(model, plant).items()},
    }
    order = 2 if kind == "structures" else 1
    low_order = evaluate_designs(measured.fit(order=order), plant)
    counts |= {f"order {order}, {key}": count for key, count in low_order.items()}
    return compute_fit_error(model, plant), seconds, counts


def main(kinds, count=100, first_seed=0):
    for kind in kinds:
        totals, errors, times = {}, [], []
        for seed in range(first_seed, first_seed + count):
            error, seconds, counts = run_case(kind, seed)
            errors.append(error)
            times.append(seconds)
            for key, value in counts.items():
                totals[key] = totals.get(key, 0) + value
                if value and any(word in key for word in ("refused", "unstable on", ": stable, truly uns")):
                    print(f"{kind}, seed {seed}: {key}", flush=True)
        print(f"{count} {kind}")
        print(f"  RMS error over RMS noise: median {np.median(errors):.2f}, greatest {max(errors):.2f}")
        print(f"  CPU seconds for a fit: median {np.median(times):.2f}, greatest {max(times):.2f}")
        for key, value in sorted(totals.items()):
            print(f"  {key}: {value}")


if __name__ == "__main__":
    main(sys.argv[1:2] or ["processes", "structures"], *map(int, sys.argv[2:]))
