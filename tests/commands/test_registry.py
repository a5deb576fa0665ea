"""The index of commands, their lazy import, and their correspondence with the Python API."""

import pkgutil
import subprocess
import sys
from importlib import import_module

import mulcon
from mulcon.commands import builtin
from mulcon.commands.registry import COMMAND_GROUPS, DECLARED_FORMS, get_commands

#: The groups whose commands concern the session or a lab, and so have no method.
SESSION_GROUPS = ("scripting", "checks", "labs", "help")
SESSION_COMMANDS = {"plants", "sessions", "mark", "recall"}


def test_index_lists_every_declared_form():
    for module in pkgutil.iter_modules(builtin.__path__):
        import_module(f"{builtin.__name__}.{module.name}")
    declared = {(form.action.__module__.rpartition(".")[2], form.name) for form in DECLARED_FORMS}
    assert declared == {(group.module, name) for group in COMMAND_GROUPS for name in group.names.split()}
    indexed = [form.usage for forms in get_commands().values() for form in forms]
    assert sorted(indexed) == sorted(form.usage for form in DECLARED_FORMS)


def test_every_design_command_has_a_method():
    names = {
        name for group in COMMAND_GROUPS if group.module not in SESSION_GROUPS for name in group.names.split()
    }
    missing = {
        name for name in names if not callable(getattr(mulcon.Design, name, getattr(mulcon, name, None)))
    }
    assert missing == SESSION_COMMANDS


def test_short_run_imports_lazily():
    script = (
        "import sys, mulcon; mulcon.Session().run('load wood-berry; tune gm 3 4; nel'); print(*sys.modules)"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"scipy", "textual", "mulcon.commands.builtin.algebra"} & set(process.stdout.split())
