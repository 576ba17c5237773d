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
from jaxuise.switched.modes import at, stacked, union, widened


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

    stacks = [stack("A"), stack("G", "inputs"), stack("B", "controls"), stack("Q")]
    stacks += [stack("C"), stack("H", "inputs"), stack("D", "controls"), stack("R")]
    has = np.array([np.isin(union(systems, "inputs"), system.inputs) for system in systems])

    def step(x: Array, now: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        k, mode, following, d, u, w, v = now
        every = [at(M, k) for M in stacks] + [jnp.asarray(has)]
        _, own_G, _, _, C, H, D, R, had = loops.take(every, mode)
        A, G, B, Q, _, next_H, _, _, stays = loops.take(every, following)
        # An input that H shows starts and stops with its mode; see inputs.py.
        shown, starts = (H != 0).any(0), (next_H != 0).any(0) & ~had
        G = jnp.where((shown & ~stays)[None], own_G, jnp.where(starts[None], 0, G))

        def total(matrices: tuple[Array, ...], noise: Array) -> Array:
            terms = (dot(signal, M.T) for signal, M in zip((x, d, u, noise), matrices, strict=True))
            return jnp.where((mode >= 0) & (mode < len(systems)), sum(terms), np.nan)

        acted = jnp.where(shown | (G != 0).any(0), d, 0)
        return total((A, G, B, Q), w), (x, acted, total((C, H, D, R), v))

    steps, following = jnp.arange(len(d), dtype=np.int32), jnp.append(path[1:], path[-1])
    return loops.scan(step, x0, (steps, path, following, d, u, w, v))[1]
