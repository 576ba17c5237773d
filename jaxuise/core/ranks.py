"""Gaussian elimination with complete pivoting, which decides the ranks of a model.

Each entry comes with a bound on its error, and counts as zero within that bound. For a computed
entry the bound follows from the size of its terms. So the test is free of units, and never mistakes
a small given entry for rounding. Shapes do not depend on the rank, so ranks may be traced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.linalg import dot, identity, padded
from jaxuise.core.precision import cancelled_below


class Inexact(NamedTuple):
    values: Float[Numbers, "*batch rows columns"]
    errors: Float[Numbers, "*batch rows columns"]

    @staticmethod
    def given(matrix: Float[Numbers, "*batch rows columns"], precision: np.dtype) -> "Inexact":
        return Inexact(matrix, cancelled_below(precision) * abs(constant(matrix)))

    def times(self, matrix: Float[Numbers, "*batch columns other"]) -> "Inexact":
        return Inexact(dot(self.values, matrix), dot(self.errors, abs(constant(matrix))))

    @property
    def nonzero(self) -> Bool[Numbers, "*batch rows columns"]:
        return abs(self.values) > self.errors

    @property
    def cleaned(self) -> Float[Numbers, "*batch rows columns"]:
        """With exact zeros, which keep their derivatives."""
        return self.values - namespace(self).where(self.nonzero, 0, constant(self.values))


class Eliminated(NamedTuple):
    """Of a matrix X, with X⁻ the inverse of its pivots' rows and columns, and zero elsewhere."""

    inverse: Float[Numbers, "*batch columns rows"]  # X⁻
    left_null: Inexact  # I - X X⁻: its rows annul X, and are zero at the pivots
    null: Inexact  # I - X⁻ X: its columns are annulled by X, and are zero at the pivots
    spent: Bool[Numbers, "*batch rows"]  # the pivots' rows

    @property
    def rank(self) -> Int[Numbers, "*batch"]:
        return self.spent.sum(-1, dtype=np.int32)


def eliminate(
    matrix: Inexact, precision: np.dtype, *, most: int | None = None, differentiable: bool = False
) -> Eliminated:
    """Take Schur complements in [[X, I], [I, 0]] until X is gone, or `most` pivots are."""
    X, errors = namespace(matrix).broadcast_arrays(*constant(matrix))
    xp, (*batch, height, width) = namespace(matrix), X.shape
    size = height + width
    border = np.eye(size, k=width) + np.eye(size, k=-height)
    border[:height, :width] = border[height:, width:] = 0
    border = border.astype(X.dtype)
    lines = np.arange(size, dtype=np.int32)

    def pivot(_: Numbers, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        both, spent = state
        sizes, bounds = abs(both[..., :height, :width])
        sizes = xp.where(sizes > bounds, sizes, 0).reshape(*batch, 1, -1)
        best = xp.where(sizes.any(-1, keepdims=True), sizes.argmax(-1, keepdims=True), -1)
        i, j = lines[:, None] == best // width, (lines == best % width) & (best >= 0)
        row, row_errors = xp.where(i, both, 0).sum(-2, keepdims=True)
        column, column_errors = xp.where(j, both, 0).sum(-1, keepdims=True)
        top = xp.where(j, row, 0).sum(-1, keepdims=True) + (best < 0)
        inherited = xp.maximum(abs(column) * row_errors, column_errors * abs(row)) / abs(top)
        both = xp.stack([both[0] - column * (row / top), xp.maximum(both[1], inherited)])
        return xp.where(i | j, 0, both), spent | i[..., :height, 0]

    X_and_errors = padded(xp.stack([X, errors]), (0, width), (0, height))
    borders = np.stack([border, cancelled_below(precision) * border]).reshape(
        2, *[1] * len(batch), size, size
    )
    start = X_and_errors + borders, xp.zeros((*batch, height), bool)
    passes = min(height, width) if most is None else most
    (values, errors), spent = loops.repeat(passes, pivot, start)
    inverse = -values[..., height:, width:]
    left_null, null = values[..., :height, width:], values[..., height:, :width]
    if differentiable and passes:  # with the pivots fixed, all three are rational in X
        change = matrix.values - X
        inverse = xp.linalg.solve(identity(X, width) + dot(inverse, change), inverse)
        left_null = left_null - dot(dot(left_null, change), inverse)
        null = null - dot(dot(inverse, change), null)
    return Eliminated(
        inverse,
        Inexact(left_null, errors[..., :height, width:]),
        Inexact(null, errors[..., height:, :width]),
        spent,
    )
