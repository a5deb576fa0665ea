"""`Design` as a whole: its agreement with the commands, its errors and its documentation."""

import dataclasses
import inspect
import math
import pickle
import re
import runpy
import subprocess
import sys
import warnings

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from mulcon.commands.manual import format_python_reference
from mulcon.errors import InternalError
from mulcon.reports.base import build_result_report
from tests.support.running import approx_all_printed, approx_printed

BLT = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"


@pytest.fixture
def column():
    return mulcon.load("wood-berry")


@pytest.fixture
def blt(column):
    return column.loop(1, "pi", 0.375, 8.29).loop("bottom", "pi", kp=-0.075, ti=23.6)


def test_results_match_reference_values(blt):
    margins, step = blt.margins(), blt.step(1, until=200)
    assert [loop.gm for loop in margins.loops] == approx_all_printed("5.186 3.558")
    assert margins.pm.tolist() == approx_all_printed("52.00 113.06")
    assert blt.stability().verdict == "stable"
    assert blt.poles(closed=True)[0] == approx_printed("-0.01943")
    assert blt.rga().rga[0, 0] == approx_printed("2.0094")
    assert step.y.shape == step.u.shape == (2, len(step.t))
    assert np.interp(10, step.t, step.y[1]) == pytest.approx(0.5733, abs=3e-4)


def test_unlimited_margin_is_inf_and_unstable_is_nan(column):
    unlimited, unstable = mulcon.plant("1/(s+1)").margins().loops[0], column.margins().loops[0]
    assert (unlimited.gm, unlimited.gm_low) == (math.inf, 0)
    assert math.isnan(unstable.gm) and math.isnan(unstable.pm) and math.isnan(unstable.ms)
    assert not column.stability()


def test_design_is_immutable(column):
    changed = column.k2(0.5, -0.08)
    column.nel().w[:] = 0
    assert column.gains.tolist() == [1, 1] and changed.gains.tolist() == [0.5, -0.08]
    assert column.nel().w.all()
    with pytest.raises(dataclasses.FrozenInstanceError):
        column._state = changed._state
    assert pickle.loads(pickle.dumps(changed)).margins().gm.tolist() == changed.margins().gm.tolist()


@pytest.mark.parametrize(
    ("commands", "change"),
    [
        ("k1 [1 0; 0.3/(5s+1) -1]", lambda design: design.k1([[1, 0], ["0.3/(5s+1)", -1]])),
        ("k1 [1 2; 2 4]", lambda design: design.k1(np.array([[1, 2], [2, 4]]))),
        ("k1 inverse 0.1", lambda design: design.k1("inverse", 0.1)),
        ("k1 pseudo 0.01 0.1", lambda design: design.k1("pseudo", [0.01, 0.1])),
        ("col 2 -= 0.7*col 1", lambda design: design.col(2, "-=", 0.7, 1)),
        ("col 2 /= -2", lambda design: design.col(2, "/=", -2)),
        ("swap 1 2", lambda design: design.swap(1, "bottom")),
        ("pair steam reflux", lambda design: design.pair("steam", 1)),
        ("pair auto", lambda design: design.pair("auto")),
        ("k2 _ 3", lambda design: design.k2([None, 3])),
        ("loop 1 pid 1 2 30s", lambda design: design.loop(1, "pid", 1, 2, "30 s")),
        ("loop 2 = 3(s+1)/(s+2)", lambda design: design.loop(2, "3(s+1)/(s+2)")),
        ("loop 2 open", lambda design: design.loop(2, "open")),
        ("post 2 1", lambda design: design.post(2, 1)),
        ("minor [0 0; 0 0.2]", lambda design: design.minor("[0 0; 0 0.2]")),
        ("offset [0.1 0; 0 0]", lambda design: design.offset([[0.1, 0], [0, 0]])),
        ("sample 0.5 hold", lambda design: design.sample(0.5, "hold")),
        ("freq 0.01 1 50", lambda design: design.freq(0.01, 1, 50)),
    ],
)
def test_method_matches_command(commands, change):
    session = Session()
    session.run("load wood-berry")
    changed, result = change(session.design), session.run(commands)
    assert changed == session.design
    assert changed.warnings == result.warnings


@pytest.mark.parametrize("name", ["margins", "stability", "robustness", "zeros", "nel", "dominance", "rga"])
def test_result_matches_command(name):
    session = Session()
    session.run("load lv-column; k1 inverse; loop 1 pi 52 75; loop 2 pi 52 75; sample 1 ignore")
    with warnings.catch_warnings(action="error"), np.errstate(all="warn"):
        actual, result = getattr(session.design, name)(), session.run(name)
        assert len(repr(actual)) < 300 and str(actual)
    assert actual.warnings == result.warnings
    assert build_result_report(actual).data.keys() == result.data.keys()


def test_notebook_html_escapes_names():
    design = mulcon.plant("exp(-s)/(s+1)", name="<b>x", outputs=["<script>"])
    for page in (design._repr_html_(), design.nel()._repr_html_()):
        assert "<table>" in page and "&lt;script&gt;" in page and "<script>" not in page
    assert "data:image/svg+xml" in page


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda design: design.k2(1, 2, 3), "3 values given for 2 loops"),
        (lambda design: design.k2(math.nan), "finite number"),
        (lambda design: design.step(0), "count from 1 to 2"),
        (lambda design: design.nel("botom"), "Did you mean 'bottom'"),
        (lambda design: design.loop(1, "pi", 1), "missing a required argument: 'ti'"),
        (lambda design: design.loop(1, "pi", 1, -2), "ti must be above zero"),
        (lambda design: design.loop(1, "pidd", 1), "Did you mean 'pid'"),
        (lambda design: design.k1([[1, 2, 3]]), "must be 2×2"),
        (lambda design: design.k1([[1j, 0], [0, 1]]), "finite number"),
        (lambda design: design.k1("align"), "missing a required argument"),
        (lambda design: design.sample("fast"), "such as '30 s'"),
        (lambda design: design.response(-1), "cannot be negative"),
        (lambda design: design.save("design.txt"), "must end in .yaml"),
        (lambda design: design.margins().export("margins.csv"), "no figure"),
        (lambda design: mulcon.load("wood-bery"), "Did you mean 'wood-berry'"),
        (lambda design: Session().design, "plant"),
        (lambda design: design.k2(10**400), "finite number"),
        (lambda design: design.k2(b"ab"), "finite number"),
        (lambda design: design.loop(1, "open", 3), "takes no constants"),
        (lambda design: design.dominance(np.eye(2)), "of must be 'f', 'g', 'q' or 'inverse'"),
        (lambda design: design.tune(gm=3, nearest="no"), "True or False"),
        (lambda design: design.save(None), "a string or a Path"),
        (lambda design: mulcon.load(3), "a string or a Path"),
    ],
)
def test_invalid_argument_names_cause(column, call, cause):
    with pytest.raises(MulconError, match=cause):
        call(column)


def test_files_round_trip_and_plant_file_is_protected(blt, tmp_path):
    blt.save(tmp_path / "blt.yaml")
    assert Session().run(f"load '{tmp_path}/blt.yaml'; margins").data == Session().run(f"{BLT}; margins").data
    blt.nel().export(tmp_path / "loci.csv")
    blt.export(tmp_path / "blt.py")
    assert "import control" in (tmp_path / "blt.py").read_text()
    assert len((tmp_path / "loci.csv").read_text().splitlines()) > 300
    (plant_path := tmp_path / "mine.yaml").write_text("G: 1/(s+1)\n")
    with pytest.raises(MulconError, match="would destroy it"):
        mulcon.load(plant_path).save(plant_path)


def test_public_names_are_documented():
    reference = format_python_reference()
    for name, member in inspect.getmembers(mulcon.Design):
        if not name.startswith("_"):
            assert member.__doc__ and re.search(rf"\*\*`{name}\b", reference), name


def test_result_attributes_are_documented(blt):
    reference = format_python_reference()
    method_names = (
        "stability margins robustness worst sector integrity poles rga dominance nel dna step steps"
    )
    results = [getattr(blt, name)() for name in method_names.split()]
    for result in (*results, blt.response(1), blt.simulate([0, 9], r={"top": [1, 1]})):
        assert len(repr(result)) < 400
        row = re.search(rf"^\| `{type(result).__name__}` .*", reference, re.MULTILINE)[0]
        for name in set(dir(result)) - {"warnings", "export"}:
            assert name.startswith("_") or f"`{name}`" in row, name
    assert "gm=5.186," in repr(blt.margins().loops[0])


def test_python_reference_is_up_to_date(pytestconfig):
    assert (pytestconfig.rootpath / "docs/python.md").read_text("utf-8") == format_python_reference()


def test_signatures_need_no_deferred_import():
    for _, method in inspect.getmembers(mulcon.Design, inspect.isfunction):
        assert "self" in inspect.signature(method).parameters


def test_errors_and_parametric_design_pickle():
    with pytest.raises(mulcon.TuningMissed) as miss:
        mulcon.plant("exp(-0.9s)/(s-1)").tune(gm=3)
    with pytest.raises(MulconError) as parse_error:
        mulcon.plant("1/(s+")
    for error in (parse_error.value, InternalError(KeyError(1)), miss.value):
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), copy.args) == (type(error), str(error), error.args)
    assert copy.nearest.gains == miss.value.nearest.gains
    design = pickle.loads(pickle.dumps(mulcon.load("first-order").set("tau", 2)))
    assert design.parameters["tau"] == 2 and design.set("k", 7).response(0).G[0, 0] == 7


def test_library_imports_no_heavy_dependency():
    script = "import sys, mulcon; mulcon.load('wood-berry').k2(0.5, -0.08).margins(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"control", "scipy", "textual", "rich", "matplotlib"} & set(loaded.stdout.split())


def test_tuning_matches_reference_and_miss_has_nearest(column):
    assert column.tune(gm=[3, 4]).gains.tolist() == approx_all_printed("0.6787 -0.0664")
    with pytest.raises(mulcon.TuningMissed) as miss:
        mulcon.plant("exp(-0.9s)/(s-1)").tune(gm=3)
    assert miss.value.nearest.stability().verdict == "stable" and miss.value.nearest.warnings


def test_guide_examples_run(pytestconfig, capsys):
    page = (docs := pytestconfig.rootpath / "docs").joinpath("library.md").read_text("utf-8")
    exec(page.split("```")[1].removeprefix("python"), names := {})
    assert min(names["tuned"].margins().gm) >= 4 * 0.999
    names = runpy.run_path(str(docs / "example.py"))
    assert names["after"].prod() < names["before"].prod() and "stable" in capsys.readouterr().out
