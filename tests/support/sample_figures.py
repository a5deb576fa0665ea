"""Figures like those of the commands, from the Wood-Berry column, and strategies for arbitrary ones."""

import numpy as np
from hypothesis import strategies as st

from mulcon.render.figure import (
    Band,
    Chart,
    Curve,
    Envelope,
    Figure,
    GridContour,
    Marker,
    NicholsChart,
    Plane,
    RootMarkers,
    RootPlane,
    Window,
    build_bar_chart,
    build_heat_map,
    build_histogram,
)
from mulcon.render.projection import View

FREQUENCIES = np.geomspace(1e-3, 10, 1000)
CRITICAL = Marker(-1, "critical")


def compute_column_response(size=2):
    """Return the response under P control. For a `size` above 2, the couplings repeat, weakened."""
    gains = np.array([[12.8, -18.9], [6.6, -19.4]]) * [0.5, -0.08]
    lags, delays = np.array([[16.7, 21], [10.9, 14.4]]), np.array([[1, 3], [7, 3]])
    s = 1j * FREQUENCIES[:, None, None]
    indices = np.arange(size) % 2
    weights = np.where(np.eye(size), 1, 1 / max(size - 1, 1))
    return (gains * np.exp(-delays * s) / (lags * s + 1))[:, indices][:, :, indices] * weights


def build_nyquist_array(size=2, has_common_scale=True):
    """Return a `size` by `size` direct Nyquist array with Gershgorin bands."""
    q = compute_column_response(size)

    def build_panel(i, j):
        entry = q[:, i, j]
        magnitude = np.abs(entry).max()
        window = (
            Window(-1.2, 7, -4.5, 2)
            if has_common_scale
            else Window(-0.4 * magnitude, magnitude, -magnitude, 0.3 * magnitude)
        )
        if i != j:
            return Plane(f"q{i + 1}{j + 1}", (Curve(entry, FREQUENCIES),), window)
        band = Band(entry, np.abs(q[:, :, j]).sum(axis=1) - np.abs(entry), "Gershgorin band")
        return Plane(
            f"q{i + 1}{j + 1}", (Curve(entry, FREQUENCIES),), window, band, (CRITICAL,), remarks=("dominant",)
        )

    cells = tuple(build_panel(i, j) for i in range(size) for j in range(size))
    return Figure("Direct Nyquist array", cells, size, "rad/min")


def compute_exact_locus(loop):
    """Return the exact locus of the zero-based `loop` under PI control."""
    q, other = compute_column_response(), 1 - loop % 2
    q = q * (1 + 0.05 / (1j * FREQUENCIES[:, None, None]))
    return q[:, 1 - other, 1 - other] - q[:, 0, 1] * q[:, 1, 0] / (1 + q[:, other, other])


def build_exact_loci(loop_count=2):
    """Return `loop_count` exact loci with their margins marked."""

    def build_panel(loop):
        h = compute_exact_locus(loop)
        gain, phase = h[np.argmax(np.unwrap(np.angle(h)) < -np.pi)], h[np.argmax(np.abs(h) < 1)]
        marks = (CRITICAL, Marker(gain, "gain", "gain margin"), Marker(phase, "phase", "phase margin"))
        remarks = ("GM 3.00", "PM 65.4°", "Ms 1.60")
        curves = (Curve(h, FREQUENCIES, series=loop),)
        return Plane(f"{loop + 1} top", curves, Window(-1.5, 1.1, -1.6, 1.1), None, marks, True, remarks)

    return Figure("Exact loci", tuple(map(build_panel, range(loop_count))), None, "rad/min")


def build_dominance_chart(series_count=4):
    """Return a chart of `series_count` dominance measures."""
    f = np.abs(np.eye(2) + compute_column_response())
    ratios = [f[:, i, j] / f[:, k, k] for i, j in ((0, 1), (1, 0)) for k in (0, 1)]
    ratios += [np.sqrt(ratios[0] * ratios[3]), ratios[0] + ratios[1], ratios[2] * ratios[3]]
    labels = ["row 1", "column 2", "column 1", "row 2", "Perron root", "pair of rows", "pair of columns"]
    curves = tuple(
        Curve(FREQUENCIES + 1j * ratios[k], FREQUENCIES, labels[k], k) for k in range(series_count)
    )
    return Figure("Dominance", (Chart("I + Q", curves, Window(1e-3, 10, 0, 1.6), (1,)),), 1, "rad/min")


def build_bode_plots(loop_count=2):
    """Return the gain and phase charts of `loop_count` exact loci."""

    def build_chart(name, loop, values, span, level, scale):
        curves = (Curve(FREQUENCIES + 1j * values, FREQUENCIES, series=loop),)
        return Chart(f"{name} {loop + 1}", curves, Window(1e-3, 10, *span), (level,), y_scale=scale)

    loci = list(enumerate(map(compute_exact_locus, range(loop_count))))
    gains = [build_chart("gain", k, np.abs(h), (0.01, 100 + 99 * k), 1, "log") for k, h in loci]
    angles = [(k, np.degrees(np.unwrap(np.angle(h)))) for k, h in loci]
    phases = [build_chart("phase", k, angle, (-360, 0), -180, "degrees") for k, angle in angles]
    return Figure("Bode plots", (*gains, *phases), loop_count, "rad/min")


def build_nichols_chart():
    """Return a Nichols chart with closed-loop gain and phase contours, from L = T / (1 - T)."""

    def to_nichols_points(loop):
        phase = np.degrees(np.unwrap(np.angle(loop)))
        return phase - 360 * (phase[len(phase) // 2] > 0) + 20j * np.log10(np.abs(loop))

    unit_circle, magnitudes = (
        np.exp(1j * np.linspace(0.01, 2 * np.pi - 0.01, 300)),
        np.geomspace(1e-2, 1e2, 300),
    )
    closed = [
        (10 ** (db / 20) * unit_circle, f"{db} dB", "closed-loop gain") for db in (6, 3, 1, -1, -3, -6, -12)
    ]
    closed += [
        (magnitudes * np.exp(1j * np.radians(a)), f"{a}°", "closed-loop phase") for a in (-20, -60, -120)
    ]
    contours = tuple(GridContour(to_nichols_points(t / (1 - t)), label, kind) for t, label, kind in closed)
    h = compute_exact_locus(0)
    curves = (Curve(np.degrees(np.unwrap(np.angle(h))) + 20j * np.log10(np.abs(h)), FREQUENCIES),)
    marks = (Marker(-180, "critical", "-1"),)
    build_chart = NicholsChart("loop 1", curves, Window(-270, 0, -25, 30), markers=marks, contours=contours)
    return Figure("Nichols chart", (build_chart,), None, "rad/min")


def build_family_steps():
    """Return a family's step responses, once as an envelope and once as faint curves."""
    t = np.linspace(0, 30, 200)
    family = np.array([1 - np.exp(-t / 5) * np.cos(w * t) for w in np.linspace(0.3, 0.5, 5)])
    nominal, window = Curve(t + 1j * family[2], t, "nominal"), Window(0, 30, 0, 1.4)
    members = [Curve(t + 1j * y, t, "members", is_faint=True) for y in family]
    envelope = Envelope(t, family.min(axis=0), family.max(axis=0), "family")
    shaded = Chart("shaded", (nominal,), window, (1,), is_time_domain=True, envelopes=(envelope,))
    return Figure("Steps", (shaded, Chart("faint", (*members, nominal), window, is_time_domain=True)), 2, "s")


def build_pole_zero_map():
    """Return a pole-zero map with a double pole at -1."""
    roots = (
        RootMarkers("pole", np.array([-1, -1, -2 + 1j, -2 - 1j])),
        RootMarkers("zero", np.array([0.5 + 0j]), series=1),
    )
    return Figure("Poles and zeros", (RootPlane("s plane", (), Window(-3, 1, -1.5, 1.5), roots=roots),))


def build_rga_heat_map():
    """Return a 3 by 3 heat map with a round-off entry and a NaN."""
    values = [[2.01, -0.72, -0.29], [-0.65, 1.82, -0.17], [1e-17, np.nan, 1.46]]
    rows, columns = ("top", "side draw", "temperature"), ("reflux", "draw", "steam")
    return Figure("Relative gains", (build_heat_map("steady state", rows, columns, values),))


def build_margin_bars():
    """Return two bar charts, with infinite, NaN, zero and negative values."""
    names = ("Ziegler-Nichols", "detuned", "decoupled", "unstable")
    gain = build_bar_chart("gain margin", names, [1.4, 6, np.inf, np.nan], threshold=2)
    return Figure("Designs", (gain, build_bar_chart("offset", names, [-0.5, 1, 0, 0.25], series=range(4))))


def build_margin_histogram():
    """Return a histogram of 200 finite values and one infinite one."""
    values = np.append(np.random.default_rng(1).normal(50, 8, 200), np.inf)
    return Figure(
        "A family", (build_histogram("loop 1", values, x_label="phase margin (degrees)", threshold=35),)
    )


FLOATS = st.one_of(st.floats(), st.floats(-5, 5))
POINTS = st.builds(complex, FLOATS, FLOATS)
ARRAYS = st.lists(POINTS, max_size=5).map(lambda points: np.array(points, dtype=complex))
TEXTS = st.text(st.one_of(st.characters(), st.sampled_from("蒸留\x1b\n\u0301")), max_size=12)
CURVES = st.builds(
    lambda points, *rest: Curve(points, np.arange(len(points), dtype=float), *rest),
    *(ARRAYS, TEXTS, st.integers(0, 30), st.booleans()),
)
PANEL_FIELDS = {
    "title": TEXTS,
    "curves": st.tuples(CURVES, CURVES) | st.just(()),
    "window": st.builds(Window, FLOATS, FLOATS, FLOATS, FLOATS),
    "markers": st.tuples(st.builds(Marker, POINTS, st.sampled_from(["critical", "gain"]), TEXTS)),
    "remarks": st.tuples(TEXTS),
}
PANELS = st.builds(
    Plane, band=ARRAYS.map(lambda z: Band(z, np.abs(z[::-1]))), has_unit_circle=st.booleans(), **PANEL_FIELDS
) | st.builds(
    Chart,
    reference_levels=st.tuples(FLOATS),
    y_scale=st.sampled_from(["linear", "degrees", "log"]),
    **PANEL_FIELDS,
)
VIEWS = st.builds(
    lambda zoom, shift, cursor: View(cursor=cursor).zoom(10.0**zoom).pan(shift, shift),
    *(st.integers(-9, 9), st.floats(-2, 2), st.none() | st.floats(0, 5)),
)
