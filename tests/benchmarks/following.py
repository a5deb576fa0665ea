"""Follow `next` on every bundled plant and check the result. Stop at the first failure.

python -m tests.benchmarks.following
"""

from mulcon.io.access import list_bundled_files
from tests.synthesis.test_nel_procedure_outcome import (
    test_advice_ends_in_good_design_or_limitation as check_advice,
)

#: The fractionator is taken once, without its family, for which every step is a search. The heater has one
#: input, and so cannot reach both of the set points that the check steps.
PLANTS = [name for name in list_bundled_files("plants") if name not in ("shell-uncertain", "steam-heater")]

if __name__ == "__main__":
    for name in PLANTS:
        print(name, flush=True)
        check_advice(f"load {name}")
