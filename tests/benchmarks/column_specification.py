"""The time specification of the ill-conditioned column, by `step` at all 16 corners of its family.

Run `python -m tests.benchmarks.column_specification`. Commands given as an argument replace the design.
"""

import sys
from itertools import product

import numpy as np

from mulcon import Design, Session
from mulcon.model.uncertain_plant import get_uncertain_plants

FAMILY = "load lv-column; vary inputs 20%; vary input delay 0 1; "
DESIGN = (
    "k1 [2.685+0.2332/s-0.527s/(0.3s+1), -1.826-0.0206/s+0.551s/(0.3s+1);"
    " 2.456+0.1253/s-0.677s/(0.3s+1), -2.288-0.2691/s+0.363s/(0.3s+1)];"
    " setpoint weight 0.58 0.5; setpoint filter 5.98 6.05"
)


def main(commands: str) -> None:
    session = Session()
    session.run(FAMILY + commands)
    design = session.design._state
    (family,), rows = get_uncertain_plants(design), []
    for corner in product(*zip(family.low, family.high)):
        for i, step in enumerate(Design(family.get_member(corner).substitute_into(design)).steps().responses):
            assert step.settles
            minimum = step.y[i][step.t > 30].min(initial=np.interp(30, step.t, step.y[i]))
            rows.append((minimum, step.peak[i], step.peak_interaction))
    minima, maxima, interactions = np.transpose(rows)
    print(f"least from 30 min on  {minima.min():.4f}  (above 0.9)")
    print(f"greatest              {maxima.max():.4f}  (below 1.1)")
    print(f"other output          {interactions.max():.4f}  (below 0.5)")
    print(f"peak of S             {session.run('worst').data['peak_s']:.2f}")


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else DESIGN)
