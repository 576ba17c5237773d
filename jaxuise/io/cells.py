"""Numbers from the text of cells, with either decimal mark, and never by a guess."""

import enum
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.columns import Column, Table
from jaxuise.io.messages import option, warn

MISSING = frozenset(
    ["", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>"]
    + ["nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"]
    + ["null", "none", "nil", "missing", "\\n", "nat"]
    + ["#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"]  # as in a workbook
)
_SWITCHES = dict.fromkeys(["true", "on", "yes", "high", "wahr", "vrai"], "1")
_SWITCHES |= dict.fromkeys(["false", "off", "no", "low", "falsch", "faux"], "0")
# What loggers write in place of a reading: a run of nines, or the end of an integer's range.
_NINES = [float(f"{lead}{'9' * n}") for lead in "679" for n in range(2, 9)] + [99.0]
_CODES = [float(f"{n:.0f}.{tail}") for n in _NINES for tail in ("0", "25", "9", "99", "999")]
_CODES += [2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)] + [8888.0, 888.8]
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,'’\s]*([eEdD][-+−]?\d+)?")
_TIME = re.compile(
    r".*\d:\d\d.*|\d{1,4}([-./])\w{1,3}\1\d{2,4}(\D.*)?|-?P[\dT][\d.DTHMS]+"
    r"|(?=.*\d{4}).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*",
    re.I,
)
_SPACED = re.compile(r"(?<!^0)(?<=\d)(?:['’]|[^\S\t])(?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234: a fraction, or a thousand and more
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_PLAIN = str.maketrans("−–dD", "--ee")


class Kind(enum.Enum):
    MISSING = enum.auto()
    NUMBER = enum.auto()
    TIME = enum.auto()
    TEXT = enum.auto()


def kind(cell: str) -> Kind:
    """What a cell looks like. True and False count as numbers."""
    cell = cell.strip()[:80]
    if cell.casefold() in MISSING:
        return Kind.MISSING
    if _float(cell) is not None or cell.casefold() in _SWITCHES:
        return Kind.NUMBER
    return Kind.TIME if _TIME.fullmatch(cell) else Kind.NUMBER if is_number(cell) else Kind.TEXT


def rough(cell: str) -> float:
    """A cell's value where it is plain to see, and else NaN: enough to judge a layout by."""
    value = _float(cell.replace(",", "."))
    return np.nan if value is None else value


def is_number(cell: str) -> bool:
    """Whether the cell has the look of a number, in any convention."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def place(table: Table, column: Column, index: int) -> str:
    """Where a cell is and what it holds, as the start of a sentence."""
    cell = column.cells[index]
    shown = repr(cell.strip()[:40]) if isinstance(cell, str) else cell
    return f"In row {table.rows[index]}, column {column.name!r} holds {shown}"


def skipping(table: Table, index: int) -> str:
    return f"leave the row out with {option('skip_rows', str(table.rows[index]))}"


def numbers(
    table: Table, columns: Sequence[Column], decimal: str | None, missing: Collection[str]
) -> tuple[list[np.ndarray], str]:
    """Each column as float64, with NaN for what is missing, and the decimal marks that were met.

    A column shows its decimal mark by a cell such as 0,5 or 1.25. One that has only the likes of
    1,234 follows the other columns, if they agree that this is a fraction.
    """
    absent = MISSING | {word.strip().casefold() for word in missing}
    texts = {i: _tidy(c.cells, absent) for i, c in enumerate(columns) if isinstance(c.cells, list)}
    marks = {i: decimal or _shown_mark(table, columns[i], text) for i, text in texts.items()}
    usual = set(filter(None, marks.values())) or ({"."} if table.separator != ";" else set())
    found, met = [], set()
    for i, column in enumerate(columns):
        if i in texts:
            mark = marks[i] or _assumed_mark(table, column, texts[i], usual)
            met |= {mark} if any(mark in cell for cell in texts[i]) else set()
            values = _parsed(table, column, texts.pop(i), mark)
        else:
            values = np.array(column.cells, np.float64)
        for word in missing:
            values[values == rough(word)] = np.nan
        if np.isinf(values).any():
            index = int(np.isinf(values).argmax())
            raise DataError(
                f"{place(table, column, index)}, which is not finite. If the reading is missing, "
                f"say so with {option('missing', str(values[index]))}, or {skipping(table, index)}."
            )
        found.append(values)
    return found, "".join(sorted(met))


def warn_of_sentinels(table: Table, column: Column, values: np.ndarray) -> None:
    """Warn of a logger's code for "no reading", where the signal could not have jumped to it."""
    size = np.abs(values)
    suspect = np.isin(size, _CODES) | (size >= 1e20) | (values == -127)
    if not suspect.any():
        return
    at, others = np.flatnonzero(suspect), np.flatnonzero(~suspect & ~np.isnan(values))
    far = size[at] > max(2 * size[others].max(initial=0), 998)
    if len(others) > 1:
        jump = np.abs(values[at] - np.interp(at, others, values[others]))
        usual = np.abs(np.diff(values[others])).max()
        far |= (jump > 3 * usual) & (jump > size[at] / 2) & (np.abs(values[at] - 99.5) > 0.5)
    if far.any():
        first = int(at[far.argmax()])
        warn(
            f"{place(table, column, first)}, far from the rest, and was read as a number. If it "
            f"marks a missing value, say so with {option('missing', str(values[first]))}."
        )


def _tidy(cells: list[str], absent: Collection[str]) -> list[str]:
    text = ["nan" if cell.casefold() in absent else cell for cell in map(str.strip, cells)]
    if all(cell == "nan" or cell.casefold() in _SWITCHES for cell in text):
        return [_SWITCHES.get(cell.casefold(), cell) for cell in text]
    if re.search(r"[−–dD'’\s]", "".join(text)):
        text = [_SPACED.sub("", cell).translate(_PLAIN) for cell in text]
    return text


def _shown_mark(table: Table, column: Column, text: list[str]) -> str | None:
    """The decimal mark that the column's own cells prove."""
    joined = "".join(text)
    present = [mark for mark in _OTHER if mark in joined]
    for mark, other in _OTHER.items():
        if other in present and any(
            _GROUPED[mark].fullmatch(cell)
            for cell in text
            if other in cell and (mark in cell or cell.count(other) > 1)
        ):
            return mark
    if len(present) == 2:
        holders = [[i for i, c in enumerate(text) if m in c and is_number(c)] for m in present]
        if all(holders):
            index = min(holders, key=len)[0]
            raise DataError(
                f"{place(table, column, index)}, and the column has both points and commas. Give "
                f"the decimal mark with {option('decimal')}, or {skipping(table, index)}."
            )
    for mark in present:
        if any(mark in cell and is_number(cell) and not _EITHER.fullmatch(cell) for cell in text):
            return mark
    return None


def _assumed_mark(table: Table, column: Column, text: list[str], usual: set[str]) -> str:
    index = next((i for i, cell in enumerate(text) if _EITHER.fullmatch(cell)), None)
    if index is None:
        return "."
    mark = text[index][-4]
    if mark not in usual:
        raise DataError(
            f"{place(table, column, index)}, where {mark!r} could mark decimals or thousands. "
            f"Give the decimal mark with {option('decimal')}."
        )
    return mark


def _float(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return None


def _parsed(table: Table, column: Column, text: list[str], mark: str) -> np.ndarray:
    other, grouped = _OTHER[mark], _GROUPED[mark]
    if other in "".join(text):
        text = [
            cell.replace(other, "" if grouped.fullmatch(cell) else "_") if other in cell else cell
            for cell in text
        ]
    values = [_float(cell.replace(mark, ".")) for cell in text]
    if None in values:
        index = values.index(None)
        why = f" with {mark!r} as the decimal mark" if is_number(column.cells[index]) else ""
        raise DataError(
            f"{place(table, column, index)}, which is not a number{why}. If it marks a missing "
            f"value, say so with {option('missing', column.cells[index].strip()[:40])}, or "
            f"{skipping(table, index)}."
        )
    return np.array(values, np.float64)
