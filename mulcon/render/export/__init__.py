"""Figures and reports as files. Only `image` and `axes` need matplotlib."""
