"""ULISE one step at a time, with everything that it remembers in one vector."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import checks, implicit, loops, plan
from jaxuise.core.algebra import Roots, algebra_for
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.decomposition import Equations
from jaxuise.core.factors import factorise
from jaxuise.core.linalg import dot, padded, symmetric
from jaxuise.core.precision import ROUNDING_ALLOWED
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Signal
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import beliefs, kernels, screening
from jaxuise.engine.beliefs import Belief
from jaxuise.engine.derivatives import differentiated_as
from jaxuise.engine.screening import Screen

DECLINED = -1  # in place of a status
_IMPLICIT = 2  # added to `flags`


class Memory(NamedTuple):
    """After y[k]. Users save this, packed in this order, so neither fields nor order may change."""

    mean: Float[Numbers, " N"]  # m
    root: Float[Numbers, "N N"]  # of its covariance, for values
    covariance: Float[Numbers, "N N"]  # for derivatives
    equations: Float[Numbers, "N N"]  # M if they are implicit, and else the projector I - M
    A: Float[Numbers, "n n"]  # these five carry x[k] to x[k + 1]
    B: Float[Numbers, "n m"]
    G: Float[Numbers, "n p"]
    Q: Float[Numbers, "n n"]
    u: Float[Numbers, " m"]
    flags: Float[Numbers, ""]  # 1 if y[k] had no gap, and 2 more if the equations are implicit
    doubt: Float[Numbers, " l"]  # empty unless the system has outliers
    guess: Float[Numbers, " N"]  # empty unless it reads angles

    def packed(self) -> Float[Numbers, " numbers"]:
        return namespace(self).concatenate([part.ravel() for part in self])

    @staticmethod
    def shapes(sizes: tuple[int, ...], screen: Screen) -> list[tuple[int, ...]]:
        n, p, l, m = sizes
        watched = (l * bool(screen.suspects),), ((n + p) * bool(screen.angles),)
        return [(n + p,), *[(n + p, n + p)] * 3, (n, n), (n, m), (n, p), (n, n), (m,), (), *watched]

    @staticmethod
    def unpacked(numbers: Numbers, sizes: tuple[int, ...], screen: Screen) -> "Memory":
        xp, shapes = namespace(numbers), Memory.shapes(sizes, screen)
        parts = xp.split(numbers, np.cumsum(list(map(math.prod, shapes)))[:-1])
        return Memory(*map(xp.reshape, parts, shapes))

    @staticmethod
    def of(options: Options, units: Units, belief: Belief, now: Matrices, u: Numbers) -> "Memory":
        xp, (mean, spread, equations, complete, doubt, guess) = namespace(belief), belief
        kept = xp.where(equations.explicit, equations.free, equations.M)
        return Memory(
            mean,
            constant(spread),
            algebra_for(options).covariance(spread),
            kept * (units.s[:, None] / units.s),
            *(now.A, now.B, now.G, now.Q, u),
            xp.asarray(complete + xp.where(equations.explicit, 0, _IMPLICIT), mean.dtype),
            *(mean[:0] if part is None else part.astype(mean.dtype) for part in (doubt, guess)),
        )

    def belief(self, options: Options, units: Units, *, explicit: bool = False) -> Belief:
        """With `explicit`, its equations are right only if they say that they are explicit."""
        free = self.equations * (units.s / units.s[:, None])
        projects = self.flags < _IMPLICIT
        projector = Equations.projecting(free, projects & (free[: len(self.A)] == 0).all())
        return Belief(
            self.mean,
            self.covariance if options.differentiable else self.root,
            loops.cond(explicit or projects, lambda: projector, lambda: implicit.solved(free)),
            self.flags % 2 == 1,
            self.doubt.astype(np.int32) if self.doubt.size else None,
            self.guess if self.guess.size else None,
        )


def begin(
    options: Options,
    screen: Screen,
    matrices: Matrices,
    x0: Float[Numbers, " n"],
    P0: Float[Numbers, "n n"],
) -> Memory:
    xp, (n, p, _, _) = namespace(P0), matrices.sizes
    start = factorise(constant(P0), options.precision)
    blank = Memory(*(xp.zeros(shape, P0.dtype) for shape in Memory.shapes(matrices.sizes, screen)))
    return blank._replace(
        mean=xp.pad(x0, (0, p)),
        root=padded(xp.where(start.semidefinite, start.factor, np.nan), (0, p), (0, p)),
        covariance=padded(symmetric(P0), (0, p), (0, p)),
        equations=plan.start(options, matrices).free,
        A=xp.eye(n, dtype=P0.dtype),
        guess=xp.pad(x0, (0, p))[: len(blank.guess)],
    )


def latest(options: Options, memory: Memory, now: Matrices) -> Signal:
    units, inputs = natural_units(now), options.layout.inputs
    belief = memory.belief(options, units)
    exact = beliefs.marginal(options, units, belief._replace(spread=constant(memory.root)), inputs)
    smooth, belief = (
        options._replace(differentiable=True),
        belief._replace(spread=memory.covariance),
    )
    exact, moving = exact.signal(), beliefs.marginal(smooth, units, belief, inputs).signal().std
    change = jnp.where(jnp.isfinite(moving), moving, 0)
    return exact._replace(std=lax.stop_gradient(exact.std) + (change - lax.stop_gradient(change)))


class Choices(NamedTuple):
    """What is fixed at compile time."""

    options: Options
    screen: Screen


class Given(NamedTuple):
    numbers: Float[Array, " numbers"]  # unpacked within the kernel, which is quicker
    matrices: Matrices  # of time k
    y: Float[Array, " l"]
    u: Float[Array, " m"] | None
    previous_u: Float[Array, " m"] | None
    k: Int[Array, ""]


class Stepped(NamedTuple):
    numbers: Float[Array, " numbers"]
    x: Signal
    d: Signal  # of step k - 1
    innovation: Float[Array, " l"]
    log_likelihood: Float[Array, ""]


class Codes(NamedTuple):
    status: Int[Array, ""]
    outliers: Bool[Array, " l"] | None


def _step(
    options: Options, screen: Screen, given: Given, regular: bool | None
) -> tuple[Stepped, Codes, Bool[Array, ""], Bool[Array, ""]]:
    """Also whether the paper's step would do, and whether float32 rounds y too coarsely.

    `regular` says which step to take.
    """
    numbers, now, y, u, previous_u, k = given
    memory, units = Memory.unpacked(numbers, now.sizes, screen), natural_units(now)
    before = memory.belief(options, units, explicit=regular is True)
    step = now._replace(A=memory.A, B=memory.B, G=memory.G, Q=memory.Q)
    # The new Q takes the place of P0, to be checked in the step that brings it.
    step, _, faulty = beliefs.spreads(options, step, now.Q)
    faulty = jnp.where(faulty == Status.BAD_P0, np.int32(Status.BAD_Q), faulty)
    push = dot(memory.u if previous_u is None else previous_u, step.B.T)
    push += screening.recentring(screen, now, before, k == 0)
    offset = 0 if u is None else dot(u, now.D.T)
    y -= offset

    which = before.equations.explicit if regular is None and not now.sizes[1] else regular
    made = beliefs.planned(options, units, step, before, ~jnp.isnan(y), which)
    step, seen = screening.before_update(options, screen, step, made, before, push, y)
    spread, gains = beliefs.gains_for(options, step, made, before, push)
    after, found = beliefs.applied(options, made, before, spread, gains, seen.y)
    after = screening.after_update(units, step, before, push, seen, after)

    kept_u = jnp.full_like(memory.u, np.nan) if u is None else u
    numbers = Memory.of(options, units, after, now, kept_u).packed()
    x, d = screening.signals(screen, found, k == 0)
    status = found.status
    if not options.differentiable:
        diverging = _diverging(memory, now, units, after, gains.transfer)
        bad_u = (now.D != 0).any() if u is None else ~jnp.isfinite(u).all()
        own = worst(
            (diverging, Status.DIVERGING),
            (bad_u, Status.BAD_DATA),
            ((k == 0) & ~jnp.isfinite(spread).all(), Status.BAD_P0),
            (~jnp.isfinite(jnp.hstack([now.A, now.B, now.G])).all(), Status.NOT_FINITE),
        )
        status = jnp.maximum(jnp.maximum(status, faulty), own)
    stepped = Stepped(numbers, x, d, found.innovation, found.log_likelihood)
    sizes = jnp.maximum(abs(seen.y), abs(seen.y + offset))
    coarse = (checks.rounding(sizes, now.R) > ROUNDING_ALLOWED).any() & (y.dtype == np.float32)
    return stepped, Codes(status, seen.outliers), made.plan.regular, coarse


def _diverging(
    before: Memory, now: Matrices, units: Units, after: Belief, transfer: Array
) -> Bool[Array, ""]:
    growth = Roots.variances(after.spread) - Roots.variances(before.root)
    same = (before.flags == 1) & (now.A == before.A).all() & after.complete
    return loops.cond(
        same & after.equations.explicit & checks.grew(after.spread, growth).any(),
        lambda: checks.grows_unseen(transfer, units, after.spread, growth),
        lambda: jnp.bool_(False),
    )


def attempt(choices: Choices, given: Given, faulty: Array, regular: bool) -> tuple[Stepped, Codes]:
    """The paper's step, which may be `DECLINED`, or else the implicit one."""
    options = choices.options._replace(unrolled=regular)

    def judged(given: Given, faulty: Array) -> tuple[Stepped, Codes]:
        stepped, (status, outliers), allowed, coarse = _step(
            options, choices.screen, given, regular
        )
        status = jnp.maximum(status, faulty)
        stepped = jax.tree.map(
            lambda leaf: jnp.where(status > Status.DIVERGING, np.nan, leaf), stepped
        )
        status = jnp.where(coarse & (status == 0), np.int32(Status.IMPRECISE), status)
        status = jnp.where(allowed | (not regular), status, np.int32(DECLINED))
        return stepped, Codes(status, outliers)

    return kernels.one_kernel(options, judged, given, faulty)


def _values(choices: Choices, given: Given, faulty: Array) -> tuple[Stepped, Codes]:
    found = attempt(choices, given, faulty, True)
    return loops.cond(
        found[1].status == DECLINED, lambda: attempt(choices, given, faulty, False), lambda: found
    )


def _smooth(choices: Choices, given: Given, _: Array) -> Stepped:
    return _step(choices.options._replace(differentiable=True), choices.screen, given, None)[0]


# From (choices, given, a status found already) to (stepped, codes).
advance = differentiated_as(_values, _smooth)
