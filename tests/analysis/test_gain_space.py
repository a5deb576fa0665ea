"""The stable region of two gains, against eigenvalues and Routh's criterion."""

from dataclasses import replace

import numpy as np
import pytest

from mulcon import Design, MulconError, Session
from mulcon.analysis.algebra.root_locus import get_root_locus
from mulcon.analysis.robustness.gain_space import compute_stable_region
from mulcon.render.screen import Screen
from mulcon.render.terminal import render_result
from tests.support.designs import make_design
from tests.support.random_plants import create_stable_loop
from tests.support.running import approx_all_printed, run_for_data, run_for_error
from tests.support.sampled_data import create_sampled_loop_pair


@pytest.mark.parametrize("options", [{"size": 3}, {"size": 2, "delayed": True}, {"size": 2, "sampled": True}])
def test_region_matches_reference_eigenvalues(options):
    case = next(filter(None, (create_stable_loop(seed, **options) for seed in range(9))))
    region, rng, outcomes = (
        compute_stable_region(case.build_design().true_loop, 0, 1),
        np.random.default_rng(0),
        set(),
    )
    for row, column in rng.integers(len(region.x), size=(12, 2)):
        first, second, *rest = case.controllers
        controllers = (first.with_gain(region.x[column]), second.with_gain(region.y[row]), *rest)
        if (count := replace(case, controllers=controllers).count_unstable_poles()) is not None:
            assert region.is_stable[row, column] == (count == 0)
            outcomes.add(count == 0)
    assert outcomes == {True, False}


def test_wood_berry_limits_contain_guaranteed_region():
    result = Session().run("load wood-berry; k1 [1 0; 0 -1]; k2 0.56 0.085; gainspace")
    data = result.data
    assert [data["ranges"][0][0][1] / 0.56, data["ranges"][1][0][1] / 0.085] == approx_all_printed(
        "3.608 3.255"
    )
    assert [span[1] for span in data["guaranteed"]["col"]] == approx_all_printed("0.975 0.226")
    stable, guaranteed = (region.mask for region in result.figure.panels[0].regions)
    assert 0 < guaranteed.sum() == (guaranteed & stable).sum() < stable.sum()
    for ascii, symbols in ((False, "✚⢂⠂"), (True, "X:.*")):
        inside = "".join(line.plain for line in render_result(result, Screen(80, 30, ascii=ascii))[2:14])
        assert all(symbol in inside for symbol in symbols)


def test_integral_action_bounds_range_at_zero():
    data = run_for_data(
        "plant [1/(s+1)^2, 0; 0, -1/(s+1)]; loop 1 pi 0.1 0.25; loop 2 pi -1 1; gainspace 2 1"
    )
    assert data["ranges"] == [[[None, 0]], [[0, pytest.approx(1)]]]  # by Routh


def test_uncontrollable_mode_leaves_empty_region():
    data = run_for_data("plant [1/(s+1), 1/(s+1); 1/(s+1), 1/(s+1)]; loop 1 pi 1 1; loop 2 pi 1 1; gainspace")
    assert (data["region"], data["ranges"], data["verdict"]) == ([], [[], []], "marginal")


def test_invalid_loop_pairs_are_rejected():
    assert "two loops" in run_for_error("plant 1/s; gainspace")
    assert "must differ" in run_for_error("load wood-berry; gainspace 1 1")


def test_axis_zeros_do_not_hide_stable_range():
    numerator, denominator = "(s+0.22)(s^2+0.61)(s-0.1)", "(s+0.06)(s^2+1.2s+0.75)(s+8.8)^4(s+0.015)"
    plant = f"[{numerator}exp(-0.003s)/({denominator}), 0; 0, 1/(s+1)^3]"
    ((low, high),) = run_for_data(f"plant {plant}; k2 9 1; gainspace")["ranges"][0]
    assert low < 0
    assert high == pytest.approx(0.06 * 0.75 * 8.8**4 * 0.015 / (0.22 * 0.61 * 0.1))  # -1/g(0)


def test_undamped_mode_bounds_range_at_zero():
    plant = "[(s-9.68)exp(-1.79s)/((s+0.14)^3(s^2+13.1)), 0; 0, 1/(s+1)^3]"
    assert run_for_data(f"plant {plant}; k2 -0.007 1; gainspace")["ranges"][0][0][1] == 0


def test_root_locus_limit_is_accurate_with_fast_poles():
    """By Routh's condition on the cubic, `a2 a1 = a0`."""
    p, lag, slope = np.poly1d([1, 0]), 6000, 1e-4
    limit = ((p + lag + 50) * (50 * lag + 1400 - slope * p) - (1400 * lag + 200 * p)).roots.max()
    loop = make_design(f"(s^2-{slope}s+200)/((s+{lag})(s^2+50s+1400))", [limit / 1e3]).loop
    assert get_root_locus(loop).stable_ranges == [(0, pytest.approx(1e3, rel=2e-3))]


def test_refusal_on_measured_data_names_the_data():
    with pytest.raises(MulconError, match="measured data do not determine"):
        Design(create_sampled_loop_pair(0)[1]).gainspace()
