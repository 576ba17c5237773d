"""A data file, read for a model: its outputs and known inputs, a row for each step."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Bool

from jaxuise.errors import DataError
from jaxuise.io import cells, clock, sampling
from jaxuise.io.columns import Table
from jaxuise.io.files import PathLike, blamed
from jaxuise.io.messages import option, warn
from jaxuise.io.model import Model
from jaxuise.io.ordering import in_order
from jaxuise.io.reading import Reading
from jaxuise.io.request import Request, request
from jaxuise.io.sources import read_table
from jaxuise.io.units import stated_steps
from jaxuise.model.system import System

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """The arguments of an estimator: `ulise(record.system, record.y, record.u)`.

    Attributes:
        system: The model's system. A continuous one is discretised at the record's steps.
        y, u: The outputs and the known inputs, less their offsets, indexed by the file's time.
            `u` is None if the model has no known inputs.
        recorded: False for each step that stands in for a dropped row.
        reading: What was taken from the file. Printing the record shows it.
    """

    system: System
    y: "pd.DataFrame"
    u: "pd.DataFrame | None"
    recorded: Bool[np.ndarray, " T"]
    reading: Reading

    def _gaps(self) -> str:
        counts = {
            "dropped row": (~self.recorded).sum(),
            "missing reading": np.isnan(self.y.to_numpy()[self.recorded]).sum(),
        }
        return "".join(f", {n} {what}{'s' * int(n > 1)}" for what, n in counts.items() if n)

    def __repr__(self) -> str:
        return f"Record({len(self.y)} steps by {self.y.index.name!r}{self._gaps()})"

    def __str__(self) -> str:
        return f"{self!r}\n{self.reading}"


def read_record(
    path: PathLike,
    model: Model | System,
    *,
    outputs: Sequence[str | int] | None = None,
    controls: Sequence[str | int] | None = None,
    time: Sequence[str | int] | str | int | Literal[False] | None = None,
    time_unit: str | float | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] | str | float = (),
    sheet: str | None = None,
    header: int | Literal[False] | None = None,
    skip_rows: Iterable[int | str] | str | int = (),
    separator: str | None = None,
    ragged: bool = False,
    wrapped: bool = False,
    sort: bool = False,
    hold: bool = False,
) -> Record:
    """Read text, a workbook, arrays or an instrument's file. Columns go by the model's names.

    Rows and positions count from 1, as in an editor.

    Args:
        model: What `load_model` returned, or a System.
        outputs, controls: The columns to read, by name or position, in the model's order.
        time: The time column, or its parts such as ["Date", "Time"]. By default it is found by its
            name. False ignores it, and any rate that the file states.
        time_unit: "ns", "us", "ms", "s", "min", "h", "d", or the seconds in one count. By default
            the unit that the column states, or else seconds where that is plausible.
        date_format: A `strptime` pattern, for dates that cannot be read without one.
        decimal: "." or ",", for numbers that cannot be read without it.
        missing: Further spellings of a missing value, such as -9999.
        sheet: The sheet of a workbook or the file in a zip archive, if there are several.
        header: The row that names the columns, or False if none does.
        skip_rows: The numbers of rows to leave out, such as [2, 9] or "1-3,9,120-". With "bad",
            every row that is not shaped like a sample.
        separator: The sign between the cells of a text file.
        ragged: Take each row's cells from the left, however few or many it has.
        wrapped: Read every number of a text file, line after line, as one signal.
        sort: Put the rows in the order of their times.
        hold: Let a known input keep its last value where it is missing.
    """
    model = Model(model) if isinstance(model, System) else model
    if not isinstance(model, Model):
        raise DataError("The second argument is a System, or what load_model returned.")
    asked = request(
        model._written,
        outputs,
        controls,
        time=time,
        time_unit=time_unit,
        date_format=date_format,
        decimal=decimal,
        missing=missing,
        sheet=sheet,
        header=header,
        skip_rows=skip_rows,
        separator=separator,
        ragged=ragged,
        wrapped=wrapped,
        sort=sort,
        hold=hold,
    )
    with blamed(path, DataError):
        return _record(model, read_table(path, asked, MAX_BYTES), asked)


def _record(model: Model, table: Table, asked: Request) -> Record:
    import pandas as pd

    numeric = clock.numeric_column(table, asked) if table.time else None
    columns = table.signals + ([numeric] if numeric else [])
    values, decimal = cells.numbers(table, columns, asked.decimal, asked.missing)
    counts = values.pop() if numeric else None
    _require_outputs(table, values, asked.outputs)

    written, times, kept = model._written, None, np.arange(len(table.rows))
    if table.time:
        dt = None if written.dt is None else float(np.median(written.dt))
        expected = clock.Expected(dt, matters=model.continuous or dt is not None)
        times = clock.read_clock(table, counts, asked, expected)
        times, values, kept = in_order(table, times, values, asked.sort)
        system, steps = sampling.align(model, times.seconds, table.rows[kept])
        index, stated = _filled(times.index, steps), None
        known = len(kept) > 1 and times.unit != clock.UNKNOWN
        step = sampling.usual_step(np.diff(times.seconds)) if known else None
    else:
        statements = [] if asked.time is False else stated_steps(table.settings)
        system, stated = sampling.at_stated_rate(model, statements)
        index, steps = pd.RangeIndex(len(kept), name="step"), kept
        step = stated.step if stated else None
    if not asked.hold:
        _require_controls(table, values, kept, asked.outputs)

    recorded = np.zeros(len(index), bool)
    recorded[steps] = True
    names = system.outputs + system.controls
    signals = np.full((len(index), len(values)), np.nan)
    for i, name in enumerate(names):
        offset = model.offsets.get(name, 0.0)
        first = values[i][np.isfinite(values[i]).argmax()]
        signals[steps, i] = values[i] - (first if offset == "first" else offset)
    y, u = pd.DataFrame(signals[:, : system.l], index, pd.Index(system.outputs)), None
    if system.m:
        u = pd.DataFrame(signals[:, system.l :], index, pd.Index(system.controls)).ffill().bfill()
    if system.m and not recorded.all():
        warn(
            f"Rows were dropped after row {table.rows[kept[recorded.argmin() - 1]]} "
            f"({(~recorded).sum()} in all). The known inputs keep their last values there."
        )
    regular = system.dt is not None and np.ndim(system.dt) == 0
    reading = Reading(
        header=table.header,
        separator=table.separator or None,
        columns={name: column.name for name, column in zip(names, table.signals, strict=True)},
        decimal=decimal if table.separator or asked.wrapped else "",
        time=times.columns if times else (),
        time_unit=times.unit if times else None,
        step=float(np.asarray(system.dt)) if regular else step,
        irregular=system.dt is not None and not regular,
        stated=stated.text if stated else None,
        left_out={reason: tuple(rows) for reason, rows in table.left_out.items()},
        merged=len(table.rows) - len(kept),
    )
    return Record(system, y, u, recorded, reading)


def _require_outputs(table: Table, values: list[np.ndarray], outputs: int) -> None:
    empty = [np.isnan(readings).all() for readings in values]
    if all(empty[:outputs]):
        raise DataError(
            f"The columns of the outputs hold no numbers. Choose others with {option('outputs')}."
        )
    for i, (column, readings) in enumerate(zip(table.signals, values, strict=True)):
        if empty[i] and i >= outputs:
            raise DataError(
                f"The column {column.name!r} holds no numbers, but a known input cannot be "
                f"missing. Choose another with {option('controls')}."
            )
        if empty[i]:
            warn(f"The column {column.name!r} holds no numbers, so that sensor is not used.")
        cells.warn_of_sentinels(table, column, readings)


def _require_controls(
    table: Table, values: list[np.ndarray], kept: np.ndarray, outputs: int
) -> None:
    for column, readings in zip(table.signals[outputs:], values[outputs:], strict=True):
        if (absent := np.isnan(readings)).any():
            raise DataError(
                f"{cells.place(table, column, int(kept[absent.argmax()]))}, but a known input "
                f"cannot be missing. Let it keep its last value with {option('hold', True)}, or "
                "make it an unknown input of the model."
            )


def _filled(index: Any, steps: np.ndarray) -> Any:
    """The index, with the times of dropped rows spread evenly between their neighbours."""
    import pandas as pd

    if steps[-1] < len(steps):
        return index
    every = np.arange(steps[-1] + 1)
    before = np.searchsorted(steps, every, side="right") - 1
    after = np.minimum(before + 1, len(steps) - 1)
    share = (every - steps[before]) / np.maximum(steps[after] - steps[before], 1)
    elapsed = (index[after] - index[before]) * share
    if index.dtype.kind == "i" and np.allclose(elapsed, np.round(elapsed), rtol=0, atol=1e-6):
        elapsed = pd.Index(np.round(elapsed).astype(int))
    return (index[before] + elapsed).rename(index.name)
