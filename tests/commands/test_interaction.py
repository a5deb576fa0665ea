"""The commands for interaction, the inverse array and characteristic loci."""

import numpy as np
import pytest

from mulcon import Session
from tests.support.running import (
    approx_all_printed,
    approx_printed,
    parse_complex_pairs,
    run_for_data,
    run_for_error,
)

COLUMN = "load wood-berry; k2 0.5 -0.08"
SINGULAR = "plant [1/(s+1), 2/(s+1); 1/(s+2), 2/(s+2)]"
WIDE = "plant [1/(s+1), 2/(s+2), 0.1/(s+1); 1/(s+3), -1/(s+1), 0.1/(s+4)]"


def test_reference_values():
    column = run_for_data("load wood-berry; rga")
    assert column["rga"] == [approx_all_printed("2.0094 -1.0094"), approx_all_printed("-1.0094 2.0094")]
    assert column["niederlinski"] == approx_printed("0.4977")
    assert column["condition_number"] == pytest.approx(np.linalg.cond([[12.8, -18.9], [6.6, -19.4]]))
    assert run_for_data("load wood-berry; quotient")["quotient"] == approx_all_printed("0.5023 0.5023")
    assert run_for_data("load one-way; rga 0")["rga"][0][0] == approx_printed("1.0526")
    assert run_for_data("load one-way; rga 1")["rga"][1][1] == approx_all_printed("1.0024 -0.0038")
    assert run_for_data("load gagnepain-seborg; adga")["adga"][0][0] == approx_printed("-0.4225")
    summary = run_for_data("load gagnepain-seborg; interaction")
    assert [summary["rga"][1][1], summary["adga"][1][1], summary["niederlinski"]] == approx_all_printed(
        "2.286 -0.4225 0.4375"
    )


def test_measures_follow_pairing_unless_g_is_selected():
    assert run_for_data("load wood-berry; pair 2 1; rga")["rga"][0][0] == approx_printed("-1.0094")
    assert run_for_data("load wood-berry; pair 2 1; rga g")["rga"][0][0] == approx_printed("2.0094")
    assert run_for_data("load gagnepain-seborg; pair 2 1; post 3 1; adga")["adga"][0][0] == approx_printed(
        "1.4225"
    )


def test_sampling_preserves_steady_and_average_gains():
    continuous, sampled = (
        run_for_data(f"load evaporator; {extra_commands}; interaction")
        for extra_commands in ("", "sample 64s")
    )
    assert np.allclose(continuous["rga"], sampled["rga"]) and np.allclose(continuous["adga"], sampled["adga"])


def test_discrete_response_is_held_between_samples():
    data = run_for_data("plant [0.5/(z-0.5), z^-3; 0, 1/(z-1)] dt 2; adga from 1 until 7")
    assert np.allclose(data["means"], np.array([[2 * 0.5 + 2 * 0.75 + 0.875, 1], [0, 2 + 4 + 3]]) / 6)


def test_average_gains_include_dynamic_compensator():
    combined = run_for_data("plant [1/(s+1), 2exp(-s)/((s+2)(3s+1)); 1/(s+4), -exp(-s)/((s+1)(3s+1))]; adga")
    parts = run_for_data("plant [1/(s+1), 2/(s+2); 1/(s+4), -1/(s+1)]; k1 [1, 0; 0, exp(-s)/(3s+1)]; adga")
    assert np.allclose(combined["means"], parts["means"])


@pytest.mark.parametrize(
    ("commands", "reason"),
    [
        (f"{SINGULAR}; rga", "singular at every frequency"),
        (f"{SINGULAR}; adga", "singular at every frequency"),
        (f"{SINGULAR}; ina", "no inverse"),
        ("plant [1/(s+1), 1/(2s+1); 1, 1]; rga", "is singular in the steady state"),
        ("plant [1/s, 1/s; 1/s+1, 1/s]; rga", "becomes singular"),
        (f"{WIDE}; quotient", "square"),
        ("plant [0, 1; 1, 0]; quotient", "no path"),
        ("load evaporator; interaction tung", "not stable"),
        ("load evaporator; interaction integral", "integrates"),
        ("load wood-berry; adga until 2", "must end after it starts"),
        ("load wood-berry; adga from 0 until 2", "singular"),
        ("load wood-berry; row 1 += 2*row 1", "must differ"),
        ("load wood-berry; row 1 *= 0", "lose the row"),
    ],
)
def test_undefined_measure_gives_reason(commands, reason):
    assert reason in run_for_error(commands)


def test_summary_omits_undefined_measures():
    singular = run_for_data(f"{SINGULAR}; interaction")
    assert (singular["rga"], singular["adga"], singular["niederlinski"]) == (None, None, 0)
    assert run_for_data(f"{SINGULAR}; quotient")["quotient"] == pytest.approx([1, 1])
    wide = run_for_data(f"{WIDE}; interaction")
    assert (
        np.allclose(np.sum(wide["rga"], axis=1), 1)
        and wide["pairing"] == run_for_data(f"{WIDE}; pair auto")["pairing"]
    )


def test_summary_explains_disagreement():
    def join_block_texts(commands):
        return " ".join(getattr(block, "text", "") for block in Session().run(commands).blocks)

    assert "would choose 'pair 2 1'" in (text := join_block_texts("load gagnepain-seborg; interaction"))
    assert "index is negative" in text and "keep 'pair 1 2'" in text
    assert "goes one way" in join_block_texts("load one-way; interaction")
    assert "agree: use 'pair 1 2'" in join_block_texts("load wood-berry; pair 2 1; interaction")


def test_time_measures_converge_to_rga():
    steady = run_for_data("load one-way; rga")["rga"]
    assert np.allclose(
        np.array(run_for_data("load one-way; interaction tung until 200")["parts"])[..., -1], steady
    )
    last = run_for_data("load wood-berry; sample 1; interaction transient until 200")["last"]
    assert last == [
        [approx_printed("2.009"), None],
        [None, approx_printed("2.009")],
    ]  # the others would be noncausal


@pytest.mark.parametrize(
    "extra_commands", ["", "post 2 0.5", "minor [0.1 0; 0 -0.02]; offset [0.05 0.01; 0 -0.01]", "sample 1"]
)
def test_steady_transmittances_equal_final_values(extra_commands):
    session = Session()
    parts = session.run(f"{COLUMN}; {extra_commands}; transmittance bottom").data
    final_values = [response["final"][1] for response in session.run("step until 5").data["responses"]]
    total = parse_complex_pairs(parts["interaction"]) + parse_complex_pairs(parts["offset"])
    total[1] += parse_complex_pairs([parts["direct"], parts["parallel"]]).sum()
    assert np.allclose(total, final_values)
    assert np.allclose(
        parse_complex_pairs(parts["disturbance"]), session.run("step load until 5").data["final"][1]
    )


def test_row_operations_act_on_inverse_array():
    def compute_inverse_q(commands):
        return np.linalg.inv(
            parse_complex_pairs(
                run_for_data(f"load wood-berry; col 1 += col 2; {commands}; response 0.3")["Q"]
            )
        )

    operations = (
        np.diag([1 / 4, -2]) @ np.array([[1, 0], [-0.5 / (0.6j + 1), 1]]) @ np.array([[1, 3], [0, 1]])
    )
    after = compute_inverse_q("row 1 += 3 row 2; row bottom -= 0.5/(2s+1)*row top; row 2 *= -2; row 1 /= 4")
    assert np.allclose(after, operations @ compute_inverse_q(""))


@pytest.mark.parametrize(
    ("plant", "low", "high"),
    [
        ("1/(s(s+1)(s+2))", 0, 6),
        ("exp(-s)/(s-0.5)", 0.5, 1.268),
        ("[3/(s+1), 1/(s+1); 1/(s+1), 3/(s+1)]", -0.25, None),
    ],
)
def test_inverse_bands_give_known_gain_limits(plant, low, high):
    assert run_for_data(f"plant {plant}; ina bands")["gain_ranges"][0] == pytest.approx([low, high], abs=1e-3)


def test_reactor_needs_two_encirclements():
    reactor = "load reactor; k1 [-100 0; -1.6 1]; k2 0.15"
    theorem, loci = run_for_data(f"{reactor}; ina")["theorem"], run_for_data(f"{reactor}; cl")
    assert (theorem["encirclements"], theorem["needed"], theorem["stable"]) == ([1, 1], 2, True)
    assert (loci["encirclements"], loci["needed"], loci["gm"]) == (2, 2, None)


def test_characteristic_locus_gives_siso_gain_margin():
    assert run_for_data("plant 1/(s^3+13s^2+40s); cl")["gm"] == pytest.approx(520)
    data = run_for_data("plant exp(-s)/(s-0.5); cl")
    assert [data["gm_low"], data["gm"]] == approx_all_printed("0.500 1.268")


def test_locus_through_critical_point_has_no_count():
    assert run_for_data("plant 1/s^2; cl")["encirclements"] is None
