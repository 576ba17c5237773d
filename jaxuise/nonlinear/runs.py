"""The nonlinear smoother over a batch: in Python if all is concrete, and else in one program."""

import dataclasses
import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, broadcasting
from jaxuise.core.precision import working_dtype
from jaxuise.core.status import Status
from jaxuise.engine.derivatives import first_order_only
from jaxuise.errors import EstimationWarning
from jaxuise.estimators import foresight, meshes, offline
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.dispatch import Request
from jaxuise.model.validation import is_traced
from jaxuise.nonlinear import sensitivity, smoothing
from jaxuise.nonlinear.model import Model
from jaxuise.nonlinear.smoothing import Progress, Run

_MANY = 64  # runs, from which one program for all earns its compilation
SPOILING = np.array([status._spoils for status in Status])


class Smoothed(NamedTuple):
    """These fields of an `Estimate`."""

    x: Float[Array, "*batch T n"]
    x_std: Float[Array, "*batch T n"]
    d: Float[Array, "*batch T p"]
    d_std: Float[Array, "*batch T p"]
    x_cov: Float[Array, "*batch T n n"] | None
    d_cov: Float[Array, "*batch T p p"] | None
    innovation: Float[Array, "*batch T l"]
    log_likelihood: Float[Array, "*batch"]
    outliers: Bool[Array, "*batch T l"] | None
    status: Int[Array, "*batch"]


class Solution(NamedTuple):
    smoothed: Smoothed
    failed_at: Int[Array, "*batch"]
    points: Float[Array, "*batch T n+p"]  # of the last linearisation


@dataclasses.dataclass(frozen=True)
class _Linear:
    """The linear smoother, with the choices of the call."""

    request: Request
    missing: bool

    def __call__(self, call: Call) -> Smoothed:
        assert call.start is not None
        _, lag, full_cov, parallel, _ = self.request
        choices = {"lag": lag, "full_cov": full_cov, "parallel": parallel, "missing": self.missing}
        with warnings.catch_warnings():  # only the last status counts, and it is reported
            warnings.simplefilter("ignore", EstimationWarning)
            found = offline.smooth(call.system, call.y, call.u, **call.start._asdict(), **choices)
        return Smoothed(*(getattr(found, name) for name in Smoothed._fields))


def smooth(request: Request, model: Model, call: Call, missing: bool | None) -> Solution:
    """With a status for each run."""
    assert call.start is not None
    (x0, P0), y, u = call.start, call.y, call.u
    eager = not is_traced(model, x0, P0, y, u)
    linear = _Linear(request, foresight.gaps(y, missing, strict=eager) != "none")
    batch = np.broadcast_shapes(x0.shape[:-1], y.shape[:-2], u.shape[:-2])
    if not eager or math.prod(batch) >= _MANY:
        return _in_jax(linear, batch, Run(model, Start(x0, P0), y, u))
    with eval_context():
        parts = zip(*_flat(np, batch, Run(model, Start(x0, P0), y, u)), strict=True)
        P0 = np.asarray(P0, working_dtype())
        runs = (Run(model, Start(x0, P0), y, u) for x0, y, u in parts)
        found = [_solution(run, *smoothing.on_the_host(linear, run)) for run in runs]
        if failed := [each for each in found if each.smoothed.x is None]:
            return failed[0]
        return jax.device_put(_shaped(batch, loops.stacked(found)))


def _flat(xp: Any, batch: tuple[int, ...], runs: Run) -> tuple[Array, ...]:
    """x0, y and u, with one axis for the runs."""

    def flat(array: Numbers, rank: int) -> Array:
        own, array = array.shape[array.ndim - rank :], xp.asarray(array, working_dtype())
        return xp.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    return flat(runs.start.x0, 1), flat(runs.y, 2), flat(runs.u, 2)


def _shaped(batch: tuple[int, ...], found: Solution) -> Solution:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


@jax.jit
@broadcasting
def _solution(run: Run, smoothed: Smoothed | None, progress: Progress) -> Solution:
    """A failure of the linear smoother is the cause of whatever else went wrong."""
    if smoothed is None:
        blank: dict[str, Any] = dict.fromkeys(Smoothed._fields) | {"status": progress.status}
        return Solution(Smoothed(**blank), progress.step, progress.points)
    own = (progress.status > 0) & ~jnp.asarray(SPOILING)[smoothed.status]
    own &= (progress.status != Status.NOT_CONVERGED.value) | (smoothed.status == 0)
    status = jnp.where(own, progress.status, smoothed.status)
    smoothed = smoothed._replace(x=run.model.wrapped(smoothed.x, "states"), status=status)

    def blanked(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, np.inexact)
        return jnp.where(jnp.asarray(SPOILING)[status], np.nan, leaf) if inexact else leaf

    step = jnp.where(own, progress.step, -1)
    return Solution(jax.tree.map(blanked, smoothed), step, progress.points)


@functools.partial(jax.jit, static_argnums=(0, 1))
@broadcasting
def _in_jax(linear: _Linear, batch: tuple[int, ...], runs: Run) -> Solution:
    return first_order_only(meshes.automatic(functools.partial(_every_run, linear, batch), runs))


def _every_run(linear: _Linear, batch: tuple[int, ...], runs: Run) -> Solution:
    model, P0 = jax.tree.map(jnp.asarray, runs.model), runs.start.P0.astype(working_dtype())

    def one(parts: tuple[Array, ...]) -> Solution:
        return _solved(linear, Run(model, Start(parts[0], P0), *parts[1:]))[0]

    parts = _flat(jnp, batch, runs)
    if not batch:
        return one(loops.take(parts, jnp.int32(0)))
    found = lax.map(one, parts) if jax.default_backend() == "cpu" else jax.vmap(one)(parts)
    return _shaped(batch, found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(linear: _Linear, run: Run) -> tuple[Solution, Array]:
    """The solution, and how far the slopes in use are from the Jacobians, as at a kink."""
    smoothed, progress = smoothing.traced(linear, run)
    return _solution(run, smoothed, progress), progress.planes.used.slope - progress.tangent.slope


@functools.partial(_solved.defjvp, symbolic_zeros=True)
@broadcasting
def _derivative(linear: _Linear, primals: tuple[Run], tangents: tuple[Run]) -> Any:
    solution, kinks = found = _solved(linear, *primals)
    leaves, structure = jax.tree.flatten(primals[0])
    moving = {
        i: each
        for i, each in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def step(points: Array, moved: dict[int, Array]) -> tuple[Array, Any]:
        run = structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves))
        tangent = run.tangents(points)
        smoothed = linear(run.linear(points, tangent._replace(slope=tangent.slope + kinks)))
        z = jnp.hstack([smoothed.x, smoothed.d])
        return jnp.where(jnp.isnan(z), 0, z), smoothed._replace(outliers=None, status=None)

    scale = lax.stop_gradient(smoothing.Target.of(solution.smoothed).scale)
    scale = jnp.where(jnp.isfinite(scale), scale, 1)
    change = sensitivity.pushed(
        step, solution.points, scale, {i: leaves[i] for i in moving}, moving
    )
    still, no_kinks = zero_from_primal(found, symbolic_zeros=True)
    change = change._replace(outliers=still.smoothed.outliers, status=still.smoothed.status)
    points = jnp.hstack([change.x, change.d])
    return found, (still._replace(smoothed=change, points=points), no_kinks)
