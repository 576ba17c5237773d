"""The columns of a record: which one a model's name means, and which one holds the time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxuise.errors import DataError, suggestion
from jaxuise.io.files import folded, option

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNITS = {
    "ns": "ns|nsec|nanos|nanoseconds?",
    "us": "us|μs|μsec|usec|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_BRACKETED = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")
_TIME = "time|timestamp|time stamp|datetime|date time|elapsed|elapsed time|zeit|temps|tiempo|tempo"
_DATE = "date|datum|fecha"


class Column(NamedTuple):
    name: str
    cells: list[str] | np.ndarray
    unit: str = ""  # from a row of units


class Table(NamedTuple):
    """The part of a file that a model uses."""

    signals: list[Column]
    time: list[Column]  # none, one, or a date and a time of day
    rows: np.ndarray  # each row's number in the file, from 1
    delimiter: str = ""


class Request(NamedTuple):
    """The columns to read. `time` is a name, None to look for one, or False to use none."""

    signals: Sequence[str]
    time: str | bool | None


def _words(name: str) -> str:
    return " ".join(re.split(r"[\s_/()\[\],]+", folded(name))).strip()


class Header:
    """A row of names, in which a name is found at its closest spelling."""

    _SPELLINGS = (str.strip, folded, _words, lambda name: _words(_BRACKETED.sub("", name)))

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [name.strip() for name in names]
        self._places: list[dict[str, list[int]]] = [{} for _ in self._SPELLINGS]
        for places, spelling in zip(self._places, self._SPELLINGS, strict=True):
            for place, name in enumerate(self.names):
                places.setdefault(spelling(name), []).append(place)

    def matches(self, name: str) -> list[int]:
        # A unit in the model's own name is never dropped: "v (m/s)" must not find "v (km/h)".
        keys = (name.strip(), folded(name), _words(name), _words(name))
        found = (places.get(key) for places, key in zip(self._places, keys, strict=True) if key)
        return next(filter(None, found), [])

    def locate(self, request: Request) -> tuple[list[int], list[int]]:
        """The places of the signals, and of the time."""
        signals = [self._one(name, "outputs") for name in request.signals]
        owners: dict[int, str] = {}
        for name, place in zip(request.signals, signals, strict=True):
            if owners.setdefault(place, name) != name:
                raise DataError(
                    f"The column {self.names[place]!r} could be {owners[place]!r} or {name!r}. "
                    "Give each its own column, named exactly."
                )
        if isinstance(request.time, str):
            return signals, [self._one(request.time, "time")]
        return signals, [] if request.time is False else self._time(signals)

    def _one(self, name: str, setting: str) -> int:
        places = self.matches(name)
        if not places:
            hint = suggestion(name, [name[:40] for name in self.names[:40] if name])
            raise DataError(
                f"There is no column {name!r}. {hint} Rename it, or say which to read with "
                f"{option(setting)}."
            )
        if len(places) > 1:
            found = " and ".join(f"{place + 1} ({self.names[place]!r})" for place in places[:3])
            raise DataError(f"The name {name!r} is given twice, to columns {found}. Rename one.")
        return places[0]

    def _time(self, taken: list[int]) -> list[int]:
        free = {i: _words(name) for i, name in enumerate(self.names) if i not in taken}
        unit = "|".join(_UNITS.values())

        def named(pattern: str) -> list[int]:
            return [i for i, words in free.items() if re.fullmatch(pattern, words)]

        # A capital T alone is as often a temperature.
        plain = named(f"({_TIME})( in)? ?({unit})?|t ({unit})|seconds|secs?|millis|micros")
        plain += [i for i in free if self.names[i] == "t"]
        times = plain or named(f"({_TIME}) .+|.+ ({_TIME})( ({unit}))?|uhrzeit")
        dates = named(_DATE)
        if len(times or dates) > 1:
            found = " and ".join(repr(self.names[i]) for i in times or dates)
            raise DataError(f"{found} could each be the time. Choose one with {option('time')}.")
        return dates[:1] + times


def time_unit(column: Column) -> str | None:
    """The unit that a time column states, below its name or at the end of it."""
    for text in (_words(column.unit), re.sub(f"^({_TIME})", "", _words(column.name))):
        for unit, spellings in _UNITS.items():
            if re.fullmatch(f"(.* )?({spellings})", text):
                return unit
    return None
