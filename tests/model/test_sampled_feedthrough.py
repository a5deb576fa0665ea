"""Sampled loops with feedthrough, against a simulation in which the controller reads and then writes."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import signal

import mulcon
from tests.support.random_plants import compute_root_mismatch
from tests.support.running import run_for_data

PERIOD, SUBSTEP_COUNT, SAMPLE_COUNT = 1.0, 4, 24
KP, TI, MINOR_GAIN = 0.1, 1.5, 0.15


class Entry(NamedTuple):
    """`numerator/denominator exp(-delay s)`, each a polynomial of at most first degree."""

    numerator: tuple
    denominator: tuple
    delay: float = 0.0

    @property
    def text(self):
        return "({}s+{})/({}s+{})*exp(-{}*s)".format(*self.numerator, *self.denominator, self.delay)


class MatrixSimulator:
    """A matrix of entries, exact on a grid of `SUBSTEP_COUNT` substeps in each period."""

    def __init__(self, rows):
        self.paths, self.history, self.output_count = [], [], len(rows)
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                polynomials = (np.trim_zeros(np.array(p, float), "f") for p in entry[:2])
                matrices = signal.cont2discrete(signal.tf2ss(*polynomials), PERIOD / SUBSTEP_COUNT)[:4]
                self.paths.append(
                    (i, j, round(entry.delay * SUBSTEP_COUNT / PERIOD), *map(float, np.ravel(matrices)))
                )
        self.states = np.zeros(len(self.paths))

    def get_input(self, j, lag):
        return self.history[-1 - lag][j] if lag < len(self.history) else 0.0

    def read_outputs(self):
        """The outputs at the end of the last substep, with its inputs still applied."""
        y = np.zeros(self.output_count)
        for x, (i, j, lag, _, _, c, d) in zip(self.states, self.paths):
            y[i] += c * x + d * self.get_input(j, lag)
        return y

    def apply_inputs(self, u):
        self.history.append(u)
        for n, (_, j, lag, a, b, _, _) in enumerate(self.paths):
            self.states[n] = a * self.states[n] + b * self.get_input(j, lag)


def simulate_reference(rows, minor_gain=0.0, bound=np.inf, has_predictor=False, load_gain=0.0):
    """Return y at every substep and u at every sample, after a step in the first set point or in the load."""
    plant, model = MatrixSimulator(rows), MatrixSimulator(rows)
    undelayed = MatrixSimulator([[entry._replace(delay=0) for entry in row] for row in rows])
    set_point = np.eye(len(rows))[0] * (not load_gain)
    integral, previous_error, outputs, inputs = 0.0, 0.0, [], []
    for substep in range(SAMPLE_COUNT * SUBSTEP_COUNT):
        outputs.append(y := plant.read_outputs() + load_gain)
        if substep % SUBSTEP_COUNT == 0:
            error = set_point - y - has_predictor * (undelayed.read_outputs() - model.read_outputs())
            integral, previous_error = integral + PERIOD * (error + previous_error) / 2, error
            inputs.append(np.clip(KP * (error + integral / TI) - minor_gain * y, -bound, bound))
        for simulator in (plant, model, undelayed):
            simulator.apply_inputs(inputs[-1])
    return np.array(outputs), np.array(inputs)


def build_design(rows, approach="z", model=None, **keys):
    model = model or {"G": [[entry.text for entry in row] for row in rows]}
    design = mulcon.plant(model | keys).sample(PERIOD, approach)
    for i in range(len(rows)):
        design = design.loop(i + 1, "pi", KP, TI)
    return design


def assert_matches_reference(response, reference):
    """At every substep that the response includes, of which every sample is one."""
    (y, u), substeps = reference, response.t * SUBSTEP_COUNT / PERIOD
    is_shared = (np.abs(substeps - np.rint(substeps)) < 1e-6) & (substeps < len(y) - 0.5)
    indices = np.rint(substeps[is_shared]).astype(int)
    assert set(range(0, len(y), SUBSTEP_COUNT)) <= set(indices)
    np.testing.assert_allclose(response.y.T[is_shared], y[indices], atol=1e-6)
    np.testing.assert_allclose(response.u.T[is_shared], u[indices // SUBSTEP_COUNT], atol=1e-6)


LEAD, LAG, GAIN = Entry((2, 1), (1, 1)), Entry((0, 0.4), (3, 1)), Entry((0, 1.5), (0, 1))
PLANTS = {
    "gain": [[GAIN]],
    "lead": [[LEAD]],
    "whole delay": [[LEAD._replace(delay=2)]],
    "fractional delay": [[LEAD._replace(delay=1.25)]],
    "pure delay": [[GAIN._replace(delay=1)]],
    "unstable": [[Entry((1, 1), (1, -0.02), 1)]],
    "matrix": [[LEAD, LAG], [Entry((0, 0.3), (0, 1)), GAIN]],
    "mixed delays": [[LEAD, LAG._replace(delay=0.5)], [LEAD._replace(delay=0.75), GAIN._replace(delay=2)]],
}
BOILER = {
    "A": [[-0.00250879, 0, 0], [0.0694271, -0.1, 0], [-0.00669438, 0, 0]],
    "B": [[0.9, -0.349039, -0.15], [0, 14.1555, 0], [0, -1.39765, 1.65882]],
    "C": [[1, 0, 0], [0, 1, 0], [0.00634367, 0, 0.00470583]],
    "D": [[0, 0, 0], [0, 0, 0], [0.253278, 0.5124, -0.0139667]],
}
UNTIL = SAMPLE_COUNT * PERIOD


@pytest.mark.parametrize("rows", PLANTS.values(), ids=PLANTS)
def test_step_matches_reference_with_and_without_limits(rows):
    design = build_design(rows)
    assert_matches_reference(design.step(until=UNTIL), simulate_reference(rows))
    for i in range(len(rows)):
        design = design.limit(i + 1, -0.3, 0.3)
    assert_matches_reference(design.antiwindup(False).step(until=UNTIL), simulate_reference(rows, bound=0.3))


@pytest.mark.parametrize("rows", PLANTS.values(), ids=PLANTS)
def test_frequency_response_is_z_transform_of_read_pulse_response(rows):
    simulator, samples, z = MatrixSimulator(rows), [], 3 * np.exp(0.7j)
    for substep in range(SAMPLE_COUNT * SUBSTEP_COUNT):
        samples.append(simulator.read_outputs())
        simulator.apply_inputs(np.ones(len(rows)) * (substep < SUBSTEP_COUNT))
    expected = z ** -np.arange(SAMPLE_COUNT) @ samples[::SUBSTEP_COUNT]
    actual = build_design(rows).plant_system()(z, squeeze=False).sum(axis=1)
    np.testing.assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["lead", "whole delay", "matrix"])
def test_minor_loop_matches_reference(name):
    design = build_design(rows := PLANTS[name]).minor(MINOR_GAIN * np.eye(len(rows)))
    expected = simulate_reference(rows, minor_gain=MINOR_GAIN)
    assert_matches_reference(design.step(until=UNTIL), expected)
    assert_matches_reference(design.simulate([0], r=np.eye(len(rows))[:, :1], until=UNTIL), expected)


@pytest.mark.parametrize("name", ["whole delay", "fractional delay", "pure delay"])
def test_smith_predictor_matches_reference(name):
    design, expected = (
        build_design(PLANTS[name]).smith(),
        simulate_reference(PLANTS[name], has_predictor=True),
    )
    assert_matches_reference(design.step(until=UNTIL), expected)
    assert_matches_reference(design.simulate([0], r=[[1]], until=UNTIL), expected)


def test_load_feedthrough_acts_in_same_sample():
    design, expected = build_design([[LEAD]], GL=[["0.5"]]), simulate_reference([[LEAD]], load_gain=0.5)
    assert_matches_reference(design.step_load(until=UNTIL), expected)
    assert_matches_reference(design.simulate([0], d=[[1]], until=UNTIL), expected)


@pytest.mark.parametrize(("input_delay", "output_delay"), [(0, 0), (1, 0), (0.25, 0.75), (0.5, 0.25)])
def test_state_space_matches_reference(input_delay, output_delay):
    rows = [[LEAD._replace(delay=input_delay + output_delay)]]
    model = {"A": [[-1]], "B": [[1]], "C": [[-1]], "D": [[2]]}
    design = build_design(rows, model=model, input_delays=[input_delay], output_delays=[output_delay])
    assert_matches_reference(design.step(until=UNTIL), simulate_reference(rows))
    assert_matches_reference(design.simulate([0], r=[[1]], until=UNTIL), simulate_reference(rows))


@pytest.mark.parametrize("approach", ["z", "w", "hold", "ignore"])
def test_static_plant_is_unstable_in_every_approach(approach):
    result = mulcon.plant("1.5").sample(1, approach).loop(1, "pi", 2, 5).stability()
    assert (result.verdict, result.unstable_poles) == ("unstable", 1)


def test_static_plant_has_unstable_pole_and_finite_tuned_gain():
    design = mulcon.plant("1.5").sample(1).loop(1, "pi", 2, 5)
    assert design.poles(closed=True)[0] == pytest.approx(-3.156, abs=1e-3)
    tuned = design.tune("pi", ms=1.5)
    assert tuned.margins().gm[0] == pytest.approx(1 / (1.5 * tuned.gains[0]))


def test_feedthrough_adds_poles_at_zero_by_rank_and_moves_zeros():
    assert run_for_data("plant [1+1/(s+1), 2; 3e9, 6e9]; sample 1; poles")["poles"] == [
        pytest.approx([np.exp(-1), 0]),
        pytest.approx([0, 0]),
    ]
    # 2/z - (1 - p)/(z - p), with p = exp(-1)
    for delay in (0, 2):
        zeros = mulcon.plant(LEAD._replace(delay=delay).text).sample(1).zeros()
        assert list(zeros) == [pytest.approx(2 / (np.e + 1))]


def test_boiler_level_loop_has_finite_gain_margin():
    """These gains had an infinite margin while the level's feedthrough formed an algebraic loop."""
    design = mulcon.plant(BOILER).sample(1)
    design = design.k1(
        [[0.085345, -0.0032564, 2.9054], [-7.9372e-05, 0.012723, 0], [-0.35741, -0.048886, 17.432]]
    )
    for i, constants in enumerate([(5.11, 401), (3.704, 9.997), (1.01, 0.457)], 1):
        design = design.loop(i, "pi", *constants)
    assert design.margins().gm[2] == pytest.approx(1.77, abs=0.01)


def test_zeros_of_entry_include_effect_of_unequal_delays():
    design = build_design(PLANTS["mixed delays"])
    assert list(design.zeros(1, 1)) == [pytest.approx(2 / (np.e + 1))]
    delayed = build_design([[LEAD._replace(delay=2), LAG], [LAG, LAG]])
    assert list(delayed.zeros(1, 1)) == [pytest.approx(2 / (np.e + 1))]
    compensated = delayed.k1([["(z-0.1)/(z+0.2)", 0], [0, 1]]).zeros(of="q")
    assert compute_root_mismatch(compensated.values, [*delayed.zeros(), 0.1]) < 1e-6


@pytest.mark.parametrize("text", ["1.5", "(z-0.2)/(z-0.5)", "0.1(z+1)/(z-0.8)", "z/(z-1)"])
def test_tuning_of_plant_in_z_with_feedthrough_tolerates_one_period_of_delay(text):
    design = mulcon.plant(text, dt=1)
    for tuned in (design.tune("pi", ms=1.5), design.design()):
        assert tuned.margins().loops[0].w_gc < 1.001 * np.pi / 5
        assert tuned.k1([["1/z"]]).stability()


@pytest.mark.parametrize(
    ("text", "controller", "expected"),
    [("z/(z-0.5)", "2", True), ("z/(z-0.5)", "1/z", False), ("1/z", "2", False), ("(1e-5z+1)/z", "2", False)],
)
def test_algebraic_loop_needs_feedthrough_in_plant_and_controller(text, controller, expected):
    warnings = mulcon.plant(text, dt=1).loop(1, controller).stability().warnings
    assert any("loop is algebraic" in warning for warning in warnings) == expected


def test_verdict_and_delay_margin_do_not_depend_on_zero_computation_time():
    assert run_for_data("plant (s+2)/(s+1); sample 0.1; k2 2; stability")["verdict"] == "unstable"
    # `z^2 - 0.2z + 0.2` is stable. With a whole period more, `z^3 - z^2 + 0.8z + 0.2` is not.
    result = run_for_data("plant 1.5; sample 1; loop 1 pi 0.2 0.3; margins")
    assert result["common_delay_margin"] == pytest.approx(1, rel=1e-3)
