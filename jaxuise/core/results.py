"""What the core returns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.gains import Uncertainty
from jaxuise.core.linalg import root


class Signal(NamedTuple):
    """x or d. The uncertainty, which the runs share, has a run axis of length 1."""

    value: Float[Array, "runs steps size"]
    std: Float[Array, "1 steps size"]
    cov: Float[Array, "1 steps size size"] | None

    @staticmethod
    def of(value: Float[Array, "runs steps size"], uncertainty: Uncertainty) -> "Signal":
        """`uncertainty` has a time axis, which may have length 1."""
        variances, cov, undetermined = uncertainty
        _, steps, size = value.shape
        std = jnp.where(undetermined, jnp.inf, root(variances))
        if cov is not None:
            blank = np.where(np.eye(size), np.inf, np.nan).astype(cov.dtype)[None]
            cov = jnp.where(undetermined[:, None] | undetermined[..., None], blank, cov)
            cov = jnp.broadcast_to(cov, (1, steps, size, size))
        value = jnp.where(undetermined[None], jnp.nan, value)
        return Signal(value, jnp.broadcast_to(std, (1, steps, size)), cov)


class Results(NamedTuple):
    """The likelihood alone has no x, d or innovation."""

    x: Signal | None
    d: Signal | None
    innovation: Float[Array, "runs T innovations"] | None
    log_likelihood: Float[Array, " runs"]
