"""Seeded plants of several kinds, in any units of time and of their signals."""

from typing import NamedTuple

import numpy as np

from mulcon import Session

PLANT_KINDS = (
    "lags",
    "rational",
    "integrating",
    "unstable",
    "triangular",
    "three",
    "wide",
    "tall",
    "sampled",
)
_SHAPES = {"three": (3, 3), "wide": (2, 3), "tall": (3, 2)}


class Units(NamedTuple):
    """The factors on every time, on each column of G and on each row."""

    time: float
    inputs: np.ndarray
    outputs: np.ndarray

    @staticmethod
    def draw(kind, seed, decades):
        """Return units for a plant of `kind`, drawn by `seed` within `decades` of 1."""
        rng, (output_count, input_count) = np.random.default_rng(seed), _SHAPES.get(kind, (2, 2))
        return Units(
            *(10 ** rng.uniform(-decades, decades, size) for size in (None, input_count, output_count))
        )


def format_plant_commands(kind, seed, units):
    """Return the commands that set the plant of `kind` and `seed` in `units`."""
    rng, shape = np.random.default_rng([PLANT_KINDS.index(kind), seed]), _SHAPES.get(kind, (2, 2))
    gains = np.where(np.eye(*shape), rng.uniform(1, 3, shape), rng.uniform(-1.5, 1.5, shape)).round(2)
    gains *= units.outputs[:, None] * units.inputs * (np.tri(*shape) if kind == "triangular" else 1)
    lags, delays = (units.time * rng.uniform(*span, shape).round(1) for span in ((4, 25), (0.5, 3)))

    def format_entry(row, column):
        gain, lag, delay = (float(values[row, column]) for values in (gains, lags, delays))
        offset = (
            {"integrating": "", "unstable": "-1" if column == 0 else "+1"}.get(kind, "+1")
            if row == 0
            else "+1"
        )
        factor = f"/({delay!r}*s+1)^2" if kind == "rational" else f"*exp(-{delay!r}*s)"
        return f"{gain!r}/({lag!r}*s{offset}){factor}"

    rows = (", ".join(format_entry(row, column) for column in range(shape[1])) for row in range(shape[0]))
    return f"plant [{'; '.join(rows)}]" + (f"; sample {0.7 * units.time!r}" if kind == "sampled" else "")


def run_in_units(kind, seed, units, command):
    """Run `command` for the plant of `kind` and `seed` in `units`. Return its data and its controller.

    The controller's response is indexed [frequency, input, output], and has the units divided out.
    """
    session = Session()
    data = session.run(f"{format_plant_commands(kind, seed, units)}; {command}").data
    s = 1j * np.array([0.01, 0.1, 1])[:, None, None] / units.time
    if matrix := data.get("matrix"):
        kp, ki, kd = (np.array(matrix[name]) for name in ("kp", "ki", "kd"))
        response = kp + ki / s + kd * s / ((matrix["tf"] or 0) * s + 1)
    else:
        kp, ti, td, tf = (
            np.array([loop.get(name) or default for loop in data["controllers"]])
            for name, default in (("kp", 0), ("ti", np.inf), ("td", 0), ("tf", 0))
        )
        response = np.array(session.run("show").data["k1"]) * kp * (1 + (1 / ti) / s + td * s / (tf * s + 1))
    return data, units.inputs[:, None] * response * units.outputs


def compare_controllers(first, second):
    """Return the largest difference of the responses `first` and `second`, relative to its column."""
    return float((np.abs(second - first) / np.abs(first).max(axis=1, keepdims=True)).max())


def measure_unit_dependence(kind, seed, command, decades=4):
    """Return the largest relative change in the controller from `command`, in units within `decades` of 1."""
    units = (Units.draw(kind, seed, span) for span in (0, decades))
    return compare_controllers(*(run_in_units(kind, seed, item, command)[1] for item in units))
