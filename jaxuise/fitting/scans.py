"""Searches over decades, for what a gradient cannot see.

A variance that is far too small leaves the loss flat. So does one that belongs at zero, and one
that an unknown input can imitate. Only raising it tells the three apart.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxuise.fitting.descent import Path
from jaxuise.fitting.objective import Point, Task, Vector

DECADE = math.log(10)
_RISE = 1.92  # in the loss, at the end of a 95% interval


class Reach(NamedTuple):
    """How each positive quantity stands at a minimum."""

    step: Vector  # in θ, to where the loss has risen clearly; 0 if that is near, inf if nowhere
    vanished: Bool[np.ndarray, " P"]  # whether zero is as good


def _span(path: Path) -> float:
    """How far a variance can be raised before rounding shows it where it does not belong."""
    return -math.log(path.objective.epsilon)


def _slide(point: Point, direction: Vector, worth: float) -> Task[Point]:
    """Go by decades along a direction or against it, for as long as each is `worth` it."""
    step = -DECADE * np.sign(point.gradient @ direction) * direction
    while step.any() and (there := (yield point.theta + step)).sound:
        if not there.loss < point.loss - worth:
            break
        point = there
    return point


def levels(path: Path, variances: Vector) -> Task[None]:
    """Find the order of magnitude of the noise. `variances` is the diagonal of R at θ = 0."""
    coordinates = path.objective.coordinates
    noises = coordinates.are("noise") & path.free
    with np.errstate(all="ignore"):
        excess = np.log(path.objective.records.roughness() / variances)
    excess = np.where(np.isfinite(excess), excess, 0)
    limits = np.array([min(excess[list(e.sensors)], default=np.nan) for e in coordinates.entries])
    sensors = noises & ~np.isnan(limits)

    point, worth = path.point, 2 * path.unit
    # A sensor's noise cannot exceed its roughness, and is seldom a millionth of it.
    astray = sensors & (np.abs(point.theta - limits + 2 * DECADE) > 4 * DECADE)
    if astray.any():
        there = yield np.where(astray, limits, point.theta)
        if there.sound and there.loss < point.loss - worth:
            point = yield from _slide(there, astray.astype(float), worth)
    point = yield from _slide(point, noises.astype(float), worth)
    if point is not path.point:
        path.move(point)


def unseen(path: Path, states: int) -> Task[Bool[np.ndarray, " P"]]:
    """The noises that reach no innovation, or only the few that P0 gives at a record's start.

    Once a variance dwarfs the others, the loss grows by half its logarithm for each innovation
    that it reaches.
    """
    coordinates, records = path.objective.coordinates, path.objective.records
    few = records.runs * min(states + 0.5, records.steps / 4)
    found, span = np.zeros_like(path.free), _span(path)
    for i in np.flatnonzero(coordinates.are("noise") & path.free):
        axis = np.arange(len(found)) == i
        near = yield path.point.theta + (span - DECADE) * axis
        if abs(near.loss - path.point.loss) > 100 * few * span and np.isfinite(near.loss):
            continue
        far = yield path.point.theta + span * axis
        found[i] = np.isfinite(near.loss) and 2 * abs(far.loss - near.loss) / DECADE < few
    return found | (coordinates.joining(found) & path.free)


def reaches(path: Path) -> Task[Reach | None]:
    """Raise each positive quantity in turn. None if that led somewhere better."""
    coordinates, origin = path.objective.coordinates, path.point
    steps, vanished = np.zeros(len(path.free)), np.zeros_like(path.free)
    for i in np.flatnonzero(coordinates.are("noise", "positive") & path.free):
        here = best = last = path.point
        axis = DECADE * (np.arange(len(steps)) == i)
        enough = here.loss + max(_RISE * path.unit, path.negligible(0))
        steps[i] = np.inf
        for decades in range(1, int((_span(path) + max(-here.theta[i], 0)) / DECADE) + 1):
            there = yield here.theta + decades * axis
            if there.loss > enough:
                # Between decades, take the rise as proportional to the quantity.
                share = (enough - last.loss) / (there.loss - last.loss)
                steps[i] = (decades - 1) * DECADE + math.log1p(9 * share)
                break
            last = there
            best = there if there.sound and there.loss < best.loss else best
        if best.loss < here.loss - path.negligible(1e-3) and not path.exhausted:
            path.move(best)
        elif steps[i] < DECADE:
            steps[i] = 0
        elif steps[i] < np.inf:
            below = yield here.theta - axis
            vanished[i] = below.loss < here.loss + path.negligible(1e-3)
    return Reach(steps, vanished) if path.point is origin else None
