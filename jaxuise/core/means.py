"""The affine recursion of the estimates: the only stage that sees the data, or a batch.

A `transfer` maps (the state before, this step's data) to some rows, among them the state after.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxuise.core import loops
from jaxuise.core.linalg import dot, side_by_side
from jaxuise.core.problem import Options

BLOCK = 8  # steps that settled gains take in one matrix product


def stepwise(
    options: Options,
    transfer: Float[Array, "*steps rows N+known"] | loops.Rows,
    state: slice,
    start: Float[Array, "runs N"],
    data: Float[Array, "runs steps known"],
) -> Float[Array, "runs steps rows"]:
    """Every row at every step, for a transfer that is constant or one for each step."""
    if isinstance(transfer, loops.Rows) and (options.parallel or transfer.last is None):
        return stepwise(options, transfer.filled(), state, start, data)
    if isinstance(transfer, loops.Rows):
        each, matrix = jnp.arange(data.shape[1], dtype=jnp.int32), transfer.at
    elif options.parallel:
        return _associative(transfer, state, start, data)
    elif transfer.ndim == 3:
        each, matrix = transfer, lambda own: own
    else:
        each, matrix = None, lambda _: transfer

    def step(before: Array, now: tuple[Array, Any]) -> tuple[Array, Array]:
        rows = dot(side_by_side(before, now[0]), matrix(now[1]).T)
        return rows[:, state], rows

    return _scanned(options, step, start, (data.swapaxes(0, 1), each))[1].swapaxes(0, 1)


def _scanned(options: Options, step: Any, start: Array, each: Any) -> tuple[Array, Array]:
    run = functools.partial(loops.scan, step)
    return run(start, each) if options.differentiable else loops.one_kernel(run, start, each)


def _associative(transfer: Array, state: slice, start: Array, data: Array) -> Array:
    """The same in a depth of log(steps), for devices with many cores."""
    size, steps = start.shape[1], data.shape[1]
    transfer = jnp.broadcast_to(transfer, (steps, *transfer.shape[-2:])).mT

    def times(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(first[0], then[0]), times(first[1], then[0]) + then[1]

    driven = times(data.swapaxes(0, 1), transfer[:, size:])
    moves, offsets = lax.associative_scan(compose, (transfer[:, :size, state], driven[..., state]))
    before = jnp.concatenate([start[None], (times(start[None], moves) + offsets)[:-1]])
    return (times(before, transfer[:, :size]) + driven).swapaxes(0, 1)


class Blocks(NamedTuple):
    """A constant transfer over `BLOCK` steps, as maps of (the state before, the block's data)."""

    end: Float[Array, "N+BLOCK*known N"]  # to the state after
    parts: list[Float[Array, "N+BLOCK*known BLOCK*_"]]  # to each wanted range of rows

    @staticmethod
    def of(
        options: Options,
        transfer: Float[Array, "rows N+known"],
        state: slice,
        wanted: Sequence[slice],
    ) -> "Blocks":
        size = state.stop - state.start
        known = transfer.shape[1] - size
        width = size + BLOCK * known
        # The response of a block to each number that enters it.
        unit = jnp.eye(width, dtype=transfer.dtype)
        start, data = unit[:, :size], unit[:, size:].reshape(width, BLOCK, known)
        response = stepwise(options._replace(parallel=False), transfer, state, start, data)
        parts = (response[:, :, rows] for rows in wanted)
        return Blocks(response[:, -1, state], [lax.collapse(part, 1) for part in parts])

    def run(
        self,
        options: Options,
        start: Float[Array, "runs N"],
        data: Float[Array, "runs steps known"],
    ) -> tuple[Float[Array, "runs N"], list[Float[Array, "runs steps _"]]]:
        """The last state and the wanted rows. Only one state in each block needs the recursion."""
        (runs, size), steps = start.shape, data.shape[1]
        data = data.reshape(runs * steps // BLOCK, -1)
        move, pushes = self.end[:size], dot(data, self.end[size:]).reshape(runs, -1, size)
        if options.parallel:
            transfer = side_by_side(move.T, jnp.eye(size, dtype=move.dtype))
            ends = _associative(transfer, slice(0, size), start, pushes)
            last, starts = ends[:, -1], jnp.concatenate([start[:, None], ends[:, :-1]], axis=1)
        else:
            step = lambda before, push: (dot(before, move) + push, before)  # noqa: E731
            last, starts = _scanned(options, step, start, pushes.swapaxes(0, 1))
            starts = starts.swapaxes(0, 1)
        entering = side_by_side(starts.reshape(-1, size), data)
        return last, [
            dot(entering, part).reshape(runs, steps, part.shape[1] // BLOCK) for part in self.parts
        ]
