"""Symbolic links, which Windows allows only to an administrator or in developer mode."""

import sys

import pytest


def link_or_skip(link, target):
    try:
        link.symlink_to(target, target_is_directory=(link.parent / target).is_dir())
    except OSError:
        if sys.platform != "win32":
            raise
        pytest.skip("this account may not make symbolic links")
