"""The equations of one step, and their tangents, as functions of a point z = (x, d)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.angles import wrapped
from jaxuise.core.precision import working_dtype
from jaxuise.model.system import System
from jaxuise.nonlinear import integrator
from jaxuise.nonlinear.functions import Function

Point = Float[Array, " n+p"]


class Tangent(NamedTuple):
    """g(z + δ) ≈ value + slope δ"""

    value: Float[Array, "*steps rows"]
    slope: Float[Array, "*steps rows n+p"]

    @staticmethod
    def of(g: Callable[[Point], Array], z: Point) -> "Tangent":
        slope, value = jax.jacfwd(lambda z: (g(z),) * 2, has_aux=True)(z)
        return Tangent(value, slope)

    def change(self, move: Float[Array, "*steps n+p"]) -> Float[Array, "*steps rows"]:
        return (self.slope * move[..., None, :]).sum(-1)

    @property
    def finite(self) -> Bool[Array, "*steps"]:
        return jnp.isfinite(self.value).all(-1) & jnp.isfinite(self.slope).all((-2, -1))


class Model(eqx.Module):
    """`outline` holds Q, R, dt, the names and all that is assumed. Its other matrices are zero."""

    f: Function
    h: Function
    outline: System
    substeps: int | None = eqx.field(static=True)  # None if f is the next state itself
    d0: tuple[float, ...] | None = eqx.field(static=True)

    def with_outline(self, outline: System) -> "Model":
        return Model(self.f, self.h, outline, self.substeps, self.d0)

    @property
    def affine(self) -> bool:
        """Whether its tangents are exact."""
        return self.f.program.affine and self.h.program.affine

    @property
    def affine_in_d(self) -> bool:
        return self.f.program.affine_in_d and self.h.program.affine_in_d

    def motion(self, k: Int[Array, ""], z: Point, u: Float[Array, " m"]) -> Float[Array, " n"]:
        """x[k + 1], but for the noise."""
        x, d = z[: self.outline.n], z[self.outline.n :]
        if self.substeps is None:
            return self.f(x, u, d)
        return integrator.flow(lambda x: self.f(x, u, d), x, self._dt(k), self.substeps)

    def sensors(self, z: Point, u: Float[Array, " m"]) -> Float[Array, " l"]:
        """y[k], but for the noise."""
        return self.h(z[: self.outline.n], u, z[self.outline.n :])

    def both(self, k: Int[Array, ""], z: Point, u: Float[Array, " m"]) -> Float[Array, " n+l"]:
        return jnp.concatenate([self.motion(k, z, u), self.sensors(z, u)])

    def noise(self, k: Int[Array, ""], z: Point, u: Float[Array, " m"]) -> Float[Array, "n n"]:
        """The covariance of w[k]."""
        x, d, Q = z[: self.outline.n], z[self.outline.n :], row(self.outline.Q, k, 2)
        if self.substeps is None:
            return Q
        return integrator.noise(lambda x: self.f(x, u, d), x, Q, self._dt(k), self.substeps)

    def _dt(self, k: Int[Array, ""]) -> Float[Array, ""]:
        return row(self.outline.dt, k, 0)

    def wrapped(self, values: Float[Array, "... size"], *roles: str) -> Float[Array, "... size"]:
        """The last axis holds the signals of these roles. Those that are angles are wrapped."""
        outline = self.outline
        angles = [
            role != "inputs" and name in outline.angles
            for role in roles
            for name in getattr(outline, role)
        ]
        return wrapped(values, np.array(angles)) if any(angles) else values

    @property
    def limits(self) -> Float[np.ndarray, "2 n+p"]:
        """The lower and upper bounds of z."""
        outline = self.outline
        pairs = [outline.bounds.get(name, (None, None)) for name in outline.states + outline.inputs]
        limits = np.array(pairs, float).T
        return np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits).astype(working_dtype())

    def first_input(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        """Where to linearise d before anything is known of it.

        Without `d0` that is zero, or a value inside the bounds. An input such as a wind, which
        enters as d |d|, does not show there and would never leave it. It is moved by 1.
        """
        if self.d0 is not None or not self.outline.p:
            return jnp.array(self.d0 or (), x.dtype)
        (low, high), n = self.limits[:, len(x) :], len(x)
        room = np.minimum((high - low) / 2, 1)
        usual = np.where(low >= 0, low + room, np.where(high <= 0, high - room, 0))
        if self.affine_in_d:
            return jnp.asarray(usual, x.dtype)
        other = usual + np.where(usual + room < high, room, np.minimum(high - usual, 1) / 2)

        def shows(d: Array) -> Bool[Array, " p"]:
            def raw(z: Point) -> Array:
                return jnp.concatenate([self.f(z[:n], u, z[n:]), self.sensors(z, u)])

            columns = Tangent.of(raw, jnp.concatenate([x, d])).slope[:, n:]
            return jnp.isfinite(columns).all(0) & (columns != 0).any(0)

        candidates = jnp.asarray(np.stack([usual, other]), x.dtype)
        at_usual, at_other = jax.vmap(shows)(candidates)
        return jnp.where(at_other & ~at_usual, candidates[1], candidates[0])


def row(array: Any, k: Int[Array, ""], rank: int) -> Array:
    """At step k, if it has a time axis beyond its own `rank`."""
    array = jnp.asarray(array, working_dtype())
    return array if array.ndim == rank else loops.take(array, k)
