"""Tests for a time-varying system. They hold over its own steps, and say nothing of later ones."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from jaxuise.model import ranks, stability
from jaxuise.model.scaling import Scaled

_Stack = Float[np.ndarray, "steps rows columns"]


def strongly_observable(system: Scaled) -> bool:
    """The paper's rank test: all the outputs determine x[0] and every input that they can follow.

    Its matrix [O2, I22] has full column rank exactly when the model's equations, with every x[k]
    and d[k] unknown, have one solution. Those are banded, and hold no product that could overflow.
    """
    A, G, C, H = _each_step(system)
    steps, n, p = G.shape
    size = n + p
    moves, outputs = np.concatenate([A, G], axis=2)[:-1], np.concatenate([C, H], axis=2)
    # The normal equations, as one block column for each step: the diagonal block, the next, zeros.
    columns = np.zeros((steps, 3 * size, size))
    columns[:, :size] = outputs.mT @ outputs
    columns[:-1, :size] += moves.mT @ moves
    columns[1:, :n, :n] += np.eye(n)
    columns[:-1, size : size + n] = -moves
    last = _inverse(H[-1:], ranks.rank_H(system)[-1:])[0]
    columns[-1, n:size, n:] += np.eye(p) - last @ H[-1]  # the last d2 is not asked for
    within = np.arange(size)
    bands = columns[:, np.arange(size + n)[:, None] + within, within]
    bands = bands.transpose(1, 0, 2).reshape(size + n, -1)
    bands[0] -= max(system.rounding**2, 1e-14) * max(1.0, bands[0].max())
    try:
        scipy.linalg.cholesky_banded(bands, lower=True)
    except np.linalg.LinAlgError:
        return False
    return True


def detectability_window(system: Scaled) -> int | None:
    """A window over which every error that z2 does not show decays. The rank condition must hold.

    This is uniform detectability of the paper's (Ã, C2), less a term that is output injection.
    """
    A, G, C, H = _each_step(system)
    rank = np.broadcast_to(ranks.rank_H(system), len(A))
    inverse = _inverse(H, rank)
    direct, C2 = G @ inverse @ C, C - H @ inverse @ C
    G2 = (G - G @ inverse @ H)[:-1]
    spent = G2 @ _inverse(C2[1:] @ G2, G.shape[-1] - rank[:-1]) @ C2[1:]
    passed = (A - direct)[:-1]
    return _window(passed - spent @ passed, C2[:-1], system.cancelled)


def stabilizability_window(system: Scaled) -> int | None:
    """A window over which every motion that neither noise nor an unknown input drives decays."""
    A, G, _, _ = _each_step(system)
    Q = np.broadcast_to(system.Q, A.shape)
    # Only the directions of the noise matter, so they are judged on the correlations.
    deviations = np.sqrt(np.maximum(np.diagonal(Q, axis1=1, axis2=2), 0))[..., None]
    safe = np.where(deviations > 0, deviations, 1)
    sizes, vectors = np.linalg.eigh(Q / safe / safe.mT)
    kept = (sizes > system.rounding * sizes[:, -1:])[:, None, ::-1]
    noise = np.linalg.qr(deviations * vectors[..., ::-1] * kept)[0] * kept
    reach = np.concatenate([G, noise], axis=2)
    return _window(A.mT[-2::-1], reach.mT[-2::-1], system.cancelled)


class _Windows(NamedTuple):
    """Consecutive stretches of time."""

    transition: _Stack
    seen: _Stack  # a square root of the observability Gramian

    def part(self, which: slice) -> "_Windows":
        return _Windows(self.transition[which], self.seen[which])

    def then(self, later: "_Windows") -> "_Windows":
        rows = np.concatenate([self.seen, later.seen @ self.transition], axis=1)
        return _Windows(later.transition @ self.transition, stability.triangle(rows))

    def doubled(self) -> "_Windows":
        """Joined in pairs. One that is left over lengthens the last."""
        count = len(self.seen)
        pairs = self.part(slice(0, count - 1, 2)).then(self.part(slice(1, count, 2)))
        if count % 2:
            last = pairs.part(slice(-1, None)).then(self.part(slice(-1, None)))
            pairs.transition[-1:], pairs.seen[-1:] = last
        return pairs


def _window(A: _Stack, C: _Stack, cancelled: float) -> int | None:
    """The first of 1, 2, 4, ... steps in which whatever the Gramian of (A, C) misses shrinks.

    A window is at most a quarter of the horizon, unless it must be longer to cover n steps.
    """
    steps, n, _ = A.shape
    if not steps:
        return None
    padded = np.concatenate([C, np.zeros_like(A)], axis=1)
    windows, length = _Windows(A, stability.triangle(padded)), 1
    while True:
        _, sizes, directions = np.linalg.svd(windows.seen)
        missed = sizes <= cancelled * np.maximum(sizes[:, :1], 1)
        left = windows.transition @ (directions.mT * missed[:, None])
        if np.linalg.norm(left, 2, axis=(1, 2)).max() < 1 - cancelled**0.5:
            return length
        too_long = length >= n and 8 * length > steps
        if too_long or len(sizes) == 1 or np.abs(windows.transition).max() > 1 / cancelled:
            return None
        windows, length = windows.doubled(), 2 * length


def _each_step(system: Scaled) -> list[_Stack]:
    steps = system.steps or 1
    return [np.broadcast_to(M, (steps, *M.shape[-2:])) for M in system[:4]]


def _inverse(M: _Stack, rank: Int[np.ndarray, " steps"]) -> _Stack:
    """The pseudo-inverse at each step, given its rank."""
    left, sizes, right = np.linalg.svd(M, full_matrices=False)
    kept = (np.arange(sizes.shape[1]) < rank[:, None]) & (sizes > 0)
    return right.mT @ (left.mT * (kept / np.where(kept, sizes, 1))[..., None])
