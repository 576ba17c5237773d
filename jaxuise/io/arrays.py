"""Tables from the variables of .npz and .mat files."""

from typing import Any

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.columns import Column, Header, Request, Table
from jaxuise.io.variables import require_readable


def array_table(variables: dict[str, Any], request: Request, outputs: int) -> Table:
    """A column is a vector with its name, a field of a struct, or a column of `y` or `u`."""
    found = _unpacked(variables)
    header = Header(list(found))
    for key, names in (("y", request.signals[:outputs]), ("u", request.signals[outputs:])):
        if key in found and names and not any(map(header.matches, names)):
            found |= zip(names, _matrix(key, found.pop(key), len(names)).T, strict=True)
    header, values = Header(list(found)), list(found.values())
    if not all(map(header.matches, request.signals)):
        for name, value in found.items():
            require_readable(name, value)
    signals, time = (
        [Column(header.names[i], _vector(header.names[i], values[i])) for i in places]
        for places in header.locate(request)
    )
    lengths = {column.name: len(column.cells) for column in signals + time}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        shown = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise DataError(f"The variables need one positive length, but {shown} rows.")
    return Table(signals, time, np.arange(len(signals[0].cells)) + 1)


def _unpacked(variables: dict[str, Any]) -> dict[str, Any]:
    """With a struct's fields beside the variables. A name that two share keeps its struct's."""
    found = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        fields = value if isinstance(value, dict) else {}
        found |= {(name, field): item for field, item in fields.items()} or {("", name): value}
    fields = [field for _, field in found]
    return {
        f"{owner}.{field}" if owner and fields.count(field) > 1 else field: value
        for (owner, field), value in found.items()
    }


def _matrix(name: str, value: Any, columns: int) -> np.ndarray:
    require_readable(name, value)
    array: np.ndarray = value if isinstance(value, np.ndarray) else np.empty(0)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or columns not in array.shape:
        raise DataError(
            f"{name} has shape {array.shape}. Give it a row for each step, and {columns} columns."
        )
    return array if array.shape[-1] == columns else array.T


def _vector(name: str, value: Any) -> list[str] | np.ndarray:
    require_readable(name, value)
    if isinstance(value, list) and all(isinstance(cell, str) for cell in value):
        return value
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufUSMm":
        raise DataError(f"{name} does not hold real numbers. Save it as a plain vector.")
    if sum(size > 1 for size in value.shape) > 1:
        raise DataError(f"{name} has shape {value.shape}. Save one vector for each signal.")
    if value.dtype.kind == "m":
        return value.ravel() / np.timedelta64(1, "s")
    return value.ravel().astype(str).tolist() if value.dtype.kind in "USM" else value.ravel()
