"""Natural units, in which a state, an input and an output of size 1 are comparable.

The decomposition works in these, so that nothing depends on the user's. They are powers of two,
and ignore all but large changes of R: the likelihood must be a smooth function of the noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, constant, namespace
from jaxuise.core.linalg import diagonal, dot, padded
from jaxuise.core.problem import Matrices

_DOUBLINGS = 12  # of the time for which a state is watched
_NOISE_STEP = 16.0  # the ratio of two sensors' standard deviations is rounded to a power of this


class Units(NamedTuple):
    """The user's signals are these times the natural ones."""

    s: Float[Numbers, " N"]
    y: Float[Numbers, " l"]

    def applied(self, system: Matrices) -> Matrices:
        """With A, G, C and H in these units."""
        n, y = system.sizes[0], self.y[:, None]
        x, d = self.s[:n], self.s[n:]
        A, G = system.A * (x / x[:, None]), system.G * (d / x[:, None])
        return system._replace(A=A, G=G, C=system.C * (x / y), H=system.H * (d / y))


def natural_units(system: Matrices) -> Units:
    """Each entry of s gets the size that moves the whitened outputs by 1, at its most visible."""
    typical = Matrices(*map(_largest, constant(system)))
    xp, (n, p, _, _) = namespace(system), system.sizes
    noise = xp.log(diagonal(typical.R)) / (2 * np.log(_NOISE_STEP))
    noise = _NOISE_STEP ** xp.floor(noise - noise[0] + 0.53)  # round ratios are not at a step
    whitened, motion = typical.sensors / noise[:, None], padded(typical.motion, rows=(0, p))

    def double(j: Numbers, state: tuple[Numbers, ...]) -> tuple[Numbers, ...]:
        """From the mean observability Gramian of 2^j steps, and the motion over as many."""
        gramian, motion, seen, reach = state
        gramian = (gramian + dot(motion.T, dot(gramian, motion))) / 2
        # Integrators show ever more, and should not count for it. A wave takes time to arrive.
        patience = xp.minimum(1, 5 * n / 2.0 ** xp.asarray(j, motion.dtype)) ** 6
        seen, reach = xp.fmax(seen, patience * diagonal(gramian)), xp.fmax(reach, abs(motion))
        motion = dot(motion, motion)
        growth = xp.sqrt(abs(motion * motion.T).max())  # of an unstable mode, in any units
        return gramian, motion / xp.maximum(growth / 4, 1), seen, reach

    gramian = dot(whitened.T, whitened)
    start = gramian, motion, diagonal(gramian), abs(motion)
    _, _, seen, reach = loops.repeat(_DOUBLINGS, double, start)
    s = xp.where(seen > 0, 1 / xp.sqrt(xp.where(seen > 0, seen, 1)), 0)
    # What no sensor sees gets the size to which the others drive it.
    s = xp.where(s > 0, s, (reach * s).max(1))
    s = _power_of_two(xp.where(s > 0, s, 1))
    y = abs(typical.sensors * s).max(1)
    return Units(s, _power_of_two(xp.where(y > 0, y, noise)))


def _largest(matrix: Float[Numbers, "*steps rows columns"]) -> Float[Numbers, "rows columns"]:
    """Of each entry, the value that is furthest from zero."""
    if matrix.ndim == 2:
        return matrix
    high, low = matrix.max(0), matrix.min(0)
    return namespace(matrix).where(high >= -low, high, low)


def _power_of_two(values: Float[Numbers, " size"]) -> Float[Numbers, " size"]:
    """One that is near. Round numbers are not at a step, where rounding would decide."""
    values = values * 0.7
    return values / namespace(values).frexp(values)[0]
