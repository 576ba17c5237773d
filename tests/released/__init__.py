"""Files that release 0.1.0 (commit 6e4ae2f) wrote, and the problems that they came from.

Each `.eqx` file is an `online.State` after as many samples as its name says. `results.npz` has
that release's estimates of the same records, and its draws from `simulate`.
"""

from pathlib import Path

import numpy as np

import jaxuise as ju

FOLDER = Path(__file__).parent
STEPS = 24
SAVED_AFTER = (0, 1, 2, 7, 10, 12, 14)  # the start, a regular step, inside a gap and just after
PROBLEMS = ("unknown", "given", "prior")


def problem(name):
    """The system, y, u and the start."""
    system = ju.examples.fault(3).system.replace(B=np.cos(np.arange(5.0))[:, None])
    if name == "prior":
        system = system.with_priors({2: ju.RandomWalk(0.3)})
    y = np.sin(np.arange(5.0 * STEPS) ** 2).reshape(STEPS, 5) / 10
    y[8:12] = y[12, :2] = y[17, 4] = np.nan
    start = {"x0": np.arange(5.0) / 10, "P0": 0.5} if name == "given" else {}
    return system, y, np.cos(np.arange(STEPS))[:, None] / 10, start
