"""The methods of `Design` for the classical design methods, against hand calculations."""

import numpy as np
import pytest
from pytest import approx

import mulcon
from mulcon import MulconError

GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
RGA = GAINS * np.linalg.inv(GAINS).T


@pytest.fixture(scope="module")
def column():
    return mulcon.load("wood-berry").k2(0.5, -0.08)


def evaluate_column(w):
    """Return the Wood-Berry column at the frequencies `w`, by frequency, row and column."""
    s = 1j * np.reshape(w, (-1, 1, 1))
    return GAINS * np.exp(-s * [[1, 3], [7, 3]]) / (s * [[16.7, 21], [10.9, 14.4]] + 1)


def test_ina_is_inverse_of_q(column):
    result = column.ina()
    assert result.values.transpose(2, 0, 1) == approx(np.linalg.inv(evaluate_column(result.w)))
    assert result.gain_ranges is None


def test_ina_theorem_and_gain_ranges():
    result = mulcon.plant("1/(s(s+1)(s+2))").ina(bands=True)
    assert result.gain_ranges == approx(np.array([[0, 6]]), abs=1e-3)
    assert (result.theorem.apply, result.theorem.stable, result.theorem.needed) == (True, True, 0)


def test_characteristic_loci(column):
    open_loop = evaluate_column(0.3)[0] * column.gains
    assert column.cl_at(0.3).eigenvalues == approx(sorted(np.linalg.eigvals(open_loop), key=abs)[::-1])
    result = mulcon.plant("1/(s+1)^3").cl()
    assert result.loci[0] == approx(1 / (1j * result.w + 1) ** 3)
    assert (result.gm, result.gm_low, result.encirclements, result.verdict) == (approx(8), None, 0, "stable")


def test_transfer_of_dominance():
    design = mulcon.plant([[3, 6], [1, 4]])
    assert design.transfer_at(0, "row").magnitudes == approx(np.array([[3, 2.4], [2.5, 4]]))
    assert design.transfer("perron").values[0, 1] == approx(3 / 2**0.5)


def test_row_is_inverse_column_operation(column):
    assert column.row(1, "+=", 0.5, 2).compensator == approx(np.linalg.inv([[1, 0.5], [0, 1]]))
    assert column.row("bottom", "/=", 4).compensator == approx(np.diag([1, 4]))


def test_frequency_domain_interaction(column):
    result = column.rdga()
    g = evaluate_column(result.w)
    assert result.values.transpose(2, 0, 1) == approx(g * np.linalg.inv(g).transpose(0, 2, 1))
    assert column.quotient().quotient == approx(1 - 1 / RGA.diagonal())
    summary = column.interaction()
    assert (summary.rga, summary.pairing, summary.agree) == (approx(RGA), [1, 2], True)


def test_time_domain_interaction(column):
    assert column.adga(from_="10 h", until="11 h").adga == approx(RGA)
    assert column.interaction_tung(until=600).parts[..., -1] == approx(RGA)
    assert column.interaction_transient(until=300).last[0, 0] == approx(RGA[0, 0], rel=1e-3)
    assert column.interaction_integral().coefficients == approx(
        GAINS.diagonal() * np.linalg.solve(GAINS, [1, 1]) - 1
    )


def test_transmittance_sums_to_closed_loop(column):
    open_loop, result = evaluate_column(0.2)[0] * column.gains, column.transmittance("top", 0.2)
    assert result.closed_loop == approx(np.linalg.solve(np.eye(2) + open_loop, open_loop)[0])
    assert result.direct + result.parallel == approx(result.closed_loop[0])


def test_rational_functions():
    design = mulcon.plant("[1/(s+1), 0; 1/(s+1), 2/(s+3)]").k2(2)
    assert design.show_g().denominator == approx([1, 4, 3])
    assert design.show_h().h == ["1/(s+1)", "2/(s+3)"]
    assert design.show_closed().characteristic == approx([1, 10, 21])
    result = design.srd(2)
    assert (result.stages[0].characteristic, result.waiting[0].loop) == (approx([1, 8, 7]), 1)


def test_root_loci():
    design = mulcon.plant("1/(s(s+1)(s+2))")
    assert design.rlocus(10).stable_ranges == [approx((0, 6))]
    assert [asymptote.intercept for asymptote in design.asymptotes().asymptotes] == approx([-1] * 3)
    assert mulcon.plant("exp(-s)/s").rlocus(pade=1).stable_ranges == [approx((0, 2))]


def test_modifying_root_loci_does_not_affect_later_results():
    design = mulcon.plant("1/(s+1)")
    result = design.rlocus()
    result.p[:], result.branches[:] = 0, 0
    result = design.rlocus()
    assert result.p.all() and result.branches[0] == approx(-1 - result.p)


def test_lag_designs():
    unstable, damped = mulcon.load("lag-unstable"), mulcon.load("lag-damped")
    assert unstable.lag().coefficients.tolist() == [[[-2, 1], [1, 0]], [[1, -2], [0, 1]]]
    assert unstable.lag_decouple("s+1", "s+2").show_h().h == ["1/(s+1)", "1/(s+2)"]
    assert unstable.lag_pi(10, 1).poles(closed=True).values == approx([-1, -1, -10, -10])
    assert damped.lag_dyadic([1, 2], 5).show_closed().characteristic[-1] == approx(6 * 7)
    asymptotes = damped.k2(2, 1).lag_intercepts(-6, -8, by="dyadic").asymptotes().asymptotes
    assert [asymptote.intercept for asymptote in asymptotes] == approx([-6, -6, -8, -8])


def test_next_depends_on_completed_commands(column):
    assert (column.next().step, column.next().command) == (4, "nel")
    assert column.next("nel").command.startswith("tune gm")


def test_compare():
    design = mulcon.plant("1/(s+1)").loop(1, "pi", 1, 1)
    result = design.compare({"slow": design.k2(0.5)}, name="fast")
    iae = {entry["name"]: entry["loops"][0]["iae"] for entry in result.designs}
    assert iae == approx({"fast": 1, "slow": 2}, rel=2e-3)


@pytest.mark.parametrize(
    ("method", "arguments", "cause"),
    [
        ("rga", {"w": np.nan}, "frequency must be a finite number, not nan"),
        ("rga", {"of": "f"}, "of must be .* not 'f'"),
        ("dominance", {"of": "qk"}, "of must be .* not 'qk'"),
        ("dominance", {"side": "up"}, "side must be .* not 'up'"),
        ("dna", {"of": "f"}, "of must be .* not 'f'"),
        ("dna", {"bands": "up"}, "bands must be .* not 'up'"),
        ("dna", {"cell": (3, 1)}, "no loop 3"),
        ("ina", {"cell": (1, "flow")}, "no column 'flow'"),
        ("rdga", {"cell": 1}, "a row and a column, not 1"),
        ("cl", {"view": "polar"}, "view must be .* not 'polar'"),
        ("cl_at", {"w": -1}, "cannot be negative"),
        ("transfer", {"method": "both"}, "not 'both'"),
        ("adga", {"until": 0}, "until must be above"),
        ("interaction", {"w": 0}, "must be above zero"),
        ("rlocus", {}, "rlocus pade 2"),
        ("rlocus", {"pmax": 0, "pade": 1}, "from 1e-12 to 1e12, not 0"),
        ("show_h", {"pade": 1.5}, "from 1 to 10, not 1.5"),
        ("lag_pi", {"p": 0, "c": 1}, "p must be above zero"),
        ("row", {"i": 1, "operation": "+=", "factor": 2}, "another row"),
        ("compare", {"others": [1]}, "dictionary of designs"),
    ],
)
def test_invalid_argument_is_named(column, method, arguments, cause):
    with pytest.raises(MulconError, match=cause):
        getattr(column, method)(**arguments)
