"""The samples below a header, gathered into a table."""

import collections
import itertools
import re
from collections.abc import Iterable

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io import timing
from jaxuise.io.cells import Kind
from jaxuise.io.columns import Column, Table
from jaxuise.io.heading import HEADERLESS, Heading, signal_places
from jaxuise.io.layout import Layout, find_layout, is_full, is_label
from jaxuise.io.messages import option, spans, warn
from jaxuise.io.omissions import (
    is_cut,
    is_summary,
    leave_out_above,
    leave_out_below,
    warn_if_marked,
)
from jaxuise.io.request import Request
from jaxuise.io.sheets import HEAD, Row, Sheet, cell_at, is_filled
from jaxuise.io.wrapped import stated_count


def sheet_table(sheet: Sheet, heading: Heading, request: Request) -> Table:
    signals = signal_places(heading, request)
    rows = sheet.rows(heading.separator, heading.row + 1)
    head = list(itertools.islice(rows, HEAD))
    layout = find_layout(heading, signals, head, request)
    top = itertools.takewhile(lambda row: row[0] < layout.start, sheet.top(heading.separator))
    above = [row for row in top if is_filled(row[1])]
    below = (row for row in itertools.chain(head, rows) if row[0] >= layout.start)
    numbers, cells = _collect(sheet, layout, below, [cells for _, cells in above], request)
    leave_out_above(sheet, layout, above)
    names = heading.header.names

    def columns(places: list[int], unnamed: str = "") -> list[Column]:
        return [
            Column(names[i] or unnamed or str(i + 1), cells[i], cell_at(layout.units, i))
            for i in places
        ]

    table = Table(
        columns(signals),
        columns(layout.time, "time"),
        np.array(numbers),
        sheet.left_out,
        _settings(layout, above, head),
        heading.row or None,
        heading.separator,
    )
    _require_columns(table, layout, head, request)
    if not layout.time and request.time is None:
        kept = set(numbers[:HEAD])
        first = [cells for number, cells in head if number in kept][:200]
        unused = [i for i in range(len(names))[:4] if i not in signals]
        timing.warn_if_overlooked(
            Column(names[i] or str(i + 1), [cell_at(cells, i) for cells in first]) for i in unused
        )
    return table


def _collect(
    sheet: Sheet, layout: Layout, rows: Iterable[Row], above: list[list[str]], request: Request
) -> tuple[list[int], dict[int, list[str]]]:
    """The numbers of the samples' rows, and the cells of the columns in use."""
    names, key, least = layout.heading.header.names, layout.key, layout.least
    key = None if layout.key_kind is Kind.TEXT else key
    cells: dict[int, list[str]] = {place: [] for place in layout.signals + layout.time}
    repeats = {tuple(map(str.strip, row)) for row in above}
    openings = {row[0] for row in above}
    numbers: list[int] = []
    empty: list[int] = []  # since the last sample
    gaps: list[int] = []
    others: list[Row] = []
    last: collections.deque[list[str]] = collections.deque(maxlen=50)
    number = 0
    for number, row in rows:
        joined = "".join(row)
        if not joined.strip():
            if not layout.time and is_full(row, layout):
                empty.append(number)
            continue
        if row[0] in openings and tuple(map(str.strip, row)) in repeats:
            sheet.left_out.setdefault("repeated header", []).append(number)
            empty = []
            continue
        if request.ragged:
            row = (row + [""] * len(names))[: len(names)]
        if (
            len(row) < least
            or (len(row) > len(names) and is_filled(row[len(names) :]))
            or (key is not None and not row[key][:1].isdigit() and is_label(row[key]))
            or "\0" in joined
        ):
            others.append((number, row))
            continue
        if empty:
            for column in cells.values():
                column += [""] * len(empty)
            numbers += empty
            gaps += empty
            empty = []
        for place, column in cells.items():
            column.append(row[place])
        numbers.append(number)
        last.append(row)

    def drop_last() -> Row:
        row = numbers[-1], last.pop()
        while numbers[-1] == row[0] or (gaps and numbers[-1] == gaps[-1] and gaps.pop()):
            for column in (numbers, *cells.values()):
                column.pop()
        return row

    while len(last) > 1 and is_summary(layout, last):
        others.append(drop_last())
    if len(last) > 2 and not layout.time:
        warn_if_marked(numbers[-1], last)
    open_ended = not (sheet.ended or request.ragged) and numbers[-1:] == [number]
    ends = [row[-1].strip() for row in last]
    if open_ended and len(last[-1]) - 1 in cells and is_cut(number, ends):
        sheet.left_out["cut off"] = [drop_last()[0]]
    leave_out_below(sheet, layout, sorted(others), numbers, request)
    if gaps:
        warn(
            f"Row {gaps[0]} is empty ({len(gaps)} in all). As there is no time column, an empty "
            f"row is read as a missing sample. If it is not one, give "
            f"{option('skip_rows', spans(gaps))}."
        )
    if not layout.time and "repeated header" in sheet.left_out:
        warn(
            f"The header is repeated in row {sheet.left_out['repeated header'][0]}. As there is no "
            "time column, the samples below it were taken to follow without a pause."
        )
    return numbers, cells


def _settings(layout: Layout, above: list[Row], head: list[Row]) -> list[str]:
    """The text above the samples, under the names of unused columns, and beside the samples."""
    heading, used = layout.heading, layout.signals + layout.time
    join = " " if heading.separator == " " else "\t"
    lines = [join.join(cells) for number, cells in above if number != heading.row]
    first = [cells for number, cells in head if number >= layout.start][:30]
    for i, name in enumerate(heading.header.names):
        values = [cell_at(cells, i) for cells in [layout.units, *first] if cell_at(cells, i)]
        lines += [f"{name}\t{values[0]}"] if len(values) == 1 and i not in used else []
    return lines + ["\t".join(cells[: min(used)]) for cells in first]


def _require_columns(table: Table, layout: Layout, head: list[Row], request: Request) -> None:
    """Refuse cells that could as well be split in another way."""
    rows, cells = len(table.rows), table.signals[0].cells
    width = len(layout.heading.header.names)
    spaced = table.separator == " " and not table.time
    count = stated_count(table.settings) if spaced and width > 1 else 0
    if max(rows, (rows - 1) * width) < count <= (rows + 1) * width:
        raise DataError(
            f"The file states more samples than it has rows, so a row is not one sample. "
            f"{HEADERLESS}"
        )
    if request.decimal or request.separator or len(table.signals) > 1 or table.time:
        return
    halves = (
        re.fullmatch(r"[-+]?\d+,\d+", ",".join(row)) for n, row in head if n in table.rows[:50]
    )
    if not table.header and table.separator == "," and layout.signals == [0] and all(halves):
        raise DataError(
            f"There is no header to show whether row {table.rows[0]} is two numbers, or one with a "
            f"decimal comma. Give {option('separator', ',')} or {option('decimal', ',')}."
        )
    if width == 1 and rows > 3:
        counts = [re.match(r"(\d+)[, ]-?\d", cell) for cell in cells[:HEAD]]
        if all(count and int(count[1]) - k in (0, 1) for k, count in enumerate(counts)):
            raise DataError(
                f"Row {table.rows[1]} is {cells[1]!r}: one number, or a row's count and a number. "
                f"Give {option('decimal')} for the first, or for the second "
                f"{option('header', False)} and {option('outputs', 2)}."
            )
