"""ULISE for your own loop: `init` once, then `step` with each new sample.

Both are pure, and the state is a pytree of fixed shape. So they fit in `lax.scan`, and the state
can be saved with `equinox.tree_serialise_leaves`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from jaxuise.core.arrays import broadcasting
from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Options
from jaxuise.core.status import Status, worst
from jaxuise.engine import stepping
from jaxuise.engine.stepping import Given, Memory
from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import arguments, diagnosis
from jaxuise.estimators.arguments import Start
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.updates import State, Update
from jaxuise.model import findings, unread, validation
from jaxuise.model.augment import Augmented, augment, in_numpy
from jaxuise.model.system import System, time_axes

__all__ = ["State", "Update", "init", "latest", "step"]


def init(system: System | Extension, *, x0: Any = None, P0: Any = None) -> State:
    """The state before y[0]. `x0` and `P0` are as for `ulise`."""
    if isinstance(system, Extension):
        return system._init(x0, P0)
    system, start = arguments.opening(system, x0, P0)
    if not validation.is_traced(system):
        if cause := findings.rank_failure(system):
            raise ModelError(cause)
        diagnosis.diverges(system, "ulise", Status.OK)
        diagnosis.warn_of_rank(system)
    if validation.is_traced(system, start):
        return State(jnp.int32(0), jax.jit(_first_numbers)(system, start))
    numbers = _first_numbers(in_numpy(system), start).astype(working_dtype())
    return State(*jax.device_put((np.int32(0), numbers)))


@broadcasting
def _first_numbers(system: System, start: Start | None) -> Any:
    model = augment(system)
    layout, x0, P0 = model.started(start)
    return stepping.begin(
        Options(layout, "ulise", working_dtype()), model.matrices, x0, P0
    ).packed()


def step(
    system: System | Extension,
    state: State,
    y: Any,
    u: Any = None,
    *,
    previous_u: Any = None,
    full_cov: bool = False,
) -> tuple[State, Update]:
    """Take in the sample y[k], in which NaN marks a missing entry.

    Args:
        system: The system at time k, so its A, B, G and Q lead on to x[k + 1]. It may be another
            one at every step. If it has a time axis, row `state.step` is used.
        u: The known input u[k].
        previous_u: u[k - 1], in place of the `u` of the step before. A controller that chooses u[k]
            from this step's estimate leaves `u` out, which needs D = 0, and passes it here next.

    With concrete arguments a bad sample or model raises, and `state` is still good to go on from.
    Under `jit` it sets `status`, and makes this estimate and all later ones NaN.
    """
    _require_state(state)
    if isinstance(system, Extension):
        return system._step(state, y, u, previous_u, full_cov)
    y, u, previous_u = arguments.sample(system, y, u, previous_u)
    operands = system, state, y, u, previous_u, full_cov
    if validation.is_traced(state.numbers, y):
        return _step(*operands, None)
    # Two programs, as the implicit step is seldom needed, and would slow every call of one.
    after, update = _step(*operands, True)
    if isinstance(update.status, Tracer):
        return _step(*operands, None)
    if (status := update.status.item()) == stepping.DECLINED:
        after, update = _step(*operands, False)
        status = update.status.item()
    if not status:
        return after, update
    if not Status(status)._spoils:
        if not diagnosis.warn_of_rounding(unread.filled_at(system, state.step, y), y):
            validation.warn(Status(status).message)
        return after, update
    if system.steps is not None and state.step >= system.steps:
        raise DataError(
            f"This is step {state.step}, but {next(iter(time_axes(system)))} has a time axis of "
            f"{system.steps} steps. Pass a system that has this step's matrices."
        )
    diagnosis.require_measurements(np.asarray(y), gaps=True)
    for name, value in (("u", u), ("previous_u", previous_u)):
        if value is not None:
            validation.require_finite(name, value.squeeze(), DataError)
    if status == Status.BAD_DATA and system.m:
        raise DataError(
            "A known input is missing. Pass u or, if D = 0, pass it as previous_u a step later."
        )
    diagnosis.fail(unread.filled_at(system, state.step, y), Status(status))


def _require_state(state: Any) -> None:
    if not isinstance(state, State):
        raise ModelError("The state was not made by init. Call init with this system.")


def _at(system: System, state: State, y: Any = None) -> tuple[Options, Augmented]:
    """The core's form of the system at the state's step."""
    arguments.require_system(system)
    system = unread.filled_at(system, state.step, y)
    model = augment(system)
    size = sum(map(math.prod, Memory.shapes(model.matrices.sizes)))
    if state.numbers.shape != (size,):
        raise ModelError(
            "The state was not made by init for a system of these sizes and priors. Call init with "
            "this system."
        )
    return Options(model.layout, "ulise", working_dtype()), model


@functools.partial(jax.jit, static_argnums=(5, 6))
@broadcasting
def _step(
    system: System,
    state: State,
    y: Any,
    u: Any,
    previous_u: Any,
    full_cov: bool,
    regular: bool | None,
) -> tuple[State, Update]:
    y, u, previous_u = jax.tree.map(lambda part: part.astype(working_dtype()), (y, u, previous_u))
    options, model = _at(system, state, y)
    beyond = system.steps is not None and state.step >= system.steps
    faulty = jnp.maximum(model.status, worst((beyond, Status.BAD_DATA)))
    given = Given(
        state.numbers.astype(working_dtype()), model.matrices, y, u, previous_u, state.step
    )
    advance = (
        stepping.advance
        if regular is None
        else functools.partial(stepping.attempt, regular=regular)
    )
    stepped, status = advance(options._replace(full_cov=full_cov), given, faulty)
    numbers, x, d, innovation, log_likelihood = stepped
    return State(state.step + 1, numbers), Update(
        x.value,
        x.std,
        d.value,
        d.std,
        state.step - 1,
        innovation,
        log_likelihood,
        status,
        x.cov,
        d.cov,
    )


@jax.jit
@broadcasting
def latest(
    system: System | Extension, state: State
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """d[k] and its standard deviation straight after y[k]. What needs y[k + 1] is NaN."""
    _require_state(state)
    if isinstance(system, Extension):
        return system._latest(state)
    options, model = _at(system, state)
    d, begun = stepping.latest(options, state.numbers, model.matrices), state.step > 0
    return jnp.where(begun, d.value[0, 0], jnp.nan), jnp.where(begun, d.std[0, 0], jnp.inf)
