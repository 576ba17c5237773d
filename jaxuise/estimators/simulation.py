"""Draw records from a system."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxuise.core import loops
from jaxuise.core.linalg import factorise
from jaxuise.core.precision import working_dtype
from jaxuise.errors import DataError, JaxuiseError
from jaxuise.estimators import arguments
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


def count_of_runs(runs: Any) -> int:
    if isinstance(runs, bool) or not hasattr(runs, "__index__") or operator.index(runs) < 1:
        raise JaxuiseError(f"runs is {runs!r}. Give a whole number from 1 up, such as 10**4.")
    return operator.index(runs)


@functools.partial(jax.jit, static_argnums=0)
def _simulate(
    batch: tuple[int, ...], system: System, key: Array, d: Array, u: Array, x0: Array, P0: Array
) -> Run:
    dtype, steps, n = working_dtype(), d.shape[-2], system.n
    A, B, C, D, G, H, Q, R = (getattr(system, name).astype(dtype) for name in "ABCDGHQR")

    def times(M: Array, rows: Array) -> Array:
        pattern = "kij,...kj->...ki" if M.ndim == 3 else "ij,...kj->...ki"
        return jnp.einsum(pattern, M, rows, precision=lax.Precision.HIGHEST)

    def root(M: Array) -> Array:
        return (jax.vmap(factorise) if M.ndim == 3 else factorise)(M).factor

    def draw(index: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), (steps + 1, n + system.l), dtype)

    def full(array: Array, rank: int) -> Array:
        return jnp.broadcast_to(array.astype(dtype), batch + array.shape[array.ndim - rank :])

    noise = jax.vmap(draw)(jnp.arange(np.prod(batch, dtype=int), dtype=jnp.uint32))
    noise = noise.reshape(batch + noise.shape[1:])
    start = full(x0, 1) + times(root(P0), noise[..., :1, :n])[..., 0, :]
    pushes = full(times(G, d), 2) + full(times(B, u), 2) + times(root(Q), noise[..., 1:, :n])

    def step(x: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
        push, own = now
        return jnp.matmul(
            x, (A if own is None else own).T, precision=lax.Precision.HIGHEST
        ) + push, x

    _, x = loops.scan(step, start, (jnp.moveaxis(pushes, -2, 0), A if A.ndim == 3 else None))
    x = jnp.moveaxis(x, 0, -2)
    known = full(times(H, d), 2) + full(times(D, u), 2)
    return Run(x, times(C, x) + known + times(root(R), noise[..., 1:, n:]))
