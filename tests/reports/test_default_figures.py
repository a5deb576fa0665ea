"""The legibility of default figures, and the values in the classical plots."""

from pathlib import Path

import numpy as np
import pytest

import mulcon
from mulcon import Session
from mulcon.render.drawing import draw_figure
from mulcon.render.figure import HeatMap
from mulcon.render.layout import describe_scales
from mulcon.render.raster import rasterize_polyline
from mulcon.render.screen import Screen
from tests.support.running import parse_complex_pairs, run_for_data, run_for_error

#: The tests draw figures directly, below the floating-point guard of the renderer.
pytestmark = pytest.mark.usefixtures("ignore_fp_warnings")

ROOT = Path(__file__).parents[2]
PLANTS = sorted(path.stem for path in (ROOT / "plants").glob("*.yaml"))
#: What the application leaves to a figure in terminals of 80 by 24 and 160 by 48.
SCREENS = Screen(80, 17), Screen(120, 33)
BLT = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6"
TALL = "plant [1/(s+1); 2/(s+3)]"


def run_for_figure(commands):
    return Session().run(commands).figure


def iter_panel_coverage(figure, screen):
    """Yield each panel of `figure` on `screen` with the fraction that its curves and any origin span."""
    drawing = draw_figure(figure, screen)
    assert drawing.placements, "it is too small to draw"
    for index, _, projection in drawing.placements:
        panel, area = drawing.figure.panels[index], projection.size
        dots = [rasterize_polyline(projection.project_points(curve.points), area) for curve in panel.curves]
        points = np.concatenate([raster.x + 1j * raster.y for raster in dots])
        assert len(points), f"no curve is visible in {panel.title}"
        if hasattr(panel, "band"):
            points = np.append(points, projection.project_point(0j))
        yield panel, max(np.ptp(points.real) / area.width, np.ptp(points.imag) / area.height)


@pytest.mark.parametrize("plant", PLANTS)
def test_curves_span_their_panels(plant):
    session = Session()
    session.run(f"load {plant}" + ("; k1 inverse" if plant == "steam-heater" else ""))
    min_coverage = {"dna": 0.2, "dna bands col": 0.12, "dominance": 0.5, "bode": 0.5, "nel": 0}
    for command, coverage in min_coverage.items():
        figure = session.run(command).figure
        for screen in SCREENS:
            for panel, actual in iter_panel_coverage(figure, screen):
                is_point = "zero" in panel.remarks or any(
                    marker.label == "constant" for marker in panel.markers
                )
                assert is_point or actual > coverage, (command, screen, panel.title)


def test_badly_scaled_plant_shows_every_cell():
    figure = run_for_figure("load ogunnaike-ray; k1 inverse; loop 1 pi 0.8 5.6; dna bands col")
    assert describe_scales(figure) == "scales differ"
    assert min(coverage for _, coverage in iter_panel_coverage(figure, SCREENS[1])) > 0.25
    assert figure.panels[0].remarks[0].startswith("band radius")


@pytest.mark.parametrize(
    ("gains", "note"),
    [
        ("2 3 3 2", ""),
        ("2 3 300 200", "a scale for each row"),
        ("2 300 3 200", "a scale for each column"),
        ("2 300 300 2", "scales differ"),
    ],
)
def test_cells_share_scales_where_possible(gains, note):
    plant = "plant [{}/(s+1), {}/(s+1); {}/(s+1), {}/(s+1)]".format(*gains.split())
    assert describe_scales(run_for_figure(f"{plant}; dna")) == note


def test_round_off_is_drawn_as_zero():
    figure = run_for_figure("plant [0.3/(s+1), 0.7/(s+1); 1.1/(s+1), 0.9/(s+1)]; k1 inverse; dna apart")
    assert ["zero" in panel.remarks for panel in figure.panels] == [False, True, True, False]
    assert figure.panels[1].window.right > 0.5


def test_small_locus_fills_panel_and_points_to_minus_one():
    ((panel, coverage),) = iter_panel_coverage(run_for_figure("plant [0.001/(s+1)]; dna"), SCREENS[0])
    assert coverage > 0.75
    assert panel.remarks[0] == "← -1"


def test_controller_integrator_does_not_clip_array():
    panel = run_for_figure("plant [2/(s+1)]; loop 1 pi 1 1; dna").panels[0]
    assert panel.window.right > 1.99


def test_locus_axes_are_stable_under_gain_changes():
    session = Session()
    before = session.run(f"{BLT}; nel").figure
    for gain in 0.3, 0.36, 0.39, 0.45:
        after = session.run(f"k2 {gain} -0.075; nel").figure
        assert [panel.window for panel in after.panels] == [panel.window for panel in before.panels]
    wide = session.run("k2 3 -0.075; nel").figure
    assert wide.panels[0].window != before.panels[0].window
    assert before.overlay_previous(wide).panels[0].window == wide.panels[0].window


def test_three_loop_steps_fit_small_screen():
    figure = run_for_figure("load shell-fractionator; k2 0.1 0.1 0.1; step")
    assert [len(list(iter_panel_coverage(figure, screen))) for screen in SCREENS] == [6, 12]


def test_nichols_contours_match_closed_loop():
    for contour in run_for_figure(f"{BLT}; nichols 1").panels[0].contours:
        locus = 10 ** (contour.points.imag / 20) * np.exp(1j * np.radians(contour.points.real))
        closed = locus / (1 + locus)
        if contour.label.endswith("dB"):
            assert 20 * np.log10(np.abs(closed)) == pytest.approx(float(contour.label[:-3]), abs=1e-9)
        elif contour.label:
            assert np.angle(closed, deg=True) == pytest.approx(float(contour.label[:-1]))


def test_nichols_resonant_peak_of_second_order_loop():
    damping = 0.2
    actual = mulcon.plant(f"[1/(s*(s+{2 * damping}))]").nichols()
    assert actual.mp[0] == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)))
    assert actual.phase[0] == pytest.approx(-90 - np.degrees(np.arctan(actual.w / (2 * damping))))
    assert actual.gain_db[0] == pytest.approx(-20 * np.log10(actual.w * np.hypot(actual.w, 2 * damping)))
    assert run_for_data("load wood-berry; nichols")["mp"] == [None, None]


@pytest.mark.parametrize("of", ["g", "s", "t", "ks"])
def test_singular_values_match_definition(of):
    actual = run_for_data(
        f"plant [1/(s+1), 2/(s+2); 0.5/(s+3), exp(-s)/(s+1)]; k1 [1 0.2; 0 1]; k2 2 0.5; sigma {of}"
    )
    k = np.array([[1, 0.2], [0, 1]]) @ np.diag([2, 0.5])
    for w, values in list(zip(actual["w"], np.transpose(actual["values"])))[::40]:
        s = 1j * w
        g = np.array([[1 / (s + 1), 2 / (s + 2)], [0.5 / (s + 3), np.exp(-s) / (s + 1)]])
        sensitivity = np.linalg.inv(np.eye(2) + g @ k)
        maps = {"g": g, "s": sensitivity, "t": np.eye(2) - sensitivity, "ks": k @ sensitivity}
        assert values == pytest.approx(np.linalg.svd(maps[of], compute_uv=False))


@pytest.mark.parametrize("extra_commands", ["", "; sample 1", "; minor [0.05 0; 0 0]"])
def test_sigma_peak_matches_robustness(extra_commands):
    session = Session()
    peak = session.run(f"{BLT}{extra_commands}; sigma s").data["peak"]
    assert peak == pytest.approx(session.run("robustness").data["peak_s"], rel=1e-4)


def test_sigma_edge_cases():
    assert len(run_for_data(f"{TALL}; sigma")["values"]) == 1
    assert "K1" in run_for_error(f"{TALL}; sigma s")
    assert mulcon.plant("[1/(s^2+4)]").sigma().peak == pytest.approx((np.inf, 2))
    assert "only if the closed loop is stable" in mulcon.load("wood-berry").sigma("t").warnings[0]
    with pytest.raises(mulcon.MulconError, match=r"singular values must be .* not 'q'"):
        mulcon.load("wood-berry").sigma("q")


def test_pole_zero_map():
    plant = "plant [(s-3)/((s+1)*(s+2))]"
    actual = run_for_data(f"{plant}; pzmap")
    assert parse_complex_pairs(actual["poles"]) == pytest.approx([-1, -2])
    assert parse_complex_pairs(actual["zeros"]) == pytest.approx([3])
    closed = run_for_data(f"{plant}; k2 0.5; pzmap closed")
    assert sorted(parse_complex_pairs(closed["poles"]).real) == pytest.approx(sorted(np.roots([1, 3.5, 0.5])))
    sampled = run_for_figure(f"{plant}; sample 0.5; pzmap").panels[0]
    assert sampled.has_unit_circle
    assert sampled.roots[1].points == pytest.approx(np.exp([-0.5, -1]))


def test_poles_are_drawn_without_zeros():
    actual = mulcon.plant("[exp(-s)/(s+1), 1/(s+2), 1/(s+3); 1/(s+4), exp(-2*s)/(s+5), 1/(s+6)]").pzmap()
    assert (len(actual.poles), actual.zeros) == (6, None)
    assert "none are drawn" in actual.warnings[0]


def test_heat_maps_need_three_loops():
    assert run_for_figure("load wood-berry; rga") is None
    result = Session().run("load ogunnaike-ray; rga")
    assert isinstance(content := result.figure.panels[0].content, HeatMap)
    assert content.values.tolist() == result.data["rga"]
    ratios = run_for_figure("plant [1/(s+1), 0, 0; 3/(s+1), 2/(s+1), 0; 0, 1/(s+1), 1/(s+1)]; interaction")
    expected = [[np.nan, 0, 0], [3, np.nan, 0], [0, 0.5, np.nan]]
    np.testing.assert_allclose(ratios.panels[0].content.values, expected)


def test_comparison_bars():
    session = Session()
    result = session.run(f"{BLT}; mark a; k2 0.2 -0.05; mark b; k2 3 -1; compare bars")
    bars = {panel.title: panel.content for panel in result.figure.panels}
    peaks = [max(loop["ms"] for loop in design["loops"]) for design in result.data["designs"][:2]]
    assert bars["greatest Ms"].names == ("a", "b", "now")
    assert bars["greatest Ms"].values == pytest.approx([*peaks, np.nan], nan_ok=True)


def test_worst_case_figure():
    result = Session().run("plant [exp(-s)/s]; k2 0.5; vary inputs 20%; vary delays 10%; worst")
    bars, counts = (panel.content for panel in result.figure.panels)
    assert bars.values[:-1].tolist() == [cost["peak_s"] for cost in result.data["costs"]]
    middles = (counts.edges[1:] + counts.edges[:-1]) / 2
    assert counts.counts.sum() == 100
    assert np.average(middles, weights=counts.counts) == pytest.approx(np.pi, rel=0.05)
