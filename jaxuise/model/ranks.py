"""Which inputs the outputs determine, and how late. Ranks come from Gaussian elimination.

Each entry is carried with the size of the terms that were summed to give it, and counts as zero
when those terms have cancelled. So a small entry that was given is never mistaken for rounding.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuise.model.scaling import Scaled

NEVER = -1
_LONGEST_WAIT = 64  # lags that are tried beyond n, which bounds the delay of a constant system


class Rows(NamedTuple):
    """One matrix for each step, or a single one for all steps."""

    values: Float[np.ndarray, "steps rows columns"]
    terms: Float[np.ndarray, "steps rows columns"]

    @staticmethod
    def given(M: Float[np.ndarray, "*steps rows columns"]) -> "Rows":
        M = M if M.ndim == 3 else M[None]
        return Rows(M, np.abs(M))

    def times(self, M: Float[np.ndarray, "*steps columns other"]) -> "Rows":
        return Rows(self.values @ M, self.terms @ np.abs(M))

    def joined(self, other: "Rows", axis: int) -> "Rows":
        steps = max(len(self.values), len(other.values))
        pairs = zip(self, other, strict=True)
        wide = ([np.broadcast_to(M, (steps, *M.shape[1:])) for M in pair] for pair in pairs)
        return Rows(*(np.concatenate(pair, axis) for pair in wide))

    def at(self, step: int) -> "Rows":
        return Rows(*(M if len(M) == 1 else M[step : step + 1] for M in self))

    def advanced(self) -> "Rows":
        """Entry k becomes that of step k + 1. Nothing follows the last step."""
        if len(self.values) == 1:
            return self
        return Rows(*(np.concatenate([M[1:], 0 * M[:1]]) for M in self))


class Elimination(NamedTuple):
    rank: Int[np.ndarray, " steps"]
    pivots: Rows  # a basis of what was eliminated, then zero rows
    rest: Rows  # the combinations of rows that are free of the eliminated columns


def eliminate(rows: Rows, columns: int, cancelled: float) -> Elimination:
    """Clear the first `columns` columns, with complete pivoting."""
    values, terms = (M.copy() for M in rows)
    steps, height, width = values.shape
    each = np.arange(steps)
    rank = np.zeros(steps, int)
    pivots = Rows(*np.zeros((2, steps, min(height, columns), width)))
    for turn in range(min(height, columns)):
        sizes = np.abs(values[..., :columns])
        sizes[sizes <= cancelled * terms[..., :columns]] = 0
        row, column = np.divmod(sizes.reshape(steps, -1).argmax(axis=1), columns)
        found = sizes[each, row, column] > 0
        if not found.any():
            break
        rank += found
        inverse = (found / np.where(found, values[each, row, column], 1))[:, None]
        pivot, pivot_terms = values[each, row] * inverse, terms[each, row] * np.abs(inverse)
        pivots.values[:, turn], pivots.terms[:, turn] = pivot, pivot_terms
        factor = (values[each, :, column] * (sizes[each, :, column] > 0))[..., None]
        factor_terms = terms[each, :, column][..., None] * (factor != 0)
        values -= factor * pivot[:, None]
        np.maximum(terms, np.abs(factor) * pivot_terms[:, None], out=terms)
        np.maximum(terms, factor_terms * np.abs(pivot[:, None]), out=terms)
        for M in (values, terms):
            M[each[found], row[found]] = 0
            M[each[found], :, column[found]] = 0
    return Elimination(rank, pivots, Rows(values[..., columns:], terms[..., columns:]))


def rank(rows: Rows, cancelled: float) -> Int[np.ndarray, " steps"]:
    return eliminate(rows, rows.values.shape[-1], cancelled).rank


def rank_H(system: Scaled) -> Int[np.ndarray, " steps"]:
    """The rank of H at each step, or one rank if H is constant."""
    return rank(Rows.given(system.H), system.cancelled)


def undetermined(system: Scaled, effect: Rows) -> tuple[str, ...]:
    """The inputs that take part in a combination that has no `effect`."""
    full = rank(effect, system.cancelled)[0]
    if full == len(system.inputs):
        return ()
    return tuple(
        name
        for i, name in enumerate(system.inputs)
        if rank(Rows(*(np.delete(M, i, axis=2) for M in effect)), system.cancelled)[0] == full
    )


def dependent(system: Scaled) -> tuple[str, ...]:
    """The inputs in a combination that reaches neither a state nor an output at any step."""
    if not system.inputs:
        return ()
    p = len(system.inputs)
    stacked = np.vstack([system.G.reshape(-1, p), system.H.reshape(-1, p)])
    return undetermined(system, Rows.given(stacked))


class Lags(NamedTuple):
    """How long each d[k] takes to be determined, once x[k] is."""

    lag: Int[np.ndarray, " steps"]  # NEVER where no lag that was tried determines it
    effect: Rows  # of d[k] on what later inputs cannot move, at the longest lag tried
    ahead: Rows  # the combinations of x[k + 1] that those outputs reveal


def lags(system: Scaled, longest: int | None = None) -> Lags:
    """Look one step further ahead at a time, until every input shows or nothing new does."""
    G, H, steps = system.G, system.H, system.steps
    n, p = G.shape[-2:]
    if longest is None:
        longest = int(n) + _LONGEST_WAIT
    future = np.array([longest]) if steps is None else np.arange(steps)[::-1]
    lag = np.full(len(future), NEVER)
    ahead, effect = Rows.given(np.zeros((0, n))), Rows.given(H)
    revealed = np.zeros(1, int)
    for wait in range(longest + 1):
        shown = rank(effect, system.cancelled) == p
        lag[(lag == NEVER) & shown & (wait <= future)] = wait
        if wait == longest or not np.any((lag == NEVER) & (wait < future)):
            break
        basis = revealed_now(system, ahead)
        if wait and np.all(basis.rank <= revealed):
            break
        ahead, revealed = basis.pivots.advanced(), basis.rank
        effect = Rows.given(H).joined(ahead.times(G), axis=1)
    return Lags(lag, effect, ahead)


def revealed_now(system: Scaled, ahead: Rows) -> Elimination:
    """The combinations of x[k] that y[k] and `ahead` x[k + 1] reveal, whatever d[k] is."""
    A, G, C, H = system[:4]
    rows = Rows.given(H).joined(Rows.given(C), axis=2)
    if ahead.values.size:
        rows = rows.joined(ahead.times(G).joined(ahead.times(A), axis=2), axis=1)
    rest = eliminate(rows, G.shape[-1], system.cancelled).rest
    return eliminate(rest, A.shape[-1], system.cancelled)


def delay(lag: Int[np.ndarray, " steps"]) -> int | None:
    """The lag that serves every step which has that much future."""
    waiting = np.flatnonzero(lag == NEVER)
    if not waiting.size:
        return int(lag.max())
    longest = max(int(lag.max()), 1)
    return longest if waiting[0] > 0 and waiting[0] + longest >= len(lag) else None


def failing_step(system: Scaled, lag: Int[np.ndarray, " steps"]) -> int | None:
    """The first k at which C2[k + 1] G2[k] lacks full column rank. A constant system has only 0."""
    late = (lag == NEVER) | (lag > 1)
    failing = np.flatnonzero(late if system.steps is None else late[:-1])
    return int(failing[0]) if failing.size else None
