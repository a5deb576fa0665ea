"""Run the .m script of every kind of design in Octave, and compare its closed loop with MULCON's.

    python -m tests.benchmarks.octave

It needs Octave with its control package.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mulcon.analysis.nyquist.stability import assess_stability
from tests.support.exported_designs import DESIGNS, export_design_script, get_check_frequencies

_CHECK_CODE = """
design;
values = permute(freqresp(closed_loop, {w}), [2, 1, 3])(:);
growing = NaN;
if !isa(closed_loop, 'frd')
    poles = pole(closed_loop);
    growing = sum(merge(exist('Ts') == 1, abs(poles) > 1 - 1e-9, real(poles) > -1e-12));
end
dlmwrite('result.csv', [growing, 0; real(values), imag(values)], 'precision', 17);
"""


def check_octave_script(name: str, commands: str, tolerance: float, directory: Path) -> bool:
    """Export the design of `commands` to `directory`, and check that Octave matches it to `tolerance`."""
    design = export_design_script(commands, directory / "design.m")
    loop, w = design.true_loop, get_check_frequencies(design)
    command = ["octave-cli", "--quiet", "--no-init-file", "--eval", _CHECK_CODE.format(w=w.tolist())]
    run = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    if run.returncode:
        print(f"{name:36}{run.stderr[:300]}")
        return False
    unstable_count, *values = np.loadtxt(directory / "result.csv", delimiter=",") @ [1, 1j]
    error = np.abs(values - loop.evaluate_tracking(1j * w).ravel()).max()
    is_correct = error < tolerance and (
        np.isnan(unstable_count) or unstable_count == assess_stability(loop).unstable_poles
    )
    print(f"{name:36}error {error:.0e}, {unstable_count.real:.0f} unstable{'' if is_correct else '  WRONG'}")
    return bool(is_correct)


if __name__ == "__main__":
    with TemporaryDirectory() as directory_name, np.errstate(all="ignore"):
        outcomes = [check_octave_script(name, *case, Path(directory_name)) for name, case in DESIGNS.items()]
    print(f"{sum(outcomes)} of {len(outcomes)} agree.")
    sys.exit(not all(outcomes))
