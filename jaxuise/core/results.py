"""What the core returns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers, namespace, on_host
from jaxuise.core.linalg import pick, root
from jaxuise.core.problem import Options


class Uncertainty(NamedTuple):
    """Of x or of d."""

    variances: Float[Numbers, "*steps size"]
    covariance: Float[Numbers, "*steps size size"] | None
    undetermined: Bool[Numbers, "*steps size"]

    @staticmethod
    def of(options: Options, spread: Numbers, undetermined: Numbers) -> "Uncertainty":
        algebra = algebra_for(options)
        covariance = algebra.covariance(spread) if options.full_cov else None
        return Uncertainty(algebra.variances(spread), covariance, undetermined)

    @staticmethod
    def of_entries(
        options: Options,
        entries: tuple[int, ...],
        to_s: Numbers,
        spread: Numbers,
        undetermined: Numbers,
    ) -> "Uncertainty":
        """Of some entries of s, which is `to_s` times a vector with this spread."""
        spread = algebra_for(options).mapped(pick(to_s, entries), spread)
        return Uncertainty.of(options, spread, pick(undetermined, entries, -1))


class Signal(NamedTuple):
    """x or d. The uncertainty, which the runs share, has a run axis of length 1."""

    value: Float[Numbers, "runs steps size"]
    std: Float[Numbers, "1 steps size"]
    cov: Float[Numbers, "1 steps size size"] | None

    @staticmethod
    def of(value: Float[Numbers, "runs steps size"], uncertainty: Uncertainty) -> "Signal":
        """`uncertainty` has a time axis, which may have length 1."""
        variances, cov, undetermined = uncertainty
        xp, (_, steps, size) = namespace(value, uncertainty), value.shape
        std = xp.broadcast_to(xp.where(undetermined, np.inf, root(variances)), (1, steps, size))
        if cov is not None:
            blank = np.where(np.eye(size), np.inf, np.nan).astype(cov.dtype)
            cov = xp.where(undetermined[:, None] | undetermined[..., None], blank, cov)
            cov = xp.broadcast_to(cov, (1, steps, size, size))
        return Signal(blanked(value, undetermined), std, cov)


def blanked(values: Numbers, absent: Bool[Numbers, "..."]) -> Numbers:
    if on_host(absent) and not absent.any():
        return values
    return namespace(values, absent).where(absent, np.nan, values)


class Pulls(NamedTuple):
    """What the record says of the noises (w[k - 1], v[k]), with the error of x0 for w[-1].

    A noise of variance q is estimated as q pull, with the variance q - q² information.
    """

    pull: Float[Numbers, "*runs T noises"]
    information: Float[Numbers, "*runs T noises"]


class Results(NamedTuple):
    """The likelihood alone has no x, d or innovation."""

    x: Signal | None
    d: Signal | None
    innovation: Float[Numbers, "runs T innovations"] | None
    log_likelihood: Float[Numbers, " runs"]
    pulls: Pulls | None = None
    outliers: Bool[Numbers, "runs T l"] | None = None
    strain: Float[Numbers, " runs"] | None = None  # the χ² that bounds cost, for each active one
