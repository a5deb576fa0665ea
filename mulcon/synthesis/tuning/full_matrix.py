"""The full structure, `K = KP + KI/s + KD s/(tf s + 1)`. It is stored as K1, with unit loop gains."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.analysis.nyquist.contour import get_corner_frequencies
from mulcon.model.control.elements import LoopController, get_default_filter_time
from mulcon.model.design import DesignState
from mulcon.model.expressions.formula import LAPLACE_VARIABLE, ONE_FORMULA, ZERO_FORMULA, Formula
from mulcon.model.settings import TuningRequest
from mulcon.model.timebase import convert_s_to_w
from mulcon.numerics.arrays import Real
from mulcon.numerics.linear_algebra import compute_unit_free_factors
from mulcon.numerics.tolerances import NEAR_AXIS_DIRECTION, TINY
from mulcon.synthesis.bandwidth import estimate_usable_bandwidth
from mulcon.synthesis.compensator_candidates import iter_decoupler_candidates, list_pairing_candidates
from mulcon.synthesis.compensators import evaluate_uncompensated_plant
from mulcon.synthesis.tuning.diagonal import DiagonalForms
from mulcon.synthesis.tuning.evaluation import find_integrating_loops
from mulcon.synthesis.tuning.registry import is_filter_tuned
from mulcon.synthesis.tuning.structures import (
    ControllerStructure,
    DerivedParameter,
    ParameterValues,
    PidMatrix,
    TunedParameter,
    compute_time_range,
)

#: The gain matrices of each form.
_GAIN_NAMES = {"p": ("kp",), "pi": ("kp", "ki"), "pid": ("kp", "ki", "kd")}
#: The number of attempts at stable diagonal controllers behind each constant K1.
_ATTEMPT_COUNT = 5


def build_matrix_structure(design: DesignState, request: TuningRequest) -> ControllerStructure:
    """Return the structure of a full P, PI or PID matrix for `design`, in the form that `request` names.

    The parameters are the entries of KP, KI and KD, and then the filter time if that is tuned. Unless it is
    given or tuned, the filter time is td/10, where td is `|KD| / |KP|` in the Frobenius norm and in
    balanced units.
    """
    gain_names = _GAIN_NAMES[next(target.form for target in request.targets if target)]
    positions = list(np.ndindex(len(design.plant.inputs), design.size))
    names = [[f"{name} {i} {j}" for i, j in positions] for name in gain_names]
    gains = [list(map(Formula.from_parameter, matrix)) for matrix in names]
    s, tf = LAPLACE_VARIABLE, Formula.from_number(request.tf) if request.tf else Formula.from_parameter("tf")
    terms = [ONE_FORMULA, 1 / s, s / (tf * s + 1)]
    entries = {
        position: sum((gain * term for gain, term in zip(entry_gains, terms)), ZERO_FORMULA)
        for position, *entry_gains in zip(positions, *gains)
    }

    def apply_values(values: ParameterValues) -> DesignState:
        """Return the design whose K1 is the matrix with `values`."""
        k1 = tuple(
            tuple(entries[i, j].substitute(values) for j in range(design.size))
            for i in range(len(design.plant.inputs))
        )
        k2 = (LoopController(),) * design.size
        return design.with_controller(k1=k1, k2=k2).with_settings(request=request)

    def build_matrix(values: ParameterValues) -> PidMatrix:
        """Return the whole controller with `values`, including any postcompensator."""
        matrices = np.zeros((3, len(positions)))
        matrices[: len(names)] = [[values[name] for name in matrix] for matrix in names]
        kp, ki, kd = matrices.reshape(3, -1, design.size) * get_loop_or_placeholder(design).post
        return PidMatrix(kp, ki, kd, request.tf or values.get("tf"))

    # A constant matrix seldom needs these.
    get_diagonals = cache(partial(_list_diagonal_forms, design, request))
    has_free_filter = "kd" in gain_names and not request.tf
    tunes_filter = has_free_filter and is_filter_tuned(request)

    def fit_parameters(start: DesignState) -> Real:
        """Return the parameters that best fit the controller of `start`."""
        filter_time = request.tf or _infer_filter_time(start)
        return np.append(_fit_gains(start, len(gain_names), filter_time), [filter_time] * tunes_filter)

    def iter_starts() -> Iterator[Real | None]:
        """Yield the present controller if it suits, then diagonal ones behind constant compensators."""
        is_chosen = design.controller.k1 and design.has_chosen_gains
        if is_chosen and ("ki" not in gain_names or find_integrating_loops(design).all()):
            yield fit_parameters(design)
        diagonals = get_diagonals()
        for starts in zip(*(islice(diagonal.iter_new_starts(), _ATTEMPT_COUNT) for diagonal in diagonals)):
            for diagonal, start in zip(diagonals, starts):
                yield None if start is None else fit_parameters(diagonal.structure.build_design(start))

    typical = (
        [1.0] * len(positions)
        if len(names) == 1
        else fit_parameters(get_diagonals()[0].structure.typical_design).tolist()
    )
    flat_names = [name for matrix in names for name in matrix]
    parameters = [TunedParameter(name, value, is_gain=True) for name, value in zip(flat_names, typical)]
    derived = []
    if tunes_filter:
        time_range = compute_time_range(apply_values(dict(zip([*flat_names, "tf"], typical))))
        parameters.append(TunedParameter("tf", typical[-1], *time_range, is_logarithmic=True))
    elif has_free_filter:
        weights = _compute_entry_weights(design).ravel().tolist()
        kp_squared, _, kd_squared = (
            sum(((weight * gain) ** 2 for weight, gain in zip(weights, matrix)), ZERO_FORMULA)
            for matrix in gains
        )
        filter_time = get_default_filter_time(1) * (kd_squared / kp_squared) ** 0.5
        derived.append(DerivedParameter("tf", filter_time, get_diagonals()[0].time_range[0]))
    loops = list(range(design.size))
    return ControllerStructure(
        design, loops, parameters, {"K1": entries}, apply_values, iter_starts, (), derived, (), build_matrix
    )


def _compute_entry_weights(design: DesignState) -> Real:
    """Return the factors that convert the entries of K1 to the units that balance the plant of `design`."""
    s = NEAR_AXIS_DIRECTION * np.array([estimate_usable_bandwidth(get_loop_or_placeholder(design).g)])
    row_factors, column_factors = compute_unit_free_factors(evaluate_uncompensated_plant(design, s)[0])
    return 1 / (row_factors * column_factors).T


def _list_diagonal_forms(design: DesignState, request: TuningRequest) -> list[DiagonalForms]:
    """Return the diagonal forms of `request` behind a few constant compensators for `design`."""
    bare = design.without_controllers()
    candidates = [
        *iter_decoupler_candidates(bare, (0,)),
        *(list_pairing_candidates(bare)[:1] if len(bare.plant.inputs) >= bare.size else ()),
        *iter_decoupler_candidates(bare, (1,)),
    ]
    return [DiagonalForms(candidate.design, replace(request, full=False)) for candidate in candidates]


def _fit_gains(design: DesignState, matrix_count: int, filter_time: float) -> Real:
    """Return the first `matrix_count` of KP, KI and KD that best fit `K1 K2` of `design`, in least squares.

    The fit is exact if that controller has this structure, with `filter_time`.
    """
    loop = design.loop
    slowest, fastest = get_corner_frequencies(loop)
    s = 1j * np.geomspace(slowest / 30, min(fastest, loop.nyquist_frequency / 2), 20)
    variable = convert_s_to_w(s, loop.period)
    basis = np.column_stack([np.ones_like(s), 1 / variable, variable / (filter_time * variable + 1)])
    values = (loop.k1.evaluate(s) * loop.evaluate_k2(s)[:, None, :]).reshape(len(s), -1)
    weights = 1 / (np.linalg.norm(values, axis=1, keepdims=True) + TINY)
    matrix, right_side = (
        np.vstack([side.real, side.imag]) for side in (weights * basis[:, :matrix_count], weights * values)
    )
    norms = np.linalg.norm(matrix, axis=0)
    return np.asarray(np.linalg.lstsq(matrix / norms, right_side)[0] / norms[:, None])


def _infer_filter_time(design: DesignState) -> float:
    """Return the shortest lag in the controller of `design`, or a twentieth of the plant's time scale."""
    entries = [
        *(entry for row in design.require_k1() for entry in row),
        *(controller.shape for controller in design.controller.k2),
    ]
    lags = [
        factor[0] / factor[1]
        for entry in entries
        if entry.variable == "s"
        for term in entry.numerator
        for factor in term.rational.denominator
        if len(factor) == 2 and factor[0] * factor[1] > 0
    ]
    return min(lags, default=0.05 / estimate_usable_bandwidth(design.loop.g))
