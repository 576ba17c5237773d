"""Where a table starts among rows of cells: its separator, and the row that names its columns.

The header is found by the model's names. Where those are absent, or positions are given in their
place, it is the row of words above the first row that is shaped like most others.
"""

import collections
import re
from typing import NamedTuple

from jaxuise.errors import DataError
from jaxuise.io.cells import Kind, kind, rough
from jaxuise.io.columns import Header, position
from jaxuise.io.messages import option
from jaxuise.io.request import Request
from jaxuise.io.sheets import Row, Sheet

HEADERLESS = (
    f"If no row names the columns, give {option('header', False)} and their positions from 1 with "
    f"{option('outputs')}; for one signal that runs on from line to line, "
    f"{option('wrapped', True)}."
)


class Heading(NamedTuple):
    row: int  # 0 if there is no header
    separator: str
    header: Header
    matched: int = 0  # how many of the names asked for it has


def find_heading(sheet: Sheet, request: Request) -> Heading:
    names = [name for name in request.signals if isinstance(name, str)]
    named = None if request.header == 0 else _by_names(sheet, names, request.header)
    if named and any(position(name) is None for name in names):
        return named
    if not named or named.matched < len(names):
        return by_shape(sheet, request)
    # Digits name columns only above the samples, and not in a title such as "Channels 2".
    shaped = by_shape(sheet, request)
    between = (c for n, c in sheet.top(named.separator, named.row + 1) if n < shaped.row)
    titled = shaped.row > named.row and (
        len(shaped.header.names) != len(named.header.names)
        or any(Kind.NUMBER in map(kind, cells) for cells in between)
    )
    return shaped if titled or shaped.separator != named.separator else named


def _by_names(sheet: Sheet, names: list[str], given: int | None) -> Heading | None:
    """The last row above the samples that has every name, or else the first that has most."""
    if not names:
        return None
    best, numbers_met = None, False
    tops = [sheet.top(separator, given or 1) for separator in sheet.separators]
    above: dict[str, list[str]] = {}
    for rows in zip(*tops, strict=True):
        number, splits = rows[0][0], dict(zip(sheet.separators, (r[1] for r in rows), strict=True))
        if given and number != given:
            break
        if best and best.matched == len(names):
            cells = splits[best.separator]
            places = [best.header.matches(name)[0] for name in names]
            if any(kind(cell) is Kind.NUMBER for i in places for cell in cells[i : i + 1]):
                numbers_met = True
                if kind(cells[0]) is not Kind.TEXT:  # or else it may be a setting, such as a gain
                    break
        found = [
            _candidate(number, separator, cells, names)
            for separator, cells in splits.items()
            if given or _could_be_names(sheet, (number, cells), separator, above, names)
        ]
        # Left whole, ",counts" would pass for the name, and "0,512" for a fraction.
        found = max(found, key=lambda f: (f.matched, len(f.header.names) > 1), default=None)
        if found and found.matched > (best.matched if best else 0):
            best = found
        elif found and best and found.matched == len(names):
            if numbers_met and sorted(found.header.names) == sorted(best.header.names):
                break
            best, numbers_met = found, False
        above = splits if any(splits.values()) else above
    return best


def _candidate(number: int, separator: str, cells: list[str], names: list[str]) -> Heading:
    header = Header(cells)
    return Heading(number, separator, header, sum(bool(header.matches(name)) for name in names))


def _could_be_names(
    sheet: Sheet, row: Row, separator: str, above: dict[str, list[str]], names: list[str]
) -> bool:
    """A sample may hold a name by chance: a number that is asked for, or a setting beside it."""
    number, cells = row
    before = above.get(separator, [])
    if any(re.match(r"\W*[^\W\d]", cell) and kind(cell) is Kind.TEXT for cell in cells):
        if separator == " " and kind(cells[0]) is Kind.NUMBER and cells[0] not in names:
            return False
        others = [i for i, cell in enumerate(cells) if rough(cell) % 1 > 0 and cell not in names]
        return not (
            others
            and len(before) == len(cells)
            and all(kind(before[i]) is Kind.NUMBER for i in others)
        )
    if set(names).isdisjoint(cell.strip() for cell in cells):
        return False
    if any(position(name) not in range(len(cells)) for name in names):  # so they are no positions
        return True
    headed = len(before) == len(cells) and any(before) and Kind.NUMBER not in map(kind, before)
    if headed or (any(before) and kind(before[0]) is not Kind.TEXT):
        return False
    below = next(sheet.top(separator, number + 1), (0, []))[1]
    counts = "".join(cells) in ("".join(map(str, range(k, k + len(cells)))) for k in (0, 1))
    if below and (kind(below[0]) is Kind.TEXT or (below[0] and not cells[0])):
        return True
    if counts and any(rough(cell) % 1 > 0 for cell in below):
        return True
    if not set(names) <= {cell.strip() for cell in cells}:
        return False
    raise DataError(
        f"Row {number} could be a sample, or a header that names the columns by numbers. Say "
        f"which with {option('header', False)} or {option('header', number)}."
    )


def by_shape(sheet: Sheet, request: Request) -> Heading:
    start = request.header or 1
    tops = {separator: list(sheet.top(separator, start)) for separator in sheet.separators}
    shapes = {s: [_shape(cells) for _, cells in rows] for s, rows in tops.items()}
    widths = {s: collections.Counter(w for w, data in v if data) for s, v in shapes.items()}
    counts = {s: max((n for w, n in v.items() if w > 1), default=0) for s, v in widths.items()}
    most = max(max(v.values(), default=0) for v in widths.values())
    if request.decimal == "," and len(counts) > 1:
        counts[","] = 0
    separator = next((s for s in counts if 2 * counts[s] > most), sheet.separators[0])
    rows = tops[separator]
    if request.header:
        if not rows or rows[0][0] != start:
            raise DataError(f"There is no row {start}. Correct {option('header')}.")
        return Heading(start, separator, Header(rows[0][1]))

    usual = collections.Counter(shape for shape in shapes[separator] if shape[1]).most_common(1)
    if not usual:
        raise DataError(
            f"There are no rows of numbers under {', '.join(map(str, request.signals))}. If the "
            f"table starts further down, give {option('header')}; if its cells are not told apart, "
            f"{option('separator')}."
        )
    (width, data), _ = usual[0]
    found, block = None, None  # units and settings stand below the names, in rows of their width
    for number, cells in rows if request.header is None else ():
        if len(cells) == width and data[0] in _shape(cells)[1]:
            break
        if not "".join(cells).strip():
            continue
        fits = len(cells) == width if separator == " " else data[-1] < len(cells) <= width + 2
        kinds = {kind(cells[i]) for i in data[1:] or data} if fits else {Kind.NUMBER}
        named = max(i for i, cell in enumerate(cells) if cell.strip())
        if kinds == {Kind.TEXT} and block != named:
            found, block = Heading(number, separator, Header(cells)), named
        elif block != named or Kind.NUMBER in kinds or kinds == {Kind.MISSING}:
            block = None
    return found or Heading(0, separator, Header([""] * width))


def _shape(cells: list[str]) -> tuple[int, tuple[int, ...]]:
    """A row's width, and the places of its numbers and times if it has a number."""
    kinds = [kind(cell) for cell in cells]
    data = tuple(i for i, k in enumerate(kinds) if k in (Kind.NUMBER, Kind.TIME))
    return len(cells), data if Kind.NUMBER in kinds else ()


def signal_places(heading: Heading, request: Request) -> list[int]:
    """Without a header, the model's signals are the columns in order, if no other is there."""
    names = request.signals
    if heading.row or all(position(name) is not None or type(name) is int for name in names):
        return heading.header.locate(names, "outputs")
    time = heading.header.locate(request.time or [], "time")
    free = [i for i in range(len(heading.header.names)) if i not in time]
    if request.header == 0 and not request.renamed and len(free) == len(names):
        return free
    raise DataError(f"No header with {', '.join(map(str, names))} was found. {HEADERLESS}")
