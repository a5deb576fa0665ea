"""Every transfer of the block diagram, against one linear solve of its equations."""

from itertools import product

import numpy as np
import pytest

from mulcon.model.control.blocks import CONNECTIONS, build_block_diagram
from mulcon.model.control.diagram import RETURN_SIGNAL, BlockDiagram, Connection
from mulcon.model.control.evaluation import PointwiseAlgebra, realize_diagram, to_full_matrices
from mulcon.model.expressions.expression import ONE, Expression
from mulcon.model.realization import Realization
from mulcon.model.systems.transfer_matrix import TransferMatrix

SIGNAL_SIZES = {"r": 2, "d": 1, "f": 2, "e": 2, "p": 2, "v": 2, "u": 3, "y": 2}
#: A path from r to v, which no design has.
EXTRA_CONNECTION = Connection("V", "r", "v")
ALL_CONNECTIONS = (*CONNECTIONS, EXTRA_CONNECTION)


def generate_block_values(seed):
    """Return a random matrix for each block of `ALL_CONNECTIONS`, drawn with `seed`."""
    rng = np.random.default_rng(seed)
    return {
        edge.name: rng.normal(size=(1, SIGNAL_SIZES[edge.target], SIGNAL_SIZES[edge.source]))
        for edge in ALL_CONNECTIONS
    }


def solve_signal_equations(values):
    """Return the transfer matrix for each pair of a source and a target, given the block `values`."""
    sizes = list(SIGNAL_SIZES.values())
    selectors = dict(zip(SIGNAL_SIZES, np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])))
    r, d, f, e, p, v, u, y = selectors.values()
    m = {name: value[0] for name, value in values.items()}
    equations = [
        *(
            r,
            d,
            f - m["R"] @ r,
            e - f + y - m["C"] @ v + m["M"] @ u,
            p - m["P"] @ e,
            v - m["K2"] @ p - m["V"] @ r,
        ),
        u - m["K1"] @ v - m["K0"] @ e + m["H"] @ y - m["W"] @ f - m["F"] @ d,
        y - m["G"] @ u - m["GL"] @ d,
    ]
    solution = np.linalg.inv(np.vstack(equations))
    return {
        (source, target): selectors[target] @ solution @ selectors[source].T
        for source, target in product(selectors, repeat=2)
    }


@pytest.mark.parametrize(
    "absent",
    [(), ("V", "M"), ("C",), *(("V", "M", "F", "W", "C", *more) for more in ([], ["K0"], ["K0", "H"]))],
)
def test_transfer_matches_linear_solve(absent):
    values = {
        name: 0 * value if name in absent else value for name, value in generate_block_values(1).items()
    }
    diagram = BlockDiagram(tuple(edge for edge in ALL_CONNECTIONS if edge.name not in absent))
    expected, algebra = solve_signal_equations(values), PointwiseAlgebra(values.get)
    for source, target in product(SIGNAL_SIZES, "epvuy"):
        transfer = diagram.compute_transfer(source, target, algebra)
        assert to_full_matrices(transfer)[0] == pytest.approx(expected[source, target])
        second_target = "u" if target == "y" else "y"
        _, second = diagram.compute_transfers(source, [target, second_target], algebra)
        assert to_full_matrices(second)[0] == pytest.approx(expected[source, second_target])


def test_loop_broken_at_k2_is_p_g_k1_k2():
    m = generate_block_values(2)
    diagram = build_block_diagram("P", "K1", "K2").break_loop_at("p")
    open_loop = diagram.compute_transfer("p", RETURN_SIGNAL, PointwiseAlgebra(m.get))
    assert open_loop == pytest.approx(m["P"] @ m["G"] @ m["K1"] @ m["K2"])


def test_realization_has_states_of_shared_block_once():
    s, x = Expression.from_variable("s"), np.array([0.3 + 0.7j])
    models = {
        "G": Realization(
            np.array([[0.0, 1], [0, -2]]), np.array([[0.0], [1]]), np.eye(1, 2), np.zeros((1, 1))
        ),
        "K1": TransferMatrix((((s + ONE) / s,),)),
        "K2": TransferMatrix(((s + Expression.from_number(3),),)),
        "V": np.array([[-0.5]]),
    }
    diagram = BlockDiagram((*build_block_diagram("K1", "K2").connections, EXTRA_CONNECTION))
    realization, q = realize_diagram(diagram, "r", "y", 1, models.get), (x + 1) / (x * x * (x + 2))
    assert realization.order == 3
    assert realization.evaluate(x).ravel() == pytest.approx(q * (x + 2.5) / (1 + q * (x + 3)))
