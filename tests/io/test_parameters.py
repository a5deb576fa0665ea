"""A matrix with parameters has the entries that it would have with numbers."""

import pickle

import numpy as np
import pytest

import mulcon

DECLARATIONS = "parameters: {k: {value: 2, range: [1.5, 3]}, a: 3, tau: 4}\n"
ROW, SQUARE = "G: [[2/(s+1), -1/(s+3)]]", "G: [[2/(s+1), -1/(s+3)], [0, 1/(4s+1)]]"
STATES = "A: [[-3, 1], [0, -4]]\nB: [[3, 4], [2, 1]]\nC: [[2, -1]]\ninput_delays: [3, 4]"


@pytest.mark.parametrize(
    ("pasted", "canonical"),
    [
        ("G: [k/(s+1) -1/(s+a)]", ROW),
        ("G: [k/(s+1) -1/(s+a); 0 1/(tau*s+1)]", SQUARE),
        ("G: [[k/(s+1) -1/(s+a)], [0 1/(tau s+1)]]", SQUARE),
        ('G: "[k/(s+1) -1/(s+a)\n  0 1/(tau s+1)]"', SQUARE),
        ("G:\n - [k/(s+1) -1/(s+3)]\n - [0 1/(4s+1)]", SQUARE),
        (r"G: '\begin{array}{cc}\frac{k}{s+1} & -1/(s+a)\\[2pt] 0 & \frac{1}{\tau s+1}\end{array}'", SQUARE),
        ("A: [-a 1; 0 -tau]\nB: [[a tau], [k 1]]\nC: [k -1]\ninput_delays: [a tau]", STATES),
        ("A: [-a 1\n    0 -4]\nB: [3 4; 2 1]\nC: [2 -1]\ninput_delays: [3 4]", STATES),
        ("G: [k exp(-a s)/(tau s+1)]", "G: 2exp(-3s)/(4s+1)"),
    ],
)
def test_pasted_matrix_round_trip(pasted, canonical, tmp_path):
    design = mulcon.plant(DECLARATIONS + pasted)
    design.save(tmp_path / "saved.yaml")
    expected = mulcon.plant(canonical)._state.plant.g.evaluate(np.array([0.3]))
    for variant in (design, mulcon.load(tmp_path / "saved.yaml"), design.set("a", 1).set("a", 3)):
        assert variant._state.plant.g.evaluate(np.array([0.3])) == pytest.approx(expected)


def test_pasted_matrix_has_same_worst_case():
    texts = ("G: [k*exp(-s)/(s+1) -1/(s+a); 0 1/(s+1)]", "G: [[k*exp(-s)/(s+1), -1/(s+a)], [0, 1/(s+1)]]")
    pasted, canonical = (mulcon.plant(DECLARATIONS + text).k2(0.3).worst() for text in texts)
    assert pasted.peak_s == pytest.approx(canonical.peak_s) and pasted.at == canonical.at


def test_flat_list_warns_and_lost_superscript_is_refused():
    assert "flat list" in mulcon.plant(DECLARATIONS + "G: [k/(s+a), 1/(s+tau)]").warnings[0]
    with pytest.raises(mulcon.MulconError, match="lost its superscript"):
        mulcon.plant(DECLARATIONS + "G: k e−a s/(tau s+1)")


def test_template_with_data_file_pickles_after_file_is_deleted(tmp_path):
    (tmp_path / "g.csv").write_text("w,re,im\n" + "".join(f"{w},1,0\n" for w in range(1, 6)))
    (tmp_path / "p.yaml").write_text("parameters: {k: 2}\ndata: g.csv")
    design = mulcon.load(tmp_path / "p.yaml")
    (tmp_path / "g.csv").unlink()
    assert pickle.loads(pickle.dumps(design)).set("k", 3).response(2).G.item() == pytest.approx(1)
