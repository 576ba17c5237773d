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
    """Short records end in a gap, which adds nothing to the likelihood."""
    call = arguments.call(system, y, u, x0, P0, flat=True)
    y = np.asarray(call.y)
    diagnosis.require_measurements(y, gaps=True)
    if np.isnan(y).all():
        raise DataError("Every entry of y is missing, so there is nothing to fit. Check the data.")
    x0, P0 = map(np.asarray, call.start) if call.start else (None, None)
    return Records(y, np.asarray(call.u) if system.m else None, x0, P0)
