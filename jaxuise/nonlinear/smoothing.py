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
from jaxuise.core.arrays import broadcasting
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
    y: Float[Array, "T l"]
    u: Float[Array, "T m"]

    def tangents(self, points: Points) -> Tangent:
        """Of (f, h). What is not finite is zero where nothing depends on it."""
        steps, n = jnp.arange(len(points), dtype=np.int32), self.model.outline.n

        def one(k: Array, z: Array, u: Array, y: Array) -> Tangent:
            def both(z: Array) -> Array:
                return jnp.concatenate([self.model.motion(k, z, u), self.model.sensors(z, u)])

            value, slope = Tangent.of(both, z)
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
        apart = self.start.x0 - points[0, :n]
        x0 = self.start.x0 + jax.lax.stop_gradient(model.wrapped(apart, "states") - apart)
        return Call(system, self.y, jnp.ones_like(self.y[:, :1]), Start(x0, self.start.P0), None)


class Progress(NamedTuple):
    points: Points
    tangent: Tangent
    planes: Planes
    count: Int[Array, ""]
    error: Float[Array, ""]  # the largest move of the last iteration, in standard deviations
    status: Int[Array, ""]  # if it were to stop here
    step: Int[Array, ""]  # that the status is about
    going: Bool[Array, ""]


# From a linear call to its estimate, which has x, d, their deviations and a status.
Smoother = Callable[[Call], Any]


@jax.jit
@broadcasting
def begin(run: Run) -> tuple[Progress, Call]:
    """At the pilot's trajectory, brought within the bounds and to where f and h are finite."""
    model, x0 = run.model, run.start.x0
    wanted = jnp.clip(pilot.trajectory(*run), *model.limits)
    first = jnp.concatenate([x0, model.first_input(x0, run.u[0])])
    first = jnp.broadcast_to(first, wanted.shape)
    blank = loops.zeros(jax.eval_shape(run.tangents, first))
    move, anywhere = wanted - first, jnp.full_like(blank.value, np.inf)
    share, tangent, _ = damping.trusted(run.tangents, first, blank, move, anywhere, run.wrapped)
    points = first + share[:, None] * move
    sound, known = tangent.finite, jnp.isfinite(run.u).all() & jnp.isfinite(x0).all()
    progress = Progress(
        points,
        tangent,
        Planes.of(tangent),
        count=jnp.int32(0),
        error=jnp.array(np.inf, points.dtype),
        status=worst((~known, Status.BAD_DATA), (known & ~sound.all(), Status.BAD_FUNCTION)),
        step=sound.argmin().astype(np.int32),
        going=known & sound.all(),
    )
    return progress, run.linear(points, tangent)


def deviations(estimate: Any) -> Points:
    """Those of z, but no less than rounding. They are infinite where it is undetermined."""
    z, std = jnp.hstack([estimate.x, estimate.d]), jnp.hstack([estimate.x_std, estimate.d_std])
    least = max(100 * epsilon(z.dtype), 1e-9) * abs(jnp.nan_to_num(z)).max(0)
    return std + least + np.finfo(z.dtype).tiny ** 0.5


@jax.jit
@broadcasting
def advanced(run: Run, progress: Progress, estimate: Any) -> tuple[Progress, Call]:
    """After the linear smoother has given this estimate."""
    (points, tangent, *_), n = progress, run.model.outline.n
    z, std = jnp.hstack([estimate.x, estimate.d]), deviations(estimate)
    move = jnp.where(jnp.isnan(z), 0, z - points)  # what is undetermined stays where it is
    noise = jnp.broadcast_to(root(diagonal(run.model.outline.R)), run.y.shape)
    following = jnp.roll((std + abs(move))[:, :n], -1, axis=0).at[-1].set(np.inf)
    scale = jnp.hstack([following, jnp.where(jnp.isnan(run.y), np.inf, noise)])
    share, tangent, outside = damping.trusted(
        run.tangents, points, tangent, move, scale, run.wrapped
    )
    moved, typical = share[:, None] * move, _typical(std)
    points = run.model.wrapped(points + moved, "states", "inputs")
    of_rows = jnp.concatenate([typical[:n], _typical(noise)])
    planes = progress.planes.towards(tangent, moved, of_rows[:, None] / typical, run.wrapped)

    # A plane that is held back must at least meet f and h at the point.
    gaps = abs(planes.used.value - tangent.value) / jnp.maximum(scale, of_rows)
    errors = jnp.maximum((abs(move) / std).max(1), gaps.max(1) / 10)
    error, rounding = errors.max(), 100 * epsilon(z.dtype) * (abs(points) / std).max()
    small = error <= _STALLED + jnp.minimum(rounding, _MOST_ROUNDING)
    ended = (error <= _CONVERGED) | (small & (error >= progress.error))
    count, broken = progress.count + 1, jnp.isnan(std).any()
    status = jnp.where(outside.any(), np.int32(Status.BAD_FUNCTION), np.int32(Status.NOT_CONVERGED))
    progress = Progress(
        points,
        tangent,
        planes,
        count,
        error,
        status=jnp.where(small | broken, 0, status),
        step=jnp.where(outside.any(), outside.argmax(), errors.argmax()).astype(np.int32),
        going=~ended & ~broken & (count < ITERATIONS),
    )
    return progress, run.linear(points, planes.used)


def _typical(std: Float[Array, "T size"]) -> Float[Array, " size"]:
    """The geometric mean of those that are finite."""
    finite = jnp.isfinite(std)
    logarithms = jnp.log(jnp.where(finite, std, 1)).sum(0)
    return jnp.exp(logarithms / jnp.maximum(finite.sum(0), 1))


def on_the_host(smoother: Smoother, run: Run) -> tuple[Any, Progress]:
    """In Python, so that the linear smoother gets concrete matrices. There may be no estimate."""
    (progress, call), estimate = begin(run), None
    while progress.going:
        estimate = smoother(call)
        progress, call = advanced(run, progress, estimate)
    return estimate, progress


def traced(smoother: Smoother, run: Run) -> tuple[Any, Progress]:
    def iterate(state: tuple[Any, Progress, Call]) -> tuple[Any, Progress, Call]:
        estimate = smoother(state[2])
        return estimate, *advanced(run, state[1], estimate)

    progress, call = begin(run)
    blank = loops.zeros(jax.eval_shape(smoother, call))
    return loops.while_loop(lambda state: state[1].going, iterate, (blank, progress, call))[:2]
