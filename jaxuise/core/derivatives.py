"""Values from one function and derivatives from another that agrees with it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero


def differentiated_as(values: Callable[..., Any], smooth: Callable[..., Any]) -> Callable[..., Any]:
    """`values(static, numbers, *flags)`, with the derivatives of `smooth(static, numbers)`.

    `values` returns (results, codes), and `smooth` the same results: a named tuple that has a
    `log_likelihood`. The codes are integers or flags.
    """
    function = jax.custom_jvp(jax.jit(values, static_argnums=0), nondiff_argnums=(0,))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(static: Any, primals: Any, tangents: Any) -> Any:
        results, codes = function(static, *primals)
        leaves, structure = jax.tree.flatten(primals[0])
        moving = {
            i: tangent
            for i, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def of_moving(moved: dict[int, Any]) -> Any:
            numbers = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
            return smooth(static, structure.unflatten(numbers))

        _, change = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
        # A failed run must not pass for a flat one.
        poison = jnp.where(jnp.isnan(results.log_likelihood), results.log_likelihood, 1)
        change = change._replace(log_likelihood=change.log_likelihood * poison)
        constant = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), codes)
        return (results, codes), (change, constant)

    return function
