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
from jaxuise.core.linalg import diagonal, dot, gram_schmidt, pick, side_by_side
from jaxuise.core.precision import cancelled_below
from jaxuise.core.problem import Matrices, Options

_LOYALTY = 4  # a pivot is kept until another is this much better, so that `free` can settle


class Split(NamedTuple):
    """Rows that are free of the unknowns, as maps of the predicted x and of D u - y."""

    rows: Float[Array, "rows n+l"]  # l for innovations, then s[k], then the earlier quantity
    innovations: Int[Array, ""]  # how many; they come first, and the rest of the l rows are zero


class Plan(NamedTuple):
    """One step. The earlier quantity is d[k - 1] for a filter and b[k - 1] for the smoother."""

    split: Split
    free: Float[Array, "N width"]
    carried: Float[Array, "earlier width"]  # how the earlier quantity depends on the new b
    lost: Float[Array, "earlier unknowns"]  # and on unknowns that no later output will see
    undetermined: Bool[Array, " N"]  # the entries of s[k] that depend on b
    unresolved: Bool[Array, " earlier"]  # those of the earlier quantity that depend on any unknown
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
    return ((free != 0) & np.eye(size, width, width - size, dtype=bool)).any(1)


@functools.partial(jax.jit, static_argnums=0, inline=True)  # traced once for all its callers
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
    scales = diagonal(factor[:l, :l])

    direct = None
    if options.method == "plise":
        direct, _, _ = _split(options, step, free[:, :0], free[:0, :0], observed, weights)
    return Plan(
        split=split,
        free=remaining[:size],
        carried=remaining[size:],
        lost=lost,
        undetermined=(remaining[:size] != 0).any(1),
        unresolved=(remaining[size:] != 0).any(1) | (lost != 0).any(1),
        volume=jnp.log(jnp.where(scales > 0, scales, 1)).sum(),
        kept=rest[:q, l:] if options.filters else None,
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
