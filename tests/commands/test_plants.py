"""A saved script finds the files that its commands name, from any directory."""

from mulcon import Session


def test_saved_script_paths_are_relative_to_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scripts").mkdir()
    for name, gain in (("nominal", 1), ("hot one", 2), ("cold", 3)):
        (tmp_path / f"{name}.yaml").write_text(f"G: {gain}/(s+1)\n")
    (tmp_path / "run.csv").write_text("t,r\n0,1\n5,1\n")
    first, second = Session(), Session()
    first.run("load nominal; vary plants 'hot one.yaml' first-order cold; simulate run.csv until 4")
    first.run("save scripts/all.mul")
    assert (tmp_path / "scripts/all.mul").read_text().splitlines() == [
        "load ../nominal.yaml",
        'vary plants "../hot one.yaml" first-order ../cold.yaml',
        "simulate ../run.csv until 4",
    ]
    second.run("source scripts/all.mul")
    assert second.run("vary").data == first.run("vary").data
