"""The way from a public call into the engine: on the host if all is concrete, and else in JAX."""

import functools
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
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
from jaxuise.engine import derivatives, planning, solve
from jaxuise.engine.planning import Schedule
from jaxuise.engine.solve import Health
from jaxuise.estimators import diagnosis, meshes
from jaxuise.estimators.arguments import Call, Start
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.priors import Matern
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced

Gaps = Literal["none", "shared", "own"]

# Steps of all runs, from which a program compiled for the whole record earns its compilation.
_LARGE, _LARGE_STEP_BY_STEP = 2**18, 2**15
_UNSETTLED = 30  # about how many steps the gains take to settle after a gap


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
    gaps = _gaps(y, missing, strict=eager)
    if eager and request.method in ("smooth", "likelihood"):
        diagnosis.require_independent_inputs(system)
    if eager and not request.parallel and _suits_the_host(call, gaps):
        results, health, _ = _on_host(request, gaps, system, start, y, u)
        results = jax.device_put(
            jax.tree.map(lambda leaf: np.asarray(leaf, working_dtype()), results)
        )
    else:
        parallel = jax.default_backend() != "cpu" if request.parallel is None else request.parallel
        request = request._replace(parallel=parallel)
        results, health = _in_jax(
            request, gaps, system, start, y, u, _schedule(request, gaps, call)
        )
    if is_traced(results, health):  # inside jit, even if no argument is traced
        return results, jnp.asarray(health.status)
    return results, jax.device_put(np.int32(diagnosis.reported(system, y, request.method, health)))


def score(call: Call) -> tuple[float, Score]:
    """The log-likelihood of all the runs of a concrete call, and its gradient. NaN if they fail."""
    gaps = _gaps(call.y, None, strict=False)
    results, _, slopes = _on_host(Request("score"), gaps, call.system, call.start, call.y, call.u)
    with np.errstate(all="ignore"):
        slopes = jax.tree.map(
            lambda slope: slope.reshape(-1, *slope.shape[-2:]).sum(0).astype(working_dtype()),
            slopes,
        )
    return results.log_likelihood.sum(), slopes


def _suits_the_host(call: Call, gaps: Gaps) -> bool:
    y, steps = call.y, call.y.shape[-2]
    if isinstance(y, jax.Array) and len(y.sharding.device_set) > 1:
        return False
    if gaps == "own" and jax.default_backend() == "cpu":
        return True
    if gaps == "shared" and call.system.steps is None:
        steps = min(steps, _UNSETTLED * (~_observed(y)).any(1).sum())
    elif call.system.steps is None:
        steps = 0
    return math.prod(y.shape[:-1]) < _LARGE and steps < _LARGE_STEP_BY_STEP


def _observed(y: Numbers) -> np.ndarray:
    """Of the first run."""
    return ~np.isnan(np.asarray(y).reshape(-1, *y.shape[-2:])[0])


def _readable(y: Numbers) -> bool:
    return not is_traced(y) and getattr(y, "is_fully_addressable", True)


def _gaps(y: Numbers, missing: bool | None, *, strict: bool) -> Gaps:
    if not _readable(y):
        return "none" if not missing else "shared" if y.ndim == 2 else "own"
    values = np.asarray(y)
    with np.errstate(all="ignore"):
        if np.isfinite(np.einsum("i->", values.ravel())):  # the quickest pass over a long record
            return "none"
    if strict:
        diagnosis.require_measurements(values, gaps=missing is not False)
    absent = np.isnan(values).reshape(-1, *values.shape[-2:])
    if missing is False or not absent.any():
        return "none"
    return "shared" if (absent[1:] == absent[:1]).all() else "own"


def _batched(run: Any, gaps: Gaps, system: System, start: Start | None, y: Any, u: Any) -> Any:
    """`run(layout, problem, status)` for each group of runs that share their gaps."""
    xp, model = namespace(system, y), augment(system)
    layout, x0, P0 = model.started(start)
    batch = np.broadcast_shapes(y.shape[:-2], u.shape[:-2], x0.shape[:-1])

    def flat(array: Numbers, rank: int) -> Numbers:
        own = array.shape[array.ndim - rank :]
        if array.ndim == rank and gaps != "own":
            return array[None]
        return xp.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    def group(x0: Numbers, y: Numbers, u: Numbers) -> Any:
        observed = None if gaps == "none" else ~xp.isnan(y[0])
        return run(layout, Problem(model.matrices, x0, P0, y, u, observed), model.status)

    def shaped(part: Any) -> Any:
        if isinstance(part, Signal):
            return Signal(shaped(part.value), *jax.tree.map(lambda leaf: leaf[0], part[1:]))
        return part.reshape(batch + part.shape[1:])

    parts = flat(x0, 1), flat(y, 2), flat(u, 2)
    if gaps != "own":
        results, health, *rest = group(*parts)
        results, *rest = jax.tree.map(
            shaped, (results, *rest), is_leaf=lambda part: isinstance(part, Signal)
        )
        return results, health, *rest

    def one(parts: Any) -> Any:
        return group(*(part[None] for part in parts))

    if xp is np:
        results, health, *rest = loops.stacked([one(each) for each in zip(*parts, strict=True)])
    else:
        results, health, *rest = (
            lax.map(one, parts) if jax.default_backend() == "cpu" else jax.vmap(one)(parts)
        )
    results, *rest = jax.tree.map(
        lambda leaf: leaf.reshape(batch + leaf.shape[2:]), (results, *rest)
    )
    return results, health.overall(), *rest


def _on_host(
    request: Request, gaps: Gaps, system: System, start: Start | None, y: Numbers, u: Numbers
) -> tuple[Results, Health, Score | None]:
    def run(layout: Layout, problem: Problem, status: Numbers) -> Any:
        return solve.on_the_host(request.options(layout), problem, status)

    return _batched(run, gaps, in_numpy(system), start, np.asarray(y), np.asarray(u))


@functools.partial(jax.jit, static_argnums=(0, 1))
@broadcasting
def _in_jax(
    request: Request,
    gaps: Gaps,
    system: System,
    start: Start | None,
    y: Array,
    u: Array,
    schedule: Schedule | None,
) -> tuple[Results, Health]:
    def run(layout: Layout, problem: Problem, status: Numbers, schedule: Any) -> Any:
        return derivatives.traced(request.options(layout), problem, schedule, status)

    def whole(system: System, start: Start | None, y: Array, u: Array, schedule: Any) -> Any:
        start, y, u = jax.tree.map(lambda leaf: leaf.astype(working_dtype()), (start, y, u))
        each = functools.partial(run, schedule=schedule)
        results, (status, stable) = _batched(each, gaps, system, start, y, u)
        if y.dtype == np.float32:
            bridges = (
                request.method == "smooth"
                and gaps != "none"
                and any(prior is None for prior in system.priors)
            )
            coarse = _too_coarse(*lax.stop_gradient((system, start, y)), bridges=bridges)
            status = jnp.where(coarse & (status == 0), np.int32(Status.IMPRECISE), status)
        return results, Health(status, stable)

    return meshes.automatic(whole, system, start, y, u, schedule)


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


def _schedule(request: Request, gaps: Gaps, call: Call) -> Schedule | None:
    """The plans, made on the host, if nothing that they depend on is traced.

    That holds when the noise is tuned, or only the data are traced. Then none is compiled.
    """
    system, y = call.system, call.y
    timing = [(prior.timescale, system.dt) for prior in system.priors if isinstance(prior, Matern)]
    if is_traced(system.A, system.G, system.C, system.H, timing):
        return None
    if gaps == "own" or (gaps == "shared" and not _readable(y)):
        return None
    guessed = is_traced(system.R)
    if guessed and (request.method != "likelihood" or system.rank_H is not None):
        return None
    with np.errstate(all="ignore"):
        model = augment(_outline(system))
        layout, observed = model.layout_for(call.start), None if gaps == "none" else _observed(y)
        found = planning.schedule(request.options(layout), model.matrices, observed, y.shape[-2])
    # R only sets the units. A guess at it will do where nothing is faint enough for them to matter.
    return None if guessed and found and not found.well_conditioned else found


def _outline(system: System) -> System:
    """In NumPy, with ones for what is traced. A traced R becomes the size of each sensor's row."""
    outline = in_numpy(
        jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, system)
    )
    if not is_traced(system.R):
        return outline
    C, H = (
        abs(M if M.ndim == 3 else M[None]).max((0, 2), initial=0) for M in (outline.C, outline.H)
    )
    sizes = np.maximum(C, H)
    return eqx.tree_at(lambda old: old.R, outline, np.diag(np.where(sizes > 0, sizes, 1) ** 2))
