"""The time column of a record: numbers, dates or times of day, as seconds from the first row."""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.cells import is_missing, is_number, place
from jaxuise.io.columns import SECONDS, Column, Table, time_unit
from jaxuise.io.files import option

_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d\d?):(\d\d(?:\.\d+)?)(?: ?([ap])m)?", re.I)
_LOCAL_DATE = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)


class Clock(NamedTuple):
    index: Any  # a pandas index, in the file's own terms
    seconds: np.ndarray  # from the first row


def time_column(table: Table) -> Column | None:
    """The one column of times. A date and a time of day are joined."""
    if not table.time:
        return None
    date, time = table.time[0], table.time[-1]
    if date is time or not _TIME_OF_DAY.fullmatch(str(time.cells[0]).strip().replace(",", ".")):
        return time
    days = (str(day).strip().removesuffix(" 00:00:00") for day in date.cells)
    return time._replace(cells=[f"{a} {b.strip()}" for a, b in zip(days, time.cells, strict=True)])


def is_numeric(column: Column) -> bool:
    if not isinstance(column.cells, list):
        return True
    first = next((cell for cell in column.cells if not is_missing(cell)), "0")
    return is_number(first) and not _LOCAL_DATE.fullmatch(first.strip())


def from_numbers(table: Table, column: Column, values: np.ndarray, unit: str | None) -> Clock:
    import pandas as pd

    _require_all(table, column, ~np.isnan(values), "Give every row a time.")
    if isinstance(column.cells, list) or column.cells.dtype.kind in "iu":
        with contextlib.suppress(ValueError, OverflowError):  # nanoseconds outgrow a float
            whole = np.array(column.cells, np.int64)
            values = whole if np.array_equal(whole.astype(float), values) else values
    seconds = (values - values[0]) * SECONDS[unit or time_unit(column) or "s"]
    return _rising(table, column, Clock(pd.Index(values, name=column.name), seconds))


def from_text(table: Table, column: Column, date_format: str | None) -> Clock:
    text = [cell.strip() for cell in column.cells]
    if date_format is None:
        text = [re.sub(r"(?<=:\d\d),(?=\d)", ".", cell) if "," in cell else cell for cell in text]
    if date_format is None and _TIME_OF_DAY.fullmatch(text[0]):
        index = _past_midnight(_durations(text))
    else:
        index = _dates(table, column, text, date_format)
    remedy = f"Correct it, or describe the dates with {option('date_format')}."
    _require_all(table, column, index.notna(), remedy)
    seconds = (index - index[0]).to_numpy() / np.timedelta64(1, "s")
    return _rising(table, column, Clock(index.rename(column.name), seconds))


def _durations(text: list[str]) -> Any:
    import pandas as pd

    return pd.to_timedelta(np.round(1e6 * np.array([_of_day(cell) for cell in text])), "us")


def _past_midnight(times: Any) -> Any:
    """Times of day that go on counting where the clock falls from 23:59 to 00:00."""
    hours = np.diff(times.to_numpy() / np.timedelta64(1, "h"))
    days = np.cumsum(np.append(False, (hours > -24) & (hours <= -23)))
    return times + days.astype("timedelta64[D]")


def _of_day(cell: str) -> float:
    parts = _TIME_OF_DAY.fullmatch(cell)
    if parts is None:
        return np.nan
    hours, minutes, seconds, half = parts.groups()
    if hours is None and "." not in seconds:  # 10:15 is a quarter past ten; 10:15.0 is minutes
        hours, minutes, seconds = minutes, seconds, "0"
    hours = int(hours or 0) % 12 + 12 * (half in "pP") if half else int(hours or 0)
    return 3600 * hours + 60 * int(minutes) + float(seconds)


def _dates(table: Table, column: Column, text: list[str], date_format: str | None) -> Any:
    local = _LOCAL_DATE.match(text[0])
    if date_format is not None or local is None:
        spelt = _MONTH.search(text[0])  # then the order of the rest is plain
        return _parse(text, date_format or ("mixed" if spelt else "ISO8601"))

    elapsed = _durations([_LOCAL_DATE.sub("", c, count=1).lstrip(" ,T") or "0:00" for c in text])

    def reading(day: int, month: int) -> Any:
        def iso(cell: str) -> str:
            date = _LOCAL_DATE.match(cell)
            if date is None:
                return ""
            year = date[4] if len(date[4]) == 4 else f"20{date[4]}"
            return f"{year}-{date[month]:0>2}-{date[day]:0>2}"

        return _parse([iso(cell) for cell in text], "%Y-%m-%d") + elapsed

    day_first = reading(1, 3)
    if local[2] == ".":
        return day_first
    month_first = reading(3, 1)
    if day_first.notna().all() and month_first.notna().all() and not day_first.equals(month_first):
        example = local[2].join(["%d", "%m", "%Y" if len(local[4]) == 4 else "%y"])
        example += " %H:%M:%S" + ".%f" * ("." in text[0]) if ":" in text[0] else ""
        raise DataError(
            f"{place(table, column, 0)}, in which the day or the month could come first. Say "
            f"which with {option('date_format')}, such as {example!r}."
        )
    return max(day_first, month_first, key=lambda dates: dates.notna().sum())


def _parse(text: list[str], date_format: str) -> Any:
    import pandas as pd

    zones = {zone[0] if (zone := re.search(r"(Z|[-+]\d\d:?\d\d)$", c)) else "" for c in text if c}
    try:  # where the clocks change during the record, its times are given in UTC
        utc = len(zones - {""}) > 1
        return pd.to_datetime(text, format=date_format, errors="coerce", utc=utc)
    except (ValueError, re.error) as cause:
        raise DataError(
            f"The dates cannot be read as {date_format!r} ({str(cause).split('. ')[0]}). Write "
            f"them all alike, or correct {option('date_format')}."
        ) from None


def _require_all(table: Table, column: Column, good: np.ndarray, remedy: str) -> None:
    if not good.all():
        raise DataError(
            f"{place(table, column, int(good.argmin()))}, which is not a time. {remedy}"
        )


def _rising(table: Table, column: Column, clock: Clock) -> Clock:
    steps = np.diff(clock.seconds)
    if (steps <= 0).any():
        k = int((steps <= 0).argmax())
        cause, remedy = (
            ("a duplicate of", "Delete one of the two, or export the times with more digits")
            if steps[k] == 0
            else ("which goes backward from", "Sort the rows, or split the record there")
        )
        raise DataError(
            f"{place(table, column, k + 1)}, {cause} the time in row {table.rows[k]}. {remedy}."
        )
    return clock
