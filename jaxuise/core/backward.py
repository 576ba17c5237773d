"""One step back in time, for the smoother's uncertainty.

The smoother runs on σ = (latent coordinates of the filter's error, b), so it inverts neither A nor
a covariance. `hidden` spans the part of b that no output determines.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxuise.core.algebra import algebra_for
from jaxuise.core.decomposition import anchors
from jaxuise.core.elimination import eliminate, survives
from jaxuise.core.gains import Backward, Uncertainty, split_signals
from jaxuise.core.linalg import dot, side_by_side
from jaxuise.core.problem import Options


class Belief(NamedTuple):
    """The uncertainty of σ."""

    spread: Float[Array, "*steps σ σ"]
    hidden: Float[Array, "*steps N N"]  # a projector


def unseen(options: Options, basis: Float[Array, "N σ"]) -> Belief:
    """At the last step that is used: the filter's own uncertainty."""
    size = len(basis)
    hidden = jnp.diag(anchors(basis[:, -size:]).astype(basis.dtype))
    return Belief(algebra_for(options.differentiable).unseen(basis), hidden)


def idle(step: Backward) -> Backward:
    """A step beyond the end of the record, which changes nothing."""
    eye = jnp.eye(len(step.transition), dtype=step.transition.dtype)
    return Backward(eye, jnp.zeros_like(step.noise), jnp.zeros_like(step.lost), step.basis)


def _candidates(step: Backward, hidden: Array) -> tuple[Array, Array]:
    carried = step.transition[-len(hidden) :, -len(hidden) :]
    terms = side_by_side(dot(jnp.abs(carried), jnp.abs(hidden)), jnp.abs(step.lost))
    return side_by_side(dot(carried, hidden), step.lost), terms


def hides(step: Backward, hidden: Float[Array, "N N"]) -> Bool[Array, ""]:
    """Whether any of the earlier b is hidden. If not, `back` can do without `weights`."""
    return survives(*_candidates(step, hidden)).any()


def back(
    options: Options, step: Backward, belief: Belief, weights: Float[Array, " N"] | None
) -> Belief:
    algebra = algebra_for(options.differentiable)
    spread = algebra.plus(algebra.mapped(step.transition, belief.spread), step.noise)
    if weights is None:
        return Belief(algebra.square(spread), jnp.zeros_like(belief.hidden))
    values, terms = _candidates(step, belief.hidden)
    hidden = eliminate(values, terms, weights, differentiable=options.differentiable).by_pivot
    return Belief(algebra.square(algebra.mapped(gauge(step, hidden), spread)), hidden)


def gauge(step: Backward, hidden: Float[Array, "N N"]) -> Float[Array, "σ σ"]:
    """Removes what is hidden from σ. It means nothing, and could grow until it swamped the rest."""
    width = step.transition.shape[-1]
    return jnp.eye(width, dtype=hidden.dtype) - jnp.pad(hidden, (width - len(hidden), 0))


def uncertainty(
    options: Options, basis: Float[Array, "N σ"], belief: Belief
) -> tuple[Uncertainty, ...]:
    """Of x and of d."""
    free = basis[:, -len(basis) :]
    moved = survives(dot(free, belief.hidden), dot(jnp.abs(free), jnp.abs(belief.hidden)))
    spread = algebra_for(options.differentiable).readout(basis, belief.spread)
    return split_signals(options, spread, moved.any(1))
