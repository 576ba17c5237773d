"""The affine recursion of the estimates: the only stage that sees the data, or a batch.

A `transfer` maps (the state before, this step's data) to some rows, among them the state after.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxuise.core import loops
from jaxuise.core.linalg import dot, side_by_side
from jaxuise.core.problem import Options

BLOCK = 8  # steps that settled gains take in one matrix product


def stepwise(
    options: Options,
    transfer: Float[Array, "*steps rows N+known"],
    state: slice,
    start: Float[Array, "runs N"],
    data: Float[Array, "runs steps known"],
) -> Float[Array, "runs steps rows"]:
    """Every row at every step, for a transfer that is constant or has a time axis."""
    if options.parallel:
        return _associative(transfer, state, start, data)

    def step(before: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
        known, own = now
        rows = dot(side_by_side(before, known), (transfer if own is None else own).T)
        return rows[:, state], rows

    def run(start: Array, data: Array) -> Array:
        return loops.scan(step, start, (data, transfer if transfer.ndim == 3 else None))[1]

    data = data.swapaxes(0, 1)
    rows = run(start, data) if options.differentiable else loops.one_kernel(run, start, data)
    return rows.swapaxes(0, 1)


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


def blocked(
    options: Options,
    transfer: Float[Array, "rows N+known"],
    state: slice,
    start: Float[Array, "runs N"],
    data: Float[Array, "runs steps known"],
    wanted: Sequence[slice],
) -> tuple[Float[Array, "runs N"], list[Float[Array, "runs steps _"]]]:
    """The last state and the `wanted` rows. Only one state in each block needs the recursion."""
    (runs, size), (_, steps, known) = start.shape, data.shape
    blocks, width = steps // BLOCK, size + BLOCK * known
    # The response of a block to each number that enters it.
    unit = jnp.eye(width, dtype=data.dtype)
    response = stepwise(
        options._replace(parallel=False),
        transfer,
        state,
        unit[:, :size],
        unit[:, size:].reshape(width, BLOCK, known),
    )
    data = data.reshape(runs, blocks, BLOCK * known)
    ends = stepwise(options, response[:, -1, state].T, slice(0, size), start, data)
    entering = side_by_side(jnp.concatenate([start[:, None], ends[:, :-1]], axis=1), data)
    entering = entering.reshape(runs * blocks, width)
    parts = (response[:, :, rows] for rows in wanted)
    return ends[:, -1], [
        dot(entering, part.reshape(width, BLOCK * part.shape[2])).reshape(
            runs, steps, part.shape[2]
        )
        for part in parts
    ]
