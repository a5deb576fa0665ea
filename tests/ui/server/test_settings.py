"""What a visitor's commands and uploads can access. None of this needs the extra."""

import re

import pytest

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.parsing import list_completions
from mulcon.commands.language.script import Script
from mulcon.commands.registry import get_commands
from mulcon.errors import MulconError
from mulcon.io.access import enter_sandbox, read_bytes, write_atomically
from mulcon.ui.cli import main
from mulcon.ui.server.settings import ServedContent, ServerSettings, VisitorDirectory

LAB = """source setup.mul
task 1 Close the loop.
solution
load worked.yaml
check
expect stable
"""
TABLE = "w,re,im\n" + "".join(f"{w},{1 / (1 + w * w)},{-w / (1 + w * w)}\n" for w in (0.01, 0.1, 1, 10, 100))


def run_commands(text):
    (interpreter := Interpreter()).run_or_raise(Script(text))
    return interpreter


@pytest.fixture
def directory(tmp_path, monkeypatch):
    """A visitor's directory inside the lab's, with this process in its sandbox."""
    monkeypatch.chdir(tmp_path)
    run_commands("plant 1/(s+1); k2 4.25; save worked.yaml")
    texts = {"lab.mul": LAB, "setup.mul": "load rig.yaml", "rig.yaml": "data: rig.csv", "rig.csv": TABLE}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    directory = VisitorDirectory(
        ServerSettings(ServedContent.from_name("lab.mul"), tmp_path, "", max_disk_mb=0.01), "key"
    )
    directory.create("")
    monkeypatch.chdir(directory.confinement.home_directory)
    enter_sandbox(directory.confinement)
    yield directory
    enter_sandbox(None)


def test_visitor_gets_only_plant_and_its_data(directory):
    assert list(directory.list_files()) == ["rig.csv", "rig.yaml"]
    assert run_commands("load rig.yaml").design.plant.name == "rig"


def test_lab_reads_its_files_and_submission_names_copy(directory, tmp_path):
    (interpreter := Interpreter()).run_or_raise(Script("source setup.mul; save work.mul", directory=tmp_path))
    assert directory.list_files()["work.mul"].read_text() == "load rig.yaml\n"
    interpreter.run_or_raise(Script("load worked.yaml", directory=tmp_path))
    assert interpreter.design.controller.k2[0].gain == 4.25


def test_file_commands_reject_outside_paths(directory, tmp_path):
    forms = [form for forms in get_commands().values() for form in forms]
    usages = [form.usage for form in forms if re.fullmatch(r"\w+ (FILE|PLANT|SCRIPT)( \[.*)?", form.usage)]
    names = {usage.split()[0] for usage in usages}
    assert names >= {"load", "source", "save", "export", "report"}
    for name in names:
        for path in ("../../lab.mul", "../state/x.yaml", tmp_path / "worked.yaml", "../missing.yaml"):
            with pytest.raises(MulconError, match="outside your directory"):
                run_commands(f"plant 1/s; {name} '{path}'")


def test_references_and_links_cannot_escape(directory, tmp_path):
    directory.store_upload("a.yaml", b"data: ../../rig.csv")
    directory.store_upload("a.mul", b"source ../../lab.mul")
    (directory.confinement.home_directory / "link.yaml").symlink_to(tmp_path / "worked.yaml")
    (directory.confinement.home_directory / "up").symlink_to(tmp_path)
    for command in ("load a.yaml", "source a.mul", "load link.yaml", "save link.yaml", "save up/new.yaml"):
        with pytest.raises(MulconError, match="outside your directory"):
            run_commands(f"plant 1/s; {command}")
    assert list(directory.list_files()) == ["a.mul", "a.yaml", "rig.csv", "rig.yaml"]


def test_low_level_io_enforces_sandbox(directory, tmp_path):
    with pytest.raises(MulconError, match="outside your directory"):
        read_bytes(tmp_path / "lab.mul")
    with pytest.raises(MulconError, match="outside your directory"):
        write_atomically(tmp_path / "new.txt", "")


def test_completion_lists_only_visitor_directory(directory, tmp_path):
    assert "rig.yaml" in list_completions("load ri", None)[1]
    assert (
        list_completions("source ../../", None)[1] == list_completions(f"source {tmp_path}/", None)[1] == []
    )


@pytest.mark.parametrize(
    "name", ["../a.yaml", "a/b.yaml", "a\\b.yaml", ".a.yaml", "a\n.yaml", "a.py", "", "rig.csv"]
)
def test_upload_rejects_invalid_or_provided_name(directory, name):
    with pytest.raises(MulconError):
        directory.store_upload(name, b"")
    assert {name: path.stat().st_size > 0 for name, path in directory.list_files().items()} == {
        "rig.csv": True,
        "rig.yaml": True,
    }


def test_quota_blocks_writes_until_deletion(directory):
    directory.store_upload(
        "big.csv", b" " * (10_000 - sum(path.stat().st_size for path in directory.list_files().values()))
    )
    with pytest.raises(MulconError, match=r"may hold 0\.01 MB"):
        run_commands("plant 1/s; save a.yaml")
    directory.delete_file(directory.list_files()["big.csv"])
    run_commands("plant 1/s; save a.yaml")
    assert "a.yaml" in directory.list_files()


def test_name_resolves_to_plant_before_script():
    assert ServedContent.from_name("wood-berry").load_script.text == "load wood-berry"
    assert ServedContent.from_name("lab-loci").lab.origin == "lab-loci.mul"
    with pytest.raises(MulconError, match="Did you mean 'lab-loci'"):
        ServedContent.from_name("lab-locy")


def test_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setattr("mulcon.ui.cli.find_spec", lambda name: None)
    with pytest.raises(SystemExit):
        main(["serve"])
    assert 'pip install ".[serve]"' in capsys.readouterr().err
