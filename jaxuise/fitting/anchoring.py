"""The given Q and R are evidence too: they move only as far as the record demands.

Factors come in the order Q, then each sensor. Lowering a noise narrows the band, and raising Q lets
it take a prior's place, so the likelihood under a prior may do neither unless the misfit is gross.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core.arrays import Numbers
from jaxuise.fitting.sizes import Sweep
from jaxuise.model.system import System

Factors = Float[np.ndarray, " 1+l"]

_TRUST = 2 / math.log(1.5) ** 2  # a log-normal prior: a given variance is good to about 50%
_GROSS = 0.25  # a noise that shows less of its variance is over twice too large
_NEAR = 0.8  # it is lowered until it shows this much, which stops it short of zero


def variances(M: Float[Numbers, "*steps size size"]) -> Float[np.ndarray, " size"]:
    return np.diagonal(M, 0, -2, -1).reshape(-1, M.shape[-1]).mean(0)


class Noise(NamedTuple):
    given: System
    Q_may_move: bool
    R_may_move: bool

    def factors(self, system: System) -> Factors:
        now, given = (np.append(variances(s.Q).sum(), variances(s.R)) for s in (system, self.given))
        return np.divide(now, given, out=np.ones_like(now), where=given > 0)

    def anchored(self, system: System, risen: bool) -> "Noise":
        """With this system's Q taken as given if it has `risen`, or else whatever has fallen."""
        factors = self.factors(system)
        kept = np.append(factors[0], np.ones(system.l)) if risen else np.minimum(factors, 1)
        return self._replace(given=self._with(system, kept))

    def _with(self, system: System, factors: Factors) -> System:
        R = self.given.R * np.sqrt(np.outer(factors[1:], factors[1:]))
        return system._with(Q=self.given.Q * factors[0], R=R)

    def _totals(self, terms: Float[np.ndarray, "runs T noises"]) -> Factors:
        n, l = self.given.n, self.given.l
        return np.append(terms[..., :n].sum(), terms[..., -l:].sum((0, 1)))

    def _risen(self, system: System, found: Sweep, *, Q: bool = False) -> Factors:
        """MacKay's update of the factors, under the prior."""
        now, shown, predicted = (
            self.factors(system),
            *map(self._totals, (found.shown, found.predicted)),
        )
        ratio = (shown + _TRUST) / (predicted + _TRUST * (1 + np.log(np.maximum(now, 1))))
        return np.where([Q, *[self.R_may_move] * system.l], np.maximum(now * ratio, 1), 1)

    def raised(self, system: System, found: Sweep) -> System:
        return self._with(system, self._risen(system, found))

    def all_raised(self, system: System, found: Sweep) -> System:
        return self._with(system, self._risen(system, found, Q=True))

    def too_large(self, found: Sweep) -> Bool[np.ndarray, " 1+l"]:
        """Which noises are, if the innovations as a whole are too small."""
        shown, predicted = map(self._totals, (found.shown, found.predicted))
        movable = np.array([self.Q_may_move, *[self.R_may_move] * self.given.l])
        small = found.shown.sum() < 2 * _GROSS * found.predicted.sum()
        return small & movable & (shown < _GROSS * predicted)

    def lowered(self, falling: Bool[np.ndarray, " 1+l"], system: System, found: Sweep) -> System:
        shown, predicted = map(self._totals, (found.shown, found.predicted))
        # One that the record no longer sees has fallen far enough.
        ratio = np.maximum((shown + 1) / (_NEAR * predicted + 1), 1e-2)
        fallen = np.clip(self.factors(system) * ratio, 1e-30, 1)
        return self._with(system, np.where(falling, fallen, self._risen(system, found)))
