"""Tables from text files and workbooks: finding the header, and the rows that hold data.

Text is split by the csv module, as pandas fills a short row without a word and does not tell on
which line a row stood.
"""

import csv
import datetime
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuise.errors import DataError, EstimationWarning, suggestion
from jaxuise.io.cells import is_missing, is_number
from jaxuise.io.columns import Column, Header, Request, Table
from jaxuise.io.files import decode, option, require_archive

_DELIMITERS = (";", "\t", ",", "|", " ")
_TITLE_ROWS = 1000  # how far down the header is looked for
_UNIT_ROWS = 3
_SUMMARY = re.compile(r"(grand )?total|summe?|mean|average|avg|min(imum)?|max(imum)?", re.I)

_Row = tuple[int, list[str]]  # its number in the file, and its cells


class _Found(NamedTuple):
    score: tuple[int, int]  # the names that it has of those asked for, then of any kind
    row: int
    delimiter: str
    header: Header


def text_table(data: bytes, request: Request) -> Table:
    names = [*request.signals, *([request.time] if isinstance(request.time, str) else [])]
    text = decode(data, names)
    splits = (
        {delimiter: _split(line, delimiter) for delimiter in _DELIMITERS}
        for line in itertools.islice(_lines(text), _TITLE_ROWS)
    )
    found = _find_header(splits, request)
    return _table(found, _text_rows(text, found), request)


def workbook_table(data: bytes, request: Request, sheet: str | None, limit: int) -> Table:
    import pandas as pd

    require_archive(data, limit, "an .xlsx workbook")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            frames = pd.read_excel(
                io.BytesIO(data),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except Exception as cause:  # damage surfaces as whatever the XML parser raises
        raise DataError(f"This is not an .xlsx workbook, or it is damaged ({cause}).") from None
    if sheet is not None and sheet not in frames:
        raise DataError(f"There is no sheet {sheet!r}. {suggestion(sheet, frames)}")

    def rows(name: str) -> Iterator[list[str]]:
        return ([_as_text(cell) for cell in row] for row in frames[name].to_numpy())

    headers = {
        name: _find_header(
            ({"": row} for row in itertools.islice(rows(name), _TITLE_ROWS)), request
        )
        for name in (frames if sheet is None else [sheet])
    }
    complete = [name for name, found in headers.items() if found.score[0] == len(request.signals)]
    if len(complete) > 1:
        raise DataError(
            f"The sheets {', '.join(map(repr, complete))} each have the model's columns. Choose "
            f"one with {option('sheet')}."
        )
    name = max(headers, key=lambda name: headers[name].score)
    below = itertools.islice(enumerate(rows(name), 1), headers[name].row, None)
    return _table(headers[name], below, request)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):  # with an exponent, 1.234 cannot be taken for a thousand
        return np.format_float_scientific(cell, trim="0")
    if isinstance(cell, datetime.timedelta):
        return _as_text(cell.total_seconds())
    return str(cell)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    """A line that may be the header, which NumPy and MATLAB write as a comment."""
    try:
        return next(_reader([re.sub(r"^[#%]+ *(?=[^,;\t|])", "", line)], delimiter), [])
    except csv.Error:
        return []


def _text_rows(text: str, found: _Found) -> Iterator[_Row]:
    reader = _reader(itertools.islice(_lines(text), found.row, None), found.delimiter)
    number = found.row + 1
    try:
        for cells in reader:
            following = found.row + reader.line_num + 1
            if following > number + 1 and any(
                "\n" in cell and cell.count(found.delimiter) >= len(cells) - 1 for cell in cells
            ):
                raise csv.Error("it takes in the rows below")
            if not (cells and re.match(r"#(\s|#|$)|%", cells[0])):
                yield number, cells
            number = following
    except csv.Error as cause:
        raise DataError(f"Row {number} has a quote that is not closed: {cause}.") from None


def _find_header(splits: Iterable[dict[str, list[str]]], request: Request) -> _Found:
    """The last row above the numbers that has every name, or else the row that comes closest."""
    best, wanted = _Found((0, 0), 0, "", Header([])), len(request.signals)
    for number, split in enumerate(splits, 1):
        if best.score[0] == wanted:
            cells = split[best.delimiter]
            places = [best.header.matches(name)[0] for name in request.signals]
            if max(places) < len(cells) and any(is_number(cells[i]) for i in places):
                break
        for delimiter, cells in split.items():
            words = sum(bool(re.match(r"\W*[^\W\d]", cell)) for cell in cells)
            if not words and set(request.signals).isdisjoint(cells):
                continue
            header = Header(cells)
            matched = sum(bool(header.matches(name)) for name in request.signals)
            prose = delimiter == " " and not matched
            found = _Found((matched, min(words, 1) if prose else words), number, delimiter, header)
            if matched == wanted or found.score > best.score:
                best = found
            if matched == wanted:
                break
    return best


def _table(found: _Found, rows: Iterable[_Row], request: Request) -> Table:
    names = found.header.names
    if not names:
        raise DataError(
            f"No row names the columns. Add a header row with {', '.join(request.signals)}."
        )
    signals, time = found.header.locate(request)
    named = max(i for i, name in enumerate(names) if name) + 1
    rows = iter(rows)
    units, first = _units(rows, signals + time, timed=bool(time))
    if first is None:
        raise DataError(f"There are no rows of numbers below the header in row {found.row}.")
    dated = re.match(r"\s*\d{4}-\d\d-\d\d[T ]\d", first[1][0])
    if dated and request.time is None and not time and 0 not in signals:
        time = [0]

    cells: dict[int, list[str]] = {place: [] for place in signals + time}
    numbers: list[int] = []
    empty: list[int] = []  # since the last row with data
    gaps: list[int] = []
    last = first[1]
    for number, row in itertools.chain([first], rows):
        if not "".join(row).strip():
            if not time and len(row) >= (named if named > 1 else 0):
                empty.append(number)
            continue
        if len(row) < named or (len(row) > len(names) and "".join(row[len(names) :]).strip()):
            raise _ragged(number, row, named, found)
        for place, column in cells.items():
            column.extend([""] * len(empty) + [row[place]] if empty else (row[place],))
        numbers += [*empty, number]
        gaps += empty
        empty, last = [], row
    if _SUMMARY.fullmatch(last[0].strip(" :")):
        raise DataError(f"Row {numbers[-1]} is a summary ({last[0]!r}), not a sample. Delete it.")
    if gaps:
        warnings.warn(
            f"Row {gaps[0]} is empty ({len(gaps)} in all). As there is no time column, an empty "
            "row is read as a missing sample. Delete it if it is not one.",
            EstimationWarning,
            stacklevel=5,
        )

    def columns(places: list[int]) -> list[Column]:
        return [Column(names[i] or "time", cells[i], units.get(i, "")) for i in places]

    return Table(columns(signals), columns(time), np.array(numbers), found.delimiter)


def _units(
    rows: Iterator[_Row], places: Sequence[int], *, timed: bool
) -> tuple[dict[int, str], _Row | None]:
    """What stands between the header and the data, by column, and the first row of data."""
    units: dict[int, str] = {}
    filled = (row for row in rows if "".join(row[1]).strip())
    for count, (number, row) in enumerate(filled):
        used = {i: row[i].strip() for i in places if i < len(row)}
        numeric = any(re.match(r"[-+−]?[.,]?\d(?!/\D)", cell) for cell in used.values())
        ruled = all(re.fullmatch(r"[-=_:\s]{3,}|", cell) for cell in row)
        # A dash also stands for "no unit". Where samples have times, a row without one is none.
        sample = not (timed or ruled) and all(map(is_missing, used.values()))
        if sample and "-" in used.values():
            warnings.warn(
                f"Row {number} was read as a missing sample. Delete it if it is a row of units.",
                EstimationWarning,
                stacklevel=6,
            )
        if count == _UNIT_ROWS or numeric or sample:
            return units, (number, row)
        units = used | units
    return units, None


def _ragged(number: int, row: list[str], width: int, found: _Found) -> DataError:
    if len(row) < width:
        remedy = "Delete the row if it is cut off or not data; write NaN for a missing value."
    elif found.delimiter == ",":
        remedy = "If its numbers have decimal commas, separate the columns with semicolons."
    else:
        remedy = "Name every column, and put quotes around a cell that holds the separator."
    return DataError(
        f"Row {number} has {len(row)} cell{'s' * (len(row) != 1)}, but the header in row "
        f"{found.row} has {width} columns. {remedy}"
    )
