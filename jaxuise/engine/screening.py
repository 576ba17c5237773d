"""What a linear filter does to a sample before its update: unwrap angles, and discount outliers.

The result is an ordinary sample of an ordinary system, with a larger R and a known push.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import angles
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.linalg import dot
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Signal
from jaxuise.core.units import Units
from jaxuise.engine import beliefs, outliers, unwrapping
from jaxuise.engine.beliefs import Belief, Found, Planned
from jaxuise.engine.unwrapping import mask


class Screen(NamedTuple):
    """What to look out for, by position."""

    suspects: tuple[int, ...] = ()  # the outputs that may have outliers
    angles: tuple[int, ...] = ()  # the outputs that wrap
    turning: tuple[int, ...] = ()  # the states that wrap

    @property
    def needed(self) -> bool:
        return bool(self.suspects or self.angles)


class Screened(NamedTuple):
    y: Float[Numbers, " l"]  # unwrapped, and without gross values
    turns: Float[Numbers, " l"]  # what unwrapping has added
    extra: Float[Numbers, " l"]  # variances
    outliers: Bool[Numbers, " l"] | None
    doubt: Int[Numbers, " l"] | None


def recentring(
    screen: Screen, now: Matrices, before: Belief, first: Bool[Numbers, ""]
) -> Float[Numbers, " n"]:
    """Whole turns, to add to the push that leads to the system `now`."""
    if before.guess is None:
        return namespace(before).zeros(now.sizes[0], before.mean.dtype)
    which = unwrapping.periodic(now, screen.angles, screen.turning) & ~first
    return unwrapping.recentring(which, before.guess)


def _expected(step: Matrices, before: Belief, push: Numbers) -> Float[Numbers, " N"]:
    x = dot(before.guess, step.motion.T) + push
    return namespace(x).concatenate([x, np.zeros(step.sizes[1], x.dtype)])


def screened(
    options: Options,
    screen: Screen,
    step: Matrices,
    white: Float[Numbers, "l 1+l"],
    before: Belief,
    push: Float[Numbers, " n"],
    y: Float[Numbers, " l"],
) -> Screened:
    """`white` takes (1, y) to the white innovations."""
    xp, noise = namespace(white, y), algebra_for(options).variances(step.R)
    turns = xp.zeros_like(y)
    if screen.angles:
        rest, pairs = unwrapping.apart(options, *constant((white, noise)), screen.angles)
        others, tame = tuple(i for i in screen.suspects if i not in screen.angles), constant(y)
        if others:  # or a wild gyro would put the compass on another turn
            suspect = mask(others, len(y))
            found = outliers.judged(options, rest, tame, constant(noise), suspect, before.doubt)
            tame = xp.where(suspect & ~xp.isnan(y), found.moderated, y)
        guessed = dot(_expected(step, before, push), step.sensors.T)
        turns = unwrapping.turns(screen.angles, pairs, tame, guessed)
        y = y + turns
    if not screen.suspects:
        return Screened(y, turns, xp.zeros_like(y), None, before.doubt)
    suspect = mask(screen.suspects, len(y))
    verdict = outliers.judged(options, white, y, noise, suspect, before.doubt)
    doubt = outliers.doubted(options, step, y, noise, verdict, before.doubt)
    return Screened(verdict.y, turns, verdict.extra, verdict.outliers, doubt)


def before_update(
    options: Options,
    screen: Screen,
    step: Matrices,
    made: Planned,
    before: Belief,
    push: Float[Numbers, " n"],
    y: Float[Numbers, " l"],
) -> tuple[Matrices, Screened]:
    """The step with its larger R, and the sample."""
    if not screen.needed:
        return step, Screened(y, 0 * y, 0 * y, None, before.doubt)
    white = beliefs.whitening(options, step, made, before, push)
    found = screened(options, screen, step, white, before, push, y)
    return outliers.discounted(options, step, found.extra) if screen.suspects else step, found


def after_update(
    units: Units, step: Matrices, before: Belief, push: Numbers, found: Screened, after: Belief
) -> Belief:
    """With what the next screening needs."""
    if before.guess is None:
        return after._replace(doubt=found.doubt)
    guess = unwrapping.guess(units, after, _expected(step, before, push))
    return after._replace(doubt=found.doubt, guess=guess)


def wrapped(screen: Screen, x: Float[Numbers, "*steps n"]) -> Float[Numbers, "*steps n"]:
    return angles.wrapped(x, mask(screen.turning, x.shape[-1])) if screen.turning else x


def signals(screen: Screen, found: Found, first: Bool[Numbers, ""]) -> tuple[Signal, Signal]:
    """x[k] and d[k - 1], as users get them."""
    x, d = found.x, found.d
    assert x is not None and d is not None
    x, d = (
        x._replace(value=wrapped(screen, x.value)),
        d._replace(undetermined=d.undetermined | first),
    )
    return x.signal(), d.signal()
