"""The interacting multiple-model filter. Each mode's step is the linear core's.

With μ the probabilities of the modes and Π the transition matrix, a step is

    c[j] = Σ μ[i] Π[i, j]        the chain's prediction
    mix, with ω[i] = μ[i] Π[i, j] / c[j], and filter y[k] in each mode j
    μ[j] ∝ c[j] Λ[j]             where Λ[j] is the density of that mode's innovations

The mode of step k is the one that has led to x[k], and that gives y[k]. Probabilities are kept as
logarithms. Whatever belongs to a mode is stacked along a first axis.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import checks, loops
from jaxuise.core.algebra import Roots, algebra_for
from jaxuise.core.linalg import dot, identity, root
from jaxuise.core.precision import ROUNDING_ALLOWED
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import beliefs, screening, unwrapping
from jaxuise.engine.beliefs import Belief, Found, Moments
from jaxuise.estimators.sequential import Recursion, Sample
from jaxuise.estimators.stages import screen_of
from jaxuise.model.system import System
from jaxuise.switched import inputs, mixing
from jaxuise.switched.arrangement import Arranged, arranged_for, each_mode, leaves_open
from jaxuise.switched.mixing import NEVER, logarithm, normalised
from jaxuise.switched.modes import at, stacked
from jaxuise.switched.slots import Slots, in_one_shape


class _Fixed(NamedTuple):
    matrices: Matrices  # with spreads for Q and R
    stationary: Float[Array, "M n n"]  # the spread of the priors' states, but for random walks
    log_transition: Float[Array, "M M"]
    between_switches: Float[Array, ""]  # the mean number of steps


class _Carry(NamedTuple):
    beliefs: Belief
    log_probability: Float[Array, " M"]
    units: Units
    motion: tuple[Array, Array, Array]  # the A, B and G that lead to the next step
    noise: Belief  # and its w: only a Belief may carry a spread
    memo: tuple[Arranged, Bool[Array, " l"], Bool[Array, ""]] | None  # its gaps, and if it holds

    def step(self, stacks: Matrices, k: Any) -> Matrices:
        """The matrices that lead to y[k]."""
        (A, B, G), (C, D, H, R) = self.motion, (at(getattr(stacks, M), k) for M in "CDHR")
        return Matrices(A, B, C, D, G, H, self.noise.spread, R)


def _likeliest(log_probability: Float[Array, " M"]) -> Int[Array, ""]:
    return lax.argmax(log_probability, 0, np.int32)


def _stacks(models: Any) -> tuple[Matrices, Matrices]:
    """The matrices of all the modes, and the axis that the modes lie along in each."""
    stacks = Matrices(*map(stacked, zip(*(each.matrices for each in models), strict=True)))
    return stacks, Matrices(*(M.ndim - 3 for M in stacks))


class Bank(Recursion):
    systems: tuple[System, ...]
    transition: Float[Array, "M M"]
    initial: Float[Array, " M"]
    yardstick: Float[Array, "l l"]
    steady: bool = eqx.field(static=True)  # whether A, G, C and H are the same at every step
    anchored: bool = eqx.field(static=True)  # whether the yardstick stays as the noise changes
    faulty: Int[Array, ""] | int = 0  # a status that has been found already

    def prepare(self, options: Options) -> tuple[_Fixed, Int[Array, ""]]:
        models = in_one_shape(self.systems)
        (stacks, axes), P0 = _stacks(models), jnp.stack([each.started(None)[2] for each in models])
        spreads = jax.vmap(functools.partial(beliefs.spreads, options), (axes, 0), (axes, 0, 0))
        stacks, P0, status = spreads(stacks, P0)
        chain = jnp.vstack([self.transition, self.initial]).astype(P0.dtype)
        sound = (chain >= 0).all() & (abs(chain.sum(1) - 1) < 0.01).all()
        found = status.max(), worst((~sound, Status.NOT_FINITE)), jnp.int32(self.faulty)
        leaving = jnp.where(np.eye(len(models)), 0, chain[:-1]).sum(1).mean()
        steps = jnp.where(leaving > 0, 1 / jnp.where(leaving > 0, leaving, 1), 0)
        status = jnp.stack([*found, *(each.status for each in models)]).max()
        return _Fixed(stacks, P0, logarithm(chain[:-1]), steps), status

    def begin(self, options: Options, fixed: _Fixed, start: Any) -> tuple[_Carry, Int[Array, ""]]:
        models = in_one_shape(self.systems)
        (stacks, axes), first = _stacks(models), Matrices(*(at(M, 0) for M in fixed.matrices))
        layouts, x0, P0 = zip(*(each.started(start) for each in models), strict=True)
        blank = Matrices(*(identity(M, *M.shape[1:]) for M in first))
        P0, status = jax.vmap(lambda P0: beliefs.spreads(options, blank, P0)[1:])(jnp.stack(P0))
        each = [
            beliefs.begin(options._replace(layout=own), blank, x0[j], P0[j])
            for j, own in enumerate(layouts)
        ]
        found = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        A, B, G, Q = (jnp.zeros_like(getattr(first, M)) for M in "ABGQ")  # nothing leads to step 0
        carry = _Carry(
            found._replace(guess=found.mean if screen_of(self.systems[0]).angles else None),
            logarithm(self.initial.astype(A.dtype)),
            jax.vmap(natural_units, (axes,))(stacks),
            (A + blank.A[None], B, G),
            _noise(Q),
            None,
        )
        if self.steady:
            observed, restart = jnp.ones(len(blank.C), bool), jnp.zeros(len(models), bool)
            arrange = functools.partial(self._arranged, options, carry.step(fixed.matrices, 0))
            unset = loops.zeros(jax.eval_shape(arrange, carry, observed, restart))
            carry = carry._replace(memo=(unset, observed, jnp.bool_(False)))
        return carry, status.max()

    def step(self, options: Options, fixed: _Fixed, carry: _Carry, sample: Sample) -> Any:
        slots, screen = Slots.of(self.systems), screen_of(self.systems[0])
        steps, first = carry.step(fixed.matrices, sample.k), sample.k == 0
        standing = np.where(np.eye(len(self.systems)), 0, NEVER).astype(steps.A.dtype)
        chain = jnp.where(first, standing, fixed.log_transition)
        log_weights, predicted = normalised(chain.T + carry.log_probability[None])
        arranged, memo = self._recalled(options, steps, carry, log_weights, sample)
        if screen.angles:
            carry = carry._replace(beliefs=self._on_one_turn(steps, carry, first))
        early = _inputs(options, carry)
        pushes = inputs.last_pushes(options, steps, early)

        def advance(
            step: Matrices, own: Arranged, before: Belief, units: Units, *rest: Any
        ) -> tuple[Belief, Found]:
            push = dot(jnp.where(first, 0, sample.previous_u), step.B.T)
            y = sample.y - dot(sample.u, step.D.T)
            if len(self.systems) > 1:
                before = before._replace(equations=own.before.equations)
                given = options, fixed, carry.beliefs, pushes, own, step, before, push, y
                step, before, push = _entered(*given, *rest)
                if screen.angles:
                    before = before._replace(guess=unwrapping.guess(units, before, before.guess))
            step, seen = screening.before_update(options, screen, step, own.made, before, push, y)
            after, found = beliefs.updated(options, step, own.made, before, push, seen.y)
            return screening.after_update(units, step, before, push, seen, after), found

        rest = log_weights, fixed.stationary, slots.walks, slots.dropped
        after, found = each_mode(advance, steps, arranged, carry.beliefs, carry.units, *rest)
        scores = predicted + jnp.maximum(found.log_likelihood, NEVER)  # a square may overflow
        handicaps = jnp.zeros_like(scores) if arranged.handicap is None else arranged.handicap
        handicaps -= handicaps.mean()
        log_probability, log_likelihood = normalised(scores + handicaps)
        if not self.anchored:  # see fairness.py
            log_likelihood -= (jnp.exp(log_probability) * handicaps).sum()

        innovation = loops.take(found.innovation, _likeliest(log_probability))
        status = _with_rounding(options, found.status.max(), steps.R, sample.y)
        result = Found(None, None, innovation, log_likelihood, status)
        if options.filters:
            weights, early = mixing.shares(log_probability), slots.as_inputs(early)
            x = mixing.combined(weights, found.x)
            d = mixing.combined(mixing.shares(carry.log_probability), early)
            if leaves_open(options, steps):
                late = mixing.combined(weights, slots.as_inputs(found.d))
                d = mixing.completed(d, late, early.undetermined.any(0))
            x = x._replace(value=screening.wrapped(screen, x.value))
            result = result._replace(x=x, d=d, mode_probability=jnp.exp(log_probability))
        A, B, G, Q = (at(getattr(fixed.matrices, M), sample.k) for M in "ABGQ")
        return _Carry(after, log_probability, carry.units, (A, B, G), _noise(Q), memo), result

    def latest(self, options: Options, fixed: _Fixed, carry: _Carry) -> Moments:
        each = Slots.of(self.systems).as_inputs(_inputs(options, carry))
        return mixing.combined(mixing.shares(carry.log_probability), each)

    def _recalled(
        self, options: Options, steps: Matrices, carry: _Carry, log_weights: Array, sample: Sample
    ) -> tuple[Arranged, Any]:
        """The last step's arrangement if nothing has changed, or else a new one; and the memo."""
        observed = ~jnp.isnan(sample.y)
        restart = mixing.restarting(options, carry.beliefs.equations, jnp.exp(log_weights))
        arrange = functools.partial(self._arranged, options, steps, carry, observed, restart)
        if carry.memo is None:
            return arrange(), None
        kept, gaps, holds = carry.memo
        holds &= (gaps == observed).all() & ~restart.any()
        found = loops.cond(holds, lambda: kept, arrange)
        holds = found.made.plan.stationary.all() & ~restart.any() & (sample.k > 1)
        return found, (found, observed, holds)

    def _arranged(
        self, options: Options, steps: Matrices, carry: _Carry, observed: Array, restart: Array
    ) -> Arranged:
        slots = Slots.of(self.systems)
        alike = (slots.carried == np.eye(slots.carried.shape[-1])).all()
        plain = len(self.systems) == 1 or (alike and not leaves_open(options, steps))
        steps = steps._replace(B=steps.A[..., :0], D=None, Q=None, R=None)
        before = Belief(None, None, carry.beliefs.equations, carry.beliefs.complete)  # pyright: ignore
        given = steps, carry.units, before, restart, None if plain else slots
        return arranged_for(options, observed, self.yardstick.astype(steps.A.dtype), *given)

    def _on_one_turn(self, steps: Matrices, carry: _Carry, first: Array) -> Belief:
        _, angles, turning = screen_of(self.systems[0])
        periodic = jax.vmap(lambda step: unwrapping.periodic(step, angles, turning))(steps).all(0)
        periodic = jnp.pad(periodic & ~first, (0, steps.sizes[1]))
        leader = _likeliest(carry.log_probability)
        return mixing.on_one_turn(carry.beliefs, carry.units, periodic, leader)


def _noise(spread: Array) -> Belief:
    return Belief(None, spread, None, None)  # pyright: ignore[reportArgumentType]


def _with_rounding(options: Options, status: Array, R: Array, y: Array) -> Int[Array, ""]:
    """`IMPRECISE` if all else is sound, but float32 cannot hold a reading beside its noise."""
    if y.dtype != np.float32 or options.differentiable:
        return status
    coarse = checks.rounding(abs(y), jnp.diag(Roots.variances(R).min(0))) > ROUNDING_ALLOWED
    return jnp.where(coarse.any() & (status == 0), np.int32(Status.IMPRECISE), status)


def _inputs(options: Options, carry: _Carry) -> Moments:
    """Each mode's entries after x, from the outputs so far."""
    own = functools.partial(beliefs.marginal, options, entries=options.layout.inputs)
    return jax.vmap(own)(carry.units, carry.beliefs)


def _entered(
    options: Options,
    fixed: _Fixed,
    sources: Belief,
    pushes: tuple[Array, Array],
    own: Arranged,
    step: Matrices,
    before: Belief,
    push: Array,
    y: Array,
    log_weights: Float[Array, " M"],
    stationary: Float[Array, "n n"],
    walks: Bool[Array, " n"],
    dropped: Any,
) -> tuple[Matrices, Belief, Array]:
    """One mode's step, start and known push, mixed over the modes that came before."""
    algebra, links, (states, unknown, _, _) = algebra_for(options), own.links, step.sizes
    if links is not None:
        log_weights = normalised(jnp.where(links.usable, log_weights, 4 * NEVER))[0]
    weights = mixing.shares(log_weights)
    mean, spread = mixing.mixed(options, sources, weights, links and links.maps)
    if links is not None and own.onset is not None and options.layout.inputs:
        new = (weights[:, None] * links.new).sum(0)
        last, noise = inputs.lingering(options, pushes, dropped, weights, states)
        push, noise = push + last, algebra.plus(step.Q, noise)
        if states > options.layout.states:
            walked = own.onset.jump + algebra.variances(step.Q) * fixed.between_switches
            spreads = stationary, jnp.where(walks, walked, 0)
            early, late = inputs.of_priors(options, step, own.onset, new[:states], *spreads)
            spread = algebra.plus(spread, algebra.mapped(links.M[:, :states], early))
            noise = algebra.plus(noise, late)
        if unknown:
            sizes = root(new[states:]) * inputs.reading(step, own.made.plan, mean, push, y)
            spread = algebra.plus(spread, algebra.of_units(links.M[:, states:] * sizes[None]))
        step = step._replace(Q=algebra.square(noise))
    return step, before._replace(mean=mean, spread=algebra.square(spread)), push
