"""ULISE for your own loop: a `Filter`, or `init` once and then `step` with each new sample.

`init` and `step` are pure, and the state is a pytree of fixed shape. So they fit in `lax.scan`, and
the state can be saved with `equinox.tree_serialise_leaves`.
"""

import functools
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
from jaxuise.engine.stepping import Choices, Given, Memory
from jaxuise.estimators import arguments, diagnosis, samples
from jaxuise.estimators.arguments import Start
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.running import Filter
from jaxuise.estimators.stages import screen_of
from jaxuise.estimators.updates import FullUpdate, State, Update
from jaxuise.model import unread, validation
from jaxuise.model.augment import Augmented, augment, in_numpy
from jaxuise.model.system import System

__all__ = ["Filter", "State", "Update", "init", "latest", "step"]


def init(system: System | Extension, *, x0: Any = None, P0: Any = None) -> State:
    """The state before y[0]. `x0` and `P0` are as for `ulise`."""
    if isinstance(system, Extension):
        return system._init(x0, P0)
    system, start = samples.opening(system, x0, P0)
    if validation.is_traced(system, start):
        return State(jnp.int32(0), jax.jit(_first_numbers)(system, start))
    numbers = _first_numbers(in_numpy(system), start).astype(working_dtype())
    return State(*jax.device_put((np.int32(0), numbers)))


@broadcasting
def _first_numbers(system: System, start: Start | None) -> Any:
    model = augment(system)
    layout, x0, P0 = model.started(start)
    options = Options(layout, "ulise", working_dtype())
    return stepping.begin(options, screen_of(system), model.matrices, x0, P0).packed()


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
    samples.require_state(state)
    if isinstance(system, Extension):
        return system._step(state, y, u, previous_u, full_cov)
    y, u, previous_u = sample = arguments.sample(system, y, u, previous_u)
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
    if Status(status)._spoils:
        samples.fail(system, state.step, sample, Status(status))
    if not diagnosis.warn_of_rounding(unread.filled_at(system, state.step, y), y):
        validation.warn(Status(status).message)
    return after, update


def _at(system: System, state: State, y: Any = None) -> tuple[Options, Augmented, Memory]:
    """The core's form of the system at the state's step, and of the state."""
    arguments.require_system(system)
    diagnosis.require_gaussian(system, samples.ESTIMATOR)
    model, numbers = augment(unread.filled_at(system, state.step, y)), state.numbers
    memory = samples.memory(
        numbers.astype(working_dtype()), model.matrices.sizes, screen_of(system)
    )
    return Options(model.layout, "ulise", working_dtype()), model, memory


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
    options, model, _ = _at(system, state, y)
    beyond = system.steps is not None and state.step >= system.steps
    faulty = jnp.maximum(model.status, worst((beyond, Status.BAD_DATA)))
    numbers = state.numbers.astype(working_dtype())
    given = Given(numbers, model.matrices, y, u, previous_u, state.step)
    advance = (
        stepping.advance
        if regular is None
        else functools.partial(stepping.attempt, regular=regular)
    )
    choices = Choices(options._replace(full_cov=full_cov), screen_of(system))
    (numbers, x, d, innovation, share), (status, outliers) = advance(choices, given, faulty)
    fields = x.value, x.std, d.value, d.std, state.step - 1, innovation, share, status, x.cov, d.cov
    update = Update(*fields) if outliers is None else FullUpdate.of(fields, outliers, None)
    return State(state.step + 1, numbers), update


@jax.jit
@broadcasting
def latest(
    system: System | Extension, state: State
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """d[k] and its standard deviation straight after y[k]. What needs y[k + 1] is NaN."""
    samples.require_state(state)
    if isinstance(system, Extension):
        return system._latest(state)
    options, model, memory = _at(system, state)
    d, begun = stepping.latest(options, memory, model.matrices), state.step > 0
    return jnp.where(begun, d.value, jnp.nan), jnp.where(begun, d.std, jnp.inf)
