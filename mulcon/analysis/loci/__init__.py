"""Dominance, Gershgorin bands, the inverse Nyquist array and characteristic loci."""
