"""The account of what was taken from a file."""

import dataclasses

from jaxuise.io.messages import spans

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces", "|": "bars"}
_MARKS = {".": "point", ",": "comma"}


@dataclasses.dataclass(frozen=True)
class Reading:
    """How a file was understood. Rows count from 1.

    Attributes:
        header, separator: The row that names the columns, and the sign between cells, or None.
        columns: The file's name or position for each output and known input.
        decimal: The decimal marks that were met in text, if any.
        time, time_unit: The columns that gave the time, and their unit or form.
        step: The step in seconds, which is the usual one if `irregular`. None if unknown.
        stated: The file's own words on its rate, where they stood in for a time column.
        left_out: The rows that are not samples, by the reason. Empty ones are not listed.
        merged: How many rows were merged into another with the same time.
    """

    header: int | None
    separator: str | None
    columns: dict[str, str]
    decimal: str
    time: tuple[str, ...]
    time_unit: str | None
    step: float | None
    irregular: bool
    stated: str | None
    left_out: dict[str, tuple[int, ...]]
    merged: int

    def __str__(self) -> str:
        layout = [f"header in row {self.header}" if self.header else "no header row"]
        if self.separator:
            layout.append(f"cells between {_SEPARATORS.get(self.separator, repr(self.separator))}")
        layout += [f"decimal {_MARKS[mark]}" for mark in self.decimal]
        columns = (
            name if name == own else f"{name} from {own!r}" for name, own in self.columns.items()
        )
        time = (
            f"{' and '.join(map(repr, self.time))} ({self.time_unit})" if self.time else "no column"
        )
        if self.step is not None:
            time += f", {'irregular steps near' if self.irregular else 'step'} {self.step:.6g} s"
            if not self.time:
                time += (
                    f" as the file states ({self.stated!r})" if self.stated else " from the model"
                )
        if self.merged:
            time += f", {self.merged} merged into rows with the same time"
        left_out = [
            f"{spans(rows)} ({reason})"
            for reason, rows in sorted(self.left_out.items(), key=lambda item: item[1][0])
        ]
        return (
            f"Layout: {', '.join(layout)}.\nColumns: {', '.join(columns)}.\nTime: {time}.\n"
            f"Rows left out: {', '.join(left_out) or 'none'}."
        )
