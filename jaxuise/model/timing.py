"""The sample time: in seconds if it is a duration, and out of an optimiser's reach."""

import datetime
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxuise.errors import ModelError
from jaxuise.model import validation
from jaxuise.model.export import exportable

Step = float | Float[Array, "*steps"]


@exportable
class SampleTime(NamedTuple):
    """dt as leaves of a pytree, so that a new value compiles nothing and systems can be stacked.

    An optimiser moves leaves along their gradient, and shrinks them by weight decay. Neither
    changes `length / unit`, which has no gradient. The derivative with respect to dt goes to
    `tangent`, whose value is never used.
    """

    length: Step
    unit: Step
    tangent: Step

    @staticmethod
    def of(dt: Any) -> "SampleTime":
        array = validation.positive("dt", seconds(dt))
        if array.ndim > 1:
            raise ModelError(f"dt has shape {array.shape}. Give one number, or one for each step.")
        if array.ndim == 0 and not validation.is_traced(array):
            return SampleTime(float(array), 1.0, float(array))  # a float keeps its digits
        length = validation.on_device(array)
        return SampleTime(length, validation.on_device(np.ones(array.shape)), length)

    @property
    def value(self) -> Step:
        length, unit, tangent = self
        if validation.is_traced(self):
            fixed = lax.stop_gradient(length / jnp.where(unit == 0, 1, unit))
            return fixed + (tangent - lax.stop_gradient(tangent))
        if not isinstance(unit, float | np.floating | np.ndarray | jax.Array):
            return length  # a tree of something else, such as shapes or flags
        unit = np.asarray(unit)
        if ((unit == 1) | (unit == 0)).all():  # zero in a gradient
            return length
        ratio = np.asarray(length) / unit
        return validation.on_device(ratio) if ratio.ndim else float(ratio)


def seconds(dt: Any) -> Any:
    """Durations as numbers of seconds. Anything else is left as it is."""
    if validation.is_traced(dt):
        return dt
    if hasattr(dt, "freqstr"):  # the frequency of a pandas index
        try:
            return dt.nanos / 1e9
        except ValueError:
            raise ModelError(f"dt is {dt}, of no fixed length. Give a number of seconds.") from None
    try:
        array = np.asanyarray(dt)
    except ValueError:
        return dt
    first = array.flat[0] if array.size and array.dtype == object else None
    if array.dtype.kind == "m":
        if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
            raise ModelError(
                f"dt is a {array.dtype}, of no fixed length. Give a number of seconds."
            )
        array = np.asarray(array / np.timedelta64(1, "s"))
    elif hasattr(first, "total_seconds"):
        array = np.vectorize(_total_seconds, otypes=[float])(array)
    elif isinstance(dt, str) and dt[-1:].isalpha():
        raise ModelError(f"dt is the text {dt!r}. Give a number of seconds, or a duration.")
    else:
        return dt
    if array.ndim == 1 and np.isnan(array[0]):
        raise ModelError(
            "dt[0] is missing, as after times.diff(). Entry k is the time from row k to row k + 1, "
            "so use times.diff().shift(-1).ffill()."
        )
    return array


def _total_seconds(duration: Any) -> float:
    is_duration = isinstance(duration, datetime.timedelta)
    return duration / datetime.timedelta(seconds=1) if is_duration else np.nan


def times(dt: Step, steps: int, dtype: Any) -> Float[np.ndarray, " steps"]:
    """The time of each row, the same whether or not dt has passed through `jit` as a `dtype`."""
    if np.ndim(dt):
        return np.concatenate([[0], np.cumsum(np.asarray(dt, np.float64)[:-1])])
    return (_meant(float(dt)) if dtype == np.float32 else float(dt)) * np.arange(steps)


def _meant(dt: float) -> float:
    """The shortest decimal step, or rate, that float32 cannot tell from dt."""
    rounded = np.float32(dt)
    near = float(rounded)
    for digits in range(9):
        for candidate in (float(f"{near:.{digits}e}"), 1 / float(f"{1 / near:.{digits}e}")):
            if np.float32(candidate) == rounded:
                return candidate
    return near
