"""NaN in a time-varying R: the variance of a reading that was never made."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.errors import DataError
from jaxuise.model import validation
from jaxuise.model.system import System, at_step
from jaxuise.model.validation import Numbers, is_traced


def unread(system: System) -> Bool[Numbers, "T l"] | None:
    """Where R gives no variance. None if it is known to give them all."""
    if system.R.ndim < 3:
        return None
    if is_traced(system.R):
        return jnp.isnan(jnp.diagonal(system.R, axis1=1, axis2=2))
    found = np.isnan(np.diagonal(np.asarray(system.R), axis1=1, axis2=2))
    return found if found.any() else None


def filled(system: System, y: Float[Numbers, "*batch T l"] | None = None) -> System:
    """The system with a harmless variance for each reading that `y` lacks, or for all without it.

    A reading that has no variance raises. If it is traced its NaN stays in R, to become a status.
    """
    where = unread(system)
    if where is None:
        return system
    if y is not None:
        xp: Any = jnp if is_traced(y) else np
        lacking = xp.isnan(xp.asarray(y)).reshape(-1, *where.shape).all(0)
        if not is_traced(where, lacking) and (where & ~lacking).any():
            raise _no_variance(system, *np.argwhere(where & ~lacking)[0])
        where = where & lacking
    return _with_R(system, validation.with_variances(system.R, where))


def filled_at(system: System, step: Any, y: Float[Numbers, " l"] | None = None) -> System:
    """The system at one step, filled for that step's sample."""
    now = at_step(system, step)
    if system.R.ndim < 3:
        return now
    xp: Any = jnp if is_traced(now.R, y) else np
    where = xp.isnan(xp.diagonal(xp.asarray(now.R)))
    if y is not None:
        lacking = xp.isnan(xp.asarray(y))
        if xp is np and (where & ~lacking).any():
            raise _no_variance(system, int(step), np.argmax(where & ~lacking))
        where = where & lacking
    return _with_R(now, validation.with_variances(xp.asarray(now.R)[None], where[None])[0])


def emptied(system: System, original: System) -> System:
    """The opposite of `filled`: R is NaN again where the original's was."""
    if unread(original) is None:
        return system
    return _with_R(system, np.where(np.isnan(np.asarray(original.R)), np.nan, np.asarray(system.R)))


def _with_R(system: System, R: Numbers) -> System:
    return eqx.tree_at(lambda old: old.R, system, validation.on_device(R))


def _no_variance(system: System, step: Any, sensor: Any) -> DataError:
    return DataError(
        f"{validation.entry('R', (step, sensor, sensor))} is NaN, but y has a reading of "
        f"{system.outputs[sensor]!r} at step {step}. Give its variance, or make that NaN too."
    )
