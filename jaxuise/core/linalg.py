"""Products and blocks of matrices. In JAX a tiny product is plain arithmetic, which fuses."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxuise.core.arrays import Numbers, namespace, on_host

TINY_PRODUCT = 4096  # multiplications


def dot(a: Float[Numbers, "*#batch i k"], b: Float[Numbers, "*#batch k j"]) -> Numbers:
    """`a @ b` in full precision, which a GPU does not use unless asked."""
    if type(a) is type(b) is np.ndarray:
        return a.dot(b) if a.ndim == b.ndim == 2 and a.size < 400 else a @ b  # a quicker call
    if a.size * b.shape[-1] >= TINY_PRODUCT or b.ndim > 2:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return (a[..., None] * jnp.expand_dims(b, range(a.ndim - 1))).sum(-2)


def side_by_side(*blocks: Float[Numbers, "*batch rows _"]) -> Float[Numbers, "*batch rows _"]:
    return namespace(*blocks).concatenate(blocks, axis=-1)


def on_top(*blocks: Float[Numbers, "*batch _ columns"]) -> Float[Numbers, "*batch _ columns"]:
    return namespace(*blocks).concatenate(blocks, axis=-2)


def padded(
    matrix: Numbers, rows: tuple[int, int] = (0, 0), columns: tuple[int, int] = (0, 0)
) -> Numbers:
    """With so many rows and columns of zeros before and after."""
    if not on_host(matrix):
        return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [rows, columns])
    *batch, height, width = matrix.shape
    whole = np.zeros((*batch, height + sum(rows), width + sum(columns)), matrix.dtype)
    whole[..., rows[0] : rows[0] + height, columns[0] : columns[0] + width] = matrix
    return whole


def identity(like: Numbers, rows: int, columns: int | None = None) -> Float[Numbers, "rows _"]:
    return namespace(like).eye(rows, columns, dtype=like.dtype)


@functools.cache
def fixed_identity(size: int, dtype: np.dtype) -> np.ndarray:
    """One that is shared, and so must not be written to."""
    return np.eye(size, dtype=dtype)


def pick(array: Numbers, positions: tuple[int, ...], axis: int = -2) -> Numbers:
    """These entries along an axis, counted from the end, without a gather."""
    first, after = positions[0] if positions else 0, (slice(None),) * (-1 - axis)
    if positions == tuple(range(first, first + len(positions))):
        return array[..., first : first + len(positions), *after]
    return namespace(array).concatenate([array[..., i : i + 1, *after] for i in positions], axis)


def packing(wanted: Bool[Numbers, " size"], like: Numbers) -> Float[Numbers, "size size"]:
    """The matrix that moves the wanted rows to the top, in order, and clears the others."""
    index = np.arange(len(wanted))
    place = ((index[:, None] > index) & wanted[None]).sum(1)
    return ((index[:, None] == place[None]) & wanted[None]).astype(like.dtype)


def diagonal(matrix: Float[Numbers, "*batch n n"]) -> Float[Numbers, "*batch n"]:
    if on_host(matrix):
        return matrix.diagonal(0, -2, -1)
    mask = np.eye(matrix.shape[-1], dtype=bool)[(None,) * (matrix.ndim - 2)]
    return jnp.where(mask, matrix, 0).sum(-1)  # without a gather


def symmetric(matrix: Float[Numbers, "*batch n n"]) -> Float[Numbers, "*batch n n"]:
    return (matrix + matrix.mT) / 2


def root(variance: Float[Numbers, "..."]) -> Float[Numbers, "..."]:
    """A square root whose derivative is zero, rather than infinite, at zero."""
    xp, none = namespace(variance), variance <= 0
    return xp.where(none, 0, xp.sqrt(xp.where(none, 1, variance)))
