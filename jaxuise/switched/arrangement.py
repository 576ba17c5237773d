"""The decomposition of a bank's step: each mode's plan, and its links to the other modes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core import loops
from jaxuise.core.arrays import broadcasting
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.units import Units
from jaxuise.engine import beliefs
from jaxuise.engine.beliefs import Belief, Planned
from jaxuise.switched import fairness, mixing
from jaxuise.switched.inputs import Onset
from jaxuise.switched.mixing import Links
from jaxuise.switched.slots import Slots


class Arranged(NamedTuple):
    """What a step needs that depends on the gaps, but not on the readings or the noise.

    Modes with the same inputs, and with nothing undetermined, need only the plan.
    """

    made: Planned
    before: Belief  # its equations only
    links: Links | None = None
    onset: Onset | None = None
    handicap: Float[Array, " M"] | None = None


def each_mode(function: Callable[..., Any], *stacks: Any) -> Any:
    """Over the modes. On a CPU `vmap` is slower, as each mode would take every mode's branches."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*stacks)
    return loops.scan(lambda _, own: (None, function(*own)), None, stacks)[1]


def leaves_open(options: Options, steps: Matrices) -> bool:
    """Whether anything can be undetermined."""
    return bool(steps.sizes[1] or options.layout.unknown_start)


@functools.partial(jax.jit, static_argnums=0)  # traced once, for its shapes and for the loop
@broadcasting
def arranged_for(
    options: Options,
    observed: Bool[Array, " l"],
    yardstick: Float[Array, "l l"],
    steps: Matrices,
    units: Units,
    before: Belief,
    restart: Bool[Array, " M"],
    slots: Slots | None,
) -> Arranged:
    sources = before.equations, units.s

    def one(
        step: Matrices, units: Units, own: Belief, restart: Array, slots: Any, itself: Array
    ) -> Arranged:
        if slots is not None and leaves_open(options, step):
            own = loops.choose(restart, mixing.restarted(options, step, units, own), own)
        made = beliefs.planned(options, units, step, own, observed)
        if slots is None:
            return Arranged(made, own)
        target = own.equations, units.s
        return Arranged(
            made,
            own,
            mixing.links(options, sources, target, slots.carried, itself & ~restart),
            Onset.of(step.C, yardstick, slots.kin),
            fairness.handicap(made.plan, yardstick),
        )

    return each_mode(one, steps, units, before, restart, slots, np.eye(len(restart), dtype=bool))
