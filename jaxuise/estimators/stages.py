"""A concrete System as the NumPy filter reads it: one stage for each time."""

import functools

import numpy as np

from jaxuise.core import checks
from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.status import Status
from jaxuise.core.units import Units, natural_units
from jaxuise.engine.running import Stage
from jaxuise.engine.screening import Screen
from jaxuise.estimators import diagnosis
from jaxuise.model import unread
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.system import System


def screen_of(system: System) -> Screen:
    def among(names: tuple[str, ...], chosen: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(i for i, name in enumerate(names) if name in chosen)

    outputs, angles = system.outputs, system.angles
    return Screen(
        among(outputs, system.outliers), among(outputs, angles), among(system.states, angles)
    )


class Stages:
    """Square roots and units are taken once for the whole time axis. A bad model raises."""

    def __init__(self, system: System) -> None:
        self.system, self.steps, self.screen = system, system.steps, screen_of(system)
        self.unread, filled = unread.unread(system), unread.filled(system)
        with np.errstate(all="ignore"):
            self.model = augment(in_numpy(filled))
            self.options = Options(self.model.layout, "ulise", working_dtype(), host=True)
            matrices = self.model.matrices
            nothing = np.zeros(matrices.A.shape[-2:])
            self.rooted, _, status = checks.square_roots(self.options, matrices, nothing)
        if status := max(status, self.model.status):
            diagnosis.fail(filled, Status(int(status)))
        self.constant = None if matrices.varies() else self.of(matrices, self.rooted)

    @functools.cached_property
    def _units(self) -> Units:
        with np.errstate(all="ignore"):
            return natural_units(self.model.matrices)

    def units(self) -> Units:
        return self._units

    def of(self, matrices: Matrices, rooted: Matrices) -> Stage:
        return Stage(self.screen, matrices, rooted, self.units)

    def at(self, k: int) -> Stage:
        if self.constant:
            return self.constant
        both = self.model.matrices, self.rooted
        return self.of(*(Matrices(*[M[k] if M.ndim == 3 else M for M in each]) for each in both))

    def leading(self, A: np.ndarray, B: np.ndarray, G: np.ndarray, Q: np.ndarray) -> Stage:
        """A stage that is only ever the earlier one of a step."""
        matrices = self.at(0).matrices._replace(A=A, B=B, G=G, Q=Q)
        return self.of(matrices, checks.square_roots(self.options, matrices, 0 * Q)[0])
