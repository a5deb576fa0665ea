"""`fit` on a measured frequency response, against plants that are evaluated in NumPy."""

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from mulcon.model.systems.measured import MeasuredSystem
from mulcon.reports.base import render_plain_text
from tests.support.response_plants import (
    TruePlant,
    assess_true_stability,
    compute_fit_error,
    count_matched_modes,
    create_design,
    create_measured_design,
    create_process,
    create_structure,
)

W = np.geomspace(0.003, 20, 120)
#: The voice-coil motor of a disk drive: each mode's frequency in kHz, gain and damping ratio.
DISK_MODES = [
    (5.3, -1, 0.02), (6.1, 0.1, 0.04), (6.5, -0.1, 0.02), (8.05, 0.04, 0.01), (9.6, -0.7, 0.03),
    (14.8, -0.2, 0.01), (17.4, -1, 0.02), (21, 3, 0.02), (26, -3.2, 0.012), (26.6, 2.1, 0.007),
    (29, -1.5, 0.01), (32.2, 2, 0.03), (38.3, -0.2, 0.01), (43.3, 0.3, 0.01), (44.8, -0.5, 0.01),
]  # fmt: skip


def create_disk_drive():
    terms = [([3.7976e7], [1, 0, 0])]
    for kilohertz, gain, damping in DISK_MODES:
        w = 2000 * np.pi * kilohertz
        terms.append(([3.7976e7 * gain], [1, 2 * damping * w, w * w]))
    return TruePlant(terms, 1 / 100_800, 2 * np.pi * np.geomspace(50, 50_000, 800), 0.014)


def measure_function(function, w=W, noise=0.01, unstable_poles=0):
    """Return a design whose plant is `function` of s, measured at `w` with this relative `noise`."""
    values = function(1j * w)
    values = values[:, None, None] if values.ndim == 1 else values
    errors = np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return create_design(w, values * (1 + noise * errors), unstable_poles)


def get_result(design, order=None):
    return design.fit(order)._step_report


def test_disk_drive_modes_and_design(tmp_path):
    plant = create_disk_drive()
    values = plant.measure(np.random.default_rng(0))
    np.savetxt(tmp_path / "g.csv", np.c_[plant.w, values.real, values.imag], delimiter=",", header="w,re,im")
    session = Session()
    data = session.run(f"load '{tmp_path / 'g.csv'}'; fit").data
    modes = [[mode["frequency"] / (2000 * np.pi), mode["damping"]] for mode in data["modes"][0][0]]
    assert np.array(modes)[:, 0] == pytest.approx(np.array(DISK_MODES)[:, 0], rel=2e-3)
    assert np.array(modes)[:, 1] == pytest.approx(np.array(DISK_MODES)[:, 2], rel=0.15)
    assert data["entries"][0][0]["delay"] == pytest.approx(plant.delay, rel=0.1)
    worst = session.run("design pid ms 2; worst")
    assert worst.data["verdict"] == "stable" and "within the model's bound" in render_plain_text(worst)
    assert assess_true_stability(session.design, plant) == [True]
    assert session.design.step(1).y[0, -1] == pytest.approx(1, abs=0.03)
    session.run(f"sample 1e-5; save '{tmp_path / 'd.yaml'}'")
    assert mulcon.load(tmp_path / "d.yaml").margins().loops[0].gm == session.design.margins().loops[0].gm


@pytest.mark.parametrize("seed", [2, 46])
def test_all_modes_of_random_structure_are_fitted(seed):
    rng = np.random.default_rng(seed)
    plant = create_structure(rng, 1 + seed % 25)
    model = create_measured_design(plant, rng).fit()
    poles = model._state.plant.g.poles.values
    assert count_matched_modes(poles, plant) == 1 + seed % 25 and len(poles) == len(plant.poles)
    assert compute_fit_error(model, plant) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_stable_verdict_holds_for_true_plant(seed):
    rng = np.random.default_rng(seed)
    plant = create_process(rng)
    model = create_measured_design(plant, rng).fit(order=1)
    scale = np.sign(plant.terms[0][0][-1]) / abs(plant.evaluate(plant.w[:1])).item()
    gains = np.geomspace(0.3, 3000, 9)
    verdicts = [bool(model.k2(scale * gain).stability()) for gain in gains]
    truths = assess_true_stability(model.k2(scale), plant, gains)
    assert verdicts[0] and all(truth for verdict, truth in zip(verdicts, truths) if verdict)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_first_order_plant_stays_first_order(noise):
    result = get_result(measure_function(lambda s: 2 * np.exp(-3 * s) / (10 * s + 1), noise=noise))
    entry = result.data["entries"][0][0]
    assert [entry["gain"], *entry["lags"], entry["delay"]] == pytest.approx([2, 10, 3], rel=1e-4 + noise / 2)
    assert entry["gain_range"][0] < 2 < entry["gain_range"][1] and result.data["modes"] == [[[]]]


@pytest.mark.parametrize(
    ("function", "pole_count"),
    [
        (lambda s: 2 + 0 * s, 0),
        (lambda s: 3 / s**2, 2),
        (lambda s: s * s / (s * s + 0.02 * s + 1), 2),
        (lambda s: np.exp(-50 * s) / (s + 1), 1),
        (lambda s: 1 / (s + 1) ** 5, 5),
    ],
)
def test_order_is_that_of_the_plant(function, pole_count):
    g = measure_function(function).fit()._state.plant.g
    assert len(g.poles.values) == pole_count
    assert g.evaluate(1j * W)[:, 0, 0] == pytest.approx(function(1j * W), rel=0.02)


@pytest.mark.parametrize("order", [1, 2, 6])
def test_given_order_is_exact_and_its_bound_covers_the_data(order):
    measured = measure_function(lambda s: np.exp(-s) / (s + 1) ** 3)
    assert len(get_result(measured, order).data["entries"][0][0]["lags"]) == order
    g, data = measured.fit(order=order)._state.plant.g, measured._state.plant.g
    assert (abs(g.evaluate(1j * W) - data.values) <= g.error_bound.evaluate(W)).all()
    assert g.evaluate(1j * W[:1]).item() == pytest.approx(1, rel=0.05)


def test_single_outlier_is_covered_by_the_bound_and_not_fitted():
    g = measure_function(lambda s: np.where(s == s[60], 1.5, 1) / (s + 1)).fit()._state.plant.g
    assert g.poles.values == pytest.approx([-1], rel=0.01)
    assert g.error_bound.evaluate(W[60:61]).item() > 0.5 / abs(1j * W[60] + 1)


def test_smoothed_noise_is_not_fitted():
    w = np.geomspace(0.003, 10, 400)
    noise = np.convolve(np.random.default_rng(0).normal(size=(407, 2)) @ [1, 1j], np.ones(8) / 200, "valid")
    g = measure_function(lambda s: (1 + noise) * np.exp(-s) / (5 * s + 1), w, noise=0).fit()._state.plant.g
    assert g.poles.values == pytest.approx([-0.2], rel=0.02)


def test_pure_noise_entry_is_zero():
    noise = np.random.default_rng(1).normal(size=(len(W), 2)) @ [1e-3, 1e-3j]
    entries = get_result(measure_function(lambda s: np.c_[1 / (s + 1), noise][:, None])).data["entries"]
    assert entries[0][0]["gain"] == pytest.approx(1, rel=0.01) and entries[0][1]["model"] == "0"


def test_entries_share_an_unstable_pair():
    a = np.array([[0.2, 1, 0], [-1, 0.2, 0], [0, 0, -2]])
    b, c = np.array([[1, 0.5], [0, 1], [1, -1]]), np.array([[1, 0, 1], [0.7, 1, -0.5]])
    model = measure_function(
        lambda s: c @ np.linalg.inv(s[:, None, None] * np.eye(3) - a) @ b, unstable_poles=2
    ).fit()
    poles = model._state.plant.g.poles
    assert np.sort_complex(poles.values[poles.is_unstable]) == pytest.approx([0.2 - 1j, 0.2 + 1j], abs=0.01)


def test_entries_share_a_rigid_body():
    def evaluate(s):
        s = s[:, None, None]
        return np.array([[1, 0.5], [0.5, 0.25]]) / s**2 + np.array([[1, -1], [-1, 1]]) / (s * s + 0.1 * s + 4)

    poles = measure_function(evaluate, np.geomspace(0.01, 20, 300), noise=0).fit()._state.plant.g.poles
    assert (abs(poles.values) < 1e-6).sum() == 2


@pytest.mark.parametrize(
    ("order", "unstable_poles", "cause"),
    [(101, 0, "from 1 to 100"), (19, 0, "too few for order 19"), (None, 1, "no unstable poles, but")],
)
def test_impossible_fit_is_refused(order, unstable_poles, cause):
    with pytest.raises(MulconError, match=cause):
        measure_function(lambda s: 1 / (s + 1), W[::6], unstable_poles=unstable_poles).fit(order=order)


def test_sampled_response_is_refused():
    design = measure_function(lambda s: 1 / (s + 1))._state
    with pytest.raises(MulconError, match=r"sampled with dt 0\.1"):
        mulcon.Design(design.with_model(MeasuredSystem(W, design.plant.g.values, period=0.1))).fit()
