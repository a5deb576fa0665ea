"""Generators of the manual's reference pages.

python -m mulcon.commands.manual > docs/commands.md
python -m mulcon.commands.manual matlab > docs/from-matlab.md
python -m mulcon.commands.manual python > docs/python.md
"""

import dataclasses
import inspect
import pkgutil
import re
import sys
import textwrap
from annotationlib import Format, get_annotations
from collections.abc import Callable, Iterator
from functools import cached_property
from importlib import import_module
from typing import Any

import mulcon
import mulcon.api
import mulcon.reports
from mulcon.api.base import DesignBase
from mulcon.commands.help_text import EQUIVALENT_SECTIONS, HELP_TOPICS, MATLAB_INTRODUCTION
from mulcon.commands.registry import COMMAND_GROUPS, CommandForm, get_commands
from mulcon.reports.base import AnalysisResult

_COMMANDS_HEADER = """\
# Commands

<!-- Generated from the commands' declarations: python -m mulcon.commands.manual > docs/commands.md -->

`help` gives the same text inside MULCON. In a usage line, capitals are arguments, `[x]` is optional,
`[x ...]` may be repeated and `a|b` is a choice. Every example runs after `load wood-berry; k2 0.5 -0.08`."""

_MATLAB_HEADER = f"""\
# From MATLAB and python-control

<!-- Generated: python -m mulcon.commands.manual matlab > docs/from-matlab.md -->

{MATLAB_INTRODUCTION}

| typed at a prompt | what happens |
|---|---|
| `G = tf(2, [10 1])`, `sys = ct.ss(...)`, `G = 1/(s+1)` | It becomes the plant, if its name is G, Gp, Gs, \
P, plant, process or sys. A new design starts, and `undo` restores the old one |
| `C = pid(2, 0.5)`, `K = tf([1 2], [1 0])`, `H = 1/(s+1)` | Nothing changes. The error says what to type |
| `load('model.mat')`, `help(tf)`, `exit` | They work |
| `s = tf('s')`, `clc`, `hold on`, `import control as ct` | A note, and the rest of the line runs |
| `step(G)`, `[Gm, Pm] = margin(L)`, `ct.bode_plot(L)` | Nothing is drawn. The error gives the advice below |

A script takes only MULCON's own commands, and `exit`. `help matlab` prints the tables below, whose
commands run after `load wood-berry; k2 0.5 -0.08`, given the files that they name."""

_PYTHON_HEADER = """\
# Python reference

<!-- Generated from signatures and docstrings: python -m mulcon.commands.manual python > docs/python.md -->

[The guide](library.md) introduces the library. A method does what the [command](commands.md) of the same
name does. Loops and signals count from 1, or are given by name. A time is a number in the plant's unit, or
a string such as `"30 s"`. A matrix or a transfer function is a string, an array or a python-control model."""

_RESULTS_INTRODUCTION = """\
Every result has `warnings`, and `export(path)` for its figure. `print` shows its tables and figures. An
attribute that is named as a [JSON key](json.md) has the same meaning."""


def format_command_reference() -> str:
    """Return the Markdown page that describes every command, by group."""
    groups: dict[str, list[str]] = {}
    for name in get_commands():
        title = next(group.title for group in COMMAND_GROUPS if name in group.names.split())
        groups.setdefault(title, []).append(name)
    index_rows = (
        f"| {title} | {', '.join(f'[`{name}`](#{name})' for name in names)} |"
        for title, names in groups.items()
    )
    blocks = [_COMMANDS_HEADER, "\n".join(["| group | commands |", "|---|---|", *index_rows])]
    blocks += (f"## {title}\n\n{text}" for title, text in HELP_TOPICS.values())
    for title, names in groups.items():
        blocks += [f"## {title}", *(_format_command(name, get_commands()[name]) for name in names)]
    return "\n\n".join(blocks) + "\n"


def _format_command(name: str, forms: list[CommandForm]) -> str:
    """Return the section on the command `name`: each of its `forms`, and then all their examples."""
    descriptions = (f"**`{form.usage}`** " + "\n\n".join(form.paragraphs) for form in forms)
    examples = "\n".join(f"    {example}" for form in forms for example in form.examples)
    return "\n\n".join([f"### {name}", *descriptions, examples])


def format_matlab_page() -> str:
    """Return the Markdown page of equivalents for the functions of MATLAB and python-control."""
    blocks = [_MATLAB_HEADER]
    for title, rows in EQUIVALENT_SECTIONS.items():
        lines = (f"| {', '.join(row.names.split())} | {row.advice} |" for row in rows)
        blocks += [f"## {title}", "\n".join(["| function | in MULCON |", "|---|---|", *lines])]
    return "\n\n".join(blocks) + "\n"


def format_python_reference() -> str:
    """Return the Markdown page that describes the package's public names and its result classes."""
    public = {name: getattr(mulcon, name) for name in mulcon.__all__}
    blocks = [_PYTHON_HEADER, "## Functions"]
    blocks += (
        _format_member(f"mulcon.{name}", value)
        for name, value in public.items()
        if not inspect.isclass(value)
    )
    blocks += ["## Design", _format_docstring(mulcon.Design)]
    mixins = (mixin for mixin in mulcon.Design.__mro__[1:] if issubclass(mixin, DesignBase))
    for mixin in sorted(mixins, key=lambda mixin: (mixin is not DesignBase, mixin.__name__)):
        if members := list(_iter_member_descriptions(mixin)):
            topic = re.sub(r"(?<=.)(?=[A-Z])", " ", mixin.__name__.removesuffix("Methods")).capitalize()
            blocks += [f"### {'Attributes' if mixin is DesignBase else f'{topic} methods'}", *members]
    for name, value in public.items():
        if inspect.isclass(value) and value is not mulcon.Design:
            blocks += [f"## {name}", _format_docstring(value), *_iter_member_descriptions(value)]
    rows = (
        f"| `{name}` | {', '.join(f'`{attribute}`' for attribute in _list_attributes(result_class))} |"
        for name, result_class in sorted(_find_result_classes().items())
    )
    blocks += ["## Results", _RESULTS_INTRODUCTION, "\n".join(["| class | attributes |", "|---|---|", *rows])]
    return "\n\n".join(blocks) + "\n"


def _iter_member_descriptions(owner: type) -> Iterator[str]:
    """Yield the description of each public method and property that the class `owner` itself defines."""
    for name, member in vars(owner).items():
        if not name.startswith("_") and inspect.getdoc(member) and (callable(member) or _is_property(member)):
            yield _format_member(name, member)


def _is_property(member: object) -> bool:
    return isinstance(member, property | cached_property)


def _format_member(name: str, member: Any) -> str:
    """Return the signature and the docstring of the function or property `member`, called `name`."""
    return (
        f"**`{name}{'' if _is_property(member) else _format_signature(member)}`** {_format_docstring(member)}"
    )


def _format_signature(function: Callable[..., Any]) -> str:
    """Return the parameters of `function` without `self` or their annotations, and its return type."""
    signature = inspect.signature(function, annotation_format=Format.STRING)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return_type = re.sub(r"\b\w+\.", "", signature.return_annotation).replace("Self", "Design")
    return f"{inspect.Signature(parameters)} -> {return_type}"


def _format_docstring(documented: object) -> str:
    """Return the docstring of `documented` as Markdown, with its doctest examples as code blocks."""
    paragraphs = (inspect.getdoc(documented) or "").split("\n\n")
    return "\n\n".join(
        textwrap.indent(text, "    ") if text.startswith(">>>") else text for text in paragraphs
    )


def _find_result_classes() -> dict[str, type]:
    """Return, by name, the classes that `Design` and `fit` return and the records that those contain."""
    classes: dict[str, type] = {}
    for package in (mulcon.reports, mulcon.api):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            classes |= dict(inspect.getmembers(import_module(module.name), _is_record_class))
    pending, results = [mulcon.Design, *_find_named_classes(mulcon.fit, classes)], {}
    while pending:
        if (owner := pending.pop()).__name__ not in results:
            results[owner.__name__] = owner
            for name in _list_attributes(owner):
                pending += _find_named_classes(inspect.getattr_static(owner, name, None), classes)
            pending += _find_named_classes(owner, classes)
    del results["Design"]
    return results


def _is_record_class(value: object) -> bool:
    """Return whether `value` is a dataclass or a named tuple class."""
    return inspect.isclass(value) and (dataclasses.is_dataclass(value) or hasattr(value, "_fields"))


def _find_named_classes(member: Any, classes: dict[str, type]) -> list[type]:
    """Return those of `classes` that `member` returns or, if it is a class, has as public fields."""
    if inspect.isclass(member):
        fields = (
            item for base in member.__mro__ for item in get_annotations(base, format=Format.STRING).items()
        )
        text = " ".join(annotation for name, annotation in fields if not name.startswith("_"))
    elif inspect.isfunction(function := getattr(member, "fget", None) or getattr(member, "func", member)):
        text = inspect.signature(function, annotation_format=Format.STRING).return_annotation
    else:
        return []
    return [classes[name] for name in re.findall(r"\w+", text) if name in classes]


def _list_attributes(owner: type) -> list[str]:
    """Return the public fields, properties and methods of `owner`, except those that all results have."""
    bases = [
        base
        for base in reversed(owner.__mro__)
        if base.__module__.startswith("mulcon") and base is not AnalysisResult
    ]
    names = (name for base in bases for name in [*get_annotations(base, format=Format.STRING), *vars(base)])
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


if __name__ == "__main__":
    generators = {
        "": format_command_reference,
        "matlab": format_matlab_page,
        "python": format_python_reference,
    }
    sys.stdout.buffer.write(generators[" ".join(sys.argv[1:])]().encode())
