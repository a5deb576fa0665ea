"""The welcome menu and the help screen."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, override

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll
from textual.message import Message
from textual.screen import ModalScreen
from textual.widgets import OptionList, Static

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.render.result import Block, Note, Result, Table
from mulcon.render.screen import TONE_STYLES, Screen
from mulcon.render.terminal import render_result

#: Pairs of a key and its description.
type KeyHelp = Iterable[tuple[str, str]]

_LOGO = """\
┏┳┓ ╻ ╻ ╻   ┏━╸ ┏━┓ ┏┓╻
┃┃┃ ┃ ┃ ┃   ┃   ┃ ┃ ┃┗┫
╹ ╹ ┗━┛ ┗━╸ ┗━╸ ┗━┛ ╹ ╹"""
_MIN_HEIGHT_FOR_LOGO = 14
#: A page with at most this many items has a blank line after each.
_MAX_SPACED_ITEM_COUNT = 5


@dataclass
class MenuActionSelected(Message):
    """A request to play the bundled script `text`, to run it as a command, or to insert it for editing."""

    action: Literal["play", "run", "insert"]
    text: str


class _MenuItem(NamedTuple):
    label: str
    summary: str
    #: A submenu is built only when it is opened, because that may read every bundled file.
    target: MenuActionSelected | Callable[[], _MenuPage]
    #: Replaces the page's footnote while this item is highlighted.
    example: str = ""


class _MenuPage(NamedTuple):
    heading: str
    items: list[_MenuItem]
    footnote: str


def _build_home_page() -> _MenuPage:
    """Return the welcome menu's first page, which leads to examples, plant input and labs."""
    items = [
        _MenuItem("See a design", "Step through a guided example", _build_examples_page),
        _MenuItem("Design for my plant", "Type it, load it, or fit it to a test", _build_plant_input_page),
        _MenuItem("Take a lab", "Solve tasks that are checked as you go", _build_labs_page),
    ]
    footnote = "Or type a command. 'help' lists them, and 'help matlab' translates."
    return _MenuPage("Feedback design for loops that interact", items, footnote)


def _build_examples_page() -> _MenuPage:
    """Return the menu page of selected guided examples."""
    items = [
        _MenuItem(label, summary, MenuActionSelected("play", name))
        for label, summary, name in (
            ("The whole method", "A distillation column with dead times", "wood-berry"),
            ("PI tuning", "The same column, against Luyben's settings", "blt"),
            ("An unstable plant", "A reactor that needs enough gain", "reactor"),
            ("Sampled control", "An evaporator with three loops", "evaporator"),
        )
    ]
    items.append(_MenuItem("More", "All the guided examples", _build_all_examples_page))
    return _MenuPage("See a design", items, "Enter takes each step, and you may try commands in between.")


def _build_plant_input_page() -> _MenuPage:
    """Return the menu page of the ways to give a plant: type, load, fit or choose a bundled one."""
    items = [
        _MenuItem(
            "Type it",
            "A transfer function, or a matrix of them",
            MenuActionSelected("insert", "plant "),
            "plant 2exp(-s)/(5s+1)\nplant [1/(s+1), 2/(s+3); 1/(s+1), 1/(s+1)]\n"
            "plant tf(2, [10 1], 'InputDelay', 3)",
        ),
        _MenuItem(
            "Load a file",
            "MATLAB, YAML, or a frequency response",
            MenuActionSelected("insert", "load "),
            "load model.m\nload column.yaml\nload response.csv",
        ),
        _MenuItem(
            "Fit a test",
            "Recorded inputs and outputs, in CSV or Excel",
            MenuActionSelected("insert", "fit "),
            "fit test.csv inputs 2 3 outputs 4 5\nfit test.xlsx inputs reflux steam outputs top bottom",
        ),
        _MenuItem("A bundled plant", "Columns, tanks, a reactor, an aircraft", _build_plants_page),
    ]
    return _MenuPage(
        "Design for my plant", items, "With a plant, F2 takes each step, or 'design' takes them all."
    )


def _build_labs_page() -> _MenuPage:
    """Return the menu page of the bundled labs, sorted by title."""
    items = []
    for title, name in sorted((title, name) for name, title in _load_titles("sessions").items()):
        if name.startswith("lab-"):
            number, _, topic = title.partition(": ")
            items.append(_MenuItem(number, topic[:1].upper() + topic[1:], MenuActionSelected("play", name)))
    return _MenuPage("Take a lab", items, "Each takes about an hour, and gives hints when you ask.")


def _build_all_examples_page() -> _MenuPage:
    """Return the menu page of all bundled scripts other than labs."""
    titles = {name: title for name, title in _load_titles("sessions").items() if not name.startswith("lab-")}
    items = [_MenuItem(name, title, MenuActionSelected("play", name)) for name, title in titles.items()]
    return _MenuPage("All the guided examples", items, "'mulcon run NAME' prints one from start to end.")


def _build_plants_page() -> _MenuPage:
    """Return the menu page of the bundled plants."""
    titles = _load_titles("plants")
    items = [
        _MenuItem(name, title, MenuActionSelected("run", f"load {name}")) for name, title in titles.items()
    ]
    return _MenuPage("A bundled plant", items, "F2 then takes each step, or 'design' takes them all.")


def _load_titles(kind: Literal["plants", "sessions"]) -> dict[str, str]:
    """Return the title of each bundled file of `kind`, by name."""
    return {entry["name"]: entry["title"] for entry in Interpreter().run_or_raise(Script(kind)).data[kind]}


class WelcomeMenu(Vertical):
    """Shows one page of items, and posts `MenuActionSelected` for an item that is not a submenu."""

    HINT = "↑↓ choose  Enter open  Esc back"
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,left,backspace", "back")]

    def __init__(self) -> None:
        super().__init__()
        self._page = _build_home_page()
        #: The parent pages, each with the index of the item that was opened.
        self._parents: list[tuple[_MenuPage, int]] = []
        self._heading, self._footnote = Static(id="heading"), Static(id="footnote")
        self._options = OptionList(compact=True, markup=False)

    @override
    def compose(self) -> ComposeResult:
        yield from (self._heading, self._options, self._footnote)

    def show_home_page(self) -> None:
        """Return to the first page."""
        self._parents = []
        self._show_page(_build_home_page())

    def action_back(self) -> None:
        """Return to the parent page, if there is one."""
        if self._parents:
            self._show_page(*self._parents.pop())

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        """Open the selected submenu, or post the selected action."""
        target = self._page.items[event.option_index].target
        if isinstance(target, MenuActionSelected):
            self.post_message(MenuActionSelected(target.action, target.text))  # a message is single-use
        else:
            self._parents.append((self._page, event.option_index))
            self._show_page(target())

    def on_option_list_option_highlighted(self) -> None:
        """Show the highlighted item's example, or the page's footnote."""
        example, quiet = self._page.items[self._options.highlighted or 0].example, TONE_STYLES["quiet"]
        self._footnote.update(
            Text.assemble(("For example:\n", quiet), example) if example else Text(self._page.footnote, quiet)
        )

    def on_resize(self) -> None:
        """Update the heading, whose logo depends on the available space."""
        self._update_heading()

    def _update_heading(self) -> None:
        """Show the page's heading, below the logo on the home page if there is space."""
        if self._parents or self.size.height < _MIN_HEIGHT_FOR_LOGO or self.app.has_class("ascii"):
            self._heading.update(Text(self._page.heading, TONE_STYLES["command"]))
        else:
            self._heading.update(Text.assemble((_LOGO, TONE_STYLES["command"]), "\n", self._page.heading))

    def _show_page(self, page: _MenuPage, highlighted_index: int = 0) -> None:
        """Show `page`, with the item at `highlighted_index` highlighted."""
        self._page = page
        self._update_heading()
        is_spaced = len(page.items) <= _MAX_SPACED_ITEM_COUNT
        self.set_class(not is_spaced, "long")
        self.set_class(any(item.example for item in page.items), "examples")
        width = max(len(item.label) for item in page.items)
        self._options.clear_options()
        for item in page.items:
            row = Text.assemble((f" {item.label:{width}}   ", TONE_STYLES["heading"]), item.summary)
            self._options.add_options([row, None] if is_spaced else [row])
        self._options.highlighted = highlighted_index


def describe_bindings(bindings: list[BindingType]) -> KeyHelp:
    """Return the displayed key and the description of each of `bindings` that has one."""
    return [
        (binding.key_display or binding.key.split(",")[0].replace("minus", "-").title(), binding.description)
        for binding in bindings
        if isinstance(binding, Binding) and binding.description
    ]


class HelpScreen(ModalScreen[None]):
    """The help for `command`; or, if that is empty, the `key_sections` and the list of commands."""

    AUTO_FOCUS = "VerticalScroll"  # the application focuses nothing, and only a focused widget scrolls
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,f1,q", "dismiss")]

    def __init__(self, command: str, key_sections: dict[str, KeyHelp]) -> None:
        super().__init__()
        command_help = Interpreter().run_or_raise(Script(f"help {command}")).blocks
        key_tables: list[Block] = []
        for title, keys in key_sections.items():
            rows = tuple((Note(key.ljust(10), "command"), description) for key, description in keys)
            key_tables += [Note(title, "heading"), Table((), rows, text_column_count=2)]
        self._blocks = command_help if command else (*key_tables, Note("Commands", "heading"), *command_help)

    @override
    def compose(self) -> ComposeResult:
        with VerticalScroll() as frame:
            frame.border_title, frame.border_subtitle = "Help", "arrows scroll, Esc closes"
            yield Static()

    def on_resize(self) -> None:
        """Render the help text again at the new width."""
        screen = Screen(max(min(self.size.width, 110) - 7, 20), 24, self.app.has_class("ascii"))
        self.query_one(Static).update(Text("\n").join(render_result(Result(blocks=self._blocks), screen)))
