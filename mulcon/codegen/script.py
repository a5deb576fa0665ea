"""A script that rebuilds a design: the plant, the controller, the closed loop, and a check against MULCON's.

Its header states every approximation. The default Pade order, from 4 to 10, is the lowest that keeps the
phase within about a degree while the loop gain is above 0.1, unless that would take too many states. A
derivative without a filter gets one that is a million times faster than the loop, for a first derivative.
"""

import re
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.frequencies import get_loop_or_placeholder, get_plot_range
from mulcon.analysis.inner_loop import require_no_predictor
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.analysis.nyquist.sweep import InconclusiveReason
from mulcon.codegen.dialect import ScriptDialect, format_code_sum
from mulcon.codegen.systems import SystemWriter, count_excess_zeros
from mulcon.model.control.blocks import DIAGRAM_BLOCK_TYPES, FORWARD_BLOCK_NAMES, build_block_diagram
from mulcon.model.control.controller import build_predictor_block
from mulcon.model.control.diagram import BlockAlgebra, BlockDiagram, Connection
from mulcon.model.control.elements import map_entries
from mulcon.model.control.subsystems import RationalInnerLoop
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, ExpressionMatrix, build_constant_matrix
from mulcon.model.expressions.notation import parse_expression, parse_matrix, serialize_number
from mulcon.model.systems.dead_time import MAX_EXPANDED_STATES, MAX_PADE_ORDER
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.model.systems.quotient_matrix import get_continuous_entries
from mulcon.model.systems.series import extract_polynomial_part
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.numerics.arrays import Real
from mulcon.numerics.linear_algebra import compute_spectral_radius
from mulcon.numerics.tolerances import HUGE, round_significant

#: Lines of code without a blank line between them.
type ScriptSection = list[str]

_MIN_PADE_ORDER = 4
#: Below this loop gain, a phase error hardly changes the closed loop.
_NEGLIGIBLE_LOOP_GAIN = 0.1


class GeneratedScript(NamedTuple):
    """The text of a script, and its approximations."""

    text: str
    #: The Pade order; None unless a dead time is approximated.
    pade: int | None
    #: A sentence for each way in which the script is not exact.
    approximations: list[str]


def generate_script(design: DesignState, dialect: ScriptDialect, pade: int | None = None) -> GeneratedScript:
    """Return the script in `dialect` that rebuilds `design`. `pade` overrides the Pade order."""
    period, bandwidth = design.period, _estimate_bandwidth(design)
    writer = SystemWriter(
        dialect, period, pade or _choose_pade_order(design, bandwidth), _choose_filter_time(design, bandwidth)
    )
    body = [_write_plant(design, writer)]
    if design.controller.k1 is None:
        body.append(
            [dialect.format_comment("The plant is not square and has no K1 yet, so there is no loop.")]
        )
    else:
        body += [
            _write_feedback_blocks(design.tustin_equivalent, writer),
            _write_forward_blocks(design.tustin_equivalent, writer),
        ]
        body += _write_closed_loop(design, dialect, bandwidth)
    function_names = _find_called_functions(_join_sections(body), dialect)
    has_pade = "pade_delayed" in function_names or bool(writer.fixed_pade_names)
    approximations = _list_approximations(design, writer, has_pade)
    constants = [dialect.format_assignment("Ts", serialize_number(period))] if period else []
    if "pade_delayed" in function_names:
        constants.append(dialect.format_assignment("pade_order", str(writer.pade_order)))
    constants += [dialect.snippets[variable] for variable in ("sz" if period else "s")]
    sections = [
        _write_header(design, dialect, approximations),
        [dialect.preamble],
        _write_signal_names(design, dialect),
        constants,
        *([dialect.functions[name]] for name in function_names),
        *body,
        [dialect.epilogue] if dialect.epilogue else [],
    ]
    return GeneratedScript(_join_sections(sections), writer.pade_order if has_pade else None, approximations)


def _join_sections(sections: list[ScriptSection]) -> str:
    """Return the nonempty `sections` as one text, separated by blank lines."""
    return (
        "\n\n".join("\n".join(line.strip("\n") for line in section) for section in sections if section) + "\n"
    )


def _find_called_functions(body: str, dialect: ScriptDialect) -> list[str]:
    """Return the helper functions of `dialect` that `body` calls, directly or not, in definition order."""
    names: list[str] = []
    for name, code in reversed(list(dialect.functions.items())):  # a function calls only earlier ones
        if re.search(rf"\b{name}\(", body):
            names.insert(0, name)
            body += code
    return names


def _estimate_bandwidth(design: DesignState) -> float:
    """Return the highest frequency in the default plot range at which the loop gain of `design` matters."""
    span = get_plot_range(design.with_settings(frequencies=None))
    w = np.geomspace(span.low, span.high, 120)
    gains = get_loop_or_placeholder(design).broken_at_plant.evaluate_split(1j * w).magnitude_bound
    is_significant = compute_spectral_radius(np.nan_to_num(gains, posinf=HUGE)) > _NEGLIGIBLE_LOOP_GAIN
    return float(w[is_significant][-1] if is_significant.any() else w[len(w) // 2])


def _choose_pade_order(design: DesignState, bandwidth: float) -> int:
    """Return the lowest Pade order for `design` with a phase error of about a degree up to `bandwidth`."""
    g = design.plant.g
    max_delay = max(get_loop_or_placeholder(design).broken_at_plant.max_delay, *g.delays, 0)
    delay_count = sum(term.delay > 0 for term in g.terms) if isinstance(g, TransferMatrix) else sum(g.shape)
    order = np.clip(np.ceil((bandwidth * max_delay + 1.3) / 1.7), _MIN_PADE_ORDER, MAX_PADE_ORDER)
    return int(min(order, max(MAX_EXPANDED_STATES // max(delay_count, 1), 2)))


def _choose_filter_time(design: DesignState, bandwidth: float) -> float:
    """Return the filter time constant for the pure derivatives of `design`, whose loop has `bandwidth`.

    The filter's error is proportional to it, and the round-off of k derivatives to its power -k. The
    result balances the two.
    """

    def count_derivatives(matrix: ExpressionMatrix | None) -> int:
        """Return the greatest excess of zeros over poles among the entries of `matrix`; zero for None."""
        return max((count_excess_zeros(entry) for row in matrix or () for entry in row), default=0)

    controller = design.controller
    shapes = (tuple(loop.shape for loop in controller.filtered_k2),)
    order = max(
        count_derivatives(controller.k1) + count_derivatives(shapes), count_derivatives(controller.minor)
    )
    return float(f"1e{np.floor(-12 / (order + 1) - np.log10(bandwidth)):.0f}")


def _list_approximations(design: DesignState, writer: SystemWriter, has_pade: bool) -> list[str]:
    """Return a sentence for each approximation that `writer` made, and each part of `design` left out."""
    controller, fixed_names = design.controller, writer.fixed_pade_names
    sentences = {
        f"Each dead time is replaced by its Pade approximation of order {writer.pade_order}.": has_pade,
        f"The matrices of {' and '.join(fixed_names)} include it, and ignore pade_order.": fixed_names,
        f"State space has no pure derivative, so each one in {' and '.join(writer.filtered_names)} "
        f"is given the filter 1/({serialize_number(writer.filter_time)}s + 1).": writer.filtered_names,
        "The script is linear: it leaves out the inputs' limits and the anti-windup.": controller.limits,
        "The plant is the nominal one: its family is left out.": design.family,
        "Without a loop, any feedforward and set-point weights or filters are left out.": controller.k1
        is None
        and controller.has_forward_blocks,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _write_header(design: DesignState, dialect: ScriptDialect, approximations: list[str]) -> ScriptSection:
    """Return the opening comment, which names the plant of `design` and lists `approximations`."""
    plant, blank = design.plant, dialect.comment_prefix
    # The first two lines contain no user text, since Python would read an encoding declaration from them.
    lines = [dialect.format_comment(f"A design from MULCON, for {dialect.name}."), blank]
    facts = {"Plant": f"{plant.name}: {plant.title}" if plant.title else plant.name, "Source": plant.source}
    lines += [dialect.format_comment(f"{key}: {fact}") for key, fact in facts.items() if fact]
    if design.sampling:
        comment = "This is the true sampled loop: a zero-order hold, and controllers in s by Tustin's rule."
        if design.sampling.rule == "matched":
            comment += " Their roots are prewarped, so that it gives the pole-zero mapping z = exp(sT)."
        elif design.controller.tustin_equivalent.blocks != design.controller.blocks:
            comment += " Their notches and resonances are prewarped, so that they keep their frequencies."
        if design.sampling.delay:
            comment += f" G includes the computation delay of {serialize_number(design.sampling.delay, 15)}."
        lines += [blank, dialect.format_comment(comment)]
    if approximations:
        lines += [blank, dialect.format_comment(" ".join(["APPROXIMATE:", *approximations]))]
    return lines


def _write_signal_names(design: DesignState, dialect: ScriptDialect) -> ScriptSection:
    """Return the assignments of the signal names and the time unit of `design`."""
    plant = design.plant
    signals = {"inputs": plant.inputs, "outputs": plant.outputs, "loads": plant.loads}
    lines = [
        dialect.format_assignment(kind, dialect.format_string_list(names))
        for kind, names in signals.items()
        if names
    ]
    if plant.time_unit:
        lines.append(dialect.format_assignment("time_unit", dialect.format_string(plant.time_unit)))
    return lines


def _write_plant(design: DesignState, writer: SystemWriter) -> ScriptSection:
    """Return the lines that define the G of `design`, and any GL."""
    plant, dialect = design.plant, writer.dialect
    if isinstance(g := plant.g, MeasuredSystem):
        w, values, origin = g.w, g.values, "as measured"
        if design.sampling and (not g.period or design.sampling.delay):
            w = w[w <= np.pi / design.sampling.period]
            values, origin = design.g.evaluate(1j * w), "as measured and then sampled"
        table = np.column_stack([w, values.reshape(len(w), -1)])
        return [
            dialect.format_comment(
                f"The plant, {origin}. Each row has a frequency, then G there, row by row."
            ),
            dialect.format_assignment("data", dialect.format_numbers(table)),
            dialect.snippets["measured_plant"],
            dialect.format_assignment("unstable_poles", str(g.unstable_pole_count)),
        ]
    g = design.delayed_plant
    lines = [dialect.format_comment("The plant: y = G u + GL d." if plant.gl else "The plant: y = G u.")]
    lines += writer.write_plant("G", g, _get_source_entries(design, "G", g))
    if "exact_delays" in dialect.snippets and "pade_delayed" in lines[-1]:
        formula = lines[-1].removeprefix("G = ").removesuffix(";").replace("pade_delayed", "delayed")
        lines.append(dialect.snippets["exact_delays"].format(formula.replace("\n", "\n    ")))
    if plant.gl:
        if design.sampling and not plant.gl.period:
            lines.append(dialect.format_comment("Loads too are taken as constant between samples."))
        lines += writer.write_plant("GL", plant.gl, _get_source_entries(design, "GL", plant.gl), is_load=True)
    return lines


def _get_source_entries(design: DesignState, key: str, system: System) -> ExpressionMatrix | None:
    """Return the expressions under `key` in the plant file of `design`, from which `system` was built."""
    if not isinstance(system, TransferMatrix):
        return None
    if not system.period:
        return system.entries
    source = design.plant.nominal_instance.document.get(key)  # `system` itself is in the delta operator
    if not source:
        return None
    if isinstance(source, list):
        rows = (row if isinstance(row, list) else [row] for row in source)
        entries = tuple(tuple(parse_expression(str(entry)) for entry in row) for row in rows)
    else:
        entries = parse_matrix(str(source))
    if key == "G" and design.sampling and (delay := design.sampling.delay):
        return map_entries(lambda entry: entry.add_delay(delay), entries)
    return entries


class _Code(NamedTuple):
    """An expression in a script."""

    text: str
    is_sum: bool = False

    @property
    def factor(self) -> str:
        """The text, in parentheses if it is a sum."""
        return f"({self.text})" if self.is_sum else self.text


class _CodeAlgebra(BlockAlgebra[_Code]):
    """The algebra of expressions in a script."""

    def __init__(self, dialect: ScriptDialect, substitutions: dict[str, str]) -> None:
        """Write code in `dialect`, where each block is its name unless `substitutions` has code for it."""
        self.dialect, self._substitutions = dialect, substitutions

    @override
    def get_block(self, name: str) -> _Code:
        return _Code(self._substitutions.get(name, name) or self.dialect.snippets["identity"])

    @override
    def negate(self, value: _Code) -> _Code:
        return _Code(f"-{value.factor}")

    @override
    def join_in_series(self, after: _Code, first: _Code) -> _Code:
        return _Code(f"{after.factor} * {first.factor}")

    @override
    def join_in_parallel(self, one: _Code, other: _Code) -> _Code:
        return _Code(format_code_sum([one.text, other.text]), is_sum=True)

    @override
    def close_feedback(self, forward: _Code, back: _Code) -> _Code:
        return _Code(f"{self.dialect.library_prefix}feedback({forward.text}, {back.text})")


def _build_feedback_diagram(design: DesignState) -> BlockDiagram:
    """Return the diagram of `design` without its forward blocks, or a predictor, which a script puts in K."""
    return build_block_diagram(*design.controller.get_block_matrices(exclude=FORWARD_BLOCK_NAMES))


def _write_feedback_blocks(design: DesignState, writer: SystemWriter) -> ScriptSection:
    """Return the lines that define each feedback block of `design`, and K, the transfer from e to u."""
    dialect, matrices = writer.dialect, design.controller.get_block_matrices(exclude=FORWARD_BLOCK_NAMES)
    minor = matrices.pop("H", None)
    lines = [dialect.format_comment(f"The controller: u = K e{' - H y' if minor else ''}, where e = r - y.")]
    for name, matrix in matrices.items():
        lines += (
            writer.write_loop_controllers(design.controller.filtered_k2)
            if name == "K2"
            else writer.write_block(DIAGRAM_BLOCK_TYPES[name].script_name or name, matrix)
        )
    if "C" in matrices:
        lines.append(
            dialect.format_comment("Kc adds each primary controller's output to its secondary's error.")
        )
    diagram = _build_feedback_diagram(design).isolate_controller()
    k = diagram.compute_transfer("e", "u", _CodeAlgebra(dialect, {"C": "Kc"}))
    lines.append(dialect.format_assignment("K", k.text))
    return [
        *lines,
        *(_write_minor_loop(design, minor, writer) if minor else []),
        *_write_predictor(design, writer),
    ]


def _write_minor_loop(design: DesignState, minor: ExpressionMatrix, writer: SystemWriter) -> ScriptSection:
    """Return the lines that define H = `minor`, with any derivatives as state feedback if `design` allows."""
    dialect, derivative_gains = writer.dialect, _get_derivative_gains(design)
    if not len(derivative_gains):
        return writer.write_block("H", minor)
    names, terms = [f"H{power}" for power in range(1, len(derivative_gains) + 1)], ["H"]
    for power, gains in enumerate(derivative_gains, 1):
        monomial = Expression.from_variable("s") ** power
        minor = tuple(
            tuple(a - b * monomial for a, b in zip(*rows))
            for rows in zip(minor, build_constant_matrix(gains))
        )
        terms.append(f"H{power} s^{power}" if power > 1 else "H1 s")
    return [
        dialect.format_comment(
            f"The minor loop is {' + '.join(terms)}. "
            "Its derivatives of y are R (A x + B u), which G_damped feeds back."
        ),
        *writer.write_block("H", minor),
        *map(dialect.format_assignment, names, map(dialect.format_numbers, derivative_gains)),
        dialect.snippets["derivative_feedback"].format(", ".join(names)),
    ]


def _get_derivative_gains(design: DesignState) -> Real:
    """Return the coefficients of s, s^2, ... in the H of `design`, if state feedback can implement them."""
    inner = design.true_loop.inner
    if inner and not inner.minor.is_proper and isinstance(design.true_loop.g, RationalInnerLoop):
        return extract_polynomial_part(inner.minor)[1:]
    return np.zeros(0)


def _write_predictor(design: DesignState, writer: SystemWriter) -> ScriptSection:
    """Return the lines that close any Smith predictor of `design` around K."""
    if (predictor := design.controller.predictor) is None:
        return []
    if design.controller.weights:
        require_no_predictor(
            design,
            "a script cannot carry set-point weights",
            "Use a set-point filter, or 'sample T' and 'show' for difference equations with the weights.",
        )
    dialect = writer.dialect
    lines = [
        dialect.format_comment("The Smith predictor, which becomes part of K. Gm0 is Gm without dead time.")
    ]
    if design.controller.feedforward:
        lines.append(
            dialect.format_comment("It reads the output of K alone, without the feedforward's move.")
        )
    block = build_predictor_block(predictor, design.sampling)
    for name, system in {"Gm": block.model, "Gm0": block.undelayed}.items():
        lines += writer.write_plant(name, system, get_continuous_entries(system))
    return [*lines, dialect.format_assignment("K", f"{dialect.library_prefix}feedback(K, Gm0 - Gm)")]


def _write_forward_blocks(design: DesignState, writer: SystemWriter) -> ScriptSection:
    """Return the lines that define the blocks of `design` outside the feedback loop, and its limits."""
    dialect, lines = writer.dialect, []
    for name, matrix in design.controller.get_block_matrices().items():
        if name == "FC":
            lines += [
                dialect.format_comment("FC d is added to the outputs of K2."),
                *writer.write_block(name, matrix),
            ]
        elif name in FORWARD_BLOCK_NAMES:
            block_type = DIAGRAM_BLOCK_TYPES[name]
            lines += [
                dialect.format_comment(block_type.script_comment),
                *writer.write_block(block_type.script_name or name, matrix),
            ]
    if limits := design.controller.limits:
        lines.append(
            dialect.format_comment("The limits of the inputs, which the linear systems here do not obey.")
        )
        for key in ("low", "high", "rate"):
            bounds = [
                serialize_number(bound)
                if np.isfinite(bound)
                else f"{'-' if bound < 0 else ''}{dialect.snippets['infinity']}"
                for bound in (getattr(limit, key) for limit in limits)
            ]
            lines.append(dialect.format_assignment(f"u_{key}", dialect.format_array([bounds])))
    return lines


def _write_closed_loop(design: DesignState, dialect: ScriptDialect, bandwidth: float) -> list[ScriptSection]:
    """Return the code to close the loop of `design`, check it within `bandwidth`, and print the verdict."""
    verdict, snippets = assess_stability(design.true_loop), dialect.snippets
    domain = "data" if isinstance(design.plant.g, MeasuredSystem) else "z" if design.sampling else "s"
    substitutions = {
        name: snippets["to_data"].format(name)
        for name in ("K", "H", "W", "Fr", "K1", "Kc")
        if domain == "data"
    }
    if len(_get_derivative_gains(design)):
        substitutions["G"] = "G_damped"
    algebra, diagram = _CodeAlgebra(dialect, substitutions), _build_feedback_diagram(design)
    diagram = diagram.merge_blocks("K", "e", "u", diagram.isolate_controller())
    lines = [
        dialect.format_comment("The open loop from e to y, and the closed loop from r to y."),
        dialect.format_assignment("L", diagram.cut_at("e").compute_transfer("e", "y", algebra).text),
    ]
    if verdict.basis is InconclusiveReason.ILL_POSED:
        return [[*lines, dialect.format_comment("There is no closed loop: it is ill-posed.")]]
    closed_loop = diagram.merge_blocks("L", "e", "y", diagram.cut_at("e")).compute_transfer("r", "y", algebra)
    lines += [
        dialect.format_assignment("closed_loop", closed_loop.text),
        *_write_forward_paths(design, algebra),
    ]
    basis = "from the data" if domain == "data" else "with nothing approximated"
    verdict_lines = [
        snippets["print"].format(dialect.format_string(f"MULCON's verdict, {basis}: {verdict.kind}."))
    ]
    verdict_lines += [] if domain == "data" else [snippets[f"poles_in_{domain}"]]
    return [
        lines,
        _write_closed_loop_check(design, dialect, domain, bandwidth),
        verdict_lines,
        [dialect.format_comment(snippets["hint"])],
    ]


def _write_forward_paths(design: DesignState, algebra: _CodeAlgebra) -> ScriptSection:
    """Return the lines that connect the forward blocks of `design`, in the code of `algebra`.

    Each is connected to a loop that is closed already, so that no unstable mode is left outside feedback.
    """
    dialect, names, lines = algebra.dialect, design.controller.block_names, []
    if {"W", "F"} & set(names):
        feedback = (
            algebra.join_in_parallel(algebra.get_block("K"), algebra.get_block("H"))
            if "H" in names
            else algebra.get_block("K")
        )
        lines += [
            dialect.format_comment("The closed loop from an addition to u, to y."),
            dialect.format_assignment(
                "from_inputs", algebra.close_feedback(algebra.get_block("G"), feedback).text
            ),
        ]
    if {"C", "F"} <= set(names):
        lines.append(dialect.format_assignment("from_primaries", "closed_loop * Kc"))
    if {"R", "W"} & set(names):
        connections = [
            Connection("Fr" if "R" in names else "", "r", "f"),
            Connection("closed_loop", "f", "y"),
        ]
        if "W" in names and "C" in names:  # W adds to v, and so to u or to a secondary's set point
            connections[1:] = [Connection("", "f", "e"), Connection("closed_loop", "e", "y")]
            connections += [Connection("W", "f", "v"), Connection("Kc", "v", "e"), Connection("K1", "v", "u")]
        elif "W" in names:
            connections.append(Connection("W", "f", "u"))
        connections.append(Connection("from_inputs", "u", "y"))
        tracking = BlockDiagram(tuple(connections)).compute_transfer("r", "y", algebra)
        lines += [
            dialect.format_comment("The closed loop from r to y again, with the weights and filters."),
            dialect.format_assignment("closed_loop", tracking.text),
        ]
    if "F" in names:
        lines += [
            dialect.format_comment("What the feedforward adds to the closed loop from d to y."),
            dialect.format_assignment(
                "from_feedforward", "from_inputs * FF" + " + from_primaries * FC" * ("C" in names)
            ),
        ]
    return lines


def _write_closed_loop_check(
    design: DesignState, dialect: ScriptDialect, domain: str, bandwidth: float
) -> ScriptSection:
    """Return code that compares the closed loop's diagonal with that of `design` at one frequency.

    `domain` is "s", "z" or "data", and the frequency is a fraction of `bandwidth`. A pole there gives [].
    """
    w = round_significant(bandwidth / 13.7, 3)  # near crossover, and unlikely to be a pole
    if isinstance(g := design.plant.g, MeasuredSystem):
        w = float(g.w[np.abs(g.w - w).argmin()])
    expected = np.diag(design.true_loop.evaluate_tracking(np.array([1j * w]))[0])
    if not np.isfinite(expected).all():
        return []
    return [
        dialect.format_comment("A check: the diagonal of MULCON's own closed loop, at one frequency."),
        dialect.format_assignment("w_check", serialize_number(w)),
        dialect.format_assignment("expected", dialect.format_numbers(expected[None])),
        dialect.snippets["check"].format(dialect.snippets[f"value_in_{domain}"]),
    ]
