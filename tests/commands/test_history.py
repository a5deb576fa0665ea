"""Undo, redo and sourced scripts."""

from mulcon import Session
from tests.support.running import list_values, run_for_data, run_for_error


def get_gains(session):
    return list_values(session.run("show").data, "kp", list_key="controllers")


def test_undo_and_redo_skip_views():
    session = Session()
    session.run("load wood-berry; k2 2; margins; k2 3; dominance; undo")
    assert get_gains(session) == [2, 2]
    session.run("redo")
    assert get_gains(session) == [3, 3]
    session.run("undo; k2 4")
    assert "nothing to redo" in run_for_error("redo", session)


def test_load_can_be_undone():
    assert run_for_data("load wood-berry; load reactor; undo; show")["name"] == "wood-berry"
    assert "nothing to undo" in run_for_error("load wood-berry; undo; undo")


def test_history_omits_undone_commands():
    commands = run_for_data("load wood-berry; k2 2; margins; undo; k2 3; help; history")["commands"]
    assert commands == ["load wood-berry", "k2 3"]


def test_source_is_one_undo_step_with_relative_paths(tmp_path):
    (tmp_path / "lag.yaml").write_text("G: 1/(s+1)")
    (tmp_path / "inner.mul").write_text("load lag.yaml\nk2 5\nk2 6")
    session = Session()
    session.run(f"load wood-berry; source '{tmp_path}/inner.mul'")
    assert get_gains(session) == [6]
    session.run("undo")
    assert get_gains(session) == [1, 1]


def test_failed_script_rolls_back_and_names_line(tmp_path):
    (tmp_path / "bad.mul").write_text("k2 5\n\nnel 9")
    session = Session()
    session.run("load wood-berry")
    assert run_for_error(f"source '{tmp_path}/bad.mul'", session).startswith("bad.mul:3: there is no loop 9")
    assert get_gains(session) == [1, 1]


def test_recursive_source_is_stopped(tmp_path):
    (tmp_path / "loop.mul").write_text("source loop.mul")
    assert "source itself" in run_for_error(f"source '{tmp_path}/loop.mul'")


def test_quit_ends_script():
    assert Session().run("load wood-berry; quit; nonsense").command == "quit"


def test_saved_script_replays_from_other_directory(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    (tmp_path / "my plant.yaml").write_text("G: exp(-s)/(5s+1)")
    monkeypatch.chdir(tmp_path)
    first = run_for_data(
        "load reactor; load 'my plant.yaml'; k2 9; undo; tune gm 3; echo a; b\nsave out/d.mul; show"
    )
    assert (tmp_path / "out/d.mul").read_text() == 'load "../my plant.yaml"\ntune gm 3\necho a; b\n'
    assert run_for_data("source out/d.mul; show") == first
