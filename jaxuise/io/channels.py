"""A table from named channels, each of which may have its own times."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuise.errors import DataError, JaxuiseError
from jaxuise.io import timing
from jaxuise.io.columns import Column, Header, Table
from jaxuise.io.messages import option
from jaxuise.io.request import Request
from jaxuise.io.variables import require_readable


class Channel(NamedTuple):
    """Nothing is loaded until it is asked for."""

    names: Sequence[str]  # any of them finds it
    group: str  # channels of one group share its time channel
    values: Callable[[], Any]
    times: Callable[[], Column] | None = None
    unit: str = ""


def channel_table(channels: list[Channel], request: Request, settings: Sequence[str] = ()) -> Table:
    if request.header is not None or request.separator or request.wrapped:
        raise DataError(
            f"This file has named channels, and no rows of text. Leave out {option('header')}, "
            f"{option('separator')} and {option('wrapped')}."
        )
    header = Header(_names(channels, request))
    places = header.locate(request.signals, "outputs")

    @functools.cache
    def column(place: int) -> Column:
        return as_column(header.names[place], channels[place].values(), channels[place].unit)

    @functools.cache
    def time_in(group: str | None) -> list[Column]:
        """The time among a group's channels, or among all."""
        among = [i for i, channel in enumerate(channels) if group in (None, channel.group)]
        names = [header.names[i] if group is None else channels[i].names[0] for i in among]
        taken = [k for k, i in enumerate(among) if i in places]

        def look(k: int) -> Column:
            try:
                whole = column(among[k])
            except JaxuiseError:  # if it is the time, it is refused when it is read
                return Column(names[k], [])
            return whole._replace(cells=whole.cells[:200])

        found = timing.time_places(Header(names), taken, look, request)
        if not found and group is None and request.time is None:
            alike = (k for k in range(len(among))[:50] if k not in taken)
            rows = len(column(places[0]).cells)
            alike = [k for k in alike if len(look(k).cells) and len(column(k).cells) == rows]
            timing.warn_if_overlooked(map(look, alike[:1]))
        return [column(among[k]) for k in found]

    def time_of(channel: Channel) -> list[Column]:
        if request.time is not None:
            return time_in(None)
        return [channel.times()] if channel.times else time_in(channel.group) or time_in(None)

    signals, times = [column(i) for i in places], [time_of(channels[i]) for i in places]
    if all(_same(time, times[0]) for time in times[1:]):
        time = times[0]
        _require_one_length(signals + time)
    else:
        signals, time = _on_all_times(signals, times)

    rows = np.arange(len(signals[0].cells)) + 1
    skipped = request.skip_rows.among(rows)
    if skipped.all():
        raise DataError(f"No row is left. Correct {option('skip_rows')}.")
    if not skipped.any():
        return Table(signals, time, rows, {}, list(settings))
    signals, time = ([_taken(c, ~skipped) for c in columns] for columns in (signals, time))
    return Table(signals, time, rows[~skipped], {"skipped": rows[skipped].tolist()}, list(settings))


def as_column(name: str, value: Any, unit: str = "") -> Column:
    require_readable(name, value)
    if isinstance(value, list) and all(isinstance(cell, str) for cell in value):
        return Column(name, value, unit)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufUSMm":
        raise DataError(f"{name} does not hold real numbers. Save it as a plain vector.")
    if sum(size > 1 for size in value.shape) > 1:
        raise DataError(
            f"{name} has shape {value.shape}. Name one of its columns, such as '{name}:1', with "
            f"{option('outputs')}."
        )
    if value.dtype.kind == "m":
        return Column(name, value.ravel() / np.timedelta64(1, "s"), "s")
    text = value.dtype.kind in "USM"
    return Column(name, value.ravel().astype(str).tolist() if text else value.ravel(), unit)


def _names(channels: list[Channel], request: Request) -> list[str]:
    """For each channel the name that was asked for, or else its first that no other has."""
    asked = [*request.signals, *(request.time or ())]
    counts = collections.Counter(name for channel in channels for name in set(channel.names))

    def name(channel: Channel) -> str:
        own = Header(channel.names)
        if wanted := next(filter(None, map(own.matches, asked)), None):
            return own.names[wanted[0]]
        return next((name for name in channel.names if counts[name] == 1), channel.names[0])

    return [name(channel) for channel in channels]


def _same(time: list[Column], other: list[Column]) -> bool:
    return len(time) == len(other) and all(
        a is b or (a.unit == b.unit and np.array_equal(a.cells, b.cells))
        for a, b in zip(time, other, strict=True)
    )


def _taken(column: Column, kept: np.ndarray) -> Column:
    if isinstance(column.cells, list):
        return column._replace(cells=[column.cells[i] for i in np.flatnonzero(kept)])
    return column._replace(cells=column.cells[kept])


def _require_one_length(columns: list[Column]) -> None:
    lengths = [len(column.cells) for column in columns]
    if len(set(lengths)) > 1 or 0 in lengths:
        shown = ", ".join(f"{column.name} has {len(column.cells)}" for column in columns)
        raise DataError(
            f"The variables need one positive length, but {shown} rows. Choose those that belong "
            f"together with {option('outputs')} and {option('time')}."
        )


def _on_all_times(
    signals: list[Column], times: list[list[Column]]
) -> tuple[list[Column], list[Column]]:
    """Signals with different times, each missing at the times of the others."""
    plain = all(len(time) == 1 and not isinstance(time[0].cells, list) for time in times)
    if not plain or len({timing.time_unit(time[0]) for time in times}) > 1:
        raise DataError(
            f"The channels {', '.join(repr(signal.name) for signal in signals)} are not timed "
            f"alike. Choose one time with {option('time')}, or none with {option('time', False)}."
        )
    for signal, time in zip(signals, times, strict=True):
        _require_one_length([signal, *time])
    every = np.concatenate([time[0].cells for time in times])
    order = np.argsort(every, kind="stable")
    ordered = every[order]
    steps = np.diff(ordered)
    # 3 x 0.1 and 0.3 are one time. Rows that share a time are merged later, as in any table.
    new = np.append(True, ~(steps <= 1e-6 * (ordered[-1] - ordered[0]) / len(ordered)))
    ordered = ordered[new][np.cumsum(new) - 1]
    spread, start = [], 0
    for signal in signals:
        end = start + len(signal.cells)
        if isinstance(signal.cells, list):
            cells = [signal.cells[i - start] if start <= i < end else "" for i in order.tolist()]
        else:
            cells = np.full(len(every), np.nan)
            cells[start:end] = signal.cells
            cells = cells[order]
        spread.append(signal._replace(cells=cells))
        start = end
    return spread, [times[0][0]._replace(cells=ordered)]
