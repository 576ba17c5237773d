"""Turn what a user passes into arrays of the right shape, or say what is wrong with it.

Shapes are always checked. Values are checked when they are concrete; traced ones are checked again
inside the estimators, into `status`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from jaxuise.core.precision import covariance_slack, singular_below, working_dtype
from jaxuise.errors import JaxuiseError, ModelError

Numbers = Array | np.ndarray


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def numbers(name: str, value: Any, error: type[JaxuiseError] = ModelError) -> Numbers:
    """A real floating array. JAX arrays stay where they are; masked entries become NaN."""
    try:
        if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and is_traced(value)):
            array = jnp.asarray(value)
        else:
            array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        if not np.issubdtype(array.dtype, np.complexfloating):
            if isinstance(array, jax.Array):
                return array.astype(working_dtype())
            if array.dtype.kind in "mM":
                raise TypeError("it holds dates or durations")
            return np.ma.filled(array.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as cause:
        raise error(
            f"{name} is not a rectangular array of numbers ({cause}). "
            "Give rows of equal length, with a number in every place."
        ) from None
    raise error(f"{name} is complex. Write the system with real numbers.")


def on_device(array: Numbers) -> Float[Array, "..."]:
    """The array as JAX holds it, in the precision of the x64 setting."""
    if isinstance(array, jax.Array):
        return array
    with np.errstate(over="ignore"):
        return jax.device_put(array.astype(working_dtype(), copy=False))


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
        array = array.reshape(1, 1)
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


def covariance(name: str, value: Any, size: int, per: str, *, definite: bool = False) -> Numbers:
    """A covariance from a scalar, a diagonal, a matrix or one matrix a step."""
    array = numbers(name, value)
    if array.ndim > 3 or array.shape[-2:] not in ((), (size,), (size, size)):
        raise ModelError(
            f"{name} has shape {array.shape}, but there are {size} {per}s. Give a scalar, a "
            f"diagonal of length {size}, or a ({size}, {size}) matrix."
        )
    require_finite(name, array)
    if array.ndim < 2:
        array = array.reshape(1, -1) * np.eye(size, dtype=array.dtype)
    require_covariance(name, array, definite=definite)
    return array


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


def names(role: str, given: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if given is None:
        return default_names(letter, count)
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
