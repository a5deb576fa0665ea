"""The registry of command declarations, from which parsing, completion, help and the manual derive."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, cached_property
from importlib import import_module
from typing import NamedTuple, override

from mulcon.api.base import DesignBase
from mulcon.commands.language.arguments import ARGUMENT_TYPES
from mulcon.commands.language.grammar import ArgumentType, SequenceRule, compile_usage, list_keywords
from mulcon.render.result import Result
from mulcon.reports.base import AnalysisResult

type CommandAction = Callable[..., DesignBase | AnalysisResult | Result]


class CommandGroup(NamedTuple):
    """The commands of one module. The index lets a run import only the modules that it uses."""

    #: A module of `mulcon.commands.builtin`.
    module: str
    #: Its heading in the help and the manual.
    title: str
    #: The commands of which it declares a form, separated by spaces. A test checks them.
    names: str


#: In the order of the manual, which is also the order in which the forms of one command are tried.
COMMAND_GROUPS = (
    CommandGroup("plants", "Plants and files", "plants sessions load plant save"),
    CommandGroup("fitting", "Fitting a model", "fit"),
    CommandGroup("model", "The model", "show freq response sample poles zeros pzmap"),
    CommandGroup("compensators", "The compensator K1", "k1 col swap pair row"),
    CommandGroup(
        "controller",
        "The controller",
        "k2 loop post minor offset free smith setpoint limit antiwindup",
    ),
    CommandGroup("filters", "Notch and low-pass filters", "filter"),
    CommandGroup("cascade", "Cascade control", "cascade"),
    CommandGroup(
        "stability",
        "Stability and margins",
        "stability nel margins bode sensitivity nichols sigma gainspace integrity robustness sector",
    ),
    CommandGroup("families", "Families of plants", "vary set worst"),
    CommandGroup("weighting", "Frequency-dependent specifications", "weighting mu"),
    CommandGroup("tuning", "Tuning and feedforward", "tune design feedforward"),
    CommandGroup("simulation", "Time responses", "step simulate"),
    CommandGroup("arrays", "Nyquist arrays and dominance", "dna transfer ina cl dominance"),
    CommandGroup("interaction", "Interaction", "rga rdga adga quotient interaction transmittance"),
    CommandGroup("algebra", "Algebraic methods", "srd show rlocus asymptotes lag"),
    CommandGroup("alternatives", "Guidance and alternatives", "next mark recall compare"),
    CommandGroup("scripting", "History and scripts", "undo redo history source echo pause quit"),
    CommandGroup("settings", "Units and DCS settings", "signal settings"),
    CommandGroup("exports", "Exports and reports", "export report"),
    CommandGroup("checks", "Checks", "expect"),
    CommandGroup(
        "labs", "Labs", "task forbid weight question answer explain check skip solution attempts student draw"
    ),
    CommandGroup("help", "Help", "help"),
)


class CommandEffect(Enum):
    """What a command does to the design and the history."""

    #: Depends only on the design, and so can be rerun at any time.
    VIEW = auto()
    #: Produces a new design.
    CHANGE = auto()
    #: Changes nothing, but belongs in a saved script.
    ANNOTATION = auto()
    #: Concerns the session, and is not recorded in its history.
    SESSION = auto()


@dataclass(frozen=True)
class CommandForm:
    """One usage of a command. `action` takes a `CommandContext`, and the placeholder values by name."""

    usage: str
    grammar: SequenceRule
    action: CommandAction
    effect: CommandEffect
    examples: tuple[str, ...]

    @cached_property
    def name(self) -> str:
        """The command's name."""
        return self.usage.split()[0]

    @property
    def paragraphs(self) -> list[str]:
        """The paragraphs of its help, which is the action's docstring. The first is a summary."""
        return [" ".join(text.split()) for text in (inspect.getdoc(self.action) or "").split("\n\n")]

    @cached_property
    def keywords(self) -> set[str]:
        """The keywords in its usage line, without the command's name."""
        return list_keywords(self.usage) - {self.name}


#: The forms that the modules imported so far have declared.
DECLARED_FORMS: list[CommandForm] = []


def command[Action: CommandAction](
    usage: str, effect: CommandEffect, *examples: str, placeholders: Mapping[str, ArgumentType] | None = None
) -> Callable[[Action], Action]:
    """Return a decorator that declares an action as the command form `usage`, with the given `effect`.

    `placeholders` adds to or overrides `ARGUMENT_TYPES`. Each of `examples` must run after
    `load wood-berry; k2 0.5 -0.08`. The command must be listed for its module in `COMMAND_GROUPS`.
    """

    def declare_form(action: Action) -> Action:
        """Register `action` in `DECLARED_FORMS` with its compiled usage, and return it unchanged."""
        grammar = compile_usage(usage, {**ARGUMENT_TYPES, **(placeholders or {})})
        DECLARED_FORMS.append(CommandForm(usage, grammar, action, effect, examples))
        return action

    return declare_form


class _LazyCommandTable(Mapping[str, list[CommandForm]]):
    """The forms by command name. A module is imported when one of its commands is first looked up."""

    def __init__(self) -> None:
        self._modules: dict[str, list[str]] = {}
        for group in COMMAND_GROUPS:
            for name in group.names.split():
                self._modules.setdefault(name, []).append(f"mulcon.commands.builtin.{group.module}")
        self._get_forms = cache(self._import_forms)

    @override
    def __contains__(self, name: object) -> bool:
        return name in self._modules

    @override
    def __getitem__(self, name: str) -> list[CommandForm]:
        return self._get_forms(name)

    @override
    def __iter__(self) -> Iterator[str]:
        return iter(self._modules)

    @override
    def __len__(self) -> int:
        return len(self._modules)

    def _import_forms(self, name: str) -> list[CommandForm]:
        """Import the modules that declare the command `name`, and return its forms in index order."""
        modules = [import_module(module).__name__ for module in self._modules[name]]
        return [
            form
            for module in modules
            for form in DECLARED_FORMS
            if (form.action.__module__, form.name) == (module, name)
        ]


@cache
def get_commands() -> Mapping[str, list[CommandForm]]:
    """Return the forms of each command, in the order in which the parser tries them."""
    return _LazyCommandTable()
