"""The command line, with history, completion and continuation lines; and the command palette."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import override

from textual import events
from textual.command import DiscoveryHit, Hit, Hits, Provider
from textual.content import Content
from textual.message import Message
from textual.widgets import Input

from mulcon.commands.language.parsing import find_forms, list_completions
from mulcon.commands.language.script import Script
from mulcon.commands.registry import CommandForm, get_commands
from mulcon.io.state import CommandLineHistory


class CommandLine(Input):
    """The input for commands. `complete` maps a text to the prefix of its last word and the candidates."""

    KEY_HELP = (
        ("Tab", "Complete a command, keyword, signal, plant or path; on an empty line, go to the next pane"),
        ("↑ ↓", "Earlier lines that start with what is typed, from earlier runs too"),
        ("Enter", "Run the line; on an empty one, take a script's next step"),
    )

    @dataclass
    class Entered(Message):
        """The user has entered a complete command, or an empty line."""

        text: str

    def __init__(self, history: CommandLineHistory, complete: Callable[[str], tuple[str, list[str]]]) -> None:
        super().__init__(select_on_focus=False, compact=True)
        self.cursor_blink = False
        self._history, self._complete = history, complete
        #: The earlier lines of a command with an open bracket.
        self.pending_text = ""
        #: The completions that Tab cycles through, and the text before the word that they replace.
        self._candidates: list[str] = []
        self._stem = ""
        #: The text that was being typed, followed by the history lines that start with it.
        self._history_matches: list[str] = []

    @property
    def hint(self) -> str:
        """The completions while Tab cycles through them or the command is incomplete; otherwise its usage."""
        if self._candidates:
            return "  ".join(self._candidates)
        text = self.pending_text + self.value
        if forms := find_forms(text):
            return "   ".join(form.usage for form in forms)
        return "  ".join(list_completions(text, None)[1])

    def discard_input(self) -> None:
        """Clear the line, with any pending continuation."""
        self.value, self.pending_text, self._candidates, self._history_matches = "", "", [], []

    def set_text(self, text: str) -> None:
        """Replace the line with `text`, and put the cursor at its end."""
        self.value, self.cursor_position = text, len(text)

    def on_key(self, event: events.Key) -> None:
        """Handle Enter, Tab and the arrows. Bindings would run later, after fast typing changed the line."""
        if event.key != "tab":
            self._candidates = []
        if event.key in ("up", "down"):
            self._recall_history(1 if event.key == "up" else -1)
        elif event.key == "enter":
            self._submit_line(self.value)
        elif event.key == "tab" and self.value:
            self._complete_word()
        else:
            self._history_matches = []
            return
        event.stop()

    def on_paste(self, event: events.Paste) -> None:
        """Run the pasted text up to its last line break, as if it had been typed."""
        *complete_lines, last_line = event.text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        if complete_lines:
            event.prevent_default()
            event.stop()
            self._submit_line(self.value + "\n".join(complete_lines))
            self.set_text(last_line)

    def _submit_line(self, line: str) -> None:
        """Post the command that ends with `line`, or keep it pending if a bracket is still open."""
        text = self.pending_text + line
        self.discard_input()
        if line and Script(text).is_unfinished:
            self.pending_text = text + "\n"
        else:
            self._history.add(text)
            self.post_message(self.Entered(text))

    def _recall_history(self, offset: int) -> None:
        """Show the matching history line that is `offset` older than the current one."""
        if not self._history_matches:
            earlier = (line for line in reversed(self._history.lines) if line.startswith(self.value))
            self._history_matches = list(dict.fromkeys([self.value, *map(_join_lines, earlier)]))
        matches = self._history_matches
        index = matches.index(self.value) if self.value in matches else 0
        self.set_text(matches[max(0, min(index + offset, len(matches) - 1))])

    def _complete_word(self) -> None:
        """Extend the word at the cursor to the candidates' common prefix, or cycle to the next candidate."""
        before, after = self.value[: self.cursor_position], self.value[self.cursor_position :]
        if candidates := self._candidates:
            word = before.removeprefix(self._stem)
            word = candidates[(candidates.index(word) + 1) % len(candidates) if word in candidates else 0]
        else:
            prefix, self._candidates = self._complete(before)
            self._stem = before.removesuffix(prefix)
            common = takewhile(lambda characters: len(set(characters)) == 1, zip(*self._candidates))
            word = max("".join(characters[0] for characters in common), prefix, key=len)
            if len(self._candidates) == 1:
                word, self._candidates = self._candidates[0] + ("" if word.endswith("/") else " "), []
        self.value, self.cursor_position = self._stem + word + after, len(self._stem + word)
        self.post_message(Input.Changed(self, self.value))


def _join_lines(text: str) -> str:
    """Return `text` on one line. A semicolon separates matrix rows and commands, as a line break does."""
    if "\n" not in text:
        return text
    statements = Script(text).iter_statements()
    return "; ".join(line.strip(" ;") for statement in statements for line in statement.content.split("\n"))


class CommandProvider(Provider):
    """Lists every form of every command in the palette. Selecting one starts it on the command line."""

    @override
    async def discover(self) -> Hits:
        for usage, summary, on_select in self._iter_entries():
            yield DiscoveryHit(Content(usage), on_select, usage, summary)

    @override
    async def search(self, query: str) -> Hits:
        for usage, summary, on_select in self._iter_entries():
            if score := 2 * usage.startswith(query.lower()) + (query.lower() in f"{usage} {summary}".lower()):
                yield Hit(score, Content(usage), on_select, usage, summary)

    def _iter_entries(self) -> Iterator[tuple[str, str, Callable[[], None]]]:
        """Yield the usage, the summary and the selection callback of each command form."""
        for form in (form for forms in get_commands().values() for form in forms):
            yield form.usage, form.paragraphs[0].replace("`", "'"), partial(self._insert_keywords, form)

    def _insert_keywords(self, form: CommandForm) -> None:
        """Put the leading keywords of `form` on the command line, and focus it."""
        keywords = takewhile(lambda word: word.islower() and word.isalnum(), form.usage.split())
        command_line = self.screen.query_one(CommandLine)
        command_line.set_text("".join(f"{keyword} " for keyword in keywords))
        command_line.focus()
