"""The worst members of a family of plants, and the proof that all its members are stable."""
