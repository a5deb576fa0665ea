"""The Smith predictor's internal stability, and its use together with a feedforward."""

import json
import runpy
from collections import defaultdict

import control
import numpy as np
import pytest

import mulcon
from mulcon import Session
from mulcon.errors import MulconError

LAG = {"G": [["exp(-5s)/(s+1)"]], "GL": [["exp(-5s)/(s+1)"]]}
#: In each plant the load equals a constant move of the inputs, so the feedforward cancels it exactly.
CANCELLABLE = {
    "single loop": (LAG, "loop 1 pi 1 1", "static"),
    "two loops": (
        {
            "G": [["exp(-2s)/(s+1)", "0.3exp(-3s)/(2s+1)"], ["0.2exp(-s)/(3s+1)", "exp(-4s)/(s+1)"]],
            "GL": [["2exp(-2s)/(s+1)"], ["0.4exp(-s)/(3s+1)"]],
        },
        "loop 1 pi 0.5 1; loop 2 pi 0.5 1",
        "static",
    ),
    "spare input": (
        {"G": [["exp(-2s)/(s+1)", "exp(-3s)/(2s+1)"]], "GL": [["exp(-4s)/(2s+1)"]]},
        "k1 [1; 0]; loop 1 pi 1 1",
        "[0; -exp(-s)]",
    ),
}
#: As the first release saved `loop 1 pi 1 4; smith` on this plant.
RELEASED_DESIGN = """
format: 1
plant: {{G: [['{plant}']]}}
k1: [['1']]
controllers: [{{kp: 1.0, ti: 4.0}}]
smith: {{G: [['{plant}']]}}
"""


def start_session(tmp_path, plant, commands):
    """Return a session that has loaded the document `plant` from `tmp_path` and run `commands`."""
    (path := tmp_path / "plant.json").write_text(json.dumps(plant))
    session = Session()
    session.run(f"load '{path}'; {commands}")
    return session


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ("exp(-0.2s)/(s-1)", "an unstable pole at s = 1"),
        ("exp(-s)/s", "an integrator"),
        ("exp(-s)/s; sample 0.3", "an integrator"),
        ("exp(-s)/(s^2+4)", "an undamped pole at s = 0 ± 2j"),
        ("exp(-s)(1-exp(-s))/s", "an integrator"),
        ("z^-3/(z-1.5) dt 1", "an unstable pole at z = 1.5"),
        ("[exp(-s)/(s+1), 0; exp(-2s)/s, 1/(s+1)]", "an integrator"),
        ("exp(-s)/(s+1-2exp(-s))", "an unstable pole"),
    ],
)
def test_non_decaying_model_is_rejected(plant, cause):
    session = Session()
    session.run(f"plant {plant}")
    with pytest.raises(MulconError, match=cause) as raised:
        session.run("smith")
    assert "ordinary feedback" in raised.value.mend
    assert session.run("show").data["smith"] is None


def test_api_rejects_unstable_model():
    with pytest.raises(MulconError, match="needs a stable plant"):
        mulcon.plant("exp(-0.2s)/(s-1)").loop(1, "pi", 2.5, 3).smith()


def test_undelayed_unstable_entry_is_allowed():
    design = mulcon.plant("[1/(s-1), 0; 0, exp(-5s)/(s+1)]").loop(1, "pi", 3, 2).loop(2, "pi", 1, 1)
    assert design.smith().stability().verdict == "stable"


@pytest.mark.parametrize(
    ("plant", "verdict", "warning"),
    [("exp(-s)/(s-0.2)", "unstable", "unstable model"), ("exp(-s)/s", "marginal", "offset")],
)
def test_saved_unstable_predictor_loads(tmp_path, plant, verdict, warning):
    (path := tmp_path / "design.yaml").write_text(RELEASED_DESIGN.format(plant=plant))
    for design in (mulcon.load(path), mulcon.load(path).sample(0.3)):
        stability = design.stability()
        assert stability.verdict == verdict and warning in stability.warnings[0]
    assert mulcon.load(path).smith(on=False).stability().verdict == "stable"


@pytest.mark.parametrize("suffix", ["", "; sample 0.5", "; limit 1 -3 3"])
@pytest.mark.parametrize("case", CANCELLABLE)
def test_feedforward_cancels_load(tmp_path, case, suffix):
    plant, loops, feedforward = CANCELLABLE[case]
    session = start_session(tmp_path, plant, f"{loops}; smith; feedforward {feedforward}{suffix}")
    assert np.max(session.run("step load until 20").data["iae"]) < 1e-3
    (table := tmp_path / "load.csv").write_text("t,d1\n0,0\n1,1\n8,-0.5\n20,0\n")
    assert np.max(session.run(f"simulate '{table}'").data["iae"]) < 1e-3


def simulate_reference(sample_count, period, high):
    """Return u for `LAG` with PI (1, 1) by Tustin's rule, a predictor, F = -1.5 and a clipped input."""
    pole, delay = np.exp(-period), round(5 / period)
    plant, model = np.zeros(sample_count + 1 + delay), np.zeros(sample_count + 1 + delay)
    integral = previous_error = 0.0
    moves, outputs = [], []
    for k in range(sample_count):
        outputs.append(plant[k - delay])
        error = -plant[k - delay] - (model[k] - model[k - delay])
        integral += period / 2 * (error + previous_error)
        previous_error = error
        moves.append(np.clip(error + integral - 1.5, -high, high))
        plant[k + 1] = pole * plant[k] + (1 - pole) * (moves[-1] + 1)
        model[k + 1] = pole * model[k] + (1 - pole) * (moves[-1] + 1.5)
    return np.array(moves), np.array(outputs)


@pytest.mark.parametrize("high", [np.inf, 1.2])
def test_step_and_equations_match_reference(tmp_path, high):
    limits = f"; limit 1 {-high} {high}; antiwindup off" if np.isfinite(high) else ""
    session = start_session(tmp_path, LAG, f"loop 1 pi 1 1; feedforward -1.5; smith; sample 0.5{limits}")
    expected_moves, outputs = simulate_reference(40, 0.5, high)
    session.run(f"save '{tmp_path}/design.yaml'")
    run = mulcon.load(tmp_path / "design.yaml").step_load(1, until=20)
    assert np.interp(0.5 * np.arange(40), run.t, run.y[0]) == pytest.approx(outputs, abs=1e-6)
    signals = defaultdict(float)
    equations = session.run("show").data["difference_equations"]
    for k, output in enumerate(outputs):
        signals["y1", k], signals["d1", k] = output, 1.0
        for equation in equations:
            total = sum(t["coefficient"] * signals[t["signal"], k - t["lag"]] for t in equation["terms"])
            signals[equation["signal"], k] = np.clip(total, equation.get("low"), equation.get("high"))
    assert [signals["u1", k] for k in range(40)] == pytest.approx(expected_moves, abs=1e-9)


@pytest.mark.parametrize("sampling", ["", "; sample 0.5"])
def test_exported_script_cancels_load(tmp_path, sampling):
    start_session(
        tmp_path, LAG, f"loop 1 pi 1 1; smith; feedforward static{sampling}; export '{tmp_path}/d.py'"
    )
    script = runpy.run_path(str(tmp_path / "d.py"))
    point = np.exp(0.15j) if sampling else 0.3j
    without_feedforward = script["GL"](point) / (1 + script["L"](point))
    assert abs(without_feedforward) > 0.5
    assert script["from_feedforward"](point) == pytest.approx(-without_feedforward, abs=1e-6)


def test_tuned_feedforward_is_exact(tmp_path):
    plant = {"G": [["2exp(-3s)/(5s+1)"]], "GL": [["exp(-5s)/(4s+1)"]]}
    session = start_session(tmp_path, plant, "loop 1 pi 1 5; smith")
    (effect,) = session.run("feedforward auto").data["effects"]
    assert effect["with"]["iae"] < 0.01 * effect["without"]["iae"]


@pytest.mark.parametrize("kp", [0.8, 2.5, 40])
def test_verdict_after_plant_becomes_unstable(tmp_path, kp):
    """The reference is `1 + K (G + Gm0 - Gm)` multiplied out, with the dead time in Pade's form."""
    plant = {"parameters": {"a": 1}, "G": [["exp(-0.2s)/(s+a)"]]}
    session = start_session(tmp_path, plant, f"loop 1 pi {kp} 3; smith; set a -1")
    numerator, denominator = (np.poly1d(side) for side in control.pade(0.2, 8))
    s = np.poly1d([1, 0])
    predicted = numerator * (s + 1) + (denominator - numerator) * (s - 1)
    roots = (s * 3 * (s + 1) * (s - 1) * denominator + (s * 3 + 1) * kp * predicted).roots
    assert session.run("stability").data["unstable_poles"] == (roots.real > 0).sum()
    with pytest.raises(MulconError, match="needs a stable plant"):
        session.run("smith")
