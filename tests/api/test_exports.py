"""The HTML report, and the escaping of users' names in every output format."""

import ast
import csv
import json
import runpy
import sys
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from mulcon import Session
from tests.support.running import run_for_data

SPECIAL_NAMES = ["<b>", "=1+1", "$x_$", "'); quit", '_a\n"""\rquit()\u2028\\']
SPECIAL_TITLE = "</title><script>quit()</script>\ncoding: nonsense\n%{\x1b"


class ParsedPage(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text

    @property
    def figures(self):
        sources = (link.partition("base64,")[2] for link in self.links if link.startswith("data:"))
        return [ElementTree.fromstring(b64decode(source)) for source in sources]


@pytest.fixture
def session_with_special_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant = {
        "name": SPECIAL_NAMES[3],
        "title": SPECIAL_TITLE,
        "source": SPECIAL_TITLE,
        "time_unit": SPECIAL_NAMES[2],
        "outputs": SPECIAL_NAMES[:2],
    }
    plant |= {"inputs": SPECIAL_NAMES[2:], "G": [["1/(s+1)", 0, "1/(s+2)"], [0, "1/(s+3)", 0]]}
    (tmp_path / "odd.json").write_text(json.dumps(plant))
    session = Session()
    session.run("load odd.json; k1 [1 0; 0 1; 1 0]")
    return session


def test_report_is_complete_and_self_contained(tmp_path):
    path = tmp_path / "report.html"
    run_for_data(f"echo An aside.\nplant 2/(s+1)^3; k2 7; undo; k2 8; stability; report '{path}'")
    page = ParsedPage(path)
    for text in "An aside.", "2/(s+1)^3", "k2 8", "unstable, with 2 unstable poles", "+6.0 dB":
        assert text in page.text
    assert "k2 7" not in page.text
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not any(word in path.read_text(encoding="utf-8") for word in ("://", "url(", "@import"))
    assert ["Exact loci" in "".join(figure.itertext()) for figure in page.figures] == [True]


def test_report_without_matplotlib_uses_terminal_figures(session_with_special_names, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = session_with_special_names.run(
        "mark a; undo; k1 [2 0; 0 1; 0 0]; echo <i>&amp;\ncompare a nel; report a.html"
    )
    assert "pip install" in result.warnings[0]
    page = ParsedPage(tmp_path / "a.html")
    assert len(page.figures) == 4  # the loci, robustness, the steps, and a comparison that cannot be replayed
    assert all(figure.find("{*}path").get("d") for figure in page.figures)
    assert not page.tags & {"b", "i", "script"}
    for text in *SPECIAL_NAMES[:4], "<i>&amp;", "</title><script>quit()</script>":
        assert text in page.text


def test_names_are_escaped_in_figures_and_csv(session_with_special_names, tmp_path):
    session_with_special_names.run(
        "step 1; export a.csv; mark _x; mark -1+1; compare _x -1+1 nel; export a.svg"
    )
    texts = list(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    assert {"_x", "-1+1", "loop 1 <b>", "loop 2 =1+1"} <= set(texts)
    assert any(text.endswith("rad/$x_$") for text in texts)
    lines = (tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()
    assert {row[0] for row in csv.reader(lines[1:])} == {
        "<b>",
        "'=1+1",
        *SPECIAL_NAMES[2:4],
        '_a """ quit() \\',
    }


def test_names_are_escaped_in_exported_scripts(session_with_special_names, tmp_path):
    session_with_special_names.run("export a.py; export a.m")
    script = runpy.run_path("a.py")
    assert script["outputs"] + script["inputs"] == SPECIAL_NAMES
    tree = ast.parse((tmp_path / "a.py").read_bytes())
    assert "quit" not in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    lines = (tmp_path / "a.m").read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if "quit" in line and not line.startswith("% ")] == [
        "inputs = {'$x_$', '''); quit', '_a \"\"\" quit() \\'};"
    ]
    assert "%{" not in map(str.strip, lines)


def test_names_and_narration_survive_saved_script(session_with_special_names):
    commands = session_with_special_names.run('loop "=1+1" p 2; echo a; quit # b\rk2 9\nhistory').data[
        "commands"
    ]
    session_with_special_names.run("save a.mul")
    assert run_for_data("source a.mul; history")["commands"] == commands
    assert [controller["kp"] for controller in run_for_data("source a.mul; show")["controllers"]] == [1, 2]
