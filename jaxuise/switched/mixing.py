"""The interaction of the modes (Blom and Bar-Shalom), on the core's equations M s = m + error.

Before each step, mode j starts from the mixture of the estimates of all the modes i:

    ω[i] = P(mode i at k - 1 | mode j at k, y[0..k-1])
    m    = Σ ω[i] m[i]
    P    = Σ ω[i] (P[i] + (m[i] - m) (m[i] - m)ᵀ)

Each m[i] is first put in j's terms. An input that i lacks, or has left undetermined, is *new* to j.
If i leaves a state undetermined that j knows, the mixture would have no variance, so i is left out.
A mode that does not know x itself takes it over once most of its ω lies on modes that do.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import decomposition, loops, plan
from jaxuise.core.algebra import algebra_for
from jaxuise.core.angles import TURN, wrapped
from jaxuise.core.decomposition import Equations
from jaxuise.core.linalg import diagonal, dot, identity, root
from jaxuise.core.precision import epsilon, hidden_above, safe_gain
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.units import Units
from jaxuise.engine.beliefs import Belief, Moments

NEVER = -1e30  # in place of log 0, which has no derivative


class Links(NamedTuple):
    """To one mode, from each of the modes."""

    maps: Float[Array, "M N N"]  # from its m to this mode's
    usable: Bool[Array, " M"]
    new: Bool[Array, "M N"]
    M: Float[Array, "N N"]  # this mode's, in the user's units


def _solvable(options: Options, equations: Equations) -> Bool[Array, ""]:
    """Whether s can be had from m without a huge number."""
    return equations.explicit | (abs(equations.readout).max() <= safe_gain(options.arithmetic))


def restarting(
    options: Options, equations: Equations, weights: Float[Array, "M M"]
) -> Bool[Array, " M"]:
    """The modes that are to take x from the others."""

    def knows(own: Equations) -> Array:
        lacking = plan.undetermined(options, own)[: options.layout.states].any()
        return _solvable(options, own) & ~lacking

    known = jax.vmap(knows)(equations)
    return ~known & (jnp.where(known[None], weights, 0).sum(1) > 0.5)


def restarted(options: Options, step: Matrices, units: Units, belief: Belief) -> Belief:
    """With the equations of a mode that knows all but d2."""
    direct = decomposition.feedthrough(options, units.applied(step).H)
    equations = decomposition.after_feedthrough(direct, step.sizes[0])
    return belief._replace(equations=equations, complete=jnp.bool_(False))


def links(
    options: Options,
    sources: tuple[Equations, Float[Array, "M N"]],
    target: tuple[Equations, Float[Array, " N"]],
    carried: Bool[Array, "M N N"],
    itself: Bool[Array, " M"],
) -> Links:
    """The equations of each come with their units of s. `itself` marks a source that is equal."""
    (M, _, _, _), scale = target
    is_input = np.arange(len(M)) >= options.layout.states

    def link(source: Equations, unit: Array, carried: Array, itself: Array) -> tuple[Array, ...]:
        undetermined = plan.undetermined(options, source)
        free = jnp.where(undetermined[:, None], source.free, 0)

        def blind(across: Array) -> Array:
            """Whether the target's equations see nothing of what the source leaves free."""
            moved = dot(across, free)
            allowed = hidden_above(options.precision) * abs(moved).max(0)
            return (abs(dot(M, moved)) <= allowed[None]).all()

        across = jnp.where(carried, unit[None] / scale[:, None], 0)
        across = jnp.where(~blind(across) & (undetermined & is_input)[None], 0, across)
        whole = scale[:, None] * dot(dot(M, across), source.readout) / unit[None]
        return (
            jnp.where(itself, identity(M, len(M)), whole),
            itself | (blind(across) & _solvable(options, source)),
            ~itself & is_input & (across == 0).all(1),
        )

    maps, usable, new = jax.vmap(link)(*sources, carried, itself)
    return Links(maps, usable, new, M * (scale[:, None] / scale[None]))


def on_one_turn(
    beliefs: Belief, units: Units, periodic: Bool[Array, " N"], leader: Int[Array, ""]
) -> Belief:
    """With these angles moved by whole turns: the leader's near zero, and the others near that."""
    assert beliefs.guess is not None
    guess = lax.stop_gradient(beliefs.guess)
    apart = guess - wrapped(loops.take(guess, leader))[None]
    turns = jnp.where(periodic[None], -TURN * jnp.rint(apart / TURN), 0)
    moved = units.s * (beliefs.equations.M * (turns / units.s)[:, None]).sum(-1)
    return beliefs._replace(mean=beliefs.mean + moved, guess=guess + turns)


def logarithm(probability: Array) -> Array:
    return jnp.where(probability == 0, NEVER, jnp.log(jnp.where(probability == 0, 1, probability)))


def normalised(logs: Float[Array, "*rows M"]) -> tuple[Float[Array, "*rows M"], Array]:
    """With a sum of 1, and the logarithm of the sum that they had."""
    top = lax.stop_gradient(logs.max(-1, keepdims=True))
    rest = jnp.log(jnp.exp(logs - top).sum(-1, keepdims=True))
    return jnp.maximum(logs - top - rest, NEVER), (top + rest)[..., 0]


def shares(log_weights: Float[Array, "*rows M"]) -> Float[Array, "*rows M"]:
    """The weights, with zero for those that could not show beside the others."""
    least = 2 * np.log(epsilon(log_weights.dtype))
    return jnp.where(log_weights < least, 0, jnp.exp(log_weights))


def weighted(weights: Float[Array, " M"], parts: Float[Array, "M ..."]) -> Float[Array, "M ..."]:
    """A mode that has no weight may hold anything."""
    weights = jnp.expand_dims(weights, range(1, parts.ndim))
    return weights * jnp.where(weights == 0, 0, parts)


def _centred(
    weights: Float[Array, " M"], values: Float[Array, "M size"]
) -> tuple[Float[Array, " size"], Float[Array, "M size"]]:
    """The mean, and each value's distance from it times the root of its weight.

    The sum is about the heaviest value, so that the weights' rounding does not scale a large mean.
    """
    reference = loops.take(values, lax.argmax(weights, 0, np.int32))
    offsets = values - reference[None]
    shift = weighted(weights, offsets).sum(0)
    return reference + shift, weighted(root(weights), offsets - shift[None])


def mixed(
    options: Options,
    beliefs: Belief,
    weights: Float[Array, " M"],
    maps: Float[Array, "M N N"] | None,
) -> tuple[Float[Array, " N"], Float[Array, "N _"]]:
    """m, and a spread of P that is not yet square. Without `maps`, all have the same terms."""
    algebra, means, spreads = algebra_for(options), beliefs.mean, beliefs.spread
    if maps is not None:
        means = (maps * means[:, None]).sum(-1)
        _, spreads = loops.scan(lambda _, own: (None, algebra.mapped(*own)), None, (maps, spreads))
    mean, distances = _centred(weights, means)
    spreads = weighted(weights if options.differentiable else root(weights), spreads)
    return mean, functools.reduce(algebra.plus, spreads, algebra.of_units(distances.T))


def combined(weights: Float[Array, " M"], each: Moments) -> Moments:
    """The mixture that is reported. An entry is undetermined if it is so in a possible mode."""
    possible = weights > epsilon(weights.dtype)
    weights = jnp.where(possible | ~each.undetermined.any(1), weights, 0)
    (value, distances), covariance = _centred(weights, each.value), each.covariance
    if covariance is not None:
        covariance = weighted(weights, covariance).sum(0) + dot(distances.T, distances)
    variances = (weighted(weights, each.variances) + distances**2).sum(0)
    return Moments(value, variances, covariance, (each.undetermined & possible[:, None]).any(0))


def completed(early: Moments, late: Moments, waiting: Bool[Array, " p"]) -> Moments:
    """d[k - 1] as y[k - 1] left it, but for the entries for which some mode needed y[k]."""
    pick = functools.partial(jnp.where, waiting)
    variances, covariance = pick(late.variances, early.variances), None
    if early.covariance is not None and late.covariance is not None:  # with the later correlations
        scale = root(variances) / root(jnp.where(late.variances > 0, late.variances, 1))
        covariance = late.covariance * scale[:, None] * scale[None]
        covariance += jnp.diag(variances - diagonal(covariance))
        covariance = jnp.where(waiting.any(), covariance, early.covariance)
    undetermined = pick(late.undetermined, early.undetermined)
    return Moments(pick(late.value, early.value), variances, covariance, undetermined)
