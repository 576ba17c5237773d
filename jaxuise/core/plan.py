"""The plan of a step: its decomposition, in the user's units, with what the method needs of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import decomposition, implicit, loops
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.decomposition import Equations, Split
from jaxuise.core.factors import gram_schmidt
from jaxuise.core.linalg import diagonal, dot, identity, on_top, packing, padded, pick
from jaxuise.core.precision import cancelled_below, epsilon, hidden_above
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.ranks import Eliminated, Inexact, eliminate
from jaxuise.core.units import Units


class ForFilters(NamedTuple):
    kept: Float[Numbers, "inputs inputs"]  # projects on d1[k - 1], the part that y[k - 1] gave
    undetermined: Bool[Numbers, " inputs"]  # the entries of d[k - 1] that y[k] leaves so
    direct: Float[Numbers, "l+p l"] | None  # PLISE: T2 above Σ⁻¹ T1; zero in an implicit step


class ForSmoother(NamedTuple):
    carried: Float[Numbers, "N N"]  # from s[k] to s[k - 1]
    lost: Float[Numbers, "N N"]  # in natural units
    natural: Float[Numbers, " N+n+l"]  # takes the three noises to natural units


class Plan(NamedTuple):
    """`rows` is as in `Split`. For a filter it ends in d[k - 1], for a likelihood in m[k]."""

    rows: Float[Numbers, "rows N+n+l"]
    innovations: Int[Numbers, ""]
    log_volume: Float[Numbers, ""]  # what makes the innovations orthonormal in y
    equations: Equations  # in natural units
    readout: Float[Numbers, "N N"]
    undetermined: Bool[Numbers, " N"]
    regular: Bool[Numbers, ""]  # whether it is the paper's step, which does not depend on A
    stationary: Bool[Numbers, ""]  # whether it leaves the equations as it found them
    earlier: ForFilters | ForSmoother | None


def start(options: Options, like: Matrices) -> Equations:
    """Before y[0]. There is no earlier input, so its slots count as known."""
    n, p, _, _ = like.sizes
    unknown = options.layout.unknown_start
    free = np.diag(np.isin(np.arange(n + p), unknown))
    return Equations.projecting(namespace(like).asarray(free, like.A.dtype), not unknown)


def unknowns(options: Options, values: Numbers, explicit: Bool[Numbers, ""]) -> Inexact:
    """Free directions. Orthogonal maps leave rounding where elimination leaves exact zeros."""
    xp, errors = namespace(values), cancelled_below(options.precision) * abs(constant(values))
    return Inexact(values, xp.where(explicit, errors, hidden_above(options.precision)))


def undetermined(options: Options, equations: Equations) -> Bool[Numbers, " N"]:
    return unknowns(options, equations.free, equations.explicit).nonzero.any(-1)


def for_ulise(made: Plan) -> Plan:
    """From PLISE's."""
    assert isinstance(made.earlier, ForFilters)
    return made._replace(earlier=made.earlier._replace(direct=None))


class Attempt(NamedTuple):
    """The paper's step, whether or not it may be taken."""

    step: Matrices  # in natural units, and blind where an output is missing
    units: Units
    observed: Bool[Numbers, " l"]
    direct: Eliminated
    split: Split
    rank_condition: Bool[Numbers, ""]
    regular: Bool[Numbers, ""]  # whether it may


def attempt(
    options: Options, step: Matrices, units: Units, before: Equations, observed: Numbers
) -> Attempt:
    xp, step = namespace(step), units.applied(step)
    step = step._replace(**{M: xp.where(observed[:, None], getattr(step, M), 0) for M in "CH"})
    direct = decomposition.feedthrough(options, step.H)
    found = decomposition.split(options, step, direct, before, observed)
    return Attempt(step, units, observed, direct, *found)


def implicitly(options: Options, tried: Attempt, before: Equations) -> Split:
    return implicit.split(options, tried.step, tried.direct, before, tried.observed)


def plan(
    options: Options, step: Matrices, units: Units, before: Equations, observed: Numbers, first: Any
) -> Plan:
    """Nothing leads to the `first` step, so there the state stands still."""
    xp, (n, p, l, _) = namespace(step), step.sizes
    A, G = xp.where(first, identity(step.A, n), step.A), xp.where(first, 0, step.G)
    tried = attempt(options, step._replace(A=A, G=G), units, before, observed)
    split = loops.cond(
        tried.regular, lambda: tried.split, lambda: implicitly(options, tried, before)
    )
    made = completed(options, tried, split, before)
    pushes = made.rows[:, n + p : 2 * n + p]
    still = made.rows + padded(pushes, columns=(0, p + n + l)) - padded(pushes, columns=(n + p, l))
    rows = xp.where(first, still, made.rows)
    return made._replace(rows=rows, stationary=made.stationary & ~first)


def completed(options: Options, tried: Attempt, split: Split, before: Equations) -> Plan:
    xp, (n, p, l, _), units = namespace(split), tried.step.sizes, tried.units
    size, after = n + p, split.equations
    from_user = 1 / xp.concatenate([units.s, units.s[:n], units.y])
    to_user = xp.concatenate([np.ones(l, from_user.dtype), units.s, units.s])
    rows = to_user[:, None] * split.rows * from_user
    rows, last, earlier = rows[: l + size], rows[l + size :], None
    carried, readout = split.carried * (units.s[:, None] / units.s), after.readout_in(units.s)
    if options.filters:
        earlier = _for_filters(options, tried, split, before)
        best = last + dot(dot(carried, readout), rows[l:])
        old = padded(before.readout_in(units.s), columns=(0, n + l))
        best, old = (pick(part, options.layout.inputs) for part in (best, old))
        rows = on_top(rows, best + dot(earlier.kept, old - best))
    elif options.method == "smooth":
        rows, earlier = on_top(rows, last), ForSmoother(carried, split.lost, from_user)

    lengths = diagonal(gram_schmidt(rows[:l, size + n :], l).factor)
    moved = abs(constant(after.M - before.M)).max()
    return Plan(
        rows=rows,
        innovations=split.innovations,
        log_volume=xp.log(xp.where(lengths > 0, lengths, 1)).sum(),
        equations=after,
        readout=readout,
        undetermined=undetermined(options, after),
        regular=tried.regular,
        stationary=(moved <= 8 * epsilon(rows.dtype)) & (after.explicit == before.explicit),
        earlier=earlier,
    )


def _for_filters(options: Options, tried: Attempt, split: Split, before: Equations) -> ForFilters:
    inputs, n, units = options.layout.inputs, tried.step.sizes[0], tried.units
    # The paper's d1 is at right angles to d2, in the user's units.
    d2 = unknowns(options, pick(before.free, inputs), before.explicit)
    d2 = d2._replace(values=d2.cleaned)
    d1 = eliminate(d2, options.precision, differentiable=options.differentiable).left_null.cleaned
    d1 = d1 / pick(units.s, inputs, -1)
    d1 = gram_schmidt(d1, len(inputs), carried=d1).carried

    left = abs(dot(split.carried, split.equations.free)) + abs(split.lost)
    left = (pick(left, inputs) > hidden_above(options.precision)).any(1) & d2.nonzero.any(1)
    direct = None
    if options.method == "plise":
        T2 = dot(packing(tried.observed & ~tried.direct.spent, d1), tried.direct.left_null.values)
        direct = on_top(T2, tried.direct.inverse * units.s[n:, None] * tried.regular) / units.y
    return ForFilters(dot(d1.T, d1), left, direct)
