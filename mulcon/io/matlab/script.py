"""The variables that a MATLAB script would leave, found by interpreting the statements that are understood.

Any other statement invalidates each variable that it may change, so that no stale value is ever used.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np

from mulcon.errors import MulconError, SourceSpan
from mulcon.io.matlab.expressions import ExpressionEvaluator
from mulcon.io.matlab.functions import set_model_properties
from mulcon.io.matlab.models import MatlabValue, require_matrix
from mulcon.io.matlab.operators import is_true, matches_case
from mulcon.io.matlab.syntax import (
    LOOP_KEYWORDS,
    BlockClause,
    ScriptBlock,
    ScriptNode,
    StatementTokens,
    iter_block_statements,
    iter_script_statements,
    parse_blocks,
)
from mulcon.io.matlab.variables import (
    MODEL_CONSTRUCTORS,
    WORKSPACE_WRITERS,
    ScriptVariables,
    WriteScope,
    find_assignment_sign,
    find_effect,
    find_increments,
    split_literal_arguments,
)
from mulcon.io.matlab.workspace import Workspace
from mulcon.model.expressions.tokens import ExpressionToken
from mulcon.progress import checkpoint

#: Loops are no longer executed once they have read this many tokens, or computed this many numbers.
_MAX_LOOP_TOKENS, _MAX_LOOP_WORK = 10_000, 25_000_000
_SAVE_INSTEAD = "save the model in a .mat file, and load that."
_ENDING_COMMANDS = {"return", "error", "exit", "quit"}


class _Jump(Enum):
    """How a statement transfers control."""

    BREAK = auto()
    CONTINUE = auto()
    RETURN = auto()
    #: A `break` or a `continue` that may or may not be taken.
    UNKNOWN = auto()


def evaluate_script(span: SourceSpan) -> Workspace:
    """Return the variables of the script or the function at `span`, with the sources of each."""
    return _ScriptInterpreter().run_script(parse_blocks(iter_script_statements(span)))


class _ScriptInterpreter:
    """Executes the statements that are understood, and invalidates what the others may change."""

    def __init__(self) -> None:
        self._variables = ScriptVariables()
        self._scope = self._variables.scope
        self._defined = ChainMap(self._scope.variables, self._scope.local_functions)
        self._writers = set(WORKSPACE_WRITERS)
        self._loop_depth = self._loop_tokens = self._loop_work = 0
        #: The last model that was written without a name, unless `ans` has been assigned since.
        self._last_result: MatlabValue = None

    def run_script(self, nodes: list[ScriptNode]) -> Workspace:
        """Execute `nodes`; if they are all functions, the first of those."""
        functions, outputs = _list_functions(nodes), list[str]()
        if functions and len(functions) == len(nodes):
            main = functions.pop(0).clauses[0]
            outputs, (_, *parameters) = _split_signature(main.header)
            cause, remedy = "this function's arguments have no values", "Assign them in a script."
            self._variables.invalidate_names(parameters, MulconError(cause, remedy, main.keyword.span), [])
            nodes = main.body
            self._declare_functions(_list_functions(nodes), is_nested=True)
        self._declare_functions(functions, is_nested=False)
        self._execute_nodes(nodes)
        if self._last_result is not None:
            self._variables.assign_value("ans", self._last_result, [])
        return self._variables.build_workspace(set(outputs))

    def _declare_functions(self, functions: list[ScriptBlock], *, is_nested: bool) -> None:
        """Register local `functions`. Those that are nested share the main function's variables."""
        names = {
            token.text for block in functions for tokens in iter_block_statements(block) for token in tokens
        }
        for block in functions:
            keyword, header, _ = block.clauses[0]
            name = _split_signature(header)[1][0]
            cause = f"the function '{name}' is defined in this file, and is not read"
            self._scope.local_functions[name] = MulconError(
                cause, f"Write it out; or {_SAVE_INSTEAD}", keyword.span
            )
            if is_nested or names & (self._writers - {"eval", "evalc"}):
                self._writers.add(name)

    def _execute_nodes(self, nodes: list[ScriptNode]) -> _Jump | None:
        """Execute `nodes` in order, up to any jump, and return that jump."""
        for node in nodes:
            checkpoint()
            jump = (
                self._execute_block(node) if isinstance(node, ScriptBlock) else self._execute_statement(node)
            )
            if jump is _Jump.RETURN or (jump and self._loop_depth):
                return jump
        return None

    def _execute_statement(self, tokens: StatementTokens) -> _Jump | None:
        """Execute the statement `tokens`, and return its jump if it transfers control."""
        self._count_tokens(tokens)
        first, variables = tokens[0], self._variables
        if find_assignment_sign(tokens, self._defined) is not None:
            self._assign_or_invalidate(first.text, tokens, variables.evaluate_assignment)
            return None
        command = "" if first.text in self._defined else first.text
        if command in ("break", "continue", *_ENDING_COMMANDS):
            return _Jump.RETURN if command in _ENDING_COMMANDS else _Jump[command.upper()]
        words = split_literal_arguments(tokens) if command in ("clear", "clearvars") else None
        if words is not None and variables.execute_clear(words):
            self._last_result = self._last_result if "ans" in variables.values else None
        elif command == "set" and len(tokens) > 3 and tokens[2].text in variables.values:
            self._assign_or_invalidate(tokens[2].text, tokens, self._evaluate_set_call)
        elif first.text in (*MODEL_CONSTRUCTORS, "ans", "(", "[", "-") or first.kind == "number":
            self._assign_or_invalidate("ans", tokens, self._evaluate_expression)
        else:
            cause = "this statement is not read, and may assign a variable that the plant needs"
            self._invalidate_statement(
                tokens, MulconError(cause, f"Remove it; or {_SAVE_INSTEAD}", first.span)
            )
            self._invalidate_ans(first.span)
        return None

    def _count_tokens(self, tokens: StatementTokens) -> None:
        """Count `tokens` towards the limit on tokens executed in loops, if a loop is running."""
        self._loop_tokens += len(tokens) if self._loop_depth else 0

    def _assign_or_invalidate(
        self, name: str, tokens: StatementTokens, evaluate: Callable[[StatementTokens], MatlabValue]
    ) -> None:
        """Assign to `name` what `evaluate` makes of `tokens`, or invalidate what they may change."""
        try:
            if find_increments(tokens):
                raise MulconError("'++' and '--' are not read", "Write it as in K = K + 1.")
            if not name.isidentifier():
                remedy = "Give each variable its own assignment."
                raise MulconError("an assignment to several variables is not read", remedy)
            self._variables.assign_value(name, evaluate(tokens), tokens)
        except MulconError as error:
            error.span = error.span or tokens[0].span
            self._invalidate_statement(tokens, error, *filter(str.isidentifier, [name]))
        if name == "ans":
            self._last_result = None

    def _invalidate_ans(self, span: SourceSpan) -> None:
        """Invalidate `ans`, which the code at `span` may set, and keep its value as the last result."""
        if (value := self._scope.variables.get("ans")) is not None and not isinstance(value, MulconError):
            self._last_result, cause = value, "this statement is not read, and may change 'ans'"
            self._variables.invalidate_names(["ans"], MulconError(cause, "Give the value a name.", span), [])

    def _evaluate_expression(self, tokens: StatementTokens) -> MatlabValue:
        """Return the value of the expression `tokens`, which must have no side effects."""
        if not tokens:
            raise MulconError("an expression is missing")
        if find_increments(tokens):
            raise MulconError("'++' and '--' are not read")
        self._count_tokens(tokens)
        return ExpressionEvaluator(tokens, self._scope).evaluate_all()

    def _evaluate_set_call(self, tokens: StatementTokens) -> MatlabValue:
        """Return the model that the call `set(G, name, value, ...)` in `tokens` makes of G."""
        if tokens[3].text not in (",", ")"):
            raise MulconError("'set' is read only for a whole variable", "Assign the property with =.")
        model, *options = ExpressionEvaluator(tokens[2:], self._scope).evaluate_arguments(")")
        return self._scope.call_function(tokens[0].span, set_model_properties, model, options)

    def _invalidate_statement(self, tokens: StatementTokens, error: MulconError, *known_targets: str) -> None:
        """Replace by `error` each variable that the statement `tokens` may change."""
        targets, write_scope = find_effect(tokens, self._defined, self._writers)
        if write_scope is WriteScope.NOTHING and any(
            token.text in self._scope.local_functions for token in tokens
        ):
            write_scope = WriteScope.GLOBALS
        if write_scope is WriteScope.EVERYTHING and any(token.text == "@" for token in tokens):
            self._writers |= targets
        if tokens[0].text == "global":
            self._variables.global_names |= targets
        self._variables.invalidate_scope(write_scope, error)
        self._variables.invalidate_names({*targets, *known_targets}, error, tokens)

    def _execute_block(self, block: ScriptBlock) -> _Jump | None:
        """Execute `block` if its conditions can be evaluated; otherwise invalidate all that it may change."""
        if block.kind == "function":
            return None
        try:
            if not block.is_closed:
                raise MulconError("it has no 'end'")
            if block.kind in ("if", "switch"):
                return self._execute_nodes(self._select_branch(block))
            if block.kind in ("for", "parfor", "while"):
                return self._execute_loop(block.clauses[0])
            raise MulconError(f"'{block.kind}' is not followed")
        except MulconError as error:
            return _Jump.UNKNOWN if self._invalidate_block(block, error.cause) else None

    def _select_branch(self, block: ScriptBlock) -> list[ScriptNode]:
        """Return the statements of the branch that the `if` or `switch` in `block` takes."""
        is_switch = block.kind == "switch"
        subject = self._evaluate_expression(block.clauses[0].header) if is_switch else None
        for keyword, header, body in block.clauses[is_switch:]:
            if keyword.text in ("else", "otherwise"):
                return body
            value = self._evaluate_expression(header)
            if matches_case(subject, value) if is_switch else is_true(value):
                return body
        return []

    def _execute_loop(self, loop: BlockClause) -> _Jump | None:
        """Execute `loop` within the limits on tokens and work. Return the jump if it ends the script."""
        self._loop_depth += 1
        try:
            for _ in self._iter_loop_passes(loop):
                self._loop_tokens += 1
                if self._loop_tokens > _MAX_LOOP_TOKENS or self._loop_work > _MAX_LOOP_WORK:
                    raise MulconError("the script's loops are too long")
                work = self._scope.work - self._loop_work
                jump = self._execute_nodes(loop.body)
                self._loop_work = self._scope.work - work
                if jump is _Jump.UNKNOWN:
                    raise MulconError("it is not known when the loop is left")
                if jump in (_Jump.BREAK, _Jump.RETURN):
                    return jump if jump is _Jump.RETURN else None
            return None
        finally:
            self._loop_depth -= 1

    def _iter_loop_passes(self, loop: BlockClause) -> Iterator[None]:
        """Yield before each iteration of `loop`, having assigned its index."""
        header = loop.header
        if loop.keyword.text == "while":
            while is_true(self._evaluate_expression(header)):
                yield
            return
        if header and header[0].text == "(":
            header = header[1:-1]
        if len(header) < 3 or header[0].kind != "name" or header[1].text != "=":
            raise MulconError("the loop's index is not understood")
        values = require_matrix(self._evaluate_expression(header[2:]), "a loop's range")
        self._variables.assign_value(header[0].text, np.zeros((0, 0)), header)
        for column in values.T:
            self._variables.assign_value(header[0].text, column[:, None], header)
            yield

    def _invalidate_block(self, block: ScriptBlock, reason: str) -> bool:
        """Invalidate what `block`, skipped for `reason`, may change. Return whether it may leave a loop."""
        cause = f"an assignment in a loop or under a condition is not read, as {reason}"
        remedy = f"Assign it outside the block; or {_SAVE_INSTEAD}"
        for tokens in iter_block_statements(block):
            checkpoint()
            self._count_tokens(tokens)
            first = tokens[0]
            if first.text in _ENDING_COMMANDS - {"error"} and first.text not in self._defined:
                ending = f"it is not known whether the script ends on this line, as {reason}"
                self._variables.record_possible_return(
                    MulconError(ending, f"Remove it; or {_SAVE_INSTEAD}", first.span)
                )
            self._invalidate_statement(tokens, MulconError(cause, remedy, first.span))
        self._invalidate_ans(block.clauses[0].keyword.span)
        return _has_loop_jump(block)


def _has_loop_jump(node: ScriptNode) -> bool:
    """Return whether `node` has a `break` or a `continue` that belongs to a loop outside it."""
    if not isinstance(node, ScriptBlock):
        return node[0].text in ("break", "continue")
    return node.kind not in LOOP_KEYWORDS and any(
        _has_loop_jump(inner) for clause in node.clauses for inner in clause.body
    )


def _list_functions(nodes: list[ScriptNode]) -> list[ScriptBlock]:
    """Return the function definitions among `nodes`."""
    return [node for node in nodes if isinstance(node, ScriptBlock) and node.kind == "function"]


def _split_signature(header: list[ExpressionToken]) -> tuple[list[str], list[str]]:
    """Return the outputs in a function's `header`; and its name, followed by its parameters."""
    words = [token.text for token in header if token.kind == "name" or token.text == "="]
    equals_index = words.index("=") if "=" in words else -1
    return words[: max(equals_index, 0)], words[equals_index + 1 :] or [""]
