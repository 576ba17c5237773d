"""When a recursion has reached its fixed point, so that freezing it changes nothing.

A small change in the covariance does not show that: its derivative may still be moving. Both
approach their limits as the square of the product of the closed-loop transitions, so that product
is what is watched, through quantities that do not depend on units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.linalg import dot
from jaxuise.core.precision import epsilon, unchanged_below

_RUNAWAY = 1e3  # the mean growth of the errors' modes at which a filter is called diverging


class Settling(NamedTuple):
    product: Float[Array, "N N"]  # of the transitions since the last disturbance
    steps: Int[Array, ""]  # in that product
    settled: Bool[Array, ""]

    @staticmethod
    def start(size: int, dtype: Any) -> "Settling":
        return Settling(jnp.eye(size, dtype=dtype), jnp.int32(0), jnp.bool_(False))

    @property
    def memory(self) -> Float[Array, ""]:
        """About the share of an earlier covariance that is still in this one."""
        return jnp.abs(self.product * self.product.T).max()

    @property
    def diverging(self) -> Bool[Array, ""]:
        return ~(self.memory < _RUNAWAY**2)

    def after(
        self,
        transition: Float[Array, "N N"],
        calm: Bool[Array, ""],
        still: Bool[Array, ""] | None,
        *,
        power: int = 1,
    ) -> "Settling":
        """One step on. It is `calm` if it repeats the step before, and `still` if nothing moved.

        `still` is None where the matrices vary, and only divergence is watched. `power` is 2 for a
        gain that is not optimal, as errors in it are then of first order.
        """
        size, dtype = len(transition), transition.dtype
        if still is None:  # start afresh, or a long decay would hide a later growth
            calm &= ~(self.memory < 1 / _RUNAWAY)
        product = dot(lax.stop_gradient(transition), self.product)
        after = Settling(
            jnp.where(calm, product, np.eye(size, dtype=dtype)),
            jnp.where(calm, self.steps + 1, 0),
            jnp.bool_(False),
        )
        if still is None:
            return after
        forgotten = (after.memory < epsilon(dtype) ** power) & (after.steps > size)
        return after._replace(settled=still & forgotten)


def unchanged(
    after: Float[Array, "..."], before: Float[Array, "..."], scale: Float[Array, "..."]
) -> Bool[Array, ""]:
    return jnp.all(jnp.abs(after - before) <= unchanged_below(after.dtype) * jnp.abs(scale))
