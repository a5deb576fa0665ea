"""File access as on Windows, memory sticks and network drives, with mocks for their failures."""

import errno
from pathlib import Path
from unittest.mock import Mock

import pytest

from mulcon import MulconError
from mulcon.io.access import FileAccess, write_atomically
from tests.support.running import run_for_data, run_for_error


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr("mulcon.io.access.sys", Mock(platform="win32"))


def read_directory(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_backslash_path_is_read_on_any_platform(tmp_path):
    (tmp_path / "plants").mkdir()
    (tmp_path / "plants/new.yaml").write_bytes(b"G: 1")
    (tmp_path / "s.mul").write_bytes(rb"load .\plants\new")
    assert run_for_data(f"source '{tmp_path}/s.mul'; show")["name"] == "new"
    with pytest.raises(MulconError, match="--safe does not allow"):
        FileAccess(tmp_path / "plants").find_referenced_file(r"..\s.mul", tmp_path / "plants")


@pytest.mark.parametrize(
    "name", [r"\\host\share\p", "//host/share/p", r"\\.\pipe\p", r"\.\??\UNC\host\share\p"]
)
def test_safe_refuses_unc_path_without_resolving_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr(Path, "expanduser", Mock(side_effect=AssertionError("the path was resolved")))
    with pytest.raises(MulconError, match="--safe does not allow"):
        FileAccess(tmp_path).find_file(name, "plants", tmp_path)


def test_backslash_in_double_quotes_is_explained(tmp_path):
    for path in (r"C:\Users\me.csv", r"..\data.csv"):
        (tmp_path / "p.yaml").write_bytes(f'data: "{path}"'.encode())
        assert "write a path with /" in run_for_error(f"load '{tmp_path}/p.yaml'")


@pytest.mark.usefixtures("on_windows")
def test_reserved_windows_names_are_refused(tmp_path):
    for name in ("con.yaml", "AUX.mul", "com1.a.csv", "try:2.yaml", "a:b.yaml"):
        with pytest.raises(MulconError, match="Windows does not allow"):
            write_atomically(tmp_path / name, "")
    write_atomically(tmp_path / "controller.yaml", "a\n")
    assert read_directory(tmp_path) == {"controller.yaml": b"a\n"}


@pytest.mark.usefixtures("on_windows")
def test_file_in_use_is_left_unchanged(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes(b"old")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", Mock(side_effect=PermissionError(errno.EACCES, "Access is denied")))
        with pytest.raises(MulconError, match="Close any program"):
            write_atomically(tmp_path / "a.csv", "new")
    assert read_directory(tmp_path) == {"a.csv": b"old"}
    write_atomically(tmp_path / "a.csv", "new")
    assert read_directory(tmp_path) == {"a.csv": b"new"}


def test_file_system_without_modes_is_written(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr("shutil.copymode", Mock(side_effect=OSError(errno.EPERM, "no modes")))
    write_atomically(tmp_path / "a", "new")
    assert read_directory(tmp_path) == {"a": b"new"}


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOTSUP])
def test_failed_fsync_keeps_old_file(tmp_path, monkeypatch, code):
    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", Mock(side_effect=OSError(code, "sync failed")))
    with pytest.raises(MulconError, match="sync failed"):
        write_atomically(tmp_path / "a", "new")
    assert read_directory(tmp_path) == {"a": b"old"}
