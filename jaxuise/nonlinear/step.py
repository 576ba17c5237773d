"""One step of the extended filter: the linear core's step, on the tangents of f and h.

    x[k] ≈ f(z) + [A G] ((x[k - 1], d[k - 1]) - z) + w        z: the estimate after y[k - 1]
    y[k] ≈ h(z̄) + [C H] ((x[k], d[k]) - z̄) + v               z̄: the prediction from z

The core works on s: x, then the priors' states, then the inputs that have no prior.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuise.core import loops
from jaxuise.core.decomposition import Equations
from jaxuise.core.factors import factorise
from jaxuise.core.linalg import diagonal, dot, padded, pick, root
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.status import Status
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import beliefs, outliers
from jaxuise.engine.beliefs import Belief, Found
from jaxuise.estimators.sequential import Sample
from jaxuise.model.augment import Augmented
from jaxuise.nonlinear.model import Model, Point, Tangent, row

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


class Pass(NamedTuple):
    """One step, linearised at `before` and `now`."""

    carry: Carry
    found: Found
    before: Point
    now: Point
    motion: Tangent
    sensors: Tangent


def entries(options: Options) -> tuple[int, ...]:
    """Where z is in s."""
    return (*range(options.layout.states), *options.layout.inputs)


class Step:
    """From the belief after y[k - 1] to that after y[k]."""

    def __init__(
        self, model: Model, options: Options, fixed: Fixed, sample: Sample, sighted: Array
    ) -> None:
        self.model, self.fixed, self.sample, self.sighted = model, fixed, sample, sighted
        self.h = functools.partial(model.sensors, u=sample.u)
        self.y_std = root(diagonal(row(model.outline.R, sample.k, 2)))
        self.options = options if options.filters else options._replace(method="ulise")
        self.first, self.earlier = sample.k == 0, jnp.maximum(sample.k - 1, 0)
        (self.states, self.free, _, _), layout = fixed.spreads.sizes, options.layout
        self.n, self.size = layout.states, self.states + self.free
        self.entries = entries(options)
        self.unknown = np.array([i >= self.states for i in layout.inputs])  # those with no prior
        self.to_z = np.eye(self.size, dtype=sample.y.dtype)[list(self.entries)]

    def motion(self, z: Point) -> Tangent:
        """Nothing leads to the first step, so there the state stands still."""
        f = functools.partial(self.model.motion, self.earlier, u=self.sample.previous_u)
        still = Tangent(z[: self.n], jnp.eye(self.n, len(z), dtype=z.dtype))
        return loops.choose(self.first, still, Tangent.of(f, z))

    def sensors(self, z: Point) -> Tangent:
        y = self.sample.y
        value, slope = tangent = Tangent.of(self.h, z)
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
        values, slopes = jax.vmap(functools.partial(Tangent.of, self.h))(self.sighted)
        slope = jnp.where(np.eye(len(blind), dtype=bool)[..., None], slopes, 0).sum(0)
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

    def once(self, carry: Carry, before: Point, now: tuple[Array, Point] | None) -> Pass:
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

        # The outline's A holds the priors' blocks, and zeros where the tangents go.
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
            unknown = pick(inputs, tuple(np.flatnonzero(self.unknown).tolist()), -1)
            guess = jnp.concatenate([guess[:states], unknown])
        status = jnp.where(
            motion.finite & sensors.finite, found.status, np.int32(Status.BAD_FUNCTION)
        )
        sees = (Tangent.of(self.h, z).slope != 0).any(1)
        sighted = jnp.where(sees[:, None], z[None], carry.sighted)
        after = Carry(belief, jnp.where(s.undetermined, guess, s.value), carry.units, sighted)
        return Pass(after, found._replace(status=status), before, z, motion, sensors)

    def apart(self, z: Point, other: Point) -> Point:
        return self.model.wrapped(z - other, "states", "inputs")

    def spread_of_noise(self, z: Point) -> Float[Array, "states states"]:
        n, added = self.n, (0, self.states - self.n)
        priors = row(self.fixed.priors.matrices.Q, self.earlier, 2)[n:, n:]
        Q = padded(self.model.noise(self.earlier, z, self.sample.previous_u), added, added)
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
