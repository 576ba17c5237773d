"""Which outputs are spent on the unknowns at each step, and which are left as innovations.

After y[k] the joint vector s = (x, d) is known as an estimate, plus a random error, plus `free` b
for a wholly unknown b. At the next step b and the new input are the unknowns. Eliminating them
from the outputs splits those into spent ones and innovations, and yields the next `free`. Gaps,
delays, an unknown start and every rank of H are this one step. It sees neither Q, R nor the data.

`free` is a projector whose nonzero columns sit at their pivots, so b is those entries of s, and the
estimate and the error are zero there. In the regular case only its columns for d are kept.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.elimination import eliminate
from jaxuise.core.linalg import dot, gram_schmidt, side_by_side, total
from jaxuise.core.precision import cancelled_below, unchanged_below
from jaxuise.core.problem import Matrices, Options, Segment

_LOYALTY = 4  # a pivot is kept until another is this much better, so that `free` can settle
_REMEMBERED = 256  # plans


class Split(NamedTuple):
    """Rows that are free of the unknowns, as maps of the predicted x and of D u - y."""

    rows: Float[Array, "rows n+l"]  # l for innovations, then s[k], then the earlier quantity
    count: Int[Array, ""]  # of innovations, which come first; the rest of the l rows are zero


class Plan(NamedTuple):
    """One step. The earlier quantity is d[k - 1] for a filter and b[k - 1] for the smoother."""

    split: Split
    free: Float[Array, "N width"]
    carried: Float[Array, "earlier width"]  # how the earlier quantity depends on the new b
    lost: Float[Array, "earlier unknowns"]  # and on unknowns that no later output will see
    volume: Float[Array, ""]  # the log-determinant that makes the innovations' rows orthonormal
    kept: Float[Array, "earlier earlier"] | None  # filters: projects on what y[k - 1] gave of d
    direct: Split | None  # PLISE: the same split for a known x
    predictable: Bool[Array, ""]  # whether x[k - 1] was determined, and d[k - 1] now is


def natural_weights(matrices: Matrices, depth: int) -> Float[Array, " l+N"]:
    """How much one unit of each output, state and input shows above the sensors' noise."""
    A, _, C, _, G, H, _, R = (
        jnp.abs(M).max(0) if M.ndim == 3 else jnp.abs(M) for M in lax.stop_gradient(matrices)
    )
    n = len(A)
    outputs = lax.rsqrt(R.max(1, where=np.eye(len(R), dtype=bool), initial=0))
    moves = side_by_side(A, G)

    def deepen(step: Any, seen: Array) -> Array:
        later = (seen[:n, None] * moves).max(0)
        return jnp.where((step < 2) | (seen == 0), jnp.maximum(seen, later / 2), seen)

    seen = (outputs[:, None] * side_by_side(C, H)).max(0)
    seen = deepen(0, seen) if depth == 1 else loops.repeat(depth, deepen, seen)
    weights = jnp.concatenate([outputs, jnp.where(seen > 0, seen, 1)])
    # Equal entries are common, and rounding should not be what chooses among them.
    return weights * np.linspace(1.01, 1, len(weights), dtype=weights.dtype)


def start(options: Options, sizes: tuple[int, ...], dtype: Any) -> Float[Array, "N width"]:
    n, p = sizes[:2]
    if options.regular:
        return jnp.zeros((n + p, p), dtype)
    return jnp.diag(np.isin(np.arange(n + p), options.layout.unknown_start).astype(dtype))


def anchors(free: Float[Array, "N width"]) -> Bool[Array, " N"]:
    """The entries of s that stand for b."""
    size, width = free.shape
    return (np.eye(size, width, width - size, dtype=bool) & (free != 0)).any(1)


def pick(rows: Float[Array, "N columns"], positions: tuple[int, ...]) -> Float[Array, "_ columns"]:
    """`rows[positions]`, without a gather."""
    first = positions[0] if positions else 0
    if positions == tuple(range(first, first + len(positions))):
        return rows[first : first + len(positions)]
    return jnp.concatenate([rows[i : i + 1] for i in positions])


def plan(
    options: Options,
    step: Matrices,
    free: Float[Array, "N width"],
    observed: Bool[Array, " l"],
    weights: Float[Array, " l+N"],
) -> Plan:
    n, p, l, _ = step.sizes
    size, width = free.shape
    held = anchors(free)
    if options.filters:
        earlier = pick(free, options.layout.inputs)
    else:
        earlier = jnp.diag(held.astype(free.dtype))[: size if options.method == "smooth" else 0]
    weights = weights * jnp.concatenate([jnp.ones(l, int), jnp.where(held, _LOYALTY, 1)]).astype(
        weights.dtype
    )
    split, by_pivot, lost = _split(options, step, free, earlier, observed, weights)
    remaining = by_pivot[l:, l + size - width :]

    # One orthogonalisation serves both the innovations' volume and the projector.
    q = len(earlier) if options.filters else 0
    basis = jnp.vstack([earlier.T, jnp.eye(q, dtype=free.dtype)]) if q else free[:0, :0]
    both = jax.scipy.linalg.block_diag(split.rows[:l, n:], basis)
    factor, rest, _ = gram_schmidt(
        both, l + (width if q else 0), negligible=cancelled_below(free.dtype)
    )
    scales = jnp.where(np.eye(l, dtype=bool), factor[:l, :l], 0).sum(1)

    direct = None
    if options.method == "plise":
        direct, _, _ = _split(options, step, free[:, :0], free[:0, :0], observed, weights)
    return Plan(
        split=split,
        free=remaining[:size],
        carried=remaining[size:],
        lost=lost,
        volume=jnp.log(jnp.where(scales > 0, scales, 1)).sum(),
        kept=rest[len(rest) - q :, l:] if options.filters else None,
        direct=direct,
        predictable=~(
            (free[:n] != 0).any() | (by_pivot[l + size :, l:] != 0).any() | (lost != 0).any()
        ),
    )


def _split(
    options: Options, step: Matrices, free: Array, earlier: Array, observed: Array, weights: Array
) -> tuple[Split, Array, Array]:
    n, p, l, _ = step.sizes
    dtype = free.dtype
    C, H = (jnp.where(observed[:, None], M, 0) for M in (step.C, step.H))

    def effects(moves: Array, C: Array, H: Array, free: Array, earlier: Array) -> Array:
        """What the unknowns do to the outputs, to s[k] and to the earlier quantity."""
        moved = dot(moves, free)
        of_b = jnp.vstack([dot(C, moved), moved, jnp.zeros((p, free.shape[1]), dtype), earlier])
        return side_by_side(of_b, jnp.vstack([H, jnp.eye(n + p + len(earlier), p, -n, dtype)]))

    parts = (side_by_side(step.A, step.G), C, H, free, earlier)
    done = eliminate(
        effects(*parts),
        effects(*map(jnp.abs, parts)),
        weights,
        leading=l,
        differentiable=options.differentiable,
    )
    by_pivot = done.by_pivot
    maps = jnp.eye(len(by_pivot), l + n, dtype=dtype) - by_pivot[:, : l + n]
    active = observed & ~done.pivots[:, :l].any(0)
    place = jnp.where(np.tri(l, k=-1, dtype=bool), active[None], False).sum(1)
    packing = (jnp.arange(l)[:, None] == place[None]) & active[None]
    maps = jnp.vstack([dot(packing.astype(dtype), maps[:l]), maps[l:]])
    rows = side_by_side(dot(maps[:, :l], C) + maps[:, l:], maps[:, :l])
    return Split(rows, active.sum(dtype=jnp.int32)), by_pivot, done.without_pivot[l + n + p :]


def plans(
    options: Options,
    segment: Segment,
    free: Float[Array, "N width"],
    weights: Float[Array, " l+N"],
) -> tuple[Float[Array, "N width"], Plan, Bool[Array, " steps"]]:
    """The last `free`, each step's plan, and whether each step leaves `free` as it found it."""
    # Only what the plans depend on goes in, so that Q, R and the data cause no derivative here.
    unused = {name: jnp.zeros(getattr(segment.matrices, name).shape[-2:]) for name in "BDQR"}
    bare = segment._replace(
        matrices=segment.matrices._replace(**unused), data=jnp.zeros((0, segment.length, 0))
    )
    return _plans(options._replace(differentiable=False), bare, free, weights)


def _plan_each(options: Options, segment: Segment, free: Array, weights: Array) -> Any:
    matrices = segment.matrices
    moving = matrices.varies("GCH" if options.regular else "AGCH")
    complete_from = segment.complete_from

    def inputs(k: Array) -> tuple[Matrices, Array, Array]:
        first = segment.first & (k == 0)
        observed = segment.observed
        observed = (
            jnp.ones(matrices.sizes[2], bool) if observed is None else loops.take(observed, k)
        )
        return matrices.at(k, first), observed, first

    @jax.jit
    def fresh(free: Array, k: Array) -> tuple[Plan, Array]:
        step, observed, first = inputs(k)
        made = plan(options, step, free, observed, weights)
        drift = lax.stop_gradient(made.free - free)
        same = jnp.all(jnp.abs(drift) <= unchanged_below(free.dtype) * jnp.abs(free)) & ~first
        if not moving:  # else rounding would build up in a direction that is free for ever
            made = made._replace(free=made.free - jnp.where(same, drift, 0))
        return made, same

    def key(free: Array, k: Array) -> Array:
        step, observed, first = inputs(k)
        parts = [free, observed, first]
        if moving:
            parts += [dot(side_by_side(step.A, step.G), free), step.C, step.H]
        return jnp.concatenate([part.ravel().astype(free.dtype) for part in parts])

    recalls = (moving or options.missing) and not options.differentiable and segment.length > 1

    def advance(carry: tuple[Array, Any], k: Array) -> Any:
        free, memory = carry
        if recalls:
            memory, (made, same) = _recall(memory, key(free, k), lambda: fresh(free, k))
        else:
            made, same = fresh(free, k)
        return (made.free, memory), (made, same), same & (k >= complete_from) & (not moving)

    memory = None
    if recalls:
        k = jnp.int32(0)
        slots = min(_REMEMBERED, segment.length) if options.missing else 2
        memory = _forgetful(slots, *jax.eval_shape(lambda: (key(free, k), fresh(free, k))))
    (free, _), (made, same) = loops.until(
        advance,
        (free, memory),
        segment.length,
        segment.valid,
        differentiable=options.differentiable,
    )
    return free, made, same


_plans = jax.custom_jvp(_plan_each, nondiff_argnums=(0,))


@_plans.defjvp
def _plans_jvp(options: Options, primals: Any, tangents: Any) -> Any:
    # Steps with equal plans may differ in their derivatives, so here each is computed.
    each = functools.partial(_plan_each, options._replace(differentiable=True))
    return jax.jvp(each, primals, tangents)


class _Memory(NamedTuple):
    """Recent answers with their keys. Gaps in a record bring up the same few plans again."""

    digests: Float[Array, " slots"]
    keys: Float[Array, "slots key"]
    answers: Any
    oldest: Int[Array, ""]


def _forgetful(slots: int, key: Any, answer: Any) -> _Memory:
    keys, answers = loops.zeros((key, answer), slots)
    return _Memory(jnp.zeros(slots, key.dtype), keys + jnp.nan, answers, jnp.int32(0))


def _recall(memory: _Memory, key: Array, compute: Any) -> tuple[_Memory, Any]:
    digest = total(key * np.sqrt(np.arange(2, len(key) + 2) + np.pi).astype(key.dtype), 0)
    slot = lax.argmax(memory.digests == digest, 0, jnp.int32)
    absent = total((loops.take(memory.keys, slot) != key).astype(key.dtype), 0) > 0
    slot = jnp.where(absent, memory.oldest, slot)

    def store(_: Array, memory: _Memory) -> _Memory:
        stored = loops.put(memory[:3], slot, (digest, key, compute()))
        return _Memory(*stored, lax.rem(slot + 1, jnp.int32(len(memory.digests))))

    # A loop of no or one turn writes in place, where a conditional would copy the tables.
    memory = loops.repeat(absent.astype(jnp.int32), store, memory)
    return memory, loops.take(memory.answers, slot)
