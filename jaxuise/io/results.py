"""A table of results as CSV text."""

import codecs
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

_ROWS = 20_000  # at a time


def write_csv(file: BinaryIO, frame: Any, separator: str, progress: Callable[[int], Any]) -> None:
    """Write a DataFrame with its index, with every digit, telling `progress` of each piece."""
    names = [_as_text(str(name)) for name in (frame.index.name, *frame.columns)]
    header = separator.join(_quoted(name) for name in names) + "\n"
    if not header.isascii():  # without the mark, Excel takes the file for a Windows code page
        file.write(codecs.BOM_UTF8)
    file.write(header.encode())
    index, values = _written(frame.index), frame.to_numpy(np.float64).T
    values = [
        v.astype(int) if t.kind == "b" else v for v, t in zip(values, frame.dtypes, strict=True)
    ]
    for start in range(0, len(frame), _ROWS):
        piece = slice(start, start + _ROWS)
        columns = [map(str, index[piece].tolist()), *(_digits(v[piece]) for v in values)]
        lines = list(map(separator.join, zip(*columns, strict=True)))
        file.write(("\n".join(lines).replace("nan", "NaN") + "\n").encode())
        progress(len(lines))


def _digits(values: np.ndarray) -> list[str]:
    """Finding the digits is most of the work, and a settled standard deviation needs it once."""
    if (values == values[0]).all():
        return [repr(values[0].item())] * len(values)
    return list(map(repr, values.tolist()))


def _as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',;"\t\r\n') else name


def _written(index: Any) -> Any:
    """Dates and times of day as text, with the same digits in every row."""
    if index.dtype.kind not in "mM":
        return index
    import pandas as pd

    dates = index if index.dtype.kind == "M" else pd.Timestamp(0) + abs(index)
    fraction = ".%f" if dates.microsecond.any() else ""
    if index.dtype.kind == "M":
        return dates.strftime(f"%Y-%m-%d %H:%M:%S{fraction}%z")
    hours = (abs(index) // pd.Timedelta(hours=1)).astype(str).str.zfill(2)
    signs = pd.Index(np.where(index < pd.Timedelta(0), "-", ""))
    return signs + hours + dates.strftime(f":%M:%S{fraction}")
