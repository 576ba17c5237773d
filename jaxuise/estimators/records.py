"""A record, or a list of them, as one array with the signals in the system's order."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxuise.errors import DataError
from jaxuise.model import labels, tables, validation
from jaxuise.model.labels import Axis
from jaxuise.model.validation import Numbers

KINDS = {
    "states": "state",
    "inputs": "unknown input",
    "controls": "known input",
    "outputs": "output",
}


class Record(NamedTuple):
    values: Float[Numbers, "*batch T signals"]
    index: Any  # pandas' labels of the rows, or None  # pyright: ignore[reportIncompatibleMethodOverride]


def record(name: str, value: Any, axis: Axis, *, strict: bool | None = None) -> Record:
    """From (..., T, signals), from (T,) for a single signal, or from anything with labels.

    Args:
        strict: Whether to refuse labels other than the names, which is the rule for a DataFrame.
    """
    strict = tables.is_a(value, "pandas", "DataFrame") if strict is None else strict
    array, index = labels.vectors(name, value, axis, DataError, row=False, strict=strict)
    count = len(axis.names)
    if array.ndim == 1 and count == 1:
        array = validation.reshaped(array, (-1, 1))
    if array.ndim < 2 or array.shape[-1] != count:
        hint = " It looks transposed." if array.ndim == 2 and len(array) == count else ""
        raise DataError(
            f"{name} has shape {array.shape}, but the system has {count} {KINDS[axis.role]}"
            f"{'' if count == 1 else 's'}. Give (T, {count}), or (runs, T, {count}) for a batch."
            + hint
        )
    return Record(array, index)


def listed(name: str, value: Any, axis: Axis, *, flat: bool = False) -> list[Record] | None:
    """The records of a list. None if it is no list, or is one record written as a list of rows.

    Args:
        flat: Whether equally long 1-D arrays are records of the only signal, and not rows that are
            too wide.
    """
    if not tables.is_list(value) or not value:
        return None
    shape = _shape(value[0], axis)
    if len(shape) == 1 and len(axis.names) == 1 and shape != (1,):
        if (
            not (flat or tables.is_series(value[0]))
            and len({_shape(one, axis) for one in value}) == 1
        ):
            return None
    elif len(shape) != 2:
        return None
    axis = axis.following(value[0])
    found = [record(f"{name}[{i}]", one, axis, strict=False) for i, one in enumerate(value)]
    for i, (values, _) in enumerate(found):
        if values.ndim != 2:
            raise DataError(f"{name}[{i}] has shape {values.shape}. Give a list of single records.")
    return found


def _shape(value: Any, axis: Axis) -> tuple[int, ...]:
    """Of a list's item, judged by its first entries."""
    if tables.is_list(value):
        return (len(value), *_shape(value[0], axis)) if value else (0,)
    found = tables.table(value, axis.names, row=None)
    if found is None or not found.labels:
        return np.shape(value)
    return (*np.shape(found.column(0)), len(axis.names))


def padded(records: list[Numbers], filler: float) -> Float[Numbers, "runs T signals"]:
    """One batch, in which the short records end in `filler`."""
    xp: Any = jnp if validation.is_traced(records) else np
    steps = max(map(len, records))
    return xp.stack(
        [
            one
            if len(one) == steps
            else xp.pad(one, ((0, steps - len(one)), (0, 0)), constant_values=filler)
            for one in records
        ]
    )
