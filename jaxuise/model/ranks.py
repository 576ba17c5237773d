"""Which inputs the outputs determine, and how late."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuise.core.ranks import Inexact, eliminate
from jaxuise.model.scaling import Scaled

NEVER = -1
_LONGEST_WAIT = 64  # lags that are tried beyond n, which bounds the delay of a constant system


def _rows(system: Scaled, M: Float[np.ndarray, "*steps rows columns"]) -> Inexact:
    """One matrix for each step, or a single one for all steps."""
    return Inexact.given(M if M.ndim == 3 else M[None], system.dtype)


def _joined(first: Inexact, second: Inexact, axis: int) -> Inexact:
    steps, pairs = max(len(first.values), len(second.values)), zip(first, second, strict=True)
    wide = ([np.broadcast_to(M, (steps, *M.shape[1:])) for M in pair] for pair in pairs)
    return Inexact(*(np.concatenate(pair, axis) for pair in wide))


def at_step(rows: Inexact, step: int) -> Inexact:
    return Inexact(*(M if len(M) == 1 else M[step : step + 1] for M in rows))


def _advanced(rows: Inexact) -> Inexact:
    """Entry k becomes that of step k + 1. Nothing follows the last step."""
    return Inexact(*(M if len(M) == 1 else np.concatenate([M[1:], 0 * M[:1]]) for M in rows))


def _rank(system: Scaled, rows: Inexact) -> Int[np.ndarray, " steps"]:
    return eliminate(rows, system.dtype).rank


def rank_H(system: Scaled) -> Int[np.ndarray, " steps"]:
    """The rank of H at each step, or one rank if H is constant."""
    return _rank(system, _rows(system, system.H))


def undetermined(system: Scaled, effect: Inexact) -> tuple[str, ...]:
    """The inputs that take part in a combination that has no `effect`."""
    full = _rank(system, effect)[0]
    if full == len(system.inputs):
        return ()
    return tuple(
        name
        for i, name in enumerate(system.inputs)
        if _rank(system, Inexact(*(np.delete(M, i, axis=2) for M in effect)))[0] == full
    )


def dependent(system: Scaled) -> tuple[str, ...]:
    """The inputs in a combination that reaches neither a state nor an output at any step."""
    if not system.inputs:
        return ()
    p = len(system.inputs)
    stacked = np.vstack([system.G.reshape(-1, p), system.H.reshape(-1, p)])
    return undetermined(system, _rows(system, stacked))


class Lags(NamedTuple):
    """How long each d[k] takes to be determined, once x[k] is."""

    lag: Int[np.ndarray, " steps"]  # NEVER where no lag that was tried determines it
    effect: Inexact  # of d[k] on what later inputs cannot move, at the longest lag tried


def lags(system: Scaled, longest: int | None = None) -> Lags:
    """Look one step further ahead at a time, until every input shows or nothing new does."""
    G, H, steps = system.G, system.H, system.steps
    n, p = G.shape[-2:]
    if longest is None:
        longest = int(n) + _LONGEST_WAIT
    future = np.array([longest]) if steps is None else np.arange(steps)[::-1]
    lag = np.full(len(future), NEVER)
    ahead, effect = _rows(system, np.zeros((0, n))), _rows(system, H)
    revealed = np.zeros(1, int)
    for wait in range(longest + 1):
        shown = _rank(system, effect) == p
        lag[(lag == NEVER) & shown & (wait <= future)] = wait
        if wait == longest or not np.any((lag == NEVER) & (wait < future)):
            break
        basis, count = _revealed_now(system, ahead)
        if wait and np.all(count <= revealed):
            break
        ahead, revealed = _advanced(basis), count
        effect = _joined(_rows(system, H), ahead.times(G), axis=1)
    return Lags(lag, effect)


def _revealed_now(system: Scaled, ahead: Inexact) -> tuple[Inexact, Int[np.ndarray, " steps"]]:
    """The combinations of x[k] that y[k] and `ahead` x[k + 1] reveal, whatever d[k] is."""
    A, G, C, H = system[:4]
    of_d, of_x = (
        _joined(_rows(system, now), ahead.times(then), 1) for now, then in ((H, G), (C, A))
    )
    free = eliminate(of_d, system.dtype).left_null
    left = free.times(of_x.values)
    found = eliminate(
        left._replace(errors=left.errors + abs(free.values) @ of_x.errors), system.dtype
    )
    basis = np.eye(A.shape[-1]) - found.null.cleaned
    return Inexact(
        basis, np.maximum(found.null.errors, system.cancelled) * (basis != 0)
    ), found.rank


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
