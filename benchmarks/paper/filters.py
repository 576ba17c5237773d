"""The filters that the paper compares, in plain NumPy. None of them calls the library.

Each takes a constant model with no known input, a record y, and the start (x0, P0) before y[0].
They are linear, so y and x0 may carry a last axis of separate runs.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import inv, pinv
from scipy.linalg import null_space

Array = np.ndarray


class Model(NamedTuple):
    A: Array
    G: Array
    C: Array
    H: Array
    Q: Array
    R: Array

    @classmethod
    def of(cls, system: Any) -> "Model":
        return cls(*(np.asarray(getattr(system, name), float) for name in cls._fields))


class Track(NamedTuple):
    """Row k belongs to time k. A filter that waits for y[k+1] has one row fewer of d."""

    x: Array
    x_cov: Array
    d: Array
    d_cov: Array


class Decoupled(NamedTuple):
    """The paper's section 3.1: z1 = T1 y sees d1 through Σ, and z2 = U2ᵀ y sees no input."""

    U1: Array
    U2: Array
    V1: Array
    V2: Array
    M1: Array  # Σ⁻¹
    T1: Array
    G1: Array
    G2: Array
    C1: Array
    C2: Array
    R1: Array
    R2: Array
    A_hat: Array
    Q_hat: Array


def decoupled(model: Model) -> Decoupled:
    A, G, C, H, Q, R = model
    U, sizes, Vt = np.linalg.svd(H)
    rank = np.linalg.matrix_rank(H)
    U1, U2, V1, V2, M1 = U[:, :rank], U[:, rank:], Vt[:rank].T, Vt[rank:].T, 1 / sizes[:rank]
    M1, R2 = np.diag(M1), U2.T @ R @ U2
    T1 = U1.T - U1.T @ R @ U2 @ inv(R2) @ U2.T
    G1, C1, R1 = G @ V1, T1 @ C, T1 @ R @ T1.T
    A_hat, Q_hat = A - G1 @ M1 @ C1, Q + G1 @ M1 @ R1 @ M1 @ G1.T
    return Decoupled(U1, U2, V1, V2, M1, T1, G1, G @ V2, C1, U2.T @ C, R1, R2, A_hat, Q_hat)


def least_squares(F: Array, noise: Array) -> tuple[Array, Array]:
    """The best unbiased gain for d from F d + noise, and the covariance of its error."""
    covariance = inv(F.T @ inv(noise) @ F)
    return covariance @ F.T @ inv(noise), covariance


def corrected(x: Array, P: Array, y: Array, C: Array, R: Array, L: Array | None = None) -> tuple:
    """A measurement update with the gain L, or else with Kalman's."""
    L = P @ C.T @ inv(C @ P @ C.T + R) if L is None else L
    kept = np.eye(len(P)) - L @ C
    return x + L @ (y - C @ x), kept @ P @ kept.T + L @ R @ L.T


def track(states: list[tuple], inputs: list[tuple]) -> Track:
    columns = [[row[i] for row in rows] for rows in (states, inputs) for i in (0, 1)]
    return Track(*map(np.array, columns))


def kitanidis(model: Model, y: Array, x0: Array, P0: Array) -> Track:
    """Kitanidis (1987), for H = 0: the best gain with L C G = G. It estimates no input."""
    A, G, C, _, Q, R = model
    states = [corrected(x0, P0, y[0], C, R)]
    for measured in y[1:]:
        x, P = states[-1]
        x, P = A @ x, A @ P @ A.T + Q
        S = C @ P @ C.T + R
        K = P @ C.T @ inv(S)
        L = K + (G - K @ C @ G) @ least_squares(C @ G, S)[0]
        states.append(corrected(x, P, measured, C, R, L))
    return track(states, [])


def gillijns_de_moor(model: Model, y: Array, x0: Array, P0: Array) -> Track:
    """Gillijns and De Moor (2007), for H = 0: estimate the input, add it, then update."""
    A, G, C, _, Q, R = model
    states, inputs = [corrected(x0, P0, y[0], C, R)], []
    for measured in y[1:]:
        x, P = states[-1]
        x, P = A @ x, A @ P @ A.T + Q
        M, Pd = least_squares(C @ G, C @ P @ C.T + R)
        inputs.append((M @ (measured - C @ x), Pd))
        x, P = corrected(x, P, measured, C, R, G @ M)
        cross = P @ C.T - G @ M @ R
        singular = C @ cross + R - R @ M.T @ G.T @ C.T
        L = cross @ pinv(singular, rtol=1e-10, hermitian=True)
        states.append((x + L @ (measured - C @ x), P - L @ cross.T))
    return track(states, inputs)


def gdm(model: Model, y: Array, x0: Array, P0: Array) -> Track:
    """Gillijns and De Moor (2007), for H of full rank: the input from the predicted state."""
    A, G, C, H, Q, R = model
    x, P, states, inputs = x0, P0, [], []
    for measured in y:
        S = C @ P @ C.T + R
        M, Pd = least_squares(H, S)
        d = M @ (measured - C @ x)
        K = P @ C.T @ inv(S)
        x = x + K @ (measured - C @ x - H @ d)
        P, Pxd = P - K @ (S - H @ Pd @ H.T) @ K.T, -K @ H @ Pd
        states.append((x, P))
        inputs.append((d, Pd))
        x, P = _predicted(model, x, d, P, Pxd, Pd)
    return track(states, inputs)


def yzf(model: Model, y: Array, x0: Array, P0: Array) -> Track:
    """Yong, Zhu and Frazzoli (2013), for H of full rank: the input from the updated state."""
    _, _, C, H, _, R = model
    x, P, states, inputs = x0, P0, [], []
    for measured in y:
        S, eye = C @ P @ C.T + R, np.eye(len(R))
        L = P @ C.T @ inv(S) @ (eye - H @ least_squares(H, S)[0])
        x, P = corrected(x, P, measured, C, R, L)
        M, Pd = least_squares(H, (eye - C @ L) @ S @ (eye - C @ L).T)
        d = M @ (measured - C @ x)
        states.append((x, P))
        inputs.append((d, Pd))
        x, P = _predicted(model, x, d, P, (L @ R - P @ C.T) @ M.T, Pd)
    return track(states, inputs)


def _predicted(model: Model, x: Array, d: Array, P: Array, Pxd: Array, Pd: Array) -> tuple:
    both = np.hstack([model.A, model.G])
    return model.A @ x + model.G @ d, both @ np.block([[P, Pxd], [Pxd.T, Pd]]) @ both.T + model.Q


def cywz(model: Model, y: Array, x0: Array, P0: Array, *, ordinary: bool = False) -> Track:
    """Cheng, Ye, Wang and Zhou's state filter (2009), with the paper's estimate of the input.

    The state's gain is built on the pseudo-inverse of C2 G2. The estimate of d2 is by generalized
    least squares, or with `ordinary` by that pseudo-inverse.
    """
    s = decoupled(model)
    F = s.C2 @ s.G2
    N = null_space(F.T).T
    states, inputs = [corrected(x0, P0, s.U2.T @ y[0], s.C2, s.R2)], []
    for before, measured in zip(y[:-1], y[1:], strict=True):
        x, P = states[-1]
        d1, Pd1 = s.M1 @ (s.T1 @ before - s.C1 @ x), s.M1 @ (s.C1 @ P @ s.C1.T + s.R1) @ s.M1
        d1_with_x = Pd1 @ s.G1.T - s.M1 @ s.C1 @ P @ model.A.T
        x, P = model.A @ x + s.G1 @ d1, s.A_hat @ P @ s.A_hat.T + s.Q_hat
        z2, S = s.U2.T @ measured, s.C2 @ P @ s.C2.T + s.R2
        M2 = pinv(F) if ordinary else least_squares(F, S)[0]
        Pd12, V = -d1_with_x @ s.C2.T @ M2.T, np.hstack([s.V1, s.V2])
        Pd = V @ np.block([[Pd1, Pd12], [Pd12.T, M2 @ S @ M2.T]]) @ V.T
        inputs.append((s.V1 @ d1 + s.V2 @ M2 @ (z2 - s.C2 @ x), Pd))
        spent = s.G2 @ pinv(F)
        K = spent + (P @ s.C2.T - spent @ S) @ N.T @ inv(N @ S @ N.T) @ N
        states.append(corrected(x, P, z2, s.C2, s.R2, K))
    return track(states, inputs)
