"""Means and deviations over runs, in a form that pools without cancellation or overflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.linalg import root


class Moments(NamedTuple):
    """Of no runs, all three are zero."""

    count: Int[Array, "*shape"]  # pyright: ignore[reportIncompatibleMethodOverride]
    mean: Float[Array, "*shape"]
    deviation: Float[Array, "*shape"]  # the root mean square about the mean

    @staticmethod
    def of(
        values: Float[Array, "*shape #runs"],
        known: Bool[Array, "*shape #runs"],
        sound: Bool[Array, " runs"],
    ) -> "Moments":
        """Over the sound runs in which each value is known."""
        used = known & jnp.expand_dims(sound, range(known.ndim - 1))
        if known.shape[-1] == 1:
            count = known[..., 0] * sound.sum(dtype=jnp.int32)
        else:
            count = used.sum(-1, jnp.int32)
        if values.shape[-1] == 1:
            mean = jnp.where(count > 0, values[..., 0], 0)
            return Moments(count, mean, jnp.zeros_like(mean))
        share = 1 / jnp.maximum(count, 1).astype(values.dtype)
        mean = jnp.where(used, values, 0).sum(-1) * share
        variance = (jnp.where(used, values - mean[..., None], 0) ** 2).sum(-1) * share
        return Moments(count, mean, root(variance))

    def times(self, factor: Float[Array, "*shape"]) -> "Moments":
        return Moments(self.count, self.mean * factor, self.deviation * factor)

    def pooled(self) -> "Moments":
        """Of all the groups along the first axis together."""
        count = self.count.sum(0, jnp.int32)
        weight = self.count.astype(self.mean.dtype) / jnp.maximum(count, 1)[None]
        base = self.mean[0]
        mean = base + (weight * (self.mean - base[None])).sum(0)
        parts = jnp.stack([self.deviation, self.mean - mean[None]])
        scale = positive(jnp.abs(parts).max((0, 1)))
        variance = (weight[None] * (parts / scale[None, None]) ** 2).sum((0, 1))
        return Moments(count, mean, scale * root(variance))

    def estimate(self) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The mean, which takes one run, and its standard error, which takes two."""
        error = self.deviation / jnp.sqrt(jnp.maximum(self.count - 1, 1).astype(self.mean.dtype))
        return (
            jnp.where(self.count > 0, self.mean, jnp.nan),
            jnp.where(self.count > 1, error, jnp.nan),
        )


def positive(size: Array) -> Array:
    """A scale to divide by, which keeps fourth powers within the range of float32."""
    return lax.stop_gradient(jnp.where(size > 0, size, 1))


def pooled(tree: Any) -> Any:
    return jax.tree.map(Moments.pooled, tree, is_leaf=lambda node: isinstance(node, Moments))
