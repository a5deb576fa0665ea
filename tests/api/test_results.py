"""The typed results of interaction, arrays and robustness, against their definitions and the commands."""

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.roots import RootSet
from mulcon.render.serialization import to_json_value
from mulcon.reports.limitations import describe_plant_limitations
from mulcon.synthesis.limitations import PlantLimitations

TUNED = "load wood-berry; k2 0.5 -0.08"


def run_for_design(commands):
    """Return the `Design` that `commands` produce."""
    session = Session()
    session.run(commands)
    return session.design


def evaluate_wood_berry(w):
    """Return the Wood-Berry column's response at `w`, indexed by row, column and frequency."""
    gains, lags, delays = np.array(
        [[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]]
    )[..., None]
    return gains * np.exp(-1j * w * delays) / (1j * w * lags + 1)


@pytest.mark.parametrize("w", [0, 0.3])
def test_rga_matches_definition(w):
    result, g = run_for_design(TUNED).rga(w), evaluate_wood_berry(w)[..., 0]
    assert result.rga == pytest.approx(g * np.linalg.inv(g).T)
    assert result.condition_number == pytest.approx(np.linalg.cond(g))
    assert result.niederlinski == pytest.approx(1 - 18.9 * 6.6 / (12.8 * 19.4))


def test_dna_has_response_and_gain_ranges():
    design = run_for_design(TUNED)
    result = design.dna(bands="col")
    assert result.values == pytest.approx(evaluate_wood_berry(result.w))
    assert to_json_value(result.gain_ranges) == Session().run(f"{TUNED}; dna bands").data["gain_ranges"]
    assert design.dna().gain_ranges is None


def test_dominance_distinguishes_rows_and_columns():
    result = run_for_design("plant [1/(s+1), 2/(s+1); 0.5/(s+1), 4/(s+1)]").dominance("g")
    assert (result.row_diagonal, result.column_diagonal, result.m_matrix) == (False, True, True)
    assert result.peak == pytest.approx((2, 0.5, 0.25, 0.25, 0.5))


def test_integrity_counts_loops_from_one():
    result = run_for_design("plant [1/(s+1), 0; 0, 1/(s-1)]; k2 1 3").integrity()
    assert result.has_integrity is False
    assert [case.open for case in result.cases if case.verdict == "unstable"] == [(2,), (1, 2)]
    assert result.actuator_cases is None


def test_disk_margins_of_integrator_and_unstable_loop():
    result = run_for_design("plant 1/s").robustness()
    assert (result.input_disk.gm, result.input_disk.pm) == pytest.approx((np.inf, 90))
    result = run_for_design("plant 1/(s-2)").robustness()
    assert (result.stable, result.joint_disk, result.fragile) == (False, None, None)
    assert "Only a stable loop has margins" in str(result)


def test_result_has_command_warnings():
    script = f"{TUNED}; sample 1"
    result = run_for_design(script).rga(40)
    assert "alias" in result.warnings[0]
    assert result.warnings == Session().run(f"{script}; rga 40").warnings


def test_doubtful_zero_is_not_reported_as_limitation(monkeypatch):
    design = run_for_design("plant (2-s)/(s+1)^3")._state
    monkeypatch.setattr(
        "mulcon.synthesis.bandwidth.find_transmission_zeros",
        lambda g: RootSet(np.array([1e-3, 2 + 0j]), np.array([True, False])),
    )
    assert "zero at 2.00:" in describe_plant_limitations(PlantLimitations(design))[0]
    monkeypatch.setattr(
        "mulcon.synthesis.bandwidth.find_transmission_zeros",
        lambda g: RootSet(np.array([2 + 0j]), np.array([True])),
    )
    assert describe_plant_limitations(PlantLimitations(design)) == []
