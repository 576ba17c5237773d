"""The table that every format is read into, and which column a name or a position means."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxuise.errors import DataError, suggestion
from jaxuise.io.files import folded
from jaxuise.io.messages import option
from jaxuise.io.request import Name

BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


class Column(NamedTuple):
    name: str
    cells: list[str] | np.ndarray
    unit: str = ""  # from a row of units


class Table(NamedTuple):
    """The part of a file that a model uses."""

    signals: list[Column]
    time: list[Column]  # none, one, or its parts from the largest to the smallest
    rows: np.ndarray  # each row's number in the file, from 1
    left_out: dict[str, list[int]]  # the other rows, by the reason
    settings: list[str]  # the text around the samples, which may state their rate
    header: int | None = None
    separator: str = ""


def words(name: str) -> str:
    return " ".join(re.split(r"[\s_/()\[\],]+", folded(name))).strip()


def position(name: Name) -> int | None:
    """The place, from 0, that a name means if it is a position."""
    return int(name) - 1 if re.fullmatch(r"[1-9][0-9]{0,8}", str(name)) else None


class Header:
    """A row of names, in which a name is found at its closest spelling."""

    _SPELLINGS = (str.strip, folded, words, lambda name: words(BRACKETED.sub("", name)))

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [name.strip() for name in names]
        self._places: list[dict[str, list[int]]] = [{} for _ in self._SPELLINGS]
        for places, spelling in zip(self._places, self._SPELLINGS, strict=True):
            for place, name in enumerate(self.names):
                places.setdefault(spelling(name), []).append(place)

    def matches(self, name: Name) -> list[int]:
        if isinstance(name, int):
            return []
        # A unit in the model's own name is never dropped: "v (m/s)" must not find "v (km/h)".
        keys = (name.strip(), folded(name), words(name), words(name))
        found = (places.get(key) for places, key in zip(self._places, keys, strict=True) if key)
        return next(filter(None, found), [])

    def locate(self, names: Sequence[Name], setting: str) -> list[int]:
        """The place of each. Digits are a position, unless they are names in this header."""
        numbered = any(position(name) is not None and self.matches(name) for name in names)
        places = [self._one(name, setting, numbered) for name in names]
        owners: dict[int, Name] = {}
        for name, place in zip(names, places, strict=True):
            if owners.setdefault(place, name) != name:
                raise DataError(
                    f"The column {self.names[place]!r} could be {owners[place]!r} or {name!r}. "
                    f"Give each its own column with {option(setting)}."
                )
        return places

    def _one(self, name: Name, setting: str, numbered: bool) -> int:
        places, place = self.matches(name), position(name)
        if isinstance(name, int) or (place is not None and not numbered):
            if place is None or place >= len(self.names):
                raise DataError(
                    f"There is no column {name}. Give a name, or a position from 1 to "
                    f"{len(self.names)}, with {option(setting)}."
                )
            return place
        if not places:
            hint = suggestion(name, [name[:40] for name in self.names[:40] if name])
            controls = f" and {option('controls')}" * (setting == "outputs")
            raise DataError(
                f"There is no column {name!r}. {hint} Say which to read, by name or position, "
                f"with {option(setting)}{controls}."
            )
        if len(places) > 1:
            found = " and ".join(f"{place + 1} ({self.names[place]!r})" for place in places[:3])
            raise DataError(
                f"The name {name!r} is given twice, to columns {found}. Choose one by its "
                f"position with {option(setting)}."
            )
        return places[0]
