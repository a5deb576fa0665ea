"""Time `mulcon check` on a class's submissions to each bundled lab.

    python -m tests.benchmarks.marking [COUNT] [LAB...] [--alike]

Each submission does every task as the worked solution does, with a false start, and with numbers that
differ from everyone else's in the fourth figure. So no design that a student made is ever met twice, which
is the slowest case. With --alike, each number is one of three.
"""

import json
import random
import re
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mulcon.commands.language.script import Script, get_command_name
from mulcon.io.access import list_bundled_files
from mulcon.labs.tasks import parse_tasks

#: A number that is no loop's index.
VALUE = re.compile(r"(?<![\w.])(?:\d+\.\d+|\d\d+)(?![\w.%])|(?<=gm )\d(?![\d.])")


def generate_submission(lab, draw):
    """Return a script that solves `lab`, with its numbers perturbed by the random source `draw`."""
    solutions, lines = [task.solution.extent for task in parse_tasks(lab)], []
    for statement in lab.iter_statements():
        name, text = get_command_name(statement.content), statement.content
        if not any(statement.start in span for span in solutions):
            lines += [] if name == "expect" else [text]
        elif name in ("k2", "loop", "tune", "design"):
            lines += [perturb_numbers(text, draw, 0.1), "margins", "undo"] if name in ("k2", "loop") else []
            lines.append(perturb_numbers(text, draw, 0.001))
        elif name not in ("solution", "echo"):
            lines.append(text)
    return "\n".join(lines)


def perturb_numbers(text, draw, max_fraction):
    """Reduce each number in `text` by `max_fraction * draw()` of its value."""
    return VALUE.sub(lambda number: f"{float(number[0]) * (1 - max_fraction * draw()):.7g}", text)


def main(count, names, are_repeated):
    for name in names or [name for name in list_bundled_files("sessions") if name.startswith("lab-")]:
        lab, rng = Script.read(list_bundled_files("sessions")[name]), random.Random(0)
        draw = partial(rng.choice, (0, 0.5, 1)) if are_repeated else rng.random
        with TemporaryDirectory() as directory:
            for number in range(count):
                Path(directory, f"s{number}.mul").write_text(generate_submission(lab, draw), encoding="utf-8")
            start, before = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            command = [sys.executable, "-m", "mulcon", "check", name, directory, "--json"]
            rows = json.loads(subprocess.run(command, capture_output=True).stdout)["data"]["submissions"]
        cpu, clock = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, time.monotonic() - start
        passed = sum(row["passed"] for row in rows) / (len(rows) * len(rows[0]["checks"]))
        print(f"{name}: {len(rows)} in {clock:.1f} s, with {cpu:.1f} s of CPU; {passed:.0%} of tasks passed")


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--alike"]
    main(int(words[0]) if words else 200, words[1:], "--alike" in sys.argv)
