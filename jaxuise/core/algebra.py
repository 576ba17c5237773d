"""Gaussian conditioning in two forms: square roots for values, covariances for derivatives.

A square root keeps a covariance positive and needs half the digits, but has no derivative where the
covariance is singular. The recursions are written once, on a *spread*: whichever of the two the
algebra keeps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float, Int

from jaxuise.core.linalg import dot, gram_schmidt, householder, side_by_side, symmetric, total
from jaxuise.core.precision import epsilon

_LAPACK_FROM = 1600  # entries


class Conditioned(NamedTuple):
    """Rows of independent noises, after the first l of them, the innovations, have been seen.

    The other rows are the state's and then the earlier ones. With `latent`, these start with
    coordinates for the first noise, in which `Algebra.readout` gives it back.
    """

    white: Float[Array, "l noises"]  # the innovations, scaled to be independent with unit variance
    scales: Float[Array, " l"]  # what each was divided by
    gain: Float[Array, "others l"]  # of the other rows on `white`
    rows: Float[Array, "others noises"]  # the other rows, less `gain @ white`
    state: Float[Array, "N N"]  # the spread of the state's rows
    earlier: Float[Array, "earlier _"]  # of the earlier rows; with `latent`, given the state's too
    link: Float[Array, "earlier N"]  # with `latent`: the earlier rows on the state's coordinates


class Roots:
    """A spread is a matrix S, and stands for S Sᵀ. The latent coordinates are unit noises."""

    @staticmethod
    def condition(
        blocks: Sequence[Float[Array, "rows _"]],
        spreads: Sequence[Float[Array, "_ _"]],
        count: Int[Array, ""],
        l: int,
        size: int,
        *,
        latent: bool = False,
    ) -> Conditioned:
        """`blocks` map each noise to l innovations, of which `count` exist, and the other rows."""
        rows = side_by_side(*blocks)
        weighted = side_by_side(*map(dot, blocks, spreads))
        if latent:
            unit = jnp.eye(size, rows.shape[1], dtype=rows.dtype)
            rows = jnp.vstack([rows[: l + size], jnp.zeros_like(unit), rows[l + size :]])
            weighted = jnp.vstack([weighted[: l + size], unit, weighted[l + size :]])
        if weighted.size < _LAPACK_FROM:
            first, rest, rows = gram_schmidt(weighted, l, count=count, carried=rows)
            second, rest, _ = gram_schmidt(rest[l:], size, negligible=16 * epsilon(rows.dtype))
            white, rows, rest = rows[:l], rows[l:], rest[size:]
        else:
            # A row that is zero gets a noise of its own, or it would take one from the others.
            filled = l + size if latent else l
            empty = jnp.eye(len(rows), filled, dtype=bool) & (weighted == 0).all(1, keepdims=True)
            factor = householder(side_by_side(weighted, empty.astype(rows.dtype)))
            first, second, rest = factor[:, :l], factor[l:, l : l + size], factor[l + size :]
            second = jnp.where(empty[l:].any(1, keepdims=True), 0, second)
            rest = rest[:, l + size :]
            white = solve_triangular(first[:l], rows[:l], lower=True)
            rows = rows[l:] - dot(first[l:], white)
        scales = jnp.where(np.eye(l, dtype=bool), first[:l], 0).sum(1)
        scales = jnp.where(jnp.arange(l) < count, scales, 1)
        link = second[size:]
        earlier = rest if latent else side_by_side(link, rest)
        return Conditioned(white, scales, first[l:], rows, second[:size], earlier, link)

    @staticmethod
    def mapped(matrix: Float[Array, "i j"], spread: Float[Array, "j _"]) -> Float[Array, "i _"]:
        return dot(matrix, spread)

    @staticmethod
    def of_units(columns: Float[Array, "i _"]) -> Float[Array, "i _"]:
        """The spread of `columns` times independent unit noises."""
        return columns

    @staticmethod
    def plus(first: Float[Array, "i _"], second: Float[Array, "i _"]) -> Float[Array, "i _"]:
        return side_by_side(first, second)

    @staticmethod
    def square(spread: Float[Array, "i _"]) -> Float[Array, "i i"]:
        """The same spread, with as many columns as rows."""
        if spread.size >= _LAPACK_FROM:
            return householder(spread)
        return gram_schmidt(spread, len(spread), negligible=16 * epsilon(spread.dtype)).factor

    @staticmethod
    def leading(spread: Float[Array, "i _"], count: int) -> Float[Array, "count _"]:
        return spread[:count]

    @staticmethod
    def variances(spread: Float[Array, "i _"]) -> Float[Array, " i"]:
        return total(spread**2, 1)

    @staticmethod
    def covariance(spread: Float[Array, "i _"]) -> Float[Array, "i i"]:
        return symmetric(dot(spread, spread.T))

    @staticmethod
    def unseen(size: int, dtype: np.dtype) -> Float[Array, "2*size 2*size"]:
        """The spread of (latent coordinates, b) before any later output is seen."""
        return jnp.diag(np.repeat(np.array([1, 0], dtype), size))

    @staticmethod
    def readout(
        basis: Float[Array, "N 2*N"], spread: Float[Array, "2*N 2*N"]
    ) -> Float[Array, "N _"]:
        """The state's spread, from that of (latent coordinates, b). `basis` is (spread, free)."""
        return dot(basis, spread)


class Covariances:
    """A spread is a covariance. The latent coordinates are Bryson and Frazier's adjoint.

    Their spread is then what later outputs add to the filter's covariance, and is indefinite.
    """

    @staticmethod
    def condition(
        blocks: Sequence[Float[Array, "rows _"]],
        spreads: Sequence[Float[Array, "_ _"]],
        count: Int[Array, ""],
        l: int,
        size: int,
        *,
        latent: bool = False,
    ) -> Conditioned:
        rows, noise = side_by_side(*blocks), block_diag(*spreads)
        weighted = dot(rows, noise)
        absent = jnp.diag((jnp.arange(l) >= count).astype(rows.dtype))
        factor = lax.linalg.cholesky(dot(weighted[:l], rows[:l].T) + absent)
        white = solve_triangular(factor, rows[:l], lower=True)
        rows, weighted = rows[l:], weighted[l:]
        if latent:
            unit = jnp.eye(size, rows.shape[1], dtype=rows.dtype)
            rows = jnp.vstack([rows[:size], jnp.zeros_like(unit), rows[size:]])
            weighted = jnp.vstack([weighted[:size], unit, weighted[size:]])
        gain = dot(weighted, white.T)
        after = rows - dot(gain, white)
        state = Covariances.mapped(after[:size], noise)
        link = dot(weighted[size:], after[:size].T)
        if latent:
            half = dot(weighted[size:], rows[size:].T)
            half = half * np.repeat(np.array([2, 1], half.dtype), size)[:, None]
            earlier = symmetric(half) - Covariances.of_units(gain[size:])
        else:
            earlier = Covariances.mapped(after[size:], noise)
        return Conditioned(white, jnp.diagonal(factor), gain, after, state, earlier, link)

    @staticmethod
    def mapped(matrix: Float[Array, "i j"], spread: Float[Array, "j j"]) -> Float[Array, "i i"]:
        return symmetric(dot(dot(matrix, spread), matrix.T))

    @staticmethod
    def of_units(columns: Float[Array, "i _"]) -> Float[Array, "i i"]:
        return dot(columns, columns.T)

    @staticmethod
    def plus(first: Float[Array, "i i"], second: Float[Array, "i i"]) -> Float[Array, "i i"]:
        return first + second

    @staticmethod
    def square(spread: Float[Array, "i i"]) -> Float[Array, "i i"]:
        return spread

    @staticmethod
    def leading(spread: Float[Array, "i i"], count: int) -> Float[Array, "count count"]:
        return spread[:count, :count]

    @staticmethod
    def variances(spread: Float[Array, "i i"]) -> Float[Array, " i"]:
        return jnp.where(np.eye(len(spread), dtype=bool), spread, 0).sum(1)

    @staticmethod
    def covariance(spread: Float[Array, "i i"]) -> Float[Array, "i i"]:
        return spread

    @staticmethod
    def unseen(size: int, dtype: np.dtype) -> Float[Array, "2*size 2*size"]:
        return jnp.zeros((2 * size, 2 * size), dtype)

    @staticmethod
    def readout(
        basis: Float[Array, "N 2*N"], spread: Float[Array, "2*N 2*N"]
    ) -> Float[Array, "N N"]:
        return basis[:, : len(basis)] + Covariances.mapped(basis, spread)


Algebra = type[Roots] | type[Covariances]


def algebra_for(differentiable: bool) -> Algebra:
    return Covariances if differentiable else Roots
