"""The methods of `Design` for rational functions, root loci and lags of order k."""

from __future__ import annotations

import cmath
from collections.abc import Iterable
from numbers import Complex
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from mulcon.api import arguments
from mulcon.api.arguments import Index, MatrixLike, PerLoop
from mulcon.api.base import DesignBase
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression
from mulcon.model.plant import require_model

if TYPE_CHECKING:
    from mulcon.analysis.algebra.operations import RationalModel
    from mulcon.analysis.algebra.root_locus import RootLocus
    from mulcon.reports.lags import LagForm
    from mulcon.reports.rational import (
        ClosedLoopFunctions,
        ExactLocusFunctions,
        PlantFunctions,
        SequentialReturnDifference,
    )
    from mulcon.reports.root_locus import RootLoci, RootLocusAsymptotes


def validate_max_gain(value: object, label: str) -> float:
    """Return `value` as a float from 1e-12 to 1e12."""
    if not 1e-12 <= (gain := arguments.validate_number(value, label)) <= 1e12:
        raise MulconError(f"{label} must be a gain from 1e-12 to 1e12, not {gain:g}")
    return gain


def _create_rational_model(state: DesignState, pade: object, command: str) -> RationalModel:
    """Return `state` with the Pade order `pade`, which `command` needs if there is continuous dead time."""
    from mulcon.analysis.algebra.operations import RationalModel, has_dead_time

    order = None if pade is None else arguments.validate_pade_order(pade, "a Pade order")
    require_model(state.plant.g, "algebra")
    if order is None and not state.controller.predictor and has_dead_time(state):
        raise MulconError(
            "dead time is not algebraic: it has no rational function, and gives infinitely many poles",
            f"Ask for an approximation, as in '{command} pade 2'. 'nel' and 'poles closed' are exact.",
        )
    return RationalModel(state, order)


def _require_root_locus(model: RationalModel) -> RootLocus:
    """Return the root locus of `model`. Raises `MulconError` if the gain moves no pole."""
    from mulcon.analysis.algebra.root_locus import get_root_locus

    if not model.design.loop.gains.any():
        raise MulconError("every loop is open, so p moves no pole", "Close one, as with 'k2 1'.")
    if not (locus := get_root_locus(model.design.loop)).system.order:
        raise MulconError("the loop is constant, so it has no poles to follow")
    return locus


def _validate_intercept(value: Any) -> complex:
    """Return `value` as a finite complex number."""
    if isinstance(value, Complex) and value.imag and cmath.isfinite(value):
        return complex(value)
    is_real = isinstance(value, complex) and not value.imag
    return complex(arguments.validate_number(value.real if is_real else value, "an intercept"))


class AlgebraMethods(DesignBase):
    """The methods of `Design` for rational functions, root loci and lags of order k.

    A continuous dead time needs `pade`, an order from 1 to 10. A sampled design needs none.
    """

    def srd(self, *loops: Index | Iterable[Index], pade: int | None = None) -> SequentialReturnDifference:
        """Close `loops`, or all, one at a time in that order: Mayne's sequential return difference.

        Any continuous dead time is replaced by its approximation of order `pade`.
        """
        from mulcon.analysis.algebra.operations import close_loops_sequentially
        from mulcon.reports.rational import build_sequential_return_difference

        sequence = [arguments.resolve_loop(self._state, loop) for loop in arguments.flatten_arguments(loops)]
        if repeated := [i + 1 for i in sequence if sequence.count(i) > 1]:
            raise MulconError(f"loop {repeated[0]} can be closed only once", "Name each at most once.")
        model = _create_rational_model(self._state, pade, "srd")
        closing = close_loops_sequentially(model.design.loop, sequence or range(self._state.size))
        return build_sequential_return_difference(model, closing)

    def show_g(self, pade: int | None = None) -> PlantFunctions:
        """Return the plant's entries in s, z or w, with dead time approximated to order `pade`."""
        from mulcon.analysis.algebra.operations import factor_plant, isolate_plant
        from mulcon.reports.rational import build_plant_functions

        require_model(self._state.plant.g, "algebra")
        model = _create_rational_model(isolate_plant(self._state), pade, "show g")
        return build_plant_functions(self._state, model, *factor_plant(model))

    def show_closed(self, pade: int | None = None) -> ClosedLoopFunctions:
        """Return the closed loop from set points to outputs, with dead time approximated to order `pade`."""
        from mulcon.analysis.algebra.operations import factor_closed_loop
        from mulcon.reports.rational import build_closed_loop_functions

        model = _create_rational_model(self._state, pade, "show closed")
        return build_closed_loop_functions(model, *factor_closed_loop(model.design.loop))

    def show_h(self, pade: int | None = None) -> ExactLocusFunctions:
        """Return each exact locus as a rational function, with dead time approximated to order `pade`."""
        from mulcon.analysis.algebra.operations import factor_exact_loci
        from mulcon.reports.rational import build_exact_locus_functions

        model = _create_rational_model(self._state, pade, "show h")
        return build_exact_locus_functions(model, factor_exact_loci(model.design.loop))

    def rlocus(self, pmax: float | None = None, pade: int | None = None) -> RootLoci:
        """Return the closed-loop poles as all gains are multiplied by p up to `pmax`, and the stable ranges.

        Any continuous dead time is replaced by its approximation of order `pade`.
        """
        from mulcon.reports.root_locus import build_root_loci

        pmax = None if pmax is None else validate_max_gain(pmax, "pmax")
        model = _create_rational_model(self._state, pade, "rlocus")
        return build_root_loci(model, _require_root_locus(model), pmax)

    def asymptotes(self, pade: int | None = None) -> RootLocusAsymptotes:
        """Return the asymptotes of the root loci, with dead time approximated to order `pade`."""
        from mulcon.reports.root_locus import build_root_locus_asymptotes

        model = _create_rational_model(self._state, pade, "asymptotes")
        return build_root_locus_asymptotes(model, _require_root_locus(model))

    def lag(self) -> LagForm:
        """Return the plant as a lag of order k, whose inverse is `A0 s^k + ... + Ak`."""
        from mulcon.model.multivariable_lag import MultivariableLag
        from mulcon.reports.lags import LagForm

        lag = MultivariableLag.from_system(self._state.plant.g)
        return LagForm(order=lag.order, coefficients=lag.coefficients.copy())

    def _convert_loop_expressions(self, values: Iterable[MatrixLike], label: str) -> list[Expression]:
        """Return an expression for each loop from `values`: one for all, one each, or a list of either."""
        loop_values = arguments.broadcast_to_loops(tuple(values), label, self._state.size)
        return [arguments.convert_expression(self._state, value, label) for value in loop_values]

    def lag_decouple(self, *polynomials: MatrixLike) -> Self:
        """Decouple a lag by a minor loop, so that each loop's plant is one over its entry of `polynomials`.

        They must be in s, of the lag's order. This sets H and K1 = A0, and removes any offset.
        """
        from mulcon.reports.lags import report_lag_design
        from mulcon.synthesis.lag_designs import decouple_lag

        state = decouple_lag(
            self._state, self._convert_loop_expressions(polynomials, "a polynomial")
        ).validate()
        return self._make_successor(state, report_lag_design(self._state, state))

    def lag_intercepts(
        self, *intercepts: complex | Iterable[complex], by: Literal["minor", "dyadic", "constant"] = "minor"
    ) -> Self:
        """Place the `intercepts` of a lag's root loci `by` a minor loop, a dyadic lead or a constant K1.

        They are in the order in which `asymptotes` lists the eigenvalues. The directions do not change.
        """
        from mulcon.analysis.algebra.root_locus import get_root_locus
        from mulcon.reports.lags import report_intercept_design
        from mulcon.synthesis.lag_designs import InterceptPlacement

        by = arguments.validate_choice(by, "by", ("minor", "dyadic", "constant"))
        values = map(
            _validate_intercept, arguments.broadcast_to_loops(intercepts, "an intercept", self._state.size)
        )
        placement = InterceptPlacement(self._state)
        assign = {
            "minor": placement.assign_by_minor_loop,
            "dyadic": placement.assign_by_dyadic_lead,
            "constant": placement.assign_by_constant,
        }[by]
        state = assign(np.array(list(values), complex)).validate()
        locus = get_root_locus(state.with_controller(sampling=None).loop)
        has_spread = by == "constant" and not placement.has_distinct_eigenvalues
        return self._make_successor(state, report_intercept_design(self._state, state, locus, has_spread))

    def lag_pi(self, p: float, c: float) -> Self:
        """Give a first-order lag the PI controller that puts every loop's poles at `-p` and `-c`."""
        from mulcon.reports.lags import report_lag_design
        from mulcon.synthesis.lag_designs import design_lag_pi

        p, c = arguments.validate_positive(p, "p"), arguments.validate_nonnegative(c, "c")
        state = design_lag_pi(self._state, p, c).validate()
        return self._make_successor(state, report_lag_design(self._state, state))

    def lag_dyadic(self, omegas: PerLoop, controllers: MatrixLike | Iterable[MatrixLike]) -> Self:
        """Make mode j of a second-order lag the single loop `controllers[j] / (s^2 + g_j s + omegas[j])`.

        The modes are those of `A0^-1 (A1 + H1)`, by decreasing eigenvalue g. This sets K0, K1 and K2 = I.
        """
        from mulcon.reports.lags import report_lag_design, tabulate_dyadic_modes
        from mulcon.synthesis.lag_designs import compute_damping_modes, design_lag_dyadic

        loop_omegas = arguments.broadcast_to_loops([omegas], "an omega", self._state.size)
        numbers = [arguments.validate_number(omega, "an omega") for omega in loop_omegas]
        functions = self._convert_loop_expressions([controllers], "a controller")
        state = design_lag_dyadic(self._state, numbers, functions).validate()
        table = tabulate_dyadic_modes(compute_damping_modes(state), numbers, functions)
        return self._make_successor(state, report_lag_design(self._state, state, table))
