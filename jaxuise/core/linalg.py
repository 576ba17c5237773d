"""Products and factorisations. Tiny ones are plain arithmetic, so that a loop can be one kernel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.precision import covariance_slack, epsilon, singular_below

_TINY = 4096  # multiplications


def dot(a: Float[Array, "*batch i"], b: Float[Array, "i j"]) -> Float[Array, "*batch j"]:
    """`a @ b` in full precision, which a GPU does not use unless asked."""
    if a.size * b.shape[1] >= _TINY:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return (a[..., None] * jnp.expand_dims(b, range(a.ndim - 1))).sum(-2)


def side_by_side(*blocks: Float[Array, "rows _"]) -> Float[Array, "rows _"]:
    return jnp.concatenate(blocks, axis=-1)


def pick(rows: Float[Array, "N columns"], positions: tuple[int, ...]) -> Float[Array, "_ columns"]:
    """`rows[positions]`, without a gather."""
    first = positions[0] if positions else 0
    if positions == tuple(range(first, first + len(positions))):
        return rows[first : first + len(positions)]
    return jnp.concatenate([rows[i : i + 1] for i in positions])


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Without a gather."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(1)


def symmetric(matrix: Float[Array, "*steps n n"]) -> Float[Array, "*steps n n"]:
    return (matrix + matrix.mT) / 2


def root(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose derivative is zero, rather than infinite, at zero."""
    none = variance <= 0
    return jnp.where(none, 0, jnp.sqrt(jnp.where(none, 1, variance)))


class Orthogonalised(NamedTuple):
    factor: Float[Array, "rows passes"]  # each row in the orthonormal basis of the first `passes`
    rest: Float[Array, "rows-passes columns"]  # what that basis leaves of each later row
    carried: Float[Array, "rows other"]


def gram_schmidt(
    rows: Float[Array, "rows columns"],
    passes: int,
    *,
    negligible: float = 0.0,
    count: Int[Array, ""] | None = None,
    carried: Float[Array, "rows other"] | None = None,
) -> Orthogonalised:
    """Modified Gram-Schmidt, whose triangular factor is as accurate as Householder's.

    A row that has shrunk by the factor `negligible` is passed over, as are those from `count` on.
    `carried` undergoes the same row operations, with each of the first rows kept once normalised.
    """
    height, width = rows.shape
    work = rows if carried is None else side_by_side(rows, carried)
    floor = negligible**2 * (rows**2).sum(1) if negligible else None
    index = jnp.arange(height, dtype=jnp.int32)

    # The pivot is carried apart from the work, which can then be changed in place.
    def project(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, work, pivot = state
        products = (work[:, :width] * pivot[None, :width]).sum(1)
        square = loops.take(products, j)
        small = square <= (0 if floor is None else loops.take(floor, j))
        square = jnp.where(small, 1, square)
        share = jnp.where(small | (index < j), 0, products / square)
        work -= jnp.where(index == j, 0, share)[:, None] * pivot[None]
        return loops.put(factor, j, share * jnp.sqrt(square)), work, loops.take(work, j + 1)

    factor = jnp.zeros((passes, height), rows.dtype)
    if passes:
        start = (factor, work, work[0])
        factor, work, _ = loops.repeat(passes if count is None else count, project, start)
    along = work[:, width:]
    if along.size:
        norms = jnp.pad(diagonal(factor[:, :passes]), (0, height - passes))
        along /= jnp.where(norms > 0, norms, 1)[:, None]
    return Orthogonalised(factor.T, work[passes:, :width], along)


def householder(rows: Float[Array, "rows columns"]) -> Float[Array, "rows rows"]:
    """The lower triangular L, with no negative diagonal entry, such that L Lᵀ = rows rowsᵀ."""
    height, width = rows.shape
    factor = jnp.linalg.qr(jnp.pad(rows, ((0, 0), (0, max(height - width, 0)))).T, mode="r").T
    return factor * jnp.where(jnp.diagonal(factor) < 0, -1, 1)[None].astype(rows.dtype)


class Factored(NamedTuple):
    factor: Float[Array, "n n"]
    semidefinite: Bool[Array, ""]
    rank: Int[Array, ""]


def factorise(covariance: Float[ArrayLike, "n n"]) -> Factored:
    """A square root by pivoted Cholesky, on correlations so that units do not matter."""
    covariance = jnp.asarray(covariance)
    size, dtype = len(covariance), covariance.dtype
    deviation = root(diagonal(covariance))
    scale = deviation[:, None] * deviation[None]
    correlation = jnp.where(scale > 0, covariance / scale, jnp.sign(covariance))

    def peel(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        variance = diagonal(left)
        top, chosen = variance.max(), jnp.arange(size) == jnp.argmax(variance)
        column = jnp.where(chosen[:, None], left, 0).sum(0)
        column = jnp.where(top > epsilon(dtype), column * lax.rsqrt(top), 0)
        # Rounding may leave more covariance than the variances allow.
        column = jnp.clip(column, -root(variance), root(variance))
        return left - column[:, None] * column[None], (column, top)

    left, (columns, pivots) = loops.scan(peel, correlation, jnp.zeros((size, 0)))
    return Factored(
        factor=deviation[:, None] * columns.T,
        semidefinite=jnp.all(jnp.abs(left) <= 4 * size * covariance_slack(dtype)),
        rank=jnp.sum(pivots > singular_below(dtype)),
    )
