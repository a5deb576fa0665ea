"""How often verdicts, poles and zeros are right on seeded loops, most of them ill-conditioned.

python -m tests.benchmarks.verdicts [--share FRACTION] [FIRST_LETTERS_OF_A_FAMILY ...]

Each wrong answer is printed with its seed, and makes the exit status 1.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter, defaultdict
from functools import partial

import numpy as np

from mulcon.analysis.nyquist.stability import assess_stability
from tests.support import neutral_loops, random_plants
from tests.support.ill_conditioned_loops import (
    ILL_CONDITIONED_FAMILIES,
    check_roots_against_exact,
    check_verdict_against_exact,
    generate_ill_conditioned_loop,
)
from tests.support.rounded_plants import classify_rounded_case, generate_rounded_case

#: Each ill-conditioned plant is closed with this many sets of gains.
GAINS_PER_PLANT = 6
#: The lists of roots are checked for one ill-conditioned plant in this many.
ROOT_CHECK_INTERVAL = 2


def check_ill_conditioned(family, seed):
    """Yield the outcomes for the plant of `family` from `seed`, with several sets of gains."""
    loop, rng = generate_ill_conditioned_loop(family, seed), np.random.default_rng(seed)
    for variant in [loop, *(loop.perturb_gains(rng) for _ in range(GAINS_PER_PLANT - 1))]:
        yield "verdict", check_verdict_against_exact(variant)
    if seed % ROOT_CHECK_INTERVAL == 0:
        yield from check_roots_against_exact(loop).items()


def check_rounded(seed):
    """Yield the outcome for the plant with rounded coefficients from `seed`."""
    case = generate_rounded_case(np.random.default_rng(seed))
    with tempfile.TemporaryDirectory() as directory:
        yield (
            "verdict",
            case.expected_verdict and classify_rounded_case(case, directory).partition(":")[0],
        )


def check_neutral(seed):
    """Yield the outcome for the neutral loop from `seed`."""
    structures = neutral_loops.DELAY_STRUCTURES
    case = neutral_loops.create_neutral_case(
        seed, structures[seed % len(structures)], is_static=seed % 3 == 0
    )
    verdict, unstable_count = assess_stability(case.build_loop()), case.count_unstable_poles(turns=30)
    outcome = classify_verdict(verdict, unstable_count)
    if outcome == "WRONG":  # poles of a barely stable chain may lie beyond that box, or between its points
        outcome = classify_verdict(verdict, case.count_unstable_poles(turns=150, points_per_turn=10_000))
    yield "verdict", outcome


def check_ordinary(seed):
    """Yield the outcome for the well-conditioned loop from `seed`."""
    families, forms = random_plants.PLANT_FAMILIES, random_plants.PLANT_FORMS
    family, form = families[seed % len(families)], forms[seed % len(forms)]
    case = random_plants.create_random_loop(seed, family, form, delayed=seed % 2 == 1, sampled=seed % 4 > 1)
    unstable_count = case.count_unstable_poles()
    yield (
        "verdict",
        None
        if unstable_count is None
        else classify_verdict(assess_stability(case.build_design().true_loop), unstable_count),
    )


def classify_verdict(verdict, unstable_count):
    """Return "right", "WRONG" or "unknown" for `verdict`, given the reference `unstable_count`."""
    if verdict.kind == "unknown":
        return "unknown"
    is_correct = verdict.kind == ("unstable" if unstable_count else "stable") and verdict.unstable_poles in (
        None,
        unstable_count,
    )
    return "right" if is_correct else "WRONG"


#: For each family, the function that checks one seed, and the number of seeds.
FAMILIES = {
    **{family: (partial(check_ill_conditioned, family), 440) for family in ILL_CONDITIONED_FAMILIES},
    "rounded N over d": (check_rounded, 1000),
    "neutral": (check_neutral, 400),
    "ordinary": (check_ordinary, 1000),
}


def count_outcomes(family, fraction):
    """Count the outcomes for `fraction` of the seeds of `family`. Inconclusive references are left out."""
    (check, seeds), counts_by_subject = FAMILIES[family], defaultdict(Counter)
    for seed in range(round(seeds * fraction)):
        for subject, outcome in check(seed):
            counts_by_subject[subject][outcome or "left out"] += 1
            if outcome == "WRONG":
                print(f"WRONG {subject}: {family}, seed {seed}", flush=True)
    return counts_by_subject


def print_counts(name, counts_by_subject):
    for subject, counts in counts_by_subject.items():
        summary = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
        print(f"{name:24}{subject:20}{summary}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("families", nargs="*", default=[""])
    arguments, totals = parser.parse_args(), defaultdict(Counter)
    for family in FAMILIES:
        if family.startswith(tuple(arguments.families)):
            print_counts(family, counts_by_subject := count_outcomes(family, arguments.share))
            for subject, counts in counts_by_subject.items():
                totals[subject] += counts
    print_counts("all", totals)
    print(f"{time.process_time():.0f} s")
    return any(counts["WRONG"] for counts in totals.values())


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        sys.exit(main())
