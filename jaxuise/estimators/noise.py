"""Gaussian noise that is a function of a key, a run and a position alone.

The bits are Threefry's, as in `jax.random`, with (run, position) as the counter. They become
normals by Box and Muller's transform. All of it is plain arithmetic that compiles to one vectorised
loop, which on a CPU is about ten times as fast as `jax.random.normal` in float64.

The numbers are made in float32 whatever the working precision, so both precisions see the same
noise. They are exact to seven digits, and reach 6.7 standard deviations.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex64, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: UInt32[Array, "2"], a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011). JAX's own is a loop on the CPU."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = a + words[0], b + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + words[group % 3], b + (words[(group + 1) % 3] + group)
    return a, b


def _sine(angle: Array) -> Array:
    """To float32's precision within ±π/2. A call of the C library would stop the vectorising."""
    terms = [(-1) ** i / math.factorial(2 * i + 1) for i in range(7)]
    square, total = angle * angle, terms.pop()
    for term in reversed(terms):
        total = total * square + term
    return total * angle


def box_muller(
    a: UInt32[Array, "*shape"], b: UInt32[Array, "*shape"]
) -> Complex64[Array, "*shape"]:
    """Two independent normals, as one complex number so that they are computed together."""
    radius = jnp.sqrt(-2 * jnp.log((a.astype(np.float32) + 0.5) * 2.0**-32))
    half = lax.bitcast_convert_type(b, np.int32).astype(np.float32) * (math.pi * 2.0**-32)
    sine, cosine = _sine(half), _sine(math.pi / 2 - jnp.abs(half))
    return lax.complex(radius * (1 - 2 * sine * sine), radius * 2 * sine * cosine)


class Source(NamedTuple):
    """Two independent Threefry keys, made from a key of any kind."""

    noise: UInt32[Array, "2"]
    other: UInt32[Array, "2"]

    @staticmethod
    def of(key: PRNGKeyArray) -> "Source":
        return Source(*jax.random.bits(key, (2, 2), np.uint32))

    def pairs(
        self, runs: UInt32[Array, " runs"], first: int, rows: int, width: int
    ) -> Complex64[Array, "rows pairs runs"]:
        """Enough for `width` normals in each of these rows of each run."""
        count = -(-width // 2)
        position = jnp.arange(rows * count, dtype=np.uint32).reshape(rows, count, 1) + first * count
        return box_muller(*threefry(self.noise, runs[None, None], position))

    def key(self, run: UInt32[Array, ""]) -> PRNGKeyArray:
        """A key for whatever else is random in a run."""
        return jax.random.fold_in(jax.random.wrap_key_data(self.other, impl="threefry2x32"), run)


def normals(pairs: Complex64[Array, "pairs runs"], dtype: Any) -> Float[Array, "2*pairs runs"]:
    """The normals that one row of `Source.pairs` holds."""
    return jnp.concatenate([pairs.real, pairs.imag]).astype(dtype)
