"""Robustness to simultaneous changes in several loops: disk margins, common margins and failures."""
