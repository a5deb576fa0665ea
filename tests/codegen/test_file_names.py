"""The file name of an exported script may shadow a module or function that it needs."""

import subprocess
import sys

import pytest

from mulcon import Session

#: Runs a script, and prints each top-level module that it made Python search for.
IMPORT_TRACER = """
import runpy, sys
module_names = set()
class Tracer:
    def find_spec(name, path=None, target=None):
        module_names.add(name.partition(".")[0])
sys.meta_path.insert(0, Tracer)
runpy.run_path(sys.argv[1])
print(*module_names)
"""


def has_name_warning(name, directory, design="load wood-berry; k2 0.1 -0.05"):
    return any(
        "Rename it" in warning for warning in Session().run(f"{design}; export '{directory / name}'").warnings
    )


@pytest.mark.parametrize(
    "name",
    [
        "signal.py",
        "random.py",
        "control.py",
        "PIL.py",
        "pluggy.py",
        "feedback.m",
        "ss.m",
        "pole.m",
        "padecoef.m",
        "step.m",
    ],
)
def test_shadowing_name_gets_warning(name, tmp_path):
    assert has_name_warning(name, tmp_path)


@pytest.mark.parametrize(
    "name", ["column.py", "feedback.py", "signal.m", "design.m", "G.m", "a.m", "reflux.m"]
)
def test_harmless_name_gets_no_warning(name, tmp_path):
    assert not has_name_warning(name, tmp_path)


def test_warning_depends_on_called_functions(tmp_path):
    assert has_name_warning("expm.m", tmp_path, "load wood-berry; sample 0.7")
    assert not has_name_warning("expm.m", tmp_path)


def test_script_runs_beside_decoy_modules(tmp_path):
    """One directory holds a decoy for every module that the script imports or tries to import."""
    script = tmp_path / "signal.py"
    Session().run(f"load wood-berry; export '{script}'")
    traced = subprocess.run(
        [sys.executable, "-P", "-c", IMPORT_TRACER, script], capture_output=True, text=True
    )
    module_names = traced.stdout.splitlines()[-1].split()
    assert {"scipy", "signal", "slycot"} <= set(module_names)
    for name in set(module_names) - {"signal"}:
        (tmp_path / f"{name}.py").write_text(f"raise SystemExit('the decoy {name} was imported')")
    completed = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert completed.returncode == 0, completed.stderr
    assert "MULCON's verdict" in completed.stdout
