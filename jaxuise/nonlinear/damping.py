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
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.nonlinear.model import Tangent

_FOR_CURVATURE, _FOR_DOMAIN = 12, 24  # halvings of a move, at most
_PATIENCE = 4  # a radius grows ever faster while it holds changes back, and doubles after so many


class Move(NamedTuple):
    share: Float[Array, "*steps"]  # of the move that was wanted
    tangent: Tangent  # where that leads
    outside: Bool[Array, "*steps"]  # whether g is not finite after the whole move


def trusted(
    g: Callable[[Array], Tangent],
    z: Float[Array, "*steps n+p"],
    tangent: Tangent,
    move: Float[Array, "*steps n+p"],
    scale: Float[Array, "*steps rows"],
    wrapped: Callable[[Array], Array],
) -> Move:
    """The first share α out of 1, 1/2, 1/4, ... at which g is finite and near its tangent.

    With δ = α move, and norms in units of `scale`, that is where

        ‖g(z + δ) - g(z) - g′(z) δ‖   and   2/3 ‖g′(z + δ) δ - g′(z) δ‖   <=   ‖g′(z) δ‖ / 2 + 1.

    The second keeps a point from leaping into a saturation that happens to have the right value.
    """
    foreseen = tangent.change(move)

    def size(change: Array) -> Array:
        return jnp.sqrt(((change / scale) ** 2).sum(-1))

    def halve(state: tuple[Array, Array, Move]) -> tuple[Array, Array, Move]:
        count, good, (share, _, outside) = state
        share = jnp.where(good, share, jnp.where(count < _FOR_DOMAIN, share / 2, 0))
        there, change = g(z + share[..., None] * move), share[..., None] * foreseen
        of_value = size(wrapped(there.value - tangent.value - change))
        of_slope = size(share[..., None] * there.change(move) - change)
        near = jnp.maximum(of_value, 2 / 3 * of_slope) <= size(change) / 2 + 1
        good = there.finite & (near | (count >= _FOR_CURVATURE))
        return count + 1, good, Move(share, there, jnp.where(count == 0, ~there.finite, outside))

    none = jnp.zeros(z.shape[:-1], bool)
    start = jnp.int32(0), none, Move(jnp.full(none.shape, 2, z.dtype), tangent, none)
    return loops.while_loop(lambda s: (s[0] <= _FOR_DOMAIN) & ~s[1].all(), halve, start)[2]


class Planes(NamedTuple):
    """The linear model in use. It follows the tangents, but by ever less where those flip.

    The Gauss-Newton method oscillates where residuals are large, and at a kink such as that of
    `minimum`, on which the most probable trajectory often lies. Halving the change at each reversal
    bisects for the plane between the two sides' with which the estimate rests on the kink.
    """

    used: Tangent
    change: Float[Array, "T rows n+p"]  # the last one of the slope
    radius: Float[Array, " T"]  # the largest change allowed
    streak: Int[Array, " T"]  # changes that it has held back since the last reversal

    @staticmethod
    def of(tangent: Tangent) -> "Planes":
        steps, dtype = len(tangent.value), tangent.value.dtype
        radius, streak = jnp.full(steps, np.inf, dtype), jnp.zeros(steps, np.int32)
        return Planes(tangent, jnp.zeros_like(tangent.slope), radius, streak)

    def towards(
        self,
        tangent: Tangent,
        moved: Float[Array, "T n+p"],
        scale: Float[Array, "rows n+p"],
        wrapped: Callable[[Array], Array],
    ) -> "Planes":
        """`tangent` is at points that have `moved` since the last. `scale` is that of a slope."""

        def product(a: Array, b: Array) -> Float[Array, " T"]:
            return ((a / scale) * (b / scale)).sum((1, 2))

        wanted = tangent.slope - self.used.slope
        size = jnp.sqrt(product(wanted, wanted))
        reversal = product(wanted, self.change) < -product(self.change, self.change) / 2
        held = size > self.radius
        streak = jnp.where(reversal, 0, self.streak + held)
        growth = jnp.exp2((streak.clip(1, _PATIENCE**2).astype(size.dtype) - 1) / _PATIENCE)
        grown = jnp.where(held, growth * self.radius, self.radius)
        radius = jnp.where(reversal, jnp.minimum(self.radius, size) / 2, grown)
        lag = jnp.where(size > radius, 1 - radius / size, 0)[:, None]
        gap = wrapped(tangent.value - self.used.value - self.used.change(moved))
        used = Tangent(tangent.value - lag * gap, tangent.slope - lag[..., None] * wanted)
        return Planes(used, (1 - lag[..., None]) * wanted, radius, streak)
