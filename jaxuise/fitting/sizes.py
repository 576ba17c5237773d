"""Learn the sizes of noises and the inflations of heavy tails together, from one pass to the next.

Each noise's `Pulls` give the ratio of the mean square that the record shows of it to the one that
its variance predicts. The likelihood is stationary where that is 1, and multiplying the variance
by it (MacKay's update) needs neither a starting value nor a line search.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Layout, Options, Problem
from jaxuise.core.results import Pulls
from jaxuise.core.score import Score
from jaxuise.core.tails import Inflation, Tails
from jaxuise.engine import host, planning, solve
from jaxuise.engine.reweighting import Search
from jaxuise.model.augment import assumptions, augment
from jaxuise.model.priors import Prior
from jaxuise.model.system import System

_FLAT = 0.01  # a slope of the log-likelihood, in a variance's logarithm, that is not worth chasing
_MOST = 100  # passes


class Sweep(NamedTuple):
    """One pass over each record. Arrays have the runs first, and the core's states."""

    log_likelihood: float  # of the Gaussian problem
    score: Score  # summed over the runs and the steps
    pulls: Pulls  # of every state's noise and every sensor's, in units of its nominal size
    inflation: Float[np.ndarray, "runs T noises"]  # of all of those
    present: Bool[np.ndarray, "runs T noises"]
    tails: Tails
    layout: Layout
    Q: Float[np.ndarray, "*steps n n"]
    innovation: Float[np.ndarray, "runs T innovations"]

    @property
    def heavy(self) -> list[int]:
        return [*self.tails.states, *(self.Q.shape[-1] + i for i in self.tails.sensors)]

    def of_tails(self, array: np.ndarray) -> np.ndarray:
        return array[..., self.heavy]

    @property
    def bound(self) -> float:
        """What `log_likelihood` returns, if these are the best inflations."""
        penalty = self.tails.penalty(self.of_tails(self.inflation))
        return self.log_likelihood + penalty.sum(where=self.of_tails(self.present))

    @property
    def shown(self) -> Float[np.ndarray, "runs T noises"]:
        return self.inflation * self.pulls.pull**2

    @property
    def predicted(self) -> Float[np.ndarray, "runs T noises"]:
        """The mean of `shown`, which is also the share of the noise that the record determines."""
        return self.inflation * self.pulls.information


def sweep(
    system: System,
    records: Any,
    inflation: Inflation | None = None,
    levels: Mapping[int, float] | None = None,
) -> Sweep:
    """`system` is in NumPy. `levels` gives these inputs a variance at an unknown start."""
    model, (y, u, x0, P0) = augment(system), records
    layout, x0, P0 = model.started(None if P0 is None else (x0, P0))
    tails, unknown = assumptions(system, layout).tails, layout.unknown_start
    for entry, variance in ((layout.inputs[i], each) for i, each in (levels or {}).items()):
        if entry in unknown:
            P0[entry, entry] = variance
            layout = layout._replace(unknown_start=tuple(set(layout.unknown_start) - {entry}))
    options = Options(layout, "score", working_dtype(), host=True).for_pulls()
    every, u = Tails(tuple(range(len(P0))), tuple(range(system.l))), y[..., :0] if u is None else u
    batch = np.broadcast_shapes(y.shape[:-2], u.shape[:-2], x0.shape[:-1])
    x0, y, u = (np.broadcast_to(a, batch + a.shape[-r:]) for a, r in ((x0, 1), (y, 2), (u, 2)))
    if inflation is None:
        inflation = np.ones((y[..., 0, 0].size, y.shape[-2], tails.size))

    def one(run: tuple[int, ...], inflation: Inflation) -> Any:
        observed = ~np.isnan(y[run]) if np.isnan(y).any() else None
        problem = Problem(model.matrices, x0[run][None], P0, y[run][None], u[run][None], observed)
        schedule = planning.schedule(options, model.matrices, observed, y.shape[-2])
        inflated = tails.applied(problem, inflation)
        results, _, score = solve.values(options, inflated, schedule, model.status)
        pulls = every.picked(problem, results.pulls)  # pyright: ignore[reportArgumentType]
        present = every.present(problem, unknown)
        return results.log_likelihood, score, pulls, present, results.innovation

    with host.computing():
        found = [one(*each) for each in zip(np.ndindex(batch), inflation, strict=True)]
        total, score, pulls, present, white = jax.tree.map(lambda *leaves: np.array(leaves), *found)
        score = jax.tree.map(lambda leaf: leaf.sum((0, 1)), score)
    ones = np.ones(present.shape)
    whole = Sweep(
        total.sum(), score, pulls, ones, present, tails, layout, model.matrices.Q, white[:, 0]
    )
    ones[..., whole.heavy] = inflation
    return whole


def size(prior: Any) -> float:
    """Its `std` or its `scale`."""
    return float(jax.tree.leaves(prior)[0])


def resized(prior: Any, ratio: float) -> Prior:
    """With its variances times this."""
    (first, *others), structure = jax.tree.flatten(prior)
    return structure.unflatten([first * np.sqrt(ratio), *others])


def _ratio(found: Sweep, entry: int) -> float:
    """For a prior of one state. A step counts for less the more its own inflation can take up."""
    shown, predicted, weight = found.shown[..., entry], found.predicted[..., entry], 1.0
    if heavy := entry in found.tails.states:
        inflation = found.inflation[..., entry]
        shown = shown * inflation
        weight = 1 / (1 + shown)
    shown, predicted = (shown * weight).sum(), (predicted * weight).sum()
    if not predicted > 0 or -2 * _FLAT < shown - predicted <= 0:
        return 1.0
    return float(np.clip(shown / predicted, *((0.5, 2) if heavy else (1e-4, 1e4))))


def learnt(
    system: System,
    records: Any,
    inputs: Sequence[int],
    inflation: Inflation | None = None,
    renoised: Callable[[System, Sweep], System] = lambda system, _: system,
) -> tuple[System, Sweep]:
    """With the best sizes for these inputs' priors, each of one state, and the pass that it gives.

    The inflations start afresh, unless they are given. `renoised` may change Q and R after a pass.
    """
    found = sweep(system, records, inflation)
    tails, now = found.tails, found.of_tails(found.inflation)
    search = Search.start(tails, now) if inflation is None else Search.resume(now)
    for _ in range(_MOST):
        exploring = tails.size > 0 and search.exploring
        ratios, before = np.ones(found.inflation.shape[-1]), system
        if not exploring:
            priors = list(system.priors)
            for i, entry in ((i, found.layout.inputs[i]) for i in inputs):
                ratios[entry] = _ratio(found, entry)
                priors[i] = resized(priors[i], ratios[entry])
            system = renoised(system, found)._with(priors=tuple(priors))
        if tails.size:
            ratios, (pull, information) = found.of_tails(ratios), map(found.of_tails, found.pulls)
            with np.errstate(all="ignore"):
                search = search._replace(inflation=search.inflation / ratios)
                search = search.after(tails, Pulls(pull * np.sqrt(ratios), information * ratios))
        after = sweep(system, records, search.inflation)
        if not np.isfinite(after.bound):
            return before, found
        gain, found = abs(after.bound - found.bound), after
        if gain < _FLAT and not exploring:
            break
    return system, found
