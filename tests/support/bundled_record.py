"""The simulated records that are bundled as `column-test` and `heater-history`.

python -m tests.support.bundled_record sessions
"""

import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from tests.support.plant_tests import COLUMN, generate_ar1_noise, generate_binary_inputs, simulate_outputs
from tests.support.seeded_records import TrueEntry, simulate_closed_loop

ROWS = 360
#: The levels about which reflux, steam, top and bottom move.
LEVELS = np.array([[1.95], [1.71], [96.0], [1.5]])
TITLE = "# Simulated, not measured: the wood-berry model under random binary moves, with correlated noise"


def generate_column_record():
    """Return the text of column-test.csv. NumPy guarantees that the legacy generator never changes."""
    rng, t = np.random.RandomState(1), np.arange(ROWS) * 1.0
    u = np.vstack(
        [0.03 * generate_binary_inputs(rng, 1, ROWS, 17), 0.02 * generate_binary_inputs(rng, 1, ROWS, 23)]
    )
    y = simulate_outputs(COLUMN, t, u) + 0.025 * generate_ar1_noise(rng, (2, ROWS), 0.5)
    rows = (
        f"{time:.0f},{reflux:.2f},{steam:.2f},{top:.3f},{bottom:.3f}"
        for time, reflux, steam, top, bottom in zip(t, *(LEVELS + np.vstack([u, y])))
    )
    return "\n".join([TITLE, "time (min),reflux,steam,top,bottom", *rows, ""])


def generate_heater_history():
    """Return a historian's export of twelve hours under PI control, with a scan every 30 s."""
    rng, scan_count = np.random.RandomState(2), 1440
    # In scans, `1.8 exp(-2.5 s)/((14 s + 1)(3 s + 1))` in minutes, under kp 2 and ti 60 min.
    plant = [[TrueEntry((1.8,), tuple(np.polymul((28, 1), (6, 1))), 5)]]
    setpoint = np.repeat([0.0, 3, 3, -1, -1, 2, 2, 0, 0], scan_count // 9)
    disturbance = np.cumsum(0.015 * generate_ar1_noise(rng, (1, scan_count))) + 0.03 * generate_ar1_noise(
        rng, (1, scan_count)
    )
    (output,), (measurement,) = simulate_closed_loop(plant, 2, 120, setpoint[None], disturbance)
    lines = [
        "# Simulated, not measured: a heater under PI control, with a drifting disturbance",
        "Timestamp,Tag,Value,Quality",
    ]
    for scan in range(scan_count):
        stamp = datetime(2025, 3, 17, 6) + timedelta(seconds=30 * scan)
        if not scan or setpoint[scan] != setpoint[scan - 1]:
            lines.append(f"{stamp},TC1.SP,{140 + setpoint[scan]:.1f},Good")
        lines.append(f"{stamp},TC1.OP,{45 + output[scan]:.2f},Good")
        reading = "0,Bad" if 700 <= scan < 704 else f"{140 + measurement[scan]:.2f},Good"
        lines.append(f"{stamp},TC1.PV,{reading}")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    Path(sys.argv[1], "column-test.csv").write_text(generate_column_record())
    Path(sys.argv[1], "heater-history.csv").write_text(generate_heater_history())
