"""Plants in saved workspaces: .mat files of each format, with objects, and Octave's text."""

import random
import struct
import sys
import zlib

import numpy as np
import pytest
from scipy import io

from mulcon import MulconError
from mulcon.io.loader import load_design

S = 0.3j
Z = np.exp(0.5 * S)
LAG = 10 / ((S + 1) * (0.1 * S + 1))
STATES = {"A": np.array([[-1.0, 0], [10, -10]]), "B": np.array([[10.0], [0]]), "C": np.array([[0.0, 1]])}


def create_cell(*values):
    cells = np.empty((1, 1), object)
    cells[0, 0] = np.array([values])
    return cells


def make_object(properties, class_name):
    return pytest.importorskip("matio.utils").MatlabOpaque(properties, class_name)


def save_to_mat(path, variables, version="v7"):
    pytest.importorskip("matio").save_to_mat(path, variables, version=version)


def create_lti_object(kind, period=0.0, delay=0.0, internal=0.0, time_unit="minutes", **data):
    """An object laid out as the Control System Toolbox saves it."""
    delays = {"Input": np.array([[delay]]), "Output": np.zeros((1, 1)), "Internal": np.array([[internal]])}
    inner = make_object({**data, "Delay": delays, "Ts": np.array([[period]])}, f"ltipack.{kind}data")
    return make_object({"Data_": inner, "TimeUnit_": time_unit}, kind)


def create_ss_object(**options):
    return create_lti_object(
        "ss",
        **{key.lower(): value for key, value in STATES.items()},
        d=np.zeros((1, 1)),
        e=np.zeros((0, 0)),
        **options,
    )


def assert_response(path, expected):
    plant = load_design(path).plant
    np.testing.assert_allclose(plant.g.evaluate(np.array([S]))[0], [[expected]], rtol=1e-12)
    return plant


def load_for_error(path):
    with pytest.raises(MulconError) as error:
        load_design(path)
    return str(error.value)


@pytest.mark.parametrize(
    ("variables", "expected", "used_names", "warning"),
    [
        ({"num": 10, "den": [0.1, 1.1, 1]}, LAG, "num and den", ""),
        ({"sys": {**STATES, "IODelay": 2}, "options": {"x": 1}}, LAG * np.exp(-2 * S), "sys.IODelay", ""),
        ({"A": 0.5, "B": 1, "C": 1, "Ts": 0.5, "InputDelay": 3}, Z**-3 / (Z - 0.5), "Ts and InputDelay", ""),
        ({"A": 0.5, "B": 1, "C": 1, "dt": 0.5, "input_delays": 1.5}, Z**-3 / (Z - 0.5), "dt", ""),
        ({"A": 1.5, "B": 1, "C": 1, "Ts": 0.5}, 1 / (Z - 1.5), "Ts", "Ts was taken to be"),
        ({"A": -0.5, "B": 1, "C": 1, "Ts": 0.5, "IODelay": 0}, 1 / (Z + 0.5), "Ts", ""),
        ({"sys": {"A": -0.5, "B": 1, "C": 1, "Ts": 0.5}}, 1 / (Z + 0.5), "sys.Ts", ""),
        ({"num": 10, "den": [0.1, 1.1, 1], "K": {"num": 1, "den": [1, 0]}}, LAG, "num and den", "not K"),
        ({"a": {"b": {"c": {"d": {"e": {"G": STATES}}}}, "K": STATES}}, LAG, "a.b.c.d.e.G.A", "not a.K"),
        ({**STATES, "ts": 4, "e": [1j, 2]}, LAG, "A, B and C", "ts was not taken"),
        ({**STATES, "d": 0.5}, LAG, "A, B and C", "d was not taken"),
    ],
)
def test_plain_variables(tmp_path, variables, expected, used_names, warning):
    io.savemat(path := tmp_path / "workspace", variables, appendmat=False, do_compression=True)
    plant = assert_response(path, expected)
    assert used_names in plant.notes[0]
    assert warning in plant.warnings[0] if warning else not plant.warnings


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_objects(tmp_path, version):
    path = tmp_path / "p.mat"
    for model, expected in [
        (create_ss_object(delay=2.0), LAG * np.exp(-2 * S)),
        (
            create_lti_object("tf", 0.5, 3.0, num=create_cell(0.0, 1), den=create_cell(1, -0.5)),
            Z**-3 / (Z - 0.5),
        ),
        (create_lti_object("zpk", z=create_cell(), p=create_cell(-1.0, -10), k=np.array([[100.0]])), LAG),
    ]:
        save_to_mat(path, {"mine": model, "x": np.ones((1, 1))}, version=version)
        assert assert_response(path, expected).time_unit == "min"
    save_to_mat(path, {"sys": create_ss_object(internal=1.0)}, version=version)
    assert "G = tf(sys)" in load_for_error(path)
    identified = make_object({"x": np.ones((1, 1))}, "idtf")
    save_to_mat(path, {"m": identified}, version=version)
    assert "tfdata(m)" in load_for_error(path)
    save_to_mat(path, {"m": identified, **STATES}, version=version)
    assert_response(path, LAG)


@pytest.fixture
def without_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    monkeypatch.setitem(sys.modules, "h5py", None)


def write_subsystem_file(path):
    """Write STATES, then the array of bytes in which MATLAB keeps the data of a file's objects."""
    io.savemat(path, {"x": np.zeros((1, 8), np.uint8)})
    subsystem = path.read_bytes()[128:]
    io.savemat(path, STATES)
    content = path.read_bytes()
    path.write_bytes(content[:116] + struct.pack("<Q", len(content)) + content[124:] + subsystem)


def write_nested_object_file(path):
    nested = io.matlab.MatlabObject(np.array([[(1.0,)]], [("delay", object)]), "ss")
    io.savemat(path, {**STATES, "session": {"run": {"G": nested}}}, do_compression=True)


def write_hdf5_header(path):
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(512))


@pytest.mark.usefixtures("without_extra")
@pytest.mark.parametrize("write", [write_subsystem_file, write_nested_object_file, write_hdf5_header])
def test_missing_extra_gives_install_command(tmp_path, write):
    write(path := tmp_path / "p.mat")
    assert 'pip install ".[matlab]"' in load_for_error(path)


@pytest.mark.usefixtures("without_extra")
@pytest.mark.parametrize("file_format", ["4", "5"])
def test_plain_file_needs_no_extra(tmp_path, file_format):
    io.savemat(path := tmp_path / "p.mat", STATES, format=file_format)
    assert_response(path, LAG)


def test_matrices_never_replace_an_object_with_a_delay(tmp_path, monkeypatch):
    path = tmp_path / "p.mat"
    for name in ("G", "mine"):
        save_to_mat(path, {name: create_ss_object(internal=1.0), **STATES})
        assert ("internal delays" if name == "G" else "several models") in load_for_error(path)
    save_to_mat(path, {"G": create_ss_object(delay=2.0), **STATES})
    assert_response(path, LAG * np.exp(-2 * S))
    monkeypatch.setitem(sys.modules, "matio", None)
    assert "'matlab' extra" in load_for_error(path)


@pytest.mark.parametrize(
    ("frequency_unit", "time_unit", "expected_factor", "expected_unit"),
    [
        ("Hz", "minutes", 120 * np.pi, "min"),
        ("kHz", "", 2e3 * np.pi, "s"),
        ("MHz", "milliseconds", 2e3 * np.pi, "ms"),
        ("GHz", "nanoseconds", 2 * np.pi, "ns"),
        ("rpm", "seconds", np.pi / 30, "s"),
        ("rad/s", "hours", 3600, "h"),
        ("rad/TimeUnit", "weeks", 1, "weeks"),
        ("rad/year", "months", 1 / 12, "months"),
        ("cycles/week", "days", 2 * np.pi / 7, "d"),
    ],
)
def test_frequency_units_are_converted(tmp_path, frequency_unit, time_unit, expected_factor, expected_unit):
    f = np.geomspace(1, 100, 5)
    data = {"Response": 1 / (0.1j * f[None, None] + 1), "Frequency": f[:, None], "FreqUnits": frequency_unit}
    save_to_mat(tmp_path / "p.mat", {"G": create_lti_object("frd", time_unit=time_unit, **data)})
    plant = load_design(tmp_path / "p.mat").plant
    assert plant.g.w == pytest.approx(expected_factor * f) and plant.time_unit == expected_unit


def test_discrete_response_keeps_its_period(tmp_path):
    w, path = np.geomspace(0.01, 2 * np.pi, 100), tmp_path / "p.mat"
    response = 1 / (np.exp(0.5j * w) - 0.5)
    io.savemat(path, {"w": w, "H": response, "Ts": 0.5})
    assert load_design(path).plant.g.period == 0.5
    data = {"Response": response[None, None], "Frequency": w[:, None], "FreqUnits": "rad/TimeUnit"}
    save_to_mat(path, {"G": create_lti_object("frd", period=0.5, delay=2.0, **data)})
    g = load_design(path).plant.g
    assert g.period == 0.5 and g.values.ravel() == pytest.approx(response * np.exp(-1j * w))


def test_nested_response_is_preferred_to_a_controller(tmp_path):
    w, path = np.geomspace(0.1, 10, 5), tmp_path / "p.mat"
    response = 1 / (1j * w + 1)
    controller = {"frf": 1 + 1 / (1j * w), "num": [1, 1], "den": [1, 0]}
    io.savemat(path, {"session": {"w": w, "P": {"frf": response}, "C": controller}})
    assert load_design(path).plant.g.values.ravel() == pytest.approx(response)
    io.savemat(path, {"session": {"w": w, "rig": {"frf": response}, "C": controller}})
    assert "several models: session.rig and session.C" in load_for_error(path)
    io.savemat(path, {"session": {"rig": {"frf": response}, "C": controller}})
    assert "may be in session.rig.frf" in load_for_error(path)
    io.savemat(path, {"w": w, "H1": response, "H2": 2 * response})
    assert "several responses at w: H1, H2" in load_for_error(path)


def test_period_is_refused_if_the_poles_may_be_continuous(tmp_path):
    io.savemat(tmp_path / "p.mat", {"A": -0.06, "B": 1, "C": 1, "Ts": 1})
    assert "Ts may be this model's sampling period" in load_for_error(tmp_path / "p.mat")


def test_measured_response(tmp_path):
    w = np.geomspace(0.1, 10, 5)
    values = 1 / (1j * w + 1)
    measured = create_lti_object(
        "frd", Response=values[None, None], Frequency=w[:, None] / 2 / np.pi, FreqUnits="cycles/TimeUnit"
    )
    for variables in ({"w": w, "H": values}, {"data": measured}):
        save_to_mat(tmp_path / "p.mat", variables, version="v7")
        g = load_design(tmp_path / "p.mat").plant.g
        assert g.w == pytest.approx(w) and g.values.ravel() == pytest.approx(values)


def test_octave_text_format(tmp_path):
    def format_variable(name, *values):
        header = f"# name: {name}\n# type: matrix\n# rows: 1\n# columns: {len(values)}\n"
        return header + " ".join(map(str, values)) + "\n\n"

    other = "# name: o\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n" + format_variable("den", 1, 2)
    (tmp_path / "p.mat").write_text(
        "# Created by Octave\n" + format_variable("den", 0.1, 1.1, 1) + other + format_variable("num", 10)
    )
    assert_response(tmp_path / "p.mat", LAG)


def test_decompression_limits(tmp_path, monkeypatch):
    path = tmp_path / "p.mat"
    io.savemat(path, {"x": create_cell(1.0)})
    plain = path.read_bytes()
    path.write_bytes(plain[:160] + struct.pack("<ii", 40_000, 40_000) + plain[168:])
    assert "larger than its data" in load_for_error(path)
    monkeypatch.setattr("mulcon.io.matlab.binary.MAX_UNPACKED_BYTES", 10_000)
    packed = zlib.compress(bytes(20_000))
    path.write_bytes(plain[:128] + struct.pack("<II", 15, len(packed)) + packed)
    assert "unpacks to more" in load_for_error(path)


def test_hdf5_with_huge_or_external_data_is_refused(tmp_path):
    h5py = pytest.importorskip("h5py")
    save_to_mat(path := tmp_path / "p.mat", STATES, version="v7.3")
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", (10**5, 10**5), float, chunks=True)
    assert "unpacks to more" in load_for_error(path)
    with h5py.File(path, "a") as file:
        del file["huge"]
        file["other"] = h5py.ExternalLink("elsewhere.mat", "/A")
    assert "other files" in load_for_error(path)


def measure_refusal_rate(directory, seed, count):
    """Return the fraction of `count` mutated inputs that is refused. Any other exception propagates."""
    rng, refusal_count, path = random.Random(seed), 0, directory / "p.mat"
    io.savemat(path, {"sys": STATES, "num": create_cell(1.0), "name": "x"})
    original = path.read_bytes()
    for _ in range(count):
        content = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            content[rng.randrange(128, len(content))] = rng.choice([0, 1, 2, 8, 14, 127, 255])
        path.write_bytes(content)
        try:
            load_design(path)
        except MulconError:
            refusal_count += 1
    return refusal_count / count


def test_damaged_files_are_read_or_refused(tmp_path):
    assert 0.2 < measure_refusal_rate(tmp_path, 0, 200) < 0.95
