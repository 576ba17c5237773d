"""A table's time columns as seconds, in a unit that is stated, confirmed by dt, or plausible."""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io import timing
from jaxuise.io.cells import Kind, kind, numbers, place, skipping
from jaxuise.io.columns import Column, Table, words
from jaxuise.io.dates import TIME_OF_DAY, read_times
from jaxuise.io.messages import option, warn
from jaxuise.io.request import Request
from jaxuise.io.units import SECONDS, stated_steps

UNKNOWN = "unit not stated, and not needed"
# Dates and times of day with nothing between their digits, by the number of digits.
_PACKED = {14: "%Y%m%d%H%M%S", 12: "%Y%m%d%H%M", 10: "%Y%m%d%H", 8: "%Y%m%d"}
_CODES = {"yyyy": "%Y", "yy": "%y", "mmdd": "%m%d", "hhmm": "%H%M", "hh": "%H", "ss": "%S"}
# 1970 to 2100 as a spreadsheet, MATLAB and astronomers count days, and the steps logged in them.
_DAY_COUNTS = ((25569, 73051), (719529, 767011), (2440587, 2488070))
_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600])


class Clock(NamedTuple):
    index: Any  # a pandas index, in the file's own terms
    seconds: np.ndarray  # from the first row
    columns: tuple[str, ...]
    unit: str  # as the summary gives it


class Expected(NamedTuple):
    """What the model says of the time."""

    dt: float | None
    matters: bool  # a discrete model without dt needs only the ratios of the steps


def numeric_column(table: Table, request: Request) -> Column | None:
    """The time column if it holds plain numbers, which share the signals' decimal mark."""
    column, _, date_format = _parts(table, request)
    if date_format:
        return None
    first = next((k for k in map(kind, map(str, column.cells)) if k is not Kind.MISSING), None)
    return column if first in (Kind.NUMBER, None) else None


def read_clock(
    table: Table, values: np.ndarray | None, request: Request, expected: Expected
) -> Clock:
    """`values` are those of the numeric column, if there is one."""
    column, addends, date_format = _parts(table, request)
    if values is not None:
        _require_all(table, column, ~np.isnan(values))
        date_format = None if request.time_unit else _packed(table, column, values, expected)
    if values is None or date_format:
        clock = _from_text(table, column, date_format, request, expected)
    else:
        clock = _from_numbers(table, column, values, request, expected)
        date = table.time[0]
        if date is not column and len(set(date.cells)) > 1 and clock.seconds.max() < 86400:
            warn(
                f"The date in {date.name!r} changes, and was not added to {column.name!r}. If that "
                f"counts from each midnight, give {option('time', f'{date.name},{column.name}')}; "
                f"if not, {option('time', column.name)}."
            )
    if not any(column is part for part in table.time):  # it was joined from several
        names = [part.name for part in table.time[: len(table.time) - len(addends)]]
        clock = clock._replace(columns=tuple(names))
    return _with_addends(table, clock, addends, request) if addends else clock


def _parts(table: Table, request: Request) -> tuple[Column, list[Column], str | None]:
    """The main column with any date joined to it, the numbers to add to it, and its format."""
    parts, date_format = list(table.time), request.date_format
    codes = [timing.calendar_code(part.name) for part in parts[:3]]
    count = 3 if codes == ["%Y", "%m", "%d"] else 2 if codes[:2] == ["%Y", "%j"] else 0
    if count and not date_format:
        import pandas as pd

        joined = _joined(parts[:count])
        year = "%Y" if re.match(r"\d{4}", joined.cells[0]) else "%y"
        pattern = " ".join([year, *codes[1:count]])
        days = pd.to_datetime(joined.cells, format=pattern, errors="coerce").strftime("%Y-%m-%d")
        parts[:count] = [joined._replace(cells=days.fillna("").tolist())]
    if len(parts) == 1:
        return parts[0], [], date_format
    if date_format and re.search("%[dj]", date_format) and " " in date_format:
        count = min(len(date_format.split()), len(parts))
        if " " in str(parts[count - 1].cells[0]).strip().removesuffix("M")[:-2]:
            return parts[count - 1], parts[count:], date_format  # it has a date of its own
        return _joined(parts[:count]), parts[count:], date_format
    date, time, *rest = parts
    if date_format and not re.search("%[dj]", date_format) and len(set(date.cells)) > 1:
        raise DataError(
            f"The dates in {date.name!r} change, but {date_format!r} has no day. Put their pattern "
            f"in front, as in {option('date_format', f'%Y%m%d {date_format}')}."
        )
    if date_format:
        return time, rest, date_format
    if TIME_OF_DAY.match(str(time.cells[0]).strip()):
        # A date that was not asked for by its name says nothing until it changes.
        idle = not timing.is_date_name(date.name) or (request.time and len(request.time) == 1)
        if idle and len(set(date.cells)) == 1 and not count:
            return time, rest, date_format
        if timing.is_day_count(date.name) and str(date.cells[0]).strip().isdigit():
            date = date._replace(cells=[f"{str(day).strip()} days" for day in date.cells])
        return _joined([date, time]), rest, date_format
    if timing.is_date_name(date.name) and not (timing.is_part(time.name) or request.time):
        return time, rest, date_format
    return date, [time, *rest], date_format


def _joined(parts: list[Column]) -> Column:
    def text(cell: Any) -> str:
        return str(cell).strip().removesuffix(" 00:00:00").removesuffix(".0")

    *dates, time = parts
    last = (text(c) if ":" not in str(c) else str(c).strip() for c in time.cells)
    rows = zip(*(map(text, date.cells) for date in dates), last, strict=True)
    return Column(
        time.name, list(map(" ".join, rows)), " ".join(f"{p.name} {p.unit}" for p in parts)
    )


def _require_all(table: Table, column: Column, good: np.ndarray, remedy: str = "") -> None:
    if not good.all():
        index = int(good.argmin())
        raise DataError(
            f"{place(table, column, index)}, which is not a time. {remedy}Ignore the times with "
            f"{option('time', False)}, or {skipping(table, index)}."
        )


def _usual(steps: np.ndarray) -> float:
    steps = np.abs(steps[steps != 0])
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else np.nan


def _irregular(times: np.ndarray) -> int:
    steps = np.diff(times)
    return int((np.abs(steps / _usual(steps) - 1) > 0.25).sum())


def _confirms(dt: float | None, step: float) -> bool:
    return dt is not None and 2 / 3 < step / dt < 1.5


def _from_text(
    table: Table, column: Column, date_format: str | None, request: Request, expected: Expected
) -> Clock:
    said = f"{column.name} {column.unit}".lower()
    hours = bool(re.search(r"\b(h+|hours?|hrs?):", said)) or request.time_unit == "h"
    unit = request.time_unit or (
        "min" if re.search(r"\b(m+|min):s", said) else timing.time_unit(column)
    )
    minutes = not hours and unit in ("min", "s")
    index = read_times(table, column, date_format, minutes)
    _require_all(table, column, index.notna(), f"Describe it with {option('date_format')}. ")
    elapsed = (index - index[0]).to_numpy()
    seconds = elapsed if elapsed.dtype.kind == "f" else elapsed / np.timedelta64(1, "s")
    form = date_format or ("dates" if index.dtype.kind == "M" else "durations")
    if not date_format and re.fullmatch(r"\d+:\d\d", str(column.cells[0]).strip()):
        form = "mm:ss" if minutes else "hh:mm"
        doubt = expected.matters and not _confirms(expected.dt, _usual(np.diff(seconds)))
        if doubt and not (minutes or hours or unit == "h") and len(seconds) > 1:
            warn(
                f"{place(table, column, 0)}, which was read as hours and minutes. Confirm with "
                f"{option('time_unit', 'h')}, or for mm:ss give {option('time_unit', 'min')}."
            )
    return Clock(index.rename(column.name), seconds, (column.name,), form)


def _packed(table: Table, column: Column, values: np.ndarray, expected: Expected) -> str | None:
    """The format of numbers such as 20240415101557. Where they could be a count, ask."""
    fraction = ".%f" * bool((values % 1).any())
    said = f"{column.name} {column.unit}".lower()
    if stated := re.search(r"(yy(yy)?mmdd(hh(mm(ss)?)?)?|hhmm(ss)?)\b", said):
        return re.sub("|".join(_CODES), lambda code: _CODES[code[0]], stated[0]) + fraction
    if re.fullmatch(r"(19|20)\d{15}", str(column.cells[0]).strip()):  # with milliseconds
        return _PACKED[14] + "%f"
    if timing.time_unit(column) or values.min() < 0 or values.max() >= 1e14 or len(values) < 2:
        return None
    digits = len(str(int(values.max())))
    formats = (
        [_PACKED[digits]] if digits in _PACKED and 19 <= values[0] / 10 ** (digits - 2) < 21 else []
    )
    formats += {12: ["%y%m%d%H%M%S"], 6: ["%H%M%S"], 5: ["%H%M%S"], 4: ["%H%M"]}.get(digits, [])
    formats += ["%H%M"] * (digits == 3)
    if not formats or (digits < 8 and (values % 100 >= 60).any()):
        return None
    text = column._replace(cells=[f"{value:.6f}" for value in values[:5000]])
    for pattern in (pattern + fraction * pattern.endswith("S") for pattern in formats):
        index = read_times(table, text, pattern, minutes=False)
        if index.isna().any():
            continue
        if pattern.startswith("%Y%m%d%H%M"):
            return pattern
        steadier = _irregular(index.asi8.astype(float)) < _irregular(values[:5000])
        doubt = digits >= 8 and expected.matters
        if steadier or (doubt and not _confirms(expected.dt, _usual(np.diff(values)))):
            raise DataError(
                f"{place(table, column, 0)}, and its times look like the digits of a clock or a "
                f"calendar. If they are, give {option('date_format', pattern)}; if they are a "
                f"count, {option('time_unit')}."
            )
    return None


def _from_numbers(
    table: Table, column: Column, values: np.ndarray, request: Request, expected: Expected
) -> Clock:
    import pandas as pd

    if isinstance(column.cells, list) or column.cells.dtype.kind in "iu":
        with contextlib.suppress(ValueError, OverflowError):  # nanoseconds outgrow a float
            whole = np.array(column.cells, np.int64)
            values = whole if np.array_equal(whole.astype(float), values) else values
    unit = request.time_unit or timing.time_unit(column)
    if unit is None and expected.matters and len(values) > 1:
        _require_seconds(table, column, values, expected.dt)
    if unit is None or isinstance(unit, str):
        shown = unit or ("s, not stated" if expected.matters else UNKNOWN)
        scale = SECONDS[unit or "s"]
    else:
        shown, scale = f"{unit:g} s", unit
    index = pd.Index(values, name=column.name)
    return Clock(index, (values - values[0]) * scale, (column.name,), shown)


def _require_seconds(table: Table, column: Column, values: np.ndarray, dt: float | None) -> None:
    """Numbers without a unit are seconds only where that is plausible."""
    start, step = abs(float(values[0])), _usual(np.diff(values))
    rates = [statement.step for statement in stated_steps(table.settings)]

    def doubt(cause: str, unit: str | None) -> str:
        return (
            f"{place(table, column, 0)}, {cause}. Give its unit with {option('time_unit', unit)}."
        )

    if start >= 1e11:
        unit = "ms" if start < 1e14 else "us" if start < 1e17 else "ns"
        raise DataError(
            doubt(f"which is too large for seconds, and may be {unit} since 1970", unit)
        )
    if any(_confirms(known, step) for known in [dt, *rates]):
        return
    unix = 1e9 <= start < 4e9
    if (text := timing.unit_text(column)) and not unix:
        raise DataError(doubt(f"and {text!r} is not a known unit of time", None))
    if any(low <= start < high for low, high in _DAY_COUNTS) and (
        timing.is_date_name(column.name) or (abs(86400 * step / _ROUND_SECONDS - 1) < 0.005).any()
    ):
        raise DataError(doubt("which looks like a date counted in days", "d"))
    for unit in ("ms", "us", "ns"):
        if any(_confirms(rate, step * SECONDS[unit]) for rate in rates):
            raise DataError(
                doubt(f"and the rate that the file states would make that {unit}", unit)
            )
    if dt is None and step >= 10 and not unix:
        cause = f"and as seconds the rows are {step:g} s apart"
        if step >= 1000 and step % 300:
            raise DataError(doubt(cause, None))
        if step % 60:
            warn(doubt(f"{cause}, which was assumed", None))


def _with_addends(table: Table, clock: Clock, addends: list[Column], request: Request) -> Clock:
    """Hours after a date, or a fraction after whole seconds."""
    import pandas as pd

    extra = np.zeros(len(clock.seconds))
    for column, values in zip(
        addends, numbers(table, addends, request.decimal, ())[0], strict=True
    ):
        unit = timing.time_unit(column) or str(request.time_unit)
        if unit not in SECONDS:
            raise DataError(
                f"The column {column.name!r} states no unit to add it to the time with. Give "
                f"{option('time_unit')}, or describe the columns with {option('date_format')}."
            )
        _require_all(table, column, ~np.isnan(values))
        extra += values * SECONDS[unit]
    names = clock.columns + tuple(column.name for column in addends)
    # A column that was found by its unit alone may be a measurement, or the whole time again.
    if not request.time and len(addends) == 1:
        room = {"h": 86400, "min": 3600}.get(timing.time_unit(addends[0]) or "", 1)
        if extra.min() < 0 or extra.max() > room or (clock.seconds % 1).any():
            return clock
        main, steps = clock.columns[-1], np.diff(clock.seconds)
        twins = words(main).split()[:-1] == words(addends[0].name).split()[:-1] != []
        sure = twins or timing.is_part(main) or room > 1 or not steps.all()
        if not sure and _irregular(clock.seconds + extra) >= _irregular(clock.seconds):
            if np.ptp(extra) > 0.05 * _usual(steps):
                warn(
                    f"{addends[0].name!r} was not taken as a part of the time. If it is one, give "
                    f"{option('time', ','.join(names))}."
                )
            return clock
    if clock.index.dtype.kind in "mM":
        index = clock.index + pd.to_timedelta(np.round(1e9 * extra), "ns")
    else:
        index = clock.index + extra / SECONDS.get(clock.unit, 1.0)
    return Clock(
        index.rename(clock.index.name), clock.seconds + extra - extra[0], names, clock.unit
    )
