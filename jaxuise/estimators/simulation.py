"""Draw records from a system."""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxuise.core import loops
from jaxuise.core.factors import factorise, gram_schmidt
from jaxuise.core.linalg import dot
from jaxuise.core.precision import singular_below, working_dtype
from jaxuise.errors import DataError, JaxuiseError
from jaxuise.estimators import arguments, meshes
from jaxuise.estimators.noise import Source, normals
from jaxuise.model import unread, validation
from jaxuise.model.export import exportable
from jaxuise.model.system import System

UNROLLED = 8  # entries, up to which a product is faster written out

_Equation = tuple[Array, Array, Array, Array]  # the matrices of x, d, u and unit noise


@exportable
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

    A reading whose variance in R is NaN is missing.

    Args:
        key: A key from `jax.random.key`. Run i depends on the key and on i alone.
        d: The inputs, (T, p) or (runs, T, p). With p = 0, give zeros of shape (T, 0). They are used
            as given, whatever priors the system has.
        x0, P0: The mean and covariance of x[0]. Both are zero by default.
        runs: The number of runs, which becomes the first axis of the result.
    """
    arguments.require_system(system)
    require_key(key)
    record = arguments.inputs(system, d)
    d, u = record.values, arguments.controls(system, u, "d", record)
    validation.require_finite("d", d, DataError)
    x0 = arguments.initial_state(system, x0)
    P0 = arguments.start_covariance(system, 0 if P0 is None else P0)
    given = () if runs is None else (count_of_runs(runs),)
    batch = arguments.batch_shape(runs=given, d=d.shape[:-2], u=u.shape[:-2], x0=x0.shape[:-1])
    return _simulate(batch, unread.filled(system), unread.unread(system), key, d, u, x0, P0)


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
    failed = jnp.full_like(eye, jnp.nan)
    return loops.choose(pivoted.semidefinite, (factor, inverse), (failed, failed))


class Plant(NamedTuple):
    """A system in the working precision, with square roots in place of its covariances."""

    to_state: _Equation
    to_output: _Equation
    spread: Float[Array, "n n"]  # from unit noise to x[0]

    @staticmethod
    def of(system: System, P0: Array) -> "Plant":
        A, B, C, D, G, H, Q, R = (getattr(system, M).astype(working_dtype()) for M in "ABCDGHQR")
        root = jnp.vectorize(lambda M: triangular(M)[0], signature="(n,n)->(n,n)")
        return Plant((A, G, B, root(Q)), (C, H, D, root(R)), root(P0.astype(A.dtype)))

    def run(
        self,
        source: Source,
        runs: UInt32[Array, " runs"],
        x0: Float[Array, "n #runs"],
        d: Float[Array, "T p #runs"],
        u: Float[Array, "T m #runs"],
    ) -> tuple[Float[Array, "T n runs"], Float[Array, "T l runs"]]:
        """x and y. The runs come last, so that every operation is vectorised along them."""
        (l, n), dtype = self.to_output[0].shape[-2:], self.spread.dtype

        def step(x: Array, now: Any) -> tuple[Array, tuple[Array, Array]]:
            k, pairs, d, u = now
            noise = normals(pairs, dtype)

            def side(matrices: _Equation, noise: Array) -> Array:
                own = [M if M.ndim == 2 else loops.take(M, k) for M in matrices]
                return _sum_of_products(zip(own, (x, d, u, noise), strict=True))

            return side(self.to_state, noise[:n]), (x, side(self.to_output, noise[n : n + l]))

        noise = normals(source.pairs(runs, 0, 1, n)[0], dtype)
        start = x0.astype(dtype) + dot(self.spread, noise[:n])
        steps, pairs = jnp.arange(len(d), dtype=np.int32), source.pairs(runs, 1, len(d), n + l)
        return loops.scan(step, start, (steps, pairs, d.astype(dtype), u.astype(dtype)))[1]


def _sum_of_products(
    terms: Iterable[tuple[Float[Array, "rows _"], Float[Array, "_ #runs"]]],
) -> Float[Array, "rows runs"]:
    """Small products are written out, so that the whole sum is one loop over the runs."""
    parts = []
    for matrix, signal in terms:
        if len(signal) > UNROLLED:
            parts.append(dot(matrix, signal))
        else:
            parts += [matrix[:, j, None] * signal[j, None] for j in range(len(signal))]
    return functools.reduce(jnp.add, sorted(parts, key=jnp.size))


@functools.partial(jax.jit, static_argnums=0)
def _simulate(batch: tuple[int, ...], *operands: Any) -> Run:
    *_, d, u, x0, _ = operands
    leading = meshes.batch_axes(batch, (d, 2), (u, 2), (x0, 1))
    return meshes.automatic(functools.partial(_drawn, batch), *operands, leading=leading)


def _drawn(
    batch: tuple[int, ...],
    system: System,
    absent: Array | None,
    key: Array,
    d: Array,
    u: Array,
    x0: Array,
    P0: Array,
) -> Run:
    count = math.prod(batch)

    def runs_last(array: Array, rank: int) -> Array:
        own = array.shape[array.ndim - rank :]
        if array.ndim == rank:
            return array[..., None]
        return jnp.moveaxis(jnp.broadcast_to(array, batch + own).reshape(count, *own), 0, -1)

    given = runs_last(x0, 1), runs_last(d, 2), runs_last(u, 2)
    x, y = Plant.of(system, P0).run(Source.of(key), jnp.arange(count, dtype=np.uint32), *given)
    parts = x, y if absent is None else jnp.where(absent[..., None], np.nan, y)
    return Run(*(jnp.moveaxis(part, -1, 0).reshape(batch + part.shape[:2]) for part in parts))
