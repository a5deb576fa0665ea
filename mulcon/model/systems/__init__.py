"""Linear systems of every kind, continuous and sampled, behind the one interface `System`."""
