"""One spelling for NumPy and JAX, so that each recursion is written once.

A function runs where its arguments are: on the host for NumPy arrays, and in the trace otherwise.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Numbers: TypeAlias = Any  # a NumPy or a JAX array
Tree = TypeVar("Tree")
_Arguments = ParamSpec("_Arguments")
_HOST = (np.ndarray, np.generic, int, float, type(None))


def on_host(*trees: Any) -> bool:
    """Whether every leaf is NumPy's. It is asked so often that tuples are walked by hand."""
    for tree in trees:
        if isinstance(tree, _HOST):
            continue
        if isinstance(tree, (tuple, list)):
            if not on_host(*tree):
                return False
        elif not all(isinstance(leaf, _HOST) for leaf in jax.tree.leaves(tree)):
            return False
    return True


def namespace(*trees: Any) -> Any:
    """`numpy` or `jax.numpy`."""
    return np if on_host(*trees) else jnp


def constant(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    return tree if on_host(tree) else lax.stop_gradient(tree)


def broadcasting(function: Callable[_Arguments, Tree]) -> Callable[_Arguments, Tree]:
    """Trace with NumPy's rules of promotion, however strict the caller has made JAX's."""

    @functools.wraps(function)
    def traced(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Tree:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return traced
