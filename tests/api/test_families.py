"""`vary`, `set`, parameters and `worst`, against typed-in members, textbook limits and random draws."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import mulcon
from mulcon import MulconError, Session
from mulcon.analysis.uncertainty.metrics import JOINT_DISK, PEAK_KS, PEAK_T, get_loop_metric
from mulcon.analysis.uncertainty.proof import prove_family_stability
from mulcon.analysis.uncertainty.worst_case import FamilySearch
from mulcon.commands.dashboard import build_dashboard, with_worst_cases
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.journal import Journal
from mulcon.commands.language.script import Script
from mulcon.model.uncertain_plant import get_uncertain_plants
from tests.support.random_families import RandomFamily, compute_max_severities, get_worst_severities
from tests.support.running import list_values, resume_journal, run_for_data, run_for_error
from tests.support.sessions import run_for_state

BLT = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"
S = np.array([0.02j, 0.3j, 0.1 + 1.7j])
TANKS = {
    "A": [[-1, 0.4], [0.2, -0.5]],
    "B": [[1, 0.3], [0.1, 1]],
    "C": [[1, 0.2], [0.5, 1]],
    "input_delays": [0.2, 0.4],
}


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_plant(document, name="p.yaml"):
    """Write `document` to the file `name`, and return the command that loads it."""
    Path(name).write_text(yaml.safe_dump(document))
    return f"load {name}"


@pytest.mark.parametrize(
    ("named", "typed"),
    [
        ({"G": [["k11 exp(-theta_12 s)/(tau s+1)"]]}, {"G": [["-2exp(-3s)/(5s+1)"]]}),
        ({"G": "[k11*exp(-theta_12*s)/(taus+1), k11^2/(s+M+m)]"}, {"G": "[-2exp(-3s)/(5s+1), 4/(s+8)]"}),
        ({"G": [["2k11e^-theta_12 s/(1e1s+1)/(6-tau)"]]}, {"G": [["-4exp(-3s)/(10s+1)"]]}),
        ({"G": [["e^{-tau s}/(s+1)"]]}, {"G": [["exp(-5s)/(s+1)"]]}),
        ({"N": [["k11 s+1"]], "d": "s^2+tau s+M"}, {"N": [["-2s+1"]], "d": "s^2+5s+7"}),
        ({"G": [["k11/(z-1/tau)"]], "dt": "m"}, {"G": [["-2/(z-0.2)"]], "dt": 1}),
        (
            {"A": [["-1/tau"]], "B": "[k11 -M]", "C": [[1]], "input_delays": ["theta_12", 0]},
            {"A": [[-0.2]], "B": [[-2, -7]], "C": [[1]], "input_delays": [3, 0]},
        ),
    ],
)
def test_parameters_evaluate_and_save_by_name(named, typed):
    design = mulcon.plant({**named, "parameters": {"k11": -2, "theta_12": 3, "tau": 5, "M": 7, "m": 1}})
    assert pytest.approx(mulcon.plant(typed).response(0.3).G) == design.response(0.3).G
    design.save("saved.yaml")
    assert (
        pytest.approx(design.set("tau", 4).response(0.3).G)
        == mulcon.load("saved.yaml").set("tau", 4).response(0.3).G
    )
    assert pytest.approx(design.response(0.3).G) != design.set("tau", 4).response(0.3).G


@pytest.mark.parametrize(
    ("entry", "parameters", "cause"),
    [
        *(("1/(s+1)", {name: 1}, "already means") for name in ("s", "Z", "w", "exp", "pi", "e", "off")),
        ("1/(s+1)", {"2k": 1}, "cannot name"),
        ("1/(s+1)", [1], "must consist of names"),
        ("kk/(s+tua)", {"k": 1, "tau": 1}, "Did you mean 'tau'"),
        ("abc/(s+1)", {"a": 1, "bc": 1, "ab": 1, "c": 1}, "could be a*bc or ab*c"),
        ("1/tau s", {"tau": 1}, "in the numerator or the denominator"),
        ("k/(s+1)", {"k": {"value": 1, "range": [2, 0]}}, "backwards"),
        ("exp(-t s)/(s+1)", {"t": {"value": 1, "range": [-1, 2]}}, "t = -1: this has a negative dead time"),
        ("1/(s+1)^n", {"n": {"range": [1, 3]}}, "whole number"),
    ],
)
def test_invalid_parameters_are_rejected(entry, parameters, cause):
    assert cause in run_for_error(write_plant({"G": [[entry]], "parameters": parameters}))


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("load wood-berry; vary inputs 100%", "through zero"),
        ("load wood-berry; vary inputs 0.2", "percentage"),
        ("load wood-berry; vary delays 120%", "negative"),
        ("load wood-berry; vary input delay 1 0", "backwards"),
        ("load wood-berry; vary input delay -1 0", "negative"),
        ("load wood-berry; set k 1", "no parameters"),
        ("load wood-berry; vary plants shell-fractionator", "is 3×3"),
        ("load first-order; vary k 3 2", "backwards"),
        ("load first-order; vary theta -1 2", "negative dead time"),
        ("load first-order; set theta -1", "negative dead time"),
        (
            "plant [1/(s-1), 2/(s-1); 2/(s-1), 4/(s-1)+1/(s+1)]; vary gains 5%",
            "share poles that are not stable",
        ),
        ("plant [1/(s-1), 2/(s-1); 0, 1/(s+1)]; vary lags 5%", "share poles that are not stable"),
        ("plant 1/(z-0.5) dt 1; vary input delay 0 1", "discrete"),
    ],
)
def test_invalid_ranges_are_rejected(commands, cause):
    assert cause in run_for_error(commands)


@pytest.mark.parametrize(
    ("command", "warning"),
    [("vary k -1 3", "passed zero"), ("vary tau -1 3", "not stable"), ("set k 5", "outside its range")],
)
def test_suspicious_ranges_have_warning(command, warning):
    assert warning in " ".join(Session().run(f"load first-order; {command}").warnings)


@pytest.mark.parametrize("plant", ["load wood-berry", TANKS, {"A": [[-1]], "B": [[1, 2]], "C": [[1]]}])
@pytest.mark.parametrize("kinds", ["inputs outputs", "inputs gains delays", "outputs gains delays lags"])
def test_member_response_matches_its_values(plant, kinds):
    varying = "; ".join(f"vary {kind} 30%" for kind in kinds.split())
    design = run_for_state(
        f"{plant if isinstance(plant, str) else write_plant(plant)}; {varying}; vary input delay 0 2"
    )
    (uncertain,) = get_uncertain_plants(design)
    member = uncertain.get_member(
        uncertain.interpolate_ranges(np.random.default_rng(1).random(len(uncertain.values)))
    )
    g, values = design.plant.g, member.named_values
    delays = g.entry_delays if isinstance(plant, dict) else np.array([[1, 3], [7, 3]])
    for (i, j), delay in np.ndenumerate(delays):
        gain, delay_scale, lag = (
            values.get(f"{name} {i + 1},{j + 1}", 1) for name in ("gain", "delay", "lag")
        )
        gain *= values.get(f"input {j + 1} gain", 1) * values.get(f"output {i + 1} gain", 1)
        delay_factor = np.exp(S * (lag * delay - delay_scale * delay - values[f"input {j + 1} delay"]))
        assert member.plant.g.evaluate(S)[:, i, j] == pytest.approx(
            gain * delay_factor * g.evaluate(lag * S)[:, i, j]
        )


@pytest.mark.parametrize("seed", [3, 7])
def test_worst_member_is_real_and_dominates_random_draws(seed):
    family = RandomFamily.from_seed(seed)
    result = family.build_design().worst()
    assert (compute_max_severities(family, 200) <= 1.002 * get_worst_severities(result)).all()
    assert family.compute_severities(family.to_draw(result.at), 4000)[1][0, -1] == pytest.approx(
        result.peak_s, rel=1e-3
    )


def test_interior_unstable_delay_is_detected():
    plant = "plant 0.3exp(-{}s)/(s^2+0.2s+1)"
    assert [run_for_data(plant.format(delay) + "; stability")["verdict"] for delay in (0, 5)] == [
        "stable"
    ] * 2
    result = run_for_data(plant.format(0) + "; vary input delay 0 5; worst")
    assert (result["verdict"], result["proved"], result["peak_s"]) == ("unstable", False, None)
    assert result["loops"] == [dict.fromkeys(("gm", "pm", "ms", "gm_low"))]
    assert run_for_data(plant.format(result["at"]["input 1 delay"]) + "; stability")["verdict"] == "unstable"


def test_parameter_dependent_hidden_instability_is_detected():
    hidden = {"A": [[-1, 0], [0, "0.1-(p-1)^2"]], "B": [[1], [0]], "C": [[1, 0]]}
    result = run_for_data(
        write_plant({**hidden, "parameters": {"p": {"value": 0, "range": [0, 3]}}}) + "; worst"
    )
    assert result["verdict"] == "unstable"
    assert abs(result["at"]["p"] - 1) < 0.1**0.5


@pytest.mark.parametrize(
    ("commands", "verdict", "proved"),
    [
        ("plant 1/(s+1)^3; k2 4; vary inputs 20%", "stable", True),
        ("plant 1/(s+1)^3; k2 7; vary gains 15%", "unstable", False),
        ("plant 1/(s+1)^3; k2 7; vary gains 14%", "stable", False),
        ("plant 1/s; vary input delay 0 1", "stable", True),
        ("plant 1/s; vary input delay 0 1.58", "unstable", False),
        ("plant exp(-s)/s; vary delays 20%; vary lags 10%", "stable", True),
        ("plant exp(-s)/s; vary delays 30%; vary lags 18%", "unstable", False),
        ("plant 1/s; sample 1; vary outputs 90%", "stable", True),
        ("load first-order; k2 0.1", "stable", False),
    ],
)
def test_textbook_stability_limits(commands, verdict, proved):
    result = run_for_data(f"{commands}; worst")
    assert (result["verdict"], result["proved"]) == (verdict, proved)


def test_proof_fails_for_family_with_unstable_member():
    limit = min(list_values(run_for_data(f"{BLT}; k2 1.3 -0.075; margins"), "gm"))
    for kind in ("inputs", "outputs", "gains"):
        assert not prove_family_stability(
            run_for_state(f"{BLT}; k2 1.3 -0.075; vary {kind} {101 * (limit - 1)}%")
        ).holds
    for varying in ("input delay 0 0.6", "delays 60%", "lags 37%"):
        assert not prove_family_stability(run_for_state(f"plant exp(-s)/s; vary {varying}")).holds


@pytest.mark.parametrize("extra", ["", "sample 0.5", "sample 0.5 hold", "minor 0.1", "post 2"])
def test_worst_margins_match_explicit_corner(extra):
    result = run_for_data(
        f"plant 2exp(-s)/(5s+1); loop 1 pi 0.5 5; vary gains 20%; vary delays 50%; {extra}; worst"
    )
    corner = run_for_data(f"plant 2.4exp(-1.5s)/(5s+1); loop 1 pi 0.5 5; {extra}; margins")["loops"][0]
    assert [result["loops"][0][key] for key in ("gm", "ms")] == pytest.approx([corner["gm"], corner["ms"]])
    assert list_values(result, "name", "costs") == ["delay 1,1", "gain 1,1"]


def test_measured_family_matches_model_family():
    w = np.geomspace(1e-3, 30, 150)
    g = 2 / (5j * w + 1) / (1j * w + 1)
    np.savetxt(
        "g.csv", np.column_stack([w, g.real, g.imag]), delimiter=",", header="w,g11_re,g11_im", comments=""
    )
    rest = "loop 1 pi 0.5 5; vary gains 20%; vary input delay 0 1; worst"
    measured, model = run_for_data(f"load g.csv; {rest}"), run_for_data(f"plant 2/((5s+1)(s+1)); {rest}")
    for key in ("gm", "pm", "ms"):
        assert list_values(measured, key) == pytest.approx(list_values(model, key), rel=2e-3)
    assert "needs a model" in run_for_error("load g.csv; vary lags 5%")


def find_worst_member(design, metric):
    return FamilySearch(design, [metric]).find_worst(metric)


def test_each_metric_has_worst_member():
    design, corner = run_for_state("load first-order; loop 1 pi 0.2 2.5"), mulcon.load("first-order")
    corner = corner.loop(1, "pi", 0.2, 2.5).set("k", 3).set("theta", 3).set("tau", 2)
    assert find_worst_member(design, PEAK_T).value >= corner.robustness().peak_t.value
    assert find_worst_member(design, JOINT_DISK).member.values == (3, 3, 2)
    s = 1j * np.geomspace(0.01, 10, 5000)
    k = 0.2 + 0.08 / s
    assert find_worst_member(design, PEAK_KS).value == pytest.approx(
        np.abs(k / (1 + 3 * k * np.exp(-3 * s) / (np.linspace(2, 3, 11)[:, None] * s + 1))).max(), rel=1e-4
    )
    (drawn,) = FamilySearch(design).estimate_random_members([get_loop_metric("gm", 0)], 30)
    assert corner.margins().gm[0] < drawn.min() < 3.14 < drawn.max()


def test_family_survives_journal_and_save(tmp_path):
    other = write_plant({"name": "hot", "G": [["g/(s+1)"]], "parameters": {"g": {"range": [1, 2]}}}).split()[
        1
    ]
    commands = (
        f"load first-order; mark plain; vary inputs 5%; vary k 1 4; set tau 2.2; vary plants {other}; mark a"
    )
    (interpreter := Interpreter()).run_or_raise(Script(f"{commands}; vary off; save d.yaml; undo"))
    (journal := Journal()).write(interpreter.history)
    journal.close()
    (tmp_path / other).unlink()
    assert resume_journal()[0].current.design.family == interpreter.design.family
    assert run_for_data("load d.yaml; vary")["uncertain_values"] == 0
    assert run_for_data("load d.yaml; recall plain; vary")["parameters"]["k"]["range"] == [2, 3]
    restored = run_for_data("load d.yaml; recall a; show")["family"]
    assert (restored["inputs"], restored["plants"], restored["parameters"]["tau"]["value"]) == (
        0.05,
        ["hot"],
        2.2,
    )
    assert run_for_data("load d.yaml; recall a; load wood-berry; save w.yaml; show")["family"] is None


def test_empty_family_is_not_saved(tmp_path):
    run_for_data(f"{BLT}; vary inputs 5%; vary inputs 0%; save d.yaml")
    assert "family" not in (tmp_path / "d.yaml").read_text()


def test_worst_case_names_operating_point():
    other = mulcon.plant("3exp(-s)/(s+1)", name="hot")
    design = mulcon.plant("exp(-s)/(s+1)").k2(0.5).vary("plants", other)
    assert (design.worst().at, design.worst().proved) == ({"plant": "hot"}, True)
    assert design.worst().loops[0].gm == pytest.approx(other.k2(0.5).margins().gm[0])
    assert design.k2(1).worst().verdict == "unstable"
    with pytest.raises(MulconError, match="Did you mean 'inputs'"):
        design.vary("input", 0.1)


@pytest.mark.parametrize("view", ["nel", "bode"])
def test_figures_draw_members_behind_nominal(view):
    plain, drawn = (
        Session().run(f"load first-order; k2 0.2; {off}; {view}").figure for off in ("vary off", "")
    )
    *faint, nominal = drawn.panels[0].curves
    assert {(curve.is_faint, curve.label) for curve in faint} == {(True, "family")}
    assert nominal.points == pytest.approx(plain.panels[0].curves[0].points)
    assert len({curve.points[len(curve.points) // 2].round(6) for curve in faint}) >= 4


def test_dashboard_adds_worst_margins_on_request():
    design = run_for_state("plant 1/(s+1)^3; k2 2; vary inputs 25%")
    dashboard = build_dashboard(design, True)
    assert dashboard.loops[0].margins_with_worst["GM"].strip() == "4.00/-"
    assert with_worst_cases(dashboard, design).loops[0].margins_with_worst["GM"] == "4.00/3.20"


def test_margins_compare_and_report_mention_family(tmp_path):
    session = Session()
    session.run("plant 1/(s+1)^3; k2 2; mark alone; vary inputs 25%; report r.html")
    assert "'worst' searches" in session.run("margins").blocks[-1].text
    assert "Worst cases" in (tmp_path / "r.html").read_text(encoding="utf-8")
    peak = session.run("worst").data["peak_s"]
    assert list_values(session.run("compare").data, "worst", "designs") == [
        None,
        {"verdict": "stable", "peak_s": peak},
    ]


def test_family_method_matches_vary_command():
    family = mulcon.load("first-order").vary("inputs", "20%").vary("input delay", 0, 1).family()
    data = run_for_data("load first-order; vary inputs 20%; vary input delay 0 1; vary")
    assert {key: getattr(family, key) for key in data} == data
    assert (family.inputs, family.input_delay, family.uncertain_values) == (0.2, [0, 1], 5)
