"""Notch and low-pass filters, compared with their formulas and with SciPy's discretization."""

import numpy as np
import pytest
from scipy import signal

import mulcon
from mulcon import MulconError, Session
from tests.support.running import run_for_data, run_for_error

S = 1j * np.geomspace(0.1, 12, 9)
PI_LOOP = "plant exp(-0.2s)/(s+1); loop 1 pi 0.5 2"


def evaluate_notch(s, w, depth, width):
    return (s**2 + 2 * depth * width * w * s + w**2) / (s**2 + 2 * width * w * s + w**2)


def build_design(commands):
    session = Session()
    session.run(commands)
    return session.design


def test_filters_multiply_only_their_loop():
    design = mulcon.load("wood-berry").loop(1, "pi", 0.4, 8).loop(2, "p", -0.1)
    design = design.filter(1, "notch", 3, 0.2, 0.3).filter("top", "notch", 7).filter(1, "lowpass", 20)
    low_pass = signal.freqs(*signal.butter(2, 20, analog=True), S.imag)[1]
    expected = (
        0.4 * (1 + 1 / (8 * S)) * evaluate_notch(S, 3, 0.2, 0.3) * evaluate_notch(S, 7, 0.1, 0.5) * low_pass
    )
    actual = design.controller_system()(S)
    assert actual[0, 0] == pytest.approx(expected)
    assert actual[1, 1] == pytest.approx(-0.1)
    assert design._state.loop.evaluate_k2(S)[:, 0] == pytest.approx(expected)
    assert design.filter(1, "off")._state.controller.loop_filters is None


def test_weighted_set_point_passes_through_the_filter():
    design = build_design(f"{PI_LOOP}; filter 1 notch 3; setpoint weight 0.4")
    path = evaluate_notch(S, 3, 0.1, 0.5) * np.exp(-0.2 * S) / (S + 1) * 0.5
    expected = path * (0.4 + 1 / (2 * S)) / (1 + path * (1 + 1 / (2 * S)))
    assert design._state.loop.evaluate_tracking(S)[:, 0, 0] == pytest.approx(expected)


def test_digital_filters_keep_their_frequencies():
    design = build_design("plant 1/(s+1); sample 0.2; loop 1 = 1/z; filter 1 lowpass 12")
    expected = signal.freqz(*signal.butter(2, 12 * 0.2 / np.pi), 0.2 * S.imag)[1] * np.exp(-0.2 * S)
    assert design._state.loop.evaluate_k2(S)[:, 0] == pytest.approx(expected)
    notched = design.filter(1, "notch", 12, 0.05, 2, replacing=1)
    assert abs(notched._state.loop.evaluate_k2(np.array([12j])).item()) == pytest.approx(0.05)


def test_matched_notch_has_mapped_roots():
    design = build_design("plant 1/(s+1); filter 1 notch 9; sample 0.2 matched")
    zeros, poles = (np.exp(0.2 * np.roots([1, 18 * damping, 81])) for damping in (0.05, 0.5))
    response = signal.freqz_zpk(zeros, poles, 1, 0.2 * np.append(0, S.imag))[1]
    assert design._state.loop.evaluate_k2(S)[:, 0] == pytest.approx(response[1:] / response[0])


def test_filters_are_replaced_kept_and_saved(tmp_path):
    design = build_design(
        f"{PI_LOOP}; filter 1 notch 3; filter 1 lowpass 9; filter 1 notch 5; filter 1 notch 3 depth -40dB; "
        "filter 1 lowpass 30; filter 1 notch 6 width 1 replacing 3; loop 1 open; loop 1 pid 1 2 0.1"
    )
    expected = ((1, "notch", 3, 0.01, 0.5), (1, "lowpass", 30, None, None), (1, "notch", 6, 0.1, 1))
    assert design.loop_filters == expected
    design.save(tmp_path / "design.yaml")
    assert mulcon.load(tmp_path / "design.yaml").loop_filters == expected


def test_settings_list_the_pid_apart_from_its_filter():
    (loop,) = run_for_data(f"{PI_LOOP}; filter 1 notch 3; settings")["loops"]
    assert (loop["kind"], loop["gain"], loop["ti"]) == ("pi", 0.5, 2)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("sample 0.1; filter 1 notch 40", "1.273 times"),
        ("filter 1 lowpass 40; sample 0.1 matched", "below the Nyquist frequency"),
        ("filter 1 notch 40; sample 0.1 hold", "below the Nyquist frequency"),
        ("filter 1 notch 3 depth 20dB", "from 0 to 1, not 10"),
        ("filter 1 notch 3 width 0", "width must be"),
        ("filter 1 notch 0", "above zero"),
        ("filter 1 notch 3 replacing 1", "no filter to replace"),
        ("filter 1 notch 3Hz", "names no time unit"),
        ("tune pi ms 1.5 with filters", "no tuned loop has one"),
    ],
)
def test_invalid_filter_is_refused(commands, message):
    assert message in str(run_for_error(f"{PI_LOOP}; {commands}"))


def test_invalid_filter_in_a_file_is_refused(tmp_path):
    build_design(f"{PI_LOOP}; filter 1 lowpass 3").save(path := tmp_path / "design.yaml")
    path.write_text(path.read_text().replace("lowpass", "depth"))
    with pytest.raises(MulconError, match="either 'notch'"):
        mulcon.load(path)
