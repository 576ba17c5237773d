"""Damping that needs no cost function, and acts on each step of a record apart.

With a singular Q a trajectory that is off the dynamics has no finite cost, so there is nothing to
search a line on. But the linear problem depends only on where each step is linearised, and those
points need not form a trajectory. So each goes as far as its own tangent can be trusted, and
trouble at one step does not hold back the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.nonlinear.model import Tangent

_FOR_CURVATURE, _FOR_DOMAIN = 6, 24  # halvings of a move, at most


def trusted(
    g: Callable[[Array], Tangent],
    z: Float[Array, "*steps n+p"],
    tangent: Tangent,
    move: Float[Array, "*steps n+p"],
    scale: Float[Array, "*steps rows"],
    difference: Callable[[Array], Array] = lambda change: change,
) -> Float[Array, "*steps"]:
    """The share α of a move, out of 1, 1/2, 1/4, ..., at which g is finite and near its tangent:

        ‖g(z + α move) - g(z) - α slope move‖ <= ‖α slope move‖ / 2 + 1,   in units of `scale`

    `difference` wraps a difference of values.
    """
    foreseen = (tangent.slope * move[..., None, :]).sum(-1)

    def size(change: Array) -> Array:
        return jnp.sqrt(((change / scale) ** 2).sum(-1))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, share, _ = state
        there, change = g(z + share[..., None] * move), share[..., None] * foreseen
        near = size(difference(there.value - tangent.value - change)) <= size(change) / 2 + 1
        good = there.finite & (near | (count >= _FOR_CURVATURE))
        return count + 1, jnp.where(good, share, share / 2), good

    start = jnp.int32(0), jnp.ones(z.shape[:-1], z.dtype), jnp.zeros(z.shape[:-1], bool)
    _, share, good = loops.while_loop(lambda s: (s[0] < _FOR_DOMAIN) & ~s[2].all(), halve, start)
    return lax.stop_gradient(jnp.where(good, share, 0))


class Slopes(NamedTuple):
    """The slopes in use. They follow the Jacobians, but by ever smaller changes where those flip.

    The Gauss-Newton method oscillates where residuals are large, and at a kink such as that of
    `minimum`, on which the most probable trajectory often lies. Halving the change at each reversal
    bisects for the slope between the two sides at which the estimate rests on the kink.
    """

    value: Float[Array, "T rows n+p"]
    change: Float[Array, "T rows n+p"]  # the last one
    radius: Float[Array, " T"]  # the largest change allowed
    streak: Int[Array, " T"]  # changes since the last reversal
    behind: Bool[Array, ""]  # whether some are still on their way, with no reversal to hold them

    @staticmethod
    def of(slope: Float[Array, "T rows n+p"]) -> "Slopes":
        radius, streak = jnp.full(len(slope), np.inf, slope.dtype), jnp.zeros(len(slope), np.int32)
        return Slopes(slope, jnp.zeros_like(slope), radius, streak, jnp.bool_(False))

    def towards(
        self, slope: Float[Array, "T rows n+p"], scale: Float[Array, "rows n+p"]
    ) -> "Slopes":
        def product(a: Array, b: Array) -> Float[Array, " T"]:
            return ((a / scale) * (b / scale)).sum((1, 2))

        wanted = slope - self.value
        size = jnp.sqrt(product(wanted, wanted))
        reversal = product(wanted, self.change) < -product(self.change, self.change) / 2
        streak = jnp.where(reversal, 0, self.streak + 1)
        growth = jnp.exp2(jnp.minimum(streak, 8) - 1).astype(size.dtype)
        radius = jnp.where(reversal, jnp.minimum(self.radius, size), self.radius) * growth
        held = size > radius
        change = wanted * jnp.where(held, radius / size, 1)[:, None, None]
        value = jnp.where(held[:, None, None], self.value + change, slope)
        return Slopes(value, change, radius, streak, (held & (streak > 3)).any())
