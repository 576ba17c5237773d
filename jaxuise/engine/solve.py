"""A whole problem, on the host or in a trace: check it, sweep the record, and judge the outcome."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxuise.core import checks, loops, plan, score
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, constant, namespace, on_host
from jaxuise.core.decomposition import Equations
from jaxuise.core.linalg import diagonal, dot, padded, pick, symmetric
from jaxuise.core.problem import Options, Problem
from jaxuise.core.results import Pulls, Results, Signal, Uncertainty
from jaxuise.core.score import Score
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import device, forward, host, kernels, lagging
from jaxuise.engine.forward import Filtered
from jaxuise.engine.planning import Schedule
from jaxuise.engine.segments import Segment


class Health(NamedTuple):
    status: Int[Numbers, ""]
    stable: Bool[Numbers, ""]  # whether the errors were seen to decay

    def overall(self) -> "Health":
        """Of several groups of runs."""
        return Health(self.status.max(), self.stable.all())


def _sweep(options: Options, problem: Problem, record: Segment) -> tuple[Filtered, Results, Any]:
    """The filter's last state, the results, and the `Score` if that is the method."""
    driver, slopes = host if on_host(problem) else device, None
    state = forward.begin(options, problem, len(record.data))
    if options.lag is not None:
        start = lagging.begin(options, state, record)
        end, (x, d, innovation) = driver.onward(options, lagging.advance, start, record)
        state = end.state
        if options.lag:
            x, d = jax.tree.map(_with_last_rows, (x, d), lagging.last_rows(options, end, record))
    elif options.method in ("smooth", "score"):
        state, later, (x, d, innovation) = driver.there_and_back(options, state, record)
        if options.method == "score":
            n, (Q, R) = len(problem.P0), later.slopes
            slopes = Score(Q, R, score.slope(later.mean[:, None, :n], later.belief[:n, :n]))
            if options.pulls:
                first = Pulls(later.mean[:, :n], diagonal(later.belief)[None, :n])
                pulls = jax.tree.map(_with_start, d, first)
                return state, Results(None, None, innovation, state.log_likelihood, pulls), slopes
    else:
        state, (x, d, innovation) = driver.onward(options, forward.filter_segment, state, record)
    if options.filters:  # no later output will complete the last input
        last = latest_input(options, state.equations, record.units, state.mean, state.spread)
        d = jax.tree.map(_with_last_rows, d, last)
    return state, Results(x, d, innovation, state.log_likelihood), slopes


def latest_input(
    options: Options, equations: Equations, units: Units, mean: Numbers, spread: Numbers
) -> Signal:
    """d[k], as far as the outputs up to y[k] determine it."""
    inputs, readout = options.layout.inputs, equations.readout_in(units.s)
    undetermined = plan.undetermined(options, equations)
    found = Uncertainty.of_entries(options, inputs, readout, spread, undetermined)
    values = dot(mean, pick(readout, inputs).T)
    return Signal.of(values[:, None], jax.tree.map(lambda leaf: leaf[None], found))


def _with_start(whole: Numbers, first: Numbers) -> Numbers:
    """No w leads to step 0, so its place is free."""
    steps, size = whole.shape[1:]
    return whole + padded(first[:, None], (0, steps - 1), (0, size - first.shape[1]))


def _with_last_rows(whole: Numbers, rows: Numbers) -> Numbers:
    start = whole.shape[1] - rows.shape[1]
    if on_host(whole):
        whole[:, start:] = rows
        return whole
    return jax.lax.dynamic_update_slice_in_dim(whole, rows, start, 1)


def _recursions(
    options: Options, problem: Problem, spreads: Problem, schedule: Schedule | None
) -> Any:
    """`spreads` is `problem` with Q, R and P0 in the form that the algebra keeps."""
    units = (
        schedule.units
        if schedule
        else kernels.one_kernel(options, natural_units, constant(problem.matrices))
    )
    if spreads.stretch is not None:
        spreads = spreads._replace(P0=algebra_for(options).scaled(spreads.stretch[0], spreads.P0))
    record = Segment.of(spreads, units, schedule and schedule.plans)
    state, results, slopes = _sweep(options, spreads, record)
    if options.method == "plise":
        # PLISE's own innovations are not white, so their density would be no likelihood.
        if record.plans is not None:
            record = record._replace(plans=record.plans.of(plan.for_ulise))
        best = _sweep(options._replace(method="ulise", full_cov=False), spreads, record)[1]
        results = results._replace(innovation=best.innovation, log_likelihood=best.log_likelihood)
    return state, results, slopes, record


def values(
    options: Options, problem: Problem, schedule: Schedule | None, faulty: Int[Numbers, ""]
) -> tuple[Results, Health, Score | None]:
    """In square-root form. `faulty` is a status that the caller has found already."""
    xp, roots = namespace(problem), functools.partial(checks.square_roots, options)
    rooted, P0, status = kernels.one_kernel(options, roots, problem.matrices, problem.P0)
    spreads = problem._replace(matrices=rooted, P0=P0)
    state, results, slopes, record = _recursions(options, problem, spreads, schedule)
    observed = problem.observed
    complete = xp.asarray(True) if observed is None else observed[-2:].all()
    complete &= record.length > 1  # in step 0 the state stands still, so it shows no mode

    def judged(state: Filtered, status: Numbers) -> tuple[Health, Numbers, Numbers]:
        ranks = (
            schedule.status
            if schedule
            else checks.rank_status(options, record.matrices, record.units)
        )
        status = xp.maximum(xp.maximum(status, faulty), ranks)
        diverging = state.settling.diverging | ~xp.isfinite(state.spread).all()
        # On the host the caller has the invariant zeros for this, and a better message.
        if state.last and results.x and not problem.matrices.varies("AGCH") and xp is not np:
            unseen = checks.grows_unseen(
                state.last.transfer, record.units, state.spread, state.growth
            )
            diverging |= unseen & complete & state.equations.explicit
        # Whatever is not finite in a run's data stays in its mean to the end.
        spoilt = ~xp.isfinite(state.mean).all(1) & ~diverging
        found = worst((diverging, Status.DIVERGING), (spoilt.any(), Status.BAD_DATA))
        return Health(xp.maximum(status, found), state.settling.memory < 0.25), status > 0, spoilt

    health, broken, spoilt = kernels.one_kernel(
        options, judged, state._replace(log_likelihood=None), status
    )
    return _blanked(results, broken, spoilt), health, slopes


def _blanked(
    results: Results, broken: Bool[Numbers, ""], spoilt: Bool[Numbers, " runs"]
) -> Results:
    """NaN for everything if the model is `broken`, and for the runs whose data are `spoilt`."""
    xp, failed = namespace(results), namespace(spoilt).logical_or(broken, spoilt)

    def where(lost: Numbers, leaf: Numbers) -> Numbers:
        def once(_: Numbers, leaf: Numbers) -> Numbers:
            return xp.where(xp.expand_dims(lost, tuple(range(lost.ndim, leaf.ndim))), np.nan, leaf)

        # A loop of no or one turn costs a sound result no pass over its memory. Each has its own,
        # so that a result which is never used can be left out under `jit`.
        return loops.repeat(lost.any().astype(np.int32), once, leaf)

    def blank(part: Any) -> Any:
        if not isinstance(part, Signal):
            return where(failed, part)
        shared = jax.tree.map(functools.partial(where, broken), part[1:])
        return Signal(where(failed, part.value), *shared)

    return jax.tree.map(blank, results, is_leaf=lambda part: isinstance(part, Signal))


def differentiable(options: Options, problem: Problem, schedule: Schedule | None) -> Results:
    """The same results in covariance form, which has every derivative."""
    matrices = problem.matrices._replace(
        Q=symmetric(problem.matrices.Q), R=symmetric(problem.matrices.R)
    )
    spreads = problem._replace(matrices=matrices, P0=symmetric(problem.P0))
    return _recursions(options._replace(differentiable=True), problem, spreads, schedule)[1]
