"""The gradient of the log-likelihood for Q, R and P0, by a recursion back through the gains.

Let z = (m[k - 1], B u, y - D u), whose noises have the covariance Z = diag(P, Q, R). A step gives
the white innovations W z and m[k] = F z. With r and N the slope and the curvature of minus the
later log-likelihood in m[k],

    pull        = Wᵀ (W z) + Fᵀ r
    information = Wᵀ W + Fᵀ N F
    ∂/∂Z        = (pull pullᵀ - information) / 2

and the parts of `pull` and `information` that belong to m[k - 1] are the next r and N.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxuise.core.arrays import Numbers
from jaxuise.core.linalg import dot, side_by_side, symmetric


class Score(NamedTuple):
    """Of each run's log-likelihood."""

    Q: Float[Numbers, "runs n n"]
    R: Float[Numbers, "runs l l"]
    P0: Float[Numbers, "runs n n"]


def back(
    rows: Float[Numbers, "l+N N+n+l"], N: Float[Numbers, "N N"]
) -> tuple[Float[Numbers, "N+n+l N+n+l"], Float[Numbers, "N+n+l N+l"]]:
    """The information, and the map from (r, the innovations) to the pull. `rows` is W above F."""
    W, F = rows[: -len(N)], rows[-len(N) :]
    return symmetric(dot(W.T, W) + dot(F.T, dot(N, F))), side_by_side(F.T, W.T)


def slope(
    pulls: Float[Numbers, "runs steps size"], information: Float[Numbers, "size size"]
) -> Float[Numbers, "runs size size"]:
    """For a covariance that these steps share, given the sum of their informations."""
    return (dot(pulls.mT, pulls) - information) / 2
