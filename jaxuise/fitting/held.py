"""The loss for noise that differs from step to step, as it does under heavy tails.

The variational bound is raised in turns: the inflations and the Cauchy scales at given noise, and
then all that is free at given inflations, where the problem is Gaussian.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxuise.fitting import search, sizes
from jaxuise.fitting.anchoring import variances
from jaxuise.fitting.coordinates import with_noise
from jaxuise.fitting.objective import Arrays, Loss, Records
from jaxuise.fitting.search import Path
from jaxuise.model.augment import has_tails, in_numpy
from jaxuise.model.priors import HeavyTailed, Matern
from jaxuise.model.system import System

_NUDGE = 1e-5  # the share of a Matern's parameter over which its slope is taken
_TURNS = 30
_SETTLED = 0.1  # a gain in the log-likelihood


def suits(system: Any, Q: Any, R: Any) -> bool:
    """A pass gives no slope for a Q or an R that has a time axis."""
    if not isinstance(system, System) or system.angles:
        return False
    return all(form is None or M.ndim == 2 for form, M in ((Q, system.Q), (R, system.R)))


@dataclasses.dataclass
class Held:
    system: System
    records: Records
    inflation: Any = None

    @property
    def loss(self) -> Loss:
        differenced = any(isinstance(prior, Matern) for prior in self.system.priors)
        return Loss(self._evaluate, 1e-10 if differenced else 1e-14)

    def _at(self, noise: Arrays) -> System:
        return in_numpy(with_noise(self.system, noise))

    def _evaluate(self, noise: Arrays) -> tuple[float, Arrays]:
        system = self._at(noise)
        found, n, l = sizes.sweep(system, self.records, self.inflation), system.n, system.l
        each = (found.shown - found.predicted) / 2  # the slope in a variance's logarithm
        further = (each * (1 - 1 / found.inflation))[..., -l:].sum((0, 1)) / variances(system.R)
        slopes = [found.score.Q[:n, :n], found.score.R + np.diag(further)]
        for i, (entry, prior) in enumerate(zip(found.layout.inputs, system.priors, strict=True)):
            values, structure = jax.tree.flatten(prior)
            if not isinstance(prior, Matern):
                slopes += [2 * each[..., entry].sum() / (value or 1) for value in values]
                continue
            for step in _NUDGE * np.diag(values):
                nudged = system.with_priors({i: structure.unflatten(values + step)})
                there = sizes.sweep(nudged, self.records, self.inflation)
                slopes.append((there.bound - found.bound) / (step.sum() or 1))
        shapes = map(np.shape, noise)
        return -found.bound, [np.broadcast_to(-a, b) for a, b in zip(slopes, shapes, strict=True)]

    def reweigh(self, path: Path, *, afresh: bool) -> None:
        """Move the inflations and the free scales, if that raises the bound."""
        goal, theta, before = path.objective, path.point.theta.copy(), self.inflation
        system = self._at(goal.coordinates.arrays(goal.coordinates.mapped(theta)[0]))
        names = goal.coordinates.field("name").tolist()
        places = {
            i: names.index(f"{name}.scale")
            for i, name in enumerate(system.inputs)
            if isinstance(system.priors[i], HeavyTailed)
        }
        places = {i: place for i, place in places.items() if goal.free[place]}
        after, found = sizes.learnt(system, self.records, list(places), None if afresh else before)
        for i, place in places.items():
            theta[place] += 2 * np.log(sizes.size(after.priors[i]) / sizes.size(system.priors[i]))
        self.inflation = found.of_tails(found.inflation)
        if (point := goal.at(theta)).loss < path.point.loss or before is None:
            path.move(point)
            path.point = point
        else:
            self.inflation = before

    def alternate(self, path: Path) -> bool:
        """Whether the turns have settled."""
        for turn in range(_TURNS * has_tails(self.system)):
            before = path.point.loss
            search.lbfgs(path, _SETTLED)
            self.reweigh(path, afresh=turn < 2)
            if before - path.point.loss < _SETTLED or path.exhausted:
                return not path.exhausted
        return not has_tails(self.system)
