"""Whether a fit has reached its maximum by giving up an input, or the honesty of its band.

The likelihood of an imperfect model often prefers to call the input process noise, or the noise
input. The search then converges, and what follows from it is confident and wrong.
"""

import warnings
from collections.abc import Callable

import numpy as np

from jaxuise.analysis.diagnostics import diagnose
from jaxuise.errors import EstimationWarning, JaxuiseError
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.offline import smooth
from jaxuise.fitting.coordinates import Flags, Model, Vector, parts
from jaxuise.fitting.objective import Records
from jaxuise.fitting.search import Path

# A band of two standard deviations that is this much too narrow misses the truth half the time, and
# an estimate that moves this much less than its band explains a tenth of the input's variance.
_FAR = 3.0
_FALSE_ALARM = 1e-3
_HOLD = 'Keep the noise as given, with Q=None, R=None, or let priors="auto" choose.'


def findings(path: Path, model_at: Callable[[Vector], Model], records: Records) -> list[str]:
    """Each thing that is wrong with the maximum at the end of the path, with its remedy."""
    coordinates, theta, found = path.objective.coordinates, path.point.theta, path.information
    if found is None:
        return []
    names, sizes = coordinates.field("name"), coordinates.sizes_of_priors & path.objective.free
    noises = coordinates.are("noise") & path.objective.free & ~sizes
    if (sizes & found.boundary).any():
        return [_lost(name, "ran to zero", noises) for name in names[sizes & found.boundary]]
    gone = noises & found.boundary
    rest = parts(model_at(np.where(gone, -1e4, theta))).values() if gone.any() else []
    if rest and not any(np.any(M) for part in rest for M in (part.Q, part.R)):
        return [
            "All of Q and R ran to zero, so every wiggle of the record is taken for the input, and "
            f"its band is far too narrow. {_HOLD}"
        ]

    # What is weak goes to the top of its 95% interval. A band grows as a variance's root, at most.
    with np.errstate(all="ignore"):
        rise = np.log1p(1.96 * found.std_errors * np.exp(-theta))
    weak = coordinates.are("noise", "positive") & np.isfinite(rise) & (rise > np.log(_FAR))
    if not (weak.any() or sizes.any()) or not any(one.p for one in parts(model_at(theta)).values()):
        return []

    def estimated(raised: Flags) -> Estimate:
        model, (y, u, x0, P0) = model_at(theta + np.where(raised, rise, 0)), records
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)
            return smooth(model, y, u, x0=x0, P0=P0)

    try:
        now = estimated(weak & False)
        widest = estimated(weak) if weak.any() else now
    except JaxuiseError:  # it has no smoother, and so no such band
        return []
    said, fitted = [], names[sizes & ~found.mixed & ~found.flat]
    for i, signal in enumerate(now.inputs):
        (band, motion), wide = _spreads(now, i, records), _spreads(widest, i, records)[0]
        own = [name for name in fitted if f".{name}".rpartition(".")[0].endswith(f".{signal}")]
        if own and motion < band / _FAR:
            said.append(_lost(own[0], "is lost beside the noise", noises))
        elif own and motion < band and _has_wild_steps(now):
            said.append(
                f"The estimate of {signal!r} moves by less than its own band, while the record has "
                "wild steps that the model does not explain. The noise has probably absorbed a "
                "sudden input. Give it a Sparse or Jumps prior." + f" {_HOLD}" * bool(noises.any())
            )
        elif wide > _FAR * band:
            alone = [
                one
                for one in names[weak]
                if _spreads(estimated(names == one), i, records)[0] > 2 * band
            ]
            said.append(
                f"The band on {signal!r} rests on {', '.join(alone or names[weak])}, which the "
                f"record hardly determines: its standard deviation is {band:.2g}, but could as "
                f"well be {wide:.2g}. {_HOLD}"
            )
    return said


def _lost(name: str, how: str, noises: Flags) -> str:
    cause = f"The fitted noise may have absorbed it. {_HOLD}"
    if not noises.any():
        cause = 'Q or R may be too large. Lower them, or try another prior, or priors="auto".'
    return (
        f"{name} {how}, so the estimate of that input will be all but constant, whatever the input "
        f"did. {cause} If it is a constant, say so with RandomWalk(0)."
    )


def _spreads(estimate: Estimate, i: int, records: Records) -> tuple[float, float]:
    """Input i's usual standard deviation, and how much its estimate moves, where y was read."""
    d, std = np.broadcast_arrays(np.asarray(estimate.d)[..., i], np.asarray(estimate.d_std)[..., i])
    known = np.isfinite(records.y).any(-1) & np.isfinite(d)
    return (
        (float(np.median(std[known])), float(d[known].std())) if known.any() else (np.inf, np.inf)
    )


def _has_wild_steps(estimate: Estimate) -> bool:
    p = diagnose(estimate).tails_p if np.all(estimate.ok) else np.ones(1)
    return bool((p < _FALSE_ALARM / p.size).any())
