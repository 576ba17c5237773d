"""When a recursion has reached its fixed point, so that freezing it changes nothing.

A small change in the covariance does not show that: its derivative may still be moving. Both
approach their limits as the square of the product of the closed-loop transitions, so that product
is what is watched, through quantities that do not depend on units.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.linalg import dot, identity
from jaxuise.core.precision import epsilon
from jaxuise.core.problem import Matrices, Options

_RUNAWAY = 1e3  # the mean growth of the errors' modes at which a filter is called diverging


class Settling(NamedTuple):
    product: Float[Numbers, "N N"]  # of the transitions since the last disturbance
    steps: Int[Numbers, ""]  # in that product
    settled: Bool[Numbers, ""]

    @staticmethod
    def start(like: Float[Numbers, "N _"]) -> "Settling":
        xp = namespace(like)
        return Settling(identity(like, len(like)), xp.int32(0), xp.asarray(False))

    @property
    def memory(self) -> Float[Numbers, ""]:
        """About the share of an earlier covariance that is still in this one."""
        return abs(self.product * self.product.T).max()

    @property
    def diverging(self) -> Bool[Numbers, ""]:
        return ~(self.memory < _RUNAWAY**2)

    def after(
        self,
        transition: Float[Numbers, "N N"],
        calm: Numbers,
        still: Numbers | None,
        power: int = 1,
    ) -> "Settling":
        """One step on. It is `calm` if it repeats the step before, and `still` if nothing moved.

        `still` is None where the matrices vary, and only divergence is watched. `power` is 2 for a
        gain that is not optimal, as errors in it are then of first order.
        """
        xp, size = namespace(transition), len(transition)
        if still is None:  # start afresh, or a long decay would hide a later growth
            calm = calm & ~(self.memory < 1 / _RUNAWAY)
        product = xp.where(
            calm, dot(constant(transition), self.product), identity(transition, size)
        )
        after = Settling(product, xp.where(calm, self.steps + 1, np.int32(0)), xp.asarray(False))
        if still is None:
            return after
        forgotten = (after.memory < epsilon(product.dtype) ** power) & (after.steps > size)
        return after._replace(settled=still & forgotten)


def may_settle(options: Options, matrices: Matrices) -> bool:
    # PLISE's gains are not optimal, so no bound is known for how their derivatives settle.
    unbounded = options.method == "plise" and options.differentiable
    return options.settle and not matrices.varies() and not unbounded
