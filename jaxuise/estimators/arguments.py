"""Records and starts as users pass them, checked against the system."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.errors import DataError, EstimationWarning, ModelError, suggestion
from jaxuise.model import unread, validation
from jaxuise.model.system import System, time_axes
from jaxuise.model.validation import Numbers

_ROUNDING = 0.1  # the share of a sensor's noise above which float32's spacing draws a warning


class Start(NamedTuple):
    x0: Float[Numbers, "*batch n"]
    P0: Float[Numbers, "n n"]


class Call(NamedTuple):
    """The arguments of an estimator. What was given concrete is still concrete."""

    system: System
    y: Float[Numbers, "*#batch T l"]
    u: Float[Numbers, "*#batch T m"]
    start: Start | None
    rows: Any  # the pandas index of y, or None


class Sample(NamedTuple):
    """The arguments of an online step. Their shapes are checked, and their values are not."""

    y: Float[Numbers, " l"]
    u: Float[Numbers, " m"] | None
    previous_u: Float[Numbers, " m"] | None


def call(system: System, y: Any, u: Any, x0: Any, P0: Any) -> Call:
    """Check all but the values of y, which would cost a pass over the record."""
    require_system(system)
    rows = y.index if is_table(y) else None
    y = signals("y", y, system.outputs, "output")
    require_steps(system, "y", y)
    u = controls(system, u, y.shape[-2], "y")
    first = start(system, x0, P0)
    batch_shape(y=y.shape[:-2], u=u.shape[:-2], x0=first.x0.shape[:-1] if first else ())
    return Call(unread.filled(system, y), y, u, first, rows)


def opening(system: System, x0: Any, P0: Any) -> tuple[System, Start | None]:
    """The arguments of `online.init`."""
    require_system(system)
    first = start(system, x0, P0)
    if first is not None and first.x0.ndim > 1:
        raise ModelError(f"x0 has shape {first.x0.shape}. Give one, and use jax.vmap for many.")
    return unread.filled(system), first


def sample(system: System, y: Any, u: Any, previous_u: Any) -> Sample:
    if not isinstance(system, System):
        require_system(system)
    if y is None:
        raise DataError("y is None. For a step without a measurement, give NaN for each output.")
    if u is None and previous_u is None and system.controls:
        raise DataError("u is missing, but the system has B or D. Pass u, or previous_u.")
    return Sample(
        _row("y", y, system.outputs, "output"),
        None if u is None else _row("u", u, system.controls, "known input"),
        None
        if previous_u is None
        else _row("previous_u", previous_u, system.controls, "known input"),
    )


def _row(name: str, value: Any, names: tuple[str, ...], role: str) -> Numbers:
    array, size = validation.numbers(name, value, DataError), len(names)
    if array.shape != (size,) and (array.shape, size) != ((), 1):
        raise DataError(
            f"{name} has shape {array.shape}, but the system has {size} {role}s. Give one sample, "
            f"of shape ({size},)."
        )
    return array.reshape(size)


def require_system(system: Any) -> None:
    if not isinstance(system, System):
        raise ModelError(
            f"The first argument must be a System, but is of type {type(system).__name__}. Build "
            "one with System(A=..., C=..., Q=..., R=...) or System.from_control."
        )
    # Equinox and JAX rebuild a System without its constructor.
    n, m, p, l = system.n, system.m, system.p, system.l
    shapes = {"A": (n, n), "B": (n, m), "C": (l, n), "D": (l, m), "G": (n, p), "H": (l, p)}
    for name, shape in (shapes | {"Q": (n, n), "R": (l, l)}).items():
        matrix = getattr(system, name)
        if matrix.ndim > 3 or matrix.shape[-2:] != shape:
            raise ModelError(
                f"{name} has shape {matrix.shape}, but must be {shape}, with time first if it "
                "varies. Change a System with replace, and map a stack of them with jax.vmap."
            )


def is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _columns(name: str, table: Any, names: tuple[str, ...], letter: str) -> np.ndarray:
    """A DataFrame's columns by name. Signals that were never named go by position."""
    if table.ndim == 2:
        found = [str(column) for column in table.columns]
        unnamed = names == validation.default_names(letter, len(names))
        if not (unnamed and len(found) == len(names) and not set(found) & set(names)):
            for wanted in names:
                if wanted not in found:
                    raise DataError(f"{name} has no column {wanted!r}. {suggestion(wanted, found)}")
                if found.count(wanted) > 1:
                    raise DataError(f"{name} has two columns named {wanted!r}. Drop one.")
            table = table.iloc[:, [found.index(wanted) for wanted in names]]
    kinds = table.dtypes if table.ndim == 2 else [table.dtype]
    for signal, kind in zip(names, kinds, strict=False):
        if kind.kind in "mMc":
            raise DataError(f"The column of {name} for {signal!r} holds {kind}, not real numbers.")
    try:
        return table.astype("Float64").to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as cause:
        raise DataError(
            f"{name} holds something that is not a number ({cause}). Use NaN for missing values."
        ) from None


def signals(name: str, value: Any, names: tuple[str, ...], role: str) -> Numbers:
    """A record of shape (..., T, signals), from that or from (T,) for a single signal."""
    value = _columns(name, value, names, name) if is_table(value) else value
    array, count = validation.numbers(name, value, DataError), len(names)
    if array.ndim == 1 and count == 1:
        array = array[:, None]
    if array.ndim < 2 or array.shape[-1] != count:
        hint = " It looks transposed." if array.ndim == 2 and len(array) == count else ""
        raise DataError(
            f"{name} has shape {array.shape}, but the system has {count} {role}"
            f"{'' if count == 1 else 's'}. Give (T, {count}), or (runs, T, {count}) for a batch."
            + hint
        )
    return array


def require_steps(system: System, name: str, array: Numbers) -> None:
    steps = array.shape[-2]
    if array.size == 0 and 0 in array.shape[:-1]:
        raise DataError(f"{name} has shape {array.shape}, so it is empty. Give at least one row.")
    for matrix, length in time_axes(system).items():
        if length != steps:
            raise DataError(
                f"{matrix} has a time axis of {length} steps, but {name} has {steps} rows. Give "
                f"{matrix} one entry for every row."
            )


def controls(system: System, u: Any, steps: int, beside: str) -> Numbers:
    if u is None:
        if system.m:
            raise DataError(
                f"u is missing, but the system has B or D, for {system.m} known input"
                f"{'s' * (system.m > 1)}. Pass u with shape ({steps}, {system.m})."
            )
        return np.zeros((steps, 0))
    if system.m == 0 and np.size(u):
        raise DataError("u is given, but the system has no B or D. Add them, or leave u out.")
    array = signals("u", u, system.controls, "known input")
    if array.shape[-2] != steps:
        raise DataError(
            f"u has {array.shape[-2]} rows, but {beside} has {steps}. Give one row of u for each."
        )
    validation.require_finite("u", array, DataError)
    return array


def initial_state(system: System, x0: Any) -> Numbers:
    array = np.zeros(system.n) if x0 is None else validation.numbers("x0", x0)
    if array.ndim == 0 and system.n == 1:
        array = array.reshape(1)
    if array.shape[-1:] != (system.n,):
        raise ModelError(
            f"x0 has shape {array.shape}, but the system has {system.n} states. Give "
            f"({system.n},), or (runs, {system.n}) for a batch."
        )
    validation.require_finite("x0", array)
    return array


def start_covariance(system: System, P0: Any) -> Numbers:
    array = validation.covariance("P0", P0, system.n, "state")
    if array.ndim == 3:
        raise ModelError(f"P0 has shape {array.shape}. Give one matrix, or use jax.vmap for many.")
    return array


def start(system: System, x0: Any, P0: Any) -> Start | None:
    """None if nothing is known of x[0]."""
    if P0 is None:
        if x0 is not None:
            raise ModelError(
                "x0 is given without P0. Give its covariance too (P0=0 if it is exact), or leave "
                "both out if nothing is known of the start."
            )
        return None
    return Start(initial_state(system, x0), start_covariance(system, P0))


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise DataError(
            f"The batch axes disagree: {found}. Give each the same runs, or none."
        ) from None


def warn_of_rounding(system: System, y: Numbers) -> None:
    if working_dtype() != np.float32 or validation.is_traced(y, system.R):
        return
    values = np.asarray(y).reshape(-1, system.l)
    values = values[:: max(len(values) // 4096, 1)]
    spacing = epsilon(np.float32) * np.abs(values).max(0, where=np.isfinite(values), initial=0)
    variances = np.diagonal(np.asarray(system.R), axis1=-2, axis2=-1).reshape(-1, system.l)
    with np.errstate(all="ignore"):
        share = spacing / np.sqrt(variances.min(0))
    if (worst := int(np.argmax(share))) >= 0 and share[worst] > _ROUNDING:
        warnings.warn(
            f"float32 rounds {system.outputs[worst]!r} to steps of about {spacing[worst]:.2g}, "
            f"which is {share[worst]:.2g} times its noise. Call "
            'jax.config.update("jax_enable_x64", True) first, or subtract an offset from y.',
            EstimationWarning,
            stacklevel=4,
        )
