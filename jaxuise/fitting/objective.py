"""The loss and its gradient at a point θ: the only part of a fit that runs the filter."""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.errors import ModelError
from jaxuise.estimators.offline import log_likelihood
from jaxuise.fitting import noise
from jaxuise.fitting.coordinates import Coordinates, with_jacobian
from jaxuise.fitting.records import Records
from jaxuise.model.system import System

Out = TypeVar("Out")
Loss = Callable[[System, Any, Any], Any]
Vector = Float[np.ndarray, " P"]


class Point(NamedTuple):
    theta: Vector
    loss: float  # infinite where the model fails
    gradient: Vector
    factors: Float[np.ndarray, " factors"]
    jacobian: Float[np.ndarray, "P P"]  # of the entries' own factors

    @property
    def sound(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


# A task yields each θ that it needs and is sent the Point, so that several can share a batch.
Task = Generator[Vector, Point, Out]


def negative_log_likelihood(system: System, records: Records, missing: bool) -> Float[Array, ""]:
    y, u, x0, P0 = records
    return -log_likelihood(system, y, u, x0=x0, P0=P0, missing=missing).sum()


@functools.cache
def _noise_loss(missing: bool) -> Callable[..., Array]:
    def loss(factors: Array, template: System, records: Records) -> Array:
        return negative_log_likelihood(noise.scaled(template, factors), records, missing)

    return loss


def _compile(loss: Callable[..., Array]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Its value and gradient, for one set of factors and for a batch."""
    one = jax.value_and_grad(loss)
    many = lambda factors, *rest: jax.vmap(lambda own: one(own, *rest))(factors)  # noqa: E731
    return jax.jit(one), jax.jit(many)


# A user's function is compiled afresh for each fit, as what it closes over may have changed.
_compile_once = functools.cache(_compile)


class Objective:
    def __init__(
        self,
        coordinates: Coordinates,
        records: Records,
        model: System | Callable[[Any], System],
        loss: Loss | None,
    ) -> None:
        """`model` is a template for `noise.scaled`, or a function of the factors."""
        self.coordinates, self.records = coordinates, records
        self.is_likelihood = loss is None
        self.dtype = working_dtype()
        self.epsilon = epsilon(self.dtype)
        self.indices = np.array([entry.index for entry in coordinates.entries])
        self.build = functools.partial(noise.scaled, model) if isinstance(model, System) else model
        self._least_unit = 0.0
        missing = records.missing
        on_device = jax.tree.map(lambda a: jax.device_put(a.astype(self.dtype)), records)
        if loss is not None:
            self._loss = lambda factors: _scalar(loss(self.build(factors), records.y, records.u))
            self._operands = ()
        elif isinstance(model, System):
            self._loss, self._operands = _noise_loss(missing), (model, on_device)
        else:
            self._loss = lambda f, data: negative_log_likelihood(self.build(f), data, missing)
            self._operands = (on_device,)
        shared = loss is None and isinstance(model, System)
        self._one, self._many = (_compile_once if shared else _compile)(self._loss)

    def unit(self, point: Point) -> float:
        """A change of the loss that matters: 1 in a log-likelihood, and 0.1% of any other."""
        if self.is_likelihood:
            return 1.0
        self._least_unit = self._least_unit or (self.epsilon * abs(point.loss))
        return max(1e-3 * abs(point.loss), self._least_unit) or self.epsilon

    def traced(self, theta: Float[Array, " P"]) -> Float[Array, ""]:
        """The loss, for an optimiser that runs a line search of its own."""
        return self._loss(self.coordinates.mapping(theta), *self._operands)

    def at(self, thetas: Sequence[Vector]) -> list[Point]:
        mapping = self.coordinates.mapping
        mapped = [with_jacobian(mapping, theta.astype(self.dtype)) for theta in thetas]
        if len(thetas) > 1 and vectorises():
            stack = jnp.stack([factors for factors, _ in mapped])
            found = zip(*map(np.asarray, self._many(stack, *self._operands)), strict=True)
        else:
            found = [self._one(factors, *self._operands) for factors, _ in mapped]
        points = []
        for theta, there, results in zip(thetas, mapped, found, strict=True):
            factors, jacobian, loss, slope = (np.asarray(a, np.float64) for a in (*there, *results))
            loss = float(loss) if np.isfinite(loss) else np.inf
            with np.errstate(all="ignore"):
                points.append(Point(theta, loss, slope @ jacobian, factors, jacobian[self.indices]))
        return points

    def run(self, tasks: Sequence[Task[Out]], tick: Callable[[], Any]) -> list[Out]:
        """Run the tasks in step with each other, and give what each returns."""
        done: dict[int, Out] = {}
        thetas: dict[int, Vector] = {}
        points: list[Any] = [None] * len(tasks)
        while True:
            for i, task in enumerate(tasks):
                if i not in done:
                    try:
                        thetas[i] = task.send(points[i])
                    except StopIteration as end:
                        done[i] = end.value
            if len(done) == len(tasks):
                return [done[i] for i in range(len(tasks))]
            # A batch keeps the finished tasks, or each of its sizes would be compiled.
            asked = [i for i in thetas if i not in done or vectorises()]
            for i, point in zip(asked, self.at([thetas[i] for i in asked]), strict=True):
                points[i] = point
            tick()


def vectorises() -> bool:
    """On a CPU `vmap` is slower than a loop: a batch cannot skip the gains that have settled."""
    return jax.default_backend() != "cpu"


def _scalar(loss: Any) -> Float[Array, ""]:
    if jnp.shape(loss) != ():
        raise ModelError(
            f"loss returned shape {jnp.shape(loss)}. Return one number, such as a mean."
        )
    return jnp.asarray(loss, working_dtype())
