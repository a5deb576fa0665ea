"""Named parameters in a plant document. Their values are substituted into its strings before it is read.

A value is inserted in parentheses, so `k exp(-theta s)` is read exactly as `(2) exp(-(3) s)` is.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, override

from mulcon.errors import MulconError, SourceSpan, attach_span, suggest_closest
from mulcon.io.document import (
    INTERPRETATION_NOTE,
    DocumentFields,
    DocumentNode,
    normalize_key,
    read_range,
    replace_span_text,
)
from mulcon.io.model_text import EXPRESSION_KEYS, split_matrix_field
from mulcon.model.expressions.tokens import normalize_typography
from mulcon.model.family import RELATIVE_UNCERTAINTY_KINDS, Family
from mulcon.model.plant import Plant, PlantParameter
from mulcon.model.systems.system import System
from mulcon.model.systems.variation import extract_entry_system
from mulcon.model.uncertain_plant import check_parameter_ranges

_BUILTIN_NAMES = ("s", "z", "w", "e", "exp", "pi")
_VARY_KEYWORDS = (*RELATIVE_UNCERTAINTY_KINDS, "input", "plants", "off")
#: The keys whose strings may use parameters, by their lower case.
_MODEL_KEYS = {
    key.lower(): key
    for key in ("G", "GL", "N", "A", "B", "C", "D", "BL", "lag", "dt", "input_delays", "output_delays")
}
_LETTER = "A-Za-z_Α-Ωα-ορ-ω"
_PARAMETER_NAME = re.compile(f"[{_LETTER}][{_LETTER}0-9]{{0,39}}")
#: A number, LaTeX's layout, or a word, which may be a LaTeX command.
_WORD = re.compile(
    r"[0-9.]+(?:[eE][+-]?[0-9]+)?|\\\\(?:\[[-\d.]+[a-z]{2}\])?|\\begin\{array\}\s*\{[lcr| ]+\}"
    rf"|\\(?:begin|end)\{{[\w*]+\}}|(?P<backslash>\\)?(?P<word>{_PARAMETER_NAME.pattern})"
)
#: `e-theta s` in a format string: a dead time from a PDF, which would be parsed as a difference.
_FLATTENED_DELAY = re.compile(r"(?<![A-Za-z\\])e ?- ?\(\{\d+\}\)[ *]*s(?![A-Za-z])")
#: The exponent of `e^-theta s` in a format string. Like that of `e^-2s`, it includes the s.
_UNBRACKETED_EXPONENT = re.compile(r"(?<=[eE]\^)-\(\{\d+\}\) ?s(?![A-Za-z])")

#: Reads a document without parameters. It must be picklable.
type PlantReader = Callable[[DocumentNode], Plant]


class _TextTemplate(NamedTuple):
    """A string that uses parameters."""

    #: For `str.format`, with a numbered field for each of `names`.
    pattern: str
    names: tuple[str, ...]
    node: DocumentNode


class _ListTemplate(NamedTuple):
    """A list that uses parameters at any depth."""

    items: list[_NodeTemplate]
    node: DocumentNode


#: A plain node stands for itself, and uses no parameters.
type _NodeTemplate = DocumentNode | _TextTemplate | _ListTemplate


def read_parametric_plant(document: DocumentNode, read_plant: PlantReader) -> Plant:
    """Return the nominal plant of `document`, which has `parameters`. `read_plant` reads each instance."""
    template = _DocumentTemplate(document, read_plant)
    plant = template.build_nominal_plant()
    with attach_span(template.declarations.span):
        warnings = check_parameter_ranges(plant, dict(Family.from_plant(plant).parameters))
    unused = [parameter.name for parameter in plant.parameters if parameter.name not in template.used_names]
    warnings += [f"the model does not use the parameter {name}." for name in unused[:3]]
    return replace(
        plant,
        warnings=tuple(dict.fromkeys((*template.warnings, *plant.warnings, *warnings))),
        notes=plant.notes or ((INTERPRETATION_NOTE,) if template.has_split_matrix else ()),
    )


class _DocumentTemplate:
    """The `PlantTemplate` of a document, which reads the plant at any values of its parameters."""

    def __init__(self, document: DocumentNode, read_plant: PlantReader) -> None:
        assert isinstance(document.value, dict)
        self._document, self._read_plant, fields = document, read_plant, dict(document.value)
        self.declarations = fields.pop(next(key for key in fields if key.lower() == "parameters"))
        self.parameters = tuple(_read_parameters(self.declarations))
        self._nominal_values = {parameter.name: parameter.value for parameter in self.parameters}
        #: The assumptions made in splitting pasted matrices into entries, and whether any was split.
        self.warnings: list[str] = []
        self.has_split_matrix = False
        self._templates = {key: self._compile_field(key, fields) for key in fields}
        self.used_names = {name for template in self._templates.values() for name in _iter_names(template)}
        self._entry_templates = next(
            (
                _get_entry_templates(template)
                for key, template in self._templates.items()
                if key.lower() == "g"
            ),
            None,
        )
        self._build_cached_plant = lru_cache(maxsize=8)(
            lambda items: self._read_instance(self._templates, dict(items))
        )

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the template as its document, so that a design can pass between processes."""
        document = DocumentNode.from_python(dict(self.build_nominal_plant().document))
        return _DocumentTemplate, (document, self._read_plant)

    def build_nominal_plant(self) -> Plant:
        """Return the plant at the nominal values. Its document keeps the parameter names, for saving."""
        plant = self.build_plant({})
        parametric_fields = {
            normalize_key(key): template.node.to_python()
            for key, template in self._templates.items()
            if not isinstance(template, DocumentNode)
        }
        document = {key: parametric_fields.get(key.lower(), value) for key, value in plant.document.items()}
        return replace(
            plant, template=self, document=document | {"parameters": self.declarations.to_python()}
        )

    def build_plant(self, values: Mapping[str, float]) -> Plant:
        """Return the plant with the parameters in `values`, and the others at their nominal values."""
        return self._build_cached_plant(tuple(values.items()))

    def with_nominal(self, name: str, value: float) -> Plant:
        """Return the plant in which the parameter `name` has the nominal `value`, and keeps its range."""
        document = dict(self.build_nominal_plant().document)
        value_range = next(parameter.range for parameter in self.parameters if parameter.name == name)
        declaration = {"value": value, "range": list(value_range)} if value_range else value
        document["parameters"] = document["parameters"] | {name: declaration}
        return _DocumentTemplate(DocumentNode.from_python(document), self._read_plant).build_nominal_plant()

    def get_entry_parameters(self, i: int, j: int) -> Collection[str] | None:
        """Return the parameters of entry (`i`, `j`) of G; None unless G is written entry by entry."""
        return None if self._entry_templates is None else set(_iter_names(self._entry_templates[i][j]))

    def build_entry(self, i: int, j: int, values: Mapping[str, float]) -> System:
        """Return entry (`i`, `j`) of G at the parameter `values`, if possible without reading the others."""
        if self._entry_templates is None:
            return extract_entry_system(self.build_plant(values).g, i, j)
        period = {key: template for key, template in self._templates.items() if key.lower() == "dt"}
        entry = _ListTemplate([self._entry_templates[i][j]], self.declarations)
        return self._read_instance({"G": entry, **period}, values).g

    def _compile_field(self, key: str, fields: DocumentFields) -> _NodeTemplate:
        """Return the template of `fields[key]`. A matrix is split here, so no value can change its shape."""
        node, model_key = fields[key], _MODEL_KEYS.get(normalize_key(key))
        if model_key is None or isinstance(_compile_template(node, self._nominal_values), DocumentNode):
            return node
        if model_key == "D" and "n" in map(normalize_key, fields):
            model_key = "d"
        substitute = partial(self._substitute_nominal, is_expression=model_key in EXPRESSION_KEYS)
        matrix = split_matrix_field(model_key, node, self.warnings, substitute)
        self.has_split_matrix |= matrix is not node
        return _compile_template(matrix, self._nominal_values)

    def _substitute_nominal(self, span: SourceSpan, is_expression: bool) -> SourceSpan:
        """Return `span` with nominal values. Unless `is_expression`, `[a b]` is two entries, like `[1 2]`."""
        template = _compile_template(DocumentNode(span.content, span), self._nominal_values)
        if isinstance(template, _TextTemplate) and not is_expression:
            # Adjacent parentheses would be parsed as a product.
            template = template._replace(pattern=re.sub(r"(?<=\s)(?=\(\{)", "1*", template.pattern))
        return _fill_template(template, self._nominal_values).span

    def _read_instance(self, templates: Mapping[str, _NodeTemplate], values: Mapping[str, float]) -> Plant:
        """Read the plant whose fields are `templates`, with `values` in place of the nominal ones."""
        values = {**self._nominal_values, **values}
        fields = {key: _fill_template(template, values) for key, template in templates.items()}
        return self._read_plant(DocumentNode(fields, self._document.span, self._document.name))


def _read_parameters(declarations: DocumentNode) -> Iterator[PlantParameter]:
    """Yield each parameter in `declarations`. The default value is the midpoint of its range."""
    if not isinstance(declarations.value, dict):
        remedy = "Write them as in {k: 12.8, theta: {value: 1, range: [0.5, 2]}}."
        raise declarations.create_error("parameters must consist of names, each with its value", remedy)
    for name, node in declarations.value.items():
        if not _PARAMETER_NAME.fullmatch(name):
            remedy = "Use a letter, then letters, digits or _."
            raise node.create_error(f"'{name[:40]}' cannot name a parameter", remedy)
        if name.lower() in (*_BUILTIN_NAMES, *_VARY_KEYWORDS):
            context = "expressions" if name.lower() in _BUILTIN_NAMES else "'vary'"
            raise node.create_error(f"'{name}' already means something in {context}", f"Try {name}1.")
        fields = node.get_fields(("value", "range")) if isinstance(node.value, dict) else {"value": node}
        value_range = read_range(fields["range"], name) if "range" in fields else None
        if "value" in fields:
            yield PlantParameter(name, fields["value"].parse_number(), value_range)
        elif value_range:
            yield PlantParameter(name, (value_range.low + value_range.high) / 2, value_range)
        else:
            raise node.create_error(f"{name} needs a value, a range or both")


def _compile_template(node: DocumentNode, names: Collection[str]) -> _NodeTemplate:
    """Return the template of `node` for the parameters `names`; `node` itself if it uses none."""
    if isinstance(node.value, list):
        items = [_compile_template(item, names) for item in node.value]
        return node if all(isinstance(item, DocumentNode) for item in items) else _ListTemplate(items, node)
    if not isinstance(node.value, str) or node.value == "null":
        return node
    field_indices: dict[str, int] = {}
    text, pattern, offset = normalize_typography(node.value), "", 0
    for match in _WORD.finditer(text):
        if not match["word"] or (match["backslash"] and match["word"] not in names):
            continue
        with attach_span(node.span.slice_text(*(node.span.start + end for end in match.span()))):
            factors = _split_word(match["word"], names)
        pattern += _escape_braces(text[offset : match.start()]) + "".join(
            f"({{{field_indices.setdefault(factor, len(field_indices))}}})" if factor in names else factor
            for factor in factors
        )
        offset = match.end()
    pattern = _UNBRACKETED_EXPONENT.sub(r"(\g<0>)", pattern + _escape_braces(text[offset:]))
    if _FLATTENED_DELAY.search(pattern):
        cause = "a dead time here seems to have lost its superscript"
        raise node.create_error(cause, "Write it as exp(-theta s).")
    return _TextTemplate(pattern, tuple(field_indices), node) if field_indices else node


def _escape_braces(text: str) -> str:
    """Return `text` with its braces doubled, so that `str.format` keeps them."""
    return text.replace("{", "{{").replace("}", "}}")


def _split_word(word: str, names: Collection[str]) -> tuple[str, ...]:
    """Split `word` into parameter `names` and built-in names, as `taus` into tau and s. It must be unique."""
    if word in names or word.lower() in _BUILTIN_NAMES:
        return (word,)

    @cache
    def list_splits(suffix: str) -> list[tuple[str, ...]]:
        """Return up to two ways to split `suffix`."""
        if not suffix:
            return [()]
        prefixes = (suffix[:length] for length in range(1, len(suffix) + 1))
        heads = (prefix for prefix in prefixes if prefix in names or prefix in _BUILTIN_NAMES)
        return [(head, *tail) for head in heads for tail in list_splits(suffix[len(head) :])][:2]

    match list_splits(word):
        case [factors]:
            return factors
        case [first, second]:
            raise MulconError(
                f"'{word}' could be {'*'.join(first)} or {'*'.join(second)}", "Write the * out."
            )
    if re.fullmatch("[szw](e|exp)", word, re.IGNORECASE):
        return (word,)
    if word in ("tf", "zpk", "ss"):
        raise MulconError(f"{word} cannot be used beside parameters", "Write it out, as in k/(tau s+1).")
    remedy = suggest_closest(word, names, "Declare it under 'parameters'.")
    raise MulconError(f"unknown name '{word}'", remedy)


def _iter_names(template: _NodeTemplate) -> Iterator[str]:
    """Yield the parameters that `template` uses."""
    if isinstance(template, _TextTemplate):
        yield from template.names
    elif isinstance(template, _ListTemplate):
        for item in template.items:
            yield from _iter_names(item)


def _fill_template(template: _NodeTemplate, values: Mapping[str, float]) -> DocumentNode:
    """Return the node for `template` with the parameter `values` substituted."""
    if isinstance(template, DocumentNode):
        return template
    node = template.node
    if isinstance(template, _ListTemplate):
        return DocumentNode([_fill_template(item, values) for item in template.items], node.span, node.name)
    text = template.pattern.format(*(values[name] for name in template.names))
    return DocumentNode(text, replace_span_text(node.span, text), node.name)


def _get_entry_templates(matrix: _NodeTemplate) -> list[list[_NodeTemplate]] | None:
    """Return the entries of `matrix` by rows; None unless it is a list that uses parameters."""

    def get_entries(row: _NodeTemplate) -> list[_NodeTemplate]:
        """Return the entries of `row`. A scalar counts as a row of one."""
        if isinstance(row, DocumentNode):
            return [*row.get_items()]
        return row.items if isinstance(row, _ListTemplate) else [row]

    return list(map(get_entries, matrix.items)) if isinstance(matrix, _ListTemplate) else None
