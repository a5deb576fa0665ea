"""Journals and the command-line history in the state directory."""

import json
from unittest.mock import Mock

import pytest
from filelock import FileLock

from mulcon.io import state
from mulcon.io.state import CommandLineHistory, JournalFile, find_last_journal


@pytest.mark.parametrize("error", [NotImplementedError, None], ids=["refused", "never granted"])
def test_journal_is_written_without_locks(monkeypatch, error):
    monkeypatch.setattr(FileLock, "_acquire", Mock(side_effect=[error] * 4))
    (journal := JournalFile()).write("work")
    journal.close()
    assert find_last_journal().read_bytes() == b"work"


def test_history_continues_that_of_earlier_release():
    (directory := state.get_state_directory()).mkdir()
    old_lines = ["load reactor", "k1 [1 0\n0 1]"]
    (directory / "typed.jsonl").write_text("\n".join([*map(json.dumps, old_lines), '"truncat']))
    history = CommandLineHistory()
    for line in ("k2 2", "k2 2", " ", "# µ\n+x"):
        history.add(line)
    assert history.lines == CommandLineHistory().lines == [*old_lines, "k2 2", "# µ\n+x"]


def test_transient_history_touches_no_file():
    CommandLineHistory().add("stored")
    (history := CommandLineHistory(is_persistent=False)).add("transient")
    assert (history.lines, CommandLineHistory().lines) == (["transient"], ["stored"])


def test_history_works_without_state_directory():
    state.get_state_directory().write_text("not a directory")
    (history := CommandLineHistory()).add("k2 2")
    assert history.lines == ["k2 2"]
