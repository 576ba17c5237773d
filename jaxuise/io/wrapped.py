"""One signal that runs on from line to line, several samples to each."""

import re
from collections.abc import Iterable

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.columns import Column, Table
from jaxuise.io.messages import option, warn
from jaxuise.io.request import Request
from jaxuise.io.sheets import Sheet

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|\bnan\b", re.I)


_COUNT = re.compile(
    r"(?:npts|points|samples|values)\W+(\d+)|(\d+)\s+(?:points|samples|values)", re.I
)


def wrapped_table(sheet: Sheet, request: Request) -> Table:
    """One signal, from every line that holds only numbers. Fixed widths may leave no space."""
    cells: list[str] = []
    numbers: list[int] = []
    text: dict[int, str] = {}
    for number, row in sheet.rows("\t", 1):
        line = "\t".join(row)
        spelt = line.replace(",", ".") if request.decimal == "," else line
        if re.search(r"[^\s,;]", _NUMBER.sub("", spelt)):
            text[number] = line
        elif not request.decimal and "." not in line and re.search(r"\d,\d.*[\s;]\S", line.strip()):
            raise DataError(
                f"The commas in row {number} could mark decimals or separate numbers. Give the "
                f"decimal mark with {option('decimal')}."
            )
        else:
            found = [line[slice(*match.span())] for match in _NUMBER.finditer(spelt)]
            cells += found
            numbers += [number] * len(found)
    if not cells:
        raise DataError(f"No line holds only numbers. Leave out {option('wrapped', True)}.")
    if among := [number for number in text if numbers[0] < number < numbers[-1]]:
        raise DataError(
            f"Row {among[0]} ({text[among[0]][:40]!r}) holds more than numbers. Leave out what is "
            f"not the signal with {option('skip_rows')}, such as 1-{among[-1]} or {among[0]}-."
        )
    if (count := stated_count(text.values())) not in (0, len(cells)):
        warn(f"The file states {count} samples, but holds {len(cells)}. It may be cut off.")
    left_out = sheet.left_out | ({"text": list(text)} if text else {})
    signal = Column(str(request.signals[0]), cells)
    return Table([signal], [], np.array(numbers), left_out, list(text.values()))


def stated_count(lines: Iterable[str]) -> int:
    found = _COUNT.search("\n".join(lines))
    return int(found[1] or found[2]) if found else 0
