"""Plant files with editor artefacts, beyond the size limits, and with random mutations."""

import json
import random

import numpy as np
import pytest
import yaml
from scipy import io, sparse

from mulcon import MulconError, Session
from mulcon.errors import InternalError
from mulcon.io.access import list_bundled_files
from tests.support.measuring import format_response_csv
from tests.support.running import run_for_data, run_for_error

PLANT = """name: pair
time_unit: min
inputs: [a, b]
G:
  - ["2exp(-3s)/(s^2+2s+1)", "-1e-1/(s+1)"]
  - [0, 1/(2s+1)]
"""
STATES = {"A": [[-1.0, 0.5], [0, -2]], "B": [[1.0], [3]], "C": [[1.0, 0.25]], "D": [[0.1]]}


def load_response(path, content=None):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return run_for_data(f"load '{path}'; response 0.7")["G"]


@pytest.mark.parametrize(
    "content",
    [
        PLANT.upper(),
        PLANT.lower().replace("time_unit", "Time Unit"),
        PLANT.replace("  - ", "\t-\t"),
        PLANT.replace(" ", "\u00a0").replace("-", "−"),
        PLANT.replace('["', "[“").replace(', "', ", “").replace('"', "”"),
        PLANT.replace("^2", "²").replace("exp(-3s)", "·𝑒^(–3𝑠)"),
        ("\ufeff\ufeff" + PLANT.replace("\n", "\r\r\n") + "\x1a"),
        ("# Lösung\n" + PLANT).encode("cp1252"),
        PLANT.encode("utf-16-le"),
        f"```yaml\n{PLANT}```\n",
        PLANT.replace("(2s+1)", "（２s＋１）"),
        json.dumps({**yaml.safe_load(PLANT), "title": "\U0001f52c"}, indent="\t"),
    ],
)
def test_editor_variants_give_same_plant(tmp_path, content):
    assert load_response(tmp_path / "odd.yaml", content) == load_response(tmp_path / "clean.yaml", PLANT)


def test_model_form_disambiguates_d(tmp_path):
    path = tmp_path / "p.yaml"
    expected = 2 + 1 / (0.7j + 1)
    for text in ("a: -1\nb: 1\nc: 1\nd: 2", "n: 2s+3\nD: s+1"):
        assert load_response(path, text) == [[pytest.approx([expected.real, expected.imag])]]


@pytest.mark.parametrize(
    ("extra", "message"), [("g: 1", "given twice"), ("Name: x", "given twice"), ("ouputs:", "'outputs'")]
)
def test_misspelt_or_repeated_key_is_refused(tmp_path, extra, message):
    (tmp_path / "p.yaml").write_text(PLANT + extra)
    assert message in run_for_error(f"load '{tmp_path}/p.yaml'")


def test_commands_pasted_from_a_pdf():
    pasted = (
        "LOAD “wood-berry”; col 2 −= −0.5×col 1; loop ‘top’ pi 5e−1 10; k2 _ –0.05; expect gm 1 ≥ 2; show"
    )
    assert run_for_data(pasted) == run_for_data(
        "load wood-berry; col 2 += 0.5*col 1; loop 1 pi 0.5 10; k2 _ -0.05; show"
    )


def test_saved_name_is_not_normalized(tmp_path):
    (tmp_path / "p.yaml").write_text('name: "“a\\u00a0b”"\nG: 1', encoding="utf-8")
    assert (
        run_for_data(f"load '{tmp_path}/p.yaml'; save '{tmp_path}/d.yaml'; load '{tmp_path}/d.yaml'")["name"]
        == "“a\u00a0b”"
    )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("p.npz", lambda path: np.savez(path, **STATES)),
        ("p.npz", lambda path: np.savez(path, a=STATES["A"], b=[1, 3], c=[1, 0.25], d=0.1, other=[1])),
        (
            "p.MAT",
            lambda path: io.savemat(path, {**STATES, "A": sparse.csc_matrix(STATES["A"]), "Ts": 0}, False),
        ),
        ("p.mat", lambda path: io.savemat(path, {"sys": STATES})),
    ],
)
def test_binary_state_space(tmp_path, name, write):
    write(tmp_path / name)
    a, b, c, d = map(np.array, STATES.values())
    expected = (c @ np.linalg.solve(0.7j * np.eye(2) - a, b) + d).item()
    assert load_response(tmp_path / name) == [[pytest.approx([expected.real, expected.imag])]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.array([{}], object)}, "cannot be read"),
        ({"A": 1j * np.eye(2)}, "real, finite"),
        ({"B": np.ones((3, 1))}, "B has 3 rows"),
        ({"E": 2 * np.eye(2)}, "descriptor"),
        ({"B": np.zeros((5000, 1))}, "at most 1000"),
    ],
)
def test_invalid_binary_file_is_refused(tmp_path, changes, message):
    np.savez(tmp_path / "p.npz", **{**STATES, **changes})
    assert message in run_for_error(f"load '{tmp_path}/p.npz'")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.yaml", "A: [[" + "0, " * 5000 + "]]", "at most 1000 entries"),
        ("p.yaml", "G: [[" + "1, " * 101 + "]]", "at most 100 inputs"),
        ("p.yaml", "G: '[" + "1 " * 101 + "]'", "at most 100"),
        ("p.yaml", "G: " + "[" * 5000, "nest"),
        ("p.yaml", "G: 1/(s+1)^100000", "200"),
        ("p.yaml", "G: " + "1+" * 50_000 + "1", "at most"),
        (
            "p.yaml",
            "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(12)),
            "aliases",
        ),
        ("p.csv", "w,re,im\n" + "1,1,1\n" * 500_000, "200,000 rows"),
        ("p.yaml", f"G: '[{'1 ' * 10}]/(s+1)^200'", "multiplicity of at most 60, not 200"),
        ("p.xlsx", "PK", "as CSV"),
    ],
    ids=lambda value: value[:12],
)
def test_size_limits(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    assert message in run_for_error(f"load '{tmp_path / name}'")


MUTATION_FRAGMENTS = [
    *"[]{}:,;-\"'*&!|>#\n\t .e0²“\0",
    "1e999",
    "1e-320",
    "nan",
    "\n  - ",
    "data",
    "lag",
    "dt: 1",
    "z",
    "*a",
]


def mutate_text(rng, text):
    for _ in range(rng.randint(1, 3)):
        offset = rng.randrange(len(text) + 1)
        text = (
            text[:offset]
            + rng.choice([*MUTATION_FRAGMENTS, ""])
            + text[offset + rng.choice([0, 0, 1, 3, 20]) :]
        )
    return text


def create_sample_files(directory):
    (directory / "t.csv").write_text(format_response_csv(np.array([0.1, 0.2, 0.3, 0.4])))
    Session().run(
        f"load '{directory}/t.csv'; loop 1 leadlag 1 2 3; post 2 1; freq 0.1 0.2; save '{directory}/d.yaml'"
    )
    texts = [
        PLANT,
        str(STATES),
        "N: [s+1, 2]\nd: s^2+s+1",
        "lag: [[[1]], [[2]]]",
        (directory / "d.yaml").read_text(),
    ]
    texts += [list_bundled_files("plants")[name].read_text() for name in ("reactor", "evaporator")]
    Session().run(f"load wood-berry; loop 1 pid 1 2 3; sample 1; save '{directory}/d.yaml'")
    return [("p.yaml", text) for text in (*texts, (directory / "d.yaml").read_text())] + [
        ("p.csv", (directory / "t.csv").read_text())
    ]


def measure_refusal_rate(directory, seed, count):
    """Return the fraction of `count` mutated inputs that is refused. Any other exception propagates."""
    rng, originals, refusal_count = random.Random(seed), create_sample_files(directory), 0
    for _ in range(count):
        name, text = rng.choice(originals)
        (directory / name).write_text(text := mutate_text(rng, text), encoding="utf-8")
        try:
            Session().run(f"load '{directory / name}'; show plant")
        except MulconError as error:
            assert not isinstance(error, InternalError), (text, error.__cause__)
            refusal_count += 1
    return refusal_count / count


def test_mutated_files_load_or_are_refused(tmp_path):
    assert 0.3 < measure_refusal_rate(tmp_path, 0, 200) < 0.95
