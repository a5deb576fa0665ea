"""The registry of constraints: what one class provides, and what importing it costs."""

import subprocess
import sys

import numpy as np
import pytest

import mulcon
from mulcon.synthesis.tuning.constraints import Constraint, ConstraintRows
from mulcon.synthesis.tuning.registry import CONSTRAINTS, NUMERIC_OPTIONS


class SteadyStateErrorConstraint(Constraint):
    """An upper bound on a loop's sensitivity at zero frequency."""

    keyword, placeholder, noun = "offset", "OFFSETS", "an offset"

    def evaluate(self, trial):
        lowest = trial.grid.axis_indices[:1]
        ratios = np.abs(trial.loop_sensitivities[lowest, self.loop]) / self.bound
        return ConstraintRows.from_ratios(
            ratios, ratios * trial.differentiate_log_sensitivity(lowest, self.loop).real
        )

    def measure(self, design):
        return self.compare(1 / abs(1 + design.loop.evaluate(np.zeros(1, complex)).item()))


def test_registered_class_is_validated_tuned_reported_and_saved(monkeypatch, tmp_path):
    for table in (CONSTRAINTS, NUMERIC_OPTIONS):
        monkeypatch.setitem(table, "offset", SteadyStateErrorConstraint)
    plant = mulcon.plant("1/(s+1)^3")
    with pytest.raises(mulcon.MulconError, match="an offset must be above zero, not -1"):
        plant.tune("p", offset=-1)
    with pytest.raises(mulcon.TuningMissed, match=r"'ms 1\.5' conflicts with 'offset 0\.2'"):
        plant.tune("p", ms=1.5, offset=0.2)
    plant.tune("p", ms=1.5, offset=0.6).save(tmp_path / "design.yaml")
    assert "offset" in str(mulcon.load(tmp_path / "design.yaml").tune())


def test_parsing_and_loading_import_no_search(tmp_path):
    mulcon.plant("1/(s+1)^3").tune("p", smax=1.5).save(tmp_path / "design.yaml")
    code = "import sys, mulcon, mulcon.commands.builtin.tuning; mulcon.load(sys.argv[1]);print(*sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "design.yaml"]
    modules = {
        name.removeprefix("mulcon.synthesis.tuning.")
        for name in subprocess.check_output(command, text=True).split()
    }
    assert "registry" in modules
    assert not modules & {"tuner", "structures", "constrained_search", "exact_margins", "scipy.optimize"}
