"""Exported scripts are run, and their closed loops compared with MULCON's."""

import runpy

import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.nyquist.stability import assess_stability, compute_closed_loop_spectrum
from tests.support.exported_designs import DESIGNS, export_design_script, get_check_frequencies
from tests.support.running import run_for_data, run_for_error

#: The number of filters that the script must add to pure derivatives, by design.
FILTER_POLE_COUNTS = {"derivative controller": 2}


@pytest.fixture(autouse=True)
def disable_slycot(monkeypatch):
    """Most users lack it, and its minimal realisations would hide a repeated pole."""
    monkeypatch.setattr("control.statesp.slycot_check", lambda: False)


@pytest.mark.parametrize("name", DESIGNS)
def test_python_script_matches_closed_loop(name, tmp_path):
    commands, tolerance = DESIGNS[name]
    design = export_design_script(commands, tmp_path / "design.py")
    script = runpy.run_path(str(tmp_path / "design.py"))
    closed, loop, w = script["closed_loop"], design.true_loop, get_check_frequencies(design)
    actual = closed.frequency_response(w, squeeze=False).frdata.transpose(2, 0, 1)
    assert actual == pytest.approx(loop.evaluate_tracking(1j * w), abs=tolerance)
    assert script["difference"] < 100 * tolerance
    if "data" not in script:
        poles = closed.poles()
        is_unstable = np.abs(poles) > 1 - 1e-9 if loop.period else poles.real > -1e-12
        assert is_unstable.sum() == assess_stability(loop).unstable_poles
        if (spectrum := compute_closed_loop_spectrum(loop)) is not None:
            filter_count = FILTER_POLE_COUNTS.get(name, 0)
            assert len(poles) == len(spectrum.values) + filter_count
            if filter_count:  # their poles are far above every pole of the design
                assert (np.abs(poles) > 1e3).sum() == filter_count


def test_approximations_are_declared(tmp_path):
    path = tmp_path / "design.py"
    assert run_for_data(f"plant exp(-2s)/(s+1); export '{path}' pade 1")["pade"] == 1
    assert "APPROXIMATE: Each dead time is replaced by its Pade approximation of order 1" in path.read_text()
    assert runpy.run_path(str(path))["G"](0.5j) == pytest.approx((1 - 0.5j) / (1 + 0.5j) ** 2)
    path.write_text(path.read_text().replace("pade_order = 1", "pade_order = 9"))
    assert runpy.run_path(str(path))["G"](0.5j) == pytest.approx(np.exp(-1j) / (1 + 0.5j))
    assert run_for_data(f"plant exp(-2s)/(s+1); sample 0.3; export '{path}'")["approximations"] == []
    assert "APPROXIMATE" not in path.read_text()
    assert "filter" in run_for_data(f"plant 1/(s+1)^2; loop 1 pd 1 1 0; export '{path}'")["approximations"][0]


def test_wrong_pade_verdict_gets_warning(tmp_path):
    result = Session().run(f"plant exp(-s)/(s+1); k2 2.5; export '{tmp_path}/d.py' pade 1")
    assert "unstable, but with Pade order 1 it is stable" in result.warnings[-1]


def test_load_model_and_missing_k1(tmp_path):
    path = tmp_path / "design.py"
    design = export_design_script("load wood-berry", path)
    assert runpy.run_path(str(path))["GL"](0.1j) == pytest.approx(
        design.plant.gl.evaluate(np.array([0.1j]))[0]
    )
    export_design_script("plant [1/(s+1), 2/(s+3)]", path)
    script = runpy.run_path(str(path))
    assert script["G"](1j) == pytest.approx(np.array([[1 / (1 + 1j), 2 / (3 + 1j)]]))
    assert "closed_loop" not in script
    export_design_script("plant -1", path)
    assert "closed_loop" not in runpy.run_path(str(path))


def test_matlab_script_text(tmp_path):
    """`tests/benchmarks/octave.py` runs every design's."""
    export_design_script(
        "load wood-berry; loop 1 pi 0.3 10; k2 _ -0.05; k1 [1 0.5; 0 1]", tmp_path / "design.m"
    )
    text = (tmp_path / "design.m").read_text()
    assert "pade_delayed(12.8 / (16.7*s + 1), 1), pade_delayed(-18.9 / (21*s + 1), 3)\n" in text
    assert "G_exact = [\n        delayed(12.8 / (16.7*s + 1), 1)" in text
    assert "K1 = ss([1, 0.5; 0, 1]);\nK2 = append(ss(0.3 * (1 + 1 / (10*s))), ss(-0.05));" in text


def test_oversized_system_is_rejected(tmp_path):
    plant = "plant [exp(-3s)/s, exp(-s)/(s+1); exp(-8s)/s, 1/(2s+1)]; sample 0.001"
    assert "1000 states" in run_for_error(f"{plant}; export '{tmp_path}/design.py'")
    assert not list(tmp_path.iterdir())
