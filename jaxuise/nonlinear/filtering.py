"""The extended filter: the linear core's step, on the tangents at the latest estimate.

    x[k] ≈ f(z) + [A G] ((x[k - 1], d[k - 1]) - z) + w        z: the estimate after y[k - 1]
    y[k] ≈ h(z̄) + [C H] ((x[k], d[k]) - z̄) + v               z̄: the prediction from z

If every input has a prior, that is the extended Kalman filter. An input without one cannot be
predicted, so z and z̄ hold its last estimate, which may be far off. The step is then repeated, with
z holding the d[k - 1] that it found and z̄ its (x[k], d[k]), until the tangents hold there.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import constant
from jaxuise.core.decomposition import Equations
from jaxuise.core.factors import factorise
from jaxuise.core.linalg import diagonal, dot, padded, pick, root
from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.core.problem import Layout, Matrices, Method, Options
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import beliefs, outliers
from jaxuise.engine.beliefs import Belief, Found, Moments
from jaxuise.estimators.sequential import Recursion, Sample
from jaxuise.model.augment import Augmented, augment, in_numpy
from jaxuise.model.system import System
from jaxuise.nonlinear import damping
from jaxuise.nonlinear.model import Model, Point, Tangent, row

_PASSES = 16  # of one step, at most
_SETTLED, _TOLERATED = 1e-5, 0.1  # the error of a tangent, in standard deviations
_CONTRADICTS = 5.0  # standard deviations of a reading
_UNITS_LAST = 64  # steps, for which natural units are kept


class Fixed(NamedTuple):
    priors: Augmented  # the outline's: all but the tangents of f and h
    spreads: Matrices


class Carry(NamedTuple):
    belief: Belief
    point: Float[Array, " N"]  # the estimate of s, with a guess for what is undetermined
    units: Units
    sighted: Float[Array, "l n+p"]  # for each sensor, the last point at which it had a slope


class _Pass(NamedTuple):
    """One step, linearised at `before` and `now`."""

    carry: Carry
    found: Found
    before: Point
    now: Point
    motion: Tangent
    sensors: Tangent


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
        sighted = jnp.tile(pick(belief.mean, _entries(options), -1), (like.sizes[2], 1))
        return Carry(belief, belief.mean, units, sighted), status

    def step(
        self, options: Options, fixed: Fixed, carry: Carry, sample: Sample
    ) -> tuple[Carry, Found]:
        sample = sample._replace(previous_u=jnp.where(sample.k == 0, sample.u, sample.previous_u))
        step = _Step(self.model, options, fixed, sample, carry.sighted)
        carry, found = step.taken(step.with_guesses(carry))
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


def _entries(options: Options) -> tuple[int, ...]:
    """Where z is in s."""
    return (*range(options.layout.states), *options.layout.inputs)


class _Step:
    """From the belief after y[k - 1] to that after y[k]."""

    def __init__(
        self, model: Model, options: Options, fixed: Fixed, sample: Sample, sighted: Array
    ) -> None:
        self.model, self.fixed, self.sample, self.sighted = model, fixed, sample, sighted
        self.y_std = root(diagonal(row(model.outline.R, sample.k, 2)))
        self.options = options if options.filters else options._replace(method="ulise")
        self.first, self.earlier = sample.k == 0, jnp.maximum(sample.k - 1, 0)
        (self.states, self.free, _, _), layout = fixed.spreads.sizes, options.layout
        self.n, self.size = layout.states, self.states + self.free
        self.entries = _entries(options)
        self.unknown = np.array([i >= self.states for i in self.entries])
        self.to_z = np.eye(self.size, dtype=sample.y.dtype)[list(self.entries)]

    def motion(self, z: Point) -> Tangent:
        """Nothing leads to the first step, so there the state stands still."""
        f = functools.partial(self.model.motion, self.earlier, u=self.sample.previous_u)
        still = Tangent(z[: self.n], jnp.eye(self.n, len(z), dtype=z.dtype))
        return loops.choose(self.first, still, Tangent.of(f, z))

    def sensors(self, z: Point) -> Tangent:
        h, y = functools.partial(self.model.sensors, u=self.sample.u), self.sample.y
        value, slope = tangent = Tangent.of(h, z)
        if not self.model.h.program.affine:
            # A sensor that is thought saturated has no slope, and could never correct that thought.
            # If its reading says otherwise, it gets the tangent of where it last had one.
            wrong = abs(self.model.wrapped(y - value, "outputs")) > _CONTRADICTS * self.y_std
            blind = (slope == 0).all(1) & wrong
            value, slope = loops.cond(
                blind.any(), self.recalled, lambda *_: tangent, z, blind, tangent
            )
        absent = jnp.isnan(y)
        slope = jnp.where(absent[:, None] & ~jnp.isfinite(slope), 0, slope)
        return Tangent(jnp.where(absent, 0, value), slope)

    def recalled(self, z: Point, blind: Bool[Array, " l"], tangent: Tangent) -> Tangent:
        h, own = (
            functools.partial(self.model.sensors, u=self.sample.u),
            np.eye(len(blind), dtype=bool),
        )
        values, slopes = jax.vmap(functools.partial(Tangent.of, h))(self.sighted)
        slope = jnp.where(own[..., None], slopes, 0).sum(0)
        value = diagonal(values) + (slope * self.apart(z[None], self.sighted)).sum(1)
        return Tangent(
            jnp.where(blind, value, tangent.value), jnp.where(blind[:, None], slope, tangent.slope)
        )

    def with_guesses(self, carry: Carry) -> Carry:
        """With a first point for the inputs of which nothing is known at the start."""
        start = self.options.layout.unknown_start
        vague = np.array([i >= self.states or i in start for i in self.options.layout.inputs])
        if not vague.any():
            return carry

        def guessed(s: Array) -> Array:
            guess = self.model.first_input(s[: self.n], self.sample.u)
            return s + dot(jnp.where(vague, guess, 0)[None], self.to_z[self.n :])[0]

        return carry._replace(point=loops.cond(self.first, guessed, lambda s: s, carry.point))

    def taken(self, carry: Carry) -> tuple[Carry, Found]:
        z = pick(carry.point, self.entries, -1)
        if not self.free or self.model.affine:
            return self.once(carry, z, None)[:2]

        @jax.jit  # traced once, for its shapes and for the loop
        def again(count: Array, before: Point, now: Point) -> tuple[Any, ...]:
            made = self.once(carry, before, (count > 0, now))
            return count + 1, *self.reviewed(made), made.carry, made.found

        def going(state: tuple[Any, ...]) -> Bool[Array, ""]:
            return (state[0] < _PASSES) & (state[3] > _SETTLED)

        start = jnp.int32(0), z, z, jnp.array(np.inf, z.dtype)
        start += loops.zeros(jax.eval_shape(again, *start[:3])[4:])
        *_, error, after, found = _while(
            self.options, going, lambda state: again(*state[:3]), start
        )
        unsettled = (error > _TOLERATED) & (found.status == 0)
        status = jnp.where(unsettled, np.int32(Status.NOT_CONVERGED), found.status)
        return after, found._replace(status=status)

    def once(self, carry: Carry, before: Point, now: tuple[Array, Point] | None) -> _Pass:
        """`now` is whether there is a better point for h than the prediction, and that point."""
        model, options, n, states = self.model, self.options, self.n, self.states
        motion, step = self.motion(before), self.fixed.spreads.at(self.earlier)
        step = step._replace(R=row(self.fixed.spreads.R, self.sample.k, 2))
        x = model.wrapped(motion.value, "states")
        shaped = dot(carry.point[None, :states], step.A.T)[0, n:]
        shaped = jnp.where(self.first, carry.point[n:states], shaped)
        guess = jnp.concatenate([x, shaped, carry.point[states:]])
        z = pick(guess, self.entries, -1)
        z = z if now is None else jnp.where(now[0], z + self.apart(now[1], z), z)
        sensors = self.sensors(z)

        AG, CH = dot(motion.slope, self.to_z), dot(sensors.slope, self.to_z)
        AG, push = padded(AG, rows=(0, states - n)), x - motion.change(before)
        step = step._replace(
            A=step.A + AG[:, :states], G=AG[:, states:], C=CH[:, :states], H=CH[:, states:]
        )
        if model.substeps is not None:
            step = step._replace(Q=self.spread_of_noise(before))
        carry = self.rescaled(carry, step, before)
        step, _ = beliefs.standing(self.first, step, push)
        y = model.wrapped(self.sample.y - sensors.value, "outputs")
        y += sensors.change(z)
        push = jnp.pad(push, (0, states - n))
        made = beliefs.planned(options, carry.units, step, carry.belief, ~jnp.isnan(y))
        suspect = np.isin(model.outline.outputs, model.outline.outliers)
        belief, found = outliers.updated(options, step, made, carry.belief, push, y, suspect)

        assert found.d is not None
        s = beliefs.marginal(options, carry.units, belief, tuple(range(self.size)))
        if self.free:  # an input that has not shown yet is guessed to be as it was
            inputs = jnp.where(found.d.undetermined | self.first, before[n:], found.d.value)
            guess = guess.at[states:].set(pick(inputs, tuple(np.flatnonzero(self.unknown[n:])), -1))
        status = jnp.where(
            motion.finite & sensors.finite, found.status, np.int32(Status.BAD_FUNCTION)
        )
        sees = (Tangent.of(functools.partial(model.sensors, u=self.sample.u), z).slope != 0).any(1)
        sighted = jnp.where(sees[:, None], z[None], carry.sighted)
        after = Carry(belief, jnp.where(s.undetermined, guess, s.value), carry.units, sighted)
        return _Pass(after, found._replace(status=status), before, z, motion, sensors)

    def apart(self, z: Point, other: Point) -> Point:
        return self.model.wrapped(z - other, "states", "inputs")

    def spread_of_noise(self, z: Point) -> Float[Array, "states states"]:
        n, added = self.n, self.states - self.n
        priors = row(self.fixed.priors.matrices.Q, self.earlier, 2)[n:, n:]
        Q = padded(
            self.model.noise(self.earlier, z, self.sample.previous_u), (0, added), (0, added)
        )
        Q += padded(priors, (n, 0), (n, 0))
        return Q if self.options.differentiable else factorise(Q).factor

    def rescaled(self, carry: Carry, step: Matrices, z: Point) -> Carry:
        """Natural units follow the Jacobians, though not at every step, which would be slow."""
        if not (self.free or self.options.layout.unknown_start):
            return carry
        k, equations = self.sample.k, carry.belief.equations

        def renewed() -> tuple[Units, Equations]:
            f = functools.partial(self.model.motion, k, u=self.sample.u)
            AG = padded(dot(Tangent.of(f, z).slope, self.to_z), rows=(0, self.states - self.n))
            AG = jnp.where(jnp.isfinite(AG), AG, 0)
            A = row(self.fixed.spreads.A, k, 2) + AG[:, : self.states]
            R = row(self.model.outline.R, k, 2)
            units = natural_units(step._replace(A=A, G=AG[:, self.states :], R=R))
            change = carry.units.s / units.s
            free = equations.free * (change[:, None] / change)
            return units, Equations.projecting(free, equations.explicit)

        due = self.first | ((k % _UNITS_LAST == 0) & equations.explicit & (self.free > 0))
        units, equations = loops.cond(due, renewed, lambda: (carry.units, equations))
        return carry._replace(units=units, belief=carry.belief._replace(equations=equations))

    def reviewed(self, made: _Pass) -> tuple[Point, Point, Float[Array, ""]]:
        """The points for another pass, and how far off the tangents are at what this one found."""
        x, d, n = made.found.x, made.found.d, self.n
        assert x is not None and d is not None
        found = self.unknown[n:] & ~d.undetermined & ~self.first
        back = jnp.pad(jnp.where(found, d.value - made.before[n:], 0), (n, 0))
        ahead = self.apart(pick(made.carry.point, self.entries, -1), made.now)
        x_std = jnp.where(x.undetermined, np.inf, root(x.variances))
        before, of_f = self.moved(self.motion, made.before, made.motion, back, x_std, "states")
        now, of_h = self.moved(self.sensors, made.now, made.sensors, ahead, self.y_std, "outputs")
        return before, now, jnp.where(made.found.status == 0, jnp.maximum(of_f, of_h), 0)

    def moved(
        self, g: Any, z: Point, tangent: Tangent, move: Point, std: Array, role: str
    ) -> tuple[Point, Float[Array, ""]]:
        """z after as much of the move as can be trusted, and the tangent's error after all of it."""

        def wrapped(values: Array) -> Array:
            return self.model.wrapped(values, role)

        terms = abs(tangent.value) + dot((abs(z) + abs(move))[None], abs(tangent.slope).T)[0]
        rounding = 8 * epsilon(z.dtype) * terms + np.finfo(z.dtype).tiny
        off = wrapped(g(z + move).value - tangent.value - tangent.change(move))
        error = (abs(off) - rounding) / (std + rounding)
        error = constant(jnp.where(jnp.isnan(error), np.inf, error).max())
        share = loops.cond(
            error > 1,
            lambda: damping.trusted(g, z, tangent, move, std + rounding, wrapped).share,
            lambda: jnp.ones_like(error),
        )
        return z + share * move, error


def _while(options: Options, going: Any, step: Any, state: Any) -> Any:
    """A loop of at most `_PASSES` turns, which has a reverse derivative where one is wanted."""
    if not options.differentiable:
        return loops.while_loop(going, step, state)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def turn(_: Array, state: Any) -> Any:
        return loops.cond(going(state), step, lambda same: same, state)

    return loops.repeat(_PASSES, turn, state)
