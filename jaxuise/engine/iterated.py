"""Beyond Gaussian: build a time-varying Gaussian problem from the last pass, solve it, and repeat.

The inflations of heavy-tailed noises are found first, and the bounds are imposed at those.
"""

import itertools
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxuise.core import barrier, loops
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.barrier import Bound
from jaxuise.core.problem import Matrices, Method, Options, Problem
from jaxuise.core.results import Results
from jaxuise.core.status import Status
from jaxuise.core.tails import Tails
from jaxuise.engine import bounding, derivatives, planning, reweighting, solve
from jaxuise.engine.planning import Schedule
from jaxuise.engine.solve import Health

Schedules = dict[tuple[Method, bool], Schedule | None]  # by method, and whether it reads the bounds


class Assumptions(NamedTuple):
    """What a system states that is not Gaussian."""

    tails: Tails = Tails()
    bounds: tuple[Bound, ...] = ()

    def passes(self, method: Method) -> list[tuple[Method, bool]]:
        """The kinds of pass that a method takes. The likelihood has no use for bounds."""
        bounded: list[Method] = ["score", "smooth"] if self.bounds and method == "smooth" else []
        plain: list[Method] = ["score", method] if self.tails.size else [method]
        return [*itertools.product(plain, [False]), *itertools.product(bounded, [True])]


def schedules(
    options: Options, assumed: Assumptions, matrices: Matrices, observed: Any, steps: int
) -> Schedules:
    """As `planning.schedule`, for each kind of pass."""

    def one(method: Method, bounded: bool) -> Schedule | None:
        own, seen = matrices, observed
        if bounded:
            own = barrier.with_sensors(matrices, assumed.bounds)
            seen = barrier.always_read(observed, len(assumed.bounds))
        return planning.schedule(options._replace(method=method), own, seen, steps)

    return {kind: one(*kind) for kind in assumed.passes(options.method)}


def run(
    options: Options,
    assumed: Assumptions,
    problem: Problem,
    planned: Schedules,
    faulty: Int[Numbers, ""],
) -> tuple[Results, Health]:
    """Unless all is Gaussian, `problem` has one run."""
    xp, tails, smooths = namespace(problem), assumed.tails, options.method == "smooth"

    def solved(options: Options, bounded: bool, problem: Problem) -> tuple[Results, Health]:
        values = solve.values if options.host else derivatives.traced
        return values(options, problem, planned.get((options.method, bounded)), faulty)[:2]

    def pulls(bounded: bool, problem: Problem) -> Any:
        return solved(options.for_pulls(), bounded, problem)[0].pulls

    search, gaussian, wider, converged = None, problem, None, xp.asarray(True)
    if tails.size:
        search = reweighting.settled(tails, problem, partial(pulls, False), exact=smooths)
        gaussian, converged = tails.applied(problem, search.inflation), search.converged
        wider = tails.applied(problem, search.band).stretch if smooths and tails.states else None
    results, health = _banded(partial(solved, options, False), wider, gaussian)
    if smooths and assumed.bounds:
        sensors = barrier.with_sensors(problem.matrices, assumed.bounds)
        task = bounding.Task(options, assumed.bounds, gaussian, sensors, results)
        smoothed = partial(_banded, partial(solved, options, True), wider)
        results, found = task.solved(partial(pulls, True), lambda each: smoothed(each)[0])
        converged &= found
    if search is not None:
        inflation = constant(search.inflation)  # the bound is stationary in it
        present = tails.present(problem, options.layout.unknown_start)
        bound = results.log_likelihood + xp.where(present, tails.penalty(inflation), 0).sum()
        marks = tails.outliers(inflation, problem.y.shape[2])[None]
        outliers = marks if smooths and tails.sensors else None
        results = results._replace(log_likelihood=bound, outliers=outliers)
    return results, _unless(converged, health)


def _banded(solved: Any, wider: Numbers | None, problem: Problem) -> tuple[Results, Health]:
    """The estimates of the problem, with the uncertainty that it has at a `wider` stretch."""
    if wider is None:
        return solved(problem)
    stretches = namespace(wider).stack([problem.stretch, wider])
    both = loops.scan(lambda _, each: ((), solved(problem._replace(stretch=each))), (), stretches)[
        1
    ]
    (results, health), (wide, _) = (jax.tree.map(itemgetter(i), both) for i in (0, 1))
    x, d = (each._replace(value=own.value) for own, each in zip(results[:2], wide[:2], strict=True))
    return results._replace(x=x, d=d), health


def _unless(converged: Bool[Numbers, ""], health: Health) -> Health:
    xp, stalled = namespace(converged, health), ~converged & (health.status == 0)
    return health._replace(status=xp.where(stalled, np.int32(Status.NOT_CONVERGED), health.status))
