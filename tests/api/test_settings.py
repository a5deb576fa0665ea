"""The settings sheet, against transfer functions that are rebuilt from its numbers."""

import re

import numpy as np
import pytest

import mulcon
from mulcon import MulconError, Session
from mulcon.reports.base import render_plain_text
from tests.support.measuring import format_response_csv
from tests.support.running import list_values, run_for_data, run_for_error

FORMS = ("ideal", "parallel", "series")
S = 1j * np.geomspace(0.003, 30, 9)
LAG = "plant 1/(10s+1)"
COLUMN = "load wood-berry; loop 1 pi 0.4 8; loop 2 pi -0.07 20"
SPANS = "signal top span 90 100; signal bottom span 0 5; signal reflux span 0 4; signal steam span 1 3"


def evaluate_transfer(text, s=S):
    """Evaluate the expression `text` at `s` with Python's parser, independently of MULCON's."""
    source = re.sub(r"(?<=[\d)s])(?=[(s]|exp)", "*", text).replace("^", "**")
    return eval(source, {"exp": np.exp, "s": s}) + 0 * s


def evaluate_loop(loop, form, s=S):
    """Return the response at `s` of the JSON row `loop` in `form`, in the row's own gain unit."""
    if loop["action"] is None:
        return evaluate_transfer(loop["transfer"] or "0", s)
    sign = {"reverse": 1, "direct": -1}[loop["action"]]
    integral, td, lag = 1 / (loop["ti"] * s) if loop["ti"] else 0, loop["td"] or 0, (loop["tf"] or 0) * s + 1
    if form == "parallel":
        return sign * (loop["gain"] + loop["ki"] / s + loop["kd"] * s / lag)
    shape = (1 + integral) * (td * s + 1) / lag if form == "series" else 1 + integral + td * s / lag
    return sign * loop["gain"] * shape


def rebuild_controller(data, s=S):
    """Return K at `s` in engineering units, indexed by input and output, from the sheet's JSON `data`."""
    inputs, outputs = (
        {signal["name"]: signal["span"] for signal in data["signals"] if signal["role"] == role}
        for role in ("input", "output")
    )
    k = np.zeros((len(inputs), len(outputs), len(s)), complex)
    for loop in (loop for loop in data["loops"] if loop["kind"] != "open"):
        response = evaluate_loop(loop, data["form"], s)
        if loop["gain_unit"] == "%/%":
            assert not loop["gain"] or loop["proportional_band"] == pytest.approx(100 / loop["gain"])
            response = response * np.ptp(inputs[loop["input"]]) / np.ptp(outputs[loop["output"]])
        paths = [p for p in data["paths"] if (p["block"], p["source"]) == ("decoupler", loop["output"])]
        for path in paths or [{"input": loop["input"], "transfer": "1"}]:
            index = list(inputs).index(path["input"]), list(outputs).index(loop["output"])
            k[index] += evaluate_transfer(path["transfer"], s) * response
    return k


def run_for_text(commands):
    """Return the display of the last of `commands` on one line."""
    return " ".join(render_plain_text(Session().run(commands)).split())


def draw_loop_controller(rng):
    """Return the arguments of a random `loop` command, and its response. Any zeros are real."""
    kp, ti = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, -1), 10 ** rng.uniform(-1, 3)
    td = ti * rng.uniform(0.01, 0.2)
    tf = td * rng.uniform(0.05, 0.2)
    custom = f"{kp}({ti}s+1)({td}s+1)/({ti}s({tf}s+1))"
    notch = f"{kp}(s^2+0.1s+1)/(s^2+s+1)"
    options = [
        (f"p {kp}", kp + 0 * S),
        (f"pi {kp} {ti}", kp * (1 + 1 / (ti * S))),
        (f"pd {kp} {td} {tf}", kp * (1 + td * S / (tf * S + 1))),
        (f"pid {kp} {ti} {td} {tf}", kp * (1 + 1 / (ti * S) + td * S / (tf * S + 1))),
        (f"leadlag {kp} {td} {ti}", kp * (td * S + 1) / (ti * S + 1)),
        (f"= {custom}", evaluate_transfer(custom)),
        (f"= {notch}", evaluate_transfer(notch)),
        ("open", 0 * S),
    ]
    return options[rng.integers(len(options))]


@pytest.mark.parametrize("seed", range(12))
def test_random_design_is_rebuilt_from_every_form(seed):
    rng = np.random.default_rng(seed)
    input_count, output_count = [(2, 2), (3, 3), (3, 2), (2, 3)][seed % 4]
    gains = rng.normal(size=(output_count, input_count)).round(2)
    pattern = rng.permutation(np.eye(3))[:input_count, :output_count] if seed % 3 == 0 else 1
    k1 = (rng.normal(size=(input_count, output_count)) * pattern).astype(str).astype(object)
    if seed % 3 == 2:
        k1 += rng.choice(["", "(2s+1)/(5s+1)", "*exp(-2s)/(s+1)", "*s/(s+1)"], k1.shape).astype(object)
    post = rng.normal(size=output_count)
    arguments, responses = zip(*(draw_loop_controller(rng) for _ in range(output_count)))
    names = [f"u{i + 1}" for i in range(input_count)] + [f"y{j + 1}" for j in range(output_count)]
    session = Session()
    session.run(
        "\n".join(
            [
                f"plant [{'; '.join(', '.join(f'{gain}/(4s+1)' for gain in row) for row in gains)}]",
                f"k1 [{'; '.join(map(', '.join, k1))}]",
                f"post {' '.join(map(str, post))}",
                *(f"loop {j + 1} {text}" for j, text in enumerate(arguments)),
                *(f"signal {name} span -1 {rng.uniform(0, 99)}" for name in names if rng.random() < 0.8),
            ]
        )
    )
    k1_response = np.array([[evaluate_transfer(entry) for entry in row] for row in k1])
    expected = k1_response * np.array(responses) * post[:, None]
    for form in FORMS:
        data = session.run(f"settings {form}").data
        assert rebuild_controller(data) == pytest.approx(expected, rel=1e-8)
        assert all(loop["gain"] > 0 for loop in data["loops"] if loop["action"])


def test_gain_in_percent_of_span():
    top, bottom = run_for_data(f"{COLUMN}; {SPANS}; settings")["loops"]
    assert top == {
        **{"output": "top", "input": "reflux", "kind": "pi", "action": "reverse", "transfer": None},
        **{"gain": 1.0, "gain_unit": "%/%", "proportional_band": 100.0, "ti": 8.0, "td": None, "tf": None},
    }
    assert (bottom["action"], bottom["gain"]) == ("direct", 0.175)


def test_gain_in_engineering_units_without_both_spans():
    data = run_for_data(f"{COLUMN}; signal top unit mol% span 90 100; signal reflux unit kg/h; settings")
    assert list_values(data, "gain_unit") == ["kg/h per mol%", "steam per bottom"]
    assert (list_values(data, "gain"), list_values(data, "proportional_band")) == ([0.4, 0.07], [None, None])


def test_pairing_and_signs_are_part_of_the_settings():
    data = run_for_data("load wood-berry; pair 2 1; col 2 *= -3; post -2 1; k2 0.01 0.02; settings")
    rows = [(loop["output"], loop["input"], loop["action"], loop["gain"]) for loop in data["loops"]]
    assert rows == [("top", "steam", "direct", 0.02), ("bottom", "reflux", "direct", 0.06)]
    assert data["paths"] == []


@pytest.mark.parametrize(
    ("k1", "expected"),
    [("[3/(s+1), exp(-2s); exp(-s), 2]", ["steam", "reflux"]), ("[2 3; 0.1 0.5]", ["reflux", "steam"])],
)
def test_decoupled_loops_get_distinct_inputs(k1, expected):
    assert list_values(run_for_data(f"load wood-berry; k1 {k1}; k2 0.01; settings"), "input") == expected


def test_printed_numbers_rebuild_the_controller():
    text = run_for_text(
        f"{LAG}; loop 1 pid -0.7 9 1.5 0.2; signal u1 span 0 50; signal y1 span 0 20; settings series"
    )
    gain, band, ti, td, tf = map(float, re.search(r"PID direct %/% (.*?) Scan", text)[1].split())
    expected = -0.7 * (1 + 1 / (9 * S) + 1.5 * S / (0.2 * S + 1))
    assert -gain * 50 / 20 * (1 + 1 / (ti * S)) * (td * S + 1) / (tf * S + 1) == pytest.approx(
        expected, rel=1e-3
    )
    assert band == pytest.approx(100 / gain, rel=1e-3)


@pytest.mark.parametrize(
    ("controller", "expected"),
    [
        ("= 2(8s+1)(3s+1)/(8s(0.5s+1))", (2, 8, 3, 0.5)),
        ("pid 2 4 1 0", (1, 2, 2, 0)),
        ("= 3(0.7s+1)^2/(0.7s(0.1s+1))", (3, 0.7, 0.7, 0.1)),
        ("= 2(8s+1)/(8s(3s+1))", (2, 8, 0, 3)),
        ("= (2s+1)(1-5s)/(2s(s+1))", (1, 2, -5, 1)),
        ("leadlag 2 1 5", (2, None, 1, 5)),
    ],
)
def test_series_form_has_the_factors_of_the_controller(controller, expected):
    (loop,) = run_for_data(f"{LAG}; loop 1 {controller}; settings series")["loops"]
    assert (loop["gain"], loop["ti"], loop["td"], loop["tf"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        (
            f"{LAG}; loop 1 pid 1 1 1 0; settings series",
            "y1 to u1 has complex zeros, with a damping ratio of 0.5,",
        ),
        (f"{LAG}; loop 1 = 0.01/s; settings", "no proportional term"),
        (f"{LAG}; loop 1 = 0.01/(s(s+1)); settings series", "no series form"),
        ("plant [1/(s+1), 1/(s+2)]; settings", "needs a K1"),
    ],
)
def test_missing_form_is_refused(commands, message):
    assert message in run_for_error(commands)


def test_integral_controller_has_a_parallel_form():
    (loop,) = run_for_data("plant -1/(s+1); loop 1 = -0.1/s; settings parallel")["loops"]
    assert (loop["kind"], loop["action"], loop["gain"], loop["ki"], loop["kd"]) == ("i", "direct", 0, 0.1, 0)


@pytest.mark.parametrize("form", FORMS)
def test_full_matrix_has_a_row_for_each_entry(form):
    entries = [["0.2+0.05/s+0.02s/(0.1s+1)", "-0.05-0.02/s"], ["-0.07+0.02/s", "-0.07-0.02/s"]]
    matrix = "; ".join(map(", ".join, entries))
    result = Session().run(f"load wood-berry; {SPANS}; k1 [{matrix}]; k2 0.5 0.5; settings {form}")
    assert (len(result.data["loops"]), result.data["paths"]) == (4, [])
    expected = np.array([[0.5 * evaluate_transfer(entry) for entry in row] for row in entries])
    assert rebuild_controller(result.data) == pytest.approx(expected)
    assert any("top to steam has a negative setting" in warning for warning in result.warnings)


def test_digital_controller_matches_its_tustin_settings():
    w = np.array([0.01, 0.3, 2])
    z, s = np.exp(0.5j * w), 4j * np.tan(w / 4)
    data = run_for_data(f"{LAG}; sample 0.5; loop 1 = (1.2z-1.1)/(z-1); settings")
    assert (data["period"], data["loops"][0]["kind"]) == (0.5, "pi")
    assert rebuild_controller(data, s)[0, 0] == pytest.approx((1.2 * z - 1.1) / (z - 1))
    data = run_for_data(f"{LAG}; loop 1 pi 2 4; sample 0.5 matched; settings")
    zero = np.exp(-0.5 / 4)
    assert rebuild_controller(data, s)[0, 0] == pytest.approx(0.25 / (1 - zero) * (z - zero) / (z - 1))


def test_paths_have_gains_in_percent_of_span():
    blocks = (
        "k1 [1, 1.5(17s+1)/(21s+1); 0.3exp(-4s), 1]; feedforward [0.1; 0.3/(5s+1)]; "
        "minor [0.01 0; 0 0]; offset [0 0.002; 0 0]"
    )
    data = run_for_data(f"load wood-berry; {blocks}; k2 0.2 -0.05; {SPANS}; signal feed span 0 8; settings")
    assert list_values(data, "input") == ["reflux", "steam"]
    gains = {(path["block"], path["source"], path["input"]): path["span_gain"] for path in data["paths"]}
    assert gains == pytest.approx(
        {
            ("decoupler", "top", "reflux"): 1,
            ("decoupler", "top", "steam"): 0.3 * 4 / 2,
            ("decoupler", "bottom", "reflux"): 1.5 * 2 / 4,
            ("decoupler", "bottom", "steam"): 1,
            ("feedforward", "feed", "reflux"): 0.1 * 8 / 4,
            ("feedforward", "feed", "steam"): 0.3 * 8 / 2,
            ("minor", "top", "reflux"): -0.01 * 10 / 4,
            ("offset", "bottom", "reflux"): 0.002 * 5 / 4,
        },
    )


def test_sheet_lists_the_other_blocks():
    blocks = (
        "setpoint weight 0.5; setpoint filter 2 0; limit 1 -0.2 0.6 rate 0.1; smith; sample 0.5 delay 0.1"
    )
    text = run_for_text(f"{COLUMN}; signal reflux span 0 4 at 2; {blocks}; settings")
    for expected in (
        "ti (min)",
        "Scan period: 0.5 min",
        "computation delay of 0.1 min",
        "1 top 0.5 2",
        "reflux -0.2 0.6 0.1",
        "Smith predictor",
    ):
        assert expected in text
    assert "reflux 1.8 2.6 45 65" in text


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("load wood-berry; k2 5 -0.08; settings", "is unstable"),
        ("plant exp(-s)/(s+1); k2 2; vary gains 50%; settings", "a member of the family"),
        (f"{LAG}; settings", "initial unit gain in loop 1"),
        (f"{LAG}; loop 1 = 1/(s^2+s+1); settings", "is not a PID"),
        (f"{LAG}; loop 1 = 1/(2-exp(-s)); settings", "is not a PID"),
        (f"{LAG}; loop 1 pid 1 9 1; setpoint weight 0.5; settings series", "terms of the ideal form"),
    ],
)
def test_warning(commands, message):
    assert any(message in warning for warning in Session().run(commands).warnings)


def test_measured_and_discrete_plants(tmp_path):
    (tmp_path / "g.csv").write_text(format_response_csv())
    measured = mulcon.load(tmp_path / "g.csv").k2(0.01).settings()
    assert (measured.loops[0].gain, measured.period, measured.verdict) == (0.01, None, "stable")
    discrete = mulcon.plant("0.1/(z-0.9)", dt=2).k2(3).settings("parallel")
    assert (discrete.loops[0].gain, discrete.period, discrete.warnings) == (3, 2, ())


def test_unknown_form_is_refused():
    with pytest.raises(MulconError, match="not 'velocity'"):
        mulcon.plant("1/(s+1)").settings("velocity")


def test_report_falls_back_to_the_parallel_form(tmp_path, monkeypatch):
    monkeypatch.setattr("mulcon.api.exports._build_analysis_sections", lambda design, is_stable: {})
    session = Session()
    session.run(f"{LAG}; loop 1 = 0.01/s; signal y1 unit '<b>°C'; report '{tmp_path}/r.html'")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Settings for a DCS" in page and "Parallel form" in page
    assert "u1 per &lt;b&gt;°C" in page and "<b>°C" not in page
