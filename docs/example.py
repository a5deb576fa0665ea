"""A design for the Wood-Berry column, from Python. Each `# %%` starts a cell in Jupyter and most editors."""

# %% The plant, and how its loops interact
import control
import numpy as np

import mulcon

column = mulcon.load("wood-berry")
print(column.rga())

# %% Luyben's BLT settings, as the design to beat
blt = column.loop("top", "pi", kp=0.375, ti=8.29).loop("bottom", "pi", kp=-0.075, ti=23.6)
print(blt.margins())

# %% Both loops tuned at once against the feed, no more sensitive than BLT's
tuned = column.tune("pi", ms=1.5, objective="load")
print(tuned)
print(tuned.nel())

# %% What that gains after a step in the feed
before, after = (design.step_load("feed").iae for design in (blt, tuned))
print(f"The IAE of each output goes from {np.round(before, 1)} to {np.round(after, 1)}.")

# %% What all the loops can stand at once
print(f"Joint disk margin: {tuned.robustness().joint_disk.alpha:.2f}")

# %% The same loop in python-control, which needs an approximation of the dead times
closed = control.feedback(tuned.plant_system(pade=4) * tuned.controller_system(), np.eye(2))
print(f"Rightmost pole: {closed.poles().real.max():.4f}; exactly, {tuned.poles(closed=True)[0].real:.4f}")
