"""The plans of a segment's steps. Few are distinct, and each of those is made once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.decomposition import Plan, plan
from jaxuise.core.linalg import dot, side_by_side
from jaxuise.core.precision import unchanged_below
from jaxuise.core.problem import Matrices, Options, Segment

_REMEMBERED = 128  # plans


class Planned(NamedTuple):
    plan: Plan
    same: Bool[Array, "*steps"]  # whether the step leaves `free` as it found it


class Planner(NamedTuple):
    """For use in a loop: `at(memory, free, k)` gives the next memory and step k's plan."""

    memory: Any
    at: Callable[[Any, Float[Array, "N width"], Int[Array, ""]], tuple[Any, Planned]]


def planner(
    options: Options, segment: Segment, free: Float[Array, "N width"], weights: Float[Array, " l+N"]
) -> Planner:
    if not options.differentiable:
        return _planner(options, segment, free, weights)
    every = every_plan(options, segment, free, weights)
    return Planner(None, lambda _, free, k: (None, loops.take(every, k)))


def every_plan(
    options: Options, segment: Segment, free: Float[Array, "N width"], weights: Float[Array, " l+N"]
) -> Planned:
    # Only what the plans depend on goes in, so that Q, R and the data cause no derivative here.
    unused = {name: jnp.zeros(getattr(segment.matrices, name).shape[-2:]) for name in "BDQR"}
    bare = segment._replace(
        matrices=segment.matrices._replace(**unused), data=jnp.zeros((0, segment.length, 0))
    )
    return _every_plan(options._replace(differentiable=False), bare, free, weights)


def _moving(options: Options, matrices: Matrices) -> bool:
    return matrices.varies("GCH" if options.regular else "AGCH")


def _planner(options: Options, segment: Segment, free: Array, weights: Array) -> Planner:
    matrices, moving = segment.matrices, _moving(options, segment.matrices)

    def inputs(k: Array) -> tuple[Matrices, Array, Array]:
        first = segment.first & (k == 0)
        if segment.observed is None:
            return matrices.at(k, first), jnp.ones(matrices.sizes[2], bool), first
        return matrices.at(k, first), loops.take(segment.observed, k), first

    def fresh(free: Array, k: Array) -> Planned:
        step, observed, first = inputs(k)
        made = plan(options, step, free, observed, weights)
        drift = lax.stop_gradient(made.free - free)
        same = jnp.all(jnp.abs(drift) <= unchanged_below(free.dtype) * jnp.abs(free)) & ~first
        if not moving:  # else rounding would build up in a direction that is free for ever
            made = made._replace(free=made.free - jnp.where(same, drift, 0))
        return Planned(made, same)

    if options.differentiable:
        return Planner(None, lambda _, free, k: (None, fresh(free, k)))

    def key(free: Array, k: Array) -> Array:
        step, observed, first = inputs(k)
        parts = [free, observed, first]
        if moving:
            parts += [dot(side_by_side(step.A, step.G), free), step.C, step.H]
        return jnp.concatenate([part.ravel().astype(free.dtype) for part in parts])

    k, slots = jnp.int32(0), min(_REMEMBERED, segment.length) if options.missing else 2
    keys, answers = loops.zeros(jax.eval_shape(lambda: (key(free, k), fresh(free, k))), slots)
    empty = _Memory(jnp.zeros(slots, free.dtype), keys + jnp.nan, answers, jnp.int32(0))
    return Planner(empty, lambda memory, free, k: _recall(memory, key(free, k), fresh, free, k))


def _plan_each(options: Options, segment: Segment, free: Array, weights: Array) -> Planned:
    memory, at = _planner(options, segment, free, weights)
    complete_from, fixed = segment.complete_from, not _moving(options, segment.matrices)

    def advance(carry: tuple[Any, Array], k: Array) -> Any:
        memory, made = at(*carry, k)
        return (memory, made.plan.free), made, made.same & (k >= complete_from) & fixed

    start, steps = (memory, free), (segment.length, segment.valid)
    return loops.until(advance, start, *steps, differentiable=options.differentiable)[1].filled()


_every_plan = jax.custom_jvp(_plan_each, nondiff_argnums=(0,))


@_every_plan.defjvp
def _every_plan_jvp(options: Options, primals: Any, tangents: Any) -> Any:
    # Steps with equal plans may differ in their derivatives, so here each is computed.
    each = functools.partial(_plan_each, options._replace(differentiable=True))
    return jax.jvp(each, primals, tangents)


class _Memory(NamedTuple):
    """Recent answers with their keys. Gaps in a record bring up the same few plans again."""

    digests: Float[Array, " slots"]
    keys: Float[Array, "slots key"]
    answers: Any
    oldest: Int[Array, ""]


def _recall(memory: _Memory, key: Array, compute: Any, *args: Any) -> tuple[_Memory, Any]:
    slots = len(memory.digests)
    digest = (key * np.sqrt(np.arange(2, len(key) + 2) + np.pi).astype(key.dtype)).sum()
    slot = loops.while_loop(
        lambda slot: (slot < slots - 1) & (loops.take(memory.digests, slot) != digest),
        lambda slot: slot + 1,
        jnp.int32(0),
    )
    absent = (loops.take(memory.keys, slot) != key).any()
    slot = jnp.where(absent, memory.oldest, slot)

    def store(turn: Array, memory: _Memory) -> _Memory:
        # Tied to the turn, or XLA would hoist the work out of the loop and do it every time.
        answer = compute(*lax.optimization_barrier((args, turn))[0])
        stored = loops.put(memory[:3], slot, (digest, key, answer))
        return _Memory(*stored, lax.rem(slot + 1, jnp.int32(slots)))

    # A loop of no or one turn writes in place, where a conditional would copy the tables.
    memory = loops.repeat(absent.astype(jnp.int32), store, memory)
    return memory, loops.take(memory.answers, slot)
