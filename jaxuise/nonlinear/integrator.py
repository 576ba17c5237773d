"""One step of dx/dt = rate(x) + w, in which w is white noise of intensity Q."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuise.core import loops
from jaxuise.core.linalg import dot, identity, symmetric

Rate = Callable[[Float[Array, " n"]], Float[Array, " n"]]


def _runge_kutta(rate: Rate, x: Float[Array, " n"], h: Float[Array, ""]) -> Float[Array, " n"]:
    """The change of x over a time h, by the classical method of fourth order."""
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    k4 = rate(x + h * k3)
    return h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def flow(
    rate: Rate, x: Float[Array, " n"], dt: Float[Array, ""], substeps: int
) -> Float[Array, " n"]:
    """Where x goes without noise. The changes are summed apart from x, which would round them."""

    def substep(_: Array, change: Array) -> Array:
        return change + _runge_kutta(rate, x + change, dt / substeps)

    return x + loops.repeat(substeps, substep, jnp.zeros_like(x))


def noise(
    rate: Rate, x: Float[Array, " n"], Q: Float[Array, "n n"], dt: Float[Array, ""], substeps: int
) -> Float[Array, "n n"]:
    """The covariance that w adds on the way: the integral of Φ(t) Q Φ(t)ᵀ.

    Over each substep Φ(t) is exp(J t), with the Jacobian J of its middle. The integral is by
    Simpson's rule, which as a sum of congruences is positive semidefinite.
    """
    h, eye = dt / substeps, identity(Q, len(Q))

    def carried(transition: Array, covariance: Array) -> Array:
        return dot(transition, dot(covariance, transition.T))

    def substep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, covariance = state
        change = _runge_kutta(rate, x, h)
        short, half = h / 2 * jax.jacfwd(rate)(x + change / 2), eye
        for order in (4, 3, 2, 1):
            half = eye + dot(short, half) / order
        midway = carried(half, covariance + h / 6 * Q) + 2 * h / 3 * Q
        return x + change, carried(half, midway) + h / 6 * Q

    return symmetric(loops.repeat(substeps, substep, (x, jnp.zeros_like(Q)))[1])
