"""A design as rational functions: the plant, the closed loop, the exact loci and sequential closing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, override

import numpy as np

from mulcon.analysis.algebra.factoring import IllConditionedFactors, evaluate_factored, extend_to_poles
from mulcon.analysis.algebra.operations import RationalModel, SequentialClosing
from mulcon.analysis.frequencies import sample_plot_range
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.design import DesignState
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.spectrum import Spectrum
from mulcon.model.timebase import convert_operator_to_s, convert_s_to_operator
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.tolerances import EQUALITY_TOLERANCE
from mulcon.render.figure import Curve, Figure, Plane
from mulcon.render.result import Block, Cell, MatrixBlock, Note, Result, Table
from mulcon.reports.base import AnalysisResult, collect_json_fields
from mulcon.reports.blocks import build_design_data
from mulcon.reports.formatting import (
    format_count,
    format_frequency_unit,
    format_list,
    format_loop_label,
    format_loop_list,
    format_subscript,
)
from mulcon.reports.formulas import FormulaFormatter
from mulcon.reports.plot_windows import (
    CRITICAL_POINT_MARK,
    CRITICAL_POINT_WINDOW,
    compute_bounding_window,
    mask_away_from_axis_poles,
)

#: A matrix with longer rows, in characters, is listed entry by entry.
_MAX_MATRIX_WIDTH = 68


class RationalFunction(NamedTuple):
    """A transfer function in lowest terms, in s, z or w."""

    #: With 13 digits, as it can be typed.
    text: str
    gain: float
    zeros: Complex
    poles: Complex
    #: Coefficients, highest power first. The denominator is monic.
    numerator: Real
    denominator: Real


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RationalResult(AnalysisResult):
    """A result that is computed from a design without continuous dead time."""

    #: The order of the Pade approximation of each dead time, or None if the result is exact.
    pade: int | None
    _model: RationalModel

    @property
    def _formatter(self) -> FormulaFormatter:
        """The formatter for formulas in the design's variable: s, z or w."""
        return FormulaFormatter.from_design(self._model.original)

    def _format_title(self, title: str) -> str:
        """Return the `title` of a figure, with the Pade order if there is one."""
        return f"{title}, with Pade order {self.pade}" if self.pade else title

    def _assemble_report(self, blocks: Iterable[Block], extra_data: dict[str, Any] | None = None) -> Result:
        """Return a report of `extra_data` and the fields, and of `blocks` with notes on any approximation."""
        blocks, model = list(blocks), self._model
        if self.pade:
            text = f"Approximate: each dead time is replaced by its Pade form of order {self.pade}."
            blocks.append(Note(text, "caution"))
        elif model.requested_order:
            blocks.append(Note("No Pade order is needed here: this is exact.", "quiet"))
        if model.original.is_approximate:
            blocks.append(Note("This is of the true sampled loop, in z.", "quiet"))
        return Result(data=(extra_data or {}) | collect_json_fields(self), blocks=tuple(blocks))


def format_verdict_mismatch_warnings(
    design: DesignState, rational: DesignState, pade: int | None
) -> list[str]:
    """Return a warning if `design` and its `rational` model, of order `pade`, have different verdicts."""
    true, modelled = assess_stability(design.true_loop).kind, assess_stability(rational.true_loop).kind
    if true == modelled or "unknown" in (true, modelled):
        return []
    if pade:
        return [f"the closed loop is {true}, but with Pade order {pade} it is {modelled}. Raise the order."]
    return [f"the closed loop is {true}, but this model of it is {modelled}. Trust 'stability'."]


def format_rational_warnings(model: RationalModel, functions: Iterable[ZeroPoleGain] = ()) -> tuple[str, ...]:
    """Return warnings of ill-conditioned roots in `functions`, and of a verdict that `model` changes."""
    warnings = []
    if any(isinstance(function, IllConditionedFactors) for function in functions):
        warnings.append("round-off may have moved some roots of these factors, but not their product.")
    if model.design.plant is not model.original.plant:
        warnings += format_verdict_mismatch_warnings(model.original, model.design, model.pade)
    return tuple(warnings)


def _convert_function(formatter: FormulaFormatter, function: ZeroPoleGain) -> RationalFunction:
    """Return `function`, whose roots are in the operator, in the variable of `formatter`."""
    return RationalFunction(**formatter.build_function_data(function))


def _format_matrix(formatter: FormulaFormatter, name: str, entries: list[list[ZeroPoleGain]]) -> Block:
    """Return `entries` as the matrix `name` or, if that would be too wide, as a list."""
    texts = tuple(tuple(map(formatter.format_wrapped, row)) for row in entries)
    if sum(max(map(len, column)) + 2 for column in zip(*texts)) <= _MAX_MATRIX_WIDTH:
        return MatrixBlock(name, texts)
    indices = np.ndindex(len(texts), len(texts[0]))
    return Table(
        (),
        tuple((name.lower() + format_subscript(i, j), texts[i][j]) for i, j in indices),
        text_column_count=2,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlantFunctions(RationalResult):
    """The plant as rational functions, behind its hold if it is sampled."""

    #: Each entry in lowest terms: as text, and as numbers.
    g: list[list[str]]
    factors: list[list[RationalFunction]]
    #: The coefficients of each entry's numerator over the common `denominator`, highest power first.
    numerators: list[list[Real]]
    denominator: Real
    #: "s", "z" or "w".
    variable: str
    _design: DesignState
    _entries: list[list[ZeroPoleGain]]
    _poles: Complex

    @override
    def _build_report(self) -> Result:
        polynomials = {"d": self.denominator}
        for i, j in np.ndindex(self._design.plant.g.shape):
            polynomials["n" + format_subscript(i, j)] = self.numerators[i][j]
        rows = tuple(
            (name, self._formatter.format_polynomial(c, self._poles)) for name, c in polynomials.items()
        )
        table = Table((), rows, f"Over one denominator, G({self.variable}) = N/d", text_column_count=2)
        matrix = _format_matrix(self._formatter, "G", self._entries)
        return self._assemble_report((matrix, table), build_design_data(self._design))


def build_plant_functions(
    design: DesignState, model: RationalModel, entries: list[list[ZeroPoleGain]], poles: Complex
) -> PlantFunctions:
    """Return the result for the `entries` and common `poles` of `model`, which is the plant of `design`."""
    formatter = FormulaFormatter.from_design(design)
    factors = [[_convert_function(formatter, entry) for entry in row] for row in entries]

    def compute_numerator(entry: ZeroPoleGain) -> Real:
        """Return the numerator coefficients of `entry` over the plant's common denominator."""
        return (
            _convert_function(formatter, extend_to_poles(entry, poles)).numerator
            if entry.gain
            else np.zeros(1)
        )

    return PlantFunctions(
        g=[[factor.text for factor in row] for row in factors],
        factors=factors,
        numerators=[list(map(compute_numerator, row)) for row in entries],
        denominator=_convert_function(formatter, ZeroPoleGain(1.0, poles, poles)).denominator,
        variable=formatter.variable,
        pade=model.pade,
        _model=model,
        _design=design,
        _entries=entries,
        _poles=poles,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClosedLoopFunctions(RationalResult):
    """The closed loop from set points to outputs, as rational functions."""

    #: Each entry in lowest terms: as text, and as numbers.
    closed: list[list[str]]
    factors: list[list[RationalFunction]]
    #: The monic characteristic polynomial, highest power first. It includes hidden modes.
    characteristic: Real
    _entries: list[list[ZeroPoleGain]]
    _modes: Spectrum

    @override
    def _build_report(self) -> Result:
        polynomial = _tabulate_rows(
            "The closed loop, y = R r", _format_mode_rows(self._formatter, self._modes)
        )
        matrix = _format_matrix(self._formatter, "R", self._entries)
        return self._assemble_report((polynomial, matrix), build_design_data(self._model.original))


def build_closed_loop_functions(
    model: RationalModel, entries: list[list[ZeroPoleGain]], modes: Spectrum
) -> ClosedLoopFunctions:
    """Return the result for the closed-loop `entries` and `modes` of `model`."""
    formatter = FormulaFormatter.from_design(model.design)
    factors = [[_convert_function(formatter, entry) for entry in row] for row in entries]
    return ClosedLoopFunctions(
        closed=[[factor.text for factor in row] for row in factors],
        factors=factors,
        characteristic=formatter.compute_coefficients(modes),
        pade=model.pade,
        warnings=format_rational_warnings(model, (entry for row in entries for entry in row)),
        _model=model,
        _entries=entries,
        _modes=modes,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExactLocusFunctions(RationalResult):
    """The effective plant of each loop with all the others closed, as a rational function."""

    #: Each in lowest terms: as text, and as numbers.
    h: list[str]
    factors: list[RationalFunction]
    _loci: list[ZeroPoleGain]

    @override
    def _build_report(self) -> Result:
        rows = tuple(
            ("" if index else f"h{i}", cell)
            for i, locus in enumerate(self._loci, 1)
            for index, (_, cell) in enumerate(_format_plant_rows(self._formatter, locus))
        )
        table = Table((), rows, "What each loop sees with the others closed", text_column_count=2)
        return self._assemble_report((table,), build_design_data(self._model.original))


def build_exact_locus_functions(model: RationalModel, loci: list[ZeroPoleGain]) -> ExactLocusFunctions:
    """Return the result for the exact `loci` of `model`."""
    factors = [_convert_function(FormulaFormatter.from_design(model.design), locus) for locus in loci]
    return ExactLocusFunctions(
        h=[factor.text for factor in factors],
        factors=factors,
        pade=model.pade,
        warnings=format_rational_warnings(model, loci),
        _model=model,
        _loci=loci,
    )


class WaitingLoop(NamedTuple):
    """The effective plant of a loop that is still open."""

    #: From 1.
    loop: int
    #: The plant as text. The next five fields are as in `RationalFunction`.
    seen: str
    gain: float
    zeros: Complex
    poles: Complex
    numerator: Real
    denominator: Real
    unstable_zeros: Complex


class ClosedStage(NamedTuple):
    """The closing of one loop. The first eight fields are as in `WaitingLoop`."""

    loop: int
    seen: str
    gain: float
    zeros: Complex
    poles: Complex
    numerator: Real
    denominator: Real
    unstable_zeros: Complex
    #: `1 + k g`, as text.
    return_difference: str
    #: The monic characteristic polynomial after this stage, its roots, and how many are unstable (None if
    #: that is not certain).
    characteristic: Real
    closed_loop_poles: Complex
    unstable_poles: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SequentialReturnDifference(RationalResult):
    """Mayne's sequential return difference: the loops closed one at a time."""

    stages: list[ClosedStage]
    #: The loops that were left out.
    waiting: list[WaitingLoop]
    #: The monic characteristic polynomial with every loop open, highest power first.
    open_loop_characteristic: Real
    #: "s", "z" or "w".
    variable: str
    _closing: SequentialClosing

    @override
    def _build_report(self) -> Result:
        return self._assemble_report((self._draw_stages(), *self._tabulate_stages()))

    def _tabulate_stages(self) -> Iterator[Table]:
        """Yield a table for the open loop, for each stage, and for each loop that was left out."""
        design, formatter, closed = self._model.design, self._formatter, list[int]()

        def format_heading(i: int, is_closed: bool) -> str:
            """Return the heading for loop `i`, which says whether it `is_closed` and after which loops."""
            label = format_loop_label(design, i)
            heading = f"Closing loop {label}" if is_closed else f"Loop {label}, still open"
            return f"{heading}, after {format_loop_list(closed)}" if closed else heading

        yield _tabulate_rows("All loops open", _format_mode_rows(formatter, self._closing.open_loop_modes))
        for i, plant, return_difference, modes in self._closing.stages:
            rows, is_closed = _format_plant_rows(formatter, plant), bool(design.loop.gains[i])
            heading = format_heading(i, is_closed)
            if is_closed:
                rows += [
                    ("1 + k g", formatter.format_wrapped(return_difference)),
                    *_format_mode_rows(formatter, modes),
                ]
                closed.append(i)
            yield _tabulate_rows(heading, rows)
        for i, plant in self._closing.remaining_plants.items():
            yield _tabulate_rows(format_heading(i, False), _format_plant_rows(formatter, plant))

    def _draw_stages(self) -> Figure:
        """Return a Nyquist plot for each loop: of k g if it is closed, or else of its plant g."""
        loop, remaining = self._model.design.loop, self._closing.remaining_plants
        plants = {stage.loop_index: stage.effective_plant for stage in self._closing.stages} | remaining
        is_closed = [bool(loop.gains[i]) and i not in remaining for i in plants]

        def evaluate_loci(s: Complex) -> Complex:
            """Return each loop's effective plant at `s` as [point, loop], times its controller if closed."""
            x = convert_s_to_operator(s, loop.period)
            g = np.column_stack([evaluate_factored(plant, x) for plant in plants.values()])
            return g * np.where(is_closed, loop.evaluate_k2(s)[:, list(plants)], 1)

        design = self._model.original.exactly_sampled
        (w, loci), panels = sample_plot_range(design, evaluate_loci), []
        for i, locus, has_controller in zip(plants, loci.T, is_closed):
            title, curves = f"loop {format_loop_label(design, i)}", (Curve(locus, w),)
            if has_controller:
                panels.append(
                    Plane(title, curves, CRITICAL_POINT_WINDOW, None, (CRITICAL_POINT_MARK,), True, ("k g",))
                )
            else:
                window = compute_bounding_window(locus[mask_away_from_axis_poles(design, w)])
                panels.append(Plane(title, curves, window, remarks=("g, open",)))
        title = self._format_title("What each loop sees in turn")
        return Figure(title, tuple(panels), None, format_frequency_unit(design), "widen it")


def build_sequential_return_difference(
    model: RationalModel, closing: SequentialClosing
) -> SequentialReturnDifference:
    """Return the result for the sequential `closing` of the loops of `model`."""
    formatter = FormulaFormatter.from_design(model.design)

    def describe_plant(i: int, plant: ZeroPoleGain) -> WaitingLoop:
        """Return the record of zero-based loop `i`, with its effective `plant` and its unstable zeros."""
        unstable_zeros = formatter.convert_roots(_select_unstable_zeros(plant, formatter.period))
        return WaitingLoop(i + 1, *_convert_function(formatter, plant), unstable_zeros)

    stages = [
        ClosedStage(
            *describe_plant(i, plant),
            formatter.format_full_precision(return_difference),
            formatter.compute_coefficients(modes),
            formatter.convert_roots(modes.snap_to_axes()),
            modes.convert_to_s_plane(formatter.period).unstable_count,
        )
        for i, plant, return_difference, modes in closing.stages
    ]
    plants = [*(stage.effective_plant for stage in closing.stages), *closing.remaining_plants.values()]
    return SequentialReturnDifference(
        stages=stages,
        waiting=[describe_plant(i, plant) for i, plant in closing.remaining_plants.items()],
        open_loop_characteristic=formatter.compute_coefficients(closing.open_loop_modes),
        variable=formatter.variable,
        pade=model.pade,
        warnings=format_rational_warnings(model, plants),
        _model=model,
        _closing=closing,
    )


def _select_unstable_zeros(function: ZeroPoleGain, period: float) -> Complex:
    """Return the zeros of `function` that are in the right half of the s-plane, for the sampling `period`."""
    s = convert_operator_to_s(function.zeros, period)
    return function.zeros[s.real > EQUALITY_TOLERANCE * np.abs(s)]


def _tabulate_rows(title: str, rows: list[tuple[str, Cell]]) -> Table:
    """Return a table of the labelled `rows` under `title`, aligned with others of its kind."""
    return Table(
        (), tuple((Note(f"{label:10}", "quiet"), cell) for label, cell in rows), title, text_column_count=2
    )


def _format_plant_rows(formatter: FormulaFormatter, plant: ZeroPoleGain) -> list[tuple[str, Cell]]:
    """Return labelled rows for the effective `plant` of a loop, and for any unstable zeros."""
    rows: list[tuple[str, Cell]] = [("sees g", formatter.format_wrapped(plant))]
    if zeros := formatter.format_roots(_select_unstable_zeros(plant, formatter.period)):
        region = "outside the unit circle" if formatter.variable == "z" else "in the right half plane"
        rows.append(("zeros", Note(f"{format_list(zeros)}: {region}, which limits the gain", "caution")))
    return rows


def _format_mode_rows(formatter: FormulaFormatter, modes: Spectrum) -> list[tuple[str, Cell]]:
    """Return labelled rows for the characteristic polynomial with the roots `modes`, and their stability."""
    in_s = modes.convert_to_s_plane(formatter.period)
    if in_s.is_unstable.any():
        poles = format_list(formatter.format_roots(modes.snap_to_axes()[in_s.is_unstable]))
        stability = Note(f"{format_count(int(in_s.is_unstable.sum()), 'unstable pole')}: {poles}", "bad")
    else:
        stability = (
            Note("some on the boundary", "caution") if in_s.is_on_axis.any() else Note("all stable", "good")
        )
    return [("polynomial", formatter.format_pole_polynomial(modes)), ("its roots", stability)]
