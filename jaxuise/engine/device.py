"""A record in JAX: one `lax.scan` over equal segments, which write straight into the results.

The first segment is the short one, so nothing is padded or copied.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers
from jaxuise.core.problem import Options
from jaxuise.engine import backward, forward, sweeps
from jaxuise.engine.forward import Filtered
from jaxuise.engine.means import BLOCK
from jaxuise.engine.segments import Segment, footprint
from jaxuise.engine.settling import may_settle

_NUMBERS = 2**21  # that one segment may hold
_SHORTEST, _LONGEST = 40, 4096
_CACHED = 512  # steps, where each has gains of its own, which should stay in the cache
_UNROLLED = 2**14  # such steps, from which unrolled arithmetic earns its compilation
_DIFFERENTIABLE = 128  # steps; there no step is skipped, and a reverse derivative stores them all


def _unsettled(record: Segment) -> bool:
    """Whether many steps may have gains of their own."""
    return record.matrices.varies() or record.observed is not None


def _starts(options: Options, record: Segment) -> tuple[np.ndarray, np.ndarray, int]:
    """Where each segment starts, how many of its steps count, and their common length."""
    steps = record.length
    longest = int(np.clip(_NUMBERS // footprint(options, record), _SHORTEST, _LONGEST))
    if _unsettled(record):
        longest = min(longest, _CACHED)
    longest = max(_DIFFERENTIABLE if options.differentiable else longest, options.lag or 0)
    length = steps
    if steps > longest + BLOCK + (options.lag or 0):
        length = BLOCK * -(-longest // BLOCK)
        # The fuller the first segment is, the likelier the gains settle in it.
        length = min(range(length, length * 3 // 4, -BLOCK), key=lambda length: -steps % length)
    ends = np.arange(steps, 0, -length, dtype=np.int32)[::-1]
    starts = np.maximum(ends - length, 0)
    return starts, ends - starts, length


def _either(options: Options, frozen: Numbers, record: Segment, run: Any, carry: Any) -> Any:
    """`run(frozen, carry)`, for a flag that is traced."""
    ways = {way: functools.partial(run, way) for way in (True, False)}
    if options.differentiable:  # a reverse derivative recomputes the segment, and so stores little
        ways = {way: jax.checkpoint(each, prevent_cse=False) for way, each in ways.items()}
    if not may_settle(options, record.matrices):
        return ways[False](carry)
    return loops.cond(frozen, *ways.values(), carry)


def _renewed(due: Numbers, make: Any, given: Any, old: Any) -> Any:
    """`make(given)` if it is due. A loop of no or one turn, as a conditional would copy the old."""

    def once(turn: Numbers, _: Any) -> Any:  # or XLA would hoist it out, and always run it
        return make(lax.optimization_barrier((turn, given))[1])

    return loops.repeat(due.astype(np.int32), once, old)


def _blank(shapes: Any, steps: int) -> Any:
    leaves, structure = jax.tree.flatten(shapes)
    # XLA would fill equal arrays once and then copy them.
    return structure.unflatten(
        jnp.full((leaf.shape[0], steps, *leaf.shape[2:]), i, leaf.dtype)
        for i, leaf in enumerate(leaves)
    )


def _written(whole: Any, part: Any, start: Numbers) -> Any:
    write = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda old, new: write(old, new, start, 1), whole, part)


def _cut(record: Segment, start: Numbers, valid: Numbers, length: int) -> Segment:
    return record.cut(
        lambda array, axis: loops.window(array, start, length, axis), start == 0, valid
    )


def _dropped(part: Any, count: Any) -> Any:
    """Without the first rows. What takes their place at the end means nothing."""
    return jax.tree.map(lambda leaf: jnp.roll(leaf, -count, axis=1), part)


def onward(options: Options, stage: sweeps.Stage, carry: Any, record: Segment) -> Any:
    """The last carry, and (x, d, innovation), each moved up by its delay."""
    options = options._replace(unrolled=_unsettled(record) and record.length >= _UNROLLED)
    (starts, valid, length), delays = _starts(options, record), sweeps.delays(options)
    if len(starts) == 1:
        carry, parts = stage(options, False, carry, record)
        return carry, tuple(map(_dropped, parts, delays))

    @functools.partial(jax.jit, static_argnums=0)  # traced once, for its shapes and for the loop
    def run(frozen: bool, carry: Any, response: Any, start: Numbers, valid: Numbers) -> Any:
        segment = _cut(record, start, valid, length)._replace(response=response)
        carry, parts = stage(options, frozen, carry, segment)
        if frozen:
            return carry, parts
        return carry, tuple(
            _dropped(part, jnp.maximum(late - start, 0)) if late else part
            for part, late in zip(parts, delays, strict=True)
        )

    @jax.jit
    def respond(gains: Any) -> Any:
        return forward.response(options, record, gains)

    def visit(state: Any, where: tuple[Numbers, Numbers]) -> Any:
        carry, response, results = state

        def either(frozen: bool, carry: Any) -> Any:
            kept = (carry, response) if frozen else (sweeps.without_gains(carry), None)
            return run(frozen, *kept, *where)

        frozen = sweeps.settled(options, carry) & (_cut(record, *where, length).steady_from == 0)
        carry, parts = _either(options, frozen, record, either, carry)
        if response:
            new = sweeps.settled(options, carry) & ~frozen
            response = _renewed(new, respond, sweeps.last_gains(carry), response)
        places = (jnp.maximum(where[0] - late, 0) for late in delays)
        return (carry, response, tuple(map(_written, results, parts, places))), None

    after, parts = run.eval_shape(False, carry, None, starts[0], valid[0])
    keeps = may_settle(options, record.matrices) and not options.differentiable
    response = loops.zeros(respond.eval_shape(sweeps.last_gains(after))) if keeps else None
    start = _with_blank_gains(carry, after), response, _blank(parts, record.length)
    carry, _, results = loops.scan(visit, start, (starts, valid))[0]
    return carry, results


def _with_blank_gains(carry: Any, like: Any) -> Any:
    absent = lambda part: part is None  # noqa: E731
    return jax.tree.map(
        lambda own, other: loops.zeros(other) if own is None else own, carry, like, is_leaf=absent
    )


def there_and_back(options: Options, state: Filtered, record: Segment) -> Any:
    """Forwards to note the state before each segment, then backwards, filtering each again.

    Both directions are one loop, so that the same code gives the same latent coordinates twice.
    """
    starts, valid, length = _starts(options, record)
    if (count := len(starts)) == 1:
        state, passed = forward.advance(options, False, state, record)
        return state, *backward.retreat(
            options, False, backward.begin(options, state, record), record, passed
        )
    advance, retreat = (
        jax.jit(each, static_argnums=(0, 1)) for each in (forward.advance, backward.retreat)
    )

    def run(frozen: bool, before: Filtered, later: Any, segment: Segment, turn: Numbers) -> Any:
        state, passed = advance(
            options, frozen, before if frozen else sweeps.without_gains(before), segment
        )
        last = backward.begin(options, state, record)
        later = last if later is None else loops.choose(turn == count - 1, last, later)
        back = functools.partial(retreat, options, frozen, later, segment, passed)
        return state, *loops.cond(
            turn >= count - 1, back, lambda: (later, loops.zeros(jax.eval_shape(back)[1]))
        )

    def visit(carry: Any, where: tuple[Numbers, ...]) -> Any:
        (later, noted, results, second), (turn, index, start, valid) = carry, where
        segment, before = _cut(record, start, valid, length), loops.take(noted, index)
        settled = before.settling.settled & (later.settling.settled | (turn < count - 1))
        frozen = settled & (segment.steady_from == 0)
        either = lambda frozen, later: run(frozen, before, later, segment, turn)  # noqa: E731
        state, later, parts = _either(options, frozen, record, either, later)
        noted, second = loops.put(noted, index + 1, state), loops.choose(index == 1, parts, second)
        return (later, noted, _written(results, parts, start), second), None

    first = _cut(record, jnp.int32(0), jnp.int32(1), length)
    after, later, parts = jax.eval_shape(lambda: run(False, state, None, first, jnp.int32(0)))
    noted = loops.put(loops.zeros(after, count + 1), 0, _with_blank_gains(state, after))
    order = np.r_[: count - 1, count - 1 : -1 : -1].astype(np.int32)
    visits = np.arange(len(order), dtype=np.int32), order, starts[order], valid[order]
    start = loops.zeros(later), noted, _blank(parts, record.length), loops.zeros(parts)
    later, noted, results, second = loops.scan(visit, start, visits)[0]
    # The short segment came last, and wrote over the start of the second.
    return loops.take(noted, jnp.int32(count)), later, _written(results, second, starts[1])
