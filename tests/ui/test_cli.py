"""The `mulcon` executable."""

import errno
import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import Mock

import pytest
from prompt_toolkit.input import create_pipe_input

from mulcon.ui.cli import main
from tests.support.links import link_or_skip


@pytest.fixture
def run_mulcon(tmp_path):
    """Return a function that runs the executable in `tmp_path`, and checks for tracebacks."""
    repository_root = str(Path(__file__).parents[2])

    def run(*arguments, stdin="", **environment):
        command = [sys.executable, "-m", "mulcon", *arguments]
        environment = {
            **os.environ,
            "PYTHONIOENCODING": "utf-8",
            "PYTHONPATH": repository_root,
            **environment,
        }
        process = subprocess.run(
            command, input=stdin, capture_output=True, encoding="utf-8", cwd=tmp_path, env=environment
        )
        assert "Traceback" not in process.stderr
        return process

    return run


def parse_json_lines(process):
    return [json.loads(line) for line in process.stdout.splitlines()]


def test_bundled_script_prints_narration_and_figures(run_mulcon):
    process = run_mulcon("run", "wood-berry", "--width", "80", "--height", "24")
    assert (process.returncode, process.stderr) == (0, "")
    assert "> tune gm 3 4" in process.stdout
    assert any("\u2800" < c <= "\u28ff" for c in process.stdout)
    assert max(map(len, process.stdout.splitlines())) == 80


def test_json_has_line_per_command_and_stops_on_error(run_mulcon):
    process = run_mulcon("--json", "-c", "plant 1/(s+1); margins; nel 2; poles")
    _, margins, failure = parse_json_lines(process)
    assert process.returncode == 1
    assert list(margins) == ["command", "ok", "data", "warnings"]
    assert margins["data"]["loops"][0]["gm"] is None
    assert (failure["command"], failure["ok"], list(failure)) == ("nel 2", False, ["command", "ok", "error"])


def test_piped_script_with_keep_going_exits_with_one(run_mulcon):
    process = run_mulcon("reactor", "--json", "--keep-going", stdin="marg\npoles\n")
    assert (process.returncode, [line["ok"] for line in parse_json_lines(process)]) == (
        1,
        [True, False, True],
    )


def test_each_script_has_new_interpreter(run_mulcon, tmp_path):
    (tmp_path / "a.mul").write_text("load reactor")
    process = run_mulcon("run", "a.mul", "-", stdin="\npoles")
    assert (process.returncode, process.stderr.splitlines()[0]) == (
        1,
        "error: stdin:2: there is no plant yet",
    )


@pytest.mark.parametrize("arguments", ["run", "run nothing", "--width x -c nel", "--frobnicate", "a b"])
def test_usage_error_exits_with_two(arguments, capsys):
    with pytest.raises(SystemExit) as exit_info:
        main(arguments.split())
    assert (exit_info.value.code, capsys.readouterr().out) == (2, "")


def test_color_and_ascii_options(run_mulcon):
    arguments = ("-c", "load wood-berry; nel; echo [/bold] \x1b[2J")
    assert "\x1b[" in run_mulcon(*arguments, FORCE_COLOR="1", TERM="xterm").stdout
    assert "\x1b" not in run_mulcon(*arguments, FORCE_COLOR="1", TERM="xterm", NO_COLOR="1").stdout
    plain = run_mulcon(*arguments, "--ascii", "--no-color", FORCE_COLOR="1", TERM="xterm").stdout
    assert plain.isascii()
    assert "\x1b" not in plain
    assert "[/bold]" in plain


def test_safe_mode_restricts_reads_and_writes(run_mulcon, tmp_path):
    (tmp_path / "work").mkdir()
    for path in ("outside.yaml", "work/inside.yaml"):
        (tmp_path / path).write_text("G: 1")
    link_or_skip(tmp_path / "work/link.yaml", tmp_path / "outside.yaml")
    script = "load reactor; load inside.yaml; load ../outside.yaml; load link.yaml; load link; save d.yaml"
    (tmp_path / "work/s.mul").write_text(script)
    process = run_mulcon("run", "work/s.mul", "--safe", "--json", "--keep-going")
    assert [line["ok"] for line in parse_json_lines(process)] == [True, True, False, False, False, False]
    assert not (tmp_path / "work/d.yaml").exists()


class FakeStream(io.TextIOWrapper):
    """A standard stream with any `encoding`, which may claim to be a terminal."""

    def __init__(self, encoding="utf-8", is_terminal=False):
        super().__init__(io.BytesIO(), encoding, write_through=True)
        self.isatty = lambda: is_terminal


def test_windows_pipe_gets_ascii_and_forced_color(monkeypatch):
    monkeypatch.setattr("rich.console.detect_legacy_windows", lambda: True)
    monkeypatch.setattr("rich.console.WINDOWS", True)
    monkeypatch.setattr("sys.stdout", pipe := FakeStream("cp1252"))
    monkeypatch.setattr(pipe, "fileno", lambda: 1)
    for name, value in {"FORCE_COLOR": "1", "NO_COLOR": "", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    assert main(["-c", "plant 1/(s+1); nel; echo ω 水"]) == 0
    assert pipe.buffer.getvalue().isascii()
    assert b"\x1b[" in pipe.buffer.getvalue()


@pytest.mark.parametrize("options", [[], ["--json"]])
@pytest.mark.parametrize(
    ("code", "message"), [(errno.EINVAL, ""), (errno.ENOSPC, "mulcon: cannot write the output: why\n")]
)
def test_write_error_ends_the_run(capsys, tmp_path, options, code, message):
    def raise_os_error(text):
        raise OSError(code, "why")

    with (tmp_path / "out").open("w", encoding="utf-8") as out, redirect_stdout(out):
        out.write = raise_os_error
        assert main([*options, "--keep-going", "-c", "plant 1; poles"]) == 1
    assert capsys.readouterr().err == message


@pytest.mark.parametrize(
    ("error", "status"), [(PermissionError(13, "no entry"), 2), (KeyError("no entry"), 1)]
)
def test_error_outside_command_has_no_traceback(monkeypatch, capsys, error, status):
    monkeypatch.setattr("mulcon.ui.cli._read_script", Mock(side_effect=error))
    with pytest.raises(SystemExit, match=str(status)):
        main(["run", "a.mul"])
    assert "no entry" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("term", "encoding", "is_stderr_terminal", "expected"),
    [
        ("xterm", "utf-8", True, "braille"),
        ("xterm", "latin-1", True, "ascii"),
        ("linux", "utf-8", True, "ascii"),
        ("xterm", "utf-8", False, "prompt"),
    ],
)
def test_front_end_selection(monkeypatch, term, encoding, is_stderr_terminal, expected):
    monkeypatch.setenv("TERM", term)
    for name, is_terminal in (("stdin", True), ("stdout", True), ("stderr", is_stderr_terminal)):
        monkeypatch.setattr(sys, name, FakeStream(encoding, is_terminal))
    monkeypatch.setattr("mulcon.ui.tui.app.MulconApp", app := Mock())
    monkeypatch.setattr("mulcon.ui.prompt.run_prompt", prompt := Mock())
    main([])
    assert expected == ("prompt" if prompt.called else "ascii" if app.call_args[0][0].is_ascii else "braille")


@pytest.mark.parametrize("choice", ["auto", "pixels", "braille", "ascii"])
def test_pipe_never_gets_pixels(choice, capsys):
    assert main(["--graphics", choice, "-c", "load wood-berry; dna g"]) == 0
    output = capsys.readouterr().out
    assert "\x1b" not in output
    assert any("\u2800" < character <= "\u28ff" for character in output) == (choice != "ascii")


def test_prompt_works_with_redirected_output(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", FakeStream(is_terminal=True))
    monkeypatch.setattr(
        "prompt_toolkit.output.defaults.create_output", Mock(side_effect=OSError("no console"))
    )
    with create_pipe_input() as keys:
        monkeypatch.setattr("prompt_toolkit.application.current.AppSession.input", keys)
        keys.send_text("plant 1/(s+7); poles; quit\r")
        assert main(["--plain"]) == 0
    assert "-7" in capsys.readouterr().out
