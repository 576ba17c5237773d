"""The interacting multiple-model filter. Each mode's step is the linear core's.

With μ the probabilities of the modes and Π the transition matrix, a step is

    c[j] = Σ μ[i] Π[i, j]        the chain's prediction
    mix, with ω[i] = μ[i] Π[i, j] / c[j], and filter y[k] in each mode j
    μ[j] ∝ c[j] Λ[j]             where Λ[j] is the density of that mode's innovations

The mode of step k is the one that has led to x[k], and that gives y[k]. Probabilities are kept as
logarithms.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import broadcasting
from jaxuise.core.factors import solve_lower
from jaxuise.core.linalg import dot, identity, padded, root
from jaxuise.core.problem import Layout, Matrices, Options
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import beliefs
from jaxuise.engine.beliefs import Belief, Found, Moments, Planned
from jaxuise.estimators.sequential import Recursion, Sample
from jaxuise.model.system import System
from jaxuise.switched import fairness, mixing
from jaxuise.switched.mixing import Links
from jaxuise.switched.modes import stacked
from jaxuise.switched.slots import Slots, at, in_one_shape

_NEVER = -1e30  # in place of log 0, which has no derivative
_ONSET = 10.0  # the size of a sensor's new bias, in units of its noise


class _Fixed(NamedTuple):
    matrices: Matrices  # stacks, with spreads for Q and R
    stationary: Float[Array, "M n n"]  # the spread of the priors' states, but for random walks
    log_transition: Float[Array, "M M"]
    between_switches: Float[Array, ""]  # the mean number of steps


class _Arranged(NamedTuple):
    """What a mode's step needs that depends on the gaps, but not on the readings or the noise."""

    made: Planned
    links: Links | None
    handicap: Float[Array, ""]
    onset: Float[Array, " n"]  # the variance of a new bias on the sensors


class _Carry(NamedTuple):
    beliefs: Belief  # stacked, like all the rest
    log_probability: Float[Array, " M"]
    units: Units
    motion: tuple[Array, Array, Array]  # the A, B and G that lead to the next step
    disturbance: Belief  # and its w, with a spread of Q
    memo: tuple[_Arranged, Bool[Array, " l"], Bool[Array, ""]] | None  # for these gaps, if it holds


def _each(function: Callable[..., Any], *stacks: Any) -> Any:
    """Over the modes. On a CPU `vmap` is slower, as each mode would take every mode's branches."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*stacks)
    return loops.scan(lambda _, own: (None, function(*own)), None, stacks)[1]


def _log(probability: Array) -> Array:
    return jnp.where(probability == 0, _NEVER, jnp.log(jnp.where(probability == 0, 1, probability)))


def _normalised(logs: Float[Array, "*rows M"]) -> tuple[Float[Array, "*rows M"], Array]:
    """With a sum of 1, and the logarithm of the sum that they had."""
    top = jax.lax.stop_gradient(logs.max(-1, keepdims=True))
    rest = jnp.log(jnp.exp(logs - top).sum(-1, keepdims=True))
    return jnp.maximum(logs - top - rest, _NEVER), (top + rest)[..., 0]


def layout(systems: tuple[System, ...], *, started: bool) -> Layout:
    """For the core, every entry of s that is no state of the user's is an input."""
    slots, n = Slots.of(systems), systems[0].n
    unknown = range(0 if started else n), np.flatnonzero(slots.walks.any(0)).tolist()
    return Layout(n, tuple(range(n, slots.walks.shape[1])), (*unknown[0], *unknown[1]))


class Bank(Recursion):
    systems: tuple[System, ...]
    transition: Float[Array, "M M"]
    initial: Float[Array, " M"]
    yardstick: Float[Array, "l l"]
    steady: bool = eqx.field(static=True)  # whether A, G, C and H are the same at every step

    def prepare(self, options: Options) -> tuple[_Fixed, Int[Array, ""]]:
        models = in_one_shape(self.systems, Slots.of(self.systems).states)
        stacks = Matrices(*map(stacked, zip(*(each.matrices for each in models), strict=True)))
        axes = Matrices(*(M.ndim - 3 for M in stacks))
        P0 = jnp.stack([each.started(None)[2] for each in models])
        spreads = functools.partial(beliefs.spreads, options)
        stacks, P0, status = jax.vmap(spreads, (axes, 0), (axes, 0, 0))(stacks, P0)
        chain = jnp.vstack([self.transition, self.initial]).astype(P0.dtype)
        sound = (chain >= 0).all() & (abs(chain.sum(1) - 1) < 0.01).all()
        statuses = status.max(), worst((~sound, Status.NOT_FINITE)), *(m.status for m in models)
        leaving = jnp.where(np.eye(len(models)), 0, chain[:-1]).sum(1).mean()
        steps = jnp.where(leaving > 0, 1 / jnp.where(leaving > 0, leaving, 1), 0)
        return _Fixed(stacks, P0, _log(chain[:-1]), steps), jnp.stack(statuses).max()

    def begin(self, options: Options, fixed: _Fixed, start: Any) -> tuple[_Carry, Int[Array, ""]]:
        models, stacks = in_one_shape(self.systems, Slots.of(self.systems).states), fixed.matrices
        layouts, x0, P0 = zip(*(each.started(start) for each in models), strict=True)
        like = loops.take(Matrices(*(at(M, 0) for M in stacks)), 0)
        plain = jax.tree.map(lambda M: identity(M, *M.shape), like)
        spread = jax.vmap(lambda P0: beliefs.spreads(options, plain, P0)[1:])
        P0, status = spread(jnp.stack(P0))
        each = [
            beliefs.begin(options._replace(layout=own), like, x0[j], P0[j])
            for j, own in enumerate(layouts)
        ]
        plain = Matrices(*map(stacked, zip(*(each.matrices for each in models), strict=True)))
        units = jax.vmap(natural_units, (Matrices(*(M.ndim - 3 for M in plain)),))(plain)
        A, B, G, Q = (jnp.zeros_like(at(getattr(stacks, name), 0)) for name in "ABGQ")
        carry = _Carry(
            jax.tree.map(lambda *leaves: jnp.stack(leaves), *each),
            _log(self.initial.astype(A.dtype)),
            units,
            (A + identity(A, A.shape[-1])[None], B, G),  # nothing leads to the first step
            _noise(Q),
            None,
        )
        if self.steady:
            observed = jnp.ones(like.sizes[2], bool)
            shapes = jax.eval_shape(
                lambda: self._arranged(options, _into(carry, stacks, 0), carry, observed)
            )
            carry = carry._replace(memo=(loops.zeros(shapes), observed, jnp.bool_(False)))
        return carry, status.max()

    def _arranged(self, options: Options, step: Matrices, carry: _Carry, observed: Array) -> Any:
        slots = Slots.of(self.systems)
        # With nothing undetermined and the same inputs in each mode, all are in the same terms.
        alike = step.G.shape[-1] == 0 and not options.layout.unknown_start
        alike &= bool((slots.carried == np.eye(slots.walks.shape[1])).all())
        carried = None if alike or len(self.systems) == 1 else slots.carried
        step = step._replace(B=None, D=None, Q=None, R=None)
        before = carry.beliefs._replace(mean=None, spread=None)
        yardstick = self.yardstick.astype(step.A.dtype)
        return _arrange(options, step, carry.units, before, observed, yardstick, carried)

    def step(self, options: Options, fixed: _Fixed, carry: _Carry, sample: Sample) -> Any:
        slots, count, algebra = Slots.of(self.systems), len(self.systems), algebra_for(options)
        step, observed = _into(carry, fixed.matrices, sample.k), ~jnp.isnan(sample.y)
        arrange = functools.partial(self._arranged, options, step, carry, observed)
        if carry.memo is None:
            arranged, memo = arrange(), None
        else:
            kept, gaps, holds = carry.memo
            arranged = loops.cond(holds & (gaps == observed).all(), lambda: kept, arrange)
            memo = arranged, observed, arranged.made.plan.stationary.all() & (sample.k > 1)

        same = np.eye(count, dtype=bool)
        chain = jnp.where(sample.k == 0, np.where(same, 0, _NEVER), fixed.log_transition)
        log_weights, predicted = _normalised(
            chain.astype(step.A.dtype).T + carry.log_probability[None]
        )
        states, size = slots.states, slots.walks.shape[1]
        angles = self._angles(size)

        def advance(
            step: Matrices,
            own: _Arranged,
            before: Belief,
            weights: Array,
            stationary: Array,
            walks: Array,
            itself: Array,
        ) -> tuple[Belief, Found]:
            push = dot(jnp.where(sample.k == 0, 0, sample.previous_u), step.B.T)
            y, links = sample.y - dot(sample.u, step.D.T), own.links
            if links is not None:
                lent = jnp.where(links.usable, 0, weights)
                weights = weights - lent + jnp.where(itself, lent.sum(), 0)
            if count > 1:
                turning = None if angles is None else angles & before.equations.explicit
                mean, spread = mixing.mixed(
                    options, carry.beliefs, weights, links and links.maps, turning
                )
                if links is not None and size > options.layout.states:
                    entering = links.M * root((weights[:, None] * links.new).sum(0))[None]
                    walked = own.onset + algebra.variances(step.Q) * fixed.between_switches
                    sizes = jnp.concatenate(
                        [root(jnp.where(walks, walked, 0)), _reading(step, own.made, mean, push, y)]
                    )
                    n = options.layout.states
                    spread = algebra.plus(spread, algebra.of_units((entering * sizes[None])[:, n:]))
                    if states > n:
                        spread = algebra.plus(
                            spread, algebra.mapped(entering[:, :states], stationary)
                        )
                before = before._replace(mean=mean, spread=algebra.square(spread))
            return beliefs.updated(options, step, own.made, before, push, y)

        after, found = _each(
            advance,
            step,
            arranged,
            carry.beliefs,
            mixing.shares(log_weights),
            fixed.stationary,
            slots.walks[:, :states],
            same,
        )
        handicaps = arranged.handicap - arranged.handicap.mean()
        log_probability, log_likelihood = _normalised(predicted + found.log_likelihood + handicaps)

        x = d = None
        if options.filters:
            weights = mixing.shares(log_probability)
            x = mixing.combined(weights, found.x, self._angles(options.layout.states))
            early = self._inputs(options, carry)
            d = mixing.combined(mixing.shares(carry.log_probability), early)
            if size > states or options.layout.unknown_start:
                late = mixing.combined(weights, _as_inputs(slots, found.d))
                d = mixing.completed(d, late, early.undetermined.any(0))
        likeliest = jax.lax.argmax(log_probability, 0, np.int32)
        innovation = loops.take(found.innovation, likeliest)
        A, B, G, Q = (at(getattr(fixed.matrices, name), sample.k) for name in "ABGQ")
        return _Carry(after, log_probability, carry.units, (A, B, G), _noise(Q), memo), Found(
            x,
            d,
            innovation,
            log_likelihood,
            found.status.max(),
            mode_probability=jnp.exp(log_probability) if options.filters else None,
        )

    def latest(self, options: Options, fixed: _Fixed, carry: _Carry) -> Moments:
        return mixing.combined(mixing.shares(carry.log_probability), self._inputs(options, carry))

    def _inputs(self, options: Options, carry: _Carry) -> Moments:
        """Each mode's d[k], from y[0..k]."""
        own = functools.partial(beliefs.marginal, options, entries=options.layout.inputs)
        return _as_inputs(Slots.of(self.systems), jax.vmap(own)(carry.units, carry.beliefs))

    def _angles(self, size: int) -> np.ndarray | None:
        system = self.systems[0]
        where = np.isin(system.states, system.angles)
        return np.pad(where, (0, size - system.n)) if where.any() else None


def _noise(spread: Array) -> Belief:
    return Belief(None, spread, None, None)  # pyright: ignore[reportArgumentType]


def _into(carry: _Carry, stacks: Matrices, k: Any) -> Matrices:
    """The matrices of the step that leads to y[k]."""
    (A, B, G), (C, D, H, R) = carry.motion, (at(getattr(stacks, name), k) for name in "CDHR")
    return Matrices(A, B, C, D, G, H, carry.disturbance.spread, R)


@functools.partial(jax.jit, static_argnums=0)  # traced once, for its shapes and for the loop
@broadcasting
def _arrange(
    options: Options,
    steps: Matrices,
    units: Units,
    before: Belief,
    observed: Bool[Array, " l"],
    yardstick: Float[Array, "l l"],
    carried: Bool[Array, "M M N N"] | None,
) -> _Arranged:
    def one(step: Matrices, unit: Units, own: Belief, carried: Any, itself: Array) -> _Arranged:
        step = step._replace(B=step.A[:, :0])
        made, zero = beliefs.planned(options, unit, step, own, observed), jnp.zeros_like(step.A[0])
        if carried is None:
            return _Arranged(made, None, zero[0], zero)
        links = mixing.links(
            options, before.equations, units.s, carried, itself, (own.equations, unit.s)
        )
        shown = (solve_lower(yardstick, step.C) ** 2).sum(0)
        onset = jnp.where(shown > 0, _ONSET**2 / jnp.where(shown > 0, shown, 1), 0)
        return _Arranged(made, links, fairness.handicap(made.plan, yardstick), onset)

    return _each(one, steps, units, before, carried, np.eye(len(steps.A), dtype=bool))


def _reading(step: Matrices, made: Planned, mean: Array, push: Array, y: Array) -> Array:
    """d1[k] as y[k] shows it. Its size stands in for that of a d1[k - 1] that nobody saw."""
    n, p, l, _ = step.sizes
    known = jnp.concatenate([mean, dot(mean, step.motion.T) + push, jnp.where(jnp.isnan(y), 0, y)])
    found = dot(known, made.plan.rows[l + n : l + n + p].T)
    return jnp.where(made.plan.equations.explicit, found, 0)


def _as_inputs(slots: Slots, each: Moments) -> Moments:
    """From each mode's own entries of s to the bank's inputs, with zero for those that it lacks."""
    chosen = slots.inputs[..., slots.inputs.shape[-1] - each.value.shape[-1] :]

    def picked(entries: Array) -> Array:
        """Along the last axis."""
        mask = np.expand_dims(chosen, tuple(range(1, entries.ndim - 1)))
        return jnp.where(mask, entries[..., None, :], 0).sum(-1)

    covariance = None if each.covariance is None else picked(picked(each.covariance).mT)
    undetermined = (chosen & each.undetermined[:, None]).any(-1)
    return Moments(picked(each.value), picked(each.variances), covariance, undetermined)
