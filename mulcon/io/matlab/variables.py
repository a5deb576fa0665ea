"""A script's variables: assignment, and invalidation by statements that are not understood.

An invalid variable holds the error that says why, which is raised only if the plant depends on it.
A function changes its caller's variables only through `assignin`, `evalin` or a global variable. A script
may change any, and is distinguished from a function only by having no arguments.
"""

import re
from collections import defaultdict
from collections.abc import Container, Iterable
from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import NamedTuple

from mulcon.errors import MulconError
from mulcon.io.matlab.expressions import ExpressionEvaluator, ScriptScope
from mulcon.io.matlab.functions import MATLAB_FUNCTIONS, PREDEFINED_VALUES, build_operator_model
from mulcon.io.matlab.models import MatlabModel, MatlabValue, TfModel, UnreadModelError, set_model_property
from mulcon.io.matlab.operators import assign_indexed, index_value
from mulcon.io.matlab.syntax import StatementTokens, ends_operand, is_block_header, iter_with_depth
from mulcon.io.matlab.workspace import Workspace

#: Functions that can write to the workspace from anywhere in a statement.
WORKSPACE_WRITERS = frozenset({"eval", "evalc", "evalin", "assignin"})
#: Functions that write to the workspace when they are a statement of their own.
_WRITING_COMMANDS = {
    *("load", "run", "source", "feval", "builtin", "uiload", "uiopen", "uiimport", "open", "keyboard"),
    *("clear", "clearvars", "v2struct"),
}
_DECLARATIONS = {"global", "persistent", "syms"}
_OUTPUT_NAMES = """
    addpath allmargin annotation area assert axes axis balred bandwidth bar barh beep bode bodemag
    bodeoptions bodeplot box boxplot break c2d cd cla clc clf close close_system colorbar colormap
    commandwindow compare compass cond continue contour contourf controlSystemDesigner copyfile covar
    csvwrite ctrb ctrlpref d2c damp daspect date dcgain delete det diary dir diskmargin disp display
    dlmwrite doc drawnow dss echo eig error errorbar evalfr exit exportgraphics fclose fdisp feather fflush
    figure fill fopen format fplot fprintf fputs frd freqresp frewind fseek fwrite gca gcf get getPeakGain
    ginput graphics_toolkit grid gtext help hinfnorm hist histogram hold home hsvd image imagesc import
    impulse impulseplot imshow imwrite initial iopzmap isct isdt isproper isstable legend line
    linearSystemAnalyzer linkaxes loglog lqr ls lsim lsimplot ltiview margin max mesh min mkdir modred more
    movefile msgbox newline nexttile ngrid nichols nicholsplot norm null nyquist nyquistplot obsv
    open_system order pade page_screen_output patch pause pbaspect pid pidstd pidtool pidtune pidTuner pie
    pkg place plot plot3 plotyy polar polarplot pole present pretty print printf printsys publish puts pwd
    pzmap pzplot quit quiver rand randn rank rectangle refresh resid return rga rlocfind rlocus rlocusplot
    rltool rmpath rng roots save saveas savefig scatter semilogx semilogy set set_param setoptions sgrid
    sgtitle shg sigma sigmaplot sim sisotool snapnow sprintf stairs stem step stepinfo stepplot subplot
    subtitle sum suptitle surf svd text tic tiledlayout title toc tzero uiwait ver version view waitbar
    waitfor warning which whitebg who whos workspace writematrix writetable xlabel xlim xline xlswrite
    xticklabels xticks ylabel ylim yline yticklabels yticks yyaxis zero zgrid zlabel zlim zoom
"""
#: Functions that draw, print, save or compute, and so leave every variable as it is.
_READ_ONLY = {*_OUTPUT_NAMES.split(), *MATLAB_FUNCTIONS, *PREDEFINED_VALUES}
_ASSIGNMENT_SIGNS = {"=", "+=", "-=", "*=", "/=", "^="}
#: Each costs a search through the statement.
_MAX_ASSIGNMENT_SIGNS = 100

MODEL_CONSTRUCTORS = {"tf", "zpk", "ss", "dss", "filt", "frd", "s"}
#: These take a model, and give one.
_MODEL_FUNCTIONS = {*("c2d", "d2c", "d2d", "pade", "feedback", "series", "parallel", "minreal", "balred")}
_MODEL_FUNCTIONS |= {"connect"}
#: A variable of one of these names is a model, whatever made it.
_PLANT_NAMES = {"plant", "G", "Gp", "sys"}
_MAX_TARGET_DEPTH = 8
#: How many times `clear` may match patterns against all the variables.
_MAX_SEARCHES = 100


class WriteScope(Enum):
    """What a statement may change besides its targets."""

    NOTHING = auto()
    #: It calls a function that is not known.
    GLOBALS = auto()
    #: It calls such a function only for its side effects, which may be to assign parameters.
    PARAMETERS = auto()
    EVERYTHING = auto()


class StatementEffect(NamedTuple):
    """The variables that a statement names as its targets, and what else it may change."""

    targets: set[str]
    write_scope: WriteScope


def find_effect(
    tokens: StatementTokens, variables: Container[str], writers: Container[str]
) -> StatementEffect:
    """Return what the statement `tokens`, which is not evaluated, may change.

    `variables` holds the names of the variables and the local functions, and `writers` those of the
    functions that write to the workspace.

    - Plotting, printing and saving change nothing.
    - An assignment, an increment, `global K`, `syms K` and `load file K` change their targets.
    - An unknown function may change global variables and, if its result is unused, any that is not a model.
      A function in another file is assumed not to use `assignin` or `evalin` otherwise.
    - `load file`, `run`, `eval`, and an unknown name without arguments may change every variable.
    """
    if sum(token.text in _ASSIGNMENT_SIGNS for token in tokens) > _MAX_ASSIGNMENT_SIGNS:
        return StatementEffect(set(), WriteScope.EVERYTHING)
    if is_block_header(tokens):
        keyword, header = tokens[0].text, tokens[1:]
        targets = _list_names(header) if keyword == "catch" else _find_inner_targets(header)
        return StatementEffect(set(targets), _find_call_scope(header, variables, writers))
    write_scope, first = _find_call_scope(tokens, variables, writers), tokens[0].text
    words = [] if first in variables else split_literal_arguments(tokens)
    if first in _DECLARATIONS and first not in variables:
        return StatementEffect(set(_list_names(tokens[1:])), write_scope)
    if first == "load" and words and len(words) > 1 and all(map(str.isidentifier, words[1:])):
        return StatementEffect(set(words[1:]), write_scope)
    if first in ("clear", "clearvars") and words and all(word in variables for word in words):
        return StatementEffect(set(words), write_scope)
    targets = (
        set()
        if is_command_syntax(tokens, variables)
        else _find_inner_targets(tokens) | find_increments(tokens)
    )
    is_assignment = find_assignment_sign(tokens, variables) is not None
    if is_assignment or write_scope is WriteScope.EVERYTHING or tokens[0].kind != "name":
        return StatementEffect(targets, write_scope)
    if first in variables:  # G.set(...) is a call of a method
        return StatementEffect(targets | ({first} if "set" in _list_names(tokens) else set()), write_scope)
    if first == "set":
        return StatementEffect(targets | set(_list_names(tokens[1:])[:1]), write_scope)
    if first in _READ_ONLY:
        return StatementEffect(targets, write_scope)
    is_script = [token.text for token in tokens[1:]] in ([], ["(", ")"]) or first in _WRITING_COMMANDS
    is_operand = (
        len(tokens) > 1 and tokens[1].text not in ("(", ".") and not is_command_syntax(tokens, variables)
    )
    return StatementEffect(
        targets, WriteScope.EVERYTHING if is_script else write_scope if is_operand else WriteScope.PARAMETERS
    )


def is_command_syntax(tokens: StatementTokens, variables: Container[str]) -> bool:
    """Return whether `tokens` are in command syntax, as in `hold on`, where each word is a text."""
    if (
        len(tokens) < 2
        or tokens[0].kind != "name"
        or tokens[0].text in variables
        or not tokens[1].leading_whitespace
    ):
        return False
    is_operator = tokens[1].kind == "symbol" and (len(tokens) == 2 or bool(tokens[2].leading_whitespace))
    return not is_operator and tokens[1].text not in ("(", *_ASSIGNMENT_SIGNS)


def split_literal_arguments(tokens: StatementTokens) -> list[str] | None:
    """Return the words of `clear a b` or of `clear('a', 'b')`; None unless all are literal."""
    if is_command_syntax(tokens, ()) or len(tokens) == 1:
        return "".join(token.leading_whitespace + token.text.strip("'\"") for token in tokens[1:]).split()
    if re.fullmatch(r"\((?:'(?:,')*)?\)", "".join(token.text[0].replace('"', "'") for token in tokens[1:])):
        return [token.text[1:-1] for token in tokens if token.kind == "string"]
    return None


def find_assignment_sign(tokens: StatementTokens, variables: Container[str]) -> int | None:
    """Return the index of the `=` or the `+=` that makes `tokens` an assignment."""
    if is_command_syntax(tokens, variables):
        return None
    signs = (index for index, depth in iter_with_depth(tokens) if not depth)
    return next((index for index in signs if tokens[index].text in _ASSIGNMENT_SIGNS), None)


def find_increments(tokens: StatementTokens) -> set[str]:
    """Return the variables that Octave's `++` and `--` may change in `tokens`. `a--b` is a subtraction."""
    targets: set[str] = set()
    for index in range(len(tokens) - 1):
        if tokens[index].text + tokens[index + 1].leading_whitespace + tokens[index + 1].text not in (
            "++",
            "--",
        ):
            continue
        following = tokens[index + 2 : index + 3]
        if index and ends_operand(tokens[index - 1]):
            if not any(token.kind != "symbol" or token.text in "([" for token in following):
                return targets | _find_targets(tokens, index) | set(_list_names(tokens[index:]))
        else:
            targets.update(_list_names(following))
    return targets


def _list_names(tokens: StatementTokens) -> list[str]:
    """Return the text of each identifier among `tokens`."""
    return [token.text for token in tokens if token.kind == "name"]


def _find_inner_targets(tokens: StatementTokens) -> set[str]:
    """Return the target of each assignment in `tokens`, as Octave allows them inside expressions."""
    signs = (index for index, token in enumerate(tokens) if token.text in _ASSIGNMENT_SIGNS)
    return set[str]().union(*(_find_targets(tokens, index) for index in signs))


def _find_targets(tokens: StatementTokens, stop: int) -> set[str]:
    """Return the variables in the target that ends before `stop`: G in `G(1).Ts`, a and b in `[a, b]`."""
    index, depth, names = stop, 0, set()
    while (index := index - 1) >= 0 and depth >= 0:
        token, is_field = tokens[index], index and tokens[index - 1].text == "."
        depth += (token.text in (")", "]", "}")) - (token.text in ("(", "[", "{"))
        if token.kind == "name" and not is_field and depth == 1:
            names.add(token.text)
        elif token.kind == "name" and not is_field and not depth:
            return {token.text}
        elif token.text == "[" and not depth:
            return names
    return set()


def _find_call_scope(
    tokens: StatementTokens, variables: Container[str], writers: Container[str]
) -> WriteScope:
    """Return which variables the calls in `tokens` may change: none, the global ones, or all."""
    if is_command_syntax(tokens, variables):
        tokens = tokens[:1]
    calls = [token.text for token in tokens if token.kind == "name"]
    if {"feval", "builtin", "cellfun", "arrayfun", "str2func"}.intersection(calls):
        calls += [token.text[1:-1] for token in tokens if token.kind == "string"]
    if any(name in writers for name in calls):
        return WriteScope.EVERYTHING
    return (
        WriteScope.NOTHING
        if all(name in _READ_ONLY or name in variables for name in calls)
        else WriteScope.GLOBALS
    )


class ScriptVariables:
    """The variables that a script has at one point of its execution."""

    def __init__(self) -> None:
        self.scope = ScriptScope()
        self.values = self.scope.variables
        self.global_names: set[str] = set()
        self._sources: defaultdict[str, set[str]] = defaultdict(set)
        #: The variables that hold a model, or would if their lines could be read.
        self._model_names: set[str] = set()
        self._valid_names: set[str] = set()
        self._search_count = 0
        #: The error for each `return` that may have been taken, and how many preceded each assignment.
        self._returns: list[MulconError] = []
        self._return_counts: dict[str, int] = {}
        #: The variables that have changed since such a `return`, and so have no single final value.
        self._ambiguous: dict[str, MulconError] = {}

    def build_workspace(self, output_names: set[str]) -> Workspace:
        """Return the final variables. If any of a function's `output_names` is a model, no other is kept."""
        model_names = self._model_names & output_names or self._model_names
        values = {
            name: UnreadModelError(value.cause, value.mend, value.span)
            if name in model_names and isinstance(value, MulconError)
            else value
            for name, value in (self.values | self._ambiguous).items()
            if not _is_operator(value) and (name in model_names or name not in self._model_names)
        }
        if self.scope.unknown_write:
            values["variables that are not read"] = self.scope.unknown_write
        return Workspace(values, dict(self._sources))

    def assign_value(self, name: str, value: MatlabValue, tokens: StatementTokens) -> None:
        """Store `value`, which the statement `tokens` has computed, in the variable `name`."""
        self._record_change(name, tokens)
        self.values[name] = value
        self._valid_names.add(name)
        is_model = isinstance(value, MatlabModel) and not _is_operator(value)
        (self._model_names.add if is_model else self._model_names.discard)(name)

    def evaluate_assignment(self, tokens: StatementTokens) -> MatlabValue:
        """Return the value that the assignment `tokens` gives to the variable that it starts with."""
        evaluator = ExpressionEvaluator(tokens, self.scope)
        name = evaluator.consume_token().text
        # Code that was not read may have defined the entries that this statement leaves as they are.
        default = None if evaluator.next_token.text == "." else self.scope.unknown_write
        return self._evaluate_update(self.values.get(name, default), evaluator, 0)

    def invalidate_names(self, targets: Iterable[str], error: MulconError, tokens: StatementTokens) -> None:
        """Replace each of `targets`, which the statement `tokens` assigns, by `error`."""
        targets = set(targets)
        names = {token.text for token in tokens[1:] if token.kind == "name"}
        is_arithmetic = all(name in self.values for name in names - targets)
        # Any other function, such as dcgain, may take a model but give none.
        is_model = (names - targets) & (MODEL_CONSTRUCTORS | _MODEL_FUNCTIONS) or (
            is_arithmetic and names & self._model_names
        )
        for name in targets:
            self._record_change(name, tokens)
            self.values[name] = error
            self._valid_names.discard(name)
            if (is_model and tokens[0].text != "[") or name in _PLANT_NAMES:
                self._model_names.add(name)

    def invalidate_scope(self, write_scope: WriteScope, error: MulconError) -> None:
        """Replace each valid variable within `write_scope` by `error`."""
        names = self._valid_names & self.global_names if write_scope is not WriteScope.NOTHING else set()
        if write_scope is WriteScope.PARAMETERS:
            names |= {name for name in self._valid_names if not isinstance(self.values[name], MatlabModel)}
        elif write_scope is WriteScope.EVERYTHING:
            names, self.scope.unknown_write = self._valid_names, error
        self.invalidate_names(names, error, [])

    def execute_clear(self, words: list[str]) -> bool:
        """Execute `clear` with the arguments `words`. Return False if they are not understood."""
        split = next(
            (k for k, word in enumerate(words) if word in ("-except", "-x", "-exclusive")), len(words)
        )
        patterns, exceptions = words[:split], words[split + 1 :]
        if patterns[:1] in (["all"], ["-all"], ["-a"], ["variables"], ["-v"], ["-variables"], ["classes"]):
            patterns = patterns[1:]
        if patterns[:1] == ["global"] or any(word.startswith("-") for word in patterns + exceptions):
            return False
        if patterns + exceptions and not (patterns and all(map(str.isidentifier, patterns))):
            self._search_count += 1
            if self._search_count > _MAX_SEARCHES:
                return False
        if not patterns and not exceptions:
            self.scope.unknown_write = None
        for name in self._match_names(patterns or ["*"]) - self._match_names(exceptions):
            self._record_change(name, [])
            del self.values[name]
            for names in (self._valid_names, self._model_names, self.global_names):
                names.discard(name)
        return True

    def record_possible_return(self, error: MulconError) -> None:
        """Record a `return` that may have run. A current variable that changes later becomes `error`."""
        self._returns.append(error)

    def _match_names(self, patterns: list[str]) -> set[str]:
        """Return the names of the variables that match any of `patterns`, which may contain wildcards."""
        names = {pattern for pattern in patterns if pattern in self.values}
        wildcards = [pattern for pattern in patterns if not pattern.isidentifier()]
        return names | {name for pattern in wildcards for name in self.values if fnmatchcase(name, pattern)}

    def _record_change(self, name: str, tokens: StatementTokens) -> None:
        """Record that the statement `tokens` changes `name`: its sources, and any preceding `return`."""
        if name in self.values and self._return_counts[name] < len(self._returns):
            self._ambiguous[name] = self._returns[-1]
        self._return_counts[name] = len(self._returns)
        if tokens:
            used = {token.text for token in tokens[1:] if token.kind == "name" and token.text in self.values}
            is_partial = len(tokens) > 1 and tokens[1].text != "="
            inherited = (self._sources[source] for source in (used | {name} if is_partial else used))
            self._sources[name] = used.union(*inherited) - {name}

    def _evaluate_update(self, old: MatlabValue, evaluator: ExpressionEvaluator, depth: int) -> MatlabValue:
        """Return what the rest of an assignment, such as `(1,2).InputDelay = 3`, makes of `old`."""
        token, call_function = evaluator.consume_token(), self.scope.call_function
        if token.text == "=":
            return evaluator.evaluate_all()
        if isinstance(old, MulconError):
            raise old
        if token.text in ("(", "{") and depth < _MAX_TARGET_DEPTH:
            indices = evaluator.evaluate_arguments(")" if token.text == "(" else "}")
            part = (
                call_function(token.span, index_value, old, indices)
                if evaluator.next_token.text != "="
                else None
            )
            new = self._evaluate_update(part, evaluator, depth + 1)
            return call_function(
                token.span, assign_indexed, old, indices, [[new]] if token.text == "{" else new
            )
        if token.text == "." and evaluator.next_token.kind == "name" and depth < _MAX_TARGET_DEPTH:
            name = evaluator.consume_token()
            if isinstance(old, MatlabModel) and evaluator.consume_token().text == "=":
                return call_function(name.span, set_model_property, old, name.text, evaluator.evaluate_all())
            if old is None or isinstance(old, dict):
                fields = old or {}
                return fields | {
                    name.text: self._evaluate_update(fields.get(name.text), evaluator, depth + 1)
                }
        raise MulconError(
            "this kind of assignment is not read", "Assign the whole variable or property.", token.span
        )


def _is_operator(value: MatlabValue) -> bool:
    """Return whether `value` is just s or z."""
    return isinstance(value, TfModel) and any(
        value.entries == build_operator_model(name).entries for name in "sz"
    )
