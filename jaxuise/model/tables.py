"""Read the labels off whatever carries them, without importing the library that made it.

That is a frame of pandas, polars or Arrow, a pandas Series, an xarray object, a dictionary, a named
tuple or a structured array.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuise.model.validation import LISTS, kinds_within


class Table(NamedTuple):
    """Labelled columns. A single row has a number in place of each."""

    labels: Sequence[Any]
    column: Callable[[int], Any]  # by position, so that only what is needed is converted
    ordered: bool = True  # False for a dictionary, whose keys JAX sorts


def is_a(value: Any, library: str, kind: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, getattr(module, kind))


def is_list(value: Any) -> bool:
    return isinstance(value, LISTS) and not hasattr(value, "_fields")


def is_labelled_list(value: Any) -> bool:
    """Whether a list, at any depth, holds something that may have labels."""
    if not is_list(value) or not value:
        return False
    marks = ("keys", "_fields", "columns", "dims", "collect")
    return any(
        issubclass(kind, np.void) or any(hasattr(kind, mark) for mark in marks)
        for kind in kinds_within(value)
    ) or (isinstance(value[0], np.ndarray) and value[0].dtype.names is not None)


def is_series(value: Any) -> bool:
    """One labelled axis, which may be time or the signals."""
    return is_a(value, "pandas", "Series") or (
        is_a(value, "xarray", "DataArray") and value.ndim == 1
    )


def table(value: Any, names: Sequence[str] = (), *, row: bool | None = True) -> Table | None:
    """The value's columns, or None if they have no labels.

    Args:
        names: The signals that are looked for.
        row: Whether a series is one row, and not one signal over time. None: as its labels suggest.
    """
    if isinstance(value, np.ndarray | np.void):
        fields = value.dtype.names
        return Table(fields, lambda i: value[fields[i]]) if fields else None
    if is_series(value):
        labels = index(value)
        if row is None and labels is not None:
            row = len(names) > 1 or (
                labels.dtype.kind == "O" and any(map(labels.__contains__, names))
            )
        entries = np.asarray(value)
        return Table(list(labels), entries.__getitem__) if row and labels is not None else None
    if is_a(value, "pandas", "DataFrame"):
        return Table(list(value.columns), lambda i: value.iloc[:, i])
    if is_a(value, "xarray", "DataArray"):
        return _along_signals(value, names)
    if is_a(value, "xarray", "Dataset"):
        value = value.transpose(..., _time(value)) if value.dims else value
    if isinstance(value, Mapping):
        return Table(list(value), list(value.values()).__getitem__, ordered=False)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return Table(getattr(value, "_fields"), value.__getitem__)  # noqa: B009
    frame: Any = value
    if is_a(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    for attribute in ("column_names", "columns"):
        if hasattr(frame, attribute):
            labels = list(getattr(frame, attribute))
            return Table(labels, lambda i, labels=labels: frame[labels[i]])
    return None


def index(value: Any) -> Any:
    """The pandas index of a frame's rows or of a series, or None."""
    if is_a(value, "pandas", "DataFrame") or is_a(value, "pandas", "Series"):
        return value.index
    if is_a(value, "xarray", "DataArray") and value.ndim:
        return value.indexes.get(_time(value) if value.ndim > 1 else value.dims[0])
    return None


def matrix_labels(value: Any) -> tuple[Any, Any, Any]:
    """A DataArray with any time axis first, and the labels of its last two axes."""
    if (clock := _clock(value)) is not None:
        value = value.transpose(clock, ...)
    return value.to_numpy(), *(value.indexes.get(dim) for dim in value.dims[-2:])


def _clock(value: Any) -> Any:
    """The dimension of an xarray object that is plainly time, or None."""
    for dim in value.dims:
        if str(dim).casefold() in ("t", "time", "step") or value[dim].dtype.kind in "mM":
            return dim
    return None


def _time(value: Any) -> Any:
    """Without a clock, the last dimension but the signals', as for a plain array."""
    if (clock := _clock(value)) is not None:
        return clock
    dims = list(value.dims)
    return dims[-2] if is_a(value, "xarray", "DataArray") else dims[-1]


def _along_signals(array: Any, names: Sequence[str]) -> Table | None:
    worded = [dim for dim in array.dims if array[dim].dtype.kind in "OUT"]
    matching = [dim for dim in worded if set(names) & set(array[dim].to_numpy())]
    if not matching and array.shape[-1:] == (len(names),):
        matching = [dim for dim in worded if dim == array.dims[-1]]
    elif not matching:
        matching = [dim for dim in worded if array.sizes[dim] == len(names)]
    if not matching:
        return None
    dim, clock = matching[-1], _clock(array)
    array = array.transpose(dim, ...) if clock in (None, dim) else array.transpose(dim, ..., clock)
    return Table(array[dim].to_numpy().tolist(), array.__getitem__)
