"""ULISE one step at a time, with everything that it remembers in one vector."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxuise.core import checks, filters, implicit, loops, plan
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.decomposition import Equations, Split
from jaxuise.core.factors import factorise
from jaxuise.core.linalg import dot, padded, symmetric
from jaxuise.core.precision import ROUNDING_ALLOWED
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Signal, Uncertainty
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import kernels, solve
from jaxuise.engine.derivatives import differentiated_as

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

    def packed(self) -> Float[Numbers, " numbers"]:
        return namespace(self).concatenate([part.ravel() for part in self])

    @staticmethod
    def shapes(sizes: tuple[int, ...]) -> list[tuple[int, ...]]:
        n, p, _, m = sizes
        return [(n + p,), *[(n + p, n + p)] * 3, (n, n), (n, m), (n, p), (n, n), (m,), ()]

    @staticmethod
    def unpacked(numbers: Float[Array, " numbers"], sizes: tuple[int, ...]) -> "Memory":
        shapes = Memory.shapes(sizes)
        parts = jnp.split(numbers, np.cumsum(list(map(math.prod, shapes)))[:-1])
        return Memory(*map(jnp.reshape, parts, shapes))

    def projector(self, units: Units) -> Equations:
        """The equations, unless they are implicit."""
        free = self.equations * (units.s / units.s[:, None])
        return Equations.projecting(
            free, (self.flags < _IMPLICIT) & (free[: len(self.A)] == 0).all()
        )

    def solved(self, projector: Equations) -> Equations:
        return loops.cond(
            self.flags < _IMPLICIT, lambda: projector, lambda: implicit.solved(projector.free)
        )


def begin(
    options: Options, matrices: Matrices, x0: Float[Numbers, " n"], P0: Float[Numbers, "n n"]
) -> Memory:
    xp, (n, p, _, _), start = (
        namespace(P0),
        matrices.sizes,
        factorise(constant(P0), options.precision),
    )
    blank = Memory(*(xp.zeros(shape, P0.dtype) for shape in Memory.shapes(matrices.sizes)))
    return blank._replace(
        mean=xp.pad(x0, (0, p)),
        root=padded(xp.where(start.semidefinite, start.factor, np.nan), (0, p), (0, p)),
        covariance=padded(symmetric(P0), (0, p), (0, p)),
        equations=plan.start(options, matrices).free,
        A=xp.eye(n, dtype=P0.dtype),
    )


def latest(options: Options, numbers: Float[Array, " numbers"], now: Matrices) -> Signal:
    memory, units = Memory.unpacked(numbers, now.sizes), natural_units(now)
    equations, known = memory.solved(memory.projector(units)), memory.mean[None]
    exact = solve.latest_input(options, equations, units, known, lax.stop_gradient(memory.root))
    moving = solve.latest_input(
        options._replace(differentiable=True), equations, units, known, memory.covariance
    ).std
    change = jnp.where(jnp.isfinite(moving), moving, 0)
    return exact._replace(std=lax.stop_gradient(exact.std) + (change - lax.stop_gradient(change)))


class Given(NamedTuple):
    numbers: Float[Array, " numbers"]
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


def _signal(value: Float[Array, " size"], uncertainty: Uncertainty) -> Signal:
    signal = Signal.of(value[None, None], jax.tree.map(lambda leaf: leaf[None], uncertainty))
    return jax.tree.map(lambda leaf: leaf[0, 0], signal)


def _step(options: Options, given: Given, regular: bool | None) -> tuple[Stepped, Array, Array]:
    """The step, its status, and whether the paper's would do. `regular` says which to take."""
    now, observed = given.matrices, ~jnp.isnan(given.y)
    before, units = Memory.unpacked(given.numbers, now.sizes), natural_units(now)
    step, projector = (
        now._replace(A=before.A, B=before.B, G=before.G, Q=before.Q),
        before.projector(units),
    )
    tried = plan.attempt(options, step, units, projector, observed)

    def otherwise() -> tuple[Equations, Split]:
        equations = before.solved(projector)
        return equations, plan.implicitly(options, tried, equations)

    which = tried.regular if regular is None else regular
    equations, split = loops.cond(which, lambda: (projector, tried.split), otherwise)
    made = plan.completed(options, tried, split, equations)
    stepped, status = _update(options, given, before, step, units, made)
    expected = (before.flags % 2 == 1) & observed.all() & equations.explicit
    failure = worst((expected & ~tried.rank_condition, Status.RANK_CONDITION))
    return stepped, jnp.maximum(status, failure), tried.regular


def attempt(options: Options, given: Given, faulty: Array, regular: bool) -> tuple[Stepped, Array]:
    """The paper's step, which may be `DECLINED`, or else the implicit one."""

    def judged(given: Given, faulty: Array) -> tuple[Stepped, Array]:
        stepped, status, allowed = _step(options._replace(unrolled=regular), given, regular)
        status = jnp.maximum(status, faulty)
        stepped = jax.tree.map(
            lambda leaf: jnp.where(status > Status.DIVERGING, np.nan, leaf), stepped
        )
        if given.y.dtype == np.float32:
            coarse = (checks.rounding(abs(given.y), given.matrices.R) > ROUNDING_ALLOWED).any()
            status = jnp.where(coarse & (status == 0), np.int32(Status.IMPRECISE), status)
        return stepped, jnp.where(allowed | (not regular), status, np.int32(DECLINED))

    return kernels.one_kernel(options, judged, given, faulty)


def _values(options: Options, given: Given, faulty: Array) -> tuple[Stepped, Array]:
    found = attempt(options, given, faulty, True)
    return loops.cond(
        found[1] == DECLINED, lambda: attempt(options, given, faulty, False), lambda: found
    )


def _update(
    options: Options, given: Given, before: Memory, step: Matrices, units: Units, made: plan.Plan
) -> tuple[Stepped, Array]:
    now, y, observed = given.matrices, given.y, ~jnp.isnan(given.y)
    (n, p, l, m), algebra = now.sizes, algebra_for(options)
    if options.differentiable:
        step, earlier = step._replace(Q=symmetric(step.Q), R=symmetric(step.R)), before.covariance
        status = jnp.int32(0)
    else:
        # The new Q takes the place of P0, to be checked in the step that brings it.
        (step, _, status), earlier = checks.square_roots(options, step, now.Q), before.root
        status = jnp.where(status == Status.BAD_P0, np.int32(Status.BAD_Q), status)

    spread, gains = filters.update(options, step, made, earlier)
    u = jnp.zeros(m, y.dtype) if given.u is None else given.u
    previous_u = before.u if given.previous_u is None else given.previous_u
    known = jnp.concatenate([before.mean, previous_u, u, jnp.where(observed, y, 0)])
    ends = np.cumsum([l, n + p, options.layout.states])
    white, mean, x, d = jnp.split(dot(known, gains.transfer.T), ends)
    equations = made.equations
    after = Memory(
        mean,
        lax.stop_gradient(spread),
        algebra.covariance(spread),
        jnp.where(equations.explicit, equations.free, equations.M) * (units.s[:, None] / units.s),
        *(now.A, now.B, now.G, now.Q),
        u + (np.nan if given.u is None else 0),
        (observed.all() + jnp.where(equations.explicit, 0, _IMPLICIT)).astype(y.dtype),
    )

    of_x, of_d = gains.extra
    stepped = Stepped(
        after.packed(),
        _signal(x, of_x),
        _signal(d, of_d._replace(undetermined=of_d.undetermined | (given.k == 0))),
        jnp.where(jnp.arange(l) < gains.innovations, white, np.nan),
        gains.log_density - (white**2).sum() / 2,
    )
    if options.differentiable:
        return stepped, status

    growth = algebra.variances(spread) - algebra.variances(earlier)
    same = (before.flags == 1) & (after.flags == 1) & (now.A == before.A).all()
    diverging = loops.cond(
        same & checks.grew(spread, growth).any(),
        lambda: checks.grows_unseen(gains.transfer, units, spread, growth),
        lambda: jnp.bool_(False),
    )
    finite = jnp.isfinite(algebra.variances(spread)).all()
    needs_u = given.u is None and (now.D != 0).any()
    found = worst(
        (diverging | ~finite, Status.DIVERGING),
        (needs_u | (finite & ~jnp.isfinite(mean).all()), Status.BAD_DATA),
        (~finite & (given.k == 0), Status.BAD_P0),
        (~jnp.isfinite(jnp.hstack([now.A, now.B, now.G])).all(), Status.NOT_FINITE),
    )
    return stepped, jnp.maximum(status, found)


# From (options, given, a status found already) to (stepped, status).
advance = differentiated_as(
    _values, lambda options, given, _: _step(options._replace(differentiable=True), given, None)[0]
)
