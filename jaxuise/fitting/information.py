"""The curvature of the loss, and what it says at a minimum of each fitted quantity.

It comes from differences of the gradient, taken in the variances and not in their logarithms. The
covariance of a record is linear in Q and R, so there each difference is at right angles to whatever
the record cannot determine, however long the step.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.fitting.coordinates import Flags, Matrix, Vector
from jaxuise.fitting.objective import Objective, Point

_RISE = 1.92  # in the loss, at the end of a 95% interval
_TRACE = 2e-3  # in the log-likelihood
_INVOLVED = 0.03  # the least share of a flat direction that counts as taking part in it


class Curvature(NamedTuple):
    """Of the loss in exp(θ) for what is positive, and in θ for the rest, each over its `width`."""

    here: Point
    size: Vector  # exp(θ), or for the rest |θ| but at least 1
    width: Vector  # the size, or more if the quantity is too small for the loss to feel it
    ahead: dict[int, Point]  # a short step along each entry that bends the loss at all
    gradient: Vector
    hessian: Matrix


class Information(NamedTuple):
    """In exp(θ) for what is positive, and in the factor for the rest."""

    std_errors: Vector
    flat: Flags  # the loss does not depend on these at all
    mixed: Flags  # these are determined only in combination
    boundary: Flags
    combinations: list[tuple[Vector, float]]  # the weights of each, and its standard error
    covariance: Matrix  # across the flat directions


def span() -> float:
    """How far in θ a variance can be raised before rounding shows it where it does not belong."""
    return -math.log(epsilon(working_dtype()))


def _short(objective: Objective) -> float:
    return 4 * objective.loss.epsilon ** (1 / 3)


def curvature(objective: Objective, here: Point, before: Curvature | None) -> Curvature:
    """One step along each entry, lengthened until the slope turns by more than rounding would."""
    positive, short = objective.coordinates.are("noise", "positive"), _short(objective)
    size = np.maximum(np.abs(here.theta), 1)
    size[positive] = np.exp(here.theta[positive])
    width, wanted = size.copy(), short**2 * objective.unit(here)
    if before is not None:  # a variance may have gone to zero since, but its standard error has not
        bends = np.abs(before.hessian.diagonal()) / objective.unit(here)
        error = before.width / np.sqrt(np.maximum(bends, 1))
        width = np.where(objective.coordinates.are("noise") & (error > 10 * size), error, size)

    def slopes(point: Point) -> Vector:
        return point.gradient * np.exp(-point.theta * positive)

    ahead, turns = {}, np.zeros((len(size), len(size)))
    for i in np.flatnonzero(objective.free):
        for _ in range(12):
            step = short * width[i]
            there = objective.along(here, i, math.log1p(step / size[i]) if positive[i] else step)
            turn = slopes(there) - slopes(here)
            bend = abs(turn[i] * step)
            if there.loss > here.loss + 10 * objective.negligible(here, 1):
                width[i] /= 8  # stay where the loss is a parabola
            elif not positive[i] or bend > wanted / 100 or width[i] < size[i]:
                ahead[i], turns[i] = there, turn / short
                break
            elif step > math.exp(span()) * max(size[i], 1):
                break
            else:
                width[i] *= math.sqrt(wanted / (bend + 1e-8 * wanted))
    return Curvature(here, size, width, ahead, slopes(here) * width, turns * width)


def reach(objective: Objective, local: Curvature) -> tuple[Vector, Point]:
    """How far each weak positive quantity can rise, and the best point that was met on the way.

    A variance that is far too small leaves the loss flat. So does one that belongs at zero, and one
    that an unknown input can imitate. Only raising it tells the three apart. The reach is 0 for
    what is not weak, and infinite if the loss never rises.
    """
    coordinates, (here, size, width, _, gradient, hessian) = objective.coordinates, local
    found, best, unit = np.zeros(len(size)), here, objective.unit(here)
    enough, bend = objective.negligible(here, _RISE), np.abs(hessian.diagonal())
    weak = (
        objective.free & coordinates.are("noise", "positive") & (bend * size**2 < unit * width**2)
    )
    for i in np.flatnonzero(weak):
        step, found[i] = 9 * size[i], np.inf
        if coordinates.entries[i].kind == "noise" and i in local.ahead:  # go where a parabola says
            step = width[i] * enough / (abs(gradient[i]) + math.sqrt(bend[i] * enough / 2))
        while step < math.exp(span()) * max(size[i], 1):
            there = objective.along(here, i, math.log1p(step / size[i]))
            best = there if there.loss < best.loss else best
            if (rise := there.loss - here.loss) > enough / 2:
                found[i] = step * max(enough / rise, 0.1)
                break
            step *= 10
    return found, best


def measure(objective: Objective, local: Curvature, reach: Vector) -> Information:
    coordinates, here, count = objective.coordinates, local.here, len(reach)
    unit, share = objective.unit(here), local.size / local.width
    to_zero = local.hessian.diagonal() * share**2 / 2 - local.gradient * share
    vanished = (reach > 9 * local.size) & np.isfinite(reach)
    vanished &= to_zero < objective.negligible(here, 1e-3)
    pinned = (coordinates.joining(vanished) | coordinates.singular(here.theta)) & objective.free
    # What cannot be raised by decades is flat if a change by its own size does nothing.
    effect = np.abs(local.hessian.diagonal()) + np.abs(local.gradient)
    idle = coordinates.are("real", "correlation") & (
        effect < objective.negligible(here, 1e-4) / 100
    )
    flat = objective.free & ~pinned & (np.isinf(reach) | idle)
    active = np.array([i for i in local.ahead if not (flat[i] or pinned[i])], int)
    hessian, gradient, sizes = _differences(objective, local, active)

    errors, whole = np.where(flat, np.inf, np.nan), np.zeros((count, count))
    mixed, scale = np.zeros(count, bool), np.sqrt(np.abs(hessian.diagonal()))
    if not (len(active) and np.isfinite(hessian).all() and scale.all()):
        return Information(errors, flat, mixed, vanished | pinned, [], whole)

    # From here on each quantity is measured in its standard error with the others held.
    hessian, gradient = hessian / np.outer(scale, scale), gradient / scale
    inside = ~vanished[active]
    # Short of the exact minimum, a curved valley has a curvature as large as the slope across it.
    bend = np.where(reach[active] < 9 * local.size[active], np.abs(gradient / (scale * sizes)), 0)
    directions, strengths, _ = np.linalg.svd(hessian)
    # A record's start shows a trace of what its steady state cannot. That counts for nothing if a
    # move by the size of the quantities themselves leaves the loss all but unchanged.
    spans = np.maximum(np.abs(sizes * scale) @ np.abs(directions), 10 * unit**0.5)
    floor = 3 * objective.loss.epsilon ** (1 / 2) + 2 * _TRACE * unit / spans**2
    null = directions[:, strengths < floor + 4 * np.minimum(bend, 0.01) @ directions**2]
    hessian = (hessian + hessian.T) / 2
    involved = np.linalg.norm(null, axis=1) > _INVOLVED
    involved &= (involved & inside).any()  # a sum of variances that is zero fixes each of them
    mixed[active[involved]] = True

    covariance = _inverse(hessian, null, np.ones_like(inside))
    if np.isnan(covariance).any():  # on a boundary the loss need not curve upwards
        covariance = _inverse(hessian, null, inside)
    whole[np.ix_(active, active)] = covariance / np.outer(scale, scale)
    edge = np.flatnonzero(vanished & (whole.diagonal() == 0))
    whole[edge, edge] = (reach[edge] / 1.96) ** 2
    errors[active] = np.sqrt(whole.diagonal()[active])
    errors[mixed] = np.inf

    combinations = []
    for weights in _determined(null, involved):
        every = np.zeros(count)
        every[active] = weights * scale
        combinations.append((every, float(np.sqrt(weights @ covariance @ weights))))
    return Information(errors, flat, mixed, (vanished | pinned) & ~mixed, combinations, whole)


def _differences(
    objective: Objective, local: Curvature, active: np.ndarray
) -> tuple[Matrix, Vector, Vector]:
    """The Hessian and the gradient in the active quantities, and the size of each of those."""
    coordinates, here = objective.coordinates, local.here
    positive, own = coordinates.are("noise", "positive"), coordinates.field("factor")

    def quantities(point: Point) -> tuple[Vector, Vector, Vector]:
        factors, jacobian = coordinates.mapped(point.theta)
        values = np.where(positive, np.exp(point.theta * positive), factors[own])
        jacobian = np.where(positive[:, None], np.diag(values), jacobian[own])[active][:, active]
        slopes = np.linalg.solve(jacobian.T, point.gradient[active])
        return values[active], slopes if point.loss < np.inf else slopes * np.nan, jacobian

    moves, turns = np.zeros((2, len(active), len(active)))
    for row, i in enumerate(active):
        ahead, behind = local.ahead[i], here
        if local.width[i] <= local.size[i]:  # there is room for a central difference
            behind = objective.at(2 * here.theta - ahead.theta)
        moves[row], turns[row] = np.subtract(quantities(ahead)[:2], quantities(behind)[:2])
    _, gradient, jacobian = quantities(here)
    sizes = jacobian.diagonal() * np.where(coordinates.are("real"), local.size, 1)[active]
    if not moves.diagonal().all():
        return turns * np.nan, gradient, sizes
    return np.linalg.solve(moves, turns).T, gradient, sizes


def _inverse(hessian: Matrix, null: Matrix, among: Flags) -> Matrix:
    """The covariance across the flat directions, holding what is not `among`. NaN at a saddle."""
    held = np.eye(len(among))[~among]
    if len(held) and null.size:  # only the flat directions that leave the held ones alone
        null = null @ _across(held @ null)
    basis = _across(np.vstack([null.T, held]))
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    if (values <= 0).any():
        return hessian * np.nan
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
