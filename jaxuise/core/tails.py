"""Heavy-tailed noises, as Gaussian ones whose variance each step chooses for itself.

A noise w of nominal variance s² has, for every inflation g,

    log p(w)  ≥  log N(w; 0, g s²) - (a / 2) log g - (b / 2) (1 / g - 1) + c

with equality at the best g. So the Gaussian log-likelihood plus these penalties bounds the true one
from below, and the inflations that maximise the bound are variational Bayes' estimate.

    a = 1, b = 1             Cauchy's distribution of scale s, for `Sparse` and `Jumps`
    a = 2, b = -4, g ≥ 1     a sensor: Gaussian out to √7 s, and falling as |w|⁻³ beyond

Everything here is in units of s, and follows from a noise's `Pulls`.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import diagonal, dot, padded, pick, root, side_by_side
from jaxuise.core.problem import Problem
from jaxuise.core.results import Pulls

Inflation = Float[Numbers, "*runs T noises"]

_CAUCHY = 1.0, 1.0, 0.5 * math.log(math.e / (2 * math.pi))
_TAIL = math.sqrt(27 * math.exp(-7) / (8 * math.pi)) * (math.sqrt(7 / 3) - 1)
_SENSOR = 2.0, -4.0, -math.log(math.erf(math.sqrt(3.5)) + _TAIL)
_VAGUEST = 20.0  # at which two standard deviations hold 95% of Cauchy's distribution
_MARKED = 2.0  # the inflation from which a reading is called an outlier: about 3.2 s


class Tails(NamedTuple):
    """Which noises are heavy-tailed. Row k of an `Inflation` leads to x[k], or is in y[k]."""

    states: tuple[int, ...] = ()  # each has a noise of its own, uncorrelated with the others
    sensors: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.states) + len(self.sensors)

    @property
    def of_input(self) -> Bool[np.ndarray, " noises"]:
        return np.arange(self.size) < len(self.states)

    def _constants(self, like: Numbers) -> Float[np.ndarray, "3 noises"]:
        return np.where(self.of_input[:, None], _CAUCHY, _SENSOR).T.astype(like.dtype)

    def applied(self, problem: Problem, inflation: Inflation) -> Problem:
        """The Gaussian problem. A sensor's further noise is independent of the other sensors'."""
        xp, (n, _, l, _), R = (
            namespace(problem, inflation),
            problem.matrices.sizes,
            problem.matrices.R,
        )
        spread = np.eye(n + l, dtype=inflation.dtype)[
            [*self.states, *(n + i for i in self.sensors)]
        ]
        further = dot(inflation - 1, spread)
        R = R * (1 + further[:, n:, None] * np.eye(l, dtype=inflation.dtype))
        matrices = problem.matrices._replace(R=R)
        return problem._replace(matrices=matrices, stretch=xp.sqrt(1 + further[:, :n]))

    def picked(self, problem: Problem, every: Pulls) -> Pulls:
        """Those of the heavy-tailed noises, in units of their nominal size."""
        xp, n, steps = namespace(every), len(problem.P0), problem.y.shape[1]
        Q, R = (xp.broadcast_to(diagonal(M), (steps, M.shape[-1])) for M in problem.matrices[-2:])
        entries = (*self.states, *(n + i for i in self.sensors))
        variances = pick(side_by_side(xp.roll(Q, 1, axis=0), R), entries, -1)
        pull, information = (pick(part[0], entries, -1) for part in every)
        return Pulls(pull * xp.sqrt(variances), xp.maximum(information, 0) * variances)

    def present(
        self, problem: Problem, unknown_start: tuple[int, ...]
    ) -> Bool[Numbers, "T noises"]:
        """No noise leads to an unknown start, and none is in a missing reading."""
        steps = problem.y.shape[1]
        driven = (np.arange(steps)[:, None] > 0) | ~np.isin(self.states, unknown_start)
        observed = (
            np.ones(problem.y.shape[1:], bool) if problem.observed is None else problem.observed
        )
        return side_by_side(driven, pick(observed, self.sensors, -1))

    def penalty(self, inflation: Inflation) -> Inflation:
        a, b, c = self._constants(inflation)
        return c - (a * namespace(inflation).log(inflation) + b * (1 / inflation - 1)) / 2

    def allowed(self, inflation: Inflation) -> Inflation:
        least = np.where(self.of_input, 0.5, 1).astype(inflation.dtype)
        return namespace(inflation).where(inflation > least, inflation, least)

    def improved(self, inflation: Inflation, pulls: Pulls) -> Inflation:
        """g ← (b + ŵ²) / (a + γ), where ŵ = g pull, and γ is the share of w's variance removed.

        It has the fixed points of EM, and reaches them sooner (MacKay's form of the update).
        """
        a, b, _ = self._constants(inflation)
        estimate, share = inflation * pulls.pull, inflation * pulls.information
        return self.allowed((b + estimate**2) / (a + share))

    def pooled(self, inflation: Inflation, pulls: Pulls) -> Inflation:
        """Towards the one Gaussian variance that suits each input best. Sensors stay."""
        xp, (pull, information) = namespace(pulls), pulls
        ratio = (pull**2).sum(-2, keepdims=True) / information.sum(-2, keepdims=True)
        return xp.where(self.of_input, xp.fmax(inflation * ratio, 1), inflation)

    def promoted(self, inflation: Inflation, pulls: Pulls) -> Inflation:
        """`improved`, or the far optimum that small steps would not find, if that is better."""
        xp, near = namespace(pulls), self.improved(inflation, pulls)
        value, variance = left_out(inflation, pulls)
        far = xp.maximum(value**2 / (1 + self._constants(inflation)[0]), near)

        def bound(g: Inflation) -> Inflation:
            return self.penalty(g) - (xp.log(variance + g) + value**2 / (variance + g)) / 2

        return xp.where(bound(far) > bound(near) + 1, far, near)

    def widened(self, inflation: Inflation, pulls: Pulls) -> Inflation:
        """The inflations that give the band. The variational ones leave out the tails.

        Where the record alone fixes w to ±σ, an excursion of up to 3 σ goes unnoticed, and those of
        Cauchy's distribution have a mean square of 6 σ / π. σ is at most `_VAGUEST`.
        """
        left = (1 - inflation * pulls.information) / (pulls.information + _VAGUEST**-2)
        return inflation + namespace(left).where(self.of_input, 6 / math.pi * root(left), 0)

    def outliers(self, inflation: Inflation, l: int) -> Bool[Numbers, "T l"]:
        spread = padded(np.eye(l, dtype=inflation.dtype)[list(self.sensors)], (len(self.states), 0))
        return dot(inflation, spread) > _MARKED


def left_out(inflation: Inflation, pulls: Pulls) -> tuple[Inflation, Inflation]:
    """What the record says of each noise if it has no prior: a value, and its variance."""
    variance = 1 / pulls.information
    return pulls.pull * variance, namespace(pulls).maximum(variance - inflation, 0)
