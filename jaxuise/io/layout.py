"""What a table's samples look like, and in which row they start.

The first rows show how many cells a sample has, and whether it has a key: its time, or a count. A
row with words in place of the key is no sample.
"""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxuise.errors import DataError
from jaxuise.io import timing
from jaxuise.io.cells import Kind, kind
from jaxuise.io.columns import Column
from jaxuise.io.heading import HEADERLESS, Heading
from jaxuise.io.messages import option, spans, warn
from jaxuise.io.request import Request
from jaxuise.io.sheets import Row, cell_at, is_filled, shown
from jaxuise.io.units import is_unit, unit_of

_REMARK = re.compile(r"(comment|note|remark|event|marker|annotation)s?|kommentar|", re.I)


# A reading that failed, as against a unit.
_FAILED = re.compile(
    r"[-+−]?[.,]?\d(?!/\D)|[-+<>* ]*(over|under|ov[rlf]|o\.?l\b|err|open|burn|fail|fault|invalid"
    r"|bad|out of|no data|timeout)|[*#]{2}",
    re.I,
)


class Layout(NamedTuple):
    heading: Heading
    signals: list[int]
    time: list[int]
    key: int | None  # the time, or else a first column that counts
    key_kind: Kind
    least: int  # cells in a sample
    start: int  # the first sample's row
    units: list[str]


def find_layout(heading: Heading, signals: list[int], top: list[Row], request: Request) -> Layout:
    """From the first rows below the header."""
    names, head = heading.header.names, [row for row in top if is_filled(row[1])]
    numeric = [row for row in head if has_number(row[1], signals)]
    numeric = numeric or [row for row in head if re.match(r"\s*[-+]?\d", "".join(row[1]))] or head
    if not numeric:
        raise DataError(f"There are no rows of numbers below the header in row {heading.row}.")
    widths = collections.Counter(len(cells) for _, cells in numeric)
    width = max(widths, key=lambda width: (widths[width], width))
    usual = [cells for _, cells in numeric if len(cells) == width]
    usual = [cells for cells in usual if not is_label(cells[0])][:200] or usual[:200]
    units = _units(heading, head, numeric[0][0])

    def look(place: int) -> Column:
        cells = [cell_at(cells, place) for cells in usual]
        return Column(names[place] or str(place + 1), cells, cell_at(units, place))

    time = timing.time_places(heading.header, signals, look, request)
    least = _least(heading, signals + time, width, [cells for _, cells in head], request)
    key = time[0] if time else 0 if 0 not in signals and timing.rises(look(0)) else None
    key_kind = Kind.TEXT if key is None else kind(cell_at(usual[len(usual) // 2], key))
    layout = Layout(heading, signals, time, key, key_kind, least, 0, units)
    for number, cells in head:
        if _opens(layout, cells, request):
            dashes = "-" in [cell_at(cells, i) for i in signals] and not has_number(cells, signals)
            if dashes and not time:
                warn(
                    f"Row {number} was read as a missing sample. If it is a row of units, leave "
                    f"it out with {option('skip_rows', str(number))}."
                )
            layout = layout._replace(start=number, units=_units(heading, head, number))
            return (
                _with_empty_start(layout, top, request) if heading.row and key is None else layout
            )
    raise DataError(
        f"There are no rows of numbers below the header in row {heading.row}: row {head[-1][0]} "
        f"is {shown(head[-1][1])}. If the header is another row, give {option('header')}. "
        f"{HEADERLESS}"
    )


def has_number(cells: list[str], places: Iterable[int]) -> bool:
    return any(kind(cell_at(cells, i)) is Kind.NUMBER for i in places)


def is_label(cell: str) -> bool:
    return cell.strip(' *#_=`-(<["')[:1].isalpha() and kind(cell) is Kind.TEXT


def is_full(cells: list[str], layout: Layout) -> bool:
    """Whether an empty row has a sample's cells. With one column, so has an empty line."""
    return len(cells) >= layout.least or layout.least == 1


def _units(heading: Heading, head: list[Row], start: int) -> list[str]:
    """Of the rows under the names, the first with a unit of time, or else the first."""
    rows = [cells for number, cells in head if number < start and heading.row]
    timed = (cells for cells in rows if any(unit_of(cell.strip("()[] ")) for cell in cells))
    return next(timed, rows[0] if rows else [])


def _least(
    heading: Heading, used: list[int], width: int, head: list[list[str]], request: Request
) -> int:
    """The cells that a sample must have. Columns at the right may be named and never filled."""
    names = heading.header.names
    named = max([*used, *(i for i, name in enumerate(names) if not _REMARK.fullmatch(name))]) + 1
    if not heading.row or request.ragged:
        return max(width, max(used) + 1)
    if width < named:
        cause = f"The rows have {width} cells, but the header in row {heading.row} has {named}"
        confirmed = any(len(cells) >= named for cells in head)
        # A name that holds the separator, such as "Time, s", would shift the names after it.
        split = not confirmed and any(
            is_unit(names[i]) for i in range(1, max(used)) if i not in used
        )
        if width <= max(used) or heading.separator == " " or split:
            raise DataError(
                f"{cause} columns. If the cells at the right are missing readings, give "
                f"{option('ragged', True)}. {HEADERLESS}"
            )
        if not confirmed:
            warn(
                f"{cause} columns. The rows were taken to lack {shown(names[width:named])}. "
                f"Confirm with {option('ragged', True)}, or use positions in {option('outputs')}."
            )
    return min(width, named)


def _opens(layout: Layout, cells: list[str], request: Request) -> bool:
    """Whether a row that no sample stands above is the first sample."""
    readings = [cell_at(cells, i) for i in layout.signals]
    kinds = set(map(kind, readings))
    if not layout.heading.row and len(cells) != layout.least and is_label(cells[0]):
        return False
    if layout.key is not None:
        key = cell_at(cells, layout.key)
        if Kind.NUMBER in kinds:
            return layout.key_kind is Kind.TEXT or not is_label(key) or bool(re.search(r" \d", key))
        timely = kind(key) is layout.key_kind and bool(re.search(r"\d", key))
        if timely and layout.key_kind is Kind.TEXT:  # such as "0 sec", but not "0 Zero"
            timely = not any(map(_FAILED.match, readings))
        return timely and Kind.TIME not in kinds
    if all(re.fullmatch(r"[-=_:\s]{3,}|", cell) for cell in cells):  # a rule under the names
        return False
    absent = {word.strip().casefold() for word in request.missing}
    failed = any(_FAILED.match(cell) or cell.casefold() in absent for cell in readings)
    if not layout.heading.row and len(cells) != layout.least:
        return Kind.NUMBER in kinds
    return Kind.NUMBER in kinds or kinds == {Kind.MISSING} or failed


def _with_empty_start(layout: Layout, head: list[Row], request: Request) -> Layout:
    """Empty rows above the first sample are more often a margin than missing samples."""
    empty = {number for number, cells in head if not is_filled(cells) and is_full(cells, layout)}
    start = layout.start
    while start - 1 in empty:
        start -= 1
    if "" in request.missing:
        return layout._replace(start=start)
    if start < layout.start:
        warn(
            f"Row {start} is empty, and was not read as a missing sample. Confirm with "
            f"{option('skip_rows', spans(range(start, layout.start)))}, or count it with "
            f"{option('missing', '')}."
        )
    return layout
