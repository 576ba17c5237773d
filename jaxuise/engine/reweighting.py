"""The search for the inflations of heavy-tailed noises, and their derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, constant, namespace, on_host
from jaxuise.core.precision import epsilon
from jaxuise.core.problem import Problem
from jaxuise.core.results import Pulls
from jaxuise.core.tails import Inflation, Tails

# The bound has many local optima. So the first passes find the best Gaussian input. Then readings
# may leap to a far optimum, then the inputs' noises too, and only then come the small steps.
_READINGS, _POOLED, _LEAPING = 3, 7, 10
_MOST = 300  # passes
_MOMENTUM = 0.5


class Search(NamedTuple):
    """It may hold several runs, which then move in step."""

    inflation: Inflation
    band: Inflation  # from `Tails.widened`
    rivals: Inflation  # the inputs' own account of what the readings have leapt to explain
    velocity: Inflation  # the last change of the inflation's logarithm
    residual: Inflation  # the change that the last pass asked for
    passes: Int[Numbers, ""]

    @staticmethod
    def start(tails: Tails, ones: Inflation) -> "Search":
        first = _POOLED if not tails.states else 0 if tails.sensors else _READINGS
        return Search(ones, ones, 0 * ones, 0 * ones, ones, namespace(ones).int32(first))

    @staticmethod
    def resume(inflation: Inflation) -> "Search":
        still = 0 * inflation
        return Search(inflation, inflation, still, still, inflation, np.int32(_LEAPING + 1))

    @property
    def exploring(self) -> Bool[Numbers, ""]:
        return self.passes <= _LEAPING

    @property
    def going(self) -> Bool[Numbers, ""]:
        """An easy problem gets every digit. A long record always has some noise still creeping."""
        xp = namespace(self)
        enough = 10 ** xp.minimum(self.passes.astype(self.residual.dtype) / 20 - 7, -1.5)
        return (self.exploring | (abs(self.residual).max() > enough)) & (self.passes < _MOST)

    @property
    def converged(self) -> Bool[Numbers, ""]:
        return ~self.going & ((self.passes < _MOST) | ((self.residual**2).mean() < 1e-4))

    def after(self, tails: Tails, pulls: Pulls) -> "Search":
        xp, now = namespace(pulls), self.inflation
        residual = xp.log(tails.improved(now, pulls) / now)
        onward = residual * self.velocity > 0
        velocity = residual + xp.where(onward, _MOMENTUM * xp.clip(self.velocity, -1, 1), 0)
        pooling = self.passes < np.where(tails.of_input, _POOLED, _READINGS).astype(np.int32)
        leap, rivals = tails.promoted(now, pulls), self.rivals
        if tails.states and tails.sensors:  # a blow that H shows looks like an outlier at first
            far = tails.of_input & (leap > 4 * now) & (self.passes == _READINGS)
            rivals = xp.where(far, leap, rivals)
            leap = xp.where(self.passes == _POOLED, xp.maximum(leap, rivals), leap)
        leap = xp.where(pooling, tails.pooled(now, pulls), leap)
        early = self.passes < _LEAPING
        after = xp.where(early, leap, tails.allowed(now * xp.exp(velocity)))
        # A pass that fails changes nothing, so that the last one can report why.
        sound = xp.isfinite(pulls.pull).all() & xp.isfinite(after).all()
        after = xp.where(sound, after, now)
        velocity, residual = xp.where(early, 0, velocity), xp.where(sound, residual, 0)
        band = xp.where(sound, tails.widened(now, pulls), now)
        return Search(after, band, rivals, velocity, residual, self.passes + 1)


def settled(
    tails: Tails, problem: Problem, pulls_of: Callable[[Problem], Pulls], *, exact: bool
) -> Search:
    """The finished search. Only if `exact` do its inflation and its band have a derivative."""
    xp = namespace(problem)
    ones = xp.ones((problem.y.shape[1], tails.size), problem.P0.dtype)

    def pulls(problem: Problem, inflation: Inflation) -> Pulls:
        return tails.picked(problem, pulls_of(tails.applied(problem, inflation)))

    fixed = constant(problem)
    search = loops.while_loop(
        lambda search: search.going,
        lambda search: search.after(tails, pulls(fixed, search.inflation)),
        Search.start(tails, ones),
    )
    if on_host(ones) or not exact:
        return search

    def residual(logarithms: Inflation) -> Inflation:
        inflation = jnp.exp(logarithms[0])
        found = inflation, pulls(problem, inflation)
        return logarithms - jnp.log(jnp.stack([tails.improved(*found), tails.widened(*found)]))

    def linear(matrix: Any, right: Inflation) -> Inflation:
        return lax.custom_linear_solve(matrix, right, _relaxed, _relaxed)

    root = lax.custom_root(residual, jnp.log(jnp.stack(search[:2])), lambda _, found: found, linear)
    return search._replace(inflation=jnp.exp(root[0]), band=jnp.exp(root[1]))


def _relaxed(matrix: Callable[[Any], Any], right: Float[Numbers, "..."]) -> Float[Numbers, "..."]:
    """Solve by the iteration that found the inflations, which contracts near them. NaN if not."""
    size, enough = abs(right).max(), epsilon(right.dtype) ** 0.5

    def step(state: Any) -> Any:
        solution, velocity, _, count = state
        residual = right - matrix(solution)
        velocity = residual + _MOMENTUM * velocity
        return solution + velocity, velocity, abs(residual).max(), count + 1

    def going(state: Any) -> Any:
        return (state[2] > enough * size) & (state[3] < 3 * _MOST)

    solution, _, left, _ = loops.while_loop(going, step, (0 * right, 0 * right, size, np.int32(0)))
    return jnp.where(left <= 1e-2 * size, solution, np.nan)
