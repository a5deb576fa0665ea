"""From a record to a design: the bundled record, labs that fit, and families with ranges."""

import pickle
from pathlib import Path

import pytest

import mulcon
from mulcon import Session
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.io.access import enter_sandbox, list_bundled_files
from mulcon.labs.rubric import Rubric
from mulcon.ui.server.settings import ServedContent, ServerSettings, VisitorDirectory
from tests.support.bundled_record import generate_column_record
from tests.support.plant_tests import COLUMN, format_record_csv, generate_column_test
from tests.support.running import run_for_data, run_for_error
from tests.support.students import assess_file

ONE_LOOP = "inputs reflux outputs top order 1"
LAB = f"""\
fit rig.csv {ONE_LOOP}
fit check other.csv
task 1 Make the loop stable.
solution
k2 0.1
check
expect stable
"""


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lab(tmp_path):
    (course := tmp_path / "course").mkdir()
    for seed, name in enumerate(("rig.csv", "other.csv")):
        t, u, y = generate_column_test(seed, rows=120)
        (course / name).write_text(format_record_csv(t, u, y))
    (course / "lab.mul").write_text(LAB)
    return course / "lab.mul"


def test_bundled_record_matches_generator_and_true_plant():
    assert list_bundled_files("records")["column-test"].read_text() == generate_column_record()
    result = mulcon.fit("column-test", inputs=["reflux", "steam"], outputs=["top", "bottom"], order=1)
    for entries, truths in zip(result.entries, COLUMN):
        for entry, (gain, _, delay) in zip(entries, truths):
            assert entry.gain_range[0] < gain < entry.gain_range[1]
            assert entry.delay_range[0] < delay + 0.5 and delay < entry.delay_range[1]


def test_bundled_record_is_saved_by_name_and_warns_of_shadowing():
    Path("column-test.csv").write_text("mine")
    session = Session()
    assert "write ./column-test.csv" in session.run(f"fit column-test {ONE_LOOP}").warnings[0]
    session.run("save work.mul")
    assert Path("work.mul").read_text() == f"fit column-test {ONE_LOOP}\n"
    assert "column-test" in run_for_error(f"fit colum-test {ONE_LOOP}").splitlines()[-1]


def test_lab_is_graded_on_lab_record(lab):
    Path("rig.csv").write_text(format_record_csv(*generate_column_test(5, rows=120)))
    for gain, status in ((0.1, "pass"), (-50, "fail")):
        Path("work.mul").write_text(f"fit ../home/rig.csv {ONE_LOOP}\nfit check other.csv\nk2 {gain}\n")
        outcome = assess_file(Rubric.parse(Script.read(lab)), Path("work.mul").resolve())
        assert (outcome.error, outcome.results[0].status) == ("", status)


def test_sandbox_provides_lab_and_bundled_records(lab, tmp_path, monkeypatch, request):
    visitor_directory = VisitorDirectory(
        ServerSettings(ServedContent.from_name(str(lab)), tmp_path, ""), "key"
    )
    visitor_directory.create("")
    monkeypatch.chdir(visitor_directory.confinement.home_directory)
    enter_sandbox(visitor_directory.confinement)
    request.addfinalizer(lambda: enter_sandbox(None))
    assert list(visitor_directory.list_files()) == ["other.csv", "rig.csv"]
    Interpreter().run_or_raise(Script(f"fit rig.csv {ONE_LOOP}; save work.mul", directory=lab.parent))
    assert visitor_directory.list_files()["work.mul"].read_text() == f"fit rig.csv {ONE_LOOP}\n"
    assert run_for_data(f"fit column-test {ONE_LOOP}")["name"] == "column-test"


def test_lab_with_missing_record_is_refused(lab):
    (lab.parent / "rig.csv").unlink()
    with pytest.raises(mulcon.MulconError, match=r"no file called 'rig\.csv'"):
        ServedContent.from_name(str(lab))


def test_design_warns_of_gain_sign_change():
    Path("p.yaml").write_text("parameters: {k: {value: 1, range: [-0.1, 2]}}\nG: k exp(-s)/(5s+1)")
    assert "other sign at k = -0.1" in " ".join(Session().run("load p.yaml; design").warnings)


def test_worst_case_pickles_and_omits_load_parameters():
    text = "parameters: {k: {range: [1, 2]}, kd: {range: [1, 2]}}\nG: k/(s+1)^3\nGL: kd/(s+1)"
    Path("p.yaml").write_text(text)
    result = mulcon.load("p.yaml").worst()
    text_after_pickling = str(pickle.loads(pickle.dumps(result)))
    assert text_after_pickling == str(result)
    assert "at k = 2." in text_after_pickling


def test_plant_without_ranges_is_not_counted_as_unstable():
    Path("p.yaml").write_text("parameters: {k: {range: [1, 2]}}\nG: k/(s+1)^3")
    Path("q.yaml").write_text("G: 1/(s+1)^3")
    result = Session().run("load p.yaml; vary plants q.yaml; worst")
    assert result.figure.panels[-1].remarks[0] == "100 members"


def test_mark_named_bars_shadows_figure_keyword():
    session = Session()
    session.run("plant 1/(s+1)^3; mark a; k2 2")
    bars = session.run("compare a bars").figure.title
    session.run("mark bars; k2 3")
    assert session.run("compare a bars").data == session.run("compare a bars step").data
    assert session.run("compare a bars").figure.title != bars
    assert session.run("compare a bars bars").figure.title == bars
