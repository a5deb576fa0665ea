"""The `mulcon` command: argument parsing, and the choice of front end."""

import os
import re
import sys
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path
from typing import get_args

from mulcon.commands.interpreter import CommandListener, Interpreter
from mulcon.commands.language.arguments import quote_if_needed
from mulcon.commands.language.script import Script
from mulcon.commands.students import build_student_command, has_drawn_parameters, sanitize_name
from mulcon.errors import InternalError, MulconError
from mulcon.io.access import FileAccess
from mulcon.io.decoding import decode_text
from mulcon.ui.printer import (
    GraphicsChoice,
    JsonPrinter,
    OutputOptions,
    TextPrinter,
    needs_ascii,
    show_progress,
)
from mulcon.version import __version__

_USAGE = """\
mulcon [PLANT] [--plain]          design interactively; piped input is run as a script
       mulcon --resume                   resume the last interactive session, even after a crash
       mulcon --resume list|N            list earlier sessions, or resume number N
       mulcon play SCRIPT [--plain]      step through a script or a lab, one key press at a time
       mulcon run SCRIPT... [options]    replay files, bundled scripts, or - for standard input
       mulcon -c COMMANDS [options]      run a string of commands
       mulcon check CHECKS DIR...        check students' scripts and designs, and print one table
       mulcon handout LAB DIR            write a lab without its solutions, for students
       mulcon serve [PLANT|LAB]          serve the application to browsers; see mulcon serve --help"""
_EPILOG = """\
examples:
  mulcon run wood-berry
  mulcon -c "load wood-berry; tune gm 3 4; nel"
  mulcon play lab-pairing
  mulcon check lab-pairing handed-in --csv results.csv

Exit status: 0 on success; 1 if a command or a check failed; 2 for a usage error."""
#: The values of --resume. Any other word after it is a separate argument, as in `--resume play LAB`.
_RESUME_VALUE = re.compile(r"list|[0-9]{1,9}")
_SERVER_PACKAGES = ("textual_serve", "aiohttp", "jinja2", "fontTools")
_TOKEN_PATTERN = re.compile(r"[A-Za-z0-9_-]{16,200}")


def main(argv: list[str] | None = None) -> int:
    """Run the command line `argv`, by default that of the process, and return the exit status."""
    parser = _build_parser()
    arguments = sys.argv[1:] if argv is None else argv
    try:
        if arguments[:1] == ["serve"]:
            return _serve(arguments[1:])
        return _dispatch(parser.parse_intermixed_args(_expand_bare_resume(arguments)))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as under `head`; without the redirection, Python reports it again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MulconError, OSError) as error:
        parser.exit(2, f"mulcon: {error}\n")
    except Exception as error:
        parser.exit(1, f"mulcon: {InternalError(error)}\n")


def _expand_bare_resume(arguments: list[str]) -> list[str]:
    """Replace a bare --resume in `arguments` with --resume=last, so that it does not take the next word."""
    precedes_script = arguments[-3:-1] == ["play", "--resume"]  # the script may be called "2" or "list"
    return [
        "--resume=last"
        if word == "--resume" and (precedes_script or not _RESUME_VALUE.fullmatch(next_word))
        else word
        for word, next_word in zip_longest(arguments, arguments[1:], fillvalue="")
    ]


def _build_parser() -> ArgumentParser:
    """Return the parser for everything but `mulcon serve`."""
    description = "Multivariable controller design by Nyquist exact loci."
    parser = ArgumentParser(
        "mulcon",
        _USAGE,
        description,
        _EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add, parse_size = parser.add_argument, _make_integer_parser(10, 1000)
    add("words", nargs="*", help=SUPPRESS)
    add("-c", dest="commands", metavar="COMMANDS", help="commands, separated by ;")
    add("--plain", action="store_true", help="use a line prompt instead of the full screen")
    add(
        "--resume",
        nargs="?",
        type=_parse_resume_value,
        metavar="list|N",
        help="resume an interactive session",
    )
    add("--json", action="store_true", help="print one line of JSON for each command")
    add("--keep-going", action="store_true", help="continue after a command fails")
    add(
        "--safe", action="store_true", help="write no file; read only bundled ones and the script's directory"
    )
    add("--width", type=parse_size, metavar="N", help="the output width in columns")
    add("--height", type=parse_size, metavar="N", help="the maximum height of a figure in rows")
    add("--no-color", action="store_true", help="print no colour; NO_COLOR does the same")
    add(
        "--graphics",
        choices=get_args(GraphicsChoice),
        default="auto",
        help="how curves are drawn; auto uses pixels if the terminal supports them, and otherwise braille",
    )
    add(
        "--ascii",
        action="store_const",
        dest="graphics",
        const="ascii",
        help="print only ASCII, as for a font without braille; the same as --graphics ascii",
    )
    add("--version", action="version", version=f"mulcon {__version__}")
    add = parser.add_argument_group("options for labs").add_argument
    add(
        "--student",
        type=_parse_student_name,
        metavar="NAME",
        help="for play and run: selects the student's parameters",
    )
    add("--no-checks", action="store_true", help="for handout: omit the checks too")
    add = parser.add_argument_group("options of check, which is always --safe").add_argument
    add("--csv", type=Path, metavar="FILE", help="also write the table to this file")
    add("--timeout", type=_parse_resource_limit, metavar="S", help="seconds for each submission (60)")
    add("--memory", type=_parse_resource_limit, metavar="MB", help="memory for each submission (1000)")
    return parser


def _build_serve_parser() -> ArgumentParser:
    """Return the parser for `mulcon serve`."""
    from mulcon.ui.server.settings import ServerSettings

    description = "Serve the application, or a lab, to the browser of anyone who has the printed address."
    parser = ArgumentParser("mulcon serve", description=description, allow_abbrev=False)
    add, parse_port = parser.add_argument, _make_integer_parser(0, 65535)
    add("name", nargs="?", metavar="PLANT|LAB", help="a plant to load or a script to play, for everyone")
    add(
        "--port",
        type=parse_port,
        default=8000,
        metavar="N",
        help="0 for the last one, or any free one (8000)",
    )
    add("--host", default="127.0.0.1", metavar="H", help="where to listen (127.0.0.1, this machine only)")
    add(
        "--folder",
        dest="directory",
        type=Path,
        metavar="DIR",
        help="where visitors' work is stored (in the state directory)",
    )
    add("--ask-name", action="store_true", help="ask each new visitor for a name or number")
    add = parser.add_argument_group("limits").add_argument
    for flag, metavar, parse_value, default, meaning in (
        ("--visitors", "N", _make_integer_parser(1, 10**6), ServerSettings.max_visitor_count, "at a time"),
        ("--memory", "MB", _parse_resource_limit, ServerSettings.max_memory_mb, "for each visitor"),
        ("--disk", "MB", _parse_resource_limit, ServerSettings.max_disk_mb, "for each visitor's files"),
        ("--idle", "S", _parse_resource_limit, ServerSettings.idle_timeout, "without a key press"),
    ):
        add(flag, type=parse_value, default=default, metavar=metavar, help=f"{meaning} ({default})")
    return parser


def _make_integer_parser(minimum: int, maximum: int) -> Callable[[str], int]:
    """Return an argparse type for integers from `minimum` to `maximum`."""

    def parse_integer(text: str) -> int:
        """Return `text` as an integer from `minimum` to `maximum`, or raise ArgumentTypeError."""
        if not (text.isascii() and text.isdigit() and minimum <= int(text) <= maximum):
            raise ArgumentTypeError(f"must be an integer from {minimum} to {maximum}, not {text!r}")
        return int(text)

    return parse_integer


def _parse_resource_limit(text: str) -> float:
    """Parse `text` as a limit on time, memory or disk space, in the flag's unit."""
    with suppress(ValueError):
        if 0 < float(text) <= 1e6:
            return float(text)
    raise ArgumentTypeError(f"must be a number above 0 and at most a million, not {text!r}")


def _parse_student_name(text: str) -> str:
    """Return `text` unchanged. Raise ArgumentTypeError if it is empty once sanitized as a name."""
    if not sanitize_name(text):
        raise ArgumentTypeError(f"must be a name or a number, not {text!r}")
    return text


def _parse_resume_value(text: str) -> str:
    """Return `text` if it is "last", "list" or a journal's number, or raise ArgumentTypeError."""
    if not (text == "last" or _RESUME_VALUE.fullmatch(text)):
        raise ArgumentTypeError(f"takes 'list', or a number from that list, not {text!r}")
    return text


def _check_option_combination(options: Namespace) -> None:
    """Raise MulconError if one of `options` does not apply to the subcommand."""
    subcommand = options.words[0] if options.words else None
    if options.resume and (subcommand not in (None, "play") or options.commands is not None):
        raise MulconError(
            "--resume takes no plant, script or commands",
            "It combines only with 'play', 'list' or a number from that list.",
        )
    if (options.csv or options.timeout or options.memory) and subcommand != "check":
        raise MulconError("--csv, --timeout and --memory are options of 'mulcon check'")
    if options.student and subcommand not in ("play", "run"):
        raise MulconError("--student is an option of 'mulcon play' and 'mulcon run'")
    if options.no_checks and subcommand != "handout":
        raise MulconError("--no-checks is an option of 'mulcon handout'")


def _dispatch(options: Namespace) -> int:
    """Run what `options` request, and return the exit status."""
    _check_option_combination(options)
    if options.resume == "list":
        from mulcon.commands.journal import report_journals

        _create_printer(options).on_result(report_journals())
        return 0
    access = FileAccess()
    if options.words[:1] in (["check"], ["handout"], ["run"], ["play"]):
        return _dispatch_subcommand(options, access)
    if options.words[1:]:
        raise MulconError(f"unexpected argument '{options.words[1]}'", "To replay scripts, use 'mulcon run'.")
    startup_scripts = [Script(f"load {quote_if_needed(name)}") for name in options.words]
    if options.commands is not None:
        return _run_batches([[*startup_scripts, Script(options.commands, "-c")]], options, access)
    if not sys.stdin.isatty():
        return _run_batches([[*startup_scripts, _read_script("-", access)]], options, access)
    return _run_interactively(startup_scripts, options, access)


def _dispatch_subcommand(options: Namespace, access: FileAccess) -> int:
    """Run the `check`, `handout`, `run` or `play` in `options`, and return the exit status."""
    startup_scripts = [build_student_command(options.student)] if options.student else []
    match options.words, options.commands:
        case ["check", checks, *paths], None if paths:
            return _run_check(_read_script(checks, access), list(map(Path, paths)), options, access)
        case ["check", *_], _:
            hint = "Try 'mulcon check checks.mul handed-in'."
            raise MulconError("check takes a script of checks, then directories or files, and no -c", hint)
        case ["handout", lab, directory], None if lab != "-":
            return _run_handout(_read_script(lab, access), Path(directory), options, access)
        case ["handout", *_], _:
            raise MulconError(
                "handout takes a lab and a directory", "Try 'mulcon handout lab-pairing handout'."
            )
        case ["run", *names], None if names:
            return _run_batches(
                [[*startup_scripts, _read_script(name, access)] for name in names], options, access
            )
        case ["play", name], None if name != "-":
            return _run_interactively(startup_scripts, options, access, _read_script(name, access))
    subcommand = options.words[0]
    operands = "scripts" if subcommand == "run" else "one script"
    raise MulconError(f"{subcommand} takes {operands}, and no -c", f"Try 'mulcon {subcommand} wood-berry'.")


def _read_script(name: str, access: FileAccess) -> Script:
    """Read the file or bundled script `name`, or standard input for "-"."""
    if name == "-":
        access.read_paths.add(Path("/dev/stdin"))  # after `mulcon < FILE`, this is the script's file
        return Script(decode_text(sys.stdin.buffer.read(), "stdin"), "stdin")
    for warning in access.list_shadowing_warnings(name, "sessions", Path()):
        print(f"warning: {warning}", file=sys.stderr)
    return Script.read(access.find_file(name, "sessions", Path()))


def _run_batches(batches: list[list[Script]], options: Namespace, access: FileAccess) -> int:
    """Run each of `batches` of scripts in a new interpreter, and return the exit status."""
    printer, status = _create_printer(options, echo_commands=True), 0
    for scripts in batches:
        interpreter = Interpreter(printer, _restrict_access(access, scripts[-1].directory, options))
        if options.resume and not options.words:  # commands from a pipe
            _resume_session(interpreter, options, None)
        if not all(interpreter.run(script, options.keep_going) for script in scripts):
            status = 1
            if not options.keep_going:
                break
    return status


def _run_check(checks: Script, paths: list[Path], options: Namespace, access: FileAccess) -> int:
    """Grade the submissions in `paths` by `checks`, print the table, and return the exit status."""
    from mulcon.io.output import write_output
    from mulcon.labs.isolation import ResourceLimits
    from mulcon.labs.marking import check_submissions

    limits = ResourceLimits(
        options.timeout or ResourceLimits.seconds, options.memory or ResourceLimits.megabytes
    )
    with show_progress():
        result, csv_text = check_submissions(checks, paths, limits, options.csv, access)
    _create_printer(options).on_result(result)
    if options.csv:  # last, so that the table is printed even if the file cannot be written
        for warning in write_output(access.resolve_output_path(str(options.csv), Path()), csv_text, access):
            print(f"warning: {warning}", file=sys.stderr)
    return 0 if result.data["all_passed"] else 1


def _run_handout(lab: Script, directory: Path, options: Namespace, access: FileAccess) -> int:
    """Write the students' version of `lab` to `directory`, and return the exit status."""
    from mulcon.labs.handout import write_handout

    result = write_handout(
        lab, directory, not options.no_checks, _restrict_access(access, lab.directory, options)
    )
    _create_printer(options).on_result(result)
    return 0


def _serve(arguments: list[str]) -> int:
    """Run `mulcon serve` with `arguments` until Ctrl+C, and return the exit status."""
    options = _build_serve_parser().parse_args(arguments)
    if not all(map(find_spec, _SERVER_PACKAGES)):
        raise MulconError(
            "serve needs the extra 'serve', which is not installed",
            """To install it, run pip install ".[serve]" in MULCON's directory, """
            "with its own pip (.venv/bin/pip).",
        )
    from mulcon.io.state import get_state_directory
    from mulcon.ui.server.server import run_server
    from mulcon.ui.server.settings import ServedContent, ServerSettings

    content = ServedContent.from_name(options.name)
    # The token is removed from the environment, which visitors' processes inherit.
    if (token := os.environ.pop("MULCON_TOKEN", "")) and not _TOKEN_PATTERN.fullmatch(token):
        raise MulconError("MULCON_TOKEN must be 16 to 200 letters, digits, - and _")
    settings = ServerSettings(
        content,
        (options.directory or get_state_directory() / "served" / content.directory_name).resolve(),
        token,
        max_visitor_count=options.visitors,
        max_memory_mb=options.memory,
        idle_timeout=options.idle,
        max_disk_mb=options.disk,
        asks_name=options.ask_name or bool(content.lab and has_drawn_parameters(content.lab)),
    )
    run_server(settings, options.host, options.port)
    return 0


def _run_interactively(
    startup_scripts: list[Script],
    options: Namespace,
    access: FileAccess,
    script_to_play: Script | None = None,
) -> int:
    """Run `startup_scripts` and then the line prompt or the full screen, and return the exit status."""
    # Each front end is imported only here, so that batch runs start faster.
    from mulcon.labs.player import PlayOptions

    if script_to_play:
        _check_playable(script_to_play, options)
    access = _restrict_access(access, script_to_play.directory if script_to_play else Path(), options)
    interpreter = Interpreter(_create_printer(options, echo_commands=bool(script_to_play)), access)
    figure_command, record = (
        _resume_session(interpreter, options, script_to_play) if options.resume else ("", None)
    )
    play_options = PlayOptions(record, confirms_skip=sys.stdin.isatty())
    if options.plain or options.json or not _supports_full_screen():
        from mulcon.ui.prompt import run_prompt

        if not all(map(interpreter.run, startup_scripts)):
            return 1
        run_prompt(interpreter, not options.safe, script_to_play, play_options)
        return 0
    if options.no_color:
        os.environ["NO_COLOR"] = "1"  # Textual has no parameter for this
    # The terminal replies while Textual is imported, so detection adds no start-up time.
    graphics, typeahead = _get_output_options(options).detect_graphics(
        lambda: import_module("mulcon.ui.tui.app")
    )
    from mulcon.ui.tui.app import LaunchOptions, MulconApp

    launch = LaunchOptions(
        interpreter,
        tuple(startup_scripts),
        figure_command,
        script_to_play,
        is_persistent=not options.safe,
        is_ascii=options.graphics == "ascii" or needs_ascii(sys.stdout),
        graphics=graphics,
        typeahead=typeahead,
        play_options=play_options,
    )
    (app := MulconApp(launch)).run()
    return app.return_code or 0


def _check_playable(script: Script, options: Namespace) -> None:
    """Raise MulconError if `script` cannot be played with `options`, before the full screen opens."""
    from mulcon.labs.tasks import parse_tasks

    if not (options.plain or sys.stdin.isatty()):
        raise MulconError("play needs a terminal", "Use 'mulcon run'; or add --plain, to pipe the keys in.")
    parse_tasks(script)
    if has_drawn_parameters(script) and not (options.student or options.resume):
        raise MulconError("this lab gives each student their own numbers", "Add --student NAME.")


def _supports_full_screen() -> bool:
    """Return whether both streams are terminals: Textual uses stdout on Windows, and stderr elsewhere."""
    return sys.stdout.isatty() and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _restrict_access(access: FileAccess, directory: Path, options: Namespace) -> FileAccess:
    """Return a copy of `access` that is limited to `directory` under --safe.

    The copies share `read_paths`, so that no script overwrites the input of another in the same run.
    """
    return replace(access, allowed_directory=directory if options.safe else None)


def _resume_session(interpreter: Interpreter, options: Namespace, lab: Script | None) -> tuple[str, object]:
    """Restore the history of `interpreter`. Return the command of its figure, and any record of `lab`."""
    from mulcon.commands.journal import find_journal, load_journal
    from mulcon.labs.replay import find_lab_journal

    number = None if options.resume == "last" else int(options.resume)
    path = find_lab_journal(lab, options.student or "") if lab and number is None else find_journal(number)
    interpreter.history, figure_command, record = load_journal(path, interpreter.access)
    return figure_command, record


def _create_printer(options: Namespace, echo_commands: bool = False) -> CommandListener:
    """Return the JSON or text printer that `options` select."""
    return JsonPrinter() if options.json else TextPrinter(_get_output_options(options), echo_commands)


def _get_output_options(options: Namespace) -> OutputOptions:
    """Return the size, colour and graphics settings in the command-line `options`, honouring NO_COLOR."""
    has_color = not (options.no_color or os.environ.get("NO_COLOR"))
    return OutputOptions(options.width, options.height, has_color, options.graphics)
