"""The forward pass over one segment: step by step, or with gains that have settled."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import decomposition, gains, loops, means
from jaxuise.core.decomposition import Plan
from jaxuise.core.gains import Gains
from jaxuise.core.problem import Matrices, Options, Problem, Segment
from jaxuise.core.settling import Settling

Out = TypeVar("Out")


class Step(NamedTuple):
    """All that a step needs besides the data."""

    gains: Gains
    count: Int[Array, "*steps"]  # of innovations
    log_density: Float[Array, "*steps"]  # of innovations that are all zero

    @staticmethod
    def of(plan: Plan, made: Gains) -> "Step":
        count = plan.split.count
        constant = count.astype(made.scales.dtype) * (math.log(2 * math.pi) / 2)
        return Step(made, count, plan.volume - jnp.log(made.scales).sum(-1) - constant)


class Forward(NamedTuple):
    """What passes from one segment to the next."""

    mean: Float[Array, "runs N"]
    spread: Float[Array, "N N"]
    free: Float[Array, "N width"]
    settling: Settling
    last: Step
    log_likelihood: Float[Array, " runs"]
    delayed: Bool[Array, ""]  # whether some input has been left undetermined for over a step


class Passed(NamedTuple):
    """A segment's results. Settled steps have a time axis of length 1."""

    steps: Step
    innovation: Float[Array, "runs steps innovations"]
    rows: list[Float[Array, "runs steps _"]]


def innovation_width(matrices: Matrices) -> int:
    """As many as a step has once the filter is under way, or l if that can change."""
    _, p, l, _ = matrices.sizes
    return l if matrices.varies("CGH") else max(l - p, 0)


def begin(options: Options, problem: Problem, weights: Array, runs: int) -> Forward:
    """`problem` holds Q, R and P0 as spreads."""
    matrices, dtype = problem.matrices, problem.P0.dtype
    n, p, l, _ = matrices.sizes
    free = decomposition.start(options, matrices.sizes, dtype)
    spread = jnp.pad(problem.P0, (0, p))

    def any_gains() -> Gains:
        step = matrices.at(jnp.int32(0), jnp.bool_(True))
        quick = options._replace(differentiable=False)
        plan = decomposition.plan(quick, step, free, jnp.ones(l, bool), weights)
        return gains.update(options, step, plan, spread)[1]

    return Forward(
        mean=jnp.broadcast_to(jnp.pad(problem.x0, ((0, 0), (0, p))), (runs, n + p)),
        spread=spread,
        free=free,
        settling=Settling.start(n + p, dtype),
        last=Step(loops.zeros(jax.eval_shape(any_gains)), jnp.int32(0), jnp.zeros((), dtype)),
        log_likelihood=jnp.zeros(runs, dtype),
        delayed=jnp.bool_(False),
    )


def is_settled(state: Forward, segment: Segment) -> Bool[Array, ""]:
    """Whether the last step's gains serve all the valid steps of this segment."""
    return state.settling.settled & (segment.complete_from == 0)


def either(
    options: Options,
    segment: Segment,
    frozen: Bool[Array, ""] | None,
    run: Callable[[bool, Any, Segment], Out],
    carry: Any,
) -> Out:
    """`run(frozen, carry, segment)`. A reverse derivative recomputes it, and so stores little."""
    branches = [lambda *args, frozen=frozen: run(frozen, *args) for frozen in (True, False)]
    if options.differentiable:
        branches = [jax.checkpoint(branch, prevent_cse=False) for branch in branches]
    if frozen is None or not gains.may_settle(options, segment.matrices):
        return branches[1](carry, segment)
    return loops.cond(frozen & (segment.valid == segment.length), *branches, carry, segment)


def advance(
    options: Options,
    weights: Float[Array, " l+N"],
    frozen: bool,
    state: Forward,
    segment: Segment,
    wanted: Sequence[slice],
) -> tuple[Forward, Passed]:
    """Run a segment, for the `wanted` rows of the transfer."""
    l, size = segment.matrices.sizes[2], len(state.spread)
    own, width = slice(l, l + size), innovation_width(segment.matrices)
    valid = jnp.arange(segment.length) < segment.valid
    if frozen:
        steps = jax.tree.map(lambda leaf: leaf[None], state.last)
        wanted = [slice(0, width if options.filters else l), *wanted]
        mean, (white, *rows) = means.blocked(
            options, state.last.gains.transfer, own, state.mean, segment.data, wanted
        )
        log_density = segment.length * state.last.log_density - (white**2).sum((1, 2)) / 2
    else:
        state, steps = _steps(options, weights, state, segment)
        data = segment.data
        every = means.stepwise(options, steps.gains.transfer, own, state.mean, data)
        white, rows = every[..., :l], [every[..., part] for part in wanted]
        mean = loops.take(every[..., own].swapaxes(0, 1), segment.valid - 1)
        mean = jnp.where(segment.valid > 0, mean, state.mean)
        each = steps.log_density[None] - (jnp.where(valid[None, :, None], white, 0) ** 2).sum(2) / 2
        log_density = jnp.where(valid[None], each, 0).sum(1)
    exists = jnp.arange(width)[None] < steps.count[:, None]
    innovation = jnp.where(exists[None], white[..., :width], jnp.nan)
    state = state._replace(mean=mean, log_likelihood=state.log_likelihood + log_density)
    return state, Passed(steps, innovation, rows)


def _steps(options: Options, weights: Array, state: Forward, segment: Segment) -> Any:
    free, plans, same = decomposition.plans(options, segment, state.free, weights)
    spread, settling, made = gains.gains(
        options, segment, plans, same, state.spread, state.settling
    )
    steps = Step.of(plans, made)
    valid = jnp.arange(segment.length) < segment.valid
    state = state._replace(
        spread=spread,
        free=free,
        settling=settling,
        last=loops.choose(segment.valid > 0, loops.take(steps, segment.valid - 1), state.last),
        delayed=state.delayed | jnp.any(valid & ~plans.predictable),
    )
    return state, steps
