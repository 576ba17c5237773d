"""Times written as text: dates, times of day and durations, as a pandas index."""

import re
from typing import Any

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.cells import place, rough
from jaxuise.io.columns import Column, Table
from jaxuise.io.messages import option
from jaxuise.io.units import SECONDS, unit_of

TIME_OF_DAY = re.compile(
    r"(?:(\d+)(?: days?,? |[.:](?=\d\d:\d\d:)))?(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)(?: ?([ap])m)?",
    re.I,
)
_QUANTITY = re.compile(r"([-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?) ?([^\W\d]+)\.?", re.I)
_DURATION = re.compile(r"-?(P[\dT]|\d+ ?(days?|[dhm]|min)[\s\d,]|\d+:\d\d:\d\d$|\d+:\d\d:\d\d\.)")
_LOCAL_DATE = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)


def read_times(table: Table, column: Column, date_format: str | None, minutes: bool) -> Any:
    """Dates, durations, or seconds as numbers. With `minutes`, 10:15 is minutes and seconds."""
    import pandas as pd

    text = [str(cell).strip() for cell in column.cells]
    if date_format is not None:
        index = _parse(_padded(text, date_format), date_format)
        return index if re.search("%[djsxc]", date_format) else _counting_on(index, 86400)
    if any(re.search(r":\d\d[,:]\d{3}|:\d\d,\d", cell) for cell in text[:100]):
        text = [re.sub(r"(?<=:\d\d)(,(?=\d)|:(?=\d{3}$))", ".", cell) for cell in text]
    first = next((cell for cell in text if re.search(r"\d", cell)), "")
    if parts := TIME_OF_DAY.fullmatch(first):
        hourless = parts[2] is None and (minutes or "." in first)
        return _counting_on(_durations(text, minutes), 3600 if hourless else 86400)
    if (parts := _QUANTITY.fullmatch(first)) and unit_of(parts[2]):
        return pd.Index(_quantities(text))
    if _DURATION.match(first):
        return pd.to_timedelta([_with_unit(cell) for cell in text], errors="coerce")
    return _dates(table, column, text)


def _quantities(text: list[str]) -> list[float]:
    found = [_QUANTITY.fullmatch(cell) for cell in text]
    units = {word: unit_of(word) for word in {parts[2] for parts in found if parts}}
    return [
        float(p[1].replace(",", ".")) * SECONDS.get(units[p[2]] or "", np.nan) if p else np.nan
        for p in found
    ]


def _with_unit(cell: str) -> str:
    """pandas would take a bare number for nanoseconds."""
    return "" if cell.lstrip("-").isdigit() else cell


def _padded(text: list[str], date_format: str) -> list[str]:
    """Digits that were saved as a number have lost their leading zeros."""
    codes = date_format.removesuffix(".%f").split(" ")[-1]
    if not re.fullmatch("(%[YymdHMS]){2,}", codes):
        return text
    width, fraction = len(codes) + 2 * codes.count("Y"), date_format.endswith(".%f")

    def padded(cell: str) -> str:
        date, space, time = cell.rpartition(" ")
        time = f"{rough(time):.6f}" if "e" in time else time  # as a workbook's numbers come
        whole, _, rest = time.partition(".")
        return (
            date
            + space
            + whole.zfill(width)
            + f".{rest or 0}" * (fraction or bool(rest.strip("0")))
        )

    return [padded(cell) if cell else cell for cell in text]


def _durations(text: list[str], minutes: bool = False) -> Any:
    import pandas as pd

    seconds = np.array([_of_day(cell, minutes) for cell in text])
    return pd.to_timedelta(np.round(1e6 * np.where(seconds < 9e9, seconds, np.nan)), "us")


def _counting_on(times: Any, period: int) -> Any:
    """Times that go on counting where the clock falls from 23:59 to 00:00, or from 59:59."""
    turns = np.diff((times - times[0]).to_numpy() / np.timedelta64(period, "s"))
    passed = np.cumsum(np.append(False, (turns > -1) & (turns <= -23 / 24)))
    return times + (passed * period).astype("timedelta64[s]")


def _of_day(cell: str, in_minutes: bool) -> float:
    parts = TIME_OF_DAY.fullmatch(cell)
    if parts is None:
        return np.nan
    days, hours, minutes, seconds, half = parts.groups()
    if hours is None and "." not in seconds and not in_minutes:  # 10:15.0 is always minutes
        hours, minutes, seconds = minutes, seconds, "0"
    hours = int(hours or 0) % 12 + 12 * (half in "pP") if half else int(hours or 0)
    return 86400 * int(days or 0) + 3600 * hours + 60 * int(minutes) + float(seconds)


def _dates(table: Table, column: Column, text: list[str]) -> Any:
    local = _LOCAL_DATE.match(text[0])
    if local is None:
        spelt = _MONTH.search(text[0])  # then the order of the rest is plain
        return _parse(text, "mixed" if spelt else "ISO8601")

    elapsed = _durations([_LOCAL_DATE.sub("", c, count=1).lstrip(" ,T-") or "0:00" for c in text])

    def reading(day: int, month: int) -> Any:
        def iso(cell: str) -> str:
            date = _LOCAL_DATE.match(cell)
            if date is None:
                return ""
            year = date[4] if len(date[4]) == 4 else f"20{date[4]}"
            return f"{year}-{date[month]:0>2}-{date[day]:0>2}"

        return _parse([iso(cell) for cell in text], "%Y-%m-%d") + elapsed

    stated = re.search(r"\b(?:(dd?)\Wmm?|mm?\Wdd?)\Wyy", f"{column.name} {column.unit}", re.I)
    if stated or local[2] == ".":
        return reading(3, 1) if stated and not stated[1] else reading(1, 3)
    day_first, month_first = reading(1, 3), reading(3, 1)
    if day_first.notna().all() and month_first.notna().all() and not day_first.equals(month_first):
        example = local[2].join(["%d", "%m", "%Y" if len(local[4]) == 4 else "%y"])
        clock = ["", " %H:%M", " %H:%M:%S"][min(text[0].count(":"), 2)] + ".%f" * ("." in text[0])
        raise DataError(
            f"{place(table, column, 0)}, in which the day or the month could come first. Say "
            f"which with the likes of {option('date_format', example + clock)}."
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
            f"The dates cannot be read as {date_format!r} ({str(cause).split('. ')[0]}). Describe "
            f"them with {option('date_format')}, or ignore them with {option('time', False)}."
        ) from None
