"""Frequency responses as an experiment would measure them."""

from dataclasses import replace

import numpy as np

from mulcon.model.systems.measured import MeasuredSystem

MEASUREMENT_FREQUENCIES = np.geomspace(1e-3, 10, 400)


def evaluate_wood_berry(w=MEASUREMENT_FREQUENCIES):
    """Return the Wood-Berry column's response at `w`, independently of the product."""
    s = 1j * np.asarray(w)[:, None, None]
    gains, lags, delays = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
    return gains * np.exp(-s * delays) / (s * lags + 1)


def format_response_csv(
    w=MEASUREMENT_FREQUENCIES,
    values=None,
    first="w",
    parts=(("g{}{}_re", np.real), ("g{}{}_im", np.imag)),
    factor=1,
):
    """Return CSV text for `values` at `w`, by default the Wood-Berry column's.

    `first` heads the frequency column, which is scaled by `factor`. `parts` pairs a heading with a function.
    """
    values = evaluate_wood_berry(w) if values is None else values
    columns = {first: w * factor}
    for i, j in np.ndindex(values.shape[1:]):
        columns |= {name.format(i + 1, j + 1): part(values[:, i, j]) for name, part in parts}
    rows = np.column_stack(list(columns.values())).tolist()
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *rows])


def to_measured_design(design, w, noise=0.0, seed=0):
    """Return `design` with its plant replaced by samples at `w`, with relative `noise` from `seed`."""
    g, rng = design.plant.g, np.random.default_rng(seed)
    values = g.evaluate(1j * w)
    values *= 1 + noise * (rng.normal(size=values.shape) + 1j * rng.normal(size=values.shape))
    return replace(
        design,
        plant=replace(design.plant, g=MeasuredSystem(w, values, int(g.poles.is_unstable.sum())), gl=None),
    )
