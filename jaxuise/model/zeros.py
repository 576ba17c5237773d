"""Invariant zeros: the z at which [A - zI, G; C, H] has less than its usual rank.

Every transformation is orthogonal. The reduction of Emami-Naeini and Van Dooren first removes the
zeros at infinity. If a tall pencil remains, its zeros are split off one at a time, each certified
by a singular value: a staircase would amplify rounding at every stair, and so lose zeros.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float, Inexact

from jaxuise.model import ranks
from jaxuise.model.scaling import Scaled

_Pencil = Inexact[np.ndarray, "rows columns"]
_Four = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Zeros(NamedTuple):
    values: Complex[np.ndarray, " zeros"]  # by rising modulus, each as often as it is repeated
    on_circle: Bool[np.ndarray, " zeros"]  # whether rounding cannot tell it from modulus 1
    normal_rank: int  # of the transfer function: p if the inputs can be recovered

    @property
    def outside(self) -> Bool[np.ndarray, " zeros"]:
        return (np.abs(self.values) > 1) & ~self.on_circle


def invariant_zeros(system: Scaled) -> Zeros:
    """The zeros of a system whose A, G, C and H are constant."""
    return pencil_zeros(system[:4], int(ranks.rank_H(system)[0]), system.rounding)


def pencil_zeros(matrices: _Four, rank_H: int, rounding: float) -> Zeros:
    """The zeros of well-scaled A, G, C and H, whose error relative to their norm is `rounding`."""
    A, G, C, H = matrices
    tolerance = rounding * max(1.0, float(np.linalg.norm(np.block([[A, G], [C, H]]), 2)))
    if H.shape[0] < H.shape[1]:
        A, G, C, H = A.T, C.T, G.T, H.T
    A, G, C, H = _without_infinite_zeros((A, G, C, H), rank_H, tolerance)
    n, normal_rank = G.shape
    # The rows that no input enters leave the pencil M - zE, in the states alone.
    free = np.linalg.qr(np.vstack([G, H]), mode="complete")[0][:, normal_rank:].T
    M, E = free @ np.vstack([A, C]), free[:, :n]
    values = _eigenvalues(M, E)[0] if len(M) == n else _split_off(M, E, tolerance)
    values = values[np.lexsort((np.imag(values), np.round(np.abs(values), 9)))]

    def reaches_circle(z: complex) -> bool:
        # A repeated zero moves by a root of the rounding, so the pencil decides, not the distance.
        path = (z / abs(z), (z + z / abs(z)) / 2)
        return all(scipy.linalg.svdvals(M - point * E)[-1] <= tolerance for point in path)

    on_circle = [abs(abs(z) - 1) < 0.1 and reaches_circle(z) for z in values]
    return Zeros(values, np.array(on_circle, bool), normal_rank)


def null_space(M: _Pencil, tolerance: float) -> Inexact[np.ndarray, "columns nullity"]:
    _, sizes, right = np.linalg.svd(M)
    return right[np.count_nonzero(sizes > tolerance) :].conj().T


def _without_infinite_zeros(matrices: _Four, rank: int, tolerance: float) -> _Four:
    """A smaller system with the same finite zeros, whose H has full column rank."""
    A, G, C, H = matrices
    right = np.linalg.svd(H)[2]
    while True:
        G, H = G @ right.T, H @ right.T
        left, sizes, _ = np.linalg.svd(G[:, rank:])
        driven = np.count_nonzero(sizes > tolerance)
        G, H = G[:, :rank], H[:, :rank]
        if not driven:
            return A, G, C, H
        # The states that the other inputs drive are as free as inputs, and take their place.
        A, G, C = left.T @ A @ left, left.T @ G, C @ left
        G, H = np.hstack([G[driven:], A[driven:, :driven]]), np.hstack([H, C[:, :driven]])
        A, C = A[driven:, driven:], C[:, driven:]
        _, sizes, right = np.linalg.svd(H)
        rank = max(rank, int(np.count_nonzero(sizes > tolerance)))


def _eigenvalues(M: _Pencil, E: _Pencil) -> tuple[Complex[np.ndarray, " n"], _Pencil]:
    """Of a square pencil, with unit eigenvectors. One beyond reach of rounding comes out huge."""
    if not M.size:
        return np.zeros(0, complex), M
    (above, below), vectors = scipy.linalg.eig(M, E, homogeneous_eigvals=True)  # pyright: ignore
    values = above / np.where(below == 0, np.finfo(float).eps, below)
    return values, vectors / np.linalg.norm(vectors, axis=0)


def _split_off(M: _Pencil, E: _Pencil, tolerance: float) -> Complex[np.ndarray, " zeros"]:
    """The zeros of a tall pencil. They are among the eigenvalues of its square part."""
    found = []
    while n := M.shape[1]:
        rotation = np.linalg.qr(E, mode="complete")[0].conj().T
        M, E = rotation @ M, rotation @ E
        # Mixing in the other rows moves every eigenvalue but the zeros, and so separates repeats.
        mixing = np.random.default_rng(0).normal(size=(n, len(M) - n)) / np.sqrt(len(M))
        candidates, vectors = _eigenvalues(M[:n] + mixing @ M[n:], E[:n])
        misfit = np.linalg.norm(M[n:] @ vectors, axis=0)
        likely = [i for i in np.argsort(misfit) if misfit[i] <= tolerance**0.25]
        refined = (_refined(M, E, complex(candidates[i])) for i in likely)
        zero = next((zero for zero in refined if zero.misfit <= tolerance), None)
        if zero is None:
            break
        found.append(zero.value)
        right = np.linalg.qr(zero.vector[:, None], mode="complete")[0][:, 1:]
        image = (E if abs(zero.value) < 1e3 else M) @ zero.vector
        left = np.linalg.qr(image[:, None], mode="complete")[0][:, 1:].conj().T
        M, E = left @ M @ right, left @ E @ right
    return _conjugate_pairs(np.array(found, complex))


class _Zero(NamedTuple):
    value: complex
    vector: Inexact[np.ndarray, " n"]
    misfit: float


def _refined(M: _Pencil, E: _Pencil, z: complex) -> _Zero:
    """Newton's method on the smallest singular value of M - zE, for as long as it falls fast."""
    best = _Zero(z, M[0], np.inf)
    for _ in range(50):
        z = z.real if z.imag == 0 else z
        left, sizes, right = np.linalg.svd(M - z * E, full_matrices=False)
        if sizes[-1] >= 0.7 * best.misfit:
            break
        best = _Zero(z, right[-1].conj(), sizes[-1])
        slope = left[:, -1].conj() @ E @ best.vector
        if best.misfit < np.finfo(float).eps or abs(slope) * (1 + abs(z)) <= best.misfit:
            break
        z = complex(z + best.misfit / slope)
    return best


def _conjugate_pairs(values: Complex[np.ndarray, " zeros"]) -> Complex[np.ndarray, " zeros"]:
    """Restore the symmetry about the real axis that complex arithmetic keeps only roughly."""
    left, paired = sorted(values, key=lambda z: abs(z.imag)), []
    while left:
        z = left.pop()
        gaps = [abs(other - z.conjugate()) for other in left]
        if gaps and min(gaps) < abs(z.imag):
            z = (z + left.pop(int(np.argmin(gaps))).conjugate()) / 2
            paired += [z, z.conjugate()]
        else:
            paired.append(z.real)
    return np.array(paired, complex)


def listed(values: Complex[np.ndarray, " zeros"] | Float[np.ndarray, " zeros"]) -> str:
    """Zeros as text, with each conjugate pair written once."""
    shown = []
    for z in np.round(np.asarray(values, complex), 9) + 0.0:
        digits = 7 if 0 < abs(abs(z) - 1) < 1e-3 else 4
        if abs(z.imag) <= 1e-6 * abs(z):
            shown.append(f"{z.real:.{digits}g}")
        elif z.imag > 0:
            shown.append(f"{z.real:.{digits}g} ± {z.imag:.{digits}g}j")
    return ", ".join(shown if len(shown) <= 8 else [f"{len(shown) - 8} more", *shown[-8:]])
