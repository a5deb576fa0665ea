"""Every command, every kind of design, and randomly mutated commands."""

import json
import random
import re
from pathlib import Path

from mulcon import MulconError, Session
from mulcon.commands.registry import CommandEffect, get_commands
from mulcon.errors import InternalError
from mulcon.render.screen import Screen
from mulcon.render.terminal import render_result
from tests.support.measuring import MEASUREMENT_FREQUENCIES, format_response_csv
from tests.support.plant_tests import format_record_csv, generate_column_test

FORMS = [form for forms in get_commands().values() for form in forms]
FILE_COMMANDS = ("save", "source", "plants", "export", "report", "fit")
#: An example that brings its own plant would replace the design under test.
PLANT_PREFIX = re.compile(r"^(load|plant) [^;]+; ")
EXAMPLES = [example for form in FORMS for example in form.examples if form.name not in FILE_COMMANDS]
FIRST_EXAMPLES = [
    PLANT_PREFIX.sub("", form.examples[0]).replace(" top", " top" if form.name == "signal" else " 1")
    for form in FORMS
    if form.effect in (CommandEffect.VIEW, CommandEffect.CHANGE) and form.name not in ("load", "plant", "fit")
]
#: In place of examples that suit only two loops.
SIZE_INDEPENDENT_EXAMPLES = {
    "transfer col 3 1": "transfer row",
    "tune gm 3 4": "tune gm 3",
    "k2 0.56 -0.085; sector": "sector",
}
#: These leave the design as it is. An example of several commands may not.
VIEWS = {
    example
    for form in FORMS
    if form.effect is CommandEffect.VIEW
    for example in form.examples
    if ";" not in example
}
#: `fit FILE` is not among them, as it ignores the design.
EXTRA_COMMANDS = [
    "dna g bands",
    "dominance g",
    "response 0",
    "tune pi ms 1.6",
    "fit order 1",
    "fit check test.csv inputs 2 3 outputs 4 5",
    "nel; export f.csv",
    "export f.py",
    "export f.m",
    "save f.mul",
    "save f.yaml; load f.yaml",
]
COMMANDS = [SIZE_INDEPENDENT_EXAMPLES.get(text, text) for text in FIRST_EXAMPLES] + EXTRA_COMMANDS

DESIGNS = {
    "none": "",
    "one loop": "plant 2exp(-s)/(3s+1)",
    "constant": "plant [3 6; 1 4]",
    "zero": "plant [0 0; 0 0]",
    "singular": "plant [1/s, 1/s; 1/s, 1/s]",
    "ill-posed": "plant -1",
    "pure dead time": "plant 2exp(-s)",
    "undamped": "plant 1/(s^2+1)",
    "wide": "plant [1/(s+1), exp(-s)/(s+2), 1/s; 1/(s+3), 2, 1/(s+4)]",
    "tall": "plant [1/(s+1); 1/(s+2)]; k1 [1 1]",
    "discrete": "plant [0.1/(z-0.9), z^-2; 0, 1/(z-1)] dt 0.5",
    "sampled": "load wood-berry; sample 2.2 w; loop 1 pid 0.3 10 1; k2 _ -0.05",
    "held": "load reactor; sample 0.05 hold; k1 [-100 0; -1.6 1]",
    "open": "load wood-berry; loop 1 open; k2 _ -0.05; post 2 1",
    "inner loops": "plant [1/(s-1), 1/(s+3); 0, 1/(s^2+s+1)]; minor [3, 0; 0, s]; offset [0 1; 0 0]",
    "delayed inner loop": "plant exp(-0.2s)/(s-1); minor 2",
    "measured": "load enough.csv; k2 0.5 -0.08",
    "scantly measured": "load short.csv",
    "improper": "plant 1/(s+1); loop 1 pd 1 1 0; k1 s+2",
    "family": "load lags.yaml; loop 1 pi 0.5 2",
    "full matrix": "load lags.yaml; vary off; k1 [0.5+0.2/s+0.1s/(0.2s+1), -0.1/s; -0.1-0.05/s, 0.4+0.3/s]",
    "as it will run": "load lags.yaml; vary off; loop 1 pi 0.5 2; setpoint weight 0.5 _; "
    "setpoint filter 0 1; limit 1 -0.6 0.6; limit 2 rate 0.5; feedforward static",
    "predictor": "plant exp(-2s)/(s+1); loop 1 pi 1 1; smith",
    "recycle": "plant exp(-s)/(2s+1-0.5exp(-3s)); loop 1 pi 0.3 3",
    "cascade": "load steam-heater; cascade 1 2; free a 0.8; loop 1 = a(1+1/(10s)); loop 2 pi 1 2; "
    "filter 2 notch 2; weighting s (s/2+0.03)/s; weighting input 0.2; freq unit Hz; sample 1",
}
PARAMETRIC_PLANT = """
parameters: {k: {value: 2, range: [1.8, 2.2]}, tau: 2.5, theta: 2}
inputs: [reflux, steam]
loads: [feed]
G: [["k/(tau s+1)", "1/(theta s+1)"], ["0.5/(s+1)", "1/(s+1)"]]
GL: [["1/(s+1)"], ["0.5/(3s+1)"]]
"""
INVALID_TOKENS = [
    *"[]();=_\"'*/^-+.,#\0é²٣",
    "1e999",
    "0",
    "-1",
    "99",
    "nan",
    "inf",
    "1e-300",
    "s",
    "col",
    "dt",
    "\n",
    "9" * 400,
]


def try_command(session, text):
    """Run `text` in `session` and return whether it was accepted. Its output or error must be well formed."""
    try:
        result = session.run(text)
    except MulconError as error:
        assert not isinstance(error, InternalError), (text, error.__cause__)
        assert error.cause
        return False
    json.dumps(result.data, allow_nan=False)
    assert all(line.cell_len <= 80 for line in render_result(result, Screen(80, 24)))
    return True


def list_rejected_commands(setup, texts):
    """Return those of `texts` that the design made by `setup` rejects. Writes to the working directory."""
    Path("enough.csv").write_text(format_response_csv(MEASUREMENT_FREQUENCIES[::3]))
    Path("short.csv").write_text(
        format_response_csv(MEASUREMENT_FREQUENCIES[MEASUREMENT_FREQUENCIES < 0.3][::5])
    )
    Path("lags.yaml").write_text(PARAMETRIC_PLANT)
    Path("upset.csv").write_text("t,r1\n0,1\n10,1\n")
    Path("test.csv").write_text(format_record_csv(*generate_column_test(rows=60)))
    session, rejected = Session(), []
    session.run(setup and f"{setup}; mark start")
    for text in texts:
        rejected += [] if try_command(session, text) else [text]
        if setup and text not in VIEWS:
            session.run("recall start")
    return rejected


def count_accepted_mutations(seed, count):
    """Run `count` examples, mutated at random from `seed`, and return how many were accepted."""
    rng, accepted, loaded = random.Random(seed), 0, Session()
    loaded.run("plant [1/(s+1), 0.2/(s+2); 0.1/(s+3), 2/(s+1)]")
    for _ in range(count):
        words = rng.choice(EXAMPLES).split()
        index = rng.randrange(1, len(words) + 1)
        token = rng.choice([*INVALID_TOKENS, *rng.choice(EXAMPLES).split()])
        words[index : index + rng.randrange(2)] = [token if rng.random() < 0.6 else words[index - 1] + token]
        session = Session()
        session._interpreter.history = loaded._interpreter.history
        accepted += try_command(session, " ".join(words))
    return accepted
