"""The one door: every entry point has its records and its start checked here."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import records
from jaxuise.estimators.records import Record
from jaxuise.model import labels, rows, tables, unread, validation
from jaxuise.model.labels import Matrix
from jaxuise.model.system import LAST_STEP, System, axis, time_axes
from jaxuise.model.validation import Numbers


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


def call(system: System, y: Any, u: Any, x0: Any, P0: Any, *, flat: bool = False) -> Call:
    """Check all but the values of y, which would cost a pass over the record.

    Short records of a list end in a gap. `flat` is as for `records.listed`.
    """
    require_system(system)
    outputs = axis(system, "outputs")
    if several := records.listed("y", y, outputs, flat=flat):
        y, index = records.padded([one.values for one in several], np.nan), None
        require_steps(system, "y", y)
        for i, one in enumerate(several):
            rows.check(f"y[{i}]", one.index, system)
        u = _controls_of_several(system, u, several, flat)
    else:
        _check_name("y", y, system.outputs, system)
        y, index = record = records.record("y", y, outputs)
        require_steps(system, "y", y)
        rows.check("y", index, system)
        u = controls(system, u, "y", record)
    first = start(system, x0, P0)
    batch_shape(y=y.shape[:-2], u=u.shape[:-2], x0=first.x0.shape[:-1] if first else ())
    return Call(unread.filled(system, y), y, u, first, index)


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
        _row("y", y, system, "outputs"),
        None if u is None else _row("u", u, system, "controls"),
        None if previous_u is None else _row("previous_u", previous_u, system, "controls"),
    )


def _row(name: str, value: Any, system: System, role: str) -> Numbers:
    size = len(getattr(system, role))
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.shape == (size,):
        return value
    array, _ = labels.vectors(name, value, axis(system, role), DataError)
    one_row = array.shape == (1, size) and tables.table(value) is not None
    if not (array.shape == (size,) or (array.shape, size) == ((), 1) or one_row):
        raise DataError(
            f"{name} has shape {array.shape}, but the system has {size} {records.KINDS[role]}s. "
            f"Give one sample, of shape ({size},)."
        )
    return array if array.ndim == 1 else validation.reshaped(array, (size,))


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


def _check_name(name: str, value: Any, own: tuple[str, ...], system: System) -> None:
    """A lone column is taken whatever it is called, but another signal's name is suspect."""
    label = getattr(value, "name", None)
    if len(own) == 1 and isinstance(label, str) and label != own[0]:
        for role in ("outputs", "controls"):
            if label in getattr(system, role):
                validation.warn(
                    f"{name} is named {label!r}, like one of the system's {role}, but is taken as "
                    f"{own[0]!r}. Check the order of the arguments, or rename it."
                )


def require_steps(system: System, name: str, array: Numbers) -> None:
    steps = array.shape[-2]
    if array.size == 0 and 0 in array.shape[:-1]:
        raise DataError(f"{name} has shape {array.shape}, so it is empty. Give at least one row.")
    lengths = time_axes(system)
    if wrong := [part for part, length in lengths.items() if length != steps]:
        part = "dt" if "dt" in wrong else wrong[0]  # discretize hands dt's axis on to A
        raise DataError(
            f"{part} has a time axis of {lengths[part]} steps, but {name} has {steps} rows. Give "
            f"{part} one entry for every row."
            + (LAST_STEP if (part, lengths[part]) == ("dt", steps - 1) else "")
        )


def inputs(system: System, d: Any, name: str = "d") -> Record:
    """The true unknown inputs of a simulation."""
    own = axis(system, "inputs")
    if several := records.listed(name, d, own):
        record = Record(labels.stacked(name, [one.values for one in several], 0, DataError), None)
    else:
        record = records.record(name, d, own)
    require_steps(system, name, record.values)
    rows.check(name, record.index, system)
    return record


def controls(system: System, u: Any, beside: str, record: Record) -> Numbers:
    """The known inputs, with a row for each of the record's."""
    steps, own = record.values.shape[-2], axis(system, "controls")
    if u is None:
        if system.m:
            raise DataError(
                f"u is missing, but the system has B or D, for {system.m} known input"
                f"{'s' * (system.m > 1)}. Pass u with shape ({steps}, {system.m})."
            )
        return np.zeros((steps, 0))
    if system.m == 0 and np.size(u):
        raise DataError("u is given, but the system has no B or D. Add them, or leave u out.")
    _check_name("u", u, system.controls, system)
    if several := records.listed("u", u, own):
        return labels.stacked(
            "u", [_paired("u", one, beside, record) for one in several], 0, DataError
        )
    given = records.record("u", u, own)
    if record.index is None:
        rows.check("u", given.index, system)
    return _paired("u", given, beside, record)


def _paired(name: str, given: Record, beside: str, record: Record) -> Numbers:
    count, steps = given.values.shape[-2], record.values.shape[-2]
    if count != steps:
        raise DataError(
            f"{name} has {count} rows, but {beside} has {steps}. Give one row of u for each."
        )
    validation.require_finite(name, given.values, DataError)
    return rows.aligned(name, given.values, given.index, beside, record.index)


def _controls_of_several(system: System, u: Any, ys: list[Record], flat: bool) -> Numbers:
    unequal = len({len(y.values) for y in ys}) > 1
    us = records.listed("u", u, axis(system, "controls"), flat=flat) if system.m else None
    if us and len(us) == len(ys):
        pairs = enumerate(zip(us, ys, strict=True))
        return records.padded([_paired(f"u[{i}]", u, f"y[{i}]", y) for i, (u, y) in pairs], 0)
    if us and (unequal or 1 not in (len(us), len(ys))):
        raise DataError(f"y holds {len(ys)} records and u holds {len(us)}. Give a u for each.")
    if unequal and u is not None and system.m:
        raise DataError("The records differ in length, so u must be a list with a u for each.")
    return controls(system, u, "y", max(ys, key=lambda y: len(y.values)))


def initial_state(system: System, x0: Any) -> Numbers:
    if x0 is None:
        return np.zeros(system.n)
    array, _ = labels.vectors("x0", x0, axis(system, "states"), ModelError)
    if array.ndim == 0 and system.n == 1:
        array = validation.reshaped(array, (1,))
    if array.shape[-1:] != (system.n,):
        raise ModelError(
            f"x0 has shape {array.shape}, but the system has {system.n} states. Give "
            f"({system.n},), or (runs, {system.n}) for a batch."
        )
    validation.require_finite("x0", array)
    return array


def start_covariance(system: System, P0: Any) -> Numbers:
    return labels.covariance(Matrix.of("P0", P0), axis(system, "states"), steps=False)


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
