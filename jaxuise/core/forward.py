"""The forward pass over one segment: step by step, or with gains that have settled."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxuise.core import decomposition, gains, loops, means
from jaxuise.core.algebra import algebra_for
from jaxuise.core.gains import Gains, Knowledge
from jaxuise.core.means import Blocks
from jaxuise.core.problem import Matrices, Options, Problem, Segment
from jaxuise.core.settling import Settling

Out = TypeVar("Out")


class Forward(NamedTuple):
    """What passes from one segment to the next."""

    mean: Float[Array, "runs N"]
    known: Knowledge
    last: Gains
    log_likelihood: Float[Array, " runs"]


class Passed(NamedTuple):
    """A segment's results. Settled gains have a time axis of length 1."""

    gains: Gains
    innovation: Float[Array, "runs steps innovations"]
    rows: list[Float[Array, "runs steps _"]]
    calm: Bool[Array, " steps"]  # whether a step counts, and has the settled gains


def innovation_width(matrices: Matrices) -> int:
    """As many as a step has once the filter is under way, or l if that can change."""
    _, p, l, _ = matrices.sizes
    return l if matrices.varies("CGH") else max(l - p, 0)


def begin(options: Options, problem: Problem, weights: Array, runs: int) -> Forward:
    """`problem` holds Q, R and P0 as spreads."""
    matrices, dtype = problem.matrices, problem.P0.dtype
    n, p, l, _ = matrices.sizes
    free = decomposition.start(options, matrices.sizes, dtype)
    algebra = algebra_for(options.differentiable)
    spread = algebra.widened(algebra.padded(problem.P0, p), gains.latent_width(options, matrices))

    def any_gains() -> Gains:
        step = matrices.at(jnp.int32(0), jnp.bool_(True))
        quick = options._replace(differentiable=False)
        plan = decomposition.plan(quick, step, free, jnp.ones(l, bool), weights)
        return gains.update(options, step, plan, spread)[1]

    return Forward(
        mean=jnp.broadcast_to(jnp.pad(problem.x0, ((0, 0), (0, p))), (runs, n + p)),
        known=Knowledge(spread, free, Settling.start(n + p, dtype), jnp.bool_(False)),
        last=loops.zeros(jax.eval_shape(any_gains)),
        log_likelihood=jnp.zeros(runs, dtype),
    )


def is_settled(state: Forward, segment: Segment) -> Bool[Array, ""]:
    """Whether the last step's gains serve all the valid steps of this segment."""
    return state.known.settling.settled & (segment.complete_from == 0)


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


class Pass(NamedTuple):
    """Runs segments of a record, for the `wanted` rows of the transfer."""

    options: Options
    matrices: Matrices
    weights: Float[Array, " l+N"]
    wanted: Sequence[slice]

    @property
    def own(self) -> slice:
        """The transfer's rows for the state."""
        n, p, l, _ = self.matrices.sizes
        return slice(l, l + n + p)

    def freeze(self, state: Forward) -> Blocks:
        count = innovation_width(self.matrices) if self.options.filters else self.own.start
        wanted = [slice(0, count), *self.wanted]
        return Blocks.of(self.options, state.last.transfer, self.own, wanted)

    def advance(
        self, state: Forward, segment: Segment, frozen: Blocks | None
    ) -> tuple[Forward, Passed]:
        options, (mean, known, last, log_likelihood) = self.options, state
        if frozen is not None:
            made, calm = jax.tree.map(lambda leaf: leaf[None], last), jnp.ones(1, bool)
            mean, (white, *rows) = frozen.run(options, mean, segment.data)
            log_likelihood += segment.length * last.log_density - (white**2).sum((1, 2)) / 2
        else:
            known, stored = gains.gains(options, segment, self.weights, known)
            transfers, made = stored.of(lambda each: each.transfer), stored.filled()
            every = means.stepwise(options, transfers, self.own, mean, segment.data)
            white, rows = every[..., : self.own.start], [every[..., part] for part in self.wanted]
            end = segment.valid - 1
            after = loops.take(every.swapaxes(0, 1), end)[:, self.own], stored.at(end)
            mean, last = loops.choose(end >= 0, after, (mean, last))
            index = jnp.arange(segment.length)
            valid, calm = index <= end, is_settled(state, segment)
            if stored.last is not None:
                calm = known.settling.settled & (index >= stored.last)
            calm &= valid
            squares = (jnp.where(valid[None, :, None], white, 0) ** 2).sum((1, 2))
            log_likelihood += jnp.where(valid, made.log_density, 0).sum() - squares / 2
        width = innovation_width(self.matrices)
        exists = jnp.arange(width)[None] < made.innovations[:, None]
        innovation = jnp.where(exists[None], white[..., :width], jnp.nan)
        return Forward(mean, known, last, log_likelihood), Passed(made, innovation, rows, calm)
