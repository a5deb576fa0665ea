"""A design of every kind that an exported script must express."""

import numpy as np

from mulcon.commands.interpreter import Interpreter
from mulcon.commands.language.script import Script
from mulcon.model.systems.measured import MeasuredSystem
from tests.support.measuring import format_response_csv

_COLUMN = "load wood-berry; loop 1 pid 0.3 10 1; loop 2 pi -0.05 20"
_PLAIN = "plant [2/(s+1), 1/(s+3); -1/(s+2), 3/((s+4)(s+0.5))]"
#: Both entries of the first column have the one integrator, and their dead times cannot be moved.
_TANKS = "plant [exp(-0.3s)/s, 0.1exp(-s)/(s+1); 0.2exp(-0.8s)/s, exp(-0.2s)/(2s+1)]; k2 0.4 0.5"
_CASCADE = (
    "plant [1/(s+1), 0.2/(s+2); 0.3/(4s+1), 2/((5s+1)(s+1)); 0, 1/(s+1)]; cascade 2 3;"
    "loop 1 pi 1 2; loop 2 pi 0.4 5; loop 3 pid 3 1 0.1"
)
_W = np.geomspace(0.01, 100, 60)
_S = 1j * _W[:, None, None]
_FILES = {
    "late.yaml": "{A: [[0.1, 1], [0, -2]], B: [[1, 0], [0.3, 1]], C: [[1, 0], [0.2, 1]], BL: [[1], [1]],"
    " D: [[0, 0], [0.1, 0.2]], input_delays: [0.23, 0.1], output_delays: [0.04, 0.31]}",
    "discrete.yaml": "{A: [[0.9, 0.1], [0, 1]], B: [[0], [0.1]], C: [[1, 0]], dt: 0.5, input_delays: [1]}",
    "measured.csv": format_response_csv(_W, [[2, 0.3], [-0.5, 1]] / (_S * [[1, 2], [3, 1]] + 1) ** 2),
}

#: By name: the commands, and the tolerance on the closed loop: round-off, or else that of an approximation.
DESIGNS = {
    "dead time": (_COLUMN, 1e-4),
    "sampled between periods": (f"{_COLUMN}; sample 0.7 w", 1e-9),
    "modelled by a hold": (f"{_COLUMN}; sample 1 hold; post 2 0.5; loop 1 pd 0.1 1 0", 1e-9),
    "dynamic K1": (f"{_PLAIN}; k1 [1, (s+1)/(s+5); 0.2, 1]; loop 1 leadlag 2 1 0.2; loop 2 = 1+1/s", 1e-9),
    "integrator shared in K1": (f"{_PLAIN}; k1 [1/s, 0; 0.2/s, 1]; k2 0.5 1", 1e-9),
    "dead time in the controller": (f"{_PLAIN}; k1 [1, -exp(-0.3s)/(s+2); 0, 1]; loop 2 = exp(-0.1s)", 1e-4),
    "filters": (f"{_PLAIN}; sample 0.1; loop 1 pi 0.5 2; filter 1 notch 9; filter 2 lowpass 20", 1e-9),
    "digital controller": (
        f"{_PLAIN}; sample 0.1; k1 [1, 0.1exp(-0.2s)/(s+1); 0, 1]; loop 1 = (z-0.9)/(z-1); loop 2 = 1/(w+2)",
        1e-9,
    ),
    "inner loops": (f"{_PLAIN}; minor [1/(s+6), 0; 0.1, 0.2]; offset [0.3 0; 0.1 0.2]; post 2 3", 1e-9),
    "inner loops, sampled": (f"{_COLUMN}; sample 2; minor [0.02, 0; 0, -0.01/(s+1)]", 1e-9),
    "derivative minor loop": ("load lag-masses; lag decouple [s^2+3s+2, (s+2)^2]", 1e-9),
    "second derivative": ("plant 1/(s+1)^3; minor 0.7(s^3+2s+3)/(s+5.1); offset 0.3", 1e-9),
    "derivative and dead time": ("plant exp(-0.2s)/(s+1)^2; minor 0.5s", 1e-4),
    "derivative controller": ("plant 1/(s+1)^3; loop 1 pd 1 1 0; k1 s+2", 2e-3),
    "cascade": (f"{_CASCADE}; post 1 2 0.5", 1e-9),
    "a loop open": (f"{_COLUMN}; loop 1 open", 1e-4),
    "squared up": ("plant [1/(s+1), 1/(s+2), 1/s; 1/(s+3), 2, 0]; k1 [1 0; 0 1; 0.5 0]", 1e-9),
    "unstable, N over d": ("load reactor; k1 [0 -1; 1 0]; k2 10 -2", 1e-9),
    "state space, sampled": ("load evaporator; sample 64s; k1 [1 0 0; 0 -1 0; 0 0 -1]", 1e-9),
    "shared unstable pole": ("plant [1/(s-1), 2/(s-1); 1/(s+1), -1/(s+2)]; k2 3 -0.1", 1e-9),
    "shared pole and dead time": (_TANKS, 1e-4),
    "shared pole and dead time, sampled": (f"{_TANKS}; sample 0.25", 1e-9),
    "shared unstable pole, late inputs": ("plant [exp(-0.1s)/(s-1), 2exp(-0.2s)/(s-1)]; k1 [2; 0.1]", 1e-4),
    "a pole that cancels": ("plant (1-exp(-2s))/s + (s-1)/(s^2-1); k2 0.3", 1e-4),
    "a hidden factor": ("plant (s-1)/(s^2-1)", 1e-9),
    "late state space": ("load late.yaml; k2 0.8 0.5", 1e-4),
    "late state space, sampled": ("load late.yaml; k2 0.8 0.5; sample 0.1", 1e-9),
    "discrete": ("plant [0.1/(z-0.9), 0.1z^-2; 0, 0.2/(z-1)] dt 0.5; loop 1 pi 0.5 3", 1e-9),
    "discrete, in w": ("plant (2-w)/(w+1)^2 dt 0.5; k2 0.3", 1e-9),
    "discrete state space": ("load discrete.yaml; k2 0.05", 1e-9),
    "no states": ("plant [3 6; 1 4]", 1e-9),
    "pure dead time, sampled": ("plant 0.5exp(-s); sample 0.4", 1e-9),
    "feedthrough, sampled": ("plant [(2s+1)/(s+1), 0.3; 1/(s+2), 1.5]; k2 0.2 0.3; sample 1", 1e-9),
    "feedthrough behind whole periods": ("plant 0.5exp(-2s); loop 1 pi 0.3 2; sample 1", 1e-9),
    "feedthrough behind mixed dead times": (
        "plant [(2s+1)/(s+1), exp(-0.5s); 0.2exp(-s)/(s+2), exp(-2s)]; k2 0.2 0.3; sample 1",
        1e-9,
    ),
    "feedthrough in a predictor": ("plant (2s+1)exp(-2s)/(s+1); loop 1 pi 0.2 1; sample 1; smith", 1e-9),
    "predictor and feedforward": (f"{_COLUMN}; k2 0.1 -0.02; smith; feedforward static; sample 1", 1e-9),
    "dead time of many periods": (f"{_PLAIN}; k1 [1, 0.1exp(-1.003s)/(s+1); 0, 1]; sample 0.008", 1e-9),
    "high order": ("plant exp(-s)/(0.2s+1)^20; k2 0.5", 1e-4),
    "badly scaled": ("plant 1e-7(3e4s+1)exp(-2e4s)/(1e5s+1)^3; loop 1 pi 5e6 3e5", 1e-4),
    "unstable loop": ("load wood-berry; k2 5 -0.05", 1e-4),
    "measured": ("load measured.csv; loop 1 pi 1 2; k1 [1, 0; exp(-0.01s)/(s+1), 1]", 1e-9),
}


def export_design_script(commands, path):
    """Run `commands`, export the design to `path`, and return its state."""
    for name, text in _FILES.items():
        path.with_name(name).write_text(text)
    interpreter = Interpreter()
    interpreter.run_or_raise(Script(f"{commands}; export {path.name}", directory=path.parent))
    return interpreter.design


def get_check_frequencies(design):
    """Return frequencies up to about the crossover of `design`."""
    if isinstance(design.plant.g, MeasuredSystem):
        return design.plant.g.w[::12]
    is_slow = np.abs(design.plant.g.poles.values).max(initial=0) < 1e-3
    return np.array([0.003, 0.07, 0.31, 0.6]) * (1e-5 if is_slow and design.size == 1 else 1)
