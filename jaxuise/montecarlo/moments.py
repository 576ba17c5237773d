"""Means and deviations over runs, in a form that pools without cancellation or overflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.linalg import root


class Moments(NamedTuple):
    """Of no runs, all three are zero."""

    count: Int[Array, "*shape"]  # pyright: ignore[reportIncompatibleMethodOverride]
    mean: Float[Array, "*shape"]
    deviation: Float[Array, "*shape"]  # the root mean square about the mean

    def joined(self, other: "Moments") -> "Moments":
        """Of both groups of runs together."""
        count = self.count + other.count
        runs = jnp.maximum(count, 1).astype(self.mean.dtype)
        first, second = (part.count.astype(runs.dtype) / runs for part in (self, other))
        gap = other.mean - self.mean
        parts = (self.deviation, other.deviation, jnp.where(first * second > 0, gap, 0))
        scale = positive(jnp.maximum(jnp.maximum(parts[0], parts[1]), jnp.abs(parts[2])))
        own, others, between = ((part / scale) ** 2 for part in parts)
        variance = first * own + second * others + first * second * between
        return Moments(count, self.mean + second * gap, scale * root(variance))

    def estimate(self) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The mean, which takes one run, and its standard error, which takes two."""
        error = self.deviation / jnp.sqrt(jnp.maximum(self.count - 1, 1).astype(self.mean.dtype))
        return (
            jnp.where(self.count > 0, self.mean, jnp.nan),
            jnp.where(self.count > 1, error, jnp.nan),
        )


def over_runs(
    values: Float[Array, "*shape #runs"],
    known: Bool[Array, "*shape #runs"],
    sound: Bool[Array, " runs"],
    expected_square: Float[Array, "*shape"] | float = 0.0,
) -> tuple[Moments, Moments]:
    """Of the values and of their squares, over the sound runs in which each is known.

    It takes one pass. The sums are about one of the values, so that a large mean cancels nothing.
    """
    used = known & jnp.expand_dims(sound, range(known.ndim - 1))
    if known.shape[-1] == 1:
        count = jnp.where(known[..., 0], sound.sum(dtype=jnp.int32), 0)
        sample = lax.dynamic_index_in_dim(values, jnp.argmax(sound), -1, keepdims=False)
    else:
        count = used.sum(-1, jnp.int32)
        sample = jnp.take_along_axis(values, jnp.argmax(used, -1, keepdims=True), -1)[..., 0]
    sample = jnp.where(count > 0, sample, 0)
    if values.shape[-1] == 1:
        none = jnp.zeros_like(sample)
        return Moments(count, sample, none), Moments(count, sample**2, none)

    scale = positive(sample**2 + expected_square)
    change = jnp.where(used, values - sample[..., None], 0)
    of_square = change * (change + 2 * sample[..., None]) * (1 / scale)[..., None]
    sums = _sums((change, change**2, of_square, of_square**2))
    runs = jnp.maximum(count, 1).astype(values.dtype)
    first, second, third, fourth = (part / runs for part in sums)
    return (
        Moments(count, sample + first, root(second - first**2)),
        Moments(count, sample**2 + scale * third, scale * root(fourth - third**2)),
    )


@jax.custom_jvp
def _sums(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """Along the last axis, in one loop that stores none of the terms."""
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (terms[0].ndim - 1,))


@_sums.defjvp
def _sums_jvp(primals: Any, tangents: Any) -> Any:
    return _sums(*primals), tuple(change.sum(-1) for change in tangents[0])


def positive(size: Array) -> Array:
    """A scale to divide by, which keeps fourth powers within the range of float32."""
    return lax.stop_gradient(jnp.where(size > 0, size, 1))
