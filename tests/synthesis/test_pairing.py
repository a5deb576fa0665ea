"""The ranking of pairings."""

from itertools import permutations

import numpy as np
import pytest

from mulcon.synthesis.pairing import iter_assignments_by_cost, rank_pairings
from tests.support.designs import make_design
from tests.support.running import approx_all_printed, parse_complex_pairs, run_for_data, run_for_error


def make_first_order_design(gains, times):
    rows = (", ".join(f"{k:.17g}/({t:.17g}s+1)" for k, t in zip(*row)) for row in zip(gains, times))
    return make_design(f"[{'; '.join(rows)}]")


def test_assignments_are_unique_and_sorted_by_cost():
    costs = np.random.default_rng(0).random((3, 5))
    expected = sorted((costs[range(3), columns].sum(), columns) for columns in permutations(range(5), 3))
    assert [tuple(columns) for _, columns in iter_assignments_by_cost(costs)] == [
        columns for _, columns in expected
    ]


def test_wood_berry_pairs_on_diagonal():
    data = run_for_data("load wood-berry; swap 1 2; pair auto")
    assert (data["pairing"], data["k1"]) == ([1, 2], [[1, 0], [0, 1]])
    assert [*data["relative_gains"], data["niederlinski"]] == approx_all_printed("2.0094 2.0094 0.4977")


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (2, 4), (3, 5)])
def test_ranking_is_invariant_to_input_order_and_scale(shape):
    rng = np.random.default_rng(sum(shape))
    gains, times = rng.normal(size=shape), rng.uniform(1, 9, shape)
    order = rng.permutation(shape[1])
    scales = rng.choice([-1, 1], shape[1]) * 100.0 ** rng.integers(-1, 2, shape[1])
    transformed = rank_pairings(make_first_order_design((gains * scales)[:, order], times[:, order]))
    original = rank_pairings(make_first_order_design(gains, times))
    assert [tuple(order[list(p.inputs)]) for p in transformed] == [p.inputs for p in original]


@pytest.mark.parametrize("seed", range(12))
def test_input_selection_is_unit_invariant(seed):
    rng = np.random.default_rng(seed)
    shape = (outputs := 1 + seed % 3, outputs + 2)
    has_path = (rng.random(shape) > 0.35) | np.eye(*shape, dtype=bool)
    gains, times = rng.normal(size=shape) * has_path, rng.uniform(1, 9, shape)
    units = 10 ** rng.uniform(-6, 6, (outputs, 1)) * 10 ** rng.uniform(-6, 6, shape[1])
    assert (
        rank_pairings(make_first_order_design(gains * units, times))[0].inputs
        == rank_pairings(make_first_order_design(gains, times))[0].inputs
    )


def test_pairing_without_gain_at_crossover_is_avoided():
    # By the steady gains alone, the aircraft's speed would be paired with its elevator, not its engine.
    data = run_for_data("load aircraft; pair auto")
    assert data["pairing"][1] == 2
    gains = parse_complex_pairs(run_for_data("load aircraft; pair auto; rga 2")["rga"])
    assert np.abs(gains.diagonal()).min() > 0.3


def test_large_plant_is_paired_without_enumeration():
    rng = np.random.default_rng(1)
    order = rng.permutation(14)
    gains = (np.eye(14) + 0.1 * rng.normal(size=(14, 14)))[:, order]
    assert rank_pairings(make_first_order_design(gains, np.ones((14, 14))))[0].inputs == tuple(
        np.argsort(order)
    )


def test_negative_niederlinski_index_is_penalized():
    gains = np.array([[-1, 3, 2, -4], [1, 2, 4, 2], [3, 4, 3, 4], [2, 1, -4, 3]])
    ranked = rank_pairings(make_first_order_design(gains, np.ones((4, 4))), 24)
    diagonal = next(pairing for pairing in ranked if pairing.inputs == (0, 1, 2, 3))
    assert min(diagonal.relative_gains) > 0 > diagonal.niederlinski
    assert diagonal is not ranked[0]
    for pairing in ranked:
        chosen = gains[:, pairing.inputs]
        index, relative = np.linalg.det(chosen) / chosen.diagonal().prod(), chosen * np.linalg.inv(chosen).T
        assert pairing.niederlinski == pytest.approx(index)
        assert pairing.has_valid_signs == (index > 0 and relative.diagonal().min() > 0)


@pytest.mark.parametrize(
    ("plant", "pairing"),
    [
        ("load quadruple-tank", [2, 1]),  # its right-half-plane zero makes the faster paths the wrong ones
        ("load evaporator", [1, 2, 3]),
        ("load reactor", [1, 2]),
        ("plant [0, 1/s; 1/(s+1), 1]", [2, 1]),
        ("plant [1/(9s+1), 1/(s+1); 1/(s+1), 1/(9s+1)]", [2, 1]),  # singular at zero
        ("plant [1/(9s+1), 1/(s+1); -1/(s+1), 1/(9s+1)]", [2, 1]),  # a tie at zero
        ("plant [5exp(-3s)/(s+1), 1/(s+1)]", [2]),  # one output: only the lag can decide
    ],
)
def test_difficult_plants(plant, pairing):
    assert run_for_data(f"{plant}; pair auto")["pairing"] == pairing


def test_unstable_pole_requires_negative_relative_gain():
    # diag(1/(s+1)) plus a pole at +1 that shows in every entry, with a residue of rank one.
    design = make_design("[1/(s+1) + 0.7/(s-1), 0.7/(s-1); 0.7/(s-1), 1/(s+1) + 0.7/(s-1)]")
    best = rank_pairings(design)[0]
    assert (best.inputs, best.has_valid_signs) == ((0, 1), True)
    assert best.relative_gains[0] == pytest.approx(0.09 / (0.09 - 0.49))


def test_too_few_inputs_are_rejected():
    assert "only 1" in run_for_error("plant [1/(s+1); 1/(s+2)]; pair auto")
