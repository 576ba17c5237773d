"""The last steps of a descent, by Newton's method on the variances themselves.

In logarithms a variance that belongs at zero is infinitely far away, and the valley along which two
variances trade off is curved. L-BFGS takes hundreds of steps over either. In the variances the
first is a bound and the second is straight.
"""

import numpy as np
import scipy.optimize

from jaxuise.fitting.descent import Path
from jaxuise.fitting.information import Matrix
from jaxuise.fitting.objective import Point, Task, Vector

_STEPS = 40
_LEAST, _MOST = 0.01, 20.0  # times what a positive quantity was, after one step
_STIFFNESS = 1e-6  # keeps the step out of flat directions


def polish(path: Path) -> Task[None]:
    """Each step is relative: a share of a positive quantity, and a change in θ for the rest."""
    coordinates, free = path.objective.coordinates, path.free
    positive = coordinates.are("noise", "positive")[free]
    size = len(positive)
    room = np.maximum(np.abs(path.point.theta) * coordinates.are("real"), 1)[free]
    bounds = np.where(positive, _LEAST - 1, -room), np.where(positive, _MOST - 1, room)

    def trial(step: Vector) -> Task[tuple[Point, Vector, Vector]]:
        """The point, how much its gradient has turned, and how much each quantity has grown."""
        growth, theta = np.where(positive, 1 + step, 1), path.point.theta.copy()
        theta[free] += np.where(positive, np.log(growth), step)
        there = yield theta
        return there, there.gradient[free] / growth - path.point.gradient[free], growth

    if path.exhausted:
        return
    short, hessian = path.objective.epsilon ** (1 / 3), np.zeros((size, size))
    for i, axis in enumerate(np.eye(size)):
        there, turn, _ = yield from trial(short * room * axis)
        if not there.sound:
            return
        hessian[i] = turn / (short * room[i])
    hessian = _convex(hessian)

    for _ in range(_STEPS):
        here, gradient = path.point, path.point.gradient[free]
        step = _bounded(hessian + _STIFFNESS * path.unit * np.diag(room**-2), gradient, bounds)
        if path.exhausted or not -(gradient @ step) > path.tolerance:
            return
        for _ in range(4):
            there, turn, growth = yield from trial(step)
            if there.sound and there.loss <= here.loss + 1e-4 * gradient @ step + path.rounding:
                break
            step = step / 4
        else:
            return
        path.move(there)
        hessian = _updated(hessian, step, turn) * np.outer(growth, growth)


def _convex(hessian: Matrix) -> Matrix:
    """With the sign of each negative curvature turned."""
    scale = np.sqrt(np.abs(hessian).max(1))
    scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * scale))
    return (vectors * np.abs(values)) @ vectors.T * scale


def _bounded(hessian: Matrix, gradient: Vector, bounds: tuple[Vector, Vector]) -> Vector:
    """The step to the least point of a parabola within the bounds."""
    scale = np.sqrt(hessian.diagonal())
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 1e-14))
    matrix, target = (vectors * roots).T, -(gradient / scale) @ vectors / roots
    limits = (bounds[0] * scale, bounds[1] * scale)
    return scipy.optimize.lsq_linear(matrix, target, limits, "bvls", tol=1e-14).x / scale


def _updated(hessian: Matrix, step: Vector, turn: Vector) -> Matrix:
    """BFGS, with Powell's damping to keep it convex."""
    expected = hessian @ step
    bend, seen = step @ expected, step @ turn
    if not bend > 0:
        return hessian
    share = 1 if seen >= 0.2 * bend else 0.8 * bend / (bend - seen)
    turn = share * turn + (1 - share) * expected
    return hessian - np.outer(expected, expected) / bend + np.outer(turn, turn) / (step @ turn)
