"""The way down: find the levels, set aside what is unseen, descend, and check the end.

L-BFGS works on logarithms, which suits a start that is far off. But there a variance that belongs
at zero is infinitely far away, and the valley along which two variances trade off is curved. So
the last steps are by Newton's method on the variances, where zero is a bound and the valley is
straight.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from jaxuise.core.precision import working_dtype
from jaxuise.fitting import information
from jaxuise.fitting.coordinates import Flags, Matrix, Vector
from jaxuise.fitting.information import Curvature, Information
from jaxuise.fitting.objective import Objective, Point
from jaxuise.model.system import System

_DECADE = math.log(10)
_ROUNDS = 12
_NEAR = 0.3  # in the log-likelihood
_CLOSE = 0.01  # a seventh of a standard error from the maximum
_MOST = 20.0  # widths that a positive quantity may rise by Newton's method
_PATIENCE = 50  # steps without progress, after which the user's optimiser has finished


class _Done(Exception):
    """Ends a run of one of SciPy's optimisers."""


@dataclasses.dataclass
class Path:
    """One start's way down. `point` is the best so far."""

    objective: Objective
    point: Point
    max_steps: int
    history: list[float]
    near: float = _NEAR  # L-BFGS hands over when its steps gain less than this
    information: Information | None = None
    converged: bool = False

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self.max_steps

    def negligible(self, units: float) -> float:
        return self.objective.negligible(self.point, units)

    def move(self, point: Point) -> None:
        """A gain that is only rounding joins the last step, so that machines count alike."""
        if point.loss < self.point.loss:
            if len(self.history) > 1 and abs(self.history[-1] - point.loss) < self.negligible(1e-9):
                self.history.pop()
            self.point = point
            self.history.append(point.loss)


def prepare(path: Path, system: System, y: np.ndarray) -> None:
    """Move the noise to its order of magnitude, and hold what the record does not show."""
    changes = np.diff(y, axis=-2).reshape(-1, system.l).astype(np.float64)
    known, R = np.isfinite(changes), np.asarray(system.R).reshape(-1, system.l, system.l).mean(0)
    with np.errstate(all="ignore"):
        excess = np.log((changes**2).sum(0, where=known) / (2 * known.sum(0) * R.diagonal()))
    excess, entries = np.where(np.isfinite(excess), excess, 0), path.objective.coordinates.entries
    _find_levels(path, np.array([min(excess[list(e.sensors)], default=np.nan) for e in entries]))
    states = system.n + sum(prior is not None for prior in system.priors)
    runs, steps = y[..., 0, 0].size, np.isfinite(y).any(-1).sum()
    path.near = max(_NEAR, 1e-3 * steps)
    _set_aside_unseen(path, min(runs * (states + 0.5), steps / 4))


def _find_levels(path: Path, limits: Vector) -> None:
    """By decades. At θ = `limits`, every change of a sensor's reading would be its noise."""
    objective, point = path.objective, path.point
    noises = objective.coordinates.are("noise") & objective.free

    def slide(point: Point, which: Flags) -> Point:
        step = -_DECADE * np.sign(point.gradient @ which) * which
        while step.any() and (there := objective.at(point.theta + step)).loss < point.loss - 2:
            point = there
        return point

    # A sensor's noise cannot exceed its limit, and is seldom a millionth of it.
    astray = noises & (np.abs(point.theta - limits + 2 * _DECADE) > 4 * _DECADE)
    if astray.any():
        there = objective.at(np.where(astray, limits, point.theta))
        point = slide(there, astray) if there.loss < point.loss - 2 else point
    path.move(slide(point, noises))


def _set_aside_unseen(path: Path, few: float) -> None:
    """Hold at its start each noise that reaches only the `few` innovations that P0 gives, or none.

    Once a variance dwarfs the others, the loss grows by half its logarithm for each innovation
    that it reaches, and it never grows faster.
    """
    objective, here, span = path.objective, path.point, information.span()
    coordinates, unseen = objective.coordinates, np.zeros_like(objective.free)
    for i in np.flatnonzero(coordinates.are("noise") & objective.free & (here.gradient < few / 2)):
        near = objective.along(here, i, span - _DECADE)
        unseen[i] = near.loss - here.loss < few * span / 2 and abs(near.gradient[i]) < few / 2
    unseen |= coordinates.joining(unseen) & objective.free
    objective.free = objective.free & ~unseen
    restored = np.where(unseen, coordinates.start, here.theta)
    if (restored != here.theta).any() and (point := objective.at(restored)).loss < np.inf:
        path.point = point


def scattered(path: Path, count: int) -> list[Path]:
    """Further starts: variances within a factor of 100, and the rest within about their size."""
    objective, are = path.objective, path.objective.coordinates.are
    widths = np.select([are("noise"), are("positive")], [4.6, 2.3], 0.9) * objective.free
    draws = np.random.default_rng(0).uniform(-1, 1, (count, len(widths)))
    points = [
        one for one in map(objective.at, path.point.theta + draws * widths) if one.loss < np.inf
    ]
    return [dataclasses.replace(path, point=one, history=[one.loss]) for one in points]


def descend(path: Path, optimizer: Any = None) -> None:
    """To a minimum, where `path.information` is measured."""
    objective, local, far = path.objective, None, True
    for turn in range(_ROUNDS):
        if optimizer is not None:
            _custom(path, optimizer)
        elif far:
            lbfgs(path, path.near if turn < 3 else 1e-6)
        if turn > 2 or objective.loss.epsilon > 1e-8:
            objective.measure_rounding(path.point)
        local = information.curvature(objective, path.point, local)
        newton, last = _Newton(objective, local), path.exhausted or turn == _ROUNDS - 1
        if optimizer is None and not last and newton.gain > path.negligible(1e-5 if turn else 1e-7):
            far = not newton.run(path)
            if path.point.loss < local.here.loss - path.negligible(1e-5):
                continue
            if turn < 3 and newton.gain > path.negligible(_CLOSE):  # try L-BFGS again
                far = True
                continue
        reach, best = information.reach(objective, local)
        if not last and best.loss < path.point.loss - path.negligible(1e-3):
            path.move(best)
            far = True
            continue
        path.information = found = information.measure(objective, local, reach)
        path.converged = max(newton.gain, path.point.loss - best.loss) < path.negligible(_CLOSE)
        if found.flat.any():
            point = objective.at(
                np.where(found.flat, objective.coordinates.start, path.point.theta)
            )
            if point.loss <= path.point.loss + path.negligible(_CLOSE):
                path.point = point
        break
    if path.history[-1] != path.point.loss:
        path.history.append(path.point.loss)


def _minimise(
    path: Path, place: Callable[[Vector], tuple[Vector, Matrix]], unit: float, **how: Any
) -> bool:
    """Whether SciPy succeeds on the loss over `unit`, from z = 0. `place` gives θ and dθ/dz."""
    here = path.point

    def loss(z: Vector) -> tuple[float, Vector]:
        if path.exhausted:
            raise _Done
        theta, jacobian = place(z)
        there = path.objective.at(theta) if z.any() else here
        path.move(there)
        if there.loss == np.inf:  # a line search backs away from a finite wall
            return 1 + abs(path.point.loss - here.loss) / unit, 0 * z
        return (there.loss - here.loss) / unit, there.gradient @ jacobian / unit

    with contextlib.suppress(_Done):
        return scipy.optimize.minimize(loss, jac=True, **how).success
    return False


def lbfgs(path: Path, tolerance: float) -> None:
    """It keeps within two decades at a time, since a long step can land on a plateau."""
    free, real = path.objective.free, path.objective.coordinates.are("real")

    def watch(_: Vector) -> None:
        losses.append(path.point.loss)
        if len(losses) > 2 and losses[-3] - losses[-1] < path.negligible(2 * tolerance):
            raise _Done

    while not path.exhausted:
        here, losses = path.point, [path.point.loss]
        axes = np.diag(np.where(real, np.maximum(np.abs(here.theta), 1), 1))[:, free]
        _minimise(
            path,
            lambda z, origin=here.theta, axes=axes: (origin + axes @ z, axes),
            max(np.abs(here.gradient @ axes).max(), path.negligible(tolerance)),
            x0=np.zeros(free.sum()),
            method="L-BFGS-B",
            bounds=[(-2 * _DECADE, 2 * _DECADE)] * free.sum(),
            callback=watch,
            options={"maxcor": 24, "ftol": 0, "gtol": 0, "maxls": 10},
        )
        fenced = np.abs(path.point.theta - here.theta) > 0.99 * 2 * _DECADE
        pushes = np.abs(path.point.gradient[fenced]) > path.negligible(_NEAR)
        if not pushes.any():
            return


class _Newton:
    """The parabola that fits the loss at a point, within bounds. Steps are counted in widths."""

    def __init__(self, objective: Objective, local: Curvature) -> None:
        self.local, self.unit = local, objective.unit(local.here)
        self.active = active = np.array(list(local.ahead), int)
        self.positive = objective.coordinates.are("noise", "positive")
        hessian = local.hessian[np.ix_(active, active)] / self.unit
        bend = np.abs(hessian.diagonal()) + 1e-6  # which keeps the step out of flat directions
        # Turn each negative curvature over. In z, where the step is `axes` z, the Hessian is I.
        scale = np.sqrt(bend)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * np.outer(scale, scale)))
        convex = (vectors * np.abs(values)) @ vectors.T + np.diag(1e-6 / bend + 1e-12)
        root = np.linalg.cholesky(convex).T
        self.axes = np.linalg.inv(root) / scale[:, None]

        # A variance may drop to a millionth of its standard error, unless a correlation needs it.
        coordinates, share = objective.coordinates, (local.size / local.width)[active]
        joined = [name for entry in coordinates.entries for name in entry.between]
        noise = (coordinates.are("noise") & ~np.isin(coordinates.field("name"), joined))[active]
        least = np.where(noise, np.minimum(1e-6 / np.maximum(scale, 1), share / 2), share / 100)
        self.low = np.where(self.positive[active], least - share, -1)
        self.high = np.where(self.positive[active], _MOST, 1)
        slope, self.gain = local.gradient[active] @ self.axes / self.unit, 0.0
        if len(active):
            bounds = (self.low * scale, self.high * scale)
            z = root @ scipy.optimize.lsq_linear(root, -slope, bounds, "bvls", tol=1e-14).x
            self.gain = -self.unit * float(slope @ z + z @ z / 2)

    def place(self, z: Vector) -> tuple[Vector, Matrix]:
        (here, size, width, *_), positive = self.local, self.positive
        step, axes = np.zeros(len(size)), np.zeros((len(size), len(z)))
        step[self.active], axes[self.active] = (
            np.clip(self.axes @ z, self.low, self.high),
            self.axes,
        )
        step = step * width
        theta = here.theta + np.where(positive, np.log1p(positive * step / size), step)
        return theta, axes * (width / np.where(positive, size + step, 1))[:, None]

    def run(self, path: Path) -> bool:
        """Whether a minimum was near. SLSQP's first step is Newton's, and then it learns."""

        def watch(_: Vector) -> None:
            if (path.point.theta > ceiling)[self.active].any():
                raise _Done

        (here, size, width, *_), positive = self.local, self.positive
        ceiling = here.theta + np.where(positive, np.log1p(0.99 * _MOST * width / size), np.inf)
        norms = np.linalg.norm(self.axes, axis=1)
        limits = self.axes / norms[:, None], self.low / norms, self.high / norms
        tolerance = max(1e-7, path.objective.rounding / self.unit / 10)
        return _minimise(
            path,
            self.place,
            self.unit,
            x0=np.zeros(len(norms)),
            method="SLSQP",
            constraints=scipy.optimize.LinearConstraint(*limits),
            callback=watch,
            options={"ftol": tolerance, "maxiter": 20},
        )


def _custom(path: Path, optimizer: Any) -> None:
    """The user's optax optimiser. It may climb, so the path ends at the best point that it met."""
    import optax

    objective, dtype = path.objective, working_dtype()

    def on_host(theta: Any) -> tuple[Any, Any]:
        point = objective.at(np.where(objective.free, np.asarray(theta, float), path.point.theta))
        return dtype.type(point.loss), point.gradient.astype(dtype)

    @jax.custom_jvp
    def value_fn(theta: Any) -> Any:  # for an optimiser that runs a line search of its own
        return jax.pure_callback(on_host, (theta[0], theta), theta)[0]

    @value_fn.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        value, gradient = jax.pure_callback(on_host, (primals[0][0], primals[0]), primals[0])
        return value, gradient @ tangents[0]

    optimizer = optax.with_extra_args_support(optimizer)
    update = jax.jit(lambda *args, **more: optimizer.update(*args, **more, value_fn=value_fn))
    point, idle = path.point, 0
    state = optimizer.init(jax.device_put(point.theta.astype(dtype)))
    while not path.exhausted and idle < _PATIENCE:
        gradient, theta = point.gradient.astype(dtype), point.theta.astype(dtype)
        change, state = update(gradient, state, theta, value=dtype.type(point.loss), grad=gradient)
        point = objective.at(point.theta + np.where(objective.free, np.asarray(change), 0))
        if point.loss == np.inf:
            return
        path.history.append(point.loss)
        idle = 0 if point.loss < path.point.loss - path.negligible(1e-6) else idle + 1
        path.point = min(path.point, point, key=lambda one: one.loss)
