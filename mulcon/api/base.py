"""The state that all mixins of `Design` share, and the context in which their file names are resolved."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from inspect import isfunction
from pathlib import Path
from typing import Any, Self, override

from mulcon.io.access import BundledKind, FileAccess
from mulcon.model.design import DesignState
from mulcon.model.free_values import drop_stale_formulas
from mulcon.numerics.arrays import suppress_fp_warnings
from mulcon.render.result import Result
from mulcon.reports.base import (
    LIBRARY_ACCESS,
    AnalysisResult,
    convert_figures,
    format_as_html,
    render_plain_text,
)
from mulcon.reports.blocks import format_design_summary, format_plant_summary
from mulcon.reports.formatting import get_frequency_display
from mulcon.reports.free_parameters import add_formula_changes
from mulcon.reports.stability import warn_of_stability_loss

_MAX_REPR_LOOPS = 6


@dataclass(frozen=True, repr=False)
class DesignBase:
    """An immutable design state, with the report of the step that produced it."""

    _state: DesignState
    #: The report of that step, or a function that builds one which is slow to compute.
    _report_source: Result | Callable[[], Result] = field(default_factory=Result, compare=False)
    #: The state before that step; None if the design was loaded.
    _previous_state: DesignState | None = field(default=None, compare=False)

    @override
    def __init_subclass__(cls) -> None:
        """Make every public method suppress NumPy's floating-point warnings, and apply the display unit."""
        for name, member in list(vars(cls).items()):
            if isfunction(member) and not name.startswith("_"):
                setattr(cls, name, suppress_fp_warnings(_apply_display_unit(member)))

    def _make_successor(self, state: DesignState, report: Result | Callable[[], Result]) -> Self:
        """Return the design that follows this one, with `state` validated and without any stale formula."""
        if state.controller.free.formulas:
            changed, state = state, drop_stale_formulas(state)
            report = add_formula_changes(
                report if isinstance(report, Result) else report(), self._state, changed, state
            )
        return type(self)(state.validate(), report, self._state)

    @cached_property
    @suppress_fp_warnings
    def _step_report(self) -> Result:
        """The report of the step that produced this design, without any stability-loss warning."""
        source = self._report_source
        return source if isinstance(source, Result) else source()

    @cached_property
    @suppress_fp_warnings
    def _report(self) -> Result:
        """The step's report with any stability-loss warning. Lazy, so that a gain sweep needs no verdicts."""
        warnings = warn_of_stability_loss(self._previous_state, self._state)
        return replace(self._step_report, warnings=(*self._step_report.warnings, *warnings))

    @property
    def name(self) -> str:
        """The plant's name."""
        return self._state.plant.name

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the plant's outputs. Each has a loop."""
        return self._state.plant.outputs

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the plant's inputs."""
        return self._state.plant.inputs

    @property
    def loads(self) -> tuple[str, ...]:
        """The names of the plant's loads."""
        return self._state.plant.loads

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the step that produced this design, as the command prints them."""
        return self._report.warnings

    @override
    def __repr__(self) -> str:
        kinds = ", ".join(controller.kind for controller in self._state.controller.k2[:_MAX_REPR_LOOPS])
        warnings = f", warnings=<{len(self.warnings)}>" if self.warnings else ""
        return f"Design({self.name!r}, {len(self.outputs)}×{len(self.inputs)}, loops=[{kinds}]{warnings})"

    @override
    def __str__(self) -> str:
        return render_plain_text(self._build_summary())

    def _repr_html_(self) -> str:
        """Return the summary of the design as HTML, for display in a notebook."""
        return format_as_html(self._build_summary())

    @suppress_fp_warnings
    def _build_summary(self) -> Result:
        """Return the blocks that describe the design, followed by the other blocks of the step's report."""
        blocks = (*format_plant_summary(self._state), *format_design_summary(self._state))
        step_blocks = (block for block in self._report.blocks if block not in blocks)
        return Result(warnings=self.warnings, blocks=(*blocks, *step_blocks))


def _apply_display_unit(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of the `method` of a design whose result has figures in its frequency unit."""

    @wraps(method)
    def call_method(design: DesignBase, /, *args: Any, **kwargs: Any) -> Any:
        """Call `method` on `design` with `args` and `kwargs`, and convert the figures of the result."""
        result = method(design, *args, **kwargs)
        if design._state.settings.frequency_unit:
            unit = get_frequency_display(design._state)
            if isinstance(result, AnalysisResult):
                return replace(result, _display_unit=unit)
            if isinstance(result, DesignBase):
                return replace(result, _report_source=convert_figures(result._step_report, unit))
        return result

    return call_method


@dataclass(frozen=True)
class FileContext:
    """The access policy and base directory for the file names of one command or library call."""

    access: FileAccess = LIBRARY_ACCESS
    directory: Path = field(default_factory=Path)
    #: The files that were resolved, in order. A saved script refers to them from its own directory.
    paths: list[Path] = field(default_factory=list)
    #: Warnings that a bundled name hides a file of the user's.
    warnings: list[str] = field(default_factory=list)

    def find_plant_file(self, name: str, kind: BundledKind = "plants") -> Path:
        """Resolve `name` to a bundled file of `kind` or to a user's file, and append it to `paths`."""
        self.paths.append(path := self.access.find_file(name, kind, self.directory))
        self.warnings.extend(self.access.list_shadowing_warnings(name, kind, self.directory))
        return path

    def find_table_file(self, name: str) -> Path:
        """Resolve `name` to a readable file of the user's, and append it to `paths`."""
        self.paths.append(path := self.access.find_referenced_file(name, self.directory))
        return path


_file_context: ContextVar[FileContext | None] = ContextVar("file_context", default=None)


def get_file_context() -> FileContext:
    """Return the running command's file context, or a new one for a call from Python."""
    return _file_context.get() or FileContext()


@contextmanager
def use_file_context(context: FileContext) -> Iterator[None]:
    """Make `get_file_context` return `context` inside the block."""
    with _file_context.set(context):
        yield
