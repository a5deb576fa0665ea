"""Linear systems with dead time, their expressions and sampling, and the frozen design."""
