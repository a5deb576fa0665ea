"""Values computed independently of MULCON, by eigenvalues and by root finding on dense grids.

Each must agree to within one in its last digit.
"""

import numpy as np
import pytest
from pytest import approx

from tests.support.running import (
    approx_all_printed,
    approx_printed,
    list_values,
    parse_complex_pairs,
    run_for_data,
)

COLUMN = "load wood-berry; k1 [1 0; 0 -1]; "
JENSEN = COLUMN + "k2 0.56 0.085; "
BLT = "load wood-berry; loop 1 pi 0.375 8.29; loop 2 pi -0.075 23.6; "
EVAPORATOR = "load evaporator; freq 0.0038 7.73; "
COMPENSATED = EVAPORATOR + "col 2 += 0.73*col 1; col 2 *= -1; col 3 *= -1; "
REACTOR = "load reactor; col 1 *= -100; col 1 -= 1.6*col 2; "
ROSENBROCK = "load rosenbrock; "
SHARED_POLE = "plant [1/(s-1), 1/(s-1); 1/(s-1), 1/(s-1)]; "
RESONANT = "plant 0.25(30s+0.6)(0.04s^2+0.0001s+1.1)exp(-s)/((s^2+0.03s+254.9)(s^2+s+0.25)); "


@pytest.mark.parametrize(
    ("design", "verdict", "unstable_poles"),
    [
        (COLUMN, "unstable", 2),
        (JENSEN, "stable", 0),
        (COLUMN + "k2 2.0 0.085;", "stable", 0),
        (COLUMN + "k2 2.05 0.085;", "unstable", 2),
        ("load reactor;", "unstable", 1),
        ("load reactor; col 1 *= -100;", "stable", 0),
        (REACTOR, "stable", 0),
        (REACTOR + "k2 0.15 0.15;", "stable", 0),
        ("plant [3/(s+1), 6/(s+1); 2/(s+1), 4.1/(s+1)];", "stable", 0),
        (ROSENBROCK + "k2 10;", "unstable", 2),
        (ROSENBROCK + "k2 1000; loop 1 open;", "stable", 0),
        (ROSENBROCK + "k2 1000; loop 2 open;", "stable", 0),
        ("plant (s^2+11s+10)/((0.01s+1)(s^2+1));", "stable", 0),
        ("plant 1/(s^3(s+1));", "unstable", 2),
        ("plant 50/(5s^3+10.25s^2+6.25s+1);", "unstable", 2),
        (RESONANT, "unstable", 2),
        (SHARED_POLE, "stable", 0),
        ("plant 1/(s-1); loop 1 = (s-1)/(s+1);", "unstable", 1),
        ("plant 1/s^2;", "marginal", 0),
        ("plant [1/(s+1), 1/(s+1); 1/(s+1), 1/(s+1)]; loop 1 pi 1 1; loop 2 pi 1 1;", "marginal", 0),
        ("plant exp(-s); k2 0.9;", "stable", 0),
        ("plant exp(-s); k2 1.1;", "unstable", None),
        ("plant exp(-s)/(s-0.5); k2 0.499;", "unstable", 1),
        ("plant exp(-s)/(s-0.5); k2 0.501;", "stable", 0),
        ("plant exp(-s)/(s-0.5); k2 1.268;", "stable", 0),
        ("plant exp(-s)/(s-0.5); k2 1.269;", "unstable", 2),
        ("plant exp(-100s)/(0.1s+1); k2 0.9;", "stable", 0),
        ("plant exp(-100s)/(0.1s+1); k2 1.05;", "unstable", 102),
    ],
)
def test_verdicts(design, verdict, unstable_poles):
    data = run_for_data(design + "stability")
    assert (data["verdict"], data["unstable_poles"]) == (verdict, unstable_poles)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (JENSEN, {"gm": "3.608 3.255", "w_pc": "1.601 0.4891", "pm": "63.82 none", "w_gc": "0.4142 none"}),
        (BLT, {"gm": "5.186 3.558", "pm": "52.00 113.06", "ms": "1.351 1.502"}),
        (COMPENSATED + "sample 64s hold; k2 7.2 3.6 15.6;", {"gm": "5.874 14.89 7.784"}),
        (
            COMPENSATED + "sample 64s; k2 7.2 3.6 15.6;",
            {"gm": "5.811 6.706 3.155", "pm": "59.43 65.97 71.52"},
        ),
        (COMPENSATED + "sample 64s hold; tune gm 2.5 4 4; sample 64s;", {"gm": "2.51 1.79 1.62"}),
        ("plant 1/(s^3+13s^2+40s);", {"gm": "520", "pm": "89.53", "w_gc": "0.025"}),
        ("plant 2/(s^3+3s^2+2s); sample 0.05;", {"gm": "2.793", "pm": "31.54"}),
        ("plant exp(-s)/(s-0.5);", {"gm": "1.268", "gm_low": "0.500"}),
        ("plant 50/(5s^3+10.25s^2+6.25s+1);", {"gm": "none", "gm_low": "none", "pm": "none"}),
        (RESONANT, {"gm": "none", "gm_low": "none", "pm": "none"}),
    ],
)
def test_margins(design, expected):
    data = run_for_data(design + "margins")
    assert {key: list_values(data, key) for key in expected} == {
        key: approx_all_printed(v) for key, v in expected.items()
    }


@pytest.mark.parametrize(
    ("design", "worst"),
    [
        (BLT, "1.50"),
        ("load vinante-luyben; loop 1 pi -1.07 7.1; loop 2 pi 1.97 2.58;", "1.45"),
        ("load ogunnaike-ray; loop 1 pi 1.51 16.4; loop 2 pi -0.295 18; loop 3 pi 2.63 6.61;", "1.58"),
    ],
)
def test_blt_worst_peak_sensitivity(design, worst):
    assert max(list_values(run_for_data(design + "margins"), "ms")) == approx_printed(worst)


@pytest.mark.parametrize(
    ("commands", "gains"),
    [
        (COLUMN + "tune gm 2 2", "0.9939 0.1271"),
        (COLUMN + "tune gm 3 4", "0.6787 0.0664"),
        (COLUMN + "tune gm 4 4", "0.5081 0.0709"),
        (COLUMN + "tune gm 3 2", "0.6610 0.1335"),
        (COLUMN + "tune gm 4 2", "0.4941 0.1429"),
        (COLUMN + "tune pm 45 60", "0.5698 0.1707"),
        ("load wood-berry; tune gm 3 4", "0.6787 -0.0664"),
        (COMPENSATED + "sample 64s hold; tune gm 2.5 4 4", "12.43 13.53 30.36"),
        (COMPENSATED + "sample 64s; tune gm 2.5 4 4", "13.73 6.056 12.30"),
    ],
)
def test_tuned_gains(commands, gains):
    assert list_values(run_for_data(commands), "kp", list_key="controllers") == approx_all_printed(gains)


@pytest.mark.parametrize(
    ("design", "peaks"),
    [
        (COLUMN, {"row_pairwise": "1.060"}),
        ("load wood-berry;", {"row_pairwise": "2.88"}),
        (JENSEN, {"row_pairwise": "0.2744", "column_pairwise": "0.2744"}),
        (EVAPORATOR, {"row_pairwise": "1.43", "column_pairwise": "8.60", "perron": "0.444"}),
        (EVAPORATOR + "col 2 += 0.73*col 1;", {"row_pairwise": "0.809"}),
        ("plant [3/(s+1), 6/(s+1); 2/(s+1), 4.1/(s+1)];", {"row_pairwise": "0.588"}),
    ],
)
def test_dominance_peaks(design, peaks):
    data = run_for_data(design + "dominance")["peak"]
    assert {key: data[key] for key in peaks} == {key: approx_printed(text) for key, text in peaks.items()}


@pytest.mark.parametrize(
    ("commands", "levels"),
    [
        (EVAPORATOR + "dominance", [False, False, False, False, True]),
        ("plant [3/(s+1), 6/(s+1); 2/(s+1), 4.1/(s+1)]; dominance", [False, False, True, True, True]),
        ("plant [1 2 2; 0 1 2; 0 0 1]; dominance g", [False, False, False, False, True]),
    ],
)
def test_dominance_levels(commands, levels):
    keys = ("row_diagonal", "column_diagonal", "row_pairwise", "column_pairwise", "m_matrix")
    assert [run_for_data(commands)[key] for key in keys] == levels


@pytest.mark.parametrize(
    ("gains", "is_pairwise"),
    [
        ("10.1 14.1 40.5", True),
        ("9.9 5.9 23.5", True),
        ("9.9 5.9 16.5", True),
        ("10.6 3.4 16.5", False),
        ("11.3 2.3 12.6", False),
        ("5.6 4.1 15.6", True),
        ("5.8 2.9 11.8", True),
        ("7.2 3.6 15.6", True),
    ],
)
def test_dominance_at_table_5_4_gains(gains, is_pairwise):
    data = run_for_data(f"{COMPENSATED} sample 64s hold; k2 {gains}; dominance")
    assert (data["row_pairwise"], data["m_matrix"]) == (is_pairwise, True)


def test_column_exact_loci():
    assert run_for_data(JENSEN + "response 0.5")["h"] == [
        approx_all_printed("-0.57714 -1.18057"),
        approx_all_printed("-3.46782 0.20359"),
    ]


def test_column_sensitivity():
    assert run_for_data(JENSEN + "sensitivity")["matrix"] == [
        approx_all_printed("0.4949 0.1013"),
        approx_all_printed("0.1611 3.615"),
    ]


def test_column_bands():
    assert [high for _, high in run_for_data(COLUMN + "dna bands col")["gain_ranges"]] == approx_all_printed(
        "0.975 0.226"
    )


def test_blt_rightmost_pole():
    assert run_for_data(BLT + "poles closed")["poles"][0] == [approx_printed("-0.01943"), 0]


@pytest.mark.parametrize(
    ("commands", "poles"),
    [
        (EVAPORATOR + "poles", "0.0000 0.0000 -0.0380 -0.0766 -0.773"),
        (EVAPORATOR + "sample 64s; poles", "1.0000 1.0000 0.9603 0.9216 0.4384"),
        ("load reactor; poles", "1.766 0.0974 -5.061 -8.673"),
        ("plant [1/s, 0; 0, 1/s]; poles", "0.000 0.000"),
        (SHARED_POLE + "poles", "1.000"),
    ],
)
def test_poles(commands, poles):
    assert run_for_data(commands)["poles"] == [[pole, 0] for pole in approx_all_printed(poles)]


def test_evaporator_in_w():
    assert run_for_data(EVAPORATOR + "sample 64s w; poles")["poles"][-1] == [approx_printed("-0.732"), 0]


def test_evaporator_compensator():
    assert run_for_data(COMPENSATED + "show")["k1"] == [[1, -0.73, 0], [0, -1, 0], [0, 0, -1]]


def test_evaporator_margins_at_nyquist_frequency():
    assert list_values(run_for_data(COMPENSATED + "sample 64s; tune gm 2.5 4 4"), "w_pc")[1:] == approx(
        [np.pi * 60 / 64] * 2
    )


@pytest.mark.parametrize(
    ("design", "peak"),
    [
        ("load reactor;", 0.81),
        ("load reactor; col 1 *= -100;", 1.47),
        (REACTOR, 0.078),
        (REACTOR + "k2 0.15;", 0.25),
    ],
)
def test_reactor_dominance(design, peak):
    """The printed coefficients are rounded, so the reactor's values hold to 5%."""
    data = run_for_data(design + "dominance")
    assert (data["peak"]["row_pairwise"], data["m_matrix"]) == (approx(peak, rel=0.05), peak < 1)


def test_reactor_margins():
    data = run_for_data(REACTOR + "k2 0.15 0.15; margins")
    assert list_values(data, "gm") == [None, None]
    assert list_values(data, "gm_low") + list_values(data, "pm") == approx([0.52, 0.59, 40, 59], rel=0.05)


@pytest.mark.parametrize(
    ("method", "off_diagonal"),
    [("perron", "2.121 2.828"), ("row 1 1", "2.400 2.500"), ("row 2 1", "2.143 2.800")],
)
def test_transfer_of_dominance(method, off_diagonal):
    upper, lower = approx_all_printed(off_diagonal)
    assert run_for_data(f"plant [3 6; 1 4]; transfer {method} at 0")["magnitudes"] == [
        [approx(3), upper],
        [lower, approx(4)],
    ]


def test_constant_plant_perron_root():
    assert run_for_data("plant [3 6; 1 4]; dominance g")["peak"]["perron"] == approx_printed("0.7071")


def test_rosenbrock():
    assert run_for_data(ROSENBROCK + "k2 10; poles closed")["poles"][0] == approx_all_printed("0.3753 2.488")
    assert parse_complex_pairs(run_for_data(ROSENBROCK + "zeros")["zeros"]) == approx([1])


def test_rosenbrock_characteristic_polynomials():
    first = run_for_data(ROSENBROCK + "loop 1 p 2; loop 2 open; poles closed")["poles"]
    both = run_for_data(ROSENBROCK + "loop 1 p 2; loop 2 pi 0.5 1; poles closed")["poles"]
    assert np.poly(parse_complex_pairs(first)) == approx([1, 7, 15, 9])
    assert np.poly(parse_complex_pairs(both)) == approx([1, 7.5, 16.5, 12.5, 2.5])


@pytest.mark.parametrize(
    ("step", "output", "values", "iae"),
    [
        (1, 0, "0.2960 0.8972 1.1035 0.9451 0.9930 0.9966", "4.534"),
        (1, 1, "0.0000 0.0000 0.5733 0.2311 0.1159 0.0417", "16.50"),
        (2, 0, "0.0000 0.1244 0.1507 0.0330 0.0176 0.0067", "3.331"),
        (2, 1, "0.0000 0.1969 0.5739 0.5376 0.7797 0.9180", "31.99"),
    ],
)
def test_blt_step_responses(step, output, values, iae):
    data = run_for_data(f"{BLT} step {step} until 200")
    assert list(np.interp([2, 5, 10, 20, 50, 100], data["t"], data["y"][output])) == approx_all_printed(
        values
    )
    assert data["iae"][output] == approx_printed(iae)


def test_sampled_evaporator_step():
    data = run_for_data(COMPENSATED + "sample 64s; k2 7.2 3.6 15.6; step 1 size 0.1 until 70")
    at_samples = np.interp(np.array([2, 5, 10, 60]) * 64 / 60, data["t"], data["y"][0])
    assert list(at_samples) == approx_all_printed("0.03160 0.09362 0.09715 0.09161")


def test_horowitz_estimates_near_table_5_5():
    data = run_for_data(COMPENSATED + "sample 64s hold; k2 7.2 3.6 15.6; bode closed")
    estimates = list_values(data, "estimated")
    assert [estimate["rise_time"] for estimate in estimates] == approx([4.7, 3.4, 1.9], rel=0.25)
    assert [estimate["settling_time"] for estimate in estimates] == approx([12.5, 8.7, 4.5], rel=0.25)


def test_axis_poles_are_not_unstable():
    assert run_for_data("plant (s^2+11s+10)/((0.01s+1)(s^2+1)); stability")["open_loop_unstable_poles"] == 0


def test_stiff_plant_keeps_steady_gain_and_poles():
    plant = "plant [0, 1/(1e-10s^2+s+1); 1/(s+4), 0]; "
    assert parse_complex_pairs(run_for_data(plant + "response 0")["G"]) == approx(
        np.array([[0, 1], [0.25, 0]])
    )
    assert run_for_data(plant + "step open 1")["y"][1][-1] == approx(0.25, rel=1e-3)
    assert parse_complex_pairs(run_for_data(plant + "poles")["poles"]) == approx([-1, -4, -1e10], rel=1e-6)
