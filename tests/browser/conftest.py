"""Tests in Chromium. They are collected only when named: `pytest -n0 tests/browser`.

They need the extra `browser`, and `chromium`, `nginx` and `openssl` on the PATH.
"""

import shutil
from pathlib import Path

import pytest

CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


def pytest_ignore_collect(config):
    paths = (config.invocation_params.dir / argument.partition("::")[0] for argument in config.args)
    return None if any(path.resolve().is_relative_to(Path(__file__).parent) for path in paths) else True


@pytest.fixture(scope="session")
def chromium():
    from playwright.sync_api import sync_playwright

    executable = shutil.which("chromium")
    assert executable, "chromium is not on the PATH"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=executable,
            args=CHROMIUM_FLAGS,
            ignore_default_args=["--disable-back-forward-cache"],  # users have it
        )
        yield browser
        browser.close()


@pytest.fixture
def create_profile(chromium):
    """Return a function that creates a browser profile, with its own cookies, on a small laptop's screen."""
    profiles = []

    def create():
        profiles.append(
            chromium.new_context(viewport={"width": 1366, "height": 657}, ignore_https_errors=True)
        )
        profiles[-1].set_default_timeout(120_000)
        return profiles[-1]

    yield create
    for profile in profiles:
        profile.close()
