"""The pass back over one segment, for the smoother and for the likelihood's gradient."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core import loops, score, smoother
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import diagonal, dot, identity, on_top, padded, pick
from jaxuise.core.precision import unchanged
from jaxuise.core.problem import Options
from jaxuise.core.results import Pulls, Signal, Uncertainty
from jaxuise.core.units import Units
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
    slopes: tuple[Numbers, ...] = ()  # the score's sums so far, for Q and R


class Steps(NamedTuple):
    """What the pass forward left of each step. Frozen gains have a time axis of length 1."""

    gains: Any  # a `Backward`, or the score's rows
    counted: Bool[Numbers, " steps"]
    calm: Bool[Numbers, " steps"]


def begin(options: Options, state: Filtered, record: Segment) -> Later:
    """At the end of the record."""
    xp, (runs, size), (n, _, l, _) = namespace(state), state.mean.shape, record.matrices.sizes
    if options.method == "score":
        slopes = tuple(xp.zeros((runs, each, each), state.mean.dtype) for each in (n, l))
        r, N = xp.zeros_like(state.mean), xp.zeros_like(state.spread)
        return Later(r, N, Settling.start(N), slopes)
    assert state.last is not None
    belief, readout = state.last.extra.filtered, state.equations.readout_in(record.units.s)
    mean = padded(dot(state.mean, readout.T), columns=(size, 0))
    return Later(mean, belief, Settling.start(belief.spread))


def _step(options: Options, units: Units, gains: Any, later: Any) -> tuple[Any, Numbers, Any]:
    """The earlier belief, the transfer of the means, and what is found at this step."""
    if options.method == "score":
        (information, transfer), size = score.back(gains, later), len(later)
        return information[:size, :size], transfer, information[size:, size:]
    (belief, transfer), size = smoother.back(options, units, gains, later), len(later.hidden)
    to_s = identity(transfer, 2 * size, 4 * size)[size:]
    return belief, on_top(transfer, to_s), smoother.uncertainty(options, later)


def _still(options: Options, after: Any, before: Any) -> Numbers:
    if options.method == "score":
        return unchanged(diagonal(after - before), diagonal(after))
    old, new = (algebra_for(options).variances(each.spread) for each in (before, after))
    return unchanged(new - old, new) & unchanged(after.hidden - before.hidden, 1)


def _frozen(options: Options, units: Units, later: Later, steps: Steps, data: Numbers) -> Any:
    size = later.mean.shape[1]
    own, wanted = slice(0, size), [slice(size, None)]
    _, transfer, found = _step(options, units, loops.take(steps.gains, 0), later.belief)
    response = means.response(options, transfer[:, : size + data.shape[2]], own, wanted)
    mean, (rows,) = means.frozen(options, response, later.mean, data[:, ::-1])
    return later._replace(mean=mean), rows[:, ::-1], jax.tree.map(lambda leaf: leaf[None], found)


def stepwise(options: Options, units: Units, later: Later, steps: Steps, data: Numbers) -> Any:
    """What is known before these steps, and at each the transfer's other rows and what is found."""
    xp, size = namespace(later.mean), later.mean.shape[1]
    own = slice(0, size)

    def visit(carry: Any, step: Steps) -> Any:
        belief, settling, _ = carry

        def compute() -> Any:
            before, transfer, found = _step(options, units, step.gains, belief)
            watched = settling.after(transfer[own, own], step.calm, _still(options, before, belief))
            return before, watched, (transfer, found)

        carry = loops.cond(step.counted & ~(step.calm & settling.settled), compute, lambda: carry)
        return carry, carry[2]

    def any_step() -> Any:
        return _step(options, units, loops.take(steps.gains, 0), later.belief)[1:]

    blank = None if xp is np else loops.zeros(jax.eval_shape(any_step))
    start = later.belief, later.settling._replace(settled=xp.asarray(False)), blank
    end, (transfers, found) = kernels.scan(options, visit, start, steps, reverse=True)
    _, height, width = transfers.shape
    idle = padded(identity(transfers, size, width), rows=(0, height - size))
    transfers = xp.where(steps.counted[:, None, None], transfers, idle)
    rows = means.stepwise(options, Table(transfers[::-1]), own, later.mean, data[:, ::-1])[:, ::-1]
    return Later(rows[:, 0, own], end[0], end[1], later.slopes), rows[..., size:], found


def retreat(options: Options, frozen: bool, later: Later, segment: Segment, passed: Passed) -> Any:
    """What is known a segment earlier, and the smoother's (x, d, innovation).

    The score has no x, and `Pulls` in the place of d.
    """
    steps, scores = (
        Steps(passed.gains.extra, passed.counted, passed.calm),
        options.method == "score",
    )
    way, data = _frozen if frozen else stepwise, passed.white if scores else passed.earlier
    later, rows, found = way(options, segment.units, later, steps, data)
    if not scores:
        return later, (*signals(options, rows, found), forward.innovation(segment, passed))
    n, (of_Q, of_R) = segment.matrices.sizes[0], later.slopes
    slope = score.slope(rows, found[0] * segment.length if frozen else found.sum(0))
    later = later._replace(slopes=(of_Q + slope[:, :n, :n], of_R + slope[:, n:, n:]))
    if not options.pulls:
        return later, (None,) * 3
    information = namespace(rows).broadcast_to(diagonal(found), rows.shape)
    return later, (None, Pulls(rows, information), forward.innovation(segment, passed))


def signals(options: Options, s: Numbers, found: tuple[Uncertainty, ...]) -> tuple[Signal, ...]:
    values = s[..., : options.layout.states], pick(s, options.layout.inputs, -1)
    return tuple(map(Signal.of, values, found))
