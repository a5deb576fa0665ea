import gc
import os
import sys
import tempfile
from pathlib import Path

# The matrices are small, and the tests already run in parallel.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# The tests allocate many objects and create almost no cyclic garbage.
gc.set_threshold(20_000)
# Without cached bytecode, each child process would compile the package again.
sys.dont_write_bytecode = False
# The same examples in every run, and no deadline that depends on the machine's load.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

#: Files with tests that take several seconds each. One of those at the end would leave the other worker idle.
SLOW_FILES = {
    "test_any_input.py",
    "test_declarations.py",
    "test_docs.py",
    "test_file_names.py",
    "test_interactive.py",
    "test_player.py",
    "test_server.py",
}


def pytest_collection_modifyitems(items):
    """Move the `items` of `SLOW_FILES` to the front."""
    items.sort(key=lambda item: item.path.name not in SLOW_FILES)


def pytest_collection_finish():
    """Exclude the imported libraries from garbage collection."""
    gc.freeze()


@pytest.fixture(scope="session")
def state_root(tmp_path_factory):
    return tmp_path_factory.mktemp("state")


@pytest.fixture(autouse=True)
def state_directory(state_root, monkeypatch):
    """A temporary state directory, so that no test touches the user's journals."""
    directory = Path(tempfile.mkdtemp(dir=state_root))
    monkeypatch.setenv("XDG_STATE_HOME", str(directory))
    monkeypatch.setattr("mulcon.io.state.get_state_directory", lambda: directory / "mulcon")
    return directory / "mulcon"


@pytest.fixture
def ignore_fp_warnings():
    """NumPy's error state below the API, for a test that calls an internal function directly."""
    with np.errstate(all="ignore"):
        yield
