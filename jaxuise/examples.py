"""The systems of Yong, Zhu and Frazzoli's paper (arXiv:1309.6627), ready to simulate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.errors import ModelError
from jaxuise.model.system import System

# For each of the paper's six feedthrough matrices: the output that each input reaches, if any.
_FEEDTHROUGH = {
    1: (None, 2, 0),
    2: (4, 2, 0),
    3: (4, 2, None),
    4: (1, 2, None),
    5: (None, 2, 3),
    6: (1, 2, 3),
}


class Example(NamedTuple):
    """A system, the inputs that drive it, and its start."""

    system: System
    d: Float[np.ndarray, "T p"]
    u: Float[np.ndarray, "T m"] | None
    x0: Float[np.ndarray, " n"]
    P0: Float[np.ndarray, "n n"]


def fault(case: int = 1, *, steps: int = 1000) -> Example:
    """Fault identification: five states and three faults, with the paper's H number `case`.

    H has full rank in cases 2 and 6, and rank 2 of 3 in the others. The faults are a pulse, a ramp
    and a square wave, all between steps 100 and 800.
    """
    if case not in _FEEDTHROUGH:
        raise ModelError(f"The fault example has no case {case!r}. Choose one from 1 to 6.")
    H = np.zeros((5, 3))
    for column, row in enumerate(_FEEDTHROUGH[case]):
        if row is not None:
            H[row, column] = 1
    Q, R = np.eye(5), np.eye(5)
    Q[1, 2] = Q[2, 1] = 0.5
    R[0, 3] = R[3, 0] = 0.5
    R[1, 4] = R[4, 1] = 0.3
    system = System(
        A=[
            [0.5, 2, 0, 0, 0],
            [0, 0.2, 1, 0, 1],
            [0, 0, 0.3, 0, 1],
            [0, 0, 0, 0.7, 1],
            [0, 0, 0, 0, 0.1],
        ],
        G=[[1, 0, -0.3], [1, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]],
        C=np.eye(5),
        H=H,
        Q=1e-4 * Q,
        R=1e-2 * R,
    )
    k = np.arange(steps)
    pulse = np.where((k >= 500) & (k <= 700), 1.0, 0.0)
    ramp = np.where((k >= 100) & (k <= 800), (k - 100) / 700, 0.0)
    square = np.where((k >= 500) & (k < 800), np.where(k % 100 < 50, 3.0, -3.0), 0.0)
    return Example(system, np.stack([pulse, ramp, square], axis=1), None, np.zeros(5), np.eye(5))
