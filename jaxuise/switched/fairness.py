"""What makes the likelihoods of the modes comparable, in any units.

A mode's likelihood is the density of its innovations ν = Ω y + (known), which the core takes in
coordinates that are orthonormal in the user's y. Modes that spend different outputs on their
unknowns would then be compared in different units: volts against metres. So each density is taken
in coordinates that are orthonormal in W^(-1/2) y, for one covariance W of the outputs:

    log p  +  ½ log det(Ω W Ωᵀ)  -  ½ log det(Ω Ωᵀ)

That is the limit of a wide prior on each mode's unknowns, as wide for one as for another when
measured by what they do to the outputs. It cancels between modes that have the same Ω.

After an unknown start or a gap, a mode may have fewer innovations than another. Each that it lacks
is scored as an average one would be, at -½ (1 + log 2π).

W follows Q and R, so a likelihood that kept these handicaps would reward a small R for making a
sensor's faults cheap. The one that is reported gives back their expected value, and is the plain
restricted likelihood wherever the mode is clear. A fit instead holds W at its start and keeps them,
which is free of units where the mode is in doubt too.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxuise.core.arrays import Numbers, broadcasting, constant, namespace
from jaxuise.core.factors import gram_schmidt
from jaxuise.core.linalg import diagonal, dot, symmetric
from jaxuise.core.plan import Plan
from jaxuise.core.precision import singular_below, working_dtype
from jaxuise.model import unread, validation
from jaxuise.model.augment import in_numpy
from jaxuise.model.system import System

_ENTROPY = (1 + math.log(2 * math.pi)) / 2


@broadcasting
def yardstick(systems: Sequence[System]) -> Float[Numbers, "l l"]:
    """A root of W, the harmonic mean of C Q Cᵀ + R over the modes and the steps.

    So a mode or a step that distrusts a sensor does not make it count for nothing.
    """
    parts = [(each.C, each.Q, unread.filled(each).R) for each in systems]
    parts = parts if validation.is_traced(parts) else in_numpy(parts)
    xp, l = namespace(parts), systems[0].l
    noises = [(dot(dot(C, Q), C.mT) + R).reshape(-1, l, l) for C, Q, R in parts]
    scale = xp.sqrt(constant(diagonal(noises[0]).min(0)))
    definite = 1 + l * singular_below(working_dtype()) * np.eye(l, dtype=scale.dtype)
    factor = definite / (scale[:, None] * scale[None])
    precision = sum(xp.linalg.inv(noise * factor[None]).mean(0) for noise in noises) / len(noises)
    root = xp.linalg.cholesky(symmetric(xp.linalg.inv(precision)) * definite)
    return validation.on_device(scale[:, None] * root)


def handicap(plan: Plan, root: Float[Numbers, "l l"]) -> Float[Numbers, ""]:
    """What to add to the log-likelihood of a step with this plan."""
    xp, l = namespace(plan), len(root)
    lengths = diagonal(gram_schmidt(dot(plan.rows[:l, -l:], root), l).factor)
    volume = xp.log(xp.where(lengths > 0, lengths, 1)).sum()
    return volume - plan.log_volume + _ENTROPY * plan.innovations.astype(root.dtype)
