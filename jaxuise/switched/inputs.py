"""What a switch does to an input that only one of the two modes has.

An input that H shows starts and stops with its mode: d[k] moves y[k], and then x[k + 1] whatever
mode has taken over. Any other has to act before it can show, so for it the mode of step k decides
whether d[k - 1] has moved x[k].

A new input has zero mean. Its spread is that of its prior. Two kinds have none, so they get one:

- A random walk has the variance of one that has run for the mean time between switches. If H shows
  it, it may also start with a jump of ten times the noise.
- A wholly unknown d1[k - 1] is taken to be about as large as y[k] shows d1[k] to be.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core.algebra import algebra_for
from jaxuise.core.factors import solve_lower
from jaxuise.core.linalg import dot, padded, root
from jaxuise.core.plan import Plan
from jaxuise.core.problem import Matrices, Options
from jaxuise.engine.beliefs import Moments
from jaxuise.switched.mixing import weighted

_JUMP = 10.0


class Onset(NamedTuple):
    """Of each state of one mode, for when it is new."""

    shown: Bool[Array, " n"]  # whether H shows the input that it belongs to
    jump: Float[Array, " n"]  # a variance

    @staticmethod
    def of(C: Float[Array, "l n"], yardstick: Float[Array, "l l"], kin: Array) -> "Onset":
        seen = (solve_lower(yardstick, C) ** 2).sum(0)
        jump = jnp.where(seen > 0, _JUMP**2 / jnp.where(seen > 0, seen, 1), 0)
        return Onset((kin & (seen > 0)[None]).any(1), jump)


def of_priors(
    options: Options,
    step: Matrices,
    onset: Onset,
    share: Float[Array, " n"],
    stationary: Float[Array, "n n"],
    walked: Float[Array, " n"],
) -> tuple[Float[Array, "n _"], Float[Array, "n _"]]:
    """The spreads that new inputs add to the states before the step, and to its noise.

    Args:
        share: The probability that each state is new.
        stationary, walked: The spread of the stationary priors, and the variances of the walks.
    """
    algebra, own = algebra_for(options), options.layout.states
    whole = algebra.plus(stationary, algebra.of_units(jnp.diag(root(walked))[:, own:]))
    early, late = (jnp.where(when, root(share), 0) for when in (~onset.shown, onset.shown))
    onward = padded(step.A[own:], rows=(own, 0)) * late[None]
    return algebra.mapped(jnp.diag(early), whole), algebra.mapped(onward, whole)


def reading(
    step: Matrices, plan: Plan, mean: Float[Array, " N"], push: Array, y: Float[Array, " l"]
) -> Float[Array, " p"]:
    """d1[k] as y[k] shows it. No innovation uses that part of y[k], so none is counted twice."""
    n, p, l, _ = step.sizes
    known = jnp.concatenate([mean, dot(mean, step.motion.T) + push, jnp.where(jnp.isnan(y), 0, y)])
    return jnp.where(plan.equations.explicit, dot(known, plan.rows[l + n : l + n + p].T), 0)


def last_pushes(
    options: Options, steps: Matrices, inputs: Moments
) -> tuple[Float[Array, "M n q"], Float[Array, "M n q"]]:
    """G d[k - 1] and its deviation, for each mode and each of its inputs that H has shown."""
    n = options.layout.states
    shown = (steps.sensors[..., n:] != 0).any(1) & ~inputs.undetermined
    G = steps.motion[:, :n, n:]
    value, std = (jnp.where(shown, part, 0) for part in (inputs.value, root(inputs.variances)))
    return G * value[:, None], G * std[:, None]


def lingering(
    options: Options,
    pushes: tuple[Float[Array, "M n q"], Float[Array, "M n q"]],
    dropped: Bool[np.ndarray, "M q"],
    weights: Float[Array, " M"],
    states: int,
) -> tuple[Float[Array, " states"], Float[Array, "states _"]]:
    """The mean and the spread of the last pushes of the inputs that a mode has `dropped`.

    They are taken as independent of the error in x.
    """
    values, errors = (jnp.where(dropped[:, None], part, 0) for part in pushes)
    mean = weighted(weights, values.sum(-1)).sum(0)
    columns = jnp.concatenate([(values.sum(-1) - mean[None])[..., None], errors], axis=-1)
    columns = jnp.moveaxis(weighted(root(weights), columns), 0, 1).reshape(len(mean), -1)
    others = (0, states - len(mean))
    return jnp.pad(mean, others), algebra_for(options).of_units(padded(columns, rows=others))
