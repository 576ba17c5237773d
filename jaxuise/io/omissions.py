"""The rows of a table that are not samples, each left out for a stated reason or refused.

Above the samples they are titles, units and settings, and below them a footer or a line that was
cut off. Among the samples they are an error.
"""

import collections
import re

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.cells import rough
from jaxuise.io.columns import Header
from jaxuise.io.heading import HEADERLESS
from jaxuise.io.layout import Layout, has_number, is_label
from jaxuise.io.messages import option, spans, warn
from jaxuise.io.request import Request
from jaxuise.io.sheets import Row, Sheet, cell_at, shown
from jaxuise.io.units import is_unit

_SUMMARY = re.compile(
    r"(grand )?total|summe?|mean|average|avg|median|min(imum)?|max(imum)?|count|rms|variance"
    r"|(st|std|standard)\.? ?(dev\w*)?\.?|sd|mittelwert",
    re.I,
)


def leave_out_above(sheet: Sheet, layout: Layout, above: list[Row]) -> None:
    """Account for the rows above the first sample, and warn of any that could be one."""
    heading, doubtful = layout.heading, []
    for number, cells in above:
        if number == heading.row or number in sheet.left_out.get("comment", ()):
            continue
        titled = number < heading.row or not heading.row
        sheet.left_out.setdefault("title" if titled else "units or settings", []).append(number)
        words = [cell_at(cells, i) for i in layout.signals if re.search(r"\w", cell_at(cells, i))]
        unknown = layout.key is None and not all(map(is_unit, words))
        if not titled and (unknown or has_number(cells, layout.signals)):
            doubtful.append((number, cells))
    if doubtful:
        warn(
            f"Row {doubtful[0][0]} ({shown(doubtful[0][1])}) was left out as units or settings. "
            f"Confirm with {option('skip_rows', spans(number for number, _ in doubtful))}, or if "
            f"it marks missing readings, say so with {option('missing')}."
        )


def leave_out_below(
    sheet: Sheet, layout: Layout, others: list[Row], numbers: list[int], request: Request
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
        if number > end and worded:
            footer.append((number, cells))
        elif number > end and number == others[-1][0] and len(cells) < layout.least and not bad:
            sheet.left_out["cut off"] = [number]
            warn(f"The last row, {number}, is cut off after {shown(cells)}, and was left out.")
        else:
            bad.append((number, cells))
    if bad and not (request.skip_rows.bad and numbers):
        raise _refusal(layout, bad, numbers)
    for reason, rows in (("bad", bad), ("footer", footer)):
        if rows:
            sheet.left_out[reason] = [number for number, _ in rows]
    if numeric := [row for row in footer if has_number(row[1], layout.signals)]:
        warn(
            f"Row {numeric[0][0]} ({shown(numeric[0][1])}) stands below the samples, and was left "
            f"out as a summary ({len(numeric)} in all)."
        )


def is_summary(layout: Layout, last: collections.deque[list[str]]) -> bool:
    """Whether the last row is named as a statistic, or lacks the count that the others have."""
    label = last[-1][0].strip(" :")
    if not label and layout.key == 0 and not layout.time:
        return bool((np.diff([rough(row[0]) for row in last][:-1]) == 1).all()) and len(last) > 3
    return bool(_SUMMARY.fullmatch(label)) and sum(row[0] == last[-1][0] for row in last) == 1


def warn_if_marked(number: int, last: collections.deque[list[str]]) -> None:
    """Further right than the first cell, a word such as "max" is as often a note on a sample."""
    labels = [cell for cell in last[-1][1:] if _SUMMARY.fullmatch(cell.strip(" :"))]
    if labels and sum(labels[0] in row for row in last) == 1:
        warn(
            f"Row {number} is marked {labels[0]!r}. If it is a summary, give "
            f"{option('skip_rows', str(number))}."
        )


def is_cut(number: int, cells: list[str]) -> bool:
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


def _refusal(layout: Layout, bad: list[Row], numbers: list[int]) -> DataError:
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
    if numbers and (layout.least <= len(cells) <= width or is_label(cells[0])):
        return DataError(f"Row {number} ({shown(cells)}) is not a sample. {remedy}")
    expected = f"the header in row {heading.row} has" if heading.row else "most rows have"
    cause = f"Row {number} has {len(cells)} cell{'s' * (len(cells) != 1)}, but {expected} {width}."
    if len(cells) > width and heading.separator == ",":
        cause += " If its numbers have decimal commas, export it with semicolons."
    return DataError(
        f"{cause} {remedy if numbers else HEADERLESS} If cells are absent or extra only at the "
        f"right, give {option('ragged', True)}."
    )
