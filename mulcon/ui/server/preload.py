"""Imported once by the fork server, so that visitors' processes start warm and share its memory."""

import gc

import prompt_toolkit.history  # noqa: F401
import scipy.optimize  # noqa: F401

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.commands.registry import get_commands
from mulcon.ui.server import application  # noqa: F401

#: Commands import their dependencies when they first run.
_WARM_UP_COMMANDS = "plants; load wood-berry; next; k2 0.5 -0.1; nel; step 1; plant 1/(s+1); poles"

get_commands()
Interpreter().run(Script(_WARM_UP_COMMANDS), keep_going=True)
gc.freeze()  # a collection would write to every object, and so copy the shared pages
