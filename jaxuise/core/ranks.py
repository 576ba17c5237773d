"""Gaussian elimination with complete pivoting, which decides the ranks of a model.

Each entry comes with a bound on its error, and counts as zero within that bound. For a computed
entry the bound follows from the size of its terms. So the test is free of units, and never mistakes
a small given entry for rounding. Shapes do not depend on the rank, so ranks may be traced.
"""

import functools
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
    xp, (X, errors) = namespace(matrix), constant(matrix)
    if X.shape != errors.shape:
        X, errors = xp.broadcast_arrays(X, errors)
    *batch, height, width = X.shape
    borders = _borders(height, width, X.dtype, precision)[:, *[None] * len(batch)]
    start = padded(xp.asarray([X, errors]), (0, width), (0, height)) + borders
    passes = min(height, width) if most is None else most
    pivoted = _by_index if xp is np and not batch else _by_masks
    (values, errors), spent = pivoted(start, height, width, passes)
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


@functools.cache
def _borders(height: int, width: int, dtype: np.dtype, precision: np.dtype) -> np.ndarray:
    """[[0, I], [I, 0]], and its errors."""
    border = np.eye(height + width, k=width) + np.eye(height + width, k=-height)
    border[:height, :width] = border[height:, width:] = 0
    return np.stack([border, cancelled_below(precision) * border]).astype(dtype)


def _complement(both: Numbers, row: Numbers, column: Numbers, top: Numbers) -> Numbers:
    """Each of the first three is its values, stacked on their errors."""
    xp = namespace(both)
    inherited = xp.maximum(abs(column[0]) * row[1], column[1] * abs(row[0])) / abs(top)
    return xp.asarray([both[0] - column[0] * (row[0] / top), xp.maximum(both[1], inherited)])


def _by_masks(both: Numbers, height: int, width: int, passes: int) -> tuple[Numbers, Numbers]:
    xp, batch, lines = namespace(both), both.shape[1:-2], np.arange(height + width, dtype=np.int32)

    def pivot(_: Numbers, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        both, spent = state
        sizes, bounds = abs(both[..., :height, :width])
        sizes = xp.where(sizes > bounds, sizes, 0).reshape(*batch, 1, -1)
        best = xp.where(sizes.any(-1, keepdims=True), sizes.argmax(-1, keepdims=True), -1)
        i, j = lines[:, None] == best // width, (lines == best % width) & (best >= 0)
        row = xp.where(i, both, 0).sum(-2, keepdims=True)
        column = xp.where(j, both, 0).sum(-1, keepdims=True)
        top = xp.where(j, row[0], 0).sum(-1, keepdims=True) + (best < 0)
        return xp.where(i | j, 0, _complement(both, row, column, top)), spent | i[..., :height, 0]

    return loops.repeat(passes, pivot, (both, xp.zeros((*batch, height), bool)))


def _by_index(both: np.ndarray, height: int, width: int, passes: int) -> tuple[Numbers, Numbers]:
    """The same pivots for one NumPy matrix, in a quarter of the time."""
    spent = np.zeros(height, bool)
    for _ in range(passes):
        sizes = abs(both[0, :height, :width])
        sizes = np.where(sizes > both[1, :height, :width], sizes, 0)
        i, j = divmod(int(sizes.argmax()), width)
        if not sizes[i, j]:
            break
        both = _complement(both, both[:, i], both[:, :, j, None], both[0, i, j])
        both[:, i], both[:, :, j], spent[i] = 0, 0, True
    return both, spent
