"""ULISE, PLISE and the likelihood over a whole record."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuise.core import forward, segments
from jaxuise.core.decomposition import pick
from jaxuise.core.forward import Forward
from jaxuise.core.gains import split_signals
from jaxuise.core.problem import Options, Segment
from jaxuise.core.results import Results, Signal
from jaxuise.core.segments import Record


def current(
    options: Options,
    mean: Float[Array, "runs N"],
    spread: Float[Array, "N N"],
    free: Float[Array, "N width"],
) -> tuple[Signal, Signal]:
    """x[k] and d[k], as far as the outputs up to y[k] determine them."""
    layout = options.layout
    x, d = split_signals(options, spread, (free != 0).any(1))
    values = (mean[:, : layout.states], pick(mean.T, layout.inputs).T)
    x, d = (
        Signal.of(value[:, None], jax.tree.map(lambda leaf: leaf[None], uncertainty))
        for value, uncertainty in zip(values, (x, d), strict=True)
    )
    return x, d


def run(
    options: Options, record: Record, weights: Float[Array, " l+N"], state: Forward
) -> tuple[Forward, Results]:
    n, p, l, _ = record.matrices.sizes
    steps = record.data.shape[1]
    length = segments.length_for(options, record, steps)
    wanted = [slice(l, l + options.layout.states), slice(l + n + p, None)]

    def one(frozen: bool, state: Forward, segment: Segment) -> tuple[Forward, Any, Any]:
        rows = wanted if options.filters else []
        state, passed = forward.advance(options, weights, frozen, state, segment, rows)
        if not options.filters:
            return state, None, None
        made = passed.steps.gains
        assert made.x is not None and made.d is not None
        # Step k gives d[k - 1]. The segment's last row is filled in by the next, if there is one.
        late = Signal.of(passed.rows[1], made.d)
        d = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=1), late)
        arrays = (Signal.of(passed.rows[0], made.x), d, passed.innovation)
        return state, arrays, jax.tree.map(lambda leaf: leaf[:, 0], late)

    def either(state: Forward, segment: Segment) -> tuple[Forward, Any, Any]:
        frozen = forward.is_settled(state, segment) if length < steps else None
        return forward.either(options, segment, frozen, one, state)

    state, arrays, firsts, starts = segments.sweep(options, record, length, either, state)
    if not options.filters:
        return state, Results(None, None, None, state.log_likelihood)

    def complete(whole: Array, firsts: Array, last: Array) -> Array:
        rows = jnp.concatenate([firsts[1:].swapaxes(0, 1), last], axis=1)
        where = jnp.asarray([*(starts[1:] - 1), steps - 1], jnp.int32)
        return whole.at[:, where].set(rows, indices_are_sorted=True, unique_indices=True)

    x, d, innovation = arrays
    d = jax.tree.map(complete, d, firsts, current(options, state.mean, state.spread, state.free)[1])
    return state, Results(x, d, innovation, state.log_likelihood)
