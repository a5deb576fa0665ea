"""Algebra of designs without continuous dead time: rational functions, root loci and asymptotes."""
