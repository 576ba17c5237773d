"""A record as the recursions read it, and its segments, so that few gains are held at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.problem import Matrices, Options, Problem
from jaxuise.core.units import Units
from jaxuise.engine.kernels import Table


class Segment(NamedTuple):
    """Consecutive steps of a problem, or all of them."""

    matrices: Matrices  # by step, with Q and R as spreads
    units: Units
    plans: Table | None  # if they were made beforehand
    data: Float[Numbers, "runs steps known"]  # u[k - 1], u[k] and y[k]
    observed: Bool[Numbers, "steps l"] | None
    repeats: Bool[Numbers, " steps"]  # whether a step's gaps, or its plan, are those of the last
    first: Bool[Numbers, ""]  # whether it starts the record
    valid: Int[Numbers, ""]  # how many of its steps count
    stretch: Float[Numbers, "steps n"] | None = None  # of Q; R must then have a time axis too
    into: tuple[np.ndarray, ...] | None = None  # where a filter may write innovation, x and d
    cycle: Any = None  # the settled `Gains` of its first steps, if they repeat to its end
    response: Any = None  # of a block with the settled gains, if the driver keeps it

    @staticmethod
    def of(problem: Problem, units: Units, plans: Table | None) -> "Segment":
        """`problem` holds Q and R as spreads."""
        xp, (y, u, observed) = namespace(problem), problem[3:6]
        runs, steps = np.broadcast_shapes((len(y),), (len(u),), (len(problem.x0),))[0], y.shape[1]
        data = y if observed is None else xp.where(observed, y, 0)
        parts = [xp.roll(u, 1, axis=1), u, data] if u.shape[2] else [data]
        parts = [xp.broadcast_to(part, (runs, *part.shape[1:])) for part in parts]
        data = xp.concatenate(parts, axis=2) if u.shape[2] else parts[0]
        if plans is not None and plans.places is not None:
            same = plans.places[1:] == plans.places[:-1]
        elif observed is not None:
            same = (observed[1:] == observed[:-1]).all(1)
        else:
            same = xp.ones(steps - 1, bool)
        repeats, matrices = xp.concatenate([xp.zeros(1, bool), same]), problem.matrices.as_steps()
        first, valid = xp.asarray(True), xp.asarray(steps, np.int32)
        return Segment(
            matrices, units, plans, data, observed, repeats, first, valid, problem.stretch
        )

    @property
    def length(self) -> int:
        return self.data.shape[1]

    @property
    def counted(self) -> Bool[Numbers, " steps"]:
        return namespace(self.valid).arange(self.length, dtype=np.int32) < self.valid

    @property
    def steady_from(self) -> Int[Numbers, ""]:
        """The step from which each repeats the one before."""
        xp = namespace(self.valid)
        ends = xp.arange(1, self.length + 1, dtype=np.int32)
        return xp.where(self.repeats | ~self.counted, 0, ends).max()

    def cut(self, cut: Callable[[Numbers, int], Numbers], first: Any, valid: Any) -> "Segment":
        """`cut(array, time axis)` is applied to everything that has one."""
        matrices = jax.tree.map(lambda M: cut(M, 0) if M.ndim == 3 else M, self.matrices)
        plans = self.plans and Table(self.plans.rows, cut(self.plans.places, 0))
        observed = None if self.observed is None else cut(self.observed, 0)
        data, repeats = cut(self.data, 1), cut(self.repeats, 0)
        stretch = None if self.stretch is None else cut(self.stretch, 0)
        return Segment(matrices, self.units, plans, data, observed, repeats, first, valid, stretch)


def footprint(options: Options, record: Segment, *, frozen: bool = False) -> int:
    """About how many numbers a step of a segment holds."""
    (n, p, l, _), (runs, _, known) = record.matrices.sizes, record.data.shape
    size, smooths = n + p, options.method == "smooth"
    rows = l + size * (4 if smooths else 2)
    return rows * (2 * runs + (0 if frozen else (size + known) * (6 if smooths else 2)))
