"""Generated code for many designs: the C against `simulate`, and both languages against the test vectors.

python -m tests.benchmarks.deployment [COUNT] [--matiec DIRECTORY]

COUNT random designs follow those of the test suite. DIRECTORY is a built checkout of the MatIEC compiler,
which translates each function block to C. That then replays the test vectors in place of the generated C.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.support.deployed_controllers import (
    DEPLOYED_DESIGNS,
    build_deployed_design,
    compare_with_simulation,
    generate_random_design,
    run_c_program,
)

#: The C interface, implemented by the function block that MatIEC has translated.
_ADAPTER = """
#include "iec_std_lib.h"
#include "accessor.h"
#include "POUS.h"
#include "POUS.c"
#include "loop.h"

#define FOR_EACH(A) for (size_t n = 0; n < sizeof block.A.value.table / sizeof *block.A.value.table; n++)

TIME __CURRENT_TIME;
static FB_LOOP_data__ block;

static void execute(int is_manual, const loop_real *setpoint, const loop_real *measurement,
    const loop_real *load)
{
    FOR_EACH(SETPOINT) block.SETPOINT.value.table[n].value = setpoint[n];
    FOR_EACH(MEASUREMENT) block.MEASUREMENT.value.table[n].value = measurement[n];
#if loop_LOAD_COUNT
    FOR_EACH(LOAD) block.LOAD.value.table[n].value = load[n];
#endif
    block.MANUAL.value = is_manual;
    FB_LOOP_body__(&block);
}

void loop_reset(loop_state *state, const loop_real *r, const loop_real *y, const loop_real *d,
    const loop_real *u)
{
    static int is_created;
    if (!is_created++) FB_LOOP_init__(&block, 0);
    FOR_EACH(MANUAL_OUTPUT) block.MANUAL_OUTPUT.value.table[n].value = u[n];
    execute(1, r, y, d);
}

void loop_step(loop_state *state, const loop_real *r, const loop_real *y, const loop_real *d, loop_real *u)
{
    execute(0, r, y, d);
    FOR_EACH(OUTPUT) u[n] = block.OUTPUT.value.table[n].value;
}
"""


def replay_structured_text(directory, matiec):
    """Return whether loop.st in `directory`, translated by `matiec`, passes the vectors of loop_test.c."""
    subprocess.run(
        [matiec / "iec2c", "-I", matiec / "lib", "loop.st"], cwd=directory, check=True, capture_output=True
    )
    (directory / "adapter.c").write_text(_ADAPTER)
    command = ["cc", "-w", "-I", matiec / "lib/C", "adapter.c", "loop_test.c", "-lm", "-o", "block"]
    subprocess.run(command, cwd=directory, check=True)
    return subprocess.run([directory / "block"], capture_output=True).returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--matiec", type=Path)
    arguments = parser.parse_args()
    cases = {name: build_deployed_design(name) for name in DEPLOYED_DESIGNS}
    cases |= {f"seed {seed}": generate_random_design(seed) for seed in range(100, 100 + arguments.count)}
    errors, failures = [], []
    for index, (name, (plant, design)) in enumerate(cases.items()):
        with tempfile.TemporaryDirectory() as temporary:
            errors.append(compare_with_simulation(plant, design, directory := Path(temporary)))
            located = design.signal(design.outputs[0], at=96).signal(design.inputs[0], at=45)
            for file_name in ("loop.c", "loop.st"):
                located.export(directory / file_name, double=index % 4 == 3)
            if run_c_program(directory, "loop.c", "loop_test.c").returncode:
                failures.append(f"{name}: C")
            if arguments.matiec and not replay_structured_text(directory, arguments.matiec):
                failures.append(f"{name}: Structured Text")
    print(f"{len(cases)} designs; largest error in float, double: {np.max(errors, axis=0)}")
    print("Failed test vectors:", *failures or ["none"], sep="\n  ")


if __name__ == "__main__":
    main()
