"""The loss and its gradient at θ, which is all that the search knows of the model and the records.

If only noise moves, the gradient is the engine's score, from NumPy, and nothing is compiled. Any
other comes from JAX, and takes seconds to compile.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.errors import ModelError
from jaxuise.estimators import dispatch
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.offline import log_likelihood
from jaxuise.fitting.coordinates import Coordinates, Flags, Model, Vector, noise_of, with_noise
from jaxuise.model.augment import augment, has_tails, in_numpy
from jaxuise.model.priors import Matern
from jaxuise.model.system import System

Arrays = Sequence[Any]
Build = Callable[[Arrays], Any]  # from the fitted arrays to the model
UserLoss = Callable[[Any, Any, Any], Any]

_NUDGE = 3e-5  # the share of a timescale over which its slope is taken


class Records(NamedTuple):
    """Short records end in a gap, which adds nothing to the likelihood."""

    y: Float[np.ndarray, "*batch T l"]
    u: Float[np.ndarray, "*batch T m"] | None
    x0: Float[np.ndarray, "*batch n"] | None
    P0: Float[np.ndarray, "n n"] | None

    def loss(self, model: Model, missing: bool | None = None) -> Float[Array, ""]:
        return -log_likelihood(model, self.y, self.u, x0=self.x0, P0=self.P0, missing=missing).sum()


class Loss(NamedTuple):
    evaluate: Callable[[Arrays], tuple[Any, Arrays]]  # its value, and its slope in each array
    epsilon: float  # the relative rounding of both
    is_likelihood: bool = True


class Point(NamedTuple):
    theta: Vector
    loss: float  # infinite where the model or the gradient fails
    gradient: Vector


@dataclasses.dataclass
class Objective:
    coordinates: Coordinates
    loss: Loss
    free: Flags
    tick: Callable[[Point], Any] = lambda point: None
    rounding: float = 0.0  # the scatter of the loss
    _least_unit: float = 0.0

    def at(self, theta: Vector) -> Point:
        with np.errstate(all="ignore"):
            factors, jacobian = self.coordinates.mapped(theta)
        value, slopes = self.loss.evaluate(self.coordinates.arrays(factors))
        with np.errstate(all="ignore"):
            gradient = np.where(self.free, self.coordinates.pulled(slopes) @ jacobian, 0)
        sound = np.isfinite(value) and np.isfinite(gradient).all()
        point = Point(theta, float(value), gradient) if sound else Point(theta, np.inf, 0 * theta)
        self.tick(point)
        return point

    def along(self, point: Point, i: int | np.integer, step: float) -> Point:
        return self.at(point.theta + step * (np.arange(len(self.free)) == i))

    def unit(self, point: Point) -> float:
        """A change of the loss that matters: 1 in a log-likelihood, and 0.1% of any other."""
        if self.loss.is_likelihood:
            return 1.0
        self._least_unit = self._least_unit or (self.loss.epsilon * abs(point.loss))
        return max(1e-3 * abs(point.loss), self._least_unit) or self.loss.epsilon

    def negligible(self, point: Point, units: float) -> float:
        """A change of the loss by so many units, or by more if rounding would hide that."""
        return max(units * self.unit(point), 3 * self.rounding)

    def measure_rounding(self, here: Point) -> None:
        size = 16 * epsilon(working_dtype()) * np.maximum(np.abs(here.theta), 1) * self.free
        nudges = size * np.random.default_rng(0).normal(size=(3, len(size)))
        found = [abs(self.at(here.theta + e).loss - here.loss - here.gradient @ e) for e in nudges]
        self.rounding = max([self.loss.epsilon * abs(here.loss), *filter(np.isfinite, found)])


def of_noise(model: Model, records: Records, timescales: bool) -> Loss:
    """Minus the log-likelihood, for the arrays of `noise_of`. `timescales`: whether any is free."""
    if not has_score(model):
        arrays = jax.tree.leaves(noise_of(model))
        return of_function(functools.partial(with_noise, model), arrays, model, records, None)
    score = functools.partial(_score, in_numpy(model), records, timescales)
    return Loss(score, 1e-10 if timescales else epsilon(np.float64))


def has_score(model: Model) -> bool:
    """Whether the model is Gaussian, and its noise the same at every step."""
    if not isinstance(model, System) or has_tails(model) or model.angles:
        return False
    return not augment(in_numpy(model)).matrices.varies("QR")


def _score(system: System, records: Records, timescales: bool, noise: Arrays) -> tuple[Any, Arrays]:
    (y, u, x0, P0), system = records, with_noise(system, in_numpy(noise))
    start = None if x0 is None or P0 is None else Start(x0, P0)
    call = Call(system, y, y[..., :0] if u is None else u, start, None)
    (value, (Q, R, P0)), at = dispatch.score(call), system.n
    slopes = [Q[:at, :at], R]
    for i, prior in enumerate(system.priors):
        if prior is None:
            continue
        # A prior's covariances are proportional to std².
        own = prior._shaping(np.mean(np.asarray(1.0 if system.dt is None else system.dt)))
        states = slice(at, at := at + own.A.shape[-1])
        total = (Q[states, states] * own.Q).sum()
        total += 0 if own.P0 is None else (P0[states, states] * own.P0).sum()
        slopes.append(2 * total / (float(jax.tree.leaves(prior)[0]) or 1))
        if isinstance(prior, Matern) and timescales:
            step = _NUDGE * prior.timescale
            longer = jax.tree.structure(prior).unflatten([prior.std, prior.timescale + step])
            there = dispatch.score(call._replace(system=system.with_priors({i: longer})))[0]
            slopes.append((there - value) / step)
        elif isinstance(prior, Matern):
            slopes.append(0.0)
    return -value, [-slope for slope in slopes]


def of_function(
    build: Build, start: Arrays, model: Model, records: Records, loss: UserLoss | None
) -> Loss:
    """The user's loss, or minus the log-likelihood, for the arrays from which a model is built."""
    precision = epsilon(working_dtype())
    if loss is None and isinstance(model, System):
        return Loss(_in_two_stages(build, start, model, records), precision)

    @jax.jit
    @jax.value_and_grad
    def whole(arrays: Arrays) -> Float[Array, ""]:
        if loss is None:
            return records.loss(build(arrays)._beside(model))
        value = loss(build(arrays), records.y, records.u)
        if not isinstance(value, jax.Array | float) or jnp.shape(value) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__  # pyright: ignore
            raise ModelError(f"loss returned {found}. Return one number, such as a mean.")
        return jnp.asarray(value, working_dtype())

    return Loss(whole, precision, is_likelihood=loss is None)


def _in_two_stages(build: Build, start: Arrays, system: System, records: Records) -> Any:
    """The filter is kept apart from `build`, so that it serves every fit of the same shapes."""
    leaves, moving = jax.tree.leaves(system), set()

    def watch(arrays: Arrays) -> None:  # only what depends on the arrays carries a tangent
        built = enumerate(jax.tree.leaves(build(arrays)))
        moving.update(i for i, leaf in built if type(leaf) is type(arrays[0]))

    jax.eval_shape(lambda arrays: jax.jvp(watch, (arrays,), (arrays,)), list(start))
    numbered = jax.tree.structure(system).unflatten(range(len(leaves)))
    noise = jax.tree.leaves(noise_of(numbered))
    timescales = any(isinstance(one, Matern) and one.timescale in moving for one in numbered.priors)
    scored, places = has_score(system) and moving <= set(noise), tuple(sorted({*moving, *noise}))
    missing, on_device = bool(np.isnan(records.y).any()), jax.device_put(records)

    def picked(arrays: Arrays) -> Arrays:
        built = jax.tree.leaves(build(arrays))
        return [built[i] for i in places]

    pick = jax.jit(picked)
    pull = jax.jit(lambda arrays, slopes: jax.vjp(picked, arrays)[1](slopes)[0])

    def evaluate(arrays: Arrays) -> tuple[Any, Arrays]:
        if scored:
            value, slopes = _score(system, records, timescales, pick(arrays))
            return value, pull(arrays, [np.asarray(each, working_dtype()) for each in slopes])
        value, slopes = _traced(pick(arrays), system, on_device, places, missing)
        return value, pull(arrays, slopes)

    return evaluate


@functools.partial(jax.jit, static_argnums=(3, 4))
@jax.value_and_grad
def _traced(moved: Arrays, system: System, records: Records, places: Any, missing: bool) -> Array:
    leaves, structure = jax.tree.flatten(system)
    changed = dict(enumerate(leaves)) | dict(zip(places, moved, strict=True))
    return records.loss(structure.unflatten(changed.values()), missing)
