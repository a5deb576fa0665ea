"""`tune free`, `deviation` and `for travel` beside SciPy, and a typed PID beside `tune pid`.

python -m tests.benchmarks.free_parameters
"""

import time
from functools import partial

import numpy as np
from scipy import optimize, signal

import mulcon
from tests.support.measuring import evaluate_wood_berry
from tests.support.running import run_for_data

W = np.geomspace(1e-3, 100, 1500)
S = 1j * W
SMAX = 1.5


def build_wood_berry_controller(s, p1, i1, p2, i2, a, b, delay=0.0):
    """Return two PI controllers behind a compensator with a dead time, at the points `s`."""
    k1 = np.array([[1 + 0 * s, a * np.exp(-delay * s)], [b + 0 * s, 1 + 0 * s]]).transpose(2, 0, 1)
    return k1 * np.array([p1 + i1 / s, p2 + i2 / s]).T[:, None, :]


COLUMN = "load wood-berry; free p1 0.2; free i1 0.02; free p2 -0.05; free i2 -0.005; free a 0.5; free b 0.2; "
COLUMN_LOOPS = "loop 1 = p1 + i1/s; loop 2 = p2 + i2/s; "
#: The commands, the plant at `S`, its steady-state gain, and the controller as a function of the parameters.
FORMULA_PROBLEMS = {
    "PI and lead": (
        "plant exp(-0.2s)/(s+1)^3; free p 0.3; free i 0.1; free T 1; loop 1 = (p + i/s)(T s+1)/(0.1T s+1)",
        np.exp(-0.2 * S) / (S + 1) ** 3,
        1,
        lambda s, p, i, t: (p + i / s) * (t * s + 1) / (0.1 * t * s + 1),
    ),
    "PI and minor loop": (
        "plant exp(-0.1s)/(s^2+0.2s+1); free p 0.1; free i 0.1; free h 1; "
        "loop 1 = p + i/s; minor h*s/(0.05s+1)",
        np.exp(-0.1 * S) / (S**2 + 0.2 * S + 1),
        1,
        lambda s, p, i, h: p + i / s + h * s / (0.05 * s + 1),
    ),
    "two PI and K1": (
        f"{COLUMN}{COLUMN_LOOPS}k1 [1 a; b 1]",
        evaluate_wood_berry(W),
        [[12.8, -18.9], [6.6, -19.4]],
        build_wood_berry_controller,
    ),
    "and a dead time": (
        f"{COLUMN}free L 1; {COLUMN_LOOPS}k1 [1, a exp(-L s); b, 1]",
        evaluate_wood_berry(W),
        [[12.8, -18.9], [6.6, -19.4]],
        build_wood_berry_controller,
    ),
}


def minimize_inverse_integral_gain(plant, gain, controller, start):
    """Return the least `|(G(0) KI)^-1|` that SLSQP finds from `start`, with the peak of S at most `SMAX`."""
    size = len(gain := np.atleast_2d(gain))

    def compute_cost(factors):
        ki = 1e-9 * controller(np.array([1e-9]), *factors * start).reshape(size, size)
        return np.log(np.linalg.norm(np.linalg.inv(gain @ ki), 2))

    def compute_slack(factors):
        loop = plant.reshape(-1, size, size) @ controller(S, *factors * start).reshape(-1, size, size)
        smallest = np.linalg.svd(np.eye(size) + loop, compute_uv=False)[:, -1]
        return smallest.reshape(50, -1).min(axis=1) - 1 / SMAX

    factors = np.ones(len(start))
    for _ in range(12):  # Each round is bounded, so that a step cannot pass to an unstable loop.
        factors = optimize.minimize(
            compute_cost,
            factors,
            method="SLSQP",
            bounds=np.column_stack([factors / 1.5, factors * 1.5]),
            constraints={"type": "ineq", "fun": compute_slack},
            options={"maxiter": 15},
        ).x
    return np.exp(compute_cost(factors))


def simulate_pi_load(denominator, kp, ti):
    """Return the peak of y and the travel of u after a load at the input of `1/denominator`, under PI."""
    characteristic = np.polyadd(np.polymul(denominator, [ti, 0]), [kp * ti, kp])
    if (poles := np.roots(characteristic)).real.max() >= 0:
        return np.inf, np.inf
    t = np.append(0, np.geomspace(1e-2, 10 / -poles.real.max(), 3000))
    y, u = (
        (np.exp(np.outer(t, p)) @ r).real
        for numerator in ([ti, 0], [kp * ti, kp])
        for r, p, _ in [signal.residue(numerator, np.append(characteristic, 0), tol=1e-9)]
    )
    return np.abs(y).max(), np.abs(np.diff(u)).sum()


def minimize_travel(denominator, deviation, start):
    """Return the least travel that Nelder-Mead finds from the PI constants `start`, within `deviation`."""

    def compute_merit(logarithms):
        peak, travel = simulate_pi_load(denominator, *np.exp(logarithms))
        return travel + 100 * max(peak / deviation - 1, 0)

    return optimize.minimize(compute_merit, np.log(start), method="Nelder-Mead", options={"maxfev": 200}).fun


def measure_cpu_time(function):
    """Return the result of `function`, and its CPU time."""
    start = time.process_time()
    return function(), time.process_time() - start


def main():
    for name, (commands, plant, gain, controller) in FORMULA_PROBLEMS.items():
        start = np.array(list(run_for_data(f"{commands}; free")["parameters"].values()))
        commands += f"; tune free smax {SMAX} wc 1000 for integral"
        data, seconds = measure_cpu_time(partial(run_for_data, commands))
        reference = minimize_inverse_integral_gain(plant, gain, controller, start)
        print(f"{name:20} {data['objective']:.4g} in {seconds:.2f} s; SLSQP {reference:.4g}")
    for text, denominator, deviation in [
        ("1/(s+1)^3", [1, 3, 3, 1], 0.4),
        ("1/((10s+1)(s+1))", [10, 11, 1], 0.15),
        ("1/(s(2s+1))", [2, 1, 0], 3),
    ]:
        design, seconds = measure_cpu_time(
            partial(mulcon.plant(text).tune, "pi", deviation=deviation, objective="travel")
        )
        constants = design.controllers[0][1:3]
        peak, travel = simulate_pi_load(denominator, *constants)
        reference = minimize_travel(denominator, deviation, constants)
        print(f"{text:20} travel {travel:.4g}, peak {peak:.4g} in {seconds:.2f} s; SciPy {reference:.4g}")
    for name in ("first-order", "wood-berry", "vinante-luyben", "quadruple-tank", "lag-unstable"):
        commands = f"load {name}; vary off; " + ("" if name == "first-order" else "pair auto; ")
        reference = run_for_data(f"{commands}tune pid ms 1.6")
        for i in range(1, len(reference["controllers"]) + 1):
            commands += f"free k{i} 1; free i{i} 1; free d{i} 1; "
            commands += f"loop {i} = k{i} (1 + 1/(i{i} s) + d{i} s/(0.1d{i} s + 1)); "
        data, seconds = measure_cpu_time(partial(run_for_data, f"{commands}tune free ms 1.6"))
        print(f"{name:20} {data['objective']:.4g} in {seconds:.2f} s; tune pid {reference['objective']:.4g}")


if __name__ == "__main__":
    main()
