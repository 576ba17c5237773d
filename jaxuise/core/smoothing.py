"""The smoother over a whole record: from all of it, or with a fixed lag."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxuise.core import backward, forward, loops, means, segments
from jaxuise.core.algebra import algebra_for
from jaxuise.core.backward import Belief
from jaxuise.core.forward import Forward, Pass, Passed
from jaxuise.core.gains import Backward, Uncertainty
from jaxuise.core.linalg import dot, side_by_side
from jaxuise.core.problem import Options, Segment
from jaxuise.core.results import Results, Signal
from jaxuise.core.segments import Record, Stack
from jaxuise.core.settling import Settling, unchanged


class _Filtered(NamedTuple):
    """A segment of the forward pass. Where it has settled, `steps` has a time axis of length 1."""

    steps: Backward
    means: Float[Array, "runs steps N"]
    offsets: Float[Array, "runs steps σ"]


def _filtered(
    options: Options, weights: Array, frozen: bool, state: Forward, segment: Segment
) -> tuple[Forward, _Filtered, Passed]:
    l, size = segment.matrices.sizes[2], state.mean.shape[1]
    sweep = Pass(options, segment.matrices, weights, [slice(l, l + size), slice(l + size, None)])
    state, passed = sweep.advance(state, segment, sweep.freeze(state) if frozen else None)
    steps, (mean, offsets) = passed.gains.backward, passed.rows
    assert steps is not None and state.last.backward is not None
    if not frozen:
        valid = jnp.arange(segment.length) < segment.valid
        idle = backward.idle(state.last.backward)
        steps = jax.vmap(lambda real, step: loops.choose(real, step, idle))(valid, steps)
        mean, offsets = (jnp.where(valid[None, :, None], part, 0) for part in (mean, offsets))
    return state, _Filtered(steps, mean, offsets), passed


def _each(matrices: Float[Array, "#steps i j"], vectors: Float[Array, "runs steps j"]) -> Array:
    if len(matrices) == 1:
        return dot(vectors, matrices[0].T)
    return jnp.einsum("kij,rkj->rki", matrices, vectors, precision=lax.Precision.HIGHEST)


def _signals(options: Options, joint: Array, spreads: tuple[Uncertainty, ...]) -> Any:
    layout = options.layout
    values = (joint[..., : layout.states], joint[..., np.array(layout.inputs, int)])
    return tuple(map(Signal.of, values, spreads))


class _Later(NamedTuple):
    """What the later segments say of σ at the last step of this one."""

    mean: Float[Array, "runs σ"]
    belief: Belief
    settling: Settling


def _backwards(
    options: Options, weights: Array, frozen: bool, flags: Any, later: _Later, past: _Filtered
) -> tuple[_Later, Any]:
    """`flags` says of each step whether its forward gains have settled, and whether it counts."""
    algebra = algebra_for(options.differentiable)
    steps, size, width = past.steps, past.means.shape[2], past.offsets.shape[2]
    belief, settling = later.belief, later.settling

    def back(after: Belief, settling: Settling, step: Backward, calm: Array) -> Any:
        before = loops.cond(
            backward.hides(step, after.hidden),
            lambda: backward.back(options, step, after, weights[-size:]),
            lambda: backward.back(options, step, after, None),
        )
        variances = algebra.variances(before.spread)
        still = unchanged(variances, algebra.variances(after.spread), variances)
        same = unchanged(before.hidden, after.hidden, before.hidden)
        gauge = backward.gauge(step, before.hidden)
        settling = settling.after(dot(gauge, step.transition), calm & same, still)
        return before, settling, (backward.uncertainty(options, step.basis, after), gauge)

    def visit(carry: Any, now: Any) -> Any:
        (after, settling, _), (step, calm, valid) = carry, now
        compute = functools.partial(back, after, settling, step, calm)
        if options.differentiable:
            carry = compute()
        else:
            carry = loops.cond(valid & ~(calm & settling.settled), compute, lambda: carry)
        return carry, carry[2]

    last = loops.take(steps, len(steps.basis) - 1)
    found = backward.uncertainty(options, last.basis, belief), backward.gauge(last, belief.hidden)
    if frozen:
        spreads, gauge = jax.tree.map(lambda leaf: leaf[None], found)
    else:
        loop = functools.partial(loops.scan, visit, reverse=True)
        loop = loop if options.differentiable else functools.partial(loops.one_kernel, loop)
        (belief, settling, _), (spreads, gauge) = loop((belief, settling, found), (steps, *flags))

    def transfer(step: Backward, gauge: Array) -> Array:
        """From (σ[k], the offset) to (σ[k - 1], the change in ŝ[k])."""
        change = jnp.pad(step.basis, ((0, 0), (0, width)))
        return jnp.vstack([side_by_side(dot(gauge, step.transition), gauge), change])

    transfers, offsets = jax.vmap(transfer)(steps, gauge)[::-1], past.offsets[:, ::-1]
    own, wanted = slice(0, width), slice(width, None)
    if frozen:
        blocks = means.Blocks.of(options, transfers[0], own, [wanted])
        mean, (change,) = blocks.run(options, later.mean, offsets)
    else:
        every = means.stepwise(options, transfers, own, later.mean, offsets)
        mean, change = every[:, -1, own], every[..., wanted]
    return _Later(mean, belief, settling), _signals(options, past.means + change[:, ::-1], spreads)


def whole(
    options: Options, record: Record, weights: Float[Array, " l+N"], state: Forward
) -> tuple[Forward, Results]:
    """Forwards to note the state before each segment, then backwards, filtering each again.

    Both directions are one loop, so that the same code gives the same latent basis twice.
    """
    steps = record.data.shape[1]
    length = segments.length_for(options, record, steps)
    stack = Stack.of(record, length, steps)
    count, runs = len(stack.whole.valid), len(state.mean)
    order = np.concatenate([np.arange(count - 1), np.arange(count)[::-1]]).astype(np.int32)

    def one(frozen: bool, carry: Any, segment: Segment) -> Any:
        before, later, returning, turning = carry
        state, past, passed = _filtered(options, weights, frozen, before, segment)
        assert state.last.backward is not None
        end = backward.unseen(options, state.last.backward.basis)
        later = later._replace(belief=loops.choose(turning, end, later.belief))
        flags = (passed.calm, jnp.arange(length) < segment.valid)
        back = jax.jit(lambda: _backwards(options, weights, frozen, flags, later, past))
        if count == 1:
            later, signals = back()
        else:
            skip = lambda: (later, loops.zeros(jax.eval_shape(back)[1]))  # noqa: E731
            later, signals = loops.cond(returning, back, skip)
        return state, later, (*signals, passed.innovation)

    def visit(carry: Any, where: tuple[Array, Array, Segment]) -> Any:
        (noted, later), (turn, index, segment) = carry, where
        segment, before = stack.filled(segment), loops.take(noted, index)
        returning = turn >= count - 1
        frozen = forward.is_settled(before, segment) & (later.settling.settled | ~returning)
        carry = (before, later, returning, turn == count - 1)
        state, later, arrays = forward.either(
            options, segment, frozen if count > 2 else None, one, carry
        )
        return (loops.put(noted, index + 1, state), later), arrays

    assert state.last.backward is not None
    belief = backward.unseen(options, state.last.backward.basis)
    width, dtype = len(belief.spread), state.mean.dtype
    later = _Later(jnp.zeros((runs, width), dtype), belief, Settling.start(width, dtype))
    noted = loops.put(loops.zeros(state, count + 1), 0, state)
    visits = (jnp.arange(len(order)), order, jax.tree.map(lambda leaf: leaf[order], stack.whole))
    (noted, _), arrays = loops.scan(visit, (noted, later), visits)
    arrays = jax.tree.map(lambda leaf: leaf[count - 1 :][::-1], arrays)
    state, (x, d, innovation) = loops.take(noted, count), segments.joined(arrays, 0, steps)
    return state, Results(x, d, innovation, state.log_likelihood)


def _windows(options: Options, weights: Array, past: _Filtered) -> Any:
    """Smooth each step of `past` from the `lag` after it, as far as there are that many."""
    lag, (runs, steps, size) = options.lag or 0, past.means.shape
    length, frozen = steps - lag, len(past.steps.basis) < steps

    def shifted(by: Any) -> tuple[Backward, Array]:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=by, slice_size=length)
        return past.steps if frozen else jax.tree.map(cut, past.steps), cut(past.offsets, axis=1)

    def back(turn: Array, carry: tuple[Belief, Array]) -> tuple[Belief, Array]:
        (belief, mean), (steps, offsets) = carry, shifted(lag - turn)
        mean = _each(steps.transition, mean) + offsets

        def each(weights: Array | None) -> Belief:
            return jax.vmap(functools.partial(backward.back, options, weights=weights))(
                steps, belief
            )

        def hiding() -> tuple[Belief, Array]:
            before = each(weights[-size:])
            return before, _each(jax.vmap(backward.gauge)(steps, before.hidden), mean)

        hides = jax.vmap(backward.hides)(steps, belief.hidden).any()
        return loops.cond(hides, hiding, lambda: (each(None), mean))

    belief = jax.vmap(functools.partial(backward.unseen, options))(shifted(lag)[0].basis)
    mean = jnp.zeros((runs, length, past.offsets.shape[2]), past.means.dtype)
    step = jax.checkpoint(back, prevent_cse=False) if options.differentiable else back
    belief, mean = loops.repeat(lag, step, (belief, mean))
    basis = shifted(0)[0].basis
    spreads = jax.vmap(functools.partial(backward.uncertainty, options))(basis, belief)
    return _signals(options, past.means[:, :length] + _each(basis, mean), spreads)


def lagged(
    options: Options, record: Record, weights: Float[Array, " l+N"], state: Forward
) -> tuple[Forward, Results]:
    """One forward pass that keeps the last `lag` steps, and so answers `lag` steps late."""
    lag, steps = options.lag or 0, record.data.shape[1]
    length = segments.length_for(options, record, steps + lag)
    stack = Stack.of(record, length, steps + lag)

    def one(frozen: bool, carry: tuple[Forward, _Filtered, Any], segment: Segment) -> Any:
        before, recent, _ = carry
        state, new, passed = _filtered(options, weights, frozen, before, segment)
        vectors = [jnp.concatenate(pair, axis=1) for pair in zip(recent[1:], new[1:], strict=True)]
        if frozen:
            past, kept = _Filtered(new.steps, *vectors), recent.steps
        else:
            joined = jax.tree.map(lambda *pair: jnp.concatenate(pair), recent.steps, new.steps)
            past, kept = _Filtered(joined, *vectors), jax.tree.map(lambda a: a[length:], joined)
        recent = _Filtered(kept, *(part[:, length:] for part in vectors))
        carry = (state, recent, forward.is_settled(before, segment))
        return carry, (_windows(options, weights, past), passed.innovation)

    def visit(carry: tuple[Forward, _Filtered, Bool[Array, ""]], segment: Segment) -> Any:
        segment = stack.filled(segment)
        frozen = forward.is_settled(carry[0], segment) & carry[2]
        return forward.either(options, segment, frozen if steps > 3 * length else None, one, carry)

    assert state.last.backward is not None
    runs, widths = len(state.mean), state.last.backward.basis.shape
    vectors = (jnp.zeros((runs, lag, width), state.mean.dtype) for width in widths)
    recent = _Filtered(loops.zeros(state.last.backward, lag), *vectors)
    carry, (signals, innovation) = loops.scan(visit, (state, recent, jnp.bool_(False)), stack.whole)
    x, d = segments.joined(signals, lag, steps)
    return carry[0], Results(x, d, segments.joined(innovation, 0, steps), carry[0].log_likelihood)
