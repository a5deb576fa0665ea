"""Every controller structure and specification with every kind of plant: it works, or refuses with a reason.

python -m tests.benchmarks.features [--features REGEX] [--plants REGEX]

A design that results must be stable and reopen unchanged. Every later command must work with it or refuse.
"""

import argparse
import re
import time
from collections import Counter
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from mulcon import MulconError, Session
from mulcon.errors import InternalError
from tests.support.any_input import try_command
from tests.support.measuring import MEASUREMENT_FREQUENCIES, format_response_csv

LAGS = 'G: [["2exp(-s)/(5s+1)", "0.5exp(-2s)/(6s+1)"], ["0.8exp(-0.5s)/(2s+1)", "1.5exp(-s)/(3s+1)"]]\n'
LOADS = 'GL: [["1/(8s+1)"], ["0.5/(4s+1)"]]\n'
#: By kind: the plant file, and any commands that follow its loading.
PLANTS = {
    "dead time": (LAGS + LOADS, ""),
    "sampled": (LAGS + LOADS, "sample 0.5"),
    "discrete": ('dt: 1\nG: [["0.2/(z-0.9)", "0.05/(z-0.8)"], ["0.2/(z-0.5)", "0.3/(z(z-0.7))"]]', ""),
    "measured": ("data: response.csv", ""),
    "fitted": ("data: response.csv", "fit order 1"),
    "unstable": ('G: [["exp(-0.1s)/(2s-1)", "0.2/(s+2)"], ["0.3/(s+3)", "1/(s+1)^2"]]', ""),
    "integrating": ('G: [["exp(-0.5s)/(4s)", "0.1/(s+1)"], ["0.5/(s+1)", "exp(-0.2s)/(2s+1)"]]', ""),
    "wide": ('G: [["exp(-s)/(4s+1)", "0.3/(s+1)", "2/(9s+1)"], ["0.5/(s+1)", "1/(2s+1)^2", "0"]]', ""),
    "tall": ('G: [["2exp(-2s)/((9s+1)(2s+1))"], ["exp(-0.3s)/(2s+1)"]]', ""),
    "family": (LAGS + LOADS, "vary inputs 15%; vary input delay 0 0.3"),
}
WEIGHTS = "weighting s (s/2+0.02)/(s+0.0002); weighting ks 0.1"
UNCERTAINTY = "weighting input (s+0.1)/(0.5s+1)"
FEATURES = {
    "design": "design",
    "filters": "filter 1 notch 2.5; filter 2 lowpass 3; tune pi ms 1.8 with filters",
    "cascade": "cascade 1 2; tune pi ms 1.8",
    "free": "free a 0.1; free b 0.1; free T 9; loop 1 = a(1+1/(T s)); loop 2 = b+b/(T s); tune free ms 1.8",
    "constant matrix": "tune p full",
    "full matrix": "tune pi full smax 1.8",
    "travel": "tune pi ms 1.8 deviation 2 for travel",
    "predictor": "smith; tune pi ms 1.8",
    "hinf": f"{WEIGHTS}; tune pi for hinf",
    "mu": f"{WEIGHTS}; {UNCERTAINTY}; tune pi for mu",
    "order": f"{WEIGHTS}; tune order 3 for hinf",
}
LATER_COMMANDS = ("margins", "next", "step 1", "mu", "settings", "export d.py", "sample 0.5; export d.c")


def try_feature(plant, feature):
    """Return the reason why `plant` refuses `feature`; or else the later commands that refuse its design."""
    document, setup = PLANTS[plant]
    Path("plant.yaml").write_text(document)
    session = Session()
    session.run(f"load plant.yaml; {setup}")
    try:
        session.run(FEATURES[feature])
    except MulconError as error:
        assert not isinstance(error, InternalError), error.__cause__
        return error.cause
    assert session.run("stability").data["verdict"] == "stable"
    shown = session.run("save d.yaml; show").data
    assert Session().run("load d.yaml; show").data == shown
    return [text for text in LATER_COMMANDS if not try_command(session, text)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--features", type=re.compile, default="")
    parser.add_argument("--plants", type=re.compile, default="")
    options, counts = parser.parse_args(), Counter()
    for feature in filter(options.features.search, FEATURES):
        for plant in filter(options.plants.search, PLANTS):
            with TemporaryDirectory() as directory, chdir(directory):
                Path("response.csv").write_text(format_response_csv(MEASUREMENT_FREQUENCIES))
                start, outcome = time.process_time(), try_feature(plant, feature)
            is_refused = isinstance(outcome, str)
            counts["refused" if is_refused else "work"] += 1
            text = (
                f"refused: {outcome}" if is_refused else f"works, without {', '.join(outcome) or 'refusals'}"
            )
            print(f"{feature:16}{plant:12}{time.process_time() - start:5.1f} s  {text}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
