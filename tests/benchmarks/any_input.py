"""Every command with every kind of design, and mutated commands. It stops at the first internal error.

python -m tests.benchmarks.any_input [SEEDS]
"""

import sys
from contextlib import chdir
from tempfile import TemporaryDirectory

from tests.support.any_input import COMMANDS, DESIGNS, count_accepted_mutations, list_rejected_commands


def main():
    for kind, design in DESIGNS.items():
        print(
            f"{kind:20}{len(list_rejected_commands(design, COMMANDS))} of {len(COMMANDS)} rejected",
            flush=True,
        )
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 8):
        print(f"mutated, seed {seed:<6}{count_accepted_mutations(seed, 250)} of 250 accepted", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as directory, chdir(directory):
        main()
