"""The most probable trajectory of one run, by the Gauss-Newton method.

Each iteration linearises every step k at a point z[k], and hands the linear smoother

    x[k + 1] = A[k] x[k] + G[k] d[k] + (f(z[k]) - [A G][k] z[k]) + w[k]
    y[k]     = C[k] x[k] + H[k] d[k] + (h(z[k]) - [C H][k] z[k]) + v[k]

with the system's own priors, bounds and outliers. The points then move towards its estimate. Once
they have reached it, that estimate obeys f and h themselves, also where Q is singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, broadcasting, namespace
from jaxuise.core.linalg import diagonal, root
from jaxuise.core.precision import epsilon
from jaxuise.core.status import Status, worst
from jaxuise.estimators.arguments import Call, Start
from jaxuise.nonlinear import damping, pilot
from jaxuise.nonlinear.damping import Planes
from jaxuise.nonlinear.model import Model, Tangent

ITERATIONS = 200  # at most
# The largest move of an iteration, in standard deviations: at which it stops, and at which it does
# so if the moves no longer shrink, as at a kink.
_CONVERGED, _STALLED = 1e-5, 1e-3
_MOST_ROUNDING = 0.1  # that is excused beyond those

Points = Float[Array, "T n+p"]


class Run(NamedTuple):
    model: Model
    start: Start
    y: Float[Numbers, "T l"]
    u: Float[Numbers, "T m"]

    def tangents(self, points: Points) -> Tangent:
        """Of (f, h). What is not finite is zero where nothing depends on it."""
        steps, n = jnp.arange(len(points), dtype=np.int32), self.model.outline.n

        def one(k: Array, z: Array, u: Array, y: Array) -> Tangent:
            value, slope = Tangent.of(lambda z: self.model.both(k, z, u), z)
            unused = jnp.concatenate([jnp.full(n, k == len(points) - 1), jnp.isnan(y)])
            return Tangent(
                jnp.where(unused & ~jnp.isfinite(value), 0, value),
                jnp.where(unused[:, None] & ~jnp.isfinite(slope), 0, slope),
            )

        return jax.vmap(one)(steps, points, self.u, self.y)

    def wrapped(self, values: Float[Array, "T n+l"]) -> Float[Array, "T n+l"]:
        return self.model.wrapped(values, "states", "outputs")

    def linear(self, points: Points, tangent: Tangent) -> Call:
        """The offsets enter through a known input that is always 1.

        An angle is taken on the turn that is nearest to the next point, or to its reading. So the
        linear system has no angles.
        """
        model, (value, slope), n = self.model, tangent, self.model.outline.n
        near = jnp.hstack([jnp.roll(points[:, :n], -1, axis=0), jnp.nan_to_num(self.y)])
        value = value + jax.lax.stop_gradient(self.wrapped(value - near) - (value - near))
        offset = (value - tangent.change(points))[..., None]
        Q = model.outline.Q
        if model.substeps is not None:
            Q = jax.vmap(model.noise)(jnp.arange(len(points), dtype=np.int32), points, self.u)
            Q = Q.at[-1].set(jnp.nan_to_num(Q[-1], posinf=0, neginf=0))
        system = model.outline._with(
            **{"A": slope[:, :n, :n], "G": slope[:, :n, n:], "B": offset[:, :n], "Q": Q},
            **{"C": slope[:, n:, :n], "H": slope[:, n:, n:], "D": offset[:, n:]},
            controls=("offset",),
            angles=(),
        )
        apart = jnp.asarray(self.start.x0) - points[0, :n]
        x0 = self.start.x0 + jax.lax.stop_gradient(model.wrapped(apart, "states") - apart)
        return Call(system, self.y, jnp.ones_like(self.y[:, :1]), Start(x0, self.start.P0), None)


class Target(NamedTuple):
    """Where the points should go. Where that is undetermined it is NaN, with an infinite `std`."""

    z: Points
    std: Points

    @staticmethod
    def of(estimate: Any) -> "Target":
        pairs = (estimate.x, estimate.d), (estimate.x_std, estimate.d_std)
        return Target(*(namespace(pair).hstack(pair) for pair in pairs))

    @property
    def scale(self) -> Points:
        """The standard deviations, but no less than rounding."""
        dtype = self.z.dtype
        least = max(100 * epsilon(dtype), 1e-9) * abs(jnp.nan_to_num(self.z)).max(0)
        return self.std + least + np.finfo(dtype).tiny ** 0.5


class Progress(NamedTuple):
    points: Points
    tangent: Tangent
    planes: Planes
    posed: Int[Array, ""]  # how many linear problems
    error: Float[Array, ""]  # the largest move of the last iteration, in standard deviations
    status: Int[Array, ""]  # if it were to stop here
    step: Int[Array, ""]  # that the status is about
    going: Bool[Array, ""]


# From a linear call to its estimate, which has x, d, their deviations and a status.
Smoother = Callable[[Call], Any]


@jax.jit
@broadcasting
def begin(run: Run) -> tuple[Progress, Target]:
    """Every point is at the start. Its first move is to the pilot's, brought within the bounds."""
    (model, start, y, u), (n, l) = run, (run.model.outline.n, run.model.outline.l)
    first = jnp.concatenate([start.x0, model.first_input(jnp.asarray(start.x0), u[0])])
    points, zero = jnp.tile(first, (len(y), 1)), jnp.int32(0)
    blank = Tangent(*(jnp.zeros((len(y), n + l, *rest), y.dtype) for rest in ((), first.shape)))
    error, going = jnp.array(np.inf, y.dtype), jnp.bool_(True)
    wanted = jnp.clip(pilot.trajectory(model, start, first, y, u), *model.limits)
    progress = Progress(points, blank, Planes.of(blank), zero, error, zero, zero, going)
    return progress, Target(wanted, jnp.full_like(wanted, np.inf))


@jax.jit
@broadcasting
def advanced(run: Run, progress: Progress, target: Target) -> tuple[Progress, Call]:
    """With the points moved towards the target, and the linear problem at those."""
    n, std, opening = run.model.outline.n, target.scale, progress.posed == 0
    move = jnp.where(jnp.isnan(target.z), 0, target.z - progress.points)
    noise = jnp.broadcast_to(root(diagonal(run.model.outline.R)), run.y.shape)
    typical = _typical(std)  # a state that rests on a limit has no deviation of its own
    following = (
        jnp.roll(jnp.maximum(std, typical) + abs(move), -1, axis=0)[:, :n].at[-1].set(np.inf)
    )
    scale = jnp.hstack([following, jnp.where(jnp.isnan(run.y) | opening, np.inf, noise)])
    share, tangent, outside = damping.trusted(
        run.tangents, progress.points, progress.tangent, move, scale, run.wrapped
    )
    moved = share[:, None] * move
    points = run.model.wrapped(progress.points + moved, "states", "inputs")
    of_rows = jnp.concatenate([typical[:n], _typical(noise)])
    planes = progress.planes.towards(tangent, moved, of_rows[:, None] / typical, run.wrapped)

    # A plane that is held back must at least meet f and h at the point.
    gaps = abs(planes.used.value - tangent.value) / jnp.maximum(scale, of_rows)
    errors = jnp.maximum((abs(move) / std).max(1), gaps.max(1) / 10)
    error = jnp.where(opening, np.inf, errors.max())
    rounding = 100 * epsilon(points.dtype) * (abs(points) / std).max()
    small = error <= _STALLED + jnp.minimum(rounding, _MOST_ROUNDING)
    ended = (error <= _CONVERGED) | (small & (error >= progress.error)) | jnp.isnan(std).any()
    known = jnp.isfinite(run.u).all() & jnp.isfinite(run.start.x0).all()
    outside, sound = jnp.where(opening, ~tangent.finite, outside), known & tangent.finite.all()
    status = worst((~small, Status.NOT_CONVERGED), (~small & outside.any(), Status.BAD_FUNCTION))
    progress = Progress(
        points,
        tangent,
        planes,
        progress.posed + 1,
        error,
        status=jnp.where(known, status, np.int32(Status.BAD_DATA)),
        step=jnp.where(outside.any(), outside.argmax(), errors.argmax()).astype(np.int32),
        going=sound & ~ended & (progress.posed < ITERATIONS),
    )
    return progress, run.linear(points, planes.used)


def _typical(std: Float[Array, "T size"]) -> Float[Array, " size"]:
    """The geometric mean of those that are finite."""
    finite = jnp.isfinite(std)
    logarithms = jnp.log(jnp.where(finite, std, 1)).sum(0)
    return jnp.exp(logarithms / jnp.maximum(finite.sum(0), 1))


def on_the_host(smoother: Smoother, run: Run) -> tuple[Any, Progress]:
    """In Python, so that the linear smoother gets concrete matrices. There may be no estimate."""
    (progress, target), estimate = begin(run), None
    while True:
        progress, call = advanced(run, progress, target)
        if not progress.going:
            return estimate, progress
        estimate = jax.device_get(smoother(call))
        target = Target.of(estimate)


def traced(smoother: Smoother, run: Run) -> tuple[Any, Progress]:
    def iterate(state: tuple[Any, Progress, Target]) -> tuple[Any, Progress, Target]:
        progress, call = advanced(run, *state[1:])
        estimate = loops.cond(progress.going, smoother, lambda _: state[0], call)
        return estimate, progress, Target.of(estimate)

    start = begin(run)
    blank = loops.zeros(jax.eval_shape(lambda: smoother(advanced(run, *start)[1])))
    return loops.while_loop(lambda state: state[1].going, iterate, (blank, *start))[:2]
