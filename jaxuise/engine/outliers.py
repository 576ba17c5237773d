"""Wild readings, discounted as they come.

A sensor's noise has a Gaussian core and power-law tails, so a reading that is far out gets an extra
variance of its own. Let r be the reading less its prediction from the past and from the other
readings of its step, S the variance of r, and z² = r² / S. Then

    extra = S max(0, z² / c - 4^doubt),        c = 7 + 2 log(S / R).

The pull of a wild reading thus falls as 1 / z. The bar c rises where the sensor is sharper than the
prediction, because a large r is then more likely the prediction's fault, and costlier to ignore.

`doubt` lets the filter follow a real jump. It rises by one with each reading that is held to be an
outlier, which doubles the residual that is believed, and falls by one with each that fits. It also
falls while other sensors contradict this one by themselves, whatever the state.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.factors import gram_schmidt
from jaxuise.core.linalg import dot, identity, on_top, padded, root
from jaxuise.core.precision import cancelled_below, hidden_above
from jaxuise.core.problem import Matrices, Options
from jaxuise.engine import beliefs
from jaxuise.engine.beliefs import Belief, Found, Planned

_CORE = 7.0  # the least z² at which a reading is discounted
_WILD = 3.0  # by how much more z² marks it as an outlier
_TIE = 4.0  # a lead in z² that does not tell which of two sensors is wrong
_GROSS = 1e5  # extra / S from which the value is dropped, before its rounding can do harm
_LARGEST = 1e15  # a reading in units of its noise, such that z² cannot overflow
_MOST_DOUBT = 20


class Verdict(NamedTuple):
    y: Float[Numbers, " l"]  # with its prediction in place of a gross reading
    extra: Float[Numbers, " l"]
    wild: Bool[Numbers, " l"]  # whether or not doubt has let it pass
    moderated: Float[Numbers, " l"]  # each reading drawn in as far as it is discounted

    @property
    def outliers(self) -> Bool[Numbers, " l"]:
        return self.wild & (self.extra > 0)


class _Trial(NamedTuple):
    """A step's readings, of which some have been discounted."""

    rows: Float[Numbers, "2*l 1+l"]  # from (1, y) to the white innovations, and to `moderated`
    waiting: Bool[Numbers, " l"]
    extra: Float[Numbers, " l"]
    wild: Bool[Numbers, " l"]
    dropped: Bool[Numbers, " l"]


def precisions(
    options: Options, white: Float[Numbers, "l 1+l"], noise: Float[Numbers, " l"]
) -> tuple[Float[Numbers, " l"], Bool[Numbers, " l"]]:
    """1 / S for each reading, and whether anything checks it. If nothing does, 1 / R stands in."""
    found = (white[:, 1:] ** 2).sum(0)
    checked = found * noise > hidden_above(options.precision) ** 2
    return namespace(white).where(checked, found, 1 / noise), checked


def judged(
    options: Options,
    white: Float[Numbers, "l 1+l"],
    y: Float[Numbers, " l"],
    noise: Float[Numbers, " l"],
    suspect: Bool[Numbers, " l"],
    doubt: Int[Numbers, " l"],
) -> Verdict:
    """The worst reading first, so that it does not drag the others.

    `white` takes (1, y) to the white innovations, and `noise` is the diagonal of R.
    """
    xp, l = namespace(white, y, suspect, doubt), len(y)
    limit = _LARGEST * xp.sqrt(constant(noise))
    y = xp.where(suspect & (abs(y) > limit) & xp.isfinite(y), xp.sign(y) * limit, y)
    known = xp.concatenate([np.ones(1, y.dtype), xp.where(xp.isnan(y), 0, y)])
    believed, index = xp.exp2(2 * doubt.astype(y.dtype)), np.arange(l)

    def scores(trial: _Trial) -> tuple[Numbers, Numbers, Numbers]:
        """1 / S, z² and c."""
        white = trial.rows[:l]
        precision, checked = precisions(options, white, noise)
        z = dot(dot(known, white.T), white[:, 1:]) / xp.sqrt(precision)
        bar = _CORE - 2 * xp.log(xp.minimum(precision * noise, 1))
        return precision, xp.where(trial.waiting & checked, z**2, 0), bar

    def going(both: tuple[_Trial, tuple[Numbers, ...]]) -> Numbers:
        _, squares, bar = both[1]
        return (squares > bar * believed).any()

    def discount(both: tuple[_Trial, tuple[Numbers, ...]]) -> tuple[_Trial, tuple[Numbers, ...]]:
        trial, (precision, squares, bar) = both
        excess = xp.maximum(squares / bar - believed, 0)
        worst = (index == (squares - bar * believed).argmax()) & (excess > 0)
        own, square, ratio = (
            xp.where(worst, part, 0).sum() for part in (precision, squares, excess)
        )
        own = xp.where(worst.any(), own, 1)
        column = xp.where(worst[None], trial.rows[:, 1:], 0).sum(1)
        residual = xp.where(xp.pad(worst, (1, 0)), 1, dot(column[:l], trial.rows[:l]) / own)
        # Another reading may explain the same residual as well. Then neither is to be trusted.
        alike = residual[1:] ** 2 * own > precision / 2
        blamed = worst | (alike & (squares >= 0.999 * square - _TIE) & (excess > 0))
        dropped = worst & (ratio > _GROSS) & (blamed.sum() == 1)
        extra = xp.where(dropped, _GROSS, xp.where(blamed, excess, 0)) / precision
        left = xp.where(ratio > _GROSS, 0, 1 / (1 + ratio))
        share = 1 - xp.where(np.arange(2 * l) < l, root(left), left)
        trial = _Trial(
            trial.rows - (share * column)[:, None] * residual[None],
            trial.waiting & ~worst,
            xp.maximum(trial.extra, extra),
            trial.wild | (blamed & (squares > bar + _WILD)),
            trial.dropped | dropped,
        )
        return trial, scores(trial)

    rows, none = on_top(white, padded(identity(white, l), columns=(1, 0))), xp.zeros(l, bool)
    trial = _Trial(rows, suspect & ~xp.isnan(y), xp.zeros_like(noise), none, none)
    both = trial, scores(trial)
    if options.differentiable:  # a reverse derivative needs a fixed number of turns
        both = loops.repeat(l, lambda _, both: discount(both), both)
    else:
        both = loops.while_loop(going, discount, both)
    trial, (_, squares, bar) = both
    moderated = dot(known, trial.rows[l:].T)
    wild = trial.wild | (squares > bar + _WILD)
    return Verdict(xp.where(trial.dropped, moderated, y), trial.extra, wild, moderated)


def doubted(
    options: Options,
    step: Matrices,
    y: Float[Numbers, " l"],
    noise: Float[Numbers, " l"],
    verdict: Verdict,
    doubt: Int[Numbers, " l"],
) -> Int[Numbers, " l"]:
    """The doubt after this step."""
    xp, observed = namespace(y, verdict), ~namespace(y).isnan(y)
    sensors, y, noise = constant((step.sensors, y, noise))

    def unopposed() -> Numbers:
        """By the parity equations: the combinations of the readings that no state can move."""
        scales = xp.where(observed, 1 / xp.sqrt(noise), 0)
        rows = on_top(sensors.T * scales[None], xp.diag(observed.astype(y.dtype)))
        parity = gram_schmidt(rows, len(sensors.T), negligible=cancelled_below(options.precision))
        white = padded(parity.rest * scales[None], columns=(1, 0))
        return verdict.wild & ~judged(options, white, y, noise, verdict.wild, 0 * doubt).wild

    lasting = loops.cond(verdict.wild.any(), unopposed, lambda: verdict.wild)
    grown = xp.minimum(doubt + (verdict.extra > 0), _MOST_DOUBT)
    return xp.where(observed, xp.where(lasting, grown, xp.maximum(doubt - 1, 0)), doubt)


def discounted(options: Options, step: Matrices, extra: Float[Numbers, " l"]) -> Matrices:
    """With these variances added to R."""
    algebra = algebra_for(options)
    added = algebra.of_units(namespace(extra).diag(root(extra)))
    return step._replace(R=algebra.plus(step.R, added))


def updated(
    options: Options,
    step: Matrices,
    made: Planned,
    before: Belief,
    push: Float[Numbers, " n"],
    y: Float[Numbers, " l"],
    suspect: Bool[np.ndarray, " l"],
) -> tuple[Belief, Found]:
    """As `beliefs.updated`, where the `suspect` sensors may have outliers."""
    if not np.any(suspect):
        return beliefs.updated(options, step, made, before, push, y)
    assert before.doubt is not None
    white = beliefs.whitening(options, step, made, before, push)
    noise = algebra_for(options).variances(step.R)
    verdict = judged(options, white, y, noise, suspect, before.doubt)
    before = before._replace(doubt=doubted(options, step, y, noise, verdict, before.doubt))
    step = discounted(options, step, verdict.extra)
    after, found = beliefs.updated(options, step, made, before, push, verdict.y)
    return after, found._replace(outliers=verdict.outliers)
