"""Figures and their data as files, and which figure `export` writes."""

import csv
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from mulcon import MulconError, Session
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.io.access import FileAccess
from mulcon.render.export.image import build_matplotlib_figure
from mulcon.render.export.points import format_figure_csv
from mulcon.ui.tui.backend import Gallery
from tests.support.measuring import evaluate_wood_berry
from tests.support.running import run_for_data, run_for_error

TUNED = "load wood-berry; k2 0.5 -0.08"
ONE_LOOP = "plant 2/(s+1)^3"


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_rows(name):
    with open(name, encoding="utf-8-sig", newline="") as file:  # noqa: PTH123
        return list(csv.DictReader(file))


def select_column(rows, key, **filters):
    """Return the column `key` of those `rows` that match `filters`, as floats."""
    return np.array([float(row[key]) for row in rows if filters.items() <= row.items()])


def test_array_csv_has_plant_and_bands():
    run_for_data("load wood-berry; dna bands col; export array.csv")
    rows = read_rows("array.csv")
    w, x, y = (select_column(rows, key, panel="q21") for key in ("w (rad/min)", "re", "im"))
    assert x + 1j * y == pytest.approx(evaluate_wood_berry(w)[:, 1, 0], rel=1e-12)
    assert select_column(rows, "radius", panel="q11", curve="column band") == pytest.approx(np.hypot(x, y))


def test_step_and_root_locus_csv():
    run_for_data("plant 1/(s+1); k2 3; step 1; export step.csv; rlocus; export roots.csv")
    t, y = (select_column(read_rows("step.csv"), key, panel="y1") for key in ("t", "value"))
    assert y == pytest.approx(0.75 * (1 - np.exp(-4 * t)), abs=1e-4)
    p, pole = (select_column(read_rows("roots.csv"), key, curve="1") for key in ("p", "re"))
    assert pole == pytest.approx(-1 - 3 * p)


def test_duplicate_panel_titles_are_numbered():
    run_for_data(f"{TUNED}; bode; export bode.csv")
    assert {row["panel"] for row in read_rows("bode.csv")} >= {"phase 1", "phase 2"}


def test_suffix_selects_image_format(tmp_path):
    run_for_data(f"{ONE_LOOP}; nel; export a.PNG; export a.pdf; export a.svg")
    image = imread(tmp_path / "a.PNG")
    assert image.shape[1] > 1200
    assert (image[..., 2] - image[..., 0] > 0.4).sum() > 2000  # the blue locus
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "Exact loci" in "".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())


@pytest.mark.parametrize(
    "commands",
    [
        f"{TUNED}; dna bands 1 1",
        f"{TUNED}; cl",
        f"{ONE_LOOP}; rlocus",
        "plant [1/(s+1), 0; 0, 1/s]; gainspace",
    ],
)
def test_matplotlib_figure_has_all_curves_and_equal_scales(commands):
    figure = Session().run(commands).figure
    canvas = build_matplotlib_figure(figure)
    labels = {text.get_text() for text in canvas.legends[0].get_texts()}
    for panel, axes in zip(figure.panels, canvas.axes, strict=True):
        drawn = [line.get_xydata() @ [1, 1j] for line in axes.lines]
        assert all(
            any(np.array_equal(c.points, line, equal_nan=True) for line in drawn) for c in panel.curves
        )
        assert {item.label for item in (*panel.curves, *panel.markers)} - {""} <= labels
        if axes.get_xlabel() == "Re":
            dx, dy = np.diff(axes.transData.transform([(0, 0), (1, 1)]), axis=0)[0]
            assert dx == pytest.approx(dy)


def test_script_exports_last_figure_and_warns_if_stale(tmp_path):
    session = Session()
    assert "no figure" in run_for_error(f"{ONE_LOOP}; margins; export a.csv", session)
    drawn = session.run("bode").figure
    assert session.run("margins; export a.csv").warnings == ()
    (tmp_path / "fails.mul").write_text("nel\nnonsense")
    run_for_error("source fails.mul", session)
    result = session.run("k2 3; export a.csv")
    assert result.data["figure"] == "bode"
    assert "has changed" in result.warnings[0]
    assert (tmp_path / "a.csv").read_text() == format_figure_csv(drawn)


def test_application_exports_figure_on_screen(tmp_path):
    interpreter = Interpreter()
    gallery = Gallery(interpreter)

    def export_csv(commands):
        result = interpreter.run_or_raise(Script(commands))
        assert not result.warnings
        return (tmp_path / "a.csv").read_text()

    def draw_csv(commands):
        return format_figure_csv(Session().run(f"{ONE_LOOP}; {commands}").figure)

    assert export_csv(f"{ONE_LOOP}; export a.csv") == draw_csv("nel")
    gallery.add("bode", interpreter.run_or_raise(Script("bode")).figure)
    assert export_csv("k2 3; export a.csv") == draw_csv("k2 3; bode")
    gallery.cycle(-1)
    (tmp_path / "exports.mul").write_text("export a.csv")
    assert export_csv("source exports.mul") == draw_csv("k2 3; nel")
    (tmp_path / "draws.mul").write_text("bode\nk2 1\nexport a.csv")
    assert export_csv("source draws.mul") == draw_csv("k2 3; bode")


def test_missing_matplotlib_message(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[export]"' in run_for_error(f"{ONE_LOOP}; nel; export a.csv; export a.png")
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


@pytest.mark.parametrize("command", ["export a.svg", "export a.csv", "export a.py", "report a.html"])
def test_safe_mode_writes_nothing(command, tmp_path):
    with pytest.raises(MulconError, match="--safe"):
        Interpreter(access=FileAccess(tmp_path)).run_or_raise(Script(f"{ONE_LOOP}; nel; {command}"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("export a.jpg", ".svg, .png"),
        ("export a.html", "'report' writes"),
        ("report a.pdf", "'export' writes"),
        ("export a.csv pade 3", "only a script"),
        ("export nowhere/a.py", "cannot write"),
    ],
)
def test_invalid_export_is_rejected(command, message):
    assert message in run_for_error(f"{ONE_LOOP}; {command}")
