"""Models with dead time, and their uncertainty, from a plant test or a measured frequency response."""
