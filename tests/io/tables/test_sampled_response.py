"""The measured response of a sampled plant, against the eigenvalues and margins of its model."""

import control
import numpy as np
import pytest

import mulcon
from mulcon import MulconError

PERIOD = 0.5
NYQUIST = np.pi / PERIOD
#: With a gain k, its closed-loop pole is 0.8 - 0.4 k, which leaves the unit circle at z = -1 when k is 4.5.
LAG = control.tf([0.4], [1, -0.8], PERIOD)
DELAYED_INTEGRATOR = control.tf([0.1], [1, -1, 0, 0], PERIOD)


def measure_system(system, max_frequency=NYQUIST):
    return mulcon.plant(control.frd(system, np.geomspace(1e-3, max_frequency, 200)))


@pytest.mark.parametrize("system", [LAG, DELAYED_INTEGRATOR])
@pytest.mark.parametrize("gain", [-1, 1, 4.3, 4.7, 6, 6.4, 15])
def test_verdict_agrees_with_the_eigenvalues(system, gain):
    expected_count = (np.abs(control.feedback(gain * system).poles()) > 1).sum()
    result = measure_system(system).k2(gain).stability()
    assert result.verdict == ("unstable" if expected_count else "stable")
    assert result.unstable_poles == expected_count


def test_gain_margin_at_the_nyquist_frequency_survives_save_and_load(tmp_path):
    measure_system(LAG).k2(1.5).save(tmp_path / "design.yaml")
    design = mulcon.load(tmp_path / "design.yaml")
    assert design.margins().loops[0].gm == pytest.approx(3, rel=1e-6)
    assert design.controller_system().dt == PERIOD


def test_truncated_data_give_correct_or_unknown_verdict():
    design = measure_system(LAG, NYQUIST / 3)
    assert design.k2(1).stability().verdict == "stable"
    assert design.k2(4.7).stability().verdict == "unknown"


def test_tuning_meets_its_limit_on_the_model():
    controller = measure_system(LAG).tune("pi", ms=1.5).controller_system()
    sensitivity = control.feedback(1, LAG * controller)
    peak = np.abs(sensitivity(np.exp(1j * np.linspace(1e-3, np.pi, 2000)))).max()
    assert np.abs(sensitivity.poles()).max() < 1 and peak == pytest.approx(1.5, rel=5e-3)


@pytest.mark.filterwarnings("ignore:.*Nyquist")
def test_data_above_the_nyquist_frequency_are_dropped():
    assert "are not used" in measure_system(LAG, 3 * NYQUIST).warnings[0]
    with pytest.raises(MulconError, match="below the Nyquist frequency"):
        mulcon.plant(control.frd(LAG, np.geomspace(10, 100, 9)))


def test_another_period_is_refused():
    with pytest.raises(MulconError, match="discrete already"):
        measure_system(LAG).sample(1)


def test_family_members_keep_the_period():
    family = measure_system(LAG).vary("inputs", 0.2)
    assert family.k2(3.5).worst().verdict == "stable"
    assert family.k2(4).worst().verdict == "unstable"
