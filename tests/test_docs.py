import re
import shutil
import subprocess
from pathlib import Path

import pytest

from mulcon import Session
from mulcon.render.screen import Screen
from mulcon.render.terminal import render_result

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["docs/tutorial.md", "README.md"])
def test_documented_commands_print_documented_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    examples = re.findall(r"^    > (.*)\n((?:    [^>].*\n)*)", text, re.MULTILINE)
    session = Session()
    assert examples
    for command, expected_output in examples:
        printed = "\n".join(line.plain for line in render_result(session.run(command), Screen(100, 30)))
        assert all(line.strip() in printed for line in expected_output.splitlines()), command
    for command, expected_output in re.findall(r"^    \$ (cc .*)\n    (.*\n)", text, re.MULTILINE):
        if not shutil.which("cc"):
            pytest.skip("the rest needs a C compiler")
        assert subprocess.check_output(command, shell=True, text=True) == expected_output


def test_manual_links_resolve():
    def list_anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*\.\w+|)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in list_anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
