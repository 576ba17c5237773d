"""The pass back over one segment, for the smoother and for the likelihood's gradient."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxuise.core import loops, score, smoother
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import diagonal, dot, identity, on_top, padded, pick, side_by_side
from jaxuise.core.precision import unchanged
from jaxuise.core.problem import Options
from jaxuise.core.results import Signal, Uncertainty
from jaxuise.core.smoother import Backward, Belief
from jaxuise.engine import forward, kernels, means
from jaxuise.engine.forward import Filtered, Passed
from jaxuise.engine.kernels import Table
from jaxuise.engine.segments import Segment
from jaxuise.engine.settling import Settling


class Later(NamedTuple):
    """What the later segments say of the last step of this one."""

    mean: Float[Numbers, "runs size"]  # of σ for the smoother, and r for the score
    belief: Any  # a `Belief`, or the score's N
    settling: Settling
    slopes: tuple[Numbers, ...]  # the score's sums so far, for Q and R


def begin(options: Options, state: Filtered, record: Segment) -> Later:
    """At the end of the record."""
    xp, (runs, size), (n, _, l, _) = namespace(state), state.mean.shape, record.matrices.sizes
    if options.method == "score":
        slopes = tuple(xp.zeros((runs, each, each), state.mean.dtype) for each in (n, l))
        return Later(
            xp.zeros_like(state.mean),
            xp.zeros_like(state.spread),
            Settling.start(state.spread),
            slopes,
        )
    assert state.last is not None
    belief, readout = state.last.extra.filtered, state.equations.readout_in(record.units.s)
    mean = padded(dot(state.mean, readout.T), columns=(size, 0))
    return Later(mean, belief, Settling.start(belief.spread), ())


def _step(options: Options, segment: Segment, gains: Any, later: Any) -> tuple[Any, Numbers, Any]:
    """The earlier belief, the transfer of the means, and what is found at this step."""
    if options.method == "score":
        information, transfer = score.back(gains, later)
        size = len(later)
        return information[:size, :size], transfer, information[size:, size:]
    belief, transfer = smoother.back(options, segment.units, gains, later)
    size = len(later.hidden)
    transfer = on_top(
        transfer, identity(transfer, 2 * size, 4 * size)[size:]
    )  # σ[k - 1], then s[k]
    return belief, transfer, smoother.uncertainty(options, later)


def _still(options: Options, after: Any, before: Any) -> Numbers:
    if options.method == "score":
        return unchanged(diagonal(after - before), diagonal(after))
    old, new = (algebra_for(options).variances(each.spread) for each in (before, after))
    return unchanged(new - old, new) & unchanged(after.hidden - before.hidden, 1)


def retreat(options: Options, frozen: bool, later: Later, segment: Segment, passed: Passed) -> Any:
    """What is known a segment earlier, and the smoother's (x, d, innovation)."""
    data = passed.white if options.method == "score" else passed.earlier
    later, signals = _retreat(
        options, frozen, later, segment, (passed.gains.extra, passed.counted, passed.calm), data
    )
    return later, (
        *signals,
        None if options.method == "score" else forward.innovation(segment, passed),
    )


def _retreat(
    options: Options, frozen: bool, later: Later, segment: Segment, each: Any, data: Numbers
) -> Any:
    """`each` has the gains of every step, whether it counts, and whether it is calm."""
    xp, size, (steps, counted, _), data = (
        namespace(later.mean),
        later.mean.shape[1],
        each,
        data[:, ::-1],
    )
    own, wanted, (_, belief, settling, slopes) = slice(0, size), slice(size, None), later

    def visit(carry: Any, now: Any) -> Any:
        (belief, settling, _), (step, counted, calm) = carry, now

        def compute() -> Any:
            before, transfer, found = _step(options, segment, step, belief)
            watched = settling.after(transfer[own, own], calm, _still(options, before, belief))
            return before, watched, (transfer, found)

        carry = loops.cond(counted & ~(calm & settling.settled), compute, lambda: carry)
        return carry, carry[2]

    if frozen:
        _, transfer, found = _step(options, segment, loops.take(steps, 0), belief)
        transfer, found = (
            transfer[:, : size + data.shape[2]],
            jax.tree.map(lambda leaf: leaf[None], found),
        )
        mean, (rows,) = means.frozen(
            options, means.response(options, transfer, own), own, [wanted], later.mean, data
        )
    else:
        blank = (
            None
            if xp is np
            else loops.zeros(
                jax.eval_shape(lambda: _step(options, segment, loops.take(steps, 0), belief)[1:])
            )
        )
        settling = settling._replace(settled=xp.asarray(False))
        (belief, settling, _), (transfers, found) = kernels.scan(
            options, visit, (belief, settling, blank), each, reverse=True
        )
        idle = padded(
            identity(transfers, size, transfers.shape[2]), rows=(0, transfers.shape[1] - size)
        )
        transfers = xp.where(counted[:, None, None], transfers, idle)
        every = means.stepwise(options, Table(transfers[::-1]), own, later.mean, data)
        mean, rows = every[:, -1, own], every[..., wanted]

    if options.method == "score":
        n = segment.matrices.sizes[0]
        slope = score.slope(rows, found[0] * segment.length if frozen else found.sum(0))
        slopes = slopes[0] + slope[:, :n, :n], slopes[1] + slope[:, n:, n:]
        return Later(mean, belief, settling, slopes), (None, None)
    return Later(mean, belief, settling, slopes), _signals(options, rows[:, ::-1], found)


def _signals(options: Options, s: Numbers, found: tuple[Uncertainty, ...]) -> tuple[Signal, ...]:
    values = s[..., : options.layout.states], pick(s, options.layout.inputs, -1)
    return tuple(map(Signal.of, values, found))


class Lagging(NamedTuple):
    """A forward pass that keeps its last `lag` steps, and so answers that many steps late."""

    state: Filtered
    steps: Backward
    offsets: Float[Numbers, "runs lag σ"]
    frozen_for: Numbers  # steps

    @staticmethod
    def of(options: Options, state: Filtered, record: Segment) -> "Lagging":
        xp, (runs, size), (n, _, l, _) = namespace(state), state.mean.shape, record.matrices.sizes
        noises = 2 * size if options.differentiable else max(2 * size, size + n + l)
        shapes = (2 * size, 2 * size), (2 * size, noises), (size, size), (1, 1)
        steps = (xp.zeros((options.lag, *shape), state.mean.dtype) for shape in shapes)
        offsets = xp.zeros((runs, options.lag, 2 * size), state.mean.dtype)
        return Lagging(state, Backward(*steps, None), offsets, xp.int32(0))


def lagged_segment(options: Options, frozen: bool, carry: Lagging, segment: Segment) -> Any:
    """Goes `lag` steps back from every step of the segment at once."""
    xp, lag, length = namespace(carry.offsets), options.lag or 0, segment.length
    state, passed = forward.advance(options, frozen, carry.state, segment)
    new, size = passed.gains.extra, state.mean.shape[1]
    offsets, steps = (
        xp.concatenate([carry.offsets, passed.earlier], axis=1),
        new._replace(filtered=None),
    )
    if not frozen:
        steps = jax.tree.map(lambda *pair: xp.concatenate(pair), carry.steps, steps)

    def back(turn: Numbers, later: tuple[Belief, Numbers]) -> tuple[Belief, Numbers]:
        step = steps if frozen else loops.window(steps, lag - turn, length)
        belief, transfer = smoother.back(options, segment.units, step, later[0])
        entering = side_by_side(later[1], loops.window(offsets, lag - turn, length, 1))
        if frozen:
            return belief, dot(entering, transfer[0].T)
        return belief, dot(entering.swapaxes(0, 1), transfer.mT).swapaxes(0, 1)

    latest = new.filtered, padded(passed.estimate, columns=(size, 0))
    belief, mean = loops.repeat(
        lag, jax.checkpoint(back, prevent_cse=False) if options.differentiable else back, latest
    )
    x, d = _signals(options, mean[..., size:], smoother.uncertainty(options, belief))
    calm = carry.state.settling.settled & (segment.steady_from == 0)
    carry = Lagging(
        state,
        carry.steps if frozen else loops.window(steps, segment.valid, lag),
        loops.window(offsets, segment.valid, lag, 1),
        xp.where(calm, carry.frozen_for + segment.valid, np.int32(0)),
    )
    return carry, (x, d, forward.innovation(segment, passed))


def last_rows(options: Options, carry: Lagging, record: Segment) -> tuple[Signal, ...]:
    """x and d at the last `lag` steps, which have only the rest of the record after them."""
    every = namespace(carry.offsets).ones(options.lag, bool)
    later = begin(options, carry.state, record)
    return _retreat(options, False, later, record, (carry.steps, every, ~every), carry.offsets)[1]
