"""Any input, and any command on any kind of design, gives a result or a `MulconError` with a cause.

This is a slice of `tests.benchmarks.any_input`, which `.ci/run` runs with every command and kind of design.
"""

import pytest

from mulcon import Design, Session
from mulcon.errors import InternalError
from tests.support.any_input import COMMANDS, DESIGNS, count_accepted_mutations, list_rejected_commands

ALWAYS_ACCEPTED = {"show", "dna", "nel", "margins", "bode", "stability", "dominance", "next", "save f.mul"}
#: The prefixes of the only commands that the sampled column may reject, each with a design that accepts it.
ACCEPTING_DESIGNS = {
    "lag": None,
    "tune pi gm": "one loop",
    "filter 1 notch": "one loop",
    "filter 2 lowpass": "family",
    "fit order": "measured",
    "vary k": "family",
    "vary theta": "family",
    "set tau": "family",
    "draw": "family",
}
#: The commands that run an iterative search, which takes longest where it cannot succeed.
SEARCH_PHRASES = ("design", "tune", "worst", "sector", "gainspace", "k1 dominant", "feedforward auto")
SEARCHES = [text for text in COMMANDS if text.split("; ")[-1].startswith(SEARCH_PHRASES)]
DIRECT_COMMANDS = [text for text in COMMANDS if text not in SEARCHES]
KINDS_WITH_ALL_COMMANDS = ("none", "ill-posed", "sampled")
DIRECT_STRIDE, SEARCH_STRIDE = 11, len(SEARCHES)


def list_required_prefixes(kind):
    """Return the prefixes of the commands that the design `kind` is there to accept."""
    return tuple(prefix for prefix, accepting_kind in ACCEPTING_DESIGNS.items() if accepting_kind == kind)


def select_commands(kind):
    """Return the commands for the design `kind`: a rotating slice, and those that it must accept."""
    if kind in KINDS_WITH_ALL_COMMANDS:
        return COMMANDS
    offset = list(DESIGNS).index(kind)
    selected = {
        *DIRECT_COMMANDS[offset % DIRECT_STRIDE :: DIRECT_STRIDE],
        *SEARCHES[offset % SEARCH_STRIDE :: SEARCH_STRIDE],
    }
    required = list_required_prefixes(kind)
    return [text for text in COMMANDS if text in selected | ALWAYS_ACCEPTED or text.startswith(required)]


@pytest.mark.parametrize("kind", DESIGNS)
def test_commands_succeed_or_raise_mulcon_error(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = select_commands(kind)
    rejected = list_rejected_commands(DESIGNS[kind], texts)
    if kind not in ("none", "wide"):  # which has no K1 yet
        assert not ALWAYS_ACCEPTED & set(rejected)
    for prefix in list_required_prefixes(kind):
        assert any(text.startswith(prefix) for text in set(texts) - set(rejected)), prefix
    if kind == "sampled":
        assert [
            text for text in rejected if not text.split("; ")[-1].startswith(tuple(ACCEPTING_DESIGNS))
        ] == []


@pytest.mark.parametrize("seed", range(2))
def test_mutated_commands_succeed_or_raise_mulcon_error(seed):
    assert 10 < count_accepted_mutations(seed, 250) < 200


def test_internal_error_is_reported_and_keeps_design(monkeypatch):
    session = Session()
    session.run("load wood-berry")
    monkeypatch.setattr(Design, "k2", lambda *arguments: 1 / 0)
    with pytest.raises(InternalError, match="ZeroDivisionError"):
        session.run("k2 5")
    assert session.run("show").data["controllers"][0]["kp"] == 1
