"""One long record on several cores, where its gains do not settle.

A stable filter forgets its start. So each core begins a little early, from a guess, and its stretch
stands if by the seam it has come to agree with the stretch before. If not, it is run again.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxuise.engine import threads
from jaxuise.engine.forward import Filtered

_OVERLAP = 1024  # steps in which a stretch is to forget its start
_SHORTEST = 4096  # steps with gains of their own that are worth a core
_SAME = 1e-12  # in standard deviations

# From (the state, a first step, a last, whether to keep the results) to the state after them.
Onward = Callable[[Filtered, int, int, bool], Filtered]


def swept(onward: Onward, state: Filtered, steps: int, unsettled: int) -> Filtered:
    count = min(threads.cores(), unsettled // _SHORTEST)
    if count < 2:
        return onward(state, 0, steps, True)
    state = onward(state, 0, _OVERLAP, True)
    guess = state._replace(settling=state.settling._replace(settled=np.False_))
    stretches = list(
        itertools.pairwise(np.linspace(_OVERLAP, steps, count + 1, dtype=int).tolist())
    )

    def guessed(stretch: tuple[int, int]) -> tuple[Filtered, Filtered]:
        before = onward(guess, max(stretch[0] - _OVERLAP, _OVERLAP), stretch[0], False)
        return before, onward(before, *stretch, True)

    for stretch, (before, after) in zip(stretches, threads.mapped(guessed, stretches), strict=True):
        if before is guess or _agree(before, state):
            gained = after.log_likelihood - before.log_likelihood
            state = after._replace(log_likelihood=state.log_likelihood + gained)
        else:
            state = onward(state, *stretch, True)
    return state


def _agree(first: Filtered, second: Filtered) -> bool:
    covariances = [each.spread @ each.spread.T for each in (first, second)]
    std = np.sqrt(covariances[0].diagonal())
    return bool(
        np.allclose(first.equations.M, second.equations.M, rtol=0, atol=_SAME)
        and (abs(covariances[0] - covariances[1]) <= _SAME * np.outer(std, std)).all()
        and (abs(first.mean - second.mean) <= _SAME * (std + abs(first.mean) / 100)).all()
    )
