"""Which columns of a table hold the time, and the unit that they state."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.cells import Kind, kind, rough
from jaxuise.io.columns import BRACKETED, Column, Header, words
from jaxuise.io.messages import option, warn
from jaxuise.io.request import Request
from jaxuise.io.units import SPELLINGS, unit_of

_TIME = "time|timestamp|time stamp|datetime|date time|elapsed|elapsed time|zeit|temps|tiempo|tempo"
_UNIT = "|".join([*SPELLINGS.values(), "millis|micros|nanos"])
_DATE = "date|datum|fecha"
# From the surest names down. The last count only where the column also rises.
_PLAIN = f"({_TIME})( in)? ?({_UNIT})?|t ({_UNIT})|seconds|secs?|millis|micros|tout"
_LONGER = f"({_TIME}) .+|.+ ({_TIME})( ({_UNIT}))?|uhrzeit"
_OTHER = (
    r"(x[ -]?(value|axis)|.*stamp|(up|run|sim|sys|log|rel|abs|gps|unix|epoch|elapsed)time"
    r"|ts|tv|utc|unix|zeitstempel|tijd|czas|время|时间|時間)"
    rf"([ .]({_UNIT}))?|({_DATE}) .+|({_UNIT}) since .+"
)
_COUNTS = r"ticks?|counts?|samples?|frames?|steps?|cycles?|[dckp]s|(deci|centi|tenth).*|\d+[a-zμ]+"
_CALENDAR = {
    "%Y": "year|yyyy|yy|yr",
    "%m": "month|mon?",
    "%d": "day|dd|dy",
    "%j": "doy|day of year",
}
_CLOCK = {"h": "hours?|hr|hh", "min": "minutes?|min|mm|mn", "s": "seconds?|secs?|ss"}
_SHORT = {"millis": "ms", "micros": "us", "nanos": "ns"}

Look = Callable[[int], Column]  # a column's first samples, by its place


def time_places(header: Header, signals: Sequence[int], look: Look, request: Request) -> list[int]:
    """The time, or its parts: a date, a time of day, hours, a fraction of a second."""
    if request.time is False:
        return []
    free = {i: words(name) for i, name in enumerate(header.names) if i not in signals}

    def named(pattern: str) -> list[int]:
        return [i for i, name in free.items() if re.fullmatch(pattern, name)]

    if request.time:
        given = request.time
        if len(given) == 1 and not header.matches(given[0]) and "," in str(given[0]):
            given = [name.strip() for name in str(given[0]).split(",")]
        times = header.locate(given, "time")
        return _dated(times, free, look, request) if len(times) == 1 else times

    # A capital T alone is as often a temperature.
    plain = named(_PLAIN) + [i for i in free if header.names[i] == "t"]
    times = [i for i in plain or named(_LONGER) if not _is_blank(look(i))]
    dates = named(_DATE) or _calendar(header, free)
    hours, minutes, seconds = (
        [i for i in named(pattern) if i not in dates][-1:] for pattern in _CLOCK.values()
    )
    if hours and (dates or minutes) and set(times) <= {*seconds, *named(_UNIT)}:
        whole = dates + hours + minutes + (seconds if minutes else [])
        return whole + (_fractions(whole[-1], free) if minutes and seconds else [])
    if not times and dates:
        times, dates = named(_DATE) or dates[-1:], [] if named(_DATE) else dates[:-1]
    if not times:
        times = [i for i in named(_OTHER) if rises(look(i)) and not _foreign(look(i))][:1]
    if not times and 0 in free and _is_time(look(0)):
        times = [0]
    if not times:
        return []
    fractions = [i for time in times for i in _fractions(time, free)]
    times = [i for i in times if i not in fractions]
    if any(not np.array_equal(look(i).cells, look(times[0]).cells) for i in times[1:]):
        found = " and ".join(f"{header.names[i]!r} (column {i + 1})" for i in times[:4])
        raise DataError(f"{found} could each be the time. Choose one with {option('time')}.")
    whole = dates + times[:1] if dates else _dated(times[:1], free, look, request)
    return whole + fractions[:1]


def warn_if_overlooked(columns: Iterable[Column]) -> None:
    """For a table without a time: warn of a column that could be one, or that counts past gaps."""
    for column in columns:
        counts = (np.diff(_values(column)) == 1).all()
        if len(column.cells) > 2 and rises(column) and not counts:
            warn(
                f"There is no time column by name, so the rows were taken to be a step apart, but "
                f"{column.name!r} rises as a time would. Read it with "
                f"{option('time', column.name)}, or confirm with {option('time', False)}."
            )
            return


def time_unit(column: Column) -> str | None:
    """The unit that a time column states, below its name or at the end of it."""
    if re.match(r"[^a-z]*\d|s+\.", unit_text(column)):  # such as 10 ms, 1/100 s or s.ms
        return None
    below = "" if "/" in column.unit else column.unit  # kg/h is no time
    for text in (below, re.sub(f"^({_TIME})", "", words(column.name))):
        last = re.split(r"[ .]", words(text).rstrip("."))
        since = last[:1] if "since" in last else []
        for word in (" ".join(last[-2:]), last[-1], *since):
            if unit := _SHORT.get(word) or unit_of(word):
                return unit
    return next((u for u, name in _CLOCK.items() if re.fullmatch(name, words(column.name))), None)


def unit_text(column: Column) -> str:
    """What stands where a unit would, whether or not it is known."""
    named = BRACKETED.search(column.name) or re.search(f" ({_COUNTS})$", words(column.name))
    text = column.unit.strip("()[] ") or (named[1] if named else "")
    origin = re.search(r"(?i):|\b(utc|gmt|unix|epoch|posix|local|rel|abs|elapsed|ts\b)", text)
    return "" if origin or kind(text) is Kind.MISSING else text


def is_date_name(name: str) -> bool:
    return re.fullmatch(_DATE, words(name)) is not None


def is_day_count(name: str) -> bool:
    return calendar_code(name) in ("%d", "%j")


def is_part(name: str) -> bool:
    """Whether a name ends in a unit that a clock is split into, as "hour" and "stamp.sec" do."""
    last = re.split("[ .]", words(name))[-1]
    return not re.match(_TIME, words(name)) and bool(re.fullmatch("|".join(_CLOCK.values()), last))


def calendar_code(name: str) -> str:
    """The `strptime` code of a column that holds a year, a month or a day."""
    if name == "MM":  # as against mm, the minutes
        return "%m"
    return next((code for code, ways in _CALENDAR.items() if re.fullmatch(ways, words(name))), "")


def _calendar(header: Header, free: dict[int, str]) -> list[int]:
    places = {calendar_code(header.names[i]): i for i in reversed(free)}
    whole = (codes for codes in (("%Y", "%m", "%d"), ("%Y", "%j")) if set(codes) <= set(places))
    return [places[code] for code in next(whole, ())]


def _dated(time: list[int], free: dict[int, str], look: Look, request: Request) -> list[int]:
    """A time of day, with the column of dates that stands beside it under any name."""
    if request.date_format and not re.search("%[dj]", request.date_format):
        return time
    if not re.match(r"\d\d?:\d\d", _first(look(time[0]))):
        return time
    for i in sorted(set(free) - set(time), key=lambda i: abs(i - time[0]))[:8]:
        first = _first(look(i)).removesuffix(" 00:00:00")
        counted = is_day_count(free[i]) and (np.diff(_values(look(i))) >= 0).all()
        named = re.match(rf"({_DATE})\b", free[i]) or (counted and first.isdigit())
        if ":" not in first and (kind(first) is Kind.TIME or named):
            return [i, *time]
    return time


def _fractions(place: int, free: dict[int, str]) -> list[int]:
    """A column such as stamp.nanosec beside stamp.sec, or ms beside Time."""
    stem = re.escape(re.sub(rf"(^|[ .])({SPELLINGS['s']}|ss)$", "", free[place]))
    small = "|".join([SPELLINGS["ms"], SPELLINGS["us"], SPELLINGS["ns"], *_SHORT])
    pattern = f"({stem}[ .])?({small})"
    return [i for i, name in free.items() if i != place and re.fullmatch(pattern, name)][:1]


def _first(column: Column) -> str:
    return next((str(cell).strip() for cell in column.cells if str(cell).strip()), "")


def _is_blank(column: Column) -> bool:
    return len(column.cells) > 0 and not _first(column)


def _foreign(column: Column) -> bool:
    """Whether it holds numbers in a unit that is not one of time."""
    return bool(unit_text(column)) and not time_unit(column) and kind(_first(column)) is Kind.NUMBER


def _is_time(column: Column) -> bool:
    """Whether a column shows itself as the time, whatever its name."""
    if re.match(r"\d{4}-\d\d-\d\d[T ]\d|-?\d+ days ", _first(column)):
        return True
    spelt = unit_of(column.name) and (len(column.name) > 3 or column.name == "ms")
    return bool(spelt or unit_of(unit_text(column))) and rises(column)


def _values(column: Column) -> np.ndarray:
    return np.array([rough(str(cell)) for cell in column.cells])


def rises(column: Column) -> bool:
    if len(column.cells) < 2:
        return False
    if kind(_first(column)) is Kind.TIME:
        return column.cells[0] != column.cells[-1]
    values = _values(column)
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    falls, gains = (steps < 0).sum(), (steps > 0).sum()  # a clock may start again once
    return bool(falls <= 1 and gains >= max(1 + 3 * falls, len(column.cells) // 2))
