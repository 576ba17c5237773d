"""Tables with a row for each reading: its time, its sensor's name and its value."""

import functools

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.cells import Kind, kind
from jaxuise.io.columns import Column, Header, Table, words
from jaxuise.io.heading import Heading, by_shape
from jaxuise.io.messages import option
from jaxuise.io.request import Request
from jaxuise.io.samples import sheet_table
from jaxuise.io.sheets import Sheet


def stacked_table(sheet: Sheet, found: Heading, request: Request) -> Table | None:
    """The table with a column for each name, or None if the sheet is not laid out in this way."""
    if found.matched == len(request.signals) and Kind.NUMBER not in map(kind, found.header.names):
        return None
    wanted = {
        words(name)
        for name in request.signals
        if kind(str(name)) is Kind.TEXT and type(name) is str
    }
    rows = {
        (place, tuple(cells))
        for _, cells in (sheet.top(found.separator) if wanted else ())
        for place, cell in enumerate(cells)
        if words(cell) in wanted and Kind.NUMBER in map(kind, cells)
    }
    if len(rows) < 2 or len({(place, len(cells)) for place, cells in rows}) > 1:
        return None
    heading, label = by_shape(sheet, request), min(rows)[0]
    names = heading.header.names
    values = [i for i, name in enumerate(names) if words(name) in ("value", "val", "reading")]
    values = values or [
        i
        for i in range(label + 1, len(names))
        if any(Kind.NUMBER in map(kind, c[i : i + 1]) for _, c in rows)
    ]
    table = None
    if len(values) == 1:
        table = sheet_table(sheet, heading, request._replace(signals=[values[0] + 1, label + 1]))
    if table is None or not table.time:
        raise DataError(
            f"Column {label + 1} names a sensor in each row. Such a table needs a time, which "
            f"{option('time')} can name, and one column of numbers after the sensor's."
        )

    @functools.cache
    def owner(cell: str) -> int:
        header = Header([cell.rstrip(".:= ")])
        return next((k for k, name in enumerate(request.signals) if header.matches(name)), -1)

    owners = np.array([owner(cell) for cell in table.signals[1].cells])
    kept = np.flatnonzero(owners >= 0).tolist()
    if len(kept) < len(owners):
        table.left_out["other sensors"] = table.rows[owners < 0].tolist()
    cells = table.signals[0].cells
    signals = [
        Column(str(name), [cells[i] if owners[i] == k else "" for i in kept])
        for k, name in enumerate(request.signals)
    ]
    time = [column._replace(cells=[column.cells[i] for i in kept]) for column in table.time]
    return table._replace(signals=signals, time=time, rows=table.rows[kept])
