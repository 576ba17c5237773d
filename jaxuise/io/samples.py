"""Which rows below a header are samples, and what the others are.

The first rows show what a sample looks like: how many cells it has, and whether it has a key, which
is its time or a count. A row with words in place of its key is no sample. Above the samples such
rows are units and settings, and below them a footer. Among them, they are an error.
"""

import collections
import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io import timing
from jaxuise.io.cells import Kind, kind, rough
from jaxuise.io.columns import Column, Header, Table
from jaxuise.io.heading import HEADERLESS, Heading, signal_places
from jaxuise.io.messages import option, spans, warn
from jaxuise.io.request import Request
from jaxuise.io.sheets import HEAD, Row, Sheet
from jaxuise.io.units import is_unit, unit_of

_REMARK = re.compile(r"(comment|note|remark|event|marker|annotation)s?|kommentar|", re.I)
_SUMMARY = re.compile(
    r"(grand )?total|summe?|mean|average|avg|median|min(imum)?|max(imum)?|count|rms|variance"
    r"|(st|std|standard)\.? ?(dev\w*)?\.?|sd|mittelwert",
    re.I,
)
# A reading that failed, as against a unit.
_FAILED = re.compile(
    r"[-+−]?[.,]?\d(?!/\D)|[-+<>* ]*(over|under|ov[rlf]|o\.?l\b|err|open|burn|fail|fault|invalid"
    r"|bad|out of|no data|timeout)|[*#]{2}",
    re.I,
)
_WRAPPED = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")
_COUNT = re.compile(
    r"(?:npts|points|samples|values)\W+(\d+)|(\d+)\s+(?:points|samples|values)", re.I
)


class _Layout(NamedTuple):
    heading: Heading
    signals: list[int]
    time: list[int]
    key: int | None
    key_kind: Kind
    least: int  # cells in a sample
    start: int  # the first sample's row
    units: list[str]


def sheet_table(sheet: Sheet, heading: Heading, request: Request) -> Table:
    signals = signal_places(heading, request)
    rows = sheet.rows(heading.separator, heading.row + 1)
    head = list(itertools.islice(rows, HEAD))
    layout = _layout(heading, signals, [row for row in head if _filled(row[1])], request)
    if heading.row and layout.key is None:
        layout = _with_empty_start(layout, head, request)
    top = itertools.takewhile(lambda row: row[0] < layout.start, sheet.top(heading.separator))
    above = [row for row in top if _filled(row[1])]
    below = (row for row in itertools.chain(head, rows) if row[0] >= layout.start)
    numbers, cells = _collect(sheet, layout, below, [cells for _, cells in above], request)
    _leave_out_above(sheet, layout, above)
    names = heading.header.names

    def columns(places: list[int], unnamed: str = "") -> list[Column]:
        return [
            Column(names[i] or unnamed or str(i + 1), cells[i], _cell(layout.units, i))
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
            Column(names[i] or str(i + 1), [_cell(cells, i) for cells in first]) for i in unused
        )
    return table


def wrapped_table(sheet: Sheet, request: Request) -> Table:
    """One signal, from every line that holds only numbers. Fixed widths may leave no space."""
    cells: list[str] = []
    numbers: list[int] = []
    text: dict[int, str] = {}
    for number, row in sheet.rows("\t", 1):
        line = "\t".join(row)
        spelt = line.replace(",", ".") if request.decimal == "," else line
        if re.search(r"[^\s,;]", _WRAPPED.sub("", spelt)):
            text[number] = line
        else:
            found = [line[slice(*match.span())] for match in _WRAPPED.finditer(spelt)]
            cells += found
            numbers += [number] * len(found)
    if not cells:
        raise DataError(f"No line holds only numbers. Leave out {option('wrapped', True)}.")
    if among := [number for number in text if numbers[0] < number < numbers[-1]]:
        raise DataError(
            f"Row {among[0]} ({text[among[0]][:40]!r}) holds more than numbers. Leave out what is "
            f"not the signal with {option('skip_rows')}, such as 1-{among[-1]} or {among[0]}-."
        )
    if (count := _stated_count(text.values())) not in (0, len(cells)):
        warn(f"The file states {count} samples, but holds {len(cells)}. It may be cut off.")
    left_out = sheet.left_out | ({"text": list(text)} if text else {})
    signal = Column(str(request.signals[0]), cells)
    return Table([signal], [], np.array(numbers), left_out, list(text.values()))


def _cell(cells: list[str], place: int) -> str:
    return cells[place].strip() if place < len(cells) else ""


def _filled(cells: list[str]) -> bool:
    return bool("".join(cells).strip())


def _has_number(cells: list[str], places: Iterable[int]) -> bool:
    return any(kind(_cell(cells, i)) is Kind.NUMBER for i in places)


def _shown(cells: list[str]) -> str:
    return repr(", ".join(filter(None, map(str.strip, cells)))[:40])


def _is_label(cell: str) -> bool:
    return cell.strip(' *#_=`-(<["')[:1].isalpha() and kind(cell) is Kind.TEXT


def _layout(heading: Heading, signals: list[int], head: list[Row], request: Request) -> _Layout:
    names = heading.header.names
    numeric = [row for row in head if _has_number(row[1], signals)]
    numeric = numeric or [row for row in head if re.match(r"\s*[-+]?\d", "".join(row[1]))] or head
    if not numeric:
        raise DataError(f"There are no rows of numbers below the header in row {heading.row}.")
    widths = collections.Counter(len(cells) for _, cells in numeric)
    width = max(widths, key=lambda width: (widths[width], width))
    usual = [cells for _, cells in numeric if len(cells) == width]
    usual = [cells for cells in usual if not _is_label(cells[0])][:200] or usual[:200]
    units = _units(heading, head, numeric[0][0])

    def look(place: int) -> Column:
        cells = [_cell(cells, place) for cells in usual]
        return Column(names[place] or str(place + 1), cells, _cell(units, place))

    time = timing.time_places(heading.header, signals, look, request)
    least = _least(heading, signals + time, width, [cells for _, cells in head], request)
    key = time[0] if time else 0 if 0 not in signals and timing.rises(look(0)) else None
    key_kind = Kind.TEXT if key is None else kind(_cell(usual[len(usual) // 2], key))
    layout = _Layout(heading, signals, time, key, key_kind, least, 0, units)
    for number, cells in head:
        if _opens(layout, cells, request):
            if (
                not time
                and "-" in [_cell(cells, i) for i in signals]
                and (number, cells) != numeric[0]
            ):
                warn(
                    f"Row {number} was read as a missing sample. If it is a row of units, leave "
                    f"it out with {option('skip_rows', str(number))}."
                )
            return layout._replace(start=number, units=_units(heading, head, number))
    raise DataError(
        f"There are no rows of numbers below the header in row {heading.row}: row {head[-1][0]} "
        f"is {_shown(head[-1][1])}. If the header is another row, give {option('header')}. "
        f"{HEADERLESS}"
    )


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
                f"{cause} columns. The rows were taken to lack {_shown(names[width:named])}. "
                f"Confirm with {option('ragged', True)}, or use positions in {option('outputs')}."
            )
    return min(width, named)


def _opens(layout: _Layout, cells: list[str], request: Request) -> bool:
    """Whether a row that no sample stands above is the first sample."""
    readings = [_cell(cells, i) for i in layout.signals]
    kinds = set(map(kind, readings))
    if not layout.heading.row and len(cells) != layout.least and _is_label(cells[0]):
        return False
    if layout.key is not None:
        key = _cell(cells, layout.key)
        if Kind.NUMBER in kinds:
            return (
                layout.key_kind is Kind.TEXT or not _is_label(key) or bool(re.search(r" \d", key))
            )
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


def _collect(
    sheet: Sheet, layout: _Layout, rows: Iterable[Row], above: list[list[str]], request: Request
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
            if not layout.time and _is_full(row, layout):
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
            or (len(row) > len(names) and _filled(row[len(names) :]))
            or (key is not None and not row[key][:1].isdigit() and _is_label(row[key]))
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

    while len(last) > 1 and _is_summary(layout, last):
        others.append(drop_last())
    if len(last) > 2 and not layout.time:
        labels = [c for c in last[-1][1:] if _SUMMARY.fullmatch(c.strip(" :"))]
        if labels and sum(labels[0] in row for row in last) == 1:
            warn(
                f"Row {numbers[-1]} is marked {labels[0]!r}. If it is a summary, give "
                f"{option('skip_rows', str(numbers[-1]))}."
            )
    open_ended = not (sheet.ended or request.ragged) and numbers[-1:] == [number]
    ends = [row[-1].strip() for row in last]
    if open_ended and len(last[-1]) - 1 in cells and _is_cut(number, ends):
        sheet.left_out["cut off"] = [drop_last()[0]]
    _leave_out(sheet, layout, sorted(others), numbers, request)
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


def _is_summary(layout: _Layout, last: collections.deque[list[str]]) -> bool:
    """Whether the last row is named as a statistic, or lacks the count that the others have."""
    label = last[-1][0].strip(" :")
    if not label and layout.key == 0 and not layout.time:
        return bool((np.diff([rough(row[0]) for row in last][:-1]) == 1).all()) and len(last) > 3
    return bool(_SUMMARY.fullmatch(label)) and sum(row[0] == last[-1][0] for row in last) == 1


def _is_cut(number: int, cells: list[str]) -> bool:
    """Whether to leave out a last line that has no line end, judged by its last cell."""
    *earlier, cell = [cell.lstrip("+-") for cell in cells]
    earlier = [cell for cell in earlier if re.search(r"\d", cell)]

    def tail(cell: str) -> int:
        return len(cell.lstrip("0123456789"))

    if len(earlier) < 2 or not re.search(r"\d", cell):
        return False
    if len(cell) >= min(map(len, earlier)) and tail(cell) >= min(map(tail, earlier)):
        return False
    values = np.array([rough(cell) for cell in cells])
    known = values[:-1][np.isfinite(values[:-1])]
    near = len(known) > 1 and abs(values[-1] - known[-1]) <= 3 * np.abs(np.diff(known)).max()
    if not re.search("[eE]", earlier[-1]):  # then a cut among the decimals changes little
        near |= len(cell) - tail(cell) >= min(len(other) - tail(other) for other in earlier)
    cause = f"Row {number} has no line end and stops short, at {cells[-1]!r}, so it may be cut off."
    if near:
        warn(f"{cause} It was kept. Leave it out with {option('skip_rows', str(number))}.")
    else:
        warn(f"{cause} It was left out. Keep it with {option('ragged', True)}.")
    return not near


def _with_empty_start(layout: _Layout, head: list[Row], request: Request) -> _Layout:
    """Empty rows above the first sample are more often a margin than missing samples."""
    empty = {number for number, cells in head if not _filled(cells) and _is_full(cells, layout)}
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


def _is_full(cells: list[str], layout: _Layout) -> bool:
    """Whether an empty row has a sample's cells. With one column, so has an empty line."""
    return len(cells) >= layout.least or layout.least == 1


def _leave_out_above(sheet: Sheet, layout: _Layout, above: list[Row]) -> None:
    """Account for the rows above the first sample, and warn of any that could be one."""
    heading, doubtful = layout.heading, []
    for number, cells in above:
        if number == heading.row or number in sheet.left_out.get("comment", ()):
            continue
        titled = number < heading.row or not heading.row
        sheet.left_out.setdefault("title" if titled else "units or settings", []).append(number)
        words = [_cell(cells, i) for i in layout.signals if re.search(r"\w", _cell(cells, i))]
        unknown = layout.key is None and not all(map(is_unit, words))
        if not titled and (unknown or _has_number(cells, layout.signals)):
            doubtful.append((number, cells))
    if doubtful:
        warn(
            f"Row {doubtful[0][0]} ({_shown(doubtful[0][1])}) was left out as units or settings. "
            f"Confirm with {option('skip_rows', spans(number for number, _ in doubtful))}, or if "
            f"it marks missing readings, say so with {option('missing')}."
        )


def _leave_out(
    sheet: Sheet, layout: _Layout, others: list[Row], numbers: list[int], request: Request
) -> None:
    """Account for the rows that are not samples: a footer, a last row that is short, or errors."""
    end = numbers[-1] if numbers else np.inf
    header, bad, footer = layout.heading.header, [], []
    for number, cells in others:
        moved = (
            [Header(cells).matches(header.names[i]) for i in layout.signals] if number < end else []
        )
        if moved and all(moved) and [places[0] for places in moved] != layout.signals:
            raise DataError(
                f"Row {number} is another header, with the columns in another order. Read the part "
                f"above it with {option('skip_rows', f'{number}-')}, or the part below with "
                f"{option('header', number)}."
            )
        worded = not re.match(r"\W{0,2}\d", "".join(cells).strip()) or len(cells) == layout.least
        if number > end and (worded or footer):
            footer.append((number, cells))
        elif number > end and number == others[-1][0] and len(cells) < layout.least and not bad:
            sheet.left_out["cut off"] = [number]
            warn(f"The last row, {number}, is cut off after {_shown(cells)}, and was left out.")
        else:
            bad.append((number, cells))
    if bad and not (request.skip_rows.bad and numbers):
        raise _refusal(layout, bad, numbers)
    for reason, rows in (("bad", bad), ("footer", footer)):
        if rows:
            sheet.left_out[reason] = [number for number, _ in rows]
    if numeric := [row for row in footer if _has_number(row[1], layout.signals)]:
        warn(
            f"Row {numeric[0][0]} ({_shown(numeric[0][1])}) stands below the samples, and was left "
            f"out as a summary ({len(numeric)} in all)."
        )


def _refusal(layout: _Layout, bad: list[Row], numbers: list[int]) -> DataError:
    (number, cells), heading = bad[0], layout.heading
    width = len(heading.header.names)
    rows = spans([number for number, _ in bad], most=3)
    remedy = f"Leave such rows out with {option('skip_rows', 'bad' if '...' in rows else rows)}."
    before = sum(n < bad[-1][0] for n in numbers)
    if sum(n > number for n in numbers) <= min(len(bad) + 3, before - 1):
        remedy = f"If the samples end above it, give {option('skip_rows', f'{number}-')}. {remedy}"
    elif before <= len(bad) < len(numbers):
        block = option("skip_rows", spans(range(layout.start, bad[-1][0] + 1)))
        remedy = f"If the samples start below it, give {block}. {remedy}"
    if "\0" in "".join(cells):
        return DataError(f"The file is damaged: row {number} holds a zero byte. {remedy}")
    if numbers and (layout.least <= len(cells) <= width or _is_label(cells[0])):
        return DataError(f"Row {number} ({_shown(cells)}) is not a sample. {remedy}")
    expected = f"the header in row {heading.row} has" if heading.row else "most rows have"
    cause = f"Row {number} has {len(cells)} cell{'s' * (len(cells) != 1)}, but {expected} {width}."
    if len(cells) > width and heading.separator == ",":
        cause += " If its numbers have decimal commas, export it with semicolons."
    return DataError(
        f"{cause} {remedy if numbers else HEADERLESS} If cells are absent or extra only at the "
        f"right, give {option('ragged', True)}."
    )


def _settings(layout: _Layout, above: list[Row], head: list[Row]) -> list[str]:
    """The text above the samples, under the names of unused columns, and beside the samples."""
    heading, used = layout.heading, layout.signals + layout.time
    join = " " if heading.separator == " " else "\t"
    lines = [join.join(cells) for number, cells in above if number != heading.row]
    first = [cells for number, cells in head if number >= layout.start][:30]
    for i, name in enumerate(heading.header.names):
        values = [_cell(cells, i) for cells in [layout.units, *first] if _cell(cells, i)]
        lines += [f"{name}\t{values[0]}"] if len(values) == 1 and i not in used else []
    return lines + ["\t".join(cells[: min(used)]) for cells in first]


def _stated_count(lines: Iterable[str]) -> int:
    found = _COUNT.search("\n".join(lines))
    return int(found[1] or found[2]) if found else 0


def _require_columns(table: Table, layout: _Layout, head: list[Row], request: Request) -> None:
    """Refuse cells that could as well be split in another way."""
    rows, cells = len(table.rows), table.signals[0].cells
    width = len(layout.heading.header.names)
    spaced = table.separator == " " and not table.time
    if (
        spaced
        and max(rows, (rows - 1) * width) < _stated_count(table.settings) <= (rows + 1) * width
        and width > 1
    ):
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
