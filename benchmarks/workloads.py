"""The problems that are timed, as NumPy arrays, so that every library starts from the same."""

from typing import NamedTuple

import jax
import numpy as np

import jaxuise as ju
from benchmarks.paper.filters import Model

WIDE = 1e5  # the variance of the white input that stands in for an unknown one in a Kalman filter


class Augmented(NamedTuple):
    """A Kalman filter's model for the state (x, d). A may have time first."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    x0: np.ndarray
    P0: np.ndarray


class Work(NamedTuple):
    """A model, its inputs, and a record of shape (T, l) or (runs, T, l). x[0] ~ (0, I)."""

    model: Model
    d: np.ndarray
    y: np.ndarray
    variance: float = WIDE

    @property
    def n(self) -> int:
        return self.model.C.shape[1]

    def system(self) -> ju.System:
        return ju.System(**self.model._asdict())

    def start(self) -> dict[str, np.ndarray]:
        return {"x0": np.zeros(self.n), "P0": np.eye(self.n)}

    def augmented(self) -> Augmented:
        A, G, C, H, Q, R = self.model
        n, p = G.shape
        moves = np.zeros((*A.shape[:-2], n + p, n + p))
        moves[..., :n, :n], moves[..., :n, n:] = A, G
        noise, P0 = self.variance * np.eye(n + p), self.variance * np.eye(n + p)
        noise[:n, :n], P0[:n, :n] = Q, np.eye(n)
        return Augmented(moves, np.hstack([C, H]), noise, R, np.zeros(n + p), P0)

    def part(self, share: float) -> "Work":
        """The first runs of a batch, or the first steps of a single run."""
        count = max(round(share * len(self.y)), 1)
        if self.y.ndim == 3:
            return self._replace(y=self.y[:count])
        A = self.model.A[:count] if self.model.A.ndim == 3 else self.model.A
        return self._replace(model=self.model._replace(A=A), d=self.d[:count], y=self.y[:count])


def _simulated(model: Model, d: np.ndarray, runs: int | None) -> Work:
    work = Work(model, d, np.empty(0))
    run = ju.simulate(work.system(), jax.random.key(0), d, runs=runs, **work.start())
    return work._replace(y=np.array(run.y))


def _paper(steps: int) -> tuple[Model, np.ndarray]:
    example = ju.examples.fault(3)
    return Model.of(example.system), np.resize(example.d, (steps, 3))


def fault(steps: int, runs: int | None = None) -> Work:
    """The paper's fault example with H³, its faults repeated every 1000 steps."""
    return _simulated(*_paper(steps), runs)


def varying(steps: int) -> Work:
    """H³ with A scaled by a factor between 0.8 and 1.2 that never repeats."""
    model, d = _paper(steps)
    factor = 1 + 0.2 * np.sin(0.05 * np.arange(steps))
    return _simulated(model._replace(A=factor[:, None, None] * model.A), d, None)


def gappy(steps: int) -> Work:
    """H³ with 5% of the entries of y missing at random."""
    work = fault(steps)
    absent = np.random.default_rng(0).random(work.y.shape) < 0.05
    return work._replace(y=np.where(absent, np.nan, work.y))


def multirate(steps: int) -> Work:
    """H³ with its last sensor read at every tenth step."""
    work = fault(steps)
    work.y[np.arange(steps) % 10 != 0, -1] = np.nan
    return work


def building(steps: int) -> Work:
    """30 storeys at 200 Hz, pushed at the roof. Six floors read displacement and acceleration."""
    stiffness = 1500 * (
        2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    )  # over the mass, in 1/s²
    stiffness[-1, -1] /= 2
    A = np.block(
        [[np.zeros((30, 30)), np.eye(30)], [-stiffness, -0.1 * np.eye(30) - 2e-3 * stiffness]]
    )
    G, floors = np.eye(60)[:, -1:], np.arange(4, 30, 5)
    C, H = np.vstack([np.eye(60)[floors], A[30 + floors]]), np.vstack([G[floors], G[30 + floors]])
    noise = {"Q": np.repeat([0, 1e-4], 30), "R": np.repeat([1e-8, 1e-4], 6)}
    system = ju.discretize(A=A, G=G, C=C, H=H, **noise, dt=0.005)
    return _simulated(Model.of(system), np.sin(0.05 * np.arange(steps))[:, None], None)


def dense(n: int, steps: int) -> Work:
    """A random system with spectral radius 0.9, 20 outputs, 4 inputs, and H of rank 2."""
    rng, l, p = np.random.default_rng(0), 20, 4
    A = rng.normal(size=(n, n))
    model = Model(
        A=0.9 * A / np.abs(np.linalg.eigvals(A)).max(),
        G=rng.normal(size=(n, p)),
        C=rng.normal(size=(l, n)) / np.sqrt(n),
        H=rng.normal(size=(l, 2)) @ rng.normal(size=(2, p)),
        Q=1e-2 * np.eye(n),
        R=1e-2 * np.eye(l),
    )
    return _simulated(model, np.sign(np.sin(0.01 * np.outer(range(steps), range(1, p + 1)))), None)
