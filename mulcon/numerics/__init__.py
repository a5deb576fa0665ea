"""Numerical methods that contain no control theory."""
