"""The synthetic frequency response that is bundled as `stage-response`.

python -m tests.support.bundled_response sessions
"""

import sys
from pathlib import Path

import numpy as np

#: The rigid body's acceleration in mm/s^2 per ampere, and the dead time in seconds.
ACCELERATION, DEAD_TIME = 1e4, 2e-4
#: The frequency in Hz, damping ratio and relative residue of each flexible mode.
MODES = ((180, 0.02, -1.0), (520, 0.015, 0.6))


def evaluate_stage(s):
    """Return the true response of the stage, from current to position, at the points `s`."""
    poles = ((2 * np.pi * frequency, damping, residue) for frequency, damping, residue in MODES)
    flexible = sum(residue / (s**2 + 2 * damping * w * s + w**2) for w, damping, residue in poles)
    return ACCELERATION * (1 / s**2 + flexible) * np.exp(-DEAD_TIME * s)


def generate_stage_response():
    """Return the text of stage-response.csv. NumPy guarantees that the legacy generator never changes."""
    rng, frequencies = np.random.RandomState(3), np.round(np.geomspace(4, 2500, 400), 2)
    noise = 0.01 * (rng.randn(len(frequencies)) + 1j * rng.randn(len(frequencies)))
    values = evaluate_stage(2j * np.pi * frequencies) * (1 + noise)
    rows = (
        f"{frequency:g},{20 * np.log10(abs(value)):.2f},{np.degrees(np.angle(value)):.1f}"
        for frequency, value in zip(frequencies, values)
    )
    title = "# Synthetic, not measured: a flexible stage, from current (A) to position (mm), with 1% noise"
    return "\n".join([title, "Frequency (Hz),Gain (dB),Phase (deg)", *rows, ""])


if __name__ == "__main__":
    Path(sys.argv[1], "stage-response.csv").write_text(generate_stage_response())
