"""PLISE as the paper's Algorithm 2 prints it, to show where the library's differs."""

import numpy as np
from numpy.linalg import inv, pinv

from benchmarks.paper.filters import Array, Model, Track, decoupled, least_squares, track


def plise(model: Model, y: Array, x0: Array, P0: Array, *, mended: bool = False) -> Track:
    """Algorithm 2, with Algorithm 1's line for L. As in the paper, y[0] does not update x[0].

    With `mended`, P̃ is the covariance of PLISE's own prediction in place of ULISE's formula.
    """
    A, _, C, _, Q, R = model
    s = decoupled(model)
    G1, G2, C1, C2, M1, U1, U2 = s.G1, s.G2, s.C1, s.C2, s.M1, s.U1, s.U2
    V, moves = np.hstack([s.V1, s.V2]), np.hstack([A, G1, G2])
    x, P, Pxd1 = x0, P0, -P0 @ C1.T @ M1
    d1, Pd1 = M1 @ (s.T1 @ y[0] - C1 @ x0), M1 @ (C1 @ P0 @ C1.T + s.R1) @ M1
    states, inputs = [(x, P)], []
    for measured in y[1:]:
        if mended:
            P_tilde = A @ P @ A.T + A @ Pxd1 @ G1.T + G1 @ Pxd1.T @ A.T + G1 @ Pd1 @ G1.T + Q
        else:
            P_tilde = s.A_hat @ P @ s.A_hat.T + s.Q_hat
        M2, Pd2 = least_squares(C2 @ G2, C2 @ P_tilde @ C2.T + s.R2)
        x = A @ x + G1 @ d1
        d2 = M2 @ (U2.T @ measured - C2 @ x)
        Pxd2 = -(P @ A.T + Pxd1 @ G1.T) @ C2.T @ M2.T
        Pd12 = -(Pxd1.T @ A.T + Pd1 @ G1.T) @ C2.T @ M2.T
        Pd = np.block([[Pd1, Pd12], [Pd12.T, Pd2]])
        inputs.append((s.V1 @ d1 + s.V2 @ d2, V @ Pd @ V.T))

        x, Pxd = x + G2 @ d2, np.hstack([Pxd1, Pxd2])
        shared, leaked = G2 @ M2 @ C2 @ Q, G2 @ M2 @ U2.T @ R
        P = moves @ np.block([[P, Pxd], [Pxd.T, Pd]]) @ moves.T + Q - shared - shared.T
        P = (P + P.T) / 2
        d1, Pd1 = M1 @ (s.T1 @ measured - C1 @ x), M1 @ (C1 @ P @ C1.T + s.R1) @ M1

        weight = pinv(C @ P @ C.T + R - C @ leaked - leaked.T @ C.T, rtol=1e-10, hermitian=True)
        free = np.eye(len(R)) - U1 @ inv(U1.T @ weight @ U1) @ U1.T @ weight
        L = (P @ C.T - leaked) @ free.T @ weight
        kept = np.eye(len(A)) - L @ C
        x, Pxd1 = x + L @ (measured - C @ x), -(kept @ P + L @ leaked.T) @ C1.T @ M1
        P = kept @ P @ kept.T + L @ R @ L.T + kept @ leaked @ L.T + L @ leaked.T @ kept.T
        states.append((x, P))
    return track(states, inputs)
