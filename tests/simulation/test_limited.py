"""The time integrators, against fixed-step simulations that share no code with them."""

import numpy as np
import pytest
from scipy import linalg, optimize

import mulcon
from mulcon import Session
from mulcon.reports.equations import build_equations_data

GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])
LAGS = np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]])
DELAYS = np.array([[1, 3, 8.1], [7, 3, 3.4]])
KP, TI = np.array([0.375, -0.075]), np.array([8.29, 23.6])
COLUMN = mulcon.load("wood-berry").loop(1, "pi", KP[0], TI[0]).loop(2, "pi", KP[1], TI[1])
LOW, HIGH = np.array([-0.05, -0.2]), np.array([0.2, 0.1])


def build_design(commands):
    session = Session()
    session.run(commands)
    return session.design


def add_limits(design, rate=None):
    return design.limit(1, LOW[0], HIGH[0], rate).limit(2, LOW[1], HIGH[1])


def simulate_column(control_law, end, h, load=lambda t: 0.0):
    """Simulate Wood and Berry's column to `end`, holding `control_law(k, t, y)` over steps of `h`."""
    t, lags, decay = np.arange(round(end / h) + 1) * h, np.rint(DELAYS / h).astype(int), np.exp(-h / LAGS)
    x, y, inputs = np.zeros((2, 3)), np.zeros((len(t), 2)), np.zeros((len(t) + lags.max(), 3))
    for k, now in enumerate(t.tolist()):
        y[k] = x.sum(axis=1)
        inputs[k, :2], inputs[k, 2] = control_law(k, now, y[k]), load(now)
        x = decay * x + (1 - decay) * GAINS * inputs[k - lags, [0, 1, 2]]
    return t, y, inputs[: len(t), :2]


def interpolate_outputs(response, t):
    return np.column_stack([np.interp(t, response.t, row) for row in response.y])


@pytest.mark.parametrize("antiwindup", [True, False])
def test_all_blocks_match_reference(antiwindup):
    h, f, rate = 0.005, np.array([0.05, 0.1]), np.array([0.05, np.inf])
    integral, filtered, u = np.zeros((3, 2))

    def get_load(t):
        return 0.5 * (t > 12.345 - h / 2)

    def compute_moves(k, t, y):
        demand = KP * (0.8 * filtered - y) + integral + f * get_load(t)
        u[:] = np.clip(np.clip(demand, u - rate * h, u + rate * h), LOW, HIGH)
        integral[:] += h / TI * (KP * (filtered - y) + antiwindup * (u - demand))
        filtered[:] += h / 0.7 * ([1, 0] - filtered)
        return u

    t, y, _ = simulate_column(compute_moves, 40, h, get_load)
    design = (
        add_limits(COLUMN, 0.05)
        .setpoint(weight=0.8, filter=0.7)
        .feedforward(f[:, None])
        .antiwindup(antiwindup)
    )
    response = design.simulate([0, 12.345, 40], r={"top": [1, 1, 1]}, d=[0, 0.5, 0.5])
    assert interpolate_outputs(response, t) == pytest.approx(y, abs=1.5e-3)
    assert response.iae == pytest.approx(np.trapezoid(abs([1, 0] - y), t, axis=0), rel=2e-3)
    assert {(record.input, record.limit) for record in response.saturation} >= {
        ("reflux", "rate"),
        ("steam", "high"),
    }
    assert (abs(np.diff(response.u[0])) <= 0.05 * np.diff(response.t) + 1e-15).all()
    assert ((LOW <= response.u.T) & (response.u.T <= HIGH)).all()


def test_antiwindup_is_conditioning_technique():
    h, k1, integral = 0.02, np.array([[1, 1.2], [0.3, 1]]), np.zeros(2)

    def compute_moves(k, t, y):
        error = [1, 0] - y
        demand = k1 @ (KP * error + integral)
        inverse = np.linalg.inv(k1 * KP)
        u = optimize.lsq_linear(inverse, inverse @ demand, (LOW, HIGH), method="bvls").x
        integral[:] += h * KP / TI * (error + inverse @ (u - demand))
        return u

    t, y, _ = simulate_column(compute_moves, 25, h)
    assert interpolate_outputs(add_limits(COLUMN.k1(k1)).step(1, until=25), t) == pytest.approx(y, abs=3e-3)


@pytest.mark.parametrize("period", [None, 0.1])
def test_antiwindup_with_spans_is_independent_of_units(period):
    def simulate_scaled(scale):
        design = mulcon.plant(f"[{scale}, {scale / 2}; 0.5, 1]/(s+1)").k1([[1, -0.5], [-0.5, 1]])
        design = design.loop(1, "pi", 1 / scale, 1).loop(2, "pi", 1, 1).limit(1, -0.5, 0.5).sample(period)
        design = design.signal("y1", span=(0, 10 * scale)).signal("y2", span=(0, 10))
        return design.step(1, size=scale).final / [scale, 1]

    # With u1 at 0.5, y = (0.5 + u2/2, 0.25 + u2) is nearest to (1, 0) at u2 = 0.
    for scale in (0.001, 1000):
        assert simulate_scaled(scale) == pytest.approx([0.5, 0.25], abs=1e-3)


def test_sampled_loop_matches_difference_equations():
    design = add_limits(COLUMN, 0.05).setpoint(weight=0.5, filter=[2, 0]).feedforward("[0.1/(3s+1); 0.05]")
    design = design.loop(1, "pid", 0.4, 8, 0.5).minor([[0.01, 0], [0, 0]]).sample(0.7)
    equations, values = build_equations_data(design._state), {}

    def compute_moves(k, t, y):
        n = k // 7
        if k % 7 == 0:
            values.update({("r1", n): 1, ("d1", n): float(t > 9.95), ("y1", n): y[0], ("y2", n): y[1]})
            for equation in equations:
                value = sum(
                    t["coefficient"] * values.get((t["signal"], n - t["lag"]), 0) for t in equation["terms"]
                )
                if step := equation.get("step"):
                    last = values.get((equation["step_from"], n - 1), 0)
                    value = np.clip(
                        np.clip(value, last - step, last + step), equation["low"], equation["high"]
                    )
                values[equation["signal"], n] = value
        return values["u1", n], values["u2", n]

    t, y, _ = simulate_column(compute_moves, 42, 0.1, lambda t: float(t > 9.95))
    response = design.simulate([0, 10, 42], r={"r1": [1, 1, 1]}, d=[0, 1, 1])
    assert interpolate_outputs(response, t[::7]) == pytest.approx(
        y[::7], abs=1e-5
    )  # the load changes off the grid
    assert interpolate_outputs(response, t) == pytest.approx(y, abs=1e-3)
    assert len(response.saturation) > 1


PI = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6; "


@pytest.mark.parametrize(
    "commands",
    [
        PI
        + "loop 1 pid 0.4 8 0.5; setpoint weight 0.4; setpoint filter 0 3; post 0.9 1; offset [0 0.01; 0 0]",
        PI + "k1 [1, 1.4exp(-2.03s); 0.3(14s+1)exp(-4s)/(11s+1), 1]; minor [0.05s, 0; 0, 0]",
        PI + "setpoint weight 0.4; sample 0.7",
        "plant exp(-0.001s)/(s+1)^2; loop 1 pi 1 2",
        "plant [exp(-0.1s)/(s-1), exp(-0.15s)/(s-1); 0, 1/(s+1)]; loop 1 pi 3 2; loop 2 pi 1 1",
        "plant [exp(-0.1s)/(s-1), exp(-0.17s)/(s-1); 0, 1/(s+1)]; loop 1 pi 3 2; loop 2 pi 1 1; sample 0.04",
        "plant 0.1/(z-0.9) dt 0.5; loop 1 pi 3 2; setpoint filter 1",
    ],
)
def test_schedule_matches_linear_step(commands):
    design = build_design(commands)
    linear = design.step(1, until=60)
    response = design.simulate([0, 60], r={"r1": [1, 1]})
    assert interpolate_outputs(response, linear.t) == pytest.approx(linear.y.T, abs=6e-4)
    assert response.iae == pytest.approx(linear.iae, rel=1e-3, abs=1e-4)


def test_shared_unstable_load_mode_converges(tmp_path):
    (file := tmp_path / "p.yaml").write_text("A: [[1]]\nB: [[1]]\nC: [[1]]\nBL: [[0.5]]\n")
    response = mulcon.load(file).loop(1, "pi", 4, 1).simulate([0, 200], d=[1, 1])
    closed = np.array([[-3, -4, 0.5], [1, 0, 0], [0, 0, 0]])
    assert interpolate_outputs(response, [0.5, 2, 200])[:, 0] == pytest.approx(
        [linalg.expm(closed * t)[0, 2] for t in (0.5, 2, 200)], abs=2e-5
    )


@pytest.mark.parametrize("antiwindup", [True, False])
def test_unreachable_set_point_offset(antiwindup):
    response = COLUMN.limit(1, -0.1, 0.1).antiwindup(antiwindup).step(1)
    reached = 0.1 * (12.8 - 18.9 * 6.6 / 19.4)
    assert response.steady_state_error == pytest.approx([1 - reached, 0], abs=1e-5)
    assert "reflux stays at a limit" in response.warnings[0]


def test_unstable_plant_diverges_beyond_limits():
    design = build_design("plant exp(-0.1s)/(s-1); loop 1 pi 3 2; limit 1 -1.5 1.5")
    assert design.step(size=0.5).final == pytest.approx([0.5])
    diverging = design.step(size=2)
    assert (diverging.settles, diverging.settling_time, diverging.steady_state_error) == (False, None, None)
    assert "RUNS AWAY" in str(diverging)
    with pytest.raises(mulcon.MulconError, match="runs away"):
        design.step(size=2, until=300)


def test_slow_saturated_ramp_settles():
    response = build_design("plant 1/s/(s+1); loop 1 pi 0.5 8; limit 1 -0.001 0.001").step()
    assert response.rise_time == pytest.approx(800, rel=1e-3)
    assert not response.warnings


def test_spare_input_compensates_saturation():
    response = build_design("plant [1/(s+1), 2/(3s+1)]; k1 [1; 1]; loop 1 pi 1 2; limit 1 -0.1 0.1").step()
    assert (response.final, response.warnings) == (pytest.approx([1]), ())
    assert response.u[:, -1] == pytest.approx([0.1, 0.45], abs=1e-3)


def test_full_matrix_antiwindup_matches_k1_form():
    factored = build_design("load lv-column; k1 [40 -31; 39 -32]; loop 1 pi 0.5 75; loop 2 pi 0.5 75")
    full_matrix = build_design("load lv-column").k1(
        [[f"{k / 2}(1 + 1/(75s))" for k in row] for row in factored.compensator]
    )
    factored, full_matrix = (design.limit(1, -2, 2).limit(2, -2, 2) for design in (factored, full_matrix))
    response = full_matrix.step(1, until=100)
    assert interpolate_outputs(factored.step(1, until=100), response.t) == pytest.approx(
        response.y.T, abs=5e-4
    )
    assert response.iae.sum() < 0.7 * full_matrix.antiwindup(False).step(1, until=100).iae.sum()


def test_unreached_limits_give_linear_response():
    response = COLUMN.limit(1, -9, 9).step(1)
    assert np.array_equal(response.y, COLUMN.step(1).y)
    assert response.saturation == ()
