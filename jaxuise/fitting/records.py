"""One record or many, checked and stacked into one batch."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.errors import DataError
from jaxuise.estimators import arguments, diagnosis
from jaxuise.model.system import System


class Records(NamedTuple):
    y: Float[np.ndarray, "*batch T l"]
    u: Float[np.ndarray, "*batch T m"] | None
    x0: Float[np.ndarray, "*batch n"] | None
    P0: Float[np.ndarray, "n n"] | None

    @property
    def missing(self) -> bool:
        return bool(np.isnan(self.y).any())

    @property
    def runs(self) -> int:
        return self.y[..., 0, 0].size

    @property
    def steps(self) -> float:
        """How many rows of a run hold a measurement, on average."""
        return np.isfinite(self.y).any(-1).sum() / self.runs

    def roughness(self) -> Float[np.ndarray, " l"]:
        """What R's diagonal would be if each change of y were noise. NaN where it has none."""
        changes = np.diff(self.y, axis=-2).reshape(-1, self.y.shape[-1]).astype(np.float64)
        known = np.isfinite(changes)
        with np.errstate(invalid="ignore"):
            return (changes**2).sum(0, where=known) / (2 * known.sum(0))


def gather(system: System, y: Any, u: Any, x0: Any, P0: Any) -> Records:
    if _is_several(y, system.l):
        y, u = _stacked(system, y, u)
    y = np.asarray(arguments.signals("y", y, system.outputs, "output"))
    arguments.require_steps(system, "y", y)
    diagnosis.require_measurements(y, gaps=True)
    if np.isnan(y).all():
        raise DataError("Every entry of y is missing, so there is nothing to fit. Check the data.")
    u = np.asarray(arguments.controls(system, u, y.shape[-2], "y"))
    start = arguments.start(system, x0, P0)
    arguments.batch_shape(y=y.shape[:-2], u=u.shape[:-2], x0=start.x0.shape[:-1] if start else ())
    x0, P0 = map(np.asarray, start) if start else (None, None)
    return Records(y, u if system.m else None, x0, P0)


def _is_several(value: Any, width: int) -> bool:
    """Whether this is a list of records, and not one record written as a list of rows."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    if not isinstance(first, list | tuple):
        shape = np.shape(first)
    else:
        shape = (len(first), *np.shape(first[0])) if first else (0,)
    return len(shape) == 2 or (len(shape) == 1 and width == 1 and shape != (1,))


def _stacked(system: System, y: Any, u: Any) -> tuple[np.ndarray, Any]:
    """Short records end in a gap, which adds nothing to the likelihood."""
    outputs = [np.asarray(arguments.signals("y", one, system.outputs, "output")) for one in y]
    for i, one in enumerate(outputs):
        if one.ndim != 2:
            raise DataError(f"y[{i}] has shape {one.shape}. Give a list of single records.")
    if _is_several(u, system.m):
        if len(u) != len(y):
            raise DataError(f"y holds {len(y)} records and u holds {len(u)}. Give a u for each.")
        known = [
            np.asarray(arguments.controls(system, one, len(outputs[i]), f"y[{i}]"))
            for i, one in enumerate(u)
        ]
        u = _padded(known, 0)
    elif u is not None and len({len(one) for one in outputs}) > 1:
        raise DataError("The records differ in length, so u must be a list with a u for each.")
    return _padded(outputs, np.nan), u


def _padded(records: list[np.ndarray], filler: float) -> np.ndarray:
    batch = np.full((len(records), max(map(len, records)), records[0].shape[-1]), float(filler))
    for row, record in zip(batch, records, strict=True):
        row[: len(record)] = record
    return batch
