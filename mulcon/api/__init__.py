"""MULCON from Python: `load`, `plant` and the `Design`."""
