"""Robust performance of the ill-conditioned column by dkpy's D-K iteration, as a peer for `weighted_design`.

dkpy 0.1.9 needs Python 3.13 or older, and this file does not import MULCON. Run it by its path, with the
interpreter of an environment that has dkpy.
"""

import time

import numpy as np


def main():
    import dkpy

    problem = dkpy.example_skogestad2006_p325()
    iteration = dkpy.DkIterFixedOrder(
        dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=None), dkpy.DScaleFitSlicot(), 3, 4
    )
    blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
    start = time.process_time()
    controller, _, peak, *_ = iteration.synthesize(
        problem["P"], problem["n_y"], problem["n_u"], np.geomspace(1e-3, 1e3, 61), blocks
    )
    print(f"peak of mu {peak:.4f}, order {controller.nstates}, {time.process_time() - start:.1f} s of CPU")


if __name__ == "__main__":
    main()
