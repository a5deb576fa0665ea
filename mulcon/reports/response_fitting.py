"""The report of `fit` on a measured frequency response."""

from dataclasses import replace

import numpy as np

from mulcon.identification.response_fit import RESONANT_DAMPING, EntryFit, FitMatrix
from mulcon.identification.response_model import count_conjugate_roots
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.numerics.arrays import Complex, Real
from mulcon.render.figure import Chart, Figure
from mulcon.render.result import Block, Note, Result, Table
from mulcon.reports.family import describe_error_bound
from mulcon.reports.fitting import (
    FIT_EXPORT_HINT,
    build_decimated_curve,
    build_estimates_table,
    build_fitted_entries,
    build_fitted_family_note,
    compute_fit_window,
    serialize_fitted_entries,
)
from mulcon.reports.formatting import (
    format_compact,
    format_count,
    format_list,
    format_number,
    get_frequency_display,
)

#: An entry whose RMS relative error is above this is named in a warning.
_LARGE_ERROR = 0.1
#: An entry with more poles and zeros than this is summarized in the table.
_MAX_SHOWN_ROOTS = 6
_MAX_SHOWN_MODES = 50
#: In dB below the data. A smaller error is drawn at this level, so that it does not compress the rest.
_MAX_ERROR_DEPTH = 60

#: The frequency and the damping of each resonance.
type ModeList = list[dict[str, float]]


def report_response_fit(
    state: DesignState, data: MeasuredSystem, fits: FitMatrix, order: int | None, had_family: bool
) -> Result:
    """Return the report on `fits` to `data`, which have become the plant of `state`.

    `order` is the one that was requested. `had_family` says whether `vary` was in effect before the fit.
    """
    plant, response = state.plant, state.plant.g.evaluate(1j * data.w)
    rms = np.sqrt(np.mean(np.abs(response - data.values) ** 2, axis=(0, 2)))
    deviations = np.sqrt(np.var(data.values, axis=0).mean(axis=1))
    percentages = 100 * (1 - rms / np.where(deviations > 0, deviations, np.nan))
    scores = tuple(
        (name, format_number(error, 3), f"{percent:.1f}%")
        for name, error, percent in zip(plant.outputs, rms, percentages)
    )
    estimates = [[fit.chosen.create_estimate() for fit in row] for row in fits]
    modes = [[_list_modes(fit) for fit in row] for row in fits]
    blocks: tuple[Block, ...] = (
        _build_response_figure(plant, data.w, data.values, response),
        Note(f"{plant.name}: fitted to {len(data.w):,} frequencies", "heading"),
        _abbreviate_models(build_estimates_table(estimates, plant), fits),
        *_build_mode_tables(state, modes),
        Table(("output", "rms error", "fit"), scores),
        Note(f"The bound on the model's error is {describe_error_bound(state)}. Verdicts include it."),
        build_fitted_family_note(percentages)
        if state.family.parameters
        else Note("The model is now the plant.", "quiet"),
        *([Note("What was set by 'vary' stays in the family too.", "quiet")] if had_family else []),
    )
    entries = serialize_fitted_entries(build_fitted_entries(estimates))
    return Result(
        data={"entries": entries, "modes": modes, "rms": rms, "fit": percentages},
        warnings=(*_list_misfit_warnings(plant, data, response, order), *plant.warnings),
        blocks=blocks,
        is_text_primary=True,
    )


def _build_response_figure(plant: Plant, w: Real, data: Complex, model: Complex) -> Figure:
    """Chart the magnitudes of `data`, of `model` and of their difference against `w`, for each entry."""
    charts = []
    for i, j in np.ndindex(data.shape[1:]):
        decibels = 20 * np.log10(np.abs([data[:, i, j], model[:, i, j], data[:, i, j] - model[:, i, j]]))
        decibels[2] = np.maximum(decibels[2], decibels[0] - _MAX_ERROR_DEPTH)
        curves = tuple(
            build_decimated_curve(w, values, label, series)
            for series, (label, values) in enumerate(zip(("data", "model", "error"), decibels))
        )
        window = compute_fit_window(float(w[0]), float(w[-1]), curves)
        charts.append(Chart(f"{plant.inputs[j]} → {plant.outputs[i]}", curves, window, remarks=("dB",)))
    unit = f"rad/{plant.time_unit or 'time'}"
    return Figure("Fit to the frequency response", tuple(charts), data.shape[2], unit, FIT_EXPORT_HINT)


def _list_modes(fit: EntryFit) -> ModeList:
    """Return the natural frequency and the damping ratio of each resonance of `fit`, the slowest first."""
    poles = sorted(fit.chosen.poles.tolist(), key=abs)
    modes = ({"frequency": abs(pole), "damping": -pole.real / abs(pole)} for pole in poles)
    return [mode for mode in modes if abs(mode["damping"]) < RESONANT_DAMPING]


def _abbreviate_models(table: Table, fits: FitMatrix) -> Table:
    """Return `table` with counts of poles and zeros for each of `fits` that is too long to read."""
    column, rows = table.columns.index("model"), []
    for cells, fit in zip(table.rows, (fit for row in fits for fit in row)):
        model = fit.chosen.model
        counts = {
            "pole": model.order,
            "zero": count_conjugate_roots(model.zeros),
            "integrator": max(model.integrators, 0),
        }
        summary = ", ".join(format_count(count, noun) for noun, count in counts.items() if count)
        is_long = counts["pole"] + counts["zero"] > _MAX_SHOWN_ROOTS
        rows.append((*cells[:column], summary, *cells[column + 1 :]) if is_long else cells)
    return replace(table, rows=tuple(rows))


def _build_mode_tables(state: DesignState, modes: list[list[ModeList]]) -> list[Block]:
    """Return a table of `modes`, which are by output and input of `state`; or nothing if there are none."""
    plant, unit = state.plant, get_frequency_display(state)
    rows = [
        (
            "" if index else f"{plant.inputs[j]} → {plant.outputs[i]}",
            format_compact(mode["frequency"] * unit.scale, 4),
            format_compact(mode["damping"], 2),
        )
        for i, j in np.ndindex(plant.g.shape)
        for index, mode in enumerate(modes[i][j])
    ]
    if len(rows) > _MAX_SHOWN_MODES:
        rows[_MAX_SHOWN_MODES - 1 :] = [(f"{len(rows) - _MAX_SHOWN_MODES + 1} more", "", "")]
    return [Table(("resonances", unit.name, "damping"), tuple(rows))] if rows else []


def _list_misfit_warnings(
    plant: Plant, data: MeasuredSystem, response: Complex, order: int | None
) -> list[str]:
    """Return warnings about the entries of `data` that the model's `response` misses or extrapolates."""
    relative_errors = np.nan_to_num(np.abs(response - data.values) / np.abs(data.values))
    rms_errors = np.sqrt(np.mean(np.minimum(relative_errors, 1) ** 2, axis=0))
    misfits = [
        f"{plant.inputs[j]} → {plant.outputs[i]} by {format_compact(100 * rms_errors[i, j], 2)}%"
        for i, j in np.argwhere(rms_errors > _LARGE_ERROR)
    ]
    remedy = "Its error bound covers that, and limits the gain of a design."
    if order:
        remedy += " Without 'order' it may fit better."
    if not data.unstable_pole_count:
        remedy += " If the plant is unstable, its file must give 'unstable_poles'."
    warnings = [f"the model misses {format_list(misfits, max_items=4)}. {remedy}"] if misfits else []
    if not data.has_low_frequency_asymptote.all():
        warnings.append(
            "the response has not settled at the lowest frequency, so steady-state gains are extrapolated."
        )
    return warnings
