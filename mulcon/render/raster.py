"""Rasterization of polylines and circles, at a cost that depends only on their visible part.

A position is `x + jy` from the top left, in dots or pixels. Dot (i, j) is the unit square with that corner.
"""

import math
from typing import NamedTuple

import numpy as np

from mulcon.numerics.arrays import Array, Complex, Indices, Mask, Real, suppress_fp_warnings

#: Above this radius in dots, round-off would displace a circle's outline.
_MAX_RADIUS = 1e12
#: The spacing of samples, in dots, that gives an unbroken outline.
SOLID_SPACING = 0.7


class Dots(NamedTuple):
    """The integer coordinates of a sequence of dots."""

    x: Indices
    y: Indices

    def select(self, index: Array | slice) -> Dots:
        """Return the dots at `index`, which is an index array, a mask or a slice."""
        return Dots(self.x[index], self.y[index])


class RasterSize(NamedTuple):
    """The size of a raster, in dots or pixels."""

    width: int
    height: int

    @property
    def centre(self) -> complex:
        """The position of the centre. Its modulus is half the diagonal."""
        return complex(self.width, self.height) / 2

    def contains(self, positions: Complex) -> Mask:
        """Return which `positions` are inside the raster."""
        x, y = positions.real, positions.imag
        return (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)

    def to_dots(self, positions: Complex) -> Dots:
        """Return the dots at those `positions` that are inside the raster."""
        positions = positions[self.contains(positions)]
        return Dots(positions.real.astype(np.intp), positions.imag.astype(np.intp))


def scale_xy(positions: Complex, x_factor: float, y_factor: float) -> Complex:
    """Multiply the real parts of `positions` by `x_factor`, and the imaginary parts by `y_factor`."""
    pairs = np.ascontiguousarray(positions, dtype=complex).view(float).reshape(-1, 2)
    return (pairs * (x_factor, y_factor)).view(complex)[:, 0]


def rasterize_polyline(positions: Complex, size: RasterSize) -> Dots:
    """Return, in order, the dots within `size` on the line through `positions`. NaN or inf breaks it."""
    return _remove_redundant_dots(size.to_dots(sample_polyline(positions, size)))


def sample_polyline(positions: Complex, size: RasterSize) -> Complex:
    """Return samples less than a dot apart in x and y on the line through `positions`, clipped to `size`."""
    starts, ends = _clip_segments(*_select_segments(_drop_repeats(positions), size), size)
    steps = ends - starts
    counts = np.maximum(np.abs(steps.real), np.abs(steps.imag)).astype(np.intp) + 2
    segment_indices, offsets = _expand_counts(counts)
    return starts[segment_indices] + (steps / (counts - 1))[segment_indices] * offsets


def thicken_line(dots: Dots) -> Dots:
    """Widen the line `dots` to two dots, without entering another braille cell."""
    is_steep = np.zeros(len(dots.x), dtype=bool)
    is_steep[1:-1] = np.abs(dots.y[2:] - dots.y[:-2]) > np.abs(dots.x[2:] - dots.x[:-2])
    y_offsets = np.where(is_steep, 0, np.array([1, 1, -1, -1])[dots.y % 4])
    return Dots(np.append(dots.x, dots.x ^ is_steep), np.append(dots.y, dots.y + y_offsets))


def find_visible_circles(centres: Complex, radii: Real, size: RasterSize) -> Mask:
    """Return which circles of `centres` and `radii` have part of their outline within `size`."""
    x, y = np.abs(centres.real - size.width / 2), np.abs(centres.imag - size.height / 2)
    min_distances = np.hypot(np.maximum(x - size.width / 2, 0), np.maximum(y - size.height / 2, 0))
    max_distances = np.hypot(x + size.width / 2, y + size.height / 2)
    return (min_distances <= radii) & (radii <= max_distances) & (radii < _MAX_RADIUS)


def rasterize_circles(
    centres: Complex, radii: Real, size: RasterSize, spacing: float = SOLID_SPACING, dot_aspect: float = 1
) -> Dots:
    """Return dots about `spacing` apart on the circles of `centres` and `radii`, within `size`.

    `radii` are in dot widths, and a dot is `dot_aspect` times as high as it is wide.
    """
    isotropic_size = RasterSize(size.width, math.ceil(size.height * dot_aspect))
    samples = sample_circles(scale_xy(centres, 1, dot_aspect), radii, isotropic_size, spacing)
    return _remove_redundant_dots(size.to_dots(scale_xy(samples, 1, 1 / dot_aspect)))


def sample_circles(
    centres: Complex, radii: Real, size: RasterSize, spacing: float = SOLID_SPACING
) -> Complex:
    """Return samples about `spacing` apart on the circles of `centres` and `radii`.

    If a centre is outside the circle around `size`, only the arc that faces the raster is sampled.
    """
    is_visible = find_visible_circles(centres, radii, size)
    centres, radii = centres[is_visible], radii[is_visible]
    to_raster, half_diagonal = size.centre - centres, abs(size.centre)
    is_distant = np.abs(to_raster) > half_diagonal
    sines = half_diagonal / np.maximum(np.abs(to_raster), half_diagonal)
    half_angles = np.where(is_distant, np.arcsin(sines), np.pi)
    # A multiple of four samples, starting on the horizontal, makes a full circle symmetric.
    counts = 4 * np.ceil(half_angles * radii / (2 * spacing)).astype(np.intp).clip(1)
    circle_indices, offsets = _expand_counts(counts)
    start_angles = np.where(is_distant, np.angle(to_raster), 0) - half_angles
    angles = start_angles[circle_indices] + (2 * half_angles / counts)[circle_indices] * offsets
    return centres[circle_indices] + radii[circle_indices] * np.exp(1j * angles)


def _drop_repeats(positions: Complex) -> Complex:
    """Drop those `positions` that are in the same dot as their predecessor, as most of a locus's are."""
    corners = np.floor(np.ascontiguousarray(positions, dtype=complex).view(float)).view(complex)
    is_new = np.ones(len(positions), dtype=bool)
    is_new[1:] = corners[1:] != corners[:-1]
    return positions[is_new]


def _select_segments(positions: Complex, size: RasterSize) -> tuple[Complex, Complex]:
    """Return the starts and ends of the segments of `positions` that are not wholly to one side of `size`.

    The last point before a break gives a segment of zero length.
    """
    x, y, is_finite = positions.real, positions.imag, np.isfinite(positions)
    outcodes = np.array([x < 0, x >= size.width, y < 0, y >= size.height])
    end_indices = np.arange(len(positions))
    end_indices[:-1] += is_finite[1:]
    is_candidate = is_finite & ~(outcodes & outcodes.take(end_indices, axis=1)).any(axis=0)
    return positions[is_candidate], positions[end_indices[is_candidate]]


@suppress_fp_warnings
def _clip_segments(starts: Complex, ends: Complex, size: RasterSize) -> tuple[Complex, Complex]:
    """Clip the segments from `starts` to `ends` to `size`, by the Liang-Barsky algorithm.

    Each is parametrized from the end nearer to the origin, so that a distant end costs no precision.
    """
    if size.contains(starts).all() and size.contains(ends).all():
        return starts, ends
    is_reversed = np.abs(starts) > np.abs(ends)
    near = np.where(is_reversed, ends, starts)
    step = np.where(is_reversed, starts, ends) - near
    t_entry, t_exit = np.zeros(len(near)), np.ones(len(near))
    for origin, delta, length in (near.real, step.real, size.width), (near.imag, step.imag, size.height):
        low, high = -origin / delta, (length - origin) / delta
        t_entry, t_exit = np.fmax(t_entry, np.minimum(low, high)), np.fmin(t_exit, np.maximum(low, high))
    first, last = near + t_entry * step, near + t_exit * step
    # If both ends are extremely far away, round-off can put the result anywhere.
    is_accurate = np.maximum(np.abs(first - size.centre), np.abs(last - size.centre)) < abs(size.centre) + 1
    is_visible = (t_entry <= t_exit) & is_accurate
    return np.where(is_reversed, last, first)[is_visible], np.where(is_reversed, first, last)[is_visible]


def _expand_counts(counts: Indices) -> tuple[Indices, Indices]:
    """Return the group index and the offset in the group of each item, for groups with sizes `counts`."""
    group_indices = np.repeat(np.arange(len(counts)), counts)
    return group_indices, np.arange(len(group_indices)) - (counts.cumsum() - counts)[group_indices]


def _remove_redundant_dots(dots: Dots) -> Dots:
    """Remove repeats and staircase corners from `dots`, which would make a diagonal line look thick."""
    is_new = np.ones(len(dots.x), dtype=bool)
    is_new[1:] = (dots.x[1:] != dots.x[:-1]) | (dots.y[1:] != dots.y[:-1])
    x, y = dots = dots.select(is_new)
    is_unit_step = np.abs(x[1:] - x[:-1]) + np.abs(y[1:] - y[:-1]) == 1
    is_corner = np.zeros(len(x), dtype=bool)
    is_corner[1:-1] = is_unit_step[1:] & is_unit_step[:-1] & (x[2:] != x[:-2]) & (y[2:] != y[:-2])
    # Only every second one of consecutive corners can be removed without breaking the line.
    indices = np.arange(len(x))
    return dots.select((indices - np.maximum.accumulate(np.where(is_corner, 0, indices))) % 2 == 0)
