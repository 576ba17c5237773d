"""Draw records from a system."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxuise.core import loops
from jaxuise.core.linalg import dot, factorise, gram_schmidt
from jaxuise.core.precision import singular_below, working_dtype
from jaxuise.errors import DataError, JaxuiseError
from jaxuise.estimators import arguments
from jaxuise.estimators.noise import Source, coloured
from jaxuise.model import validation
from jaxuise.model.system import System


class Run(NamedTuple):
    """The true states and the measured outputs."""

    x: Float[Array, "*runs T n"]
    y: Float[Array, "*runs T l"]


def simulate(
    system: System,
    key: PRNGKeyArray,
    d: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    runs: int | None = None,
) -> Run:
    """Drive the system with the inputs `d` and `u` and with Gaussian noise.

    Args:
        key: A key from `jax.random.key`. Run i depends on the key and on i alone.
        d: The inputs, (T, p) or (runs, T, p). With p = 0, give zeros of shape (T, 0). They are used
            as given, whatever priors the system has.
        x0, P0: The mean and covariance of x[0]. Both are zero by default.
        runs: The number of runs, which becomes the first axis of the result.
    """
    arguments.require_system(system)
    require_key(key)
    d = arguments.signals("d", d, system.inputs, "unknown input")
    arguments.require_steps(system, "d", d)
    validation.require_finite("d", d, DataError)
    u = arguments.controls(system, u, d.shape[-2], "d")
    x0 = arguments.initial_state(system, x0)
    P0 = arguments.start_covariance(system, 0 if P0 is None else P0)
    given = () if runs is None else (count_of_runs(runs),)
    batch = arguments.batch_shape(runs=given, d=d.shape[:-2], u=u.shape[:-2], x0=x0.shape[:-1])
    return _simulate(batch, system, key, d, u, x0, P0)


def require_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and np.ndim(key) == 1):
        raise JaxuiseError("key must be one random key, such as jax.random.key(0).")


def count_of_runs(runs: Any, name: str = "runs") -> int:
    if isinstance(runs, bool) or not hasattr(runs, "__index__") or operator.index(runs) < 1:
        raise JaxuiseError(f"{name} is {runs!r}. Give a whole number from 1 up, such as 10**4.")
    return operator.index(runs)


def triangular(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The Cholesky factor L of a covariance that may be singular, and the W that makes W L white.

    An entry that the earlier ones determine has a zero column in L and a zero row in W. A pivoted
    factor would not do: rounding picks its pivots, so close systems would get unrelated noise.
    """
    size, dtype = len(covariance), covariance.dtype
    negligible = (10 * singular_below(dtype)) ** 0.5
    pivoted, eye = factorise(covariance), jnp.eye(size, dtype=dtype)
    factor, _, inverse = gram_schmidt(pivoted.factor, size, negligible=negligible, carried=eye)
    inverse = jnp.where(jnp.diagonal(factor)[:, None] > 0, inverse, 0)
    return loops.choose(pivoted.semidefinite, (factor, inverse), (jnp.full_like(eye, jnp.nan),) * 2)


class Plant(NamedTuple):
    """The maps to (x[k+1], y[k]) from x[k], from unit noise and from (d[k], u[k])."""

    move: Float[Array, "*T n+l n"]
    shake: Float[Array, "*T n+l n+l"]
    drive: Float[Array, "*T n+l p+m"]
    spread: Float[Array, "n n"]  # from unit noise to x[0]

    @staticmethod
    def of(system: System, P0: Array) -> "Plant":
        A, B, C, D, G, H, Q, R = (getattr(system, M).astype(working_dtype()) for M in "ABCDGHQR")
        root = jnp.vectorize(lambda M: triangular(M)[0], signature="(n,n)->(n,n)")
        zero = jnp.zeros((system.l, system.n), A.dtype)
        return Plant(
            move=_joined(A, C, axis=-2),
            shake=_joined(_joined(root(Q), zero.T), _joined(zero, root(R)), axis=-2),
            drive=_joined(_joined(G, B), _joined(H, D), axis=-2),
            spread=root(P0.astype(A.dtype)),
        )

    def run(
        self,
        source: Source,
        runs: UInt32[Array, " runs"],
        x0: Float[Array, "n #runs"],
        d: Float[Array, "T p #runs"],
        u: Float[Array, "T m #runs"],
    ) -> tuple[Float[Array, "T n runs"], Float[Array, "T l runs"]]:
        """x and y. The runs come last, so that every operation is vectorised along them."""
        (width, n), dtype = self.move.shape[-2:], self.move.dtype

        def step(x: Array, now: Any) -> tuple[Array, tuple[Array, Array]]:
            pairs, driven, own = now
            move, shake = (M if M.ndim == 2 else own[i] for i, M in enumerate(self[:2]))
            both = dot(move, x) + coloured(shake, pairs) + driven
            return both[:n], (x, both[n:])

        start = x0.astype(dtype) + coloured(self.spread, source.pairs(runs, 0, 1, n)[0])
        inputs = _joined(d.astype(dtype), u.astype(dtype), axis=1)
        pattern = "kij,kjr->kir" if self.drive.ndim == 3 else "ij,kjr->kir"
        driven = jnp.einsum(pattern, self.drive, inputs, precision=lax.Precision.HIGHEST)
        varying = [M if M.ndim == 3 else None for M in self[:2]]
        return loops.scan(step, start, (source.pairs(runs, 1, len(d), width), driven, varying))[1]


def _joined(first: Array, second: Array, axis: int = -1) -> Array:
    """Concatenate, after broadcasting the other axes."""
    parts = [jnp.moveaxis(part, axis, -1) for part in (first, second)]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    parts = [jnp.broadcast_to(part, shape + part.shape[-1:]) for part in parts]
    return jnp.concatenate([jnp.moveaxis(part, -1, axis) for part in parts], axis)


@functools.partial(jax.jit, static_argnums=0)
def _simulate(
    batch: tuple[int, ...], system: System, key: Array, d: Array, u: Array, x0: Array, P0: Array
) -> Run:
    count = math.prod(batch)

    def runs_last(array: Array, rank: int) -> Array:
        own = array.shape[array.ndim - rank :]
        if array.ndim == rank:
            return array[..., None]
        return jnp.moveaxis(jnp.broadcast_to(array, batch + own).reshape(count, *own), 0, -1)

    given = runs_last(x0, 1), runs_last(d, 2), runs_last(u, 2)
    parts = Plant.of(system, P0).run(Source.of(key), jnp.arange(count, dtype=np.uint32), *given)
    return Run(*(jnp.moveaxis(part, -1, 0).reshape(batch + part.shape[:2]) for part in parts))
