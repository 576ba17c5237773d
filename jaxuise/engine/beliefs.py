"""The core's step on its own, for every filter that has to go one sample at a time.

    x[k] = A x[k - 1] + G d[k - 1] + push + w
    y[k] = C x[k] + H d[k] + v

A step is `planned`, and then `updated`. `push` is all that is known to move the state: B u, or the
offset of a linearisation. The caller takes what is known of the output off y, so the step's B and D
are not used. NaN in y is a missing reading. As everywhere in the core, a function runs in NumPy or
in JAX by the type of its arguments, and Q, R and a belief's error are spreads.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import checks, filters, loops, plan
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.decomposition import Equations
from jaxuise.core.filters import Gains
from jaxuise.core.linalg import (
    dot,
    identity,
    on_top,
    packing,
    padded,
    pick,
    side_by_side,
    symmetric,
)
from jaxuise.core.plan import ForFilters, Plan
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Signal, Uncertainty
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units


class Belief(NamedTuple):
    """What is known of s = (x[k], d[k]) after y[k]: M s = mean + error."""

    mean: Float[Numbers, " N"]  # the estimate itself, if the equations are explicit
    spread: Float[Numbers, "N N"]
    equations: Equations  # in natural units
    complete: Bool[Numbers, ""]  # whether y[k] had no gap
    doubt: Int[Numbers, " l"] | None = None  # of the filter, by each sensor; see `outliers`
    guess: Float[Numbers, " N"] | None = None  # of s, undetermined entries too, to unwrap angles by


class Moments(NamedTuple):
    """x or d. An undetermined entry holds a finite number that means nothing."""

    value: Float[Numbers, "*steps size"]
    variances: Float[Numbers, "*steps size"]
    covariance: Float[Numbers, "*steps size size"] | None
    undetermined: Bool[Numbers, "*steps size"]

    def signal(self) -> Signal:
        """As users get it, with the same leading axes."""
        if self.value.ndim == 1:
            return loops.take(jax.tree.map(lambda leaf: leaf[None], self).signal(), 0)
        return loops.take(Signal.of(self.value[None], Uncertainty(*self[1:])), 0)


class Found(NamedTuple):
    """What y[k] brings. Only a filter has x and d, and a likelihood has None."""

    x: Moments | None
    d: Moments | None  # of step k - 1
    innovation: Float[Numbers, " l"]  # white, with NaN for those that do not exist
    log_likelihood: Float[Numbers, ""]
    status: Int[Numbers, ""]
    outliers: Bool[Numbers, " l"] | None = None
    mode_probability: Float[Numbers, " modes"] | None = None
    notes: Any = None  # any other floating arrays that a record is to keep of each step


class Planned(NamedTuple):
    plan: Plan
    complete: Bool[Numbers, ""]
    status: Int[Numbers, ""]


def spreads(
    options: Options, matrices: Matrices, P0: Float[Numbers, "n n"]
) -> tuple[Matrices, Float[Numbers, "n n"], Int[Numbers, ""]]:
    """Q, R and P0 in the form that the algebra keeps, and what is wrong with the model."""
    if not options.differentiable:
        return checks.square_roots(options, matrices, P0)
    noise = {"Q": symmetric(matrices.Q), "R": symmetric(matrices.R)}
    return matrices._replace(**noise), symmetric(P0), namespace(P0).int32(0)


def begin(
    options: Options, like: Matrices, x0: Float[Numbers, " n"], P0: Float[Numbers, "n n"]
) -> Belief:
    """Before y[0], from a spread P0. The first step must be `standing`."""
    xp, slots = namespace(like, x0, P0), (0, like.sizes[1])
    mean, spread = xp.pad(x0, slots), padded(P0, slots, slots)
    doubt = xp.zeros(like.sizes[2], np.int32)
    return Belief(mean, spread, plan.start(options, like), xp.asarray(False), doubt)


def standing(
    first: Bool[Numbers, ""], step: Matrices, push: Float[Numbers, " n"]
) -> tuple[Matrices, Float[Numbers, " n"]]:
    """Nothing leads to the `first` step, so there the state stands still."""
    xp = namespace(first, step, push)
    G, Q, push = (xp.where(first, 0, part) for part in (step.G, step.Q, push))
    return step._replace(A=xp.where(first, identity(Q, len(Q)), step.A), G=G, Q=Q), push


def planned(
    options: Options,
    units: Units,
    step: Matrices,
    before: Belief,
    observed: Bool[Numbers, " l"],
    regular: bool | None = None,
) -> Planned:
    """The decomposition, which depends on A, G, C, H, the gaps and the belief's equations.

    `regular` takes the paper's step, or the implicit one, unasked, and compiles only that one. The
    paper's is then right only if `plan.regular` says so.
    """
    xp, equations, complete = namespace(step, before, observed), before.equations, observed.all()

    def general(regular: bool | None) -> Planned:
        tried = plan.attempt(options, step, units, equations, observed)
        split = loops.cond(
            tried.regular if regular is None else regular,
            lambda: tried.split,
            lambda: plan.implicitly(options, tried, equations),
        )
        expected = before.complete & complete & equations.explicit & options.filters
        status = worst((expected & ~tried.rank_condition, Status.RANK_CONDITION))
        return Planned(plan.completed(options, tried, split, equations), complete, status)

    if step.sizes[1]:
        return general(regular)
    if regular is None:  # without such inputs, equations that are explicit stay so
        regular = equations.explicit if options.layout.unknown_start else True
    return loops.cond(
        regular,
        lambda: Planned(_kalman(options, step, equations, observed), complete, xp.int32(0)),
        lambda: general(False),
    )


def _kalman(options: Options, step: Matrices, before: Equations, observed: Numbers) -> Plan:
    """With no wholly unknown input there is nothing to decompose: ν = y - C x̄, and x* = x̄."""
    xp, (n, _, l, _), inputs = namespace(step, observed), step.sizes, options.layout.inputs
    read, same = packing(observed, step.C), identity(step.C, n)
    sensors = dot(read, xp.where(observed[:, None], step.C, 0))
    rows, earlier = on_top(side_by_side(-sensors, read), padded(same, columns=(0, l))), None
    rows = padded(rows, columns=(n, 0))
    if options.filters:
        rows = on_top(rows, padded(pick(same, inputs), columns=(0, n + l)))
        direct = read if options.method == "plise" else None
        earlier = ForFilters(identity(same, len(inputs)), xp.zeros(len(inputs), bool), direct)
    return Plan(
        rows=rows,
        innovations=observed.sum(dtype=np.int32),
        log_volume=xp.zeros((), same.dtype),
        equations=before,
        readout=same,
        undetermined=xp.zeros(n, bool),
        regular=before.explicit,
        stationary=before.explicit,
        earlier=earlier,
    )


def updated(
    options: Options,
    step: Matrices,
    made: Planned,
    before: Belief,
    push: Float[Numbers, " n"],
    y: Float[Numbers, " l"],
) -> tuple[Belief, Found]:
    """The gains and the means, for a plan that was made for these gaps."""
    return applied(options, made, before, *gains_for(options, step, made, before, push), y)


def gains_for(
    options: Options, step: Matrices, made: Planned, before: Belief, push: Float[Numbers, " n"]
) -> tuple[Float[Numbers, "N N"], Gains]:
    """The next spread, and gains whose `transfer` acts on (the mean, 1, y)."""
    step = step._replace(B=push[:, None], D=step.C[:, :0])
    return filters.update(options, step, made.plan, before.spread)


def whitening(
    options: Options, step: Matrices, made: Planned, before: Belief, push: Float[Numbers, " n"]
) -> Float[Numbers, "l 1+l"]:
    """The rows that take (1, y) to the white innovations, for less than the whole update."""
    (n, p, l, _), rows = step.sizes, made.plan.rows[: step.sizes[2]]
    size = n + p
    rows = side_by_side(rows[:, :size] + dot(rows[:, size:-l], step.motion), rows[:, size:])
    white = algebra_for(options).condition(rows, (before.spread, step.Q, step.R), l, 0).white
    known = namespace(before, push).concatenate([before.mean, push])
    return side_by_side(dot(white[:, :-l], known[:, None]), white[:, -l:])


def applied(
    options: Options,
    made: Planned,
    before: Belief,
    spread: Float[Numbers, "N N"],
    gains: Gains,
    y: Float[Numbers, " l"],
) -> tuple[Belief, Found]:
    xp, l = namespace(spread, before, y), len(y)
    known = xp.concatenate([before.mean, np.ones(1, y.dtype), xp.where(xp.isnan(y), 0, y)])
    rows = dot(known, gains.transfer.T)
    white, mean, rest = rows[:l], rows[l : l + len(spread)], rows[l + len(spread) :]
    x = d = None
    if options.filters:
        states = options.layout.states
        x, d = Moments(rest[:states], *gains.extra[0]), Moments(rest[states:], *gains.extra[1])
    finite = xp.isfinite(algebra_for(options).variances(spread)).all()
    status = worst(
        (~finite, Status.DIVERGING), (finite & ~xp.isfinite(mean).all(), Status.BAD_DATA)
    )
    return Belief(mean, spread, made.plan.equations, made.complete, before.doubt), Found(
        x,
        d,
        xp.where(np.arange(l) < gains.innovations, white, np.nan),
        gains.log_density - (white**2).sum() / 2,
        xp.maximum(status, made.status),
    )


def marginal(options: Options, units: Units, belief: Belief, entries: tuple[int, ...]) -> Moments:
    """These entries of s = (x[k], d[k]), as far as the outputs up to y[k] determine them."""
    readout, spread = belief.equations.readout_in(units.s), belief.spread
    undetermined = plan.undetermined(options, belief.equations)
    found = Uncertainty.of_entries(options, entries, readout, spread, undetermined)
    return Moments(dot(belief.mean, pick(readout, entries).T), *found)
