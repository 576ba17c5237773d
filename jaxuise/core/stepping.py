"""ULISE one step at a time, with everything that it remembers in one vector."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxuise.core import checks, decomposition, gains, loops
from jaxuise.core.algebra import algebra_for
from jaxuise.core.derivatives import differentiated_as
from jaxuise.core.linalg import dot, factorise, symmetric
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Signal
from jaxuise.core.status import Status


class Memory(NamedTuple):
    """After y[k]. Users save this, packed in this order, so neither fields nor order may change."""

    mean: Float[Array, " N"]
    root: Float[Array, "N N"]  # of the covariance, for values
    covariance: Float[Array, "N N"]  # for derivatives
    free: Float[Array, "N N"]
    A: Float[Array, "n n"]  # these five carry x[k] to x[k + 1]
    B: Float[Array, "n m"]
    G: Float[Array, "n p"]
    Q: Float[Array, "n n"]
    u: Float[Array, " m"]
    complete: Float[Array, ""]  # 1 if y[k] had no gap

    def packed(self) -> Float[Array, " numbers"]:
        return jnp.concatenate([part.ravel() for part in self])

    @staticmethod
    def shapes(sizes: tuple[int, ...]) -> list[tuple[int, ...]]:
        n, p, _, m = sizes
        return [(n + p,), *[(n + p, n + p)] * 3, (n, n), (n, m), (n, p), (n, n), (m,), ()]

    @staticmethod
    def unpacked(numbers: Float[Array, " numbers"], sizes: tuple[int, ...]) -> "Memory":
        shapes = Memory.shapes(sizes)
        parts = jnp.split(numbers, np.cumsum(list(map(math.prod, shapes)))[:-1])
        return Memory(*map(jnp.reshape, parts, shapes))


def begin(
    options: Options, sizes: tuple[int, ...], x0: Float[Array, " n"], P0: Float[Array, "n n"]
) -> Memory:
    n, p, _, _ = sizes
    start = factorise(lax.stop_gradient(P0))
    blank = Memory(*(jnp.zeros(shape, P0.dtype) for shape in Memory.shapes(sizes)))
    return blank._replace(
        mean=jnp.pad(x0, (0, p)),
        root=jnp.pad(jnp.where(start.semidefinite, start.factor, jnp.nan), (0, p)),
        covariance=jnp.pad(symmetric(P0), (0, p)),
        free=decomposition.start(options, sizes, P0.dtype),
        A=jnp.eye(n, dtype=P0.dtype),
    )


class Given(NamedTuple):
    numbers: Float[Array, " numbers"]
    matrices: Matrices  # of step k
    y: Float[Array, " l"]
    u: Float[Array, " m"] | None
    previous_u: Float[Array, " m"] | None
    k: Int[Array, ""]


class Stepped(NamedTuple):
    numbers: Float[Array, " numbers"]
    x: Signal
    d: Signal  # of step k - 1
    innovation: Float[Array, " l"]
    log_likelihood: Float[Array, ""]


def _signal(value: Float[Array, " size"], uncertainty: gains.Uncertainty) -> Signal:
    signal = Signal.of(value[None, None], jax.tree.map(lambda leaf: leaf[None], uncertainty))
    return jax.tree.map(lambda leaf: leaf[0, 0], signal)


def _step(options: Options, given: Given) -> tuple[Stepped, Int[Array, ""]]:
    now, y = given.matrices, given.y
    n, p, l, m = now.sizes
    before = Memory.unpacked(given.numbers, now.sizes)
    step = now._replace(A=before.A, B=before.B, G=before.G, Q=before.Q)
    weights = decomposition.natural_weights(now, n)
    if options.differentiable:
        step, spread = step._replace(Q=symmetric(step.Q), R=symmetric(step.R)), before.covariance
        status = jnp.int32(0)
    else:
        # The new Q takes the place of P0, to be checked in the step that brings it.
        step, _, status = checks.square_roots(step, now.Q)
        spread = before.root
        status = jnp.where(status == Status.BAD_P0, jnp.int32(Status.BAD_Q), status)

    observed = ~jnp.isnan(y)
    plan = decomposition.plan(options, step, before.free, observed, weights)
    spread, made = gains.update(options, step, plan, spread)
    algebra = algebra_for(options.differentiable)
    u = jnp.zeros(m, y.dtype) if given.u is None else given.u
    previous_u = before.u if given.previous_u is None else given.previous_u
    known = jnp.concatenate([before.mean, previous_u, u, jnp.where(observed, y, 0)])
    white, mean, d = jnp.split(dot(known, made.transfer.T), [l, l + n + p])
    after = Memory(
        mean,
        lax.stop_gradient(algebra.square(spread)),
        algebra.covariance(spread),
        plan.free,
        *(now.A, now.B, now.G, now.Q),
        u + (jnp.nan if given.u is None else 0),
        observed.all().astype(y.dtype),
    )

    assert made.x is not None and made.d is not None
    late = made.d._replace(undetermined=made.d.undetermined | (given.k == 0))
    stepped = Stepped(
        after.packed(),
        _signal(mean[: options.layout.states], made.x),
        _signal(d, late),
        jnp.where(jnp.arange(l) < made.innovations, white, jnp.nan),
        made.log_density - (white**2).sum() / 2,
    )

    expected = (before.complete * after.complete > 0) & (before.free[:n] == 0).all()
    finite = jnp.isfinite(spread).all()
    needs_u = given.u is None and (now.D != 0).any()
    found = checks.worst(
        (~finite, Status.DIVERGING),
        (needs_u | (finite & ~jnp.isfinite(mean).all()), Status.BAD_DATA),
        (expected & ~plan.predictable, Status.RANK_CONDITION),
        (~finite & (given.k == 0), Status.BAD_P0),
        (~jnp.isfinite(jnp.hstack([now.A, now.B, now.G])).all(), Status.NOT_FINITE),
    )
    return stepped, jnp.maximum(status, found)


def _values(options: Options, given: Given, faulty: Int[Array, ""]) -> tuple[Stepped, Array]:
    def whole(given: Given, faulty: Array) -> Any:
        stepped, status = _step(options, given)
        status = jnp.maximum(status, faulty)
        return jax.tree.map(lambda leaf: jnp.where(status > 0, jnp.nan, leaf), stepped), status

    return loops.one_kernel(whole, given, faulty)


def _differentiable(options: Options, given: Given) -> Stepped:
    return _step(options._replace(differentiable=True), given)[0]


# The third argument is a status that the caller has found already.
advance = differentiated_as(_values, _differentiable)
