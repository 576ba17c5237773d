"""The checks that run on the device, so that they hold for traced arguments too."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import decomposition, planning
from jaxuise.core.elimination import rank
from jaxuise.core.linalg import Factored, factorise
from jaxuise.core.problem import Layout, Matrices, Options, Segment
from jaxuise.core.status import Status


def worst(*findings: tuple[Any, Status]) -> Int[Array, ""]:
    """The largest status whose condition holds."""
    codes = (jnp.where(found, jnp.int32(status), jnp.int32(0)) for found, status in findings)
    return functools.reduce(jnp.maximum, codes)


def _roots(covariances: Sequence[Array]) -> list[Factored]:
    """Those without a time axis are factored in one batch, which compiles once."""
    constant = [M for M in covariances if M.ndim == 2]
    size = max(map(len, constant))
    batch = jax.vmap(factorise)(jnp.stack([jnp.pad(M, (0, size - len(M))) for M in constant]))
    found, index = [], 0
    for M in covariances:
        if M.ndim == 2:
            factor, semidefinite, count = (part[index] for part in batch)
            found.append(Factored(factor[: len(M), : len(M)], semidefinite, count))
            index += 1
        else:
            factor, semidefinite, count = jax.vmap(factorise)(M)
            found.append(Factored(factor, semidefinite.all(), count.min()))
    return found


def square_roots(
    matrices: Matrices, P0: Float[Array, "n n"]
) -> tuple[Matrices, Float[Array, "n n"], Int[Array, ""]]:
    """Q, R and P0 as square roots, and what is wrong with the numbers of the model."""
    start, Q, R = _roots([P0, matrices.Q, matrices.R])
    numbers = jnp.concatenate([M.ravel() for M in (*matrices, P0) if M.ndim == 2])
    finite = [jnp.isfinite(M).all() for M in (numbers, *(M for M in matrices if M.ndim == 3))]
    status = worst(
        (~start.semidefinite, Status.BAD_P0),
        (~Q.semidefinite, Status.BAD_Q),
        (~R.semidefinite | (R.rank < matrices.sizes[2]), Status.BAD_R),
        (~functools.reduce(jnp.logical_and, finite), Status.NOT_FINITE),
    )
    return matrices._replace(Q=Q.factor, R=R.factor), start.factor, status


def has_rank(H: Float[Array, "*steps l p"], R: Float[Array, "*steps l l"], given: int) -> Array:
    variances = jnp.diagonal(R, axis1=-2, axis2=-1)
    weights = jax.lax.rsqrt(variances.max(0) if R.ndim == 3 else variances)
    ranks = jax.vmap(rank, (0, None))(H, weights) if H.ndim == 3 else rank(H, weights)
    return jnp.all(ranks == given)


def rank_condition(matrices: Matrices, weights: Float[Array, " l+N"]) -> Bool[Array, ""]:
    """Whether complete outputs would determine each input within a step, from a known start."""
    n, p, _, _ = matrices.sizes
    if p == 0:
        return jnp.bool_(True)
    steps = next((len(M) for M in (matrices.G, matrices.C, matrices.H) if M.ndim == 3), 2)
    options = Options(Layout(n, tuple(range(n, n + p)), ()), "ulise")
    dtype = weights.dtype
    matrices = matrices._replace(A=jnp.zeros((n, n), dtype)).arriving()
    segment = Segment(matrices, jnp.zeros((0, steps, 0)), None, jnp.bool_(True), jnp.int32(steps))
    free = decomposition.start(options, matrices.sizes, dtype)
    return planning.every_plan(options, segment, free, weights).plan.predictable.all()
