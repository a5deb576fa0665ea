"""Plants given as N over d."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from mulcon.analysis.nyquist.margins import compute_margins
from mulcon.analysis.nyquist.stability import assess_stability
from mulcon.model.expressions.notation import parse_matrix
from mulcon.model.systems.declared_order import RoundedFraction, realize_declared_order
from mulcon.model.systems.transfer_matrix import TransferMatrix
from tests.support.designs import make_design

REACTOR = yaml.safe_load((Path(__file__).parents[2] / "plants" / "reactor.yaml").read_text())
REACTOR_N = "[" + "; ".join(", ".join(row) for row in REACTOR["N"]) + "]"


def realize_fraction(n, d):
    entries, reciprocal = (TransferMatrix(parse_matrix(f"{numerator}/({d})")) for numerator in (n, 1))
    return realize_declared_order(
        entries, reciprocal, RoundedFraction(parse_matrix(n), parse_matrix(d)[0][0], 0)
    )


def build_reactor_loop(k1, gains=None):
    return make_design(realize_fraction(REACTOR_N, REACTOR["d"]).system, gains, k1=parse_matrix(k1)).loop


def test_reactor_has_declared_poles_and_response():
    g, change, _ = realize_fraction(REACTOR_N, REACTOR["d"])
    np.testing.assert_allclose(np.sort(g.poles.values), [-8.673, -5.061, 0.0974, 1.766], rtol=1e-3)
    assert 0 < change < 1e-3
    s = 1j * np.geomspace(0.01, 100, 30)
    original = TransferMatrix(parse_matrix(f"{REACTOR_N}/({REACTOR['d']})")).evaluate(s)
    assert np.abs(g.evaluate(s) / original - 1).max() == pytest.approx(change, rel=0.3)


@pytest.mark.parametrize(
    ("k1", "unstable"), [("[1 0; 0 1]", 1), ("[-100 0; 0 1]", 0), ("[-100 0; -1.6 1]", 0)]
)
def test_reactor_verdicts_match_publication(k1, unstable):
    assert assess_stability(build_reactor_loop(k1)).unstable_poles == unstable


def test_reactor_design_has_only_lower_gain_margins():
    loop = build_reactor_loop("[-100 0; -1.6 1]", [0.15, 0.15])
    loops = compute_margins(loop).loops
    assert assess_stability(loop).is_stable
    assert [margins.gm for margins in loops] == [None, None]
    assert [margins.gm_low for margins in loops] == pytest.approx([0.52, 0.59], rel=0.05)
    assert [margins.pm for margins in loops] == pytest.approx([40, 59], rel=0.05)


def test_refit_preserves_relative_degrees():
    magnitudes = np.abs(realize_fraction(REACTOR_N, REACTOR["d"]).system.evaluate(np.array([1e4j, 1e5j])))
    np.testing.assert_allclose(np.log10(magnitudes[0] / magnitudes[1]), [[2, 3], [3, 1]], atol=1e-3)


def test_refit_change_is_independent_of_units():
    (a, b), (c, d) = REACTOR["N"]
    rescaled = realize_fraction(f"[1e6({a}), 1e3({b}); {c}, 1e-3({d})]", REACTOR["d"])
    assert rescaled.relative_change == pytest.approx(
        realize_fraction(REACTOR_N, REACTOR["d"]).relative_change, rel=1e-3
    )


def test_common_denominator_drops_no_pole():
    g, change, surplus = realize_fraction("[1 0; 0 1]", "s-1")
    assert (len(g.poles.values), change, surplus) == (2, 0, 1)


def test_repeated_root_allows_two_states():
    g, change, surplus = realize_fraction("[s-1, 0; 0, s-1]", "(s-1)^2")
    assert (len(g.poles.values), change, surplus) == (2, 0, 0)


def test_stable_poles_are_not_dropped_beyond_rounding():
    g, change, _ = realize_fraction("[0.878 -0.864; 1.082 -1.096]", "75s+1")
    assert (len(g.poles.values), change) == (2, 0)


def test_only_unstable_copy_is_dropped():
    # The residues are [1 2; 3 6.001] at 1, and the identity at -2.
    g, change, surplus = realize_fraction("[2s+1, 2s+4; 3s+6, 7.001s+11.002]", "s^2+s-2")
    np.testing.assert_allclose(np.sort(g.poles.values), [-2, -2, 1])
    assert 0 < change < 1e-3 and surplus == 1


def test_double_integrator_stays_at_origin():
    g = realize_fraction("[0.3333s+0.1429, 1.667s+0.4286; 0.8095s+0.2857, 3.762s+0.8571]", "s^2").system
    assert g.poles.values.tolist() == [0, 0]


def test_zero_entry_stays_zero():
    g = realize_fraction("[1.234s+2.851, 0; 0.7071, 3.142s-4.443]", "s^2+0.896s-3.267").system
    assert len(g.poles.values) == 2
    assert np.abs(g.evaluate(1j * np.geomspace(0.01, 100, 9))[:, 0, 1]).max() < 1e-9
