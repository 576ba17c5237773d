"""The step for an unknown start, a gap, a delayed input, and any unknown that shows only faintly.

Solving for an unknown as soon as an output sees it would be exact, but not stable. A finely sampled
structure shows each further state more faintly than the last, so the first estimates are so large
that their rounding outweighs the rest of the record. This step solves for nothing. It keeps

    M s = m + error

(Paige's implicit form), and only ever mixes equations by orthogonal maps. A small row of M is a
large variance, and no huge number is carried. Once M is well conditioned the equations are made
explicit, and the paper's step takes over.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.decomposition import Equations, Split, after_feedthrough, unchecked
from jaxuise.core.factors import gram_schmidt, inverse, pivoted_qr
from jaxuise.core.linalg import diagonal, dot, on_top, packing, padded, side_by_side
from jaxuise.core.precision import epsilon, hidden_above, safe_gain, solvable_above, unseen_below
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.ranks import Eliminated

_CLEAR = 0.01  # the least pivot of an equation that is solved as it stands


def solved(M: Float[Numbers, "N N"]) -> Equations:
    """Each entry that has no equation is a free unknown."""
    xp, pivots = namespace(M), diagonal(constant(M))
    absent = pivots == 0
    pivots = xp.where(absent, 1, pivots)
    whole = inverse(M / pivots[:, None] + xp.diag(absent.astype(M.dtype))) / pivots
    readout, free = xp.where(absent, 0, whole), xp.where(absent, whole, 0)
    return Equations(M, readout, free, xp.asarray(False))


class _Reduced(NamedTuple):
    """Equations X s = known, mixed into at most one for each entry of s, and a surplus."""

    rows: Float[Numbers, "N height"]  # rows X = equations.M
    equations: Equations
    surplus: Float[Numbers, "spare height"]  # surplus X = 0
    count: Int[Numbers, ""]  # of the surplus; its other rows are zero


def _reduce(
    options: Options, X: Numbers, present: Bool[Numbers, " height"], most: Numbers
) -> _Reduced:
    """At most `most` surplus equations are kept. Any more are ones that have faded away."""
    xp, (height, size), fixed = namespace(X), X.shape, constant(X)
    packed = packing(present, X)  # absent equations go last, where no reflection touches them
    rows, pivots, order = pivoted_qr(dot(packed, fixed))
    seen = abs(pivots) > unseen_below(options.arithmetic) * xp.maximum(abs(pivots[0]), 1)
    placing = xp.where((np.arange(size)[:, None] == order) & seen, xp.sign(pivots), 0)
    rank = seen.sum(dtype=np.int32)
    count, index = xp.minimum(present.sum(dtype=np.int32) - rank, most), np.arange(height)
    spare = packing((index >= rank) & (index < rank + count), X)
    rows, surplus = (dot(part, packed) for part in (dot(placing, rows[:size]), dot(spare, rows)))
    equations = solved(dot(rows, X))
    if options.differentiable:  # any rows will do for M, but the surplus must keep annulling X
        surplus = surplus - dot(dot(dot(surplus, X - fixed), equations.readout), rows)
    return _Reduced(rows, equations, surplus, count)


def _back(options: Options, before: Equations, past: _Reduced) -> tuple[Numbers, Numbers]:
    """s[k - 1] from (m, x[k] - B u), and the directions that this leaves unknown."""
    xp, M = namespace(before), past.equations.M
    own = diagonal(M) > solvable_above(options.arithmetic) * xp.sqrt((constant(M) ** 2).sum(0))
    earlier = solved(xp.where(own[:, None], M, 0))
    # What y[k - 1] showed well comes from m alone, so that nothing vague can spoil it later.
    clear = solved(xp.where(diagonal(before.M)[:, None] > _CLEAR, before.M, 0))
    rows = dot(clear.free, dot(earlier.readout, past.rows))
    return rows + padded(clear.readout, columns=(0, rows.shape[1] - len(M))), earlier.free


def _in_order(options: Options, surplus: Float[Numbers, "l n+l"], count: Numbers) -> Numbers:
    """The innovations in the basis that follows the order of the outputs, and not rounding."""
    xp, l, faint = namespace(surplus), len(surplus), epsilon(options.arithmetic) ** 0.5
    of_y = surplus[:, -l:].T
    seen = xp.where(abs(constant(of_y)).max(1, keepdims=True) > faint, of_y, 0)
    candidates = on_top(seen, xp.diag(np.arange(l) < count).astype(surplus.dtype))
    factor, _, basis = gram_schmidt(candidates, 2 * l, negligible=faint, carried=candidates)
    return dot(dot(packing(diagonal(factor) > 0, basis)[:l], basis), surplus)


def _ready(options: Options, now: _Reduced, direct: Eliminated, observed: Numbers) -> Numbers:
    """Whether all but d2 is determined, and well enough for the paper's step to take over."""
    (M, _, free, _), p = now.equations, len(direct.inverse)
    pivots, n = diagonal(M), len(M) - p
    complete = (pivots != 0).sum() == n + direct.rank
    complete &= (abs(free[:n]) <= hidden_above(options.precision)).all()
    safe = ((pivots == 0) | (pivots * safe_gain(options.arithmetic) > 1)).all()
    return complete & safe & ~unchecked(p, now.count, observed)


def split(
    options: Options, step: Matrices, direct: Eliminated, before: Equations, observed: Numbers
) -> Split:
    xp, (n, p, l, _) = namespace(step), step.sizes
    size = n + p
    # Time update: eliminate s[k - 1] from   M s[k - 1] = m   and   [A G] s[k - 1] = x[k] - B u.
    present = xp.concatenate([diagonal(before.M) != 0, np.ones(n, bool)])
    past = _reduce(options, on_top(before.M, step.motion), present, n)
    of_m, of_x = past.surplus[:n, :size], -past.surplus[:n, size:]
    back, lost = _back(options, before, past)

    # Measurement update: join what is left,   of_x x[k] = of_m m + of_x B u,   to   [C H] s[k] = y.
    H = step.H - dot(direct.left_null.values, step.H)  # of exactly the rank that was found
    design = on_top(padded(of_x, columns=(0, p)), side_by_side(step.C, H))
    present = xp.concatenate([np.arange(n) < past.count, observed])
    now = _reduce(options, design, present, observed.sum(dtype=np.int32))

    explicit = after_feedthrough(direct, n)
    solving = dot(dot(explicit.M, now.equations.readout), now.rows)
    ready = _ready(options, now, direct, observed)
    state, equations = loops.choose(ready, (solving, explicit), (now.rows, now.equations))

    rows = on_top(_in_order(options, now.surplus[:l], now.count), state)
    rows = on_top(
        side_by_side(dot(rows[:, :n], side_by_side(of_m, of_x)), rows[:, n:]),
        side_by_side(back[:, :size], -back[:, size:], xp.zeros((size, l), back.dtype)),
    )
    # As in every Split, the columns for m leave out the predicted state.
    rows = rows - padded(dot(rows[:, size : size + n], step.motion), columns=(0, n + l))
    return Split(rows, now.count, equations, padded(back[:, size:], columns=(0, p)), lost)
