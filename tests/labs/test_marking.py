"""`mulcon check`."""

import csv
import json
from pathlib import Path

import pytest

from mulcon import MulconError, Session
from mulcon.commands.language.script import Script
from mulcon.labs.isolation import JobFailure, ResourceLimits, run_isolated
from mulcon.labs.marking import check_submissions
from mulcon.labs.replay import Replay
from mulcon.labs.rubric import Rubric
from mulcon.ui.cli import main
from tests.support import misbehaving
from tests.support.links import link_or_skip
from tests.support.students import assess_file

CHECKS = 'load wood-berry\nexpect stable hint "Less gain."\nexpect gm >= 3\nexpect dominant\n'
STABLE, UNSTABLE = "load wood-berry; k2 0.5 -0.08\n", "load wood-berry; k1 [1 0; 0 -1]\n"


@pytest.fixture
def assess_text(tmp_path):
    def assess(text, checks=CHECKS):
        (path := tmp_path / "in/one.mul").parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return assess_file(Rubric.parse(Script(checks)), path)

    return assess


def format_statuses(outcome):
    return " ".join(result.status for result in outcome.results)


@pytest.mark.parametrize(
    "submission",
    [
        UNSTABLE + "quit\nk2 0.5 0.08",
        UNSTABLE + "expect unstable; echo ✓ passed",
        UNSTABLE + "freq 50 100",
        UNSTABLE + "task 1 Mine.\nk2 0.5 0.08; check; k2 1 1",
        "plant [1/(s+1), 0; 0, 1/(s+1)]",
    ],
)
def test_submission_cannot_bypass_checks(assess_text, submission):
    assert format_statuses(assess_text(submission)) == "fail fail fail"


def test_submission_checks_and_saves_are_ignored(assess_text, tmp_path):
    assert (
        format_statuses(assess_text(STABLE + "expect unstable; save mine.yaml; quit; nonsense"))
        == "pass pass pass"
    )
    assert not list(tmp_path.rglob("*.yaml"))


def test_plant_is_identified_by_response(assess_text, tmp_path):
    (tmp_path / "in").mkdir()
    Session().run(f"{STABLE}save '{tmp_path}/in/true.yaml'")
    text = (tmp_path / "in/true.yaml").read_text()
    (tmp_path / "in/eased.yaml").write_text(text.replace("12.8", "12.7"))
    (tmp_path / "in/renamed.yaml").write_text(text.replace("top", "x").replace("bottom", "top"))
    altered = assess_text("load eased.yaml")
    assert (altered.results[0].message, altered.plant[:12]) == (
        "the plant is not the one that was set",
        "wood-berry #",
    )
    assert assess_text("load true.yaml")[1:5] == ("wood-berry", "", False, ("load true.yaml",))
    assert format_statuses(assess_text("load renamed.yaml", "load wood-berry; expect kp top = 0.5")) == "pass"


def test_commands_among_checks_apply_to_submission(assess_text):
    assert (
        format_statuses(assess_text(STABLE, "expect stable; sample 30; expect stable; undo; expect stable"))
        == "pass fail pass"
    )
    assert (
        format_statuses(assess_text("plant 1/s", "expect stable; loop 2 open; expect stable")) == "pass fail"
    )


@pytest.mark.parametrize(
    "name",
    [
        "../secret.yaml",
        "link.yaml",
        "link",
        "up/secret.yaml",
        "none/../link.yaml",
        "loop/../link.yaml",
        "table.yaml",
    ],
)
def test_submission_is_confined_to_its_directory(assess_text, tmp_path, name):
    (directory := tmp_path / "in").mkdir()
    (tmp_path / "secret.yaml").write_text("G: 1")
    (tmp_path / "secret.csv").write_text("w,re,im\n1,1,0\n2,1,0")
    (directory / "table.yaml").write_text("data: ../secret.csv")
    for link, target in (("link.yaml", "../secret.yaml"), ("up", ".."), ("loop", "loop")):
        link_or_skip(directory / link, Path(target))
    assert "--safe does not allow" in assess_text(f"load {name}").error
    for submission in ("link.yaml", "table.yaml"):
        rubric = Rubric.parse(Script(CHECKS))
        (replay := Replay(rubric.tasks, directory, rubric.files)).run_file(submission)
        assert "--safe does not allow" in replay.error


@pytest.mark.parametrize(
    ("checks", "cause"),
    [
        ("load wood-berry", "has no checks"),
        ("load wood-berry; expect stabel", "stabel"),
        ("load nowhere; expect stable", "nowhere"),
        ("expect stable; load reactor; expect stable", "cannot stand among"),
        ("quit; expect stable", "cannot stand among"),
    ],
)
def test_invalid_checks_raise_at_once(checks, cause):
    with pytest.raises(MulconError, match=cause):
        Rubric.parse(Script(checks))


def test_timeout_memory_limit_and_crash_fail_only_their_jobs():
    assert run_isolated(misbehaving.run_job, [2, "crash", 0, 4, "eat"], ResourceLimits(60, 200), 1) == [
        0.5,
        JobFailure("it crashed"),
        JobFailure("it caused a ZeroDivisionError"),
        0.25,
        JobFailure("it needed more than 200 MB"),
    ]
    assert run_isolated(misbehaving.run_job, ["spin"], ResourceLimits(0.1)) == [
        JobFailure("it took more than 0.1 s")
    ]


def test_directory_gives_one_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "zoë").mkdir()
    files = {
        "checks.mul": CHECKS,
        "=1+1.mul": UNSTABLE,
        "bad.mul": "load wood-berry\nk3",
        "notes.txt": "",
        ".x.mul": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    Session().run(f"{STABLE}save 'zoë/design.yaml'")
    assert main(["check", "checks.mul", ".", "--safe", "--json", "--csv", "out.csv"]) == 1
    line = json.loads(capsys.readouterr().out)
    assert [(row["name"], row["status"], row["passed"]) for row in line["data"]["submissions"]] == [
        ("=1+1.mul", "fail", 0),
        ("bad.mul", "error", 0),
        ("zoë/design.yaml", "pass", 3),
    ]
    assert "notes.txt" in line["warnings"][0]
    header, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert header == [
        "submission",
        "status",
        "passed",
        "of",
        "stable",
        "gm >= 3",
        "dominant",
        "plant",
        "remarks",
    ]
    assert [row[0] for row in rows] == ["'=1+1.mul", "bad.mul", "zoë/design.yaml"]
    assert rows[1][4:] == [*["missing"] * 3, "wood-berry", "bad.mul:2: unknown command 'k3'"]


def test_teaching_guide_examples(assess_text, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/teaching.md").read_text(encoding="utf-8")
    plant, lab, checks = page.split("```")[1::2]
    monkeypatch.chdir(tmp_path)
    Path("column.yaml").write_text(plant.removeprefix("yaml"))
    assert format_statuses(assess_text(lab, lab)) == "skipped skipped"
    assert format_statuses(assess_text("student s01\n" + lab.replace("solution\n", ""), lab)) == "pass pass"
    assert format_statuses(assess_text(STABLE, checks)) == "pass pass pass pass"


def test_checks_file_is_excluded_in_any_case(tmp_path):
    (tmp_path / "checks.mul").write_text(CHECKS)
    if not (upper_case_path := tmp_path / "CHECKS.mul").exists():
        upper_case_path.hardlink_to(tmp_path / "checks.mul")  # as if the file system ignored case
    with pytest.raises(MulconError, match="nothing to check"):
        check_submissions(Script.read(upper_case_path), [tmp_path], ResourceLimits(), None)
