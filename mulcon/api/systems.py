"""Conversion from and to the systems of python-control and SciPy. Inputs are recognized by attributes."""

import math
import warnings
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np

from mulcon.analysis.algebra.operations import build_rational_design
from mulcon.analysis.inner_loop import require_no_predictor
from mulcon.errors import MulconError
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, ExpressionMatrix, build_constant_matrix
from mulcon.model.plant import require_model
from mulcon.model.systems.dead_time import apply_pade_to_matrix, realize_with_io_delays
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import rewrite_in_operator
from mulcon.numerics.arrays import Array
from mulcon.numerics.polynomials import build_real_factors, multiply_polynomials


def is_foreign_system(value: object) -> bool:
    """Return whether `value` is a linear system of python-control or SciPy."""
    return hasattr(value, "dt") and any(hasattr(value, name) for name in ("A", "num", "gain", "omega"))


def check_system_period(system: Any, period: float | None) -> None:
    """Refuse a discrete `system` whose period differs from `period`."""
    if period and system.dt and system.dt is not True and not math.isclose(system.dt, period):
        raise MulconError(f"this system's period is {system.dt:g}, not {period:g}")


def convert_system_to_document(system: Any) -> dict[str, Any]:
    """Return the keys of a plant file for `system`, with any names that it has for its signals."""
    if hasattr(system, "omega"):
        document: dict[str, Any] = {"data": _format_response_table(system)}
    elif hasattr(system, "A") and np.size(system.A):
        document = {name: np.atleast_2d(getattr(system, name)) for name in "ABCD"}
    else:
        document = {"G": format_system_entries(system)}
    if system.dt:
        document["dt"] = system.dt
    for key, attribute in (("inputs", "input_labels"), ("outputs", "output_labels")):
        if (names := getattr(system, attribute, None)) and not any("[" in name for name in names):
            document[key] = names
    return document


def format_system_entries(system: Any) -> list[list[str]]:
    """Return the entries of the transfer function `system` as strings in s or z. Roots stay as factors."""
    variable = "z" if system.dt else "s"
    if hasattr(system, "gain"):
        numerator_text, denominator_text = (
            _format_root_factors(roots, variable) for roots in (system.zeros, system.poles)
        )
        if (gain := np.asarray(system.gain)).size != 1 or gain.imag.any():
            raise MulconError(f"the gain must be one real number, not {system.gain}")
        return [[f"{float(gain.real.item())!r}*{numerator_text}/({denominator_text})"]]
    if hasattr(system, "num_array") or isinstance(getattr(system, "num", None), list):
        return [
            [format_polynomial_fraction(*pair, variable) for pair in zip(*rows)]
            for rows in zip(system.num, system.den)
        ]
    if hasattr(system, "num"):
        return [
            [format_polynomial_fraction(numerator, system.den, variable)]
            for numerator in np.atleast_2d(system.num)
        ]
    if hasattr(system, "A") and not np.size(system.A):
        return [[repr(gain) for gain in row] for row in np.atleast_2d(system.D).tolist()]
    raise MulconError("a system must be a transfer function here", "Convert it with control.tf.")


def format_polynomial_fraction(numerator: Any, denominator: Any, variable: str) -> str:
    """Return `numerator` over `denominator`, coefficients in falling powers of `variable`, as a string."""
    return f"{_format_polynomial(numerator, variable)}/{_format_polynomial(denominator, variable)}"


def _format_polynomial(coefficients: Any, variable: str) -> str:
    """Return the real `coefficients`, in falling powers of `variable`, as a string in parentheses."""
    values = np.atleast_1d(np.asarray(coefficients, object))
    if values.ndim != 1 or not all(isinstance(value, Real) for value in values):
        raise MulconError("a numerator or denominator must be a list of real coefficients")
    ascending = list(enumerate(map(float, values[::-1])))
    terms = [f"{c!r}*{variable}^{power}" if power else repr(c) for power, c in reversed(ascending) if c]
    return f"({'+'.join(terms).replace('+-', '-') or '0'})"


def _format_root_factors(roots: Array, variable: str) -> str:
    """Return the product of the real factors in `variable` whose zeros are `roots`."""
    if np.ndim(roots) != 1 or not np.isfinite(roots).all():
        raise MulconError("zeros and poles must each be a list of finite numbers")
    return "*".join(["1", *(_format_polynomial(factor, variable) for factor in build_real_factors(roots))])


def _format_response_table(system: Any) -> str:
    """Return the frequency response data of `system` as a table that a plant file's `data` accepts."""
    from mulcon.io.tables.response import ResponseTable

    return ResponseTable(system.omega, np.moveaxis(system.frdata, 2, 0), "").text


def build_controller_system(state: DesignState, pade: int | None) -> Any:
    """Return the K of `state`, from errors to plant inputs: in state space or, if improper, as a fraction.

    Continuous dead time needs the order `pade`. Set-point weights and filters, feedforward and limits are no
    part of K, and cause a Python warning. A minor loop or a predictor is refused.
    """
    if state.controller.has_forward_blocks or state.controller.limits:
        message = "K is the feedback alone, without set-point weights or filters, feedforward or limits."
        warnings.warn(f"{message} export('design.py') writes those too.", stacklevel=4)
    if state.controller.minor:
        raise MulconError(
            "with a minor loop, the controller acts on y as well as on the error, so it is not one K",
            "export('design.py') writes both K and H.",
        )
    require_no_predictor(
        state,
        "K contains an internal feedback loop",
        "export('design.py') writes K with the predictor in it.",
    )
    state.require_k1()
    period, entries = (
        state.period,
        state.controller.tustin_equivalent.compute_error_transfer(),
    )
    if period:
        entries = tuple(tuple(rewrite_in_operator(entry, period, True) for entry in row) for row in entries)
    elif any(
        entry.denominators or any(term.delay for term in entry.terms) for row in entries for entry in row
    ):
        entries = apply_pade_to_matrix(entries, require_pade_order(pade))
    k = TransferMatrix(entries, period)
    return _export_state_space(k) if k.is_proper else _export_transfer_function(entries)


def build_plant_system(state: DesignState, pade: int | None) -> Any:
    """Return the G of `state` in state space, behind any hold. Continuous dead time needs `pade`."""
    require_model(state.plant.g, "a system for python-control")
    plant_state = DesignState.from_plant(state.plant).with_sampling(state.sampling)
    plant_state = plant_state.with_k1(build_constant_matrix(np.ones(state.plant.g.shape).T))  # any K1 will do
    needs_pade = state.sampling is None and any(state.plant.g.delays)
    return _export_state_space(
        build_rational_design(plant_state, require_pade_order(pade) if needs_pade else None).g
    )


def require_pade_order(order: int | None) -> int:
    """Return the Pade `order`, which python-control needs for dead time. Raise MulconError if it is None."""
    if order is None:
        raise MulconError("python-control has no dead time", "Ask for an approximation, as with pade=4.")
    return order


def _export_state_space(system: System) -> Any:
    """Return `system`, which has no dead time, as a python-control system in state space."""
    if (realization := realize_with_io_delays(system)) is None:
        raise MulconError("the poles of this system lie too close together for an accurate state-space form")
    return _import_python_control().ss(
        realization.core.a, realization.core.b, realization.core.c, realization.core.d, realization.period
    )


def _export_transfer_function(entries: ExpressionMatrix) -> Any:
    """Return the rational `entries` as a python-control transfer function."""

    def get_coefficients(entry: Expression) -> tuple[Any, Any]:
        """Return the numerator and the denominator of `entry`, in falling powers."""
        if not entry.terms:
            return [0.0], [1.0]
        rational = entry.combine_terms().terms[0].rational
        numerator, denominator = map(multiply_polynomials, (rational.numerator, rational.denominator))
        return rational.gain * numerator, denominator

    pairs = [[get_coefficients(entry) for entry in row] for row in entries]
    return _import_python_control().tf(*([[pair[side] for pair in row] for row in pairs] for side in (0, 1)))


def _import_python_control() -> Any:
    """Return the module `control`, or raise an error that says how to install it."""
    try:
        return import_module("control")
    except ImportError:
        raise MulconError("this needs python-control", "Install it: pip install control") from None
