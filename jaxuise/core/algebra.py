"""Gaussian conditioning in two forms: square roots for values, covariances for derivatives.

A square root keeps a covariance positive and needs half the digits, but has no derivative where the
covariance is singular. The recursions are written once, on a *spread*: whichever of the two the
algebra keeps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float, Int

from jaxuise.core.linalg import (
    diagonal,
    dot,
    gram_schmidt,
    householder,
    pick,
    side_by_side,
    symmetric,
)
from jaxuise.core.precision import epsilon

_LAPACK_FROM = 1600  # entries


class Predicted(NamedTuple):
    """The errors of the predicted x, and of a quantity of the step before."""

    x: Float[Array, "n n"]  # a spread
    cross: Float[Array, "earlier n"]  # how the earlier quantity goes with it
    earlier: Float[Array, "earlier _"]  # a spread; as a root, only of what does not go with x


class Conditioned(NamedTuple):
    """Maps of (the predicted x, the sensors' noise), once the first l of them have been seen.

    Those are the innovations. Then come the state's rows, and last what is added to the earlier
    quantity.
    """

    white: Float[Array, "l n+l"]  # the innovations, scaled to be independent with unit variance
    scales: Float[Array, " l"]  # what each was divided by
    gain: Float[Array, "others l"]  # of the other rows on `white`
    rows: Float[Array, "others n+l"]  # the other rows, less `gain @ white`
    state: Float[Array, "N latent"]  # a spread
    link: Float[Array, "earlier latent"]  # the earlier quantity on the state's latent coordinates
    noise: Float[Array, "earlier _"]  # the spread of what they leave of it
    earlier: Float[Array, "earlier _"]  # its whole spread


class Roots:
    """A spread is a matrix S, and stands for S Sᵀ. The latent coordinates are unit noises."""

    @staticmethod
    def predict(
        moves: Float[Array, "n N"],
        spread: Float[Array, "N latent"],
        Q: Float[Array, "n n"],
        positions: tuple[int, ...] | None,
    ) -> Predicted:
        """The earlier quantity is these entries of the state, or else its latent coordinates."""
        n = len(moves)
        unit = jnp.eye(spread.shape[1], dtype=spread.dtype)
        earlier = unit if positions is None else pick(spread, positions)
        rows = jnp.vstack([side_by_side(dot(moves, spread), Q), jnp.pad(earlier, ((0, 0), (0, n)))])
        if rows.size >= _LAPACK_FROM:
            factor = householder(rows)
            return Predicted(factor[:n, :n], factor[n:, :n], factor[n:, n:])
        factor, rest, _ = gram_schmidt(rows, n, negligible=16 * epsilon(rows.dtype))
        return Predicted(factor[:n], factor[n:], rest)

    @staticmethod
    def condition(
        rows: Float[Array, "rows n+l"],
        predicted: Predicted,
        R: Float[Array, "l l"],
        count: Int[Array, ""],
    ) -> Conditioned:
        """Of the l innovations only the first `count` exist."""
        n, l, above = len(predicted.x), len(R), len(rows) - len(predicted.cross)
        of_x = dot(rows[:, :n], predicted.x) + jnp.pad(predicted.cross, ((above, 0), (0, 0)))
        weighted = side_by_side(of_x, dot(rows[:, n:], R))
        absent = jnp.arange(l) >= count
        if weighted.size < _LAPACK_FROM:
            factor, rest, rows = gram_schmidt(weighted, l, count=count, carried=rows)
            white, rows, gain = rows[:l], rows[l:], factor[l:]
        else:
            # An absent innovation gets a noise of its own, or it would take one from the others.
            own = jnp.diag(absent.astype(rows.dtype))
            basis, upper = jnp.linalg.qr(side_by_side(weighted[:l], own).T)
            signs = jnp.where(jnp.diagonal(upper) < 0, -1, 1)[None].astype(rows.dtype)
            basis, factor = basis[: n + l] * signs, upper.T * signs
            white = solve_triangular(factor, rows[:l], lower=True)
            gain = dot(weighted[l:], basis)
            rows, rest = rows[l:] - dot(gain, white), weighted[l:] - dot(gain, basis.T)
        scales = jnp.where(absent, 1, diagonal(factor[:l]))
        state, link, noise = rest[: above - l], rest[above - l :], predicted.earlier
        return Conditioned(white, scales, gain, rows, state, link, noise, side_by_side(link, noise))

    @staticmethod
    def padded(spread: Float[Array, "i j"], entries: int) -> Float[Array, "i+entries j"]:
        """With more entries, which have no error."""
        return jnp.pad(spread, ((0, entries), (0, 0)))

    @staticmethod
    def widened(spread: Float[Array, "i _"], width: int) -> Float[Array, "i width"]:
        """The same spread, in the shape that the recursion carries."""
        return jnp.pad(spread, ((0, 0), (0, width - spread.shape[1])))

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
        return (spread**2).sum(1)

    @staticmethod
    def covariance(spread: Float[Array, "i _"]) -> Float[Array, "i i"]:
        return symmetric(dot(spread, spread.T))

    @staticmethod
    def unseen(basis: Float[Array, "N σ"]) -> Float[Array, "σ σ"]:
        """The spread of σ = (latent coordinates, b) before any later output is seen."""
        size, width = basis.shape
        return jnp.diag((np.arange(width) < width - size).astype(basis.dtype))

    @staticmethod
    def readout(basis: Float[Array, "N σ"], spread: Float[Array, "σ σ"]) -> Float[Array, "N _"]:
        """The state's spread, from that of σ. `basis` is (spread, free)."""
        return dot(basis, spread)


class Covariances:
    """A spread is a covariance. The latent coordinates are Bryson and Frazier's adjoint.

    Their spread is then what later outputs add to the filter's covariance, and is indefinite.
    """

    @staticmethod
    def predict(
        moves: Float[Array, "n N"],
        spread: Float[Array, "N N"],
        Q: Float[Array, "n n"],
        positions: tuple[int, ...] | None,
    ) -> Predicted:
        moved = dot(spread, moves.T)
        x = symmetric(dot(moves, moved)) + Q
        if positions is None:
            return Predicted(x, moves.T, jnp.zeros_like(spread))
        return Predicted(x, pick(moved, positions), pick(pick(spread, positions).T, positions))

    @staticmethod
    def condition(
        rows: Float[Array, "rows n+l"],
        predicted: Predicted,
        R: Float[Array, "l l"],
        count: Int[Array, ""],
    ) -> Conditioned:
        l, above = len(R), len(rows) - len(predicted.cross)
        noise = block_diag(predicted.x, R)
        cross = jnp.pad(predicted.cross, ((0, 0), (0, l)))
        weighted = dot(rows, noise) + jnp.pad(cross, ((above, 0), (0, 0)))
        absent = jnp.diag((jnp.arange(l) >= count).astype(rows.dtype))
        factor = lax.linalg.cholesky(dot(weighted[:l], rows[:l].T) + absent)
        white = solve_triangular(factor, rows[:l], lower=True)
        gain = dot(weighted[l:], white.T)
        after = rows[l:] - dot(gain, white)
        own, added = after[: above - l], after[above - l :]
        state, link = Covariances.mapped(own, noise), dot(weighted[above:], own.T)
        earlier = predicted.earlier + symmetric(dot(dot(added, noise) + 2 * cross, added.T))
        return Conditioned(white, diagonal(factor), gain, after, state, link, earlier, earlier)

    @staticmethod
    def padded(spread: Float[Array, "i i"], entries: int) -> Float[Array, "i+entries i+entries"]:
        return jnp.pad(spread, (0, entries))

    @staticmethod
    def widened(spread: Float[Array, "i i"], width: int) -> Float[Array, "i i"]:
        return spread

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
        return diagonal(spread)

    @staticmethod
    def covariance(spread: Float[Array, "i i"]) -> Float[Array, "i i"]:
        return spread

    @staticmethod
    def unseen(basis: Float[Array, "N σ"]) -> Float[Array, "σ σ"]:
        return jnp.zeros((basis.shape[1], basis.shape[1]), basis.dtype)

    @staticmethod
    def readout(basis: Float[Array, "N σ"], spread: Float[Array, "σ σ"]) -> Float[Array, "N N"]:
        return basis[:, : len(basis)] + Covariances.mapped(basis, spread)


Algebra = type[Roots] | type[Covariances]


def algebra_for(differentiable: bool) -> Algebra:
    return Covariances if differentiable else Roots
