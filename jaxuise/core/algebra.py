"""Gaussian conditioning in two forms: square roots for values, covariances for derivatives.

A square root keeps a covariance positive and needs half the digits, but has no derivative where the
covariance is singular. The recursions are written once, on a *spread*: whichever of the two the
algebra keeps.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxuise.core.arrays import Numbers, on_host
from jaxuise.core.factors import solve_lower, staged_root, triangular_root
from jaxuise.core.linalg import (
    diagonal,
    dot,
    fixed_identity,
    identity,
    on_top,
    padded,
    side_by_side,
    symmetric,
)
from jaxuise.core.problem import Options


class Conditioned(NamedTuple):
    """Rows of independent noises, once the first l of them, the innovations, have been seen.

    The others are the state's rows, and then those of an earlier quantity.
    """

    white: Float[Numbers, "l noises"]  # the innovations, made independent and of unit variance
    scales: Float[Numbers, " l"]  # what each was divided by
    gain: Float[Numbers, "others l"]  # of the other rows on `white`
    state: Float[Numbers, "N N"]  # a spread
    link: Float[Numbers, "earlier N"]  # the earlier quantity on the state's latent coordinates
    noise: Float[Numbers, "earlier _"]  # the spread of what they leave of it
    earlier: Float[Numbers, "earlier _"]  # its whole spread


class Roots:
    """A spread is a matrix S, and stands for S Sᵀ. Latent coordinates are the unit noises of S."""

    @staticmethod
    def condition(
        rows: Numbers,
        noises: Sequence[Numbers],
        l: int,
        size: int,
        *,
        latent: bool = False,
        unrolled: bool = False,
    ) -> Conditioned:
        """With `latent`, the first noise's latent coordinates lead the earlier quantity.

        One triangularisation of all the rows gives everything.
        """
        ends = list(itertools.accumulate(map(len, noises)))
        pairs = zip(noises, ends, strict=True)
        array = side_by_side(*[dot(rows[:, end - len(S) : end], S) for S, end in pairs])
        if latent:
            array = on_top(array[: l + size], identity(rows, size, ends[-1]), array[l + size :])
        count = None if on_host(array) else (rows[:l] != 0).any(1).sum(dtype=np.int32)
        gain, state, earlier = staged_root(array, count, l, size, linked=latent, unrolled=unrolled)
        factor = gain[:l] + (fixed_identity(l, np.dtype(bool)) & (gain[:l] == 0))
        white, link, noise = solve_lower(factor, rows[:l]), earlier[:, :size], earlier[:, size:]
        return Conditioned(white, diagonal(factor), gain[l:], state, link, noise, earlier)

    @staticmethod
    def mapped(matrix: Numbers, spread: Numbers) -> Numbers:
        return dot(matrix, spread)

    @staticmethod
    def scaled(factors: Numbers, spread: Numbers) -> Numbers:
        return factors[:, None] * spread

    @staticmethod
    def plus(first: Numbers, second: Numbers) -> Numbers:
        return side_by_side(first, second)

    @staticmethod
    def of_units(columns: Numbers) -> Numbers:
        """The spread of `columns` times independent unit noises."""
        return columns

    @staticmethod
    def square(spread: Numbers) -> Numbers:
        """The same spread, with as many columns as rows."""
        return triangular_root(spread)

    @staticmethod
    def variances(spread: Numbers) -> Numbers:
        return (spread**2).sum(-1)

    @staticmethod
    def covariance(spread: Numbers) -> Numbers:
        return symmetric(dot(spread, spread.mT))

    @staticmethod
    def with_latent(readout: Numbers, spread: Numbers) -> Numbers:
        """The joint spread of (the latent coordinates of `spread`, `readout` times its noise)."""
        size = len(spread)
        return padded(on_top(identity(spread, size), dot(readout, spread)), columns=(0, size))


class Covariances:
    """A spread is a covariance P. Latent coordinates are Bryson and Frazier's adjoint, P⁻¹ error.

    Their own variance P⁻¹ may not exist. It cancels from every result, and is left out throughout.
    """

    @staticmethod
    def condition(
        rows: Numbers,
        noises: Sequence[Numbers],
        l: int,
        size: int,
        *,
        latent: bool = False,
        unrolled: bool = False,
    ) -> Conditioned:
        noise, later = block_diag(*noises), l + size
        cross = jnp.zeros_like(rows)  # each row's covariance with the noises, beyond `rows @ noise`
        if latent:
            rows = on_top(rows[:later], jnp.zeros_like(rows[l:later]), rows[later:])
            cross = padded(identity(rows, size, len(noise)), rows=(later, len(rows) - later - size))
        weighted = dot(rows, noise) + cross
        absent = jnp.diag((~(rows[:l] != 0).any(1)).astype(rows.dtype))
        factor = lax.linalg.cholesky(dot(weighted[:l], rows[:l].T) + absent)
        white = lax.linalg.triangular_solve(factor, rows[:l], left_side=True, lower=True)
        gain = dot(weighted[l:], white.T)
        own, earlier = jnp.split(rows[l:] - dot(gain, white), [size])
        state, link = Covariances.mapped(own, noise), dot(weighted[later:], own.T)
        earlier = symmetric(dot(dot(earlier, noise) + 2 * cross[later:], earlier.T))
        return Conditioned(white, diagonal(factor), gain, state, link, earlier, earlier)

    @staticmethod
    def mapped(matrix: Numbers, spread: Numbers) -> Numbers:
        return symmetric(dot(dot(matrix, spread), matrix.mT))

    @staticmethod
    def scaled(factors: Numbers, spread: Numbers) -> Numbers:
        return factors[:, None] * spread * factors

    @staticmethod
    def plus(first: Numbers, second: Numbers) -> Numbers:
        return first + second

    @staticmethod
    def of_units(columns: Numbers) -> Numbers:
        return dot(columns, columns.mT)

    @staticmethod
    def square(spread: Numbers) -> Numbers:
        return spread

    @staticmethod
    def variances(spread: Numbers) -> Numbers:
        return diagonal(spread)

    @staticmethod
    def covariance(spread: Numbers) -> Numbers:
        return spread

    @staticmethod
    def with_latent(readout: Numbers, spread: Numbers) -> Numbers:
        below = side_by_side(readout, Covariances.mapped(readout, spread))
        return on_top(padded(readout.T, columns=(len(spread), 0)), below)


def algebra_for(options: Options) -> type[Roots] | type[Covariances]:
    return Covariances if options.differentiable else Roots
