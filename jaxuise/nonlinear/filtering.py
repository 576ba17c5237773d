"""The extended filter as a recursion. If every input has a prior, it is Kalman's."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxuise.core.linalg import pick
from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Layout, Method, Options
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units
from jaxuise.engine import beliefs
from jaxuise.engine.beliefs import Found, Moments
from jaxuise.estimators.sequential import Recursion, Sample
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.system import System
from jaxuise.nonlinear import repeats
from jaxuise.nonlinear.model import Model, row
from jaxuise.nonlinear.step import Carry, Fixed, Step, entries


class Extended(Recursion):
    model: Model

    def prepare(self, options: Options) -> tuple[Fixed, Int[Array, ""]]:
        priors = augment(jax.tree.map(jnp.asarray, self.model.outline))
        nothing = jnp.zeros_like(row(priors.matrices.Q, jnp.int32(0), 2))
        spreads, _, status = beliefs.spreads(options, priors.matrices, nothing)
        return Fixed(priors, spreads), status

    def begin(self, options: Options, fixed: Fixed, start: Any) -> tuple[Carry, Int[Array, ""]]:
        (_, x0, P0), like = fixed.priors.started(start), fixed.priors.matrices.at(jnp.int32(0))
        _, spread, status = beliefs.spreads(options, like, P0)
        belief = beliefs.begin(options, like, x0, spread)
        units = Units(jnp.ones_like(belief.mean), jnp.ones(like.sizes[2], x0.dtype))
        status = jnp.maximum(status, worst((~jnp.isfinite(x0).all(), Status.BAD_DATA)))
        sighted = jnp.tile(pick(belief.mean, entries(options), -1), (like.sizes[2], 1))
        return Carry(belief, belief.mean, units, sighted), status

    def step(
        self, options: Options, fixed: Fixed, carry: Carry, sample: Sample
    ) -> tuple[Carry, Found]:
        sample = sample._replace(previous_u=jnp.where(sample.k == 0, sample.u, sample.previous_u))
        step = Step(self.model, options, fixed, sample, carry.sighted)
        carry, found = repeats.settled(step, step.with_guesses(carry))
        if not options.filters:  # a likelihood needs no rank condition
            status = jnp.where(found.status == Status.RANK_CONDITION.value, 0, found.status)
            return carry, found._replace(x=None, d=None, status=status)
        assert found.x is not None
        x = found.x._replace(value=self.model.wrapped(found.x.value, "states"))
        beyond = (steps := self.model.outline.steps) is not None and sample.k >= steps
        status = jnp.where(beyond, np.int32(Status.BAD_DATA), found.status)
        return carry, found._replace(x=x, status=status)

    def latest(self, options: Options, fixed: Fixed, carry: Carry) -> Moments:
        return beliefs.marginal(options, carry.units, carry.belief, options.layout.inputs)


def options_for(outline: System, method: Method, full_cov: bool = False) -> Options:
    layout = _layout(outline.n, jax.tree.structure(outline.priors))
    return Options(layout, method, working_dtype(), full_cov=full_cov)


@functools.cache
def _layout(n: int, priors: Any) -> Layout:
    """It follows from the kinds of the priors, whose numbers may be traced."""
    ones = priors.unflatten([np.ones(())] * priors.num_leaves)
    blank = System(A=np.zeros((n, n)), G=np.zeros((n, len(ones))), C=np.zeros((1, n)), Q=0, R=1)
    return augment(in_numpy(blank._with(priors=ones))).layout
