"""Every command's examples, and the bundled scripts and plants."""

import re
from pathlib import Path

import pytest

from mulcon.commands.help_text import HELP_TOPICS
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.commands.manual import format_command_reference
from mulcon.commands.registry import get_commands
from mulcon.io.access import list_bundled_files
from tests.support.measuring import format_response_csv
from tests.support.plant_tests import format_record_csv, generate_column_test
from tests.support.released_keys import find_missing_keys
from tests.support.running import run_for_data

FORMS = [form for forms in get_commands().values() for form in forms]
#: tests/labs/test_player.py works through every lab, so here one stands for them all.
OTHER_LABS = {name for name in list_bundled_files("sessions") if name.startswith("lab-")} - {"lab-pairing"}


def list_documented_keys(command):
    """Return the keys in the row for `command` in json.md, and in any row that it refers to."""
    page = (Path(__file__).parents[2] / "docs/json.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?`) \| (.*) \|$", page, re.MULTILINE)
    text = " ".join(keys for names, keys in rows if f"`{command}`" in names)
    referred = re.findall(r"those of `(\w+)`", text)
    return set(re.findall(r"`(\w+)`", text)).union(*map(list_documented_keys, referred))


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.usage)
def test_example_runs_with_released_and_documented_keys(form, tmp_path):
    assert form.examples
    assert form.paragraphs[0]
    (tmp_path / "upset.csv").write_text("t,feed\n0,1\n50,1\n")
    if form.name == "fit":
        (tmp_path / "test.csv").write_text(format_record_csv(*generate_column_test()))
        (tmp_path / "response.csv").write_text(format_response_csv())
    for example in form.examples:
        interpreter = Interpreter()
        result = interpreter.run_or_raise(
            Script(f"load wood-berry; k2 0.5 -0.08; {example}", directory=tmp_path)
        )
        assert find_missing_keys(example, result.data) == set()
        assert interpreter.last_runs[form.name].command.form is form
        assert set(interpreter.last_runs[form.name].data) <= list_documented_keys(form.name)


def test_command_reference_is_up_to_date():
    assert (Path(__file__).parents[2] / "docs/commands.md").read_text(
        encoding="utf-8"
    ) == format_command_reference()


def test_plant_file_in_help_loads(tmp_path):
    lines = [line[4:] for line in HELP_TOPICS["files"][1].splitlines() if line.startswith("    ")]
    (tmp_path / "p.yaml").write_text("\n".join(lines))
    assert run_for_data(f"load '{tmp_path}/p.yaml'; response 1") == run_for_data(
        "load wood-berry; response 1"
    )


@pytest.mark.parametrize("name", [name for name in list_bundled_files("sessions") if name not in OTHER_LABS])
def test_bundled_script_passes_its_checks(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trail = run_for_data(f"source {name}; history")["commands"]
    assert sum(command.startswith("expect") for command in trail) >= 5


def test_bundled_plants_have_provenance():
    for name in list_bundled_files("plants"):
        interpreter = Interpreter()
        interpreter.run_or_raise(Script(f"load {name}"))
        assert interpreter.design.plant.name == name
        assert {"title", "source", "checked"} <= set(interpreter.design.plant.document)
