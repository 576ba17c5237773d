"""The options of `read_record`, checked and in one form."""

import bisect
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxuise.errors import DataError, suggestion
from jaxuise.io.messages import option
from jaxuise.io.units import SECONDS
from jaxuise.model.system import System

Name = str | int  # of a column, or its position from 1
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


class Skipped:
    """The rows to leave out: those given by number, and with "bad" any that is not a sample."""

    def __init__(self, given: Any) -> None:
        parts = [piece.strip() for part in _listed(given) for piece in str(part).split(",")]
        self.bad = "bad" in parts
        self._edges: list[float] = []  # where each run of rows starts, and the row after it
        for first, last in sorted(self._run(part) for part in parts if part != "bad"):
            if self._edges and first <= self._edges[-1]:
                self._edges[-1] = max(self._edges[-1], last + 1)
            else:
                self._edges += [first, last + 1]

    @staticmethod
    def _run(part: str) -> tuple[int, float]:
        if run := re.fullmatch(r"([1-9]\d{0,17})(-(\d{0,18}))?", part):
            last = math.inf if run[2] == "-" else int(run[3] or run[1])
            if last >= int(run[1]):
                return int(run[1]), last
        raise DataError(
            f"{option('skip_rows')} has {part!r}. Give rows by their numbers from 1, such as "
            "'1-3,9,120-', or 'bad'."
        )

    def __contains__(self, row: int) -> bool:
        return bisect.bisect(self._edges, row) % 2 == 1

    def among(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges, rows, side="right") % 2 == 1


class Request(NamedTuple):
    signals: list[Name]  # the outputs, then the known inputs
    outputs: int
    renamed: bool  # whether any of them was given in place of the model's name
    time: list[Name] | Literal[False] | None
    time_unit: str | float | None
    date_format: str | None
    decimal: str | None
    missing: list[str]
    sheet: str | None
    header: int | None  # 0 for none
    skip_rows: Skipped
    separator: str | None
    ragged: bool
    wrapped: bool
    sort: bool
    hold: bool


def request(system: System, outputs: Any, controls: Any, **options: Any) -> Request:
    signals = _names("outputs", outputs, system.outputs)
    signals += _names("controls", controls, system.controls)
    time, header = options["time"], options["header"]
    separator = _SEPARATORS.get(options["separator"], options["separator"])
    if options["decimal"] not in (None, ".", ","):
        raise DataError(f"decimal is {options['decimal']!r}. Give '.' or ','.")
    if header is not None and header is not False and not (_is_whole(header) and header > 0):
        raise DataError(f"header is {header!r}. Give the number of its row from 1, or False.")
    if separator is not None and not re.fullmatch(r'[^\w\r\n"]', str(separator)):
        raise DataError(f"separator is {separator!r}. Give one sign, or 'tab' or 'space'.")
    if options["wrapped"] and len(signals) > 1:
        raise DataError(
            f"{option('wrapped', True)} reads one signal, but the model needs {len(signals)}."
        )
    options |= {
        "time": time if time is False else None if time is True else _columns(time) or None,
        "time_unit": _time_unit(options["time_unit"]),
        "missing": [str(word) for word in _listed(options["missing"])],
        "header": None if header is None else int(header),
        "skip_rows": Skipped(options["skip_rows"]),
        "separator": separator,
    }
    return Request(signals, system.l, outputs is not None or controls is not None, **options)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _columns(given: Any) -> list[Name]:
    return [int(name) if _is_whole(name) else str(name) for name in _listed(given)]


def _names(role: str, given: Any, own: tuple[str, ...]) -> list[Name]:
    names = _columns(own if given is None else given)
    if len(names) != len(own):
        raise DataError(
            f"{option(role)} names {len(names)} columns, but the model has {len(own)} {role}."
        )
    return names


def _time_unit(given: Any) -> str | float | None:
    if given is None or str(given) in SECONDS:
        return given
    if re.fullmatch(r"\d*\.?\d+(e[-+]?\d\d?)?", str(given)) and float(given) > 0:
        return float(given)
    raise DataError(f"There is no time unit {given!r}. {suggestion(str(given), SECONDS)}")
