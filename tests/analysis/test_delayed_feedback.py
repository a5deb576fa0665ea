"""Dead time in a denominator, and the Smith predictor."""

import runpy

import numpy as np
import pytest
from scipy.special import lambertw

import mulcon
from mulcon import Session
from mulcon.errors import MulconError
from mulcon.model.expressions.notation import parse_expression, serialize_expression
from tests.support.delay_equations import RecycleLoop, SmithLoop, replace_plant, verify_case

RECYCLE = "exp(-s)/(2s+1-0.5exp(-3s))"
POINTS = np.array([0.3 + 0.7j, 2.1j, -0.2 + 5j])


def parse_plant(text):
    """Return the system for the plant `text`."""
    return mulcon.plant(text)._state.plant.g


def build_smith_design(plant="exp(-5s)/(s+1)", kp=1, ti=1, **options):
    """Return `plant` under PI control with a Smith predictor."""
    return mulcon.plant(plant, **options).loop(1, "pi", kp, ti).smith()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/(s+1)+2exp(-s)/(s+3-exp(-2s))", lambda s, e: 1 / (s + 1) + 2 * e / (s + 3 - e**2)),
        ("1/(s+2-e^-s)-1/(s+3+e^-s)", lambda s, e: 1 / (s + 2 - e) - 1 / (s + 3 + e)),
        ("(s+2-0.1exp(-s))^-2", lambda s, e: (s + 2 - 0.1 * e) ** -2),
        ("1/((s+1)exp(s)-0.3)", lambda s, e: 1 / ((s + 1) / e - 0.3)),
        ("1/(s+1+exp(-s)/(s+2-exp(-s)))", lambda s, e: 1 / (s + 1 + e / (s + 2 - e))),
    ],
)
def test_quotient_evaluates_and_round_trips(text, expected):
    assert np.allclose(
        parse_plant(text).evaluate(POINTS)[:, 0, 0], expected(POINTS, np.exp(-POINTS)), rtol=1e-12
    )
    assert parse_expression(serialize_expression(parse_expression(text))) == parse_expression(text)


def test_removable_singularity_is_not_pole():
    g = parse_plant("s(s+1)/(s(s+1)+2-2exp(-s))")
    assert np.allclose(g.evaluate(np.array([0, 1e-11j])), 1 / 3)
    assert (g.poles.values.real < -1).all()


@pytest.mark.parametrize("gain", [0.2, 1.0, 2.0, 9.0, -3.0])
def test_poles_match_lambert_w_branches(gain):
    g = parse_plant(f"1/(s+({gain})*exp(-s))")
    expected = np.array([lambertw(-gain, k) for k in range(-30, 31)])
    expected = expected[expected.real > -g.pole_search_depth]
    assert len(expected) == len(g.poles.values)
    assert np.abs(expected[:, None] - g.poles.values).min(axis=1).max() < 1e-9


@pytest.mark.parametrize(
    ("text", "unstable", "on_axis"),
    [
        ("[1 2; 2 4]/(s+2exp(-s))", 2, 0),
        ("[1 2; 2 4.001]/(s+2exp(-s))", 4, 0),
        ("[1e-9/(s+2exp(-s)), 0; 0, 1e9/(2s+4exp(-s))]", 4, 0),
        ("1/(s+2exp(-s))^2", 4, 0),
        ("(s-1)/(s^2-1-0.5(s-1)exp(-s))", 0, 0),
        ("(s-1.000001)/(s^2-1-0.5(s-1)exp(-s))", 1, 0),
        ("[1/(s-1), 1/(s-1)/(s+2-exp(-s))]", 1, 0),
        ("[1/s; 1/(s+1-exp(-s))]", 0, 1),
        ("1/(s-1+exp(-s))", 0, 2),
        ("1/(s+pi/2*exp(-s))", 0, 2),
    ],
)
def test_poles_count_by_mcmillan_degree(text, unstable, on_axis):
    poles = parse_plant(text).poles
    assert (poles.is_unstable.sum(), poles.is_on_axis.sum()) == (unstable, on_axis)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("plant 1/(1+s*exp(-s))", "advanced"),
        ("plant 1/(1-exp(-s))", "gain of 1 through"),
        ("plant s^2/(s+1-0.5exp(-s))", "more zeros than poles"),
        ("plant 1/(exp(-s)+s*exp(-s)+exp(-2s))", "negative dead time"),
        ("plant 1/(s+1)+exp(-50s)/(s-1+0.1exp(-s))", "round-off hides"),
        (f"plant {RECYCLE}; sample 0.5", "no exact sampled model"),
        (f"plant {RECYCLE}; minor 1/(s+2-exp(-s))", "H may not"),
        ("plant 1/(s+1); smith", "nothing to predict"),
        ("plant exp(-s)/(s+1); smith; minor 0.1", "cannot be combined with a minor loop"),
        ("plant exp(-s)/(s+1); smith; tune gm 3", "cannot be met exactly"),
        ("plant exp(-s)/(s+1); smith; rlocus pade 2", "no algebra"),
    ],
)
def test_unsupported_input_reports_reason(script, cause):
    with pytest.raises(MulconError, match=cause):
        Session().run(script)


def test_neutral_denominator_margin_matches_dense_grid():
    design = mulcon.plant("exp(-0.5s)/(1-0.95exp(-s))/(s+1)").k2(0.05)
    s = 1j * np.linspace(0.01, 60, 600_001)
    locus = 0.05 * np.exp(-0.5 * s) / (1 - 0.95 * np.exp(-s)) / (s + 1)
    crossings = locus[:-1][locus.imag[1:] * locus.imag[:-1] < 0].real
    assert design.margins().gm[0] == pytest.approx(-1 / crossings.min(), rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "seed"), [(RecycleLoop, 1), (RecycleLoop, 3), (SmithLoop, 1), (SmithLoop, 11)]
)
def test_verdicts_and_margins_match_spectral_method(kind, seed):
    verdict, is_correct, margins = verify_case(kind(np.random.default_rng(seed)))
    assert verdict in ("stable", "unstable") and is_correct
    assert all(margins) and (margins or verdict == "unstable")


def test_matlab_feedback_accepts_dead_time():
    g, s = parse_plant("P = tf(1, [1 1], 'InputDelay', 2); G = feedback(P, 0.5);"), POINTS
    assert np.allclose(g.evaluate(s)[:, 0, 0], 1 / ((s + 1) * np.exp(2 * s) + 0.5))


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(
    "build",
    [build_smith_design, lambda: mulcon.plant("exp(-5s)/(s+1)").loop(1, "(s+1)/(s+1-exp(-5s))")],
    ids=["predictor", "typed"],
)
def test_exact_predictor_leaves_only_dead_time(build, limited):
    run = (build().limit(1, -9, 9) if limited else build()).step(1, until=15)
    assert np.abs(run.y[0] - np.maximum(1 - np.exp(5 - run.t), 0)).max() < 1e-3


@pytest.mark.parametrize("limited", [False, True])
def test_recycle_step_matches_cancelled_loop(limited):
    """The controller cancels the plant, so that the loop is 1/s."""
    design = mulcon.plant("1/(s+1-0.5exp(-2s))").loop(1, "(s+1-0.5exp(-2s))/s")
    run = (design.limit(1, -9, 9) if limited else design).step(1, until=10)
    assert np.abs(run.y[0] - (1 - np.exp(-run.t))).max() < 1e-3


def test_predictor_margins_are_at_plant():
    design = build_smith_design()
    gm = design.margins().gm[0]
    verdicts = [replace_plant(design, f"{gm * x}exp(-5s)/(s+1)").stability().verdict for x in (0.99, 1.01)]
    assert 2 < gm < 2.2 and verdicts == ["stable", "unstable"]
    assert design.smith(on=False).stability().verdict == "unstable"


@pytest.mark.parametrize(("gain", "periods"), [(1, 6), (1.5, 5), (2.5, 6), (1, 12), (1.3, 2)])
def test_sampled_predictor_verdict_matches_polynomial(gain, periods):
    """`1 + K (G + Gm0 - Gm)` in powers of 1/z, with K = (3 - 1/z)/(1 - 1/z) and a model six periods late."""
    pole, shift = np.exp(-0.5), lambda k: np.eye(16)[k + 1]
    polynomial = (1 - pole) * np.convolve([3, -1], gain * shift(periods) + shift(0) - shift(6))
    polynomial[:3] += np.convolve([1, -1], [1, -pole])
    design = replace_plant(
        build_smith_design("exp(-3s)/(s+1)", 2, 0.5).sample(0.5), f"{gain}exp(-{periods / 2}s)/(s+1)"
    )
    assert design.stability().unstable_poles == (np.abs(np.roots(polynomial)) > 1).sum()


def test_family_varies_plant_but_not_predictor():
    session = Session()
    session.run("plant exp(-5s)/(s+1); loop 1 pi 1 1; smith")
    assert session.run("vary delays 40%; worst").data["verdict"] == "unstable"
    assert session.run("vary off; loop 1 open; margins").data["verdict"] == "stable"


@pytest.mark.parametrize("limited", [False, True])
def test_load_shares_unstable_recycle_modes(limited):
    """The controller leaves the closed loop `1/(s + 3)`, and the load comes in at the plant's input."""
    design = mulcon.plant('G: [["1/(s+2exp(-s))"]]\nGL: [["exp(-2s)/(s+2exp(-s))"]]').loop(1, "3-2exp(-s)")
    run = (design.limit(1, -9, 9) if limited else design).step_load(1, until=30)
    assert np.abs(run.y[0] - np.maximum(1 - np.exp(6 - 3 * run.t), 0) / 3).max() < 1e-3


def test_discrete_predictor_shifts_by_whole_periods():
    delayed = build_smith_design("0.2z^-4/(z-0.8)", 1, 4, dt=1).step(1, until=20)
    undelayed = mulcon.plant("0.2/(z-0.8)", dt=1).loop(1, "pi", 1, 4).step(1, until=20)
    assert np.allclose(delayed.y[0][4:21], undelayed.y[0][:17], atol=1e-6)


def test_difference_equations_match_simulation():
    result = Session().run("plant exp(-5s)/(s+1); loop 1 pi 1 1; smith; sample 0.7; show")
    equations = result.data["difference_equations"]
    run, k = build_smith_design().sample(0.7).step(1, until=20), np.arange(28)
    signals = {equation["signal"]: np.zeros(60) for equation in equations}
    signals |= {"r1": np.ones(28), "y1": np.interp(0.7 * k, run.t, run.y[0])}
    for sample in k:
        for equation in equations:
            terms = (t["coefficient"] * signals[t["signal"]][sample - t["lag"]] for t in equation["terms"])
            signals[equation["signal"]][sample] = sum(terms)
    assert np.allclose(signals["u1"][k], run.u[0][np.searchsorted(run.t, 0.7 * k + 1e-9)], atol=1e-4)


def test_saved_design_keeps_mismatched_model(tmp_path):
    path = tmp_path / "design.yaml"
    build_smith_design(RECYCLE).loop(1, "(s+1)/(3s+1-exp(-s))").save(path)
    path.write_text(path.read_text().replace("exp(-s)/", "1.2exp(-s)/", 1))
    saved = mulcon.load(path)
    built = replace_plant(build_smith_design(RECYCLE).loop(1, "(s+1)/(3s+1-exp(-s))"), f"1.2{RECYCLE}")
    assert saved.margins().gm[0] == pytest.approx(built.margins().gm[0], rel=1e-9)
    assert saved.margins().gm[0] != pytest.approx(saved.smith().margins().gm[0], rel=1e-2)


@pytest.mark.parametrize(
    "build",
    [
        build_smith_design,
        lambda: build_smith_design().sample(0.7),
        lambda: mulcon.plant(RECYCLE).loop(1, "0.3(s+1)/(s+1-exp(-s))"),
    ],
)
def test_exported_script_closes_same_loop(build, tmp_path):
    design = build()
    design.export(tmp_path / "design.py")
    closed = runpy.run_path(str(tmp_path / "design.py"))["closed_loop"]
    value = closed(np.exp(0.3j * closed.dt) if closed.dt else 0.3j)
    assert value == pytest.approx(design._state.loop.evaluate_tracking(np.array([0.3j]))[0, 0, 0], rel=1e-3)
