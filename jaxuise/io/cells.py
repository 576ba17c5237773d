"""Numbers from the text of cells, with either decimal mark, and never by a guess."""

import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from jaxuise.errors import DataError, EstimationWarning
from jaxuise.io.columns import Column, Table
from jaxuise.io.files import option

MISSING = frozenset(
    ["", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>"]
    + ["nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"]
    + ["null", "none", "nil", "missing", "\\n", "nat"]
    + ["#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"]  # as in a workbook
)
_SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0, 9.9e37, 9.91e37)
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,'’\s]*([eEdD][-+−]?\d+)?")
_SPACED = re.compile(r"(?<=\d)['’\s](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234: a fraction, or a thousand and more
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_PLAIN = str.maketrans("−–dD", "--ee")


def is_number(cell: str) -> bool:
    """Whether the cell has the look of a number, in any convention."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def place(table: Table, column: Column, index: int) -> str:
    """Where a cell is and what it holds, as the start of a sentence."""
    cell = column.cells[index]
    shown = repr(cell.strip()[:40]) if isinstance(cell, str) else cell
    return f"In row {table.rows[index]}, column {column.name!r} holds {shown}"


def numbers(
    table: Table, columns: Sequence[Column], decimal: str | None, missing: Collection[str]
) -> list[np.ndarray]:
    """Each column as float64, with NaN for what is missing.

    A column shows its decimal mark by a cell such as 0,5 or 1.25. One that has only the likes of
    1,234 follows the other columns, if they agree that this is a fraction.
    """
    absent = MISSING | {word.strip().casefold() for word in missing}
    texts = {i: _tidy(c.cells, absent) for i, c in enumerate(columns) if isinstance(c.cells, list)}
    marks = {i: decimal or _shown_mark(table, columns[i], text) for i, text in texts.items()}
    usual = set(filter(None, marks.values())) or ({"."} if table.delimiter != ";" else set())
    found = []
    for i, column in enumerate(columns):
        if i in texts:
            mark = marks[i] or _assumed_mark(table, column, texts[i], usual)
            values = _parsed(table, column, texts.pop(i), mark)
        else:
            values = np.array(column.cells, np.float64)
        for word in filter(is_number, missing):
            values[values == _float(word.replace(",", "."))] = np.nan
        if np.isinf(values).any():
            raise DataError(
                f"{place(table, column, int(np.isinf(values).argmax()))}, which is not finite. "
                "Correct it, or leave it empty if the reading is missing."
            )
        found.append(values)
    return found


def warn_of_sentinels(table: Table, column: Column, values: np.ndarray) -> None:
    suspect = np.isin(values, _SENTINELS)
    if suspect.any():
        first = int(suspect.argmax())
        others = np.abs(values[~suspect & ~np.isnan(values)])
        if others.max(initial=0) < abs(values[first]) / 2:
            warnings.warn(
                f"{place(table, column, first)}, far from the rest, and was read as a number. If "
                f"it marks a missing value, say so with {option('missing')}.",
                EstimationWarning,
                stacklevel=4,
            )


def _tidy(cells: list[str], absent: Collection[str]) -> list[str]:
    text = ["nan" if cell.casefold() in absent else cell for cell in map(str.strip, cells)]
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
            raise DataError(
                f"{place(table, column, min(holders, key=len)[0])}, and the column has both "
                f"points and commas. Correct it, or give the decimal mark with {option('decimal')}."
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
            f"{place(table, column, index)}, which is not a number{why}. Correct it, or if it "
            f"marks a missing value, say so with {option('missing')}."
        )
    return np.array(values, np.float64)
