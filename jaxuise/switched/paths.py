"""Simulate a switched system along a sequence of modes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxuise.core import loops
from jaxuise.core.linalg import dot
from jaxuise.estimators.simulation import roots
from jaxuise.model.system import System
from jaxuise.switched.modes import stacked, union, widened
from jaxuise.switched.slots import at


def drawn(
    key: PRNGKeyArray, initial: Float[Array, " M"], transition: Float[Array, "M M"], steps: int
) -> Int[Array, " T"]:
    """From the Markov chain. The draws are the same in either precision."""
    edges = jnp.cumsum(jnp.vstack([transition, initial]), axis=1)

    def step(mode: Array, level: Array) -> tuple[Array, Array]:
        row = loops.take(edges, mode)
        mode = (level * row[-1] >= row[:-1]).sum(dtype=np.int32)
        return mode, mode

    levels = jax.random.uniform(key, (steps,), np.float32).astype(edges.dtype)
    return loops.scan(step, jnp.int32(len(initial)), levels)[1]


def response(
    systems: Sequence[System],
    path: Int[Array, " T"],
    x0: Float[Array, " n"],
    d: Float[Array, "T p"],
    u: Float[Array, "T m"],
    w: Float[Array, "T n"],
    v: Float[Array, "T l"],
) -> tuple[Float[Array, "T n"], Float[Array, "T p"], Float[Array, "T l"]]:
    """x, d where it acted and zero elsewhere, and y. The noises have unit variance."""

    def stack(name: str, role: str | None = None) -> Array:
        own = [getattr(system, name).astype(x0.dtype) for system in systems]
        if role is not None:
            every = union(systems, role)
            own = [widened(M, getattr(s, role), every) for M, s in zip(own, systems, strict=True)]
        return stacked(list(map(roots, own)) if name in "QR" else own)

    to_state = stack("A"), stack("G", "inputs"), stack("B", "controls"), stack("Q")
    to_output = stack("C"), stack("H", "inputs"), stack("D", "controls"), stack("R")

    def step(x: Array, now: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        k, mode, following, d, u, w, v = now

        def side(stacks: tuple[Array, ...], mode: Array, noise: Array) -> tuple[Any, Array]:
            own = [loops.take(at(M, k), mode) for M in stacks]
            terms = (dot(signal, M.T) for signal, M in zip((x, d, u, noise), own, strict=True))
            valid = (mode >= 0) & (mode < len(systems))
            return jnp.where(valid, sum(terms), np.nan), (own[1] != 0).any(0)

        (after, pushes), (y, shows) = side(to_state, following, w), side(to_output, mode, v)
        return after, (x, jnp.where(pushes | shows, d, 0), y)

    steps, following = jnp.arange(len(d), dtype=np.int32), jnp.append(path[1:], path[-1])
    return loops.scan(step, x0, (steps, path, following, d, u, w, v))[1]
