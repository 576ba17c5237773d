"""The interaction of the modes (Blom and Bar-Shalom), on the core's equations M s = m + error.

Before each step, mode j starts from the mixture of the estimates of all the modes i:

    ω[i] = P(mode i at k - 1 | mode j at k, y[0..k-1])
    m    = Σ ω[i] m[i]
    P    = Σ ω[i] (P[i] + (m[i] - m) (m[i] - m)ᵀ)

Each m[i] is first put in j's terms. An input that i lacks, or has left undetermined, is *new* to j,
and has zero mean and a spread of its own. If i leaves a state undetermined that j knows, the
mixture would have no variance, so j keeps its own estimate for i's share.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core import loops, plan
from jaxuise.core.algebra import algebra_for
from jaxuise.core.angles import wrapped
from jaxuise.core.decomposition import Equations
from jaxuise.core.linalg import diagonal, dot, identity, root
from jaxuise.core.precision import epsilon, hidden_above, safe_gain
from jaxuise.core.problem import Options
from jaxuise.engine.beliefs import Belief, Moments


class Links(NamedTuple):
    """To one mode, from each of the modes."""

    maps: Float[Array, "M N N"]  # from its m to this mode's
    usable: Bool[Array, " M"]
    new: Bool[Array, "M N"]
    M: Float[Array, "N N"]  # this mode's, in the user's units


def links(
    options: Options,
    equations: Equations,
    units: Float[Array, "M N"],
    carried: Bool[Array, "M N N"],
    own: Bool[Array, " M"],
    to: tuple[Equations, Float[Array, " N"]],
) -> Links:
    """`equations` and `units` are those of all the modes, and `to` those of the one entered."""
    (target, scale), size = to, units.shape[1]
    is_input = np.arange(size) >= options.layout.states

    def link(source: Equations, unit: Array, carried: Array, own: Array) -> tuple[Array, ...]:
        undetermined = plan.undetermined(options, source)
        free = jnp.where(undetermined[:, None], source.free, 0)

        def blind(across: Array) -> Array:
            """Whether the target's equations see nothing of what the source leaves free."""
            moved = dot(across, free)
            leak = abs(dot(target.M, moved))
            return (leak <= hidden_above(options.precision) * abs(moved).max(0)[None]).all()

        across = jnp.where(carried, unit[None] / scale[:, None], 0)
        across = jnp.where(~blind(across) & (undetermined & is_input)[None], 0, across)
        safe = abs(source.readout).max() <= safe_gain(options.arithmetic)
        whole = scale[:, None] * dot(dot(target.M, across), source.readout) / unit[None]
        return (
            jnp.where(own, identity(whole, size), whole),
            own | (blind(across) & (source.explicit | safe)),
            ~own & (across == 0).all(1),
        )

    found = jax.vmap(link)(equations, units, carried, own)
    return Links(*found, target.M * (scale[:, None] / scale[None]))


def shares(log_weights: Float[Array, " M"]) -> Float[Array, " M"]:
    """The weights, with zero for those that could not show beside the others."""
    least = 2 * np.log(epsilon(log_weights.dtype))
    return jnp.where(log_weights < least, 0, jnp.exp(log_weights))


def _weighted(weights: Float[Array, " M"], parts: Float[Array, "M ..."]) -> Float[Array, "M ..."]:
    """A mode that has no weight may hold anything."""
    weights = jnp.expand_dims(weights, range(1, parts.ndim))
    return weights * jnp.where(weights == 0, 0, parts)


def _centred(
    weights: Float[Array, " M"], values: Float[Array, "M size"], angles: Any
) -> tuple[Float[Array, " size"], Float[Array, "M size"]]:
    """The mean, and each value's distance from it, times the root of its weight."""
    reference = loops.take(values, jax.lax.argmax(weights, 0, np.int32))
    offsets = values - reference[None]
    offsets = offsets if angles is None else wrapped(offsets, angles)
    shift = _weighted(weights, offsets).sum(0)
    return reference + shift, _weighted(root(weights), offsets - shift[None])


def mixed(
    options: Options,
    beliefs: Belief,
    weights: Float[Array, " M"],
    maps: Float[Array, "M N N"] | None,
    angles: Bool[Array, " N"] | None,
) -> tuple[Float[Array, " N"], Float[Array, "N _"]]:
    """m, and a spread of P that is not yet square. Without `maps`, all have the same terms."""
    algebra, means, spreads = algebra_for(options), beliefs.mean, beliefs.spread
    if maps is not None:
        means = (maps * means[:, None]).sum(-1)
        spreads = loops.scan(lambda _, pair: (None, algebra.mapped(*pair)), None, (maps, spreads))[
            1
        ]
    mean, distances = _centred(weights, means, angles)
    spreads = _weighted(weights if options.differentiable else root(weights), spreads)
    return mean, functools.reduce(algebra.plus, spreads, algebra.of_units(distances.T))


def combined(weights: Float[Array, " M"], each: Moments, angles: Any = None) -> Moments:
    """The mixture that is reported. Only a mode that is ruled out may leave an entry open."""
    counted = weights > epsilon(weights.dtype)
    weights = jnp.where(counted | ~each.undetermined.any(1), weights, 0)
    value, distances = _centred(weights, each.value, angles)
    covariance = each.covariance
    if covariance is not None:
        covariance = _weighted(weights, covariance).sum(0) + dot(distances.T, distances)
    return Moments(
        value if angles is None else wrapped(value, angles),
        (_weighted(weights, each.variances) + distances**2).sum(0),
        covariance,
        (each.undetermined & counted[:, None]).any(0),
    )


def completed(early: Moments, late: Moments, waiting: Bool[Array, " p"]) -> Moments:
    """d[k - 1] as y[k - 1] left it, but for the entries that some mode was `waiting` to see."""
    value, variances, undetermined = (jnp.where(waiting, late[i], early[i]) for i in (0, 1, 3))
    if early.covariance is None or late.covariance is None:
        return Moments(value, variances, None, undetermined)
    seen = late.variances > 0
    scale = root(variances) / root(jnp.where(seen, late.variances, 1))
    covariance = late.covariance * scale[:, None] * scale[None]
    covariance += identity(covariance, len(value)) * (variances - diagonal(covariance))[None]
    return Moments(
        value, variances, jnp.where(waiting.any(), covariance, early.covariance), undetermined
    )
