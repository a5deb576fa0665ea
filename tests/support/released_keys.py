"""The JSON keys that the first release gave for each of its examples."""

import json
from pathlib import Path

RELEASED_DIRECTORY = Path(__file__).parents[1] / "released"
KEYS = json.loads((RELEASED_DIRECTORY / "keys.json").read_text())


def list_key_paths(node, prefix=""):
    """Return the dotted path of every key in the JSON value `node`."""
    if isinstance(node, dict):
        return {
            path
            for key, item in node.items()
            for path in {prefix + key} | list_key_paths(item, f"{prefix}{key}.")
        }
    return (
        {path for item in node for path in list_key_paths(item, prefix)} if isinstance(node, list) else set()
    )


def find_missing_keys(commands, data):
    """Return the keys that the release gave for `commands` on wood-berry, and that `data` lacks."""
    return set(KEYS.get(commands, "").split()) - list_key_paths(data)
