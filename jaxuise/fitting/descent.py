"""Downhill to the nearest minimum, by L-BFGS or by the user's optimiser."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Bool

from jaxuise.fitting.objective import Objective, Point, Task, Vector

_LONGEST_STEP = 3.0  # in a logarithm; a longer one can land on a plateau
_TRIALS = 16  # in one line search
_PATIENCE = 50  # steps without progress, after which the user's optimiser has finished

_LBFGS = optax.scale_by_lbfgs(memory_size=24)
_begin, _turn = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


@dataclasses.dataclass
class Path:
    """One start's way down."""

    objective: Objective
    free: Bool[np.ndarray, " P"]
    point: Point
    max_steps: int
    history: list[float]
    rounding: float = 0.0  # the scatter of the loss

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self.max_steps

    @property
    def unit(self) -> float:
        return self.objective.unit(self.point)

    @property
    def tolerance(self) -> float:
        """The fall that a step must promise to be worth taking."""
        return max(1e-7, 100 * self.objective.epsilon) * self.unit

    def negligible(self, units: float) -> float:
        """A change of the loss by so many units, or by more if rounding would hide that."""
        return max(units * self.unit, 3 * self.rounding)

    def move(self, point: Point) -> None:
        self.point = point
        self.history.append(point.loss)

    def measure_rounding(self) -> Task[None]:
        here, epsilon = self.point, self.objective.epsilon
        self.rounding = epsilon * abs(here.loss)
        size = 16 * epsilon * np.maximum(np.abs(here.theta), 1) * self.free
        for nudge in size * np.random.default_rng(0).normal(size=(2, len(size))):
            near = yield here.theta + nudge
            if near.sound:
                scatter = abs(near.loss - here.loss - here.gradient @ nudge)
                self.rounding = max(self.rounding, scatter)


def line_search(path: Path, direction: Vector) -> Task[bool]:
    """Move to a point that meets Wolfe's conditions, or else to a lower one. False if none is.

    It runs on the host, where optax's would compile the filter a second time. A loss within
    rounding of the last counts as lower, so that in float32 the slope leads the last steps.
    """
    here = path.point
    slope = here.gradient @ direction
    if not slope < 0:
        return False
    real = path.objective.coordinates.are("real")
    room = _LONGEST_STEP * np.where(real, np.maximum(np.abs(here.theta), 1), 1)
    longest = 1 / np.abs(direction / room).max()
    low, high, step, best = 0.0, np.inf, min(1.0, longest), here
    for _ in range(_TRIALS):
        there = yield here.theta + step * direction
        lower = there.sound and there.loss <= here.loss + 1e-4 * step * slope + 2 * path.rounding
        now = there.gradient @ direction if lower else np.inf
        if abs(now) <= -0.9 * slope or (now < 0 and step >= longest):
            best = there
            break
        if there.sound and there.loss < best.loss - path.rounding:
            best = there
        low, high = (step, high) if now < 0 else (low, step)
        step = min(4 * step, longest) if high == np.inf else low + (high - low) / (2 if low else 4)
    if best is not here:
        path.move(best)
    return best is not here


def lbfgs(path: Path, tolerance: float) -> Task[None]:
    """It ends when two steps in a row promise a fall of less than `tolerance`."""
    dtype = path.objective.dtype
    origin, unit = path.point.theta, path.unit
    state, calm, idle, lowest = _begin(origin.astype(dtype)), 0, 0, path.point.loss
    while not path.exhausted and idle < 10:
        gradient = path.point.gradient * path.free
        moved = path.point.theta - origin
        direction, state = _turn((gradient / unit).astype(dtype), state, moved.astype(dtype))
        direction = -np.asarray(direction, np.float64)
        calm = calm + 1 if -(gradient @ direction) < tolerance else 0
        if calm == 2 or not (yield from line_search(path, direction)):
            return
        idle = 0 if path.point.loss < lowest - path.rounding else idle + 1
        lowest = min(lowest, path.point.loss)


class Custom:
    """The user's optimiser, which is given the same coordinates as the default one."""

    def __init__(self, optimizer: Any, objective: Objective) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)
        update = functools.partial(self.optimizer.update, value_fn=objective.traced)
        self.update = jax.jit(update)

    def __call__(self, path: Path) -> Task[None]:
        """It may climb, so the path ends at the best point that it met."""
        dtype = path.objective.dtype
        point, idle = path.point, 0
        state = self.optimizer.init(jax.device_put(point.theta.astype(dtype)))
        while not path.exhausted and idle < _PATIENCE:
            gradient, theta = (point.gradient * path.free).astype(dtype), point.theta.astype(dtype)
            value = dtype.type(point.loss)
            change, state = self.update(gradient, state, theta, value=value, grad=gradient)
            point = yield point.theta + np.where(path.free, np.asarray(change), 0)
            if not point.sound:
                return
            path.history.append(point.loss)
            idle = 0 if point.loss < path.point.loss - path.negligible(1e-6) else idle + 1
            if point.loss < path.point.loss:
                path.point = point
