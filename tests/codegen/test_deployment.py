"""The checks that a design is safe to export as controller code."""

import re

import pytest

from mulcon import Session
from tests.support.running import run_for_data, run_for_error

PI = "plant exp(-s)/(5s+1); loop 1 pi 2 5"


@pytest.fixture(autouse=True)
def _work_in_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        (f"{PI}; k2 20; sample 0.5; export a.c", "no code was written: the closed loop is unstable"),
        (f"{PI}; sample 0.5; vary input delay 0 9; export a.st", "a member of the family"),
        ("plant 0.5z/(z-0.5) dt 1; k2 0.5; export a.c", "both have feedthrough"),
        (
            "plant 1/(s+1); loop 1 = 1+s/(s^2+1); sample 0.1; limit 1 -1 1; export a.c",
            "unstable or undamped mode",
        ),
        (f"{PI}; sample 0.5; signal u1 span 4 20; limit 1 -1 1; export a.c", "'signal u1 at VALUE'"),
        ("plant 1e-40/(s+1); k2 1e40; sample 0.1; export a.c", "overflows a 32-bit float"),
        (
            "plant 1/(s+1); loop 1 = 1e5/(s+1); minor -1e5/(s+1.00001); sample 0.01; export a.st",
            "round-off in 32-bit",
        ),
        (f"{PI}; limit 1 -50 50 rate 0.001; sample 0.01; export a.c", "allows 1e-05 in each scan"),
        ("plant [1/(s+1), 1/(s+2)]; sample 1; export a.c", "needs a K1"),
        (f"{PI}; sample 0.5; export a.c pade 2", "takes no Pade order"),
        (f"{PI}; export a.py double", "only controller code takes 'double'"),
    ],
)
def test_refusal_names_its_cause_and_writes_nothing(commands, message, tmp_path):
    assert message in run_for_error(commands)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("design", [PI, "plant 1/(1e-4s+1)^3; k2 2", "load wood-berry; tune pi ms 1.5"])
def test_suggested_period_keeps_the_phase_margin(design):
    period = re.search(r"'sample (\S+)'", run_for_error(f"{design}; export a.c"))[1]
    before, after = (
        run_for_data(f"{design}; {step}")["loops"][0]["pm"]
        for step in ("margins", f"sample {period}; margins")
    )
    assert 0.2 < before - after < 4


def test_unlimited_input_is_warned_of():
    result = Session().run(f"{PI}; sample 0.5; export a.c")
    assert [path.rpartition("/")[2] for path in result.data["files"]] == ["a.c", "a.h", "a_test.c"]
    assert "does not limit u1" in result.warnings[0]
    assert (
        Session()
        .run(f"{PI}; sample 0.5; signal u1 span 0 100 at 40; export a.c")
        .warnings[0]
        .startswith("the old a.c")
    )
