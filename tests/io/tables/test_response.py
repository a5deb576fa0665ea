import numpy as np
import pytest

from mulcon import Session
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.errors import MulconError
from mulcon.io.access import FileAccess
from mulcon.io.tables.response import read_response
from mulcon.model.systems.measured import MeasuredSystem
from tests.benchmarks.measured import classify_measured_verdict
from tests.support.designs import make_design
from tests.support.measuring import (
    MEASUREMENT_FREQUENCIES,
    evaluate_wood_berry,
    format_response_csv,
    to_measured_design,
)
from tests.support.running import approx_all_printed, list_values, run_for_data, run_for_error

FEW_FREQUENCIES = np.geomspace(0.01, 2, 6)
CANONICAL_TABLE = format_response_csv(FEW_FREQUENCIES)
DECIBEL_PARTS = (
    ("G{}{} (dB)", lambda g: 20 * np.log10(abs(g))),
    ("G{}{} phase", lambda g: np.degrees(np.angle(g))),
)
POLAR_PARTS = (("|g{}_{}|", abs), ("arg(g{}_{}) [rad]", np.angle))


@pytest.fixture
def write_and_load(tmp_path):
    def write_file(text, name="column.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return f"load '{tmp_path / name}'; "

    return write_file


def test_reference_margins_and_gains(write_and_load):
    result = Session().run(write_and_load(format_response_csv()) + "k2 0.56 -0.085; margins")
    assert list_values(result.data, "gm") == approx_all_printed("3.608 3.255")
    assert list_values(result.data, "pm") == approx_all_printed("63.82 none")
    assert "assumes that the plant has no unstable poles" in result.warnings[0]
    assert list_values(
        run_for_data(write_and_load(format_response_csv()) + "tune gm 3 4"), "kp", "controllers"
    ) == approx_all_printed("0.6787 -0.0664")
    assert (
        run_for_data(write_and_load(format_response_csv()) + "k2 2.05 -0.085; stability")["unstable_poles"]
        == 2
    )


@pytest.mark.parametrize(
    ("w", "message"),
    [
        (MEASUREMENT_FREQUENCIES[MEASUREMENT_FREQUENCIES < 0.3], "where the data end"),
        (MEASUREMENT_FREQUENCIES[::40], "too sparse"),
        (MEASUREMENT_FREQUENCIES[MEASUREMENT_FREQUENCIES > 0.1], "where the data begin"),
    ],
)
def test_insufficient_data_give_no_verdict_or_margins(write_and_load, w, message):
    result = Session().run(write_and_load(format_response_csv(w)) + "loop 1 pi 0.5 9; k2 _ -0.085; margins")
    assert result.data["verdict"] == "unknown" and list_values(result.data, "gm") == [None, None]
    assert message in result.warnings[0]


def test_gain_margin_beyond_data_is_lower_bound(write_and_load):
    actual = run_for_data(
        write_and_load(format_response_csv(MEASUREMENT_FREQUENCIES[MEASUREMENT_FREQUENCIES < 1.2]))
        + "k2 0.3 -0.05; margins"
    )
    expected = list_values(run_for_data("load wood-berry; k2 0.3 -0.05; margins"), "gm")
    assert list_values(actual, "gm") == [None, pytest.approx(expected[1], rel=1e-3)]
    assert 0.7 * expected[0] < actual["loops"][0]["gm_least"] < expected[0]


@pytest.mark.parametrize(
    ("plant", "gains"),
    [
        ("exp(-s)/(s-0.5)", (0.4, 0.8, 1.4)),
        ("exp(-s)/s", (-0.1, 1.5, 1.7)),
        ("(s+0.1)/(s^2(s+1)^2)", (0.5, 3)),
        ("[1/s, 0.2/(s+1); 0.3/s, 1/(s+1)^3]", (1, 20)),
    ],
)
def test_unstable_and_integrating_verdicts_match_model(plant, gains):
    for gain in gains:
        design = make_design(plant)
        design = design.with_gains([gain] * design.size)
        actual, expected = (
            assess_stability(to_measured_design(design, np.geomspace(1e-3, 100, 700)).loop),
            assess_stability(design.loop),
        )
        assert (actual.kind, actual.unstable_poles) == (expected.kind, expected.unstable_poles)


@pytest.mark.parametrize(
    ("quality", "decided_seeds"), [("noisy", {0, 2, 3, 5, 8, 12}), ("sparse", {3, 8, 12}), ("short", set())]
)
def test_poor_data_give_correct_or_unknown_verdict(quality, decided_seeds):
    for seed in (0, 2, 3, 5, 8, 12, 26):
        assert classify_measured_verdict(seed, quality) == ("right" if seed in decided_seeds else "unknown")


def test_unstable_poles_must_be_declared(write_and_load):
    s = 1j * MEASUREMENT_FREQUENCIES[:, None, None] * 10
    write_and_load(format_response_csv(10 * MEASUREMENT_FREQUENCIES, 1 / (s - 1)))
    assert (
        run_for_data(write_and_load("data: column.csv", "p.yaml") + "k2 3; stability")["verdict"] == "unknown"
    )
    assert (
        run_for_data(write_and_load("data: column.csv\nunstable_poles: 1", "p.yaml") + "k2 3; stability")[
            "verdict"
        ]
        == "stable"
    )


@pytest.mark.parametrize(
    "text",
    [
        format_response_csv(FEW_FREQUENCIES, first="Frequency (Hz)", parts=DECIBEL_PARTS, factor=0.5 / np.pi),
        format_response_csv(FEW_FREQUENCIES, first="ω [rad/s]", parts=POLAR_PARTS),
        format_response_csv(FEW_FREQUENCIES[::-1]),
        "Column test, 3 May\n\n" + CANONICAL_TABLE.upper().replace("\n", "\n,,,\n"),
        "sep=;\n" + CANONICAL_TABLE.replace(",", ";").replace(".", ","),
        "# " + CANONICAL_TABLE.replace(",", "\t").replace("-", "−"),
        CANONICAL_TABLE.replace(",", "   "),
        "".join(
            '"' + line.replace(",", '"|"').replace(".", ",").replace("|", ",") + '"\n'
            for line in CANONICAL_TABLE.split()
        ),
        "".join(f"{n or ''},{line},\n" for n, line in enumerate(CANONICAL_TABLE.split())),
        CANONICAL_TABLE + CANONICAL_TABLE.split()[1] + "\n0" + ",1" * 8,
    ],
)
def test_table_format_variants(text):
    actual = read_response(text, "t.csv", "")
    assert actual.w == pytest.approx(FEW_FREQUENCIES, rel=1e-12) and actual.values == pytest.approx(
        evaluate_wood_berry(FEW_FREQUENCIES), rel=1e-12
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(write_and_load, encoding):
    text = ("Mesuré à 20 °C\n" + CANONICAL_TABLE).replace("\n", "\r\n")
    assert run_for_data(write_and_load(text.encode(encoding)) + "response 0.1") == run_for_data(
        write_and_load(CANONICAL_TABLE) + "response 0.1"
    )


def test_hertz_convert_to_plant_time_unit():
    text = format_response_csv(FEW_FREQUENCIES, first="f_hz")
    assert read_response(text, "", "min").w == pytest.approx(FEW_FREQUENCIES * 2 * np.pi * 60)
    assert read_response(text, "", "").time_unit == "s"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("w,", "frequency,", "rad or Hz"),
        ("g12_re", "g12_ree", "'g12_ree' is not understood"),
        ("g12_re", "g11_re", "repeats"),
        ("g12_re", "note", "g12 has only its 'im'"),
        ("g12_re", "g112_re", "which output and input"),
        ("_re", "_mag", "Each entry needs"),
        ("\n0.01,", "\nlow,", "column.csv:2: 'low' is not a finite number"),
        ("\n0.01,", "\ninf,", "not a finite number"),
        ("\n0.01,", "\n0,01,", "10 values"),
        ("\n0.01,", '\n"1,234",', "different decimal marks"),
        ("\n0.01,", "\n2.0,", "line 2 too"),
        ("\n0.01,", "\n-1,", "a frequency must be"),
        (CANONICAL_TABLE.split()[0], "", "no header"),
    ],
)
def test_invalid_table_is_refused(write_and_load, old, new, message):
    assert message in run_for_error(write_and_load(CANONICAL_TABLE.replace(old, new)))


def test_ambiguous_phase_and_negative_magnitude_are_refused(write_and_load):
    assert "radians" in run_for_error(
        write_and_load(
            format_response_csv(FEW_FREQUENCIES, parts=(("g{}{}_mag", abs), ("g{}{}_phase", np.angle)))
        )
    )
    assert "decibels" in run_for_error(
        write_and_load(
            format_response_csv(FEW_FREQUENCIES, parts=(("g{}{}_mag", DECIBEL_PARTS[0][1]), DECIBEL_PARTS[1]))
        )
    )


def test_saved_design_stores_data_exactly(write_and_load, tmp_path):
    first, second = Interpreter(), Interpreter()
    first.run_or_raise(
        Script(
            write_and_load(format_response_csv(FEW_FREQUENCIES, first="f_hz", parts=DECIBEL_PARTS))
            + f"save '{tmp_path}/d.yaml'"
        )
    )
    (tmp_path / "column.csv").unlink()
    second.run_or_raise(Script(f"load '{tmp_path}/d.yaml'"))
    before, after = first.design.plant, second.design.plant
    assert (before.g.w == after.g.w).all() and (before.g.values == after.g.values).all()
    assert after.time_unit == "s"


def test_safe_confines_referenced_table(write_and_load, tmp_path):
    write_and_load(CANONICAL_TABLE)
    (inner := tmp_path / "inner").mkdir()
    (inner / "p.yaml").write_text("data: ../column.csv")
    assert Interpreter().run_or_raise(Script("load p.yaml", directory=inner)).data["outputs"] == ["y1", "y2"]
    with pytest.raises(MulconError, match="--safe"):
        Interpreter(access=FileAccess(inner)).run_or_raise(Script("load p.yaml", directory=inner))


@pytest.mark.parametrize("command", ["step", "poles", "zeros", "adga", "srd", "rlocus", "lag"])
def test_model_only_commands_are_refused(write_and_load, command):
    assert "needs a model" in run_for_error(write_and_load(CANONICAL_TABLE) + command)


def test_frequencies_are_limited_to_data(write_and_load):
    assert "measured only from 0.01 to 2" in run_for_error(write_and_load(CANONICAL_TABLE) + "response 3")
    assert run_for_data(write_and_load(CANONICAL_TABLE) + "freq 1e-5 100") == {"low": 0.01, "high": 2}


@pytest.mark.parametrize(
    ("plant", "gains"),
    [
        ("(s+0.3)/((s^2+1.21)(s+5))", (-0.5, 2)),
        ("exp(-s)/(s^2+0.0001s+1.21)", (-0.1, 0.00005, 0.1)),
        ("[1/(s^2+1.21) + 1/(s+1), 2/(s^2+1.21); 1/(s^2+1.21), 2/(s^2+1.21) + 1/(s+2)]", (-0.2, 1)),
        ("[1/s + 1/(s+1), 2/s; 1/s, 2/s + 1/(s+2)]", (-0.1, 1)),
        ("[(s+0.3)/s^2 + 1/(s+1), 0.6/s^2; 0.3/s^2, 0.6/s^2 + 1/(s+2)]", (-0.1, 5)),
        ("1/((s+1e-6)(s+1))", (1,)),
        ("6/(s+1) - 0.0005/s", (0.1,)),
    ],
)
def test_resonant_and_shared_pole_verdicts_match_model(plant, gains):
    for gain in gains:
        design = make_design(plant)
        design = design.with_gains([gain] * design.size)
        actual, expected = (
            assess_stability(to_measured_design(design, np.geomspace(1e-3, 100, 500)).loop),
            assess_stability(design.loop),
        )
        assert (actual.kind, actual.unstable_poles) == (expected.kind, expected.unstable_poles)


def test_outlier_is_not_resonance():
    values = evaluate_wood_berry()
    values[250] *= 3
    assert (
        not len(MeasuredSystem(MEASUREMENT_FREQUENCIES, values).undamped_poles)
        and len(MeasuredSystem(MEASUREMENT_FREQUENCIES, values).corner_roots) == 3
    )


def test_undersampled_resonance_gives_unknown_verdict():
    assert classify_measured_verdict(136, "sparse") == "unknown"
