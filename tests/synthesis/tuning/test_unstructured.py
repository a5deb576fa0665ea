"""`tune order N`: its parameters, its optimum, and that its K1 has N states wherever it is used."""

import numpy as np
import pytest
from scipy import linalg

import mulcon
from mulcon import MulconError, Session
from mulcon.model.realization import Realization
from mulcon.model.systems.transfer_matrix import TransferMatrix
from mulcon.simulation.program_compiler import compile_controller
from mulcon.synthesis.tuning.modal_sections import SectionLayout
from tests.support.deployed_controllers import Entry, ReferencePlant, compare_with_simulation
from tests.support.weighted_problems import generate_weighted_plant

#: Its unstable pole lies between a real zero and infinity, so no stable controller stabilizes it.
UNSTABLE = ReferencePlant(
    [
        [Entry((-1, 0.2), (1, 1, -2)), Entry((-0.5, 0.1), (1, 4, 3))],
        [Entry((0.3,), (1, 2)), Entry((1,), (1, 1))],
    ]
)


@pytest.fixture(scope="module")
def unstable_design():
    design = UNSTABLE.build_design().weighting("s", "(s/4+0.02)/s").weighting("ks", 0.02)
    return design.tune(order=5, objective="hinf")


@pytest.mark.parametrize(("input_count", "integrator_counts"), [(3, [2, 0]), (2, [1]), (1, [0, 1, 0])])
def test_sections_reproduce_state_space_with_its_order(input_count, integrator_counts):
    random, counts = np.random.default_rng(0), np.array(integrator_counts)
    a = linalg.block_diag([[-1, 5], [-5, -1]], [[0.1, 1], [-1, 0.1]], np.diag([-1e-3, 0.4, -2, -30, -1e4]))
    b, c, d = map(random.standard_normal, [(9, len(counts)), (input_count, 9), (input_count, len(counts))])
    gains = [random.normal(size=d.shape) * (counts > power) for power in range(counts.max())]
    layout = SectionLayout(9 + counts.sum(), counts, input_count, 10.0 ** np.arange(len(counts)), 1.5)
    parameters = layout.convert_to_parameters(gains, Realization(a, b, c, d))
    values = {parameter.name: parameter.typical for parameter in parameters}
    matrix = TransferMatrix(
        tuple(
            tuple(layout.build_entry(i, j).substitute(values) for j in range(len(counts)))
            for i in range(input_count)
        )
    )
    s = 1j * np.geomspace(1e-4, 1e5, 10)[:, None, None]
    expected = c @ np.linalg.inv(s * np.eye(9) - a) @ b + d + sum(k / s**n for n, k in enumerate(gains, 1))
    assert matrix.evaluate(s.ravel()) == pytest.approx(expected, rel=1e-4)
    assert (len(matrix.poles.values), matrix.poles.is_unstable.sum()) == (layout.order, 3)
    assert not any(pole.is_doubtful for pole in matrix.distinct_poles)


def test_full_order_matches_mixsyn():
    problem, w = generate_weighted_plant(38), np.geomspace(1e-5, 1e5, 400)
    tuned = problem.build_design().tune(order=problem.full_order, objective="hinf")
    expected = problem.measure_peak(problem.run_mixsyn(), w)
    assert problem.measure_peak(tuned.controller_system(), w) == pytest.approx(expected, rel=5e-3)


def test_unstable_controller_keeps_its_order_when_saved(unstable_design, tmp_path):
    unstable_design.save(tmp_path / "design.yaml")
    loaded = mulcon.load(tmp_path / "design.yaml")
    controller = loaded.controller_system()
    assert (controller.nstates, (controller.poles().real > 1e-6).sum()) == (5, 1)
    assert ((loaded.plant_system() * controller).feedback(np.eye(2)).poles().real < 0).all()
    assert loaded.stability().verdict == "stable"


@pytest.mark.parametrize("has_loop_integrator", [False, True])
def test_program_has_one_copy_of_unstable_mode(unstable_design, has_loop_integrator, tmp_path):
    design = unstable_design.sample(0.005)
    if has_loop_integrator:
        design = design.loop(1, "pi", 1, 1e3)
    assert design.stability().verdict == "stable"
    # Three modes, and a chain of integrators at each output.
    assert len(compile_controller(design._state).states) == 3 + 2 * (1 + has_loop_integrator)
    single, double = compare_with_simulation(UNSTABLE, design, tmp_path, 1200)
    assert single < 1e-4 and double < 1e-8


def test_sampling_does_not_split_shared_unstable_resonance():
    design = mulcon.plant("[1/(s+1), 0; 0, 1/(s+1)]").sample(0.1)
    design = design.k1("[3+1/(s^2-s+9), 2/(s^2-s+9); s/(s^2-s+9), 1+2s/(s^2-s+9)]")
    assert design.controller_system().nstates == 2


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("load lv-column; weighting s 1/s; tune order 1 for hinf", "need 2 states, not 1"),
        ("load lv-column; tune order 1 ms 2 for load", "an integrator in each of 2 loops"),
        ("plant s/(s+1)^2; weighting s 1/s; tune order 3 for hinf", "at most 0"),
        ("load lv-column; tune order 31 ms 2", "at most 30"),
        ("plant [1 0 0 0; 0 1 0 0; 0 0 1 0; 0 0 0 1]/(s+1); tune order 30 ms 2", "at most 250"),
    ],
)
def test_impossible_order_is_refused(commands, message):
    with pytest.raises(MulconError, match=message):
        Session().run(commands)


@pytest.mark.parametrize(("plant", "is_cancelled"), [("1/(s^2+1)", True), ("1/(s^2+s+1)", False)])
def test_cancelled_undamped_pole_gets_a_warning(plant, is_cancelled):
    design = mulcon.plant(plant).weighting("s", "(s/2+0.5)/s").weighting("ks", 0.2)
    warnings = design.tune(order=3, objective="hinf").warnings
    assert any("almost cancels" in warning for warning in warnings) == is_cancelled
