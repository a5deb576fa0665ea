"""Resuming a lab from its journal."""

import pytest

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.journal import Journal, load_journal
from mulcon.commands.language.script import Script
from mulcon.io.state import find_last_journal
from mulcon.labs.player import Player, PlayOptions

LAB = Script("""task 0 What is 1 + 1?
solution
answer 2
check
expect answer = 2
echo First.
plant 1/(s+1)
history
K2  2
task 1 Set the gain.
solution
k2 5
check
expect kp > 4
echo Well done.
pause
echo Bye.
""")
INPUT_LINES = ["answer 2", "", "", "echo Mine.", "", "", "", "k2 6", "", "", ""]


def play_lab(stop=None, has_record=True):
    """Play the lab, resuming from its journal after `stop` lines of input. Return the trail's commands."""
    (player := Player(interpreter := Interpreter(), LAB)).start()
    for count, line in enumerate(INPUT_LINES):
        if count == stop:
            player.write_journal(journal := Journal())
            journal.close()
            (interpreter := Interpreter()).history, _, record = load_journal(find_last_journal())
            (player := Player(interpreter, LAB, PlayOptions(record if has_record else None))).start()
        player.run_typed(Script(line)) if line else player.advance()
    assert not player.has_steps
    return [entry.text for entry in interpreter.history.current.trail]


@pytest.mark.parametrize("stop", [0, 1, 2, 3, 4, 6, 7, 9, 10])
@pytest.mark.parametrize("has_record", [True, False])
def test_resume_neither_repeats_nor_skips_steps(stop, has_record):
    assert play_lab(stop, has_record) == play_lab()
