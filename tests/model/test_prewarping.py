"""Sampled notches and resonances against python-control's prewarped Tustin transform."""

import runpy

import control
import numpy as np
import pytest

from mulcon import Session

PERIOD = 0.1
S = control.tf("s")


def format_notch(w, width=0.5, depth=0.05):
    return f"(s^2+{2 * depth * width * w}s+{w * w})/(s^2+{2 * width * w}s+{w * w})"


def discretize_notch(w, width=0.5, depth=0.05):
    notch = (S**2 + 2 * depth * width * w * S + w * w) / (S**2 + 2 * width * w * S + w * w)
    return control.c2d(notch, PERIOD, "tustin", prewarp_frequency=w)


def create_session(commands, rule=""):
    session = Session()
    session.run(f"plant 0.2/(s+1); {commands}; sample {PERIOD} {rule}")
    return session


def assert_controller_equals(session, expected):
    z = np.exp(1j * np.array([0.01, 0.66, 1.2, 2.6, 3.0]))
    assert session.design.controller_system()(z) == pytest.approx(expected(z), rel=1e-6)


@pytest.mark.parametrize("block", ["loop 1 =", "k1"])
@pytest.mark.parametrize("width", [0.1, 0.8, 1, 3])
def test_each_notch_is_prewarped_at_its_frequency(block, width):
    frequencies = (6.6, 12, 26)
    notches = "*".join(format_notch(w, width) for w in frequencies)
    expected = control.series(*(discretize_notch(w, width) for w in frequencies))
    session = create_session(f"{block} {notches}*(s+1)/s")
    assert_controller_equals(session, expected * control.c2d((S + 1) / S, PERIOD, "tustin"))


def test_resonant_controller_retains_frequency():
    expected = control.c2d(1 + 3 * S / (S**2 + 400), PERIOD, "tustin", prewarp_frequency=20)
    assert_controller_equals(create_session("loop 1 = 1 + 3s/(s^2+400)"), expected)


@pytest.mark.parametrize(
    ("text", "continuous"),
    [
        ("(s^2+s+100)/s/(s+50)", (S**2 + S + 100) / S / (S + 50)),
        ("100/(s^2+14s+100)", 100 / (S**2 + 14 * S + 100)),
        ("(w^2+w+100)/(w^2+9w+100)", (S**2 + S + 100) / (S**2 + 9 * S + 100)),
        ("(s^2+s+1600)/(s^2+9s+1600)", (S**2 + S + 1600) / (S**2 + 9 * S + 1600)),
    ],
    ids=["pid", "damped", "in w", "above nyquist"],
)
def test_other_elements_use_plain_tustin_rule(text, continuous):
    session = create_session(f"sample {PERIOD}; loop 1 = {text}")
    assert_controller_equals(session, control.c2d(continuous, PERIOD, "tustin"))


def test_pole_zero_mapping_is_not_prewarped(tmp_path):
    session = create_session("loop 1 = (s^2+s+400)/(s^2+9s+400)", "matched")
    expected = control.c2d((S**2 + S + 400) / (S**2 + 9 * S + 400), PERIOD, "matched")
    assert_controller_equals(session, expected)
    session.run(f"export '{tmp_path}/design.py'")
    script = runpy.run_path(str(tmp_path / "design.py"))
    assert script["K"](1j) == pytest.approx(expected(1j))
    assert script["difference"] < 1e-9


def test_loop_and_script_are_prewarped_once(tmp_path):
    session, z = create_session(f"loop 1 = {format_notch(26)}"), np.exp(2.6j)
    assert np.ravel(session.design.response(26).F - 1) / np.ravel(
        session.design.response(26).G
    ) == pytest.approx(0.05)
    session.run(f"export '{tmp_path}/design.py'")
    script = runpy.run_path(str(tmp_path / "design.py"))
    assert script["K"](z) == pytest.approx(0.05)
    controller = session.design._state.controller.tustin_equivalent
    assert controller.tustin_equivalent == controller


@pytest.mark.parametrize("command", [f"sample {PERIOD}", "margins"])
@pytest.mark.parametrize("w", [31, 32])
def test_notch_above_nyquist_frequency_has_warning(command, w):
    warnings = create_session(f"loop 1 = {format_notch(w)}").run(command).warnings
    assert any("at 32, which is not below the Nyquist frequency, 31.42" in text for text in warnings) == (
        w == 32
    )
