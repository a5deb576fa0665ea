"""Both interactive front ends, in a real pseudo-terminal."""

import sys

import pytest

if sys.platform != "linux":
    pytest.skip("only on Linux can the state directory of a child process be moved", allow_module_level=True)

from tests.support.terminal import CTRL_Q, ENTER, F3, RIGHT, UP, Terminal


def test_resume_after_kill_ignores_running_session():
    with Terminal("reactor", "--plain") as other:
        with Terminal() as first:
            first.wait_for("guided example")
            first.send(f"load wood-berry{ENTER}tune gm 3 4{ENTER}dominance{ENTER}")
            first.wait_for("Dominance of F")
            first.send(F3 + RIGHT * 5)
            first.wait_for("F2 tune gm 3 4")
            first.wait_for("kp 0.7494")
        other.wait_for("Tab completes")
        other.send(f"k2 7{ENTER}")
        other.wait_for("K2  kp")
        with Terminal("--resume") as second:
            second.wait_for("kp 0.7494")
            assert "Dominance of F" in second.text
            second.send(f"undo{ENTER}")
            second.wait_for("kp 0.6787")
            second.send(CTRL_Q)
            assert second.wait_for_exit() == 0


def test_prompt_completion_continuation_and_history():
    with Terminal("--plain") as terminal:
        terminal.wait_for("> ")
        terminal.send("load wood-\t")
        terminal.wait_for("> load wood-berry")
        terminal.send(ENTER)
        terminal.wait_for("Methanol")
        terminal.send(f"k1 [1 0{ENTER}0 -7]{ENTER}")
        terminal.wait_for("-7 ┘")
        terminal.send(f"q{ENTER}")
        assert terminal.wait_for_exit() == 0
    with Terminal("--plain") as terminal:
        terminal.wait_for("> ")
        terminal.send(UP * 4)
        terminal.wait_for("> load wood-berry")
