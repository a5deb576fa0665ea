"""The syntax of a MATLAB script: tokens, statements, and the tree of conditions, loops and functions."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import NamedTuple

from mulcon.errors import MulconError, SourceSpan
from mulcon.model.expressions.notation import MAX_NESTING
from mulcon.model.expressions.tokens import ExpressionToken, normalize_typography

MAX_SCRIPT_LENGTH = 2_000_000
_TOKEN = re.compile(
    r"""(?P<space>^[ \t]*(?:>>|octave:\d+>)|[^\S\n]+|\.\.\..*\n?|[%\#].*)
      | (?P<number>(?:[0-9]+(?:\.(?![*/\\^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?(?:[ij]\b)?)
      | (?P<name>[A-Za-z_]\w*)
      | (?P<symbol>\.[*/\\^']|\*\*|&&|\|\||[=~!<>+*/^-]=|(?s:.))""",
    re.VERBOSE | re.MULTILINE,
)
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_COMMENT_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t\r]*$", re.MULTILINE)
_STRAIGHT_QUOTES = str.maketrans("‘’“”", "''\"\"")

LOOP_KEYWORDS = {"for", "parfor", "while", "do"}
_OPENING = {*LOOP_KEYWORDS, "if", "switch", "try", "unwind_protect", "function", "spmd", "arguments"}
_DIVIDING = {"elseif", "else", "case", "otherwise", "catch", "unwind_protect_cleanup"}
_CLOSING = {"end", "until", "end_try_catch", "end_unwind_protect"}
_CLOSING |= {f"end{keyword}" for keyword in ("if", "for", "parfor", "while", "switch", "function", "spmd")}
_KEYWORDS = _OPENING | _DIVIDING | _CLOSING
_WITH_EXPRESSION = {"if", "elseif", "for", "parfor", "while", "switch", "case", "until"}
#: These are keywords only in Octave or only in some positions, so a variable may have such a name.
_UNRESERVED = {"do", "until", "arguments"}

type StatementTokens = list[ExpressionToken]
type ScriptNode = StatementTokens | ScriptBlock


def iter_script_statements(span: SourceSpan) -> Iterator[list[ExpressionToken]]:
    """Yield the tokens of each statement in `span`. Inside brackets, a line break becomes a semicolon."""
    if span.length > MAX_SCRIPT_LENGTH:
        raise MulconError(
            f"a script may have at most {MAX_SCRIPT_LENGTH:,} characters", "Save the model in a .mat file."
        )
    for is_end, tokens in groupby(
        _mark_statement_ends(_iter_tokens(span)), lambda token: token.kind == "end"
    ):
        if not is_end:
            yield list(tokens)


def blank_block_comments(text: str) -> str:
    """Return `text` with spaces for the characters of its block comments, which nest."""
    parts, start, depth = [], 0, 0
    for mark in _COMMENT_MARK.finditer(text):
        if mark[1] == "{" and not depth:
            parts.append(text[start : mark.start()])
            start = mark.start()
        elif mark[1] == "}" and depth == 1:
            parts.append(" " * (mark.end() - start))
            start = mark.end()
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join([*parts, " " * (len(text) - start) if depth else text[start:]])


def iter_with_depth(tokens: list[ExpressionToken]) -> Iterator[tuple[int, int]]:
    """Yield the index of each of `tokens`, and the number of brackets that are open before it."""
    depth = 0
    for index, token in enumerate(tokens):
        yield index, depth
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))


def ends_operand(token: ExpressionToken) -> bool:
    """Return whether `token` can be the last of an operand."""
    return token.kind != "symbol" or token.text in (")", "]", "}", "'", ".'")


def _mark_statement_ends(tokens: Iterator[ExpressionToken]) -> Iterator[ExpressionToken]:
    """Yield `tokens`, with a token of kind "end" for each separator outside brackets."""
    brackets: list[ExpressionToken] = []
    for token in tokens:
        if token.text in ("(", "[", "{"):
            brackets.append(token)
        elif token.text in (")", "]", "}") and brackets:
            brackets.pop()
        if token.text in (";", ",", "\n") and not brackets:
            yield ExpressionToken("end", "", token.span)
        elif token.text != "\n":
            yield token
        elif brackets[-1].text != "(":
            yield ExpressionToken("symbol", ";", token.span)
    if brackets:
        raise MulconError("this bracket is never closed", span=brackets[-1].span)


def _iter_tokens(span: SourceSpan) -> Iterator[ExpressionToken]:
    """Yield the tokens in `span`, without comments, prompts and line continuations."""
    text, offset, whitespace = (
        blank_block_comments(normalize_typography(span.content).translate(_STRAIGHT_QUOTES)),
        0,
        "",
    )
    while match := _TOKEN.match(text, offset):
        kind = str(match.lastgroup)
        follows_value = offset > 0 and (text[offset - 1].isalnum() or text[offset - 1] in "_)]}'.")
        if match[0] == '"' or (match[0] == "'" and not follows_value):  # otherwise ' is a transpose
            kind, match = ("string", quoted) if (quoted := _STRING.match(text, offset)) else (kind, match)
        if kind == "space":
            whitespace = " "
        else:
            token_span = span.slice_text(span.start + offset, span.start + match.end())
            yield ExpressionToken(kind, "^" if match[0] == "**" else match[0], token_span, whitespace)
            whitespace = ""
        offset = match.end()


class BlockClause(NamedTuple):
    """A keyword, the tokens that belong to it, and the statements up to the block's next keyword."""

    keyword: ExpressionToken
    header: list[ExpressionToken]
    body: list[ScriptNode]


@dataclass
class ScriptBlock:
    """An `if`, a loop, a `switch`, a `try` or a function."""

    clauses: list[BlockClause] = field(default_factory=list)
    is_closed: bool = False

    @property
    def kind(self) -> str:
        """The keyword that opens this block, such as "if" or "function"."""
        return self.clauses[0].keyword.text


def parse_blocks(statements: Iterable[StatementTokens]) -> list[ScriptNode]:
    """Return the top-level nodes of `statements`. Functions without an `end` are siblings."""
    root: list[ScriptNode] = []
    stack: list[ScriptBlock] = []
    for tokens in (part for statement in statements for part in _split_at_keywords(statement)):
        body = stack[-1].clauses[-1].body if stack else root
        keyword = tokens[0].text if _is_keyword(tokens, 0) else ""
        if keyword in _OPENING:
            stack.append(ScriptBlock([BlockClause(tokens[0], tokens[1:], [])]))
            body.append(stack[-1])
            if sum(block.kind != "function" for block in stack) > MAX_NESTING or len(stack) > 4 * MAX_NESTING:
                raise MulconError(f"blocks are nested more than {MAX_NESTING} deep", span=tokens[0].span)
        elif keyword in _CLOSING:
            if stack:
                stack[-1].clauses += [BlockClause(tokens[0], tokens[1:], [])] if keyword == "until" else []
                stack.pop().is_closed = True
        elif keyword and stack:
            stack[-1].clauses.append(BlockClause(tokens[0], tokens[1:], []))
        else:
            body.append(tokens)
    for outer, inner in pairwise(stack):
        if outer.kind == inner.kind == "function":
            root.append(outer.clauses[-1].body.pop())
    return root


def iter_block_statements(block: ScriptBlock) -> Iterator[StatementTokens]:
    """Yield each header and each statement in `block`, at any depth."""
    for clause in block.clauses:
        if clause.header:
            yield [clause.keyword, *clause.header]
        for node in clause.body:
            yield from iter_block_statements(node) if isinstance(node, ScriptBlock) else [node]


def is_block_header(tokens: StatementTokens) -> bool:
    """Return whether `tokens`, from `iter_block_statements`, start with a block's keyword."""
    return _is_keyword(tokens, 0)


def _is_keyword(tokens: StatementTokens, index: int) -> bool:
    """Return whether `tokens[index]` is a block keyword, and not a field or a variable of that name."""
    text, following = tokens[index].text, tokens[index + 1].text if index + 1 < len(tokens) else ""
    if text in _UNRESERVED and (index or following in ("=", ".") or (text == "do" and following == "(")):
        return False
    return text in _KEYWORDS and not (index and tokens[index - 1].text == ".")


def _split_at_keywords(tokens: StatementTokens) -> Iterator[StatementTokens]:
    """Yield the parts of `tokens` that need no comma between them, as in `for n = 1:3 K = 2*K end`."""
    if not _KEYWORDS.intersection(token.text for token in tokens):
        yield tokens
        return
    start = 0
    for index, depth in iter_with_depth(tokens):
        if index > start and not depth and _starts_statement(tokens, start, index):
            yield tokens[start:index]
            start = index
    yield tokens[start:]


def _starts_statement(tokens: StatementTokens, start: int, index: int) -> bool:
    """Return whether the token at `index` ends the statement or the header that begins at `start`."""
    keyword = tokens[start].text if _is_keyword(tokens[start : start + 2], 0) else ""
    if not keyword:  # in `disp end`, the word is an argument
        is_command_syntax = tokens[start].kind == tokens[start + 1].kind == "name"
        is_jump = tokens[start].text in ("return", "break", "continue")
        return _is_keyword(tokens, index) and (is_jump or not is_command_syntax)
    if keyword in _WITH_EXPRESSION:
        starts_operand = tokens[index].kind != "symbol" or tokens[index].text == "["
        return index > start + 1 and starts_operand and ends_operand(tokens[index - 1])
    return keyword != "function" and not (keyword == "catch" and len(tokens) == start + 2)
