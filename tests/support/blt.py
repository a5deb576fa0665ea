"""Luyben's BLT settings (1986), and the comparison of a tuned design with them."""

import numpy as np

from mulcon import Session

BLT = {
    "wood-berry": "loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6",
    "vinante-luyben": "loop 1 pi -1.07 7.1; loop 2 pi 1.97 2.58",
    "ogunnaike-ray": "loop 1 pi 1.51 16.4; loop 2 pi -0.295 18; loop 3 pi 2.63 6.61",
}


def get_max_peak_sensitivity(session):
    return max(loop["ms"] for loop in session.run("margins").data["loops"])


def simulate_mean_iae(session):
    """Return the geometric mean of each output's IAE in `session` after a step in its set point."""
    loops = range(len(session.run("show").data["controllers"]))
    return np.exp(np.mean([np.log(session.run(f"step {i + 1}").data["iae"][i]) for i in loops]))


def compute_blt_iae_ratio(plant):
    """Return the mean IAE of `tune pi` on `plant` over that of BLT, at BLT's peak sensitivity."""
    blt, tuned = Session(), Session()
    blt.run(f"load {plant}; {BLT[plant]}")
    tuned.run(f"load {plant}; tune pi ms {get_max_peak_sensitivity(blt)!r}")
    assert get_max_peak_sensitivity(tuned) <= get_max_peak_sensitivity(blt)
    return simulate_mean_iae(tuned) / simulate_mean_iae(blt)
