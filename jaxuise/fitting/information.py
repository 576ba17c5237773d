"""The information matrix at a minimum, and what it says of each fitted quantity.

It comes from differences of the gradient, which is compiled already. They are taken in the
quantities themselves and not in θ. The covariance of a record is linear in Q and R, so there each
difference is at right angles to whatever the record cannot determine, however long the step.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from jaxuise.fitting.descent import Path
from jaxuise.fitting.objective import Point, Task, Vector
from jaxuise.fitting.scans import Reach

Flags = Bool[np.ndarray, " P"]
Matrix = Float[np.ndarray, "rows columns"]

_TRACE = 2e-3  # in the log-likelihood
_INVOLVED = 0.03  # the least share of a flat direction that counts as taking part in it


class Information(NamedTuple):
    """All in terms of the entries' factors."""

    std_errors: Vector
    flat: Flags  # the loss does not depend on these at all
    mixed: Flags  # these are determined only in combination
    boundary: Flags
    combinations: list[tuple[Vector, float]]  # the weights of each, and its standard error
    newton: Vector  # the step in θ to the minimum
    gain: float  # what that step would take off the loss; infinite if this is no minimum


def measure(path: Path, reach: Reach) -> Task[Information]:
    here, coordinates = path.point, path.objective.coordinates
    size = len(here.theta)
    pinned = (coordinates.joining(reach.vanished) | coordinates.singular(here.theta)) & path.free
    flat = np.isinf(reach.step)
    active = np.flatnonzero(path.free & ~flat & ~pinned)
    hessian, gradient = yield from _differences(path, reach, active)
    jacobian = here.jacobian[np.ix_(active, active)]

    # What was not scanned is flat if a change by its own size does nothing.
    sizes = (
        jacobian.diagonal() * np.maximum(np.abs(here.theta) * coordinates.are("real"), 1)[active]
    )
    effect = np.abs(hessian.diagonal()) * sizes**2 + np.abs(gradient * sizes)
    seen = coordinates.are("noise", "positive")[active] | ~(effect < path.negligible(1e-4) / 100)
    flat[active[~seen]] = True
    active, gradient, sizes = active[seen], gradient[seen], sizes[seen]
    hessian, jacobian = hessian[np.ix_(seen, seen)], jacobian[np.ix_(seen, seen)]

    errors, newton = np.where(flat, np.inf, np.nan), np.zeros(size)
    mixed, boundary = np.zeros(size, bool), reach.vanished | pinned
    scale = np.sqrt(np.abs(hessian.diagonal()))
    if not (len(active) and np.isfinite(hessian).all() and scale.all()):
        return Information(errors, flat, mixed, boundary, [], newton, np.inf if len(active) else 0)

    # From here on each quantity is measured in its standard error with the others held.
    hessian, gradient = hessian / np.outer(scale, scale), gradient / scale
    inside = ~reach.vanished[active]
    # Short of the exact minimum, a curved valley has a curvature as large as the slope across it.
    bend = np.where(reach.step[active] == 0, np.abs(gradient / (scale * sizes)), 0)
    directions, strengths, _ = np.linalg.svd(hessian)
    floor = 3 * path.objective.epsilon ** (1 / 2)
    # A record's start shows a trace of what its steady state cannot. That counts for nothing if a
    # move by the size of the quantities themselves leaves the loss all but unchanged.
    spans = np.maximum(np.abs(sizes * scale) @ np.abs(directions), 10 * path.unit**0.5)
    trace = 2 * _TRACE * path.unit / spans**2
    null = directions[:, strengths < floor + trace + 4 * np.minimum(bend, 0.01) @ directions**2]
    hessian = (hessian + hessian.T) / 2
    involved = np.linalg.norm(null, axis=1) > _INVOLVED
    involved &= (involved & inside).any()  # a sum of variances that is zero fixes each of them
    mixed[active[involved]] = True

    step, gain = _newton(hessian, gradient, inside, floor)
    newton[active] = np.linalg.solve(jacobian, step / scale) * inside
    covariance = _inverse(hessian, null, np.ones_like(inside))
    if covariance is None:  # on a boundary the loss need not curve upwards
        covariance = _inverse(hessian, null, inside)
    if covariance is None:
        covariance = np.full_like(hessian, np.nan)
    errors[active] = np.sqrt(covariance.diagonal()) / scale
    edge = reach.vanished & (errors == 0)
    errors[edge] = _raised(path, reach.step)[edge] / 1.96
    errors[mixed] = np.inf

    combinations = []
    for weights in _determined(null, involved):
        whole = np.zeros(size)
        whole[active] = weights * scale
        combinations.append((whole, float(np.sqrt(weights @ covariance @ weights))))
    return Information(errors, flat, mixed, boundary & ~mixed, combinations, newton, gain)


def _raised(path: Path, steps: Vector) -> Vector:
    """How much each positive factor grows over these steps in θ."""
    entries = path.objective.coordinates.entries
    powers = np.array([entry.powers.get(entry.factor, 0) for entry in entries])
    steps = np.where(np.isfinite(steps), steps, 0)
    return path.point.factors[path.objective.indices] * np.expm1(powers * steps)


def _differences(path: Path, reach: Reach, active: np.ndarray) -> Task[tuple[Matrix, Vector]]:
    """The second and first derivatives of the loss with respect to the active entries' factors."""
    here, objective = path.point, path.objective
    real = objective.coordinates.are("real")
    short = 4 * objective.epsilon ** (1 / 3)

    def slopes(point: Point) -> Vector:
        if not point.sound:
            return np.full(len(active), np.nan)
        return np.linalg.solve(point.jacobian[np.ix_(active, active)].T, point.gradient[active])

    turns, moves = np.zeros((2, len(active), len(active)))
    for column, i in enumerate(active):
        axis = np.arange(len(real)) == i
        if reach.step[i]:  # too small for a step in proportion to it to show
            step = np.log1p(short * np.expm1(reach.step[i]))
            ahead, behind = (yield here.theta + step * axis), here
        else:
            step = short * (max(abs(here.theta[i]), 1) if real[i] else 1)
            ahead = yield here.theta + step * axis
            for _ in range(3):  # stay where the loss is a parabola
                if ahead.sound and ahead.loss < here.loss + 10 * path.negligible(1):
                    break
                step /= 8
                ahead = yield here.theta + step * axis
            behind = yield here.theta - step * axis
        turns[column] = slopes(ahead) - slopes(behind)
        moves[column] = (ahead.factors - behind.factors)[objective.indices[active]]
    if not (np.isfinite(moves).all() and moves.diagonal().all()):
        return np.full_like(turns, np.nan), slopes(here)
    return np.linalg.solve(moves, turns).T, slopes(here)


def _newton(hessian: Matrix, gradient: Vector, inside: Flags, floor: float) -> tuple[Vector, float]:
    """The step to the minimum over what is not on a boundary, and the fall that it promises."""
    values, vectors = np.linalg.eigh(hessian[np.ix_(inside, inside)])
    step = np.zeros_like(gradient)
    step[inside] = -vectors @ (gradient[inside] @ vectors / np.maximum(np.abs(values), floor))
    return step, float(-gradient @ step / 2)


def _inverse(hessian: Matrix, null: Matrix, among: Flags) -> Matrix | None:
    """The covariance across the flat directions, holding what is not `among`. None at a saddle."""
    held = np.eye(len(among))[~among]
    if len(held) and null.size:  # only the flat directions that leave the held ones alone
        null = null @ _across(held @ null)
    basis = _across(np.vstack([null.T, held]))
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    if (values <= 0).any():
        return None
    root = np.where(among[:, None], basis @ vectors / np.sqrt(values), 0)
    return root @ root.T


def _across(rows: Matrix) -> Matrix:
    """An orthonormal basis of what is at right angles to the rows, whose length is at most 1."""
    _, strengths, directions = np.linalg.svd(rows)
    return directions[(strengths > _INVOLVED).sum() :].T


def _determined(null: Matrix, involved: Flags) -> Matrix:
    """Sums of the involved quantities that no flat direction moves, each with few terms."""
    basis = _across(null[involved].T).T
    sums = np.zeros((len(basis), len(involved)))
    if len(basis):
        leading = np.sort(scipy.linalg.qr(basis, mode="r", pivoting=True)[-1][: len(basis)])
        sums[:, involved] = np.linalg.solve(basis[:, leading], basis)
    return np.where(np.abs(sums) > _INVOLVED / 10, sums, 0)
