"""One step back in time.

The smoother runs on σ = (e, s), where e holds the latent coordinates of the filter's error:

    σ[k - 1] = offset + transition σ[k] + noise + (lost directions of s) b

So it inverts neither A nor a covariance. Every function takes a batch of steps as well as one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.core import loops
from jaxuise.core.algebra import Conditioned, algebra_for
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import dot, identity, padded, root, side_by_side
from jaxuise.core.plan import ForSmoother, Plan, unknowns
from jaxuise.core.precision import hidden_above, unseen_below
from jaxuise.core.problem import Options
from jaxuise.core.ranks import eliminate
from jaxuise.core.results import Uncertainty
from jaxuise.core.units import Units


class Belief(NamedTuple):
    """The uncertainty of σ."""

    spread: Float[Numbers, "*steps σ σ"]
    hidden: Float[Numbers, "*steps N N"]  # spans what no output determines, in natural units


class Backward(NamedTuple):
    """What a step forward leaves for the way back."""

    transition: Float[Numbers, "*steps σ σ"]
    noise: Float[Numbers, "*steps σ σ"]  # a spread
    lost: Float[Numbers, "*steps N N"]
    level: Float[Numbers, "*steps 1 1"]  # of the step's noises, in natural units
    filtered: Belief | None  # of σ[k], if no later output is used

    @staticmethod
    def of(
        options: Options, plan: Plan, seen: Conditioned, noises: Sequence[Numbers]
    ) -> "Backward":
        assert isinstance(plan.earlier, ForSmoother)
        algebra, (carried, lost, natural) = algebra_for(options), plan.earlier
        transition = side_by_side(seen.link, padded(carried, rows=(len(carried), 0)))
        level = (root(side_by_side(*map(algebra.variances, noises))) * natural).max().reshape(1, 1)
        filtered = Belief(algebra.with_latent(plan.readout, seen.state), plan.equations.free)
        return Backward(transition, seen.noise, lost, level, filtered)


def back(
    options: Options, units: Units, step: Backward, later: Belief
) -> tuple[Belief, Float[Numbers, "*steps σ 2*σ"]]:
    """The belief a step earlier, and the map from (the mean of σ[k], the offset) to its mean."""
    xp, algebra, size = namespace(later), algebra_for(options), later.hidden.shape[-1]
    spread = algebra.plus(algebra.mapped(step.transition, later.spread), step.noise)
    whole = xp.broadcast_to(identity(spread, 2 * size), step.transition.shape)
    carried = step.transition[..., size:, size:] / units.s[:, None]
    candidates = side_by_side(dot(carried * units.s, later.hidden), step.lost)
    if not options.differentiable:  # a direction that has become vague enough is as good as hidden
        vague = hidden_above(options.precision) * unseen_below(options.arithmetic) / step.level
        candidates = side_by_side(candidates, vague * dot(carried, later.spread[..., size:, :]))
    candidates = unknowns(options, candidates.mT, np.False_)

    def hiding() -> tuple[Numbers, ...]:
        """What is hidden means nothing, and is cleared, or it could grow to swamp the rest."""
        found = eliminate(candidates, options.precision, differentiable=options.differentiable)
        hidden = identity(spread, size) - found.null.values.mT
        clear = whole - padded(hidden * (units.s[:, None] / units.s), (size, 0), (size, 0))
        return (
            algebra.mapped(clear, spread),
            hidden,
            side_by_side(dot(clear, step.transition), clear),
        )

    def plain() -> tuple[Numbers, ...]:
        return spread, xp.zeros_like(later.hidden), side_by_side(step.transition, whole)

    spread, hidden, transfer = loops.cond(candidates.nonzero.any(), hiding, plain)
    return Belief(algebra.square(spread), hidden), transfer


def uncertainty(options: Options, belief: Belief) -> tuple[Uncertainty, Uncertainty]:
    """Of x and of d."""
    size, layout = belief.hidden.shape[-1], options.layout
    of_s = (
        identity(belief.spread, 2 * size)[size:],
        belief.spread,
        unknowns(options, belief.hidden, np.False_).nonzero.any(-1),
    )
    x = Uncertainty.of_entries(options, tuple(range(layout.states)), *of_s)
    return x, Uncertainty.of_entries(options, layout.inputs, *of_s)
