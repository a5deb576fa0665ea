"""The dynamic decoupler, exact and fitted."""

import numpy as np
import pytest

import mulcon
from mulcon import Session
from mulcon.analysis.frequencies import get_loop_or_placeholder
from mulcon.synthesis.decoupler import design_decoupler
from tests.support.designs import make_design
from tests.support.measuring import format_response_csv
from tests.support.random_plants import create_random_loop
from tests.support.running import run_for_data, run_for_error

S = 1j * np.array([0.003, 0.04, 0.3, 1.1])


def evaluate_textbook_decoupler(s):
    d12 = 18.9 / 12.8 * (16.7 * s + 1) / (21 * s + 1) * np.exp(-2 * s)
    d21 = 6.6 / 19.4 * (14.4 * s + 1) / (10.9 * s + 1) * np.exp(-4 * s)
    return np.array([[1 + 0 * s, d12], [d21, 1 + 0 * s]]).transpose(2, 0, 1)


def assert_realizable(design):
    k1 = get_loop_or_placeholder(design).k1
    assert k1.is_proper and min(k1.delays) >= 0 and (k1.poles.values.real < 0).all()


def test_wood_berry_decoupler_matches_textbook(tmp_path):
    design = mulcon.load("wood-berry").k1("decouple")
    assert design._state.loop.k1.evaluate(S) == pytest.approx(evaluate_textbook_decoupler(S), rel=1e-11)
    run_for_data(f"load wood-berry; k1 decouple; tune gm 3; save '{tmp_path}/d.yaml'")
    reloaded = mulcon.load(tmp_path / "d.yaml")
    assert (reloaded.compensator == design.compensator).all()
    assert [loop.gm for loop in reloaded.margins().loops] == pytest.approx([3, 3], rel=1e-3)


def test_measured_data_decoupler_matches_textbook(tmp_path):
    (tmp_path / "g.csv").write_text(format_response_csv())
    result = design_decoupler(mulcon.load(tmp_path / "g.csv")._state)
    assert result.is_fitted and result.design.loop.k1.evaluate(S[:3]) == pytest.approx(
        evaluate_textbook_decoupler(S[:3]), rel=0.01
    )


@pytest.mark.parametrize(
    "commands",
    [
        "load ogunnaike-ray",
        "load evaporator",
        "load aircraft",
        "plant [1/(s-1), 0.5/(s-1); 1/(s+2), 2/(s+1)]",
        "plant [0, 1/(s+1); exp(-s)/s, 2/(s+1)]",
        "plant [(s^2+4)/(s+1)^3, 1/(2s+1); 1/s, 2/(s+1)]",
        "plant [1/(s+1), 0.5/(s+3), 3/(s+1); 1/(s+2), 2/(s+1), 0.1]",
        "plant [(z+2)/(z-0.5)/z^2, 0.5/(z-0.8); 1/(z-0.2), 2/(z-0.9)] dt 1",
        "plant [1/(s+1), 1/(s+2); 1/(s+3), 1/(s+1)]; minor [1 2; 0 1]; sample 0.1",
    ],
)
def test_exact_decoupler_makes_q_diagonal(commands):
    session = Session()
    session.run(f"{commands}; k1 decouple")
    assert_realizable(design := session.design._state)
    q = np.abs(design.loop.evaluate_q(S))
    assert (q / q.diagonal(0, 1, 2)[:, None, :] - np.eye(design.size)).max() < 1e-6


def test_added_column_factors_are_reported():
    result = run_for_data("plant [(1-s)exp(-3s)/(s+1)^3, exp(-s)/(2s+1); 1/(s+1), 2/(s+1)]; k1 decouple")[
        "columns"
    ]
    assert result == [
        {"delay": 0, "lags": [], "zeros": []},
        {"delay": 2, "lags": [0.1], "zeros": [[1, 0]]},
    ]


def test_fitted_decoupler_reports_its_interaction():
    rng = np.random.default_rng(1)
    rows = [
        [
            f"{rng.uniform(0.2, 0.5) + (i == j):.2f}exp(-{rng.integers(1, 5)}s)/({rng.integers(5, 20)}s+1)"
            for j in range(4)
        ]
        for i in range(4)
    ]
    result = design_decoupler(make_design("[" + "; ".join(map(", ".join, rows)) + "]"))
    assert_realizable(result.design)
    q = np.abs(result.design.loop.evaluate_q(1j * np.linspace(0, result.frequency, 99)))
    ratios = q / q.diagonal(0, 1, 2)[:, None, :] - np.eye(4)
    assert result.is_fitted and ratios[0].max() < 1e-9
    assert result.interaction / 2 < ratios.max() < 2 * result.interaction < result.interaction_before


@pytest.mark.parametrize("seed", range(6))
def test_random_plant_decoupler_is_realizable(seed):
    assert_realizable(
        design_decoupler(create_random_loop(seed, "plain", delayed=seed % 2 == 0).build_design()).design
    )


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ("load reactor", "would cancel the plant's pole"),
        ("plant [1/s, 2/s; 1/s + 1/(s+1), 2/s]", "would cancel the plant's pole at s = 0"),
        ("plant [1/(s+1); 1/(s+2)]", "fewer inputs"),
        ("plant [1/(s+1), 2/(s+1); 1/(s+2), 2/(s+2)]", "singular"),
    ],
)
def test_undecouplable_plant_is_rejected(commands, cause):
    assert cause in run_for_error(f"{commands}; k1 decouple")
