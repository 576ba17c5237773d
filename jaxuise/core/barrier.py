"""Bounds, as readings that nobody took.

The most probable trajectory within its bounds solves a quadratic programme. Each bound on each step
has a slack t ≥ 0 and a multiplier λ ≥ 0, and Newton's step towards t λ = μ is the smoother's own
answer once it is given the reading

    slack = t + μ / λ,   of variance t / λ.

That is the primal-dual interior-point method, at one pass of the smoother a step. Slacks are in
units of the standard deviation that the signal has without bounds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import on_top, padded, side_by_side
from jaxuise.core.precision import epsilon
from jaxuise.core.problem import Matrices, Problem
from jaxuise.core.units import natural_units

Sides = Float[Numbers, "T bounds"]


class Bound(NamedTuple):
    """sign s[entry] ≥ sign limit."""

    entry: int
    sign: int
    limit: float


def with_sensors(matrices: Matrices, bounds: tuple[Bound, ...]) -> Matrices:
    """With a sensor for each bound, whose noise is of a natural size."""
    xp, (n, p, l, _), count = namespace(matrices), matrices.sizes, len(bounds)
    rows = np.array([sign * np.eye(n + p)[entry] for entry, sign, _ in bounds], matrices.C.dtype)
    noise = xp.diag((abs(rows) * natural_units(matrices).s ** 2).sum(1))

    def extended(M: Numbers, more: Numbers) -> Numbers:
        return on_top(M, xp.broadcast_to(more, (*M.shape[:-2], *more.shape)))

    return matrices._replace(
        C=extended(matrices.C, rows[:, :n]),
        H=extended(matrices.H, rows[:, n:]),
        D=padded(matrices.D, (0, count)),
        R=extended(padded(matrices.R, columns=(0, count)), padded(noise, columns=(l, 0))),
    )


def always_read(observed: Numbers | None, count: int) -> Numbers | None:
    if observed is None:
        return None
    return side_by_side(observed, np.ones((len(observed), count), bool))


def with_readings(problem: Problem, sensors: Matrices, values: Sides, variances: Sides) -> Problem:
    """`sensors` is from `with_sensors`. The values are those of sign s[entry]."""
    l, count = problem.matrices.sizes[2], values.shape[1]
    own = padded(variances[:, :, None] * np.eye(count, dtype=values.dtype), (l, 0), (l, 0))
    return problem._replace(
        matrices=sensors._replace(R=padded(problem.matrices.R, (0, count), (0, count)) + own),
        y=side_by_side(problem.y, values[None]),
        observed=always_read(problem.observed, count),
    )


class Point(NamedTuple):
    slack: Sides
    multiplier: Sides

    @property
    def gap(self) -> Float[Numbers, ""]:
        return (self.slack * self.multiplier).mean()

    @property
    def _guard(self) -> float:
        """A variance stays between this and its inverse, by terms that vanish at the solution."""
        return epsilon(self.slack.dtype) ** 0.5

    def reading(self, target: Numbers) -> tuple[Sides, Sides]:
        """Its value and its variance, for a step towards t λ = `target`."""
        (t, multiplier), guard = self, self._guard
        value = t + target / multiplier + guard * multiplier
        precision = 1 / (t / multiplier + guard)
        return (precision * value + guard * t) / (precision + guard), 1 / (precision + guard)

    def stepped(self, target: Numbers, pull: Sides) -> "Point":
        """Newton's whole step, from that reading's pull. The smaller of t and λ is found last."""
        xp, (t, multiplier), (value, variance) = namespace(pull), self, self.reading(target)
        smoothed, active = value - variance * pull, multiplier > t
        force = pull - self._guard * (t - smoothed)
        room = smoothed + self._guard * (force - multiplier)
        return Point(
            xp.where(active, t + (target - t * force) / multiplier, room),
            xp.where(active, force, multiplier + (target - multiplier * room) / t),
        )

    def distance(self, other: "Point") -> Sides:
        """How far each signal moves, or stays beyond its bound. Multipliers need not be unique."""
        beyond = self._guard * abs(other.multiplier - self.multiplier)
        return abs(other.slack - self.slack) / (1 + self.slack) + beyond

    def towards(self, other: "Point") -> tuple["Point", Float[Numbers, ""]]:
        """As far as everything stays positive, and what share of the way that is."""
        xp = namespace(self)
        fall = xp.maximum(*((1 - new / old).max() for old, new in zip(self, other, strict=True)))
        share = 0.99 / xp.maximum(fall, 0.99)
        return Point(*(a + share * (b - a) for a, b in zip(self, other, strict=True))), share

    def confinement(self) -> tuple[Sides, Sides]:
        """The reading that leaves the solution where it is, and gives it its band.

        Against a bound the density falls as exp(-λ t), whose mean square is 2 / λ².
        """
        variance = 1 / (self.multiplier**2 / 2 + self._guard)
        return self.slack + self.multiplier * variance, variance
