"""A whole record as one least-squares problem, to check bounds and heavy tails against."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

import jaxuise as ju


class Dense(NamedTuple):
    """Independent residuals `rows @ z - values`, for z = (x[0], w, d). Q, R and P0 are diagonal."""

    rows: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    kinds: np.ndarray  # "gaussian", "cauchy" or "sensor"
    x: np.ndarray  # (T, n, unknowns), and then what u adds
    pushed: np.ndarray
    d: np.ndarray

    def solved(self, inflation=1):
        """The mean and the covariance of z."""
        weights = (self.variances * inflation) ** -0.5
        inverse = np.linalg.pinv(self.rows * weights[:, None], 1e-12)
        return inverse @ (self.values * weights), inverse @ inverse.T

    def signals(self, z):
        return self.x @ z + self.pushed, self.d @ z


def dense(system, y, u=None, x0=None, P0=None):
    T, n, p = len(y), system.n, system.p
    u = np.zeros((T, 0)) if u is None else u
    A, B, C, D, G, H, Q, R = (np.asarray(getattr(system, M)) for M in "ABCDGHQR")
    unit = np.eye(n * T + p * T)
    w, d = unit[: n * T].reshape(T, n, -1), unit[n * T :].reshape(T, p, -1)
    x, pushed = [w[0]], [np.zeros(n)]
    for k in range(T - 1):
        x.append(A @ x[k] + G @ d[k] + w[k + 1])
        pushed.append(A @ pushed[k] + B @ u[k])
    found = [(w[k, i], 0, Q[i, i], "gaussian") for k in range(1, T) for i in range(n)]
    if P0 is not None:
        found += [(w[0, i], 0 if x0 is None else x0[i], P0, "gaussian") for i in range(n)]
    for i, prior in enumerate(system.priors):
        if prior is not None:
            heavy = isinstance(prior, ju.Sparse | ju.Jumps)
            rows = d[:, i] if isinstance(prior, ju.Sparse | ju.White) else np.diff(d[:, i], axis=0)
            size = float(prior.scale if heavy else prior.std)
            found += [(row, 0, size**2, "cauchy" if heavy else "gaussian") for row in rows]
    for k, i in np.argwhere(~np.isnan(y)):
        kind = "sensor" if system.outputs[i] in system.outliers else "gaussian"
        value = y[k, i] - C[i] @ pushed[k] - D[i] @ u[k]
        found.append((C[i] @ x[k] + H[i] @ d[k], value, R[i, i], kind))
    return Dense(*map(np.array, zip(*found, strict=True)), np.array(x), np.array(pushed), d)


def within_bounds(system, problem):
    """x and d from the dual programme, by Lawson and Hanson's active-set method."""
    z, covariance = problem.solved()
    sides, limits = [], []
    for name, pair in system.bounds.items():
        if name in system.inputs:
            rows, offset = problem.d[:, system.inputs.index(name)], np.zeros(len(problem.d))
        else:
            rows, offset = (part[:, system.states.index(name)] for part in problem[4:6])
        for sign, limit in zip((1, -1), pair, strict=True):
            if limit is not None:
                sides.append(sign * rows)
                limits.append(sign * (limit - offset))
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))
    sides, limits = np.concatenate(sides), np.concatenate(limits)
    matrix = np.vstack([(sides @ root).T, limits - sides @ z])
    last = np.eye(len(matrix))[-1]
    left = matrix @ scipy.optimize.nnls(matrix, last, maxiter=10**5)[0] - last
    return problem.signals(z - root @ left[:-1] / left[-1])


def by_em(problem, start, turns=3000):
    """The mean and covariance at the variational optimum that is nearest to this mean."""
    square = (problem.rows @ start - problem.values) ** 2 / problem.variances
    for _ in range(turns):
        inflation = np.select(
            [problem.kinds == "cauchy", problem.kinds == "sensor"],
            [(1 + square) / 2, np.maximum((square - 4) / 3, 1)],
            1,
        )
        information = problem.rows.T / (problem.variances * inflation)
        covariance = np.linalg.inv(information @ problem.rows)
        z = covariance @ information @ problem.values
        spread = ((problem.rows @ covariance) * problem.rows).sum(1)
        before, square = (
            square,
            ((problem.rows @ z - problem.values) ** 2 + spread) / problem.variances,
        )
        if np.allclose(square, before, rtol=1e-9):
            break
    return z, covariance
