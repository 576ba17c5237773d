"""The course of a fit: find the levels, set aside what is unseen, descend, and check the end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxuise.fitting import descent, information, polish, scans
from jaxuise.fitting.descent import Path
from jaxuise.fitting.information import Information
from jaxuise.fitting.objective import Point, Task, Vector
from jaxuise.model.system import System

_ROUNDS = 12
_NEAR = 0.3
_CLOSE = 0.01  # in the log-likelihood: a seventh of a standard error from the maximum


class Outcome(NamedTuple):
    point: Point
    history: list[float]
    information: Information | None
    converged: bool
    reason: str


def prepare(path: Path, system: System) -> Task[Bool[np.ndarray, " P"]]:
    """Move to the right orders of magnitude. Returns what is unseen, which is no longer free."""
    coordinates = path.objective.coordinates
    if not (path.objective.is_likelihood and coordinates.are("noise").any()):
        return np.zeros_like(path.free)
    R = np.asarray(system.R, np.float64).reshape(-1, system.l, system.l)
    yield from scans.levels(path, R.mean(0).diagonal())
    states = system.n + sum(prior is not None for prior in system.priors)
    unseen = yield from scans.unseen(path, states)
    path.free = path.free & ~unseen
    restored = np.where(unseen, coordinates.start, path.point.theta)
    if (restored != path.point.theta).any() and (point := (yield restored)).sound:
        path.point = point
    return unseen


def scattered(path: Path, count: int) -> list[Vector]:
    """Further starts: variances within a factor of 100, and the rest within about their size."""
    coordinates = path.objective.coordinates
    widths = np.select([coordinates.are("noise"), coordinates.are("positive")], [4.6, 2.3], 0.9)
    draws = np.random.default_rng(0).uniform(-1, 1, (count, len(widths)))
    return list(path.point.theta + draws * widths * path.free)


def search(path: Path, custom: Callable[[Path], Task[None]] | None) -> Task[Outcome]:
    found, polished = None, False
    for turn in range(_ROUNDS):
        yield from path.measure_rounding()
        if custom:
            yield from custom(path)
        else:
            # L-BFGS stops early for Newton's method, unless that has not been enough before.
            yield from descent.lbfgs(path, _NEAR * path.unit if turn < 2 else path.tolerance)
            yield from path.measure_rounding()
            yield from polish.polish(path)
        yield from path.measure_rounding()
        reach = yield from scans.reaches(path)
        if reach is None:
            found = None
            continue
        found = yield from information.measure(path, reach)
        if custom or path.exhausted or found.gain < (_CLOSE if polished else 1e-4) * path.unit:
            break
        polished = True
        if not (yield from descent.line_search(path, found.newton)):
            break

    converged = found is not None and found.gain < path.negligible(_CLOSE)
    if found is not None and found.flat.any():
        point = yield np.where(found.flat, path.objective.coordinates.start, path.point.theta)
        if point.sound and point.loss <= path.point.loss + path.negligible(_CLOSE):
            path.point = point
    if path.history[-1] != path.point.loss:
        path.history.append(path.point.loss)
    return Outcome(path.point, path.history, found, converged, _reason(path, converged, custom))


def _reason(path: Path, converged: bool, custom: object) -> str:
    if converged:
        best = "likelihood is at a maximum" if path.objective.is_likelihood else "loss is least"
        return f"The {best}."
    if path.exhausted:
        return (
            f"The fit was still improving at max_steps={path.max_steps}. Raise it, or fit again "
            "from this result."
        )
    if custom:
        return (
            "The optimiser stopped improving short of a minimum, or left the region where the "
            "model is valid. Lower its learning rate, or use the default."
        )
    remedy = "Try other starting values, several starts, or fewer free entries."
    if path.objective.dtype == np.float32:
        remedy = 'float32 may be too coarse: call jax.config.update("jax_enable_x64", True) first.'
    return f"The loss stopped falling where its gradient is not zero. {remedy}"
