"""Factorisations: by LAPACK, but for tiny ones in JAX, which are plain arithmetic for speed."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg.lapack
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, namespace, on_host
from jaxuise.core.linalg import (
    TINY_PRODUCT,
    diagonal,
    fixed_identity,
    identity,
    padded,
    root,
    side_by_side,
)
from jaxuise.core.precision import covariance_slack, epsilon, singular_below

lapack: Any = scipy.linalg.lapack

_TINY = 1600  # entries
_UNROLLED = 10  # passes
_UNBLOCKED = 48  # rows, up to which LAPACK's plainest QR is its quickest


class Orthogonalised(NamedTuple):
    factor: Float[Numbers, "rows passes"]  # each row in the orthonormal basis of the first `passes`
    rest: Float[Numbers, "rows-passes columns"]  # what that basis leaves of each later row
    carried: Float[Numbers, "rows other"]


def gram_schmidt(
    rows: Float[Numbers, "rows columns"],
    passes: int,
    *,
    negligible: float = 0.0,
    count: Int[Numbers, ""] | None = None,
    carried: Float[Numbers, "rows other"] | None = None,
) -> Orthogonalised:
    """Modified Gram-Schmidt, whose triangular factor is as accurate as Householder's.

    A row that has shrunk by the factor `negligible` is passed over, as are those from `count` on.
    `carried` undergoes the same row operations, with each of the first rows kept once normalised.
    """
    xp, (height, width) = namespace(rows), rows.shape
    work = rows if carried is None else side_by_side(rows, carried)
    floor, index = negligible**2 * (rows**2).sum(1), xp.arange(height, dtype=np.int32)

    # The pivot is carried apart from the work, which can then be changed in place.
    def project(j: Numbers, state: tuple[Numbers, ...]) -> tuple[Numbers, ...]:
        factor, work, pivot = state
        products = (work[:, :width] * pivot[None, :width]).sum(1)
        square, least = loops.take((products, floor), j)
        small = square <= least
        square = xp.where(small, 1, square)
        share = xp.where(small | (index < j), 0, products / square)
        work = work - xp.where(index == j, 0, share)[:, None] * pivot[None]
        following = loops.take(work, xp.minimum(j + 1, height - 1))
        return loops.put(factor, j, share * xp.sqrt(square)), work, following

    factor = xp.zeros((passes, height), rows.dtype)
    if xp is np:  # the same passes, but for those that would do nothing
        work = work.copy()
        for j in range(passes if count is None else count):
            products = work[j:, :width].dot(work[j, :width])
            if not products[0] <= floor[j]:
                factor[j, j:] = products / np.sqrt(products[0])
                work[j + 1 :] -= (products[1:] / products[0])[:, None] * work[j]
    elif passes:
        factor, work, _ = loops.repeat(
            passes if count is None else count, project, (factor, work, work[0])
        )
    along = work[:, width:]
    if along.size:
        norms = xp.concatenate(
            [diagonal(factor[:, :passes]), xp.zeros(height - passes, rows.dtype)]
        )
        along = along / xp.where(norms > 0, norms, 1)[:, None]
    return Orthogonalised(factor.T, work[passes:, :width], along)


def triangular_root(
    rows: Float[Numbers, "*batch rows columns"],
) -> Float[Numbers, "*batch rows rows"]:
    """The lower triangular L with L Lᵀ = rows rowsᵀ, and no negative entry on its diagonal.

    A row of zeros gets a column of zeros.
    """
    xp, (height, width) = namespace(rows), rows.shape[-2:]
    if rows.ndim > 2:  # a batch is only ever squared again, so any root will do
        return xp.linalg.qr(padded(rows, columns=(0, max(height - width, 0))).mT, mode="r").mT
    if xp is jnp and rows.size < _TINY:
        return gram_schmidt(rows, height, negligible=16 * epsilon(rows.dtype)).factor
    # An empty row gets a noise of its own, or it would take one from the others.
    if xp is np:
        filled = rows.any(1)
        own = fixed_identity(height, rows.dtype).compress(~filled, 1)
        spare = [np.zeros((height, height - width))] if height > width else []
        tall = np.concatenate([rows, own, *spare], 1).T
        blocked = height > _UNBLOCKED
        packed = lapack.dgeqrt(16, tall, True) if blocked else lapack.dgeqrf(tall, overwrite_a=True)
        lower = packed[0][:height].T
        return lower * (_lower(height) * np.copysign(filled, lower.diagonal()))
    empty = ~(rows != 0).any(1)
    lower = jnp.linalg.qr(side_by_side(rows, jnp.diag(empty.astype(rows.dtype))).T, mode="r").T
    return (
        lower * jnp.where(empty, 0, jnp.where(diagonal(lower) < 0, -1, 1)).astype(rows.dtype)[None]
    )


_lower = functools.cache(np.tri)


def staged_root(
    rows: Float[Numbers, "rows columns"],
    count: Int[Numbers, ""] | None,
    first: int,
    second: int,
    *,
    linked: bool,
    unrolled: bool,
) -> tuple[Numbers, Numbers, Numbers]:
    """`triangular_root`, as far as it is needed for three groups of rows:

        first    ⎡ Λ          ⎤      of which only `count` are not zero
        second   ⎢ K  S       ⎥
        others   ⎣ K  link  · ⎦

    It returns the first block of columns, S, and (link, ·), which unless `linked` is any root.
    """
    height, width = rows.shape
    if on_host(rows) or rows.size >= _TINY:
        lower, others = triangular_root(rows), first + second
        margin = (0, max(width - height + others, 0))
        return (
            lower[:, :first],
            lower[first:others, first:others],
            padded(lower[others:, first:], columns=margin) if linked else lower[others:, first:],
        )
    columns, rest, _ = gram_schmidt(rows, first, count=count)
    factor, left = _triangularised(rest if linked else rest[:second], second, unrolled)
    if not linked:
        return columns, factor, rest[second:]
    margin = (0, max(len(left) - width, 0))
    return columns, factor[:second], padded(side_by_side(factor[second:], left), columns=margin)


def _triangularised(rows: Numbers, passes: int, unrolled: bool) -> tuple[Numbers, Numbers]:
    """The factor and the rest of `gram_schmidt`. A few passes are twice as fast unrolled."""
    negligible = 16 * epsilon(rows.dtype)
    if not unrolled or passes > _UNROLLED:
        return gram_schmidt(rows, passes, negligible=negligible)[:2]
    floor, columns = negligible**2 * (rows**2).sum(1), []
    for j in range(passes):
        products = (rows * rows[:1]).sum(1)
        inverse = jnp.where(products[0] <= floor[j], 0, 1 / products[0])
        columns.append(lax.pad(products * jnp.sqrt(inverse), np.zeros((), rows.dtype), [(j, 0, 0)]))
        rows = rows[1:] - (products[1:] * inverse)[:, None] * rows[:1]
    return jnp.stack(columns, axis=1), rows


def solve_lower(lower: Float[Numbers, "n n"], right: Float[Numbers, "n k"]) -> Numbers:
    if on_host(lower, right):
        return lapack.dtrtrs(lower, right, 1)[0]
    if len(lower) * right.size >= TINY_PRODUCT:
        return lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)
    scales, index = diagonal(lower)[:, None], jnp.arange(len(lower), dtype=np.int32)[:, None]
    below = jnp.where(index < index.T, lower.T / scales, 0)

    def substitute(j: Numbers, right: Numbers) -> Numbers:
        column, row = loops.take((below, right), j)
        return right - column[:, None] * row[None]

    return loops.repeat(len(lower) - 1, substitute, right) / scales


class Reflected(NamedTuple):
    """A QR factorisation with column pivoting."""

    rows: Float[Numbers, "rows rows"]  # Qᵀ
    pivots: Float[Numbers, " columns"]  # the diagonal of R, which falls in size
    order: Int[Numbers, " columns"]


def pivoted_qr(matrix: Float[Numbers, "rows columns"]) -> Reflected:
    """The matrix has at least as many rows as columns. It has no derivative."""
    height, width = matrix.shape
    if on_host(matrix):
        packed, order, scales, _, _ = lapack.dgeqp3(matrix)
        basis = lapack.dorgqr(padded(packed, columns=(0, height - width)), scales, 32 * height)[0]
        return Reflected(basis.T, packed.diagonal(), order - 1)

    def with_lapack(matrix: Numbers) -> Reflected:
        basis, upper, order = lax.linalg.qr(matrix, pivoting=True)
        return Reflected(basis.T, jnp.diagonal(upper), order)

    if height * (height + width) < _TINY:
        return _householder(matrix)
    return lax.platform_dependent(matrix, cpu=with_lapack, default=_householder)


def _householder(matrix: Numbers) -> Reflected:
    height, width = matrix.shape
    rows, columns = jnp.arange(height, dtype=np.int32)[:, None], jnp.arange(width, dtype=np.int32)

    def reflect(state: tuple[Numbers, Numbers], k: Numbers) -> Any:
        work, used = state
        left = jnp.where(rows >= k, work[:, :width], 0)
        squares = jnp.where(used, -1, (left**2).sum(0))
        j = lax.argmax(squares, 0, np.int32)
        column = loops.window(left, j, 1, 1)
        top, length = loops.take(column, k)[0], jnp.sqrt(loops.take(squares, j))
        pivot = jnp.where(top < 0, length, -length)
        normal, scale = column - jnp.where(rows == k, pivot, 0), length * (length + abs(top))
        work = work - normal * ((normal * work).sum(0) / jnp.where(scale > 0, scale, 1))[None]
        return (work, used | (columns == j)), (pivot, j)

    start = side_by_side(matrix, identity(matrix, height)), jnp.zeros(width, bool)
    (work, _), (pivots, order) = loops.scan(reflect, start, columns)
    return Reflected(work[:, width:], pivots, order)


def inverse(matrix: Float[Numbers, "n n"]) -> Float[Numbers, "n n"]:
    """Of a matrix whose diagonal will do for pivots."""
    if on_host(matrix) or 2 * matrix.size >= _TINY:
        return namespace(matrix).linalg.inv(matrix)
    size = len(matrix)

    def clear(j: Numbers, work: Numbers) -> Numbers:
        row = loops.window(work, j, 1)
        row = row / loops.window(row, j, 1, 1)
        return jnp.where(
            np.arange(size)[:, None] == j, row, work - loops.window(work, j, 1, 1) * row
        )

    return loops.repeat(size, clear, side_by_side(matrix, identity(matrix, size)))[:, size:]


class Factored(NamedTuple):
    factor: Float[Numbers, "*batch n n"]
    semidefinite: Bool[Numbers, "*batch"]
    rank: Int[Numbers, "*batch"]


def factorise(
    covariance: Float[Numbers, "*batch n n"], precision: np.dtype | None = None
) -> Factored:
    """A square root by pivoted Cholesky, on correlations so that units do not matter."""
    xp, size, dtype = namespace(covariance), covariance.shape[-1], covariance.dtype
    precision = np.dtype(dtype if precision is None else precision)
    deviation = root(diagonal(covariance))
    if xp is np and np.count_nonzero(covariance) == np.count_nonzero(deviation):  # it is diagonal
        return Factored(
            deviation[..., None] * np.eye(size), np.True_, np.count_nonzero(deviation, -1)
        )
    scale = deviation[..., :, None] * deviation[..., None, :]
    correlation = xp.where(
        scale > 0, covariance / xp.where(scale > 0, scale, 1), xp.sign(covariance)
    )
    index = np.arange(size)[(None,) * (covariance.ndim - 2)]

    def peel(left: Numbers, _: Numbers) -> tuple[Numbers, tuple[Numbers, Numbers]]:
        variance = diagonal(left)
        top, chosen = variance.max(-1, keepdims=True), index == variance.argmax(-1, keepdims=True)
        column = xp.where(chosen[..., None], left, 0).sum(-2)
        column = xp.where(top > epsilon(precision), column / xp.sqrt(xp.where(top > 0, top, 1)), 0)
        # Rounding may leave more covariance than the variances allow.
        column = xp.clip(column, -root(variance), root(variance))
        return left - column[..., :, None] * column[..., None, :], (column, top[..., 0])

    left, (columns, pivots) = loops.scan(peel, correlation, xp.zeros((size, 0)))
    return Factored(
        factor=deviation[..., None] * xp.moveaxis(columns, 0, -1),
        semidefinite=(abs(left) <= 4 * size * covariance_slack(precision)).all((-2, -1)),
        rank=(pivots > singular_below(precision)).sum(0),
    )
