"""The smoother at a fixed lag: a pass forward that keeps its last steps, and so answers late."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxuise.core import loops, smoother
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import dot, padded, side_by_side
from jaxuise.core.problem import Options
from jaxuise.core.results import Signal
from jaxuise.core.smoother import Backward, Belief
from jaxuise.engine import backward, forward
from jaxuise.engine.forward import Filtered
from jaxuise.engine.segments import Segment


class Lagging(NamedTuple):
    state: Filtered
    steps: Backward  # the last `lag`
    offsets: Float[Numbers, "runs lag σ"]
    frozen_for: Int[Numbers, ""]  # steps


def begin(options: Options, state: Filtered, record: Segment) -> Lagging:
    xp, (runs, size), (n, _, l, _) = namespace(state), state.mean.shape, record.matrices.sizes
    noises = 2 * size if options.differentiable else max(2 * size, size + n + l)
    shapes = (2 * size, 2 * size), (2 * size, noises), (size, size), (1, 1)
    *parts, level = (xp.zeros((options.lag, *shape), state.mean.dtype) for shape in shapes)
    offsets = xp.zeros((runs, options.lag, 2 * size), state.mean.dtype)
    return Lagging(state, Backward._make([*parts, level + 1, None]), offsets, xp.int32(0))


def advance(options: Options, frozen: bool, carry: Lagging, segment: Segment) -> Any:
    """Goes `lag` steps back from every step of the segment at once."""
    xp, lag, length = namespace(carry.offsets), options.lag or 0, segment.length
    state, passed = forward.advance(options, frozen, carry.state, segment)
    steps, size = passed.gains.extra._replace(filtered=None), state.mean.shape[1]
    offsets = xp.concatenate([carry.offsets, passed.earlier], axis=1)
    if not frozen:
        steps = jax.tree.map(lambda *pair: xp.concatenate(pair), carry.steps, steps)

    def back(turn: Numbers, later: tuple[Belief, Numbers]) -> tuple[Belief, Numbers]:
        step = steps if frozen else loops.window(steps, lag - turn, length)
        belief, transfer = smoother.back(options, segment.units, step, later[0])
        entering = side_by_side(later[1], loops.window(offsets, lag - turn, length, 1))
        if frozen:
            return belief, dot(entering, transfer[0].T)
        return belief, dot(entering.swapaxes(0, 1), transfer.mT).swapaxes(0, 1)

    latest = passed.gains.extra.filtered, padded(passed.estimate, columns=(size, 0))
    step = jax.checkpoint(back, prevent_cse=False) if options.differentiable else back
    belief, mean = loops.repeat(lag, step, latest)
    x, d = backward.signals(options, mean[..., size:], smoother.uncertainty(options, belief))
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
    steps, later = (
        backward.Steps(carry.steps, every, ~every),
        backward.begin(options, carry.state, record),
    )
    _, rows, found = backward.stepwise(options, record.units, later, steps, carry.offsets)
    return backward.signals(options, rows, found)
