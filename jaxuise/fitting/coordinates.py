"""Unconstrained coordinates θ, free of units, for whatever is being fitted.

θ maps to a flat vector of factors, and those to a System. Only the second step is compiled with the
filter, so one compiled gradient serves every choice of free entries.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core.precision import working_dtype

# A "noise" is the logarithm of a variance, and a "positive" that of any other quantity.
Kind = Literal["noise", "positive", "correlation", "real"]


class Entry(NamedTuple):
    """One coordinate, and the quantity that it is reported as."""

    name: str
    kind: Kind
    factor: int  # the position of the quantity among the factors
    unit: float  # the quantity is its factor times this
    powers: dict[int, float]  # these factors are multiplied by exp(power θ)
    start: float = 0.0
    between: tuple[str, ...] = ()  # the variances that a correlation joins
    sensors: tuple[int, ...] = ()  # whose noise it scales


class Correlations(eqx.Module):
    """A correlation matrix with some entries free, built from its Cholesky factor row by row.

    Each row is a unit vector: the shortest one that gives the held correlations, plus a free part
    at right angles to the rows that those are with.
    """

    held: Float[Array, "size size"]
    free: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # for each row, the free columns
    first_coordinate: int = eqx.field(static=True)
    first_factor: int = eqx.field(static=True)

    def matrix(self, theta: Float[Array, " P"]) -> Float[Array, "size size"]:
        eye = np.eye(len(self.free), dtype=theta.dtype)
        chosen = np.zeros(eye.shape, bool)
        rows, at = [], self.first_coordinate
        for i, columns in enumerate(self.free):
            row = jnp.sinh(theta[at : at + len(columns)]) @ eye[list(columns)] + eye[i]
            at += len(columns)
            chosen[i, list(columns)] = True
            given = jnp.zeros_like(row)
            if others := [j for j in range(i) if j not in columns]:
                earlier = jnp.stack([rows[j] for j in others])
                inverse = jnp.linalg.solve(earlier @ earlier.T, earlier)
                given = self.held[i, np.array(others)] @ inverse
                row -= (earlier @ row) @ inverse
            rows.append(given + row * jnp.sqrt((1 - given @ given) / (row @ row)))
        factor = jnp.stack(rows)
        return jnp.where(chosen | chosen.T, factor @ factor.T, self.held)

    @staticmethod
    def coordinates(held: np.ndarray, free: Sequence[Sequence[int]]) -> list[float]:
        """The θ at which the matrix is `held`."""
        factor, found = np.linalg.cholesky(held), []
        for i, columns in enumerate(free):
            others = [j for j in range(i) if j not in columns]
            basis = np.vstack([np.eye(i + 1)[[*columns, i]], factor[others, : i + 1]])
            weights = np.linalg.solve(basis.T, factor[i, : i + 1])
            found += list(np.arcsinh(weights[: len(columns)] / weights[len(columns)]))
        return found


class Map(eqx.Module):
    """From θ to the factors."""

    powers: Float[Array, "factors P"]
    linear: Float[Array, "factors P"]
    correlations: tuple[Correlations, ...]

    def __call__(self, theta: Float[Array, " P"]) -> Float[Array, " factors"]:
        with jax.default_matmul_precision("highest"):
            base = jnp.where(self.linear.any(1), self.linear @ theta, 1)
            for block in self.correlations:
                at = slice(block.first_factor, block.first_factor + block.held.size)
                base = base.at[at].set(block.matrix(theta).ravel())
            return base * jnp.exp(self.powers @ theta)


@jax.jit
def with_jacobian(mapping: Map, theta: Float[Array, " P"]) -> tuple[Array, Array]:
    return mapping(theta), jax.jacfwd(mapping)(theta)


@dataclasses.dataclass(frozen=True)
class Coordinates:
    entries: tuple[Entry, ...]
    size: int  # the number of factors
    correlations: tuple[Correlations, ...] = ()

    @functools.cached_property
    def mapping(self) -> Map:
        powers, linear = np.zeros((2, self.size, len(self.entries)), working_dtype())
        for i, entry in enumerate(self.entries):
            powers[list(entry.powers), i] = list(entry.powers.values())
            linear[entry.factor, i] = entry.kind == "real"
        return Map(jax.device_put(powers), jax.device_put(linear), self.correlations)

    @property
    def start(self) -> Float[np.ndarray, " P"]:
        return np.array([entry.start for entry in self.entries])

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.entries]

    def are(self, *kinds: Kind) -> Bool[np.ndarray, " P"]:
        return np.array([entry.kind in kinds for entry in self.entries])

    def joining(self, variances: Bool[np.ndarray, " P"]) -> Bool[np.ndarray, " P"]:
        """The correlations that involve any of these variances."""
        names = {entry.name for entry, flag in zip(self.entries, variances, strict=True) if flag}
        return np.array([not names.isdisjoint(entry.between) for entry in self.entries])

    def singular(self, theta: Float[np.ndarray, " P"]) -> Bool[np.ndarray, " P"]:
        """The correlations in a row whose noise is all but a mix of those before it."""
        found = np.zeros(len(theta), bool)
        for block in self.correlations:
            at = block.first_coordinate
            for columns in block.free:
                row = slice(at, at := at + len(columns))
                found[row] = np.linalg.norm(np.sinh(theta[row])) > 30
        return found
