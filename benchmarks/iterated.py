"""The smoother with bounds and with a sparse prior, beside cvxpy and its solver Clarabel."""

from typing import Any

import jax
import numpy as np

import jaxuise as ju
from benchmarks.measure import OURS, Figure, Result, distance, require_close, timed

Q, R = 1e-5, 1e-4


def _blows(steps: int) -> tuple[ju.System, np.ndarray, np.ndarray]:
    """Three masses in a chain. The last is struck now and then, and its displacement is read."""
    stiffness = 40 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -0.02 * stiffness]])
    system = ju.discretize(A=A, G=np.eye(6)[:, -1:], C=np.eye(6)[2:3], Q=0, R=R, dt=0.1).replace(
        Q=Q
    )
    rng = np.random.default_rng(0)
    d = (rng.random(steps) < 0.01) * rng.uniform(3, 10, steps)
    return system, np.array(ju.simulate(system, jax.random.key(0), d, P0=Q).y), d


def _programme(system: ju.System, y: np.ndarray, *, bounded: bool, weight: float) -> Any:
    """A call that builds and solves it, for a white input ≥ 0 or else for Laplace's prior."""
    import cvxpy as cp

    A, G, C = (np.asarray(M) for M in (system.A, system.G, system.C))

    def call() -> Any:
        x, d = cp.Variable((len(y), system.n)), cp.Variable((len(y), 1))
        moves = cp.sum_squares(x[0]) + cp.sum_squares(x[1:] - x[:-1] @ A.T - d[:-1] @ G.T)
        prior = weight * (cp.sum_squares(d) if bounded else 2 * cp.norm1(d))
        cost = moves / Q + cp.sum_squares(y - x @ C.T) / R + prior
        cp.Problem(cp.Minimize(cost), [d >= 0] * bounded).solve(cp.CLARABEL, canon_backend="SCIPY")
        return x.value, d.value

    return call


def bounded(quick: bool) -> Result:
    """The same quadratic programme on both sides."""
    plant, y, _ = _blows(1000 if quick else 20_000)
    system = plant.with_priors({0: ju.White(1)}).with_bounds({0: (0, None)})
    result = Result(f"`smooth` with d ≥ 0, 6 states, {len(y):,} steps")
    result.timings[OURS], ours = (
        timed(lambda: ju.smooth(system, y, P0=Q)),
        ju.smooth(system, y, P0=Q),
    )
    result.timings["cvxpy"] = timed(
        _programme(plant, y, bounded=True, weight=1),
        lambda answer: require_close("cvxpy", distance(answer[0], ours.x, ours.x_std), 0.01),
    )
    result.faster("cvxpy", target=1)
    return result


def sparse(quick: bool) -> Result:
    """Cauchy's prior is not convex, so the solver gets Laplace's, at the best of a few weights."""
    plant, y, d = _blows(1000 if quick else 20_000)
    system = plant.with_priors({0: ju.Sparse(0.01)})

    def error(estimate: Any) -> float:
        return float(np.sqrt(np.mean((estimate[:, 0] - d[: len(estimate)]) ** 2)))

    def laplace(weight: float, y: np.ndarray) -> Any:
        return _programme(plant, y, bounded=False, weight=weight)

    weight = min((0.5, 1, 2, 4, 8), key=lambda weight: error(laplace(weight, y[:1000])()[1]))
    result = Result(f"`smooth` with `Sparse`, 6 states, {len(y):,} steps")
    result.timings[OURS] = timed(lambda: ju.smooth(system, y, P0=Q), lambda found: error(found.d))
    result.timings["cvxpy"] = timed(laplace(weight, y), lambda found: error(found[1]))
    ours, theirs = (timing.error or 0 for timing in result.timings.values())
    require_close(OURS, ours, theirs)
    result.faster("cvxpy", target=1)
    result.figures.append(Figure("error in d against cvxpy's", ours / theirs, "×", False))
    return result
