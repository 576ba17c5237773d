"""The covariances and gains. They depend on the system and on the gaps, but not on the data.

An estimate and its error are the same linear map, of (ŝ[k - 1], B u[k - 1], D u[k] - y[k]) and of
(the error of ŝ[k - 1], w[k - 1], v[k]). So one set of rows gives both.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops, planning
from jaxuise.core.algebra import Algebra, Conditioned, Predicted, algebra_for
from jaxuise.core.decomposition import Plan
from jaxuise.core.linalg import dot, pick, root, side_by_side
from jaxuise.core.problem import Matrices, Options, Segment
from jaxuise.core.settling import Settling, unchanged


class Uncertainty(NamedTuple):
    """Of x or of d at one step."""

    variances: Float[Array, "*steps size"]
    covariance: Float[Array, "*steps size size"] | None
    undetermined: Bool[Array, "*steps size"]

    @staticmethod
    def of(options: Options, spread: Array, undetermined: Array) -> "Uncertainty":
        algebra = algebra_for(options.differentiable)
        covariance = algebra.covariance(spread) if options.full_cov else None
        return Uncertainty(algebra.variances(spread), covariance, undetermined)


class Backward(NamedTuple):
    """For the smoother: σ[k - 1] = offset + transition σ[k] + noise, with σ = (latent, b)."""

    transition: Float[Array, "*steps σ σ"]
    noise: Float[Array, "*steps σ _"]  # a spread
    lost: Float[Array, "*steps N unknowns"]
    basis: Float[Array, "*steps N σ"]  # s[k] = ŝ[k] + basis σ[k]


class Gains(NamedTuple):
    """`transfer` maps (ŝ[k - 1], u[k - 1], u[k], y[k]) to l innovations, ŝ[k] and an earlier row.

    That is d̂[k - 1] for a filter, and the offset of `Backward` for the smoother.
    """

    transfer: Float[Array, "*steps rows N+known"]
    innovations: Int[Array, "*steps"]  # how many
    log_density: Float[Array, "*steps"]  # of innovations that are all zero
    x: Uncertainty | None
    d: Uncertainty | None  # of d[k - 1]
    backward: Backward | None


class Knowledge(NamedTuple):
    """How well s is known after a step."""

    spread: Float[Array, "N latent"]
    free: Float[Array, "N width"]
    settling: Settling
    delayed: Bool[Array, ""]  # whether some input has been left undetermined for over a step


def latent_width(options: Options, matrices: Matrices) -> int:
    """The columns of the root that `update` returns."""
    n, _, l, _ = matrices.sizes
    return n + l * (2 if options.method == "plise" else 1)


def split_signals(options: Options, spread: Array, undetermined: Array) -> tuple[Uncertainty, ...]:
    """The uncertainty of the user's x and d, from that of s."""
    algebra, layout = algebra_for(options.differentiable), options.layout
    inputs = pick(jnp.eye(len(spread), dtype=spread.dtype), layout.inputs)
    x = algebra.leading(spread, layout.states)
    return (
        Uncertainty.of(options, x, undetermined[: layout.states]),
        Uncertainty.of(options, algebra.mapped(inputs, spread), pick(undetermined, layout.inputs)),
    )


@functools.partial(jax.jit, static_argnums=0, inline=True)  # traced once for all its callers
def update(
    options: Options, step: Matrices, plan: Plan, spread: Float[Array, "N _"]
) -> tuple[Float[Array, "N latent"], Gains]:
    """One step of the spread of s."""
    algebra, layout = algebra_for(options.differentiable), options.layout
    n, p, l, _ = step.sizes
    size, (rows, count), moves = n + p, plan.split, side_by_side(step.A, step.G)
    if options.method == "smooth":
        # The earlier quantity is σ: the latent coordinates, and then b, which the rows give.
        x, cross, earlier = algebra.predict(moves, spread, step.Q, None)
        latent = jnp.zeros((len(cross), n + l), rows.dtype)
        rows = jnp.vstack([rows[: l + size], latent, rows[l + size :]])
        predicted = Predicted(x, jnp.pad(cross, ((0, size), (0, 0))), algebra.padded(earlier, size))
    else:
        predicted = algebra.predict(moves, spread, step.Q, layout.inputs if options.filters else ())
    seen = algebra.condition(rows, predicted, step.R, count)

    x = d = backward = None
    if options.filters:
        seen = _as_in_the_paper(algebra, step, plan, seen, layout.inputs)
        free = plan.undetermined[: layout.states]
        x = Uncertainty.of(options, algebra.leading(seen.state, layout.states), free)
        d = Uncertainty.of(options, seen.earlier, plan.unresolved)
    elif options.method == "smooth":
        carried = jnp.pad(plan.carried, ((len(seen.link) - size, 0), (0, 0)))
        basis = side_by_side(seen.state, plan.free)
        backward = Backward(side_by_side(seen.link, carried), seen.noise, plan.lost, basis)

    of_x, of_y = jnp.split(jnp.vstack([-seen.white, seen.rows]), [n], axis=1)
    of_s = dot(of_x, moves)
    if options.filters:
        inputs = pick(jnp.eye(size, dtype=spread.dtype), layout.inputs)
        of_s += jnp.pad(inputs, ((l + size, 0), (0, 0)))
    transfer = side_by_side(of_s, dot(of_x, step.B), dot(of_y, step.D), -of_y)
    constant = count.astype(spread.dtype) * (math.log(2 * math.pi) / 2)
    log_density = plan.volume - jnp.log(seen.scales).sum() - constant
    return seen.state, Gains(transfer, count, log_density, x, d, backward)


def _as_in_the_paper(
    algebra: Algebra, step: Matrices, plan: Plan, seen: Conditioned, inputs: tuple[int, ...]
) -> Conditioned:
    """Take back the parts of the best update that ULISE and PLISE do not make."""
    assert plan.kept is not None
    n, p, l, _ = step.sizes
    size = n + p
    # Neither filter lets y[k] improve the part of d[k - 1] that y[k - 1] gave.
    withheld = dot(plan.kept, seen.gain[size:])
    state, undone = seen.state, jnp.zeros((size, l), withheld.dtype)
    if plan.direct is not None:
        # PLISE reads d[k] off y[k] with the predicted x[k], before that is updated.
        direct = plan.direct.rows[:, n:]
        direct = jnp.vstack([direct[:l], direct[l + n :]])
        nothing = Predicted(*[direct[:0, :0]] * 3)
        reading = algebra.condition(direct, nothing, step.R, plan.direct.innovations).rows
        moves = pick(side_by_side(step.A, step.G).T, inputs).T
        correction = seen.gain[:n] - dot(moves, seen.gain[size:] - withheld)
        undone = jnp.pad(dot(reading, dot(step.C, correction)), ((n, 0), (0, 0)))
        undone = jnp.where(plan.predictable, undone, 0)
        state = algebra.plus(state, algebra.of_units(undone))
    return seen._replace(
        rows=seen.rows + dot(jnp.vstack([undone, withheld]), seen.white),
        state=state,
        earlier=algebra.plus(seen.earlier, algebra.of_units(withheld)),
    )


def may_settle(options: Options, matrices: Matrices) -> bool:
    # PLISE's gains are not optimal, so no bound is known for how their derivatives settle.
    unbounded = options.method == "plise" and options.differentiable
    return options.settle and not matrices.varies() and not unbounded


def gains(
    options: Options, segment: Segment, weights: Float[Array, " l+N"], known: Knowledge
) -> tuple[Knowledge, loops.Rows]:
    """What is known after the segment, and each step's `Gains`."""
    algebra = algebra_for(options.differentiable)
    l, size = segment.matrices.sizes[2], len(known.spread)
    settles, complete_from = may_settle(options, segment.matrices), segment.complete_from
    memory, plan_at = planning.planner(options, segment, known.free, weights)

    def advance(carry: tuple[Knowledge, Any], k: Int[Array, ""]) -> Any:
        (before, free, settling, delayed), memory = carry
        memory, (plan, same) = plan_at(memory, free, k)
        step = segment.matrices.at(k, segment.first & (k == 0))
        after, made = update(options, step, plan, before)

        def watched() -> Settling:
            calm, still = k >= complete_from, None
            if settles:
                calm &= same
                variances = algebra.variances(after)
                still = unchanged(variances, algebra.variances(before), variances)
                if options.method == "smooth" and not options.differentiable:
                    still &= unchanged(after, before, root(variances)[:, None])  # the latent basis
            transition = made.transfer[l : l + size, :size]
            return settling.after(transition, calm, still, power=1 + (options.method == "plise"))

        if options.missing and not options.differentiable:  # before a gap there is nothing to watch
            settling = loops.cond(
                k >= complete_from, watched, lambda: Settling.start(size, after.dtype)
            )
        else:
            settling = watched()
        known = Knowledge(after, plan.free, settling, delayed | ~plan.predictable)
        return (known, memory), made, settling.settled

    start, steps = (known, memory), (segment.length, segment.valid)
    (known, _), made = loops.until(advance, start, *steps, differentiable=options.differentiable)
    return known, made
