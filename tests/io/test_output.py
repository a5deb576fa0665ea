"""No command destroys a file that its session has not seen. Each Session stands for a new run."""

import errno
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier
from unittest.mock import Mock

import pytest

import mulcon
from mulcon import Session
from mulcon.io import state
from mulcon.ui.cli import main
from tests.support.links import link_or_skip
from tests.support.running import run_for_error

MEASURED = "w,re,im\n" + "".join(
    f"{w},{1 / (1 + w * w)},{-w / (1 + w * w)}\n" for w in (10 ** (k / 8) for k in range(-24, 25))
)
LAG = "plant 1/(s+1)"
WRITING_COMMANDS = ["save d.yaml", "save d.mul", "report d.html"]
WRITING_COMMANDS += [f"export d.{suffix}" for suffix in ("csv", "svg", "py", "m")]


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_directory():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def run_for_warnings(commands):
    return " ".join(Session().run(commands).warnings)


@pytest.mark.parametrize("command", WRITING_COMMANDS)
def test_user_file_is_backed_up_once(command):
    name, session = command.split()[1], Session()
    Path(name).write_text("mine")
    assert f"kept as {name}.bak" in " ".join(session.run(f"{LAG}; nel; {command}").warnings)
    first = Path(name).read_bytes()
    assert "kept as" not in " ".join(session.run(f"{LAG}; k2 2; nel; {command}").warnings)
    assert set(read_directory()) == {name, f"{name}.bak"}
    assert Path(f"{name}.bak").read_text() == "mine"
    assert Path(name).read_bytes() != first


@pytest.mark.parametrize("command", WRITING_COMMANDS)
def test_other_session_output_is_backed_up_unless_equal(command):
    name = command.split()[1]
    for _ in range(2):
        Session().run(f"{LAG}; nel; {command}")
    first = read_directory()
    assert set(first) == {name}
    assert f"kept as {name}.bak" in run_for_warnings(f"{LAG}; k2 2; nel; {command}")
    assert read_directory()[f"{name}.bak"] == first[name]


def test_marks_survive_save_by_other_session():
    Session().run("load wood-berry; k2 0.5 -0.1; mark fast; save d.yaml")
    Session().run("load reactor; save d.yaml")
    Path("d.yaml.bak").rename("restored.yaml")
    session = Session()
    session.run("load restored.yaml; k2 1 1; recall fast")
    assert list(session.design.gains) == [0.5, -0.1]


def test_concurrent_edit_is_backed_up():
    Session().run(f"{LAG}; save d.yaml")
    first, second = Session(), Session()
    first.run("load d.yaml; k2 2")
    second.run("load d.yaml; k2 3")
    assert not first.run("save d.yaml").warnings
    first_design = read_directory()["d.yaml"]
    second.run("save d.yaml")
    assert read_directory()["d.yaml.bak"] == first_design


def test_partly_loaded_file_is_backed_up():
    Session().run(f"{LAG}; k2 2; save plain.yaml; mark a; save marked.yaml")
    assert mulcon.load("plain.yaml").k2(3).save("plain.yaml") == ()
    assert "kept as" in mulcon.load("marked.yaml").k2(3).save("marked.yaml")[0]
    assert "kept as" in run_for_warnings("plant 2/(s+1); vary plants plain.yaml; save plain.yaml")


def test_simultaneous_saves_lose_nothing():
    def save_gain(gain):
        session = Session()
        session.run(f"{LAG}; k2 {gain}")
        barrier.wait(timeout=60)
        session.run("save d.yaml")

    barrier = Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save_gain, range(2, 6)))
    assert len(set(read_directory().values())) == 4


def test_unloadable_design_is_backed_up():
    Path("d.yaml").write_text("format: 99\nplant: {G: 1}\n")
    session = Session()
    with pytest.raises(mulcon.MulconError):
        session.run("load d.yaml")
    session.run(f"{LAG}; save d.yaml")
    assert read_directory()["d.yaml.bak"].startswith(b"format: 99")


def test_orphaned_temporary_is_removed():
    program = "import os, mulcon; os.fsync = lambda _: os._exit(9); mulcon.plant('1').save('d.yaml')"
    environment = {**os.environ, "PYTHONPATH": str(Path(mulcon.__file__).parents[1])}
    assert subprocess.run([sys.executable, "-c", program], env=environment, check=False).returncode == 9
    assert [Path(name).suffix for name in read_directory()] == [".tmp"]
    Path(".0123456789ab.tmp").touch()  # as release 0.2 named them
    other_files = {".notes.tmp", f".mulcon-{os.getpid()}-0123456789ab.tmp"}
    for name in other_files:
        Path(name).touch()
    Session().run(f"{LAG}; save e.yaml")
    assert set(read_directory()) == {"e.yaml", *other_files}


def test_edited_output_gets_numbered_backups():
    Session().run(f"{LAG}; save d.yaml")
    edits = []
    for note in (b"# one\n", b"# two\n", b"# three\n"):
        edits.append(Path("d.yaml").read_bytes() + note)
        Path("d.yaml").write_bytes(edits[-1])
        Session().run("load d.yaml; k2 2; save d.yaml")
    assert [read_directory()[f"d.yaml{n}.bak"] for n in ("", ".2", ".3")] == edits


def test_symlink_is_not_used_as_backup():
    Path("d.mul").write_text("mine")
    link_or_skip(Path("d.mul.bak"), Path("d.mul").resolve())
    Session().run(f"{LAG}; save d.mul")
    assert Path("d.mul.2.bak").read_text() == "mine"


@pytest.mark.parametrize(
    "commands",
    [
        "load meas.csv; nel; export meas.csv",
        "load meas.csv; nel; export sub/../meas.csv",
        "load meas.csv; nel; export hard.csv",
        "load meas.csv; nel; export soft.csv",
        "load soft.csv; nel; export meas.csv",
        "load meas.csv; undo; load reactor; nel; export meas.csv",
        "load p.yaml; nel; export meas.csv",
        "load p; save p.yaml",
        "source s.mul",
    ],
)
def test_input_file_is_not_overwritten(commands):
    Path("sub").mkdir()
    Path("meas.csv").write_text(MEASURED)
    Path("p.yaml").write_text("data: meas.csv")
    Path("s.mul").write_text(f"{LAG}; save s.mul")
    os.link("meas.csv", "hard.csv")
    link_or_skip(Path("soft.csv"), Path("meas.csv").resolve())
    before = read_directory()
    assert "this session read" in run_for_error(commands)
    assert read_directory() == before


def test_running_scripts_are_not_overwritten(capsys):
    Path("a.mul").write_text(f"{LAG}; save a.mul; save b.mul")
    Path("b.mul").write_text(LAG)
    before = read_directory()
    assert main(["run", "a.mul", "b.mul", "--json", "--keep-going"]) == 1
    assert capsys.readouterr().out.count("this session read") == 2
    assert read_directory() == before


def test_reloaded_design_and_script_need_no_backup():
    Session().run(f"{LAG}; save d.yaml; save d.mul")
    for gain in (2, 3):
        Session().run(f"load d.yaml; k2 {gain}; save d.yaml; source d.mul; k2 {gain}; save d.mul")
    assert set(read_directory()) == {"d.yaml", "d.mul"}


def test_loaded_old_design_needs_no_backup():
    Path("d.yaml").write_bytes(Path(__file__).with_name("format_1.yaml").read_bytes())
    for gain in (2, 3, 4):
        Session().run(f"load d.yaml; k2 {gain}; save d.yaml")
    assert set(read_directory()) == {"d.yaml"}


def test_saving_needs_no_state_directory():
    state.get_state_directory().write_text("a file is in the way")
    Session().run(f"{LAG}; save d.yaml; k2 2; save d.yaml; save d.mul; source d.mul; save d.mul")
    assert set(read_directory()) == {"d.yaml", "d.mul"}


@pytest.mark.parametrize("script", [f"# mine\n{LAG}\n", f"{LAG}\n\nk2 2\n", f"{LAG}\nsave s.yaml\n"])
def test_hand_written_script_is_not_overwritten(script):
    Path("s.mul").write_text(script)
    assert "this session read" in run_for_error("source s.mul; save s.mul")
    assert Path("s.mul").read_text() == script


@pytest.mark.parametrize("failing_function", ["shutil.copyfileobj", "pathlib.Path.replace"])
def test_failed_write_leaves_directory_unchanged(failing_function, monkeypatch):
    Path("d.yaml").write_text("mine")
    monkeypatch.setattr(failing_function, Mock(side_effect=OSError(errno.ENOSPC, "the disk is full")))
    assert "the disk is full" in run_for_error(f"{LAG}; save d.yaml")
    assert read_directory() == {"d.yaml": b"mine"}


def test_grade_table_protects_existing_files(capsys, monkeypatch):
    Path("in").mkdir()
    Path("checks.mul").write_text("expect stable")
    Path("in/a.mul").write_text("load p.yaml")
    Path("in/p.yaml").write_text("data: meas.csv")
    Path("in/meas.csv").write_text(MEASURED)
    with pytest.raises(SystemExit):
        main(["check", "checks.mul", "in", "--csv", "in/meas.csv"])
    assert "this session read" in capsys.readouterr().err
    assert Path("in/meas.csv").read_text() == MEASURED
    Path("in/a.mul").write_text("plant 1")
    Path("grades.csv").write_text("mine")
    monkeypatch.setattr("mulcon.labs.marking.run_isolated", lambda work, jobs, limits: list(map(work, jobs)))
    main(["check", "checks.mul", "in", "--csv", "grades.csv"])
    assert "kept as grades.csv.bak" in capsys.readouterr().err
    assert Path("grades.csv.bak").read_text() == "mine"


def test_only_guarded_modules_write_files():
    package = Path(mulcon.__file__).parent
    write_call = re.compile(r"write_atomically\(|\.write_(text|bytes)\(")
    writers = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if write_call.search(path.read_text(encoding="utf-8"))
    }
    # These write journals and the server's own directories, never a file that a command names.
    state_writers = {"io/state.py", "commands/journal.py", "labs/submissions.py"}
    state_writers |= {"ui/server/application.py", "ui/server/server.py", "ui/server/settings.py"}
    assert writers == {"io/access.py", "io/output.py", *state_writers}


def test_shadowed_file_warns(capsys):
    assert "bundled" not in run_for_warnings("load reactor")
    Path("reactor.yaml").write_text("G: 1/s")
    Path("reactor.mul").write_text(LAG)
    assert "write ./reactor.yaml" in run_for_warnings("load reactor")
    assert "bundled" not in run_for_warnings("load ./reactor.yaml")
    assert "write ./reactor.mul" in run_for_warnings("source reactor")
    main(["run", "reactor", "--json"])
    assert "write ./reactor.mul" in capsys.readouterr().err


def test_bundled_file_does_not_shadow_itself(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2] / "plants")
    assert "bundled" not in run_for_warnings("load reactor")
