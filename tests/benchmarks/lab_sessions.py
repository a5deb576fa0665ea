"""Check that the screen and `mulcon check` agree in many random sessions of a lab.

python -m tests.benchmarks.lab_sessions [COUNT]
"""

import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.random_student import check_random_session

ACTION_COUNT = 100


def main(session_count):
    statuses = Counter()
    for seed in range(session_count):
        with TemporaryDirectory() as directory:
            try:
                statuses.update(check_random_session(Path(directory).resolve(), seed, ACTION_COUNT))
            except AssertionError as error:
                error.add_note(f"seed {seed}")
                raise
    print(f"{session_count} sessions of {ACTION_COUNT} actions agree. Tasks: {dict(statuses)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
