"""Gauss-Jordan elimination on columns, which decides every rank.

Each entry comes with the size of the terms that were summed to give it, and is zero if they have
cancelled. That test is free of units, and never mistakes a small given entry for rounding. Shapes
do not depend on the rank, so ranks may be traced and may change from step to step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.linalg import dot
from jaxuise.core.precision import cancelled_below


class Eliminated(NamedTuple):
    """New columns that span the same space. Each is 1 at its pivot, and 0 at the others'."""

    columns: Float[Array, "rows columns"]
    pivots: Bool[Array, "columns candidates"]  # at most one row for each column

    @property
    def by_pivot(self) -> Float[Array, "rows candidates"]:
        """Each column that has a pivot, placed at the index of that row: a projector."""
        return dot(self.columns, self.pivots.astype(self.columns.dtype))

    @property
    def without_pivot(self) -> Float[Array, "rows columns"]:
        return jnp.where(self.pivots.any(1)[None], 0, self.columns)


def survives(values: Float[Array, "..."], terms: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Whether a sum is more than the rounding of its terms."""
    return jnp.abs(values) > cancelled_below(values.dtype) * terms


def eliminate(
    values: Float[Array, "rows columns"],
    terms: Float[Array, "rows columns"],
    weights: Float[Array, " candidates"],
    *,
    leading: int = 0,
    differentiable: bool = False,
) -> Eliminated:
    """Pivot in the first `leading` rows while they last, and then in the other candidates.

    The candidates are the first rows. `weights` makes them comparable, for complete pivoting.
    """
    if not differentiable:
        return _eliminate(values, terms, weights, leading)
    # With the pivots held fixed, the result is a rational function of the values.
    height, width = values.shape
    eye = jnp.eye(width, dtype=values.dtype)
    fixed = lax.stop_gradient((jnp.vstack([values, eye]), jnp.vstack([terms, 0 * eye]), weights))
    columns, pivots = _eliminate(*fixed, leading)
    change = dot(values - lax.stop_gradient(values), columns[height:])
    at_pivots = eye + dot(pivots.astype(values.dtype), change[: len(weights)])
    return Eliminated(dot(columns[:height] + change, jnp.linalg.inv(at_pivots)), pivots)


def _eliminate(values: Array, terms: Array, weights: Array, leading: int) -> Eliminated:
    height, width = values.shape
    candidates = len(weights)
    rows = jnp.arange(height, dtype=jnp.int32)[:, None]
    columns = jnp.arange(width, dtype=jnp.int32)[None]
    if width == 0:
        return Eliminated(values, jnp.zeros((0, candidates), bool))

    def choice(values: Array, terms: Array, pivots: Array) -> tuple[Array, Array]:
        usable = survives(values, terms)[:candidates] & (pivots < 0)
        size = jnp.where(usable, jnp.abs(values[:candidates]) * weights[:, None], 0)
        share = size / size.max(0, keepdims=True)
        score = jnp.where(rows[:candidates] < leading, share, -1 / share)
        score = jnp.where(size > 0, score, -jnp.inf).ravel()
        best = lax.argmax(score, 0, jnp.int32)
        return best, loops.take(score, best) > -jnp.inf

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, terms, pivots, _ = state
        best, found = choice(values, terms, pivots)
        i, j = lax.div(best, jnp.int32(width)), lax.rem(best, jnp.int32(width))
        row, row_terms = loops.take((values, terms), i)
        column, column_terms = (lax.dynamic_slice_in_dim(a, j, 1, axis=1) for a in (values, terms))
        top, top_terms = loops.take((row, row_terms), j)
        column = jnp.where((i < leading) | survives(column, column_terms), column, 0) / top
        column_terms = jnp.maximum(column_terms, jnp.abs(column) * top_terms) / jnp.abs(top)
        grown = jnp.maximum(jnp.abs(column) * row_terms[None], column_terms * jnp.abs(row)[None])
        after = (
            jnp.where(columns == j, column, values - column * row[None]),
            jnp.where(columns == j, column_terms, jnp.maximum(terms, grown)),
        )
        after = [jnp.where(rows == i, columns == j, part) for part in after]
        after = (*after, jnp.where(columns == j, i, pivots))
        return *loops.choose(found, after, state[:3]), found

    start = (values, terms, jnp.full((1, width), -1, jnp.int32), jnp.bool_(True))
    values, terms, pivots, _ = loops.while_loop(lambda state: state[3], pivot, start)
    # A column that was spent in the leading rows keeps its small entries: they are not decisions.
    spent = (pivots >= 0) & (pivots < leading)
    return Eliminated(
        jnp.where(spent | survives(values, terms), values, 0), pivots.T == rows[:candidates].T
    )


def rank(matrix: Float[Array, "rows columns"], weights: Float[Array, " rows"]) -> Int[Array, ""]:
    return _eliminate(matrix, jnp.abs(matrix), weights, 0).pivots.sum()
