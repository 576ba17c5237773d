"""The pass forward over one segment: step by step, or with gains that have settled."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core import filters, loops, plan
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, namespace, on_host
from jaxuise.core.decomposition import Equations
from jaxuise.core.filters import Gains
from jaxuise.core.linalg import padded, root
from jaxuise.core.precision import unchanged
from jaxuise.core.problem import Options, Problem
from jaxuise.core.results import Signal, blanked
from jaxuise.engine import kernels, means, planning
from jaxuise.engine.kernels import Table
from jaxuise.engine.segments import Segment
from jaxuise.engine.settling import Settling, may_settle


class Filtered(NamedTuple):
    """What passes from one segment to the next."""

    mean: Float[Numbers, "runs N"]  # m
    log_likelihood: Float[Numbers, " runs"]
    equations: Equations
    spread: Float[Numbers, "N N"]
    growth: Float[Numbers, " N"]  # of the variances, in the last step
    settling: Settling
    last: Gains | None = None


class Passed(NamedTuple):
    """A segment's results. Frozen gains have a time axis of length 1."""

    gains: Gains
    white: Float[Numbers, "runs steps _"]  # the innovations, with zeros for those that do not exist
    estimate: Float[Numbers, "runs steps _"]
    earlier: Float[Numbers, "runs steps _"]
    counted: Bool[Numbers, " steps"]
    calm: Bool[Numbers, " steps"]  # whether a step counts, and has the settled gains


def begin(options: Options, problem: Problem, runs: int) -> Filtered:
    """`problem` holds P0 as a spread."""
    xp, p = namespace(problem), problem.matrices.sizes[1]
    spread = padded(problem.P0, (0, p), (0, p))
    mean = xp.broadcast_to(padded(problem.x0, columns=(0, p)), (runs, len(spread)))
    equations, nothing = plan.start(options, problem.matrices), xp.zeros(runs, spread.dtype)
    growth = xp.zeros(len(spread), spread.dtype)
    return Filtered(mean, nothing, equations, spread, growth, Settling.start(spread))


def gains(options: Options, segment: Segment, state: Filtered) -> tuple[Filtered, Table]:
    """The recursion of the covariance, as far as it takes to settle."""
    algebra, (n, p, l, _) = algebra_for(options), segment.matrices.sizes
    plans, steady_from = planning.plans_of(options, segment, state.equations), segment.steady_from

    def advance(carry: tuple[Numbers, Numbers, Settling], k: Numbers) -> Any:
        (before, growth, settling), planned = carry, plans.at(k)
        step = segment.matrices.at(k)
        if segment.stretch is not None:
            step = step._replace(Q=algebra.scaled(loops.take(segment.stretch, k), step.Q))
        after, made = filters.update(options, step, planned, before)

        def watched() -> tuple[Numbers, Settling]:
            calm, still, variances = k >= steady_from, None, algebra.variances(after)
            growth = variances - algebra.variances(before)
            if may_settle(options, segment.matrices):
                calm, still = calm & planned.stationary, unchanged(growth, variances)
                if options.method == "smooth" and not options.differentiable:
                    still &= unchanged(after - before, root(variances)[:, None])  # the latent basis
            closed, power = made.transfer[l : l + n + p, : n + p], 1 + (options.method == "plise")
            return growth, settling.after(closed, calm, still, power)

        if options.differentiable or segment.observed is None:
            growth, settling = watched()
        else:  # before the last gap there is nothing to watch
            growth, settling = loops.cond(
                k >= steady_from, watched, lambda: (0 * growth, Settling.start(after))
            )
        return (after, growth, settling), made, settling.settled

    start = state.spread, state.growth, state.settling
    (spread, growth, settling), table = kernels.until(
        options, advance, start, segment.length, segment.valid
    )
    equations, last = (
        plans.of(lambda each: each.equations).at(segment.valid - 1),
        table.at(segment.valid - 1),
    )
    return Filtered(*state[:2], equations, spread, growth, settling, last), table


def _rows(options: Options, segment: Segment) -> tuple[slice, list[slice]]:
    """Where a transfer has m[k], and where the estimate and the earlier quantity."""
    n, p, l, _ = segment.matrices.sizes
    own, estimates = slice(l, l + n + p), options.layout.states if options.filters else n + p
    return own, [slice(own.stop, own.stop + estimates), slice(own.stop + estimates, None)]


def response(options: Options, segment: Segment, settled: Gains) -> means.Response:
    """Of the innovations, the estimate and the earlier quantity, for a step or a cycle."""
    own, wanted = _rows(options, segment)
    # Under the filters' rank condition, no lasting step has more innovations than are reported.
    lasting = options.filters and segment.cycle is None
    count = innovation_width(segment) if lasting else own.start
    return means.response(options, settled.transfer, own, [slice(0, count), *wanted])


def advance(
    options: Options, frozen: bool, state: Filtered, segment: Segment
) -> tuple[Filtered, Passed]:
    xp, counted, cycle = namespace(state.mean), segment.counted, segment.cycle
    if frozen:
        settled, calm = cycle or state.last, counted
        assert settled is not None
        block = segment.response or response(options, segment, settled)
        mean, (white, *rows) = means.frozen(options, block, state.mean, segment.data, segment.into)
        if cycle is None:
            made = jax.tree.map(lambda leaf: leaf[None], settled)
            density = segment.length * settled.log_density
        else:
            turns, cycle = segment.length // len(cycle.transfer), cycle._replace(transfer=None)
            made = jax.tree.map(lambda leaf: np.tile(leaf.T, turns).T, cycle)
            density = made.log_density.sum()
    else:
        (state, table), (own, wanted) = gains(options, segment, state), _rows(options, segment)
        transfers, made = (
            table.of(lambda each: each.transfer),
            table.of(lambda each: each._replace(transfer=None)).filled(),
        )
        every = means.stepwise(options, transfers, own, state.mean, segment.data)
        white, rows = (
            xp.where(counted[:, None], every[..., : own.start], 0),
            [every[..., part] for part in wanted],
        )
        mean = loops.take(every.swapaxes(0, 1), segment.valid - 1)[:, own]
        density = xp.where(counted, made.log_density, 0).sum()
        calm = xp.zeros_like(counted) if table.places is None else table.places == table.places[-1]
        calm = calm & counted & state.settling.settled
    squares = (
        np.einsum("rkl,rkl->r", white, white, dtype=float)
        if on_host(white)
        else (white**2).sum((1, 2))
    )
    state = state._replace(mean=mean, log_likelihood=state.log_likelihood + density - squares / 2)
    return state, Passed(made, white, rows[0], rows[1], counted, calm)


def innovation_width(segment: Segment) -> int:
    """As many as a step has once the filter is under way, or l if that can change."""
    _, p, l, _ = segment.matrices.sizes
    return l if segment.matrices.varies("CGH") else max(l - p, 0)


def innovation(segment: Segment, passed: Passed) -> Float[Numbers, "runs steps innovations"]:
    width = innovation_width(segment)
    return blanked(passed.white[..., :width], np.arange(width) >= passed.gains.innovations[:, None])


def filter_segment(options: Options, frozen: bool, state: Filtered, segment: Segment) -> Any:
    """The next state, and (x, d, innovation), in which step k gives d[k - 1]."""
    state, passed = advance(options, frozen, state, segment)
    if not options.filters:
        return state, (None, None, None)
    x, d = map(Signal.of, (passed.estimate, passed.earlier), passed.gains.extra)
    return state, (x, d, innovation(segment, passed))
