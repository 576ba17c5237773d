"""Outliers and angles for a whole record, by a causal pass before the ordinary estimator.

That pass unwraps the angles and finds each reading's extra variance. What is left is an ordinary
system, with an R that varies with time, and with known pushes that keep its angles near zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxuise.core.arrays import Numbers, broadcasting, namespace
from jaxuise.core.results import Results
from jaxuise.core.status import Status
from jaxuise.core.units import natural_units
from jaxuise.engine import screening
from jaxuise.engine.screening import Screen
from jaxuise.estimators import dispatch, foresight, meshes, sifting
from jaxuise.estimators.arguments import Call
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.stages import screen_of
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.priors import HeavyTailed
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced

_AGILE = 10  # a heavy-tailed input's size while angles are unwrapped, in units of the noise


def estimate(request: Request, call: Call, missing: bool | None) -> tuple[Results, Array]:
    """As `dispatch.estimate`, for a causal estimator."""
    system, screen = call.system, screen_of(call.system)
    if not screen.needed:
        results, status = dispatch.estimate(request, call, missing)
        return wrapped(system, results), status
    call, missing = _whole(call), _has_gaps(call, missing)
    notes, outliers = sifting.screened(call, screen, missing)
    plain = _ordinary(call, screen, notes.y, notes.shift)
    plain = plain._replace(system=plain.system._with(outliers=()))
    if outliers is None:
        results, status = dispatch.estimate(request, plain, missing)
    else:
        results, status = _run_by_run(request, plain, notes.extra, missing)
        results = results._replace(outliers=jax.device_put(outliers))
    return wrapped(system, results), status


def unwrapped(call: Call, missing: bool | None) -> Call:
    """The same problem without angles. Its results are to be `wrapped`."""
    system, screen = call.system, screen_of(call.system)
    if not screen.angles:
        return call
    call = _whole(call)
    unbounded = tuple(i for i in screen.turning if system.states[i] not in system.bounds)
    screen = screen._replace(turning=unbounded)
    fixed = _without_derivatives(call._replace(system=_agile(system), rows=None))
    notes, _ = sifting.screened(fixed, screen, _has_gaps(call, missing))
    y = call.y if is_traced(call.y, notes) else np.asarray(call.y)
    return _ordinary(call, screen, y + notes.turns, notes.shift)


def wrapped(system: System, results: Results) -> Results:
    """With the states that are angles in (-π, π]."""
    screen, x = screen_of(system), results.x
    if x is None or not screen.turning:
        return results
    if is_traced(x.value):
        return results._replace(x=x._replace(value=screening.wrapped(screen, x.value)))
    value = jax.device_put(screening.wrapped(screen, np.asarray(x.value)))
    return results._replace(x=x._replace(value=value))


def _whole(call: Call) -> Call:
    y, u, start = meshes.replicated((call.y, call.u, call.start))
    return call._replace(y=y, u=u, start=start)


def _has_gaps(call: Call, missing: bool | None) -> bool:
    return foresight.gaps(call.y, missing, strict=not is_traced(call[:4])) != "none"


def _without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@broadcasting
def _agile(system: System) -> System:
    """A filter would lag behind a blow or a jump, and slip a turn, if it took them as quiet."""
    heavy = {i: prior for i, prior in enumerate(system.priors) if isinstance(prior, HeavyTailed)}
    if not heavy:
        return system
    bare = system._with(priors=(None,) * system.p)
    matrices = augment(bare if is_traced(bare) else in_numpy(bare)).matrices
    sizes = _AGILE * natural_units(matrices).s[system.n :] * matrices.R[..., 0, 0].min() ** 0.5
    xp: Any = jnp if is_traced(system) else np
    return system.with_priors(
        {i: type(old)(xp.maximum(old.scale, sizes[i])) for i, old in heavy.items()}
    )


def _ordinary(call: Call, screen: Screen, y: Numbers, shift: Numbers) -> Call:
    """With these readings, and the shifts as further known inputs."""
    system, states = call.system._with(angles=()), list(screen.turning)
    if not (screen.angles and states):
        return call._replace(system=system, y=y)

    def widened(array: Numbers, columns: Numbers) -> Numbers:
        xp: Any = jnp if is_traced(array, columns) else np
        rows = np.broadcast_shapes(array.shape[:-1], columns.shape[:-1])
        parts = (xp.broadcast_to(part, (*rows, part.shape[-1])) for part in (array, columns))
        return xp.concatenate(list(parts), axis=-1)

    system = system._with(
        B=widened(system.B, np.eye(system.n, dtype=system.B.dtype)[:, states]),
        D=widened(system.D, np.zeros((system.l, len(states)), system.D.dtype)),
        controls=(*system.controls, *(f"turns of {system.states[i]}" for i in states)),
    )
    pushes = namespace(shift).roll(shift[..., np.array(states)], -1, axis=-2)
    return call._replace(system=system, y=y, u=widened(call.u, pushes))


def _run_by_run(
    request: Request, call: Call, extra: Float[Numbers, "*batch T l"], missing: bool
) -> tuple[Results, Array]:
    """Each run has an R of its own."""
    batch, parts = sifting.flattened(call)

    @broadcasting
    def one(parts: Any) -> tuple[Results, Array]:
        y, u, x0, extra = parts
        R = call.system.R if is_traced(extra) else np.asarray(call.system.R)
        system = call.system._with(R=R + extra[..., None] * np.eye(y.shape[1], dtype=extra.dtype))
        start = call.start and call.start._replace(x0=x0)
        return dispatch.estimate(request, Call(system, y, u, start, None), missing)

    results, status = sifting.for_each(one, batch, (*parts, extra.reshape(parts[0].shape)))
    if batch:
        xp = namespace(status)
        graver = xp.where(status == Status.IMPRECISE.value, 0, status).max()
        status = xp.where(graver > 0, graver, status.max())
    return (results, status) if is_traced(status) else jax.device_put((results, status))
