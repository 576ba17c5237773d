"""Textbook plants in SI units, finely sampled, and records of them with the truth."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import jaxuise as ju
from tests import implicit

STEPS = 240
GAP = slice(100, 130)


class Plant(NamedTuple):
    matrices: dict
    size: float  # of the input
    x0: np.ndarray  # the true start
    P0: float  # a wide covariance about zero that covers it


def _held(A, G, dt):
    n, p = G.shape
    M = scipy.linalg.expm(np.block([[A, G], [np.zeros((p, n + p))]]) * dt)
    return {"A": M[:n, :n], "G": M[:n, n:]}


def _chain(count, *, grounded):
    """The stiffness of a row of unit springs."""
    K = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    K[0, 0], K[-1, -1] = 1 + grounded, 1
    return K


def frame(storeys, rate):
    """A shear building pushed at the roof: two accelerometers, and the roof's displacement."""
    K, eye = 1e9 / 6e5 * _chain(storeys, grounded=True), np.eye(storeys)
    A = np.block([[0 * K, eye], [-K, -0.2 * eye - 0.001 * K]])
    G, rows = np.eye(2 * storeys)[:, -1:] / 6e5, [-1, storeys + storeys // 2]
    sensors = {
        "C": np.vstack([A[rows], np.eye(2 * storeys)[storeys - 1]]),
        "H": np.r_[G[rows], [[0]]],
    }
    noise = {"Q": np.diag([0] * storeys + [1e-12] * storeys), "R": np.diag([1e-6, 1e-6, 1e-10])}
    sway = np.r_[np.linspace(1e-4, 1e-3, storeys), np.zeros(storeys)]
    return Plant(_held(A, G, 1 / rate) | sensors | noise, 1e5, sway, 1e-4)


def shaft(discs, rate):
    """A spinning line of discs with a torque at one end: an angle there, and both ends' speeds."""
    K, eye = 2e4 / 0.5 * _chain(discs, grounded=False), np.eye(2 * discs)
    A = np.block([[0 * K, np.eye(discs)], [-K, -0.05 * np.eye(discs) - 2e-4 * K]])
    sensors = {"C": eye[[0, discs, -1]], "H": np.zeros((3, 1))}
    noise = {"Q": np.diag([0] * discs + [1e-8] * discs), "R": np.diag([1e-8, 1e-4, 1e-4])}
    spin = np.r_[np.zeros(discs), np.full(discs, 10.0)]
    return Plant(_held(A, eye[:, [discs]] / 0.5, 1 / rate) | sensors | noise, 50.0, spin, 100.0)


def tanks(count, dt):
    """Stirred tanks in a row, with an unknown feed and three analysers."""
    eye = np.eye(count)
    sensors = {"C": eye[[0, count // 2, -1]], "H": np.zeros((3, 1))}
    flow = _held((np.eye(count, k=-1) - eye) / 20, eye[:, :1] / 20, dt)
    return Plant(
        flow | sensors | {"Q": 1e-8 * eye, "R": 1e-4 * np.eye(3)}, 1.0, np.full(count, 2.0), 4.0
    )


def slab(cells, dt):
    """20 mm of steel with a heat flux at its face, and two thermocouples inside."""
    dx, eye = 0.02 / cells, np.eye(cells)
    flow = _held(-1.2e-5 / dx**2 * _chain(cells, grounded=False), eye[:, :1] / (3.8e6 * dx), dt)
    sensors = {"C": eye[[cells // 7, cells // 2]], "H": np.zeros((2, 1))}
    return Plant(
        flow | sensors | {"Q": 0 * eye, "R": 0.01 * np.eye(2)}, 1e5, np.full(cells, 20.0), 400.0
    )


class Trial(NamedTuple):
    """`kind` is "plain", "walk" for a prior, or "gap" for a dropout after a given start."""

    plant: Plant
    kind: str

    @property
    def walk(self):
        return 0.07 * self.plant.size

    @property
    def start(self):
        return {"P0": self.plant.P0} if self.kind == "gap" else {}

    @property
    def system(self):
        system = ju.System(**self.plant.matrices)
        return system.with_priors({0: ju.RandomWalk(self.walk)}) if self.kind == "walk" else system

    def record(self):
        """y, and the true (x, d)."""
        (A, G, C, H, Q, R), rng = map(self.plant.matrices.get, "AGCHQR"), np.random.default_rng(0)
        d = self.plant.size * np.sin(np.arange(STEPS)[:, None] / 10)
        if self.kind == "walk":
            d = self.plant.size + self.walk * np.cumsum(rng.normal(size=d.shape), axis=0)
        x = [self.plant.x0]
        for row in d[:-1]:
            x.append(A @ x[-1] + G @ row + np.sqrt(Q) @ rng.normal(size=len(A)))
        y = np.array(x) @ C.T + d @ H.T + rng.normal(size=(STEPS, len(R))) @ np.sqrt(R)
        if self.kind == "gap":
            y[GAP] = np.nan
        return y, np.hstack([x, d])

    def oracle(self, y, *, smooth):
        model, n = self.plant.matrices, len(self.plant.x0)
        if self.kind == "walk":
            A, G, C, H, Q, R = map(model.get, "AGCHQR")
            model = {
                "A": np.block([[A, G], [np.zeros((1, n)), 1]]),
                "G": np.zeros((n + 1, 0)),
                "C": np.hstack([C, H]),
                "H": H[:, :0],
                "Q": scipy.linalg.block_diag(Q, self.walk**2),
                "R": R,
            }
        start = {"x0": np.zeros(n), "P0": self.plant.P0 * np.eye(n)} if self.start else {}
        return implicit.estimate(y, **model, **start, smooth=smooth)
