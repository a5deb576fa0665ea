import numpy as np
import pytest
from pytest import approx

from mulcon import Session
from tests.support.running import parse_complex_pairs, run_for_data, run_for_error


@pytest.fixture
def write_and_load(tmp_path):
    def write_file(content, name="p.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return f"load '{tmp_path / name}'; "

    return write_file


@pytest.mark.parametrize(
    "content",
    [
        "G: [['2exp(-0.5s)/(s+1e-3)']]",
        "G: 2e^(-0.5s)/(s+0.001)\nGL:",
        '{\n\t"G": [["2*exp(-0.5*s)/(s+1e-3)"]], "format": 1}',
        "A: [[-1e-3]]\nB: [[2]]\nC: [[1]]\ninput_delays: [0.2]\noutput_delays: 0.3",
        "A: '[-1e-3 0; 0 -1]'\nB: [1, 1]\nC: [2, 0]\nD: 0\ninput_delays: 0.5",
        "title: Größe\r\nG: 2exp(-0.5s)/(s+1e-3)\r\n".encode("utf-16"),
        "title: Größe\nG: 2exp(-0.5s)/(s+1e-3)".encode("cp1252"),
        "G: 2exp(-0.5s)/(s+1e-3)".encode("utf-8-sig"),
    ],
)
def test_forms_of_one_plant(write_and_load, content):
    assert parse_complex_pairs(run_for_data(write_and_load(content) + "response 2")["G"]) == approx(
        2 * np.exp(-1j) / (2j + 1e-3)
    )


@pytest.mark.parametrize(
    "content",
    [
        "dt: 0.5\nG: 2/(z(z-0.8))",
        "dt: 0.5\nN: 2\nd: z^2-0.8z",
        "dt: 0.5\nA: 0.8\nB: 2\nC: 1\ninput_delays: 0.5",
    ],
)
def test_forms_of_one_discrete_plant(write_and_load, content):
    z = np.exp(1j)
    assert parse_complex_pairs(run_for_data(write_and_load(content) + "response 2")["G"]) == approx(
        2 / (z * (z - 0.8))
    )


def test_names_are_not_coerced(write_and_load):
    data = run_for_data(
        write_and_load("name: 010\ninputs: [no]\noutputs: ['[/bold]']\nloads: [1e3]\nG: 1\nGL: 2") + "\n"
    )
    assert data == {"name": "010", "inputs": ["no"], "outputs": ["[/bold]"], "loads": ["1e3"]}


def test_hidden_unstable_mode_makes_loop_unstable(write_and_load):
    session = Session()
    result = session.run(write_and_load("A: [[-1, 0], [0, 2]]\nB: [1, 0]\nC: [1, 1]") + "poles")
    assert result.data["poles"] == [[-1, 0]]
    assert "1 hidden mode (2.000)" in result.warnings[0]
    assert session.run("stability").data["verdict"] == "unstable"
    assert "mode at s = 2.000" in session.run("next").data["advice"][-1]


@pytest.mark.parametrize("n", ["s-1", "'[s-1, 0; 0, 0]'"])
def test_cancelled_unstable_root_is_hidden_mode(write_and_load, n):
    session = Session()
    assert "mode at s = 1.000" in session.run(write_and_load(f"N: {n}\nd: (s-1)(s+2)")).warnings[0]
    assert session.run("stability").data["unstable_poles"] == 1
    assert session.run("poles").data["poles"] == [[approx(-2), 0]]


@pytest.mark.parametrize(
    "matrix", ["[1/(s-1), 1/(s-1.001); 0, 1/(s+1)]", "[1/(s-1), 2/(s-1); 1/(s-1), 2.01/(s-1)]"]
)
def test_nearly_coincident_unstable_poles_warn(matrix):
    assert "nearly coincide" in Session().run(f"plant {matrix}").warnings[0]
    assert not Session().run("plant [1/(s-1), 0; 0, 1/(s-1)]").warnings


def test_non_square_plant_requires_k1(write_and_load):
    plant = write_and_load("G: '[1/(s+1), 2/(s+1), 3/(s+1)]'")
    assert "needs a K1" in run_for_error(plant + "margins")
    assert run_for_data(plant + "k1 [1; 1; 1]; poles closed")["poles"] == [[approx(-7), 0]]
    assert run_for_data(plant + "pair 2; poles closed")["poles"] == [[approx(-3), 0]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("- 1", "must consist of 'key: value'"),
        ("name: x", "there is no model"),
        ("G: 1\nA: 1", "more than one form"),
        ("G: 1\nB: 1", "p.yaml:2: 'B' does not go with 'G'"),
        ("A: 1\nB: 1", "needs 'C'"),
        ("G: 1\nimputs: [a]", "Did you mean 'inputs'?"),
        ("G: 1\nG: 2", "p.yaml:2: 'G' is given twice"),
        ("G:\n - [1, 2]\n - [3]", "p.yaml:3: row 2 of G is 1 long"),
        ("G:\n - ['1/(s+1)']\n - ['1/(s+x)']", "p.yaml:3: unknown name 'x'"),
        ("G: [[1]", "not valid YAML"),
        ("G: 1\ninputs: [a, b]", "2 inputs are named, but the model has 1"),
        ("G: [[1, 2]]\ninputs: [a, A]", "different names"),
        ("G: 1\nGL: [[1], [2]]", "GL has 2 rows"),
        ("G: 1/(z-1)", "needs a sampling period"),
        ("G: 1/s\ndt: 1", "is in s"),
        ("G: 1\ndt: 0", "above zero"),
        ("G: 1\nformat: 2", "format 2 is not known"),
        ("A: [[1, 2]]\nB: 1\nC: 1", "A has 2 columns, but needs 1"),
        ("A: .nan\nB: 1\nC: 1", "unexpected"),
        ("A: [[s]]\nB: 1\nC: 1", "plain numbers"),
        ("A: 1\nB: 1\nC: 1\ninput_delays: -1", "none of them negative"),
        ("N: 1\nd: 0", "not zero"),
        ("G: " + "[" * 50, "nested more than"),
        ("G: " + "[" * 50_000, "nest"),
        ("G: &a [*a]", "not defined"),
        (
            "a: &a [1,1,1,1,1,1,1,1,1]\n"
            + "".join(f"{q}: &{q} [{f'*{p},' * 9}]\n" for p, q in zip("abcdefg", "bcdefgh")),
            "aliases repeat",
        ),
        (b"\x89PNG\x00\x01", "not a text file"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_invalid_file_is_refused(write_and_load, content, cause):
    assert cause in run_for_error(write_and_load(content))
