"""A step of the filter, repeated until its tangents hold at the inputs that it finds.

An input without a prior cannot be predicted, so the first pass is linearised at its last estimate,
which may be far off. The next linearises f at the d[k - 1] that was found, and h at (x[k], d[k]).

A random walk begins just as unknown. If it enters nonlinearly, the first steps are repeated too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core import loops
from jaxuise.core.arrays import constant
from jaxuise.core.linalg import dot, pick, root
from jaxuise.core.precision import epsilon
from jaxuise.core.problem import Options
from jaxuise.core.status import Status
from jaxuise.engine.beliefs import Found
from jaxuise.nonlinear import damping
from jaxuise.nonlinear.model import Model, Point, Tangent
from jaxuise.nonlinear.step import Carry, Pass, Step

_PASSES = 16  # at most
_OPENING = 16  # steps, in which a random walk is still being found
_SETTLED, _TOLERATED = 1e-5, 0.1  # the error of a tangent, in standard deviations


def settled(step: Step, carry: Carry) -> tuple[Carry, Found]:
    z = pick(carry.point, step.entries, -1)
    opens = bool(step.options.layout.unknown_start) and not step.model.affine_in_d
    if step.model.affine or not (step.free or opens):
        return step.once(carry, z, None)[:2]

    @jax.jit  # traced once, for its shapes and for the loop
    def again(count: Array, before: Point, now: Point) -> tuple[Any, ...]:
        made = step.once(carry, before, (count > 0, now))
        return count + 1, *_reviewed(step, made), made.carry, made.found

    def going(state: tuple[Any, ...]) -> Bool[Array, ""]:
        return (state[0] < passes) & (state[3] > _SETTLED)

    passes = jnp.where((step.sample.k < _OPENING) | (step.free > 0), _PASSES, 1)
    start = jnp.int32(0), z, z, jnp.array(np.inf, z.dtype)
    start += loops.zeros(jax.eval_shape(again, *start[:3])[4:])
    *_, error, after, found = _while(step.options, going, lambda state: again(*state[:3]), start)
    unsettled = (error > _TOLERATED) & (found.status == 0) & (step.free > 0)
    status = jnp.where(unsettled, np.int32(Status.NOT_CONVERGED), found.status)
    return after, found._replace(status=status)


def _reviewed(step: Step, made: Pass) -> tuple[Point, Point, Float[Array, ""]]:
    """The points for another pass, and how far off the tangents are at what this one found."""
    x, d, n = made.found.x, made.found.d, step.n
    assert x is not None and d is not None
    point = pick(made.carry.point, step.entries, -1)
    back = jnp.where(step.unknown & ~d.undetermined, d.value - made.before[n:], 0)
    # A walk's d[k - 1] is not estimated again, but is near its d[k].
    walks = np.isin(step.entries[n:], step.options.layout.unknown_start)
    back = jnp.where(walks & (step.sample.k < _OPENING), point[n:] - made.before[n:], back)
    back, ahead = jnp.pad(jnp.where(step.first, 0, back), (n, 0)), step.apart(point, made.now)
    x_std = jnp.where(x.undetermined, np.inf, root(x.variances))
    before, of_f = _moved(step.model, step.motion, made.before, made.motion, back, x_std, "states")
    now, of_h = _moved(
        step.model, step.sensors, made.now, made.sensors, ahead, step.y_std, "outputs"
    )
    return before, now, jnp.where(made.found.status == 0, jnp.maximum(of_f, of_h), 0)


def _moved(
    model: Model, g: Any, z: Point, tangent: Tangent, move: Point, std: Array, role: str
) -> tuple[Point, Float[Array, ""]]:
    """z after the share of the move that is trusted, and the tangent's error after all of it."""

    def wrapped(values: Array) -> Array:
        return model.wrapped(values, role)

    terms = abs(tangent.value) + dot((abs(z) + abs(move))[None], abs(tangent.slope).T)[0]
    rounding = 8 * epsilon(z.dtype) * terms + np.finfo(z.dtype).tiny
    off = wrapped(g(z + move).value - tangent.value - tangent.change(move))
    error = (abs(off) - rounding) / (std + rounding)
    error = constant(jnp.where(jnp.isnan(error), np.inf, error).max())
    share = loops.cond(
        error > 1,
        lambda: damping.trusted(g, z, tangent, move, std + rounding, wrapped).share,
        lambda: jnp.ones_like(error),
    )
    return z + share * move, error


def _while(options: Options, going: Any, step: Any, state: Any) -> Any:
    """A loop of at most `_PASSES` turns, which has a reverse derivative where one is wanted."""
    if not options.differentiable:
        return loops.while_loop(going, step, state)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def turn(_: Array, state: Any) -> Any:
        return loops.cond(going(state), step, lambda same: same, state)

    return loops.repeat(_PASSES, turn, state)
