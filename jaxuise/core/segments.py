"""A record cut into segments, so that gains are held for one segment at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxuise.core import loops
from jaxuise.core.means import BLOCK
from jaxuise.core.problem import Matrices, Options, Problem, Segment

Carry = TypeVar("Carry")

_NUMBERS = 2**20  # that one segment may hold
_SHORTEST, _LONGEST = 64, 4096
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
    rows = l + (n + p) * (3 if options.method == "smooth" else 1) + p
    per_step = rows * (runs + (n + p + known) * (8 if options.method == "smooth" else 2))
    longest = int(np.clip(_NUMBERS // per_step, _SHORTEST, _LONGEST))
    longest = _DIFFERENTIABLE if options.differentiable else longest
    longest = max(longest, options.lag or 0)
    if steps <= longest + BLOCK:
        return steps
    return BLOCK * _ceil(steps, BLOCK * _ceil(steps, longest))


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


def sweep(
    options: Options,
    record: Record,
    length: int,
    run: Callable[[Carry, Segment], tuple[Carry, Any, Any]],
    carry: Carry,
) -> tuple[Carry, Any, Any, np.ndarray]:
    """Run the segments in order. Each gives arrays (runs, length, ...) and something small.

    Returns the carry, the arrays over the whole record, the small things stacked, and the first
    step of each segment.
    """
    steps = record.data.shape[1]
    count = _ceil(steps, length)
    if count == 1:
        whole = Segment(*record, jnp.bool_(True), jnp.int32(steps))
        carry, arrays, small = run(carry, whole)
        return carry, arrays, jax.tree.map(lambda leaf: leaf[None], small), np.zeros(1, int)

    if options.differentiable:
        stack = Stack.of(record, length, steps)

        def stacking(carry: Carry, segment: Segment) -> tuple[Carry, Any]:
            carry, *outputs = run(carry, stack.filled(segment))
            return carry, outputs

        carry, (arrays, small) = loops.scan(stacking, carry, stack.whole)
        return carry, joined(arrays, 0, steps), small, length * np.arange(count)

    # Nothing is padded or copied: the first segment is the short one, and the second overwrites
    # what it writes in excess.
    ends = steps - length * np.arange(count)[::-1]
    starts = np.maximum(ends - length, 0)

    @jax.jit
    def one(carry: Carry, start: Array, valid: Array) -> tuple[Carry, Any, Any]:
        def cut(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, start, length, axis)

        return run(carry, record.cut(cut, start == 0, valid))

    def writing(state: tuple[Carry, Any], bounds: tuple[Array, Array]) -> tuple[Any, Any]:
        carry, arrays, small = one(state[0], *bounds)
        write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, bounds[0], 1)  # noqa: E731
        return (carry, jax.tree.map(write, state[1], arrays)), small

    bounds = (jnp.asarray(starts, jnp.int32), jnp.asarray(ends - starts, jnp.int32))
    shapes = jax.eval_shape(one, carry, jnp.int32(0), jnp.int32(0))[1]
    blank = jax.tree.map(lambda s: jnp.zeros((s.shape[0], steps, *s.shape[2:]), s.dtype), shapes)
    (carry, arrays), small = loops.scan(writing, (carry, blank), bounds)
    return carry, arrays, small, starts


def _ceil(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
