"""Text files and workbooks as numbered rows of cells.

Text is split by the csv module, as pandas fills a short row without a word and does not tell on
which line a row stood.
"""

import csv
import datetime
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxuise.errors import DataError, suggestion
from jaxuise.io.files import decode, require_archive
from jaxuise.io.messages import damage, option
from jaxuise.io.request import Request

HEAD = 1000  # rows in which the layout is looked for

Row = tuple[int, list[str]]  # its number in the file, and its cells


class Sheet:
    """Rows that are split already. Those that are passed over are noted in `left_out`."""

    separators: tuple[str, ...] = ("",)
    ended = True  # whether the last row is known to be whole

    def __init__(self, cells: Any, request: Request) -> None:
        self._content, self._skipped = cells, request.skip_rows
        self.left_out: dict[str, list[int]] = {}

    def top(self, separator: str, start: int = 1) -> Iterator[Row]:
        """The first rows from `start` on, each split as though it could be the header."""
        kept = (line for line in self._numbered(start) if line[0] not in self._skipped)
        return ((n, self._split(line, separator)) for n, line in itertools.islice(kept, HEAD))

    def rows(self, separator: str, start: int) -> Iterator[Row]:
        """Every row from `start` on. Take them once."""
        return ((n, self._split(line, separator)) for n, line in self._kept(start))

    def _kept(self, start: int) -> Iterator[tuple[int, Any]]:
        for number, line in self._numbered(1):
            if number in self._skipped:
                self.left_out.setdefault("skipped", []).append(number)
            elif number >= start:
                yield number, line

    def _numbered(self, start: int) -> Iterator[tuple[int, Any]]:
        return itertools.islice(enumerate(self._lines(), 1), start - 1, None)

    def _lines(self) -> Iterable[Any]:
        return self._content

    def _split(self, line: Any, separator: str) -> list[str]:
        return [_as_text(cell) for cell in line]


class Text(Sheet):
    def __init__(self, data: bytes, request: Request) -> None:
        names = [name for name in (*request.signals, *(request.time or ())) if type(name) is str]
        text = decode(data, names)
        text = re.sub("\0+", "\0", text)  # a power cut may leave a block of them
        super().__init__(text, request)
        self.binary = len(re.findall("[\0-\x08]", text[:2000])) > 8
        self.separators = (request.separator,) if request.separator else (";", "\t", ",", "|", " ")
        self.ended = text.endswith("\n")

    def rows(self, separator: str, start: int) -> Iterator[Row]:
        numbers: list[int] = []  # of the lines in the row that is being read

        def lines() -> Iterator[str]:
            for number, line in self._kept(start):
                numbers.append(number)
                yield line

        try:
            for cells in _reader(lines(), separator):
                if len(numbers) > 1 and any(
                    "\n" in cell and cell.count(separator) >= len(cells) - 1 for cell in cells
                ):
                    raise csv.Error("it takes in the rows below")
                if cells and cells[0][:1] in "#%" and re.match(r"#(\s|#|$)|%", cells[0]):
                    self.left_out.setdefault("comment", []).append(numbers[0])
                else:
                    yield numbers[0], cells
                numbers.clear()
        except csv.Error as cause:
            raise DataError(
                f"Row {numbers[0]} has a quote that is not closed, or too long a cell: {cause}. "
                f"Leave it out with {option('skip_rows', str(numbers[0]))}."
            ) from None

    def _lines(self) -> Iterable[str]:
        return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", self._content))

    def _split(self, line: str, separator: str) -> list[str]:
        """NumPy and MATLAB write the header as a comment, and a unit belongs to its name."""
        line = re.sub(r"^[#%]+ *(?=[^,;\t|])", "", line)
        try:
            cells = next(_reader([line], separator), [])
        except csv.Error:
            return []
        if separator != " " or all(cell[:1] in "([" for cell in cells):
            return cells
        return re.sub(r"\n(?=[(\[][^\n]*[)\]](\n|$))", " ", "\n".join(cells)).split("\n")


def cell_at(cells: list[str], place: int) -> str:
    return cells[place].strip() if place < len(cells) else ""


def is_filled(cells: list[str]) -> bool:
    return bool("".join(cells).strip())


def shown(cells: list[str]) -> str:
    return repr(", ".join(filter(None, map(str.strip, cells)))[:40])


def workbook(data: bytes, request: Request, limit: int) -> dict[str, Sheet]:
    import pandas as pd

    require_archive(data, limit, "an .xlsx workbook")
    with damage("an .xlsx workbook"), warnings.catch_warnings(action="ignore"):  # about styles
        frames = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    if request.sheet is not None and request.sheet not in frames:
        raise DataError(f"There is no sheet {request.sheet!r}. {suggestion(request.sheet, frames)}")
    names = frames if request.sheet is None else [request.sheet]
    return {name: Sheet(frames[name].to_numpy(), request) for name in names}


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):  # with an exponent, 1.234 cannot be taken for a thousand
        return np.format_float_scientific(cell, trim="0")
    if isinstance(cell, datetime.timedelta):
        return _as_text(cell.total_seconds())
    return str(cell)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)
