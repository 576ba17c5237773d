"""A record cut into segments, so that gains are held for one segment at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core.means import BLOCK
from jaxuise.core.problem import Matrices, Options, Problem, Segment

_NUMBERS = 2**21  # that one segment may hold
_SHORTEST, _LONGEST = 40, 4096
_DIFFERENTIABLE = 128  # steps; there no step is skipped, and a reverse derivative stores them all


class Record(NamedTuple):
    """A whole problem, in the form of a `Segment`."""

    matrices: Matrices
    data: Float[Array, "runs T known"]
    observed: Bool[Array, "T l"] | None

    @staticmethod
    def of(problem: Problem) -> "Record":
        y, u, observed = problem.y, problem.u, problem.observed
        runs = np.broadcast_shapes(*((len(part),) for part in (y, u, problem.x0)))
        if observed is not None:
            y = jnp.where(observed[None], y, 0)
        parts = [jnp.roll(u, 1, axis=1), u, y] if u.shape[2] else [y]
        data = jnp.concatenate([jnp.broadcast_to(p, runs + p.shape[1:]) for p in parts], axis=2)
        return Record(problem.matrices.arriving(), data, observed)

    def cut(self, cut: Callable[[Array, int], Array], first: Any, valid: Any) -> Segment:
        """`cut(array, time axis)` is applied to everything that has one."""
        matrices = jax.tree.map(lambda M: cut(M, 0) if M.ndim == 3 else M, self.matrices)
        observed = None if self.observed is None else cut(self.observed, 0)
        return Segment(matrices, cut(self.data, 1), observed, first, valid)


def length_for(options: Options, record: Record, steps: int) -> int:
    """Equal segments that cover `steps`, each a whole number of blocks unless there is only one."""
    n, p, l, _ = record.matrices.sizes
    runs, _, known = record.data.shape
    rows = l + n + p + (2 * n + p + l if options.method == "smooth" else p)
    per_step = rows * (2 * runs + (n + p + known) * (5 if options.method == "smooth" else 2))
    longest = int(np.clip(_NUMBERS // per_step, _SHORTEST, _LONGEST))
    longest = _DIFFERENTIABLE if options.differentiable else longest
    longest = max(longest, options.lag or 0)
    if steps <= longest + BLOCK:
        return steps
    length = BLOCK * _ceil(steps, BLOCK * _ceil(steps, longest))
    if options.differentiable or options.method == "smooth":
        return length
    # A filter's short segment comes first. The fuller it is, the likelier the gains settle in it.
    return min(range(length, length * 3 // 4, -BLOCK), key=lambda length: -steps % length)


class Stack(NamedTuple):
    """Segments from step 0 on, padded at the end, to be scanned over."""

    whole: Segment  # with a leading axis on what varies
    constant: Matrices

    @staticmethod
    def of(record: Record, length: int, cover: int) -> "Stack":
        steps, count = record.data.shape[1], _ceil(cover, length)

        def cut(array: Array, axis: int) -> Array:
            padding = [(0, (count * length - steps) * (i == axis)) for i in range(array.ndim)]
            # Repeating a real matrix keeps the unused steps finite.
            array = jnp.pad(array, padding, mode="constant" if axis else "edge")
            shape = (*array.shape[:axis], count, length, *array.shape[axis + 1 :])
            return jnp.moveaxis(array.reshape(shape), axis, 0)

        valid = np.clip(steps - length * np.arange(count), 0, length).astype(np.int32)
        whole = record.cut(cut, jnp.arange(count) == 0, jnp.asarray(valid))
        varying = Matrices(*(M if M.ndim == 4 else None for M in whole.matrices))  # pyright: ignore
        return Stack(whole._replace(matrices=varying), record.matrices)

    def filled(self, segment: Segment) -> Segment:
        """One entry of `whole`, with the constant matrices put back."""
        pairs = zip(segment.matrices, self.constant, strict=True)
        return segment._replace(matrices=Matrices(*(M if own is None else own for own, M in pairs)))


def joined(stacked: Any, start: int, steps: int) -> Any:
    """From (segments, runs, length, ...) to (runs, steps, ...)."""

    def join(leaf: Array) -> Array:
        count, runs, length, *rest = leaf.shape
        return leaf.swapaxes(0, 1).reshape(runs, count * length, *rest)[:, start : start + steps]

    return jax.tree.map(join, stacked)


def _ceil(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
