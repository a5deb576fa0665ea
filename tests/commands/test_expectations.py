"""The `expect` command."""

import pytest

from tests.support.running import run_for_data, run_for_error

JENSEN = "load wood-berry; k1 [1 0; 0 -1]; k2 0.56 0.085; "


@pytest.mark.parametrize(
    ("passing", "failing"),
    [
        ("expect stable", "expect unstable"),
        ("expect dominant", "expect not dominant"),
        ("expect gm 1 = 3.6 within 1%", "expect gm 1 = 3.5 within 1%"),
        ("expect gm top = 3.6 within 0.01", "expect gm top = 3.6"),
        ("expect gm 1 > 11dB", "expect gm 1 > 11.2dB"),
        ("expect gm >= 3.2", "expect gm >= 3.3"),
        ("expect pm 2 > 1000", "expect pm 2 < 1000"),
        ("expect pm 2 = null", "expect pm 1 = null"),
        ("expect gm_low 1 < 0.1", "expect gm_low 1 > 0.1"),
        ("tune gm 3 4; expect gm 1 >= 3; expect gm 1 <= 3", "tune gm 3 4; expect gm 1 >= 3.001"),
        ("expect kp 2 != 1", "expect kp 2 != 0.085"),
        ("expect margins.loops 1 gm > 3.6", "expect margins.loops.gm 2 > 3.6"),
        ("expect margins.gm 1>3.6", "expect margins.stable = false"),
        ("expect stability.verdict = stable", "expect stability.verdict = marginal"),
        ("expect show.k1 2 2 = -1", "expect show.k1 1 1 = -1"),
        ("expect poles.poles < 0", "expect poles.poles < -0.05"),
        ("response 0.5; expect response.h 1 = -0.577-1.1806j", "response 0.5; expect response.h 1 2 > 0"),
        (
            "dominance g; k2 9; expect dominance.m_matrix = true",
            "margins; k2 9; expect margins.stable = true",
        ),
        ("tune gm 3; expect tune.iterations < 9", "tune gm 3; expect tune.iterations = 0"),
    ],
)
def test_expect_passes_and_fails(passing, failing):
    assert run_for_data(JENSEN + passing) == {"passed": True}
    assert "the check failed" in run_for_error(JENSEN + failing)


@pytest.mark.parametrize(
    "check", ["gm 1 > 0", "gm 1 != 3", "pm < 1000", "gm_low < 1", "margins.loops 1 gm != 2"]
)
def test_unstable_loop_fails_margin_checks(check):
    assert "has no margins" in run_for_error(f"load wood-berry; expect {check}")


def test_failure_ends_with_hint():
    assert run_for_error('load wood-berry; expect stable hint "Lower; the gains."').endswith(
        "Lower; the gains."
    )


@pytest.mark.parametrize(
    ("check", "cause"),
    [
        ("margins.gn = 1", "no key 'gn'"),
        ("margin.gm = 1", "Did you mean 'margins'"),
        ("gm 3 = 1", "no entry 3"),
        ("response.h = 1", "Run 'response' just before"),
        ("undo.undone = 1", "nothing to check"),
        ("stability.verdict > 1", "compares numbers"),
        ("dominance.peak < 1", "'dominance.peak' requires a key: "),
    ],
)
def test_invalid_expect_names_cause(check, cause):
    assert cause in run_for_error(f"{JENSEN}expect {check}")
