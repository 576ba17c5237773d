"""Gaps that repeat, as from a sensor at a lower rate. Then the gains settle into a cycle."""

import functools

import numpy as np

from jaxuise.core.filters import Gains
from jaxuise.core.precision import epsilon, unchanged
from jaxuise.core.problem import Options
from jaxuise.engine import forward
from jaxuise.engine.forward import Filtered
from jaxuise.engine.segments import Segment

_LONGEST = 128  # steps in a cycle; gains settle between gaps that are further apart
_LOOKED_AT = 2048  # steps


def period(options: Options, record: Segment) -> int:
    """After how many steps the plans repeat, all but everywhere. 1 if there is no such cycle."""
    backward = options.method in ("smooth", "score")
    if backward or not options.settle or record.observed is None:
        return 1
    if record.plans is None or record.matrices.varies():
        return 1
    places = np.asarray(record.plans.places)[record.length // 4 :][:_LOOKED_AT]
    lags = range(1, min(_LONGEST, len(places) // 8) + 1)
    breaks = [np.count_nonzero(places[lag:] != places[:-lag]) for lag in lags]
    few = (lag for lag in lags if breaks[lag - 1] < min(breaks[0] / 4, len(places) / 32))
    return next(few, 1)


def settled(options: Options, state: Filtered, cycle: Segment, age: int) -> Gains | None:
    """The gains of this whole cycle, if they have converged in the `age` steps that it has run."""
    after, table = forward.gains(options, cycle, state)
    gains, l, size = table.filled(), cycle.matrices.sizes[2], len(state.spread)
    transition = functools.reduce(np.matmul, gains.transfer[::-1, l : l + size, :size])
    old, new = ((each.spread**2).sum(1) for each in (state, after))
    if not (unchanged(new - old, new) and np.isfinite(transition).all()):
        return None
    # As in `Settling`, a small change proves nothing until the start is forgotten too.
    decay = abs(np.linalg.eigvals(transition)).max() ** (age / cycle.length)
    return (
        gains if decay < epsilon(np.float64) ** (1 if options.method == "plise" else 0.5) else None
    )
