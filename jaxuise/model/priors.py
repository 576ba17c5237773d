"""What may be assumed of an input: each prior is a small linear system driven by white noise."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float

from jaxuise.core.arrays import Numbers, namespace
from jaxuise.errors import ModelError
from jaxuise.model import validation


class Shaping(NamedTuple):
    """The process z[k+1] = A z[k] + noise of covariance Q, whose first state is the input."""

    A: Float[Array, "*steps size size"]
    Q: Float[Array, "*steps size size"]
    P0: Float[Array, "size size"] | None  # None: nothing is known of z[0]


class Prior(eqx.Module):
    """A random process for one input. Its parameters are leaves of the pytree."""

    @abc.abstractmethod
    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping: ...

    def __repr__(self) -> str:
        shown = (
            f"{name}={_shown(value)}" for name, value in vars(self).items() if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class White(Prior):
    """An input drawn afresh at each step, with zero mean and standard deviation `std`."""

    std: Float[Array, ""]

    def __init__(self, std: Float[ArrayLike, ""]) -> None:
        self.std = _parameter("White's std", std, or_zero=True)

    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping:
        variance = (self.std**2).reshape(1, 1)
        return Shaping(namespace(variance).zeros_like(variance), variance, variance)


class RandomWalk(Prior):
    """An input that changes by `std` a step, from an unknown value. With 0 it is a constant.

    With `per`, it changes by `std` in that much time, in the units of `dt`: a step then has the
    variance std² dt / per, which suits uneven steps.
    """

    std: Float[Array, ""]
    per: float | None = eqx.field(static=True, default=None)

    def __init__(self, std: Float[ArrayLike, ""], *, per: float | None = None) -> None:
        self.std = _parameter("RandomWalk's std", std, or_zero=True)
        if validation.is_traced(per):
            raise ModelError("RandomWalk's per is traced. Give a plain number, and vary std.")
        if per is not None:
            _parameter("RandomWalk's per", per)
        self.per = None if per is None else float(per)

    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping:
        xp, variance = namespace(self, dt), (self.std**2).reshape(1, 1)
        share = 1 if self.per is None else (xp.asarray(dt) / self.per)[..., None, None]
        return Shaping(xp.ones_like(variance), variance * share, None)


class HeavyTailed(Prior):
    """Driven by Cauchy noise. `_shaping` gives the Gaussian process that `smooth` reweights."""

    scale: Float[Array, ""]

    def __init__(self, scale: Float[ArrayLike, ""]) -> None:
        self.scale = _parameter(f"{type(self).__name__}'s scale", scale)


class Sparse(HeavyTailed):
    """An input that is near zero but for a few steps, such as a blow.

    Each d[k] is drawn afresh from a Cauchy distribution. Half of them are within `scale` of zero,
    so it is the size of the quiet input, and not of a blow.
    """

    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping:
        variance = (self.scale**2).reshape(1, 1)
        return Shaping(namespace(variance).zeros_like(variance), variance, variance)


class Jumps(HeavyTailed):
    """An input that stays level but for a few jumps, from an unknown value, such as a switch.

    Each d[k + 1] - d[k] is drawn from a Cauchy distribution. Half of them are within `scale` of
    zero, so it is the size of the creep between jumps, and not of a jump.
    """

    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping:
        variance = (self.scale**2).reshape(1, 1)
        return Shaping(namespace(variance).ones_like(variance), variance, None)


class Matern(Prior):
    """A stationary input with zero mean, standard deviation `std` and a Matérn covariance.

    With r = sqrt(2 order) |t| / timescale, the correlation over a time t is exp(-r) for order 1/2,
    (1 + r) exp(-r) for 3/2, and (1 + r + r²/3) exp(-r) for 5/2. `timescale` is in the units of the
    system's `dt`, or in steps if it has none.
    """

    std: Float[Array, ""]
    timescale: Float[Array, ""]
    order: float = eqx.field(static=True)

    def __init__(
        self, std: Float[ArrayLike, ""], timescale: Float[ArrayLike, ""], order: float = 1.5
    ) -> None:
        if order not in (0.5, 1.5, 2.5):
            raise ModelError(f"Matern's order is {order!r}. Choose 0.5, 1.5 or 2.5.")
        self.std = _parameter("Matern's std", std, or_zero=True)
        self.timescale = _parameter("Matern's timescale", timescale)
        self.order = float(order)

    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping:
        # A chain of equal first-order lags. Its noise integrals are incomplete gamma functions,
        # which stay accurate at short steps, where P0 - A P0 Aᵀ would cancel.
        xp, size = namespace(self, dt), int(self.order + 0.5)
        gammainc = (scipy if xp is np else jax.scipy).special.gammainc
        elapsed = (math.sqrt(2 * self.order) * xp.asarray(dt) / self.timescale)[..., None, None]
        A = xp.exp(-elapsed) * sum(
            elapsed**j / math.factorial(j) * _like(np.eye(size, k=j), elapsed) for j in range(size)
        )
        depths = range(size - 1, -1, -1)
        shape = np.array([[math.comb(a + b, a) / 2 ** (a + b) for a in depths] for b in depths])
        P0 = self.std**2 * xp.asarray(shape / shape[0, 0], elapsed.dtype)
        share = gammainc(_like(np.add.outer(depths, depths) + 1, elapsed), 2 * elapsed)
        return Shaping(A, xp.broadcast_to(P0, share.shape) * share, P0)


def _like(table: np.ndarray, other: Numbers) -> Numbers:
    return namespace(other).array(table, other.dtype, ndmin=other.ndim)


def _parameter(name: str, value: Any, *, or_zero: bool = False) -> Float[Array, ""]:
    array = validation.positive(name, value, or_zero=or_zero)
    if array.ndim:
        raise ModelError(f"{name} has shape {array.shape}. Give one number, and a prior per input.")
    return validation.on_device(array)


def _shown(value: Any) -> str:
    if validation.is_traced(value) or np.ndim(value) or not hasattr(value, "__float__"):
        return "..."
    return f"{float(value):.4g}"
