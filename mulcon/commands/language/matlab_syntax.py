"""Statements of MATLAB or python-control that were typed as commands. They are matched, never executed."""

import math
import re
from typing import NamedTuple

from mulcon.commands.help_text import EQUIVALENTS, NO_VARIABLES_ADVICE, convert_markdown_to_text
from mulcon.commands.language.arguments import quote_if_needed
from mulcon.commands.registry import get_commands
from mulcon.errors import MulconError, SourceSpan
from mulcon.io.model_text import parse_model_text

#: The cause and the mend of an error.
type Diagnosis = tuple[str, str]

#: Only a model that is assigned to one of these names becomes the plant without confirmation.
_PLANT_VARIABLES = {"g", "gp", "gs", "g_s", "p", "plant", "sys", "process"}
_CONTROLLER_VARIABLES = {"c", "k", "k1", "k2", "gc", "kc", "ctrl", "controller", "pid"}
#: The identifiers that a model may contain. `feedback` is not one, since a closed loop is not a plant.
_MODEL_IDENTIFIERS = {"s", "z", "e", "i", "j", "pi", "tf", "ss", "zpk", "exp", "sqrt", "conv", "poly", "eye"}
_MODEL_IDENTIFIERS |= {"zeros", "ones", "diag", "series", "parallel", "append", "blkdiag"}

_ASSIGNMENT = re.compile(r"(?P<target>\[[^=]*\]|[^\W\d][\w.]*+(?:\([^=()]*\)|(?:\s*,\s*\w+)*+))\s*=(?!=)\s*")
_CALL = re.compile(r"(?P<module>(?:[^\W\d]\w*\.)*)(?P<name>[^\W\d]\w*+|%)\s*(?P<arguments>.*)", re.DOTALL)
_CALLED_NAME = re.compile(r"\b(\w++)\s*\(")
_PROMPT = re.compile(r"\A>>>?\s*")
_COMMENT = re.compile(r"(?<=[\s)\]])%.*")
_OPERATOR_DECLARATION = re.compile(r"""tf(?:\(\s*['"][sz]['"].*\)|\.[sz])""")
_SINGLE_ARGUMENT = re.compile(r"""\(\s*(['"]?)(?P<word>[^'"(),]+)\1\s*\)""")
_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")
_IDENTIFIER = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_DYNAMIC_TERM = re.compile(r"(?<![A-Za-z_])(?:[sz]|tf|ss|zpk)\b")
#: Regular expressions for python-control's syntax, with their replacements in MATLAB's.
_PYTHON_TO_MATLAB = {
    r"(?<![\w.])(?:[A-Za-z_]\w*+\.)+(?=(?:tf|ss|zpk|exp|array|TransferFunction|StateSpace)\b)": "",
    r"\bTransferFunction\b": "tf",
    r"\bStateSpace\b": "ss",
    r"\barray(?=\()": "",
    r"\bdt\s*=\s*": "'Ts', ",
}
_LIST_TEMPLATE = r"\[\s*{0}(?:\s*,\s*{0})*[\s,]*\]"
_LIST_2D = re.compile(_LIST_TEMPLATE.format(r"\[[^][;]*\]"))
_LIST_3D = re.compile(_LIST_TEMPLATE.format(_LIST_2D.pattern))


class _ForeignStatement(NamedTuple):
    """`target = module.name arguments`, in which any field may be empty. `value` is the right-hand side."""

    target: str
    value: str
    module: str = ""
    name: str = ""
    arguments: str = ""

    @staticmethod
    def parse(text: str) -> _ForeignStatement:
        """Split `text` into its fields, after removing any prompt and comment."""
        text = _COMMENT.sub("", _PROMPT.sub("", text)).strip()
        assignment = _ASSIGNMENT.match(text)
        target, value = (assignment["target"], text[assignment.end() :]) if assignment else ("", text)
        if call := _CALL.match(value):
            return _ForeignStatement(target, value, call["module"], call["name"].lower(), call["arguments"])
        return _ForeignStatement(target, value)

    @property
    def has_parentheses(self) -> bool:
        """Whether the arguments start with a parenthesis, as in a function call."""
        return self.arguments.startswith("(")

    @property
    def is_native_command(self) -> bool:
        """Whether it is written as a MULCON command, so that the parser's own error applies."""
        if self.name not in get_commands() or self.target or self.module:
            return False
        has_model_argument = self.has_parentheses or self.arguments in ("G", "sys", "L", "T")
        return not (has_model_argument and (self.name in EQUIVALENTS or self.value[len(self.name)] == "("))


def translate_foreign_statement(span: SourceSpan, is_interactive: bool) -> str | None:
    """Return the command for the MATLAB or Python statement in `span`, or None if it is neither.

    If there is no unambiguous command, or unless `is_interactive`, raise an error that says what to type.
    """
    statement = _ForeignStatement.parse(span.content)
    if statement.is_native_command:
        return None
    if statement.name in ("exit", "quit") and statement.arguments in ("", "()") and not statement.target:
        return "quit"
    if command := _find_equivalent_command(statement):
        if is_interactive:
            return command
        if not command.startswith("help"):
            raise MulconError("a script needs MULCON's own commands", f"Write: {command}", span)
    if (
        diagnosis := _diagnose_model(statement)
        or _diagnose_function(statement)
        or _diagnose_syntax(statement)
    ):
        raise MulconError(*diagnosis, span)
    return None


def _find_equivalent_command(statement: _ForeignStatement) -> str | None:
    """Return the command that `statement` unambiguously means. For a no-op, that is `help` on it."""
    target, name = statement.target, statement.name
    model, argument = _convert_to_matlab(statement.value), _SINGLE_ARGUMENT.fullmatch(statement.arguments)
    if target in ("s", "z") and _OPERATOR_DECLARATION.fullmatch(model):
        return "help tf('s')"
    if target.lower() in _PLANT_VARIABLES and _is_literal_model(model):
        return f"plant {model}"
    if name == "load" and argument and not target:
        return f"load {quote_if_needed(argument['word'])}"
    if name in ("help", "doc", "man") and not target:
        return f"help {argument['word'] if argument else statement.arguments.strip('()')}".strip()
    equivalent = EQUIVALENTS.get("plt" if statement.module == "plt." and name not in EQUIVALENTS else name)
    if equivalent and equivalent.is_no_op and name not in ("s", "z"):
        return f"help {equivalent.names.split()[0]}"
    return None


def _diagnose_model(statement: _ForeignStatement) -> Diagnosis | None:
    """Return the command to type if `statement` defines a model that may not be the plant."""
    model, target, name = _convert_to_matlab(statement.value), statement.target.lower(), statement.name
    if name in ("pid", "pidstd") and (command := _suggest_pid_command(name, statement.arguments)):
        return "a controller belongs to a loop, and has no name", f"For loop 1, type: {command}"
    if target in ("k1", "k2") and not name and (target == "k1" or not _is_literal_model(model)):
        return "commands take no '='", f"Type: {target} {model if target == 'k1' else model.strip('[]')}"
    # A constant C is more likely part of a state-space model than a controller.
    if target in _CONTROLLER_VARIABLES and (target != "c" or _is_literal_model(model)):
        command = _suggest_controller_command(model)
        return ("a controller has no name here", f"To use this one, type: {command}") if command else None
    if (
        not _is_literal_model(model)
        or _OPERATOR_DECLARATION.fullmatch(model)
        or not re.fullmatch(r"\w*", target)
    ):
        return None
    mend = f"If it is the plant, type: plant {model}"
    if command := _suggest_controller_command(model):
        mend += f"\nIf it is the controller: {command}"
    return "MULCON has no variables, and cannot tell what this model is for", mend


def _diagnose_function(statement: _ForeignStatement) -> Diagnosis | None:
    """Return the advice on the first property, function or module in `statement` that has an equivalent."""
    target, _, module, head, arguments = statement
    is_variable = head in ("g", "sys", "s", "z", "pi") and bool(target or arguments)
    is_called = statement.has_parentheses or bool(module) or not target
    names = [head] if is_called and not is_variable else []
    if target or statement.has_parentheses or module:
        properties = target.split(".")[1:]
        names = [*properties, *names, *module.split(".")[:1], *_CALLED_NAME.findall(statement.value)]
    for name in map(str.lower, names):
        if name in ("tf", "ss", "zpk") and statement.has_parentheses:
            cause = "MULCON has no variables, so a model must be written out in full"
            return cause, convert_markdown_to_text(NO_VARIABLES_ADVICE)
        if name in EQUIVALENTS and not (is_variable and name == head):
            advice = convert_markdown_to_text(EQUIVALENTS[name].advice)
            if name in get_commands():
                return f"'{name}' takes no model and no brackets here", advice
            return f"there is no command '{name}'", advice
    return None


def _diagnose_syntax(statement: _ForeignStatement) -> Diagnosis | None:
    """Return general advice if `statement` is any other call or assignment."""
    is_qualified_call = statement.module and statement.has_parentheses
    if statement.name in get_commands() and (statement.has_parentheses or statement.module):
        return "commands take words, and no brackets", f"'help {statement.name}' has examples."
    if is_qualified_call:
        return f"there is no equivalent of '{statement.name[:40]}'", "'help matlab' lists the equivalents."
    if statement.target:
        cause = "MULCON has no variables, only one plant and its controller"
        return cause, convert_markdown_to_text(NO_VARIABLES_ADVICE)
    return None


def _convert_to_matlab(text: str) -> str:
    """Rewrite python-control's names and nested lists in `text` in MATLAB's notation.

    MATLAB would concatenate nested lists, and so silently read a different model.
    """
    for pattern, replacement in _PYTHON_TO_MATLAB.items():
        text = re.sub(pattern, replacement, text)
    text = _LIST_3D.sub(
        lambda match: "{" + _join_rows(match[0], r"(?<=\])\s*\]\s*,\s*\[\s*(?=\[)") + "}", text
    )
    return _LIST_2D.sub(lambda match: "[" + _join_rows(match[0], r"\]\s*,\s*\[") + "]", text)


def _join_rows(nested_list: str, row_separator: str) -> str:
    """Strip two levels of brackets from `nested_list`, and replace the pattern `row_separator` by ";"."""
    return re.sub(row_separator, "; ", nested_list[1:-1].strip().rstrip(",")[1:-1])


def _is_literal_model(text: str) -> bool:
    """Return whether `text` is a dynamic model that refers to no variable."""
    code = _STRING.sub("", text)
    is_literal = set(_IDENTIFIER.findall(code)) <= _MODEL_IDENTIFIERS
    return is_literal and bool(_DYNAMIC_TERM.search(code)) and not text.isalpha()


def _suggest_controller_command(model: str) -> str | None:
    """Return the command that makes `model` the controller, if it is a continuous transfer matrix."""
    try:
        fields = parse_model_text(SourceSpan.from_text(model)).fields
    except MulconError:
        return None
    if "G" not in fields or "dt" in fields:
        return None
    rows = [", ".join(map(str, row)) for row in fields["G"]]
    if len(rows) == len(fields["G"][0]) == 1:
        return f"loop 1 = {rows[0]}" if _is_literal_model(rows[0]) else f"k2 {rows[0]}"
    return f"k1 [{'; '.join(rows)}]; k2 1"


def _suggest_pid_command(function: str, arguments: str) -> str | None:
    """Return the `loop` command for pid(Kp, Ki, Kd, Tf) or pidstd(Kp, Ti, Td, N), if a named form fits."""
    try:
        kp, *others = map(float, arguments.removeprefix("(").removesuffix(")").split(","))
        if function == "pid":
            ki, kd, tf = [*others, 0.0, 0.0, 0.0][:3]
            ti, td = kp / ki if ki else math.inf, kd / kp
        else:
            ti, td, filter_ratio = [*others, *(math.inf, 0.0, math.inf)[len(others) :]][:3]
            tf = td / filter_ratio
    except ValueError, ZeroDivisionError:
        return None
    if len(others) > 3 or not (ti > 0 and td >= 0 and tf >= 0):  # a fifth argument is a sampling period
        return None
    form, parameters = ("pi", [kp, ti]) if math.isfinite(ti) else ("p", [kp])
    if td:
        form, parameters = f"{form}d", [*parameters, td, tf]
    return " ".join(["loop 1", form, *(f"{parameter:.6g}" for parameter in parameters)])
