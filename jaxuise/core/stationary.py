"""The limit of the gains for a constant system, with implicit derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxuise.core import filters, loops, plan
from jaxuise.core.decomposition import after_feedthrough, feedthrough
from jaxuise.core.filters import Gains
from jaxuise.core.linalg import dot, root, symmetric
from jaxuise.core.plan import Plan
from jaxuise.core.precision import epsilon, unchanged
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.units import natural_units

_MOST_STEPS = 100_000  # of PLISE's recursion, which is no Riccati equation and cannot be doubled


class Stationary(NamedTuple):
    gains: Gains  # for B = I, so that the columns for u[k - 1] are those for the predicted state
    determined: Bool[Array, ""]  # the rank condition
    converged: Bool[Array, ""]


class _Recursion(NamedTuple):
    """The covariance of s, in units of `scale`."""

    step: Matrices
    plan: Plan
    scale: Float[Array, " N"]

    def advance(self, options: Options, P: Array) -> tuple[Array, Array, Array, Gains]:
        """The next covariance, the closed loop, the whitened innovations' rows, and the gains."""
        l, size = self.step.sizes[2], len(P)
        units = self.scale[:, None] * self.scale[None]
        after, made = filters.update(options, self.step, self.plan, P * units)
        rows = made.transfer[:, :size] * self.scale[None]
        return after / units, rows[l : l + size] / self.scale[:, None], rows[:l], made


def _doublings(dtype: Any) -> int:
    """Enough for any decay that rounding lets one tell from none."""
    return round(-0.75 * np.log2(epsilon(dtype)))


def _doubled(options: Options, recursion: _Recursion, P: Array) -> Array:
    """The covariance 2^k steps after P, by the structure-preserving doubling algorithm."""
    after, A, C, _ = recursion.advance(options, P)

    def double(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, information, change = state
        coupling = jnp.eye(len(P), dtype=P.dtype) + dot(change, information)
        moved, changed = jnp.split(jnp.linalg.solve(coupling, jnp.hstack([A, change])), 2, axis=1)
        return (
            dot(A, moved),
            symmetric(information + dot(A.T, dot(information, moved))),
            symmetric(change + dot(A, dot(changed, A.T))),
        )

    return P + loops.repeat(_doublings(P.dtype), double, (A, dot(C.T, C), after - P))[2]


def _summed(A: Array, Q: Array) -> tuple[Array, Array]:
    """The solution of X = A X Aᵀ + Q, and what is left of A's powers."""

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, A = state
        return X + dot(A, dot(X, A.T)), dot(A, A)

    return loops.repeat(_doublings(A.dtype), double, (Q, A))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _riccati(options: Options, recursion: _Recursion) -> Array:
    # From zero, an unstable mode that no noise reaches would stay at zero, where no filter ends
    # up. The later rounds win back the digits that the first loses to its rough start.
    start = jnp.eye(len(recursion.scale), dtype=recursion.scale.dtype)
    return loops.repeat(3, lambda _, P: _doubled(options, recursion, P), start)


@_riccati.defjvp
def _riccati_jvp(options: Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    P = _riccati(options, *primals)
    step = lambda recursion: recursion.advance(options, P)[:2]  # noqa: E731
    (_, closed), (change, _) = jax.jvp(step, primals, tangents)
    return P, _summed(closed, change)[0]


def _iterated(options: Options, recursion: _Recursion, start: Array) -> Array:
    def residual(P: Array) -> Array:
        return recursion.advance(options, symmetric(P))[0] - P

    def solve(residual: Any, P: Array) -> Array:
        def going(state: tuple[Array, Array, Array]) -> Array:
            steps, P, still = state
            return (steps < _MOST_STEPS) & (still < 100) & jnp.isfinite(P).all()

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, P, still = state
            after = P + residual(P)
            return steps + 1, after, jnp.where(_same(after, P), still + 1, 0)

        return loops.while_loop(going, advance, (jnp.int32(0), P, jnp.int32(0)))[1]

    def invert(linear: Any, change: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(start)).reshape(start.size, start.size)
        return jnp.linalg.solve(matrix, change.ravel()).reshape(change.shape)

    return lax.custom_root(residual, start, solve, invert)


def _same(after: Array, before: Array, slack: float = 1) -> Array:
    deviation = root(jnp.diagonal(after)) + epsilon(after.dtype) ** 0.5
    return unchanged(after - before, slack * deviation[:, None] * deviation[None])


def stationary(options: Options, matrices: Matrices) -> Stationary:
    options = options._replace(differentiable=True)
    n, _, l, _ = matrices.sizes
    dtype = matrices.A.dtype
    step = matrices._replace(
        B=jnp.eye(n, dtype=dtype),
        D=jnp.zeros((l, n), dtype),
        Q=symmetric(matrices.Q),
        R=symmetric(matrices.R),
    )
    units, observed = natural_units(step), jnp.ones(l, bool)
    before = after_feedthrough(feedthrough(options, units.applied(step).H), n)
    tried = plan.attempt(options, step, units, before, observed)._replace(regular=jnp.bool_(True))
    made = plan.completed(options, tried, tried.split, before)
    # One unit of s is what moves an output by its noise.
    noise = lax.stop_gradient(root(jnp.diagonal(step.R)) / units.y).min()
    recursion = _Recursion(step, made, units.s * noise)

    if options.method == "ulise":
        P = _riccati(options, recursion)
    else:
        best = _riccati(options, lax.stop_gradient(recursion._replace(plan=plan.for_ulise(made))))
        P = _iterated(options, recursion, best)
    after, closed, _, made = recursion.advance(options, P)
    after, P, closed = lax.stop_gradient((after, P, closed))
    decays = jnp.abs(_summed(closed, P)[1]).max() < 0.5
    return Stationary(
        made, tried.rank_condition, decays & _same(after, P, epsilon(dtype) ** -0.375)
    )
