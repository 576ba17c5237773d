"""Turn what a user passes into arrays of the right shape, or say what is wrong with it.

Shapes are always checked. Values are checked when they are concrete; traced ones are checked again
inside the estimators, into `status`. What is concrete is handled in NumPy, so it compiles nothing,
and stays concrete inside `jit`.
"""

import collections
import datetime
import inspect
import itertools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from jaxuise.core.precision import covariance_slack, singular_below, working_dtype
from jaxuise.errors import EstimationWarning, JaxuiseError, ModelError

Numbers = Array | np.ndarray

LISTS = (list, tuple, collections.deque)
LETTERS = {"states": "x", "inputs": "d", "controls": "u", "outputs": "y"}


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def warn(message: str) -> None:
    """An EstimationWarning that points at the user's call, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxuise.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


def kinds_within(items: Sequence[Any]) -> set[type]:
    """The types in nested lists, found a level at a time."""
    found: set[type] = set()
    while items:
        kinds = set(map(type, items))
        found |= kinds
        nested = (item for item in items if type(item) in LISTS)
        items = list(itertools.chain.from_iterable(nested)) if kinds.intersection(LISTS) else []
    return found


def numbers(name: str, value: Any, error: type[JaxuiseError] = ModelError) -> Numbers:
    """A real floating array. JAX arrays stay where they are; masked entries become NaN."""
    if isinstance(value, jax.Array) and value.dtype == working_dtype() and not value.weak_type:
        return value
    try:
        array = _array(value)
        if array.dtype.kind not in "cmM":
            if is_traced(array):
                return array.astype(working_dtype())
            if array.dtype == object and (pandas := sys.modules.get("pandas")):
                array = np.ma.masked_where(pandas.isna(array), array).filled(np.nan)
            return np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as cause:
        raise error(
            f"{name} is not a rectangular array of numbers ({cause}). "
            "Give rows of equal length, with a number in every place."
        ) from None
    if array.dtype.kind == "c":
        raise error(f"{name} is complex. Write the system with real numbers.")
    raise error(f"{name} holds {array.dtype}, not real numbers. Give times as numbers of seconds.")


def _array(value: Any) -> Numbers:
    if isinstance(value, Tracer | np.ma.MaskedArray):
        return value  # pyright: ignore[reportReturnType]
    if isinstance(value, datetime.timedelta):
        return np.asarray(value, "timedelta64[us]")
    if isinstance(value, LISTS):
        kinds = kinds_within(value)
        if any(issubclass(kind, Tracer | np.ma.MaskedArray) for kind in kinds):
            parts = [_array(item) for item in value]
            if all(part.dtype.kind != "c" for part in parts):
                parts = [numbers("an entry", part) for part in parts]
            if is_traced(parts):
                return jnp.stack([jnp.asarray(part) for part in parts])
            return np.stack(parts)
    return np.asarray(value)


def reshaped(array: Numbers, shape: tuple[int, ...]) -> Numbers:
    return (array if is_traced(array) else np.asarray(array)).reshape(shape)


def on_device(array: Numbers) -> Float[Array, "..."]:
    """The array as JAX holds it, in the precision of the x64 setting."""
    if isinstance(array, jax.Array):
        return array
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(array, working_dtype()))


def entry(name: str, index: Sequence[int]) -> str:
    """How an entry is named in messages: Q[0,1]."""
    return f"{name}[{','.join(str(int(i)) for i in index)}]" if len(index) else name


def require_finite(name: str, array: Numbers, error: type[JaxuiseError] = ModelError) -> None:
    if is_traced(array):
        return
    values = np.asarray(array)
    bad = ~(np.abs(values) <= np.finfo(working_dtype()).max)
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        raise error(
            f"{entry(name, index)} is {values[index]}, which is not finite in "
            f"{working_dtype().name}. Replace it with a finite number."
        )


def matrix(name: str, value: Any) -> Numbers:
    """A system matrix: 2-D, or 3-D with time first. A scalar is a 1 x 1 matrix."""
    array = numbers(name, value)
    if array.ndim == 0:
        array = reshaped(array, (1, 1))
    if array.ndim not in (2, 3):
        raise ModelError(
            f"{name} has shape {array.shape}, but a system matrix is 2-D, or 3-D with time first. "
            "Write one row as [[a, b]] and one column as [[a], [b]]."
        )
    require_finite(name, array)
    return array


def require_shape(name: str, array: Numbers, shape: tuple[int, int], why: str) -> None:
    if array.shape[-2:] != shape:
        hint = " It looks transposed." if array.shape[-2:] == shape[::-1] else ""
        raise ModelError(f"{name} has shape {array.shape}, but must be {shape}: {why}.{hint}")


def covariance(
    name: str, value: Any, size: int, per: str, *, definite: bool = False, steps: bool = False
) -> Numbers:
    """A covariance from a scalar, a diagonal or a matrix; with `steps`, also one for each step."""
    array = numbers(name, value)
    if steps and size == 1 and array.ndim == 1 and len(array) > 1:
        array = reshaped(array, (-1, 1))
    diagonals = steps and array.ndim == 2 and array.shape[1] == size and len(array) not in (1, size)
    if not diagonals and (
        array.ndim > 2 + steps or array.shape[-2:] not in ((), (size,), (size, size))
    ):
        other = f"Or for each step, time first: (T, {size}) or (T, {size}, {size})."
        raise ModelError(
            f"{name} has shape {array.shape}, but there are {size} {per}s. Give a scalar, a "
            f"diagonal of length {size}, or a ({size}, {size}) matrix. "
            + (other if steps else "Use jax.vmap for many.")
        )
    if definite and array.ndim < 3 and not (diagonals or is_traced(array)):
        _require_variances(name, np.asarray(array))
    if array.ndim < 2:
        require_finite(name, array)
    if array.ndim < 2 or diagonals:
        array = diagonal(array, size)
    checked = array
    if definite and array.ndim == 3 and not is_traced(array):
        unread = np.isnan(np.diagonal(np.asarray(array), axis1=1, axis2=2))
        checked = with_variances(array, unread) if unread.any() else array
    require_finite(name, checked)
    require_covariance(name, checked, definite=definite)
    return array


def _require_variances(name: str, array: np.ndarray) -> None:
    if np.isnan(array).any():
        raise ModelError(
            f"{entry(name, np.argwhere(np.isnan(array))[0])} is nan, which is not finite. Replace "
            "it with a finite number: for a reading that is missing, any variance will do. Only an "
            f"{name} with a time axis may hold NaN."
        )


def diagonal(variances: Numbers, size: int) -> Numbers:
    """The matrix of one variance or of `size`, or a matrix for each row of them."""
    xp: Any = jnp if is_traced(variances) else np
    shape = (len(variances), 1, size) if variances.ndim == 2 else (1, -1)
    eye = np.eye(size, dtype=bool)
    return xp.where(eye[None] if variances.ndim == 2 else eye, reshaped(variances, shape), 0)


def with_variances(R: Float[Numbers, "T l l"], where: Bool[Numbers, "T l"]) -> Numbers:
    """R, in which the chosen readings are independent and have their sensor's largest variance."""
    xp: Any = jnp if is_traced(R, where) else np
    R = xp.asarray(R)
    variances = xp.diagonal(R, axis1=1, axis2=2)
    largest = xp.where(variances > 0, variances, 0).max(0)
    stand_in = xp.diag(xp.where(largest > 0, largest, 1))[None]
    return xp.where(where[:, :, None] | where[:, None, :], stand_in, R)


def require_covariance(name: str, array: Numbers, *, definite: bool = False) -> None:
    """Symmetry and definiteness, judged on correlations so that units do not matter."""
    if is_traced(array) or array.size == 0:
        return
    dtype = working_dtype()
    values = np.asarray(array, np.float64)
    variances = np.diagonal(values, axis1=-2, axis2=-1)
    kind = "positive definite" if definite else "positive semidefinite"
    noiseless = "Give every sensor a noise of its own, however small, or drop a duplicated sensor."

    def at(index: Sequence[int]) -> str:
        return f" at step {index[0]}" if values.ndim == 3 else ""

    bad = variances < (np.finfo(dtype).tiny if definite else 0)
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        found = f"{entry(name, (*index, index[-1]))} is {variances[index]:g}"
        if variances[index] < 0:
            raise ModelError(f"{name} is not {kind}{at(index)}: {found}. Make each variance >= 0.")
        raise ModelError(f"{name} is singular{at(index)}: {found}. {noiseless}")

    deviations = np.sqrt(variances)
    scale = deviations[..., :, None] * deviations[..., None, :]
    mirrored = np.swapaxes(values, -1, -2)
    bad = np.abs(values - mirrored) > covariance_slack(dtype) * scale
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        other = (*index[:-2], index[-1], index[-2])
        raise ModelError(
            f"{name} is not symmetric{at(index)}: {entry(name, index)} is {values[index]:g} and "
            f"{entry(name, other)} is {values[other]:g}. Make the two equal."
        )

    correlations = np.where(scale > 0, values / np.where(scale > 0, scale, 1), np.sign(values))
    lowest = np.atleast_1d(np.linalg.eigvalsh(correlations)[..., 0])
    step = int(np.argmin(lowest))
    if lowest[step] < -covariance_slack(dtype):
        raise ModelError(
            f"{name} is not {kind}{at([step])}: it is indefinite, as its correlation matrix has "
            f"the eigenvalue {lowest[step]:.3g}. Reduce the entries off the diagonal."
        )
    if definite and lowest[step] <= singular_below(dtype):
        raise ModelError(
            f"{name} is singular{at([step])}: some sensors' noises are perfectly correlated. "
            f"{noiseless}"
        )


def positive(name: str, value: Any, *, or_zero: bool = False) -> Numbers:
    array = numbers(name, value)
    require_finite(name, array)
    if not is_traced(array):
        values = np.asarray(array)
        bad = values < 0 if or_zero else values <= 0
        if bad.any():
            index = tuple(np.argwhere(bad)[0])
            bound = "zero or positive" if or_zero else "positive"
            raise ModelError(f"{entry(name, index)} is {values[index]:g}, but must be {bound}.")
    return array


def default_names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{i + 1}" for i in range(count))


def names(role: str, given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if given is None:
        return default_names(LETTERS[role], count)
    try:
        found = (given,) if isinstance(given, str) else tuple(given)
    except TypeError:
        raise ModelError(f"{role} must be a list of names, but is {given!r}.") from None
    if not all(isinstance(name, str) and name for name in found):
        raise ModelError(f"{role} must be a list of non-empty strings, but is {list(found)}.")
    if len(found) != count:
        raise ModelError(
            f"{role} has {len(found)} names, but the matrices have {count} {role}. Name each once."
        )
    require_distinct(role, found)
    return tuple(map(str, found))


def require_distinct(role: str, found: Sequence[str]) -> None:
    seen: set[str] = set()
    for name in found:
        if name in seen:
            raise ModelError(f"The name {name!r} is used twice among the {role}. Rename one.")
        seen.add(name)
