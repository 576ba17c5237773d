"""The way from a public call into the core: check, batch, solve, diagnose."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxuise.core import checks
from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Options, Problem
from jaxuise.core.results import Results, Signal
from jaxuise.core.solve import Health, solve
from jaxuise.core.status import Status
from jaxuise.estimators import arguments, diagnosis
from jaxuise.estimators.arguments import Call, Start
from jaxuise.model.augment import Augmented, augment
from jaxuise.model.system import System
from jaxuise.model.validation import Numbers, is_traced, on_device

Gaps = Literal["none", "shared", "own"]

_INSPECTED = 2**20  # entries; of a larger y only a sample is searched for gaps beforehand


class Request(NamedTuple):
    """The choices of a call that are fixed at compile time."""

    method: Literal["ulise", "plise", "smooth", "likelihood"]
    lag: int | None = None
    full_cov: bool = False
    parallel: bool | None = None
    settle: bool = True


def with_priors(system: System, start: Start | None) -> tuple[Augmented, Array, Array]:
    """The core's system, with its x0 and P0."""
    model, n, dtype = augment(system), system.n, working_dtype()
    if start is None:
        unknown = tuple(range(n)) + model.layout.unknown_start
        model = model._replace(layout=model.layout._replace(unknown_start=unknown))
        start = Start(jnp.zeros(n, dtype), jnp.zeros((n, n), dtype))
    x0, P0 = (jnp.asarray(part, dtype) for part in start)
    x0 = jnp.pad(x0, [(0, 0)] * (x0.ndim - 1) + [(0, len(model.prior_P0))])
    return model, x0, model.start_covariance(P0)


def rank_status(system: System) -> Array:
    if system.rank_H is None:
        return jnp.int32(0)
    H, R = lax.stop_gradient((system.H, system.R))
    return checks.worst((~checks.has_rank(H, R, system.rank_H), Status.WRONG_RANK_H))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(
    request: Request, gaps: Gaps, system: System, start: Start | None, y: Array, u: Array
) -> tuple[Results, Health]:
    model, x0, P0 = with_priors(system, start)
    on_cpu = jax.default_backend() == "cpu"
    request = request._replace(parallel=not on_cpu) if request.parallel is None else request
    options = Options(model.layout, missing=gaps != "none", **request._asdict())
    batch = np.broadcast_shapes(y.shape[:-2], u.shape[:-2], x0.shape[:-1])

    def flat(array: Array, rank: int) -> Array:
        own = array.shape[array.ndim - rank :]
        if array.ndim == rank and gaps != "own":
            return array[None]
        return jnp.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    def run(x0: Array, y: Array, u: Array) -> tuple[Results, Health]:
        observed = None if gaps == "none" else ~jnp.isnan(y[0])
        problem = Problem(model.matrices, x0, P0, y, u, observed)
        return solve(options, problem, rank_status(system))

    parts = flat(x0, 1), flat(y, 2), flat(u.astype(y.dtype), 2)
    if gaps == "own":
        one = lambda parts: run(*(part[None] for part in parts))  # noqa: E731
        results, health = lax.map(one, parts) if on_cpu else jax.vmap(one)(parts)
        results = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[2:]), results)
        return results, Health(health.status.max(), health.stable.all())

    def shaped(part: Any) -> Any:
        if isinstance(part, Signal):
            return Signal(shaped(part.value), *jax.tree.map(lambda leaf: leaf[0], part[1:]))
        return part.reshape(batch + part.shape[1:])

    results, health = run(*parts)
    return jax.tree.map(shaped, results, is_leaf=lambda part: isinstance(part, Signal)), health


def _gaps(y: Numbers, missing: bool | None, *, hopeful: bool) -> Gaps:
    """With `hopeful`, a large y is taken as complete if a sample is: the status will tell."""
    if missing is False or (is_traced(y) and not missing):
        return "none"
    if is_traced(y):
        return "shared" if y.ndim == 2 else "own"
    values = np.asarray(y)
    if hopeful and not missing and values.size > _INSPECTED:
        rows = values.reshape(-1, values.shape[-1])
        if not np.isnan(rows[:: values.size // 4096 | 1]).any():
            return "none"
    absent = np.isnan(values)
    if not missing and not absent.any():
        return "none"
    absent = absent.reshape(-1, *values.shape[-2:])
    return "shared" if (absent[1:] == absent[:1]).all() else "own"


def estimate(request: Request, call: Call, missing: bool | None) -> tuple[Results, Array]:
    """The results, with the user's batch axes, and the status."""
    system, y, u, start, _ = call
    arguments.warn_of_rounding(system, y)
    if request.lag is not None and request.lag >= y.shape[-2] - 1:
        request = request._replace(lag=None)

    eager = not is_traced(system, y, u, start)
    if eager and request.method in ("smooth", "likelihood"):
        diagnosis.require_independent_inputs(system)
    gaps = _gaps(y, missing, hopeful=eager)
    operands = (system, start, on_device(y), u)
    results, health = _run(request, gaps, *operands)
    if is_traced(health):  # inside jit, even if no argument is traced
        if eager and gaps != (gaps := _gaps(y, missing, hopeful=False)):
            results, health = _run(request, gaps, *operands)
        return results, health.status

    status = Status(int(health.status))
    if status != Status.OK and not is_traced(y):
        diagnosis.require_measurements(np.asarray(y), gaps=missing is not False)
        if gaps == "none" and (gaps := _gaps(y, missing, hopeful=False)) != "none":
            results, health = _run(request, gaps, *operands)
            status = Status(int(health.status))
    if not eager:
        return results, health.status
    if status > Status.DIVERGING:
        diagnosis.fail(system, status)
    doubtful = status == Status.DIVERGING or not (health.stable or request.method == "likelihood")
    if doubtful and diagnosis.diverges(system, request.method, status):
        return results, jnp.int32(Status.DIVERGING)
    return results, health.status
