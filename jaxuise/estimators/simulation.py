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
from jaxuise.core.angles import wrapped
from jaxuise.core.factors import factorise, gram_schmidt
from jaxuise.core.linalg import dot
from jaxuise.core.precision import singular_below, working_dtype
from jaxuise.errors import DataError, JaxuiseError, ModelError
from jaxuise.estimators import arguments, meshes
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.noise import Source, normals
from jaxuise.model import unread, validation
from jaxuise.model.export import exportable
from jaxuise.model.system import System

UNROLLED = 8  # entries, up to which a product is faster written out
_OWN = 2**31  # folded into a run's key, far from what a d(key) would split off it

_Equation = tuple[Array, Array, Array, Array]  # the matrices of x, d, u and unit noise


@exportable
class Run(NamedTuple):
    """The true states and the measured outputs."""

    x: Float[Array, "*runs T n"]
    y: Float[Array, "*runs T l"]


def simulate(
    system: System | Extension,
    key: PRNGKeyArray,
    d: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    runs: int | None = None,
    modes: Any = None,
) -> Run:
    """Drive the system with the inputs `d` and `u` and with Gaussian noise.

    A reading whose variance in R is NaN is missing. Angles come back within ±π.

    Args:
        key: A key from `jax.random.key`. Run i depends on the key and on i alone.
        d: The inputs, (T, p) or (runs, T, p). With p = 0, give zeros of shape (T, 0). They are used
            as given, whatever priors the system has.
        x0, P0: The mean and covariance of x[0]. Both are zero by default.
        runs: The number of runs, which becomes the first axis of the result.
        modes: For a `Switched` system, the mode at each step, by name or index. By default each run
            draws its own from the Markov chain.
    """
    outline = outline_of(system)
    require_key(key)
    record = arguments.inputs(outline, d)
    d, u = record.values, arguments.controls(outline, u, "d", record)
    validation.require_finite("d", d, DataError)
    x0 = arguments.initial_state(outline, x0)
    P0 = arguments.start_covariance(outline, 0 if P0 is None else P0)
    given = () if runs is None else (count_of_runs(runs),)
    batch = arguments.batch_shape(runs=given, d=d.shape[:-2], u=u.shape[:-2], x0=x0.shape[:-1])
    system, absent = following(system, modes, d.shape[-2]), unread.unread(outline)
    if isinstance(system, System):
        system = unread.filled(system)
    elif absent is not None:
        system = system._with_parts({k: unread.filled(v) for k, v in system._parts().items()})
    return _simulate(batch, system, absent, key, d, u, x0, P0)


def outline_of(system: Any) -> System:
    """The linear system that has its names and sizes."""
    if isinstance(system, Extension):
        return system._outline
    arguments.require_system(system)
    return system


def following(system: System | Extension, modes: Any, steps: int) -> System | Extension:
    """The system, to be simulated through these modes if there are any."""
    if modes is None:
        return system
    if isinstance(system, System) or (led := system._following(modes, steps)) is None:
        raise ModelError("modes is given, but the system is not Switched. Leave modes out.")
    return led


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


def roots(covariance: Float[Array, "*steps n n"]) -> Float[Array, "*steps n n"]:
    """From unit noise to noise of this covariance, in the working precision."""
    factor = jnp.vectorize(lambda M: triangular(M)[0], signature="(n,n)->(n,n)")
    return factor(jnp.asarray(covariance, working_dtype()))


class Plant(NamedTuple):
    """A system in the working precision, with square roots in place of its covariances."""

    outline: System
    dynamics: tuple[_Equation, _Equation] | Extension  # to the state, and to the output
    spread: Float[Array, "n n"]  # from unit noise to x[0]

    @staticmethod
    def of(system: System | Extension, P0: Array) -> "Plant":
        if isinstance(system, Extension):
            return Plant(system._outline, system, roots(P0))
        A, B, C, D, G, H = (getattr(system, M).astype(working_dtype()) for M in "ABCDGH")
        return Plant(system, ((A, G, B, roots(system.Q)), (C, H, D, roots(system.R))), roots(P0))

    def run(
        self,
        source: Source,
        runs: UInt32[Array, " runs"],
        x0: Float[Array, "n #runs"],
        d: Float[Array, "T p #runs"],
        u: Float[Array, "T m #runs"],
    ) -> tuple[Float[Array, "T n runs"], Float[Array, "T p #runs"], Float[Array, "T l runs"]]:
        """x, the d that acted, and y. The runs come last, to vectorise each operation."""
        outline, dynamics, dtype = self.outline, self.dynamics, self.spread.dtype
        n, l, d, u = outline.n, outline.l, d.astype(dtype), u.astype(dtype)

        def noises(pairs: Array) -> tuple[Array, Array]:
            noise = normals(pairs, dtype)
            return noise[:n], noise[n : n + l]

        start = x0.astype(dtype) + dot(self.spread, noises(source.pairs(runs, 0, 1, n)[0])[0])
        pairs = source.pairs(runs, 1, len(d), n + l)
        if isinstance(dynamics, Extension):
            d, u = (jnp.broadcast_to(part, (*part.shape[:2], len(runs))) for part in (d, u))

            def one(run: Array, *given: Array) -> tuple[Array, Array, Array]:
                return dynamics._simulate(jax.random.fold_in(source.key(run), _OWN), *given)

            x, d, y = jax.vmap(one, -1, -1)(runs, start, d, u, *jax.vmap(noises)(pairs))
        else:

            def step(x: Array, now: Any) -> tuple[Array, tuple[Array, Array]]:
                k, pairs, d, u = now

                def side(matrices: _Equation, noise: Array) -> Array:
                    own = [M if M.ndim == 2 else loops.take(M, k) for M in matrices]
                    return _sum_of_products(zip(own, (x, d, u, noise), strict=True))

                after, y = map(side, dynamics, noises(pairs))
                return after, (x, y)

            x, y = loops.scan(step, start, (jnp.arange(len(d), dtype=np.int32), pairs, d, u))[1]
        angles = outline.angles
        return in_one_turn(x, outline.states, angles), d, in_one_turn(y, outline.outputs, angles)


def in_one_turn(
    signals: Float[Array, "T size runs"], names: tuple[str, ...], angles: tuple[str, ...]
) -> Float[Array, "T size runs"]:
    """With the angles among them wrapped."""
    where = np.array([name in angles for name in names], bool)
    return wrapped(signals, where[:, None]) if where.any() else signals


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
    system: System | Extension,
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
    x, _, y = Plant.of(system, P0).run(Source.of(key), jnp.arange(count, dtype=np.uint32), *given)
    parts = x, y if absent is None else jnp.where(absent[..., None], np.nan, y)
    return Run(*(jnp.moveaxis(part, -1, 0).reshape(batch + part.shape[:2]) for part in parts))
