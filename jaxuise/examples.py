"""The systems of Yong, Zhu and Frazzoli's paper (arXiv:1309.6627), ready to simulate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.errors import ModelError
from jaxuise.model.discretize import discretize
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


def vehicles(*, steps: int = 1000) -> Example:
    """Two vehicles at 100 Hz: the other driver's input is unknown, and so is our speed's bias.

    The sensors give both positions, the relative speed and our own speed. The paper shows its
    inputs only as a picture, so these are the library's own: the other vehicle speeds up, brakes
    and weaves, while the bias drifts and then jumps.
    """
    system = discretize(
        A=[[0, 1, 0, 0], [0, -0.1, 0, 0], [0, 0, 0, 1], [0, 0, 0, -0.1]],
        B=[[0], [0], [0], [1]],
        G=[[0, 0], [1, 0], [0, 0], [0, 0]],
        C=[[1, 0, 0, 0], [0, 1, 0, -1], [0, 0, 1, 0], [0, 0, 0, 1]],
        H=[[0, 0], [0, 0], [0, 0], [0, 1]],
        Q=1e-4 * np.array([0, 1.6, 0, 0.9]),
        R=1e-4 * np.array([1, 0.16, 0.9, 2.5]),
        dt=0.01,
        states=["other_position", "other_speed", "own_position", "own_speed"],
        inputs=["other_acceleration", "speed_bias"],
        controls=["own_acceleration"],
        outputs=["other_fix", "relative_speed", "own_fix", "speedometer"],
    )
    t = np.arange(steps) / 100
    acceleration = np.select([t < 1, t < 4, t < 6], [0, 4, -5], 3 * np.sin(np.pi * (t - 6)))
    bias = 0.3 * np.sin(0.5 * t) + np.where(t >= 7, 0.5, 0)
    u = np.where(t < 5, 2.0, -1.0)[:, None]
    return Example(system, np.stack([acceleration, bias], axis=1), u, np.zeros(4), np.eye(4))
