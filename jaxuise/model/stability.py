"""Whether the errors of each filter stay bounded, for a constant system."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from jaxuise.model import ranks
from jaxuise.model.scaling import Scaled
from jaxuise.model.zeros import Zeros, null_space, pencil_zeros

_PLISE_STEPS = 2000
_CYCLE = 60  # the gain may cycle, so the loop is judged over this many steps together
_VAGUE = 1e4  # the standard deviation of a vague start, beside that of the noise
_RUNAWAY = 1e11  # the growth of a standard deviation that no stable transient reaches


class Split(NamedTuple):
    """The paper's transformation: z1 sees d1 directly, and z2 sees no input."""

    direct: Float[np.ndarray, "n n"]  # G1 Σ⁻¹ C1, so that Â = A - direct
    noise: Float[np.ndarray, "n noises"]  # a square root of Q̂
    G2: Float[np.ndarray, "n hidden"]
    C2: Float[np.ndarray, "clean n"]
    R2: Float[np.ndarray, "clean clean"]


class Drift(NamedTuple):
    """The zeros along which an error grows without bound."""

    values: Complex[np.ndarray, " zeros"]
    states: tuple[str, ...]  # the user's states that move along them
    inputs: tuple[str, ...]  # the inputs that hide the motion; none if no sensor sees it anyway


def split(system: Scaled) -> Split:
    _, G, C, H, _, R = system[:6]
    rank = int(ranks.rank_H(system)[0])
    left, sizes, right = np.linalg.svd(H)
    U1, U2 = left[:, :rank], left[:, rank:]
    R2 = U2.T @ R @ U2
    T1 = U1.T - U1.T @ R @ U2 @ np.linalg.lstsq(R2, U2.T, rcond=1e-30)[0]
    # d1 is orthogonal to d2 in the user's units. ULISE does not depend on that, but PLISE does.
    V1, V2, units = right[:rank].T, right[rank:].T, system.input_units[:, None]
    V1 = V1 - V2 @ np.linalg.lstsq(units * V2, units * V1, rcond=1e-30)[0]
    gain = G @ V1 / np.maximum(sizes[:rank], 1e-100) @ T1
    noise = np.hstack([root(system.Q, system.rounding), gain @ root(R, 0)])
    return Split(gain @ C, noise, G @ V2, U2.T @ C, R2)


def root(covariance: Float[np.ndarray, "n n"], rounding: float) -> Float[np.ndarray, "n rank"]:
    """A square root with independent columns. The rank is judged on the correlations."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    noisy = deviations > 0
    sizes, vectors = np.linalg.eigh(
        covariance[np.ix_(noisy, noisy)] / deviations[noisy] / deviations[noisy, None]
    )
    kept = sizes > rounding * sizes.max(initial=0)
    factor = np.zeros((len(covariance), np.count_nonzero(kept)))
    factor[noisy] = deviations[noisy, None] * vectors[:, kept] * np.sqrt(sizes[kept])
    return factor


def triangle(rows: Float[np.ndarray, "*steps rows n"]) -> Float[np.ndarray, "*steps n n"]:
    """The triangular matrix with the same Gram matrix as `rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def unreached_modes(
    A: Float[np.ndarray, "n n"], reach: Float[np.ndarray, "n ways"], rounding: float
) -> Zeros:
    """The eigenvalues of A that the columns of `reach` do not control."""
    return pencil_zeros((A.T, A[:, :0], reach.T, reach.T[:, :0]), 0, rounding)


def excitation(system: Scaled) -> Float[np.ndarray, "n ways"]:
    """The directions in which an unknown input or noise of any size moves the state."""
    return np.hstack([system.G, np.linalg.qr(root(system.Q, system.rounding))[0]])


def drift(system: Scaled, zeros: Zeros) -> Drift | None:
    """What makes ULISE diverge, if anything does.

    A zero on the unit circle is harmless only if its motion is a mode of A that nothing excites
    and no other mode feeds: its error then keeps the size that it started with.
    """
    A, G, C, H = system[:4]
    n = len(A)
    pencil = np.block([[A, G], [C, H]])
    tolerance = system.rounding * max(1.0, float(np.linalg.norm(pencil, 2)))
    values, moved = [], np.zeros(pencil.shape[1], bool)
    for z, on_circle, outside in zip(zeros.values, zeros.on_circle, zeros.outside, strict=True):
        if not (on_circle or outside):
            continue
        shifted = pencil - z * scipy.linalg.block_diag(np.eye(n), 0 * H)
        motions = null_space(shifted, tolerance)
        if not motions.size:
            motions = np.linalg.svd(shifted)[2][-1:].conj().T
        if on_circle:
            quiet = null_space(np.hstack([shifted[:n, :n], excitation(system)]).conj().T, tolerance)
            if not null_space(quiet.conj().T @ motions[:n], 10 * tolerance**0.5).size:
                continue
        values.append(z)
        sizes = np.linalg.norm(motions, axis=1)
        moved[:n] |= sizes[:n] > tolerance**0.5 * sizes[:n].max()
        if np.linalg.norm(shifted[:, n:] @ motions[n:]) > tolerance:
            moved[n:] |= sizes[n:] > tolerance**0.5 * sizes[n:].max()
    if not values:
        return None
    states = tuple(name for name, flag in zip(system.states, moved, strict=False) if flag)
    inputs = tuple(name for name, flag in zip(system.inputs, moved[n:], strict=True) if flag)
    return Drift(np.array(values), states, inputs)


def plise_growth(system: Scaled, *, vague: bool = False) -> float | None:
    """The factor by which PLISE's errors grow each step, or None if they stay bounded.

    It runs PLISE's covariance recursion, which is no Riccati equation and has no closed test. It
    can settle from an exact start and still diverge from a `vague` one. The rank condition must
    hold, and ULISE must not diverge.
    """
    A = system.A
    direct, noise, G2, C2, R2 = split(system)
    (clean, n), hidden = C2.shape, G2.shape[1]
    if clean == hidden or not direct.any():
        return None  # the update changes nothing that d1 passes on, so the states are ULISE's
    basis, upper = np.linalg.qr(C2 @ G2, mode="complete")
    spent = G2 @ np.linalg.solve(upper[:hidden], basis[:, :hidden].T)  # G2 (C2 G2)⁺
    contrasts = basis[:, hidden:].T
    sensor = root(R2, 0)
    # Each error is a map of the predicted state's error and the noise of z2.
    predicted = np.eye(n, n + sensor.shape[1])
    seen = np.hstack([C2, sensor])
    innovation = contrasts @ seen
    passed = (A - direct) @ (predicted - spent @ seen)
    # The innovation corrects all of that error, except what reaches it through d1's estimate.
    corrected = passed + direct @ predicted

    unit = max(1.0, float(np.abs(noise).max(initial=0)))
    factor = np.eye(n + sensor.shape[1])
    factor[:n, :n] *= _VAGUE * unit * vague
    variances, history, product = np.zeros(n), [], np.eye(n)
    for step in range(_PLISE_STEPS):
        directions, sizes = np.linalg.qr((innovation @ factor).T)
        gain = corrected @ factor @ directions
        loop = passed - np.linalg.solve(sizes, gain.T).T @ innovation
        S = triangle(np.hstack([loop @ factor, noise]).T).T
        factor[:n, :n], before, variances = S, variances, np.sum(S**2, axis=1)
        history.append(float(variances.sum()))
        if np.all(np.abs(variances - before) <= 1e-9 * variances) or history[-1] < 1e-200:
            return None
        if step and history[-1] > (_RUNAWAY * unit) ** 2:
            return (history[-1] / history[step // 2]) ** (0.5 / (step - step // 2))
        if step >= _PLISE_STEPS - _CYCLE:
            product = loop[:, :n] @ product
    if history[-1] <= max(history[: _PLISE_STEPS // 2]):
        return None
    growth = float(np.abs(np.linalg.eigvals(product)).max()) ** (1 / _CYCLE)
    return growth if growth > 1 + system.rounding else None
