"""The affine recursion of the estimates: the only stage that sees the data, or a batch.

A `transfer` maps (the state before, this step's data) to some rows, among them the state after.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxuise.core.arrays import Numbers, namespace, on_host
from jaxuise.core.linalg import dot, identity, side_by_side
from jaxuise.core.problem import Options
from jaxuise.engine import kernels, threads
from jaxuise.engine.kernels import Table

BLOCK = 8  # steps that settled gains take in one matrix product
_CACHED = 2**15  # numbers that NumPy multiplies at a time
_MANY = 64  # runs, which repay a loop in Python


def stepwise(
    options: Options,
    transfers: Table,
    state: slice,
    start: Float[Numbers, "runs N"],
    data: Float[Numbers, "runs steps known"],
) -> Float[Numbers, "runs steps rows"]:
    """Every row at every step."""
    xp = namespace(start)
    if options.parallel and xp is jnp:
        return _associative(transfers.filled(), state, start, data)

    def step(before: Numbers, now: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        rows = dot(side_by_side(before, now[0]), transfers.at(now[1]).T)
        return rows[:, state], rows

    each = data.swapaxes(0, 1), xp.arange(data.shape[1], dtype=np.int32)
    return kernels.scan(options, step, start, each)[1].swapaxes(0, 1)


def _associative(transfer: Numbers, state: slice, start: Numbers, data: Numbers) -> Numbers:
    """The same in a depth of log(steps), for devices with many cores."""
    size, steps = start.shape[1], data.shape[1]
    transfer = jnp.broadcast_to(transfer, (steps, *transfer.shape[-2:])).mT

    def compose(first: Any, then: Any) -> tuple[Numbers, Numbers]:
        return dot(first[0], then[0]), dot(first[1], then[0]) + then[1]

    driven = dot(data.swapaxes(0, 1), transfer[:, size:])
    moves, offsets = lax.associative_scan(compose, (transfer[:, :size, state], driven[..., state]))
    before = jnp.concatenate([start[None], (dot(start[None], moves) + offsets)[:-1]])
    return (dot(before, transfer[:, :size]) + driven).swapaxes(0, 1)


class Response(NamedTuple):
    """Of a block of steps, to each number that enters it."""

    end: Float[Numbers, "N+block*known N"]  # the state after the block
    parts: list[Float[Numbers, "N+block*known block*_"]]  # the wanted rows of all its steps


def response(
    options: Options,
    transfer: Float[Numbers, "*block rows N+known"],
    state: slice,
    wanted: Sequence[slice],
) -> Response:
    """A lone transfer serves `BLOCK` steps."""
    xp, size = namespace(transfer), state.stop - state.start
    block, known = len(transfer) if transfer.ndim == 3 else BLOCK, transfer.shape[-1] - size
    unit = identity(transfer, size + block * known)
    pulses = unit[:, :size], unit[:, size:].reshape(len(unit), block, known)
    table = (
        Table(transfer) if transfer.ndim == 3 else Table(transfer[None], xp.zeros(block, np.int32))
    )
    every = stepwise(options._replace(parallel=False), table, state, *pulses)
    return Response(every[:, -1, state], [every[..., at].reshape(len(unit), -1) for at in wanted])


def frozen(
    options: Options,
    response: Response,
    start: Float[Numbers, "runs N"],
    data: Float[Numbers, "runs steps known"],
    into: Sequence[np.ndarray] | None = None,
) -> tuple[Float[Numbers, "runs N"], list[Float[Numbers, "runs steps _"]]]:
    """The last state and the wanted rows, for whole blocks of steps.

    A block is one matrix product, and only one state in each needs the recursion. NumPy may be told
    to write the rows straight `into` the results.
    """
    xp, (runs, size), (_, steps, known) = namespace(start), start.shape, data.shape
    end, parts = response
    block = (len(end) - size) // known
    data = data.reshape(runs, steps // block, block * known)
    pushes = _products([data], [end[size:]])[0]
    ends = _recursion(options, end[:size], start, pushes)
    starts = xp.concatenate([start[:, None], ends[:, :-1]], axis=1)
    blocks = into and [out.reshape(*data.shape[:2], block * out.shape[2]) for out in into]
    rows = _products([starts, data], parts, blocks)
    return ends[:, -1], [each.reshape(runs, steps, each.shape[2] // block) for each in rows]


def _products(sides: list[Numbers], matrices: list[Numbers], into: Any = None) -> list[Numbers]:
    """The blocks of numbers, side by side, times each matrix."""
    runs, blocks, _ = sides[0].shape
    if not on_host(sides):
        entering = side_by_side(*sides).reshape(runs * blocks, -1)
        return [dot(entering, M).reshape(runs, blocks, M.shape[1]) for M in matrices]
    into = into or [np.empty((runs, blocks, M.shape[1])) for M in matrices]
    matrices, rows = list(map(np.ascontiguousarray, matrices)), max(_CACHED // len(matrices[0]), 64)
    height = max(rows // blocks, 1)

    def tile(at: tuple[slice, slice]) -> None:
        entering = side_by_side(*(side[at] for side in sides)) if sides[1:] else sides[0][at]
        for M, out in zip(matrices, into, strict=True):
            np.matmul(entering, M, out=out[at])

    starts = itertools.product(range(0, runs, height), range(0, blocks, rows))
    threads.mapped(tile, (np.s_[i : i + height, j : j + rows] for i, j in starts))
    return into


def _recursion(options: Options, move: Numbers, start: Numbers, pushes: Numbers) -> Numbers:
    """Each x[k] = x[k - 1] move + pushes[k]."""
    if not on_host(start) or len(start) >= _MANY:
        transfer = side_by_side(move.T, identity(move, len(move)))
        if options.parallel:
            return _associative(transfer, slice(None), start, pushes)
        step = lambda before, push: (dot(before, move) + push,) * 2  # noqa: E731
        return kernels.scan(options, step, start, pushes.swapaxes(0, 1))[1].swapaxes(0, 1)
    pushes[:, 0] += start @ move
    _accumulate(move, pushes)
    return pushes


def _accumulate(move: np.ndarray, sums: np.ndarray) -> None:
    """That recursion in place, with no loop over the steps: first in pairs, then between them."""
    if sums.shape[1] < 2 or not abs(move).max() > 1e-100:
        return
    sums[:, 1::2] += sums[:, :-1:2] @ move
    _accumulate(move @ move, sums[:, 1::2])
    sums[:, 2::2] += sums[:, 1:-1:2] @ move
