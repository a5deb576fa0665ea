"""The forms in which a plant document gives a model: entries, N over d, state space, or a lag."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mulcon.errors import MulconError, attach_span
from mulcon.io.document import DocumentFields, DocumentNode, read_matrix, read_numeric_matrix
from mulcon.model.expressions.expression import ONE, Expression, ExpressionMatrix
from mulcon.model.realization import Realization
from mulcon.model.systems.declared_order import DeclaredOrderModel, RoundedFraction, realize_declared_order
from mulcon.model.systems.laurent import POLE_RANK_TOLERANCE, MatrixPole
from mulcon.model.systems.quotient_matrix import ExpressionSystem, build_expression_system
from mulcon.model.systems.system import StateSpace, System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.model.timebase import compute_growth_rate, count_whole_periods, rewrite_in_operator
from mulcon.numerics.arrays import Complex, Real

MAX_LAG_ORDER = 10
#: Rounding may split one pole by this relative distance, and raise a singular value of its residue to this.
_MAX_SPLIT_DISTANCE, _MAX_SPURIOUS_RESIDUE = 0.02, 0.05
#: How far rounding may move a pole off the stability boundary: in damping ratio, or in |z|.
_BOUNDARY_TOLERANCE = 3e-3
#: The largest relative error of a number that is printed to four digits.
_FOUR_DIGIT_ERROR = 5e-4
_IMPROPER_REMEDY = "No real plant is improper: add the fast lags that were left out."


class PlantSystems(NamedTuple):
    """The systems from the inputs and from the loads to the outputs, and warnings about them."""

    g: System
    gl: System | None
    warnings: tuple[str, ...] = ()


class ModelForm(NamedTuple):
    """One way to give a model in a document."""

    required_keys: tuple[str, ...]
    optional_keys: tuple[str, ...]
    #: Takes the fields, and the sampling period or zero.
    read_systems: Callable[[DocumentFields, float], PlantSystems]


def _read_entry_form(fields: DocumentFields, period: float) -> PlantSystems:
    """Return the model that `fields` give entry by entry, as G. `period` is zero if it is continuous."""
    g = _read_expression_system(fields["G"], period)
    warnings = _list_split_pole_warnings(g) if isinstance(g, TransferMatrix) else ()
    return PlantSystems(g, _read_load_system(fields, period), warnings)


def _read_load_system(fields: DocumentFields, period: float) -> System | None:
    """Return the load model GL in `fields` with the sampling `period`, or None if there is none."""
    return _read_expression_system(fields["GL"], period) if "GL" in fields else None


def _read_expression_system(node: DocumentNode, period: float) -> ExpressionSystem:
    """Return the proper matrix in `node`. If `period` is zero, its denominators may have dead time."""
    entries = read_matrix(node)
    if period or not any(entry.denominators for row in entries for entry in row):
        return _build_transfer_matrix(node, entries, period)
    with attach_span(node.span):
        if not (system := build_expression_system(entries)).is_proper:
            raise MulconError(f"an entry of {node.name} has more zeros than poles", _IMPROPER_REMEDY)
        _ = system.poles  # refuses, at load time, a plant whose poles cannot be counted
        return system


def _build_transfer_matrix(node: DocumentNode, entries: ExpressionMatrix, period: float) -> TransferMatrix:
    """Return `entries` as a proper system with the sampling `period`. Errors point at `node`."""
    with attach_span(node.span):
        if period and any(entry.variable == "s" for row in entries for entry in row):
            remedy = "Write it in z or w; or leave dt out, and use 'sample'."
            raise MulconError(f"dt makes the model discrete, but {node.name} is in s", remedy)
        rows = tuple(
            tuple(rewrite_in_operator(entry, period, bool(period)) for entry in row) for row in entries
        )
        system = TransferMatrix(rows, period)
        for term in system.terms:
            if term.zpk.relative_degree < 0:
                cause = f"entry ({term.row + 1}, {term.column + 1}) of {node.name} has more zeros than poles"
                raise MulconError(cause, _IMPROPER_REMEDY)
        return system


def _list_split_pole_warnings(g: TransferMatrix) -> tuple[str, ...]:
    """Return a warning if rounding may have split a pole of `g` into two that no controller can separate.

    That matters if the pole is unstable, or as near to the boundary as an integrator or an undamped mode.
    """
    period = g.period
    poles = [
        pole
        for pole in g.distinct_poles
        if _compute_boundary_offset(pole, period) >= -_compute_offset_tolerance(pole, period)
    ]
    remedy = "give the plant as N over d, or in state space."
    if any(
        _compute_boundary_offset(pole, period) >= -POLE_RANK_TOLERANCE and pole.is_doubtful for pole in poles
    ):
        return (
            "entries share a pole that is not stable, and only digits beyond the eighth say whether it "
            f"counts once or twice. No loop can be called stable: {remedy}",
        )
    split_poles = [pole for pole in poles if _has_spurious_rank(pole, period)]
    split_poles += [a for a, b in combinations(poles, 2) if _may_be_one_pole(a, b, period)]
    if not split_poles:
        return ()
    is_unstable = any(
        _compute_boundary_offset(pole, period) > _compute_offset_tolerance(pole, period)
        for pole in split_poles
    )
    return (
        f"two {'unstable poles' if is_unstable else 'poles at the stability boundary'} nearly coincide, "
        f"and count as two. If they are one pole that rounding has split, {remedy}",
    )


def _compute_boundary_offset(pole: MatrixPole, period: float) -> float:
    """Return how far `pole` is beyond the stability boundary: about minus its damping ratio, or `|z| - 1`."""
    return compute_growth_rate(pole.value, period) / 2 * (period or 1 / (abs(pole.value) or 1))


def _compute_offset_tolerance(pole: MatrixPole, period: float) -> float:
    """Return how far rounding may move `pole` off the stability boundary. Clustered roots in z move more."""
    if not period:
        return _BOUNDARY_TOLERANCE
    roots = max((term.zpk.poles for term in pole.terms), key=len)
    condition = _compute_condition_number(pole, roots[~pole.match_roots(roots)], period)
    return min(max(_BOUNDARY_TOLERANCE, _FOUR_DIGIT_ERROR * condition), _MAX_SPLIT_DISTANCE)


def _compute_condition_number(pole: MatrixPole, roots: Complex, period: float) -> float:
    """Return the factor by which the terms of the polynomial in z with `roots` exceed its value at `pole`."""
    z, roots_in_z = 1 + period * pole.value, 1 + period * roots
    return float(((abs(z) + np.abs(roots_in_z)) / np.abs(z - roots_in_z)).prod())


def _has_spurious_rank(pole: MatrixPole, period: float) -> bool:
    """Return whether the degree of `pole` rests on a singular value small enough to come from rounding."""
    if pole.degree <= max(pole.orders):
        return False
    condition = (
        max(_compute_condition_number(pole, term.zpk.zeros, period) for term in pole.terms) if period else 0
    )
    threshold = min(max(_MAX_SPURIOUS_RESIDUE, _FOUR_DIGIT_ERROR * condition), 0.5)
    return bool(pole.singular_values[pole.degree - 1] < threshold)


def _may_be_one_pole(a: MatrixPole, b: MatrixPole, period: float) -> bool:
    """Return whether the distinct poles `a` and `b` may be differently rounded copies of one."""
    z_rounding = _BOUNDARY_TOLERANCE / period if period else 0
    if abs(a.value - b.value) >= max(_MAX_SPLIT_DISTANCE * abs(a.value), z_rounding):
        return False
    # Two poles of one entry are intended, as are the close modes of a flexible structure.
    entries_a, entries_b = ({(term.row, term.column) for term in pole.terms} for pole in (a, b))
    return _compute_boundary_offset(a, period) > _BOUNDARY_TOLERANCE or not entries_a & entries_b


def _read_polynomial_form(fields: DocumentFields, period: float) -> PlantSystems:
    """Return the model that `fields` give as N over d, realised with the order that d declares."""
    numerators, d = read_matrix(fields["N"]), fields["d"].parse_expression()
    if not d.numerator or not _is_polynomial(d):
        raise fields["d"].create_error("d must be a polynomial, and not zero")
    if not all(_is_polynomial(entry) for row in numerators for entry in row):
        remedy = "Give a plant with dead times or fractions as G."
        raise fields["N"].create_error("N must hold polynomials", remedy)
    with attach_span(fields["N"].span):
        entries = tuple(tuple(numerator / d for numerator in row) for row in numerators)
    system = _build_transfer_matrix(fields["N"], entries, period)
    reciprocal = _build_transfer_matrix(fields["d"], ((ONE / d,),), period)
    model = realize_declared_order(system, reciprocal, RoundedFraction(numerators, d, period))
    return PlantSystems(model.system, _read_load_system(fields, period), _list_order_warnings(model))


def _is_polynomial(entry: Expression) -> bool:
    """Return whether `entry` has neither a denominator nor a dead time."""
    return not (entry.denominators or any(term.delay or term.rational.denominator for term in entry.terms))


def _list_order_warnings(model: DeclaredOrderModel) -> tuple[str, ...]:
    """Return a warning if `model` was refitted, or has more poles than d declares."""
    order = len(model.system.poles.values)
    if not model.relative_change:
        warning = (
            f"N/d is taken as it is, with order {order}, as no plant near it was found with the order "
            "that d declares. If d is more than a common denominator, give more digits."
        )
        return (warning,) if model.surplus_pole_count else ()
    effect = (
        f"That changes an entry's response by up to {100 * model.relative_change:.2g}%, "
        "and each verdict is checked against it."
    )
    if model.surplus_pole_count:
        return (f"N/d is refitted so that only stable poles are repeated, with order {order}. {effect}",)
    return (f"N/d is refitted to the order that d declares, {order}. {effect}",)


def _read_state_space_form(fields: DocumentFields, period: float) -> PlantSystems:
    """Return the model that `fields` give as A, B, C, D and BL, with dead times at its inputs and outputs."""
    if (a := read_numeric_matrix(fields["A"])).shape[0] != a.shape[1]:
        raise fields["A"].create_error(f"A has {a.shape[1]} columns, but needs {len(a)}")
    b = read_numeric_matrix(fields["B"], row_count=len(a))
    c = read_numeric_matrix(fields["C"], column_count=len(a))
    d: Real = np.zeros((len(c), b.shape[1]))
    if "D" in fields and fields["D"].value != "0":
        d = read_numeric_matrix(fields["D"], *d.shape)
    output_delays = _read_dead_times(fields.get("output_delays"), len(c), period)[:, None]

    def build_system(b: Real, d: Real, input_delays: Real) -> StateSpace:
        """Return the system with the file's A, C and output delays, and with `b`, `d` and `input_delays`."""
        # A discrete system is held in the delta operator.
        matrices = ((a - np.eye(len(a))) / period, b / period) if period else (a, b)
        return StateSpace(Realization(*matrices, c, d), period, output_delays + input_delays)

    g = build_system(b, d, _read_dead_times(fields.get("input_delays"), b.shape[1], period))
    if "BL" not in fields:
        return PlantSystems(g, None)
    bl = read_numeric_matrix(fields["BL"], row_count=len(a))
    return PlantSystems(g, build_system(bl, np.zeros((len(c), bl.shape[1])), np.zeros(bl.shape[1])))


def _read_dead_times(node: DocumentNode | None, count: int, period: float) -> Real:
    """Return `count` dead times from `node`, which may give one for all. Each is a multiple of `period`."""
    if node is None:
        return np.zeros(count)
    times = np.array([item.parse_number() for item in node.get_items()])
    if len(times) not in (1, count) or (times < 0).any():
        raise node.create_error(f"{node.name} must be {count} times, none of them negative")
    if period and any(count_whole_periods(time, period) is None for time in times):
        raise node.create_error(f"the {node.name} of a discrete model must be multiples of dt, {period:g}")
    return np.broadcast_to(times, count)


def _read_lag_form(fields: DocumentFields, period: float) -> PlantSystems:
    """Return the multivariable lag whose inverse has the coefficient matrices in `fields`."""
    from mulcon.model.multivariable_lag import MultivariableLag
    from mulcon.numerics.linear_algebra import is_nearly_singular

    if period:
        raise fields["dt"].create_error("a lag is a continuous model", "Leave dt out, and use 'sample'.")
    if not 2 <= len(items := fields["lag"].get_items()) <= MAX_LAG_ORDER + 1:
        cause = f"lag must list from 2 to {MAX_LAG_ORDER + 1} matrices, not {len(items)}"
        raise fields["lag"].create_error(cause, "They are A0 ... Ak of G^-1 = A0 s^k + ... + Ak.")
    size = len(read_numeric_matrix(items[0]))
    coefficients = np.array(
        [read_numeric_matrix(item._replace(name=f"A{index}"), size, size) for index, item in enumerate(items)]
    )
    if is_nearly_singular(coefficients[0]):
        remedy = "Give the plant as G, or in state space."
        raise items[0].create_error("A0 is singular, so this is no lag", remedy)
    system = StateSpace(MultivariableLag(coefficients).realization)
    return PlantSystems(system, _read_load_system(fields, period))


MODEL_FORMS = (
    ModelForm(("G",), ("GL",), _read_entry_form),
    ModelForm(("N", "d"), ("GL",), _read_polynomial_form),
    ModelForm(("A", "B", "C"), ("D", "BL", "input_delays", "output_delays"), _read_state_space_form),
    ModelForm(("lag",), ("GL",), _read_lag_form),
)
