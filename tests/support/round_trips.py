"""Round trips: the margins of a random stable design, as targets for the same plant without a controller."""

from typing import NamedTuple

import numpy as np
import pytest

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.control.elements import LoopController
from mulcon.model.design import DesignState
from mulcon.model.realization import Realization
from mulcon.model.settings import CONTROLLER_FORMS, LoopSpecification, MarginTarget
from mulcon.model.systems.system import StateSpace
from mulcon.model.timebase import Sampling
from tests.support.designs import make_design

FAMILIES = ("lags", "strong", "resonant", "integrating", "states", "scaled", "unstable", "sampled", "pi")
KINDS = ("gm", "pm", "mixed")


class GainRoundTrip(NamedTuple):
    original: DesignState
    bare: DesignState
    targets: tuple[MarginTarget, ...]

    def is_met_by(self, design):
        if not assess_stability(design.true_loop).is_stable:
            return False
        pairs = zip(compute_margins(design.loop).loops, self.targets)
        return all(
            abs((getattr(locus, target.kind) or 0) / target.value - 1) < 1e-3 for locus, target in pairs
        )


def generate_gain_round_trip(family, kind, seed):
    """Draw a case of `family` with 2 to 6 loops from `seed` that is stable and has margins of `kind`."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), KINDS.index(kind)])
    size = 2 + seed % 5
    kinds = rng.choice(["gm", "pm"], size).tolist() if kind == "mixed" else [kind] * size
    while True:
        bare = _draw_design(rng, family, size)
        for _ in range(6):
            design = bare.with_gains(_draw_gains(rng, bare, kinds, any_sign=family == "states"))
            if assess_stability(design.loop).is_stable and (margins := compute_margins(design.loop)):
                values = [getattr(locus, name) for locus, name in zip(margins.loops, kinds)]
                if all(values):
                    return GainRoundTrip(design, bare, tuple(map(MarginTarget, kinds, values)))


def _draw_log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _draw_gains(rng, design, kinds, any_sign):
    """Draw fractions of the ultimate gains of `design`, enough for a crossover where `kinds` has "pm"."""
    w = np.geomspace(1e-3, min(30, design.loop.nyquist_frequency), 600)
    diagonal = np.diagonal(design.loop.evaluate(1j * w), axis1=1, axis2=2)
    signs = np.sign(np.diag(design.loop.evaluate(np.array([0.3 + 0j]))[0].real))
    crosses = (diagonal.imag[1:] * diagonal.imag[:-1] < 0) & ((diagonal * signs).real[1:] < 0)
    ultimate = 1 / np.maximum(
        (np.abs(diagonal[1:]) * crosses).max(axis=0), np.abs(diagonal[w > 3][:1]).sum(axis=0)
    )
    ultimate = np.minimum(ultimate, 1 / np.abs(diagonal[-1]))
    highest = ultimate * 0.7
    lowest = np.where(np.array(kinds) == "pm", 1.1 / np.abs(diagonal).max(axis=0), 0)
    lowest = np.minimum(np.maximum(lowest, ultimate * 0.08), highest)
    return (
        signs
        * _draw_log_uniform(rng, lowest, highest)
        * np.where(any_sign & (rng.random(len(kinds)) < 0.1), -1, 1)
    )


def _draw_design(rng, family, size):
    """Draw a plant of `family` with `size` loops, and no chosen gains."""
    if family == "states":
        return make_design(_draw_state_space(rng, size))
    units = _draw_log_uniform(rng, 1e-4, 1e4, (2, size)) if family == "scaled" else np.ones((2, size))
    special = rng.random(size) < 0.5
    special[0] = True
    rows = [
        ", ".join(
            _draw_entry(rng, family, i == j, special[i], size, units[0, i] * units[1, j]) for j in range(size)
        )
        for i in range(size)
    ]
    design = make_design("[" + "; ".join(rows) + "]")
    if family == "pi":
        shapes = tuple(
            LoopController(ti=float(ti), is_chosen=False) for ti in _draw_log_uniform(rng, 4, 30, size)
        )
        return design.with_controller(k2=shapes)
    return design.with_controller(sampling=Sampling(rng.uniform(0.3, 1))) if family == "sampled" else design


def _draw_entry(rng, family, is_diagonal, is_special, size, unit):
    """Draw one entry of `family` as text. In a row that `is_special`, it may integrate or be unstable."""
    coupling = (
        rng.uniform(0.4, 1.1) / (size - 1) ** 0.25
        if family == "strong"
        else rng.uniform(0.1, 0.8) / (size - 1) ** 0.5
    )
    gain = rng.choice([-1, 1]) * rng.uniform(1, 3) * unit * (1 if is_diagonal else coupling)
    lag, delay = f"({_draw_log_uniform(rng, 3, 30):.4g}s+1)", _draw_log_uniform(rng, 0.3, 5)
    if family == "resonant":
        w, damping = _draw_log_uniform(rng, 0.2, 2), _draw_log_uniform(rng, 0.03, 0.8)
        lag, delay = f"({w**-2:.4g}s^2+{2 * damping / w:.4g}s+1)" + lag * (rng.random() < 0.5), delay / 5
    elif family == "integrating" and is_special:
        lag = f"10s({_draw_log_uniform(rng, 0.3, 5):.4g}s+1)"
    elif family == "unstable" and is_special and is_diagonal:
        lag, delay = lag.replace("+", "-"), delay / 3
    return f"{gain:.4g}exp(-{delay:.3g}s)/({lag})"


def _draw_state_space(rng, size):
    """Draw a dense, stable system of `size` loops, whose input lags make high gain unstable."""
    order, identity = size + int(rng.integers(1, 5)), np.eye(size)
    a = rng.normal(size=(order, order)) / order**0.5
    a -= (np.linalg.eigvals(a).real.max() + _draw_log_uniform(rng, 0.05, 0.5)) * np.eye(order)
    b = rng.normal(size=(order, size))
    plant = Realization(a, b, b.T + rng.normal(0, 0.7, (size, order)), 0 * identity)
    for _ in range(2):
        rates = np.diag(_draw_log_uniform(rng, 1, 10, size))
        plant = plant @ Realization(-rates, rates, identity, 0 * identity)
    return StateSpace(plant)


class ShapeRoundTrip(NamedTuple):
    original: DesignState
    bare: DesignState
    targets: tuple[LoopSpecification, ...]

    def is_met_by(self, design):
        if not assess_stability(design.true_loop).is_stable:
            return False
        reached = [
            _build_specification(locus, target.form, target.wc)
            for locus, target in zip(compute_margins(design.loop).loops, self.targets)
        ]
        return all(
            actual and actual.bounds == pytest.approx(target.bounds, rel=1e-3)
            for actual, target in zip(reached, self.targets)
        )


def generate_shape_round_trip(family, form, seed, by_crossover=False):
    """Draw a case of `family` with controllers of `form` from `seed`, and two targets for each loop."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), CONTROLLER_FORMS.index(form), 7])
    size = 2 + seed % 5
    while True:
        bare = _draw_design(rng, family, size)
        for _ in range(6):
            shaped = bare.with_controller(k2=tuple(_draw_controller(rng, form) for _ in range(size)))
            design = shaped.with_gains(_draw_gains(rng, shaped, ["pm"] * size, any_sign=False))
            if assess_stability(design.loop).is_stable and (margins := compute_margins(design.loop)):
                targets = tuple(_build_specification(locus, form, by_crossover) for locus in margins.loops)
                if all(targets):
                    return ShapeRoundTrip(design, bare, targets)


def _draw_controller(rng, form):
    ti = float(_draw_log_uniform(rng, 2, 40))
    td = {"pi": None, "pid": ti / 4, "pd": ti / 20}[form]
    return LoopController(1, None if form == "pd" else ti, td, td and td / 10)


def _build_specification(locus, form, by_crossover):
    """Return the margins of `locus` as a specification of `form`, or None if one is missing."""
    if not locus.pm or not (by_crossover or locus.gm):
        return None
    if by_crossover:
        return LoopSpecification(form, pm=locus.pm, wc=locus.gain_crossover.frequency)
    return LoopSpecification(form, locus.gm, locus.pm)
