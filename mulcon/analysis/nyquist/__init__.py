"""The verdict and the margins, from one sweep along the Nyquist contour."""
