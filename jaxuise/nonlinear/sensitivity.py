"""The derivative of what an iteration has converged to, by the implicit function theorem.

If (z, results) = step(z, θ) at the fixed point, a change of θ moves both by the solution of

    (dz, dresults) = ∂step/∂z dz + ∂step/∂θ dθ

So the derivative has the curvature of f and h in it, and nothing of the way to the fixed point.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxuise.core import loops
from jaxuise.core.precision import epsilon

_ITERATIONS = 200  # at most


def pushed(
    step: Callable[[Array, Any], tuple[Array, Any]],
    z: Float[Array, "T size"],
    scale: Float[Array, "T size"],
    parameters: Any,
    change: Any,
) -> Any:
    """dresults, which is NaN if the equation cannot be solved. `scale` has the units of z."""
    (_, results), linear = jax.linearize(step, z, parameters)

    # dθ is one of the unknowns, so that the program holds the linear step once only.
    def operator(unknowns: Any) -> Any:
        dz, dresults, dparameters = unknowns
        after, found = linear(dz * scale, dparameters)
        return dz - after / scale, jax.tree.map(jnp.subtract, dresults, found), dparameters

    # JAX transposes the solve only if all of its right side hangs on the change, the zeros too.
    anchor = sum(leaf.sum().astype(z.dtype) for leaf in jax.tree.leaves(change))
    zeros = jax.tree.map(
        lambda like: jnp.where(np.zeros(like.shape, bool), anchor, 0), (z, results)
    )
    given = *zeros, change
    return lax.custom_linear_solve(operator, given, _solved, _solved)[1]


def _solved(operator: Callable[[Any], Any], given: Any) -> Any:
    """By Richardson's iteration. The first part, on which the others hang, has Aitken's damping.

    The residual is updated, not computed afresh. So it shrinks even where the first part is only
    the rounding of the others, as when an unknown input makes up for all that is nonlinear.
    """
    tolerance = epsilon(given[0].dtype) ** 0.6

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, unknowns, residuals, damping, _ = state
        last = residuals[0]
        step = damping * last, *residuals[1:]
        unknowns = jax.tree.map(jnp.add, unknowns, step)
        residuals = jax.tree.map(jnp.subtract, residuals, operator(step))
        turn = residuals[0] - last
        fitted = -damping * (last * turn).sum() / (turn * turn).sum()
        damping = jnp.where(fitted > 0, jnp.clip(fitted, 0.02, 4), 1)
        size = jnp.maximum(abs(unknowns[0]).max(), np.finfo(last.dtype).tiny)
        return count + 1, unknowns, residuals, damping, abs(residuals[0]).max() / size

    one = jnp.ones((), given[0].dtype)
    start = jnp.int32(0), loops.zeros(given), given, one, np.inf * one
    _, unknowns, residuals, _, error = loops.while_loop(
        lambda state: (state[0] < _ITERATIONS) & (state[-1] > tolerance), iterate, start
    )
    return jax.tree.map(lambda a, b: jnp.where(error <= 1e-3, a + b, np.nan), unknowns, residuals)
