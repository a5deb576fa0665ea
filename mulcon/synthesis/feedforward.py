"""The static feedforward, and the assessment of any feedforward by simulating load steps."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.analysis.closed_loop import evaluate_limit
from mulcon.analysis.low_frequency import compute_laurent_radius
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.errors import MulconError
from mulcon.model.control.cascade import list_cascade_pairs, list_controlled_outputs
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import build_constant_matrix
from mulcon.model.plant import require_model
from mulcon.model.uncertain_plant import FamilyMember
from mulcon.numerics.arrays import Complex, Mask, Real
from mulcon.numerics.linear_algebra import (
    balance_matrices,
    compute_balancing_factors,
    is_singular,
    solve_or_nan,
)
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE, remove_round_off
from mulcon.simulation.filon import LoadResponseEstimator
from mulcon.simulation.measures import LoadEffects, simulate_load_effects

#: The radii on which a limit at the origin is tried, as fractions of the distance to the next pole. The
#: second is for a plant with a zero very near the origin.
_LIMIT_RADII = (1e-2, 1e-4)
#: A load effect that grows by more than this fraction is degraded.
DEGRADATION_TOLERANCE = 0.02
#: An effect below this fraction of the greatest on any output, after scaling, is negligible.
_NEGLIGIBLE_EFFECT = 1e-3


def compute_static_feedforward(design: DesignState, *, balance_outputs: bool = False) -> Real:
    """Return `-G(0)^-1 GL(0)` for `design`; if either integrates, the limit of `-G(s)^-1 GL(s)` at zero.

    With more inputs than outputs it is the minimum-norm solution. With fewer it is the least-squares
    solution, in the outputs' units or, with `balance_outputs`, in units that balance G. Sampling and an inner
    loop do not change it, and the secondaries of cascades do not count: a further row moves the set point
    of each to where its output settles. Raise MulconError if no constant input cancels a load.
    """
    require_model(design.plant.g, "a static feedforward")
    g, gl = design.plant.g, design.require_load_model()
    roots, delay = np.append(g.corner_roots, gl.corner_roots), max(*g.delays, *gl.delays, 0)
    radius, origin = compute_laurent_radius(roots, delay, g.period), np.zeros(1, complex)
    near_origin = np.array([1j * radius])
    outputs = list_controlled_outputs(design.controller.cascade, design.size)
    secondaries = [secondary for _, secondary in list_cascade_pairs(design.controller.cascade)]

    def evaluate_plant(s: Complex) -> Complex:
        """Return G at the points `s`, without the rows of secondary outputs."""
        return g.evaluate(s)[:, outputs]

    is_weighted = balance_outputs and len(outputs) > g.shape[1]
    weights = compute_balancing_factors(evaluate_plant(near_origin))[0] if is_weighted else 1.0

    def evaluate_ideal(s: Complex) -> Complex:
        """Return the weighted `-pinv(G) GL` at the points `s`, above the secondaries' responses to it."""
        loads = gl.evaluate(s)
        moves = -_solve_least_squares(weights * evaluate_plant(s), weights * loads[:, outputs])
        return np.hstack([moves, (g.evaluate(s) @ moves + loads)[:, secondaries]])

    if _has_full_rank(evaluate_plant(origin)[0]) and np.isfinite(gains := evaluate_ideal(origin)[0]).all():
        return gains.real + 0.0
    if not _has_full_rank(evaluate_plant(near_origin)[0]):
        raise MulconError("the plant is singular, so its inputs cannot set its outputs independently")
    for fraction in _LIMIT_RADII:
        if np.isfinite(gains := evaluate_limit(evaluate_ideal, 0j, fraction * radius)).all():
            return remove_round_off(gains.real, EQUALITY_TOLERANCE * np.abs(evaluate_ideal(near_origin)[0]))
    load = design.plant.loads[int(np.isfinite(gains).all(axis=0).argmin())]
    raise MulconError(
        f"no constant move cancels {load}: its model has more integrators than the plant",
        "Type a feedforward that cancels a part of it.",
    )


class LoadComparison(NamedTuple):
    """The effects of a unit step in each load without and with the feedforward, indexed [output, load]."""

    before: LoadEffects
    after: LoadEffects
    #: The end of the simulation.
    horizon: float

    def find_degraded(self, output_scales: Real) -> Mask:
        """Return which effects the feedforward increases, indexed [effect, output, load].

        `output_scales`, indexed [output, load], makes the outputs comparable to find negligible effects.
        """
        before, after = np.abs(self.before), np.abs(self.after)
        floor = _NEGLIGIBLE_EFFECT * output_scales * (before / output_scales).max(axis=1, keepdims=True)
        return np.asarray(after > (1 + DEGRADATION_TOLERANCE) * before + floor)


class FeedforwardAssessment:
    """The load responses of `design` without and with its feedforward, computed on first use.

    Every property but `design` raises MulconError if the loop is stable neither closed nor open.
    """

    def __init__(self, design: DesignState) -> None:
        self.design = design

    @cached_property
    def is_closed_loop(self) -> bool:
        """Whether the responses are those of the closed loop. If that is unstable, the loops are opened."""
        return self.design.controller.k1 is not None and assess_stability(self.design.true_loop).is_stable

    @cached_property
    def stable_design(self) -> DesignState:
        """The design whose responses are assessed."""
        if self.is_closed_loop:
            return self.design
        design = self.design
        if design.controller.k1 is None:
            design = design.with_k1(build_constant_matrix(np.zeros(design.plant.g.shape[::-1])))
        if not assess_stability((design := design.with_gains([0.0] * design.size)).true_loop).is_stable:
            raise MulconError(
                "the loop is not stable", "No feedforward can stabilize it. Tune the loops first."
            )
        return design

    @cached_property
    def nominal(self) -> LoadComparison:
        """The simulated load effects on the nominal plant, without and with the feedforward."""
        design = self.stable_design
        (before, after), horizon = simulate_load_effects([design.with_controller(feedforward=None), design])
        return LoadComparison(before, after, horizon)

    @cached_property
    def output_scales(self) -> Real:
        """The scales that make load responses dimensionless, as [output, load]."""
        return self._estimator.output_scales

    @cached_property
    def unstable_member(self) -> FamilyMember | None:
        """The worst member of any family, unless the loop is stable for all its members."""
        if not self.design.family:
            return None
        from mulcon.analysis.uncertainty.metrics import PEAK_S
        from mulcon.analysis.uncertainty.worst_case import FamilySearch

        search = FamilySearch(self.stable_design)
        return None if search.verdict == "stable" else search.find_worst(PEAK_S).member

    @cached_property
    def by_member(self) -> dict[FamilyMember, LoadComparison]:
        """The simulated effects for the members that estimates find worst. The family must be stable."""
        from mulcon.simulation.load_members import LoadMemberSearch

        design, estimator = self.stable_design, self._estimator
        members = LoadMemberSearch(design, estimator).find_extreme_members(
            estimator.evaluate_feedforward(design)
        )
        variants = (design.with_controller(feedforward=None), design)
        effects, horizon = simulate_load_effects(
            [member.substitute_into(variant) for variant in variants for member in members]
        )
        pairs = zip(members, effects, effects[len(members) :])
        return {member: LoadComparison(before, after, horizon) for member, before, after in pairs}

    @property
    def worst(self) -> LoadComparison:
        """The greatest magnitude of each effect over `by_member`."""
        before, after, horizons = zip(*self.by_member.values())
        return LoadComparison(
            LoadEffects(*np.abs(before).max(axis=0)), LoadEffects(*np.abs(after).max(axis=0)), horizons[0]
        )

    @cached_property
    def _estimator(self) -> LoadResponseEstimator:
        """The frequency-domain estimator of the load responses of `stable_design`."""
        return LoadResponseEstimator(self.stable_design, self.nominal.horizon)


def _has_full_rank(g: Complex) -> bool:
    """Return whether the matrix `g` is finite and of full rank, whatever its units."""
    if not np.isfinite(g).all():
        return False
    if g.shape[0] == g.shape[1]:
        return not is_singular(g)
    return int(np.linalg.matrix_rank(balance_matrices(g), rtol=EQUALITY_TOLERANCE)) == min(g.shape)


def _solve_least_squares(g: Complex, gl: Complex) -> Complex:
    """Return `pinv(g) gl` at each point, with plain transposes so that the result is analytic in s."""
    output_count, input_count = g.shape[1:]
    if output_count == input_count:
        return solve_or_nan(g, gl)
    return (
        g.mT @ solve_or_nan(g @ g.mT, gl) if input_count > output_count else solve_or_nan(g.mT @ g, g.mT @ gl)
    )
