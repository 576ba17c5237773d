"""The way from a public call into the engine: on the host if all is concrete, and else in JAX."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxuise.core import checks, loops
from jaxuise.core.arrays import Numbers, broadcasting, namespace
from jaxuise.core.linalg import diagonal, root
from jaxuise.core.precision import ROUNDING_ALLOWED, working_dtype
from jaxuise.core.problem import Layout, Method, Options, Problem
from jaxuise.core.results import Results, Signal
from jaxuise.core.score import Score
from jaxuise.core.status import Status
from jaxuise.engine import derivatives, host, iterated, solve
from jaxuise.engine.iterated import Schedules
from jaxuise.engine.solve import Health
from jaxuise.estimators import diagnosis, foresight, meshes
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.foresight import Gaps
from jaxuise.model.augment import assumptions, augment, has_tails, in_numpy
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced

_LARGE = 2**18  # steps of all runs, from which an accelerator is used


class Request(NamedTuple):
    """The choices of a call that are fixed at compile time."""

    method: Method
    lag: int | None = None
    full_cov: bool = False
    parallel: bool | None = None
    settle: bool = True

    def options(self, layout: Layout) -> Options:
        return Options(layout, precision=working_dtype(), **self._asdict())


def estimate(request: Request, call: Call, missing: bool | None) -> tuple[Results, Array]:
    """The results, with the user's batch axes, and the status."""
    system, y, u, start, _ = call
    if request.lag is not None and request.lag >= y.shape[-2] - 1:
        request = request._replace(lag=None)
    eager = not is_traced(system, y, u, start)
    gaps = foresight.gaps(y, missing, strict=eager)
    if eager and request.method in ("smooth", "likelihood"):
        diagnosis.require_independent_inputs(system)
    if eager and not request.parallel and _suits_the_host(y):
        results, health = _on_host(request, gaps, call, iterated.run)
        results = jax.device_put(jax.tree.map(_rounded, results))
    else:
        parallel = jax.default_backend() != "cpu" if request.parallel is None else request.parallel
        request = request._replace(parallel=parallel)
        planned = foresight.schedules(request.options, gaps, call)
        results, health = _in_jax(request, gaps, system, start, y, u, planned)
    if is_traced(results, health):  # inside jit, even if no argument is traced
        return results, jnp.asarray(health.status)
    return results, jax.device_put(np.int32(diagnosis.reported(system, y, request.method, health)))


def _rounded(leaf: np.ndarray) -> np.ndarray:
    return leaf if leaf.dtype == bool else np.asarray(leaf, working_dtype())


def score(call: Call) -> tuple[float, Score]:
    """The log-likelihood of all the runs of a concrete call, and its gradient. NaN if they fail."""

    def run(options: Options, _: Any, problem: Problem, planned: Schedules, faulty: Any) -> Any:
        return solve.values(options, problem, planned["score", False], faulty)

    gaps = foresight.gaps(call.y, None, strict=False)
    results, _, slopes = _on_host(Request("score"), gaps, call, run)

    def total(slope: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return slope.reshape(-1, *slope.shape[-2:]).sum(0).astype(working_dtype())

    return results.log_likelihood.sum(), jax.tree.map(total, slopes)


def _iterates(request: Request, system: System) -> bool:
    """Whether the gains depend on the readings, so that each run has its own."""
    return has_tails(system) or (bool(system.bounds) and request.method == "smooth")


def _suits_the_host(y: Numbers) -> bool:
    if isinstance(y, jax.Array) and len(y.sharding.device_set) > 1:
        return False
    return jax.default_backend() == "cpu" or math.prod(y.shape[:-1]) < _LARGE


def _batched(
    run: Any, request: Request, gaps: Gaps, system: System, start: Start | None, y: Any, u: Any
) -> Any:
    """`run(options, assumptions, problem, status)` for each group of runs with the same gains."""
    xp, model = namespace(system, y), augment(system)
    (layout, x0, P0), apart = model.started(start), gaps == "own" or _iterates(request, system)
    fixed = request.options(layout), assumptions(system, layout)
    batch = np.broadcast_shapes(y.shape[:-2], u.shape[:-2], x0.shape[:-1])

    def flat(array: Numbers, rank: int) -> Numbers:
        own = array.shape[array.ndim - rank :]
        if array.ndim == rank and not apart:
            return array[None]
        return xp.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    def group(x0: Numbers, y: Numbers, u: Numbers) -> Any:
        observed = None if gaps == "none" else ~xp.isnan(y[0])
        return run(*fixed, Problem(model.matrices, x0, P0, y, u, observed), model.status)

    parts = flat(x0, 1), flat(y, 2), flat(u, 2)
    if not apart:
        results, health, *rest = group(*parts)
        return _shaped(batch, results), health, *_shaped(batch, rest)

    def one(parts: Any) -> Any:
        return group(*(part[None] for part in parts))

    if xp is np:
        found = loops.stacked([one(each) for each in zip(*parts, strict=True)])
    else:
        found = lax.map(one, parts) if jax.default_backend() == "cpu" else jax.vmap(one)(parts)
    results, health, *rest = found
    results, rest = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[2:]), (results, rest))
    return results, health.overall(), *rest


def _shaped(batch: tuple[int, ...], tree: Any) -> Any:
    """With the user's batch axes. The uncertainty, which the runs share, has none."""

    def shaped(part: Any) -> Any:
        if isinstance(part, Signal):
            return Signal(shaped(part.value), *jax.tree.map(lambda leaf: leaf[0], part[1:]))
        return part.reshape(batch + part.shape[1:])

    return jax.tree.map(shaped, tree, is_leaf=lambda part: isinstance(part, Signal))


def _on_host(request: Request, gaps: Gaps, call: Call, run: Any) -> Any:
    """`run` takes the arguments of `iterated.run`."""

    def group(options: Options, assumed: Any, problem: Problem, status: Numbers) -> Any:
        options = options._replace(parallel=False, host=True)
        with host.computing():
            steps = problem.y.shape[1]
            planned = iterated.schedules(
                options, assumed, problem.matrices, problem.observed, steps
            )
            return run(options, assumed, problem, planned, status)

    y, u = np.asarray(call.y), np.asarray(call.u)
    return _batched(group, request, gaps, in_numpy(call.system), call.start, y, u)


@functools.partial(jax.jit, static_argnums=(0, 1))
@broadcasting
def _in_jax(
    request: Request,
    gaps: Gaps,
    system: System,
    start: Start | None,
    y: Array,
    u: Array,
    planned: Schedules,
) -> tuple[Results, Health]:
    def whole(system: System, start: Start | None, y: Array, u: Array, planned: Schedules) -> Any:
        def run(options: Options, assumed: Any, problem: Problem, status: Numbers) -> Any:
            return iterated.run(options, assumed, problem, planned, status)

        start, y, u = jax.tree.map(lambda leaf: leaf.astype(working_dtype()), (start, y, u))
        results, (status, stable) = _batched(run, request, gaps, system, start, y, u)
        if y.dtype == np.float32:
            bridges = (
                request.method == "smooth"
                and gaps != "none"
                and any(prior is None for prior in system.priors)
            )
            coarse = _too_coarse(*lax.stop_gradient((system, start, y)), bridges=bridges)
            status = jnp.where(coarse & (status == 0), np.int32(Status.IMPRECISE), status)
        return results, Health(status, stable)

    found = meshes.automatic(whole, system, start, y, u, planned)
    return derivatives.first_order_only(found) if _iterates(request, system) else found


def _too_coarse(system: System, start: Start | None, y: Array, *, bridges: bool) -> Array:
    """Whether float32 cannot hold the outputs, or their spread at the start, beside the noise.

    A smoother that `bridges` a gap in an unknown input loses and regains one state a step, and the
    rounding of all those steps adds up.
    """
    sizes = jnp.where(jnp.isfinite(y), abs(y), 0).reshape(-1, system.l).max(0)
    sizes *= 4 * system.n if bridges else 1
    if start is not None:
        sensors = (system.C if system.C.ndim == 2 else system.C[0]).astype(y.dtype)
        sizes = jnp.maximum(sizes, (abs(sensors) * root(diagonal(start.P0))).max(1))
    return (checks.rounding(sizes, system.R.astype(y.dtype)) > ROUNDING_ALLOWED).any()
