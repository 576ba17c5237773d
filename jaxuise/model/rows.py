"""The index of a record: whether it agrees with the call, and how a result carries it."""

from typing import Any

import numpy as np

from jaxuise.model import tables, validation
from jaxuise.model.system import System, time_axes
from jaxuise.model.validation import Numbers

_UNEVEN = 1.75  # times the usual step. Jitter stays below it, and a dropped row comes to 2.
_SAMPLED = 512  # steps, which suffice to find the usual one
_NEAR = 0.3  # on the scale of logarithms, between an index's step and dt in some unit
# Nanoseconds to seconds, minutes, hours, days, weeks, months and years.
_UNITS = np.array([1e-9, 1e-6, 1e-3, 1, 60, 3600, 86400, 604800, 2629800, 31557600])


class Labels:
    """The index of a result, as a static field. Equal indexes give equal tree structures."""

    def __init__(self, index: Any = None) -> None:
        self.index = index

    def _outline(self) -> tuple[Any, ...]:
        """What pandas leaves out when it compares values."""
        index = self.index
        if index is None:
            return ()
        return len(index), tuple(index.names), index.dtype.kind, str(getattr(index, "tz", None))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or self._outline() != other._outline():
            return False
        return self.index is other.index or bool(self.index.equals(other.index))

    def __hash__(self) -> int:
        return hash(self._outline())

    def to_json(self) -> list[dict[str, Any]]:
        if self.index is None:
            return []
        return [
            {
                "data": (level.asi8 if level.dtype.kind in "mM" else level).tolist(),
                "dtype": str(level.dtype),
                "name": level.name,
            }
            for level in _levels(self.index)
        ]

    @staticmethod
    def from_json(levels: list[dict[str, Any]]) -> "Labels":
        if not levels:
            return Labels()
        import pandas as pd

        found = [pd.Index(**level) for level in levels]
        return Labels(found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found))


def aligned(name: str, array: Numbers, own: Any, beside: str, index: Any) -> Numbers:
    """The rows of `array`, whose index is `own`, in the order of another record's `index`."""
    if own is None or index is None or len(own) != len(index) or own.equals(index):
        return array
    if own.is_unique and index.is_unique and own.nlevels == index.nlevels:
        order = own.get_indexer(index)
        if (order >= 0).all():
            if _counts_rows(index):  # perhaps only one of the two had its index reset
                validation.warn(
                    f"The rows of {name} were put into the order of the index of {beside}. To pair "
                    f"them by position, pass {name} as a plain array."
                )
            return array[..., order, :]
    if own.dtype.kind == index.dtype.kind == "f":
        step = np.abs(np.diff(index)).min(initial=np.inf)
        if np.allclose(own, index, rtol=0, atol=1e-3 * step):  # the same times, but for rounding
            return array
    if own.dtype.kind == index.dtype.kind or not (_counts_rows(own) or _counts_rows(index)):
        k = next((k for k, (a, b) in enumerate(zip(own, index, strict=True)) if a != b), 0)
        validation.warn(
            f"The index of {name} differs from that of {beside}: row {k} is {own[k]} in one and "
            f"{index[k]} in the other. The rows are paired by position. Use "
            f"{name}.reindex({beside}.index) to pair them by label, or pass a plain array."
        )
    return array


def _levels(index: Any) -> list[Any]:
    return [index.get_level_values(i) for i in range(index.nlevels)]


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def check(name: str, index: Any, system: System) -> None:
    """Warn unless the rows could be consecutive steps of this system."""
    if index is not None and len(index) > 1 and (doubt := _doubt(index, system)):
        validation.warn(
            f"The index of {name} {doubt} If the rows are consecutive steps as they stand, pass "
            f"{name} as a plain array."
        )


def _doubt(index: Any, system: System) -> str | None:
    if index.nlevels > 1:
        levels = _levels(index)
        varying = [level for level in levels if level.nunique() > 1]
        if len(varying) > 1:
            return (
                "has several levels, as when records are stacked, but its rows are taken as one "
                "record. Pass a list of the records, such as those that groupby gives."
            )
        index = (varying or levels)[0]
    dt = None if validation.is_traced(system.dt) else system.dt
    is_clock, varies = index.dtype.kind in "mM", dt is not None and np.ndim(dt) > 0
    regular = tables.is_a(index, "pandas", "RangeIndex") or (
        is_clock and getattr(index, "freq", None) is not None
    )
    steps = _steps(index[:_SAMPLED] if regular and not varies else index)
    if steps is None:
        return None
    if not steps.min() > 0:
        k = int(np.argmin(steps > 0))
        return (
            f"does not advance from {index[k]} to {index[k + 1]}. Use sort_index() and drop "
            "repeated rows, or pass separate records as a list."
        )
    if varies:
        return None if steps.min() == steps.max() and not is_clock else _misfit(index, steps, dt)
    if (regular and np.ptp(steps)) or (dt is None and {"A", "dt"} & set(time_axes(system))):
        return None  # the calendar or the system accounts for uneven steps
    usual = np.quantile(steps[:: len(steps) // _SAMPLED + 1], 0.25, method="lower")
    if steps.max() > _UNEVEN * usual:
        k = int(np.argmax(steps > _UNEVEN * usual))
        return (
            f"skips from {index[k]} to {index[k + 1]}, which is {steps[k] / usual:.3g} times its "
            "usual step. Put a row of NaN for each step that is missing, with reindex or asfreq, "
            "or give discretize a dt for each row."
        )
    if dt is not None and (is_clock or (index.dtype.kind == "f" and usual != 1)):
        step = steps.mean()
        units = _UNITS if is_clock else np.append(_UNITS[:7], 1 / _UNITS[:7])
        if np.abs(np.log(step / (float(dt) * units))).min() > _NEAR:
            return (
                f"advances by {step:.6g}{' s' * is_clock} a row, but the system's dt is "
                f"{float(dt):.6g}. Use a system that is discretised at the record's step."
            )
    return None


def _steps(index: Any) -> np.ndarray | None:
    """From each row to the next, in seconds for a clock. None for labels that are not times."""
    if index.dtype.kind in "mM" and hasattr(index, "unit"):
        return np.diff(index.asi8) / (np.timedelta64(1, "s") / np.timedelta64(1, index.unit))
    if index.inferred_type == "period":
        return np.diff(index.asi8)
    if index.dtype.kind in "iuf":
        whole = index.dtype.kind != "f" and not index.hasnans
        return np.diff(
            index.to_numpy(np.int64) if whole else index.to_numpy(float, na_value=np.nan)
        )
    if index.inferred_type in ("date", "datetime", "datetime64"):
        return np.array([step.total_seconds() for step in np.diff(index.to_numpy())])
    return None


def _misfit(index: Any, steps: np.ndarray, dt: Any) -> str | None:
    """The unit of dt is not known, so only the proportions are compared."""
    ratios = np.log(steps / np.asarray(dt, np.float64)[:-1])
    off = np.abs(ratios - np.median(ratios)) > np.log(_UNEVEN)
    if not off.any():
        return None
    k = int(off.argmax())
    return (
        f"goes from {index[k]} to {index[k + 1]}, which is out of proportion with dt[{k}]. Entry k "
        "of dt is the time from row k to row k + 1."
    )
