"""The paper's decomposition: which outputs are spent on the inputs, and which are innovations.

After y[k], what is known of s = (x[k], d[k]) is kept as equations

    M s = m + error.

In the paper's setting they are explicit: m holds the estimates of x and of d1, the part of d that H
shows, and M only blanks the rest, d2. This module takes a step from one such form to the next, and
`implicit.py` takes all the others. Both work in natural units, and see neither Q, R nor the data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.linalg import dot, identity, on_top, packing, padded, side_by_side
from jaxuise.core.precision import safe_gain
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.ranks import Eliminated, Inexact, eliminate


class Equations(NamedTuple):
    """M, and the solution s = readout m + free b, in which nothing is known of b."""

    M: Float[Numbers, "N N"]  # row i is the equation for s[i], and is zero if there is none
    readout: Float[Numbers, "N N"]
    free: Float[Numbers, "N N"]
    explicit: Bool[Numbers, ""]  # whether m is itself the estimate, and all of x is determined

    @staticmethod
    def projecting(free: Float[Numbers, "N N"], explicit: Bool[Numbers, ""]) -> "Equations":
        """m is s, less its part along the projector `free`."""
        M = identity(free, len(free)) - free
        return Equations(M, M, free, namespace(free).asarray(explicit))

    def readout_in(self, units: Float[Numbers, " N"]) -> Float[Numbers, "N N"]:
        """For m and s in the user's units."""
        return self.readout * (units[:, None] / units)


class Split(NamedTuple):
    """Combinations of (m[k - 1], B u[k - 1], y[k] - D u[k]) that no unknown can move.

    The first l rows are innovations, the next N are m[k], and the last N give
    s[k - 1] - carried s[k] - lost b. The columns for m[k - 1] leave out what it adds through the
    predicted state, [A G] m[k - 1], which goes with B u[k - 1].
    """

    rows: Float[Numbers, "l+2*N N+n+l"]
    innovations: Int[Numbers, ""]  # how many; they come first, and the rest of the l rows are zero
    equations: Equations
    carried: Float[Numbers, "N N"]
    lost: Float[Numbers, "N N"]  # the directions that no output will ever see


def feedthrough(options: Options, H: Float[Numbers, "*steps l p"]) -> Eliminated:
    """The paper's transformation, by elimination where it uses singular vectors.

    inverse      d1 = Σ⁻¹ T1 (y - C x)
    left_null    T2, so that z2 = T2 y holds no input
    null         V2, the directions of d2
    """
    H = Inexact.given(H, options.precision)
    return eliminate(H, options.precision, differentiable=options.differentiable)


def delayed(
    options: Options, step: Matrices, T2: Inexact, V2: Float[Numbers, "*steps p p"]
) -> tuple[Eliminated, Bool[Numbers, "*steps"]]:
    """C2 G2 = T2 C G V2, by which z2[k] shows d2[k - 1], and whether the rank condition holds."""
    C2G2 = T2.times(step.C).times(step.G).times(V2)
    shown = eliminate(C2G2, options.precision, differentiable=options.differentiable)
    return shown, shown.rank == (V2 != 0).any(-2).sum(-1)


def after_feedthrough(direct: Eliminated, n: int) -> Equations:
    """x and d1 are determined, and d2 is free."""
    return Equations.projecting(padded(direct.null.cleaned, (n, 0), (n, 0)), np.True_)


def split(
    options: Options,
    step: Matrices,
    direct: Eliminated,
    before: Equations,
    observed: Bool[Numbers, " l"],
) -> tuple[Split, Bool[Numbers, ""], Bool[Numbers, ""]]:
    """The paper's three steps, whether its rank condition holds, and whether they may be taken.

    With x̄ = A x̂[k - 1] + G1 d̂1[k - 1] + B u[k - 1], and the residual r = y[k] - D u[k] - C x̄,

        d̂2[k - 1] = M2 T2 r                     input estimation, with M2 C2 G2 = I
        x*[k]     = x̄ + G2 d̂2[k - 1]            time update
        d̂1[k]     = Σ⁻¹ T1 (y - D u - C x*)
        ν         = (I - C2 G2 M2) T2 r          the innovations, for the measurement update

    Any such M2 and T1 will do: conditioning on ν then makes each the paper's best one.
    """
    xp, (n, p, l, _) = namespace(step), step.sizes
    T2, V2 = direct.left_null, before.free[n:, n:]
    shown, rank_condition = delayed(options, step, T2, V2)
    d2 = dot(V2, dot(shown.inverse, T2.values))
    x = dot(step.G, d2)
    d1 = direct.inverse - dot(dot(direct.inverse, step.C), x)
    spare = observed & ~direct.spent & ~shown.spent
    innovation = dot(dot(packing(spare, x), shown.left_null.values), T2.values)

    of_r = on_top(innovation, x, d1, padded(d2, rows=(n, 0)))
    of_prediction = padded(identity(x, n), rows=(l, n + 2 * p)) - dot(of_r, step.C)
    rows = side_by_side(padded(identity(x, n + p), rows=(l + n + p, 0)), of_prediction, of_r)
    count, nothing = spare.sum(dtype=np.int32), xp.zeros_like(before.M)
    safe = abs(constant(of_r)).max() <= safe_gain(options.arithmetic)
    return (
        Split(rows, count, after_feedthrough(direct, n), nothing, nothing),
        rank_condition,
        before.explicit & rank_condition & safe & ~unchecked(p, count, observed),
    )


def unchecked(p: int, innovations: Int[Numbers, ""], observed: Bool[Numbers, " l"]) -> Numbers:
    """Whether a gap has left no spare output. Errors may then grow until the others return."""
    return (innovations == 0) & ~observed.all() & (p > 0)
