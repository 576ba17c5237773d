"""The loss as a function of θ, and the loop that serves the searches with its values."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.fitting.coordinates import Coordinates, with_jacobian
from jaxuise.fitting.gradient import Gradient

Out = TypeVar("Out")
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


class Objective:
    def __init__(self, coordinates: Coordinates, gradient: Gradient) -> None:
        self.coordinates, self.gradient, self.records = coordinates, gradient, gradient.records
        self.is_likelihood = gradient.loss is None
        self.dtype = working_dtype()
        self.epsilon = epsilon(self.dtype)
        self.indices = np.array([entry.factor for entry in coordinates.entries])
        self._least_unit = 0.0

    def unit(self, point: Point) -> float:
        """A change of the loss that matters: 1 in a log-likelihood, and 0.1% of any other."""
        if self.is_likelihood:
            return 1.0
        self._least_unit = self._least_unit or (self.epsilon * abs(point.loss))
        return max(1e-3 * abs(point.loss), self._least_unit) or self.epsilon

    def traced(self, theta: Float[Array, " P"]) -> Float[Array, ""]:
        """The loss, for an optimiser that runs a line search of its own."""
        return self.gradient.value(self.coordinates.mapping(theta))

    def at(self, thetas: Sequence[Vector]) -> list[Point]:
        mapping = self.coordinates.mapping
        mapped = [with_jacobian(mapping, theta.astype(self.dtype)) for theta in thetas]
        if len(thetas) > 1 and vectorises():
            stack = jnp.stack([factors for factors, _ in mapped])
            found = zip(*map(np.asarray, jax.vmap(self.gradient)(stack)), strict=True)
        else:
            found = [self.gradient(factors) for factors, _ in mapped]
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
