"""One step forward: the best linear unbiased update, and ULISE's and PLISE's departures from it.

An estimate and its error are the same linear map, of the known (m[k - 1], B u[k - 1], y - D u) and
of the noises (the error of m[k - 1], w[k - 1], v[k]). So one set of rows gives both, and the gains
depend on the system and on the gaps, but not on the data.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxuise.core import smoother
from jaxuise.core.algebra import Conditioned, algebra_for
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import dot, on_top, padded, pick, side_by_side
from jaxuise.core.plan import ForFilters, Plan
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Uncertainty


class Gains(NamedTuple):
    """`transfer` maps (m[k - 1], u[k - 1], u[k], y[k]) to l white innovations, m[k], and more.

    For a filter that is x̂[k] and d̂[k - 1]. For the smoother it is ŝ[k], and the offset of σ[k - 1].
    """

    transfer: Float[Numbers, "*steps rows N+known"]
    innovations: Int[Numbers, "*steps"]  # how many
    log_density: Float[Numbers, "*steps"]  # of innovations that are all zero
    extra: Any  # a filter's `Uncertainty` of x[k] and d[k - 1], or what a backward pass needs


def update(
    options: Options, step: Matrices, plan: Plan, spread: Float[Numbers, "N N"]
) -> tuple[Float[Numbers, "N N"], Gains]:
    """From the spread of m[k - 1] to that of m[k]. `step` holds Q and R as spreads too.

    The measurement update conditions every row on the innovations ν:

        row  ←  row - cov(row, ν) cov(ν)⁻¹ ν

    For the rows of x that is the paper's gain L, for d2 its M2, and for d1 its T1.
    """
    algebra, (n, p, l, _) = algebra_for(options), step.sizes
    size, smooths = n + p, options.method == "smooth"
    through_state = dot(plan.rows[:, size : size + n], step.motion)
    rows = side_by_side(plan.rows[:, :size] + through_state, plan.rows[:, size:])
    noises = spread, step.Q, step.R
    seen = algebra.condition(rows, noises, l, size, latent=smooths, unrolled=options.unrolled)

    others, extra = rows[l:], None
    if isinstance(plan.earlier, ForFilters):
        seen = _ulise(options, plan.earlier, seen)
        if plan.earlier.direct is not None:
            seen = _plise(options, step, plan.earlier.direct, seen)
        states = tuple(range(options.layout.states))
        x = Uncertainty.of_entries(options, states, plan.readout, seen.state, plan.undetermined)
        extra = x, Uncertainty.of(options, seen.earlier, plan.earlier.undetermined)
    elif smooths:
        others = on_top(others[:size], padded(others[size:], rows=(size, 0)))
        extra = smoother.Backward.of(options, plan, seen, noises)
    rows = on_top(seen.white, others - dot(seen.gain, seen.white))
    if options.method == "score":
        extra = rows

    of_m, of_pushes, of_y = rows[:, :size], rows[:, size : size + n], rows[:, size + n :]
    transfer = side_by_side(of_m, dot(of_pushes, step.B), -dot(of_y, step.D), of_y)
    if plan.earlier is not None:
        readout = plan.readout if smooths else plan.readout[: options.layout.states]
        estimate = dot(readout, transfer[l : l + size])
        transfer = on_top(transfer[: l + size], estimate, transfer[l + size :])
    constant = plan.innovations.astype(rows.dtype) * (math.log(2 * math.pi) / 2)
    log_density = plan.log_volume - namespace(rows).log(seen.scales).sum() - constant
    return seen.state, Gains(transfer, plan.innovations, log_density, extra)


def _ulise(options: Options, plan: ForFilters, best: Conditioned) -> Conditioned:
    """Algorithm 1 reports d̂[k - 1] = V1 d̂1[k - 1] + V2 d̂2[k - 1], with the d̂1 of the step before.

    So it is the best update, less what y[k] would add to d1[k - 1].
    """
    algebra, size = algebra_for(options), len(best.state)
    withheld = dot(plan.kept, best.gain[size:])
    return best._replace(
        gain=on_top(best.gain[:size], best.gain[size:] - withheld),
        earlier=algebra.plus(best.earlier, algebra.of_units(withheld)),
    )


def _plise(options: Options, step: Matrices, direct: Numbers, ulise: Conditioned) -> Conditioned:
    """Algorithm 2 reads d1[k] off y[k] before the measurement update of x[k]:

        d̂1[k] = M1 (z1 - C1 x*[k])  =  ULISE's d̂1[k] + M1 C1 (x̂[k] - x*[k])

    So it is ULISE's update, less what the innovations do to d1[k] through x[k].
    """
    algebra, (n, p, l, _) = algebra_for(options), step.sizes
    noise = algebra.condition(direct, (step.R,), l, p)
    M1 = direct[l:] - dot(noise.gain, noise.white)  # Σ⁻¹ T1, with z1 uncorrelated with z2
    through_d2 = dot(pick(step.motion, options.layout.inputs, -1), ulise.gain[n + p :])
    undone = padded(dot(dot(M1, step.C), ulise.gain[:n] - through_d2), rows=(n, 0))
    return ulise._replace(
        gain=ulise.gain + padded(undone, rows=(0, len(ulise.earlier))),
        state=algebra.square(algebra.plus(ulise.state, algebra.of_units(undone))),
    )
