"""Channels from the variables of .npz and .mat files, as people and Simulink save them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.channels import Channel, as_column, channel_table
from jaxuise.io.columns import Column, Header, Table, position
from jaxuise.io.messages import option
from jaxuise.io.request import Request
from jaxuise.io.variables import require_readable

_MOST_COLUMNS = 4096


def array_table(variables: dict[str, Any], request: Request) -> Table:
    """A signal is a vector with its name, a matrix's column, or the next column of `y` or `u`."""
    found = list(_channels(variables, ""))
    header = Header([name for channel in found for name in channel.names])
    roles = {
        ("y", "yout"): request.signals[: request.outputs],
        ("u",): request.signals[request.outputs :],
    }
    for keys, names in roles.items():
        if names and not any(header.matches(n) or position(n) is not None for n in names):
            found = _in_order(found, keys, [str(name) for name in names])

    columns = [part for channel in found for part in _columns(channel)]
    channels = columns + found  # so that positions count the columns of a matrix
    header = Header([name for channel in channels for name in channel.names])
    if not all(header.matches(name) or position(name) is not None for name in request.signals):
        for channel in found:
            require_readable(channel.names[0], channel.values())
    scalars = [(channel.names[0], channel.values()) for channel in found]
    settings = [
        f"{name}\t{float(value.item())}"
        for name, value in scalars
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf"
    ]
    return channel_table(channels, request, settings)


def _channel(names: list[str], group: str, value: Any, time: Column | None = None) -> Channel:
    return Channel(names, group, lambda: value, (lambda: time) if time else None)


def _channels(struct: dict[str, Any], group: str) -> Iterator[Channel]:
    """Each field goes by its own name, and by its whole path."""
    signals = struct.get("signals")
    signals = [signals] if isinstance(signals, dict) else signals
    if isinstance(signals, list) and all(type(s) is dict and "values" in s for s in signals):
        yield from _logged(struct, signals, group)
        return
    for name, value in struct.items():
        path = f"{group}.{name}" if group else name
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict) and value:
            yield from _channels(value, path)
        else:
            yield _channel([name, path], group, value)


def _logged(struct: dict[str, Any], signals: list[dict[str, Any]], path: str) -> Iterator[Channel]:
    """Simulink's Structure With Time. A signal goes by its label, or else by the variable's."""
    time = as_column("time", struct.get("time", []), "s")
    group, name = path, path.rpartition(".")[2]
    if len(time.cells):
        yield _channel(["time", f"{path}.time"], group, struct["time"])._replace(unit="s")
    for number, signal in enumerate(signals, 1):
        labels = [signal.get(key) for key in ("label", "title", "blockName")]
        labels = [text.strip("<>").rpartition("/")[2] for text in labels if type(text) is str]
        names = [*labels, *(f"{path}.{label}" for label in labels)]
        names += [name, path, "values"] if len(signals) == 1 else [f"{name}.{number}"]
        values = signal["values"]
        if isinstance(values, np.ndarray) and values.ndim == 3:  # here time is the last axis
            values = values.reshape(-1, values.shape[-1], order="F").T
        yield _channel(names, group, values, time if len(time.cells) else None)


def _part(channel: Channel, names: list[str], values: np.ndarray) -> Channel:
    return channel._replace(names=names, values=lambda: values)


def _columns(channel: Channel) -> list[Channel]:
    """A matrix's columns, as name:1, name:2 and so on. Its longer side is the time."""
    value = channel.values()
    if not isinstance(value, np.ndarray) or value.ndim != 2:
        return []
    timed = channel.times and len(channel.times().cells) == len(value)
    columns = value.T if timed or len(value) >= value.shape[1] else value
    return [
        _part(channel, [f"{name}:{k}" for name in channel.names], column)
        for k, column in enumerate(columns if 1 < len(columns) <= _MOST_COLUMNS else (), 1)
    ]


def _in_order(found: list[Channel], keys: tuple[str, ...], names: list[str]) -> list[Channel]:
    """With the columns of the first variable in `keys` under the model's names."""
    for key in keys:
        held = [
            c for c in found if key in c.names or any(n[:-2] == key == c.group for n in c.names)
        ]
        if len(held) == 1:
            columns = [(held[0], column) for column in _matrix(key, held[0].values(), len(names)).T]
        elif len(held) == len(names) and all(channel.group == key for channel in held):
            columns = [(channel, channel.values()) for channel in held]
        else:
            continue
        named = [_part(c, [name], values) for name, (c, values) in zip(names, columns, strict=True)]
        return named + [channel for channel in found if channel not in held]
    return found


def _matrix(name: str, value: Any, columns: int) -> np.ndarray:
    require_readable(name, value)
    array: np.ndarray = value if isinstance(value, np.ndarray) else np.empty(0)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or columns not in array.shape:
        raise DataError(
            f"{name} has shape {array.shape}, but the model needs {columns} columns. Choose them "
            f"with {option('outputs')}, such as '{name}:1'."
        )
    return array if array.shape[-1] == columns else array.T
