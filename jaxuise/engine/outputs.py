"""The host's results, which are made once and filled piece by piece."""

import math
from typing import Any

import jax
import numpy as np

from jaxuise.core.problem import Options
from jaxuise.engine import sweeps, threads

_SHARED = 2**18  # numbers, from which the cores share the copying
_TILE = 256  # steps


def _copy(whole: np.ndarray, part: np.ndarray) -> None:
    """NumPy is slow to repeat one short row, as settled deviations need. So a tile is repeated."""
    tiles = part.shape[1] // _TILE if part.strides[1] == 0 else 0
    if tiles:
        tiled = whole[:, : tiles * _TILE].reshape(len(whole), tiles, _TILE, *whole.shape[2:])
        tiled[...] = part[:, None, :_TILE].astype(whole.dtype, order="C")
    np.copyto(whole[:, tiles * _TILE :], part[:, tiles * _TILE :])


class Outputs:
    def __init__(self, options: Options, steps: int) -> None:
        self.options, self.steps = options, steps
        self.arrays: Any = None  # (x, d, innovation), once there is a first piece to go by

    def write(self, first: int, last: int, parts: Any) -> None:
        """The parts of the steps from `first` up to `last`, each moved up by its delay."""
        if self.arrays is None:
            self.arrays = jax.tree.map(self._blank, parts)
        copies = []
        for whole, part, late in zip(self.arrays, parts, sweeps.delays(self.options), strict=True):
            start, end = max(first - late, 0), max(last - late, 0)
            for old, new in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
                if not np.may_share_memory(old, new):
                    copies.append(
                        (old[:, start:end], new[:, start + late - first : end + late - first])
                    )
        shared = sum(new.size for _, new in copies) > _SHARED
        list((threads.mapped if shared else map)(lambda both: _copy(*both), copies))

    def places(self, first: int, last: int) -> tuple[np.ndarray, ...] | None:
        """Where a filter may write these steps' innovation, x and d itself."""
        if not (self.options.filters and self.arrays):
            return None
        x, d, innovation = self.arrays
        return innovation[:, first:last], x.value[:, first:last], d.value[:, first - 1 : last - 1]

    def _blank(self, part: np.ndarray) -> np.ndarray:
        """Aligned, so that JAX can take it over without a copy."""
        shape = len(part), self.steps, *part.shape[2:]
        dtype = part.dtype if self.options.pulls else self.options.precision
        memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
        return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)
