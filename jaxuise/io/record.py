"""A data file, read for a model: its outputs and known inputs, a row for each step."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Bool

from jaxuise.errors import DataError, EstimationWarning, suggestion
from jaxuise.io import cells, clock, sampling
from jaxuise.io.arrays import array_table
from jaxuise.io.columns import SECONDS, Request, Table
from jaxuise.io.files import PathLike, blamed, option, read_bytes
from jaxuise.io.model import Model
from jaxuise.io.sheets import text_table, workbook_table
from jaxuise.io.variables import mat_variables, npz_variables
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
    """

    system: System
    y: "pd.DataFrame"
    u: "pd.DataFrame | None"
    recorded: Bool[np.ndarray, " T"]

    def _gaps(self) -> str:
        counts = {
            "dropped row": (~self.recorded).sum(),
            "missing reading": np.isnan(self.y.to_numpy()[self.recorded]).sum(),
        }
        return "".join(f", {n} {what}{'s' * int(n > 1)}" for what, n in counts.items() if n)

    def __repr__(self) -> str:
        return f"Record({len(self.y)} steps by {self.y.index.name!r}{self._gaps()})"


def read_record(
    path: PathLike,
    model: Model | System,
    *,
    outputs: Sequence[str] | None = None,
    controls: Sequence[str] | None = None,
    time: str | Literal[False] | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] | str | float = (),
    sheet: str | None = None,
) -> Record:
    """Read a text, .xlsx, .npz or .mat file. Columns are found by the model's names.

    Args:
        model: What `load_model` returned, or a System.
        outputs, controls: The columns to read, in the model's order, if their names differ.
        time: The time column. By default it is found by its name. False ignores it.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d". By default the unit that the column
            states, or else seconds.
        date_format: A `strptime` pattern, for dates that cannot be read without one.
        decimal: "." or ",", for numbers that cannot be read without it.
        missing: Further spellings of a missing value, such as -9999.
        sheet: The sheet of a workbook, if several have the model's columns.
    """
    model = Model(model) if isinstance(model, System) else model
    if not isinstance(model, Model):
        raise DataError("The second argument is a System, or what load_model returned.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal is {decimal!r}. Give '.' or ','.")
    if time_unit is not None and time_unit not in SECONDS:
        raise DataError(f"There is no time unit {time_unit!r}. {suggestion(time_unit, SECONDS)}")
    written = model._written
    names = _names("outputs", outputs, written.outputs)
    names += _names("controls", controls, written.controls)
    words = [str(word) for word in np.atleast_1d(np.array(missing, object))]

    with blamed(path, DataError):
        table = _table(path, Request(names, time), written.l, sheet)
        column = clock.time_column(table)
        numeric = [column] if column and not date_format and clock.is_numeric(column) else []
        values = cells.numbers(table, table.signals + numeric, decimal, words)
        times = None
        if numeric:
            times = clock.from_numbers(table, numeric[0], values.pop(), time_unit)
        elif column:
            times = clock.from_text(table, column, date_format)
        _require_readings(table, values, written.l)
        return _record(model, table, values, times)


def _names(role: str, given: Sequence[str] | None, own: Sequence[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(own if given is None else given)
    if len(names) != len(own):
        raise DataError(
            f"{option(role)} names {len(names)} columns, but the model has {len(own)} {role}."
        )
    return names


def _table(path: PathLike, request: Request, outputs: int, sheet: str | None) -> Table:
    data, suffix = read_bytes(path, MAX_BYTES), Path(path).suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return workbook_table(data, request, sheet, MAX_BYTES)
    if suffix in (".npz", ".mat"):
        variables = (npz_variables if suffix == ".npz" else mat_variables)(data, MAX_BYTES)
        return array_table(variables, request, outputs)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"PAR1")):
        raise DataError("This is not a text file. Save it as .csv, .xlsx, .npz or .mat.")
    return text_table(data, request)


def _require_readings(table: Table, values: list[np.ndarray], outputs: int) -> None:
    if all(np.isnan(readings).all() for readings in values[:outputs]):
        raise DataError("The columns of the outputs hold no numbers. Export the record again.")
    for i, (column, readings) in enumerate(zip(table.signals, values, strict=True)):
        absent = np.isnan(readings)
        if i >= outputs and absent.any():
            raise DataError(
                f"{cells.place(table, column, int(absent.argmax()))}, but a known input cannot be "
                "missing. Fill it in, or make it an unknown input of the model."
            )
        if absent.all():
            message = f"The column {column.name!r} holds no numbers, so that sensor is not used."
            warnings.warn(message, EstimationWarning, stacklevel=3)
        cells.warn_of_sentinels(table, column, readings)


def _record(
    model: Model, table: Table, values: list[np.ndarray], times: clock.Clock | None
) -> Record:
    import pandas as pd

    if times is None:
        system, steps = model.system, np.arange(len(table.rows))
        index = pd.RangeIndex(len(steps), name="step")
    else:
        system, steps = sampling.align(model, times.seconds, table.rows)
        index = _filled(times.index, steps)
    recorded = np.zeros(len(index), bool)
    recorded[steps] = True
    signals = np.full((len(index), len(values)), np.nan)
    for i, name in enumerate(system.outputs + system.controls):
        offset = model.offsets.get(name, 0.0)
        first = values[i][np.isfinite(values[i]).argmax()]
        signals[steps, i] = values[i] - (first if offset == "first" else offset)

    y = pd.DataFrame(signals[:, : system.l], index, pd.Index(system.outputs))
    if not system.m:
        return Record(system, y, None, recorded)
    if not recorded.all():
        warnings.warn(
            f"Rows were dropped after row {table.rows[recorded.argmin() - 1]} "
            f"({(~recorded).sum()} in all). The known inputs keep their last values there.",
            EstimationWarning,
            stacklevel=3,
        )
    u = pd.DataFrame(signals[:, system.l :], index, pd.Index(system.controls))
    return Record(system, y, u.ffill(), recorded)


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
