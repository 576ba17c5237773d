"""Work for the host's other cores. NumPy and XLA both let go of the interpreter's lock."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Out = TypeVar("Out")

_MOST = 8  # beyond these, memory and the interpreter set the pace


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST)


def mapped(function: Callable[[Any], Out], items: Iterable[Any]) -> list[Out]:
    """`map`, in which each core takes consecutive items. No thread outlives the call."""
    items = list(items)
    count = min(cores(), len(items))

    def share(i: int) -> list[Out]:
        with np.errstate(all="ignore"):
            return list(
                map(function, items[i * len(items) // count : (i + 1) * len(items) // count])
            )

    if count <= 1:
        return list(map(function, items))
    with ThreadPoolExecutor(count - 1) as pool:
        others = pool.map(share, range(1, count))
        return sum(others, share(0))
