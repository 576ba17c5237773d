"""ULISE, PLISE and the likelihood over a whole record."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxuise.core import forward, gains, loops, segments
from jaxuise.core.forward import Forward, Pass
from jaxuise.core.gains import split_signals
from jaxuise.core.linalg import pick
from jaxuise.core.means import Blocks
from jaxuise.core.problem import Options, Segment
from jaxuise.core.results import Results, Signal
from jaxuise.core.segments import Record, Stack


def current(
    options: Options,
    mean: Float[Array, "runs N"],
    spread: Float[Array, "N _"],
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
    sweep = Pass(options, record.matrices, weights, wanted if options.filters else [])
    method = _stacking if options.differentiable or length == steps else _in_place
    state, arrays = method(sweep, record, length, state)
    if not options.filters:
        return state, Results(None, None, None, state.log_likelihood)
    x, d, innovation = arrays
    last = current(options, state.mean, state.known.spread, state.known.free)[1]
    return state, Results(x, _written(d, last, steps - 1), innovation, state.log_likelihood)


def _segment(sweep: Pass, state: Forward, segment: Segment, frozen: Blocks | None) -> Any:
    """The next state, and (x, d, innovation), in which step k gives d[k - 1]."""
    state, (made, innovation, rows, _) = sweep.advance(state, segment, frozen)
    if made.x is None or made.d is None:
        return state, (None, None, None)
    return state, (Signal.of(rows[0], made.x), Signal.of(rows[1], made.d), innovation)


def _rolled(late: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=1), late)


def _written(whole: Any, part: Any, start: Any) -> Any:
    write = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda old, new: write(old, new, start, 1), whole, part)


def _stacking(sweep: Pass, record: Record, length: int, state: Forward) -> tuple[Forward, Any]:
    """A scan over the segments, which has a reverse derivative."""
    steps = record.data.shape[1]

    def one(frozen: bool, state: Forward, segment: Segment) -> Any:
        return _segment(sweep, state, segment, sweep.freeze(state) if frozen else None)

    if length == steps:
        whole = Segment(*record, jnp.bool_(True), jnp.int32(steps))
        state, (x, late, innovation) = forward.either(sweep.options, whole, None, one, state)
        return state, (x, _rolled(late), innovation)
    stack = Stack.of(record, length, steps)

    def visit(state: Forward, segment: Segment) -> Any:
        segment = stack.filled(segment)
        return forward.either(
            sweep.options, segment, forward.is_settled(state, segment), one, state
        )

    state, arrays = loops.scan(visit, state, stack.whole)
    x, late, innovation = segments.joined(arrays, 0, steps)
    return state, (x, _rolled(late), innovation)


def _in_place(sweep: Pass, record: Record, length: int, state: Forward) -> tuple[Forward, Any]:
    """Segments write straight into the results, and nothing is padded or copied.

    The first segment is the short one, and the second overwrites what it writes in excess.
    """
    steps = record.data.shape[1]

    def segment_at(start: Array) -> Segment:
        def cut(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(
                array, start, length, axis, allow_negative_indices=False
            )

        valid = jnp.where(start == 0, jnp.int32((steps - 1) % length + 1), jnp.int32(length))
        return record.cut(cut, start == 0, valid)

    @jax.jit  # traced once, for its shapes and for the loop
    def results(start: Array, state: Forward, frozen: Blocks | None) -> Any:
        segment = segment_at(start)
        return start + segment.valid, *_segment(sweep, state, segment, frozen)

    def write(carry: Any, frozen: Blocks | None = None) -> Any:
        start, state, (x, d, innovation) = carry
        end, state, (new, late, white) = results(start, state, frozen)
        late = late if frozen else loops.choose(start == 0, _rolled(late), late)
        x, innovation = _written((x, innovation), (new, white), start)
        return end, state, (x, _written(d, late, jnp.maximum(start - 1, 0)), innovation)

    def settled(carry: Any) -> Array:
        return (carry[0] < steps) & forward.is_settled(carry[1], segment_at(carry[0]))

    def stretch(carry: Any) -> Any:
        """One segment step by step, and then as many as its gains serve."""
        carry = write(carry)
        if not gains.may_settle(sweep.options, record.matrices):
            return carry
        frozen = sweep.freeze(carry[1])
        return loops.while_loop(settled, lambda carry: write(carry, frozen), carry)

    shapes, structure = jax.tree.flatten(jax.eval_shape(results, jnp.int32(0), state, None)[2])
    # XLA would fill equal arrays once and then copy them.
    blank = [jnp.full((s.shape[0], steps, *s.shape[2:]), i, s.dtype) for i, s in enumerate(shapes)]
    carry = (jnp.int32(0), state, structure.unflatten(blank))
    return loops.while_loop(lambda carry: carry[0] < steps, stretch, carry)[1:]
