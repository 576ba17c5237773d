"""Rows in the order of time, with those that share a time made one."""

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.cells import place, skipping
from jaxuise.io.clock import Clock
from jaxuise.io.columns import Table
from jaxuise.io.messages import option


def in_order(
    table: Table, clock: Clock, values: list[np.ndarray], sort: bool
) -> tuple[Clock, list[np.ndarray], np.ndarray]:
    """The times and readings that are left, and the first of the table's rows behind each."""
    order = np.argsort(clock.seconds, kind="stable") if sort else np.arange(len(clock.seconds))
    steps = np.diff(clock.seconds[order])
    if (steps < 0).any():
        k = int((steps < 0).argmax())
        raise DataError(
            f"{place(table, table.time[-1], k + 1)}, which goes backward from the time in row "
            f"{table.rows[k]}. If the rows are out of order, give {option('sort', True)}. If the "
            f"clock starts again, read one part, as with "
            f"{option('skip_rows', f'{table.rows[k + 1]}-')}."
        )
    starts = np.flatnonzero(np.append(True, steps > 0))
    merged = []
    for column, readings in zip(table.signals, values, strict=True):
        readings = readings[order]
        merged.append(np.fmin.reduceat(readings, starts))
        differ = np.fmax.reduceat(readings, starts) > merged[-1]
        if differ.any():
            start = starts[differ.argmax()]
            held = start + np.flatnonzero(~np.isnan(readings[start:]))
            unlike = held[readings[held] != readings[held[0]]]
            first, other = int(order[held[0]]), int(order[unlike[0]])
            raise DataError(
                f"{place(table, table.time[-1], other)}, a duplicate of the time in row "
                f"{table.rows[first]}, with another reading of {column.name!r}. If the times have "
                f"too few digits, ignore them with {option('time', False)}; or "
                f"{skipping(table, other)}."
            )
    kept = order[starts]
    return clock._replace(index=clock.index[kept], seconds=clock.seconds[kept]), merged, kept
