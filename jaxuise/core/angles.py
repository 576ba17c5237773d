"""Angles in radians."""

import math

from jaxtyping import Float

from jaxuise.core.arrays import Numbers, constant, namespace

TURN = 2 * math.pi


def wrapped(values: Float[Numbers, "..."], where: Numbers = True) -> Float[Numbers, "..."]:
    """In (-π, π] wherever `where` holds, which may be a mask for the last axis."""
    xp = namespace(values)
    turns = xp.ceil(constant(values) / TURN - 0.5)
    return xp.where(xp.broadcast_to(where, turns.shape), values - TURN * turns, values)
