"""The covariances and gains. They depend on the system and on the gaps, but not on the data.

An estimate and its error are the same linear map, of (ŝ[k - 1], B u[k - 1], D u[k] - y[k]) and of
(the error of ŝ[k - 1], w[k - 1], v[k]). So one set of rows gives both.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.algebra import Algebra, Conditioned, algebra_for
from jaxuise.core.decomposition import Plan, pick
from jaxuise.core.linalg import dot, root, side_by_side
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

    transition: Float[Array, "*steps 2*N 2*N"]
    noise: Float[Array, "*steps 2*N _"]  # a spread
    lost: Float[Array, "*steps N unknowns"]
    basis: Float[Array, "*steps N 2*N"]  # s[k] = ŝ[k] + basis σ[k]


class Gains(NamedTuple):
    """`transfer` maps (ŝ[k - 1], u[k - 1], u[k], y[k]) to l innovations, ŝ[k] and an earlier row.

    That is d̂[k - 1] for a filter, and the offset of `Backward` for the smoother.
    """

    transfer: Float[Array, "*steps rows N+known"]
    scales: Float[Array, "*steps l"]
    x: Uncertainty | None
    d: Uncertainty | None  # of d[k - 1]
    backward: Backward | None


def split_signals(options: Options, spread: Array, undetermined: Array) -> tuple[Uncertainty, ...]:
    """The uncertainty of the user's x and d, from that of s."""
    algebra, layout = algebra_for(options.differentiable), options.layout
    inputs = pick(jnp.eye(len(spread), dtype=spread.dtype), layout.inputs)
    x = algebra.leading(spread, layout.states)
    return (
        Uncertainty.of(options, x, undetermined[: layout.states]),
        Uncertainty.of(options, algebra.mapped(inputs, spread), pick(undetermined, layout.inputs)),
    )


def update(
    options: Options, step: Matrices, plan: Plan, spread: Float[Array, "N N"]
) -> tuple[Float[Array, "N N"], Gains]:
    """One step of the spread of s."""
    algebra, layout = algebra_for(options.differentiable), options.layout
    n, p, l, _ = step.sizes
    size = n + p
    of_x, of_y = plan.split.rows[:, :n], plan.split.rows[:, n:]
    of_s = dot(of_x, side_by_side(step.A, step.G))
    if options.filters:
        inputs = pick(jnp.eye(size, dtype=spread.dtype), layout.inputs)
        of_s += jnp.pad(inputs, ((l + size, 0), (0, 0)))
    seen = algebra.condition(
        (of_s, of_x, of_y),
        (spread, step.Q, step.R),
        plan.split.count,
        l,
        size,
        latent=options.method == "smooth",
    )

    x = d = backward = None
    if options.filters:
        seen = _as_in_the_paper(algebra, step, plan, seen, layout.inputs)
        free = (plan.free[: layout.states] != 0).any(1)
        x = Uncertainty.of(options, algebra.leading(seen.state, layout.states), free)
        d = Uncertainty.of(options, seen.earlier, unresolved(plan))
    elif options.method == "smooth":
        transition = side_by_side(seen.link, jnp.pad(plan.carried, ((size, 0), (0, 0))))
        backward = Backward(
            transition, seen.earlier, plan.lost, side_by_side(seen.state, plan.free)
        )

    of_s, of_x, of_y = jnp.split(jnp.vstack([-seen.white, seen.rows]), [size, size + n], axis=1)
    transfer = side_by_side(of_s, dot(of_x, step.B), dot(of_y, step.D), -of_y)
    return seen.state, Gains(transfer, seen.scales, x, d, backward)


def unresolved(plan: Plan) -> Bool[Array, "*steps earlier"]:
    return (plan.carried != 0).any(-1) | (plan.lost != 0).any(-1)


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
        reading = algebra.condition((direct,), (step.R,), plan.direct.count, l, p).rows
        moves = pick(side_by_side(step.A, step.G).T, inputs).T
        correction = seen.gain[:n] - dot(moves, seen.gain[size:] - withheld)
        undone = jnp.pad(dot(reading, dot(step.C, correction)), ((n, 0), (0, 0)))
        undone = jnp.where(plan.predictable, undone, 0)
        state = algebra.square(algebra.plus(state, algebra.of_units(undone)))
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
    options: Options,
    segment: Segment,
    plans: Plan,
    same: Bool[Array, " steps"],
    spread: Float[Array, "N N"],
    settling: Settling,
) -> tuple[Float[Array, "N N"], Settling, Gains]:
    """Each step's gains, and the spread after the last."""
    algebra = algebra_for(options.differentiable)
    l, size = segment.matrices.sizes[2], len(spread)
    settles = may_settle(options, segment.matrices)
    complete_from = segment.complete_from

    def advance(carry: tuple[Array, Settling], k: Int[Array, ""]) -> Any:
        before, settling = carry
        step = segment.matrices.at(k, segment.first & (k == 0))
        after, made = update(options, step, loops.take(plans, k), before)
        calm, still = k >= complete_from, None
        if settles:
            calm &= loops.take(same, k)
            variances = algebra.variances(after)
            still = unchanged(variances, algebra.variances(before), variances)
            if options.method == "smooth" and not options.differentiable:
                still &= unchanged(after, before, root(variances)[:, None])  # the latent basis
        transition = made.transfer[l : l + size, :size]
        settling = settling.after(transition, calm, still, power=1 + (options.method == "plise"))
        return (after, settling), made, settling.settled

    (spread, settling), made = loops.until(
        advance,
        (spread, settling),
        segment.length,
        segment.valid,
        differentiable=options.differentiable,
    )
    return spread, settling, made
