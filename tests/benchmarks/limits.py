"""The quality and CPU time of constrained tuning.

python -m tests.benchmarks.limits [references] [sizes] [misses] [plants] [search] [lmi] [--iterations 30]

`search` compares with differential evolution. `lmi` needs CVXPY, and takes many minutes;
`--points 40 --iterations 2` shows in seconds that it works.
"""

import argparse
import time

import numpy as np
from scipy.optimize import differential_evolution

from mulcon import MulconError, Session
from mulcon.io.access import list_bundled_files
from tests.support.measuring import evaluate_wood_berry
from tests.support.tuning_references import REFERENCES


def run_timed(plant, command):
    """Run `command` on `plant`, print its CPU time, and return its objective, or None on failure."""
    session = Session()
    session.run(plant)
    start = time.process_time()
    try:
        objective = session.run(command).data["objective"]
        outcome = f"{objective:.4g}" if objective else "met"
    except MulconError as error:
        objective, outcome = None, error.cause
    print(f"{time.process_time() - start:6.2f} s  {plant[:26]:28}{command:70} {outcome}", flush=True)
    return objective


def build_lag_plant(size, seed=0):
    """Return the command for `size` loops of first-order lags with dead time and a dominant diagonal."""
    rng = np.random.default_rng(seed)
    gains = np.where(np.eye(size), rng.uniform(1, 3, size), rng.uniform(-1, 1, (size, size)) / size**0.5)
    entry = "{:.3f}exp(-{:.2f}s)/({:.1f}s+1)".format
    rows = (", ".join(entry(k, rng.uniform(0.5, 4), rng.uniform(4, 25)) for k in row) for row in gains)
    return f"plant [{'; '.join(rows)}]"


def benchmark_references(options):
    for plant, command, reference in REFERENCES:
        print(f"{'':10}{run_timed(plant, command) / reference:.4f} of the reference")


def benchmark_sizes(options):
    run_timed(build_lag_plant(4), "tune pid full smax 1.4 tmax 1.4 ksmax 10 tf 0.3 for integral")
    run_timed(build_lag_plant(10), "tune pi ms 1.5")
    run_timed(build_lag_plant(10), "tune pi ms 1.5 gm 4 for load")


def benchmark_misses(options):
    for arguments in ("pi ms 1.2 settling 10", "pid full smax 1.2 disk 0.7 settling 8", "pi gm 10 pm 20"):
        run_timed("load wood-berry", f"tune {arguments}")


def benchmark_plants(options):
    for name in list_bundled_files("plants"):
        for command in ("design pi smax 1.8 for load", "tune pi full smax 1.8 tmax 1.8"):
            run_timed(f"load {name}", command)


def benchmark_search(options):
    """Compare the greatest integral gain of a PID with Ms at most 1.6 with differential evolution."""
    s = 1j * np.geomspace(1e-4, 200, 2500)
    cases = {
        "exp(-2s)/(100s+1)": (np.exp(-2 * s) / (100 * s + 1), 1),
        "exp(-s)/(s(2s+1))": (np.exp(-s) / (s * (2 * s + 1)), 2),
        "(1-2s)/(s+1)^3": ((1 - 2 * s) / (s + 1) ** 3, 1),
        "exp(-0.1s)/(s-1)": (np.exp(-0.1 * s) / (s - 1), 3),
        "exp(-0.3s)/(s^2+0.4s+1)": (np.exp(-0.3 * s) / (s**2 + 0.4 * s + 1), 1),
    }
    for text, (g, quarter_turns) in cases.items():

        def compute_cost(logs, g=g, quarter_turns=quarter_turns):
            kp, ti, td = np.exp(logs)
            f = 1 + g * kp * (1 + 1 / (ti * s) + td * s / (td * s / 10 + 1))
            phase, excess = np.unwrap(np.angle(f)), max(1 / np.abs(f).min() - 1.6, 0)
            is_stable = round((phase[-1] - phase[0]) / (np.pi / 2)) == quarter_turns
            return np.log(ti / kp) + 50 * np.log1p(excess) if is_stable else 1e3

        reference = np.exp(
            differential_evolution(compute_cost, [(-5, 5)] * 3, seed=0, tol=1e-4, polish=False).fun
        )
        tuned = Session().run(f"plant {text}; tune pid ms 1.6 for integral").data["controllers"][0]
        print(f"{text:28} 1/ki {tuned['ti'] / tuned['kp']:8.4f}, against {reference:8.4f}", flush=True)


def benchmark_lmi(options):
    """Time the iteration of Boyd, Hast and Åström. Each `Z* Z >= Y* Y` is linearised about the last Z."""
    import cvxpy as cp

    start, w = time.process_time(), np.geomspace(1e-3, 1e3, options.points)
    g, steady, identity = evaluate_wood_berry(w), evaluate_wood_berry([0])[0].real, np.eye(2)
    gains, t = [cp.Variable((2, 2)) for _ in range(3)], cp.Variable()
    last = [0 * identity, 0.01 * np.linalg.inv(steady), 0 * identity]

    def evaluate_controller(kp, ki, kd, s):
        return kp + ki * (1 / s) + kd * (s / (0.3 * s + 1))

    def linearize_constraint(z, old, y):
        half = z.H @ old
        block = cp.bmat([[half + half.H - old.conj().T @ old, y.H], [y, identity]])
        return block >> 0

    for iteration in range(options.iterations):
        constraints = [linearize_constraint(steady @ gains[1], steady @ last[1], t * identity)]
        for s, p in zip(1j * w, g):
            k = evaluate_controller(*gains, s)
            z, old = identity + p @ k, identity + p @ evaluate_controller(*last, s)
            constraints += [
                linearize_constraint(z, old, y) for y in (cp.Constant(identity / 1.4), p @ k / 1.4, k / 0.738)
            ]
        cp.Problem(cp.Maximize(t), constraints).solve(solver=cp.CLARABEL)
        before, last = last, [gain.value for gain in gains]
        old, new = (np.linalg.norm(np.linalg.inv(steady @ values[1]), 2) for values in (before, last))
        print(f"{time.process_time() - start:6.1f} s  iteration {iteration + 1}: {new:.4g}", flush=True)
        if old - new < 1e-3 * new:
            break


def main():
    functions = (
        benchmark_references,
        benchmark_sizes,
        benchmark_misses,
        benchmark_plants,
        benchmark_search,
        benchmark_lmi,
    )
    benchmarks = {function.__name__.removeprefix("benchmark_"): function for function in functions}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "benchmarks", nargs="*", default=["references", "sizes", "misses"], help=", ".join(benchmarks)
    )
    parser.add_argument("--iterations", type=int, default=30, help="the maximum for `lmi`")
    parser.add_argument("--points", type=int, default=300, help="frequencies for `lmi`")
    options = parser.parse_args()
    for name in options.benchmarks:
        benchmarks[name](options)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
