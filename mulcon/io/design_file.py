"""Design files: the plant as it was written, the controller and settings to the last bit, and any marks."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, override

from mulcon.errors import MulconError, attach_span
from mulcon.io.document import (
    DocumentNode,
    drop_none_values,
    format_document,
    read_loop_items,
    read_matrix,
    read_positive_number,
)
from mulcon.io.plant_file import FORMAT_VERSION, ReferenceReader, check_format_version, read_plant
from mulcon.io.signals import read_signals
from mulcon.model.control.block_base import BlockReader
from mulcon.model.control.blocks import BLOCK_TYPES
from mulcon.model.control.elements import TIME_CONSTANT_NAMES, LoopController
from mulcon.model.control.free_parameters import (
    MATRIX_TARGET_LABELS,
    FormulaTarget,
    FreeParameter,
    FreeParameters,
    Parameterization,
    format_target_key,
)
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import ExpressionMatrix
from mulcon.model.family import RELATIVE_UNCERTAINTY_KINDS, Family, OperatingPoint
from mulcon.model.free_values import drop_stale_formulas, with_parameterization
from mulcon.model.plant import Plant
from mulcon.model.settings import (
    CONTROLLER_FORMS,
    LOOP_BOUND_KEYWORDS,
    MAX_CONTROLLER_ORDER,
    FrequencyRange,
    LoopSpecification,
    MarginTarget,
    PerLoopBounds,
    TuningRequest,
)
from mulcon.model.timebase import DiscretizationRule, Sampling
from mulcon.model.units import check_display_unit
from mulcon.model.weighting import WEIGHT_KINDS, Weighting

#: Every key but the plant, in writing order. Format 1 fixes the order of the leading ones.
_DESIGN_KEYS = tuple(
    dict.fromkeys(
        [
            *(
                "family",
                "k1",
                "controllers",
                "post",
                "sampling",
                "frequencies",
                "minor",
                "offset",
                "tuning",
            ),
            *(block_type.file_key for block_type in BLOCK_TYPES),
            "signals",
            "weighting",
            "frequency_unit",
        ]
    )
)
_LOOP_KEYS = ("kp", *TIME_CONSTANT_NAMES, "shape", "open", "chosen", "target")
_REQUEST_FLAGS = ("full", "dominant", "with_weights", "with_filters", "free")
#: Stands for a loop without a bound, as it does in the `tune` command.
_NO_BOUND = "_"
_MARK_NAME_PATTERN = re.compile(r"[\w.+-]{1,30}")
#: The keywords of `compare`.
_RESERVED_MARK_NAMES = ("now", "nel", "step")

#: A mark's name and its design.
type NamedDesign = tuple[str, DesignState]
type _Fields = dict[str, DocumentNode]


class SavedDesign(NamedTuple):
    """The contents of a design file."""

    design: DesignState
    marks: tuple[NamedDesign, ...] = ()


def is_saved_design(document: DocumentNode) -> bool:
    """Return whether `document` is a design file, as opposed to a plant file."""
    return isinstance(document.value, dict) and "plant" in map(str.lower, document.value)


def check_mark_name(name: str) -> None:
    """Raise MulconError unless `name` is a valid name for a mark."""
    if not _MARK_NAME_PATTERN.fullmatch(name):
        raise MulconError(
            f"a mark's name is one word, of up to 30 letters, digits and . + - _, not {name!r:.40}"
        )
    if name.lower() in _RESERVED_MARK_NAMES:
        raise MulconError(f"'{name}' means something else to 'compare'", "Choose another name.")


def serialize_design(design: DesignState, marks: Sequence[NamedDesign] = ()) -> str:
    """Return the text of the design file for `design` and its `marks`."""
    content = {
        "format": FORMAT_VERSION,
        "plant": dict(design.plant.document),
        **serialize_design_fields(design),
    }
    return format_document({**content, "marks": _serialize_marks(marks, design.plant)} if marks else content)


def _serialize_marks(marks: Sequence[NamedDesign], plant: Plant) -> dict[str, Any]:
    """Return `marks` by name. Each plant other than `plant` is written once, as it may be large."""
    content: dict[str, Any] = {}
    for name, design in marks:
        document = design.plant.document
        first_name = next(other_name for other_name, other in marks if other.plant.document == document)
        plant_fields = {"plant": dict(document)} if first_name == name else {"plant_of": f"mark {first_name}"}
        content[name] = ({} if document == plant.document else plant_fields) | serialize_design_fields(design)
    return content


def serialize_design_fields(design: DesignState) -> dict[str, Any]:
    """Return the file keys for everything in `design` but its plant, omitting those at their defaults."""
    sampling, settings = design.sampling, design.settings
    content: dict[str, Any] = {
        **{block.file_key: block.serialize() for block in drop_stale_formulas(design).controller.blocks},
        "family": _serialize_family(design),
        "sampling": sampling
        and {key: value for key, value in asdict(sampling).items() if value not in ("tustin", 0)},
        "frequencies": settings.frequencies and drop_none_values(asdict(settings.frequencies)),
        "frequency_unit": settings.frequency_unit or None,
        "tuning": _serialize_request(settings.request) or None,
        "signals": design.edited_signals and design.edited_signals.serialize(),
        "weighting": settings.weighting.serialize(),
    }
    for entry, target in zip(content["controllers"], settings.targets or ()):
        if target:
            entry["target"] = drop_none_values(asdict(target))
    return drop_none_values({key: content[key] for key in _DESIGN_KEYS})


def _serialize_family(design: DesignState) -> dict[str, Any] | None:
    """Return the family of `design`, with its other plants embedded; None if the plant's file declares it."""
    if (family := design.family) == Family.from_plant(design.plant):
        return None
    ranges = {
        "input_delay": family.input_delay and list(family.input_delay),
        "parameters": {name: list(bounds) for name, bounds in family.parameters} or None,
        "plants": [dict(point.plant.document) for point in family.plants] or None,
    }
    return {str(kind): size for kind, size in family.relative_uncertainties.items()} | drop_none_values(
        ranges
    )


def _serialize_request(request: TuningRequest) -> dict[str, Any]:
    """Return the fields of `request` other than the loops' targets."""
    constraints = {
        name: [_NO_BOUND if value is None else value for value in bound]
        if isinstance(bound, tuple)
        else bound
        for name, bound in request.constraints
    }
    flags = {name: getattr(request, name) or None for name in _REQUEST_FLAGS}
    options = {"within": request.within, "tf": request.tf, "order": request.order}
    return drop_none_values({"objective": request.objective, **constraints, **options, **flags})


def read_saved_design(
    document: DocumentNode, default_name: str, beside: ReferenceReader | None = None
) -> SavedDesign:
    """Return the design and marks in `document`, which is a design file or a plant file.

    `default_name` names a plant that has no name, and `beside` reads the files that the document refers to.
    """
    with attach_span(document.span):
        if not (isinstance(document.value, dict) and is_saved_design(document)):
            return SavedDesign(DesignState.from_plant(read_plant(document, default_name, beside)).validate())
        check_format_version(document.value)
        fields = document.get_fields(("format", "plant", *_DESIGN_KEYS, "marks"), ("format", "controllers"))
        design = read_design_fields(read_plant(fields["plant"], default_name, beside), fields).validate()
        return SavedDesign(
            design, _read_marks(fields["marks"], design.plant, beside) if "marks" in fields else ()
        )


def _read_marks(node: DocumentNode, plant: Plant, beside: ReferenceReader | None) -> tuple[NamedDesign, ...]:
    """Return the marks in `node`. Each has its own plant, that of an earlier mark, or the file's `plant`."""
    if not isinstance(node.value, dict):
        raise node.create_error("marks must consist of names, each with its design", "See 'help save'.")
    marks: dict[str, DesignState] = {}
    for name, entry in node.value.items():
        with attach_span(entry.span):
            check_mark_name(name)
            if name.lower() in map(str.lower, marks):
                raise MulconError(f"the mark '{name}' is given twice", "Rename one of them.")
            fields, mark_plant = (
                entry.get_fields(("plant", "plant_of", *_DESIGN_KEYS), ("controllers",)),
                plant,
            )
            if "plant" in fields:
                mark_plant = read_plant(fields["plant"], "plant", beside)
            elif reference := fields.get("plant_of"):
                if (other_name := reference.get_text().removeprefix("mark ")) not in marks:
                    raise reference.create_error(f"there is no mark called '{other_name}' before this one")
                mark_plant = marks[other_name].plant
            marks[name] = read_design_fields(mark_plant, fields).validate()
    return tuple(marks.items())


def read_design_fields(plant: Plant, fields: _Fields) -> DesignState:
    """Return the design around `plant` whose `serialize_design_fields` are `fields`."""
    from mulcon.analysis.inner_loop import with_feedback_block

    design = DesignState.from_plant(plant)
    if node := fields.get("family"):
        design = replace(design, family=_read_family(node, plant))
    if node := fields.get("signals"):
        design = design.with_signals(read_signals(node, plant.outputs, plant.inputs, plant.loads))
    if node := fields.get("weighting"):
        design = design.with_settings(weighting=_read_weighting(node, plant.g.shape))
    if node := fields.get("sampling"):  # before the blocks, whose validity depends on it
        with attach_span(node.span):
            design = design.with_sampling(_read_sampling(node))
    if node := fields.get("frequencies"):
        with attach_span(node.span):
            design = design.with_frequencies(_read_frequency_range(node))
    if node := fields.get("frequency_unit"):
        with attach_span(node.span):
            design = design.with_settings(frequency_unit=check_display_unit(node.get_text(), plant.time_unit))
    for block_type in BLOCK_TYPES:
        if block_type is not FreeParameters and (node := fields.get(block_type.file_key)):
            with attach_span(node.span):
                design = with_feedback_block(design, block_type.read(_NodeReader(node, plant)))
    if node := fields.get(FreeParameters.file_key):  # Its formulas override the numbers of their blocks.
        with attach_span(node.span):
            design = with_parameterization(design, _read_parameterization(node, design.size))
    return design.with_settings(request=_read_request(fields["controllers"], fields.get("tuning")))


@dataclass(frozen=True)
class _NodeReader(BlockReader):
    """Reads `node` for a block of the controller of `plant`."""

    node: DocumentNode
    plant: Plant

    @override
    def read_matrix(self) -> ExpressionMatrix:
        return read_matrix(self.node)

    @override
    def read_loop_numbers(self, placeholder: str | None = None) -> tuple[Any, ...]:
        items = read_loop_items(self.node, self.plant.g.shape[0])
        return tuple(None if item.value == placeholder else item.parse_number() for item in items)

    @override
    def read_loop_controllers(self) -> tuple[LoopController, ...]:
        return tuple(map(_read_loop_controller, read_loop_items(self.node, self.plant.g.shape[0])))

    @override
    def read_choice(self, *options: str) -> str:
        return str(self.node.parse_choice(*options))

    @override
    def read_plant(self) -> Plant:
        return read_plant(self.node, "model")

    @override
    def read_input_records[Record](
        self, keys: Sequence[str], build: Callable[..., Record], default: Record
    ) -> tuple[Record, ...]:
        groups = self._read_record_groups("input", len(self.plant.inputs), keys, build)
        return tuple(group[-1] if group else default for group in groups)

    @override
    def read_loop_records[Record](
        self, keys: Sequence[str], build: Callable[..., Record]
    ) -> tuple[tuple[Record, ...], ...]:
        return self._read_record_groups("loop", self.plant.g.shape[0], keys, build)

    def _read_record_groups[Record](
        self, index_key: str, count: int, keys: Sequence[str], build: Callable[..., Record]
    ) -> tuple[tuple[Record, ...], ...]:
        """Return `build` of the `keys` of each record, grouped by its `index_key`, from 1 to `count`."""
        groups: list[list[Record]] = [[] for _ in range(count)]
        for item in self.node.get_items():
            fields = item.get_fields((index_key, *keys), (index_key,))
            numbers = {key: field.parse_number() for key, field in fields.items()}
            if (number := numbers.pop(index_key)) not in range(1, count + 1):
                raise item.create_error(
                    f"there is no {index_key} {number:g}", f"They count from 1 to {count}."
                )
            with attach_span(item.span):
                groups[int(number) - 1].append(build(**numbers))
        return tuple(map(tuple, groups))


def _read_flag(fields: _Fields, key: str, default: bool = False) -> bool:
    """Return the Boolean under `key` in `fields`, or `default` if there is none."""
    return bool(fields[key].parse_choice("true", "false") == "true") if key in fields else default


def _read_loop_controller(node: DocumentNode) -> LoopController:
    """Return the controller in `node`, an item of the list `controllers`."""
    fields = node.get_fields(_LOOP_KEYS, ("kp",))
    if ("t_lead" in fields) != ("t_lag" in fields):
        raise node.create_error("a lead-lag needs both 't_lead' and 't_lag'")
    if "t_lead" in fields and fields.keys() & {"ti", "td", "shape"}:
        raise node.create_error("a lead-lag cannot also have 'ti', 'td' or 'shape'")
    times = {
        key: read_positive_number(fields[key]) if key == "ti" else fields[key].parse_number()
        for key in TIME_CONSTANT_NAMES
        if key in fields
    }
    return LoopController(
        fields["kp"].parse_number(),
        custom=fields["shape"].parse_expression() if "shape" in fields else None,
        is_open=_read_flag(fields, "open"),
        is_chosen=_read_flag(fields, "chosen", default=True),
        **times,
    )


def _read_sampling(node: DocumentNode) -> Sampling:
    """Return the period, approach, discretisation rule and computation delay in `node`."""
    fields = node.get_fields(("period", "approach", "rule", "delay"), ("period", "approach"))
    approach = fields["approach"].parse_choice("z", "w", "hold", "ignore")
    rule: DiscretizationRule = (
        fields["rule"].parse_choice("tustin", "matched") if "rule" in fields else "tustin"
    )
    if (delay := fields["delay"].parse_number() if "delay" in fields else 0.0) < 0:
        raise fields["delay"].create_error(f"delay cannot be negative, and is {delay:g}")
    return Sampling(read_positive_number(fields["period"]), approach, rule, delay)


def _read_frequency_range(node: DocumentNode) -> FrequencyRange:
    """Return the plot range in `node`."""
    fields = node.get_fields(("low", "high", "points"), ("low", "high"))
    point_count = round(read_positive_number(fields["points"])) if "points" in fields else None
    return FrequencyRange(
        read_positive_number(fields["low"]), read_positive_number(fields["high"]), point_count
    )


def _read_family(node: DocumentNode, plant: Plant) -> Family:
    """Return the family of `plant` in `node`, validated as the `vary` command validates it."""
    # Imported here, so that loading a design without a family does not pay for them.
    from mulcon.io.document import read_range
    from mulcon.model.uncertain_plant import check_parameter_ranges, validate_family

    fields = node.get_fields((*RELATIVE_UNCERTAINTY_KINDS, "input_delay", "parameters", "plants"))
    sizes: dict[str, Any] = {
        kind: fields[kind].parse_number() for kind in RELATIVE_UNCERTAINTY_KINDS if kind in fields
    }
    plant_nodes = fields["plants"].get_items() if "plants" in fields else []
    names = [parameter.name for parameter in plant.parameters]
    ranges = fields["parameters"].get_fields(names) if "parameters" in fields else {}
    family = Family(
        **sizes,
        input_delay=read_range(fields["input_delay"], "the input delay") if "input_delay" in fields else None,
        parameters=tuple((name, read_range(ranges[name], name)) for name in names if name in ranges),
        plants=tuple(OperatingPoint(read_plant(plant_node, "plant")) for plant_node in plant_nodes),
    )
    with attach_span(node.span):
        validate_family(plant, family)
        check_parameter_ranges(plant, dict(set(family.parameters) - set(Family.from_plant(plant).parameters)))
    return family


def _read_request(controllers: DocumentNode, tuning: DocumentNode | None) -> TuningRequest:
    """Return the last tuning request, from the targets in `controllers` and the options in `tuning`.

    `tune` checks the request against the design when it is repeated.
    """
    loop_nodes = controllers.get_items()
    targets = tuple(_read_target(node.get_fields(_LOOP_KEYS).get("target")) for node in loop_nodes)
    if not any(targets):
        return TuningRequest()
    request = _read_request_options(TuningRequest(targets), tuning) if tuning else TuningRequest(targets)
    for target, node in zip(targets, loop_nodes):
        if (
            request.is_exact
            and isinstance(target, LoopSpecification)
            and (not target.pm or bool(target.gm) == bool(target.wc))
        ):
            raise node.create_error("a target needs 'ms', or 'pm' with one of 'gm' and 'wc'")
    return request


def _read_target(node: DocumentNode | None) -> MarginTarget | LoopSpecification | None:
    """Return the tuning target of one loop in `node`; None if there is no `node`."""
    if node is None:
        return None
    if not (isinstance(node.value, dict) and "form" in node.value):
        fields = node.get_fields(("kind", "value"), ("kind", "value"))
        return MarginTarget(fields["kind"].parse_choice("gm", "pm"), read_positive_number(fields["value"]))
    fields = node.get_fields(("form", "gm", "pm", "wc", "ms", "ratio"), ("form",))
    bounds = {key: read_positive_number(field) for key, field in fields.items() if key != "form"}
    return LoopSpecification(fields["form"].parse_choice(*CONTROLLER_FORMS, "gain"), **bounds)


def _read_request_options(request: TuningRequest, node: DocumentNode) -> TuningRequest:
    """Return `request` with the objective, constraints and flags in `node`."""
    from mulcon.synthesis.tuning.registry import CONSTRAINTS, OBJECTIVES

    names = [name for name in CONSTRAINTS if name not in LOOP_BOUND_KEYWORDS]
    fields = node.get_fields(("objective", *names, "within", "tf", "order", *_REQUEST_FLAGS))

    def read_bound(name: str) -> float | PerLoopBounds:
        """Return the bound of the constraint `name`: a positive number, or a number or None per loop."""
        if not CONSTRAINTS[name].is_per_loop:
            return read_positive_number(fields[name])
        items = read_loop_items(fields[name], len(request.targets))
        return tuple(None if item.get_text() == _NO_BOUND else item.parse_number() for item in items)

    options: dict[str, Any] = {key: _read_flag(fields, key) for key in _REQUEST_FLAGS}
    options |= {key: read_positive_number(fields[key]) for key in ("tf", "within") if key in fields}
    if order_node := fields.get("order"):
        if (order := order_node.parse_number()) not in range(1, MAX_CONTROLLER_ORDER + 1):
            raise order_node.create_error(
                f"order must be a whole number from 1 to {MAX_CONTROLLER_ORDER}, not {order:g}"
            )
        options["order"] = int(order)
    return replace(
        request,
        constraints=tuple((name, read_bound(name)) for name in names if name in fields),
        objective=fields["objective"].parse_choice(*OBJECTIVES) if "objective" in fields else None,
        **options,
    )


def _read_weighting(node: DocumentNode, shape: tuple[int, int]) -> Weighting:
    """Return the weights in `node` for a plant of `shape`, validated as the `weighting` command does."""
    weighting, fields = Weighting(), node.get_fields(WEIGHT_KINDS)
    for kind in WEIGHT_KINDS:
        if field := fields.get(kind):
            with attach_span(field.span):
                row = tuple(item.parse_expression() for item in field.get_items())
                weighting = weighting.with_weight(kind, (row,), shape)
    return weighting


def _read_parameterization(node: DocumentNode, loop_count: int) -> Parameterization:
    """Return the parameters and formulas in `node`, for a design with `loop_count` loops."""
    targets: list[FormulaTarget] = [*MATRIX_TARGET_LABELS, *range(loop_count)]
    by_key = {format_target_key(target): target for target in targets}
    fields, parameterization = node.get_fields(("parameters", *by_key), ("parameters",)), Parameterization()
    declarations = fields.pop("parameters")
    if not isinstance(declarations.value, dict):
        raise declarations.create_error(
            "parameters must consist of names, each with its value",
            "Write them as in {a: {value: 1, low: 0}}.",
        )
    for name, declaration in declarations.value.items():
        numbers = declaration.get_fields(("value", "low", "high"), ("value",))
        with attach_span(declaration.span):
            parameter = FreeParameter(name, **{key: number.parse_number() for key, number in numbers.items()})
        parameterization = parameterization.with_parameter(parameter)
    for key, formula in fields.items():
        formula.get_text()
        parameterization = parameterization.with_formula(by_key[key], formula.span)
    return parameterization
