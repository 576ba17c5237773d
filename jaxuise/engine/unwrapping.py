"""Which turn a reading of an angle is on: the one nearest to its prediction.

Where the model leaves that prediction open, as after an unknown start, it falls back on a *guess*
of s = (x, d): one that agrees with what is known, and in which the unknowns have moved least.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core import loops
from jaxuise.core.angles import TURN
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.factors import inverse
from jaxuise.core.linalg import dot, identity
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.units import Units
from jaxuise.engine.beliefs import Belief
from jaxuise.engine.outliers import precisions

_UNIFORM = TURN**2 / 12  # the variance of an angle of which nothing is known
_FAINT = 0.01  # an equation that is this weak, in natural units, hardly moves the guess
_ROUNDING = 1e-14  # that discretising may leave in a 1


@functools.cache
def mask(positions: tuple[int, ...], size: int) -> Bool[np.ndarray, " size"]:
    return np.isin(np.arange(size), positions)


def apart(
    options: Options, white: Float[Numbers, "l 1+l"], noise: Numbers, angles: tuple[int, ...]
) -> tuple[Float[Numbers, "l 1+l"], list[tuple[Numbers, Numbers]]]:
    """The white innovations without the angles, and a pair for each of these.

    That is the row which takes (1, y) to its residual, given the other outputs and the angles
    before it, and whether that residual tells the turn.
    """
    xp, pairs = namespace(white), []
    for i in reversed(angles):
        precision, checked = (part[i] for part in precisions(options, white, noise))
        own = np.arange(white.shape[1]) == 1 + i
        residual = xp.where(own, 1, checked * dot(white[:, 1 + i], white) / precision)
        white = white - white[:, 1 + i, None] * residual[None]
        pairs.insert(0, (residual, checked & (precision * _UNIFORM > 1)))
    return white, pairs


def turns(
    angles: tuple[int, ...],
    pairs: list[tuple[Numbers, Numbers]],
    y: Float[Numbers, " l"],
    guessed: Float[Numbers, " l"],
) -> Float[Numbers, " l"]:
    """What is to be added to y: whole turns, for the angles."""
    xp, (pairs, y, guessed) = namespace(pairs, y, guessed), constant((pairs, y, guessed))
    read, added = xp.isfinite(y), xp.zeros_like(y)
    for i, (row, sharp) in zip(angles, pairs, strict=True):
        residual = row[0] + dot(xp.where(read, y + added, 0), row[1:, None])[0]
        residual = xp.where(sharp, residual, y[i] - guessed[i])
        added = xp.where(read & (np.arange(len(y)) == i), -TURN * xp.rint(residual / TURN), added)
    return added


def guess(units: Units, belief: Belief, expected: Float[Numbers, " N"]) -> Float[Numbers, " N"]:
    """The least change of the `expected` s that meets the belief's equations, by damped squares."""
    M, mean, expected = constant((belief.equations.M, belief.mean, expected))

    def nearest() -> Numbers:
        lacking = mean / units.s - dot(expected / units.s, M.T)
        damped = inverse(dot(M, M.T) + _FAINT**2 * identity(M, len(M)))
        return expected + units.s * dot(dot(lacking, damped), M)

    return loops.cond(belief.equations.explicit, lambda: mean, nearest)


def periodic(
    now: Matrices, angles: tuple[int, ...], states: tuple[int, ...]
) -> Bool[Numbers, " n"]:
    """Those of these states of which a whole turn changes nothing but whole turns of `angles`."""
    xp, (n, _, l, _), (A, C) = namespace(now), now.sizes, constant((now.A, now.C))
    whole = xp.where(mask(angles, l)[:, None], xp.rint(C), 0)
    same = identity(A, n)
    stays = (abs(A - same) <= _ROUNDING * same).all(0)
    return mask(states, n) & stays & (whole == C).all(0)


def recentring(which: Bool[Numbers, " n"], guess: Float[Numbers, " N"]) -> Float[Numbers, " n"]:
    """A push by whole turns that keeps these states near zero, so that they lose no digits."""
    xp = namespace(which, guess)
    return xp.where(which, -TURN * xp.rint(constant(guess)[: len(which)] / TURN), 0)
